"""One pipe with its fittings and its fluid: the head that it loses, and its zone of flow."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from calib.data.named import FitSource, find_fit
from calib.errors import InputError
from calib.laws import Law, prandtl_smooth
from calib.laws.law import GRAVITY, TURBULENT_FROM, Floats
from calib.laws.transition import critical_zone
from calib.pipes.arguments import Amount, above_zero, liquid, signed
from calib.predict import Fit
from calib.predict.regimes import LAMINAR_TO, SMOOTH_WITHIN

NARROWEST, WIDEST = 1e-6, 50.0  # m


Outflow = Literal["submerged", "free"]

_ROUGH_WITHIN = 0.01  # of λ_q


def area(diameter: Floats) -> Floats:
    return np.pi / 4 * diameter**2


@dataclass(frozen=True)
class Line:
    """A pipe of any diameter, in SI.

    Attributes:
        free: Whether it discharges into the air.
        given: Its length, viscosity, minor_loss, allowance, lift and any k_r.
        values: The parameters of the fit's law.
        density: Of the liquid, if known. It only turns a pressure into a head.
    """

    fit: Fit
    free: bool
    given: Mapping[str, Floats]
    values: Mapping[str, float | Floats]
    density: Floats | None = None

    @classmethod
    def build(
        cls,
        source: FitSource,
        length: Amount,
        temperature: Amount | None = None,
        density: Amount | None = None,
        viscosity: Amount | None = None,
        k_r: Amount | None = None,
        minor_loss: Amount = 0.0,
        allowance: Amount = 0.0,
        outflow: Outflow = "submerged",
        lift: Amount = 0.0,
    ) -> Self:
        """From the arguments of `pipes.head`, which says what each means."""
        fit = find_fit(source)
        if outflow not in ("submerged", "free"):
            raise InputError(f'outflow must be "submerged" or "free", not {outflow!r}.')
        known_density, kinematic = liquid(temperature, density, viscosity)
        given = {
            "length": above_zero("length", length),
            "viscosity": kinematic,
            "minor_loss": signed("minor_loss", minor_loss, "ratio", 0.0),
            "allowance": signed("allowance", allowance, "ratio", 0.0, 1.0),
            "lift": signed("lift", lift, "length"),
        }
        if given["minor_loss"].any() and given["allowance"].any():
            raise InputError(
                "allowance stands for the local losses: give it or minor_loss, not both."
            )
        if k_r is not None:
            given["k_r"] = above_zero("k_r", k_r)
        fit._size(np.ones(()), given.get("k_r"))  # refuses a k_r that is missing or does not apply
        return cls(fit, outflow == "free", given, fit._values, known_density)

    @property
    def law(self) -> Law:
        return self.fit._law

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

    def take(self, rows: NDArray[np.intp] | slice) -> Self:
        """Those rows of a flat line."""
        return replace(
            self,
            given={n: x[rows] if x.ndim else x for n, x in self.given.items()},
            values={n: np.asarray(x)[rows] if np.ndim(x) else x for n, x in self.values.items()},
        )

    def drawn(self) -> Self:
        """A flat line at each of the fit's draws, which become a first dimension."""
        if not self.fit.has_intervals:
            raise InputError("This fit has no uncertainty to carry: see its `has_intervals`.")
        return replace(self, values=self.fit._drawn())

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
        return np.asarray(np.abs(flow) / (np.pi / 4 * diameter * self.given["viscosity"]))

    def friction(self, reynolds: Floats, diameter: Floats) -> Floats:
        return self.fit._friction(
            reynolds, self.size(diameter), self.given["viscosity"], self.values
        )

    def local(self, reynolds: Floats) -> Floats:
        """Σζ, with the velocity head of a free jet."""
        if not self.free:
            return self.given["minor_loss"]
        low, high = self.law.transition or (LAMINAR_TO, TURBULENT_FROM)
        # From 2 to 1 in a way that keeps the loss rising with the flow.
        share = (
            np.log(np.clip(reynolds, low, high) / low) / np.log(high / low)
            if high > low
            else reynolds >= low
        )
        return np.asarray(self.given["minor_loss"] + 2.0 ** (1 - share))

    def loss(self, flow: Floats, diameter: Floats) -> Floats:
        """All the losses, with the sign of the flow."""
        reynolds, speed = np.maximum(self.reynolds(flow, diameter), 1e-200), flow / area(diameter)
        slenderness = (1 + self.given["allowance"]) * self.given["length"] / diameter
        total = self.friction(reynolds, diameter) * slenderness + self.local(reynolds)
        return np.asarray(total * speed * np.abs(speed) / (2 * GRAVITY))

    def jumps(self, diameter: Floats) -> list[float | Floats]:
        """Each Re at which λ is discontinuous in a pipe of this diameter."""
        if self.law.jumps is None:
            return []
        arguments = self.law.arguments(np.ones(()), self.size(diameter), self.values)
        return list(self.law.jumps(*arguments[len({"reynolds", "speed"} & set(self.law.inputs)) :]))

    def breaches(self, flow: Floats, diameter: Floats) -> list[str]:
        at = self.reynolds(flow, diameter), diameter, self.size(diameter), self.given["viscosity"]
        return self.fit._breaches(*at)


def quadratic_friction(line: Line, diameter: Floats) -> Floats:
    """λ_q, the limit of λ at high Re; NaN for a law that has none."""
    high, higher = (line.friction(np.asarray(reynolds), diameter) for reynolds in (1e16, 1e20))
    return np.where(np.abs(high / higher - 1) < 1e-4, higher, np.nan)


def conveyance(friction: Floats, diameter: Floats) -> Floats:
    """K of Q = K√i."""
    return np.asarray(area(diameter) * np.sqrt(2 * GRAVITY * diameter / friction))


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
