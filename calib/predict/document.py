"""Convert between a fit's record and its file. `fit.schema.json` describes the format.

A document is a file's parsed content, as dictionaries and lists.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from calib._version import __version__
from calib.laws import Law
from calib.predict.checks import (
    FORMAT,
    FORMAT_VERSION,
    VERSION_WITHOUT_GROUPS,
    check_fit,
    is_number,
)
from calib.predict.estimate import Estimate, FitWarning, Verdict, judge
from calib.predict.fluid import fluid_of_older_file
from calib.predict.json_text import copied
from calib.predict.records import FitRecord, ParameterRecord
from calib.predict.sections import CrossSection
from calib.predict.typed_json import Document as Document
from calib.predict.typed_json import as_json as as_json
from calib.predict.typed_json import from_json, require

AGEING_FORMAT = "calib-ageing-fit"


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


def is_ageing(document: Any) -> bool:
    """Return whether a file says that `calib ageing` wrote it.

    Args:
        document: Any parsed JSON.

    Returns:
        True if it names the format of an ageing fit. Nothing else is checked.
    """
    return isinstance(document, dict) and document.get("format") == AGEING_FORMAT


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
