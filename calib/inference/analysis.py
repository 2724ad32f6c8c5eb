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
from calib.inference import draws as drawing
from calib.inference.arrays import Floats, Mask, diagonal, quotient, select
from calib.inference.bayes import Convergence, PriorDensity, sample_posterior
from calib.inference.covariance import TAILS, Noise, student
from calib.inference.identify import Identification, UndeterminedGroup, identify
from calib.inference.problem import Problem, Unknowns
from calib.inference.profile import ENDS_ONLY, WHOLE_TRACE, Profile, profile
from calib.inference.solver import BestFit, is_too_wide, mostly_from_data, solve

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

    def has_prior(self, problem: Problem) -> Mask:
        """Mark the parameters for which one of the `priors` speaks."""
        return np.isin(range(len(problem.names)), [j for p in self.priors for j in p.parameters])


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
        has_one = (variance > 0) & ~self.at_bound & ~self.undetermined
        return np.sqrt(np.where(has_one, variance, np.nan))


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
    if is_too_wide(problem):
        if request.interval in ("bootstrap", "bayes"):
            raise InputError(
                f"a joint fit of {len(problem.unknowns):,} parameters to {problem.row_count:,} "
                f"rows is too large for --interval {request.interval}. Leave that out."
            )
        request, levels = replace(request, interval="wald"), ENDS_ONLY
    if problem.prior or not len(problem.unknowns):
        whole = _penalised(problem, theta, noise, request.seed)
        repeated = _penalised(problem, theta, noise.without_calibration(), request.seed)
        noise, method = replace(noise, basis=mostly_from_data(noise.basis)), request.interval
        return Analysis(
            solution.solver, "wald" if problem.prior else method, noise, whole, repeated
        )

    profiles = profile(problem, theta, noise.without_calibration(), levels)
    for _ in range(3):  # a profile can come upon a better minimum
        if (profiles.better == theta).all():
            break
        noise = noise_at(theta := solve(problem, solution.solver, profiles.better).theta)
        profiles = profile(problem, theta, noise.without_calibration(), levels)
    found = identify(problem, solution.minima, noise.without_calibration(), profiles)
    undetermined, on_prior, informed = found.undetermined, [], request.has_prior(problem)
    for group in select(found, 0).groups() if request.priors else ():
        if (~informed[list(group.parameters)]).sum() < min(2, len(group.parameters)):
            on_prior.append(group)
            undetermined[0, list(group.parameters)] = False

    repeated = _estimates(problem, noise.without_calibration(), profiles, undetermined, request)
    # A prior that is independent of the rig constrains its errors, so the sampler needs them all.
    shared_prior = any(prior.shares_calibration for prior in request.priors)
    is_direct = request.interval == "wald" or (request.interval == "bayes" and not shared_prior)
    if not any(noise.is_calibration):
        whole = repeated
    elif is_direct or not noise.without_calibration().has_size.all():
        wider = profile(problem, theta, noise, levels)
        whole = _estimates(problem, noise, wider, undetermined, request)
    else:
        whole = _widened(problem, noise, profiles, repeated)
    details = profiles, found, tuple(on_prior)
    return Analysis(solution.solver, request.interval, noise, whole, repeated, *details)


def _estimates(
    problem: Problem, noise: Noise, profiles: Profile, undetermined: Mask, request: Request
) -> Estimates:
    """Find the intervals and the draws by the method that was asked for, under these errors."""
    theta, unknowns, method = profiles.estimate, problem.unknowns, request.interval
    covariance, ends, draws, convergence = noise.covariance, None, None, None
    if method == "wald":
        reach = noise.half_width
        ends = np.stack([unknowns.clip(theta - reach), unknowns.clip(theta + reach)], axis=-1)
    if method == "bayes" and np.isnan(noise.scatter).any():
        raise InputError("a posterior needs more rows than parameters, to learn the scatter.")
    if request.with_draws and noise.has_size[0]:
        single, seed, priors = select(noise, 0), request.seed, request.priors
        if method == "wald":
            draws = unknowns.clip(theta + drawing.linear_changes(single, seed))
        elif method == "bootstrap":
            draws = drawing.bootstrap_draws(problem, theta[0], single, seed, request.jobs)
            ends = _quantiles(draws)
        else:
            draws = drawing.profile_draws(problem, single, select(profiles, 0), seed)
        if method == "bayes":
            draws, centre, convergence = sample_posterior(problem, draws, single, priors, seed)
            theta, ends = centre[None], _quantiles(draws)
            covariance = np.atleast_2d(np.cov(draws.T))[None]
            # A posterior's tail never touches a bound, even where the data allow the bound.
            ends[~profiles.closed & (profiles.ends == 0) & ~request.has_prior(problem)[:, None]] = 0
        draws = drawing.thin(draws)[None]
    ends = _supported_ends(unknowns, theta, profiles, undetermined, ends)
    ends[~noise.has_size] = np.nan
    at_bound = ((theta == unknowns.lower) | (theta == unknowns.upper)) & ~undetermined
    return Estimates(theta, covariance, ends, undetermined, at_bound, draws, convergence)


def _widened(problem: Problem, noise: Noise, profiles: Profile, repeated: Estimates) -> Estimates:
    """Add the calibration errors to the repeatability.

    For a linear f, a half-width r and the calibration errors' half-width c give √(r² + c²). So from
    each end of a parameter's profile, the readings are moved by the remaining √(r² + c²) − r, along
    the calibration errors that move this parameter most. A refit then follows f's curvature.
    """
    theta, unknowns, sides = repeated.value, problem.unknowns, np.array([-1.0, 1.0])
    covariance = noise.calibration_shifts @ noise.calibration_shifts.mT
    variance, reach = diagonal(covariance)[..., None], np.abs(repeated.interval - theta[..., None])
    r = np.fmin(reach, noise.without_calibration().half_width[..., None])
    remaining = np.hypot(r, student(np.inf) * np.sqrt(variance)) - r
    # The axes are the parameter whose end is sought, the side, the batch, and all of θ.
    changes = np.einsum("bjs,bjk->jsbk", sides * remaining, quotient(covariance, variance))
    starts = np.moveaxis(profiles.end_points, 0, 2)
    moved = drawing.curved_draws(problem, profiles.estimate, changes, starts) - starts
    ends = repeated.interval + sides * np.maximum(sides * np.einsum("jsbj->bjs", moved), 0)
    bounds = _bounds(unknowns, theta)
    at_bound = np.where((bounds == 0) | (reach == 0), bounds, np.nan)
    ends, draws = np.where(sides * ends >= sides * bounds, at_bound, ends), repeated.draws
    if draws is not None:
        draws = drawing.with_calibration(problem, theta[0], select(noise, 0), draws[0], ends[0])[
            None
        ]
    return replace(repeated, covariance=noise.covariance, interval=ends, draws=draws)


def _bounds(unknowns: Unknowns, theta: Floats) -> Floats:
    """Return the bounds in the shape of the intervals."""
    return np.stack(np.broadcast_arrays(unknowns.lower, unknowns.upper, theta)[:2], axis=-1)


def _supported_ends(
    unknowns: Unknowns, theta: Floats, profile: Profile, undetermined: Mask, ends: Floats | None
) -> Floats:
    """Return the ends, by default the profile's, with NaN for each that the data do not set.

    An end on a bound is open, unless the bound is zero or the estimate itself.
    """
    closed, ends = (profile.closed, profile.ends) if ends is None else (np.True_, ends)
    bounds = _bounds(unknowns, theta)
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
    no_ends = np.empty((*theta.shape, 2))
    found = Estimates(theta, noise.covariance, no_ends, np.zeros_like(at_bound), at_bound)
    if not theta.size:
        return found
    if not noise.has_size[0]:
        raise InputError("a penalised fit needs more rows than these, to see a scatter.")
    draws = drawing.curved_draws(problem, theta[0], drawing.linear_changes(select(noise, 0), seed))
    ends = np.sort(np.dstack([_quantiles(draws), theta]))[..., ::2]  # they take in the estimate
    return replace(found, interval=ends, draws=draws[None])
