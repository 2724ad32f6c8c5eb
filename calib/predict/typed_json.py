"""Convert typed records to JSON and back. Every value that is read is checked against its type."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, is_typeddict

import numpy as np

from calib.errors import InputError

Document = dict[str, Any]

_LARGEST = 1e100  # No stored quantity is this large, and its square is still a finite float.
_SIMPLE = {
    float: ((int, float), "a number"),
    int: ((int,), "a whole number"),
    str: ((str,), "text"),
    bool: ((bool,), "true or false"),
}


def require(holds: bool, where: str, what: str) -> None:
    """Refuse a file unless a condition holds for one of its values.

    Args:
        holds: Whether the value is acceptable.
        where: The path of keys that leads to the value, such as "parameters.k_e".
        what: What the value must be, such as "a number".

    Raises:
        InputError: If the condition is false. The message is "`where` must be `what`."
    """
    if not holds:
        raise InputError(f"{where} must be {what}.")


def stored_fields(record: Any) -> dict[str, Any]:
    """Return the fields of a record that its file stores.

    Args:
        record: An instance of a dataclass.

    Returns:
        The values by name. An optional field is omitted if it is None or an empty dictionary.
    """
    values = ((each, getattr(record, each.name)) for each in fields(record))
    return {
        each.name: value
        for each, value in values
        if not (each.metadata and (value is None or (isinstance(value, dict) and not value)))
    }


def as_json(content: Any) -> Any:
    """Convert records, and containers of them, to the dictionaries and lists of JSON.

    Args:
        content: A dataclass, a mapping, a list, a tuple or a single value.

    Returns:
        New containers of plain values. A numpy scalar becomes a Python value, and a value of any
        unknown type becomes its text.
    """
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
    """Convert JSON's content to a value of a given type. This is the reverse of `as_json`.

    Args:
        kind: A dataclass, a TypedDict, a container of them, a union with None or a simple type.
        content: What the file holds.
        where: The path of keys that leads to the content, for messages.

    Returns:
        The typed value. Keys that a record's type lacks are ignored.

    Raises:
        InputError: If a value is missing or has the wrong type. The message names its key.
    """
    container, type_arguments = get_origin(kind), get_args(kind)

    def part(part_type: Any, key: str | int) -> Any:
        return from_json(part_type, content[key], f"{where}.{key}".lstrip("."))

    if kind is Any:
        return content
    if container in (UnionType, Union):
        is_null = content is None and NoneType in type_arguments
        return None if is_null else from_json(type_arguments[0], content, where)
    if container is Literal:
        require(content in type_arguments, where, " or ".join(type_arguments))
        return content
    if kind in _SIMPLE:
        types, words = _SIMPLE[kind]
        require(type(content) in types and (kind is str or abs(content) < _LARGEST), where, words)
        return content
    if container in (tuple, Sequence):
        count = len(type_arguments) if container is tuple and ... not in type_arguments else None
        is_list = isinstance(content, list) and count in (None, len(content))
        require(is_list, where, f"a list of {count}" if count else "a list")
        # Lists of floats, such as draws, are too long for a recursive call on every item.
        is_of_floats = type_arguments[0] is float
        items = [
            item
            if is_of_floats and type(item) is float and abs(item) < _LARGEST
            else part(type_arguments[0], index)
            for index, item in enumerate(content)
        ]
        return tuple(items) if container is tuple else items

    require(isinstance(content, dict), where, "an object")
    if container is Mapping:
        return {key: part(type_arguments[1], key) for key in content}
    if is_typeddict(kind):
        field_types, needed = kind.__annotations__, kind.__required_keys__
    else:
        assert is_dataclass(kind), kind
        field_types = {each.name: each.type for each in fields(kind)}
        needed = {f.name for f in fields(kind) if f.default is f.default_factory is MISSING}
    for name in sorted(needed):
        require(name in content, f"{where}.{name}".lstrip("."), "given")
    values = {
        name: part(part_type, name) for name, part_type in field_types.items() if name in content
    }
    return kind(**values)
