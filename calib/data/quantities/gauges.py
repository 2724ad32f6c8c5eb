"""Two gauges: absolute beside gauge pressure, and heads that may include their elevations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.survey import likelier_loss
from calib.data.columns.values import Column
from calib.data.hydraulics import Value
from calib.data.quantities.rig import atmosphere
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats

GAUGES = ("pressure_1", "pressure_2")
_HEIGHTS = ("height_1", "height_2")


def _loss(values: Mapping[str, Value], weight: Floats) -> Floats:
    first, second = (
        values[role].si / weight if values[role].dimension == "pressure" else values[role].si
        for role in GAUGES
    )
    if all(role in values for role in _HEIGHTS):
        return first - second + values["height_1"].si - values["height_2"].si
    return first - second


def on_one_datum(
    values: Mapping[str, Value], rate: Floats, weight: Floats
) -> tuple[dict[str, Value], str]:
    """The gauges, both absolute if one is absolute and one is not; and a note.

    `weight` is the fluid's ρg.
    """
    first, second = (values[role] for role in GAUGES)
    if first.datum == second.datum:
        return {}, ""
    air, words = atmosphere(values)
    low = GAUGES[first.datum != "gauge" and second.datum != "absolute"]
    step = air / weight if values[low].dimension == "length" else air
    raised = {**values, low: replace(values[low], si=values[low].si + step)}
    why = ""
    if not (first.datum and second.datum):
        better = likelier_loss(rate, _loss(values, weight), _loss(raised, weight))
        if better != 1:
            datum = first.datum or second.datum
            note = f"Only one pressure is marked as {datum}, and both are taken to be."
            same = {role: replace(values[role], datum=datum) for role in GAUGES}
            return same, note if better is None else ""
        why = ", as the readings show"
    absolute = {role: replace(raised[role], datum="absolute") for role in GAUGES}
    return absolute, f"One pressure is absolute and one is gauge{why}. They differ by {words}."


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


def heights_to_add(
    table: Table,
    values: Mapping[str, Value],
    gauges: Sequence[Column],
    rate: Floats,
    weight: Floats,
) -> tuple[dict[str, Value], str]:
    """The heights that change, which are nothing for a piezometric head; and a note."""
    heads = {
        height: gauge
        for height, role, gauge in zip(_HEIGHTS, GAUGES, gauges, strict=True)
        if gauge.role.startswith("head")
        and (values[role].dimension == "length" or gauge.is_mapped or gauge.name.includes_height)
    }
    given = [role for role in _HEIGHTS if role in values]
    if not given:
        return {}, "The gauges have no heights, so they are taken to be level." * (len(heads) < 2)
    without = dict.fromkeys(heads, Value(np.asarray(0.0), "length"))
    included = "The heads are piezometric: they include the elevations, which are not added"
    is_certain = all(gauge.is_mapped or gauge.name.includes_height for gauge in heads.values())
    if heads and is_certain and {*given, *heads} == set(_HEIGHTS):
        return without, f"{included}."
    if len(given) == 1:
        raise InputError(
            'only one gauge has a height. Name the other, as in --column "COLUMN=height_2:UNIT".'
        )
    plain, raised = _loss({**values, **without}, weight), _loss(values, weight)
    if not (np.abs(raised - plain) > 1e-3 * np.abs(plain)).any():
        return without, ""
    better = likelier_loss(rate, plain, raised)
    evidence = "since only then does the loss fall to nothing with the flow."
    if better == 0:
        return without, f"{included}, {evidence}"
    if better == 1:
        return {}, f"The elevations are added to the heads, {evidence}"
    titles = " and ".join(f'"{gauge.title(table)}"' for gauge in heads.values())
    raise Question(
        f"the readings do not show whether the heads {titles} include the elevations. If they "
        "do, the roles are head_1 and head_2; if they are measured from each tapping, pressure_1 "
        "and pressure_2.",
        {"columns": {gauge.title(table): "ROLE" for gauge in heads.values()}},
        column=gauges[0].index + table.column_offset,
    )
