import numpy as np
import pytest
from iapws import IAPWS95

import calib
from calib.data.columns.amounts import parse_quantity
from calib.data.columns.vocabulary import recognise
from calib.data.fluids import water


@pytest.mark.parametrize(
    ("text", "dimension", "si"),
    [
        ("200 ММ", "length", 0.2),
        ("0,2m", "length", 0.2),
        ("1 250 m", "length", 1250),
        ("1/8 in", "length", 0.003175),
        ("36 M3/H", "flow", 0.01),
        ("36 м³/год", "flow", 0.01),
        ("36 куб.м/ч", "flow", 0.01),
        ("2 m3 s-1", "flow", 2),
        ("60 mL/min", "flow", 1e-6),
        ("86.4 ML/d", "flow", 1),
        ("60 GPM", "flow", 0.003785411784),
        ("1 mgd", "flow", 3785.411784 / 86400),
        ("3.6 т/ч", "mass flow", 1),
        ("1 MPA", "pressure", 1e6),
        ("1 кгс/см²", "pressure", 98066.5),
        ("1 м вод. ст.", "pressure", 9806.65),
        ("1 mH2O", "pressure", 9806.65),
        ("1 мм рт. ст.", "pressure", 133.3224),
        ("1 psi", "pressure", 6894.757),
        ("1 ft/100ft", "ratio", 0.01),
        ("3 ‰", "ratio", 0.003),
        ("28 mPa·s", "dynamic viscosity", 0.028),
        ("32 cSt", "kinematic viscosity", 32e-6),
        ("50 °F", "temperature", 283.15),
        ("10 °С", "temperature", 283.15),
    ],
)
def test_quantities(text, dimension, si):
    assert parse_quantity("--x", text, dimension)[0] == pytest.approx(si, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("200", "no unit"),
        ("1,250 m", "1.25 or 1250"),
        ("2 kg", "not a unit of length"),
        ("1 1/2 in", "decimal"),
        ("wide", "a number and a unit"),
        (np.nan, "finite"),
    ],
)
def test_nothing_is_guessed(text, words):
    with pytest.raises(calib.InputError, match=words):
        parse_quantity("--length", text, "length")


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("FLOW RATE [L/S]", ("flow", "L/S")),
        ("flow_m3_h", ("flow", "m3_h")),
        ("Q / (m3/h)", ("flow", "m3/h")),
        ("Расход Q, л/с", ("flow", "л/с")),
        ("Втрати напору, м", ("head_loss", "м")),
        ("ΔP (kPa)", ("head_loss", "kPa")),
        ("Diameter (in)", ("diameter", "in")),
        ("Diameter in mm", ("diameter", "mm")),
        ("Inlet pressure (bar)", ("pressure_1", "bar")),
        ("Давление на выходе, МПа", ("pressure_2", "МПа")),
        ("t, °C", ("temperature", "°C")),
        ("t (min)", ("time", "")),
        ("1000i", ("gradient", "m/km")),
        ("lg(100λ)", ("lg_100_friction_factor", "")),
        ("f (Fanning)", ("fanning", "")),
        ("Flow error (m3/h)", ("flow_error", "m3/h")),
        ("Outer diameter (mm)", None),
        ("V (m3)", ("volume", "m3")),
        ("Re (x1000)", None),
    ],
)
def test_headers(header, expected):
    assert recognise(header) == expected


def test_water_follows_iapws():
    kelvin = 273.15 + np.linspace(1, 99, 15)
    reference = [IAPWS95(T=t, P=0.101325) for t in kelvin]
    np.testing.assert_allclose(
        water(kelvin), [[w.rho for w in reference], [w.nu for w in reference]], rtol=1e-5
    )
