"""No command that a refusal offers leads to a wrong value, and no extra stops a fit."""

import json
import re
import shlex

import numpy as np
import pytest

from tests.data.extras import sheet_with_extras
from tests.data.sheets import (
    LAMBDA,
    RE,
    RIG,
    ROW,
    H,
    P,
    Q,
    assert_is_the_pipe,
    save,
    table,
    understood,
)
from tests.data.test_random_sheets import random_sheet
from tests.support import ROOT

DOUBTS = ROOT / "tests/files/doubts"
CASES = json.loads((DOUBTS / "cases.json").read_text(encoding="utf-8"))


def assert_no_command_runs(command, message):
    """Gives the number of commands, each of which must be refused for its gaps."""
    offered = re.findall(r"calib (fit .*)", message)
    for line in offered:
        assert "Still to be filled in" in command(*shlex.split(line), status=2).err
    return len(offered)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_sample_of_each_doubt(case, command):
    line = ["fit", DOUBTS / case["file"], *shlex.split(case["flags"])]
    said = command(*line, status=2).err if case["expect"] == "asks" else command(*line).out
    assert case.get("says", "") in said
    if case["expect"] == "asks":
        assert assert_no_command_runs(command, said) == 1
        if "answer" not in case:
            return
    fit = json.loads(command(*line, *shlex.split(case.get("answer", "")), "--json").out)
    if case["expect"] == "flagged":
        assert fit["verdict"]["level"] != "good"
    else:
        assert fit["parameters"]["k_e"]["value"] == pytest.approx(case["want"]["k_e"], rel=0.05)
        assert fit["verdict"]["level"] in case.get("levels", ["good"])


# Each kind of column, with headers that do not say all that is needed.
VAGUE = {
    "flow": (Q * 3600, ["Flow", "Q", "Meter", "", "FT-1 (Hz)", "V"]),
    "loss": (P / 1e3, ["dP", "h", "Sensor (mA)", "", "Reading", "Pressure drop (V)"]),
    "dimensionless": (RE, ["Re", "x", ""]),
    "friction": (LAMBDA / 4, ["y", "Cf", "f"]),
}
# Tables of other experiments, whose numbers rise as a pipe's might.
FOREIGN = [
    [("Re", RE), ("Nu", 0.02 * RE**0.8), ("Pr", 0.7)],
    [("Voltage (V)", ROW * 1.5), ("Power (W)", ROW**2 * 0.4)],
    [("Time (s)", ROW * 0.2), ("Distance", ROW**2 * 0.196)],
    [("Speed (km/h)", ROW * 15), ("Drag (N)", ROW**2 * 7.0)],
    [("Year", 2000 + ROW), ("Sales", ROW**1.8), ("Staff", ROW * 3)],
    [("Flow (L/s)", Q * 1e3), ("Pump head (m)", 20 - H)],
    [("Flow (L/s)", Q * 1e3), ("Price", H)],
    [("", ROW), ("", ROW**2)],
]


def incomplete_sheet(random, folder):
    """A sheet that lacks something, and the keywords that go with it."""
    keywords = {name: value for name, value in RIG.items() if random.random() < 0.7}
    if (kind := random.integers(4)) == 0:
        path, keywords = random_sheet(random, folder)
        return path, dict(list(keywords.items())[1:]) if keywords else None
    if kind == 1:
        columns = FOREIGN[random.integers(len(FOREIGN))]
    else:
        kinds = ("flow", "loss") if random.random() < 0.8 else ("dimensionless", "friction")
        columns = [(str(random.choice(VAGUE[each][1])), VAGUE[each][0]) for each in kinds]
        columns += [("Run", ROW), ("Gauge", 3 - P / 1e5), ("t", 20)][: random.integers(4)]
    rows = table(*(columns[place] for place in random.permutation(len(columns))))
    return save(folder, rows, random.choice(["csv", "semicolons", "xlsx"])), keywords


def test_no_command_in_a_refusal_runs_until_it_is_filled(tmp_path, command):
    offered = 0
    for seed in range(80):
        path, keywords = incomplete_sheet(np.random.default_rng(seed), tmp_path)
        if keywords is not None:
            flags = [word for name, value in keywords.items() for word in (f"--{name}", value)]
            offered += assert_no_command_runs(command, command("fit", path, *flags, status=2).err)
    assert offered > 65


def test_something_extra_never_stops_a_fit(tmp_path):
    for seed in range(150):
        path, keywords, extras = sheet_with_extras(np.random.default_rng(seed), tmp_path)
        try:
            assert_is_the_pipe(understood(path, **keywords))
        except Exception as error:
            raise AssertionError(f"seed {seed}, with {extras}") from error
