"""Solve a model through time with EPANET, and read the solution in SI.

A run is an extended-period simulation from hour 0, whose time steps are shortened so that they end
at the times of the readings and of the logged boundaries. Each run starts cold: it resets the flows
and the tanks' levels, whatever runs came before.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Indices, Mask, quotient
from calib.laws.law import Floats
from calib.network.model.drive import (
    AT_NODES,
    Adjustments,
    Boundaries,
    BoundaryKind,
    District,
    Driver,
    Levels,
    check_boundaries,
    find_districts,
)
from calib.network.model.inp import InpFile
from calib.network.model.project import (
    NO_SETTING,
    Project,
    describe,
    is_toolkit_error,
    open_project,
    read_actions,
)

# A solve stops when the relative change of flow is under ACCURACY, or after TRIALS iterations.
# Rounding keeps a model with many open valves from going much lower. A model that cannot reach this
# accuracy is solved to the accuracy in its file instead.
ACCURACY, TRIALS = 1e-4, 100
EXTRA_TRIALS = 10  # So many more iterations follow, with the status of every link frozen.
# After this many solves that reach only the file's accuracy, ACCURACY is no longer attempted.
_MAX_STALLS = 3
_COLD_START = 10  # This flag of EN_initH resets the links' flows, and saves no results.
# Under pressure-driven demand, a hydrant test is solved again at most so many times, and requests
# at most this multiple of its flow. A greater multiple is needed only within 0.01% of the model's
# minimum pressure.
_MAX_HYDRANT_SOLVES, _MAX_REQUEST_FACTOR = 20, 100.0
# A hydrant's demand gets this constant pattern, since it would otherwise follow the default one.
_CONSTANT_PATTERN = "calib-constant"


class NotSolved(InputError):
    """EPANET stopped before it reached the end of a run."""


def clock(time: float) -> str:
    """Format a time as hours and minutes.

    Args:
        time: The time in seconds.

    Returns:
        Text such as "6:05". The hours may exceed 24.
    """
    return f"{int(time) // 3600}:{int(time) // 60 % 60:02}"


@dataclass(frozen=True)
class Snapshot:
    """A moment at which the model's heads and flows are to be read.

    Attributes:
        time: The seconds after the model's hour 0.
        extra: The demands that are added at that moment, such as open hydrants. Each is a pair of a
            node index and a flow (m³/s).
        case: The name of the case, whose boundaries then apply too, or "" if there is none.
        is_drop: Whether each value is read as a drop: the value without the `extra` demands minus
            the value with them.
    """

    time: int
    extra: tuple[tuple[int, float], ...] = ()
    case: str = ""
    is_drop: bool = False

    def __str__(self) -> str:
        return f"{clock(self.time)} of case {self.case}" if self.case else clock(self.time)


@dataclass(frozen=True)
class Step:
    """One hydraulic time step. The engine holds its solution until the next step is requested.

    Attributes:
        time: The seconds after the model's hour 0.
        snapshots: The indices of the snapshots that are to be read at this step.
        failure: Why there is no solution, or "" if there is one.
        is_stop: Whether the step's time was fixed beforehand, and not by an event in the run.
        logged_tanks: The node indices of the tanks whose levels come from logs at this step.
        subtracts: Whether this is the second step of a drop, whose values are subtracted from those
            of the first.
        hydrants: The measured flows that are drawn in this step, as pairs of a node index and a
            flow (m³/s).
    """

    time: int
    snapshots: Sequence[int]
    failure: str
    is_stop: bool = False
    logged_tanks: Sequence[int] = ()
    subtracts: bool = False
    hydrants: Sequence[tuple[int, float]] = ()

    def reading(self, before: Floats, now: Floats) -> Floats:
        """Return a snapshot's values once this step has been solved.

        Args:
            before: The values from the snapshot's first step. They are used only for a drop.
            now: The same heads or flows in this step's solution.

        Returns:
            `before - now` at the second step of a drop, and otherwise `now`.
        """
        return before - now if self.subtracts else now


@contextmanager
def open_engine(inp: InpFile, keeps_options: bool = False) -> Iterator["Engine"]:
    """Open a model for solving.

    Args:
        inp: The model's file.
        keeps_options: Whether to solve with the accuracy and the number of trials in the file, as
            EPANET alone would.

    Yields:
        The engine, which can be used until the context ends.

    Raises:
        InputError: If EPANET is not installed, or the model is invalid.
    """
    with open_project(inp) as project:
        yield Engine(project, keeps_options)


class Engine:
    """An open model that can be run many times with different adjustments.

    Nodes and links are indexed from 0. Methods such as `heads` and `flows` read the solution of the
    step that `steps` last yielded.

    Args:
        project: The open EPANET project.
        keeps_options: Whether to solve with the accuracy and the number of trials in the file.

    Attributes:
        project: The open EPANET project.
        layout: The model's nodes and links, as its file has them.
        pulse: A function that is called at every time step. An exception from it ends the run.
        hydraulic_step: The model's hydraulic time step (s).
        adjustments: The adjustments of the latest run.
        boundaries: The logs that drive every run. Those of a single case are not included.
        districts: The districts whose demands follow metered inflows.
        is_metered: For each district, whether its inflow was known in the last solve.
        district_factors: For each district, the factor that its demands had in the last solve.
        actions: What the model's controls and rules do to its links.
        file_emitters: Each node's emitter coefficient in the file, in the file's units.
    """

    def __init__(self, project: Project, keeps_options: bool = False) -> None:
        self.project, self.layout = project, describe(project)
        self.pulse: Callable[[], None] = lambda: None
        self.hydraulic_step: int = project.gettimeparam(project.HYDSTEP)
        self.adjustments = Adjustments.none(self.layout)
        self.boundaries: Boundaries = ()
        self.districts: tuple[District, ...] = ()
        self.is_metered: Mask = np.zeros(0, bool)
        self.district_factors: Floats = np.zeros(0)
        self.actions = list(read_actions(project))
        self._cases: dict[str, tuple[Boundaries, Driver]] = {}
        self._levels = Levels(project, self.layout, (), self.hydraulic_step)
        self.file_emitters = project.node_values(project.EMITTER)
        self._driver = Driver(project, self.layout, (), ())
        self._initial_setting = project.link_values(project.INITSETTING)
        self._initial_status = project.link_values(project.INITSTATUS)
        # These are the base demands (m³/s) that are currently set in the project.
        self._base_demands = self.layout.demands.base.copy()
        self._hydrants: dict[int, int] = {}
        self._is_pressure_driven = project.getdemandmodel()[0] == project.PDA
        self._file_accuracy: float = project.getoption(project.ACCURACY)
        self._stalls = 0
        project.setstatusreport(project.NO_REPORT)
        project.setreport("MESSAGES NO")
        project.addpattern(_CONSTANT_PATTERN)
        if keeps_options:
            self._stalls = _MAX_STALLS
        else:
            project.setoption(project.TRIALS, TRIALS)
            project.setoption(project.UNBALANCED, EXTRA_TRIALS)

    @property
    def accuracy(self) -> float:
        """The relative change of flow that a solve first tries to reach."""
        return (
            min(ACCURACY, self._file_accuracy)
            if self._stalls < _MAX_STALLS
            else self._file_accuracy
        )

    def drive(self, boundaries: Boundaries) -> None:
        """Make every run follow these logs. Call this once, before the first run.

        Args:
            boundaries: All the logs, including those that apply in a single case.

        Raises:
            InputError: If a log cannot drive its node or link, two logs drive the same quantity, or
                an inflow meter encloses no district.
        """
        project, layout, actions = self.project, self.layout, self.actions
        check_boundaries(layout, boundaries)
        self.districts = find_districts(layout, boundaries)
        self._levels = Levels(project, layout, self._tank_logs(boundaries), self.hydraulic_step)
        for case in dict.fromkeys(boundary.case for boundary in boundaries):
            case_logs = tuple(boundary for boundary in boundaries if boundary.case == case)
            self._cases[case] = case_logs, Driver(project, layout, case_logs, actions)
        self.boundaries, self._driver = self._cases.pop("", ((), self._driver))
        self._driver.take_over()
        # A rule stays enabled if it also acts on a link that is not logged. Rules act between
        # solves, so the logs still override what such a rule does to a logged link.
        rules = [action for action in actions if action.clause != "control"]
        needed = {action.index[0] for action in rules if not self._driver.drives(action.link)}
        for rule in {action.index[0] for action in rules} - needed:
            project.setruleenabled(rule, 0)

    def _tank_logs(self, boundaries: Boundaries) -> Boundaries:
        """Return the boundaries that are heads or levels of tanks."""
        return tuple(b for b in boundaries if b.kind in AT_NODES and self.layout.is_tank[b.place])

    def is_logged(self, place: int, kind: BoundaryKind, in_cases: bool = False) -> bool:
        """Return whether a log drives a node or a link.

        Args:
            place: The index of the node or the link.
            kind: The kind of boundary to look for.
            in_cases: Whether a log that applies only in a single case counts too.

        Returns:
            True if there is such a log.
        """
        case_logs = (b for logs, _ in self._cases.values() for b in logs if in_cases)
        return any(b.place == place and b.kind == kind for b in (*self.boundaries, *case_logs))

    def head_shift_factors(self, time: int) -> Floats:
        """Return the rise of each reservoir's head for each metre of its `Adjustments.head`.

        Args:
            time: The seconds after the model's hour 0.

        Returns:
            For each node, the current factor of its pattern, or 1 if its head is logged. Only the
            values of reservoirs have a meaning.
        """
        factors = self.layout.patterns.at(time)[self.layout.head_pattern]
        factors[[b.place for b in self.boundaries if b.kind == "head"]] = 1.0
        return factors

    def states(self) -> Floats:
        """Return each node's head (m), followed by each link's flow (m³/s)."""
        return np.concatenate([self.heads(), self.flows()])

    def heads(self) -> Floats:
        """Return each node's total head (m)."""
        return self.project.node_values(self.project.HEAD) * self.project.length_unit

    def flows(self) -> Floats:
        """Return each link's flow (m³/s), positive from its first node to its second."""
        return self.project.link_values(self.project.FLOW) * self.project.flow_unit

    def demands(self) -> Floats:
        """Return each node's full demand (m³/s), whether or not the pressure can deliver it."""
        return self.project.node_values(self.project.FULLDEMAND) * self.project.flow_unit

    def outflows(self) -> Floats:
        """Return each node's outflow (m³/s), to demands, emitters and leaks or into a tank."""
        return self.project.node_values(self.project.DEMAND) * self.project.flow_unit

    def requested_demands(self, time: int) -> Floats:
        """Return the flow that each demand requested in the step that was last solved.

        Args:
            time: That step's time, in seconds after the model's hour 0.

        Returns:
            The flow (m³/s) of each of `Layout.demands`, including any factor of its district.
        """
        demands = self.layout.demands
        return (
            self._base_demands * self.layout.patterns.at(time)[demands.pattern] * demands.multiplier
        )

    def open_links(self) -> Mask:
        """Return whether each link is open."""
        return self.project.link_values(self.project.STATUS) > 0

    @contextmanager
    def collecting_warnings(self) -> Iterator[list[str]]:
        """Collect EPANET's warnings about the runs that are made within the context.

        Yields:
            A list that is filled with the text of the warnings when the context ends.
        """
        messages: list[str] = []
        self.project.clearreport()
        self.project.setreport("MESSAGES YES")
        # The file's accuracy is used, so that the warnings are those that EPANET's user would see.
        try:
            with self.forgetting_stalls():
                self._stalls = _MAX_STALLS
                yield messages
            messages += re.findall(r"WARNING: *(.*\S)", self.project.take_report())
        finally:
            self.project.setreport("MESSAGES NO")

    @contextmanager
    def forgetting_stalls(self) -> Iterator[None]:
        """Keep the runs within the context from changing the `accuracy` of any later run."""
        stalls = self._stalls
        try:
            yield
        finally:
            self._stalls = stalls

    def steps(self, adjustments: Adjustments, snapshots: Sequence[Snapshot]) -> Iterator[Step]:
        """Run the model as far as the snapshots need.

        Most snapshots share one run. A snapshot with extra demands or with the boundaries of a case
        gets a separate run, which is the same as the shared one until the snapshot's time.

        Args:
            adjustments: The values with which the model is solved.
            snapshots: The moments that are to be read.

        Yields:
            Every time step, whether or not a snapshot is read at it. Each run begins with a step at
            time 0. A drop has two steps at the same time: without and then with its extra demands.

        Raises:
            NotSolved: If EPANET stops before the end of a run.
        """
        self._adjust(adjustments)
        shared_run, separate_runs = dict[int, list[int]](), []
        for index, snapshot in enumerate(snapshots):
            if snapshot.extra or snapshot.case in self._cases:
                separate_runs.append(index)
            else:
                shared_run.setdefault(snapshot.time, []).append(index)
        for now, is_stop in self._run(list(shared_run)) if shared_run else ():
            yield self._plain_step(now, is_stop, shared_run.get(now, ()))
        for index in separate_runs:
            for now, is_stop in self._run([snapshots[index].time]):
                if now < snapshots[index].time:
                    yield self._plain_step(now, is_stop, ())
                else:
                    yield from self._case_steps(snapshots[index], index)

    def _stops(self, times: Sequence[int]) -> list[int]:
        """Return the times (s) at which a step must end: 0, `times`, and those the logs need."""
        stops, end = {0, *times}, max(times)
        for boundary in self.boundaries:
            if boundary.stepwise:
                changes = boundary.times[1:][np.diff(boundary.values) != 0]
                stops.update(np.ceil(changes).astype(int).tolist())
            elif self._tank_logs((boundary,)):
                stops.update(self._levels.stops(boundary))
            else:
                stops.update(range(0, end, self.hydraulic_step))
        return sorted(stop for stop in stops if 0 <= stop <= end)

    def _run(self, times: Sequence[int]) -> Iterator[tuple[int, bool]]:
        """Start a new run, and advance it to the latest of `times` (s).

        Yields:
            The time (s) of each step, and whether it is a stop. The caller must solve each step
            before requesting the next.

        Raises:
            NotSolved: If EPANET does not advance.
        """
        project, stops, now = self.project, self._stops(times), 0
        project.settimeparam(project.DURATION, stops[-1])
        self._levels.reset()
        project.initH(_COLD_START)
        for stop in stops:
            while now < stop:
                project.settimeparam(project.HYDSTEP, min(self.hydraulic_step, stop - now))
                if (duration := project.nextH()) <= 0:
                    raise NotSolved(f"EPANET stopped at {clock(now)}.")
                if (now := now + duration) < stop:
                    yield now, False
            yield now, True

    def _impose(self, time: int, is_stop: bool, logs: Boundaries, driver: Driver) -> list[int]:
        """Impose logs before a solve. Heads and levels are imposed only at stops.

        Args:
            time: The seconds after the model's hour 0.
            is_stop: Whether the step's time was fixed beforehand.
            logs: The boundaries to impose.
            driver: The driver of those boundaries.

        Returns:
            The node indices of the tanks whose levels the logs give at this time.
        """
        driver.impose_links(time, self.adjustments.setting)
        if not (is_stop and logs):
            return []
        driver.impose_heads(time, self.adjustments.head * self.head_shift_factors(time))
        return [log.place for log in self._tank_logs(logs) if self._levels.impose(log, time)]

    def _plain_step(self, time: int, is_stop: bool, snapshots: Sequence[int]) -> Step:
        """Solve a step that has no extra demands and none of a single case's boundaries."""
        logged_tanks = self._impose(time, is_stop, self.boundaries, self._driver)
        return Step(time, snapshots, self._solve(time, self.boundaries), is_stop, logged_tanks)

    def _case_steps(self, snapshot: Snapshot, index: int) -> Iterator[Step]:
        """Yield the step of the snapshot at `index`, with its extra demands and its case's logs.

        For a drop, a step without the extra demands comes first.
        """
        time, (case_logs, driver) = (
            snapshot.time,
            self._cases.get(snapshot.case, ((), self._driver)),
        )
        logged_tanks, logs = (
            self._impose(time, True, self.boundaries, self._driver),
            self.boundaries + case_logs,
        )
        with driver.beside(self._driver):
            logged_tanks += self._impose(time, True, case_logs, driver)
            if snapshot.is_drop:
                yield Step(time, [index], self._solve(time, logs), True, logged_tanks)
            try:
                solve = partial(self._solve, time, logs, keeps_demands=snapshot.is_drop)
                failure = self._solve_with_hydrants(snapshot.extra, solve)
            finally:
                self._set_hydrant_flows([(node, 0.0) for node, _ in snapshot.extra])
            yield Step(time, [index], failure, True, logged_tanks, snapshot.is_drop, snapshot.extra)

    def _solve_with_hydrants(
        self, hydrants: Sequence[tuple[int, float]], solve: Callable[[], str]
    ) -> str:
        """Solve a step with the hydrants' flows drawn in full, since those flows were measured.

        Under pressure-driven demand a junction delivers only a share of what is requested of it.
        The request is therefore raised until the measured flow is delivered, by the secant method
        on the logarithm of the request.

        Args:
            hydrants: Pairs of a node index and a flow (m³/s).
            solve: A function that solves the step, and returns the reason for a failure or "".

        Returns:
            The reason for a failure of the last solve, or "".
        """
        self._set_hydrant_flows(hydrants)
        failure, project = solve(), self.project
        if not (self._is_pressure_driven and hydrants):
            return failure
        nodes, flows = map(np.array, zip(*hydrants, strict=True))
        log_factor, step, last_shortfall = np.zeros((3, len(nodes)))
        for _ in range(_MAX_HYDRANT_SOLVES):
            requested, drawn = (
                project.node_values(code)[nodes]
                for code in (project.FULLDEMAND, project.DEMANDFLOW)
            )
            share = np.where(
                requested > 0, quotient(drawn, requested).clip(1 / _MAX_REQUEST_FACTOR, 1), 1.0
            )
            shortfall = -np.log(share) - log_factor
            if failure or np.abs(shortfall).max() < ACCURACY:
                break
            step = shortfall * quotient(step, last_shortfall - shortfall, 1.0).clip(1, 10)
            log_factor, last_shortfall = (
                (log_factor + step).clip(0, np.log(_MAX_REQUEST_FACTOR)),
                shortfall,
            )
            self._set_hydrant_flows(
                list(zip(nodes.tolist(), (flows * np.exp(log_factor)).tolist(), strict=True))
            )
            failure = solve()
        return failure

    def _solve(self, time: int, logs: Boundaries, keeps_demands: bool = False) -> str:
        """Solve one time step.

        Args:
            time: The seconds after the model's hour 0.
            logs: The boundaries in force, which include the districts' meters.
            keeps_demands: Whether the districts keep the demands of the previous solve. In a drop,
                the meters set the demands before the hydrant opens, and the demands then stay.

        Returns:
            The reason for a failure, or "".
        """
        self.pulse()
        if keeps_demands or not self.districts:
            return self._run_solver()
        return self._solve_districts(time, logs)

    def _solve_districts(self, time: int, logs: Boundaries) -> str:
        """Solve a step, scaling each district's demands until it takes its logged inflow.

        Emitters, leaks and hydrants take a part of the inflow, which is known only from the
        solution. The total of the demands is therefore found by fixed-point iteration.

        Args:
            time: The seconds after the model's hour 0.
            logs: The boundaries in force, which include the districts' meters.

        Returns:
            The reason for a failure, or "".
        """
        demands = self.layout.demands
        base = demands.base * self.adjustments.demand
        unscaled = base * self.layout.patterns.at(time)[demands.pattern] * demands.multiplier
        totals = np.array([unscaled[district.demands].sum() for district in self.districts])
        inflows = np.array([district.inflow(logs, time) for district in self.districts])
        totals *= (is_metered := np.isfinite(inflows))
        self.is_metered = is_metered
        targets, failure = inflows, ""
        for _ in range(20):
            self.district_factors = np.where(totals > 0, quotient(targets.clip(0), totals), 1.0)
            for district, factor in zip(self.districts, self.district_factors, strict=True):
                self._set_demands(district.demands, base[district.demands] * factor)
            if failure := self._run_solver():
                break
            outflows = self.outflows()
            shortfall = inflows - [outflows[district.nodes].sum() for district in self.districts]
            is_adjustable = (totals > 0) & ((targets > 0) | (shortfall > 0))
            if not (is_adjustable & (np.abs(shortfall) > 1e-5 * np.abs(inflows) + 1e-9)).any():
                break
            targets = np.maximum(targets, 0) + shortfall
        return failure

    def _run_solver(self) -> str:
        """Run EPANET's solver for one step.

        If `accuracy` is finer than the file's accuracy and is not reached, the file's is tried.

        Returns:
            The reason for a failure, or "".
        """
        project = self.project
        finer = [self.accuracy] if self.accuracy < self._file_accuracy else []
        for accuracy in (*finer, self._file_accuracy):
            project.setoption(project.ACCURACY, accuracy)
            try:
                project.runH()
            except Exception as error:
                if not is_toolkit_error(error):
                    raise
                return f"failed in EPANET ({error})"
            change = project.getstatistic(project.RELATIVEERROR)
            if change <= accuracy:
                self._stalls += accuracy > ACCURACY and bool(finer)
                return ""
        if change <= 10 * ACCURACY:  # The file asks for more accuracy than rounding allows.
            return ""
        return f"did not converge (its flows still change by {change:.1e} of their sum)"

    def _set_hydrant_flows(self, flows: Sequence[tuple[int, float]]) -> None:
        """Set the hydrants' demands, which are given as pairs of a node index and a flow (m³/s)."""
        project, multiplier = self.project, self.layout.demands.multiplier
        for node, flow in flows:
            if node not in self._hydrants:
                project.adddemand(node + 1, 0.0, _CONSTANT_PATTERN, "")
                self._hydrants[node] = project.getnumdemands(node + 1)
            base = flow / multiplier / project.flow_unit
            project.setbasedemand(node + 1, self._hydrants[node], base)

    def _set_demands(self, indices: Indices, base: Floats) -> None:
        """Set the base flows (m³/s) of the demands at these indices in `Layout.demands`."""
        demands, changed = self.layout.demands, base != self._base_demands[indices]
        indices, base = indices[changed], base[changed]
        columns = demands.node[indices] + 1, demands.number[indices], base / self.project.flow_unit
        for row in zip(*(column.tolist() for column in columns), strict=True):
            self.project.setbasedemand(*row)
        self._base_demands[indices] = base

    def _adjust(self, new: Adjustments) -> None:
        """Pass to EPANET those adjustments that differ from the last run's."""
        project, layout, old = self.project, self.layout, self.adjustments
        changed = np.flatnonzero(new.roughness != old.roughness)
        values = new.roughness[changed] / layout.roughness_unit
        for link, value in zip((changed + 1).tolist(), values.tolist(), strict=True):
            project.setlinkvalue(link, project.ROUGHNESS, value)
        for link in np.flatnonzero(new.loss != old.loss).tolist():
            self._set_loss(link, float(new.loss[link]))
        for link in np.flatnonzero(new.setting != old.setting).tolist():
            self._shift_setting(link, new.setting[link] / project.pressure_unit)
        for node in np.flatnonzero(new.head != old.head).tolist():
            head = (layout.elevation[node] + new.head[node]) / project.length_unit
            project.setnodevalue(node + 1, project.ELEVATION, head)
        for node in np.flatnonzero(new.leak != old.leak).tolist():
            coefficient = self.file_emitters[node] + new.leak[node] / layout.emitter_unit
            project.setnodevalue(node + 1, project.EMITTER, max(coefficient, 0.0))
        self._set_demands(np.arange(len(self._base_demands)), layout.demands.base * new.demand)
        self.adjustments = replace(new, **{k: v.copy() for k, v in vars(new).items()})

    def _set_loss(self, link: int, loss: float) -> None:
        """Set a link's loss coefficient K. Infinity closes the link, and a finite K undoes that."""
        project = self.project
        if np.isinf(loss):
            project.setlinkvalue(link + 1, project.INITSTATUS, project.CLOSED)
            return
        if np.isinf(self.adjustments.loss[link]):
            if self._initial_status[link] > project.OPEN:
                project.setlinkvalue(link + 1, project.INITSETTING, self._initial_setting[link])
            else:
                project.setlinkvalue(link + 1, project.INITSTATUS, self._initial_status[link])
        code = project.INITSETTING if self.layout.is_throttling[link] else project.MINORLOSS
        project.setlinkvalue(link + 1, code, max(loss, 1e-12))

    def _shift_setting(self, link: int, shift: float) -> None:
        """Shift a valve's setting, initially and in its controls and rules.

        Args:
            link: The valve's index.
            shift: The amount to add to the file's settings, in the file's unit of pressure.
        """
        project = self.project
        if self._initial_status[link] > project.OPEN:
            initial = max(self._initial_setting[link] + shift, 0.0)
            project.setlinkvalue(link + 1, project.INITSETTING, initial)
        for action in self.actions:
            if action.link != link or abs(action.setting) >= NO_SETTING:
                continue
            if action.clause != "control":
                getattr(project, f"set{action.clause}action")(
                    *action.index, link + 1, -1, max(action.setting + shift, 0.0)
                )
            elif not self._driver.drives(link):
                kind, _, _, node, level = project.getcontrol(*action.index)
                setting = max(action.setting + shift, 0.0)
                project.setcontrol(*action.index, kind, link + 1, setting, node, level)
