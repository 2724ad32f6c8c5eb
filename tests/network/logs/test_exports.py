"""The shapes in which logs are exported. Each holds the same six readings."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from calib import InputError
from calib.network.model.inp import read_inp
from calib.network.model.project import read_layout
from calib.network.readings.collect import read_readings
from calib.network.settings import NetworkSettings

WIDE = {"wide": "pressure:m"}
MAP = {"sensors": "name,id,kind,unit\nMill Lane,J12,pressure,m\nSchool,J24,pressure,m\n"}
EXPECTED = [
    (node, 900.0 * step, first + step + 0.5)
    for node, first in (("J12", 40), ("J24", 30))
    for step in range(3)
]


def rows(stamps, separator=",", point="."):
    return "".join(
        separator.join([stamp, f"{40 + j}{point}5", f"{30 + j}{point}5"]) + "\n"
        for j, stamp in enumerate(stamps)
    )


def long_rows(form, names=("Mill Lane", "School")):
    return "".join(
        form.format(name=name, day="13/05/2026", clock=f"00:{15 * j:02}", value=first + j + 0.5)
        + "\n"
        for name, first in zip(names, (40, 30), strict=True)
        for j in range(3)
    )


def at(form):
    return [f"{stamp:{form}}" for stamp in pd.date_range("2026-05-13", periods=3, freq="15min")]


def found(readings):
    return sorted(zip(readings["id"], readings["time"], readings["value"].round(6), strict=True))


ISO = at("%Y-%m-%d %H:%M")
SHAPES = {
    "hours": ("time,J12,J24\n" + rows(["0", "0.25", "0.5"]), WIDE),
    "minutes": ("time (min),J12,J24\n" + rows(["0", "15", "30"]), WIDE),
    "clock": ("Time,J12,J24\n" + rows(at("%H:%M")), WIDE),
    "twelve-hour clock": ("Time,J12,J24\n" + rows(["12:00 AM", "12:15 AM", "12:30 AM"]), WIDE),
    "no title for the times": (",J12,J24\n" + rows(ISO), WIDE),
    "unknown title for the times": ("TS,Mill Lane,School\n" + rows(ISO), MAP),
    "units in the header": ("time,J12 (m),J24 [mH2O]\n" + rows(ISO), {"wide": "pressure"}),
    "rows of units and words": (
        "time,J12,J24\n,Mill Lane,By the school\n,m,m\n" + rows(ISO),
        {"wide": "pressure:bar"},
    ),
    "units in the cells": (
        "time,J12,J24\n" + rows(ISO).replace(".5", ".5 m"),
        {"wide": "pressure"},
    ),
    "units after the names": ("time,J12_m,J24_m\n" + rows(ISO), {"wide": "pressure"}),
    "names over kinds": (",J12,J24\nTimestamp,Pressure (m),Pressure (m)\n" + rows(ISO), {}),
    "title and totals": (
        "Report\nDate,13/05/2026\n\nDateTime,J12,J24\n" + rows(ISO) + "Mean,41.5,31.5\nEnd\n",
        WIDE,
    ),
    "German": ("Datum;Uhrzeit;J12;J24\n" + rows(at("%d.%m.%Y;%H:%M:%S"), ";", ","), WIDE),
    "American": ("Date,Time,J12,J24\n" + rows(at("%m/%d/%Y,%I:%M %p")), WIDE),
    "date written once": ("Date,Time,J12,J24\n" + rows(["13/05/26,0:00", ",0:15", ",0:30"]), WIDE),
    "month's name": ("time,J12,J24\n" + rows(at("%d-%b-%y %H:%M")), WIDE),
    "fractions": ("time,J12,J24\n" + rows(at("%d/%m/%Y %H:%M:%S.000")), WIDE),
    "end of the day": (
        "time,J12,J24\n" + rows(["12.05.2026 24:00", *at("%d.%m.%Y %H:%M")[1:]]),
        WIDE,
    ),
    "time zone": ("time,J12,J24\n" + rows(at("%Y-%m-%dT%H:%M:%S+02:00")), WIDE),
    "Unix": ("time,J12,J24\n" + rows([str(1778630400 + 900 * j) for j in range(3)]), WIDE),
    "spreadsheet": ("time,J12,J24\n" + rows([str(46155 + j / 96) for j in range(3)]), WIDE),
    "newest first": ("time,J12,J24\n" + "".join(rows(ISO).splitlines(True)[::-1]), WIDE),
    "a time for each logger": (
        "J12 Time;J12 ValueY;J24 Time;J24 ValueY\n"
        + "".join(f"{t};{40.5 + j};{ISO[2 - j]};{32.5 - j}\n" for j, t in enumerate(ISO)),
        WIDE,
    ),
    "historian": (
        "TagName,DateTime,Value,Quality\n" + long_rows("{name},{day} {clock},{value},Good"),
        MAP,
    ),
    "historian with units": (
        "Date,Time,Site,Reading,Units\n" + long_rows("{day},{clock},{name},{value},m"),
        {"sensors": "logger,node,type\nmill lane,J12,Pressure\nschool,J24,Pressure\n"},
    ),
    "unknown title for the names": ("Ref,Time,Value\n" + long_rows("{name},{clock},{value}"), MAP),
    "other capitals": ("time,j12,j24\n" + rows(ISO), WIDE),
    "tags that are IDs": (
        "tag,time,value\n" + long_rows("{name},{day} {clock},{value}", ("J12", "J24")),
        WIDE,
    ),
    "names under id": ("id,time,pressure (m)\n" + long_rows("{name},{clock},{value}"), MAP),
}


@pytest.mark.parametrize(("text", "keywords"), SHAPES.values(), ids=SHAPES)
def test_each_shape_gives_the_same_readings(read, text, keywords):
    assert found(read(text, **keywords)) == EXPECTED


def test_a_file_for_each_logger_is_named_after_it(read, write):
    files = [
        write(
            "Serial,10234\n\nDate/Time,Pressure (m)\n"
            + "".join(f"{stamp},{first + j}\n" for j, stamp in enumerate(ISO)),
            name,
        )
        for name, first in (("J12.csv", 40.5), ("J24.csv", 30.5))
    ]
    assert found(read(files)) == EXPECTED


def test_a_workbook_with_a_sheet_for_each_logger(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "loggers.xlsx") as book:
        pd.DataFrame({"Date": ["2026-05-12"], "Fitter": ["A"]}).to_excel(
            book, sheet_name="Notes", index=False
        )
        for name, first in (("J12", 40.5), ("J24", 30.5)):
            table = pd.DataFrame(
                {"Time": pd.to_datetime(ISO), "Pressure (m)": first + np.arange(3)}
            )
            table.to_excel(book, sheet_name=name, index=False)
    assert found(readings := read(path)) == EXPECTED
    assert "tables not used: Notes" in readings.sources[0].notes[0]


def test_megalitres_in_small_letters(read):
    readings = read("time,p1 (ml/d)\n0,8.64\n", wide="flow")
    assert readings["value"].tolist() == pytest.approx([0.1])


def test_a_frame_with_dates_as_its_index(read):
    frame = pd.DataFrame(
        {"J12": [40.5, 41.5, 42.5], "J24": [30.5, 31.5, 32.5]}, pd.to_datetime(ISO)
    )
    assert found(read(frame, **WIDE)) == EXPECTED


def test_overlapping_exports_are_joined(read):
    lines = rows(ISO).splitlines(True)
    readings = read(["time,J12,J24\n" + "".join(part) for part in (lines[:2], lines[1:])], **WIDE)
    assert found(readings) == EXPECTED
    assert not readings.warnings


def test_clock_times_run_on_past_midnight(read):
    assert read("time,J12\n23:30,40\n00:30,41\n", **WIDE)["time"].tolist() == [84600, 88200]


@pytest.mark.parametrize(
    "text",
    [
        "tag,time,value,quality\nJ12,0,40,192\nJ12,1,17,24\nJ12,2,42,192\n",
        "time,J12,J12 Status\n0,40,OK\n1,17,Bad input\n2,42,OK\n",
    ],
)
def test_values_that_the_export_marks_as_bad_are_left_out(read, text):
    readings = read(text, **WIDE)
    assert readings["value"].tolist() == [40, 42]
    assert readings.log.counts("flagged") == {"J12": 1}


def test_a_column_that_is_no_id_is_named(read):
    readings = read("time,J12,Battery J12,J99\n0,40,3.6,41\n", **WIDE)
    assert len(readings) == 1
    assert "Battery J12, J99" in readings.warnings[0].message


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        ("time,J12,J12\n0,40,41\n", WIDE, "columns 2 and 3 are both 'J12'"),
        ("time,J12\n0,40\nnoon,41\n2,42\n", WIDE, "line 3.*'noon' is not a time"),
        ("time,J12\n0,40\n,41\n2,42\n", WIDE, "line 3.*has no time"),
        ("time,J12\n2026-05-13 00:00,40\n2026-05-33 00:00,4\n", WIDE, "line 3.*not a date like"),
        ("time,J12 (L/s)\n0,40\n", WIDE, "J12: 'L/s' is not a unit of gauge pressure"),
        ("time,J12\n0,40\n", {"wide": "pressure"}, 'no unit.*--wide "pressure:m"'),
        ("time,p1\n0,40\n", {"wide": "flow"}, 'no unit.*--wide "flow:L/s"'),
        ("time,J12,J24\n0,40,30\n", {}, 'are IDs.*--wide "pressure:m"'),
        ("time,J12,J24\n0,75,74\n", {}, 'are IDs.*--wide "head:m"'),
        ("time,J12,J24\n", WIDE, "no usable"),
        ("J12,J24\n40,30\n41,31\n", WIDE, 'needs a column "time"'),
        ("time,J12\n0,40\n", {"wide": "height:m"}, "--wide takes"),
        ("time,J12\n0,40\n9000,40\n", WIDE, "line 3: the time, 9000 h"),
    ],
)
def test_a_faulty_export_is_named(read, text, keywords, words):
    with pytest.raises(InputError, match=words):
        read(text, **keywords)


@pytest.fixture
def field(downloaded):
    """The public field networks, where they are at hand."""
    folder = Path(os.environ.get("CALIB_DATA_DIR", "")) / "networks"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_DATA") else pytest.skip
        stop("the field networks are not at hand")
    return folder


@pytest.mark.parametrize(("name", "step"), [("exning", 3600), ("stkl", 3600), ("bristol", 900)])
def test_field_logs_are_read_whole_and_raise_no_alarm(field, name, step):
    layout, path = read_layout(read_inp(field / name / "model.inp")), field / name / "heads.csv"
    readings = read_readings(path, layout, NetworkSettings.parse(wide="head:m"))
    expected = pd.read_csv(path, index_col=0)
    np.testing.assert_allclose(readings["value"], expected.to_numpy().ravel())
    assert [snapshot.time for snapshot in readings.snapshots] == list(
        range(0, step * len(expected), step)
    )
    assert not readings.warnings
    assert not readings.log.stretches


def test_c_towns_export_as_published(field):
    layout, path = read_layout(read_inp(field / "ctown/model.inp")), field / "ctown/scada.csv"
    readings = read_readings(path, layout, NetworkSettings.parse(sensors="proposed"))
    assert readings.log.start == "2014-01-06 00:00:00"
    assert [b.kind for b in readings.boundaries] == ["level"] * 7 + ["state"] * 12
    assert (readings["quantity"] == "pressure").sum() == 12 * 169
    assert [warning.code for warning in readings.warnings] == ["unused_logger"]
