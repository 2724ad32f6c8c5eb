"""The command `calib fit`, which fits a law to one table, or separately to each of its groups."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib._files import check_ending
from calib.cli import flags, output
from calib.cli.flags import Text, Texts, takes
from calib.cli.progress import announce, track
from calib.errors import InputError
from calib.report.page import Cover, Page

if TYPE_CHECKING:
    from calib.fitting import FitTable
    from calib.fitting.calibrate import Calibration


@takes("fit")
def fit(
    data: flags.Data,
    by: Texts,
    out: Path | None,
    report: Path | None,
    json: bool,
    verbose: bool,
    strict: bool,
    scheduler: Text,
    **keywords: Any,
) -> None:
    """Fit a law to a dataset or to your measurements.

    Example: calib fit main.xlsx --diameter "200 mm" --length "850 m" --temperature "10 degC"
    --report main.html
    """  # noqa: DOC501
    from calib.inference.workers import cluster
    from calib.report.groups import wording as groups

    if out and not by and out.suffix.lower() in set(groups.TABLE_ENDINGS) - {".json"}:
        raise InputError(f"--out {out}: the name must end in .json (a table needs --by).")
    ending = check_ending("--out", out, *(groups.TABLE_ENDINGS if by else [".json"]))
    cover = Cover.taken_from(keywords)
    if scheduler and keywords["jobs"] is None:
        keywords["jobs"] = -1
    with cluster(scheduler) if scheduler else nullcontext():
        if by:
            outputs = _fit_groups(
                data, by, keywords, ending, json or bool(out and ending == ".json")
            )
        else:
            outputs = _fit_one(data, keywords)
        wrote = output.write_outputs({out: outputs.file, report: outputs.report}, cover)
        if json:
            output.show_json(outputs.as_json())
        else:
            output.show_page(outputs.words(), verbose)
            output.say(*wrote)
    output.exit_if_doubtful(strict, outputs.is_good)


@dataclass(frozen=True)
class _Outputs:
    """The outputs of a fit, as functions, so that only the requested outputs are made.

    Attributes:
        is_good: Whether the verdict is "good". With --by, whether every group's verdict is.
        file: Makes the content of the --out file.
        as_json: Makes the content that --json prints.
        report: Makes the full report, with its figures.
        words: Makes the report without figures, for the terminal.
    """

    is_good: bool
    file: Callable[[], str | bytes]
    as_json: Callable[[], Any]
    report: Callable[[], Page]
    words: Callable[[], Page]


def _fit_one(data: str, keywords: dict[str, Any]) -> _Outputs:
    """Make a single fit to a file or a dataset, with the keywords of `calib.fit`."""
    from calib import fitting
    from calib.report.fit.notes import fit_words

    announce("Reading and fitting")
    result = fitting.fit(data, **keywords)
    report, words = (partial(make, result._calibration) for make in (_fit_report, fit_words))
    return _Outputs(result.verdict.level == "good", result.to_json, result.to_dict, report, words)


def _fit_groups(
    data: str, by: list[str], keywords: dict[str, Any], ending: str, needs_whole_fits: bool
) -> _Outputs:
    """Fit each group of rows separately.

    Args:
        data: A file, or the name of a dataset.
        by: The columns whose values define the groups.
        keywords: The other options, as keywords of `calib.fit`.
        ending: The ending of the --out file, which decides its format.
        needs_whole_fits: Whether the output has each group's full fit file, and not just its row of
            the table. The full fits are then computed here, where their progress is shown.

    Returns:
        The outputs for the table of fits.
    """
    from calib import fitting
    from calib.fitting.api import for_groups
    from calib.report.groups import wording

    progress = partial(track, stage="Fitting")
    table = fitting.fit_by(data, by, progress=progress, **for_groups(keywords))
    if needs_whole_fits:
        table._calibrations(table._groups, progress)
    return _Outputs(
        is_good=wording.verdicts(table).keys() == {"good"},
        file=partial(wording.table_file, ending, table),
        as_json=partial(wording.as_json, table),
        report=partial(_groups_report, table),
        words=partial(wording.group_words, table),
    )


def _fit_report(calibration: "Calibration") -> Page:
    """Return the full report of a fit, with its figures."""
    from calib.report.fit.page import fit_page  # Matplotlib is slow to import.

    return fit_page(calibration)


def _groups_report(table: "FitTable") -> Page:
    """Return the full report of a table of fits, with its figures."""
    from calib.report.groups.page import groups_page

    return groups_page(table)
