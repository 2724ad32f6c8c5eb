"""Starting values for a formula whose coefficients could be anything.

Trial coefficients of either sign and of many sizes are scored on a few rows. The best of them go
downhill together, and the distinct minima that they reach are where the real fit sets out.
"""

from collections.abc import Callable, Mapping

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats, Law, Mask, Rows
from calib.laws.logarithmic import roughness_starts
from calib.laws.typed.formula import ROUGHNESS, Formula, spread_evenly
from calib.laws.typed.parser import Name, Negative, Node, Operation, walk

_MOST_STARTS = 4
_MOST_STEPS = 40
_ROWS_TO_RANK = 200

Misfit = Callable[[Floats], Floats]


def find_starts(
    law: Law,
    rows: Rows,
    fixed: Mapping[str, float],
    spans: Mapping[str, tuple[float, float]],
    given: Mapping[str, float],
) -> tuple[Floats, Floats]:
    """The starts, a row for each and the best first, and each coefficient's scale."""
    formula, free = law.function, list(spans)
    assert isinstance(formula, Formula)
    many = _sample(rows, _ROWS_TO_RANK)
    few = _sample(many, max(20, 5 * len(free)))

    def arguments(at: Rows, theta: Floats) -> list[float | Floats]:
        values: dict[str, float | Floats] = dict(fixed)
        values |= {name: theta[..., j, None] for j, name in enumerate(free)}
        return law.arguments(at.reynolds, at.size, values, at.viscosity)

    def misfit(theta: Floats) -> Floats:
        return formula.misfit(few.friction, *arguments(few, theta))

    if not free:
        formula.verify(*arguments(many, np.empty(0)))
        return np.empty((1, 0)), np.empty(0)
    roughness = roughness_starts(many.friction, many.size)[0]
    typical = np.array([roughness if n in (ROUGHNESS, formula.length) else 1.0 for n in free])
    bounds = np.array(list(spans.values())).T
    exponents = np.isin(free, _exponent_names(formula))
    width = min(2 + 2 * len(free) ** 2, 100)  # how many trials go downhill
    with np.errstate(all="ignore"):
        for effort in (1, 20):  # more trials only if the first find no λ at all
            trials = _trials(effort * 20 * min(width, 50), typical, exponents, bounds)
            for j, name in enumerate(free):
                trials[:, j] = np.clip(given.get(name, trials[:, j]), *bounds[:, j])
            best = np.argsort(_cost(misfit(trials)), kind="stable")[:width]
            minima = descend(misfit, trials[best], exponents, bounds)
            costs = _cost(np.log(formula(*arguments(many, minima)) / many.friction))
            if np.isfinite(costs).any():
                break
        starts = _distinct(minima, costs, typical)
        slopes = np.abs(_slopes(misfit, starts[:1], bounds[1])[1][0]).max(axis=1)
        # A coefficient that lands near zero still has a size at which it would matter.
        scales = np.maximum(np.abs(starts[0]), np.fmin(0.1 / slopes, typical))
    try:
        formula.verify(*arguments(many, starts[0]))
    except InputError as error:
        if np.isfinite(costs).any():
            raise
        raise InputError(
            "no trial coefficients give a friction factor at every row. Check the formula's signs "
            f"and brackets, or give starts, as in --start {free[-1]}=VALUE. {error}"
        ) from None
    return starts, scales


def _sample(rows: Rows, most: int) -> Rows:
    """At most so many rows, evenly through the diameters and flows."""
    columns = np.broadcast_arrays(rows.reynolds, rows.size, rows.viscosity, rows.friction)
    order = np.lexsort(columns[:2])
    picked = order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int)]
    return Rows(*(column[picked] for column in columns))


def _exponent_names(formula: Formula) -> list[str]:
    """The coefficients that are an exponent or a term of one, and so are of order 1."""

    def plain(node: Node) -> list[str]:
        if isinstance(node, Operation) and node.operator != "^":
            return plain(node.left) + plain(node.right)
        if isinstance(node, Negative):
            return plain(node.operand)
        return [node.name] if isinstance(node, Name) else []

    nodes = (*walk(formula.left), *walk(formula.right))
    powers = [node for node in nodes if isinstance(node, Operation) and node.operator == "^"]
    found = [plain(power.right) for power in powers]
    return [name for own in found if not {"Re", ROUGHNESS} & set(own) for name in own]


def _trials(count: int, typical: Floats, exponents: Mask, bounds: Floats) -> Floats:
    """Most are positive and within a decade or two of 1, as printed constants are."""
    size, sign = np.split(spread_evenly(count, 2 * len(typical)), 2, axis=1)
    decades = np.where(exponents, 1.7 * size - 1.2, 0.9 * np.log(size / (1 - size)))
    decades = np.where(typical == 1, decades, 0.5 - 2.5 * size**2)
    trials = typical * 10**decades * np.where((sign < 0.2) & (typical == 1), -1, 1)
    lower, upper = bounds
    # One that falls outside its bounds is put evenly between them, or else near the only one.
    near = np.where(np.isfinite(lower), lower + np.abs(trials), upper - np.abs(trials))
    inside = np.where(np.isfinite(upper - lower), lower + sign * (upper - lower), near)
    return np.asarray(np.where((trials < lower) | (trials > upper), inside, trials))


def _cost(misfit: Floats) -> Floats:
    return np.asarray(np.fmin(np.vecdot(misfit, misfit), np.inf))  # NaN becomes infinite


def _slopes(misfit: Misfit, theta: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The misfit, and its derivatives with the shape (trials, coefficients, rows)."""
    step = 1e-6 * np.abs(theta) + 1e-14
    step = np.where(theta + step > upper, -step, step)
    values = misfit(theta[:, None] + step[:, None] * np.eye(theta.shape[1] + 1)[:, 1:])
    slopes = (values[:, 1:] - values[:, :1]) / step[..., None]
    return values[:, 0], np.where(np.isfinite(slopes), slopes, 0.0)


def descend(misfit: Misfit, theta: Floats, exponents: Mask, bounds: Floats) -> Floats:
    """Damped Gauss-Newton steps, each tried both as it is and in the logarithms.

    A factor that is wrong by decades needs the logarithm. A term of the wrong sign cannot have it.
    """
    eye, costs = np.eye(theta.shape[1]), _cost(misfit(theta))
    damping, live = np.full(len(theta), 1e-2), np.flatnonzero(np.isfinite(costs))
    factors = np.array([0.03, 1.0, 30.0])
    for turn in range(_MOST_STEPS):
        if not live.size:
            break
        at = theta[live]
        values, slopes = _slopes(misfit, at, bounds[1])
        norms = np.sqrt(np.vecdot(slopes, slopes)) + 1e-9 / (np.abs(at) + 1e-30)
        slopes /= norms[..., None]
        ridges = damping[live, None] * factors
        systems = (slopes @ slopes.mT)[:, None] + ridges[..., None, None] * eye
        gradient = (slopes @ values[..., None])[:, None]
        step = -np.linalg.solve(systems, gradient)[..., 0] / norms[:, None]
        at = at[:, None]
        scaled = np.where(exponents, at + step, at * np.exp(np.clip(step / at, -3, 3)))
        tried = np.clip(np.concatenate([at + step, scaled], axis=1), *bounds)
        new_costs = _cost(misfit(tried))
        pick = new_costs.argmin(axis=1)
        each = np.arange(len(live))
        gain = 1 - new_costs[each, pick] / costs[live]
        better = gain > 0
        theta[live[better]] = tried[each, pick][better]
        costs[live[better]] = new_costs[each, pick][better]
        damping[live] = np.where(
            better, np.maximum(ridges[each, pick % 3], 1e-9), 30 * ridges[:, 2]
        )
        # A trial stops at its minimum, or when at this pace it would never catch the leader.
        hopeful = costs[live] * (1 - gain) ** (_MOST_STEPS - turn) < costs.min() * (1 - 1e-4)
        live = live[np.where(better, hopeful | (turn < 4) & (gain > 1e-6), damping[live] < 1e3)]
    return theta


def _distinct(minima: Floats, costs: Floats, typical: Floats) -> Floats:
    """The best few minima. Of those that fit alike, the one with the plainest numbers is kept."""
    oddness = (np.abs(np.log(np.abs(minima / typical) + 1e-30)) + 5 * (minima < 0)).sum(axis=1)
    kept: list[int] = []
    left = np.flatnonzero(costs <= 10 * costs.min() + 1e-6)
    while left.size and len(kept) < _MOST_STARTS:
        alike = costs[left] <= 1.02 * costs[left].min() + 1e-12
        kept.append(left[alike][oddness[left[alike]].argmin()])
        left = left[~alike]
    return minima[kept]
