"""What a network's calibration has to tell its user, in plain words."""

from collections.abc import Iterator

import numpy as np

from calib.fitting.identify import join
from calib.laws.law import Floats
from calib.network.checks import DEMAND_ERROR, DemandCheck
from calib.network.estimation import Estimate
from calib.network.model.layout import Mask, some
from calib.network.problem import Problem
from calib.predict import FitWarning

_OTHER_CAUSES = "Look for a closed valve, a wrong diameter or a wrong demand."
_KINDS = ("pressures and heads", "flows")


def about_readings(problem: Problem, before: Floats) -> Iterator[FitWarning]:
    """Signs of a wrong unit or direction, from the model as it came."""
    table = problem.readings.table.assign(before=before)
    flows = table[table["is_flow"]].assign(opposed=lambda t: t["value"] * t["before"] < 0)
    if opposed := [
        str(name) for name, share in flows.groupby("id")["opposed"].mean().items() if share > 0.9
    ]:
        yield FitWarning(
            "reversed_flow",
            f"The flow in {some(opposed)} is measured against the model's. A flow is positive from "
            "the link's first node to its second.",
        )
    for quantity, part in table.groupby("quantity"):
        ratio = np.abs(part["value"]).sum() / max(np.abs(part["before"]).sum(), 1e-12)
        if not 0.5 < ratio < 2:
            yield FitWarning(
                "suspect_units",
                f"The {quantity} readings are {ratio:.3g} times the model's. Check their unit.",
            )
    layout = problem.engine.layout
    if layout.clock and table["time"].any():
        yield FitWarning(
            "clock_time",
            f"The model starts at {layout.clock // 3600}:{layout.clock // 60 % 60:02} by the "
            "clock, and the readings' times are taken to count from then.",
        )
    if (last := table["time"].max()) > layout.duration:
        yield FitWarning(
            "past_duration",
            f"Readings go on to {last / 3600:g} h, past the model's {layout.duration / 3600:g} h. "
            "It was run on, with its patterns repeating.",
        )


def about_groups(problem: Problem, found: Estimate, kept: Mask) -> Iterator[FitWarning]:
    names = [group.name for group in problem.groups]
    if quoted := [f'"{names[j]}"' for j in np.flatnonzero(kept)]:
        yield FitWarning(
            "unidentified",
            f"The readings cannot settle {some(quoted, 10)}: the model's values are kept. Measure "
            "at higher flow through those pipes, as in a hydrant test.",
        )
    errors = np.sqrt(np.diag(found.covariance))
    correlation = np.abs(found.covariance / np.outer(errors, errors)) - np.eye(len(names))
    for j in np.flatnonzero(~found.determined & ~kept):
        partners = [f'"{names[k]}"' for k in np.flatnonzero(correlation[j] > 0.6)]
        why = (
            f"it trades against {join(partners[:4])}"
            if partners
            else "they bound it on one side only"
        )
        yield FitWarning(
            "unidentified",
            f'The readings need "{names[j]}" changed, but cannot say to what: {why}. The model '
            "has one of many values that fit. Merge the groups, or add a sensor.",
        )
    for j in np.flatnonzero(found.determined):
        if min(found.theta[j] - problem.bounds[0][j], problem.bounds[1][j] - found.theta[j]) < 1e-3:
            yield FitWarning(
                "at_bound",
                f'"{names[j]}" is at the end of its allowed range. {_OTHER_CAUSES}',
            )
        elif abs(found.theta[j] - problem.centre[j]) > 3 * problem.spread[j]:
            yield FitWarning(
                "far_from_prior",
                f'"{names[j]}" is over three standard deviations from its prior. ' + _OTHER_CAUSES,
            )


def about_errors(problem: Problem, found: Estimate) -> Iterator[FitWarning]:
    noise, readings = found.noise, problem.readings
    for kind in np.unique(readings["is_flow"]).astype(int):
        stated = readings["stated"][readings["is_flow"] == kind].all()
        if stated and noise.scale[kind] > 1:
            yield FitWarning(
                "misfit",
                f"The {_KINDS[kind]} miss by {noise.scale[kind]:.1f} times their stated errors, "
                "and the intervals are widened to match. Roughness alone does not explain the "
                "readings.",
            )
        if not stated and not noise.estimated[kind]:
            yield FitWarning(
                "no_scatter",
                f"The {_KINDS[kind]} are too few to show their scatter, so an error of "
                f"{('0.5 m', '2%')[kind]} is assumed. State it with "
                f"--{('pressure', 'flow')[kind]}-error.",
            )
        if noise.offset[kind]:
            yield FitWarning(
                "sensor_offsets",
                f"The {_KINDS[kind]} of each sensor share an error, "
                f"{np.sqrt(noise.offset[kind]):.2g} times their scatter. The fit allows for it. "
                "Check the sensors' zeros and elevations.",
            )
    if noise.memory:
        yield FitWarning(
            "autocorrelated",
            f"A sensor's successive readings share their errors (correlation {noise.memory:.2f}), "
            "and the intervals are widened for it. Demand patterns that are off have this effect.",
        )


def about_demands(demand: DemandCheck) -> Iterator[FitWarning]:
    if demand.change and demand.error and (demand.p or 0) < 0.005 and abs(demand.change) > 0.005:
        yield FitWarning(
            "demand_error",
            f"The readings fit better if all demands are {abs(demand.change):.0%} "
            f"{'higher' if demand.change > 0 else 'lower'} (± {demand.error:.1%}). The roughness "
            "makes up for that, and is biased beyond its intervals. Correct the demands first; "
            f"the table gives the effect of {DEMAND_ERROR:.0%}.",
        )
