"""A law with its coefficients, and the predictions that follow."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from calib._files import PathLike, write_file
from calib.errors import InputError, warn_of_range
from calib.laws import Law
from calib.laws.averaged import AUTO, drift_factor
from calib.laws.fittings import FITTING
from calib.laws.law import GRAVITY, Floats, positive, within
from calib.predict import joint, regimes
from calib.predict.document import (
    Document,
    check,
    copied,
    dump,
    read_estimates,
    read_verdict,
    read_warnings,
)
from calib.predict.estimate import Z_95, Estimate, FitWarning, JointTest, Verdict
from calib.predict.fluid import DEFAULT_WATER, Fluid, read_fluid
from calib.predict.regimes import breaches
from calib.predict.scatter import ScatterShape, reading_interval
from calib.predict.sections import CrossSection, flow_area, shape_factor

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

IntervalKind = Literal["confidence", "prediction"]
_POINTS_AT_ONCE = 256  # times the draws: bounds the memory of an interval


class Fit:
    """The content of a fit file. Get one from `load` or `calib.fit`.

    All quantities are SI and all arguments broadcast. A fit whose roughness is a multiple of the
    geometric height (unit "k_r") needs that height, in metres, as `k_r`. For a duct, give a
    `CrossSection` as the diameter; Re and λ are then on its hydraulic diameter.
    """

    def __init__(self, document: Mapping[str, Any], name: str | None = None) -> None:
        own = copied(document)
        self._hold(own, check(own), None, name)

    @classmethod
    def _just_fitted(cls, document: Document, law: Law, calibration: Any) -> Self:
        """A fit that still has its rows, in the `Calibration` that made it."""
        fit = cls.__new__(cls)
        fit._hold(document, law, calibration)
        return fit

    def _hold(
        self, document: Document, law: Law, calibration: Any, name: str | None = None
    ) -> None:
        self._name = name
        self._document, self._law, self._calibration = document, law, calibration
        lengths = {parameter.name for parameter in law.parameters if parameter.relative}
        entries = document["parameters"].items()
        self._basis = next((e["unit"] for n, e in entries if joint.base_name(n) in lengths), "m")

    @cached_property
    def _values(self) -> dict[str, float]:
        """The law's parameters, from which every prediction is made. A joint fit has none."""
        self._refuse_joint()
        entries = self._document["parameters"]
        return {p.name: float(entries[p.name]["value"]) for p in self._law.parameters}

    def _refuse_joint(self) -> None:
        """Raise the error that names a joint fit's groups, for work that needs one of them."""
        if self.groups:
            raise joint.no_such_group(self.groups, None)

    def __reduce__(self) -> tuple[type, tuple[Document, str | None]]:
        return Fit, (self._document, self._name)

    def __repr__(self) -> str:
        shown = [
            f"{name} undetermined"
            if e.status == "unidentified"
            else f"{name}={e.value:.4g}{'' if e.unit == '1' else ' ' + e.unit}"
            for name, e in self.parameters.items()
        ]
        return f"<Fit {', '.join([self.law, *shown])}>"

    @property
    def _title(self) -> str:
        source = f": {self.data.get('name')} ({self.data.get('kind')})" if self.data else ""
        return f"Law {self.law}{source}"

    def _repr_html_(self) -> str:
        from calib.predict.display import as_html, parameter_table

        rms = self.metrics.get("rms_percent")
        error = "" if rms is None else f", RMS error {rms:.2f}%"
        title = f"{self._title}{error}. {self.verdict}"
        return as_html(title, *parameter_table(self.parameters), [w.message for w in self.warnings])

    @property
    def name(self) -> str:
        """What results call the fit: its file's name, its shipped name, or its data's name."""
        data_name = self._document.get("data", {}).get("name")
        return self._name or (f"the fit of {data_name}" if data_name else self.law)

    @property
    def fluid(self) -> Fluid:
        """The fluid that predictions use by default: the measured one, with any fitted viscosity.

        A published set and a table of friction factors have none, and use water near 10 °C.
        """
        return self._measured_fluid or DEFAULT_WATER

    @cached_property
    def _measured_fluid(self) -> Fluid | None:
        fluid, fitted = read_fluid(self._document), self._document["parameters"].get("viscosity")
        is_of_rig = all(parameter.name != "viscosity" for parameter in self._law.parameters)
        is_known = fitted and fitted["status"] != "unidentified" and is_of_rig
        return replace(fluid, viscosity=fitted["value"]) if fluid and is_known else fluid

    @property
    def law(self) -> str:
        """The law's name."""
        return self._law.name

    @property
    def parameters(self) -> Mapping[str, Estimate]:
        """The law's parameters, and those of the rig that were fitted or stated."""
        return MappingProxyType(read_estimates(self._document))

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of a joint fit's groups, for `group`. An ordinary fit has none."""
        return tuple(self._document.get("groups", ()))

    def group(self, name: str) -> "Fit":
        """Return one group of a joint fit as an ordinary fit, which predicts with its uncertainty.

        Args:
            name: One of `groups`. Its parameters lose their brackets: `k_e[P1]` becomes `k_e`.

        Raises:
            InputError: If the fit has no such group.
        """
        document = joint.group_document(self._document, str(name))
        return Fit(document, self._name and f"{self._name}#{name}")

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlations of the fitted parameters' errors, by name in both directions.

        They include the calibration errors, as the intervals do. A parameter with no standard error
        is left out. This needs pandas.
        """
        from calib.predict.frame import square_frame

        return square_frame(*self._correlations())

    def _correlations(self) -> tuple[list[str], Floats]:
        stored = self._document.get("uncertainty", {}).get("covariance") or {}
        names = list(stored.get("names", ()))
        covariance = np.array(stored.get("matrix", ()), float).reshape(len(names), len(names))
        sizes = np.sqrt(np.diag(covariance))
        return names, np.clip(covariance / np.outer(sizes, sizes), -1, 1)

    def test(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> JointTest:
        """Test stated values of some fitted parameters together, such as the published ones.

        Correlated parameters can each be far from a stated value while the pair fits well, or the
        reverse. The test allows for all the errors that the intervals do.

        Args:
            values, named: Each value is text with a unit, a pint Quantity, or a number in SI. A
                name such as "k_e[P1]" goes in the dictionary.

        Returns:
            The F test, with its `p_value`.

        Raises:
            InputError: If a parameter has no interval, or the fit was loaded and so has no rows.

        Examples:
            fit.test(k=0.053, tau=0.2076).p_value
        """
        found: JointTest = self._with_rows("test").test({**(values or {}), **named})
        return found

    @property
    def metrics(self) -> Mapping[str, Any]:
        """`rms_percent`, `bias_percent` and `max_percent` of ln(measured/predicted)."""
        return self._section("metrics")

    @property
    def data(self) -> Mapping[str, Any]:
        """The data's name, kind, citation and SHA-256, and the rows used and left out."""
        return self._section("data")

    @property
    def errors(self) -> Mapping[str, Any]:
        """What was found or assumed of the instruments: a `summary`, the `zeros` and a `budget`.

        It is empty for a table of friction factors that states no errors.
        """
        return self._section("errors")

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """What the fitting found amiss."""
        return read_warnings(self._document)

    @property
    def verdict(self) -> Verdict:
        """Whether the fit can be believed: its `level`, and the codes that are its `reasons`."""
        return read_verdict(self._document)

    @property
    def section(self) -> CrossSection | None:
        """That of the duct that was measured; None for a round pipe."""
        record = self._document.get("section")
        return None if record is None else CrossSection._from_record(record)

    @property
    def is_fitting(self) -> bool:
        """Whether it is of a fitting, whose loss coefficient then stands in the place of λ."""
        return self._law.name == FITTING.name

    @property
    def has_intervals(self) -> bool:
        """Whether predictions have intervals. A published set or a single row gives none."""
        return bool(self._document.get("uncertainty", {}).get("draws"))

    def to_dict(self) -> Document:
        """A copy of the whole file's content."""
        document: Document = copied(self._document)
        return document

    def to_frame(self) -> "pd.DataFrame":
        """A row for each parameter, in SI. An undetermined one has no value here. Needs pandas."""
        from calib.predict.frame import estimate_frame

        return estimate_frame(self.parameters, "parameter")

    def to_json(self) -> str:
        """The file's text. The same fit gives the same text."""
        return dump(self._document)

    def save(self, path: PathLike) -> None:
        """Write the fit file, whole or not at all."""
        write_file(path, self.to_json(), ".json")

    def residuals(self) -> "pd.DataFrame":
        """Every row of the data, by its number, beside what the fit predicts for it.

        The measured columns are in SI. `residual_percent` is 100·ln(measured/predicted), `used`
        says whether the row was fitted, and `reason` why it was not.
        """
        return self._with_rows("residuals").residuals()

    def plot(self, ax: "Axes | None" = None, *, kind: str | None = None) -> "Axes":
        """Draw the points, the fitted curve and its 95% band, and return the matplotlib axes.

        A fit that was loaded from a file has no points, and draws λ against Re.

        Args:
            ax: The axes to draw on; by default, those of a new figure.
            kind: "loss" against flow, "friction" factor, "moody" chart or "residuals". The
                default is the loss for one pipe's readings, and otherwise the friction factor.
        """
        from calib.report import views

        if self._calibration is None and kind in (None, "friction"):
            return views.plot_curve(self, ax)
        return views.plot_fit(self._with_rows(f"plot of the kind {kind!r}"), ax, kind)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        author: str | None = None,
        date: str | None = None,
    ) -> None:
        """Write the HTML report, as `calib fit --report` does."""
        from calib.report import views

        views.report(self._with_rows("report"), path, title, author, date)

    def _with_rows(self, wanted: str) -> Any:
        if self._calibration is None:
            raise InputError(
                f"A fit file holds no rows, so this fit has no {wanted}. Fit the data with "
                "calib.fit, and use what that returns."
            )
        return self._calibration

    def friction_factor(
        self,
        reynolds: ArrayLike,
        diameter: ArrayLike | CrossSection,
        *,
        k_r: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Floats:
        """Darcy's λ: 64/Re up to Re 2000, the law from 4000, and a smooth bridge between.

        A law that covers every regime is used throughout. `viscosity` matters only to a law of the
        speed, such as Hazen-Williams. Warns with `RangeWarning` outside the range that was fitted.
        """
        return self._friction(*self._locate(reynolds, diameter, viscosity, k_r))[()]

    def head_loss(
        self,
        flow: ArrayLike,
        diameter: ArrayLike | CrossSection | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        k_r: ArrayLike | None = None,
    ) -> Floats:
        """Head lost to wall friction, in metres of the fluid, with the sign of the flow.

        `viscosity` is kinematic (m²/s); the default is that of the fit's `fluid`. Local losses and
        a gauge's offset belong to the rig that was measured, and are not added. A fitting's
        loss is that of its own coefficient, and takes no length.

        Without the diameter and the length, the loss is that of the tested pipe itself.
        """
        diameter, length, tested = self._pipe(diameter, length)
        reynolds, per_friction = self._hydraulics(flow, diameter, length, viscosity)
        at = self._locate(reynolds, diameter, viscosity, k_r)
        return (per_friction * float(tested.get("level", 1.0)) * self._friction(*at))[()]

    def friction_factor_interval(
        self,
        reynolds: ArrayLike,
        diameter: ArrayLike | CrossSection,
        *,
        kind: IntervalKind = "confidence",
        k_r: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """The 95% interval of λ: "confidence" for the curve, "prediction" for a new reading."""
        low, high = self._interval(*self._locate(reynolds, diameter, viscosity, k_r), kind)
        return low[()], high[()]

    def head_loss_interval(
        self,
        flow: ArrayLike,
        diameter: ArrayLike | CrossSection | None = None,
        length: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
        *,
        kind: IntervalKind = "confidence",
        k_r: ArrayLike | None = None,
    ) -> tuple[Floats, Floats]:
        """The 95% interval of `head_loss`: for the curve, or for a new reading.

        Without the diameter and the length it is for the tested pipe itself. The errors of the bore
        and the length then cancel, so it is narrower than for another pipe of the same wall.
        """
        diameter, length, tested = self._pipe(diameter, length)
        reynolds, per_friction = self._hydraulics(flow, diameter, length, viscosity)
        low, high = self._interval(*self._locate(reynolds, diameter, viscosity, k_r), kind, tested)
        per_friction = per_friction * tested.get("level", 1.0)
        ends = per_friction * low, per_friction * high
        return np.minimum(*ends), np.maximum(*ends)

    @property
    def _has_tested_pipe(self) -> bool:
        """Whether all the rows had one bore and, unless they are a fitting's, one known length."""
        rig = self._document.get("rig") or {}
        return "diameter" in rig and ("length" in rig or self.is_fitting)

    def _pipe(
        self, diameter: ArrayLike | CrossSection | None, length: ArrayLike | None
    ) -> tuple[ArrayLike | CrossSection, ArrayLike | None, Mapping[str, Any]]:
        """Return the given bore and length; or the tested pipe's, with the file's `tested_pipe`."""
        if diameter is not None:
            return diameter, length, {}
        if length is not None:
            raise InputError("Give the diameter with the length, or neither for the tested pipe.")
        if not self._has_tested_pipe:
            raise InputError(
                "This fit is not of one pipe of a known length, so give a diameter and a length."
            )
        rig, fitted = self._document["rig"], self.parameters.get("diameter")
        bore = self.section or (
            fitted.value if fitted and "diameter" not in self._values else rig["diameter"]
        )
        tested = self._document.get("uncertainty", {}).get("tested_pipe") or {}
        return bore, None if self.is_fitting else rig["length"], tested

    def _section(self, key: str) -> Mapping[str, Any]:
        return MappingProxyType(copied(self._document.get(key, {})))

    def _viscosity(self, given: ArrayLike | None) -> Floats:
        if given is None and math.isnan(self.fluid.viscosity):
            raise InputError("This fit file does not record its fluid's viscosity. Give it.")
        return positive("viscosity", self.fluid.viscosity if given is None else given)

    def _size(self, diameter: Floats, k_r: ArrayLike | None) -> Floats:
        """The diameter in the unit of the roughness."""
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
        ranges = self._document.get("range", {})
        self._law.check_at(reynolds, size, self._values, viscosity)
        found = list(breaches(self._law, self._values, ranges, reynolds, diameter, size, viscosity))
        if found and any(e.status == "unidentified" for e in self.parameters.values()):
            found.append("The fit has undetermined parameters, so it cannot be extrapolated.")
        return found

    def _hydraulics(
        self,
        flow: ArrayLike,
        bore: ArrayLike | CrossSection,
        length: ArrayLike | None,
        viscosity: ArrayLike | None,
    ) -> tuple[Floats, Floats]:
        """Re, and the head loss per unit of λ."""
        if self.is_fitting != (length is None):
            needs = "has no length" if self.is_fitting else "needs its length"
            raise InputError(f"The loss of a {'fitting' if self.is_fitting else 'pipe'} {needs}.")
        diameter, section = _diameter_of(bore)
        # The pipe's own factors are gathered first, since there may be a million flows.
        size, area = np.abs(signed := within("flow", flow)), flow_area(diameter, section)
        # The added floor keeps 64/Re finite at no flow, where the loss is zero.
        reynolds = size * (diameter / area / self._viscosity(viscosity)) + 1e-300
        slenderness = 1.0 if length is None else within("length", length, 0.0) / diameter
        return reynolds, signed * size * (slenderness / (2 * GRAVITY * area**2))

    def _locate(
        self,
        reynolds: ArrayLike,
        bore: ArrayLike | CrossSection,
        viscosity: ArrayLike | None,
        k_r: ArrayLike | None,
    ) -> tuple[Floats, Floats, Floats]:
        """The arguments of `_friction`, checked against the range."""
        reynolds, (diameter, section) = within("reynolds", reynolds, 0.0), _diameter_of(bore)
        size, viscosity = self._size(diameter, k_r), self._viscosity(viscosity)
        if section:  # Jones's Re is that of a thicker fluid at the same speed
            factor = shape_factor(section)
            reynolds, viscosity = reynolds / factor, viscosity * factor
        warn_of_range(self._breaches(reynolds, diameter, size, viscosity), stacklevel=3)
        return reynolds, size, viscosity

    def _drawn(self, uncertainty: Mapping[str, Any] | None = None) -> dict[str, float | Floats]:
        """The law's parameters, with the draws of the uncertain ones as columns.

        Where the wall's shape is uncertain too, they are the parameters of `auto`, and a drift.
        They come from the file's `uncertainty`, unless a like part of the file is given.
        """
        uncertainty = uncertainty or self._document["uncertainty"]
        if shapes := uncertainty.get("shapes"):
            return {name: np.array(drawn, float)[:, None] for name, drawn in shapes.items()}
        draws = uncertainty["draws"]
        return {
            name: np.array(draws[name], float)[:, None] if name in draws else value
            for name, value in self._values.items()
        }

    def _friction(
        self,
        reynolds: Floats,
        size: Floats,
        viscosity: Floats,
        values: Mapping[str, float | Floats] | None = None,
    ) -> Floats:
        if values and values.keys() > self._values.keys():  # draws of the shape
            drift = drift_factor(reynolds, values["drift"], self._document["range"]["reynolds"])
            return regimes.of_law(AUTO, values, reynolds, size, viscosity) * drift
        return regimes.of_law(self._law, values or self._values, reynolds, size, viscosity)

    def _interval(
        self,
        reynolds: Floats,
        size: Floats,
        viscosity: Floats,
        kind: str,
        tested: Mapping[str, Any] | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the ends for λ. `tested` is the file's `tested_pipe`, to predict for that pipe."""
        if kind not in ("confidence", "prediction"):
            raise InputError(f'kind must be "confidence" or "prediction", not {kind!r}.')
        if not self.has_intervals:
            raise InputError(
                "This fit has no uncertainty to carry: its coefficients are published or fixed, "
                "or come from too few rows."
            )
        uncertainty = self._document["uncertainty"]
        margin = uncertainty.get("scatter_margin") if kind == "prediction" else 0.0
        if margin is None:
            raise InputError("This fit comes from too few rows to know the scatter of a reading.")
        drawn, bore = self._drawn(tested), np.ones(1)
        if tested and "diameter" in tested["draws"] and "diameter" not in self._values:
            # A fitted bore and the roughness make up for each other, so they are drawn together.
            bore = (
                np.array(tested["draws"]["diameter"])[:, None] / self.parameters["diameter"].value
            )
        reynolds, size, viscosity = np.broadcast_arrays(reynolds, size, viscosity)
        centre = self._friction(reynolds, size, viscosity)
        flat = np.maximum(reynolds, 1.0).ravel(), size.ravel(), viscosity.ravel()  # 1 for no flow
        reach = np.empty((2, reynolds.size))
        for start in range(0, reynolds.size, _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            at = flat[0][part], flat[1][part], flat[2][part]
            ratio = (
                self._friction(at[0] / bore, at[1] * bore, at[2], drawn)
                / bore**5
                / self._friction(*at)
            )
            # A typed formula may have no value at some draws.
            quantile = np.nanquantile if self._law.verify else np.quantile
            reach[:, part] = quantile(
                np.log(np.atleast_2d(ratio)), (0.025, 0.975), axis=0, method="hazen"
            )
        if tested:
            reach = np.hypot(reach, Z_95 * tested["calibration"]) * [[-1], [1]]
        stored = uncertainty.get("scatter_shape")
        shape = ScatterShape(**stored) if stored else None
        ends = reading_interval(centre, reach.reshape(2, *centre.shape), margin, shape, reynolds)
        return np.asarray(ends[0]), np.asarray(ends[1])


def _diameter_of(bore: ArrayLike | CrossSection) -> tuple[Floats, CrossSection | None]:
    if isinstance(bore, CrossSection):
        return np.asarray(bore.hydraulic_diameter), bore
    return positive("diameter", bore), None
