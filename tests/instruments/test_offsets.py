"""Large zeros, readings at rest and unknown levels. All the readings are generated."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import calib
from calib.predict import Fit
from tests.support import GRAVITY, PIPE, ROOT, WATER, codes, head_loss, message

FOLDER = ROOT / "tests/files/offsets"
FLOWS, KPA = np.linspace(0.015, 0.06, 8), WATER.rho * GRAVITY / 1000


@pytest.mark.parametrize(
    "case", json.loads((FOLDER / "cases.json").read_text()), ids=lambda c: c["file"]
)
def test_a_sample(command, case):
    words = "fit", FOLDER / case["file"], *shlex.split(case["flags"])
    fit = Fit(json.loads(command(*words, "--json").out))
    assert case.get("never_says", "\0") not in command(*words).out
    if case["expect"] == "covers":  # in these two, nothing can tell the levels from friction
        assert (fit.verdict.reasons[0], fit.parameters["k_e"].status) == (
            "no_levels",
            "unidentified",
        )
    elif case["expect"] == "right":
        values = {name: fit.parameters[name].value for name in case["want"]}
        assert values == pytest.approx(case["want"], rel=case.get("tolerance", 0.05))
        assert fit.verdict.level in case["levels"]
    else:
        assert fit.verdict.level == "check"


def two_gauges(fall, flows=FLOWS, seed=0, loss=head_loss):
    """The outlet is `fall` metres below the inlet."""
    noise = np.random.default_rng(seed).normal(0, 0.02, (2, len(flows)))
    inlet, outlet = KPA * (noise + np.array([70 + 0 * flows, 70 + fall - loss(flows)]))
    return pd.DataFrame({"Flow (m3/s)": flows, "p1 (kPa)": inlet, "p2 (kPa)": outlet})


@pytest.mark.parametrize("zero", [-40, -8, -1.5, 1.5, 8, 40, 150])
def test_a_gross_zero_is_found(zero):
    loss = head_loss(FLOWS) * np.random.default_rng(1).normal(1, 0.005, 8) + zero
    fit = calib.fit(pd.DataFrame({"Flow (m3/s)": FLOWS, "Head loss (m)": loss}), **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.05)
    assert fit.errors["zeros"][0]["value"] == pytest.approx(zero, abs=0.1)
    assert fit.verdict.reasons == ("large_zero",)


@pytest.mark.parametrize("fall", [-35, -4, 0, 4, 35])
def test_a_range_of_flows_shows_an_unstated_level(fall):
    fit = calib.fit(two_gauges(fall), **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.03)
    assert fit.verdict.level == "good"
    assert "difference in level" in fit.errors["summary"]


@pytest.mark.parametrize("flows", [[0.05], [0.04, 0.05], [0.05] * 12], ids=len)
@pytest.mark.parametrize("fall", [-30, 2, 13, 30])
def test_levels_that_the_flows_cannot_show_are_asked_for(fall, flows):
    table = two_gauges(fall, np.array(flows))
    try:
        fit = calib.fit(table, **PIPE)
        said = message(fit, "no_levels")
        assert (fit.parameters["k_e"].status, fit.verdict.level) == ("unidentified", "unusable")
    except calib.InputError as error:
        said = str(error)
    assert "--height-1" in said
    stated = calib.fit(table, **PIPE, height_1=fall, height_2=0)
    assert stated.parameters["k_e"].value == pytest.approx(6e-4, rel=0.05)


def test_a_fleet_marks_only_the_pipes_that_lack_their_levels():
    tables = [
        two_gauges(3).assign(Pipe="wide"),
        two_gauges(3, np.full(8, 0.05)).assign(Pipe="steady"),
    ]
    found = calib.fit_by(pd.concat(tables), "Pipe", **PIPE).to_frame().set_index("Pipe")
    assert found["k_e_status"].to_dict() == {"wide": "fitted", "steady": "unidentified"}


def test_heads_have_a_common_datum():
    loss = head_loss(flows := np.full(4, 0.05))
    table = pd.DataFrame({"Flow (m3/s)": flows, "h1 (m)": 30.0, "h2 (m)": 30 - loss})
    assert calib.fit(table, **PIPE).parameters["k_e"].value == pytest.approx(6e-4, rel=1e-3)


@pytest.mark.parametrize("law", ["colebrook", "auto", "manning"])
def test_a_wrong_law_does_not_overrule_a_reading_at_rest(law):
    def hazen_williams(flow):
        return 10.67 * 850 * (flow / 105) ** 1.852 / 0.2**4.871

    table = two_gauges(-3, np.r_[0, FLOWS], loss=hazen_williams)
    fit = calib.fit(table, law, **PIPE)
    at_rest = (table["p1 (kPa)"] - table["p2 (kPa)"])[0] / KPA
    assert fit.errors["zeros"][0]["value"] == pytest.approx(at_rest, rel=1e-4)


@pytest.mark.parametrize(
    "heights", [{}, {"height_1": 20, "height_2": 0}], ids=["unstated", "stated"]
)
def test_pressures_at_sloping_taps(heights):
    along = np.linspace(0, 1, 4)[:, None]
    noise = np.random.default_rng(2).normal(0, 0.005, (4, 8))
    pressures = KPA * (50 + (20 - head_loss(FLOWS)) * along + noise)
    columns = {
        f"Pressure at {850 * x:.1f} m (kPa)": p for (x,), p in zip(along, pressures, strict=True)
    }
    fit = calib.fit(
        pd.DataFrame({"Flow (m3/s)": FLOWS, **columns}), **PIPE | {"length": None}, **heights
    )
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.02)
    assert not codes(fit)
