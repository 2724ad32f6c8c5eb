"""The function `calib.ageing`, which reads a sheet and fits it as a survey or as one main's log.

The modules `survey` and `curves` fit a survey. The modules `fouling` and `outlook` fit a log.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib._version import __version__
from calib._words import some
from calib.data.columns.times import DAY, parse_dates
from calib.data.columns.units import Quantity
from calib.data.columns.vocabulary import read_header
from calib.data.measurements import Measurements
from calib.data.settings import Value
from calib.data.tables.files import Data, name_of
from calib.data.tables.records import read_all_records
from calib.errors import InputError, errors_about
from calib.fitting.api import read_for_fit
from calib.fitting.calibrate import calibrate
from calib.fitting.fleet.batches import Progress
from calib.fitting.fleet.table import FitTable
from calib.fitting.settings import FitSettings
from calib.growth.fouling import Readings, fit_history
from calib.growth.outlook import Duty, outlook
from calib.growth.register import REGISTER_ROLES, find_columns, require_columns
from calib.growth.result import Ageing
from calib.growth.survey import fit_survey
from calib.laws import get_law
from calib.options import documented
from calib.predict import FitWarning
from calib.predict.ageing import USUAL_VISCOSITY
from calib.predict.ageing_records import AGEING_VERSION, AgeingData, AgeingRecord
from calib.predict.document import AGEING_FORMAT, plain_options

# The water is assumed to have this temperature (K) and uncertainty if none is given. A utility
# seldom records the temperature, and in a rough main it hardly matters.
_USUAL_TEMPERATURE, _USUAL_TEMPERATURE_ERROR = 283.15, "5 K"
# These keywords concern only a log's cleanings and limits, and are not passed to the ordinary fit.
_LOG_KEYWORDS = ("cleaned", "limits", "flow", "pump_efficiency")
# These warnings are carried over from the ordinary fit of a whole log. That fit assumes a constant
# roughness, so its other warnings are caused by the fouling itself.
_CARRIED_WARNINGS = ("impossible_roughness", "implausible_speed", "far_below_smooth", "no_levels")
# A row with only one of the register's columns is the header if more than this many of its cells
# name a measured quantity.
_FEW_QUANTITIES = 2


@documented("ageing")
def ageing(  # noqa: D417
    data: Data,
    *,
    cleaned: Iterable[str | date] | str | None = None,
    limits: Mapping[str, Quantity] | None = None,
    flow: Quantity | None = None,
    pump_efficiency: Quantity = "70 %",
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    temperature: Quantity | None = None,
    minor_loss: Quantity | None = None,
    height_1: Quantity | None = None,
    height_2: Quantity | None = None,
    nozzle: Quantity | None = None,
    nozzle_coefficient: Quantity | None = None,
    pumper: str | bool | None = None,
    diameter_error: Quantity | None = None,
    flow_error: Quantity | None = None,
    head_error: Quantity | None = None,
    fluid: str | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    second_log: "PathLike | pd.DataFrame | None" = None,
    time_tolerance: Quantity | None = None,
    keep_faults: bool = False,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, str] | None = None,
    skip_rows: str | Iterable[int] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    kind: str | None = None,
    progress: Progress = iter,
) -> Ageing:
    """Fit how the roughness k_e grows with time.

    A sheet of several mains with their years of installation is a survey, which gives a rate of
    growth for each material. Each of its rows has the main's name, its material and the test's
    date. Any other sheet is the log of one main, which gives its cleanings and its rate of fouling.

    Args:
        data: The path of a sheet, or a DataFrame. Water is at 10 °C if no temperature is given.
        {keywords}
        progress: A function that wraps the list of a survey's tests while they are fitted, such as
            `tqdm`.

    Returns:
        The fit, with `forecast()`, `write_inp()`, `plot()`, `report()` and `save()`.

    Raises:
        InputError: If the data or a keyword cannot be used.

    Examples:
        This generated log has a planted rate of 4 mm a year, and a cleaning on 10 July.

        >>> import calib
        >>> log = calib.ageing("examples/force-main.csv", diameter="250 mm", length="1800 m")
        >>> print(f"{1000 * log.fouling.rate.value:.0f} mm a year")
        4 mm a year
        >>> log.fouling.spells[1].start
        '2025-07-10'
    """
    arguments = {name: x for name, x in locals().items() if name not in ("data", "progress")}
    stated_roles = {str(header): str(role).strip() for header, role in (columns or {}).items()}
    keywords = {name: x for name, x in arguments.items() if name not in _LOG_KEYWORDS}
    keywords["columns"] = {
        h: role for h, role in stated_roles.items() if role not in REGISTER_ROLES
    }
    duty, cleaning_days = Duty.parse(limits, flow, pump_efficiency), _cleaning_days(cleaned)
    header_by_role, headers = _register_columns(data, stated_roles, encoding, sheet)
    by = [header_by_role["main"]] if "main" in header_by_role else []
    if is_survey := "laid" in header_by_role:
        with errors_about(name_of(data)):
            require_columns(header_by_role, headers, "main", "material")
        by.append(header_by_role.get("tested", "day"))
    rows, settings = _read(data, keywords, by)
    # A sheet of a single main is a log, even if it gives that main's year of installation.
    if is_survey and rows.label(header_by_role["main"]).nunique() == 1:
        (rows, settings), is_survey = _read(data, keywords, by[:1]), False
    if is_survey:
        if cleaning_days is not None or limits or flow:
            raise InputError("--cleaned, --limit and --flow are for a log, not for a survey.")
        table = FitTable(rows, by, get_law("colebrook"), settings, progress)
        with errors_about(rows.source.name):
            survey = fit_survey(table, header_by_role)
        record = _record(rows, arguments, survey.warnings)
        return Ageing(replace(record, materials=survey.materials, mains=survey.mains), rows.units)

    with errors_about(rows.source.name):
        _check_one_main(rows, header_by_role.get("main"))
    overall_fit = calibrate(rows, get_law("colebrook"), settings)
    with errors_about(rows.source.name):
        history = fit_history(readings := Readings.of(overall_fit), cleaning_days)
    warnings = [each for each in overall_fit.fit.warnings if each.code in _CARRIED_WARNINGS]
    record = _record(overall_fit.data, arguments, [*warnings, *history.warnings()])
    return Ageing(
        replace(record, fouling=outlook(overall_fit, readings, history, duty)), rows.units
    )


def _register_columns(
    data: Data, stated_roles: Mapping[str, str], encoding: str | None, sheet: str | int | None
) -> tuple[dict[str, str], list[str]]:
    """Find the columns of a sheet that describe its mains.

    Args:
        data: The path of the sheet, or a DataFrame.
        stated_roles: The roles that the user gave, by header.
        encoding: The text file's encoding, or None to detect it.
        sheet: The name or the number of the sheet in a workbook.

    Returns:
        The header for each of `REGISTER_ROLES` that the sheet has, and all the sheet's headers.
    """

    def is_header(cells: list[str]) -> bool:
        count = len(find_columns(cells, stated_roles))
        return count > 1 or (
            count == 1 and sum(bool(read_header(c).role) for c in cells) > _FEW_QUANTITIES
        )

    if isinstance(data, pd.DataFrame):
        headers = [str(each).strip() for each in data.columns]
    else:
        headers = read_all_records(data, is_header, encoding, sheet)[0].headers
    with errors_about(name_of(data)):
        return find_columns(headers, stated_roles), headers


def _read(data: Data, keywords: dict[str, Any], by: list[str]) -> tuple[Measurements, FitSettings]:
    """Read the measurements, assuming water at 10 °C if nothing else is stated.

    Args:
        data: The path of the sheet, or a DataFrame.
        keywords: The user's keywords that `FitSettings.parse` takes.
        by: The columns that label each row's main and test.

    Returns:
        The rows, and the settings of their fit. If the temperature was assumed, the rows have a
        note that says so, and the settings include its uncertainty.
    """
    settings = FitSettings.parse(**keywords)
    assumed = {"temperature": Value(np.asarray(_USUAL_TEMPERATURE), "temperature")}
    reading = replace(settings.reading, assumed=assumed)
    rows, settings = read_for_fit(data, replace(settings, reading=reading), by)
    stated_quantities = {*rows.reading.get("stated", ()), *rows.table}
    has_usual_viscosity = "viscosity" in rows and np.allclose(
        rows["viscosity"], USUAL_VISCOSITY, 1e-3, 0
    )
    if (
        has_usual_viscosity
        and "temperature" not in stated_quantities
        and keywords["viscosity"] is None
    ):
        wider = FitSettings.parse(
            **keywords, temperature_error=_USUAL_TEMPERATURE_ERROR
        ).instruments
        rows = rows.with_note(
            f"The water is taken to be at 10 °C, to within {_USUAL_TEMPERATURE_ERROR}."
        )
        settings = replace(settings, instruments=wider)
    return rows, settings


def _check_one_main(rows: Measurements, main: str | None) -> None:
    """Refuse rows that are not the dated log of one main with a liquid.

    Args:
        rows: The measurements, which are known not to be a survey.
        main: The header of the column of the mains' names, if there is one.

    Raises:
        InputError: If the rows have several mains or bores, lack dates or losses, or are of a gas.
    """
    names = [str(name) for name in rows.label(main).unique() if name] if main else []
    if 1 < len(names) < len(rows):  # A different name in every row is only a row number.
        raise InputError(
            f"it has several mains ({some(names)}), but no column gives their years of "
            f'installation. Name that with --column "HEADER=laid", or take the log of one main '
            f'with --where "{main}={names[0]}".'
        )
    if "time" not in rows or "head_loss" not in rows or rows.gas:
        raise InputError("a main's log needs dates, and a liquid's flows and pressures or losses.")
    if np.ptp(rows["diameter"][rows.is_usable]) > 0:
        raise InputError("it has several bores, so it is not the log of one main.")


def _cleaning_days(cleaned: Iterable[str | date] | str | None) -> list[float] | None:
    """Return the stated dates of cleanings in days since 1970, or None if they are to be found."""
    if cleaned is None:
        return None
    texts = [
        str(each).strip() for each in ([cleaned] if isinstance(cleaned, str | date) else cleaned)
    ]
    days = []
    for text in (each for each in texts if each.lower() != "never"):
        parsed = parse_dates([text], None)
        if parsed is None or parsed.month_first is not None or np.isnan(parsed.seconds[0]):
            raise InputError(f"--cleaned takes a date as YYYY-MM-DD, or never, not {text!r}.")
        days.append(float(parsed.seconds[0] // DAY))
    return days


def _record(
    rows: Measurements, arguments: dict[str, Any], fit_warnings: list[FitWarning]
) -> AgeingRecord:
    """Build the parts of the fit file's record that a survey and a log have in common.

    Args:
        rows: The measurements, which give the source, the notes and the warnings about the data.
        arguments: The keywords of `ageing`, as the user gave them.
        fit_warnings: The warnings of the fit, which follow those about the data.

    Returns:
        The record, without its materials, mains or fouling.
    """
    source, notes = rows.source, list(rows.reading.get("notes", ()))
    notes += [
        f"Left out, as {each['reason']}: {each['count']:,} of the rows." for each in rows.left_out()
    ]
    options = {name: x for name, x in arguments.items() if x is not False and name != "second_log"}
    return AgeingRecord(
        AGEING_FORMAT,
        AGEING_VERSION,
        __version__,
        AgeingData(source.name, source.kind, source.sha256, notes),
        plain_options(options),
        [*rows.warnings, *fit_warnings],
    )
