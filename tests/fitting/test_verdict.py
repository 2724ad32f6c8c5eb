"""Each reason lowers a verdict when it should, and ordinary generated readings stay good."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks import instruments
from calib import comparison, network
from calib.inference import bayes
from calib.predict import Verdict, load
from calib.predict.estimate import WEIGHTS, judge, warning_codes
from tests.support import FIELD, FLAGS, PIPE, ROOT, codes, message, readings

LOSS = "Head loss (m)"


def sheet(write, above, table=None):
    return write(above + "\n" + (readings() if table is None else table).to_csv(index=False))


def test_the_gravest_warning_sets_the_level():
    assert judge([]) == judge(["not_measured"]) == Verdict("good")
    assert judge(["drift", "autocorrelated", "drift"]) == Verdict("check", ("drift",))
    assert judge(["drift", "wild_scatter"]) == Verdict("unusable", ("wild_scatter", "drift"))
    assert judge(["of_a_later_release"]).level == "check"
    assert [judge(["unidentified"], each).level for each in (False, True)] == ["unusable", "check"]


def test_every_code_in_the_source_is_in_the_table():
    """That each code is also raised in a test is checked by tests/warning_coverage.py."""
    source = " ".join(path.read_text(encoding="utf-8") for path in (ROOT / "calib").rglob("*.py"))
    assert set(re.findall(r'(?:FitWarning|Finding)\(\s*"(\w+)"', source)) <= set(warning_codes())
    for entry in warning_codes().values():
        assert {entry.weight, entry.network_weight or entry.weight} <= set(WEIGHTS)


@pytest.mark.parametrize("condition", instruments.CONDITIONS[:5])
def test_ordinary_readings_are_good(condition):
    assert instruments.study(condition, instruments.Pipe(), range(100))["good"] >= 90


@pytest.mark.parametrize(
    ("table", "keywords", "level", "code"),
    [
        (readings(noise=0.6), {}, "unusable", "wild_scatter"),
        (readings(40, noise=0.17), {}, "check", "large_scatter"),
        (readings(k_e=0.016), {}, "check", "large_roughness"),
        (readings(k_e=0.016), {"law": "manning"}, "check", "large_roughness"),
        (readings(k_e=0.07), {}, "unusable", "impossible_roughness"),
        (readings(flows=(0.5, 1.4)), {}, "unusable", "implausible_speed"),
    ],
)
def test_a_reason(table, keywords, level, code):
    verdict = calib.fit(table, **PIPE | keywords).verdict
    assert (verdict.level, code in verdict.reasons) == (level, True)


@pytest.mark.parametrize("labels", [("clean", "fouled"), (1, 2)])
def test_a_label_that_explains_the_scatter_is_named(labels):
    parts = [readings(seed=1), readings(k_e=1e-3, seed=2)]
    table = pd.concat([part.assign(State=x) for part, x in zip(parts, labels, strict=True)])
    fit = calib.fit(table.assign(Operator=["A", "B"] * 16), **PIPE)
    (warning,) = (each for each in fit.warnings if each.code == "unlike_groups")
    assert ("--by State" in warning.message, warning.advice) == (True, {"by": ["State"]})
    fits = calib.fit_by(table, **warning.advice, **PIPE)
    assert fits.to_frame()["verdict"].tolist() == ["good", "good"]
    assert [each.verdict.level for each in fits.values()] == ["good", "good"]


def test_a_label_of_the_valves_setting_explains_nothing():
    table = pd.concat([readings(6, 0.03).assign(Valve=list("abcdef"))] * 4)
    table[LOSS] *= np.random.default_rng(0).normal(1, 0.003, 24)
    assert "unlike_groups" not in codes(calib.fit(table, **PIPE))


def test_pipes_that_are_pooled():
    parts = [
        readings(k_e=k_e, seed=j).assign(Pipe=f"P{j}") for j, k_e in enumerate([4e-4, 6e-4, 9e-4])
    ]
    assert "series_effects" in calib.fit(pd.concat(parts), **PIPE).verdict.reasons


@pytest.mark.parametrize(
    ("above", "columns", "words"),
    [
        ("D = 210 mm", {}, "210 mm in cell A1"),
        ("Test", {"Length (m)": 800}, '800 m in the column "Length (m)"'),
        ("Water at 25 °C", {}, "25 °C"),
        ("D = 7.87 in, water at 10.5 °C", {"Length (ft)": 2789}, ""),
    ],
)
def test_a_flag_against_the_sheet(write, above, columns, words):
    fit = calib.fit(sheet(write, above, readings().assign(**columns)), **PIPE)
    assert words in message(fit, "contradicts_sheet")
    assert fit.verdict.level == ("check" if words else "good")


def test_a_signal_that_is_given_a_unit_with_no_formula():
    table = readings().rename(columns={LOSS: "Cell (mA)"})
    fit = calib.fit(table, columns={"2": "head_loss:m"}, **PIPE)
    assert "raw signal" in message(fit, "contradicts_sheet")


def test_what_the_reader_left_out_or_doubts(write):
    fit = calib.fit(sheet(write, "Density (kg/m3): 0.9997"), **PIPE)
    assert "0.9997 kg/m3 in cell A1" in message(fit, "unused_cell")
    other = readings(seed=1).rename(columns={LOSS: "Gauge B"}).to_csv(index=False)
    assert "table 1 (" in message(calib.fit(sheet(write, other), **PIPE), "unused_table")
    table = readings().rename(columns={LOSS: "Head loss 1 (m)"})
    table["Head loss 2 (m)"] = 1.08 * readings(seed=1)[LOSS]
    assert calib.fit(table, **PIPE).verdict == Verdict("check", ("unlike_repeats",))


def test_a_sampler_that_is_cut_short(monkeypatch):
    monkeypatch.setattr(bayes, "_LENGTH", 1e9)
    monkeypatch.setattr(bayes, "_MOST_STEPS", 750)
    assert "not_converged" in calib.fit(readings(), interval="bayes", **PIPE).verdict.reasons


def test_datasets_that_pool_materials_or_have_doubted_rows(downloaded):
    assert (
        "mixed_materials"
        in calib.fit("shevelev-quadratic", "power", interval="wald").verdict.reasons
    )
    assert "flagged_rows" in calib.fit("stanton-pannell", interval="wald").verdict.reasons


def test_a_conversion_beyond_its_source():
    source = calib.fit(readings(), **PIPE)
    converted = comparison.convert(source, "manning", diameter="200 mm", reynolds="1e6 .. 1e7")
    assert "source_extrapolated" in converted.verdict.reasons


def test_strict_sets_the_status_and_still_writes(command, write, tmp_path):
    command("fit", FIELD / "clean.csv", *FLAGS, "--strict")
    doubtful = ["fit", sheet(write, "D = 210 mm"), *FLAGS]
    assert "Verdict: check" in command(*doubtful).out
    command(*doubtful, "--strict", "--out", "fit.json", status=3)
    assert json.loads((tmp_path / "fit.json").read_bytes())["verdict"]["level"] == "check"
    table = pd.concat([readings().assign(Main="a"), readings(noise=0.6).assign(Main="b")])
    path = write(table.to_csv(index=False))
    said = command("fit", path, *FLAGS, "--by", "Main", "--strict", status=3).out
    assert "Groups: 1 good, 1 unusable. Each has its own verdict." in said
    command("fit", path, *FLAGS, "--by", "Main", "--where", "Main=a", "--strict")


def test_older_files_get_the_verdict_that_their_warnings_imply(write):
    document = json.loads((ROOT / "tests/files/format-1.json").read_bytes())
    document["warnings"] = [{"code": code, "message": ""} for code in ("not_measured", "drift")]
    assert load(write(json.dumps(document))).verdict == Verdict("check", ("drift",))
    with pytest.raises(calib.InputError, match="verdict must be"):
        load(write(json.dumps(document | {"verdict": "fine"})))
    assert "unidentified" in network.load(ROOT / "tests/files/network-1.json").verdict.reasons
