"""The predictions of a fit: λ, head loss, pressure drop and flow, with their intervals.

A confidence interval comes from the fit's draws. The law is evaluated at each draw, and the
quantiles of ln λ are taken. A prediction interval adds the scatter of a new reading in quadrature.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from calib.errors import InputError, warn_of_range
from calib.laws import Law
from calib.laws.averaged import AUTO, drift_factor
from calib.laws.fittings import FITTING
from calib.laws.law import GRAVITY, Floats, positive, within
from calib.predict import joint, regimes
from calib.predict.estimate import Z_95
from calib.predict.fluid import DEFAULT_WATER, Fluid, is_like_water
from calib.predict.records import FitRecord, TestedPipe, Uncertainty
from calib.predict.scatter import reading_interval
from calib.predict.sections import CrossSection, flow_area, shape_factor

IntervalKind = Literal["confidence", "prediction"]
Bore = ArrayLike | CrossSection
Values = Mapping[str, float | Floats]  # the law's parameters by name, perhaps as columns of draws

USUAL_LEVEL = 0.95
_POINTS_AT_ONCE = 256  # times the number of draws, this bounds the memory of an interval
_LEAST_DRAWS_OUTSIDE = 4  # an interval that leaves fewer outside it is extrapolated instead
_TINY = 1e-300  # keeps 64/Re finite at no flow, and a logarithm finite at no loss
_LOG_REYNOLDS_LIMITS = -140.0, 40.0  # of ln Re, where a flow is sought; no real flow lies beyond
_USUAL_FRICTION = 0.02  # a λ that is near most pipes', from which the search for a flow starts
# Past this share of a gas's absolute pressure, a constant density is in error by over 5%.
_MOST_GAS_DROP = 0.1


@dataclass(frozen=True)
class _Pipe:
    """The checked arguments of a prediction. All the arrays broadcast.

    Attributes:
        diameter: The bore, or a duct's hydraulic diameter (m).
        size: That diameter in the unit of the law's roughness.
        viscosity: The kinematic viscosity (m²/s), times `shape_factor`.
        shape_factor: Re on the hydraulic diameter over Jones's Re. It is 1 for a round pipe.
        reynolds_per_flow: Jones's Re at a flow of 1 m³/s.
        resistance: The head loss (m) at that flow if λ were 1.
        tested: The draws to use if this is the tested pipe itself.
    """

    diameter: Floats
    size: Floats
    viscosity: Floats
    shape_factor: float
    reynolds_per_flow: Floats
    resistance: Floats
    tested: TestedPipe | None


class Predictor:
    """The predictions that follow from a fit's record. `Fit` inherits them all.

    Attributes:
        record: The whole fit, as typed records.
    """

    def __init__(self, record: FitRecord, law: Law) -> None:
        self.record, self._law = record, law
        lengths = {parameter.name for parameter in law.parameters if parameter.relative}
        units = (
            x.unit for name, x in record.parameters.items() if joint.base_name(name) in lengths
        )
        self._basis = next(units, "m")  # the unit of the roughness: "m", "D" or "k_r"

    @property
    def fluid(self) -> Fluid:
        """The fluid that predictions use by default: the measured one, with any fitted viscosity.

        Published coefficients and a table of friction factors have none, and use water near 10 °C.
        """
        return self._measured_fluid or DEFAULT_WATER

    @property
    def is_fitting(self) -> bool:
        """Whether the fit is of a fitting, whose loss coefficient K then stands in for λ."""
        return self._law.name == FITTING.name

    @property
    def has_intervals(self) -> bool:
        """Whether predictions have intervals. Published coefficients or a single row give none."""
        return bool(self._uncertainty.draws)

    def friction_factor(
        self,
        reynolds: ArrayLike,
        diameter: Bore,
        *,
        k_r: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Floats:
        """Predict Darcy's friction factor λ.

        λ is 64/Re up to Re 2000, follows the law from Re 4000, and is bridged smoothly in between.
        A law that covers every regime is used throughout.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore (m), or the `CrossSection` of a duct.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".
            viscosity: The kinematic viscosity (m²/s). It matters only to a law of the speed, such
                as Hazen-Williams.

        Returns:
            λ, in the shape to which the arguments broadcast.

        Raises:
            InputError: If an argument is impossible, or the fit is a joint one.

        Warns:
            RangeWarning: If a point lies outside the range that was fitted.

        Examples:
            >>> from calib.predict import from_law
            >>> from_law("blasius").friction_factor([1000, 10_000], 0.1)
            array([0.064  , 0.03164])
        """
        pipe = self._pipe(diameter, None, viscosity, k_r)
        reynolds = self._checked(within("reynolds", reynolds, 0.0) / pipe.shape_factor, pipe)
        return self._friction(reynolds, pipe.size, pipe.viscosity)[()]

    def friction_factor_interval(
        self,
        reynolds: ArrayLike,
        diameter: Bore,
        *,
        kind: IntervalKind = "confidence",
        level: float = USUAL_LEVEL,
        k_r: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the interval of `friction_factor`.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore (m), or the `CrossSection` of a duct.
            kind: "confidence" for the true curve, or "prediction" for a new reading.
            level: The coverage probability, between 0 and 1.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".
            viscosity: The kinematic viscosity (m²/s), for a law of the speed.

        Returns:
            The low and the high end of λ.

        Raises:
            InputError: If an argument is impossible, or `has_intervals` is false.

        Examples:
            >>> from calib.predict import load
            >>> sand = load("rederived/nikuradse-mikhailov-sigma")
            >>> low, high = sand.friction_factor_interval(1e5, 0.1, k_r=0.4e-3)
            >>> bool(low < sand.friction_factor(1e5, 0.1, k_r=0.4e-3) < high)
            True
        """
        pipe = self._pipe(diameter, None, viscosity, k_r)
        reynolds = self._checked(within("reynolds", reynolds, 0.0) / pipe.shape_factor, pipe)
        low, high = self._interval(reynolds, pipe.size, pipe.viscosity, kind, level=level)
        return low[()], high[()]

    def head_loss(
        self,
        flow: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        k_r: ArrayLike | None = None,
    ) -> Floats:
        """Predict the head that is lost to wall friction.

        Local losses and a gauge's offset belong to the rig that was measured, and are not added.
        Without the diameter and the length, the loss is that of the tested pipe itself.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The loss in metres of the fluid, with the sign of the flow.

        Raises:
            InputError: If an argument is impossible or missing, or the fit is a joint one.

        Warns:
            RangeWarning: If a point lies outside the range that was fitted.

        Examples:
            >>> from calib.predict import load
            >>> steel = load("tepaks-1958/used-steel")
            >>> print(f"{steel.head_loss(flow=0.007, diameter=0.105, length=1000):.1f} m")
            13.6 m
        """
        return self._head_loss(flow, self._line(diameter, length, viscosity, k_r))

    def head_loss_interval(
        self,
        flow: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        kind: IntervalKind = "confidence",
        level: float = USUAL_LEVEL,
        k_r: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the interval of `head_loss`.

        Without the diameter and the length it is for the tested pipe itself. The errors of the bore
        and the length then cancel, so it is narrower than for another pipe with the same wall.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            kind: "confidence" for the true loss, or "prediction" for a new reading.
            level: The coverage probability, between 0 and 1.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The low and the high end of the loss, in metres of the fluid.

        Raises:
            InputError: If an argument is impossible or missing, or `has_intervals` is false.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> "{:.1f} to {:.1f} m".format(*fit.head_loss_interval(0.04, level=0.9))
            '9.1 to 9.7 m'
        """
        return self._loss_interval(flow, self._line(diameter, length, viscosity, k_r), kind, level)

    def pressure_drop(
        self,
        flow: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        density: ArrayLike | None = None,
        k_r: ArrayLike | None = None,
    ) -> Floats:
        """Predict the pressure that is lost to wall friction, ρ·g times `head_loss`.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            density: The density (kg/m³). The default is that of the fit's `fluid`. It must be given
                with the viscosity, unless both fluids are water.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The drop in pascals, with the sign of the flow.

        Raises:
            InputError: If an argument is impossible or missing, or the fit is a joint one.

        Warns:
            RangeWarning: If a point lies outside the range that was fitted, or if the fit's gas
                loses so much of its pressure that its density cannot be taken as constant.

        Examples:
            Laminar flow follows the Hagen-Poiseuille equation, Δp = 128·μ·L·Q/(π·D⁴).

            >>> from calib.predict import from_law
            >>> pipe = from_law("colebrook", k_e=1e-4)
            >>> print(f"{pipe.pressure_drop(1e-3, 0.05, 10, viscosity=1e-4, density=900):.0f} Pa")
            5867 Pa
        """
        loss = self._head_loss(flow, self._line(diameter, length, viscosity, k_r))
        return self._as_pressure(loss, viscosity, density)

    def pressure_drop_interval(
        self,
        flow: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        density: ArrayLike | None = None,
        kind: IntervalKind = "confidence",
        level: float = USUAL_LEVEL,
        k_r: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the interval of `pressure_drop`.

        Args:
            flow: The flow (m³/s).
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            density: The density (kg/m³), as for `pressure_drop`. It is taken as exact.
            kind: "confidence" for the true drop, or "prediction" for a new reading.
            level: The coverage probability, between 0 and 1.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The low and the high end of the drop, in pascals.

        Raises:
            InputError: If an argument is impossible or missing, or `has_intervals` is false.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> [round(end / 1000) for end in fit.pressure_drop_interval(0.04)]
            [88, 96]
        """
        ends = self._loss_interval(flow, self._line(diameter, length, viscosity, k_r), kind, level)
        low, high = (self._as_pressure(end, viscosity, density) for end in ends)
        return low, high

    def flow(
        self,
        head: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        k_r: ArrayLike | None = None,
    ) -> Floats:
        """Predict the flow that loses a given head to wall friction. It inverts `head_loss`.

        Args:
            head: The loss, in metres of the fluid.
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The flow (m³/s), with the sign of the head.

        Raises:
            InputError: If an argument is impossible or missing, or the fit is a joint one.

        Warns:
            RangeWarning: If a flow lies outside the range that was fitted, or at a jump of the law.
                There the lesser of two flows is returned, or else the flow of the jump itself.

        Examples:
            >>> from calib.predict import load
            >>> steel = load("tepaks-1958/used-steel")
            >>> print(f"{1000 * steel.flow(head=13.6, diameter=0.105, length=1000):.1f} L/s")
            7.0 L/s
        """
        pipe = self._line(diameter, length, viscosity, k_r)
        flow, is_unique = self._solve_flow(head, pipe, self._friction)
        self._checked(np.abs(flow) * pipe.reynolds_per_flow, pipe)
        if not is_unique:
            warn_of_range(
                ["The law jumps near this head, so that two flows lose it, or none does."]
            )
        return flow

    def flow_interval(
        self,
        head: ArrayLike,
        diameter: Bore | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        kind: IntervalKind = "confidence",
        level: float = USUAL_LEVEL,
        k_r: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the interval of `flow`: the flows whose `head_loss_interval` covers the head.

        Args:
            head: The loss, in metres of the fluid.
            diameter: The bore (m), or the `CrossSection` of a duct.
            length: The pipe's length (m). A fitting takes none.
            viscosity: The kinematic viscosity (m²/s). The default is that of the fit's `fluid`.
            kind: "confidence" if the head is exact, or "prediction" if it is a new reading.
            level: The coverage probability, between 0 and 1.
            k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".

        Returns:
            The low and the high end of the flow (m³/s).

        Raises:
            InputError: If an argument is impossible or missing, or `has_intervals` is false.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> [round(1000 * end) for end in fit.flow_interval(head=10, level=0.99)]
            [40, 42]
        """
        pipe = self._line(diameter, length, viscosity, k_r)
        central = self._solve_flow(head, pipe, self._friction)[0]
        self._checked(np.abs(central) * pipe.reynolds_per_flow, pipe)

        def flow_at_end(side: int) -> Floats:
            def friction(reynolds: Floats, size: Floats, viscosity: Floats) -> Floats:
                return self._interval(reynolds, size, viscosity, kind, pipe.tested, level)[side]

            return self._solve_flow(head, pipe, friction)[0]

        ends = flow_at_end(0), flow_at_end(1)
        return np.minimum(*ends), np.maximum(*ends)

    @cached_property
    def _values(self) -> dict[str, float]:
        """The law's parameters, from which every prediction is made. A joint fit has none."""
        self._refuse_joint()
        return {p.name: float(self.record.parameters[p.name].value) for p in self._law.parameters}

    def _refuse_joint(self) -> None:
        """Raise the error that names a joint fit's groups, for work that needs one of them."""
        if self.record.groups:
            raise joint.no_such_group(list(self.record.groups), None)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        """The record's uncertainty, which is empty for coefficients that were not fitted."""
        return self.record.uncertainty or Uncertainty()

    @cached_property
    def _measured_fluid(self) -> Fluid | None:
        """The recorded fluid, with its viscosity replaced if that was fitted."""
        fluid, fitted = self.record.fluid, self.record.parameters.get("viscosity")
        is_of_rig = all(parameter.name != "viscosity" for parameter in self._law.parameters)
        if fluid and fitted and fitted.status != "unidentified" and is_of_rig:
            return replace(fluid, viscosity=fitted.value)
        return fluid

    @property
    def _has_tested_pipe(self) -> bool:
        """Whether all the rows had one bore and, unless they are a fitting's, one known length."""
        rig = self.record.rig or {}
        return "diameter" in rig and ("length" in rig or self.is_fitting)

    def _tested_sizes(self) -> tuple[float | CrossSection, float | None]:
        """Return the tested pipe's bore (m) or section, and its length (m)."""
        if not (self._has_tested_pipe and (rig := self.record.rig)):
            raise InputError(
                "This fit is not of one pipe of a known length, so give a diameter and a length."
            )
        fitted = self.record.parameters.get("diameter")
        bore = fitted.value if fitted and "diameter" not in self._values else rig["diameter"]
        return self.record.section or bore, None if self.is_fitting else rig["length"]

    def _line(
        self,
        bore: Bore | None,
        length: ArrayLike | None,
        viscosity: ArrayLike | None,
        k_r: ArrayLike | None,
    ) -> _Pipe:
        """Check the arguments of a prediction with a length. No bore means the tested pipe."""
        tested = None
        if bore is None:
            if length is not None:
                raise InputError(
                    "Give the diameter with the length, or neither for the tested pipe."
                )
            (bore, length), tested = self._tested_sizes(), self._uncertainty.tested_pipe
        if self.is_fitting != (length is None):
            needs = "has no length" if self.is_fitting else "needs its length"
            raise InputError(f"The loss of a {'fitting' if self.is_fitting else 'pipe'} {needs}.")
        return self._pipe(bore, length, viscosity, k_r, tested)

    def _pipe(
        self,
        bore: Bore,
        length: ArrayLike | None,
        viscosity: ArrayLike | None,
        k_r: ArrayLike | None,
        tested: TestedPipe | None = None,
    ) -> _Pipe:
        """Check the arguments, and work out all that does not depend on the flow."""
        if isinstance(bore, CrossSection):
            diameter, section = positive("diameter", bore.hydraulic_diameter), bore
        else:
            diameter, section = positive("diameter", bore), None
        area, factor = flow_area(diameter, section), shape_factor(section)
        # Jones's Re is that of a thicker fluid at the same speed.
        viscosity = self._viscosity(viscosity) * factor
        slenderness = 1.0 if length is None else within("length", length, 0.0) / diameter
        resistance = (tested.level if tested else 1.0) * slenderness / (2 * GRAVITY * area**2)
        size = self._size(diameter, k_r)
        return _Pipe(
            diameter, size, viscosity, factor, diameter / area / viscosity, resistance, tested
        )

    def _viscosity(self, given: ArrayLike | None) -> Floats:
        """Return the given kinematic viscosity (m²/s), checked, or else that of the fit's fluid."""
        if given is None and math.isnan(self.fluid.viscosity):
            raise InputError("This fit file does not record its fluid's viscosity. Give it.")
        return positive("viscosity", self.fluid.viscosity if given is None else given)

    def _size(self, diameter: Floats, k_r: ArrayLike | None) -> Floats:
        """Return the diameter in the unit of the roughness."""
        if self._basis == "k_r" and k_r is None:
            raise InputError(
                "This fit gives the roughness as a multiple of the geometric height k_r. "
                "Give that height: k_r=... in Python, --k-r on the command line."
            )
        if self._basis != "k_r" and k_r is not None:
            raise InputError("This fit has a roughness of its own, so k_r does not apply.")
        if k_r is not None:
            return diameter / positive("k_r", k_r)
        return diameter / diameter if self._basis == "D" else diameter

    def _breaches(
        self, reynolds: Floats, diameter: Floats, size: Floats, viscosity: Floats
    ) -> list[str]:
        """Return a sentence for each limit of the fit or of its law that some point breaks."""
        law, values, ranges = self._law, self._values, self.record.range
        law.check_at(reynolds, size, values, viscosity)
        found = list(regimes.breaches(law, values, ranges, reynolds, diameter, size, viscosity))
        if found and any(each.status == "unidentified" for each in self.record.parameters.values()):
            found.append("The fit has undetermined parameters, so it cannot be extrapolated.")
        return found

    def _checked(self, reynolds: Floats, pipe: _Pipe, depth: int = 1) -> Floats:
        """Warn of points beyond the fit's range, and return Re unchanged.

        Args:
            reynolds: The Reynolds numbers of the points.
            pipe: The pipe that they are for.
            depth: The number of methods between the user's code and this one, so that the warning
                names the user's line.

        Returns:
            The same Reynolds numbers.
        """
        found = self._breaches(reynolds, pipe.diameter, pipe.size, pipe.viscosity)
        warn_of_range(found, stacklevel=2 + depth)
        return reynolds

    def _hydraulics(self, flow: ArrayLike, pipe: _Pipe) -> tuple[Floats, Floats]:
        """Return Re, checked against the range, and the head loss (m) per unit of λ."""
        size = np.abs(signed := within("flow", flow))
        reynolds = self._checked(size * pipe.reynolds_per_flow + _TINY, pipe, depth=3)
        size *= signed  # in place, since there may be a million flows
        return reynolds, size * pipe.resistance

    def _head_loss(self, flow: ArrayLike, pipe: _Pipe) -> Floats:
        """Return the head loss (m)."""
        reynolds, per_friction = self._hydraulics(flow, pipe)
        return (self._friction(reynolds, pipe.size, pipe.viscosity) * per_friction)[()]

    def _loss_interval(
        self, flow: ArrayLike, pipe: _Pipe, kind: str, level: float
    ) -> tuple[Floats, Floats]:
        """Return the two ends of the head loss (m)."""
        reynolds, per_friction = self._hydraulics(flow, pipe)
        low, high = self._interval(reynolds, pipe.size, pipe.viscosity, kind, pipe.tested, level)
        ends = per_friction * low, per_friction * high
        return np.minimum(*ends), np.maximum(*ends)

    def _as_pressure(
        self, head: Floats, viscosity: ArrayLike | None, density: ArrayLike | None
    ) -> Floats:
        """Convert metres of the fluid to pascals. The other arguments are as the user gave them."""
        if density is not None:
            return GRAVITY * positive("density", density) * head
        fluid, flowing = self.fluid, self._viscosity(viscosity)
        is_water = is_like_water(flowing, fluid.density) & is_like_water(fluid.viscosity, None)
        is_other_fluid = (np.abs(flowing - fluid.viscosity) > 0) & ~is_water  # NaN passes
        if fluid.density is None or is_other_fluid.any():
            raise InputError("The density of this fluid is not known. Give density=, in kg/m³.")
        drop = GRAVITY * fluid.density * head
        if fluid.pressure and np.any(np.abs(drop) > _MOST_GAS_DROP * fluid.pressure):
            message = (
                f"The gas loses over {_MOST_GAS_DROP:.0%} of its pressure, so its density is not "
                "constant. Use calib.pipes.gas."
            )
            warn_of_range([message], stacklevel=3)
        return drop

    def _solve_flow(
        self, head: ArrayLike, pipe: _Pipe, friction: Callable[[Floats, Floats, Floats], Floats]
    ) -> tuple[Floats, bool]:
        """Return the flow (m³/s) that loses a head (m), and whether every head has just one flow.

        `friction` takes Re, the size and the viscosity, and returns λ. The equation that is solved
        is ln(λ·Re²) = constant, in ln Re.

        Raises:
            InputError: If the pipe has no length, or no real flow loses the head.
        """
        from calib.predict.roots import Selection, find_roots  # most programs predict only losses

        head = within("head", head)
        if np.any(pipe.resistance == 0):
            raise InputError("A pipe of no length loses no head, so it has no flow for a head.")
        scale = pipe.reynolds_per_flow**2 / pipe.resistance
        given = np.broadcast_arrays(
            np.where(head == 0, 1.0, np.abs(head)) * scale, pipe.size, pipe.viscosity
        )
        target, size, viscosity = np.log(given[0]).ravel(), given[1].ravel(), given[2].ravel()

        def excess(x: Floats, rows: Selection) -> Floats:
            factor = friction(np.exp(x), size[rows], viscosity[rows])
            return np.asarray(np.log(np.maximum(factor, _TINY)) + 2 * x - target[rows])

        jumps = [np.log(each) for each in self._law.jumps_at(size, self._values)]
        start = (target - math.log(_USUAL_FRICTION)) / 2
        roots = find_roots(excess, start, 2.0, *_LOG_REYNOLDS_LIMITS, jumps)
        if (roots.first >= _LOG_REYNOLDS_LIMITS[1]).any():
            raise InputError("No real flow loses that much head.")
        flow = np.sign(head) * np.exp(roots.first).reshape(given[0].shape) / pipe.reynolds_per_flow
        return flow[()], bool((np.abs(roots.count) == 1).all())

    def _drawn(self, tested: TestedPipe | None = None) -> dict[str, float | Floats]:
        """Return the law's parameters, with the draws of the uncertain ones as columns.

        Where the wall's shape is uncertain too, they are the parameters of `auto`, and a drift.
        """
        source = tested or self._uncertainty
        if source.shapes:
            return {name: np.array(drawn, float)[:, None] for name, drawn in source.shapes.items()}
        return {
            name: np.array(source.draws[name], float)[:, None] if name in source.draws else value
            for name, value in self._values.items()
        }

    def _friction(
        self, reynolds: Floats, size: Floats, viscosity: Floats, values: Values | None = None
    ) -> Floats:
        """Return λ at the estimate, or at other `values` such as the draws. Nothing is checked."""
        if values and values.keys() > self._values.keys():  # draws of the shape
            drift = drift_factor(reynolds, values["drift"], self.record.range["reynolds"])
            return regimes.friction_of_law(AUTO, values, reynolds, size, viscosity) * drift
        return regimes.friction_of_law(self._law, values or self._values, reynolds, size, viscosity)

    def _interval(
        self,
        reynolds: Floats,
        size: Floats,
        viscosity: Floats,
        kind: str,
        tested: TestedPipe | None = None,
        level: float = USUAL_LEVEL,
    ) -> tuple[Floats, Floats]:
        """Return the two ends of λ. With `tested`, they are for the tested pipe itself."""
        if kind not in ("confidence", "prediction"):
            raise InputError(f'kind must be "confidence" or "prediction", not {kind!r}.')
        if not (isinstance(level, float | np.floating) and 0 < level < 1):
            raise InputError(f"level must be a number between 0 and 1, such as 0.9, not {level!r}.")
        if not self.has_intervals:
            raise InputError(
                "This fit has no uncertainty to carry: its coefficients are published or fixed, "
                "or come from too few rows."
            )
        margin = self._scatter_margin(level) if kind == "prediction" else 0.0
        reynolds, size, viscosity = np.broadcast_arrays(reynolds, size, viscosity)
        centre = self._friction(reynolds, size, viscosity)
        at = np.maximum(reynolds, 1.0).ravel(), size.ravel(), viscosity.ravel()  # 1 for no flow
        reach = self._log_quantiles(at, tested, level)
        if tested:
            reach = np.hypot(reach, Z_95 * _widening(level) * tested.calibration) * [[-1], [1]]
        shape = self._uncertainty.scatter_shape
        ends = reading_interval(centre, reach.reshape(2, *centre.shape), margin, shape, reynolds)
        return np.asarray(ends[0]), np.asarray(ends[1])

    def _scatter_margin(self, level: float) -> float:
        """Return half the width of the interval of ln λ from a new reading's scatter alone."""
        margin, scatter = self._uncertainty.scatter_margin, self._uncertainty.scatter
        if margin is None:
            raise InputError("This fit comes from too few rows to know the scatter of a reading.")
        if level == USUAL_LEVEL or not scatter:
            return margin * _widening(level)
        from calib.predict.student import degrees_of_freedom

        return margin * _widening(level, degrees_of_freedom(margin / scatter, USUAL_LEVEL))

    def _log_quantiles(
        self, at: tuple[Floats, Floats, Floats], tested: TestedPipe | None, level: float
    ) -> Floats:
        """Return the ends of ln(λ at a draw / λ at the estimate), with the shape (2, points).

        `at` holds Re, the size and the viscosity. For a level so high that too few draws lie
        outside the interval, the ends are extrapolated as the quantiles of Student's distribution.
        """
        drawn, bore = self._drawn(tested), np.ones(1)
        if tested and "diameter" in tested.draws and "diameter" not in self._values:
            # A fitted bore and the roughness make up for each other, so they are drawn together.
            fitted_bore = self.record.parameters["diameter"].value
            bore = np.array(tested.draws["diameter"])[:, None] / fitted_bore
        count = max(np.size(each) for each in (bore, *drawn.values()))
        resolved = min(level, max(1 - _LEAST_DRAWS_OUTSIDE / count, USUAL_LEVEL))
        tails = (1 - resolved) / 2, (1 + resolved) / 2
        # A typed formula may have no value at some draws.
        quantile = np.nanquantile if self._law.verify else np.quantile
        reach = np.empty((2, len(at[0])))
        for start in range(0, len(at[0]), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            reynolds, size, viscosity = (each[part] for each in at)
            at_draws = self._friction(reynolds / bore, size * bore, viscosity, drawn) / bore**5
            ratios = np.atleast_2d(at_draws / self._friction(reynolds, size, viscosity))
            reach[:, part] = quantile(np.log(ratios), tails, axis=0, method="hazen")
        dof = min(self._uncertainty.degrees_of_freedom.values(), default=math.inf)
        return reach * _widening(level, dof, resolved)


def _widening(level: float, dof: float = math.inf, base: float = USUAL_LEVEL) -> float:
    """Return the width of Student's interval at `level`, over its width at the level `base`."""
    if level == base:
        return 1.0
    from calib.predict.student import quantile  # most programs keep to the usual level

    return quantile(level, dof) / quantile(base, dof)
