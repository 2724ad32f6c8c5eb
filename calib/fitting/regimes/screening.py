"""Choose the rows that a law is fitted to, and check their units."""

from dataclasses import dataclass, replace

import numpy as np

from calib.data.measurements import Measurements, name_rows
from calib.data.plausibility import check_units, doubtful_rows
from calib.errors import InputError
from calib.fitting.regimes.laminar import (
    check_laminar,
    mismatch_warning,
    readable_rows,
    true_reynolds,
    viscosity_warning,
)
from calib.fitting.settings import ModelSettings, Stated
from calib.inference.arrays import Floats, Mask
from calib.laws import Law, all_laws
from calib.laws.law import TURBULENT_FROM
from calib.laws.registry import RIG_PARAMETERS
from calib.laws.transition import LAMINAR, TRANSITION
from calib.laws.typed import formula_record
from calib.predict import FitWarning
from calib.predict.records import LaminarCheck
from calib.predict.regimes import LAMINAR_TO

NOT_TURBULENT = "Re is under 4000, so the flow is not turbulent"
NOT_LAMINAR = "Re is over 2000, so the flow may not be laminar"
TRANSITIONAL = "Re is between 2000 and 4000, so the flow is neither laminar nor turbulent"
REGIME_REASONS = (NOT_TURBULENT, NOT_LAMINAR, TRANSITIONAL)
_FROM_LAMINAR = {"diameter", "viscosity", "entrance_loss"}  # what laminar rows are evidence of
_BRIDGED = FitWarning(
    "bridged",
    "A law of turbulent flow alone is ranked as its fit would predict: by 64/Re up to Re 2000, and "
    "by a fixed bridge from there to 4000.",
)


@dataclass(frozen=True)
class Screened:
    """The data with a reason beside each row that is not fitted, and how to fit the others.

    Attributes:
        law, settings: Those that were asked for, unless the rows call for others.
        every_regime: Some of the rows to fit are not turbulent.
        laminar: What the laminar rows say of the rig, whether they are fitted or not.
    """

    data: Measurements
    law: Law | None
    settings: ModelSettings
    every_regime: bool = False
    warnings: tuple[FitWarning, ...] = ()
    laminar: LaminarCheck | None = None


def screen(data: Measurements, law: Law | None, settings: ModelSettings) -> Screened:
    """`law` is None for a comparison, whose rows must suit every law."""
    warnings = check_units(data, bool(settings.named & set(RIG_PARAMETERS)))
    if not data.is_usable.any():
        raise InputError(f"no row is usable. {_reasons(data)}.")
    if settings.all_regimes and law and not law.transition:
        spanning = ", ".join(x.name for x in all_laws() if x.transition and not _is(x, LAMINAR))
        raise InputError(
            f"the law {law.name} is for turbulent flow alone. With --all-regimes use one of "
            f"{spanning}."
        )
    if "reynolds" not in data:
        return Screened(data, law, settings, False, tuple(warnings))

    reynolds = true_reynolds(data, settings)
    laminar = readable_rows(data, reynolds)
    check = check_laminar(data, laminar, settings) if laminar.any() else None
    # A bore or a viscosity that is fitted accounts for whatever λ·Re is.
    explained = bool({"diameter", "viscosity"} & set(settings.free))
    doubtful_units = not explained and any(w.code == "suspect_units" for w in warnings)
    if doubtful_units:
        warnings += filter(None, [viscosity_warning(data)])
    elif check and check.verdict == "differs" and not explained:
        warnings.append(mismatch_warning(check))

    every_row = settings.all_regimes or _is(law, TRANSITION)
    faster = data.is_usable & (reynolds > LAMINAR_TO if every_row else reynolds >= TURBULENT_FROM)
    if check and law and not (faster.any() or doubtful_units or _is_own_choice(law)):
        warnings.append(_laminar_only(data, reynolds))
        law, settings = LAMINAR, _of_rig(settings)
    if _is(law, LAMINAR):
        kept, reason = laminar, NOT_LAMINAR
    elif every_row:
        kept, reason = data.is_usable, ""
        warnings += [_BRIDGED] * (law is None)
    elif check and faster.any() and _FROM_LAMINAR & set(settings.free):
        kept, reason = laminar | faster, TRANSITIONAL
    else:
        kept, reason = faster, NOT_TURBULENT
    if not kept.any():
        raise InputError(_nothing_to_fit(data, law))
    return Screened(
        data=data.leave_out(data.is_usable & ~kept, reason),
        law=law,
        settings=_with_starts(settings, check),
        every_regime=bool((reynolds[kept] < TURBULENT_FROM).any()),
        warnings=tuple(warnings),
        laminar=check,
    )


def needs_screening(data: Measurements, law: Law, settings: ModelSettings) -> Mask:
    """A quick look for a fleet: `screen` would change nothing of a group with no row marked."""
    marked = ~data.is_usable
    unusual = settings.all_regimes or _is(law, LAMINAR) or _FROM_LAMINAR & set(settings.free)
    if "flow" not in data or data.gas or unusual:
        return marked | True
    marked[data.is_usable] = doubtful_rows(data.usable())
    return np.asarray(marked | (data["reynolds"] < TURBULENT_FROM))


def not_comparable(law: Law, screened: Screened) -> str | None:
    """Why a law has no place in the comparison of these rows, if it has none."""
    if _is(law, LAMINAR) and (screened.data.usable()["reynolds"] > LAMINAR_TO).any():
        return "it is for laminar rows alone."
    if _is(law, TRANSITION) and not (screened.settings.all_regimes and screened.every_regime):
        return "it needs rows under Re 4000, and --all-regimes."
    return None


def _is(law: Law | None, other: Law) -> bool:
    return law is not None and law.name == other.name


def _is_own_choice(law: Law) -> bool:
    """Whether the user can have meant the law for laminar rows, so that it is not replaced."""
    return _is(law, LAMINAR) or formula_record(law) is not None


def _of_rig(settings: ModelSettings) -> ModelSettings:
    """The settings without those of the law's own parameters."""
    return replace(
        settings,
        free=tuple(name for name in settings.free if name in RIG_PARAMETERS),
        fix={name: x for name, x in settings.fix.items() if name in RIG_PARAMETERS},
        starts={name: x for name, x in settings.starts.items() if name in RIG_PARAMETERS},
        bounds={name: x for name, x in settings.bounds.items() if name in RIG_PARAMETERS},
    )


def _with_starts(settings: ModelSettings, check: LaminarCheck | None) -> ModelSettings:
    """The settings with the bore or viscosity that the laminar rows imply as a trial value."""
    implied = {"diameter": check.diameter, "viscosity": check.viscosity} if check else {}
    starts = {name: Stated(x) for name, x in implied.items() if x and name in settings.free}
    return replace(settings, starts={**starts, **settings.starts}) if starts else settings


def _no_roughness(data: Measurements, reynolds: Floats) -> str:
    rows, reynolds = data.usable(), reynolds[data.is_usable]
    regime = "laminar" if reynolds.max() <= LAMINAR_TO else "laminar or transitional"
    needed, fastest = "Re 4000", np.argmax(reynolds)
    if "flow" in rows and not data.gas and reynolds[fastest] > 0:
        flow = np.abs(rows["flow"][fastest]) * TURBULENT_FROM / reynolds[fastest]
        needed += f", a flow of {3600 * flow:.3g} m³/h"
    return (
        f"{len(rows)} usable rows are {regime} (Re {reynolds.min():.4g} to {reynolds.max():.4g}), "
        f"so they say nothing about roughness. Turbulent flow needs {needed}. If the flow was that "
        "high, check the units."
    )


def _laminar_only(data: Measurements, reynolds: Floats) -> FitWarning:
    message = f"All {_no_roughness(data, reynolds)}"
    if np.sum(reynolds[data.is_usable] > LAMINAR_TO) < 3:
        return FitWarning("laminar_only", message)
    message += " To fit the rows over Re 2000 too, use --law transition."
    return FitWarning("laminar_only", message, {"law": TRANSITION.name})


def _nothing_to_fit(data: Measurements, law: Law | None) -> str:
    reynolds = data["reynolds"]
    if _is(law, LAMINAR):
        least = reynolds[data.is_usable].min()
        return (
            f"the law laminar needs readable rows up to Re 2000, and the least Re is {least:.4g}."
        )
    advice = ""
    if law is None or formula_record(law):
        advice = " To use these rows all the same, add --all-regimes."
    elif reynolds[data.is_usable].max() > LAMINAR_TO:
        advice = " To fit the transition itself, use --law transition."
    return f"all {_no_roughness(data, reynolds)}{advice}"


def _reasons(data: Measurements) -> str:
    return "; ".join(
        f"{name_rows(part['rows'], data.source.line_offset)}: {part['reason']}"
        for part in data.left_out()[:3]
    )
