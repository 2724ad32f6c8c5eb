"""Rank laws on one dataset by their cross-validated error.

A reference law, usually Colebrook's, is fitted first. It decides whatever must be the same for
every law: the outliers, the flow zones, the repeats and the error model. Each law is then
cross-validated on the same rows and folds, as published and as refitted.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib._parallel import in_parallel
from calib.comparison.contenders import contenders
from calib.comparison.folds import (
    LEAST_FOLDS,
    Scoring,
    Trial,
    cross_validate,
    cross_validated_percent,
    flow_zones,
    gap,
    make_folds,
    score,
)
from calib.comparison.instruments import CommonErrors
from calib.comparison.result import Comparison, Entry
from calib.comparison.suitability import made_for, material_of
from calib.data.advice import Question
from calib.data.measurements import Measurements
from calib.errors import InputError, errors_about
from calib.fitting.advice import findings
from calib.fitting.instruments.readings import choose_rows
from calib.fitting.instruments.repeats import averaged, find_repeats
from calib.fitting.instruments.settings import Accuracy, Instruments
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model, lacking
from calib.fitting.model.model import Model
from calib.fitting.regimes import Screened, not_comparable
from calib.fitting.settings import FitSettings, ModelSettings, Stated
from calib.fitting.steps import OUTLIER, Solved, outlying_rows, solve_pipes, solve_readings
from calib.laws import Law, get_law
from calib.laws.law import Floats
from calib.laws.logarithmic import K_E
from calib.laws.registry import RIG_PARAMETERS

_LEAST_ROWS = 4  # A comparison with fewer usable rows is refused.
MOST_ROWS = 2000  # Longer data are subsampled to this many rows.
# If this share of the rows or more are outliers, the reference law does not suit the pipe.
_MAX_OUTLIER_SHARE = 0.2
# This is the reason that is given for each row outside the subsample.
THINNED = f"a comparison takes {MOST_ROWS:,} rows, evenly through the flows"
# A function that wraps a list of work in order to show progress, as `tqdm` does.
Progress = Callable[[Sequence[Any]], Iterable[Any]]


def rank_laws(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None = None,
    progress: Progress = iter,
    material: str = "",
) -> Comparison:
    """Rank laws by how well each predicts rows that it was not fitted to.

    Args:
        data: The rows of one dataset.
        laws: The laws to compare.
        settings: The options of the fits, which apply to every law.
        roughness: The k_e at which the published variants are fixed, if it is known.
        progress: A function that wraps the list of laws to show progress.
        material: The pipe's material. By default it is the one that the data name, if any.

    Returns:
        The ranking. A law that fails is listed with the reason, and does not stop the others.

    Raises:
        InputError: If the rows or the settings cannot be used, or no law applies. The message names
            the data.
    """
    with errors_about(data.source.name):
        return _rank(data, laws, settings, roughness, progress, material or material_of(data))


def _rank(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None,
    progress: Progress,
    material: str,
) -> Comparison:
    """Do the work of `rank_laws`, which adds the name of the data to any error."""
    # A fixed coefficient of a typed formula applies only to the formulas that have it, so it is
    # separated from the fixed parameters that apply to every law.
    typed_names = {p.name for law in laws if law.search for p in law.parameters} - {K_E.name}
    fixed_coefficients = {
        name: value for name, value in settings.model.fix.items() if name in typed_names
    }
    fixed_for_all = {
        name: value for name, value in settings.model.fix.items() if name not in typed_names
    }
    settings = replace(settings, model=replace(settings.model, fix=fixed_for_all))
    for name in settings.model.named - set(RIG_PARAMETERS):
        raise InputError(
            f"{name} is not common to all laws. Here --fix and --free take "
            f"{', '.join(RIG_PARAMETERS)}, and --fix a typed formula's coefficients; a known "
            "roughness goes in --roughness."
        )
    coefficients = {parameter.name for law in laws for parameter in law.parameters}
    for name in (
        {*settings.model.starts, *settings.model.bounds} - coefficients - settings.model.named
    ):
        raise InputError(f"no law here has a parameter {name!r} to start or to bound.")
    given, instruments = (data, settings), settings.instruments
    if "head_loss" not in data:  # A table of friction factors is ranked by plain least squares.
        instruments = Instruments(plain=True)
    screened = _common_rows(data, settings, instruments)
    data, usable, kind = screened.data, screened.data.usable(), data.source.kind
    if len(usable) < _LEAST_ROWS:
        problem = f"a comparison needs at least {_LEAST_ROWS} usable rows, not {len(usable)}."
        raise data.refusal(problem, ways=())
    reference_fit = _fit_reference(screened, Batch(usable), instruments)
    scoring, folds_text = _prepare_scoring(screened, reference_fit, instruments)
    if roughness is not None:
        basis = reference_fit.model.units[reference_fit.model.law.parameters[0].name]
        K_E.check(roughness.in_unit(basis) / reference_fit.model.points.size)
    k_plus = _roughness_reynolds(reference_fit)
    zones = None if k_plus is None else flow_zones(k_plus)

    def try_law(law: Law) -> list[tuple[str, Trial] | Entry]:
        return _try_law(
            law, _with_fixed_coefficients(screened, law, fixed_coefficients), scoring, roughness
        )

    succeeded, failed = list[tuple[str, Trial]](), list[Entry]()
    with in_parallel(try_law, laws, effort=lambda law: len(law.parameters)) as outcomes_by_law:
        for _ in progress(laws):
            outcomes = next(outcomes_by_law)
            succeeded += [each for each in outcomes if not isinstance(each, Entry)]
            failed += [each for each in outcomes if isinstance(each, Entry)]
    if not succeeded:
        raise InputError(f"no law applies. {failed[0].law}: {failed[0].reason}")

    succeeded.sort(key=lambda pair: round(cross_validated_percent(pair[1]), 6))
    ranked = [
        Entry(
            trial.fit.model.law.name,
            variant,
            kind,
            rank=rank,
            fitted=_fitted_names(trial.fit.model),
            printed_set=trial.printed_set or None,
            made_for=made_for(trial.fit.model.law, trial.printed_set or None, usable, material),
            **score(trial, zones),
            **gap(trial, succeeded[0][1], scoring.folds),
        )
        for rank, (variant, trial) in enumerate(succeeded, 1)
    ]
    trials = [trial for _, trial in succeeded]
    entries, weighted = (*ranked, *failed), scoring.errors is not None
    return Comparison(entries, folds_text, screened.warnings, data, trials, k_plus, given, weighted)


def _try_law(
    law: Law, screened: Screened, scoring: Scoring, roughness: Stated | None
) -> list[tuple[str, Trial] | Entry]:
    """Cross-validate each variant of one law.

    Args:
        law: The law.
        screened: The screened data, with the settings that apply to this law.
        scoring: The rows, the weights and the folds.
        roughness: The k_e at which the published variant is fixed, if it is known.

    Returns:
        The name and the trial of each variant that could be fitted. In place of a variant that
        failed, or of a law that does not apply, there is an entry that gives the reason.
    """
    kind = screened.data.source.kind
    if needed := lacking(law, scoring.readings.data):
        return [Entry(law.name, None, kind, reason=f"it needs the {needed}.")]
    if reason := not_comparable(law, screened):
        return [Entry(law.name, None, kind, reason=reason)]
    try:
        variants = list(contenders(law, scoring.rows, screened, roughness))
    except InputError as error:
        return [Entry(law.name, None, kind, reason=Question.of(error).problem)]
    outcomes: list[tuple[str, Trial] | Entry] = []
    for contender in variants:
        try:
            outcomes.append((contender.variant, cross_validate(contender, scoring)))
        except (ArithmeticError, ValueError) as error:
            outcomes.append(Entry(law.name, contender.variant, kind, reason=str(error)))
    return outcomes


def _with_fixed_coefficients(
    screened: Screened, law: Law, fixed_coefficients: Mapping[str, Stated]
) -> Screened:
    """Return `screened` with those coefficients fixed that belong to this law, if it is typed."""
    fixed_in_law = {
        p.name: fixed_coefficients[p.name]
        for p in law.parameters
        if law.search and p.name in fixed_coefficients
    }
    settings = screened.settings
    return replace(screened, settings=replace(settings, fix={**settings.fix, **fixed_in_law}))


def _fitted_names(model: Model) -> tuple[str, ...]:
    """Return the names of the fitted parameters, with a spline's coefficients as one range."""
    shape = model.shape_names
    named = tuple(name for name in model.names if name not in shape)
    return (*named, f"{shape[0]}…{shape[-1]}") if shape else named


def _reference_law(data: Measurements) -> Law:
    """Return the law that decides the outliers and the flow zones for all the laws alike."""
    return get_law("colebrook" if "reynolds" in data else "prandtl-rough")


def _fit_reference(screened: Screened, rows: Batch, instruments: Instruments) -> Solved:
    """Fit the reference law, or the law `transition` if rows of every regime are compared."""
    rig = ModelSettings(fix=screened.settings.fix, free=screened.settings.free)
    through_transition = screened.settings.all_regimes and screened.every_regime
    law = get_law("transition") if through_transition else _reference_law(rows.data)
    return solve_readings(law, rows, rig, screened.every_regime, instruments)[0][1]


def _prepare_scoring(
    screened: Screened, reference_fit: Solved, instruments: Instruments
) -> tuple[Scoring, str]:
    """Prepare the rows, the error model and the folds on which all the laws are scored.

    Repeats are scored by their means even if they share no error, since a reading would predict its
    own repeats. That needs at least three settings of the flow. With plain least squares, repeats
    are not sought.

    Returns:
        The `Scoring`, and a phrase that describes the folds.
    """
    readings = rows = Batch(screened.data.usable())
    repeats = errors = None
    if not instruments.plain:
        solved = _refit_reference(reference_fit, readings, screened, instruments)
        for _, repeat_errors in find_repeats(
            readings, solved.model, solved.solution.theta, solved.gauges
        ):
            if repeat_errors.count.size >= LEAST_FOLDS:
                repeats, rows = repeat_errors, averaged(readings, repeat_errors)
                solved = _refit_reference(reference_fit, rows, screened, instruments)
        errors = CommonErrors.learn(solved)
    folds, folds_text = make_folds(rows.data, errors is not None)
    return Scoring(readings, rows, repeats, errors, instruments, folds), folds_text


def _refit_reference(
    reference_fit: Solved, rows: Batch, screened: Screened, instruments: Instruments
) -> Solved:
    """Fit the reference law to exactly these rows, without averaging any repeats.

    A stated error of the gauge's zero becomes the prior of the zero offset.

    Returns:
        The fit, with its error model.
    """
    stated = [Accuracy(e.text, 0, e.size, e.dimension) for e in instruments.errors if e.is_zero]
    instruments = Instruments(gauges=tuple(stated) or instruments.gauges)
    rig = ModelSettings(fix=screened.settings.fix, free=screened.settings.free)
    return solve_pipes(reference_fit.model.law, rows, rig, screened.every_regime, instruments)


def _common_rows(data: Measurements, settings: FitSettings, instruments: Instruments) -> Screened:
    """Choose the rows that all the laws are fitted to, and collect the warnings about them.

    Rows are screened by regime, and long data are subsampled. In a robust comparison, the outliers
    from the reference law are left out too.

    Returns:
        The screened data, in which each row that is left out has its reason.
    """
    screened = choose_rows(data, None, settings.model, instruments)
    data, warnings, robust = screened.data, list(screened.warnings), settings.method.robust
    if data.is_usable.sum() > MOST_ROWS:
        model = build_model(_reference_law(data), Batch(data.usable()), ModelSettings())
        dropped = data.is_usable.copy()
        dropped[np.flatnonzero(dropped)[model.subsample_rows(MOST_ROWS)]] = False
        data = data.leave_out(dropped, THINNED)
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = outlying_rows(
        _fit_reference(screened, Batch(data.usable()), instruments)
    )[0]
    # If the reference law does not suit the pipe, its outliers mean nothing. They are then
    # reported only if the user asked for a robust fit.
    if outliers.any() and (robust or outliers.mean() < _MAX_OUTLIER_SHARE):
        warnings.append(findings.about_outliers(data, outliers, robust))
        data = data.leave_out(outliers & robust, OUTLIER)
    warnings += [
        each.warning() for each in findings.about_data(Batch(data.usable())) if each.applies[0]
    ]
    return replace(screened, data=data, warnings=tuple(warnings))


def _roughness_reynolds(reference_fit: Solved) -> Floats | None:
    """Return each reading's roughness Reynolds number, k⁺ = (k/D)·Re·√(λ/8).

    The roughness k is the geometric height k_r if that is known, and otherwise the k_e of the
    reference fit.

    Returns:
        k⁺ for each reading, or None if the data have no Re.
    """
    fit = reference_fit.readings_at(reference_fit.solution.theta)
    if "reynolds" not in (readings := fit.rows):
        return None
    if "relative_k_r" in readings:
        relative_height = readings["relative_k_r"]
    else:
        relative_height = reference_fit.solution.theta[0, 0] / fit.model.points.size
    return np.asarray(relative_height * readings["reynolds"] * np.sqrt(np.abs(fit.friction[0]) / 8))
