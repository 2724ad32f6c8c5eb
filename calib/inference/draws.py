"""Equally likely values of a single problem's θ, from which predictions get their intervals.

The draws follow a profile, Student's distribution with a refit for the curvature of f, or a
bootstrap of the residuals. A `Noise` or a `Profile` here is that of one problem, with no batch
axis.
"""

from dataclasses import replace
from itertools import count, islice
from math import isqrt

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from calib.inference.arrays import Floats, covariance_root
from calib.inference.autocorrelation import accumulate, whiten
from calib.inference.covariance import TAILS, Noise, jackknife_changes, student
from calib.inference.problem import Problem
from calib.inference.profile import Profile
from calib.inference.solver import refit

DRAWS = 512  # A fit keeps so many draws.
RESAMPLES = 2000  # The bootstrap makes so many resamples.
# With more rows, the bootstrap projects each resample on the Jacobian and does not refit all the
# rows.
_MOST_ROWS_REFITTED = 2000
# So many rows are refitted to follow the curvature of f, with one parameter and with several.
_ROWS_FOR_ONE, _ROWS_FOR_SEVERAL = 6, 32
_REFIT_TOLERANCE = 1e-8  # This share of a refit's cost gives the end of an interval to four digits.
# These are Webb's six weights. Two signs alone give too few distinct resamples of a few series.
_WEBB = np.sqrt([0.5, 1.0, 1.5]) * [[-1], [1]]


def linear_changes(noise: Noise, seed: int) -> Floats:
    """Draw changes of θ from Student's distribution, evenly and in pairs of opposite sign.

    One parameter gets evenly spaced quantiles, and several get a scrambled Sobol sequence. Each
    parameter is scaled to the quantile of its degrees of freedom.

    Args:
        noise: The errors of a single problem.
        seed: The seed of the Sobol sequence.

    Returns:
        The changes. Shape (DRAWS, unknowns).
    """
    unknown_count, dof = len(noise.dof), noise.dof.min()
    if unknown_count == 1:
        standard = stdtrit(dof, (np.arange(DRAWS)[:, None] + 0.5) / DRAWS)
    else:
        from scipy.stats import qmc  # It is slow to import.

        cube = qmc.Sobol(unknown_count + 1, seed=seed).random(DRAWS // 2).clip(1e-9, 1 - 1e-9)
        half = ndtri(cube[:, 1:]) * np.sqrt(dof / chdtri(dof, cube[:, :1]))
        standard = np.vstack([half, -half])
    stderr = np.sqrt(np.diag(noise.covariance))
    divisor = np.where(stderr > 0, stderr, 1)
    root = covariance_root(noise.covariance / np.outer(divisor, divisor))
    return np.asarray(standard @ root * stderr * student(noise.dof) / student(dof))


def profile_draws(problem: Problem, noise: Noise, profile: Profile, seed: int) -> Floats:
    """Draw θ along the profile of a single parameter, or by `curved_draws` with several.

    Beyond its last points, a profile is extrapolated linearly.

    Args:
        problem: A single problem.
        noise: Its errors.
        profile: Its profiles under those errors.
        seed: The seed of the draws of several parameters.

    Returns:
        The draws. Shape (DRAWS, unknowns).
    """
    if len(profile.estimate) > 1:
        return curved_draws(problem, profile.estimate, linear_changes(noise, seed))
    roots = stdtrit(noise.dof, (np.arange(DRAWS) + 0.5) / DRAWS) / student(noise.dof)
    values, traced_roots = profile.trace(0)
    draws = np.interp(roots, traced_roots, values)
    for tail, end, inner in ((roots < traced_roots[0], 0, 1), (roots > traced_roots[-1], -1, -2)):
        if traced_roots[end] != traced_roots[inner]:
            slope = (values[end] - values[inner]) / (traced_roots[end] - traced_roots[inner])
            draws[tail] += slope * (roots[tail] - traced_roots[end])
    return problem.unknowns.clip(draws[:, None])


def curved_draws(
    problem: Problem, theta: Floats, changes: Floats, around: Floats | None = None
) -> Floats:
    """Turn linear changes of the parameters into values that respect curvature and bounds.

    It is the errors of the observations that are normal, not those of the parameters. So each
    change is turned into the predictions that the linearised problem gives, and θ is fitted to
    those predictions on a few rows.

    Args:
        problem: A single problem or a batch.
        theta: The estimate, at which the problem is linearised. Shape (unknowns,) or
            (batch, unknowns).
        changes: The linear changes. Their shape is that of `theta`, with one or more axes in front.
        around: The values to which the changes apply, in place of the estimate. They broadcast
            against `changes`.

    Returns:
        The changed parameters, in the shape of `changes`.
    """
    sample = problem.sample(_ROWS_FOR_ONE if theta.shape[-1] == 1 else _ROWS_FOR_SEVERAL)
    around = theta if around is None else around
    sd = problem.prior.sd * np.sqrt(problem.row_count / sample.row_count)
    # The prior is widened so that it keeps its weight relative to the fewer rows.
    sample = replace(sample, prior=replace(problem.prior, sd=sd))
    jacobian = np.nan_to_num(sample.linearise(theta)[1], posinf=0.0, neginf=0.0)
    targets = sample.predict(around) + np.vecdot(jacobian, changes[..., None, :])
    # A linear step can leave a typed formula without a value, or cross one of its poles.
    starts = around + changes * (not problem.unknowns.unbounded)
    return refit(sample, starts, targets, anchors=around + changes, tolerance=_REFIT_TOLERANCE)[0]


def with_calibration(
    problem: Problem, theta: Floats, noise: Noise, draws: Floats, interval: Floats
) -> Floats:
    """Add a draw of the calibration errors to each of a single problem's draws.

    The draws of a single parameter are then stretched slightly, so that their quantiles are its
    `interval`. A prediction's band is then exactly f at the ends of that interval.

    Args:
        problem: A single problem.
        theta: The estimate. Shape (unknowns,).
        noise: All its errors.
        draws: The draws without the calibration errors. Shape (draws, unknowns).
        interval: The intervals with the calibration errors. An end that is NaN prevents the
            stretching. Shape (unknowns, 2).

    Returns:
        The draws with all the errors. Shape (draws, unknowns).
    """
    shifts = noise.calibration_shifts
    # Each error runs through the normal quantiles, in an order that an irrational step sets.
    primes = (n for n in count(2) if all(n % factor for factor in range(2, isqrt(n) + 1)))
    steps = np.sqrt(list(islice(primes, shifts.shape[1])))
    ranks = np.argsort(np.argsort(np.outer(np.arange(len(draws)), steps) % 1, axis=0), axis=0)
    draws = curved_draws(problem, theta, ndtri((ranks + 0.5) / len(draws)) @ shifts.T, draws)
    if len(theta) > 1 or np.isnan(interval).any():
        return draws
    quantiles = np.quantile(draws, [TAILS[0], 0.5, TAILS[1]], method="hazen")
    corrections = np.insert(interval[0], 1, theta) - quantiles
    return problem.unknowns.clip(draws + np.interp(draws, quantiles, corrections))


def bootstrap_draws(
    problem: Problem, theta: Floats, noise: Noise, seed: int, jobs: int | None
) -> Floats:
    """Draw θ by refitting to the fitted curve plus resampled errors.

    A series keeps its residuals together, and is flipped and scaled as a whole (a wild bootstrap).
    Without series, the whitened residuals are resampled and given their autocorrelation again. Each
    resample is also rescaled by a draw of the uncertainty of the scatter itself, which keeps the
    interval wide enough with few series or few rows.

    Args:
        problem: A single problem.
        theta: The estimate. Shape (unknowns,).
        noise: Its errors. Each resample includes a draw of the systematic errors.
        seed: The seed of the resampling.
        jobs: The number of worker processes, as in `run_tasks`.

    Returns:
        The draws. Shape (RESAMPLES, unknowns).
    """
    random, rows = np.random.default_rng(seed), problem.row_count
    residuals, series, order = (
        problem.residuals(theta),
        noise.sampling.exchangeable_series,
        noise.sampling.order,
    )
    # The errors are stated, so they are drawn from a normal distribution and not from the
    # residuals.
    if noise.is_exact and series is None:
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

    def errors(sets: int) -> Floats:
        """Return so many resamples of the weighted errors, with the shape (sets, rows)."""
        if series is not None:
            drawn = random.choice(_WEBB.ravel(), (sets, len(changes)))[:, series] * pool
        else:
            drawn = random.choice(pool, (sets, rows))
            drawn[:, 1:] *= np.sqrt(1 - noise.rho**2)
            drawn[:, order] = accumulate(drawn.copy(), noise.rho)
        variance_factor = dof / random.chisquare(dof, (sets, 1))
        systematic = random.standard_t(noise.error_dof, (sets, len(noise.sources)))
        systematic *= np.sqrt(1 + noise.scatter_share * (variance_factor - 1) * (series is None))
        return np.asarray(
            drawn * np.sqrt(variance_factor) + systematic @ (noise.basis @ noise.projected_errors).T
        )

    if rows <= _MOST_ROWS_REFITTED:
        targets = problem.predict(theta) + errors(RESAMPLES) / problem.root_weight
        return refit(problem, np.tile(theta, (RESAMPLES, 1)), targets, jobs=jobs)[0]
    linear_steps = [
        errors(10) @ noise.basis @ noise.to_parameters.T for _ in range(RESAMPLES // 10)
    ]
    return curved_draws(problem, theta, np.vstack(linear_steps))


def thin(draws: Floats) -> Floats:
    """Reduce the draws to at most `DRAWS`, at evenly spaced ranks of the first parameter.

    Args:
        draws: Values of θ. Shape (draws, unknowns).

    Returns:
        The selected draws, or all of them if there are no more than `DRAWS`.
    """
    picks = ((np.arange(DRAWS) + 0.5) * len(draws) / DRAWS).astype(int)
    return draws[np.argsort(draws[:, 0], kind="stable")[picks]] if len(draws) > DRAWS else draws
