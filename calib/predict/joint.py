"""The file of a joint fit, in which some parameters have a value for each group of pipes.

Its parameters are named as in `delta[P1]`. Its key `groups` says which of them each group has, and
`group_document` turns that into the file of an ordinary fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from calib._words import some
from calib.errors import InputError
from calib.predict.typed_json import Document, require

# The keys whose value for the whole fit gives way to the group's own.
_OF_A_GROUP = ("metrics", "range", "rig", "fluid")


def base_name(name: str) -> str:
    """Return the law's name for a parameter, such as "delta" for "delta[P1]"."""
    return name.partition("[")[0]


def no_such_group(groups: Sequence[str], name: str | None) -> InputError:
    """Return the error for a joint fit that is used as a whole, or by a name that it lacks."""
    if not groups:
        return InputError("This fit has no groups. They come from --per, or per= in Python.")
    problem = "predicts for one group at a time" if name is None else f"has no group {name!r}"
    return InputError(
        f"This joint fit {problem}. Name one, as in fit.group({groups[0]!r}) or "
        f"FILE.json#{groups[0]}. Its groups are {some(groups, 12)}."
    )


def check_groups(document: Document) -> None:
    """Refuse a `groups` from which `group_document` could not work."""
    groups, count = document["groups"], len(document.get("warnings", ()))
    require(isinstance(groups, dict) and bool(groups), "groups", "an object with some groups")
    for label, group in groups.items():
        own = group.get("parameters") if isinstance(group, dict) else None
        require(
            isinstance(own, dict)
            and all(
                isinstance(full, str) and full in document["parameters"] and base_name(full) == name
                for name, full in own.items()
            ),
            f"groups.{label}.parameters",
            "an object that gives one of the file's parameters for each of the law's",
        )
        places = group.get("warnings", [])
        require(
            isinstance(places, list) and all(type(j) is int and 0 <= j < count for j in places),
            f"groups.{label}.warnings",
            "a list of positions among the file's warnings",
        )


def group_document(document: Document, label: str) -> Document:
    """Return the content of one group's ordinary fit file. It shares lists with the joint one."""
    if label not in (groups := document.get("groups") or {}):
        raise no_such_group(list(groups), label)
    group = groups[label]
    names = {full: name for name, full in group["parameters"].items()}

    def renamed(by_name: Mapping[str, Any]) -> Document:
        return {name: by_name[full] for full, name in names.items() if full in by_name}

    dropped = {"groups", "per", "verdict", "test", *_OF_A_GROUP}  # the warnings imply a verdict
    own = {key: value for key, value in document.items() if key not in dropped}
    own |= {key: group[key] for key in _OF_A_GROUP if key in group}
    own["parameters"] = {
        name: entry | {"tie": entry["tie"] | {"to": base_name(entry["tie"]["to"])}}
        if "tie" in entry
        else entry
        for name, entry in renamed(document["parameters"]).items()
    }
    own["warnings"] = [document["warnings"][place] for place in group.get("warnings", ())]
    data = document.get("data", {})
    own["data"] = data | {
        "name": f"{data.get('name')}#{label}",
        "rows_used": group.get("rows_used"),
    }
    if errors := document.get("errors"):  # the budget and the zeros are those of the whole fit
        own["errors"] = {key: errors[key] for key in ("summary", "assumed") if key in errors}
    if uncertainty := dict(document.get("uncertainty", {})):
        for key in {"draws", "degrees_of_freedom"} & uncertainty.keys():
            uncertainty[key] = renamed(uncertainty[key])
        if covariance := uncertainty.get("covariance"):
            places = renamed({full: j for j, full in enumerate(covariance["names"])})
            matrix = [
                [covariance["matrix"][i][j] for j in places.values()] for i in places.values()
            ]
            uncertainty["covariance"] = {"names": list(places), "matrix": matrix}
        if tested := uncertainty.get("tested_pipe"):
            uncertainty["tested_pipe"] = tested | {"draws": renamed(tested["draws"])}
        own["uncertainty"] = uncertainty
    return own
