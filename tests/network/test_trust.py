"""Tanks, wrong demands, materials and leaks. All readings are generated."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import faulty_networks as faulty
from benchmarks.planted_networks import Design, en, noisy, plant
from calib import InputError, network
from calib.network.groups import material_named
from calib.network.model.layout import FORMULAS
from tests.support import ROOT, codes, in_fourth_format, message

TOWN = ROOT / "examples/scada"
LINE = """[JUNCTIONS]
a 0 8 day
b 0 6 day
c 0 5 day
d 0 4 day
[RESERVOIRS]
R 80
[PIPES]
1 R a 1500 200 {}
2 a b 900 150 {}
3 c d 900 100 {}
[VALVES]
V b c 150 PRV {}
[PATTERNS]
day 0.3 0.6 1 1.8 1.4 0.8 1.6 0.4
[OPTIONS]
Units LPS
"""
MODEL, GROUPS = LINE.format(130, 140, 130, 40), {"1": "CI", "2": "HPPE+FOIL", "3": "zone 3"}


def readings_of(write, text, error=0.02):
    exact = plant(write(text, "truth.inp"), Design((1.0,), 4, error, 7, ratios=True))[2]
    return noisy(exact, error, 1)


@pytest.mark.parametrize("name", ["Net3", "ky3"])
def test_the_true_model_driven_by_noisy_levels_matches_its_logs(name):
    error, suspects = faulty.driven_by_tanks(name, 0)
    assert (error, suspects) == (pytest.approx(faulty.NOISE, rel=0.15), 0)


def test_a_log_that_is_coarser_than_the_step_does_not_hide_a_pumps_stop(write):
    """The tank reaches the pump's limit between two readings, and has fallen again by the next."""
    text = (
        "[JUNCTIONS]\nj 0 10\n[RESERVOIRS]\nr 0\n[TANKS]\nt 30 3 0 5 8 0\n[PIPES]\n"
        "p j t 2000 200 120\n[PUMPS]\nu r j HEAD c\n[CURVES]\nc 30 36\n[CONTROLS]\n"
        "LINK u CLOSED IF NODE t ABOVE 4\nLINK u OPEN IF NODE t BELOW 2\n"
        "[TIMES]\nHydraulic Timestep 0:05\n[OPTIONS]\nUnits LPS\n"
    )
    project = en.createproject()
    en.open(project, str(model := write(text, "pumped.inp")), str(model.with_suffix(".txt")), "")
    en.settimeparam(project, en.DURATION, 23 * 3600)
    day = faulty.Truth(project, model, None, {}, {}).day()
    en.deleteproject(project)
    sensors = pd.DataFrame(
        {"name": ["j", "t"], "id": ["j", "t"], "kind": ["pressure", "level"], "unit": "m"}
    ).assign(drives=["no", "yes"])
    fit = network.fit(model, day[["j", "t"]].reset_index(), sensors=sensors)
    assert np.ptp(day["j"] - day["t"]) > 3  # the pump does start and stop
    assert fit.metrics["head"]["rms_before"] < 0.01


@pytest.mark.parametrize(("header", "used"), [("PU1 Status", 48), ("Quality", 24)])
def test_true_and_false_mark_a_gauge_only_under_a_header_that_says_so(header, used):
    marks = np.resize(["TRUE", "FALSE"], 48)
    gauge = 50 + np.sin(np.arange(48))
    log = pd.DataFrame({"time": np.arange(48) / 2, "P_J12 (m)": gauge, header: marks})
    fit = network.fit(TOWN / "town.inp", log, "tags", sensors="proposed")
    assert [logger.used for logger in fit.log.loggers if logger.id == "J12"] == [used]


def test_intervals_hold_where_demands_and_heights_are_wrong():
    held = np.concatenate([faulty.wrong_demands("Net3", 0.15, seed)[0] for seed in range(4)])
    assert len(held) >= 10
    assert held.mean() >= 0.85


def test_the_allowance_can_be_stated_or_removed_and_is_never_written(write):
    model, table = write(MODEL, "line.inp"), readings_of(write, LINE.format(100, 135, 110, 40))
    fits = [network.fit(model, table, GROUPS, demand_error=each) for each in (0, "5%", "10%")]
    assert [fit.to_dict()["diagnostics"]["demand_error"] for fit in fits] == pytest.approx(
        [0, 0.05, 0.1]
    )
    errors = [fit.parameters["CI"].stderr for fit in fits]
    assert 3 * errors[0] < errors[1] < errors[2]
    assert not any(fit.to_dict()["revision"] for fit in fits)
    with pytest.raises(InputError, match="--demand-error takes 0, or a share"):
        network.fit(model, table, demand_error=20)


def test_a_metered_inflow_narrows_the_interval_of_the_main(write):
    model, table = write(MODEL, "line.inp"), readings_of(write, LINE.format(100, 135, 110, 40))
    flows = 23 * np.array([0.3, 0.6, 1, 1.8, 1.4, 0.8, 1.6, 0.4])
    meter = pd.DataFrame({"time": range(8), "link": "1", "flow (L/s)": flows})
    without, metered = (
        network.fit(model, given, GROUPS, demand_error="10%", flow_error="1%").parameters["CI"]
        for given in (table, [table, meter])
    )
    assert metered.stderr < without.stderr / 4
    assert metered.interval[0] < 100 < metered.interval[1]


@pytest.mark.parametrize(
    ("material", "spellings"),
    [
        ("plastic", "MDPE|HPPE+FOIL|uPVC|PVC-U|PE100+Skin|hdpe 110|PE 80|Polyethylene"),
        ("iron", "CI|cast iron|CI_1920|SI|Old iron"),
        ("ductile iron", "DI|Ductile Iron|DI 200"),
        ("asbestos cement", "AC|asbestos-cement"),
        ("lined or concrete", "cement lined CI|DICL|lined"),
        ("steel", "ST|galvanised iron|Steel"),
        (None, "Unknown|g1|spur|Station St|St John|CI and PVC|pipes|city|not lined"),
    ],
)
def test_materials_are_known_by_their_spellings(material, spellings):
    found = {text: material_named(text, FORMULAS[0]) for text in spellings.split("|")}
    assert {text: each and each.name for text, each in found.items()} == dict.fromkeys(
        found, material
    )


def test_a_plastic_stays_a_plastic_unless_the_user_widens_the_range(write):
    model, table = write(MODEL, "line.inp"), readings_of(write, LINE.format(130, 70, 130, 40))
    listed = write("pipe,group,material\n1,a,CI\n2,b,MDPE\n3,c,\n", "groups.csv")
    for options in ({}, {"per_pipe": True}):
        fit = network.fit(model, table, listed, **options)
        assert fit.pipes()["value"][1] >= 110 - 1e-3
    assumed = [entry["material"] for entry in fit.to_dict()["parameters"].values()]
    assert assumed == ["iron", "plastic", None]
    free = network.fit(model, table, listed, roughness_range="40 .. 150", demand_error=0)
    assert free.parameters["b"].value == pytest.approx(70, rel=0.02)


def test_a_setting_that_two_gauges_find_far_off_is_a_finding(write):
    model, table = write(MODEL, "line.inp"), readings_of(write, LINE.format(130, 140, 130, 49))
    fit = network.fit(model, table, GROUPS, free=["valves", "offsets=0.1 m"], pressure_error=0.02)
    assert (fit.verdict.level, fit.warnings[0].code) == ("check", "confirmed_change")
    assert "the setting of V moved by +8.9" in message(fit, "confirmed_change")


def test_a_change_that_the_later_readings_deny_is_absurd(write):
    model, table = write(MODEL, "line.inp"), readings_of(write, MODEL)
    table.loc[table["node"].isin(["c", "d"]) & (table["time"] < 5), "value"] += 9
    options = {"free": "valves", "pressure_error": 0.02, "validate_from": "5 h"}
    assert "absurd_change" in network.fit(model, table, GROUPS, **options).verdict.reasons


@pytest.mark.parametrize("offsets", [{3: -28}, {3: -28, 11: 19}])
def test_loggers_that_are_far_off_are_set_aside_and_spoil_nothing(offsets):
    with faulty.planted("Net2", 1) as truth:
        logs = truth.gauges(truth.day(), 0.1)
        bad = {logs.columns[place]: offset for place, offset in offsets.items()}
        spoilt, without = (
            logs + pd.Series(bad).reindex(logs.columns, fill_value=0),
            logs.drop(columns=list(bad)),
        )
        fit, clean = (
            network.fit(truth.model, each.reset_index(), truth.groups, wide="pressure:m")
            for each in (spoilt, without)
        )
    assert fit.pipes()["value"].tolist() == pytest.approx(clean.pipes()["value"].tolist(), rel=1e-3)
    assert fit.metrics["head"]["rms_after"] == pytest.approx(
        clean.metrics["head"]["rms_after"], rel=0.01
    )
    said = " ".join(each.message for each in fit.warnings if each.code == "logger_offset")
    assert all(f"{name} reads {abs(offset)} m" in said for name, offset in bad.items())
    assert set(fit.residuals().query("reason == 'its logger is set aside'")["name"]) == set(bad)


def test_a_model_that_stays_far_off_is_unusable(write):
    table = readings_of(write, MODEL)
    table["value"] += table["node"].map({"a": 12, "b": -9, "c": 8, "d": -14})
    fit = network.fit(write(MODEL, "line.inp"), table, GROUPS)
    assert ("poor_fit" in fit.verdict.reasons, "sensor_offsets" in codes(fit)) == (True, True)


def test_every_change_is_listed_with_its_effect(command, write):
    model, table = write(MODEL, "line.inp"), readings_of(write, LINE.format(100, 140, 130, 42))
    fit = network.fit(model, table, GROUPS, demand_error=0)
    first, second, *_ = fit.changes
    assert [(c.kind, c.id) for c in (first, second)] == [("roughness", "CI"), ("setting", "V")]
    assert second.effect == pytest.approx(2 / np.sqrt(2), rel=0.02)  # at two gauges of four
    fit.save(saved := model.with_suffix(".json"))
    assert "Change to the model" in command("network", "report", saved, "--verbose").out


def test_a_model_that_fits_its_own_readings_worse_is_unusable(write):
    """Rougher pipes and lower demands cancel in the pressures, and only the meter tells."""
    lower = LINE.format(104, 112, 104, 40) + "Demand Multiplier 0.8\n"
    flows = 0.8 * 23 * np.array([0.3, 0.6, 1, 1.8, 1.4, 0.8, 1.6, 0.4])
    given = [
        readings_of(write, lower),
        pd.DataFrame({"time": range(8), "link": "1", "flow (L/s)": flows}),
    ]
    fit = network.fit(model := write(MODEL, "line.inp"), given, GROUPS, flow_error="1%")
    assert fit.parameters["CI"].value == pytest.approx(104, rel=0.03)
    assert {"worse_fitted", "demand_error"} <= set(fit.verdict.reasons)
    freed = network.fit(model, given, GROUPS, flow_error="1%", free="demands")
    assert "worse_fitted" not in codes(freed)


@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_a_leak_is_named_with_its_flow_and_written_only_if_asked(write, units):
    text = MODEL if units == "LPS" else MODEL.replace("LPS", "GPM")
    if units == "GPM":
        text = text.replace(" 200 ", " 2.5 ").replace(" 150 ", " 2 ").replace(" 100 ", " 1.5 ")
        text = text.replace("R 80", "R 200")
    table = readings_of(write, leaky := text + "[EMITTERS]\nb 0.4\n")
    project = en.createproject()
    en.open(project, str(truth := write(leaky, "truth.inp")), str(truth.with_suffix(".txt")), "")
    en.settimeparam(project, en.DURATION, 7 * 3600)
    inflow = faulty.Truth(project, truth, None, {}, {}).day([1])["Q1"]
    en.deleteproject(project)
    given = [table, pd.DataFrame({"time": range(8), "link": "1", "flow": inflow})]
    model, options = write(text, "line.inp"), {"model_units": True, "flow_error": "0.5%"}
    fit, freed = (network.fit(model, given, GROUPS, free=f, **options) for f in (None, "leaks"))
    (suspect,) = fit.suspects
    lost = (inflow.mean() - 23 * 7.9 / 8) * (1e-3 if units == "LPS" else 6.309e-5)
    assert suspect.interval[0] < lost < suspect.interval[1] < 1.2 * lost
    assert "b" in suspect.area
    assert "There seems to be a leak of" in message(fit, "leak")
    assert "emitters" not in fit.to_dict()["revision"]
    freed.write_inp(model, out := model.with_name("out.inp"))
    again = network.fit(out, given, GROUPS, **options)
    assert again.metrics["flow"]["rms_before"] < 0.05 * lost


def test_a_leak_in_a_town_is_on_the_map_and_none_is_invented():
    assert faulty.leaking("KL", 0.12, 0)[:3] == (True, True, False)
    assert not faulty.leaking("KL", 0.0, 0)[0]


def test_the_third_format_opens_whole():
    path = ROOT / "tests/files/network-3.json"
    fit = network.load(path)
    assert fit.to_dict() == in_fourth_format(json.loads(path.read_text(encoding="utf-8")))
    assert (fit.suspects[0].kind, fit.changes[0].kind) == ("leak", "leak")
