import sys
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import brentq

import calib
from benchmarks.cases import CASES
from benchmarks.coverage import EVERY, study
from calib.data.catalogue import load_dataset
from tests.support import EXACT_PIPE, FIELD, codes, head_loss, message, readings


def k_e(table, **options):
    return calib.fit(table, **EXACT_PIPE | options).parameters["k_e"]


@pytest.mark.parametrize(("rows", "noise"), [(5, 0.08), (16, 0.015), (2500, 0.02)])
def test_the_profile_is_where_the_f_test_says(rows, noise):
    table = readings(rows, noise)
    flow, loss = table.to_numpy().T
    found = k_e(table)

    def cost(roughness):
        return (np.log(loss / head_loss(flow, roughness)) ** 2).sum()

    limit = cost(found.value) * (1 + stats.f.ppf(0.95, 1, rows - 1) / (rows - 1))
    ends = [brentq(lambda k: cost(k) - limit, found.value, far, rtol=1e-9) for far in (1e-9, 0.01)]
    assert np.subtract(found.interval, found.value) == pytest.approx(
        np.subtract(ends, found.value), rel=3e-3
    )


@pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")
def test_the_power_law_has_the_intervals_of_regression():
    data = load_dataset("shevelev-quadratic").where("material", "new-steel")
    design = sm.add_constant(-np.log(1000 * data["diameter"]))
    line = sm.OLS(np.log(data["friction_factor"]), design).fit()
    fit = calib.fit("shevelev-quadratic", "power", where={"material": "new-steel"})
    assert fit.to_dict()["diagnostics"]["solver"] == "lmfit"
    assert fit.parameters["k"].interval == pytest.approx(np.exp(line.conf_int()[0]), rel=1e-4)
    assert fit.parameters["tau"].interval == pytest.approx(line.conf_int()[1], rel=1e-4)
    for kind, is_reading in (("confidence", False), ("prediction", True)):
        expected = line.get_prediction([1, -np.log(1000)]).conf_int(obs=is_reading)[0]
        found = np.log(fit.friction_factor_interval(1e7, 1.0, kind=kind))
        assert found == pytest.approx(expected, abs=0.04 * np.ptp(expected))


@pytest.mark.parametrize(
    ("method", "case"),
    [*product(["wald", "bootstrap"], [4, 7, 11, 14]), ("bayes", 4), ("bayes", 14)],
)
def test_the_methods_agree_where_the_problem_is_near_linear(method, case):
    table, options = CASES[case].generate(np.random.default_rng(3))
    default, other = (
        calib.fit(table, interval=m, **options).parameters["k_e"] for m in ("profile", method)
    )
    assert other.interval == pytest.approx(default.interval, abs=0.2 * np.ptp(default.interval))


@pytest.mark.parametrize("case", [7, 11])
def test_bayes_allows_for_shared_errors(case):
    """It also learns of them from the curve's shape, so it need not match the profile."""
    table, options = CASES[case].generate(np.random.default_rng(3))
    entry = calib.fit(table, interval="bayes", **options).to_dict()["parameters"]["k_e"]
    assert entry["interval"][0] < CASES[case].truth["k_e"] < entry["interval"][1]
    assert entry["stderr"] > 1.2 * entry["stderr_by_row"]


@pytest.mark.parametrize("method", ["profile", "wald", "bootstrap", "bayes"])
def test_every_method_works_at_a_bound(method):
    low, high = k_e(FIELD / "below-smooth.csv", interval=method).interval
    assert low == 0
    assert 0 < high < 2e-5


@pytest.mark.parametrize(
    ("flag", "given", "shifted"),
    [
        ("diameter_error", "1 mm", lambda q: head_loss(q, diameter=0.201)),
        ("length_error", "8.5 m", lambda q: head_loss(q, length=858.5)),
        ("flow_error", "1 %", lambda q: head_loss(1.01 * q)),
        ("flow_error", "0.2 L/s", lambda q: head_loss(q + 2e-4)),
        ("head_error", "1%", lambda q: 1.01 * head_loss(q)),
        ("head_error", "0.196 kPa", lambda q: head_loss(q) + 0.02),
        ("head_error", "0.02 m", lambda q: head_loss(q) + 0.02),
    ],
)
def test_a_stated_error_counts_as_much_as_that_error_would_move_the_result(flag, given, shifted):
    table = readings(200, noise=0)
    stated = k_e(table, **{flag: given})
    table["Head loss (m)"] = shifted(table["Flow (m3/s)"])
    assert stated.stderr == pytest.approx(abs(k_e(table, plain=True).value - 6e-4), rel=0.06)


def test_one_row_gives_a_value_and_no_invented_error():
    fit = calib.fit(readings(1, noise=0), **EXACT_PIPE)
    found = fit.parameters["k_e"]
    assert (found.value, found.stderr, found.interval) == (pytest.approx(6e-4), None, (None, None))
    assert (codes(fit), fit.has_intervals) == ({"no_scatter"}, False)
    assert k_e(readings(1), head_error="1 %").stderr > 0


def test_a_log_does_not_count_as_independent_even_out_of_order():
    table, options = CASES[14].generate(np.random.default_rng(0))
    fit = calib.fit(table.sample(frac=1, random_state=0), **options)
    entry = fit.to_dict()["parameters"]["k_e"]
    assert "autocorrelated" in codes(fit)
    assert entry["stderr"] / entry["stderr_by_row"] == pytest.approx(3, rel=0.3)  # √(1.8/0.2)


def test_a_survey_with_one_date_is_no_log():
    assert k_e(readings(12, seed=4).assign(Date="2024-05-01")) == k_e(readings(12, seed=4))


def test_a_prior_combines_as_normal_distributions_do():
    table = readings(60)
    alone = k_e(table)
    prior = f"{1e3 * (alone.value + 2 * alone.stderr)} mm +- {1e3 * alone.stderr} mm"
    fit = calib.fit(table, interval="bayes", priors={"k_e": prior}, **EXACT_PIPE)
    both = fit.parameters["k_e"]
    assert fit.to_dict()["uncertainty"]["convergence"]["converged"]
    assert both.value == pytest.approx(alone.value + alone.stderr, abs=0.15 * alone.stderr)
    assert both.stderr == pytest.approx(alone.stderr / np.sqrt(2), rel=0.1)


def test_an_earlier_fit_as_the_prior_is_like_pooling(tmp_path):
    first, second = readings(25, seed=1), readings(25, seed=2, flows=(0.0115, 0.075))
    calib.fit(first, **EXACT_PIPE).save(tmp_path / "first.json")
    updated = k_e(second, interval="bayes", prior_from=tmp_path / "first.json")
    pooled = k_e(pd.concat([first, second]))
    assert updated.interval == pytest.approx(pooled.interval, abs=0.6 * pooled.stderr)


def test_a_prior_settles_what_the_data_leave_open():
    priors = {"minor_loss": "13 .. 15"}
    fit = calib.fit(
        FIELD / "fittings.csv", free="minor_loss", interval="bayes", priors=priors, **EXACT_PIPE
    )
    assert "minor_loss" in message(fit, "rests_on_prior")
    assert fit.parameters["k_e"].interval == pytest.approx((0.583e-3, 0.64e-3), rel=0.03)


def test_bayes_without_emcee_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(calib.InputError, match="pip install emcee"):
        k_e(readings(), interval="bayes")


def test_a_small_coverage_study(monkeypatch):
    monkeypatch.setitem(EVERY, "predictions", 3)
    cases = (2, 3, 7, 11, 14, 17, 20)
    rates = pd.concat(study(case, range(1, 40)) for case in cases).mean()
    assert 0.91 <= rates["profile", "k_e"] <= 0.99  # 234 trials: three standard errors about 0.95
    assert rates["profile", "open"] < 0.02
    assert rates["predictions", "curve"] >= 0.88
    assert 0.92 <= rates["predictions", "reading"] <= 0.98
    assert rates["lmfit", "k_e"] < 0.85
