"""What the server keeps for one browser tab: its files, its latest results and its runs."""

import hashlib
import os
import re
import secrets
import shutil
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from calib._files import shipped
from calib.errors import InputError
from calib.report.page import Cover, Page, to_html

Result = TypeVar("Result")
Values = Mapping[str, str]  # the text of every field on the page, by names such as "pipe.diameter"
_LONGEST_NAME = 200  # bytes; most file systems allow 255
_NOT_IN_NAMES = r'[\x00-\x1f\x7f<>:"|?*]' if os.name == "nt" else r"[\x00-\x1f\x7f]"


@dataclass(frozen=True)
class Download:
    """A file that is made when it is asked for."""

    label: str
    name: str
    content: Callable[[], str | bytes | Page]


@dataclass(frozen=True)
class Offer:
    """A result's files, and the command that writes the same bytes.

    `inputs` are files that the command reads and that the user does not have, such as pasted cells.
    """

    command: Sequence[str]
    outputs: Sequence[Download]
    inputs: Sequence[Download] = ()
    cover: Cover = field(default_factory=Cover)
    context: Context = field(default_factory=copy_context)  # it has the units that were asked for

    def content(self, file: Download) -> bytes:
        made = self.context.copy().run(file.content)
        made = to_html(self.cover.on(made)) if isinstance(made, Page) else made
        return made.encode() if isinstance(made, str) else made


class Cancelled(Exception):
    """Raised inside a run, at its next report of progress."""


class Run(Generic[Result]):
    """Long work on a thread of its own. `work` is given the function that reports progress."""

    def __init__(self, work: Callable[[Callable[..., None]], Result], inputs: object) -> None:
        self.inputs = inputs
        self.stage = "Starting"
        self.share: float | None = None
        self.cancelled = False
        self.outcome: Future[Result] = Future()
        threading.Thread(target=copy_context().run, args=(self._run, work), daemon=False).start()

    def _run(self, work: Callable[[Callable[..., None]], Result]) -> None:
        try:
            self.outcome.set_result(work(self._report))
        except Exception as error:  # raised again in the request that asks for the result
            self.outcome.set_exception(error)

    def _report(self, stage: str, share: float | None = None) -> None:
        if self.cancelled:
            raise Cancelled
        self.stage, self.share = stage, share


@cache
def _examples() -> dict[str, Path]:
    folder = shipped("examples")
    files = (path for path in folder.rglob("*") if path.suffix in (".csv", ".xlsx", ".inp"))
    return {f"example:{path.relative_to(folder).as_posix()}": path for path in files}


def is_example(path: Path) -> bool:
    return path in _examples().values()


def result_stem(path: Path) -> str:
    """The start of a result's name: not the input's name, and one that a browser will keep."""
    stem = re.sub(r"[^\w ,()+=.-]", "_", path.stem).lstrip("-. ") or "fit"
    return stem + ("-fit" if path.suffix.lower() in (".json", ".html") else "")


def discard(path: Path) -> None:
    """Remove what `Tab.new_file` made."""
    shutil.rmtree(path.parent, ignore_errors=True)


class Tab:
    """Requests name a file by the key that its upload was given, and never by a path.

    After a reload a page gets a new one, with the files and the runs of the one `before`. A
    browser's copy of a tab does too, so the two never share a result to download.
    """

    def __init__(self, folder: Path, before: "Tab | None" = None) -> None:
        self.folder = folder
        self.offers: dict[str, Offer] = {}
        self.runs: dict[str, Run[Any]] = dict(before.runs) if before else {}
        self.saved_fit: tuple[object, Path] | None = before.saved_fit if before else None
        self._files: dict[str, Path] = dict(before._files) if before else {}
        self._latest: dict[str, tuple[object, Any]] = {}

    def new_file(self, name: str) -> Path:
        """A place for a file. It keeps its own name, which the fit file records."""
        name = re.sub(_NOT_IN_NAMES, "_", re.split(r"[/\\]", name)[-1])
        name = name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        (folder := self.folder / secrets.token_hex(8)).mkdir(parents=True)
        return folder / (name if name.strip(". ") else "upload")

    def keep(self, path: Path) -> str:
        """A new file's key. The same name and content give the same key, and so its settings."""
        with path.open("rb") as stream:
            content = hashlib.file_digest(stream, "sha256").digest()
        key = hashlib.sha256(content + os.fsencode(path.name)).hexdigest()[:16]
        if self._files.setdefault(key, path) != path:
            discard(path)
        return key

    def file(self, key: str) -> Path:
        """An upload, or with a key such as "example:main.csv" a shipped example."""
        if key in _examples():
            return _examples()[key]
        if key not in self._files:
            raise InputError(
                "That file was not given in this tab, or the app was restarted. Choose it again."
            )
        return self._files[key]

    def size(self) -> int:
        """The bytes that its files take."""
        return sum(path.stat().st_size for path in list(self._files.values()) if path.exists())

    def without_folders(self, message: str) -> str:
        """A message that calls each uploaded file by its name alone."""
        return re.sub(re.escape(str(self.folder)) + r"[/\\]\w+[/\\]", "", message)

    def remembered(self, name: str, inputs: object, compute: Callable[[], Result]) -> Result:
        """The latest result of this name, computed again only if its inputs have changed."""
        latest = self._latest.get(name)
        if latest is None or latest[0] != inputs:
            self._latest.pop(name, None)  # a log's result is large: free it first
            try:
                latest = inputs, compute()
            except InputError as error:
                latest = inputs, InputError(*error.args)
            self._latest[name] = latest
        if isinstance(latest[1], InputError):
            raise latest[1]
        result: Result = latest[1]
        return result

    def cancel(self, name: str) -> None:
        if name in self.runs and not self.runs[name].outcome.done():
            self.runs[name].cancelled = True

    def forget_results(self) -> None:
        self._latest, self.offers = {}, {}

    def close(self, others: Sequence["Tab"] = ()) -> None:
        """Stop its runs and remove its files, but for those that the others hold."""
        for name, run in self.runs.items():
            if not any(run in other.runs.values() for other in others):
                self.cancel(name)
        for path in set(self._files.values()).difference(*(o._files.values() for o in others)):
            discard(path)
