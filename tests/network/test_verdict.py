"""Warnings of a network, each from a fault planted in generated readings."""

import json

import numpy as np
import pandas as pd
import pytest

from calib import network
from tests.support import ROOT, codes, message

VILLAGE = ROOT / "examples/village.inp"
READINGS = pd.read_csv(ROOT / "examples/village.csv", comment="#")
# One pipe to a junction and on to a tank. With no flow the heads are all 50 m.
LINE = """[JUNCTIONS]
A 0 10
B {elevation} 10
[RESERVOIRS]
R 50
[TANKS]
T 40 5 0 20 30 0
[PIPES]
1 R A 1000 200 100
2 A B 1000 200 100
3 B T 1000 200 100
[TIMES]
Duration 2:00
Start ClockTime {clock}
[OPTIONS]
Units LPS
Headloss H-W
[END]
"""


def fit_line(write, text, elevation=0, clock="12 am", **options):
    model = write(LINE.format(elevation=elevation, clock=clock), "line.inp")
    return network.fit(model, write(text), **options)


def pressures(hours, node="A", value=45):
    return "time (h),node,pressure (m)\n" + "".join(f"{h},{node},{value}\n" for h in hours)


def test_the_verdict_is_in_the_file_and_sets_the_status(command):
    line = ["network", "fit", VILLAGE, ROOT / "examples/village.csv", "--groups", "tags", "--json"]
    document = json.loads(command(*line, "--strict", status=3).out)
    assert document["verdict"] == {"level": "check", "reasons": ["unidentified"]}
    assert network.NetworkFit(document).group("iron").verdict.level == "check"


def test_times_and_pressures_that_the_model_does_not_expect(write):
    fit = fit_line(write, pressures([0, 1, 5]), elevation=60, clock="6 am")
    assert {"clock_time", "past_duration", "negative_pressure"} <= codes(fit)
    assert not {"clock_time", "past_duration", "negative_pressure"} & codes(
        fit_line(write, pressures([0, 1]))
    )


def test_a_tank_that_starts_at_another_level(write):
    fit = fit_line(write, pressures([0, 1]) + "0,T,7\n")
    assert "Tank T starts 2 m lower" in message(fit, "tank_start")


def test_a_meter_that_points_the_other_way(write):
    fit = fit_line(write, "time (h),link,flow (L/s)\n0,1,-25\n1,1,-25\n")
    assert "flow in 1 is measured against" in message(fit, "reversed_flow")


def test_readings_that_settle_nothing(write):
    fit = fit_line(write, pressures([0]), pressure_error="30 m")
    assert (fit.verdict.level, fit.verdict.reasons[0]) == ("unusable", "nothing_determined")


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"pressure_error": "0.01 m"}, "misfit"),
        ({"priors": {"iron": "0.2 mm +- 0.13 mm"}}, "far_from_prior"),
    ],
)
def test_what_was_stated_is_contradicted(options, code):
    assert code in network.fit(VILLAGE, READINGS, "tags", **options).verdict.reasons


def test_sensors_that_err_together(write):
    random, hours = np.random.default_rng(0), np.arange(48)
    shared = random.normal(0, 0.3, len(hours))
    text = LINE.format(elevation=0, clock="12 am").replace(
        "3 B T 1000 200 100", "3 B T 1000 200 100 0 Closed"
    )
    # Hazen-Williams by hand: 20 L/s and then 10 L/s through 1 km of 200 mm at C 100.
    losses = np.cumsum(10.667 * 1000 * (np.array([0.02, 0.01]) / 100) ** 1.852 / 0.2**4.871)
    table = pd.DataFrame({"time (h)": hours})
    for node, loss in zip("AB", losses, strict=True):
        table[node] = 50 - loss + shared + random.normal(0, 0.05, len(hours))
    fit = network.fit(write(text, "line.inp"), table, wide="pressure:m")
    assert "err together" in message(fit, "simultaneous_errors")
