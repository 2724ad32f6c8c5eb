"""Many pipes or periods in one run."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from calib.data.layout import NO_MEASUREMENT
from calib.data.measurements import Measurements, name_rows
from calib.errors import InputError
from calib.fitting.calibrate import Calibration, calibrate
from calib.fitting.options import FitOptions
from calib.fitting.setup import check_columns
from calib.fitting.trend import Trend, find_trends
from calib.laws import Law
from calib.predict import Fit

Labelled = tuple[tuple[str, ...], Measurements]


@dataclass(frozen=True)
class Group:
    """One group's labels, and its calibration or the reason why it has none."""

    labels: tuple[str, ...]
    calibration: Calibration | None
    error: str | None = None

    @property
    def name(self) -> str:
        return " / ".join(label or "(blank)" for label in self.labels)


class FitTable(Mapping[str, Fit]):
    """The fits of `calib.fit_by`, by the name of their group.

    Attributes:
        failures: The reason for each group that could not be fitted.
        trends: The roughness's change with time, where the groups are periods.
    """

    def __init__(self, by: Sequence[str], groups: Sequence[Group]) -> None:
        self._by, self._groups = by, groups
        self._fits = {g.name: g.calibration.fit for g in groups if g.calibration}
        self.failures: dict[str, str] = {g.name: g.error for g in groups if g.error}
        fitted = {g.labels: g.calibration for g in groups if g.calibration}
        self.trends: list[Trend] = find_trends(by, fitted)

    def __getitem__(self, name: str) -> Fit:
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<FitTable: {len(self)} fitted, {len(self.failures)} failed>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each group, in SI. An undetermined parameter has no value here."""
        results = pd.DataFrame(
            [_row(g.calibration.fit) if g.calibration else {} for g in self._groups]
        )
        results["error"] = [group.error or "" for group in self._groups]
        names = [f"{name} (group)" if name in results else name for name in self._by]
        labels = pd.DataFrame([group.labels for group in self._groups], columns=names)
        return pd.concat([labels, results.convert_dtypes()], axis=1)


def _row(fit: Fit) -> dict[str, Any]:
    row: dict[str, Any] = {"law": fit.law}
    for name, estimate in fit.parameters.items():
        row |= {
            name: None if estimate.status == "unidentified" else estimate.value,
            f"{name}_unit": estimate.unit,
            f"{name}_stderr": estimate.stderr,
            f"{name}_low": estimate.interval[0],
            f"{name}_high": estimate.interval[1],
            f"{name}_status": estimate.status,
        }
    row["rms_percent"] = fit.metrics["rms_percent"]
    row |= {key: fit.data[key] for key in ("rows_used", "rows_left_out", "kind")}
    if practice := fit.to_dict()["practice"]:
        middle = practice["flows"][len(practice["flows"]) // 2]
        row |= {key: middle.get(key) for key in ("hazen_williams_c", "manning_n", "regime")}
        row["nearest_published"] = (practice["nearest_published"] or {}).get("name")
    return row | {"warnings": " ".join(warning.code for warning in fit.warnings)}


def calibrate_groups(
    data: Measurements,
    by: Sequence[str],
    law: Law,
    options: FitOptions,
    progress: Callable[[list[Labelled]], Iterable[Labelled]] = iter,
) -> list[Group]:
    """Fit each group. One that fails keeps its reason; only if all do is that an error."""
    try:
        check_columns(law, data)
    except InputError as error:
        raise InputError(f"{data.source.name}: {error}") from None
    groups = []
    for labels, part in progress(list(data.groups(by))):
        if part.table["reason"].isin(NO_MEASUREMENT).all():
            continue
        if "" in labels:
            rows = name_rows(
                part.usable().table["row"] if len(part.usable()) else part.table["row"],
                part.source.line_offset,
            )
            groups.append(Group(labels, None, f"{by[labels.index('')]} is empty in {rows}."))
            continue
        try:
            groups.append(Group(labels, calibrate(part, law, options)))
        except InputError as error:
            groups.append(Group(labels, None, str(error).removeprefix(f"{data.source.name}: ")))
    if not any(group.calibration for group in groups):
        cause = f" {groups[0].name}: {groups[0].error}" if groups else ""
        raise InputError(f"{data.source.name}: no group could be fitted.{cause}")
    return groups


def with_reasons(data: Measurements, groups: Sequence[Group]) -> Measurements:
    """All the rows, each with the reason, if any, why no group's fit used it."""
    reasons = data.table["reason"].replace("", "its group was not fitted").astype(object)
    fitted = pd.concat([g.calibration.data.table["reason"] for g in groups if g.calibration])
    reasons[fitted.index] = fitted
    return replace(data, table=data.table.assign(reason=reasons))
