"""Choose the rows that a law is fitted to, and check their units."""

from dataclasses import dataclass

import numpy as np

from calib.data.measurements import Measurements, name_rows
from calib.data.plausibility import check_units, doubtful_rows
from calib.errors import InputError
from calib.fitting.settings import ModelSettings
from calib.inference.arrays import Mask
from calib.laws import Law
from calib.laws.law import TURBULENT_FROM
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import FitWarning
from calib.predict.regimes import LAMINAR_TO

NOT_TURBULENT = "Re is under 4000, so the flow is not turbulent"


@dataclass(frozen=True)
class Screened:
    """The data with a reason beside each row that is not fitted, and how to fit the others.

    Attributes:
        law, settings: Those that were asked for, unless the rows call for others.
        every_regime: Some of the rows to fit are not turbulent.
    """

    data: Measurements
    law: Law | None
    settings: ModelSettings
    every_regime: bool = False
    warnings: tuple[FitWarning, ...] = ()


def screen(data: Measurements, law: Law | None, settings: ModelSettings) -> Screened:
    """`law` is None for a comparison, whose rows must suit every law."""
    warnings = check_units(data, bool(settings.named & set(RIG_PARAMETERS)))
    return Screened(_turbulent_rows(data), law, settings, False, tuple(warnings))


def needs_screening(data: Measurements, law: Law, settings: ModelSettings) -> Mask:
    """A quick look for a fleet: `screen` would change nothing of a group with no row marked."""
    marked = ~data.is_usable
    if "flow" not in data or data.gas:
        return marked | True
    marked[data.is_usable] = doubtful_rows(data.usable())
    return np.asarray(marked | (data["reynolds"] < TURBULENT_FROM))


def _turbulent_rows(data: Measurements) -> Measurements:
    """The data with the other rows left out, or an error that says why none is left."""
    before = data.usable()
    if "reynolds" in data:
        data = data.leave_out(data["reynolds"] < TURBULENT_FROM, NOT_TURBULENT)
    if data.is_usable.any():
        return data
    if len(before):
        reynolds = before["reynolds"]
        regime = "laminar" if reynolds.max() <= LAMINAR_TO else "laminar or transitional"
        needed = "Re 4000"
        if "flow" in before:
            flow = np.abs(before["flow"][0]) * TURBULENT_FROM / reynolds[0]
            needed += f", a flow of {3600 * flow:.3g} m³/h"
        raise InputError(
            f"all {len(before)} usable rows are {regime} (Re {reynolds.min():.4g} to "
            f"{reynolds.max():.4g}), so they say nothing about roughness. Turbulent flow needs "
            f"{needed}. If the flow was that high, check the units."
        )
    reasons = [
        f"{name_rows(part['rows'], data.source.line_offset)}: {part['reason']}"
        for part in data.left_out()[:3]
    ]
    raise InputError(f"no row is usable. {'; '.join(reasons)}.")
