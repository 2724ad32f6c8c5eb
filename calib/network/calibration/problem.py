"""A network's readings as a function of its parameters.

`NetworkProblem` connects EPANET to the solvers of `calib.inference.simulation`. It turns the
parameter vector θ into changes of the model, runs the model, and returns the predicted readings
with their Jacobian. A snapshot is one moment at which the model is read, together with any hydrant
flows that are drawn then.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array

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

# Entries of a sparse matrix: their values, their row indices and their column indices.
_Block: TypeAlias = tuple[Floats, Indices, Indices]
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

# A small network gets the maximum number of each kind of costly step, and a large one fewer, so
# that its calibration ends in minutes. Each entry gives the total `work` that the steps of that
# kind may take, and then their minimum and their maximum number.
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
# A pipe counts as clipped to a bound if clipping moves its ln(roughness) by this much or more.
_CLIPPING_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Observations:
    """The readings in the form that the engine needs. Each array has the shape (readings,).

    Attributes:
        rows: The value, the sensor, the time and the error of each reading.
        moments: All the snapshots, including those with no reading here. `rows.moment` indexes
            them.
        state: The index of each reading's head or flow, among the heads of all the nodes followed
            by the flows of all the links.
        datum: The elevation (m) that is subtracted from a head to give a pressure or a level. It is
            zero for other readings.
        line: The index of each reading's row in the table of all the readings.
    """

    rows: SensorRows
    moments: tuple[Snapshot, ...]
    state: Indices
    datum: Floats
    line: Indices

    @classmethod
    def of(cls, readings: Readings, layout: Layout) -> Self:
        """Build the observations from the table of readings.

        Args:
            readings: All the readings.
            layout: The model's nodes and links.

        Returns:
            One observation for each row of the table, in the same order.
        """
        is_flow, place, sensor = (readings[name] for name in ("is_flow", "place", "sensor"))
        error = np.asarray(readings["error"], float)
        mean_error = np.bincount(sensor, error) / np.maximum(np.bincount(sensor), 1)
        # A sensor's readings share its offset, and the gauges of one test share its flow's error.
        is_drop = readings["quantity"] == "drop"
        group = np.where(is_drop, sensor.max() + 1 + readings["snapshot"], sensor)
        unit = np.select([is_flow, is_drop], [mean_error[sensor], readings["test_error"]], 1.0)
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
        """Select some of the readings.

        Args:
            which: The indices of the readings, or a mask over them.

        Returns:
            The observations of the selected readings. The snapshots keep their numbers.
        """
        picked = self.state[which], self.datum[which], self.line[which]
        return type(self)(self.rows.take(which), self.moments, *picked)

    @cached_property
    def by_snapshot(self) -> list[Indices]:
        """The indices of the readings that belong to each of `snapshots`."""
        order = np.argsort(self.rows.moment, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.rows.moment[order])) + 1)

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        """The snapshots that have at least one reading."""
        return [self.moments[self.rows.moment[indices[0]]] for indices in self.by_snapshot]

    def thinned(self, count: int) -> Mask:
        """Choose a subsample of the readings that is evenly spaced through the record.

        Args:
            count: The approximate number of snapshots to keep. Hydrant tests are all kept as well.

        Returns:
            A mask of the chosen readings.
        """
        is_chosen = np.array([bool(snapshot.extra) for snapshot in self.snapshots])
        order = np.argsort([snapshot.time for snapshot in self.snapshots], kind="stable")
        is_chosen[order[np.linspace(0, len(order) - 1, count).round().astype(int)]] = True
        rows = np.isin(self.rows.moment, np.unique(self.rows.moment)[is_chosen])
        # A sensor that is read seldom, or at other times than the rest, keeps its share too.
        for sensor_rows in self.rows.by_sensor():
            if rows[sensor_rows].sum() < min(len(sensor_rows), count) / 4:
                rows[sensor_rows[:: -(-len(sensor_rows) * 4 // count)]] = True
        return rows


@dataclass(frozen=True)
class NetworkProblem(SimulationProblem):
    """The estimation problem of one network: its readings, its parameters and their prior.

    θ has one element for each of `parameters`. If `departure` is not zero, these are followed by
    the ln(roughness) of each grouped pipe, which is a random effect about its group's value.

    Attributes:
        equations: The network's linearised equations, with the engine that solves the model.
        observations: The readings to fit.
        parameters: The main parameters. The groups' roughness comes first.
        limits: The range of each link's roughness.
        keep_ratios: Whether the pipes of a group keep the ratios of their roughness in the model.
            Otherwise they all take the group's value.
        shut: The indices of the links that were found to be shut.
        departure: The standard deviation of each pipe's ln(roughness) about its group's. It is zero
            in a fit by group.
        unknowns: The names, the bounds and the step lengths of the elements of θ.
        prior: The normal prior of θ.
        observed: The value of each reading (m or m³/s).
        root_weight: The reciprocal of each reading's standard error.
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
        """The EPANET engine that solves the model."""
        return self.equations.engine

    @property
    def layout(self) -> Layout:
        """The model's nodes and links."""
        return self.engine.layout

    @property
    def rows(self) -> SensorRows:
        """The value, the sensor, the time and the error of each reading."""
        return self.observations.rows

    def take(self, rows: Indices | Mask) -> Self:
        """Restrict the problem to some of its readings.

        Args:
            rows: The indices of the readings, or a mask over them.

        Returns:
            A problem with the same parameters and only those readings.
        """
        return replace(self, observations=self.observations.take(rows))

    @cached_property
    def work(self) -> float:
        """The cost of one run in links times time steps, which is the same on any machine."""
        times = [snapshot.time for snapshot in self.observations.snapshots]
        test_times = [snapshot.time for snapshot in self.observations.snapshots if snapshot.extra]
        steps = max((max(times) + sum(test_times)) / self.engine.hydraulic_step, len(times) + 1)
        switching = 1 + (self.layout.is_controlled.sum() / 20 if self.may_jump else 0)
        return float(steps * switching * (len(self.layout.links) + 500))

    def affordable(self, kind: str) -> int:
        """Return how many costly steps of one kind the size of this problem allows.

        Args:
            kind: A key of `_BUDGETS`, such as "refit steps".

        Returns:
            The budget divided by `work`, clipped to the minimum and the maximum for that kind.
        """
        budget, minimum, maximum = _BUDGETS[kind]
        return int(np.clip(budget / self.work, minimum, maximum))

    @cached_property
    def may_jump(self) -> bool:
        """Whether the predictions may be discontinuous in θ.

        They may be if a tank can switch a pump, or fill or run dry, at a time that depends on θ.
        """
        return bool(self.equations.carries_tanks and self.rows.time.any())

    @cached_property
    def has_only_tests(self) -> bool:
        """Whether all the readings are the pressure drops of hydrant tests."""
        return bool((self.rows.kind == DROPS).all())

    @cached_property
    def pipes(self) -> tuple[Indices, Indices]:
        """The link index of each pipe that is in a group, and the index of its group in θ."""
        groups = [(j, p.places) for j, p in enumerate(self.parameters) if p.kind == "roughness"]
        pairs = [np.stack([links, np.full(len(links), j)]) for j, links in groups]
        links, parents = np.hstack([np.empty((2, 0), np.intp), *pairs])
        return links, parents

    @cached_property
    def _pipe_ratios(self) -> Floats:
        """The logarithm of each pipe's roughness over its group's; zero unless `keep_ratios`."""
        (links, parents), layout = self.pipes, self.layout
        logs, length = np.log(layout.roughness[links]), layout.length[links]
        means = np.bincount(parents, logs * length)[parents] / np.bincount(parents, length)[parents]
        return np.asarray((logs - means) * self.keep_ratios)

    @cached_property
    def _pipe_bounds(self) -> tuple[Floats, Floats]:
        """The lower and the upper bound of each grouped pipe's ln(roughness).

        A pipe that starts outside its limits may stay there, but goes no further out.
        """
        links, parents = self.pipes
        start = np.array([p.centre for p in self.parameters])[parents] + self._pipe_ratios
        low, high = np.log(self.limits.low[links]), np.log(self.limits.high[links])
        # In a group of several materials, the group's mean must not take a pipe out of its range.
        # Such a pipe's start is therefore its roughness in the model.
        is_mixed = np.bincount(parents, np.abs(low - low[np.searchsorted(parents, parents)])) > 0
        start = np.where(is_mixed[parents], np.log(self.layout.roughness[links]), start)
        return np.minimum(low, start), np.maximum(high, start)

    def __post_init__(self) -> None:
        """Derive the unknowns and their prior. With a `departure`, each pipe is a random effect."""
        columns = [(p.centre, p.prior_sd, p.lower, p.upper, p.stride) for p in self.parameters]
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

    def pipe_log_roughness(self, theta: Floats) -> Floats:
        """Return the ln(roughness) of the grouped pipes.

        Args:
            theta: The parameter vector θ, with the shape (parameters,).

        Returns:
            One value for each of `pipes`. In a fit by group it follows the group's value, and is
            clipped to the pipe's bounds.
        """
        if self.departure:
            return theta[len(self.parameters) :]
        return np.clip(theta[self.pipes[1]] + self._pipe_ratios, *self._pipe_bounds)

    def _pattern_correction(self, parameter: NetworkParameter) -> float:
        """Return the factor that converts a parameter's value to its entry in `Adjustments`.

        A source's parameter is in metres of mean head, but the head in the file is multiplied by
        its pattern.

        Args:
            parameter: One of `parameters`.

        Returns:
            The reciprocal of the pattern's mean for a source whose head is not logged, and
            otherwise 1.
        """
        if parameter.kind != "source" or self.engine.is_logged(parameter.places[0], "head"):
            return 1.0
        return 1 / (self.layout.patterns.mean(self.layout.head_pattern[parameter.places[0]]) or 1)

    def adjustments(self, theta: Floats) -> Adjustments:
        """Convert θ to changes of the model.

        Args:
            theta: The parameter vector θ, with the shape (parameters,).

        Returns:
            The changes that all the parameters make, with the links of `shut` closed.
        """
        changes = Adjustments.none(self.layout)
        changes.roughness[self.pipes[0]] = np.exp(self.pipe_log_roughness(theta))
        for parameter, element in zip(self.parameters, theta, strict=False):
            value = parameter.value(element) * self._pattern_correction(parameter)
            if parameter.kind == "demand":
                changes.demand[parameter.places] *= np.exp(element * parameter.weights)
            elif parameter.kind != "roughness":
                getattr(changes, FIELDS[parameter.kind])[parameter.places] = value
        changes.loss[list(self.shut)] = np.inf
        return changes

    def as_written(self, theta: Floats) -> Adjustments:
        """Convert θ to the changes that go into the written model.

        Args:
            theta: The parameter vector θ, with the shape (parameters,).

        Returns:
            The `adjustments` with every nuisance parameter reset to the centre of its prior.
        """
        theta = theta.copy()
        nuisance = [j for j, p in enumerate(self.parameters) if p.is_nuisance]
        theta[nuisance] = self.prior.centre[nuisance]
        return self.adjustments(theta)

    def undone(self, adjustments: Adjustments, kind: str, places: Indices) -> Adjustments:
        """Undo the change that one parameter makes.

        Args:
            adjustments: All the changes to the model.
            kind: The parameter's kind.
            places: The indices of the links, nodes or demands on which the parameter acts.

        Returns:
            A copy of the adjustments in which those places have the model's original values.
        """
        values = getattr(adjustments, FIELDS[kind]).copy()
        values[places] = getattr(Adjustments.none(self.layout), FIELDS[kind])[places]
        return replace(adjustments, **{FIELDS[kind]: values})

    def directions_of(
        self, name: str, places: Indices, columns: Indices | None = None
    ) -> Directions:
        """Return directions that each make a unit change in one field of `Adjustments`.

        Args:
            name: The name of the field, such as "loss" or "leak".
            places: The indices of the field's elements that change.
            columns: The column of each place. Places with the same column change together. By
                default each place has a separate column.

        Returns:
            The directions, for use with `linearise_along`.
        """
        columns = np.arange(len(places)) if columns is None else columns
        return self._assemble_directions(
            {name: [(np.ones(len(places)), places, columns)]}, columns.max(initial=-1) + 1
        )

    def _assemble_directions(self, blocks: Mapping[str, list[_Block]], count: int) -> Directions:
        """Build directions with `count` columns from the sparse entries of each field."""
        matrices, empty_block = {}, (np.empty(0), np.empty(0, np.intp), np.empty(0, np.intp))
        for name, array in vars(self.engine.adjustments).items():
            values, *coordinates = map(
                np.concatenate, zip(empty_block, *blocks.get(name, []), strict=True)
            )
            matrices[name] = coo_array((values, tuple(coordinates)), (len(array), count))
        return Directions(**matrices)

    def directions(self, theta: Floats) -> Directions:
        """Differentiate `adjustments` with respect to θ.

        Args:
            theta: The parameter vector at which to take the derivatives.

        Returns:
            Directions with one column for each element of θ. In a fit by group, a pipe that is
            clipped to a bound does not move with its group.
        """
        links, parents = self.pipes
        if self.departure:
            roughness_block = (
                np.ones(len(links)),
                links,
                len(self.parameters) + np.arange(len(links)),
            )
        else:
            is_unclipped = (
                np.abs(self.pipe_log_roughness(theta) - theta[parents] - self._pipe_ratios)
                < _CLIPPING_TOLERANCE
            )
            roughness_block = is_unclipped.astype(float), links, parents
        blocks = {"roughness": [roughness_block]}
        for j, parameter in enumerate(self.parameters):
            if parameter.kind != "roughness":
                derivative = (
                    parameter.weights
                    if parameter.kind == "demand"
                    else parameter.derivative(theta[j])
                )
                places, derivative = (
                    parameter.places,
                    derivative * self._pattern_correction(parameter),
                )
                block = np.full(len(places), derivative), places, np.full(len(places), j)
                blocks.setdefault(FIELDS[parameter.kind], []).append(block)
        return self._assemble_directions(blocks, len(theta))

    def simulate(self, adjustments: Adjustments) -> Floats:
        """Run the model with some changes, and read it at the sensors.

        Args:
            adjustments: The changes to the model with which to run it.

        Returns:
            The model's value of each reading (m or m³/s). It is NaN at a time step with no
            solution.
        """
        observations, engine = self.observations, self.engine
        values = np.full(len(observations.rows), np.nan)
        for step in engine.steps(adjustments, observations.snapshots):
            for rows in map(observations.by_snapshot.__getitem__, step.snapshots):
                current = engine.states()[observations.state[rows]]
                values[rows] = np.nan if step.failure else step.reading(values[rows], current)
        return np.asarray(values - observations.datum)

    def predict(self, theta: Floats) -> Floats:
        """Predict the readings at θ.

        Args:
            theta: The parameter vector θ, with the shape (parameters,).

        Returns:
            The model's value of each reading (m or m³/s). It is NaN at a time step with no
            solution.
        """
        return self.simulate(self.adjustments(theta))

    def linearise(self, theta: Floats) -> tuple[Floats, Floats]:
        """Predict the readings at θ, with their Jacobian.

        Args:
            theta: The parameter vector θ, with the shape (parameters,).

        Returns:
            The values of `predict`, and the Jacobian with the shape (readings, parameters).
        """
        return self.linearise_along(self.adjustments(theta), self.directions(theta))

    def linearise_along(
        self, adjustments: Adjustments, directions: Directions
    ) -> tuple[Floats, Floats]:
        """Predict the readings, with their derivatives along any directions.

        Args:
            adjustments: The changes to the model with which to run it.
            directions: The changes of the adjustments along which to differentiate.

        Returns:
            The model's value of each reading, and the Jacobian with the shape (readings,
            directions). A reading with no solution has the value NaN and a row of zeros.
        """
        observations, count = self.observations, len(self.rows)
        values, jacobian = np.full(count, np.nan), np.zeros((count, directions.count))
        for solution in self.equations.sensitivities(
            adjustments,
            directions,
            observations.snapshots,
            lambda place: observations.state[observations.by_snapshot[place]],
        ):
            rows = observations.by_snapshot[solution.snapshot]
            values[rows], jacobian[rows] = solution.values, solution.jacobian
        return values - observations.datum, np.nan_to_num(
            jacobian, copy=False, posinf=0.0, neginf=0.0
        )

    @property
    def allows_for_demands(self) -> bool:
        """Whether the demands' error is among the parameters, as random effects."""
        return any(parameter.name == ERROR_NAME for parameter in self.parameters)

    def including(self, *parameters: NetworkParameter) -> Self:
        """Add parameters to the problem, which must have no `departure`.

        Args:
            *parameters: The parameters to add.

        Returns:
            A problem whose θ ends with the new parameters.
        """
        return replace(self, parameters=(*self.parameters, *parameters))

    def without(self, which: Mask) -> Self:
        """Remove parameters, so that the model keeps its original values in their place.

        Args:
            which: A mask over `parameters` of the ones to remove.

        Returns:
            A problem with the remaining parameters.
        """
        return replace(self, parameters=tuple(compress(self.parameters, ~which)))
