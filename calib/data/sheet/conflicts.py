"""Where a flag contradicts what the sheet itself says. The flag wins, and the user is told."""

from collections.abc import Iterator, Sequence

import numpy as np

from calib.data.columns.survey import Survey
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import ROLES
from calib.data.hydraulics import Value, stated_values
from calib.data.quantities.rig import fluid_key, value_of
from calib.data.settings import ReadSettings
from calib.data.sheet.questions import signal_in
from calib.data.sheet.routes import Route
from calib.predict import FitWarning

# The share by which a flag may differ from the sheet: about what moves the loss by 1%.
_TOLERANCE = {
    "diameter": 0.002,
    "length": 0.01,
    "k_r": 0.03,
    "temperature": 0.005,  # 1.5 K
    "density": 0.01,
    "viscosity": 0.04,
}


def conflicts(
    survey: Survey, columns: Sequence[Column], route: Route, settings: ReadSettings
) -> Iterator[FitWarning]:
    flags, fluid = stated_values(settings), settings.fluid.name or "water"
    found = [
        f"--{role.replace('_', '-')} differs from the {role} of {words}"
        for role, value, words in _said_by_sheet(survey, columns, fluid, settings.file.decimal)
        if role in flags
        and role in route.optional
        and value.dimension == flags[role].dimension
        and np.any(np.abs(value.si / flags[role].si - 1) > _TOLERANCE[role])
    ]
    found += [
        f"--fluid differs from {each.value} in cell {each.cell}"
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
        yield FitWarning("contradicts_sheet", f"{words}. The flag is used: check which is right.")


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
