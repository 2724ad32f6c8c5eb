"""How often do the 95% intervals hold the planted truth? Run with `make coverage`."""

import argparse
import re
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path

import lmfit
import numpy as np
import pandas as pd
from rich.progress import track
from scipy.special import ndtr

import calib
from benchmarks.cases import CASES, GRAVITY, LENGTH, VISCOSITY, Case
from calib.laws import get_law
from calib.predict import Fit

# The slow methods run on every nth trial.
EVERY = {"profile": 1, "lmfit": 1, "wald": 4, "bootstrap": 4, "bayes": 20}


def _covered(fit: Fit, case: Case) -> dict[str, float]:
    """An open interval is neither a hit nor a miss. It is counted apart."""
    hits = {}
    for name, truth in case.truth.items():
        low, high = fit.parameters[name].interval
        hits[name] = np.nan if low is None or high is None else float(low <= truth <= high)
    hits["open"] = float(np.isnan(list(hits.values())).any())
    return hits


def _predicted(fit: Fit, case: Case) -> dict[str, float]:
    """At both ends and the middle of the range; a reading is on a new pipe where pipes differ."""
    reynolds, diameter = (
        np.geomspace(*case.reynolds, 3),
        np.geomspace(*np.take(case.diameters, [0, -1]), 3),
    )
    truth, spread = case.friction(reynolds, diameter), np.hypot(case.noise, case.between)
    with warnings.catch_warnings(action="ignore", category=calib.RangeWarning):
        low, high = fit.friction_factor_interval(reynolds, diameter)
        ends = np.log(fit.friction_factor_interval(reynolds, diameter, kind="prediction") / truth)
    return {
        "curve": float(np.mean((low <= truth * (1 + 1e-12)) & (truth <= high * (1 + 1e-12)))),
        "reading": float(np.mean(ndtr(ends[1] / spread) - ndtr(ends[0] / spread))),
    }


def _plain_lmfit(table: pd.DataFrame, case: Case) -> dict[str, float]:
    """±1.96 standard errors. It starts beside the truth, and misses if it gives no error."""
    diameter = table["Diameter (m)"].to_numpy()
    speed = table["Flow (m3/s)"].to_numpy() / (np.pi / 4 * diameter**2)
    friction = table["Head loss (m)"].to_numpy() * 2 * GRAVITY * diameter / (LENGTH * speed**2)
    law, parameters = get_law(case.law), lmfit.Parameters()
    for p in law.parameters:
        if p.name in case.truth:
            upper = p.upper * (diameter.min() if p.relative else 1)
            parameters.add(p.name, 1.05 * case.truth[p.name] or 1e-5, min=p.lower, max=upper)

    def residuals(trial: lmfit.Parameters) -> np.ndarray:
        values = {**trial.valuesdict(), **case.held}
        return np.log(friction / law.evaluate(speed * diameter / VISCOSITY, diameter, values))

    with np.errstate(invalid="ignore"):
        found = lmfit.minimize(residuals, parameters).params
    return {
        name: float(abs(found[name].value - truth) <= 1.96 * (found[name].stderr or -1))
        for name, truth in case.truth.items()
    }


def trial(
    index: int, number: int, methods: Sequence[str], seed: int = 0
) -> dict[tuple[str, str], float]:
    """Whether each method's interval held each truth, in one experiment of one case."""
    case = CASES[index]
    table, options = case.generate(np.random.default_rng([seed, index, number]))
    hits = {}
    for method in (method for method in methods if number % EVERY[method] == 0):
        if method == "lmfit":
            found = _plain_lmfit(table, case)
        else:
            fit = calib.fit(table, case.law, interval=method, seed=number, **options)
            found = _covered(fit, case) | (_predicted(fit, case) if method == "profile" else {})
        hits |= {(method, name): hit for name, hit in found.items()}
    return hits


def _row(case: Case, rates: pd.Series, methods: Sequence[str]) -> str:
    def cell(method: str, names: Sequence[str]) -> str:
        least, most = 92, 100 if 0 in case.truth.values() else 98
        if EVERY[method] > 1 or names == ["open"]:  # nothing to judge, or too few trials
            least, most = 0, 100
        shares = [round(100 * rates[method, name], 1) for name in names]
        return ", ".join(f"{x:.1f}" if least <= x <= most else f"**{x:.1f}**" for x in shares)

    cells = [
        cell("profile", list(case.truth)),
        cell("profile", ["open"]),
        cell("profile", ["curve"]),
        cell("profile", ["reading"]),
    ]
    cells += [cell(method, list(case.truth)) for method in methods if method != "profile"]
    return f"| {case.law} | {case.name} | {case.rows} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--others", nargs="*", default=list(EVERY)[1:], choices=list(EVERY)[1:])
    parser.add_argument("--cases", nargs="*", type=int, default=range(len(CASES)))
    parser.add_argument("--into", type=Path, help="a page whose table is replaced")
    given = parser.parse_args()
    methods = ["profile", *given.others]
    headers = ["Law", "Case", "Rows", "profile", "open", "its curve", "its new reading"]
    headers += given.others
    lines = [f"| {' | '.join(headers)} |", "|---" * len(headers) + "|"]
    with ProcessPoolExecutor() as pool:
        for index in track(given.cases, "Cases", transient=True):
            arguments = repeat(index), range(given.trials), repeat(methods), repeat(given.seed)
            rates = pd.DataFrame(pool.map(trial, *arguments, chunksize=20)).mean()
            lines.append(_row(CASES[index], rates, methods))
            print(lines[-1], flush=True)
    if given.into:
        table = "\n".join(lines) + "\n"
        page = given.into.read_text(encoding="utf-8")
        page = re.sub(r"\| Law \| Case \|.*\n(\|.*\n)*", lambda _: table, page, count=1)
        given.into.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
