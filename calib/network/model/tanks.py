"""How a change in the tanks' contents is carried from one time step to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.laws.law import Floats
from calib.network.model.engine import Engine, Step
from calib.network.model.gradients import slope_of_curve

_ROUNDING = 1.5  # s: EPANET ends a step at a whole second
_RULE_TOLERANCE = 1e-3  # m: a rule counts a level as reached when it is this near


@dataclass(frozen=True)
class _Before:
    """The step before: its time, the tanks' inflows, and their slopes."""

    time: int
    inflows: Floats
    inflow_slopes: Floats


class Tanks:
    """The slopes of each tank's level, by the chain rule through EPANET's time steps.

    A step adds inflow × duration to each volume. When it ends because a tank has reached a
    control's level, its end moves with the parameters too: a pump that stops later has filled
    every other tank for longer. Leaving that out would miss most of the slope after a switch.

    Attributes:
        carried: The tanks' nodes; none if all are logged, so that each step stands alone.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, project, layout = engine, engine.project, engine.layout
        self._nodes = np.flatnonzero(layout.is_tank)
        logged = [b.place for b in engine.boundaries if b.kind in ("head", "level")]
        self.carried = self._nodes[:0] if np.isin(self._nodes, logged).all() else self._nodes
        self._unit = project.length_unit
        self._area = np.pi / 4 * (project.of_nodes(project.TANKDIAM)[self._nodes] * self._unit) ** 2
        self._curves = {
            tank: project.curve(index) * [[self._unit], [self._unit**3]]
            for tank, index in enumerate(project.of_nodes(project.VOLCURVE)[self._nodes])
            if index
        }
        self._limits = [
            project.of_nodes(code)[self._nodes] * self._unit
            for code in (project.MINLEVEL, project.MAXLEVEL)
        ]
        tank, self._mark, self._delay = np.array(list(self._marks())).reshape(-1, 3).T
        self._tank = tank.astype(int)
        self._report_step = project.gettimeparam(project.REPORTSTEP)
        self._volume_slopes, self._time_slopes = np.zeros((0, 0)), np.zeros(0)
        self._before: _Before | None = None

    def _marks(self) -> Iterator[tuple[int, float, float]]:
        """Each level at which a step ends: the tank, the level, and how late the end may come."""
        project, layout = self._engine.project, self._engine.layout
        tanks = {node + 1: tank for tank, node in enumerate(self._nodes.tolist())}
        for limits in self._limits:
            yield from ((tank, level, 0.0) for tank, level in enumerate(limits))
        for index in range(1, project.getcount(project.CONTROLCOUNT) + 1):
            *_, node, level = project.getcontrol(index)
            if node in tanks:
                yield tanks[node], level * self._unit, 0.0
        # Rules are tested only at intervals, so that the time moves in jumps. This is their trend.
        delay = project.gettimeparam(project.RULESTEP)
        for rule in range(1, project.getcount(project.RULECOUNT) + 1):
            for index in range(1, project.getrule(rule)[0] + 1):
                _, subject, node, variable, _, _, value = project.getpremise(rule, index)
                if subject != project.R_NODE or node not in tanks:
                    continue
                if variable in (project.R_HEAD, project.R_GRADE):
                    yield tanks[node], value * self._unit - layout.elevation[node - 1], delay
                elif variable == project.R_LEVEL:
                    yield tanks[node], value * self._unit, delay
                elif variable == project.R_PRESSURE:
                    yield tanks[node], value * project.pressure_unit, delay

    def _levels(self) -> Floats:
        return np.asarray((self._engine.heads() - self._engine.layout.elevation)[self._nodes])

    def _areas(self, levels: Floats) -> Floats:
        areas = self._area.copy()
        for tank, (depths, volumes) in self._curves.items():
            areas[tank] = slope_of_curve(depths, volumes, levels[tank])
        return np.maximum(areas, 1e-9)

    def arrive(self, step: Step, parameters: int) -> Floats:
        """The slopes of the levels at this step, with a row for each tank."""
        levels, before = self._levels(), self._before
        areas, volumes = self._areas(levels), self._volume_slopes
        if step.time == 0 or before is None:
            self._volume_slopes = np.zeros((len(levels), parameters))
            self._time_slopes = np.zeros(parameters)
            return self._volume_slopes
        taken = step.time - before.time
        volumes += before.inflow_slopes * taken - np.outer(before.inflows, self._time_slopes)
        patterns = self._engine.layout.patterns
        off_grid = (step.time + patterns.start) % patterns.step and step.time % self._report_step
        if step.is_stop or not off_grid:
            self._time_slopes = 0 * self._time_slopes
        elif (tank := self._trigger(levels, before.inflows / areas, taken)) is not None:
            self._time_slopes = -volumes[tank] / before.inflows[tank]
        elif taken != self._engine.hydraulic_step:  # a control by the clock
            self._time_slopes = 0 * self._time_slopes
        volumes += np.outer(before.inflows, self._time_slopes)
        low, high = self._limits
        at_limit = (levels < low + 1e-6) | (levels > high - 1e-6)
        volumes[at_limit | np.isin(self._nodes, step.held)] = 0.0
        return np.asarray(volumes / areas[:, None])

    def _trigger(self, levels: Floats, rates: Floats, taken: int) -> int | None:
        """The tank that cut the last step short by reaching a mark, if one did."""
        if taken == self._engine.hydraulic_step:
            return None
        rate = rates[self._tank]
        with np.errstate(divide="ignore", invalid="ignore"):
            since = (levels[self._tank] - self._mark) / rate  # seconds since it passed the mark
            slack = _ROUNDING + (self._delay > 0) * _RULE_TOLERANCE / np.abs(rate)
        fits = (np.abs(rate) > 1e-9) & (since > -slack) & (since < self._delay + slack)
        nearest = np.argmin(np.where(fits, np.abs(since), np.inf))
        return int(self._tank[nearest]) if fits.any() else None

    def leave(self, step: Step, inflow_slopes: Floats) -> None:
        inflows = self._engine.outflows()[self._nodes]
        self._before = _Before(step.time, inflows, inflow_slopes)
