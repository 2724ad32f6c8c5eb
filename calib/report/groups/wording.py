"""The results of a fleet of separate fits, as text, as a table and as a file."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from calib._words import counted
from calib.fitting.fleet.table import FitTable
from calib.fitting.fleet.trend import Trend
from calib.predict.display import (
    assumptions_text,
    display_unit,
    interval_text,
    repeatability_text,
    rounded,
    value_text,
)
from calib.predict.estimate import LEVELS, FitWarning, Verdict, warning_codes
from calib.predict.json_text import dump
from calib.report.fit.answer import spanned, subject
from calib.report.fit.notes import data_section
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening
from calib.report.page import Page, Section
from calib.report.sheets import sheet_file

# The formats in which `table_file` writes a fleet's results.
TABLE_ENDINGS = (".csv", ".xlsx", ".json")
# The header of each coefficient of practice, by its key in a group's summary.
_TERMS = {"hazen_williams_c": "Hazen-Williams C", "kv": "Kv", "cv": "Cv"}
# A warning names at most this many groups, and the opening states at most this many trends.
_MOST_NAMED = 12
# With more groups than this, a warning gives only the general meaning of its code, and the report
# does not list the readings.
MOST_WORDED = 200


def free_names(table: FitTable) -> list[str]:
    """List the parameters that were fitted in any group.

    Args:
        table: The fits of the groups.

    Returns:
        Their names, in order of first appearance.
    """
    return [*dict.fromkeys(n for g in table._groups if g.summary for n in g.summary.free)]


def verdicts(table: FitTable) -> Counter[str]:
    """Count the groups by their verdict.

    Args:
        table: The fits of the groups.

    Returns:
        The number of groups at each level. Groups that have no fit are counted as "failed".
    """
    return Counter(g.summary.verdict.level if g.summary else "failed" for g in table._groups)


def verdict_text(table: FitTable) -> str:
    """State how many groups have each verdict.

    Args:
        table: The fits of the groups.

    Returns:
        A sentence such as "Groups: 10 good, 2 check."
    """
    counts = verdicts(table)
    parts = (f"{counts[level]:,} {level}" for level in (*LEVELS, "failed") if counts[level])
    return f"Groups: {', '.join(parts)}."


def group_table(table: FitTable) -> TextTable:
    """Tabulate the results of all the groups.

    The first parameter also has its repeatability, if that differs from its interval, since groups
    from one rig are compared by it.

    Args:
        table: The fits of the groups.

    Returns:
        A row for each group, with its parameters, coefficients of practice, RMS error, number of
        rows and verdict.
    """
    names, rows = free_names(table), []
    summaries = [group.summary for group in table._groups if group.summary]
    terms = {k: v for k, v in _TERMS.items() if any(k in each.practice for each in summaries)}
    columns = [
        column
        for name in names
        for column in ((name, name, value_text), ("95% interval", name, interval_text))
    ]
    first_estimates = (each.estimates.get(name) for name in names[:1] for each in summaries)
    if any(first and first.repeatability != first.interval for first in first_estimates):
        columns.insert(2, ("Repeatability", names[0], repeatability_text))
    for group in table._groups:
        if (summary := group.summary) is None:
            rows.append([group.name, *[""] * (len(columns) + len(terms) + 2), "failed"])
            continue
        estimates, cells = summary.estimates, [group.name]
        cells += [
            formatter(name, estimates[name]) if name in estimates else ""
            for _, name, formatter in columns
        ]
        cells += [_term_text(summary.practice, key) for key in terms]
        cells += [f"{summary.rms_percent:.2f}%", str(len(summary.used))]
        rows.append([*cells, summary.verdict.level])
    headers = [" / ".join(table._by), *(header for header, _, _ in columns)]
    numeric = [j for j, (_, _, formatter) in enumerate(columns, 1) if formatter is value_text]
    numeric += range(len(headers), len(headers) + len(terms) + 2)
    return TextTable([*headers, *terms.values(), "RMS", "Rows", "Verdict"], rows, numeric)


def _term_text(practice: Mapping[str, Any], key: str) -> str:
    """Return a group's C, Kv or Cv with its interval, or an empty string if it has none."""
    value, low, high = (practice.get(name) for name in (key, f"{key}_low", f"{key}_high"))
    return spanned([value, low, high]) if value else ""


def _assumptions(table: FitTable) -> str:
    """Return a sentence on the assumed calibration errors, which all the groups share."""
    summaries = (group.summary for group in table._groups if group.summary)
    texts = (assumptions_text(each.assumed, each.estimates.values()) for each in summaries)
    return next(filter(None, texts), "")


def _shared_scatter_text(table: FitTable) -> str:
    """Return a sentence on the short tests that use the pooled scatter of the fleet, if any."""
    if not table._sharing:
        return ""
    tests = counted(table._sharing, "short test")
    return f"For {tests}, the scatter is the one that this table's tests show together."


def group_warnings(table: FitTable) -> list[FitWarning]:
    """Collect the failures and the warnings of all the groups.

    For a fleet of up to `MOST_WORDED` groups, the groups that have warnings are calibrated in full
    to obtain the messages. A larger fleet gets the general meaning of each code.

    Args:
        table: The fits of the groups.

    Returns:
        Each distinct warning once, preceded by the names or the number of the groups that have it.
    """
    groups, groups_by_warning = table._groups, dict[FitWarning, list[str]]()
    if len(groups) <= MOST_WORDED:
        table._calibrations([group for group in groups if group.summary and group.summary.codes])
    for group in groups:
        warnings = [FitWarning("not_fitted", f"Not fitted: {group.error}")] if group.error else []
        if group.summary and len(groups) > MOST_WORDED:
            warnings = [
                FitWarning(code, f"{warning_codes()[code].meaning}.")
                for code in group.summary.codes
            ]
        elif group.calibration:
            warnings = [*group.calibration.fit.warnings]
        for warning in dict.fromkeys(warnings):
            groups_by_warning.setdefault(warning, []).append(group.name)

    def named(names: list[str]) -> str:
        if len(names) > _MOST_NAMED or len(names) == len(groups) > 1:
            return "All groups" if len(names) == len(groups) else f"{len(names):,} groups"
        return ", ".join(names)

    return [
        FitWarning(w.code, f"{named(names)}: {w.message}", hint=w.hint)
        for w, names in groups_by_warning.items()
    ]


def _parameter_range(table: FitTable) -> list[str]:
    """Return a line with the range of the first parameter over the groups that determine it.

    Groups whose verdict is unusable are ignored, unless all are unusable.

    Args:
        table: The fits of the groups.

    Returns:
        A list of that one line. It is empty if no group determines the parameter, or if the groups
        have it in different units.
    """
    fitted = [group.summary for group in table._groups if group.summary]
    usable = [entry for entry in fitted if entry.verdict.level != "unusable"] or fitted
    for name in free_names(table)[:1]:
        estimates = (entry.estimates.get(name) for entry in usable)
        determined = [e for e in estimates if e and e.status in ("fitted", "at_bound")]
        if len({e.unit for e in determined}) == 1:
            ends = (pick(determined, key=lambda e: e.value) for pick in (min, max))
            low, high = (value_text(name, entry) for entry in ends)
            return [f"{subject(name)} is {low if low == high else f'from {low} to {high}'}"]
    return []


def group_opening(table: FitTable) -> Opening:
    """Build the opening of a fleet's result.

    Args:
        table: The fits of the groups.

    Returns:
        An opening with the range of the first parameter and any trends. If the groups share a
        verdict, it has that verdict. Otherwise it counts the groups that have each.
    """
    levels, trends = set(verdicts(table)), [*map(trend_text, table.trends[:_MOST_NAMED])]
    if len(levels) == 1 and levels <= set(LEVELS):
        lines = [
            *_parameter_range(table),
            verdict_text(table),
            *trends,
            _assumptions(table),
            _shared_scatter_text(table),
        ]
        return Opening.of(lines, Verdict(levels.pop()), group_warnings(table))
    lines = [*_parameter_range(table), *trends, _assumptions(table), _shared_scatter_text(table)]
    opening = Opening.of(lines, Verdict("check"), group_warnings(table))
    return replace(opening, several_verdicts=f"{verdict_text(table)} Each has its own verdict.")


def group_words(table: FitTable) -> Page:
    """Build a fleet's result for the terminal, in the user's units.

    Args:
        table: The fits of the groups.

    Returns:
        A page with no title and no figures.
    """
    with table._data.in_user_units():
        trends = map(trend_text, table.trends[_MOST_NAMED:])
        result = Section("result", "", [group_table(table), *trends])
        sections = [result, data_section(table._with_reasons())]
        return Page("", summary(table), sections, group_opening(table))


def summary(table: FitTable) -> str:
    """Say in a line what was fitted.

    Args:
        table: The fits of the groups.

    Returns:
        The law, how many of the groups were fitted, and the name and the kind of the data.
    """
    return (
        f"{table._law.label}, fitted to {len(table):,} of {len(table._groups):,} groups of "
        f"{table._data.source.name} ({table._data.source.kind} data)."
    )


def trend_text(trend: Trend) -> str:
    """Describe the trend of one pipe's roughness.

    Args:
        trend: The line through the roughness of the pipe's periods.

    Returns:
        The change per year with its 95% interval, and a remark if the roughness also jumps.
    """
    factor, unit = display_unit(trend.parameter, trend.unit)
    low, high = (factor * end for end in trend.interval)
    slope, start, end = (rounded(x, (high - low) / 4) for x in (factor * trend.slope, low, high))
    no_change = ", which includes no change" if low <= 0 <= high else ""
    steps = " It also steps suddenly; `calib ageing` dates a log's cleanings." * bool(trend.jumps)
    return (
        f"{trend.pipe + ': ' if trend.pipe else ''}{trend.parameter} changes by {slope} {unit} a "
        f"year (95% interval {start} to {end}{no_change}).{steps}"
    )


def as_json(table: FitTable) -> dict[str, Any]:
    """Convert a fleet's results to JSON, after calibrating every group in full.

    Args:
        table: The fits of the groups.

    Returns:
        The "groups", each with its labels, any error and its whole fit, and the "trends".
    """
    table._calibrations(table._groups)
    return {
        "groups": [
            {
                "group": dict(zip(table._by, group.labels, strict=True)),
                "error": group.error,
                "fit": group.calibration.fit.to_dict() if group.calibration else None,
            }
            for group in table._groups
        ],
        "trends": [asdict(trend) for trend in table.trends],
    }


def table_file(ending: str, table: FitTable) -> bytes:
    """Encode a fleet's results as a file.

    Args:
        ending: One of `TABLE_ENDINGS`. JSON has the whole fits, and the others a row for each
            group.
        table: The fits of the groups.

    Returns:
        The content of the file.
    """
    if ending == ".json":
        return dump(as_json(table)).encode()
    return sheet_file(ending, table.to_frame(), "Fits")
