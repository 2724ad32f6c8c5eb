"""The table of options, and the Python signatures that are held to it."""

import inspect
import shutil

import pytest

import calib
from calib import network
from calib.options import options_of
from tests.support import ROOT

ONLY_FLAGS = {"out", "report", "json", "strict", "all", "fit_file", "scheduler"}
ONLY_FLAGS |= {"units", "heading", "author", "date", "verbose"}
ONLY_PYTHON = {"data", "model", "readings", "progress"}


@pytest.mark.parametrize(
    ("function", "command"),
    [
        (calib.fit, "fit"),
        (calib.fit_by, "fit"),
        (calib.compare, "compare"),
        (network.fit, "network fit"),
        (network.plan, "network plan"),
    ],
)
def test_a_function_has_its_commands_options_with_their_defaults(function, command):
    parameters = inspect.signature(function).parameters
    options = {key: each for key, each in options_of(command).items() if key not in ONLY_FLAGS}
    if function is calib.fit:
        del options["by"]
    assert parameters.keys() - ONLY_PYTHON == options.keys()
    for keyword in options.keys() - {"by"}:
        assert parameters[keyword].default == options[keyword].unset, keyword
    assert all(f"    {keyword}: " in function.__doc__ for keyword in parameters)


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", "nikuradse-summary", "--second-log"],
        ["fit", "nikuradse-summary", "--by", "series", "--prior-from"],
        ["network", "plan", ROOT / "examples/village.inp", "--hydrants"],
        ["network", "fit", ROOT / "examples/village.inp", "logs.csv", "--groups"],
    ],
)
def test_no_output_overwrites_a_file_that_an_option_reads(command, arguments):
    shutil.copy(ROOT / "examples/station-pressure.csv", "p.csv")
    assert "p.csv is an input" in command(*arguments, "p.csv", "--out", "p.csv", status=2).err


def test_a_minor_loss_is_not_stated_twice():
    with pytest.raises(calib.InputError, match="--minor-loss and --fix minor_loss"):
        calib.fit(ROOT / "examples/main.csv", minor_loss=2, fix={"minor_loss": 9})
