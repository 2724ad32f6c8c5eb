"""Errors and bands, on tables whose errors are planted."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from calib import InputError, network
from calib.network.records import from_json
from calib.network.settings import NetworkSettings
from calib.network.validation import Validation, validate
from tests.support import ROOT, codes

HOURS = np.arange(96.0)
DAILY = (
    40 + 3 * np.cos(HOURS * np.pi / 12) + 2 * np.sin(HOURS * np.pi / 6) + np.cos(HOURS * np.pi / 3)
)


def table(before=2.0, after=0.1, held_out=0.3, value=DAILY, **changes):
    """Three gauges over four days, the first fitted. An error is one number, or one an hour."""
    common = {"quantity": "pressure", "case": "", "time": 3600 * HOURS, "validation": HOURS >= 24}
    models = {"before": DAILY - before, "after": DAILY - after, "held_out": DAILY - held_out}
    models["as_written"] = models["after"]
    parts = [
        pd.DataFrame({**common, **models, "id": name, "value": value if name == "A" else DAILY})
        for name in "ABC"
    ]
    return pd.concat(parts, ignore_index=True).assign(**changes)


def test_errors_and_shares_of_each_period():
    later = np.tile([0.4, -0.6, 0.4, 1.0], 18)
    result = validate(table(after=np.r_[np.full(24, 0.4), later]))
    score = result.score()
    assert (score.period, score.count) == ("later", 216)
    expected = (2.0, np.sqrt(0.42), 0.3, 0.3)
    assert (score.before, score.after, score.held_out, score.bias) == pytest.approx(expected)
    assert result.score("head", "fitted").after == pytest.approx(0.4)
    bands = [(b.limit, b.after, b.met) for b in result.bands if b.period == "later"]
    assert bands == [(0.5, 0.5, False), (0.75, 0.75, False), (2, 1, True)]
    assert not result.meets_bands
    assert from_json(Validation, json.loads(json.dumps(asdict(result)))) == result


def test_the_users_own_bands():
    bands = NetworkSettings.parse(
        bands=["90% within 1 psi, all within 1 m", "95% 1%"]
    ).validation.bands
    heads = validate(table(after=0.7), bands)
    assert [(round(b.limit, 3), b.met) for b in heads.bands[-2:]] == [(0.703, True), (1, True)]
    (_, flows) = validate(table(after=0.009 * DAILY, quantity="flow"), bands).bands
    assert (flows.dimension, flows.before, flows.after) == ("ratio", 0, 1)


@pytest.mark.parametrize("bands", ["0.5 m", "120% within 1 m", "85% within 1 kg", "85% within 0 m"])
def test_faulty_bands_are_refused(bands):
    with pytest.raises(InputError, match="--bands"):
        NetworkSettings.parse(bands=bands)


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ({}, []),
        ({"before": 0.1, "held_out": 0.11}, []),
        ({"before": 1.36, "held_out": 1.74}, ["worse_unseen"]),
        ({"after": np.where(HOURS < 24, 0.1, 0.5)}, ["later_misfit"]),
        ({"after": np.where(HOURS < 24, 0.1, 3), "held_out": 3}, ["worse_unseen", "worse_later"]),
    ],
)
def test_a_calibration_that_harms_is_called_so_first(errors, expected):
    assert [warning.code for warning in validate(table(**errors)).warnings] == expected


def test_unsolved_steps_count_for_neither_model():
    gap = HOURS == 30
    score = validate(table(np.where(gap, 99, 2), np.where(gap, np.nan, 0.1), np.nan)).score()
    assert (score.count, score.before, score.held_out) == (213, pytest.approx(2), None)


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.roll(DAILY, 1), 'A follow the model far better if taken 1 h earlier. .* put "1 h"'),
        (np.roll(DAILY, -2), "2 h later"),
        (np.where(HOURS < 50, DAILY, np.roll(DAILY, 1)), "1 h earlier from about (49|50) h on"),
    ],
)
def test_a_logger_on_another_clock_is_named(value, words):
    result = validate(table(value=value))
    assert "logger_clock" in codes(result)
    assert pd.Series([result.warnings[-1].message]).str.match(f".*{words}").all()


def test_a_fit_file_of_version_1_gives_its_own_errors_again():
    path = ROOT / "tests/files/network-1.json"
    stored = json.loads(path.read_text())["metrics"]["head"]
    score = validate(network.load(path).readings()).score()
    expected = [stored[f"rms_{model}"] for model in ("before", "after", "held_out")]
    assert [score.before, score.after, score.held_out] == pytest.approx(expected)
