"""Truths are planted, and simulated with the toolkit directly."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks.planted_networks import DESIGNS, Design, network_path, noisy, plant
from calib import network, pipes
from calib.predict import load
from examples.generate_village import PLANTED
from tests.support import ROOT, codes, message

VILLAGE, READINGS = ROOT / "examples/village.inp", ROOT / "examples/village.csv"
TEXT = VILLAGE.read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def village():
    return network.fit(VILLAGE, READINGS, "tags")


def values(fit):
    return [estimate.value for estimate in fit.parameters.values()]


def rewritten(units, formula, roughness):
    """The village in GPM or CMH, under a formula whose roughness is a function of k_e in mm."""
    foot, inch, flow = (0.3048, 25.4, 15.850323) if units == "GPM" else (1, 1, 3.6)
    scales = {"[JUNCTIONS]": {1: 1 / foot, 2: flow}, "[RESERVOIRS]": {1: 1 / foot}}
    scales["[PIPES]"] = {3: 1 / foot, 4: 1 / inch}
    lines, section = [], ""
    for words in map(str.split, TEXT.replace("LPS", units).replace("D-W", formula).splitlines()):
        section = words[0] if words and words[0].startswith("[") else section
        if len(words) > 1 and not words[0].startswith(";"):
            for place, factor in scales.get(section, {}).items():
                words[place] = repr(float(words[place]) * factor)
            if section == "[PIPES]":
                words[5] = repr(roughness(float(words[5])) / (foot if formula == "D-W" else 1))
        lines.append(" ".join(words))
    return "\n".join(lines)


@pytest.mark.parametrize("name", DESIGNS)
def test_planted_roughness_is_recovered(name):
    groups, truths, exact = plant(network_path(name), DESIGNS[name])
    fit = network.fit(network_path(name), noisy(exact, DESIGNS[name].error, 1), groups)
    known = {g: e for g, e in fit.parameters.items() if e.status == "fitted"}
    assert len(known) >= 0.6 * len(truths)
    for group, estimate in known.items():
        assert abs(estimate.value - truths[group]) < 3.5 * estimate.stderr
    metrics = fit.metrics["head"]
    assert 0.95 * metrics["rms_after"] < metrics["rms_held_out"] < metrics["rms_before"]


def test_a_small_coverage_study_with_sensors_that_are_off():
    design, held = Design((0.3, 1.0), gauges=8, error=0.05, hydrants=3), []
    groups, truths, exact = plant(VILLAGE, design)
    for seed in range(20):
        table = noisy(exact, 0.05, seed)
        offsets = np.random.default_rng(100 + seed).normal(0, 0.5, 8)[
            pd.factorize(table["node"])[0]
        ]
        table["value"] += offsets * (table["type"] == "pressure")
        fit = network.fit(VILLAGE, table, groups)
        assert fit.to_dict()["diagnostics"]["gauge_offset"] > 0.15
        held += [e.interval[0] < truths[g] < e.interval[1] for g, e in fit.parameters.items()]
    assert np.mean(held) >= 0.85


def test_the_village_and_its_unseen_spur(village):
    for group in ("steel", "iron", "plastic"):
        low, high = village.parameters[group].interval
        assert low < PLANTED[group] / 1000 < high
    spur = village.parameters["spur"]
    assert (spur.status, spur.interval, spur.value) == (
        "unidentified",
        (None, None),
        pytest.approx(1e-4),
    )
    assert "demand_error" not in codes(village)


@pytest.mark.parametrize(
    ("formula", "roughness"),
    [("D-W", float), ("H-W", lambda k: 140 - 100 * k), ("C-M", lambda k: 0.009 + 0.02 * k)],
)
def test_gpm_and_cmh_give_the_same_roughness(write, formula, roughness):
    paths = [
        write(rewritten(units, formula, roughness), f"{units}.inp") for units in ("GPM", "CMH")
    ]
    us, si = (network.fit(path, READINGS, "tags") for path in paths)
    assert values(us) == pytest.approx(values(si), rel=5e-4)  # EPANET rounds its own factors
    assert us.metrics["head"]["rms_after"] < us.metrics["head"]["rms_before"] / 3
    us.write_inp(paths[0], out := paths[0].with_name("out.inp"))
    again = network.fit(out, READINGS, "tags")
    assert again.metrics["head"]["rms_before"] == pytest.approx(
        us.metrics["head"]["rms_after"], rel=1e-4
    )


def test_only_the_roughness_changes_in_the_inp(write, village):
    text = (
        TEXT.replace("An invented", "Село; 0.1")
        .replace("trunk", "ствол")
        .replace("Open", "Open\t;0.1 ё")
    )
    source = write(text.replace("\n", "\r\n"), "in.inp", "cp1251")
    network.fit(source, READINGS, "tags").write_inp(source, out := source.with_name("out.inp"))
    before, after = (re.split(rb"(\s+)", path.read_bytes()) for path in (source, out))
    changed = [(old, float(new)) for old, new in zip(before, after, strict=True) if old != new]
    assert len(changed) == 11  # every pipe but the spur
    assert changed[0] == (b"0.1", pytest.approx(1000 * village.parameters["steel"].value, rel=1e-5))
    with pytest.raises(calib.InputError, match="content differs"):
        village.write_inp(source, out)


def test_a_demand_error_is_found_and_biases_roughness_only_if_it_is_ruled_out():
    leaking = ROOT / "examples/village-leaking.csv"  # all demands are 25% higher
    fit, exact = (network.fit(VILLAGE, leaking, "tags", demand_error=e) for e in (None, 0))
    found = fit.to_dict()["diagnostics"]
    assert found["demand_change"] == pytest.approx(0.25, abs=2 * found["demand_stderr"])
    assert "higher" in message(fit, "demand_error")
    assert fit.parameters["steel"].value == pytest.approx(PLANTED["steel"] / 1000, rel=0.05)
    assert not fit.to_dict()["revision"]
    assert exact.parameters["steel"].interval[0] > PLANTED["steel"] / 1000


def test_the_bias_that_is_reported_is_the_bias_that_comes():
    design = Design((0.3, 1.0), gauges=8, error=0.2, hydrants=2)
    groups, truths, exact = plant(VILLAGE, design)
    stated = network.fit(VILLAGE, exact.assign(error=0.2), groups).to_dict()["parameters"]
    more = network.fit(VILLAGE, plant(VILLAGE, design, 1.01)[2].assign(error=0.2), groups)
    for group, truth in truths.items():
        bias = 10 * np.log(more.parameters[group].value / truth)
        assert np.log1p(stated[group]["demand_bias_percent"] / 100) == pytest.approx(bias, rel=0.1)


def test_groups_that_trade_off_are_not_given_numbers(write):
    model = (
        "[JUNCTIONS]\nm 0 0\ne 0 40\n[RESERVOIRS]\nr 60\n[PIPES]\na r m 900 200 130\nb m e 900 "
        "200 130\n"
    )
    path = write(model + "[OPTIONS]\nUnits LPS\n", "line.inp")
    table = pd.DataFrame({"node": ["e"], "pressure (m)": [35.0]})
    fit = network.fit(path, table, {"a": "first", "b": "second"}, pressure_error=0.05)
    assert {estimate.status for estimate in fit.parameters.values()} == {"unidentified"}
    assert "trades against" in message(fit, "unidentified")
    assert fit.metrics["head"]["rms_after"] < 0.1
    assert fit.to_dict()["next_sensors"][0]["node"] == "m"
    both = network.fit(path, table, pressure_error=0.05)
    by_hand = (10.667 * 1800 * 0.04**1.852 / 0.2**4.871 / 25) ** (1 / 1.852)
    assert values(both) == pytest.approx([by_hand], rel=1e-3)


def test_a_prior_and_ratios(village):
    firm = network.fit(
        VILLAGE, READINGS, "tags", priors={"iron": "1 mm +- 0.001 mm", "spur": "1 mm +- 0.001 mm"}
    )
    assert firm.parameters["iron"].value == pytest.approx(1e-3, rel=0.01)
    assert firm.parameters["spur"].status == "unidentified"
    pair = dict.fromkeys(["high", "lane"], "both")
    found = network.fit(VILLAGE, READINGS, pair, keep_ratios=True, roughness_range="0 mm .. 30 mm")
    found = found.to_dict()["parameters"]["both"]
    assert found["pipes"]["high"] == pytest.approx(10 * found["pipes"]["lane"], rel=1e-5)


def test_an_outlier_is_named_and_can_be_left_out(write, village):
    lines = READINGS.read_text().splitlines()
    lines[5] = "normal,bridge,44.00,"
    path = write("\n".join(lines))
    assert "bridge" in message(network.fit(VILLAGE, path, "tags"), "outliers")
    assert values(network.fit(VILLAGE, path, "tags", robust=True)) == pytest.approx(
        values(village), rel=0.03
    )


def test_the_first_format_opens_whole_and_serves_single_pipes():
    path = ROOT / "tests/files/network-1.json"
    old, new = json.loads(path.read_text(encoding="utf-8")), network.load(path).to_dict()
    assert (old.pop("format_version"), new["format_version"]) == (1, 4)
    assert old.pop("readings").items() <= new["readings"].items()
    for name, errors in old.pop("metrics").items():
        assert new["metrics"][name] == {**errors, "rms_as_written": None}
    assert old.items() <= new.items()
    low, high = network.load(path).parameters["iron"].interval
    line = {"flow": 0.02, "diameter": 0.15, "length": 500}
    ends = [pipes.head(calib.predict.from_law("epanet", k_e=k), **line).head for k in (low, high)]
    assert pipes.head(f"{path}#iron", **line).interval() == pytest.approx(ends, rel=1e-4)
    for name, words in ((f"{path}#spur", "did not determine"), (path, "one of its groups")):
        with pytest.raises(calib.InputError, match=words):
            load(name)


def test_the_command(command, write):
    groups = write("Pipe;Group\ntrunk;<b>$x\nhigh;iron\nlow;iron\nlane;plastic\n", "groups.csv")
    run = ["network", "fit", VILLAGE, READINGS, "--groups", groups, "--out", "new.inp"]
    assert "Pipes in no group, and unchanged: 8" in command(*run, "--report", "net.html").out
    page = Path("net.html").read_text(encoding="utf-8")
    assert ("<img" in page, "<b>$x" in page) == (True, False)
    assert command(*run, "--json").out.encode() == Path("new.json").read_bytes()
    Path("new.json").write_text("mine")
    assert "no network's fit" in command(*run, status=2).err
    assert "is an input" in command(*run[:-1], VILLAGE, "--fit-file", "f.json", status=2).err
    assert sorted(path.name for path in Path().iterdir()) == [
        "groups.csv",
        "net.html",
        "new.inp",
        "new.json",
    ]
