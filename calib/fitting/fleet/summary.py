"""What a table of many fits shows of each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.fitting.advice.practice import hazen_williams_c, manning_n, pipe_states
from calib.fitting.pipeline import StackResult
from calib.fitting.record import named_estimates, pipe_errors
from calib.fitting.settings import ModelSettings
from calib.fitting.steps import Fitted
from calib.inference.arrays import Indices, diagonal
from calib.predict import Estimate
from calib.predict.verdict import Verdict, judge


@dataclass(frozen=True)
class Summary:
    """One group's result.

    Attributes:
        free: The parameters that were fitted, a spline's coefficients aside.
        roughness: The one of them that is a roughness, with its standard error by row.
        size: The diameter, in the unit of that roughness.
        used: The places of the rows that it was fitted to, in the whole data.
        practice: The cells on its Hazen-Williams C, Manning's n, regime and condition, if any.
        codes: Those of its warnings.
    """

    estimates: Mapping[str, Estimate]
    free: list[str]
    roughness: tuple[str, float] | None
    size: float
    used: Indices
    rms_percent: float
    practice: Mapping[str, Any]
    codes: list[str]

    @property
    def verdict(self) -> Verdict:
        return judge(self.codes)


def summarise(
    result: StackResult,
    settings: ModelSettings,
    used: Indices,
    earlier_codes: Sequence[Sequence[str]],
) -> list[Summary]:
    """A summary of each pipe. `used` has a line for each, as have the codes of earlier steps."""
    fitted = result.fitted
    model, estimates, count = fitted.model, fitted.analysis.estimates, fitted.rows.count
    codes = [list(earlier) for earlier in earlier_codes]
    for finding in result.findings():
        for pipe in np.flatnonzero(finding.applies).tolist():
            codes[pipe].append(finding.code)
    roughness: Sequence[tuple[str, float] | None] = [None] * count
    for name in model.unknowns.may_vanish[:1]:
        j = model.names.index(name)
        by_row = np.sqrt(diagonal(fitted.analysis.noise.by_row)[:, j]) * (
            estimates.stderr[:, j] > 0
        )
        roughness = [(name, error) for error in by_row.tolist()]
    shape = model.shape_names
    free = [[name for name in model.names if name not in shape]] * count
    sizes = np.broadcast_to(model.points.size[..., 0], count).tolist()
    rms, named = pipe_errors(fitted.readings)[0].tolist(), named_estimates(fitted, settings)
    kept = (
        [own[~far] for own, far in zip(used, result.outliers, strict=True)]
        if result.robust
        else used
    )
    return list(map(Summary, named, free, roughness, sizes, kept, rms, _practice(fitted), codes))


def _practice(fitted: Fitted) -> list[dict[str, Any]]:
    if (at := pipe_states(fitted)) is None:
        return [{}] * fitted.rows.count
    middle = at.friction.shape[1] // 2
    cells = {
        "hazen_williams_c": hazen_williams_c(at.friction, at.speed, at.diameter)[:, middle],
        "manning_n": manning_n(at.friction, at.diameter)[:, middle],
        "regime": at.regime[:, middle],
        "nearest_published": at.nearest,
    }
    lines = zip(at.valid.tolist(), *(column.tolist() for column in cells.values()), strict=True)
    return [dict(zip(cells, line, strict=True)) if valid else {} for valid, *line in lines]
