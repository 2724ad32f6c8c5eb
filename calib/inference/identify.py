"""Which parameters the data leave undetermined, and what a further reading would be worth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.inference.arrays import Floats, Mask, diagonal, quotient, select
from calib.inference.covariance import NO_EFFECT, Noise, joint_rise
from calib.inference.problem import Problem
from calib.inference.profile import Profile
from calib.inference.solver import is_too_wide, refit

_ENTANGLED = 0.99  # a correlation that inflates a standard error sevenfold
_NEGLIGIBLE = 1e-3  # a parameter's share in a direction, or a direction's in the predictions


@dataclass(frozen=True)
class Identification:
    """For each problem of a batch, which parameters are undetermined together.

    Attributes:
        links: Marks each pair that is undetermined together, and each that is so alone.
        exact: The parameters that have a combination with no effect at all.
        places: Fits that the data allow: the estimate, points along each profile, other minima.
        along: For each of those, the parameter on whose profile it lies; −1 for a minimum.
        flat: At each of those, the projection on the directions that have no effect.
    """

    links: Mask
    exact: Mask
    places: Floats
    along: tuple[int, ...]
    flat: Floats

    @property
    def undetermined(self) -> Mask:
        return np.asarray(self.links.any(axis=-1))

    @cached_property
    def together(self) -> Mask:
        """Marks each pair that is linked, directly or through others."""
        together = self.links.astype(np.float32)  # whose products are far faster than a mask's
        for _ in range(together.shape[-1].bit_length() if self.links.any() else 0):
            together = np.minimum(together + together @ together, 1)
        return together > 0

    def groups(self) -> list["UndeterminedGroup"]:
        """Return the groups of a single problem."""
        together, found = self.together, []
        for parameters in dict.fromkeys(
            tuple(np.flatnonzero(linked).tolist()) for linked in together
        ):
            if parameters:
                linked, places = together[parameters[0]], np.isin(self.along, (*parameters, -1))
                exact = bool(self.exact[linked].any())
                found.append(
                    UndeterminedGroup(
                        parameters, exact, self.places[places], self.flat[places] * linked
                    )
                )
        return found


@dataclass(frozen=True)
class UndeterminedGroup:
    """Parameters that are undetermined together, with fits that all suit the data.

    If not `exact`, one makes up for another only within the scatter.
    """

    parameters: tuple[int, ...]
    exact: bool
    allowed: Floats
    flat: Floats

    def separation(self, problem: Problem) -> Floats:
        """At each of the problem's rows, how far apart the allowed fits predict.

        It is zero where the row would leave the directions without effect as they are.
        """
        gap = np.ptp(problem.predict(self.allowed), axis=0)
        if np.abs(self.flat).max() < _NEGLIGIBLE:
            return np.asarray(gap)
        jacobian = problem.weighted_jacobian(self.allowed) * problem.sizes(self.allowed)[:, None]
        return np.asarray(gap * (np.abs(jacobian @ self.flat).max(axis=(0, 2)) > _NEGLIGIBLE))


def identify(problem: Problem, minima: Floats, noise: Noise, profile: Profile) -> Identification:
    """Look for directions without effect at the estimate and wherever else the data allow.

    The estimate alone is not enough: noise can lodge it on a kink, where the Jacobian has full
    rank although an equally good fit lies on a plateau next to it. `minima` are the search's.
    """
    if is_too_wide(problem):  # it has only a tangent for a profile
        flat, links = _without_effect(problem, profile.estimate[:, None], profile)
        return _identified(noise, profile, links, profile.estimate[:, None], (-1,), flat)
    theta, (batch, count) = profile.estimate, profile.estimate.shape
    inside = profile.theta[:, :, :, : profile.levels.index(1.0) + 1].reshape(
        batch, count, -1, count
    )
    thirds = np.array([1 / 3, 2 / 3])[:, None]
    between = (1 - thirds) * theta[:, None, None, None] + thirds * profile.end_points[..., None, :]
    between, rivals = between.reshape(batch, count, 4, count), _rivals(problem, minima, profile)

    # Regular profiles have shown that the Jacobian keeps its rank, so only the rest are searched.
    ends = profile.ends[:, None]
    elsewhere = ((rivals < ends[..., 0]) | (rivals > ends[..., 1])).any(axis=(1, 2))
    searched = np.asarray(~profile.regular | elsewhere)
    sample = problem.pick(searched).sample(400)
    if searched.any():
        # Fits between the estimate and each end come to rest on any plateau that lies there.
        starts = np.moveaxis(between[searched], 0, 2)
        held = np.eye(count, dtype=bool)[:, None, None]
        landed = refit(sample, starts, sample.predict(theta[searched]), held=held)[0]
        between[searched] = np.moveaxis(landed, 2, 0)
    on_profiles = np.concatenate([inside, between], axis=2)
    places = np.hstack([theta[:, None], on_profiles.reshape(batch, -1, count), rivals])
    along = (
        -1,
        *np.repeat(np.arange(count), on_profiles.shape[2]).tolist(),
        *[-1] * rivals.shape[1],
    )
    flat, links = np.zeros((*places.shape, count)), np.zeros((batch, count, count), bool)
    if searched.any():
        flat[searched], links[searched] = _without_effect(
            sample, places[searched], select(profile, searched)
        )
    return _identified(noise, profile, links, places, along, flat)


def _identified(
    noise: Noise,
    profile: Profile,
    links: Mask,
    places: Floats,
    along: tuple[int, ...],
    flat: Floats,
) -> Identification:
    """Add to the exact `links` the pairs that are entangled, and the parameters with no limit."""
    exact = np.diagonal(links, 0, 1, 2).copy()
    unbounded = np.eye(links.shape[-1], dtype=bool) & ~profile.closed.any(axis=-1, keepdims=True)
    links |= (_entangled(noise, profile, exact) | unbounded) & noise.has_size.reshape(-1, 1, 1)
    return Identification(links, exact, places, along, flat)


def _without_effect(problem: Problem, places: Floats, profile: Profile) -> tuple[Floats, Mask]:
    """At each place, the projection on the Jacobian's null space; and the pairs that it links.

    Two parameters are linked if some direction without effect changes them both.
    """
    count, at = places.shape[-1], np.swapaxes(places, 0, 1)
    jacobian = (
        problem.weighted_jacobian(at) * problem.sizes(at)[..., None, :] / np.sqrt(problem.row_count)
    )
    jacobian = np.pad(jacobian, ((0, 0), (0, 0), (0, max(0, count - problem.row_count)), (0, 0)))
    _, singular, axes = np.linalg.svd(
        np.nan_to_num(np.swapaxes(jacobian, 0, 1)), full_matrices=False
    )
    defined = np.asarray(np.isfinite(jacobian).all(axis=(-2, -1))).T  # a formula may have no value
    null = axes * ((singular < NO_EFFECT) & defined[..., None])[..., None]
    flat = null.mT @ null
    # A parameter too small to matter is bounded from above, which is not the same as unknown.
    limited = problem.unknowns.marks(problem.unknowns.may_vanish) & profile.closed[..., 1]
    vanished = limited[:, None] & (diagonal(flat) > 1 - 1e-6)
    flat[vanished[..., None] & np.eye(count, dtype=bool)] = 0
    # The simplest account of the data is the one with the most flat directions. A parameter that
    # it determines, and whose interval is narrow, is not undone by a sliver of plateau elsewhere.
    flatness = diagonal(flat).sum(axis=-1, keepdims=True)
    simplest = flatness > flatness.max(axis=1, keepdims=True) - 0.5
    suspect = (simplest & (diagonal(flat) > _NEGLIGIBLE)).any(axis=1) | _wider_than(0.5, profile)
    return flat, (np.abs(flat) > _NEGLIGIBLE).any(axis=1) & suspect[:, None] & suspect[..., None]


def _rivals(problem: Problem, minima: Floats, profile: Profile) -> Floats:
    """Other minima that fit as well as the data can tell, which no profile need pass through.

    The estimate stands in for each that fits worse.
    """
    theta, count = profile.estimate, profile.estimate.shape[1]
    if count == 1:
        return np.empty((len(theta), 0, 1))
    limit = problem.cost(theta) + joint_rise(count) / joint_rise(1) * profile.rise.min(axis=1)
    rounded = np.round(minima / problem.sizes(theta), 3).reshape(len(minima), -1)
    minima = minima[list({row.tobytes(): place for place, row in enumerate(rounded)}.values())]
    fitting = [np.where((problem.cost(each) <= limit)[:, None], each, theta) for each in minima]
    return np.stack(fitting, axis=1)


def _wider_than(share: float, profile: Profile) -> Mask:
    """Whether each interval is open, or wider than this share of the estimate."""
    wide = np.ptp(profile.ends, axis=-1) > share * np.abs(profile.estimate)
    on_bound = profile.ends == profile.estimate[..., None]  # which leaves no room on that side
    return np.asarray(wide | ~(profile.closed | on_bound).all(axis=-1))


def _entangled(noise: Noise, profile: Profile, exact: Mask) -> Mask:
    """Closely correlated pairs in which one has an open interval, or one wider than ±100%.

    A partner whose own interval is within ±5% is determined all the same. So is one whose
    partner is open only along an `exact` ridge, as n is in a·b·xⁿ.
    """
    unit = noise.unit_covariance
    sd = np.sqrt(diagonal(unit)[:, None] * diagonal(unit)[..., None])
    close = (np.abs(unit) > _ENTANGLED * sd) & ~np.eye(unit.shape[1], dtype=bool)
    vague, loose = _wider_than(2.0, profile) & ~exact, _wider_than(0.1, profile)
    return np.asarray(
        close & (vague[:, None] | vague[..., None]) & loose[:, None] & loose[..., None]
    )


def variance_removed(covariance: Floats, jacobian: Floats) -> Floats:
    """What each candidate would take off the parameters' covariance.

    `jacobian` is (candidates, readings, parameters), for readings whose errors have the size 1.
    """
    moved = jacobian @ covariance
    return np.asarray(
        moved.mT @ np.linalg.solve(np.eye(jacobian.shape[-2]) + moved @ jacobian.mT, moved)
    )


def narrowing(covariance: Floats, removed: Floats) -> Floats:
    """The share by which each parameter's standard error falls."""
    share = quotient(diagonal(removed), diagonal(covariance))
    return np.asarray(1 - np.sqrt(np.maximum(1 - share, 0)))


def information_gain(covariance: Floats, jacobian: Floats) -> Floats:
    """For each candidate, the fall in the logarithm of the covariance's determinant."""
    return np.asarray(
        np.linalg.slogdet(np.eye(jacobian.shape[-2]) + jacobian @ covariance @ jacobian.mT)[1]
    )
