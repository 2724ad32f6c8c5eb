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

from calib._parallel import NO_FORK, PROGRESS_THREAD

Item = TypeVar("Item")

_DELAY = 1.0  # A terminal's line appears after this time (s). Sooner, it would flicker.
_TERMINAL_PERIOD = 0.2  # A terminal's line is rewritten at this interval (s).
_LOG_PERIOD = 20.0  # A file or a pipe gets a new line at this interval (s).


class _Display(threading.Thread):
    """A thread that writes the current `stage` until `finished` is set."""

    def __init__(self) -> None:
        super().__init__(name=PROGRESS_THREAD, daemon=True)
        self.stage, self.finished = "Working", threading.Event()

    def run(self) -> None:
        """Write the stage and the elapsed time at intervals, then erase a terminal's line."""
        stream, start, width = sys.stderr, time.monotonic(), 0
        is_terminal = stream.isatty()
        pause = _DELAY if is_terminal else _LOG_PERIOD
        while not self.finished.wait(pause):
            line = f"{self.stage}, {time.monotonic() - start:.0f} s"
            if is_terminal:
                width, pause = max(width, len(line)), _TERMINAL_PERIOD
            with NO_FORK:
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
    """Name the stage that the command has reached. Outside `displayed`, this does nothing.

    Args:
        stage: A few words on the work in hand, such as "Fitting".
        share: The fraction of the stage that is done, from 0 to 1, if that is known.
    """
    if display := _DISPLAY.get():
        display.stage = stage if share is None else f"{stage} ({share:.0%})"


def track(items: Sequence[Item], stage: str) -> Iterator[Item]:
    """Iterate over items, and announce the fraction of them that is done.

    Args:
        items: The items to work through.
        stage: A few words on the work in hand.

    Yields:
        Each item in turn.
    """
    for number, item in enumerate(items):
        announce(stage, number / len(items))
        yield item
