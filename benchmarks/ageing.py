"""Roughness over time: the forecasts of surveys, and the cleanings and rates of logs.

    python -m benchmarks.ageing [--sets 200] [--first-seed 1000]

All the data are generated here, with the independent solution of Colebrook's law in `cases`.
"""

import argparse
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator
from scipy.signal import lfilter

import calib
from benchmarks.cases import colebrook
from benchmarks.limits import finish, is_nominal

# Each material's k_e when new (m), its growth (m a year), and the spread of ln k_e between mains.
IRON = {"CI": (2.5e-4, 6e-5, 0.5), "DICL": (1e-4, 5e-6, 0.5)}
MIXED = {"CI": (5e-4, 1e-4, 0.8), "Steel": (1e-4, 2e-5, 0.4), "PVC": (3e-5, 0.0, 0.5)}
FORCE_MAIN = {"diameter": "250 mm", "length": "1800 m"}
FORECAST_YEAR, RATE, STATIC_HEAD = 2040, 4e-3, 18.0  # the last two in m a year, and m
MOST_ERROR, MOST_FALSE, MOST_DAYS = 0.55, 5.0, 2  # of ln k_e; per cent of logs; off a cleaning


def loss(flow: Any, bore: Any, length: Any, k_e: Any) -> Any:
    """Return the head loss (m) of water at 10 °C."""
    speed = flow / (np.pi / 4 * bore**2)
    return colebrook(speed * bore / 1.3063e-6, bore, k_e) * length / bore * speed**2 / 19.6133


def survey(
    random: Generator, materials: Mapping[str, Sequence[float]] = IRON, tested: int = 40
) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """Return tests, a register with 60 more mains, and each main's k_e in `FORECAST_YEAR`.

    A main has one to three tests, of one to three flows. Each test has a meter that is off by 2%.
    """
    count = tested + 60
    names = np.resize(list(materials), count)
    new, rate, spread = np.array([materials[name] for name in names]).T
    bore, length = random.choice([0.15, 0.2, 0.3], count), random.uniform(300, 700, count).round()
    laid, factor = random.integers(1930, 2000, count), random.lognormal(0, spread)
    columns = {"Main": [f"P{n + 1}" for n in range(count)], "Material": names, "Year laid": laid}
    register = pd.DataFrame(columns | {"Diameter (mm)": 1000 * bore, "Length (m)": length})
    main = np.repeat(np.arange(tested), random.integers(1, 4, tested))
    day = np.datetime64("2010-01-01") + random.integers(0, 5800, len(main))
    test = np.repeat(np.arange(len(main)), random.integers(1, 4, len(main)))
    main, day = main[test], day[test]
    k_e = factor[main] * (new[main] + rate[main] * (1970 + day.astype(float) / 365.25 - laid[main]))
    true_bore = (bore * random.normal(1, 0.005, count))[main]
    flow = (
        (2.2 - 0.5 * (np.arange(len(test)) - np.searchsorted(test, test)))
        * true_bore**2
        * np.pi
        / 4
    )
    head = loss(flow, true_bore, length[main], k_e) + random.normal(0, 0.1, len(test))
    flow *= random.normal(1, 0.02, len(test))[test] * random.normal(1, 0.01, len(test))
    readings = {"Date": day.astype(str), "Flow (L/s)": 1000 * flow, "Head loss (m)": head}
    tests = register.iloc[main].assign(**readings).round(2).reset_index(drop=True)
    return tests, register, factor * (new + rate * (FORECAST_YEAR - laid))


def force_main(
    random: Generator,
    cleaned: Sequence[str] = ("2025-07-10",),
    every: str = "4h",
    slow_noise: float = 0.0,
    rate: float = RATE,
) -> pd.DataFrame:
    """Return a year's log of `FORCE_MAIN`, whose k_e starts at 1 mm and is cleaned to 0.3 mm.

    The meter scatters by 1%, and wanders by the share `slow_noise` with a memory of five days.
    """
    time = pd.date_range("2025-01-01", "2025-12-31", freq=every)
    starts = pd.DatetimeIndex([time[0], *cleaned])
    spell = starts.searchsorted(time, "right") - 1
    k_e = np.where(spell, 3e-4, 1e-3) + rate * ((time - starts[spell]) / pd.Timedelta("365.25D"))
    flow, is_on = random.uniform(0.05, 0.07, len(time)), random.random(len(time)) < 0.7
    head = STATIC_HEAD + is_on * loss(flow, np.array(0.25), 1800, k_e.to_numpy())
    kept = np.exp(-(time[1] - time[0]) / pd.Timedelta("5D"))
    wander = lfilter([np.sqrt(1 - kept**2)], [1, -kept], random.normal(0, slow_noise, len(time)))
    read = 1000 * flow * is_on * (random.normal(1, 0.01, len(time)) + wander)
    pressure = 9.8037 * head + random.normal(0, 1, len(time))
    columns = {"Discharge pressure (kPa)": pressure.round(1), "Flow (L/s)": read.round(1)}
    return pd.DataFrame({"Time": time, **columns})


SURVEYS: dict[str, dict[str, Any]] = {
    "40 mains of two materials": {},
    "12 mains": {"tested": 12},
    "300 mains": {"tested": 300},
    "60 mains of three materials, with unlike spreads": {"materials": MIXED, "tested": 60},
}
LOGS: dict[str, dict[str, Any]] = {
    "One cleaning": {},
    "No cleaning": {"cleaned": ()},
    "Five cleanings, each at noon": {
        "cleaned": [f"2025-{m:02}-15 12:00" for m in (2, 4, 6, 9, 11)]
    },
    "One reading a day": {"every": "24h"},
    "A meter that wanders by 1%": {"slow_noise": 0.01},
    "The same, with no cleaning": {"slow_noise": 0.01, "cleaned": ()},
}


def survey_trial(case: Mapping[str, Any], seed: int) -> list[float]:
    """Return the squared error and the coverage of untested mains, of tested ones, and of rates."""
    tests, register, truth = survey(np.random.default_rng(seed), **case)
    fit = calib.ageing(tests, kind="synthetic")
    found = fit._forecast(register, FORECAST_YEAR).table
    inside, planted = (
        (found["k_e_low"] < truth) & (truth < found["k_e_high"]),
        case.get("materials", IRON),
    )
    squares, is_tested = np.log(found["k_e"] / truth) ** 2, found["tested"]
    rates = [
        each.rate.low <= planted[name][1] <= each.rate.high for name, each in fit.materials.items()
    ]
    parts = (x[own].mean() for own in (~is_tested, is_tested) for x in (squares, inside))
    return [*parts, float(np.mean(rates))]


def log_trial(case: Mapping[str, Any], seed: int) -> list[bool]:
    """Return whether all cleanings were dated, a false one was found, and the rate was covered."""
    fouling = calib.ageing(force_main(np.random.default_rng(seed), **case), **FORCE_MAIN).fouling
    assert fouling is not None
    found = np.array([each.start for each in fouling.spells[1:]], "datetime64[D]")
    planted = np.array([day[:10] for day in case.get("cleaned", ["2025-07-10"])], "datetime64[D]")
    is_near = np.abs(found[:, None] - planted).astype(int) <= MOST_DAYS
    is_covered = fouling.rate.low < RATE < fouling.rate.high
    return [is_near.any(axis=0).all(), not is_near.any(axis=1).all(), is_covered]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    given, missed = parser.parse_args(), list[str]()

    def means(trial: Callable[[int], Any], sets: int) -> Any:
        seeds = range(given.first_seed, given.first_seed + sets)
        return np.mean(Parallel(-1)(map(delayed(trial), seeds)), axis=0)

    print(
        "| Survey | Untested mains: RMS of ln k_e | Covered | Tested: RMS | Covered | Rates "
        "covered |"
    )
    print("|---" + "|--:" * 5 + "|")
    for name, case in SURVEYS.items():
        error, inside, own_error, own_inside, rates = means(partial(survey_trial, case), given.sets)
        untested, tested = (
            f"{error**0.5:.2f} | {inside:.1%}",
            f"{own_error**0.5:.2f} | {own_inside:.1%}",
        )
        print(f"| {name} | {untested} | {tested} | {rates:.1%} |", flush=True)
        is_met = is_nominal(100 * inside) and is_nominal(100 * own_inside)
        is_met &= is_nominal(100 * rates, may_exceed=True) and (
            bool(case) or error**0.5 <= MOST_ERROR
        )
        missed += [name] * (not is_met)
    print("\n| Log | All cleanings dated | A false step | Rate covered |\n|---|--:|--:|--:|")
    for name, case in LOGS.items():
        dated, false, covered = 100 * means(partial(log_trial, case), 2 * given.sets)
        print(f"| {name} | {dated:.1f}% | {false:.1f}% | {covered:.1f}% |", flush=True)
        missed += [name] * (
            dated < 100 - MOST_FALSE or false > MOST_FALSE or not is_nominal(covered)
        )
    finish(missed)


if __name__ == "__main__":
    main()
