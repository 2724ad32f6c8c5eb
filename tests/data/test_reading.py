import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fluids.friction import Clamond

import calib
from calib.data.columns import numbers
from calib.data.read import read
from calib.data.settings import ReadSettings
from calib.data.tables import grid
from tests.support import FIELD, PIPE, codes, message, readings

HEADER = "Flow (m3/h);Head loss (m)\n"


def flows(path, **options):
    return (
        (3600 * read(path, ReadSettings.parse(**PIPE | options)).usable()["flow"]).round(6).tolist()
    )


@pytest.mark.parametrize(
    ("body", "options", "expected"),
    [
        ("1,250;0,5\n850;2", {}, [1.25, 850]),
        ("1,250;0.5\n850;2", {}, [1250, 850]),
        ("1.250;0,5\n850;2", {}, [1250, 850]),
        ("1,250;3\n1,250,000;2", {}, [1250, 1250000]),
        ("1,250;3\n850;2", {"decimal": "comma"}, [1.25, 850]),
        ("1,250;3\n850;2", {"decimal": "point"}, [1250, 850]),
        ("５４.７;3\n40;2", {}, [54.7, 40]),
        ("1'250.5;3\n−8,5E+1;−2", {}, [1250.5, -85]),
        ("1_000;3\nnan;1\ninf;1\n1e999;1\n1,2,3;1\n40;2", {}, [40]),
    ],
)
def test_numbers(write, body, options, expected):
    assert flows(write(HEADER + body), **options) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "850;2\n1,250;3", r'line 3, column "Flow \(m3/h\)": 1,250 could be 1.25 or 1250'),
        (HEADER + "850;2\n1.250;3", "--decimal"),
        (HEADER + "40;1.4\n50;2,248\n60;3.25", "2,248 could be"),
        ("Flow (m3/h),Head loss (m)\n40,0,77\n54,7,1,43", "line 2 has 3 fields"),
        ('Q (m3/h),h (m),Note\n40,1,"old\n50,2,x\n60,3,y', "quote"),
        ("Flow;Head loss (m)\n40;1\n50;2", 'no unit.*--column "Flow=flow:UNIT"'),
        ("Flow (buckets);Head loss (m)\n40;1", "'buckets' is not a known unit"),
        ("Flow (L/s);h (m)\nm3/h;m\n40;1", "two units"),
        ("Meter;Head loss (m)\n40;1", '--column "1=ROLE:UNIT"'),
        ("Q (L/s);Flow (m3/h);h (m)\n1;9;1", "could be flow"),
        ("Расход, м3/год;h (m)\n40;1", "a year in Russian"),
        (
            HEADER + "40;1\n50;2\n\nFlow (L/s);Head loss (m)\n20;3",
            r"2 tables: 1 \(A1:B3\), 2 \(A5:B6\)",
        ),
        ("Q (L/s);p1 (bar);p2 (bar);z1 (m)\n20;5;4;9", "only one gauge"),
        ("Q (L/s);p1 (bar);p2 (bar)\n20;4;5\n30;3;5", "swapped"),
        (HEADER, "no row"),
        (" ", "empty"),
        ("\x00\x01\x02 binary, of a sort", "neither text"),
        ("PK\x03\x04 cut short", "not a readable workbook"),
    ],
)
def test_refusals_name_the_file_and_the_cause(write, text, words):
    with pytest.raises(calib.InputError, match=rf"(?s)^data\.csv: .*{words}"):
        calib.fit(write(text), **PIPE)


@pytest.mark.parametrize("missing", PIPE)
def test_a_missing_quantity_asks_for_its_flag(missing):
    with pytest.raises(calib.InputError, match=f"--{missing}"):
        calib.fit(FIELD / "clean.csv", **{k: v for k, v in PIPE.items() if k != missing})


def test_the_array_path_reads_cells_as_the_grammar_does():
    random = np.random.default_rng(0)
    cells = [
        "".join(random.choice(list("000123456789.,,.- eя"), random.integers(9))).strip()
        for _ in range(5000)
    ]
    cells = [cell for cell in cells if "e " not in cell]  # pandas also reads 1e 3
    found = numbers._survey(np.array(cells, grid.TEXT), None)
    for mark, values in ((".", found.point), (",", found.comma)):
        expected = np.array([numbers.readings(cell).get(mark, np.nan) for cell in cells])
        np.testing.assert_allclose(values, np.where(np.isinf(expected), np.nan, expected), 1e-15)


def test_three_decimals_in_a_file_of_commas(write):
    assert flows(write("Q (m3/h),h (m)\n40.500,1.086\n50,-\n60,2.000")) == [40.5, 60]


def test_each_row_left_out_has_its_reason(write):
    rows = [
        "1;40;0.78",
        "",
        "2;55;#DIV/0!",
        "3;0;0",
        "4;70;-2",
        "5;1;0.0006",
        "6;84;3.25",
        "Итого:;249;4",
    ]
    fit = calib.fit(write("No;" + HEADER + "\n".join(rows)), **PIPE)
    reasons = {part["rows"][0]: part["reason"] for part in fit.data["left_out"]}
    expected = {2: "blank", 3: "#DIV/0!", 4: "no flow", 5: "negative", 6: "Re is under", 8: "total"}
    assert set(reasons) == set(expected)
    assert all(words in reasons[row] for row, words in expected.items())
    assert "data row 5 (line 6)" in message(fit, "negative_loss")


def test_an_unlabelled_total_and_a_repeated_header_are_no_readings(write):
    assert flows(write(f"{HEADER}40;1\n50;2\n{HEADER}60;3.5\n150;6.5")) == [40, 50, 60]


def test_lines_stay_numbered_after_a_cell_of_two_lines(write):
    with pytest.raises(calib.InputError, match="line 5"):
        flows(write('"Flow\n(m3/h)";h (m);Note\n850;2;"a\nb"\n1,250;3;'))


def test_column_maps_by_name_or_number(write):
    path = write("Meter (L/s);Gauge;Flow (m3/h)\n10;5;1\n20;6.5;2")
    assert flows(path, columns={"meter": "flow", "2": "pressure_drop:kPa"}) == [36, 72]
    assert flows(write("10 5\n20 6.5"), columns={1: "flow:L/s", 2: "head_loss:m"}) == [36, 72]


def test_sheets(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["see next"]}).to_excel(book, sheet_name="Cover")
        readings(5).to_excel(book, sheet_name="May", startrow=3, startcol=2, index=False)
    assert calib.fit(path, **PIPE).data["reading"]["sheet"] == "May"
    with pd.ExcelWriter(path, mode="a", engine="openpyxl") as book:
        readings(7).to_excel(book, sheet_name="June", index=False)
    with pytest.raises(calib.InputError, match=r"(?s)May, June.*--sheet SHEET_NAME"):
        calib.fit(path, **PIPE)
    assert [calib.fit(path, sheet=s, **PIPE).data["rows_used"] for s in ("june", 2)] == [7, 5]


@pytest.mark.parametrize(
    ("first", "second"), [("fine", "coarse"), ("P1", "P2"), ("pipe D", "pipe E"), ("h1", "h2")]
)
def test_webplotdigitizer_export(write, first, second):
    lines = [f"{first},,{second},", "X,Y,X,Y"]
    for x in np.linspace(4, 6, 6):
        cells = [f"{x},{np.log10(100 * Clamond(10**x, e))}" for e in (1e-3, 1e-2)]
        lines.append(",".join(cells if x < 5.9 else [",", cells[1]]))
    path = write("\n".join(lines))
    with pytest.raises(calib.InputError, match="figure may be lg_reynolds"):
        calib.fit(path)
    fits = calib.fit_by(path, "series", columns={"X": "lg_reynolds", "Y": "lg_100_friction_factor"})
    found = {name: fit.parameters["k_e"].value for name, fit in fits.items()}
    assert found == pytest.approx({first: 1e-3, second: 1e-2})
    assert [fit.data["rows_used"] for fit in fits.values()] == [5, 6]


@pytest.mark.parametrize(
    ("column", "factor", "words"),
    [
        (0, 3600, "3600²"),
        (0, 1 / 3600, "3600²"),
        (0, 1000, "speed reaches"),
        (1, 1000, "off by 1000"),
        (1, 0.25, "off by 4"),
    ],
)
def test_a_wrong_unit_is_pointed_out(column, factor, words):
    table = readings()
    table.iloc[:, column] *= factor
    try:
        said = message(calib.fit(table, **PIPE), "suspect_units")
    except calib.InputError as error:
        said = str(error)
    assert words in said


def test_fanning_must_be_declared():
    with pytest.raises(calib.InputError, match=r"Fanning's.*--fanning"):
        calib.fit(FIELD / "fanning.csv")
    fit = calib.fit(FIELD / "fanning.csv", fanning=True)
    assert fit.parameters["k_e"].repeatability[1] < 1e-8
    assert "suspect_units" in codes(calib.fit(FIELD / "fanning.csv", fanning=False))


def test_limits(tmp_path):
    with (tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(grid.MOST_BYTES + 1)
    with zipfile.ZipFile(
        tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as packed:
        packed.writestr("xl/worksheets/sheet1.xml", bytes(grid.MOST_BYTES + 1))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "sparse.xlsx")
    with zipfile.ZipFile(tmp_path / "repeated.ods", "w") as packed:
        packed.writestr(
            "content.xml",
            '<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
            'table:number-columns-repeated="1000" office:value-type="float"/></table:table-row>',
        )
    for name in ("large.csv", "packed.xlsx", "sparse.xlsx", "repeated.ods"):
        with pytest.raises(calib.InputError, match="over the limit"):
            calib.fit(tmp_path / name, **PIPE)


def test_the_table_is_found_below_a_block_of_particulars(write):
    assert flows(write(f"Diameter (mm);Length (m)\n200;850\n\n{HEADER}40;1\n50;2")) == [40, 50]


def test_a_name_or_a_remark_is_no_total(write):
    rows = "Total St;40;1;\nTotal St;50;2;\n;60;3.5;max\nTotal;150;6.5;"
    assert flows(write("Site;Q (m3/h);h (m);Note\n" + rows)) == [40, 50, 60]


def test_a_spoiled_first_row_without_a_header_is_counted(write):
    settings = ReadSettings.parse(columns={1: "flow:m3/h", 2: "head_loss:m"}, **PIPE)
    data = read(write("30;-\n40;1\n50;2"), settings)
    assert data.left_out()[0]["rows"] == [1]


def test_a_block_takes_its_name_and_bore_from_its_first_row_but_not_from_the_block_above(write):
    rows = "A;200;40;0.78\n;;84;3.25\nB;;40;0.78\n;;84;3.25"
    path = write("Pipe;D (mm);Q (m3/h);h (m)\n" + rows)
    fits = calib.fit_by(path, "Pipe", length=np.int64(850), temperature=np.float64(283.15))
    assert fits["A"].data["rows_used"] == 2
    assert '"D (mm)" is empty' in fits.failures["B"]


def test_numpy_picks_long_cells_rightly():
    """Before 2.3.2 it gave the wrong text, which is why pyproject.toml asks for that version."""
    cells = np.array([[letter * 20] for letter in "ABCD"], grid.TEXT)
    assert cells[[2]].tolist() == [["C" * 20]]
