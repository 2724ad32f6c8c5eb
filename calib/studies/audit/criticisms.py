"""Tepaks' three criticisms of the practice of his day, put to a test."""

from collections.abc import Iterator

import numpy as np

from calib.data.catalogue.readers import load_dataset
from calib.laws import prandtl_rough
from calib.predict.regimes import ROUGH_FROM
from calib.studies.audit import tepaks
from calib.studies.audit.checks import Claim, Tables


def claims(tables: Tables) -> Iterator[Claim]:
    yield _criterion(tables)
    yield _power_law(tables)
    yield _roughness_coefficient(tables)


def _criterion(tables: Tables) -> Claim:
    from statsmodels.regression.linear_model import OLS

    steel, used = (tables.find("tepaks_table2", name) for name in ("new-steel", "used-steel"))
    rows = [r for r in tables.rows["tepaks_table1_shevelev"] if r.text("material") == "new-steel"]
    pipes = [(row["diameter_mm"] / 1000, row["lambda_quadratic_x100"] / 100) for row in rows]
    sizes, deltas = [size for size, _ in pipes], [tepaks.measured_delta(*pipe) for pipe in pipes]
    low, high = OLS(np.log(deltas), np.vander(np.log(sizes), 2)).fit().conf_int()[0]
    own = [tepaks.onset(steel, f, delta) for (_, f), delta in zip(pipes, deltas, strict=True)]
    alike = [tepaks.onset(steel, tepaks.quadratic(steel, size), 1.0) for size in sizes]
    speeds = [
        tepaks.VISCOSITY * tepaks.onset(used, tepaks.quadratic(used, size), used["delta_mm"] / 1000)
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
        size: 0.021 / (size / 1000) ** 0.3 / tepaks.quadratic(used, size / 1000) - 1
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
    manning, pavlovsky = (
        np.array(tepaks.equivalent_n(tables, law)) for law in ("manning", "pavlovsky")
    )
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
