"""One table drives the tests of every law. The references restate each paper in mpmath."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import product

import mpmath as mp
import numpy as np
import pandas as pd
import pytest

import calib
from calib.laws import all_laws, get_law
from tests.laws import references as ref

N = mp.mpf


@dataclass
class Row:
    reference: Callable
    planted: dict
    limits: list  # the function's arguments, the λ that they tend to, and how closely
    spans: dict = field(default_factory=dict)  # where the reference holds, if not everywhere


SMOOTH = float(ref.prandtl(1e5))
BRANCHES = {"a_upper": 1, "b_upper": -0.06, "a_lower": 0.918, "b_lower": -0.137}
ROUGH = (2 * np.log10(370)) ** -2  # at k_e/D = 0.01
LIKE_COLEBROOK = [((1e5, 0), SMOOTH, 0.015), ((1e15, 0.01), ROUGH, 3e-3)]
LAMINAR = [((1e-20, 0.01), 6.4e21, 1e-12), ((500, 0.01), 0.128, 1e-6)]
K_E, LINE = {"k_e": 3e-4}, {"a": (1, 5), "b": (-20, 3)}
TABLE = {
    "colebrook": Row(
        ref.colebrook,
        {"k_e": 3e-4},
        [((1e5, 0), SMOOTH, 1e-3), ((1e15, 0.01), (2 * np.log10(370)) ** -2, 1e-9)],
    ),
    # Swanson et al. measured 0.01805 at this Re.
    "prandtl-smooth": Row(ref.prandtl, {}, [((84760,), 0.01805, 0.04)]),
    "tepaks": Row(
        ref.tepaks,
        {"delta": 1e-4, "a": 7.1, "m": 0.6},
        [
            ((1e5, 0, 0.72, 0.83), SMOOTH, 3e-3),
            ((1e8, 1e-3, 5.1, 0.71), float(ref.rough(1e-3)), 1e-12),
        ],
    ),
    # Tepaks' eq. 2 with eq. 6.
    "rough": Row(
        ref.rough, {"delta": 4.5e-4}, [((0.3e-3,), (1.74 + 2 * np.log10(500)) ** -2, 3e-3)]
    ),
    "mikhailov": Row(
        ref.mikhailov,
        {"k_e": 4e-4, "alpha": 0.8, "sigma": 7.5},
        [
            ((1e5, 0, 1, 7.5), SMOOTH, 1e-3),
            ((1e5, 1e-3, 0, 7.5), float(ref.colebrook(1e5, 1e-3)), 2e-3),
            ((1e15, 0.01, 1, 7.5), 5.14**-2, 1e-9),
        ],
    ),
    "power": Row(ref.power, {"k": 0.053, "tau": 0.2076}, [((0.001, 0.053, 0.2), 0.053, 1e-12)]),
    "kyiv": Row(
        ref.kyiv,
        {"k": 0.053, "tau": 0.2076, "n_q": 7315, "eta": 0.75, **BRANCHES},
        [((1e8, 0.1, 0.053, 0.2, 7315, 0.75), 0.053 * 100**-0.2, 1e-12)],
    ),
    "shevelev": Row(
        ref.shevelev,
        {"a0": 1, "a1": 0.0159, "c": 0.684, "m": 0.226},
        [((1e18, 0.5, 1, 0.021, 0.867, 0.3), 0.021 / 0.5**0.3, 1e-9)],
    ),
    "prandtl-rough": Row(ref.prandtl_rough, K_E, [((0.01,), ROUGH, 1e-3)]),
    "adamov": Row(
        ref.adamov, K_E | {"n": 2.5}, [((1e5, 1e-3, 1), float(ref.colebrook(1e5, 1e-3)), 1e-12)]
    ),
    # Its table 3: a spun concrete pipe carries 0.891 of what asbestos cement does.
    "kyiv-field": Row(
        ref.kyiv_field,
        {"theta": 1.26},
        [((1e8, 0.1, 1.26, 1), 0.0384 * 100**-0.191 / 0.891**2, 1e-3)],
    ),
    "sp-40-102": Row(ref.sp_40_102, K_E, [((1e9, 0.01), ROUGH, 1e-12)]),
    "blasius": Row(ref.blasius, {"c": 0.3, "n": 0.24}, [((1e5,), SMOOTH, 0.02)]),
    "vti": Row(ref.vti, {"c": 1.1, "n": 2.6}, [((1e5,), SMOOTH, 0.01)]),
    "konakov": Row(ref.konakov, {"a": 1.9, "b": 1.7}, [((1e5,), 7.5**-2, 1e-12)], LINE),
    "filonenko": Row(ref.konakov, {"a": 1.9, "b": 1.7}, [((1e5,), 7.46**-2, 1e-12)], LINE),
    "altshul": Row(ref.altshul, K_E, [((1e5, 0), 0.3164 / 1e5**0.25, 2e-3)]),
    "altshul-log": Row(
        ref.altshul_log, K_E, [((1e5, 0), SMOOTH, 0.01), ((1e15, 0.01), 5.4**-2, 1e-9)]
    ),
    "shifrinson": Row(ref.shifrinson, K_E, [((1e-4,), 0.011, 1e-12)]),
    "zones": Row(
        ref.zones,
        K_E,
        [((2319, 0.01), 64 / 2319, 0), ((1e4, 1e-4), 0.03164, 1e-12), ((1e7, 1e-4), 0.011, 1e-12)],
    ),
    "frenkel": Row(ref.frenkel, K_E, LIKE_COLEBROOK),
    "swamee-jain": Row(ref.swamee_jain, K_E, LIKE_COLEBROOK),
    "haaland": Row(ref.haaland, K_E, LIKE_COLEBROOK),
    "serghides": Row(ref.serghides, K_E, LIKE_COLEBROOK),
    "churchill": Row(ref.churchill, K_E, [*LIKE_COLEBROOK, *LAMINAR]),
    "cheng": Row(ref.cheng, K_E, [*LIKE_COLEBROOK, *LAMINAR]),
    "epanet": Row(ref.epanet, K_E, [*LIKE_COLEBROOK, *LAMINAR, ((3000, 1e-3), 0.033616, 2e-5)]),
    "manning": Row(ref.manning, {"n": 0.013}, [((4, 0.01), 8e-4 * 9.80665, 1e-12)]),
    "forchheimer": Row(ref.manning, {"n": 0.013}, [((4 / 32, 0.01), 32e-4 * 9.80665, 1e-12)]),
    "pavlovsky": Row(ref.pavlovsky, {"n": 0.013}, [((4, 0.01), 8e-4 * 9.80665, 1e-12)]),
    # Tepaks: K = 4.0 is his Δ = 0.45 mm.
    "agroskin": Row(
        ref.agroskin,
        {"k": 4.0},
        [((0.3, 4.0), float(ref.rough(0.45 / 300)), 4e-3)],
        {"k": (3.1, 15)},
    ),
    "gradient": Row(
        ref.gradient,
        {"k": 1e-3, "n": -1.3, "m": 1.9},
        [((7, 3, 1e-3, -1, 2), 2e-3 * 9.80665, 1e-12)],
    ),
    # Reshetnikova's table 3, at 20 and 1000 mm.
    "iso-10501": Row(
        ref.iso_10501,
        {"k": 5e-4},
        [
            ((5.86e4, 3, 0.02), 0.475 * 0.02 * 19.62 / 9, 2e-3),
            ((2.93e6, 3, 1), 0.0042 * 19.62 / 9, 0.01),
        ],
    ),
    # The standard's tables: 2 L/s in 57 mm loses 14.90 m/km.
    "snip-plastic": Row(
        ref.gradient, {"k": 6e-4}, [((0.78377, 0.057), 0.0149 * 0.057 * 19.62 / 0.78377**2, 1e-3)]
    ),
    # The form h = 10.67·L·Q^1.852/(C^1.852·D^4.87).
    "hazen-williams": Row(
        ref.hazen_williams,
        {"c": 110},
        [((4 / np.pi, 1, 100), 10.67 / 100**1.852 * 19.6133 * (np.pi / 4) ** 2, 2e-3)],
    ),
    "spline": Row(
        ref.spline,
        K_E | {f"c{j}": 0.6 * np.exp(-(((j - 9) / 2.5) ** 2)) for j in range(1, 18)},
        [((1e5, 1e-6, *[1] * 17), SMOOTH, 1e-3), ((1e15, 0.01, *[1] * 17), ROUGH, 1e-9)],
        {f"c{j}": (-0.2, 0.4) for j in range(1, 18)},  # wilder ones can have several roots
    ),
    # Their friction factors as they are usually quoted; Weymouth's is 0.032/D^⅓, with D in inches.
    "panhandle-a": Row(
        ref.panhandle_a, {"efficiency": 0.9}, [((1e7, 0.5, 1), 0.085 * 1e7**-0.147, 0.05)]
    ),
    "panhandle-b": Row(
        ref.panhandle_b, {"efficiency": 0.9}, [((1e7, 0.5, 1), 0.015 * 1e7**-0.0392, 0.05)]
    ),
    "weymouth": Row(ref.weymouth, {"efficiency": 0.9}, [((8 * 0.0254, 1), 0.016, 0.01)]),
    "laminar": Row(ref.laminar, {}, [((1000,), 0.064, 1e-12)]),
    "transition": Row(
        ref.transition,
        K_E | {"re_c": 2400, "width": 0.08},
        [((500, 0.001, 2400, 0.08), 0.128, 1e-12), ((1e15, 0.01, 2400, 0.08), ROUGH, 1e-6)],
    ),
    "auto": Row(ref.auto, K_E | {"alpha": 0.8}, [((1e15, 0.01, 1), 5.14**-2, 1e-9)]),
}
every_law = pytest.mark.parametrize("name", TABLE)


def planted(name):
    return {p.name: p.published for p in get_law(name).parameters} | TABLE[name].planted


def typical(name):
    return get_law(name).arguments(1e5, 0.1, planted(name))


def test_the_table_has_every_law():
    assert set(TABLE) == {law.name for law in all_laws()}


@every_law
def test_against_mpmath_over_the_allowed_range(name):
    law, random = get_law(name), np.random.default_rng(1)
    least = 100 if law.transition else 4e3
    inputs = {"reynolds": (least, 1e8), "speed": (0.01, 20), "diameter": (0.005, 4)}
    spans = [inputs[key] for key in law.inputs]
    spans += [TABLE[name].spans.get(p.name, (p.lower, p.upper)) for p in law.parameters]
    corners = np.transpose([random.choice(span, 40) for span in spans])
    cases = [np.unique(corners, axis=0), [typical(name)]]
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
    # One hard point sends its whole block to the slower solver, so each is tried alone too.
    np.testing.assert_allclose([law.function(*case) for case in cases], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["colebrook", "tepaks", "mikhailov", "adamov"])
@pytest.mark.parametrize("shape", [(40_000, 1, 1), (3, 20_000, 1), (900, 7, 5), (1, 2, 30_000)])
def test_blocks_change_nothing(name, shape):
    random, function = np.random.default_rng(3), get_law(name).function
    reynolds = 10 ** random.uniform(3.6, 8, (shape[0], 1, shape[2]))
    roughness, rest = 10 ** random.uniform(-6, -2, (shape[1], 1)), typical(name)[2:]
    whole = function(reynolds, roughness, *rest)
    for i, j, k in np.transpose([random.integers(size, size=20) for size in shape]):
        assert whole[i, j, k] == pytest.approx(
            function(reynolds[i, 0, k], roughness[j, 0], *rest), rel=1e-12
        )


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
        idle = {"kyiv": (8, 9), "kyiv-field": (9, 10), "iso-10501": (6, 7, 8)}  # the other branch
        assert np.isnan(first) or place in idle[name]


@every_law
def test_impossible_input_is_named(name):
    law, arguments = get_law(name), typical(name)
    for place, label in enumerate([*law.inputs, *(p.name for p in law.parameters)]):
        for bad in (-200.0, np.inf, "1", None):
            with pytest.raises(calib.InputError, match=label):
                law.function(*arguments[:place], bad, *arguments[place + 1 :])
        if label in ("k_e", "delta"):
            with pytest.raises(calib.InputError, match=r"roughness.*not 40"):
                law.function(*arguments[:place], [1e-3, 40], *arguments[place + 1 :])


# tests/regimes recovers the others, which need laminar rows or are not fitted by least squares.
# tests/pipes/test_metered_gas.py recovers those of gas lines.
@pytest.mark.parametrize(
    "name",
    [n for n in TABLE if n not in ("laminar", "transition", "auto") and not get_law(n).for_gas],
)
@pytest.mark.parametrize("noise", [0, 0.005])
def test_recovers_planted_parameters(name, noise):
    law, row = get_law(name), TABLE[name]
    points = np.array(list(product(np.geomspace(1e4, 1e7, 14), [0.05, 0.1, 0.2, 0.4, 0.8])))
    exact = np.array([float(row.reference(*law.arguments(*at, planted(name)))) for at in points])
    table = pd.DataFrame(points, columns=["Re", "D (m)"])
    table["lambda"] = exact * np.exp(np.random.default_rng(2).normal(0, noise, len(exact)))
    fit = calib.fit(table, name, fanning=False, viscosity=1.3e-6)
    if law.penalty:  # its curve is recovered, not each coefficient
        found = fit.friction_factor(*points.T)
        assert np.std(np.log(found / exact)) < noise / 2 + 1e-4
        return
    assert fit.metrics["rms_percent"] <= 120 * noise + 1e-5
    for parameter, truth in row.planted.items():
        found = fit.parameters[parameter]
        assert found.status in ("fitted", "fixed")
        assert found.value == pytest.approx(truth, rel=1e-6, abs=4 * (found.stderr or 0))


def test_a_wild_spline_solves_its_equation_at_every_point_of_a_large_array():
    """Such points need very different numbers of steps, and fill several blocks."""
    from scipy.interpolate import BSpline

    random = np.random.default_rng(0)
    coefficients = random.choice([-1.0, 2.0], (20, 17))
    reynolds, roughness = 10 ** random.uniform([[3.6], [-5]], [[7], [-1.5]], (2, 1000))
    y = calib.laws.spline(reynolds, roughness, *coefficients.T[..., None]) ** -0.5
    place = 4 * (np.log10(roughness * reynolds / (y * np.sqrt(8))) + 1)
    bump = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)
    extra = sum(coefficients[:, [j]] * np.nan_to_num(bump(place - j)) for j in range(17))
    assert y == pytest.approx(-2 * np.log10(roughness / 3.7 + 2.51 * y / reynolds) + extra, 1e-10)
