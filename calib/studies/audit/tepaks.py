"""Tepaks' tables, worked examples and stated figures, and his criticisms of older practice."""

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

GRAVITY, VISCOSITY = 9.81, 1.3e-6  # his values
_CHART = 0.005  # φ is read off a chart, to two decimals


def friction(material: Row, speed: float, diameter: float) -> float:
    """λ from a row of table 2."""
    relative = material["delta_mm"] / 1000 / diameter
    return float(laws.tepaks(speed * diameter / VISCOSITY, relative, material["a"], material["m"]))


def quadratic(material: Row, diameter: float) -> float:
    return float(laws.rough(material["delta_mm"] / 1000 / diameter))


def onset(material: Row, friction_factor: float, delta: float) -> float:
    """V/ν at which the quadratic zone starts (eq. 7)."""
    return sqrt(8 / friction_factor) * material["a"] / (1 - material["m"]) / delta


def measured_delta(diameter: float, friction_factor: float) -> float:
    """Δ from eq. 5."""
    return float(diameter / 2 * 10 ** ((0.7 - friction_factor**-0.5) / 2))


def equivalent_n(tables: Tables, law: str) -> list[float]:
    """N with which Manning's or Pavlovsky's law loses what used pipes do, at usual speeds."""
    found = []
    for name in ("used-steel", "used-cast-iron"):
        for diameter in (0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8, 1.0):
            for speed in (0.7, 1.0, 1.5, 2.0):
                at = diameter, friction(tables.find("tepaks_table2", name), speed, diameter)
                found.append(brentq(lambda n, d, f: getattr(laws, law)(d, n) - f, 1e-3, 0.1, at))
    return found


def checks(tables: Tables) -> Iterator[Check]:
    yield from _table1(tables)
    for row in tables.rows["tepaks_table2"]:
        yield check(row.figure("x0"), (1 - row["a"]) / row["m"])
        yield check(row.figure("x1"), row["a"] / (1 - row["m"]))
        yield check(row.figure("A1"), 0.7 - 2 * log10(2 * row["delta_mm"] / 10))
    a1 = round(0.7 - 2 * log10(2 * tables.find("tepaks_table2", "used-steel")["delta_mm"] / 10), 2)
    for row in tables.rows["tepaks_appendix"]:
        inner, diameter = _bore(row), _design(row)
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
    for row in tables.rows["tepaks_table1_shevelev"]:
        material = tables.find("tepaks_table2", row.text("material"))
        diameter, measured = row["diameter_mm"] / 1000, row.figure("lambda_quadratic_x100")

        def delta(percent: float, diameter: float = diameter) -> float:
            return measured_delta(diameter, percent / 100)

        def start(percent: float, material: Row = material) -> float:
            return onset(material, percent / 100, delta(percent)) / 1e6

        yield check(row.figure("delta_mm"), lambda x: 1000 * delta(x), measured)
        yield check(row.figure("v_over_nu_1e6_per_m"), start, measured)


def _bore(row: Row) -> float:
    return row["outer_mm"] - 2 * row["wall_mm"] if row.text("outer_mm") else row["nominal_mm"]


def _design(row: Row) -> float:
    return design_diameter(_bore(row)) / 1000


def _example(tables: Tables, row: Row) -> Iterator[Check]:
    material = tables.find("tepaks_table2", row.text("material"))

    def speed_at(diameter: float) -> float:
        def excess(speed: float) -> float:
            slope = friction(material, speed, diameter) * speed**2 / (2 * GRAVITY * diameter)
            return slope - row["slope"]

        return float(brentq(excess, 1e-3, 1e3))

    def carried(pipe: Row) -> float:
        return speed_at(_design(pipe)) * pi / 4 * _design(pipe) ** 2

    find = row.text("find")
    if find == "size":
        # Such as "gost3101-46 outer 325 (at wall 10 it carries 0.0521)".
        form = r"(\S+) (?:(\w+) )?(nominal|outer) (\d+)(?: \((?:at wall )?(\d+) \D+([\d.]+)\))?"
        if not (said := re.fullmatch(form, row.text("answer"))):
            raise InputError(f"{row.table}.csv, row {row.name}: the answer names no size.")
        standard, series, by, size, other, flow = said.groups("")
        column, wall = f"{by}_mm", other if by == "outer" else ""
        pipes = [
            pipe
            for pipe in tables.rows["tepaks_appendix"]
            if (pipe.text("standard"), pipe.text("series")) == (standard, series)
            and wall in ("", pipe.text("wall_mm"))
        ]
        tried = chosen = min((p for p in pipes if carried(p) >= row["flow_m3_s"]), key=_bore)
        yield check(printed(row.table, row.name, "answer", size), chosen[column])
        if flow:
            tried = chosen if wall else min(pipes, key=lambda p: abs(p[column] - float(other)))
            figure = printed(row.table, row.name, "answer: flow", flow)
            yield check(figure, carried(tried), spread=_CHART / 2 * figure.value)
        diameter = _design(tried)
    else:
        diameter = row["design_mm"] / 1000
    area = pi / 4 * diameter**2
    speed = row["flow_m3_s"] / area if find == "slope" else speed_at(diameter)
    factor = friction(material, speed, diameter)
    yield check(row.figure("phi", 3), factor / quadratic(material, diameter))
    if find == "slope":
        slope = factor * speed**2 / (2 * GRAVITY * diameter)
        yield check(row.figure("answer", 3), slope, spread=_CHART * slope)
    elif find == "flow":
        yield check(row.figure("answer", 3), speed * area, spread=_CHART / 2 * speed * area)


def _statements(tables: Tables) -> Iterator[Check]:
    def stated(name: str, value: float, spread: float = 0.0) -> Check:
        return check(tables.stated(f"tepaks {name}"), value, spread=spread)

    used = tables.find("tepaks_table2", "used-steel")
    yield stated("eq. 4: constant", 2 * log10(2 * sqrt(8)) - 0.8)
    yield stated("eq. 6: Δ/k_e", 10 ** ((0.7 - 1.74) / 2))
    snip = tables.find("snip_2_04_02_84", "used steel and cast iron v>=1.2 m/s")
    yield stated("eq. 10: factor", snip["A1_x1000"] / 1000)
    yield stated("eq. 20: K for Δ = 0.45 mm", sqrt(8 * GRAVITY / quadratic(used, 4.0)) / 17.72)
    for material in ("new-steel", "asbestos-cement"):
        starts = [
            1e6 * row["v_over_nu_1e6_per_m"]
            for row in tables.rows["tepaks_table1_shevelev"]
            if row.text("material") == material
        ]
        yield stated(f"section 1: V/ν of {material.replace('-', ' ')}", sum(starts) / len(starts))
    yield stated("section 1: V/ν of used pipes", 1.2 / VISCOSITY)
    yield stated(
        "section 2: Manning's n of used pipes", float(np.mean(equivalent_n(tables, "manning")))
    )
    pipe = next(row for row in tables.rows["tepaks_appendix"] if "ordinary 100 " in row.name)
    yield stated("example 1: bore in mm", _bore(pipe))


def claims(tables: Tables) -> Iterator[Claim]:
    yield _criterion(tables)
    yield _power_law(tables)
    yield _roughness_coefficient(tables)


def _criterion(tables: Tables) -> Claim:
    steel, used = (tables.find("tepaks_table2", name) for name in ("new-steel", "used-steel"))
    rows = [r for r in tables.rows["tepaks_table1_shevelev"] if r.text("material") == "new-steel"]
    pipes = [(row["diameter_mm"] / 1000, row["lambda_quadratic_x100"] / 100) for row in rows]
    sizes, deltas = [size for size, _ in pipes], [measured_delta(*pipe) for pipe in pipes]
    low, high = regress(np.vander(np.log(sizes), 2), np.log(deltas)).intervals[0]
    own = [onset(steel, f, delta) for (_, f), delta in zip(pipes, deltas, strict=True)]
    alike = [onset(steel, quadratic(steel, size), 1.0) for size in sizes]
    speeds = [
        VISCOSITY * onset(used, quadratic(used, size), used["delta_mm"] / 1000)
        for size in (0.05, 1.4)
    ]
    spans = max(own) / min(own) - 1, max(alike) / min(alike) - 1
    return Claim(
        "Tepaks",
        "Shevelev's V/ν marks the start of the quadratic zone only because his larger pipes "
        "happened to be rougher.",
        "holds, given his law" if low > 0 and spans[1] > 2 * spans[0] else "does not hold",
        f"In Shevelev's steel pipes Δ does grow with the diameter, as its power {low:.2f} to "
        f"{high:.2f} (95% interval). V/ν varies among them by {spans[0]:.0%}, and would by "
        f"{spans[1]:.0%} at one roughness. Used steel turns quadratic at {speeds[0]:.2f} m/s in a "
        f"50 mm pipe and {speeds[1]:.2f} in a 1400 mm one, against Shevelev's 1.2 for all. These "
        "onsets come from eq. 7: none was measured, so they do not test the law itself.",
    )


def _power_law(tables: Tables) -> Claim:
    used = tables.find("tepaks_table2", "used-steel")
    gaps = {
        size: 0.021 / (size / 1000) ** 0.3 / quadratic(used, size / 1000) - 1
        for size in (1200, 600, 50, 15, 8)
    }
    # The same stretch on measured pipes: from Nikuradse's two finest sands to his coarsest.
    sand = load_dataset("nikuradse-summary")
    height, friction = sand["relative_k_r"], sand["friction_factor"]
    rough = height * sand["reynolds"] * np.sqrt(friction / 8) > ROUGH_FROM
    heights = np.unique(height[rough])
    means = np.array([np.log(friction[rough & (height == h)]).mean() for h in heights])
    line = np.polyfit(np.log(heights[:2]), means[:2], 1)
    by_power = np.expm1(np.polyval(line, np.log(heights[-1])) - means[-1])
    offset = np.mean(np.exp(-means[:2] / 2) + 2 * np.log10(2 * heights[:2]))
    by_log = float(prandtl_rough(heights[-1], offset) / np.exp(means[-1]) - 1)
    inside = max(abs(gaps[1200]), abs(gaps[600]))
    return Claim(
        "Tepaks",
        "λ = 0.021/D^0.3 comes from pipes of 600–1200 mm, and cannot be stretched to small ones.",
        "holds"
        if abs(gaps[8]) > 3 * inside and abs(by_power) > 3 * abs(by_log)
        else "does not hold",
        f"It is within {inside:.1%} of eq. 5 where it was measured, and off by {gaps[50]:+.0%} at "
        f"50 mm, {gaps[15]:+.0%} at 15 and {gaps[8]:+.0%} at 8. No small used pipes were measured, "
        "but Nikuradse's pipes allow the same stretch: from his two finest sands, a power law "
        f"misses the coarsest by {by_power:+.0%}, and the logarithmic law by {by_log:+.0%}.",
    )


def _roughness_coefficient(tables: Tables) -> Claim:
    manning, pavlovsky = (np.array(equivalent_n(tables, law)) for law in ("manning", "pavlovsky"))
    short = 1 - (0.012 / manning) ** 2
    return Claim(
        "Tepaks",
        "n = 0.012 is too low for pipes that have served ten years; 0.013 suits them.",
        "holds, given his law" if min(manning.min(), pavlovsky.min()) > 0.012 else "does not hold",
        "For used steel and cast iron of 100–1000 mm at 0.7–2 m/s, his law amounts to Manning's "
        f"n = {manning.min():.4f} to {manning.max():.4f} (mean {manning.mean():.4f}), and "
        f"Pavlovsky's {pavlovsky.min():.4f} to {pavlovsky.max():.4f}. Manning's law with 0.012 "
        f"understates the loss by {short.min():.0%} to {short.max():.0%}.",
    )
