"""The figures of a rig's raw readings: the grade line of a row of taps, and a log against time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from calib.data.columns.times import EPOCH
from calib.data.columns.vocabulary import ROLES
from calib.data.hydraulics import NO_FLOW
from calib.data.logs.screening import DROPOUT, FROZEN, SURGE, is_log
from calib.data.measurements import TAP, Measurements
from calib.data.quantities.raw import grade_lines
from calib.laws.law import Floats, Mask
from calib.predict.display import amount
from calib.report.fit.figures import GREY, axis_of
from calib.report.page import Picture
from calib.report.style import COLOURS, WIDTH, picture

# The figure of the taps shows the grade line at up to this many flows.
_MOST_GRADE_LINES = 5

# A log's plot has at most this many marks of each kind. More would only hide one another.
_MOST_MARKS = 6000
# The label, colour, marker and size of a log's rows, by the reason why they were left out.
_LOG_STYLES = {
    "": ("fitted", COLOURS[0], ".", 2.0),
    NO_FLOW: ("at rest", COLOURS[2], ".", 2.0),
    FROZEN: ("frozen", COLOURS[4], "s", 2.0),
    SURGE: ("surge", COLOURS[1], "^", 3.5),
    DROPOUT: ("dropout", COLOURS[6], "x", 4.0),
}
_OTHER_LOG_STYLE = ("left out for another reason", COLOURS[7], "+", 3.5)


def draw_taps(figure: Figure, data: Measurements) -> None:
    """Draw the hydraulic grade line at several flows, above each tap's mean residual.

    Heads are relative to the fitted line's value at the first tap. A cross marks a tap that was
    left out.

    Args:
        figure: The empty figure to draw on.
        data: Measurements that have a row of pressure taps.
    """
    (x_factor, x_label), (y_factor, y_label) = (
        axis_of("length", "Position"),
        axis_of("head", "Head"),
    )
    rows, positions = data.usable(), np.array([tap.position for tap in data.taps])
    picked = np.unique(
        np.quantile(range(len(rows)), np.linspace(0, 1, _MOST_GRADE_LINES)).astype(int)
    )
    rows = rows.take(np.argsort(np.abs(rows["flow"]))[picked])
    heads = np.array([rows[f"{TAP}{index}"] for index in range(len(positions))])
    is_used = np.array([not tap.fault for tap in data.taps])
    intercept, gradient = grade_lines(positions[is_used], heads[is_used])
    fitted_heads = intercept - gradient * positions[:, None]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1.1])
    for tap_heads, line, flow, colour in zip(
        heads.T, fitted_heads.T, rows["flow"], COLOURS, strict=False
    ):
        top.plot(
            x_factor * positions,
            y_factor * (line - line[0]),
            color=colour,
            label=amount("flow", flow),
        )
        for marked, marker in ((is_used, "o"), (~is_used, "x")):
            top.plot(
                x_factor * positions[marked],
                y_factor * (tap_heads - line[0])[marked],
                marker,
                color=colour,
            )
    residuals = y_factor * np.array([tap.miss or 0.0 for tap in data.taps])
    for marked, marker in ((is_used, "o"), (~is_used, "x")):
        bottom.plot(x_factor * positions[marked], residuals[marked], marker, color=GREY)
    bottom.axhline(0, color=GREY, linewidth=0.6)
    bottom.set(xlabel=x_label, ylabel=axis_of("head", "Residual")[1], ymargin=0.2)
    bottom.autoscale(axis="y")
    top.set_ylabel(y_label)
    top.legend(loc="lower left")


def log_pictures(data: Measurements) -> list[Picture]:
    """Make the time plot of a log for a report.

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        A list of one picture, or an empty list if the data are not a log.
    """
    if not is_log(data):
        return []
    caption = (
        "The log against time. Readings at rest measure the zero of the gauges. Surges, frozen "
        "stretches and dropouts are left out; one that is off the scale is drawn at its edge."
    )
    return [picture("log", caption, lambda figure: draw_log(figure, data))]


def draw_log(figure: Figure, data: Measurements) -> None:
    """Draw each logged quantity against time, with each row marked by how the fit treated it.

    Args:
        figure: The empty figure to draw on.
        data: The log, including the rows that were left out.
    """
    titles = {"flow": "Flow", "head_loss": "Loss", "pressure_1": "Inlet", "pressure_2": "Outlet"}
    shown_as = {n: axis_of(ROLES[n].kind, title) for n, title in titles.items() if n in data}
    panels = {label: factor * data[name] for name, (factor, label) in shown_as.items()}
    figure.set_size_inches(WIDTH, 0.9 + 1.25 * len(panels))
    panel_axes = figure.subplots(len(panels), sharex=True)
    times = _time_axis(panel_axes[-1], data)

    reasons = data.table["reason"].to_numpy()
    masks = {style: reasons == reason for reason, style in _LOG_STYLES.items()}
    masks[_OTHER_LOG_STYLE] = ~np.any(list(masks.values()), axis=0) & np.isfinite(data["head_loss"])
    is_sound = data.is_usable | (reasons == NO_FLOW)
    for axes, (title, values) in zip(panel_axes, panels.items(), strict=True):
        shown = _within_view(values, is_sound)
        for (label, colour, marker, size), mask in masks.items():
            if len(rows := np.flatnonzero(mask)):
                legend_label = f"{label} ({len(rows):,})"
                rows = rows[:: 1 + len(rows) // _MOST_MARKS]
                axes.plot(
                    times[rows], shown[rows], marker, color=colour, ms=size, label=legend_label
                )
        axes.set_ylabel(title)
    handles, labels = panel_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, markerscale=2)


def _time_axis(axes: Axes, data: Measurements) -> NDArray[np.generic]:
    """Label a log's horizontal axis, and return each row's date, hours or row number on it."""
    if "time" not in data:
        axes.set_xlabel("Data row")
        return data["row"]
    times = data.table["time"]
    # A log that gives no date has its times counted from `EPOCH`.
    if times.min().year == EPOCH.year:
        axes.set_xlabel("Time (h)")
        return np.asarray((times - EPOCH).dt.total_seconds() / 3600)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return np.asarray(times)


def _within_view(values: Floats, is_sound: Mask) -> Floats:
    """Clip extreme values, so that they do not flatten the rest of a plot.

    Args:
        values: One logged quantity, with a value for each row.
        is_sound: Which rows set the scale: those that were fitted or are at rest.

    Returns:
        The values, clipped to the range of those rows widened by half at each end.
    """
    low, high = np.nanmin(values[is_sound]), np.nanmax(values[is_sound])
    return np.asarray(np.clip(values, low - (high - low) / 2, high + (high - low) / 2))
