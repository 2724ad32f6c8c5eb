"""What `.plot()` and `.report()` of a network's fit do. The fit loads this module on first use."""

from matplotlib.axes import Axes

from calib._files import PathLike
from calib.errors import InputError
from calib.network import NetworkFit
from calib.network.model.layout import Layout, some
from calib.network.readings.summary import LogSummary
from calib.network.validation import with_errors
from calib.report.network import figures, maps
from calib.report.network.page import network_page
from calib.report.page import write_page
from calib.report.style import drawing_on

MAPS = {"map": maps.draw_map, "groups": maps.draw_groups, "influence": maps.draw_influence}
FIGURES = ("errors", "bands", "roughness", *MAPS)


def plot(fit: NetworkFit, what: str, layout: Layout | None, ax: Axes | None = None) -> Axes:
    """Draw one of `FIGURES`, or the time plot of the sensor that has this name or ID."""
    if what in MAPS:
        if layout is None:
            raise InputError("A map needs the model that was calibrated: give it as model=.")
        if not maps.has_map(layout):
            raise InputError(f"{layout.name} has no coordinates, so there is no map.")
        if what == "influence" and fit.per_pipe is None:
            raise InputError("The map of influence needs a fit with per_pipe=True.")
        with drawing_on(ax, maps.map_height(layout)) as axes:
            MAPS[what](axes, fit, layout)
    elif what == "roughness":
        with drawing_on(ax, figures.rows_height(len(fit.parameters))) as axes:
            figures.draw_roughness(axes, fit)
    elif what == "errors":
        count = min(fit._document["data"]["sensors"], figures.MOST_ROWS)
        with drawing_on(ax, figures.rows_height(count)) as axes:
            figures.draw_errors(axes, fit)
    elif what == "bands":
        with drawing_on(ax, 3.1) as axes:
            figures.draw_bands(axes, fit, with_errors(fit.readings()))
    else:
        axes = _plot_sensor(fit, what, ax)
    if (kind := fit._document["data"].get("kind", "measured")) != "measured":
        pad = 22 if what in FIGURES and what not in MAPS else None  # clear of the legend
        axes.set_title(
            f"{kind} data", loc="left" if what in FIGURES else "right", pad=pad, fontsize=8
        )
    return axes


def _plot_sensor(fit: NetworkFit, name: str, ax: Axes | None = None) -> Axes:
    """If the name has several quantities, the first is drawn; "J1 flow" chooses another."""
    readings = with_errors(fit.readings())
    keys = (readings["name"], readings["id"], readings["name"] + " " + readings["quantity"])
    if (rows := next((key == name for key in keys if (key == name).any()), None)) is None:
        raise InputError(
            f"There is no figure or sensor {name!r}. The figures are {', '.join(FIGURES)}, and the "
            f"sensors are {some(list(readings['name'].unique()), 12)}."
        )
    _, own = next(iter(readings[rows].groupby(["name", "id", "quantity"], sort=False)))
    span = readings["time"].min(), readings["time"].max()
    with drawing_on(ax, 3.1) as axes:
        figures.draw_sensor(axes, own, fit.log or LogSummary(), span)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=6, columnspacing=1.2)
    return axes


def report(fit: NetworkFit, layout: Layout | None, path: PathLike) -> None:
    write_page(network_page(fit, layout), path)
