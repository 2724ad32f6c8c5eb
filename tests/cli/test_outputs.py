"""Outputs that are not plain new files, and names that are not plain."""

import json
import os
import shutil
import stat
import subprocess
import sys
import threading

import pytest

from calib._files import shipped, write_files
from calib.data.advice import spell

MAIN = shipped("examples") / "main.csv"
RIG = ["--diameter", "200 mm", "--length", "850 m", "--temperature", "10 C"]
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's files")


@posix
def test_a_private_file_stays_private(tmp_path):
    (path := tmp_path / "fit.json").touch(0o600)
    write_files({path: "new"})
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)


@posix
def test_a_named_pipe_is_written_to_and_stays(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    got = []
    reader = threading.Thread(target=lambda: got.append(path.read_text()), daemon=True)
    reader.start()
    write_files({path: "through"})
    reader.join(10)
    assert got == ["through"]
    assert path.is_fifo()


@posix
def test_a_fit_can_go_to_standard_output():
    words = [sys.executable, "-m", "calib", "fit", MAIN, *RIG, "--out", "/dev/stdout"]
    printed = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert json.JSONDecoder().raw_decode(printed)[0]["format"] == "calib-fit"


@posix
def test_a_name_that_is_not_utf8(command, tmp_path):
    name = os.fsdecode(b"pr\xfcfung.csv")
    shutil.copy(MAIN, tmp_path / name)
    out = os.fsdecode(b"gr\xf6b.json")
    command("fit", name, *RIG, "--out", out, "--report", "report.html")
    assert "pr\ufffdfung" in json.dumps(
        json.loads((tmp_path / out).read_text()), ensure_ascii=False
    )


def test_cmd_gets_double_quotes(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert (
        spell(["--diameter", '6"', r"C:\my logs\a.csv"]) == r'--diameter "6""" "C:\my logs\a.csv"'
    )


@posix
def test_epanet_leaves_the_working_folder_alone(tmp_path):
    model, before = shipped("examples") / "village.inp", tmp_path.stat().st_mtime_ns
    words = [sys.executable, "-m", "calib", "network", "plan", model, "--tests", "1"]
    subprocess.run(words, cwd=tmp_path, capture_output=True, check=True)
    assert tmp_path.stat().st_mtime_ns == before
