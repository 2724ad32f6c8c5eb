"""The result of many fits: in words, and as a file."""

import io
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import pandas as pd

from calib.data.numbers import is_number
from calib.fitting.groups import FitTable, Group
from calib.fitting.trend import Trend
from calib.predict.document import dump
from calib.report.wording import Table, display_unit, interval_text, rounded, value_text

TABLE_ENDINGS = (".csv", ".xlsx", ".json")


def free_names(groups: Sequence[Group]) -> list[str]:
    return next(group.calibration.model.names for group in groups if group.calibration)


def group_table(by: Sequence[str], groups: Sequence[Group]) -> Table:
    names = free_names(groups)
    rows = []
    for group in groups:
        if group.calibration is None:
            rows.append([group.name, *[""] * (2 * len(names) + 2), "failed"])
            continue
        fit, cells = group.calibration.fit, [group.name]
        for name in names:
            estimate = fit.parameters[name]
            cells += [value_text(name, estimate), interval_text(name, estimate)]
        codes = ", ".join(warning.code for warning in fit.warnings)
        rows.append(
            [*cells, f"{fit.metrics['rms_percent']:.2f}%", str(fit.data["rows_used"]), codes]
        )
    headers = [" / ".join(by), *(h for name in names for h in (name, "95% interval"))]
    numeric = [*range(1, len(headers), 2), len(headers), len(headers) + 1]
    return Table([*headers, "RMS", "Rows", "Warnings"], rows, numeric)


def group_messages(groups: Sequence[Group]) -> list[str]:
    """Each failure and warning. One that several groups share is said once."""
    said: dict[str, list[str]] = {}
    for group in groups:
        warnings = group.calibration.fit.warnings if group.calibration else ()
        for message in (
            [f"Not fitted: {group.error}"] if group.error else [w.message for w in warnings]
        ):
            said.setdefault(message, []).append(group.name)
    return [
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


def as_json(by: Sequence[str], groups: Sequence[Group], table: FitTable) -> dict[str, Any]:
    return {
        "groups": [
            {
                "group": dict(zip(by, group.labels, strict=True)),
                "error": group.error,
                "fit": group.calibration.fit.to_dict() if group.calibration else None,
            }
            for group in groups
        ],
        "trends": [asdict(trend) for trend in table.trends],
    }


def table_file(ending: str, by: Sequence[str], groups: Sequence[Group], table: FitTable) -> bytes:
    if ending == ".json":
        return dump(as_json(by, groups, table)).encode()
    return _xlsx(table.to_frame()) if ending == ".xlsx" else _csv(table.to_frame())


def _csv(frame: pd.DataFrame) -> bytes:
    """With a byte-order mark for Excel, and an apostrophe before text that it would run."""

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and re.match(r"\s*[=+@-]", cell) and not is_number(cell)
        return f"'{cell}" if runs else cell

    safe = frame.astype(object).map(inert).rename(columns=inert)
    safe[frame.select_dtypes("number").columns] = frame.select_dtypes("number")
    text: str = safe.to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8-sig")


def _xlsx(frame: pd.DataFrame) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "Fits", "B2"
    for row, values in enumerate(
        [list(frame.columns), *frame.astype(object).to_numpy().tolist()], 1
    ):
        for column, value in enumerate(values, 1):
            if isinstance(value, str):
                cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
                cell.data_type = "s"  # openpyxl takes text that starts with = for a formula
                sheet.column_dimensions[cell.column_letter].width = 18
            elif not pd.isna(value):
                sheet.cell(row, column, value)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
