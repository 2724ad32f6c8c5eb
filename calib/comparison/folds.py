"""Cross-validation: the folds, and a contender's fit to each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calib.comparison.contenders import Contender
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.model.build import with_starts
from calib.fitting.model.model import Model
from calib.fitting.model.stack import find_series, series_labels
from calib.fitting.shapes.fitting import point_estimate
from calib.fitting.steps import solve_model
from calib.inference.arrays import Indices
from calib.inference.penalised import effective_count
from calib.inference.solver import NoFinitePrediction, best_of, refit
from calib.laws.averaged import AUTO
from calib.laws.law import Floats

LEAST_ROWS = 4
_BLOCKS, _MOST_FOLDS = 5, 10
_LEAST_SERIES = 3  # two would leave the gaps' errors one degree of freedom
Masks = NDArray[np.bool_]


@dataclass(frozen=True)
class Trial:
    """A contender's fit to all the rows, and its prediction of each row from the other folds.

    The residuals are weighted, as in `Model.residuals`.
    """

    choice: str
    model: Model
    theta: Floats
    count: float
    residuals: Floats
    left_out: Floats


def make_folds(data: Measurements) -> tuple[Indices, str]:
    """Each row's fold, and the folds in words."""
    if len(data) < LEAST_ROWS:
        raise InputError(f"a comparison needs at least {LEAST_ROWS} usable rows, not {len(data)}.")
    series = find_series(series_labels(data), len(data))
    if series is not None and (count := int(series.max()) + 1) >= _LEAST_SERIES:
        if count <= _MOST_FOLDS:
            return series, f"each of the {count} series"
        return series % _MOST_FOLDS, f"each of {_MOST_FOLDS} sets of whole series"
    along = next((name for name in ("reynolds", "diameter") if name in data), "row")
    # Repeats of one reading stay together, or they would predict one another.
    levels, level = np.unique(data[along], return_inverse=True)
    count = min(len(levels), _BLOCKS if along == "reynolds" else _MOST_FOLDS)
    name = {"reynolds": "Re", "row": "rows"}.get(along, along)
    if count < _LEAST_SERIES:
        raise InputError(f"a comparison needs readings at three or more values of {name}.")
    return level * count // len(levels), f"each of {count} blocks of {name}"


def cross_validate(contender: Contender, folds: Indices) -> Trial:
    """All that is chosen from data, the printed set and the penalty too, is chosen in each fold."""
    count = int(folds.max()) + 1
    masks = folds != np.arange(count + 1)[:, None]  # the last keeps every row
    names = list(contender.models)
    fitted = [_fit_each(model, masks) for model in contender.models.values()]
    residuals = np.array([model.residuals(theta) for model, theta in fitted])
    if not np.isfinite(residuals).all():
        raise InputError("it gives no finite λ for some rows.")
    chosen = (residuals**2 * masks).sum(axis=2).argmin(axis=0)
    model, theta = fitted[chosen[-1]]
    parameters = effective_count(model, theta[-1]) if model.names else 0.0
    return Trial(
        names[chosen[-1]],
        model,
        theta[-1],
        round(parameters, 6) + (len(names) > 1),  # a choice counts as one parameter
        residuals[chosen[-1], -1],
        residuals[chosen[folds], folds, np.arange(len(folds))],
    )


def _fit_each(model: Model, masks: Masks) -> tuple[Model, Floats]:
    """The model as fitted to the last mask's rows, and the estimate from each mask's."""
    if not model.names:
        return model, np.empty((len(masks), 0))
    least, needed = int(masks.sum(axis=1).min()), len(model.names) - len(model.shape_names)
    if least < needed:
        raise InputError(f"{needed} parameters cannot come from the {least} rows of a fold.")
    parts = [with_starts(model.take(mask)) for mask in masks]
    if model.shape_names:
        fits = [solve_model(part) for part in parts]
        return fits[-1][0], np.vstack([solution.theta for _, solution in fits])
    # All folds are fitted at once: a row that a fold leaves out has no weight in it.
    most = max(len(part.unknowns.starts) for part in parts)
    starts = np.stack(
        [np.resize(p.unknowns.starts, (most, len(model.names))) for p in parts], axis=1
    )
    weights, rows = model.root_weight * masks, model.spread(80)
    try:
        best = best_of(*refit(model.take(rows), starts, root_weight=weights[:, rows]))
    except NoFinitePrediction:
        raise InputError("it gives no finite λ for some rows.") from None
    found = refit(model, best, root_weight=weights)[0]
    if model.law.name == AUTO.name:
        found = np.array([point_estimate(*each) for each in zip(parts, found, strict=True)])
    return model, found
