"""What a result opens with, its units, and its report. All readings are generated."""

import html
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import calib
from calib.data.columns.shown import units_of
from calib.predict import FitWarning
from calib.predict.estimate import warning_codes
from calib.report.opening import merge_by_code
from tests.support import FIELD, FLAGS, PIPE, ROOT, head_loss, readings

GPM, FOOT, PSI = 231 * 0.0254**3 / 60, 0.3048, 6894.757
US = [
    "--diameter",
    f"{0.2 / 0.0254} in",
    "--length",
    f"{850 / FOOT} ft",
    "--temperature",
    "50 degF",
]


@pytest.fixture
def in_gpm(write):
    flow, loss = readings(noise=0.002).to_numpy().T
    rows = {"Flow (gpm)": flow / GPM, "Pressure drop (psi)": loss * 999.7 * 9.80665 / PSI}
    return write(pd.DataFrame(rows).to_csv(index=False))


def number(text):
    return float(re.search(r"= ([\d.]+)", text)[1])


def words_of(path):
    page = Path(path).read_text(encoding="utf-8").partition("<body>")[2]
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


def test_a_fit_opens_with_its_answer_its_verdict_and_the_next_step(command):
    out = command("fit", FIELD / "clean.csv", *FLAGS).out
    starts = (
        "Roughness k_e",
        "Hazen-Williams C",
        "The interval includes assumed",
        "Verdict: good",
        "Next: ",
    )
    assert all(map(str.startswith, out.splitlines(), starts))
    rough, wider = (
        calib.fit(FIELD / "clean.csv", **PIPE | {"diameter": bore}).parameters["k_e"].value
        for bore in (0.2, 0.2002)
    )
    out = command("fit", FIELD / "clean.csv", *FLAGS, "--diameter-error", "0").out
    said = float(re.search(r"1% in the bore would move k_e by (\d+)%", out)[1])
    assert said == pytest.approx(1000 * (wider / rough - 1), abs=1.5)
    verbose = command("fit", FIELD / "clean.csv", *FLAGS, "--verbose").out
    assert ("Manning" in out, "Manning" in verbose, "transition" in verbose) == (False, True, False)


def test_a_doubt_follows_the_readings_into_a_comparison_and_a_design(command):
    wild = [FIELD / "outliers.csv", *FLAGS]
    laws = ["--law", "colebrook", "--law", "blasius"]
    assert "Verdict: unusable" in command("compare", *wild, *laws).out
    assert "Verdict: good" in command("compare", FIELD / "clean.csv", *FLAGS, *laws).out
    command("fit", *wild, "--out", "wild.json")
    for words in (["pipe", "head"], ["predict"]):
        assert (
            "unusable"
            in command(*words, "wild.json", "--flow", "50 L/s", *FLAGS).out.split("\n")[0]
        )


def test_warnings_of_one_kind_are_one_and_the_gravest_comes_first():
    said = [FitWarning("not_measured", "Generated.")]
    said += [FitWarning("drift", f"{name} drifts. Check it.") for name in "AB"]
    assert [w.message for w in merge_by_code(said)] == [
        "A drifts. B drifts. Check it.",
        "Generated.",
    ]


def test_a_group_that_fails_is_a_reason_for_the_verdict(command, write):
    table = pd.concat([readings().assign(Main="a"), readings().mul(0).assign(Main="b")])
    out = command("fit", write(table.to_csv(index=False)), *FLAGS, "--by", "Main").out
    assert "Groups: 1 good, 1 failed." in out
    assert re.findall(r"Warning \((\w+)\): b: ", out) == ["not_fitted"]


def test_answers_come_in_the_sheets_units_and_json_in_si(command, in_gpm):
    out = command("fit", in_gpm, *US, "--verbose", "--out", "fit.json", "--report", "fit.html").out
    assert number(out) == pytest.approx(0.6 / 25.4, rel=0.02)
    for text in (out, words_of("fit.html")):
        assert " gpm" in text
        assert not re.search(r"\d (mm|m|L/s|m³/h|°C)\b(?![²/])", text)
    saved = json.loads(Path("fit.json").read_bytes())
    assert saved["parameters"]["k_e"]["value"] == pytest.approx(6e-4, rel=0.02)
    assert number(command("fit", in_gpm, *US, "--units", "si").out) == pytest.approx(0.6, rel=0.02)
    assert "--units takes" in command("fit", in_gpm, *US, "--units", "furlongs", status=2).err
    duty = ["--flow", f"{0.05 / GPM} gpm", *US]
    assert number(command("pipe", "head", "fit.json", *duty).out) == pytest.approx(
        head_loss(0.05) / FOOT, rel=0.005
    )


def test_a_quantitys_number_is_no_part_of_its_unit():
    written = {"pressure": "100 psi", "diameter": "1/2 in", "flow": "m3/h", "head": "10 kPa"}
    assert list(map(units_of(written).get, written)) == ["psi", "in", "m³/h", "kPa"]


def test_axes_come_in_the_sheets_units_unless_others_are_asked(in_gpm):
    fit, sheet = calib.fit(in_gpm, **PIPE), pd.read_csv(in_gpm)
    axes = fit.plot(Figure().add_subplot(), kind="loss")
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Flow (gpm)", "Loss (psi)")
    points = next(line for line in axes.lines if len(line.get_xdata()) == len(sheet))
    np.testing.assert_allclose(points.get_xydata(), sheet, rtol=0.01)
    with calib.show_in("L/s, head=bar"):
        assert fit.plot(Figure().add_subplot(), kind="loss").get_ylabel() == "Loss (bar)"


def test_a_report_stands_alone_and_keeps_flags_to_its_end(command, write):
    path = write((FIELD / "outliers.csv").read_text(encoding="utf-8"))
    cover = ["--title", "Mill <Lane>", "--author", "The test", "--date", "1 May 2026"]
    given = [*FLAGS, "--skip-rows", "2", "--diameter-error", "1 mm", "--out", "fit.json"]
    command("fit", path, *given, *cover, "--report", "fit.html")
    body, _, closing = words_of("fit.html").partition("How to repeat this")
    for words in ("Mill <Lane>", "The test · 1 May 2026", "Bore's error", "left out", "Colebrook"):
        assert words in body
    assert not re.search(r"--[a-z]|\b[a-z]+_[a-z]+\b", body)
    assert any(code in closing for code in warning_codes())
    saved = json.loads(Path("fit.json").read_bytes())
    assert saved["data"]["sha256"] in closing
    again = shlex.split(re.search(r"calib (fit .*)", closing)[1])
    assert json.loads(command(*again, "--json").out)["parameters"] == saved["parameters"]
    table = (
        Path("fit.html").read_text("utf-8").partition('id="readings"')[2].partition("</table")[0]
    )
    assert table.count("<tr>") == 1 + len(pd.read_csv(path, comment="#"))


def test_a_formula_may_be_typed_for_the_head_loss():
    flow = np.linspace(0.02, 0.07, 8)
    rows = {"Flow (m3/s)": flow, "Head loss (m)": 10.67 * 850 * (flow / 117) ** 1.852 / 0.2**4.87}
    fit = calib.fit(pd.DataFrame(rows), formula="hf = 10.67 L Q^1.852 / (C^1.852 D^4.87)", **PIPE)
    assert fit.parameters["C"].value == pytest.approx(117, rel=1e-5)
    with pytest.raises(calib.InputError, match="in proportion to the length"):
        calib.fit(pd.DataFrame(rows), formula="hf = c Q^2", **PIPE)


def test_the_examples_are_copied_out_and_replace_nothing(command):
    command("examples", "mine")
    assert Path("mine/main.csv").read_bytes() == (ROOT / "examples/main.csv").read_bytes()
    command("examples", "mine")
    Path("mine/main.csv").write_text("my readings")
    assert "is not the example" in command("examples", "mine", status=2).err
    assert Path("mine/main.csv").read_text() == "my readings"
