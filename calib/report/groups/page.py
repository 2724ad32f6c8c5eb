"""The report of many pipes or periods."""

from calib.data.measurements import Measurements
from calib.fitting.fleet.table import FitTable
from calib.predict import Estimate
from calib.report.fit.figures import draw_groups, draw_trend
from calib.report.fit.notes import data_section, practice_blocks
from calib.report.fit.page import fit_pictures
from calib.report.groups.wording import (
    free_names,
    group_messages,
    group_table,
    trend_text,
    verdict_text,
)
from calib.report.page import Block, Page, Section, listed
from calib.report.style import on_one_axes, picture

_MOST_DRAWN, _MOST_COMPARED = 12, 60


def determined(table: FitTable, name: str) -> dict[str, Estimate]:
    """This parameter in each group whose data determine it."""
    estimates = {g.name: g.summary.estimates[name] for g in table._groups if g.summary}
    return {group: e for group, e in estimates.items() if e.status != "unidentified"}


def groups_page(data: Measurements, table: FitTable) -> Page:
    groups, by = table._groups, table._by
    result: list[Block] = [group_table(table), *listed(group_messages(table), warning=True)]
    for name in free_names(table)[:1]:
        estimates = determined(table, name)
        if 1 < len(estimates) <= _MOST_COMPARED and not table.trends:
            caption = f"{name} of each group, with its 95% interval ({data.source.kind} data)."
            draw = on_one_axes(draw_groups, name, estimates, height=1.0 + 0.24 * len(estimates))
            result.append(picture("groups", caption, draw))
    sections = [Section("result", "Result", result)]

    over_time: list[Block] = []
    for trend in table.trends[:_MOST_DRAWN]:
        title = f"{data.source.kind.capitalize()} data{': ' * bool(trend.pipe)}{trend.pipe}"
        over_time.append(
            picture("trend", trend_text(trend), on_one_axes(draw_trend, trend, title, height=3.2))
        )
    over_time += map(trend_text, table.trends[_MOST_DRAWN:])
    if over_time:
        sections.append(Section("trend", "Roughness over time", over_time))

    fitted = [group for group in groups if group.summary]
    for number, calibration in enumerate(table._calibrations(fitted[:_MOST_DRAWN]), 1):
        name = fitted[number - 1].name
        blocks = practice_blocks(calibration.fit) + fit_pictures(calibration)
        sections.append(Section(f"group-{number}", name, blocks, folded=len(fitted) > 3))
    sections.append(data_section(data))
    lead = (
        f"{verdict_text(table)} Law {table._law.name}, fitted to {len(fitted):,} of "
        f"{len(groups):,} groups ({data.source.kind} data)."
    )
    if len(fitted) > _MOST_DRAWN:
        lead += f" The first {_MOST_DRAWN} are drawn."
    return Page(f"Calibration of {data.source.name} by {' and '.join(by)}", lead, sections)
