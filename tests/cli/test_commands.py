import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import FIELD, FLAGS, head_loss

COMMANDS = ["reproduce", "fit", "predict", "laws", "fits", "datasets", "datasets fetch"]
COMMANDS += ["compare", "difference", "convert", "audit", "app", "export"]
COMMANDS += [f"pipe {name}" for name in ("head", "flow", "diameter", "materials", "system")]
COMMANDS += ["pipe gas", "pipe table", "pipe charts", "network fit"]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_json(command, name):
    out = command(*name.split(), "--help").out
    assert f"Example: calib {name}" in out
    assert "--json" in out


def test_listings(command, offline):
    datasets = json.loads(command("datasets", "--json").out)
    is_available = {entry["name"]: entry["is_available"] for entry in datasets}
    assert (is_available["nikuradse-summary"], is_available["nikuradse"]) == (True, False)
    assert "synthetic" in command("datasets").out
    assert "mikhailov" in {law["name"] for law in json.loads(command("laws", "--json").out)}
    assert "held at 7.5" in command("laws").out
    assert "tepaks-1958/used-steel" in command("fits").out


def test_fit_then_predict(command):
    out = command("fit", FIELD / "russian.csv", *FLAGS, "--out", "main.json").out
    for words in ("cp1251", "semicolons", "л/с", "Rows used: 16 of 16", "0.611 mm"):
        assert words in out
    assert (
        command("fit", FIELD / "russian.csv", *FLAGS, "--json").out.encode()
        == Path("main.json").read_bytes()
    )
    found = json.loads(command("predict", "main.json", *FLAGS, "--flow", "180 m3/h", "--json").out)
    assert found["head_loss"] == pytest.approx(head_loss(0.05, 0.6108e-3), rel=1e-4)
    assert found["head_loss_prediction_interval"][0] < found["head_loss_confidence_interval"][0]
    assert "outside the range" in command("predict", "main.json", *FLAGS, "--reynolds", "1e7").out
    assert "Head loss = 0 m" in command("predict", "main.json", *FLAGS, "--flow", "0 L/s").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "missing.csv"], "no file missing.csv"),
        (["fit", "."], "cannot read"),
        (["fit", "tsagi-standin", "--law", "darcy"], "Unknown law"),
        (["fit", "tsagi-standin", "--fix", "alpha"], "NAME=VALUE"),
        (["fit", "tsagi-standin", "--length", "3 m"], "does not apply"),
        (["fit", "tsagi-standin", "--by", "colour"], "no column 'colour'"),
        (["fit", "tsagi-standin", "--out", "x.json", "--report", "x.json"], "two outputs"),
        (["fit", FIELD / "fanning.csv", "--out", "x.json"], "--fanning"),
        (["predict", "snip/glass", "--diameter", "0.2", "--reynolds", "1e5"], "no unit"),
        (["predict", "snip/glass", "--diameter", "0.2 m"], "--flow or --reynolds"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(command, arguments, words):
    done = command(*arguments, status=2)
    assert (done.out, done.err.replace("\n  ", " ").count("\n")) == ("", 1)
    assert words in done.err
    assert list(Path().iterdir()) == []


def test_an_input_is_never_overwritten(command):
    shutil.copy(FIELD / "clean.csv", "main.csv")
    Path("link.html").symlink_to("main.csv")
    assert (
        "is an input" in command("fit", "main.csv", *FLAGS, "--report", "link.html", status=2).err
    )
    assert Path("main.csv").read_bytes() == (FIELD / "clean.csv").read_bytes()


def test_one_output_that_fails_leaves_none(command):
    Path("file").touch()
    command(
        "fit",
        "shevelev-quadratic",
        "--law",
        "rough",
        "--out",
        "a.json",
        "--report",
        "file/a.html",
        status=2,
    )
    assert [path.name for path in Path().iterdir()] == ["file"]


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["predict", "snip/glass", *FLAGS, "--flow", "20 L/s"]],
    ids=["help", "predict"],
)
def test_light_commands_stay_light(arguments):
    run = [sys.executable, "-X", "importtime", "-m", "calib", *arguments]
    lines = subprocess.run(run, capture_output=True, text=True, check=True).stderr.splitlines()
    assert not {"lmfit", "pandas", "matplotlib"} & {line.split("|")[-1].strip() for line in lines}
