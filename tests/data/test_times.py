"""Pipes read times as networks do. The readings are generated."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.data.columns.times import clock_seconds, parse_times

RIG = {"diameter": "100 mm", "length": "100 m", "temperature": "15 C"}


def log(header, stamps):
    flow = np.resize([20.0, 30, 40, 50, 60, 70], len(stamps))
    loss = 0.0014 * flow**1.95 * np.resize([1.004, 0.997, 1.0, 0.998, 1.003], len(stamps))
    return pd.DataFrame({header: stamps, "Flow (m3/h)": flow, "Head loss (m)": loss})


@pytest.mark.parametrize(
    ("text", "hours"),
    [("6:30", 6.5), ("1:30 PM", 13.5), ("12:15 AM", 0.25), ("12:00 pm", 12), ("2 days, 3:00", 51)],
)
def test_a_clock(text, hours):
    assert clock_seconds(text) == hours * 3600


@pytest.mark.parametrize(
    ("numbers", "unit", "seconds"),
    [
        ([1772323200, 1772323260], "", [1772323200, 1772323260]),
        ([1772323200000, 1772323260000], "", [1772323200, 1772323260]),
        ([500, 2000], "ms", [0.5, 2]),
        ([0.5, 2], "hours", [1800, 7200]),
    ],
)
def test_numbers_as_times(numbers, unit, seconds):
    cells = np.array([str(x) for x in numbers], object)
    assert list(parse_times(cells, np.array(numbers, float), unit, None).seconds) == seconds


@pytest.mark.parametrize("zone", ["+10:00", "-08:00", "Z", ""])
def test_months_are_those_of_the_logs_own_clock(zone):
    days = ("2026-02-28T2", "2026-03-01T0")
    stamps = [f"{day}1:{minute:02}:00{zone}" for day in days for minute in range(0, 60, 5)]
    assert [len(fit.residuals()) for fit in by_month(log("Time", stamps))] == [12, 12]


def test_unix_seconds_date_a_pipes_rows():
    first_of_march = pd.Timestamp("2026-03-01", tz="UTC").timestamp()
    stamps = (first_of_march + 300 * np.arange(-12, 18)).astype(int)
    assert [len(fit.residuals()) for fit in by_month(log("Timestamp", stamps))] == [12, 18]


def by_month(frame):
    return list(calib.fit_by(frame, "month", **RIG).values())
