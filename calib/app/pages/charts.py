"""The report's figures of a fit, with the place of each point so that it can be clicked."""

import io
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib.fitting.calibrate import Calibration
from calib.fitting.curves import Chart, chart
from calib.report.fit import figures
from calib.report.fit.page import has_one_loss_curve
from calib.report.style import house_style

SIZE = (4.9, 3.7)  # inches


@dataclass(frozen=True)
class Point:
    """A data row, at a place in per cent of the picture from its top left."""

    row: int
    x: float
    y: float


@dataclass(frozen=True)
class Clickable:
    name: str
    caption: str
    svg: bytes
    points: list[Point]


def pictures(calibration: Calibration) -> list[Clickable]:
    """Loss against flow over the residuals, and the Moody chart. A long log is thinned."""
    as_loss = has_one_loss_curve(calibration.data)
    main = chart(calibration, as_head=as_loss)
    with house_style():
        # Fixed margins, since fitting them to the labels draws everything twice.
        figure = Figure(SIZE)
        top = figure.add_axes((0.13, 0.34, 0.85, 0.64))
        bottom = figure.add_axes((0.13, 0.12, 0.85, 0.19), sharex=top)
        figures.draw_points(top, main)
        figures.draw_residuals(bottom, main)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        keys = figures.legend_keys([main], readings=True)
        top.legend(keys.values(), keys, loc="upper left" if as_loss else "best")
        caption = "Loss against flow" if as_loss else "The friction factor"
        caption += ", with the residuals"
        if calibration.fit.errors.get("zeros") or "head_offset" in calibration.fit.parameters:
            caption += ". The gauges' zero is taken off" * bool(calibration.fitted.weighing)
        found = [_clickable("fit", caption, figure, main, top, bottom)]
        if "reynolds" in calibration.data:
            figure, moody = Figure(SIZE), chart(calibration) if as_loss else main
            axes = figure.add_axes((0.13, 0.12, 0.77, 0.81))
            figures.draw_moody(axes, moody, "")
            found.append(_clickable("moody", "The Moody chart", figure, moody, axes))
    return found


def _clickable(
    name: str, caption: str, figure: Figure, drawn: Chart, axes: Axes, residuals: Axes | None = None
) -> Clickable:
    for each in figure.axes:
        each.minorticks_off()  # they take a third of the drawing's time
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    marks = [(axes, one.rows, one.x, one.y) for one in drawn.series]
    marks.append((axes, drawn.unfitted_rows, *drawn.unfitted))
    marks += [(residuals, one.rows, one.x, one.residual) for one in drawn.series if residuals]
    points = []
    for where, rows, x, y in marks:
        pixels = where.transData.transform(np.column_stack([figures.x_scale(drawn) * x, y]))
        inside = (pixels >= where.bbox.min).all(axis=1) & (pixels <= where.bbox.max).all(axis=1)
        places = (100 * pixels / figure.bbox.size)[inside]
        points += [
            Point(int(row), round(across, 2), round(100 - up, 2))
            for row, (across, up) in zip(rows[inside], places.tolist(), strict=True)
        ]
    return Clickable(name, caption, svg.getvalue(), points)
