"""Two gauges made comparable: on one datum of pressure, and with their heights."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.names import mentioned
from calib.data.columns.survey import power_law
from calib.data.columns.values import Column, Part
from calib.data.properties import atmosphere
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.predict.records import Tap

GAUGES = ("pressure_1", "pressure_2")
_UNKNOWN = "their difference in level is unknown, and must come from the readings"
_HEIGHTS = ("height_1", "height_2")
_CLEARLY = 2.5  # times as large a misfit, which must also pass 1%


def _follows_better(rate: Floats, loss: Floats, other: Floats) -> bool:
    """Return whether a loss falls to nothing with the flow clearly better than another does."""
    step, exponents = 1 + len(rate) // 5000, ((1.7, 2.05), (1, 1))  # turbulent, or laminar
    ours, theirs = (
        min(power_law(rate[::step], each[::step], bounds)[1] for bounds in exponents)
        for each in (loss, other)
    )
    return theirs > max(_CLEARLY * ours, 0.01) or bool(np.isinf(theirs) and np.isnan(ours))


def _loss(values: Mapping[str, Value], weight: Floats) -> Floats:
    first, second = (
        values[role].si / weight if values[role].dimension == "pressure" else values[role].si
        for role in GAUGES
    )
    if all(role in values for role in _HEIGHTS):
        return first - second + values["height_1"].si - values["height_2"].si
    return first - second


def on_one_datum(
    values: Mapping[str, Value], titles: Sequence[str], rate: Floats, weight: Floats
) -> tuple[dict[str, Value], str]:
    """The gauges, both absolute if one is absolute and one is not; and a note.

    `titles` are those of their columns, and `weight` is the fluid's ρg.
    """
    first, second = (values[role] for role in GAUGES)
    if first.datum == second.datum:
        return {}, ""
    air, words = atmosphere(values)
    low = GAUGES[first.datum != "gauge" and second.datum != "absolute"]
    step = air / weight if values[low].dimension == "length" else air
    raised = {**values, low: replace(values[low], si=values[low].si + step)}
    if first.datum and second.datum:
        absolute = {role: replace(raised[role], datum="absolute") for role in GAUGES}
        return absolute, f"One pressure is absolute and one is gauge. They differ by {words}."
    datum = first.datum or second.datum
    if _follows_better(rate, _loss(raised, weight), _loss(values, weight)):
        raise Question(
            f"only one pressure is marked as {datum}, and the readings deny that both are. Give "
            "each unit with its mark, as in bara and barg.",
            {"columns": {t: f"{role}:UNIT" for t, role in zip(titles, GAUGES, strict=True)}},
        )
    same = {role: replace(values[role], datum=datum) for role in GAUGES}
    return same, f"Only one pressure is marked as {datum}, and both are taken to be."


def absolute_for_gas(values: Mapping[str, Value], title: str) -> tuple[dict[str, Value], str]:
    """A gas line's pressures. Its density depends on the atmosphere's, so that is not assumed."""
    if values["pressure_1"].datum != "gauge":
        return {}, ""
    if "atmosphere" not in values:
        raise Question(
            f'column "{title}" is a gauge pressure, but a gas needs absolute pressures.',
            gaps_for("atmosphere"),
        )
    air, words = atmosphere(values)
    absolute = {role: Value(values[role].si + air, "pressure", "absolute") for role in GAUGES}
    return absolute, f"The gauge pressures are made absolute with {words}."


def heads_among(values: Mapping[str, Value], gauges: Sequence[Column]) -> dict[str, Column]:
    """Return the gauges that read a head above a common datum, by the role of their height."""
    return {
        height: gauge
        for height, role, gauge in zip(_HEIGHTS, GAUGES, gauges, strict=True)
        if gauge.role.startswith("head")
        and (values[role].dimension == "length" or gauge.is_mapped or gauge.name.includes_height)
    }


def tap_heights(
    first: Part, taps: Sequence[Tap], values: Mapping[str, Value]
) -> tuple[bool, Floats, str]:
    """Return whether a row of taps has known levels, the height (m) to add at each, and a note.

    Heads and losses have a common datum already. Pressures do not, so the heights of the first and
    the last tap are added to them, with a straight pipe between.
    """
    named, given = mentioned(taps[0].name, "quantities"), [h for h in _HEIGHTS if h in values]
    is_pressure = "pressure" in named or (not named and first.unit.dimension == "pressure")
    if not is_pressure or "head_loss" in named:
        return True, np.zeros(1), "The taps' heads include their heights." if given else ""
    if not given:
        return False, np.zeros(1), f"The taps have no heights, so {_UNKNOWN}."
    if len(given) == 1:
        raise Question(
            "only one end of the taps has a height.", gaps_for(*set(_HEIGHTS) - set(given))
        )
    along = np.array([[tap.position - taps[0].position] for tap in taps])
    inlet, outlet = (values[height].si for height in _HEIGHTS)
    return True, inlet + (outlet - inlet) * along / along[-1], ""


def heights_to_add(
    table: Table,
    values: Mapping[str, Value],
    gauges: Sequence[Column],
    rate: Floats,
    weight: Floats,
) -> tuple[dict[str, Value], str]:
    """The heights that change, which are nothing for a piezometric head; and a note."""
    heads, given = heads_among(values, gauges), [role for role in _HEIGHTS if role in values]
    if not given:
        level = "a reading at rest gives the difference" if (rate == 0).any() else _UNKNOWN
        return {}, "" if len(heads) == 2 else f"The gauges have no heights, so {level}."
    without = dict.fromkeys(heads, Value(np.asarray(0.0), "length"))
    included = "The heads are piezometric: they include the elevations, which are not added"
    is_certain = all(gauge.is_mapped or gauge.name.includes_height for gauge in heads.values())
    if heads and is_certain and {*given, *heads} == set(_HEIGHTS):
        return without, f"{included}."
    if len(given) == 1:
        raise Question("only one gauge has a height.", gaps_for(*set(_HEIGHTS) - set(given)))
    plain, raised = _loss({**values, **without}, weight), _loss(values, weight)
    if not heads or not (np.abs(raised - plain) > 1e-3 * np.abs(plain)).any():
        return without, ""
    if _follows_better(rate, plain, raised):
        return without, f"{included}."
    titles = " and ".join(f'"{gauge.title(table)}"' for gauge in heads.values())
    raise Question(
        f"the readings do not confirm that the heads {titles} include the elevations. If they "
        "do, the roles are head_1 and head_2; if they are measured from each tapping, pressure_1 "
        "and pressure_2.",
        {"columns": {gauge.title(table): "ROLE" for gauge in heads.values()}},
        column=gauges[0].index + table.column_offset,
    )
