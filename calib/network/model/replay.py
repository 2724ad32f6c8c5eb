"""A run that logs drove, recorded and written out as a model that EPANET runs on its own.

| In the run                        | In the replay model                                         |
|-----------------------------------|-------------------------------------------------------------|
| A reservoir's logged head         | A pattern on its head                                       |
| A tank's logged level             | A reservoir with such a pattern: no control can set a level |
| A district's metered inflow       | A pattern on each of its demands                            |
| Any link that was switched or set | Timed controls                                              |

The timed controls replace all the model's controls and rules, and not only those of the logged
links. A control cannot watch a tank that has become a reservoir, and one that fired a step earlier
than in the run would make the replay differ from it. Likewise, if one tank is logged then every
tank follows a pattern, since the others fill according to its level between the readings.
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

# Readings at odd seconds share no useful step. A period then has the values of its last reading.
_SHORTEST_PERIOD = 60  # s
_FACTORS_IN_A_LINE = 8
REPLAY_MARK = b"; The replay of a calibration."


@dataclass(frozen=True)
class ScaledDistrict:
    """Junctions whose demands were scaled to a metered inflow, with the factor in each period."""

    junctions: Sequence[str]
    factors: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Replay:
    """What was imposed on a model in one run, by ID.

    Attributes:
        duration, period, report_step: Of the run, of its patterns and of its readings, in seconds.
        accuracy: The relative change of flow at which a solve stopped.
        heads: For each source or tank that follows a pattern, its head in each period, in metres.
        switches: For each link, the times (s) at which it changed, each with its new setting in the
            model's own unit. A setting of 1e9 stands for open, and one of -1e9 for closed.
    """

    duration: int
    period: int
    report_step: int
    accuracy: float
    heads: Mapping[str, Sequence[float]] = field(repr=False)
    districts: Sequence[ScaledDistrict] = field(repr=False)
    switches: Mapping[str, Sequence[tuple[float, float]]] = field(repr=False)


def record_replay(engine: Engine, adjustments: Adjustments, times: Sequence[int]) -> Replay:
    """Run a driven model through the times (s) of its readings, and record what was imposed."""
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
    """Return the setting that a control would have to give each link for its present state.

    A link that the hydraulics have closed, such as a PRV against reverse flow, keeps its setting
    and will close again. One that a full or empty tank has closed will not, at a reservoir.
    """
    project, layout = engine.project, engine.layout
    state, setting = project.of_links(project.PUMP_STATE), project.of_links(project.SETTING)
    takes_setting = ~layout.is_pipe & (layout.link_type != "GPV")
    has_setting = takes_setting & ((setting > 0) | (state == ACTIVE))
    is_closed = (state == CLOSED) & (layout.is_pump | ~has_setting)
    is_closed &= (layout.link_type != "CV") | at_replaced_tank
    is_closed |= at_replaced_tank & (state == SHUT_BY_TANK)
    return np.select([is_closed, has_setting], [-NO_SETTING, setting.round(9)], NO_SETTING)


def replay_model(inp: InpFile, layout: Layout, replay: Replay) -> bytes:
    """Return the replay model.

    Args:
        inp: The calibrated model.
        layout: That of the model, before or after its calibration.
        replay: The record of the calibrated model's run.
    """
    patterns = _NewPatterns(layout, replay)
    edits = [
        *_sources(inp, layout, replay, patterns),
        *_district_demands(inp, layout, replay, patterns),
        *_refined_patterns(inp, layout.patterns.step // replay.period),
        *_freed_links(inp, replay),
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
    """The lines of the patterns that are added, under names that the model does not use."""

    def __init__(self, layout: Layout, replay: Replay) -> None:
        self.lines: list[bytes] = []
        self._skipped = layout.patterns.start // replay.period
        names = (f"replay-{number}" for number in count(1))
        self._names = (name.encode() for name in names if name not in layout.patterns.names)

    def add(self, factors: Floats) -> bytes:
        """Add a pattern from its factors at hour 0 and after, and return its name."""
        name = next(self._names)
        words = [b"%.9g" % factor for factor in np.roll(factors, self._skipped).tolist()]
        self.lines += _pattern_lines(name, words)
        return name


def _pattern_lines(name: bytes, factors: Sequence[bytes]) -> Iterator[bytes]:
    for first in range(0, len(factors), _FACTORS_IN_A_LINE):
        yield b" ".join([b"", name, *factors[first : first + _FACTORS_IN_A_LINE]])


def _clock(seconds: float) -> bytes:
    return b"%d:%02d:%02d" % (seconds // 3600, seconds // 60 % 60, seconds % 60)


def _sources(
    inp: InpFile, layout: Layout, replay: Replay, patterns: _NewPatterns
) -> Iterator[Edit]:
    """Give each logged reservoir its pattern, and make each logged tank such a reservoir."""
    for section in (b"[RESERVOIRS", b"[TANKS"):
        reservoirs = []
        for name, words in inp.named_entries(section):
            if name in replay.heads:
                # With a tank's floor as the base, EPANET still shows its level as its pressure.
                base = float(words[1][0]) or 1.0
                pattern = patterns.add(np.array(replay.heads[name]) / layout.length_unit / base)
                reservoirs.append(b" %b %.9g %b" % (words[0][0], base, pattern))
        if reservoirs:
            yield from commented_out(inp, section, replay.heads)
            place = inp.heading_at(section)
            yield place, place, inp.newline.join([b"[RESERVOIRS]", *reservoirs, b""])
    yield from commented_out(inp, b"[MIXING", replay.heads)
    for first, words in inp.named_entries(b"[REACTIONS"):
        if first.upper() == "TANK" and inp.text(words[1][0]) in replay.heads:
            yield words[0].start(), words[0].start(), b";"


def _district_demands(
    inp: InpFile, layout: Layout, replay: Replay, patterns: _NewPatterns
) -> Iterator[Edit]:
    """Give each scaled demand the product of its own pattern and its district's factors."""
    demands, lines = layout.demands, demand_lines(inp) if replay.districts else {}
    for district in replay.districts:
        times = replay.period * np.arange(len(district.factors))
        usual = np.array([layout.patterns.at(time) for time in times.tolist()])
        nodes = [layout.nodes[junction] for junction in district.junctions]
        scaled = np.flatnonzero(np.isin(demands.node, nodes) & (demands.base > 0))
        names = {
            number: patterns.add(usual[:, number] * district.factors)
            for number in np.unique(demands.pattern[scaled]).tolist()
        }
        for j, junction in zip(scaled, layout.node_names(demands.node[scaled]), strict=True):
            base, *old = lines[junction][demands.number[j] - 1]
            yield base.end(), (old[0] if old else base).end(), b" " + names[demands.pattern[j]]


def _refined_patterns(inp: InpFile, repeats: int) -> Iterator[Edit]:
    """All patterns share one period, so with a shorter one each of the model's factors repeats."""
    for _, (name, *factors) in inp.entries(b"[PATTERNS") if repeats > 1 else ():
        if factors:
            lines = _pattern_lines(name[0], [word[0] for word in factors for _ in range(repeats)])
            yield name.start(), factors[-1].end(), inp.newline.join(lines).lstrip()


def _freed_links(inp: InpFile, replay: Replay) -> Iterator[Edit]:
    """Remove what would override a timed control, or forbid one: a speed pattern, a check valve."""
    for name, words in inp.named_entries(b"[PUMPS"):
        for keyword, value in zip(words[3::2], words[4::2], strict=False):
            if name in replay.switches and keyword[0].upper().startswith(b"PATT"):
                yield keyword.start(), value.end(), b""
    for name, words in inp.named_entries(b"[PIPES"):
        if name in replay.switches and words[-1][0].upper() == b"CV":
            yield *words[-1].span(), b"Open"


def _timed_controls(inp: InpFile, replay: Replay) -> Iterator[bytes]:
    spelled = inp.spellings(b"[PIPES", b"[PUMPS", b"[VALVES")
    words = {NO_SETTING: b"OPEN", -NO_SETTING: b"CLOSED"}
    for name, changes in replay.switches.items():
        for time, setting in changes:
            action = words.get(setting, b"%.9g" % setting)
            yield b" LINK %b %b AT TIME %b" % (spelled[name], action, _clock(time))
