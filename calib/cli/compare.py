"""The commands that compare laws: `calib compare`, `calib difference` and `calib convert`."""

from dataclasses import asdict
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from calib._files import check_ending
from calib.cli import flags
from calib.cli.flags import Text, Texts, takes
from calib.cli.output import (
    say,
    show,
    show_json,
    show_opening,
    show_sections,
    write_outputs,
)
from calib.cli.progress import track
from calib.errors import InputError
from calib.report.fit import wording
from calib.report.opening import warning_lines
from calib.report.page import Cover

if TYPE_CHECKING:
    from calib.comparison import Approximations, ComparisonMatrix

_MOST_SHOWN = 15  # Without --all, a matrix of laws against datasets prints this many laws.


@takes("compare")
def compare(
    data: Annotated[list[str], Argument(help="Files, or names from `calib datasets`.")],
    laws: Texts,
    out: Path | None,
    report: Path | None,
    json: bool,
    all: bool,
    **keywords: Any,
) -> None:
    """Rank the laws by how well they predict rows that they were not fitted to.

    Several datasets, or --by, give one matrix of laws against datasets.

    Example: calib compare nikuradse-summary --report laws.html
    """
    from calib.comparison import ComparisonMatrix
    from calib.comparison import compare as rank
    from calib.report.comparison import wording as words
    from calib.report.fit.notes import data_section
    from calib.report.sheets import sheet_file

    ending = check_ending("--out", out, ".csv", ".xlsx")
    cover = Cover.taken_from(keywords)
    result = rank(
        data if len(data) > 1 else data[0],
        laws,
        progress=partial(track, stage="Comparing laws"),
        **keywords,
    )
    wrote = write_outputs(
        {
            out: lambda: sheet_file(ending, result.to_frame(), "Laws"),
            report: lambda: import_module("calib.report.views").page_of(result),
        },
        cover,
    )
    if isinstance(result, ComparisonMatrix):
        return _show_matrix(result, json, all, wrote)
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
    with result._data.in_user_units():
        show_sections([data_section(result._data)])
    return say(*wrote)


def _show_matrix(result: "ComparisonMatrix", json: bool, all: bool, wrote: list[str]) -> None:
    """Print a comparison of laws on several datasets.

    Args:
        result: The comparison.
        json: Whether to print JSON in place of text.
        all: Whether to print every ranked law, and not only the best `_MOST_SHOWN`.
        wrote: The lines that name the files which were written.
    """
    from calib.report.comparison import matrix_wording as words

    if json:
        return show_json(words.as_json(result))
    say(words.finding(result))
    show(words.matrix_table(result, None if all else _MOST_SHOWN))
    more = f"{len(result.ranking)} are ranked. --all, --out or --report gives them all."
    say("", words.LEGEND, *[more] * (not all and len(result.ranking) > _MOST_SHOWN))
    show(words.dataset_table(result))
    return say(*words.failures(result), *wrote)


def _page_module() -> ModuleType:
    """Import the module of the reports on demand, since it needs matplotlib, which loads slowly."""
    return import_module("calib.report.comparison.page")


@takes("difference")
def difference(
    against: Text,
    out: Path | None,
    report: Path | None,
    json: bool,
    fits: Annotated[
        list[str] | None, Argument(help="Two laws or fits; with --against, any number, or none.")
    ] = None,
    **keywords: Any,
) -> None:
    """Map how far one law's λ is from another's over Re and k_e/D.

    With --against, tabulate the errors of every explicit approximation of that law.

    Example: calib difference tepaks-1958/used-steel colebrook --report map.html
    """  # noqa: DOC501
    from calib import comparison
    from calib.report.comparison import wording as words
    from calib.report.sheets import sheet_file

    ending = check_ending("--out", out, ".csv", ".xlsx")
    if against:
        approximations = comparison.approximations(against, fits, **keywords)
        return _show_approximations(approximations, ending, out, report, json)
    against_only_options = keywords.pop("formula"), keywords.pop("fluids")
    if not fits or len(fits) != 2 or against_only_options != (None, None):
        raise InputError("Name two laws or fits; or give the reference with --against colebrook.")
    result = comparison.difference(fits[0], fits[1], **keywords)
    wrote = write_outputs(
        {
            out: lambda: sheet_file(ending, words.as_frame(result), "Difference"),
            report: lambda: _page_module().difference_page(result),
        }
    )
    if json:
        return show_json(words.as_json(result))
    say(words.summary(result))
    show(words.coarse_table(result))
    return say("", *wrote)


def _show_approximations(
    result: "Approximations", ending: str, out: Path | None, report: Path | None, json: bool
) -> None:
    """Write and print the errors of a law's explicit approximations.

    Args:
        result: The errors of each approximation.
        ending: The format of the table, ".csv" or ".xlsx".
        out: Where to write the table, if anywhere.
        report: Where to write the HTML report, if anywhere.
        json: Whether to print JSON in place of text.
    """
    from calib.report.comparison import matrix_wording as words
    from calib.report.sheets import sheet_file

    frame = result.to_frame()
    wrote = write_outputs(
        {
            out: lambda: sheet_file(ending, frame, "Approximations"),
            report: lambda: _page_module().approximations_page(result),
        }
    )
    if json:
        return show_json(frame.astype(object).where(frame.notna(), None).to_dict("records"))
    say(words.approximations_summary(result))
    show(words.approximations_table(result))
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
