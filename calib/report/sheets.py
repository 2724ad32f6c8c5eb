"""Tables as CSV and xlsx. Text stays text in a spreadsheet."""

import io
import re
from typing import Any

import pandas as pd

from calib.data.columns.numbers import is_number


def sheet_file(ending: str, frame: pd.DataFrame, title: str) -> bytes:
    return _xlsx(frame, title) if ending.lower() == ".xlsx" else _csv(frame)


def _csv(frame: pd.DataFrame) -> bytes:
    """With a byte-order mark for Excel, and an apostrophe before text that it would run."""

    def inert(cell: Any) -> Any:
        runs = isinstance(cell, str) and re.match(r"\s*[=+@-]", cell) and not is_number(cell)
        return f"'{cell}" if runs else cell

    safe = frame.astype(object).map(inert).rename(columns=inert)
    safe[frame.select_dtypes("number").columns] = frame.select_dtypes("number")
    text: str = safe.to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8-sig")


def _xlsx(frame: pd.DataFrame, title: str) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = title, "B2"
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
