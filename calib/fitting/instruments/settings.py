"""What a user can say about the instruments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from calib.data.columns.units import Quantity, parse_quantity
from calib.errors import InputError
from calib.fitting.instruments.data_sheet import Accuracy, parse_accuracy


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
    def parse(
        cls,
        *,
        flow_error: Quantity | None = None,
        head_error: Quantity | None = None,
        diameter_error: Quantity | None = None,
        length_error: Quantity | None = None,
        gauge_accuracy: str | Sequence[str] | None = None,
        meter_accuracy: str | None = None,
        plain: bool = False,
    ) -> Self:
        errors = []
        for quantity, given, dimensions in (
            ("flow", flow_error, ("flow", "ratio")),
            ("head", head_error, ("length", "ratio", "pressure")),
            ("diameter", diameter_error, ("length", "ratio")),
            ("length", length_error, ("length", "ratio")),
        ):
            if given is not None:
                size, dimension = parse_quantity(flag := f"--{quantity}-error", given, *dimensions)
                if size < 0:
                    raise InputError(f"{flag} cannot be negative: {given}.")
                errors.append(SharedError(quantity, size, dimension, f"{flag} {given}"))
        if meter_accuracy is not None:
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
