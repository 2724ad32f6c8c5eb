"""Faults are planted in generated logs, and must be found where they were put and nowhere else."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.instruments import Pipe, class_gauges, one_gauge
from calib.data.hydraulics import NO_FLOW
from calib.data.logs import screening
from calib.data.logs.screening import DROPOUT, FROZEN, SURGE, screen_log
from calib.data.read import read
from calib.data.settings import ReadSettings

PIPE, COUNT = Pipe(), 1200
LOSS, FLOW = "Head loss (m)", "Flow (L/s)"


def pumped(random):
    pumps = np.tile(np.repeat([1, 2, 0, 2, 1, 0], 50), COUNT // 300)
    return PIPE.top_flow * np.array([0, 0.6, 1])[pumps] * (1 + 0.03 * np.sin(np.arange(COUNT) / 40))


def daily(random):
    return PIPE.top_flow * (0.55 + 0.45 * np.sin(np.arange(COUNT) / 46))


def scattered(random):
    return PIPE.top_flow * random.uniform(0.1, 1, COUNT)


def log(flows=pumped, seed=1, digits=2, gauges=1):
    random = np.random.default_rng(seed)
    head = PIPE.head(flow := flows(random))
    flow = flow * random.normal(1, 0.005, COUNT)
    if gauges == 1:
        table = one_gauge(flow, head + random.normal(0, 0.04, COUNT))
    else:
        table = class_gauges(random, flow, head)
    return table.round(digits).assign(Time=pd.date_range("2025-03-13", periods=COUNT, freq="5min"))


def found(table):
    reasons = (
        screen_log(read(table, ReadSettings.parse(**PIPE.keywords))).table["reason"].to_numpy()
    )
    return {r: np.flatnonzero(reasons == r).tolist() for r in (SURGE, FROZEN, DROPOUT, NO_FLOW)}


def faults_in(table):
    return {reason: rows for reason, rows in found(table).items() if rows and reason != NO_FLOW}


@pytest.mark.parametrize("flows", [pumped, daily, scattered])
@pytest.mark.parametrize(("digits", "gauges"), [(2, 1), (1, 1), (0, 1), (2, 2), (1, 2)])
def test_a_healthy_log_has_no_faults(flows, digits, gauges):
    for seed in range(3):
        wrong = faults_in(log(flows, seed, digits, gauges))
        assert set(wrong) <= {SURGE}
        assert len(wrong.get(SURGE, [])) <= 1  # a chance excursion at a change of flow


@pytest.mark.parametrize("flows", [pumped, daily])
@pytest.mark.parametrize("column", [FLOW, LOSS])
def test_a_frozen_instrument(flows, column):
    table = log(flows)
    table.loc[320:390, column] = table.loc[320, column]
    assert faults_in(table) == {FROZEN: list(range(321, 391))}


def test_a_logger_that_holds_all_its_values():
    table = log(daily)
    table.loc[320:360, [FLOW, LOSS]] = table.loc[320, [FLOW, LOSS]].to_numpy(float)
    assert faults_in(table) == {FROZEN: list(range(321, 361))}


@pytest.mark.parametrize("code", [0.0, -9999.0, 32767.0])
@pytest.mark.parametrize("column", [FLOW, LOSS])
@pytest.mark.parametrize("flows", [pumped, daily])
def test_dropouts(flows, column, code):
    table, rows = log(flows), [20, 70, *range(360, 385)]
    table.loc[rows, column] = code
    assert faults_in(table) == {DROPOUT: rows}


def test_a_surge_is_followed_until_it_has_died_away():
    table = log()
    swings = 8 * np.cos(np.arange(25) * 1.1) * np.exp(-np.arange(25) / 4)
    table.loc[50:74, LOSS] += swings
    rows = faults_in(table)[SURGE]
    assert set(range(50, 60)) <= set(rows) <= set(range(49, 75))


def test_a_lasting_shift_is_left_for_the_fit_to_report():
    table = log()
    table.loc[350:399, LOSS] *= 1.3  # a valve is part shut
    assert sum(map(len, faults_in(table).values())) < 5


def test_a_meter_s_noise_about_zero_is_rest_and_a_small_flow_is_not():
    table = log()
    resting = table[FLOW] == 0
    table.loc[resting, FLOW] = np.random.default_rng(1).normal(0, 0.3, resting.sum())
    assert found(table)[NO_FLOW] == np.flatnonzero(resting).tolist()
    table.loc[resting, FLOW] = np.random.default_rng(1).normal(1.2, 0.05, resting.sum())
    assert found(table)[NO_FLOW] == []


def test_the_step_of_a_display():
    values = np.random.default_rng(0).normal(5, 0.3, 200)
    assert screening.display_step(values.round(2) * 10.2) == pytest.approx(0.102)
    assert screening.display_step(values) == 0
