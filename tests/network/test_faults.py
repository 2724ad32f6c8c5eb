"""Faults that are not roughness, other unknowns, and the fit by pipe. All data are generated."""

import inspect
import json
import re

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks import planted_networks as planted
from benchmarks.networks import minimum_trial
from benchmarks.planted_networks import DESIGNS, Design, en, network_path, noisy, plant
from calib import network
from tests.support import ROOT, codes, in_fourth_format, message

FILES = ROOT / "tests/files/networks"
VILLAGE = ROOT / "examples/village.inp"
LOOP = (FILES / "shut-valve.inp").read_text(encoding="utf-8")


def fit_case(name, **options):
    return network.fit(FILES / f"{name}.inp", FILES / f"{name}.csv", **options)


def values(fit):
    return [estimate.value for estimate in fit.parameters.values()]


def readings_of(write, text, gauges=4, hours=5, error=0.0):
    """Of a model as it is written, by EPANET itself."""
    design = Design((1.0,), gauges, error, hours, ratios=True)
    return noisy(plant(write(text, "truth.inp"), design)[2], error, 1)


def rms_of_written(fit, model, table, **options):
    fit.write_inp(model, out := model.with_name("out.inp"))
    return network.fit(out, table, **options).metrics["head"]["rms_before"]


def test_many_open_valves_are_solved():
    fit = fit_case("open-valves")
    assert (values(fit), codes(fit)) == (pytest.approx([100], rel=1e-3), set())


@pytest.mark.parametrize("seed", [1, 34])
def test_the_written_model_switches_its_pumps_when_the_readings_do(seed):
    assert minimum_trial(2, seed)


def test_pumps_that_follow_tanks_leave_no_local_minimum():
    options = {"keep_ratios": True, "pressure_error": "0.1 m"}
    fit = network.fit(
        network_path("Net3"), FILES / "net3.csv", FILES / "net3-groups.csv", **options
    )
    assert values(fit) == pytest.approx([103.8, 93.7], abs=0.2)
    assert fit.metrics["head"]["rms_after"] == pytest.approx(0.1, abs=0.01)
    assert not fit.suspects


def test_a_shut_valve_is_named_with_its_rival():
    (suspect,) = (fit := fit_case("shut-valve")).suspects
    assert values(fit) == pytest.approx([130, 130], rel=2e-3)
    assert (suspect.id, suspect.is_shut, suspect.rivals) == ("V", True, ("4",))
    assert re.match("Valve V seems to be shut.*from pipe 4", message(fit, "shut_valve"))


def test_a_wrong_source_head_is_named():
    (suspect,) = (fit := fit_case("source-head")).suspects
    assert values(fit) == pytest.approx([100, 100], rel=1e-3)
    assert (suspect.id, suspect.value) == ("R", pytest.approx(-0.5, abs=0.005))
    assert "R seems to be 0.5 m too high in the model" in message(fit, "source_head")


def test_the_engines_warning_is_passed_on():
    said = message(fit_case("pump-off-curve"), "engine_warning")
    assert "Pump PU open but exceeds maximum flow at 3:00, 4:00" in said


@pytest.mark.parametrize(
    ("old", "new", "link", "loss"),
    [
        ("TCV 0.2", "TCV 400", "V", 400),
        ("[PATTERNS]", "[STATUS]\nV Closed\n[PATTERNS]", "V", None),
        ("[PATTERNS]", "[STATUS]\n3 Closed\n[PATTERNS]", "3", None),
    ],
)
def test_a_fault_is_written_into_the_model(write, old, new, link, loss):
    table, model = readings_of(write, LOOP.replace(old, new)), write(LOOP, "loop.inp")
    (found,) = (fit := network.fit(model, table)).unknowns
    assert (found.id, found.value) == (link, loss and pytest.approx(loss, rel=0.01))
    assert rms_of_written(fit, model, table) < 0.002


def test_a_shut_pipe_is_told_from_its_neighbours_in_a_real_layout():
    names, path, design = [], network_path("Balerma"), DESIGNS["Balerma"]
    groups, _, exact = plant(path, design, alter=planted.fault("shut", names, 2))
    (suspect,) = network.fit(path, noisy(exact, design.error, 2), groups).suspects
    assert ([suspect.id], suspect.is_shut) == (names, True)


def test_one_bad_gauge_is_not_blamed_on_a_valve():
    groups, _, exact = plant(path := network_path("Balerma"), DESIGNS["Balerma"])
    table = noisy(exact, 0.1, 3)
    table.loc[7, "value"] -= 15
    fit = network.fit(path, table, groups)
    assert (fit.suspects, table["node"][7] in message(fit, "outliers")) == ((), True)


def test_one_loggers_wrong_height_is_named_and_does_not_steer():
    design = Design((0.3, 1.0), gauges=8, error=0.03, hydrants=3)
    groups, truths, exact = plant(VILLAGE, design)
    table, node = noisy(exact, design.error, 0), exact["node"][5]
    table["value"] += 1.5 * ((table["node"] == node) & (table["type"] == "pressure"))
    fit = network.fit(VILLAGE, table, groups)
    assert message(fit, "logger_offset").startswith(f"{node} reads 1.5 m high")
    assert values(fit) == pytest.approx(list(truths.values()), rel=0.05)


def test_a_roughness_that_no_pipe_has_is_no_calibration(write):
    line = "[JUNCTIONS]\ne 0 10 P\n[RESERVOIRS]\nr 90\n[PIPES]\na r e 500 150 {}\n"
    line += "[PATTERNS]\nP 1 0.6 0.8\n[OPTIONS]\nUnits LPS\n"
    table, model = readings_of(write, line.format(25), 1, 2), write(line.format(120), "line.inp")
    fit = network.fit(model, table[:1], pressure_error=0.1)
    (estimate,) = fit.parameters.values()
    assert (estimate.status, fit.pipes()["value"][0]) == ("unidentified", 30)
    assert "past C = 30, beyond what pipes have" in message(fit, "at_bound")
    wider = network.fit(model, table, pressure_error=0.1, roughness_range="10 .. 150")
    assert values(wider) == pytest.approx([25], rel=1e-3)
    with pytest.raises(calib.InputError, match="least Hazen-Williams roughness and then"):
        network.fit(model, table, roughness_range="150 .. 30")


ZONED = """[JUNCTIONS]
a 0 150 day
b 5 0
c 5 120 night
d 3 90 day
[RESERVOIRS]
R 250 tide
[PIPES]
1 R a 3000 8 {c}
2 b c 2500 6 {c}
3 a d 2000 4 {c}
[VALVES]
V a b 6 PRV {setting}
[PATTERNS]
day 0.4 1 1.8 1.2 0.7 1.5
night 1.6 1.1 0.3 0.8 1.4 0.5
tide 1 1.002
[CONTROLS]
LINK V {later} AT TIME 3
[OPTIONS]
Units GPM
"""


def test_demands_sources_and_settings_are_fitted_and_written(write):
    model = write(ZONED.format(c=130, setting=60, later=55), "zoned.inp")
    truth = ZONED.format(c=110, setting=61, later=56).replace("R 250", "R 248")
    table = readings_of(write, truth.replace("c 5 120", "c 5 138"))
    flow = pd.DataFrame({"time": [0], "link": ["1"], "flow (gpm)": [0.4 * 240 + 1.6 * 138]})
    options = {"free": ["demands", "sources"], "pressure_error": 0.002, "flow_error": "0.1 %"}
    fit = network.fit(model, [table, flow], dict.fromkeys("123", "all"), **options)
    found = {(unknown.kind, unknown.id): unknown.value for unknown in fit.unknowns}
    expected = {("demand", "day"): 1, ("demand", "night"): 1.15, ("source", "R"): -0.61}
    assert found == pytest.approx({**expected, ("setting", "V"): 0.703}, abs=0.005)
    assert values(fit) == pytest.approx([110], rel=3e-3)
    assert rms_of_written(fit, model, table) < 0.002
    old, new = (path.read_text().split() for path in (model, model.with_name("out.inp")))
    assert sum(a != b for a, b in zip(old, new, strict=True)) == 9


@pytest.mark.parametrize("free", ["demands", "offsets", "sources", "valves"])
def test_what_is_freed_widens_the_intervals(write, free):
    line = LOOP.replace("3 2 3 1000 150 130\n", "")
    table = readings_of(write, line, hours=0, error=0.01).query("node != '4'")
    exact = {"pressure_error": 0.01, "demand_error": 0}
    plain, freed = (
        network.fit(
            write(line, "line.inp"), table, free=["offsets=1 mm", *more], **exact
        ).parameters
        for more in ([], [free])
    )
    errors = [[e.stderr or np.inf for e in fit.values()] for fit in (plain, freed)]
    assert np.isfinite(errors[0]).all()
    assert np.max(np.divide(errors[1], errors[0])) > 1.2


def test_freed_offsets_are_reported_and_not_written(write):
    table, model = readings_of(write, LOOP, error=0.01), write(LOOP, "loop.inp")
    heights = dict(zip("1234", (0.3, -0.2, 0.1, -0.4), strict=True))
    table["value"] += table["node"].map(heights)
    fit = network.fit(model, table, free="offsets")
    assert {u.id: u.value for u in fit.unknowns} == pytest.approx(heights, abs=0.03)
    assert fit.metrics["head"]["rms_after"] < 0.015
    assert not fit.to_dict()["revision"]


def test_zones_come_from_a_file_or_from_tags(write):
    model = write(LOOP.replace("[TIMES]", "[TAGS]\nNODE 1 top\nNODE 3 end\n[TIMES]"), "loop.inp")
    table = readings_of(write, LOOP)
    for zones in ("tags", write("Junction;DMA\n1;top\n3;end\n", "zones.csv")):
        fit = network.fit(model, table, free="demands", zones=zones)
        assert [unknown.id for unknown in fit.unknowns] == ["top", "end"]
    for zones, words in (({"9": "x"}, "no node '9'"), ({"4": "x"}, "no junction with a demand")):
        with pytest.raises(calib.InputError, match=words):
            network.fit(model, table, free="demands", zones=zones)


def test_pipes_depart_from_their_group_only_when_that_helps_unseen_sensors():
    def scatter(project):
        factors = np.random.default_rng(0).lognormal(0, 0.25, 34)
        for pipe, factor in enumerate(factors.tolist(), 1):
            en.setlinkvalue(project, pipe, en.ROUGHNESS, min(100 * factor, 160))

    path, design = network_path("Hanoi"), Design((100.0,), gauges=24, error=0.05)
    fits = []
    for alter in (None, scatter):
        groups, _, exact = plant(path, design, alter=alter)
        table = noisy(exact, design.error, 0)
        fits.append(network.fit(path, table, groups, per_pipe=True, pressure_error=0.05))
    even, uneven = (fit.per_pipe for fit in fits)
    assert (even.factor, uneven.factor > 1) == (1, True)
    assert dict(uneven.trials)[uneven.factor] < 0.7 * dict(uneven.trials)[1]
    pipes = fits[1].pipes().set_index("pipe")
    assert pipes["value"].between(30, 160).all()
    assert pipes["informed"].between(0, 1).all()
    assert uneven.mattering[0] in ("1", "2")  # all the water passes through these


def test_a_few_unsolved_times_are_left_out_and_named(write):
    table = readings_of(write, LOOP)
    controls = "[CONTROLS]\nLINK 1 CLOSED AT TIME 2\nLINK 1 OPEN AT TIME {}\n[TIMES]"
    fit = network.fit(write(LOOP.replace("[TIMES]", controls.format(3)), "loop.inp"), table)
    assert ([each.time for each in fit.unsolved], values(fit)) == (
        [7200],
        pytest.approx([130] * 2, rel=1e-3),
    )
    assert "no solution at 2:00" in message(fit, "unsolved_steps")
    assert fit.residuals()["used"].value_counts().to_dict() == {True: 20, False: 4}
    with pytest.raises(calib.InputError, match="3 of 6 times unsolved"):
        network.fit(write(LOOP.replace("[TIMES]", controls.format(5)), "loop.inp"), table)


def test_progress_is_told_and_can_cancel():
    told = []
    fit_case("source-head", progress=lambda stage, done: told.append((stage, done)))
    assert [done for _, done in told] == sorted(done for _, done in told)
    assert (told[0], told[-1]) == (("Reading", 0), ("Done", 1))

    def cancel(stage, done):
        if done:
            raise calib.InputError("Cancelled")

    with pytest.raises(calib.InputError, match=r"^Cancelled$"):
        fit_case("source-head", progress=cancel)


def test_every_setting_is_a_documented_keyword():
    keywords = set(inspect.signature(network.fit).parameters)
    assert keywords <= set(re.findall(r"(\w+): ", network.fit.__doc__))


def test_the_second_format_opens_whole_and_writes_its_model(tmp_path):
    path = ROOT / "tests/files/network-2.json"
    document, fit = json.loads(path.read_text(encoding="utf-8")), network.load(path)
    added = {"format_version": 3, "changes": []}
    added["suspects"] = [{**s, "interval": [None, None], "area": []} for s in document["suspects"]]
    assert fit.to_dict() == in_fourth_format({**document, **added})
    assert (fit.suspects[0].id, fit.per_pipe.factor >= 1) == ("V", True)
    fit.write_inp(FILES / "shut-valve.inp", out := tmp_path / "out.inp")
    assert network.fit(out, FILES / "shut-valve.csv").metrics["head"]["rms_before"] < 0.01
    for key, damage in (("suspects", [{}]), ("revision", {"shut": "V"}), ("format_version", 5)):
        with pytest.raises(calib.InputError, match=key):
            network.NetworkFit({**document, key: damage})


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_loaded_fit_gives_tables_a_plot_and_a_report(tmp_path, version):
    fit = network.load(ROOT / f"tests/files/network-{version}.json")
    table = fit.residuals()
    fitted = table["residual"][table["used"] & (table["quantity"] != "flow")]
    assert np.sqrt(np.mean(fitted**2)) == pytest.approx(fit.metrics["head"]["rms_after"])
    assert set(fit.pipes()["group"]) == set(fit.parameters)
    assert fit.plot().has_data()
    fit.report(page := tmp_path / "fit.html")
    assert fit.to_dict()["model"]["name"] in page.read_text(encoding="utf-8")
