"""Audit the Kyiv tables, and the coefficients of SNiP 2.04.02-84 that follow from others."""

from collections.abc import Iterator
from math import pi, sqrt

from calib.laws.power_laws import JOINTS, LAYING
from calib.studies.audit.checks import Check, Tables, check
from calib.studies.audit.tepaks import GRAVITY
from calib.studies.published import SNIP_NAMES, USED_FROM_SPEED

# Kyiv's table 3 gives one multiplier θ to each of these pairs of the standard's rows.
_SAME_THETA = {
    "lined-cement-sprayed": "concrete-pressed",
    "lined-cement-centrifuged": "concrete-centrifuged",
}


def _roughness_coefficient(k: float, tau: float) -> float:
    """Return the n of Chézy's C = R^(τ/2)/n that matches λ = k·D^−τ, where k is for D in mm."""
    return float(4 ** (-(1 + tau) / 2) * sqrt(k * 1000**-tau / (2 * GRAVITY)))


def checks(tables: Tables) -> Iterator[Check]:
    """Recompute the figures of the Kyiv paper and of the standard that follow from other figures.

    Args:
        tables: The printed tables.

    Yields:
        The verdict on each figure.
    """
    for row in tables.rows["kyiv_coefficients"]:
        fitted = row.figure("k"), row.figure("tau")
        yield check(row.figure("z"), lambda tau: (1 + tau) / 2, row.figure("tau"))
        yield check(row.figure("n"), _roughness_coefficient, *fitted)
        yield check(
            row.figure("W_unit"),
            lambda k, tau: 2 ** -(1 + tau) / _roughness_coefficient(k, tau),
            *fitted,
        )
        yield check(row.figure("K_unit"), lambda w: w * pi / 4, row.figure("W_unit"))
        yield check(row.figure("A_upper", 3), 1.0, note="Where the quadratic zone starts, λ = λ_q.")
        yield check(
            row.figure("A_lower"),
            lambda upper, lower: 0.375 ** (upper - lower),
            row.figure("B_upper"),
            row.figure("B_lower"),
            note="The value at which the two branches meet.",
        )
    for row in tables.rows["kyiv_table3"]:
        yield check(row.figure("beta"), row["theta"] ** -0.5)
    yield check(tables.stated("kyiv capacity factor for laying"), LAYING**-0.5)
    yield check(tables.stated("kyiv capacity factor for joints"), JOINTS**-0.5)

    snip = {name: tables.find("snip_2_04_02_84", words) for words, name in SNIP_NAMES.items()}
    asbestos_cement, used_slow = snip["asbestos-cement"], snip["used-slow"]
    for name in (*_SAME_THETA.values(), "lined-polymer"):
        yield check(
            tables.find("kyiv_table3", name).figure("theta"),
            lambda lined, base: lined / base,
            snip[name].figure("A1_x1000"),
            asbestos_cement.figure("A1_x1000"),
            note="The standard's A₁ for this pipe, over that for asbestos cement.",
        )
    for name, other in _SAME_THETA.items():
        yield check(snip[name].figure("A1_x1000"), snip[other]["A1_x1000"], note=f"As {other}.")
    for name in (*_SAME_THETA, *_SAME_THETA.values(), "lined-polymer"):
        for column in ("m", "A0", "C"):
            yield check(
                snip[name].figure(column), asbestos_cement[column], note="Asbestos cement's."
            )
    yield check(
        snip["used-fast"].figure("A1_x1000"),
        lambda a1, c: a1 * (used_slow["A0"] + c / USED_FROM_SPEED) ** used_slow["m"],
        used_slow.figure("A1_x1000"),
        used_slow.figure("C"),
        note="The value at which the two formulas for used pipes meet.",
    )
    yield check(snip["used-fast"].figure("m"), used_slow["m"], note="That of the slower flows.")
