"""The sensitivities of the tanks' levels, carried from one time step to the next."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.laws.law import Floats
from calib.network.model.elements import slope_of_curve
from calib.network.model.engine import Engine, Step

# EPANET ends a step at a whole second, so the time of an event is matched within this margin (s).
_TIME_TOLERANCE = 1.5
_RULE_TOLERANCE = 1e-3  # A rule counts a level as reached when it is this near (m).
_MIN_LEVEL_RATE = 1e-9  # A tank whose level changes more slowly (m/s) cannot have ended a step.


@dataclass(frozen=True)
class _PreviousStep:
    """The state of the tanks at the previous time step.

    Attributes:
        time: The step's time (s).
        inflows: Each tank's net inflow (m³/s).
        inflow_jacobian: The derivatives of the inflows, with the shape (tanks, parameters).
    """

    time: int
    inflows: Floats
    inflow_jacobian: Floats


class Tanks:
    """Carries the sensitivities of the tanks' levels through a run, by the chain rule.

    A time step adds inflow × duration to each tank's volume. If a step ends because a tank has
    reached a control's level, the time of its end depends on the parameters too: a pump that stops
    later has filled every other tank for longer. Without that term, most of the sensitivity after a
    switch would be missed.

    At each time step, call `arrive` before the linearised network is solved, and `leave` after.

    Args:
        engine: The open model.

    Attributes:
        carried: The node indices of the tanks. It is empty if all the tanks are logged, since each
            time step is then independent of the earlier ones.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, project, layout = engine, engine.project, engine.layout
        self._nodes = np.flatnonzero(layout.is_tank)
        logged = [b.place for b in engine.boundaries if b.kind in ("head", "level")]
        self.carried = self._nodes[:0] if np.isin(self._nodes, logged).all() else self._nodes
        self._unit = project.length_unit
        self._area = (
            np.pi / 4 * (project.node_values(project.TANKDIAM)[self._nodes] * self._unit) ** 2
        )
        self._curves = {
            tank: project.curve(index) * [[self._unit], [self._unit**3]]
            for tank, index in enumerate(project.node_values(project.VOLCURVE)[self._nodes])
            if index
        }
        self._limits = [
            project.node_values(code)[self._nodes] * self._unit
            for code in (project.MINLEVEL, project.MAXLEVEL)
        ]
        tank, self._trigger_level, self._trigger_delay = (
            np.array(list(self._trigger_levels())).reshape(-1, 3).T
        )
        self._trigger_tank = tank.astype(int)
        self._report_step = project.gettimeparam(project.REPORTSTEP)
        self._volume_jacobian, self._time_gradient = np.zeros((0, 0)), np.zeros(0)
        self._previous: _PreviousStep | None = None

    def _trigger_levels(self) -> Iterator[tuple[int, float, float]]:
        """Yield each level at which EPANET may end a time step: a limit, a control's or a rule's.

        Yields:
            The tank's position among the tanks, the level above its floor (m), and the longest
            delay (s) between reaching the level and the end of the step.
        """
        project, layout = self._engine.project, self._engine.layout
        tanks = {node + 1: tank for tank, node in enumerate(self._nodes.tolist())}
        for limits in self._limits:
            yield from ((tank, level, 0.0) for tank, level in enumerate(limits))
        actions = self._engine.actions
        for action in (each for each in actions if each.clause == "control"):
            *_, node, level = project.getcontrol(*action.index)
            if node in tanks:
                yield tanks[node], level * self._unit, 0.0
        # EPANET tests rules only at intervals, so the time of a switch is a staircase function of
        # the parameters. The derivative that is computed for a rule is the trend of that staircase.
        delay = project.gettimeparam(project.RULESTEP)
        for rule in sorted({each.index[0] for each in actions if each.clause != "control"}):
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
        """Return each tank's current level above its floor (m)."""
        return np.asarray((self._engine.heads() - self._engine.layout.elevation)[self._nodes])

    def _areas(self, levels: Floats) -> Floats:
        """Return each tank's surface area (m²) at these levels (m)."""
        areas = self._area.copy()
        for tank, (depths, volumes) in self._curves.items():
            areas[tank] = slope_of_curve(depths, volumes, levels[tank])
        return np.maximum(areas, 1e-9)

    def arrive(self, step: Step, parameter_count: int) -> Floats:
        """Advance the sensitivities of the levels to a new time step.

        Args:
            step: The step whose solution the engine holds. A step at time 0 begins a new run.
            parameter_count: The number of parameters.

        Returns:
            The derivatives of the levels (m), with the shape (tanks, parameters). They are zero for
            a tank that is full, is empty, or has its level from a log.
        """
        levels, previous = self._levels(), self._previous
        areas, volume_jacobian = self._areas(levels), self._volume_jacobian
        if step.time == 0 or previous is None:
            self._volume_jacobian = np.zeros((len(levels), parameter_count))
            self._time_gradient = np.zeros(parameter_count)
            return self._volume_jacobian
        duration = step.time - previous.time
        volume_jacobian += previous.inflow_jacobian * duration - np.outer(
            previous.inflows, self._time_gradient
        )
        patterns = self._engine.layout.patterns
        off_grid = (step.time + patterns.start) % patterns.step and step.time % self._report_step
        if step.is_stop or not off_grid:
            self._time_gradient = 0 * self._time_gradient
        elif (
            tank := self._triggering_tank(levels, previous.inflows / areas, duration)
        ) is not None:
            self._time_gradient = -volume_jacobian[tank] / previous.inflows[tank]
        elif duration != self._engine.hydraulic_step:  # A timed control ended the step.
            self._time_gradient = 0 * self._time_gradient
        volume_jacobian += np.outer(previous.inflows, self._time_gradient)
        low, high = self._limits
        at_limit = (levels < low + 1e-6) | (levels > high - 1e-6)
        volume_jacobian[at_limit | np.isin(self._nodes, step.logged_tanks)] = 0.0
        return np.asarray(volume_jacobian / areas[:, None])

    def _triggering_tank(self, levels: Floats, rates: Floats, duration: int) -> int | None:
        """Find the tank that cut the last time step short by reaching a trigger level.

        Args:
            levels: Each tank's level at the end of the step (m).
            rates: The rate at which each level rose during the step (m/s).
            duration: The length of the step (s).

        Returns:
            The tank's position among the tanks, or None if no tank ended the step.
        """
        if duration == self._engine.hydraulic_step:
            return None
        rate = rates[self._trigger_tank]
        with np.errstate(divide="ignore", invalid="ignore"):
            seconds_past = (levels[self._trigger_tank] - self._trigger_level) / rate
            tolerance = _TIME_TOLERANCE + (self._trigger_delay > 0) * _RULE_TOLERANCE / np.abs(rate)
        matches = (
            (np.abs(rate) > _MIN_LEVEL_RATE)
            & (seconds_past > -tolerance)
            & (seconds_past < self._trigger_delay + tolerance)
        )
        nearest = np.argmin(np.where(matches, np.abs(seconds_past), np.inf))
        return int(self._trigger_tank[nearest]) if matches.any() else None

    def leave(self, step: Step, inflow_jacobian: Floats) -> None:
        """Store the tanks' inflows at this time step, for the next call of `arrive`.

        Args:
            step: The step whose solution the engine holds.
            inflow_jacobian: The derivatives of the inflows (m³/s), with the shape (tanks,
                parameters).
        """
        inflows = self._engine.outflows()[self._nodes]
        self._previous = _PreviousStep(step.time, inflows, inflow_jacobian)
