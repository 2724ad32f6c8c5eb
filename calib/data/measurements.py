"""The table of measurements in SI that every fit starts from, whatever the data's source.

A row that cannot be used stays in the table, together with the reason for leaving it out.
"""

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

# These are reasons for leaving a row out. Those in NO_MEASUREMENT mark rows that are not readings.
SKIPPED = "skipped on request"
BLANK, TOTAL, HEADING = "blank", "a total or an average", "a heading"
MERGED = "merged with the reading above"
NO_MEASUREMENT = (BLANK, TOTAL, HEADING, MERGED)

Ways = Sequence[Sequence[str]]  # Each item is a set of roles that together give one quantity.
_MEASUREMENT_ROLES = FLOWS + LOSSES + REYNOLDS + FRICTIONS

TAP = "tap: "  # This prefix and a tap's index name the column of that tap's heads.
# In a joint fit, the column GROUP holds each row's group, and a column with the prefix PER holds
# the row's label for one parameter.
GROUP, PER = "group", "per: "
# This prefix and a title name an unused column of the sheet that may distinguish set-ups.
SPARE_LABEL = "label: "


@dataclass(frozen=True)
class Source:
    """The origin of a set of measurements.

    Attributes:
        name: The name of the file or of the dataset.
        kind: The kind of data, which is a key of `settings.KINDS`, such as "measured".
        citation: A dataset's citation.
        sha256: The SHA-256 hash of the content, in hexadecimal.
        line_offset: The number that is added to a data row's number to give its line in the file.
            It is None for a dataset or a DataFrame.
    """

    name: str
    kind: str
    citation: str | None = None
    sha256: str | None = None
    line_offset: int | None = None


@dataclass(frozen=True)
class Measurements:
    """Rows of measurements in SI, including the unusable rows with the reason for each.

    `data[name]` returns a column as an array of floats, and `name in data` tests for a column.

    The table always has these columns:

    - `row`: The number of the data row, from 1.
    - `reason`: Why the row is left out, or "" if it is usable.
    - `friction_factor`: Darcy's λ. For a rig it is the whole measured loss, expressed as λ.

    It has these columns where they are known:

    - `reynolds`, `diameter`, `viscosity` (kinematic), `relative_k_r` (k_r/D), `weight`,
      `series` and `time`.
    - `flag`: A warning about a row that is nevertheless used.
    - `flow` and `head_loss`, which are signed, with the rig's `length`, the `area` of its
      cross-section and the fluid's `density`.
    - `fluid`: The fluid's name, or "" if only its properties are known. A gas also has its
      absolute `pressure`.
    - `temperature`, if the sheet has such a column.
    - `pressure_1` and `pressure_2`: The two gauges as they were read, in metres of the fluid.
    - `head_loss_error`, `flow_error`, `friction_factor_error` and `reynolds_error`: The
      sheet's standard errors, with NaN for an empty cell.
    - `nozzle_error`: The relative standard uncertainty of a hydrant's flow that comes from
      the nozzle's coefficient.

    The module `hydraulics` describes the further columns of a fitting.

    Attributes:
        table: The rows, with the columns above.
        source: The origin of the rows.
        labels: Columns to group or select by, with the same index as `table`.
        reading: The record of how a file was interpreted. It is empty for a dataset.
        warnings: The warnings that arose while the file was read.
        by_speed: Whether the rig measured the speed and not the flow, which changes how the bore
            enters λ.
        logged: Whether the rows were taken one after another in time.
        gas: Whether the fluid is a gas. Each row then stands for a liquid of its mean density.
        declared: Whether λ is known to be Darcy's or Fanning's, so that it need not be checked.
        keep_faults: Whether a log's surges and dropouts are to be kept.
        section: The cross-section of a duct. `reynolds` is then Jones's Reynolds number, and
            `diameter` is the hydraulic diameter.
        fitting: Whether the loss is that of a fitting alone. `friction_factor` is then the loss in
            velocity heads.
        taps: The taps along the pipe. Each has its heads in the column named `TAP` plus its index
            from 0.
        has_levels: False if the difference in level between the gauges or the taps is not stated.
        units: The units of the sheet and the flags by kind of quantity. Results are shown in them.
        measured_labels: The names of the labels that have a unit, for which 2.5 and 2.50 are the
            same value.
        listing: The list of the sheet's columns, for a `Question` that is raised after reading.
        command: The arguments of the command that read the sheet, for the same purpose.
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
        """Return a column that may be absent.

        Args:
            column: The column's name.

        Returns:
            The column as floats, or None if the table lacks it.
        """
        return self[column] if column in self.table.columns else None

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        """A cache of the columns as arrays, since extracting one from a DataFrame is slow."""
        return {}

    @cached_property
    def is_usable(self) -> Mask:
        """The mask of the rows that have no reason to be left out."""
        return np.asarray(self.table["reason"].to_numpy() == "")

    @cached_property
    def is_water(self) -> Mask:
        """The mask of the rows whose fluid may be water, judged by its name and its properties."""
        may_be_water = np.full(len(self), not self.gas)
        if "fluid" in self:
            may_be_water = self.table["fluid"].isin(["water", ""]).to_numpy()
        if "viscosity" in self:
            may_be_water = may_be_water & is_like_water(self["viscosity"], self.get("density"))
        return may_be_water

    def fluid(self) -> Fluid | None:
        """Return the fluid in its median state, or None unless a sheet has exactly one fluid."""
        if not self.reading or "fluid" not in self or self.table["fluid"].nunique() != 1:
            return None
        state = {"temperature": self.reading["stated"].get("temperature")}
        for name in {"temperature", "pressure", "density", "viscosity"} & set(self.table):
            state[name] = float(np.median(self[name]))
        return Fluid(name=self.table["fluid"].iloc[0] or None, **state)

    @cached_property
    def density(self) -> float | None:
        """The median density (kg/m³) of the usable rows, or None if it is not known."""
        densities = self["density"][self.is_usable] if "density" in self else np.empty(0)
        return float(np.median(densities)) if densities.size else None

    def in_user_units(self) -> AbstractContextManager[None]:
        """Return a context in which quantities are shown in the units of the user's sheet."""
        return in_units(self.units, self.density)

    def take(self, rows: ArrayLike) -> Self:
        """Select rows.

        Args:
            rows: A boolean mask, or the positions of the rows from 0.

        Returns:
            The measurements of those rows, with their labels.
        """
        labels = self.labels.iloc[rows] if len(self.labels) else self.labels
        return replace(self, table=self.table.iloc[rows], labels=labels)

    def leave_out(self, mask: ArrayLike, reason: str) -> Self:
        """Mark rows as unusable. A row that already has a reason keeps that reason.

        Args:
            mask: True for each row to leave out.
            reason: The reason that the report gives for these rows.

        Returns:
            The measurements with the rows marked. The original is not changed.
        """
        if not np.any(mask):
            return self
        reasons = self.table["reason"].mask(self.is_usable & np.asarray(mask, bool), reason)
        return replace(self, table=self.table.assign(reason=reasons))

    def refusal(self, problem: str, ways: Ways = _MEASUREMENT_ROLES, meaning: str = "") -> Question:
        """Build an error about these data that lists the sheet's columns and suggests a command.

        Args:
            problem: The statement of what is wrong.
            ways: The sets of roles whose columns may be at fault. The command gets a --column flag
                for each such column.
            meaning: The gap in those flags, such as "ROLE:UNIT". By default the gap is the unit, or
                the role if the column has no unit.

        Returns:
            The error, for the caller to raise.
        """
        columns = {
            entry["column"]: meaning or (f"{entry['role']}:UNIT" if entry["unit"] else "ROLE")
            for entry in (self.reading["columns"] if self.listing else ())
            if any(entry["role"] in way for way in ways)
        }
        question = Question(problem, {"columns": columns} if columns else {})
        question.listing, question.command = self.listing, self.command
        return question

    def with_note(self, note: str) -> Self:
        """Add a note on how the file was read, ahead of the existing notes.

        Args:
            note: The sentence to add.

        Returns:
            A copy of the measurements with the note.
        """
        return replace(self, reading={**self.reading, "notes": [note, *self.reading["notes"]]})

    def usable(self) -> Self:
        """Return the measurements without the rows that are left out."""
        return self if self.is_usable.all() else self.take(self.is_usable)

    def left_out(self) -> list[dict[str, Any]]:
        """Return the "reason", the "count" and the data "rows" for each reason to leave out."""
        if self.is_usable.all():
            return []
        rows = self.table[~self.is_usable]
        return [
            {"reason": reason, "count": len(part), "rows": part["row"].tolist()}
            for reason, part in rows.groupby("reason", sort=False)
        ]

    def label(self, name: str) -> pd.Series:
        """Return a column of labels.

        Args:
            name: The label's name.

        Returns:
            The label of each row.

        Raises:
            InputError: If there is no such label.
        """
        if name not in self.labels:
            raise InputError(
                f"{self.source.name} has no column {name!r} to group or select by. "
                f"It has: {', '.join(self.labels) or 'none'}."
            )
        return self.labels[name]

    def where(self, name: str, value: str) -> Self:
        """Select the rows in which a label has a given value.

        Args:
            name: The label's name.
            value: The value as text. If no row has exactly this text, another spelling of the same
                number matches, such as 25.0 for 25.

        Returns:
            The measurements of those rows.

        Raises:
            InputError: If there is no such label, or no row has the value.
        """
        label, is_measured = self.label(name), name in self.measured_labels
        texts, wanted = label.unique().tolist(), without_end_zeros(value, is_measured)
        equivalent = (text for text in texts if without_end_zeros(text, is_measured) == wanted)
        value = value if value in texts else next(equivalent, value)
        if value not in texts:
            known = ", ".join(label[label != ""].unique()[:12])
            raise InputError(f"{self.source.name}: no row has {name} = {value!r}. Found: {known}.")
        return self.take((label == value).to_numpy())

    def places(self, names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Indices]]:
        """Find the rows of each combination of labels.

        Args:
            names: The names of the labels.

        Returns:
            An iterator over the combinations, in order of first appearance. Each item pairs the
            labels' values with the positions (from 0) of their rows.
        """
        labels = [self.label(name).to_numpy() for name in names]
        codes = np.zeros(len(self), np.intp)
        for label in labels:
            label_codes, distinct = pd.factorize(label, use_na_sentinel=False)
            codes = pd.factorize(codes * len(distinct) + label_codes)[0]
        order, ends = np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)).tolist()
        starts = [0, *ends][:-1]
        keys = zip(*(label[order[starts]].tolist() for label in labels), strict=True)
        return zip(keys, (order[a:b] for a, b in zip(starts, ends, strict=True)), strict=True)

    def groups(self, names: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Self]]:
        """Split the measurements by the values of some labels.

        Args:
            names: The names of the labels.

        Returns:
            An iterator over the combinations, in order of first appearance. Each item pairs the
            labels' values with the measurements of their rows.
        """
        return ((labels, self.take(rows)) for labels, rows in self.places(names))


def tabulate(**columns: Any) -> pd.DataFrame:
    """Build a table for `Measurements`.

    Args:
        **columns: The columns by name, which must include `friction_factor`. Unless `row` and
            `reason` are given, the rows are numbered from 1 and are all usable.

    Returns:
        The table.
    """
    size = len(columns["friction_factor"])
    return pd.DataFrame({"row": np.arange(1, size + 1), "reason": "", **columns})


def name_rows(rows: ArrayLike, line_offset: int | None = None, most_runs: int = 12) -> str:
    """Describe a set of rows for a message, joining consecutive rows into ranges.

    Args:
        rows: The numbers of the data rows. There must be at least one.
        line_offset: The number that turns a data row into a line of the file. If it is None or 0,
            the lines are not given.
        most_runs: The greatest number of ranges to list. Any further rows are only counted, and the
            lines are then not given.

    Returns:
        Text such as "data rows 5, 12 (lines 6, 13)".
    """
    ordered = np.unique(rows)
    breaks = np.flatnonzero(np.diff(ordered) != 1)
    runs = np.column_stack([ordered[np.r_[0, breaks + 1]], ordered[np.r_[breaks, -1]]])

    def spell(noun: str, shift: int) -> str:
        parts = [
            f"{a}" if a == b else f"{a}{', ' if b == a + 1 else '–'}{b}"
            for a, b in runs[:most_runs] + shift
        ]
        return f"{noun}{'s' if len(ordered) > 1 else ''} {', '.join(parts)}"

    text = spell("data row", 0)
    if len(runs) > most_runs:
        return f"{text} and {np.sum(ordered > runs[most_runs - 1, 1])} more"
    return f"{text} ({spell('line', line_offset)})" if line_offset else text
