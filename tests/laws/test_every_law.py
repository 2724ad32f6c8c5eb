"""One table drives the tests of every law. The references restate each paper in mpmath."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import mpmath as mp
import numpy as np
import pandas as pd
import pytest

import calib
from calib.laws import all_laws, get_law

lg, N = mp.log10, mp.mpf


def implicit(right_side):
    """λ from y = right_side(y), y = 1/√λ, by bisection."""
    low, high = N("1e-6"), N(60)
    for _ in range(62):
        middle = (low + high) / 2
        low, high = (middle, high) if middle < right_side(middle) else (low, middle)
    return low**-2


def colebrook(re, e):
    return implicit(lambda y: -2 * lg(e / N("3.7") + N("2.51") * y / re))


def prandtl(re):
    return implicit(lambda y: 2 * lg(re / y) - N("0.8"))


def rough(d):
    return (N("0.7") + 2 * lg(1 / (2 * d))) ** -2


def tepaks(re, d, a, m):
    d = d or N("1e-40")

    def right_side(y):
        x = d * re / (y * mp.sqrt(8))
        return N("0.7") + 2 * lg(1 / (2 * d)) + 2 * lg(min(x, x / (a + m * x), 1))

    return implicit(right_side)


def mikhailov(re, e, alpha, sigma):
    e = e or N("1e-40")

    def right_side(y):
        k = e * re / (y * mp.sqrt(8))
        return N("1.14") - 2 * lg(e * (mp.exp(-min(sigma * alpha / k, 999)) + N("3.3") / k))

    return implicit(right_side)


def power(d, k, tau):
    return k * (1000 * d) ** -tau


def kyiv(re, d, k, tau, n, eta, a1, b1, a2, b2):
    ratio = re / (n * (1000 * d) ** eta)
    a, b = (1, 0) if ratio >= 1 else (a1, b1) if ratio >= 0.375 else (a2, b2)
    return power(d, k, tau) * a * ratio**b


def shevelev(re, d, a0, a1, c, m):
    return a1 * (a0 + c / (re * N("1.3e-6") / d)) ** m / d**m


@dataclass
class Row:
    reference: Callable
    planted: dict
    limits: list  # the function's arguments, the λ that they tend to, and how closely


SMOOTH = float(prandtl(1e5))
BRANCHES = {"a_upper": 1, "b_upper": -0.06, "a_lower": 0.918, "b_lower": -0.137}
TABLE = {
    "colebrook": Row(
        colebrook,
        {"k_e": 3e-4},
        [((1e5, 0), SMOOTH, 1e-3), ((1e15, 0.01), (2 * np.log10(370)) ** -2, 1e-9)],
    ),
    # Swanson et al. measured 0.01805 at this Re.
    "prandtl-smooth": Row(prandtl, {}, [((84760,), 0.01805, 0.04)]),
    "tepaks": Row(
        tepaks,
        {"delta": 1e-4, "a": 7.1, "m": 0.6},
        [((1e5, 0, 0.72, 0.83), SMOOTH, 3e-3), ((1e8, 1e-3, 5.1, 0.71), float(rough(1e-3)), 1e-12)],
    ),
    # Tepaks' eq. 2 with eq. 6.
    "rough": Row(rough, {"delta": 4.5e-4}, [((0.3e-3,), (1.74 + 2 * np.log10(500)) ** -2, 3e-3)]),
    "mikhailov": Row(
        mikhailov,
        {"k_e": 4e-4, "alpha": 0.8, "sigma": 7.5},
        [
            ((1e5, 0, 1, 7.5), SMOOTH, 1e-3),
            ((1e5, 1e-3, 0, 7.5), float(colebrook(1e5, 1e-3)), 2e-3),
            ((1e15, 0.01, 1, 7.5), 5.14**-2, 1e-9),
        ],
    ),
    "power": Row(power, {"k": 0.053, "tau": 0.2076}, [((0.001, 0.053, 0.2), 0.053, 1e-12)]),
    "kyiv": Row(
        kyiv,
        {"k": 0.053, "tau": 0.2076, "n_q": 7315, "eta": 0.75, **BRANCHES},
        [((1e8, 0.1, 0.053, 0.2, 7315, 0.75), 0.053 * 100**-0.2, 1e-12)],
    ),
    "shevelev": Row(
        shevelev,
        {"a0": 1, "a1": 0.0159, "c": 0.684, "m": 0.226},
        [((1e18, 0.5, 1, 0.021, 0.867, 0.3), 0.021 / 0.5**0.3, 1e-9)],
    ),
}
every_law = pytest.mark.parametrize("name", TABLE)


def typical(name):
    return get_law(name).arguments(1e5, 0.1, TABLE[name].planted)


def test_the_table_has_every_law():
    assert set(TABLE) == {law.name for law in all_laws()}


@every_law
def test_against_mpmath_over_the_allowed_range(name):
    law, random = get_law(name), np.random.default_rng(1)
    spans = [{"reynolds": (4e3, 1e8), "diameter": (0.005, 4)}[key] for key in law.inputs]
    spans += [(p.lower, p.upper) for p in law.parameters]
    corners = np.array(list(product(*spans)))
    cases = [corners[random.permutation(len(corners))[:40]], [typical(name)]]
    inside = [
        random.uniform(low, high, 120)
        if low < 0
        else np.exp(random.uniform(np.log(max(low, 1e-7 * high)), np.log(high), 120))
        for low, high in spans
    ]
    cases = np.vstack([*cases, np.transpose(inside)])
    with mp.workdps(30):
        expected = [float(TABLE[name].reference(*map(N, case))) for case in cases]
    np.testing.assert_allclose(law.function(*cases.T), expected, rtol=1e-12)


@every_law
def test_limits(name):
    for arguments, expected, tolerance in TABLE[name].limits:
        assert get_law(name).function(*arguments) == pytest.approx(expected, rel=tolerance)


@every_law
def test_scalars_arrays_series_and_nan(name):
    function, arguments = get_law(name).function, typical(name)
    scalar = function(*arguments)
    assert isinstance(scalar, float)
    for place, value in enumerate(arguments):

        def given(argument, place=place):
            return function(*arguments[:place], argument, *arguments[place + 1 :])

        for container in (list, np.array, pd.Series):
            np.testing.assert_allclose(given(container([value, value])), [scalar] * 2, rtol=1e-14)
        assert given(np.full((2, 3), value)).shape == (2, 3)
        assert given([]).shape == (0,)
        first, second = given([np.nan, value])
        assert second == pytest.approx(scalar, rel=1e-14)
        assert np.isnan(first) or (name == "kyiv" and place >= 8)  # the branch not in use


@every_law
def test_impossible_input_is_named(name):
    law, arguments = get_law(name), typical(name)
    for place, label in enumerate([*law.inputs, *(p.name for p in law.parameters)]):
        for bad in (-2.0, np.inf, "1", None):
            with pytest.raises(calib.InputError, match=label):
                law.function(*arguments[:place], bad, *arguments[place + 1 :])
        if label in ("k_e", "delta"):
            with pytest.raises(calib.InputError, match=r"roughness.*not 40"):
                law.function(*arguments[:place], [1e-3, 40], *arguments[place + 1 :])


@every_law
@pytest.mark.parametrize("noise", [0, 0.005])
def test_recovers_planted_parameters(name, noise):
    law, row = get_law(name), TABLE[name]
    points = np.array(list(product(np.geomspace(1e4, 1e7, 14), [0.05, 0.1, 0.2, 0.4, 0.8])))
    exact = np.array([float(row.reference(*law.arguments(*at, row.planted))) for at in points])
    table = pd.DataFrame(points, columns=["Re", "D (m)"])
    table["lambda"] = exact * np.exp(np.random.default_rng(2).normal(0, noise, len(exact)))
    fit = calib.fit(table, name, fanning=False)
    assert fit.metrics["rms_percent"] <= 120 * noise + 1e-5
    for parameter, truth in row.planted.items():
        found = fit.parameters[parameter]
        assert found.status in ("fitted", "fixed")
        assert found.value == pytest.approx(truth, rel=1e-6, abs=4 * (found.stderr or 0))
