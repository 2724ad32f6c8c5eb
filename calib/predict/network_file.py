"""Check and upgrade the fit file of a network, and extract a group as the fit of a single pipe."""

from typing import Any

import numpy as np

from calib.errors import InputError
from calib.laws import get_law
from calib.predict.checks import check_entry, check_verdict, check_version, check_warnings
from calib.predict.document import Document, as_json, fixed_entry, heading, read_verdict
from calib.predict.typed_json import require

NETWORK_FORMAT = "calib-network-fit"
NETWORK_VERSION = 4
_DRAWS = 512  # An interval is represented by this many draws.
# The lists of a network's file, each with the keys that its entries must have.
_LISTS = {
    "unknowns": "kind id value unit stderr interval present changed",
    "suspects": "kind id value unit gain rivals applied interval area",
    "changes": "kind id present value effect",
    "unsolved": "time case reason",
}
# The keys that the file's `revision` may have, each a kind of change to the model.
_REVISIONS = (
    "minor_losses",
    "shut",
    "settings",
    "setting_shifts",
    "head_shifts",
    "demand_factors",
    "emitters",
)


def is_network(document: Any) -> bool:
    """Return whether a file says that it is a network's fit.

    Args:
        document: Any parsed JSON.

    Returns:
        True if it names the format of a network's fit. Nothing else is checked.
    """
    return isinstance(document, dict) and document.get("format") == NETWORK_FORMAT


def _from_version_1(document: Document) -> Document:
    """Upgrade a document from version 1 to version 2.

    A fit of version 1 estimated only the groups' roughness, used all the readings, and named each
    sensor by its ID.

    Args:
        document: The content of a file of version 1.

    Returns:
        The content in version 2.
    """
    readings = document["readings"]
    require(isinstance(ids := readings.get("id"), list), "readings.id", "a list")
    return {
        **document,
        "format_version": 2,
        "unknowns": [],
        "suspects": [],
        "validation": None,
        "unsolved": [],
        "per_pipe": None,
        "present": {},
        "revision": {},
        "readings": {**readings, "name": list(ids), "validation": [False] * len(ids)},
    }


def _from_version_2(document: Document) -> Document:
    """Upgrade a document from version 2, which has no leaks, materials or list of changes."""
    suspects = document.get("suspects")
    if isinstance(suspects, list):
        added = {"interval": [None, None], "area": []}
        suspects = [{**each, **added} if isinstance(each, dict) else each for each in suspects]
    return {**document, "format_version": 3, "suspects": suspects, "changes": []}


def _from_version_3(document: Document) -> Document:
    """Upgrade from version 3, which records no run of the written model and no driving logs."""
    readings, metrics = document["readings"], document["metrics"]
    require(isinstance(ids := readings.get("id"), list), "readings.id", "a list")
    require(all(isinstance(each, dict) for each in metrics.values()), "metrics", "objects")
    return {
        **document,
        "format_version": 4,
        "metrics": {name: {**each, "rms_as_written": None} for name, each in metrics.items()},
        "replay": None,
        "readings": {**readings, "as_written": [None] * len(ids)},
    }


def _check_additions(document: Document) -> None:
    """Check the keys that the versions after the first added."""
    for key, fields in _LISTS.items():
        entries = document.get(key)
        is_complete = isinstance(entries, list) and all(
            isinstance(entry, dict) and entry.keys() == set(fields.split()) for entry in entries
        )
        require(is_complete, key, f"a list of objects with {fields.replace(' ', ', ')}")
    for key in ("validation", "per_pipe", "replay"):
        require(isinstance(document.get(key, 0), dict | None), key, "an object or null")
    for key in ("present", "revision"):
        require(isinstance(document.get(key), dict), key, "an object")
    for key, changes in document["revision"].items():
        require(key in _REVISIONS, f"revision.{key}", f"one of {', '.join(_REVISIONS)}")
        if key == "shut":
            is_valid = isinstance(changes, list) and all(isinstance(link, str) for link in changes)
        else:
            holds_lists = key == "demand_factors"
            is_valid = isinstance(changes, dict) and all(
                isinstance(each, list) == holds_lists
                and all(type(x) in (int, float) for x in (each if holds_lists else [each]))
                for each in changes.values()
            )
        require(is_valid, f"revision.{key}", "a list of IDs" if key == "shut" else "numbers by ID")


def check_network(document: Any) -> Document:
    """Check the content of a network's fit file, and upgrade it to the current version.

    Args:
        document: The parsed JSON, of any version of the format.

    Returns:
        The document in the current version. The given document is not changed.

    Raises:
        InputError: If the content is damaged, is of another format, or is newer than this release.
    """
    if not is_network(document):
        raise InputError(f'not a network\'s fit file: it lacks "format": "{NETWORK_FORMAT}".')
    check_version(document, NETWORK_VERSION)
    for key in ("law", "parameter"):
        require(isinstance(document.get(key), str), key, "text")
    for key in ("model", "parameters", "metrics", "data", "readings"):
        require(isinstance(document.get(key), dict), key, "an object")
    require(
        {"name", "sha256", "roughness_unit"} <= document["model"].keys(),
        "model",
        "an object with name, sha256 and roughness_unit",
    )
    for name, entry in document["parameters"].items():
        check_entry(entry, where := f"parameters.{name}")
        is_complete = {"stderr", "interval", "present", "changed", "pipes"} <= entry.keys()
        require(
            is_complete and isinstance(entry["pipes"], dict),
            where,
            "an object with stderr, interval, present, changed and pipes",
        )
        if entry["status"] == "fitted":
            low, high = entry["interval"]
            require(
                0 < (low or 0) <= entry["value"] <= (high or 0),
                f"{where}.interval",
                "around the value",
            )
    check_warnings(document.get("warnings"))
    check_verdict(document.get("verdict"))
    checked: Document = document
    migrations = (_from_version_1, _from_version_2, _from_version_3)
    for migrate in migrations[document["format_version"] - 1 :]:
        checked = migrate(checked)
    _check_additions(checked)
    return checked


def spanning_draws(value: float, interval: list[float]) -> list[float]:
    """Return draws that reproduce an estimate and its 95% interval.

    The draws are evenly spaced quantiles of a split lognormal distribution. Its median is the
    estimate, and each side has the standard deviation that puts the interval's end at its quantile.

    Args:
        value: The estimate, which must be positive.
        interval: The low and the high end of its 95% interval, both positive.

    Returns:
        The draws, in rising order.
    """
    from statistics import NormalDist

    quantile = NormalDist().inv_cdf
    scores = np.array([quantile((j + 0.5) / _DRAWS) for j in range(_DRAWS)]) / quantile(0.975)
    ends = np.where(scores < 0, *interval)
    return list((value * (ends / value) ** np.abs(scores)).tolist())


def group_document(network: Document, name: str) -> Document:
    """Extract one group of a network's fit as the document of an ordinary fit.

    Args:
        network: The content of the network's file, as `check_network` returns it.
        name: The group's name.

    Returns:
        The document. It has the network's warnings and verdict, and draws that span the group's
        interval.

    Raises:
        InputError: If there is no such group, or the readings did not determine it.
    """
    if name not in network["parameters"]:
        names = ", ".join(map(repr, network["parameters"]))
        raise InputError(f"it is a network's fit. Add # and one of its groups: {names}.")
    entry = network["parameters"][name]
    if entry["status"] != "fitted":
        raise InputError(f"the readings did not determine the group {name!r}.")
    draws = spanning_draws(entry["value"], entry["interval"])
    law = get_law(network["law"])
    entries = {p.name: fixed_entry(p.published or 0.0, p.unit) for p in law.parameters}
    entries[network["parameter"]] = {
        key: entry[key] for key in ("value", "unit", "stderr", "interval", "status")
    }
    return {
        **heading(law.name),
        "verdict": as_json(read_verdict(network, of_network=True)),
        "description": f"Group {name} of {network['model']['name']}",
        "parameters": entries,
        "data": {"name": network["model"]["name"], "kind": network["data"].get("kind")},
        "warnings": network["warnings"],
        "uncertainty": {"draws": {network["parameter"]: draws}},
    }
