"""In a real browser: the app never mixes two pipes, and loses nothing. All rows are generated."""

import io
import json
import zipfile
from pathlib import Path

import pytest

import calib
from calib.app import project
from calib.app.tab import Tab
from tests.app.support import User
from tests.support import FIELD, PIPE, ROOT, head_loss, readings

LABELLED = ROOT / "examples/sheets/rig-above-table.csv"  # its A1 gives 25 mm; planted: 0.15 mm
RELEASED = ROOT / "tests/files/project-1.calib"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def answer(user):
    return float(user.text(".headline").split("= ")[1].split()[0])


def test_what_was_typed_belongs_to_its_file(user):
    user.drop(first := FIELD / "outliers.csv")
    user.fill("pipe", **PIPE | {"diameter": "27 mm"})
    user.page.locator("summary", has_text="What to fit").first.click()
    user.page.get_by_label("Leave out the outliers").first.check()
    user.settle()  # or the drop would take this change's answer for its own
    user.drop(LABELLED)
    assert (user.value("pipe.diameter"), "--robust" in user.text(".command")) == ("", False)
    assert answer(user) == pytest.approx(0.15, rel=0.05)
    user.fill("pipe", diameter="27 mm")
    assert "Not used: you typed 27 mm" in user.text(".found")
    assert "Verdict: good" not in user.text()
    user.drop(first)
    assert user.value("pipe.length") == "850 m"
    assert user.page.is_checked('[name="pipe.robust"]')


def test_another_file_of_the_same_name_takes_the_settings_only_when_asked(user, write):
    user.drop(write(readings().to_csv(index=False)))
    user.fill("pipe", **PIPE)
    user.drop(write(readings(noise=0.003).to_csv(index=False)))
    assert "Fill in: Bore" in user.text(".problem")
    user.press("Use the settings of data.csv")
    assert answer(user) == pytest.approx(0.6, rel=0.03)


def test_a_fit_is_used_with_its_own_rig_and_fittings(user):
    table = readings(noise=0.001)
    table.iloc[:, 1] += 40 * (table.iloc[:, 0] / 0.0314159) ** 2 / (2 * 9.80665)
    calib.fit(table, **PIPE, minor_loss=40).save("mill-lane.json")
    user.drop(LABELLED)
    user.go("Use a fit")
    user.fill("use", flow="1 L/s", length="2 m")
    assert "From rig-above-table.json" in user.text("#use\\.byline")
    user.drop(Path("mill-lane.json"))
    assert user.value("use.length") == ""
    user.fill("use", flow="50 L/s")
    whole = head_loss(0.05) + 40 * (0.05 / 0.0314159) ** 2 / (2 * 9.80665)
    assert answer(user) == pytest.approx(whole, rel=0.005)
    for words in ("From mill-lane.json", "Bore 200 mm", "Length 850 m", "Σζ 40"):
        assert words in user.text("#use\\.byline")


def test_a_reload_and_back_lose_nothing(user, app):
    user.drop(FIELD / "clean.csv")
    user.fill("pipe", **PIPE, skip_rows="3")
    before = user.text()
    user.go("Compare laws")
    user.fill("compare", laws="colebrook\nblasius")
    user.press("Compare")
    ranked = user.text(".headline")
    user.reload()
    assert user.text(".headline") == ranked
    user.page.go_back()
    user.find(".opening").wait_for()
    assert user.text() == before
    user.page.goto(f"{app.address}static/icon.svg")
    user.page.go_back()
    assert user.text() == before
    assert "clean.csv" in user.text(".chips")


def test_a_project_opens_to_the_same_bytes(user, context, app):
    user.drop(FIELD / "outliers.csv")
    user.fill("pipe", **PIPE, skip_rows="3", heading="Mill Lane", units="us")
    files = user.downloads("fit")
    assert b"<h1>Mill Lane</h1>" in files["outliers.html"]
    user.go("Calibrate a network")
    for name in ("village.inp", "village.csv"):
        user.drop(ROOT / "examples" / name)
    user.press("Use the model's tags")
    user.press("Confirm the sensors and calibrate")
    user.find(".opening").wait_for()
    calibrated = user.downloads("network", report=False)
    Path("work.calib").write_bytes(saved := user.save_project())
    assert zipfile.ZipFile("work.calib").read("results/pipe.json") == files["outliers.json"]

    other = User(context, app.address)
    other.fill("pipe", minor_loss="9")
    other.drop(Path("work.calib"))
    assert other.downloads("fit") == files
    assert other.save_project() == saved
    other.go("Calibrate a network")
    assert other.downloads("network", report=False) == calibrated


def test_a_project_of_the_first_version_opens(user):
    user.drop(RELEASED)
    assert answer(user) == pytest.approx(0.6, rel=0.05)  # as planted in examples/main.csv
    assert user.value("pipe.heading") == "A generated main"


def changed(members=None, method=zipfile.ZIP_DEFLATED, **keys):
    with zipfile.ZipFile(RELEASED) as old, zipfile.ZipFile(new := io.BytesIO(), "w", method) as out:
        content = {name: old.read(name) for name in old.namelist()} | (members or {})
        content["project.json"] = json.dumps(json.loads(content["project.json"]) | keys)
        for name, each in content.items():
            out.writestr(name, each)
    return new.getvalue()


def unpacked(tmp_path, content):
    (path := (tab := Tab(tmp_path / "tab")).new_file("work.calib")).write_bytes(content)
    return project.unpack(tab, path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"version": 3}, "later version"),
        ({"format": "other"}, "not a project"),
        ({"fields": []}, "not a project"),
        ({"fields": {"pipe.length": 850}}, "not a project"),
        ({"fields": {"pipe.law": "gone"}}, "does not know pipe.law = gone"),
        ({"fields": {"pipe.out": "x"}}, "does not know pipe.out"),
        ({"fields": {"pipe.second_log": "flows.csv"}}, "does not know pipe.second_log"),
        ({"files": {"pipe.data": ["missing.csv"]}}, "damaged"),
        ({"files": {"network.logs": ["a"] * 201}, "members": {"a": bytes(2**20)}}, "201 MB"),
        ({"method": zipfile.ZIP_BZIP2}, "not a project"),
    ],
)
def test_a_bad_project_is_refused_with_its_cause(tmp_path, changes, words):
    with pytest.raises(calib.InputError, match=words):
        unpacked(tmp_path, changed(**changes))


def test_a_member_cannot_choose_its_folder_and_a_cut_file_is_refused(tmp_path):
    found = unpacked(
        tmp_path, changed({"../../out.csv": "1"}, files={"pipe.data": ["../../out.csv"]})
    )
    assert [each.name for each in found.files.values()] == ["out.csv"]
    assert [path.parent.parent.name for path in tmp_path.rglob("out.csv")] == ["tab"]
    with pytest.raises(calib.InputError, match="damaged"):
        unpacked(tmp_path, RELEASED.read_bytes()[:-30])


def test_a_saved_result_that_differs_is_said_and_kept(user):
    Path("old.calib").write_bytes(changed({"results/pipe.json": "{}"}))
    user.drop(Path("old.calib"))
    assert "computed afresh" in user.text(".problem")
    assert user.downloads("fit", report=False)["main-saved.json"] == b"{}"


def test_the_page_speaks_of_fields_and_not_of_flags(user):
    user.drop(FIELD / "outliers.csv")
    user.fill("pipe", **PIPE, formula="hf = 10.67 L Q^1.852 / (C^1.852 D^4.87)")
    assert "Coefficient C = " in user.text(".headline")
    words = user.page.evaluate("document.body.textContent").replace(user.text(".command pre"), "")
    assert "--" not in words
    assert user.page.locator('optgroup[label="Water alone"] >> text=Hazen-Williams').count() == 1
