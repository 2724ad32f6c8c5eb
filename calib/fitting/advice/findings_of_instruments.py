"""Warnings about the gauges' zero, the stated errors, and a temperature that was not logged."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from calib.data.water import water
from calib.fitting.advice.finding import NEGLIGIBLE, Finding
from calib.fitting.instruments.gauges import Gauges
from calib.fitting.instruments.learning import Weighing
from calib.fitting.steps import Fitted
from calib.inference.arrays import Mask, member_of, quotient
from calib.inference.noise.student import FALSE_ALARM

_YEAR = 365.25 * 86_400  # seconds
_SEASONAL_SWING = 5.0  # kelvin, either way
_VISCOSITY_SWING = 1.15  # what that does to cold water


def about_instruments(fitted: Fitted) -> Iterator[Finding]:
    if fitted.gauges and fitted.weighing:
        yield from _about_zeros(fitted, fitted.gauges, fitted.weighing)
        if fitted.gauges.loss_is_stated:
            yield _about_stated_errors(fitted, fitted.weighing)
    yield Finding("no_temperature", spans_seasons(fitted), lambda: _seasonal_effect(fitted))


def _about_zeros(fitted: Fitted, gauges: Gauges, weighing: Weighing) -> Iterator[Finding]:
    found = weighing.learnt.offset
    if not found.size or "head_offset" in fitted.model.names:
        return
    # In units of the prior; and what it does to the weighted ln λ, on the whole.
    size = np.abs(found) / weighing.zero_spread
    effect = size * np.sqrt(
        np.mean((weighing.zero_effects * fitted.model.root_weight[..., None, :]) ** 2, axis=2)
    )
    unusual = (size > 3) & (effect > NEGLIGIBLE)
    at_rest, largest = gauges.zeros.at_rest > 0, found[0, np.argmax(size[0])]
    yield Finding(
        "large_zero",
        (unusual & ~at_rest).any(axis=1),
        f"The readings call for a zero of {largest:+.2g} m, which is more than "
        + ("the data sheet allows" if fitted.instruments.gauges else "gauges usually have")
        + ". It is taken off. A difference in the gauges' heights would look the same, and so "
        "would a law that does not suit this pipe. A reading at rest would tell which.",
    )
    yield Finding(
        "rest_disagrees",
        (unusual & at_rest).any(axis=1),
        f"The readings with flow call for a zero that is {abs(largest):.2g} m or more "
        f"{'above' if largest > 0 else 'below'} the one at rest, and the fit goes between them. "
        "Likely causes: a check valve between the gauges, a flow that the meter misses, or a law "
        "that does not suit this pipe.",
    )


def _about_stated_errors(fitted: Fitted, weighing: Weighing) -> Finding:
    model, noise = fitted.model, fitted.analysis.noise
    stated = weighing.variance * weighing.stated_share * model.root_weight**2
    squares = (model.residuals(fitted.analysis.theta) ** 2 / stated).sum(axis=1)
    spare = np.maximum(model.row_count - noise.rank, 1)
    ratio = np.sqrt(squares / spare)
    return Finding(
        "scatter_exceeds_stated",
        (chdtrc(spare, squares) < FALSE_ALARM) & (ratio > 1.1) & ~noise.is_exact,
        f"The residuals are {ratio[0]:.2g} times the stated errors, so the intervals follow the "
        "residuals. The stated errors may be too small, or the law may not suit this pipe.",
    )


def spans_seasons(fitted: Fitted) -> Mask:
    """The logs that run through over a quarter of the year, at one stated viscosity."""
    rows = fitted.readings.rows
    if rows.seconds is None or "head_loss" not in rows or rows.data.gas:
        return np.zeros(rows.count, bool)
    # The mean of the days, set around a circle, is 0.9 from its centre for a quarter of a year.
    season = 2 * np.pi * np.nan_to_num(rows.seconds[:, :: 1 + rows.shape[-1] // 5000]) / _YEAR
    gathered = np.abs(np.exp(1j * season).mean(axis=1))
    constant = np.ptp(rows["viscosity"], axis=-1) == 0
    return np.asarray(rows.sampling.is_log & (gathered < 0.9) & constant)


def _seasonal_effect(fitted: Fitted) -> str:
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    at, theta = model.points, analysis.theta
    thicker, cause = _VISCOSITY_SWING, "a change of 15% in the viscosity"
    kelvin = fitted.rows.data.reading.get("stated", {}).get("temperature", np.nan)
    if np.isclose(water(kelvin)[1], at.viscosity[0], rtol=1e-3, atol=0):
        other = kelvin + _SEASONAL_SWING * (1 if kelvin < 323 else -1)
        thicker, cause = float(water(other)[1] / at.viscosity[0]), "a change of 5 °C"
    moved = replace(at, reynolds=at.reynolds / thicker, viscosity=at.viscosity * thicker)
    change = replace(model, points=moved).predict(theta) - model.predict(theta)
    effects = f"the loss by {100 * np.abs(change).mean():.2g}%"
    if model.names and not analysis.estimates.undetermined[0] and theta[0]:
        shift = analysis.noise.to_parameters[0] @ (
            analysis.noise.basis.T @ (change * model.root_weight)
        )
        effects += (
            f" and {model.names[0]} by {100 * float(quotient(abs(shift), np.abs(theta[0]))):.2g}%"
        )
    seconds = fitted.readings.rows.seconds
    days = np.nanmax(seconds if seconds is not None else 0) / 86_400
    return (
        f"The log spans {days:,.0f} days, but has no column of temperatures. Here {cause} moves "
        f"{effects}, which the intervals do not include, and which can look like a drift. Add the "
        "column, or fit one season at a time."
    )
