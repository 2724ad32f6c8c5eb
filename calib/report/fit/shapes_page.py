"""The report's section on flows beyond those that were measured."""

from matplotlib.axes import Axes

from calib.fitting.calibrate import Calibration
from calib.fitting.shapes.curves import Outlook, outlook
from calib.report.fit.shapes import shape_lines
from calib.report.page import Section
from calib.report.style import COLOURS, log_axis, on_one_axes, picture

_CAPTION = (
    "Colebrook's λ falls steadily with the flow, while that of a sand-like wall dips and rises "
    "again. The law auto averages over the shapes that the readings allow, and its band widens "
    "beyond them."
)


def shape_sections(calibration: Calibration) -> list[Section]:
    if (ahead := outlook(calibration)) is None:
        return []
    drawn = picture("beyond", _CAPTION, on_one_axes(draw_outlook, ahead, height=3.4))
    return [
        Section("beyond", "Beyond the measured flows", [*shape_lines(calibration.record), drawn])
    ]


def draw_outlook(axes: Axes, ahead: Outlook) -> None:
    reynolds, colour = ahead.reynolds, COLOURS[1]
    axes.plot(*ahead.points, "o", color="black", fillstyle="none", label="readings")
    if ahead.colebrook is not None:
        axes.plot(reynolds, ahead.colebrook, "--", color=COLOURS[0], label="colebrook")
    axes.plot(reynolds, ahead.averaged, color=colour, label="auto")
    axes.fill_between(reynolds, *ahead.band, color=colour, alpha=0.2, lw=0, label="its 95% band")
    axes.axvline(2 * ahead.points[0].max(), color="#777777", ls=":", label="twice the highest flow")
    axes.set(xlabel="Reynolds number", ylabel="Friction factor λ")
    log_axis(axes, "x")
    axes.figure.legend(loc="outside lower center", ncols=5)
