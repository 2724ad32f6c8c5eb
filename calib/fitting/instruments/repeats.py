"""Readings repeated at a setting of the flow, which share that setting's error.

If the settings' means miss the curve by more than their repeats explain, the means are fitted in
place of the rows, each weighted by both errors. All later statistics then count settings.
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

# A log has a model of its own for errors that neighbours share. It counts as a test by settings
# only if it holds each flow for a while, and has more of them than a station has pumps.
_HELD, _FEWEST_IN_A_LOG = 0.8, 4
_ROWS_GLANCED = 2000  # of a long record, to see whether it has settings at all


@dataclass(frozen=True)
class Repeats:
    """The readings of a batch whose fit is of its settings' means, with their own model."""

    rows: Batch
    model: Model
    errors: RepeatErrors


def settings_of(rows: Batch) -> Indices:
    """Each row's setting, with a line for each pipe; −1 for a pipe that has none."""
    shape, sampling = (rows.count, rows.shape[-1]), rows.sampling
    if "reynolds" not in rows or "weight" in rows or not sampling.has_few_series:
        return np.full(shape, -1)
    rate = rows["flow" if "flow" in rows else "reynolds"].reshape(shape)
    kinds = (rate < 0).astype(np.intp)
    for name in ("series", "diameter", "length"):
        column = rows.data.table[name].to_numpy().reshape(shape) if name in rows else kinds[:, :1]
        if (column != column[:, :1]).any():
            own = kinds * column.size + pd.factorize(column.ravel())[0].reshape(shape)
            kinds = pd.factorize(own.ravel())[0].reshape(shape)
    step = 1 + shape[1] // _ROWS_GLANCED
    if step > 1 and find_settings(np.abs(rate[:, ::step]), kinds[:, ::step]).max() < 0:
        return np.full(shape, -1)
    setting = find_settings(np.abs(rate), kinds)
    if (logs := _are_logs(rows)).any():
        held = (np.diff(sampling.in_order(setting.astype(float))) == 0).mean(axis=1)
        setting[logs & ((held < _HELD) | (setting.max(axis=1) + 1 < _FEWEST_IN_A_LOG))] = -1
    return setting


def _are_logs(rows: Batch) -> Mask:
    return rows.sampling.is_log & (rows.shape[-1] >= SHORTEST_LOG)


def find_repeats(
    rows: Batch, model: Model, theta: Floats, gauges: Gauges | None
) -> Iterator[tuple[Indices, RepeatErrors]]:
    """Each set of pipes whose settings are alike enough to be batched, and what their repeats show.

    `model` and `theta` are a fit that takes the rows for independent.
    """
    setting, series, alike = settings_of(rows), rows.sampling.series, dict[bytes, list[int]]()
    for pipe in np.flatnonzero(setting[:, 0] >= 0).tolist():
        of_settings = np.zeros(setting[pipe].max() + 1, np.intp)
        of_settings[setting[pipe]] = 0 if series is None else series[0]
        alike.setdefault(of_settings.tobytes(), []).append(pipe)
    for pipes in map(np.array, alike.values()):
        own = model.pick(pipes)
        read = select(gauges or read_gauges(rows, model, Instruments()), pipes)
        log_predicted, jacobian = own.directions(theta[pipes])
        predicted, zeros = np.exp(log_predicted), read.zeros
        # Neither the series nor a certain but unmeasured zero is an error of the settings.
        is_unknown = (zeros.probability[:, None] == 1) & (zeros.at_rest == 0)
        of_zeros = zeros.applies * is_unknown[..., None] * (read.per_metre / predicted)[:, None]
        design = np.dstack(
            [np.nan_to_num(jacobian), rows.sampling.series_design[pipes], of_zeros.mT]
        )
        origin = 0.0 if own.offset_origin is None else own.offset_origin
        residuals = (read.friction - origin * read.per_metre) / predicted - 1
        scatter = usual_scatter(read, predicted, rows.sampling.common_series)
        order = rows.sampling.order[pipes] if _are_logs(rows)[pipes].any() else None
        yield pipes, assess_repeats(residuals, design, setting[pipes], scatter, order)


def share_errors(rows: Batch, pipes: Indices, errors: RepeatErrors) -> Mask:
    """Mark the pipes whose settings' variance is estimated above zero; in a log, significantly."""
    return np.asarray(errors.p < np.where(_are_logs(rows)[pipes], FALSE_ALARM, 1))


def averaged(rows: Batch, errors: RepeatErrors) -> Batch:
    """A row for each setting, with the mean of its readings and the weight of that mean."""
    table, setting = rows.data.table, errors.setting
    cells = (setting + errors.count.shape[1] * np.arange(rows.count)[:, None]).ravel()
    data = rows.data.take(np.unique(cells, return_index=True)[1])
    columns = {}
    for name in table:
        values = table[name].to_numpy()
        if name.startswith(SPARE_LABEL) or values.dtype != float or name == "series":
            continue
        firsts = data.table[name].to_numpy()  # taken off first, so that a constant stays exact
        steps = (values - firsts[cells]).reshape(setting.shape)
        columns[name] = firsts + group_means(steps, setting).ravel()
    if "time" in rows and rows.seconds is not None:
        seconds = group_means(rows.seconds, setting).ravel()
        columns["time"] = table["time"].min() + pd.to_timedelta(seconds, "s")
    # Of a stated error, only the part that the repeats show averages out.
    for name, power in (("head_loss", 1), ("friction_factor", 1), ("flow", 2)):
        if (stated := columns.get(f"{name}_error")) is not None:
            shown = errors.averaged_out.ravel() * (columns[name] / power) ** 2
            least = stated**2 / errors.count.ravel()
            columns[f"{name}_error"] = np.sqrt(np.maximum(stated**2 - shown, least))
    weight = 1 / errors.mean_variance
    columns["weight"] = (weight / weight.mean(axis=1, keepdims=True)).ravel()
    means = Batch(replace(data, table=data.table.assign(**columns), logged=False), rows.count)
    if "head_loss" not in rows:
        return means
    friction = (means["head_loss"] / head_per_friction(means)).ravel()
    data = replace(means.data, table=means.data.table.assign(friction_factor=friction))
    return Batch(data, rows.count)


def drift_of_repeats(repeats: Repeats) -> Pattern:
    """Whether the readings at a setting change with time, which their means would hide."""
    errors, rows = repeats.errors, repeats.rows
    seconds = 0 * errors.deviation if rows.seconds is None else rows.seconds
    seconds = seconds - pick_rows(group_means(seconds, errors.setting), errors.setting)
    weight = pick_rows(1 / errors.reading_variance, errors.setting)
    root_weight = np.sqrt(weight / weight.mean(axis=1, keepdims=True))
    ordered = (rows.sampling.in_order(x * root_weight) for x in (errors.deviation, seconds))
    return drift_within(next(ordered), next(ordered), errors.correlation)
