"""Rows by regime: those that a law is fitted to, and what the laminar ones say of the rig."""

from dataclasses import dataclass, replace

import numpy as np

from calib.data.measurements import Measurements, name_rows
from calib.data.plausibility import check_units, doubtful_rows
from calib.errors import InputError
from calib.fitting.instruments.gauges import unknown_level
from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.systematic import assumed_errors, relative_size
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import head_per_friction
from calib.fitting.ranges import beyond_reynolds, within_range
from calib.fitting.settings import ModelSettings, Stated
from calib.inference.arrays import Floats, Mask
from calib.inference.covariance import student
from calib.laws import Law, all_laws
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM
from calib.laws.registry import RIG_PARAMETERS
from calib.laws.transition import LAMINAR, TRANSITION
from calib.laws.typed import formula_record
from calib.predict import FitWarning
from calib.predict.display import amount
from calib.predict.records import LaminarCheck
from calib.predict.sections import POISEUILLE, shape_factor

ENTRANCE_LOSS = 1.25  # about what it costs to build the parabolic profile, in velocity heads
TOLERANCE = 0.05  # a smaller gap is never a fault, even in a rig that is stated to be exact
_ASSUMED_SCATTER = 0.02  # where the rows are too few to show their own
_ZERO = 0.02  # the standard deviation of a gauge's zero, as a share of the greatest loss
_VAGUE = 10.0  # that of a loss which is being fitted, in metres or in velocity heads
_RESOLUTION = 1e-4  # no gauge reads a smaller share of the greatest loss
_LAMINAR_SLOPE = (-1.3, -0.6)  # of ln λ against ln Re, with room for an entrance loss
_ADDED_LOSSES = ("minor_loss", "entrance_loss")

NOT_TURBULENT = "Re is under {:g}, so the flow is not turbulent"
NOT_LAMINAR = "Re is over 2000, so the flow may not be laminar"
TRANSITIONAL = "Re is between 2000 and {:g}, so the flow is neither laminar nor turbulent"
REGIME_REASONS = (
    NOT_LAMINAR,
    *{
        text.format(law.turbulent_from)
        for law in all_laws()
        for text in (NOT_TURBULENT, TRANSITIONAL)
    },
)
_FROM_LAMINAR = {"diameter", "viscosity", "entrance_loss"}  # what laminar rows are evidence of
_BRIDGED = (
    "A law of turbulent flow alone is ranked as its fit would predict: by 64/Re up to Re 2000, and "
    "by a fixed bridge from there to 4000."
)


def bore_factor(product: float | Floats, by_speed: bool) -> Floats:
    """The true bore over the stated one, if that alone makes λ·Re differ from 64."""
    return np.asarray((POISEUILLE / product) ** (0.5 if by_speed else 0.25))


def readable_rows(data: Measurements, reynolds: Floats) -> Mask:
    """The usable laminar rows; none if their loss is too small for the gauge to have shown it."""
    rows = data.is_usable & (reynolds > 0) & (reynolds <= LAMINAR_TO)
    if rows.any() and "head_loss" in data:
        expected = np.abs(head_per_friction(Batch(data.take(rows)))) * POISEUILLE / reynolds[rows]
        rows &= expected.max() > _RESOLUTION * np.abs(data.usable()["head_loss"]).max()
    return np.asarray(rows)


def true_reynolds(data: Measurements, settings: ModelSettings) -> Floats:
    """Each row's Re at the bore or viscosity that the slowest rows imply, if that is to be fitted.

    A stated viscosity may be far off, and with it the stated regime. So the slowest rows count
    as laminar only if λ falls as 1/Re along them.
    """
    stated, freed = data["reynolds"], {"diameter", "viscosity"} & set(settings.free)
    if len(freed) != 1 or "head_loss" not in data:
        return stated
    usable = readable_rows(data, np.minimum(stated, LAMINAR_TO))
    levels = np.unique(stated[usable])
    if len(levels) < 3:
        return stated
    rows, reynolds = usable & (stated <= levels[2]), stated
    for _ in range(3):
        products = data["friction_factor"][rows] * stated[rows]
        product = float(np.median(products))
        if settings.named & set(_ADDED_LOSSES):  # they add to λ·Re in proportion to Re
            product = float(np.clip(np.polyfit(stated[rows], products, 1)[1], product / 2, product))
        if "viscosity" in freed:
            reynolds = stated * POISEUILLE / product
        else:
            reynolds = stated * bore_factor(product, data.by_speed) ** (1 if data.by_speed else -1)
        rows = usable & (reynolds <= LAMINAR_TO)
        if len(np.unique(stated[rows])) < 3:
            return stated
    slope = np.polyfit(np.log(stated[rows]), np.log(data["friction_factor"][rows]), 1)[0]
    return reynolds if _LAMINAR_SLOPE[0] < slope < _LAMINAR_SLOPE[1] else stated


def check_laminar(
    data: Measurements, laminar: Mask, settings: ModelSettings, instruments: Instruments
) -> LaminarCheck:
    """λ·Re of the marked rows, at the stated bore and viscosity, less any stated other loss."""
    rows = data.take(laminar)
    reynolds = rows["reynolds"]
    products, columns = rows["friction_factor"] * reynolds, []
    if "head_loss" in rows:
        # What one unit of each other loss adds to λ·Re.
        added = {"head_offset": reynolds / head_per_friction(Batch(rows))}
        products = (rows["head_loss"] - Batch(rows).rest_zero) * added["head_offset"]
        if "length" in rows:
            added |= dict.fromkeys(_ADDED_LOSSES, reynolds * rows["diameter"] / rows["length"])
        for name in added.keys() & settings.fix.keys():
            products = products - added[name] * settings.fix[name].in_unit(RIG_PARAMETERS[name])
        level = unknown_level(Batch(rows))[0] * (
            "rest_zero" not in rows and "head_offset" not in settings.fix
        )
        columns = [
            np.hypot(_ZERO * np.abs(data.usable()["head_loss"]).max(), level) * added["head_offset"]
        ]
        columns += [_VAGUE * added[name] for name in added if name in settings.free]

    logs = np.log(np.maximum(products, 1e-3 * POISEUILLE))
    product, count = float(np.exp(logs.mean())), len(logs)
    reach = student(count - 1) * logs.std(ddof=1) / np.sqrt(count) if count > 1 else None
    of_rig = float(student(np.inf)) * _calibration_of_product(rows, instruments)
    interval = (
        None
        if reach is None
        else (product * np.exp(np.hypot(reach, of_rig) * np.array([-1, 1]))).tolist()
    )
    tolerance = max(TOLERANCE, of_rig)
    low, high = _level(products, np.array(columns).reshape(-1, count).T)
    close = abs(product / POISEUILLE - 1) <= tolerance
    ruled_out = low > POISEUILLE * (1 + tolerance) or high < POISEUILLE * (1 - tolerance)

    diameter = viscosity = entrance = None
    if "head_loss" in rows:
        viscosity = float(np.median(rows["viscosity"]) * product / POISEUILLE)
        if np.ptp(rows["diameter"]) == 0:
            diameter = float(rows["diameter"][0] * bore_factor(product, data.by_speed))
        if "length" in rows and not settings.named & set(_ADDED_LOSSES):
            entrance = float(100 * ENTRANCE_LOSS * added["entrance_loss"].mean() / POISEUILLE)
    factor = shape_factor(data.section)  # from Jones's Re to that on the hydraulic diameter
    return LaminarCheck(
        rows=count,
        reynolds=[factor * float(reynolds.min()), factor * float(reynolds.max())],
        product=factor * product,
        interval=interval and [factor * end for end in interval],
        verdict="agrees" if close else "differs" if ruled_out else "unclear",
        diameter=diameter,
        viscosity=viscosity,
        entrance_percent=entrance,
    )


def _calibration_of_product(rows: Measurements, instruments: Instruments) -> float:
    """Return the standard deviation of ln(λ·Re) from the rig's calibration errors."""
    batch = Batch(rows)
    # In laminar flow λ·Re goes as the loss times the bore to the fourth power, over the flow, the
    # length and the viscosity. With a measured speed the bore's power is two.
    errors = (*instruments.errors, *assumed_errors(batch, instruments, []))
    powers = {"diameter": 2 if rows.by_speed else 4}
    loss = batch.get("head_loss", 1.0)
    parts = [
        powers.get(e.quantity, 1) * np.mean(relative_size(e, batch, loss))
        for e in errors
        if not e.is_zero
    ]
    return float(np.linalg.norm([*parts, *(sheet.gain for sheet in instruments.gauges)]))


def _level(products: Floats, columns: Floats) -> tuple[float, float]:
    """The 95% interval of a constant λ·Re, beside effects of standard normal size in `columns`."""
    design = np.column_stack([np.ones(len(products)), columns])
    solved, _, rank, _ = np.linalg.lstsq(design, products)
    residual_dof, least = len(products) - rank, _ASSUMED_SCATTER * abs(np.median(products))
    scatter = max(
        np.linalg.norm(products - design @ solved) / np.sqrt(max(residual_dof, 1)), least / 20
    )
    # One spare row says little of the scatter, so a usual one is assumed, and trusted loosely.
    scatter, dof = (scatter, residual_dof) if residual_dof >= 2 else (max(scatter, least), 4)
    prior = np.diag(np.arange(design.shape[1]) > 0)
    covariance = np.linalg.pinv(design.T @ design / scatter**2 + prior, 1e-15, hermitian=True)
    level = (covariance @ design.T @ products)[0] / scatter**2
    reach = student(dof) * np.sqrt(covariance[0, 0])
    return float(level - reach), float(level + reach)


def mismatch_warning(check: LaminarCheck, theory: float) -> FitWarning:
    """For a check whose verdict is that λ·Re differs from the theory's."""
    gap = 100 * (check.product / theory - 1)
    causes, freed = [], []
    if check.diameter:
        causes.append(f"a bore of {amount('diameter', check.diameter)}")
        freed.append("diameter")
    if check.viscosity:
        causes.append(f"a viscosity of {check.viscosity:.3g} m²/s")
        freed.append("viscosity")
    if check.entrance_percent and gap > 0 and check.entrance_percent > gap / 4:
        causes.append("a loss at the entrance")
        freed.append("entrance_loss")
    causes = causes or ["a wrong bore or viscosity"]
    return FitWarning(
        "laminar_mismatch",
        f"The laminar rows lose {abs(gap):.0f}% {'more' if gap > 0 else 'less'} than "
        f"{theory:.3g}/Re, which no roughness can cause. Each of these would: {'; '.join(causes)}; "
        "an error of the meter, the gauge or the length. The same fault would spoil a roughness "
        "from this rig.",
        {"free": ["diameter"]} if check.diameter else {},
    ).hinting(f"To fit one, use {' or '.join(f'--free {x}' for x in freed)}." if freed else None)


def viscosity_warning(data: Measurements) -> FitWarning | None:
    """For rows that were stated to be turbulent, if λ falls as 1/Re along them all."""
    if "head_loss" not in data or data["reynolds"][data.is_usable].max() < LAMINAR_TO:
        return None
    reynolds = true_reynolds(data, ModelSettings(free=("viscosity",)))[data.is_usable]
    if reynolds.max() > LAMINAR_TO:
        return None
    thicker = data["reynolds"][data.is_usable].max() / reynolds.max()
    return FitWarning(
        "laminar_mismatch",
        f"The loss rises in proportion to the flow, as in laminar flow of a fluid {thicker:.3g} "
        "times as viscous as stated.",
        {"free": ["viscosity"]},
    ).hinting("If that may be so, use --free viscosity.")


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


def screen(
    data: Measurements, law: Law | None, settings: ModelSettings, instruments: Instruments
) -> Screened:
    """`law` is None for a comparison, whose rows must suit every law."""
    warnings = check_units(data, bool(settings.named & set(RIG_PARAMETERS)))
    if not data.is_usable.any():
        raise data.refusal(f"no row is usable. {_reasons(data)}.")
    if settings.all_regimes and law and not law.transition:
        spanning = ", ".join(x.name for x in all_laws() if x.transition and not _is(x, LAMINAR))
        raise InputError(
            f"the law {law.name} is for turbulent flow alone. With --all-regimes use one of "
            f"{spanning}."
        )
    if "reynolds" not in data or data.fitting:  # a fitting's law is for every regime
        return Screened(data, law, settings, False, tuple(warnings))

    reynolds = true_reynolds(data, settings)
    laminar = readable_rows(data, reynolds)
    check = check_laminar(data, laminar, settings, instruments) if laminar.any() else None
    # A bore or a viscosity that is fitted accounts for whatever λ·Re is.
    explained = bool({"diameter", "viscosity"} & set(settings.free))
    doubtful_units = not explained and any(w.code == "suspect_units" for w in warnings)
    if doubtful_units:
        warnings += filter(None, [viscosity_warning(data)])
    elif check and check.verdict == "differs" and not explained:
        warnings.append(mismatch_warning(check, POISEUILLE * shape_factor(data.section)))

    every_row = settings.all_regimes or _is(law, TRANSITION)
    start = law.turbulent_from if law else TURBULENT_FROM
    faster = data.is_usable & (reynolds > LAMINAR_TO if every_row else reynolds >= start)
    if check and law and not (faster.any() or doubtful_units or _is_own_choice(law)):
        warnings.append(_laminar_only(data, reynolds))
        law, settings = LAMINAR, _of_rig(settings)
    if _is(law, LAMINAR):
        kept, reason = laminar, NOT_LAMINAR
    elif every_row:
        kept, reason = data.is_usable, ""
        if law is None:
            warnings.append(FitWarning("bridged", _BRIDGED))
    elif check and faster.any() and _FROM_LAMINAR & set(settings.free):
        kept, reason = laminar | faster, TRANSITIONAL.format(start)
    else:
        kept, reason = faster, NOT_TURBULENT.format(start)
    if not kept.any():
        raise data.refusal(_nothing_to_fit(data, law))
    data = data.leave_out(data.is_usable & ~kept, reason)
    if law and not _is(law, LAMINAR):
        data, of_range = within_range(data, law)
        warnings += of_range
    return Screened(
        data=data,
        law=law,
        settings=_with_starts(settings, check),
        every_regime=bool((reynolds[kept] < start).any()),
        warnings=tuple(warnings),
        laminar=check,
    )


def needs_screening(data: Measurements, law: Law, settings: ModelSettings) -> Mask:
    """A quick look for a fleet: `screen` would change nothing of a group with no row marked."""
    marked = ~data.is_usable
    unusual = settings.all_regimes or _is(law, LAMINAR) or _FROM_LAMINAR & set(settings.free)
    if "flow" not in data or data.gas or data.fitting or data.taps or unusual:
        return marked | True
    marked[data.is_usable] = doubtful_rows(data.usable())
    return np.asarray(
        marked | (data["reynolds"] < TURBULENT_FROM) | beyond_reynolds(data["reynolds"], law)
    )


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
        needed += f", a flow of {amount('flow', flow, '.3g')}"
    return (
        f"{len(rows)} usable rows are {regime} (Re {reynolds.min():.4g} to {reynolds.max():.4g}), "
        f"so they say nothing about roughness. Turbulent flow needs {needed}. If the flow was that "
        "high, check the units."
    )


def _laminar_only(data: Measurements, reynolds: Floats) -> FitWarning:
    message = f"All {_no_roughness(data, reynolds)}"
    if np.sum(reynolds[data.is_usable] > LAMINAR_TO) < 3:
        return FitWarning("laminar_only", message)
    hint = "To fit the rows over Re 2000 too, use --law transition."
    return FitWarning("laminar_only", message, {"law": TRANSITION.name}).hinting(hint)


def _nothing_to_fit(data: Measurements, law: Law | None) -> str:
    reynolds = data["reynolds"]
    if _is(law, LAMINAR):
        least = reynolds[data.is_usable].min()
        return (
            f"the law laminar needs readable rows up to Re 2000, and the least Re is {least:.4g}."
        )
    advice = ""
    if law is None or formula_record(law):
        advice = " To use these rows all the same, use --all-regimes."
    elif reynolds[data.is_usable].max() > LAMINAR_TO:
        advice = " To fit the transition itself, use --law transition."
    return f"all {_no_roughness(data, reynolds)}{advice}"


def _reasons(data: Measurements) -> str:
    return "; ".join(
        f"{name_rows(part['rows'], data.source.line_offset)}: {part['reason']}"
        for part in data.left_out()[:3]
    )
