"""From the generated export of examples/scada to a validated model, and its report."""

import json
import runpy
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import calib
from calib import InputError, network
from calib.network.validation import with_errors
from calib.report.network import figures, tables, wording
from tests.support import ROOT, codes

SCADA = ROOT / "examples/scada"
TOWN, EXPORT, SENSORS = (SCADA / name for name in ("town.inp", "export.csv", "sensors.csv"))


@pytest.fixture(scope="module")
def generator():
    return runpy.run_path(str(SCADA / "generate.py"))


@pytest.fixture(scope="module")
def fit():
    return network.fit(TOWN, EXPORT, "tags", sensors=SENSORS, validate_from="24 h")


def axes():
    return Figure().add_subplot()


def test_the_example_is_what_its_generator_writes(generator):
    assert generator["model"]() == TOWN.read_text()
    assert generator["export"]().splitlines()[:9] == EXPORT.read_text().splitlines()[:9]


def test_what_was_planted_is_found(fit, generator):
    values = {name: estimate.value for name, estimate in fit.parameters.items()}
    assert values == pytest.approx(generator["PLANTED"], rel=0.015)
    assert [(suspect.id, suspect.is_shut) for suspect in fit.suspects] == [("V2", True)]
    assert codes(fit) >= {"clock_change", "dead_logger", "frozen_logger", "logger_dropout"}
    score = fit.validation.score()
    assert (score.period, fit.validation.meets_bands) == ("later", True)
    assert score.after < 0.15 < 1.5 < score.before  # the planted noise is 0.1 m


def test_later_readings_do_not_touch_the_fit(fit):
    log = pd.read_csv(EXPORT, comment="#")
    log.loc[48:, "P_J12 (bar)"] += 0.3
    other = network.fit(TOWN, log, "tags", sensors=SENSORS, validate_from="2026-03-28")
    assert other.parameters["iron"].value == pytest.approx(fit.parameters["iron"].value, rel=1e-6)
    assert "is at P_J12 (a steady +3.0" in wording.improvement(other)[1]
    assert "bands_missed" in set(other.verdict.reasons) - set(fit.verdict.reasons)


def pasted(message):
    return [shlex.split(line)[1:] for line in message.splitlines() if line.startswith("  calib ")]


def test_the_commands_that_a_refusal_gives_work_when_pasted(command):
    shutil.copy(EXPORT, "day's export.csv")
    Path("sensors.csv").write_text("someone's work")
    run = [
        "network",
        "fit",
        TOWN,
        "day's export.csv",
        "--groups",
        "tags",
        "--step",
        "3 h",
        "--json",
    ]
    propose, again = pasted(command(*run, status=2).err)
    assert "13 of 14 loggers are placed" in command(*propose).out
    assert json.loads(command(*again).out)["options"]["sensors"] == "sensors-2.csv"
    assert Path("sensors.csv").read_text() == "someone's work"


def test_columns_named_by_id_get_the_flag_to_paste(command, write):
    log = write("time,J12,J24\n0,52,44\n1,53,45\n")
    (again,) = pasted(command("network", "fit", TOWN, log, status=2).err)
    assert again[-2:] == ["--wide", "pressure:m"]
    assert "4 readings from 2 sensors" in command(*again).out


def test_an_edited_map_is_never_overwritten_and_can_be_extended(command):
    Path("mine.csv").write_text("name,id,kind,height (m)\nP_J31,J31,pressure,-1.2\n")
    run = ["network", "sensors", TOWN, EXPORT]
    assert "may hold your edits" in command(*run, "--out", "mine.csv", status=2).err
    rows = json.loads(command(*run, "--sensors", "mine.csv", "--json").out)
    assert (len(rows), rows[0]["height"]) == (14, -1.2)


def test_harm_is_said_first(command, fit):
    document = fit.to_dict()
    document["warnings"].append({"code": "worse_unseen", "message": "It is worse."})
    del document["verdict"]
    Path("fit.json").write_text(json.dumps(document))
    verdict, *lines = command("network", "report", "fit.json").out.splitlines()
    first = next(line for line in lines if line.startswith("Warning"))
    assert verdict.startswith("Verdict: unusable")
    assert first.startswith("Warning (worse_unseen)")


def test_a_saved_fit_gives_its_report_and_its_model_again(command, fit):
    text = fit.to_json().replace("P_J12", "<b>$J12_$")
    Path("fit.json").write_text(text, encoding="utf-8")
    command("network", "report", "fit.json", TOWN, "--report", "town.html", "--out", "new.inp")
    page = Path("town.html").read_text(encoding="utf-8")
    assert ("&lt;b&gt;$J12_$" in page, "<b>$J12" in page) == (True, False)
    for words in ("Each sensor over time", "roughness, and any suspects", "frozen at one value"):
        assert words in page
    fit.write_inp(TOWN, "direct.inp")
    assert Path("new.inp").read_bytes() == Path("direct.inp").read_bytes()


def test_a_fit_file_of_version_1_has_a_report(command):
    out = command(
        "network", "report", ROOT / "tests/files/network-1.json", "--report", "old.html"
    ).out
    assert "went from 6.02 m to 0.08 m" in out
    assert "Each sensor in each case" in Path("old.html").read_text(encoding="utf-8")


def test_a_time_plot_shows_the_readings_and_breaks_at_a_gap(fit):
    drawn, own = fit.plot("P_E13", axes()), fit.readings().query("name == 'P_E13'")
    lines = {line.get_label(): line.get_ydata() for line in drawn.lines}
    np.testing.assert_allclose(lines["readings"], own["value"] * 0.0980665)  # logged in bar
    assert np.isnan(lines["after"]).sum() == 1
    assert "gap or fault" in drawn.get_legend_handles_labels()[1]


def test_the_map_shades_each_pipe_and_marks_the_suspect(fit, town):
    drawn = fit.plot("map", axes())
    np.testing.assert_allclose(drawn.collections[1].get_array(), fit.pipes()["value"])
    (cross,) = (line for line in drawn.lines if line.get_label() == "suspect")
    middle = town.places[town.ends[town.links["V2"]]].mean(axis=0)
    np.testing.assert_allclose(cross.get_xydata()[0], middle)


def test_a_node_left_at_the_origin_does_not_shrink_the_map(fit, town):
    places = town.places + 500_000
    places[0] = 0
    figures.draw_map(drawn := axes(), fit, replace(town, places=places))
    assert drawn.get_xlim()[0] > 490_000


def test_the_curve_of_the_bands_agrees_with_their_table(fit):
    with calib.show_in("si"):
        curve = next(
            line for line in fit.plot("bands", axes()).lines if line.get_label() == "before"
        )
    later = with_errors(fit.readings()).query("period == 'later' and kind == 'head'")
    share = ((later["value"] - later["before"]).abs() <= 0.5).mean()
    assert curve.get_ydata()[np.searchsorted(curve.get_xdata(), 0.5) - 1] == pytest.approx(share)
    assert float(tables.band_table(fit).rows[0][2][:-1]) == pytest.approx(100 * share, abs=0.1)


@pytest.mark.parametrize(
    ("what", "words"), [("J99", "no figure or sensor 'J99'.*P_J12"), ("influence", "per_pipe=True")]
)
def test_a_figure_that_cannot_be_drawn_says_why(fit, what, words):
    with pytest.raises(InputError, match=words):
        fit.plot(what, axes())
