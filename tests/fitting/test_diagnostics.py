import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import calib
from calib.data.catalogue import load_dataset
from tests.support import PIPE, codes, message, readings


def test_sound_data_seldom_raise_an_alarm():
    alarms = [codes(calib.fit(readings(seed=seed), **PIPE)) for seed in range(60)]
    assert sum(map(bool, alarms)) <= 4


def test_changing_scatter():
    table = readings(200, noise=0)
    table["Head loss (m)"] *= np.exp(
        np.random.default_rng(0).normal(0, np.linspace(0.05, 0.005, 200))
    )
    assert "Without --plain" in message(calib.fit(table, **PIPE, plain=True), "changing_scatter")
    assert "changing_scatter" not in codes(calib.fit(table, **PIPE))


def test_drift_with_time():
    years = [
        readings(10, seed=i, k_e=5e-4 + 1e-4 * i).assign(Date=f"202{i}-05-01") for i in range(4)
    ]
    assert "--by year" in message(calib.fit(pd.concat(years), **PIPE), "drift")


def test_an_influential_row():
    table = readings(12, 0.005, k_e=1e-4, flows=(0.002, 0.005))
    table.loc[12] = readings(1, 0, k_e=1.6e-4, flows=(0.1, 0.1)).iloc[0]
    assert "data row 13" in message(calib.fit(table, **PIPE), "influential_rows")


def test_cooks_distance_equals_statsmodels():
    data = load_dataset("shevelev-quadratic")
    line = sm.OLS(np.log(data["friction_factor"]), sm.add_constant(np.log(data["diameter"]))).fit()
    found = calib.fit("shevelev-quadratic", "power").to_dict()["diagnostics"]
    assert found["largest_cooks_distance"] == pytest.approx(
        line.get_influence().cooks_distance[0].max()
    )
