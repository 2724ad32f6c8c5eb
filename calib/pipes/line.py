"""The hydraulic model of one pipeline: its wall, its fittings and its fluid.

The loss of head follows the Darcy-Weisbach equation with local losses,

    loss = ((1 + allowance)·λ·L/D + Σζ + α)·V²/2g

where α is the number of velocity heads that a free jet carries away. The diameter is not part of a
`Line`, because it may be the unknown. Uncertainty is propagated by Monte Carlo: a line is evaluated
at `DRAWS` sets of parameters, which are resampled from the draws of its fits.
"""

import inspect
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from calib.data.columns.shown import Units, in_units, units_of
from calib.data.named import FitSource, find_fit, name_of
from calib.data.settings import section_of
from calib.errors import InputError
from calib.laws import Law, prandtl_smooth
from calib.laws.law import GRAVITY, LAMINAR_TO, Floats, Indices
from calib.laws.transition import critical_zone
from calib.pipes.arguments import FLUID_KEYWORDS, Amount, above_zero, choose_fluid, signed
from calib.predict import CrossSection, Fit, Fluid
from calib.predict.regimes import SMOOTH_WITHIN
from calib.predict.sections import flow_area, shape_factor
from calib.predict.typed_json import as_json

NARROWEST, WIDEST = 1e-6, 50.0  # A diameter is sought between these limits (m).


Outflow = Literal["submerged", "free"]

DRAWS = 512  # An interval is computed from this many sets of parameters.
# The flow counts as fully rough where λ is within this share of λ_q, its limit at high Re.
_ROUGH_WITHIN = 0.01
# A law has such a limit if its λ changes by less than this share between Re 1e16 and Re 1e20.
_LIMIT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Line:
    """A pipeline with everything given but its diameter and its flow. All quantities are SI.

    The arrays in `given` and `values` broadcast with each other and with the arguments of the
    methods, so one line can stand for many cases.

    Attributes:
        fit: The fit of the pipe's wall.
        free: Whether the pipe discharges into the air.
        given: The arrays "length" (m), "viscosity" (kinematic, m²/s), "minor_loss", "allowance" and
            "lift" (m). It also has "k_r" (m) if the fit needs it, and the sums "K" and "K1" of the
            coefficients of any `fittings`.
        values: The parameters of the fit's law, by name. They are the estimates, or arrays of
            draws.
        fluid: The fluid that flows. Its fields are arrays where its state was given as arrays.
        fittings: The fits of the measured fittings in the line.
        section: The cross-section of a duct, or None for a round pipe. A duct's diameter is its
            hydraulic diameter, and its Re is Jones's laminar-equivalent Reynolds number.
        units: The units in which the user gave the arguments, by kind of quantity.
    """

    fit: Fit
    free: bool
    given: Mapping[str, Floats]
    values: Mapping[str, float | Floats]
    fluid: Fluid
    fittings: tuple[Fit, ...] = ()
    section: CrossSection | None = None
    units: Units = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        source: FitSource,
        length: Amount,
        fluid: str | Fluid | None = None,
        k_r: Amount | None = None,
        minor_loss: Amount = 0.0,
        allowance: Amount = 0.0,
        outflow: Outflow = "submerged",
        lift: Amount = 0.0,
        fittings: FitSource | Sequence[FitSource] | None = None,
        section: CrossSection | None = None,
        **state: Amount | None,
    ) -> Self:
        """Check the arguments that describe a pipeline, and convert them to SI.

        Args:
            source: The fit of the wall, as a `Fit`, a path or a name.
            length: The pipe's length (m).
            fluid: The fluid, if it is not the one that the fit was measured with.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".
            minor_loss: The sum of the fittings' loss coefficients, Σζ.
            allowance: The share of the friction loss to add in place of local losses, from 0 to 1.
            outflow: "submerged", or "free" for a pipe that discharges into the air.
            lift: The static head (m).
            fittings: The fit of a measured fitting, or a list of such fits.
            section: The cross-section of a duct.
            **state: Any of the fluid's temperature, pressure, density and viscosity.

        Returns:
            The line, with its fits' parameters at their estimates.

        Raises:
            InputError: If an argument is impossible, or `allowance` is combined with local losses.
        """
        fit = find_fit(source)
        if outflow not in ("submerged", "free"):
            raise InputError(f'outflow must be "submerged" or "free", not {outflow!r}.')
        flowing = choose_fluid([fit], fluid, **state)
        given = {
            "length": above_zero("length", length),
            "viscosity": np.asarray(flowing.viscosity),
            "minor_loss": signed("minor_loss", minor_loss, "ratio", 0.0),
            "allowance": signed("allowance", allowance, "ratio", 0.0, 1.0),
            "lift": signed("lift", lift, "length"),
        }
        fitting_sources: Any = (
            fittings if isinstance(fittings, list | tuple) else [fittings] if fittings else []
        )
        fitting_fits = tuple(map(_fitting, fitting_sources))
        given |= _fitting_sums([each._values for each in fitting_fits])
        if (fitting_fits or given["minor_loss"].any()) and given["allowance"].any():
            raise InputError(
                "allowance replaces the local losses: give it or minor_loss, not both."
            )
        if k_r is not None:
            given["k_r"] = above_zero("k_r", k_r)
        # This call refuses a k_r that is missing or does not apply.
        fit._size(np.ones(()), given.get("k_r"))
        return cls(fit, outflow == "free", given, fit._values, flowing, fitting_fits, section)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """Build a line from all the arguments of a function such as `pipes.head`.

        Args:
            arguments: The function's `locals()`. It must hold "fit". Entries that `build` does not
                take are used only to learn the user's units.

        Returns:
            The line, which remembers the units in which the arguments were given.
        """
        names = {*inspect.signature(cls.build).parameters, *FLUID_KEYWORDS} - {"state"}
        keywords = {name: arguments.get(name) for name in names}
        keywords["section"] = section_of(keywords["section"], arguments.get("diameter"))
        line = cls.build(**keywords | {"source": arguments["fit"]})  # type: ignore[arg-type]
        return replace(line, units=units_of(arguments))

    def in_user_units(self) -> AbstractContextManager[None]:
        """Return a context in which quantities are shown in the units of the line's arguments."""
        density = self.fluid.density
        return in_units(self.units, None if density is None else float(np.ravel(density)[0]))

    @property
    def law(self) -> Law:
        """The friction law of the wall's fit."""
        return self.fit._law

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fit of the wall, followed by the fits of the fittings."""
        return self.fit, *self.fittings

    @property
    def has_intervals(self) -> bool:
        """Whether any of the line's fits has an uncertainty to propagate."""
        return any(fit.has_intervals for fit in self.fits)

    @property
    def viscosity(self) -> Floats:
        """The kinematic viscosity (m²/s) from which the law's Re is computed.

        For a duct it is multiplied by the section's shape factor, because Jones's Re equals the
        ordinary Re of a more viscous fluid at the same speed.
        """
        return self.given["viscosity"] * shape_factor(self.section)

    def area(self, diameter: Floats) -> Floats:
        """Return the area through which the fluid flows.

        Args:
            diameter: The bore, or a duct's hydraulic diameter (m).

        Returns:
            The area (m²).
        """
        return flow_area(diameter, self.section)

    def flow_at(self, reynolds: float | Floats, diameter: Floats) -> Floats:
        """Return the flow that has a given Reynolds number.

        Args:
            reynolds: The Reynolds number. For a duct it is Jones's.
            diameter: The bore (m).

        Returns:
            The flow (m³/s).
        """
        return np.asarray(reynolds * self.area(diameter) * self.viscosity / diameter)

    def shape(self, *others: Floats) -> tuple[int, ...]:
        """Return the shape to which the line's arrays broadcast, together with some others.

        Args:
            *others: Further arrays, such as the flows and the diameters.

        Returns:
            The common shape. It is () for a single case.

        Raises:
            InputError: If the shapes do not broadcast.
        """
        shapes = [np.shape(x) for x in (*self.given.values(), *self.values.values(), *others)]
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            sizes = ", ".join(dict.fromkeys(str(shape) for shape in shapes if shape))
            raise InputError(f"The arguments' shapes do not broadcast: {sizes}.") from None

    def flat(self, shape: tuple[int, ...]) -> Self:
        """Broadcast the line's arrays to a shape, and flatten them. Scalars stay as they are.

        Args:
            shape: The shape of all the cases, as the method `shape` returns it.

        Returns:
            A line whose arrays have one dimension, with an element for each case.
        """
        return replace(
            self,
            given={
                n: np.broadcast_to(x, shape).ravel() if x.ndim else x for n, x in self.given.items()
            },
            values={
                n: np.broadcast_to(x, shape).ravel() if np.ndim(x) else x
                for n, x in self.values.items()
            },
        )

    def take(self, rows: Indices | slice) -> Self:
        """Select some of the cases of a flattened line.

        Args:
            rows: The positions of the cases.

        Returns:
            A flattened line with only those cases.
        """
        return replace(
            self,
            given={n: x[rows] if x.ndim else x for n, x in self.given.items()},
            values={n: np.asarray(x)[rows] if np.ndim(x) else x for n, x in self.values.items()},
        )

    def drawn(self) -> "Line":
        """Return a scalar or flattened line at each of the draws of its fits.

        Returns:
            A line whose uncertain parameters have the shape (DRAWS, 1). Its results therefore have
            a row for each draw and a column for each case.

        Raises:
            InputError: If none of the line's fits has an uncertainty.
        """
        if not self.has_intervals:
            raise InputError("This fit has no uncertainty, so it gives no interval.")
        return drawn_lines([self], (DRAWS, 1))[0]

    def size(self, diameter: Floats) -> Floats:
        """Express a diameter in the unit of the fit's roughness, as the law needs it.

        Args:
            diameter: The bore (m).

        Returns:
            The bore in metres, in multiples of k_r, or as 1 if the roughness is relative to the
            bore.
        """
        return self.fit._size(diameter, self.given.get("k_r"))

    def narrowest(self) -> Floats:
        """Return the smallest diameter (m) at which the relative roughness is within its bounds."""
        limit = np.asarray(NARROWEST)
        for parameter in self.law.parameters:
            if parameter.relative and self.fit._basis != "D":
                closed_bore = (
                    self.values[parameter.name] / parameter.upper * self.given.get("k_r", 1.0)
                )
                limit = np.maximum(limit, closed_bore * (1 + 1e-9))
        return limit

    def reynolds(self, flow: Floats, diameter: Floats) -> Floats:
        """Return the Reynolds number at which the law is evaluated.

        Args:
            flow: The flow (m³/s), of either sign.
            diameter: The bore (m).

        Returns:
            Re, which is never negative. For a duct it is Jones's.
        """
        return np.asarray(np.abs(flow) / self.flow_at(1.0, diameter))

    def friction(self, reynolds: Floats, diameter: Floats) -> Floats:
        """Return Darcy's friction factor at the line's `values`. The fit's range is not checked.

        Args:
            reynolds: The Reynolds number. For a duct it is Jones's.
            diameter: The bore (m).

        Returns:
            λ, in whichever regime the flow is.
        """
        return self.fit._friction(reynolds, self.size(diameter), self.viscosity, self.values)

    def local_coefficient(self, reynolds: Floats) -> Floats:
        """Return the total coefficient of the local losses, Σζ + α.

        Σζ includes K + K1/Re for each measured fitting. α is 0 unless the outflow is free.

        Args:
            reynolds: The Reynolds number.

        Returns:
            The coefficient, in velocity heads.
        """
        total = self.given["minor_loss"]
        if self.fittings:
            total = total + self.given["K"] + self.given["K1"] / np.maximum(reynolds, 1e-200)
        if not self.free:
            return total
        low, high = self.law.transition or (LAMINAR_TO, self.law.turbulent_from)
        # α falls from 2 in laminar flow to 1 in turbulent flow. It does so as a power of Re, which
        # keeps the loss rising with the flow.
        turbulent_share = (
            np.log(np.clip(reynolds, low, high) / low) / np.log(high / low)
            if high > low
            else reynolds >= low
        )
        return np.asarray(total + 2.0 ** (1 - turbulent_share))

    def loss(self, flow: Floats, diameter: Floats) -> Floats:
        """Return the head that is lost to friction and to local losses. The lift is not included.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m).

        Returns:
            The loss in metres of the fluid, with the sign of the flow.
        """
        reynolds = np.maximum(self.reynolds(flow, diameter), 1e-200)
        speed = flow / self.area(diameter)
        slenderness = (1 + self.given["allowance"]) * self.given["length"] / diameter
        total = self.friction(reynolds, diameter) * slenderness + self.local_coefficient(reynolds)
        return np.asarray(total * speed * np.abs(speed) / (2 * GRAVITY))

    def jumps(self, diameter: Floats) -> list[float | Floats]:
        """Return each Reynolds number at which λ is discontinuous.

        Args:
            diameter: The bore (m).

        Returns:
            A number or an array for each jump of the law. Most laws have none.
        """
        return self.law.jumps_at(self.size(diameter), self.values)

    def breaches(self, flow: Floats, diameter: Floats) -> list[str]:
        """Check some operating points against the ranges of the line's fits and of their laws.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m).

        Returns:
            A warning message for each limit that some point lies beyond.
        """
        conditions = self.reynolds(flow, diameter), diameter, self.size(diameter), self.viscosity
        return [message for fit in self.fits for message in fit._breaches(*conditions)]


def _fitting(source: FitSource) -> Fit:
    """Load the fit of a fitting, and refuse the fit of a pipe."""
    if not (fit := find_fit(source, or_fitting=True)).is_fitting:
        raise InputError(f"{name_of(source)} is a pipe's fit. A fitting's is made with --fitting.")
    return fit


def _fitting_sums(fittings: Sequence[Mapping[str, float | Floats]]) -> dict[str, Floats]:
    """Return the sums of "K" and of "K1" over the fittings' parameters, if there are fittings."""
    names = ("K", "K1") if fittings else ()
    return {name: np.asarray(sum(values[name] for values in fittings)) for name in names}


def drawn_lines(lines: Sequence[Line], shape: tuple[int, ...] = (DRAWS,)) -> list[Line]:
    """Replace the parameters of some lines by `DRAWS` draws from their fits.

    Each fit's draws are resampled in a stratified random order, which is the same in every run.
    Fits with identical uncertainty records share one order, so their errors are fully correlated.
    The errors of different fits are independent.

    Args:
        lines: The lines. A fit that has no uncertainty keeps its estimates.
        shape: The shape to give each array of draws. It must have `DRAWS` elements.

    Returns:
        The lines in the same order, with draws for the wall and for the fittings.
    """
    random, draws_by_key = np.random.default_rng(0), dict[str, Mapping[str, float | Floats]]()

    @cache
    def draws_of(fit: Fit) -> Mapping[str, float | Floats]:
        """Return a fit's resampled draws, or its estimates if it has no uncertainty."""
        if not fit.has_intervals:
            return fit._values
        if (key := repr(as_json(fit.record.uncertainty))) not in draws_by_key:
            strata = (random.permutation(DRAWS) + 0.5) / DRAWS
            draws_by_key[key] = {
                name: x[(strata * len(x)).astype(int)].reshape(shape)
                if isinstance(x, np.ndarray)
                else x
                for name, x in fit._drawn().items()
            }
        return draws_by_key[key]

    return [
        replace(
            x,
            values=draws_of(x.fit),
            given={**x.given, **_fitting_sums([*map(draws_of, x.fittings)])},
        )
        for x in lines
    ]


def quadratic_friction(line: Line, diameter: Floats) -> Floats:
    """Return λ_q, the limit of λ at high Re, which holds in the quadratic (fully rough) zone.

    Args:
        line: The pipeline.
        diameter: The bore (m).

    Returns:
        λ_q, or NaN where the law has no such limit.
    """
    high, higher = (line.friction(np.asarray(reynolds), diameter) for reynolds in (1e16, 1e20))
    return np.where(np.abs(high / higher - 1) < _LIMIT_TOLERANCE, higher, np.nan)


def conveyance(friction: Floats, diameter: Floats) -> Floats:
    """Return the conveyance K of a round pipe, such that Q = K√i at the hydraulic gradient i.

    Args:
        friction: Darcy's friction factor λ.
        diameter: The bore (m).

    Returns:
        K (m³/s).
    """
    return np.asarray(flow_area(diameter) * np.sqrt(2 * GRAVITY * diameter / friction))


def zone(line: Line, reynolds: Floats, diameter: Floats) -> NDArray[np.str_]:
    """Name the flow regime of each case.

    Args:
        line: The pipeline.
        reynolds: The Reynolds number. For a duct it is Jones's.
        diameter: The bore (m).

    Returns:
        "laminar", "critical" (between laminar and turbulent), "smooth", "transition" (partly rough)
        or "rough". The name is empty where λ is NaN.
    """
    low, high = critical_zone(line.law, line.values)
    turbulent, limit = np.maximum(reynolds, high), quadratic_friction(line, diameter)
    # The λ of a sand-roughened wall crosses λ_q on its way down to its minimum. The flow is
    # therefore rough only if λ is also near λ_q at three times the Re.
    friction, friction_beyond = (line.friction(factor * turbulent, diameter) for factor in (1, 3))
    rough = (np.abs(friction / limit - 1) < _ROUGH_WITHIN) & (
        np.abs(friction_beyond / limit - 1) < _ROUGH_WITHIN
    )
    smooth = line.law.smooth | (friction < (1 + SMOOTH_WITHIN) * prandtl_smooth(turbulent))
    cases = {
        "": np.isnan(friction),
        "laminar": reynolds <= low,
        "critical": reynolds < high,
        "rough": rough,
        "smooth": smooth,
    }
    return np.select(np.broadcast_arrays(*cases.values()), list(cases), "transition")
