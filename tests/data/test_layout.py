"""Several tables on a sheet, merged cells, and the sheet as the app shows it."""

import numpy as np
import openpyxl
import pytest

import calib
from calib.data.settings import ReadSettings
from calib.data.sheet.view import view
from calib.data.tables.records import read_all_records, read_records
from tests.data.sheets import (
    FLOW,
    LOSS,
    RIG,
    H,
    P,
    Q,
    assert_is_the_pipe,
    beside,
    loss_of,
    pasted,
    refusal,
    save,
    table,
    understood,
)

OURS = table(FLOW, LOSS)
ROUGHER = table(FLOW, ("Head loss (m)", loss_of(Q, k_e=5e-4)))
WIDER = table(FLOW, ("Head loss (m)", loss_of(Q, diameter=0.032)))
A, B = [["Pipe A"], *ROUGHER], [["Pipe B"], *OURS]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("rows", "listed"),
    [
        (beside(A, B), "1 (Pipe A, A2:B10), 2 (Pipe B, D2:E10)"),
        (beside(A, B, gap=0), "1 (Pipe A, A2:B10), 2 (Pipe B, C2:D10)"),
        (beside(ROUGHER[:6], OURS, gap=2), "1 (A1:B6), 2 (E1:F9)"),
        (beside([[], [], *A], B), "1 (Pipe A, A4:B12), 2 (Pipe B, D2:E10)"),
        ([*A, [], *B], "1 (Pipe A, A2:B10), 2 (Pipe B, A13:B21)"),
        ([*A, *B], "1 (Pipe A, A2:B10), 2 (Pipe B, A12:B20)"),
        ([*ROUGHER, [], *OURS], "1 (A1:B9), 2 (A11:B19)"),
        ([["Lab 3"], [], *A, ["Mean", 1, 1], [], *B], "1 (Pipe A, A4:C13), 2 (Pipe B, A16:B24)"),
        ([*ROUGHER, *table(("Δp (Pa)", P), ("Q (m3/h)", Q * 3600))], "1 (A1:B9), 2 (A10:B18)"),
        ([*beside(A, B), [], *A], "2 (Pipe B, D2:E10), 3 (Pipe A, A13:B21)"),
        (
            beside(
                table(("No", range(8)), *[FLOW, ("h (m)", 2 * H)]),
                table(("No", range(8)), FLOW, ("h (m)", H)),
                gap=0,
            ),
            "1 (A1:C9), 2 (D1:F9)",
        ),
    ],
)
def test_tables_are_listed_with_their_cells_and_picked(rows, listed, form, tmp_path):
    path = save(tmp_path, rows, form)
    error = refusal(path, **RIG)
    assert listed in str(error)
    assert pasted(error)[-2:] == ["--table", "TABLE_NUMBER"]
    assert_is_the_pipe(understood(path, table=2, **RIG))


def test_a_table_by_its_title_and_its_columns_by_their_numbers(tmp_path):
    unknown = [
        [["Pipe " + name], ["a", "b"], *rows[1:]] for name, rows in (("A", ROUGHER), ("B", OURS))
    ]
    path = save(tmp_path, beside(*unknown))
    columns = {"1": "flow:L/s", "2": "head_loss:m"}
    assert_is_the_pipe(understood(path, table="pipe b", columns=columns, **RIG))
    assert "There are: 1 (Pipe A" in str(refusal(path, table=3, **RIG))


@pytest.mark.parametrize("arrange", [lambda a, b: beside(a, b), lambda a, b: [*a, [], *b]])
def test_each_table_has_its_own_bore_and_shares_the_rest(arrange, tmp_path):
    first, second = [["Old, D = 32 mm"], *WIDER], [["New, D = 25 mm"], *OURS]
    path = save(tmp_path, [["L = 4 m, water at 20 °C"], [], *arrange(first, second)], "xlsx")
    fits = calib.fit_by(path, "table")
    assert list(fits) == ["Old, D = 32 mm", "New, D = 25 mm"]
    assert [fit.parameters["k_e"].value for fit in fits.values()] == pytest.approx([1.5e-4] * 2)
    assert calib.fit(path, table="all").data["rows_used"] == 16


@pytest.mark.parametrize("arrange", [lambda a, b: beside(a, b), lambda a, b: [*a, [], *b]])
def test_one_tables_bore_is_not_lent_to_another(arrange, tmp_path):
    path = save(tmp_path, arrange([["Pipe A, D = 32 mm"], *WIDER], B))
    assert "needs the diameter" in str(refusal(path, table=2, length=4, temperature=293.15))


def test_a_bore_among_the_rows_holds_from_there_down(tmp_path):
    path = save(tmp_path, [OURS[0], ["D = 32 mm"], *WIDER[1:], ["D = 25 mm"], *OURS[1:]])
    fit = calib.fit(path, length="4 m", temperature="20 degC")
    assert fit.parameters["k_e"].value == pytest.approx(1.5e-4, rel=1e-4)


def test_the_pages_of_one_table_are_one_table(tmp_path):
    assert_is_the_pipe(understood(save(tmp_path, [*OURS[:5], [], OURS[0], *OURS[5:]]), **RIG))


def test_a_gap_or_computed_columns_make_no_second_table(tmp_path):
    computed = table(("Re", 1e4), ("f", 0.03))
    assert_is_the_pipe(
        understood(save(tmp_path, beside(table(FLOW), table(LOSS), computed)), **RIG)
    )


def test_the_rig_on_another_sheet(tmp_path):
    book = openpyxl.load_workbook(path := save(tmp_path, OURS, "xlsx"))
    rig = book.create_sheet("Rig")
    for row in (["Bore", 25, "mm"], ["Length", 4, "m"], ["Temperature", 20, "°C"]):
        rig.append(row)
    book.save(path)
    assert_is_the_pipe(data := understood(path))
    assert data.reading["labelled_cells"][0]["cell"] == "Rig!A1"


SPREAD = (1.03, 0.99, 0.98)


@pytest.mark.parametrize(
    ("headers", "cells", "merged"),
    [
        (["Q (L/s)", "h (m)", "Watch"], lambda q, h, k: [q * 1e3, h, k], "AB"),
        (["Q (L/s)", "h (m)"], lambda q, h, k: [q * 1e3, h * k], "A"),
        (["V (L)", "t (s)", "h (m)"], lambda q, h, k: [20, 0.02 / q * k, h], "AC"),
    ],
)
def test_merged_cells_are_one_reading(headers, cells, merged, tmp_path):
    rows = [headers] + [cells(q, h, k) for q, h in zip(Q, H, strict=True) for k in SPREAD]
    merges = [f"{c}{2 + 3 * i}:{c}{4 + 3 * i}" for c in merged for i in range(8)]
    assert_is_the_pipe(understood(save(tmp_path, rows, "xlsx", merges), **RIG))


def test_a_constant_merged_down_the_table_joins_no_rows(tmp_path):
    rows = table(("V (L)", 20), ("t (s)", 0.02 / Q), ("h1 (m)", 9), ("h2 (m)", 9 - H))
    assert_is_the_pipe(understood(save(tmp_path, rows, "xlsx", ["A2:A9", "C2:C9"]), **RIG))


def test_merged_headers(tmp_path):
    rows = table(("Flow (L/s)", "", Q * 1e3), ("Loss (m)", "I", H * 1.08), ("", "II", H * 0.92))
    assert_is_the_pipe(understood(save(tmp_path, rows, "xlsx", ["A1:A2", "B1:C1"]), **RIG))


def test_no_column_of_numbers_goes_unlisted(tmp_path):
    path = save(tmp_path, table(FLOW, LOSS, ("", 7), ("Valve", 3), ("h (m) calculated", H)))
    assert understood(path, **RIG).reading["unused_columns"] == ["3", "Valve", "h (m) calculated"]


def test_the_view_of_a_sheet_that_is_read(tmp_path):
    path = save(tmp_path, [["L = 4 m"], [], *beside(A, B)], "xlsx")
    shown = view(path, ReadSettings.parse(table=2, diameter=0.025, temperature=293.15))
    assert_is_the_pipe(shown.data)
    assert [(str(t.extent), t.is_chosen) for t in shown.tables] == [
        ("A4:B12", False),
        ("D4:E12", True),
    ]
    assert [(c.column, c.role, c.unit) for c in shown.columns] == [
        (3, "flow", "L/s"),
        (4, "head_loss", "m"),
    ]
    assert [(s.role, s.cell) for s in shown.statements] == [("length", "A1")]
    assert shown.cells[2][3] == "Pipe B"


def test_the_view_of_a_refusal_points_at_the_cell(write):
    shown = view(write("Q (L/s);h (m)\n850;2\n1,250;3"), ReadSettings.parse(**RIG))
    assert (shown.data, shown.refusal.line, shown.refusal.column) == (None, 2, 0)
    assert shown.refusal.gaps == {"decimal": "DECIMAL"}
    assert [column.role for column in shown.columns] == ["flow", "head_loss"]
    shown = view(write("only\nwords"), ReadSettings.parse())
    assert (shown.cells, shown.tables) == ([["only"], ["words"]], ())
    assert (
        "neither text"
        in view(write("\0\1 binary, of a sort"), ReadSettings.parse()).refusal.problem
    )


def test_a_networks_tables_side_by_side_and_stacked(tmp_path):
    def is_header(row):
        return "node" in row

    metres, bars = (
        [["node", "pressure (m)"], ["J1", 30]],
        [["node", "pressure (bar)"], ["J2", "3 bar"]],
    )
    for rows in (beside(metres, bars), [*metres, [], ["Second day"], *bars]):
        path = save(tmp_path, rows)
        first, second = read_all_records(path, is_header)
        assert (first.cells[:, 0].tolist(), second.headers[1]) == (["J1"], "pressure (bar)")
        bare, units = second.without_units([1])
        assert (bare.numbers([1], None)[0][1], units[1].tolist()) == (np.array([3.0]), ["bar"])
        with pytest.raises(calib.InputError, match=r"2 tables \(A1:B2, "):
            read_records(path, is_header)


def test_a_logs_totaliser_does_not_turn_its_clock_into_a_stopwatch(tmp_path):
    rows = table(("Time (s)", 60 * np.arange(8)), FLOW, ("Volume (m3)", 60 * Q.cumsum()), LOSS)
    data = understood(save(tmp_path, rows), **RIG)
    assert_is_the_pipe(data)
    assert data.logged


def test_blocks_side_by_side_are_pooled_only_if_they_cannot_be_told_apart(tmp_path):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.004, (2, 8)))

    def sheet(ratio):
        first, second = H * noise[0], H * ratio * noise[1]
        flows = ("Flow 1 (L/s)", Q * 1e3), ("Flow 2 (L/s)", Q * 1e3)
        rows = table(flows[0], ("Head loss 1 (m)", first), flows[1], ("Head loss 2 (m)", second))
        return save(tmp_path, rows)

    assert len(understood(sheet(1), **RIG)) == 16
    assert "2 tables" in str(refusal(sheet(1.03), **RIG))
    assert_is_the_pipe(understood(sheet(1.03), table=1, **RIG), tolerance=0.015)


@pytest.mark.parametrize(
    ("text", "is_clear"),
    [
        ("Q (L/s);h (m)\n1;1,250\n2;4,800", True),
        ("Durchfluss (L/s)\tDruckverlust (m)\n1\t1,250\n2\t5", True),
        ("Flow (L/s)\tHead loss (m)\n1\t1,250\n2\t4,800", False),
    ],
)
def test_semicolons_or_the_language_imply_a_decimal_comma(write, text, is_clear):
    if is_clear:
        assert understood(write(text), **RIG)["head_loss"][0] == 1.25
    else:
        assert "could be 1.25 or 1250" in str(refusal(write(text), **RIG))
