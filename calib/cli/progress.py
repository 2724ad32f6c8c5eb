"""The line on standard error that says what a slow command is doing.

Every command runs inside `displayed`. A command that is still working after `_DELAY` shows its
stage, the share done if that is known, and the time so far. The first output ends the display.
"""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from calib._files import PROGRESS_THREAD

Item = TypeVar("Item")

_DELAY = 1.0  # s: a line that came sooner would flicker in the quick commands
_TERMINAL_PERIOD = 0.2  # s between two rewritings of a terminal's line
_LOG_PERIOD = 20.0  # s between two lines where standard error goes to a file or a pipe


class _Display(threading.Thread):
    """A thread that writes the current `stage` until `finished` is set."""

    def __init__(self) -> None:
        super().__init__(name=PROGRESS_THREAD, daemon=True)
        self.stage, self.finished = "Working", threading.Event()

    def run(self) -> None:
        stream, start, width = sys.stderr, time.monotonic(), 0
        is_terminal = stream.isatty()
        pause = _DELAY if is_terminal else _LOG_PERIOD
        while not self.finished.wait(pause):
            line = f"{self.stage}, {time.monotonic() - start:.0f} s"
            if is_terminal:
                width, pause = max(width, len(line)), _TERMINAL_PERIOD
            stream.write(f"\r{line:{width}}" if is_terminal else f"{line}\n")
            stream.flush()
        if width:
            stream.write(f"\r{'':{width}}\r")
            stream.flush()


_DISPLAY: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def displayed() -> Iterator[None]:
    """Show the progress of the work inside this context, if the work turns out to be slow."""
    token = _DISPLAY.set(display := _Display())
    display.start()
    try:
        yield
    finally:
        finish()
        _DISPLAY.reset(token)


def finish() -> None:
    """Erase the progress line and show no more, so that output can follow."""
    if (display := _DISPLAY.get()) and display.is_alive():
        display.finished.set()
        display.join()


def announce(stage: str, share: float | None = None) -> None:
    """Name the stage that the command has reached, with the share of it that is done (0 to 1)."""
    if display := _DISPLAY.get():
        display.stage = stage if share is None else f"{stage} ({share:.0%})"


def track(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """Yield the items, and announce the share that has been taken."""
    for number, item in enumerate(items):
        announce(stage, number / len(items))
        yield item
