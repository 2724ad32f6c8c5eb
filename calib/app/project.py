"""A project: a tab's document, files and results as one zip archive. docs/app.md has the format.

The same work gives the same bytes. Members are read by the names in the index, and never unpacked
to a path of the archive's choosing.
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
_MISSHAPEN = (KeyError, TypeError, AttributeError)  # from an index of another shape
_RESULTS = {"pipe": fit, "network": network}  # each has `result` and `restore`

Index = dict[str, Any]


def _is_word(name: str, text: str) -> bool:
    """Whether a field for files holds a dataset's name or a choice, such as "tags"."""
    choices = Form.choices(OPTIONS[name]) if name in OPTIONS else ()
    return text in choices or (name == "pipe.data" and text.startswith("dataset:"))


def _file_keys(texts: dict[str, str]) -> list[str]:
    named = (
        text for name, text in texts.items() if name in FILE_FIELDS and not _is_word(name, text)
    )
    return [key for text in named for key in lines(text)]


def pack(tab: Tab, document: Document) -> bytes:
    """Return the bytes of a project."""
    values, inputs, members = document.values(), dict[str, str](), dict[str, bytes]()
    named = {key for texts in document.fields.values() for key in _file_keys(dict(texts))}
    for key in sorted({*named, *document.files}):
        # After a restart of the app, a file that is not open is gone. Its fields are still saved.
        if tab.has_file(key) or key in _file_keys(values):
            inputs[key] = f"inputs/{len(inputs) + 1}/{tab.file(key).name}"
            members[inputs[key]] = tab.file(key).read_bytes()
    results = {}
    for name, page in _RESULTS.items():
        with suppress(InputError):  # unfinished work is worth saving too
            members[f"results/{name}.json"] = page.result(tab, values)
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
    members = {INDEX: text.encode(errors="replace"), **members}
    _check_sizes([len(content) for content in members.values()])
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            entry = zipfile.ZipInfo(name)  # which is dated 1980
            entry.create_system = 3  # on Windows too
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _check_sizes(sizes: list[int]) -> None:
    if sum(sizes) > MOST_BYTES or len(sizes) > MOST_FILES:
        raise InputError(
            f"A project may hold {MOST_FILES} files and {MOST_BYTES // 2**20} MB. This one has "
            f"{len(sizes)} and {sum(sizes) / 2**20:,.0f} MB."
        )


def unpack(tab: Tab, path: Path) -> Document:
    """Give a tab a project's files and results, and return the project's document."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = _index(archive)

            def copied(member: str) -> Path:
                (copy := tab.new_file(member)).write_bytes(archive.read(member))
                return copy

            read = _first_version if index["version"] == 1 else _second_version
            document = read(index, tab, copied)
            results = {name: copied(member) for name, member in index["results"].items()}
            again = [RUN_AGAIN[name] for name in index.get("runs", ())]
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (*_DAMAGE, *_MISSHAPEN):
        raise InputError(f"{path.name} is not a project of calib's, or it is damaged.") from None
    finally:
        discard(path)
    for name, result in results.items():
        _RESULTS[name].restore(tab, document.values(), result)
    for job in again:
        job.start(tab, document.values())
    return document


def _second_version(index: Index, tab: Tab, copied: Callable[[str], Path]) -> Document:
    document = Document.from_json(index["document"])
    for texts in document.fields.values():
        _check_choices({name: text for name, text in texts.items() if name not in FILE_FIELDS})
    for key, member in index["inputs"].items():
        tab.keep_as(key, copied(member))
    return document


def _first_version(index: Index, tab: Tab, copied: Callable[[str], Path]) -> Document:
    """That version holds only the fields that were on the screen, and each one's files."""
    refuse_unknown(index["fields"].keys() - FIELDS | index["files"].keys() - FILE_FIELDS)
    _check_choices(index["fields"])
    keys = {name: [*map(tab.keep, map(copied, each))] for name, each in index["files"].items()}
    files = {key: GivenFile(tab.file(key).name, name) for name, own in keys.items() for key in own}
    values = index["fields"] | {name: "\n".join(own) for name, own in keys.items()}
    return Document.of_values(values, files)


def _check_choices(texts: dict[str, str]) -> None:
    """Refuse a field with a value that this version's list of choices lacks."""
    refuse_unknown(
        {
            f"{name} = {text}"
            for name, text in texts.items()
            if text.encode()
            and (name in FILE_FIELDS or (name in OPTIONS and OPTIONS[name].choices))
            if not _is_word(name, text)
        }
    )


def _index(archive: zipfile.ZipFile) -> Index:
    """Return the index, once its version and the sizes of the members that it names are checked."""
    # Only these two methods are unpacked no further than a member's declared size.
    methods = {each.compress_type for each in archive.infolist()}
    is_usual = methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
    if not is_usual or archive.getinfo(INDEX).file_size > MOST_INDEX_BYTES:
        raise zipfile.BadZipFile
    index: Index = json.loads(archive.read(INDEX))
    if index["format"] != FORMAT or index["version"] < 1:
        raise zipfile.BadZipFile
    if index["version"] > VERSION:
        raise InputError("a later version of calib wrote it. Upgrade to open it.")
    refuse_unknown(index["results"].keys() - _RESULTS)
    named = [member for each in index.get("files", {}).values() for member in each]
    named += [*index.get("inputs", {}).values(), *index["results"].values()]
    _check_sizes([archive.getinfo(name).file_size for name in named])
    return index
