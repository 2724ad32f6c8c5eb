"""Measurements in SI, whatever they came from, and the reasons for leaving a row out."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calib.data.advice import Question
from calib.data.columns.numbers import without_end_zeros
from calib.data.columns.shown import Units, in_units
from calib.data.columns.vocabulary import FLOWS, FRICTIONS, LOSSES, REYNOLDS
from calib.errors import InputError
from calib.laws.law import Floats, Indices, Mask
from calib.predict import CrossSection, FitWarning
from calib.predict.fluid import Fluid, is_like_water
from calib.predict.records import Tap

SKIPPED = "skipped on request"
BLANK, TOTAL, HEADING = "blank", "a total or an average", "a heading"
MERGED = "merged with the reading above"
NO_MEASUREMENT = (BLANK, TOTAL, HEADING, MERGED)

Ways = Sequence[Sequence[str]]
_MEASUREMENT = FLOWS + LOSSES + REYNOLDS + FRICTIONS

TAP = "tap: "
GROUP, PER = "group", "per: "  # in a joint fit: a row's group, and its label for a parameter
SPARE_LABEL = "label: "  # with its title, the name of an unused column that may tell set-ups apart


@dataclass(frozen=True)
class Source:
    """Where measurements came from. `line_offset` turns a data row into a line of the file."""

    name: str
    kind: str
    citation: str | None = None
    sha256: str | None = None
    line_offset: int | None = None


@dataclass(frozen=True)
class Measurements:
    """Rows of measurements, with those that cannot be used kept beside the reason.

    Attributes:
        table: Always `row` (the data row, from 1), `reason` (empty where the row is usable) and
            `friction_factor`, which for a rig is the whole loss expressed as λ. Where known:
            `reynolds`, `diameter`, `viscosity`, `relative_k_r` (k_r/D), `weight`, `series`, `time`,
            `flag` (a doubt about a row that is kept), and a rig's signed `flow` and `head_loss`,
            with `length` and `density`. The `fluid` is named, or empty if only its properties are
            known, and a gas has its `pressure`. Where a sheet has such columns: `temperature`;
            `pressure_1` and `pressure_2`, as read, in metres of the fluid; and the standard errors
            `head_loss_error`, `flow_error` and `friction_factor_error`, NaN where a cell is empty.
            A rig has the `area` of its section, and a hydrant's flow its `nozzle_error`, as a
            share. For a fitting's columns see `hydraulics.py`, and for a row of taps `taps`.
        labels: Text columns to group or select by, on the index of `table`.
        reading: How a file was understood.
        warnings: What is doubtful in that.
        by_speed: The rig measured speed, not flow, which changes how the bore enters.
        logged: The rows were taken one after another in time.
        gas: The rows are of a gas, given as a liquid of each row's mean density.
        declared: The user said whether λ is Darcy's or Fanning's.
        keep_faults: A log's surges and dropouts are to be kept.
        section: A duct's. `reynolds` is then Jones's, and `diameter` the hydraulic one.
        fitting: The loss is a fitting's own, and `friction_factor` is that in velocity heads.
        taps: Each has its heads in the column `TAP` + its number from 0.
        has_levels: False for two gauges, or taps, whose difference in level is not stated.
        units: Those of the sheet and the flags, in which results are shown.
        measured_labels: The labels that have a unit, so that 2.5 and 2.50 are one value.
        listing, command: As in `Question`, for a refusal of these data that comes after reading.
    """

    table: pd.DataFrame
    source: Source
    labels: pd.DataFrame = field(default_factory=pd.DataFrame)
    reading: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[FitWarning, ...] = ()
    by_speed: bool = False
    logged: bool = False
    gas: bool = False
    declared: bool = True
    keep_faults: bool = False
    section: CrossSection | None = None
    fitting: bool = False
    taps: tuple[Tap, ...] = ()
    has_levels: bool = True
    units: Units = field(default_factory=dict)
    measured_labels: Collection[str] = ()
    listing: Sequence[str] = ()
    command: Sequence[str] | None = None

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, column: str) -> bool:
        return column in self.table.columns

    def __getitem__(self, column: str) -> Floats:
        if column not in self._columns:
            self._columns[column] = self.table[column].to_numpy(dtype=float)
        return self._columns[column]

    def get(self, column: str) -> Floats | None:
        """Return a column as numbers, or None if these measurements lack it."""
        return self[column] if column in self.table.columns else None

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        """The columns that were asked for, since a DataFrame is slow to hand one out."""
        return {}

    @cached_property
    def is_usable(self) -> Mask:
        return np.asarray(self.table["reason"].to_numpy() == "")

    @property
    def is_water(self) -> Mask:
        """Mark the rows whose fluid may be water, as its name and its properties show."""
        marks = np.full(len(self), not self.gas)
        if "fluid" in self:
            marks = self.table["fluid"].isin(["water", ""]).to_numpy()
        if "viscosity" in self:
            marks = marks & is_like_water(self["viscosity"], self.get("density"))
        return marks

    def fluid(self) -> Fluid | None:
        """Return the fluid of a sheet's rows in its median state, or None unless there is one."""
        if not self.reading or "fluid" not in self or self.table["fluid"].nunique() != 1:
            return None
        state = {"temperature": self.reading["stated"].get("temperature")}
        for name in {"temperature", "pressure", "density", "viscosity"} & set(self.table):
            state[name] = float(np.median(self[name]))
        return Fluid(name=self.table["fluid"].iloc[0] or None, **state)

    @cached_property
    def density(self) -> float | None:
        """The median of the usable rows' densities (kg/m³), if they are known."""
        densities = self["density"][self.is_usable] if "density" in self else np.empty(0)
        return float(np.median(densities)) if densities.size else None

    def in_user_units(self) -> AbstractContextManager[None]:
        return in_units(self.units, self.density)

    def take(self, rows: ArrayLike) -> Self:
        """The rows that a mask or a list of positions picks."""
        labels = self.labels.iloc[rows] if len(self.labels) else self.labels
        return replace(self, table=self.table.iloc[rows], labels=labels)

    def leave_out(self, mask: ArrayLike, reason: str) -> Self:
        """Mark rows as unusable. A row keeps the first reason that it gets."""
        if not np.any(mask):
            return self
        reasons = self.table["reason"].mask(self.is_usable & np.asarray(mask, bool), reason)
        return replace(self, table=self.table.assign(reason=reasons))

    def refusal(self, problem: str, ways: Ways = _MEASUREMENT, meaning: str = "") -> Question:
        """Return the error for these data, with a sheet's columns and the command to mend them.

        Args:
            ways: The sets of roles whose columns may be at fault. Each gets a --column flag.
            meaning: What those flags leave to fill in. By default it is the unit, or else the role.
        """
        columns = {
            each["column"]: meaning or (f"{each['role']}:UNIT" if each["unit"] else "ROLE")
            for each in (self.reading["columns"] if self.listing else ())
            if any(each["role"] in way for way in ways)
        }
        question = Question(problem, {"columns": columns} if columns else {})
        question.listing, question.command = self.listing, self.command
        return question

    def with_note(self, note: str) -> Self:
        """With a further note on how the file was read, before the others."""
        return replace(self, reading={**self.reading, "notes": [note, *self.reading["notes"]]})

    def usable(self) -> Self:
        """The rows that have no reason to be left out."""
        return self if self.is_usable.all() else self.take(self.is_usable)

    def left_out(self) -> list[dict[str, Any]]:
        """The rows left out, gathered by reason."""
        if self.is_usable.all():
            return []
        rows = self.table[~self.is_usable]
        return [
            {"reason": reason, "count": len(part), "rows": part["row"].tolist()}
            for reason, part in rows.groupby("reason", sort=False)
        ]

    def label(self, name: str) -> pd.Series:
        """The label column of that name."""
        if name not in self.labels:
            raise InputError(
                f"{self.source.name} has no column {name!r} to group or select by. "
                f"It has: {', '.join(self.labels) or 'none'}."
            )
        return self.labels[name]

    def where(self, name: str, value: str) -> Self:
        """The rows whose label has this value."""
        label, is_measured = self.label(name), name in self.measured_labels
        texts, wanted = label.unique().tolist(), without_end_zeros(value, is_measured)
        alike = (text for text in texts if without_end_zeros(text, is_measured) == wanted)
        value = value if value in texts else next(alike, value)
        if value not in texts:
            known = ", ".join(label[label != ""].unique()[:12])
            raise InputError(f"{self.source.name}: no row has {name} = {value!r}. Found: {known}.")
        return self.take((label == value).to_numpy())

    def places(self, names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Indices]]:
        """Each combination of the labels, with the places of its rows, in order of appearance."""
        labels = [self.label(name).to_numpy() for name in names]
        codes = np.zeros(len(self), np.intp)
        for label in labels:
            own, distinct = pd.factorize(label, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + own)[0]
        order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)).tolist()
        starts = [0, *ends][:-1]
        keys = zip(*(label[order[starts]].tolist() for label in labels), strict=True)
        return zip(keys, (order[a:b] for a, b in zip(starts, ends, strict=True)), strict=True)

    def groups(self, names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Self]]:
        return ((labels, self.take(rows)) for labels, rows in self.places(names))


def tabulate(**columns: Any) -> pd.DataFrame:
    """A table for `Measurements`, with its rows numbered and all usable unless said otherwise."""
    size = len(columns["friction_factor"])
    return pd.DataFrame({"row": np.arange(1, size + 1), "reason": "", **columns})


def name_rows(rows: ArrayLike, line_offset: int | None = None, most: int = 12) -> str:
    """Such as "data rows 5, 12 (lines 6, 13)". Runs are joined, and a long list is cut short."""
    ordered = np.unique(rows)
    breaks = np.flatnonzero(np.diff(ordered) != 1)
    runs = np.column_stack([ordered[np.r_[0, breaks + 1]], ordered[np.r_[breaks, -1]]])

    def spell(noun: str, shift: int) -> str:
        parts = [
            f"{a}" if a == b else f"{a}{', ' if b == a + 1 else '–'}{b}"
            for a, b in runs[:most] + shift
        ]
        return f"{noun}{'s' if len(ordered) > 1 else ''} {', '.join(parts)}"

    text = spell("data row", 0)
    if len(runs) > most:
        return f"{text} and {np.sum(ordered > runs[most - 1, 1])} more"
    return f"{text} ({spell('line', line_offset)})" if line_offset else text
