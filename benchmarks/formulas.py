"""Each built-in law that can be typed, beside its typed formula: `python -m benchmarks.formulas`.

All data here are generated. The tests check that the two fits agree; this times them, and counts
how often the search for starting values finds the best fit with every constant left free.
"""

import time
from itertools import product

import numpy as np
import pandas as pd

import calib
from benchmarks.limits import finish
from calib.laws import get_law
from calib.laws.law import Rows
from calib.laws.typed import typed_law

VISCOSITY = 1.3e-6
MOST_TIME_RATIO = 5  # of a typed formula's fit over the built-in law's
TABLES, LEAST_FOUND = 50, 45  # the search must find the best fit on nine tables in ten
_K_PLUS = "(k_e/D * Re * sqrt(f/8))"
_ROUNDS = ["(-2 lg(k_e/(3.7D) + 12/Re))"]
for _ in range(2):
    _ROUNDS.append(f"(-2 lg(k_e/(3.7D) + 2.51 * {_ROUNDS[-1]}/Re))")
_A, _B, _C = _ROUNDS
_P, _Q = "(1/(1 + (Re/2720)^9))", "(1/(1 + (Re*k_e/(160D))^2))"
_LESSER = "((3 + lg(Re)/lg(500D/k_e) - abs(1 - lg(Re)/lg(500D/k_e)))/2)"  # min(2, 1 + …)
_X = "(delta/D * Re * √(f/8))"
_LEAST = f"(({_X} + 1 - abs({_X} - 1))/2)"
_BETWEEN = f"({_X}/(a + m*{_X}))"
K_E = {"k_e": 3e-4}

# The law, its formula with the built-in law's names, and the coefficients to plant.
TYPED = {
    "colebrook": ("1/sqrt(f) = -2 * log10(k_e/(3.7*D) + 2.51/(Re*sqrt(f)))", K_E),
    "haaland": ("1/√λ = −1.8 lg[(k_e/(3.7D))^1.11 + 6.9/Re]", K_E),
    "mikhailov": (
        f"1/sqrt(f) = 1.14 - 2*log10(k_e/D * (exp(-7.5*alpha/{_K_PLUS}) + 3.3/{_K_PLUS}))",
        K_E | {"alpha": 0.8},
    ),
    "adamov": ("1/√f = -(2/n) lg((k_e/(3.7D))^n + (2.51/(Re√f))^n)", K_E | {"n": 2.5}),
    "prandtl-smooth": ("1/√f = 2 lg(Re√f) − 0.8", {}),
    "prandtl-rough": ("1/√f = 1.74 + 2 lg(D/(2 k_e))", K_E),
    "rough": ("1/√f = 0.7 + 2 lg(D/(2 delta))", {"delta": 1e-4}),
    "tepaks": (
        f"1/√f = 0.7 + 2 lg(D/(2 delta) * ({_LEAST} + {_BETWEEN} - abs({_LEAST} - {_BETWEEN}))/2)",
        {"delta": 1e-4, "a": 7.1, "m": 0.6},
    ),
    "frenkel": ("1/√f = -2 lg(k_e/(3.7D) + (6.81/Re)^0.9)", K_E),
    "swamee-jain": ("f = 0.25/log10(k_e/(3.7D) + 5.74/Re^0.9)^2", K_E),
    "serghides": (f"1/√f = {_A} - ({_B} - {_A})^2/({_C} - 2*{_B} + {_A})", K_E),
    "altshul": ("λ = 0.11 (68/Re + k_e/D)^0.25", K_E),
    "altshul-log": ("1/√λ = 1.8 lg(Re/(Re*k_e/(10D) + 7))", K_E),
    "shifrinson": ("λ = 0.11 (k_e/D)^0.25", K_E),
    "sp-40-102": (
        f"√λ = 0.5 ({_LESSER}/2 + 1.312 (2 - {_LESSER}) lg(3.7D/k_e)/(lg Re - 1))/lg(3.7D/k_e)",
        K_E,
    ),
    "churchill": (
        "f = 8 ((8/Re)^12 + ((2.457 ln((7/Re)^0.9 + 0.27 k_e/D))^16 + (37530/Re)^16)^-1.5)^(1/12)",
        K_E,
    ),
    "cheng": (
        f"1/f = (Re/64)^{_P} * (1.8 lg(Re/6.8))^(2(1 - {_P})*{_Q}) "
        f"* (2 lg(3.7D/k_e))^(2(1 - {_P})(1 - {_Q}))",
        K_E,
    ),
    "blasius": ("f = c * Re^(-n)", {"c": 0.3, "n": 0.24}),
    "vti": ("f = c/(lg Re)^n", {"c": 1.1, "n": 2.6}),
    "konakov": ("f = (a*lg(Re) - b)^-2", {"a": 1.9, "b": 1.7}),
    "filonenko": ("1/sqrt(f) = a*lg(Re) - b", {"a": 1.82, "b": 1.64}),
    "power": ("f = k * (1000 D)^-tau", {"k": 0.053, "tau": 0.2076}),
    "shevelev": (
        "f = a1 * (1 + c*D/(1.3e-6 Re))^m / D^m",
        {"a1": 0.0159, "c": 0.684, "m": 0.226},
    ),
    "manning": ("f = 8 * 9.80665 n^2/(D/4)^(1/3)", {"n": 0.013}),
    "forchheimer": ("f = 8 * 9.80665 n^2/(D/4)^0.4", {"n": 0.013}),
    "pavlovsky": (
        "f = 8 * 9.80665 (n/(D/4)^(2.5√n - 0.13 - 0.75 √(D/4) (√n - 0.10)))^2",
        {"n": 0.013},
    ),
    "agroskin": ("sqrt(8 * 9.80665/f) = 17.72 (k + lg(D/4))", {"k": 4.0}),
    "gradient": ("f V²/(2 * 9.80665 D) = k D^n V^m", {"k": 1e-3, "n": -1.3, "m": 1.9}),
    "snip-plastic": ("f V²/(2 * 9.80665 D) = k D^-1.226 V^1.774", {"k": 6e-4}),
    "hazen-williams": ("V = 0.849 c * (D/4)^0.63 (f V²/(2 * 9.80665 D))^0.54", {"c": 110}),
}

# Forms with many coefficients, and what to plant in them.
FREE_FORMS = {
    "1/sqrt(f) = -2 * log10(k_e/(a*D) + b/(Re*sqrt(f)))": K_E | {"a": 3.7, "b": 2.51},
    "1/√f = -a*lg(k_e/(3.7D) + b/(Re√f))": K_E | {"a": 2, "b": 2.51},
    "1/√f = a*lg((k_e/(3.7D))^n + b/Re)": K_E | {"a": -1.8, "b": 6.9, "n": 1.11},
    "f = a/lg(k_e/(3.7D) + b/Re^n)^2": K_E | {"a": 0.25, "b": 5.74, "n": 0.9},
    "f = c*(b/Re + k_e/D)^n": K_E | {"c": 0.11, "b": 68, "n": 0.25},
    "f = a*(1 + (2e4 k_e/D + b/Re)^n)": K_E | {"a": 0.0055, "b": 1e6, "n": 1 / 3},
    "f = a + b*Re^n": {"a": 0.0032, "b": 0.221, "n": -0.237},
    "1/√f = a*lg(Re√f) + b": {"a": 1.93, "b": -0.537},
    "1/√f = a*lg(Re√f) - b - c/(Re√f)^n": {"a": 1.93, "b": 0.475, "c": 70, "n": 0.55},
    "f = a + b/ln(Re) + c/ln(Re)^2 + d/ln(Re)^3": {"a": 0.004, "b": -0.2, "c": 4, "d": 3},
    "f = a*D^m * (1 + c/V)^n": {"a": 0.0159, "m": -0.226, "c": 0.684, "n": 0.226},
    "f = a*Re^n + b*exp(-c/Re)/D^m": {"a": 0.3, "n": -0.25, "b": 0.01, "c": 2e5, "m": 0.3},
    f"1/√f = a - b*lg(k_e/D * (exp(-s/{_K_PLUS}) + c/{_K_PLUS}))": K_E
    | {"a": 1.14, "b": 2, "s": 7.5, "c": 3.3},
    "f = a*(k_e/D)^m + b*k_e/D + c*(k_e/D)^0.44 * Re^(-n*(k_e/D)^0.134)": K_E
    | {"a": 0.094, "m": 0.225, "b": 0.53, "c": 88, "n": 1.62},
}


def generated(law, planted, seed=0, noise=0.01, flows=8, diameters=(0.05, 0.1, 0.3, 0.8)):
    """A table of the law's λ, with scatter."""
    reynolds, diameter = np.array(list(product(np.geomspace(1e4, 3e6, flows), diameters))).T
    values = {p.name: p.published for p in law.parameters} | planted
    friction = law.evaluate(reynolds, diameter, values, VISCOSITY)
    friction = friction * np.exp(np.random.default_rng(seed).normal(0, noise, len(friction)))
    return pd.DataFrame({"Re": reynolds, "D (m)": diameter, "lambda": friction})


def search_succeeds(text, seed):
    """Whether the best start fits as well as the planted coefficients do, which vary by seed."""
    law, random = typed_law(text), np.random.default_rng(seed)
    planted = {
        name: value * np.exp(random.normal(0, 1.0 if name == "k_e" else 0.1))
        for name, value in FREE_FORMS[text].items()
    }
    reynolds, diameter, friction = generated(law, planted, seed).to_numpy().T
    rows = Rows(reynolds, diameter, np.full(len(friction), VISCOSITY), friction)
    spans = {p.name: (p.lower, p.upper * (0.05 if p.relative else 1)) for p in law.parameters}
    found = dict(zip(spans, law.search(rows, {}, spans, {})[0][0], strict=True))
    found_rms, planted_rms = (
        np.std(np.log(law.evaluate(reynolds, diameter, values, VISCOSITY) / friction))
        for values in (found, planted)
    )
    return found_rms < 1.1 * planted_rms


def fit_both_ways(name, **table):
    """Functions that fit one generated table by the built-in law, and by its formula."""
    text, planted = TYPED[name]
    data = generated(get_law(name), planted, **table)
    if "Re" in data:  # a typed formula states no range, so both get the rows of the law's own
        data = data[data["Re"].between(*get_law(name).reynolds_range)]
    given = {"fanning": False, "viscosity": VISCOSITY}
    return lambda: calib.fit(data, name, **given), lambda: calib.fit(data, formula=text, **given)


def seconds(work, repeats=3):
    """The least processor time of a few runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main():
    print(f"Time of a whole fit in ms: built-in, typed, and their ratio (limit {MOST_TIME_RATIO})")
    missed = []
    for name in TYPED:
        cells = []
        for flows in (8, 2500):
            built_in, typed = map(seconds, fit_both_ways(name, flows=flows))
            times = f"{1e3 * built_in:5.0f} {1e3 * typed:5.0f} {typed / built_in:4.1f}"
            cells.append(f"{4 * flows} rows: {times}")
            if typed / built_in > MOST_TIME_RATIO:
                missed.append(f"the time of {name} on {4 * flows} rows")
        print(f"{name:15}", "   ".join(cells), flush=True)
    print(f"\nOf {TABLES} tables, those on which the search found the best fit")
    for text in FREE_FORMS:
        found = sum(search_succeeds(text, seed) for seed in range(TABLES))
        print(f"{found:3}  {text}", flush=True)
        if found < LEAST_FOUND:
            missed.append(f"the search for {text}")
    finish(missed)


if __name__ == "__main__":
    main()
