"""What a user can say about the instruments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from calib.data.columns.units import parse_quantity
from calib.errors import InputError
from calib.fitting.instruments.data_sheet import Accuracy, parse_accuracy

Said = Callable[[str], Any]  # what the user gave for a keyword, or None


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
