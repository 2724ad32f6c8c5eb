"""The fit of `auto`: the average over shapes, in the place of the least-squares estimate."""

from dataclasses import replace

import numpy as np

from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.fitting.settings import Method
from calib.fitting.shapes.average import (
    USUAL_WALLS,
    WALL,
    Average,
    average_fit,
    average_shapes,
    wall_scatter,
    with_zeros,
)
from calib.fitting.shapes.readings import RowErrors
from calib.fitting.steps import Fitted
from calib.inference.analysis import Analysis
from calib.inference.arrays import Floats, member_of
from calib.inference.diagnostics import Pattern, ResidualTests
from calib.inference.intervals.draws import DRAWS
from calib.inference.intervals.estimates import Estimates
from calib.inference.noise.student import TAILS
from calib.laws.averaged import AUTO, auto
from calib.predict.regimes import ROUGH_FROM

_ONE_SIGMA = (0.1587, 0.8413)
_ENDLESS = 1e12  # an Re at which every wall is fully rough


def averaged_if_auto(fitted: Fitted, method: Method) -> Fitted:
    """A fit of `auto` averaged over shapes, and any other as it is.

    Least squares has served to find the outliers and the errors of the rows.
    """
    if fitted.model.law.name != AUTO.name or not fitted.model.names:
        return fitted
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    if method.interval != "profile":
        raise InputError("the law auto has intervals of its own, so it takes no --interval.")
    if names := open_rig_parameters(model, analysis):
        raise InputError(
            f"these rows cannot give both the wall's shape and the {names[0]}. Leave out "
            f"--free {names[0]}, add laminar rows, or use --law colebrook."
        )
    average = average_fit(fitted, seed=method.seed)
    draws = np.empty((DRAWS, len(model.names)))
    for j, name in enumerate(model.names):
        draws[:, j] = average.draws[name] if name in average.draws else _shuffled(analysis, j)
    estimates = _estimates(model, average, draws, analysis.estimates)

    fitted = with_zeros(fitted, average)
    noise, (scatter, spare) = fitted.analysis.noise, wall_scatter(fitted, average)
    noise = replace(
        noise,
        scatter=np.array([scatter]),
        scatter_dof=np.array([float(spare)]),
        rho=noise.rho * noise.sampling.is_log,
    )
    kept = draws[None] if analysis.noise.has_size else None
    if kept is None:
        nothing = np.full_like(estimates.interval, np.nan)
        estimates = replace(estimates, stderr=nothing[..., 0], interval=nothing)
    averaged = Analysis("grid", "averaged", noise, estimates, draws=kept)
    return replace(fitted, analysis=averaged, tests=_still_valid(fitted.tests, scatter))


def _still_valid(tests: ResidualTests, scatter: float) -> ResidualTests:
    """The tests of least squares, less what they say of that estimate and not of the average.

    A trend counts only if it outlasts the average, and is more than a wall's usual departure.
    """
    size = np.fmin(tests.trend.size, scatter)
    trend = Pattern(np.where(size < max(USUAL_WALLS.departures), np.nan, tests.trend.p), size)
    return replace(
        tests,
        trend=trend,
        cooks_distance=np.full_like(tests.cooks_distance, np.nan),
        influential=np.zeros_like(tests.influential),
    )


def point_estimate(model: Model, theta: Floats) -> Floats:
    """The parameters with which `auto` predicts, from its least-squares ones."""
    values = average_shapes(model, theta, RowErrors.plain(model)).values
    return np.array([values.get(name, own) for name, own in zip(model.names, theta, strict=True)])


def open_rig_parameters(model: Model, analysis: Analysis) -> list[str]:
    """Those that change Re itself, and are known too poorly for a linear treatment."""
    value, error = analysis.estimates.value, analysis.estimates.stderr
    return [
        name
        for j, name in enumerate(model.names)
        if name in ("diameter", "viscosity") and not error[j] < 0.1 * value[j]
    ]


def _shuffled(analysis: Analysis, j: int) -> Floats:
    """Least squares' own draws of a parameter, in an order unrelated to the wall's."""
    if analysis.draws is None:
        return np.full(DRAWS, analysis.theta[j])
    return np.random.default_rng(0).permutation(analysis.draws[:, j])


def _roughness_interval(model: Model, average: Average) -> tuple[float, float]:
    k_e, alpha = (average.draws[name] for name in WALL)
    top, high = np.argmax(model.points.reynolds), float(np.quantile(k_e, TAILS[1]))
    floor = USUAL_WALLS.smoothest * model.points.size.min()
    if np.quantile(k_e, 0.005) < 3 * floor:  # the draws reach the prior's end: it may be smooth
        return 0.0, max(high, average.posterior.roughness_limit(TAILS[1]))
    # Real sand is fully rough from k⁺ = 70, where the law is still climbing to its limit. A wall
    # that levels off there, or at the highest flow, has less roughness than the law's k_e.
    relative = k_e / model.points.size[top]
    limit = auto(_ENDLESS, relative, alpha)
    levelled = np.maximum(model.points.reynolds[top], ROUGH_FROM * np.sqrt(8 / limit) / relative)
    share = 10 ** ((limit**-0.5 - auto(levelled, relative, alpha) ** -0.5) / 2)
    return float(np.quantile(k_e * np.minimum(share, 1), TAILS[0])), high


def _estimates(
    model: Model, average: Average, draws: Floats, least_squares: Estimates
) -> Estimates:
    value, interval = least_squares.value.copy(), least_squares.interval.copy()
    stderr, grid = least_squares.stderr.copy(), average.posterior.alpha
    for j, name in enumerate(model.names):
        if name not in average.draws:
            continue
        value[j], (low, high) = average.values[name], np.quantile(draws[:, j], TAILS)
        stderr[j] = np.ptp(np.quantile(draws[:, j], _ONE_SIGMA)) / 2 or np.nan
        if name == "alpha":  # each α of the grid stands for half a step on either side
            half = (grid[1] - grid[0]) / 2
            low, high = max(low - half, grid[0]), min(high + half, grid[-1])
        elif name == "k_e":
            low, high = _roughness_interval(model, average)
            stderr[j] = stderr[j] if low else np.nan
        if "minor_loss" in model.names and name != "alpha":
            # Fittings can stand in for roughness, and along that trade the prior must not decide.
            low, high = np.fmin(low, interval[j, 0]), np.fmax(high, interval[j, 1])
        interval[j] = min(low, value[j]), max(high, value[j])
    averaged = model.unknowns.marks(list(average.draws))
    estimates = Estimates(
        value,
        stderr,
        interval,
        undetermined=np.zeros(len(value), bool),
        at_bound=least_squares.at_bound & ~averaged,
        covariance=np.atleast_2d(np.cov(draws.T)),
    )
    return Estimates(**{name: array[None] for name, array in vars(estimates).items()})
