"""What a large problem provides, and its linearisation."""

from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from calib.inference.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Prior:
    """Normal beliefs about the parameters, within bounds.

    The first parameters are the main ones, and are independent. Any after them are members: each
    follows the main parameter that is its `parent`, and departs from it by its own `spread`.

    Attributes:
        stride: The longest step over which the predictions can be trusted to be about linear.
        scaled: The places of those whose spreads are known only up to one common factor.
    """

    centre: Floats
    spread: Floats
    lower: Floats
    upper: Floats
    stride: Floats
    parent: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    scaled: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    @property
    def main(self) -> int:
        return len(self.centre) - len(self.parent)

    def departures(self, theta: Floats) -> Floats:
        """How far each parameter is from what is expected of it."""
        moved = theta - self.centre
        return np.concatenate([moved[: self.main], moved[self.main :] - moved[self.parent]])

    def cost(self, theta: Floats) -> float:
        return float(np.sum((self.departures(theta) / self.spread) ** 2))

    def at_bound(self, theta: Floats) -> Mask:
        return np.asarray((theta <= self.lower + 1e-9) | (theta >= self.upper - 1e-9))

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.lower, self.upper))


@dataclass(frozen=True)
class SensorRows:
    """How each reading was taken.

    Attributes:
        sensor: Its sensor, by number.
        kind: Its number, below `KINDS`. Each kind has an error of its own size.
        moment, time: The number that simultaneous readings share, and their time.
        error, stated: Its standard error; and whether that was given, or is only a usual size.
        offset_unit: The unit in which its sensor's offset is measured.
    """

    observed: Floats
    sensor: Indices
    kind: Indices
    moment: Indices
    time: Floats
    error: Floats
    stated: Mask
    offset_unit: Floats

    def __len__(self) -> int:
        return len(self.observed)

    def take(self, which: Mask) -> Self:
        return type(self)(**{name: values[which] for name, values in vars(self).items()})

    def by_sensor(self) -> list[Indices]:
        """The rows of each sensor that has any."""
        order = np.argsort(self.sensor, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.sensor[order])) + 1)


class Simulation(Protocol):
    @property
    def prior(self) -> Prior: ...

    @property
    def rows(self) -> SensorRows: ...

    def predict(self, theta: Floats) -> Floats:
        """A value for each row; NaN where there is no solution."""

    def tangent(self, theta: Floats) -> tuple[Floats, Floats]:
        """The same, and the slopes, (rows, parameters)."""

    def take(self, which: Mask) -> Self:
        """The same problem with only these rows."""


@dataclass(frozen=True)
class Point:
    """A simulation at `theta`, with its slopes at `anchor`. A row with no solution has zeros."""

    theta: Floats
    residuals: Floats
    slopes: Floats
    solved: Mask
    anchor: Floats


def linearise(model: Simulation, theta: Floats) -> Point:
    predicted, slopes = model.tangent(theta)
    solved = np.isfinite(predicted)
    residuals = np.where(solved, model.rows.observed - predicted, 0.0)
    return Point(theta, residuals, slopes, solved, theta)


@dataclass(frozen=True)
class Linear:
    """A linear model whose parameters have independent priors, and no bounds.

    Attributes:
        gap: From the point of linearisation to the prior's centre.
        scaled: As in `Prior`.
    """

    residuals: Floats
    slopes: Floats
    gap: Floats
    spread: Floats
    scaled: Indices
