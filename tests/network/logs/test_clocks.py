"""Dates, time zones and summer time. The logs are made by pandas from the time that passed."""

import numpy as np
import pandas as pd
import pytest

from calib import InputError
from tests.support import codes

WIDE = {"wide": "pressure:m"}


def times_of(readings, node="J12"):
    own = readings.table[readings.table["id"] == node].sort_values("time")
    return own["time"].tolist(), own["value"].tolist()


@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/London", "2026-03-28"),
        ("Europe/London", "2026-10-24"),
        ("Europe/Kyiv", "2024-03-30"),
        ("America/Chicago", "2026-10-31"),
        ("Australia/Melbourne", "2026-10-03"),
    ],
)
def test_readings_are_placed_by_the_time_that_passed(read, log, zone, start, told, minutes):
    table = log(start=start, tz=zone, minutes=minutes)
    readings = read(table, timezone=zone if told else None, **WIDE)
    assert times_of(readings) == (list(60.0 * minutes * table.index), table["J12"].tolist())
    assert codes(readings) == {"clock_change"}
    assert not readings.log.stretches


@pytest.mark.parametrize("arrange", ["sorted", "newest first", "long", "a file a day"])
def test_the_repeated_hour_in_any_arrangement(read, log, arrange):
    table = log(72, start="2026-10-24", tz="Europe/Berlin")
    given = {
        "sorted": table.sort_values("time", kind="stable"),
        "newest first": table[::-1],
        "long": table.melt("time", var_name="tag"),
        "a file a day": [part for _, part in table.groupby(table["time"].dt.day)],
    }[arrange]
    assert times_of(read(given, **WIDE)) == (list(900.0 * table.index), table["J12"].tolist())


def test_a_clock_put_back_on_any_day_is_found(read, log):
    table = log()
    table.loc[104:, "time"] -= pd.Timedelta(hours=1)
    assert times_of(read(table, **WIDE))[0] == list(900.0 * table.index)


def test_a_missing_hour_on_another_night_is_a_gap(read, log):
    readings = read(log().drop(range(100, 104)), **WIDE)
    assert times_of(readings)[0][-1] == 48 * 3600 - 900
    assert {(s.reason, s.begins, s.ends) for s in readings.log.stretches} == {("gap", 90000, 92700)}


def test_a_logger_that_keeps_one_time_beside_one_that_changes(read, log):
    local = log(start="2026-03-28", tz="Europe/London", nodes=["J12"])
    readings = read([local, log(start="2026-03-28", nodes=["J24"])], **WIDE)
    assert times_of(readings)[0] == times_of(readings, "J24")[0] == list(900.0 * local.index)
    assert "did not change, and are taken as they are: J24" in readings.warnings[0].message


def test_an_hour_that_was_overwritten_is_left_out(read, log):
    table = log(start="2026-10-24", tz="Europe/London").drop_duplicates("time", keep="last")
    readings = read(table, timezone="Europe/London", **WIDE)
    assert readings.log.counts("clock")["J12"] == 4
    assert times_of(readings)[0][-1] == 48 * 3600 - 900


def test_the_advice_to_undo_a_change_works(read, log):
    table = log(start="2026-03-28", tz="Europe/London")
    assert "--timezone UTC" in read(table, **WIDE).warnings[0].message
    assert times_of(read(table, timezone="UTC", **WIDE))[0][-1] == 49 * 3600 - 900
    with pytest.raises(InputError, match="in the hour that Europe/London skipped"):
        read(log(start="2026-03-28"), timezone="Europe/London", **WIDE)


def test_stamps_in_utc_start_at_the_local_midnight(read):
    text = "time,J12\n2026-06-30T22:00Z,40\n2026-06-30T23:00Z,41\n"
    readings = read(text, timezone="Europe/Paris", **WIDE)
    assert (readings.log.start, readings["time"].tolist()) == ("2026-07-01 00:00:00", [0, 3600])


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d/%m/%y %H"])
@pytest.mark.parametrize("split", [False, True])
def test_day_and_month_are_told_apart_by_the_days_following_on(read, log, form, split):
    table = log(72, 60, "2026-05-02")
    table["time"] = table["time"].dt.strftime(form)
    readings = read([table[j : j + 24] for j in (0, 24, 48)] if split else table, **WIDE)
    assert readings.log.start == "2026-05-02 00:00:00"
    assert times_of(readings)[0] == list(3600.0 * table.index)


def test_dates_that_could_be_either_need_the_order(read):
    text = "time,J12\n02/05/2026 00:00,40\n04/05/2026 00:00,41\n"
    with pytest.raises(InputError, match="--dates dmy"):
        read(text, **WIDE)
    assert read(text, dates="dmy", **WIDE)["time"].tolist() == [0, 2 * 86400]


def test_readings_before_the_start_are_left_out(read, log):
    readings = read(log(), start="2026-05-02", **WIDE)
    assert readings.log.counts("early")["J12"] == 96
    assert times_of(readings)[0][0] == 0


@pytest.mark.parametrize("begins", ["25 h", "2026-03-29 02:00", "29/03/2026 02:00", 90000])
def test_validation_begins_at_a_time_or_at_a_date(read, log, begins):
    readings = read(log(start="2026-03-28", tz="Europe/London"), validate_from=begins, **WIDE)
    np.testing.assert_array_equal(readings["validation"], readings["time"] >= 25 * 3600)


@pytest.mark.parametrize(
    ("begins", "words"),
    [
        ("24", "has no unit"),
        ("3 days", "no readings to validate on: they run from 2026-05-01 00:00 to"),
        ("2026-04-01", "no readings to fit"),
        ("05/02/2026", "needs a date"),
        ("2026-05-02 00:00Z", "only one of"),
    ],
)
def test_a_useless_start_of_validation_is_refused(read, log, begins, words):
    with pytest.raises(InputError, match=words):
        read(log(), validate_from=begins, **WIDE)


def test_loggers_with_their_own_seconds_share_the_models_steps(read, log):
    logs = [log(nodes=[node]) for node in ("J12", "J24", "J35")]
    for table, seconds in zip(logs, (-4, 9, 31), strict=True):
        table["time"] += pd.Timedelta(seconds=seconds)
    readings = read(logs, **WIDE)
    assert sorted(snapshot.time for snapshot in readings.snapshots) == list(range(0, 172800, 900))
    assert len(readings) == 3 * 192


def test_a_dense_log_is_thinned_unless_told_otherwise(read, log):
    table = log(48, 1, nodes=["J12"])
    assert times_of(read(table, **WIDE))[1][:-1] == table["J12"][::5].tolist()
    assert times_of(read(table, step="1 h", **WIDE))[1][:-1] == table["J12"][::60].tolist()
    assert len(read(table, step="all", **WIDE)) == len(table)


def test_a_stamp_from_a_clock_that_was_reset_is_named_and_can_be_left_out(read, log):
    table = log().astype({"time": str})
    table.loc[50, "time"] = "2000-01-01 00:00:00"
    with pytest.raises(InputError, match=r"from 2000-01-01 00:00 \(the DataFrame, line 52\)"):
        read(table, **WIDE)
    assert read(table, start="2026-05-01", **WIDE).log.counts("early")["J12"] == 1
