"""Runs of the model files that the user receives, for scoring against the readings.

The search runs a model that is changed in memory and that the logs drive, but the user gets a file.
So the calibrated file is always run as EPANET would run it, on the file's patterns, controls and
options. If logs drove the fit, the replay model is run in the same way, and gives the stated error.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calib._words import some
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.calibration.problem import NetworkProblem, Observations
from calib.network.model.drive import AT_NODES, Adjustments, Boundaries, Boundary
from calib.network.model.engine import Engine, NotSolved, open_engine
from calib.network.model.inp import InpFile
from calib.network.model.layout import Layout
from calib.network.model.replay import Replay, record_replay, replay_model
from calib.network.validation import NOUNS, Validation
from calib.predict import FitWarning
from calib.predict.display import amount

# A boundary is named if the written model departs from its log by more than its gauge would. For a
# head or a level, that is this RMS difference in metres.
_HEAD_TOLERANCE = 0.1
# For other boundaries it is this share of the logged flow, speed or setting, or of the time. A
# warning is also given if the written model leaves over this share of the readings unsolved.
_SHARE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Departure:
    """How the written model's value of a boundary differs from the log that drove the fit.

    Attributes:
        boundary: The logged boundary.
        size: The RMS difference: in metres for a head or a level, and otherwise as a share of the
            logged values. For a state it is the share of the times at which the two differ.
        at_start: The model's value less the logged one at hour 0, or 0 if that was not compared.
    """

    boundary: Boundary
    size: float
    at_start: float

    @property
    def significance(self) -> float:
        """The size as a multiple of the tolerance, above which a departure is named."""
        return self.size / (_HEAD_TOLERANCE if self.boundary.kind in AT_NODES else _SHARE_TOLERANCE)


@dataclass(frozen=True)
class WrittenRuns:
    """The written files' values of each reading, in m or m³/s, or NaN where they give none.

    Attributes:
        as_written: The values from the calibrated model, with no logs imposed.
        scored: The values from the file that has the reading's boundaries, which is the replay
            model if there is one. No file has the boundaries of a single case, such as one hydrant
            test.
        replay: What the logs imposed on the model, or None if no log drove it outside single cases.
        departures: How the calibrated model departs from each log, the most significant first.
    """

    as_written: Floats
    scored: Floats
    replay: Replay | None
    departures: Sequence[Departure]


def run_written(
    everything: NetworkProblem, adjustments: Adjustments, content: bytes, logs: Boundaries
) -> WrittenRuns:
    """Run the calibrated model's file, and its replay model if logs drove the fit.

    Args:
        everything: The problem with all the readings, including those kept for validation.
        adjustments: The changes that the calibration made.
        content: The bytes of the calibrated model's file.
        logs: All the boundaries that drove the fit.

    Returns:
        Each file's values of the readings, and the departures from the logs.
    """
    engine, observations = everything.engine, everything.observations
    inp = replace(engine.project.inp, content=content)
    as_written, departures = _run_file(inp, engine, observations, logs)
    cases = np.array([moment.case for moment in observations.moments], object)[
        observations.rows.moment
    ]
    is_driven = np.isin(cases, [log.case for log in logs])
    if not engine.boundaries:
        return WrittenRuns(as_written, np.where(is_driven, np.nan, as_written), None, departures)
    replay = record_replay(engine, adjustments, [moment.time for moment in observations.snapshots])
    inp = replace(inp, content=replay_model(inp, engine.layout, replay))
    is_plain: Mask = np.array([not (m.case or m.extra) for m in observations.moments])[
        observations.rows.moment
    ]
    scored = np.full(len(as_written), np.nan)
    if is_plain.any():
        scored[is_plain] = _run_file(inp, engine, observations.take(is_plain), ())[0]
    return WrittenRuns(as_written, scored, replay, departures)


def _run_file(
    inp: InpFile, fitting_engine: Engine, observations: Observations, logs: Boundaries
) -> tuple[Floats, list[Departure]]:
    """Run a model file with the options that it states, and compare it with the logs.

    Args:
        inp: The file to run.
        fitting_engine: The engine of the fit, whose numbering of the nodes the observations use.
        observations: The readings to simulate.
        logs: The boundaries to compare with the run. They are not imposed on it.

    Returns:
        The file's value of each reading, and its departures from the logs, the most significant
        first.
    """
    values, logs_by_case = (
        np.full(len(observations.rows), np.nan),
        defaultdict[str, list[Boundary]](list),
    )
    for log in logs:
        logs_by_case[log.case].append(log)
    compared = defaultdict[tuple[str, int], list[tuple[float, float, float]]](list)
    with open_engine(inp, keeps_options=True) as engine, suppress(NotSolved):
        engine.pulse, layout = fitting_engine.pulse, engine.layout
        # A tank that has become a reservoir has another index among the nodes.
        nodes = [layout.nodes[name] for name in fitting_engine.layout.nodes]
        state = np.r_[nodes, len(nodes) + np.arange(len(layout.links))][observations.state]
        for step in engine.steps(engine.adjustments, observations.snapshots):
            for place in step.snapshots:
                rows, cases = (
                    observations.by_snapshot[place],
                    {"", observations.snapshots[place].case},
                )
                current = engine.states()[state[rows]]
                values[rows] = np.nan if step.failure else step.reading(values[rows], current)
                if logs and not (step.failure or step.subtracts):
                    modelled = _boundary_values(engine)
                    for log in (log for case in cases for log in logs_by_case[case]):
                        pair = modelled[log.kind][log.place], log.at(step.time)
                        compared[log.kind, log.place].append((step.time, *pair))
    log_by_place = {(log.kind, log.place): log for log in logs}
    departures = [
        _departure(log, np.array(compared[k])) for k, log in log_by_place.items() if compared[k]
    ]
    return values - observations.datum, sorted(departures, key=lambda each: -each.significance)


def _boundary_values(engine: Engine) -> dict[str, Floats]:
    """Return the current value of each kind of boundary, in SI, at every node or link."""
    project, layout, heads = engine.project, engine.layout, engine.heads()
    is_pressure = np.isin(layout.link_type, ("PRV", "PSV", "PBV"))
    unit = np.select(
        [is_pressure, layout.link_type == "FCV"], [project.pressure_unit, project.flow_unit], 1.0
    )
    settings = project.link_values(project.SETTING) * unit
    return {
        "head": heads,
        "level": heads - layout.elevation,
        "state": engine.open_links().astype(float),
        "speed": settings,
        "setting": settings,
        "inflow": engine.flows(),
    }


def _departure(log: Boundary, compared: Floats) -> Departure:
    """Summarise a departure from rows of the time, the modelled value and the logged value."""
    times, modelled, logged = compared.T
    size = np.mean((modelled - logged) ** 2)
    if log.kind != "state":
        size = np.sqrt(size / (1 if log.kind in AT_NODES else max(np.mean(logged**2), 1e-18)))
    return Departure(log, float(size), float((modelled - logged)[times == 0][:1].sum()))


def about_written(
    layout: Layout, runs: WrittenRuns, validation: Validation, is_much_worse: bool
) -> Iterator[FitWarning]:
    """Warn if the written model does not reproduce the fit without the logged boundaries.

    Args:
        layout: The model's nodes and links.
        runs: The runs of the written files.
        validation: The errors of the models.
        is_much_worse: Whether the written model's error is much greater than the fit's.

    Yields:
        A warning if many readings have no solution in the written model, and a warning that names
        the boundaries which it does not follow.
    """
    if (is_unsolved := np.isnan(runs.as_written)).mean() > _SHARE_TOLERANCE:
        yield FitWarning(
            "unsolved_as_written",
            f"With its own options and controls, the written model has no solution for "
            f"{is_unsolved.sum():,} of the {len(is_unsolved):,} readings, and its error omits "
            "them.",
        )
    score = validation.score("head") or validation.score("flow")
    if not (is_much_worse and runs.departures and score):
        return
    named = [each for each in runs.departures if each.significance > 1] or runs.departures[:1]
    alone, driven = (amount(score.quantity, x or 0, ".3g") for x in (score.as_written, score.after))
    causes = some([_describe_departure(layout, each) for each in named], 6).replace(
        ", the ", "; the "
    )
    yield FitWarning(
        "worse_as_written",
        f"On its own the written model has an RMS {NOUNS[score.quantity]} error of {alone}, "
        f"against {driven} with the logged boundaries. It does not follow them: {causes}."
        + (" The replay model has them." if runs.replay else ""),
    )


def _describe_departure(layout: Layout, departure: Departure) -> str:
    """Return a clause that says how a boundary differs from its log, in the model's units."""
    log = departure.boundary
    name = list(layout.nodes if log.kind in AT_NODES else layout.links)[log.place]
    if log.kind == "state":
        return f"the state of {name} differs {departure.size:.0%} of the time"
    if log.kind not in AT_NODES:
        return f"the {log.kind} of {name} differs by {departure.size:.0%}"
    text = f"the {log.kind} of {name} differs by {departure.size / layout.length_unit:.2g}"
    unit = "m" if layout.length_unit == 1 else "ft"
    if layout.is_tank[log.place] and abs(start := departure.at_start) > _HEAD_TOLERANCE:
        side = "high" if start > 0 else "low"
        return f"{text} {unit} and starts {abs(start) / layout.length_unit:.2g} {unit} too {side}"
    return f"{text} {unit}"
