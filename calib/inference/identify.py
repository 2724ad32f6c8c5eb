"""Find the parameters that the data leave undetermined, and the worth of a further reading.

A parameter is undetermined if the Jacobian is rank deficient in a direction that changes it, at the
estimate or at another fit that the data allow. It is also undetermined if its profile is open on
both sides, or if it is very highly correlated with another parameter and their intervals are wide.
The worth of a further reading comes from the linear update of the covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.inference.arrays import Floats, Mask, diagonal, quotient, select
from calib.inference.covariance import NO_EFFECT, Noise, joint_rise
from calib.inference.problem import Problem
from calib.inference.profile import Profile
from calib.inference.solver import is_too_large_to_profile, refit

_HIGH_CORRELATION = 0.99  # This correlation inflates a standard error sevenfold.
# A parameter's share in a direction, or a direction's effect on the predictions, is ignored below
# this.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Identification:
    """For each problem of a batch, which parameters are undetermined together.

    Attributes:
        links: Marks each pair of parameters that is undetermined together. The diagonal marks a
            parameter that has a null direction or no limit on either side.
            Shape (batch, unknowns, unknowns).
        exact: Marks the parameters that are part of a combination with no effect at all.
            Shape (batch, unknowns).
        fits: Values of θ that the data allow: the estimate, points along each profile, and other
            minima. Shape (batch, fits, unknowns).
        profile_index: For each of `fits`, the parameter on whose profile it lies, or −1 for a
            minimum.
        flat: At each of `fits`, the projection on the directions that have no effect, for steps in
            units of `Problem.sizes`. Shape (batch, fits, unknowns, unknowns).
    """

    links: Mask
    exact: Mask
    fits: Floats
    profile_index: tuple[int, ...]
    flat: Floats

    @property
    def undetermined(self) -> Mask:
        """A mask of the undetermined parameters. Shape (batch, unknowns)."""
        return np.asarray(self.links.any(axis=-1))

    @cached_property
    def together(self) -> Mask:
        """The `links`, extended to the pairs that are linked through other parameters."""
        # Products of floats are far faster than products of masks.
        together = self.links.astype(np.float32)
        for _ in range(together.shape[-1].bit_length() if self.links.any() else 0):
            together = np.minimum(together + together @ together, 1)
        return together > 0

    def groups(self) -> list["UndeterminedGroup"]:
        """Return the groups of linked parameters, for a single problem with no batch axis."""
        together, groups = self.together, []
        for parameters in dict.fromkeys(
            tuple(np.flatnonzero(linked).tolist()) for linked in together
        ):
            if parameters:
                linked, is_relevant = (
                    together[parameters[0]],
                    np.isin(self.profile_index, (*parameters, -1)),
                )
                exact = bool(self.exact[linked].any())
                groups.append(
                    UndeterminedGroup(
                        parameters, exact, self.fits[is_relevant], self.flat[is_relevant] * linked
                    )
                )
        return groups


@dataclass(frozen=True)
class UndeterminedGroup:
    """Parameters that are undetermined together, with fits that all suit the data.

    Attributes:
        parameters: The positions of the parameters in θ.
        exact: Whether a combination of the parameters has no effect at all. Otherwise one parameter
            compensates for another only to within the scatter.
        allowed: Values of θ that the data allow. Shape (fits, unknowns).
        flat: At each of those fits, the projection on the directions that have no effect, with
            zeros in the columns of other parameters. Shape (fits, unknowns, unknowns).
    """

    parameters: tuple[int, ...]
    exact: bool
    allowed: Floats
    flat: Floats

    def separation(self, problem: Problem) -> Floats:
        """Return how much the predictions of the allowed fits differ at each row.

        Args:
            problem: A single problem whose rows are the readings that might be taken.

        Returns:
            The range of the unweighted predictions. If the group has directions without effect, it
            is zero at a row on which those directions have no effect either. Shape (rows,).
        """
        gap = np.ptp(problem.predict(self.allowed), axis=0)
        if np.abs(self.flat).max() < _NEGLIGIBLE:
            return np.asarray(gap)
        jacobian = problem.weighted_jacobian(self.allowed) * problem.sizes(self.allowed)[:, None]
        return np.asarray(gap * (np.abs(jacobian @ self.flat).max(axis=(0, 2)) > _NEGLIGIBLE))


def identify(problem: Problem, minima: Floats, noise: Noise, profile: Profile) -> Identification:
    """Find the undetermined parameters, at the estimate and wherever else the data allow.

    The estimate alone is not enough: noise can put it on a kink, where the Jacobian has full rank
    although an equally good fit lies on a plateau next to it.

    Args:
        problem: A single problem or a batch.
        minima: The local minima that the search reached. Shape (starts, batch, unknowns).
        noise: The errors at the estimate, without the calibration errors.
        profile: The profiles under those errors.

    Returns:
        The links between undetermined parameters, and the fits at which they were sought.
    """
    if is_too_large_to_profile(
        problem
    ):  # Its profile is only the tangent, so only the estimate is examined.
        flat, links = _null_directions(problem, profile.estimate[:, None], profile)
        return _add_inexact_links(noise, profile, links, profile.estimate[:, None], (-1,), flat)
    theta, (batch, count) = profile.estimate, profile.estimate.shape
    inside = profile.theta[:, :, :, : profile.levels.index(1.0) + 1].reshape(
        batch, count, -1, count
    )
    thirds = np.array([1 / 3, 2 / 3])[:, None]
    between = (1 - thirds) * theta[:, None, None, None] + thirds * profile.end_points[..., None, :]
    between, other_minima = (
        between.reshape(batch, count, 4, count),
        _other_minima(problem, minima, profile),
    )

    # Regular profiles have shown that the Jacobian keeps its rank. So a problem is searched only if
    # its profiles are not regular, or if it has another minimum outside its intervals.
    ends = profile.ends[:, None]
    has_distant_minimum = ((other_minima < ends[..., 0]) | (other_minima > ends[..., 1])).any(
        axis=(1, 2)
    )
    searched = np.asarray(~profile.regular | has_distant_minimum)
    sample = problem.pick(searched).sample(400)
    if searched.any():
        # Fits between the estimate and each end come to rest on any plateau that lies there.
        starts = np.moveaxis(between[searched], 0, 2)
        held = np.eye(count, dtype=bool)[:, None, None]
        refitted = refit(sample, starts, sample.predict(theta[searched]), held=held)[0]
        between[searched] = np.moveaxis(refitted, 2, 0)
    on_profiles = np.concatenate([inside, between], axis=2)
    fits = np.hstack([theta[:, None], on_profiles.reshape(batch, -1, count), other_minima])
    profile_index = (
        -1,
        *np.repeat(np.arange(count), on_profiles.shape[2]).tolist(),
        *[-1] * other_minima.shape[1],
    )
    flat, links = np.zeros((*fits.shape, count)), np.zeros((batch, count, count), bool)
    if searched.any():
        flat[searched], links[searched] = _null_directions(
            sample, fits[searched], select(profile, searched)
        )
    return _add_inexact_links(noise, profile, links, fits, profile_index, flat)


def _add_inexact_links(
    noise: Noise,
    profile: Profile,
    links: Mask,
    fits: Floats,
    profile_index: tuple[int, ...],
    flat: Floats,
) -> Identification:
    """Add the highly correlated pairs and the parameters with no limit to the exact links.

    Args:
        noise: The errors at the estimate.
        profile: The profiles.
        links: The pairs that a direction with no effect links. It is changed in place.
            Shape (batch, unknowns, unknowns).
        fits: Values of θ that the data allow. Shape (batch, fits, unknowns).
        profile_index: The parameter on whose profile each fit lies, or −1 for a minimum.
        flat: The projection on the null space at each fit. Shape (batch, fits, unknowns, unknowns).

    Returns:
        The record with all the links.
    """
    exact = np.diagonal(links, 0, 1, 2).copy()
    unbounded = np.eye(links.shape[-1], dtype=bool) & ~profile.closed.any(axis=-1, keepdims=True)
    links |= (_highly_correlated(noise, profile, exact) | unbounded) & noise.has_size.reshape(
        -1, 1, 1
    )
    return Identification(links, exact, fits, profile_index, flat)


def _null_directions(problem: Problem, fits: Floats, profile: Profile) -> tuple[Floats, Mask]:
    """Find the Jacobian's null space at each fit, and the pairs of parameters that it links.

    Two parameters are linked if some direction without effect changes them both.

    Args:
        problem: A single problem or a batch.
        fits: Values of θ that the data allow. Shape (batch, fits, unknowns).
        profile: The profiles of the same problems.

    Returns:
        The projections on the null space, of shape (batch, fits, unknowns, unknowns), and a mask of
        the linked pairs, of shape (batch, unknowns, unknowns).
    """
    count, theta = fits.shape[-1], np.swapaxes(fits, 0, 1)
    jacobian = (
        problem.weighted_jacobian(theta)
        * problem.sizes(theta)[..., None, :]
        / np.sqrt(problem.row_count)
    )
    jacobian = np.pad(jacobian, ((0, 0), (0, 0), (0, max(0, count - problem.row_count)), (0, 0)))
    _, singular, axes = np.linalg.svd(
        np.nan_to_num(np.swapaxes(jacobian, 0, 1)), full_matrices=False
    )
    # A formula may have no value at some of the fits.
    defined = np.asarray(np.isfinite(jacobian).all(axis=(-2, -1))).T
    null = axes * ((singular < NO_EFFECT) & defined[..., None])[..., None]
    flat = null.mT @ null
    # A parameter too small to matter is bounded from above, which is not the same as unknown.
    has_upper_limit = problem.unknowns.marks(problem.unknowns.may_vanish) & profile.closed[..., 1]
    vanished = has_upper_limit[:, None] & (diagonal(flat) > 1 - 1e-6)
    flat[vanished[..., None] & np.eye(count, dtype=bool)] = 0
    # The simplest account of the data is the fit with the most null directions. If that fit
    # determines a parameter, and the parameter's interval is narrow, a small plateau elsewhere does
    # not make it undetermined.
    null_dimension = diagonal(flat).sum(axis=-1, keepdims=True)
    simplest = null_dimension > null_dimension.max(axis=1, keepdims=True) - 0.5
    may_be_undetermined = (simplest & (diagonal(flat) > _NEGLIGIBLE)).any(axis=1) | _wider_than(
        0.5, profile
    )
    return flat, (np.abs(flat) > _NEGLIGIBLE).any(axis=1) & may_be_undetermined[
        :, None
    ] & may_be_undetermined[..., None]


def _other_minima(problem: Problem, minima: Floats, profile: Profile) -> Floats:
    """Return the local minima whose cost is within the joint confidence region's limit.

    No profile need pass through such a minimum.

    Args:
        problem: A single problem or a batch.
        minima: The local minima that the search reached. Shape (starts, batch, unknowns).
        profile: The profiles, which give the estimate and the rise in cost that ends an interval.

    Returns:
        The distinct minima, with the estimate in place of each that fits worse. There are none for
        a single parameter. Shape (batch, minima, unknowns).
    """
    theta, count = profile.estimate, profile.estimate.shape[1]
    if count == 1:
        return np.empty((len(theta), 0, 1))
    limit = problem.cost(theta) + joint_rise(count) / joint_rise(1) * profile.rise.min(axis=1)
    rounded = np.round(minima / problem.sizes(theta), 3).reshape(len(minima), -1)
    minima = minima[
        list({row.tobytes(): position for position, row in enumerate(rounded)}.values())
    ]
    acceptable = [np.where((problem.cost(each) <= limit)[:, None], each, theta) for each in minima]
    return np.stack(acceptable, axis=1)


def _wider_than(share: float, profile: Profile) -> Mask:
    """Mark the intervals that are open, or wider than this share of the estimate."""
    wide = np.ptp(profile.ends, axis=-1) > share * np.abs(profile.estimate)
    # An estimate on a bound leaves no room on that side.
    on_bound = profile.ends == profile.estimate[..., None]
    return np.asarray(wide | ~(profile.closed | on_bound).all(axis=-1))


def _highly_correlated(noise: Noise, profile: Profile, exact: Mask) -> Mask:
    """Mark the highly correlated pairs in which one interval is open, or wider than ±100%.

    A parameter whose interval is within ±5% is determined in spite of its partner. So is a
    parameter whose partner is open only along a direction with no effect, as n is in a·b·xⁿ.

    Args:
        noise: The errors at the estimate.
        profile: The profiles.
        exact: Marks the parameters in a direction with no effect. Shape (batch, unknowns).

    Returns:
        The mask. Shape (batch, unknowns, unknowns).
    """
    unit_covariance = noise.unit_covariance
    sd = np.sqrt(diagonal(unit_covariance)[:, None] * diagonal(unit_covariance)[..., None])
    is_correlated = (np.abs(unit_covariance) > _HIGH_CORRELATION * sd) & ~np.eye(
        unit_covariance.shape[1], dtype=bool
    )
    very_wide, wide = _wider_than(2.0, profile) & ~exact, _wider_than(0.1, profile)
    return np.asarray(
        is_correlated
        & (very_wide[:, None] | very_wide[..., None])
        & wide[:, None]
        & wide[..., None]
    )


def variance_removed(covariance: Floats, jacobian: Floats) -> Floats:
    """Return how much each candidate set of further readings would reduce the covariance.

    Args:
        covariance: The present covariance of the parameters. Shape (parameters, parameters).
        jacobian: The Jacobian of each candidate's readings, scaled so that their errors are
            independent and have the variance 1. Shape (..., readings, parameters).

    Returns:
        The matrix to subtract from the covariance. Shape (..., parameters, parameters).
    """
    cross_covariance = jacobian @ covariance
    return np.asarray(
        cross_covariance.mT
        @ np.linalg.solve(
            np.eye(jacobian.shape[-2]) + cross_covariance @ jacobian.mT, cross_covariance
        )
    )


def narrowing(covariance: Floats, removed: Floats) -> Floats:
    """Return the share by which each parameter's standard error would fall.

    Args:
        covariance: The present covariance of the parameters. Shape (parameters, parameters).
        removed: The result of `variance_removed`. Shape (..., parameters, parameters).

    Returns:
        The shares, from 0 to 1. Shape (..., parameters).
    """
    share = quotient(diagonal(removed), diagonal(covariance))
    return np.asarray(1 - np.sqrt(np.maximum(1 - share, 0)))


def information_gain(covariance: Floats, jacobian: Floats) -> Floats:
    """Return how much each candidate would reduce the log determinant of the covariance.

    Args:
        covariance: The present covariance of the parameters. Shape (parameters, parameters).
        jacobian: The Jacobian of each candidate's readings, scaled so that their errors are
            independent and have the variance 1. Shape (candidates, readings, parameters).

    Returns:
        The reductions, which are the criterion of D-optimal design. Shape (candidates,).
    """
    return np.asarray(
        np.linalg.slogdet(np.eye(jacobian.shape[-2]) + jacobian @ covariance @ jacobian.mT)[1]
    )
