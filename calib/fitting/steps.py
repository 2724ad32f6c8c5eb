"""The steps of a fit. Each takes a batch of pipes, of which a single pipe is the simplest."""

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
LEAST_OUTLIER = 0.01  # a row within 1% is no outlier, however exact the others
# If unknown levels leave the highest loss uncertain by more than this share, the roughness is
# uncertain by about a factor of ten from end to end, and a first-order interval no longer holds.
_MOST_OF_LEVELS = 1 / 3
# The scale of the prior on the series' levels in ln λ: about what the ordinary calibration errors
# of a bore give. The problem is nearly linear over that, so a few rounds settle the levels.
_USUAL_LEVEL, _ROUNDS_OF_LEVELS = 0.025, 2


@dataclass(frozen=True)
class ByReading:
    """A fit's every reading, also where the means of repeats were fitted in their place.

    Attributes:
        friction: λ as measured, less the zeros. It may be zero or negative.
        log_predicted: ln λ by the fit.
    """

    rows: Batch
    model: Model
    friction: Floats
    log_predicted: Floats

    @cached_property
    def log_ratios(self) -> Floats:
        """ln(measured/predicted); NaN for a loss that is 0, or is not above its zero."""
        has_loss = (self.friction > 0) & (self.rows["friction_factor"] != 0)
        return np.log(np.where(has_loss, self.friction, np.nan)) - self.log_predicted


@dataclass(frozen=True, kw_only=True)
class Weighted:
    """The rows that are fitted, which may be the means of `repeats`, and their model.

    Attributes:
        gauges, fitted_errors: The error model; None for plain least squares.
        levels: In a joint fit, those of the series. They are taken off the model's observations.
        settings: For each pipe the number of settings at which its readings repeat, or 0; and
            whether they are too few to show an error of their own.
    """

    rows: Batch
    model: Model
    gauges: Gauges | None = None
    fitted_errors: FittedErrors | None = None
    levels: Levels | None = None
    repeats: Repeats | None = None
    settings: tuple[Indices, Mask] | None = None

    def per_reading(self, values: NDArray[Any]) -> NDArray[Any]:
        """Values of the fitted rows, with a line for each pipe, as values of the readings."""
        if self.repeats is None:
            return values
        return np.take_along_axis(values, self.repeats.errors.setting, axis=1)

    @property
    def row_levels(self) -> Floats:
        """The level of ln λ that is taken off each fitted row of a joint fit."""
        return self.levels.taken_off if self.levels else np.zeros(self.model.row_count)

    def lacks_levels(self, analysis: Analysis) -> Mask:
        """Mark the pipes whose gauges' levels are neither stated nor shown by the readings."""
        model, errors, level = self.model, self.fitted_errors, unknown_level(self.rows)
        if errors is None or not level.any() or "head_offset" in (*model.names, *model.fixed):
            return np.zeros(len(level), bool)
        friction = np.exp(model.predict(analysis.theta))
        per_metre = 1 / np.abs(friction * model.points.head_per_friction)
        reach = student(KNOWN) * level[:, None] * per_metre
        reach = reach * (np.nan_to_num(self.rows.get("rest_count")) == 0)
        if model.row_count > len(model.names) - len(model.shape_names) + 1:  # so the rows can tell
            shown = student(analysis.noise.row_dof)[:, None] * np.linalg.norm(
                errors.of_zeros, axis=1
            )
            reach = np.minimum(reach, shown)
        return np.asarray(reach.min(axis=1) > _MOST_OF_LEVELS)

    def readings_at(self, theta: Floats) -> ByReading:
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
        # The model keeps the estimate's residuals, which saves a prediction.
        predicted = model.observed - model.residuals(theta) / model.root_weight
        return ByReading(rows, model, friction, predicted)


@dataclass(frozen=True, kw_only=True)
class Solved(Weighted):
    solution: BestFit


@dataclass(frozen=True, kw_only=True)
class Fitted(Weighted):
    """All that is known of a batch's fits. `analysis` and `tests` have an axis of pipes.

    Attributes:
        of_rig: The systematic errors that were stated or assumed.
        assumed: The sizes of those that were assumed, by their source.
    """

    analysis: Analysis
    tests: ResidualTests
    instruments: Instruments
    of_rig: tuple[SystematicError, ...]
    assumed: dict[str, float]

    @cached_property
    def readings(self) -> ByReading:
        return self.readings_at(self.analysis.theta)

    @property
    def new_variance(self) -> Floats:
        """Of one new reading like each fitted row, as a share of its predicted value squared."""
        variance = (self.analysis.noise.scatter[:, None] / self.model.root_weight) ** 2
        return variance + (self.repeats.errors.averaged_out if self.repeats else 0.0)

    def new_scatter(self, scatter: float, dof: float) -> tuple[float, float]:
        """From the scatter of a single fit's rows, that of a new reading; each with its dof."""
        if self.repeats is None:
            return scatter, dof
        errors = self.repeats.errors
        added = np.mean(errors.averaged_out * self.model.root_weight**2, keepdims=True)[0]
        parts = [(np.array([scatter**2]), max(dof, 1)), (added, errors.pure_dof)]
        return np.sqrt(scatter**2 + added).item(), satterthwaite(scatter**2 + added, parts).item()

    def single(self, pipe: int) -> "Fitted":
        """One pipe's fit, as a batch of one, without its `repeats`."""
        own = slice(pipe, pipe + 1)
        return Fitted(
            rows=self.rows.pick(np.array([pipe])),
            model=self.model.pick(pipe),
            gauges=select(self.gauges, own),
            fitted_errors=select(self.fitted_errors, own),
            analysis=select(self.analysis, own),
            tests=select(self.tests, own),
            instruments=self.instruments,
            of_rig=tuple(replace(e, effect=select_batch(e.effect, own)) for e in self.of_rig),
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
    """Find the estimate under the error model that the rows show, taken as independent.

    Args:
        is_single: The fit is wanted for its own sake, and is not one of many in a fleet or a
            comparison. If it has several coefficients, lmfit then solves it.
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
    model, first = solve_model(replace(model, offset_origin=np.zeros(1)), solver)
    with np.errstate(all="ignore"):  # a typed formula may have no value near its estimate
        fitted_errors, theta = fit_errors(model, first.theta, gauges, rows.sampling, None, solver)
    if not np.isfinite(fitted_errors.observed + fitted_errors.root_weight).all():
        _check_roots(model, first.theta)
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.")
    model = fitted_errors.applied_to(model)
    if model.prior:  # its weight must suit the rows' new weights
        model, solution = solve_model(replace(model, prior=FLAT), solver)
    else:
        theta = theta if (theta == first.theta).all() else put_on_bounds(model, theta)
        solution = replace(first, theta=theta)
    return _with_levels(
        Solved(
            rows=rows, model=model, solution=solution, gauges=gauges, fitted_errors=fitted_errors
        )
    )


def _with_levels(solved: Solved) -> Solved:
    """Give a joint fit's series their random levels, if they have parameters of their own.

    The levels serve to protect the shared parameters. With none, each series is a separate fit.
    """
    model, series, solution = solved.model, solved.rows.sampling.common_series, solved.solution
    if series is None or not model.index or len(set(shared_unknowns(model, series))) < 2:
        return solved
    for _ in range(_ROUNDS_OF_LEVELS):
        if not (levels := fit_levels(model, solution.theta, series, _USUAL_LEVEL)):
            break
        without = replace(model, observed=model.observed - levels.taken_off)
        solution = replace(solution, theta=solve(without, solution.solver, solution.theta).theta)
        solved = replace(solved, model=without, solution=solution, levels=levels)
    return solved


def solve_readings(
    law: Law,
    rows: Batch,
    settings: ModelSettings,
    every_regime: bool,
    instruments: Instruments,
    is_single: bool = False,
) -> list[tuple[Indices, Solved]]:
    """As `solve_pipes`, but pipes whose repeats share their errors are fitted by their means.

    Each part comes with its pipes' places in `rows`. A pipe that a later part fits again has −1.
    """
    solved = solve_pipes(law, rows, settings, every_regime, instruments, is_single)
    places, parts = np.arange(rows.count), []
    if instruments.plain:
        return [(places, solved)]
    counts, too_few = np.zeros(rows.count, np.intp), np.zeros(rows.count, bool)
    for pipes, errors in find_repeats(rows, solved.model, solved.solution.theta, solved.gauges):
        counts[pipes], too_few[pipes] = errors.count.shape[1], np.isnan(errors.p)
        if (shared := share_errors(rows, pipes, errors)).any():
            pipes, errors = pipes[shared], select(errors, shared)
            own = rows.pick(pipes)
            means = solve_pipes(
                law, averaged(own, errors), settings, every_regime, instruments, is_single
            )
            repeats = Repeats(own, build_model(law, own, settings, every_regime), errors)
            parts.append((pipes, replace(means, repeats=repeats)))
            places[pipes] = -1
    rest = [(places, replace(solved, settings=(counts, too_few)))] if places.max() >= 0 else []
    return rest + parts


def _check_roots(model: Model, theta: Floats) -> None:
    """Refuse a typed formula that has no root or several at some row."""
    if model.law.verify:
        values = model.values(theta)
        reynolds, viscosity, bore, _ = model.true_flow(values)
        model.law.check_at(reynolds, model.points.size * bore, values, viscosity)


def solve_model(model: Model, solver: Solver = "batched") -> tuple[Model, BestFit]:
    """The solution, and the model with the penalty that was chosen if its law is a flexible one."""
    try:
        if model.law.penalty and model.shape_names:
            return fit_penalised(model, model.shape_penalty(), solver)
        return model, solve(model, solver)
    except NoFinitePrediction:
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.") from None


def outlying_rows(solved: Solved) -> Mask:
    """For each pipe, the readings that its others contradict."""
    model, theta = solved.model, solved.solution.theta
    if model.prior:
        model, theta = model.holding(model.shape_names, theta)
    if solved.gauges:
        found = contradicted_rows(model, theta, solved.gauges, solved.rows.sampling, LEAST_OUTLIER)
    else:
        found = find_outliers(model, theta, LEAST_OUTLIER)
    if solved.repeats is None:
        return found
    # A slip among repeats is an outlier only if it is large beside the setting's own error too.
    errors, ratios = solved.repeats.errors, solved.readings_at(solved.solution.theta).log_ratios
    least = np.maximum(2 * np.sqrt(solved.per_reading(errors.mean_variance)), LEAST_OUTLIER)
    slips = errors.outliers(np.nan_to_num(ratios, nan=-np.inf), least)
    is_sound = group_means(slips.astype(float), errors.setting) == 0
    return np.asarray(slips | solved.per_reading(found & is_sound))


def can_batch(law: Law, settings: FitSettings) -> bool:
    """Whether no pipe needs draws or a form of its own, which are found for one at a time."""
    drawn = law.penalty or law.name == AUTO.name
    return settings.method.interval in ("profile", "wald") and not drawn


def analyse_pipes(solved: Solved, settings: FitSettings, with_draws: bool) -> Fitted:
    """Declare the rig's errors, find the intervals, and test the residuals."""
    rows = solved.rows
    model = solved.model
    method = settings.method
    instruments = settings.instruments
    if model.prior and method.interval in ("bootstrap", "bayes"):
        raise InputError(f"the law {model.law.name} is penalised, so its intervals are wald's.")
    priors = priors_for_bayes(model, method) if method.interval == "bayes" and model.names else []
    request = Request(method.interval, with_draws, priors, method.seed, method.jobs)
    assumed = assumed_errors(rows, instruments, model.names)
    is_stated = any(e.size for e in instruments.errors) or instruments.gauges or has_stated(rows)
    if model.row_count <= len(model.names) - len(model.shape_names) and not is_stated:
        assumed = []  # with the scatter unknown, an interval of these alone would mislead
    of_rig = tuple(systematic_errors(model, rows, instruments, solved.solution.theta, assumed))
    errors, known = of_rig, None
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
    # A posterior's centre leans toward its prior, which is no fault of the rows.
    theta = analysis.profile.estimate if analysis.profile else analysis.theta
    along = np.log(rows.get("reynolds" if "reynolds" in rows else "diameter", 1.0))
    weight = blur = None
    if solved.fitted_errors:
        weight = model.root_weight
        if "flow" in rows:  # an error of the loss may be one of the flow, half as large
            blur = analysis.noise.scatter[:, None] / weight / 2
    tests = check_residuals(
        model.residuals(theta), analysis.noise, along, rows.seconds, weight, blur, errors
    )
    if solved.repeats:
        tests = replace(tests, drift=_clearer(tests.drift, drift_of_repeats(solved.repeats)))
    weighted = {field.name: getattr(solved, field.name) for field in fields(Weighted)}
    return Fitted(
        **weighted,
        analysis=analysis,
        tests=tests,
        instruments=instruments,
        of_rig=of_rig,
        assumed={SOURCES[error.quantity]: error.size for error in assumed},
    )


def _without_lost_levels(analysis: Analysis, solved: Solved) -> Analysis:
    """Mark every parameter as undetermined where the gauges' levels leave the friction so."""
    if not (lost := solved.lacks_levels(analysis)).any():
        return analysis
    whole, part = (
        replace(
            each,
            undetermined=each.undetermined | lost[:, None],
            at_bound=each.at_bound & ~lost[:, None],
            interval=np.where(lost[:, None, None], np.nan, each.interval),
        )
        for each in (analysis.estimates, analysis.repeatability)
    )
    return replace(analysis, estimates=whole, repeatability=part)


def _clearer(first: Pattern, second: Pattern) -> Pattern:
    is_first = np.isnan(second.p) | (first.p < second.p)
    return Pattern(np.fmin(first.p, second.p), np.where(is_first, first.size, second.size))
