"""calib export"""

import json
from pathlib import Path

import openpyxl
import pytest

STEEL = "tepaks-1958/used-steel"


def test_a_workbook_is_named_for_the_fit_and_replaces_nothing_unasked(command):
    assert "Wrote used-steel.xlsx" in command("export", STEEL, "--to", "excel").out
    names = openpyxl.load_workbook("used-steel.xlsx").sheetnames
    assert names == ["Head loss", "Friction factor", "Coefficients"]
    Path("used-steel.xlsx").write_text("measurements")
    assert "--out" in command("export", STEEL, "--to", "excel", status=2).err
    assert Path("used-steel.xlsx").read_text() == "measurements"
    command("export", STEEL, "--out", "used-steel.xlsx")
    assert openpyxl.load_workbook("used-steel.xlsx").sheetnames == names


def test_latex_is_printed_or_written(command):
    law = ["export", "colebrook", "--fix", "k_e=0.1 mm", "--to", "latex"]
    printed = command(*law).out
    assert r"k_{e} &= 0.1\,\mathrm{mm}" in printed
    assert json.loads(command(*law, "--json", "--out", "law.tex").out)["latex"] == printed
    assert Path("law.tex").read_text(encoding="utf-8") == printed


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--to excel or --to latex"),
        (["--to", "word"], "--to excel or --to latex"),
        (["--to", "latex", "--out", "fit.json"], "must end in .tex"),
    ],
)
def test_bad_flags(command, flags, words):
    assert words in command("export", STEEL, *flags, status=2).err
    assert not list(Path().iterdir())
