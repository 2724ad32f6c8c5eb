"""What the average over shapes adds to a fit's record: a check of Colebrook's law, and draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from calib.fitting.record import number
from calib.fitting.shapes.average import average_fit, drifts, shape_draws, wall_scatter, with_zeros
from calib.fitting.shapes.fitting import open_rig_parameters
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, member_of
from calib.inference.noise.student import TAILS, student
from calib.laws.averaged import AUTO, drift_factor
from calib.predict import FitWarning
from calib.predict.records import FitRecord, ShapeCheck

AHEAD = 2.0  # the check is made at so many times the highest flow
_REJECTED = 0.02  # the chance of a commercial wall under which the readings contradict one
_DIFFERENT, _WIDER = 0.03, 0.05  # in ln λ: a centre so far off, or an interval so much wider
_UNSETTLED = 1.0  # an interval of α so wide holds both commercial and sand-like walls
_USE_AUTO = {"law": AUTO.name}
_MISFIT_CODES = ("systematic_residuals", "rest_disagrees")


def with_shapes(record: FitRecord, fitted: Fitted) -> FitRecord:
    """The record of a lone fit, with whatever the shapes add to it."""
    if fitted.model.law.name not in (AUTO.name, "colebrook"):
        return record
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    if analysis.draws is None or record.uncertainty is None:
        return record
    if model.law.name == AUTO.name:
        shapes = shape_draws(model.values(analysis.draws))
        return _with_uncertainty(_with_doubt(record), shapes=shapes)
    if "k_e" in model.names and not open_rig_parameters(model, analysis):
        return _checked(record, fitted, analysis.draws)
    return record


def _with_doubt(record: FitRecord) -> FitRecord:
    low, high = record.parameters["alpha"].interval
    if low is None or high is None or low > 0.3 or high - low < _UNSETTLED:
        return record
    message = (
        "These flows do not settle the wall's shape, so alpha rests on its prior: do not quote "
        "it. The intervals of k_e and of predictions allow for that. A wider range of flows would "
        "narrow them."
    )
    return replace(record, warnings=[*record.warnings, FitWarning("rests_on_prior", message)])


def _checked(record: FitRecord, fitted: Fitted, draws: Floats) -> FitRecord:
    model, theta, noise = fitted.model, fitted.analysis.theta[0], fitted.analysis.noise
    average = average_fit(fitted)
    top = model.take(np.argmax(model.points.reynolds, keepdims=True))
    highest, _, bore, _ = top.true_flow(top.values(theta))
    reynolds, size = AHEAD * highest, top.points.size * bore

    own = model.law.evaluate(reynolds, size, model.values(theta))
    own_drawn = np.log(model.law.evaluate(reynolds, size, model.values(draws)) / own)
    gaps = np.log(AUTO.evaluate(reynolds, size, average.draws) / own)
    gap = np.log(AUTO.evaluate(reynolds, size, average.values) / own).item()
    drifted = np.log(drift_factor(reynolds, drifts(), record.range["reynolds"]))
    widening = np.abs(np.quantile(gaps, TAILS)).max() - np.abs(np.quantile(own_drawn, TAILS)).max()

    commercial = float(average.posterior.chance[0].sum())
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
    if commercial < _REJECTED:
        message = (
            "The readings do not follow Colebrook's curve, but that of a more sand-like wall, so "
            "k_e is not the roughness that higher flows would show. Use --law auto."
        )
        warnings = [*record.warnings, FitWarning("wall_shape", message, _USE_AUTO)]
        record = replace(record, warnings=warnings)
    scatter, spare = wall_scatter(with_zeros(fitted, average), average)
    return _with_uncertainty(
        record,
        shapes=shape_draws(average.draws),
        scatter=number(scatter),
        scatter_margin=number(student(spare) * scatter),
    )


def _with_uncertainty(record: FitRecord, **fields: Any) -> FitRecord:
    return replace(record, uncertainty=record.uncertainty and replace(record.uncertainty, **fields))
