"""Read, check and write the JSON of a fit file. `fit.schema.json` describes the format.

A document is a file's parsed content, as dictionaries and lists. The checks here raise an
`InputError` that names the key at fault.
"""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import IO, Any, TypedDict

from calib._files import PathLike
from calib._version import __version__
from calib.errors import InputError
from calib.laws import Law, get_law
from calib.laws.fittings import FITTING
from calib.laws.law import within
from calib.laws.registry import RIG_PARAMETERS
from calib.predict.estimate import LEVELS, Estimate, FitWarning, Verdict, judge
from calib.predict.fluid import fluid_of_older_file
from calib.predict.joint import check_groups
from calib.predict.records import FitRecord, ParameterRecord
from calib.predict.scatter import ScatterShape
from calib.predict.sections import CrossSection
from calib.predict.typed_json import Document as Document
from calib.predict.typed_json import as_json as as_json
from calib.predict.typed_json import from_json, require

Source = PathLike | IO[str] | IO[bytes] | Mapping[str, Any]

FORMAT = "calib-fit"
AGEING_FORMAT = "calib-ageing-fit"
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
_OPENING_BYTES = 20  # A file of JSON has its first brace within this many bytes.
_LARGEST_NUMBER = 1e300  # A number in a file must be smaller than this, which is near overflow.


class _Column(TypedDict):
    """The one key of an entry of `data.reading.columns` that is needed here."""

    role: str


class _Reading(TypedDict, total=False):
    """The keys of `data.reading` from which the fluid of an older file is worked out."""

    stated: Mapping[str, float]
    columns: Sequence[_Column]
    notes: Sequence[str]


def heading(law: str, kind: str = FORMAT, version: int = VERSION_WITHOUT_GROUPS) -> Document:
    """Return the keys with which a fit file starts.

    Args:
        law: The law's name.
        kind: The name of the file's format.
        version: The version of that format.

    Returns:
        The format, its version, the package's version and the law.
    """
    return {"format": kind, "format_version": version, "package_version": __version__, "law": law}


def write(record: FitRecord) -> Document:
    """Convert a fit's record to the content of its file.

    Args:
        record: The whole fit.

    Returns:
        The document. If the record states no verdict, it gets the one that the warnings imply.
    """
    verdict = judge(warning.code for warning in record.warnings)
    version = FORMAT_VERSION if record.groups else VERSION_WITHOUT_GROUPS
    return {**heading(record.law, FORMAT, version), "verdict": as_json(verdict), **as_json(record)}


def plain_options(given: Mapping[str, Any]) -> Document:
    """Convert the keywords of a call to the form in which a file stores them.

    Args:
        given: The keywords' values, by name.

    Returns:
        The values as plain JSON, sorted by name. A keyword is omitted if it is None, an empty list
        or mapping, or a float that is not finite. Zero and False are kept. A table is stored as the
        text "a DataFrame".
    """

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in sorted(value.items(), key=str)}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return "a DataFrame" if hasattr(value, "columns") else as_json(value)

    return {name: value for name, value in plain(given).items() if value not in (None, [], {})}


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


def read_parameters(document: Document) -> dict[str, ParameterRecord]:
    """Read the parameters of a file.

    Args:
        document: The content of a file that is already checked.

    Returns:
        The record of each parameter, by name. A parameter with no stored repeatability gets its
        interval as its repeatability.
    """
    parameters = {}
    for name, entry in document["parameters"].items():
        interval = entry.get("interval", [None, None])
        completed = {"stderr": None, "interval": interval, "repeatability": interval, **entry}
        parameters[name] = from_json(ParameterRecord, completed, f"parameters.{name}")
    return parameters


def read_estimates(document: Document) -> dict[str, Estimate]:
    """Read the parameters of a file as plain estimates.

    Args:
        document: The content of a file that is already checked.

    Returns:
        The estimate of each parameter, by name.
    """
    return {name: record.estimate for name, record in read_parameters(document).items()}


def read_warnings(document: Document) -> tuple[FitWarning, ...]:
    """Read the warnings of a file.

    Args:
        document: The content of a file that is already checked.

    Returns:
        The warnings, in the file's order.
    """
    return tuple(
        FitWarning(each["code"], each["message"], copied(each.get("advice", {})), each.get("hint"))
        for each in document.get("warnings", ())
    )


def read_verdict(document: Document, of_network: bool = False) -> Verdict:
    """Read the verdict of a file.

    Args:
        document: The content of a file that is already checked.
        of_network: Whether the fit is a network's, for which some warnings weigh differently.

    Returns:
        The stored verdict or, if the file has none, the verdict that its warnings imply.
    """
    if (stored := document.get("verdict")) is not None:
        return Verdict(stored["level"], tuple(stored["reasons"]))
    return judge((entry["code"] for entry in document.get("warnings", ())), of_network)


def fixed_entry(value: float, unit: str) -> Document:
    """Return a file's entry for a parameter that is stated and not fitted.

    Args:
        value: The parameter's value.
        unit: The value's unit.

    Returns:
        The entry, with the status "fixed" and no uncertainty.
    """
    return {
        "value": float(value),
        "unit": unit,
        "stderr": None,
        "interval": [None, None],
        "status": "fixed",
    }


def parse(text: str | bytes) -> Any:
    """Parse strict JSON, which has no NaN, no infinity and no repeated key.

    Args:
        text: The JSON as text or as bytes. A byte order mark is allowed.

    Returns:
        The parsed content.

    Raises:
        InputError: If the text is not strict JSON.
    """

    def finite(word: str) -> float:
        if not math.isfinite(number := float(word)):
            raise ValueError(f"{word} is not a finite number")
        return number

    def unique(pairs: list[tuple[str, Any]]) -> Document:
        seen: Document = {}
        for key, value in pairs:
            if key in seen:
                raise ValueError(f"the key {key!r} is given twice")
            seen[key] = value
        return seen

    try:
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        return json.loads(text, parse_float=finite, parse_constant=finite, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}.") from None


def is_ageing(document: Any) -> bool:
    """Return whether a file says that `calib ageing` wrote it.

    Args:
        document: Any parsed JSON.

    Returns:
        True if it names the format of an ageing fit. Nothing else is checked.
    """
    return isinstance(document, dict) and document.get("format") == AGEING_FORMAT


def name_of_source(source: Source) -> str:
    """Return the name by which an error's message refers to a source.

    Args:
        source: A path, an open file or a dictionary.

    Returns:
        The path if it is known, and otherwise "The dictionary" or "The open file".
    """
    if isinstance(source, Mapping):
        return "The dictionary"
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else "The open file"


def read_json(source: Source) -> Any:
    """Return the content of a stored file.

    Args:
        source: The file's path, the file opened as text or as bytes, or its parsed content.

    Returns:
        The parsed JSON, which shares nothing with the source.

    Raises:
        InputError: If the source cannot be read, or is not strict JSON.
    """
    try:
        if isinstance(source, Mapping):
            return parse(json.dumps(dict(source)))
        if not isinstance(source, str | os.PathLike):
            return parse(source.read())
        content = Path(source).read_bytes()
    except InputError:
        raise
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}.") from None
    if b"{" not in content[:_OPENING_BYTES] and Path(source).suffix.lower() != ".json":
        raise InputError("it is not a fit file. Those are JSON, and their names end in .json.")
    return parse(content)


def copied(content: Any) -> Any:
    """Return a deep copy of JSON's content, many times faster than `copy.deepcopy` on the draws.

    Args:
        content: Dictionaries, lists and plain values.

    Returns:
        A copy that shares no dictionary or list with the original.
    """
    if isinstance(content, dict):
        return {key: copied(value) for key, value in content.items()}
    if isinstance(content, list):
        return [item if type(item) is float else copied(item) for item in content]
    return content


def dump(document: Any) -> str:
    """Format a document as indented, strict JSON, with each list of numbers on one line.

    Args:
        document: Dictionaries, lists and plain values, with no NaN or infinity.

    Returns:
        The text, which ends with a newline.
    """
    text = json.dumps(document, indent=2, ensure_ascii=False, allow_nan=False)
    # A newline inside a string is escaped, so this matches layout only.
    numbers = re.compile(r"\[\n((?: *(?:[-+.e\d]+|null),?\n)+) *\]")
    return numbers.sub(lambda match: f"[{' '.join(match[1].split())}]", text) + "\n"


def read(document: Document) -> tuple[FitRecord, Law]:
    """Check the content of a fit file of any version, and return it as a record.

    Args:
        document: The parsed JSON.

    Returns:
        The record, and the law that it names or carries.

    Raises:
        InputError: If the content is damaged, is of another format, or is newer than this release.
    """
    law, section = check_fit(document), document.get("section")
    record: FitRecord = from_json(FitRecord, {**document, "parameters": {}, "section": None})
    parameters = read_parameters(document)
    for name, value in (document.get("fluid") or {}).items():
        require(name == "name" or not is_number(value) or value > 0, f"fluid.{name}", "above zero")
    if record.test:
        require(
            record.test.values.keys() <= parameters.keys(),
            "test.values",
            "values of the fit's own parameters",
        )
    return replace(
        record,
        parameters=parameters,
        section=None if section is None else CrossSection._from_record(section),
        fluid=record.fluid if "fluid" in document else fluid_of_older_file(document),
    ), law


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
