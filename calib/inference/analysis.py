"""Turn a solution into each parameter's status, standard error, interval and repeatability.

`analyse` shows the order of the steps. The repeatability is found first, by the method that was
asked for, and the calibration errors then widen it to the interval. Whether a parameter is
determined is a question about the rows, so the calibration errors have no part in that decision.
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
from calib.inference.solver import BestFit, is_too_large_to_profile, mostly_from_data, solve

IntervalMethod = Literal["profile", "bootstrap", "bayes", "wald"]


@dataclass(frozen=True)
class Request:
    """The options of an analysis.

    Draws, and the methods that rest on them ("bootstrap" and "bayes"), are for a single problem.

    Attributes:
        interval: The method of the intervals.
        with_draws: Whether to make draws of θ. The methods "bootstrap" and "bayes" need them.
        priors: The priors for the method "bayes".
        seed: The seed of the random numbers.
        jobs: The number of worker processes for the bootstrap, as in `run_tasks`.
    """

    interval: IntervalMethod = "profile"
    with_draws: bool = True
    priors: Sequence[PriorDensity] = ()
    seed: int = 0
    jobs: int | None = None

    def has_prior(self, problem: Problem) -> Mask:
        """Mark the parameters to which one of the `priors` applies.

        Args:
            problem: The problem whose parameters the priors refer to.

        Returns:
            The mask. Shape (unknowns,).
        """
        return np.isin(range(len(problem.names)), [j for p in self.priors for j in p.parameters])


@dataclass(frozen=True)
class Estimates:
    """The results for each problem and parameter, under one set of errors.

    Attributes:
        value: The estimates. Shape (batch, unknowns).
        covariance: Their covariance. Shape (batch, unknowns, unknowns).
        interval: The ends of the 95% intervals, with NaN for an open end.
            Shape (batch, unknowns, 2).
        undetermined: Marks the parameters that the data do not determine. Shape (batch, unknowns).
        at_bound: Marks the determined parameters that are on a bound. Shape (batch, unknowns).
        draws: Equally likely values of θ. They are None if the errors have no size, and are made
            only on request unless the fit is penalised. Shape (batch, draws, unknowns).
        convergence: The diagnostics of the sampler, if one was run.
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
        """The standard errors, with NaN if undetermined or on a bound. Shape (batch, unknowns)."""
        variance = diagonal(self.covariance)
        has_stderr = (variance > 0) & ~self.at_bound & ~self.undetermined
        return np.sqrt(np.where(has_stderr, variance, np.nan))


@dataclass(frozen=True)
class Analysis:
    """Everything that is inferred of a batch. `select` gives the part for one problem.

    Attributes:
        solver: The name of the solver that found the estimate.
        interval: The method that gave the intervals.
        noise: All the errors, linearised at the estimate.
        estimates: The results with all the errors.
        repeatability: The results without the calibration errors.
        profile: The profiles without the calibration errors. A penalised fit has none, and nor has
            a fit with no unknowns.
        identification: The links between undetermined parameters, wherever there is a `profile`.
        on_prior: The groups of parameters that would be undetermined without a prior.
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
        """The estimates. Shape (batch, unknowns)."""
        return self.estimates.value

    @property
    def draws(self) -> Floats | None:
        """The draws with all the errors, if there are any. Shape (batch, draws, unknowns)."""
        return self.estimates.draws

    def undetermined_groups(self) -> list[UndeterminedGroup]:
        """Return the groups of a single problem that neither the rows nor a prior determine."""
        groups = self.identification.groups() if self.identification else []
        return [group for group in groups if self.estimates.undetermined[group.parameters[0]]]


def analyse(
    problem: Problem, solution: BestFit, noise_at: Callable[[Floats], Noise], request: Request
) -> Analysis:
    """Find the status and the intervals of every parameter.

    If a profile finds a better minimum than the solution, the problem is solved again from there.

    Args:
        problem: A single problem or a batch, with its final weights.
        solution: The estimates, and the local minima that the search reached.
        noise_at: `assess_noise` with the problem's terms, as a function of an estimate of shape
            (batch, unknowns).
        request: The options of the analysis.

    Returns:
        The estimates with their intervals and their repeatability.

    Raises:
        InputError: If a joint fit is too large for "bootstrap" or "bayes"; if the rows are too few
            for a posterior or a penalised fit; or if the priors leave no room for the parameters.
    """
    theta, levels = solution.theta, WHOLE_TRACE if request.with_draws else ENDS_ONLY
    noise = noise_at(theta)
    if is_too_large_to_profile(problem):
        if request.interval in ("bootstrap", "bayes"):
            raise InputError(
                f"a joint fit of {len(problem.unknowns):,} parameters to {problem.row_count:,} "
                f"rows is too large for --interval {request.interval}. Leave that out."
            )
        request, levels = replace(request, interval="wald"), ENDS_ONLY
    if problem.prior or not len(problem.unknowns):
        estimates = _penalised(problem, theta, noise, request.seed)
        repeatability = _penalised(problem, theta, noise.without_calibration(), request.seed)
        noise, method = replace(noise, basis=mostly_from_data(noise.basis)), request.interval
        return Analysis(
            solution.solver, "wald" if problem.prior else method, noise, estimates, repeatability
        )

    profiles = profile(problem, theta, noise.without_calibration(), levels)
    for _ in range(3):  # A profile can find a better minimum.
        if (profiles.better == theta).all():
            break
        noise = noise_at(theta := solve(problem, solution.solver, profiles.better).theta)
        profiles = profile(problem, theta, noise.without_calibration(), levels)
    identification = identify(problem, solution.minima, noise.without_calibration(), profiles)
    undetermined, on_prior, has_prior = identification.undetermined, [], request.has_prior(problem)
    for group in select(identification, 0).groups() if request.priors else ():
        # Priors determine a group if at most one of its parameters has no prior. A group of one
        # parameter needs a prior on that parameter.
        if (~has_prior[list(group.parameters)]).sum() < min(2, len(group.parameters)):
            on_prior.append(group)
            undetermined[0, list(group.parameters)] = False

    repeatability = _estimates(
        problem, noise.without_calibration(), profiles, undetermined, request
    )
    # A prior that is independent of the rig constrains its errors, so the sampler needs them all.
    shared_prior = any(prior.shares_calibration for prior in request.priors)
    is_direct = request.interval == "wald" or (request.interval == "bayes" and not shared_prior)
    if not any(noise.is_calibration):
        estimates = repeatability
    elif is_direct or not noise.without_calibration().has_size.all():
        wider_profiles = profile(problem, theta, noise, levels)
        estimates = _estimates(problem, noise, wider_profiles, undetermined, request)
    else:
        estimates = _widened(problem, noise, profiles, repeatability)
    details = profiles, identification, tuple(on_prior)
    return Analysis(solution.solver, request.interval, noise, estimates, repeatability, *details)


def _estimates(
    problem: Problem, noise: Noise, profiles: Profile, undetermined: Mask, request: Request
) -> Estimates:
    """Find the intervals and the draws by the method that was asked for.

    Args:
        problem: A single problem or a batch.
        noise: The errors that the intervals are to include.
        profiles: The profiles under those errors.
        undetermined: Marks the undetermined parameters. Shape (batch, unknowns).
        request: The options of the analysis.

    Returns:
        The results under those errors.

    Raises:
        InputError: If the method is "bayes" and the scatter is unknown.
    """
    theta, unknowns, method = profiles.estimate, problem.unknowns, request.interval
    covariance, ends, draws, convergence = noise.covariance, None, None, None
    if method == "wald":
        half_width = noise.half_width
        ends = np.stack(
            [unknowns.clip(theta - half_width), unknowns.clip(theta + half_width)], axis=-1
        )
    if method == "bayes" and np.isnan(noise.scatter).any():
        raise InputError("a posterior needs more rows than parameters, to estimate the scatter.")
    if request.with_draws and noise.has_size[0]:
        single_noise, seed, priors = select(noise, 0), request.seed, request.priors
        if method == "wald":
            draws = unknowns.clip(theta + drawing.linear_changes(single_noise, seed))
        elif method == "bootstrap":
            draws = drawing.bootstrap_draws(problem, theta[0], single_noise, seed, request.jobs)
            ends = _quantiles(draws)
        else:
            draws = drawing.profile_draws(problem, single_noise, select(profiles, 0), seed)
        if method == "bayes":
            draws, centre, convergence = sample_posterior(
                problem, draws, single_noise, priors, seed
            )
            theta, ends = centre[None], _quantiles(draws)
            covariance = np.atleast_2d(np.cov(draws.T))[None]
            # A posterior's tail never touches a bound, even where the data allow the bound.
            ends[~profiles.closed & (profiles.ends == 0) & ~request.has_prior(problem)[:, None]] = 0
        draws = drawing.thin(draws)[None]
    ends = _supported_ends(unknowns, theta, profiles, undetermined, ends)
    ends[~noise.has_size] = np.nan
    at_bound = ((theta == unknowns.lower) | (theta == unknowns.upper)) & ~undetermined
    return Estimates(theta, covariance, ends, undetermined, at_bound, draws, convergence)


def _widened(
    problem: Problem, noise: Noise, profiles: Profile, repeatability: Estimates
) -> Estimates:
    """Add the calibration errors to the repeatability.

    For a linear f, a half-width r and the calibration errors' half-width c give √(r² + c²). So from
    each end of a parameter's profile, the readings are moved by the remaining √(r² + c²) − r, along
    the calibration errors that move this parameter most. A refit then follows f's curvature.

    Args:
        problem: A single problem or a batch.
        noise: All the errors.
        profiles: The profiles without the calibration errors.
        repeatability: The results without the calibration errors.

    Returns:
        The results with all the errors.
    """
    theta, unknowns, sides = repeatability.value, problem.unknowns, np.array([-1.0, 1.0])
    covariance = noise.calibration_shifts @ noise.calibration_shifts.mT
    variance, distance = (
        diagonal(covariance)[..., None],
        np.abs(repeatability.interval - theta[..., None]),
    )
    r = np.fmin(distance, noise.without_calibration().half_width[..., None])
    remaining = np.hypot(r, student(np.inf) * np.sqrt(variance)) - r
    # The axes are the parameter whose end is sought, the side, the batch, and all of θ.
    changes = np.einsum("bjs,bjk->jsbk", sides * remaining, quotient(covariance, variance))
    starts = np.moveaxis(profiles.end_points, 0, 2)
    moved = drawing.curved_draws(problem, profiles.estimate, changes, starts) - starts
    ends = repeatability.interval + sides * np.maximum(sides * np.einsum("jsbj->bjs", moved), 0)
    bounds = _bounds(unknowns, theta)
    at_bound = np.where((bounds == 0) | (distance == 0), bounds, np.nan)
    ends, draws = np.where(sides * ends >= sides * bounds, at_bound, ends), repeatability.draws
    if draws is not None:
        draws = drawing.with_calibration(problem, theta[0], select(noise, 0), draws[0], ends[0])[
            None
        ]
    return replace(repeatability, covariance=noise.covariance, interval=ends, draws=draws)


def _bounds(unknowns: Unknowns, theta: Floats) -> Floats:
    """Return the bounds in the shape of the intervals, which is (batch, unknowns, 2)."""
    return np.stack(np.broadcast_arrays(unknowns.lower, unknowns.upper, theta)[:2], axis=-1)


def _supported_ends(
    unknowns: Unknowns, theta: Floats, profile: Profile, undetermined: Mask, ends: Floats | None
) -> Floats:
    """Replace with NaN each end of an interval that the data do not set.

    An end on a bound is open, unless the bound is zero or the estimate itself.

    Args:
        unknowns: The parameters, with their bounds.
        theta: The estimates. Shape (batch, unknowns).
        profile: The profiles, which always give an undetermined parameter's ends.
        undetermined: Marks the undetermined parameters. Shape (batch, unknowns).
        ends: The ends from another method, or None for the profile's. Shape (batch, unknowns, 2).

    Returns:
        The ends. Shape (batch, unknowns, 2).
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
    is_supported = profile.closed & ~(capped & undetermined[:, None, None]).any(axis=-1)
    return np.where(undetermined[..., None], np.where(is_supported, profile.ends, np.nan), ends)


def _quantiles(draws: Floats) -> Floats:
    """Return the 95% intervals, (1, unknowns, 2), from draws of shape (draws, unknowns)."""
    return np.quantile(draws, TAILS, axis=0).T[None]


def _penalised(problem: Problem, theta: Floats, noise: Noise, seed: int) -> Estimates:
    """Return Wahba's intervals, in which the penalty is a prior, adjusted for the curvature of f.

    Args:
        problem: A single penalised problem, or any problem with no unknowns.
        theta: The estimate. Shape (batch, unknowns).
        noise: The errors that the intervals are to include.
        seed: The seed of the draws.

    Returns:
        The results, whose intervals are the quantiles of their draws.

    Raises:
        InputError: If the rows are too few to give the errors a size.
    """
    at_bound = (theta == problem.unknowns.lower) | (theta == problem.unknowns.upper)
    no_ends = np.empty((*theta.shape, 2))
    estimates = Estimates(theta, noise.covariance, no_ends, np.zeros_like(at_bound), at_bound)
    if not theta.size:
        return estimates
    if not noise.has_size[0]:
        raise InputError("a penalised fit needs more rows than these to estimate the scatter.")
    draws = drawing.curved_draws(problem, theta[0], drawing.linear_changes(select(noise, 0), seed))
    # The intervals are extended, if need be, to contain the estimate.
    ends = np.sort(np.dstack([_quantiles(draws), theta]))[..., ::2]
    return replace(estimates, interval=ends, draws=draws[None])
