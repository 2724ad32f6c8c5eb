"""The progress line of slow commands."""

import io
import sys
import time

from calib.cli import output, progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def wait_for(text, stream):
    deadline = time.monotonic() + 30
    while text not in stream.getvalue() and time.monotonic() < deadline:
        time.sleep(0.01)


def test_slow_work_is_shown_and_is_erased_before_the_output(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(sys, "stdout", screen)
    with progress.displayed():
        wait_for("Working", screen)
        for item in progress.track("abcd", "Fitting"):
            if item == "c":
                wait_for("Fitting (50%)", screen)
        output.say("The answer.")
    *shown, erased, last = screen.getvalue().split("\r")
    assert shown[1].startswith("Working")
    assert any(line.startswith("Fitting (50%)") for line in shown)
    assert (erased, last) == (" " * max(map(len, shown)), "The answer.\n")


def test_quick_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 600.0)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress.displayed():
        progress.announce("Fitting")
    assert screen.getvalue() == ""


def test_a_log_gets_whole_lines(monkeypatch):
    monkeypatch.setattr(progress, "_LOG_PERIOD", 0.01)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.displayed():
        progress.announce("Drawing")
        wait_for("Drawing", log)
    assert log.getvalue().splitlines()[-1].startswith("Drawing, ")
    assert "\r" not in log.getvalue()
