"""The report's section on the passage from laminar to turbulent flow."""

from collections.abc import Sequence
from functools import partial

from matplotlib.figure import Figure

from calib.predict.display import interval_text, value_text
from calib.report.fit.wording import TextTable
from calib.report.page import Section
from calib.report.style import COLOURS, WIDTH, log_axis, picture
from calib.studies.names import NAMES
from calib.studies.transition import FORMULAS, TITLES, RigStudy

KEY, TITLE = "critical-zone", "From laminar to turbulent flow"
_METHOD = (
    "The pipes are taken as smooth, and the law transition is fitted to all the rows of each "
    "dataset, then to each pipe that has enough rows at Re 2000 to 4000. The errors are the RMS of "
    "100 ln(measured/predicted) over those rows. Held out in turn are Senecal's runs, Stanton and "
    "Pannell's pipes, and Oregon's rows. Our bridge is what a fit of a turbulent law predicts "
    "there. The form of the law transition was chosen with these data in view."
)
_DASHES = ("--", "-.", ":", (0, (4, 1, 1, 1, 1, 1)), "-")


def finding(rigs: Sequence[RigStudy]) -> str:
    """State what the study of transition found.

    Args:
        rigs: The study of each dataset. The first rig's coefficients are also tested on the others.

    Returns:
        A paragraph with each rig's critical Reynolds number, and the RMS errors of the usual
        formulas and of the fitted law at Re 2000 to 4000.
    """
    first_rig = rigs[0]
    critical_values = "; ".join(
        f"{TITLES[rig.name]} {value_text('re_c', rig.critical_reynolds)} "
        f"({interval_text('re_c', rig.critical_reynolds)})"
        for rig in rigs
    )
    pipe_values = [pipe.critical_reynolds.value for rig in rigs for pipe in rig.pipes]
    if len(pipe_values) > 1:
        critical_values += (
            f". Pipe by pipe it runs from {min(pipe_values):.0f} to {max(pipe_values):.0f}"
        )
    errors = ", ".join(f"{label} {error:.1f}%" for label, error in first_rig.errors.items())
    text = (
        f"The critical Reynolds number belongs to the rig: {critical_values}. On the "
        f"{first_rig.rows} rows of {NAMES[first_rig.name]} at Re 2000 to 4000, the RMS errors "
        f"are: {errors}. The law "
        f"transition has {first_rig.cv_error:.1f}% on rows that it was not fitted to, and "
        f"{first_rig.cv_error_with_roughness:.1f}% with a roughness fitted too."
    )
    if others := [f"{rig.borrowed:.0f}% on {NAMES[rig.name]}" for rig in rigs[1:]]:
        text += f" With those coefficients it has {' and '.join(others)}."
    return text


def section(rigs: Sequence[RigStudy]) -> Section:
    """Build the report's section on transition.

    Args:
        rigs: The study of each dataset. The first rig's coefficients are also tested on the others.

    Returns:
        A section with the finding, the method, the figure, and the tables of errors and of pipes.
    """
    caption = "λ through transition: the readings, the usual formulas, and the fitted law."
    figure = picture(KEY, caption, partial(_draw, rigs=rigs))
    return Section(
        KEY, TITLE, [finding(rigs), _METHOD, figure, _error_table(rigs), _pipe_table(rigs)]
    )


def _error_table(rigs: Sequence[RigStudy]) -> TextTable:
    """Return a table of each formula's RMS error in transition, with a column for each rig."""
    errors_by_label = {label: [rig.errors[label] for rig in rigs] for label in FORMULAS}
    errors_by_label["transition, fitted"] = [rig.fitted for rig in rigs]
    errors_by_label["transition, cross-validated"] = [rig.cv_error for rig in rigs]
    if len(rigs) > 1:
        errors_by_label[f"transition, as fitted to {NAMES[rigs[0].name]}"] = [
            rig.borrowed for rig in rigs
        ]
    return TextTable(
        ["RMS error at Re 2000 to 4000", *(f"{TITLES[r.name]}, {r.rows} rows" for r in rigs)],
        [
            [label, *(f"{error:.1f}%" for error in errors)]
            for label, errors in errors_by_label.items()
        ],
        range(1, len(rigs) + 1),
    )


def _pipe_table(rigs: Sequence[RigStudy]) -> TextTable:
    """Return a table of the critical Reynolds number and the width of transition in each pipe."""
    rows = [
        [
            pipe.label,
            str(pipe.rows),
            value_text("re_c", pipe.critical_reynolds),
            interval_text("re_c", pipe.critical_reynolds),
            value_text("width", pipe.width),
            interval_text("width", pipe.width),
        ]
        for rig in rigs
        for pipe in rig.pipes
    ]
    headers = ["Pipe", "Rows at Re 2000 to 4000", "Critical Re", "95% interval", "Width"]
    return TextTable([*headers, "95% interval"], rows, (1, 2, 4))


def _draw(figure: Figure, rigs: Sequence[RigStudy]) -> None:
    """Draw λ against Re through transition, with a panel of readings and curves for each rig."""
    figure.set_size_inches(WIDTH, 3.4)
    panels = figure.subplots(1, len(rigs), sharey=True, squeeze=False)[0]
    for axes, rig in zip(panels, rigs, strict=True):
        axes.plot(*rig.points, "o", color="#555555", ms=3, fillstyle="none", label="measured")
        for (label, curve), colour, dashes in zip(
            rig.curves.items(), COLOURS, _DASHES, strict=False
        ):
            colour = "black" if dashes == "-" else colour
            axes.plot(rig.grid, curve, color=colour, linestyle=dashes, label=label)
        axes.set(title=TITLES[rig.name], xlabel="Reynolds number", ylim=(0.022, 0.06))
        log_axis(axes, "x")
    panels[0].set_ylabel("Friction factor λ")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
