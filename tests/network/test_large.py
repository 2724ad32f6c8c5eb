"""The strategies for large problems, against dense solutions of a linear one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

from calib.inference.problem import LinearProblem, Prior
from calib.inference.simulation.model import Errors, Point, SensorRows
from calib.inference.simulation.step import Subproblem
from calib.inference.simulation.variances import assess
from calib.inference.terms import RandomEffect

SENSORS, TIMES = 6, 10
COUNT = SENSORS * TIMES
SENSOR, TIME = np.tile(np.arange(SENSORS), TIMES), np.repeat(np.arange(TIMES), SENSORS)
SAME = SENSOR[:, None] == SENSOR
ONES = np.ones(COUNT)
ROWS = SensorRows(
    0 * ONES, SENSOR, 0 * SENSOR, TIME, 1.0 * TIME, ONES, ONES < 0, RandomEffect(SENSOR)
)


def test_random_effects_within_bounds_match_a_dense_solver():
    random, members = np.random.default_rng(0), 80
    modes = (
        random.normal(size=(COUNT, 2, 1)) * random.normal(size=(SENSORS, 2, members + 3))[SENSOR]
    )
    slopes, parent = modes.sum(axis=1) * np.r_[0, 0, np.ones(members + 1)], np.arange(members) % 2
    residuals = slopes @ random.normal(0, 0.5, members + 3) + random.normal(size=COUNT)
    spread, ones = np.r_[0.4, 0.4, 1, np.full(members, 0.3)], np.ones(members + 3)
    prior = Prior(0 * ones, spread, parent=parent)
    problem = LinearProblem.of(slopes, residuals, prior)
    bounds = replace(problem.unknowns, lower=-0.3 * ones, upper=0.35 * ones, scale=ones)
    errors = Errors(ROWS, offset=np.array([0.7, 0, 0]))
    subproblem = Subproblem(
        Point(0 * ones, residuals, slopes, ONES > 0, 0 * ones),
        errors,
        replace(problem, unknowns=bounds),
    )

    penalty = np.eye(members + 3)
    penalty[3 + np.arange(members), parent] = -1
    for sensors in (np.ones(SENSORS, bool), np.arange(SENSORS) != 2):
        used = sensors[SENSOR]
        root = np.linalg.inv(np.linalg.cholesky((np.eye(COUNT) + 0.49 * SAME)[used][:, used]))
        tall = np.vstack([root @ slopes[used], penalty / spread[:, None]])
        expected = lsq_linear(tall, np.r_[root @ residuals[used], 0 * ones], (-0.3, 0.35), "bvls").x
        assert np.isin(expected, (-0.3, 0.35)).sum() > 10
        found = subproblem.solve(prior, bounds, 0 * ones, residuals, sensors)[0]
        np.testing.assert_allclose(found, expected, atol=1e-6)
        if sensors.all():
            covariance = errors.covariance(subproblem.linear(prior))[:3, :3]
            np.testing.assert_allclose(covariance, np.linalg.inv(tall.T @ tall)[:3, :3], atol=1e-8)


def test_the_variances_maximise_the_dense_likelihood():
    random = np.random.default_rng(1)
    slopes, spread = random.normal(size=(COUNT, 3)), np.array([1.0, 2, 3])
    residuals = slopes @ spread + random.normal(0, 0.3, COUNT) + np.linspace(-1, 1, SENSORS)[SENSOR]

    def deviance(logs):
        scatter, offset = np.exp(2 * logs)
        covariance = scatter * np.eye(COUNT) + offset * SAME + slopes * spread**2 @ slopes.T
        return np.linalg.slogdet(covariance)[1] + residuals @ np.linalg.solve(covariance, residuals)

    best = minimize(deviance, np.zeros(2))
    found = assess(Errors(ROWS), LinearProblem.of(slopes, residuals, Prior(np.zeros(3), spread)))
    assert [found.scale[0], found.offset[0]] == pytest.approx(np.exp(best.x), rel=0.01)
    assert found.deviance == pytest.approx(best.fun, abs=0.01)


def test_stated_errors_stand_until_the_residuals_reject_them():
    noise, rows = np.random.default_rng(2).normal(size=COUNT), replace(ROWS, stated=ONES > 0)
    scales = [
        assess(
            Errors(rows),
            LinearProblem.of(ONES[:, None], size * noise, Prior(np.zeros(1), np.ones(1))),
        ).scale[0]
        for size in (0.2, 1.1, 3)
    ]
    assert scales == pytest.approx([1, 1, 3 * noise.std(ddof=1)], rel=0.02)
