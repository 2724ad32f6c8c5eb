"""A first look at the values in a table's columns, for telling what they are."""

from functools import cache

import numpy as np

from calib.data.columns.numbers import likely_numbers
from calib.data.columns.values import split_units
from calib.data.columns.vocabulary import is_unit
from calib.data.tables.table import Table
from calib.laws.law import Floats

_ROWS = 500  # from the top, and as many again from all over


class Survey:
    """Some of a table's rows, read leniently and only when asked for."""

    def __init__(self, table: Table) -> None:
        rows = np.flatnonzero(table.reasons == "")
        if len(rows) > 2 * _ROWS:
            spread = np.random.default_rng(0).choice(rows[_ROWS:], _ROWS, replace=False)
            rows = np.r_[rows[:_ROWS], np.sort(spread)]
        self.table, self._rows, self.row_count = table, rows, len(rows)
        self._read = cache(self._read_column)

    def _is_native(self, index: int) -> bool:
        """Whether these rows are all stored as numbers, so that their text says nothing more."""
        native = self.table.native
        return native is not None and bool(np.isfinite(native[self._rows, index]).all())

    def _read_column(self, index: int) -> tuple[Floats, list[str]]:
        if self.table.native is not None and self._is_native(index):
            return self.table.native[self._rows, index], []
        cells, _, units = split_units(self.table.cells[self._rows, index])
        native = None if self.table.native is None else self.table.native[self._rows, index]
        return likely_numbers(cells, native), units

    def numbers(self, index: int) -> Floats:
        return self._read(index)[0]

    def units_in_cells(self, index: int) -> list[str]:
        return self._read(index)[1]

    def has_numbers(self, index: int) -> bool:
        if np.isfinite(self.numbers(index)).any():
            return True
        cells = self.table.cells[:, index]
        return len(cells) > 2 * _ROWS and bool(((cells >= "0") & (cells < ":")).any())

    def listed_units(self, index: int) -> list[str]:
        """The units that a column holds, if it holds little else."""
        if index >= len(self.table.headers) or self._is_native(index):
            return []
        texts = [text for text in self.table.cells[self._rows, index].tolist() if text.strip("-–1")]
        known = {text for text in set(texts) if not text[0].isdecimal() and is_unit(text[:41])}
        units = [text for text in texts if text in known]
        return list(dict.fromkeys(units)) if 2 * len(units) > len(texts) else []

    def finite(self, index: int) -> Floats:
        return self.numbers(index)[np.isfinite(self.numbers(index))]


def power_law(rate: Floats, loss: Floats, exponents: tuple[float, float]) -> tuple[float, float]:
    """The exponent within these bounds with which the loss follows the rate, and the RMS misfit.

    The misfit is in ln(loss). It is infinite if the loss is often not positive, and NaN if there
    are too few different rates to tell.
    """
    known = np.isfinite(rate) & np.isfinite(loss) & (rate != 0)
    rate, loss = rate[known], loss[known] * (np.sign(rate[known]) if (loss < 0).any() else 1)
    if len(loss) and np.mean(loss > 0) < 0.8:
        return np.nan, np.inf
    x, y = np.log(np.abs(rate[loss > 0])), np.log(loss[loss > 0])
    if len(np.unique(x)) < 3 or np.ptp(x) < 0.1:
        return np.nan, np.nan
    x, y = x - x.mean(), y - y.mean()
    exponent = float(np.clip(x @ y / (x @ x), *exponents))
    return exponent, float(np.std(y - exponent * x))


def follows_as_a_loss(rate: Floats, loss: Floats) -> bool:
    """Whether it rises as friction does: with the rate's first to second power, and closely."""
    exponent, misfit = power_law(rate, loss, (0, 5))
    return 0.9 < exponent < 2.3 and misfit < 0.25


def likelier_loss(rate: Floats, first: Floats, second: Floats) -> int | None:
    """Which of two readings of the loss, 0 or 1, clearly falls to nothing with the flow."""
    step = 1 + len(rate) // 5000
    misfits = [
        min(power_law(rate[::step], loss[::step], bounds)[1] for bounds in ((1.7, 2.05), (1, 1)))
        for loss in (first, second)
    ]
    best = int(misfits[1] < misfits[0])
    is_clear = misfits[1 - best] > max(2.5 * misfits[best], 0.01)
    return best if is_clear or (np.isinf(misfits[1 - best]) and np.isnan(misfits[best])) else None
