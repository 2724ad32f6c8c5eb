"""The steps of a fit. Each takes a stack of pipes, of which a lone pipe is the simplest."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from calib.errors import InputError
from calib.fitting.instruments.gauges import Gauges, has_error_model, read_gauges
from calib.fitting.instruments.learning import Weighing, reweigh
from calib.fitting.instruments.outliers import contradicted_rows
from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.shared import shared_errors
from calib.fitting.model.build import build_model
from calib.fitting.model.model import Model
from calib.fitting.model.priors import priors_for_bayes
from calib.fitting.model.stack import Stack
from calib.fitting.settings import FitSettings, ModelSettings
from calib.inference.analysis import Analysis, Request, analyse
from calib.inference.arrays import Floats, Mask
from calib.inference.diagnostics import ResidualTests, check_residuals
from calib.inference.outliers import find_outliers
from calib.inference.penalised import fit_penalised
from calib.inference.solver import NoFinitePrediction, Solution, polish, put_on_bounds, solve
from calib.laws import Law
from calib.laws.averaged import AUTO
from calib.laws.registry import RIG_PARAMETERS

OUTLIER = "an outlier (--robust)"
LEAST_OUTLIER = 0.01  # a row within 1% is no outlier, however exact the others
_MOST_ROWS_POLISHED = 20_000


@dataclass(frozen=True)
class Solved:
    """The rows, their model, and its least-squares solution.

    The rest comes with an error model, and is None for plain least squares.
    """

    rows: Stack
    model: Model
    solution: Solution
    gauges: Gauges | None = None
    weighing: Weighing | None = None


@dataclass(frozen=True)
class Fitted:
    """All that is known of a stack's fits. `analysis` and `tests` have an axis of pipes."""

    rows: Stack
    model: Model
    analysis: Analysis
    tests: ResidualTests
    instruments: Instruments
    gauges: Gauges | None
    weighing: Weighing | None

    @property
    def row_errors(self) -> Floats:
        """The standard deviation of each reading, as a share of its predicted value."""
        return self.analysis.noise.scatter[:, None] / self.model.root_weight

    @cached_property
    def log_ratios(self) -> Floats:
        """ln(measured/predicted), with the zero taken off; NaN for a loss that is not above it."""
        model, theta = self.model, self.analysis.theta
        if self.weighing is None:
            return model.residuals(theta) / model.root_weight
        friction = self.weighing.friction
        return np.log(np.where(friction > 0, friction, np.nan)) - model.predict(theta)


def solve_pipes(
    law: Law,
    rows: Stack,
    settings: ModelSettings,
    every_regime: bool,
    instruments: Instruments | None = None,
) -> Solved:
    """Without `instruments`, by plain least squares."""
    model = build_model(law, rows, settings, every_regime)
    if instruments is None or not has_error_model(rows, instruments):
        return Solved(rows, *solve_model(model))
    gauges = read_gauges(rows, model, instruments)
    model, first = _search(replace(model, offset_origin=np.zeros(1)))
    with np.errstate(all="ignore"):  # a typed formula may have no value near its estimate
        weighing, theta = reweigh(model, first.theta, gauges, rows.sampling)
    if not np.isfinite(weighing.observed + weighing.root_weight).all():
        _check_roots(model, first.theta)
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.")
    model = weighing.applied_to(model)
    if model.penalty:  # its weight must suit the rows' new weights
        model, solution = solve_model(replace(model, penalty=None))
    else:
        theta = theta if (theta == first.theta).all() else put_on_bounds(model, theta)
        solution = _finish(model, replace(first, theta=theta))
    return Solved(rows, model, solution, gauges, weighing)


def solve_model(model: Model) -> tuple[Model, Solution]:
    """The solution, and the model with the penalty that was chosen if its law is a flexible one."""
    model, solution = _search(model)
    return model, solution if model.penalty else _finish(model, solution)


def _check_roots(model: Model, theta: Floats) -> None:
    """Refuse a typed formula that has no root or several at some row."""
    if model.law.verify:
        values = model.values(theta)
        reynolds, viscosity, bore, _ = model.true_flow(values)
        model.law.check_at(reynolds, model.points.size * bore, values, viscosity)


def _search(model: Model) -> tuple[Model, Solution]:
    try:
        if model.law.penalty and model.shape_names:
            matrix = model.law.penalty() @ np.equal.outer(model.shape_names, model.names)
            return fit_penalised(model, matrix)
        return model, solve(model)
    except NoFinitePrediction:
        raise InputError(f"the law {model.law.name} gives no finite λ for these data.") from None


def _finish(model: Model, solution: Solution) -> Solution:
    """A lone fit of several coefficients ends with statsmodels or lmfit."""
    coefficients = set(model.names) - set(RIG_PARAMETERS)
    if model.member_count > 1 or len(coefficients) < 2:
        return solution
    if (exact := _regression(model)) is not None:
        return Solution(exact[None], solution.minima, "statsmodels")
    return polish(model, solution) if model.row_count <= _MOST_ROWS_POLISHED else solution


def _regression(model: Model) -> Floats | None:
    """The power law is a straight line in ln λ and ln D, so regression solves it exactly."""
    size = model.points.size
    if model.law.name != "power" or model.names != ["k", "tau"] or model.fixed:
        return None
    if np.ptp(np.log(size)) < 1e-6:
        return None
    from statsmodels.regression.linear_model import WLS  # slow to import

    design = np.column_stack([np.ones(len(size)), -np.log(1000 * size)])
    log_k, tau = WLS(model.observed, design, weights=model.root_weight**2).fit().params
    theta = np.array([np.exp(min(log_k, 700)), tau])
    return (
        theta if ((theta > model.unknowns.lower) & (theta < model.unknowns.upper)).all() else None
    )


def outlying_rows(solved: Solved) -> Mask:
    """For each pipe, the rows that its others contradict."""
    model, theta = solved.model, solved.solution.theta
    if model.penalty:
        model, theta = model.holding(model.shape_names, theta)
    if solved.gauges:
        return contradicted_rows(model, theta, solved.gauges, solved.rows.sampling, LEAST_OUTLIER)
    return find_outliers(model, theta, LEAST_OUTLIER)


def can_stack(law: Law, settings: FitSettings) -> bool:
    """Whether a table of fits needs no draws, which are made for one pipe at a time."""
    drawn = law.penalty or law.name == AUTO.name
    return settings.method.interval in ("profile", "wald") and not drawn


def analyse_pipes(solved: Solved, settings: FitSettings, with_draws: bool) -> Fitted:
    rows, model, method = solved.rows, solved.model, settings.method
    if model.penalty and method.interval in ("bootstrap", "bayes"):
        raise InputError(f"the law {model.law.name} is penalised, so its intervals are wald's.")
    priors = priors_for_bayes(model, method) if method.interval == "bayes" and model.names else []
    request = Request(method.interval, with_draws, priors, method.seed, method.jobs)
    shared = partial(shared_errors, model, rows, settings.instruments)
    allowance = solved.weighing.allowance() if solved.weighing else None
    analysis = analyse(model, solved.solution, rows.sampling, shared, request, allowance)
    _check_roots(model, analysis.theta)
    # A posterior's centre leans toward its prior, which is no fault of the rows.
    theta = analysis.profile.estimate if analysis.profile else analysis.theta
    along = np.log(rows.get("reynolds" if "reynolds" in rows else "diameter", 1.0))
    weight = blur = None
    if solved.weighing:
        weight = model.root_weight
        if "flow" in rows:  # an error of the loss may be one of the flow, half as large
            blur = analysis.noise.scatter[:, None] / weight / 2
    tests = check_residuals(
        model.residuals(theta), analysis.noise, along, rows.seconds, weight, blur
    )
    return Fitted(
        rows, model, analysis, tests, settings.instruments, solved.gauges, solved.weighing
    )
