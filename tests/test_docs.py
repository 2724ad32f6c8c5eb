"""The pages' commands and code run, and print what the pages show."""

import re
import shlex
import shutil

import pytest

from calib.laws import registry
from calib.report.reference import laws_page, with_warnings
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_is_true(page, command, monkeypatch):
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))
    if page.name != "README.md":  # which starts from an empty folder
        shutil.copytree(ROOT / "examples", "examples")
    text, printed = page.read_text(encoding="utf-8"), ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        lines = block.replace("\\\n", "").splitlines()
        if language == "sh":
            runs = [
                shlex.split(line, comments=True)[1:] for line in lines if line.startswith("calib ")
            ]
            printed = "".join(command(*arguments).out for arguments in runs)
        elif language == "python":
            exec(block, {})
        elif language == "text":
            for line in lines:
                assert line.removesuffix("...") in printed
    for link in re.findall(r'(?:\]\(|src=")([^)#"]+)', text):
        assert (page.parent / link).exists()


def test_the_lists_of_laws_and_warnings_are_not_stale():
    laws, verdicts = (
        (ROOT / "docs" / name).read_text("utf-8") for name in ("laws.md", "verdicts.md")
    )
    assert (laws, verdicts) == (laws_page(), with_warnings(verdicts)), "run `make refresh`"
