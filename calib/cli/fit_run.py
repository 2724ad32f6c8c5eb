"""calib fit: what it prints and writes."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from calib._files import check_ending
from calib.cli.output import progress, say, show, show_json, show_sections, stages, write_outputs
from calib.errors import InputError
from calib.fitting import FitTable, fit, fit_by
from calib.fitting.calibrate import Calibration
from calib.report.fit import notes, wording
from calib.report.groups import wording as tables
from calib.report.page import Page


def run(
    source: str,
    by: Sequence[str],
    keywords: Mapping[str, Any],
    out: Path | None,
    report: Path | None,
    json: bool,
) -> bool:
    """Whether every verdict is good."""
    if out and not by and out.suffix.lower() in set(tables.TABLE_ENDINGS) - {".json"}:
        raise InputError(f"--out {out}: the name must end in .json (a table needs --by).")
    ending = check_ending("--out", out, *(tables.TABLE_ENDINGS if by else [".json"]))
    if by:
        fitting = partial(progress, doing="Fitting")
        table = fit_by(source, by, progress=fitting, **keywords)
        if json or (out and ending == ".json"):
            table._calibrations(table._groups, fitting)
        wrote = write_outputs(
            {out: lambda: tables.table_file(ending, table), report: lambda: _page(table)}
        )
        is_good = tables.verdicts(table).keys() == {"good"}
        content, print_result = partial(tables.as_json, table), partial(_print_table, table)
    else:
        with stages("Reading and fitting"):
            calibration: Calibration = fit(source, **keywords)._calibration
        wrote = write_outputs({out: calibration.fit.to_json, report: lambda: _page(calibration)})
        is_good = calibration.fit.verdict.level == "good"
        content, print_result = partial(calibration.fit.to_dict), partial(_print_fit, calibration)
    if json:
        show_json(content())
    else:
        print_result()
        say(*wrote)
    return is_good


def _page(result: Calibration | FitTable) -> Page:
    from calib.report.fit.page import fit_page  # matplotlib is slow to import
    from calib.report.groups.page import groups_page

    if isinstance(result, Calibration):
        return fit_page(result)
    return groups_page(result._with_reasons(), result)


def _print_table(table: FitTable) -> None:
    data = table._with_reasons()
    say(tables.verdict_text(table), f"Law {table._law.name}, fitted to {data.source.kind} data.")
    show(tables.group_table(table))
    say("", *tables.group_messages(table), *map(tables.trend_text, table.trends))
    show_sections([notes.data_section(data)])


def _print_fit(calibration: Calibration) -> None:
    fit = calibration.fit
    say(str(fit.verdict), *wording.warning_lines(fit.warnings), "", wording.summary(fit))
    show_sections(notes.fit_sections(calibration))
