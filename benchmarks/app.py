"""How soon the app redraws in Chromium after a change, on generated rows. Run with `make bench`."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

from calib.laws import colebrook
from tests.app.support import User, running_app
from tests.support import GRAVITY, PIPE, WATER

SECONDS, MOST_POINTS = 0.3, 20_000
# From the last key, with the field still in focus, to the frame that shows the new headline.
TYPE_AND_WAIT = """async (text) => {
    const headline = () => document.querySelector(".headline").textContent;
    const field = document.getElementById("pipe.length"), before = headline();
    const start = performance.now();
    field.value = text;
    field.dispatchEvent(new Event("input", { bubbles: true }));
    while (headline() === before) await new Promise(requestAnimationFrame);
    return performance.now() - start;
}"""


def write_rows(path: Path, count: int) -> None:
    random = np.random.default_rng(0)
    speed = random.uniform(0.4, 2.3, count)
    loss = colebrook(speed * 0.2 / WATER.nu, 3e-3) * 850 / 0.2 * speed**2 / (2 * GRAVITY)
    rows = {"Flow (L/s)": 10 * np.pi * speed, "Head loss (m)": loss * random.normal(1, 0.01, count)}
    pd.DataFrame(rows).to_csv(path, index=False, float_format="%.4f")


def redraws(user: User, path: Path, changes: int) -> list[float]:
    """The seconds from each change of the length to the new headline on the page."""
    user.page.set_default_timeout(300_000)
    with user.page.expect_response("**/view/fit"):
        user.page.set_input_files('[id="pipe.data"]', path)
    user.fill("pipe", **PIPE)
    user.find(f'p:has-text("rows of {path.name}")').wait_for()
    times = []
    for step in range(changes):
        user.settle()
        times.append(user.page.evaluate(TYPE_AND_WAIT, f"{900 + 50 * step} m") / 1000)
    user.settle()
    return times


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as name,
        running_app(folder := Path(name)) as app,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        user = User(browser.new_context(), app.address)
        write_rows(folder / "few.csv", 100)
        seconds = float(np.median(redraws(user, folder / "few.csv", 9)))
        print(f"100 rows: {seconds:.2f} s")
        write_rows(folder / "many.csv", 10**6)
        (slow,), points = redraws(user, folder / "many.csv", 1), user.find("circle").count()
        print(f"A million rows: {slow:.0f} s. {user.text('figcaption')}")
    missed = seconds > SECONDS or points > MOST_POINTS
    sys.exit(f"Missed: the limits are {SECONDS} s and {MOST_POINTS} points." if missed else 0)


if __name__ == "__main__":
    main()
