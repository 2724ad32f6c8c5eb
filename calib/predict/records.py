"""The content of a fit file as typed records. The module `document` reads and writes their JSON.

All quantities are SI. A field has a default if some fit lacks it: a published set of coefficients
has no metrics, for example, and the files of earlier releases lack the later fields.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.predict.estimate import Estimate, FitWarning, JointTest, Verdict, optional
from calib.predict.fluid import Fluid
from calib.predict.scatter import ScatterShape
from calib.predict.sections import CrossSection
from calib.predict.typed_json import as_json, stored_fields

Span = tuple[float | None, float | None]  # the low and the high end; None is an open end


class _Record:
    """Gives the records one shared `==` and `repr`.

    `dataclass` would compile both anew for each record, which adds a tenth to the time that a
    program takes to import the predictor.
    """

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({values})"


class Subscriptable(Mapping[str, Any], _Record):
    """A record that can also be read by its keys in the fit file.

    `record.name` is the typed value, and `record["name"]` is a copy of it as plain JSON. A field
    that the file leaves out is None as an attribute, and is no key.
    """

    def __getitem__(self, key: str) -> Any:
        return as_json(stored_fields(self)[key])

    def __iter__(self) -> Iterator[str]:
        return iter(stored_fields(self))

    def __len__(self) -> int:
        return len(stored_fields(self))


@dataclass(frozen=True, eq=False, repr=False)
class TieRecord(_Record):
    """A parameter that is a fixed multiple of another one.

    Attributes:
        to: The name of the other parameter.
        factor: This parameter divided by the other.
    """

    to: str
    factor: float


@dataclass(frozen=True)
class ParameterRecord(Estimate):
    """An estimate with the details that only the fit file gives.

    Attributes:
        stderr_by_row: The standard error that the rows would give if they were independent.
        tie: The parameter that this one follows, if it is not fitted for itself.
    """

    stderr_by_row: float | None = optional()
    tie: TieRecord | None = optional()

    @property
    def estimate(self) -> Estimate:
        """The estimate without these details."""
        ends = self.interval
        return Estimate(self.value, self.unit, self.stderr, ends, self.status, self.repeatability)


@dataclass(frozen=True, eq=False, repr=False)
class Metrics(Subscriptable):
    """How well a fit matches its rows. Coefficients that were not fitted have no metrics.

    Attributes:
        rms_percent: The root mean square of 100·ln(measured/predicted).
        bias_percent: The mean of the same residuals.
        max_percent: The largest of their absolute values.
    """

    rms_percent: float | None = optional()
    bias_percent: float | None = optional()
    max_percent: float | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Provenance(Subscriptable):
    """Where a fit's data came from.

    Attributes:
        name: The name of the data file or of the dataset.
        kind: "measured", "summary", "curve", "synthetic", "published" or "stated".
        citation: The source of a dataset or of published coefficients.
        sha256: The checksum of the data.
        rows_used: The number of rows that were fitted.
        rows_left_out: The number of the other rows.
        left_out: For each `reason` to leave rows out, their `count` and the numbers of the `rows`.
        reading: How the user's file was understood: its format, its columns and their units.
    """

    name: str | None = optional()
    kind: str | None = optional()
    citation: str | None = None
    sha256: str | None = None
    rows_used: int | None = optional()
    rows_left_out: int | None = optional()
    left_out: Sequence[Mapping[str, Any]] | None = optional()
    reading: Mapping[str, Any] | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnostics(_Record):
    """The tests of the residuals. A test is None if the rows are too few for it.

    Attributes:
        solver: The name of the solver that found the estimate.
        durbin_watson: The Durbin-Watson statistic of the residuals.
        trend_p: The p-value of a pattern in the residuals along the flow.
        changing_scatter_p: The p-value of a change in their variance along the flow.
        drift_p: The p-value of a drift with time.
        largest_cooks_distance: The largest Cook's distance of any row.
        influential_rows: The numbers of the rows that move the estimate most.
        outlier_rows: The numbers of the rows that the others contradict.
    """

    solver: str = ""
    durbin_watson: float | None = optional()
    trend_p: float | None = optional()
    changing_scatter_p: float | None = optional()
    drift_p: float | None = optional()
    largest_cooks_distance: float | None = optional()
    influential_rows: Sequence[int] | None = optional()
    outlier_rows: Sequence[int] = ()


@dataclass(frozen=True, eq=False, repr=False)
class NextMeasurement(_Record):
    """The one further reading that would tell most about a parameter.

    Attributes:
        parameter: The parameter's name.
        reynolds: The Reynolds number of the reading.
        flow: Its flow (m³/s), if the pipe's size is known.
        narrowing_percent: How much narrower the repeatability would become. No reading lessens a
            calibration error.
    """

    parameter: str
    reynolds: float
    flow: float | None
    narrowing_percent: float | None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AtFlow(_Record):
    """The calibrated pipe at one flow.

    Attributes:
        flow: The flow (m³/s).
        speed: The mean speed (m/s).
        reynolds: The Reynolds number.
        friction_factor: Darcy's λ.
        k_plus: The roughness Reynolds number.
        hazen_williams_c: The Hazen-Williams C that gives the same loss. It is for water only.
        manning_n: The Manning n that gives the same loss.
        hazen_williams_c_interval: The 95% interval of C.
        manning_n_interval: The 95% interval of n.
        regime: The flow regime, such as "smooth", "transition" or "rough".
    """

    flow: float | None = optional()
    speed: float | None = optional()
    reynolds: float | None = optional()
    friction_factor: float | None = optional()
    k_plus: float | None = optional()
    hazen_williams_c: float | None = optional()
    manning_n: float | None = optional()
    hazen_williams_c_interval: Sequence[float] | None = optional()
    manning_n_interval: Sequence[float] | None = optional()
    regime: str


@dataclass(frozen=True, eq=False, repr=False)
class NearestPublished(_Record):
    """The shipped fit whose loss is nearest to the calibrated pipe's.

    Attributes:
        name: The shipped fit's name.
        difference_percent: How much more the calibrated pipe loses.
    """

    name: str
    difference_percent: float


@dataclass(frozen=True, eq=False, repr=False)
class Practice(_Record):
    """The calibrated pipe in the terms of engineering practice.

    Attributes:
        flows: The pipe at the lowest, a middle and the highest of the measured flows.
        nearest_published: The published pipe condition that is most like it.
    """

    flows: Sequence[AtFlow]
    nearest_published: NearestPublished | None


@dataclass(frozen=True, eq=False, repr=False)
class Covariance(_Record):
    """The covariance of the parameters that have a standard error.

    Attributes:
        names: The parameters, in the order of the matrix's rows and columns.
        matrix: The covariances, in the products of the parameters' units.
    """

    names: Sequence[str]
    matrix: Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TestedPipe(_Record):
    """What predicts for the tested pipe itself, where the errors of the bore and the length cancel.

    Attributes:
        draws: As in `Uncertainty`, but without any calibration error.
        shapes: As in `Uncertainty`, but without any calibration error.
        calibration: The standard deviation of ln λ from the calibration errors that do not cancel.
        level: The tested pipe's loss over the law's. It is under 1 only for a smooth pipe whose
            readings lie below the smooth law, as they do if its bore is larger than stated.
    """

    draws: Mapping[str, Sequence[float]]
    shapes: Mapping[str, Sequence[float]] | None = optional()
    calibration: float
    level: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Uncertainty(_Record):
    """How the intervals were found, and what carries them into predictions.

    Attributes:
        level: The coverage probability of the parameters' intervals, which is 0.95.
        method: "profile", "wald", "bootstrap", "bayes" or "averaged".
        scatter: The standard deviation of ln λ in a new reading.
        scatter_margin: `scatter` times Student's quantile for that level.
        scatter_shape: How the scatter changes with the flow, if it does.
        degrees_of_freedom: Those of each parameter's standard error.
        series: The number of series, if the rows form several.
        autocorrelation: The lag-1 autocorrelation of the residuals that was allowed for.
        convergence: The diagnostics of the sampler, for the method "bayes".
        covariance: The covariance of the parameters.
        draws: Equally likely sets of parameters, as one list for each parameter.
        shapes: Draws of the law `auto` and of a drift. If given, predictions use these instead.
        tested_pipe: The draws for the tested pipe itself, if the fit has calibration errors.
    """

    level: float = 0.95
    method: str = ""
    scatter: float | None = None
    scatter_margin: float | None = None
    scatter_shape: ScatterShape | None = optional()
    degrees_of_freedom: Mapping[str, float] = field(default_factory=dict)
    series: int | None = None
    autocorrelation: float = 0.0
    convergence: Mapping[str, Any] | None = None
    covariance: Covariance | None = None
    draws: Mapping[str, Sequence[float]] = field(default_factory=dict)
    shapes: Mapping[str, Sequence[float]] | None = optional()
    tested_pipe: TestedPipe | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LaminarCheck(_Record):
    """λ·Re of the laminar rows, at the stated bore and viscosity. It should be 64.

    In a duct it is on the hydraulic diameter, and should be the section's laminar constant.

    Attributes:
        rows: The number of laminar rows.
        reynolds: Their lowest and highest Reynolds number.
        product: Their mean λ·Re.
        interval: The 95% interval of the product.
        verdict: "agrees", "differs", or "unclear" if scatter or a gauge's zero may be the cause.
        diameter: The bore (m) that alone would explain the product.
        viscosity: The kinematic viscosity (m²/s) that alone would explain it.
        entrance_percent: About what an entrance loss would add, where none was allowed for.
    """

    rows: int
    reynolds: Sequence[float]
    product: float
    interval: Sequence[float] | None
    verdict: str
    diameter: float | None = None
    viscosity: float | None = None
    entrance_percent: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ShapeCheck(_Record):
    """The law `auto` beside a fit of Colebrook's law, at twice the highest measured flow.

    Attributes:
        reynolds: The Reynolds number of the comparison.
        flow: Its flow (m³/s), if the pipe's size is known.
        difference_percent: How much the λ of `auto` exceeds Colebrook's.
        interval_percent: The 95% interval of that difference.
        commercial_chance: The posterior probability that the wall has Colebrook's shape.
        law_fits: Whether Colebrook's law fits. If not, intervals come from `Uncertainty.shapes`.
        in_doubt: Whether `auto` is the better choice beyond the measured flows.
    """

    reynolds: float
    flow: float | None = None
    difference_percent: float
    interval_percent: Sequence[float]
    commercial_chance: float | None = None
    law_fits: bool
    in_doubt: bool


@dataclass(frozen=True, eq=False, repr=False)
class ZeroRecord(_Record):
    """The zero offset of the gauges, which is taken off the readings before the fit.

    Attributes:
        series: The series that has this offset, or None if all the rows share it.
        value: How much the gauges read too high, in metres of head.
        stderr: The standard error of the value (m).
        readings_at_rest: The number of readings with no flow that measured it.
    """

    series: str | None
    value: float
    stderr: float
    readings_at_rest: int


@dataclass(frozen=True, eq=False, repr=False)
class BudgetPart(_Record):
    """One source's part in the uncertainty of a parameter.

    Attributes:
        source: A name such as "scatter", "zero", "meter" or "bore".
        stderr: The standard error that this source alone gives, in the parameter's unit.
        share: Its share of the parameter's variance, from 0 to 1.
        effect_of_one_percent: If the source was taken as exact, how far an error of 1% in it would
            move the parameter.
    """

    source: str
    stderr: float
    share: float
    effect_of_one_percent: float | None = optional()


@dataclass(frozen=True, eq=False, repr=False)
class Budget(_Record):
    """The uncertainty budget of a fit's main parameter.

    Attributes:
        parameter: The parameter's name.
        stderr: Its whole standard error.
        parts: The part of each source of error.
    """

    parameter: str
    stderr: float
    parts: Sequence[BudgetPart]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ErrorRecord(Subscriptable):
    """What was found or assumed of the instruments' errors.

    Attributes:
        summary: The fitted error model, in one line of words.
        assumed: The standard uncertainty of each calibration error that the user did not state.
            It is a share for the "meter", the "gauge" and the "bore", and is in kelvin for the
            "temperature".
        zeros: The zero offsets of the gauges.
        budget: The uncertainty budget of the main parameter.
    """

    summary: str | None = optional()
    assumed: Mapping[str, float] | None = optional()
    zeros: Sequence[ZeroRecord] | None = optional()
    budget: Budget | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tap(_Record):
    """One of a row of pressure taps.

    Attributes:
        name: The tap's name in the data.
        position: Its distance along the pipe (m).
        miss: The mean height (m) of its readings above the fitted grade line.
        fault: "faulty_tap" or "entrance_region" if the tap was left out.
    """

    name: str
    position: float
    miss: float | None = optional()
    fault: str | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FittingRecord(_Record):
    """A fitting's K in the terms of practice.

    The first three are each a value and the two ends of its 95% interval.

    Attributes:
        kv: The flow of water in m³/h at a drop of 1 bar.
        cv: The flow of water in US gpm at a drop of 1 psi.
        equivalent_length: The length (m) of straight pipe that has the same loss.
        friction_factor: The λ of that straight pipe.
        straight_pipe: The velocity heads that were taken off for the pipe between the taps.
        handbook: The `name` given with `like`, and its `source` and `value` at the highest flow.
    """

    kv: Sequence[float | None]
    cv: Sequence[float | None]
    equivalent_length: Sequence[float | None]
    friction_factor: float
    straight_pipe: float
    handbook: Mapping[str, Any] | None = optional()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GroupRecord(_Record):
    """One group of a joint fit.

    Attributes:
        parameters: For each of the law's parameters, its name in the joint fit.
        rows_used: The number of the group's rows that were fitted.
        metrics: How well the fit matches those rows.
        range: What those rows covered.
        rig: The sizes that those rows share.
        fluid: The fluid of those rows.
        warnings: The positions of those of the fit's warnings that concern this group.
    """

    parameters: Mapping[str, str]
    rows_used: int | None = None
    metrics: Metrics = field(default_factory=Metrics)
    range: Mapping[str, Span] = field(default_factory=dict)
    rig: Mapping[str, float] | None = optional()
    fluid: Fluid | None = None
    warnings: Sequence[int] = ()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitRecord(_Record):
    """A whole fit, as `Fit.record` gives it.

    Attributes:
        verdict: The verdict that a file states. Otherwise the warnings imply the verdict.
        law: The law's name.
        formula: The `text` of a typed formula, and whether it covers `all_regimes`.
        description: A line about a shipped or a converted fit.
        parameters: The estimate of each parameter, by name.
        per: In a joint fit, the column by which each parameter varies.
        groups: The groups of a joint fit, by name.
        metrics: How well the fit matches its rows.
        range: What the data covered, under keys such as "reynolds" and "diameter".
        data: Where the data came from.
        options: The keywords of `calib.fit`, as the user gave them.
        warnings: What a user of the fit should know.
        test: The joint test of stated values, if one was asked for.
        diagnostics: The tests of the residuals.
        next_measurement: The further reading that would tell most.
        practice: The pipe in terms of Hazen-Williams C and Manning n.
        rig: The sizes that all the rows share, such as "diameter" and "length".
        fluid: The measured fluid. It is None if the data name no fluid, or several.
        shown_in: The user's units for display, by kind of quantity.
        fitting: A fitting's Kv, Cv and equivalent length.
        section: The cross-section of a duct.
        taps: The pressure taps, if the data have a row of them.
        laminar: The check of the laminar rows against theory.
        shape: The check of Colebrook's shape beyond the measured flows.
        errors: The fitted error model and the uncertainty budget.
        uncertainty: The covariance and the draws.
    """

    verdict: Verdict | None = optional()
    law: str
    formula: Mapping[str, Any] | None = optional()
    description: str | None = optional()
    parameters: Mapping[str, ParameterRecord]
    per: Mapping[str, str] | None = optional()
    groups: Mapping[str, GroupRecord] | None = optional()
    metrics: Metrics = field(default_factory=Metrics)
    range: Mapping[str, Span] = field(default_factory=dict)
    data: Provenance = field(default_factory=Provenance)
    options: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[FitWarning] = ()
    test: JointTest | None = optional()
    diagnostics: Diagnostics | None = optional()
    next_measurement: NextMeasurement | None = None
    practice: Practice | None = None
    rig: Mapping[str, float] | None = optional()
    fluid: Fluid | None = None
    shown_in: Mapping[str, str] | None = optional()
    fitting: FittingRecord | None = optional()
    section: CrossSection | None = optional()
    taps: Sequence[Tap] | None = optional()
    laminar: LaminarCheck | None = optional()
    shape: ShapeCheck | None = optional()
    errors: ErrorRecord | None = optional()
    uncertainty: Uncertainty | None = optional()
