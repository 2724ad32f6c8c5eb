"""A prediction uses its fit's own fluid, and every output names the fit and its verdict.

The readings are generated. Their truth is from `fluids`, with the properties that are stated here.
"""

import json

import numpy as np
import pandas as pd
import pytest
from iapws.humidAir import Air

import calib
from calib import pipes
from calib.predict import load
from tests.support import GRAVITY, ROOT, codes, head_loss

PIPE = {"diameter": 0.05, "length": 10.0}
FLAGS = ["--diameter", "50 mm", "--length", "10 m"]
K_E, FLOWS = 1e-4, np.linspace(0.004, 0.012, 10)
AIR = Air(T=293.15, P=0.3)
# What the fit is told, and the kinematic viscosity and the density that go with it.
FLUIDS = {
    "oil": ({"viscosity": "12 cSt", "density": "870 kg/m3"}, 12e-6, 870.0),
    "air": ({"fluid": "air", "temperature": "20 degC", "pressure": "3 bar"}, AIR.nu, AIR.rho),
    "hot water": ({"temperature": "80 degC"}, 0.3643e-6, 971.8),
}


def fitted(fluid, factors=1.0):
    keywords, viscosity, density = FLUIDS[fluid]
    drop = head_loss(FLOWS, K_E, **PIPE, viscosity=viscosity) * density * GRAVITY * factors
    return calib.fit(pd.DataFrame({"Q (m3/s)": FLOWS, "dp (Pa)": drop}), **PIPE, **keywords)


@pytest.mark.parametrize("fluid", FLUIDS)
def test_a_prediction_is_for_the_fluid_that_was_measured(fluid, command):
    truth = head_loss(0.006, K_E, **PIPE, viscosity=FLUIDS[fluid][1])
    fitted(fluid).save("fit.json")
    assert load("fit.json").head_loss(0.006, **PIPE) == pytest.approx(truth, rel=2e-3)
    line = ["pipe", "head", "fit.json", "--flow", "6 L/s", *FLAGS]
    answer = json.loads(command(*line, "--json").out)
    assert answer["head"] == pytest.approx(truth, rel=2e-3)
    assert answer["fluid"]["viscosity"] == pytest.approx(FLUIDS[fluid][1], rel=2e-3)
    name = {"oil": "an unnamed fluid", "air": "air at 20 °C", "hot water": "water at 80 °C"}[fluid]
    assert f"Fluid: {name}" in command(*line).out
    assert name in command("predict", "fit.json", "--flow", "6 L/s", *FLAGS).out


def test_a_temperature_alone_does_not_make_water():
    warm = Air(T=333.15, P=0.3)
    found = pipes.head(fitted("air"), flow=0.006, **PIPE, temperature="60 degC")
    assert found.head == pytest.approx(head_loss(0.006, K_E, **PIPE, viscosity=warm.nu), rel=5e-3)
    with pytest.raises(calib.InputError, match="--viscosity"):
        pipes.head(fitted("oil"), flow=0.006, **PIPE, temperature="60 degC")
    water = pipes.head(fitted("oil"), flow=0.001, **PIPE, fluid="water", temperature="10 degC")
    assert water.head == pytest.approx(head_loss(0.001, K_E, **PIPE), rel=2e-3)


def test_only_water_has_a_hazen_williams_c():
    assert "hazen_williams_c" in fitted("hot water").to_json()
    assert "hazen_williams_c" not in fitted("oil").to_json() + fitted("air").to_json()


@pytest.mark.parametrize(
    ("file", "name", "viscosity", "density"),
    [("format-2-air.json", "air", AIR.nu, AIR.rho), ("format-2-oil.json", None, 2e-5, 850.0)],
)
def test_a_released_file_keeps_its_fluid(file, name, viscosity, density):
    fluid = load(ROOT / "tests/files" / file).fluid
    assert fluid.name == name
    assert (fluid.viscosity, fluid.density) == pytest.approx((viscosity, density), rel=5e-3)


SYSTEM = """
fit = "bad.json"
nodes = { a = { head = "9 m" }, b = { head = "0 m" } }
pipes.main = { from = "a", to = "b", length = "10 m", diameter = "50 mm" }
"""


def test_a_verdict_reaches_every_output(command, tmp_path):
    (bad := fitted("hot water", np.resize([1, 3.0], 10))).save("bad.json")
    assert bad.verdict.level == "unusable"
    (tmp_path / "system.toml").write_text(SYSTEM)
    duty = ["bad.json", "--flow", "6 L/s", *FLAGS]
    for line in (
        ["pipe", "head", *duty, "--report", "head.html"],
        ["predict", *duty],
        ["pipe", "system", "system.toml"],
        ["pipe", "charts", "bad.json", "--report", "charts.html"],
        ["pipe", "table", "bad.json", "--out", "table.csv"],
    ):
        assert "bad.json has the verdict “unusable”" in command(*line).out
        assert '"unusable"' in command(*line, "--json").out
    for page in ("head.html", "charts.html"):
        assert "bad.json has the verdict “unusable”" in (tmp_path / page).read_text("utf-8")
    assert set(pd.read_csv("table.csv")["verdict"]) == {"unusable"}


def valve(factors=1.0, **keywords):
    drop = 2 * (FLOWS / (np.pi / 4 * 0.05**2)) ** 2 / (2 * GRAVITY) * factors
    readings = pd.DataFrame({"Q (m3/s)": FLOWS, "h (m)": drop})
    return calib.fit(readings, diameter=0.05, temperature="80 degC", fitting=True, **keywords)


def test_a_fittings_verdict_reaches_the_pipe_that_has_it(command):
    fitted("hot water").save("pipe.json")
    valve(np.resize([1, 3.0], 10)).save("valve.json")
    line = ["pipe", "head", "pipe.json", "--flow", "6 L/s", *FLAGS, "--fitting", "valve.json"]
    assert "valve.json has the verdict “unusable”" in command(*line).out
    (fitting,) = json.loads(command(*line, "--json").out)["fittings"]
    assert (fitting["fit"], fitting["verdict"]["level"]) == ("valve.json", "unusable")


@pytest.mark.parametrize(("factor", "code"), [(1.3, "doubtful_source"), (3, "unusable_source")])
def test_a_fit_inherits_the_verdict_of_the_one_that_it_rests_on(factor, code):
    pipe = fitted("hot water", np.resize([1, factor], 10))
    assert code in codes(valve(length="0.2 m", pipe_fit=pipe))


def test_an_estimate_at_its_bound_lies_within_its_own_interval():
    noise = np.exp(np.random.default_rng(0).normal(-0.01, 0.002, 10))
    smooth = head_loss(FLOWS, 0.0, **PIPE) * noise
    readings = pd.DataFrame({"Q (m3/s)": FLOWS, "h (m)": smooth})
    fit = calib.fit(readings, **PIPE, temperature="10 degC", plain=True)
    assert "at_bound" in codes(fit)
    found = pipes.head(fit, flow=0.01, **PIPE)
    low, high = found.interval()
    assert low <= found.head <= high


def test_a_gauges_zero_may_be_given_as_a_pressure():
    loss = head_loss(FLOWS, K_E, **PIPE) + 3.9 * 6894.757 / (999.7 * GRAVITY)
    readings = pd.DataFrame({"Q (m3/s)": FLOWS, "h (m)": loss})
    fit = calib.fit(readings, **PIPE, temperature="10 degC", fix={"head_offset": "3.9 psi"})
    assert fit.parameters["k_e"].value == pytest.approx(K_E, rel=2e-3)
