"""The rows of one pipe, or of many pipes side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.data.measurements import GROUP, PER, Measurements
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.terms import Sampling


@dataclass(frozen=True)
class Batch:
    """Usable rows, as `count` pipes of equally many rows each, one pipe after another.

    A column has a line for each pipe; for a single pipe it is a plain array. All the pipes must
    have the same series, if any.
    """

    data: Measurements
    count: int = 1

    def __contains__(self, column: str) -> bool:
        return column in self.data

    def __getitem__(self, column: str) -> Floats:
        return self.data[column].reshape(self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.data),) if self.count == 1 else (self.count, len(self.data) // self.count)

    def get(self, column: str, otherwise: float = np.nan) -> Floats:
        """The column, or else one line of a constant, which serves every pipe."""
        return self[column] if column in self else np.broadcast_to(otherwise, self.shape[-1])

    @property
    def rest_zero(self) -> Floats:
        """The loss that the gauges showed at rest, in metres; 0 where that was not read."""
        return np.nan_to_num(self.get("rest_zero"))

    def only(self, kept: Mask) -> "Batch":
        """The rows that a mask of (pipes, rows) keeps: of each pipe none, or equally many."""
        return Batch(self.data.take(kept.ravel()), int(kept.any(axis=1).sum()))

    def pick(self, pipes: Indices) -> "Batch":
        """Those pipes, as a batch of their own."""
        rows = pipes[:, None] * self.shape[-1] + np.arange(self.shape[-1])
        return Batch(self.data.take(rows.ravel()), len(pipes))

    @cached_property
    def seconds(self) -> Floats | None:
        """Each row's time since the first, with a line for each pipe; NaN where it has none."""
        if "time" not in self:
            return None
        times = self.data.table["time"]
        return np.asarray((times - times.min()).dt.total_seconds(), float).reshape(self.count, -1)

    @cached_property
    def sampling(self) -> Sampling:
        rows = self.shape[-1]
        order = np.tile(np.arange(rows), (self.count, 1))
        is_log = np.full(self.count, self.data.logged)
        if self.seconds is not None:
            dated = np.isfinite(self.seconds).all(axis=1)
            order[dated] = np.argsort(self.seconds[dated], kind="stable")
            # A date that many rows share marks a survey, not a log.
            first = np.sort(self.seconds[:, :1000])
            is_log &= (np.diff(first) > 0).sum(axis=1) + 1 > first.shape[1] / 2
        if (series := find_series(series_labels(self.data), rows)) is None:
            return Sampling(order, is_log)
        order = np.take_along_axis(order, np.argsort(series[order], kind="stable"), 1)
        labels = (self.data.table[name] for name in self.data.table if name.startswith(PER))
        has_own = any(each.nunique() > series.max() for each in labels)
        return Sampling(order, is_log, np.broadcast_to(series, order.shape), GROUP in self, has_own)


def series_labels(data: Measurements) -> pd.Series | None:
    """The stated series, or else the diameters."""
    return next((data.table[name] for name in ("series", "diameter") if name in data), None)


def find_series(labels: pd.Series | Indices | None, rows: int) -> Indices | None:
    """Each of the first rows' series from 0, if there are several with a few rows each."""
    if labels is None:
        return None
    own = labels.to_numpy()[:rows] if isinstance(labels, pd.Series) else labels
    if (own == own[:1]).all():
        return None
    codes, found = pd.factorize(own)
    return np.asarray(codes) if 2 <= len(found) <= rows / 2 else None


def series_codes(data: Measurements) -> Indices:
    """Each row's series from 0, however few its rows."""
    labels = series_labels(data)
    return np.zeros(len(data), np.intp) if labels is None else np.asarray(pd.factorize(labels)[0])
