"""Signs that a fit is not of one pipe's friction at all, however tight its interval is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.data.advice import spell
from calib.data.measurements import GROUP, SPARE_LABEL
from calib.fitting.advice import Finding
from calib.fitting.model.batch import Batch
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, Indices, group_means
from calib.inference.covariance import FALSE_ALARM
from calib.inference.diagnostics import group_effect
from calib.laws.law import TURBULENT_FROM
from calib.laws.logarithmic import equivalent_roughness
from calib.laws.transition import LAMINAR

# The standard deviations of poor instruments, which are several times those of ordinary ones.
_OF_READING, _OF_HIGHEST_LOSS, _OF_HIGHEST_FLOW, _OF_PRESSURE = 0.07, 0.015, 0.015, 0.005
_DEAD_BAND = 0.15  # of the highest loss, which is about where a dial's first mark may be
_WILD = 2.0  # times those
_MOST_RMS = 0.5  # of ln(measured/predicted); beyond it most rows say nothing, whatever the cause
_MOODY_ENDS, _NO_PIPE = 0.05, 0.25  # k_e/D
_MOST_OF_SCATTER = 0.5  # the share of its variance that a label has to explain
_LEAST_DIFFERENCE = 0.005  # RMS in ln λ between groups; less is not worth separate fits
_WITHIN_GROUP = 0.05  # sd of ln Re. A label whose groups each have one flow only names the setting


def about_credibility(fitted: Fitted) -> Iterator[Finding]:
    yield from _about_scatter(fitted)
    yield from _about_labels(fitted)
    if fitted.model.names and "reynolds" in fitted.rows and not fitted.model.is_fitting:
        yield from _about_roughness(fitted)


def _about_scatter(fitted: Fitted) -> Iterator[Finding]:
    rows, model, ratios = fitted.readings.rows, fitted.readings.model, fitted.readings.log_ratios
    variance = np.full(ratios.shape, _OF_READING**2)
    if "head_loss" in rows:
        per_friction = np.abs(model.points.head_per_friction)
        loss = np.exp(fitted.readings.log_predicted) * per_friction
        in_metres = _OF_HIGHEST_LOSS * loss.max(axis=-1, keepdims=True)
        if "pressure_1" in rows:
            pressure = np.abs(rows["pressure_1"]).max(axis=-1, keepdims=True)
            in_metres = np.hypot(in_metres, _OF_PRESSURE * pressure)
        flow = np.abs(rows["flow"])
        of_flow = _OF_HIGHEST_FLOW * flow.max(axis=-1, keepdims=True) / flow
        variance += (in_metres / loss) ** 2 + (2 * of_flow) ** 2
        # A gauge that shows nothing of a low loss has a dead band, which is no wild reading.
        ratios = np.where(
            np.isnan(ratios) & (loss < _DEAD_BAND * loss.max(axis=-1, keepdims=True)), 0, ratios
        )
    # A fit that cannot follow the readings' level has another warning for that. It is no scatter.
    is_level_named = fitted.model.is_pinned(fitted.analysis.theta) & (
        bool(model.names) or model.law.name == LAMINAR.name
    )
    if is_level_named.any():
        ratios = (
            ratios
            - np.median(np.nan_to_num(ratios), axis=1, keepdims=True) * is_level_named[:, None]
        )
    misses = np.nan_to_num(ratios, nan=1.0)  # a loss that is not above zero misses by all of it
    excess, rms = (
        np.sqrt(np.vecdot(misses, x) / len(misses.T)) for x in (misses / variance, misses)
    )
    is_wild = (excess > _WILD) | ((excess > 1) & (rms > _MOST_RMS))
    start = f"The readings miss the curve by {100 * rms[0]:.0f}% RMS, which is"
    yield Finding(
        "wild_scatter",
        is_wild,
        f"{start} far beyond any instrument's error, so they are not one pipe's friction by this "
        "law. Look for wild readings, a wrong column or unit, or several set-ups in one table.",
    )
    yield Finding(
        "large_scatter",
        ~is_wild & ((excess > 1) | (rms > _MOST_RMS)),
        f"{start} more than instruments usually do. Look at the residuals, and repeat the "
        "doubtful readings.",
    )


def _about_labels(fitted: Fitted) -> Iterator[Finding]:
    rows = fitted.readings.rows
    names = [name for name in rows.data.table if name.startswith(SPARE_LABEL)]
    if not names:
        return
    best, most = np.zeros(rows.count, np.intp), np.zeros(rows.count)
    for place, name in enumerate(names):
        if not np.ptp(_groups(rows, name), axis=1).any():
            continue
        residuals, weight, along, groups = _as_labelled(fitted, name)
        found, share = group_effect(residuals, weight, along, groups)
        is_clear = (found.p < FALSE_ALARM / len(names)) & (found.size > _LEAST_DIFFERENCE)
        if "reynolds" in rows:
            is_clear &= _spread_within(along, groups) > _WITHIN_GROUP
        is_better = is_clear & (share > most + 0.01)  # of labels that say the same, the first
        best[is_better], most[is_better] = place, share[is_better]
    title = names[best[0]].removeprefix(SPARE_LABEL)
    yield Finding(
        "unlike_groups",
        most > _MOST_OF_SCATTER,
        f'The rows differ by "{title}", which explains {min(most[0], 0.99):.0%} of the scatter, so '
        f"one value does not describe them all. Fit each with {spell(['--by', title])}.",
        {"by": [title]},
    )


def _groups(rows: Batch, label: str) -> Indices:
    codes: Indices = pd.factorize(rows.data.table[label], use_na_sentinel=False)[0]
    return codes.reshape(rows.count, -1)


def _as_labelled(fitted: Fitted, label: str) -> tuple[Floats, Floats, Floats, Indices]:
    """Weighted residuals, root weights, ln Re and groups: by setting, unless one is split."""
    rows, residuals = fitted.rows, fitted.model.residuals(fitted.analysis.theta)
    weight = np.broadcast_to(fitted.model.root_weight, residuals.shape)
    groups = _groups(rows, label)
    if fitted.repeats:
        of_readings = _groups(fitted.repeats.rows, label)
        setting = fitted.repeats.errors.setting
        means = fitted.per_reading(group_means(of_readings.astype(float), setting))
        if (means != of_readings).any():
            rows, weight, groups = fitted.repeats.rows, fitted.per_reading(weight), of_readings
            residuals = fitted.per_reading(residuals) + fitted.repeats.errors.deviation * weight
    along = np.log(np.broadcast_to(rows.get("reynolds", 1.0), residuals.shape))
    return residuals, weight, along, groups


def _spread_within(values: Floats, groups: Indices) -> Floats:
    """For each pipe, the standard deviation of the values about their own group's mean."""
    cells = (groups + (groups.max() + 1) * np.arange(len(groups))[:, None]).ravel()
    means = np.bincount(cells, values.ravel()) / np.maximum(np.bincount(cells), 1)
    return np.asarray((values - means[cells].reshape(values.shape)).std(axis=1))


def _about_roughness(fitted: Fitted) -> Iterator[Finding]:
    """Judged at the highest Re by Colebrook's k_e for the same λ, so that it serves every law."""
    model = fitted.model
    highest = np.broadcast_to(model.points.reynolds, (model.batch_size, model.row_count))
    rows = np.argmax(highest, axis=1, keepdims=True)
    if model.index:  # each group's highest, and the roughest of those is reported
        groups = fitted.rows.data.table[GROUP].to_numpy()
        rows = pd.Series(highest[0]).groupby(groups).idxmax().to_numpy()
    top = model.take(rows)
    values = top.values(fitted.analysis.theta)
    reynolds, viscosity, bore, _ = top.true_flow(values)
    turbulent = np.maximum(reynolds, TURBULENT_FROM)
    with np.errstate(all="ignore"):  # a typed formula may have no value there
        friction = model.law.evaluate(turbulent, top.points.size * bore, values, viscosity)
        relative = equivalent_roughness(turbulent, friction) * (reynolds >= TURBULENT_FROM)
    relative = np.broadcast_to(relative, (model.batch_size, top.row_count)).max(axis=1)
    start = f"The loss is that of a roughness of {relative[0]:.0%} of the bore"
    causes = "Check the units and the bore, and look for fittings or a valve between the gauges."
    hint = "Allow for those with --minor-loss."
    yield Finding(
        "impossible_roughness",
        relative > _NO_PIPE,
        f"{start}, which no wall has. {causes}",
        hint=hint,
    )
    yield Finding(
        "large_roughness",
        (relative > _MOODY_ENDS) & (relative <= _NO_PIPE),
        f"{start}, beyond the range in which the laws were tested. {causes}",
        hint=hint,
    )
