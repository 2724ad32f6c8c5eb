"""The groups of a joint fit: how they are read from the data, and recorded in the fit file.

`--per delta=Pipe --per a=Material` gives Δ a value for each pipe, and the coefficient `a` a value
for each material. A group is a set of rows that have all their parameters in common, which here is
a pipe.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calib.data.measurements import GROUP, PER, Measurements
from calib.errors import InputError
from calib.fitting import record
from calib.fitting.advice import Finding
from calib.fitting.model.batch import series_labels
from calib.fitting.steps import Fitted
from calib.predict.joint import base_name
from calib.predict.records import GroupRecord, Metrics


def with_groups(data: Measurements, per: Mapping[str, str]) -> Measurements:
    """Add the columns of a joint fit: each row's group, series, and label for each parameter.

    No series spans two groups. A row that lacks one of its labels is left out.

    Args:
        data: The measurements, including any rows that are left out.
        per: For each parameter that varies, the column that names its groups.

    Returns:
        The data with those columns.

    Raises:
        InputError: If a column does not exist, or if no usable row has all its labels.
    """
    labels = {column: data.label(column).astype(str) for column in dict.fromkeys(per.values())}
    for column, label in labels.items():
        data = data.leave_out((label == "").to_numpy(), f'"{column}" is empty')
    if not data.is_usable.any():
        raise InputError(f"{data.source.name}: no row has both a reading and its labels for --per.")
    group = series = _finest(list(labels.values()), data)
    if (stated := series_labels(data)) is not None:
        if "series" not in data:
            stated = stated.map(lambda bore: f"{1000 * bore:.6g} mm")
        series = _finest([group, stated.astype(str)], data)
    columns = {f"{PER}{name}": labels[column] for name, column in per.items()}
    return replace(data, table=data.table.assign(**columns, **{GROUP: group}, series=series))


def _finest(labels: Sequence[pd.Series], data: Measurements) -> pd.Series:
    """Name each combination of the labels, by a single label if that is enough, or else by all."""
    joined = labels[0].str.cat(list(labels[1:]), sep=" / ") if labels[1:] else labels[0]
    count = joined[data.is_usable].nunique()
    return next((each for each in labels if each[data.is_usable].nunique() == count), joined)


def group_records(
    fitted: Fitted, names: Sequence[str], findings: Sequence[Finding | None]
) -> dict[str, GroupRecord]:
    """Record what the fit file needs to present each group as an ordinary fit.

    Args:
        fitted: The joint fit, as a batch of one.
        names: The names of all the fit's parameters.
        findings: For each of the fit's warnings, the finding that it came from, or None.

    Returns:
        The record of each group, by its name.
    """
    readings, all_names, records = fitted.readings, set(names), {}
    data, bases = readings.rows.data, dict.fromkeys(map(base_name, names))
    tie = fitted.model.tie
    for label, rows in data.table.groupby(GROUP, sort=False).indices.items():
        group_data, first_row = data.take(rows), data.table.iloc[rows[0]]
        column = {name: PER + (tie.to if tie and name == tie.name else name) for name in bases}
        joint_names = {n: n if n in all_names else f"{n}[{first_row[column[n]]}]" for n in bases}
        ratios = readings.log_ratios[0, rows]
        ratios = np.nan_to_num(ratios if np.isnan(ratios).all() else ratios[np.isfinite(ratios)])
        records[str(label)] = GroupRecord(
            parameters=joint_names,
            rows_used=len(rows),
            metrics=Metrics(*map(float, record.error_percents(ratios, np.ones(1)))),
            range=record.ranges(fitted, rows),
            rig=record.rig(group_data),
            fluid=group_data.fluid(),
            warnings=[
                position
                for position, finding in enumerate(findings)
                if not (finding and finding.about) or set(finding.about) & set(joint_names.values())
            ],
        )
    return records
