"""Whole logs, from the file to the roughness that was planted."""

import re

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks.instruments import Pipe, class_gauges, one_gauge, station_log
from calib.data.logs.screening import DROPOUT, FROZEN, SURGE
from calib.report.fit.rig_figures import log_pictures
from tests.support import ROOT, codes, message

PIPE = Pipe()
RIG = PIPE.keywords
FLOW, LOSS = "Flow (L/s)", "Head loss (m)"
START = pd.Timestamp("2025-03-13")


def holds(fit, within=0.02):
    low, high = fit.parameters["k_e"].interval
    margin = (high - low) / 2  # four standard errors in all
    is_near = abs(fit.parameters["k_e"].value / 6e-4 - 1) < within
    return is_near and low - margin < 6e-4 < high + margin


def notes(fit):
    return " ".join(fit.data["reading"]["notes"])


def flow_at(minutes):
    return PIPE.top_flow * (0.6 + 0.3 * np.sin(minutes / 97) + 0.1 * np.sin(minutes / 41))


def apart(shift=2.0, every=10):
    """Flows every 5 minutes, and losses at other times."""
    random = np.random.default_rng(0)
    first, second = np.arange(0, 1500, 5.0), np.arange(shift, 1490, every)
    flows = 1000 * flow_at(first) * random.normal(1, 0.003, len(first))
    losses = PIPE.head(flow_at(second)) + random.normal(0, 0.03, len(second))
    return tuple(
        pd.DataFrame({"Time": START + pd.to_timedelta(minutes, "min"), name: values.round(3)})
        for minutes, name, values in ((first, FLOW, flows), (second, LOSS, losses))
    )


def test_a_station_s_week_as_exported():
    table = station_log(np.random.default_rng(4), PIPE)
    fit = calib.fit(table, **RIG)
    assert holds(fit, 0.007)
    assert not fit.warnings
    counts = {part["reason"]: part["count"] for part in fit.data["left_out"]}
    assert counts[DROPOUT] == pytest.approx(10, abs=1)
    assert counts[FROZEN] == pytest.approx(144, abs=3)
    assert counts[SURGE] > 20
    assert "readings at rest" in fit.errors["summary"]
    assert log_pictures(fit._calibration.data)[0].png.startswith(b"\x89PNG")
    assert "outliers" in codes(calib.fit(table, **RIG, keep_faults=True))


def test_the_example_s_two_files():
    folder = ROOT / "examples"
    fit = calib.fit(folder / "station-flow.csv", second_log=folder / "station-pressure.csv", **RIG)
    assert holds(fit)
    assert fit.errors["zeros"][0]["value"] == pytest.approx(0.055 * 10.2, abs=0.03)
    assert "within 5 min" in notes(fit)


def test_each_layout_of_times_gives_the_same_result(tmp_path):
    flows, losses = apart()
    expected = calib.fit(flows, second_log=losses, **RIG)
    assert holds(expected)
    assert expected.data["rows_used"] == len(losses)

    def split(table):
        day, clock = table["Time"].dt.strftime("%d.%m.%Y"), table["Time"].dt.strftime("%H:%M")
        return table.assign(Time=clock, Date=day)[["Date", *table]]

    def elapsed(table):
        minutes = (table["Time"] - START).dt.total_seconds() / 60
        return table.assign(Time=minutes).rename(columns={"Time": "Time (min)"})

    def serial(table):
        return table.assign(Time=(table["Time"] - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"))

    layouts = [
        (serial(flows), losses),
        (losses, flows),
        (flows.iloc[::-1], losses.iloc[:, ::-1]),
        (split(flows), split(losses)),
        (elapsed(flows), elapsed(losses)),
        (pd.concat([flows, losses]).sort_values("Time"), None),
        (pd.concat([flows, losses], axis=1), None),
    ]
    for first, second in layouts:
        first.to_csv(tmp_path / "a.csv", index=False)
        if second is not None:
            second.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
        other = None if second is None else tmp_path / "b.csv"
        found = calib.fit(tmp_path / "a.csv", second_log=other, **RIG)
        assert found.parameters["k_e"].value == pytest.approx(expected.parameters["k_e"].value)


def test_the_tolerance_is_kept_and_its_advice_works():
    flows, losses = apart()
    flows = flows.drop(range(100, 140))  # the meter is silent for 200 minutes
    assert calib.fit(flows, second_log=losses, **RIG).data["rows_used"] == len(losses) - 20
    with pytest.raises(calib.InputError, match=r'within 1 min.*--time-tolerance "121 s"'):
        calib.fit(flows, second_log=losses, time_tolerance="1 min", **RIG)
    assert "within 2.02 min" in notes(
        calib.fit(flows, second_log=losses, time_tolerance="121 s", **RIG)
    )


def test_logs_that_cannot_be_paired_are_refused():
    flows, losses = apart()
    with pytest.raises(calib.InputError, match="do not overlap"):
        calib.fit(flows, second_log=losses.assign(Time=losses["Time"] + pd.Timedelta("9D")), **RIG)
    with pytest.raises(calib.InputError, match="second log has no column of times"):
        calib.fit(flows, second_log=losses[[LOSS]].assign(Extra=1.0), **RIG)


def test_a_clock_in_another_time_zone_is_noticed():
    flows, losses = apart()
    late = losses.assign(Time=losses["Time"] + pd.Timedelta("1h"))
    assert "moved 1 h later" in notes(calib.fit(flows, second_log=late, **RIG))


def test_seasons_without_a_temperature():
    random, count = np.random.default_rng(0), 400
    flow = PIPE.top_flow * random.uniform(0.3, 1, count)
    table = one_gauge(flow, PIPE.head(flow) * random.normal(1, 0.01, count))
    year = table.assign(Time=pd.date_range(START, periods=count, freq="22h"))
    said = message(calib.fit(year, **RIG), "no_temperature")
    cold, warm = (
        calib.fit(year, **RIG | {"temperature": f"{degrees} degC"}, plain=True)
        .parameters["k_e"]
        .value
        for degrees in (10, 15)
    )
    percent = float(re.search(r"k_e by ([\d.]+)%", said)[1])
    assert percent == pytest.approx(100 * (warm / cold - 1), abs=0.06)

    week = table.assign(Time=pd.date_range(START, periods=count, freq="25min"))
    logged = year.assign(**{"Temperature (degC)": random.normal(10, 0.1, count)})
    assert "no_temperature" not in codes(calib.fit(week, **RIG))
    assert "no_temperature" not in codes(calib.fit(logged, **RIG | {"temperature": None}))


@pytest.mark.parametrize("shift", [-3.0, 3.0])
def test_a_check_valve_s_difference_is_not_taken_for_a_zero(shift):
    flow = np.r_[np.zeros(6), PIPE.flows()]
    table = class_gauges(np.random.default_rng(1), flow, PIPE.head(flow))
    table.loc[:5, "p1 (bar)"] += shift
    fit = calib.fit(table, **RIG)
    assert "check valve" in message(fit, "rest_disagrees")
    assert holds(fit, 0.04)


def test_readings_at_rest_find_a_height_that_was_not_given():
    flow = np.r_[np.zeros(6), PIPE.flows(1.15) / 2]
    table = class_gauges(np.random.default_rng(1), flow, PIPE.head(flow))
    table["p1 (bar)"] -= 1.0  # so every loss is negative
    fit = calib.fit(table, **RIG, free="head_offset")
    assert holds(fit, 0.08)
    assert fit.parameters["head_offset"].value == pytest.approx(-10.2, abs=1)
    assert "large_zero" not in codes(fit)


def test_a_large_zero_between_gauges_of_stated_levels_is_named():
    flow = np.r_[np.zeros(6), PIPE.flows(10)]
    table = class_gauges(np.random.default_rng(1), flow, PIPE.head(flow))
    table["p1 (bar)"] += 1.0
    fit = calib.fit(table, **RIG, height_1="5 m", height_2="5 m")
    assert "At rest the gauges show a loss of" in message(fit, "large_zero")
    assert holds(fit, 0.08)


def test_a_display_too_coarse_for_its_noise_does_not_average_out():
    minutes = np.arange(600)
    flow = PIPE.top_flow * np.array([0.5, 0.7, 0.8, 1.0, 0.9, 0.0])[minutes // 100]
    metered = flow * np.random.default_rng(0).normal(1, 0.002, 600)
    table = one_gauge(metered, PIPE.head(flow).round(0))
    fit = calib.fit(table.assign(Time=START + pd.to_timedelta(minutes, "min")), **RIG)
    assert "steps of the display" in fit.errors["summary"]
    assert fit.parameters["k_e"].interval[0] < 6e-4 < fit.parameters["k_e"].interval[1]


def test_a_second_log_keeps_the_meaning_of_its_two_level_header(tmp_path):
    times = pd.date_range("2026-01-01", periods=8, freq="10min")
    flow = np.linspace(20, 70, 8)
    pd.DataFrame({"Time": times, "Flow (L/s)": flow}).to_csv(tmp_path / "flow.csv", index=False)
    rows = [f"{t},{0.055 * q**2:.2f},{0.056 * q**2:.2f}" for t, q in zip(times, flow, strict=True)]
    header = ["Time,Pressure drop (kPa),", ",first,second"]
    (tmp_path / "losses.csv").write_text("\n".join([*header, *rows]))
    fit = calib.fit(tmp_path / "flow.csv", second_log=tmp_path / "losses.csv", **RIG)
    # Columns under one header are repeated readings, and are averaged.
    np.testing.assert_allclose(fit.residuals()["head_loss"], 55.5 * flow**2 / 9804, rtol=1e-3)
