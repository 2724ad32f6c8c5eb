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

# Complete fits are sent to the workers in tasks of this many groups.
_GROUPS_A_TASK = 5
_NOT_FITTED = "its group was not fitted"


class FitTable(Mapping[str, Fit]):
    """The fits of `calib.fit_by`, as a mapping from each group's name to its `Fit`.

    A group's name is its labels, joined by " / ". The table's figures are computed at once for all
    the groups. A group's complete `Fit`, with its draws and messages, is made when it is first
    used.

    Attributes:
        failures: The reason for each group that could not be fitted, by its name.
        trends: The change of each pipe's roughness with time, where the groups are periods.

    Examples:
        >>> import calib
        >>> rig = {"length": 850, "temperature": 283}
        >>> fits = calib.fit_by("examples/survey.csv", ["Pipe", "year"], **rig)
        >>> fits
        <FitTable: 10 fitted, 0 failed>
        >>> k_e = fits["South / 2023"].parameters["k_e"]
        >>> print(f"{1000 * k_e.value:.1f} mm")  # The file was generated with 1.2 mm.
        1.2 mm
    """

    def __init__(
        self,
        data: Measurements,
        by: Sequence[str],
        law: Law,
        settings: FitSettings,
        progress: Progress = iter,
    ) -> None:
        """Fit each group. A group that fails keeps its reason, and does not stop the others.

        Args:
            data: The measurements of all the groups.
            by: The columns of labels that define the groups.
            law: The friction law.
            settings: The settings of the fit.
            progress: A function that wraps the list of groups to show progress.

        Raises:
            InputError: If the law needs what the data lack, or if no group can be fitted.
        """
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
        if not (calibrations := self._calibrations([self._fitted[name]])):
            raise InputError(f"{name}: {self._fitted[name].error}")
        return calibrations[0].fit

    def items(self) -> ItemsView[str, Fit]:
        """Complete every group's fit, in parallel if `jobs` allows, and return the pairs.

        Returns:
            A view of the pairs of a group's name and its `Fit`.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283, "where": {"year": "2021"}}
            >>> for name, fit in calib.fit_by("examples/survey.csv", "Pipe", **rig).items():
            ...     print(f"{name}: {1000 * fit.parameters['k_e'].value:.1f} mm")
            North: 0.3 mm
            South: 1.2 mm
        """
        # All the fits are completed together, so that they can use several workers.
        self._calibrations(self._groups)
        return super().items()

    def values(self) -> ValuesView[Fit]:
        """Complete every group's fit, in parallel if `jobs` allows, and return the fits.

        Returns:
            A view of each group's `Fit`.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283, "where": {"year": "2021"}}
            >>> fits = calib.fit_by("examples/survey.csv", "Pipe", **rig)
            >>> [round(1000 * fit.parameters["k_e"].value, 1) for fit in fits.values()]
            [0.3, 1.2]
        """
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
        """Return the table as HTML, for a notebook to show."""
        return str(self.to_frame()._repr_html_())

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the results in SI, with a row for each group.

        The data's other columns that are constant within every group, such as a material, are kept
        as they were written. An undetermined parameter has no value here.

        Returns:
            The groups' labels and results. Each parameter has its value, and columns such as
            `k_e_low`, `k_e_high` and `k_e_status`. A group that failed has its reason in the column
            `error`.

        Examples:
            The file was generated with a K of 24, 6, 1.8 and 0.9.

            >>> import calib
            >>> rig = {"fitting": True, "diameter": "25 mm", "temperature": "20 degC"}
            >>> table = calib.fit_by("examples/valve.csv", "Opening (%)", **rig).to_frame()
            >>> [f"{k:.2g}" for k in table["K"]]
            ['24', '6', '1.8', '0.9']
        """
        fitted = {position: g for position, g in enumerate(self._groups) if g.summary}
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
        """Tabulate every row of the data beside its group's prediction.

        Returns:
            The columns of `Fit.residuals`, with the name of each row's `group`. A row that no fit
            used has its `reason`.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283, "where": {"year": "2021"}}
            >>> rows = calib.fit_by("examples/survey.csv", "Pipe", **rig).residuals()
            >>> rows.groupby("group")["used"].sum().to_dict()
            {'North': 12, 'South': 12}
        """
        self._calibrations(self._groups)
        rows, parts = self._with_reasons().table.set_index("row")[["reason"]].assign(used=False), []
        for group in self._groups:
            group_table = (
                group.calibration.residuals() if group.calibration else rows.iloc[group.rows]
            )
            parts.append(group_table.assign(group=group.name))
        table = pd.concat(parts)
        columns = ["group", *max((part.columns for part in parts), key=len).drop("group")]
        return pd.concat([table, rows.drop(table.index)])[columns].sort_index()

    def plot(
        self, ax: "Axes | None" = None, *, parameter: str | None = None, trend: str | None = None
    ) -> "Axes":
        """Draw a parameter with its 95% interval for each group.

        Args:
            ax: The axes to draw on. The default is those of a new figure.
            parameter: The parameter to draw. The default is the first that was fitted.
            trend: The name of a pipe whose trend over time is drawn instead. If the groups are the
                periods of a single pipe, its trend is drawn by default.

        Returns:
            The matplotlib axes.

        Raises:
            InputError: If there is no such parameter or trend.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283}
            >>> fits = calib.fit_by("examples/survey.csv", ["Pipe", "year"], **rig)
            >>> axes = fits.plot(trend="North")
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
        """Write the HTML report, as `calib fit --by ... --report` does.

        Args:
            path: The file to write.
            title: The report's title, in place of the default.
            author: The author to name in the report.
            date: The date to show in the report.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283, "where": {"year": "2021"}}
            >>> fits = calib.fit_by("examples/survey.csv", "Pipe", **rig)
            >>> fits.report("survey.html", title="Survey of 2021")
        """
        from calib.report.views import report

        report(self, path, title, author, date)

    def _columns(self, groups: Sequence[FleetGroup]) -> dict[str, Any]:
        """Return the results' columns for groups that have a fit. Their parameters may differ."""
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
        """Return the complete fit of each of these groups that has one, making it if need be."""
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
        """Return all the rows, with the reason beside each row that no group's fit used."""
        reasons = self._data.table["reason"].to_numpy(object, copy=True)
        reasons[self._data.is_usable] = _NOT_FITTED
        for group in self._groups:
            if group.summary:
                reasons[list(group.reasons)] = list(group.reasons.values())
                reasons[group.summary.used] = ""
        return replace(self._data, table=self._data.table.assign(reason=reasons))


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Suspend garbage collection, which otherwise takes a sixth of the time to fit a fleet."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _split(data: Measurements, by: Sequence[str]) -> Iterator[FleetGroup]:
    """Yield the groups that have any measurement. A group with an empty label gets an error."""
    measured = ~data.table["reason"].isin(NO_MEASUREMENT).to_numpy()
    labelled_rows = list(data.places(by))
    for labels, rows in compress(
        labelled_rows, any_in_each(measured, [rows for _, rows in labelled_rows])
    ):
        group = FleetGroup(labels, rows, used=rows)
        if "" in labels:
            shown = rows[data.is_usable[rows]] if data.is_usable[rows].any() else rows
            named = name_rows(data.table["row"].to_numpy()[shown], data.source.line_offset)
            group.error = f"{by[labels.index('')]} is empty in {named}."
        yield group


def _calibrate_each(
    parts: Sequence[Measurements], law: Law, settings: FitSettings
) -> list[Calibration | str]:
    """Fit each part of the data completely, giving its calibration or its error's message."""
    results: list[Calibration | str] = []
    for part in parts:
        try:
            results.append(calibrate(part, law, settings))
        except InputError as error:
            results.append(str(error).removeprefix(f"{part.source.name}: "))
    return results
