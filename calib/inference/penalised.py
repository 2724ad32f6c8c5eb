"""Fit a flexible curve with a penalty whose weight the data choose."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from calib.inference.arrays import Floats
from calib.inference.noise.covariance import Noise, decompose
from calib.inference.problem import Penalty, Problem
from calib.inference.solver import BestFit, best_of, local_minima, refit

Flexible = TypeVar("Flexible", bound=Problem)
# The scatter of the rows over the curvature expected of the coefficients.
_WEIGHTS = np.geomspace(30, 0.01, 36)
_FIRST_WEIGHT = 0.3


def fit_penalised(problem: Flexible, matrix: Floats) -> tuple[Flexible, BestFit]:
    """A lone problem with the best multiple of |matrix · θ|² as its penalty, and the estimate."""

    def penalised(plain: Flexible, weight: float) -> Flexible:
        return replace(plain, penalty=Penalty(weight * matrix, np.zeros(len(plain.unknowns))))

    sample, weight = problem.sample(2000), _FIRST_WEIGHT
    theta = best_of(*local_minima(penalised(sample.sample(60), weight)))
    for _ in range(4):
        theta = refit(penalised(sample, weight), theta)[0]
        if (chosen := most_likely_weight(sample, theta[0], matrix)) == weight:
            break
        weight = chosen
    problem = penalised(problem, weight)
    theta = refit(problem, theta)[0]
    return problem, BestFit(theta, theta[None], "penalised least squares")


def most_likely_weight(problem: Problem, theta: Floats, matrix: Floats) -> float:
    """By REML, with the problem linearised and the penalty read as a normal prior."""
    sizes = problem.sizes(theta)
    slopes, matrix = (problem.tangent(theta[None])[1][0] * problem.root_weight).T, matrix * sizes
    response = problem.residuals(theta) + slopes @ (theta / sizes)
    spare = len(response) - (len(theta) - len(matrix))
    if spare < 2:
        return float(_WEIGHTS[0])
    # Take out what the unpenalised parameters explain; the rest is a ridge regression.
    shaped = matrix.any(axis=0)
    both = np.column_stack([slopes[:, shaped] @ np.linalg.inv(matrix[:, shaped]), response])
    both -= slopes[:, ~shaped] @ np.linalg.lstsq(slopes[:, ~shaped], both)[0]
    left, singular, _ = np.linalg.svd(both[:, :-1], full_matrices=False)
    along = left.T @ both[:, -1]
    inflation = 1 + (singular / _WEIGHTS[:, None]) ** 2
    rest = max(both[:, -1] @ both[:, -1] - along @ along, 1e-20)
    deviance = spare * np.log(rest + (along**2 / inflation).sum(1)) + np.log(inflation).sum(1)
    return float(_WEIGHTS[np.argmin(deviance)])


def effective_count(problem: Problem, theta: Floats) -> float:
    """How many parameters a lone fit amounts to: the trace of its hat matrix."""
    return float((decompose(problem, theta)[0] ** 2).sum())


def directions_seen(problem: Problem, theta: Floats) -> Floats:
    """Orthonormal columns for the directions that the data settle more than the penalty does."""
    return _mostly_from_data(decompose(problem, theta)[0])


def as_seen_by_data(noise: Noise) -> Noise:
    """The noise with only the `directions_seen`."""
    return replace(noise, basis=_mostly_from_data(noise.basis))


def _mostly_from_data(basis: Floats) -> Floats:
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray(left * (singular**2 > 0.5)[:, None])
