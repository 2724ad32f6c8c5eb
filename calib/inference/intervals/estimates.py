"""Each parameter's status, standard error and interval."""

from dataclasses import dataclass

import numpy as np

from calib.inference.arrays import Floats, Mask, diagonal
from calib.inference.intervals.profile import Profile
from calib.inference.noise.covariance import Noise
from calib.inference.noise.student import student
from calib.inference.problem import Unknowns


@dataclass(frozen=True)
class Estimates:
    """For each member and parameter. NaN stands for no standard error, and for an open end."""

    value: Floats
    stderr: Floats
    interval: Floats
    undetermined: Mask
    at_bound: Mask
    covariance: Floats


def wald_ends(unknowns: Unknowns, theta: Floats, noise: Noise) -> Floats:
    reach = student(noise.dof) * np.sqrt(diagonal(noise.covariance))
    return np.stack([unknowns.clip(theta - reach), unknowns.clip(theta + reach)], axis=-1)


def point_estimates(
    unknowns: Unknowns, theta: Floats, covariance: Floats, interval: Floats, undetermined: Mask
) -> Estimates:
    """An undetermined parameter has no standard error, nor has one that is on a bound."""
    at_bound = ((theta == unknowns.lower) | (theta == unknowns.upper)) & ~undetermined
    variance = diagonal(covariance)
    stderr = np.sqrt(np.where((variance > 0) & ~at_bound & ~undetermined, variance, np.nan))
    return Estimates(theta, stderr, interval, undetermined, at_bound, covariance)


def supported_ends(
    unknowns: Unknowns, theta: Floats, profile: Profile, undetermined: Mask, ends: Floats | None
) -> Floats:
    """The ends, by default the profile's, with NaN for each that the data do not set.

    An end on a bound is open, unless the bound is zero or the estimate itself.
    """
    closed, ends = (profile.closed, profile.ends) if ends is None else (np.True_, ends)
    bounds = np.stack(np.broadcast_arrays(unknowns.lower, unknowns.upper, theta)[:2], axis=-1)
    on_bound = (ends[..., None] == bounds[..., None, :]).any(axis=-1)
    at_estimate = on_bound & (ends == theta[..., None])
    ends = np.where((closed & ~on_bound) | (ends == 0) | at_estimate, ends, np.nan)
    if not undetermined.any():
        return ends
    # A limit that arises only from an undetermined partner's arbitrary bound is no limit.
    points = profile.end_points
    capped = np.isclose(points[..., None], bounds[:, None, None], 1e-3, 0).any(-1) & (points != 0)
    sound = profile.closed & ~(capped & undetermined[:, None, None]).any(axis=-1)
    return np.where(undetermined[..., None], np.where(sound, profile.ends, np.nan), ends)
