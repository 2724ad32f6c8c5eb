"""Where a leak that has been fitted at one junction may really be."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.large.candidates import score_candidates
from calib.laws.law import Floats
from calib.network.calibration.suspects.trials import Trial
from calib.network.model.layout import Indices

# A junction is outside the area if the deviance with the leak there is higher by this much, odds
# of 1,000 to 1, and by this share of what the best place gains over most, since slopes err so much.
_OUTSIDE, _SLOPES_ERROR = 14.0, 0.03


@dataclass(frozen=True)
class Area:
    """The `nodes` at which a leak may be, the likeliest first.

    Attributes:
        amount: The emitter's coefficient at the first.
        variance: What each parameter's variance gains from not knowing which it is.
    """

    nodes: Indices
    amount: float
    variance: Floats


def find_area(trial: Trial) -> Area:
    """Take the trial's leak out of its linearised fit, and try one at each junction instead."""
    problem, fitted, leak = trial.problem, trial.fitted, trial.lead.parameter
    junctions, linear = np.flatnonzero(problem.layout.is_junction), fitted.linear
    by_leak = problem.directions_of("leak", junctions)
    slopes = problem.tangent_along(problem.adjustments(fitted.theta), by_leak)[1]
    without = replace(
        linear,
        residuals=linear.residuals + linear.slopes[:, -1] * trial.value,
        slopes=linear.slopes * (np.arange(len(linear.gap)) < len(linear.gap) - 1),
    )
    scores, ones = score_candidates(fitted.errors, without, slopes), np.ones(len(junctions))
    amounts, gains = scores.best(leak.lower * ones, leak.upper * ones, leak.spread * ones)
    allowed = _OUTSIDE + _SLOPES_ERROR * (gains.max() - np.median(gains))
    order = np.argsort(-gains, kind="stable")
    inside = order[gains[order] > gains.max() - allowed]
    chances = np.exp((gains[inside] - gains.max()) / 2 * _OUTSIDE / allowed)
    shifts, own = scores.mimicked * amounts, np.searchsorted(junctions, leak.places[0])
    variance = (shifts[:, inside] - shifts[:, [own]]) ** 2 @ chances / chances.sum()
    return Area(junctions[inside], float(amounts[order[0]]), variance)
