"""A pipe, in a real browser: from a dropped sheet to files equal to the command's."""

import json
import shutil
from pathlib import Path

import pytest

from tests.app.support import User
from tests.support import FIELD, PIPE, ROOT, head_loss, readings

SHEETS = ROOT / "examples" / "sheets"
BENCH = {"diameter": "25 mm", "length": "4 m", "temperature": "20 degC"}  # planted: k_e 0.15 mm


def roughness(fit_file):
    return json.loads(fit_file)["parameters"]["k_e"]["value"]


def test_a_workbook_of_two_tables_gives_the_commands_files(user, command):
    user.drop(sheet := SHEETS / "side-by-side.xlsx")
    assert "2 tables" in user.text(".problem")
    user.find('td:text-is("0.7")').first.click()  # a cell of the first table
    user.fill("pipe", **BENCH)
    assert "The table is A2:B10" in user.text(".found")
    assert user.find("#role\\.A").input_value() == "flow"
    assert user.find("#unit\\.B").input_value() == "kPa"

    user.find('#chart\\.fit circle[data-row="3"]').first.click()
    assert "5.5798" in user.text(".row-card")
    user.press("Leave it out")
    shutil.copy(sheet, ".")
    files = user.check_command("fit", command)
    assert "--skip-rows 3 --table 1" in user.text(".command")
    assert roughness(files["side-by-side.json"]) == pytest.approx(1.5e-4, rel=0.05)
    assert json.loads(files["side-by-side.json"])["data"]["left_out"][0]["rows"] == [3]
    user.press("Put it back")
    assert "fitted to 8 rows" in user.text()


def test_a_stations_log_gives_the_commands_fit_file(user, command):
    flows, pressures = (ROOT / "examples" / f"station-{name}.csv" for name in ("flow", "pressure"))
    user.drop(Path(shutil.copy(flows, ".")))
    user.drop(Path(shutil.copy(pressures, ".")), on='[data-upload="pipe.second_log"]')
    user.fill("pipe", **PIPE, gauge_accuracy="0.5 % of 10 bar")
    assert "Where the uncertainty comes from" in user.text()
    files = user.check_command("fit", command, report=False)
    assert roughness(files["station-flow.json"]) == pytest.approx(6e-4, rel=0.1)  # as planted


def test_columns_are_corrected_by_clicking_and_by_a_formula(user, write):
    rows = readings(noise=0.002)
    lines = [f"{flow * 400:.5f},{loss / 0.3048:.5f}" for flow, loss in rows.to_numpy()]
    user.drop(write("\n".join(["Counter,Gauge", *lines])))
    user.fill("pipe", **PIPE)
    user.find("#unit\\.B").fill("ft")
    user.find("#role\\.B").select_option("head_loss")
    user.find("#formula summary").click()
    user.find("#formula\\.text").fill("{Counter} * * 2.5")
    user.find("#formula\\.unit").fill("L/s")
    user.press("Add")
    assert "^" in user.text(".problem pre")
    user.press("Undo {Counter}")
    user.find("#formula\\.text").fill("{Counter} * 2.5")
    user.press("Add")
    assert roughness(user.downloads("fit", report=False)["data.json"]) == pytest.approx(
        6e-4, rel=0.03
    )


def test_a_warnings_button_applies_its_advice(user):
    user.drop(FIELD / "outliers.csv")
    user.fill("pipe", **PIPE)
    (remedy := user.find('.opening [data-set]:text("Leave out the outliers")')).click()
    assert "--robust" in user.text(".command")
    assert remedy.count() == 0


def test_a_bad_file_is_explained_at_its_cell_and_loses_nothing(user, write):
    user.drop(good := write(readings().to_csv(index=False), "good.csv"))
    user.fill("pipe", **PIPE, skip_rows="2")
    user.drop(write("Flow (L/s),Head loss (m)\n10,1\n20,4\n25,5,6,2\n30,9\n40,16\n", "bad.csv"))
    assert user.text("td.at-fault") == "25"
    assert "line 4 has 4 fields" in user.text("tr:has(.at-fault) + tr")
    user.drop(write("\0\1\2", "worse.csv"))
    assert "worse.csv" in user.text(".problem")
    user.drop(good)
    assert "fitted to 15 rows" in user.text()


def test_a_doubt_is_asked_with_fields_and_no_button_applies_a_guess(user, write):
    table = readings().set_axis(["Flow (m3/s)", "Sensor"], axis=1)
    user.drop(write(table.to_csv(index=False)))
    assert "no column is recognised as head loss" in user.text(".problem")
    assert user.page.locator(".problem [data-set]").count() == 0
    assert "Fill in: Length" in user.text(".problem")
    user.fill("pipe", **PIPE, columns="2=head_loss:m")
    assert "Verdict: good" in user.text()


def test_an_examples_settings_do_not_outlive_it(user, write):
    user.fill("pipe", diameter="100 mm")
    user.find("#source").select_option("example:main.csv")
    assert "synthetic data" in user.text()
    user.find("#source").select_option("dataset:oregon-smooth")
    assert "rows of oregon-smooth (measured data)" in user.text()
    user.drop(write(readings().to_csv(index=False)))
    assert [user.value(f"pipe.{name}") for name in ("diameter", "length", "kind")] == [
        "100 mm",
        "",
        "",
    ]


def test_pasted_cells_are_compared_used_saved_and_opened_again(user, context, app, command):
    user.find(".paste summary").click()
    user.find("#cells").fill(readings(noise=0.003).to_csv(index=False, sep="\t"))
    with user.page.expect_response("**/view/fit"):
        user.press("Use these cells")
    user.fill("pipe", **PIPE)

    user.go("Compare laws")
    user.fill("compare", laws="colebrook\nblasius", formula="mine: f = c")
    user.press("Compare")
    assert "Use colebrook (" in user.text(".headline")
    assert b"mine" in user.check_command("compare", command)["pasted-laws.csv"]

    user.go("Use a fit")
    user.find("#use\\.unknown").select_option("flow")
    user.fill("use", head=f"{head_loss(0.05):.4f} m")
    answer = user.text(".headline")
    assert float(answer.split()[2]) == pytest.approx(50, rel=0.005)
    assert "95% interval" in answer
    user.check_command("use", command)

    other = User(context, app.address)  # a second tab starts with nothing
    assert "Drop your sheet" in other.text()
    other.drop(Path("pasted.json"))
    other.find("#use\\.unknown").select_option("flow")
    other.fill("use", head=user.value("use.head"))
    assert other.text(".headline") == answer
    other.press("Put its settings on the first page")
    assert other.value("pipe.length") == "850 m"


def test_it_works_by_keyboard_at_a_laptops_width(user):
    keys = user.page.keyboard

    def tab_to(name):
        for _ in range(80):
            keys.press("Tab")
            if user.page.evaluate("document.activeElement.id") == name:
                return
        pytest.fail(f"Tab does not reach {name}")

    tab_to("source")
    keys.press("ArrowDown")
    user.settle()
    tab_to("chart.fit")
    keys.press("ArrowRight")
    keys.press("ArrowRight")
    assert "Data row 2" in user.text(".row-card")
    keys.press("Enter")  # to the button
    keys.press("Enter")
    assert "Put it back" in user.text(".row-card")
    assert user.page.evaluate("document.activeElement.id") == "row.toggle"
    assert user.find(".results").evaluate("part => part.scrollWidth <= part.clientWidth")
    unnamed = """[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
        .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.id)"""
    assert user.page.evaluate(unnamed) == []


def test_names_and_headers_stay_text(user, write, command):
    markup = "<img src=x onerror=alert(1)>'\"$(a)"
    rows = readings().assign(**{markup: markup}).to_csv(index=False)
    user.drop(write(rows, name := f"-{markup}.csv"))
    user.fill("pipe", **PIPE)
    user.find("#role\\.C").select_option("ignore")
    assert name in user.text(".chips")
    assert markup in user.text(".grid")
    assert user.find('img[src="x"]').count() == 0
    user.check_command("fit", command, report=False)


def test_the_browser_is_refused_under_another_name_or_from_another_page(context, app):
    page = context.new_page()
    # Chromium itself resolves any name under localhost to this machine.
    assert page.goto(f"http://other.localhost:{app.port}/").status == 403
    elsewhere = f"http://localhost:{app.port}/elsewhere"
    page.route(elsewhere, lambda route: route.fulfill(body="<p>", content_type="text/html"))
    page.goto(elsewhere)
    with page.expect_navigation() as arriving:
        page.set_content(f'<form method="post" action="{app.address}open"><button>Go</button>')
        page.click("button")
    assert arriving.value.status == 403


def test_a_joint_fit_is_made_and_one_of_its_groups_is_used(user, command):
    user.drop(Path(shutil.copy(ROOT / "examples" / "survey.csv", ".")))
    user.fill("pipe", length="850 m", temperature="10 degC", where="year=2021", per="k_e=Pipe")
    assert 'over 2 values of "Pipe"' in user.text(".headline")
    files = user.check_command("fit", command, report=False)
    assert list(json.loads(files["survey.json"])["groups"]) == ["North", "South"]
    user.go("Use a fit")
    user.fill("use", flow="50 L/s")
    assert "Name one of its groups: North, South" in user.text()
    user.fill("use", group="North")
    assert "survey.json#North" in user.text()
