"""Exports with cells damaged at random are read or refused, and never end in a traceback."""

import contextlib
import random

import numpy as np

from calib import InputError
from tests.support import ROOT

TRIALS = 100
WRONG = ["", "-", "0", "-1", "1e308", "nan", "inf", "ON", "Bad", "m", "%", "40 m", "24:00", "25:61"]
WRONG += ["9999-12-31", "0001-01-01", "31/02/2026", "2026-03-27 00:00Z", "46155", "1778630400"]
WRONG += [
    "time",
    "date",
    "value",
    "case",
    "tag",
    "type",
    "quality",
    "flow (L/s)",
    "level",
    "demand",
]
WRONG += [
    "J12",
    "T1",
    "works",
    "PU1",
    "PRV1",
    "state",
    "speed",
    "setting",
    "inflow",
    "yes",
    "% of 0 m",
]


def cells(name, lines):
    text = (ROOT / "examples/scada" / name).read_text().splitlines()[lines]
    return [line.split(",") for line in text]


def damaged(rows, chance):
    rows = [list(row) for row in rows]
    for _ in range(chance.randrange(4)):
        row, column, word = (
            chance.choice([rows[0], chance.choice(rows)]),
            chance.randrange(len(rows[0])),
            chance.choice(WRONG),
        )
        for each in chance.choice([[row], [row], rows[1:]]):
            each[column] = word
    return "".join(",".join(row) + "\n" for row in rows[: chance.choice([2, 999, 999])])


def test_damaged_exports(read):
    wide, sensors = cells("export.csv", slice(1, 16)), cells("sensors.csv", slice(None))
    long = [["tag", "time", "value", "unit", "quality"]]
    long += [
        [wide[0][j].split(" (")[0], row[0], row[j], unit, "Good"]
        for row in wide[1:]
        for j, unit in ((1, "bar"), (10, "m"), (11, ""))
    ]
    outcomes = []
    for seed in range(TRIALS):
        chance = random.Random(seed)
        keywords = chance.choice(
            [
                {},
                {},
                {"wide": "head:m"},
                {"step": "1 h"},
                {"start": "2026-03-27"},
                {"timezone": "Europe/London"},
            ]
        )
        given = damaged(chance.choice([wide, long]), chance)
        with contextlib.suppress(InputError):
            readings = read(
                given, chance.choice(["proposed", damaged(sensors, chance)]), **keywords
            )
            outcomes.append(np.isfinite(readings.table[["time", "value", "error"]]).all(axis=None))
    assert all(outcomes)
    assert len(outcomes) > TRIALS / 4
