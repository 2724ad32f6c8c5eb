"""The content of a file of the format `calib-ageing-fit`, as typed records.

All quantities are SI, except that ages are in years and rates are per year.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.predict.estimate import FitWarning

AGEING_VERSION = 1


@dataclass(frozen=True)
class Bounded:
    """An estimate with its 95% interval.

    Attributes:
        value: The estimate.
        low: The low end of the interval.
        high: The high end of the interval.
    """

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class GrowthDraws:
    """Draws from the posterior of one material's growth model. The lists have the same length.

    The model is `k_e = (new + rate·age)·exp(spread·z)`, where z is a standard normal random effect
    with one value for each main.

    Attributes:
        new: The k_e of the median main when it was laid (m).
        rate: The growth of the median main's k_e (m a year).
        spread: The standard deviation of ln k_e between mains of one age.
    """

    new: Sequence[float]
    rate: Sequence[float]
    spread: Sequence[float]


@dataclass(frozen=True)
class MaterialGrowth:
    """The growth of roughness in the mains of one material.

    Attributes:
        mains: The number of mains that were fitted.
        tests: The number of tests of those mains.
        ages: The lowest and the highest age at a test (years).
        diameter: The median bore of the tested mains (m).
        new: The k_e of the median main when it was laid (m).
        rate: The growth of the median main's k_e (m a year).
        spread: The standard deviation of ln k_e between mains of one age.
        draws: Draws of `new`, `rate` and `spread`, which carry their uncertainty into predictions.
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
    """One test of a main.

    Attributes:
        age: The main's age at the test (years).
        k_e: The roughness that this test alone gives (m).
    """

    age: float
    k_e: Bounded


@dataclass(frozen=True)
class SurveyedMain:
    """A main that was tested. Its tests are pooled into one observation of ln k_e.

    Attributes:
        material: The name of the main's material.
        laid: The year of its installation.
        diameter: Its bore (m).
        age: The age to which the pooled observation refers (years).
        log_roughness: The pooled observation, ln(k_e / 1 m).
        variance: The variance of `log_roughness`.
        tests: The separate tests.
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
    """A stretch of a log in which the roughness has no sudden change.

    Attributes:
        start: The first day, as YYYY-MM-DD.
        end: The last day, as YYYY-MM-DD.
        begins_with: "log" for the first spell. A later spell begins with a "cleaning" or with a
            sudden "rise".
        k_e_start: The fitted roughness on the first day (m).
        k_e_end: The fitted roughness on the last day (m).
        rate: The growth of k_e in this spell alone (m a year), or None if the spell is too short to
            show it.
    """

    start: str
    end: str
    begins_with: str
    k_e_start: float
    k_e_end: float
    rate: Bounded | None


@dataclass(frozen=True)
class Limit:
    """The forecast of when a main reaches a stated limit, if it is not cleaned.

    Each date is written as YYYY-MM-DD, and is None if it is over a century away. A limit that was
    passed before the last cleaning has the date of that cleaning.

    Attributes:
        name: "C", "head" or "capacity".
        value: The limit, as a Hazen-Williams C, a head (m) or a flow (m³/s).
        k_e: The roughness at which the limit is reached (m).
        date: The estimated date.
        earliest: The early end of the date's 95% interval.
        latest: The late end of that interval.
    """

    name: str
    value: float
    k_e: float
    date: str | None
    earliest: str | None
    latest: str | None


@dataclass(frozen=True)
class Energy:
    """The pumping energy that fouling costs, beyond what the main needs at its cleanest.

    Attributes:
        k_e_clean: The roughness of the main at its cleanest (m).
        power: The mean extra power at the log's end, with the times at rest included (W).
        total: The extra energy over the whole log (J).
        efficiency: The efficiency of the pump and its motor together, from 0 to 1.
    """

    k_e_clean: float
    power: float
    total: float
    efficiency: float


@dataclass(frozen=True)
class Fouling:
    """The fouling of one main between its cleanings, as fitted to a log.

    Attributes:
        diameter: The bore (m).
        flow: The flow at which C, the head and the capacity are stated (m³/s).
        static_head: The head that the gauges show at rest (m).
        rate: The growth of k_e that all spells share (m a year). Its interval is a repeatability.
        calibration_error: The relative standard uncertainty that the calibration of the instruments
            adds to every k_e and rate alike.
        k_e_now: The fitted roughness on the last day, from which forecasts start (m).
        rate_now: The growth of k_e with which forecasts go on from that day (m a year).
        covariance: The variance of `k_e_now`, its covariance with `rate_now`, and the variance of
            `rate_now`.
        degrees_of_freedom: The degrees of freedom of `covariance`.
        spells: The spells, in the order of time.
        limits: The forecast for each stated limit.
        energy: The pumping energy that the fouling costs.
        days: The time of each day with readings, in days from 1970-01-01.
        k_e: The roughness on each of those days (m).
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
    """Where the data of an ageing fit came from.

    Attributes:
        name: The name of the data.
        kind: The kind of data, such as "measured" or "synthetic".
        sha256: The checksum of the data, if it is known.
        notes: Notes on how the data were read.
    """

    name: str
    kind: str
    sha256: str | None
    notes: Sequence[str]


@dataclass(frozen=True)
class AgeingRecord:
    """A whole ageing fit, which is either of a survey or of a log.

    Attributes:
        format: The format's name, "calib-ageing-fit".
        format_version: The version of the format.
        package_version: The version of the package that wrote the file.
        data: Where the data came from.
        options: The keywords of `calib.ageing`, as the user gave them.
        warnings: What a user of the fit should know.
        materials: For a survey, the growth of each material, by its name.
        mains: For a survey, each main that was tested, by its name.
        fouling: For a log, the fouling of its main.
    """

    format: str
    format_version: int
    package_version: str
    data: AgeingData
    options: Mapping[str, Any]
    warnings: Sequence[FitWarning]
    materials: Mapping[str, MaterialGrowth] = field(default_factory=dict)
    mains: Mapping[str, SurveyedMain] = field(default_factory=dict)
    fouling: Fouling | None = None
