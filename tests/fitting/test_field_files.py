"""Generated files with planted answers, and three real ones. The figures are independent fits."""

import os
from pathlib import Path

import pytest

import calib
from tests.support import FIELD, PIPE, codes, message


def fitted(name, **options):
    return calib.fit(FIELD / name, **PIPE, **options)


@pytest.mark.parametrize("name", ["clean.csv", "russian.csv", "two-gauges.txt", "us-units.xlsx"])
def test_one_pipe_in_four_spellings(name):
    assert fitted(name).parameters["k_e"].value == pytest.approx(0.6108e-3, rel=0.01)
    fit = fitted(name, plain=True)
    assert fit.parameters["k_e"].value == pytest.approx(0.6108e-3, abs=5e-8)
    assert fit.parameters["k_e"].stderr == pytest.approx(0.0068e-3, abs=5e-8)
    assert fit.metrics["rms_percent"] == pytest.approx(1.09, abs=0.005)
    assert not fit.warnings


def test_offset():
    assert "a gauge's zero" in message(fitted("offset.csv", plain=True), "systematic_residuals")
    unasked = fitted("offset.csv")
    assert unasked.parameters["k_e"].value == pytest.approx(0.609e-3, abs=5e-7)
    assert unasked.errors["zeros"][0]["value"] == pytest.approx(0.353, abs=1e-3)
    fit = fitted("offset.csv", free="head_offset")
    assert fit.parameters["k_e"].value == pytest.approx(0.609e-3, abs=5e-7)
    assert fit.parameters["head_offset"].value == pytest.approx(0.353, abs=1e-3)
    assert not fit.warnings


def test_outliers():
    plain, robust = fitted("outliers.csv"), fitted("outliers.csv", robust=True)
    assert all("data rows 5, 12" in message(fit, "outliers") for fit in (plain, robust))
    assert (plain.data["rows_used"], robust.data["rows_used"]) == (16, 14)
    assert robust.parameters["k_e"].value == pytest.approx(0.61e-3, rel=0.03)


def test_fittings():
    assert fitted("fittings.csv", minor_loss=14).parameters["k_e"].value == pytest.approx(
        0.6108e-3, abs=5e-8
    )
    said = message(fitted("fittings.csv", free="minor_loss"), "unidentified")
    assert "k_e and minor_loss" in said
    assert "can't be told apart" in said


def test_below_smooth():
    fit = fitted("below-smooth.csv")
    k_e = fit.parameters["k_e"]
    assert (k_e.status, k_e.value, k_e.stderr, k_e.interval[0]) == ("at_bound", 0, None, 0)
    assert 0 < k_e.repeatability[1] < 1e-5
    assert "Likely causes" in message(fit, "below_smooth")


@pytest.fixture
def real(downloaded):
    folder = Path(os.environ.get("CALIB_DATA_DIR", ""))
    if not (folder / "dn200-0-0").exists():
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_DATA") else pytest.skip
        stop("the real measurement files are not in CALIB_DATA_DIR")
    return folder


def test_real_plain_and_studded_pipes(real):
    rig = {"diameter": "170.4 mm", "length": "1.10 m", "temperature": "20 degC"}
    rig["columns"] = {"1": "flow:m3/h", "2": "pressure_drop:kPa"}
    plain = calib.fit(real / "dn200-0-0", **rig)
    assert plain.parameters["k_e"].interval[0] < 0.0035e-3 < plain.parameters["k_e"].interval[1]
    k_e = calib.fit(real / "dn200-0-0", **rig, plain=True).parameters["k_e"]
    assert (k_e.value, k_e.stderr) == pytest.approx((0.0035e-3, 0.0008e-3), abs=5e-8)
    assert "outliers" not in codes(plain)
    assert "data row 1;" in message(calib.fit(real / "dn200-30-50", **rig), "outliers")
