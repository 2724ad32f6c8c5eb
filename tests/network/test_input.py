import sys

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks.planted_networks import Design, network_path, plant
from calib import network
from calib.network.model import engine
from calib.network.model.project import from_epyt, load_toolkit
from tests.support import ROOT, codes

en = load_toolkit()
VILLAGE, READINGS = ROOT / "examples/village.inp", ROOT / "examples/village.csv"
TEXT, NET3 = VILLAGE.read_text(encoding="utf-8"), network_path("Net3")


def before(model, readings, **options):
    """Each reading in SI, and what the model as it came gives for it."""
    pipe = "trunk" if model != NET3 else "20"
    return network.fit(model, readings, {pipe: "one"}, **options).readings()


@pytest.fixture(scope="module")
def net3(tmp_path_factory):
    """EPANET's own results at every half hour, in its own units."""
    project, rows = en.createproject(), []
    en.open(project, str(NET3), str(tmp_path_factory.mktemp("net3") / "report.txt"), "")
    en.setoption(project, en.ACCURACY, 1e-6)
    en.settimeparam(project, en.REPORTSTEP, 1800)
    en.settimeparam(project, en.DURATION, 6 * 3600)
    en.openH(project)
    en.initH(project, 0)
    while True:
        if (time := en.runH(project)) % 1800 == 0:
            pressure = en.getnodevalue(project, en.getnodeindex(project, "15"), en.PRESSURE)
            head = en.getnodevalue(project, en.getnodeindex(project, "1"), en.HEAD)
            rows.append(
                (
                    time,
                    pressure,
                    head,
                    en.getlinkvalue(project, en.getlinkindex(project, "40"), en.FLOW),
                )
            )
        if en.nextH(project) <= 0:
            break
    en.deleteproject(project)
    return pd.DataFrame(rows, columns=["time", "pressure", "head", "flow"])


def test_epanets_calibration_files_between_the_models_steps(write, net3):
    files = {}
    for quantity, name in (("pressure", "15"), ("head", "1"), ("flow", "40")):
        lines = [
            f"   {t // 3600}:{t // 60 % 60:02}  {v} ;note"
            for t, v in zip(net3["time"], net3[quantity], strict=True)
        ]
        lines[0], lines[1] = f"{name} 0 {net3[quantity][0]}", f"\t0.5 {net3[quantity][1]}"
        files[quantity] = write("\n".join([";Location Time Value", *lines]), f"{quantity}.dat")
    found = before(NET3, files)
    assert len(found) == 39
    np.testing.assert_allclose(found["value"], found["before"], rtol=2e-4, atol=1e-5)


def test_dates_units_and_errors_in_a_table(net3):
    stamps = pd.Timestamp("2026-05-01 06:00") + pd.to_timedelta(net3["time"], "s")
    gauge = pd.DataFrame(
        {"Time": stamps, "Node ID": 15, "Pressure [kPa]": net3["pressure"] * 6.894757}
    )
    meter = pd.DataFrame({"time": stamps, "link": "40", "flow": net3["flow"], "flow error (%)": 2})
    found = before(NET3, [gauge, meter], start="2026-05-01 06:00", model_units=True)
    np.testing.assert_allclose(found["value"], found["before"], rtol=2e-4, atol=1e-5)
    assert found["error"].iloc[-1] == pytest.approx(0.02 * abs(found["value"].iloc[-1]))


def dated(write, start, *stamps):
    table = "time,node,pressure (m)\n" + "".join(f"{stamp},gate,44\n" for stamp in stamps)
    return before(VILLAGE, write(table), start=start)["time"].tolist()


@pytest.mark.parametrize(
    ("start", "stamps"),
    [
        ("2026-05-01 06:00", ["05/01/2026 06:00", "05/02/2026 07:30"]),
        ("2026-05-01 06:00", ["01/05/2026 06:00", "02/05/2026 07:30"]),
        ("2026-05-01 06:00+02:00", ["2026-05-01T04:00Z", "2026-05-02T07:30+02:00"]),
        ("2026-05-01 06:00", ["46143.25", "46144.3125"]),
    ],
)
def test_dates_count_from_the_start(write, start, stamps):
    assert dated(write, start, *stamps) == [0, 25.5 * 3600]


@pytest.mark.parametrize(
    ("start", "stamps", "words"),
    [
        ("2026-05-01 06:00", ["2026-05-01T09:00+02:00"], "only one of .* has a time zone"),
        ("2026-05-05 06:00", ["05/05/2026 06:00", "06/05/2026 06:00"], "day or the month first"),
        ("01/05/2026 06:00", ["2026-05-01 06:00"], "--start needs a date"),
        ("2026-05-01 06:00", ["6.5"], "needs dates"),
    ],
)
def test_doubtful_dates_are_refused(write, start, stamps, words):
    with pytest.raises(calib.InputError, match=words):
        dated(write, start, *stamps)


def test_a_frame_in_a_time_zone_needs_a_start_in_one():
    stamp = pd.Timestamp("2026-05-01 09:00+02:00")
    table = pd.DataFrame({"time": [stamp], "node": "gate", "pressure (m)": 44.0})
    assert before(VILLAGE, table, start="2026-05-01 06:00+02:00")["time"].tolist() == [3 * 3600]
    with pytest.raises(calib.InputError, match="time zone"):
        before(VILLAGE, table, start="2026-05-01 06:00")


@pytest.mark.parametrize("head", ["node,pressure\n-,[kPa]", "node,pressure（kPa）"])
def test_a_stated_unit_outranks_the_models(write, head):
    found = before(VILLAGE, write(f"{head}\ngate,400"), model_units=True)
    assert found["value"].tolist() == pytest.approx([400 / 9.80665], rel=1e-3)


def test_a_first_row_with_no_value_is_no_row_of_units(write):
    fit = network.fit(VILLAGE, write("case,node,pressure (m)\nA,,\nA,gate,44"), "tags")
    assert [row["line"] for row in fit.to_dict()["data"]["left_out"]] == [2]


def test_a_hydrant_is_not_scaled_by_the_pattern_or_the_multiplier(write):
    more = "[PATTERNS]\n1 0.5 2\n[TIMES]\nDuration 2\n[OPTIONS]\nDemand Multiplier 1.5\n"
    model = write(TEXT.replace("[OPTIONS]\n", more), "timed.inp")
    table = "case,time,id,type,value\nx,1,dairy,demand,7\nx,1,trunk,flow,70\n"
    table += ",1,trunk,flow,70\n,0,trunk,flow,20"
    found = before(model, write(table), model_units=True)
    assert (1000 * found["before"]).tolist() == pytest.approx(
        [24 * 3 + 7, 24 * 3, 24 * 0.75], rel=1e-4
    )


def test_a_russian_spreadsheet(write):
    text = "Испытания\n\nОпыт;Узел;Давление, м вод. ст.;Отбор, л/с\n1;square;33,5;30\n1;gate;-;\n"
    fit = network.fit(VILLAGE, write(text, encoding="cp1251"), "tags")
    assert fit.readings()["value"].tolist() == [33.5]
    assert fit.to_dict()["data"]["left_out"][0]["line"] == 5
    assert "no_scatter" in codes(fit)


def test_groups_by_diameter_and_roughness():
    exact = plant(VILLAGE, Design((0.3,), gauges=8, error=0))[2]
    assert list(network.fit(VILLAGE, exact).parameters)[1:3] == [
        "100 mm, k 0.1 mm",
        "110 mm, k 0.01 mm",
    ]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("250       0.1", "250       130", "leftover Hazen-Williams C: pipe trunk"),
        (
            "250       0.1",
            "250       0",
            "line 22, pipe trunk: EPANET needs a roughness above zero",
        ),
        ("D-W", "H-W", "uses Hazen-Williams, but a roughness of 0.1"),
        (" quarry  24         0\n", " quarry 24 0\n lonely 1 1\n", "lonely"),
        ("school  quarry", "quarry  island", "island"),
        (
            "[RESERVOIRS]",
            " i1 0 1\n i2 0 1\n[PIPES]\n far i1 i2 9 90 1\n[RESERVOIRS]",
            "disconnected.*i1, i2",
        ),
        (
            "0          Open\n high",
            "0          Closed\n high",
            "closed links leave disconnected.*gate",
        ),
        ("[PIPES]", "[PIPS]", "not an EPANET input file"),
        ("\n", "\r", "CR alone"),
        ("[JUNCTIONS]", "[END]", "no pipes"),
    ],
)
def test_a_faulty_model_is_named(write, old, new, words):
    assert old in TEXT
    with pytest.raises(calib.InputError, match=rf"^bad\.inp: .*{words}"):
        network.fit(write(TEXT.replace(old, new), "bad.inp"), READINGS, "tags")


def test_a_solve_that_does_not_converge_is_named(monkeypatch):
    monkeypatch.setattr(engine, "TRIALS", 1)
    monkeypatch.setattr(engine, "EXTRA_TRIALS", 0)
    with pytest.raises(calib.InputError, match=r"village\.inp: at 0:00.*solve did not converge"):
        network.fit(VILLAGE, READINGS, "tags")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("node,pressure (m)\nchruch,40", "line 2: village.inp has no node 'chruch'"),
        ("id,flow (L/s)\ngate,40", "no link 'gate'. A flow belongs to a link"),
        ("node,pressure\ngate,40", "no unit"),
        ("node,pressure (psia)\ngate,40", "gauge pressure"),
        ("node,pressure (m)\ngate,40,5", "line 2 has more fields"),
        ("node,pressure (m),error\ngate,40,0.1\nmill,41,", "line 3: it states no error"),
        ("node,time,pressure (m)\ngate,6 am,40", "not a time since the start"),
        (
            "case,node,pressure (m),demand (L/s)\nA,gate,40,\nB,mill,,9",
            "line 3: no reading has the case",
        ),
        ("node,pressure (m),demand (L/s)\ngate,40,lots", "'lots' is not a number"),
        ("gate 0 40", "pressure=data.csv"),
        ("node,pressure (m)\ngate,high", "no usable.*Line 2: 'high' is not a number"),
        ("node,pressure (m)\ngate,4 bar", "line 2.*bar contradicts"),
        ("node,pressure (m)\n,psi\ngate,40", "line 2.*psi contradicts"),
        ("case,node,pressure (m),demand (L/s)\nA,gate,40,9\na,mill,9,", "cases 'A' and 'a' differ"),
    ],
)
def test_faulty_readings_are_named(write, table, words):
    with pytest.raises(calib.InputError, match=words):
        network.fit(VILLAGE, write(table), "tags")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("pipe,group\ntrunck,a", "line 2: village.inp has no pipe 'trunck'"),
        ("pipe,group\ntrunk,a\ntrunk,b", "line 3: pipe 'trunk' is in 'a' already"),
        ("a,b,c\n1,2,3", 'named "pipe"'),
        ("pipe,group\ntrunk,iron\nhigh,Iron.", "groups 'iron' and 'Iron.' differ"),
        ("pipe,group\n,iron", "line 2: the group 'iron' has no pipe"),
    ],
)
def test_faulty_groups_are_named(write, table, words):
    with pytest.raises(calib.InputError, match=words):
        network.fit(VILLAGE, READINGS, write(table))


def test_epyts_engine_gives_what_owa_epanets_does(write, monkeypatch):
    pytest.importorskip("epanet")
    model = write(TEXT.replace("gate", "ворота"), "named.inp")
    table = write(READINGS.read_text(encoding="utf-8").replace("gate", "ворота"))
    expected = network.fit(model, table, "tags").readings()
    monkeypatch.setitem(sys.modules, "epanet", None)
    pd.testing.assert_frame_equal(network.fit(model, table, "tags").readings(), expected, rtol=1e-4)
    with pytest.raises(calib.InputError, match=r"Error 203.*island"):
        network.fit(write(TEXT.replace("school  quarry", "quarry  island"), "x.inp"), READINGS)


def test_without_the_extra(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "epanet", None)
    monkeypatch.setitem(sys.modules, "epyt", None)
    from_epyt.cache_clear()
    assert "pip install" in command("network", "fit", VILLAGE, READINGS, status=2).err


def test_a_height_above_a_datum_is_a_length_in_a_row_of_units(write):
    found = before(VILLAGE, write("node,head\n,mAOD\ngate,144"))
    assert found["value"].tolist() == [144]


@pytest.mark.parametrize(("encoding", "stated"), [("cp1251", None), ("koi8_r", "koi8_r")])
def test_a_model_in_a_code_page_matches_its_readings(encoding, stated, write, tmp_path):
    text = TEXT.replace("square", "площадь").replace("trunk", "магистраль")
    model = write(text, "model.inp", encoding)
    readings = write("case,node,pressure (m),demand (L/s)\n1,площадь,33.5,30")  # in UTF-8
    fit = network.fit(model, readings, "diameter", encoding=stated)
    assert "магистраль" in set(fit.pipes()["pipe"])
    fit.save(tmp_path / "fit.json")
    network.load(tmp_path / "fit.json").write_inp(model, tmp_path / "calibrated.inp")
    assert "магистраль" in (tmp_path / "calibrated.inp").read_text(encoding)
