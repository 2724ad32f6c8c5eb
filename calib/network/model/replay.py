"""Record a run that logs drove, and write it as a replay model that EPANET can run by itself.

| In the run                        | In the replay model                                         |
|-----------------------------------|-------------------------------------------------------------|
| A reservoir's logged head         | A pattern on its head                                       |
| A tank's logged level             | A reservoir with such a pattern: no control can set a level |
| A district's metered inflow       | A pattern on each of its demands                            |
| Any link that was switched or set | Timed controls                                              |

The timed controls replace all the model's controls and rules, and not only those of the logged
links. A control cannot watch a tank that has become a reservoir, and a control that fired one step
earlier than in the run would make the replay differ from the run. Likewise, if one tank is logged
then every tank follows a pattern, since the filling of the other tanks depends on the logged tank's
level between its readings.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from math import gcd

import numpy as np

from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.drive import AT_NODES, Adjustments
from calib.network.model.engine import EXTRA_TRIALS, TRIALS, Engine, Snapshot
from calib.network.model.inp import Edit, InpFile, commented_out, demand_lines, edited, new_section
from calib.network.model.layout import Layout
from calib.network.model.project import ACTIVE, CLOSED, NO_SETTING, SHUT_BY_TANK

# Readings at irregular times have no useful common step, so the patterns' period is kept to at
# least this many seconds, or to a divisor of it that suits the model's patterns. A period that
# contains several readings takes the values at the last of them.
_SHORTEST_PERIOD = 60
_FACTORS_IN_A_LINE = 8
# This comment begins the lines that are added to a replay model.
REPLAY_MARK = b"; The replay of a calibration."


@dataclass(frozen=True)
class ScaledDistrict:
    """A district whose demands were scaled to match a metered inflow.

    Attributes:
        junctions: The IDs of the junctions whose demands were scaled.
        factors: The factor on those demands in each period of the replay, from hour 0.
    """

    junctions: Sequence[str]
    factors: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Replay:
    """What was imposed on a model during one run.

    Attributes:
        duration: The length of the run (s).
        period: The time step of the replay's patterns (s).
        report_step: The replay's reporting step (s). It is the greatest common divisor of the
            hydraulic step and the readings' times, but no shorter than `period`.
        accuracy: The relative change of flow at which a solve stopped.
        heads: For the ID of each reservoir or tank that follows a pattern, its head (m) in each
            period.
        districts: The districts whose demands were scaled.
        switches: For the ID of each switched link, the times (s) at which it changed, each with the
            new setting in the file's unit. A setting of 1e9 stands for open, and -1e9 for closed.
    """

    duration: int
    period: int
    report_step: int
    accuracy: float
    heads: Mapping[str, Sequence[float]] = field(repr=False)
    districts: Sequence[ScaledDistrict] = field(repr=False)
    switches: Mapping[str, Sequence[tuple[float, float]]] = field(repr=False)


def record_replay(engine: Engine, adjustments: Adjustments, times: Sequence[int]) -> Replay:
    """Run a model that logs drive, and record what was imposed on it.

    Args:
        engine: The open model, with its boundaries set.
        adjustments: The calibrated values.
        times: The times of the readings, in seconds after hour 0. The run ends at the latest.

    Returns:
        The record, from which `replay_model` writes the model.
    """
    layout, times = engine.layout, sorted(set(times))
    report_step = gcd(engine.hydraulic_step, *times)
    period = gcd(report_step, layout.patterns.step, layout.patterns.start)
    period = max(period, gcd(_SHORTEST_PERIOD, layout.patterns.step, layout.patterns.start))
    nodes = np.array([b.place for b in engine.boundaries if b.kind in AT_NODES], np.intp)
    if layout.is_tank[nodes].any():
        nodes = np.union1d(nodes, np.flatnonzero(layout.is_tank))
    at_replaced_tank = np.asarray(np.isin(layout.ends, nodes[layout.is_tank[nodes]]).any(axis=1))
    is_switched = layout.is_controlled.copy()
    is_switched[[b.place for b in engine.boundaries if b.stepwise]] = True
    links = np.flatnonzero(is_switched | at_replaced_tank)

    periods = np.full((times[-1] // period + 1, len(nodes) + len(engine.districts)), np.nan)
    step_times, settings = [], []
    for step in engine.steps(adjustments, [Snapshot(time) for time in times]):
        row = periods[step.time // period]
        if step.snapshots or np.isnan(row).all():
            row[:] = np.r_[engine.heads()[nodes], engine.district_factors]
        step_times.append(step.time)
        settings.append(_link_settings(engine, at_replaced_tank)[links])
    # A period in which no time step began repeats the values of the period before it.
    is_known = np.isfinite(periods).all(axis=1)
    series = periods[np.maximum.accumulate(np.arange(len(periods)) * is_known)].T.round(6).tolist()

    switches = {}
    for link, values in zip(links, np.transpose(settings), strict=True):
        if is_switched[link] or (values < 0).any():
            changes = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
            switches[list(layout.links)[link]] = [
                (step_times[j], values[j].item()) for j in changes
            ]
    districts = [
        ScaledDistrict(layout.node_names(np.unique(layout.demands.node[each.demands])), factors)
        for each, factors in zip(engine.districts, series[len(nodes) :], strict=True)
    ]
    return Replay(
        duration=times[-1],
        period=period,
        report_step=max(report_step, period),
        accuracy=engine.accuracy,
        heads=dict(zip(layout.node_names(nodes), series, strict=False)),
        districts=districts,
        switches=switches,
    )


def _link_settings(engine: Engine, at_replaced_tank: Mask) -> Floats:
    """Return the setting that a control must give each link to reproduce its current state.

    A link that the hydraulics have closed, such as a PRV against reverse flow, keeps its setting,
    because it will close again in the replay. A link that a full or empty tank has closed must be
    closed by a control, because the reservoir that replaces the tank will not close it.

    Args:
        engine: The model, holding the solution of a time step.
        at_replaced_tank: For each link, whether it ends at a tank that becomes a reservoir.

    Returns:
        The settings in the file's units, with `NO_SETTING` for open and its negative for closed.
    """
    project, layout = engine.project, engine.layout
    state, setting = project.link_values(project.PUMP_STATE), project.link_values(project.SETTING)
    takes_setting = ~layout.is_pipe & (layout.link_type != "GPV")
    has_setting = takes_setting & ((setting > 0) | (state == ACTIVE))
    is_closed = (state == CLOSED) & (layout.is_pump | ~has_setting)
    is_closed &= (layout.link_type != "CV") | at_replaced_tank
    is_closed |= at_replaced_tank & (state == SHUT_BY_TANK)
    return np.select([is_closed, has_setting], [-NO_SETTING, setting.round(9)], NO_SETTING)


def replay_model(inp: InpFile, layout: Layout, replay: Replay) -> bytes:
    """Write a recorded run into a calibrated model.

    Args:
        inp: The calibrated model's file.
        layout: The model's layout, from before or after its calibration.
        replay: The record of the calibrated model's run.

    Returns:
        The content of the replay model's INP file.
    """
    patterns = _NewPatterns(layout, replay)
    edits = [
        *_sources(inp, layout, replay, patterns),
        *_district_demands(inp, layout, replay, patterns),
        *_refined_patterns(inp, layout.patterns.step // replay.period),
        *_remove_overrides(inp, replay),
        *commented_out(inp, b"[CONTROLS"),
        *commented_out(inp, b"[RULES"),
    ]
    times = {
        b"Duration": replay.duration,
        b"Pattern Timestep": replay.period,
        b"Report Timestep": replay.report_step,
        b"Report Start": 0,
    }
    options = b" Accuracy %g\n Trials %d\n Unbalanced Continue %d"
    added = [
        REPLAY_MARK + b" What follows imposes the logs, and overrides the above.",
        b"[PATTERNS]",
        *patterns.lines,
        b"[CONTROLS]",
        *_timed_controls(inp, replay),
        b"[TIMES]",
        *(b" %b %b" % (name, _clock(seconds)) for name, seconds in times.items()),
        b"[OPTIONS]",
        *(options % (replay.accuracy, TRIALS, EXTRA_TRIALS)).split(b"\n"),
    ]
    return edited(inp, [*edits, new_section(inp, added)])


class _NewPatterns:
    """Collects the patterns that the replay adds, under names that the model does not use.

    Attributes:
        lines: The lines to add to the section [PATTERNS].
    """

    def __init__(self, layout: Layout, replay: Replay) -> None:
        self.lines: list[bytes] = []
        self._start_period = layout.patterns.start // replay.period
        names = (f"replay-{number}" for number in count(1))
        self._names = (name.encode() for name in names if name not in layout.patterns.names)

    def add(self, factors: Floats) -> bytes:
        """Add a pattern, rotated to allow for the model's Pattern Start.

        Args:
            factors: The factor in each period, beginning at hour 0.

        Returns:
            The new pattern's name.
        """
        name = next(self._names)
        words = [b"%.9g" % factor for factor in np.roll(factors, self._start_period).tolist()]
        self.lines += _pattern_lines(name, words)
        return name


def _pattern_lines(name: bytes, factors: Sequence[bytes]) -> Iterator[bytes]:
    """Yield the lines of [PATTERNS] that define one pattern."""
    for first in range(0, len(factors), _FACTORS_IN_A_LINE):
        yield b" ".join([b"", name, *factors[first : first + _FACTORS_IN_A_LINE]])


def _clock(seconds: float) -> bytes:
    """Format a time as hours, minutes and seconds, such as b"26:05:00"."""
    return b"%d:%02d:%02d" % (seconds // 3600, seconds // 60 % 60, seconds % 60)


def _sources(
    inp: InpFile, layout: Layout, replay: Replay, patterns: _NewPatterns
) -> Iterator[Edit]:
    """Yield edits that put a pattern on each recorded head, and turn such tanks into reservoirs."""
    for section in (b"[RESERVOIRS", b"[TANKS"):
        reservoirs = []
        for name, words in inp.named_entries(section):
            if name in replay.heads:
                # The base head of a replaced tank is the elevation of its floor, so that EPANET
                # still shows the tank's level as the pressure there.
                base = float(words[1][0]) or 1.0
                pattern = patterns.add(np.array(replay.heads[name]) / layout.length_unit / base)
                reservoirs.append(b" %b %.9g %b" % (words[0][0], base, pattern))
        if reservoirs:
            yield from commented_out(inp, section, replay.heads)
            position = inp.heading_at(section)
            yield position, position, inp.newline.join([b"[RESERVOIRS]", *reservoirs, b""])
    yield from commented_out(inp, b"[MIXING", replay.heads)
    for keyword, words in inp.named_entries(b"[REACTIONS"):
        if keyword.upper() == "TANK" and inp.text(words[1][0]) in replay.heads:
            yield words[0].start(), words[0].start(), b";"


def _district_demands(
    inp: InpFile, layout: Layout, replay: Replay, patterns: _NewPatterns
) -> Iterator[Edit]:
    """Yield edits that multiply each scaled demand's pattern by its district's factors."""
    demands, lines = layout.demands, demand_lines(inp) if replay.districts else {}
    for district in replay.districts:
        times = replay.period * np.arange(len(district.factors))
        model_factors = np.array([layout.patterns.at(time) for time in times.tolist()])
        nodes = [layout.nodes[junction] for junction in district.junctions]
        scaled = np.flatnonzero(np.isin(demands.node, nodes) & (demands.base > 0))
        names = {
            number: patterns.add(model_factors[:, number] * district.factors)
            for number in np.unique(demands.pattern[scaled]).tolist()
        }
        for j, junction in zip(scaled, layout.node_names(demands.node[scaled]), strict=True):
            base, *old_pattern = lines[junction][demands.number[j] - 1]
            yield (
                base.end(),
                (old_pattern[0] if old_pattern else base).end(),
                b" " + names[demands.pattern[j]],
            )


def _refined_patterns(inp: InpFile, repeats: int) -> Iterator[Edit]:
    """Yield edits that repeat each factor of the model's patterns `repeats` times.

    All patterns share one period, so the model's patterns must be refined to the replay's.
    """
    for _, (name, *factors) in inp.entries(b"[PATTERNS") if repeats > 1 else ():
        if factors:
            lines = _pattern_lines(name[0], [word[0] for word in factors for _ in range(repeats)])
            yield name.start(), factors[-1].end(), inp.newline.join(lines).lstrip()


def _remove_overrides(inp: InpFile, replay: Replay) -> Iterator[Edit]:
    """Yield edits that remove the speed patterns and the check valves of switched links.

    A speed pattern would override a timed control, and a check valve cannot have a control.
    """
    for name, words in inp.named_entries(b"[PUMPS"):
        for keyword, value in zip(words[3::2], words[4::2], strict=False):
            if name in replay.switches and keyword[0].upper().startswith(b"PATT"):
                yield keyword.start(), value.end(), b""
    for name, words in inp.named_entries(b"[PIPES"):
        if name in replay.switches and words[-1][0].upper() == b"CV":
            yield *words[-1].span(), b"Open"


def _timed_controls(inp: InpFile, replay: Replay) -> Iterator[bytes]:
    """Yield a line of [CONTROLS] for each recorded change of a link."""
    raw_ids = inp.spellings(b"[PIPES", b"[PUMPS", b"[VALVES")
    status_words = {NO_SETTING: b"OPEN", -NO_SETTING: b"CLOSED"}
    for name, changes in replay.switches.items():
        for time, setting in changes:
            action = status_words.get(setting, b"%.9g" % setting)
            yield b" LINK %b %b AT TIME %b" % (raw_ids[name], action, _clock(time))
