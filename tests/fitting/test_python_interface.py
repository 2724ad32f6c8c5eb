"""Signatures, docstrings, and what the results offer."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import calib
from calib import network
from tests.support import PIPE, head_loss, readings


@pytest.mark.parametrize("function", [calib.fit, calib.fit_by, calib.compare, network.fit])
def test_every_argument_is_named_and_described(function):
    for name, argument in inspect.signature(function).parameters.items():
        assert argument.kind is not argument.VAR_KEYWORD
        assert f" {name}:" in function.__doc__ or f" {name}," in function.__doc__


def faulty():
    """Data row 1 is laminar, row 4 has no loss, and row 9 is 30% high."""
    table = readings()
    table.iloc[0] = 2e-4, 4.5e-4
    table.iloc[3, 1] = np.nan
    table.iloc[8, 1] *= 1.3
    return table


def test_the_residuals_hold_every_row_and_why_it_was_left_out():
    table = faulty()
    fit = calib.fit(table, robust=True, **PIPE)
    rows = fit.residuals()
    assert list(rows.index) == list(range(1, 17))
    assert list(rows.index[~rows["used"]]) == [1, 4, 9]
    assert ((rows["reason"] == "") == rows["used"]).all()
    assert list(rows.index[rows["outlier"]]) == [9]
    assert rows.loc[9, "residual_percent"] == pytest.approx(100 * np.log(1.3), abs=4)
    truth = head_loss(table.iloc[4:, 0])
    assert rows["predicted_head_loss"].to_numpy()[4:] == pytest.approx(truth, rel=0.02)


def test_a_table_and_a_comparison_have_residuals_too():
    table = pd.concat([faulty().assign(Pipe="a"), readings(1).assign(Pipe="")], ignore_index=True)
    rows = calib.fit_by(table, "Pipe", **PIPE).residuals()
    assert list(rows["group"]) == ["a"] * 16 + ["(blank)"]
    assert list(rows.index[~rows["used"]]) == [1, 4, 17]
    rows = calib.compare(faulty(), ["colebrook", "blasius"], robust=True, **PIPE).residuals()
    assert list(rows.index[rows["colebrook (published)"].isna()]) == [1, 4, 9]
    assert rows["blasius (published)"].abs().mean() > 30


def test_results_draw_on_the_axes_given_and_write_reports(tmp_path):
    table = pd.concat([readings(seed=seed).assign(Pipe=f"P{seed}") for seed in range(2)])
    for result in (
        calib.fit(readings(), **PIPE),
        calib.fit_by(table, "Pipe", **PIPE),
        calib.compare(readings(), ["colebrook", "blasius"], **PIPE),
    ):
        axes = Figure().subplots()
        assert result.plot(axes) is axes
        assert axes.has_data()
        result.report(tmp_path / "report.html")
        assert "<img" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_fit_without_its_rows_draws_its_curve_and_says_what_it_lacks():
    stored = pickle.loads(pickle.dumps(calib.fit(readings(), **PIPE)))
    assert stored.plot(Figure().subplots()).has_data()
    with pytest.raises(calib.InputError, match="holds no rows"):
        stored.residuals()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"fix": {"k_e": "0.5"}}, "has no unit"),
        ({"minor_loss": "3 mm"}, "a bare number"),
        ({"bounds": {"k_e": "2 mm .. 1 mm"}}, "leaves no room"),
        ({"starts": {"head_offset": "1 m"}}, "not fitted here"),
        ({"law": "haaland", "formula": "f = c"}, "not both"),
    ],
)
def test_a_value_that_does_not_suit_its_parameter_is_refused(keywords, words):
    with pytest.raises(calib.InputError, match=words):
        calib.fit(readings(), **PIPE, **keywords)


def test_bounds_hold_the_estimate():
    found = calib.fit(readings(), bounds={"k_e": (None, "0.5 mm")}, **PIPE).parameters["k_e"]
    assert (found.value, found.status) == (pytest.approx(5e-4), "at_bound")


def test_a_bound_that_binds_leaves_the_other_coefficient_determined():
    fit = calib.fit(readings(), formula="f = c * Re^(-n)", bounds={"n": (0.2, 1)}, **PIPE)
    assert [estimate.status for estimate in fit.parameters.values()] == ["fitted", "at_bound"]
