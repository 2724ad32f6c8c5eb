"""The generated sample of each kind of sheet, and real files, through the command."""

import json
import os
from pathlib import Path

import pytest

import calib
from tests.data.sheets import RIG, pasted, refusal, understood
from tests.support import ROOT

SHEETS = ROOT / "examples" / "sheets"
CASES = json.loads((SHEETS / "cases.json").read_text(encoding="utf-8"))
FLAGS = [word for name, value in RIG.items() for word in (f"--{name}", value)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_sample_gives_its_planted_roughness_or_its_message(case, command):
    path = SHEETS / case["file"]
    if case["says"]:
        message = command("fit", path, *case["flags"], status=2).err
        assert case["says"] in message
        return
    fit = json.loads(command("fit", path, *case["flags"], "--json").out)
    assert fit["parameters"]["k_e"]["value"] == pytest.approx(0.15e-3, rel=0.03)
    assert fit["data"]["rows_used"] == 8


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absolute-and-gauge.csv", "101.325 kPa"),
        ("unknown-header.csv", "the only column in kPa"),
        ("unknown-header.csv", "Columns not used: Index."),
        ("rig-above-table.csv", "replaces 25 mm in cell A1"),
    ],
)
def test_the_output_says_what_decided(name, words, command):
    assert words in command("fit", SHEETS / name, *FLAGS).out


def test_labelled_cells_are_shown(command):
    assert "length 4 m (cell A2)" in command("fit", SHEETS / "rig-above-table.csv").out


def test_a_formula_is_recorded():
    formula = "{Pulses (Hz)} * 2.5"
    fit = calib.fit(SHEETS / "meter-pulses.csv", columns={formula: "flow:mL/s"}, **RIG)
    assert fit.to_dict()["options"]["columns"] == {formula: "flow:mL/s"}
    assert fit.data["reading"]["columns"][0]["column"] == formula


def test_the_command_in_a_message_keeps_the_other_flags(command):
    flags = [*FLAGS, "--law", "colebrook"]
    message = command("compare", SHEETS / "eighth-of-darcy.csv", *flags, status=2).err
    assert "factor of 8" in message
    assert pasted(message)[0] == "compare"
    assert pasted(message)[-4:] == [*flags[-2:], "--column", "Friction coefficient=ROLE"]
    filled = [*pasted(message)[:-1], "8 * {Friction coefficient}=darcy"]
    assert "colebrook" in command(*filled).out


def test_the_hint_of_inches_of_water_works():
    with pytest.raises(calib.InputError, match=r"in inH2O, not psi.*That is only a hint"):
        calib.fit(SHEETS / "mislabelled-psi.csv", **RIG)
    columns = {"Pressure drop (psi)": "head_loss:inH2O"}
    fit = calib.fit(SHEETS / "mislabelled-psi.csv", columns=columns, **RIG)
    assert fit.parameters["k_e"].value == pytest.approx(0.15e-3, rel=0.03)


@pytest.fixture
def real(downloaded):
    if "CALIB_DATA_DIR" not in os.environ:
        pytest.skip("the files have their own names only in CALIB_DATA_DIR")
    return Path(os.environ["CALIB_DATA_DIR"])


@pytest.mark.parametrize(
    ("name", "keywords", "k_e", "rows"),
    [
        ("combined_data.csv", {}, 0.0069e-3, 59),
        ("round_duct_globals.csv", {"diameter": "8.02 in"}, 0.0073e-3, 9),
    ],
)
def test_real_files_as_they_are(real, name, keywords, k_e, rows):
    fit = calib.fit(real / name, **keywords)
    assert fit.parameters["k_e"].value == pytest.approx(k_e, abs=5e-8)
    assert fit.data["rows_used"] == rows


def test_air_from_raw_readings_agrees_with_senecals_own_arithmetic(real):
    ours, theirs = (understood(real / "combined_data.csv", **k) for k in ({"fluid": "air"}, {}))
    for name in ("reynolds", "friction_factor"):
        ratios = (ours.table[name] / theirs.table[name])[ours.is_usable & theirs.is_usable]
        assert ratios.median() == pytest.approx(1, abs=0.025)


@pytest.mark.parametrize(
    "name", ["ff_princeton.csv", "nikuradse_1.csv", "wall_shear_stress_measurements.csv"]
)
def test_real_files_with_unknown_columns_are_asked_about(real, name):
    assert all("ROLE" in meaning for meaning in refusal(real / name).gaps["columns"].values())
