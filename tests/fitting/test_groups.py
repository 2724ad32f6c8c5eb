import pandas as pd
import pytest

import calib
from tests.support import PIPE, ROOT, readings

SURVEY = ROOT / "examples" / "survey.csv"
RIG = {"length": "850 m", "temperature": "10 degC"}


def test_one_bad_pipe_does_not_stop_the_rest():
    parts = {
        "A": readings(noise=0),
        "slow": readings(flows=(1e-5, 1e-4)),
        "B": readings(noise=0, k_e=1e-3),
        "": readings(2),
    }
    fits = calib.fit_by(pd.concat(t.assign(Site=name) for name, t in parts.items()), "site", **PIPE)
    assert {n: f.parameters["k_e"].value for n, f in fits.items()} == pytest.approx(
        {"A": 6e-4, "B": 1e-3}
    )
    assert "laminar" in fits.failures["slow"]
    assert "data rows 49, 50" in fits.failures["(blank)"]
    assert fits.to_frame()["site"].tolist() == list(parts)
    assert fits.trends == []


@pytest.mark.parametrize("period", ["year", "month", "Date"])
def test_the_trend_holds_the_planted_growth(period):
    north, south = calib.fit_by(SURVEY, ["Pipe", period], **RIG).trends
    assert (north.pipe, south.pipe) == ("North", "South")
    assert 4e-5 < north.interval[0] < 5e-5 < north.interval[1] < 6.5e-5
    assert south.interval[0] < 0 < south.interval[1]


def test_different_pipes_make_no_trend():
    parts = [readings(seed=i).assign(Pipe=f"P{i}", Date=f"202{i}-01-01") for i in range(4)]
    assert calib.fit_by(pd.concat(parts), "Pipe", **PIPE).trends == []


@pytest.mark.parametrize(
    ("dates", "order", "expected"),
    [
        (["01.02.2024", "03.04.2024"], None, ["2024-02", "2024-04"]),
        (["01/02/2024", "13/04/2024 08:30"], None, ["2024-02", "2024-04"]),
        (["01/02/2024", "04/13/2024"], None, ["2024-01", "2024-04"]),
        (["45323", "45385.5"], None, ["2024-02", "2024-04"]),
        (["1 Feb 2024", "3 April 2024"], None, ["2024-02", "2024-04"]),
        (["01/02/2024", "03/04/2024"], "mdy", ["2024-01", "2024-03"]),
        (["01/02/2024", "03/04/2024"], None, None),
    ],
)
def test_dates_are_not_guessed(dates, order, expected):
    table = pd.concat(readings(4).assign(Date=date) for date in dates)
    options = PIPE | ({"columns": {"Date": f"time:{order}"}} if order else {})
    if expected:
        assert list(calib.fit_by(table, "month", **options)) == expected
    else:
        with pytest.raises(calib.InputError, match="Date=time:dmy"):
            calib.fit_by(table, "month", **options)


@pytest.mark.parametrize("by", ["Diameter (mm)", "diameter", "3"])
def test_a_long_frame_is_grouped_by_a_column_of_numbers(by):
    parts = [readings(250, diameter=d / 1000).assign(**{"Diameter (mm)": d}) for d in (200, 212.5)]
    fits = calib.fit_by(pd.concat(parts), by, length="850 m", temperature="10 degC")
    assert {name: fit.data["rows_used"] for name, fit in fits.items()} == {"200": 250, "212.5": 250}
