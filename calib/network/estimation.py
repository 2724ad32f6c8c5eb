"""The most probable roughness of each group, its interval, and whether the readings settle it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtri

from calib.fitting.noise import student
from calib.fitting.options import LEVEL
from calib.laws.law import Floats
from calib.network.model.engine import NotSolved
from calib.network.model.layout import Mask
from calib.network.noise import Noise, assess
from calib.network.problem import Problem

# A group is determined if the readings cut the width of a weak prior to this share.
DETERMINED = 1 / 3


@dataclass(frozen=True)
class Estimate:
    """`slopes` is the readings' Jacobian at `theta`. `ends` has two rows, in ln(roughness)."""

    theta: Floats
    noise: Noise
    slopes: Floats
    covariance: Floats
    ends: Floats
    determined: Mask


def augmented(problem: Problem, noise: Noise, theta: Floats) -> Floats:
    """The readings' and the prior's residuals, whose squares a fit minimises."""
    misfit = noise.whiten(problem.observed - problem.predict(theta))
    return np.concatenate([misfit, (problem.centre - theta) / problem.spread])


def augmented_slopes(problem: Problem, noise: Noise, slopes: Floats) -> Floats:
    return np.vstack([noise.whiten(slopes), np.diag(1 / problem.spread)])


def corrected(slopes: Floats, step: Floats, change: Floats) -> Floats:
    """The Jacobian by Broyden's rule, after `step` has made `change`."""
    metric = slopes.T @ (slopes @ step)
    return np.asarray(slopes + np.outer(change - slopes @ step, metric / (metric @ step)))


def _search(problem: Problem, noise: Noise, start: Floats, loss: str = "linear") -> Floats:
    found = least_squares(
        lambda change: augmented(problem, noise, start + change),
        0 * start,
        lambda change: -augmented_slopes(problem, noise, problem.jacobian(start + change)),
        (problem.bounds[0] - start, problem.bounds[1] - start),
        x_scale=problem.engine.layout.formula.spread,
        loss=loss,
        f_scale=3.0,
        ftol=1e-5,
        xtol=1e-5,
        max_nfev=60,
    )
    return np.asarray(np.clip(start + found.x, problem.bounds[0] + 1e-9, problem.bounds[1] - 1e-9))


def best_fit(problem: Problem) -> tuple[Floats, Noise, Floats]:
    """θ, the noise and the Jacobian, each found in turn until they agree."""
    noise = Noise(problem.readings)
    # A reading on the wrong side of a pump's switching is far off, and must not steer at first.
    theta = _search(problem, noise, problem.centre, "soft_l1")
    for turn in range(6):
        slopes = problem.jacobian(theta)
        response = problem.observed - problem.predict(theta) + slopes @ (theta - problem.centre)
        before, noise = noise, assess(noise, slopes, response, problem.spread)
        old, new = (np.diag(n.covariance(slopes, problem.spread)) for n in (before, noise))
        if turn == 5 or (turn and np.abs(np.log(new / old)).max() < 0.05):
            break
        theta = _search(problem, noise, theta)
    return theta, noise, slopes


def quantify(problem: Problem, theta: Floats, noise: Noise, slopes: Floats) -> Estimate:
    covariance = noise.covariance(slopes, problem.spread)
    dof = _degrees_of_freedom(problem, noise, slopes, np.diag(covariance))
    # A firm prior of the user's must not pass for knowledge from the readings.
    default = problem.engine.layout.formula.spread
    weak = np.diag(noise.covariance(slopes, np.maximum(problem.spread, default)))
    reach = student(dof) * np.sqrt(np.diag(covariance))
    ends = np.clip([theta - reach, theta + reach], *problem.bounds)
    residuals, tall = augmented(problem, noise, theta), augmented_slopes(problem, noise, slopes)
    seen = np.sqrt(weak) < DETERMINED * default
    for j in np.flatnonzero(seen).tolist():
        for side, sign in enumerate((-1, 1)):
            root = sign * float(student(dof[j]))
            end, smooth = _profile_end(problem, noise, theta, residuals, tall, j, root)
            # The search cannot follow the edge of a jump, so there it may stop short.
            if smooth or sign * (end - ends[side, j]) > 0:
                ends[side, j] = end
    narrow = ends[1] - ends[0] < 2 * student(np.inf) * DETERMINED * default
    return Estimate(theta, noise, slopes, covariance, ends, seen & narrow)


def _degrees_of_freedom(problem: Problem, noise: Noise, slopes: Floats, variance: Floats) -> Floats:
    """Satterthwaite's, from how much each group's variance owes to each size that is estimated."""
    readings, doubt = problem.readings, np.zeros(len(variance))
    leverage = noise.leverage(slopes, problem.spread)

    def share(other: Noise) -> Floats:
        return np.asarray((np.diag(other.covariance(slopes, problem.spread)) / variance - 1) / 0.01)

    for kind in (0, 1):
        own = readings["is_flow"] == kind
        used, of_offset = (
            leverage[own].sum(),
            share(noise.of_kind(kind, offset=noise.offset[kind] * 1.01)),
        )
        if noise.offset[kind]:
            doubt += of_offset**2 / max(len(set(readings["sensor"][own])) - used / 2, 2)
        if noise.estimated[kind]:
            of_scale = share(noise.of_kind(kind, scale=noise.scale[kind] * 1.01**0.5)) - of_offset
            doubt += of_scale**2 / max(own.sum() - used, 1)
    return np.asarray(1 / np.maximum(doubt, 1e-6))


def _profile_end(
    problem: Problem,
    noise: Noise,
    theta: Floats,
    residuals: Floats,
    slopes: Floats,
    j: int,
    root: float,
) -> tuple[float, bool]:
    """Where the least cost has risen by root², as θⱼ moves to the side of the root's sign.

    Each round goes to that point of the linearised problem, and corrects the Jacobian along the
    step, so that it costs one solve. Also gives whether it got there without meeting a jump.
    """
    target, start = residuals @ residuals + root**2, theta[j]
    limit = problem.engine.layout.formula.spread / 2
    smooth, arrived = True, False
    for _ in range(25):
        covariance = np.linalg.inv(slopes.T @ slopes)
        step = covariance @ (slopes.T @ residuals)
        rise = max(target - np.sum((residuals - slopes @ step) ** 2), 0)
        step = step + np.sign(root) * np.sqrt(rise / covariance[j, j]) * covariance[j]
        if arrived := abs(step[j]) < 0.003 * abs(theta[j] - start):
            break
        step = np.clip(theta + step / max(np.abs(step).max() / limit, 1), *problem.bounds) - theta
        moved = augmented(problem, noise, theta + step)
        # Past a jump, as when a pump switches, the cost is far too high: the end is before it.
        for _ in range(5):
            if moved @ moved < target + 10 * root**2:
                break
            step, smooth = step / 2, False
            moved = augmented(problem, noise, theta + step)
        else:
            break
        if not step.any():
            break
        slopes = corrected(slopes, step, residuals - moved)
        theta, residuals = theta + step, moved
    return float(theta[j]), smooth and bool(arrived) and (theta[j] - start) * root > 0


def groups_kept(problem: Problem, found: Estimate) -> Mask:
    """The undetermined groups that can keep their values, the least seen first.

    One that the readings need changed, though they cannot say by how much, is not among them.
    """

    def misfit(kept: Mask) -> float:
        try:
            simulated = problem.simulate(problem.roughness(found.theta, kept))
        except NotSolved:
            return np.inf
        return float(np.sum(found.noise.whiten(problem.observed - simulated) ** 2))

    least, kept = misfit(np.zeros(len(found.theta), bool)), ~found.determined
    # Allowed: what the joint interval of all the groups allows.
    allowed = least + chdtri(len(kept), 1 - LEVEL)
    if misfit(kept) > allowed:
        kept = np.zeros(len(kept), bool)
        for j in np.argsort((found.noise.whiten(found.slopes) ** 2).sum(axis=0)):
            if not found.determined[j]:
                kept[j] = True
                kept[j] = misfit(kept) <= allowed
    return kept
