"""Audit Reshetnikova's tables 2 to 5 and her worked example, by the methods that she states."""

from collections.abc import Iterator
from dataclasses import replace
from math import log10, pi

import numpy as np

from calib import laws
from calib.laws.logarithmic import equivalent_roughness
from calib.studies.audit.checks import Check, Claim, Printed, Row, Tables, check, printed
from calib.studies.audit.tepaks import GRAVITY

# The water's kinematic viscosity (m²/s) is a printed figure, so that its rounding is counted.
_VISCOSITY = printed("", "", "", "1.02e-6")
_SPEED = 3.0  # Table 3 is for this speed (m/s).
# Her table 1 gives these ranges of k_e (m).
_STEEL_ROUGHNESS = {"new-steel": (1e-4, 2e-4), "used-steel": (8e-4, 1e-3)}
_BLASIUS_TO = 1e5  # A smooth pipe follows Blasius's law below this Re, and the VTI law from it.
# In table 3, flows (m³/h) above this are read to three significant digits, and the others to two.
_THREE_DIGITS_ABOVE = 500


def _hydraulic_gradient(friction: float | np.ndarray, speed: float, diameter: float) -> float:
    """Return the head loss per length (m/m) from λ, the speed (m/s) and the bore (m)."""
    return float(friction) * speed**2 / (2 * GRAVITY * diameter)


def _smooth_gradient(speed: float, diameter: float, viscosity: float) -> float:
    """Return the head loss per length (m/m) of a smooth pipe. The arguments are in SI."""
    reynolds = speed * diameter / viscosity
    return _hydraulic_gradient(
        (laws.blasius if reynolds < _BLASIUS_TO else laws.vti)(reynolds), speed, diameter
    )


def checks(tables: Tables) -> Iterator[Check]:
    """Recompute tables 2 to 4 and the figures in her text. `gas_table` deals with table 5.

    Args:
        tables: The printed tables.

    Yields:
        The verdict on each figure.
    """
    for row in tables.rows["reshetnikova_table2"]:
        yield _limiting_speed(row)
    for row in tables.rows["reshetnikova_table3"]:
        yield from _four_methods(tables, row)
    for row in tables.rows["reshetnikova_table4"]:
        yield from _steel_and_plastic(row)
    yield from _statements(tables)


def _limiting_speed(row: Row) -> Check:
    """Check a limiting speed of table 2, which is the speed at Re = 27·(D/k_e)^1.14."""
    reynolds = 27 * (row["diameter_mm"] / row["roughness_mm"]) ** 1.14
    speed_per_viscosity = reynolds / (row["diameter_mm"] / 1000)
    return check(row.figure("speed_m_s", 2), lambda nu: nu * speed_per_viscosity, _VISCOSITY)


def _four_methods(tables: Tables, row: Row) -> Iterator[Check]:
    """Check a row of table 3: the flow, Re, and a plastic pipe's loss by each of four methods.

    The roughness is that of the plastic pipe in table 2 whose diameter is nearest.

    Yields:
        The verdict on each of the row's six figures.
    """
    diameter = row["diameter_mm"] / 1000
    plastic = [r for r in tables.rows["reshetnikova_table2"] if r.text("pipe") == "plastic"]
    nearest = min(plastic, key=lambda r: abs(r["diameter_mm"] - row["diameter_mm"]))
    roughness = nearest["roughness_mm"] / row["diameter_mm"]
    reynolds = _SPEED * diameter / _VISCOSITY.value

    def by_sp_40_102(viscosity: float) -> float:
        return _hydraulic_gradient(
            laws.sp_40_102(_SPEED * diameter / viscosity, roughness), _SPEED, diameter
        )

    flow = row.figure("flow_m3_h", 3 if row["flow_m3_h"] > _THREE_DIGITS_ABOVE else 2)
    yield check(flow, 3600 * _SPEED * pi / 4 * diameter**2)
    yield check(row.figure("reynolds_1e5"), lambda nu: _SPEED * diameter / nu / 1e5, _VISCOSITY)
    yield check(
        row.figure("classical", 2), lambda nu: _smooth_gradient(_SPEED, diameter, nu), _VISCOSITY
    )
    iso = laws.iso_10501(reynolds, _SPEED, diameter)
    yield check(row.figure("iso_10501", 2), _hydraulic_gradient(iso, _SPEED, diameter))
    snip = laws.snip_plastic(_SPEED, diameter, tables.stated("reshetnikova SNiP plastic: K").value)
    yield check(
        row.figure("snip", 2), _hydraulic_gradient(snip, _SPEED, diameter), note="With her own K."
    )
    yield check(row.figure("sp_40_102", 2), by_sp_40_102, _VISCOSITY)


def _speed_and_bore(row: Row) -> tuple[float, float]:
    """Return the speed (m/s) and the bore (m) of a row of table 4 or 5."""
    diameter = (row["outer_mm"] - 2 * row["wall_mm"]) / 1000
    return row["flow_m3_h"] / 3600 / (pi / 4 * diameter**2), diameter


def _steel_and_plastic(row: Row) -> Iterator[Check]:
    """Check a row of table 4 or 5, with water as the fluid.

    A plastic pipe is taken as smooth. A steel pipe is taken as fully rough, and its loss agrees if
    any roughness in the range of her table 1 gives it.

    Yields:
        The verdict on the speed, and then the verdict on the loss.
    """
    speed, diameter = _speed_and_bore(row)
    # A trailing zero in this table only pads the column, and is not significant.
    yield check(row.figure("speed_m_s", 2), speed)
    loss = row.figure("loss_m_per_100m", 2)
    if row.text("pipe") not in _STEEL_ROUGHNESS:
        note = "For smooth pipe: by Blasius's law under Re 1e5, and else by the VTI law."
        yield check(
            loss, lambda nu: 100 * _smooth_gradient(speed, diameter, nu), _VISCOSITY, note=note
        )
        return
    low, high = (
        100 * _hydraulic_gradient(laws.prandtl_rough(k_e / diameter), speed, diameter)
        for k_e in _STEEL_ROUGHNESS[row.text("pipe")]
    )
    friction = np.asarray(loss.value / 100 / _hydraulic_gradient(1.0, speed, diameter))
    implied_k_e = diameter * equivalent_roughness(np.asarray(np.inf), friction)
    note = f"It takes k_e = {1000 * implied_k_e:.2g} mm, against her table 1's "
    note += "{:g} to {:g}.".format(*(1000 * k_e for k_e in _STEEL_ROUGHNESS[row.text("pipe")]))
    yield check(loss, (low + high) / 2, extra_tolerance=(high - low) / 2, note=note)


def _statements(tables: Tables) -> Iterator[Check]:
    """Check the constants and the worked example in her running text."""

    def stated(name: str) -> Printed:
        return tables.stated(f"reshetnikova {name}")

    numerator = float(laws.prandtl_rough(1e-3)) * log10(3700) ** 2
    # The numerator is printed with one digit, but it is exact, so it gets a finer tolerance.
    yield check(replace(stated("rough law: numerator"), unit=0.01), numerator)
    yield check(
        stated("Blasius at 20 °C: K"), lambda nu: 0.3164 * nu**0.25 / (2 * GRAVITY), _VISCOSITY
    )
    plastic = tables.find("snip_2_04_02_84", "plastic")
    factor, diameter_exponent, speed_exponent = (
        stated(f"SNiP plastic: {name}") for name in ("K", "exponent of D", "exponent of V")
    )
    yield check(factor, plastic["A1_x1000"] / 1000 * plastic["C"] ** plastic["m"] / (2 * GRAVITY))
    yield check(diameter_exponent, -1 - plastic["m"])
    yield check(speed_exponent, 2 - plastic["m"])
    for speed in (2, 1.5):
        diameter = (0.01 / (factor.value * speed**speed_exponent.value)) ** (
            1 / diameter_exponent.value
        )
        flow = 3600 * speed * pi / 4 * diameter**2
        yield check(stated(f"example at {speed} m/s: flow in m³/h"), flow)
    yield check(stated("example at 1.5 m/s: bore in m"), diameter)


def gas_table(tables: Tables) -> Iterator[Check]:
    """Check the speeds in table 5, which is for gas, and find losses that repeat those of water.

    No gas has water's kinematic viscosity, so a loss that equals the one in table 4 was copied.

    Args:
        tables: The printed tables.

    Yields:
        The verdict on each speed, and the verdict "differs" for each copied loss.
    """
    water = {row.name: row for row in tables.rows["reshetnikova_table4"]}
    for row in tables.rows["reshetnikova_table5"]:
        speed, loss = _steel_and_plastic(row)
        yield speed
        if row.name in water and row["loss_m_per_100m"] == water[row.name]["loss_m_per_100m"]:
            note = "The loss of gas is that of water in table 4, digit for digit."
            yield Check(
                loss.table, loss.row, loss.column, loss.printed, None, None, None, "differs", note
            )


def claims(tables: Tables) -> Iterator[Claim]:
    """Test whether the losses of PE pipe in table 4 are at least those of a smooth pipe.

    Args:
        tables: The printed tables.

    Yields:
        The claim with its verdict.
    """
    plastic = [
        row
        for row in tables.rows["reshetnikova_table4"]
        if row.text("pipe") not in _STEEL_ROUGHNESS
    ]
    shortfalls = []
    for row in plastic:
        speed, diameter = _speed_and_bore(row)
        smooth_gradient = _hydraulic_gradient(
            laws.prandtl_smooth(speed * diameter / _VISCOSITY.value), speed, diameter
        )
        if (share := 1 - row["loss_m_per_100m"] / 100 / smooth_gradient) > 0:
            shortfalls.append(share)
    yield Claim(
        "Reshetnikova",
        "Table 4 gives losses that PE pipe can have.",
        "does not hold" if shortfalls else "holds",
        f"{len(shortfalls)} of its {len(plastic)} PE rows lie below Prandtl's smooth-pipe law"
        + (f", by {min(shortfalls):.1%} to {max(shortfalls):.1%}." if shortfalls else "."),
    )
