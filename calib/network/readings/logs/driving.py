"""The loggers that drive the model: their boundaries, and what those mean for the readings.

A wrong boundary spoils every reading and looks like no one fault, so each is checked against the
model before it is used.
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

_BRIDGED = 2 * HOUR  # a gap up to this long is bridged, in a log with a steady rate
_BRIDGED_IRREGULAR = 6 * HOUR  # likewise in one that records only changes
_FAR_HEAD = 15.0  # m between a source's logged head and the model's
_FAR_INFLOW = 3.0  # the factor between a district's inflow and the model's demands


def make_boundaries(found: Logs, layout: Layout) -> Boundaries:
    """The boundaries. The readings that they leave unknown or pointless are left out."""
    every = tuple(boundary for log in found.loggers for boundary in _boundaries(log))
    check_boundaries(layout, every)
    for boundary in every:
        if boundary.kind in ("head", "level") and layout.is_tank[boundary.place]:
            _check_tank(boundary, layout)
    far = {b.name: _about_source(b, layout) for b in every if b.kind == "head"}
    found.warnings += filter(None, far.values())
    _check_districts(found, every, layout)
    boundaries = tuple(boundary for boundary in every if not boundary.case)
    compared = [log for log in found.loggers if not log.target.drives] if boundaries else []
    for log in compared:
        for boundary in boundaries if log.kind == "flow" else ():
            if boundary.kind in ("state", "speed") and boundary.place == log.target.place:
                _drop_stopped(log, boundary)
    if compared:
        _drop_unknown(compared, boundaries, found.warnings)
    return every


def _boundaries(log: Log) -> Iterator[Boundary]:
    """One for each case that the logger has values in, and one for the values in no case."""
    rows = log.rows[log.used]
    for case in dict.fromkeys(rows["case"].tolist()) if log.target.drives else ():
        own = rows[rows["case"] == case]
        own = own[np.diff(own["time"], append=np.inf) > 0]
        assert log.target.drives
        yield Boundary(*log.target.drives, own["time"].copy(), own["value"].copy(), log.name, case)


def _check_tank(boundary: Boundary, layout: Layout) -> None:
    level, depth = np.median(depths(boundary, layout)), layout.tank_depth[boundary.place]
    if not -1 < level < 1.5 * depth + 1:
        tank = layout.node_names(np.array([boundary.place]))[0]
        raise InputError(
            f"{boundary.name} puts the water {level:.3g} m above the floor of {tank}, which is "
            f"{depth:.3g} m deep. In the sensors' file, check its kind (level or head) and its "
            f'unit, which for a percentage is "% of {depth:.3g} m".'
        )


def _sampled(boundary: Boundary) -> list[int]:
    """Some times that span its log."""
    first, last = boundary.times[[0, -1]].clip(0)
    return [int(time) for time in np.linspace(first, last, 53)]


def _about_source(boundary: Boundary, layout: Layout) -> FitWarning | None:
    pattern = layout.head_pattern[boundary.place]
    factor = np.median([layout.patterns.at(time)[pattern] for time in _sampled(boundary)])
    own, logged = factor * layout.elevation[boundary.place], np.median(boundary.values)
    if abs(logged - own) <= _FAR_HEAD or layout.is_tank[boundary.place]:
        return None
    message = (
        f"{boundary.name} drives its reservoir to a head of {logged:.4g} m, where the model has "
        f"{own:.4g} m. Check the logger's kind, unit and elevation."
    )
    return FitWarning("suspect_units", message)


def _check_districts(found: Logs, boundaries: Boundaries, layout: Layout) -> None:
    demands = layout.demands
    for district in find_districts(layout, boundaries):
        meters = tuple(b for b in boundaries if b.kind == "inflow" and b.place in district.meters)
        times, names = _sampled(meters[0]), some(list(dict.fromkeys(m.name for m in meters)))
        base, pattern = demands.base[district.demands], demands.pattern[district.demands]
        own = demands.multiplier * np.mean([base @ layout.patterns.at(t)[pattern] for t in times])
        logged = np.mean([district.inflow(meters, time) for time in times])
        if logged <= 0:
            raise InputError(
                f"by {names}, more water leaves the district than enters it. A flow is positive "
                "from its link's first node to its second: for a meter that faces the other way, "
                'put -1 in the sensors\' file, under "scale".'
            )
        said = (
            f"The district metered by {names} ({district.nodes.sum():,} nodes) takes "
            f"{1000 * logged:.3g} L/s on average, where the model has {1000 * own:.3g} L/s."
        )
        if own / _FAR_INFLOW < logged < own * _FAR_INFLOW:
            found.notes.append(said)
        else:
            found.warnings.append(FitWarning("suspect_units", f"{said} Check the meters' units."))


def _drop_stopped(log: Log, state: Boundary) -> None:
    """A flow says nothing while its link is held shut, unless it says that the state is wrong."""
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
    times = np.unique(np.concatenate([log.rows["time"][log.used] for log in logs]))
    unknown = {boundary.name: _unknown_at(times, boundary) for boundary in boundaries}
    lost = times[np.any(list(unknown.values()), axis=0)]
    for log in logs:
        used = log.used
        log.leave_out(used[np.isin(log.rows["time"][used], lost)], "boundary_gap")
    if lost.size:
        names = some([name for name, missing in unknown.items() if missing.any()])
        message = (
            f"The readings at {len(lost):,} of the {len(times):,} times are left out, because a "
            f"logger that drives the model has a long gap then: {names}."
        )
        warnings.append(FitWarning("boundary_gap", message))


def _unknown_at(wanted: Floats, boundary: Boundary) -> Mask:
    """A lone value holds throughout, and a state that is logged on change holds until the next."""
    known, step = boundary.times, usual_step(boundary.times)
    if len(known) == 1:
        return np.zeros(len(wanted), bool)
    if boundary.stepwise and not step:
        return np.asarray(wanted < known[0])
    bridged = (
        max(_BRIDGED, 2.5 * step)
        if step
        else max(_BRIDGED_IRREGULAR, 3 * np.median(np.diff(known)))
    )
    edges = np.concatenate([[-np.inf], known, [np.inf]])
    place = np.searchsorted(edges, wanted, "right")
    since, until = wanted - edges[place - 1], edges[place] - wanted
    reach = step or bridged / 2  # how long a value serves into a gap that is not bridged
    return np.asarray((since + until > bridged) & (since >= reach) & (until >= reach / 2))
