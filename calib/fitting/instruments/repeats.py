"""Readings that are repeated at a setting of the flow, and share that setting's random effect.

If the settings' means scatter about the curve by more than their repeats explain, the means are
fitted in place of the rows. Each mean is weighted by both the setting's variance and the readings'
variance. All later statistics then count settings, and not rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.data.logs.screening import SHORTEST_LOG
from calib.data.measurements import SPARE_LABEL
from calib.fitting.instruments.gauges import Gauges, read_gauges, usual_scatter
from calib.fitting.instruments.settings import Instruments
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import head_per_friction
from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Indices, Mask, group_means, pick_rows, select
from calib.inference.covariance import FALSE_ALARM
from calib.inference.diagnostics import Pattern, drift_within
from calib.inference.repeats import RepeatErrors, assess_repeats, find_settings

# A log's autocorrelation already describes the errors that neighbouring rows share. So a log counts
# as a test by settings only if it stays at each flow for a while, and has more flows than a station
# has pumps. These are the least share of its rows that have the previous row's setting, and the
# fewest settings.
_HELD, _FEWEST_IN_A_LOG = 0.8, 4
# A long record is first thinned to about this many rows, to see whether it has settings at all.
_ROWS_GLANCED = 2000


@dataclass(frozen=True)
class Repeats:
    """The individual readings of a batch whose fit is of its settings' means.

    Attributes:
        rows: The readings.
        model: The model of those readings.
        errors: Each reading's setting, and the variances within and between the settings.
    """

    rows: Batch
    model: Model
    errors: RepeatErrors


def settings_of(rows: Batch) -> Indices:
    """Find the setting of the flow to which each row belongs.

    Rows that differ in their series, diameter, length or direction of flow never share a setting.

    Args:
        rows: The usable rows of a batch of pipes.

    Returns:
        Each row's setting from 0, with the shape (pipes, rows). It is −1 throughout a pipe that has
        no settings.
    """
    shape, sampling = (rows.count, rows.shape[-1]), rows.sampling
    if "reynolds" not in rows or "weight" in rows or not sampling.has_few_series:
        return np.full(shape, -1)
    rate = rows["flow" if "flow" in rows else "reynolds"].reshape(shape)
    kinds = (rate < 0).astype(np.intp)
    for name in ("series", "diameter", "length"):
        column = rows.data.table[name].to_numpy().reshape(shape) if name in rows else kinds[:, :1]
        if (column != column[:, :1]).any():
            combined = kinds * column.size + pd.factorize(column.ravel())[0].reshape(shape)
            kinds = pd.factorize(combined.ravel())[0].reshape(shape)
    step = 1 + shape[1] // _ROWS_GLANCED
    if step > 1 and find_settings(np.abs(rate[:, ::step]), kinds[:, ::step]).max() < 0:
        return np.full(shape, -1)
    setting = find_settings(np.abs(rate), kinds)
    if (is_log := _are_logs(rows)).any():
        share_unchanged = (np.diff(sampling.in_order(setting.astype(float))) == 0).mean(axis=1)
        setting[
            is_log & ((share_unchanged < _HELD) | (setting.max(axis=1) + 1 < _FEWEST_IN_A_LOG))
        ] = -1
    return setting


def _are_logs(rows: Batch) -> Mask:
    """Mark the pipes whose rows are a log, and are numerous enough to be treated as one."""
    return rows.sampling.is_log & (rows.shape[-1] >= SHORTEST_LOG)


def find_repeats(
    rows: Batch, model: Model, theta: Floats, gauges: Gauges | None
) -> Iterator[tuple[Indices, RepeatErrors]]:
    """Estimate the variances within and between the settings, for the pipes that have settings.

    Args:
        rows: The usable rows of a batch of pipes.
        model: The model of a fit that takes the rows as independent.
        theta: The estimates of that fit, with the shape (pipes, parameters).
        gauges: The readings and their prior errors, or None if the fit has no error model.

    Yields:
        The positions of some pipes, and their variances. The pipes that come together have the same
        number of settings, in the same series.
    """
    setting, series, pipes_by_layout = (
        settings_of(rows),
        rows.sampling.series,
        dict[bytes, list[int]](),
    )
    for pipe in np.flatnonzero(setting[:, 0] >= 0).tolist():
        series_of_setting = np.zeros(setting[pipe].max() + 1, np.intp)
        series_of_setting[setting[pipe]] = 0 if series is None else series[0]
        pipes_by_layout.setdefault(series_of_setting.tobytes(), []).append(pipe)
    for pipes in map(np.array, pipes_by_layout.values()):
        subset_model = model.pick(pipes)
        subset_gauges = select(gauges or read_gauges(rows, model, Instruments()), pipes)
        log_predicted, jacobian = subset_model.directions(theta[pipes])
        predicted, zeros = np.exp(log_predicted), subset_gauges.zeros
        # The series' levels, and a zero offset that is certain but was not measured, get columns so
        # that they are not counted as errors of the settings.
        is_unknown = (zeros.probability[:, None] == 1) & (zeros.at_rest == 0)
        zero_columns = (
            zeros.applies * is_unknown[..., None] * (subset_gauges.per_metre / predicted)[:, None]
        )
        design = np.dstack(
            [np.nan_to_num(jacobian), rows.sampling.series_design[pipes], zero_columns.mT]
        )
        origin = 0.0 if subset_model.offset_origin is None else subset_model.offset_origin
        residuals = (subset_gauges.friction - origin * subset_gauges.per_metre) / predicted - 1
        scatter = usual_scatter(subset_gauges, predicted, rows.sampling.common_series)
        order = rows.sampling.order[pipes] if _are_logs(rows)[pipes].any() else None
        yield pipes, assess_repeats(residuals, design, setting[pipes], scatter, order)


def share_errors(rows: Batch, pipes: Indices, errors: RepeatErrors) -> Mask:
    """Mark the pipes whose repeats share an error, so that their means should be fitted.

    Args:
        rows: The usable rows of a batch of pipes.
        pipes: The positions in `rows` of the pipes that `errors` describes.
        errors: Their variances within and between the settings.

    Returns:
        A mask over `pipes`. It is true where the variance between the settings is estimated above
        zero. In a log, that variance must also be significant.
    """
    return np.asarray(errors.p < np.where(_are_logs(rows)[pipes], FALSE_ALARM, 1))


def averaged(rows: Batch, errors: RepeatErrors) -> Batch:
    """Replace the readings at each setting by their mean.

    Args:
        rows: The usable rows of a batch of pipes.
        errors: Each reading's setting, and the variances within and between the settings.

    Returns:
        A batch with a row for each setting, whose weight is the inverse of the mean's variance.
    """
    table, setting = rows.data.table, errors.setting
    cells = (setting + errors.count.shape[1] * np.arange(rows.count)[:, None]).ravel()
    data = rows.data.take(np.unique(cells, return_index=True)[1])
    columns = {}
    for name in table:
        values = table[name].to_numpy()
        if name.startswith(SPARE_LABEL) or values.dtype != float or name == "series":
            continue
        # Each setting's first value is subtracted before averaging, so that a constant stays exact.
        firsts = data.table[name].to_numpy()
        steps = (values - firsts[cells]).reshape(setting.shape)
        columns[name] = firsts + group_means(steps, setting).ravel()
    if "time" in rows and rows.seconds is not None:
        seconds = group_means(rows.seconds, setting).ravel()
        columns["time"] = table["time"].min() + pd.to_timedelta(seconds, "s")
    # Only the part of a stated error that appears as scatter among the repeats averages out.
    for name, power in (("head_loss", 1), ("friction_factor", 1), ("flow", 2)):
        if (stated := columns.get(f"{name}_error")) is not None:
            averaged_out = errors.averaged_out.ravel() * (columns[name] / power) ** 2
            least_variance = stated**2 / errors.count.ravel()
            columns[f"{name}_error"] = np.sqrt(np.maximum(stated**2 - averaged_out, least_variance))
    weight = 1 / errors.mean_variance
    columns["weight"] = (weight / weight.mean(axis=1, keepdims=True)).ravel()
    means = Batch(replace(data, table=data.table.assign(**columns), logged=False), rows.count)
    if "head_loss" not in rows:
        return means
    friction = (means["head_loss"] / head_per_friction(means)).ravel()
    data = replace(means.data, table=means.data.table.assign(friction_factor=friction))
    return Batch(data, rows.count)


def drift_of_repeats(repeats: Repeats) -> Pattern:
    """Test whether the readings at a setting change with time, which their means would hide.

    Args:
        repeats: The individual readings and their settings.

    Returns:
        The p-value and the RMS size of the drift, for each pipe.
    """
    errors, rows = repeats.errors, repeats.rows
    seconds = 0 * errors.deviation if rows.seconds is None else rows.seconds
    seconds = seconds - pick_rows(group_means(seconds, errors.setting), errors.setting)
    weight = pick_rows(1 / errors.reading_variance, errors.setting)
    root_weight = np.sqrt(weight / weight.mean(axis=1, keepdims=True))
    ordered = (rows.sampling.in_order(x * root_weight) for x in (errors.deviation, seconds))
    return drift_within(next(ordered), next(ordered), errors.correlation)
