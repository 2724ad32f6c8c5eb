"""A network's readings as a function of its unknowns, and the times that have no solution."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array

from calib._words import some
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.inference.problem import Prior, Unknowns
from calib.inference.simulation.model import ReadingKind, SensorRows, SimulationProblem
from calib.inference.terms import RandomEffect
from calib.laws.law import Floats
from calib.network.calibration.unknowns import ERROR_NAME, Limits, NetworkParameter
from calib.network.model.drive import Adjustments, Directions
from calib.network.model.engine import Engine, Snapshot
from calib.network.model.layout import Layout
from calib.network.model.sensitivities import Equations
from calib.network.readings.collect import Readings

_Block: TypeAlias = tuple[Floats, Indices, Indices]  # values, their places and their columns
HEADS, FLOWS, DROPS = ReadingKind
# The field of `Adjustments` that each kind of parameter sets.
FIELDS = {
    "roughness": "roughness",
    "demand": "demand",
    "source": "head",
    "setting": "setting",
    "valve": "loss",
    "leak": "leak",
}

_MOST_UNSOLVED = 0.2  # the share of the snapshots that may be left out
_MOST_CUT_OFF = 0.02  # of all demand. EPANET's warning is enough for less.
_ABSURD_HEAD = 1e5  # m
_WHEN = re.compile(r" at +(\d+:\d\d):\d\d hrs")

# A small network gets the most of each kind of step, and a large one fewer, so that it ends in
# minutes. Each has the `work` that it may take in all, and the least and the most steps.
_BUDGETS = {
    "first steps": (2e6, 4, 16),
    "refit steps": (3e6, 3, 16),
    "per-pipe steps": (2e6, 4, 10),
    "starts past jumps": (1.5e6, 0, 64),
    "trials at jumps": (8e6, 0, 32),
    "profiles": (1e6, 0, 200),
    "previews": (2e6, 4, 60),
    "leads": (1e5, 1, 8),
    "fresh searches": (1e5, 0, 1),
    "moves of a leak": (3e5, 1, 4),
    "folds": (4e6, 5, 30),
    "steps in a fold": (2e5, 2, 8),
}


@dataclass(frozen=True)
class Observations:
    """The readings as the engine sees them.

    Attributes:
        state: Which head or flow each one is, numbered as in `Equations`.
        datum: What is taken off a head to give the reading.
        line: Its row in the table of all the readings.
    """

    rows: SensorRows
    moments: tuple[Snapshot, ...]
    state: Indices
    datum: Floats
    line: Indices

    @classmethod
    def of(cls, readings: Readings, layout: Layout) -> Self:
        is_flow, place, sensor = (readings[name] for name in ("is_flow", "place", "sensor"))
        error = np.asarray(readings["error"], float)
        typical = np.bincount(sensor, error) / np.maximum(np.bincount(sensor), 1)
        # A sensor's readings share its offset, and the gauges of one test share its flow's error.
        is_drop = readings["quantity"] == "drop"
        group = np.where(is_drop, sensor.max() + 1 + readings["snapshot"], sensor)
        unit = np.select([is_flow, is_drop], [typical[sensor], readings["test_error"]], 1.0)
        rows = SensorRows(
            observed=np.asarray(readings["value"], float),
            sensor=sensor,
            kind=np.select([is_flow, is_drop], [FLOWS, DROPS], HEADS),
            moment=readings["snapshot"],
            time=np.asarray(readings["time"], float),
            error=error,
            stated=np.asarray(readings["stated"], bool),
            shared=RandomEffect(group, unit),
        )
        above_ground = np.isin(readings["quantity"], ("pressure", "level"))
        datum = np.where(above_ground, layout.elevation[place * above_ground], 0.0)
        state = place + is_flow * len(layout.nodes)
        return cls(rows, tuple(readings.snapshots), state, datum, np.arange(len(rows)))

    def take(self, which: Indices | Mask) -> Self:
        picked = self.state[which], self.datum[which], self.line[which]
        return type(self)(self.rows.take(which), self.moments, *picked)

    @cached_property
    def by_snapshot(self) -> list[Indices]:
        """The rows of each of `snapshots`."""
        order = np.argsort(self.rows.moment, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.rows.moment[order])) + 1)

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        """Those that have readings."""
        return [self.moments[self.rows.moment[own[0]]] for own in self.by_snapshot]

    def thinned(self, most: int) -> Mask:
        """The rows of about so many snapshots spread through the record, and of all flow tests."""
        kept = np.array([bool(snapshot.extra) for snapshot in self.snapshots])
        order = np.argsort([snapshot.time for snapshot in self.snapshots], kind="stable")
        kept[order[np.linspace(0, len(order) - 1, most).round().astype(int)]] = True
        rows = np.isin(self.rows.moment, np.unique(self.rows.moment)[kept])
        # A sensor that is read seldom, or at times of its own, keeps its share too.
        for own in self.rows.by_sensor():
            if rows[own].sum() < min(len(own), most) / 4:
                rows[own[:: -(-len(own) * 4 // most)]] = True
        return rows


@dataclass(frozen=True)
class NetworkProblem(SimulationProblem):
    """θ has a number for each of `parameters`, and with a `departure` each pipe's ln(roughness).

    Attributes:
        shut: Links that were found to be shut.
        departure: The standard deviation of each pipe's ln(roughness) about its group's.
    """

    equations: Equations
    observations: Observations
    parameters: tuple[NetworkParameter, ...]
    limits: Limits
    keep_ratios: bool
    shut: tuple[int, ...] = ()
    departure: float = 0.0
    # These follow from the fields above.
    unknowns: Unknowns = field(init=False)
    prior: Prior = field(init=False)
    observed: Floats = field(init=False)
    root_weight: Floats = field(init=False)

    @property
    def engine(self) -> Engine:
        return self.equations.engine

    @property
    def layout(self) -> Layout:
        return self.engine.layout

    @property
    def rows(self) -> SensorRows:
        return self.observations.rows

    def take(self, rows: Indices | Mask) -> Self:
        return replace(self, observations=self.observations.take(rows))

    @cached_property
    def work(self) -> float:
        """A measure of one run's cost, in links times steps, which is alike on any machine."""
        times = [snapshot.time for snapshot in self.observations.snapshots]
        tests = [snapshot.time for snapshot in self.observations.snapshots if snapshot.extra]
        steps = max((max(times) + sum(tests)) / self.engine.hydraulic_step, len(times) + 1)
        switching = 1 + (self.layout.is_controlled.sum() / 20 if self.may_jump else 0)
        return float(steps * switching * (len(self.layout.links) + 500))

    def affordable(self, kind: str) -> int:
        """How many of this kind of costly step to take, by `_BUDGETS`."""
        budget, least, most = _BUDGETS[kind]
        return int(np.clip(budget / self.work, least, most))

    @cached_property
    def may_jump(self) -> bool:
        """Whether a tank can switch a pump, or fill or run dry, at a time that θ decides."""
        return bool(self.equations.carries_tanks and self.rows.time.any())

    @cached_property
    def has_only_tests(self) -> bool:
        """Whether all the readings are the drops of hydrant tests."""
        return bool((self.rows.kind == DROPS).all())

    @cached_property
    def pipes(self) -> tuple[Indices, Indices]:
        """The pipes that are in a group, and the place of each one's group in θ."""
        groups = [(j, p.places) for j, p in enumerate(self.parameters) if p.kind == "roughness"]
        pairs = [np.stack([links, np.full(len(links), j)]) for j, links in groups]
        links, parents = np.hstack([np.empty((2, 0), np.intp), *pairs])
        return links, parents

    @cached_property
    def _pipe_ratios(self) -> Floats:
        """Ln of each pipe's roughness over its group's."""
        (links, parents), layout = self.pipes, self.layout
        logs, length = np.log(layout.roughness[links]), layout.length[links]
        means = np.bincount(parents, logs * length)[parents] / np.bincount(parents, length)[parents]
        return np.asarray((logs - means) * self.keep_ratios)

    @cached_property
    def _pipe_bounds(self) -> tuple[Floats, Floats]:
        """A pipe that starts outside the limits may stay there, but goes no further out."""
        links, parents = self.pipes
        start = np.array([p.centre for p in self.parameters])[parents] + self._pipe_ratios
        low, high = np.log(self.limits.low[links]), np.log(self.limits.high[links])
        # A mean over several materials does not take each of them out of its range.
        is_mixed = np.bincount(parents, np.abs(low - low[np.searchsorted(parents, parents)])) > 0
        start = np.where(is_mixed[parents], np.log(self.layout.roughness[links]), start)
        return np.minimum(low, start), np.maximum(high, start)

    def __post_init__(self) -> None:
        """Derive the unknowns and their prior. With a `departure`, each pipe is a random effect."""
        columns = [(p.centre, p.spread, p.lower, p.upper, p.stride) for p in self.parameters]
        table, parents = np.reshape(columns, (-1, 5)).T, np.empty(0, np.intp)
        if self.departure:
            links, parents = self.pipes
            centre = table[0, parents] + self._pipe_ratios
            sd = self.departure * self.limits.leeway[links]
            table = np.hstack([table, [centre, sd, *self._pipe_bounds, table[4, parents]]])
        centre, sd, lower, upper, stride = table
        names = (*(p.name for p in self.parameters), *[""] * len(parents))
        scaled = np.flatnonzero([p.is_scaled for p in self.parameters])
        heavy = np.flatnonzero([p.is_heavy for p in self.parameters])
        vars(self).update(
            unknowns=Unknowns(names, lower, upper, stride, centre[None]),
            prior=Prior(centre, sd, parent=parents, scaled=scaled, heavy=heavy),
            observed=self.rows.observed,
            root_weight=1 / self.rows.error,
        )

    def pipe_numbers(self, theta: Floats) -> Floats:
        """ln(roughness) of each of `pipes`."""
        if self.departure:
            return theta[len(self.parameters) :]
        return np.clip(theta[self.pipes[1]] + self._pipe_ratios, *self._pipe_bounds)

    def _per_number(self, parameter: NetworkParameter) -> float:
        """A source's number is in metres, and the file's head is multiplied by its pattern."""
        if parameter.kind != "source" or self.engine.is_logged(parameter.places[0], "head"):
            return 1.0
        return 1 / (self.layout.patterns.mean(self.layout.head_pattern[parameter.places[0]]) or 1)

    def adjustments(self, theta: Floats) -> Adjustments:
        found = Adjustments.none(self.layout)
        found.roughness[self.pipes[0]] = np.exp(self.pipe_numbers(theta))
        for parameter, number in zip(self.parameters, theta, strict=False):
            value = parameter.value(number) * self._per_number(parameter)
            if parameter.kind == "demand":
                found.demand[parameter.places] *= np.exp(number * parameter.weights)
            elif parameter.kind != "roughness":
                getattr(found, FIELDS[parameter.kind])[parameter.places] = value
        found.loss[list(self.shut)] = np.inf
        return found

    def as_written(self, theta: Floats) -> Adjustments:
        """Without the allowances."""
        theta = theta.copy()
        allowances = [j for j, p in enumerate(self.parameters) if p.is_nuisance]
        theta[allowances] = self.prior.centre[allowances]
        return self.adjustments(theta)

    def undone(self, adjustments: Adjustments, kind: str, places: Indices) -> Adjustments:
        """Return the adjustments without one parameter's change, given by its kind and places."""
        values = getattr(adjustments, FIELDS[kind]).copy()
        values[places] = getattr(Adjustments.none(self.layout), FIELDS[kind])[places]
        return replace(adjustments, **{FIELDS[kind]: values})

    def directions_of(
        self, name: str, places: Indices, columns: Indices | None = None
    ) -> Directions:
        """A unit change in one field of the `Adjustments` at each place, in a column of its own."""
        columns = np.arange(len(places)) if columns is None else columns
        return self._gathered(
            {name: [(np.ones(len(places)), places, columns)]}, columns.max(initial=-1) + 1
        )

    def _gathered(self, blocks: Mapping[str, list[_Block]], count: int) -> Directions:
        matrices, nothing = {}, (np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))
        for name, array in vars(self.engine.adjustments).items():
            values, *where = map(np.concatenate, zip(nothing, *blocks.get(name, []), strict=True))
            matrices[name] = coo_array((values, tuple(where)), (len(array), count))
        return Directions(**matrices)

    def directions(self, theta: Floats) -> Directions:
        links, parents = self.pipes
        if self.departure:
            moves = np.ones(len(links)), links, len(self.parameters) + np.arange(len(links))
        else:
            inside = np.abs(self.pipe_numbers(theta) - theta[parents] - self._pipe_ratios) < 1e-9
            moves = inside.astype(float), links, parents
        blocks = {"roughness": [moves]}
        for j, parameter in enumerate(self.parameters):
            if parameter.kind != "roughness":
                slope = (
                    parameter.weights if parameter.kind == "demand" else parameter.slope(theta[j])
                )
                places, slope = parameter.places, slope * self._per_number(parameter)
                block = np.full(len(places), slope), places, np.full(len(places), j)
                blocks.setdefault(FIELDS[parameter.kind], []).append(block)
        return self._gathered(blocks, len(theta))

    def simulate(self, adjustments: Adjustments) -> Floats:
        """The model's value of each reading; NaN at a time step that has no solution."""
        seen, engine = self.observations, self.engine
        values = np.full(len(seen.rows), np.nan)
        for step in engine.steps(adjustments, seen.snapshots):
            for own in map(seen.by_snapshot.__getitem__, step.snapshots):
                now = engine.states()[seen.state[own]]
                values[own] = np.nan if step.failure else step.reading(values[own], now)
        return np.asarray(values - seen.datum)

    def predict(self, theta: Floats) -> Floats:
        return self.simulate(self.adjustments(theta))

    def linearise(self, theta: Floats) -> tuple[Floats, Floats]:
        return self.linearise_along(self.adjustments(theta), self.directions(theta))

    def linearise_along(
        self, adjustments: Adjustments, directions: Directions
    ) -> tuple[Floats, Floats]:
        seen, count = self.observations, len(self.rows)
        values, slopes = np.full(count, np.nan), np.zeros((count, directions.count))
        for found in self.equations.sensitivities(
            adjustments,
            directions,
            seen.snapshots,
            lambda place: seen.state[seen.by_snapshot[place]],
        ):
            own = seen.by_snapshot[found.snapshot]
            values[own], slopes[own] = found.values, found.jacobian
        return values - seen.datum, np.nan_to_num(slopes, copy=False, posinf=0.0, neginf=0.0)

    @property
    def allows_for_demands(self) -> bool:
        return any(parameter.name == ERROR_NAME for parameter in self.parameters)

    def including(self, *parameters: NetworkParameter) -> Self:
        """With more parameters, at the end of θ. There must be no `departure`."""
        return replace(self, parameters=(*self.parameters, *parameters))

    def without(self, which: Mask) -> Self:
        """With these parameters as the model has them."""
        return replace(self, parameters=tuple(compress(self.parameters, ~which)))


@dataclass(frozen=True)
class FirstRun:
    """What a run showed.

    Attributes:
        values: The model's value of each reading, or NaN.
        unsolved: For each snapshot with no usable solution, by its number, the reason.
        negative: The junctions with a demand or a reading whose pressure goes below zero.
    """

    values: Floats
    unsolved: dict[int, str]
    negative: list[str]


def survey(problem: NetworkProblem, adjustments: Adjustments) -> FirstRun:
    """A solution is of no use if closed links cut off a gauge, or much of the demand."""
    engine, layout, seen = problem.engine, problem.layout, problem.observations
    values, unsolved = np.full(len(seen.rows), np.nan), {}
    low = np.zeros(len(layout.nodes), bool)
    cut_off: dict[bytes, Mask] = {}
    for step in engine.steps(adjustments, seen.snapshots):
        for own in map(seen.by_snapshot.__getitem__, step.snapshots):
            heads, links, demands = engine.heads(), engine.open_links(), np.abs(engine.demands())
            moment = int(seen.rows.moment[own[0]])
            gauges = seen.state[own][seen.rows.kind[own] != FLOWS]
            used = demands > 0
            used[gauges] = True
            if links.tobytes() not in cut_off:
                cut_off[links.tobytes()] = layout.cut_off(links)
            cut = cut_off[links.tobytes()] & used
            if cut[gauges].any() or demands[cut].sum() > _MOST_CUT_OFF * demands.sum():
                unsolved[moment] = (
                    "closed links leave disconnected a node with a demand or a reading: "
                    + some(layout.node_names(cut))
                )
            elif step.failure:
                unsolved[moment] = (
                    f"the solve {step.failure}. Look for valves or pumps that switch back and forth"
                )
            elif (absurd := gauges[~(np.abs(heads[gauges]) < _ABSURD_HEAD)]).size:
                unsolved[moment] = (
                    f"the head at {layout.node_names(absurd)[0]} is {heads[absurd[0]]:.2g} m, as "
                    "when a diameter or a demand is in the wrong unit"
                )
            else:
                low |= used & ~cut & (heads < layout.elevation - 0.01) & layout.is_junction
            now = engine.states()[seen.state[own]]
            values[own] = np.nan if moment in unsolved else step.reading(values[own], now)
    return FirstRun(values - seen.datum, unsolved, layout.node_names(low))


def check_solvable(problem: NetworkProblem, unsolved: dict[int, str]) -> None:
    """Refuse a model that fails at more than a few of the snapshots that are to be fitted."""
    moments = np.unique(problem.rows.moment).tolist()
    if len(failed := [m for m in moments if m in unsolved]) > _MOST_UNSOLVED * len(moments):
        when, reason = problem.observations.moments[failed[0]], unsolved[failed[0]]
        raise InputError(
            f"at {when}, {reason}. That leaves {len(failed)} of {len(moments)} times unsolved."
        )


def engine_warnings(problem: NetworkProblem, adjustments: Adjustments) -> dict[str, Sequence[str]]:
    """Each of EPANET's warnings in its own words, with the times at which it is given."""
    with problem.engine.listening() as heard:
        problem.simulate(adjustments)
    found: dict[str, dict[str, None]] = {}
    for line in heard:
        times = dict.fromkeys(_WHEN.findall(line))
        found.setdefault(_WHEN.sub("", line).rstrip("."), {}).update(times)
    return {words: list(times) for words, times in found.items()}
