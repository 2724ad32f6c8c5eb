"""What is set on a model for a run: a calibration's changes, and logged boundaries.

A tank's level is a switch as well as a head: it shuts the inlet when full, and starts and stops
pumps. So a level is set only where the log has one, since a straight line between two readings
cuts off the peak that tripped a control; and the gauge's noise is not let throw a switch.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array

from calib._words import some
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats
from calib.network.model.layout import Layout
from calib.network.model.project import NO_SETTING, Action, Project

BoundaryKind: TypeAlias = Literal["head", "level", "state", "speed", "setting", "inflow"]
AT_NODES = ("head", "level")
_STEPWISE = ("state", "speed", "setting")

# What a level gauge may be off by, in metres: 1% of a usual span. The model's own level stands if
# it is this near the log, and gives way wholly at twice as far. This near a limit is at the limit.
LEVEL_TOLERANCE = 0.05
SAME_TIME = 60  # seconds by which loggers' stamps of one moment may differ


@dataclass(frozen=True)
class Adjustments:
    """A model to be solved, in SI.

    Attributes:
        roughness: Of each link.
        loss: Each link's loss coefficient K, as in `Layout.loss`. Infinity shuts the link.
        setting: Metres of head added to every setting that a PRV or a PSV takes.
        demand: A factor on each of `Layout.demands`.
        head: Metres added at each node that is a reservoir: to its logged head, or else to the
            head in the file, which its pattern multiplies.
        leak: The coefficient of an emitter added at each junction: its m³/s at 1 m of pressure.
    """

    roughness: Floats
    loss: Floats
    setting: Floats
    demand: Floats
    head: Floats
    leak: Floats

    @classmethod
    def none(cls, layout: Layout) -> Self:
        """The model as its file has it."""
        return cls(
            roughness=layout.roughness.copy(),
            loss=layout.loss.copy(),
            setting=np.zeros(len(layout.links)),
            demand=np.ones(len(layout.demands.node)),
            head=np.zeros(len(layout.nodes)),
            leak=np.zeros(len(layout.nodes)),
        )


@dataclass(frozen=True)
class Directions:
    """How the `Adjustments` move with some parameters: a column of derivatives for each.

    Those of the roughness and of the demands are derivatives of their logarithms.
    """

    roughness: coo_array
    loss: coo_array
    setting: coo_array
    demand: coo_array
    head: coo_array
    leak: coo_array

    @property
    def count(self) -> int:
        return int(self.roughness.shape[1])


@dataclass(frozen=True)
class Boundary:
    """One logged series, in SI.

    | kind    | place                 | values                                                   |
    |---------|-----------------------|----------------------------------------------------------|
    | head    | a reservoir or a tank | total head, m                                            |
    | level   | a tank                | depth above its floor, m                                 |
    | state   | a pump, valve or pipe | 0 for off or shut, 1 for on or working                   |
    | speed   | a pump                | speed relative to its curve's; 0 for off                 |
    | setting | a valve               | PRV, PSV, PBV: m of pressure; FCV: m³/s; TCV: K; PCV: %  |
    | inflow  | a link                | m³/s, positive from the link's first node to its second  |

    The inflow meters, with the links that stay shut, must cut a district off from every tank and
    reservoir. Its demands are then scaled to add up to the net flow into it.

    Attributes:
        place: The node's or link's number in the `Layout`.
        times: Seconds from the model's start, rising. `values` are finite, one for each.
        name: The logger's name, for messages.
        case: The one case in which it holds, such as a hydrant test; "" for all.
    """

    kind: BoundaryKind
    place: int
    times: Floats
    values: Floats
    name: str = ""
    case: str = ""

    @property
    def stepwise(self) -> bool:
        """Whether a value holds until the next. Otherwise values are joined by straight lines."""
        return self.kind in _STEPWISE

    def at(self, time: float) -> float:
        """Before the first value and after the last, the nearest one holds."""
        if self.stepwise:
            return float(self.values[max(int(np.searchsorted(self.times, time, "right")) - 1, 0)])
        return float(np.interp(time, self.times, self.values))


Boundaries: TypeAlias = tuple[Boundary, ...]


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


@dataclass(frozen=True)
class District:
    """Junctions whose demands add up to what their meters show.

    Attributes:
        meters: Their links.
        signs: For each meter, 1 if its positive flow enters the district, and -1 if it leaves.
        demands: Those of `Layout.demands` that are scaled: all that draw water in the district.
    """

    nodes: Mask
    meters: tuple[int, ...]
    signs: tuple[int, ...]
    demands: Indices

    def inflow(self, boundaries: Boundaries, time: float) -> float:
        """NaN unless these have all its meters. Of two for one meter, the later counts."""
        flows = {b.place: b.at(time) for b in boundaries if b.kind == "inflow"}
        return float(np.dot(self.signs, [flows.get(link, np.nan) for link in self.meters]))


def check_boundaries(layout: Layout, boundaries: Boundaries) -> None:
    suited = {
        "head": (~layout.is_junction, "a reservoir or a tank"),
        "level": (layout.is_tank, "a tank"),
        "state": (layout.link_type != "CV", "a pump, a valve or a pipe with no check valve"),
        "speed": (layout.is_pump, "a pump"),
        "setting": (layout.is_valve & (layout.link_type != "GPV"), "a valve other than a GPV"),
        "inflow": (np.ones(len(layout.links), bool), "a link"),
    }
    seen: dict[tuple[str, int, str], Boundary] = {}
    for boundary in boundaries:
        at_node = boundary.kind in AT_NODES
        name = list(layout.nodes if at_node else layout.links)[boundary.place]
        allowed, noun = suited[boundary.kind]
        if not allowed[boundary.place]:
            raise InputError(
                f"{boundary.name or name}: a logged {boundary.kind} can drive only {noun}, and "
                f"{name!r} is not one."
            )
        key = "head" if at_node else boundary.kind, boundary.place, boundary.case
        if (other := seen.setdefault(key, boundary)) is not boundary:
            raise InputError(
                f"{other.name!r} and {boundary.name!r} both drive the {boundary.kind} of {name!r}. "
                "Keep one."
            )


def find_districts(layout: Layout, boundaries: Boundaries) -> tuple[District, ...]:
    """The parts that the inflow meters, and links that stay shut, cut off from all storage."""
    meters = list({b.place: b for b in boundaries if b.kind == "inflow"}.values())
    if not meters:
        return ()
    joining = ~(layout.is_closed | layout.is_all_but_shut) | layout.is_controlled
    for boundary in boundaries:
        if boundary.stepwise and not boundary.case:
            joining[boundary.place] = boundary.kind == "setting" or boundary.values.any()
    joining[[meter.place for meter in meters]] = False
    part, enclosed = layout.parts(joining), layout.cut_off(joining)
    districts, used = [], set()
    for number in np.unique(part[enclosed]):
        inside = part == number
        signs = [int(np.diff(inside[layout.ends[m.place]].astype(int))[0]) for m in meters]
        demands = np.flatnonzero(inside[layout.demands.node] & (layout.demands.base > 0))
        if (own := np.flatnonzero(signs).tolist()) and demands.size:
            crossing = tuple(meters[j].place for j in own), tuple(signs[j] for j in own)
            districts.append(District(inside, *crossing, demands))
            used.update(own)
    if idle := [
        m.name or list(layout.links)[m.place] for j, m in enumerate(meters) if j not in used
    ]:
        raise InputError(
            f"the inflow {some(idle)} encloses no district with demands. Declare as an inflow "
            "every open link between the district and the rest, its tanks included; or make this "
            "meter an ordinary flow reading."
        )
    return tuple(districts)


class Driver:
    """Sets the logged heads of reservoirs, and the states, speeds and settings of links."""

    def __init__(
        self, project: Project, layout: Layout, boundaries: Boundaries, actions: Sequence[Action]
    ) -> None:
        self._project, self._layout = project, layout
        self._heads = [b for b in boundaries if b.kind == "head" and layout.is_reservoir[b.place]]
        self._states = {b.place: b for b in boundaries if b.kind == "state"}
        self._settings = {b.place: b for b in boundaries if b.kind in ("speed", "setting")}
        self._actions = {
            link: [action for action in actions if action.link == link]
            for link in sorted({*self._states, *self._settings})
        }
        self._first_setting = project.of_links(project.INITSETTING)
        self._first_status = project.of_links(project.INITSTATUS)
        self._speed_pattern = project.of_links(project.LINKPATTERN).astype(int)
        self._timetables = {link: self._timetable(link) for link in self._actions}

    def take_over(self, other: "Driver | None" = None) -> list[Callable[[], None]]:
        """Switch off the patterns and controls that the logs replace, if the `other` has not.

        Returns:
            The steps that undo it.
        """
        project, undo = self._project, list[Callable[[], None]]()
        for node in (boundary.place + 1 for boundary in self._heads):
            for code in (project.PATTERN, project.ELEVATION):
                value = project.getnodevalue(node, code)
                undo.append(partial(project.setnodevalue, node, code, value))
            project.setnodevalue(node, project.PATTERN, 0)
        for link, own in self._actions.items():
            for action in () if other and other.drives(link) else own:
                if action.watches_junction:  # only a control with no link is passed over
                    kind, _, *rest = control = project.getcontrol(*action.index)
                    project.setcontrol(*action.index, kind, 0, *rest)
                    undo.append(partial(project.setcontrol, *action.index, *control))
                elif action.clause == "control":
                    project.setcontrolenabled(*action.index, 0)
                    undo.append(partial(project.setcontrolenabled, *action.index, 1))
            if pattern := project.getlinkvalue(link + 1, project.LINKPATTERN):
                project.setlinkvalue(link + 1, project.LINKPATTERN, 0)
                undo.append(partial(project.setlinkvalue, link + 1, project.LINKPATTERN, pattern))
        return undo

    @contextmanager
    def beside(self, other: "Driver") -> Iterator[None]:
        """Drive for a moment, as a case does."""
        undo = self.take_over(other)
        try:
            yield
        finally:
            for step in undo:
                step()

    def _timetable(self, link: int) -> Floats:
        """The settings that the model's timed controls give a link: rows of time and setting."""
        project = self._project
        controls = (project.getcontrol(*a.index) for a in self._actions[link] if len(a.index) == 1)
        rows = [
            (time, setting)
            for kind, _, setting, _, time in controls
            if kind == project.TIMER and 0 < setting < NO_SETTING
        ]
        return np.array(sorted(rows)).reshape(-1, 2)

    def _working(self, link: int, time: int) -> float:
        """The setting at which the model itself runs a link that is logged as on."""
        layout, timetable = self._layout, self._timetables[link]
        if layout.is_pipe[link] or layout.link_type[link] == "GPV":
            return NO_SETTING
        if self._speed_pattern[link]:
            return float(layout.patterns.at(time)[self._speed_pattern[link]]) or 1.0
        if (past := timetable[timetable[:, 0] <= time]).size:
            return float(past[-1, 1])
        opening = [action.setting for action in self._actions[link] if action.setting > 0]
        if opening and self._first_status[link] == self._project.CLOSED:
            return opening[0]
        if layout.is_pump[link]:
            return float(self._first_setting[link]) or 1.0
        fixed_open = self._first_status[link] == self._project.OPEN
        return NO_SETTING if fixed_open else float(self._first_setting[link])

    def drives(self, link: int) -> bool:
        return link in self._actions

    def impose_heads(self, time: int, shifts: Floats) -> None:
        project = self._project
        for boundary in self._heads:
            head = (boundary.at(time) + shifts[boundary.place]) / project.length_unit
            project.setnodevalue(boundary.place + 1, project.TANKLEVEL, head)

    def impose_links(self, time: int, shifts: Floats) -> None:
        project, layout = self._project, self._layout
        units = dict.fromkeys(("PRV", "PSV", "PBV"), project.pressure_unit)
        units["FCV"] = project.flow_unit
        for link in self._actions:
            unit = units.get(layout.link_type[link], 1.0)
            if link in self._states and not self._states[link].at(time):
                setting = -NO_SETTING
            elif link in self._settings:
                setting = self._settings[link].at(time) / unit
            else:
                setting = self._working(link, time)
            if abs(setting) >= NO_SETTING:
                project.setlinkvalue(link + 1, project.STATUS, float(setting > 0))
            else:
                setting += shifts[link] / unit
                project.setlinkvalue(link + 1, project.SETTING, max(setting, 0.0))
