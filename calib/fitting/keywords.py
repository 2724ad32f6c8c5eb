"""The meaning and the unit of each keyword of `fit`, `fit_by` and `compare`, written once."""

import inspect
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

MEANINGS = {
    "data": "A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.",
    "by": 'The column or columns whose values name the groups. "table" takes each table of a '
    'sheet; with a column of dates, "year", "month" and "day" serve too.',
    "law": 'A name from `calib laws`. The default is "colebrook".',
    "formula": 'A formula of your own, such as "f = c * Re^(-n)". It knows f (or λ), Re, D, V and '
    "k_e; every other name is a coefficient to fit.",
    # The pipe and the fluid
    "diameter": "The bore, in m.",
    "length": "The distance between the gauges, in m.",
    "k_r": "The geometric height of the roughness, in m, if it was measured.",
    "fluid": 'A common fluid by name, such as "air". The default is water.',
    "temperature": "Of the fluid, in K.",
    "pressure": "At which a named fluid's properties are taken, in Pa; absolute unless marked, as "
    'in "2 barg". The default is the atmosphere.',
    "density": "Of any other fluid, in kg/m³.",
    "viscosity": 'Of any other fluid: kinematic in m²/s, or dynamic with its unit, "28 mPa s".',
    "gas_constant": 'For a gas line, in J/(kg·K); or its molar mass with its unit, "16 g/mol".',
    "compressibility": "A gas's factor Z. The default is 1.",
    "atmosphere": "The difference between absolute and gauge readings, in Pa. The default is "
    "101,325.",
    "manometer_fluid": 'A name, such as "mercury" or "air" for an inverted one, or a density in '
    "kg/m³.",
    # Reading the file
    "columns": 'What columns hold, by header, number or formula: {"Meter 3": "flow:L/s"}.',
    "sheet": "A workbook's sheet, by name or by number from 1.",
    "table": "One of several tables on the sheet, by title or by number from 1.",
    "where": 'Use only the rows with these labels: {"Pipe": "north"}.',
    "skip_rows": 'Data rows to leave out, counted from 1: [5, 12] or "5,12-14".',
    "second_log": "A second file or DataFrame of the same log, such as pressures that were logged "
    "apart from the flow.",
    "time_tolerance": "How far apart in time a flow and a pressure may be and still be paired, in "
    "s. The default is the logging interval.",
    "keep_faults": "Keep a log's surges, frozen stretches and dropouts, which are otherwise left "
    "out.",
    "encoding": "A text file's encoding, if it is not detected.",
    "decimal": 'The decimal mark, "point" or "comma", if the numbers do not show it.',
    "fanning": "True if the file's friction factors are Fanning's, False if they are Darcy's.",
    "kind": 'What the data are: "measured" (the default), "summary", "curve" or "synthetic".',
    # What to fit
    "fix": 'Parameters to hold, with their values in SI or with units: {"k_e": "0.5 mm"}.',
    "free": 'Further parameters to fit: "head_offset", "minor_loss", "entrance_loss", "diameter", '
    '"viscosity", or one that the law holds.',
    "minor_loss": "The sum of the loss coefficients of the fittings between the gauges.",
    "starts": "Values from which the search also sets out, by parameter. None is needed.",
    "bounds": 'Narrower limits, by parameter: {"n": (0, 1)} or {"k_e": "0.1 mm .. 2 mm"}.',
    "all_regimes": "Fit laminar and transitional rows too, with a law that spans them.",
    "robust": "Leave out the outliers. Without it they are only named.",
    # The instruments
    "flow_error": 'The standard uncertainty that all flows share, in m³/s or as "1 %".',
    "head_error": 'That of all losses: "0.5 %", or a zero in m or as "2 kPa".',
    "diameter_error": 'That of the bore, in m or as "1 %".',
    "length_error": 'That of the length, in m or as "1 %".',
    "gauge_accuracy": 'The gauge as its data sheet has it: "0.5 % of 10 bar", "0.25 % of reading", '
    'or both joined by "+". A pair is for the inlet and the outlet.',
    "meter_accuracy": 'Likewise the flow meter: "0.25 % of reading" or "0.5 % of 100 L/s".',
    "plain": "Plain least squares on ln λ: scatter in proportion to the loss, and no zero error.",
    # Intervals and work
    "interval": 'The method: "profile" likelihood, "bootstrap", "bayes" or "wald".',
    "priors": 'For "bayes", by parameter: "0.5 mm +- 0.2 mm", or a range, "0.1 mm .. 2 mm".',
    "prior_from": 'For "bayes": an earlier fit or its file, whose uncertainty is the prior.',
    "flow_range": "The least and greatest flow at which a next reading could be taken, in m³/s.",
    "seed": "Of the random draws and resamples.",
    "jobs": "Workers for groups and resamples; -1 for all cores. By default any "
    "`joblib.parallel_config` in force decides.",
    "progress": "Wraps the list of work to show progress, as `tqdm` does.",
}


def documented(function: Function) -> Function:
    """Put the meaning of each argument in the place of "{keywords}" in the docstring.

    An argument that the docstring describes itself is passed over.
    """
    text = inspect.cleandoc(function.__doc__ or "")
    names = [name for name in inspect.signature(function).parameters if f" {name}: " not in text]
    lines = [
        textwrap.fill(f"    {n}: {MEANINGS[n]}", 96, subsequent_indent=" " * 8)
        for n in names
        if text
    ]
    function.__doc__ = text.replace("    {keywords}", "\n".join(lines))
    return function
