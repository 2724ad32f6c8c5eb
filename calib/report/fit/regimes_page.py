"""The report's section on laminar and transitional rows."""

import numpy as np
from matplotlib.axes import Axes

from calib.data.measurements import Measurements
from calib.fitting.calibrate import Calibration
from calib.fitting.regimes.laminar import POISEUILLE, TOLERANCE
from calib.fitting.regimes.screening import REGIME_REASONS
from calib.laws.law import TURBULENT_FROM
from calib.predict.records import LaminarCheck
from calib.report.fit.regimes import regime_lines
from calib.report.page import Block, Section
from calib.report.style import COLOURS, on_one_axes, picture

_MOST_POINTS = 1000
_CAPTION = (
    "λ·Re at the stated bore and viscosity, from the whole measured loss. A level other than 64 "
    "points to the bore, the viscosity or an instrument's scale. A steady rise with Re points to a "
    "loss at the entrance, and a bend at the lowest flows to a gauge's zero."
)


def regime_sections(calibration: Calibration) -> list[Section]:
    blocks: list[Block] = [*regime_lines(calibration.record)]
    if (check := calibration.record.laminar) and check.rows > 1:
        draw = on_one_axes(draw_products, calibration.data, check, height=3.0)
        blocks.append(picture("laminar", _CAPTION, draw))
    return [Section("regimes", "Laminar flow and transition", blocks)] if blocks else []


def draw_products(axes: Axes, data: Measurements, check: LaminarCheck) -> None:
    data = data.take(data.table["reason"].isin(["", *REGIME_REASONS]).to_numpy())
    reynolds = data["reynolds"]
    products = reynolds * data["friction_factor"]
    shown = (reynolds > 0) & (reynolds < max(TURBULENT_FROM, check.reynolds[1])) & (products > 0)
    laminar = reynolds <= check.reynolds[1]
    for rows, marker, colour, label in (
        (shown & laminar, "o", COLOURS[0], "laminar rows"),
        (shown & ~laminar & (products < 2 * check.product), "x", "#888888", "transitional rows"),
    ):
        if rows.any():
            thinned = np.flatnonzero(rows)[:: 1 + rows.sum() // _MOST_POINTS]
            points = reynolds[thinned], products[thinned]
            axes.plot(*points, marker, color=colour, fillstyle="none", label=label)
    axes.plot(
        check.reynolds, [check.product] * 2, color=COLOURS[0], label="mean of the laminar rows"
    )
    axes.axhline(POISEUILLE, color="black", linestyle="--", label="64")
    band = POISEUILLE * (1 - TOLERANCE), POISEUILLE * (1 + TOLERANCE)
    axes.axhspan(*band, color="#777777", alpha=0.15, lw=0, label=f"within {TOLERANCE:.0%}")
    axes.set(xlabel="Reynolds number", ylabel="λ·Re", xlim=(0, None))
    axes.figure.legend(loc="outside lower center", ncols=5)
