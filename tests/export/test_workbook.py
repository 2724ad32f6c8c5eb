"""The workbook's formulas, computed by LibreOffice, give what the predictor gives."""

import subprocess

import numpy as np
import openpyxl
import pytest
from python_calamine import CalamineWorkbook

import calib
from calib.export import to_excel
from calib.export.workbook import cell_formula
from calib.laws import Law, register, registry
from calib.laws.typed.parser import parse_equation
from calib.predict import CrossSection, Fit, from_law, load
from tests.export.fits import every_law, program

pytestmark = pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")

# Laminar flow, the bridge, and each zone of turbulent flow; one flow is backwards and one is zero.
REYNOLDS = np.array([0, 800, 2150, 3600, -9e3, 1.2e5, 7e5, 6e7])
DIAMETER = np.array([0.1, 0.02, 0.05, 0.03, 0.4, 0.1, 0.15, 1.5])
VISCOSITY = np.geomspace(1.7e-6, 4e-7, 8)
FLOW = REYNOLDS * np.pi / 4 * DIAMETER * VISCOSITY
INPUTS = {
    "flow": FLOW,
    "reynolds": np.abs(REYNOLDS),
    "diameter": DIAMETER,
    "length": np.full(8, 350.0),
    "viscosity": VISCOSITY,
    "k_r": np.full(8, 2e-4),
}
DUCT = CrossSection.rectangle(0.06, 0.01)


def in_unit(unit, k_e):
    document = from_law("colebrook", k_e=k_e).to_dict()
    document["parameters"]["k_e"]["unit"] = unit
    return Fit(document)


FITS = {
    **every_law(),
    "smooth-mikhailov": from_law("mikhailov", k_e=0, alpha=1),
    "smooth-adamov": from_law("adamov", k_e=0, n=10),
    "very-rough": from_law("mikhailov", k_e=8e-3, alpha=3),
    "less-than-laminar": from_law("shifrinson", k_e=1e-8),
    "per-diameter": in_unit("D", 1e-3),
    "per-grain": in_unit("k_r", 1.2),
    "typed-explicit": from_law(
        "f = -g^2 + c*(k_e/D + b/V)^n", g=0.01, c=0.1, b=1e-3, n=0.25, k_e=1e-4
    ),
    "typed-implicit": from_law("λ = 0.25/lg(ε/(3.7D) + b/(Re√λ))²", ε=1e-4, b=2.51),
    "typed-partly-defined": from_law("sqrt(0.2 - f) - 9f = a - b/Re^0.25", a=0.3, b=0.8),
}


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    """Each fit's sheets, with our inputs as their rows, as LibreOffice computes them."""
    soffice, folder = program("soffice"), tmp_path_factory.mktemp("workbooks")
    to_excel(load("tepaks-1958/used-steel"), folder / "untouched.xlsx")
    to_excel(FITS["colebrook"], folder / "duct.xlsx", DUCT)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("calib.export.workbook._examples", lambda *_: INPUTS)
        for name, fit in {**FITS, "no-root": from_law("f + f^2 = -1/Re")}.items():
            to_excel(fit, folder / f"{name}.xlsx")
    book = openpyxl.load_workbook(folder / "colebrook.xlsx")
    book["Coefficients"]["B5"] = 2e-3
    for row in range(5, 13):
        book["Head loss"].cell(row, 3, 700)
    book.save(folder / "edited.xlsx")
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    flags = [profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "out"]
    subprocess.run([soffice, *flags, *folder.glob("*.xlsx")], check=True, capture_output=True)

    def column(name, sheet, header):
        book = CalamineWorkbook.from_path(folder / "out" / f"{name}.xlsx")
        headers, *rows = book.get_sheet_by_name(sheet).to_python()[3:]
        return [row[headers.index(header)] for row in rows]

    return column


@pytest.mark.parametrize("name", [name for name in FITS if name != "laminar"])
def test_values_are_the_predictors(computed, name):
    fit, k_r = FITS[name], 2e-4 if name == "per-grain" else None
    loss = fit.head_loss(FLOW, DIAMETER, 350, VISCOSITY, k_r=k_r)
    assert computed(name, "Head loss", "Head loss (m)") == pytest.approx(loss, rel=1e-8, abs=0)
    friction = fit.friction_factor(abs(REYNOLDS), DIAMETER, viscosity=VISCOSITY, k_r=k_r)
    at_rest, *flowing = computed(name, "Friction factor", "λ")
    assert (at_rest, flowing) == ("", pytest.approx(friction[1:], rel=1e-8))


def test_a_ducts_values_are_the_predictors(computed):
    flow, length = (computed("duct", "Head loss", name) for name in ("Flow (m³/s)", "Length (m)"))
    expected = FITS["colebrook"].head_loss(flow, DUCT, length)
    assert computed("duct", "Head loss", "Head loss (m)") == pytest.approx(expected, rel=1e-8)


def test_coefficients_and_inputs_are_live(computed):
    expected = from_law("colebrook", k_e=2e-3).head_loss(FLOW, DIAMETER, 700, VISCOSITY)
    assert computed("edited", "Head loss", "Head loss (m)") == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", ["no-root", "laminar"])
def test_where_the_predictor_refuses_there_is_no_number(computed, name):
    friction = computed(name, "Head loss", "λ")
    assert not any(isinstance(cell, float) for cell in friction[3:])
    if name == "laminar":
        assert friction[1:3] == pytest.approx(64 / REYNOLDS[1:3])


def test_a_row_says_when_it_is_outside_the_range(computed):
    outside, laminar = "Outside the fitted range", "Laminar: 64/Re"
    notes = computed("blasius", "Head loss", "Note")  # Re 3000 to 1e5
    assert notes == [laminar, laminar, outside, "", "", outside, outside, outside]
    assert set(computed("untouched", "Head loss", "Note")) == {""}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", "-(A1^2)"),
        ("x^x^-2", "A1^(A1^(-2))"),
        ("(x^2)^3", "(A1^2)^3"),
        ("x - (x - 1e-7)/(2x)", "A1-(A1-1E-07)/(2*A1)"),
    ],
)
def test_a_spreadsheets_own_precedence_is_allowed_for(text, expected):
    assert cell_formula(parse_equation(f"f = {text}")[1], {"x": "A1"}) == expected


def test_text_from_a_fit_file_stays_text(tmp_path):
    document = FITS["colebrook"].to_dict()
    document["data"]["citation"] = "=1+1\x07"
    document["warnings"] = [{"code": "x", "message": "=SUM(A1:A2)"}]
    to_excel(Fit(document), tmp_path / "fit.xlsx")
    cells = [
        c for row in openpyxl.load_workbook(tmp_path / "fit.xlsx")["Coefficients"] for c in row
    ]
    assert [c.data_type for c in cells if str(c.value).startswith("=")] == ["s", "s"]


def test_a_law_written_in_python_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))
    own = {"inputs": (), "parameters": (), "formula": "λ = 0.02", "citation": "A test"}
    register(Law(name="own", function=lambda: 0.02, **own))
    with pytest.raises(calib.InputError, match="typed formula"):
        to_excel(from_law("own"), tmp_path / "own.xlsx")
    assert not list(tmp_path.iterdir())
