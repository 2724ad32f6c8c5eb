"""The quantities of the rig that a sheet's labelled cells give."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.numbers import readings
from calib.data.columns.survey import Survey
from calib.data.columns.units import parse_unit, settle_case
from calib.data.columns.vocabulary import ROLES, STATED_ROLES
from calib.data.properties import PROPERTIES, fluid_key, is_waters
from calib.data.settings import Value
from calib.data.tables.table import Statement, Table
from calib.laws.law import Floats
from calib.predict import FitWarning

_PREFIX_SLIPS = (1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9)  # by which a value in the wrong unit is off
# Below hydrogen's and mercury's, which are the least that fluids in pipes have.
_LEAST = {"dynamic viscosity": 5e-6, "kinematic viscosity": 5e-8}


@dataclass
class Facts:
    """What labelled cells give, the statements that were used, and why any other was not.

    `unread` are the statements with text left over, of quantities that no other cell gives.
    """

    values: dict[str, Value] = field(default_factory=dict)
    used: list[Statement] = field(default_factory=list)
    unread: list[Statement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)

    def account(self) -> str:
        """Which cells were used and which were not, for an error that one of them may cause."""
        used = ", ".join(f"{each.role} {each} (cell {each.cell})" for each in self.used)
        return " ".join([f"From the sheet: {used}.", *self.notes] if used else self.notes)


def named_in_cells(table: Table, role: str) -> Statement | None:
    """The statement that names the fluid, or the manometer's."""
    found = {fluid_key(s.value) or s.value: s for s in table.statements if s.role == role}
    if len(found) > 1:
        cells = " and ".join(f"{each.value} in {each.cell}" for each in found.values())
        problem = f"the sheet names more than one {role.replace('_', ' ')}: {cells}."
        raise Question(problem, gaps_for(role))
    return next(iter(found.values()), None)


def read_facts(survey: Survey, wanted: Collection[str], fluid: str, decimal: str | None) -> Facts:
    """The wanted quantities that labelled cells give. One among the rows holds from there down."""
    table, facts = survey.table, Facts()
    lines = table.rows + table.line_offset - 1
    for role in (role for role in STATED_ROLES if role in wanted):
        found, partial = [], []
        for each in table.statements:
            if each.role != role or each.fluid not in ("", fluid):
                continue
            if isinstance(value := value_of(each, decimal, survey.has_decimal_commas), Value):
                found.append((each, value))
            elif each.is_partial:
                partial.append(each)
            else:
                facts.notes.append(f"Cell {each.cell} is not used for the {role}: {value}.")
                if role in ("density", "viscosity"):
                    facts.warnings.append(about_unused([each]))
        found = [(s, value) for s, value in found if value.dimension == found[0][1].dimension]
        facts.unread += [each for each in partial if each.heads_rows or not found][:1]
        facts.notes += [f'Cell {s.cell} is not used: "{s.text}".' for s in partial if found]
        if not found:
            continue
        heads = [(s, value) for s, value in found if s.heads_rows]
        rest = [float(value.si) for s, value in found if not s.heads_rows]
        if not np.allclose(rest, rest[:1], rtol=1e-3, atol=0):
            cells = " and ".join(f"{each} in {each.cell}" for each, _ in found)
            facts.notes.append(f"The sheet gives more than one {role}: {cells}.")
            continue
        values = found[0][1].si
        if heads and len(found) > 1:
            values = np.full(len(lines), rest[0] if rest else np.nan)
            for each, value in heads:
                values[lines > each.line] = value.si
        facts.values[role] = Value(values, found[0][1].dimension, found[0][1].datum)
        facts.used += [each for each, _ in found]
    return facts


def is_water_in_wrong_unit(values: Mapping[str, Value], kelvin: Floats) -> bool:
    """Return whether the density and viscosity are water's, once a prefix of a unit is mended."""
    wrong = [r for r in PROPERTIES & values.keys() if not is_waters(r, values[r], kelvin)]
    mended = (
        any(is_waters(r, replace(values[r], si=values[r].si * x), kelvin) for x in _PREFIX_SLIPS)
        for r in wrong
    )
    return bool(wrong) and all(mended)


def about_unused(cells: Sequence[Statement]) -> FitWarning:
    named = " and ".join(f"the {each.role} of {each} in cell {each.cell}" for each in cells)
    return FitWarning(
        "unused_cell",
        f"The fit does not use {named}: no fluid has such a value, or it is water's in another "
        "unit. Check the unit. For another fluid, give --fluid, or --density and --viscosity.",
    )


def value_of(statement: Statement, decimal: str | None, has_commas: bool) -> Value | str:
    """The statement in SI, or why it cannot be used."""
    role = ROLES[statement.role]
    if statement.is_partial:
        return "it has text left over"
    if (unit := parse_unit(statement.unit or "-", role.dimensions)) is None:
        return "it has no unit"
    text, _, denominator = statement.value.partition("/")
    found = readings(text)
    if len(set(found.values())) > 1:
        mark = "," if has_commas else "."
        if decimal is None and mark not in text:
            return f"{text} could be {min(found.values()):g} or {max(found.values()):g}"
        found = {mark: found[decimal or mark]}
    number = np.asarray(next(iter(found.values())) / int(denominator or 1))
    value = np.asarray(settle_case(unit, number).to_si(number))
    if not (abs(value) < 1e100 and (role.allows(float(value)) or unit.datum == "gauge")):
        return "it is not above zero"
    if value < _LEAST.get(unit.dimension, -np.inf):
        return f"no fluid has {statement}"
    return Value(value, unit.dimension, unit.datum)
