"""A parameter of a fit, a warning about one, and the verdict that the warnings come to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

LEVELS = ("good", "check", "unusable")
WEIGHTS = ("note", "check", "unusable")  # a warning of each weight leads to the level in its place
_IN_WORDS = {
    "good": "Nothing was found against this result",
    "check": "Confirm what is named here before you use this result",
    "unusable": "Do not quote this result",
}
Z_95 = 1.959964  # standard deviations that half of a 95% interval spans


def optional() -> Any:
    """A field of a record that the file leaves out when it says nothing."""
    return field(default=None, metadata={"optional": True})


@dataclass(frozen=True)
class Estimate:
    """One parameter of a fit.

    `status` is "fitted", "fixed", "at_bound" or "unidentified". An unidentified `value` is one of
    many that fit the data: it serves prediction within their range, and must not be quoted.

    `interval` is the 95% interval to quote. It includes the rig's calibration errors, as `stderr`
    does. `repeatability` is the 95% interval without them, which is the one for comparing tests on
    the same rig. An open end of either is None. A file that records no repeatability gives its
    `interval` for both.
    """

    value: float
    unit: str
    stderr: float | None
    interval: tuple[float | None, float | None]
    status: str
    repeatability: tuple[float | None, float | None] = (None, None)


@dataclass(frozen=True)
class FitWarning:
    """Something that a user of the fit should know: a stable code, and plain words.

    `advice` holds the keywords of `calib.fit` that do what the message advises, if any do.
    `hint` is the end of the message, if that names options. A reader who cannot run the program,
    as a client cannot, is shown only the `finding` before it.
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
        """Return the warning with this hint at the end of its message, in place of any other."""
        return replace(self, message=f"{self.finding} {hint or ''}".rstrip(), hint=hint or None)


@dataclass(frozen=True)
class Verdict:
    """Whether a fit can be believed.

    Attributes:
        level: "good": quote it. "check": something that a warning names must be confirmed
            first. "unusable": do not quote it.
        reasons: The codes of the warnings that lower it, the gravest first.
    """

    level: str
    reasons: tuple[str, ...] = ()

    def __str__(self) -> str:
        reasons = f": {', '.join(self.reasons)}" if self.reasons else ""
        return f"Verdict: {self.level}. {_IN_WORDS[self.level]}{reasons}."


@dataclass(frozen=True)
class WarningCode:
    """An entry of `warning_codes.toml`, whose first lines explain the fields."""

    of: str
    weight: str
    meaning: str
    remedy: str
    network_weight: str | None = None
    specificity: int = 0
    tests_remedy: str | None = None


@cache
def warning_codes() -> Mapping[str, WarningCode]:
    import tomllib  # a prediction does without it

    text = Path(__file__).with_name("warning_codes.toml").read_text("utf-8")
    return {code: WarningCode(**entry) for code, entry in tomllib.loads(text).items()}


def gravity(code: str, of_network: bool = False) -> int:
    """The place of its weight in `WEIGHTS`. A code from a later release is one to check."""
    if (entry := warning_codes().get(code)) is None:
        return WEIGHTS.index("check")
    return WEIGHTS.index((entry.network_weight if of_network else None) or entry.weight)


def judge(codes: Iterable[str], of_network: bool = False) -> Verdict:
    """The verdict that warnings with these codes imply."""
    return _judge(frozenset(codes), of_network)


@cache  # a fleet has many members, and few sets of warnings
def _judge(codes: frozenset[str], of_network: bool) -> Verdict:
    weights = {code: gravity(code, of_network) for code in codes}
    reasons = sorted(filter(weights.__getitem__, weights), key=lambda code: (-weights[code], code))
    return Verdict(LEVELS[max(weights.values(), default=0)], tuple(reasons))


@dataclass(frozen=True)
class JointTest:
    """An F test of stated values of some parameters, all together.

    Attributes:
        values: The values that were tested, in SI.
        statistic: F.
        degrees_of_freedom: The number of values, and the degrees of freedom of the errors' size.
        p_value: The probability of a fit as poor or poorer, if the values are true.
    """

    values: Mapping[str, float]
    statistic: float
    degrees_of_freedom: tuple[float, float]
    p_value: float

    def __str__(self) -> str:
        count, dof = self.degrees_of_freedom
        of_errors = f"{dof:.3g}" if dof < 1000 else "many"
        p = f"= {self.p_value:.2g}" if self.p_value >= 1e-4 else "< 0.0001"
        return f"F = {self.statistic:.3g} on {count:g} and {of_errors} degrees of freedom, p {p}"
