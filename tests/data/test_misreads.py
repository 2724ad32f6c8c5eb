"""Sheets that invite a wrong reading: each is read rightly, asked about, or flagged.

All are generated. Their truth is planted, or is Borda and Carnot's loss, or NFPA 291's table.
"""

import json
import shlex

import numpy as np
import pytest

import calib
from tests.data.sheets import (
    FLOW,
    LAMBDA,
    LOSS,
    RE,
    RIG,
    WATER,
    H,
    P,
    Q,
    V,
    assert_is_the_pipe,
    beside,
    loss_of,
    pasted,
    refusal,
    save,
    table,
    understood,
)
from tests.support import GRAVITY, ROOT, codes, message

FOLDER = ROOT / "tests/files/misreads"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))
# What the user adds to those samples that are asked about.
ANSWERS = {"expansion-rise.csv": "--differential rise", "large-outlet.csv": "--pumper yes"}
BASE = table(FLOW, LOSS)
FITTING = {"diameter": "25 mm", "temperature": "20 degC", "fitting": True}
VELOCITY_HEAD = V**2 / (2 * GRAVITY)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_sample_of_each_misreading(case, command):
    line = ["fit", FOLDER / case["file"], *shlex.split(case["flags"])]
    answer = ANSWERS.get(case["file"], case.get("answer"))
    is_asked = case["expect"] == "asks" or answer
    said = command(*line, status=2).err if is_asked else command(*line).out
    assert case.get("says", "") in said
    assert case.get("never_says", "\0") not in said
    if is_asked:
        assert "First values" in said
        assert "Still to be filled in" in command(*pasted(said), status=2).err
    if case["expect"] == "runs" or (is_asked and not answer):
        return
    fit = json.loads(command(*line, *shlex.split(answer or ""), "--json").out)
    if case["expect"] == "flagged":
        assert "contradicts_sheet" in fit["verdict"]["reasons"]
    else:
        ((name, truth),) = case["want"].items()
        assert fit["parameters"][name]["value"] == pytest.approx(truth, rel=0.05)


def taps(*positions):
    return [(f"Head at {x} m (m)", 9 - H * x / 4) for x in positions]


@pytest.mark.parametrize(
    ("rows", "keywords", "words"),
    [
        (table(FLOW, *taps(0, 1, 3)), {}, "span of 3 m differs from the stated length of 4 m"),
        (table(FLOW, *taps(0, 2)), {}, "span of 2 m"),
        (table(FLOW, *taps(0, 1, 3), ("L (m)", 4)), {"length": None}, "span of 3 m"),
        (table(FLOW, *taps(0, 1, 4)), {"taps": "0 m, 2 m, 4 m"}, "--taps"),
        ([["D = 27 mm"], *table(FLOW, LOSS, ("D (mm)", 25))], {"diameter": None}, "27 mm in cell"),
        (table(FLOW, LOSS, ("Diameter", 27)), {}, 'of 27 in the column "Diameter"'),
        (table(FLOW, LOSS, ("L", ["3 m"] * 8)), {}, 'of 3 m in the column "L"'),
        (table(FLOW, ("Head loss (m) over 2 m", H)), {}, "in the header"),
        (
            table(FLOW, LOSS, ("Re", RE / 9), ("f", LAMBDA)),
            {"fluid": "water"},
            "9 times the sheet's Re",
        ),
    ],
)
def test_a_contradicted_geometry_lowers_the_verdict(rows, keywords, words, tmp_path):
    fit = calib.fit(save(tmp_path, rows), **RIG | keywords)
    assert words in message(fit, "contradicts_sheet")
    assert fit.verdict.level != "good"


@pytest.mark.parametrize(
    ("rows", "keywords"),
    [
        (table(FLOW, *taps(1, 2, 5)), {"taps": "0 m, 1 m, 4 m"}),
        (table(FLOW, LOSS, ("Diameter", 0.025)), {}),
        (table(FLOW, ("Head loss (m) over 4 m", H)), {}),
        (table(FLOW, LOSS, ("D1 (mm)", 25), ("D2 (mm)", 25)), {}),
    ],
)
def test_a_geometry_that_agrees_is_not_flagged(rows, keywords, tmp_path):
    assert "contradicts_sheet" not in codes(calib.fit(save(tmp_path, rows), **RIG | keywords))


CONTRACTION = ("dp (Pa)", (0.8 + (25 / 20) ** 4 - 1) * VELOCITY_HEAD * WATER.rho * GRAVITY)


@pytest.mark.parametrize(
    "rows",
    [
        table(FLOW, CONTRACTION, ("D1 (mm)", 25), ("D2 (mm)", 20)),
        table(FLOW, CONTRACTION, ("Inlet diameter (mm)", 25), ("Outlet diameter (cm)", 2)),
        [["d1 = 25 mm, d2 = 20 mm"], *table(FLOW, CONTRACTION)],
    ],
)
def test_two_bores_are_a_fittings_and_are_asked_about_for_a_pipe(rows, tmp_path):
    path = save(tmp_path, rows)
    fit = calib.fit(path, **FITTING | {"diameter": None})
    assert fit.parameters["K"].value == pytest.approx(0.8, rel=1e-3)
    assert "second bore" in str(refusal(path, **RIG | {"diameter": None}))


@pytest.mark.parametrize(
    "rows",
    [
        [["Reducer, 25 mm to 20 mm"], *table(FLOW, CONTRACTION)],
        table(FLOW, CONTRACTION, ("Large diameter (mm)", 25), ("Small diameter (mm)", 20)),
    ],
)
def test_a_change_of_bore_that_is_only_spoken_of_is_asked_about(rows, tmp_path):
    assert refusal(save(tmp_path, rows), **FITTING).gaps == {"outlet_diameter": "OUTLET_DIAMETER"}


RATIO = (25 / 40) ** 2
RISE = 2 * RATIO * (1 - RATIO) * VELOCITY_HEAD  # m, by the momentum of a sudden expansion


@pytest.mark.parametrize(
    ("column", "keywords"),
    [
        (("Δh (mm)", RISE * 1e3), {}),
        (("Pressure drop (Pa)", RISE * WATER.rho * GRAVITY), {}),
        (("Manometer (m)", RISE / (1590 / WATER.rho - 1)), {"manometer_fluid": 1590}),
        (("Manometer (m)", -RISE / (1590 / WATER.rho - 1)), {"manometer_fluid": 1590}),
        (("Pressure rise (m)", RISE), {"columns": {"2": "head_loss"}}),
    ],
)
def test_the_sign_across_an_expansion_is_asked(column, keywords, tmp_path):
    path, keywords = save(tmp_path, table(FLOW, column)), FITTING | keywords
    assert refusal(path, outlet_diameter="40 mm", **keywords).gaps == {
        "differential": "DIFFERENTIAL"
    }
    fit = calib.fit(path, outlet_diameter="40 mm", differential="rise", **keywords)
    assert fit.parameters["K"].value == pytest.approx((1 - RATIO) ** 2, rel=1e-3)


@pytest.mark.parametrize(
    ("drop", "k"), [(-RISE, (1 - RATIO) ** 2), (4 * VELOCITY_HEAD, 5 - RATIO**2)]
)
def test_a_drop_that_cannot_be_a_rise_is_not_asked_about(drop, k, tmp_path):
    fit = calib.fit(save(tmp_path, table(FLOW, ("Δh (m)", drop))), outlet_diameter=0.04, **FITTING)
    assert fit.parameters["K"].value == pytest.approx(k, rel=1e-3)


def test_a_sheets_own_reynolds_number_can_deny_that_it_is_water(tmp_path):
    rows = table(FLOW, LOSS, ("Re", RE / 9), ("f", LAMBDA))
    assert refusal(save(tmp_path, rows), **RIG).gaps == {"fluid": "FLUID"}
    data = understood(save(tmp_path, [["D = 25 mm, L = 4 m, T = 20 °C"], *rows]))
    np.testing.assert_allclose(data["reynolds"], RE / 9, 1e-6)


def test_a_rise_is_no_loss(tmp_path):
    path = save(tmp_path, table(FLOW, ("Pressure rise (kPa)", P / 1e3)))
    assert "recognised as head_loss" in str(refusal(path, **FITTING))


def test_a_pumper_outlets_correction_follows_the_pitot_pressure(tmp_path):
    psi, factors = (
        np.array([2, 3, 4, 5, 6, 7, 20, 20]),
        [0.97, 0.92, 0.89, 0.86, 0.84, 0.83, 0.83, 1],
    )
    nozzles = np.array([4.5] * 7 + [2.5])
    path = save(tmp_path, table(("Pitot (psi)", psi), ("Nozzle (in)", nozzles), ("h (m)", psi / 4)))
    keywords = RIG | {"diameter": "12 in", "length": "900 m", "nozzle_coefficient": 0.9}
    assert refusal(path, **keywords).gaps == {"pumper": "PUMPER"}
    plain = 29.84 * 0.9 * nozzles**2 * np.sqrt(psi) * 6.309020e-5  # the handbook's formula, in gpm
    np.testing.assert_allclose(understood(path, pumper=False, **keywords)["flow"], plain, 2e-3)
    corrected = understood(path, pumper="yes", **keywords)["flow"]
    np.testing.assert_allclose(corrected, plain * factors, 2e-3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"pumper": "yes"}, "pitot"),
        ({"differential": "rise"}, "--fitting"),
        ({"pumper": "2"}, "yes or no"),
    ],
)
def test_an_answer_that_nothing_asked_for_is_refused(keywords, words, tmp_path):
    assert words in str(refusal(save(tmp_path, BASE), **RIG | keywords))


ROUGHER = table(FLOW, ("Head loss (m)", loss_of(Q, k_e=5e-4)))
HEADER, ROWS = BASE[:1], BASE[1:]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "rows",
    [
        [*HEADER, ["Copper"], *ROWS, ["Steel"], *ROUGHER[1:]],
        [["Copper"], *BASE, [], ["Steel"], *ROUGHER[1:]],
        [*BASE, [], ["", "after a year"], *ROUGHER[1:]],
        [*HEADER, ["Pipe", "A"], *ROWS, [], ["Pipe", "B"], *ROUGHER[1:]],
        [*HEADER, ["Setting", 1], *ROWS, ["Setting", 2], *ROUGHER[1:]],
        [*HEADER, ["100% open"], *ROWS, ["50% open"], *ROUGHER[1:]],
        [*HEADER, ["New, T = 20 °C"], *ROWS, ["Old, T = 20 °C"], *ROUGHER[1:]],
    ],
)
def test_titled_blocks_that_differ_are_not_pooled(rows, form, tmp_path):
    path = save(tmp_path, rows, form)
    assert refusal(path, **RIG).gaps == {"table": "TABLE_NUMBER"}
    assert_is_the_pipe(understood(path, table=1, **RIG))
    found = [fit.parameters["k_e"].value for fit in calib.fit_by(path, "table", **RIG).values()]
    assert found == pytest.approx([1.5e-4, 5e-4], rel=1e-3)


@pytest.mark.parametrize("between", [["Second day"], ["n/a", "n/a"], ["#DIV/0!"], ["pump", "off"]])
def test_a_remark_among_one_pipes_rows_changes_nothing(between, tmp_path):
    assert_is_the_pipe(understood(save(tmp_path, [*BASE[:5], between, *BASE[5:]]), **RIG))


@pytest.mark.parametrize(
    "above", [[[]], [[], ["Working"]], [[], ["Working"], []], [["Mean", 1], []]]
)
def test_a_table_of_working_is_no_readings(above, tmp_path):
    working = table(("Predicted", H * 0.99), ("Residual", H * 0.01))
    fit = calib.fit(save(tmp_path, [*BASE, *above, *working]), **RIG)
    assert fit.data["rows_used"] == 8
    assert "unused_table" in codes(fit)


def test_titled_settings_of_one_test_are_one_pipe(tmp_path):
    blocks = [[[f"Setting {row}"], cells, cells] for row, cells in enumerate(ROWS, 1)]
    data = understood(save(tmp_path, [*HEADER, *(row for block in blocks for row in block)]), **RIG)
    assert len(data.usable()) == 16


def test_tables_with_nothing_to_compare_are_not_called_one_pipe(tmp_path):
    slow = table(("Flow (L/s)", Q * 20), ("Head loss (m)", Q * 0.854))  # laminar
    for rows in ([*slow, [], *BASE], beside(BASE[:4], [BASE[0], *BASE[6:]])):
        assert "2 tables" in str(refusal(save(tmp_path, rows), **RIG))


def test_one_command_has_all_the_gaps(tmp_path):
    rows = table(("Pitot (psi)", P / 1e3), ("Manometer (mm)", H), ("Temperature", 20))
    gaps = refusal(save(tmp_path, [["Fluid", "brine"], *rows]), nozzle="4.5 in").gaps
    assert gaps.pop("columns") == {"Temperature": "temperature:UNIT"}
    assert gaps.keys() >= {"diameter", "length", "nozzle_coefficient", "pumper", "manometer_fluid"}


@pytest.mark.parametrize("verb", ["fit", "compare"])
@pytest.mark.parametrize(
    ("rows", "words", "gap"),
    [
        (table(FLOW, ("h (m)", H * 1e3)), "no pipe gives", "h (m)=head_loss:UNIT"),
        (table(FLOW, ("p1 (Pa)", 1e5), ("p2 (Pa)", 1e5 + P)), "negative", "p1 (Pa)=ROLE:UNIT"),
        (table(("Re", RE * 1e9), ("f", LAMBDA)), "logarithm", "Re=ROLE"),
    ],
)
def test_a_refusal_about_the_physics_shows_the_columns(verb, rows, words, gap, tmp_path, command):
    flags = [word for name, value in RIG.items() for word in (f"--{name}", value)]
    said = command(verb, save(tmp_path, rows), *flags, status=2).err
    assert words in said
    assert "First values" in said
    assert pasted(said)[0] == verb
    assert gap in pasted(said)


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("Débit (m³/h);Perte de charge (m)", "cp1252"),
        ("РАСХОД (М3/Ч);ПОТЕРИ НАПОРА (М)", "cp1251"),
        ("Витрата, м3/год;Втрати напору, м", "cp1251"),
        ("Q, м3/ч;h, м", "cp866"),
        ("流量(m3/h);水头损失(m)", "gb18030"),
        ("Q (m3/h);h (m)", "utf-16-be"),
    ],
)
def test_a_short_header_over_many_numbers_is_decoded(header, encoding, write):
    body = "".join(f"{q * 3600:.5f};{h:.5f}\n" for q, h in zip(Q, H, strict=True))
    data = understood(write(f"{header}\n{body * 300}", encoding=encoding), **RIG)
    assert [column["column"] for column in data.reading["columns"]] == header.split(";")


def test_another_code_page_is_named_in_the_refusal_and_can_be_given(write):
    body = "".join(f"{q * 3600:.5f};{h:.5f}\n" for q, h in zip(Q, H, strict=True))
    path = write(f"Расход, м3/ч;Потери напора, м\n{body}", encoding="koi8_r")
    assert "give --encoding" in str(refusal(path, **RIG))
    assert_is_the_pipe(understood(path, encoding="koi8_r", **RIG))


def test_one_bad_group_condemns_only_itself(command):
    flags = next(case["flags"] for case in CASES if case["file"] == "one-bad-group.csv")
    said = command("fit", FOLDER / "one-bad-group.csv", *shlex.split(flags)).out
    assert "Groups: 3 good, 1 unusable. Each has its own verdict." in said


@pytest.mark.parametrize(
    ("header", "labels", "groups"),
    [
        ("Size", ["25", "25.0", "25.00", "32"], ["25", "32"]),
        ("Opening (mm)", ["2.50", "2.5", "4", "4.0"], ["2.50", "4"]),
        ("Main", ["1.1", "1.10", "7", "07"], ["1.1", "1.10", "7", "07"]),
    ],
)
def test_two_spellings_of_a_number_are_one_group(header, labels, groups, tmp_path):
    rows = [[header, *BASE[0]], *([label, *row] for label in labels for row in ROWS)]
    assert list(calib.fit_by(save(tmp_path, rows), header, **RIG)) == groups


def test_a_number_selects_its_rows_in_any_spelling(tmp_path):
    path = save(tmp_path, table(FLOW, LOSS, ("Size", ["25.0"] * 6 + ["32.0"] * 2)))
    assert len(understood(path, where={"Size": 25}, **RIG)) == 6


def test_a_zero_at_the_end_of_a_name_matters_and_of_a_measure_does_not(tmp_path):
    labels = ["1.1"] * 6 + ["1.2"] * 2
    path = save(tmp_path, table(FLOW, LOSS, ("Main", labels), ("Opening (mm)", labels)))
    assert len(understood(path, where={"Opening (mm)": "1.10"}, **RIG)) == 6
    with pytest.raises(calib.InputError, match=r"no row has Main = '1\.10'"):
        understood(path, where={"Main": "1.10"}, **RIG)


@pytest.mark.parametrize("repeats", [1, 80])
def test_bores_among_the_rows_beside_the_sheets_own_results(repeats, tmp_path):
    rows = [["Flow (L/s)", "Head loss (m)", "Re", "Darcy friction factor"]]
    for bore in (0.025, 0.032):
        loss, speed = loss_of(Q, diameter=bore), Q / (np.pi / 4 * bore**2)
        results = speed * bore / WATER.nu, loss * bore / 4 * 2 * GRAVITY / speed**2
        rows += [[f"D = {bore * 1000:g} mm"], *np.c_[Q * 1e3, loss, *results].tolist() * repeats]
    data = understood(save(tmp_path, rows), length="4 m", temperature="20 degC").usable()
    assert data["diameter"] == pytest.approx(np.repeat([0.025, 0.032], 8 * repeats))
    assert not data.warnings


def test_the_next_step_follows_the_warning_that_names_a_cause(command):
    flags = [word for name, value in RIG.items() for word in (f"--{name}", value)]
    said = command("fit", ROOT / "tests/files/doubts/unlike-setups.csv", *flags).out
    assert "(wild_scatter)" in said
    assert "Next: Fit each group alone" in said
