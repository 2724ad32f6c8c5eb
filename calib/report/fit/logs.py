"""A log against time, with the readings at rest and the faults that were left out."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import NDArray

from calib.data.columns.times import EPOCH
from calib.data.logs.screening import DROPOUT, FROZEN, SURGE, is_log
from calib.data.measurements import Measurements
from calib.data.reasons import NO_FLOW
from calib.laws.law import Floats
from calib.report.page import Picture
from calib.report.style import COLOURS, WIDTH, picture

_MOST_MARKS = 6000  # of each kind; more would only hide one another
_KINDS = {  # a row's reason: its label, colour, marker and size
    "": ("fitted", COLOURS[0], ".", 2.0),
    NO_FLOW: ("at rest", COLOURS[2], ".", 2.0),
    FROZEN: ("frozen", COLOURS[4], "s", 2.0),
    SURGE: ("surge", COLOURS[1], "^", 3.5),
    DROPOUT: ("dropout", COLOURS[6], "x", 4.0),
}
_OTHER = ("left out for another reason", COLOURS[7], "+", 3.5)


def log_pictures(data: Measurements) -> list[Picture]:
    """The time plot for a report, or none if the data are no log."""
    if not is_log(data):
        return []
    caption = (
        "The log against time. Readings at rest measure the zero of the gauges. Surges, frozen "
        "stretches and dropouts are left out; one that is off the scale is drawn at its edge."
    )
    return [picture("log", caption, lambda figure: draw_log(figure, data))]


def draw_log(figure: Figure, data: Measurements) -> None:
    panels = {"Flow (m³/h)": 3600 * data["flow"], "Head loss (m)": data["head_loss"]}
    if "pressure_1" in data:
        panels |= {"Inlet (m)": data["pressure_1"], "Outlet (m)": data["pressure_2"]}
    figure.set_size_inches(WIDTH, 0.9 + 1.25 * len(panels))
    column = figure.subplots(len(panels), sharex=True)
    times = _time_axis(column[-1], data)

    reasons = data.table["reason"].to_numpy()
    kinds = {style: reasons == reason for reason, style in _KINDS.items()}
    kinds[_OTHER] = ~np.any(list(kinds.values()), axis=0) & np.isfinite(data["head_loss"])
    sound = data.is_usable | (reasons == NO_FLOW)
    for axes, (title, values) in zip(column, panels.items(), strict=True):
        shown = _within_view(values, sound)
        for (label, colour, marker, size), mask in kinds.items():
            if len(rows := np.flatnonzero(mask)):
                named = f"{label} ({len(rows):,})"
                rows = rows[:: 1 + len(rows) // _MOST_MARKS]
                axes.plot(times[rows], shown[rows], marker, color=colour, ms=size, label=named)
        axes.set_ylabel(title)
    marks, labels = column[0].get_legend_handles_labels()
    figure.legend(marks, labels, loc="outside lower center", ncols=5, markerscale=2)


def _time_axis(axes: Axes, data: Measurements) -> NDArray[np.generic]:
    """Label the axis, and give each row's place along it."""
    if "time" not in data:
        axes.set_xlabel("Data row")
        return data["row"]
    times = data.table["time"]
    if times.min().year == EPOCH.year:  # the log gives no date
        axes.set_xlabel("Time (h)")
        return np.asarray((times - EPOCH).dt.total_seconds() / 3600)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return np.asarray(times)


def _within_view(values: Floats, sound: NDArray[np.bool_]) -> Floats:
    """The values, with any that would squash the sound ones moved to the edge."""
    low, high = np.nanmin(values[sound]), np.nanmax(values[sound])
    return np.asarray(np.clip(values, low - (high - low) / 2, high + (high - low) / 2))
