"""The table of fits that `calib.fit_by` returns."""

import gc
from collections.abc import ItemsView, Iterator, Mapping, Sequence, ValuesView
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.measurements import NO_MEASUREMENT, Measurements, name_rows
from calib.errors import InputError, errors_about
from calib.fitting.calibrate import Calibration, calibrate
from calib.fitting.fleet.batches import (
    FleetGroup,
    Progress,
    any_in_each,
    fit_groups,
    refit_short_tests,
)
from calib.fitting.fleet.trend import Trend, find_trends
from calib.fitting.model.build import check_columns
from calib.fitting.settings import FitSettings
from calib.inference.workers import run_tasks
from calib.laws import Law
from calib.predict import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS_A_TASK = 8
_NOT_FITTED = "its group was not fitted"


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
        settings: FitSettings,
        progress: Progress = iter,
    ) -> None:
        """Fit each group. One that fails keeps its reason; only if all do is that an error."""
        with errors_about(data.source.name):
            check_columns(law, data)
        self._data, self._by, self._law, self._settings = data, by, law, settings
        with _without_garbage_collection():
            self._groups = groups = list(_split(data, by))
            fit_groups(data, [each for each in groups if not each.error], law, settings, progress)
            self._data, self._sharing = refit_short_tests(data, groups, law, settings)
        self._fitted = {group.name: group for group in groups if group.summary}
        if not self._fitted:
            cause = f" {groups[0].name}: {groups[0].error}" if groups else ""
            raise InputError(f"{data.source.name}: no group could be fitted.{cause}")
        self.failures: dict[str, str] = {g.name: g.error for g in groups if g.error}
        summaries = {group.labels: group.summary for group in groups if group.summary}
        self.trends: list[Trend] = find_trends(data, by, summaries)

    def __getitem__(self, name: str) -> Fit:
        if not (found := self._calibrations([self._fitted[name]])):
            raise InputError(f"{name}: {self._fitted[name].error}")
        return found[0].fit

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
        """Return a row for each group, with its results in SI.

        The data's other columns that are constant within every group, such as a material, are kept
        as they were written. An undetermined parameter has no value here.
        """
        fitted = {place: g for place, g in enumerate(self._groups) if g.summary}
        results = pd.DataFrame(self._columns(list(fitted.values())), list(fitted))
        results = results.reindex(range(len(self._groups)))
        results["error"] = [group.error or "" for group in self._groups]
        labels = pd.DataFrame([group.labels for group in self._groups], columns=list(self._by))
        labels = pd.concat([labels, self._constant_columns()], axis=1)
        labels.columns = [f"{name} (group)" if name in results else name for name in labels]
        return pd.concat([labels, results.convert_dtypes()], axis=1)

    def _constant_columns(self) -> pd.DataFrame:
        """Return the data's other labels that have one value in each group. Blanks do not count."""
        others = self._data.labels.drop(columns=list(self._by))
        if others.empty:
            return pd.DataFrame()
        rows = [group.rows for group in self._groups]
        numbers = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        others = others.iloc[np.concatenate(rows)]
        grouped = others.mask(others == "").groupby(numbers)
        return grouped.first().loc[:, grouped.nunique().max() == 1]

    def residuals(self) -> pd.DataFrame:
        """Every row of the data, as in `Fit.residuals`, with the name of its `group`."""
        self._calibrations(self._groups)
        rows, parts = self._with_reasons().table.set_index("row")[["reason"]].assign(used=False), []
        for group in self._groups:
            own = group.calibration.residuals() if group.calibration else rows.iloc[group.rows]
            parts.append(own.assign(group=group.name))
        table = pd.concat(parts)
        columns = ["group", *max((part.columns for part in parts), key=len).drop("group")]
        return pd.concat([table, rows.drop(table.index)])[columns].sort_index()

    def plot(
        self, ax: "Axes | None" = None, *, parameter: str | None = None, trend: str | None = None
    ) -> "Axes":
        """Draw a parameter with its interval for each group, and return the matplotlib axes.

        Args:
            ax: The axes to draw on; by default, those of a new figure.
            parameter: By default the first that was fitted.
            trend: Draw that pipe's trend over time instead. A sole pipe's is drawn by default.
        """
        from calib.report.views import plot_groups

        return plot_groups(self, ax, parameter, trend)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        author: str | None = None,
        date: str | None = None,
    ) -> None:
        """Write the HTML report, as `calib fit --by ... --report` does."""
        from calib.report.views import report

        report(self, path, title, author, date)

    def _columns(self, groups: Sequence[FleetGroup]) -> dict[str, Any]:
        """The table's columns for groups that have a fit. One may lack a parameter of another's."""
        fits = [group.summary for group in groups if group.summary]
        columns: dict[str, Any] = {"law": self._law.name}
        for name in {name: None for fit in fits for name in fit.estimates}:
            estimates = [fit.estimates.get(name) for fit in fits]
            columns |= {
                name: [e.value if e and e.status != "unidentified" else None for e in estimates],
                f"{name}_unit": [e and e.unit for e in estimates],
                f"{name}_stderr": [e and e.stderr for e in estimates],
                f"{name}_low": [e and e.interval[0] for e in estimates],
                f"{name}_high": [e and e.interval[1] for e in estimates],
                f"{name}_repeatability_low": [e and e.repeatability[0] for e in estimates],
                f"{name}_repeatability_high": [e and e.repeatability[1] for e in estimates],
                f"{name}_status": [e and e.status for e in estimates],
            }
        used = np.array([len(fit.used) for fit in fits])
        practice = {name: None for fit in fits for name in fit.practice}
        return columns | {
            "rms_percent": [fit.rms_percent for fit in fits],
            "rows_used": used,
            "rows_left_out": np.array([len(group.rows) for group in groups]) - used,
            "kind": self._data.source.kind,
            **{name: [fit.practice.get(name) for fit in fits] for name in practice},
            "verdict": [fit.verdict.level for fit in fits],
            "warnings": [" ".join(fit.codes) for fit in fits],
        }

    def _calibrations(
        self, groups: Sequence[FleetGroup], progress: Progress = iter
    ) -> list[Calibration]:
        """The whole calibration of each of these groups that has one."""
        todo = [group for group in groups if not (group.calibration or group.error)]
        parts = [todo[i : i + _GROUPS_A_TASK] for i in range(0, len(todo), _GROUPS_A_TASK)]
        settings = self._settings.for_one_of(len(parts))
        tasks = [([self._data.take(g.rows) for g in part], self._law, settings) for part in parts]
        done = run_tasks(_calibrate_each, tasks, self._settings.method.jobs)
        for group, result in zip(progress(todo), (x for part in done for x in part), strict=True):
            if isinstance(result, str):
                group.error = result
            else:
                group.calibration = result
        return [group.calibration for group in groups if group.calibration]

    def _with_reasons(self) -> Measurements:
        """All the rows, each with the reason, if any, why no group's fit used it."""
        reasons = self._data.table["reason"].to_numpy(object, copy=True)
        reasons[self._data.is_usable] = _NOT_FITTED
        for group in self._groups:
            if group.summary:
                reasons[list(group.reasons)] = list(group.reasons.values())
                reasons[group.summary.used] = ""
        return replace(self._data, table=self._data.table.assign(reason=reasons))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """A fleet's many small results set off full collections, which take a sixth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _split(data: Measurements, by: Sequence[str]) -> Iterator[FleetGroup]:
    measured = ~data.table["reason"].isin(NO_MEASUREMENT).to_numpy()
    places = list(data.places(by))
    for labels, rows in compress(places, any_in_each(measured, [rows for _, rows in places])):
        group = FleetGroup(labels, rows, used=rows)
        if "" in labels:
            shown = rows[data.is_usable[rows]] if data.is_usable[rows].any() else rows
            named = name_rows(data.table["row"].to_numpy()[shown], data.source.line_offset)
            group.error = f"{by[labels.index('')]} is empty in {named}."
        yield group


def _calibrate_each(
    parts: Sequence[Measurements], law: Law, settings: FitSettings
) -> list[Calibration | str]:
    results: list[Calibration | str] = []
    for part in parts:
        try:
            results.append(calibrate(part, law, settings))
        except InputError as error:
            results.append(str(error).removeprefix(f"{part.source.name}: "))
    return results
