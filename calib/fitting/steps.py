"""The steps of a fit: estimate the parameters, find the outliers, and find the intervals.

The estimate is weighted nonlinear least squares on ln λ, under an error model that is fitted to the
same rows. docs/statistical-model.md describes each step. Every step takes a batch of pipes, and a
single pipe is a batch of one.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib.errors import InputError
from calib.fitting.instruments.gauges import (
    Gauges,
    has_error_model,
    has_stated,
    read_gauges,
    unknown_level,
)
from calib.fitting.instruments.learning import FittedErrors, contradicted_rows, fit_errors
from calib.fitting.instruments.repeats import (
    Repeats,
    averaged,
    drift_of_repeats,
    find_repeats,
    share_errors,
)
from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.systematic import SOURCES, assumed_errors, systematic_errors
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model, priors_for_bayes
from calib.fitting.model.model import Model
from calib.fitting.settings import FitSettings, ModelSettings
from calib.inference.analysis import Analysis, Request, analyse
from calib.inference.arrays import Floats, Indices, Mask, group_means, select, select_batch
from calib.inference.covariance import KnownScatter, assess_noise, satterthwaite, student
from calib.inference.diagnostics import Pattern, ResidualTests, check_residuals, find_outliers
from calib.inference.joint import Levels, disagreement, fit_levels, shared_unknowns
from calib.inference.problem import FLAT
from calib.inference.solver import (
    BestFit,
    NoFinitePrediction,
    Solver,
    fit_penalised,
    put_on_bounds,
    solve,
)
from calib.inference.terms import KNOWN, SystematicError
from calib.laws import Law
from calib.laws.averaged import AUTO
from calib.laws.registry import RIG_PARAMETERS

OUTLIER = "an outlier (--robust)"
# A row within 1% of the curve is never an outlier, however exact the other rows are.
LEAST_OUTLIER = 0.01
# If the gauges' unknown levels leave the highest loss uncertain by more than this share, the
# roughness is uncertain by about a factor of ten from end to end, and a first-order interval is not
# valid.
_MOST_OF_LEVELS = 1 / 3
# The first number is the scale of the prior on the series' random levels in ln λ. It is about what
# the ordinary calibration error of a bore gives. The problem is nearly linear over that range, so
# the second number of iterations settles the levels.
_USUAL_LEVEL, _ROUNDS_OF_LEVELS = 0.025, 2


@dataclass(frozen=True)
class ByReading:
    """A fit's individual readings, even where the means of repeats were fitted in their place.

    Attributes:
        rows: The readings.
        model: The model of those readings.
        friction: The measured λ minus the zero offsets, with the shape (pipes, readings). It may be
            zero or negative.
        log_predicted: The fitted ln λ, with the same shape.
    """

    rows: Batch
    model: Model
    friction: Floats
    log_predicted: Floats

    @cached_property
    def log_ratios(self) -> Floats:
        """Each ln(measured/predicted), or NaN for a loss that is 0 or not above the zero offset."""
        has_loss = (self.friction > 0) & (self.rows["friction_factor"] != 0)
        return np.log(np.where(has_loss, self.friction, np.nan)) - self.log_predicted


@dataclass(frozen=True, kw_only=True)
class Weighted:
    """The rows that are fitted, which may be the means of repeats, with their weighted model.

    Attributes:
        rows: The rows that are fitted.
        model: Their model, with the weights and the working response of the error model.
        gauges: The readings and their prior errors, or None for plain least squares.
        fitted_errors: The fitted error model, or None for plain least squares.
        levels: The random levels of the series in a joint fit. They are already subtracted from the
            model's observations.
        repeats: The individual readings, if `rows` holds the means of their settings.
        settings: Two arrays with an element for each pipe. The first is the number of settings of
            the flow at which readings repeat, or 0. The second says whether those settings are too
            few to estimate their random effect.
    """

    rows: Batch
    model: Model
    gauges: Gauges | None = None
    fitted_errors: FittedErrors | None = None
    levels: Levels | None = None
    repeats: Repeats | None = None
    settings: tuple[Indices, Mask] | None = None

    def per_reading(self, values: NDArray[Any]) -> NDArray[Any]:
        """Expand values of the fitted rows to the individual readings.

        Args:
            values: An array with the shape (pipes, fitted rows).

        Returns:
            An array with the shape (pipes, readings), in which each repeat has its setting's value.
        """
        if self.repeats is None:
            return values
        return np.take_along_axis(values, self.repeats.errors.setting, axis=1)

    @property
    def row_levels(self) -> Floats:
        """The random level of ln λ that is subtracted from each fitted row of a joint fit."""
        return self.levels.taken_off if self.levels else np.zeros(self.model.row_count)

    def lacks_levels(self, analysis: Analysis) -> Mask:
        """Mark the pipes whose gauges' levels are neither stated nor determined by the readings.

        Args:
            analysis: The estimates and the errors of these fits.

        Returns:
            A mask of the pipes in which the unknown difference in level leaves even the highest
            loss too uncertain to give the friction.
        """
        model, errors, level_sd = self.model, self.fitted_errors, unknown_level(self.rows)
        if errors is None or not level_sd.any() or "head_offset" in (*model.names, *model.fixed):
            return np.zeros(len(level_sd), bool)
        friction = np.exp(model.predict(analysis.theta))
        per_metre = 1 / np.abs(friction * model.points.head_per_friction)
        half_width = student(KNOWN) * level_sd[:, None] * per_metre
        half_width = half_width * (np.nan_to_num(self.rows.get("rest_count")) == 0)
        # With rows to spare, the readings can estimate the difference in level.
        if model.row_count > len(model.names) - len(model.shape_names) + 1:
            fitted_half_width = student(analysis.noise.row_dof)[:, None] * np.linalg.norm(
                errors.zero_errors, axis=1
            )
            half_width = np.minimum(half_width, fitted_half_width)
        return np.asarray(half_width.min(axis=1) > _MOST_OF_LEVELS)

    def readings_at(self, theta: Floats) -> ByReading:
        """Return the individual readings, corrected for the zero offsets, with their predictions.

        Args:
            theta: The estimates, with the shape (pipes, parameters).

        Returns:
            The measured and the predicted friction of every reading.
        """
        rows, model = self.rows, self.model
        friction = (
            self.fitted_errors.friction
            if self.fitted_errors
            else np.exp(np.atleast_2d(model.observed + self.row_levels))
        )
        if self.repeats:
            taken_off = rows["friction_factor"] - friction if self.fitted_errors else 0 * friction
            zero = self.per_reading(taken_off * np.nan_to_num(model.points.head_per_friction))
            rows = self.repeats.rows
            model = replace(self.repeats.model, offset_origin=model.offset_origin)
            friction = rows["friction_factor"] - np.nan_to_num(
                zero / model.points.head_per_friction
            )
        # The model caches the residuals at the estimate, which saves a prediction.
        predicted = model.observed - model.residuals(theta) / model.root_weight
        return ByReading(rows, model, friction, predicted)


@dataclass(frozen=True, kw_only=True)
class Solved(Weighted):
    """The estimates of a batch, before their intervals are found.

    Attributes:
        solution: The least-squares estimates under the error model.
    """

    solution: BestFit


@dataclass(frozen=True, kw_only=True)
class Fitted(Weighted):
    """The complete fits of a batch. The arrays of `analysis` and `tests` have an axis of pipes.

    Attributes:
        analysis: The estimates, with their intervals and errors.
        tests: The tests of the residuals.
        instruments: What the user has stated about the instruments.
        rig_errors: The systematic errors that were stated or assumed.
        assumed: The standard uncertainty of each assumed error, by its source, such as "meter".
    """

    analysis: Analysis
    tests: ResidualTests
    instruments: Instruments
    rig_errors: tuple[SystematicError, ...]
    assumed: dict[str, float]

    @cached_property
    def readings(self) -> ByReading:
        """The individual readings, with their predictions at the estimates."""
        return self.readings_at(self.analysis.theta)

    @property
    def new_variance(self) -> Floats:
        """The relative variance of a new reading like each fitted row, as (pipes, rows)."""
        variance = (self.analysis.noise.scatter[:, None] / self.model.root_weight) ** 2
        return variance + (self.repeats.errors.averaged_out if self.repeats else 0.0)

    def new_scatter(self, scatter: float, dof: float) -> tuple[float, float]:
        """Convert the scatter of a single fit's rows to the scatter of one new reading.

        The two differ only where the fitted rows are the means of repeats.

        Args:
            scatter: The standard deviation of a weighted residual in ln λ.
            dof: Its degrees of freedom.

        Returns:
            The standard deviation of a new reading, and its degrees of freedom.
        """
        if self.repeats is None:
            return scatter, dof
        errors = self.repeats.errors
        added = np.mean(errors.averaged_out * self.model.root_weight**2, keepdims=True)[0]
        parts = [(np.array([scatter**2]), max(dof, 1)), (added, errors.pure_dof)]
        return np.sqrt(scatter**2 + added).item(), satterthwaite(scatter**2 + added, parts).item()

    def single(self, pipe: int) -> "Fitted":
        """Select one pipe's fit.

        Args:
            pipe: The pipe's position in the batch.

        Returns:
            That fit as a batch of one, without its `repeats`, `levels` and `settings`.
        """
        selection = slice(pipe, pipe + 1)
        return Fitted(
            rows=self.rows.pick(np.array([pipe])),
            model=self.model.pick(pipe),
            gauges=select(self.gauges, selection),
            fitted_errors=select(self.fitted_errors, selection),
            analysis=select(self.analysis, selection),
            tests=select(self.tests, selection),
            instruments=self.instruments,
            rig_errors=tuple(
                replace(e, effect=select_batch(e.effect, selection)) for e in self.rig_errors
            ),
            assumed=self.assumed,
        )


def solve_pipes(
    law: Law,
    rows: Batch,
    settings: ModelSettings,
    every_regime: bool,
    instruments: Instruments,
    is_single: bool = False,
) -> Solved:
    """Estimate the parameters and the error model, taking the rows as independent.

    Args:
        law: The friction law.
        rows: The usable rows of a batch of pipes.
        settings: The user's choice of the parameters to fit and to fix.
        every_regime: Whether some of the rows are not turbulent.
        instruments: What the user has stated about the instruments.
        is_single: Whether the fit is wanted for its own sake, and is not one of many in a fleet or
            a comparison. If such a fit has several coefficients, lmfit solves it.

    Returns:
        The estimates, with the weighted model.

    Raises:
        InputError: If the settings do not suit the law and the rows, or if the law gives no finite
            λ.
    """
    model = build_model(law, rows, settings, every_regime)
    solver: Solver = (
        "lmfit" if is_single and len(set(model.names) - set(RIG_PARAMETERS)) > 1 else "batched"
    )
    if not has_error_model(rows, instruments):
        model, solution = solve_model(model, solver)
        solved = Solved(rows=rows, model=model, solution=solution)
        return solved if instruments.plain else _with_levels(solved)
    gauges = read_gauges(rows, model, instruments)
    model, first_solution = solve_model(replace(model, offset_origin=np.zeros(1)), solver)
    # A typed formula may have no value near its estimate.
    with np.errstate(all="ignore"):
        fitted_errors, theta = fit_errors(
            model, first_solution.theta, gauges, rows.sampling, None, solver
        )
    if not np.isfinite(fitted_errors.observed + fitted_errors.root_weight).all():
        _check_roots(model, first_solution.theta)
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.")
    model = fitted_errors.applied_to(model)
    # The weight of the penalty is chosen again, to suit the rows' new weights.
    if model.prior:
        model, solution = solve_model(replace(model, prior=FLAT), solver)
    else:
        theta = theta if (theta == first_solution.theta).all() else put_on_bounds(model, theta)
        solution = replace(first_solution, theta=theta)
    return _with_levels(
        Solved(
            rows=rows, model=model, solution=solution, gauges=gauges, fitted_errors=fitted_errors
        )
    )


def _with_levels(solved: Solved) -> Solved:
    """Estimate the random levels of a joint fit's series, and refit with the levels subtracted.

    The levels protect the shared parameters from differences between the series. So they are fitted
    only if some parameters are shared and others belong to a single series. With no shared
    parameter, each series is in effect a separate fit.

    Returns:
        The refitted estimates, or `solved` itself if no levels are needed.
    """
    model, series, solution = solved.model, solved.rows.sampling.common_series, solved.solution
    if series is None or not model.index or len(set(shared_unknowns(model, series))) < 2:
        return solved
    for _ in range(_ROUNDS_OF_LEVELS):
        if not (levels := fit_levels(model, solution.theta, series, _USUAL_LEVEL)):
            break
        corrected = replace(model, observed=model.observed - levels.taken_off)
        solution = replace(solution, theta=solve(corrected, solution.solver, solution.theta).theta)
        solved = replace(solved, model=corrected, solution=solution, levels=levels)
    return solved


def solve_readings(
    law: Law,
    rows: Batch,
    settings: ModelSettings,
    every_regime: bool,
    instruments: Instruments,
    is_single: bool = False,
) -> list[tuple[Indices, Solved]]:
    """Estimate as `solve_pipes` does, but fit the means of repeats that share an error.

    Args:
        law: The friction law.
        rows: The usable rows of a batch of pipes.
        settings: The user's choice of the parameters to fit and to fix.
        every_regime: Whether some of the rows are not turbulent.
        instruments: What the user has stated about the instruments.
        is_single: Whether the fit is wanted for its own sake, as in `solve_pipes`.

    Returns:
        The fits of subsets of the pipes, each with its pipes' positions in `rows`. The position is
        −1 for a pipe that a later subset fits again.

    Raises:
        InputError: If the settings do not suit the law and the rows, or if the law gives no finite
            λ.
    """
    solved = solve_pipes(law, rows, settings, every_regime, instruments, is_single)
    positions, parts = np.arange(rows.count), []
    if instruments.plain:
        return [(positions, solved)]
    counts, too_few = np.zeros(rows.count, np.intp), np.zeros(rows.count, bool)
    for pipes, errors in find_repeats(rows, solved.model, solved.solution.theta, solved.gauges):
        counts[pipes], too_few[pipes] = errors.count.shape[1], np.isnan(errors.p)
        if (has_setting_error := share_errors(rows, pipes, errors)).any():
            pipes, errors = pipes[has_setting_error], select(errors, has_setting_error)
            readings = rows.pick(pipes)
            means = solve_pipes(
                law, averaged(readings, errors), settings, every_regime, instruments, is_single
            )
            repeats = Repeats(readings, build_model(law, readings, settings, every_regime), errors)
            parts.append((pipes, replace(means, repeats=repeats)))
            positions[pipes] = -1
    fitted_by_row = (
        [(positions, replace(solved, settings=(counts, too_few)))] if positions.max() >= 0 else []
    )
    return fitted_by_row + parts


def _check_roots(model: Model, theta: Floats) -> None:
    """Refuse a typed implicit formula that has no root, or several roots, at some row."""
    if model.law.verify:
        values = model.values(theta)
        reynolds, viscosity, bore, _ = model.true_flow(values)
        model.law.check_at(reynolds, model.points.size * bore, values, viscosity)


def solve_model(model: Model, solver: Solver = "batched") -> tuple[Model, BestFit]:
    """Find the least-squares estimates of a model, with a penalty if its law is a flexible one.

    Args:
        model: The model of the rows.
        solver: The solver, "batched" or "lmfit".

    Returns:
        The model, which for a flexible law includes the chosen penalty, and its solution.

    Raises:
        InputError: If the law gives no finite λ for the rows.
    """
    try:
        if model.law.penalty and model.shape_names:
            return fit_penalised(model, model.shape_penalty(), solver)
        return model, solve(model, solver)
    except NoFinitePrediction:
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.") from None


def outlying_rows(solved: Solved) -> Mask:
    """Find the readings that a pipe's other readings contradict.

    Args:
        solved: The estimates of a batch.

    Returns:
        A mask of the outliers, with the shape (pipes, readings).
    """
    model, theta = solved.model, solved.solution.theta
    if model.prior:
        model, theta = model.holding(model.shape_names, theta)
    if solved.gauges:
        outliers = contradicted_rows(
            model, theta, solved.gauges, solved.rows.sampling, LEAST_OUTLIER
        )
    else:
        outliers = find_outliers(model, theta, LEAST_OUTLIER)
    if solved.repeats is None:
        return outliers
    # A wrong reading among repeats is an outlier only if its deviation is also large compared with
    # the error of its setting's mean.
    errors, ratios = solved.repeats.errors, solved.readings_at(solved.solution.theta).log_ratios
    least_deviation = np.maximum(
        2 * np.sqrt(solved.per_reading(errors.mean_variance)), LEAST_OUTLIER
    )
    wrong_repeats = errors.outliers(np.nan_to_num(ratios, nan=-np.inf), least_deviation)
    has_no_wrong_repeat = group_means(wrong_repeats.astype(float), errors.setting) == 0
    return np.asarray(wrong_repeats | solved.per_reading(outliers & has_no_wrong_repeat))


def can_batch(law: Law, settings: FitSettings) -> bool:
    """Return whether pipes can be fitted together in a batch.

    Args:
        law: The friction law.
        settings: The settings of the fit.

    Returns:
        False if the intervals need draws, or if each pipe needs a penalty or an average over wall
        shapes. Those are found for one pipe at a time.
    """
    needs_draws = law.penalty or law.name == AUTO.name
    return settings.method.interval in ("profile", "wald") and not needs_draws


def analyse_pipes(solved: Solved, settings: FitSettings, with_draws: bool) -> Fitted:
    """Declare the rig's errors, find the intervals, and test the residuals.

    Args:
        solved: The estimates of a batch.
        settings: The settings of the fit.
        with_draws: Whether to make draws of the parameters, which needs a batch of one.

    Returns:
        The complete fits.

    Raises:
        InputError: If the interval method, a prior or a stated error does not suit the fit.
    """
    rows = solved.rows
    model = solved.model
    method = settings.method
    instruments = settings.instruments
    if model.prior and method.interval in ("bootstrap", "bayes"):
        raise InputError(
            f"the law {model.law.name} is penalised, so it takes neither --interval bootstrap nor "
            "bayes."
        )
    priors = priors_for_bayes(model, method) if method.interval == "bayes" and model.names else []
    request = Request(method.interval, with_draws, priors, method.seed, method.jobs)
    assumed = assumed_errors(rows, instruments, model.names)
    is_stated = any(e.size for e in instruments.errors) or instruments.gauges or has_stated(rows)
    if model.row_count <= len(model.names) - len(model.shape_names) and not is_stated:
        # The scatter is unknown, so an interval from the assumed errors alone would mislead.
        assumed = []
    rig_errors = tuple(systematic_errors(model, rows, instruments, solved.solution.theta, assumed))
    errors, known = rig_errors, None
    if solved.fitted_errors and solved.gauges:
        errors += tuple(solved.fitted_errors.remaining_errors(solved.gauges))
        known = solved.fitted_errors.known_scatter(solved.gauges)
    if rows.sampling.is_joint and (series := rows.sampling.common_series) is not None:
        errors += tuple(disagreement(model, solved.solution.theta, series, bool(solved.levels)))
        if solved.levels:
            errors += tuple(solved.levels.remaining_errors())
            known = known or KnownScatter.nothing(1)
            known = replace(known, spent=known.spent + solved.levels.spent)
    noise_at = partial(assess_noise, model, sampling=rows.sampling, errors=errors, known=known)
    analysis = _without_lost_levels(analyse(model, solved.solution, noise_at, request), solved)
    _check_roots(model, analysis.theta)
    # The residuals are tested at the least-squares estimate, because a posterior's centre leans
    # toward its prior, which is no fault of the rows.
    theta = analysis.profile.estimate if analysis.profile else analysis.theta
    covariate = np.log(rows.get("reynolds" if "reynolds" in rows else "diameter", 1.0))
    weight = covariate_noise = None
    if solved.fitted_errors:
        weight = model.root_weight
        # An apparent error of the loss may be an error of the flow that is half as large.
        if "flow" in rows:
            covariate_noise = analysis.noise.scatter[:, None] / weight / 2
    tests = check_residuals(
        model.residuals(theta),
        analysis.noise,
        covariate,
        rows.seconds,
        weight,
        covariate_noise,
        errors,
    )
    if solved.repeats:
        tests = replace(tests, drift=_clearer(tests.drift, drift_of_repeats(solved.repeats)))
    weighted = {field.name: getattr(solved, field.name) for field in fields(Weighted)}
    return Fitted(
        **weighted,
        analysis=analysis,
        tests=tests,
        instruments=instruments,
        rig_errors=rig_errors,
        assumed={SOURCES[error.quantity]: error.size for error in assumed},
    )


def _without_lost_levels(analysis: Analysis, solved: Solved) -> Analysis:
    """Mark every parameter as undetermined in the pipes whose gauges' levels are undetermined."""
    if not (lacks_levels := solved.lacks_levels(analysis)).any():
        return analysis
    estimates, repeatability = (
        replace(
            each,
            undetermined=each.undetermined | lacks_levels[:, None],
            at_bound=each.at_bound & ~lacks_levels[:, None],
            interval=np.where(lacks_levels[:, None, None], np.nan, each.interval),
        )
        for each in (analysis.estimates, analysis.repeatability)
    )
    return replace(analysis, estimates=estimates, repeatability=repeatability)


def _clearer(first: Pattern, second: Pattern) -> Pattern:
    """Return, for each pipe, whichever of two tests has the smaller p-value."""
    is_first = np.isnan(second.p) | (first.p < second.p)
    return Pattern(np.fmin(first.p, second.p), np.where(is_first, first.size, second.size))
