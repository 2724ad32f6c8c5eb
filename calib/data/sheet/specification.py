"""The specification of how a table is read, from its headers, units, labelled cells and flags.

The specification is settled from a sample of the rows, before any column is read in full. The
module `questions` checks it, and the module `measure` applies it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.sample import TableSample, numbers_of, sampled
from calib.data.columns.values import Column
from calib.data.properties import PROPERTIES, fluid_key, is_gas
from calib.data.quantities import rig
from calib.data.settings import ReadSettings, Value
from calib.data.sheet.routes import Route, columns_in_use
from calib.laws.law import Floats
from calib.predict.sections import flow_area

# The rows imply a single viscosity only if its upper quartile is under this multiple of the lower.
_MOST_QUARTILE_RATIO = 1.5


@dataclass(frozen=True)
class Specification:
    """The decisions on how one table is to be read.

    Attributes:
        sample: The table, with a sample of its rows.
        settings: What the user said about the data.
        recognised: Every column that has a role.
        route: The set of roles from which the measurement is made.
        columns: The recognised columns that the route uses.
        fluid: The fluid's name. It is "water" unless a flag, a cell or a header names another.
        in_manometer: The manometer's fluid, by name or density (kg/m³), from a flag or a cell.
        facts: The quantities that the labelled cells give.
        constants: The quantities of the rig by role, in SI, that come from flags, labelled cells,
            defaults and the taps' positions.
    """

    sample: TableSample
    settings: ReadSettings
    recognised: Sequence[Column]
    route: Route
    columns: Sequence[Column]
    fluid: str
    in_manometer: str | float | None
    facts: rig.Facts
    constants: dict[str, Value]

    def sampled_values(self, role: str) -> Value | None:
        """Return a quantity in the sampled rows.

        Args:
            role: The quantity's role.

        Returns:
            The quantity in SI, as a single value or as one value for each sampled row. It is None
            if nothing gives the quantity with a known unit.
        """
        if value := self.constants.get(role):
            return replace(value, si=value.si[self.sample.rows]) if np.ndim(value.si) else value
        return next((sampled(self.sample, c) for c in self.columns if c.role == role), None)

    def typical(self, role: str) -> float:
        """Return the median of a quantity over the sampled rows.

        Args:
            role: The quantity's role.

        Returns:
            The median in SI, or NaN if the quantity is not known.
        """
        return float(np.nanmedian(value.si)) if (value := self.sampled_values(role)) else np.nan

    def computed_column(self, *roles: str) -> Floats | None:
        """Return a column that the sheet's author computed, such as Re, even if it is not in use.

        Args:
            *roles: The roles that the column may have.

        Returns:
            The numbers of the first such column in the sampled rows, or None if there is none.
        """
        return next((numbers_of(self.sample, c) for c in self.recognised if c.role in roles), None)

    def implied_viscosity(self) -> float:
        """Return the kinematic viscosity V·D/Re that the sheet's column of Re implies.

        Returns:
            The median (m²/s). It is NaN if the flow, the bore or Re is missing, or if the rows do
            not agree on one value.
        """
        rate, reynolds = (
            self.sampled_values("flow") or self.sampled_values("speed"),
            self.computed_column("reynolds"),
        )
        if rate is None or reynolds is None or not (bore := self.sampled_values("diameter")):
            return np.nan
        area = 1.0 if rate.dimension == "speed" else flow_area(bore.si, self.settings.section)
        density = 1000.0 if rate.dimension == "mass flow" else 1.0  # Water is assumed.
        with np.errstate(all="ignore"):
            implied = np.abs(rate.si) / density / area * bore.si / reynolds
        known = implied[np.isfinite(implied)]
        low, middle, high = np.quantile(known, [0.25, 0.5, 0.75]) if len(known) else [np.nan] * 3
        return float(middle) if high < _MOST_QUARTILE_RATIO * low else np.nan


def specify(
    sample: TableSample, recognised: Sequence[Column], route: Route, settings: ReadSettings
) -> Specification:
    """Build the specification for reading a table by one route.

    A flag takes precedence over a column, and a column over a labelled cell. A labelled density or
    viscosity that is water's in the wrong unit is dropped with a warning.

    Args:
        sample: The table, with a sample of its rows.
        recognised: Every column that has a role.
        route: The set of roles from which the measurement is made.
        settings: What the user said about the data.

    Returns:
        The specification, which may still leave questions open.

    Raises:
        Question: If the labelled cells name more than one fluid.
    """
    table, naming_cells = sample.table, []
    fluid, in_manometer = settings.fluid.name, settings.fluid.in_manometer
    if route.has_rate and not fluid and "viscosity" not in settings.stated:
        in_headers = [c.name.fluid for c in recognised if c.role in ("flow", "speed")]
        fluid = next(filter(None, in_headers), "").replace("unlisted", "that in the header")
        if statement := rig.named_in_cells(table, "fluid"):
            fluid, naming_cells = statement.value, [statement]
    fluid = (fluid or "water").replace("_", " ")
    has_manometer = any(role.startswith("manometer") for role in route.needed)
    if has_manometer and not in_manometer:
        naming_cells += filter(None, [statement := rig.named_in_cells(table, "manometer_fluid")])
        in_manometer = statement.value if statement else None

    columns = columns_in_use(sample, recognised, route, settings, fluid)
    wanted = {*route.needed, *route.optional} - {*settings.stated, *(c.role for c in columns)}
    wanted -= PROPERTIES if settings.fluid.name else set()
    wanted -= set() if is_gas(fluid) or "fluid" in (c.role for c in columns) else {"pressure"}
    if "diameter" in wanted - {each.role for each in table.statements if each.unit}:
        wanted -= {"k_r"}  # A grain size is of no use without a bore.
    facts = rig.read_facts(sample, wanted, fluid_key(fluid) or "", settings.file.decimal)
    facts.used[:0] = naming_cells
    constants = {**facts.values, **settings.stated}
    if not {*constants, *(column.role for column in columns)} & {"temperature", *PROPERTIES}:
        constants |= settings.assumed if fluid_key(fluid) == "water" else {}
    if positions := [column.position for column in columns if column.position is not None]:
        constants["length"] = Value(np.ptp(positions), "length")
    spec = Specification(
        sample, settings, recognised, route, columns, fluid, in_manometer, facts, constants
    )
    kelvin = np.asarray(spec.typical("temperature"))
    if fluid_key(fluid) == "water" and rig.is_water_in_wrong_unit(facts.values, kelvin):
        facts.warnings.append(
            rig.unused_cell_warning([s for s in facts.used if s.role in PROPERTIES])
        )
        facts.used[:] = [each for each in facts.used if each.role not in PROPERTIES]
        for role in PROPERTIES & facts.values.keys():
            del facts.values[role], constants[role]
    return spec
