"""Strict JSON from a path, an open file or a dictionary, and back to text."""

import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

from calib._files import PathLike
from calib.errors import InputError
from calib.predict.typed_json import Document as Document
from calib.predict.typed_json import as_json as as_json

Source = PathLike | IO[str] | IO[bytes] | Mapping[str, Any]
_OPENING_BYTES = 20  # A file of JSON has its first brace within this many bytes.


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
