"""Standard pipe sizes, and the smallest that serves a duty."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from calib._files import shipped
from calib.data.named import FitSource
from calib.errors import InputError, warn_of_range
from calib.pipes.arguments import Amount, above_zero, documented, head_in_metres, single_value
from calib.pipes.line import Line, Outflow
from calib.pipes.single import Result, Solution, solution
from calib.predict import Fluid

_GOST = ("gost3262-55", "gost3262-55-reinforced", "gost3101-46", "gost4015-52", "gost5525-50")
_PE_OUTER = (
    "20 25 32 40 50 63 75 90 110 125 140 160 180 200 225 250 280 315 355 400 450 500 560 630 710 "
    "800 900 1000 1200 1400"
)
# Each SDR is a rounded 2S + 1, where S runs through the powers 10^(n/10).
_SDR = ("6", "7.4", "9", "11", "13.6", "17", "21", "26", "33", "41")
_PE_LEAST_WALL = 2.0  # mm
_SCHEDULES = "5 10 20 30 40 60 80 100 120 140 160 std xs xxs 5s 10s 40s 80s"

# Reshetnikova's three materials: each fit, with its sizes.
MATERIALS = {
    "reshetnikova/new-steel": "gost-steel",
    "reshetnikova/used-steel": "gost-steel",
    "reshetnikova/pe": "pe-sdr17",
}


@dataclass(frozen=True)
class Size:
    """A pipe, in metres. `design` is the diameter to calculate with; cast iron has no `outer`."""

    standard: str
    name: str
    outer: float | None
    wall: float | None
    bore: float
    design: float


def standard_names() -> list[str]:
    pe, asme = (f"pe-sdr{sdr}" for sdr in _SDR), (f"asme-{s}" for s in _SCHEDULES.split())
    return [*_GOST, "gost-steel", *pe, *asme]


def sizes(standard: str, wall: Amount | None = None) -> list[Size]:
    """A standard's sizes, smallest first, and of one outer diameter the thickest wall first.

    Args:
        standard: "gost3262-55", "gost3262-55-reinforced", "gost3101-46", "gost4015-52",
            "gost5525-50", "gost-steel" (the ordinary steel ones together), "pe-sdr17" and the
            like, or "asme-40" and the like.
        wall: Keep only this wall thickness: metres, text such as "10 mm", or a pint Quantity.
    """
    thickness = None if wall is None else single_value("wall", above_zero("wall", wall))
    name = standard.strip().lower()
    if name not in standard_names():
        raise InputError(f"Unknown sizes {standard!r}. There are: {', '.join(standard_names())}.")
    if name.startswith("pe-"):
        found = _polyethylene(name)
    elif name.startswith("asme-"):
        found = _asme(name)
    elif name == "gost-steel":
        # The middle table overlaps both of the others, which take precedence.
        middle = [size for size in _gost()["gost3101-46"] if 0.165 < (size.outer or 0) < 0.426]
        found = [*_gost()["gost3262-55"], *middle, *_gost()["gost4015-52"]]
    else:
        found = _gost()[name]
    kept = [
        size
        for size in found
        if not thickness or math.isclose(size.wall or 0, thickness, rel_tol=1e-3)
    ]
    if not kept:
        walls = ", ".join(f"{1000 * w:g}" for w in sorted({s.wall for s in found if s.wall}))
        has = f"It has {walls} mm." if walls else "It lists no walls."
        raise InputError(f"{name} has no wall of {1000 * (thickness or 0):g} mm. {has}")
    return sorted(kept, key=lambda size: (size.outer or size.bore, size.bore))


def design_diameter(bore: float) -> float:
    """Tepaks' rule for steel and cast iron, in mm: under 300, one less than the bore."""
    return bore - (bore < 300)


def _size(standard: str, name: str, outer: float, wall: float) -> Size:
    bore = (outer - 2 * wall) / 1000
    return Size(standard, f"{name}{outer:g} × {wall:g}", outer / 1000, wall / 1000, bore, bore)


@cache
def _gost() -> dict[str, list[Size]]:
    """Bores come from the outer diameter and the wall, since one is misprinted."""
    tables: dict[str, list[Size]] = {}
    text = (shipped("datasets") / "published/tepaks_appendix.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        standard = row["standard"] + ("-reinforced" if row["series"] == "reinforced" else "")
        names = [f"DN{row['nominal_mm']}"] if row["nominal_mm"] else []
        outer = wall = None
        if row["outer_mm"]:
            outer, wall = float(row["outer_mm"]), float(row["wall_mm"])
            names.append(f"{outer:g} × {wall:g}")
        bore = outer - 2 * wall if outer and wall else float(row["nominal_mm"])
        metres = (
            outer and outer / 1000,
            wall and wall / 1000,
            bore / 1000,
            design_diameter(bore) / 1000,
        )
        tables.setdefault(standard, []).append(Size(standard, " ".join(names), *metres))
    return tables


def _polyethylene(standard: str) -> list[Size]:
    ratio = 1 + 2 * 10 ** ((4 + _SDR.index(standard.removeprefix("pe-sdr"))) / 10)
    walls = {
        outer: math.ceil(10 * outer / ratio - 1e-9) / 10 for outer in map(int, _PE_OUTER.split())
    }
    # A size whose wall would be much thinner than any that is made is not made.
    return [
        _size(standard, "", outer, max(wall, _PE_LEAST_WALL))
        for outer, wall in walls.items()
        if wall >= 0.9 * _PE_LEAST_WALL
    ]


def _asme(standard: str) -> list[Size]:
    from fluids.piping import schedule_lookup

    nominal, _, outer, wall = schedule_lookup[standard.removeprefix("asme-").upper()]
    return [
        _size(standard, f"NPS {n:g} ", o, w) for n, o, w in zip(nominal, outer, wall, strict=True)
    ]


@dataclass(frozen=True)
class Choice(Result):
    """The smallest size that passes at the fit's estimate.

    Attributes:
        exact: The diameter that would just do.
        at_duty: The size at the flow asked for, with the head that it needs.
        capacity: The flow (m³/s) that it carries with the head at hand.
        probability: The share of the fit's draws at which it passes; None if the fit has none.
        safe: The smallest size that passes at 95% of the draws, if any does.
    """

    size: Size
    exact: Solution
    at_duty: Solution
    capacity: float
    probability: float | None
    safe: Size | None

    @property
    def _lines(self) -> Sequence[Line]:
        return self.exact._lines


@documented
def choose_size(
    fit: FitSource,
    standard: str,
    *,
    flow: Amount,
    head: Amount,
    length: Amount,
    wall: Amount | None = None,
    fluid: str | Fluid | None = None,
    temperature: Amount | None = None,
    pressure: Amount | None = None,
    density: Amount | None = None,
    viscosity: Amount | None = None,
    k_r: Amount | None = None,
    minor_loss: Amount = 0.0,
    allowance: Amount = 0.0,
    outflow: Outflow = "submerged",
    lift: Amount = 0.0,
    fittings: FitSource | Sequence[FitSource] | None = None,
) -> Choice:
    """The smallest standard size that carries one flow with the head at hand.

    {units}

    Args:
        {fit}
        standard: The table of sizes, such as "gost-steel", "pe-sdr17" or "asme-40"; see `sizes`.
        flow: The flow (m³/s).
        head: The head at hand (m), with the lift. It may be a gauge pressure, such as "1.2 bar".
        length: The length of the pipe (m).
        wall: Consider only the sizes with this wall thickness (m).
        {liquid}
        {losses}

    Raises:
        InputError: If no size is large enough.
    """
    line = Line.of(locals())
    duty, at_hand = above_zero("flow", flow, "flow"), head_in_metres(head, line.fluid.density)
    if line.shape(duty, at_hand) or np.isnan(duty + at_hand):
        raise InputError(
            "A size is chosen for one duty at a time: give numbers, not arrays or NaN."
        )
    exact = solution(line, "diameter", head=at_hand, flow=duty)
    listed = [size for size in sizes(standard, wall) if size.design > 2 * line.narrowest()]
    bores, spare = np.array([size.design for size in listed]), at_hand - line.given["lift"]
    passes = line.loss(duty, bores) <= spare
    if not passes.any():
        raise InputError(
            f"No size of {standard} is large enough: the duty needs a bore of "
            f"{1000 * exact.diameter:.4g} mm, and the largest has "
            f"{1000 * bores.max(initial=0):.4g}."
        )
    place, probability, safe = int(passes.argmax()), None, None
    if line.has_intervals:
        drawn = line.drawn()
        loss = np.atleast_2d(drawn.loss(duty, np.maximum(bores, drawn.narrowest())))
        shares = (loss <= spare).mean(axis=0)
        probability = float(shares[place])
        safe = next(
            (size for size, share in zip(listed, shares, strict=True) if share >= 0.95), None
        )
    at_duty = solution(line, "head", flow=duty, diameter=bores[place, ...])
    capacity = solution(line, "flow", head=at_hand, diameter=bores[place, ...]).flow
    warn_of_range(at_duty.warnings)
    return Choice(listed[place], exact, at_duty, float(capacity), probability, safe)
