"""What a user can say about the instruments, such as a data sheet's "0.25% of 10 bar"."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, Self

from calib.data.columns.units import Quantity, parse_quantity
from calib.errors import InputError

_OF_READING = r"(the )?(reading|rate|flow|(measured )?value)|rdg|rd|o\.? ?r\.?|m\.? ?v\.?"
_OF_RANGE = r"(the )?(full[ -]?scale|range|span|f\.? ?s\.?o?|url)"
_SHARE = re.compile(
    r"(?:class\s*(?P<class>[\d.,]*\d)|(?P<percent>[\d.,]+)\s*%)[\s,]*(?:of\b)?\s*(?P<of>.*)", re.I
)
_LONGEST = 200  # characters
# What each error may be given as. A Python number has the first of these dimensions.
_DIMENSIONS = {
    "flow": ("flow", "ratio"),
    "head": ("length", "ratio", "pressure"),
    "diameter": ("length", "ratio"),
    "length": ("length", "ratio"),
    "temperature": ("temperature",),
}

Said = Callable[[str], Any]  # what the user gave for a keyword, or None


@dataclass(frozen=True)
class Accuracy:
    """Standard uncertainties. A data sheet gives limits, which are √3 times these (GUM, 4.3.7).

    Attributes:
        text: The flag, as the user gave it.
        gain: The part that is a share of the reading.
        zero: The part that is the same at every reading, in SI.
        dimension: That of `zero`.
    """

    text: str
    gain: float = 0.0
    zero: float = 0.0
    dimension: str = ""


def parse_accuracy(flag: str, given: object, example: str, *dimensions: str) -> Accuracy:
    """`example` is a range, such as "10 bar". Terms are joined by "+"."""
    text = " ".join(str(given).split())
    forms = f'Write it as in "0.5 % of {example}" or "0.25 % of reading", or join two with "+".'
    terms = re.split(r"(?<![eE])\+|±| and | plus ", re.sub(r"\+/?-", "±", text))
    terms = [term.strip(" ()") for term in terms if term.strip(" ()")]
    if not isinstance(given, str) or not terms or len(text) > _LONGEST:
        raise InputError(f"{flag} {text[:_LONGEST]!r} is not understood. {forms}")
    gain, zero, found = 0.0, 0.0, set()
    for term in terms:
        share, size = 1.0, term
        if match := _SHARE.fullmatch(term):
            share = parse_quantity(flag, f"{match['class'] or match['percent']} %", "ratio")[0]
            if share > 0.2:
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
        found.add(dimension)
    if len(found) > 1:
        raise InputError(f"{flag} {text!r} mixes {' and '.join(sorted(found))}. Use one.")
    return Accuracy(f"{flag} {text}", gain / sqrt(3), zero / sqrt(3), "".join(found))


def _width(flag: str, size: str, dimensions: tuple[str, ...]) -> tuple[float, str]:
    """Of "10 bar", or of a range such as "0-10 bar" or "-1 .. 9 bar"."""
    ends = re.fullmatch(r"([-−]?[\d.,]*\d)\s*(?:\.{2,3}|…|to|[-–])\s*([\d.,]+)\s*(\D.*)", size)
    high, dimension = parse_quantity(flag, f"{ends[2]} {ends[3]}" if ends else size, *dimensions)
    low = parse_quantity(flag, f"{ends[1]} {ends[3]}", dimension)[0] if ends else 0.0
    if high < low:
        raise InputError(f"{flag} cannot be negative: {size}.")
    return high - low, dimension


@dataclass(frozen=True)
class SharedError:
    """One standard uncertainty of the "flow", "head", "diameter", "length" or "temperature".

    Attributes:
        size, dimension: In SI. The dimension is "ratio" for a share, and "K" for a temperature.
        text: How the user gave the error. It is empty for an error that is assumed.
    """

    quantity: str
    size: float
    dimension: str
    text: str = ""

    @classmethod
    def parse(cls, quantity: str, given: Quantity) -> Self:
        """Parse the value of a flag such as --flow-error. A bare 0 needs no unit."""
        flag, text = f"--{quantity}-error", str(given).strip()
        if text in ("0", "0.0"):
            return cls(quantity, 0.0, "ratio", f"{flag} 0")
        size, dimension = parse_quantity(flag, given, *_DIMENSIONS[quantity])
        if quantity == "temperature":  # a difference, so the scale's zero is taken off again
            nothing = re.sub(r"^[-+−\d.,]+", "0", text) if isinstance(given, str) else 0
            size, dimension = size - parse_quantity(flag, nothing, quantity)[0], "K"
        if size < 0:
            raise InputError(f"{flag} cannot be negative: {given}.")
        return cls(quantity, size, dimension, f"{flag} {given}")

    @property
    def is_zero(self) -> bool:
        """Whether it is the error of a gauge's zero."""
        return self.quantity == "head" and self.dimension != "ratio"


@dataclass(frozen=True)
class Instruments:
    """What the user has said of the instruments.

    Attributes:
        errors: Those that all rows share, a meter's data sheet included.
        gauges: The data sheet of every gauge, or those of the inlet's and the outlet's.
        plain: The fit is plain least squares on ln λ, with no error model.
    """

    errors: tuple[SharedError, ...] = ()
    gauges: tuple[Accuracy, ...] = ()
    plain: bool = False

    @classmethod
    def parse(cls, said: Said) -> Self:
        """Parse the keywords of `calib.fit` that describe the instruments."""
        gauge_accuracy, plain = said("gauge_accuracy"), said("plain")
        stated = ((quantity, said(f"{quantity}_error")) for quantity in _DIMENSIONS)
        errors = [
            SharedError.parse(quantity, given) for quantity, given in stated if given is not None
        ]
        if (meter_accuracy := said("meter_accuracy")) is not None:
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
