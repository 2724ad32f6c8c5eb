"""The app as a process of its own, and a user in a browser."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.support import ROOT

# What a browser does when a file is dragged in from the desktop.
DROP = """([selector, ...named]) => {
    const dataTransfer = new DataTransfer();
    for (let place = 0; place < named.length; place += 2) {
        const content = Uint8Array.from(named[place + 1], (letter) => letter.charCodeAt(0));
        dataTransfer.items.add(new File([content], named[place]));
    }
    const event = new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true });
    document.querySelector(selector).dispatchEvent(event);
}"""


def installed(*names):
    """The path of a browser that has one of these names."""
    if not (found := next(filter(None, map(shutil.which, names)), None)):
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_BROWSER") else pytest.skip
        stop(f"this test needs a browser: apt-get install {names[0]}")
    return found


@contextmanager
def running_app(folder, package=ROOT):
    """`folder` is its working folder, and holds its temporary one."""
    environment = {**os.environ, "TMPDIR": str(folder), "PYTHONPATH": str(package)}
    command = [sys.executable, "-m", "calib", "app", "--no-browser", "--port", "0"]
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            address, port = re.search(r"(http://\S+:(\d+)/)", process.stdout.readline()).groups()
            yield SimpleNamespace(address=address, port=int(port), folder=folder, process=process)
        finally:
            process.terminate()


class User:
    """One tab. It notes script errors, and stops and notes any request to another address."""

    def __init__(self, context, address):
        self.page, self.faults = context.new_page(), []
        self.page.set_default_timeout(180_000)  # a calibration on a busy machine
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("dialog", lambda dialog: (self.faults.append("dialog"), dialog.dismiss()))
        self.page.on("console", self._note_blocked)
        self.page.route(lambda url: not url.startswith(address), self._stop)
        self.page.goto(address)
        self.settle()

    def _note_blocked(self, message):
        if "Content Security Policy" in message.text:
            self.faults.append(message.text)

    def _stop(self, route):
        self.faults.append(route.request.url)
        route.abort()

    def settle(self):
        self.page.wait_for_selector('main:not([hidden])[aria-busy="false"]')

    def find(self, selector):
        return self.page.locator(f"main:not([hidden]) >> {selector}")

    def text(self, selector=".results"):
        self.settle()
        return self.find(selector).first.inner_text()

    def drop(self, path, name=None, on="main:not([hidden]) .results"):
        with self.page.expect_response("**/view/*"):
            self.page.evaluate(DROP, [on, name or path.name, path.read_bytes().decode("latin-1")])
        self.settle()

    def drop_together(self, *paths):
        named = [
            part for path in paths for part in (path.name, path.read_bytes().decode("latin-1"))
        ]
        with self.page.expect_response("**/view/fit"):
            self.page.evaluate(DROP, ["main:not([hidden]) .results", *named])
        self.page.wait_for_selector(f'.chips >> text="{paths[-1].name}"', state="attached")
        self.settle()

    def document(self):
        return self.page.evaluate("JSON.parse(sessionStorage.session).document")

    def fill(self, form, **texts):
        for keyword, text in texts.items():
            field = self.page.locator(f'[name="{form}.{keyword}"]')
            if not field.is_visible():
                field.locator("xpath=ancestor::details/summary").click()
            field.fill(text)
        field.blur()
        self.settle()

    def reload(self):
        self.page.reload()
        self.settle()

    def save_project(self):
        with self.page.expect_download() as arriving:
            self.press("Save project")
        return Path(arriving.value.path()).read_bytes()

    def value(self, name):
        return self.page.input_value(f'[name="{name}"]')

    def press(self, label):
        self.page.get_by_role("button", name=label).first.click()
        self.settle()

    def go(self, label):
        self.page.get_by_role("link", name=label).click()
        self.page.wait_for_selector(f'nav a[aria-current]:text("{label}")')
        self.settle()

    def downloads(self, view, report=True):
        """The files that a result offers, by name. A report is slow to draw."""
        files = {}
        for button in self.find(f'[data-view="{view}"] [data-download]').all():
            if not report and button.inner_text().startswith("Report"):
                continue
            with self.page.expect_download() as arriving:
                button.click()
            files[arriving.value.suggested_filename] = Path(arriving.value.path()).read_bytes()
        return files

    def check_command(self, view, command, report=True):
        """The command shown writes the files that were downloaded. Returns them."""
        files = self.downloads(view, report)
        arguments = shlex.split(self.text(f'[id="{view}.command"]'))[: None if report else -2]
        flags = ("--out", "--report", "--fit-file")
        outputs = [arguments[place + 1] for place, word in enumerate(arguments) if word in flags]
        for name in files.keys() - outputs:
            Path(name).write_bytes(files[name])
        command(*arguments[1:])
        assert outputs
        for name in outputs:
            assert Path(name).read_bytes() == files[name], name
        return files
