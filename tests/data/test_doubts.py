"""What must be asked and not guessed, and the gaps that the user fills."""

import numpy as np
import pandas as pd
import pytest

import calib
from calib.data.tables import grid
from tests.data.sheets import (
    FLOW,
    LAMBDA,
    LOSS,
    RE,
    RIG,
    ROW,
    WATER,
    H,
    P,
    Q,
    assert_is_the_pipe,
    pasted,
    refusal,
    save,
    table,
    understood,
)
from tests.support import message

MERCURY = H / (13546 / WATER.rho - 1)
BASE = table(FLOW, LOSS)


def columns(*meanings):
    """The answer for the columns in turn. None leaves one as its header has it."""
    return {"columns": {str(n): meaning for n, meaning in enumerate(meanings, 1) if meaning}}


LEGS = ("Left (mm)", 300 + MERCURY * 500), ("Right (mm)", 300 - MERCURY * 500)
LEVELS = ("z1 (m)", 2.0004), ("z2 (m)", 2)


@pytest.mark.parametrize(
    ("rows", "words", "answer"),
    [
        (
            table(("Index", ROW), ("Meter", Q * 1e3), ("Gauge reading", P / 1e3)),
            '--column "2=ROLE:UNIT" --column "3=ROLE:UNIT"',
            columns(None, "flow:L/s", "head_loss:kPa"),
        ),
        (
            table((ROW,), (Q * 1e3,), (P / 1e3,)),
            "2       (no header)  0.31; 0.52; 0.68",
            columns("ignore", "flow:L/s", "head_loss:kPa"),
        ),
        (
            table(*((name, Q * 1e3) for name in "abcex"), LOSS),
            '"FLOW_COLUMN=flow:UNIT"',
            columns("flow:L/s"),
        ),
        (
            table(("Flow", Q * 3600), ("Pressure drop", P / 1e3)),
            '"Flow=flow:UNIT" --column "Pressure drop=head_loss:UNIT"',
            columns("flow:m3/h", "head_loss:kPa"),
        ),
        (
            table(FLOW, ("PT-2 (bar)", 3 - P / 1e5), ("PT-1 (bar)", 3)),
            "recognised as head_loss",
            columns(None, "pressure_2", "pressure_1"),
        ),
        (
            table(FLOW, *LEGS),
            "recognised as head_loss",
            columns(None, "manometer_1", "manometer_2") | {"manometer_fluid": "mercury"},
        ),
        (
            table(FLOW, ("Manometer (mm)", MERCURY * 1e3)),
            "--manometer-fluid MANOMETER_FLUID",
            {"manometer_fluid": "mercury"},
        ),
        (
            table(("Volume (L)", 20), ("Stoppuhr", 0.02 / Q), LOSS),
            "is a volume, which needs its duration",
            columns(None, "duration:s"),
        ),
        (
            table(("Time (s)", 0.02 / Q), LOSS),
            "needs the volume collected",
            {"columns": {"20 / {1}": "flow:L/s"}},
        ),
        (
            table(FLOW, ("Pressure drop (mA)", 4 + P / 2500)),
            '"({2} - 4) / 16 * SPAN=head_loss:UNIT"',
            {"columns": {"({2} - 4) / 16 * 40": "head_loss:kPa"}},
        ),
        (
            table(FLOW, ("Cell (V)", 1 + P / 8e3)),
            "a voltage, which needs its calibration",
            {"columns": {"({2} - 1) * 8": "head_loss:kPa"}},
        ),
        (
            table(("Meter", "Hz", Q * 4e5), ("Head loss", "m", H)),
            '"{1} * FACTOR=ROLE:UNIT"',
            {"columns": {"{1} * 2.5": "flow:mL/s"}},
        ),
        (table(FLOW, ("Q (m3/h)", Q * 3816), LOSS), "1.06 times", columns(None, "ignore")),
        (
            table(FLOW, ("dP pipe 1 (Pa)", P), ("dP pipe 2 (Pa)", P * 1.07)),
            "disagree",
            columns(None, None, "ignore"),
        ),
        (table(("Flow (L/s) x 1000", Q * 1e6), LOSS), "as flow", columns("flow:mL/s")),
        (table(("x", RE), ("y", LAMBDA)), "reynolds with darcy", columns("reynolds", "darcy")),
        (table(("Re", RE), ("f", LAMBDA / 4)), '"f=ROLE"', columns(None, "fanning")),
        (table(("Re", RE), ("f", LAMBDA / 8)), "factor of 8", {"columns": {"8 * {f}": "darcy"}}),
        (
            table(FLOW, ("h1 (m)", 9), ("h2 (m)", 9 - H), *LEVELS),
            "include the elevations",
            columns(None, "head_1", "head_2"),
        ),
        (
            table(FLOW, ("h1 (m)", 5), ("h2 (m)", 5.4 - H), ("z1 (m)", 1.4), ("z2 (m)", 1)),
            "include the elevations",
            columns(None, "pressure_1", "pressure_2"),
        ),
        (
            table(FLOW, ("p1 (bara)", 3.01325), ("p2 (bar)", 2 - P / 1e5)),
            "bara and barg",
            columns(None, None, "pressure_2:barg"),
        ),
        (
            table(FLOW, ("Piezometer B (m)", 3 + H), ("Piezometer A (m)", 3)),
            "recognised as head_loss",
            columns(None, "head_1", "head_2"),
        ),
        (
            table(
                FLOW, ("h1 (m)", H * (1 + (-1) ** ROW / 50)), ("h2 (m)", H * (1 - (-1) ** ROW / 50))
            ),
            "recognised as head_loss",
            columns(None, "head_loss", "head_loss"),
        ),
        (
            table(
                FLOW,
                ("Cell A (Pa)", np.where(ROW <= 4, P.astype(object), "")),
                ("Cell B (kPa)", np.where(ROW > 4, (P / 1e3).astype(object), "")),
            ),
            "recognised as head_loss",
            columns(None, "head_loss", "head_loss"),
        ),
    ],
)
def test_a_question_leaves_gaps_and_its_answer_gives_the_pipe(rows, words, answer, tmp_path):
    path = save(tmp_path, rows)
    error = refusal(path, **RIG)
    assert words in str(error)
    assert "Still to be filled in" in str(refusal(path, **RIG | error.gaps))
    assert_is_the_pipe(understood(path, **RIG | answer))


def test_one_message_lists_all_that_is_missing_and_its_command_runs_once_filled(tmp_path, command):
    rows = table(("No", ROW), ('Meter "$3"', Q * 1e3), ("Pressure drop", P / 1e3))
    path = save(tmp_path, rows).rename(tmp_path / "my sheet.csv")
    words = pasted(command("fit", path, "--column", "Pressure drop=head_loss", status=2).err)
    answers = {"ROLE:UNIT": "flow:L/s", "loss:UNIT": "loss:kPa"}
    for gap, answer in (answers | {name.upper(): value for name, value in RIG.items()}).items():
        assert "Still to be filled in" in command(*words, status=2).err
        words = [word.replace(gap, answer) for word in words]
    assert "Verdict: good" in command(*words).out


def test_from_python_numbers_become_flags_with_units(tmp_path, command):
    error = refusal(save(tmp_path, BASE), diameter=0.025, length=4, skip_rows=[2, 3])
    assert "Rows used: 6 of 8" in command(*pasted(error)[:-1], "20 degC").out
    frame = pd.DataFrame(BASE[1:], columns=BASE[0])
    assert str(refusal(frame, diameter=0.025, length=4)).endswith("add: --temperature TEMPERATURE")


@pytest.mark.parametrize(
    ("rows", "keywords", "words"),
    [
        (table(FLOW, LOSS, ("Outer diameter (mm)", 32)), {"diameter": None}, "needs the diameter"),
        (
            table(FLOW, LOSS, ("Diameter (mm) outside", 32)),
            {"diameter": None},
            "needs the diameter",
        ),
        ([["DN 25, nominal diameter 25 mm"], *BASE], {"diameter": None}, "needs the diameter"),
        ([["Pipe d = 32 x 3.5 mm"], *BASE], {"diameter": None}, "needs the diameter"),
        ([["Bucket diameter 300 mm"], *BASE], {"diameter": None}, "needs the diameter"),
        ([["Diameter", 25], *BASE], {"diameter": None}, "A1 is not used for the diameter"),
        ([["D = 25 mm"], ["D = 32 mm"], *BASE], {"diameter": None}, "25 mm in A1 and 32 mm in A2"),
        ([["L = 1,250 m"], *BASE], {"length": None}, "could be 1.25 or 1250"),
        ([["t = 18-22 °C"], *BASE], {"temperature": None}, "--temperature"),
        (table(FLOW, LOSS, ("Air temp (°C)", 30)), {"temperature": None}, "--temperature"),
        (table(FLOW, LOSS, ("Ambient (°C)", 30)), {"temperature": None}, "--temperature"),
        (table(FLOW, LOSS, ("t, с", 30)), {"temperature": None}, "--temperature"),
        (table(FLOW, LOSS, ("t, С", ROW * 10)), {"temperature": None}, "--temperature"),
        ([["Fluid", "hydraulic oil"], *BASE], {}, "'hydraulic oil', whose properties"),
        (table(FLOW, LOSS, ("Fluid", "oil")), {}, "'oil', whose properties"),
        (table(FLOW, ("Pump (kPa)", P / 1e3)), {}, "head_loss"),
        (table(FLOW, ("Inlet pressure (kPa)", 200 + P / 1e3)), {}, "head_loss"),
        (table(FLOW, ("Line (kPa)", 200 + P / 1e3)), {}, "head_loss"),
        (table(FLOW, ("Wehr (mm)", Q**0.4)), {}, "head_loss"),
        (table(("Flow (L/s) x 1000", Q * 1e6), LOSS), {}, "as flow"),
        (table(("Q×10³ (m3/s)", Q * 1e3), LOSS), {}, "as flow"),
        (table(FLOW, ("Head loss (m) per metre run", H / 4)), {}, "head_loss"),
        (table(("Flow (Nm3/h)", Q * 3600), LOSS), {}, "standard volume"),
        (table(("V (L)", np.cumsum(Q) * 6e4), ("t (s)", ROW * 60), LOSS), {}, "meter's total"),
        (BASE, {"manometer_fluid": "mercury"}, "none are in use"),
        (table(FLOW, ("Manometer (m)", H)), {"manometer_fluid": "water"}, "same density"),
        (list(map(list, zip(*BASE, strict=True))), {}, "transposed"),
        ([["A (L/s)", *Q], ["B (kPa)", *P]], {}, "along the rows"),
        ([list(Q), list(H)], {}, "along the rows"),
        ([["Viscosity (Pa s): 0.028"], *BASE], {}, r"needs the density.*0.028 Pa s \(cell A1\)"),
        ([["T = 293 °C"], *BASE], {"temperature": None}, "cell A1"),
        (table(("V (L)", 20), ("Fill time (s)", "n/a"), LOSS), {}, "Fill time"),
        (BASE, {"columns": {"{Flw} * 2": "flow:L/s"}}, "'Flw' is not one column"),
        (BASE, {"columns": {"ln(-{1})": "flow:L/s"}}, "has no value"),
        (BASE, {"columns": {"__import__('os') + {1}": "flow:L/s"}}, "formula|__import__"),
        (BASE, {"columns": {"(" * 40 + "{1}" + ")" * 40: "flow:L/s"}}, "limit of nesting"),
        (BASE, {"fluid": "treacle"}, "not one of water, air"),
        (BASE, {"skip_rows": "5-90"}, "ends at 8"),
        (BASE, {"skip_rows": "3-1"}, "counted from 1"),
    ],
)
def test_what_is_not_guessed(rows, keywords, words, tmp_path):
    with pytest.raises(calib.InputError, match=words):
        understood(save(tmp_path, rows), **RIG | keywords)


def test_a_row_whose_two_columns_disagree_is_left_out(tmp_path):
    path = save(tmp_path, table(FLOW, ("Q (m3/h)", Q * 3600 * np.where(ROW == 3, 10, 1)), LOSS))
    (left_out,) = understood(path, skip_rows="", **RIG).left_out()
    assert (left_out["rows"], left_out["reason"]) == ([3], "the columns of flow disagree")


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (("dP (inH2O)", P / 6894.757), "are in psi"),
        (("h (mm)", MERCURY * 1e3), "--manometer-fluid mercury"),
        (("dp (mPa)", P / 1e6), "mPa, MPa"),
    ],
)
def test_hints_of_a_wrong_unit(column, words, tmp_path):
    try:
        said = message(calib.fit(save(tmp_path, table(FLOW, column)), **RIG), "suspect_units")
    except calib.InputError as error:
        said = str(error)
    assert words in said


def test_errors_and_gauges_arrive_in_si(tmp_path):
    rows = table(
        FLOW, ("± (%)", 2), ("p1 (kPa)", 300), ("p2 (kPa)", 300 - P / 1e3), ("σ_dp (Pa)", 50)
    )
    data, weight = understood(save(tmp_path, rows), **RIG), WATER.rho * 9.80665
    np.testing.assert_allclose(data["flow_error"], 0.02 * Q, rtol=1e-5)
    np.testing.assert_allclose(data["head_loss_error"], 50 / weight, rtol=1e-5)
    np.testing.assert_allclose(data["pressure_1"], 3e5 / weight, rtol=1e-5)
    rows = table(("Re", RE), ("Fanning f", LAMBDA / 4), ("f uncertainty", 1e-4))
    np.testing.assert_allclose(understood(save(tmp_path, rows))["friction_factor_error"], 4e-4)


def test_too_many_columns_are_refused_before_they_are_looked_at(write, monkeypatch):
    monkeypatch.setattr(grid.Grid, "digits", None)
    line = ",".join(["1.5"] * 200_000) + "\n"
    with pytest.raises(calib.InputError, match="200,000 columns, over the limit of 5,000"):
        calib.fit(write(line * 3), **RIG)
    with pytest.raises(calib.InputError, match="over the limit of 5,000"):
        calib.fit(pd.DataFrame(np.ones((2, 5001))), **RIG)
