"""Generated readings that are repeated at a few settings of the flow."""

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks import instruments
from benchmarks.cases import EXACT
from benchmarks.instruments import Pipe
from calib.inference.repeats import find_settings
from tests.support import FLAGS, ROOT, WATER, codes, message

RIG, LOSS = Pipe().keywords, "Head loss (m)"


def table_of(condition=instruments.repeats, seed=0):
    return condition(np.random.default_rng(seed), Pipe())


def settings(flows):
    return find_settings(np.atleast_2d(flows), np.zeros(np.atleast_2d(flows).shape, int))


def test_settings_are_found_in_any_order_and_not_in_random_flows():
    random = np.random.default_rng(0)
    planted = random.permutation(np.repeat(np.arange(5), [2, 6, 3, 4, 5]))
    assert (settings((1 + planted) * random.normal(1, 0.005, 20)) == planted).all()
    assert (settings((1 + planted + random.normal(0, 0.02, 20)).round(2)) == planted).all()
    assert np.mean(settings(random.uniform(1, 6, (2000, 12))) >= 0) < 0.01
    assert (settings(np.linspace(1, 1.15, 16)) < 0).all()


@pytest.mark.parametrize("condition", instruments.CONDITIONS[8:-1], ids=lambda each: each.__name__)
def test_the_intervals_hold(condition):
    found = instruments.study(condition, Pipe(), range(300))
    assert 91 <= found["coverage"] <= 98
    assert found["alarms"] <= 5


def test_independent_repeats_lose_little():
    found = instruments.study(instruments.independent_repeats, Pipe(), range(200))
    # What weighted least squares gives if it is told the scatter and that there is no zero.
    flow = np.tile(Pipe().flows(4, 5), 6)
    head, rougher = Pipe().head(flow), Pipe(roughness=0.6006e-3).head(flow)
    ideal = 196 * 0.002 * head.max() / np.linalg.norm((rougher - head) / 0.001)
    assert found["half-width"] < 1.25 * ideal


def test_the_order_of_the_rows_does_not_matter_and_the_errors_are_described():
    table = table_of()
    fit, shuffled = (calib.fit(each, **RIG) for each in (table, table.sample(30, random_state=1)))
    assert shuffled.parameters["k_e"].interval == pytest.approx(fit.parameters["k_e"].interval)
    assert "repeat 5 settings" in fit.errors["summary"]
    assert (fit.data["rows_used"], len(fit.residuals().dropna())) == (30, 30)
    assert fit.metrics["rms_percent"] == pytest.approx(
        np.sqrt(np.mean(fit.residuals()["residual_percent"] ** 2))
    )


@pytest.mark.parametrize("keywords", [{"interval": "bootstrap"}, {"law": "auto"}])
def test_other_methods_count_settings_too(keywords):
    usual, other = (calib.fit(table_of(), **RIG, **k).parameters["k_e"] for k in ({}, keywords))
    assert np.ptp(other.interval) > 0.7 * np.ptp(usual.interval)


def test_a_table_of_friction_factors_has_settings_too():
    table = calib.fit(table_of(), **RIG).residuals()[["reynolds", "friction_factor"]]
    assert "repeat 5 settings" in calib.fit(table).errors["summary"]


def test_a_new_reading_has_both_errors():
    held = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        fit = calib.fit(
            instruments.repeats(random, Pipe(), shared=0.004), interval="wald", **RIG | EXACT
        )
        low, high = fit.head_loss_interval(0.04, 0.2, 850, WATER.nu, kind="prediction")
        new = Pipe().head(np.array([0.04])) * np.exp(random.normal(0, 0.004 * 2**0.5, 200))
        held.append(np.mean((low < new) & (new < high)))
    assert 0.92 < np.mean(held) < 0.99


def test_a_slip_among_repeats_is_the_only_outlier(tmp_path):
    table = table_of()
    table.loc[7, LOSS] *= 1.12
    assert "data row 8;" in message(calib.fit(table, **RIG), "outliers")
    fit = calib.fit(table, robust=True, **RIG)
    assert fit.data["rows_used"] == 29
    fit.report(tmp_path / "report.html")


def test_a_drift_between_passes_is_seen():
    table = table_of().assign(Time=pd.date_range("2025-03-13", periods=30, freq="10min"))
    assert "drift" not in codes(calib.fit(table, **RIG))
    table[LOSS] *= np.linspace(1, 1.03, 30)
    assert "drift" in codes(calib.fit(table, **RIG))


def test_one_setting_cannot_show_its_own_error():
    assert "few_settings" in calib.fit(table_of()[::5], **RIG).verdict.reasons


def test_advice_does_not_contradict_itself(command):
    out = command("fit", ROOT / "examples/main.csv", *FLAGS, "--verbose").out
    assert "highest flows" not in out
    assert "shows the gauges' zero" in out
