"""The versions of the fit file's format, and the checks of its content.

Each check raises an `InputError` that names the key at fault.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, TypedDict

from calib.errors import InputError
from calib.laws import Law, get_law
from calib.laws.fittings import FITTING
from calib.laws.law import within
from calib.laws.registry import RIG_PARAMETERS
from calib.predict.estimate import LEVELS
from calib.predict.joint import check_groups
from calib.predict.scatter import ScatterShape
from calib.predict.typed_json import Document as Document
from calib.predict.typed_json import as_json as as_json
from calib.predict.typed_json import from_json, require

FORMAT = "calib-fit"
# Version 2 only adds to version 1, so a file of version 1 opens as it is. Version 2 has a separate
# number because a release that ignored the additions would predict wrongly. Version 3 adds the
# groups of a joint fit. Only a joint fit's file has that number, so that earlier releases can still
# open every other file.
FORMAT_VERSION, VERSION_WITHOUT_GROUPS = 3, 2
STATUSES = ("fitted", "fixed", "at_bound", "unidentified")
# Data without a diameter give a roughness only as a multiple of D, or of the geometric height.
LENGTH_UNITS = ("m", "D", "k_r")

# An estimate at a bound has all its draws on one side, so it may lie outside them by this share of
# their span. Draws are also rounded, to five digits or more.
_OUTSIDE_SHARE, _ROUNDING = 0.05, 1e-5
_LARGEST_NUMBER = 1e300  # A number in a file must be smaller than this, which is near overflow.


class _Column(TypedDict):
    """The one key of an entry of `data.reading.columns` that is needed here."""

    role: str


class _Reading(TypedDict, total=False):
    """The keys of `data.reading` from which the fluid of an older file is worked out."""

    stated: Mapping[str, float]
    columns: Sequence[_Column]
    notes: Sequence[str]


def law_of(document: Document) -> Law:
    """Return the law that a fit file names, or the law of the formula that it carries.

    Args:
        document: The file's content.

    Returns:
        The law.

    Raises:
        InputError: If the law is unknown, or the formula cannot be read.
    """
    if document["law"] == FITTING.name and document.get("formula") is None:
        return FITTING
    if document.get("formula") is None:
        return get_law(document["law"])
    from calib.laws.typed import law_from_record  # Most files do not need the parser.

    return law_from_record(document["law"], document["formula"])


def check_fit(document: Any) -> Law:
    """Check that the values of a fit file are possible and consistent.

    Args:
        document: Any parsed JSON.

    Returns:
        The law that the file names or carries.

    Raises:
        InputError: If the file is damaged, is of another format, or is newer than this release.
    """
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'not a fit file: it lacks "format": "{FORMAT}".')
    check_version(document, FORMAT_VERSION)
    require(isinstance(document.get("law"), str), "law", "a law's name")
    require("parameters" in document, "parameters", "given")
    for key in ("parameters", "uncertainty", "metrics", "range", "data", "options"):
        require(isinstance(document.get(key, {}), dict), key, "an object")
    law, entries = law_of(document), document["parameters"]
    check_warnings(document.get("warnings", []))
    if "groups" not in document:
        _check_parameters(law, entries)
    else:
        check_groups(document)
        for name, entry in entries.items():
            check_entry(entry, f"parameters.{name}")
        for group in document["groups"].values():
            _check_parameters(law, {n: entries[full] for n, full in group["parameters"].items()})
    _check_uncertainty(document.get("uncertainty", {}), document["parameters"])
    for key, span in document.get("range", {}).items():
        _check_span(span, f"range.{key}")
    uncertainty = document.get("uncertainty", {})
    for each in (uncertainty, uncertainty.get("tested_pipe") or {}):
        if shapes := each.get("shapes"):
            _check_shapes(shapes, document)
    from_json(_Reading, document.get("data", {}).get("reading") or {}, "data.reading")
    check_verdict(document.get("verdict"))
    return law


def check_version(document: Document, newest: int) -> None:
    """Check that this release can read a file's version of its format.

    Args:
        document: The file's content.
        newest: The latest version of that format that this release reads.

    Raises:
        InputError: If the version is missing, is malformed or is newer than `newest`.
    """
    version = document.get("format_version")
    require(type(version) is int and version >= 1, "format_version", "a whole number from 1")
    if document["format_version"] > newest:
        raise InputError(
            f"format_version {version} is newer than this pipecalib reads ({newest}). "
            "Upgrade pipecalib."
        )


def is_number(value: Any) -> bool:
    """Return whether a value is an int or a float of a usable size. A bool is not a number here."""
    return type(value) in (int, float) and abs(value) < _LARGEST_NUMBER


def _check_span(span: Any, where: str) -> None:
    """Check that the value at the key `where` is [low, high], with None for an open end."""
    require(
        isinstance(span, list)
        and len(span) == 2
        and all(end is None or is_number(end) for end in span)
        and (None in span or span[0] <= span[1]),
        where,
        "[low, high], with null for an open end",
    )


def check_warnings(warnings: Any) -> None:
    """Check the warnings of a file.

    Args:
        warnings: The value of the file's key `warnings`.

    Raises:
        InputError: Unless it is a list of objects whose code, message and any hint are text.
    """
    require(
        isinstance(warnings, list)
        and all(isinstance(warning, dict) for warning in warnings)
        and all(isinstance(w.get(key), str) for w in warnings for key in ("code", "message"))
        and all(isinstance(w.get("hint", ""), str) for w in warnings),
        "warnings",
        "a list of objects with a code and a message",
    )


def check_verdict(verdict: Any) -> None:
    """Check the verdict of a file.

    Args:
        verdict: The value of the file's key `verdict`, or None if it has none.

    Raises:
        InputError: If the verdict lacks a known level or a list of reasons.
    """
    require(
        verdict is None
        or (
            isinstance(verdict, dict)
            and verdict.get("level") in LEVELS
            and isinstance(verdict.get("reasons"), list)
            and all(isinstance(code, str) for code in verdict["reasons"])
        ),
        "verdict",
        f"an object with a level, which is {' or '.join(LEVELS)}, and a list of reasons",
    )


def check_entry(entry: Any, where: str) -> None:
    """Check a file's entry for one parameter.

    Args:
        entry: The entry, which should hold a value, a unit, a status and any uncertainty.
        where: The path of keys that leads to the entry, for an error's message.

    Raises:
        InputError: If a key is missing or malformed, or the value lies outside its interval.
    """
    require(isinstance(entry, dict), where, "an object")
    require(is_number(entry.get("value")), f"{where}.value", "a number")
    require(isinstance(entry.get("unit"), str), f"{where}.unit", "text")
    require(entry.get("status") in STATUSES, f"{where}.status", " or ".join(STATUSES))
    stderr = entry.get("stderr")
    require(
        stderr is None or (is_number(stderr) and stderr >= 0),
        f"{where}.stderr",
        "null or a number from 0",
    )
    _check_span(interval := entry.get("interval", [None, None]), f"{where}.interval")
    _check_span(entry.get("repeatability", interval), f"{where}.repeatability")
    if entry["status"] != "unidentified" and None not in interval:
        _check_within_span(entry["value"], interval, where, "its interval")


def _check_within_span(value: float, others: Sequence[float], where: str, what: str) -> None:
    """Refuse an estimate that lies outside the span of its interval or of its draws."""
    low, high = min(others), max(others)
    slack = _OUTSIDE_SHARE * (high - low) + _ROUNDING * abs(value)
    if not low - slack <= value <= high + slack:
        raise InputError(
            f"{where}.value, {value:.6g}, lies outside {what} ({low:.6g} to {high:.6g}), so the "
            "file was edited or damaged. To predict with a value of your own, name the law and "
            "give the value with --fix."
        )


def _check_parameters(law: Law, entries: Document) -> None:
    """Check that the entries are the law's or the rig's, and that the law's are all valid."""
    known = {parameter.name for parameter in law.parameters}
    for name, entry in entries.items():
        where = f"parameters.{name}"
        if name not in known and name not in RIG_PARAMETERS:
            raise InputError(f"{where} is not a parameter of the law {law.name}.")
        check_entry(entry, where)
    for parameter in law.parameters:
        where = f"parameters.{parameter.name}"
        require(parameter.name in entries, where, f"given for the law {law.name}")
        value, unit = entries[parameter.name]["value"], entries[parameter.name]["unit"]
        units = LENGTH_UNITS if parameter.relative else (parameter.unit,)
        require(unit in units, f"{where}.unit", f"{' or '.join(units)}, not {unit!r}")
        if parameter.relative and unit != "D":
            within(f"{where}.value", value, 0.0)
        else:
            within(f"{where}.value", value, parameter.lower, parameter.upper)
    bases = {entries[p.name]["unit"] for p in law.parameters if p.relative}
    require(len(bases) <= 1, "The unit of the law's lengths", "the same for all")


def _are_draws(draws: Any) -> bool:
    """Return whether a value is a dictionary of non-empty lists of numbers, all of one length."""
    return (
        isinstance(draws, dict)
        and all(isinstance(v, list) and v and all(map(is_number, v)) for v in draws.values())
        and len({len(values) for values in draws.values()}) <= 1
    )


def _check_shapes(shapes: Any, document: Document) -> None:
    """Check the draws of the wall's shape, and that the fit is of a kind that can have them."""
    require(
        _are_draws(shapes)
        and shapes.keys() == {"k_e", "alpha", "drift"}
        and document["law"] in ("auto", "colebrook")
        and None not in document.get("range", {}).get("reynolds", [None]),
        "uncertainty.shapes",
        "equally long lists k_e, alpha and drift, in a fit of auto or colebrook with a range of Re",
    )


def _check_uncertainty(uncertainty: Document, parameters: Document) -> None:
    """Check the draws, the covariance and the scatter of a file whose parameters are checked."""
    draws = uncertainty.get("draws", {})
    require(
        _are_draws(draws) and all(name in parameters for name in draws),
        "uncertainty.draws",
        "an equally long list of numbers for each parameter that it names",
    )
    if covariance := uncertainty.get("covariance"):
        names, matrix = (
            covariance.get(key) if isinstance(covariance, dict) else None
            for key in ("names", "matrix")
        )
        require(
            isinstance(names, list)
            and all(isinstance(name, str) for name in names)
            and isinstance(matrix, list)
            and len(matrix) == len(names)
            and _are_draws(dict(enumerate(matrix)))
            and all(len(row) == len(names) for row in matrix),
            "uncertainty.covariance",
            "a list of names, and a square matrix of that size",
        )
    for name, drawn in draws.items():
        if parameters[name]["status"] != "unidentified":
            _check_within_span(parameters[name]["value"], drawn, f"parameters.{name}", "its draws")
    if (tested := uncertainty.get("tested_pipe")) is not None:
        require(
            isinstance(tested, dict)
            and _are_draws(tested.get("draws"))
            and tested["draws"].keys() == draws.keys()
            and all(is_number(tested.get(key)) for key in ("calibration", "level"))
            and tested["level"] > 0,
            "uncertainty.tested_pipe",
            "draws of the same parameters, a calibration, and a level above zero",
        )
    margin = uncertainty.get("scatter_margin")
    require(
        margin is None or (is_number(margin) and margin >= 0),
        "uncertainty.scatter_margin",
        "null or a number from 0",
    )
    if (shape := uncertainty.get("scatter_shape")) is not None:
        names = [field.name for field in fields(ScatterShape)]
        require(
            isinstance(shape, dict)
            and sorted(shape) == sorted(names)
            and all(is_number(value) and value >= 0 for value in shape.values())
            and min(shape["reynolds"], shape["friction_factor"]) > 0
            and shape["of_reading"] + shape["of_flow"] + shape["of_range"] > 0,
            "uncertainty.scatter_shape",
            f"a number from 0 for each of {', '.join(names)}",
        )
