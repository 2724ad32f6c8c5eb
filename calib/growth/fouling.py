"""One main's log: its cleanings, and the growth of its roughness between them.

One ordinary fit of the whole log gives the gauges' zero and leaves out the faults. Each day's
readings then give a roughness, and parallel lines are fitted to the spells between sudden changes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calib._words import join
from calib.data.columns.times import DAY
from calib.errors import InputError
from calib.fitting.calibrate import Calibration
from calib.fitting.fleet.jumps import LEAST_POINTS, Series, find_jumps
from calib.growth.curves import log_friction
from calib.inference.arrays import Floats, Indices, Mask, quotient
from calib.inference.covariance import student
from calib.predict import FitWarning
from calib.predict.ageing import YEAR
from calib.predict.ageing_records import Bounded, Spell

_LEAST_CHANGE = 0.03  # of the loss; a meter or the water's temperature can step by less
_LEAST_DAYS = 4  # with readings, for a line and its scatter
_NEWTON_STEPS = 8
_LAGS, _MOST_CORRELATION = 4, 0.95
_SHOWS_CORRELATION = 2.0  # standard errors of the first two autocorrelations
_UNLIKE = 3.0  # standard errors between a spell's own rate and the shared one, for it to stand


def day_text(day: float) -> str:
    """Return YYYY-MM-DD for a time in days since 1970."""
    return str(np.datetime64(int(np.floor(day)), "D"))


def _sums(group: Indices, values: Floats | Mask | None = None) -> Floats:
    """Return the sum of the values in each group, or else its size."""
    return np.bincount(group, values).astype(float)


@dataclass(frozen=True)
class Readings:
    """The rows with flow that the whole fit used.

    Attributes:
        days: Each row's time, in days since 1970.
        log_friction: ln λ of the wall alone, without the zero and any fittings.
        error: Its standard error, but for a common factor.
        static_head: The median of what the gauges show with no flow (m).
    """

    days: Floats
    reynolds: Floats
    diameter: Floats
    log_friction: Floats
    error: Floats
    static_head: float

    @classmethod
    def of(cls, whole: Calibration) -> "Readings":
        rows, k_e = whole.residuals(), whole.fit.parameters["k_e"].value
        static_head = float(np.median(rows.get("zero", 0.0)))
        rows = rows[rows["used"] & rows["time"].notna()]
        reynolds, diameter = rows["reynolds"].to_numpy(), rows["diameter"].to_numpy()
        fitted = np.exp(log_friction(reynolds, np.asarray(k_e), diameter)[0])
        wall = fitted + (rows["friction_factor"] - rows["predicted_friction_factor"]).to_numpy()
        days = rows["time"].to_numpy("datetime64[s]").astype(float) / DAY
        error, kept = rows["error_percent"].to_numpy() + 1e-6, wall > 0
        return cls(
            days[kept], reynolds[kept], diameter[kept], np.log(wall[kept]), error[kept], static_head
        )

    def daily(self) -> tuple[Series, Floats]:
        """Return each day's k_e (m), and the change of k_e that would add 100% to its loss.

        The law is continued linearly below k_e = 0, so that a smooth main's days are unbiased.
        """
        day = np.unique(np.floor(self.days), return_inverse=True)[1]
        k_e, weight = np.zeros(day.max() + 1), self.error**-2.0
        for _ in range(_NEWTON_STEPS):
            k_e = k_e.clip(0)
            expected, slope = log_friction(self.reynolds, k_e[day], self.diameter)
            precision = _sums(day, weight * slope**2)
            k_e = k_e + _sums(day, weight * slope * (self.log_friction - expected)) / precision
        total = _sums(day, weight)
        times = _sums(day, weight * self.days) / total
        return Series(times, k_e, precision**-0.5), np.sqrt(total / precision)


def _serial_correlation(residuals: Floats, fitted: int) -> tuple[float, float]:
    """Return the factor on a slope's variance, and how much of a slow error lasts from day to day.

    The residuals are taken as white noise plus a first-order autoregression. Their autocorrelations
    then fall by that share with each further day, from the first one on.

    Args:
        fitted: The number of coefficients that were fitted.
    """
    count, inflation, memory = len(residuals), 1.0, 0.0
    products = [residuals[lag:] @ residuals[:-lag] for lag in range(1, _LAGS + 2)]
    found = quotient(np.array(products), residuals @ residuals)
    if found[:2].sum() < _SHOWS_CORRELATION * np.sqrt(2 / count):
        return inflation, memory
    for _ in range(2):  # fitted lines take some correlation out of their residuals
        lost = min(fitted * inflation / count, 0.5)
        correlations = lost + (1 - lost) * found
        memory = max(
            float(quotient(correlations[1:].sum(), correlations[:-1].sum())), correlations[0]
        )
        memory = float(np.clip(memory, 0, _MOST_CORRELATION))
        inflation = 1 + 2 * max(correlations[0], 0) / (1 - memory)
    return inflation, memory


@dataclass(frozen=True)
class Lines:
    """Straight lines through the spells, with an array entry for each spell.

    Attributes:
        centre, level: Its weighted mean time (days) and k_e (m).
        weight, squares: The sum of its weights, and its weighted squares of time (years²).
        slope: Its own rate (m a year).
        variance: That of a unit weight, raised for the correlation between neighbouring days.
        dof: The degrees of freedom of that variance.
    """

    centre: Floats
    level: Floats
    weight: Floats
    squares: Floats
    slope: Floats
    variance: float
    dof: float

    @classmethod
    def through(cls, series: Series, spell: Indices, used: Mask) -> "Lines":
        weight = used / series.errors**2
        total = _sums(spell, weight)
        centre, level = (_sums(spell, weight * x) / total for x in (series.times, series.values))
        years, rise = (series.times - centre[spell]) / YEAR, series.values - level[spell]
        has_slope = _sums(spell, used) > 1
        squares = _sums(spell, weight * years**2) * has_slope
        slope = quotient(_sums(spell, weight * years * rise), squares)
        residuals = ((rise - slope[spell] * years) / series.errors)[used]
        if (dof := used.sum() - len(total) - has_slope.sum()) < 1 or not has_slope.any():
            raise InputError("too few days between its cleanings have readings to show a rate.")
        variance = residuals @ residuals / dof
        inflation, memory = _serial_correlation(residuals, len(residuals) - dof)
        dof = max(dof * (1 - memory) / (1 + memory), 1)
        return cls(centre, level, total, squares, slope, variance * inflation, dof)

    def rate(self, spells: slice) -> tuple[float, float]:
        """Return the rate that these spells share (m a year), and its variance."""
        squares = self.squares[spells].sum()
        rate = quotient(self.squares[spells] @ self.slope[spells], squares)
        return float(rate), float(quotient(self.variance, squares, np.inf))

    def bounded_rate(self, spells: slice) -> Bounded:
        rate, variance = self.rate(spells)
        margin = float(student(self.dof) * np.sqrt(variance))
        return Bounded(rate, rate - margin, rate + margin)

    def drawn_rates(self) -> tuple[Floats, float]:
        """Return the rate of each spell's line, and the variance of the last.

        That is the rate of all spells together, but for a spell whose own clearly differs from it.
        """
        shared, variance = self.rate(slice(None))
        own = quotient(self.variance, self.squares, np.inf)
        differs = (self.slope - shared) ** 2 > _UNLIKE**2 * np.maximum(own - variance, 0)
        return np.where(differs, self.slope, shared), float(own[-1] if differs[-1] else variance)


@dataclass(frozen=True)
class History:
    """A log's daily roughness, its spells, and their lines."""

    series: Series
    lines: Lines
    spells: list[Spell]
    spell_starts: Floats  # the first day of each, since 1970

    def roughness(self, days: Floats) -> Floats:
        """Return the fitted k_e (m) at times in days since 1970."""
        spell = (np.searchsorted(self.spell_starts, days, "right") - 1).clip(0)
        years = (days - self.lines.centre[spell]) / YEAR
        return np.asarray(self.lines.level[spell] + self.lines.drawn_rates()[0][spell] * years)

    def warnings(self) -> Iterator[FitWarning]:
        if rises := [each.start for each in self.spells if each.begins_with == "rise"]:
            yield FitWarning(
                "sudden_rise",
                f"The loss rose suddenly on {join(rises)}, which fouling does not do. The rate "
                "leaves that step out, and the forecast starts from the present roughness.",
            )


def fit_history(readings: Readings, cleaned: Sequence[float] | None) -> History:
    """Find the spells of a log, and fit their lines.

    Args:
        cleaned: The days of the cleanings, since 1970; or None to find them.
    """
    if len(np.unique(np.floor(readings.days))) < _LEAST_DAYS:
        raise InputError(
            f"a main's log needs dated readings with flow on {_LEAST_DAYS} days or more. A survey "
            "of many mains needs a column with each main's year of installation."
        )
    series, of_loss = readings.daily()
    days = np.floor(series.times)
    if cleaned is None and len(days) < LEAST_POINTS:
        raise InputError(
            f"finding cleanings needs readings on {LEAST_POINTS} days or more. State their dates "
            "with --cleaned, or give --cleaned never."
        )
    if cleaned is None:
        starts = find_jumps(series, _LEAST_CHANGE * of_loss)
        # A day that is cleaned at noon lies between two jumps, and is no spell.
        falls = series.jumps(starts)[0][starts] < 0
        is_second = np.diff(days[starts], prepend=-np.inf) == 1
        is_second &= falls == np.roll(falls, 1)
        starts, falls = starts[~is_second], falls[~is_second]
        first_days = days[starts]
    else:
        first_days = np.unique(cleaned)
        starts, falls = np.searchsorted(days, first_days), np.ones(len(first_days), bool)
        if (is_wrong := (np.diff(starts, prepend=0) == 0) | (starts == len(days))).any():
            raise InputError(
                f"--cleaned {day_text(first_days[is_wrong][0])}: the log, from {day_text(days[0])} "
                f"to {day_text(days[-1])}, needs readings before and after each cleaning."
            )
    spell = np.searchsorted(starts, np.arange(len(days)), "right")
    # The days at a cleaning may have readings of both states.
    used = ~np.isin(days, np.r_[first_days - 1, first_days]) | (_sums(spell)[spell] <= 2)
    lines, first_days = Lines.through(series, spell, used), np.r_[days[0], first_days]
    history, last_days = History(series, lines, [], first_days), days[np.r_[starts - 1, -1]]
    for place, cause in enumerate(["log", *np.where(falls, "cleaning", "rise").tolist()]):
        ends = np.array([first_days[place], last_days[place]]) + 0.5
        rate = lines.bounded_rate(slice(place, place + 1)) if lines.squares[place] else None
        first, last = history.roughness(ends).clip(0).tolist()
        history.spells.append(Spell(day_text(ends[0]), day_text(ends[1]), cause, first, last, rate))
    return history
