"""The core on a problem that is no pipe, against scipy, lmfit and statsmodels."""

from dataclasses import dataclass
from functools import partial

import lmfit
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import curve_fit
from statsmodels.stats.diagnostic import het_breuschpagan
from statsmodels.stats.stattools import durbin_watson

from calib.inference.analysis import Request, analyse
from calib.inference.arrays import select
from calib.inference.covariance import assess_noise
from calib.inference.diagnostics import check_residuals, find_outliers
from calib.inference.problem import LinearProblem, Problem, Unknowns
from calib.inference.solver import solve
from calib.inference.terms import Sampling

X = np.linspace(0.2, 5, 14)


def saturation(x, top, half):
    return top * x / (half + x)


@dataclass(frozen=True, kw_only=True)
class Saturation(Problem):
    def predict(self, theta):
        return saturation(X, theta[..., :1], theta[..., 1:])

    def take(self, rows):
        assert len(rows) == len(X)
        return self


def unknowns(lower):
    bounds = np.full(2, lower), np.full(2, np.inf)
    return Unknowns(("top", "half"), *bounds, np.ones(2), np.array([[1.0, 1.0], [9.0, 0.1]]))


def curves(count):
    """Generated, with a planted top of 2 and half of 0.8."""
    return saturation(X, 2, 0.8) + np.random.default_rng(0).normal(0, 0.05, (count, len(X)))


def problem_of(observed):
    return Saturation(unknowns=unknowns(0.0), observed=observed, root_weight=np.ones(len(X)))


def analysed(problem):
    count, rows = problem.batch_size, problem.row_count
    sampling = Sampling(np.tile(np.arange(rows), (count, 1)), np.zeros(count, bool))
    noise_at = partial(assess_noise, problem, sampling=sampling)
    return analyse(problem, solve(problem), noise_at, Request(with_draws=False))


def test_each_problem_of_a_batch_gets_scipys_estimate_and_lmfits_profile():
    observed = curves(3)
    estimates = analysed(problem_of(observed)).estimates
    for member, values in enumerate(observed):
        found, (best, covariance) = select(estimates, member), curve_fit(saturation, X, values)
        assert found.value == pytest.approx(best, rel=1e-5)
        assert found.stderr == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
        peer = lmfit.Model(saturation).fit(values, x=X, top=2, half=1).conf_interval(sigmas=[0.95])
        ends = [[peer[name][side][1] for side in (0, 2)] for name in ("top", "half")]
        assert found.interval == pytest.approx(np.array(ends), rel=1e-3)


def test_planted_outliers_are_found_and_false_alarms_are_rare():
    observed = curves(2000)
    observed[7, [3, 9]] += 0.6, -0.8
    problem = problem_of(observed)
    found = find_outliers(problem, solve(problem).theta, 0.01)
    assert np.flatnonzero(found[7]).tolist() == [3, 9]
    assert found.any(axis=1).mean() < 0.02


def test_the_tests_of_the_residuals_are_those_of_statsmodels():
    design, observed = sm.add_constant(X), curves(1)[0]
    problem = LinearProblem(
        unknowns=unknowns(-np.inf), observed=observed, root_weight=np.ones(len(X)), design=design
    )
    analysis = analysed(problem)
    tests = select(check_residuals(problem.residuals(analysis.theta), analysis.noise, X, None), 0)
    line, parabola = sm.OLS(observed, design).fit(), sm.OLS(observed, np.vander(X, 3)).fit()
    assert analysis.estimates.interval[0] == pytest.approx(line.conf_int(), rel=1e-5)
    assert tests.durbin_watson == pytest.approx(durbin_watson(line.resid))
    assert tests.trend.p == pytest.approx(parabola.compare_f_test(line)[1], rel=1e-5)
    assert tests.changing_scatter.p == pytest.approx(het_breuschpagan(line.resid, design)[3])
    assert tests.cooks_distance == pytest.approx(line.get_influence().cooks_distance[0], rel=1e-5)
