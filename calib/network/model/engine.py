"""Solving a model through time with EPANET, in SI. Each run starts cold, whatever came before."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.adjustments import Adjustments
from calib.network.model.boundaries import Boundaries, BoundaryKind
from calib.network.model.describe import NO_SETTING, describe, read_actions
from calib.network.model.drive import District, Driver, check_boundaries, find_districts
from calib.network.model.inp import InpFile
from calib.network.model.layout import Indices, Mask
from calib.network.model.project import Project, is_toolkit_error, open_project

# The relative change of flow at which a solve stops. Rounding keeps a model with many open valves
# from going much lower, and one that cannot reach this is solved to its own accuracy instead.
ACCURACY, TRIALS = 1e-4, 100
_STALLS = 3  # after so many solves that reach only the model's own accuracy, no more is asked
_COLD_START = 10
_CONSTANT = "calib-constant"  # a pattern: without one, an added demand follows the default


class NotSolved(InputError):
    """The engine found no solution."""


def clock(time: float) -> str:
    return f"{int(time) // 3600}:{int(time) // 60 % 60:02}"


@dataclass(frozen=True)
class Snapshot:
    """A moment to be read: its time in seconds, and the demands added then, by node."""

    time: int
    extra: tuple[tuple[int, float], ...] = ()
    case: str = ""

    def __str__(self) -> str:
        return f"{clock(self.time)} of case {self.case}" if self.case else clock(self.time)


@dataclass(frozen=True)
class Step:
    """A hydraulic time step, whose solution the engine holds until it is asked for the next.

    Attributes:
        snapshots: The places of those that are to be read now.
        failure: Why there is no solution, or "".
        is_stop: Whether its time was set beforehand, rather than by the run. Logged heads and
            levels are imposed at stops, and tanks fill and drain between them.
    """

    time: int
    snapshots: Sequence[int]
    failure: str
    is_stop: bool


@contextmanager
def open_engine(inp: InpFile) -> Iterator["Engine"]:
    with open_project(inp) as project:
        yield Engine(project)


class Engine:
    """Nodes and links are numbered from 0.

    Attributes:
        pulse: Called at every time step. An exception from it ends the run.
    """

    def __init__(self, project: Project) -> None:
        self.project, self.layout = project, describe(project)
        self.pulse: Callable[[], None] = lambda: None
        self.hydraulic_step: int = project.gettimeparam(project.HYDSTEP)
        self.adjustments = Adjustments.none(self.layout)
        self.boundaries: Boundaries = ()
        self.districts: tuple[District, ...] = ()
        self._actions = list(read_actions(project))
        self._driver = Driver(project, self.layout, (), ())
        self._first_setting = project.of_links(project.INITSETTING)
        self._first_status = project.of_links(project.INITSTATUS)
        self._base = self.layout.demands.base.copy()  # as the project has them now
        self._hydrants: dict[int, int] = {}
        self._own_accuracy, self._stalls = project.getoption(project.ACCURACY), 0
        project.setstatusreport(project.NO_REPORT)
        project.setreport("MESSAGES NO")
        project.setoption(project.TRIALS, TRIALS)
        project.setoption(project.UNBALANCED, TRIALS // 10)  # more, with every status frozen
        project.addpattern(_CONSTANT)

    def drive(self, boundaries: Boundaries) -> None:
        """Have every run follow these logs. Call it once, before the first run."""
        check_boundaries(self.layout, boundaries)
        self.boundaries, self.districts = boundaries, find_districts(self.layout, boundaries)
        self._driver = Driver(self.project, self.layout, boundaries, self._actions)

    def is_logged(self, place: int, kind: BoundaryKind) -> bool:
        return any(b.place == place and b.kind == kind for b in self.boundaries)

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

        A snapshot with added demands has a run of its own, which is the plain one up to its time.
        """
        self._adjust(adjustments)
        plain: dict[int, list[int]] = {}
        for place, snapshot in enumerate(snapshots):
            if not snapshot.extra:
                plain.setdefault(snapshot.time, []).append(place)
        if plain:
            yield from self._run(plain, ())
        for place, snapshot in enumerate(snapshots):
            if snapshot.extra:
                yield from self._run({snapshot.time: [place]}, snapshot.extra)

    def _stops(self, times: Sequence[int]) -> list[int]:
        stops, end = {0, *times}, max(times)
        if self.boundaries:
            stops.update(range(0, end, self.hydraulic_step))
        for boundary in self.boundaries:
            if boundary.stepwise:
                changes = np.ceil(boundary.times[1:][np.diff(boundary.values) != 0]).astype(int)
                stops.update(changes[(changes > 0) & (changes < end)].tolist())
        return sorted(stops)

    def _run(
        self, read: dict[int, list[int]], extra: Sequence[tuple[int, float]]
    ) -> Iterator[Step]:
        project, stops, now = self.project, self._stops(list(read)), 0
        project.settimeparam(project.DURATION, stops[-1])
        project.initH(_COLD_START)
        for stop in stops:
            while now < stop:
                project.settimeparam(project.HYDSTEP, min(self.hydraulic_step, stop - now))
                if (taken := project.nextH()) <= 0:
                    raise NotSolved(f"EPANET stopped at {clock(now)}.")
                if (now := now + taken) < stop:
                    yield Step(now, (), self._solve(now, ()), False)
            self._driver.impose_heads(now, self.adjustments)
            failure = self._solve(now, extra if now == stops[-1] else ())
            yield Step(now, read.get(now, ()), failure, True)

    def _solve(self, time: int, extra: Sequence[tuple[int, float]]) -> str:
        self.pulse()
        self._driver.impose_links(time, self.adjustments)
        self._add(extra)
        try:
            return self._solve_districts(time) if self.districts else self._balance()
        finally:
            self._add([(node, 0.0) for node, _ in extra])

    def _solve_districts(self, time: int) -> str:
        """Scale each district's demands until it takes its logged inflow.

        Emitters, leaks and hydrants take a part, which shows only in the solution.
        """
        demands = self.layout.demands
        base = demands.base * self.adjustments.demand
        usual = base * self.layout.patterns.at(time)[demands.pattern] * demands.multiplier
        totals = np.array([usual[district.demands].sum() for district in self.districts])
        inflows = np.array([district.inflow(time) for district in self.districts])
        shares, failure = inflows, ""
        for _ in range(20):
            for district, share, total in zip(self.districts, shares, totals, strict=True):
                factor = max(share, 0.0) / total if total > 0 else 1.0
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
        finer = [ACCURACY] * (self._stalls < _STALLS and self._own_accuracy > ACCURACY)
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
        for action in self._actions:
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
