"""The generated experiments of the coverage study. Each has a planted truth.

Nothing here comes from calib. Each law is restated from its paper and solved by bisection, so a
mistake in the product's own solution would show as a loss of coverage.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]
DIAMETER, LENGTH, VISCOSITY, GRAVITY = 0.2, 850.0, 1.3e-6, 9.80665
# The keywords that say that a rig has no calibration errors, as most generated readings have none.
EXACT = dict.fromkeys(("flow_error", "head_error", "diameter_error", "temperature_error"), 0)


def _bisect(right_side: Callable[[Floats], Floats], like: Floats) -> Floats:
    """λ from the equation y = right_side(y), where y = 1/√λ."""
    low, high = np.full_like(like, 1.0), np.full_like(like, 30.0)
    for _ in range(52):
        middle = (low + high) / 2
        below = middle < right_side(middle)
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return low**-2


def colebrook(reynolds: Floats, diameter: Floats, k_e: float) -> Floats:
    return _bisect(lambda y: -2 * np.log10(k_e / (3.7 * diameter) + 2.51 * y / reynolds), reynolds)


def tepaks(reynolds: Floats, diameter: Floats, delta: float, a: float, m: float) -> Floats:
    def right_side(y: Floats) -> Floats:
        x = delta / diameter * reynolds / (y * np.sqrt(8))
        zone = np.minimum(np.minimum(x, x / (a + m * x)), 1)
        return 0.7 + 2 * np.log10(diameter / (2 * delta) * zone)

    return _bisect(right_side, reynolds)


def mikhailov(reynolds: Floats, diameter: Floats, k_e: float, alpha: float, sigma: float) -> Floats:
    def right_side(y: Floats) -> Floats:
        k_plus = k_e / diameter * reynolds / (y * np.sqrt(8))
        emerged = np.exp(-sigma * alpha / k_plus)
        return 1.14 - 2 * np.log10(k_e / diameter * (emerged + 3.3 / k_plus))

    return _bisect(right_side, reynolds)


def power(reynolds: Floats, diameter: Floats, k: float, tau: float) -> Floats:
    return k * (1000 * diameter) ** -tau + 0 * reynolds


LAWS = {law.__name__: law for law in (colebrook, tepaks, mikhailov, power)}


@dataclass(frozen=True)
class Case:
    """Errors are in ln λ and normal.

    Attributes:
        reynolds: The range, which the rows of each pipe cover geometrically.
        diameters: One pipe each.
        between: The standard deviation of each pipe's own offset.
        rho: The correlation of neighbouring readings in a log; None if it is no log.
        bore_error: The standard deviation of the true bore about the stated one, in metres.
    """

    name: str
    law: str
    truth: Mapping[str, float]
    rows: int
    reynolds: tuple[float, float]
    noise: float = 0.015
    diameters: tuple[float, ...] = (DIAMETER,)
    between: float = 0.0
    rho: float | None = None
    bore_error: float = 0.0
    held: Mapping[str, float] = field(default_factory=dict)

    def friction(self, reynolds: Floats, diameter: Floats) -> Floats:
        return LAWS[self.law](reynolds, diameter, **self.truth, **self.held)

    def generate(self, random: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
        """One experiment, as a user would hand it to `calib.fit`."""
        each = self.rows // len(self.diameters)
        reynolds = np.tile(np.geomspace(*self.reynolds, each), len(self.diameters))
        stated = np.repeat(self.diameters, each)
        errors = random.normal(0, self.noise, self.rows)
        table = pd.DataFrame({"Diameter (m)": stated})
        if self.rho is not None:
            for row in range(1, self.rows):
                errors[row] = self.rho * errors[row - 1] + np.sqrt(1 - self.rho**2) * errors[row]
            daily = (1 - np.cos(2 * np.pi * np.arange(self.rows) / 96)) / 2
            reynolds = self.reynolds[0] * (self.reynolds[1] / self.reynolds[0]) ** daily
            table["Time"] = pd.date_range("2025-01-01", periods=self.rows, freq="15min")
        errors += np.repeat(random.normal(0, self.between, len(self.diameters)), each)
        bore = stated + random.normal(0, self.bore_error)
        flow = reynolds * np.pi / 4 * stated * VISCOSITY
        speed = flow / (np.pi / 4 * bore**2)
        friction = self.friction(speed * bore / VISCOSITY, bore) * np.exp(errors)
        table["Flow (m3/s)"] = flow
        table["Head loss (m)"] = friction * LENGTH / bore * speed**2 / (2 * GRAVITY)
        options = {"length": LENGTH, "viscosity": VISCOSITY, "fix": self.held, "kind": "synthetic"}
        return table, options | EXACT | {"diameter_error": self.bore_error}


_MAIN, _FLOWS = {"k_e": 2e-4}, (3e4, 3e5)
_SAND, _SIGMA = {"k_e": 8e-4, "alpha": 1.0}, {"sigma": 7.5}
_CAST_IRON = {"delta": 4.5e-4, "a": 11.0, "m": 0.51}
_STEEL = {"k": 0.053, "tau": 0.2076}
_SIX = (0.1, 0.125, 0.15, 0.2, 0.25, 0.3)


def _sizes(count: int) -> tuple[float, ...]:
    return tuple(np.geomspace(0.02, 0.5, count))


CASES = (
    Case("smooth, at the bound", "colebrook", {"k_e": 0.0}, 20, _FLOWS),
    Case("near smooth", "colebrook", {"k_e": 2e-5}, 5, _FLOWS),
    Case("near smooth", "colebrook", {"k_e": 1e-5}, 20, _FLOWS),
    Case("transition", "colebrook", _MAIN, 5, _FLOWS),
    Case("transition", "colebrook", _MAIN, 20, _FLOWS),
    Case("transition", "colebrook", _MAIN, 200, _FLOWS),
    Case("rough, 5% noise", "colebrook", {"k_e": 3e-3}, 5, (2e5, 1e6), noise=0.05),
    Case("shared diameter error", "colebrook", _MAIN, 20, _FLOWS, bore_error=1e-3),
    Case("shared diameter error", "colebrook", _MAIN, 200, _FLOWS, bore_error=1e-3),
    Case("6 pipes that agree", "colebrook", _MAIN, 120, _FLOWS, diameters=_SIX),
    Case("6 pipes, 0.5% apart", "colebrook", _MAIN, 120, _FLOWS, diameters=_SIX, between=0.005),
    Case("6 pipes, 3% apart", "colebrook", _MAIN, 120, _FLOWS, diameters=_SIX, between=0.03),
    Case("3 pipes, 3% apart", "colebrook", _MAIN, 60, _FLOWS, diameters=_SIX[::2], between=0.03),
    Case("log, independent", "colebrook", _MAIN, 200, _FLOWS, rho=0.0),
    Case("log, correlation 0.8", "colebrook", _MAIN, 200, _FLOWS, rho=0.8),
    Case("all zones", "tepaks", _CAST_IRON, 20, (1e4, 1e6)),
    Case("all zones", "tepaks", _CAST_IRON, 200, (1e4, 1e6)),
    Case("sand", "mikhailov", _SAND, 5, (1e4, 1e6), held=_SIGMA),
    Case("sand", "mikhailov", _SAND, 20, (1e4, 1e6), held=_SIGMA),
    Case(
        "sand, 6 pipes, 2% apart",
        "mikhailov",
        _SAND,
        120,
        (1e4, 1e6),
        diameters=_SIX,
        between=0.02,
        held=_SIGMA,
    ),
    Case("one row a pipe", "power", _STEEL, 5, (1e6, 1e6), diameters=_sizes(5)),
    Case("one row a pipe", "power", _STEEL, 20, (1e6, 1e6), diameters=_sizes(20)),
)
