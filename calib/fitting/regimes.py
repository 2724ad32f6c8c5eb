"""Choose the rows to fit by their flow regime, and check the rig against its laminar rows.

In laminar flow λ·Re is 64 whatever the roughness, so laminar rows test the bore, the viscosity and
the instruments.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.data.measurements import Measurements, name_rows
from calib.data.plausibility import check_units, implausible_rows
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

# Building the parabolic profile of laminar flow costs about this many velocity heads.
ENTRANCE_LOSS = 1.25
# If λ·Re is within this share of 64 it is never a fault, even in a rig that is stated to be exact.
TOLERANCE = 0.05
# This relative scatter is assumed where the laminar rows are too few to estimate it.
_ASSUMED_SCATTER = 0.02
# This is the prior standard deviation of a gauge's zero offset, as a share of the greatest loss.
_ZERO = 0.02
# This is the prior standard deviation of a loss that is being fitted, in metres or in velocity
# heads.
_VAGUE = 10.0
# No gauge reads a smaller share of the greatest loss than this.
_RESOLUTION = 1e-4
# Rows are laminar if the slope of ln λ against ln Re is in this range, which leaves room for an
# entrance loss.
_LAMINAR_SLOPE = (-1.3, -0.6)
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
# Laminar rows carry information about these parameters of the rig.
_FROM_LAMINAR = {"diameter", "viscosity", "entrance_loss"}
_BRIDGED = (
    "A law of turbulent flow alone is ranked as its fit would predict: by 64/Re up to Re 2000, and "
    "by a fixed bridge from there to 4000."
)
# It takes this many distinct values of Re to show that λ falls as 1/Re.
_FEWEST_LAMINAR_FLOWS = 3
# The law of the transition is suggested only if this many rows are above the laminar range.
_FEWEST_TRANSITIONAL = 3
# With fewer residual degrees of freedom, the laminar rows' scatter is taken to be at least the
# assumed one.
_LEAST_SCATTER_DOF = 2


def bore_factor(product: float | Floats, by_speed: bool) -> Floats:
    """Return the error of the bore that alone would make λ·Re differ from 64.

    Args:
        product: The measured λ·Re, at the stated bore.
        by_speed: Whether the rig measured the speed and not the flow.

    Returns:
        The ratio of the true bore to the stated bore.
    """
    return np.asarray((POISEUILLE / product) ** (0.5 if by_speed else 0.25))


def readable_rows(data: Measurements, reynolds: Floats) -> Mask:
    """Mark the usable laminar rows, unless their losses are too small for the gauge to show.

    Args:
        data: The measurements, including any rows that are left out.
        reynolds: Each row's Reynolds number.

    Returns:
        A mask of the rows. It marks none if even the largest laminar loss would be too small.
    """
    rows = data.is_usable & (reynolds > 0) & (reynolds <= LAMINAR_TO)
    if rows.any() and "head_loss" in data:
        expected = np.abs(head_per_friction(Batch(data.take(rows)))) * POISEUILLE / reynolds[rows]
        rows &= expected.max() > _RESOLUTION * np.abs(data.usable()["head_loss"]).max()
    return np.asarray(rows)


def true_reynolds(data: Measurements, settings: ModelSettings) -> Floats:
    """Return each row's Re at the bore or the viscosity that the slowest rows imply.

    A stated viscosity may be far off, and the stated regime with it. So the slowest rows count as
    laminar only if λ falls as 1/Re along them.

    Args:
        data: The measurements, including any rows that are left out.
        settings: The user's choice of the parameters to fit and to fix.

    Returns:
        The implied Re if exactly one of the bore and the viscosity is fitted, and the slowest rows
        are laminar. Otherwise it is the stated Re.
    """
    stated, freed = data["reynolds"], {"diameter", "viscosity"} & set(settings.free)
    if len(freed) != 1 or "head_loss" not in data:
        return stated
    usable = readable_rows(data, np.minimum(stated, LAMINAR_TO))
    distinct = np.unique(stated[usable])
    if len(distinct) < _FEWEST_LAMINAR_FLOWS:
        return stated
    rows, reynolds = usable & (stated <= distinct[2]), stated
    for _ in range(3):
        products = data["friction_factor"][rows] * stated[rows]
        product = float(np.median(products))
        # These losses add to λ·Re in proportion to Re, so the intercept is taken.
        if settings.named & set(_ADDED_LOSSES):
            product = float(np.clip(np.polyfit(stated[rows], products, 1)[1], product / 2, product))
        if "viscosity" in freed:
            reynolds = stated * POISEUILLE / product
        else:
            reynolds = stated * bore_factor(product, data.by_speed) ** (1 if data.by_speed else -1)
        rows = usable & (reynolds <= LAMINAR_TO)
        if len(np.unique(stated[rows])) < _FEWEST_LAMINAR_FLOWS:
            return stated
    slope = np.polyfit(np.log(stated[rows]), np.log(data["friction_factor"][rows]), 1)[0]
    return reynolds if _LAMINAR_SLOPE[0] < slope < _LAMINAR_SLOPE[1] else stated


def check_laminar(
    data: Measurements, laminar: Mask, settings: ModelSettings, instruments: Instruments
) -> LaminarCheck:
    """Compare the laminar rows' λ·Re with theory, at the stated bore and viscosity.

    Any other loss that the user has fixed is subtracted first.

    Args:
        data: The measurements, including any rows that are left out.
        laminar: A mask of the laminar rows.
        settings: The user's choice of the parameters to fit and to fix.
        instruments: What the user has stated about the instruments.

    Returns:
        The mean λ·Re with its interval and verdict, and the bore or viscosity that would explain
        it.
    """
    rows = data.take(laminar)
    reynolds = rows["reynolds"]
    products, columns = rows["friction_factor"] * reynolds, []
    if "head_loss" in rows:
        # Find what one unit of each other loss adds to λ·Re.
        added = {"head_offset": reynolds / head_per_friction(Batch(rows))}
        products = (rows["head_loss"] - Batch(rows).rest_zero) * added["head_offset"]
        if "length" in rows:
            added |= dict.fromkeys(_ADDED_LOSSES, reynolds * rows["diameter"] / rows["length"])
        for name in added.keys() & settings.fix.keys():
            products = products - added[name] * settings.fix[name].in_unit(RIG_PARAMETERS[name])
        level_sd = unknown_level(Batch(rows))[0] * (
            "rest_zero" not in rows and "head_offset" not in settings.fix
        )
        columns = [
            np.hypot(_ZERO * np.abs(data.usable()["head_loss"]).max(), level_sd)
            * added["head_offset"]
        ]
        columns += [_VAGUE * added[name] for name in added if name in settings.free]

    logs = np.log(np.maximum(products, 1e-3 * POISEUILLE))
    product, count = float(np.exp(logs.mean())), len(logs)
    scatter_half_width = (
        student(count - 1) * logs.std(ddof=1) / np.sqrt(count) if count > 1 else None
    )
    calibration_half_width = float(student(np.inf)) * _calibration_of_product(rows, instruments)
    interval = (
        None
        if scatter_half_width is None
        else (
            product
            * np.exp(np.hypot(scatter_half_width, calibration_half_width) * np.array([-1, 1]))
        ).tolist()
    )
    tolerance = max(TOLERANCE, calibration_half_width)
    low, high = _product_interval(products, np.array(columns).reshape(-1, count).T)
    agrees = abs(product / POISEUILLE - 1) <= tolerance
    ruled_out = low > POISEUILLE * (1 + tolerance) or high < POISEUILLE * (1 - tolerance)

    diameter = viscosity = entrance = None
    if "head_loss" in rows:
        viscosity = float(np.median(rows["viscosity"]) * product / POISEUILLE)
        if np.ptp(rows["diameter"]) == 0:
            diameter = float(rows["diameter"][0] * bore_factor(product, data.by_speed))
        if "length" in rows and not settings.named & set(_ADDED_LOSSES):
            entrance = float(100 * ENTRANCE_LOSS * added["entrance_loss"].mean() / POISEUILLE)
    # This factor converts Jones's Re to the Re on the hydraulic diameter.
    factor = shape_factor(data.section)
    return LaminarCheck(
        rows=count,
        reynolds=[factor * float(reynolds.min()), factor * float(reynolds.max())],
        product=factor * product,
        interval=interval and [factor * end for end in interval],
        verdict="agrees" if agrees else "differs" if ruled_out else "unclear",
        diameter=diameter,
        viscosity=viscosity,
        entrance_percent=entrance,
    )


def _calibration_of_product(rows: Measurements, instruments: Instruments) -> float:
    """Return the standard deviation of ln(λ·Re) that is due to the rig's calibration errors."""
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


def _product_interval(products: Floats, columns: Floats) -> tuple[float, float]:
    """Return the 95% interval of a constant λ·Re, allowing for nuisance effects.

    Args:
        products: Each laminar row's λ·Re.
        columns: What one standard deviation of each effect adds to each product, with the shape
            (rows, effects). Each effect has a normal prior about 0.

    Returns:
        The low and the high end.
    """
    design = np.column_stack([np.ones(len(products)), columns])
    coefficients, _, rank, _ = np.linalg.lstsq(design, products)
    residual_dof, assumed_scatter = (
        len(products) - rank,
        _ASSUMED_SCATTER * abs(np.median(products)),
    )
    scatter = max(
        np.linalg.norm(products - design @ coefficients) / np.sqrt(max(residual_dof, 1)),
        assumed_scatter / 20,
    )
    # One spare row says little about the scatter. So a usual scatter is assumed, with few degrees
    # of freedom.
    scatter, dof = (
        (scatter, residual_dof)
        if residual_dof >= _LEAST_SCATTER_DOF
        else (max(scatter, assumed_scatter), 4)
    )
    prior = np.diag(np.arange(design.shape[1]) > 0)
    covariance = np.linalg.pinv(design.T @ design / scatter**2 + prior, 1e-15, hermitian=True)
    product = (covariance @ design.T @ products)[0] / scatter**2
    half_width = student(dof) * np.sqrt(covariance[0, 0])
    return float(product - half_width), float(product + half_width)


def mismatch_warning(check: LaminarCheck, theory: float) -> FitWarning:
    """Word the warning that the laminar rows' λ·Re differs from theory.

    Args:
        check: A check whose verdict is "differs".
        theory: The theoretical λ·Re, which is 64 for a round pipe.

    Returns:
        The warning, with the causes that would explain the difference.
    """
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
    """Warn if λ falls as 1/Re along all the rows, although the stated Re is not laminar.

    Args:
        data: The measurements, including any rows that are left out.

    Returns:
        A warning that the fluid may be more viscous than stated, or None.
    """
    if "head_loss" not in data or data["reynolds"][data.is_usable].max() < LAMINAR_TO:
        return None
    reynolds = true_reynolds(data, ModelSettings(free=("viscosity",)))[data.is_usable]
    if reynolds.max() > LAMINAR_TO:
        return None
    viscosity_ratio = data["reynolds"][data.is_usable].max() / reynolds.max()
    return FitWarning(
        "laminar_mismatch",
        f"The loss rises in proportion to the flow, as in laminar flow of a fluid "
        f"{viscosity_ratio:.3g} times as viscous as stated.",
        {"free": ["viscosity"]},
    ).hinting("If that may be so, use --free viscosity.")


@dataclass(frozen=True)
class Screened:
    """The data with a reason beside each row that is left out, and how to fit the other rows.

    Attributes:
        data: All the rows.
        law: The law that was asked for, or the laminar law if no row is turbulent. It is None for a
            comparison.
        settings: The settings that were asked for, adapted to that law and to the laminar rows.
        every_regime: Whether some of the rows to fit are not turbulent.
        warnings: The warnings that arose in choosing the rows.
        laminar: The check of the laminar rows, whether they are fitted or not.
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
    """Check the units and the laminar rows, and leave out the rows that the law does not cover.

    Args:
        data: The measurements, including any rows that are left out.
        law: The friction law, or None for a comparison, whose rows must suit every law.
        settings: The user's choice of the parameters to fit and to fix.
        instruments: What the user has stated about the instruments.

    Returns:
        The rows to fit, and how to fit them.

    Raises:
        InputError: If no row can be fitted, or if every regime is asked of a law for turbulent flow
            alone.
    """
    warnings = check_units(data, bool(settings.named & set(RIG_PARAMETERS)))
    if not data.is_usable.any():
        raise data.refusal(f"no row is usable. {_reasons(data)}.")
    if settings.all_regimes and law and not law.transition:
        spanning = ", ".join(x.name for x in all_laws() if x.transition and not _is(x, LAMINAR))
        raise InputError(
            f"the law {law.name} is for turbulent flow alone. With --all-regimes use one of "
            f"{spanning}."
        )
    # A fitting's law covers every regime.
    if "reynolds" not in data or data.fitting:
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
    turbulent_start = law.turbulent_from if law else TURBULENT_FROM
    is_fast_enough = data.is_usable & (
        reynolds > LAMINAR_TO if every_row else reynolds >= turbulent_start
    )
    if (
        check
        and law
        and not (is_fast_enough.any() or doubtful_units or _may_be_meant_for_laminar(law))
    ):
        warnings.append(_laminar_only(data, reynolds))
        law, settings = LAMINAR, _rig_settings_only(settings)
    if _is(law, LAMINAR):
        kept, reason = laminar, NOT_LAMINAR
    elif every_row:
        kept, reason = data.is_usable, ""
        if law is None:
            warnings.append(FitWarning("bridged", _BRIDGED))
    elif check and is_fast_enough.any() and _FROM_LAMINAR & set(settings.free):
        kept, reason = laminar | is_fast_enough, TRANSITIONAL.format(turbulent_start)
    else:
        kept, reason = is_fast_enough, NOT_TURBULENT.format(turbulent_start)
    if not kept.any():
        raise data.refusal(_nothing_to_fit(data, law))
    data = data.leave_out(data.is_usable & ~kept, reason)
    if law and not _is(law, LAMINAR):
        data, range_warnings = within_range(data, law)
        warnings += range_warnings
    return Screened(
        data=data,
        law=law,
        settings=_with_starts(settings, check),
        every_regime=bool((reynolds[kept] < turbulent_start).any()),
        warnings=tuple(warnings),
        laminar=check,
    )


def needs_screening(data: Measurements, law: Law, settings: ModelSettings) -> Mask:
    """Mark the rows that `screen` might act on. This is a quick test for a fleet.

    Args:
        data: The measurements, including any rows that are left out.
        law: The friction law.
        settings: The user's choice of the parameters to fit and to fix.

    Returns:
        A mask of the rows. `screen` would change nothing in a group that has no marked row.
    """
    marked = ~data.is_usable
    unusual = settings.all_regimes or _is(law, LAMINAR) or _FROM_LAMINAR & set(settings.free)
    if "flow" not in data or data.gas or data.fitting or data.taps or unusual:
        return marked | True
    marked[data.is_usable] = implausible_rows(data.usable())
    return np.asarray(
        marked | (data["reynolds"] < TURBULENT_FROM) | beyond_reynolds(data["reynolds"], law)
    )


def not_comparable(law: Law, screened: Screened) -> str | None:
    """Say why a law has no place in a comparison on these rows.

    Args:
        law: The friction law.
        screened: The rows that were chosen for the comparison.

    Returns:
        The reason, or None if the law can be compared.
    """
    if _is(law, LAMINAR) and (screened.data.usable()["reynolds"] > LAMINAR_TO).any():
        return "it is for laminar rows alone."
    if _is(law, TRANSITION) and not (screened.settings.all_regimes and screened.every_regime):
        return "it needs rows under Re 4000, and --all-regimes."
    return None


def _is(law: Law | None, other: Law) -> bool:
    """Return whether a law, which may be None, has the same name as another."""
    return law is not None and law.name == other.name


def _may_be_meant_for_laminar(law: Law) -> bool:
    """Return whether the user may have meant this law for laminar rows, so that it must be kept."""
    return _is(law, LAMINAR) or formula_record(law) is not None


def _rig_settings_only(settings: ModelSettings) -> ModelSettings:
    """Return the settings with only the parameters of the rig, and none of the law's."""
    return replace(
        settings,
        free=tuple(name for name in settings.free if name in RIG_PARAMETERS),
        fix={name: x for name, x in settings.fix.items() if name in RIG_PARAMETERS},
        starts={name: x for name, x in settings.starts.items() if name in RIG_PARAMETERS},
        bounds={name: x for name, x in settings.bounds.items() if name in RIG_PARAMETERS},
    )


def _with_starts(settings: ModelSettings, check: LaminarCheck | None) -> ModelSettings:
    """Add the bore or the viscosity that the laminar rows imply as a starting value."""
    implied = {"diameter": check.diameter, "viscosity": check.viscosity} if check else {}
    starts = {name: Stated(x) for name, x in implied.items() if x and name in settings.free}
    return replace(settings, starts={**starts, **settings.starts}) if starts else settings


def _no_roughness(data: Measurements, reynolds: Floats) -> str:
    """Explain that the rows are too slow to show a roughness, and what flow would be needed."""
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
    """Word the warning that no row is turbulent."""
    message = f"All {_no_roughness(data, reynolds)}"
    if np.sum(reynolds[data.is_usable] > LAMINAR_TO) < _FEWEST_TRANSITIONAL:
        return FitWarning("laminar_only", message)
    hint = "To fit the rows over Re 2000 too, use --law transition."
    return FitWarning("laminar_only", message, {"law": TRANSITION.name}).hinting(hint)


def _nothing_to_fit(data: Measurements, law: Law | None) -> str:
    """Word the error that no row is in the law's regime."""
    reynolds = data["reynolds"]
    if _is(law, LAMINAR):
        lowest_reynolds = reynolds[data.is_usable].min()
        return (
            "the law laminar needs readable rows up to Re 2000, "
            f"and the least Re is {lowest_reynolds:.4g}."
        )
    advice = ""
    if law is None or formula_record(law):
        advice = " To use these rows all the same, use --all-regimes."
    elif reynolds[data.is_usable].max() > LAMINAR_TO:
        advice = " To fit the transition itself, use --law transition."
    return f"all {_no_roughness(data, reynolds)}{advice}"


def _reasons(data: Measurements) -> str:
    """List the first three reasons for which rows were left out, with their rows."""
    return "; ".join(
        f"{name_rows(part['rows'], data.source.line_offset)}: {part['reason']}"
        for part in data.left_out()[:3]
    )
