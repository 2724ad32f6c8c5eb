"""Predict a main's roughness at a later date, from the file that `calib ageing` writes."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calib import laws
from calib._files import PathLike, write_file
from calib._words import some
from calib.errors import InputError, errors_about
from calib.laws.equivalents import equivalent_c
from calib.laws.law import Floats, as_floats, positive
from calib.predict.ageing_records import (
    AGEING_VERSION,
    AgeingRecord,
    Fouling,
    MaterialGrowth,
    SurveyedMain,
)
from calib.predict.document import (
    AGEING_FORMAT,
    Source,
    as_json,
    check_version,
    dump,
    heading,
    is_ageing,
    name_of_source,
    read_json,
)
from calib.predict.estimate import Z_95, FitWarning, Verdict, judge
from calib.predict.network_file import spanning_draws
from calib.predict.predictor import USUAL_LEVEL
from calib.predict.student import quantile
from calib.predict.typed_json import Document, from_json, require

YEAR = 365.25  # days
# Hazen-Williams' C varies with the speed. A survey's is for water at 10 °C and 1 m/s.
USUAL_SPEED, USUAL_VISCOSITY = 1.0, 1.3063e-6
MOST_RELATIVE_ROUGHNESS = 0.5  # of k_e/D; the wall would fill the bore
LEAST_ROUGHNESS = 1e-8  # m; no measurement tells this from a smooth wall
_AGES_A_BLOCK = 2000


def usual_friction(k_e: ArrayLike, diameter: ArrayLike) -> Floats:
    """Return Darcy's λ for water at 10 °C and 1 m/s, given k_e (m) and the bore (m)."""
    bore = positive("diameter", diameter)
    relative = np.minimum(as_floats("k_e", k_e, "m") / bore, MOST_RELATIVE_ROUGHNESS)
    return laws.colebrook(USUAL_SPEED * bore / USUAL_VISCOSITY, relative)


@dataclass(frozen=True)
class Roughness:
    """Predicted values of k_e (m), and the ends of their 95% intervals."""

    k_e: Floats
    low: Floats
    high: Floats

    def hazen_williams_c(self, diameter: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Return C for water at 1 m/s in this bore (m), and the low and the high end of it."""
        value, low, high = (
            equivalent_c(usual_friction(each, diameter), USUAL_SPEED, diameter)[()]
            for each in (self.k_e, self.high, self.low)
        )
        return value, low, high


class AgeingFit:
    """Roughness over time: for each material of a survey, or for the one main of a log.

    Attributes:
        materials: For a survey, the growth of each material, by its name.
        mains: For a survey, each main that was tested, by its name.
        fouling: For a log, its spells, rate, limits and energy; otherwise None.
        warnings: What a user of the fit should know.
    """

    def __init__(self, record: AgeingRecord) -> None:
        self._record = record
        self.materials: Mapping[str, MaterialGrowth] = record.materials
        self.mains: Mapping[str, SurveyedMain] = record.mains
        self.fouling: Fouling | None = record.fouling
        self.warnings: tuple[FitWarning, ...] = tuple(record.warnings)

    def __repr__(self) -> str:
        what = "one main's log" if self.fouling else some(list(self.materials))
        return f"<{type(self).__name__}: {what}>"

    @property
    def verdict(self) -> Verdict:
        return judge(each.code for each in self.warnings)

    def of_material(self, material: str, age: ArrayLike) -> Roughness:
        """Predict the roughness of a main that was never tested.

        Args:
            material: A key of `materials`.
            age: The main's age in years, or an array of ages.

        Returns:
            The median k_e, with a prediction interval that includes the spread between mains.
        """
        return self._predicted(material, _ages(age), None)

    def of_main(self, main: str, year: ArrayLike) -> Roughness:
        """Predict the roughness of a tested main, from its own tests and those of its material.

        Args:
            main: A key of `mains`.
            year: The calendar year, or an array of years.
        """
        if main not in self.mains:
            raise InputError(f"No main {main!r} was tested. There are: {some(list(self.mains))}.")
        tested = self.mains[main]
        ages = _ages(as_floats("year", year, "1") - tested.laid)
        return self._predicted(tested.material, ages, tested)

    def on_date(self, day: str | date | None = None) -> Roughness:
        """Predict the roughness of a log's main, if it is not cleaned again.

        Args:
            day: A date since the last cleaning, as YYYY-MM-DD. By default it is the log's last.

        Returns:
            k_e, with an interval that includes the calibration errors of the instruments.
        """
        if (fouling := self.fouling) is None:
            raise InputError("This is the fit of a survey. Use of_material or of_main.")
        last = fouling.spells[-1]
        try:
            when = date.fromisoformat(str(day or last.end)[:10])
        except ValueError:
            raise InputError(f"A date is written as YYYY-MM-DD, not {day!r}.") from None
        if when.isoformat() < last.start:
            raise InputError(f"{when} is before the last spell, which starts on {last.start}.")
        years = (when - date.fromisoformat(last.end)).days / YEAR
        value = fouling.k_e_now + fouling.rate_now * years
        variance = np.dot(fouling.covariance, [1, 2 * years, years**2])
        student = quantile(USUAL_LEVEL, fouling.degrees_of_freedom)
        margin = np.sqrt(student**2 * variance + (Z_95 * fouling.calibration_error * value) ** 2)
        return Roughness(*np.maximum([value, value - margin, value + margin], LEAST_ROUGHNESS))

    def to_dict(self) -> Document:
        """Return the content of the fit file."""
        return dict(as_json(self._record))

    def to_json(self) -> str:
        """Return the text of the fit file."""
        return dump(self.to_dict())

    def save(self, path: PathLike) -> None:
        """Write the fit file, whose name must end in .json."""
        write_file(path, self.to_json(), ".json")

    def _predicted(self, material: str, ages: Floats, tested: SurveyedMain | None) -> Roughness:
        """In each draw, ln k_e is normal. The result has the mean and variance of their mixture."""
        if material not in self.materials:
            known = some(list(self.materials), 20) or "none; this is the fit of a log"
            raise InputError(f"No main of {material!r} was tested. The materials are: {known}.")
        draws = self.materials[material].draws
        new, rate, spread = map(np.asarray, (draws.new, draws.rate, draws.spread))
        effect, variance = np.zeros(len(new)), spread**2
        if tested:
            weight = variance / (variance + tested.variance)
            effect = weight * (tested.log_roughness - np.log(new + rate * tested.age))
            variance = (1 - weight) * variance
        distinct, places = np.unique(ages, return_inverse=True)
        mean, between = np.empty((2, len(distinct)))
        for start in range(0, len(distinct), _AGES_A_BLOCK):
            block = slice(start, start + _AGES_A_BLOCK)
            logs = np.log(new + rate * distinct[block, None]) + effect
            mean[block], between[block] = logs.mean(axis=1), logs.var(axis=1)
        margin = Z_95 * np.sqrt(between + variance.mean())
        ends = np.exp([mean, mean - margin, mean + margin])
        return Roughness(*(each[places].reshape(ages.shape)[()] for each in ends))


def _ages(given: ArrayLike) -> Floats:
    ages = np.asarray(as_floats("age", given, "1"))
    if not (np.isfinite(ages) & (ages >= 0)).all():
        raise InputError("A main's age must be a number of years, and cannot be negative.")
    return ages


def read_record(document: Any) -> AgeingRecord:
    """Return the record of a file's JSON, or raise `InputError` with the key that is wrong."""
    require(is_ageing(document), "format", AGEING_FORMAT)
    check_version(document, AGEING_VERSION)
    record: AgeingRecord = from_json(AgeingRecord, document)
    require(bool(record.materials) != bool(record.fouling), "either materials or fouling", "given")
    for name, material in record.materials.items():
        new, rate, spread = material.draws.new, material.draws.rate, material.draws.spread
        is_sound = 0 < len(new) == len(rate) == len(spread) and min(*new, *spread) > 0 <= min(rate)
        require(is_sound, f"materials.{name}.draws", "lists of one length, with none below zero")
    for name, main in record.mains.items():
        is_sound = main.material in record.materials and min(main.variance, main.age) >= 0
        require(is_sound, f"mains.{name}", "of a known material, with no negative age or variance")
    if fouling := record.fouling:
        is_sound = bool(fouling.spells) and len(fouling.days) == len(fouling.k_e)
        require(is_sound and fouling.degrees_of_freedom > 0, "fouling", "whole")
    return record


def load_ageing(source: Source) -> AgeingFit:
    """Read a fit file that `calib ageing` wrote.

    Args:
        source: The file's path, the open file, or its content as a dictionary.

    Returns:
        The fit, which predicts the roughness at other dates.

    Raises:
        InputError: If the file cannot be read, is damaged, or is of another format.

    Examples:
        >>> import calib
        >>> from calib.predict import load_ageing
        >>> calib.ageing("examples/mains-tests.csv").save("survey.json")
        >>> sorted(load_ageing("survey.json").materials)
        ['iron', 'steel']
    """
    with errors_about(name_of_source(source)):
        return AgeingFit(read_record(read_json(source)))


def pipe_document(document: Document, choice: str) -> Document:
    """Return the document of an ordinary fit of Colebrook's law, for one main at one time.

    Args:
        choice: "MAIN@YEAR" or "MATERIAL@AGE" for a survey. For a log, a date, or nothing.
    """
    fit, (name, _, time) = AgeingFit(read_record(document)), choice.rpartition("@")
    if fit.fouling:
        found = fit.on_date(time)
    elif name and time.replace(".", "", 1).isdecimal():
        found = (fit.of_main if name in fit.mains else fit.of_material)(name, float(time))
    else:
        raise InputError(
            "it is the fit of a survey. Add a material and an age, as in "
            f"#{next(iter(fit.materials))}@50, or a tested main and a year, as in "
            f"#{next(iter(fit.mains), 'M1')}@2040. In Python, `load_ageing` reads all of it."
        )
    value, interval, data = (
        float(found.k_e),
        [float(found.low), float(found.high)],
        document["data"],
    )
    entry = {"value": value, "unit": "m", "interval": interval, "status": "fitted"}
    return {
        **heading("colebrook"),
        "description": f"Forecast for {choice or 'the end'} of {data['name']}",
        "parameters": {"k_e": entry | {"stderr": (interval[1] - interval[0]) / (2 * Z_95)}},
        "data": {"name": data["name"], "kind": data["kind"]},
        "warnings": document["warnings"],
        "uncertainty": {"draws": {"k_e": spanning_draws(value, interval)}},
    }
