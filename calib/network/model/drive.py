"""What is imposed on a model during a run: a calibration's changes, and logged boundaries.

A boundary is a logged series that drives the model in place of its patterns and controls.

A tank's level needs special care, because it acts as a switch as well as a head: it shuts the inlet
when the tank is full, and it starts and stops pumps. A level is therefore imposed only at times
when the log has a value, since linear interpolation would cut off the peak that tripped a control.
Small differences from the log are ignored, so that the gauge's noise trips no control.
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
AT_NODES = ("head", "level")  # These kinds of boundary act at nodes, and the others at links.
_STEPWISE = ("state", "speed", "setting")  # These kinds keep each value until the next one.

# A level gauge may be in error by this many metres, which is 1% of a usual span. The simulated
# level is kept if it is this near the log, and is replaced wholly by the log at twice the distance.
# A logged level that is this near one of the tank's limits counts as being at the limit.
LEVEL_TOLERANCE = 0.05
SAME_TIME = 60  # Loggers' time stamps of the same moment may differ by this many seconds.


@dataclass(frozen=True)
class Adjustments:
    """The values that a calibration can change in a model, in SI.

    Attributes:
        roughness: Each link's roughness: k_e (m), Hazen-Williams C or Manning's n.
        loss: Each link's loss coefficient K, as in `Layout.loss`. Infinity shuts the link.
        setting: For each link that is a PRV or a PSV, the metres of head that are added to every
            setting that it takes.
        demand: The factor on each of `Layout.demands`.
        head: For each node that is a reservoir, the metres that are added to its logged head, or
            else to the head in the file, which its pattern multiplies.
        leak: For each node that is a junction, the coefficient of an added emitter, which is its
            flow (m³/s) at a pressure of 1 m.
    """

    roughness: Floats
    loss: Floats
    setting: Floats
    demand: Floats
    head: Floats
    leak: Floats

    @classmethod
    def none(cls, layout: Layout) -> Self:
        """Return the adjustments that leave a model as its file has it.

        Args:
            layout: The model.

        Returns:
            Adjustments with new arrays, which the caller may change.
        """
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
    """The Jacobian of the `Adjustments` with respect to some parameters.

    Each attribute is a sparse matrix with a column for each parameter.

    Attributes:
        roughness: The derivatives of ln(roughness), with a row for each link.
        loss: The derivatives of the loss coefficient K, with a row for each link.
        setting: The derivatives of the shift of a setting (m), with a row for each link.
        demand: The derivatives of ln(demand factor), with a row for each of `Layout.demands`.
        head: The derivatives of the shift of a reservoir's head (m), with a row for each node.
        leak: The derivatives of the added emitter's coefficient, with a row for each node.
    """

    roughness: coo_array
    loss: coo_array
    setting: coo_array
    demand: coo_array
    head: coo_array
    leak: coo_array

    @property
    def count(self) -> int:
        """The number of parameters."""
        return int(self.roughness.shape[1])


@dataclass(frozen=True)
class Boundary:
    """One logged series that drives the model, in SI.

    | kind    | place                 | values                                                   |
    |---------|-----------------------|----------------------------------------------------------|
    | head    | a reservoir or a tank | total head, m                                            |
    | level   | a tank                | depth above its floor, m                                 |
    | state   | a pump, valve or pipe | 0 for off or shut, 1 for on or working                   |
    | speed   | a pump                | speed relative to its curve's; 0 for off                 |
    | setting | a valve               | PRV, PSV, PBV: m of pressure; FCV: m³/s; TCV: K; PCV: %  |
    | inflow  | a link                | m³/s, positive from the link's first node to its second  |

    The inflow meters, together with the links that stay shut, must cut a district off from every
    tank and reservoir. The district's demands are then scaled to match the net flow into it.

    Attributes:
        kind: The quantity that is logged, as in the table.
        place: The index of the node or the link in the `Layout`.
        times: The times in seconds after the model's hour 0, in increasing order.
        values: A finite value for each time.
        name: The logger's name, for messages.
        case: The one case, such as a hydrant test, in which the boundary applies, or "" for all.
    """

    kind: BoundaryKind
    place: int
    times: Floats
    values: Floats
    name: str = ""
    case: str = ""

    @property
    def stepwise(self) -> bool:
        """Whether each value lasts until the next. Otherwise values are interpolated linearly."""
        return self.kind in _STEPWISE

    def at(self, time: float) -> float:
        """Return the boundary's value at a time.

        Args:
            time: The seconds after the model's hour 0.

        Returns:
            The value in SI. Before the log begins or after it ends, this is the nearest value.
        """
        if self.stepwise:
            return float(self.values[max(int(np.searchsorted(self.times, time, "right")) - 1, 0)])
        return float(np.interp(time, self.times, self.values))


Boundaries: TypeAlias = tuple[Boundary, ...]


def depths(boundary: Boundary, layout: Layout) -> Floats:
    """Convert a tank's log to depths of water.

    Args:
        boundary: The log of the tank's head or level.
        layout: The model, which gives the elevation of the tank's floor.

    Returns:
        The metres above the floor, at each of the log's times.
    """
    return boundary.values - float(layout.elevation[boundary.place]) * (boundary.kind == "head")


class Levels:
    """Imposes logged levels on a model's tanks.

    Creating it widens the limits of any tank whose log goes clearly beyond them.

    Args:
        project: The open model.
        layout: The model's nodes and links.
        logs: The logs of tanks' heads and levels, including those that apply in a single case.
        step: The model's hydraulic time step (s).
    """

    def __init__(self, project: Project, layout: Layout, logs: Boundaries, step: int) -> None:
        self._project, self._layout, self._step = project, layout, step
        tanks = sorted({log.place for log in logs})
        self._initial_levels = {
            tank: project.getnodevalue(tank + 1, project.TANKLEVEL) for tank in tanks
        }
        self._limits = {
            tank: self._widen_limits(
                tank, np.concatenate([depths(log, layout) for log in logs if log.place == tank])
            )
            for tank in tanks
        }

    def _widen_limits(self, tank: int, logged: Floats) -> tuple[float, float]:
        """Widen a tank's limits where its log shows them to be wrong.

        Args:
            tank: The tank's node index.
            logged: All its logged depths (m).

        Returns:
            The minimum and the maximum level, in the file's unit of length.
        """
        project, node = self._project, tank + 1
        low, high = (project.getnodevalue(node, c) for c in (project.MINLEVEL, project.MAXLEVEL))
        levels, margin = logged / project.length_unit, LEVEL_TOLERANCE / project.length_unit
        # A tank with a volume curve keeps its limits, because the curve does not go beyond them.
        if not project.getnodevalue(node, project.VOLCURVE):
            if levels.max() > high + margin:
                high = levels.max() + 2 * margin
            if levels.min() < low - margin:
                low = max(levels.min() - 2 * margin, 0)
        # EPANET treats a tank as full only if its level is exactly at the limit. The limits are
        # set again even if they are unchanged, so that they are rounded as an imposed level is.
        project.setnodevalue(
            node, project.TANKLEVEL, (self._initial_levels[tank] + (low + high) / 2) / 2
        )
        project.setnodevalue(node, project.MINLEVEL, low)
        project.setnodevalue(node, project.MAXLEVEL, high)
        return low, high

    def reset(self) -> None:
        """Restore the initial levels before a run, since imposing a level overwrites them."""
        for tank, level in self._initial_levels.items():
            self._set(tank, level)

    def stops(self, log: Boundary) -> list[int]:
        """Return the times at which a run must stop to impose a tank's log.

        Args:
            log: The tank's log.

        Returns:
            The log's times (s) if it is sparser than the hydraulic steps. Otherwise, the multiples
            of the hydraulic step up to the log's end.
        """
        if len(log.times) > 1 and np.median(np.diff(log.times)) > self._step:
            return [round(time) for time in log.times.tolist()]
        return list(range(0, round(log.times[-1]) + 1, self._step))

    def impose(self, log: Boundary, time: int) -> bool:
        """Bring a tank's level to its log, if the log gives the level at this time.

        The log does not give the level inside a gap that is longer than a hydraulic step, except at
        hour 0. A log with a single value applies at all times. `LEVEL_TOLERANCE` says how small
        differences are treated.

        Args:
            log: The tank's log.
            time: The seconds after the model's hour 0.

        Returns:
            Whether the log gives the level, even if the simulated level was near enough to be kept.
        """
        after = int(np.searchsorted(log.times, time))
        if 0 < after < len(log.times) and time:
            gaps = time - log.times[after - 1], log.times[after] - time
            if min(gaps) > SAME_TIME and sum(gaps) > self._step:
                return False
        project, tank = self._project, log.place
        floor, unit = self._layout.elevation[tank], project.length_unit
        logged = log.at(time) - floor * (log.kind == "head")
        difference = project.getnodevalue(tank + 1, project.HEAD) * unit - floor - logged
        if abs(difference) > LEVEL_TOLERANCE:
            level = (
                logged + np.sign(difference) * max(2 * LEVEL_TOLERANCE - abs(difference), 0)
            ) / unit
            near_limits = [
                limit
                for limit in self._limits[tank]
                if abs(limit * unit - logged) <= LEVEL_TOLERANCE
            ]
            self._set(tank, near_limits[0] if near_limits else level)
        return True

    def _set(self, tank: int, level: float) -> None:
        """Set a tank's level, given in the file's unit of length, clipped to the tank's limits."""
        low, high = self._limits[tank]
        self._project.setnodevalue(tank + 1, self._project.TANKLEVEL, min(max(level, low), high))


@dataclass(frozen=True)
class District:
    """Junctions whose total outflow is set by the inflow meters around them.

    Attributes:
        nodes: For each node of the model, whether it is in the district.
        meters: The link indices of the meters.
        signs: For each meter, 1 if a positive flow enters the district, and -1 if it leaves.
        demands: The indices in `Layout.demands` of the demands that are scaled. They are all the
            positive demands in the district.
    """

    nodes: Mask
    meters: tuple[int, ...]
    signs: tuple[int, ...]
    demands: Indices

    def inflow(self, boundaries: Boundaries, time: float) -> float:
        """Return the net metered flow into the district.

        Args:
            boundaries: The logs in force. If a meter has two logs, the later in the tuple counts.
            time: The seconds after the model's hour 0.

        Returns:
            The flow (m³/s), or NaN if one of the district's meters has no log in `boundaries`.
        """
        flows = {b.place: b.at(time) for b in boundaries if b.kind == "inflow"}
        return float(np.dot(self.signs, [flows.get(link, np.nan) for link in self.meters]))


def check_boundaries(layout: Layout, boundaries: Boundaries) -> None:
    """Check that each boundary can drive its node or link.

    Args:
        layout: The model.
        boundaries: The logs that are to drive it.

    Raises:
        InputError: If a boundary's kind does not suit its node or link, or if two logs drive the
            same quantity in the same case.
    """
    suitable = {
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
        allowed, noun = suitable[boundary.kind]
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
    """Find the districts whose demands the inflow meters determine.

    A district is a part of the network that has demands, and that the meters and the links that
    stay shut cut off from every tank and reservoir.

    Args:
        layout: The model.
        boundaries: All the logs. Logged states and settings decide which links stay shut.

    Returns:
        The districts. There are none if no inflow is logged.

    Raises:
        InputError: If an inflow meter is not on the border of any district.
    """
    meters = list({b.place: b for b in boundaries if b.kind == "inflow"}.values())
    if not meters:
        return ()
    may_be_open = ~(layout.is_closed | layout.is_all_but_shut) | layout.is_controlled
    for boundary in boundaries:
        if boundary.stepwise and not boundary.case:
            may_be_open[boundary.place] = boundary.kind == "setting" or boundary.values.any()
    may_be_open[[meter.place for meter in meters]] = False
    component, enclosed = layout.parts(may_be_open), layout.cut_off(may_be_open)
    districts, used_meters = [], set()
    for number in np.unique(component[enclosed]):
        inside = component == number
        signs = [int(np.diff(inside[layout.ends[m.place]].astype(int))[0]) for m in meters]
        demands = np.flatnonzero(inside[layout.demands.node] & (layout.demands.base > 0))
        if (border_meters := np.flatnonzero(signs).tolist()) and demands.size:
            crossing = (
                tuple(meters[j].place for j in border_meters),
                tuple(signs[j] for j in border_meters),
            )
            districts.append(District(inside, *crossing, demands))
            used_meters.update(border_meters)
    if unused := [
        m.name or list(layout.links)[m.place] for j, m in enumerate(meters) if j not in used_meters
    ]:
        raise InputError(
            f"the inflow {some(unused)} encloses no district with demands. Declare as an inflow "
            "every open link between the district and the rest, its tanks included; or make this "
            "meter an ordinary flow reading."
        )
    return tuple(districts)


class Driver:
    """Imposes the logged heads of reservoirs, and the logged states, speeds and settings of links.

    Args:
        project: The open model.
        layout: The model's nodes and links.
        boundaries: The logs of one case, or those that apply in all cases. Logs of tanks and of
            inflows are ignored here.
        actions: What the model's controls and rules do to its links.
    """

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
        self._initial_setting = project.link_values(project.INITSETTING)
        self._initial_status = project.link_values(project.INITSTATUS)
        self._speed_pattern = project.link_values(project.LINKPATTERN).astype(int)
        self._timetables = {link: self._timetable(link) for link in self._actions}

    def take_over(self, other: "Driver | None" = None) -> list[Callable[[], None]]:
        """Switch off the patterns and the simple controls that the logs replace.

        Args:
            other: A driver that has already taken over. The controls of its links are left alone.

        Returns:
            The functions to call in order to restore the patterns and the controls.
        """
        project, undo = self._project, list[Callable[[], None]]()
        for node in (boundary.place + 1 for boundary in self._heads):
            for code in (project.PATTERN, project.ELEVATION):
                value = project.getnodevalue(node, code)
                undo.append(partial(project.setnodevalue, node, code, value))
            project.setnodevalue(node, project.PATTERN, 0)
        for link, link_actions in self._actions.items():
            for action in () if other and other.drives(link) else link_actions:
                if action.watches_junction:
                    # EPANET applies such a control even if it is disabled, unless it has no link.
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
        """Take over temporarily, as the boundaries of a single case do.

        Args:
            other: The driver that stays in force throughout the run.

        Yields:
            Nothing. The patterns and the controls are restored when the context ends.
        """
        undo = self.take_over(other)
        try:
            yield
        finally:
            for restore in undo:
                restore()

    def _timetable(self, link: int) -> Floats:
        """Return the positive settings that timed controls give a link, as (time, setting) rows."""
        project = self._project
        controls = (project.getcontrol(*a.index) for a in self._actions[link] if len(a.index) == 1)
        rows = [
            (time, setting)
            for kind, _, setting, _, time in controls
            if kind == project.TIMER and 0 < setting < NO_SETTING
        ]
        return np.array(sorted(rows)).reshape(-1, 2)

    def _setting_when_on(self, link: int, time: int) -> float:
        """Return the setting at which the model would run a link that is logged only as on.

        The setting comes from the first of these that applies: the link's speed pattern, its latest
        timed control, the first action that opens it if it starts closed, and its initial setting.

        Args:
            link: The link's index.
            time: The seconds after the model's hour 0.

        Returns:
            The setting in the file's unit, or `NO_SETTING` if the link is simply open.
        """
        layout, timetable = self._layout, self._timetables[link]
        if layout.is_pipe[link] or layout.link_type[link] == "GPV":
            return NO_SETTING
        if self._speed_pattern[link]:
            return float(layout.patterns.at(time)[self._speed_pattern[link]]) or 1.0
        if (past := timetable[timetable[:, 0] <= time]).size:
            return float(past[-1, 1])
        opening = [action.setting for action in self._actions[link] if action.setting > 0]
        if opening and self._initial_status[link] == self._project.CLOSED:
            return opening[0]
        if layout.is_pump[link]:
            return float(self._initial_setting[link]) or 1.0
        fixed_open = self._initial_status[link] == self._project.OPEN
        return NO_SETTING if fixed_open else float(self._initial_setting[link])

    def drives(self, link: int) -> bool:
        """Return whether a log drives a link.

        Args:
            link: The link's index.

        Returns:
            True if this driver has a log of the link's state, speed or setting.
        """
        return link in self._actions

    def impose_heads(self, time: int, shifts: Floats) -> None:
        """Set the head of each logged reservoir.

        Args:
            time: The seconds after the model's hour 0.
            shifts: For each node, the metres to add to its logged head.
        """
        project = self._project
        for boundary in self._heads:
            head = (boundary.at(time) + shifts[boundary.place]) / project.length_unit
            project.setnodevalue(boundary.place + 1, project.TANKLEVEL, head)

    def impose_links(self, time: int, shifts: Floats) -> None:
        """Set the state, the speed or the setting of each logged link.

        Args:
            time: The seconds after the model's hour 0.
            shifts: For each link, the metres of head to add to its setting, as in `Adjustments`.
        """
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
                setting = self._setting_when_on(link, time)
            if abs(setting) >= NO_SETTING:
                project.setlinkvalue(link + 1, project.STATUS, float(setting > 0))
            else:
                setting += shifts[link] / unit
                project.setlinkvalue(link + 1, project.SETTING, max(setting, 0.0))
