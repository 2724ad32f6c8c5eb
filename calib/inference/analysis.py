"""From a solution to each parameter's status, standard error, interval and repeatability.

`analyse` shows the order of the steps. The repeatability is found first, by the method that was
asked for, and the calibration errors then widen it to the interval. Whether a parameter is
determined is a question about the rows, so those errors have no part in it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Floats, Mask, diagonal, quotient, select
from calib.inference.bayes import Convergence, PriorDensity, sample_posterior
from calib.inference.covariance import TAILS, Noise, student
from calib.inference.draws import (
    bootstrap_draws,
    curved_draws,
    linear_changes,
    profile_draws,
    thin,
    with_calibration,
)
from calib.inference.identify import Identification, UndeterminedGroup, identify
from calib.inference.problem import Problem, Unknowns
from calib.inference.profile import ENDS_ONLY, WHOLE_TRACE, Profile, profile
from calib.inference.solver import BestFit, mostly_from_data, solve

IntervalMethod = Literal["profile", "bootstrap", "bayes", "wald"]


@dataclass(frozen=True)
class Request:
    """What is asked of an analysis.

    Draws, and the methods that rest on them ("bootstrap" and "bayes"), are for a single problem.
    """

    interval: IntervalMethod = "profile"
    with_draws: bool = True
    priors: Sequence[PriorDensity] = ()
    seed: int = 0
    jobs: int | None = None


@dataclass(frozen=True)
class Estimates:
    """The results for each problem and parameter, under one set of errors.

    Attributes:
        interval: (batch, unknowns, 2). NaN stands for an open end.
        draws: (batch, draws, unknowns); None unless they were asked for and the errors have a size.
        convergence: The record of the sampler, if one was run.
    """

    value: Floats
    covariance: Floats
    interval: Floats
    undetermined: Mask
    at_bound: Mask
    draws: Floats | None = None
    convergence: Convergence | None = None

    @property
    def stderr(self) -> Floats:
        """The standard errors. An undetermined parameter, or one on a bound, has NaN."""
        variance = diagonal(self.covariance)
        return np.sqrt(
            np.where((variance > 0) & ~self.at_bound & ~self.undetermined, variance, np.nan)
        )


@dataclass(frozen=True)
class Analysis:
    """All that is inferred of a batch. `select` gives one problem's part.

    Attributes:
        solver: What found the estimate.
        estimates, repeatability: With all the errors, and without the calibration errors.
        profile: The profile that gives the repeatability.
        on_prior: The groups that are undetermined but for a prior.
    """

    solver: str
    interval: IntervalMethod | Literal["averaged"]
    noise: Noise
    estimates: Estimates
    repeatability: Estimates
    profile: Profile | None = None
    identification: Identification | None = None
    on_prior: tuple[UndeterminedGroup, ...] = ()

    @property
    def theta(self) -> Floats:
        return self.estimates.value

    @property
    def draws(self) -> Floats | None:
        return self.estimates.draws

    def undetermined_groups(self) -> list[UndeterminedGroup]:
        """Return the groups of a single problem that neither the rows nor a prior determine."""
        groups = self.identification.groups() if self.identification else []
        return [group for group in groups if self.estimates.undetermined[group.parameters[0]]]


def analyse(
    problem: Problem, solution: BestFit, noise_at: Callable[[Floats], Noise], request: Request
) -> Analysis:
    """Find the status and the intervals of every parameter.

    Args:
        noise_at: `assess_noise` with the problem's terms, as a function of the estimate.
    """
    theta, levels = solution.theta, WHOLE_TRACE if request.with_draws else ENDS_ONLY
    noise = noise_at(theta)
    repeated = noise.without_calibration()
    if problem.prior or not len(problem.unknowns):
        whole, part = (_penalised(problem, theta, each, request.seed) for each in (noise, repeated))
        noise = replace(noise, basis=mostly_from_data(noise.basis))
        return Analysis(
            solution.solver, "wald" if problem.prior else request.interval, noise, whole, part
        )

    profiles = profile(problem, theta, repeated, levels)
    for _ in range(3):  # a profile can come upon a better minimum
        if (profiles.better == theta).all():
            break
        noise = noise_at(theta := solve(problem, solution.solver, profiles.better).theta)
        profiles = profile(problem, theta, repeated := noise.without_calibration(), levels)
    found = identify(problem, solution.minima, repeated, profiles)
    undetermined, on_prior = found.undetermined, []
    informed = np.isin(range(theta.shape[1]), [j for p in request.priors for j in p.parameters])
    for group in select(found, 0).groups() if request.priors else ():
        if (~informed[list(group.parameters)]).sum() < min(2, len(group.parameters)):
            on_prior.append(group)
            undetermined[0, list(group.parameters)] = False

    whole = part = _estimates(problem, repeated, profiles, undetermined, informed, request)
    if any(noise.is_calibration):
        # A prior that is independent of the rig constrains its errors, so the sampler needs them.
        is_sampled = request.interval == "bayes" and not any(
            p.shares_calibration for p in request.priors
        )
        if is_sampled or request.interval == "wald" or not repeated.has_size.all():
            whole = _estimates(
                problem,
                noise,
                profile(problem, theta, noise, levels),
                undetermined,
                informed,
                request,
            )
        else:
            whole = _widened(problem, noise, profiles, part)
    return Analysis(
        solution.solver, request.interval, noise, whole, part, profiles, found, tuple(on_prior)
    )


def _estimates(
    problem: Problem,
    noise: Noise,
    profiles: Profile,
    undetermined: Mask,
    informed: Mask,
    request: Request,
) -> Estimates:
    """Apply the requested method. `informed` marks the parameters that have a user's prior."""
    theta, unknowns, method = profiles.estimate, problem.unknowns, request.interval
    covariance, ends, draws, convergence = noise.covariance, None, None, None
    if method == "wald":
        reach = student(noise.dof) * np.sqrt(diagonal(covariance))
        ends = np.stack([unknowns.clip(theta - reach), unknowns.clip(theta + reach)], axis=-1)
    if method == "bayes" and np.isnan(noise.scatter).any():
        raise InputError("a posterior needs more rows than parameters, to learn the scatter.")
    if request.with_draws and noise.has_size[0]:
        single, seed = select(noise, 0), request.seed
        if method == "wald":
            draws = unknowns.clip(theta + linear_changes(single, seed))
        elif method == "bootstrap":
            ends = _quantiles(
                draws := bootstrap_draws(problem, theta[0], single, seed, request.jobs)
            )
        else:
            draws = profile_draws(problem, single, select(profiles, 0), seed)
        if method == "bayes":
            draws, centre, convergence = sample_posterior(
                problem, draws, single, request.priors, seed
            )
            theta, covariance, ends = (
                centre[None],
                np.atleast_2d(np.cov(draws.T))[None],
                _quantiles(draws),
            )
            # A posterior's tail never touches a bound, even where the data allow the bound.
            ends[~profiles.closed & (profiles.ends == 0) & ~informed[:, None]] = 0.0
        draws = thin(draws)[None]
    ends = _supported_ends(unknowns, theta, profiles, undetermined, ends)
    ends[~noise.has_size] = np.nan
    at_bound = ((theta == unknowns.lower) | (theta == unknowns.upper)) & ~undetermined
    return Estimates(theta, covariance, ends, undetermined, at_bound, draws, convergence)


def _widened(problem: Problem, noise: Noise, profiles: Profile, part: Estimates) -> Estimates:
    """Add the calibration errors to the repeatability.

    For a linear f, a half-width r and the calibration errors' half-width c give √(r² + c²). So from
    each end of a parameter's profile, the readings are moved by the remaining √(r² + c²) − r, along
    the calibration errors that move this parameter most. A refit then follows f's curvature.
    """
    theta, unknowns, sides = part.value, problem.unknowns, np.array([-1.0, 1.0])
    shifts, repeated = (
        noise.shifts[..., np.array(noise.is_calibration)],
        noise.without_calibration(),
    )
    covariance, reach = shifts @ shifts.mT, np.abs(part.interval - theta[..., None])
    r = np.fmin(reach, (student(repeated.dof) * np.sqrt(diagonal(repeated.covariance)))[..., None])
    remaining = np.hypot(r, student(np.inf) * np.sqrt(diagonal(covariance))[..., None]) - r
    changes = (sides * remaining)[..., None] * quotient(
        covariance, diagonal(covariance)[..., None]
    )[:, :, None]
    starts, changes = (np.moveaxis(x, 0, 2) for x in (profiles.end_points, changes))
    added = np.einsum(
        "jsbj->bjs", curved_draws(problem, profiles.estimate, changes, starts) - starts
    )
    ends = part.interval + sides * np.maximum(sides * added, 0)
    bounds = np.stack(np.broadcast_arrays(unknowns.lower, unknowns.upper, theta)[:2], axis=-1)
    ends = np.where(
        sides * ends >= sides * bounds, np.where((bounds == 0) | (reach == 0), bounds, np.nan), ends
    )
    draws = part.draws
    if draws is not None:
        draws = with_calibration(problem, theta[0], select(noise, 0), draws[0])[None]
        if (
            theta.size == 1 and np.isfinite(ends).all()
        ):  # so that a band is f at the interval's ends
            quantiles = np.quantile(draws, [TAILS[0], 0.5, TAILS[1]], method="hazen")
            corrections = np.insert(ends.ravel(), 1, theta.item()) - quantiles
            draws = unknowns.clip(draws + np.interp(draws, quantiles, corrections))
    return replace(part, covariance=noise.covariance, interval=ends, draws=draws)


def _supported_ends(
    unknowns: Unknowns, theta: Floats, profile: Profile, undetermined: Mask, ends: Floats | None
) -> Floats:
    """Return the ends, by default the profile's, with NaN for each that the data do not set.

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


def _quantiles(draws: Floats) -> Floats:
    return np.quantile(draws, TAILS, axis=0).T[None]


def _penalised(problem: Problem, theta: Floats, noise: Noise, seed: int) -> Estimates:
    """Return Wahba's intervals, in which the penalty is a prior, bent by the curvature of f."""
    at_bound = (theta == problem.unknowns.lower) | (theta == problem.unknowns.upper)
    found = Estimates(
        theta, noise.covariance, np.empty((*theta.shape, 2)), at_bound & False, at_bound
    )
    if not theta.size:
        return found
    if not noise.has_size[0]:
        raise InputError("a penalised fit needs more rows than these, to see a scatter.")
    draws = curved_draws(problem, theta[0], linear_changes(select(noise, 0), seed))
    ends = np.sort(np.dstack([_quantiles(draws), theta]))[..., ::2]  # they take in the estimate
    return replace(found, interval=ends, draws=draws[None])
