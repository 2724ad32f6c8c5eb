"""The report of a fleet of pipes or periods, with its figures."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from calib.data.columns.numbers import readings
from calib.data.measurements import Measurements
from calib.fitting.fleet.table import FitTable
from calib.laws.law import Floats
from calib.predict import Estimate
from calib.report.fit import annex
from calib.report.fit.notes import data_section, practice_blocks
from calib.report.fit.page import fit_pictures
from calib.report.fit.parameter_figures import (
    draw_characteristic,
    draw_groups,
    draw_loss_coefficients,
    draw_trend,
)
from calib.report.groups.wording import (
    MOST_WORDED,
    free_names,
    group_opening,
    group_table,
    summary,
    trend_text,
)
from calib.report.page import Block, Page, Section
from calib.report.style import WIDTH, on_one_axes, picture

# At most this many groups, and this many trends, get figures of their own.
_MOST_DRAWN = 12
# The figure that compares the groups is omitted if it would have more groups than this.
_MOST_COMPARED = 60
# If more groups than this were fitted, the section of each is folded.
_MOST_UNFOLDED = 3
# A valve's row has its opening, Kv with its two ends, and K with its two ends. The row is shorter
# if the group's label is not a number.
_VALVE_COLUMNS = 7


def determined(table: FitTable, name: str) -> dict[str, Estimate]:
    """Collect the estimates of one parameter from the groups whose data determine it.

    Args:
        table: The fits of the groups.
        name: The parameter's keyword.

    Returns:
        The estimates, by the name of their group.
    """
    estimates = {g.name: g.summary.estimates.get(name) for g in table._groups if g.summary}
    return {group: e for group, e in estimates.items() if e and e.status != "unidentified"}


def _draw_valve(valve: tuple[str, Floats, Floats, Floats], figure: Figure) -> None:
    """Draw K and Kv against the opening, side by side, from the result of `characteristic`."""
    figure.set_size_inches(WIDTH, 3.0)
    (left, right), (label, openings, kv, k) = figure.subplots(1, 2), valve
    draw_loss_coefficients(left, label, openings, k)
    draw_characteristic(right, label, openings, kv)


def characteristic(table: FitTable) -> tuple[str, Floats, Floats, Floats] | None:
    """Extract a valve's characteristic, if the groups are its openings.

    That needs fits of a fitting in at least two groups, which are labelled by numbers in a single
    column.

    Args:
        table: The fits of the groups.

    Returns:
        The name of that column, the openings of shape (n,), Kv and K. The last two have shape (n,
        3), with the value and the ends of its 95% interval in each row. The result is None if the
        groups are not a valve's openings.
    """
    rows = [
        [*readings(group.labels[0].strip("%° ")).values()][:1]
        + [group.summary.practice.get(key) for key in ("kv", "kv_low", "kv_high")]
        + [group.summary.estimates["K"].value, *group.summary.estimates["K"].interval]
        for group in table._groups
        if group.summary and group.summary.practice.get("kv")
    ]
    if len(table._by) > 1 or len(rows) < 2 or any(len(row) < _VALVE_COLUMNS for row in rows):
        return None
    numbers = np.array(rows, float)
    return table._by[0], numbers[:, 0], numbers[:, 1:4], numbers[:, 4:]


def groups_page(table: FitTable) -> Page:
    """Build the report of a fleet, in the user's units.

    Args:
        table: The fits of the groups.

    Returns:
        The page, with the table of all groups, any trends, the figures of the first few groups, and
        the annexes.
    """
    with table._data.in_user_units():
        return _page(table._with_reasons(), table)


def _page(data: Measurements, table: FitTable) -> Page:
    """Build a fleet's report from its fits and from all its rows, each with any reason unused."""
    groups, by, opening = table._groups, table._by, group_opening(table)
    result: list[Block] = [group_table(table)]
    if valve := characteristic(table):
        caption = f"The valve's characteristic, with 95% intervals ({data.source.kind} data)."
        result.append(picture("valve", caption, partial(_draw_valve, valve)))
    for name in () if valve else free_names(table)[:1]:
        estimates = determined(table, name)
        if 1 < len(estimates) <= _MOST_COMPARED and not table.trends:
            caption = f"{name} of each group, with its 95% interval ({data.source.kind} data)."
            draw = on_one_axes(draw_groups, name, estimates, height=1.0 + 0.24 * len(estimates))
            result.append(picture("groups", caption, draw))
    sections = [Section("result", "Result", result)]

    over_time: list[Block] = []
    for trend in table.trends[:_MOST_DRAWN]:
        title = f"{data.source.kind.capitalize()} data" + (f": {trend.pipe}" if trend.pipe else "")
        over_time.append(
            picture("trend", trend_text(trend), on_one_axes(draw_trend, trend, title, height=3.2))
        )
    over_time += map(trend_text, table.trends[_MOST_DRAWN:])
    if over_time:
        sections.append(Section("trend", "Roughness over time", over_time))

    fitted = [group for group in groups if group.summary]
    calibrations = table._calibrations(fitted[:_MOST_DRAWN])
    drawn = [(group, group.calibration) for group in fitted[:_MOST_DRAWN] if group.calibration]
    for number, (group, calibration) in enumerate(drawn, 1):
        blocks = practice_blocks(calibration.fit) + fit_pictures(calibration)
        sections.append(
            Section(
                f"group-{number}",
                f"{' / '.join(by)}: {group.name}",
                blocks,
                folded=len(fitted) > _MOST_UNFOLDED,
            )
        )
    if len(groups) <= MOST_WORDED and len(data) <= annex.MOST_READINGS:
        residuals = table.residuals()
        in_order = data.take(np.argsort(data["row"], kind="stable"))
        sections.append(annex.readings_section(in_order, residuals))
    sections += [data_section(data), *(annex.method_section(each.fit) for each in calibrations[:1])]
    sections.append(annex.closing_section(opening, data, table._settings.given, table._law, by))
    introduction = summary(table)
    if len(fitted) > _MOST_DRAWN:
        introduction += f" The first {_MOST_DRAWN} are drawn."
    return Page(
        f"Calibration of {data.source.name} by {' and '.join(by)}", introduction, sections, opening
    )
