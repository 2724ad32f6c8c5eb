"""Find the cleanings in one main's log, and fit the growth of its roughness between them.

One ordinary fit of the whole log gives the gauges' zero offset and leaves out faulty readings. Each
day's readings then give one roughness. Sudden changes in this daily series divide the log into
spells, and a straight line is fitted to each spell by weighted least squares. The pooled slope of
those lines is the rate of fouling. Its variance allows for autocorrelation between days.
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

# A sudden change must be at least this share of the loss. A meter or the water's temperature can
# cause a smaller step.
_LEAST_CHANGE = 0.03
_LEAST_DAYS = 4  # A straight line and its scatter need this many days with readings.
_NEWTON_STEPS = 8  # This many Gauss-Newton steps are taken for each day's roughness.
# The autoregressive coefficient is estimated from this many pairs of successive autocorrelations,
# and is capped at this value.
_LAGS, _MOST_CORRELATION = 4, 0.95
# The residuals count as correlated if their first two autocorrelations add up to this many standard
# errors.
_LEAST_CORRELATION_SCORE = 2.0
# A spell keeps its separate rate if that differs from the pooled rate by over this many standard
# errors.
_DISTINCT_RATE_SCORE = 3.0
_SHORT_SPELL_DAYS = 2  # In a spell with no more days than this, every day is used.


def day_text(day: float) -> str:
    """Write a time as a date.

    Args:
        day: The time, in days since 1970-01-01.

    Returns:
        The date as YYYY-MM-DD.
    """
    return str(np.datetime64(int(np.floor(day)), "D"))


def _group_sums(group: Indices, values: Floats | Mask | None = None) -> Floats:
    """Sum values by their `group` number. Without values, return the size of each group."""
    return np.bincount(group, values).astype(float)


@dataclass(frozen=True)
class Readings:
    """The dated readings with flow that the ordinary fit of the whole log used.

    Each array has one element for each reading.

    Attributes:
        days: The time, in days since 1970.
        reynolds: The Reynolds number.
        diameter: The bore (m).
        log_friction: ln λ of the wall alone, without the zero offset and any local losses.
        error: The standard error of ln λ, apart from a factor that all the readings share.
        static_head: The median of what the gauges show with no flow (m).
    """

    days: Floats
    reynolds: Floats
    diameter: Floats
    log_friction: Floats
    error: Floats
    static_head: float

    @classmethod
    def of(cls, overall_fit: Calibration) -> "Readings":
        """Take the readings from the ordinary fit of a whole log.

        The wall's λ in a reading is Colebrook's λ at the fitted roughness, plus the reading's
        residual in λ. A reading in which that is not positive is dropped.

        Args:
            overall_fit: The fit of Colebrook's law, with one roughness, to the whole log.

        Returns:
            The readings, in the order of the log's rows.
        """
        rows, k_e = overall_fit.residuals(), overall_fit.fit.parameters["k_e"].value
        static_head = float(np.median(rows.get("zero", 0.0)))
        rows = rows[rows["used"] & rows["time"].notna()]
        reynolds, diameter = rows["reynolds"].to_numpy(), rows["diameter"].to_numpy()
        fitted = np.exp(log_friction(reynolds, np.asarray(k_e), diameter)[0])
        wall = fitted + (rows["friction_factor"] - rows["predicted_friction_factor"]).to_numpy()
        days = rows["time"].to_numpy("datetime64[s]").astype(float) / DAY
        error, is_positive = rows["error_percent"].to_numpy() + 1e-6, wall > 0
        return cls(
            days[is_positive],
            reynolds[is_positive],
            diameter[is_positive],
            np.log(wall[is_positive]),
            error[is_positive],
            static_head,
        )

    def daily(self) -> tuple[Series, Floats]:
        """Estimate one roughness for each day, by weighted least squares on ln λ.

        The last Gauss-Newton step may end below k_e = 0. The law is thereby continued linearly, so
        that the daily values of a smooth main are unbiased.

        Returns:
            The series of each day's weighted mean time (days since 1970), k_e (m) and standard
            error; and for each day, the change in k_e (m) per unit of relative change in the loss.
        """
        day = np.unique(np.floor(self.days), return_inverse=True)[1]
        k_e, weight = np.zeros(day.max() + 1), self.error**-2.0
        for _ in range(_NEWTON_STEPS):
            k_e = k_e.clip(0)
            expected, sensitivity = log_friction(self.reynolds, k_e[day], self.diameter)
            precision = _group_sums(day, weight * sensitivity**2)
            k_e = (
                k_e
                + _group_sums(day, weight * sensitivity * (self.log_friction - expected))
                / precision
            )
        total = _group_sums(day, weight)
        times = _group_sums(day, weight * self.days) / total
        return Series(times, k_e, precision**-0.5), np.sqrt(total / precision)


def _serial_correlation(residuals: Floats, coefficient_count: int) -> tuple[float, float]:
    """Estimate how autocorrelation between days inflates the variance of a fitted slope.

    The residuals are modelled as white noise plus a first-order autoregression with the coefficient
    φ. Their autocorrelation at lag k is then ρ₁·φ^(k−1), and the variance is inflated by the factor
    1 + 2ρ₁/(1 − φ).

    Args:
        residuals: The weighted residuals of the daily roughness, in order of time.
        coefficient_count: The number of coefficients that were fitted.

    Returns:
        The factor on the variance, and φ. They are 1 and 0 if no autocorrelation is evident.
    """
    count, inflation, ar_coefficient = len(residuals), 1.0, 0.0
    products = [residuals[lag:] @ residuals[:-lag] for lag in range(1, _LAGS + 2)]
    observed = quotient(np.array(products), residuals @ residuals)
    if observed[:2].sum() < _LEAST_CORRELATION_SCORE * np.sqrt(2 / count):
        return inflation, ar_coefficient
    # Fitting the lines biases the residuals' autocorrelations downwards. The bias depends on the
    # inflation, so the correction is made twice.
    for _ in range(2):
        bias = min(coefficient_count * inflation / count, 0.5)
        correlations = bias + (1 - bias) * observed
        ar_coefficient = max(
            float(quotient(correlations[1:].sum(), correlations[:-1].sum())), correlations[0]
        )
        ar_coefficient = float(np.clip(ar_coefficient, 0, _MOST_CORRELATION))
        inflation = 1 + 2 * max(correlations[0], 0) / (1 - ar_coefficient)
    return inflation, ar_coefficient


@dataclass(frozen=True)
class SpellTrends:
    """The straight lines of k_e against time. Each array has one element for each spell.

    Attributes:
        centre: The weighted mean time (days since 1970).
        level: The weighted mean k_e (m), through which the line passes at that time.
        weight: The sum of the days' weights.
        squares: The weighted sum of the squared times from the centre, in years. It is 0 for a
            spell with only one usable day.
        slope: The rate of growth in this spell alone (m a year).
        variance: The residual variance at unit weight, inflated for autocorrelation between days.
        dof: The effective degrees of freedom of that variance.
    """

    centre: Floats
    level: Floats
    weight: Floats
    squares: Floats
    slope: Floats
    variance: float
    dof: float

    @classmethod
    def through(cls, series: Series, spell: Indices, used: Mask) -> "SpellTrends":
        """Fit a line to each spell by weighted least squares, with one residual variance.

        Args:
            series: The daily roughness.
            spell: The number of each day's spell, counted from 0.
            used: Whether each day is to be fitted.

        Returns:
            The fitted lines.

        Raises:
            InputError: If too few days are used to estimate a slope and its variance.
        """
        weight = used / series.errors**2
        total = _group_sums(spell, weight)
        centre, level = (
            _group_sums(spell, weight * x) / total for x in (series.times, series.values)
        )
        years, rise = (series.times - centre[spell]) / YEAR, series.values - level[spell]
        has_slope = _group_sums(spell, used) > 1
        squares = _group_sums(spell, weight * years**2) * has_slope
        slope = quotient(_group_sums(spell, weight * years * rise), squares)
        residuals = ((rise - slope[spell] * years) / series.errors)[used]
        if (dof := used.sum() - len(total) - has_slope.sum()) < 1 or not has_slope.any():
            raise InputError("too few days between its cleanings have readings to show a rate.")
        variance = residuals @ residuals / dof
        inflation, ar_coefficient = _serial_correlation(residuals, len(residuals) - dof)
        dof = max(dof * (1 - ar_coefficient) / (1 + ar_coefficient), 1)
        return cls(centre, level, total, squares, slope, variance * inflation, dof)

    def rate(self, spells: slice) -> tuple[float, float]:
        """Pool the slopes of some spells, as if their lines were parallel.

        Args:
            spells: The spells to pool.

        Returns:
            The rate (m a year) and its variance. They are 0 and infinity if no spell has a slope.
        """
        squares = self.squares[spells].sum()
        rate = quotient(self.squares[spells] @ self.slope[spells], squares)
        return float(rate), float(quotient(self.variance, squares, np.inf))

    def bounded_rate(self, spells: slice) -> Bounded:
        """Return the pooled rate of some spells with its 95% interval, from Student's t.

        Args:
            spells: The spells to pool.

        Returns:
            The rate and the ends of its interval (m a year). Calibration errors are not included.
        """
        rate, variance = self.rate(spells)
        margin = float(student(self.dof) * np.sqrt(variance))
        return Bounded(rate, rate - margin, rate + margin)

    def adopted_rates(self) -> tuple[Floats, float]:
        """Choose the rate with which each spell's line is drawn and extrapolated.

        A spell gets the pooled rate of all the spells, unless its separate rate clearly differs.

        Returns:
            The rate of each spell (m a year), and the variance of the last spell's rate.
        """
        pooled, variance = self.rate(slice(None))
        spell_variance = quotient(self.variance, self.squares, np.inf)
        differs = (self.slope - pooled) ** 2 > _DISTINCT_RATE_SCORE**2 * np.maximum(
            spell_variance - variance, 0
        )
        return np.where(differs, self.slope, pooled), float(
            spell_variance[-1] if differs[-1] else variance
        )


@dataclass(frozen=True)
class History:
    """The fitted course of a main's roughness over its log.

    Attributes:
        series: The daily roughness (m), against days since 1970.
        trends: The straight line of each spell.
        spells: The record of each spell, for the fit file.
        spell_starts: The first day of each spell, in days since 1970.
    """

    series: Series
    trends: SpellTrends
    spells: list[Spell]
    spell_starts: Floats

    def roughness(self, days: Floats) -> Floats:
        """Return the fitted roughness at some times.

        Args:
            days: The times, in days since 1970. Outside the log, the nearest spell is extrapolated.

        Returns:
            k_e (m) at each time. It is not clipped at zero.
        """
        spell = (np.searchsorted(self.spell_starts, days, "right") - 1).clip(0)
        years = (days - self.trends.centre[spell]) / YEAR
        return np.asarray(self.trends.level[spell] + self.trends.adopted_rates()[0][spell] * years)

    def warnings(self) -> Iterator[FitWarning]:
        """Warn of any sudden rise in the loss, which fouling does not explain.

        Yields:
            One warning that names all such dates, if there are any.
        """
        if rises := [each.start for each in self.spells if each.begins_with == "rise"]:
            yield FitWarning(
                "sudden_rise",
                f"The loss rose suddenly on {join(rises)}, which fouling does not do. The rate "
                "leaves that step out, and the forecast starts from the present roughness.",
            )


def fit_history(readings: Readings, cleaned: Sequence[float] | None) -> History:
    """Divide a log into spells at its sudden changes, and fit a straight line to each spell.

    Args:
        readings: The log's readings.
        cleaned: The days of the cleanings, in days since 1970. With None, the sudden changes are
            found from the data: a fall is a cleaning, and a rise also starts a new spell.

    Returns:
        The daily roughness, with the spells and their lines.

    Raises:
        InputError: If too few days have readings, or a stated cleaning lacks readings on either
            side.
    """
    if len(np.unique(np.floor(readings.days))) < _LEAST_DAYS:
        raise InputError(
            f"a main's log needs dated readings with flow on {_LEAST_DAYS} days or more. A survey "
            "of many mains needs a column with each main's year of installation."
        )
    series, k_e_per_loss = readings.daily()
    days = np.floor(series.times)
    if cleaned is None and len(days) < LEAST_POINTS:
        raise InputError(
            f"finding cleanings needs readings on {LEAST_POINTS} days or more. State their dates "
            "with --cleaned, or give --cleaned never."
        )
    if cleaned is None:
        starts = find_jumps(series, _LEAST_CHANGE * k_e_per_loss)
        # A cleaning at noon gives a day of intermediate roughness between two jumps in the same
        # direction. That day is not a spell, so the second jump is dropped.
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
    # The day of a change and the day before it may mix readings from both sides of the change, so
    # they are left out of the lines unless their spell is very short.
    used = ~np.isin(days, np.r_[first_days - 1, first_days]) | (
        _group_sums(spell)[spell] <= _SHORT_SPELL_DAYS
    )
    trends, first_days = SpellTrends.through(series, spell, used), np.r_[days[0], first_days]
    history, last_days = History(series, trends, [], first_days), days[np.r_[starts - 1, -1]]
    for index, cause in enumerate(["log", *np.where(falls, "cleaning", "rise").tolist()]):
        ends = np.array([first_days[index], last_days[index]]) + 0.5
        rate = trends.bounded_rate(slice(index, index + 1)) if trends.squares[index] else None
        k_e_start, k_e_end = history.roughness(ends).clip(0).tolist()
        history.spells.append(
            Spell(day_text(ends[0]), day_text(ends[1]), cause, k_e_start, k_e_end, rate)
        )
    return history
