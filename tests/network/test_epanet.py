"""A model runs as it does in EPANET, whatever its elements and its bytes. All are generated."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

from calib import InputError, network
from calib.network.model.drive import Adjustments, Boundary
from calib.network.model.engine import Snapshot, open_engine
from calib.network.model.inp import read_inp
from tests.network.test_model import compare_slopes, states
from tests.support import ROOT, codes, message

FOLDER = ROOT / "tests/files/epanet"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))
WEEKLY, SATURDAY = FOLDER / "weekly-pattern.inp", FOLDER / "weekly-pattern.csv"
PLAIN = (FOLDER / "padded.inp").read_bytes().rstrip(b"\0")
# One link under test, x, in parallel with a pipe. The last lines are the link and any options.
LOOP = """[JUNCTIONS]
a 0 2
b 0 3
c 0 14
[RESERVOIRS]
r 60
[PIPES]
in r a 600 150 110
out b c 500 125 110
by a c 2500 80 110
[CURVES]
point 15 10
triple 0 16
triple 10 12
triple 25 3
table 0 15
table 8 13
table 16 9
table 30 1
loss 0 0
loss 8 1
loss 30 12
trim 10 4
trim 50 30
trim 81 70
[OPTIONS]
Units LPS
"""
LINKS = {
    "pipe": "[PIPES]\nx a b 50 100 110 4",
    "check valve": "[PIPES]\nx a b 50 100 110 4 CV",
    **{
        f"pump {words}": f"[PUMPS]\nx a b {words}"
        for words in ("HEAD point", "HEAD triple SPEED 0.9", "HEAD table SPEED 1.1", "POWER 1")
    },
    **{
        f"valve {words}": f"[VALVES]\nx a b 100 {words}"
        for words in (
            *("PRV 45 3", "PRV 70 3", "PSV 56 3", "PSV 10 3", "PBV 4 3", "PBV 0.1 30"),
            *("FCV 11 3", "FCV 40 3", "TCV 20 3", "GPV loss 3", "PCV 40 3", "PCV 100 3"),
            *("PCV 6 0.1 trim", "PCV 40 3 trim", "PCV 90 3 trim"),
        )
    },
    **{
        f"open {kind}": f"[VALVES]\nx a b 100 {kind} 20 3\n[STATUS]\nx Open"
        for kind in ("PRV", "TCV", "PCV", "FCV")
    },
}
OPTIONS = {
    "US units": "Units GPM\nDemand Multiplier 5",
    "kPa and brine": "Pressure KPA\nSpecific Gravity 1.2",
    "pressure-driven": "Demand Model PDA\nMinimum Pressure 10\nRequired Pressure 70",
    "emitters": "Emitter Exponent 0.9\n[EMITTERS]\nb 0.1",
    "leakage": "[LEAKAGE]\nout 5 0.2",
    "viscous": "Headloss D-W\nViscosity 20",
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_sample_of_each_difference(case, command):
    readings, *flags = shlex.split(case["flags"])
    line = ["network", "fit", FOLDER / case["file"], FOLDER / readings, *flags, "--json"]
    fit = json.loads(command(*line).out)
    assert fit["parameters"]["all"]["value"] == pytest.approx(100, rel=0.05)
    assert fit["verdict"]["level"] in case["levels"]


def check_sensitivities(path, link_has_loss=True):
    with open_engine(read_inp(path)) as engine:
        layout, x = engine.layout, engine.layout.links["x"]
        moves = [
            ("roughness", [layout.links["in"]], 0.02),
            ("roughness", [layout.links["by"]], 0.02),
            ("demand", [2], 0.01),
            ("head", [layout.nodes["r"]], 0.1),
            *[("loss", [x], layout.loss[x] / 10)] * link_has_loss,
            *[("setting", [x], 0.05)] * bool(layout.is_regulating[x]),
        ]
        hydrant = Snapshot(0, ((layout.nodes["c"], 0.002 * layout.length_unit),), "fire")
        compare_slopes(engine, moves, [Snapshot(0), hydrant])


@pytest.mark.parametrize("name", LINKS)
def test_each_kind_of_link_has_the_engines_sensitivities(write, name):
    check_sensitivities(write(LOOP + LINKS[name], "loop.inp"), not name.startswith("pump"))


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_has_the_engines_sensitivities(write, name):
    text = f"{LOOP}{OPTIONS[name]}\n{LINKS['valve PRV 45 3']}"
    text = text.replace(" 110", " 0.3") if "D-W" in text else text
    for bore in (80, 100, 125, 150) if "GPM" in text else ():
        text = text.replace(f" {bore} ", f" {bore / 40} ")
    check_sensitivities(write(text, "loop.inp"))


def test_a_measured_flow_is_drawn_in_full_under_pressure_driven_demand(write):
    text = f"{LOOP}{OPTIONS['pressure-driven']}\n{LINKS['pipe']}"
    with open_engine(read_inp(write(text, "loop.inp"))) as engine:
        test = Snapshot(0, ((2, 0.015),), "fire")
        found = states(engine, engine.adjustments, [test])[0]
    shares = ((found[:3] - 10) / 60) ** 0.5  # EPANET's formula, for the three customers
    assert found[4] == pytest.approx(0.015 + shares @ [0.002, 0.003, 0.014], rel=1e-3)


@pytest.mark.parametrize("suffix", ["", " DISABLED"])
def test_a_control_on_a_pressure_yields_to_a_logged_state_and_then_returns(write, suffix):
    """EPANET applies such a control even if it is disabled."""
    text = f"{LOOP}{LINKS['pipe']}\n[CONTROLS]\nLINK x CLOSED IF NODE a ABOVE 1{suffix}"
    with open_engine(read_inp(write(text, "loop.inp"))) as engine:
        engine.drive((Boundary("state", 3, np.zeros(1), np.ones(1), "x", "open"),))
        snapshots = [Snapshot(0, case="open"), Snapshot(0, ((0, 1e-6),), "other")]
        flows = states(engine, engine.adjustments, snapshots)[:, -1]
    assert flows[0] > 0.01 > 1e-6 > flows[1]


def test_a_disabled_control_or_rule_stays_so_when_its_valve_is_shifted(write):
    text = f"{LOOP}{LINKS['valve PRV 45 3']}\n[CONTROLS]\nLINK x 30 AT TIME 1 DISABLED\n"
    text += "[RULES]\nRULE r\nIF SYSTEM TIME >= 1\nTHEN VALVE x SETTING IS 20\nDISABLED\n"
    with open_engine(read_inp(write(text, "loop.inp"))) as engine:
        (shifted := Adjustments.none(engine.layout)).setting[3] = 1.0
        assert states(engine, shifted, [Snapshot(7200)])[0, 1] == pytest.approx(46)
        assert not engine.layout.is_controlled.any()


def test_an_emitter_is_never_set_below_zero(write):
    with open_engine(read_inp(write(LOOP + LINKS["pipe"], "loop.inp"))) as engine:
        (leaking := Adjustments.none(engine.layout)).leak[1] = -1e-9
        plain = states(engine, Adjustments.none(engine.layout), [Snapshot(0)])
        assert states(engine, leaking, [Snapshot(0)]) == pytest.approx(plain)


def roughness(model, sheet, **options):
    return network.fit(model, sheet, "tags", **options).parameters["all"].value


@pytest.mark.parametrize(
    "columns",
    [
        {"Date": "16/05/2026", "Time": "8:00 AM"},
        {"Date and time": ["2026-05-02 08:00", "2026-05-16 08:00", "2029-05-12 08:00"] * 2},
        {"Timestamp": "2026-05-16T08:00+02:00"},
    ],
)
def test_a_test_keeps_its_day_of_the_week_however_it_is_dated(columns):
    sheet = pd.read_csv(SATURDAY).drop(columns="Date and time").assign(**columns)
    assert roughness(WEEKLY, sheet, start="2026-05-11 00:00") == pytest.approx(100, rel=0.01)


def test_a_weeks_patterns_need_their_first_day():
    assert "pattern_start" in network.fit(WEEKLY, SATURDAY, "tags").verdict.reasons
    sheet = pd.read_csv(SATURDAY).assign(**{"Date and time": "01/02/2026 08:00"})
    with pytest.raises(InputError, match="the day or the month first"):
        network.fit(WEEKLY, sheet, "tags", start="2025-12-01 00:00")
    daily = FOLDER / "duration-zero.inp"
    sheet = pd.read_csv(FOLDER / "duration-zero.csv").assign(Date="01/02/2026")
    assert roughness(daily, sheet) == pytest.approx(100, rel=0.01)


def test_a_plan_of_a_steady_model_is_for_its_hour():
    night, morning = (
        network.plan(FOLDER / "duration-zero.inp", "tags", tests=1, at=at)
        for at in ("2:00", "8:00")
    )
    assert morning.time == 8 * 3600
    assert morning.tests[0].flow < 0.8 * night.tests[0].flow


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("水厂东", "gbk"),
        ("浄水場", "cp932"),
        ("Łódź", "cp1250"),
        ("Вузол", "cp1251"),
        ("Κόμβος", "cp1253"),
    ],
)
def test_ids_are_read_in_the_code_page_that_the_readings_show(write, name, page):
    (model := write("", "model.inp")).write_bytes(
        PLAIN.replace(b"\nE ", b"\n%b " % name.encode(page)).replace(
            b" E ", b" %b " % name.encode(page)
        )
    )
    sheet = pd.read_csv(FOLDER / "plain.csv").replace("E", name)
    network.fit(model, sheet, "tags").save(saved := model.with_suffix(".json"))
    (fit := network.load(saved)).write_inp(model, out := model.with_name("out.inp"))
    assert name in set(fit.readings()["id"])
    assert network.fit(out, sheet, "tags").metrics["head"]["rms_before"] < 0.1


@pytest.mark.parametrize("ending", [b"\0" * 3000, b"\x1a", b"[END]\0\0", b"[END]\n" + b"x" * 2000])
def test_what_follows_a_models_last_line_is_passed_over(write, ending):
    (model := write("", "model.inp")).write_bytes(PLAIN.partition(b"[END]")[0] + ending)
    assert roughness(model, FOLDER / "plain.csv") == pytest.approx(100, rel=0.01)


def test_the_roughest_pipe_in_us_units_is_no_leftover_c(write):
    text = "[JUNCTIONS]\nj 0 100\n[RESERVOIRS]\nr 200\n[PIPES]\np r j 3000 8 {}\n"
    text += "[OPTIONS]\nUnits GPM\nHeadloss D-W\n"
    with open_engine(read_inp(write(text.format(98.4252), "rough.inp"))) as engine:
        assert engine.layout.roughness[0] == pytest.approx(0.03)
    for c in (90, 120.5):
        with (
            pytest.raises(InputError, match="leftover Hazen"),
            open_engine(read_inp(write(text.format(c), "c.inp"))),
        ):
            pass


def test_a_row_whose_pressure_rose_is_named_and_left_out():
    sheet = pd.read_csv(FOLDER / "plain.csv")
    sheet.loc[6] = [7, "C", 20, "D", 33.0, 47.8]
    fit = network.fit(FOLDER / "padded.inp", sheet, "tags")
    assert "pressure_rose" in codes(fit)
    assert len(fit.readings()) == 6
    assert "residual pressure is above the static" in message(fit, "pressure_rose")
