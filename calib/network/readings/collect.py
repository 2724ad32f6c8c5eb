"""A network's readings: what was measured, where, in which snapshot, and how well."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.read import Data
from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.engine import Snapshot
from calib.network.model.layout import Layout, check_spellings
from calib.network.readings.sources import Source, read_epanet
from calib.network.readings.tables import read_table
from calib.network.settings import LogSettings, NetworkSettings

# A table, or a mapping of "pressure", "head" or "flow" to one of EPANET's calibration files.
Given: TypeAlias = Data | Mapping[str, PathLike]
_LONGEST = 366 * 86400
USUAL_HEAD_ERROR, USUAL_FLOW_ERROR = 0.5, 0.02  # m; a share of the meter's typical flow


@dataclass(frozen=True)
class Readings:
    """A row of `table` for each reading, in SI.

    It has the `file` and `line`, the `quantity`, the `id` and its `place` in the layout, the
    `sensor` and `snapshot` by number, the `value`, and the `error`, which is `stated` or usual.
    """

    table: pd.DataFrame
    snapshots: list[Snapshot]
    sources: list[Source]

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Any:
        return self.table[column].to_numpy()

    def without(self, rows: np.typing.NDArray[np.bool_]) -> Self:
        kept = self.table[~rows].reset_index(drop=True)
        return replace(self, table=kept.assign(sensor=pd.factorize(kept["sensor"])[0]))

    def describe(self, row: int) -> str:
        at = self.table.iloc[row]
        return (
            f"{at['quantity']} at {at['id']}, {self.snapshots[at['snapshot']]} ({at['file']}, "
            f"line {at['line']})"
        )


def read_readings(
    given: Given | Sequence[Given], layout: Layout, settings: LogSettings | Mapping[str, Any]
) -> Readings:
    options = NetworkSettings.parse(**settings).logs if isinstance(settings, Mapping) else settings
    sources = []
    for each in [given] if isinstance(given, str | os.PathLike | pd.DataFrame | Mapping) else given:
        if isinstance(each, Mapping):
            sources += [
                read_epanet(path, kind, layout, options.encoding) for kind, path in each.items()
            ]
        else:
            sources.append(read_table(each, layout, options))
    rows = [{"file": source.name, **row} for source in sources for row in source.rows]
    for row in rows:
        _locate(row, layout)
    measured = [row for row in rows if row["quantity"] != "demand"]
    if not measured:
        names = ", ".join(source.name for source in sources)
        why = [f" Line {r['line']}: {r['reason']}." for s in sources for r in s.left_out]
        raise InputError(
            f"{names or 'readings'}: there is no usable pressure, head or flow.{''.join(why[:1])}"
        )
    check_spellings(dict.fromkeys(row["case"] for row in rows), "cases")
    moments = list(dict.fromkeys((row["case"], round(row["time"])) for row in measured))
    extra = _added_demands([row for row in rows if row["quantity"] == "demand"], moments)
    snapshots = [Snapshot(time, tuple(extra[case, time].items()), case) for case, time in moments]
    table, number = pd.DataFrame(measured), {moment: j for j, moment in enumerate(moments)}
    table["snapshot"] = [number[row["case"], round(row["time"])] for row in measured]
    table["is_flow"] = table["quantity"] == "flow"
    table["sensor"] = table.groupby(["is_flow", "place"], sort=False).ngroup()
    table["error"], table["stated"] = _errors(table, layout, options)
    return Readings(table, snapshots, sources)


def _locate(row: dict[str, Any], layout: Layout) -> None:
    where, name = f"{row['file']}, line {row['line']}", row["id"]
    noun, known, others = (
        ("link", layout.links, layout.nodes)
        if row["quantity"] == "flow"
        else ("node", layout.nodes, layout.links)
    )
    if name not in known:
        hint = f" A {row['quantity']} belongs to a {noun}, and that ID is not one." * (
            name in others
        )
        raise InputError(f"{where}: {layout.name} has no {noun} {name!r}.{hint}")
    row["place"] = known[name]
    if row["quantity"] == "demand" and not layout.is_junction[row["place"]]:
        raise InputError(
            f"{where}: a demand needs a junction, and {name!r} is a tank or a reservoir."
        )
    if row["time"] < 0 or row["time"] > _LONGEST:
        raise InputError(
            f"{where}: the time, {row['time'] / 3600:g} h, is not within a year after the start."
        )


def _added_demands(
    rows: Sequence[Mapping[str, Any]], moments: Sequence[tuple[str, int]]
) -> dict[tuple[str, int], dict[int, float]]:
    """A demand holds for its case: at its time, or throughout if it has none."""
    extra: dict[tuple[str, int], dict[int, float]] = {moment: {} for moment in moments}
    for row in rows:
        where = f"{row['file']}, line {row['line']}"
        own = [m for m in moments if m[0] == row["case"] and not abs(m[1] - row["time"]) > 0.5]
        if not own:
            raise InputError(f"{where}: no reading has the case and the time of this demand.")
        for moment in own:
            if extra[moment].setdefault(row["place"], row["value"]) != row["value"]:
                raise InputError(f"{where}: {row['id']!r} has another demand in the same case.")
    return {
        moment: {node: flow for node, flow in added.items() if flow}
        for moment, added in extra.items()
    }


def _errors(table: pd.DataFrame, layout: Layout, options: LogSettings) -> tuple[Floats, Any]:
    """Each reading's standard error, and whether the user gave it."""
    errors, is_flow = table["error"].to_numpy(copy=True), table["is_flow"].to_numpy()
    size = np.abs(table["value"].to_numpy())
    typical = np.sqrt((table["value"] ** 2).groupby(table["sensor"]).transform("mean").to_numpy())
    typical = np.maximum(typical, 1e-4)
    for flag, given, own in (
        ("--pressure-error", options.pressure_error, ~is_flow),
        ("--flow-error", options.flow_error, is_flow),
    ):
        missing = own & np.isnan(errors)
        if given is not None:
            error, dimension = given.value, given.dimension
            per = {"pressure": 1 / layout.pascals_per_metre, "ratio": size}.get(dimension, 1.0)
            errors = np.where(missing, error * per, errors)
        elif missing.any() and (own & ~missing).any():
            at = table[missing].iloc[0]
            raise InputError(
                f"{at['file']}, line {at['line']}: it has no error, and others like it have. Give "
                f"one, or add {flag}."
            )
    stated = np.isfinite(errors)
    usual = np.where(is_flow, USUAL_FLOW_ERROR * typical, USUAL_HEAD_ERROR)
    # A share of a flow near zero would be an error near zero.
    return np.where(stated, np.maximum(errors, 1e-3 * typical * is_flow), usual), stated
