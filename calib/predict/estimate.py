"""The estimate of a parameter, the warnings about a fit, and the verdict that they imply."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

LEVELS = ("good", "check", "unusable")
# A warning of each weight leads to the verdict at the same position in `LEVELS`.
WEIGHTS = ("note", "check", "unusable")
_IN_WORDS = {
    "good": "Nothing was found against this result",
    "check": "Confirm what is named here before you use this result",
    "unusable": "Do not quote this result",
}
Z_95 = 1.959964  # Half of a normal 95% interval spans this many standard deviations.
_MANY_DOF = 1000  # From this number upwards, degrees of freedom are printed as "many".
_SMALLEST_SHOWN_P = 1e-4  # A smaller p-value is printed as "< 0.0001".


def optional() -> Any:
    """Return a dataclass field that is None by default, and that a file omits when it is None."""
    return field(default=None, metadata={"optional": True})


@dataclass(frozen=True)
class Estimate:
    """The estimate of one parameter of a fit, with its uncertainty.

    Attributes:
        value: The estimate. An unidentified value is one of many that fit the data. It serves for
            predictions within the data's range, and must not be quoted.
        unit: The SI unit, or "1" for a pure number. A roughness that is known only as a multiple of
            the bore or of the geometric height has the unit "D" or "k_r".
        stderr: The standard error with the rig's calibration errors included, or None if there is
            none.
        interval: The 95% interval to quote, which includes the calibration errors. An open end is
            None.
        status: "fitted", "fixed", "at_bound" or "unidentified".
        repeatability: The 95% interval without the calibration errors, for comparing tests on the
            same rig. An open end is None. If a file records no repeatability, this is `interval`.

    Examples:
        The file holds generated readings of a main whose roughness is 0.6 mm.

        >>> import calib
        >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
        >>> roughness = fit.parameters["k_e"]
        >>> roughness.status, roughness.unit
        ('fitted', 'm')
        >>> roughness.interval[0] < 0.6e-3 < roughness.interval[1]
        True
    """

    value: float
    unit: str
    stderr: float | None
    interval: tuple[float | None, float | None]
    status: str
    repeatability: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class FitWarning:
    """A finding that a user of the fit should know about.

    Attributes:
        code: A stable name for the kind of finding.
        message: The finding in plain words, followed by any hint.
        advice: The keywords of `calib.fit` that do what the message advises, if any do.
        hint: The end of the message, if that names options. A reader who cannot run the program,
            such as a client, is shown only the `finding` before the hint.

    Examples:
        >>> from calib.predict import FitWarning
        >>> hint = "See --diameter."
        >>> FitWarning("below_smooth", f"The bore may be wrong. {hint}", hint=hint).finding
        'The bore may be wrong.'
    """

    code: str
    message: str
    advice: Mapping[str, Any] = field(
        default_factory=dict, compare=False, repr=False, metadata={"optional": True}
    )
    hint: str | None = field(default=None, compare=False, repr=False, metadata={"optional": True})

    @property
    def finding(self) -> str:
        """The message without its hint."""
        return self.message.removesuffix(self.hint or "").rstrip()

    def hinting(self, hint: str | None) -> "FitWarning":
        """Return a copy of the warning with another hint at the end of its message.

        Args:
            hint: The new hint, which replaces any other. None removes the hint.

        Returns:
            The new warning.

        Examples:
            >>> from calib.predict import FitWarning
            >>> FitWarning("below_smooth", "The loss is low.").hinting("See --diameter.").message
            'The loss is low. See --diameter.'
        """
        return replace(self, message=f"{self.finding} {hint or ''}".rstrip(), hint=hint or None)


@dataclass(frozen=True)
class Verdict:
    """The judgement of whether a fit can be believed.

    Attributes:
        level: "good" if the result can be quoted, "check" if something that a warning names must be
            confirmed first, or "unusable" if the result must not be quoted.
        reasons: The codes of the warnings that lower the level, the most severe first.

    Examples:
        >>> from calib.predict import load
        >>> print(load("tepaks-1958/used-steel").verdict)
        Verdict: good. Nothing was found against this result.
    """

    level: str
    reasons: tuple[str, ...] = ()

    def __str__(self) -> str:
        reasons = f": {', '.join(self.reasons)}" if self.reasons else ""
        return f"Verdict: {self.level}. {_IN_WORDS[self.level]}{reasons}."


@dataclass(frozen=True)
class WarningCode:
    """The description of one warning code, from `warning_codes.toml`.

    Attributes:
        of: The fits that can have the warning: "pipe", "network" or "both".
        weight: "note" leaves a fit good. "check" and "unusable" give the verdicts of those names.
        meaning: What the warning says, in general terms.
        remedy: What the user can do about it.
        network_weight: The weight in a network's fit, if it differs. There the warning concerns
            only one group or sensor.
        specificity: 1 if the warning names a cause, 2 if that cause could also explain more severe
            warnings, and otherwise 0. The advice on what to do next follows the most specific
            warning.
        tests_remedy: The remedy to give instead if a network's readings are all hydrant tests.
    """

    of: str
    weight: str
    meaning: str
    remedy: str
    network_weight: str | None = None
    specificity: int = 0
    tests_remedy: str | None = None


@cache
def warning_codes() -> Mapping[str, WarningCode]:
    """Return the description of every warning, by its code."""
    import tomllib  # A prediction does not need this import.

    text = Path(__file__).with_name("warning_codes.toml").read_text("utf-8")
    return {code: WarningCode(**entry) for code, entry in tomllib.loads(text).items()}


def severity(code: str, of_network: bool = False) -> int:
    """Return the severity of a warning.

    Args:
        code: The warning's code. An unknown code, as from a later release, has the weight "check".
        of_network: Whether the fit is a network's, for which some warnings weigh differently.

    Returns:
        The position of the warning's weight in `WEIGHTS`, from 0 for "note" to 2 for "unusable".
    """
    if (entry := warning_codes().get(code)) is None:
        return WEIGHTS.index("check")
    return WEIGHTS.index((entry.network_weight if of_network else None) or entry.weight)


def judge(codes: Iterable[str], of_network: bool = False) -> Verdict:
    """Return the verdict that a fit's warnings imply.

    Args:
        codes: The codes of the warnings.
        of_network: Whether the fit is a network's, for which some warnings weigh differently.

    Returns:
        The verdict, whose level is set by the most severe warning.
    """
    return _judge(frozenset(codes), of_network)


@cache  # A fleet has many fits, but few distinct sets of warnings.
def _judge(codes: frozenset[str], of_network: bool) -> Verdict:
    """Return the verdict for a set of codes, which is hashable so that the result can be cached."""
    weights = {code: severity(code, of_network) for code in codes}
    reasons = sorted(filter(weights.__getitem__, weights), key=lambda code: (-weights[code], code))
    return Verdict(LEVELS[max(weights.values(), default=0)], tuple(reasons))


@dataclass(frozen=True)
class JointTest:
    """An F test of stated values of some parameters, all together.

    Attributes:
        values: The values that were tested, in SI.
        statistic: The F statistic.
        degrees_of_freedom: The numerator's degrees of freedom, which count the values, and the
            denominator's, which are those of the estimated error variance.
        p_value: The probability of a fit as poor or poorer, if the values are true.

    Examples:
        The file holds generated readings of a main whose roughness is 0.6 mm, so the test does not
        reject that value.

        >>> import calib
        >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
        >>> test = fit.test(k_e="0.6 mm")
        >>> round(test.values["k_e"], 6), test.p_value > 0.05
        (0.0006, True)
    """

    values: Mapping[str, float]
    statistic: float
    degrees_of_freedom: tuple[float, float]
    p_value: float

    def __str__(self) -> str:
        count, dof = self.degrees_of_freedom
        dof_text = f"{dof:.3g}" if dof < _MANY_DOF else "many"
        p_text = f"= {self.p_value:.2g}" if self.p_value >= _SMALLEST_SHOWN_P else "< 0.0001"
        return (
            f"F = {self.statistic:.3g} on {count:g} and {dof_text} degrees of freedom, p {p_text}"
        )
