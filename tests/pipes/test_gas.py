import json

import numpy as np
import pandas as pd
import pytest
from fluids.compressible import P_isothermal_critical_flow, isothermal_gas
from fluids.friction import Clamond

import calib
from calib import pipes
from calib.predict import from_law

FIT = from_law("colebrook", k_e=5e-5)
METHANE = {
    "temperature": 283.15,
    "gas_constant": 518.3,
    "viscosity": 1.1e-5,
    "compressibility": 0.95,
}
ZRT = 0.95 * 518.3 * 283.15
FLAGS = ["--temperature", "10 degC", "--gas-constant", "518.3 J/(kg K)", "--viscosity", "11 µPa s"]
FLAGS += ["--compressibility", "0.95", "--diameter", "100 mm", "--length", "2 km"]


def friction(flow, diameter=0.1):
    return Clamond(4 * flow / (np.pi * diameter * 1.1e-5), 5e-5 / diameter)


def mass_flow(inlet, outlet, diameter=0.1, length=2000):
    flow = 1.0
    for _ in range(40):
        flow = isothermal_gas(
            inlet / ZRT, friction(flow, diameter), inlet, outlet, length, diameter
        )
    return flow


@pytest.mark.parametrize("unknown", ["mass_flow", "inlet_pressure", "outlet_pressure", "diameter"])
def test_against_fluids(unknown):
    random = np.random.default_rng(7)
    inlet, diameter = random.uniform(2e5, 5e6, 20), random.uniform(0.03, 0.5, 20)
    outlet = inlet * random.uniform(0.25, 0.99, 20)
    line = {"inlet_pressure": inlet, "outlet_pressure": outlet, "diameter": diameter}
    line["mass_flow"] = np.array(list(map(mass_flow, *line.values())))
    truth = line.pop(unknown)
    found = pipes.gas(FIT, length=2000, **line, **METHANE)
    np.testing.assert_allclose(getattr(found, unknown), truth, rtol=1e-9)


def test_choking_starts_where_fluids_says():
    line = {"inlet_pressure": 1e6, "diameter": 0.1, "length": 50, **METHANE}
    flow = pipes.gas(FIT, outlet_pressure=3.3e5, **line).mass_flow
    least = P_isothermal_critical_flow(1e6, friction(flow), 0.1, 50)
    assert pipes.gas(FIT, outlet_pressure=1.001 * least, **line).choking == pytest.approx(
        1, abs=2e-3
    )
    for asked in (
        {"outlet_pressure": 0.999 * least},
        {"mass_flow": 1.02 * flow},
        {"mass_flow": 1e3},
    ):
        with pytest.raises(calib.InputError, match="choked"):
            pipes.gas(FIT, **asked, **line)


def gas_readings(noise=0.0):
    outlets = np.linspace(1e5, 6.8e5, 14)
    flows = np.array([mass_flow(7e5, outlet) for outlet in outlets])
    flows *= np.exp(np.random.default_rng(1).normal(0, noise, 14))
    return pd.DataFrame({"Mass flow (kg/s)": flows, "p1 (bar)": 7.0, "p2 (kPa)": outlets / 1000})


def test_a_gas_line_is_fitted_and_then_predicted(command):
    gas_readings().to_csv("exact.csv", index=False)
    fit = json.loads(command("fit", "exact.csv", *FLAGS, "--json").out)
    assert fit["parameters"]["k_e"]["value"] == pytest.approx(5e-5, rel=1e-6)
    gas_readings(0.005).to_csv("noisy.csv", index=False)
    assert "Warning" not in command("fit", "noisy.csv", *FLAGS, "--out", "gas.json").out
    ends = ["--inlet-pressure", "7 bar", "--outlet-pressure", "4 bar"]
    low, high = json.loads(command("pipe", "gas", "gas.json", *FLAGS, *ends, "--json").out)[
        "interval"
    ]
    assert low < mass_flow(7e5, 4e5) < high < 1.08 * low  # which is mostly the assumed calibration


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (
            lambda t: t.assign(**{"p2 (kPa)": [5, *t["p2 (kPa)"][1:]]}),
            [],
            "row 1. The flow is choked",
        ),
        (lambda t: t.rename(columns={"p1 (bar)": "p1 (barg)"}), [], "absolute"),
        (lambda t: t.rename(columns={"Mass flow (kg/s)": "Flow (m3/s)"}), [], "mass flow"),
        (lambda t: t, ["--gas-constant", "8.314"], "no gas has"),
        (lambda t: t, ["--law", "hazen-williams"], "water"),
    ],
)
def test_bad_readings(command, change, flags, words):
    change(gas_readings()).to_csv("gas.csv", index=False)
    assert words in command("fit", "gas.csv", *FLAGS, *flags, status=2).err
