"""The record of how a table was understood, as the fit file holds it."""

from collections.abc import Sequence
from typing import Any

from calib.data.columns.values import Column, Part
from calib.data.hydraulics import stated_values
from calib.data.quantities.rig import Facts
from calib.data.settings import ReadSettings
from calib.data.tables.table import Table


def describe(
    table: Table,
    columns: Sequence[Column],
    parts: Sequence[Part],
    label_columns: Sequence[int],
    settings: ReadSettings,
    facts: Facts,
    notes: Sequence[str],
) -> dict[str, Any]:
    entries = {
        (index, ""): {"column": table.title(index), "role": "label", "unit": "", "why": "a flag"}
        for index in label_columns
    }
    for column in columns:
        units = dict.fromkeys(part.written for part in parts if part.column == column)
        entries[column.index, column.formula.text if column.formula else ""] = {
            "column": column.title(table),
            "role": column.role,
            "unit": ", ".join(filter(None, units)).strip("-"),
            "why": column.why,
        }
    used = {*label_columns, *(i for c in columns for i in (*c.sources, c.unit_column))}
    unused = [
        index
        for index, header in enumerate(table.headers)
        if index not in used and (header or (table.cells[:, index] != "").any())
    ]

    stated, notes = stated_values(settings), list(notes)
    for index in unused:
        if (role := table.header(index).role) in stated:
            notes.append(f'The flag for the {role} replaces the column "{table.title(index)}".')
    for each in table.statements:
        if each.role in settings.given and each.fluid in ("", "water"):
            role = each.role.replace("_", " ")
            notes.append(f"The flag for the {role} replaces {each} in cell {each.cell}.")
    labelled = [{"cell": each.cell, "role": each.role, "text": str(each)} for each in facts.used]
    constant = {role: value for role, value in facts.values.items() if value.si.ndim == 0}
    return {
        **table.about,
        "columns": [entries[key] for key in sorted(entries)],
        "unused_columns": [table.title(index) for index in unused],
        "stated": {role: float(value.si) for role, value in (constant | stated).items()},
        **({"labelled_cells": labelled} if labelled else {}),
        "notes": list(dict.fromkeys(filter(None, notes))),
    }
