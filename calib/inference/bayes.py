"""The posterior of a single problem, sampled with emcee's ensemble of Markov chains.

The chains run over θ, the scatter, and the standard deviation of any series' levels. The levels
themselves and the systematic errors are integrated out exactly. The prior of θ is flat within its
bounds, times any `PriorDensity` that the caller gives.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Floats
from calib.inference.autocorrelation import whiten
from calib.inference.covariance import Noise
from calib.inference.likelihood import restricted_likelihood
from calib.inference.problem import Problem

# The walkers advance `_STEPS` at a time, until they converge or have taken `_MOST_STEPS`.
_WALKERS, _STEPS, _MOST_STEPS = 32, 750, 6000
_LENGTH = 40  # A chain counts as converged if it is longer than so many autocorrelation times.


@dataclass(frozen=True)
class PriorDensity:
    """A prior over some of the free parameters, and a way to sample it.

    Attributes:
        parameters: The positions of those parameters in θ.
        log_density: Returns the log density, up to a constant, of values of shape
            (..., parameters).
        sample: Given a generator and a count, returns draws of shape (count, parameters).
        shares_calibration: Whether the prior comes from a test whose calibration errors may be this
            test's too.
    """

    parameters: list[int]
    log_density: Callable[[Floats], Floats]
    sample: Callable[[np.random.Generator, int], Floats]
    shares_calibration: bool = False


def normal_prior(
    parameters: list[int], mean: Floats, covariance: Floats, in_logs: bool = False
) -> PriorDensity:
    """Return a normal or a log-normal prior.

    Args:
        parameters: The positions of the parameters in θ.
        mean: The mean. Shape (parameters,).
        covariance: The covariance, which must be positive definite. Shape (parameters, parameters).
        in_logs: Whether the mean and the covariance are those of the parameters' natural
            logarithms.

    Returns:
        The prior, as a density of the parameters themselves.
    """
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
    """Return a uniform prior for one parameter.

    Args:
        parameter: The parameter's position in θ.
        low: The lower limit.
        high: The upper limit.

    Returns:
        The prior, whose density is zero outside the limits.
    """
    return PriorDensity(
        [parameter],
        lambda values: np.where((values >= low) & (values <= high), 0.0, -np.inf)[..., 0],
        lambda random, count: random.uniform(low, high, (count, 1)),
    )


def prior_from_draws(parameters: list[int], draws: Floats) -> PriorDensity:
    """Return a normal or a log-normal prior that has the mean and the covariance of some draws.

    Args:
        parameters: The positions of the parameters in θ.
        draws: Draws of those parameters. Shape (draws, parameters).

    Returns:
        A log-normal prior if the draws are positive and their logarithms are less skewed, and
        otherwise a normal prior.
    """

    def skew(x: Floats) -> float:
        return float(np.abs((((x - x.mean(0)) / x.std(0)) ** 3).mean(0)).sum())

    in_logs = bool((draws > 0).all()) and skew(np.log(draws)) < skew(draws)
    x = np.log(draws) if in_logs else draws
    covariance = np.atleast_2d(np.cov(x.T)) + 1e-10 * np.diag(x.var(axis=0))
    return normal_prior(parameters, x.mean(0), covariance, in_logs)


@dataclass(frozen=True)
class Convergence:
    """The diagnostics of the sampler. The first third of each chain is discarded as burn-in.

    Attributes:
        converged: Whether the chains are long enough, compared with their autocorrelation time.
        walkers: The number of chains.
        steps: The steps that each walker took, including the burn-in.
        autocorrelation_time: The longest integrated autocorrelation time of any parameter, in
            steps.
        effective_draws: The number of draws after the burn-in, divided by that time.
        acceptance: The share of the proposed moves that were accepted.
    """

    converged: bool
    walkers: int
    steps: int
    autocorrelation_time: float
    effective_draws: float
    acceptance: float


def sample_posterior(
    problem: Problem, starts: Floats, noise: Noise, priors: Sequence[PriorDensity], seed: int
) -> tuple[Floats, Floats, Convergence]:
    """Sample the posterior of a single problem.

    Args:
        problem: A single problem.
        starts: Draws of the fit without priors, around which the walkers start.
            Shape (draws, unknowns).
        noise: The problem's errors, with no batch axis.
        priors: The priors on some of the parameters.
        seed: The seed of the sampler.

    Returns:
        The draws, of shape (draws, unknowns); the draw that is nearest their medians, of shape
        (unknowns,); and the sampler's diagnostics.

    Raises:
        InputError: If too few starting points have a posterior density above zero.
    """
    import emcee

    random, unknown_count = np.random.default_rng(seed), len(problem.unknowns)
    density = _log_posterior(problem, noise, priors, float(noise.scatter))

    # The walkers start at the most probable of many trials. The trials are draws from the fit, and
    # in half of them the parameters that have priors are drawn from those priors.
    trials = starts[random.integers(len(starts), size=16 * _WALKERS)]
    trials = trials + random.normal(size=trials.shape) * (
        0.05 * starts.std(axis=0) + 1e-9 * problem.sizes(starts[0])
    )
    for prior in priors:
        trials[::2, prior.parameters] = prior.sample(random, len(trials[::2]))
    inside = problem.unknowns.clip(trials)
    trials = 2 * inside - trials  # This reflects the trials at the bounds.
    scale_count = 1 + (noise.sampling.series is not None)
    trials = np.column_stack([trials, random.normal(0, 0.1, (len(trials), scale_count))])
    state = trials[np.argsort(-density(trials))[:_WALKERS]]
    if not np.isfinite(density(state)).all():
        raise InputError("the priors leave no room for the parameters. Widen them.")

    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(_WALKERS, state.shape[1], density, moves=moves, vectorize=True)
    walkers = emcee.State(state, random_state=np.random.RandomState(seed).get_state())
    converged = False
    while not converged and sampler.iteration < _MOST_STEPS:
        walkers = sampler.run_mcmc(walkers, _STEPS, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 3)[..., :unknown_count]
        # A walker that never moved has no autocorrelation time.
        with np.errstate(invalid="ignore"):
            times = emcee.autocorr.integrated_time(chain, tol=0)
        time = float(np.nan_to_num(times, nan=len(chain)).max())
        converged = len(chain) > _LENGTH * time
    draws = chain.reshape(-1, unknown_count)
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
    """Return the log posterior density, as a function of the walkers' states.

    A state is θ, the logarithm of the scatter and, if there are series, the logarithm of their
    levels' standard deviation. Both scales are in units of the observed scatter. The first has
    Jeffreys' prior and the second a half-Cauchy prior. The series' levels and the systematic errors
    are integrated out exactly.

    Args:
        problem: A single problem.
        noise: Its errors, with no batch axis.
        priors: The priors on some of the parameters.
        scatter: The observed standard deviation of a weighted reading.

    Returns:
        A function from states, of shape (walkers, coordinates), to log densities, of shape
        (walkers,).
    """
    unknown_count, sampling = len(problem.unknowns), noise.sampling
    effects = noise.basis @ noise.projected_errors
    if sampling.exchangeable_series is not None:
        levels = np.eye(sampling.series_count)[sampling.series] * problem.root_weight[:, None]
        effects = np.column_stack([effects, levels])
    effects = whiten(effects[sampling.order].T, noise.rho)
    normal, is_series = effects @ effects.T, np.arange(len(effects)) >= len(noise.sources)

    def density(state: Floats) -> Floats:
        theta, log_scales = (
            problem.unknowns.clip(state[:, :unknown_count]),
            np.clip(state[:, unknown_count:], -15, 15),
        )
        errors = whiten(problem.residuals(theta)[:, sampling.order], noise.rho)
        row_sd = scatter * np.exp(log_scales[:, 0] * ~noise.is_exact)
        products = np.zeros((len(state), len(effects) + 1, len(effects) + 1))
        products[:, :-1, :-1], products[:, -1, -1] = normal, np.vecdot(errors, errors)
        products[:, -1, :-1] = products[:, :-1, -1] = errors @ effects.T
        precision = np.where(is_series, scatter * np.exp(log_scales[:, -1:]), 1.0) ** -2
        rows, products = problem.row_count, products / row_sd[:, None, None] ** 2
        log_density = (
            restricted_likelihood(
                products, rows, 2 * rows * np.log(row_sd), precision, True
            ).deviance
            / -2
        )
        # If the scatter is stated, its coordinate is unused, and this term keeps it near 0.
        log_density -= log_scales[:, 0] ** 2 * noise.is_exact
        if sampling.exchangeable_series is not None:
            log_density += log_scales[:, 1] - np.log1p(np.exp(2 * log_scales[:, 1]))
        for prior in priors:
            log_density += prior.log_density(theta[:, prior.parameters])
        return np.where(
            (np.hstack([theta, log_scales]) == state).all(axis=1) & ~np.isnan(log_density),
            log_density,
            -np.inf,
        )

    return density
