"""Compare laws with each other, without any measurements.

`difference` evaluates two laws on a logarithmic grid of Re and k_e/D. `convert` samples one law
over a range of bores and flows, and fits another law to those points by least squares on ln λ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from calib._words import join
from calib.data.columns.amounts import parameter_value, parse_span, positive_quantity
from calib.data.columns.units import Quantity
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
from calib.predict.regimes import friction_of_law

# A range is a pair, text such as "50 mm .. 500 mm", or a single value.
Span = Quantity | Sequence[Quantity]
# A converted fit keeps only these of the warnings that its fit to the sampled curve gives.
_KEPT_WARNINGS = ("not_measured", "at_bound", "penalised")


@dataclass(frozen=True)
class Difference:
    """The relative difference between the λ of two laws, over a grid of Re and k_e/D.

    Attributes:
        first: The name of the law or fit that gives λ₁.
        second: The name of the law or fit that gives λ₂, which is the reference.
        reynolds: The grid's values of Re.
        relative_roughness: The grid's values of k_e/D.
        percent: 100·(λ₁/λ₂ − 1), with a row for each k_e/D and a column for each Re.
        inside: Whether each point is within the stated ranges of both laws, in the same shape.
        fits: The fits that were compared. A typed formula or a method of `fluids` has none.

    Examples:
        >>> from calib.comparison import difference
        >>> result = difference("haaland", "colebrook")
        >>> result.percent.shape == (len(result.relative_roughness), len(result.reynolds))
        True
    """

    first: str
    second: str
    reynolds: Floats
    relative_roughness: Floats
    percent: Floats
    inside: Mask
    fits: tuple[Fit, ...] = field(repr=False)

    def extremes(self) -> list[dict[str, float]]:
        """Return the least and the greatest signed difference, and where each occurs.

        Returns:
            Two dictionaries, the least first, with the keys "percent", "reynolds" and
            "relative_roughness".

        Examples:
            >>> from calib.comparison import difference
            >>> low, high = difference("haaland", "colebrook").extremes()
            >>> print(f"{low['percent']:+.1f}% to {high['percent']:+.1f}%")
            -1.4% to +1.3%
        """
        places = [
            np.unravel_index(locate(self.percent), self.percent.shape)
            for locate in (np.nanargmin, np.nanargmax)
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
        """Return the largest absolute difference and the RMS difference.

        Args:
            points: A mask in the shape of `percent` that selects the points, such as `inside`. By
                default all the points are used. Points where a formula has no value never count.

        Returns:
            The two figures, in per cent. Both are NaN if no point is left.

        Examples:
            >>> from calib.comparison import difference
            >>> result = difference("swamee-jain", "colebrook")
            >>> [round(error, 1) for error in result.errors(result.inside)]
            [2.9, 0.6]
        """
        values = self.percent[np.isfinite(self.percent) & (True if points is None else points)]
        if not values.size:
            return np.nan, np.nan
        return float(np.abs(values).max()), float(np.sqrt(np.mean(values**2)))


@dataclass(frozen=True)
class FrictionMap:
    """The λ of one law on a grid of Re and k_e/D.

    Attributes:
        name: The name of the law or fit.
        grid: The grid.
        friction: λ, in a shape that broadcasts to that of `inside`.
        inside: Whether each point is within the law's stated range, with a row for each k_e/D and a
            column for each Re.
        fit: The fit that gave the coefficients, or None for a typed formula or a method of
            `fluids`.
    """

    name: str
    grid: "MapGrid"
    friction: Floats
    inside: Mask
    fit: Fit | None

    def against(self, reference: "FrictionMap") -> Difference:
        """Return this law's difference from another law.

        Args:
            reference: The other law's map, on the same grid.

        Returns:
            The difference, in per cent of the reference's λ.
        """
        inside, axes = (
            self.inside & reference.inside,
            (self.grid.reynolds, self.grid.relative_roughness),
        )
        percent = np.broadcast_to(100 * (self.friction / reference.friction - 1), inside.shape)
        fits = tuple(each.fit for each in (self, reference) if each.fit)
        return Difference(self.name, reference.name, *axes, percent, inside, fits)


@dataclass(frozen=True)
class MapGrid:
    """The points at which laws are compared, and the pipe and the water that they apply to.

    Attributes:
        reynolds: The values of Re, one for each column of a map.
        relative_roughness: The values of k_e/D, one for each row of a map.
        diameter: The bore (m), or None if it is not given.
        viscosity: The kinematic viscosity (m²/s).
    """

    reynolds: Floats
    relative_roughness: Floats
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
        """Build a logarithmic grid of 161 values of Re by 101 values of k_e/D.

        Args:
            reynolds: The range of Re.
            relative_roughness: The range of k_e/D.
            diameter: The bore, or None. A number is in m.
            temperature: The water's temperature, or None for about 10 °C. A number is in K.

        Returns:
            The grid.

        Raises:
            InputError: If a range or a quantity cannot be read, or is impossible.
        """
        reynolds_axis = np.geomspace(*parse_span("--reynolds", reynolds, "ratio"), 161)
        roughness_axis = np.geomspace(
            *parse_span("--relative-roughness", relative_roughness, "ratio"), 101
        )
        bore = None if diameter is None else positive_quantity("--diameter", diameter, "length")[0]
        return cls(
            reynolds_axis,
            K_E.check(roughness_axis),
            bore,
            choose_fluid([], temperature=temperature).viscosity,
        )

    def maps(
        self, sources: Sequence[FitSource | Law], fix: Mapping[str, Quantity] | None
    ) -> list[FrictionMap]:
        """Evaluate each law on the grid.

        The grid's k_e/D takes the place of any roughness that a fit has, and Tepaks' Δ is 0.3·k_e.

        Args:
            sources: The laws, as names, fits, fit files or `Law` objects.
            fix: Coefficients other than the roughness, for each law that has them. A fit keeps its
                coefficients.

        Returns:
            A map for each source, in the same order.

        Raises:
            InputError: If a law needs a coefficient or the diameter and it is not given, or if
                `fix` has a name that no law uses.
        """
        bore, unused, maps = np.asarray(self.diameter or 1.0), set(fix or {}), []
        swept = {
            name: share * self.relative_roughness[:, None] * bore for name, share in PER_K_E.items()
        }
        for source in sources:
            named = source if isinstance(source, Law) else named_law(source)
            law_parameters = {parameter.name for parameter in named.parameters} if named else set()
            stated = {
                name: x for name, x in (fix or {}).items() if name in law_parameters - set(swept)
            }
            unused -= set(stated)
            fit: Fit | None = None
            if isinstance(source, Law):  # A typed formula or a method of `fluids` has no fit file.
                law, name = source, source.name
                values = {n: parameter_value(f"--fix {n}", x, "1") for n, x in stated.items()}
                for missing in sorted(law_parameters - values.keys() - swept.keys()):
                    raise InputError(
                        f"The formula {name} needs {missing}. Use --fix {missing}=VALUE."
                    )
            else:
                # The roughness of 1e-3 is a placeholder, which the swept values replace below.
                fit = find_fit(source, stated | dict.fromkeys(law_parameters & set(swept), 1e-3))
                law, name, values = fit._law, name_of(source), fit._values
            if "diameter" in law.inputs and self.diameter is None:
                raise InputError(
                    f'The law {law.name} depends on the size. Use --diameter "200 mm".'
                )
            arguments = self.reynolds, bore, {**values, **swept}, self.viscosity
            inside = (self.reynolds >= law.reynolds_range[0]) & (
                self.reynolds <= law.reynolds_range[1]
            )
            inside = np.broadcast_to(
                inside & ~law.beyond(*arguments), (len(self.relative_roughness), len(self.reynolds))
            )
            friction = friction_of_law(law, arguments[2], self.reynolds, bore, self.viscosity)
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
    """Map the difference between the λ of two laws or fits, over Re and k_e/D.

    The roughness of both follows the grid, with Tepaks' Δ = 0.3·k_e. The other coefficients come
    from the fit, from `fix`, or from the law's source.

    Args:
        first: A law's name, a fit or a fit file.
        second: The reference, in the same form.
        reynolds: The range of Re, as a pair or as text such as "1e4 .. 1e6".
        relative_roughness: The range of k_e/D, in the same form.
        diameter: The bore, for a law that depends on it. A number is in m.
        temperature: The water's temperature, for a law of the speed. A number is in K, and the
            default is near 10 °C.
        fix: Coefficients other than the roughness, for the laws that are given by name.

    Returns:
        100·(λ₁/λ₂ − 1) at each point of a logarithmic grid.

    Raises:
        InputError: If a name is unknown, a range is impossible, a coefficient or the diameter is
            needed and not given, or `fix` has a name that neither law uses.

    Examples:
        >>> from calib.comparison import difference
        >>> largest, rms = difference("haaland", "colebrook").errors()
        >>> print(f"{largest:.1f}% at most, {rms:.1f}% RMS")
        1.4% at most, 0.6% RMS
    """
    grid = MapGrid.of(reynolds, relative_roughness, diameter, temperature)
    first_map, second_map = grid.maps([first, second], fix)
    return first_map.against(second_map)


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
    """Find the coefficients with which one law best follows another over a range.

    The source is sampled evenly in the logarithms of the bore and of Re or the speed, and `law` is
    fitted to those points.

    Args:
        source: What to convert: a law's name, a fit or a fit file.
        law: The name of the law to convert to.
        diameter: The range of bores, as a pair, as text such as "100 mm .. 500 mm", or as one
            value. A number is in m.
        reynolds: The range of Re. Give either this or `speed`.
        speed: The range of mean speeds. A number is in m/s.
        temperature: The fluid's temperature. A number is in K. By default the fluid is the
            source's, or else water near 10 °C.
        k_r: The geometric height of the roughness, for a source whose roughness is a multiple of
            it. A number is in m.
        fix: The source's coefficients, if the source is a law's name.
        free: Coefficients of `law` to fit that would otherwise be held at their printed values.

    Returns:
        The fit of `law`, whose `metrics` give the error that remains. It has no intervals, because
        it is one formula fitted to another.

    Raises:
        InputError: If a name or a quantity cannot be used, if not exactly one of `reynolds` and
            `speed` is given, or if the range reaches below Re 4000.

    Examples:
        Manning's λ is in proportion to D^(−1/3), so the power law λ = k·D^−τ matches it exactly.

        >>> from calib.comparison import convert
        >>> fit = convert("manning", "power", diameter=(0.1, 0.5), speed=(1, 2), fix={"n": 0.012})
        >>> round(fit.parameters["tau"].value, 4)
        0.3333
    """
    fit = find_fit(source, fix)
    fluid = choose_fluid([fit], temperature=temperature)
    viscosity = fluid.viscosity
    if (reynolds is None) == (speed is None):
        raise InputError('Give the range as either --reynolds "1e4 .. 1e6" or --speed.')
    bores = np.unique(np.geomspace(*parse_span("--diameter", diameter, "length"), 9).round(12))
    if speed is not None:
        speeds = np.geomspace(*parse_span("--speed", speed, "speed"), 25)
        reynolds_grid = speeds * bores[:, None] / viscosity
    else:
        reynolds_grid = np.geomspace(*parse_span("--reynolds", reynolds or 0.0, "ratio"), 25)
    point_reynolds, point_bores = (
        axis.ravel() for axis in np.broadcast_arrays(reynolds_grid, bores[:, None])
    )
    if point_reynolds.min() < TURBULENT_FROM * (1 - 1e-9):
        raise InputError(
            f"The range reaches down to Re {point_reynolds.min():.4g}; it must not go below 4000."
        )
    height = None if k_r is None else positive_quantity("--k-r", k_r, "length")[0]
    with range_warnings() as range_messages:
        friction = fit.friction_factor(point_reynolds, point_bores, k_r=height, viscosity=viscosity)
    table = tabulate(
        friction_factor=friction,
        reynolds=np.maximum(point_reynolds, TURBULENT_FROM),
        diameter=point_bores,
        viscosity=viscosity,
    )
    data = Measurements(table, Source(name_of(source), "curve", fit.data.citation))
    calibration = calibrate(data, get_law(law), FitSettings.parse(free=free))
    record, model = calibration.record, calibration.model
    warnings = [warning for warning in record.warnings if warning.code in _KEPT_WARNINGS]
    for group in calibration.analysis.undetermined_groups():
        parameter_names = join([model.names[j] for j in group.parameters])
        explanation = f"This range leaves {parameter_names} open: {reason(model, group)}"
        warnings.append(FitWarning("unidentified", explanation))
    warnings += [FitWarning("source_extrapolated", message) for message in range_messages]
    warnings += inherited_warnings(fit, "The curve that is converted")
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
        warnings=warnings,
        diagnostics=None,
        next_measurement=None,
        practice=None,
        fluid=fluid,
        uncertainty=None,
    )
    return Fit(write(converted))
