"""The studies of docs/validation.md can fail, and say so in their exit status."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks import coverage, instruments, networks
from benchmarks.cases import CASES
from tests.support import ROOT


def exit_code(main):
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


def test_plain_least_squares_fails_the_study_of_instruments(monkeypatch):
    words = "--sets", "40", "--pipes", "main", "--conditions", "narrow_range", "--plain"
    monkeypatch.setattr(sys, "argv", ["instruments", *words])
    assert "the coverage of narrow_range on main" in exit_code(instruments.main)


@pytest.mark.parametrize(
    ("covered", "left_open", "met"),
    [(0.95, 0, True), (0.91, 0, False), (0.99, 0, False), (0.95, 0.2, False), (np.nan, 1, False)],
)
def test_the_limits_of_a_laws_coverage(covered, left_open, met):
    rates = pd.Series({("profile", "k_e"): covered, ("profile", "open"): left_open})
    assert coverage.meets_limits(CASES[3], rates) == met


@pytest.mark.parametrize(
    ("covered", "met"), [([True] * 20, True), ([True] * 17 + [False] * 3, False), ([], False)]
)
def test_a_network_needs_intervals_that_cover(covered, met, monkeypatch):
    monkeypatch.setattr(networks, "in_parallel", lambda *_: [(covered, False)])
    monkeypatch.setattr(sys, "argv", ["networks", "demands"])
    assert (exit_code(networks.main) == 0) == met


@pytest.mark.skipif(sys.platform != "linux", reason="needs make and a shell")
def test_make_coverage_runs_every_study_and_then_fails(tmp_path):
    (python := tmp_path / "python").write_text('#!/bin/sh\necho "$2"; [ "$2" != benchmarks.rigs ]')
    python.chmod(0o755)
    words = ["make", "coverage", f"BIN={tmp_path}", "--assume-old=.venv/installed-test"]
    done = subprocess.run(
        words, cwd=ROOT, capture_output=True, text=True, env={"PATH": os.environ["PATH"]}
    )
    assert done.returncode
    assert done.stdout.splitlines()[-2:] == [
        "benchmarks.networks",
        "Studies that missed a limit: rigs",
    ]
