"""Law against law: where two differ, and one's coefficients in terms of another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from calib._words import join
from calib.data.columns.units import Quantity, parameter_value, parse_span, positive_quantity
from calib.data.measurements import Measurements, Source, tabulate
from calib.data.named import FitSource, find_fit, name_of, named_law
from calib.errors import InputError, range_warnings
from calib.fitting.advice.next_reading import reason
from calib.fitting.advice.sources import inherited_warnings
from calib.fitting.calibrate import calibrate
from calib.fitting.settings import FitSettings
from calib.inference.arrays import Mask
from calib.laws import Law, get_law
from calib.laws.law import TURBULENT_FROM, Floats
from calib.laws.logarithmic import K_E
from calib.laws.tepaks_1958 import PER_K_E
from calib.pipes.arguments import choose_fluid
from calib.predict import Fit, FitWarning
from calib.predict.document import write
from calib.predict.records import ParameterRecord
from calib.predict.regimes import of_law

Span = Quantity | Sequence[Quantity]
_KEPT_WARNINGS = ("not_measured", "at_bound", "penalised")


@dataclass(frozen=True)
class Difference:
    """100(λ₁/λ₂ − 1) in `percent`, with a row for each k_e/D and a column for each Re.

    `inside` marks the points within both laws' stated limits of Re and of their own arguments.
    `fits` are the two that were compared.
    """

    first: str
    second: str
    reynolds: Floats
    relative_roughness: Floats
    percent: Floats
    inside: Mask
    fits: tuple[Fit, ...] = field(repr=False)

    def extremes(self) -> list[dict[str, float]]:
        """The least and the greatest difference, each with its place."""
        places = [
            np.unravel_index(f(self.percent), self.percent.shape)
            for f in (np.nanargmin, np.nanargmax)
        ]
        return [
            {
                "percent": float(self.percent[row, column]),
                "reynolds": float(self.reynolds[column]),
                "relative_roughness": float(self.relative_roughness[row]),
            }
            for row, column in places
        ]

    def errors(self, points: Mask | None = None) -> tuple[float, float]:
        """Return the largest size and the RMS of the differences, over all or some of the points.

        Points at which a formula has no value do not count. With no point left, both are NaN.
        """
        values = self.percent[np.isfinite(self.percent) & (True if points is None else points)]
        if not values.size:
            return np.nan, np.nan
        return float(np.abs(values).max()), float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True)
class FrictionMap:
    """One law's λ on a grid, with a mark on the points within its stated limits."""

    name: str
    grid: "MapGrid"
    friction: Floats
    inside: Mask
    fit: Fit | None

    def against(self, reference: "FrictionMap") -> Difference:
        """Return this law's difference from the reference."""
        inside, axes = self.inside & reference.inside, (self.grid.across, self.grid.down)
        percent = np.broadcast_to(100 * (self.friction / reference.friction - 1), inside.shape)
        fits = tuple(each.fit for each in (self, reference) if each.fit)
        return Difference(self.name, reference.name, *axes, percent, inside, fits)


@dataclass(frozen=True)
class MapGrid:
    """Re `across` and k_e/D `down`, for a pipe of this `diameter` (m), if one is given."""

    across: Floats
    down: Floats
    diameter: float | None
    viscosity: float

    @classmethod
    def of(
        cls,
        reynolds: Span,
        relative_roughness: Span,
        diameter: Quantity | None,
        temperature: Quantity | None,
    ) -> Self:
        """Return the grid for the user's ranges."""
        across = np.geomspace(*parse_span("--reynolds", reynolds, "ratio"), 161)
        down = np.geomspace(*parse_span("--relative-roughness", relative_roughness, "ratio"), 101)
        bore = None if diameter is None else positive_quantity("--diameter", diameter, "length")[0]
        return cls(
            across, K_E.check(down), bore, choose_fluid([], temperature=temperature).viscosity
        )

    def maps(
        self, sources: Sequence[FitSource | Law], fix: Mapping[str, Quantity] | None
    ) -> list[FrictionMap]:
        """Return each law's λ, with its roughness swept and its other coefficients from `fix`."""
        bore, unused, maps = np.asarray(self.diameter or 1.0), set(fix or {}), []
        swept = {name: share * self.down[:, None] * bore for name, share in PER_K_E.items()}
        for source in sources:
            named = source if isinstance(source, Law) else named_law(source)
            own = {parameter.name for parameter in named.parameters} if named else set()
            stated = {name: x for name, x in (fix or {}).items() if name in own - set(swept)}
            unused -= set(stated)
            fit: Fit | None = None
            if isinstance(source, Law):  # a typed formula or one of fluids', which has no fit file
                law, name = source, source.name
                values = {n: parameter_value(f"--fix {n}", x, "1") for n, x in stated.items()}
                for missing in sorted(own - values.keys() - swept.keys()):
                    raise InputError(
                        f"The formula {name} needs {missing}. Use --fix {missing}=VALUE."
                    )
            else:
                fit = find_fit(source, stated | dict.fromkeys(own & set(swept), 1e-3))
                law, name, values = fit._law, name_of(source), fit._values
            if "diameter" in law.inputs and self.diameter is None:
                raise InputError(
                    f'The law {law.name} depends on the size. Use --diameter "200 mm".'
                )
            at = self.across, bore, {**values, **swept}, self.viscosity
            inside = (self.across >= law.reynolds_range[0]) & (self.across <= law.reynolds_range[1])
            inside = np.broadcast_to(inside & ~law.beyond(*at), (len(self.down), len(self.across)))
            friction = of_law(law, at[2], self.across, bore, self.viscosity)
            maps.append(FrictionMap(name, self, friction, inside, fit))
        for name in unused:
            raise InputError(f"--fix {name}: it is swept, or none of the laws named has it.")
        return maps


def difference(
    first: FitSource,
    second: FitSource,
    *,
    reynolds: Span = (TURBULENT_FROM, 1e8),
    relative_roughness: Span = (1e-6, 0.05),
    diameter: Quantity | None = None,
    temperature: Quantity | None = None,
    fix: Mapping[str, Quantity] | None = None,
) -> Difference:
    """Two laws or fits over Re and k_e/D. Their roughness is swept, with Δ = 0.3 k_e.

    `fix` gives other coefficients to the laws that are named, and `diameter` serves those that
    depend on it.
    """
    grid = MapGrid.of(reynolds, relative_roughness, diameter, temperature)
    one, other = grid.maps([first, second], fix)
    return one.against(other)


def convert(
    source: FitSource,
    law: str,
    *,
    diameter: Span,
    reynolds: Span | None = None,
    speed: Span | None = None,
    temperature: Quantity | None = None,
    k_r: Quantity | None = None,
    fix: Mapping[str, Quantity] | None = None,
    free: str | Sequence[str] | None = None,
) -> Fit:
    """The coefficients with which `law` best follows `source` over a range, and the error left.

    Give the range as diameters, and as Re or speeds. `fix` holds the coefficients of a source that
    is a law's name, and `free` names held ones of `law` to fit too. The result has no intervals:
    it is one formula fitted to another.
    """
    fit = find_fit(source, fix)
    fluid = choose_fluid([fit], temperature=temperature)
    viscosity = fluid.viscosity
    if (reynolds is None) == (speed is None):
        raise InputError('Give the range as either --reynolds "1e4 .. 1e6" or --speed.')
    bores = np.unique(np.geomspace(*parse_span("--diameter", diameter, "length"), 9).round(12))
    if speed is not None:
        speeds = np.geomspace(*parse_span("--speed", speed, "speed"), 25)
        grid = speeds * bores[:, None] / viscosity
    else:
        grid = np.geomspace(*parse_span("--reynolds", reynolds or 0.0, "ratio"), 25)
    at, size = (axis.ravel() for axis in np.broadcast_arrays(grid, bores[:, None]))
    if at.min() < TURBULENT_FROM * (1 - 1e-9):
        raise InputError(f"The range reaches down to Re {at.min():.4g}; it must stay from 4000.")
    height = None if k_r is None else positive_quantity("--k-r", k_r, "length")[0]
    with range_warnings() as beyond:
        friction = fit.friction_factor(at, size, k_r=height, viscosity=viscosity)
    table = tabulate(
        friction_factor=friction,
        reynolds=np.maximum(at, TURBULENT_FROM),
        diameter=size,
        viscosity=viscosity,
    )
    data = Measurements(table, Source(name_of(source), "curve", fit.data.citation))
    calibration = calibrate(data, get_law(law), FitSettings.parse(free=free))
    record, model = calibration.record, calibration.model
    found = [warning for warning in record.warnings if warning.code in _KEPT_WARNINGS]
    for group in calibration.analysis.undetermined_groups():
        members = join([model.names[j] for j in group.parameters])
        words = f"This range leaves {members} open: {reason(model, group)}"
        found.append(FitWarning("unidentified", words))
    found += [FitWarning("source_extrapolated", message) for message in beyond]
    found += inherited_warnings(fit, "The curve that is converted")
    converted = replace(
        record,
        description=f"Converted from {name_of(source)}, of the law {fit.law}",
        parameters={
            name: ParameterRecord(
                estimate.value, estimate.unit, None, (None, None), estimate.status
            )
            for name, estimate in record.parameters.items()
        },
        options={"converted_from": fit.to_dict()["parameters"], "viscosity": viscosity},
        warnings=found,
        diagnostics=None,
        next_measurement=None,
        practice=None,
        fluid=fluid,
        uncertainty=None,
    )
    return Fit(write(converted))
