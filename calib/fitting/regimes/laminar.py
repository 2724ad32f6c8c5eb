"""What laminar rows say of the rig. Their λ·Re is 64 whatever the wall, so they test all else."""

import numpy as np

from calib.data.measurements import Measurements
from calib.fitting.model.build import head_per_friction
from calib.fitting.model.stack import Stack
from calib.fitting.settings import ModelSettings
from calib.inference.arrays import Floats, Mask
from calib.inference.noise.student import student
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import FitWarning
from calib.predict.records import LaminarCheck
from calib.predict.regimes import LAMINAR_TO

POISEUILLE = 64.0
ENTRANCE_LOSS = 1.25  # about what it costs to build the parabolic profile, in velocity heads
TOLERANCE = 0.05  # a sound rig is often so far off: a bore that is wrong by 1% gives 4%
_ASSUMED_SCATTER = 0.02  # where the rows are too few to show their own
_ZERO = 0.02  # the standard deviation of a gauge's zero, as a share of the greatest loss
_VAGUE = 10.0  # that of a loss which is being fitted, in metres or in velocity heads
_RESOLUTION = 1e-4  # no gauge reads a smaller share of the greatest loss
_LAMINAR_SLOPE = (-1.3, -0.6)  # of ln λ against ln Re, with room for an entrance loss
_ADDED_LOSSES = ("minor_loss", "entrance_loss")


def bore_factor(product: float | Floats, by_speed: bool) -> Floats:
    """The true bore over the stated one, if that alone makes λ·Re differ from 64."""
    return np.asarray((POISEUILLE / product) ** (0.5 if by_speed else 0.25))


def readable_rows(data: Measurements, reynolds: Floats) -> Mask:
    """The usable laminar rows; none if their loss is too small for the gauge to have shown it."""
    rows = data.is_usable & (reynolds > 0) & (reynolds <= LAMINAR_TO)
    if rows.any() and "head_loss" in data:
        expected = np.abs(head_per_friction(Stack(data.take(rows)))) * POISEUILLE / reynolds[rows]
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


def check_laminar(data: Measurements, laminar: Mask, settings: ModelSettings) -> LaminarCheck:
    """λ·Re of the marked rows, at the stated bore and viscosity, less any stated other loss."""
    rows = data.take(laminar)
    reynolds = rows["reynolds"]
    products, columns = rows["friction_factor"] * reynolds, []
    if "head_loss" in rows:
        # What one unit of each other loss adds to λ·Re.
        added = {"head_offset": reynolds / head_per_friction(Stack(rows))}
        at_rest = np.nan_to_num(rows["rest_zero"]) if "rest_zero" in rows else 0.0
        products = (rows["head_loss"] - at_rest) * added["head_offset"]
        if "length" in rows:
            added |= dict.fromkeys(_ADDED_LOSSES, reynolds * rows["diameter"] / rows["length"])
        for name in added.keys() & settings.fix.keys():
            products = products - added[name] * settings.fix[name].in_unit(RIG_PARAMETERS[name])
        columns = [_ZERO * np.abs(data.usable()["head_loss"]).max() * added["head_offset"]]
        columns += [_VAGUE * added[name] for name in added if name in settings.free]

    logs = np.log(np.maximum(products, 1e-3 * POISEUILLE))
    product, count = float(np.exp(logs.mean())), len(logs)
    reach = student(count - 1) * logs.std(ddof=1) / np.sqrt(count) if count > 1 else None
    interval = None if reach is None else (product * np.exp([-reach, reach])).tolist()
    low, high = _level(products, np.array(columns).reshape(-1, count).T)
    close = abs(product / POISEUILLE - 1) <= TOLERANCE
    ruled_out = low > POISEUILLE * (1 + TOLERANCE) or high < POISEUILLE * (1 - TOLERANCE)

    diameter = viscosity = entrance = None
    if "head_loss" in rows:
        viscosity = float(np.median(rows["viscosity"]) * product / POISEUILLE)
        if np.ptp(rows["diameter"]) == 0:
            diameter = float(rows["diameter"][0] * bore_factor(product, data.by_speed))
        if "length" in rows and not settings.named & set(_ADDED_LOSSES):
            entrance = float(100 * ENTRANCE_LOSS * added["entrance_loss"].mean() / POISEUILLE)
    return LaminarCheck(
        rows=count,
        reynolds=[float(reynolds.min()), float(reynolds.max())],
        product=product,
        interval=interval,
        verdict="agrees" if close else "differs" if ruled_out else "unclear",
        diameter=diameter,
        viscosity=viscosity,
        entrance_percent=entrance,
    )


def _level(products: Floats, columns: Floats) -> tuple[float, float]:
    """The 95% interval of a constant λ·Re, beside effects of standard normal size in `columns`."""
    design = np.column_stack([np.ones(len(products)), columns])
    solved, _, rank, _ = np.linalg.lstsq(design, products)
    spare, least = len(products) - rank, _ASSUMED_SCATTER * abs(np.median(products))
    scatter = max(np.linalg.norm(products - design @ solved) / np.sqrt(max(spare, 1)), least / 20)
    # One spare row says little of the scatter, so a usual one is assumed, and trusted loosely.
    scatter, dof = (scatter, spare) if spare >= 2 else (max(scatter, least), 4)
    prior = np.diag(np.arange(design.shape[1]) > 0)
    covariance = np.linalg.pinv(design.T @ design / scatter**2 + prior, 1e-15, hermitian=True)
    level = (covariance @ design.T @ products)[0] / scatter**2
    reach = student(dof) * np.sqrt(covariance[0, 0])
    return float(level - reach), float(level + reach)


def mismatch_warning(check: LaminarCheck) -> FitWarning:
    """For a check whose verdict is that λ·Re differs from 64."""
    gap = 100 * (check.product / POISEUILLE - 1)
    causes, advice = [], {}
    if check.diameter:
        causes.append(f"a bore of {1000 * check.diameter:.4g} mm (--free diameter)")
        advice = {"free": ["diameter"]}
    if check.viscosity:
        causes.append(f"a viscosity of {check.viscosity:.3g} m²/s (--free viscosity)")
    if check.entrance_percent and gap > 0 and check.entrance_percent > gap / 4:
        causes.append("a loss at the entrance (--free entrance_loss)")
    causes = causes or ["a wrong bore or viscosity"]
    return FitWarning(
        "laminar_mismatch",
        f"The laminar rows lose {abs(gap):.0f}% {'more' if gap > 0 else 'less'} than 64/Re, which "
        f"no roughness can cause. Each of these would: {'; '.join(causes)}; an error of the meter, "
        "the gauge or the length. The same fault would spoil a roughness from this rig.",
        advice,
    )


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
        "times as viscous as stated. If that may be so, add --free viscosity.",
        {"free": ["viscosity"]},
    )
