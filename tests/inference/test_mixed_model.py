"""The mixed model on linear cases, against statsmodels' MixedLM and dense algebra."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, stats

from calib.inference.analysis import Request, analyse
from calib.inference.autocorrelation import estimate_autocorrelation
from calib.inference.averaging import average_errors
from calib.inference.covariance import assess_noise, combined_dof
from calib.inference.likelihood import GroupedRows, absorb, restricted_likelihood
from calib.inference.problem import LinearProblem, Prior, Problem
from calib.inference.repeats import assess_repeats
from calib.inference.simulation.model import Errors, SensorRows
from calib.inference.simulation.variances import assess
from calib.inference.solver import most_likely_prior, solve
from calib.inference.terms import Offsets, RandomEffect, Sampling, Scatter, SystematicError


def grouped(seed, sizes=(3, 9, 5, 7, 4, 8, 6, 10), between=0.7):
    """Generated: a line with a random level for each of some unequal groups."""
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(len(sizes)), sizes)
    design = sm.add_constant(random.normal(size=len(group)))
    levels = random.normal(0, between, len(sizes))[group]
    return design, design @ [1, 2] + levels + random.normal(0, 0.4, len(group)), group


def mixed_lm(design, observed, group):
    return sm.MixedLM(observed, design, group).fit(
        reml=True, method="powell", xtol=1e-9, ftol=1e-13
    )


def in_order(rows, is_log=False, series=None):
    return Sampling(np.arange(rows)[None], np.array([is_log]), series)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_effect_has_the_variances_and_the_estimate_of_mixedlm(seed):
    design, observed, group = grouped(seed)
    peer, ones = mixed_lm(design, observed, group), np.ones((1, len(group)))
    columns = np.column_stack([design, observed])[None]
    ratio, _, found = GroupedRows.of(columns, ones, RandomEffect(group[None])).estimate()
    assert found.variance[0] == pytest.approx(peer.scale, rel=1e-3)
    assert ratio[0] * found.variance[0] == pytest.approx(peer.cov_re.item(), rel=1e-3)
    assert found.coefficients[0] == pytest.approx(peer.fe_params, rel=1e-4)
    # The deviance leaves out only the constant of the likelihood with σ² profiled.
    dof = len(group) - 2
    constant = dof * (1 + np.log(2 * np.pi / dof))
    assert found.deviance[0] + constant == pytest.approx(-2 * peer.llf, abs=1e-4)


def test_the_same_effect_as_columns_gives_mixedlms_predictions_of_it():
    design, observed, group = grouped(5)
    peer = mixed_lm(design, observed, group)
    columns = np.column_stack([design, np.eye(8)[group], observed])
    precision = np.r_[0, 0, np.full(8, peer.scale / peer.cov_re.item())]
    found = restricted_likelihood(columns.T @ columns, len(group), 0.0, precision)
    effects = [float(np.asarray(peer.random_effects[k])[0]) for k in range(8)]
    assert found.coefficients == pytest.approx(np.r_[peer.fe_params, effects], abs=1e-5)
    rest, rank, log_det = absorb(columns.T @ columns, 2)
    staged = restricted_likelihood(rest, len(group) - rank, log_det, precision[2:])
    assert staged.deviance == pytest.approx(found.deviance)


def test_a_simulations_sensors_have_the_variances_of_mixedlm():
    design, observed, group = grouped(6)
    peer, ones = mixed_lm(design, observed, group), np.ones(len(group))
    moment = np.arange(len(group))
    rows = SensorRows(
        observed, group, 0 * group, moment, 0 * ones, ones, ones < 0, RandomEffect(group)
    )
    found = assess(
        Errors(rows), LinearProblem.of(design, observed, Prior(np.zeros(2), np.full(2, 1e3)))
    )
    expected = np.sqrt([peer.scale, peer.cov_re.item()])
    assert [found.scale[0], found.offset[0]] == pytest.approx(expected, rel=0.01)


def test_the_means_of_settings_give_the_estimate_and_the_error_of_mixedlm():
    random, setting = np.random.default_rng(7), np.repeat(np.arange(9), 5)
    design = sm.add_constant(np.linspace(1, 3, 9))[setting]
    observed = design @ [1, 2] + random.normal(0, 0.5, 9)[setting] + random.normal(0, 0.2, 45)
    peer = mixed_lm(design, observed, setting)
    constant = Scatter(np.ones((1, 1, 45)), np.ones((1, 1)), np.ones(1))
    found = assess_repeats(observed[None], design[None], setting[None], constant)
    assert found.reading_variance == pytest.approx(peer.scale, rel=1e-3)
    assert found.mean_variance == pytest.approx(peer.cov_re.item() + peer.scale / 5, rel=1e-3)
    means = LinearProblem.of(design[::5], observed.reshape(9, 5).mean(axis=1))
    noise = assess_noise(means, theta := solve(means).theta, in_order(9))
    assert theta[0] == pytest.approx(peer.fe_params, rel=1e-5)
    assert np.sqrt(np.diag(noise.covariance[0])) == pytest.approx(peer.bse_fe, rel=1e-3)


def test_a_new_series_scatters_by_both_of_mixedlms_variances():
    _, observed, group = grouped(8)
    ones = np.ones((len(group), 1))
    peer, problem = mixed_lm(ones, observed, group), LinearProblem.of(ones, observed)
    noise = assess_noise(problem, solve(problem).theta, in_order(len(group), series=group[None]))
    assert noise.scatter[0] ** 2 == pytest.approx(peer.scale + peer.cov_re.item(), rel=1e-3)


def dense_deviance(covariance, design, observed):
    inverse = linalg.inv(covariance)
    normal = design.T @ inverse @ design
    residuals = observed - design @ linalg.solve(normal, design.T @ inverse @ observed)
    squares, dof = residuals @ inverse @ residuals, len(observed) - design.shape[1]
    return dof * np.log(squares) + np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]


@pytest.mark.parametrize("series", [1, 3])
def test_the_autocorrelation_maximises_the_dense_restricted_likelihood(series):
    random, group = np.random.default_rng(9), np.repeat(np.arange(series), 60 // series)

    def correlation(rho):
        return linalg.toeplitz(rho ** np.arange(60)) * (group[:, None] == group)

    design = random.normal(size=(60, 2))
    observed = np.linalg.cholesky(correlation(0.6)) @ random.normal(size=60) + 5 * group
    levels = np.eye(series)[group][:, : series * (series > 1)]
    best = optimize.minimize_scalar(
        lambda rho: dense_deviance(correlation(rho), np.hstack([design, levels]), observed),
        bounds=(0, 0.95),
    )
    sampling = in_order(60, True, group[None] if series > 1 else None)
    assert estimate_autocorrelation(observed[None], design[None], sampling)[0] == pytest.approx(
        best.x, abs=1e-3
    )


def test_a_penaltys_weight_maximises_the_dense_restricted_likelihood():
    random = np.random.default_rng(10)
    design = random.normal(size=(40, 12))
    observed = design @ np.r_[5, random.normal(0, 1, 11)] + random.normal(0, 0.5, 40)
    prior = most_likely_prior(LinearProblem.of(design, observed), np.ones(12), np.eye(12)[1:])
    best = optimize.minimize_scalar(
        lambda sd: dense_deviance(
            np.eye(40) + sd**2 * design[:, 1:] @ design[:, 1:].T, design[:, :1], observed
        ),
        bounds=(0.1, 30),
    )
    assert prior.sd == pytest.approx(best.x, rel=0.13)  # half a step of the grid


def averaged(offset, is_measured=False, sd=0.2):
    x = np.linspace(0.2, 5, 14)
    design, variance, effect = sm.add_constant(x), (0.05 * (1 + x)) ** 2, 1 / x
    residuals = np.random.default_rng(1).normal(offset * effect, np.sqrt(variance))
    found = average_errors(
        residuals[None],
        design[None],
        np.ones((1, 14), bool),
        Scatter(variance[None, None], np.ones((1, 1)), np.ones(1), np.ones((1, 1))),
        Offsets(
            effect[None, :, None],
            np.array([[sd]]),
            np.ones(1),
            np.zeros((1, 1)),
            np.array([[is_measured]]),
        ),
        in_order(14),
    )
    both = np.column_stack([design, effect])
    covariance = linalg.inv(both.T / variance @ both + np.diag([0, 0, sd**-2]))
    return found, (covariance @ both.T / variance @ residuals)[2], covariance[2, 2]


def test_a_usual_offset_is_that_of_generalised_least_squares():
    found, value, variance = averaged(0.1)
    assert (found.offset.item(), found.offset_covariance.item()) == pytest.approx((value, variance))


def test_a_gross_offset_is_not_held_back_by_its_usual_size():
    found, under_a_normal_prior, _ = averaged(0.6, sd=0.01)
    assert under_a_normal_prior < 0.1
    assert found.offset.item() == pytest.approx(
        0.6, abs=3 * np.sqrt(found.offset_covariance.item())
    )


def test_a_measured_offset_is_contradicted_but_not_overruled():
    found = averaged(0.6, is_measured=True, sd=0.01)[0]
    assert found.offset.item() == 0
    assert found.apparent.item() == pytest.approx(0.6, abs=0.15)


def test_a_systematic_error_adds_what_a_refit_with_it_would_move():
    design, observed, _ = grouped(11)
    problem, effect = LinearProblem.of(design, observed), 0.1 * design[:, 1] ** 2
    errors = [SystematicError("meter", effect, is_calibration=True)]
    noise = assess_noise(problem, solve(problem).theta, in_order(len(observed)), errors)
    fit = sm.OLS(observed, design).fit()
    shift = sm.OLS(observed + effect, design).fit().params - fit.params
    assert noise.by_row[0] == pytest.approx(fit.cov_params(), rel=1e-5)
    added = noise.covariance[0] - noise.without_calibration().covariance[0]
    assert added == pytest.approx(np.outer(shift, shift), rel=1e-5)


def test_combined_degrees_of_freedom_invert_students_quantile():
    dof = np.array([1.0, 2.5, 8, 40])
    assert combined_dof(stats.t.ppf(0.975, dof) ** 2) == pytest.approx(dof, rel=5e-3)


def test_parameters_by_group_are_the_regression_on_indicators():
    design, observed, group = grouped(12)

    @dataclass(frozen=True, kw_only=True)
    class Line(Problem):
        def predict(self, theta):
            values = self.row_values(theta)
            return values["0"] + values["1"] * design[:, 1]

    plain = LinearProblem.of(design, observed)
    line = Line(unknowns=plain.unknowns, observed=observed, root_weight=plain.root_weight)
    joint = line.by_group({"0": [f"P{k}" for k in group]})
    assert joint.names == [*(f"0[P{k}]" for k in range(8)), "1"]
    peer = sm.OLS(observed, np.column_stack([np.eye(8)[group], design[:, 1]])).fit()
    for solver in ("batched", "lmfit"):
        assert solve(joint, solver).theta[0] == pytest.approx(peer.params, rel=1e-5)
    noise = assess_noise(joint, peer.params[None], in_order(len(group)))
    assert noise.by_row[0] == pytest.approx(peer.cov_params(), rel=1e-4, abs=1e-9)


def test_many_calibration_errors_add_in_quadrature_each_with_its_own_t():
    observed = np.random.default_rng(0).normal(5, 1e-4, 30)
    problem = LinearProblem.of(np.ones((30, 1)), observed)
    sampling = Sampling(np.arange(30)[None], np.zeros(1, bool))
    errors = [SystematicError("bore", np.full(30, 0.1), is_calibration=True) for _ in range(15)]
    errors.append(SystematicError("pipe", np.full(30, 0.1), 2.0, is_calibration=True))
    found = analyse(
        problem, solve(problem), lambda at: assess_noise(problem, at, sampling, errors), Request()
    )
    expected = 0.1 * np.sqrt(15 * 1.96**2 + 4.303**2)  # Student's t for two degrees of freedom
    assert found.estimates.interval[0, 0] == pytest.approx([5 - expected, 5 + expected], abs=2e-3)
