"""The file of a joint fit, in which some parameters have a value for each group of pipes.

Such parameters are named as in `delta[P1]`. The file's key `groups` says which parameters each
group has, and `group_document` extracts one group as the file of an ordinary fit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from calib._words import some
from calib.errors import InputError
from calib.predict.typed_json import Document, require

# For these keys, a group's value replaces the value for the whole fit.
_GROUP_KEYS = ("metrics", "range", "rig", "fluid")


def base_name(name: str) -> str:
    """Return the law's name for a parameter of a joint fit.

    Args:
        name: The parameter's name in the fit, such as "delta[P1]".

    Returns:
        The name without any group, such as "delta".
    """
    return name.partition("[")[0]


def no_such_group(groups: Sequence[str], name: str | None) -> InputError:
    """Build the error for a group that a fit lacks, or for a joint fit that is used as a whole.

    Args:
        groups: The names of the fit's groups. An ordinary fit has none.
        name: The group that was asked for, or None if no group was named.

    Returns:
        The error, for the caller to raise.
    """
    if not groups:
        return InputError("This fit has no groups. They come from --per, or per= in Python.")
    problem = "predicts for one group at a time" if name is None else f"has no group {name!r}"
    return InputError(
        f"This joint fit {problem}. Name one, as in fit.group({groups[0]!r}) or "
        f"FILE.json#{groups[0]}. Its groups are {some(groups, 12)}."
    )


def check_groups(document: Document) -> None:
    """Check that the key `groups` of a joint fit's file has what `group_document` needs.

    Args:
        document: The file's content.

    Raises:
        InputError: If there are no groups, or a group refers to a parameter or a warning that the
            file lacks.
    """
    groups, warning_count = document["groups"], len(document.get("warnings", ()))
    require(isinstance(groups, dict) and bool(groups), "groups", "an object with some groups")
    for label, group in groups.items():
        full_names = group.get("parameters") if isinstance(group, dict) else None
        require(
            isinstance(full_names, dict)
            and all(
                isinstance(full, str) and full in document["parameters"] and base_name(full) == name
                for name, full in full_names.items()
            ),
            f"groups.{label}.parameters",
            "an object that gives one of the file's parameters for each of the law's",
        )
        positions = group.get("warnings", [])
        require(
            isinstance(positions, list)
            and all(type(j) is int and 0 <= j < warning_count for j in positions),
            f"groups.{label}.warnings",
            "a list of positions among the file's warnings",
        )


def group_document(document: Document, label: str) -> Document:
    """Extract one group of a joint fit as the document of an ordinary fit.

    Args:
        document: The content of the joint fit's file, which is already checked.
        label: The group's name.

    Returns:
        The group's document, in which the parameters have the law's names. It shares lists with the
        joint document.

    Raises:
        InputError: If the fit has no such group.
    """  # noqa: DOC501
    if label not in (groups := document.get("groups") or {}):
        raise no_such_group(list(groups), label)
    group = groups[label]
    names = {full: name for name, full in group["parameters"].items()}

    def renamed(by_name: Mapping[str, Any]) -> Document:
        return {name: by_name[full] for full, name in names.items() if full in by_name}

    # The verdict is dropped because the group's warnings imply one.
    dropped = {"groups", "per", "verdict", "test", *_GROUP_KEYS}
    extracted = {key: value for key, value in document.items() if key not in dropped}
    extracted |= {key: group[key] for key in _GROUP_KEYS if key in group}
    extracted["parameters"] = {
        name: entry | {"tie": entry["tie"] | {"to": base_name(entry["tie"]["to"])}}
        if "tie" in entry
        else entry
        for name, entry in renamed(document["parameters"]).items()
    }
    extracted["warnings"] = [
        document["warnings"][position] for position in group.get("warnings", ())
    ]
    data = document.get("data", {})
    extracted["data"] = data | {
        "name": f"{data.get('name')}#{label}",
        "rows_used": group.get("rows_used"),
    }
    # The budget and the zero offsets belong to the whole fit, so they are dropped.
    if errors := document.get("errors"):
        extracted["errors"] = {key: errors[key] for key in ("summary", "assumed") if key in errors}
    if uncertainty := dict(document.get("uncertainty", {})):
        for key in {"draws", "degrees_of_freedom"} & uncertainty.keys():
            uncertainty[key] = renamed(uncertainty[key])
        if covariance := uncertainty.get("covariance"):
            positions = renamed({full: j for j, full in enumerate(covariance["names"])})
            matrix = [
                [covariance["matrix"][i][j] for j in positions.values()] for i in positions.values()
            ]
            uncertainty["covariance"] = {"names": list(positions), "matrix": matrix}
        if tested := uncertainty.get("tested_pipe"):
            uncertainty["tested_pipe"] = tested | {"draws": renamed(tested["draws"])}
        extracted["uncertainty"] = uncertainty
    return extracted
