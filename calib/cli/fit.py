"""calib fit"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calib._files import check_ending
from calib.cli import flags, output
from calib.cli.flags import Text, Texts, takes
from calib.errors import InputError
from calib.report.page import Cover, Page, Section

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
    """
    from calib import fitting
    from calib.inference.workers import cluster
    from calib.report.groups import wording as groups

    if out and not by and out.suffix.lower() in set(groups.TABLE_ENDINGS) - {".json"}:
        raise InputError(f"--out {out}: the name must end in .json (a table needs --by).")
    ending = check_ending("--out", out, *(groups.TABLE_ENDINGS if by else [".json"]))
    cover = Cover.taken_from(keywords)
    result: Any
    file: Callable[[], str | bytes]
    if scheduler and keywords["jobs"] is None:
        keywords["jobs"] = -1
    with cluster(scheduler) if scheduler else nullcontext():
        if by:
            progress = partial(output.progress, doing="Fitting")
            result = fitting.fit_by(data, by, progress=progress, **keywords)
            if json or (out and ending == ".json"):
                result._calibrations(result._groups, progress)
            file, content = (
                partial(groups.table_file, ending, result),
                partial(groups.as_json, result),
            )
            is_good, words = groups.verdicts(result).keys() == {"good"}, partial(_of_groups, result)
        else:
            with output.stages("Reading and fitting"):
                one = fitting.fit(data, **keywords)
            result, file, content = one._calibration, one.to_json, partial(one.to_dict)
            is_good, words = one.verdict.level == "good", partial(_of_one, result)
        wrote = output.write_outputs({out: file, report: partial(_report, result)}, cover)
        if json:
            output.show_json(content())
        else:
            output.show_page(words(), verbose)
            output.say(*wrote)
    output.exit_if_doubtful(strict, is_good)


def _report(result: "Calibration | FitTable") -> Page:
    from calib.report.views import page_of  # matplotlib is slow to import

    return page_of(result)


def _of_one(calibration: "Calibration") -> Page:
    from calib.report.fit import answer, notes, wording

    with calibration.data.in_own_units():
        sections, found = notes.fit_sections(calibration), calibration.fit
        return Page("", wording.summary(found), sections, answer.opening(found))


def _of_groups(table: "FitTable") -> Page:
    from calib.report.fit.notes import data_section
    from calib.report.groups import wording

    with table._data.in_own_units():
        trends = map(wording.trend_text, table.trends[wording.MOST_NAMED :])
        result = Section("result", "", [wording.group_table(table), *trends])
        sections = [result, data_section(table._with_reasons())]
        return Page("", wording.summary(table), sections, wording.group_opening(table))
