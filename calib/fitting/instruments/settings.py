"""Parse what the user states about the instruments, such as a data sheet's "0.25% of 10 bar"."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, Self

from calib.data.columns.amounts import parse_quantity
from calib.data.columns.units import Quantity
from calib.errors import InputError

_OF_READING = r"(the )?(reading|rate|flow|(measured )?value)|rdg|rd|o\.? ?r\.?|m\.? ?v\.?"
_OF_RANGE = r"(the )?(full[ -]?scale|range|span|f\.? ?s\.?o?|url)"
_SHARE = re.compile(
    r"(?:class\s*(?P<class>[\d.,]*\d)|(?P<percent>[\d.,]+)\s*%)[\s,]*(?:of\b)?\s*(?P<of>.*)", re.I
)
# A stated accuracy may have at most this many characters.
_LONGEST = 200
# These are the dimensions in which each error may be given. A Python number has the first of them.
_DIMENSIONS = {
    "flow": ("flow", "ratio"),
    "head": ("length", "ratio", "pressure"),
    "diameter": ("length", "ratio"),
    "length": ("length", "ratio"),
    "temperature": ("temperature",),
}

# Such a function returns what the user gave for a keyword, or None.
KeywordLookup = Callable[[str], Any]
# No instrument is off by more than this share, so a larger one is refused.
_WORST_ACCURACY = 0.2


@dataclass(frozen=True)
class Accuracy:
    """An instrument's standard uncertainties, from its data sheet.

    A data sheet gives limits, which are √3 times the standard uncertainties (GUM, 4.3.7).

    Attributes:
        text: The flag and its value, for messages.
        gain: The part that is a share of the reading.
        zero: The part that is the same at every reading, in SI.
        dimension: The dimension of `zero`, or "" if there is no such part.
    """

    text: str
    gain: float = 0.0
    zero: float = 0.0
    dimension: str = ""


def parse_accuracy(flag: str, given: object, example: str, *dimensions: str) -> Accuracy:
    """Parse an accuracy as a data sheet gives it.

    Args:
        flag: How messages name the option.
        given: Terms such as "0.25 % of reading" or "0.5 % of 10 bar", joined by "+".
        example: A range to show in messages, such as "10 bar".
        *dimensions: The dimensions that the instrument's range may have.

    Returns:
        The standard uncertainties.

    Raises:
        InputError: If the text is not understood, mixes dimensions, or gives a share over 20%.
    """
    text = " ".join(str(given).split())
    forms = f'Write it as in "0.5 % of {example}" or "0.25 % of reading", or join two with "+".'
    terms = re.split(r"(?<![eE])\+|±| and | plus ", re.sub(r"\+/?-", "±", text))
    terms = [term.strip(" ()") for term in terms if term.strip(" ()")]
    if not isinstance(given, str) or not terms or len(text) > _LONGEST:
        raise InputError(f"{flag} {text[:_LONGEST]!r} is not understood. {forms}")
    gain, zero, dimensions_seen = 0.0, 0.0, set()
    for term in terms:
        share, size = 1.0, term
        if match := _SHARE.fullmatch(term):
            share = parse_quantity(flag, f"{match['class'] or match['percent']} %", "ratio")[0]
            if share > _WORST_ACCURACY:
                raise InputError(f"{flag} {text!r}: no instrument is off by over 20%.")
            if re.fullmatch(_OF_READING, match["of"], re.I):
                gain += share
                continue
            size = re.sub(rf"(?<!\w)({_OF_RANGE})(?!\w)|\bof\b", "", match["of"], flags=re.I)
        if not (size := size.strip(" (),")):
            raise InputError(f"{flag} {text!r} does not say of how much. {forms}")
        try:
            width, dimension = _width(flag, size, dimensions)
        except InputError as error:
            raise InputError(f"{error} {forms}") from None
        zero += share * width
        dimensions_seen.add(dimension)
    if len(dimensions_seen) > 1:
        raise InputError(f"{flag} {text!r} mixes {' and '.join(sorted(dimensions_seen))}. Use one.")
    return Accuracy(f"{flag} {text}", gain / sqrt(3), zero / sqrt(3), "".join(dimensions_seen))


def _width(flag: str, size: str, dimensions: tuple[str, ...]) -> tuple[float, str]:
    """Return the width in SI, and the dimension, of "10 bar", "0-10 bar" or "-1 .. 9 bar"."""
    ends = re.fullmatch(r"([-−]?[\d.,]*\d)\s*(?:\.{2,3}|…|to|[-–])\s*([\d.,]+)\s*(\D.*)", size)
    high, dimension = parse_quantity(flag, f"{ends[2]} {ends[3]}" if ends else size, *dimensions)
    low = parse_quantity(flag, f"{ends[1]} {ends[3]}", dimension)[0] if ends else 0.0
    if high < low:
        raise InputError(f"{flag} cannot be negative: {size}.")
    return high - low, dimension


@dataclass(frozen=True)
class SharedError:
    """The standard uncertainty of an error that all the rows share.

    Attributes:
        quantity: "flow", "head", "diameter", "length" or "temperature".
        size: The standard uncertainty, in SI.
        dimension: Its dimension, which is "ratio" for a share and "K" for a temperature.
        text: How the user gave the error. It is empty for an error that is assumed.
    """

    quantity: str
    size: float
    dimension: str
    text: str = ""

    @classmethod
    def parse(cls, quantity: str, given: Quantity) -> Self:
        """Parse the value of a flag such as --flow-error.

        Args:
            quantity: The quantity that has the error, such as "flow".
            given: The standard uncertainty, with a unit or in per cent. A bare 0 needs no unit.

        Returns:
            The error, in SI.

        Raises:
            InputError: If the value is not understood or is negative.
        """
        flag, text = f"--{quantity}-error", str(given).strip()
        if text in ("0", "0.0"):
            return cls(quantity, 0.0, "ratio", f"{flag} 0")
        size, dimension = parse_quantity(flag, given, *_DIMENSIONS[quantity])
        # The error is a difference of temperatures, so the scale's zero is subtracted again.
        if quantity == "temperature":
            scale_zero = re.sub(r"^[-+−\d.,]+", "0", text) if isinstance(given, str) else 0
            size, dimension = size - parse_quantity(flag, scale_zero, quantity)[0], "K"
        if size < 0:
            raise InputError(f"{flag} cannot be negative: {given}.")
        return cls(quantity, size, dimension, f"{flag} {given}")

    @property
    def is_zero(self) -> bool:
        """Whether this is the uncertainty of a gauge's zero offset, and not of its gain."""
        return self.quantity == "head" and self.dimension != "ratio"


@dataclass(frozen=True)
class Instruments:
    """What the user has stated about the instruments.

    Attributes:
        errors: The errors that all the rows share, including those from a meter's data sheet.
        gauges: One accuracy for every gauge, or the accuracies of the inlet and outlet gauges.
        plain: Whether the fit is plain least squares on ln λ, with no error model.
    """

    errors: tuple[SharedError, ...] = ()
    gauges: tuple[Accuracy, ...] = ()
    plain: bool = False

    @classmethod
    def parse(cls, keyword: KeywordLookup) -> Self:
        """Parse the keywords of `calib.fit` that describe the instruments.

        Args:
            keyword: A function that returns the value given for a keyword of `calib.fit`, or None.

        Returns:
            The stated errors, in SI.

        Raises:
            InputError: If a value is invalid, if more than two gauges are given, or if a gauge's
                accuracy is given for a plain fit.
        """
        gauge_accuracy, plain = keyword("gauge_accuracy"), keyword("plain")
        stated = ((quantity, keyword(f"{quantity}_error")) for quantity in _DIMENSIONS)
        errors = [
            SharedError.parse(quantity, given) for quantity, given in stated if given is not None
        ]
        if (meter_accuracy := keyword("meter_accuracy")) is not None:
            meter = parse_accuracy(
                "--meter-accuracy", meter_accuracy, "100 L/s", "flow", "speed", "mass flow"
            )
            parts = (meter.gain, "ratio"), (meter.zero, meter.dimension)
            errors += [SharedError("flow", size, kind, meter.text) for size, kind in parts if size]

        sheets = gauge_accuracy if isinstance(gauge_accuracy, list | tuple) else [gauge_accuracy]
        gauges = tuple(
            parse_accuracy("--gauge-accuracy", sheet, "10 bar", "pressure", "length")
            for sheet in sheets
            if sheet is not None
        )
        if len(gauges) > 2:
            raise InputError("--gauge-accuracy is given once, or twice for inlet and outlet.")
        if plain and gauges:
            raise InputError(
                "--plain has no model of the gauges, so it does not go with --gauge-accuracy. "
                "Drop one of them, or state the error with --head-error."
            )
        return cls(tuple(errors), gauges, bool(plain))
