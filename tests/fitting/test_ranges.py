"""A law's own rows, and a digitized figure's errors. All data are generated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import calib
from benchmarks.cases import colebrook
from tests.support import codes

K, TAU = 0.053, 0.2076


def steel(seed=0, bores=(100, 150, 200, 250, 300), reynolds=(5e4, 2e6)):
    """Kyiv's eqs. 5, 16 and 17 for steel, with 1% of scatter."""
    bore, at = (x.ravel() for x in np.meshgrid(bores, np.geomspace(*reynolds, 10), indexing="ij"))
    ratio = at / (7315 * bore**0.75)
    factor = np.select([ratio >= 1, ratio >= 0.375], [1, ratio**-0.06], 0.918 * ratio**-0.137)
    friction = K * bore**-TAU * factor * np.random.default_rng(seed).lognormal(0, 0.01, len(at))
    table = {"D (mm)": bore, "lg Re": np.log10(at), "lg(100λ)": np.log10(100 * friction)}
    return pd.DataFrame(table), ratio


@pytest.mark.parametrize("law", ["power", "kyiv"])
def test_k_and_tau_come_from_a_table_that_spans_both_zones(law):
    fits = [calib.fit(steel(seed)[0], law) for seed in range(8)]
    found = np.array([[fit.parameters[name].value for name in ("k", "tau")] for fit in fits])
    assert found.mean(axis=0) == pytest.approx([K, TAU], rel=0.03)
    assert all(fit.verdict.level != "unusable" for fit in fits)
    assert law == "power" or any("onset_undetermined" in codes(fit) for fit in fits)


def test_the_quadratic_law_takes_the_rows_of_the_quadratic_zone():
    table, ratio = steel()
    used = calib.fit(table, "power").residuals()["used"].to_numpy()
    assert used[ratio > 2.5].all()
    assert not used[ratio < 0.5].any()
    assert calib.fit(steel(reynolds=(1e6, 1e7))[0], "power").data["rows_left_out"] == 0


def test_blasius_takes_its_own_range_and_its_file_predicts_all_of_it():
    reynolds = np.array([2500, 3100, 3500, 3900, 1e4, 5e4, 1e5, 3e5])
    table = pd.DataFrame({"Re": reynolds, "Darcy λ": 0.3164 * reynolds**-0.25})
    fit = calib.fit(table, "blasius")
    assert fit.residuals()["used"].tolist() == [False, *[True] * 6, False]
    assert fit.friction_factor(reynolds[1:-1], 0.1) == pytest.approx(table["Darcy λ"][1:-1])
    rows = calib.fit_by(pd.concat(table.assign(Pipe=name) for name in "ab"), "Pipe", "blasius")
    assert rows.to_frame()["rows_used"].tolist() == [6, 6]


def test_rows_that_are_all_outside_the_range_are_fitted_with_a_warning():
    reynolds = np.geomspace(2e5, 1e6, 6)
    fit = calib.fit(pd.DataFrame({"Re": reynolds, "Darcy λ": 0.184 * reynolds**-0.2}), "blasius")
    assert fit.parameters["n"].value == pytest.approx(0.2)
    assert "outside_range" in codes(fit)


@pytest.mark.parametrize(
    "headers",
    [
        ("lg Re error", "lg(100λ) error"),
        ("δ lg Re", "δ lg(100λ)"),
        ("±", "± "),
        ("u(lg Re)", "σ lg λ"),
    ],
)
def test_errors_of_the_logarithms_give_the_weights_and_the_size(headers):
    reynolds, random = np.geomspace(5e3, 1e6, 12), np.random.default_rng(1)
    of_x, of_y = np.full(12, 0.03), np.linspace(0.001, 0.004, 12)

    def curve(x, k_e):
        return np.log10(100 * colebrook(10**x, 1.0, k_e))

    x = np.log10(reynolds)
    y = curve(x, 1e-3) + random.normal(0, of_y / 2)
    slope = (curve(x + 1e-5, 1e-3) - curve(x, 1e-3)) / 1e-5
    errors = np.hypot(of_y, slope * of_x)
    (value,), covariance = curve_fit(curve, x, y, 1e-3, errors, absolute_sigma=True)
    table = pd.DataFrame({"lg Re": x, headers[0]: of_x, "lg(100λ)": y, headers[1]: of_y})
    found = calib.fit(table, kind="curve").parameters["k_e"]
    assert (found.value, found.stderr) == pytest.approx((value, covariance.item() ** 0.5), rel=0.01)
