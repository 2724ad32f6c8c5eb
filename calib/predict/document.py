"""The fit file's format: read, check, migrate and write it. `fit.schema.json` describes it."""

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
from calib.predict.fluid import Fluid, read_fluid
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
# Version 2 only adds to version 1, so a file of that opens as it is. It has a number of its own
# because a release that passed over the additions would predict wrongly.
# Version 3 adds the groups of a joint fit. Only such a file has that number, so that the releases
# before it can still open every other.
FORMAT_VERSION, _WITHOUT_GROUPS = 3, 2
STATUSES = ("fitted", "fixed", "at_bound", "unidentified")
# Data without a diameter give a roughness only as a multiple of D, or of the geometric height.
LENGTH_UNITS = ("m", "D", "k_r")

# An estimate at a bound has all its draws on one side, so it may lie outside them by this share of
# their span. Draws are also rounded, to five digits or more.
_OUTSIDE, _ROUNDING = 0.05, 1e-5
_OPENING_BYTES = 20  # a file of JSON has its first brace among so many


class _Column(TypedDict):
    role: str


class _Reading(TypedDict, total=False):
    """The keys of `data.reading` from which the fluid of an older file is worked out."""

    stated: Mapping[str, float]
    columns: Sequence[_Column]
    notes: Sequence[str]


def heading(law: str, kind: str = FORMAT, version: int = _WITHOUT_GROUPS) -> Document:
    return {"format": kind, "format_version": version, "package_version": __version__, "law": law}


def write(record: FitRecord) -> Document:
    """A fit's record as the content of its file."""
    verdict = judge(warning.code for warning in record.warnings)
    version = FORMAT_VERSION if record.groups else _WITHOUT_GROUPS
    return {**heading(record.law, FORMAT, version), "verdict": as_json(verdict), **as_json(record)}


def plain_options(given: Mapping[str, Any]) -> Document:
    """The keywords that say anything, by name, as JSON can hold them. Zero and False do."""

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
    """The law that the file names, or the formula that it carries."""
    if document["law"] == FITTING.name and document.get("formula") is None:
        return FITTING
    if document.get("formula") is None:
        return get_law(document["law"])
    from calib.laws.typed import law_from_record  # most files do without the parser

    return law_from_record(document["law"], document["formula"])


def read_parameters(document: Document) -> dict[str, ParameterRecord]:
    """Return the parameters of a checked file. Without a repeatability, the interval serves."""
    parameters = {}
    for name, entry in document["parameters"].items():
        interval = entry.get("interval", [None, None])
        whole = {"stderr": None, "interval": interval, "repeatability": interval, **entry}
        parameters[name] = from_json(ParameterRecord, whole, f"parameters.{name}")
    return parameters


def read_estimates(document: Document) -> dict[str, Estimate]:
    """Return the parameters of a checked file as plain estimates."""
    return {name: record.estimate for name, record in read_parameters(document).items()}


def read_warnings(document: Document) -> tuple[FitWarning, ...]:
    return tuple(
        FitWarning(each["code"], each["message"], copied(each.get("advice", {})), each.get("hint"))
        for each in document.get("warnings", ())
    )


def read_verdict(document: Document, of_network: bool = False) -> Verdict:
    """The file's own; or, in one that has none, the verdict that its warnings imply."""
    if (stored := document.get("verdict")) is not None:
        return Verdict(stored["level"], tuple(stored["reasons"]))
    return judge((entry["code"] for entry in document.get("warnings", ())), of_network)


def fixed_entry(value: float, unit: str) -> Document:
    return {
        "value": float(value),
        "unit": unit,
        "stderr": None,
        "interval": [None, None],
        "status": "fixed",
    }


def parse(text: str | bytes) -> Any:
    """Strict JSON: no NaN, no infinity, no key given twice."""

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
    return isinstance(document, dict) and document.get("format") == AGEING_FORMAT


def name_of_source(source: Source) -> str:
    """Return what an error calls a path, an open file or a dictionary."""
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
    """A deep copy of JSON's containers, many times faster than `copy.deepcopy` on the draws."""
    if isinstance(content, dict):
        return {key: copied(value) for key, value in content.items()}
    if isinstance(content, list):
        return [item if type(item) is float else copied(item) for item in content]
    return content


def dump(document: Any) -> str:
    """Indented strict JSON, with each list of numbers on one line."""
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
    law, section = _check(document), document.get("section")
    record: FitRecord = from_json(FitRecord, {**document, "parameters": {}, "section": None})
    parameters = read_parameters(document)
    if record.test:
        require(record.test.values.keys() <= parameters.keys(), "test.values", "of parameters")
    return replace(
        record,
        parameters=parameters,
        section=None if section is None else CrossSection._from_record(section),
        fluid=read_fluid(document),
    ), law


def _check(document: Any) -> Law:
    """Return the document's law, if its values are possible and agree with one another."""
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
    from_json(Fluid | None, document.get("fluid"), "fluid")
    for name, value in (document.get("fluid") or {}).items():
        require(name == "name" or not _is_number(value) or value > 0, f"fluid.{name}", "above zero")
    check_verdict(document.get("verdict"))
    return law


def check_version(document: Document, newest: int) -> None:
    version = document.get("format_version")
    require(type(version) is int and version >= 1, "format_version", "a whole number from 1")
    if document["format_version"] > newest:
        raise InputError(
            f"format_version {version} is newer than this pipecalib reads ({newest}). "
            "Upgrade pipecalib."
        )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


def _check_span(span: Any, where: str) -> None:
    require(
        isinstance(span, list)
        and len(span) == 2
        and all(end is None or _is_number(end) for end in span)
        and (None in span or span[0] <= span[1]),
        where,
        "[low, high], with null for an open end",
    )


def check_warnings(warnings: Any) -> None:
    require(
        isinstance(warnings, list)
        and all(isinstance(warning, dict) for warning in warnings)
        and all(isinstance(w.get(key), str) for w in warnings for key in ("code", "message"))
        and all(isinstance(w.get("hint", ""), str) for w in warnings),
        "warnings",
        "a list of objects with a code and a message",
    )


def check_verdict(verdict: Any) -> None:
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
    require(isinstance(entry, dict), where, "an object")
    require(_is_number(entry.get("value")), f"{where}.value", "a number")
    require(isinstance(entry.get("unit"), str), f"{where}.unit", "text")
    require(entry.get("status") in STATUSES, f"{where}.status", " or ".join(STATUSES))
    stderr = entry.get("stderr")
    require(
        stderr is None or (_is_number(stderr) and stderr >= 0),
        f"{where}.stderr",
        "null or a number from 0",
    )
    _check_span(interval := entry.get("interval", [None, None]), f"{where}.interval")
    _check_span(entry.get("repeatability", interval), f"{where}.repeatability")
    if entry["status"] != "unidentified" and None not in interval:
        _check_among(entry["value"], interval, where, "its interval")


def _check_among(value: float, others: Sequence[float], where: str, what: str) -> None:
    """Refuse an estimate that lies outside the span of its interval or of its draws."""
    low, high = min(others), max(others)
    slack = _OUTSIDE * (high - low) + _ROUNDING * abs(value)
    if not low - slack <= value <= high + slack:
        raise InputError(
            f"{where}.value, {value:.6g}, lies outside {what} ({low:.6g} to {high:.6g}), so the "
            "file was edited or damaged. To predict with a value of your own, name the law and "
            "give the value with --fix."
        )


def _check_parameters(law: Law, entries: Document) -> None:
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
    return (
        isinstance(draws, dict)
        and all(isinstance(v, list) and v and all(map(_is_number, v)) for v in draws.values())
        and len({len(values) for values in draws.values()}) <= 1
    )


def _check_shapes(shapes: Any, document: Document) -> None:
    require(
        _are_draws(shapes)
        and shapes.keys() == {"k_e", "alpha", "drift"}
        and document["law"] in ("auto", "colebrook")
        and None not in document.get("range", {}).get("reynolds", [None]),
        "uncertainty.shapes",
        "equally long lists k_e, alpha and drift, in a fit of auto or colebrook with a range of Re",
    )


def _check_uncertainty(uncertainty: Document, parameters: Document) -> None:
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
            _check_among(parameters[name]["value"], drawn, f"parameters.{name}", "its draws")
    if (tested := uncertainty.get("tested_pipe")) is not None:
        require(
            isinstance(tested, dict)
            and _are_draws(tested.get("draws"))
            and tested["draws"].keys() == draws.keys()
            and all(_is_number(tested.get(key)) for key in ("calibration", "level"))
            and tested["level"] > 0,
            "uncertainty.tested_pipe",
            "draws of the same parameters, a calibration, and a level above zero",
        )
    margin = uncertainty.get("scatter_margin")
    require(
        margin is None or (_is_number(margin) and margin >= 0),
        "uncertainty.scatter_margin",
        "null or a number from 0",
    )
    if (shape := uncertainty.get("scatter_shape")) is not None:
        names = [field.name for field in fields(ScatterShape)]
        require(
            isinstance(shape, dict)
            and sorted(shape) == sorted(names)
            and all(_is_number(value) and value >= 0 for value in shape.values())
            and min(shape["reynolds"], shape["friction_factor"]) > 0
            and shape["of_reading"] + shape["of_flow"] + shape["of_range"] > 0,
            "uncertainty.scatter_shape",
            f"a number from 0 for each of {', '.join(names)}",
        )
