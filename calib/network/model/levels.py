"""Holding tanks to their logged levels without changing what their controls and limits do.

A tank's level is a switch as well as a head: it shuts the inlet when full, and starts and stops
pumps. So a level is set only where the log has one, since a straight line between two readings
cuts off the peak that tripped a control; and the gauge's noise is not let throw a switch.
"""

import numpy as np

from calib.laws.law import Floats
from calib.network.model.boundaries import Boundaries, Boundary
from calib.network.model.layout import Layout
from calib.network.model.project import Project

# What a level gauge may be off by, in metres: 1% of a usual span. The model's own level stands if
# it is this near the log, and gives way wholly at twice as far. This near a limit is at the limit.
LEVEL_TOLERANCE = 0.05
SAME_TIME = 60  # seconds by which loggers' stamps of one moment may differ


def depths(boundary: Boundary, layout: Layout) -> Floats:
    """A tank's log as metres above its floor."""
    return boundary.values - float(layout.elevation[boundary.place]) * (boundary.kind == "head")


class Levels:
    """The tanks that are logged, in any case or in all. `step` is the hydraulic time step."""

    def __init__(self, project: Project, layout: Layout, logs: Boundaries, step: int) -> None:
        self._project, self._layout, self._step = project, layout, step
        tanks = sorted({log.place for log in logs})
        self._first = {tank: project.getnodevalue(tank + 1, project.TANKLEVEL) for tank in tanks}
        self._limits = {
            tank: self._make_room(
                tank, np.concatenate([depths(log, layout) for log in logs if log.place == tank])
            )
            for tank in tanks
        }

    def _make_room(self, tank: int, logged: Floats) -> tuple[float, float]:
        """The tank's limits in the file's unit, widened where the log shows them to be wrong."""
        project, node = self._project, tank + 1
        low, high = (project.getnodevalue(node, c) for c in (project.MINLEVEL, project.MAXLEVEL))
        levels, margin = logged / project.length_unit, LEVEL_TOLERANCE / project.length_unit
        if not project.getnodevalue(node, project.VOLCURVE):  # a curve ends where it ends
            if levels.max() > high + margin:
                high = levels.max() + 2 * margin
            if levels.min() < low - margin:
                low = max(levels.min() - 2 * margin, 0)
        # EPANET calls a tank full only at the very limit. Set anew, both are rounded alike.
        project.setnodevalue(node, project.TANKLEVEL, (self._first[tank] + (low + high) / 2) / 2)
        project.setnodevalue(node, project.MINLEVEL, low)
        project.setnodevalue(node, project.MAXLEVEL, high)
        return low, high

    def reset(self) -> None:
        """Before a run: setting a level has changed the tank's initial level too."""
        for tank, level in self._first.items():
            self._set(tank, level)

    def stops(self, log: Boundary) -> list[int]:
        """The log's times, or the hydraulic steps' if it is the denser."""
        if len(log.times) > 1 and np.median(np.diff(log.times)) > self._step:
            return [round(time) for time in log.times.tolist()]
        return list(range(0, round(log.times[-1]) + 1, self._step))

    def impose(self, log: Boundary, time: int) -> bool:
        """Set the tank's level, if the log knows it at this time. A lone value holds throughout."""
        after = int(np.searchsorted(log.times, time))
        if 0 < after < len(log.times) and time:
            gaps = time - log.times[after - 1], log.times[after] - time
            if min(gaps) > SAME_TIME and sum(gaps) > self._step:
                return False
        project, tank = self._project, log.place
        floor, unit = self._layout.elevation[tank], project.length_unit
        logged = log.at(time) - floor * (log.kind == "head")
        miss = project.getnodevalue(tank + 1, project.HEAD) * unit - floor - logged
        if abs(miss) > LEVEL_TOLERANCE:
            level = (logged + np.sign(miss) * max(2 * LEVEL_TOLERANCE - abs(miss), 0)) / unit
            near = [x for x in self._limits[tank] if abs(x * unit - logged) <= LEVEL_TOLERANCE]
            self._set(tank, near[0] if near else level)
        return True

    def _set(self, tank: int, level: float) -> None:
        low, high = self._limits[tank]
        self._project.setnodevalue(tank + 1, self._project.TANKLEVEL, min(max(level, low), high))
