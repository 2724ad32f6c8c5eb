"""Many pipes or periods in one run."""

from collections.abc import Callable, ItemsView, Iterable, Iterator, Mapping, Sequence, ValuesView
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from calib.data.measurements import Measurements, name_rows
from calib.data.tables.layout import NO_MEASUREMENT
from calib.errors import InputError
from calib.fitting.calibrate import NOT_TURBULENT, Calibration, calibrate
from calib.fitting.fleet import summarise_fleet
from calib.fitting.noise import Indices
from calib.fitting.options import FitOptions
from calib.fitting.setup import check_columns
from calib.fitting.summary import Summary, summarise
from calib.fitting.trend import Trend, find_trends
from calib.fitting.workers import spread
from calib.laws import Law, register
from calib.predict import Fit

Progress = Callable[[Sequence[Any]], Iterable[Any]]
_GROUPS_A_TASK = 8


@dataclass
class Group:
    """One group's labels and rows, and its result or the reason why it has none.

    A group of a fleet has its summary before anyone asks for its whole calibration.
    """

    labels: tuple[str, ...]
    rows: Indices
    summary: Summary | None = None
    error: str | None = None
    calibration: Calibration | None = None

    @property
    def name(self) -> str:
        return " / ".join(label or "(blank)" for label in self.labels)


class FitTable(Mapping[str, Fit]):
    """The fits of `calib.fit_by`, by the name of their group.

    Attributes:
        failures: The reason for each group that could not be fitted.
        trends: The roughness's change with time, where the groups are periods.
    """

    def __init__(
        self,
        data: Measurements,
        by: Sequence[str],
        law: Law,
        options: FitOptions,
        progress: Progress = iter,
    ) -> None:
        """Fit each group. One that fails keeps its reason; only if all do is that an error."""
        try:
            check_columns(law, data)
        except InputError as error:
            raise InputError(f"{data.source.name}: {error}") from None
        self._data, self._by, self._law, self._options = data, by, law, options
        self._groups = groups = list(_split(data, by))
        named = [group for group in groups if not group.error]
        for place, summary in summarise_fleet(data, [g.rows for g in named], law, options).items():
            named[place].summary = summary
        self._calibrations([group for group in named if not group.summary], progress)
        self._fitted = {group.name: group for group in groups if group.summary}
        if not self._fitted:
            cause = f" {groups[0].name}: {groups[0].error}" if groups else ""
            raise InputError(f"{data.source.name}: no group could be fitted.{cause}")
        self.failures: dict[str, str] = {g.name: g.error for g in groups if g.error}
        summaries = {group.labels: group.summary for group in groups if group.summary}
        self.trends: list[Trend] = find_trends(data, by, summaries)

    def __getitem__(self, name: str) -> Fit:
        return self._calibrations([self._fitted[name]])[0].fit

    def items(self) -> ItemsView[str, Fit]:
        self._calibrations(self._groups)  # together, so that `jobs` serves
        return super().items()

    def values(self) -> ValuesView[Fit]:
        self._calibrations(self._groups)
        return super().values()

    def __contains__(self, name: object) -> bool:
        return name in self._fitted

    def __iter__(self) -> Iterator[str]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def __repr__(self) -> str:
        return f"<FitTable: {len(self)} fitted, {len(self.failures)} failed>"

    def _repr_html_(self) -> str:
        return str(self.to_frame()._repr_html_())

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, in SI. An undetermined parameter has no value here."""
        results = pd.DataFrame(
            [_row(self._law, g.summary) if g.summary else {} for g in self._groups]
        )
        results["error"] = [group.error or "" for group in self._groups]
        names = [f"{name} (group)" if name in results else name for name in self._by]
        labels = pd.DataFrame([group.labels for group in self._groups], columns=names)
        return pd.concat([labels, results.convert_dtypes()], axis=1)

    def _calibrations(
        self, groups: Sequence[Group], progress: Progress = iter
    ) -> list[Calibration]:
        """The whole calibration of each of these groups that has one."""
        todo = [group for group in groups if not (group.calibration or group.error)]
        parts = [
            todo[start : start + _GROUPS_A_TASK] for start in range(0, len(todo), _GROUPS_A_TASK)
        ]
        options: FitOptions = {**self._options, "jobs": 1} if len(parts) > 1 else self._options
        tasks = [([self._data.take(g.rows) for g in part], self._law, options) for part in parts]
        results = (
            each
            for part in spread(_calibrate_each, tasks, self._options.get("jobs"))
            for each in part
        )
        for group, result in zip(progress(todo), results, strict=True):
            if isinstance(result, str):
                group.error = result
            else:
                group.calibration = result
                group.summary = group.summary or summarise(result, group.rows)
        return [group.calibration for group in groups if group.calibration]

    def _with_reasons(self) -> Measurements:
        """All the rows, each with the reason, if any, why no group's fit used it."""
        reasons = self._data.table["reason"].to_numpy(object, copy=True)
        reasons[self._data.is_usable] = "its group was not fitted"
        for group in self._groups:
            if group.calibration:
                reasons[group.rows] = group.calibration.data.table["reason"].to_numpy()
            elif group.summary:  # a fleet's group leaves out no other rows
                reasons[group.rows[self._data.is_usable[group.rows]]] = NOT_TURBULENT
                reasons[group.summary.used] = ""
        return replace(self._data, table=self._data.table.assign(reason=reasons))


def _split(data: Measurements, by: Sequence[str]) -> Iterator[Group]:
    measured = ~data.table["reason"].isin(NO_MEASUREMENT).to_numpy()
    for labels, rows in data.places(by):
        if not measured[rows].any():
            continue
        group = Group(labels, rows)
        if "" in labels:
            shown = rows[data.is_usable[rows]] if data.is_usable[rows].any() else rows
            named = name_rows(data.table["row"].to_numpy()[shown], data.source.line_offset)
            group.error = f"{by[labels.index('')]} is empty in {named}."
        yield group


def _calibrate_each(
    parts: Sequence[Measurements], law: Law, options: FitOptions
) -> list[Calibration | str]:
    with suppress(InputError):
        register(law)  # a worker has not seen a user's own law
    results: list[Calibration | str] = []
    for part in parts:
        try:
            results.append(calibrate(part, law, options))
        except InputError as error:
            results.append(str(error).removeprefix(f"{part.source.name}: "))
    return results


def _row(law: Law, summary: Summary) -> dict[str, Any]:
    row: dict[str, Any] = {"law": law.name}
    for name, estimate in summary.estimates.items():
        row |= {
            name: None if estimate.status == "unidentified" else estimate.value,
            f"{name}_unit": estimate.unit,
            f"{name}_stderr": estimate.stderr,
            f"{name}_low": estimate.interval[0],
            f"{name}_high": estimate.interval[1],
            f"{name}_status": estimate.status,
        }
    return row | dict(summary.columns) | {"warnings": " ".join(summary.codes)}
