"""Audit Tepaks' tables, worked examples and stated figures, and his criticisms of older practice.

Equations and tables are numbered as in his paper of 1958.
"""

import re
from collections.abc import Iterator
from math import log10, pi, sqrt

import numpy as np
from scipy.optimize import brentq

from calib import laws
from calib.data.catalogue import load_dataset
from calib.errors import InputError
from calib.inference.regression import regress
from calib.laws import prandtl_rough
from calib.pipes.sizing import design_diameter
from calib.predict.regimes import ROUGH_FROM
from calib.studies.audit.checks import Check, Claim, Row, Tables, check, printed

GRAVITY, VISCOSITY = 9.81, 1.3e-6  # These are Tepaks' values of g (m/s²) and ν (m²/s).
# He reads φ, the ratio of λ to its quadratic-zone value, off a chart to two decimals. That gives a
# loss this relative error, and a flow half of it.
_CHART_ERROR = 0.005
_CRITICISED_N = 0.012  # He claims that this roughness coefficient is too low for used pipes.
# His claim about V/ν needs one common roughness to widen its range by more than this factor.
_WIDER_RANGE = 2
# His claim about the power law needs its extrapolation error to exceed each baseline error by
# more than this factor.
_LARGER_ERROR = 3


def friction(material: Row, speed: float, diameter: float) -> float:
    """Return λ by Tepaks' three-zone law, for water of his viscosity.

    Args:
        material: The row of table 2 that gives Δ, a and m.
        speed: The mean speed (m/s).
        diameter: The bore (m).

    Returns:
        Darcy's friction factor.
    """
    relative_delta = material["delta_mm"] / 1000 / diameter
    return float(
        laws.tepaks(speed * diameter / VISCOSITY, relative_delta, material["a"], material["m"])
    )


def quadratic(material: Row, diameter: float) -> float:
    """Return λ in the quadratic zone, by eq. 5.

    Args:
        material: The row of table 2 that gives Δ.
        diameter: The bore (m).

    Returns:
        Darcy's friction factor.
    """
    return float(laws.rough(material["delta_mm"] / 1000 / diameter))


def onset(material: Row, friction_factor: float, delta: float) -> float:
    """Return the V/ν at which the quadratic zone starts, by eq. 7.

    Args:
        material: The row of table 2 that gives a and m.
        friction_factor: The pipe's λ in the quadratic zone.
        delta: The roughness Δ (m).

    Returns:
        The speed over the kinematic viscosity (1/m).
    """
    return sqrt(8 / friction_factor) * material["a"] / (1 - material["m"]) / delta


def measured_delta(diameter: float, friction_factor: float) -> float:
    """Solve eq. 5 for the roughness that a measured λ implies.

    Args:
        diameter: The bore (m).
        friction_factor: The pipe's λ in the quadratic zone.

    Returns:
        The roughness Δ (m).
    """
    return float(diameter / 2 * 10 ** ((0.7 - friction_factor**-0.5) / 2))


def equivalent_n(tables: Tables, law: str) -> list[float]:
    """Find the roughness coefficient n with which a law gives Tepaks' λ of used pipes.

    Args:
        tables: The printed tables.
        law: "manning" or "pavlovsky".

    Returns:
        The n for each combination of used steel or cast iron, eight bores from 0.1 to 1 m, and four
        speeds from 0.7 to 2 m/s.
    """
    coefficients = []
    for name in ("used-steel", "used-cast-iron"):
        for diameter in (0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0):
            for speed in (0.7, 1.0, 1.5, 2.0):
                bore_and_friction = (
                    diameter,
                    friction(tables.find("tepaks_table2", name), speed, diameter),
                )
                coefficients.append(
                    brentq(
                        lambda n, d, f: getattr(laws, law)(d, n) - f, 1e-3, 0.1, bore_and_friction
                    )
                )
    return coefficients


def checks(tables: Tables) -> Iterator[Check]:
    """Recompute tables 1 and 2, the appendix, the worked examples and the figures in his text.

    Args:
        tables: The printed tables.

    Yields:
        The verdict on each figure.
    """
    yield from _table1(tables)
    for row in tables.rows["tepaks_table2"]:
        yield check(row.figure("x0"), (1 - row["a"]) / row["m"])
        yield check(row.figure("x1"), row["a"] / (1 - row["m"]))
        yield check(row.figure("A1"), 0.7 - 2 * log10(2 * row["delta_mm"] / 10))
    a1 = round(0.7 - 2 * log10(2 * tables.find("tepaks_table2", "used-steel")["delta_mm"] / 10), 2)
    for row in tables.rows["tepaks_appendix"]:
        inner, diameter = _bore(row), _design_bore(row)
        area = pi / 4 * diameter**2
        conveyance = area * sqrt(2 * GRAVITY * diameter) * (a1 + 2 * log10(100 * diameter))
        yield check(row.figure("inner_mm", 4), inner)
        yield check(row.figure("design_mm", 4), 1000 * diameter)
        yield check(row.figure("area_m2", 4), area)
        yield check(row.figure("K_m3_s", 3), conveyance)
        yield check(row.figure("A_s2_m6", 3), conveyance**-2)
    for row in tables.rows["tepaks_examples"]:
        yield from _example(tables, row)
    yield from _statements(tables)


def _table1(tables: Tables) -> Iterator[Check]:
    """Check each pipe's Δ and V/ν in table 1, from its measured λ in the quadratic zone."""
    for row in tables.rows["tepaks_table1_shevelev"]:
        material = tables.find("tepaks_table2", row.text("material"))
        diameter, measured = row["diameter_mm"] / 1000, row.figure("lambda_quadratic_x100")

        def delta(percent: float, diameter: float = diameter) -> float:
            return measured_delta(diameter, percent / 100)

        def onset_in_millions(percent: float, material: Row = material) -> float:
            return onset(material, percent / 100, delta(percent)) / 1e6

        yield check(row.figure("delta_mm"), lambda x: 1000 * delta(x), measured)
        yield check(row.figure("v_over_nu_1e6_per_m"), onset_in_millions, measured)


def _bore(row: Row) -> float:
    """Return the bore (mm) of a pipe in the appendix: from its wall, or else its nominal size."""
    return row["outer_mm"] - 2 * row["wall_mm"] if row.text("outer_mm") else row["nominal_mm"]


def _design_bore(row: Row) -> float:
    """Return the design diameter (m) of a pipe in the appendix."""
    return design_diameter(_bore(row)) / 1000


def _example(tables: Tables, row: Row) -> Iterator[Check]:
    """Check a worked example, which asks for a hydraulic slope, a flow or a pipe's size.

    Yields:
        The verdicts on the answer and on φ, the ratio of λ to its value in the quadratic zone.

    Raises:
        InputError: If the example asks for a size, and its answer does not name one.
    """
    material = tables.find("tepaks_table2", row.text("material"))

    def speed_at(diameter: float) -> float:
        """Return the speed (m/s) at which this bore (m) has the example's hydraulic slope."""

        def excess(speed: float) -> float:
            slope = friction(material, speed, diameter) * speed**2 / (2 * GRAVITY * diameter)
            return slope - row["slope"]

        return float(brentq(excess, 1e-3, 1e3))

    def capacity(pipe: Row) -> float:
        """Return the flow (m³/s) of a pipe in the appendix at the example's hydraulic slope."""
        return speed_at(_design_bore(pipe)) * pi / 4 * _design_bore(pipe) ** 2

    unknown = row.text("find")
    if unknown == "size":
        # An answer reads like "gost3101-46 outer 325 (at wall 10 it carries 0.0521)".
        form = r"(\S+) (?:(\w+) )?(nominal|outer) (\d+)(?: \((?:at wall )?(\d+) \D+([\d.]+)\))?"
        if not (answer := re.fullmatch(form, row.text("answer"))):
            raise InputError(f"{row.table}.csv, row {row.name}: the answer names no size.")
        standard, series, size_kind, size, second_size, flow = answer.groups("")
        column, wall = f"{size_kind}_mm", second_size if size_kind == "outer" else ""
        pipes = [
            pipe
            for pipe in tables.rows["tepaks_appendix"]
            if (pipe.text("standard"), pipe.text("series")) == (standard, series)
            and wall in ("", pipe.text("wall_mm"))
        ]
        tried = chosen = min((p for p in pipes if capacity(p) >= row["flow_m3_s"]), key=_bore)
        yield check(printed(row.table, row.name, "answer", size), chosen[column])
        if flow:
            tried = (
                chosen if wall else min(pipes, key=lambda p: abs(p[column] - float(second_size)))
            )
            figure = printed(row.table, row.name, "answer: flow", flow)
            yield check(figure, capacity(tried), extra_tolerance=_CHART_ERROR / 2 * figure.value)
        diameter = _design_bore(tried)
    else:
        diameter = row["design_mm"] / 1000
    area = pi / 4 * diameter**2
    speed = row["flow_m3_s"] / area if unknown == "slope" else speed_at(diameter)
    friction_factor = friction(material, speed, diameter)
    yield check(row.figure("phi", 3), friction_factor / quadratic(material, diameter))
    if unknown == "slope":
        slope = friction_factor * speed**2 / (2 * GRAVITY * diameter)
        yield check(row.figure("answer", 3), slope, extra_tolerance=_CHART_ERROR * slope)
    elif unknown == "flow":
        yield check(
            row.figure("answer", 3), speed * area, extra_tolerance=_CHART_ERROR / 2 * speed * area
        )


def _statements(tables: Tables) -> Iterator[Check]:
    """Check the constants and the figures in his running text."""

    def stated(name: str, value: float, extra_tolerance: float = 0.0) -> Check:
        return check(tables.stated(f"tepaks {name}"), value, extra_tolerance=extra_tolerance)

    used = tables.find("tepaks_table2", "used-steel")
    yield stated("eq. 4: constant", 2 * log10(2 * sqrt(8)) - 0.8)
    yield stated("eq. 6: Δ/k_e", 10 ** ((0.7 - 1.74) / 2))
    snip = tables.find("snip_2_04_02_84", "used steel and cast iron v>=1.2 m/s")
    yield stated("eq. 10: factor", snip["A1_x1000"] / 1000)
    yield stated("eq. 20: K for Δ = 0.45 mm", sqrt(8 * GRAVITY / quadratic(used, 4.0)) / 17.72)
    for material in ("new-steel", "asbestos-cement"):
        onsets = [
            1e6 * row["v_over_nu_1e6_per_m"]
            for row in tables.rows["tepaks_table1_shevelev"]
            if row.text("material") == material
        ]
        yield stated(f"section 1: V/ν of {material.replace('-', ' ')}", sum(onsets) / len(onsets))
    yield stated("section 1: V/ν of used pipes", 1.2 / VISCOSITY)
    yield stated(
        "section 2: Manning's n of used pipes", float(np.mean(equivalent_n(tables, "manning")))
    )
    pipe = next(row for row in tables.rows["tepaks_appendix"] if "ordinary 100 " in row.name)
    yield stated("example 1: bore in mm", _bore(pipe))


def claims(tables: Tables) -> Iterator[Claim]:
    """Test Tepaks' three criticisms of older practice.

    Args:
        tables: The printed tables.

    Yields:
        The verdicts on Shevelev's criterion V/ν, on the power law for used pipes, and on the
        roughness coefficient n = 0.012.
    """
    yield _onset_claim(tables)
    yield _power_law_claim(tables)
    yield _roughness_coefficient_claim(tables)


def _onset_claim(tables: Tables) -> Claim:
    """Test the claim that V/ν marks the quadratic zone only because larger pipes were rougher."""
    steel, used = (tables.find("tepaks_table2", name) for name in ("new-steel", "used-steel"))
    rows = [r for r in tables.rows["tepaks_table1_shevelev"] if r.text("material") == "new-steel"]
    pipes = [(row["diameter_mm"] / 1000, row["lambda_quadratic_x100"] / 100) for row in rows]
    sizes, deltas = [size for size, _ in pipes], [measured_delta(*pipe) for pipe in pipes]
    low, high = regress(np.vander(np.log(sizes), 2), np.log(deltas)).intervals[0]
    onsets_at_measured_delta = [
        onset(steel, f, delta) for (_, f), delta in zip(pipes, deltas, strict=True)
    ]
    onsets_at_common_delta = [onset(steel, quadratic(steel, size), 1.0) for size in sizes]
    speeds = [
        VISCOSITY * onset(used, quadratic(used, size), used["delta_mm"] / 1000)
        for size in (0.05, 1.4)
    ]
    relative_ranges = (
        max(onsets_at_measured_delta) / min(onsets_at_measured_delta) - 1,
        max(onsets_at_common_delta) / min(onsets_at_common_delta) - 1,
    )
    return Claim(
        "Tepaks",
        "Shevelev's V/ν marks the start of the quadratic zone only because his larger pipes "
        "happened to be rougher.",
        "holds, given his law"
        if low > 0 and relative_ranges[1] > _WIDER_RANGE * relative_ranges[0]
        else "does not hold",
        f"In Shevelev's steel pipes Δ does grow with the diameter, as its power {low:.2f} to "
        f"{high:.2f} (95% interval). V/ν varies among them by {relative_ranges[0]:.0%}, and would "
        f"by {relative_ranges[1]:.0%} at one roughness. Used steel turns quadratic at "
        f"{speeds[0]:.2f} m/s in a 50 mm pipe and {speeds[1]:.2f} in a 1400 mm one, against "
        "Shevelev's 1.2 for all. These onsets come from eq. 7: none was measured, so they do not "
        "test the law itself.",
    )


def _power_law_claim(tables: Tables) -> Claim:
    """Test the claim that λ = 0.021/D^0.3 cannot be extrapolated to small pipes."""
    used = tables.find("tepaks_table2", "used-steel")
    gaps = {
        size: 0.021 / (size / 1000) ** 0.3 / quadratic(used, size / 1000) - 1
        for size in (1200, 600, 50, 15, 8)
    }
    # The same extrapolation is tried on measured pipes, from Nikuradse's two finest sands to his
    # coarsest.
    sand = load_dataset("nikuradse-summary")
    height, friction = sand["relative_k_r"], sand["friction_factor"]
    is_rough = height * sand["reynolds"] * np.sqrt(friction / 8) > ROUGH_FROM
    heights = np.unique(height[is_rough])
    mean_log_friction = np.array(
        [np.log(friction[is_rough & (height == h)]).mean() for h in heights]
    )
    power_fit = np.polyfit(np.log(heights[:2]), mean_log_friction[:2], 1)
    power_law_error = np.expm1(np.polyval(power_fit, np.log(heights[-1])) - mean_log_friction[-1])
    offset = np.mean(np.exp(-mean_log_friction[:2] / 2) + 2 * np.log10(2 * heights[:2]))
    log_law_error = float(prandtl_rough(heights[-1], offset) / np.exp(mean_log_friction[-1]) - 1)
    error_in_range = max(abs(gaps[1200]), abs(gaps[600]))
    return Claim(
        "Tepaks",
        "λ = 0.021/D^0.3 comes from pipes of 600–1200 mm, and cannot be stretched to small ones.",
        "holds"
        if abs(gaps[8]) > _LARGER_ERROR * error_in_range
        and abs(power_law_error) > _LARGER_ERROR * abs(log_law_error)
        else "does not hold",
        f"It is within {error_in_range:.1%} of eq. 5 where it was measured, and off by "
        f"{gaps[50]:+.0%} at 50 mm, {gaps[15]:+.0%} at 15 and {gaps[8]:+.0%} at 8. No small used "
        "pipes were measured, but Nikuradse's pipes allow the same extrapolation: from his two "
        "finest "
        f"sands, a power law misses the coarsest by {power_law_error:+.0%}, and the logarithmic "
        f"law by {log_law_error:+.0%}.",
    )


def _roughness_coefficient_claim(tables: Tables) -> Claim:
    """Test the claim that n = 0.012 is too low for used pipes."""
    manning, pavlovsky = (np.array(equivalent_n(tables, law)) for law in ("manning", "pavlovsky"))
    shortfall = 1 - (_CRITICISED_N / manning) ** 2
    return Claim(
        "Tepaks",
        "n = 0.012 is too low for pipes that have served ten years; 0.013 suits them.",
        "holds, given his law"
        if min(manning.min(), pavlovsky.min()) > _CRITICISED_N
        else "does not hold",
        "For used steel and cast iron of 100–1000 mm at 0.7–2 m/s, his law amounts to Manning's "
        f"n = {manning.min():.4f} to {manning.max():.4f} (mean {manning.mean():.4f}), and "
        f"Pavlovsky's {pavlovsky.min():.4f} to {pavlovsky.max():.4f}. Manning's law with 0.012 "
        f"understates the loss by {shortfall.min():.0%} to {shortfall.max():.0%}.",
    )
