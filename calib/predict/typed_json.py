"""Typed records to JSON and back. Every value that is read is checked against its type."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, is_typeddict

import numpy as np

from calib.errors import InputError

Document = dict[str, Any]

_LARGEST = 1e100  # no stored quantity is this large, and its square is still a float
_SIMPLE = {
    float: ((int, float), "a number"),
    int: ((int,), "a whole number"),
    str: ((str,), "text"),
    bool: ((bool,), "true or false"),
}


def require(holds: bool, where: str, what: str) -> None:
    """Refuse a file unless this holds of the value at the key `where`."""
    if not holds:
        raise InputError(f"{where} must be {what}.")


def stored_fields(record: Any) -> dict[str, Any]:
    """Return a record's values by name, without the optional fields that say nothing."""
    values = ((each, getattr(record, each.name)) for each in fields(record))
    return {
        each.name: value
        for each, value in values
        if not (each.metadata and (value is None or (isinstance(value, dict) and not value)))
    }


def as_json(content: Any) -> Any:
    """Return records, and containers of them, as the dictionaries and lists of JSON."""
    if content is None or type(content) in (float, str, int, bool):
        return content
    if is_dataclass(content):
        return as_json(stored_fields(content))
    if isinstance(content, Mapping):
        return {str(key): as_json(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [item if type(item) is float else as_json(item) for item in content]
    return content.item() if isinstance(content, np.generic) else str(content)


def from_json(kind: Any, content: Any, where: str = "") -> Any:
    """Return JSON's content as a value of this type. It is the reverse of `as_json`.

    Args:
        kind: A dataclass, a TypedDict, a container of them, a union with None or a simple type.
        content: What the file holds.
        where: The path of keys that leads to the content, for messages.

    Raises:
        InputError: If a value is missing or has the wrong type. The message names its key.
    """
    container, inner = get_origin(kind), get_args(kind)

    def part(own: Any, key: str | int) -> Any:
        return from_json(own, content[key], f"{where}.{key}".lstrip("."))

    if kind is Any:
        return content
    if container in (UnionType, Union):
        is_null = content is None and NoneType in inner
        return None if is_null else from_json(inner[0], content, where)
    if container is Literal:
        require(content in inner, where, " or ".join(inner))
        return content
    if kind in _SIMPLE:
        types, words = _SIMPLE[kind]
        require(type(content) in types and (kind is str or abs(content) < _LARGEST), where, words)
        return content
    if container in (tuple, Sequence):
        count = len(inner) if container is tuple and ... not in inner else None
        is_list = isinstance(content, list) and count in (None, len(content))
        require(is_list, where, f"a list of {count}" if count else "a list")
        is_of_floats = inner[0] is float  # such as draws, which are too many to take one by one
        items = [
            item
            if is_of_floats and type(item) is float and abs(item) < _LARGEST
            else part(inner[0], place)
            for place, item in enumerate(content)
        ]
        return tuple(items) if container is tuple else items

    require(isinstance(content, dict), where, "an object")
    if container is Mapping:
        return {key: part(inner[1], key) for key in content}
    if is_typeddict(kind):
        types_of, needed = kind.__annotations__, kind.__required_keys__
    else:
        assert is_dataclass(kind), kind
        types_of = {each.name: each.type for each in fields(kind)}
        needed = {f.name for f in fields(kind) if f.default is f.default_factory is MISSING}
    for name in sorted(needed):
        require(name in content, f"{where}.{name}".lstrip("."), "given")
    values = {name: part(own, name) for name, own in types_of.items() if name in content}
    return kind(**values)
