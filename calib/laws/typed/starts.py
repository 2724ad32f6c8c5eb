"""Find starting values for a typed formula, whose coefficients could have any size and sign.

The method is a multistart search. Quasi-random trial coefficients are scored on a few rows. The
best trials are refined together by damped Gauss-Newton (Levenberg-Marquardt) steps. The distinct
minima that they reach are the starting values of the real fit.
"""

from collections.abc import Callable, Mapping

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats, Law, Mask, Rows
from calib.laws.logarithmic import roughness_starts
from calib.laws.typed.formula import ROUGHNESS, Formula, kronecker_sequence
from calib.laws.typed.parser import Name, Negative, Node, Operation, walk

_MOST_STARTS = 4
_MOST_STEPS = 40
_ROWS_TO_RANK = 200  # The minima are ranked on at most this many rows.
_NEGATIVE_SHARE = 0.2  # This share of the trial values of a dimensionless coefficient is negative.
# In its first few iterations a trial goes on even if it seems unable to catch up with the best one,
# as long as each step lowers its cost by more than the share `_MIN_GAIN`.
_EARLY_ITERATIONS, _MIN_GAIN = 4, 1e-6
_MAX_DAMPING = 1e3  # A trial whose steps fail is stopped once its damping reaches this.

# A misfit maps an array of the shape (..., coefficients) to residuals of the shape (..., rows).
Misfit = Callable[[Floats], Floats]


def find_starts(
    law: Law,
    rows: Rows,
    fixed: Mapping[str, float],
    bounds_by_name: Mapping[str, tuple[float, float]],
    given: Mapping[str, float],
) -> tuple[Floats, Floats]:
    """Search for starting values of a typed formula's free coefficients.

    Args:
        law: The law, whose function is a `Formula`.
        rows: The measurements.
        fixed: The values of the coefficients that are not fitted, by name.
        bounds_by_name: The lower and the upper bound of each free coefficient.
        given: The user's starting values for any of the free coefficients.

    Returns:
        The starts, with the shape (starts, free coefficients) and the best first, and the scale of
        each free coefficient.

    Raises:
        InputError: If no trial gives a λ at every row, or the best start gives several.
    """
    formula, free = law.function, list(bounds_by_name)
    assert isinstance(formula, Formula)
    ranking_rows = _subsample(rows, _ROWS_TO_RANK)
    search_rows = _subsample(ranking_rows, max(20, 5 * len(free)))

    def arguments(sample: Rows, theta: Floats) -> list[float | Floats]:
        values: dict[str, float | Floats] = dict(fixed)
        values |= {name: theta[..., j, None] for j, name in enumerate(free)}
        return law.arguments(sample.reynolds, sample.size, values, sample.viscosity)

    def misfit(theta: Floats) -> Floats:
        return formula.misfit(search_rows.friction, *arguments(search_rows, theta))

    if not free:
        formula.verify(*arguments(ranking_rows, np.empty(0)))
        return np.empty((1, 0)), np.empty(0)
    roughness = roughness_starts(ranking_rows.friction, ranking_rows.size)[0]
    typical = np.array([roughness if n in (ROUGHNESS, formula.length) else 1.0 for n in free])
    bounds = np.array(list(bounds_by_name.values())).T
    is_exponent = np.isin(free, _exponent_names(formula))
    refined_count = min(2 + 2 * len(free) ** 2, 100)  # This many of the best trials are refined.
    with np.errstate(all="ignore"):
        for effort in (1, 20):  # The second, larger round runs only if the first finds no valid λ.
            trials = _trials(effort * 20 * min(refined_count, 50), typical, is_exponent, bounds)
            for j, name in enumerate(free):
                trials[:, j] = np.clip(given.get(name, trials[:, j]), *bounds[:, j])
            best = np.argsort(_cost(misfit(trials)), kind="stable")[:refined_count]
            minima = descend(misfit, trials[best], is_exponent, bounds)
            costs = _cost(np.log(formula(*arguments(ranking_rows, minima)) / ranking_rows.friction))
            if np.isfinite(costs).any():
                break
        starts = _distinct(minima, costs, typical)
        sensitivities = np.abs(_residuals_and_jacobian(misfit, starts[:1], bounds[1])[1][0]).max(
            axis=1
        )
        # A coefficient that ends near zero takes as its scale the size at which it would matter.
        scales = np.maximum(np.abs(starts[0]), np.fmin(0.1 / sensitivities, typical))
    try:
        formula.verify(*arguments(ranking_rows, starts[0]))
    except InputError as error:
        if np.isfinite(costs).any():
            raise
        raise InputError(
            "no trial coefficients give a friction factor at every row. Check the formula's signs "
            f"and brackets, or give starts, as in --start {free[-1]}=VALUE. {error}"
        ) from None
    return starts, scales


def _subsample(rows: Rows, max_rows: int) -> Rows:
    """Return at most `max_rows` rows, evenly spaced in the order of the diameter and then of Re."""
    columns = np.broadcast_arrays(rows.reynolds, rows.size, rows.viscosity, rows.friction)
    order = np.lexsort(columns[:2])
    picked = order[np.linspace(0, len(order) - 1, min(max_rows, len(order))).round().astype(int)]
    return Rows(*(column[picked] for column in columns))


def _exponent_names(formula: Formula) -> list[str]:
    """Return the coefficients that are an exponent or a term of one, and so are of order 1."""

    def plain_names(node: Node) -> list[str]:
        if isinstance(node, Operation) and node.operator != "^":
            return plain_names(node.left) + plain_names(node.right)
        if isinstance(node, Negative):
            return plain_names(node.operand)
        return [node.name] if isinstance(node, Name) else []

    nodes = (*walk(formula.left), *walk(formula.right))
    powers = [node for node in nodes if isinstance(node, Operation) and node.operator == "^"]
    names_by_power = [plain_names(power.right) for power in powers]
    return [
        name for group in names_by_power if not {"Re", ROUGHNESS} & set(group) for name in group
    ]


def _trials(count: int, typical: Floats, is_exponent: Mask, bounds: Floats) -> Floats:
    """Generate quasi-random trial coefficients.

    Most dimensionless values are positive and within a decade or two of 1, as the constants of
    published formulas are.

    Args:
        count: The number of trials.
        typical: Each coefficient's typical size. It is a roughness for a length, and otherwise 1.
        is_exponent: A mask of the coefficients that are exponents.
        bounds: The lower and the upper bounds, with the shape (2, coefficients).

    Returns:
        The trials, with the shape (count, coefficients).
    """
    size, sign = np.split(kronecker_sequence(count, 2 * len(typical)), 2, axis=1)
    decades = np.where(is_exponent, 1.7 * size - 1.2, 0.9 * np.log(size / (1 - size)))
    decades = np.where(typical == 1, decades, 0.5 - 2.5 * size**2)
    trials = typical * 10**decades * np.where((sign < _NEGATIVE_SHARE) & (typical == 1), -1, 1)
    lower, upper = bounds
    # A value outside its bounds is placed uniformly between them, or near the bound if only one is
    # finite.
    near = np.where(np.isfinite(lower), lower + np.abs(trials), upper - np.abs(trials))
    inside = np.where(np.isfinite(upper - lower), lower + sign * (upper - lower), near)
    return np.asarray(np.where((trials < lower) | (trials > upper), inside, trials))


def _cost(residuals: Floats) -> Floats:
    """Return the sum of squares along the last axis, with infinity in place of NaN."""
    return np.asarray(np.fmin(np.vecdot(residuals, residuals), np.inf))


def _residuals_and_jacobian(misfit: Misfit, theta: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the residuals of each trial, and their derivatives by one-sided differences.

    Args:
        misfit: The function that maps coefficients to residuals.
        theta: The coefficients, with the shape (trials, coefficients).
        upper: The coefficients' upper bounds, which no difference step crosses.

    Returns:
        The residuals, with the shape (trials, rows), and the transposed Jacobians, with the shape
        (trials, coefficients, rows). A derivative that is not finite is set to zero.
    """
    step = 1e-6 * np.abs(theta) + 1e-14
    step = np.where(theta + step > upper, -step, step)
    residuals = misfit(theta[:, None] + step[:, None] * np.eye(theta.shape[1] + 1)[:, 1:])
    jacobian = (residuals[:, 1:] - residuals[:, :1]) / step[..., None]
    return residuals[:, 0], np.where(np.isfinite(jacobian), jacobian, 0.0)


def descend(misfit: Misfit, theta: Floats, is_exponent: Mask, bounds: Floats) -> Floats:
    """Refine a batch of trials by damped Gauss-Newton (Levenberg-Marquardt) steps.

    Each iteration tries three dampings. It applies each step both to the coefficients and to their
    logarithms, and keeps the best result. A factor that is wrong by decades needs the logarithmic
    step, while a term of the wrong sign needs the plain one.

    Args:
        misfit: The function that maps coefficients of the shape (..., coefficients) to residuals of
            the shape (..., rows).
        theta: The trials, with the shape (trials, coefficients). The array is changed in place.
        is_exponent: A mask of the coefficients that never take the logarithmic step.
        bounds: The lower and the upper bounds, with the shape (2, coefficients).

    Returns:
        The refined `theta`. A trial that cannot catch up with the best is stopped early, and so may
        not be at a minimum.
    """
    eye, costs = np.eye(theta.shape[1]), _cost(misfit(theta))
    damping, active = np.full(len(theta), 1e-2), np.flatnonzero(np.isfinite(costs))
    factors = np.array([0.03, 1.0, 30.0])
    for iteration in range(_MOST_STEPS):
        if not active.size:
            break
        current = theta[active]
        residuals, jacobian = _residuals_and_jacobian(misfit, current, bounds[1])
        norms = np.sqrt(np.vecdot(jacobian, jacobian)) + 1e-9 / (np.abs(current) + 1e-30)
        jacobian /= norms[..., None]
        dampings = damping[active, None] * factors
        systems = (jacobian @ jacobian.mT)[:, None] + dampings[..., None, None] * eye
        gradient = (jacobian @ residuals[..., None])[:, None]
        step = -np.linalg.solve(systems, gradient)[..., 0] / norms[:, None]
        current = current[:, None]
        scaled = np.where(
            is_exponent, current + step, current * np.exp(np.clip(step / current, -3, 3))
        )
        tried = np.clip(np.concatenate([current + step, scaled], axis=1), *bounds)
        new_costs = _cost(misfit(tried))
        best = new_costs.argmin(axis=1)
        indices = np.arange(len(active))
        gain = 1 - new_costs[indices, best] / costs[active]
        better = gain > 0
        theta[active[better]] = tried[indices, best][better]
        costs[active[better]] = new_costs[indices, best][better]
        damping[active] = np.where(
            better, np.maximum(dampings[indices, best % 3], 1e-9), 30 * dampings[:, 2]
        )
        # A trial stops at its minimum, or when at its present rate it would never catch up with the
        # best trial.
        may_win = costs[active] * (1 - gain) ** (_MOST_STEPS - iteration) < costs.min() * (1 - 1e-4)
        active = active[
            np.where(
                better,
                may_win | (iteration < _EARLY_ITERATIONS) & (gain > _MIN_GAIN),
                damping[active] < _MAX_DAMPING,
            )
        ]
    return theta


def _distinct(minima: Floats, costs: Floats, typical: Floats) -> Floats:
    """Select the best few minima whose costs differ.

    Of the minima that fit equally well, the one with the plainest numbers is kept. Plain numbers
    are positive and near their typical sizes.

    Args:
        minima: The coefficients, with the shape (trials, coefficients).
        costs: Each trial's sum of squares.
        typical: Each coefficient's typical size.

    Returns:
        The selected rows of `minima`, the best first.
    """
    oddness = (np.abs(np.log(np.abs(minima / typical) + 1e-30)) + 5 * (minima < 0)).sum(axis=1)
    selected: list[int] = []
    remaining = np.flatnonzero(costs <= 10 * costs.min() + 1e-6)
    while remaining.size and len(selected) < _MOST_STARTS:
        alike = costs[remaining] <= 1.02 * costs[remaining].min() + 1e-12
        selected.append(remaining[alike][oddness[remaining[alike]].argmin()])
        remaining = remaining[~alike]
    return minima[selected]
