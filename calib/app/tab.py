"""The server's state for one browser tab: its files, its cached results and its background runs."""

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
Values = Mapping[str, str]  # This is the text of every field, by names such as "pipe.diameter".
EXAMPLE = "example:"  # The key of a shipped example starts with this prefix.
NAME_MARK = "~"  # In an upload's key, this separates the hash of the content from that of the name.
_LONGEST_NAME = 200  # An upload's name is cut to this many bytes. Most file systems allow 255.
_NOT_IN_NAMES = r'[\x00-\x1f\x7f<>:"|?*]' if os.name == "nt" else r"[\x00-\x1f\x7f]"


@dataclass(frozen=True)
class Download:
    """A file that is made only when the user asks for it.

    Attributes:
        label: The text on the file's button.
        name: The name under which the browser saves the file.
        content: Makes the file's content. A `Page` is saved as HTML.
    """

    label: str
    name: str
    content: Callable[[], str | bytes | Page]


@dataclass(frozen=True)
class Offer:
    """The files that a result offers for download, and the command that writes the same bytes.

    Attributes:
        command: The words of that command.
        outputs: The result's files.
        inputs: The files that the command reads and that the user may lack, such as pasted cells.
        cover: The title, the author and the date to put on a report.
        context: The context variables at the time of the offer, which include the display units.
    """

    command: Sequence[str]
    outputs: Sequence[Download]
    inputs: Sequence[Download] = ()
    cover: Cover = field(default_factory=Cover)
    context: Context = field(default_factory=copy_context)

    def content(self, file: Download) -> bytes:
        """Make one of the offer's files, in the units that were in force when the offer was made.

        Args:
            file: One of the outputs or inputs.

        Returns:
            The file's content. Text is encoded as UTF-8.
        """
        made = self.context.copy().run(file.content)
        made = to_html(self.cover.on(made)) if isinstance(made, Page) else made
        return made.encode() if isinstance(made, str) else made


# This is the last offer that the current request has rendered. A request for a download renders its
# view again, and then finds the offer here.
OFFERED: ContextVar[Offer | None] = ContextVar("offered", default=None)


class Cancelled(Exception):
    """The exception that stops a cancelled run, at the run's next report of progress."""


class Run(Generic[Result]):
    """Slow work that runs on a separate thread, which starts at once.

    Args:
        work: The function to run. It receives a function with which to report its stage and,
            optionally, the fraction that is done.
        inputs: The value of the attribute `inputs`.

    Attributes:
        inputs: Everything that the result depends on, which shows when the result is out of date.
        holders: The tabs that wait for the run. A reload or a copy of a tab adds another.
        stage: The stage that the work last reported.
        share: The fraction of the work that is done, from 0 to 1, if that is known.
        cancelled: Whether the work is to stop at its next report of progress.
        outcome: The work's result or exception, once the work has ended.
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
        """Do the work, and store its result or its exception in `outcome`."""
        try:
            self.outcome.set_result(work(self._report))
        except Exception as error:  # The request that asks for the result raises it again.
            self.outcome.set_exception(error)

    def _report(self, stage: str, share: float | None = None) -> None:
        """Record the work's progress, or raise `Cancelled` if the run has been cancelled."""
        if self.cancelled:
            raise Cancelled
        self.stage, self.share = stage, share


@cache
def _examples() -> dict[str, Path]:
    """Return the paths of the shipped example files, by keys such as "example:main.csv"."""
    folder = shipped("examples")
    files = (path for path in folder.rglob("*") if path.suffix in (".csv", ".xlsx", ".inp"))
    return {f"{EXAMPLE}{path.relative_to(folder).as_posix()}": path for path in files}


def result_stem(path: Path) -> str:
    """Return the stem for the names of the files that are made from an input.

    Args:
        path: The input file.

    Returns:
        The input's stem, without characters that a browser might change. "-fit" is added if a
        result could otherwise have the same name as the input.
    """
    stem = re.sub(r"[^\w ,()+=.-]", "_", path.stem).lstrip("-. ") or "fit"
    return stem + ("-fit" if path.suffix.lower() in (".json", ".html") else "")


def discard(path: Path) -> None:
    """Remove a file together with the folder that `Tab.new_file` made for it.

    Args:
        path: A path that `Tab.new_file` returned.
    """
    shutil.rmtree(path.parent, ignore_errors=True)


class Tab:
    """The files, cached results and runs of one browser tab.

    A request names a file by the key that the upload was given, and never by a path.

    Args:
        folder: The value of the attribute `folder`.
        before: The previous tab, after a reload or in a browser's copy of a tab. The new tab shares
            its files and its runs.

    Attributes:
        folder: The temporary folder that holds the uploads of all the tabs.
        runs: The latest run of each kind of slow work, by name.
        saved_fit: The inputs and the fit file of the pipe in an opened project, if there is one.
        has_left: Whether the tab's page was closed or reloaded.
    """

    def __init__(self, folder: Path, before: "Tab | None" = None) -> None:
        self.folder = folder
        self.runs: dict[str, Run[Any]] = dict(before.runs) if before else {}
        self.saved_fit: tuple[object, Path] | None = before.saved_fit if before else None
        self._files: dict[str, Path] = dict(before._files) if before else {}
        self._latest: dict[str, tuple[object, Any]] = {}
        self.has_left = False
        for run in self.runs.values():
            if before in run.holders:
                run.holders.add(self)

    def new_file(self, name: str) -> Path:
        """Make a new folder for a file, so that the file can keep its name, which a fit records.

        Args:
            name: The file's name. Any folder in it is dropped, forbidden characters are replaced,
                and a very long name loses its beginning.

        Returns:
            The path at which to write the file.
        """
        name = re.sub(_NOT_IN_NAMES, "_", re.split(r"[/\\]", name)[-1])
        name = name.encode(errors="replace")[-_LONGEST_NAME:].decode(errors="ignore")
        (folder := self.folder / secrets.token_hex(8)).mkdir(parents=True)
        return folder / (name if name.strip(". ") else "upload")

    def keep(self, path: Path) -> str:
        """Register a newly written file. A duplicate of a file that the tab has already is removed.

        Args:
            path: The file, at a path from `new_file`.

        Returns:
            The file's key: a hash of its content, `NAME_MARK`, and a hash of its name. Saved
            projects store their fields under the first hash, so its definition must not change.
        """
        with path.open("rb") as stream:
            content_hash = hashlib.file_digest(stream, "sha256").hexdigest()[:16]
        key = content_hash + NAME_MARK + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:8]
        if self._files.setdefault(key, path) != path:
            discard(path)
        return key

    def keep_as(self, key: str, path: Path) -> None:
        """Register a project's file under the key that it has in the project.

        Args:
            key: The key. Under an example's key, the file takes the place of the shipped example.
            path: The extracted file.
        """
        self._files[key] = path

    def is_example(self, path: Path) -> bool:
        """Check whether a file is an example.

        Args:
            path: A path that `file` returned.

        Returns:
            Whether the file is a shipped example, or a project's copy of one.
        """
        paths = _examples() | self._files
        return any(
            key.startswith(EXAMPLE) and known_path == path for key, known_path in paths.items()
        )

    def has_file(self, key: str) -> bool:
        """Check whether a key is known.

        Args:
            key: A file's key.

        Returns:
            Whether the key names one of this tab's uploads or a shipped example.
        """
        return key in self._files or key in _examples()

    def file(self, key: str) -> Path:
        """Find a file by its key.

        Args:
            key: An upload's key, or a shipped example's key such as "example:main.csv".

        Returns:
            The file's path.

        Raises:
            InputError: If this tab has no such file.
        """
        if not self.has_file(key):
            raise InputError(
                "That file was not given in this tab, or the app was restarted. Choose it again."
            )
        return self._files.get(key) or _examples()[key]

    def size(self) -> int:
        """Return the total size of the tab's files, in bytes."""
        return sum(path.stat().st_size for path in list(self._files.values()) if path.exists())

    def without_folders(self, message: str) -> str:
        """Remove the temporary folders from the paths in a message.

        Args:
            message: A message for the user.

        Returns:
            The message, with each uploaded file called by its name alone.
        """
        return re.sub(re.escape(str(self.folder)) + r"[/\\]\w+[/\\]", "", message)

    def remembered(self, name: str, inputs: object, compute: Callable[[], Result]) -> Result:
        """Return a cached result, which is computed again only if its inputs have changed.

        Args:
            name: The name of the cache entry. Only the latest result of each name is kept.
            inputs: Everything that the result depends on. It is compared by equality.
            compute: Computes the result.

        Returns:
            The result.

        Raises:
            InputError: If `compute` raised it for these inputs. The error is cached like a result.
        """
        latest = self._latest.get(name)
        if latest is None or latest[0] != inputs:
            self._latest.pop(name, None)  # A log's result is large, so it is freed first.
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
        """Start a run, in place of any earlier run of that name.

        Args:
            name: The kind of work, such as "compare".
            work: The function to run, which receives a function with which to report progress.
            inputs: Everything that the result depends on.

        Returns:
            The new run.
        """
        self.forget(name)
        (run := Run(work, inputs)).holders.add(self)
        self.runs[name] = run
        return run

    def cancel(self, name: str) -> None:
        """Stop waiting for a run. The run goes on only if another open page waits for it.

        Args:
            name: The run's name. Nothing happens if there is no such run, or it has ended.
        """
        if (run := self.runs.get(name)) and not run.outcome.done():
            run.holders.discard(self)
            if all(tab.has_left for tab in run.holders):
                run.cancelled, run.holders = True, set()

    def forget(self, name: str) -> None:
        """Cancel a run, and drop it together with any result.

        Args:
            name: The run's name.
        """
        self.cancel(name)
        self.runs.pop(name, None)

    def leave(self) -> None:
        """Mark the page as gone, and free the cached results, which can be computed again."""
        self._latest, self.has_left = {}, True

    def close(self, others: Sequence["Tab"] = ()) -> None:
        """Stop the tab's runs and remove its files, except those that other tabs still use.

        Args:
            others: The tabs that remain, whose files must be kept.
        """
        for run in self.runs.values():
            run.holders.discard(self)
            run.cancelled |= not run.holders
        for path in set(self._files.values()).difference(*(o._files.values() for o in others)):
            discard(path)
