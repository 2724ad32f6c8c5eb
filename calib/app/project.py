"""Save and open a project: a tab's document, files and results as one zip archive.

docs/app.md describes the format. The same work always gives the same bytes. The archive's entries
are read by the names in its index, and are never unpacked to a path that the archive chooses.
"""

import io
import json
import zipfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from calib.app.document import FIELDS, FILE_FIELDS, OPTIONS, Document, GivenFile, refuse_unknown
from calib.app.forms import Form, lines
from calib.app.pages import RUN_AGAIN, fit, network
from calib.app.tab import Tab, discard
from calib.data.tables.grid import MOST_BYTES
from calib.errors import InputError

FORMAT, VERSION, ENDING, INDEX = "calib-project", 2, ".calib", "project.json"
MOST_INDEX_BYTES, MOST_FILES = 2**20, 1000
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_MISSHAPEN = (KeyError, TypeError, AttributeError)  # An index of the wrong shape raises these.
_RESULTS = {"pipe": fit, "network": network}  # Each of these modules has `result` and `restore`.

Index = dict[str, Any]


def _is_choice(name: str, text: str) -> bool:
    """Return whether the text of the field `name` is a dataset or a listed choice, like "tags"."""
    choices = Form.choices(OPTIONS[name]) if name in OPTIONS else ()
    return text in choices or (name == "pipe.data" and text.startswith("dataset:"))


def _file_keys(texts: dict[str, str]) -> list[str]:
    """Return the keys of the files that these fields name, given each field's text by its name."""
    named = (
        text for name, text in texts.items() if name in FILE_FIELDS and not _is_choice(name, text)
    )
    return [key for text in named for key in lines(text)]


def pack(tab: Tab, document: Document) -> bytes:
    """Save a tab's work as a project.

    Args:
        tab: The tab, which holds the files and the results.
        document: Everything that the user has entered.

    Returns:
        The content of the archive.

    Raises:
        InputError: If an open file is missing, or the project would be too large.
    """
    values, inputs, entries = document.values(), dict[str, str](), dict[str, bytes]()
    named_keys = {key for texts in document.fields.values() for key in _file_keys(dict(texts))}
    for key in sorted({*named_keys, *document.files}):
        # After a restart of the app, a file that is not open is gone. Its fields are still saved.
        if tab.has_file(key) or key in _file_keys(values):
            inputs[key] = f"inputs/{len(inputs) + 1}/{tab.file(key).name}"
            entries[inputs[key]] = tab.file(key).read_bytes()
    results = {}
    for name, page in _RESULTS.items():
        with suppress(InputError):  # Work that has no result yet is worth saving too.
            entries[f"results/{name}.json"] = page.result(tab, values)
            results[name] = f"results/{name}.json"
    index = {
        "format": FORMAT,
        "version": VERSION,
        "document": asdict(document),
        "inputs": inputs,
        "results": results,
        "runs": [name for name, job in RUN_AGAIN.items() if job.is_answered(tab, values)],
    }
    text = json.dumps(index, ensure_ascii=False, indent=2, sort_keys=True)
    entries = {INDEX: text.encode(errors="replace"), **entries}
    _check_sizes([len(content) for content in entries.values()])
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in entries.items():
            entry = zipfile.ZipInfo(name)  # The default date, in 1980, keeps the bytes the same.
            entry.create_system = 3  # The entry is marked as made on Unix, even on Windows.
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _check_sizes(sizes: list[int]) -> None:
    """Raise InputError if files of these sizes (bytes) are too many or too large for a project."""
    if sum(sizes) > MOST_BYTES or len(sizes) > MOST_FILES:
        raise InputError(
            f"A project may hold {MOST_FILES} files and {MOST_BYTES // 2**20} MB. This one has "
            f"{len(sizes)} and {sum(sizes) / 2**20:,.0f} MB."
        )


def unpack(tab: Tab, path: Path) -> Document:
    """Open a project in a tab, restore its results, and start its comparison and plan again.

    Args:
        tab: The tab that receives the project's files and results.
        path: The uploaded archive, at a path from `Tab.new_file`. It is removed once it is read.

    Returns:
        The project's document.

    Raises:
        InputError: If the file is not a project, is damaged or too large, or needs a later version.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            index = _read_index(archive)

            def copied(entry: str) -> Path:
                (copy := tab.new_file(entry)).write_bytes(archive.read(entry))
                return copy

            read = _read_version_1 if index["version"] == 1 else _read_version_2
            document = read(index, tab, copied)
            results = {name: copied(entry) for name, entry in index["results"].items()}
            jobs_to_rerun = [RUN_AGAIN[name] for name in index.get("runs", ())]
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (*_DAMAGE, *_MISSHAPEN):
        raise InputError(f"{path.name} is not a project of calib's, or it is damaged.") from None
    finally:
        discard(path)
    for name, result in results.items():
        _RESULTS[name].restore(tab, document.values(), result)
    for job in jobs_to_rerun:
        job.start(tab, document.values())
    return document


def _read_version_2(index: Index, tab: Tab, copied: Callable[[str], Path]) -> Document:
    """Return the document of a version 2 project, and give the project's files to the tab.

    `copied` takes the name of an entry of the archive, and returns the path of an extracted copy.
    """
    document = Document.from_json(index["document"])
    for texts in document.fields.values():
        _check_choices({name: text for name, text in texts.items() if name not in FILE_FIELDS})
    for key, entry in index["inputs"].items():
        tab.keep_as(key, copied(entry))
    return document


def _read_version_1(index: Index, tab: Tab, copied: Callable[[str], Path]) -> Document:
    """Return the document of a version 1 project, and give the project's files to the tab.

    That version holds only the fields that were on the screen, and the files of each field.
    `copied` takes the name of an entry of the archive, and returns the path of an extracted copy.
    """
    refuse_unknown(index["fields"].keys() - FIELDS | index["files"].keys() - FILE_FIELDS)
    _check_choices(index["fields"])
    keys = {
        name: [*map(tab.keep, map(copied, entries))] for name, entries in index["files"].items()
    }
    files = {
        key: GivenFile(tab.file(key).name, name)
        for name, file_keys in keys.items()
        for key in file_keys
    }
    values = index["fields"] | {name: "\n".join(file_keys) for name, file_keys in keys.items()}
    return Document.of_values(values, files)


def _check_choices(texts: dict[str, str]) -> None:
    """Refuse a field with a value that this version's list of choices lacks."""
    refuse_unknown(
        {
            f"{name} = {text}"
            for name, text in texts.items()
            if text.encode()
            and (name in FILE_FIELDS or (name in OPTIONS and OPTIONS[name].choices))
            if not _is_choice(name, text)
        }
    )


def _read_index(archive: zipfile.ZipFile) -> Index:
    """Read a project's index, and check its version and the sizes of the entries that it names.

    Returns:
        The parsed content of project.json.

    Raises:
        zipfile.BadZipFile: If the archive is not a project, its index is too large, or an entry is
        neither stored nor deflated.
        InputError: If the project is too large, or needs a later version.
    """
    # Only with these two compression methods does zipfile stop at an entry's declared size.
    methods = {entries.compress_type for entries in archive.infolist()}
    is_bounded = methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
    if not is_bounded or archive.getinfo(INDEX).file_size > MOST_INDEX_BYTES:
        raise zipfile.BadZipFile
    index: Index = json.loads(archive.read(INDEX))
    if index["format"] != FORMAT or index["version"] < 1:
        raise zipfile.BadZipFile
    if index["version"] > VERSION:
        raise InputError("a later version of calib wrote it. Upgrade to open it.")
    refuse_unknown(index["results"].keys() - _RESULTS)
    named_entries = [entry for entries in index.get("files", {}).values() for entry in entries]
    named_entries += [*index.get("inputs", {}).values(), *index["results"].values()]
    _check_sizes([archive.getinfo(name).file_size for name in named_entries])
    return index
