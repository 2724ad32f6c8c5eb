"""The record of how a table was interpreted, which is saved in the fit file."""

from collections.abc import Sequence
from typing import Any

from calib.data.columns.shown import units_of
from calib.data.columns.values import Part
from calib.data.columns.vocabulary import ROLES
from calib.data.quantities.rig import Facts
from calib.data.settings import ReadSettings
from calib.data.sheet.specification import Specification


def describe(
    spec: Specification, parts: Sequence[Part], label_columns: Sequence[int], notes: Sequence[str]
) -> dict[str, Any]:
    """Record which columns and labelled cells were used, and which were not.

    Args:
        spec: The specification by which the table was read.
        parts: The numbers of the columns in use, which give the units as they were written.
        label_columns: The indices of the columns that were read as labels.
        notes: The notes that were made while reading. Empty and repeated notes are dropped.

    Returns:
        The record for `Measurements.reading`. It has the table's `about` entries, and the keys
        "columns", "unused_columns", "stated" (the rig's constants in SI), "notes" and, if any were
        used, "labelled_cells".
    """
    table, columns, settings, facts = spec.sample.table, spec.columns, spec.settings, spec.facts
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
    others = (index for index in range(len(table.headers)) if index not in used)
    unused = [i for i in others if table.headers[i] or (table.cells[:, i] != "").any()]

    stated, notes = settings.stated, list(notes)
    for index in unused:
        if (role := table.header(index).role) in stated:
            notes.append(f'The flag for the {role} replaces the column "{table.title(index)}".')
    for statement in table.statements:
        if statement.role in settings.given and statement.fluid in ("", "water"):
            role = statement.role.replace("_", " ")
            notes.append(f"The flag for the {role} replaces {statement} in cell {statement.cell}.")
        elif statement.role == "length" and any(column.position is not None for column in columns):
            notes.append(
                f"The taps' positions give the length, not {statement} in cell {statement.cell}."
            )
    cell_texts = {statement.cell: statement.text for statement in facts.used if statement.text}
    notes += [f'The whole of cell {cell} is "{text}".' for cell, text in cell_texts.items()]
    labelled = [
        {"cell": statement.cell, "role": statement.role, "text": str(statement)}
        for statement in facts.used
    ]
    constant = {role: value for role, value in facts.values.items() if value.si.ndim == 0}
    return {
        **table.about,
        "columns": [entries[key] for key in sorted(entries)],
        "unused_columns": [table.title(index) for index in unused],
        "stated": {role: float(value.si) for role, value in {**constant, **stated}.items()},
        **({"labelled_cells": labelled} if labelled else {}),
        "notes": list(dict.fromkeys(filter(None, notes))),
    }


def written_units(parts: Sequence[Part], facts: Facts, settings: ReadSettings) -> dict[str, str]:
    """Choose the units in which results are shown, from those that the user wrote.

    Where several sizes are of the same kind, the units of the bore and the length take precedence.

    Args:
        parts: The numbers of the columns in use, with their units.
        facts: The labelled cells that were used.
        settings: What the user said about the data.

    Returns:
        The text of the unit for each kind of quantity, such as "flow" or "head".
    """
    written = [(part.column.role, part.written) for part in reversed(parts)]
    written += [(each.role, each.unit) for each in facts.used]
    written += [(role, settings.given.get(role, "")) for role in settings.stated]
    written.sort(key=lambda each: each[0] in ("diameter", "length"))
    by_kind = {ROLES[role].kind: text for role, text in written if role in ROLES}
    if settings.section:
        by_kind["diameter"] = str(settings.given["section"]).split()[-1]
    return units_of({kind: text for kind, text in by_kind.items() if kind})
