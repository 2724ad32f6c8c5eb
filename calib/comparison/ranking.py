"""`calib.compare`: from keywords to the laws' ranking."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from calib.comparison.contenders import PREFIX, contenders, fluids_method, other_methods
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
from calib.data.advice import Question
from calib.data.columns.units import Quantity
from calib.data.measurements import Measurements
from calib.data.read import Data
from calib.errors import InputError, errors_about
from calib.fitting.advice import findings
from calib.fitting.api import read_for_fit
from calib.fitting.instruments.readings import choose_rows
from calib.fitting.instruments.repeats import averaged, find_repeats
from calib.fitting.instruments.settings import Accuracy, Instruments
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model, lacking
from calib.fitting.model.model import Model
from calib.fitting.regimes import Screened, not_comparable
from calib.fitting.settings import FitSettings, ModelSettings, Stated
from calib.fitting.steps import OUTLIER, Solved, outlying_rows, solve_pipes, solve_readings
from calib.laws import Law, all_laws, get_law
from calib.laws.law import Floats
from calib.laws.logarithmic import K_E
from calib.laws.registry import RIG_PARAMETERS
from calib.laws.typed import typed_laws
from calib.options import documented
from calib.predict import CrossSection

_LEAST_ROWS, MOST_ROWS = 4, 2000
THINNED = f"a comparison takes {MOST_ROWS:,} rows, evenly through the flows"
Progress = Callable[[Sequence[Law]], Iterable[Law]]

_OWN_ARGUMENTS = ("data", "laws", "formula", "fluids", "roughness", "progress")


def rank_laws(
    data: Measurements,
    laws: Sequence[Law],
    settings: FitSettings,
    roughness: Stated | None = None,
    progress: Progress = iter,
) -> Comparison:
    """An error names the data. A law that fails is listed with its reason and stops nothing."""
    with errors_about(data.source.name):
        return _rank(data, laws, settings, roughness, progress)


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


@documented("compare")
def compare(
    data: Data,
    laws: str | Sequence[str] | None = None,
    *,
    formula: str | Sequence[str] | Mapping[str, str] | None = None,
    fluids: bool = False,
    roughness: Quantity | None = None,
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    section: str | CrossSection | None = None,
    height_1: Quantity | None = None,
    height_2: Quantity | None = None,
    nozzle: Quantity | None = None,
    nozzle_coefficient: Quantity | None = None,
    pumper: Literal["yes", "no"] | bool | None = None,
    taps: str | Sequence[Quantity] | None = None,
    k_r: Quantity | None = None,
    fluid: str | None = None,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    gas_constant: Quantity | None = None,
    compressibility: Quantity | None = None,
    atmosphere: Quantity | None = None,
    manometer_fluid: Quantity | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    where: Mapping[str, str] | None = None,
    skip_rows: str | int | Iterable[int] | None = None,
    second_log: Data | None = None,
    time_tolerance: Quantity | None = None,
    keep_faults: bool = False,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    fanning: bool | None = None,
    kind: str | None = None,
    fix: Mapping[str, Quantity] | None = None,
    free: str | Sequence[str] | None = None,
    minor_loss: Quantity | None = None,
    starts: Mapping[str, Quantity] | None = None,
    bounds: Mapping[str, str | Sequence[Quantity | None]] | None = None,
    all_regimes: bool = False,
    robust: bool = False,
    flow_error: Quantity | None = None,
    head_error: Quantity | None = None,
    diameter_error: Quantity | None = None,
    length_error: Quantity | None = None,
    temperature_error: Quantity | None = None,
    gauge_accuracy: str | Sequence[str] | None = None,
    meter_accuracy: str | None = None,
    plain: bool = False,
    progress: Progress = iter,
) -> Comparison:
    """Rank laws by how well they predict rows that they were not fitted to.

    A quantity is text with a unit, such as "200 mm", a pint Quantity, or a number in the SI unit
    named below. Each keyword is the flag of the same name in `calib compare`.

    Args:
        data: A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.
        {keywords}
        progress: Wraps the list of work to show progress, as `tqdm` does.

    Returns:
        The entries, best first, with the `recommended` one, each one's whole `fit()`, and
        `to_frame()`, `plot()`, `residuals()` and `report()`.

    Raises:
        InputError: If the data or a keyword cannot be used. A law that fails is only listed.
    """
    settings = FitSettings.parse(**{n: x for n, x in locals().items() if n not in _OWN_ARGUMENTS})
    chosen = [*choose_laws(laws, fluids), *typed_laws(formula or (), all_regimes)]
    stated = None if roughness is None else Stated.parse("--roughness", roughness)
    rows, settings = read_for_fit(data, settings)
    return rank_laws(rows, chosen, settings, stated, progress)


def choose_laws(names: str | Sequence[str] | None, fluids: bool = False) -> list[Law]:
    named = [names] if isinstance(names, str) else names or ()
    laws = [fluids_method(name) if name.startswith(PREFIX) else get_law(name) for name in named]
    laws = [*(laws or all_laws()), *(other_methods() if fluids else ())]
    return list({law.name: law for law in laws}.values())
