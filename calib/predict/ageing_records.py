"""What a file of the format `calib-ageing-fit` holds. All is in SI, but that ages are in years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.predict.estimate import FitWarning

AGEING_VERSION = 1


@dataclass(frozen=True)
class Bounded:
    """An estimate, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class GrowthDraws:
    """Draws from the posterior of one material, in which k_e = (new + rate·age)·exp(spread·z).

    z is a standard normal variable, with a value of its own for each main.
    """

    new: Sequence[float]
    rate: Sequence[float]
    spread: Sequence[float]


@dataclass(frozen=True)
class MaterialGrowth:
    """How the mains of one material roughen.

    Attributes:
        mains, tests: How many of each the fit had.
        ages: The least and the greatest age at a test (years).
        diameter: The median bore of the tested mains (m).
        new: The k_e of the median main when it was laid (m).
        rate: The growth of the median main's k_e (m a year).
        spread: The standard deviation of ln k_e between mains of one age.
    """

    mains: int
    tests: int
    ages: tuple[float, float]
    diameter: float
    new: Bounded
    rate: Bounded
    spread: Bounded
    draws: GrowthDraws


@dataclass(frozen=True)
class MainTest:
    """One test of a main: its age then (years), and the k_e that the test alone gives (m)."""

    age: float
    k_e: Bounded


@dataclass(frozen=True)
class SurveyedMain:
    """A main that was tested.

    Attributes:
        laid: The year of its installation.
        diameter: Its bore (m).
        age, log_roughness, variance: All its tests together, as one observation of ln(k_e / 1 m) at
            this age (years), with this variance.
    """

    material: str
    laid: int
    diameter: float
    age: float
    log_roughness: float
    variance: float
    tests: Sequence[MainTest]


@dataclass(frozen=True)
class Spell:
    """A stretch of a log with no sudden change in it.

    Attributes:
        start, end: Its first and its last day, as YYYY-MM-DD.
        begins_with: "log" for the first, and then "cleaning" or "rise".
        k_e_start, k_e_end: The fitted roughness on those days (m).
        rate: The growth of k_e in this spell alone (m a year); None if it is too short to show.
    """

    start: str
    end: str
    begins_with: str
    k_e_start: float
    k_e_end: float
    rate: Bounded | None


@dataclass(frozen=True)
class Limit:
    """When a stated limit is reached, if nothing is cleaned.

    Attributes:
        name: "C", "head" or "capacity".
        value: The limit, as a number, a head (m) or a flow (m³/s).
        k_e: The roughness at which it is reached (m).
        date, earliest, latest: The estimate and its 95% interval, as YYYY-MM-DD. Each is None if it
            is over a century away. A limit that was passed before the last cleaning has that date.
    """

    name: str
    value: float
    k_e: float
    date: str | None
    earliest: str | None
    latest: str | None


@dataclass(frozen=True)
class Energy:
    """The pumping energy that the fouling costs, beyond that of the main at its cleanest.

    Attributes:
        k_e_clean: That state's roughness (m).
        power: The mean extra power at the log's end, rests included (W).
        total: The extra energy over the whole log (J).
        efficiency: That of the pump and its motor together, from 0 to 1.
    """

    k_e_clean: float
    power: float
    total: float
    efficiency: float


@dataclass(frozen=True)
class Fouling:
    """How one main fouls between its cleanings.

    Attributes:
        diameter: Its bore (m).
        flow: The flow at which C, the head and the capacity are stated (m³/s).
        static_head: What the gauges show at rest (m).
        rate: The growth of k_e that all spells share (m a year). Its interval is a repeatability.
        calibration_error: The relative standard uncertainty that the calibration of the instruments
            adds to every k_e and rate alike.
        k_e_now, rate_now: The line that is carried on from the last day (m, and m a year).
        covariance: The variance of `k_e_now`, its covariance with `rate_now`, and the variance of
            that, which have `degrees_of_freedom`.
        days, k_e: Each day with readings, counted from 1970-01-01, and its roughness (m).
    """

    diameter: float
    flow: float
    static_head: float
    rate: Bounded
    calibration_error: float
    k_e_now: float
    rate_now: float
    covariance: tuple[float, float, float]
    degrees_of_freedom: float
    spells: Sequence[Spell]
    limits: Sequence[Limit]
    energy: Energy
    days: Sequence[float]
    k_e: Sequence[float]


@dataclass(frozen=True)
class AgeingData:
    """Where the measurements came from, and notes on how they were read."""

    name: str
    kind: str
    sha256: str | None
    notes: Sequence[str]


@dataclass(frozen=True)
class AgeingRecord:
    """The whole file. That of a survey has `materials` and `mains`, and that of a log `fouling`."""

    format: str
    format_version: int
    package_version: str
    data: AgeingData
    options: Mapping[str, Any]
    warnings: Sequence[FitWarning]
    materials: Mapping[str, MaterialGrowth] = field(default_factory=dict)
    mains: Mapping[str, SurveyedMain] = field(default_factory=dict)
    fouling: Fouling | None = None
