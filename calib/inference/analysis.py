"""From a solution to all that can be said of it: noise, profiles, intervals and draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Floats, member_of
from calib.inference.identify import Identification, UndeterminedGroup, identify
from calib.inference.intervals.bayes import Convergence, PriorDensity, sample_posterior
from calib.inference.intervals.estimates import (
    Estimates,
    bootstrap_draws,
    curved_draws,
    linear_changes,
    point_estimates,
    profile_draws,
    supported_ends,
    thin,
    wald_ends,
)
from calib.inference.intervals.profile import ENDS_ONLY, WHOLE_TRACE, Profile, profile
from calib.inference.noise.covariance import Allowance, Noise, Sampling, assess_noise
from calib.inference.noise.student import TAILS
from calib.inference.penalised import as_seen_by_data
from calib.inference.problem import Problem
from calib.inference.solver import BestFit, solve

IntervalMethod = Literal["profile", "bootstrap", "bayes", "wald"]


@dataclass(frozen=True)
class Request:
    """What is asked of an analysis.

    Draws, and the methods that rest on them ("bootstrap" and "bayes"), are for a lone problem.
    """

    interval: IntervalMethod = "profile"
    with_draws: bool = True
    priors: Sequence[PriorDensity] = ()
    seed: int = 0
    jobs: int | None = None


@dataclass(frozen=True)
class Analysis:
    """Every array has a leading axis of members; `member_of` gives one member's.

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
        posterior = sample_posterior(
            problem, draws, member_of(noise, 0), request.priors, request.seed
        )
        theta, draws, convergence = posterior.centre[None], posterior.draws, posterior.convergence
        covariance, ends = np.atleast_2d(np.cov(draws.T))[None], _quantiles(draws)
        informed = np.isin(range(len(unknowns)), [j for p in request.priors for j in p.members])
        for group in member_of(found, 0).groups():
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
    noise, theta = member_of(noise, 0), profiles.estimate[0]
    if request.interval == "wald":
        return problem.unknowns.clip(theta + linear_changes(noise, request.seed))
    if request.interval == "bootstrap":
        return bootstrap_draws(problem, theta, noise, request.seed, request.jobs)
    if request.interval == "bayes" and np.isnan(noise.scatter):
        raise InputError("a posterior needs more rows than parameters, to learn the scatter.")
    return profile_draws(problem, noise, member_of(profiles, 0), request.seed)


def _analyse_penalised(problem: Problem, solution: BestFit, noise: Noise, seed: int) -> Analysis:
    """Wahba's intervals, in which the penalty is a prior, bent by the problem's curvature."""
    if not noise.has_size[0]:
        raise InputError("a penalised fit needs more rows than these, to see a scatter.")
    theta, changes = solution.theta, linear_changes(member_of(noise, 0), seed)
    draws = curved_draws(problem, theta[0], changes)
    ends = _quantiles(draws)
    ends = np.stack([np.minimum(ends[..., 0], theta), np.maximum(ends[..., 1], theta)], axis=-1)
    estimates = point_estimates(
        problem.unknowns, theta, noise.covariance, ends, np.zeros(theta.shape, bool)
    )
    return Analysis(solution.solver, "wald", as_seen_by_data(noise), estimates, draws=draws[None])
