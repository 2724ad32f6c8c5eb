"""The table of options, and the Python signatures that are held to it."""

import inspect
import shutil

import pint
import pytest

import calib
from calib import network
from calib.data.advice import as_flags
from calib.data.columns.amounts import parse_span
from calib.fitting.settings import FitSettings
from calib.network.settings import NetworkSettings
from calib.options import options_of
from tests.support import ROOT

ONLY_FLAGS = {"out", "report", "json", "strict", "all", "fit_file", "scheduler"}
ONLY_FLAGS |= {"units", "heading", "author", "date", "verbose", "figures"}
ONLY_PYTHON = {"data", "model", "readings", "progress"}


@pytest.mark.parametrize(
    ("function", "command"),
    [
        (calib.fit, "fit"),
        (calib.fit_by, "fit"),
        (calib.compare, "compare"),
        (calib.ageing, "ageing"),
        (network.fit, "network fit"),
        (network.plan, "network plan"),
    ],
)
def test_a_function_has_its_commands_options_with_their_defaults(function, command):
    parameters = inspect.signature(function).parameters
    options = {key: each for key, each in options_of(command).items() if key not in ONLY_FLAGS}
    if function is calib.fit:
        del options["by"]
    if function is calib.ageing:  # its result's methods take these
        del options["forecast"], options["year"], options["model"]
    if function is calib.fit_by:
        del options["per"], options["test"]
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


@pytest.mark.parametrize("mark", ["..", " .. ", "...", " ... ", "…"])
def test_every_range_takes_the_same_marks_and_loses_no_digit_to_them(mark):
    assert parse_span("--reynolds", f"4000{mark}1e8", "ratio") == (4000, 1e8)
    flow_range = options_of("fit")["flow_range"].from_typed(f"2 L/s{mark}40 L/s")
    settings = FitSettings.parse(
        flow_range=flow_range,
        bounds={"n": f"0{mark}2"},
        priors={"n": f"1{mark}5"},
        interval="bayes",
    )
    assert settings.method.flow_range == pytest.approx((0.002, 0.04))
    assert [end.value for end in settings.model.bounds["n"]] == [0, 2]
    prior = settings.method.priors["n"]
    assert (prior.is_range, prior.first.value, prior.second.value) == (True, 1, 5)
    of_network = NetworkSettings.parse(roughness_range=f"60{mark}150")
    assert of_network.method.roughness_range == ("60", "150")


def test_the_ends_of_a_range_keep_their_units():
    quantity = pint.UnitRegistry().Quantity
    for given in ((quantity(50, "mm"), quantity(2, "m")), quantity([5, 200], "cm")):
        assert parse_span("--diameter", given, "length") == pytest.approx((0.05, 2))
    assert parse_span("--diameter", quantity(50, "mm"), "length") == pytest.approx((0.05, 0.05))


def test_a_range_given_as_text_is_repeated_whole_in_a_command():
    for keyword, command, text in (
        ("flow_range", "fit", "20 m3/h .. 400 m3/h"),
        ("roughness_range", "network fit", "60 .. 150"),
    ):
        assert as_flags({keyword: text}, command) == ["--" + keyword.replace("_", "-"), text]
