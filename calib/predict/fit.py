"""`Fit`: a law with its coefficients, what is known about them, and the predictions that follow."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calib._files import PathLike, write_file
from calib.errors import InputError
from calib.laws import Law
from calib.laws.law import Floats
from calib.predict import joint
from calib.predict.document import Document, read, write
from calib.predict.estimate import Estimate, FitWarning, JointTest, Verdict, judge
from calib.predict.json_text import copied, dump
from calib.predict.predictor import Predictor
from calib.predict.records import Covariance, ErrorRecord, FitRecord, Metrics, Provenance
from calib.predict.sections import CrossSection

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class Fit(Predictor):
    """A law with its coefficients and their uncertainty. Get one from `load` or `calib.fit`.

    All quantities are SI, and all the arguments of a prediction broadcast. A fit whose roughness is
    a multiple of the geometric height (the unit "k_r") needs that height as `k_r`. For a duct, give
    a `CrossSection` as the diameter. Re and λ are then on its hydraulic diameter.

    Args:
        document: The content of a fit file, as `to_dict` returns it. It is copied.
        name: What results call the fit.

    Attributes:
        record: The whole fit, as typed records.

    Raises:
        InputError: If the content is damaged, or is not that of a fit file.

    Examples:
        The file holds generated readings of a main whose roughness is 0.6 mm.

        >>> import calib
        >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
        >>> low, high = fit.parameters["k_e"].interval
        >>> low < 0.6e-3 < high
        True
        >>> fit.verdict.level, fit.data.rows_used
        ('good', 12)
    """

    _name: str | None = None
    _calibration: Any = None  # the `Calibration` that holds the rows, until the fit is stored

    def __init__(self, document: Mapping[str, Any], name: str | None = None) -> None:
        # The content is kept as it came, so that saving loses no key that this release lacks.
        self._content, self._name = copied(document), name
        super().__init__(*read(self._content))

    @classmethod
    def _of_record(cls, record: FitRecord, law: Law, calibration: Any = None) -> Self:
        """Return the fit of a record that was just made, and so needs no checking."""
        fit = cls.__new__(cls)
        Predictor.__init__(fit, record, law)
        fit._calibration = calibration
        return fit

    @cached_property
    def _content(self) -> Document:
        """The content of the fit's file. It serves only to store the fit and to split it."""
        return write(self.record)

    def __reduce__(self) -> tuple[type, tuple[Document, str | None]]:
        return Fit, (self._content, self._name)

    def __repr__(self) -> str:
        shown = [
            f"{name} undetermined"
            if estimate.status == "unidentified"
            else f"{name}={estimate.value:.4g}{'' if estimate.unit == '1' else ' ' + estimate.unit}"
            for name, estimate in self.parameters.items()
        ]
        return f"<Fit {', '.join([self.law, *shown])}>"

    @property
    def _title(self) -> str:
        """The law and the data, as a heading."""
        source = f": {self.data.name} ({self.data.kind})" if self.data.name else ""
        return f"Law {self.law}{source}"

    def _repr_html_(self) -> str:
        from calib.predict.display import as_html, parameter_table

        rms = self.metrics.rms_percent
        error = "" if rms is None else f", RMS error {rms:.2f}%"
        title = f"{self._title}{error}. {self.verdict}"
        return as_html(title, *parameter_table(self.parameters), [w.message for w in self.warnings])

    @property
    def name(self) -> str:
        """What results call the fit: its file's name, its shipped name, or its data's name."""
        return self._name or (f"the fit of {self.data.name}" if self.data.name else self.law)

    @property
    def law(self) -> str:
        """The law's name."""
        return self._law.name

    @cached_property
    def parameters(self) -> Mapping[str, Estimate]:
        """The estimates of the law's parameters, and of the rig's that were fitted or stated."""
        return MappingProxyType({name: x.estimate for name, x in self.record.parameters.items()})

    @property
    def metrics(self) -> Metrics:
        """How well the fit matches its rows, as in `metrics.rms_percent` or `["rms_percent"]`."""
        return self.record.metrics

    @property
    def data(self) -> Provenance:
        """Where the data came from, and how many rows were used."""
        return self.record.data

    @property
    def errors(self) -> ErrorRecord:
        """What was found or assumed of the instruments' errors.

        It is empty, and so false, for a table of friction factors that states no errors.
        """
        return self.record.errors or ErrorRecord()

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """What a user of the fit should know."""
        return tuple(self.record.warnings)

    @property
    def verdict(self) -> Verdict:
        """Whether the fit can be believed: its `level`, and the codes that are its `reasons`."""
        return self.record.verdict or judge(warning.code for warning in self.warnings)

    @property
    def section(self) -> CrossSection | None:
        """The cross-section of the duct that was measured, or None for a round pipe."""
        return self.record.section

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of a joint fit's groups, for `group`. An ordinary fit has none."""
        return tuple(self.record.groups or ())

    def group(self, name: str) -> "Fit":
        """Return one group of a joint fit as an ordinary fit, which predicts with its uncertainty.

        Args:
            name: One of `groups`.

        Returns:
            The group's fit. Its parameters lose their brackets: `k_e[P1]` becomes `k_e`.

        Raises:
            InputError: If the fit has no such group.

        Examples:
            >>> import calib
            >>> rig = {"length": 850, "temperature": 283.15}
            >>> joint = calib.fit("examples/survey.csv", per={"k_e": "Pipe"}, **rig)
            >>> list(joint.group("North").parameters)
            ['k_e']
        """
        document = joint.group_document(self._content, str(name))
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
        """Return the names of the parameters that have a standard error, and their correlations."""
        stored = self._uncertainty.covariance or Covariance((), ())
        count = len(stored.names)
        covariance = np.array(stored.matrix, float).reshape(count, count)
        errors = np.sqrt(np.diag(covariance))
        return list(stored.names), np.clip(covariance / np.outer(errors, errors), -1, 1)

    def test(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> JointTest:
        """Test stated values of some fitted parameters together, such as the published ones.

        Correlated parameters can each be far from a stated value while the pair fits well, or the
        reverse. The test allows for all the errors that the intervals do.

        Args:
            values: The values by name. Each is text with a unit, a pint Quantity, or a number in
                SI. A name such as "k_e[P1]" must be given here.
            **named: Further values, as keywords.

        Returns:
            The F test, with its `p_value`.

        Raises:
            InputError: If a parameter has no interval, or the fit was loaded and so has no rows.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> fit.test(k_e="0.6 mm").p_value > 0.05 > fit.test(k_e="2 mm").p_value
            True
        """
        found: JointTest = self._with_rows("test").test({**(values or {}), **named})
        return found

    def to_dict(self) -> Document:
        """Return the content of the fit file.

        Returns:
            A new dictionary, which `load` accepts.

        Examples:
            >>> from calib.predict import from_law
            >>> from_law("colebrook", k_e=1e-4).to_dict()["parameters"]["k_e"]["value"]
            0.0001
        """
        document: Document = copied(self._content)
        return document

    def to_frame(self) -> "pd.DataFrame":
        """Return the parameters as a table. This needs pandas.

        Returns:
            A row for each parameter, in SI. An undetermined parameter has no value here.

        Examples:
            >>> from calib.predict import from_law
            >>> from_law("colebrook", k_e=1e-4).to_frame().loc["k_e", "status"]
            'fixed'
        """
        from calib.predict.frame import estimate_frame

        return estimate_frame(self.parameters, "parameter")

    def to_json(self) -> str:
        """Return the text of the fit file.

        Returns:
            Strict JSON. The same fit always gives the same text.

        Examples:
            >>> from calib.predict import from_law
            >>> print(from_law("blasius").to_json().splitlines()[1])
              "format": "calib-fit",
        """
        return dump(self._content)

    def save(self, path: PathLike) -> None:
        """Write the fit file, whole or not at all.

        Args:
            path: Where to write. The name must end in .json.

        Raises:
            InputError: If the name has another ending, or the file cannot be written.

        Examples:
            >>> from calib.predict import from_law, load
            >>> from_law("colebrook", k_e=1e-4).save("stated.json")
            >>> load("stated.json")
            <Fit colebrook, k_e=0.0001 m>
        """
        write_file(path, self.to_json(), ".json")

    def residuals(self) -> "pd.DataFrame":
        """Return every row of the data beside what the fit predicts for it.

        Returns:
            A table whose index is the rows' numbers. The measured columns are in SI.
            `residual_percent` is 100·ln(measured/predicted), `used` says whether the row was
            fitted, and `reason` says why it was not.

        Raises:
            InputError: If the fit was loaded from a file, and so has no rows.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> int(fit.residuals()["used"].sum())
            12
        """
        return self._with_rows("residuals").residuals()

    def plot(self, ax: "Axes | None" = None, *, kind: str | None = None) -> "Axes":
        """Draw the points, the fitted curve and its 95% band.

        A fit that was loaded from a file has no points, and draws λ against Re.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            kind: "loss" against flow, "friction" factor, "moody" chart or "residuals". The
                default is the loss for one pipe's readings, and otherwise the friction factor.

        Returns:
            The axes.

        Raises:
            InputError: If the fit lacks what this kind of plot needs.

        Examples:
            >>> from calib.predict import load
            >>> load("tepaks-1958/used-steel").plot().get_xlabel()
            'Reynolds number'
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
        """Write the HTML report, as `calib fit --report` does.

        Args:
            path: Where to write. The name must end in .html.
            title: A title in place of the usual one.
            author: The name to print under the title.
            date: The date to print there.

        Raises:
            InputError: If the fit was loaded and so has no rows, or the file cannot be written.

        Examples:
            >>> import calib
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> fit.report("main.html", title="The north main")
        """
        from calib.report import views

        views.report(self._with_rows("report"), path, title, author, date)

    def _with_rows(self, wanted: str) -> Any:
        """Return the fit's `Calibration`, or raise an error that names what was `wanted` of it."""
        if self._calibration is None:
            raise InputError(
                f"A fit file holds no rows, so this fit has no {wanted}. Fit the data with "
                "calib.fit, and use what that returns."
            )
        return self._calibration
