"""What a user can say about the instruments, such as a data sheet's "0.25% of 10 bar"."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any, Self

from calib.data.columns.units import parse_quantity
from calib.errors import InputError

_OF_READING = r"(the )?(reading|rate|flow|(measured )?value)|rdg|rd|o\.? ?r\.?|m\.? ?v\.?"
_OF_RANGE = r"(the )?(full[ -]?scale|range|span|f\.? ?s\.?o?|url)"
_SHARE = re.compile(
    r"(?:class\s*(?P<class>[\d.,]*\d)|(?P<percent>[\d.,]+)\s*%)[\s,]*(?:of\b)?\s*(?P<of>.*)", re.I
)
_LONGEST = 200  # characters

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
    """One standard uncertainty of the "flow", "head", "diameter" or "length", in SI.

    `dimension` is "ratio" if it is a share of the reading. `text` is how the user gave it.
    """

    quantity: str
    size: float
    dimension: str
    text: str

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
        errors, gauge_accuracy, plain = [], said("gauge_accuracy"), said("plain")
        for quantity, dimensions in (
            ("flow", ("flow", "ratio")),
            ("head", ("length", "ratio", "pressure")),
            ("diameter", ("length", "ratio")),
            ("length", ("length", "ratio")),
        ):
            if (given := said(f"{quantity}_error")) is not None:
                size, dimension = parse_quantity(flag := f"--{quantity}-error", given, *dimensions)
                if size < 0:
                    raise InputError(f"{flag} cannot be negative: {given}.")
                errors.append(SharedError(quantity, size, dimension, f"{flag} {given}"))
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
