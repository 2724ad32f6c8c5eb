"""Sheets of hydrant tests, cases with boundaries of their own, and plans. All are generated."""

import io

import numpy as np
import pandas as pd
import pytest

from benchmarks import faulty_networks as faulty
from calib import InputError, network
from tests.support import ROOT

VILLAGE, TOWN = ROOT / "examples/village.inp", ROOT / "examples/scada/town.inp"
SHEET = ROOT / "examples/village-hydrants.csv"
TEXT, PLANTED = SHEET.read_text(encoding="utf-8"), {"steel": 4e-4, "iron": 2e-3, "plastic": 5e-5}
# One pipe from a reservoir and one from a tank, with a pump that can feed the junction too.
FED = """[JUNCTIONS]
j 10 0
k 0 0
[RESERVOIRS]
R 60 tide
well 0
[TANKS]
T 50 2 0 6 10 0
[PIPES]
main R j 1000 150 100
branch T k 1000 150 100
[PUMPS]
U well k HEAD curve
[CURVES]
curve 20 60
[PATTERNS]
tide 1 1.1
[CONTROLS]
LINK U OPEN IF NODE T BELOW 5
[TIMES]
Duration 24
Start ClockTime 6 AM
[OPTIONS]
Units LPS
"""


def loss(flow, c=100):
    """In either pipe of FED, by Hazen-Williams."""
    return 10.667 * 1000 * (flow / c) ** 1.852 / 0.15**4.871


def values(fit):
    return {group: fit.parameters[group].value for group in PLANTED}


@pytest.fixture(scope="module")
def village():
    return network.fit(VILLAGE, SHEET, "tags")


def test_the_sheet_gives_its_planted_roughness(village):
    assert values(village) == pytest.approx(PLANTED, rel=0.1)
    for group, truth in PLANTED.items():
        assert village.parameters[group].interval[0] < truth < village.parameters[group].interval[1]
    assert not village.suspects


def test_a_gauges_height_cancels(village):
    sheet = pd.read_csv(SHEET, comment="#")
    sheet[["Static (m)", "Residual (m)"]] += np.linspace(-5, 5, len(sheet))[:, None]
    assert values(network.fit(VILLAGE, sheet, "tags")) == pytest.approx(values(village), rel=1e-6)


def test_other_words_units_and_columns_read_the_same(village, write):
    sheet = pd.read_csv(SHEET, comment="#")
    other = pd.DataFrame(
        {
            "Crew": "B",
            "Test Hydrant": sheet["Residual hydrant"],
            "Static pressure": sheet["Static (m)"] / 0.70307,
            "Residual pressure": sheet["Residual (m)"] / 0.70307,
            "Flowed hydrant": sheet["Flow hydrant"],
            "Discharge": sheet["Flow (L/s)"] / 0.0630902,
            "Reservoir spring level": sheet["spring (m)"] / 0.3048,
        }
    )
    header, *rows = other.to_csv(index=False, sep=";", decimal=",").splitlines()
    text = "\n".join(["Flow tests, May", header, ";;psi;psi;;gpm;ft", *rows])
    assert values(network.fit(VILLAGE, write(text), "tags")) == pytest.approx(
        values(village), rel=5e-3
    )


def test_two_sheets_that_number_their_tests_alike_stay_apart(village, write):
    sheet = pd.read_csv(SHEET, comment="#")
    halves = [part.assign(Test=range(4)).to_csv(index=False) for part in (sheet[:4], sheet[4:])]
    files = [write(text, f"day{j}.csv") for j, text in enumerate(halves)]
    assert values(network.fit(VILLAGE, files, "tags")) == pytest.approx(values(village), rel=1e-3)


def test_rows_of_one_test_are_open_together_and_each_test_has_its_own_pumps(write):
    text = (
        "Test,Time,Flow hydrant,Flow (L/s),Residual hydrant,Static (m),Residual (m),U,T (m)\n"
        "A,6:00,j,10,j,50,46,off,\nA,,k,15,k,52,44,,\n"
        "B,6:00 AM,k,15,k,52,50,,\nC,7:00,k,15,k,52,44,OFF,3\n"
    )
    found = network.fit(write(FED, "fed.inp"), write(text)).readings()
    assert found["time"].tolist() == [0, 0, 0, 3600]
    assert found["before"][[0, 1, 3]].tolist() == pytest.approx(
        [loss(0.01), *[loss(0.015)] * 2], rel=1e-3
    )
    assert found["before"][2] != pytest.approx(loss(0.015), rel=0.03)  # the model's own pump runs


def test_snapshots_with_no_times_are_cases_with_their_own_boundaries(write):
    heads, levels, flows = np.array([[61, 58, 64, 60], [1, 4, 2.5, 3], [0.004, 0.012, 0.02, 0.016]])
    text = FED.replace("j 10 0", "j 10 10").replace("k 0 0", "k 0 10")
    table = pd.DataFrame(
        {"R": heads, "T": levels, "U": 0, "main": 1000 * flows, "j": heads - loss(flows, 80)}
    ).assign(k=50 + levels - loss(0.01))
    sensors = "name,id,kind,unit,drives\nR,R,head,m,yes\nT,T,level,m,yes\nU,U,state,,yes\n"
    sensors += "main,main,inflow,L/s,yes\nj,j,head,m,no\nk,k,head,m,no\n"
    groups, sensors = {"main": "a", "branch": "b"}, pd.read_csv(io.StringIO(sensors))
    fit = network.fit(write(text, "fed.inp"), table, groups, sensors=sensors)
    assert fit.pipes()["value"].tolist() == pytest.approx([80, 100], rel=2e-3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Residual hydrant", "Remarks", 'needs a column "residual hydrant"'),
        ("Static (m)", "Static", 'column "Static" has no unit'),
        ("Static (m),Residual (m)", "Residual (m),Static (m)", "Are they swapped"),
        ("1,square,30,", "1,square,,", "line 3.*has pressures, but no flow"),
        ("1,square,30,", "1,square,lots,", "line 3.*a flow is a number above zero"),
        ("1,square,30,", "1,sqare,30,", "line 3: village.inp has no node 'sqare'"),
        ("2,dairy", "1,square", "'square' has another demand in the same case"),
    ],
)
def test_a_faulty_sheet_is_refused(write, old, new, words):
    with pytest.raises(InputError, match=words):
        network.fit(VILLAGE, write(TEXT.replace(old, new)), "tags")


def test_a_plan_beats_random_tests_and_keeps_its_promises():
    found = faulty.planned("Net3", 2, 1)
    assert len(found["held"]) > found["random"]
    assert np.median(found["widths"]) < 1.15
    assert found["lowest"] > 14


def test_the_blank_sheet_is_filled_in_and_fitted(command, tmp_path):
    out = tmp_path / "tests.csv"
    arguments = ["network", "plan", TOWN, "--groups", "tags", "--tests", "4", "--at", "10:00"]
    assert "4 tests would determine 3 of the 3 groups" in command(*arguments, "--out", out).out
    with pytest.raises(InputError, match="lacks a static or a residual"):
        network.fit(TOWN, out, "tags")
    sheet = pd.read_csv(out)
    sheet["Flow (L/s)"], sheet["Static (m)"] = sheet["Aim for (L/s)"], 50.0
    sheet["Residual (m)"] = 50 - sheet["Expected drop (m)"]
    sheet[:3].to_csv(out, index=False)
    assert network.fit(TOWN, out, "tags").metrics["head"]["rms_before"] < 0.1
    assert "may hold your readings" in command(*arguments, "--out", out, status=2).err


def test_a_plan_after_a_fit_turns_to_what_is_still_unknown(village):
    (test,) = (plan := network.plan(VILLAGE, fit=village, tests=1)).tests
    assert (test.flow_hydrant, test.residual_hydrant) == ("quarry", "quarry")  # the spur's end
    assert plan.groups["spur"].determined
    limited = network.plan(VILLAGE, "tags", hydrants=["mill", "farm"], max_flow="5 L/s")
    assert {(t.flow_hydrant, t.flow) for t in limited.tests} == {("mill", 0.005), ("farm", 0.005)}
    with pytest.raises(
        InputError, match="no hydrant can be opened without taking a customer under 90"
    ):
        network.plan(VILLAGE, min_pressure="90 m")


def test_a_row_of_units_may_not_contradict_the_header(write):
    note, header, *rows = TEXT.splitlines()
    with pytest.raises(InputError, match="psi contradicts the header's m"):
        network.fit(VILLAGE, write("\n".join([note, header, ",,L/s,,psi,psi,m", *rows])), "tags")


def test_a_plan_is_written_from_python_and_kept_to_listed_hydrants(write, tmp_path):
    listed = write("Hydrant\nsquare\nschool\nbridge\n", "hydrants.csv")
    plan = network.plan(VILLAGE, "tags", tests=2, hydrants=listed)
    plan.write_sheet(tmp_path / "sheet.csv")
    sheet = pd.read_csv(tmp_path / "sheet.csv")
    assert {*sheet["Flow hydrant"], *sheet["Residual hydrant"]} <= {"square", "school", "bridge"}
    assert len(sheet) == len(plan.to_dict()["tests"]) == 2


def test_a_dash_in_a_row_of_units_says_nothing(village, write):
    note, header, *rows = TEXT.splitlines()
    fit = network.fit(VILLAGE, write("\n".join([note, header, "-,-,-,-,m,m,m", *rows])), "tags")
    assert fit.parameters["iron"].value == pytest.approx(village.parameters["iron"].value)


@pytest.mark.parametrize(("repeats", "gauges"), [(3, 1), (2, 4)])
def test_repeated_readings_and_several_gauges_share_their_tests_errors(repeats, gauges):
    trials = [faulty.repeated_hydrants(repeats, gauges, seed) for seed in range(12)]
    covers = np.concatenate([covered for covered, _ in trials])
    assert len(covers) >= 20
    assert covers.mean() >= 0.9
    assert sum(alarm for _, alarm in trials) <= 1


def intervals(fit):
    return np.array([fit.parameters[group].interval for group in ("steel", "iron")])


def test_a_sheet_or_a_row_that_is_given_twice_counts_once(village, write):
    twice = network.fit(VILLAGE, [SHEET, write(TEXT)], "tags")
    assert len(twice.readings()) == len(village.readings())
    sheet = pd.read_csv(SHEET, comment="#")
    renumbered = pd.concat([sheet, sheet.assign(Test=sheet["Test"] + 8)])
    reread = pd.concat(
        [sheet.assign(**{"Flow (L/s)": sheet["Flow (L/s)"] * x}) for x in (0.99, 1.01)]
    )
    for fit in (
        twice,
        network.fit(VILLAGE, renumbered, "tags"),
        network.fit(VILLAGE, reread, "tags"),
    ):
        assert intervals(fit) == pytest.approx(intervals(village), rel=1e-3)
