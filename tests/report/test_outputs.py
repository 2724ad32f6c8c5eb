import csv
import json
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

from calib.predict import Estimate
from calib.predict.display import interval_text, value_text
from tests.support import FIELD, FLAGS, ROOT, readings

NAMES = ["=1+1", "<script>alert(1)</script>", r"$\frac$ [/bold]", "-5"]


@pytest.fixture
def awkward(write):
    table = pd.concat(readings(6, seed=i).assign(Pipe=name) for i, name in enumerate(NAMES))
    return write(table.assign(**{"<b>note": "\x1b[2J"}).to_csv(index=False), "a&b.csv")


def test_users_text_stays_text_in_pages_and_the_terminal(command, awkward):
    for by in ([], ["--by", "Pipe"]):
        out = command("fit", awkward, *FLAGS, *by, "--report", "page.html").out
        page = Path("page.html").read_text(encoding="utf-8")
        assert "<script" not in page
        assert "&lt;b&gt;note" in page
        assert "a&amp;b.csv" in page
    assert all(name in out for name in NAMES)


def test_users_text_stays_text_in_tables(command, awkward):
    for ending in ("csv", "xlsx", "json"):
        command("fit", awkward, *FLAGS, "--by", "Pipe", "--out", f"table.{ending}")
    cells = [row[0] for row in openpyxl.load_workbook("table.xlsx").active.iter_rows(min_row=2)]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in NAMES]
    rows = list(csv.DictReader(Path("table.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["Pipe"] for row in rows] == ["'=1+1", *NAMES[1:]]
    groups = json.loads(Path("table.json").read_bytes())["groups"]
    assert [group["group"]["Pipe"] for group in groups] == NAMES
    assert float(rows[0]["k_e"]) == pytest.approx(groups[0]["fit"]["parameters"]["k_e"]["value"])


@pytest.mark.parametrize(
    ("arguments", "pictures", "words"),
    [
        ([FIELD / "offset.csv", *FLAGS, "--free", "head_offset"], 5, "Hazen-Williams"),
        ([FIELD / "below-smooth.csv", *FLAGS], 4, "less than a perfectly smooth"),
        (["shevelev-quadratic", "--law", "rough"], 2, "--by material"),
        (["oregon-smooth", "--law", "prandtl-smooth"], 3, "18 of 59"),
        (
            [ROOT / "examples/survey.csv", *FLAGS[2:], "--by", "year", "--where", "Pipe=North"],
            11,
            "mm a year",
        ),
    ],
)
def test_a_report_is_self_contained(command, arguments, pictures, words):
    command("fit", *arguments, "--report", "page.html")
    page = Path("page.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == page.count("src=") == pictures
    assert words in page


@pytest.mark.parametrize(
    ("estimate", "value", "interval"),
    [
        (
            Estimate(6.1077e-4, "m", 6.8e-6, (5.9641e-4, 6.2538e-4), "fitted"),
            "0.6108 mm",
            "0.5964 to 0.6254",
        ),
        (Estimate(0.0, "m", None, (0.0, 1.235e-6), "at_bound"), "0 mm", "at most 0.0012"),
        (Estimate(3.0, "1", None, (None, None), "unidentified"), "undetermined", ""),
    ],
)
def test_no_digit_beyond_the_data(estimate, value, interval):
    assert (value_text("k_e", estimate), interval_text("k_e", estimate)) == (value, interval)
