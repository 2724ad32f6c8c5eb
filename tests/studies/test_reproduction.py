"""The expected figures come from an independent least-squares fit of ln λ."""

import io
import json

import pandas as pd
import pytest

from calib.predict import load, shipped_fits
from calib.studies import derived
from calib.studies.reproduce import reproduce
from tests.support import ROOT

# Study, case, the RMS, and each parameter's value and standard error by row.
REFERENCE = [
    ("roughness", 0, None, {"delta": (0.0318e-3, 0.0020e-3)}),
    ("roughness", 1, None, {"delta": (0.0121e-3, 0.0005e-3)}),
    ("power-law", 0, None, {"k": (0.0578, 0.0012), "tau": (0.2245, 0.0047)}),
    ("power-law", 1, None, {"k": (0.03878, None), "tau": (0.1930, 0.0012)}),
    ("transition", 0, None, {"a": (0.68, None), "m": (0.90, None)}),
    ("transition", 1, None, {"a": (0.80, None), "m": (0.77, None)}),
    ("transition", 2, None, {"a": (7.30, None), "m": (0.63, None)}),
    ("transition", 3, None, {"a": (11.2, None)}),
    ("sand-summary", 0, None, {"sigma": (10.8, None)}),
    ("sand", 0, 2.08, {"sigma": (10.89, 0.15)}),
    ("sand", 1, 1.64, {"sigma": (12.19, None), "alpha": (1.058, None)}),
    ("sand", 2, None, {"delta": (0.304, None)}),
    ("sand", 3, None, {"sigma": (9.2, None)}),
    ("sand", 4, 3.45, {}),
    ("sand", 5, 11.8, {}),
    ("superpipe", 0, 0.62, {"alpha": (1.00, 0.07)}),
    ("superpipe", 1, 0.79, {"alpha": (0.31, 0.04)}),
]


@pytest.fixture(scope="module")
def result():
    return reproduce()


def study(result, key, request):
    if key in ("sand", "superpipe"):
        request.getfixturevalue("downloaded")
    return next(study for study in result.studies if study.key == key)


@pytest.mark.parametrize(("key", "index", "rms", "expected"), REFERENCE)
def test_reference_results(result, request, key, index, rms, expected):
    fit = study(result, key, request).cases[index].fit.to_dict()
    if rms:
        assert fit["metrics"]["rms_percent"] == pytest.approx(rms, rel=0.01)
    for name, (value, error) in expected.items():
        assert fit["parameters"][name]["value"] == pytest.approx(value, rel=0.01)
        if error:
            assert fit["parameters"][name]["stderr_by_row"] == pytest.approx(error, rel=0.1)


def test_reference_results_given_to_two_digits(result, request):
    assert round(study(result, "transition", request).cases[3]["m"].value, 2) == 0.40
    plain = study(result, "superpipe", request).cases[2:]
    assert [round(case.fit.metrics["rms_percent"], 1) for case in plain] == [3.6, 2.7]


def test_nikuradse_by_series(result, request):
    sand = study(result, "sand", request)
    assert sand.cases[0]["sigma"].stderr == pytest.approx(0.32, rel=0.1)
    assert "1.70% when each series" in sand.method
    assert "σ ≈ 10.9, not the published 7.5" in sand.finding


def test_the_stand_in_gives_back_what_was_planted(result, request):
    (case,) = study(result, "tsagi", request).cases
    for name, planted in (("alpha", 1.25), ("sigma", 7.5), ("k_e", 5.8e-3)):
        assert case[name].interval[0] < planted < case[name].interval[1]


def assert_close(new, old, where):
    """Equal but for the last digits, which vary with the processor and the libraries."""
    if isinstance(new, dict):
        assert list(new) == list(old), where
        for key in new:
            assert_close(new[key], old[key], f"{where}.{key}")
    elif isinstance(new, list):
        assert len(new) == len(old), where
        for one, other in zip(new, old, strict=True):
            assert_close(one, other, where)
    elif not isinstance(new, float):
        assert new == old, f"{where}: run `make refresh`"
    else:
        loose = where.endswith("_p") or ".draws" in where
        least = 1e-4 if where.endswith("_percent") else 1e-15
        assert new == pytest.approx(old, rel=2e-2 if loose else 5e-4, abs=least), (
            f"{where}: run `make refresh`"
        )


def test_fits_are_not_stale(result):
    for name, fit in result.fits.items():
        assert_close(json.loads(fit.to_json()), load(name).to_dict(), name)


def test_no_fit_is_left_over_and_the_report_is_not_stale(result, downloaded):
    assert sorted(result.fits) == shipped_fits()
    report = (ROOT / "reports/README.md").read_text(encoding="utf-8")
    for each in result.studies:
        assert each.finding in report
        assert (ROOT / f"reports/figures/{each.key}.png").exists()


@pytest.mark.parametrize("name", derived.TABLES)
def test_derived_tables_are_not_stale(name, request):
    if name == "nikuradse-summary":
        request.getfixturevalue("downloaded")
    made = pd.read_csv(io.StringIO(derived.table_text(name)), comment="#")
    pd.testing.assert_frame_equal(made, pd.read_csv(ROOT / f"datasets/{name}.csv", comment="#"))
