"""The files that are handed over, run in the plain toolkit. All readings are generated."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks import faulty_networks as faulty
from benchmarks.field_networks import opened
from benchmarks.planted_networks import en
from calib import InputError, network
from tests.network.test_model import TEXT
from tests.support import ROOT, codes, message

TOWN = ROOT / "examples/scada"
VILLAGE, SHEET = ROOT / "examples/village.inp", ROOT / "examples/village-hydrants.csv"


def run(path):
    """Each node's pressure in the model's unit of length, by time, at every step of EPANET's."""
    found = {}
    with opened(path) as project:
        nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
        en.initH(project, 10)
        while True:
            time = en.runH(project)
            for node in nodes:
                head, floor = (en.getnodevalue(project, node, x) for x in (en.HEAD, en.ELEVATION))
                found[time, en.getnodeid(project, node)] = head - floor
            if en.nextH(project) <= 0:
                return found


def error_in_epanet(path, fit):
    used = fit.readings().query("quantity == 'pressure' and not validation")
    pressures = run(path)
    modelled = [
        pressures[round(time), node] for time, node in zip(used["time"], used["id"], strict=True)
    ]
    return np.sqrt(np.mean((used["value"] - modelled) ** 2))


def test_the_towns_two_files_have_the_two_stated_errors(command, tmp_path):
    # EPANET needs a step at each reading, and a run as long as the logs.
    times = "[TIMES]\nDuration 72\nReport Timestep 0:30\n[END]"
    (model := tmp_path / "town.inp").write_text(
        (TOWN / "town.inp").read_text().replace("[END]", times)
    )
    line = [model, TOWN / "export.csv", "--sensors", TOWN / "sensors.csv", "--groups", "tags"]
    said = command("network", "fit", *line, "--validate-from", "24 h", "--out", "new.inp").out
    fit = network.load("new.json")
    errors = fit.metrics["head"]
    assert error_in_epanet("new-replay.inp", fit) == pytest.approx(errors["rms_after"], rel=1e-3)
    assert error_in_epanet("new.inp", fit) == pytest.approx(errors["rms_as_written"], rel=1e-3)
    assert errors["rms_as_written"] > 20 * errors["rms_after"]
    assert "Not accepted as written" in said
    assert f"the written model has {fit.validation.score().as_written * 0.0980:.2f}" in said
    assert "the state of PU1 differs" in message(fit, "worse_as_written")
    fit.write_inp(model, "again.inp", replay=True)
    assert (tmp_path / "again.inp").read_bytes() == (tmp_path / "new-replay.inp").read_bytes()
    (tmp_path / "new-replay.inp").write_text("mine")
    refusal = command("network", "report", "new.json", model, "--out", "new.inp", status=2)
    assert "is no replay model" in refusal.err


@pytest.mark.parametrize(("name", "seed"), [("Net1", 0), ("Net3", 1), ("Richmond_skeleton", 0)])
def test_a_replay_of_logged_tanks_has_the_stated_error(name, seed):
    stated, replayed, stated_alone, alone = faulty.replayed(name, seed)
    assert stated < 1.5 * faulty.NOISE < alone
    assert (replayed, alone) == pytest.approx((stated, stated_alone), abs=0.005)


def test_a_replay_has_every_kind_of_boundary(write):
    """The logs come from another model, which has them as its own patterns and controls."""
    text = TEXT.replace("tide 1 1.01 0.99", "tide 1 1.01 0.99\nslow 1 0.9").replace(
        "HEAD triple SPEED 0.95", "HEAD triple PATTERN slow"
    )
    text = text.replace(
        "Duration 10:00", "Duration 10:00\nPattern Start 2:00\nReport Timestep 0:20"
    )
    real = text.replace("high 66", "high 67").replace("tower 55 3 ", "tower 55 5 ")
    real = real.replace("slow 1 0.9", "slow 0.97").replace("LINK reducer 33", "LINK reducer 31")
    pressures, times = run(write(real, "real.inp")), np.arange(0, 8 * 3600, 1200)
    logs = pd.DataFrame({x: [pressures[t, x] for t in times] for x in [*"bcdefg", "tower", "high"]})
    logs = logs.assign(high=logs["high"] + 67, three=0.97, time=times / 3600)
    sensors = [(x, x, "pressure", "m", "yes" if x == "e" else "no") for x in "bcdefg"]
    sensors += [("tower", "tower", "level", "m", "yes"), ("high", "high", "head", "m", "yes")]
    sensors += [("three", "three", "speed", "", "yes")]
    sensors = pd.DataFrame(sensors, columns=["name", "id", "kind", "unit", "drives"])
    fit = network.fit(model := write(text, "model.inp"), logs, sensors=sensors, keep_suspect=True)
    fit.write_inp(model, replay := model.with_name("replay.inp"), replay=True)
    assert error_in_epanet(replay, fit) == pytest.approx(fit.metrics["head"]["rms_after"], abs=1e-4)
    assert fit.metrics["head"]["rms_after"] < 0.05 < 0.5 < fit.metrics["head"]["rms_as_written"]
    assert "the level of tower differs" in message(fit, "worse_as_written")
    assert "starts 2 m too low" in message(fit, "worse_as_written")


def test_with_no_logs_driving_the_main_file_has_the_stated_error(tmp_path):
    with faulty.planted("Net2", 2) as truth:
        logs = truth.gauges(truth.day(), 0).reset_index()
        fit = network.fit(truth.model, logs, truth.groups, wide="pressure:m")
        for replay in (False, True):
            fit.write_inp(truth.model, tmp_path / f"{replay}.inp", replay=replay)
    assert (tmp_path / "False.inp").read_bytes() == (tmp_path / "True.inp").read_bytes()
    errors, feet = fit.metrics["head"], run(tmp_path / "False.inp")
    modelled = [0.3048 * feet[round(t), node] for t, node in fit.readings()[["time", "id"]].values]
    assert fit.readings()["after"].tolist() == pytest.approx(modelled, abs=1e-3)
    assert errors["rms_as_written"] == errors["rms_after"]


def test_a_model_that_its_own_options_cannot_solve_is_named(write):
    text = VILLAGE.read_text(encoding="utf-8").replace("[END]", "[OPTIONS]\nTrials 1\n[END]")
    assert "unsolved_as_written" in network.fit(write(text, "v.inp"), SHEET, "tags").verdict.reasons


def test_the_fourth_format_opens_whole_and_writes_its_replay(tmp_path):
    path = ROOT / "tests/files/network-4.json"
    fit = network.load(path)
    assert fit.to_dict() == json.loads(path.read_text(encoding="utf-8"))
    fit.write_inp(TOWN / "town.inp", replay := tmp_path / "replay.inp", replay=True)
    assert error_in_epanet(replay, fit) == pytest.approx(fit.metrics["head"]["rms_after"], rel=1e-3)
    old = {**fit.to_dict(), "format_version": 3}
    with pytest.raises(InputError, match="too old to hold its logs"):
        network.NetworkFit(old).write_inp(TOWN / "town.inp", replay, replay=True)


def test_hydrant_tests_name_a_shut_pipe_and_invent_none():
    trials = [(name, seed) for name in ("Net2", "Net3", "Anytown") for seed in range(3)]
    shut, sound = (
        [faulty.closed_pipe(name, is_shut, seed)[0] for name, seed in trials]
        for is_shut in (True, False)
    )
    assert shut.count("named") >= 6
    assert sound.count("none") >= 8


def test_a_closure_that_rests_on_one_test_is_allowed_for_and_not_written(write):
    """Six branches leave one main. The last has twin pipes, of which one is shut."""
    text = "[RESERVOIRS]\nr 90\n[JUNCTIONS]\n" + "".join(f"j{n} 0 0\n" for n in range(6))
    text += "[PIPES]\n" + "".join(f"p{n} r j{n} 900 100 130\n" for n in range(6))
    model = write(text + "twin r j5 900 100 130\n[OPTIONS]\nUnits LPS\n", "star.inp")
    drop = 10.667 * 900 * (0.01 / 100) ** 1.852 / 0.1**4.871  # Hazen-Williams, with C = 100
    hydrants = [f"j{n}" for n in range(6)]
    sheet = pd.DataFrame({"Flow hydrant": hydrants, "Residual hydrant": hydrants, "Flow (L/s)": 10})
    sheet["Static (m)"], sheet["Residual (m)"] = 90, 90 - drop * np.array([1, 1.03, 0.97] * 2)
    fit = network.fit(model, sheet)
    assert {fit.suspects[0].id, *fit.suspects[0].rivals} == {"p5", "twin"}
    assert "One misread test or gauge would explain" in message(fit, "shut_valve")
    assert fit.pipes()["value"].tolist() == pytest.approx([100] * 7, rel=0.02)
    assert not fit.to_dict()["revision"]
    assert network.fit(model, sheet, free="valves").to_dict()["revision"]["shut"]


def test_tests_that_no_roughness_explains_get_no_interval_and_no_talk_of_loggers(command, write):
    sheet = pd.read_csv(SHEET, comment="#")
    drops = (sheet["Static (m)"] - sheet["Residual (m)"]) * [1, 0.4, 1.7, 0.5, 1.6, 1, 0.5, 1.8]
    path = write(sheet.assign(**{"Residual (m)": sheet["Static (m)"] - drops}).to_csv(index=False))
    fit = network.fit(VILLAGE, path, "tags")
    assert "unexplained_tests" in codes(fit)
    assert {each.interval for each in fit.parameters.values()} == {(None, None)}
    said = command("network", "fit", VILLAGE, path, "--groups", "tags").out
    assert "Not accepted" in said
    assert not [
        word for word in ("logger", "clock", "as in a hydrant test", " map") if word in said
    ]


def test_a_plan_is_in_the_units_asked_for_and_every_test_has_a_drop(command, tmp_path):
    line = ["network", "plan", VILLAGE, "--groups", "tags", "--tests", "12"]
    assert "Drop, psi" in command(*line, "--units", "us,psi", "--out", "sheet.csv").out
    sheet = pd.read_csv(tmp_path / "sheet.csv")
    sheet["Flow (gpm)"], sheet["Static (psi)"] = sheet["Aim for (gpm)"], 70.0
    sheet["Residual (psi)"] = 70 - sheet["Expected drop (psi)"]
    assert network.fit(VILLAGE, sheet, "tags").metrics["head"]["rms_before"] < 0.1
    gentle = network.plan(VILLAGE, "tags", tests=12, max_flow="3 L/s")
    assert 0 < len(gentle.tests) < len(sheet)
    assert min(test.drop for test in gentle.tests) >= 0.5
    with pytest.raises(InputError, match="none could be read"):
        network.plan(VILLAGE, "tags", hydrants=["gate"], max_flow="1 L/s")
