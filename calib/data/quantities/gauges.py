"""The corrections that make the readings of two gauges, or of a row of taps, comparable.

The gauges must share a datum of pressure, absolute or gauge, and their heights must be counted
exactly once. Where the sheet leaves either point open, the readings are consulted: the right
interpretation gives a loss that follows a power law of the flow, and so vanishes at rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.names import mentioned
from calib.data.columns.sample import power_law
from calib.data.columns.values import Column, Part
from calib.data.properties import atmosphere
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.predict.records import Tap

GAUGES = ("pressure_1", "pressure_2")
_LEVEL_UNKNOWN = "their difference in level is unknown, and must come from the readings"
_HEIGHTS = ("height_1", "height_2")
# One interpretation is clearly worse than another if its misfit is this many times as large, and
# also exceeds 1%.
_MISFIT_RATIO = 2.5


def _follows_better(rate: Floats, loss: Floats, other: Floats) -> bool:
    """Return whether one loss follows a power law of the flow clearly better than another.

    Args:
        rate: Each row's flow or speed.
        loss: The loss under one interpretation of the gauges.
        other: The loss under the other interpretation.

    Returns:
        True if `other` has a clearly larger misfit. It is also true if `other` is often not
        positive, while `loss` has too few different flows to be judged.
    """
    # The two ranges of the exponent are those of turbulent and of laminar flow.
    step, exponents = 1 + len(rate) // 5000, ((1.7, 2.05), (1, 1))
    misfit, other_misfit = (
        min(power_law(rate[::step], each[::step], bounds)[1] for bounds in exponents)
        for each in (loss, other)
    )
    return other_misfit > max(_MISFIT_RATIO * misfit, 0.01) or bool(
        np.isinf(other_misfit) and np.isnan(misfit)
    )


def _loss(values: Mapping[str, Value], weight: Floats) -> Floats:
    """Return the loss (m) between the gauges, with any heights. `weight` is ρ·g (N/m³)."""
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
    """Put two gauges on the same datum of pressure.

    If one is absolute and the other is gauge, both are made absolute. If only one is marked, the
    other is taken to have the same datum.

    Args:
        values: The quantities by role, in SI.
        titles: The titles of the two gauges' columns, for messages.
        rate: Each row's flow or speed, with NaN in the rows that are left out.
        weight: The fluid's specific weight ρ·g (N/m³).

    Returns:
        The changed quantities by role, and a note. Both are empty if the datums already agree.

    Raises:
        Question: If only one gauge is marked, and the readings show that the datums differ.
    """
    first, second = (values[role] for role in GAUGES)
    if first.datum == second.datum:
        return {}, ""
    atmospheric, words = atmosphere(values)
    gauge_role = GAUGES[first.datum != "gauge" and second.datum != "absolute"]
    shift = atmospheric / weight if values[gauge_role].dimension == "length" else atmospheric
    raised = {**values, gauge_role: replace(values[gauge_role], si=values[gauge_role].si + shift)}
    if first.datum and second.datum:
        absolute = {role: replace(raised[role], datum="absolute") for role in GAUGES}
        return absolute, f"One pressure is absolute and one is gauge. They differ by {words}."
    datum = first.datum or second.datum
    if _follows_better(rate, _loss(raised, weight), _loss(values, weight)):
        raise Question(
            f"only one pressure is marked as {datum}, and the readings contradict that both are. "
            f"Give "
            "each unit with its mark, as in bara and barg.",
            {"columns": {t: f"{role}:UNIT" for t, role in zip(titles, GAUGES, strict=True)}},
        )
    same = {role: replace(values[role], datum=datum) for role in GAUGES}
    return same, f"Only one pressure is marked as {datum}, and both are taken to be."


def absolute_for_gas(values: Mapping[str, Value], title: str) -> tuple[dict[str, Value], str]:
    """Convert a gas line's gauge pressures to absolute pressures.

    The gas's density depends on the atmospheric pressure, so a standard atmosphere is not assumed.

    Args:
        values: The quantities by role, in SI, with both gauges on one datum.
        title: The title of the upstream gauge's column, for messages.

    Returns:
        The two absolute pressures by role, and a note. Both are empty unless the pressures are
        marked as gauge pressures.

    Raises:
        Question: If the atmospheric pressure is needed and is not stated.
    """
    if values["pressure_1"].datum != "gauge":
        return {}, ""
    if "atmosphere" not in values:
        raise Question(
            f'column "{title}" is a gauge pressure, but a gas needs absolute pressures.',
            gaps_for("atmosphere"),
        )
    atmospheric, words = atmosphere(values)
    absolute = {
        role: Value(values[role].si + atmospheric, "pressure", "absolute") for role in GAUGES
    }
    return absolute, f"The gauge pressures are made absolute with {words}."


def heads_among(values: Mapping[str, Value], gauges: Sequence[Column]) -> dict[str, Column]:
    """Find the gauges that read a piezometric head, which is measured from a common datum.

    Args:
        values: The quantities by role, in SI.
        gauges: The columns of the upstream and the downstream gauge.

    Returns:
        The columns of those gauges, under the roles of their heights, "height_1" and "height_2".
    """
    return {
        height: gauge
        for height, role, gauge in zip(_HEIGHTS, GAUGES, gauges, strict=True)
        if gauge.role.startswith("head")
        and (values[role].dimension == "length" or gauge.is_mapped or gauge.name.includes_height)
    }


def tap_heights(
    first: Part, taps: Sequence[Tap], values: Mapping[str, Value]
) -> tuple[bool, Floats, str]:
    """Return the heights to add to the readings of a row of taps.

    Heads and losses already have a common datum. Pressures do not, so each tap's height is added,
    by linear interpolation between the heights of the first tap and the last.

    Args:
        first: A part of one tap's column, whose unit shows whether the taps read pressures.
        taps: The taps in order of position.
        values: The quantities by role, in SI.

    Returns:
        Whether the taps' levels are known; the heights (m), which broadcast to the shape (taps,
        rows); and a note, which may be empty.

    Raises:
        Question: If the taps read pressures, and only one end has a height.
    """
    named, given = mentioned(taps[0].name, "quantities"), [h for h in _HEIGHTS if h in values]
    is_pressure = "pressure" in named or (not named and first.unit.dimension == "pressure")
    if not is_pressure or "head_loss" in named:
        return True, np.zeros(1), "The taps' heads include their heights." if given else ""
    if not given:
        return False, np.zeros(1), f"The taps have no heights, so {_LEVEL_UNKNOWN}."
    if len(given) == 1:
        raise Question(
            "only one end of the taps has a height.", gaps_for(*set(_HEIGHTS) - set(given))
        )
    distances = np.array([[tap.position - taps[0].position] for tap in taps])
    inlet, outlet = (values[height].si for height in _HEIGHTS)
    return True, inlet + (outlet - inlet) * distances / distances[-1], ""


def heights_to_add(
    table: Table,
    values: Mapping[str, Value],
    gauges: Sequence[Column],
    rate: Floats,
    weight: Floats,
) -> tuple[dict[str, Value], str]:
    """Decide which of the gauges' heights are added to their readings.

    A piezometric head already includes its gauge's height, so that height is replaced by zero. If
    the headers do not make it certain that a head is piezometric, the readings must confirm it.

    Args:
        table: The table, for naming columns in messages.
        values: The quantities by role, in SI.
        gauges: The columns of the upstream and the downstream gauge.
        rate: Each row's flow or speed, with NaN in the rows that are left out.
        weight: The fluid's specific weight ρ·g (N/m³).

    Returns:
        The heights that are replaced by zero, by role, and a note, which may be empty.

    Raises:
        Question: If only one gauge has a height, or if the readings do not confirm that the heads
            include the heights.
    """
    heads, given = heads_among(values, gauges), [role for role in _HEIGHTS if role in values]
    if not given:
        level = "a reading at rest gives the difference" if (rate == 0).any() else _LEVEL_UNKNOWN
        return {}, "" if len(heads) == 2 else f"The gauges have no heights, so {level}."
    zero_heights = dict.fromkeys(heads, Value(np.asarray(0.0), "length"))
    note = "The heads are piezometric: they include the elevations, which are not added"
    is_certain = all(gauge.is_mapped or gauge.name.includes_height for gauge in heads.values())
    if heads and is_certain and {*given, *heads} == set(_HEIGHTS):
        return zero_heights, f"{note}."
    if len(given) == 1:
        raise Question("only one gauge has a height.", gaps_for(*set(_HEIGHTS) - set(given)))
    loss_without, loss_with = _loss({**values, **zero_heights}, weight), _loss(values, weight)
    if not heads or not (np.abs(loss_with - loss_without) > 1e-3 * np.abs(loss_without)).any():
        return zero_heights, ""
    if _follows_better(rate, loss_without, loss_with):
        return zero_heights, f"{note}."
    titles = " and ".join(f'"{gauge.title(table)}"' for gauge in heads.values())
    raise Question(
        f"the readings do not confirm that the heads {titles} include the elevations. If they "
        "do, the roles are head_1 and head_2; if they are measured from each tapping, pressure_1 "
        "and pressure_2.",
        {"columns": {gauge.title(table): "ROLE" for gauge in heads.values()}},
        column=gauges[0].index + table.column_offset,
    )
