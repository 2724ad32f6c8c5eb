"""The entry points `calib.fit` and `calib.fit_by`, which parse keywords, read the data and fit."""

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
def fit(  # noqa: D417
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
        The example file was generated with a roughness of 0.6 mm.

        >>> import calib
        >>> rig = {"diameter": "200 mm", "length": "850 m", "temperature": "10 degC"}
        >>> k_e = calib.fit("examples/main.csv", **rig).parameters["k_e"]
        >>> [round(1000 * x, 2) for x in (k_e.value, *k_e.interval)]
        [0.59, 0.45, 0.76]

        A law may be named, with some of its parameters fixed or fitted for each series.

        >>> sand = calib.fit("nikuradse-summary", "mikhailov", fix={"alpha": 1})
        >>> round(sand.parameters["sigma"].value, 1)
        10.8
        >>> joint = calib.fit(
        ...     "nikuradse-summary", "mikhailov", fix={"alpha": 1}, per={"k_e": "series"}
        ... )

        A formula may be typed in place of a law.

        >>> smooth = calib.fit("oregon-smooth", formula="f = c * Re^(-n)")
        >>> round(smooth.parameters["n"].value, 2)
        0.22
    """
    settings = FitSettings.parse(**_keywords(locals()))
    chosen = choose_law(law, formula, all_regimes, fitting)
    rows, settings = with_gas_viscosity(*read_for_fit(data, settings), chosen)
    return calibrate(rows, chosen, settings).fit


@documented("fit")
def fit_by(  # noqa: D417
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
    """Fit a law separately to each pipe, period or other group of rows.

    The keywords are those of `fit`, except `per` and `test`. A group that cannot be fitted is
    listed in the table's `failures`, and does not stop the other groups.

    Args:
        data: A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.
        {keywords}
        progress: A function that wraps the list of work to show progress, as `tqdm` does.

    Returns:
        A mapping from each group's name to its fit, with `to_frame()`, `plot()`, `residuals()` and
        `report()`, and the `trends` of roughness where the groups are periods.

    Raises:
        InputError: If the data or a keyword cannot be used, or if no group can be fitted.

    Examples:
        The file was generated with a roughness of 0.3 mm and 1.2 mm in its first year.

        >>> import calib
        >>> rig = {"length": "850 m", "temperature": "10 degC"}
        >>> fits = calib.fit_by("examples/survey.csv", "Pipe", where={"year": "2021"}, **rig)
        >>> [round(1000 * k_e, 1) for k_e in fits.to_frame()["k_e"].tolist()]
        [0.3, 1.2]
    """
    settings = FitSettings.parse(**_keywords(locals()))
    if not (names := [by] if isinstance(by, str) else list(dict.fromkeys(by))):
        raise InputError("by must name at least one column.")
    chosen = choose_law(law, formula, all_regimes, fitting)
    rows, settings = with_gas_viscosity(*read_for_fit(data, settings, names), chosen)
    return FitTable(rows, names, chosen, settings, progress)


def for_groups(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Adapt a front end's keywords for `fit_by`, which takes none that are for a single fit.

    Args:
        keywords: The keywords of `fit`.

    Returns:
        The same keywords without `per` and `test`.

    Raises:
        InputError: If `per` or `test` has a value.
    """
    if keywords.get("per"):
        raise InputError("--per makes one joint fit, and --by separate fits. Give one of them.")
    if keywords.get("test"):
        raise InputError("--test is for one fit. Choose its rows with --where, or use --per.")
    return {name: value for name, value in keywords.items() if name not in ("per", "test")}


def read_for_fit(
    data: Data, settings: FitSettings, by: Sequence[str] = ()
) -> tuple[Measurements, FitSettings]:
    """Read the data, and complete the settings with the density that only the data give.

    The data get a warning for any earlier fit that they rest on and whose verdict is not good.

    Args:
        data: A file, a DataFrame, or the name of a dataset.
        settings: The settings of the fit.
        by: The columns by which the rows will be split into separate fits.

    Returns:
        The measurements, and the settings with any pressure for `head_offset` converted to a head.

    Raises:
        InputError: If the data cannot be read, or if a pressure needs a density that they lack.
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
    """Give a gas formula and all the rows one dynamic viscosity, the median of the usable rows.

    Each row's Re is rescaled to that viscosity, so that the formula sees the true mass flows.

    Args:
        data: The measurements, including any rows that are left out.
        settings: The settings of the fit.
        law: The friction law.

    Returns:
        The data, and the settings with the law's viscosity fixed. Both are unchanged if the law has
        no such parameter, if the user named it, or if the rows are not of a gas of known density.
    """
    model, name = settings.model, GAS_VISCOSITY.name
    if GAS_VISCOSITY not in law.parameters or name in model.named or not data.gas:
        return data, settings
    if "density" not in data or not data.is_usable.any():
        return data, settings
    row_viscosity = data["viscosity"] * data["density"]
    viscosity = float(np.median(row_viscosity[data.is_usable]))
    table = data.table.assign(
        reynolds=data["reynolds"] * row_viscosity / viscosity, viscosity=viscosity / data["density"]
    )
    fix = {**model.fix, name: Stated.parse(name, viscosity)}
    return replace(data, table=table), replace(settings, model=replace(model, fix=fix))


def _keywords(arguments: Mapping[str, object]) -> dict[str, object]:
    """Return the arguments of `fit` or `fit_by` that are settings of the fit."""
    return {n: x for n, x in arguments.items() if n not in ("data", "by", "progress")}


def choose_law(name: str | None, formula: str | None, all_regimes: bool, fitting: bool) -> Law:
    """Return the law that the keywords select.

    Args:
        name: The name of a registered law. The default is "colebrook".
        formula: A typed formula to use in place of a registered law.
        all_regimes: Whether that formula also covers laminar and transitional flow.
        fitting: Whether the data are of a fitting, such as a valve.

    Returns:
        The law to fit. For a fitting it is the law of the loss coefficient K.

    Raises:
        InputError: If the name is unknown, or if a formula is invalid or comes with a name or a
            fitting.
    """
    # With a fitting, a law's name refers to the straight pipe between the taps.
    if fitting and formula is None:
        return FITTING
    if fitting:
        raise InputError("--formula is for a pipe's friction, and does not go with --fitting.")
    if formula is None:
        return get_law("colebrook" if name is None else name)
    if name is not None:
        raise InputError("Give either --law or --formula, not both.")
    return typed_law(formula, all_regimes=all_regimes)
