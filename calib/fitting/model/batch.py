"""The rows of one pipe, or of many pipes that are fitted together as a batch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.data.measurements import GROUP, PER, Measurements
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.terms import Sampling


@dataclass(frozen=True)
class Batch:
    """The usable rows of one or more pipes, which all have equally many rows and the same series.

    Indexing by a column's name gives an array with the shape (pipes, rows), or (rows,) for a single
    pipe.

    Attributes:
        data: The rows, one pipe after another.
        count: The number of pipes.
    """

    data: Measurements
    count: int = 1

    def __contains__(self, column: str) -> bool:
        return column in self.data

    def __getitem__(self, column: str) -> Floats:
        return self.data[column].reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a column, which is (pipes, rows), or (rows,) for a single pipe."""
        return (len(self.data),) if self.count == 1 else (self.count, len(self.data) // self.count)

    def get(self, column: str, otherwise: float = np.nan) -> Floats:
        """Return a column, or a constant if the data lack that column.

        Args:
            column: The column's name.
            otherwise: The constant.

        Returns:
            The column, or else the constant with the shape (rows,), which serves every pipe.
        """
        return self[column] if column in self else np.broadcast_to(otherwise, self.shape[-1])

    @property
    def rest_zero(self) -> Floats:
        """The loss (m) that the gauges showed at rest, or 0 where that was not read."""
        return np.nan_to_num(self.get("rest_zero"))

    def only(self, kept: Mask) -> "Batch":
        """Select rows.

        Args:
            kept: A mask with the shape (pipes, rows). It must select equally many rows of each
                pipe, or else none of that pipe's rows.

        Returns:
            The selected rows, as a batch of the pipes that have any.
        """
        return Batch(self.data.take(kept.ravel()), int(kept.any(axis=1).sum()))

    def pick(self, pipes: Indices) -> "Batch":
        """Select pipes.

        Args:
            pipes: The positions of the pipes in this batch.

        Returns:
            A batch of those pipes.
        """
        rows = pipes[:, None] * self.shape[-1] + np.arange(self.shape[-1])
        return Batch(self.data.take(rows.ravel()), len(pipes))

    @cached_property
    def seconds(self) -> Floats | None:
        """The time (s) since the batch's earliest row, as (pipes, rows), or None without times.

        A row that has no time has NaN.
        """
        if "time" not in self:
            return None
        times = self.data.table["time"]
        return np.asarray((times - times.min()).dt.total_seconds(), float).reshape(self.count, -1)

    @cached_property
    def sampling(self) -> Sampling:
        """The order in which the rows were taken, their series, and whether they form a log."""
        rows = self.shape[-1]
        order = np.tile(np.arange(rows), (self.count, 1))
        is_log = np.full(self.count, self.data.logged)
        if self.seconds is not None:
            is_dated = np.isfinite(self.seconds).all(axis=1)
            order[is_dated] = np.argsort(self.seconds[is_dated], kind="stable")
            # If many rows share their dates, the data are a survey and not a log.
            early_times = np.sort(self.seconds[:, :1000])
            is_log &= (np.diff(early_times) > 0).sum(axis=1) + 1 > early_times.shape[1] / 2
        if (series := find_series(series_labels(self.data), rows)) is None:
            return Sampling(order, is_log)
        order = np.take_along_axis(order, np.argsort(series[order], kind="stable"), 1)
        labels = (self.data.table[name] for name in self.data.table if name.startswith(PER))
        has_own_parameters = any(each.nunique() > series.max() for each in labels)
        return Sampling(
            order, is_log, np.broadcast_to(series, order.shape), GROUP in self, has_own_parameters
        )


def series_labels(data: Measurements) -> pd.Series | None:
    """Return the labels that divide the rows into series.

    Args:
        data: The measurements.

    Returns:
        The column of series, or else the column of diameters, or None if the data have neither.
    """
    return next((data.table[name] for name in ("series", "diameter") if name in data), None)


def find_series(labels: pd.Series | Indices | None, rows: int) -> Indices | None:
    """Number the series of one pipe's rows, if there are several with a few rows each.

    Args:
        labels: The label of each row. Of a pandas column only the first `rows` labels are used.
        rows: The number of the pipe's rows.

    Returns:
        Each row's series, numbered from 0. It is None unless there are at least two series, with at
        least two rows each on average.
    """
    if labels is None:
        return None
    row_labels = labels.to_numpy()[:rows] if isinstance(labels, pd.Series) else labels
    if (row_labels == row_labels[:1]).all():
        return None
    codes, distinct = pd.factorize(row_labels)
    return np.asarray(codes) if 2 <= len(distinct) <= rows / 2 else None


def series_codes(data: Measurements) -> Indices:
    """Number the series of the rows, however few rows each series has.

    Args:
        data: The measurements.

    Returns:
        Each row's series, numbered from 0.
    """
    labels = series_labels(data)
    return np.zeros(len(data), np.intp) if labels is None else np.asarray(pd.factorize(labels)[0])
