"""`calib.fit` and `calib.fit_by`: keywords in, results out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from calib._files import PathLike
from calib.data.columns.units import Quantity
from calib.data.measurements import Measurements
from calib.data.read import Data, read
from calib.errors import InputError
from calib.fitting.advice.sources import inherited_warnings
from calib.fitting.calibrate import calibrate
from calib.fitting.fleet.batches import Progress
from calib.fitting.fleet.table import FitTable
from calib.fitting.joint import with_groups
from calib.fitting.settings import FitSettings, Stated
from calib.inference.analysis import IntervalMethod
from calib.laws import Law, get_law
from calib.laws.fittings import FITTING
from calib.laws.gas_lines import GAS_VISCOSITY
from calib.laws.typed import typed_law
from calib.options import documented
from calib.predict import CrossSection, Fit


@documented("fit")
def fit(
    data: Data,
    law: str | None = None,
    *,
    formula: str | None = None,
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    section: str | CrossSection | None = None,
    height_1: Quantity | None = None,
    height_2: Quantity | None = None,
    nozzle: Quantity | None = None,
    nozzle_coefficient: Quantity | None = None,
    pumper: Literal["yes", "no"] | bool | None = None,
    taps: str | Sequence[Quantity] | None = None,
    fitting: bool = False,
    pipe_fit: PathLike | Fit | None = None,
    outlet_diameter: Quantity | None = None,
    outlet_length: Quantity | None = None,
    differential: Literal["drop", "rise"] | None = None,
    like: str | None = None,
    k_r: Quantity | None = None,
    fluid: str | None = None,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    gas_constant: Quantity | None = None,
    compressibility: Quantity | None = None,
    relative_density: Quantity | None = None,
    base_temperature: Quantity | None = None,
    base_pressure: Quantity | None = None,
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
    per: Mapping[str, str] | None = None,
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
    interval: IntervalMethod = "profile",
    priors: Mapping[str, str] | None = None,
    prior_from: PathLike | Fit | None = None,
    test: Mapping[str, Quantity] | None = None,
    flow_range: tuple[Quantity, Quantity] | None = None,
    seed: int = 0,
    jobs: int | None = None,
) -> Fit:
    """Fit a law of pipe friction to measurements, with a 95% interval for each coefficient.

    A quantity is text with a unit, such as "200 mm", a pint Quantity, or a number in the SI unit
    named below. Each keyword is the flag of the same name in `calib fit`.

    Args:
        data: A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.
        {keywords}

    Returns:
        The fit. Read its `parameters` and `warnings`, look at `plot()` and `residuals()`, predict
        with `head_loss()`, and keep it with `save()` or `report()`.

    Raises:
        InputError: If the data or a keyword cannot be used. The message names the cause.

    Examples:
        fit("main.csv", diameter="200 mm", length="850 m", temperature="10 degC")
        fit("nikuradse-summary", "mikhailov", fix={"alpha": 1})
        fit("nikuradse-summary", "mikhailov", fix={"alpha": 1}, per={"k_e": "series"})
        fit("oregon-smooth", formula="f = c * Re^(-n)")
    """
    settings = FitSettings.parse(**_keywords(locals()))
    chosen = choose_law(law, formula, all_regimes, fitting)
    rows, settings = with_gas_viscosity(*read_for_fit(data, settings), chosen)
    return calibrate(rows, chosen, settings).fit


@documented("fit")
def fit_by(
    data: Data,
    by: str | Sequence[str],
    law: str | None = None,
    *,
    formula: str | None = None,
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    section: str | CrossSection | None = None,
    height_1: Quantity | None = None,
    height_2: Quantity | None = None,
    nozzle: Quantity | None = None,
    nozzle_coefficient: Quantity | None = None,
    pumper: Literal["yes", "no"] | bool | None = None,
    taps: str | Sequence[Quantity] | None = None,
    fitting: bool = False,
    pipe_fit: PathLike | Fit | None = None,
    outlet_diameter: Quantity | None = None,
    outlet_length: Quantity | None = None,
    differential: Literal["drop", "rise"] | None = None,
    like: str | None = None,
    k_r: Quantity | None = None,
    fluid: str | None = None,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    gas_constant: Quantity | None = None,
    compressibility: Quantity | None = None,
    relative_density: Quantity | None = None,
    base_temperature: Quantity | None = None,
    base_pressure: Quantity | None = None,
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
    interval: IntervalMethod = "profile",
    priors: Mapping[str, str] | None = None,
    prior_from: PathLike | Fit | None = None,
    flow_range: tuple[Quantity, Quantity] | None = None,
    seed: int = 0,
    jobs: int | None = None,
    progress: Progress = iter,
) -> FitTable:
    """As `fit`, once for each pipe, period or other group of rows.

    A group that cannot be fitted is listed in `failures`, and does not stop the others.

    Args:
        data: As for `fit`.
        {keywords}
        progress: Wraps the list of work to show progress, as `tqdm` does.

    Returns:
        A mapping from each group's name to its fit, with `to_frame()`, `plot()`, `residuals()`
        and `report()`, and the `trends` of roughness where the groups are periods.
    """
    settings = FitSettings.parse(**_keywords(locals()))
    if not (names := [by] if isinstance(by, str) else list(dict.fromkeys(by))):
        raise InputError("by must name at least one column.")
    chosen = choose_law(law, formula, all_regimes, fitting)
    rows, settings = with_gas_viscosity(*read_for_fit(data, settings, names), chosen)
    return FitTable(rows, names, chosen, settings, progress)


def for_groups(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return a front end's keywords for `fit_by`, which takes none that are for a single fit."""
    if keywords.get("per"):
        raise InputError("--per makes one joint fit, and --by separate fits. Give one of them.")
    if keywords.get("test"):
        raise InputError("--test is for one fit. Choose its rows with --where, or use --per.")
    return {name: value for name, value in keywords.items() if name not in ("per", "test")}


def read_for_fit(
    data: Data, settings: FitSettings, by: Sequence[str] = ()
) -> tuple[Measurements, FitSettings]:
    """Read the data, and complete the settings with the density that only the data give.

    The data get a warning for any earlier fit that they rest on and that is not good.
    """
    per, fitting = settings.model.per, settings.reading.fitting
    rows = read(data, settings.reading, by, list(dict.fromkeys(per.values())))
    rows = with_groups(rows, per) if per else rows
    inherited = [
        *inherited_warnings(fitting.pipe if fitting else None, "The straight pipe's friction"),
        *inherited_warnings(settings.method.prior_fit, "The prior"),
    ]
    return replace(rows, warnings=(*rows.warnings, *inherited)), settings.with_heads(rows.density)


def with_gas_viscosity(
    data: Measurements, settings: FitSettings, law: Law
) -> tuple[Measurements, FitSettings]:
    """Give a gas formula and all rows one viscosity, so that it sees their true mass flows."""
    model, name = settings.model, GAS_VISCOSITY.name
    if GAS_VISCOSITY not in law.parameters or name in model.named or not data.gas:
        return data, settings
    if "density" not in data or not data.is_usable.any():
        return data, settings
    of_rows = data["viscosity"] * data["density"]
    viscosity = float(np.median(of_rows[data.is_usable]))
    table = data.table.assign(
        reynolds=data["reynolds"] * of_rows / viscosity, viscosity=viscosity / data["density"]
    )
    fix = {**model.fix, name: Stated.parse(name, viscosity)}
    return replace(data, table=table), replace(settings, model=replace(model, fix=fix))


def _keywords(arguments: Mapping[str, object]) -> dict[str, object]:
    return {n: x for n, x in arguments.items() if n not in ("data", "by", "progress")}


def choose_law(name: str | None, formula: str | None, all_regimes: bool, fitting: bool) -> Law:
    if fitting and formula is None:  # a law's name is then that of the straight pipe
        return FITTING
    if fitting:
        raise InputError("--formula is for a pipe's friction, and does not go with --fitting.")
    if formula is None:
        return get_law("colebrook" if name is None else name)
    if name is not None:
        raise InputError("Give either --law or --formula, not both.")
    return typed_law(formula, all_regimes=all_regimes)
