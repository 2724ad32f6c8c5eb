"""Correlations and joint tests, against statsmodels' regression and planted truths."""

from pathlib import Path

import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS

import calib
from calib.data.catalogue import load_dataset
from calib.export import to_latex
from calib.fitting.curves import joint_regions
from calib.predict import load
from tests.support import PIPE, readings

STEEL = {"data": "shevelev-quadratic", "law": "power", "where": {"material": "new-steel"}}


@pytest.fixture(scope="module")
def regression():
    data = load_dataset("shevelev-quadratic").where("material", "new-steel")
    design = np.column_stack([np.ones(len(data)), -np.log(1000 * data["diameter"])])
    return OLS(np.log(data["friction_factor"]), design).fit()


def test_the_joint_test_is_the_f_test_of_the_regression(regression):
    expected = regression.f_test((np.eye(2), [np.log(0.053), 0.2076]))
    found = calib.fit(**STEEL).test(k=0.053, tau=0.2076)
    assert (found.statistic, found.p_value) == pytest.approx(
        (expected.fvalue, expected.pvalue), 1e-4
    )
    assert found.degrees_of_freedom == (2, 4)


def test_the_correlation_is_that_of_the_regression(regression):
    covariance = regression.cov_params()
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert calib.fit(**STEEL).correlation.loc["k", "tau"] == pytest.approx(expected)
    assert load("kyiv/steel").correlation.empty


def test_the_edge_of_the_drawn_region_is_where_the_test_rejects(regression):
    edge = joint_regions(calib.fit(**STEEL)._calibration)["k", "tau"][::15]
    p_values = [regression.f_test((np.eye(2), [np.log(k), tau])).pvalue for k, tau in edge]
    assert p_values == pytest.approx([0.05] * len(edge), rel=0.01)


def test_one_value_is_rejected_about_where_the_interval_ends_with_its_calibration_errors():
    fit = calib.fit(readings(), **PIPE)
    for end in fit.parameters["k_e"].interval:
        assert fit.test(k_e=f"{1000 * end} mm").p_value == pytest.approx(0.05, abs=0.01)
    assert fit.test(k_e=fit.parameters["k_e"].value).p_value == pytest.approx(1, abs=1e-3)


def test_the_command_gives_the_test_and_the_correlation_in_every_output(command):
    flags = "--where", "material=new-steel", "--test", "k=0.053", "--test", "tau=0.2076"
    outputs = "--verbose", "--out", "fit.json", "--report", "fit.html"
    printed = command("fit", "shevelev-quadratic", "--law", "power", *flags, *outputs).out
    for text in (printed, Path("fit.html").read_text("utf-8"), to_latex("fit.json")):
        assert all(words in text for words in ("F = 11.7", "p = 0.021", "Correlation", "0.972"))
    assert load("fit.json").to_dict()["test"]["p_value"] == pytest.approx(0.021, abs=5e-4)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({}, "at least one"),
        ({"n": 1}, "only a fitted parameter"),
        ({"tau": 5}, "outside the range"),
    ],
)
def test_a_test_that_has_no_meaning_is_refused(values, words):
    with pytest.raises(calib.InputError, match=words):
        calib.fit(**STEEL).test(values)
