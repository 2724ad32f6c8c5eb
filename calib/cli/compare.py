"""calib compare, calib difference, calib convert"""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from calib._files import check_ending, check_outputs
from calib.cli import flags
from calib.cli.flags import Text, Texts, takes
from calib.cli.output import (
    Json,
    complain,
    progress,
    say,
    show,
    show_json,
    show_opening,
    show_sections,
    write_outputs,
)
from calib.laws import Law
from calib.options import pairs
from calib.report.fit import wording
from calib.report.opening import warning_lines
from calib.report.page import Cover


@takes("compare")
def compare(
    data: flags.Data,
    laws: Texts,
    out: Path | None,
    report: Path | None,
    json: bool,
    all: bool,
    **keywords: Any,
) -> None:
    """Rank the laws by how well they predict rows that they were not fitted to.

    Example: calib compare nikuradse-summary --report laws.html
    """
    from calib.comparison import compare as rank
    from calib.report.comparison import wording as words
    from calib.report.fit.notes import data_section

    check_ending("--out", out, ".csv", ".xlsx")
    cover = Cover.taken_from(keywords)
    result = rank(data, laws, progress=_announced, **keywords)
    wrote = _write(result, out, report, "Laws", result.to_frame, cover)
    if json:
        return show_json([asdict(entry) for entry in result])
    show_opening(words.opening(result), notes=True)
    if all:
        show(words.ranking_table(result))
        say("", words.finding(result), *words.legend(result))
    else:
        show(words.best_table(result))
        say("", *words.legend(result, brief=True))
    say(*words.not_ranked(result) if all or laws else ())
    with result._data.in_own_units():
        show_sections([data_section(result._data)])
    return say(*wrote)


def _write(
    result: Any,
    out: Path | None,
    report: Path | None,
    title: str,
    table: Callable[[], Any],
    cover: Cover | None = None,
) -> list[str]:
    from calib.comparison import Comparison
    from calib.report.sheets import sheet_file

    def page() -> Any:
        from calib.report.comparison import page  # matplotlib is slow to import

        return (page.comparison_page if isinstance(result, Comparison) else page.difference_page)(
            result
        )

    return write_outputs(
        {out: lambda: sheet_file(out.suffix if out else "", table(), title), report: page}, cover
    )


def _announced(laws: Sequence[Law]) -> Iterable[Law]:
    if not sys.stderr.isatty():
        complain(f"Comparing {len(laws)} laws...")
    return progress(laws, "Comparing laws")


def difference(
    first: flags.FitName,
    second: flags.FitName,
    reynolds: Annotated[str, Option(help="The range of Re.")] = "4000 .. 1e8",
    relative_roughness: Annotated[str, Option(help="The range of k_e/D.")] = "1e-6 .. 0.05",
    diameter: Annotated[Text, Option(help="For a law that depends on the size.")] = None,
    temperature: Annotated[Text, Option(help="Of water, for a law of the speed.")] = None,
    fix: flags.Coefficients = None,
    out: flags.TableFile = None,
    report: flags.Report = None,
    json: Json = False,
) -> None:
    """Map how far one law's λ is from another's over Re and k_e/D.

    Example: calib difference tepaks-1958/used-steel colebrook --report map.html
    """
    from calib import comparison
    from calib.report.comparison import wording as words

    check_outputs(filter(None, (out, report)), [first, second])
    check_ending("--out", out, ".csv", ".xlsx")
    result = comparison.difference(
        first,
        second,
        reynolds=reynolds,
        relative_roughness=relative_roughness,
        diameter=diameter,
        temperature=temperature,
        fix=pairs("--fix", fix),
    )
    wrote = _write(result, out, report, "Difference", lambda: words.as_frame(result))
    if json:
        return show_json(words.as_json(result))
    say(words.summary(result))
    show(words.coarse_table(result))
    return say("", *wrote)


def convert(
    fit: flags.FitName,
    law: Annotated[str, Argument(help="The law to convert to.")],
    diameter: Annotated[str, Option(help='One bore, or a range: "100 mm .. 500 mm".')],
    reynolds: Annotated[Text, Option(help='The range of Re: "1e4 .. 1e6".')] = None,
    speed: Annotated[Text, Option(help='Instead, that of the speed: "0.5 m/s .. 2 m/s".')] = None,
    temperature: Annotated[Text, Option(help="Of water; else ν is 1.3e-6 m²/s.")] = None,
    k_r: Annotated[Text, Option(help="The grain size, for a fit in units of it.")] = None,
    fix: flags.Coefficients = None,
    free: Annotated[Texts, Option(metavar="NAME", help="Fit a held coefficient too.")] = None,
    out: Annotated[Path | None, Option(help="The fit file.")] = None,
    json: Json = False,
) -> None:
    """Convert one law's coefficients into another's over a range, and give the error left.

    Example: calib convert tepaks-1958/used-steel hazen-williams --diameter "100 mm .. 500 mm"
    --speed "0.5 m/s .. 2 m/s"
    """
    from calib import comparison
    from calib.report.comparison import wording as words

    check_outputs([out] if out else [], [fit])
    check_ending("--out", out, ".json")
    result = comparison.convert(
        fit,
        law,
        diameter=diameter,
        reynolds=reynolds,
        speed=speed,
        temperature=temperature,
        k_r=k_r,
        fix=pairs("--fix", fix),
        free=free,
    )
    if out:
        result.save(out)
    if json:
        return show_json(result.to_dict())
    say(words.conversion(result))
    rows = [
        [name, value, status] for name, value, _, _, status in wording.parameter_table(result).rows
    ]
    show(wording.TextTable(["Parameter", "Value", "Status"], rows, (1,)))
    shown = [warning for warning in result.warnings if warning.code != "not_measured"]
    say("", *warning_lines(shown))
    return say(*([f"Wrote {out}."] if out else []))
