"""The law `auto`, and its check of the default fit, on measured and on generated pipes."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks import beyond
from benchmarks.cases import EXACT
from calib.predict import load
from tests.support import FLAGS, GRAVITY, PIPE, WATER, codes, head_loss, readings

pytestmark = pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")


def sand_loss(flow, k_e=2e-4, minor_loss=0.0):
    speed = flow / (np.pi / 4 * 0.2**2)
    friction = beyond.mikhailov_wall(1.5)(speed * 0.2 / WATER.nu, k_e / 0.2)
    return (friction * 850 / 0.2 + minor_loss) * speed**2 / (2 * GRAVITY)


def sand(rows=30, noise=0.005, zero=0.0, **pipe):
    """Generated readings of a sand-like wall, through its dip."""
    flow = np.geomspace(0.005, 0.1, rows)
    loss = sand_loss(flow, **pipe) * np.exp(np.random.default_rng(0).normal(0, noise, rows))
    return pd.DataFrame({"Flow (m3/s)": flow, "Head loss (m)": loss + zero})


def holds(interval, truth):
    return bool(np.all((interval[0] <= truth) & (truth <= interval[1])))


@pytest.mark.parametrize(("law", "most_score"), [("auto", 16), ("colebrook", 30)])
def test_measured_pipes_beyond_their_fitted_flows(downloaded, law, most_score):
    points = np.vstack([beyond.judge(trial) for trial in beyond.trials(law)])
    held, _, score = points.mean(axis=0)
    assert len(points) == 283
    assert held >= 92
    assert score <= most_score


@pytest.mark.parametrize(("wall", "zero"), [("Commercial, α = 0", 0), ("α = 1.25", 0.005)])
def test_generated_rigs_beyond_their_fitted_flows(wall, zero):
    held, width, _, roughness_held = beyond.generated_results(wall, 20, zero)
    assert min(held, roughness_held) >= 90
    assert width < 25


def test_it_recovers_a_planted_wall_and_widens_beyond_the_data():
    fit = calib.fit(sand(), "auto", **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(2e-4, rel=0.05)
    assert holds(fit.parameters["alpha"].interval, 1.5)
    flow = np.array([0.1, 0.3, 1.0])
    band = fit.head_loss_interval(flow, 0.2, 850, WATER.nu)
    assert holds(band, sand_loss(flow))
    assert (np.diff(np.log(band[1] / band[0])) > 0.04).all()
    assert not codes(fit)


def test_one_flow_leaves_the_shape_to_the_prior_and_says_so():
    fit = calib.fit(readings(flows=(0.02, 0.021), k_e=1e-4), "auto", **PIPE)
    assert "rests_on_prior" in codes(fit)
    assert holds(fit.parameters["k_e"].interval, 1e-4)


def test_one_reading_with_a_stated_error_gives_a_roughness():
    low, high = calib.fit(readings(1), "auto", **PIPE, head_error="1 %").parameters["k_e"].interval
    assert 3e-4 < low < 6e-4 < high < 1.5e-3


def test_a_large_zero_is_not_taken_for_a_shape():
    fit = calib.fit(readings().add([0.0, 1.0]), "auto", **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.05)
    assert fit.to_dict()["errors"]["zeros"][0]["value"] == pytest.approx(1.0, abs=0.05)
    assert "systematic_residuals" not in codes(fit)


def test_a_smooth_pipe_gets_an_upper_limit():
    fit = calib.fit(readings(k_e=0), "auto", **PIPE)
    assert fit.parameters["k_e"].interval[0] == 0
    assert "upper_limit_only" in codes(fit)


@pytest.mark.parametrize(
    ("name", "truth", "rig"),
    [("head_offset", 0.05, {"zero": 0.05}), ("minor_loss", 20, {"minor_loss": 20})],
)
def test_a_rigs_other_losses_are_found_under_each_shape(name, truth, rig):
    fit = calib.fit(sand(**rig), "auto", **PIPE, free=name)
    assert holds(fit.parameters[name].interval, truth)
    assert holds(fit.parameters["k_e"].interval, 2e-4)


def test_fixed_parameters_and_stated_errors_are_honoured():
    held = calib.fit(sand(), "auto", **PIPE, **EXACT, fix={"alpha": 1.5})
    assert set(held.to_dict()["uncertainty"]["shapes"]["alpha"]) == {1.5}
    doubted = calib.fit(sand(), "auto", **PIPE, fix={"alpha": 1.5}, diameter_error="1 %")
    assert doubted.parameters["k_e"].stderr > 1.5 * held.parameters["k_e"].stderr
    with pytest.raises(calib.InputError, match="no --interval"):
        calib.fit(sand(), "auto", **PIPE, interval="bootstrap")


def test_a_fleet_gives_what_single_fits_give():
    pipes = {"A": sand(30), "B": readings(30)}  # of one length, as those that are stacked are
    rows = pd.concat(each.assign(Pipe=name) for name, each in pipes.items())
    table = calib.fit_by(rows, "Pipe", "auto", **PIPE).to_frame()
    alone = [calib.fit(each, "auto", **PIPE).parameters["k_e"].value for each in pipes.values()]
    assert table["k_e"].tolist() == pytest.approx(alone)


def test_its_file_predicts_with_numpy_alone_and_serves_the_pipe_command(command, write):
    path = write(sand().to_csv(index=False))
    command("fit", path, *FLAGS, "--law", "auto", "--out", "auto.json")
    script = (
        "import sys, calib.predict as p; p.load('auto.json').head_loss_interval(0.05, 0.2, 850); "
        "assert not {'scipy', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    found = json.loads(
        command("pipe", "head", "auto.json", "--flow", "300 L/s", *FLAGS, "--json").out
    )
    expected = load("auto.json").head_loss_interval(0.3, 0.2, 850, WATER.nu)
    assert found["interval"] == pytest.approx(expected, rel=1e-3)


def test_the_default_does_not_doubt_an_ordinary_pipe():
    for seed in range(10):
        fit = calib.fit(readings(seed=seed), **PIPE)
        check = fit.to_dict()["shape"]
        assert check["law_fits"]
        assert not check["in_doubt"]
        assert "shapes" not in fit.to_dict()["uncertainty"]
    assert check["flow"] == pytest.approx(0.144)
    assert holds(fit.head_loss_interval(0.144, 0.2, 850, WATER.nu), head_loss(0.144))


def test_the_default_recommends_auto_for_sand_and_keeps_a_sensible_interval(command, write):
    fit, averaged = (calib.fit(sand(), law, **PIPE) for law in ("colebrook", "auto"))
    own, other = (each.head_loss(0.2, 0.2, 850, WATER.nu) for each in (fit, averaged))
    gap = fit.to_dict()["shape"]["difference_percent"]
    assert gap == pytest.approx(100 * (other / own - 1), abs=1)
    assert next(w.advice for w in fit.warnings if w.code == "wall_shape") == {"law": "auto"}
    flow = np.array([0.01, 0.05, 0.2])
    band = fit.head_loss_interval(flow, 0.2, 850, WATER.nu, kind="prediction")
    assert holds(band, sand_loss(flow))
    assert np.log(band[1] / band[0]).max() < 0.3

    out = command(
        "fit", write(sand().to_csv(index=False)), *FLAGS, "--report", "fit.html", "--verbose"
    ).out
    for text in (" ".join(out.split()), Path("fit.html").read_text(encoding="utf-8")):
        assert f"can have gives {gap:.1f}% more" in text
        assert "shape is in doubt" in text
