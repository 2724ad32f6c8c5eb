"""The posterior, sampled with emcee."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.fitting.model import Model
from calib.fitting.noise import Noise, whiten
from calib.fitting.priors import Prior
from calib.laws.law import Floats

MOST_ROWS = 20_000
_WALKERS, _STEPS, _MOST_STEPS = 32, 750, 6000
_LENGTH = 40  # autocorrelation times in a chain that counts as converged


@dataclass(frozen=True)
class Posterior:
    """Draws of the parameters, the draw nearest their medians, and the sampler's record."""

    draws: Floats
    centre: Floats
    convergence: dict[str, Any]


def sample_posterior(
    model: Model, starts: Floats, noise: Noise, priors: Sequence[Prior], seed: int
) -> Posterior:
    """Sample from around `starts`, which are draws of the fit without priors."""
    try:
        import emcee
    except ImportError:
        raise InputError(
            "--interval bayes needs emcee. Install it with: python -m pip install emcee"
        ) from None
    if noise.scatter is None:
        raise InputError("--interval bayes needs more rows than parameters, to learn the scatter.")
    if len(model.points) > MOST_ROWS:
        raise InputError(f"--interval bayes takes at most {MOST_ROWS:,} rows. Use profile.")
    random, count = np.random.default_rng(seed), len(model.free)
    density = _log_posterior(model, noise, priors, noise.scatter)

    # Walkers start at the likeliest of draws from the fit, the priors and both.
    trials = starts[random.integers(len(starts), size=16 * _WALKERS)]
    trials = trials + random.normal(size=trials.shape) * (
        0.05 * starts.std(axis=0) + 1e-9 * model.sizes(starts[0])
    )
    for prior in priors:
        trials[::2, prior.members] = prior.sample(random, len(trials[::2]))
    inside = np.clip(trials, model.lower, model.upper)
    trials = 2 * inside - trials  # reflected at the bounds
    scales = 1 + (noise.series is not None)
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
    convergence = {
        "converged": converged,
        "walkers": _WALKERS,
        "steps": int(sampler.iteration),
        "autocorrelation_time": time,
        "effective_draws": len(draws) / time,
        "acceptance": float(sampler.acceptance_fraction.mean()),
    }
    return Posterior(draws, draws[distance.argmin()], convergence)


def _log_posterior(
    model: Model, noise: Noise, priors: Sequence[Prior], scatter: float
) -> Callable[[Floats], Floats]:
    """The density of (parameters, ln of the scatter, ln of the series' spread).

    Both scales are in units of the observed scatter. The first has Jeffreys' prior and the second
    a half-Cauchy. Series offsets and shared errors are normal, and are integrated out exactly.
    """
    count, rows = len(model.free), len(model.points)
    effects = noise.shared
    if noise.series is not None:
        offsets = noise.series[:, None] == np.arange(noise.series.max() + 1)
        effects = np.column_stack([effects, offsets * model.points.root_weight[:, None]])
    effects = whiten(effects[noise.order], noise.rho)
    normal, stated = effects.T @ effects, noise.shared.shape[1]

    def density(state: Floats) -> Floats:
        theta, logs = state[:, :count], state[:, count:]
        allowed = ((theta >= model.lower) & (theta <= model.upper)).all(1) & (
            np.abs(logs) < 15
        ).all(1)
        theta, logs = np.clip(theta, model.lower, model.upper), np.clip(logs, -15, 15)
        errors = whiten(model.residuals(theta).T[noise.order], noise.rho).T
        own, spread = scatter * np.exp(logs[:, 0]), scatter * np.exp(logs[:, -1:])
        size = np.where(np.arange(len(normal)) < stated, 1.0, spread) / own[:, None]
        inner = np.eye(len(normal)) + size[:, :, None] * normal * size[:, None, :]
        score = errors @ effects * size
        explained = (score * np.linalg.solve(inner, score[..., None])[..., 0]).sum(1)
        total = -0.5 * (((errors**2).sum(1) - explained) / own**2 + np.linalg.slogdet(inner)[1])
        total -= rows * np.log(own)
        if noise.series is not None:
            total += logs[:, 1] - np.log1p(np.exp(2 * logs[:, 1]))
        for prior in priors:
            total += prior.log_density(theta[:, prior.members])
        return np.where(allowed, total, -np.inf)

    return density
