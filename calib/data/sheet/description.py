"""How a table was understood, as the fit file records it, and where a flag contradicts it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from calib.data.columns.shown import units_of
from calib.data.columns.survey import Survey
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column, Part
from calib.data.columns.vocabulary import ROLES
from calib.data.properties import fluid_key
from calib.data.quantities.rig import Facts, value_of
from calib.data.settings import ReadSettings, Value
from calib.data.sheet.questions import signal_in
from calib.data.sheet.routes import Route
from calib.data.tables.table import Table
from calib.predict import FitWarning

_TOLERANCE = {name: role.tolerance for name, role in ROLES.items() if role.tolerance}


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

    stated, notes = settings.stated, list(notes)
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
        "stated": {role: float(value.si) for role, value in {**constant, **stated}.items()},
        **({"labelled_cells": labelled} if labelled else {}),
        "notes": list(dict.fromkeys(filter(None, notes))),
    }


def written_units(parts: Sequence[Part], facts: Facts, settings: ReadSettings) -> dict[str, str]:
    """By kind of quantity. The bore and the length have the last word over other sizes."""
    written = [(part.column.role, part.written) for part in reversed(parts)]
    written += [(each.role, each.unit) for each in facts.used]
    written += [(role, settings.given.get(role, "")) for role in settings.stated]
    written.sort(key=lambda each: each[0] in ("diameter", "length"))
    by_kind = {ROLES[role].kind: text for role, text in written if role in ROLES}
    if settings.section:
        by_kind["diameter"] = str(settings.given["section"]).split()[-1]
    return units_of({kind: text for kind, text in by_kind.items() if kind})


def conflicts(
    survey: Survey, columns: Sequence[Column], route: Route, settings: ReadSettings
) -> Iterator[FitWarning]:
    flags, fluid = settings.stated, settings.fluid.name or "water"
    found = [
        f"The value given (--{role.replace('_', '-')}) differs from the {role} of {words}"
        for role, value, words in _said_by_sheet(survey, columns, fluid, settings.file.decimal)
        if role in flags
        and role in route.optional
        and value.dimension == flags[role].dimension
        and not np.allclose(value.si, flags[role].si, _TOLERANCE[role], 0)
    ]
    found += [
        f"The fluid given (--fluid) differs from {each.value} in cell {each.cell}"
        for each in survey.table.statements
        if each.role == "fluid" and settings.fluid.name and fluid_key(each.value) != fluid
    ]
    found += [
        f'--column takes the raw signal "{column.title(survey.table)}" for {column.written}'
        for column in columns
        if column.is_mapped
        and column.written
        and not column.formula
        and signal_in(survey, column.index)
    ]
    for words in found:
        yield FitWarning("contradicts_sheet", f"{words}. The one given is used: check both.")


def _said_by_sheet(
    survey: Survey, columns: Sequence[Column], fluid: str, decimal: str | None
) -> Iterator[tuple[str, Value, str]]:
    """Each quantity of the rig that a cell or a column gives, with its value and where it is."""
    for each in survey.table.statements:
        is_of_rig = each.role in _TOLERANCE and each.fluid in ("", fluid)
        if is_of_rig and isinstance(value := value_of(each, decimal, False), Value):
            yield each.role, value, f"{each} in cell {each.cell}"
    for column in columns:
        if column.role not in _TOLERANCE or column.formula or column.name.fluid not in ("", fluid):
            continue
        unit = parse_unit(column.written, ROLES[column.role].dimensions)
        if unit and len(numbers := survey.finite(column.index)):
            # A column may wander a little, as a temperature does, or hold several pipes' sizes.
            ends = np.unique(np.quantile(numbers, [0.25, 0.75], method="nearest"))
            words = f"{' to '.join(f'{end:g}' for end in ends)} {column.written}"
            place = f'in the column "{column.title(survey.table)}"'
            yield column.role, Value(unit.to_si(ends), unit.dimension), f"{words} {place}"
