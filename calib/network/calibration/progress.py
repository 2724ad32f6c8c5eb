"""Telling a caller how far a calibration has come."""

import time
from collections.abc import Callable
from typing import TypeAlias

ProgressCallback: TypeAlias = Callable[[str, float], None]
_INTERVAL = 0.2  # s
_TYPICAL_STAGE = 5.0  # s


class Progress:
    """Calls back with the stage's name and the share done. An exception from there cancels.

    Attributes:
        raised: That exception, so that it is not taken for the calibration's own.
    """

    def __init__(self, callback: ProgressCallback | None) -> None:
        self._callback = callback
        self.raised: Exception | None = None
        self._stage, self._start, self._end = "", 0.0, 0.0
        self._began = self._told = time.monotonic()

    def stage(self, name: str, end: float) -> None:
        """Begin a stage, at whose end this share of the work will be done."""
        self._stage, self._start, self._end = name, self._end, max(end, self._end)
        self._began = self._told = time.monotonic()
        self._tell(self._start)

    def pulse(self) -> None:
        """A stage's length is not known beforehand, so the share creeps toward its end."""
        if self._callback and (now := time.monotonic()) > self._told + _INTERVAL:
            self._told, spent = now, now - self._began
            share = spent / (spent + _TYPICAL_STAGE)
            self._tell(self._start + share * (self._end - self._start))

    def _tell(self, done: float) -> None:
        try:
            if self._callback:
                self._callback(self._stage, done)
        except Exception as error:
            self.raised = error
            raise
