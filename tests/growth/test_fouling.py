"""The cleanings, rate and limits of one main's log. All logs are generated."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import calib
from benchmarks.ageing import FORCE_MAIN, RATE, force_main, log_trial, loss
from tests.support import codes, message

LOG = force_main(np.random.default_rng(3))
BORE, CLEANED = np.array(0.25), pd.Timestamp("2025-07-10")


def starts(fit):
    return [(spell.start, spell.begins_with) for spell in fit.fouling.spells[1:]]


@pytest.mark.parametrize("cleaned", [["2025-07-10"], [], ["2025-02-15 12:00", "2025-12-20 12:00"]])
def test_cleanings_are_dated_and_the_rate_is_covered(cleaned):
    dated, false, covered = np.sum([log_trial({"cleaned": cleaned}, s) for s in range(10)], axis=0)
    assert (dated, false) == (10, 0)
    assert covered >= 8


def test_the_limits_and_the_energy_are_those_of_the_planted_main():
    limits = {"c": 90, "head": "400 kPa", "capacity": "85 %"}
    fouling = calib.ageing(LOG, **FORCE_MAIN, limits=limits, flow="60 L/s").fouling
    targets = {
        "C": (0.06, 10.67 * 1800 * (0.06 / 90) ** 1.852 / 0.25**4.87),
        "head": (0.06, 400 / 9.8037 - 18),
        "capacity": (0.051, loss(0.06, BORE, 1800, 3e-4)),
    }
    for limit in fouling.limits:
        flow, head = targets[limit.name]
        k_e = brentq(lambda k, q=flow, h=head: loss(q, BORE, 1800, k) - h, 0, 0.1)
        truth = CLEANED + pd.Timedelta(days=365.25 * (k_e - 3e-4) / RATE)
        assert abs((pd.Timestamp(limit.date) - truth).days) <= 4, limit
        assert limit.earliest <= limit.date <= limit.latest != limit.earliest
    flows = np.linspace(0.05, 0.07, 50)
    extra = loss(flows, BORE, 1800, 3e-4 + RATE * 174 / 365) - loss(flows, BORE, 1800, 3e-4)
    assert fouling.energy.power == pytest.approx(9803.7 * np.mean(flows * extra), rel=0.05)
    assert fouling.static_head == pytest.approx(18, abs=0.02)


def test_the_users_dates_are_taken():
    assert starts(calib.ageing(LOG, **FORCE_MAIN, cleaned="never")) == []
    fit = calib.ageing(LOG, **FORCE_MAIN, cleaned=["2025-07-10", "2025-03-01"])
    assert starts(fit) == [("2025-03-01", "cleaning"), ("2025-07-10", "cleaning")]
    assert fit.fouling.rate.value == pytest.approx(RATE, rel=0.03)


def test_a_throttled_valve_is_no_cleaning():
    log, is_late = LOG.copy(), (LOG["Time"] >= "2025-10-01") & (LOG["Flow (L/s)"] > 0)
    log.loc[is_late, "Discharge pressure (kPa)"] += 0.005 * log["Flow (L/s)"] ** 2
    fit = calib.ageing(log, **FORCE_MAIN)
    assert starts(fit) == [("2025-07-10", "cleaning"), ("2025-10-01", "rise")]
    assert "2025-10-01" in message(fit, "sudden_rise")


def test_a_main_that_does_not_foul_reaches_no_limit(command, tmp_path):
    force_main(np.random.default_rng(4), (), rate=0).to_csv(tmp_path / "log.csv", index=False)
    flags = "--diameter", "250 mm", "--length", "1800 m", "--limit", "C=70"
    out = command("ageing", tmp_path / "log.csv", *flags, "--report", tmp_path / "r.html").out
    assert "no cleaning" in out
    assert "includes no change" in out
    assert "not expected to be reached" in out
    assert "<img" in (tmp_path / "r.html").read_text()


def test_a_high_static_head_does_not_hide_the_gauge():
    high = LOG.assign(**{"Discharge pressure (kPa)": LOG["Discharge pressure (kPa)"] + 900})
    fit = calib.ageing(high, **FORCE_MAIN)
    assert fit.fouling.rate.value == pytest.approx(RATE, rel=0.02)
    assert not codes(fit)


def test_a_trend_by_month_steps_at_the_cleaning():
    (trend,) = calib.fit_by(LOG, "month", **FORCE_MAIN, temperature="10 degC").trends
    assert trend.slope == pytest.approx(RATE, rel=0.1)
    assert all(2025.5 < year < 2025.7 for year in trend.jumps)


@pytest.mark.parametrize(
    ("rows", "keywords", "said"),
    [
        (LOG, {"cleaned": "2026-03-01"}, "before and after each cleaning"),
        (LOG, {"cleaned": "03/04/2025"}, "YYYY-MM-DD"),
        (LOG, {"limits": {"head": "10 m"}}, "includes the static head, 18 m"),
        (LOG, {"limits": {"speed": 1}}, "C, head or capacity"),
        (LOG, {"pump_efficiency": 70}, "at most 1"),
        (LOG[:36], {}, "State their dates"),
        (LOG[:12], {}, "4 days or more"),
        (LOG.drop(columns="Time"), {}, "needs dates"),
    ],
)
def test_what_a_log_cannot_answer_is_refused(rows, keywords, said):
    with pytest.raises(calib.InputError, match=said):
        calib.ageing(rows, **FORCE_MAIN, **keywords)


def test_a_log_may_describe_its_main():
    described = LOG.assign(Main="FM1", Material="DI", Installed=1988)
    fit = calib.ageing(described, **FORCE_MAIN, limits={"C": 90})
    assert starts(fit) == [("2025-07-10", "cleaning")]


def test_the_energy_is_weighted_by_time_and_not_by_rows():
    is_resting = LOG["Flow (L/s)"] == 0
    later = LOG[is_resting].assign(Time=LOG["Time"] + pd.Timedelta("2h"))
    more = pd.concat([LOG, later]).sort_values("Time")
    energies = [calib.ageing(log, **FORCE_MAIN).fouling.energy.total for log in (LOG, more)]
    assert energies[1] == pytest.approx(energies[0], rel=0.01)
