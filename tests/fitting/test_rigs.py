"""Mains between gauges, fittings, rows of taps and ducts. All readings here are generated."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy.fft import dstn, idstn
from scipy.integrate import solve_bvp, trapezoid

import calib
from benchmarks.rigs import BORE, K_E, RIG, WATER, G, K, friction, sheet, tap_sheet
from calib import pipes
from calib.export import to_latex
from calib.predict import CrossSection, from_law, load
from tests.support import ROOT, codes, message

RIGS = ROOT / "tests/files/rigs"
SPEED = np.linspace(0.6, 3.4, 8)
VELOCITY_HEAD = SPEED**2 / (2 * G)
SCATTER = 1 + 0.003 * np.random.default_rng(0).normal(size=8)
LOSS = friction(SPEED) * 4 / BORE * VELOCITY_HEAD * SCATTER


def value(fit, name="k_e"):
    return fit.parameters[name].value


@pytest.mark.parametrize(
    "case", json.loads((RIGS / "cases.json").read_text()), ids=lambda c: c["file"]
)
def test_a_sample_gives_its_planted_value(case, command):
    words = "fit", RIGS / case["file"], *shlex.split(case["flags"])
    found = json.loads(command(*words, "--json").out)
    assert found["verdict"]["level"] == "good"
    for name, planted in case["want"].items():
        assert found["parameters"][name]["value"] == pytest.approx(planted, rel=0.05)
    assert case.get("says", "") in command(*words).out


def gauges(first="U/S pressure (m)", second="D/S pressure (m)"):
    """The downstream gauge is 7 m lower."""
    return sheet(SPEED, **{first: 30.0, second: 37 - LOSS})


@pytest.mark.parametrize(
    "levels",
    [
        {"height_1": "2 m", "height_2": "-5 m"},
        {"height_1": "7 mAOD", "height_2": 0},
        {"columns": {"107": "height_1:m", "100.0": "height_2:m"}},
    ],
)
@pytest.mark.parametrize(
    "headers", [(), ("Pressure US (m)", "Pressure DS (m)"), ("P u/s, m", "P d/s, m")]
)
def test_the_gauges_levels_are_added(levels, headers):
    fit = calib.fit(gauges(*headers), length=4, **RIG, **levels)
    assert value(fit) == pytest.approx(K_E, rel=0.03)


@pytest.mark.parametrize("rest", ["0", "Static"])
def test_a_reading_at_rest_gives_the_difference_of_the_levels(rest, write):
    head, *rows = gauges().to_csv(index=False).splitlines()
    fit = calib.fit(write("\n".join([head, f"{rest},30,37", *rows])), length=4, **RIG)
    assert (fit.verdict.level, fit.data["rows_used"]) == ("good", 8)
    assert value(fit) == pytest.approx(K_E, rel=0.03)


def test_a_nozzles_doubt_does_not_average_out(write):
    text = "Nozzle (in),2.5\nDischarge coefficient,0.9\n\n" + (RIGS / "hydrant.csv").read_text()
    rig = {"diameter": "8 in", "length": "1500 ft", "temperature": "20 degC"}
    rig |= {"height_1": "412 ft", "height_2": "400 ft"}
    usual = calib.fit(write(text), **rig)
    exact = calib.fit(write(text), **rig, nozzle_coefficient="0.9 +- 0")
    metered = calib.fit(
        write(text), **rig, nozzle_coefficient="0.9 +- 0", flow_error=f"{3 / 0.9} %"
    )
    assert usual.parameters["k_e"].stderr > 2 * exact.parameters["k_e"].stderr
    assert usual.parameters["k_e"].interval == pytest.approx(metered.parameters["k_e"].interval)
    # The nozzle is the meter, so the budget does not call the flow exact beside it.
    parts = {part["source"]: part for part in usual.errors["budget"]["parts"]}
    assert parts["nozzle"]["stderr"] > 0
    assert not parts["meter"].get("effect_of_one_percent")


def elbow(loss=K * VELOCITY_HEAD * SCATTER, **keywords):
    table = sheet(SPEED, **{"Elbow head loss (m)": loss})
    return calib.fit(table, fitting=True, **RIG | keywords)


def test_a_fitting_in_the_terms_of_practice():
    found = elbow(like="elbow-90").to_dict()["fitting"]
    flow = np.pi / 4 * BORE**2 * np.sqrt(2 * 1e5 / 1000 / K)  # of water, at 1 bar
    assert found["kv"][0] == pytest.approx(3600 * flow, rel=0.005)
    assert found["kv"][1] < found["kv"][0] < found["kv"][2]
    assert found["cv"][0] == pytest.approx(1.156 * found["kv"][0], rel=0.001)
    assert found["handbook"]["value"] == pytest.approx(0.4 * (1 + 25.4 / 25) + 800 / 85e3, rel=0.01)
    assert "unlike_handbook" in codes(elbow(like="globe valve"))


def test_a_fitting_follows_re_only_where_the_readings_show_it():
    assert elbow().parameters["K1"].status == "fixed"
    oil = elbow((K + 800 * 5e-5 / (SPEED * BORE)) * VELOCITY_HEAD * SCATTER, viscosity=5e-5)
    assert (value(oil, "K"), value(oil, "K1")) == pytest.approx((K, 800), rel=0.03)


def test_straight_pipe_of_two_bores_is_taken_off_with_its_doubt():
    ratio = (25 / 40) ** 2
    straight = friction(SPEED) * 0.5 / BORE + friction(SPEED * ratio, 0.04) * 1 / 0.04 * ratio**2
    drop = (K + straight - 1 + ratio**2) * VELOCITY_HEAD * SCATTER
    rig = {"length": 1.5, "outlet_diameter": 0.04, "outlet_length": 1}
    stated = elbow(drop, **rig, fix={"k_e": K_E})
    assert value(stated, "K") == pytest.approx(K, rel=0.005)
    pipe = calib.fit(sheet(SPEED, **{"h (m)": LOSS}), length=4, **RIG, length_error="4 %")
    carried = elbow(drop, **rig, pipe_fit=pipe).parameters["K"]
    assert carried.stderr == pytest.approx(0.04 * straight.mean(), rel=0.25)


def test_a_valve_has_a_k_for_each_opening(command, write):
    planted = {"25": 24.0, "50": 5.6, "100": 0.2}
    parts = [
        sheet(SPEED, **{"Opening (%)": opening, "Loss (m)": k * VELOCITY_HEAD * SCATTER})
        for opening, k in planted.items()
    ]
    path = write(pd.concat(parts).to_csv(index=False))
    table = calib.fit_by(path, "Opening", fitting=True, **RIG)
    assert {name: value(fit, "K") for name, fit in table.items()} == pytest.approx(
        planted, rel=0.01
    )
    assert table.plot().get_xlabel() == "Opening"
    flags = "--diameter", "25 mm", "--temperature", "20 degC", "--fitting", "--by", "Opening"
    assert "Kv" in command("fit", path, *flags, "--report", "valve.html").out


def test_a_fittings_file_serves_a_pipeline_with_its_uncertainty(tmp_path, command):
    elbow(flow_error="2 %").save(path := tmp_path / "elbow.json")
    fit, wall = load(path), from_law("colebrook", k_e=K_E)
    duty = {"flow": 1e-3, "diameter": BORE, "length": 4, "temperature": "20 degC"}
    velocity_head = (1e-3 / (np.pi / 4 * BORE**2)) ** 2 / (2 * G)
    assert fit.head_loss(1e-3, BORE) == pytest.approx(K * velocity_head, rel=0.005)
    bare, with_two = pipes.head(wall, **duty).head, pipes.head(wall, **duty, fittings=[path, path])
    ends = bare + 2 * np.array(fit.parameters["K"].interval) * velocity_head
    assert with_two.interval() == pytest.approx(ends, rel=0.002)
    line = {"from": "a", "to": "b", "length": 4, "diameter": BORE, "fittings": [path, path]}
    nodes = {"a": {"inflow": 1e-3}, "b": {"head": 0}}
    system = {"fit": wall, "temperature": 293.15, "pipes": {"p": line}, "nodes": nodes}
    with pytest.warns(calib.RangeWarning, match="take them as exact"):  # the wall's roughness
        assert pipes.solve_system(system).nodes["a"].head_interval == pytest.approx(ends, rel=0.002)
    assert "K = 0.9" in command("predict", path, "--diameter", "25 mm", "--flow", "1 L/s").out
    assert "of a fitting" in command("export", path, "--to", "latex", status=2).err


def test_a_column_formula_may_be_a_constant():
    table = sheet(SPEED, **{"Inlet pressure (m)": LOSS + 20})
    fit = calib.fit(table, columns={"20.0": "pressure_2:m"}, length=4, **RIG)
    assert value(fit) == pytest.approx(K_E, rel=0.03)


def taps(count=6, **errors):
    return tap_sheet(np.random.default_rng(1), count, **errors)


def test_positions_come_from_a_flag_or_from_a_row_under_the_header(write):
    table = taps(5).set_axis(["Flow (m3/s)", *(f"Tap {n} (m)" for n in "ABCDE")], axis=1)
    head, *rows = table.to_csv(index=False).splitlines()
    labelled = write("\n".join([head, "Position (m),0,1,2,3,4", *rows]))
    for fit in calib.fit(table, taps="0, 100, 200, 300, 400 cm", **RIG), calib.fit(labelled, **RIG):
        assert fit.verdict.level == "good"
        assert value(fit) == pytest.approx(K_E, rel=0.02)


@pytest.mark.parametrize(
    ("faults", "code", "named"),
    [
        ([0, 0, 0, 0, 0, -0.3], "faulty_tap", ["h at 4 m"]),
        ([0, 0.3, 0, 0], "faulty_tap", ["h at 1.33"]),
        ([0.5, 0.2, 0, 0, 0, 0, 0, 0], "entrance_region", ["h at 0 m", "h at 0.57"]),
    ],
)
def test_taps_off_the_line_are_named_and_left_out(faults, code, named):
    table = taps(len(faults), faults=faults)
    fit = calib.fit(table, **RIG)
    assert all(name in message(fit, code) for name in named)
    assert value(fit) == pytest.approx(K_E, rel=0.03)
    frame = calib.fit_by(table.assign(Pipe="A"), "Pipe", **RIG).to_frame()
    assert frame["k_e"][0] == pytest.approx(value(fit))


def test_the_error_of_taps_does_not_average_out():
    table = taps(burr=0.03)
    few, many = (calib.fit(each, **RIG) for each in (table, pd.concat([table] * 8)))
    assert many.parameters["k_e"].stderr > 0.8 * few.parameters["k_e"].stderr


def rectangle_constant(width, height, cells=2000):
    """λ·Re = 2D²/ū, where ∇²u = −1 is solved on a grid by a sine transform."""
    waves = (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    source = dstn(np.ones((cells - 1, cells - 1)), type=1)
    speeds = idstn(source / (waves[:, None] / width**2 + waves / height**2), type=1)
    return 2 * (2 * width * height / (width + height)) ** 2 / (speeds.sum() / cells**2)


def annulus_constant(outer, inner):
    radii = np.linspace(inner / 2, outer / 2, 2001)
    found = solve_bvp(
        lambda r, u: [u[1], -1 - u[1] / r], lambda a, b: [a[0], b[0]], radii, np.zeros((2, 2001))
    )
    mean = trapezoid(found.sol(radii)[0] * radii, radii) / trapezoid(radii, radii)
    return 2 * (outer - inner) ** 2 / mean


@pytest.mark.parametrize(
    ("section", "constant"),
    [
        (CrossSection.rectangle(1, 1), rectangle_constant(1, 1)),
        (CrossSection.rectangle(1, 8), rectangle_constant(1, 8)),
        (CrossSection.annulus(2, 1), annulus_constant(2, 1)),
        (CrossSection.annulus(1, 1 - 1e-7), 96),  # parallel plates
    ],
)
def test_the_laminar_constant_of_a_section(section, constant):
    assert section.laminar_constant == pytest.approx(constant, abs=0.01)
    assert from_law("blasius").friction_factor(500, section) * 500 == pytest.approx(
        constant, abs=0.01
    )


def test_a_duct_is_predicted_as_it_was_measured(command):
    rig = {"section": "rectangle 60 x 10 mm", "length": "4 m", "temperature": "20 degC"}
    (fit := calib.fit(RIGS / "rectangular.csv", **rig)).save("duct.json")
    assert fit.head_loss(2.1257e-3, fit.section, 4, WATER.nu) == pytest.approx(4.2723, rel=0.01)
    assert pipes.flow(fit, head=4.2723, **rig).flow == pytest.approx(2.1257e-3, rel=0.005)
    flags = [word for name, text in rig.items() for word in (f"--{name}", text)]
    for words, key in ((["predict"], "head_loss"), (["pipe", "head"], "head")):
        found = json.loads(
            command(*words, "duct.json", "--flow", "2.1257 L/s", *flags, "--json").out
        )
        assert found[key] == pytest.approx(4.2723, rel=0.01)
        assert found["reynolds"] == pytest.approx(4 * 2.1257e-3 / 0.14 / WATER.nu, rel=1e-3)
    assert "hydraulic diameter, 17.14" in to_latex("duct.json")


def test_the_measured_ducts_meet_their_reference_values(downloaded):
    assert calib.fit("cornish").to_dict()["laminar"]["product"] == pytest.approx(67.9, rel=0.02)
    for name, k_e, rms in (("square", 3e-6, 1.8), ("rectangular", 1e-6, 2.0)):
        fit = calib.fit(f"huebscher-{name}")
        assert value(fit) == pytest.approx(k_e, abs=5e-7)
        assert fit.metrics["rms_percent"] == pytest.approx(rms, abs=0.05)


PLAIN = sheet(SPEED, **{"Head loss (m)": LOSS})
NUMBERED = taps(4).set_axis(["Flow (m3/s)", "h1 (m)", "h2 (m)", "h3 (m)", "h4 (m)"], axis=1)


@pytest.mark.parametrize(
    ("table", "keywords", "words"),
    [
        (PLAIN, {"section": "square 20 mm"}, "in place of --diameter"),
        (PLAIN, {"diameter": None, "section": "oval 3 mm"}, "--section takes"),
        (RIGS / "hydrant.csv", {}, "--nozzle NOZZLE --nozzle-coefficient NOZZLE_COEFFICIENT"),
        (PLAIN, {"nozzle": 0.06}, "only with a column of pitot"),
        (PLAIN, {"height_1": 3, "height_2": 0}, "two gauges, or a row of taps"),
        (gauges(), {"height_1": 3}, "--height-2 HEIGHT_2"),
        (NUMBERED, {}, "--taps TAPS"),
        (NUMBERED, {"taps": "0 m, 1 m, 2 m"}, "3 positions, and 4 columns"),
        (NUMBERED, {"taps": "0 m, 1 m, 1 m, 2 m"}, "a position of its own"),
        (PLAIN, {"fitting": True}, "k_e=ROUGHNESS"),
        (PLAIN, {"fitting": True, "fix": {"k_e": "ROUGHNESS"}}, "Still to be filled in"),
        (PLAIN, {"fitting": True, "fix": {"k_e": 0}, "outlet_diameter": 0.04}, "OUTLET_LENGTH"),
        (PLAIN, {"outlet_diameter": 0.04}, "only with --fitting"),
        (PLAIN, {"like": "elbow-90"}, "only with --fitting"),
        (RIGS / "expansion.csv", {"fitting": True, "length": None}, "--outlet-diameter"),
    ],
)
def test_what_cannot_be_meant_is_refused(table, keywords, words):
    with pytest.raises(calib.InputError) as error:
        calib.fit(table, **RIG | {"length": 4} | keywords)
    assert words in str(error.value)
