"""Tables of standard pipe sizes, and the choice of the smallest size that carries a flow.

The GOST sizes of steel and cast iron come from the appendix of Tepaks (1958). The polyethylene
sizes are computed from the standard dimension ratio (SDR), which is the outer diameter divided by
the wall. The ASME schedules come from the `fluids` package.
"""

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
# The outer diameters (m) of the largest pipe of GOST 3262-55 and the smallest of GOST 4015-52.
_LARGEST_GOST3262, _SMALLEST_GOST4015 = 0.165, 0.426
# Below this bore (mm), Tepaks takes the design diameter to be 1 mm less than the bore.
_FULL_BORE_FROM = 300
# The outer diameters of polyethylene pipes (mm).
_PE_OUTER = (
    "20 25 32 40 50 63 75 90 110 125 140 160 180 200 225 250 280 315 355 400 450 500 560 630 710 "
    "800 900 1000 1200 1400"
)
# Each SDR is 2S + 1, rounded, where S = 10^(n/10) and n runs from 4 upwards.
_SDR = ("6", "7.4", "9", "11", "13.6", "17", "21", "26", "33", "41")
_PE_LEAST_WALL = 2.0  # No polyethylene wall is thinner than this (mm).
# A size is listed only if its computed wall is at least this share of the least wall.
_PE_LEAST_WALL_SHARE = 0.9
_SCHEDULES = "5 10 20 30 40 60 80 100 120 140 160 std xs xxs 5s 10s 40s 80s"
# A size is safe if it carries the flow at this share of the draws, or more.
_SAFE_PROBABILITY = 0.95

# The three materials that Reshetnikova compares. Each fit's name maps to its table of sizes.
MATERIALS = {
    "reshetnikova/new-steel": "gost-steel",
    "reshetnikova/used-steel": "gost-steel",
    "reshetnikova/pe": "pe-sdr17",
}


@dataclass(frozen=True)
class Size:
    """One standard size of pipe.

    Attributes:
        standard: The name of the table that lists the size.
        name: The size's designation, such as "DN100", or "110 × 6.6" for the outer diameter and the
            wall in mm.
        outer: The outer diameter (m). It is None for cast iron.
        wall: The wall's thickness (m). It is None for cast iron.
        bore: The inside diameter (m).
        design: The diameter to calculate with (m). It is the bore, except that it is 1 mm less for
            GOST steel and cast iron with a bore under 300 mm.

    Examples:
        >>> from calib import pipes
        >>> size = pipes.sizes("gost5525-50")[0]
        >>> size.name, size.bore, size.design
        ('DN50', 0.05, 0.049)
    """

    standard: str
    name: str
    outer: float | None
    wall: float | None
    bore: float
    design: float


def standard_names() -> list[str]:
    """Return the name of every table that `sizes` accepts."""
    pe, asme = (f"pe-sdr{sdr}" for sdr in _SDR), (f"asme-{s}" for s in _SCHEDULES.split())
    return [*_GOST, "gost-steel", *pe, *asme]


def sizes(standard: str, wall: Amount | None = None) -> list[Size]:
    """List the sizes of a standard.

    Args:
        standard: The table's name. For steel it is "gost3262-55", "gost3262-55-reinforced",
            "gost3101-46", "gost4015-52", "gost-steel" (these together, without the reinforced
            series), or a schedule such as "asme-40". For cast iron it is "gost5525-50", and for
            polyethylene a name such as "pe-sdr17".
        wall: If given, only the sizes with this wall thickness are listed. It is a number of
            metres, text such as "10 mm", or a pint Quantity.

    Returns:
        The sizes, smallest first. Among sizes of one outer diameter, the thickest wall comes first.

    Raises:
        InputError: If the standard is unknown, or has no size with that wall.

    Examples:
        >>> from calib import pipes
        >>> [size.name for size in pipes.sizes("pe-sdr17")[:3]]
        ['32 × 2', '40 × 2.4', '50 × 3']
    """
    thickness = None if wall is None else single_value("wall", above_zero("wall", wall))
    name = standard.strip().lower()
    if name not in standard_names():
        raise InputError(f"Unknown sizes {standard!r}. There are: {', '.join(standard_names())}.")
    if name.startswith("pe-"):
        listed = _polyethylene(name)
    elif name.startswith("asme-"):
        listed = _asme(name)
    elif name == "gost-steel":
        # The middle table overlaps both of the others, which take precedence.
        middle = [
            size
            for size in _gost()["gost3101-46"]
            if _LARGEST_GOST3262 < (size.outer or 0) < _SMALLEST_GOST4015
        ]
        listed = [*_gost()["gost3262-55"], *middle, *_gost()["gost4015-52"]]
    else:
        listed = _gost()[name]
    matching = [
        size
        for size in listed
        if not thickness or math.isclose(size.wall or 0, thickness, rel_tol=1e-3)
    ]
    if not matching:
        walls = ", ".join(f"{1000 * w:g}" for w in sorted({s.wall for s in listed if s.wall}))
        available = f"It has {walls} mm." if walls else "It lists no walls."
        raise InputError(f"{name} has no wall of {1000 * (thickness or 0):g} mm. {available}")
    return sorted(matching, key=lambda size: (size.outer or size.bore, size.bore))


def design_diameter(bore: float) -> float:
    """Return the diameter to calculate with for steel or cast iron, by Tepaks' rule.

    Args:
        bore: The inside diameter (mm).

    Returns:
        The design diameter (mm). It is 1 mm less than a bore under 300 mm, and otherwise the bore.
    """
    return bore - (bore < _FULL_BORE_FROM)


def _size(standard: str, prefix: str, outer: float, wall: float) -> Size:
    """Build a size whose design diameter is its bore. `outer` and `wall` are in mm."""
    bore = (outer - 2 * wall) / 1000
    return Size(standard, f"{prefix}{outer:g} × {wall:g}", outer / 1000, wall / 1000, bore, bore)


@cache
def _gost() -> dict[str, list[Size]]:
    """Read the GOST sizes from Tepaks' appendix.

    A steel bore is computed from the outer diameter and the wall, since one printed bore is wrong.

    Returns:
        The sizes of each table in their printed order, by the table's name.
    """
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
    """Compute the sizes of polyethylene pipe for one SDR.

    Args:
        standard: The table's name, such as "pe-sdr17".

    Returns:
        The sizes. Each wall is the outer diameter divided by the unrounded SDR, and is rounded up
        to 0.1 mm.
    """
    ratio = 1 + 2 * 10 ** ((4 + _SDR.index(standard.removeprefix("pe-sdr"))) / 10)
    walls = {
        outer: math.ceil(10 * outer / ratio - 1e-9) / 10 for outer in map(int, _PE_OUTER.split())
    }
    # A wall just under the least one is raised to it. A size with a much thinner wall is not made.
    return [
        _size(standard, "", outer, max(wall, _PE_LEAST_WALL))
        for outer, wall in walls.items()
        if wall >= _PE_LEAST_WALL_SHARE * _PE_LEAST_WALL
    ]


def _asme(standard: str) -> list[Size]:
    """Return the sizes of a schedule such as "asme-40", from the `fluids` package."""
    from fluids.piping import schedule_lookup

    nominal, _, outer, wall = schedule_lookup[standard.removeprefix("asme-").upper()]
    return [
        _size(standard, f"NPS {n:g} ", o, w) for n, o, w in zip(nominal, outer, wall, strict=True)
    ]


@dataclass(frozen=True)
class Choice(Result):
    """The standard size that `choose_size` picked, with its margin and its reliability.

    Attributes:
        size: The smallest size that carries the flow, with the fit's parameters at their estimates.
        exact: The solution for the diameter that would need exactly the available head.
        at_duty: The solution for the head that the chosen size needs at the required flow.
        capacity: The flow (m³/s) that the chosen size carries with the available head.
        probability: The share of the fits' draws at which the chosen size carries the flow. It is
            None if no fit has an uncertainty.
        safe: The smallest size that carries the flow at 95% of the draws or more. It is None if no
            size does, or if no fit has an uncertainty.

    Examples:
        >>> from calib import pipes
        >>> iron = "tepaks-1958/used-cast-iron"
        >>> choice = pipes.choose_size(iron, "gost5525-50", flow=0.04, head=10, length=1000)
        >>> print(f"{1000 * choice.exact.diameter:.0f} mm would do")
        214 mm would do
        >>> print(f"{choice.size.name} needs {choice.at_duty.head:.1f} m")
        DN250 needs 4.6 m
    """

    size: Size
    exact: Solution
    at_duty: Solution
    capacity: float
    probability: float | None
    safe: Size | None

    @property
    def _lines(self) -> Sequence[Line]:
        """The one pipeline that was sized."""
        return self.exact._lines


@documented
def choose_size(  # noqa: D417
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
    """Choose the smallest standard size that carries one flow with the available head.

    Of several walls for that outer diameter, the thickest that will do is chosen.

    {units}

    Args:
        {fit}
        standard: The table of sizes, such as "gost-steel", "pe-sdr17" or "asme-40"; see `sizes`.
        flow: The required flow (m³/s).
        head: The available head (m), including the lift. It may be a gauge pressure, such as "1.2
            bar".
        length: The length of the pipe (m).
        wall: If given, only the sizes with this wall thickness (m) are considered.
        {liquid}
        {losses}

    Returns:
        The chosen size, with its capacity and the probability that it carries the flow.

    Raises:
        InputError: If no size is large enough, or an argument is impossible or is an array.

    Warns:
        RangeWarning: If the chosen size at that flow lies outside the range of a fit or of its law.

    Examples:
        >>> from calib import pipes
        >>> duty = {"flow": "50 L/s", "head": "2.6 m", "length": "1 km"}
        >>> choice = pipes.choose_size("tepaks-1958/used-steel", "gost-steel", wall="10 mm", **duty)
        >>> print(f"{choice.size.name} carries {1000 * choice.capacity:.0f} L/s")
        325 × 10 carries 52 L/s
    """
    line = Line.of(locals())
    required_flow, available_head = (
        above_zero("flow", flow, "flow"),
        head_in_metres(head, line.fluid.density),
    )
    if line.shape(required_flow, available_head) or np.isnan(required_flow + available_head):
        raise InputError(
            "A size is chosen for one duty at a time: give numbers, not arrays or NaN."
        )
    exact = solution(line, "diameter", head=available_head, flow=required_flow)
    candidates = [size for size in sizes(standard, wall) if size.design > 2 * line.narrowest()]
    bores, allowed_loss = (
        np.array([size.design for size in candidates]),
        available_head - line.given["lift"],
    )
    passes = line.loss(required_flow, bores) <= allowed_loss
    if not passes.any():
        raise InputError(
            f"No size of {standard} is large enough: the duty needs a bore of "
            f"{1000 * exact.diameter:.4g} mm, and the largest has "
            f"{1000 * bores.max(initial=0):.4g}."
        )
    chosen, probability, safe = int(passes.argmax()), None, None
    if line.has_intervals:
        drawn = line.drawn()
        loss = np.atleast_2d(drawn.loss(required_flow, np.maximum(bores, drawn.narrowest())))
        probabilities = (loss <= allowed_loss).mean(axis=0)
        probability = float(probabilities[chosen])
        safe = next(
            (
                size
                for size, pass_rate in zip(candidates, probabilities, strict=True)
                if pass_rate >= _SAFE_PROBABILITY
            ),
            None,
        )
    at_duty = solution(line, "head", flow=required_flow, diameter=bores[chosen, ...])
    capacity = solution(line, "flow", head=available_head, diameter=bores[chosen, ...]).flow
    warn_of_range(at_duty.warnings)
    return Choice(candidates[chosen], exact, at_duty, float(capacity), probability, safe)
