"""Laminar rows as evidence. The truths are planted, by Poiseuille's law and `fluids`."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fluids.friction import Clamond

import calib
from calib.predict import load
from tests.support import GRAVITY, codes, message

TUBE = {"diameter": 0.01, "length": 3.0, "viscosity": 1e-6}
FLAGS = ["--diameter", "10 mm", "--length", "3 m", "--viscosity", "1 cSt"]
LAMINAR = np.linspace(300, 1900, 9)
BOTH = np.r_[LAMINAR, 2600, 3200, np.geomspace(5e3, 6e4, 10)]


def tube(reynolds=BOTH, diameter=0.01, viscosity=1e-6, entrance=0.0, zero=0.0, seed=0, noise=0.005):
    """Generated readings of a tube with k_e = 0.02 mm, at these true Reynolds numbers."""
    turbulent = [Clamond(max(each, 2300), 2e-5 / diameter) for each in reynolds]
    total = np.where(
        reynolds < 2300,
        64 / reynolds * 3 / diameter + entrance,
        np.multiply(turbulent, 3 / diameter),
    )
    speed = reynolds * viscosity / diameter
    head = total * speed**2 / (2 * GRAVITY)
    head = head * np.exp(np.random.default_rng(seed).normal(0, noise, len(head))) + zero
    return pd.DataFrame({"Flow (m3/s)": speed * np.pi / 4 * diameter**2, "Head loss (m)": head})


def holds(fit, name, truth):
    low, high = fit.parameters[name].interval
    return low <= truth <= high


def test_a_sound_rig_passes_the_check():
    fit = calib.fit(tube(), **TUBE)
    check = fit.to_dict()["laminar"]
    assert (check["rows"], check["verdict"], fit.data["rows_used"]) == (9, "agrees", 10)
    assert check["interval"][0] < 64 < check["interval"][1]
    assert not codes(fit)


def test_a_wrong_bore_is_named_and_the_advice_mends_the_roughness():
    rows = tube(diameter=0.0095)
    (warning,) = (w for w in calib.fit(rows, **TUBE).warnings if w.code == "laminar_mismatch")
    assert "23% more" in warning.message
    assert re.search(r"a bore of 9\.(49|50)", warning.message)
    fit = calib.fit(rows, **TUBE, **warning.advice)
    assert fit.parameters["diameter"].value == pytest.approx(0.0095, rel=2e-3)
    assert fit.parameters["k_e"].value == pytest.approx(2e-5, rel=0.1)
    assert fit.data["rows_used"] == 19  # all but the two in transition
    assert "laminar_mismatch" not in codes(fit)
    assert min(at["reynolds"] for at in fit.to_dict()["practice"]["flows"]) > 4000


def test_a_gauges_zero_is_not_blamed_on_the_bore():
    fit = calib.fit(tube(zero=0.02), **TUBE)
    assert fit.to_dict()["laminar"]["product"] > 75
    assert fit.to_dict()["laminar"]["verdict"] == "unclear"
    assert "laminar_mismatch" not in codes(fit)


@pytest.mark.parametrize("viscosity", [0.6e-6, 1.3e-6, 30e-6])
def test_the_viscosity_is_found_even_where_the_stated_one_mistakes_the_regime(viscosity):
    fit = calib.fit(tube(viscosity=viscosity), **TUBE, free="viscosity")
    assert fit.parameters["viscosity"].value == pytest.approx(viscosity, rel=0.01)
    assert fit.parameters["k_e"].value == pytest.approx(2e-5, rel=0.1)
    assert fit.data["rows_used"] == 19


def test_an_oil_that_was_taken_for_water_is_recognised():
    rows = tube(LAMINAR / 5, viscosity=100e-6)
    assert "100 times as viscous" in message(calib.fit(rows, **TUBE), "laminar_mismatch")


def test_a_stated_zero_is_taken_off_once():
    rows = pd.concat([tube(zero=0.02), tube(LAMINAR[:1]) * np.nan])  # with a row to leave out
    check = calib.fit(rows, **TUBE, fix={"head_offset": 0.02}).to_dict()["laminar"]
    assert check["product"] == pytest.approx(64, rel=0.01)


def test_intervals_of_the_bore_and_the_entrance_loss_hold_the_truth():
    free, hits = ["diameter", "entrance_loss"], []
    for seed in range(25):
        fit = calib.fit(tube(LAMINAR, 0.0102, entrance=2.2, seed=seed), **TUBE, free=free)
        hits += [holds(fit, "diameter", 0.0102), holds(fit, "entrance_loss", 2.2)]
    assert np.mean(hits) >= 0.85
    assert np.ptp(fit.parameters["diameter"].repeatability) < 0.02 * 0.0102


def test_bore_and_viscosity_cannot_both_come_from_laminar_rows():
    fit = calib.fit(tube(LAMINAR), **TUBE, free=["diameter", "viscosity"])
    assert {estimate.status for estimate in fit.parameters.values()} == {"unidentified"}


def test_laminar_rows_alone_give_no_roughness_and_no_turbulent_prediction(command, write):
    path = write(tube(LAMINAR, 0.0095).to_csv(index=False))
    out = command("fit", path, *FLAGS, "--out", "fit.json", "--report", "fit.html").out
    assert "λ·Re = 78." in out
    assert "nothing about roughness" in out
    assert json.loads(Path("fit.json").read_text(encoding="utf-8"))["parameters"] == {}
    assert "Laminar flow and transition" in Path("fit.html").read_text(encoding="utf-8")
    fit = load("fit.json")
    assert fit.friction_factor(1000, 0.01) == pytest.approx(0.064)
    with pytest.raises(calib.InputError, match="not laminar"):
        fit.friction_factor(1e5, 0.01)


def test_a_fleet_of_tubes_gives_each_bore():
    bores = {"A": 0.0095, "B": 0.0104}
    rows = pd.concat(tube(LAMINAR, bore).assign(Tube=name) for name, bore in bores.items())
    fits = calib.fit_by(rows, "Tube", **TUBE, free="diameter")
    found = {name: fit.parameters["diameter"].value for name, fit in fits.items()}
    assert found == pytest.approx(bores, rel=2e-3)
    assert len(fits.to_frame()) == 2


def test_rows_with_nothing_to_fit_get_advice_that_works():
    rows = tube(np.linspace(2100, 3900, 10))
    with pytest.raises(calib.InputError, match="--law transition"):
        calib.fit(rows, **TUBE)
    assert calib.fit(rows, "transition", **TUBE).data["rows_used"] == 10
    with pytest.raises(calib.InputError, match="--all-regimes"):
        calib.fit(tube(LAMINAR), formula="f = c / Re", **TUBE)
    fit = calib.fit(tube(LAMINAR), formula="f = c / Re", all_regimes=True, **TUBE)
    assert fit.parameters["c"].value == pytest.approx(64, rel=0.01)


def test_the_real_dosing_tube(downloaded):
    path = Path(os.environ.get("CALIB_DATA_DIR", "")) / "Head_loss_vs_Flow_dosing_tube_data.csv"
    if not path.exists():
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_DATA") else pytest.skip
        stop("the dosing tube's file is not in CALIB_DATA_DIR")
    rig = {"diameter": "1/8 in", "length": "2 m", "temperature": "22 degC"}
    fit = calib.fit(path, **rig)
    assert "nothing about roughness" in message(fit, "laminar_only")
    assert not fit.parameters
    # Poiseuille's law, solved for the bore in each row; ν is 0.956 mm²/s at 22 °C.
    head, flow = pd.read_csv(path).to_numpy().T
    bores = (128 * 0.956e-6 * 2 * flow / 6e7 / (np.pi * GRAVITY * head)) ** 0.25
    assert fit.to_dict()["laminar"]["diameter"] == pytest.approx(bores.mean(), rel=1e-3)
    found = calib.fit(path, **rig, free="diameter").parameters["diameter"]
    assert found.value == pytest.approx(bores.mean(), rel=0.02)
