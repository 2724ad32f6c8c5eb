"""The fixed part of the model, y = f(x; θ): the unknowns θ, their prior, and the function f.

A pipe, a batch of pipes and a network are all subclasses of `Problem`. Every Jacobian in the
package has the shape (..., rows, unknowns).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from calib.inference.arrays import BatchIndex, Floats, Indices, Mask, pick_rows, select_batch

_AT_BOUND = 1e-9  # the distance from a bound that a bounded linear solver's rounding can leave
_JUMP = 1e-4  # a second difference of the predictions beyond this is a jump, not curvature


@dataclass(frozen=True)
class Unknowns:
    """The parameters to fit. Each array has a last axis of parameters, and may have a batch axis.

    Attributes:
        lower, upper: The bounds.
        scale: A size at which the parameter matters. For a simulation it is also the longest step
            over which the predictions can be trusted to be about linear.
        starts: Trial values from which a search sets out, with the shape (starts, unknowns).
        may_vanish: The parameters for which zero is a proper value, as it is for a roughness. Data
            that allow zero give such a parameter an upper limit, and do not leave it undetermined.
        unimodal: A parameter along which the cost is known to have a single minimum. Of starts
            that differ only in this parameter, the search follows just the best.
        unbounded: The parameters belong to a continuous formula of which nothing else is known,
            so no bound stops a profile before the arithmetic fails.
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    scale: Floats
    starts: Floats
    may_vanish: tuple[str, ...] = ()
    unimodal: str | None = None
    unbounded: bool = False

    def __len__(self) -> int:
        return len(self.names)

    def marks(self, names: Sequence[str]) -> Mask:
        """Return a mask of the parameters that have one of these names."""
        return np.array([name in names for name in self.names], bool)

    def clip(self, theta: Floats) -> Floats:
        """Return the parameters, moved inside their bounds."""
        return np.asarray(np.minimum(np.maximum(theta, self.lower), self.upper))

    def at_bound(self, theta: Floats) -> Mask:
        """Return a mask of the parameters that are on a bound, to within rounding."""
        return np.minimum(theta - self.lower, self.upper - theta) <= _AT_BOUND * self.scale

    def only(self, which: Mask | Indices) -> Self:
        """Return the parameters that a mask or a list of positions selects."""
        arrays = {n: getattr(self, n)[..., which] for n in ("lower", "upper", "scale", "starts")}
        return replace(self, names=tuple(np.array(self.names)[which].tolist()), **arrays)


@dataclass(frozen=True)
class Prior:
    """A normal prior: the `departures` of θ are independent, with mean 0 and deviations `sd`.

    For a simulation, `sd` is in the parameters' units. For a penalised fit it is in units of the
    rows' scatter, so that `cost` is the penalty that is added to the sum of squares.

    Attributes:
        contrasts: A matrix whose rows are the combinations of θ − `centre` that have the prior,
            such as a spline's second differences. By default each parameter has a prior itself.
        parent: The last parameters may be random effects about the earlier, main parameters, as a
            pipe's roughness is about its group's. This is the position of each effect's parent.
        scaled: The positions of the deviations that are known only up to one common factor.
        heavy: The positions of the parameters that have the heavy tail of `terms.Offsets`.
    """

    centre: Floats
    sd: Floats
    contrasts: Floats | None = None
    parent: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    scaled: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    heavy: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    def __bool__(self) -> bool:
        """Whether there is any prior at all."""
        return bool(self.sd.size)

    @property
    def main(self) -> int:
        """The number of main parameters."""
        return int(self.centre.shape[-1]) - len(self.parent)

    @property
    def matrix(self) -> Floats:
        """The rows that the prior adds to the Jacobian. There must be no random effects."""
        return (np.eye(self.main) if self.contrasts is None else self.contrasts) / self.sd[:, None]

    def departures(self, theta: Floats) -> Floats:
        """Return how far the parameters, or their contrasts, are from what is expected."""
        moved = theta - self.centre
        moved[..., self.main :] -= moved[..., self.parent]
        return moved if self.contrasts is None else moved @ self.contrasts.T

    def cost(self, theta: Floats) -> Floats:
        """Return −2 ln(prior density), but for a constant."""
        return np.asarray(np.sum((self.departures(theta) / self.sd) ** 2, axis=-1))


FLAT = Prior(np.empty(0), np.empty(0))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Observations, and a function of the unknowns that should match them.

    A subclass gives `predict`, and extends `take` and `pick` to any arrays that it adds. If
    `observed` has two axes, this is a batch. A parameter vector `theta` has the shape
    (..., unknowns), or (..., batch, unknowns) for a batch.

    Attributes:
        root_weight: The square root of each row's weight.
        index: If some parameters have a value for each group (see `by_group`), then for each
            parameter of f, the position in θ of its value at each row.
    """

    unknowns: Unknowns
    observed: Floats
    root_weight: Floats
    prior: Prior = FLAT
    index: Mapping[str, Indices] = field(default_factory=dict)
    _last: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    def predict(self, theta: Floats) -> Floats:
        """Return f(x; θ), with the shape (..., rows). It is NaN where there is no answer."""
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        return list(self.unknowns.names)

    @property
    def base_names(self) -> list[str]:
        """The free parameters of f, each named once however many groups it has a value for."""
        return list(self.index) or self.names

    @property
    def row_count(self) -> int:
        return int(self.observed.shape[-1])

    @property
    def batch_size(self) -> int:
        return len(self.observed) if self.observed.ndim > 1 else 1

    def by_group(self, labels: Mapping[str, Sequence[str]]) -> Self:
        """Return the problem in which each named parameter has a value for each group of rows.

        The new unknowns are named as in `delta[P1]`. The other parameters stay common to all rows.

        Args:
            labels: For each such parameter, the label of each row's group.
        """
        names, origin, index = list[str](), list[int](), {}
        for j, name in enumerate(self.names):
            groups = labels.get(name, [""] * self.row_count)
            position = {label: len(names) + k for k, label in enumerate(dict.fromkeys(groups))}
            index[name] = np.array([position[label] for label in groups])
            names += [f"{name}[{label}]" if name in labels else name for label in position]
            origin += [j] * len(position)
        unknowns = self.unknowns.only(np.array(origin))
        vanish = tuple(np.array(names)[unknowns.marks(unknowns.may_vanish)].tolist())
        unknowns = replace(unknowns, names=tuple(names), may_vanish=vanish, unimodal=None)
        return replace(self, unknowns=unknowns, index=index)

    def row_values(self, theta: Floats) -> dict[str, Floats]:
        """Return each free parameter of f by name, in a shape that broadcasts against the rows."""
        index = self.index or {name: np.array([j]) for j, name in enumerate(self.names)}
        return {name: theta[..., positions] for name, positions in index.items()}

    def take(self, rows: Indices | Mask) -> Self:
        """Return the same problem with only these rows."""
        observed, weight = (pick_rows(x, rows) for x in (self.observed, self.root_weight))
        index = {name: positions[rows].ravel() for name, positions in self.index.items()}
        return replace(self, observed=observed, root_weight=weight, index=index)

    def pick(self, which: BatchIndex) -> Self:
        """Select problems along the batch axis. Whatever they all share is kept as it is."""

        def picked(source: object, *names: str) -> dict[str, Any]:
            return {name: select_batch(getattr(source, name), which) for name in names}

        unknowns = replace(self.unknowns, **picked(self.unknowns, "lower", "upper", "scale"))
        prior = replace(self.prior, centre=select_batch(self.prior.centre, which))
        return replace(
            self, unknowns=unknowns, prior=prior, **picked(self, "observed", "root_weight")
        )

    def subsample_rows(self, most: int) -> Indices:
        """Return the positions of at most so many rows that can stand for all."""
        return np.linspace(0, self.row_count - 1, min(most, self.row_count)).round().astype(np.intp)

    def sample(self, most: int) -> Self:
        """Return the problem with at most so many rows. Groups need all theirs, and keep them."""
        return (
            self if self.row_count <= most or self.index else self.take(self.subsample_rows(most))
        )

    def sizes(self, theta: Floats) -> Floats:
        """Return each parameter's magnitude, kept away from zero. Steps are measured in these."""
        return np.maximum(np.abs(theta), 0.1 * self.unknowns.scale)

    def residuals(self, theta: Floats) -> Floats:
        """Return observed less predicted, weighted. The last result is kept for the next caller."""
        key = repr(theta.shape).encode() + theta.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = (self.observed - self.predict(theta)) * self.root_weight
            self._last[key].flags.writeable = False
        return self._last[key]

    def cost(self, theta: Floats) -> Floats:
        """Return the sum of the squared residuals, plus the prior's cost."""
        residuals = self.residuals(theta)
        return np.asarray(
            np.vecdot(residuals, residuals) + (self.prior.cost(theta) if self.prior else 0)
        )

    def linearise(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the predictions and their unweighted Jacobian, by forward differences.

        These are exact enough for a search, at half the cost of `weighted_jacobian`. A simulation
        overrides this with the sensitivities of its own equations.
        """
        step, probes = 1e-7 * self.sizes(theta), self._probes()
        step = np.where(theta + step > self.unknowns.upper, -step, step)
        shifts = np.vstack([0 * probes[:1].sum(axis=0, keepdims=True), probes])
        shifts = shifts.reshape(len(shifts), *[1] * (theta.ndim - 1), theta.shape[-1])
        predicted = self.predict(theta + step * shifts)
        changes = np.moveaxis(predicted[1:], 0, -1)
        changes -= predicted[0][..., None]
        return predicted[0], self._derivatives(changes, step)

    def _probes(self) -> Floats:
        """Return a row for each finite difference, with 1 for each unknown that it moves.

        No row of the data depends on two groups' values of one parameter. So one difference moves
        them all, and the cost of a Jacobian does not grow with the number of groups.
        """
        if not self.index:
            return np.eye(len(self.unknowns))
        every = np.arange(len(self.unknowns))
        return np.array([np.isin(every, positions) for positions in self.index.values()], float)

    def _derivatives(self, changes: Floats, step: Floats) -> Floats:
        """Turn the changes of f, (..., rows, probes), into a Jacobian. This may overwrite them."""
        if not self.index:
            changes *= 1 / step[..., None, :]
            return changes
        positions = np.column_stack(list(self.index.values()))
        jacobian = np.zeros((*changes.shape[:-1], len(self.unknowns)))
        jacobian[..., np.arange(len(positions))[:, None], positions] = (
            changes / step[..., positions]
        )
        return jacobian

    def weighted_jacobian(self, theta: Floats) -> Floats:
        """Return the weighted Jacobian by central differences, which can show a rank deficiency."""
        step, unknowns = 1e-5 * self.sizes(theta), self.unknowns
        centre = np.clip(theta, unknowns.lower + 1.01 * step, unknowns.upper - 1.01 * step)
        middle, probes = self.predict(centre), self._probes()
        changes = np.empty((*middle.shape, len(probes)))
        for j, unit in enumerate(probes):
            ahead = self.predict(centre + step * unit) - middle
            behind = middle - self.predict(centre - step * unit)
            if unknowns.unbounded:  # a formula may have no value on one side
                ahead, behind = np.where(
                    np.isnan([ahead, behind]), [behind, ahead], [ahead, behind]
                )
            # Where the prediction jumps, the side without the jump gives the derivative.
            smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            change = np.where(np.abs(ahead - behind) > _JUMP, 2 * smaller, ahead + behind)
            changes[..., j] = change * self.root_weight / 2
        return self._derivatives(changes, step)


@dataclass(frozen=True, kw_only=True)
class LinearProblem(Problem):
    """A single problem whose predictions are `design` · θ. It can stand in for a slow one."""

    design: Floats

    @classmethod
    def of(cls, design: Floats, observed: Floats, prior: Prior = FLAT) -> Self:
        """Return the unweighted regression, with no bounds on its coefficients."""
        ones = np.ones(design.shape[1])
        names = tuple(map(str, range(len(ones))))
        unknowns = Unknowns(names, -np.inf * ones, np.inf * ones, 10 * ones, 0 * ones[None])
        weight = np.ones(len(observed))
        return cls(
            unknowns=unknowns, observed=observed, root_weight=weight, prior=prior, design=design
        )

    def predict(self, theta: Floats) -> Floats:
        return theta @ self.design.T

    def take(self, rows: Indices | Mask) -> Self:
        return replace(super().take(rows), design=self.design[rows])
