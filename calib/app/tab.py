"""What the server keeps for one browser tab: its files, its latest results and its runs."""

import hashlib
import os
import re
import secrets
import shutil
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

from calib._files import shipped
from calib.errors import InputError
from calib.report.page import Cover, Page, to_html

Result = TypeVar("Result")
Values = Mapping[str, str]  # the text of every field on the page, by names such as "pipe.diameter"
EXAMPLE = "example:"  # starts the key of a shipped example
NAME_MARK = "~"  # in an upload's key, between the hash of its content and that of its name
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


# The offer in the HTML that this request last made. A download shows its view again to get it.
OFFERED: ContextVar[Offer | None] = ContextVar("offered", default=None)


class Cancelled(Exception):
    """Raised inside a run, at its next report of progress."""


class Run(Generic[Result]):
    """Long work on a thread of its own. `work` is given the function that reports progress.

    Its `holders` are the tabs that wait for it. A reload or a copy of a tab is one more.
    """

    def __init__(self, work: Callable[[Callable[..., None]], Result], inputs: object) -> None:
        self.inputs = inputs
        self.holders: set[Tab] = set()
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
    return {f"{EXAMPLE}{path.relative_to(folder).as_posix()}": path for path in files}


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
    browser's copy of a tab does too.
    """

    def __init__(self, folder: Path, before: "Tab | None" = None) -> None:
        self.folder = folder
        self.runs: dict[str, Run[Any]] = dict(before.runs) if before else {}
        self.saved_fit: tuple[object, Path] | None = before.saved_fit if before else None
        self._files: dict[str, Path] = dict(before._files) if before else {}
        self._latest: dict[str, tuple[object, Any]] = {}
        self.has_left = False  # its page was closed or reloaded
        for run in self.runs.values():
            if before in run.holders:
                run.holders.add(self)

    def new_file(self, name: str) -> Path:
        """A place for a file. It keeps its own name, which the fit file records."""
        name = re.sub(_NOT_IN_NAMES, "_", re.split(r"[/\\]", name)[-1])
        name = name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        (folder := self.folder / secrets.token_hex(8)).mkdir(parents=True)
        return folder / (name if name.strip(". ") else "upload")

    def keep(self, path: Path) -> str:
        """Return a new file's key. Projects hold fields by its first part, which must stay so."""
        with path.open("rb") as stream:
            content = hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        key = content + NAME_MARK + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
        if self._files.setdefault(key, path) != path:
            discard(path)
        return key

    def keep_as(self, key: str, path: Path) -> None:
        """Keep a project's file under its own key. An example's stands for the shipped one."""
        self._files[key] = path

    def is_example(self, path: Path) -> bool:
        every = _examples() | self._files
        return any(key.startswith(EXAMPLE) and each == path for key, each in every.items())

    def has_file(self, key: str) -> bool:
        return key in self._files or key in _examples()

    def file(self, key: str) -> Path:
        """An upload, or with a key such as "example:main.csv" a shipped example."""
        if not self.has_file(key):
            raise InputError(
                "That file was not given in this tab, or the app was restarted. Choose it again."
            )
        return self._files.get(key) or _examples()[key]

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

    def start(
        self, name: str, work: Callable[[Callable[..., None]], Any], inputs: object
    ) -> Run[Any]:
        """Start a run, in place of any of that name."""
        self.forget(name)
        (run := Run(work, inputs)).holders.add(self)
        self.runs[name] = run
        return run

    def cancel(self, name: str) -> None:
        """Stop waiting for a run. It goes on only if another open page waits for it."""
        if (run := self.runs.get(name)) and not run.outcome.done():
            run.holders.discard(self)
            if all(tab.has_left for tab in run.holders):
                run.cancelled, run.holders = True, set()

    def forget(self, name: str) -> None:
        self.cancel(name)
        self.runs.pop(name, None)

    def leave(self) -> None:
        """Free the results that can be computed again, since the page may not come back."""
        self._latest, self.has_left = {}, True

    def close(self, others: Sequence["Tab"] = ()) -> None:
        """Stop its runs and remove its files, but for those that the others hold."""
        for run in self.runs.values():
            run.holders.discard(self)
            run.cancelled |= not run.holders
        for path in set(self._files.values()).difference(*(o._files.values() for o in others)):
            discard(path)
