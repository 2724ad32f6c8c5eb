"""The content of a fit file as typed records. `document.write` turns them into its JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from calib.predict.estimate import Estimate, FitWarning, JointTest, optional
from calib.predict.fluid import Fluid
from calib.predict.scatter import ScatterShape
from calib.predict.sections import CrossSection


@dataclass(frozen=True)
class TieRecord:
    """A parameter is `factor` times the parameter `to`."""

    to: str
    factor: float


@dataclass(frozen=True)
class ParameterRecord(Estimate):
    """`stderr_by_row` is the standard error that independent rows would give."""

    stderr_by_row: float | None = optional()
    tie: TieRecord | None = optional()


@dataclass(frozen=True)
class Metrics:
    """Of ln(measured/predicted), times 100."""

    rms_percent: float
    bias_percent: float
    max_percent: float


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """`left_out` gathers rows by reason, and `reading` says how a file was understood."""

    name: str
    kind: str
    citation: str | None
    sha256: str | None
    rows_used: int
    rows_left_out: int
    left_out: Sequence[Mapping[str, Any]]
    reading: Mapping[str, Any] | None = optional()


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """The tests of the residuals. One for which the rows are too few is left out."""

    solver: str
    durbin_watson: float | None = optional()
    trend_p: float | None = optional()
    changing_scatter_p: float | None = optional()
    drift_p: float | None = optional()
    largest_cooks_distance: float | None = optional()
    influential_rows: Sequence[int] | None = optional()
    outlier_rows: Sequence[int]


@dataclass(frozen=True)
class NextMeasurement:
    """Where one more reading would do most for a parameter, and how far it would narrow it.

    The narrowing is that of the repeatability, since no reading lessens a calibration error.
    """

    parameter: str
    reynolds: float
    flow: float | None
    narrowing_percent: float | None


@dataclass(frozen=True, kw_only=True)
class AtFlow:
    """The calibrated pipe at one flow."""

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


@dataclass(frozen=True)
class NearestPublished:
    name: str
    difference_percent: float


@dataclass(frozen=True)
class Practice:
    flows: Sequence[AtFlow]
    nearest_published: NearestPublished | None


@dataclass(frozen=True)
class Covariance:
    names: Sequence[str]
    matrix: Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class TestedPipe:
    """What predicts for the tested pipe itself, where the errors of the bore and the length cancel.

    Attributes:
        draws, shapes: As in `Uncertainty`, but without any calibration error.
        calibration: The standard deviation of ln λ from the calibration errors that do not cancel.
        level: The tested pipe's loss over the law's. It is under 1 only for a smooth pipe whose
            readings lie below the smooth law, as they do if its bore is larger than stated.
    """

    draws: Mapping[str, Sequence[float]]
    shapes: Mapping[str, Sequence[float]] | None = optional()
    calibration: float
    level: float


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """How the intervals were found, and what carries them into predictions.

    Attributes:
        scatter, scatter_margin: The standard deviation of a new ln λ, and that times Student's t.
        scatter_shape: How both change with the flow, if they do.
        draws: Equally likely parameter sets, as one list for each parameter.
        shapes: Draws of the law `auto` and of a drift, which predictions use instead if given.
        tested_pipe: It is given for a fit that has calibration errors.
    """

    level: float
    method: str
    scatter: float | None
    scatter_margin: float | None
    scatter_shape: ScatterShape | None = optional()
    degrees_of_freedom: Mapping[str, float]
    series: int | None
    autocorrelation: float
    convergence: Mapping[str, Any] | None
    covariance: Covariance
    draws: Mapping[str, Sequence[float]]
    shapes: Mapping[str, Sequence[float]] | None = optional()
    tested_pipe: TestedPipe | None = optional()


@dataclass(frozen=True, kw_only=True)
class LaminarCheck:
    """λ·Re of the laminar rows, at the stated bore and viscosity. It should be 64.

    In a duct it is on the hydraulic diameter, and should be the section's laminar constant.

    Attributes:
        verdict: "agrees", "differs", or "unclear" if scatter or a gauge's zero may be the cause.
        diameter, viscosity: The value of either that alone would explain the product.
        entrance_percent: About what an entrance loss would add, where none was allowed for.
    """

    rows: int
    reynolds: Sequence[float]
    product: float
    interval: Sequence[float] | None
    verdict: str
    diameter: float | None
    viscosity: float | None
    entrance_percent: float | None


@dataclass(frozen=True, kw_only=True)
class ShapeCheck:
    """The law `auto` beside a fit of Colebrook's, at twice the highest flow.

    Attributes:
        difference_percent, interval_percent: Its λ and that λ's interval, over Colebrook's.
        commercial_chance: The posterior chance that the wall has Colebrook's shape.
        law_fits: If not, predictions take their intervals from `Uncertainty.shapes`.
        in_doubt: `auto` is the better choice beyond the measured flows.
    """

    reynolds: float
    flow: float | None
    difference_percent: float
    interval_percent: Sequence[float]
    commercial_chance: float
    law_fits: bool
    in_doubt: bool


@dataclass(frozen=True)
class ZeroRecord:
    """What the gauges read too high, in metres of head. It is taken off before the fit."""

    series: str | None
    value: float
    stderr: float
    readings_at_rest: int


@dataclass(frozen=True)
class BudgetPart:
    """One source's standard error and share of the variance, in the parameter's unit.

    If the source was taken as exact, `effect_of_one_percent` is what 1% of it would do.
    """

    source: str
    stderr: float
    share: float
    effect_of_one_percent: float | None = optional()


@dataclass(frozen=True)
class Budget:
    parameter: str
    stderr: float
    parts: Sequence[BudgetPart]


@dataclass(frozen=True, kw_only=True)
class ErrorRecord:
    """What was found or assumed of the instruments' errors. `summary` says it in a line.

    `assumed` has the standard uncertainty of each calibration error that the user did not state,
    by its source: a share for the "meter", the "gauge" and the "bore", and K for the "temperature".
    """

    summary: str
    assumed: Mapping[str, float] | None = optional()
    zeros: Sequence[ZeroRecord] = ()
    budget: Budget | None = optional()


@dataclass(frozen=True, kw_only=True)
class Tap:
    """One of a row of taps, at its `position` along the pipe.

    `miss` is its mean height above the grade line. `fault` is "faulty_tap" or "entrance_region"
    if it was left out.
    """

    name: str
    position: float
    miss: float | None = optional()
    fault: str | None = optional()


@dataclass(frozen=True, kw_only=True)
class FittingRecord:
    """A fitting's K in the terms of practice. Each is a value and the ends of its 95% interval.

    Attributes:
        kv, cv: The flow of water in m³/h at a drop of 1 bar, and in US gpm at 1 psi.
        equivalent_length: Of straight pipe whose λ is `friction_factor`.
        straight_pipe: The velocity heads that were taken off for it.
        handbook: The name given with `like`, and its `source` and `value` at the highest flow.
    """

    kv: Sequence[float | None]
    cv: Sequence[float | None]
    equivalent_length: Sequence[float | None]
    friction_factor: float
    straight_pipe: float
    handbook: Mapping[str, Any] | None = optional()


@dataclass(frozen=True, kw_only=True)
class GroupRecord:
    """One group of a joint fit. Its `metrics`, `range`, `rig` and `fluid` are of its own rows.

    Attributes:
        parameters: For each of the law's parameters, its name in the joint fit.
        warnings: The positions of those of the fit's warnings that concern this group.
    """

    parameters: Mapping[str, str]
    rows_used: int
    metrics: Metrics
    range: Mapping[str, tuple[float, float]]
    rig: Mapping[str, float] | None = optional()
    fluid: Fluid | None = None
    warnings: Sequence[int]


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """A whole fit. `range` is what the data covered, and `options` the keywords as given.

    `rig` has the sizes that all rows share, and `shown_in` the user's own units. `fluid` is None
    for a table of friction factors that names none, and for rows of several fluids. A joint fit
    has `groups`, and `per` gives the column by which each of its parameters varies.
    """

    law: str
    formula: Mapping[str, Any] | None = optional()
    description: str | None = optional()
    parameters: Mapping[str, Estimate]
    per: Mapping[str, str] | None = optional()
    groups: Mapping[str, GroupRecord] | None = optional()
    metrics: Metrics
    range: Mapping[str, tuple[float, float]]
    data: Provenance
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
