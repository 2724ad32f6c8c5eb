"""Rank laws on one set of rows, by how well each predicts rows that it was not fitted to."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.comparison.contenders import contenders
from calib.comparison.folds import (
    LEAST_FOLDS,
    Scoring,
    cross_validate,
    flow_zones,
    gap,
    left_out_percent,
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

_LEAST_ROWS, MOST_ROWS = 4, 2000
THINNED = f"a comparison takes {MOST_ROWS:,} rows, evenly through the flows"
Progress = Callable[[Sequence[Any]], Iterable[Any]]


def rank_laws(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None = None,
    progress: Progress = iter,
    material: str = "",
) -> Comparison:
    """An error names the data. A law that fails is listed with its reason and stops nothing."""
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
    # A typed formula's coefficient may be fixed, in each formula that has it.
    typed = {p.name for law in laws if law.search for p in law.parameters} - {K_E.name}
    held = {name: value for name, value in settings.model.fix.items() if name in typed}
    of_rig = {name: value for name, value in settings.model.fix.items() if name not in typed}
    settings = replace(settings, model=replace(settings.model, fix=of_rig))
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
    if "head_loss" not in data:  # a table of friction factors is ranked as it stands
        instruments = Instruments(plain=True)
    screened = _common_rows(data, settings, instruments)
    data, used, kind = screened.data, screened.data.usable(), data.source.kind
    if len(used) < _LEAST_ROWS:
        problem = f"a comparison needs at least {_LEAST_ROWS} usable rows, not {len(used)}."
        raise data.refusal(problem, ways=())
    yardstick = _yardstick(screened, Batch(used), instruments)
    scoring, in_words = _scoring(screened, yardstick, instruments)
    if roughness is not None:
        basis = yardstick.model.units[yardstick.model.law.parameters[0].name]
        K_E.check(roughness.in_unit(basis) / yardstick.model.points.size)
    k_plus = _wall_units(yardstick)
    zones = None if k_plus is None else flow_zones(k_plus)

    done, failed = [], []
    for law in progress(laws):
        if needed := lacking(law, used):
            failed.append(Entry(law.name, None, kind, reason=f"it needs the {needed}."))
            continue
        if reason := not_comparable(law, screened):
            failed.append(Entry(law.name, None, kind, reason=reason))
            continue
        try:
            variants = list(contenders(law, scoring.rows, _holding(screened, law, held), roughness))
        except InputError as error:
            failed.append(Entry(law.name, None, kind, reason=Question.of(error).problem))
            continue
        for contender in variants:
            try:
                done.append((contender.variant, cross_validate(contender, scoring)))
            except (ArithmeticError, ValueError) as error:
                failed.append(Entry(law.name, contender.variant, kind, reason=str(error)))
    if not done:
        raise InputError(f"no law applies. {failed[0].law}: {failed[0].reason}")

    done.sort(key=lambda pair: round(left_out_percent(pair[1]), 6))
    ranked = [
        Entry(
            trial.fit.model.law.name,
            variant,
            kind,
            rank=place,
            fitted=_fitted(trial.fit.model),
            printed_set=trial.name or None,
            made_for=made_for(trial.fit.model.law, trial.name or None, used, material),
            **score(trial, zones),
            **gap(trial, done[0][1], scoring.folds),
        )
        for place, (variant, trial) in enumerate(done, 1)
    ]
    trials = [trial for _, trial in done]
    entries, weighted = (*ranked, *failed), scoring.errors is not None
    return Comparison(entries, in_words, screened.warnings, data, trials, k_plus, given, weighted)


def _holding(screened: Screened, law: Law, held: Mapping[str, Stated]) -> Screened:
    """The settings with those of the held coefficients that a typed law has."""
    own = {p.name: held[p.name] for p in law.parameters if law.search and p.name in held}
    settings = screened.settings
    return replace(screened, settings=replace(settings, fix={**settings.fix, **own}))


def _fitted(model: Model) -> tuple[str, ...]:
    shape = model.shape_names
    named = tuple(name for name in model.names if name not in shape)
    return (*named, f"{shape[0]}…{shape[-1]}") if shape else named


def _yardstick_law(data: Measurements) -> Law:
    """The one law that judges outliers and flow zones, so that they are the same for all."""
    return get_law("colebrook" if "reynolds" in data else "prandtl-rough")


def _yardstick(screened: Screened, rows: Batch, instruments: Instruments) -> Solved:
    rig = ModelSettings(fix=screened.settings.fix, free=screened.settings.free)
    through_transition = screened.settings.all_regimes and screened.every_regime
    law = get_law("transition") if through_transition else _yardstick_law(rows.data)
    return solve_readings(law, rows, rig, screened.every_regime, instruments)[0][1]


def _scoring(
    screened: Screened, yardstick: Solved, instruments: Instruments
) -> tuple[Scoring, str]:
    """What the laws are scored on, and the folds in words.

    Repeats are always scored by their means, since a reading would predict its own repeats.
    """
    readings = rows = Batch(screened.data.usable())
    repeats = errors = None
    if not instruments.plain:
        solved = _on_rows(yardstick, readings, screened, instruments)
        for _, found in find_repeats(readings, solved.model, solved.solution.theta, solved.gauges):
            if found.count.size >= LEAST_FOLDS:
                repeats, rows = found, averaged(readings, found)
                solved = _on_rows(yardstick, rows, screened, instruments)
        errors = CommonErrors.learn(solved)
    folds, in_words = make_folds(rows.data, errors is not None)
    return Scoring(readings, rows, repeats, errors, instruments, folds), in_words


def _on_rows(
    yardstick: Solved, rows: Batch, screened: Screened, instruments: Instruments
) -> Solved:
    """The yardstick's fit of just these rows. A stated error of the zero becomes its prior."""
    stated = [Accuracy(e.text, 0, e.size, e.dimension) for e in instruments.errors if e.is_zero]
    instruments = Instruments(gauges=tuple(stated) or instruments.gauges)
    rig = ModelSettings(fix=screened.settings.fix, free=screened.settings.free)
    return solve_pipes(yardstick.model.law, rows, rig, screened.every_regime, instruments)


def _common_rows(data: Measurements, settings: FitSettings, instruments: Instruments) -> Screened:
    screened = choose_rows(data, None, settings.model, instruments)
    data, warnings, robust = screened.data, list(screened.warnings), settings.method.robust
    if data.is_usable.sum() > MOST_ROWS:
        model = build_model(_yardstick_law(data), Batch(data.usable()), ModelSettings())
        dropped = data.is_usable.copy()
        dropped[np.flatnonzero(dropped)[model.subsample_rows(MOST_ROWS)]] = False
        data = data.leave_out(dropped, THINNED)
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = outlying_rows(
        _yardstick(screened, Batch(data.usable()), instruments)
    )[0]
    # Where the yardstick itself does not suit the pipe, its outliers mean nothing.
    if outliers.any() and (robust or outliers.mean() < 0.2):
        warnings.append(findings.about_outliers(data, outliers, robust))
        data = data.leave_out(outliers & robust, OUTLIER)
    warnings += [
        each.warning() for each in findings.about_data(Batch(data.usable())) if each.applies[0]
    ]
    return replace(screened, data=data, warnings=tuple(warnings))


def _wall_units(yardstick: Solved) -> Floats | None:
    """Each row's k⁺: from k_r where it is known, else from the roughness of Colebrook's law."""
    fit = yardstick.readings_at(yardstick.solution.theta)
    if "reynolds" not in (used := fit.rows):
        return None
    if "relative_k_r" in used:
        height = used["relative_k_r"]
    else:
        height = yardstick.solution.theta[0, 0] / fit.model.points.size
    return np.asarray(height * used["reynolds"] * np.sqrt(np.abs(fit.friction[0]) / 8))
