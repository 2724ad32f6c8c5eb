"""The quantities of the rig that a sheet states in labelled cells, such as "D = 25 mm".

The content of such a cell is a `Statement`. This module converts statements to SI, and decides
which of them are used.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.numbers import readings
from calib.data.columns.sample import TableSample
from calib.data.columns.units import parse_unit, settle_case
from calib.data.columns.vocabulary import ROLES, STATED_ROLES
from calib.data.properties import PROPERTIES, fluid_key, matches_water
from calib.data.settings import Value
from calib.data.tables.table import Statement, Table
from calib.laws.law import Floats
from calib.predict import FitWarning

# A value whose unit has the wrong prefix is in error by one of these factors.
_PREFIX_FACTORS = (1e-9, 1e-6, 1e-3, 1e3, 1e6, 1e9)
# These limits lie below hydrogen's dynamic viscosity (Pa·s) and mercury's kinematic viscosity
# (m²/s), which are the lowest of any fluid in a pipe.
_LEAST_VISCOSITY = {"dynamic viscosity": 5e-6, "kinematic viscosity": 5e-8}
_LARGEST_VALUE = 1e100  # No real quantity in SI is this large, so such a cell is not used.


@dataclass
class Facts:
    """The quantities that a table's labelled cells give, and what became of each cell.

    Attributes:
        values: The quantities by role, in SI.
        used: The statements that were used.
        unread: The statements that the user must be asked about, because their text is more than
            one plain value. Each either stands among the rows, or is of a quantity that no other
            cell gives.
        notes: Sentences that say why other cells were not used.
        warnings: The warnings about a density or a viscosity that was not used.
    """

    values: dict[str, Value] = field(default_factory=dict)
    used: list[Statement] = field(default_factory=list)
    unread: list[Statement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)

    def summary(self) -> str:
        """Return text on the cells used and not used, for an error that a cell may have caused."""
        used = ", ".join(f"{each.role} {each} (cell {each.cell})" for each in self.used)
        return " ".join([f"From the sheet: {used}.", *self.notes] if used else self.notes)


def named_in_cells(table: Table, role: str) -> Statement | None:
    """Find the labelled cell that names the flowing fluid or the manometer's fluid.

    Args:
        table: The table with its labelled cells.
        role: "fluid" or "manometer_fluid".

    Returns:
        The statement, or None if there is none.

    Raises:
        Question: If the cells name different fluids.
    """
    by_fluid = {fluid_key(s.value) or s.value: s for s in table.statements if s.role == role}
    if len(by_fluid) > 1:
        cells = " and ".join(f"{each.value} in {each.cell}" for each in by_fluid.values())
        problem = f"the sheet names more than one {role.replace('_', ' ')}: {cells}."
        raise Question(problem, gaps_for(role))
    return next(iter(by_fluid.values()), None)


def read_facts(
    sample: TableSample, wanted: Collection[str], fluid: str, decimal: str | None
) -> Facts:
    """Read quantities from a table's labelled cells.

    A cell that stands among the rows applies to the rows below it. Other cells apply to the whole
    table, and if they disagree about a quantity, the quantity is not read.

    Args:
        sample: The sample of the table's rows.
        wanted: The roles to read.
        fluid: The key of the flowing fluid. A cell about another fluid is ignored.
        decimal: The decimal mark that the user gave, or None.

    Returns:
        The quantities, with the record of which cells were used.
    """
    table, facts = sample.table, Facts()
    lines = table.rows + table.line_offset - 1
    for role in (role for role in STATED_ROLES if role in wanted):
        parsed, partial = [], []
        for statement in table.statements:
            if statement.role != role or statement.fluid not in ("", fluid):
                continue
            if isinstance(value := value_of(statement, decimal, sample.has_decimal_commas), Value):
                parsed.append((statement, value))
            elif statement.is_partial:
                partial.append(statement)
            else:
                facts.notes.append(f"Cell {statement.cell} is not used for the {role}: {value}.")
                if role in ("density", "viscosity"):
                    facts.warnings.append(unused_cell_warning([statement]))
        parsed = [(s, value) for s, value in parsed if value.dimension == parsed[0][1].dimension]
        facts.unread += [statement for statement in partial if statement.heads_rows or not parsed][
            :1
        ]
        facts.notes += [f'Cell {s.cell} is not used: "{s.text}".' for s in partial if parsed]
        if not parsed:
            continue
        among_rows = [(s, value) for s, value in parsed if s.heads_rows]
        general = [float(value.si) for s, value in parsed if not s.heads_rows]
        if not np.allclose(general, general[:1], rtol=1e-3, atol=0):
            cells = " and ".join(f"{statement} in {statement.cell}" for statement, _ in parsed)
            facts.notes.append(f"The sheet gives more than one {role}: {cells}.")
            continue
        values = parsed[0][1].si
        if among_rows and len(parsed) > 1:
            values = np.full(len(lines), general[0] if general else np.nan)
            for statement, value in among_rows:
                values[lines > statement.line] = value.si
        facts.values[role] = Value(values, parsed[0][1].dimension, parsed[0][1].datum)
        facts.used += [statement for statement, _ in parsed]
    return facts


def is_water_in_wrong_unit(values: Mapping[str, Value], kelvin: Floats) -> bool:
    """Check whether a stated density or viscosity is water's with the wrong prefix on its unit.

    Args:
        values: The quantities by role, in SI.
        kelvin: The temperature (K).

    Returns:
        True if at least one property is not water's, and a change of prefix would turn each such
        property into water's.
    """
    wrong = [r for r in PROPERTIES & values.keys() if not matches_water(r, values[r], kelvin)]
    are_corrected = (
        any(
            matches_water(r, replace(values[r], si=values[r].si * x), kelvin)
            for x in _PREFIX_FACTORS
        )
        for r in wrong
    )
    return bool(wrong) and all(are_corrected)


def unused_cell_warning(cells: Sequence[Statement]) -> FitWarning:
    """Build the warning that cells with an implausible density or viscosity were not used.

    Args:
        cells: The statements of those cells.

    Returns:
        The warning.
    """
    named = " and ".join(f"the {each.role} of {each} in cell {each.cell}" for each in cells)
    return FitWarning(
        "unused_cell",
        f"The fit does not use {named}: no fluid has such a value, or it is water's in another "
        "unit. Check the unit. For another fluid, give --fluid, or --density and --viscosity.",
    )


def value_of(statement: Statement, decimal: str | None, has_commas: bool) -> Value | str:
    """Convert a labelled cell's value to SI.

    Args:
        statement: The content of the cell. Its value may be a fraction, such as 3/4.
        decimal: The decimal mark that the user gave, or None.
        has_commas: Whether the table's numbers have decimal commas. If `decimal` is None, this
            decides how a number such as 1,250 is read.

    Returns:
        The value, or a phrase that says why the cell cannot be used.
    """
    role = ROLES[statement.role]
    if statement.is_partial:
        return "it holds more than one plain value"
    if (unit := parse_unit(statement.unit or "-", role.dimensions)) is None:
        return "it has no unit"
    text, _, denominator = statement.value.partition("/")
    by_mark = readings(text)
    if len(set(by_mark.values())) > 1:
        mark = "," if has_commas else "."
        if decimal is None and mark not in text:
            return f"{text} could be {min(by_mark.values()):g} or {max(by_mark.values()):g}"
        by_mark = {mark: by_mark[decimal or mark]}
    number = np.asarray(next(iter(by_mark.values())) / int(denominator or 1))
    value = np.asarray(settle_case(unit, number).to_si(number))
    if not (abs(value) < _LARGEST_VALUE and (role.allows(float(value)) or unit.datum == "gauge")):
        return "it is not above zero"
    if value < _LEAST_VISCOSITY.get(unit.dimension, -np.inf):
        return f"no fluid has {statement}"
    return Value(value, unit.dimension, unit.datum)
