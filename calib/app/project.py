"""A project: a tab's files, fields and results as one zip archive. docs/app.md has the format.

The same work gives the same bytes. Members are read by the names in the index, and never unpacked
to a path of the archive's choosing.
"""

import io
import json
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from calib.app.forms import FORMS, Form, lines
from calib.app.pages import fit, network
from calib.app.tab import Tab, Values, discard
from calib.data.tables.grid import MOST_BYTES
from calib.errors import InputError

FORMAT, VERSION, ENDING, INDEX = "calib-project", 1, ".calib", "project.json"
MOST_INDEX_BYTES, MOST_FILES = 2**20, 1000
_OPTIONS = {f"{form.name}.{key}": each for form in FORMS for key, each in form.fields.items()}
_OF_FILES = {"pipe.data", "use.file", "network.model", "network.logs"}
_OF_FILES |= {name for name, option in _OPTIONS.items() if option.file}
_FIELDS = {*_OPTIONS, *_OF_FILES, "pipe.row", "use.fit", "use.unknown", "network.map"}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_MISSHAPEN = (KeyError, TypeError, AttributeError)  # from an index of another shape
_RESULTS = {"pipe": fit, "network": network}  # each has `result` and `restore`


def _is_word(name: str, text: str) -> bool:
    """Whether a field for files holds a dataset's name or a choice, such as "tags"."""
    choices = Form.choices(_OPTIONS[name]) if name in _OPTIONS else ()
    return text in choices or (name == "pipe.data" and text.startswith("dataset:"))


def pack(tab: Tab, values: Values) -> bytes:
    fields = {name: values[name] for name in sorted(_FIELDS) if values.get(name)}
    files: dict[str, list[str]] = {}
    members: dict[str, bytes] = {}
    for name in [name for name in fields if name in _OF_FILES and not _is_word(name, fields[name])]:
        for path in map(tab.file, lines(fields.pop(name))):
            files.setdefault(name, []).append(member := f"inputs/{len(members) + 1}/{path.name}")
            members[member] = path.read_bytes()
    results = {}
    for name, page in _RESULTS.items():
        with suppress(InputError):  # unfinished work is worth saving too
            members[f"results/{name}.json"] = page.result(tab, values)
            results[name] = f"results/{name}.json"
    index = {
        "format": FORMAT,
        "version": VERSION,
        "fields": fields,
        "files": files,
        "results": results,
    }
    members = {INDEX: json.dumps(index, ensure_ascii=False, indent=2).encode(), **members}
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


def unpack(tab: Tab, path: Path) -> dict[str, Any]:
    """Give the tab a project's files and results. Returns its fields, and its files' names."""
    try:
        with zipfile.ZipFile(path) as archive:
            index = _index(archive)

            def copied(member: str) -> Path:
                (copy := tab.new_file(member)).write_bytes(archive.read(member))
                return copy

            keys = {n: [tab.keep(copied(m)) for m in each] for n, each in index["files"].items()}
            results = {name: copied(member) for name, member in index["results"].items()}
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except (*_DAMAGE, *_MISSHAPEN):
        raise InputError(f"{path.name} is not a project of calib's, or it is damaged.") from None
    finally:
        discard(path)
    fields = index["fields"] | {name: "\n".join(own) for name, own in keys.items()}
    for name, result in results.items():
        _RESULTS[name].restore(tab, fields, result)
    return {"fields": fields, "names": {k: tab.file(k).name for own in keys.values() for k in own}}


def _index(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Checked, as are the sizes of the members that it names."""
    # Only these two methods are unpacked no further than a member's declared size.
    methods = {each.compress_type for each in archive.infolist()}
    is_usual = methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}
    if not is_usual or archive.getinfo(INDEX).file_size > MOST_INDEX_BYTES:
        raise zipfile.BadZipFile
    index: dict[str, Any] = json.loads(archive.read(INDEX))
    if index["format"] != FORMAT or index["version"] < 1:
        raise zipfile.BadZipFile
    if index["version"] > VERSION:
        raise InputError("a later version of calib wrote it. Upgrade to open it.")
    unknown = index["fields"].keys() - _FIELDS | index["files"].keys() - _OF_FILES
    unknown |= index["results"].keys() - _RESULTS
    for name, text in index["fields"].items():
        has_choices = name in _OF_FILES or (name in _OPTIONS and _OPTIONS[name].choices)
        if text.encode() and has_choices and not _is_word(name, text):
            unknown.add(f"{name} = {text}")
    if unknown:
        raise InputError(f"this version of calib does not know {', '.join(sorted(unknown))}.")
    named = [member for each in index["files"].values() for member in each]
    _check_sizes([archive.getinfo(name).file_size for name in (*named, *index["results"].values())])
    return index
