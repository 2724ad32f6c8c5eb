"""One pipe with its fittings and its fluid: the head that it loses, and its zone of flow."""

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

NARROWEST, WIDEST = 1e-6, 50.0  # m


Outflow = Literal["submerged", "free"]

DRAWS = 512
_ROUGH_WITHIN = 0.01  # of λ_q


@dataclass(frozen=True)
class Line:
    """A pipe of any diameter, in SI.

    Attributes:
        free: Whether it discharges into the air.
        given: Its length, viscosity, minor_loss, allowance, lift and any k_r; and the sums K and
            K1 of any `fittings`.
        values: The parameters of the fit's law.
        fluid: What flows. Its fields are arrays where its state was given as arrays.
        section: A duct's. Its diameter is then the hydraulic one, and its Re is Jones's.
        units: Those that its arguments were given in.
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
        """From the arguments of `pipes.head`, which says what each means.

        `state` holds any of the fluid's temperature, pressure, density and viscosity.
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
        listed: Any = (
            fittings if isinstance(fittings, list | tuple) else [fittings] if fittings else []
        )
        measured = tuple(map(_fitting, listed))
        given |= _sums([each._values for each in measured])
        if (measured or given["minor_loss"].any()) and given["allowance"].any():
            raise InputError(
                "allowance stands for the local losses: give it or minor_loss, not both."
            )
        if k_r is not None:
            given["k_r"] = above_zero("k_r", k_r)
        fit._size(np.ones(()), given.get("k_r"))  # refuses a k_r that is missing or does not apply
        return cls(fit, outflow == "free", given, fit._values, flowing, measured, section)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """From all the arguments of a function such as `pipes.head`, by name."""
        names = {*inspect.signature(cls.build).parameters, *FLUID_KEYWORDS} - {"state"}
        own = {name: arguments.get(name) for name in names}
        own["section"] = section_of(own["section"], arguments.get("diameter"))
        line = cls.build(**own | {"source": arguments["fit"]})  # type: ignore[arg-type]
        return replace(line, units=units_of(arguments))

    def in_user_units(self) -> AbstractContextManager[None]:
        density = self.fluid.density
        return in_units(self.units, None if density is None else float(np.ravel(density)[0]))

    @property
    def law(self) -> Law:
        return self.fit._law

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fit of the wall, and those of the fittings."""
        return self.fit, *self.fittings

    @property
    def has_intervals(self) -> bool:
        return any(fit.has_intervals for fit in self.fits)

    @property
    def viscosity(self) -> Floats:
        """Jones's Re of a duct is that of a thicker fluid at the same speed."""
        return self.given["viscosity"] * shape_factor(self.section)

    def area(self, diameter: Floats) -> Floats:
        return flow_area(diameter, self.section)

    def flow_at(self, reynolds: float | Floats, diameter: Floats) -> Floats:
        return np.asarray(reynolds * self.area(diameter) * self.viscosity / diameter)

    def shape(self, *others: Floats) -> tuple[int, ...]:
        shapes = [np.shape(x) for x in (*self.given.values(), *self.values.values(), *others)]
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            sizes = ", ".join(dict.fromkeys(str(shape) for shape in shapes if shape))
            raise InputError(f"The arguments' shapes do not broadcast: {sizes}.") from None

    def flat(self, shape: tuple[int, ...]) -> Self:
        """With each array spread over `shape` and then in one dimension; numbers stay."""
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
        """Those rows of a flat line."""
        return replace(
            self,
            given={n: x[rows] if x.ndim else x for n, x in self.given.items()},
            values={n: np.asarray(x)[rows] if np.ndim(x) else x for n, x in self.values.items()},
        )

    def drawn(self) -> "Line":
        """A flat line at each of the fit's draws, which become a first dimension."""
        if not self.has_intervals:
            raise InputError("This fit has no uncertainty to carry: see its `has_intervals`.")
        return drawn_lines([self], (DRAWS, 1))[0]

    def size(self, diameter: Floats) -> Floats:
        return self.fit._size(diameter, self.given.get("k_r"))

    def narrowest(self) -> Floats:
        """The least diameter that the roughness leaves open."""
        least = np.asarray(NARROWEST)
        for parameter in self.law.parameters:
            if parameter.relative and self.fit._basis != "D":
                closed = self.values[parameter.name] / parameter.upper * self.given.get("k_r", 1.0)
                least = np.maximum(least, closed * (1 + 1e-9))
        return least

    def reynolds(self, flow: Floats, diameter: Floats) -> Floats:
        return np.asarray(np.abs(flow) / self.flow_at(1.0, diameter))

    def friction(self, reynolds: Floats, diameter: Floats) -> Floats:
        return self.fit._friction(reynolds, self.size(diameter), self.viscosity, self.values)

    def local(self, reynolds: Floats) -> Floats:
        """Σζ, with the velocity head of a free jet."""
        total = self.given["minor_loss"]
        if self.fittings:
            total = total + self.given["K"] + self.given["K1"] / np.maximum(reynolds, 1e-200)
        if not self.free:
            return total
        low, high = self.law.transition or (LAMINAR_TO, self.law.turbulent_from)
        # From 2 to 1 in a way that keeps the loss rising with the flow.
        share = (
            np.log(np.clip(reynolds, low, high) / low) / np.log(high / low)
            if high > low
            else reynolds >= low
        )
        return np.asarray(total + 2.0 ** (1 - share))

    def loss(self, flow: Floats, diameter: Floats) -> Floats:
        """All the losses, with the sign of the flow."""
        reynolds = np.maximum(self.reynolds(flow, diameter), 1e-200)
        speed = flow / self.area(diameter)
        slenderness = (1 + self.given["allowance"]) * self.given["length"] / diameter
        total = self.friction(reynolds, diameter) * slenderness + self.local(reynolds)
        return np.asarray(total * speed * np.abs(speed) / (2 * GRAVITY))

    def jumps(self, diameter: Floats) -> list[float | Floats]:
        """Each Re at which λ is discontinuous in a pipe of this diameter."""
        return self.law.jumps_at(self.size(diameter), self.values)

    def breaches(self, flow: Floats, diameter: Floats) -> list[str]:
        at = self.reynolds(flow, diameter), diameter, self.size(diameter), self.viscosity
        return [message for fit in self.fits for message in fit._breaches(*at)]


def _fitting(source: FitSource) -> Fit:
    if not (fit := find_fit(source, or_fitting=True)).is_fitting:
        raise InputError(f"{name_of(source)} is a pipe's fit. A fitting's is made with --fitting.")
    return fit


def _sums(fittings: Sequence[Mapping[str, float | Floats]]) -> dict[str, Floats]:
    names = ("K", "K1") if fittings else ()
    return {name: np.asarray(sum(values[name] for values in fittings)) for name in names}


def drawn_lines(lines: Sequence[Line], shape: tuple[int, ...] = (DRAWS,)) -> list[Line]:
    """The lines at `DRAWS` sets of coefficients. Equal fits err alike, and others independently."""
    random, drawn = np.random.default_rng(0), dict[str, Mapping[str, float | Floats]]()

    @cache
    def draws(fit: Fit) -> Mapping[str, float | Floats]:
        if not fit.has_intervals:
            return fit._values
        if (key := repr(as_json(fit.record.uncertainty))) not in drawn:
            place = (random.permutation(DRAWS) + 0.5) / DRAWS
            drawn[key] = {
                name: x[(place * len(x)).astype(int)].reshape(shape)
                if isinstance(x, np.ndarray)
                else x
                for name, x in fit._drawn().items()
            }
        return drawn[key]

    return [
        replace(x, values=draws(x.fit), given={**x.given, **_sums([*map(draws, x.fittings)])})
        for x in lines
    ]


def quadratic_friction(line: Line, diameter: Floats) -> Floats:
    """λ_q, the limit of λ at high Re; NaN for a law that has none."""
    high, higher = (line.friction(np.asarray(reynolds), diameter) for reynolds in (1e16, 1e20))
    return np.where(np.abs(high / higher - 1) < 1e-4, higher, np.nan)


def conveyance(friction: Floats, diameter: Floats) -> Floats:
    """K of Q = K√i."""
    return np.asarray(flow_area(diameter) * np.sqrt(2 * GRAVITY * diameter / friction))


def zone(line: Line, reynolds: Floats, diameter: Floats) -> NDArray[np.str_]:
    low, high = critical_zone(line.law, line.values)
    turbulent, limit = np.maximum(reynolds, high), quadratic_friction(line, diameter)
    # Sand's λ passes through λ_q on its way to the dip, so it must also stay there.
    friction, later = (line.friction(factor * turbulent, diameter) for factor in (1, 3))
    rough = (np.abs(friction / limit - 1) < _ROUGH_WITHIN) & (
        np.abs(later / limit - 1) < _ROUGH_WITHIN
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
