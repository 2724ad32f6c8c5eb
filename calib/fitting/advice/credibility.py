"""Find signs that the data are not one pipe's friction at all, however narrow the interval is."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.data.advice import spell
from calib.data.measurements import GROUP, SPARE_LABEL
from calib.fitting.advice import Finding
from calib.fitting.model.batch import Batch
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, Indices, group_means, row_medians
from calib.inference.covariance import FALSE_ALARM
from calib.inference.diagnostics import group_effect
from calib.laws.law import TURBULENT_FROM
from calib.laws.logarithmic import equivalent_roughness
from calib.laws.transition import LAMINAR

# These are the standard deviations of poor instruments, as shares of the reading, the highest loss,
# the highest flow and the highest pressure. They are several times those of ordinary instruments.
_OF_READING, _OF_HIGHEST_LOSS, _OF_HIGHEST_FLOW, _OF_PRESSURE = 0.07, 0.015, 0.015, 0.005
# A gauge may show nothing below this share of the highest loss, which is about where a dial's first
# mark may be.
_DEAD_BAND = 0.15
# Scatter is wild if it is over this multiple of what poor instruments give.
_WILD = 2.0
# Beyond this RMS of ln(measured/predicted), most rows say nothing, whatever the cause.
_MOST_RMS = 0.5
# These are the k_e/D at which the Moody chart ends, and that which no wall exceeds.
_MOODY_ENDS, _NO_PIPE = 0.05, 0.25
# A label gets a warning if it explains more than this share of the residuals' variance.
_MOST_OF_SCATTER = 0.5
# Groups that differ by a smaller RMS in ln λ are not worth separate fits.
_LEAST_DIFFERENCE = 0.005
# The standard deviation of ln Re within a label's groups must exceed this. A label whose groups
# each have one flow only names the setting.
_WITHIN_GROUP = 0.05


def about_credibility(fitted: Fitted) -> Iterator[Finding]:
    """Check that the scatter, the rows' labels and the roughness are credible for one pipe.

    Args:
        fitted: The fits of a batch of pipes.

    Yields:
        Each possible warning, with the pipes to which it applies.
    """
    yield from _about_scatter(fitted)
    yield from _about_labels(fitted)
    if fitted.model.names and "reynolds" in fitted.rows and not fitted.model.is_fitting:
        yield from _about_roughness(fitted)


def _about_scatter(fitted: Fitted) -> Iterator[Finding]:
    """Yield the findings that the scatter is more than even poor instruments would give."""
    rows, model, ratios = fitted.readings.rows, fitted.readings.model, fitted.readings.log_ratios
    variance = np.full(ratios.shape, _OF_READING**2)
    if "head_loss" in rows:
        per_friction = np.abs(model.points.head_per_friction)
        loss = np.exp(fitted.readings.log_predicted) * per_friction
        loss_sd = _OF_HIGHEST_LOSS * loss.max(axis=-1, keepdims=True)
        if "pressure_1" in rows:
            pressure = np.abs(rows["pressure_1"]).max(axis=-1, keepdims=True)
            loss_sd = np.hypot(loss_sd, _OF_PRESSURE * pressure)
        flow = np.abs(rows["flow"])
        flow_sd = _OF_HIGHEST_FLOW * flow.max(axis=-1, keepdims=True) / flow
        variance += (loss_sd / loss) ** 2 + (2 * flow_sd) ** 2
        # A gauge that shows nothing of a low loss has a dead band, which is no wild reading.
        ratios = np.where(
            np.isnan(ratios) & (loss < _DEAD_BAND * loss.max(axis=-1, keepdims=True)), 0, ratios
        )
    # If a fit cannot follow the readings' level, another warning says so. That bias is removed
    # here, because it is not scatter.
    is_level_named = fitted.model.is_pinned(fitted.analysis.theta) & (
        bool(model.names) or model.law.name == LAMINAR.name
    )
    if is_level_named.any():
        ratios = ratios - row_medians(np.nan_to_num(ratios)) * is_level_named[:, None]
    # A loss that is not above zero counts as an error of 100%.
    residuals = np.nan_to_num(ratios, nan=1.0)
    excess, rms = (
        np.sqrt(np.vecdot(residuals, x) / len(residuals.T))
        for x in (residuals / variance, residuals)
    )
    is_wild = (excess > _WILD) | ((excess > 1) & (rms > _MOST_RMS))
    opening = f"The readings miss the curve by {100 * rms[0]:.0f}% RMS, which is"
    yield Finding(
        "wild_scatter",
        is_wild,
        f"{opening} far beyond any instrument's error, so they are not one pipe's friction by this "
        "law. Look for wild readings, a wrong column or unit, or several set-ups in one table.",
    )
    yield Finding(
        "large_scatter",
        ~is_wild & ((excess > 1) | (rms > _MOST_RMS)),
        f"{opening} more than instruments usually do. Look at the residuals, and repeat the "
        "doubtful readings.",
    )


def _about_labels(fitted: Fitted) -> Iterator[Finding]:
    """Yield the finding that an unused column of labels explains most of the scatter."""
    rows = fitted.readings.rows
    names = [name for name in rows.data.table if name.startswith(SPARE_LABEL)]
    if not names:
        return
    best, best_share = np.zeros(rows.count, np.intp), np.zeros(rows.count)
    for position, name in enumerate(names):
        if not np.ptp(_groups(rows, name), axis=1).any():
            continue
        residuals, weight, log_reynolds, groups = _as_labelled(fitted, name)
        effect, share = group_effect(residuals, weight, log_reynolds, groups)
        is_clear = (effect.p < FALSE_ALARM / len(names)) & (effect.size > _LEAST_DIFFERENCE)
        if "reynolds" in rows:
            is_clear &= _sd_within_groups(log_reynolds, groups) > _WITHIN_GROUP
        # Among labels that explain about the same share, the first is kept.
        is_better = is_clear & (share > best_share + 0.01)
        best[is_better], best_share[is_better] = position, share[is_better]
    title = names[best[0]].removeprefix(SPARE_LABEL)
    yield Finding(
        "unlike_groups",
        best_share > _MOST_OF_SCATTER,
        f'The rows differ by "{title}", which explains {min(best_share[0], 0.99):.0%} of the '
        "scatter, so one value does not describe them all. "
        f"Fit each with {spell(['--by', title])}.",
        {"by": [title]},
    )


def _groups(rows: Batch, label: str) -> Indices:
    """Number each row's group under a column of labels, with the shape (pipes, rows)."""
    codes: Indices = pd.factorize(rows.data.table[label], use_na_sentinel=False)[0]
    return codes.reshape(rows.count, -1)


def _as_labelled(fitted: Fitted, label: str) -> tuple[Floats, Floats, Floats, Indices]:
    """Collect what is needed to test a label's effect.

    The fitted rows are used, unless they are means of repeats and the label splits a setting. Then
    the individual readings are used.

    Returns:
        The weighted residuals, the root weights, ln Re and the groups, each as (pipes, rows).
    """
    rows, residuals = fitted.rows, fitted.model.residuals(fitted.analysis.theta)
    weight = np.broadcast_to(fitted.model.root_weight, residuals.shape)
    groups = _groups(rows, label)
    if fitted.repeats:
        reading_groups = _groups(fitted.repeats.rows, label)
        setting = fitted.repeats.errors.setting
        means = fitted.per_reading(group_means(reading_groups.astype(float), setting))
        if (means != reading_groups).any():
            rows, weight, groups = fitted.repeats.rows, fitted.per_reading(weight), reading_groups
            residuals = fitted.per_reading(residuals) + fitted.repeats.errors.deviation * weight
    log_reynolds = np.log(np.broadcast_to(rows.get("reynolds", 1.0), residuals.shape))
    return residuals, weight, log_reynolds, groups


def _sd_within_groups(values: Floats, groups: Indices) -> Floats:
    """Return each pipe's standard deviation of the values about the means of their groups."""
    cells = (groups + (groups.max() + 1) * np.arange(len(groups))[:, None]).ravel()
    means = np.bincount(cells, values.ravel()) / np.maximum(np.bincount(cells), 1)
    return np.asarray((values - means[cells].reshape(values.shape)).std(axis=1))


def _about_roughness(fitted: Fitted) -> Iterator[Finding]:
    """Yield the findings that the roughness is too large for a pipe.

    The roughness is judged at the highest Re, as the k_e with which Colebrook's law gives the same
    λ, so that the test serves every law.

    Yields:
        The findings "impossible_roughness" and "large_roughness".
    """
    model = fitted.model
    stated_reynolds = np.broadcast_to(model.points.reynolds, (model.batch_size, model.row_count))
    rows = np.argmax(stated_reynolds, axis=1, keepdims=True)
    # A joint fit is judged at each group's highest Re, and the roughest group is reported.
    if model.index:
        groups = fitted.rows.data.table[GROUP].to_numpy()
        rows = pd.Series(stated_reynolds[0]).groupby(groups).idxmax().to_numpy()
    highest_rows = model.take(rows)
    values = highest_rows.values(fitted.analysis.theta)
    reynolds, viscosity, bore, _ = highest_rows.true_flow(values)
    turbulent = np.maximum(reynolds, TURBULENT_FROM)
    # A typed formula may have no value there.
    with np.errstate(all="ignore"):
        friction = model.law.evaluate(turbulent, highest_rows.points.size * bore, values, viscosity)
        relative = equivalent_roughness(turbulent, friction) * (reynolds >= TURBULENT_FROM)
    relative = np.broadcast_to(relative, (model.batch_size, highest_rows.row_count)).max(axis=1)
    opening = f"The loss is that of a roughness of {relative[0]:.0%} of the bore"
    causes = "Check the units and the bore, and look for fittings or a valve between the gauges."
    hint = "Allow for those with --minor-loss."
    yield Finding(
        "impossible_roughness",
        relative > _NO_PIPE,
        f"{opening}, which no wall has. {causes}",
        hint=hint,
    )
    yield Finding(
        "large_roughness",
        (relative > _MOODY_ENDS) & (relative <= _NO_PIPE),
        f"{opening}, beyond the range in which the laws were tested. {causes}",
        hint=hint,
    )
