"""What a row of taps shows of its own errors.

Tap j reads z_j + c_j·V²/2g too high at every flow: z from its datum, and c from its burr or its
edge. The slope of the grade line is Σw_j·h_j, so it is off by Σw_j·z_j, which acts as a gauge's
zero, and by Σw_j·c_j velocity heads, which all rows share. The taps' misses from their line give
the variances of z and c, with two degrees of freedom fewer than there are taps.

A tap, or a run of them from the inlet, is left out if an F test finds that it misses the line of
the others by far more than those do, and by more than sound taps can.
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

# The standard errors of the loss, in velocity heads and in metres; and their degrees of freedom.
TAP_COLUMNS = ("taps_error", "taps_zero", "taps_dof")
_FEWEST_KEPT = 3  # so that the others can show that they lie on a line
_FALSE_ALARM = 0.02  # of naming any tap of a sound row
_OF_FOUR = 0.025  # for each of four taps, whose others leave one degree of freedom to judge by
# A sound tap misses by less than this share of the velocity head, or of the whole loss.
_SOUND_OF_VELOCITY_HEAD, _SOUND_OF_LOSS = 0.08, 0.01
_STANDS_OUT = 3.0  # times the variance that noise alone would give
_CROOKED = 0.04  # of the whole loss: the RMS miss of a row that is no straight line


def screen_taps(data: Measurements) -> tuple[Measurements, list[FitWarning]]:
    """The data with the loss along the sound taps, and with the `TAP_COLUMNS`."""
    if len(data.taps) < _FEWEST_KEPT:
        return data, []
    positions, reasons = np.array([tap.position for tap in data.taps]), data.table["reason"]
    heads = np.array([data[f"{TAP}{place}"] for place in range(len(positions))])
    whole, sign = np.isfinite(heads).all(axis=0), np.sign(data["flow"])
    flowing = whole & reasons.isin(["", NEGATIVE_LOSS]).to_numpy()
    if not flowing.any():
        return data, []
    resting = whole & (reasons == NO_FLOW).to_numpy()
    at_rest = heads[:, resting].mean(axis=1, keepdims=True) if resting.any() else 0.0
    moving = ((heads - at_rest) * sign)[:, flowing]
    velocity_head = (data["flow"] / data["area"])[flowing] ** 2 / (2 * GRAVITY)
    profile = moving.mean(axis=1)
    sound = max(_SOUND_OF_VELOCITY_HEAD * velocity_head.mean(), _SOUND_OF_LOSS * np.ptp(profile))
    kept = _sound_taps(positions, profile, sound)
    misses = _misses(positions, profile[:, None], kept)[:, 0]
    # Near an inlet the head falls faster, so the first taps lie above the line of the later ones.
    in_entrance = np.logical_and.accumulate(~kept & (misses > 0))
    faults = np.select([in_entrance, ~kept], ["entrance_region", "faulty_tap"], "").tolist()
    taps = tuple(
        replace(tap, miss=float(miss), fault=fault or None)
        for tap, miss, fault in zip(data.taps, misses, faults, strict=True)
    )
    loss = grade_lines(positions[kept], heads[kept])[1] * np.ptp(positions)
    shared = _slope_errors(positions[kept], moving[kept], velocity_head) * np.ptp(positions)
    is_read = reasons.isin(["", NEGATIVE_LOSS])
    with np.errstate(all="ignore"):  # in rows that are left out
        table = data.table.assign(
            head_loss=loss,
            friction_factor=loss / head_per_friction(Batch(data)),
            reason=reasons.mask(is_read, np.where(loss * sign > 0, "", NEGATIVE_LOSS)),
            **dict(zip(TAP_COLUMNS, (*shared, kept.sum() - 2.0), strict=True)),
        )
    data = replace(data, table=table, taps=taps)
    return data, _warnings(data, misses / abs(np.mean((loss * sign)[flowing])), kept)


def _misses(positions: Floats, heads: Floats, kept: Mask) -> Floats:
    """Each tap's height above the line of the kept ones, for each column of heads."""
    level, fall = grade_lines(positions[kept], heads[kept])
    return heads - (level - fall * positions[:, None])


def _sound_taps(positions: Floats, profile: Floats, sound: float) -> Mask:
    kept = np.ones(len(positions), bool)
    while (count := int(kept.sum())) > _FEWEST_KEPT:
        places, found = np.flatnonzero(kept), []
        before = np.sum(_misses(positions, profile[:, None], kept)[kept] ** 2)
        leading = (places[:run] for run in range(2, count - _FEWEST_KEPT + 1))
        for suspects in (*places[:, None], *leading):
            others = kept & ~np.isin(range(len(kept)), suspects)
            misses = _misses(positions, profile[:, None], others)[:, 0]
            after, dof = np.sum(misses[others] ** 2) + 1e-30, others.sum() - 2
            p = fdtrc(len(suspects), dof, max(before / after - 1, 0) * dof / len(suspects))
            is_far = np.abs(misses[suspects]).min() > sound
            is_apt = len(suspects) == 1 or (misses[suspects] > 0).all()
            if is_far and is_apt and p < (_OF_FOUR if count == 4 else _FALSE_ALARM / count):
                found.append((p, others))
        if not found:
            break
        kept = min(found, key=lambda each: each[0])[1]
    return kept


def _slope_errors(positions: Floats, heads: Floats, velocity_head: Floats) -> Floats:
    """The slope's standard errors from c and from z; less what noise explains of the misses."""
    misses, dof = _misses(positions, heads, np.ones(len(positions), bool)), len(positions) - 2
    design = np.column_stack([velocity_head, np.ones(len(velocity_head))])
    variances = np.zeros(2)
    # Few or like flows cannot tell c from z, and neither can data in which z does not stand out.
    for terms in (2, 1) if len(np.unique(velocity_head)) > _FEWEST_KEPT else (1,):
        solver = np.linalg.pinv(design[:, :terms])
        found = solver @ misses.T
        residuals = misses.T - design[:, :terms] @ found
        # The noise may differ from row to row, so each row's own residuals stand for its noise.
        leverage = np.minimum(np.sum(design[:, :terms] * solver.T, axis=1), 0.99)
        noise = solver**2 @ (np.sum(residuals**2, axis=1) / (1 - leverage))
        squares = np.sum(found**2, axis=1)
        if terms == 1 or squares[1] > _STANDS_OUT * noise[1]:
            variances[:terms] = np.maximum(squares - noise, 0) / dof
            break
    # A zero's prior is normal, so it is widened for how little is known of its size.
    variances[1] *= (student(dof) / student(np.inf)) ** 2
    return np.asarray(np.sqrt(variances / np.sum((positions - positions.mean()) ** 2)))


def _warnings(data: Measurements, shares: Floats, kept: Mask) -> list[FitWarning]:
    """`shares` are the taps' misses, over the whole loss."""
    found = []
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
            found.append(FitWarning(code, message))
    if (crooked := np.sqrt(np.sum(shares[kept] ** 2) / (kept.sum() - 2))) > _CROOKED:
        message = (
            f"The taps miss a straight line by {crooked:.0%} of the loss, and do not show which is "
            "at fault. Check their positions, and look for a fitting between them."
        )
        found.append(FitWarning("faulty_tap", message))
    return found
