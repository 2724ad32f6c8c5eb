import lmfit
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import calib
from calib.data.catalogue import load_dataset
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model
from calib.fitting.settings import ModelSettings
from calib.inference.solver import refit
from calib.laws import all_laws, get_law, mikhailov
from tests.support import GRAVITY, PIPE, WATER, codes, head_loss, readings

OFFLINE = [
    "shevelev-quadratic",
    "shevelev-curves",
    "nikuradse-summary",
    "oregon-smooth",
    "tsagi-standin",
]


# `auto` does not seek the least RMS, and the other two are for rows under Re 4000.
LEAST_SQUARES = [law for law in all_laws() if law.name not in ("auto", "laminar", "transition")]


@pytest.mark.parametrize("law", LEAST_SQUARES, ids=lambda law: law.name)
@pytest.mark.parametrize("dataset", OFFLINE)
def test_any_law_fits_any_dataset_that_has_its_columns(law, dataset):
    has = {"reynolds"} if "shevelev" not in dataset else {"diameter"}
    if law.for_gas:
        with pytest.raises(calib.InputError, match="to be a gas"):
            calib.fit(dataset, law.name)
    elif law.penalty and "shevelev" not in dataset:  # it does not seek the least RMS
        assert calib.fit(dataset, law.name).metrics["rms_percent"] <= (
            calib.fit(dataset, "colebrook").metrics["rms_percent"] + 1e-6
        )
    elif law.penalty and dataset == "shevelev-curves":
        assert "penalised" in codes(calib.fit(dataset, law.name, where={"material": "used"}))
    elif dataset == "shevelev-curves" or has.issuperset(law.inputs):
        fit = calib.fit(dataset, law.name)
        data = load_dataset(dataset)
        data = data.take(fit.residuals()["used"].to_numpy())
        model = build_model(law, Batch(data), ModelSettings())
        best = np.array([fit.parameters[name].value for name in model.names])
        nudges = np.random.default_rng(0).normal(1, 0.01, (200, len(best)))
        nearby = model.residuals(model.unknowns.clip(best * nudges))
        assert fit.metrics["rms_percent"] <= 100.01 * np.sqrt((nearby**2).mean(axis=1).min())
    else:
        with pytest.raises(calib.InputError, match="which the data lack"):
            calib.fit(dataset, law.name)


def test_rows_under_4000_are_counted():
    data = calib.fit("oregon-smooth").data
    assert (data["rows_used"], data["rows_left_out"], data["left_out"][0]["count"]) == (18, 41, 41)


def test_generated_data_are_labelled():
    assert all("not_measured" in codes(calib.fit(n)) for n in ("tsagi-standin", "shevelev-curves"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fix": {"k_e": "0.5"}}, "no unit"),
        ({"fix": {"k_e": "8 m"}}, "k_e/D.*not 40"),
        ({"fix": {"k_e": -1e-3}}, "k_e/D"),
        ({"fix": {"sigma": 1}}, "no parameter 'sigma'"),
        ({"fix": {"k_e": 1e-3}, "free": "k_e"}, "both fixed and free"),
        ({"minor_loss": -1}, "minor_loss"),
        ({"diameter_error": "1 m"}, "Check its unit"),
        ({"interval": "exact"}, "--interval"),
        ({"priors": {"k_e": "1 mm +- 1 mm"}}, "--interval bayes"),
        ({"temperature": 10}, "kelvin"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(calib.InputError, match=words):
        calib.fit(readings(), **PIPE | options)


def test_a_mistyped_option_is_not_ignored():
    with pytest.raises(TypeError, match="robst"):
        calib.fit(readings(), robst=True, **PIPE)


@pytest.mark.parametrize("rate", ["flow", "speed"])
def test_an_incrusted_bore(rate):
    table = readings(noise=0, flows=(0.002, 0.08), diameter=0.18, k_e=2e-4)
    if rate == "speed":
        table["V (m/s)"] = table.pop("Flow (m3/s)") / (np.pi * 0.09**2)
    fit = calib.fit(table, free="diameter", **PIPE)
    assert [p.value for p in fit.parameters.values()] == pytest.approx([2e-4, 0.18], rel=1e-5)


def test_fittings_and_an_offset_with_reverse_flow():
    flow = np.geomspace(0.003, 0.08, 20) * np.resize([1, -1], 20)
    table = pd.DataFrame({"Q (m3/s)": flow, "h (m)": head_loss(flow, 1e-4, minor_loss=30) - 0.02})
    fit = calib.fit(table, free=["minor_loss", "head_offset"], **PIPE)
    assert [p.value for p in fit.parameters.values()] == pytest.approx([1e-4, -0.02, 30], rel=1e-5)


def test_a_measured_grain_size_ties_k_e_to_alpha():
    reynolds = np.geomspace(5e3, 1e6, 25)
    table = pd.DataFrame({"Re": reynolds, "f": mikhailov(reynolds, 4e-3, 0.8, 11)})
    fit = calib.fit(table, "mikhailov", diameter="100 mm", k_r="0.5 mm")
    assert [p.value for p in fit.parameters.values()] == pytest.approx([4e-4, 0.8, 11], rel=1e-6)


def test_batched_refits_equal_lmfit():
    model = build_model(
        get_law("mikhailov"), Batch(load_dataset("nikuradse-summary")), ModelSettings()
    )
    at = model.points
    targets = model.observed + np.random.default_rng(0).normal(0, 0.02, (4, len(at)))
    found, _ = refit(model, np.tile([1.0, 7.5], (4, 1)), targets)
    for target, theta in zip(targets, found, strict=True):

        def residuals(p, target=target):
            friction = mikhailov(
                at.reynolds, p["alpha"] / at.size, p["alpha"].value, p["sigma"].value
            )
            return (target - np.log(friction)) * model.root_weight

        best = lmfit.minimize(residuals, lmfit.create_params(alpha=1, sigma=7.5)).params
        assert theta == pytest.approx(list(best.valuesdict().values()), rel=1e-5)


def test_equivalent_coefficients_of_practice():
    practice = calib.fit(readings(noise=0, k_e=1.5e-3), **PIPE).to_dict()["practice"]
    for row in practice["flows"]:
        flow = row["flow"]
        slope = head_loss(flow, 1.5e-3) / 850
        c = brentq(lambda c, q=flow, i=slope: 10.67 * (q / c) ** 1.852 / 0.2**4.8704 - i, 1, 200)
        assert row["hazen_williams_c"] == pytest.approx(c, rel=2e-3)
        assert row["manning_n"] == pytest.approx(np.pi * 0.01 * 0.05 ** (2 / 3) * slope**0.5 / flow)
        assert row["k_plus"] == pytest.approx(
            1.5e-3 * np.sqrt(GRAVITY * 0.05 * slope) / WATER.nu, rel=1e-5
        )
    assert [row["regime"] for row in practice["flows"]] == ["transition", "rough", "rough"]
    assert "used" in practice["nearest_published"]["name"]  # Tepaks' used pipes have k_e 1.5 mm
