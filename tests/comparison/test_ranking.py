"""Nikuradse's figures come from an independent least-squares fit of ln λ."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fluids.friction import Clamond
from scipy.optimize import minimize_scalar

import calib
from calib.comparison.contenders import contenders
from calib.comparison.folds import Scoring, cross_validate, make_folds
from calib.data.catalogue import load_dataset
from calib.fitting.instruments.settings import Instruments
from calib.fitting.model.batch import Batch
from calib.fitting.regimes import screen
from calib.fitting.settings import ModelSettings
from calib.laws import all_laws, get_law
from calib.predict import load
from tests.support import FIELD, FLAGS, PIPE, codes, readings


def by_name(result):
    return {(entry.law, entry.variant): entry for entry in result}


@pytest.fixture(scope="module")
def sand(downloaded):
    return by_name(calib.compare("nikuradse", fluids=True))


def test_nikuradse(sand):
    for key, rms in {
        ("colebrook", "published"): 11.8,
        ("cheng", "published"): 1.83,
        ("mikhailov", "published"): 3.45,
        ("mikhailov", "refitted"): 1.64,
    }.items():
        assert sand[key].rms_percent == pytest.approx(rms, rel=0.005)
    assert round(sand["mikhailov", "refitted"].cv_rms_percent, 2) == 1.70
    assert sand["spline", "refitted"].cv_rms_percent <= 1.50
    assert sand["spline", "refitted"].verdict == "best"
    theirs = [e for (law, how), e in sand.items() if "fluids:" in law and how == "published"]
    assert round(min(entry.rms_percent for entry in theirs), 1) == 8.8


def test_every_law_is_ranked_or_has_a_reason(sand):
    assert {law for law, _ in sand} >= {law.name for law in all_laws()}
    assert all((entry.rank is None) == (entry.reason is not None) for entry in sand.values())
    assert "needs the diameter" in sand["manning", None].reason
    errors = [round(entry.cv_rms_percent, 6) for entry in sand.values() if entry.rank]
    assert errors == sorted(errors)


def test_scores_against_a_calculation_by_hand():
    reynolds = np.geomspace(5e3, 3e6, 20)
    noise = np.random.default_rng(3).normal(0, 0.01, 20)
    measured = np.log([Clamond(re, 1e-3) for re in reynolds]) + noise
    table = pd.DataFrame({"Re": reynolds, "f": np.exp(measured)})
    best, _, plain = calib.compare(table, ["colebrook", "blasius"])

    def miss(rows, roughness):
        return measured[rows] - np.log([Clamond(re, roughness) for re in reynolds[rows]])

    def fitted(rows):
        span = {"bounds": (1e-4, 1e-2), "options": {"xatol": 1e-12}}
        return minimize_scalar(lambda e: (miss(rows, e) ** 2).sum(), **span).x

    def rms(values):
        return 100 * np.sqrt(np.mean(values**2))

    block = np.arange(20) // 4
    left_out = np.concatenate([miss(block == b, fitted(block != b)) for b in range(5)])
    residuals = miss(block >= 0, fitted(block >= 0))
    other = measured - np.log(0.3164 / reynolds**0.25)
    assert best.cv_rms_percent == pytest.approx(rms(left_out), rel=1e-5)
    assert best.max_percent == pytest.approx(100 * np.abs(residuals).max(), rel=1e-5)
    deviance = 20 * np.log(2 * np.pi * np.e * np.mean(residuals**2))
    assert best.aicc == pytest.approx(deviance + 2 * 2 + 2 * 2 * 3 / 17)
    k_plus = fitted(block >= 0) * reynolds * np.sqrt(np.exp(measured) / 8)
    assert best.zone_rms_percent["rough"] == pytest.approx(rms(residuals[k_plus > 70]), rel=1e-4)

    gaps = np.array([rms(other[block != b]) - rms(left_out[block != b]) for b in range(5)])
    assert (plain.law, plain.variant) == ("blasius", "published")
    assert plain.bias_percent == pytest.approx(100 * other.mean())
    assert plain.gap_stderr == pytest.approx(np.sqrt(4 * gaps.var()), rel=1e-5)
    assert plain.outside_share == np.mean((reynolds > 1e5) | (k_plus > 5))


@pytest.mark.parametrize("law", ["spline", "tepaks"])
def test_a_fold_has_no_say_in_its_own_prediction(law):
    """Neither through the penalty, nor through the choice among printed sets."""
    data = load_dataset("nikuradse-summary")
    folds = make_folds(data, is_weighted=False)[0]
    raised = data["friction_factor"] * np.where(folds == 2, 1.5, 1)
    moved = replace(data, table=data.table.assign(friction_factor=raised))

    def predicted(rows):
        variants = contenders(
            get_law(law), Batch(rows), screen(rows, None, ModelSettings(), Instruments()), None
        )
        scoring = Scoring(Batch(rows), Batch(rows), None, None, Instruments(plain=True), folds)
        trials = [cross_validate(each, scoring) for each in variants]
        return [trial.fit.model.observed - trial.cv_residuals for trial in trials]

    for before, after in zip(predicted(data), predicted(moved), strict=True):
        np.testing.assert_allclose(before[folds == 2], after[folds == 2], atol=1e-7)
        assert law == "tepaks" or np.abs(before - after)[folds != 2].max() > 0.01


def test_ties_and_a_stated_roughness():
    laws = ["colebrook", "serghides", "churchill", "blasius"]
    trials = [by_name(calib.compare(readings(seed=seed), laws, **PIPE)) for seed in range(20)]
    for law in laws[:3]:  # the truth, and two laws that 1.5% of noise cannot tell from it
        assert sum(found[law, "published"].verdict == "worse" for found in trials) <= 3
    found = trials[0]
    assert found["blasius", "published"].verdict == "worse"
    assert ("colebrook", "refitted") not in found  # it has no other coefficient to free
    stated = by_name(calib.compare(readings(), "colebrook", roughness="2 mm", plain=True, **PIPE))
    assert stated["colebrook", "published"].fitted == ()
    assert stated["colebrook", "published"].bias_percent < -25
    assert stated["colebrook", "refitted"].verdict == "best"


def test_the_rig_is_fitted_with_each_law():
    table = readings(noise=0.002)
    table["Head loss (m)"] += 0.5
    (best,) = calib.compare(table, "colebrook", free="head_offset", **PIPE)
    assert best.fitted == ("k_e", "head_offset")
    assert best.cv_rms_percent < 0.6


def test_a_long_log_is_thinned_and_says_so():
    result = calib.compare(readings(3000), "colebrook", **PIPE)
    assert result._data.left_out()[0]["count"] == 1000


def test_too_few_rows():
    with pytest.raises(calib.InputError, match="at least 4"):
        calib.compare(readings(3), **PIPE)
    found = by_name(calib.compare(readings(4), ["colebrook", "haaland"], **PIPE))
    assert "4 parameters cannot come from the 3 rows" in found["haaland", "refitted"].reason


def test_the_command(command):
    laws = ["--law", "colebrook", "--law", "hazen-williams", "--law", "fluids:Moody"]
    done = command("compare", FIELD / "outliers.csv", *FLAGS, *laws, "--json", "--robust")
    assert json.loads(done.out)[0]["rms_percent"] < 2
    out = command(
        "compare", FIELD / "clean.csv", *FLAGS, *laws, "--report", "r.html", "--out", "t.csv"
    ).out
    assert "blocks of Re" in out
    assert Path("r.html").read_text(encoding="utf-8").count("<img") == 2
    assert pd.read_csv("t.csv")["law"].iloc[-1] == "hazen-williams"
    assert "not common" in command("compare", "oregon-smooth", "--fix", "a=1", status=2).err


def test_the_spline_saves_predicts_and_joins_both_limits(tmp_path):
    fit = calib.fit("nikuradse-summary", "spline")
    assert "penalised" in codes(fit)
    fit.save(tmp_path / "sand.json")
    sand = load(tmp_path / "sand.json")
    low, high = sand.friction_factor_interval(1e5, 0.1, k_r=4e-4)
    assert 1 < high / low < 1.06
    with pytest.warns(calib.RangeWarning):
        smooth, rough = sand.friction_factor([1e4, 1e10], 0.1, k_r=[1e-7, 1e-3])
    assert smooth == pytest.approx(Clamond(1e4, 0), rel=1e-3)
    assert rough == pytest.approx((1.74 + 2 * np.log10(50)) ** -2, rel=0.01)


def test_the_splines_band_holds_a_planted_curve():
    reynolds, inside = np.geomspace(6e3, 2e6, 30), []
    truth = calib.laws.mikhailov(reynolds, 2e-3, 1.0)
    for seed in range(6):
        noisy = truth * np.exp(np.random.default_rng(seed).normal(0, 0.01, 30))
        fit = calib.fit(pd.DataFrame({"Re": reynolds, "f": noisy}), "spline")
        low, high = fit.friction_factor_interval(reynolds, 0.1)
        inside += list((low < truth) & (truth < high))
    assert np.mean(inside) > 0.88
