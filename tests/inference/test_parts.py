"""The core's parts against scipy, statsmodels, or the same sum done the slow way."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, stats

from calib.inference import profile
from calib.inference.arrays import row_medians
from calib.inference.autocorrelation import accumulate, whiten
from calib.inference.covariance import assess_noise, joint_rise, satterthwaite, student
from calib.inference.identify import information_gain, variance_removed
from calib.inference.likelihood import restricted_likelihood
from calib.inference.problem import LinearProblem
from calib.inference.regression import regress
from calib.inference.solver import solve
from calib.inference.terms import Sampling
from tests.inference.test_core import X, analysed, curves, problem_of, saturation, unknowns

DESIGN = sm.add_constant(X)


def line(observed, design=DESIGN):
    return LinearProblem(
        unknowns=unknowns(-np.inf),
        observed=observed,
        root_weight=np.ones(len(observed)),
        design=design,
    )


def in_order(rows, is_log=False, series=None):
    return Sampling(np.arange(rows)[None], np.array([is_log]), series)


def test_students_quantile_and_welchs_degrees_of_freedom():
    assert student(np.array([1, 4, 30])) == pytest.approx(stats.t.ppf(0.975, [1, 4, 30]))
    assert joint_rise(3) == pytest.approx(stats.chi2.ppf(0.95, 3))
    first, second = np.random.default_rng(0).normal(0, [[1], [3]], (2, 9))
    parts = [(np.array(x.var(ddof=1) / len(x)), len(x) - 1) for x in (first[:5], second)]
    welch = stats.ttest_ind(first[:5], second, equal_var=False)
    assert satterthwaite(parts[0][0] + parts[1][0], parts) == pytest.approx(welch.df)


def test_whitening_and_accumulating_are_those_of_the_correlation_matrix():
    values, correlation = curves(1)[0], linalg.toeplitz(0.7 ** np.arange(len(X)))
    assert whiten(values, 0.7) == pytest.approx(
        linalg.solve(np.linalg.cholesky(correlation), values)
    )
    assert accumulate(values, 0.7) == pytest.approx(np.tril(correlation) @ values)


def test_the_likelihood_is_a_regression_and_skips_a_repeated_column():
    columns = np.column_stack([DESIGN, 2 * X, curves(1)[0]])
    found = restricted_likelihood(columns.T @ columns, len(X))
    fit = sm.OLS(columns[:, -1], DESIGN).fit()
    assert found.dof == fit.df_resid
    assert found.coefficients == pytest.approx([*fit.params, 0])
    assert found.variance * found.inverse[:2, :2] == pytest.approx(fit.cov_params())


def test_series_that_differ_get_the_jackknifes_covariance():
    random, series = np.random.default_rng(2), np.repeat(np.arange(8), len(X))
    design = np.tile(sm.add_constant(X - X.mean()), (8, 1))
    observed = np.vecdot(design, random.normal(1, 0.3, (8, 2))[series])
    observed += random.normal(0, 0.01, len(series))
    problem, rows = line(observed, design), len(series)
    sampling = in_order(rows, series=series[None])
    noise = assess_noise(problem, solve(problem).theta, sampling)
    left_out = [sm.OLS(observed[series != k], design[series != k]).fit().params for k in range(8)]
    assert noise.covariance[0] == pytest.approx(
        7 * np.cov(left_out, rowvar=False, ddof=0), rel=1e-4
    )
    assert noise.dof[0] == pytest.approx([7, 7])


def test_a_logs_covariance_is_the_sandwich_at_the_planted_correlation():
    rows, correlation = 2000, linalg.toeplitz(0.6 ** np.arange(2000))
    design = sm.add_constant(np.linspace(0, 1, rows))
    errors = np.linalg.cholesky(correlation) @ np.random.default_rng(3).normal(0, 0.1, rows)
    problem = line(design @ [1, 2] + errors, design)
    noise = assess_noise(problem, solve(problem).theta, in_order(rows, True))
    bread = linalg.pinv(design)
    assert noise.rho[0] == pytest.approx(0.6, abs=0.04)
    assert noise.covariance[0] == pytest.approx(0.01 * bread @ correlation @ bread.T, rel=0.2)


def test_bracketing_finds_the_ends_that_brents_method_does(monkeypatch):
    quick = profile.follow_tangent

    def never_smooth(*arguments):
        points, root, smooth = quick(*arguments)
        return 0 * points, root, smooth & False

    monkeypatch.setattr(profile, "follow_tangent", never_smooth)
    observed = curves(1)

    def squares(half):
        return sm.OLS(observed[0], saturation(X, 1, half)).fit().ssr

    best = optimize.minimize_scalar(squares, bounds=(0.1, 3), options={"xatol": 1e-9})
    limit = best.fun * (1 + stats.t.ppf(0.975, 12) ** 2 / 12)
    ends = [optimize.brentq(lambda half: squares(half) - limit, best.x, far) for far in (0.1, 3)]
    assert analysed(problem_of(observed)).estimates.interval[0, 1] == pytest.approx(ends, rel=1e-4)


def test_the_worth_of_a_reading_is_that_of_adding_its_row():
    covariance, row = linalg.inv(DESIGN.T @ DESIGN), np.array([[1.0, 9.0]])
    after = linalg.inv(DESIGN.T @ DESIGN + row.T @ row)
    assert variance_removed(covariance, row[None])[0] == pytest.approx(covariance - after)
    gain = np.log(linalg.det(covariance) / linalg.det(after))
    assert information_gain(covariance, row[None])[0] == pytest.approx(gain)


def test_the_weighted_regression_is_that_of_statsmodels():
    random = np.random.default_rng(4)
    design = np.column_stack([np.ones(9), random.normal(size=(9, 2))])
    response, weights = random.normal(size=9), random.uniform(0.2, 5, 9)
    ours, theirs = regress(design, response, weights), sm.WLS(response, design, weights).fit()
    np.testing.assert_allclose(ours.intervals, theirs.conf_int())
    band = theirs.get_prediction().conf_int()
    np.testing.assert_allclose(2 * ours.half_widths(design), np.ptp(band, axis=1))


@pytest.mark.parametrize("rows", [1, 2, 7, 20])
def test_the_medians_of_rows_are_numpys(rows):
    values = np.random.default_rng(rows).normal(size=(4, rows))
    values[1, 0], values[2, 0] = np.nan, np.inf
    np.testing.assert_array_equal(row_medians(values), np.median(values, axis=1, keepdims=True))
