"""What became of each logger's readings, as the fit file records it."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import mode

from calib.data.columns.shown import in_units, units_of
from calib.network.model.formulas import US_FLOW_UNITS
from calib.network.model.layout import some

# Why a stretch of a log is not in the fit.
REASONS = {
    "gap": "no readings",
    "not_number": "no number in the cell",
    "flagged": "marked as bad in the export",
    "dead": "the logger seems dead",
    "frozen": "frozen at one value",
    "dropout": "dropped to zero or to an impossible value",
    "repeated": "two different values for one time",
    "clock": "in the hour that the clock passed twice",
    "early": "before the model's hour 0",
    "off": "its link was logged as off",
    "boundary_gap": "a logger that drives the model has no readings",
}
_SHOWN_AS = {"head": ("pressure", "head", "drop"), "flow": ("flow", "inflow", "demand")}
_WATER = 1000.0  # kg/m³, to show a head as a pressure


@dataclass(frozen=True)
class Logger:
    """A logger in use, with the count of its readings that are `used` and that were `logged`.

    `drives` is the kind of boundary that it sets, or empty if it is compared with the model.
    """

    name: str
    id: str
    kind: str
    unit: str
    drives: str
    used: int
    logged: int


@dataclass(frozen=True)
class Stretch:
    """Successive readings left out for one of the `REASONS`, in seconds after hour 0.

    A gap has a `count` of 0.
    """

    name: str
    reason: str
    begins: float
    ends: float
    count: int


@dataclass(frozen=True)
class LogSummary:
    """`start` is the date of hour 0 if the readings have dates, as in "2026-05-01 06:00:00"."""

    start: str | None = None
    loggers: tuple[Logger, ...] = ()
    stretches: tuple[Stretch, ...] = ()

    def in_own_units(self, flow_unit: str) -> AbstractContextManager[None]:
        """Those of most loggers, and else the model's, whose flows are in `flow_unit`."""
        written = {"diameter": "in", "length": "ft"} if flow_unit in US_FLOW_UNITS else {}
        for kind, kinds in _SHOWN_AS.items():
            if logged := [each.unit for each in self.loggers if each.kind in kinds and each.unit]:
                written[kind] = mode(logged)
        return in_units(units_of(written), _WATER)

    def counts(self, reason: str) -> dict[str, int]:
        """By logger, the readings that are left out for this reason."""
        counts: dict[str, int] = {}
        for stretch in self.stretches:
            if stretch.reason == reason:
                counts[stretch.name] = counts.get(stretch.name, 0) + stretch.count
        return counts

    def describe(self, reason: str) -> str:
        """Which loggers lose readings for this reason, when, and how many; or nothing."""
        if not (own := [stretch for stretch in self.stretches if stretch.reason == reason]):
            return ""
        first, last = min(s.begins for s in own), max(s.ends for s in own)
        when = f"from {self.when(first)} to {self.when(last)}"
        if len({(stretch.begins, stretch.ends) for stretch in own}) > 1:
            when = f"at times {when}"
        elif first == last:
            when = f"at {self.when(first)}"
        count = sum(self.counts(reason).values())
        number = f" ({count:,} reading{'s' * (count > 1)})" * bool(count)
        return f"{some(list(dict.fromkeys(stretch.name for stretch in own)))}, {when}{number}"

    def when(self, seconds: float) -> str:
        """A time as the user knows it: a date on the clock of hour 0, or hours since then."""
        if self.start is None:
            return f"{round(seconds / 3600, 2):g} h"
        return f"{datetime.fromisoformat(self.start) + timedelta(seconds=seconds):%Y-%m-%d %H:%M}"
