"""The three problems of a single pipeline: to find its head, its flow or its diameter.

Each problem solves H = lift + (λL/D + Σζ + α)·V²/2g for one unknown; see `calib.pipes.line`. An
interval is found by solving the problem again at each draw of the fits, and taking quantiles of the
answers. The module also holds `Result`, the base class of every pipeline result.
"""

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
# An interval is computed for this many cases at a time, each at every draw, to bound the memory.
_CASES_AT_ONCE = 200


class Result:
    """The base of the pipeline results. It gives their fluid, their fits, a figure and a report.

    The code for figures and reports is imported on first use, since matplotlib is slow to import.
    """

    @property
    def _lines(self) -> Sequence[Line]:
        """The pipelines of the result, which all carry one fluid."""
        raise NotImplementedError

    @property
    def fluid(self) -> Fluid:
        """The fluid that the result is for."""
        return self._lines[0].fluid

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The distinct fits of the pipes and the fittings. Each has its `name` and `verdict`."""
        return tuple(dict.fromkeys(fit for line in self._lines for fit in line.fits))

    def _in_user_units(self) -> AbstractContextManager[None]:
        """Return a context in which quantities are shown in the units of the first pipe."""
        return self._lines[0].in_user_units()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the head against the flow, and mark the working point.

        For a gas line, the figure shows the pressure along the line instead.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes that were drawn on.

        Raises:
            InputError: If the result is a gas line that was solved for arrays.

        Examples:
            >>> from calib import pipes
            >>> solved = pipes.flow("tepaks-1958/used-steel", head=10, diameter=0.2, length=850)
            >>> solved.plot().get_ylabel()
            'Head (m)'
        """
        from calib.report.pipes import views

        return views.plot(self, ax)

    def report(self, path: PathLike) -> None:
        """Write the result and its figure as one self-contained HTML page.

        Args:
            path: The file to write. Its name must end in .html.

        Raises:
            InputError: If the result was solved for arrays, or the file cannot be written or would
                replace an input.

        Examples:
            >>> from calib import pipes
            >>> solved = pipes.flow("tepaks-1958/used-steel", head=10, diameter=0.2, length=850)
            >>> solved.report("pipe.html")
        """
        from calib.report.pipes import views

        views.report(self, path)


def central_interval(drawn: Floats, estimate: float | Floats) -> tuple[Floats, Floats]:
    """Return the central 95% interval of some draws, widened if need be to cover the estimate.

    The widening matters for an estimate at a bound, such as a roughness of zero, because all the
    draws then lie on one side of it.

    Args:
        drawn: The quantity at each draw, with the draws along the first axis.
        estimate: The quantity at the estimate. It broadcasts with one draw.

    Returns:
        The low and the high end, without the axis of the draws.
    """
    low, high = np.quantile(drawn, (0.025, 0.975), axis=0, method="hazen")
    return np.minimum(low, estimate), np.maximum(high, estimate)


@dataclass(frozen=True)
class Solution(Result):
    """A solved pipeline, as `head`, `flow` and `diameter` return it.

    Each quantity is a number, or an array in the shape to which the arguments broadcast.

    Attributes:
        unknown: The quantity that was solved for: "head", "flow" or "diameter".
        head: The total head (m), which is the lift plus all the losses.
        flow: The flow (m³/s).
        diameter: The bore, or a duct's hydraulic diameter (m).
        answers: The number of exact solutions, which is 1 unless the law jumps. If it is 0, the
            head falls inside a jump, and the result is at the jump. If it is 2, the result is the
            safer solution: the lesser flow or the wider pipe.
        other: The second solution for the unknown where there are two, and otherwise NaN.
        warnings: The messages of the `RangeWarning`, if there was one.

    Examples:
        >>> from calib import pipes
        >>> iron = "tepaks-1958/used-cast-iron"
        >>> solved = pipes.flow(iron, head=2.27, diameter=0.199, length=1000)
        >>> print(f"{solved.speed:.2f} m/s, λ = {solved.friction_factor:.4f}, {solved.zone}")
        0.48 m/s, λ = 0.0391, transition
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
        """The one pipeline that was solved."""
        return [self._line]

    @property
    def speed(self) -> Floats:
        """The mean speed (m/s)."""
        return self.flow / self._line.area(self.diameter)

    @property
    def reynolds(self) -> Floats:
        """The Reynolds number, based on the bore or on a duct's hydraulic diameter."""
        return self._reynolds * shape_factor(self._line.section)

    @property
    def _reynolds(self) -> Floats:
        """The Reynolds number at which the law is evaluated. For a duct it is Jones's."""
        return self._line.reynolds(self.flow, self.diameter)[()]

    @cached_property
    def friction_factor(self) -> Floats:
        """Darcy's friction factor λ."""
        return self._line.friction(np.asarray(self._reynolds), self.diameter)[()]

    @property
    def zone(self) -> NDArray[np.str_]:
        """The regime: "laminar", "critical", "smooth", "transition" (partly rough) or "rough"."""
        return zone(self._line, self._reynolds, self.diameter)[()]

    @property
    def phi(self) -> Floats:
        """φ = λ/λ_q, where λ_q is the limit of λ at high Re. It is NaN if the law has no limit."""
        return self.friction_factor / quadratic_friction(self._line, self.diameter)

    @property
    def conveyance(self) -> Floats:
        """The conveyance K (m³/s) at this flow, such that Q = K√i at the friction gradient i."""
        return conveyance(self.friction_factor, self.diameter)[()] * area_factor(self._line.section)

    @property
    def resistance(self) -> Floats:
        """The specific resistance A (s²/m⁶) at this flow, such that the gradient is i = AQ²."""
        with np.errstate(divide="ignore"):
            return self.conveyance**-2

    def long_from(self, share: float = 0.02) -> Floats:
        """Return the length beyond which the local losses reduce the flow by less than a share.

        The length is (Σζ + α)·D/λ / ((1 − share)⁻² − 1), at this solution's λ. This follows from
        eq. 19 of *Calculation of pressure pipelines by velocity and flow characteristics* (Kyiv
        National University of Construction and Architecture).

        Args:
            share: The relative reduction of the flow, between 0 and 1.

        Returns:
            The length (m). It is 0 for a pipe with no local losses.

        Raises:
            InputError: If the share is not between 0 and 1.

        Examples:
            In a pipe of that length, a head drives 2% less flow than without the local losses.

            >>> from calib import pipes
            >>> steel, pipe = "tepaks-1958/used-steel", {"flow": 0.1, "diameter": 0.2}
            >>> solved = pipes.head(steel, **pipe, length=100, minor_loss=6)
            >>> length = solved.long_from(0.02)
            >>> head = pipes.head(steel, **pipe, length=length).head
            >>> reduced = pipes.flow(steel, head=head, diameter=0.2, length=length, minor_loss=6)
            >>> print(f"{length:.0f} m, {reduced.flow:.3f} m³/s")
            847 m, 0.098 m³/s
        """
        if not 0 < share < 1:
            raise InputError(f"share must lie between 0 and 1, not {share}.")
        equivalent_length = (
            self._line.local_coefficient(self._reynolds) * self.diameter / self.friction_factor
        )
        return np.asarray(equivalent_length / ((1 - share) ** -2 - 1))[()]

    def interval(self) -> tuple[Floats, Floats]:
        """Return the 95% interval of the unknown, from the uncertainty of the fits' parameters.

        Returns:
            The low and the high end, each in the unit and the shape of the unknown.

        Raises:
            InputError: If no fit has an uncertainty, as with published coefficients.

        Examples:
            >>> import calib
            >>> from calib import pipes
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> solved = pipes.flow(fit, head=8, diameter=0.2, length=850)
            >>> "{:.3f} to {:.3f} m³/s".format(*solved.interval())
            '0.036 to 0.038 m³/s'
        """
        shape = np.shape(self.head)
        line, ends = self._line.flat(shape), np.empty((2, np.size(self.head)))
        known = [np.ravel(x) for x in (self.head, self.flow, self.diameter)]
        answer = np.ravel(getattr(self, self.unknown))
        for start in range(0, ends.shape[1], _CASES_AT_ONCE):
            cases = slice(start, start + _CASES_AT_ONCE)
            drawn = solve(line.take(cases).drawn(), self.unknown, *(x[cases] for x in known))
            ends[:, cases] = central_interval(np.atleast_2d(drawn.first), answer[cases])
        return ends[0].reshape(shape)[()], ends[1].reshape(shape)[()]


@dataclass(frozen=True)
class Curve:
    """The characteristic curve of one pipe: the head that it needs at each flow.

    Attributes:
        diameter: The bore (m).
        flows: The flows (m³/s), in rising order.
        heads: The total head (m) at each flow.
        band: The low and the high end of each head's 95% interval, or None if no fit has an
            uncertainty.
    """

    diameter: float
    flows: Floats
    heads: Floats
    band: tuple[Floats, Floats] | None


def characteristic_curves(solved: Solution, max_curves: int) -> list[Curve]:
    """Compute the characteristic curve of each distinct pipe among the cases of a solution.

    Cases that differ only in their flow and head are the same pipe.

    Args:
        solved: The solution, of one case or of many.
        max_curves: The greatest number of curves that the caller can draw.

    Returns:
        The curves in the order of the cases, or an empty list if there would be too many. Their
        flows run from zero to 1.4 times the extreme flows of the solution.
    """
    line, bores = solved._line.flat(np.shape(solved.head)), np.ravel(solved.diameter)
    pipes = np.column_stack(np.broadcast_arrays(bores, *line.given.values()))
    first_cases = np.sort(np.unique(pipes, axis=0, return_index=True)[1])
    solved_flows = np.nan_to_num(np.ravel(solved.flow))
    flows = 1.4 * np.linspace(
        min(solved_flows.min(), 0.0), max(solved_flows.max(), 0.0) or 1e-3, 120
    )
    curves = []
    for case in first_cases if len(first_cases) <= max_curves else ():
        pipe, bore, band = line.take(slice(case, case + 1)), bores[case, ...], None
        heads = pipe.given["lift"] + pipe.loss(flows, bore)
        if line.has_intervals:
            drawn = pipe.drawn()
            losses = drawn.loss(flows, np.maximum(bore, drawn.narrowest()))
            band = central_interval(pipe.given["lift"] + np.atleast_2d(losses), heads)
        curves.append(Curve(float(bore), flows, heads, band))
    return curves


def solve(line: Line, unknown: Sought, head: Floats, flow: Floats, diameter: Floats) -> Roots:
    """Solve a pipeline for one of its head, its flow and its diameter, given the other two.

    Args:
        line: The pipeline.
        unknown: The quantity to solve for. The argument of that name is only a placeholder, which
            must broadcast with the others.
        head: The total head (m), with the lift.
        flow: The flow (m³/s).
        diameter: The bore (m).

    Returns:
        The values of the unknown, with the number of solutions in each case.

    Raises:
        InputError: If a free outflow would run backwards, or the problem has no solution.
    """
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
    """Solve a pipeline, and collect its warnings without issuing them.

    Args:
        line: The pipeline.
        unknown: The quantity to solve for.
        **known: The other two of `head` (m), `flow` (m³/s) and `diameter` (m).

    Returns:
        The solution. Its warnings name each limit of a fit that is exceeded, and any jump of the
        law that leaves no exact solution or two.
    """
    roots = solve(line, unknown, **{unknown: np.zeros(()), **known})
    values = {**known, unknown: roots.first}
    head, flow, diameter = np.broadcast_arrays(*(values[n] for n in ("head", "flow", "diameter")))
    messages = line.breaches(flow, diameter)
    for count, words in (
        (0, "no {} gives this head exactly. The result is at the jump"),
        (2, "two {}s give this head. The result is the safer one"),
    ):
        if (is_affected := roots.count == count).any():
            in_cases = (
                f" in {is_affected.sum():,} of {is_affected.size:,} cases"
                if is_affected.size > 1
                else ""
            )
            where = f"Re {line.reynolds(flow, diameter)[is_affected][0]:.4g}"
            messages.append(
                f"The law {line.law.name} jumps near {where}, so{in_cases} {words.format(unknown)}."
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
    """Return a duct's hydraulic diameter, or else the checked bore that the user gave (m)."""
    if line.section:
        return np.asarray(line.section.hydraulic_diameter)
    if diameter is None:
        raise InputError("Give the --diameter, or a duct's --section.")
    return above_zero("diameter", diameter)


def _warned(result: Solution) -> Solution:
    """Issue a solution's warnings, attributed to the user's call, and return the solution."""
    warn_of_range(result.warnings, stacklevel=3)
    return result


@documented
def head(  # noqa: D417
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
    """Compute the head that drives a flow: the lift, the friction and the local losses.

    {units} Arrays broadcast.

    Args:
        {fit}
        flow: The flow (m³/s).
        diameter: The bore (m).
        section: In place of the bore, a duct's cross-section, such as "rectangle 60 mm x 10 mm".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `head` is the answer, and its `interval()` is the 95% interval.

    Raises:
        InputError: If an argument is impossible or missing, or a free outflow would run backwards.

    Warns:
        RangeWarning: If a case lies outside the range of a fit or of its law.

    Examples:
        Laminar flow follows the Hagen-Poiseuille equation. Here it loses 128·ν·L·Q/(π·g·D⁴) = 0.665
        m, on top of the lift.

        >>> from calib import pipes
        >>> from calib.predict import from_law
        >>> wall = from_law("colebrook", k_e=1e-4)
        >>> solved = pipes.head(wall, flow=1e-3, diameter=0.05, length=10, viscosity=1e-4, lift=2)
        >>> print(f"{solved.head:.3f} m, {solved.zone}")
        2.665 m, laminar
    """
    line = Line.of(locals())
    known = {"flow": signed("flow", flow, "flow"), "diameter": _bore(line, diameter)}
    return _warned(solution(line, "head", **known))


@documented
def flow(  # noqa: D417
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
    """Find the flow that a head drives. The flow is negative where the head is less than the lift.

    {units} Arrays broadcast.

    Args:
        {fit}
        head: The available head (m), including the lift. It may be a gauge pressure, such as "1.2
            bar".
        diameter: The bore (m).
        section: In place of the bore, a duct's cross-section, such as "rectangle 60 mm x 10 mm".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `flow` is the answer, and its `interval()` is the 95% interval.

    Raises:
        InputError: If an argument is impossible or missing, or a free outflow would run backwards.

    Warns:
        RangeWarning: If a case lies outside the range of a fit or of its law, or if a jump of the
            law leaves no exact solution or two.

    Examples:
        >>> from calib import pipes
        >>> steel = "tepaks-1958/used-steel"
        >>> solved = pipes.flow(steel, head=[5, 10, 20], diameter="8 in", length=850, minor_loss=6)
        >>> solved.flow.round(3)
        array([0.026, 0.037, 0.053])
    """
    line = Line.of(locals())
    known = {
        "head": head_in_metres(head, line.fluid.density),
        "diameter": _bore(line, diameter),
    }
    return _warned(solution(line, "flow", **known))


@documented
def diameter(  # noqa: D417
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
    """Find the bore that carries a flow with the available head.

    {units} Arrays broadcast.

    Args:
        {fit}
        flow: The flow (m³/s).
        head: The available head (m), including the lift. It may be a gauge pressure, such as "1.2
            bar".
        length: The length of the pipe (m).
        {liquid}
        {losses}

    Returns:
        The solution, in SI. Its `diameter` is the answer, and its `interval()` is the 95% interval.

    Raises:
        InputError: If an argument is impossible, or no bore carries that flow with that head.

    Warns:
        RangeWarning: If a case lies outside the range of a fit or of its law, or if a jump of the
            law leaves no exact solution or two.

    Examples:
        >>> from calib import pipes
        >>> solved = pipes.diameter("tepaks-1958/used-steel", flow="50 L/s", head=2.6, length=1000)
        >>> print(f"{1000 * solved.diameter:.0f} mm")
        300 mm
    """
    line = Line.of(locals())
    known = {"flow": signed("flow", flow, "flow"), "head": head_in_metres(head, line.fluid.density)}
    return _warned(solution(line, "diameter", **known))
