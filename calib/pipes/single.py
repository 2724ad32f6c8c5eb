"""The three problems of a simple pipeline: its head, its flow and its diameter."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import NDArray

from calib._files import PathLike
from calib.data.named import FitSource
from calib.errors import InputError, warn_of_range
from calib.laws.law import Floats, Indices
from calib.pipes.arguments import Amount, above_zero, documented, head_in_metres, signed
from calib.pipes.inverse import solve_diameter, solve_flow
from calib.pipes.line import Line, Outflow, conveyance, quadratic_friction, zone
from calib.predict import Fit, Fluid
from calib.predict.roots import Roots
from calib.predict.sections import CrossSection, area_factor, shape_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Sought = Literal["head", "flow", "diameter"]
_AT_ONCE = 200  # problems, times the draws: bounds the memory of an interval


class Result:
    """The figures and pages are loaded on first use, since matplotlib is slow to import."""

    @property
    def _lines(self) -> Sequence[Line]:
        """Its pipes, which all carry one fluid."""
        raise NotImplementedError

    @property
    def fluid(self) -> Fluid:
        """The fluid that the result is for."""
        return self._lines[0].fluid

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The fits of the pipes and the fittings that it rests on, each with name and verdict."""
        return tuple(dict.fromkeys(fit for line in self._lines for fit in line.fits))

    def _in_user_units(self) -> AbstractContextManager[None]:
        """Put in force the units that its first pipe was given in."""
        return self._lines[0].in_user_units()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw head against flow with the working point; for a gas, the pressure along the line.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from calib.report.pipes import views

        return views.plot(self, ax)

    def report(self, path: PathLike) -> None:
        """Write the result and its figure as one self-contained HTML page."""
        from calib.report.pipes import views

        views.report(self, path)


def central_interval(drawn: Floats, estimate: float | Floats) -> tuple[Floats, Floats]:
    """Return the 95% interval of draws along the first dimension, widened to hold the estimate.

    All the draws lie on one side of an estimate that is at a bound, such as a roughness of zero.
    """
    low, high = np.quantile(drawn, (0.025, 0.975), axis=0, method="hazen")
    return np.minimum(low, estimate), np.maximum(high, estimate)


@dataclass(frozen=True)
class Solution(Result):
    """A pipe's total head (m), flow (m³/s) and diameter (m), of which `unknown` was solved for.

    Attributes:
        answers: 1, unless the law jumps. With 0 the head falls inside a jump, and the result is at
            the jump. With 2 the result is the lesser flow or the wider pipe.
        other: The second answer, or NaN.
        warnings: What was warned of with `RangeWarning`.
    """

    unknown: Sought
    head: Floats
    flow: Floats
    diameter: Floats
    answers: Indices = field(repr=False)
    other: Floats = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)
    _line: Line = field(repr=False)

    @property
    def _lines(self) -> Sequence[Line]:
        return [self._line]

    @property
    def speed(self) -> Floats:
        """The mean speed (m/s)."""
        return self.flow / self._line.area(self.diameter)

    @property
    def reynolds(self) -> Floats:
        """On the diameter, which for a duct is the hydraulic one."""
        return self._reynolds * shape_factor(self._line.section)

    @property
    def _reynolds(self) -> Floats:
        return self._line.reynolds(self.flow, self.diameter)[()]

    @cached_property
    def friction_factor(self) -> Floats:
        return self._line.friction(np.asarray(self._reynolds), self.diameter)[()]

    @property
    def zone(self) -> NDArray[np.str_]:
        """One of laminar, critical, smooth, transition and rough."""
        return zone(self._line, self._reynolds, self.diameter)[()]

    @property
    def phi(self) -> Floats:
        """φ = λ/λ_q; NaN for a law with no quadratic zone."""
        return self.friction_factor / quadratic_friction(self._line, self.diameter)

    @property
    def conveyance(self) -> Floats:
        """K (m³/s) of Q = K√i, at this flow."""
        return conveyance(self.friction_factor, self.diameter)[()] * area_factor(self._line.section)

    @property
    def resistance(self) -> Floats:
        """A (s²/m⁶) of i = AQ², at this flow."""
        with np.errstate(divide="ignore"):
            return self.conveyance**-2

    def long_from(self, share: float = 0.02) -> Floats:
        """The length beyond which these local losses cut the flow by less than `share`.

        From eq. 19 of the Kyiv paper, at this λ.
        """
        if not 0 < share < 1:
            raise InputError(f"share must lie between 0 and 1, not {share}.")
        equivalent = self._line.local(self._reynolds) * self.diameter / self.friction_factor
        return np.asarray(equivalent / ((1 - share) ** -2 - 1))[()]

    def interval(self) -> tuple[Floats, Floats]:
        """The 95% interval of the unknown, from the uncertainty of the fit's coefficients."""
        shape = np.shape(self.head)
        line, ends = self._line.flat(shape), np.empty((2, np.size(self.head)))
        known = [np.ravel(x) for x in (self.head, self.flow, self.diameter)]
        answer = np.ravel(getattr(self, self.unknown))
        for start in range(0, ends.shape[1], _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            drawn = solve(line.take(part).drawn(), self.unknown, *(x[part] for x in known))
            ends[:, part] = central_interval(np.atleast_2d(drawn.first), answer[part])
        return ends[0].reshape(shape)[()], ends[1].reshape(shape)[()]


@dataclass(frozen=True)
class Curve:
    """The head that one pipe needs at each flow, and its 95% band if the fit has one."""

    diameter: float
    flows: Floats
    heads: Floats
    band: tuple[Floats, Floats] | None


def characteristic_curves(solved: Solution, most: int) -> list[Curve]:
    """A curve for each different pipe among the cases, or none if there are more than `most`."""
    line, bores = solved._line.flat(np.shape(solved.head)), np.ravel(solved.diameter)
    pipes = np.column_stack(np.broadcast_arrays(bores, *line.given.values()))
    firsts = np.sort(np.unique(pipes, axis=0, return_index=True)[1])
    known = np.nan_to_num(np.ravel(solved.flow))
    flows = 1.4 * np.linspace(min(known.min(), 0.0), max(known.max(), 0.0) or 1e-3, 120)
    curves = []
    for place in firsts if len(firsts) <= most else ():
        one, bore, band = line.take(slice(place, place + 1)), bores[place, ...], None
        heads = one.given["lift"] + one.loss(flows, bore)
        if line.has_intervals:
            drawn = one.drawn()
            losses = drawn.loss(flows, np.maximum(bore, drawn.narrowest()))
            band = central_interval(one.given["lift"] + np.atleast_2d(losses), heads)
        curves.append(Curve(float(bore), flows, heads, band))
    return curves


def solve(line: Line, unknown: Sought, head: Floats, flow: Floats, diameter: Floats) -> Roots:
    """The unknown from the other two."""
    shape, loss = line.shape(head, flow, diameter), head - line.given["lift"]
    if line.free and ((loss if unknown == "flow" else flow) < 0).any():
        raise InputError(
            "A free outflow cannot run backwards: the head must cover the lift, and the flow "
            "cannot be negative."
        )
    if unknown == "flow":
        return solve_flow(line, loss, diameter)
    if unknown == "diameter":
        return solve_diameter(line, loss, flow)
    total = line.given["lift"] + line.loss(flow, diameter)
    return Roots(total, np.full(shape, np.nan), np.ones(shape, np.intp))


def solution(line: Line, unknown: Sought, **known: Floats) -> Solution:
    """The result, with its warnings kept and not yet issued."""
    roots = solve(line, unknown, **{unknown: np.zeros(()), **known})
    values = {**known, unknown: roots.first}
    head, flow, diameter = np.broadcast_arrays(*(values[n] for n in ("head", "flow", "diameter")))
    messages = line.breaches(flow, diameter)
    for count, words in (
        (0, "no {} gives this head exactly. The result is at the jump"),
        (2, "two {}s give this head. The result is the safer one"),
    ):
        if (found := roots.count == count).any():
            share = f" in {found.sum():,} of {found.size:,} cases" if found.size > 1 else ""
            place = f"Re {line.reynolds(flow, diameter)[found][0]:.4g}"
            messages.append(
                f"The law {line.law.name} jumps near {place}, so{share} {words.format(unknown)}."
            )
    return Solution(
        unknown,
        head[()],
        flow[()],
        diameter[()],
        roots.count[()],
        roots.second[()],
        tuple(messages),
        line,
    )


def _bore(line: Line, diameter: Amount | None) -> Floats:
    if line.section:
        return np.asarray(line.section.hydraulic_diameter)
    if diameter is None:
        raise InputError("Give the --diameter, or a duct's --section.")
    return above_zero("diameter", diameter)


def _warned(result: Solution) -> Solution:
    warn_of_range(result.warnings, stacklevel=3)
    return result


@documented
def head(
    fit: FitSource,
    *,
    flow: Amount,
    diameter: Amount | None = None,
    section: str | CrossSection | None = None,
    length: Amount,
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
) -> Solution:
    """The head that drives a flow: the lift, the friction and the local losses.

    {units} Arrays broadcast.

    Args:
        {fit}
        flow: The flow (m³/s).
        diameter: The bore (m).
        section: In its place, a duct's, such as "rectangle 60 mm x 10 mm".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `head` is the answer, and `interval()` the 95% interval.
    """
    line = Line.of(locals())
    known = {"flow": signed("flow", flow, "flow"), "diameter": _bore(line, diameter)}
    return _warned(solution(line, "head", **known))


@documented
def flow(
    fit: FitSource,
    *,
    head: Amount,
    diameter: Amount | None = None,
    section: str | CrossSection | None = None,
    length: Amount,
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
) -> Solution:
    """The flow that a head drives. It is negative where the head is under the lift.

    {units} Arrays broadcast.

    Args:
        {fit}
        head: The head at hand (m), with the lift. It may be a gauge pressure, such as "1.2 bar".
        diameter: The bore (m).
        section: In its place, a duct's, such as "rectangle 60 mm x 10 mm".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `flow` is the answer, and `interval()` the 95% interval.
    """
    line = Line.of(locals())
    known = {
        "head": head_in_metres(head, line.fluid.density),
        "diameter": _bore(line, diameter),
    }
    return _warned(solution(line, "flow", **known))


@documented
def diameter(
    fit: FitSource,
    *,
    flow: Amount,
    head: Amount,
    length: Amount,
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
) -> Solution:
    """The bore that carries a flow with a head.

    {units} Arrays broadcast.

    Args:
        {fit}
        flow: The flow (m³/s).
        head: The head at hand (m), with the lift. It may be a gauge pressure, such as "1.2 bar".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `diameter` is the answer, and `interval()` the 95% interval.
    """
    line = Line.of(locals())
    known = {"flow": signed("flow", flow, "flow"), "head": head_in_metres(head, line.fluid.density)}
    return _warned(solution(line, "diameter", **known))
