"""A typed formula gets all that a built-in law gets. All data here are generated."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks.formulas import TYPED, fit_both_ways
from calib.predict import Fit, load
from tests.support import EXACT_PIPE, FLAGS, PIPE, ROOT, codes, head_loss, message, readings

COLEBROOK = TYPED["colebrook"][0]
FREE_COLEBROOK = "1/sqrt(f) = -2 * log10(k_e/(a*D) + b/(Re*sqrt(f)))"
POWER = "f = c * Re^(-n)"


@pytest.mark.parametrize("name", TYPED)
def test_typing_a_built_in_law_gives_its_fit(name):
    built_in, typed = (fit() for fit in fit_both_ways(name))
    assert set(typed.parameters) == set(TYPED[name][1])
    for parameter, found in typed.parameters.items():
        expected = built_in.parameters[parameter]
        assert (found.status, found.unit) == (expected.status, "m" if expected.unit == "m" else "1")
        assert (found.value, found.stderr, *found.interval) == pytest.approx(
            (expected.value, expected.stderr, *expected.interval), rel=1e-4
        )
    assert typed.metrics["rms_percent"] == pytest.approx(built_in.metrics["rms_percent"])
    assert codes(typed) == codes(built_in)


def test_the_rig_is_fitted_beside_a_formula():
    data = readings(noise=0.003)
    data["Head loss (m)"] += 0.3
    fit = calib.fit(data, formula=COLEBROOK, free="head_offset", **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.02)
    assert fit.parameters["head_offset"].value == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize(
    ("formula", "undetermined", "words"),
    [
        (FREE_COLEBROOK, {"k_e", "a"}, "only the ratio k_e/a"),
        ("f = a*b*Re^-n", {"a", "b"}, "only the product a·b"),
        ("f = c * D^m * Re^n", {"c", "m"}, "another diameter"),
    ],
)
def test_an_undetermined_combination_is_named_and_gets_no_limits(formula, undetermined, words):
    fit = calib.fit(readings(), formula=formula, **EXACT_PIPE)
    assert words in message(fit, "unidentified")
    for name, found in fit.parameters.items():
        assert (found.status == "unidentified") == (name in undetermined)
        assert (found.interval == (None, None)) == (name in undetermined)
    low, high = fit.head_loss_interval(0.03, 0.2, 850)
    assert low < head_loss(0.03) * 1.01
    assert head_loss(0.03) * 0.99 < high < 1.03 * low


def test_fix_start_and_bounds():
    data = readings(noise=0)
    fit = calib.fit(data, formula=FREE_COLEBROOK, fix={"a": 3.7}, starts={"k_e": "1 mm"}, **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=1e-3)
    assert fit.parameters["b"].value == pytest.approx(2.51, rel=1e-3)
    found = calib.fit(data, formula=POWER, bounds={"n": (0.06, 1)}, **PIPE).parameters["n"]
    assert (found.value, found.status) == (0.06, "at_bound")


@pytest.mark.parametrize("interval", ["profile", "bootstrap", "wald", "bayes"])
def test_a_fit_at_the_edge_of_where_the_formula_has_a_value(interval):
    data = readings(seed=2, k_e=9e-3)
    fit = calib.fit(data, formula="f = a + sqrt(b)/Re", interval=interval, **EXACT_PIPE)
    low, high = fit.head_loss_interval(0.03, 0.2, 850)
    assert (low, high) == pytest.approx([head_loss(0.03, k_e=9e-3)] * 2, rel=0.02)


def test_all_regimes_are_fitted_and_predicted_by_the_formula_itself():
    reynolds = np.geomspace(100, 1e5, 20)
    data = pd.DataFrame({"Re": reynolds, "lambda": 64 / reynolds + 0.02})
    fit = calib.fit(data, formula="f = a/Re + b", all_regimes=True, fanning=False)
    assert fit.data["rows_used"] == 20
    assert Fit(json.loads(fit.to_json())).friction_factor([1000, 3200], 0.1) == pytest.approx(
        [0.084, 0.04]
    )


def test_groups_in_other_processes():
    data = pd.concat(readings(noise=0, k_e=k_e).assign(pipe=f"p{k_e}") for k_e in (2e-4, 8e-4))
    table = calib.fit_by(data, "pipe", formula=COLEBROOK, jobs=2, **PIPE).to_frame()
    assert list(table["k_e"]) == pytest.approx([2e-4, 8e-4], rel=1e-3)


def test_formulas_are_ranked_beside_the_laws():
    formulas = {"same": FREE_COLEBROOK, "flat": "f = c", "twice": "(f - c)^2 = d/Re"}
    fix = {"a": 3.7, "b": 2.51}
    ranking = calib.compare(readings(), ["colebrook", "haaland"], formula=formulas, fix=fix, **PIPE)
    entries = {entry.law: entry for entry in ranking}
    assert entries["same"].fitted == ("k_e",)
    assert entries["same"].cv_rms_percent == pytest.approx(entries["colebrook"].cv_rms_percent)
    assert entries["flat"].rank > entries["same"].rank
    assert "several roots" in entries["twice"].reason


def test_a_prediction_where_the_formula_fails_is_refused():
    fit = calib.fit(readings(), formula="f = c * sqrt(2 - Re/1e6)", **PIPE)
    with pytest.raises(calib.InputError, match=r"this sqrt has no value at Re = 3e\+06"):
        fit.friction_factor([1e5, 3e6], 0.2)


def test_from_the_command_line_to_a_prediction_with_numpy_alone(command, tmp_path):
    readings(noise=0).to_csv("main.csv", index=False)
    fit = ["fit", "main.csv", *FLAGS, "--formula"]
    command(*fit, f"mine: {FREE_COLEBROOK}", "--fix", "a=3.7", "--out", "mine.json")
    assert load("mine.json").to_dict()["formula"]["text"] == FREE_COLEBROOK
    asked = ["--diameter", "200 mm", "--length", "850 m", "--temperature", "10 degC", "--json"]
    flow = command("pipe", "flow", "mine.json", "--head", f"{head_loss(0.03)} m", *asked).out
    assert json.loads(flow)["flow"] == pytest.approx(0.03, rel=1e-3)
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['scipy', 'pandas', 'pint', 'lmfit']));"
        "from calib.predict import Fit, load; print(load(sys.argv[1]).head_loss(0.03, 0.2, 850))"
    )
    run = [sys.executable, "-c", program, tmp_path / "mine.json"]
    printed = subprocess.run(run, cwd=ROOT, check=True, capture_output=True).stdout
    assert float(printed) == pytest.approx(head_loss(0.03), rel=1e-3)
    error = command(*fit, "f = c * lgo10(Re)", status=2).err
    assert error.splitlines()[1:] == ["  f = c * lgo10(Re)", "          ^"]


def test_an_undetermined_pair_leaves_the_interval_of_a_third_coefficient_as_it_is():
    free, held = (
        calib.fit("oregon-smooth", formula=FREE_COLEBROOK, fix=fix).parameters["b"].interval
        for fix in (None, {"a": 3.7})
    )
    assert free == pytest.approx(held, rel=1e-3)


def test_a_formula_with_no_slope_at_its_estimate_is_reported():
    fit = calib.fit(readings(seed=0), formula="f = exp(c^V)", **PIPE)
    assert fit.metrics["rms_percent"] > 100


def test_priors_come_only_from_a_fit_of_the_same_formula():
    earlier = calib.fit(readings(), formula="f = c/Re^0.1", **PIPE)
    with pytest.raises(calib.InputError, match="another formula"):
        calib.fit(readings(), formula="f = c/Re^0.2", interval="bayes", prior_from=earlier, **PIPE)


@pytest.mark.parametrize("formula", ["f = ln(Re * k_e/D)", "f = abs(b - V) - abs(f - D)"])
def test_a_fit_that_ends_where_a_row_is_about_to_lose_its_root_is_refused(formula):
    with pytest.raises(calib.InputError, match="no root"):
        calib.fit(readings(), formula=formula, **PIPE)
