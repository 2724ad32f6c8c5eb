"""Calibration errors in the default interval, and where they cancel. All readings are generated."""

import json

import numpy as np
import pandas as pd
import pytest
from iapws import IAPWS95
from openpyxl import load_workbook

import calib
from benchmarks import calibration
from benchmarks.cases import EXACT
from calib.export import to_excel, to_latex
from calib.predict import Fit, load
from tests.support import FLAGS, PIPE, WATER, codes, head_loss, readings

FLOWS = readings(noise=0)["Flow (m3/s)"].to_numpy()
WARMER = IAPWS95(T=284.15, P=0.101325).nu


def k_e(table, **keywords):
    return calib.fit(table, **PIPE | keywords).parameters["k_e"]


def moved(loss):
    """How far k_e is from the planted one, for these losses and no error model."""
    return k_e(pd.DataFrame({"Flow (m3/s)": FLOWS, "Head loss (m)": loss}), plain=True).value - 6e-4


def test_the_assumed_errors_count_as_much_as_they_would_move_the_result():
    shifts = {
        "meter": moved(head_loss(1.001 * FLOWS)) * 10,
        "gauge": moved(1.0005 * head_loss(FLOWS)) * 10,
        "bore": moved(head_loss(FLOWS, diameter=0.2001)) * 10,
        "temperature": moved(head_loss(FLOWS, viscosity=WARMER)),
    }
    fit = calib.fit(readings(noise=0), **PIPE)
    parts = {part["source"]: part["stderr"] for part in fit.errors["budget"]["parts"]}
    assert {name: parts[name] for name in shifts} == pytest.approx(
        {n: abs(x) for n, x in shifts.items()}, rel=0.05
    )
    assert fit.parameters["k_e"].stderr == pytest.approx(
        np.linalg.norm([*shifts.values()]), rel=0.02
    )
    assert fit.errors["assumed"] == {"meter": 0.01, "gauge": 0.005, "bore": 0.005, "temperature": 1}


@pytest.mark.parametrize("interval", ["profile", "wald", "bootstrap", "bayes"])
def test_the_repeatability_is_the_interval_of_an_exact_rig(interval):
    usual, exact = (k_e(readings(), interval=interval, **given) for given in ({}, EXACT))
    assert usual.repeatability == pytest.approx(exact.interval) == exact.repeatability
    assert np.ptp(usual.interval) > 5 * np.ptp(usual.repeatability)


@pytest.mark.parametrize("zero", ["0", "0 %", 0.0])
def test_stating_zero_removes_an_error(zero):
    assert "meter" not in calib.fit(readings(), **PIPE, flow_error=zero).errors["assumed"]
    assert k_e(readings(), flow_error=zero).stderr < k_e(readings()).stderr


@pytest.mark.parametrize("given", ["2 K", "2 degC", "3.6 degF", 2])
def test_an_error_of_temperature_is_a_difference(given):
    others = EXACT | {"temperature_error": given}
    assert k_e(readings(noise=0), **others).stderr == pytest.approx(
        2 * abs(moved(head_loss(FLOWS, viscosity=WARMER))), rel=0.05
    )


def test_a_users_table_gets_the_equivalent_and_the_catalogue_is_fitted_as_printed():
    rig = calib.fit(readings(), **PIPE)
    table = calib.fit(rig.residuals()[["reynolds", "friction_factor"]], diameter=0.2)
    assert table.parameters["k_e"].stderr == pytest.approx(rig.parameters["k_e"].stderr, rel=0.02)
    printed = calib.fit("nikuradse-summary", "mikhailov").parameters["alpha"]
    assert printed.interval == printed.repeatability


def test_the_headline_and_the_file_give_both_intervals(command):
    readings().to_csv("main.csv", index=False)
    out = command("fit", "main.csv", *FLAGS, "--flow-error", "2 %", "--out", "fit.json").out
    found = load("fit.json").parameters["k_e"]
    assert f"95% interval {1e3 * found.interval[0]:.2f}" in out.splitlines()[0]
    assert f"repeatability {1e3 * found.repeatability[0]:.2f}"[:-1] in out.splitlines()[0]
    assert "0.5% for the gauge's span, 0.5% for the bore and 1 K" in " ".join(out.split())
    assert "for the meter" not in out


@pytest.mark.parametrize(
    "pipe", [calibration.PIPES["main"], calibration.PLASTIC], ids=["main", "plastic"]
)
def test_the_interval_covers_the_truth_on_an_ordinary_rig(pipe):
    covers, unusable = calibration.roughness(pipe, range(400))
    assert covers >= 92
    assert covers <= 98 or pipe is calibration.PLASTIC
    assert unusable <= calibration.MOST_UNUSABLE


@pytest.mark.parametrize(("factor", "level"), [(0.97, "check"), (0.85, "unusable")])
def test_a_loss_below_a_smooth_pipes_is_a_fault_only_beyond_the_errors(factor, level):
    table = readings(k_e=0, noise=0.005)
    table["Head loss (m)"] *= factor
    fit = calib.fit(table, **PIPE)
    assert (fit.verdict.level, fit.parameters["k_e"].interval[0]) == (level, 0)
    assert not codes(fit) & {"large_zero", "wild_scatter"}
    assert ("systematic_residuals" in codes(fit)) == (level == "unusable")
    # The tested pipe does lose that much less, if its bore is the cause.
    assert fit.head_loss(0.04) == pytest.approx(factor * head_loss(0.04, 0), rel=0.005)
    assert calib.fit(table, **PIPE, **EXACT).verdict.level == "unusable"


def test_the_laminar_check_allows_for_the_errors():
    covers, faulted = np.mean([calibration.laminar(seed) for seed in range(100)], axis=0)
    assert covers >= 0.89
    assert faulted <= 0.06


@pytest.mark.parametrize("law", ["colebrook", "auto"])
def test_the_bore_and_the_length_cancel_for_the_tested_pipe(law):
    table, errors = readings(), {"diameter_error": "1 %", "length_error": "2 %"}
    fit = Fit(json.loads(calib.fit(table, law, **PIPE, **errors).to_json()))
    assert fit.head_loss(0.04) == pytest.approx(fit.head_loss(0.04, 0.2, 850))
    # The same width comes from a fit that is told that the bore and the length are exact.
    without = calib.fit(table, law, **PIPE, diameter_error=0).head_loss_interval(0.04, 0.2, 850)
    assert np.ptp(fit.head_loss_interval(0.04)) == pytest.approx(np.ptp(without), rel=0.15)
    assert np.ptp(fit.head_loss_interval(0.04, 0.2, 850)) > 2 * np.ptp(without)


def test_a_fitted_bore_is_the_tested_pipes():
    table = readings(30, 0.003, flows=(1e-4, 0.07), diameter=0.19)
    reynolds = table["Flow (m3/s)"] / (np.pi / 4 * 0.19 * WATER.nu)
    fit = calib.fit(
        table[(reynolds < 1900) | (reynolds > 4500)],
        **PIPE | EXACT | {"flow_error": "0.1 %"},
        free="diameter",
    )
    low, high = fit.head_loss_interval(0.04)
    assert low < head_loss(0.04, diameter=0.19) < high < 1.02 * low


def test_the_command_predicts_for_the_tested_pipe(command):
    calib.fit(readings(), **PIPE).save("fit.json")
    found = json.loads(command("predict", "fit.json", "--flow", "40 L/s", "--json").out)
    assert found["head_loss_confidence_interval"] == pytest.approx(
        load("fit.json").head_loss_interval(0.04)
    )
    assert "tested pipe" in command("predict", "fit.json", "--flow", "40 L/s").out
    assert (
        "--diameter"
        in command("predict", "tepaks-1958/used-steel", "--flow", "4 L/s", status=2).err
    )
    with pytest.raises(calib.InputError, match="or neither"):
        load("fit.json").head_loss(0.04, length=100)


def test_the_errors_cancel_in_a_trend_and_in_a_ranking():
    years = [
        readings(seed=j, k_e=6e-4 + 2e-5 * j).assign(Date=f"{2020 + j}-06-01") for j in range(5)
    ]
    usual, exact = (
        calib.fit_by(pd.concat(years), "year", **PIPE, **x).trends[0] for x in ({}, EXACT)
    )
    assert usual == exact
    assert usual.interval[0] < 2e-5 < usual.interval[1]
    laws = ["colebrook", "hazen-williams"]
    ranked = (calib.compare(readings(), laws, **PIPE, **x).to_frame() for x in ({}, EXACT))
    pd.testing.assert_frame_equal(*ranked)


def test_an_earlier_fit_does_not_average_the_calibration_errors_away():
    first, second = calib.fit(readings(seed=1), **PIPE), readings(seed=2)
    updated = k_e(second, interval="bayes", prior_from=first)
    assert updated.stderr == pytest.approx(first.parameters["k_e"].stderr, rel=0.05)
    assert np.ptp(updated.repeatability) < 0.85 * np.ptp(first.parameters["k_e"].repeatability)


def test_a_table_of_fits_and_the_exports_say_what_was_assumed(command, tmp_path):
    pd.concat(readings().assign(Pipe=name) for name in "AB").to_csv(
        tmp_path / "two.csv", index=False
    )
    printed = " ".join(command("fit", tmp_path / "two.csv", *FLAGS, "--by", "Pipe").out.split())
    assert "Repeatability" in printed
    assert "assumed standard uncertainties of 1% for the meter" in printed
    fit = calib.fit(readings(), **PIPE)
    assert "& Repeatability" in to_latex(fit)
    assert r"of 1\% for the meter" in to_latex(fit)
    to_excel(fit, tmp_path / "fit.xlsx")
    notes = {row[0]: row[1] for row in load_workbook(tmp_path / "fit.xlsx")["Coefficients"].values}
    assert "1% for the meter" in notes["Assumed"]
    assert notes["Repeatability"].startswith("k_e: 0.")
