"""Faults planted in healthy logs are found, and nothing else is."""

import numpy as np
import pytest

from calib import InputError
from tests.support import codes

WIDE = {"wide": "pressure:m"}
DRIVEN = "name,id,kind,unit,drives\nJ12,J12,pressure,m,\ntank,T1,level,m,yes\npump,PU1,state,,\n"


def stretches(readings):
    return [(s.name, s.reason, s.begins / 900, s.ends / 900) for s in readings.log.stretches]


@pytest.mark.parametrize("decimals", [3, 1, 0])
@pytest.mark.parametrize("minutes", [5, 60])
def test_healthy_logs_lose_nothing(read, log, decimals, minutes):
    table = log(120, minutes)
    table.iloc[:, 1:] = table.iloc[:, 1:].round(decimals)
    readings = read(table, **WIDE)
    assert (len(readings), readings.warnings) == (3 * len(table), ())


@pytest.mark.parametrize(
    ("value", "reason", "code"),
    [
        (40.123, "frozen", {"frozen_logger"}),
        (0.0, "dropout", {"logger_dropout"}),
        (-9999.0, "dropout", {"logger_dropout"}),
        (6553.5, "dropout", {"logger_dropout"}),
        (np.linspace(-0.1, 0.1, 20), "dropout", {"logger_dropout"}),
        (np.nan, "gap", set()),
        ("Comm Fail", "not_number", set()),
    ],
)
def test_a_faulty_stretch_is_left_out_and_recorded(read, log, value, reason, code):
    table = log().astype({"J24": object})
    table.loc[50:69, "J24"] = value
    readings = read(table, **WIDE)
    first = 51 if reason == "frozen" else 50  # the value at which it froze was a true one
    assert stretches(readings) == [("J24", reason, first, 69)]
    assert len(readings) == 3 * 192 - (70 - first)
    assert codes(readings) == code


@pytest.mark.parametrize("value", [0.0, 37.2, -9999.0, np.nan, "#N/A"])
def test_a_dead_logger_is_named(read, log, value):
    readings = read(log().assign(J24=value), **WIDE)
    assert set(readings["id"]) == {"J12", "J35"}
    assert codes(readings) == {"dead_logger"}
    assert "J24" in readings.warnings[0].message


def test_a_logger_that_stops_leaves_a_gap_to_the_end(read, log):
    table = log()
    table.loc[100:, "J24"] = np.nan
    assert stretches(read(table, **WIDE)) == [("J24", "gap", 100, 191)]


def test_suspect_readings_can_be_kept(read, log):
    assert len(read(log().assign(J24=37.2), keep_suspect=True, **WIDE)) == 3 * 192


def test_what_is_constant_by_nature_is_no_fault(read, log):
    table = log().assign(inlet=28.0)
    table["T1"] = np.minimum(table["J12"] - 35, 6.0)  # full at night
    table["PU1"] = np.where(table.index % 96 < 30, 0, table["J24"])
    sensors = "name,id,kind,unit\nT1,T1,level,m\nPU1,PU1,flow,L/s\n"
    assert not read(table, sensors, **WIDE).log.stretches


def test_two_values_for_one_time_are_both_left_out(read, log):
    table = log()
    readings = read([table, table[10:12].assign(J12=12.0)], **WIDE)
    assert stretches(readings) == [("J12", "repeated", 10, 11)]
    assert (len(readings), codes(readings)) == (3 * 192 - 2, {"repeated_times"})


def driven(log):
    table = log(nodes=["J12", "tank"])
    return table.assign(tank=table["tank"] / 10, pump=np.where(table.index % 96 < 30, "Off", "On"))


def test_a_short_gap_in_a_boundary_is_bridged_and_a_long_one_is_not(read, log):
    table = driven(log)
    table.loc[10:13, "tank"] = table.loc[100:119, "tank"] = np.nan
    readings = read(table, DRIVEN)
    assert readings.log.counts("boundary_gap") == {"J12": 20}
    assert "has a long gap then: tank" in readings.warnings[0].message


def test_a_state_that_is_logged_when_it_changes_holds_between(read, log):
    events = "time,pump\n2026-05-01 02:07,1\n2026-05-01 09:41,0\n2026-05-02 03:12,1\n"
    readings = read([driven(log).drop(columns="pump"), events], DRIVEN)
    assert stretches(readings) == [("J12", "boundary_gap", 0, 8)]  # until the first event
    assert [readings.boundaries[1].at(3600 * hour) for hour in (5, 20, 40)] == [1, 0, 1]


def test_a_dead_boundary_leaves_the_models_own(read, log):
    readings = read(driven(log).assign(tank=-9999), DRIVEN)
    assert [boundary.name for boundary in readings.boundaries] == ["pump"]
    assert "The model's own boundaries are used instead" in readings.warnings[0].message


def test_a_dropout_of_an_inflow_meter_does_not_empty_its_district(read, log):
    table = log(nodes=["J12", "meter"])
    table["meter"] /= 3
    table.loc[40:41, "meter"] = 0
    (inflow,) = read(table, "name,id,kind,unit\nmeter,PRV1,inflow,L/s\n", **WIDE).boundaries
    assert inflow.values.min() > 0.01


def test_nothing_left_says_why(read, log):
    with pytest.raises(InputError, match=r"no usable.*No usable readings from J12"):
        read(log(nodes=["J12"]).assign(J12=0.0), **WIDE)


@pytest.mark.parametrize(
    ("changes", "row", "words", "remedy"),
    [
        ({"X": lambda t: t["J12"] * 1.5}, "T1,level,m,yes,", "6 m deep", "T1,level,% of 6 m,yes,"),
        ({"X": lambda t: t["J12"] / 10}, "T1,head,m,yes,", "-72 m above", "T1,level,m,yes,"),
        (
            {"X": lambda t: -t["J12"] / 4},
            "PRV1,inflow,L/s,,",
            "more water leaves",
            "PRV1,inflow,L/s,,-1",
        ),
        ({"X": lambda t: 1 * (t["Q"] == 0)}, "PU1,state,,,", "says off when Q", "PU1,state,,,-1"),
    ],
)
def test_a_boundary_that_cannot_be_is_refused_and_the_advice_works(
    read, log, changes, row, words, remedy
):
    table = log(nodes=["J12", "Q"])
    table = table.assign(Q=table["Q"] * (table.index % 96 > 30)).assign(**changes)
    sensors = "name,id,kind,unit,drives,scale\nQ,PU1,flow,L/s,,\nX,{}\n"
    with pytest.raises(InputError, match=words):
        read(table, sensors.format(row), keep_suspect=True, **WIDE)
    assert not read(table, sensors.format(remedy), **WIDE).warnings


@pytest.mark.parametrize("row", ["works,head,m,yes", "PRV1,inflow,L/s,yes"])
def test_a_boundary_far_from_the_models_is_pointed_out(read, log, row):
    table = log(nodes=["J12", "X"])
    readings = read(table.assign(X=table["X"] + 5), f"name,id,kind,unit,drives\nX,{row}\n", **WIDE)
    assert codes(readings) == {"suspect_units"}
