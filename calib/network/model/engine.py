"""Solving a model through time with EPANET, in SI. Each run starts cold, whatever came before."""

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

# The relative change of flow at which a solve stops. Rounding keeps a model with many open valves
# from going much lower, and one that cannot reach this is solved to its own accuracy instead.
ACCURACY, TRIALS = 1e-4, 100
EXTRA_TRIALS = 10  # after those, with every status frozen
_STALLS = 3  # after so many solves that reach only the model's own accuracy, no more is asked
_COLD_START = 10
# Under pressure-driven demand: the most solves for one hydrant test, and the most that is asked as
# a multiple of its flow. More is needed only within 0.01% of the model's minimum pressure.
_MOST_DRAWS, _MOST_ASKED = 20, 100.0
_CONSTANT = "calib-constant"  # a pattern: without one, an added demand follows the default


class NotSolved(InputError):
    """The engine found no solution."""


def clock(time: float) -> str:
    return f"{int(time) // 3600}:{int(time) // 60 % 60:02}"


@dataclass(frozen=True)
class Snapshot:
    """A moment to be read: its time in seconds, and the demands added then, by node.

    With `is_drop`, what is read is each value without those demands less the value with them.
    """

    time: int
    extra: tuple[tuple[int, float], ...] = ()
    case: str = ""
    is_drop: bool = False

    def __str__(self) -> str:
        return f"{clock(self.time)} of case {self.case}" if self.case else clock(self.time)


@dataclass(frozen=True)
class Step:
    """A hydraulic time step, whose solution the engine holds until it is asked for the next.

    Attributes:
        snapshots: The places of those that are to be read now.
        failure: Why there is no solution, or "".
        is_stop: Whether its time was set beforehand, rather than by the run.
        held: The tanks whose levels are the logs' now.
        subtracts: It is the second step of a drop, whose values are taken off the first's.
        hydrants: The measured flows that are drawn in this step, in m³/s by node.
    """

    time: int
    snapshots: Sequence[int]
    failure: str
    is_stop: bool = False
    held: Sequence[int] = ()
    subtracts: bool = False
    hydrants: Sequence[tuple[int, float]] = ()

    def reading(self, before: Floats, now: Floats) -> Floats:
        """A snapshot's values, from any that it had `before` this step and those of `now`."""
        return before - now if self.subtracts else now


@contextmanager
def open_engine(inp: InpFile, keeps_options: bool = False) -> Iterator["Engine"]:
    """Open a model. If it `keeps_options`, it is solved to its own accuracy in its own trials."""
    with open_project(inp) as project:
        yield Engine(project, keeps_options)


class Engine:
    """Nodes and links are numbered from 0.

    Attributes:
        pulse: Called at every time step. An exception from it ends the run.
        boundaries: Those that belong to no case.
        first_emitter: Each node's emitter coefficient in the file, and in its units.
        is_metered: For each district, whether its inflow was known in the last solve.
        district_factors: For each district, the factor that its demands had in the last solve.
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
        self.first_emitter = project.of_nodes(project.EMITTER)
        self._driver = Driver(project, self.layout, (), ())
        self._first_setting = project.of_links(project.INITSETTING)
        self._first_status = project.of_links(project.INITSTATUS)
        self._base = self.layout.demands.base.copy()  # as the project has them now
        self._hydrants: dict[int, int] = {}
        self._is_pressure_driven = project.getdemandmodel()[0] == project.PDA
        self._own_accuracy: float = project.getoption(project.ACCURACY)
        self._stalls = 0
        project.setstatusreport(project.NO_REPORT)
        project.setreport("MESSAGES NO")
        project.addpattern(_CONSTANT)
        if keeps_options:
            self._stalls = _STALLS
        else:
            project.setoption(project.TRIALS, TRIALS)
            project.setoption(project.UNBALANCED, EXTRA_TRIALS)

    @property
    def accuracy(self) -> float:
        """The relative change of flow that a solve first tries to reach."""
        return min(ACCURACY, self._own_accuracy) if self._stalls < _STALLS else self._own_accuracy

    def drive(self, boundaries: Boundaries) -> None:
        """Have every run follow these logs. Call it once, before the first run."""
        project, layout, actions = self.project, self.layout, self.actions
        check_boundaries(layout, boundaries)
        self.districts = find_districts(layout, boundaries)
        self._levels = Levels(project, layout, self._of_tanks(boundaries), self.hydraulic_step)
        for case in dict.fromkeys(boundary.case for boundary in boundaries):
            own = tuple(boundary for boundary in boundaries if boundary.case == case)
            self._cases[case] = own, Driver(project, layout, own, actions)
        self.boundaries, self._driver = self._cases.pop("", ((), self._driver))
        self._driver.take_over()
        # A rule that acts on other links too stays. It acts between solves, and so is overridden.
        rules = [action for action in actions if action.clause != "control"]
        needed = {action.index[0] for action in rules if not self._driver.drives(action.link)}
        for rule in {action.index[0] for action in rules} - needed:
            project.setruleenabled(rule, 0)

    def _of_tanks(self, boundaries: Boundaries) -> Boundaries:
        return tuple(b for b in boundaries if b.kind in AT_NODES and self.layout.is_tank[b.place])

    def is_logged(self, place: int, kind: BoundaryKind, in_cases: bool = False) -> bool:
        of_cases = (b for own, _ in self._cases.values() for b in own if in_cases)
        return any(b.place == place and b.kind == kind for b in (*self.boundaries, *of_cases))

    def lift(self, time: int) -> Floats:
        """By how much each reservoir rises with its `Adjustments.head`."""
        lift = self.layout.patterns.at(time)[self.layout.head_pattern]
        lift[[b.place for b in self.boundaries if b.kind == "head"]] = 1.0
        return lift

    def states(self) -> Floats:
        """Each node's head, then each link's flow."""
        return np.concatenate([self.heads(), self.flows()])

    def heads(self) -> Floats:
        return self.project.of_nodes(self.project.HEAD) * self.project.length_unit

    def flows(self) -> Floats:
        return self.project.of_links(self.project.FLOW) * self.project.flow_unit

    def demands(self) -> Floats:
        """What each node asks for, whether or not the pressure delivers it."""
        return self.project.of_nodes(self.project.FULLDEMAND) * self.project.flow_unit

    def outflows(self) -> Floats:
        """What leaves the pipes at each node: by demands, emitters and leaks, or into a tank."""
        return self.project.of_nodes(self.project.DEMAND) * self.project.flow_unit

    def asked(self, time: int) -> Floats:
        """What each of `Layout.demands` asks for in the step that was last solved."""
        demands = self.layout.demands
        return self._base * self.layout.patterns.at(time)[demands.pattern] * demands.multiplier

    def open_links(self) -> Mask:
        return self.project.of_links(self.project.STATUS) > 0

    @contextmanager
    def listening(self) -> Iterator[list[str]]:
        """Collect EPANET's warnings about the runs made inside. The list is filled at the end."""
        heard: list[str] = []
        self.project.clearreport()
        self.project.setreport("MESSAGES YES")
        stalls, self._stalls = self._stalls, _STALLS  # so that it warns as it does its own user
        try:
            yield heard
            heard += re.findall(r"WARNING: *(.*\S)", self.project.take_report())
        finally:
            self._stalls = stalls
            self.project.setreport("MESSAGES NO")

    def steps(self, adjustments: Adjustments, snapshots: Sequence[Snapshot]) -> Iterator[Step]:
        """Run the model as far as the snapshots need. A step at time 0 begins a new run.

        A snapshot with demands or boundaries of its own has a run of its own, which is the plain
        one up to its time.
        """
        self._adjust(adjustments)
        plain, special = dict[int, list[int]](), []
        for place, snapshot in enumerate(snapshots):
            if snapshot.extra or snapshot.case in self._cases:
                special.append(place)
            else:
                plain.setdefault(snapshot.time, []).append(place)
        for now, is_stop in self._run(list(plain)) if plain else ():
            yield self._plain_step(now, is_stop, plain.get(now, ()))
        for place in special:
            for now, is_stop in self._run([snapshots[place].time]):
                if now < snapshots[place].time:
                    yield self._plain_step(now, is_stop, ())
                else:
                    yield from self._case_steps(snapshots[place], place)

    def _stops(self, times: Sequence[int]) -> list[int]:
        stops, end = {0, *times}, max(times)
        for boundary in self.boundaries:
            if boundary.stepwise:
                changes = boundary.times[1:][np.diff(boundary.values) != 0]
                stops.update(np.ceil(changes).astype(int).tolist())
            elif self._of_tanks((boundary,)):
                stops.update(self._levels.stops(boundary))
            else:
                stops.update(range(0, end, self.hydraulic_step))
        return sorted(stop for stop in stops if 0 <= stop <= end)

    def _run(self, times: Sequence[int]) -> Iterator[tuple[int, bool]]:
        """The time of each step, which the caller must solve, and whether it is a stop."""
        project, stops, now = self.project, self._stops(times), 0
        project.settimeparam(project.DURATION, stops[-1])
        self._levels.reset()
        project.initH(_COLD_START)
        for stop in stops:
            while now < stop:
                project.settimeparam(project.HYDSTEP, min(self.hydraulic_step, stop - now))
                if (taken := project.nextH()) <= 0:
                    raise NotSolved(f"EPANET stopped at {clock(now)}.")
                if (now := now + taken) < stop:
                    yield now, False
            yield now, True

    def _impose(self, time: int, is_stop: bool, logs: Boundaries, driver: Driver) -> list[int]:
        """Returns the tanks that are held. Heads are imposed only at stops."""
        driver.impose_links(time, self.adjustments.setting)
        if not (is_stop and logs):
            return []
        driver.impose_heads(time, self.adjustments.head * self.lift(time))
        return [log.place for log in self._of_tanks(logs) if self._levels.impose(log, time)]

    def _plain_step(self, time: int, is_stop: bool, snapshots: Sequence[int]) -> Step:
        held = self._impose(time, is_stop, self.boundaries, self._driver)
        return Step(time, snapshots, self._solve(time, self.boundaries), is_stop, held)

    def _case_steps(self, snapshot: Snapshot, place: int) -> Iterator[Step]:
        time, (own, driver) = snapshot.time, self._cases.get(snapshot.case, ((), self._driver))
        held, logs = self._impose(time, True, self.boundaries, self._driver), self.boundaries + own
        with driver.beside(self._driver):
            held += self._impose(time, True, own, driver)
            if snapshot.is_drop:
                yield Step(time, [place], self._solve(time, logs), True, held)
            try:
                solve = partial(self._solve, time, logs, keeps_demands=snapshot.is_drop)
                failure = self._draw(snapshot.extra, solve)
            finally:
                self._add([(node, 0.0) for node, _ in snapshot.extra])
            yield Step(time, [place], failure, True, held, snapshot.is_drop, snapshot.extra)

    def _draw(self, hydrants: Sequence[tuple[int, float]], solve: Callable[[], str]) -> str:
        """Solve with these flows (m³/s, by node) drawn in full, since they were measured.

        Under pressure-driven demand a junction delivers only a share of what is asked of it, so
        more is asked until the flow is delivered. The secant method works on the logarithms.
        """
        self._add(hydrants)
        failure, project = solve(), self.project
        if not (self._is_pressure_driven and hydrants):
            return failure
        nodes, flows = map(np.array, zip(*hydrants, strict=True))
        factor, step, last_shortfall = np.zeros((3, len(nodes)))
        for _ in range(_MOST_DRAWS):
            asked, drawn = (
                project.of_nodes(code)[nodes] for code in (project.FULLDEMAND, project.DEMANDFLOW)
            )
            share = np.where(asked > 0, quotient(drawn, asked).clip(1 / _MOST_ASKED, 1), 1.0)
            shortfall = -np.log(share) - factor
            if failure or np.abs(shortfall).max() < ACCURACY:
                break
            step = shortfall * quotient(step, last_shortfall - shortfall, 1.0).clip(1, 10)
            factor, last_shortfall = (factor + step).clip(0, np.log(_MOST_ASKED)), shortfall
            self._add(list(zip(nodes.tolist(), (flows * np.exp(factor)).tolist(), strict=True)))
            failure = solve()
        return failure

    def _solve(self, time: int, logs: Boundaries, keeps_demands: bool = False) -> str:
        """A district's meters give its demands before a hydrant opens, which then `keeps` them."""
        self.pulse()
        if keeps_demands or not self.districts:
            return self._balance()
        return self._solve_districts(time, logs)

    def _solve_districts(self, time: int, logs: Boundaries) -> str:
        """Scale each district's demands until it takes its logged inflow.

        Emitters, leaks and hydrants take a part, which shows only in the solution.
        """
        demands = self.layout.demands
        base = demands.base * self.adjustments.demand
        usual = base * self.layout.patterns.at(time)[demands.pattern] * demands.multiplier
        totals = np.array([usual[district.demands].sum() for district in self.districts])
        inflows = np.array([district.inflow(logs, time) for district in self.districts])
        totals *= (known := np.isfinite(inflows))
        self.is_metered = known
        shares, failure = inflows, ""
        for _ in range(20):
            self.district_factors = np.where(totals > 0, quotient(shares.clip(0), totals), 1.0)
            for district, factor in zip(self.districts, self.district_factors, strict=True):
                self._set_demands(district.demands, base[district.demands] * factor)
            if failure := self._balance():
                break
            outflows = self.outflows()
            missing = inflows - [outflows[district.nodes].sum() for district in self.districts]
            movable = (totals > 0) & ((shares > 0) | (missing > 0))
            if not (movable & (np.abs(missing) > 1e-5 * np.abs(inflows) + 1e-9)).any():
                break
            shares = np.maximum(shares, 0) + missing
        return failure

    def _balance(self) -> str:
        project = self.project
        finer = [self.accuracy] if self.accuracy < self._own_accuracy else []
        for accuracy in (*finer, self._own_accuracy):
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
        if change <= 10 * ACCURACY:  # the file asks for more than rounding allows
            return ""
        return f"did not converge (its flows still change by {change:.1e} of their sum)"

    def _add(self, flows: Sequence[tuple[int, float]]) -> None:
        project, multiplier = self.project, self.layout.demands.multiplier
        for node, flow in flows:
            if node not in self._hydrants:
                project.adddemand(node + 1, 0.0, _CONSTANT, "")
                self._hydrants[node] = project.getnumdemands(node + 1)
            base = flow / multiplier / project.flow_unit
            project.setbasedemand(node + 1, self._hydrants[node], base)

    def _set_demands(self, which: Indices, base: Floats) -> None:
        demands, changed = self.layout.demands, base != self._base[which]
        which, base = which[changed], base[changed]
        columns = demands.node[which] + 1, demands.number[which], base / self.project.flow_unit
        for row in zip(*(column.tolist() for column in columns), strict=True):
            self.project.setbasedemand(*row)
        self._base[which] = base

    def _adjust(self, new: Adjustments) -> None:
        """Pass to the project what differs from the last run."""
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
            coefficient = self.first_emitter[node] + new.leak[node] / layout.emitter_unit
            project.setnodevalue(node + 1, project.EMITTER, max(coefficient, 0.0))
        self._set_demands(np.arange(len(self._base)), layout.demands.base * new.demand)
        self.adjustments = replace(new, **{k: v.copy() for k, v in vars(new).items()})

    def _set_loss(self, link: int, loss: float) -> None:
        project = self.project
        if np.isinf(loss):
            project.setlinkvalue(link + 1, project.INITSTATUS, project.CLOSED)
            return
        if np.isinf(self.adjustments.loss[link]):
            if self._first_status[link] > project.OPEN:
                project.setlinkvalue(link + 1, project.INITSETTING, self._first_setting[link])
            else:
                project.setlinkvalue(link + 1, project.INITSTATUS, self._first_status[link])
        code = project.INITSETTING if self.layout.is_throttling[link] else project.MINORLOSS
        project.setlinkvalue(link + 1, code, max(loss, 1e-12))

    def _shift_setting(self, link: int, shift: float) -> None:
        project = self.project
        if self._first_status[link] > project.OPEN:
            project.setlinkvalue(link + 1, project.INITSETTING, self._first_setting[link] + shift)
        for action in self.actions:
            if action.link != link or abs(action.setting) >= NO_SETTING:
                continue
            if action.clause != "control":
                getattr(project, f"set{action.clause}action")(
                    *action.index, link + 1, -1, action.setting + shift
                )
            elif not self._driver.drives(link):
                kind, _, _, node, level = project.getcontrol(*action.index)
                setting = max(action.setting + shift, 0.0)
                project.setcontrol(*action.index, kind, link + 1, setting, node, level)
