"""Outputs are what their names say and spare the inputs; damaged fit files get a message."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import calib
from calib import network
from calib.predict import load
from tests.support import FIELD, FLAGS, PIPE, ROOT

FILES = ROOT / "tests/files"
DUTY = ["--flow", "50 L/s", "--diameter", "200 mm", "--length", "850 m"]
VILLAGE = ROOT / "examples/village.inp"


@pytest.mark.parametrize("line", [["pipe", "head", *DUTY, "--report"], ["export", "--out"]])
def test_a_group_of_a_file_protects_the_file(line, command):
    source = shutil.copy(FILES / "network-3.json", "cal.html")
    group = next(iter(network.load(source).parameters))
    *start, flag = line
    assert "input" in command(*start, f"{source}#{group}", flag, source, status=2).err
    assert Path(source).read_bytes() == (FILES / "network-3.json").read_bytes()


@pytest.mark.parametrize(
    "line",
    [
        ["fit", FIELD / "clean.csv", *FLAGS, "--report", "r.pdf"],
        ["fit", FIELD / "clean.csv", *FLAGS, "--out", "r.xlsx"],
        ["pipe", "head", FILES / "format-2.json", *DUTY, "--report", "r.docx"],
        ["network", "plan", VILLAGE, "--out", "r.xlsx"],
        ["network", "report", FILES / "network-3.json", "--report", "r.pdf"],
    ],
)
def test_a_name_that_says_another_format_is_refused(line, command, tmp_path):
    assert "must end" in command(*line, status=2).err
    assert not list(tmp_path.iterdir())


def test_so_it_is_from_python(tmp_path):
    fit = load(FILES / "format-2.json")
    with pytest.raises(calib.InputError, match=r"\.json"):
        fit.save(tmp_path / "fit.csv")


@pytest.mark.parametrize("ends", [{}, {"interval": [1e-4, 1e-2]}])
def test_an_edited_value_is_refused(ends, write):
    document = calib.fit(FIELD / "clean.csv", **PIPE).to_dict()
    document["parameters"]["k_e"] |= {"value": 2e-3, **ends}
    with pytest.raises(calib.InputError, match="edited or damaged"):
        load(write(json.dumps(document), "fit.json"))


def places(value, path=()):
    """The path to each key, and to the first item of each list and of each long table."""
    keys = list(value) if isinstance(value, dict) else range(len(value[:1]))
    for key in keys if len(keys) < 25 else keys[:1]:
        yield *path, key
        if isinstance(value[key], dict | list):
            yield from places(value[key], (*path, key))


@pytest.mark.parametrize("wrong", ["deleted", None, "x", []])
def test_no_edit_of_one_key_of_a_networks_file_is_a_traceback(wrong, write):
    from calib.report.network.wording import network_sections, opening

    text, refused = (FILES / "network-3.json").read_text("utf-8"), 0
    for *path, key in (every := list(places(json.loads(text)))):
        parent = document = json.loads(text)
        for step in path:
            parent = parent[step]
        parent[key] = wrong
        if wrong == "deleted":
            del parent[key]
        try:
            fit = network.load(write(json.dumps(document), "net.json"))
            opening(fit)
            network_sections(fit)
        except calib.InputError:
            refused += 1
    assert refused > len(every) / 3


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it stands for a full disk")
def test_a_full_disk_gives_one_message():
    with Path("/dev/full").open("w") as full:
        line = [sys.executable, "-m", "calib", "laws"]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "No space left" in done.stderr
