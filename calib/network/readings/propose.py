"""The proposal of a sensors' map from the loggers' names, their units and their values.

A name is split into words, and each run of words is looked up among the model's IDs. The other
words may give the kind of reading. A kind or a unit that nothing states is guessed from the type of
the node or the link and from the size of the values.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib._words import some
from calib.data.columns.units import fold, parse_unit
from calib.laws.law import Floats
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    AT_LINKS,
    Channel,
    as_length,
    kind_named,
    model_unit,
    to_si,
)
from calib.network.readings.sensors import ALWAYS_DRIVE, SENSOR_KINDS, Sensor
from calib.network.readings.targets import MAX_RELATIVE_SPEED, SETTINGS, state_words
from calib.network.settings import Wide

# The abbreviations of each kind in loggers' tags. They include ISA's, in which PT is a pressure
# transmitter.
_ABBREVIATIONS = {
    "pressure": "p pt pi pit pr pre prs pres press",
    "head": "h hd",
    "level": "l lt li lit lv lvl lev niv",
    "flow": "f q ft fi fit flw flo",
    "state": "s st sts stat run running onoff",
    "speed": "spd",
    "setting": "sp set",
}
_KIND_OF = {word: kind for kind, words in _ABBREVIATIONS.items() for word in words.split()}
# A name that has one of these words beside its ID is not a hydraulic reading.
_NOT_HYDRAULIC = re.compile(
    r"bat(t\w*)?|volt\w*|temp\w*|chlor\w*|cl2?|turb\w*|cond\w*|ph|rssi|signal|alarm|fault|flag"
    r"|tot(al\w*)?|vol(ume)?|min(imum)?|max(imum)?|std|power|kwh?|energy|hours|current|amps?"
)
# The depth of water (m) that is allowed for in a tank, above the floor that the layout gives.
_HEAD_MARGIN = 8.0
# A name with more characters than this is not searched for an ID.
_LONGEST_NAME = 120
# An ID may span at most this many words of a name.
_MAX_WORDS_IN_ID = 8
# A word for a kind that has fewer letters than this counts as an abbreviation.
_MIN_WORD_LENGTH = 4
# A level may be a percentage of its tank's depth only if its median is at most this.
_FULL_PERCENT = 100
# A unit of pressure is guessed from the values only where the static pressure (m) exceeds this.
_MIN_STATIC_PRESSURE = 10
# A unit suits a gauge if it puts the median reading within this factor of the static pressure.
_PRESSURE_FACTOR = 3


@dataclass(frozen=True)
class _Match:
    """An ID that was found within a logger's name, and what the name's other words say.

    Attributes:
        id: The ID as the model spells it.
        is_link: Whether the ID is a link's. Otherwise it is a node's.
        span: The index of the ID's first word in the name, and the index after its last word.
        kind: The kind of reading that another word names, or "".
        beside_kind: Whether that word is next to the ID.
        alone: Whether the name has no other words.
        exact: Whether the name spells the ID exactly as the model does.
    """

    id: str
    is_link: bool
    span: tuple[int, int]
    kind: str
    beside_kind: bool
    alone: bool
    exact: bool


def _words(text: str) -> list[re.Match[str]]:
    """Split a name into runs of digits and runs of letters, with camelCase taken apart."""
    return list(re.finditer(r"\d+|[A-Z]{2,}(?=[A-Z][a-z])|[A-Z]?[a-z]+|[A-Z]+|[^\W\d_]+", text))


def _key(words: Sequence[re.Match[str]]) -> str:
    """Return a spelling under which J-280, j280 and J0280 are equal, but 1_23 and 12_3 are not."""
    return "".join(f"<{w[0].lstrip('0')}>" if w[0].isdigit() else fold(w[0]) for w in words)


class Proposer:
    """Proposes sensors by finding the model's IDs in loggers' names.

    Args:
        layout: The model's nodes and links.
        wide: What --wide says that every column holds, or None.
        channels: All the channels of the readings. Together they show whether the columns that are
            named by junctions hold heads or pressures.
    """

    def __init__(
        self, layout: Layout, wide: Wide | None = None, channels: Sequence[Channel] = ()
    ) -> None:
        self.layout, self.wide, self.channels = layout, wide, channels

    @cached_property
    def _ids(self) -> dict[str, list[tuple[str, bool]]]:
        """The model's IDs under each `_key`, each with whether it is a link's."""
        ids: dict[str, list[tuple[str, bool]]] = {}
        for names, is_link in ((self.layout.nodes, False), (self.layout.links, True)):
            for name in names:
                ids.setdefault(_key(_words(name)), []).append((name, is_link))
        return ids

    @cached_property
    def _static_head(self) -> Floats:
        """Each node's approximate head (m) at no flow; NaN beyond a pump or a pressure valve."""
        layout = self.layout
        zone = layout.parts(~np.isin(layout.link_type, ("PUMP", "PRV", "PSV", "PBV")))
        heads = np.full(zone.max() + 1, np.nan)
        np.fmax.at(heads, zone[~layout.is_junction], layout.elevation[~layout.is_junction])
        return np.asarray(heads[zone])

    def holds_an_id(self, name: str) -> bool:
        """Return whether a text looks like the name of a logger in this model.

        Args:
            name: The text, such as a column's header.

        Returns:
            True if it contains an ID of the model, either alone or with a word for a kind of
            reading.
        """
        return any(match.kind or match.alone for match in self._matches(name))

    def propose(self, channel: Channel) -> Sensor:
        """Propose the sensor of a channel.

        Args:
            channel: The channel of readings.

        Returns:
            The sensor, with a note on what the proposal rests on. It has no ID if the name contains
            none, if several IDs are equally likely, or if the kind cannot be told.
        """
        name, values = channel.name, state_words(channel)
        values = values[np.isfinite(values)]
        value_range = (
            f"logged {values.min():.4g} to {values.max():.4g}" if values.size else "no numbers"
        )
        stated_kind = channel.quantity or _kind_of_unit(channel.unit)
        all_matches = list(self._matches(name)) or [
            m for m in self._matches(f"{name[:1]} {name[1:]}") if m.kind
        ]
        matches = [m for m in all_matches if self._suits(m, m.kind or stated_kind)]
        matches = [
            m for m in matches if m.kind or m.alone or stated_kind or channel.unit or self.wide
        ]
        if not (best := _best(matches)):
            return Sensor(
                name, kind=stated_kind, unit=channel.unit, note=f"no ID in the name; {value_range}"
            )
        if len({match.id for match in best}) > 1:
            rivals = some(sorted({match.id for match in best}))
            return Sensor(
                name, kind=stated_kind, unit=channel.unit, note=f"one of {rivals}; {value_range}"
            )
        match = best[0]
        kind = (
            channel.quantity
            or match.kind
            or stated_kind
            or self._usual_kind(match, channel, values)
        )
        if kind not in SENSOR_KINDS or not self._suits(match, kind):
            return Sensor(name, unit=channel.unit, note=f"kind not known; {value_range}")
        is_stated = channel.quantity or match.kind or (self.wide and self.wide.kind == kind)
        guesses = [] if is_stated else ["kind guessed"]
        if not (unit := stated_unit(channel, kind, self.wide)):
            unit = self._usual_unit(match, kind, values)
            guesses += ["unit guessed"] if unit else []
        is_tank_or_source = (
            not match.is_link and not self.layout.is_junction[self.layout.nodes[match.id]]
        )
        drives = kind in ALWAYS_DRIVE or is_tank_or_source
        note = f"{', '.join(guesses) or 'from the name'}; {value_range}"
        return Sensor(
            name, match.id, kind, unit, drives=drives, note=note, is_guessed=bool(guesses)
        )

    def _matches(self, name: str) -> Iterator[_Match]:
        """Yield every way in which a run of a name's words spells an ID of the model."""
        words = _words(name) if len(name) <= _LONGEST_NAME else []
        texts = [fold(word[0]) for word in words]
        kinds = [_KIND_OF.get(text) or kind_named(text) for text in texts]
        for first in range(len(words)):
            for last in range(first + 1, min(first + _MAX_WORDS_IN_ID, len(words)) + 1):
                others = [j for j in range(len(words)) if not first <= j < last]
                ids = self._ids.get(_key(words[first:last]), [])
                if not ids or any(_NOT_HYDRAULIC.fullmatch(texts[j]) for j in others):
                    continue
                # A whole word takes precedence over an abbreviation, and then the nearest to the ID
                # does.
                kind_words = sorted(
                    (j for j in others if kinds[j]),
                    key=lambda j: (
                        len(texts[j]) < _MIN_WORD_LENGTH,
                        min(abs(j - first), abs(j - last + 1)),
                    ),
                )
                written = name[words[first].start() : words[last - 1].end()]
                for element, is_link in ids:
                    if not others and kinds[0] and element != name and not name.isalnum():
                        # P_12 is some pressure, rather than the pipe p12.
                        continue
                    yield _Match(
                        element,
                        is_link,
                        (first, last),
                        kinds[kind_words[0]] if kind_words else "",
                        beside_kind=bool(kind_words) and kind_words[0] in (first - 1, last),
                        alone=not others,
                        exact=element in (written, name),
                    )

    def _suits(self, match: _Match, kind: str) -> bool:
        """Return whether the matched node or link can have this kind of reading, if any."""
        layout = self.layout
        if not kind or match.is_link != (kind in AT_LINKS):
            return not kind
        if kind == "level":
            return not layout.is_junction[layout.nodes[match.id]]
        fitting = {"speed": layout.is_pump, "setting": layout.is_valve}
        return kind not in fitting or bool(fitting[kind][layout.links[match.id]])

    def _usual_kind(self, match: _Match, channel: Channel, values: Floats) -> str:
        """Guess the kind from --wide, or from the element's type and the size of the values."""
        if self.wide and self._suits(match, self.wide.kind):
            return self.wide.kind
        if match.is_link:
            is_state = values.size and np.isin(values, (0, 1)).all() and not channel.unit
            return "state" if is_state else "flow"
        layout, node = self.layout, self.layout.nodes[match.id]
        if layout.is_junction[node]:
            return "head" if self._junctions_log_heads else "pressure"
        typical = self._typical_metres(channel)
        return "head" if abs(typical - layout.elevation[node]) < abs(typical) else "level"

    def _typical_metres(self, channel: Channel) -> float:
        """Return a channel's median in metres, or NaN. With no unit, the model's is assumed."""
        values = channel.values[np.isfinite(channel.values)]
        metres = to_si(self.layout, "head", channel.unit or None) or np.nan
        return float(np.median(values)) * metres if values.size else np.nan

    @cached_property
    def _junctions_log_heads(self) -> bool:
        """Whether the columns named by junctions, taken together, are heads rather than pressures.

        Each column has a vote. A head lies above the ground and near its source's head, and in a
        network with no pump it cannot be above every source.
        """
        layout, votes = self.layout, []
        highest = np.nan if layout.is_pump.any() else layout.elevation[~layout.is_junction].max()
        for channel in self.channels:
            node = layout.nodes.get(channel.name)
            if node is not None and layout.is_junction[node] and not channel.quantity:
                typical, ground = self._typical_metres(channel), layout.elevation[node]
                static = self._static_head[node]
                if typical < ground or typical + ground > highest + _HEAD_MARGIN:
                    votes.append(bool(typical > ground))
                elif np.isfinite(static):
                    votes.append(bool(abs(typical - static) < abs(typical + ground - static)))
        return sum(votes) > len(votes) / 2

    def _usual_unit(self, match: _Match, kind: str, values: Floats) -> str:
        """Guess the unit: the model's, unless the values suit the model far better in another."""
        if kind == "setting":
            return _setting_unit(self.layout, match.id)
        if kind in ("state", "speed"):
            return (
                "%" if kind == "speed" and values.size and values.max() > MAX_RELATIVE_SPEED else ""
            )
        layout, unit = self.layout, model_unit(self.layout, kind)
        if kind == "level" and values.size:
            depth = layout.tank_depth[layout.nodes[match.id]]
            is_share = 1.5 * depth / layout.length_unit + 1 < np.median(values) <= _FULL_PERCENT
            return f"% of {depth:.4g} m" if is_share else unit
        if kind != "pressure" or not values.size:
            return {"LPS": "L/s", "CMH": "m3/h", "GPM": "gpm"}.get(unit, unit)
        node = layout.nodes[match.id]
        static = self._static_head[node] - layout.elevation[node]
        if not static > _MIN_STATIC_PRESSURE or not (typical := float(np.median(values))) > 0:
            return unit
        for trial_unit in (unit, "bar", "kPa", "MPa", "m"):
            if (
                1 / _PRESSURE_FACTOR
                < typical * (to_si(layout, kind, trial_unit) or 0) / static
                < _PRESSURE_FACTOR
            ):
                return trial_unit
        return unit


def stated_unit(channel: Channel, kind: str, wide: Wide | None) -> str:
    """Return the unit that the user has stated for a channel.

    Args:
        channel: The channel of readings.
        kind: The channel's kind of reading.
        wide: What --wide says that every column holds, or None.

    Returns:
        The unit in the file, or else the unit of --wide if that is for the same kind, or else "".
    """
    return channel.unit or (wide.unit or "" if wide and wide.kind == kind else "")


def _kind_of_unit(unit: str) -> str:
    """Return "flow" or "pressure" if a unit implies it, or "". A length suits several kinds."""
    parsed = parse_unit(as_length(unit), ("flow", "pressure")) if unit else None
    return parsed.dimension if parsed else ""


def _setting_unit(layout: Layout, valve: str) -> str:
    """Return the model's unit for the setting of the valve with this ID, or "" if it has none."""
    kind = layout.link_type[layout.links[valve]]
    quantity = SETTINGS.get(kind)
    return model_unit(layout, quantity) if quantity else ("%" if kind == "PCV" else "")


def _best(matches: list[_Match]) -> list[_Match]:
    """Return the likeliest matches in a name. Several are returned only if they tie.

    An ID that lies inside a longer ID is discarded, unless it is next to a word for its kind and
    the longer ID neither has a kind nor is exactly the whole name.

    Args:
        matches: The matches in one name.

    Returns:
        The matches of the highest rank.
    """

    def is_inside(match: _Match) -> bool:
        low, high = match.span
        return any(
            other.span != match.span
            and other.span[0] <= low
            and high <= other.span[1]
            and (other.kind or not match.beside_kind or (other.alone and other.exact))
            for other in matches
        )

    def rank(match: _Match) -> tuple[int, ...]:
        # A short number may be the number of a zone, so a longer one is preferred.
        digits = len(match.id) * match.id.isdigit()
        return bool(match.kind), not digits, match.beside_kind, digits, match.exact

    outer = [match for match in matches if not is_inside(match)]
    return [match for match in outer if rank(match) == max(map(rank, outer))]
