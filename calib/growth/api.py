"""`calib.ageing`: read the sheet, and fit it as a survey or as one main's log."""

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

# A utility seldom records the water's temperature, and in a rough main it hardly matters.
_USUAL_TEMPERATURE, _ITS_ERROR = 283.15, "5 K"
_OF_A_LOG = ("cleaned", "limits", "flow", "pump_efficiency")
# Other warnings of the whole log's fit come from its one roughness, and so from the fouling itself.
_STILL_TRUE = ("impossible_roughness", "implausible_speed", "far_below_smooth", "no_levels")


@documented("ageing")
def ageing(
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
        progress: Wraps the list of a survey's tests while they are fitted, as `tqdm` does.

    Returns:
        The fit, with `forecast()`, `write_inp()`, `plot()`, `report()` and `save()`.

    Raises:
        InputError: If the data or a keyword cannot be used.
    """
    typed = {name: x for name, x in locals().items() if name not in ("data", "progress")}
    named = {str(header): str(role).strip() for header, role in (columns or {}).items()}
    keywords = {name: x for name, x in typed.items() if name not in _OF_A_LOG}
    keywords["columns"] = {h: role for h, role in named.items() if role not in REGISTER_ROLES}
    duty, days = Duty.parse(limits, flow, pump_efficiency), _days(cleaned)
    found, headers = _register_columns(data, named, encoding, sheet)
    by = [found["main"]] if "main" in found else []
    if is_survey := "laid" in found:
        with errors_about(name_of(data)):
            require_columns(found, headers, "main", "material")
        by.append(found.get("tested", "day"))
    rows, settings = _read(data, keywords, by)
    if is_survey and rows.label(found["main"]).nunique() == 1:  # a log that describes its main
        (rows, settings), is_survey = _read(data, keywords, by[:1]), False
    if is_survey:
        if days is not None or limits or flow:
            raise InputError("--cleaned, --limit and --flow are for a log, not for a survey.")
        table = FitTable(rows, by, get_law("colebrook"), settings, progress)
        with errors_about(rows.source.name):
            survey = fit_survey(table, found)
        record = _record(rows, typed, survey.warnings)
        return Ageing(replace(record, materials=survey.materials, mains=survey.mains), rows.units)

    with errors_about(rows.source.name):
        _check_one_main(rows, found.get("main"))
    whole = calibrate(rows, get_law("colebrook"), settings)
    with errors_about(rows.source.name):
        history = fit_history(readings := Readings.of(whole), days)
    warnings = [each for each in whole.fit.warnings if each.code in _STILL_TRUE]
    record = _record(whole.data, typed, [*warnings, *history.warnings()])
    return Ageing(replace(record, fouling=outlook(whole, readings, history, duty)), rows.units)


def _register_columns(
    data: Data, named: Mapping[str, str], encoding: str | None, sheet: str | int | None
) -> tuple[dict[str, str], list[str]]:
    """Return the header of each of the register's roles that the sheet has, and all its headers."""

    def is_header(cells: list[str]) -> bool:
        count = len(find_columns(cells, named))
        return count > 1 or (count == 1 and sum(bool(read_header(c).role) for c in cells) > 2)

    if isinstance(data, pd.DataFrame):
        headers = [str(each).strip() for each in data.columns]
    else:
        headers = read_all_records(data, is_header, encoding, sheet)[0].headers
    with errors_about(name_of(data)):
        return find_columns(headers, named), headers


def _read(data: Data, keywords: dict[str, Any], by: list[str]) -> tuple[Measurements, FitSettings]:
    settings = FitSettings.parse(**keywords)
    assumed = {"temperature": Value(np.asarray(_USUAL_TEMPERATURE), "temperature")}
    reading = replace(settings.reading, assumed=assumed)
    rows, settings = read_for_fit(data, replace(settings, reading=reading), by)
    said = {*rows.reading.get("stated", ()), *rows.table}
    is_usual = "viscosity" in rows and np.allclose(rows["viscosity"], USUAL_VISCOSITY, 1e-3, 0)
    if is_usual and "temperature" not in said and keywords["viscosity"] is None:
        wider = FitSettings.parse(**keywords, temperature_error=_ITS_ERROR).instruments
        rows = rows.with_note(f"The water is taken to be at 10 °C, to within {_ITS_ERROR}.")
        settings = replace(settings, instruments=wider)
    return rows, settings


def _check_one_main(rows: Measurements, main: str | None) -> None:
    """Refuse a sheet that is no survey, unless it is the dated log of one main with a liquid."""
    names = [str(name) for name in rows.label(main).unique() if name] if main else []
    if 1 < len(names) < len(rows):  # a name for every row is only its number
        raise InputError(
            f"it has several mains ({some(names)}), but no column gives their years of "
            f'installation. Name that with --column "HEADER=laid", or take the log of one main '
            f'with --where "{main}={names[0]}".'
        )
    if "time" not in rows or "head_loss" not in rows or rows.gas:
        raise InputError("a main's log needs dates, and a liquid's flows and pressures or losses.")
    if np.ptp(rows["diameter"][rows.is_usable]) > 0:
        raise InputError("it has several bores, so it is not the log of one main.")


def _days(cleaned: Iterable[str | date] | str | None) -> list[float] | None:
    """Return the dates of cleanings in days since 1970, or None if they are to be found."""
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


def _record(rows: Measurements, typed: dict[str, Any], own: list[FitWarning]) -> AgeingRecord:
    source, notes = rows.source, list(rows.reading.get("notes", ()))
    notes += [
        f"Left out, as {each['reason']}: {each['count']:,} of the rows." for each in rows.left_out()
    ]
    options = {name: x for name, x in typed.items() if x is not False and name != "second_log"}
    return AgeingRecord(
        AGEING_FORMAT,
        AGEING_VERSION,
        __version__,
        AgeingData(source.name, source.kind, source.sha256, notes),
        plain_options(options),
        [*rows.warnings, *own],
    )
