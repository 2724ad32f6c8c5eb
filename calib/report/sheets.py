"""Tables as CSV and xlsx files, written so that a spreadsheet never runs text as a formula."""

import io
import re
from typing import Any

import pandas as pd

from calib.data.columns.numbers import is_number


def sheet_file(ending: str, frame: pd.DataFrame, title: str) -> bytes:
    """Encode a table as a spreadsheet file.

    Args:
        ending: The ending of the file's name. ".xlsx" gives a workbook, and any other gives CSV.
        frame: The table. Its index is not written.
        title: The name of the worksheet, if the file is a workbook.

    Returns:
        The content of the file.
    """
    return _xlsx(frame, title) if ending.lower() == ".xlsx" else _csv(frame)


def _csv(frame: pd.DataFrame) -> bytes:
    """Return a table as CSV for Excel.

    The file has a byte-order mark. Text that Excel would run as a formula gets a leading
    apostrophe.

    Args:
        frame: The table.
    """

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+@-]", cell) and not is_number(cell)
        return f"'{cell}" if is_formula else cell

    safe = frame.astype(object).map(inert).rename(columns=inert)
    safe[frame.select_dtypes("number").columns] = frame.select_dtypes("number")
    text: str = safe.to_csv(index=False, lineterminator="\r\n")
    return text.encode("utf-8-sig")


def _xlsx(frame: pd.DataFrame, title: str) -> bytes:
    """Return a table as a workbook with one worksheet, which is named `title`."""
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
                # Otherwise openpyxl would store text that starts with "=" as a formula.
                cell.data_type = "s"
                sheet.column_dimensions[cell.column_letter].width = 18
            elif not pd.isna(value):
                sheet.cell(row, column, value)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
