"""The fixed part of the model, y = f(x; θ): the unknowns θ, their prior, and the function f.

A pipe, a batch of pipes and a network are all subclasses of `Problem`. Every Jacobian in the
package has the shape (..., rows, unknowns).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from calib.inference.arrays import BatchIndex, Floats, Indices, Mask, pick_rows, select_batch

# A bounded linear solver's rounding can leave a parameter this share of its scale from a bound.
_AT_BOUND = 1e-9
_JUMP = 1e-4  # A larger second difference of the predictions is a jump, and not curvature.


@dataclass(frozen=True)
class Unknowns:
    """The parameters to fit, with their bounds and their starting values.

    Attributes:
        names: The name of each parameter.
        lower: The lower bounds. Shape (unknowns,) or (batch, unknowns).
        upper: The upper bounds, in the same shape.
        scale: A magnitude at which each parameter matters, in the same shape. For a simulation it
            is also the longest step over which the predictions are taken to be about linear.
        starts: The values from which a search sets out. Shape (starts, unknowns).
        may_vanish: The parameters for which zero is a proper value, as it is for a roughness. Data
            that allow zero give such a parameter an upper limit, and do not leave it undetermined.
        unimodal: A parameter along which the cost is known to have a single minimum. Among starts
            that differ only in this parameter, the search follows just the best.
        unbounded: Whether the parameters belong to a continuous formula of which nothing else is
            known, so that no bound stops a profile before the arithmetic fails.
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
        """Return a mask of the parameters that have one of these names.

        Args:
            names: The names to mark. A name that is not a parameter's is ignored.

        Returns:
            The mask. Shape (unknowns,).
        """
        return np.array([name in names for name in self.names], bool)

    def clip(self, theta: Floats) -> Floats:
        """Move the parameters inside their bounds.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            A copy in which each value beyond a bound is on that bound.
        """
        return np.asarray(np.minimum(np.maximum(theta, self.lower), self.upper))

    def at_bound(self, theta: Floats) -> Mask:
        """Mark the parameters that are on a bound, to within rounding.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            A mask in the shape of `theta`.
        """
        return np.minimum(theta - self.lower, self.upper - theta) <= _AT_BOUND * self.scale

    def only(self, which: Mask | Indices) -> Self:
        """Select some of the parameters.

        Args:
            which: A mask of shape (unknowns,), or positions, which may repeat.

        Returns:
            The selected parameters, with their bounds, scales and starts.
        """
        arrays = {n: getattr(self, n)[..., which] for n in ("lower", "upper", "scale", "starts")}
        return replace(self, names=tuple(np.array(self.names)[which].tolist()), **arrays)


@dataclass(frozen=True)
class Prior:
    """A normal prior, under which the `departures` of θ are independent and have the mean 0.

    Attributes:
        centre: The prior mean of θ. Shape (unknowns,) or (batch, unknowns).
        sd: The standard deviation of each departure. For a simulation it is in the parameters'
            units. For a penalised fit it is in units of the rows' scatter, so that `cost` is the
            penalty that is added to the sum of squares. Shape (departures,).
        contrasts: A matrix whose rows are the combinations of θ − `centre` that have the prior,
            such as a spline's second differences. If None, each parameter has a departure.
            Shape (departures, unknowns).
        parent: The last parameters may be random effects about the earlier, main parameters, as a
            pipe's roughness is about its group's. This is the position of the main parameter for
            each such effect. Shape (effects,).
        scaled: The positions of the standard deviations that are known only up to a common factor.
        heavy: The positions of the parameters whose prior has the heavy tail of `terms.Offsets`.
    """

    centre: Floats
    sd: Floats
    contrasts: Floats | None = None
    parent: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    scaled: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    heavy: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    def __bool__(self) -> bool:
        """Return whether there is any prior at all."""
        return bool(self.sd.size)

    @property
    def main(self) -> int:
        """The number of main parameters, which are those that are not random effects."""
        return int(self.centre.shape[-1]) - len(self.parent)

    @cached_property
    def matrix(self) -> Floats:
        """The rows that the prior adds to the Jacobian. Shape (departures, unknowns).

        The prior must have no random effects.
        """
        return (np.eye(self.main) if self.contrasts is None else self.contrasts) / self.sd[:, None]

    def departures(self, theta: Floats) -> Floats:
        """Return how far the parameters, or their contrasts, are from their prior means.

        A random effect's departure is measured from that of its parent.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The departures, not yet divided by `sd`. Shape (..., departures).
        """
        from_centre = theta - self.centre
        from_centre[..., self.main :] -= from_centre[..., self.parent]
        return from_centre if self.contrasts is None else from_centre @ self.contrasts.T

    def cost(self, theta: Floats) -> Floats:
        """Return −2 ln(prior density), up to a constant.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The sum of the squared standardised departures. Shape (...).
        """
        return np.asarray(np.sum((self.departures(theta) / self.sd) ** 2, axis=-1))


FLAT = Prior(np.empty(0), np.empty(0))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Observations, and a function of the unknowns that should match them.

    A subclass implements `predict`, and extends `take` and `pick` to any arrays that it adds. If
    `observed` has two axes, the problem is a batch. A parameter vector `theta` has the shape
    (..., unknowns), and for a batch the last of its leading axes is the batch axis.

    Attributes:
        unknowns: The parameters θ.
        observed: The observations y. Shape (rows,) or (batch, rows).
        root_weight: The square root of each row's weight. Shape (rows,) or (batch, rows).
        prior: The prior of θ. The default is flat.
        index: For each parameter of f, the position in θ of its value at each row, with the shape
            (rows,). It is empty unless some parameters have a value for each group (see
            `by_group`).
    """

    unknowns: Unknowns
    observed: Floats
    root_weight: Floats
    prior: Prior = FLAT
    index: Mapping[str, Indices] = field(default_factory=dict)
    _last: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    def predict(self, theta: Floats) -> Floats:
        """Return f(x; θ).

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The unweighted predictions, with NaN where f has no value. Shape (..., rows).

        Raises:
            NotImplementedError: Unless a subclass implements this method.
        """
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        """The names of the unknowns, in the order of θ."""
        return list(self.unknowns.names)

    @property
    def base_names(self) -> list[str]:
        """The free parameters of f, each named once however many groups it has a value for."""
        return list(self.index) or self.names

    @property
    def row_count(self) -> int:
        """The number of rows in each problem."""
        return int(self.observed.shape[-1])

    @property
    def batch_size(self) -> int:
        """The number of problems, which is 1 if `observed` has no batch axis."""
        return len(self.observed) if self.observed.ndim > 1 else 1

    def by_group(self, labels: Mapping[str, Sequence[str]]) -> Self:
        """Return the problem in which each named parameter has a value for each group of rows.

        The new unknowns are named as in `delta[P1]`. The other parameters stay common to all rows.

        Args:
            labels: For each such parameter, the label of each row's group.

        Returns:
            The problem with the longer θ and its `index`.
        """
        names, origin, index = list[str](), list[int](), {}
        for j, name in enumerate(self.names):
            groups = labels.get(name, [""] * self.row_count)
            position = {label: len(names) + k for k, label in enumerate(dict.fromkeys(groups))}
            index[name] = np.array([position[label] for label in groups])
            names += [f"{name}[{label}]" if name in labels else name for label in position]
            origin += [j] * len(position)
        unknowns = self.unknowns.only(np.array(origin))
        may_vanish = tuple(np.array(names)[unknowns.marks(unknowns.may_vanish)].tolist())
        unknowns = replace(unknowns, names=tuple(names), may_vanish=may_vanish, unimodal=None)
        return replace(self, unknowns=unknowns, index=index)

    def row_values(self, theta: Floats) -> dict[str, Floats]:
        """Return the value of each free parameter of f at each row.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            An array for each name in `base_names`. Its shape is (..., rows) if the problem has
            groups, and otherwise (..., 1), which broadcasts against the rows.
        """
        return {name: theta[..., positions] for name, positions in self._positions.items()}

    @cached_property
    def _positions(self) -> dict[str, Indices | slice]:
        """The positions in θ of each parameter's values at the rows, for `row_values`."""
        if not self.index:
            return {name: slice(j, j + 1) for j, name in enumerate(self.unknowns.names)}
        # A parameter that all the rows share keeps one value, so that the work on it is done once.
        return {
            name: positions[:1] if (positions == positions[:1]).all() else positions
            for name, positions in self.index.items()
        }

    def take(self, rows: Indices | Mask) -> Self:
        """Select some of the rows.

        Args:
            rows: A mask of shape (rows,), or positions of shape (selected,) or (batch, selected).

        Returns:
            The same problem with only those rows.
        """
        observed, weight = (pick_rows(x, rows) for x in (self.observed, self.root_weight))
        index = {name: positions[rows].ravel() for name, positions in self.index.items()}
        return replace(self, observed=observed, root_weight=weight, index=index)

    def pick(self, which: BatchIndex) -> Self:
        """Select problems along the batch axis.

        Args:
            which: The positions of the problems, which may repeat; a mask of shape (batch,); or a
                slice. An integer drops the batch axis.

        Returns:
            The selected problems. Arrays that all the problems share are unchanged.
        """

        def picked(source: object, *names: str) -> dict[str, Any]:
            return {name: select_batch(getattr(source, name), which) for name in names}

        unknowns = replace(self.unknowns, **picked(self.unknowns, "lower", "upper", "scale"))
        prior = replace(self.prior, centre=select_batch(self.prior.centre, which))
        return replace(
            self, unknowns=unknowns, prior=prior, **picked(self, "observed", "root_weight")
        )

    def subsample_rows(self, most: int) -> Indices:
        """Choose evenly spaced rows that can represent all the rows.

        Args:
            most: The greatest number of rows to choose.

        Returns:
            The positions of the rows.
        """
        return np.linspace(0, self.row_count - 1, min(most, self.row_count)).round().astype(np.intp)

    def sample(self, most: int) -> Self:
        """Return the problem on a subsample of its rows.

        Args:
            most: The greatest number of rows to keep.

        Returns:
            The problem with the rows of `subsample_rows`. A problem with groups needs all its rows,
            and is returned unchanged.
        """
        return (
            self if self.row_count <= most or self.index else self.take(self.subsample_rows(most))
        )

    def sizes(self, theta: Floats) -> Floats:
        """Return each parameter's magnitude, which is the unit in which steps are measured.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            |θ|, but at least a tenth of `Unknowns.scale`, in the shape of `theta`.
        """
        return np.maximum(np.abs(theta), 0.1 * self.unknowns.scale)

    def residuals(self, theta: Floats) -> Floats:
        """Return the weighted residuals: observed minus predicted, times `root_weight`.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The residuals. They are read-only, since the last result is cached. Shape (..., rows).
        """
        key = repr(theta.shape).encode() + theta.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = (self.observed - self.predict(theta)) * self.root_weight
            self._last[key].flags.writeable = False
        return self._last[key]

    def cost(self, theta: Floats) -> Floats:
        """Return the sum of the squared weighted residuals, plus the prior's cost.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The cost of each parameter vector. Shape (...).
        """
        residuals = self.residuals(theta)
        return np.asarray(
            np.vecdot(residuals, residuals) + (self.prior.cost(theta) if self.prior else 0)
        )

    def linearise(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the predictions and their unweighted Jacobian, by forward differences.

        Forward differences are accurate enough for a search, and take half the work of
        `weighted_jacobian`. A simulation overrides this method with the sensitivities of its
        equations.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The predictions, of shape (..., rows), and the Jacobian, of shape (..., rows, unknowns).
        """
        step, shifts = 1e-7 * self.sizes(theta), self._shifts
        step = np.where(theta + step > self.unknowns.upper, -step, step)
        shifts = shifts.reshape(len(shifts), *[1] * (theta.ndim - 1), theta.shape[-1])
        predicted = self.predict(theta + step * shifts)
        changes = predicted[1:].transpose(*range(1, predicted.ndim), 0)
        changes -= predicted[0][..., None]
        return predicted[0], self._derivatives(changes, step)

    @cached_property
    def _shifts(self) -> Floats:
        """A row of zeros, and then a row for each probe, which marks the unknowns that it moves.

        No row of the data depends on two groups' values of one parameter. So one finite difference
        moves all those values, and the work of a Jacobian does not grow with the number of groups.
        """
        shifts = np.zeros((1 + len(self._positions), len(self.unknowns)))
        for probe, positions in zip(shifts[1:], self._positions.values(), strict=True):
            probe[positions] = 1
        return shifts

    def _derivatives(self, changes: Floats, step: Floats) -> Floats:
        """Turn finite differences of f into a Jacobian.

        Args:
            changes: The change of f under each probe of `_shifts`. It may be overwritten.
                Shape (..., rows, probes).
            step: The step of each unknown. Shape (..., unknowns).

        Returns:
            The Jacobian. Shape (..., rows, unknowns).
        """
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
        """Return the weighted Jacobian, by central differences.

        Central differences are accurate enough to reveal a rank deficiency. For a parameter on a
        bound, they are taken just inside the bound.

        Args:
            theta: The parameters. Shape (..., unknowns).

        Returns:
            The Jacobian. Shape (..., rows, unknowns).
        """
        step, unknowns = 1e-5 * self.sizes(theta), self.unknowns
        centre = np.clip(theta, unknowns.lower + 1.01 * step, unknowns.upper - 1.01 * step)
        middle, probes = self.predict(centre), self._shifts[1:]
        changes = np.empty((*middle.shape, len(probes)))
        for j, probe in enumerate(probes):
            ahead = self.predict(centre + step * probe) - middle
            behind = middle - self.predict(centre - step * probe)
            if unknowns.unbounded:  # A formula may have no value on one side.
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
    """A single problem whose predictions are `design` · θ. It can approximate a slow problem.

    Attributes:
        design: The design matrix. Shape (rows, unknowns).
    """

    design: Floats

    @classmethod
    def of(cls, design: Floats, observed: Floats, prior: Prior = FLAT) -> Self:
        """Build an unweighted linear regression with no bounds on its coefficients.

        Args:
            design: The design matrix. Shape (rows, unknowns).
            observed: The observations. Shape (rows,).
            prior: The prior of the coefficients.

        Returns:
            The problem. Its unknowns are named "0", "1" and so on, and start at zero.
        """
        ones = np.ones(design.shape[1])
        names = tuple(map(str, range(len(ones))))
        unknowns = Unknowns(names, -np.inf * ones, np.inf * ones, 10 * ones, 0 * ones[None])
        weight = np.ones(len(observed))
        return cls(
            unknowns=unknowns, observed=observed, root_weight=weight, prior=prior, design=design
        )

    def predict(self, theta: Floats) -> Floats:
        """Return `design` · θ.

        Args:
            theta: The coefficients. Shape (..., unknowns).

        Returns:
            The predictions. Shape (..., rows).
        """
        return theta @ self.design.T

    def take(self, rows: Indices | Mask) -> Self:
        """Select some of the rows.

        Args:
            rows: A mask of shape (rows,), or positions of shape (selected,).

        Returns:
            The same problem with only those rows.
        """
        return replace(super().take(rows), design=self.design[rows])
