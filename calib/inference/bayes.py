"""A single problem's posterior, sampled with emcee."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Floats
from calib.inference.autocorrelation import whiten
from calib.inference.covariance import Noise
from calib.inference.likelihood import restricted_likelihood
from calib.inference.problem import Problem

_WALKERS, _STEPS, _MOST_STEPS = 32, 750, 6000
_LENGTH = 40  # autocorrelation times in a chain that counts as converged


@dataclass(frozen=True)
class PriorDensity:
    """A log density, up to a constant, over some of the free parameters, and a way to sample it.

    `shares_calibration` marks a prior from a test whose calibration errors may be this test's too.
    """

    parameters: list[int]
    log_density: Callable[[Floats], Floats]
    sample: Callable[[np.random.Generator, int], Floats]
    shares_calibration: bool = False


def normal_prior(
    parameters: list[int], mean: Floats, covariance: Floats, in_logs: bool = False
) -> PriorDensity:
    """Return a normal prior for the parameters at these positions, or for their logarithms."""
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)

    def log_density(values: Floats) -> Floats:
        x = np.log(np.maximum(values, 1e-300)) if in_logs else values
        return np.asarray(-0.5 * (((x - mean) @ inverse.T) ** 2).sum(-1) - in_logs * x.sum(-1))

    def sample(random: np.random.Generator, count: int) -> Floats:
        x = mean + random.normal(size=(count, len(mean))) @ root.T
        return np.asarray(np.exp(x) if in_logs else x)

    return PriorDensity(parameters, log_density, sample)


def uniform_prior(parameter: int, low: float, high: float) -> PriorDensity:
    """Return a flat prior between two limits, for the parameter at this position."""
    return PriorDensity(
        [parameter],
        lambda values: np.where((values >= low) & (values <= high), 0.0, -np.inf)[..., 0],
        lambda random, count: random.uniform(low, high, (count, 1)),
    )


def prior_from_draws(parameters: list[int], draws: Floats) -> PriorDensity:
    """A normal distribution matched to the draws, or to their logarithms if less skewed."""

    def skew(x: Floats) -> float:
        return float(np.abs((((x - x.mean(0)) / x.std(0)) ** 3).mean(0)).sum())

    in_logs = bool((draws > 0).all()) and skew(np.log(draws)) < skew(draws)
    x = np.log(draws) if in_logs else draws
    covariance = np.atleast_2d(np.cov(x.T)) + 1e-10 * np.diag(x.var(axis=0))
    return normal_prior(parameters, x.mean(0), covariance, in_logs)


@dataclass(frozen=True)
class Convergence:
    """The sampler's record."""

    converged: bool
    walkers: int
    steps: int
    autocorrelation_time: float
    effective_draws: float
    acceptance: float


def sample_posterior(
    problem: Problem, starts: Floats, noise: Noise, priors: Sequence[PriorDensity], seed: int
) -> tuple[Floats, Floats, Convergence]:
    """Sample from around `starts`, which are draws of the fit without priors.

    Returns:
        Draws of the parameters, the draw nearest their medians, and the sampler's record.
    """
    import emcee

    random, count = np.random.default_rng(seed), len(problem.unknowns)
    density = _log_posterior(problem, noise, priors, float(noise.scatter))

    # Walkers start at the likeliest of draws from the fit, the priors and both.
    trials = starts[random.integers(len(starts), size=16 * _WALKERS)]
    trials = trials + random.normal(size=trials.shape) * (
        0.05 * starts.std(axis=0) + 1e-9 * problem.sizes(starts[0])
    )
    for prior in priors:
        trials[::2, prior.parameters] = prior.sample(random, len(trials[::2]))
    inside = problem.unknowns.clip(trials)
    trials = 2 * inside - trials  # reflected at the bounds
    scales = 1 + (noise.sampling.series is not None)
    trials = np.column_stack([trials, random.normal(0, 0.1, (len(trials), scales))])
    state = trials[np.argsort(-density(trials))[:_WALKERS]]
    if not np.isfinite(density(state)).all():
        raise InputError("the priors leave no room for the parameters. Widen them.")

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(_WALKERS, state.shape[1], density, moves=moves, vectorize=True)
    walkers = emcee.State(state, random_state=np.random.RandomState(seed).get_state())
    converged = False
    while not converged and sampler.iteration < _MOST_STEPS:
        walkers = sampler.run_mcmc(walkers, _STEPS, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 3)[..., :count]
        with np.errstate(invalid="ignore"):  # a walker that never moved has no autocorrelation
            times = emcee.autocorr.integrated_time(chain, tol=0)
        time = float(np.nan_to_num(times, nan=len(chain)).max())
        converged = len(chain) > _LENGTH * time
    draws = chain.reshape(-1, count)
    distance = (((draws - np.median(draws, axis=0)) / draws.std(axis=0)) ** 2).sum(axis=1)
    convergence = Convergence(
        converged=converged,
        walkers=_WALKERS,
        steps=int(sampler.iteration),
        autocorrelation_time=time,
        effective_draws=len(draws) / time,
        acceptance=float(sampler.acceptance_fraction.mean()),
    )
    return draws, draws[distance.argmin()], convergence


def _log_posterior(
    problem: Problem, noise: Noise, priors: Sequence[PriorDensity], scatter: float
) -> Callable[[Floats], Floats]:
    """The density of (parameters, ln of the scatter, ln of the series' standard deviation).

    Both scales are in units of the observed scatter. The first has Jeffreys' prior and the second
    a half-Cauchy. The series' levels and the systematic errors are integrated out exactly.
    """
    count, sampling = len(problem.unknowns), noise.sampling
    effects = noise.basis @ noise.projected_errors
    if sampling.exchangeable_series is not None:
        levels = np.eye(sampling.series_count)[sampling.series] * problem.root_weight[:, None]
        effects = np.column_stack([effects, levels])
    effects = whiten(effects[sampling.order].T, noise.rho)
    normal, is_series = effects @ effects.T, np.arange(len(effects)) >= len(noise.sources)

    def density(state: Floats) -> Floats:
        theta, logs = problem.unknowns.clip(state[:, :count]), np.clip(state[:, count:], -15, 15)
        errors = whiten(problem.residuals(theta)[:, sampling.order], noise.rho)
        row_sd = scatter * np.exp(logs[:, 0] * ~noise.is_exact)
        products = np.zeros((len(state), len(effects) + 1, len(effects) + 1))
        products[:, :-1, :-1], products[:, -1, -1] = normal, np.vecdot(errors, errors)
        products[:, -1, :-1] = products[:, :-1, -1] = errors @ effects.T
        precision = np.where(is_series, scatter * np.exp(logs[:, -1:]), 1.0) ** -2
        rows, products = problem.row_count, products / row_sd[:, None, None] ** 2
        total = (
            restricted_likelihood(
                products, rows, 2 * rows * np.log(row_sd), precision, True
            ).deviance
            / -2
        )
        total -= logs[:, 0] ** 2 * noise.is_exact  # a stated scatter leaves its coordinate idle
        if sampling.exchangeable_series is not None:
            total += logs[:, 1] - np.log1p(np.exp(2 * logs[:, 1]))
        for prior in priors:
            total += prior.log_density(theta[:, prior.parameters])
        return np.where(
            (np.hstack([theta, logs]) == state).all(axis=1) & ~np.isnan(total), total, -np.inf
        )

    return density
