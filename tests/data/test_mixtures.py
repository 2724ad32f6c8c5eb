"""Mixtures with water, oils, and the one gauge of a force main."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from CoolProp.CoolProp import PropsSI

import calib
from calib.data.mixtures import mixture_named, oil_of
from calib.laws import colebrook

GLYCOL = Path(__file__).parents[2] / "examples" / "glycol.csv"
RIG = {"diameter": "50 mm", "length": "60 m"}


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("propylene glycol 30%", "MPG[0.3]"),
        ("40 % ethylene glycol", "MEG[0.4]"),
        ("Ethylene glycol 40% by volume", "AEG[0.4]"),
        ("calcium chloride brine 20%", "MCA[0.2]"),
    ],
)
def test_a_mixture_has_the_librarys_properties(name, theirs):
    kelvin = np.linspace(265, 310, 50)
    expected = [PropsSI(key, "T", kelvin, "P", 2e5, f"INCOMP::{theirs}") for key in "DV"]
    np.testing.assert_allclose(mixture_named(name).properties(kelvin, kelvin), expected, rtol=2e-3)


def test_the_two_temperatures_of_a_glycol_line_are_averaged():
    fit = calib.fit(GLYCOL, fluid="propylene glycol 30%", **RIG)
    assert fit.fluid.temperature == pytest.approx(278.15)
    assert fit.parameters["k_e"].value == pytest.approx(2e-4, rel=0.1)


def test_a_frozen_mixture_is_refused():
    table = pd.read_csv(GLYCOL, skiprows=2).iloc[:, :2]
    with pytest.raises(calib.InputError, match=r"freezes at -12\.\d °C"):
        calib.fit(table, fluid="propylene glycol 30%", temperature="-20 degC", **RIG)


def test_water_does_without_the_library():
    code = (
        f"import calib, sys; calib.fit({str(GLYCOL)!r}, **{RIG}); print('CoolProp' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_an_oil_follows_walthers_line():
    oil = oil_of("32 cSt at 40 degC, 5.4 cSt at 100 degC")
    kelvin = np.array([313.15, 373.15, 288.15, 333.15])
    line = np.polyfit(np.log10(kelvin[:2]), np.log10(np.log10([32.7, 6.1])), 1)
    expected = 10**10 ** np.polyval(line, np.log10(kelvin)) - 0.7
    np.testing.assert_allclose(1e6 * oil.viscosity(kelvin), expected, rtol=1e-4)
    with pytest.raises(calib.InputError, match="thinner when it is warmer"):
        oil_of("5.4 cSt at 40 degC, 32 cSt at 100 degC")


@pytest.mark.parametrize("header", ["Discharge pressure (kPa)", "Pressure (kPa)"])
def test_a_force_mains_readings_at_rest_give_its_static_head(header):
    flow = np.array([0, 50, 55, 0, 60, 65, 70, 0]) / 1000
    speed = flow / (np.pi / 4 * 0.25**2)
    friction = colebrook(np.maximum(speed, 1) * 0.25 / 1.3063e-6, 1e-3 / 0.25)
    kilopascals = 0.9997 * (18 * 9.80665 + friction * 1800 / 0.25 * speed**2 / 2)
    table = pd.DataFrame({header: kilopascals.round(1), "Flow (L/s)": 1000 * flow})
    fit = calib.fit(table, diameter="250 mm", length="1800 m", temperature="10 degC")
    assert fit.parameters["k_e"].value == pytest.approx(1e-3, rel=0.01)
    assert fit.errors["zeros"][0]["value"] == pytest.approx(18, abs=0.01)
    assert fit.verdict.level == "good"


@pytest.mark.parametrize("other", ["water", "ethanol"])
def test_an_oil_among_several_fluids_is_refused_and_lends_no_viscosity(other):
    table = pd.DataFrame({"Flow (L/s)": [2.0, 3, 4, 5], "Head loss (m)": [1.5, 3.1, 5.2, 7.9]})
    table["Fluid"] = ["oil of 32 cSt at 40 degC and 5.4 cSt at 100 degC", other] * 2
    with pytest.raises(calib.InputError, match="an oil beside another fluid"):
        calib.fit(table, temperature="20 degC", **RIG)
