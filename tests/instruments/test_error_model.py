"""The default fit on real instruments. Truths are planted, or come from scipy and fluids."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

import calib
from benchmarks import instruments as rigs
from benchmarks.cases import EXACT
from benchmarks.instruments import Pipe, class_gauges, one_gauge, study
from calib.fitting.instruments.settings import parse_accuracy
from calib.predict import load
from calib.report.fit.answer import budget_advice, budget_table
from tests.support import codes, head_loss, message

PIPE = Pipe()
RIG = PIPE.keywords | EXACT
FLOW, LOSS = "Flow (L/s)", "Head loss (m)"


def made(condition, seed=0):
    return condition(np.random.default_rng(seed), PIPE)


def fit_of(table, **keywords):
    return calib.fit(table, **RIG | (rigs.LEVEL if "p1 (bar)" in table else {}) | keywords)


def k_e(table, **keywords):
    return fit_of(table, **keywords).parameters["k_e"]


def shares(fit):
    return {part["source"]: part["share"] for part in fit.errors["budget"]["parts"]}


# The last two are the RMS error and the half-width of an independent reference, in per cent.
@pytest.mark.parametrize(
    ("condition", "sets", "error", "width"),
    [
        (rigs.proportional, 200, 1.5, 3.2),
        (rigs.full_scale, 200, 0.63, 1.4),
        (rigs.meter_noise, 100, 0.63, 1.3),
        (rigs.two_gauges, 200, 1.0, 2.3),
        (rigs.narrow_range, 200, 16, 32),
        (rigs.station_log, 20, 0.26, 0.46),
    ],
)
def test_a_small_study(condition, sets, error, width):
    found = study(condition, PIPE, range(sets))
    assert abs(found["coverage"] - 95) < 3 * 22 / np.sqrt(sets)  # three standard errors
    assert found["RMS error"] < 1.3 * error
    assert found["half-width"] < 1.3 * width
    assert found["alarms"] <= 5


def test_proportional_scatter_gives_plain_least_squares():
    table = rigs.proportional(np.random.default_rng(0), Pipe(rows=200))
    assert k_e(table).interval == pytest.approx(k_e(table, plain=True).interval, rel=1e-6)


def test_a_table_of_friction_factors_has_no_error_model():
    assert not calib.fit("oregon-smooth").errors


@pytest.mark.parametrize("interval", ["profile", "wald", "bootstrap"])
def test_a_slightly_negative_loss_is_a_reading(interval):
    flow = PIPE.flows(30)
    table = one_gauge(flow, PIPE.head(flow) - 0.3 + np.random.default_rng(3).normal(0, 0.06, 16))
    assert (table[LOSS] < 0).any()
    fit = calib.fit(table, **RIG, interval=interval)
    assert (fit.data["rows_used"], fit.warnings) == (16, ())
    assert fit.errors["zeros"][0]["value"] == pytest.approx(-0.3, abs=0.07)

    (value, _), covariance = curve_fit(
        lambda q, mm, zero: head_loss(q, mm / 1000) + zero, flow, table[LOSS], (0.6, 0)
    )
    found, error = fit.parameters["k_e"], np.sqrt(covariance[0, 0]) / 1000
    assert found.value == pytest.approx(value / 1000, abs=0.5 * error)
    assert np.ptp(found.interval) == pytest.approx(2 * 2.14 * error, rel=0.25)


def test_a_negative_loss_at_a_high_flow_is_still_a_fault():
    table = made(rigs.full_scale)
    table.loc[10, LOSS] = -0.01
    assert "data row 11" in message(calib.fit(table, **RIG), "negative_loss")


def test_the_line_names_what_was_found():
    for condition, words in (
        (rigs.proportional, "% of the loss"),
        (rigs.full_scale, "m at every flow"),
        (rigs.meter_noise, "% of the highest flow"),
        (rigs.two_gauges, "assuming that each gauge's"),
    ):
        assert words in fit_of(made(condition)).errors["summary"]


def test_a_wild_reading_at_the_lowest_flow_is_not_taken_for_scatter():
    table = made(rigs.proportional)
    table.loc[0, LOSS] *= 3
    assert "data row 1;" in message(calib.fit(table, **RIG), "outliers")


def test_noise_in_a_steady_flow_is_not_taken_for_a_zero():
    random, flow = np.random.default_rng(0), np.full(300, 0.05)
    table = one_gauge(flow * random.normal(1, 0.01, 300), random.normal(PIPE.head(flow), 0.02))
    fit = calib.fit(table, **RIG)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.02)
    assert not fit.warnings


def test_a_constant_zero_is_no_drift():
    table = made(rigs.two_gauges).assign(Time=pd.date_range("2025-01-01", periods=16, freq="h"))
    assert not calib.fit(table, **RIG).warnings


@pytest.mark.parametrize("free", [None, "head_offset"])
def test_each_series_has_its_own_zero(free):
    random, parts = np.random.default_rng(0), []
    for pipe, zero in ((PIPE, 0.4), (Pipe(0.15, top_flow=0.03), -0.25)):
        loss = pipe.head(pipe.flows()) * random.normal(1, 0.005, 16) + zero
        parts.append(one_gauge(pipe.flows(), loss).assign(**{"Diameter (m)": pipe.diameter}))
    fit = calib.fit(pd.concat(parts), **RIG | {"diameter": None}, free=free)
    zeros = {zero["series"]: zero["value"] for zero in fit.errors["zeros"]}
    assert zeros == pytest.approx({"200 mm": 0.4, "150 mm": -0.25}, abs=0.01)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4, rel=0.02)
    assert codes(fit) == {"few_series"}


def test_a_fleet_agrees_with_its_single_fits():
    resting = np.r_[np.zeros(6), PIPE.flows()]
    tables = [made(rigs.two_gauges, seed) for seed in range(3)]
    tables.append(class_gauges(np.random.default_rng(5), resting, PIPE.head(resting)))
    fleet = pd.concat(table.assign(Pipe=f"p{j}") for j, table in enumerate(tables))
    rows = calib.fit_by(fleet, "Pipe", **RIG | rigs.LEVEL).to_frame()
    found = rows[["k_e_low", "k_e_high"]].to_numpy(float)
    assert found == pytest.approx(np.array([k_e(table).interval for table in tables]), rel=1e-4)


def test_a_new_reading_s_interval_suits_the_scatter_at_every_flow(tmp_path):
    calib.fit(rigs.full_scale(np.random.default_rng(0), Pipe(rows=300)), **RIG).save(tmp_path / "f")
    flow = np.array([0.004, 0.02, 0.06])
    with pytest.warns(calib.RangeWarning):
        ends = load(tmp_path / "f").head_loss_interval(
            flow, 0.2, 850, rigs.VISCOSITY, kind="prediction"
        )
    margin = 1.96 * 0.003 * PIPE.head(flow)[-1]
    expected = PIPE.head(flow) + np.array([[-margin], [margin]])
    assert np.array(ends) == pytest.approx(expected, abs=0.15 * margin)


@pytest.mark.parametrize("interval", ["profile", "bootstrap", "bayes"])
def test_stated_errors_give_the_weights_and_the_size(interval):
    table = made(rigs.full_scale, 2)
    errors = np.linspace(0.1, 0.3, 16)
    (value,), covariance = curve_fit(
        lambda q, mm: head_loss(q, mm / 1000), table[FLOW] / 1000, table[LOSS], 0.6, errors, True
    )
    stated = table.assign(**{"Head loss error (m)": errors})
    found = k_e(stated, interval=interval, fix={"head_offset": 0})
    reach = 1.96 * np.sqrt(covariance[0, 0])
    assert np.multiply(found.interval, 1000) == pytest.approx(
        (value - reach, value + reach), abs=reach * (0.03 if interval == "profile" else 0.15)
    )


def test_errors_of_the_flow_and_of_a_table_s_friction_factors():
    table = one_gauge(flow := PIPE.flows(), PIPE.head(flow))
    of_loss = k_e(table.assign(**{"Head loss error (%)": 1.9}), fix={"head_offset": 0})
    of_flow = k_e(table.assign(**{"Flow error (%)": 1.0}), fix={"head_offset": 0})
    assert of_flow.stderr == pytest.approx(of_loss.stderr, rel=0.05)

    reynolds = np.geomspace(1e4, 1e6, 12)
    friction = rigs.colebrook(reynolds, 1.0, 1e-3)
    table = pd.DataFrame({"Re": reynolds, "λ": friction, "λ error": 4e-4})
    _, covariance = curve_fit(
        lambda re, k: rigs.colebrook(re, 1.0, k), reynolds, friction, 1e-3, table["λ error"], True
    )
    assert calib.fit(table, **EXACT).parameters["k_e"].stderr == pytest.approx(
        covariance**0.5, rel=1e-3
    )


def test_stated_errors_that_are_too_small_do_not_narrow_the_interval():
    table = made(rigs.full_scale, 2)
    fit = calib.fit(table.assign(**{"Head loss error (m)": 0.01}), **RIG)
    assert "scatter_exceeds_stated" in codes(fit)
    assert fit.parameters["k_e"].stderr == pytest.approx(k_e(table).stderr, rel=0.2)


@pytest.mark.parametrize(
    ("text", "gain", "zero"),
    [
        ("0.5 % of 10 bar", 0, 5000),
        ("±0.25% of reading", 0.0025, 0),
        ("class 1.6, 0-6 bar", 0, 9600),
        ("0,5 % FS of -1 .. 9 bar", 0, 5000),
        ("+/-(0.1 % o.r. + 2 kPa)", 0.001, 2000),
        ("0.1% rdg + 0.05% of 100 kPa full scale", 0.001, 50),
    ],
)
def test_a_data_sheet_gives_limits(text, gain, zero):
    found = parse_accuracy("--gauge-accuracy", text, "10 bar", "pressure", "length")
    assert (found.gain * 3**0.5, found.zero * 3**0.5) == pytest.approx((gain, zero))


@pytest.mark.parametrize("text", ["0.5 %", "0.5 % FS", "", "5", "1 % of 9 kg", "50 % of 1 bar"])
def test_a_data_sheet_that_says_too_little_is_refused(text):
    with pytest.raises(calib.InputError, match="--gauge-accuracy"):
        k_e(made(rigs.two_gauges), gauge_accuracy=text)


def test_a_data_sheet_counts_as_the_error_that_it_implies():
    row = made(rigs.narrow_range)[-1:]
    limit = 0.005 * 10 * rigs.METRES_PER_BAR
    by_sheet = k_e(row, gauge_accuracy="0.5 % of 10 bar", meter_accuracy="0.3 % of reading")
    by_hand = k_e(row, head_error=limit * np.sqrt(2 / 3), flow_error=f"{0.3 / 3**0.5} %")
    assert by_sheet.stderr == pytest.approx(by_hand.stderr, rel=1e-3)


def test_the_budget_adds_up_and_names_what_to_improve():
    fit = fit_of(made(rigs.narrow_range), length_error="1 m")
    assert fit.errors["budget"]["stderr"] == pytest.approx(fit.parameters["k_e"].stderr)
    assert sum(shares(fit).values()) == pytest.approx(1)
    assert shares(fit)["zero"] > 0.9
    assert "readings at rest" in budget_advice(fit)

    table = made(rigs.proportional)
    bore = calib.fit(table, **RIG).errors["budget"]["parts"][3]
    moved = k_e(table, diameter=0.2002).value - k_e(table).value
    assert bore["effect_of_one_percent"] == pytest.approx(10 * moved, rel=0.03)
    fit = fit_of(table, diameter_error="2 mm")
    assert "largest error included is the bore" in budget_advice(fit)
    assert [row[0] for row in budget_table(fit).rows][-3:] == ["Flow meter", "Bore", "Length"]
    assert shares(calib.fit(made(rigs.meter_noise), **RIG))["meter_noise"] > 0.5


def test_a_fitted_zero_has_its_share_of_the_budget():
    table = made(rigs.proportional)
    fitted = calib.fit(table, **RIG, free="head_offset", plain=True)
    held = calib.fit(table, **RIG, plain=True)
    per_scatter = [
        fit.parameters["k_e"].stderr / fit.to_dict()["uncertainty"]["scatter"]
        for fit in (held, fitted)
    ]
    assert shares(fitted)["zero"] == pytest.approx(
        1 - (per_scatter[0] / per_scatter[1]) ** 2, abs=0.02
    )
