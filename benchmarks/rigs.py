"""How often the intervals cover the truth for fittings, rows of taps and hydrant tests.

    python -m benchmarks.rigs [TRIALS]

The readings are generated with `fluids` and `iapws`, and each trial draws every error anew.
The fits are told that there are no calibration errors but those that a case names.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from fluids.friction import Clamond
from iapws import IAPWS95
from joblib import Parallel, delayed

import calib
from benchmarks.cases import EXACT
from benchmarks.limits import finish, is_nominal

G, BORE, K_E, K = 9.80665, 0.025, 1.5e-4, 0.9
WATER = IAPWS95(T=293.15, P=0.101325)
RIG = {"diameter": BORE, "temperature": "20 degC", **EXACT}


def friction(speed, bore=BORE, k_e=K_E):
    return np.vectorize(Clamond)(speed * bore / WATER.nu, k_e / bore)


def sheet(speed, **columns):
    return pd.DataFrame({"Flow (m3/s)": speed * np.pi / 4 * BORE**2, **columns})


def gauge(random, true, of_reading=0.015, of_range=0.0):
    noise = random.normal(size=(2, *np.shape(true)))
    return true * (1 + of_reading * noise[0]) + of_range * np.abs(true).max() * noise[1]


def fitting(random, of_reading=0.015, of_range=0.0, zero=0.0):
    speed = np.linspace(0.6, 3.4, 10)
    loss = K * speed**2 / (2 * G)
    loss = gauge(random, loss, of_reading, of_range) + random.normal(0, zero * loss.max())
    return calib.fit(sheet(speed, **{"Head loss (m)": loss}), fitting=True, **RIG), "K", K


def with_pipe(random):
    speed = np.linspace(0.6, 3.4, 8)
    gradient = friction(speed) / BORE * speed**2 / (2 * G)
    pipe = calib.fit(
        sheet(speed, **{"Head loss (m)": gauge(random, 4 * gradient)}), length=4, **RIG
    )
    loss = gauge(random, K * speed**2 / (2 * G) + 1.5 * gradient, 0.01)
    table = sheet(speed, **{"Head loss (m)": loss})
    return calib.fit(table, fitting=True, length=1.5, pipe_fit=pipe, **RIG), "K", K


def expansion(random):
    speed, ratio = np.linspace(0.6, 3.4, 10), (25 / 40) ** 2
    drop = gauge(random, ((1 - ratio) ** 2 - 1 + ratio**2) * speed**2 / (2 * G))
    table = sheet(speed * random.normal(1, 0.01), **{"Head loss (m)": drop})
    fit = calib.fit(table, fitting=True, outlet_diameter=0.04, **RIG | {"flow_error": "1 %"})
    return fit, "K", (1 - ratio) ** 2


def two_k(random):
    speed, viscosity = np.geomspace(0.2, 4, 12), 2e-5
    loss = gauge(random, (K + 800 * viscosity / (speed * BORE)) * speed**2 / (2 * G))
    table = sheet(speed, **{"Head loss (m)": loss})
    return calib.fit(table, fitting=True, diameter=BORE, viscosity=viscosity, **EXACT), "K", K


def tap_sheet(random, count, burr=0.0, datum=0.0, noise=0.002, faults=0.0):
    """`burr` and `faults` are in velocity heads; `datum` and `noise` in metres."""
    speed, places = np.linspace(0.6, 3.4, 8), np.linspace(0, 4, count)[:, None]
    own = random.normal(0, burr, (count, 1)) + np.reshape(faults, (-1, 1))
    heads = 5 + (own - friction(speed) * places / BORE) * speed**2 / (2 * G)
    heads += random.normal(0, datum, (count, 1)) + random.normal(0, noise, heads.shape)
    return sheet(speed, **{f"h at {x:.6g} m (m)": h for (x,), h in zip(places, heads, strict=True)})


def taps(random, count, **errors):
    return calib.fit(tap_sheet(random, count, **errors), **RIG), "k_e", K_E


def hydrant(random):
    pitot = np.r_[0, np.linspace(4, 28, 6)]
    flow = random.normal(0.9, 0.03) * np.pi / 4 * 0.0635**2 * np.sqrt(2 * G * pitot)
    speed = flow / (np.pi / 4 * 0.2**2)
    loss = friction(np.maximum(speed, 0.1), 0.2, 1.5e-3) * 450 / 0.2 * speed**2 / (2 * G)
    noise = random.normal(0, 0.1, (2, len(pitot)))
    columns = {"Inlet pressure (m)": 50 + noise[0], "Outlet pressure (m)": 54 - loss + noise[1]}
    table = pd.DataFrame({"Pitot (m)": gauge(random, pitot, 0.01), **columns})
    rig = {"diameter": 0.2, "length": 450, "nozzle": 0.0635, "nozzle_coefficient": 0.9}
    return calib.fit(table, temperature="20 degC", **rig, **EXACT), "k_e", 1.5e-3


CASES = {
    "K: scatter of 1.5% of the reading": fitting,
    "K: scatter and a zero, each 0.5% of the range": partial(
        fitting, of_reading=0, of_range=0.005, zero=0.005
    ),
    "K: less straight pipe, from an earlier fit": with_pipe,
    "K: an expansion, with a meter's stated bias": expansion,
    "K: two-K form, Re 250 to 5000": two_k,
    "4 taps: burrs of 2% of the velocity head": partial(taps, count=4, burr=0.02),
    "8 taps: burrs of 2% of the velocity head": partial(taps, count=8, burr=0.02),
    "6 taps: datums off by 5 mm": partial(taps, count=6, datum=0.005),
    "6 taps: both": partial(taps, count=6, burr=0.02, datum=0.005),
    "6 taps: only 2 mm of noise": partial(taps, count=6),
    "A hydrant: coefficient 0.90 ± 0.03, levels not given": hydrant,
}


def trial(case, seed):
    fit, name, truth = CASES[case](np.random.default_rng(seed))
    low, high = fit.parameters[name].interval
    is_closed = low is not None and high is not None
    return is_closed and low <= truth <= high, not is_closed, fit.verdict.level == "good"


def main(trials=600):
    print("| Test | Covers | Open | Verdict good |\n|---|--:|--:|--:|")
    missed = []
    for case in CASES:
        found = Parallel(-1)(delayed(trial)(case, seed) for seed in range(trials))
        holds, is_open, good = 100 * np.mean(found, axis=0)
        print(f"| {case} | {holds:.1f}% | {is_open:.0f}% | {good:.0f}% |", flush=True)
        if not is_nominal(holds):
            missed.append(case)
    finish(missed)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
