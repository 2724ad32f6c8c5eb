"""Gas lines in standard volumes, against `fluids.compressible` and a planted efficiency."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fluids import compressible

import calib
from calib import pipes
from calib.data.fluids import properties

EXAMPLE = Path(__file__).parents[2] / "examples" / "gas-line.csv"
FORMULAS = {
    "panhandle-a": compressible.Panhandle_A,
    "panhandle-b": compressible.Panhandle_B,
    "weymouth": compressible.Weymouth,
}
GAS = {"fluid": "natural gas", "relative_density": 0.6, "temperature": "10 degC"}
LINE = {"diameter": "300 mm", "length": "40 km"}
LEVEL = {"height_1": "0 m", "height_2": "0 m"}
SCF = 0.3048**3


def readings(law, header, per_second, base=(288.15, 101325), density=0.6):
    outlets = np.linspace(60e5, 45e5, 6)
    line = {"SG": density, "Tavg": 283.15, "L": 40e3, "D": 0.3, "P1": 65e5, "Zavg": 0.88, "E": 0.9}
    flows = [FORMULAS[law](**line, P2=p, Ts=base[0], Ps=base[1]) for p in outlets]
    return pd.DataFrame(
        {header: np.array(flows) * per_second, "p1 (bara)": 65.0, "p2 (bara)": outlets / 1e5}
    )


def efficiency(table, law, **keywords):
    fit = calib.fit(table, law=law, compressibility=0.88, **(GAS | LINE | LEVEL | keywords))
    return fit.parameters["efficiency"].value


@pytest.mark.parametrize("law", FORMULAS)
@pytest.mark.parametrize(("density", "tolerance"), [(0.6, 0.002), (0.55, 0.01), (0.7, 0.01)])
def test_the_efficiency_is_that_of_fluids(law, density, tolerance):
    table = readings(law, "Flow (Sm3/h)", 3600, density=density)
    assert efficiency(table, law, relative_density=density) == pytest.approx(0.9, rel=tolerance)


@pytest.mark.parametrize(
    ("header", "per_second", "base", "keywords"),
    [
        ("Flow (Nm³/h)", 3600, (273.15, 101325), {}),
        ("Flow (MMSCFD)", 86400 / SCF / 1e6, (288.706, 101325), {}),
        ("Flow (MSCFD)", 86400 / SCF / 1e3, (288.706, 103594), {"base_pressure": "15.025 psi"}),
        ("Flow (Sm3/d)", 86400, (293.15, 101325), {"base_temperature": "20 degC"}),
    ],
)
def test_each_standard_volume_has_its_base(header, per_second, base, keywords):
    table = readings("weymouth", header, per_second, base)
    assert efficiency(table, "weymouth", **keywords) == pytest.approx(0.9, rel=0.002)


def test_a_prediction_for_a_climbing_line_agrees_with_its_readings(command, tmp_path):
    heights = {"height_1": "0 m", "height_2": "350 m"}
    fit = calib.fit(EXAMPLE, law="panhandle-a", **GAS, **LINE, **heights)
    low, high = fit.parameters["efficiency"].interval
    assert low < 0.92 < high
    assert fit.verdict.level == "good"
    assert "15 °C" in " ".join(fit.data["reading"]["notes"])
    flow, _, outlet = pd.read_csv(EXAMPLE, skiprows=2).iloc[6]
    duty = {"flow": f"{flow} Sm3/h", "inlet_pressure": "65 bar", **LINE}
    assert pipes.gas(fit, **duty, **heights).outlet_pressure / 1e5 == pytest.approx(outlet, abs=0.1)
    assert pipes.gas(fit, **duty).outlet_pressure / 1e5 > outlet + 1.5
    fit.save(tmp_path / "gas.json")
    flags = [word for k, x in (duty | heights).items() for word in (f"--{k}".replace("_", "-"), x)]
    assert "1.2e5 m³/h" in command("pipe", "gas", tmp_path / "gas.json", *flags).out


def test_the_lightest_natural_gas_is_methane():
    ours = properties("natural gas of relative density 0.554", np.array(283.15), np.array(15e5))
    np.testing.assert_allclose(ours, properties("methane", np.array(283.15), np.array(15e5)), 0.04)


def test_what_does_not_suit_a_gas_line_is_refused():
    table = readings("weymouth", "Flow (Sm3/h)", 3600)
    with pytest.raises(calib.InputError, match="standard volume"):
        calib.fit(table, temperature="10 degC", **LINE)
    with pytest.raises(calib.InputError, match="relative-density"):
        calib.fit(table, fluid="natural gas", temperature="10 degC", **LINE)
    with pytest.raises(calib.InputError, match="a gas"):
        calib.fit(EXAMPLE.with_name("main.csv"), law="weymouth", temperature="10 degC", **LINE)


def test_a_dense_natural_gas_has_properties_at_every_pressure():
    from CoolProp.CoolProp import PropsSI

    name = "natural gas of relative density 0.7"
    for pressure in np.linspace(150e5, 250e5, 9):
        density = properties(name, np.array(283.15), np.array(pressure))[0]
        # The equation of state gives the pressure of a density directly, with no search.
        mixture = "HEOS::Methane[0.698]&Ethane[0.302]"
        assert PropsSI("P", "T|gas", 283.15, "D", density, mixture) == pytest.approx(pressure, 2e-3)


def test_a_missing_flow_does_not_change_the_other_answers():
    line = {"inlet_pressure": 70e5, "diameter": 0.1, "length": 5000, **GAS}
    alone = pipes.gas("reshetnikova/pe", mass_flow=6.0, **line).outlet_pressure
    among = pipes.gas("reshetnikova/pe", mass_flow=[6.0, np.nan], **line).outlet_pressure
    assert among == pytest.approx([alone, np.nan], rel=1e-6, nan_ok=True)
