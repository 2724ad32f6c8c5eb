"""The models that are handed over, run from their own bytes and scored on the readings.

The search runs a model that is changed in memory and that the logs drive. What the user gets is a
file. So the calibrated file is always run as EPANET would run it, on its own patterns, controls and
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

# A boundary is named if the written model departs from its log by more than its gauge would: by so
# many metres RMS of a head, or by this share of a flow, a setting or the time.
_OTHER_HEAD, _OTHER_SHARE = 0.1, 0.02


@dataclass(frozen=True)
class Departure:
    """How the written model's own value of a boundary differs from the log that drove the fit.

    Attributes:
        size: The RMS difference: in metres for a head or a level, and otherwise as a share of the
            logged values. For a state it is the share of the times at which the two differ.
        at_start: The model's value less the logged one at hour 0, or 0 if that was not compared.
    """

    boundary: Boundary
    size: float
    at_start: float

    @property
    def significance(self) -> float:
        """The size as a multiple of the least that is named."""
        return self.size / (_OTHER_HEAD if self.boundary.kind in AT_NODES else _OTHER_SHARE)


@dataclass(frozen=True)
class WrittenRuns:
    """The files' values of each reading, in m or m³/s. They are NaN where there is no solution.

    Attributes:
        as_written: From the calibrated model, on its own.
        scored: From the file that has the reading's boundaries: the replay model if there is one.
            No file has the boundaries of a single case, such as one hydrant test.
    """

    as_written: Floats
    scored: Floats
    replay: Replay | None
    departures: Sequence[Departure]


def run_written(
    everything: NetworkProblem, adjustments: Adjustments, content: bytes, logs: Boundaries
) -> WrittenRuns:
    """Run the calibrated model, and its replay if there is one.

    Args:
        everything: The problem with all the readings.
        adjustments: What the calibration changed.
        content: The calibrated model's file.
        logs: All the boundaries that drove the fit.
    """
    engine, seen = everything.engine, everything.observations
    inp = replace(engine.project.inp, content=content)
    as_written, departures = _run_file(inp, engine, seen, logs)
    cases = np.array([moment.case for moment in seen.moments], object)[seen.rows.moment]
    is_driven = np.isin(cases, [log.case for log in logs])
    if not engine.boundaries:
        return WrittenRuns(as_written, np.where(is_driven, np.nan, as_written), None, departures)
    replay = record_replay(engine, adjustments, [moment.time for moment in seen.snapshots])
    inp = replace(inp, content=replay_model(inp, engine.layout, replay))
    is_plain: Mask = np.array([not (m.case or m.extra) for m in seen.moments])[seen.rows.moment]
    scored = np.full(len(as_written), np.nan)
    if is_plain.any():
        scored[is_plain] = _run_file(inp, engine, seen.take(is_plain), ())[0]
    return WrittenRuns(as_written, scored, replay, departures)


def _run_file(
    inp: InpFile, fitted: Engine, seen: Observations, logs: Boundaries
) -> tuple[Floats, list[Departure]]:
    """Return a file's value of each reading, and how far it departs from each of the logs."""
    values, of_case = np.full(len(seen.rows), np.nan), defaultdict[str, list[Boundary]](list)
    for log in logs:
        of_case[log.case].append(log)
    compared = defaultdict[tuple[str, int], list[tuple[float, float, float]]](list)
    with open_engine(inp, keeps_options=True) as engine, suppress(NotSolved):
        engine.pulse, layout = fitted.pulse, engine.layout
        # A tank that has become a reservoir has another place among the nodes.
        nodes = [layout.nodes[name] for name in fitted.layout.nodes]
        state = np.r_[nodes, len(nodes) + np.arange(len(layout.links))][seen.state]
        for step in engine.steps(engine.adjustments, seen.snapshots):
            for place in step.snapshots:
                rows, cases = seen.by_snapshot[place], {"", seen.snapshots[place].case}
                now = engine.states()[state[rows]]
                values[rows] = np.nan if step.failure else step.reading(values[rows], now)
                if logs and not (step.failure or step.subtracts):
                    modelled = _boundary_values(engine)
                    for log in (log for case in cases for log in of_case[case]):
                        pair = modelled[log.kind][log.place], log.at(step.time)
                        compared[log.kind, log.place].append((step.time, *pair))
    first = {(log.kind, log.place): log for log in logs}
    departures = [_departure(log, np.array(compared[k])) for k, log in first.items() if compared[k]]
    return values - seen.datum, sorted(departures, key=lambda each: -each.significance)


def _boundary_values(engine: Engine) -> dict[str, Floats]:
    """Return the present value of each kind of boundary, in SI, at every node or link."""
    project, layout, heads = engine.project, engine.layout, engine.heads()
    is_pressure = np.isin(layout.link_type, ("PRV", "PSV", "PBV"))
    unit = np.select(
        [is_pressure, layout.link_type == "FCV"], [project.pressure_unit, project.flow_unit], 1.0
    )
    settings = project.of_links(project.SETTING) * unit
    return {
        "head": heads,
        "level": heads - layout.elevation,
        "state": engine.open_links().astype(float),
        "speed": settings,
        "setting": settings,
        "inflow": engine.flows(),
    }


def _departure(log: Boundary, compared: Floats) -> Departure:
    times, modelled, logged = compared.T
    size = np.mean((modelled - logged) ** 2)
    if log.kind != "state":
        size = np.sqrt(size / (1 if log.kind in AT_NODES else max(np.mean(logged**2), 1e-18)))
    return Departure(log, float(size), float((modelled - logged)[times == 0][:1].sum()))


def about_written(
    layout: Layout, runs: WrittenRuns, validation: Validation, is_much_worse: bool
) -> Iterator[FitWarning]:
    """Say why the written model does not do on its own what it did in the fit."""
    if (is_lost := np.isnan(runs.as_written)).mean() > _OTHER_SHARE:
        yield FitWarning(
            "unsolved_as_written",
            f"With its own options and controls, the written model has no solution for "
            f"{is_lost.sum():,} of the {len(is_lost):,} readings, and its error omits them.",
        )
    score = validation.score("head") or validation.score("flow")
    if not (is_much_worse and runs.departures and score):
        return
    named = [each for each in runs.departures if each.significance > 1] or runs.departures[:1]
    own, driven = (amount(score.quantity, x or 0, ".3g") for x in (score.as_written, score.after))
    causes = some([_described(layout, each) for each in named], 6).replace(", the ", "; the ")
    yield FitWarning(
        "worse_as_written",
        f"On its own the written model has an RMS {NOUNS[score.quantity]} error of {own}, against "
        f"{driven} with the logged boundaries. It does not follow them: {causes}."
        + (" The replay model has them." if runs.replay else ""),
    )


def _described(layout: Layout, departure: Departure) -> str:
    log = departure.boundary
    name = list(layout.nodes if log.kind in AT_NODES else layout.links)[log.place]
    if log.kind == "state":
        return f"the state of {name} differs {departure.size:.0%} of the time"
    if log.kind not in AT_NODES:
        return f"the {log.kind} of {name} differs by {departure.size:.0%}"
    text = f"the {log.kind} of {name} differs by {departure.size / layout.length_unit:.2g}"
    unit = "m" if layout.length_unit == 1 else "ft"
    if layout.is_tank[log.place] and abs(start := departure.at_start) > _OTHER_HEAD:
        side = "high" if start > 0 else "low"
        return f"{text} {unit} and starts {abs(start) / layout.length_unit:.2g} {unit} too {side}"
    return f"{text} {unit}"
