"""Stated instrument errors. Each is shared by all rows, so more rows do not average it out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from calib.data.columns.units import Quantity, parse_quantity
from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.laws.law import GRAVITY, Floats

_STEP = 1e-5


@dataclass(frozen=True)
class SharedError:
    """One standard uncertainty of the "flow", "head", "diameter" or "length", in SI.

    `dimension` is "ratio" if it is a share of the reading. `text` is how the user gave it.
    """

    quantity: str
    size: float
    dimension: str
    text: str


@dataclass(frozen=True)
class Instruments:
    """What the user has said of the instruments."""

    errors: tuple[SharedError, ...] = ()

    @classmethod
    def parse(
        cls,
        *,
        flow_error: Quantity | None = None,
        head_error: Quantity | None = None,
        diameter_error: Quantity | None = None,
        length_error: Quantity | None = None,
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
        return cls(tuple(errors))


def shared_errors(model: Model, rows: Stack, instruments: Instruments, theta: Floats) -> Floats:
    """A column for each stated error: how one standard uncertainty of it moves each residual."""
    columns = np.empty((len(theta), model.row_count, len(instruments.errors)))
    for place, error in enumerate(instruments.errors):
        if error.quantity == "diameter" and "diameter" in model.names:
            raise InputError(
                "--diameter-error does not go with --free diameter, which fits the bore."
            )
        share, slope = _share_of_reading(error, rows), np.ones(1)
        if error.quantity != "head":
            factor = "bore" if error.quantity == "diameter" else error.quantity
            ahead, behind = (model.predict(theta, **{factor: 1 + s}) for s in (_STEP, -_STEP))
            slope = (ahead - behind) / (2 * _STEP)
        columns[..., place] = slope * share * model.root_weight
    return columns


def _share_of_reading(error: SharedError, rows: Stack) -> Floats:
    if "flow" not in rows:
        raise InputError(f"{error.text} needs measured flows and losses, not friction factors.")
    share = np.array([error.size])
    if error.dimension != "ratio":
        if "length" not in rows and error.quantity in ("head", "length"):
            raise InputError(f"{error.text} needs --length; or give it in per cent.")
        share = share / rows["head_loss" if error.quantity == "head" else error.quantity]
    if error.dimension == "pressure":
        if "density" not in rows:
            raise InputError(f"{error.text} needs --density; or give it as a head.")
        share = share / (GRAVITY * rows["density"])
    if (np.median(np.abs(share), axis=-1) > 0.5).any():
        raise InputError(
            f"{error.text} is over half of the {error.quantity} itself. Check its unit."
        )
    return share
