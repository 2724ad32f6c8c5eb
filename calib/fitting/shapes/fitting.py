"""The fit of `auto`: the average over shapes, and what it adds to a fit's record."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.fitting.advice import Finding
from calib.fitting.model.model import Model
from calib.fitting.record import number
from calib.fitting.settings import Method
from calib.fitting.shapes.average import (
    USUAL_WALLS,
    WALL,
    Average,
    average_fit,
    average_shapes,
    drifts,
    shape_draws,
    wall_scatter,
    with_zeros,
)
from calib.fitting.shapes.readings import RowErrors
from calib.fitting.steps import Fitted
from calib.inference.analysis import Analysis, Estimates
from calib.inference.arrays import Floats, Mask, quotient, select
from calib.inference.covariance import TAILS, student
from calib.inference.diagnostics import Pattern, ResidualTests
from calib.inference.draws import DRAWS
from calib.inference.solver import take_step
from calib.laws.averaged import AUTO, auto, drift_factor
from calib.predict.records import FitRecord, ShapeCheck
from calib.predict.regimes import ROUGH_FROM

_ONE_SIGMA = (0.1587, 0.8413)
_ENDLESS = 1e12  # an Re at which every wall is fully rough

AHEAD = 2.0  # the check is made at so many times the highest flow
_REJECTED = 0.02  # the chance of a commercial wall under which the readings contradict one
_DIFFERENT, _WIDER = 0.03, 0.05  # in ln λ: a centre so far off, or an interval so much wider
_UNSETTLED = 1.0  # an interval of α so wide holds both commercial and sand-like walls
_TRIAL_SHAPES = (0.3, 0.8, 1.8)  # α
_HINT_OF_TREND = 0.1  # a p-value
_CLEARLY_BETTER = 8.0  # the fall in deviance, which one commercial pipe in 500 reaches by chance
_ROWS_SCREENED, _TINY = 200, 1e-20
_NEAR_COMMERCIAL = 0.3  # α
_MISFIT_CODES = ("systematic_residuals", "rest_disagrees")


def averaged_if_auto(fitted: Fitted, method: Method) -> Fitted:
    """A fit of `auto` averaged over shapes, and any other as it is.

    Least squares has served to find the outliers and the errors of the rows.
    """
    if fitted.model.law.name != AUTO.name or not fitted.model.names:
        return fitted
    model, analysis = fitted.model, select(fitted.analysis, 0)
    if fitted.lacks_levels(fitted.analysis)[0]:
        return fitted
    if method.interval != "profile":
        raise InputError("the law auto has intervals of its own, so it takes no --interval.")
    if names := open_rig_parameters(model, analysis):
        raise InputError(
            f"these rows cannot give both the wall's shape and the {names[0]}. Leave out "
            f"--free {names[0]}, add laminar rows, or use --law colebrook."
        )
    average = average_fit(fitted, seed=method.seed)
    whole = part = _estimates(model, average, average, analysis.repeatability)
    if any(analysis.noise.is_calibration):
        wider = average_fit(fitted, seed=method.seed, with_calibration=True)
        whole = _estimates(model, average, wider, analysis.estimates)
        ends = np.sort(np.dstack([whole.interval, part.interval]))[..., ::3]  # the grids are coarse
        whole = replace(whole, interval=np.where(np.isnan(ends), whole.interval, ends))

    fitted = with_zeros(fitted, average)
    noise, (scatter, residual_dof) = fitted.analysis.noise, wall_scatter(fitted, average)
    noise = replace(
        noise,
        scatter=np.array([scatter]),
        scatter_dof=np.array([float(residual_dof)]),
        rho=noise.rho * noise.sampling.is_log,
    )
    averaged = Analysis("grid", "averaged", noise, whole, part)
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
    model: Model, central: Average, average: Average, least_squares: Estimates
) -> Estimates:
    """Return a batch of one, with the values of `central` and the uncertainty of `average`."""
    value, interval = least_squares.value.copy(), least_squares.interval.copy()
    draws, grid = np.tile(value, (DRAWS, 1)), average.posterior.alpha
    if least_squares.draws is not None:  # those of the rig, in an order unrelated to the wall's
        draws = np.random.default_rng(0).permutation(least_squares.draws)
    stderr = least_squares.stderr
    for j, name in enumerate(model.names):
        if name not in average.draws:
            continue
        draws[:, j], value[j] = average.draws[name], central.values[name]
        low, high = np.quantile(draws[:, j], TAILS)
        stderr[j] = np.ptp(np.quantile(draws[:, j], _ONE_SIGMA)) / 2
        if name == "alpha":  # each α of the grid stands for half a step on either side
            half = (grid[1] - grid[0]) / 2
            low, high = max(low - half, grid[0]), min(high + half, grid[-1])
        elif name == "k_e":
            low, high = _roughness_interval(model, average)
            stderr[j] *= bool(low)
        if "minor_loss" in model.names and name != "alpha":
            # Fittings can stand in for roughness, and along that trade the prior must not decide.
            low, high = np.fmin(low, interval[j, 0]), np.fmax(high, interval[j, 1])
        interval[j] = min(low, value[j]), max(high, value[j])
    # The draws are skewed, so their central 68% give the standard errors.
    covariance, has_size = np.atleast_2d(np.cov(draws.T)), least_squares.draws is not None
    factor = quotient(np.nan_to_num(stderr), np.sqrt(np.diag(covariance))) * has_size
    return Estimates(
        value=value[None],
        covariance=(covariance * np.outer(factor, factor))[None],
        interval=np.where(has_size, interval, np.nan)[None],
        undetermined=np.zeros((1, len(value)), bool),
        at_bound=(least_squares.at_bound & ~model.unknowns.marks(list(average.draws)))[None],
        draws=draws[None] if has_size else None,
    )


def about_shape(fitted: Fitted, of_lone: Callable[[], Average | None]) -> Iterator[Finding]:
    """`of_lone` gives the `colebrook_average` of a batch of one, which its record needs too."""
    model, estimates = fitted.model, fitted.analysis.estimates
    if model.law.name == AUTO.name and "alpha" in model.names:
        low, high = estimates.interval[:, model.names.index("alpha")].T
        yield Finding(
            "rests_on_prior",
            (low <= _NEAR_COMMERCIAL) & (high - low >= _UNSETTLED),
            "These flows do not settle the wall's shape, so alpha rests on its prior: do not quote "
            "it. The intervals of k_e and of predictions allow for that. A wider range of flows "
            "would narrow them.",
        )
    if model.law.name == "colebrook":
        if fitted.rows.count == 1:  # the same two tests, with the one that is at hand first
            rejected = np.array([_is_rejected(fitted, of_lone()) and _may_be_sand_like(fitted)[0]])
        else:
            rejected = _may_be_sand_like(fitted)
            for pipe in np.flatnonzero(rejected).tolist():
                rejected[pipe] = _is_rejected(
                    single := fitted.single(pipe), colebrook_average(single)
                )
        yield Finding(
            "wall_shape",
            rejected,
            "The readings do not follow Colebrook's curve, but that of a more sand-like wall, so "
            "k_e is not the roughness that higher flows would show.",
            {"law": AUTO.name},
            hint="Use --law auto.",
        )


def _may_be_sand_like(fitted: Fitted) -> Mask:
    """The pipes that a sand-like wall fits clearly better, by a likelihood ratio.

    It is quick for a whole fleet, of which only these need the slow average over all shapes.
    """
    analysis, fitted_errors = fitted.analysis, fitted.fitted_errors
    # A misfit shows as a trend, or it has passed for correlation or for a zero.
    suspects = ~(fitted.tests.trend.p > _HINT_OF_TREND) | (analysis.noise.rho > 0)
    if fitted_errors:
        in_priors = fitted_errors.posterior.offset / fitted_errors.zero_sd
        effects = fitted_errors.zero_effects * fitted_errors.zero_sd[..., None]
        imitated = (in_priors[:, None] @ effects)[:, 0] * fitted.model.root_weight
        suspects |= np.ptp(imitated, axis=1) > analysis.noise.scatter
    residual_dof = min(fitted.model.row_count, _ROWS_SCREENED) - len(fitted.model.names)
    if "k_e" not in fitted.model.names or residual_dof < 2 or not suspects.any():
        return np.zeros_like(suspects)
    whole = fitted.model.pick(suspects)
    rows, theta = whole.subsample_rows(_ROWS_SCREENED), analysis.theta[suspects]
    model = whole.take(rows)
    observed, zeros = model.observed, np.empty((len(theta), 0, model.row_count))
    if fitted_errors:  # each wall gets the readings as they were, and a zero of its own
        zeros = np.take_along_axis(effects[suspects], np.atleast_2d(rows)[:, None], 2)
        observed = observed + (in_priors[suspects, None] @ zeros)[:, 0]
    is_zero = np.arange(len(model.names) + zeros.shape[1]) >= len(model.names)
    variance = np.nan_to_num(analysis.noise.scatter[suspects, None, None]) ** 2
    ridge = np.diag(is_zero) * variance + _TINY * np.eye(len(is_zero))

    def least_squares(alpha: float, start: Floats, steps: int) -> Floats:
        wall = replace(model, law=AUTO, fixed={**model.fixed, "alpha": alpha}) if alpha else model
        for _ in range(steps):
            predicted, jacobian = wall.linearise(start)
            slopes = jacobian.mT * wall.sizes(start)[..., None]
            lines = np.hstack([slopes, zeros]) * model.root_weight[..., None, :]
            misses = (observed - predicted) * model.root_weight
            score = lines @ misses[..., None]
            step = np.linalg.solve(np.nan_to_num(lines @ lines.mT) + ridge, score)[..., 0]
            start = take_step(wall, start, step[:, : len(model.names)].clip(-0.7))
        return np.asarray(np.vecdot(misses, misses) - np.vecdot(step, score[..., 0]))

    own = least_squares(0.0, theta, 1)
    best = np.min([least_squares(alpha, theta, 2) for alpha in _TRIAL_SHAPES], axis=0)
    suspects[suspects] = own > best * np.exp(_CLEARLY_BETTER / residual_dof)
    return np.asarray(suspects)


def colebrook_average(fitted: Fitted) -> Average | None:
    """The average over shapes about a single fit of Colebrook's k_e; None for any other fit."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    is_apt = model.law.name == "colebrook" and "k_e" in model.names and analysis.noise.has_size
    if model.index or fitted.lacks_levels(fitted.analysis)[0]:
        return None
    return average_fit(fitted) if is_apt and not open_rig_parameters(model, analysis) else None


def _commercial_chance(fitted: Fitted, average: Average) -> float:
    """Return the probability of Colebrook's shape. A rejection must outlast the calibration errors.

    Those errors can bend the curve of a nearly smooth pipe as a sand-like wall would.
    """
    if average.posterior.chance[0].sum() < _REJECTED and any(fitted.analysis.noise.is_calibration):
        average = average_fit(fitted, with_calibration=True)
    return float(average.posterior.chance[0].sum())


def _is_rejected(fitted: Fitted, average: Average | None) -> bool:
    return average is not None and _commercial_chance(fitted, average) < _REJECTED


def with_shapes(record: FitRecord, fitted: Fitted, average: Average | None) -> FitRecord:
    """The record of a single fit, with whatever the shapes add to it."""
    draws, repeated = fitted.analysis.draws, fitted.analysis.repeatability.draws
    if draws is None or fitted.lacks_levels(fitted.analysis)[0]:
        return record
    repeated = draws if repeated is None else repeated
    if fitted.model.law.name == AUTO.name:
        return _with_shapes(record, *(fitted.model.values(each[0]) for each in (draws, repeated)))
    return record if average is None else _checked(record, fitted, average, repeated[0])


def _checked(record: FitRecord, fitted: Fitted, average: Average, draws: Floats) -> FitRecord:
    """Compare the two laws. They rest on the same readings, so the calibration errors cancel."""
    model, theta, noise = fitted.model, fitted.analysis.theta[0], fitted.analysis.noise
    top = model.take(np.argmax(model.points.reynolds, keepdims=True))
    highest, _, bore, _ = top.true_flow(top.values(theta))
    reynolds, size = AHEAD * highest, top.points.size * bore

    own = model.law.evaluate(reynolds, size, model.values(theta))
    own_drawn = np.log(model.law.evaluate(reynolds, size, model.values(draws)) / own)
    gaps = np.log(AUTO.evaluate(reynolds, size, average.draws) / own)
    gap = np.log(AUTO.evaluate(reynolds, size, average.values) / own).item()
    drifted = np.log(drift_factor(reynolds, drifts(), record.range["reynolds"]))
    widening = np.abs(np.quantile(gaps, TAILS)).max() - np.abs(np.quantile(own_drawn, TAILS)).max()

    commercial = _commercial_chance(fitted, average)
    # Rows in order of flow that miss the law smoothly look correlated, though they are no log.
    smooth_misfit = noise.rho[0] > 0.5 and not noise.sampling.is_log[0]
    trend = any(warning.code in _MISFIT_CODES for warning in record.warnings)
    law_fits = not (commercial < _REJECTED or trend or smooth_misfit)
    flow = AHEAD * float(np.abs(top.points.flow[0]))
    check = ShapeCheck(
        reynolds=float(reynolds[0]),
        flow=flow if np.isfinite(flow) and not fitted.rows.data.gas else None,
        difference_percent=float(100 * np.expm1(gap)),
        interval_percent=(100 * np.expm1(np.quantile(gaps + drifted, TAILS))).tolist(),
        commercial_chance=commercial,
        law_fits=law_fits,
        in_doubt=bool(commercial < _REJECTED or abs(gap) > _DIFFERENT or widening > _WIDER),
    )
    record = replace(record, shape=check)
    if law_fits:
        return record
    scatter, residual_dof = fitted.new_scatter(*wall_scatter(with_zeros(fitted, average), average))
    margin = number(student(residual_dof) * scatter)
    wider = average_fit(fitted, with_calibration=True) if any(noise.is_calibration) else average
    return _with_shapes(
        record, wider.draws, average.draws, scatter=number(scatter), scatter_margin=margin
    )


def _with_shapes(
    record: FitRecord, whole: Mapping[str, Any], repeated: Mapping[str, Any], **fields: Any
) -> FitRecord:
    """Return the record with draws of the wall, with and without the calibration errors."""
    assert record.uncertainty is not None
    tested = record.uncertainty.tested_pipe
    tested = tested and replace(tested, shapes=shape_draws(repeated))
    uncertainty = replace(
        record.uncertainty, shapes=shape_draws(whole), tested_pipe=tested, **fields
    )
    return replace(record, uncertainty=uncertainty)
