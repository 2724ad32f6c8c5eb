"""The sensors' file, and the map that is proposed. In town.inp, J12 stands at 33 m and T1 at 76."""

import pickle

import pandas as pd
import pytest

from benchmarks.planted_networks import network_path
from calib import InputError
from calib.network.model.inp import read_inp
from calib.network.model.project import read_layout
from calib.network.readings.matching import UnmappedLoggers, propose_sensors
from calib.network.readings.sensors import Sensor, read_sensors, sensors_csv
from tests.support import codes

OTHER = {"name": "gauge", "id": "J24", "kind": "pressure", "unit": "m"}


@pytest.fixture
def one(read):
    """Read a logger X with these values and this row in the sensors' file, beside a gauge."""

    def run(values, **row):
        log = pd.DataFrame({"time": range(len(values)), "X": values, "gauge": 30.0})
        return read(log, pd.DataFrame([{"name": "X", **row}, OTHER]), pressure_error=0.1)

    return run


@pytest.mark.parametrize(
    ("value", "row", "expected"),
    [
        (4, {"id": "J12", "kind": "pressure", "unit": "bar"}, 40.81),
        (40, {"id": "J12", "kind": "pressure", "unit": "m", "height": -1.2}, 38.8),
        (40, {"id": "J12", "kind": "pressure", "unit": "m", "height (ft)": 5}, 41.524),
        (40, {"id": "J12", "kind": "pressure", "unit": "m", "height": "50 cm"}, 40.5),
        (40, {"id": "J12", "kind": "pressure", "unit": "m", "elevation (mAOD)": 34.5}, 41.5),
        (73, {"id": "J12", "kind": "head", "unit": "mAOD", "elevation": 34.5}, 73),
        (50, {"id": "T1", "kind": "level", "unit": "% of 6 m", "height": 0.2}, 3.2),
        (36, {"id": "p1", "kind": "flow", "unit": "m3/h", "scale": -1}, -0.01),
    ],
)
def test_a_reading_is_moved_to_its_node_in_si(one, value, row, expected):
    assert one([value], **row)["value"][0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("values", "row", "kind", "element", "expected"),
    [
        ([25.5], {"id": "works", "kind": "head", "unit": "m"}, "head", "works", [25.5]),
        (
            [3],
            {"id": "works", "kind": "level", "unit": "m", "elevation": 22},
            "head",
            "works",
            [25],
        ),
        ([10], {"id": "T1", "kind": "level", "unit": "ft"}, "level", "T1", [3.048]),
        ([79], {"id": "T1", "kind": "head", "unit": "m"}, "head", "T1", [79]),
        (["Running", "STOP"], {"id": "PU1", "kind": "status"}, "state", "PU1", [1, 0]),
        ([0.2, 61], {"id": "PU1", "kind": "state", "unit": "A"}, "state", "PU1", [0, 1]),
        ([45, 0], {"id": "PU1", "kind": "speed", "unit": "50 Hz"}, "speed", "PU1", [0.9, 0]),
        ([3], {"id": "PRV1", "kind": "setting", "unit": "bar"}, "setting", "PRV1", [30.607]),
        ([50], {"id": "inlet", "kind": "head", "unit": "m"}, "setting", "PRV1", [30]),
        ([120], {"id": "V1", "kind": "setting"}, "setting", "V1", [120]),
        ([12], {"id": "PRV1", "kind": "flow", "unit": "L/s"}, "inflow", "PRV1", [0.012]),
    ],
)
def test_a_logger_that_drives_becomes_a_boundary(one, town, values, row, kind, element, expected):
    readings = one(values, drives="yes", **row)
    (boundary,) = readings.boundaries
    assert (boundary.kind, boundary.place) == (kind, {**town.nodes, **town.links}[element])
    assert boundary.values.tolist() == pytest.approx(expected, rel=1e-4)
    assert set(readings["name"]) == {"gauge"}


def test_a_loggers_own_clock_and_error(one):
    table = one([40, 41], id="J12", kind="pressure", unit="m", clock="-1 h", error="2 kPa").table
    own = table[table["name"] == "X"]
    assert own["time"].tolist() == [3600, 7200]
    assert own["error"].tolist() == pytest.approx([0.204] * 2, rel=1e-3)


def test_one_column_can_be_a_pumps_state_and_its_flow(read):
    sensors = "name,id,kind,unit\nQ,PU1,state,L/s\nQ,PU1,flow,L/s\n"
    readings = read("time,Q\n0,60\n1,0\n2,55\n", sensors)
    assert readings.boundaries[0].values.tolist() == [1, 0, 1]
    assert readings["value"].tolist() == pytest.approx([0.06, 0.055])


def test_a_logger_with_two_channels(read):
    sensors = "name,id,kind\nsite 4,J12,pressure\nsite 4,p1,flow\n"
    readings = read("site,time,pressure (m),flow (L/s)\nsite 4,0,40,9\n", sensors)
    assert list(zip(readings["id"], readings["value"].round(6), strict=True)) == [
        ("J12", 40),
        ("p1", 0.009),
    ]


def test_a_channel_that_the_file_does_not_place_is_not_lost_in_silence(read):
    sensors = "name,id,kind\nsite 4,J12,pressure\n"
    assert codes(read("site,pressure (m),flow (L/s)\nsite 4,40,9\n", sensors)) == {"unused_logger"}


def test_the_logs_encoding_is_not_forced_on_the_sensors_file(read, write):
    log = write("time,Школа (m)\n0,40\n", encoding="cp1251")
    readings = read(log, "name,id,kind\nШкола,J12,pressure\n", encoding="cp1251")
    assert readings["name"].tolist() == ["Школа"]


def test_loggers_on_one_side_only_are_named(read):
    sensors = "name,id,kind,unit\nA,J12,pressure,m\nB,J24,pressure,m\nD,,,\n"
    readings = read("time,A,C,D\n0,40,41,42\n", sensors)
    assert codes(readings) == {"unused_logger", "missing_logger"}
    assert [" C." in readings.warnings[0].message, " B." in readings.warnings[1].message] == [
        True
    ] * 2


@pytest.mark.parametrize(
    ("values", "row", "words"),
    [
        (
            [40],
            {"id": "J99", "kind": "pressure", "unit": "m"},
            "line 2: town.inp has no node 'J99'",
        ),
        ([40], {"id": "J12", "kind": "presure"}, "the kind is one of"),
        ([40], {"id": "J12", "unit": "m"}, "say what X reads"),
        ([40], {"id": "J12", "kind": "pressure"}, "no unit. Give one, in the sensors' file"),
        ([40], {"id": "J12", "kind": "level", "unit": "m"}, "a level needs a tank"),
        ([40], {"id": "T1", "kind": "level", "unit": "%"}, "% of 6.5 m"),
        ([40], {"id": "J12", "kind": "pressure", "height": 33.4}, 'in the column "elevation"'),
        ([40], {"id": "J12", "kind": "pressure", "elevation": 0.4}, 'in the column "height"'),
        ([40], {"id": "J12", "kind": "pressure", "elevation": 33, "height": 1}, "not both"),
        ([40], {"id": "J12", "kind": "head", "drives": "yes"}, "cannot drive the model"),
        ([40], {"id": "J12", "kind": "head", "drives": "perhaps"}, "yes or no"),
        ([3], {"id": "works", "kind": "level", "drives": "yes"}, "has no floor"),
        ([1, 2], {"id": "PU1", "kind": "state"}, "0 or 1.*not 2"),
        ([1400], {"id": "PU1", "kind": "speed"}, "1450 rpm"),
        ([1], {"id": "p1", "kind": "setting"}, "needs a valve"),
        ([50], {"id": "V1", "kind": "setting", "unit": "%"}, "loss coefficient"),
    ],
)
def test_a_faulty_row_is_named(one, values, row, words):
    with pytest.raises(InputError, match=words):
        one(values, **row)


@pytest.mark.parametrize(
    ("sensors", "words"),
    [
        ("name,id,kind,unit\nA,J12,pressure,m\n", "bar, contradicts the m in sensors.csv, line 2"),
        ("name,id,kind\nA,J12,pressure\nA,J24,pressure\n", "line 3: A is in .*line 2 already"),
        ("name,id,kind\nB,J12,pressure\n", "gives an ID to none of the loggers"),
        ("a,b\nA,J12\n", 'needs the columns "name" and "id"'),
    ],
)
def test_a_faulty_file_is_named(read, sensors, words):
    with pytest.raises(InputError, match=words):
        read("time,A (bar)\n0,4\n", sensors)


def proposed(layout, name, value=40.0):
    (sensor,) = propose_sensors(pd.DataFrame({"time": [0], name: [value]}), layout)
    return f"{sensor.kind} {sensor.id} {sensor.unit}".strip() if sensor.id else None


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("P_J12", 40, "pressure J12 m"),
        ("PT-J012", 40, "pressure J12 m"),
        ("Zone3.j-12.Pressure.PV", 40, "pressure J12 m"),
        ("J12Press", 40, "pressure J12 m"),
        ("PJ12", 40, "pressure J12 m"),
        ("J12 (psi)", 60, "pressure J12 psi"),
        ("P_J12", 4.1, "pressure J12 bar"),
        ("P_J12", 410, "pressure J12 kPa"),
        ("Давление J12", 40, "pressure J12 m"),
        ("L_T1", 3, "level T1 m"),
        ("L_T1", 62, "level T1 % of 6 m"),
        ("T1", 3, "level T1 m"),
        ("T1", 79, "head T1 m"),
        ("S_PU1", 1, "state PU1"),
        ("PU1 Speed", 95, "speed PU1 %"),
        ("PRV1_SP", 28, "setting PRV1 m"),
        ("FIT_p12", 9, "flow p12 L/s"),
        ("P_J123", 40, None),
        ("P_12", 40, None),
        ("J12 battery", 3.6, None),
        ("Tank alarm T1", 0, None),
        ("P_J12_J24", 40, "pressure J12 m"),
        ("J12 P J24", 40, None),
        ("L_J12", 3, None),
    ],
)
def test_what_a_name_is_taken_for(town, name, value, expected):
    assert proposed(town, name, value) == expected


def test_ids_that_are_numbers_shared_by_nodes_and_links():
    net3 = read_layout(read_inp(network_path("Net3")))
    names = ("P_10", "F_10", "DMA_2_P_123", "L_1")
    assert [proposed(net3, name) for name in names] == [
        "pressure 10 psi",
        "flow 10 gpm",
        "pressure 123 psi",
        "level 1 ft",
    ]


def test_a_proposal_is_not_used_until_it_is_confirmed(read, write):
    text = "time,P_J12,L_T1\n0,40,3\n"
    with pytest.raises(UnmappedLoggers, match=r"L_T1 as the level \(m\) of T1, driving") as refusal:
        read(text)
    written = write(sensors_csv(pickle.loads(pickle.dumps(refusal.value)).sensors), "map.csv")
    for sensors in ("proposed", written):
        readings = read(text, sensors)
        assert (readings["id"].tolist(), readings.boundaries[0].kind) == (["J12"], "level")


def test_the_file_keeps_names_as_text_and_reads_back(town, write):
    sensors = [
        Sensor(
            "=1+1", "J12", "pressure", "bar", height=-1.2, clock=3600, error="0.1 m", note="a, b"
        ),
        Sensor("'@x", "p1", "flow", "L/s", drives=True, scale=-1),
        Sensor("spare"),
    ]
    text = sensors_csv(sensors)
    assert "\n'=1+1," in text
    assert read_sensors(write(text), town, None)[0] == sensors


def test_a_sensors_scale_also_scales_the_errors_in_its_readings(read):
    log = "tag,time,pressure (m),error\n" + "".join(f"A,{hour},2{hour},0.1\n" for hour in range(3))
    found = read(log, "name,id,kind,scale\nA,J12,pressure,2\n")
    assert found.table["error"].tolist() == pytest.approx([0.2] * 3)
