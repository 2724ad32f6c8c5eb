"""Estimate the errors of a row of pressure taps, and leave out the faulty taps.

Tap j reads too high by z_j + c_j·V²/2g at every flow, where z comes from its datum and c from a
burr or the shape of its edge. The slope of the hydraulic grade line is a weighted sum Σw_j·h_j of
the heads. So it is off by Σw_j·z_j, which acts as a gauge's zero offset, and by Σw_j·c_j velocity
heads, which all the rows share. The taps' residuals about their line give the variances of z and c
by the method of moments, with two degrees of freedom fewer than there are taps.

A tap, or a run of taps from the inlet, is left out if an F test finds it far further from the line
of the other taps than those are, and if it is further off than a sound tap can be.
"""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from calib.data.hydraulics import NEGATIVE_LOSS, NO_FLOW
from calib.data.measurements import TAP, Measurements
from calib.data.quantities.raw import grade_lines
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import head_per_friction
from calib.inference.arrays import Floats, Mask
from calib.inference.covariance import student
from calib.laws.law import GRAVITY
from calib.predict import FitWarning

# These columns hold the standard errors of the loss, in velocity heads and in metres, and their
# degrees of freedom.
TAP_COLUMNS = ("taps_error", "taps_zero", "taps_dof")
# At least this many taps are kept, so that they can show that they lie on a line.
_FEWEST_KEPT = 3
# This is the probability of naming any tap as faulty when all the taps are sound.
_FALSE_ALARM = 0.02
# This is the significance level for each of four taps, where the other three leave only one degree
# of freedom.
_FALSE_ALARM_OF_FOUR = 0.025
# A sound tap is off the line by less than the larger of these shares of the velocity head and of
# the whole loss.
_SOUND_OF_VELOCITY_HEAD, _SOUND_OF_LOSS = 0.08, 0.01
# The datum errors z are estimated only if their sum of squares is over this multiple of what noise
# alone would give.
_STANDS_OUT = 3.0
# If the taps' RMS residual is over this share of the whole loss, they do not lie on a straight
# line.
_CROOKED = 0.04
# This is the smallest number of taps from which one can be left out.
_FEWEST_TESTED = 4


def screen_taps(data: Measurements) -> tuple[Measurements, list[FitWarning]]:
    """Leave out the faulty taps, and compute each row's loss from the remaining taps.

    Args:
        data: The measurements, including any rows that are left out.

    Returns:
        The data with that loss, the `TAP_COLUMNS` and each tap's residual, and the warnings about
        the taps. Data with fewer than three taps are unchanged.
    """
    if len(data.taps) < _FEWEST_KEPT:
        return data, []
    positions, reasons = np.array([tap.position for tap in data.taps]), data.table["reason"]
    heads = np.array([data[f"{TAP}{place}"] for place in range(len(positions))])
    is_complete, sign = np.isfinite(heads).all(axis=0), np.sign(data["flow"])
    flowing = is_complete & reasons.isin(["", NEGATIVE_LOSS]).to_numpy()
    if not flowing.any():
        return data, []
    resting = is_complete & (reasons == NO_FLOW).to_numpy()
    at_rest = heads[:, resting].mean(axis=1, keepdims=True) if resting.any() else 0.0
    moving = ((heads - at_rest) * sign)[:, flowing]
    velocity_head = (data["flow"] / data["area"])[flowing] ** 2 / (2 * GRAVITY)
    profile = moving.mean(axis=1)
    sound_limit = max(
        _SOUND_OF_VELOCITY_HEAD * velocity_head.mean(), _SOUND_OF_LOSS * np.ptp(profile)
    )
    kept = _sound_taps(positions, profile, sound_limit)
    residuals = _tap_residuals(positions, profile[:, None], kept)[:, 0]
    # Near an inlet the head falls faster, so the first taps lie above the line of the later ones.
    in_entrance = np.logical_and.accumulate(~kept & (residuals > 0))
    faults = np.select([in_entrance, ~kept], ["entrance_region", "faulty_tap"], "").tolist()
    taps = tuple(
        replace(tap, miss=float(miss), fault=fault or None)
        for tap, miss, fault in zip(data.taps, residuals, faults, strict=True)
    )
    loss = grade_lines(positions[kept], heads[kept])[1] * np.ptp(positions)
    loss_errors = _slope_errors(positions[kept], moving[kept], velocity_head) * np.ptp(positions)
    is_read = reasons.isin(["", NEGATIVE_LOSS])
    # Rows that are left out may have impossible values.
    with np.errstate(all="ignore"):
        table = data.table.assign(
            head_loss=loss,
            friction_factor=loss / head_per_friction(Batch(data)),
            reason=reasons.mask(is_read, np.where(loss * sign > 0, "", NEGATIVE_LOSS)),
            **dict(zip(TAP_COLUMNS, (*loss_errors, kept.sum() - 2.0), strict=True)),
        )
    data = replace(data, table=table, taps=taps)
    return data, _warnings(data, residuals / abs(np.mean((loss * sign)[flowing])), kept)


def _tap_residuals(positions: Floats, heads: Floats, kept: Mask) -> Floats:
    """Return each tap's height above the line that is fitted to the kept taps.

    Args:
        positions: Each tap's distance along the pipe (m).
        heads: The heads (m), with the shape (taps, readings).
        kept: A mask of the taps that define the line.

    Returns:
        The residuals (m), with the shape of `heads`.
    """
    level, fall = grade_lines(positions[kept], heads[kept])
    return heads - (level - fall * positions[:, None])


def _sound_taps(positions: Floats, profile: Floats, sound_limit: float) -> Mask:
    """Remove the most significantly faulty tap or run of taps, until none remains.

    Args:
        positions: Each tap's distance along the pipe (m).
        profile: Each tap's mean head (m) over the readings with flow.
        sound_limit: The largest residual (m) that a sound tap can have.

    Returns:
        A mask of the taps that are kept.
    """
    kept = np.ones(len(positions), bool)
    while (count := int(kept.sum())) > _FEWEST_KEPT:
        kept_taps, rejections = np.flatnonzero(kept), []
        squares_before = np.sum(_tap_residuals(positions, profile[:, None], kept)[kept] ** 2)
        leading = (kept_taps[:run] for run in range(2, count - _FEWEST_KEPT + 1))
        for suspects in (*kept_taps[:, None], *leading):
            others = kept & ~np.isin(range(len(kept)), suspects)
            residuals = _tap_residuals(positions, profile[:, None], others)[:, 0]
            squares_after, dof = np.sum(residuals[others] ** 2) + 1e-30, others.sum() - 2
            p = fdtrc(
                len(suspects), dof, max(squares_before / squares_after - 1, 0) * dof / len(suspects)
            )
            is_far = np.abs(residuals[suspects]).min() > sound_limit
            is_plausible = len(suspects) == 1 or (residuals[suspects] > 0).all()
            if (
                is_far
                and is_plausible
                and p < (_FALSE_ALARM_OF_FOUR if count == _FEWEST_TESTED else _FALSE_ALARM / count)
            ):
                rejections.append((p, others))
        if not rejections:
            break
        kept = min(rejections, key=lambda each: each[0])[1]
    return kept


def _slope_errors(positions: Floats, heads: Floats, velocity_head: Floats) -> Floats:
    """Estimate the standard errors of the grade line's slope from the taps' errors c and z.

    What noise explains of the taps' residuals is subtracted first.

    Args:
        positions: Each tap's distance along the pipe (m).
        heads: The heads (m), with the shape (taps, readings).
        velocity_head: Each reading's V²/2g (m).

    Returns:
        The standard error from c, in velocity heads per metre, and that from z, in m/m.
    """
    tap_residuals, dof = (
        _tap_residuals(positions, heads, np.ones(len(positions), bool)),
        len(positions) - 2,
    )
    design = np.column_stack([velocity_head, np.ones(len(velocity_head))])
    variances = np.zeros(2)
    # The errors c and z cannot be separated with only a few distinct flows, or if z does not stand
    # out from the noise. Then c alone is fitted.
    for terms in (2, 1) if len(np.unique(velocity_head)) > _FEWEST_KEPT else (1,):
        pseudoinverse = np.linalg.pinv(design[:, :terms])
        coefficients = pseudoinverse @ tap_residuals.T
        residuals = tap_residuals.T - design[:, :terms] @ coefficients
        # The noise may differ from row to row, so each row's residuals estimate its noise.
        leverage = np.minimum(np.sum(design[:, :terms] * pseudoinverse.T, axis=1), 0.99)
        noise = pseudoinverse**2 @ (np.sum(residuals**2, axis=1) / (1 - leverage))
        squares = np.sum(coefficients**2, axis=1)
        if terms == 1 or squares[1] > _STANDS_OUT * noise[1]:
            variances[:terms] = np.maximum(squares - noise, 0) / dof
            break
    # A zero offset's prior is normal, so it is widened for the few degrees of freedom of its
    # variance.
    variances[1] *= (student(dof) / student(np.inf)) ** 2
    return np.asarray(np.sqrt(variances / np.sum((positions - positions.mean()) ** 2)))


def _warnings(data: Measurements, shares: Floats, kept: Mask) -> list[FitWarning]:
    """Word the warnings about the taps.

    Args:
        data: The measurements, whose taps are marked with their faults.
        shares: Each tap's residual, as a share of the whole loss.
        kept: A mask of the taps that are kept.

    Returns:
        A warning for each kind of fault, and one if the kept taps do not lie on a line.
    """
    warnings = []
    for code, words in (
        ("entrance_region", "as in an entrance region, where the flow is still developing"),
        ("faulty_tap", "as from a burr, a blockage or air in the line"),
    ):
        named = [
            f'"{tap.name}" is {abs(share):.1%} of the loss {"above" if share > 0 else "below"}'
            for tap, share in zip(data.taps, shares, strict=True)
            if tap.fault == code
        ]
        if named:
            message = f"Of the taps, {', '.join(named)} the line of the others, {words}. Left out."
            warnings.append(FitWarning(code, message))
    if (rms_share := np.sqrt(np.sum(shares[kept] ** 2) / (kept.sum() - 2))) > _CROOKED:
        message = (
            f"The taps miss a straight line by {rms_share:.0%} of the loss, and do not show which "
            "is at fault. Check their positions, and look for a fitting between them."
        )
        warnings.append(FitWarning("faulty_tap", message))
    return warnings
