"""In a real browser: the screen, each download and the project agree. All rows are generated."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calib
from tests.app.support import User
from tests.support import FIELD, PIPE, ROOT, readings

EXAMPLES, FITS = ROOT / "examples", ("tepaks-1958/used-steel", "tepaks-1958/used-cast-iron")
SHEET_FIELDS = ("pipe.diameter", "pipe.skip_rows")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def workbook():
    with pd.ExcelWriter(path := Path("two.xlsx")) as book:
        readings().to_excel(book, sheet_name="North", index=False)
        readings(seed=1, diameter=0.25).to_excel(book, sheet_name="South", index=False)
    return path


def choose(user, name, value):
    user.page.select_option(f'[id="{name}"]', value)
    user.settle()


def reopened(user, context, app):
    Path("work.calib").write_bytes(user.save_project())
    (other := User(context, app.address)).drop(Path("work.calib"))
    return other


def at_once(user, name, text, button):
    """Type, and press a download's button before the page can be redrawn."""
    with user.page.expect_download() as arriving:
        user.page.evaluate(
            """([name, text, button]) => {
                const input = document.getElementsByName(name)[0];
                input.value = text;
                input.dispatchEvent(new Event("input", { bubbles: true }));
                document.getElementById(button).click();
            }""",
            [name, text, button],
        )
    return Path(arriving.value.path()).read_text()


def test_a_download_has_what_was_just_typed(user):
    choose(user, "source", "example:main.csv")
    fit = json.loads(at_once(user, "pipe.length", "425 m", "fit.file.0"))
    assert fit["options"]["length"] == "425 m"
    user.go("Use a fit")
    user.fill("use", flow="10 L/s")
    assert "37 L/s" in at_once(user, "use.flow", "37 L/s", "use.file.0")


def test_a_project_keeps_each_duty_sheet_comparison_and_example(user, context, app, workbook):
    user.drop(workbook)
    for sheet, bore in (("North", "200 mm"), ("South", "250 mm")):
        user.press(sheet)
        user.fill("pipe", **PIPE | {"diameter": bore})
    choose(user, "source", "example:main.csv")
    user.go("Compare laws")
    user.fill("compare", laws="colebrook\nblasius")
    user.press("Compare")
    ranked = user.text(".headline")
    user.go("Use a fit")
    choose(user, "use.fit", FITS[0])
    user.fill("use", flow="7 L/s", diameter="105 mm", length="1 km")
    choose(user, "use.fit", FITS[1])
    assert (user.value("use.flow"), user.value("use.length")) == ("7 L/s", "1 km")
    user.fill("use", flow="9 L/s")

    other = reopened(user, context, app)
    assert other.downloads("fit", False)["main.csv"] == (EXAMPLES / "main.csv").read_bytes()
    other.go("Compare laws")
    assert other.text(".headline") == ranked
    other.go("Use a fit")
    choose(other, "use.fit", FITS[0])
    assert other.value("use.flow") == "7 L/s"
    other.go("Calibrate a pipe")
    other.press("Go back to two.xlsx")
    assert other.value("pipe.diameter") == "250 mm"
    other.press("North")
    assert other.value("pipe.diameter") == "200 mm"


def test_each_sheet_has_its_own_fields(user, workbook):
    user.drop(workbook)
    assert "✓" not in user.text()
    user.fill("pipe", **PIPE)
    user.press("North")
    user.fill("pipe", skip_rows="3")
    north = user.text(".headline")
    user.press("South")
    assert [*map(user.value, SHEET_FIELDS)] == ["", ""]
    user.press("Use the settings of two.xlsx, North")
    assert [*map(user.value, SHEET_FIELDS)] == ["200 mm", ""]
    user.press("North")
    assert (user.value("pipe.skip_rows"), user.text(".headline")) == ("3", north)


def test_rows_and_second_files_stay_with_their_own_file(user):
    user.page.get_by_text("Or paste cells").click()
    for seed in (0, 1):
        user.page.fill("#cells", readings(seed=seed).to_csv(sep="\t", index=False))
        with user.page.expect_response("**/view/fit"):
            user.press("Use these cells")
        if not seed:
            user.fill("pipe", **PIPE, skip_rows="3")
    user.press("Use the settings of pasted.tsv")
    assert [*map(user.value, SHEET_FIELDS)] == ["200 mm", ""]
    user.drop_together(EXAMPLES / "station-flow.csv", EXAMPLES / "station-pressure.csv")
    assert user.value("pipe.second_log")
    user.drop(EXAMPLES / "station-flow.csv")
    assert not user.value("pipe.second_log")


def test_what_replaces_work_can_be_undone(user):
    calib.fit(readings(), **PIPE | {"length": "900 m"}).save("other.json")
    user.drop(FIELD / "clean.csv")
    user.fill("pipe", **PIPE, skip_rows="2")
    before = user.text(".headline")
    user.drop(Path("other.json"))
    user.press("Put its settings on the first page")
    user.find(".opening").wait_for()
    assert user.value("pipe.length") == "900 m"
    user.press("Undo")
    assert (user.value("pipe.skip_rows"), user.text(".headline")) == ("2", before)
    user.drop(ROOT / "tests/files/project-1.calib")
    assert user.text(".headline") != before
    user.press("Undo")
    assert user.text(".headline") == before


def test_an_error_goes_when_its_cause_does(user):
    choose(user, "source", "example:main.csv")
    user.go("Compare laws")
    user.fill("compare", laws="colebrok")
    user.press("Compare")
    assert "Unknown law" in user.text(".problem")
    user.fill("compare", laws="Colebrook-White\nblasius")
    assert "Unknown law" not in user.text()
    user.press("Compare")
    assert "olebrook" in user.text(".headline")
    Path("bad.calib").write_text("no")
    user.page.set_input_files("#project", "bad.calib")
    user.page.wait_for_selector("#alert")
    user.fill("compare", laws="")
    assert user.page.locator("#alert").is_hidden()


def test_a_run_outlasts_a_reload_and_a_copys_cancel(user, context, app):
    user.go("Calibrate a network")
    user.press("Try the example")
    user.press("Confirm the sensors and calibrate")
    user.reload()
    assert user.find("progress").is_visible()
    assert user.page.get_by_role("button", name="Cancel").first.is_visible()
    copy = User(context, app.address)
    copy.page.evaluate(
        "(kept) => addEventListener('pagehide', () => sessionStorage.session = kept)",
        user.page.evaluate("sessionStorage.session"),
    )
    copy.reload()
    copy.go("Calibrate a network")
    copy.page.evaluate("document.querySelector('[data-action=cancel][data-on=network]').click()")
    user.find(".headline").wait_for()
    assert "Replay model" in user.text()


def test_a_role_leaves_another_columns_unit(user):
    readings().set_axis(["A1", "B1"], axis=1).to_csv("bare.csv", index=False)
    user.drop(Path("bare.csv"))
    user.page.fill('[id="unit.B"]', "m")
    user.page.fill('[id="unit.A"]', "m3/s")
    choose(user, "role.A", "flow")
    assert user.page.input_value('[id="unit.B"]') == "m"
    choose(user, "role.B", "head_loss")
    assert user.value("pipe.columns") == "A1=flow:m3/s\nB1=head_loss:m"


@pytest.mark.parametrize("seed", [0, 1])
def test_any_work_is_saved_and_opened_whole(user, context, app, workbook, seed):
    random = np.random.default_rng(seed)

    def put(name, *texts):
        return lambda: user.page.evaluate(
            "(texts) => import('/static/page.js').then((page) => page.change(texts))",
            {name: str(random.choice(texts))},
        )

    actions = [
        lambda: user.drop(workbook),
        lambda: user.drop(FIELD / "clean.csv", random.choice(["a.csv", "b.csv"])),
        lambda: (user.drop(EXAMPLES / "village.inp"), user.go("Calibrate a pipe")),
        put("pipe.data", "example:hydrant.csv", ""),
        put("pipe.sheet", "North", "South", ""),
        put("pipe.diameter", "200 mm", "8 in", ""),
        put("pipe.skip_rows", "1", "2-4"),
        put("compare.laws", "colebrook\nblasius"),
        put("use.fit", *FITS, ""),
        put("use.flow", "7 L/s", "«λ»"),
        put("use.group", "P1"),
        put("network.validate_from", "24 h"),
        user.reload,
    ]
    for place in random.integers(len(actions), size=24):
        actions[place]()
        user.settle()
    other = reopened(user, context, app)
    assert len(user.document()["fields"]) > 3
    assert other.document() == user.document()
    assert other.save_project() == Path("work.calib").read_bytes()
    index = json.loads(zipfile.ZipFile("work.calib").read("project.json"))
    assert index["inputs"].keys() >= user.document()["files"].keys()


def test_a_project_of_the_second_version_opens(user):
    user.drop(ROOT / "tests/files/project-2.calib")
    assert float(user.text(".headline").split()[3]) == pytest.approx(0.6, rel=0.05)  # as planted
    user.press("Go back to two.xlsx")
    assert user.value("pipe.diameter") == "250 mm"


def test_a_valves_screens(user):
    user.drop(EXAMPLES / "valve.csv")
    user.fill("pipe", diameter="25 mm", temperature="20 degC", by="Opening")
    user.press("It is a valve")
    user.press("Open 50")
    assert "the rows with Opening = 50" in user.text(".opening")
    user.press("Back to every Opening")
    assert (user.value("pipe.by"), user.value("pipe.where")) == ("Opening", "")


def test_a_comparison_follows_the_groups_and_offers_a_typed_formula(user):
    choose(user, "source", "example:survey.csv")
    user.fill("pipe", by="Pipe")
    user.go("Compare laws")
    user.fill("compare", laws="blasius", formula="mine: f = c * Re^(-n)")
    user.press("Compare")
    user.find(".headline").wait_for()
    assert "--by Pipe" in user.text(".command")
    user.press("Fit mine")
    assert user.value("pipe.formula") == "mine: f = c * Re^(-n)"


def test_rows_at_rest_and_unread_rows_say_what_they_are(user):
    choose(user, "source", "example:hydrant.csv")
    user.find('tr[data-row="1"] td').first.click()
    assert "It is used" in user.text(".row-card")
    choose(user, "source", "example:main.csv")
    assert user.find("tr.unread").all_inner_texts()[0].split()[1:] == ["150", "-"]


def test_the_table_of_sensors_says_which_are_not_placed(user):
    user.go("Calibrate a network")
    for name in ("town.inp", "export.csv"):
        user.drop(EXAMPLES / "scada" / name)
    assert "Not placed: Estate meter" in user.text()
    user.page.get_by_label("Height of P_J31").fill("50 cm")
    user.page.get_by_label("Node or link of P_J12").fill("J999")
    user.fill("network", validate_from="24 h")
    assert "has no node 'J999'" in user.text("tr.unplaced")
    assert "P_J31" not in user.text(".problem")


def test_messages_suit_the_page(user):
    Path("photo.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0")
    readings().set_axis(["Flow (m3/s)", "X"], axis=1).to_csv("odd.csv", index=False)
    user.drop(Path("odd.csv"))
    seen = user.text()
    user.go("Compare laws")
    user.press("Compare")
    seen += user.text()
    user.go("Use a fit")
    assert "Calibrate a pipe" in user.text(".problem")
    for name in ("odd.csv", "photo.png"):
        user.drop(Path(name))
        assert "is not a fit file" in user.text(".problem")
    assert not any(word in seen for word in ("--", "head_loss", "calib-app"))


def test_a_sizes_report_says_what_the_screen_says(user):
    rough = readings()
    rough.iloc[:, 1] *= 30
    calib.fit(rough, **PIPE).save("rough.json")
    user.drop(Path("rough.json"))
    choose(user, "use.unknown", "diameter")
    choose(user, "use.sizes", "asme-40")
    user.fill("use", flow="200 L/s", head="10 m")
    report = user.downloads("use")["diameter.html"].decode()
    for words in ("Take ", "unusable", "rough.json"):
        assert words in user.text(".headline")
        assert words in report
