"""The boundaries from the loggers that drive the model, and their effect on the other readings.

A wrong boundary spoils every reading and resembles no single fault, so each boundary is checked
against the model before it is used.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from calib._words import some
from calib.data.columns.times import HOUR
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.drive import Boundaries, Boundary, check_boundaries, depths, find_districts
from calib.network.model.layout import Layout
from calib.network.readings.logs.series import Log, Logs, usual_step
from calib.network.readings.targets import is_running
from calib.predict import FitWarning

# A gap of up to this many seconds is always bridged in a log with a steady rate.
_BRIDGED = 2 * HOUR
# This is the same limit for a log with no steady rate, such as one that records only changes.
_BRIDGED_IRREGULAR = 6 * HOUR
# A warning is given if a source's logged head is over this many metres from the model's.
_FAR_HEAD = 15.0
# A warning is given if a district's inflow and its modelled demand differ by this factor or more.
_FAR_INFLOW = 3.0


def make_boundaries(all_logs: Logs, layout: Layout) -> Boundaries:
    """Build and check the boundaries, and leave out the readings that they make useless.

    A reading is left out if a boundary is unknown at its time, or if it is the flow of a link that
    is logged as off.

    Args:
        all_logs: All the loggers' readings. They are changed in place: rows are left out, and notes
            and warnings are added.
        layout: The model's nodes and links.

    Returns:
        All the boundaries, including those of single cases.

    Raises:
        InputError: If a boundary does not suit the model, or contradicts another log.
    """
    all_boundaries = tuple(boundary for log in all_logs.loggers for boundary in _boundaries(log))
    check_boundaries(layout, all_boundaries)
    for boundary in all_boundaries:
        if boundary.kind in ("head", "level") and layout.is_tank[boundary.place]:
            _check_tank(boundary, layout)
    source_warnings = {b.name: _about_source(b, layout) for b in all_boundaries if b.kind == "head"}
    all_logs.warnings += filter(None, source_warnings.values())
    _check_districts(all_logs, all_boundaries, layout)
    general = tuple(boundary for boundary in all_boundaries if not boundary.case)
    compared = [log for log in all_logs.loggers if not log.target.drives] if general else []
    for log in compared:
        for boundary in general if log.kind == "flow" else ():
            if boundary.kind in ("state", "speed") and boundary.place == log.target.place:
                _drop_stopped(log, boundary)
    if compared:
        _drop_unknown(compared, general, all_logs.warnings)
    return all_boundaries


def _boundaries(log: Log) -> Iterator[Boundary]:
    """Yield a driving logger's boundary for each of its cases, and for its values in no case."""
    rows = log.rows[log.used]
    for case in dict.fromkeys(rows["case"].tolist()) if log.target.drives else ():
        case_rows = rows[rows["case"] == case]
        case_rows = case_rows[np.diff(case_rows["time"], append=np.inf) > 0]
        assert log.target.drives
        yield Boundary(
            *log.target.drives, case_rows["time"].copy(), case_rows["value"].copy(), log.name, case
        )


def _check_tank(boundary: Boundary, layout: Layout) -> None:
    """Refuse a tank's log whose median level lies far outside the tank."""
    level, depth = np.median(depths(boundary, layout)), layout.tank_depth[boundary.place]
    if not -1 < level < 1.5 * depth + 1:
        tank = layout.node_names(np.array([boundary.place]))[0]
        raise InputError(
            f"{boundary.name} puts the water {level:.3g} m above the floor of {tank}, which is "
            f"{depth:.3g} m deep. In the sensors' file, check its kind (level or head) and its "
            f'unit, which for a percentage is "% of {depth:.3g} m".'
        )


def _sample_times(boundary: Boundary) -> list[int]:
    """Return evenly spaced times (s) that span a boundary's log, from hour 0 at the earliest."""
    first, last = boundary.times[[0, -1]].clip(0)
    return [int(time) for time in np.linspace(first, last, 53)]


def _about_source(boundary: Boundary, layout: Layout) -> FitWarning | None:
    """Return a warning if a reservoir's logged head is far from the model's, or else None."""
    pattern = layout.head_pattern[boundary.place]
    factor = np.median([layout.patterns.at(time)[pattern] for time in _sample_times(boundary)])
    modelled, logged = factor * layout.elevation[boundary.place], np.median(boundary.values)
    if abs(logged - modelled) <= _FAR_HEAD or layout.is_tank[boundary.place]:
        return None
    message = (
        f"{boundary.name} drives its reservoir to a head of {logged:.4g} m, where the model has "
        f"{modelled:.4g} m. Check the logger's kind, unit and elevation."
    )
    return FitWarning("suspect_units", message)


def _check_districts(all_logs: Logs, boundaries: Boundaries, layout: Layout) -> None:
    """Compare each metered district's mean inflow with its demands in the model.

    The comparison becomes a note, or a warning if the two are far apart.

    Args:
        all_logs: All the loggers' readings. Notes and warnings are added to them.
        boundaries: All the boundaries.
        layout: The model's nodes and links.

    Raises:
        InputError: If the meters enclose no district, or a district's net inflow is not positive.
    """
    demands = layout.demands
    for district in find_districts(layout, boundaries):
        meters = tuple(b for b in boundaries if b.kind == "inflow" and b.place in district.meters)
        times, names = _sample_times(meters[0]), some(list(dict.fromkeys(m.name for m in meters)))
        base, pattern = demands.base[district.demands], demands.pattern[district.demands]
        modelled = demands.multiplier * np.mean(
            [base @ layout.patterns.at(t)[pattern] for t in times]
        )
        logged = np.mean([district.inflow(meters, time) for time in times])
        if logged <= 0:
            raise InputError(
                f"by {names}, more water leaves the district than enters it. A flow is positive "
                "from its link's first node to its second: for a meter that faces the other way, "
                'put -1 in the sensors\' file, under "scale".'
            )
        message = (
            f"The district metered by {names} ({district.nodes.sum():,} nodes) takes "
            f"{1000 * logged:.3g} L/s on average, where the model has {1000 * modelled:.3g} L/s."
        )
        if modelled / _FAR_INFLOW < logged < modelled * _FAR_INFLOW:
            all_logs.notes.append(message)
        else:
            all_logs.warnings.append(
                FitWarning("suspect_units", f"{message} Check the meters' units.")
            )


def _drop_stopped(log: Log, state: Boundary) -> None:
    """Leave out a meter's readings while its link is logged as off, since they say nothing.

    Args:
        log: The readings of a flow.
        state: The logged state or speed of the same link.

    Raises:
        InputError: If the flow shows that the state is reversed.
    """
    used = log.used
    times, flows = log.rows["time"][used], log.rows["value"][used]
    off = state.values[(np.searchsorted(state.times, times, "right") - 1).clip(0)] == 0
    running = is_running(flows)
    # A meter that only shows its noise seems to run throughout.
    if (off & running).sum() > max(running.sum() / 2, 2) and (~off & ~running).sum() > (
        ~off
    ).sum() / 2:
        raise InputError(
            f"{state.name} says off when {log.name} shows a flow, and on when it shows none. If 1 "
            'means off, put -1 in the sensors\' file, under "scale".'
        )
    log.leave_out(used[off], "off")


def _drop_unknown(logs: Sequence[Log], boundaries: Boundaries, warnings: list[FitWarning]) -> None:
    """Leave out the readings at times when any boundary is unknown, and add a warning."""
    times = np.unique(np.concatenate([log.rows["time"][log.used] for log in logs]))
    unknown = {boundary.name: _unknown_at(times, boundary) for boundary in boundaries}
    lost_times = times[np.any(list(unknown.values()), axis=0)]
    for log in logs:
        used = log.used
        log.leave_out(used[np.isin(log.rows["time"][used], lost_times)], "boundary_gap")
    if lost_times.size:
        names = some([name for name, missing in unknown.items() if missing.any()])
        message = (
            f"The readings at {len(lost_times):,} of the {len(times):,} times are left out, "
            f"because a logger that drives the model has a long gap then: {names}."
        )
        warnings.append(FitWarning("boundary_gap", message))


def _unknown_at(times: Floats, boundary: Boundary) -> Mask:
    """Find the times at which a boundary's value is unknown.

    A single value applies throughout. A state or a setting that is logged only when it changes
    applies until its next value. Any other boundary is unknown within a long gap, except near the
    gap's ends.

    Args:
        times: The times in question, in seconds after hour 0.
        boundary: The logged boundary.

    Returns:
        A mask over `times`.
    """
    logged_times, step = boundary.times, usual_step(boundary.times)
    if len(logged_times) == 1:
        return np.zeros(len(times), bool)
    if boundary.stepwise and not step:
        return np.asarray(times < logged_times[0])
    max_gap = (
        max(_BRIDGED, 2.5 * step)
        if step
        else max(_BRIDGED_IRREGULAR, 3 * np.median(np.diff(logged_times)))
    )
    edges = np.concatenate([[-np.inf], logged_times, [np.inf]])
    place = np.searchsorted(edges, times, "right")
    since, until = times - edges[place - 1], edges[place] - times
    # A value serves for this many seconds into a gap that is not bridged.
    reach = step or max_gap / 2
    return np.asarray((since + until > max_gap) & (since >= reach) & (until >= reach / 2))
