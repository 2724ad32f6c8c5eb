"""Predict a main's roughness at a later date, from the file that `calib ageing` writes.

For a survey, the median k_e of each material grows linearly with age, and each main has a normal
random effect on ln k_e. A prediction averages over the posterior draws of that model. For a log,
the straight line of the last spell is extrapolated.
"""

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
from calib.predict.checks import check_version
from calib.predict.document import AGEING_FORMAT, as_json, heading, is_ageing
from calib.predict.estimate import Z_95, FitWarning, Verdict, judge
from calib.predict.json_text import Source, dump, name_of_source, read_json
from calib.predict.network_file import spanning_draws
from calib.predict.predictor import USUAL_LEVEL
from calib.predict.student import quantile
from calib.predict.typed_json import Document, from_json, require

YEAR = 365.25  # days
# The Hazen-Williams C varies with the speed. A survey states it at this speed (m/s) and kinematic
# viscosity (m²/s), which is water's at 10 °C.
USUAL_SPEED, USUAL_VISCOSITY = 1.0, 1.3063e-6
MOST_RELATIVE_ROUGHNESS = 0.5  # Beyond this k_e/D, the roughness would fill the bore.
LEAST_ROUGHNESS = 1e-8  # No measurement can tell this roughness (m) from a smooth wall.
_AGES_A_BLOCK = 2000  # Ages are evaluated in blocks of this size, which bounds the memory.


def usual_friction(k_e: ArrayLike, diameter: ArrayLike) -> Floats:
    """Return Colebrook's λ for water at 10 °C and 1 m/s.

    Args:
        k_e: The equivalent sand roughness (m). It is capped at half the bore.
        diameter: The bore (m).

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.
    """
    bore = positive("diameter", diameter)
    relative = np.minimum(as_floats("k_e", k_e, "m") / bore, MOST_RELATIVE_ROUGHNESS)
    return laws.colebrook(USUAL_SPEED * bore / USUAL_VISCOSITY, relative)


@dataclass(frozen=True)
class Roughness:
    """A predicted roughness with its 95% interval. The three arrays have the same shape.

    Attributes:
        k_e: The predicted equivalent sand roughness (m).
        low: The low end of the interval (m).
        high: The high end of the interval (m).
    """

    k_e: Floats
    low: Floats
    high: Floats

    def hazen_williams_c(self, diameter: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """Convert the roughness to the Hazen-Williams C, for water at 10 °C and 1 m/s.

        Args:
            diameter: The bore (m).

        Returns:
            C, and the low and the high end of its interval.
        """
        value, low, high = (
            equivalent_c(usual_friction(each, diameter), USUAL_SPEED, diameter)[()]
            for each in (self.k_e, self.high, self.low)
        )
        return value, low, high


class AgeingFit:
    """The growth of roughness with time, for each material of a survey or for the main of a log.

    Get one from `load_ageing` or `calib.ageing`.

    Args:
        record: The whole fit, as typed records.

    Attributes:
        materials: For a survey, the growth of each material, by its name.
        mains: For a survey, each main that was tested, by its name.
        fouling: For a log, its spells, rate, limits and energy. It is None for a survey.
        warnings: What a user of the fit should know.

    Examples:
        The file holds generated tests in which iron roughens by 0.03 mm a year.

        >>> import calib
        >>> rate = calib.ageing("examples/mains-tests.csv").materials["iron"].rate
        >>> rate.low < 0.03e-3 < rate.high
        True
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
        """Whether the fit can be believed, as its warnings imply."""
        return judge(each.code for each in self.warnings)

    def of_material(self, material: str, age: ArrayLike) -> Roughness:
        """Predict the roughness of a main that was never tested.

        Args:
            material: A key of `materials`.
            age: The main's age in years, or an array of ages.

        Returns:
            The median k_e, with a prediction interval that includes the variation between mains.

        Raises:
            InputError: If the fit has no such material, or an age is negative or not finite.

        Examples:
            The tests were generated with a median k_e of 1.75 mm for iron at 50 years.

            >>> import calib
            >>> iron = calib.ageing("examples/mains-tests.csv").of_material("iron", age=50)
            >>> print(f"{1000 * iron.k_e:.1f} mm")
            1.7 mm
        """
        return self._predicted(material, _ages(age), None)

    def of_main(self, main: str, year: ArrayLike) -> Roughness:
        """Predict the roughness of a tested main, from its tests and those of its material.

        Args:
            main: A key of `mains`.
            year: The calendar year, or an array of years.

        Returns:
            The median k_e, with its 95% interval.

        Raises:
            InputError: If no such main was tested, or a year is before the main was laid.

        Examples:
            >>> import calib
            >>> survey = calib.ageing("examples/mains-tests.csv")
            >>> (1000 * survey.of_main("P1", year=[2024, 2040]).k_e).round(1).tolist()
            [1.0, 1.2]
        """
        if main not in self.mains:
            raise InputError(f"No main {main!r} was tested. There are: {some(list(self.mains))}.")
        tested = self.mains[main]
        ages = _ages(as_floats("year", year, "1") - tested.laid)
        return self._predicted(tested.material, ages, tested)

    def on_date(self, day: str | date | None = None) -> Roughness:
        """Predict the roughness of a log's main, if it is not cleaned again.

        Args:
            day: A date in or after the last spell, as a `date` or as YYYY-MM-DD. The default is the
                log's last day.

        Returns:
            k_e, with a 95% interval that includes the calibration errors of the instruments.

        Raises:
            InputError: If the fit is a survey's, or the date is malformed or before the last spell.

        Examples:
            The generated log ends with 2025, and its main fouls by 4 mm a year.

            >>> import calib
            >>> log = calib.ageing("examples/force-main.csv", diameter=0.25, length=1800)
            >>> round(1000 * (log.on_date("2026-12-31").k_e - log.on_date().k_e))
            4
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
        """Return the content of the fit file.

        Returns:
            A new dictionary, which `load_ageing` accepts.

        Examples:
            >>> import calib
            >>> calib.ageing("examples/mains-tests.csv").to_dict()["mains"]["P1"]["laid"]
            1979
        """
        return dict(as_json(self._record))

    def to_json(self) -> str:
        """Return the text of the fit file.

        Returns:
            Strict JSON.

        Examples:
            >>> import calib
            >>> print(calib.ageing("examples/mains-tests.csv").to_json().splitlines()[1])
              "format": "calib-ageing-fit",
        """
        return dump(self.to_dict())

    def save(self, path: PathLike) -> None:
        """Write the fit file, whole or not at all.

        Args:
            path: Where to write. The name must end in .json.

        Raises:
            InputError: If the name has another ending, or the file cannot be written.

        Examples:
            `load` reads one material at one age from the file, as an ordinary fit.

            >>> import calib
            >>> from calib.predict import load
            >>> calib.ageing("examples/mains-tests.csv").save("ageing.json")
            >>> load("ageing.json#iron@50").law
            'colebrook'
        """
        write_file(path, self.to_json(), ".json")

    def _predicted(self, material: str, ages: Floats, tested: SurveyedMain | None) -> Roughness:
        """Predict k_e from the posterior draws of a material's growth model.

        In each draw, ln k_e is normal. The interval is that of the normal distribution with the
        mean and the variance of the mixture over the draws.

        Args:
            material: A key of `materials`.
            ages: The ages (years), in any shape.
            tested: The main on whose tests the random effect is conditioned, or None for a main
                that was not tested.

        Returns:
            The roughness, in the shape of `ages`.

        Raises:
            InputError: If the fit has no such material.
        """
        if material not in self.materials:
            known = some(list(self.materials), 20) or "none; this is the fit of a log"
            raise InputError(f"No main of {material!r} was tested. The materials are: {known}.")
        draws = self.materials[material].draws
        new, rate, effect_sd = map(np.asarray, (draws.new, draws.rate, draws.spread))
        effect, variance = np.zeros(len(new)), effect_sd**2
        if tested:
            weight = variance / (variance + tested.variance)
            effect = weight * (tested.log_roughness - np.log(new + rate * tested.age))
            variance = (1 - weight) * variance
        distinct, inverse = np.unique(ages, return_inverse=True)
        mean, variance_between_draws = np.empty((2, len(distinct)))
        for start in range(0, len(distinct), _AGES_A_BLOCK):
            block = slice(start, start + _AGES_A_BLOCK)
            logs = np.log(new + rate * distinct[block, None]) + effect
            mean[block], variance_between_draws[block] = logs.mean(axis=1), logs.var(axis=1)
        margin = Z_95 * np.sqrt(variance_between_draws + variance.mean())
        ends = np.exp([mean, mean - margin, mean + margin])
        return Roughness(*(each[inverse].reshape(ages.shape)[()] for each in ends))


def _ages(given: ArrayLike) -> Floats:
    """Return ages (years) as an array, after checking that they are finite and not negative."""
    ages = np.asarray(as_floats("age", given, "1"))
    if not (np.isfinite(ages) & (ages >= 0)).all():
        raise InputError("A main's age must be a number of years, and cannot be negative.")
    return ages


def read_record(document: Any) -> AgeingRecord:
    """Check the content of an ageing fit's file, and return it as a record.

    Args:
        document: The parsed JSON.

    Returns:
        The whole fit.

    Raises:
        InputError: If the content is damaged, is of another format, or is newer than this release.
            The message names the key at fault.
    """
    require(is_ageing(document), "format", AGEING_FORMAT)
    check_version(document, AGEING_VERSION)
    record: AgeingRecord = from_json(AgeingRecord, document)
    require(bool(record.materials) != bool(record.fouling), "either materials or fouling", "given")
    for name, material in record.materials.items():
        new, rate, effect_sd = material.draws.new, material.draws.rate, material.draws.spread
        is_valid = 0 < len(new) == len(rate) == len(effect_sd) and min(*new, *effect_sd) > 0 <= min(
            rate
        )
        require(is_valid, f"materials.{name}.draws", "lists of one length, with none below zero")
    for name, main in record.mains.items():
        is_valid = main.material in record.materials and min(main.variance, main.age) >= 0
        require(is_valid, f"mains.{name}", "of a known material, with no negative age or variance")
    if fouling := record.fouling:
        is_valid = bool(fouling.spells) and len(fouling.days) == len(fouling.k_e)
        needs = "an object with spells, as many days as k_e, and degrees_of_freedom above zero"
        require(is_valid and fouling.degrees_of_freedom > 0, "fouling", needs)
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
    """Extract one main at one time as the document of an ordinary fit of Colebrook's law.

    Args:
        document: The content of the ageing fit's file.
        choice: "MAIN@YEAR" or "MATERIAL@AGE" for a survey. For a log it is a date, or is empty for
            the log's last day.

    Returns:
        The document, with draws of k_e that span the prediction's interval.

    Raises:
        InputError: If the content is damaged, or the choice is malformed or names nothing in it.
    """
    fit, (name, _, time) = AgeingFit(read_record(document)), choice.rpartition("@")
    if fit.fouling:
        roughness = fit.on_date(time)
    elif name and time.replace(".", "", 1).isdecimal():
        roughness = (fit.of_main if name in fit.mains else fit.of_material)(name, float(time))
    else:
        raise InputError(
            "it is the fit of a survey. Add a material and an age, as in "
            f"#{next(iter(fit.materials))}@50, or a tested main and a year, as in "
            f"#{next(iter(fit.mains), 'M1')}@2040. In Python, `load_ageing` reads all of it."
        )
    value, interval, data = (
        float(roughness.k_e),
        [float(roughness.low), float(roughness.high)],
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
