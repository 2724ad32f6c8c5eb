"""The column specification: what a table's headers, units and labelled cells say with the flags.

It is settled before any column is read in full. `questions` checks it, and `measure` applies it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.survey import Survey, numbers_of, sampled
from calib.data.columns.values import Column
from calib.data.properties import PROPERTIES, fluid_key, is_gas
from calib.data.quantities import rig
from calib.data.settings import ReadSettings, Value
from calib.data.sheet.routes import Route, columns_in_use
from calib.laws.law import Floats
from calib.predict.sections import flow_area

_ONE_FLUID = 1.5  # the factor within which the middle half of the rows must imply one viscosity


@dataclass(frozen=True)
class Specification:
    """How one table is to be read.

    Attributes:
        recognised: Every column that has a role.
        columns: Those of them that the route uses.
        fluid: The fluid's name. It is "water" unless something names another.
        in_manometer: The manometer's fluid, by name or density (kg/m³), from a flag or a cell.
        facts: What the labelled cells add.
        constants: The quantities of the rig that flags, labelled cells and the taps give, in SI.
    """

    survey: Survey
    settings: ReadSettings
    recognised: Sequence[Column]
    route: Route
    columns: Sequence[Column]
    fluid: str
    in_manometer: str | float | None
    facts: rig.Facts
    constants: dict[str, Value]

    def sample(self, role: str) -> Value | None:
        """Return a quantity in SI: as one value, or else in each of the survey's rows."""
        if value := self.constants.get(role):
            return replace(value, si=value.si[self.survey.rows]) if np.ndim(value.si) else value
        return next((sampled(self.survey, c) for c in self.columns if c.role == role), None)

    def typical(self, role: str) -> float:
        """Return the median of a quantity in SI, or NaN if it is not known."""
        return float(np.nanmedian(value.si)) if (value := self.sample(role)) else np.nan

    def worked_out(self, *roles: str) -> Floats | None:
        """Return a sample of a column that the sheet's author computed, such as Re."""
        return next((numbers_of(self.survey, c) for c in self.recognised if c.role in roles), None)

    def implied_viscosity(self) -> float:
        """Return the kinematic viscosity (m²/s) that the sheet's own Re implies, or else NaN."""
        rate, reynolds = self.sample("flow") or self.sample("speed"), self.worked_out("reynolds")
        if rate is None or reynolds is None or not (bore := self.sample("diameter")):
            return np.nan
        area = 1.0 if rate.dimension == "speed" else flow_area(bore.si, self.settings.section)
        density = 1000.0 if rate.dimension == "mass flow" else 1.0  # as water's
        with np.errstate(all="ignore"):
            implied = np.abs(rate.si) / density / area * bore.si / reynolds
        known = implied[np.isfinite(implied)]
        low, middle, high = np.quantile(known, [0.25, 0.5, 0.75]) if len(known) else [np.nan] * 3
        return float(middle) if high < _ONE_FLUID * low else np.nan


def specify(
    survey: Survey, recognised: Sequence[Column], route: Route, settings: ReadSettings
) -> Specification:
    """Return the specification for reading a table by this route."""
    table, named = survey.table, []
    fluid, in_manometer = settings.fluid.name, settings.fluid.in_manometer
    if route.has_rate and not fluid and "viscosity" not in settings.stated:
        in_headers = [c.name.fluid for c in recognised if c.role in ("flow", "speed")]
        fluid = next(filter(None, in_headers), "").replace("unlisted", "that in the header")
        if statement := rig.named_in_cells(table, "fluid"):
            fluid, named = statement.value, [statement]
    fluid = (fluid or "water").replace("_", " ")
    has_manometer = any(role.startswith("manometer") for role in route.needed)
    if has_manometer and not in_manometer:
        named += filter(None, [statement := rig.named_in_cells(table, "manometer_fluid")])
        in_manometer = statement.value if statement else None

    columns = columns_in_use(survey, recognised, route, settings, fluid)
    wanted = {*route.needed, *route.optional} - {*settings.stated, *(c.role for c in columns)}
    wanted -= PROPERTIES if settings.fluid.name else set()
    wanted -= set() if is_gas(fluid) or "fluid" in (c.role for c in columns) else {"pressure"}
    if "diameter" in wanted - {each.role for each in table.statements if each.unit}:
        wanted -= {"k_r"}  # a grain size is of no use without a bore
    facts = rig.read_facts(survey, wanted, fluid_key(fluid) or "", settings.file.decimal)
    facts.used[:0] = named
    constants = {**facts.values, **settings.stated}
    if not {*constants, *(column.role for column in columns)} & {"temperature", *PROPERTIES}:
        constants |= settings.assumed if fluid_key(fluid) == "water" else {}
    if positions := [column.position for column in columns if column.position is not None]:
        constants["length"] = Value(np.ptp(positions), "length")
    found = Specification(
        survey, settings, recognised, route, columns, fluid, in_manometer, facts, constants
    )
    kelvin = np.asarray(found.typical("temperature"))
    if fluid_key(fluid) == "water" and rig.is_water_in_wrong_unit(facts.values, kelvin):
        facts.warnings.append(rig.about_unused([s for s in facts.used if s.role in PROPERTIES]))
        facts.used[:] = [each for each in facts.used if each.role not in PROPERTIES]
        for role in PROPERTIES & facts.values.keys():
            del facts.values[role], constants[role]
    return found
