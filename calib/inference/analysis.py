"""From a solution to each parameter's status, standard error and interval, and draws of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from calib.errors import InputError
from calib.inference.autocorrelation import accumulate, whiten
from calib.inference.bayes import Convergence, PriorDensity, sample_posterior
from calib.inference.covariance import (
    TAILS,
    Allowance,
    Noise,
    Sampling,
    assess_noise,
    jackknife_changes,
    student,
)
from calib.inference.identify import Identification, UndeterminedGroup, identify
from calib.inference.problem import Floats, Mask, Problem, Unknowns, diagonal, select
from calib.inference.profile import ENDS_ONLY, WHOLE_TRACE, Profile, profile
from calib.inference.solver import BestFit, as_seen_by_data, refit, solve

DRAWS = 512
RESAMPLES = 2000
_MOST_ROWS_REFITTED = 2000
# Webb's six weights: two signs alone give too few distinct resamples of a few series.
_WEBB = np.sqrt([0.5, 1.0, 1.5]) * [[-1], [1]]

IntervalMethod = Literal["profile", "bootstrap", "bayes", "wald"]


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


def linear_changes(noise: Noise, seed: int) -> Floats:
    """Changes of the parameters from Student's distribution, spread evenly and in ± pairs."""
    count, dof = len(noise.dof), noise.dof.min()
    if count == 1:
        standard = stdtrit(dof, (np.arange(DRAWS)[:, None] + 0.5) / DRAWS)
    else:
        from scipy.stats import qmc  # slow to import

        cube = qmc.Sobol(count + 1, seed=seed).random(DRAWS // 2).clip(1e-9, 1 - 1e-9)
        half = ndtri(cube[:, 1:]) * np.sqrt(dof / chdtri(dof, cube[:, :1]))
        standard = np.vstack([half, -half])
    errors = np.sqrt(np.diag(noise.covariance))
    safe = np.where(errors > 0, errors, 1)
    values, axes = np.linalg.eigh(noise.covariance / np.outer(safe, safe))
    root = axes * np.sqrt(np.maximum(values, 0)) @ axes.T
    return np.asarray(standard @ root * errors * student(noise.dof) / student(dof))


def profile_draws(problem: Problem, noise: Noise, profile: Profile, seed: int) -> Floats:
    """Draws that follow the profile of a sole parameter, or the curvature with several."""
    if len(profile.estimate) > 1:
        return curved_draws(problem, profile.estimate, linear_changes(noise, seed))
    roots = stdtrit(noise.dof, (np.arange(DRAWS) + 0.5) / DRAWS) / student(noise.dof)
    values, traced = profile.trace(0)
    draws = np.interp(roots, traced, values)
    for tail, end, inner in ((roots < traced[0], 0, 1), (roots > traced[-1], -1, -2)):
        if traced[end] != traced[inner]:
            slope = (values[end] - values[inner]) / (traced[end] - traced[inner])
            draws[tail] += slope * (roots[tail] - traced[end])
    return problem.unknowns.clip(draws[:, None])


def curved_draws(problem: Problem, theta: Floats, changes: Floats) -> Floats:
    """Turn normal changes of the parameters into draws that respect curvature and bounds.

    It is the errors of the observations that are normal, not those of the parameters. So each
    change is turned into the predictions that the linearised problem gives, and those are fitted.
    """
    sample = problem.sample(32)
    if penalty := problem.penalty:  # it must keep its weight against the fewer rows
        share = sample.row_count / problem.row_count
        sample = replace(sample, penalty=replace(penalty, matrix=penalty.matrix * np.sqrt(share)))
    slopes = sample.jacobian(theta) / sample.root_weight[:, None]
    targets = sample.predict(theta) + changes @ slopes.T
    return refit(sample, np.tile(theta, (len(changes), 1)), targets, anchors=theta + changes)[0]


def bootstrap_draws(
    problem: Problem, theta: Floats, noise: Noise, seed: int, jobs: int | None
) -> Floats:
    """Refits to the fitted curve plus resampled errors.

    A series keeps its residuals together and is flipped and scaled as one (a wild bootstrap).
    Each resample is also rescaled by a draw of how far the scatter itself may be off, which is
    what keeps the interval wide enough with few series or few rows.
    """
    random, rows = np.random.default_rng(seed), problem.row_count
    residuals, series, order = problem.residuals(theta), noise.sampling.series, noise.sampling.order
    if noise.is_exact and series is None:  # the errors are stated, whatever the residuals are
        pool, dof = noise.scatter * ndtri((np.arange(1000) + 0.5) / 1000), float(noise.row_dof)
    elif series is not None:
        changes = jackknife_changes(residuals, noise.basis, series)
        pool = residuals - (noise.basis * changes[series]).sum(axis=1)
        pool, dof = pool * np.sqrt(1 - 1 / len(changes)), len(changes) - 1.0
    else:
        pool = whiten(residuals[order], noise.rho)
        pool = pool - pool.mean()
        pool *= np.nan_to_num(noise.scatter) / max(pool.std(), 1e-300)
        dof = float(noise.row_dof)

    def errors(count: int) -> Floats:
        if series is not None:
            drawn = random.choice(_WEBB.ravel(), (count, len(changes)))[:, series] * pool
        else:
            drawn = random.choice(pool, (count, rows))
            drawn[:, 1:] *= np.sqrt(1 - noise.rho**2)
            drawn[:, order] = accumulate(drawn.copy(), noise.rho)
        factor = dof / random.chisquare(dof, (count, 1))
        shared = random.normal(size=(count, noise.shared.shape[1]))
        shared *= np.sqrt(1 + noise.estimated * (factor - 1) * (series is None))
        return np.asarray(drawn * np.sqrt(factor) + shared @ noise.shared.T)

    if rows <= _MOST_ROWS_REFITTED:
        targets = problem.predict(theta) + errors(RESAMPLES) / problem.root_weight
        return refit(problem, np.tile(theta, (RESAMPLES, 1)), targets, jobs=jobs)[0]
    moved = [errors(10) @ noise.basis @ noise.to_parameters.T for _ in range(RESAMPLES // 10)]
    return curved_draws(problem, theta, np.vstack(moved))


def thin(draws: Floats) -> Floats:
    """At most `DRAWS` of them, taken evenly along the first parameter."""
    picks = ((np.arange(DRAWS) + 0.5) * len(draws) / DRAWS).astype(int)
    return draws[np.argsort(draws[:, 0], kind="stable")[picks]] if len(draws) > DRAWS else draws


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
class Analysis:
    """Every array has a leading axis of members; `select` gives one member's.

    Attributes:
        solver: The library that found the least-squares estimate.
        draws: (members, draws, unknowns); None unless asked for and the errors have a size.
        on_prior: The groups that are undetermined but for a prior.
    """

    solver: str
    interval: IntervalMethod | Literal["averaged"]
    noise: Noise
    estimates: Estimates
    profile: Profile | None = None
    identification: Identification | None = None
    draws: Floats | None = None
    on_prior: tuple[UndeterminedGroup, ...] = ()
    convergence: Convergence | None = None

    @property
    def theta(self) -> Floats:
        return self.estimates.value

    def undetermined_groups(self) -> list[UndeterminedGroup]:
        """Of one member."""
        groups = self.identification.groups() if self.identification else []
        return [group for group in groups if self.estimates.undetermined[group.members[0]]]


def analyse(
    problem: Problem,
    solution: BestFit,
    sampling: Sampling,
    shared_errors: Callable[[Floats], Floats],
    request: Request,
    allowance: Allowance | None = None,
) -> Analysis:
    """`shared_errors` gives `Noise.shared` at an estimate."""
    theta, levels = solution.theta, WHOLE_TRACE if request.with_draws else ENDS_ONLY
    unknowns = problem.unknowns
    noise = assess_noise(problem, theta, sampling, shared_errors(theta), allowance)
    if not len(unknowns):
        no_ends = np.empty((*theta.shape, 2))
        nothing = point_estimates(unknowns, theta, noise.covariance, no_ends, theta > 0)
        return Analysis(solution.solver, request.interval, noise, nothing)
    if problem.penalty:
        return _analyse_penalised(problem, solution, noise, request.seed)

    profiles = profile(problem, theta, noise, levels)
    for _ in range(3):  # a profile can come upon a better minimum
        if (profiles.better == theta).all():
            break
        theta = solve(problem, profiles.better).theta
        noise = assess_noise(problem, theta, sampling, shared_errors(theta), allowance)
        profiles = profile(problem, theta, noise, levels)
    found = identify(problem, solution.minima, noise, profiles)
    draws = _draw(problem, noise, profiles, request) if request.with_draws else None

    undetermined, covariance, ends = found.undetermined, noise.covariance, None
    on_prior, convergence = [], None
    if request.interval == "wald":
        ends = wald_ends(unknowns, theta, noise)
    elif request.interval == "bootstrap" and draws is not None:
        ends = _quantiles(draws)
    elif request.interval == "bayes" and draws is not None:
        posterior = sample_posterior(problem, draws, select(noise, 0), request.priors, request.seed)
        theta, draws, convergence = posterior.centre[None], posterior.draws, posterior.convergence
        covariance, ends = np.atleast_2d(np.cov(draws.T))[None], _quantiles(draws)
        informed = np.isin(range(len(unknowns)), [j for p in request.priors for j in p.members])
        for group in select(found, 0).groups():
            if (~informed[list(group.members)]).sum() < min(2, len(group.members)):
                on_prior.append(group)
                undetermined[0, list(group.members)] = False
        # A posterior's tail never touches a bound, even where the data allow the bound.
        ends[~profiles.closed & (profiles.ends == 0) & ~informed[:, None]] = 0.0

    ends = supported_ends(unknowns, theta, profiles, undetermined, ends)
    ends[~noise.has_size] = np.nan
    return Analysis(
        solver=solution.solver,
        interval=request.interval,
        noise=noise,
        estimates=point_estimates(unknowns, theta, covariance, ends, undetermined),
        profile=profiles,
        identification=found,
        draws=thin(draws)[None] if draws is not None and noise.has_size[0] else None,
        on_prior=tuple(on_prior),
        convergence=convergence,
    )


def _quantiles(draws: Floats) -> Floats:
    return np.quantile(draws, TAILS, axis=0).T[None]


def _draw(problem: Problem, noise: Noise, profiles: Profile, request: Request) -> Floats:
    noise, theta = select(noise, 0), profiles.estimate[0]
    if request.interval == "wald":
        return problem.unknowns.clip(theta + linear_changes(noise, request.seed))
    if request.interval == "bootstrap":
        return bootstrap_draws(problem, theta, noise, request.seed, request.jobs)
    if request.interval == "bayes" and np.isnan(noise.scatter):
        raise InputError("a posterior needs more rows than parameters, to learn the scatter.")
    return profile_draws(problem, noise, select(profiles, 0), request.seed)


def _analyse_penalised(problem: Problem, solution: BestFit, noise: Noise, seed: int) -> Analysis:
    """Wahba's intervals, in which the penalty is a prior, bent by the problem's curvature."""
    if not noise.has_size[0]:
        raise InputError("a penalised fit needs more rows than these, to see a scatter.")
    theta, changes = solution.theta, linear_changes(select(noise, 0), seed)
    draws = curved_draws(problem, theta[0], changes)
    ends = _quantiles(draws)
    ends = np.stack([np.minimum(ends[..., 0], theta), np.maximum(ends[..., 1], theta)], axis=-1)
    estimates = point_estimates(
        problem.unknowns, theta, noise.covariance, ends, np.zeros(theta.shape, bool)
    )
    return Analysis(solution.solver, "wald", as_seen_by_data(noise), estimates, draws=draws[None])
