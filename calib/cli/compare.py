"""calib compare, calib difference, calib convert"""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from typer import Argument

from calib._files import check_ending
from calib.cli import flags
from calib.cli.flags import Texts, takes
from calib.cli.output import (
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
    from calib.report.sheets import sheet_file

    ending = check_ending("--out", out, ".csv", ".xlsx")
    cover = Cover.taken_from(keywords)
    result = rank(data, laws, progress=_announced, **keywords)
    wrote = write_outputs(
        {
            out: lambda: sheet_file(ending, result.to_frame(), "Laws"),
            report: lambda: _pages().comparison_page(result),
        },
        cover,
    )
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


def _pages() -> ModuleType:
    return import_module("calib.report.comparison.page")  # matplotlib is slow to import


def _announced(laws: Sequence[Law]) -> Iterable[Law]:
    if not sys.stderr.isatty():
        complain(f"Comparing {len(laws)} laws...")
    return progress(laws, "Comparing laws")


@takes("difference")
def difference(
    first: flags.FitName,
    second: flags.FitName,
    out: Path | None,
    report: Path | None,
    json: bool,
    **keywords: Any,
) -> None:
    """Map how far one law's λ is from another's over Re and k_e/D.

    Example: calib difference tepaks-1958/used-steel colebrook --report map.html
    """
    from calib import comparison
    from calib.report.comparison import wording as words
    from calib.report.sheets import sheet_file

    ending = check_ending("--out", out, ".csv", ".xlsx")
    result = comparison.difference(first, second, **keywords)
    wrote = write_outputs(
        {
            out: lambda: sheet_file(ending, words.as_frame(result), "Difference"),
            report: lambda: _pages().difference_page(result),
        }
    )
    if json:
        return show_json(words.as_json(result))
    say(words.summary(result))
    show(words.coarse_table(result))
    return say("", *wrote)


@takes("convert")
def convert(
    fit: flags.FitName,
    law: Annotated[str, Argument(help="The law to convert to.")],
    out: Path | None,
    json: bool,
    **keywords: Any,
) -> None:
    """Convert one law's coefficients into another's over a range, and give the error left.

    Example: calib convert tepaks-1958/used-steel hazen-williams --diameter "100 mm .. 500 mm"
    --speed "0.5 m/s .. 2 m/s"
    """
    from calib import comparison
    from calib.report.comparison import wording as words

    result = comparison.convert(fit, law, **keywords)
    wrote = write_outputs({out: result.to_json})
    if json:
        return show_json(result.to_dict())
    say(words.conversion(result))
    rows = [
        [name, value, status] for name, value, _, _, status in wording.parameter_table(result).rows
    ]
    show(wording.TextTable(["Parameter", "Value", "Status"], rows, (1,)))
    shown = [warning for warning in result.warnings if warning.code != "not_measured"]
    say("", *warning_lines(shown))
    return say(*wrote)
