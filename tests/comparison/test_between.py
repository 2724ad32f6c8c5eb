import json
from pathlib import Path

import numpy as np
import pytest
from fluids.friction import Clamond, Haaland

import calib
from calib.comparison import convert, difference
from calib.predict import from_law, load
from tests.support import PIPE, WATER, codes, readings


def test_the_map_against_fluids():
    found = difference("haaland", "colebrook")
    for row, column in ((0, 0), (50, 80), (100, 160)):
        at = found.reynolds[column], found.relative_roughness[row]
        assert found.percent[row, column] == pytest.approx(100 * (Haaland(*at) / Clamond(*at) - 1))


def test_altshuls_reconstruction_stays_near_colebrook():
    low, high = difference("altshul-log", "colebrook", relative_roughness=(1e-4, 0.01)).extremes()
    assert round(low["percent"], 1) == -9.5
    assert 0 < high["percent"] < 3.1


def test_tepaks_delta_converts_to_agroskins_k():
    fit = convert("rough", "agroskin", fix={"delta": "0.45 mm"}, diameter=(0.1, 1), reynolds=1e7)
    assert round(fit.parameters["k"].value, 1) == 4.0
    assert fit.metrics["max_percent"] < 0.02
    assert not fit.has_intervals
    assert fit.data["kind"] == "curve"


def test_the_error_left_is_true():
    source = load("tepaks-1958/used-steel")
    fit = convert(source, "hazen-williams", diameter="200 mm", speed="0.5 m/s .. 2 m/s")
    flow = np.geomspace(0.5, 2, 25) * np.pi * 0.01
    gaps = 100 * np.log(source.head_loss(flow, 0.2, 1) / fit.head_loss(flow, 0.2, 1))
    assert fit.metrics["max_percent"] == pytest.approx(np.abs(gaps).max())
    assert abs(gaps.mean()) < 1e-6


def test_what_a_range_cannot_settle_is_not_given():
    fit = convert(from_law("colebrook", k_e=1e-3), "power", diameter=0.1, reynolds=(1e5, 1e6))
    assert "unidentified" in codes(fit)


def test_a_law_of_the_speed_ignores_the_viscosity_and_knows_water():
    pipe = from_law("hazen-williams", c=120)
    textbook = 10.67 * 1000 * 0.05**1.852 / (120**1.852 * 0.2**4.87)
    assert pipe.head_loss(0.05, 0.2, 1000, [0.5e-6, 1.7e-6]) == pytest.approx(textbook, rel=3e-3)
    with pytest.warns(calib.RangeWarning, match="water"):
        pipe.head_loss(0.05, 0.2, 1000, 3e-5)
    table = readings()
    table["Head loss (m)"] = pipe.head_loss(table["Flow (m3/s)"], 0.2, 850, WATER.nu)
    warm = PIPE | {"temperature": "60 degC"}
    assert calib.fit(table, "hazen-williams", **warm).parameters["c"].value == pytest.approx(120)


def test_kyivs_multipliers():
    laid = load("kyiv-field/steel").friction_factor(1e6, 0.1)
    assert laid == pytest.approx(1.15 * 1.18 * 0.053 * 100**-0.2076)


def test_the_commands(command):
    command("difference", "zones", "tepaks-1958/new-steel", "--report", "m.html", "--out", "m.csv")
    assert "<img" in Path("m.html").read_text(encoding="utf-8")
    assert (
        "--diameter" in command("difference", "manning", "zones", "--fix", "n=0.01", status=2).err
    )
    assert "none of the laws" in command("difference", "zones", "vti", "--fix", "q=1", status=2).err
    span = ["--diameter", "100 mm .. 1 m", "--reynolds", "1e7"]
    assert "needs k_e" in command("convert", "colebrook", "rough", *span, status=2).err
    out = command("convert", "prandtl-rough", "rough", "--fix", "k_e=1 mm", *span, "--json").out
    assert json.loads(out)["parameters"]["delta"]["value"] == pytest.approx(0.302e-3, rel=1e-3)
