"""The result of many fits: in words, and as a file."""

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
from calib.predict.document import dump
from calib.predict.estimate import LEVELS, FitWarning, Verdict, warning_codes
from calib.report.fit.answer import spanned, subject
from calib.report.fit.notes import data_section
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening
from calib.report.page import Page, Section
from calib.report.sheets import sheet_file

TABLE_ENDINGS = (".csv", ".xlsx", ".json")
_TERMS = {"hazen_williams_c": "Hazen-Williams C", "kv": "Kv", "cv": "Cv"}
_MOST_NAMED = 12
MOST_WORDED = 200  # of more groups than this, warnings are counted and not spelled out


def free_names(table: FitTable) -> list[str]:
    return [*dict.fromkeys(n for g in table._groups if g.summary for n in g.summary.free)]


def verdicts(table: FitTable) -> Counter[str]:
    """The number of groups at each level, and of those that failed."""
    return Counter(g.summary.verdict.level if g.summary else "failed" for g in table._groups)


def verdict_text(table: FitTable) -> str:
    counts = verdicts(table)
    found = (f"{counts[level]:,} {level}" for level in (*LEVELS, "failed") if counts[level])
    return f"Groups: {', '.join(found)}."


def group_table(table: FitTable) -> TextTable:
    """The first parameter has its repeatability too, by which groups from one rig are compared."""
    names, rows = free_names(table), []
    summaries = [group.summary for group in table._groups if group.summary]
    terms = {k: v for k, v in _TERMS.items() if any(k in each.practice for each in summaries)}
    columns = [
        column
        for name in names
        for column in ((name, name, value_text), ("95% interval", name, interval_text))
    ]
    firsts = (each.estimates.get(name) for name in names[:1] for each in summaries)
    if any(first and first.repeatability != first.interval for first in firsts):
        columns.insert(2, ("Repeatability", names[0], repeatability_text))
    for group in table._groups:
        if (summary := group.summary) is None:
            rows.append([group.name, *[""] * (len(columns) + len(terms) + 2), "failed"])
            continue
        found, cells = summary.estimates, [group.name]
        cells += [text(name, found[name]) if name in found else "" for _, name, text in columns]
        cells += [_term_text(summary.practice, key) for key in terms]
        cells += [f"{summary.rms_percent:.2f}%", str(len(summary.used))]
        rows.append([*cells, summary.verdict.level])
    headers = [" / ".join(table._by), *(header for header, _, _ in columns)]
    numeric = [j for j, (_, _, text) in enumerate(columns, 1) if text is value_text]
    numeric += range(len(headers), len(headers) + len(terms) + 2)
    return TextTable([*headers, *terms.values(), "RMS", "Rows", "Verdict"], rows, numeric)


def _term_text(practice: Mapping[str, Any], key: str) -> str:
    value, low, high = (practice.get(name) for name in (key, f"{key}_low", f"{key}_high"))
    return spanned([value, low, high]) if value else ""


def _assumptions(table: FitTable) -> str:
    """Say what was assumed. All the groups have the same options, so one can speak for all."""
    summaries = (group.summary for group in table._groups if group.summary)
    texts = (assumptions_text(each.assumed, each.estimates.values()) for each in summaries)
    return next(filter(None, texts), "")


def _sharing(table: FitTable) -> str:
    if not table._sharing:
        return ""
    tests = counted(table._sharing, "short test")
    return f"For {tests}, the scatter is the one that this table's tests show together."


def group_warnings(table: FitTable) -> list[FitWarning]:
    """Each failure and warning, with its groups. One that several share is said once."""
    groups, said = table._groups, dict[FitWarning, list[str]]()
    if len(groups) <= MOST_WORDED:
        table._calibrations([group for group in groups if group.summary and group.summary.codes])
    for group in groups:
        own = [FitWarning("not_fitted", f"Not fitted: {group.error}")] if group.error else []
        if group.summary and len(groups) > MOST_WORDED:
            own = [FitWarning(c, f"{warning_codes()[c].meaning}.") for c in group.summary.codes]
        elif group.calibration:
            own = [*group.calibration.fit.warnings]
        for warning in dict.fromkeys(own):
            said.setdefault(warning, []).append(group.name)

    def who(names: list[str]) -> str:
        if len(names) > _MOST_NAMED or len(names) == len(groups) > 1:
            return "All groups" if len(names) == len(groups) else f"{len(names):,} groups"
        return ", ".join(names)

    return [
        FitWarning(w.code, f"{who(names)}: {w.message}", hint=w.hint) for w, names in said.items()
    ]


def _spread(table: FitTable) -> list[str]:
    """The least and the greatest of the first parameter, over the groups that determine it.

    Those that are unusable are left out, unless all are.
    """
    fitted = [group.summary for group in table._groups if group.summary]
    usable = [each for each in fitted if each.verdict.level != "unusable"] or fitted
    for name in free_names(table)[:1]:
        found = (each.estimates.get(name) for each in usable)
        known = [e for e in found if e and e.status in ("fitted", "at_bound")]
        if len({e.unit for e in known}) == 1:
            ends = (pick(known, key=lambda e: e.value) for pick in (min, max))
            low, high = (value_text(name, each) for each in ends)
            return [f"{subject(name)} is {low if low == high else f'from {low} to {high}'}"]
    return []


def group_opening(table: FitTable) -> Opening:
    """Groups that share a verdict have that one. Otherwise each verdict is counted."""
    levels, trends = set(verdicts(table)), [*map(trend_text, table.trends[:_MOST_NAMED])]
    if len(levels) == 1 and levels <= set(LEVELS):
        lines = [
            *_spread(table),
            verdict_text(table),
            *trends,
            _assumptions(table),
            _sharing(table),
        ]
        return Opening.of(lines, Verdict(levels.pop()), group_warnings(table))
    lines = [*_spread(table), *trends, _assumptions(table), _sharing(table)]
    opening = Opening.of(lines, Verdict("check"), group_warnings(table))
    return replace(opening, several_verdicts=f"{verdict_text(table)} Each has its own verdict.")


def group_words(table: FitTable) -> Page:
    """The result without its figures, for the terminal."""
    with table._data.in_user_units():
        trends = map(trend_text, table.trends[_MOST_NAMED:])
        result = Section("result", "", [group_table(table), *trends])
        sections = [result, data_section(table._with_reasons())]
        return Page("", summary(table), sections, group_opening(table))


def summary(table: FitTable) -> str:
    return (
        f"{table._law.label}, fitted to {len(table):,} of {len(table._groups):,} groups of "
        f"{table._data.source.name} ({table._data.source.kind} data)."
    )


def trend_text(trend: Trend) -> str:
    factor, unit = display_unit(trend.parameter, trend.unit)
    low, high = (factor * end for end in trend.interval)
    slope, start, end = (rounded(x, (high - low) / 4) for x in (factor * trend.slope, low, high))
    verdict = ", which includes no change" if low <= 0 <= high else ""
    steps = " It also steps suddenly; `calib ageing` dates a log's cleanings." * bool(trend.jumps)
    return (
        f"{trend.pipe + ': ' if trend.pipe else ''}{trend.parameter} changes by {slope} {unit} a "
        f"year (95% interval {start} to {end}{verdict}).{steps}"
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
