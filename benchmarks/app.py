"""How soon each page of the app answers in Chromium. `benchmarks.everyday` runs this."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

from benchmarks.everyday_jobs import EXAMPLES, grid_plan, hydrant_tests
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


def seconds_for(user: User, action: Callable[[], object]) -> float:
    """Return the time from the start of an action until the page has settled."""
    start = time.perf_counter()
    action()
    user.settle()
    return time.perf_counter() - start


def pipe_pages(user: User, folder: Path, rows: int) -> dict[str, float]:
    """Time the pages that fit a pipe, compare the laws and use the fit."""
    write_rows(path := folder / f"rows-{rows}.csv", rows)
    times = {"A changed length": float(np.median(redraws(user, path, 9)))}
    user.go("Compare laws")
    times["Compare laws"] = run_time(user, "Compare", "compare")
    user.go("Use a fit")
    times["Use a fit"] = seconds_for(user, lambda: user.fill("use", flow="40 L/s"))
    return times


def network_page(user: User, tests: int) -> dict[str, float]:
    """Time the calibration of the example's village to this many hydrant tests."""
    hydrant_tests(tests)
    user.go("Calibrate a network")
    user.drop(EXAMPLES / "village.inp")
    user.drop(Path("hydrants.csv"))
    user.press("Use the model's tags")
    return {"Calibrate a network": run_time(user, "Confirm the sensors and calibrate", "network")}


def plan_page(user: User, pipes: int) -> dict[str, float]:
    """Time the plan for a grid of this many pipes."""
    grid_plan(pipes)
    user.go("Calibrate a network")
    user.drop(Path("grid.inp"))
    return {"Plan hydrant tests": run_time(user, "Plan hydrant tests", "plan")}


def run_time(user: User, button: str, view: str) -> float:
    """Return the time from a press of the button until the run's result offers its files."""
    result = user.find(f'[data-view="{view}"] [data-download]').first
    return seconds_for(user, lambda: (user.press(button), result.wait_for()))


def measure(folder: Path) -> list[str]:
    """Print the table of times, and return the limits that are missed."""
    with running_app(folder) as app, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))

        def new_user() -> User:
            return User(browser.new_context(), app.address)

        small, large = (
            pipe_pages(new_user(), folder, rows)
            | network_page(new_user(), tests)
            | plan_page(new_user(), pipes)
            for rows, tests, pipes in ((100, 20, 200), (5000, 400, 2000))
        )
        print("\n| In the app | Small (s) | Large (s) |\n|---|--:|--:|")
        for name in small:
            print(f"| {name} | {small[name]:.2f} | {large[name]:.2f} |")
        write_rows(folder / "many.csv", 10**6)
        user = new_user()
        (slow,), points = redraws(user, folder / "many.csv", 1), user.find("circle").count()
        print(f"| A changed length, a million rows | | {slow:.1f} |")
    is_met = small["A changed length"] <= SECONDS and points <= MOST_POINTS
    return [] if is_met else [f"the app's limits of {SECONDS} s and {MOST_POINTS} points"]
