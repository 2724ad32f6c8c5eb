"""The result of many fits: in words, and as a file."""

from collections import Counter
from dataclasses import asdict
from typing import Any

from calib.fitting.fleet.table import FitTable
from calib.fitting.fleet.trend import Trend
from calib.predict.display import display_unit, interval_text, rounded, value_text
from calib.predict.document import dump
from calib.predict.estimate import LEVELS
from calib.report.fit.wording import TextTable
from calib.report.sheets import sheet_file

TABLE_ENDINGS = (".csv", ".xlsx", ".json")
MOST_WORDED = 200  # of more groups than this, warnings are counted and not spelled out


def free_names(table: FitTable) -> list[str]:
    return next(group.summary.free for group in table._groups if group.summary)


def verdicts(table: FitTable) -> Counter[str]:
    """The number of groups at each level, and of those that failed."""
    return Counter(g.summary.verdict.level if g.summary else "failed" for g in table._groups)


def verdict_text(table: FitTable) -> str:
    counts = verdicts(table)
    found = (f"{counts[level]:,} {level}" for level in (*LEVELS, "failed") if counts[level])
    return f"Verdicts: {', '.join(found)}."


def group_table(table: FitTable) -> TextTable:
    names = free_names(table)
    rows = []
    for group in table._groups:
        if (summary := group.summary) is None:
            rows.append([group.name, *[""] * (2 * len(names) + 2), "failed", ""])
            continue
        cells = [group.name]
        for name in names:
            estimate = summary.estimates[name]
            cells += [value_text(name, estimate), interval_text(name, estimate)]
        cells += [f"{summary.rms_percent:.2f}%", str(len(summary.used))]
        rows.append([*cells, summary.verdict.level, ", ".join(summary.codes)])
    headers = [" / ".join(table._by), *(h for name in names for h in (name, "95% interval"))]
    numeric = [*range(1, len(headers), 2), len(headers), len(headers) + 1]
    return TextTable([*headers, "RMS", "Rows", "Verdict", "Warnings"], rows, numeric)


def group_messages(table: FitTable) -> list[str]:
    """Each failure and warning. One that several groups share is said once."""
    groups, counted = table._groups, []
    if len(groups) > MOST_WORDED:
        codes = Counter(code for g in groups if g.summary for code in g.summary.codes)
        counted = [f"{code}: {count:,} of {len(groups):,} groups." for code, count in codes.items()]
        counted += [f'For the words, fit one group: --where "{table._by[0]}=NAME".'] * bool(codes)
    else:
        table._calibrations([group for group in groups if group.summary and group.summary.codes])
    said: dict[str, list[str]] = {}
    for group in groups:
        warnings = group.calibration.fit.warnings if group.calibration and not counted else ()
        for message in (
            [f"Not fitted: {group.error}"] if group.error else [w.message for w in warnings]
        ):
            said.setdefault(message, []).append(group.name)
    return counted + [
        f"{'All groups' if len(names) == len(groups) > 1 else ', '.join(names)}: {message}"
        for message, names in said.items()
    ]


def trend_text(trend: Trend) -> str:
    factor, unit = display_unit(trend.parameter, trend.unit)
    low, high = (factor * end for end in trend.interval)
    slope, start, end = (rounded(x, (high - low) / 4) for x in (factor * trend.slope, low, high))
    verdict = ", which includes no change" if low <= 0 <= high else ""
    return (
        f"{trend.pipe + ': ' if trend.pipe else ''}{trend.parameter} changes by {slope} {unit} a "
        f"year (95% interval {start} to {end}{verdict})."
    )


def as_json(table: FitTable) -> dict[str, Any]:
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
    if ending == ".json":
        return dump(as_json(table)).encode()
    return sheet_file(ending, table.to_frame(), "Fits")
