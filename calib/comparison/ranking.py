"""Rank laws on one set of rows."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.comparison import scores
from calib.comparison.contenders import contenders
from calib.comparison.folds import cross_validate, make_folds
from calib.comparison.result import Comparison, Entry
from calib.data.logs.screening import screen_log
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.advice import findings
from calib.fitting.model.build import build_model
from calib.fitting.model.checks import lacking
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.fitting.regimes.screening import Screened, not_comparable, screen
from calib.fitting.settings import FitSettings, ModelSettings, Stated
from calib.fitting.steps import OUTLIER, Solved, outlying_rows, solve_pipes
from calib.laws import Law, get_law
from calib.laws.law import Floats
from calib.laws.logarithmic import K_E
from calib.laws.registry import RIG_PARAMETERS

MOST_ROWS = 2000
THINNED = f"a comparison takes {MOST_ROWS:,} rows, evenly through the flows"
Progress = Callable[[Sequence[Law]], Iterable[Law]]


def rank_laws(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None = None,
    progress: Progress = iter,
) -> Comparison:
    """An error names the data. A law that fails is listed with its reason and stops nothing."""
    try:
        return _rank(data, laws, settings, roughness, progress)
    except InputError as error:
        raise InputError(f"{data.source.name}: {error}") from None


def _rank(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None,
    progress: Progress,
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
    screened = _common_rows(data, settings)
    data, used, kind = screened.data, screened.data.usable(), data.source.kind
    folds, in_words = make_folds(used)
    yardstick = _yardstick(screened)
    if roughness is not None:
        basis = yardstick.model.units[yardstick.model.law.parameters[0].name]
        K_E.check(roughness.in_unit(basis) / yardstick.model.points.size)
    k_plus = _wall_units(yardstick, used)
    zones = None if k_plus is None else scores.flow_zones(k_plus)

    done, failed = [], []
    for law in progress(laws):
        if needed := lacking(law, used):
            failed.append(Entry(law.name, None, kind, reason=f"it needs the {needed}."))
            continue
        if reason := not_comparable(law, screened):
            failed.append(Entry(law.name, None, kind, reason=reason))
            continue
        try:
            variants = list(contenders(law, Stack(used), _holding(screened, law, held), roughness))
        except InputError as error:
            failed.append(Entry(law.name, None, kind, reason=str(error)))
            continue
        for contender in variants:
            try:
                done.append((contender.variant, cross_validate(contender, folds)))
            except (ArithmeticError, ValueError) as error:
                failed.append(Entry(law.name, contender.variant, kind, reason=str(error)))
    if not done:
        raise InputError(f"no law applies. {failed[0].law}: {failed[0].reason}")

    done.sort(key=lambda pair: round(scores.rms_percent(pair[1].left_out), 6))
    ranked = [
        Entry(
            trial.model.law.name,
            variant,
            kind,
            rank=place,
            fitted=_fitted(trial.model),
            printed_set=trial.choice or None,
            **scores.score(trial, zones),
            **scores.gap(trial, done[0][1], folds),
        )
        for place, (variant, trial) in enumerate(done, 1)
    ]
    trials = [trial for _, trial in done]
    return Comparison((*ranked, *failed), in_words, screened.warnings, data, trials, k_plus)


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


def _yardstick(screened: Screened) -> Solved:
    rig = ModelSettings(fix=screened.settings.fix, free=screened.settings.free)
    rows = Stack(screened.data.usable())
    through_transition = screened.settings.all_regimes and screened.every_regime
    law = get_law("transition") if through_transition else _yardstick_law(rows.data)
    return solve_pipes(law, rows, rig, screened.every_regime)


def _common_rows(data: Measurements, settings: FitSettings) -> Screened:
    screened = screen(screen_log(data), None, settings.model)
    data, warnings, robust = screened.data, list(screened.warnings), settings.method.robust
    if data.is_usable.sum() > MOST_ROWS:
        model = build_model(_yardstick_law(data), Stack(data.usable()), ModelSettings())
        dropped = data.is_usable.copy()
        dropped[np.flatnonzero(dropped)[model.spread(MOST_ROWS)]] = False
        data = data.leave_out(dropped, THINNED)
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = outlying_rows(_yardstick(replace(screened, data=data)))[0]
    # Where the yardstick itself does not suit the pipe, its outliers mean nothing.
    if outliers.any() and (robust or outliers.mean() < 0.2):
        warnings.append(findings.about_outliers(data, outliers, robust))
        data = data.leave_out(outliers & robust, OUTLIER)
    warnings += [
        each.warning() for each in findings.about_data(Stack(data.usable())) if each.applies[0]
    ]
    return replace(screened, data=data, warnings=tuple(warnings))


def _wall_units(yardstick: Solved, used: Measurements) -> Floats | None:
    """Each row's k⁺: from k_r where it is known, else from the roughness of Colebrook's law."""
    if "reynolds" not in used:
        return None
    if "relative_k_r" in used:
        height = used["relative_k_r"]
    else:
        height = yardstick.solution.theta[0, 0] / yardstick.model.points.size
    return np.asarray(height * used["reynolds"] * np.sqrt(used["friction_factor"] / 8))
