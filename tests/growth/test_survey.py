"""The growth of roughness in a survey, and its forecasts. All tests are generated."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import calib
from benchmarks.ageing import IRON, loss, survey, survey_trial
from calib import network
from calib.growth import Ageing
from calib.growth.curves import log_friction
from calib.network.model.inp import read_inp
from calib.network.model.project import read_layout
from calib.predict import load, load_ageing
from tests.support import ROOT, codes, message

TESTS, REGISTER, TRUTH = survey(np.random.default_rng(7))
EXAMPLES = ROOT / "examples"


@pytest.fixture(scope="module")
def fit():
    return calib.ageing(TESTS)


@pytest.fixture(scope="module")
def village():
    return calib.ageing(EXAMPLES / "mains-tests.csv")


def test_forecasts_cover_the_planted_roughness():
    error, inside, own_error, own_inside, rates = np.mean(
        [survey_trial({}, seed) for seed in range(500, 512)], axis=0
    )
    assert error**0.5 < 0.56
    assert own_error**0.5 < 0.2
    assert 0.92 < inside < 0.98
    assert 0.9 < own_inside < 0.99
    assert rates > 0.85


def test_exact_tests_give_the_regression_of_their_logarithms():
    random = np.random.default_rng(1)
    laid = random.integers(1930, 2010, 150)
    k_e = (5e-4 + 6e-5 * (2020.5 - laid)) * random.lognormal(0, 0.3, 150)
    mains = pd.DataFrame({"Pipe ID": [f"P{n}" for n in range(150)], "Installed": laid, "k": k_e})
    rows = mains.merge(pd.DataFrame({"Flow (m3/s)": [0.03, 0.05, 0.07]}), how="cross")
    rows["Head loss (m)"] = loss(rows["Flow (m3/s)"], np.array(0.2), 500, rows.pop("k"))
    rows = rows.assign(**{"Material": "CI", "Test year": 2020})
    found = calib.ageing(rows, diameter=0.2, length=500).materials["CI"]
    best = minimize(
        lambda x: np.sum(np.log(k_e / (1e-4 * x[0] + 1e-5 * x[1] * (2020.5 - laid))) ** 2),
        [5, 6],
        method="Nelder-Mead",
    )
    assert found.rate.value == pytest.approx(1e-5 * best.x[1], rel=0.02)
    assert found.spread.value == pytest.approx(np.sqrt(best.fun / 148), rel=0.15)


def test_the_slope_of_the_law_is_its_finite_difference():
    k_e, reynolds = np.geomspace(1e-6, 1e-2, 9), np.geomspace(1e4, 1e6, 9)
    ends = [log_friction(reynolds, k_e * (1 + step), np.array(0.2))[0] for step in (-1e-5, 1e-5)]
    slope = log_friction(reynolds, k_e, np.array(0.2))[1]
    np.testing.assert_allclose(slope, (ends[1] - ends[0]) / (2e-5 * k_e), rtol=1e-5)


def test_a_forecast_keeps_the_registers_order_and_uses_a_mains_own_tests(fit):
    register = REGISTER.sample(frac=1, random_state=1)
    table = fit.forecast(register, 2040)
    assert table["Main"].tolist() == register["Main"].tolist()
    assert table["tested"].tolist() == (register.index < 40).tolist()
    widths = np.log(table["k_e_high"] / table["k_e_low"]).groupby(table["tested"]).mean()
    assert widths[True] < widths[False] / 2
    bore = register["Diameter (mm)"].to_numpy() / 1000
    flow = np.pi / 4 * bore**2
    c = (10.67 * flow**1.852 / bore**4.87 / loss(flow, bore, 1, table["k_e_high"])) ** 0.54
    np.testing.assert_allclose(table["hazen_williams_c_low"], c, rtol=0.003)
    relaid = fit.forecast(REGISTER[:1].assign(**{"Year laid": 2005}), 2040)
    assert not relaid["tested"][0]
    assert "not the main that was tested" in relaid["flag"][0]


def test_a_sheet_as_it_is_typed_gives_the_same_fit(fit, tmp_path):
    names = {"Main": "Asset ID", "Year laid": "Jahr", "Date": "Test date"}
    typed = TESTS.rename(columns=names)
    typed.loc[1::2, "Material"] = typed["Material"].str.lower() + " "
    typed["Jahr"] = "01/03/" + typed["Jahr"].astype(str)
    typed.to_excel(tmp_path / "tests.xlsx", index=False, startrow=2)
    found = calib.ageing(tmp_path / "tests.xlsx", columns={"Jahr": "laid"})
    np.testing.assert_allclose(found.to_frame()["rate"], fit.to_frame()["rate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: t.assign(**{"Year laid": 2030}), "dated before its main was laid: P1"),
        (lambda t: t.assign(**{"Year laid": 1900 + t.index}), "has two values"),
        (lambda t: t.assign(Material=t["Material"].mask(t["Main"] == "P2")), "not given for P2"),
        (lambda t: t.drop(columns="Material"), "no column gives its material"),
        (lambda t: t.drop(columns="Year laid"), "several mains"),
        (lambda t: t.drop(columns="Main"), "the main's name"),
    ],
)
def test_a_wrong_survey_is_refused(change, said):
    with pytest.raises(calib.InputError, match=said):
        calib.ageing(change(TESTS))


@pytest.mark.parametrize(
    ("cells", "year", "said"),
    [
        ({"Material": "AC"}, 2040, "material is 'AC' .as for P1"),
        ({"Year laid": "?"}, 2040, r"no year of four digits for P1 \(line"),
        ({}, 1900, "not have been laid"),
        ({}, 40, "calendar year"),
    ],
)
def test_a_wrong_register_is_refused(fit, cells, year, said):
    with pytest.raises(calib.InputError, match=said):
        fit.forecast(REGISTER.assign(**cells), year)


def test_an_age_far_beyond_the_tests_is_flagged(fit, command, tmp_path):
    with pytest.warns(calib.RangeWarning, match="far outside"):
        table = fit.forecast(REGISTER, 2090)
    assert (table["flag"][table["age"] > 130] == "beyond the tested ages").all()
    assert (table["flag"][table["age"] < 100] == "").all()
    fit.save(tmp_path / "a.json")
    REGISTER.to_csv(tmp_path / "r.csv", index=False)
    flags = "--forecast", tmp_path / "r.csv", "--year", "2090", "--strict"
    flags += "--out", tmp_path / "rows.json"
    assert "beyond_ages" in command("ageing", tmp_path / "a.json", *flags, status=3).out
    assert pd.read_json(tmp_path / "rows.json")["Main"].tolist() == REGISTER["Main"].tolist()


def test_doubtful_tests_and_thin_materials_are_named(fit):
    assert not codes(fit)
    tests = TESTS.copy()
    tests.loc[tests["Main"] == "P2", "Head loss (m)"] *= 3.5
    tests.loc[tests["Main"] == "P3", "Head loss (m)"] *= 100
    tests.loc[tests["Main"] == "P5", "Material"] = "AC"
    found = calib.ageing(tests)
    assert "P2" in message(found, "odd_main")
    assert "P3" in message(found, "tests_left_out")
    assert "AC" in message(found, "few_mains")


@pytest.mark.parametrize(
    ("options", "exponent", "column"),
    [
        ("LPS\n Headloss D-W", 1, "k_e"),
        ("GPM\n Headloss D-W", 1, "k_e"),
        ("LPS\n Headloss H-W", 0, "c"),
    ],
)
def test_a_model_gets_the_forecast_in_its_own_terms(village, tmp_path, options, exponent, column):
    text = (EXAMPLES / "village.inp").read_text().replace("LPS\n Headloss  D-W", options)
    if column == "c":
        text = text.replace("0.1        0 ", "120 0 ").replace("0.01       0 ", "140 0 ")
    (tmp_path / "old.inp").write_text(text)
    register = EXAMPLES / "mains-register.csv"
    village.write_inp(tmp_path / "new.inp", tmp_path / "old.inp", register, 2040)
    old, new = (read_layout(read_inp(tmp_path / name)) for name in ("old.inp", "new.inp"))
    table = village.forecast(register, 2040)
    links = [new.links[name] for name in table["Main"]]
    expected = table["k_e" if exponent else "hazen_williams_c"]
    np.testing.assert_allclose(new.roughness[links], expected, rtol=1e-4)
    assert (np.delete(new.roughness, links) == np.delete(old.roughness, links)).all()


def test_a_forecast_is_a_networks_prior(village, command, tmp_path):
    flags = "--forecast", EXAMPLES / "mains-register.csv", "--year", "2026"
    out = "--out", tmp_path / "now.xlsx", "--report", tmp_path / "r.html"
    command("ageing", EXAMPLES / "mains-tests.csv", *flags, *out)
    assert (tmp_path / "r.html").read_text().count("<img") == 2
    given = EXAMPLES / "village.inp", EXAMPLES / "village-hydrants.csv", "tags"
    found = network.fit(*given, prior_from=tmp_path / "now.xlsx").to_dict()
    trunk = village.of_material("steel", 2026 - 1978)
    assert found["parameters"]["steel"]["prior"]["value"] == pytest.approx(trunk.k_e)
    assert found["options"]["prior_from"] == "now.xlsx"


def test_the_thin_predictor_opens_the_file(fit, tmp_path):
    fit.save(path := tmp_path / "a.json")
    assert Ageing.load(path).to_json() == fit.to_json()
    code = (
        "import sys; from calib.predict import load_ageing; "
        f"print(load_ageing({str(path)!r}).of_material('CI', 50).k_e, 'scipy' in sys.modules)"
    )
    k_e, has_scipy = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert float(k_e) == pytest.approx(IRON["CI"][0] + 50 * IRON["CI"][1], rel=0.3)
    assert has_scipy == "False"
    assert load(f"{path}#CI@50").parameters["k_e"].value == float(k_e)
    assert load(f"{path}#P1@2040").parameters["k_e"].value == pytest.approx(TRUTH[0], rel=0.4)
    with pytest.raises(calib.InputError, match="#CI@50"):
        load(path)


def test_a_damaged_file_is_refused(fit, tmp_path):
    for change, said in [
        (lambda d: d.update(format_version=2), "newer"),
        (lambda d: d["materials"]["CI"]["draws"]["new"].pop(), "materials.CI.draws"),
        (lambda d: d["mains"]["P1"].update(laid="old"), "mains.P1.laid"),
    ]:
        change(document := fit.to_dict())
        (tmp_path / "a.json").write_text(json.dumps(document))
        with pytest.raises(calib.InputError, match=said):
            load_ageing(tmp_path / "a.json")


def test_files_of_version_1_open():
    survey_fit = load_ageing(ROOT / "tests/files/ageing-1.json")
    found = survey_fit.of_material("iron", 60)
    assert found.low < 2.5e-4 + 60 * 3e-5 < found.high
    log = load(ROOT / "tests/files/ageing-1-log.json").parameters["k_e"]
    assert log.value == pytest.approx(3e-4 + 4e-3 * 174 / 365, rel=0.03)
