"""Amounts with units, and what the results draw and write."""

import inspect

import numpy as np
import pandas as pd
import pint
import pytest
from matplotlib.figure import Figure

import calib
from calib import pipes
from calib.predict import from_law
from tests.support import GRAVITY, PIPE, ROOT, WATER, head_loss, readings

Q = pint.UnitRegistry().Quantity
FIT = from_law("colebrook", k_e=6e-4)
GAS = {"length": 1000, "temperature": 283.15, "gas_constant": 519.65, "viscosity": 1.1e-5}
GAS |= {"mass_flow": 0.5, "inlet_pressure": 7e5, "diameter": 0.1}


@pytest.mark.parametrize(
    "flow",
    [
        "50 L/s",
        Q(50, "L/s"),
        Q([180, 180], "m**3/h"),
        ["50 L/s", Q(3, "m**3/min"), 0.05],
        pd.Series(["50 L/s", "180 m3/h"]),
    ],
    ids=lambda flow: type(flow).__name__,
)
@pytest.mark.parametrize("temperature", ["50 degF", Q(10, "degC")], ids=str)
def test_a_unit_is_never_dropped(flow, temperature):
    found = pipes.head(
        FIT, flow=flow, diameter=Q(8, "inch"), length="40 ft", temperature=temperature, lift="1 ft"
    )
    expected = 0.3048 + head_loss(0.05, diameter=0.2032, length=12.192)
    np.testing.assert_allclose(found.head, expected, rtol=1e-5)


@pytest.mark.parametrize("amount", [lambda x, unit: f"{x} {unit}", Q], ids=["text", "pint"])
def test_pressures_and_dynamic_viscosities(amount):
    oil = {"density": amount(0.87, "g/cm^3"), "viscosity": amount(4.35, "cP"), "length": 850}
    found = pipes.flow(FIT, head=amount(1.2, "bar"), diameter=0.2, **oil)
    assert head_loss(found.flow, viscosity=5e-6) == pytest.approx(1.2e5 / 870 / GRAVITY)

    duty = {"flow": amount(50, "L/s"), "head": amount(260, "cm"), "length": amount(1, "km")}
    chosen = pipes.choose_size(
        "tepaks-1958/used-steel", "gost3101-46", wall=amount(1, "cm"), **duty
    )
    assert chosen.size.name == "325 × 10"  # Tepaks' own example
    table = pipes.design_table(FIT, "pe-sdr17", speed=amount(3.6, "km/hour"))
    assert table["speed_m_s"][0] == pytest.approx(1)
    system = pipes.solve_system(ROOT / "examples/branches.toml", head=amount(4500, "cm"))
    assert system.head == pytest.approx(45)

    given = {"inlet_pressure": amount(7, "bar"), "gas_constant": amount(16, "g/mol")}
    given |= {"mass_flow": amount(1800, "kg/hour"), "viscosity": amount(0.011, "cP")}
    assert pipes.gas(FIT, **GAS | given).outlet_pressure == pytest.approx(
        pipes.gas(FIT, **GAS).outlet_pressure, rel=1e-5
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"diameter": Q(8, "kg")}, "kilogram"),
        ({"diameter": "200"}, "no unit"),
        ({"head": "3 bara"}, "gauge pressure"),
        ({"head": ["3 bar", "30 m"]}, "mixes pressure and length"),
        ({"head": Q(1, "bar"), "viscosity": 1e-6}, "needs --density"),
        ({"temperature": 10}, "kelvin"),
    ],
)
def test_a_wrong_unit_is_refused(given, words):
    with pytest.raises(calib.InputError, match=words):
        pipes.flow(FIT, **{"head": 10, "diameter": 0.2, "length": 850} | given)


@pytest.mark.parametrize("name", [name for name in pipes.__all__ if name.islower()])
def test_help_explains_every_argument(name):
    function = getattr(pipes, name)
    for argument in inspect.signature(function).parameters:
        assert f"\n    {argument}: " in inspect.getdoc(function)


def test_a_pipe_draws_its_curve_through_the_answer(tmp_path):
    fit = calib.fit(readings(), **PIPE)
    solved = pipes.flow(fit, head=[12, 20], lift=2, diameter=0.2, length=850, viscosity=WATER.nu)
    ax = Figure().add_subplot()
    assert solved.plot(ax) is ax
    curve, points = ax.lines
    np.testing.assert_allclose(np.interp(points.get_xdata(), *curve.get_data()), [12, 20], 1e-3)
    assert len(ax.collections) == 1  # the band
    with pytest.raises(calib.InputError, match="one case"):
        solved.report(tmp_path / "page.html")


def test_a_gas_line_draws_its_pressure_from_end_to_end():
    line = pipes.gas(FIT, **GAS, minor_loss=20)
    (curve,) = line.plot(Figure().add_subplot()).lines
    np.testing.assert_allclose(curve.get_ydata()[[0, -1]], [700, line.outlet_pressure / 1000])


def test_the_command_and_python_write_the_same_report(command, tmp_path):
    duty = {"flow": "15 L/s", "head": "10 m", "length": "1 km"}
    chosen = pipes.choose_size("snip/plastic", "pe-sdr17", **duty)
    chosen.report("python.html")
    flags = [f"--{name}={value}" for name, value in duty.items()]
    command("pipe", "diameter", "snip/plastic", *flags, "--sizes=pe-sdr17", "--report=flags.html")
    page = (tmp_path / "python.html").read_text(encoding="utf-8")
    assert page == (tmp_path / "flags.html").read_text(encoding="utf-8")
    assert chosen.size.name in page
