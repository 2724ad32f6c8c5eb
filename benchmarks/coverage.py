"""How often do the 95% intervals hold the planted truth? Run with `make coverage`."""

import argparse
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

import lmfit
import numpy as np
import pandas as pd
from scipy.special import ndtr

import calib
from benchmarks.cases import CASES, GRAVITY, LENGTH, VISCOSITY, Case
from benchmarks.limits import enough_cover, finish, is_nominal
from calib.laws import get_law
from calib.predict import Fit

Hits = dict[tuple[str, str], float]  # by method and by what was covered
# The slower checks run on every nth trial. Those two are too slow to judge case by case.
EVERY = {"predictions": 10, "lmfit": 5, "bootstrap": 100, "bayes": 100}
POOLED = ("bootstrap", "bayes")
MOST_OPEN = 0.01  # of a case's trials: an open interval must not pass for a hit


def _held(low: float | None, high: float | None, truth: float) -> float:
    """An open interval is neither a hit nor a miss. It is counted apart."""
    return np.nan if pd.isna(low) or pd.isna(high) else float(low <= truth <= high)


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


def _trial(case: Case, table: pd.DataFrame, options: dict[str, Any], number: int) -> Hits:
    """The checks that take one experiment at a time."""
    hits = {}
    for method in (method for method, every in EVERY.items() if number % every == 0):
        if method == "lmfit":
            found = _plain_lmfit(table, case)
        elif method == "predictions":
            found = _predicted(calib.fit(table, case.law, seed=number, **options), case)
        else:
            fit = calib.fit(table, case.law, interval=method, seed=number, **options)
            found = {n: _held(*fit.parameters[n].interval, x) for n, x in case.truth.items()}
        hits |= {(method, name): hit for name, hit in found.items()}
    return hits


def study(index: int, numbers: range, seed: int = 0) -> pd.DataFrame:
    """A row for each experiment of a case: whether each method's interval held each truth."""
    case = CASES[index]
    made = [case.generate(np.random.default_rng([seed, index, number])) for number in numbers]
    hits = [_trial(case, *each, number) for each, number in zip(made, numbers, strict=True)]
    fleet = pd.concat([table.assign(Trial=f"t{i}") for i, (table, _) in enumerate(made)])
    for method in ("profile", "wald"):
        fits = calib.fit_by(fleet, "Trial", case.law, interval=method, **made[0][1]).to_frame()
        for own, row in zip(hits, fits.to_dict("records"), strict=True):
            for name, truth in case.truth.items():
                own[method, name] = _held(row[f"{name}_low"], row[f"{name}_high"], truth)
            own[method, "open"] = float(np.isnan([own[method, n] for n in case.truth]).any())
    found = pd.DataFrame(hits)
    return found.set_axis(pd.MultiIndex.from_tuples(found.columns), axis=1)


def _is_nominal(case: Case, percent: float) -> bool:
    return is_nominal(percent, may_exceed=0 in case.truth.values())


def meets_limits(case: Case, rates: pd.Series) -> bool:
    """Return whether the default interval of every parameter is closed and covers as it should."""
    covers = all(_is_nominal(case, 100 * rates["profile", name]) for name in case.truth)
    return covers and rates["profile", "open"] <= MOST_OPEN


def _row(case: Case, rates: pd.Series) -> str:
    def cell(method: str, *names: str) -> str:
        shares = [100 * rates[method, name] for name in names or case.truth]
        is_marked = method != "predictions"  # which have too few trials to mark a miss
        return ", ".join(
            f"**{x:.1f}**" if is_marked and not _is_nominal(case, x) else f"{x:.1f}" for x in shares
        )

    cells = [case.law, case.name, str(case.rows), cell("profile")]
    cells += [f"{100 * rates['profile', 'open']:.1f}", cell("predictions", "curve")]
    cells += [cell("predictions", "reading"), cell("wald"), cell("lmfit")]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", nargs="*", type=int, default=range(len(CASES)))
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    parser.add_argument("--into", type=Path, help="a page whose table is replaced")
    given = parser.parse_args()
    headers = ["Law", "Case", "Rows", "profile", "open", "its curve", "its new reading"]
    headers += ["wald", "lmfit"]
    lines = [f"| {' | '.join(headers)} |", "|---" * len(headers) + "|"]
    pooled: dict[str, list[float]] = {method: [] for method in (*POOLED, "predictions")}
    missed = []
    with ProcessPoolExecutor(given.jobs) as pool:
        arguments = given.cases, repeat(range(given.trials)), repeat(given.seed)
        for index, hits in zip(given.cases, pool.map(study, *arguments), strict=True):
            lines.append(_row(CASES[index], hits.mean()))
            print(lines[-1], flush=True)
            if not meets_limits(case := CASES[index], hits.mean()):
                missed.append(f"{case.law}, {case.name}, {case.rows} rows")
            for method, found in pooled.items():
                found += hits[method].stack().dropna().tolist()
    for method, found in pooled.items():
        print(f"{method}, over all cases: {100 * np.mean(found):.1f}% of {len(found)} intervals")
        if not enough_cover(sum(found), len(found)):
            missed.append(method)
    if given.into:
        table = "\n".join(lines) + "\n"
        page = given.into.read_text(encoding="utf-8")
        page = re.sub(r"\| Law \| Case \|.*\n(\|.*\n)*", lambda _: table, page, count=1)
        given.into.write_text(page, encoding="utf-8")
    finish(missed)


if __name__ == "__main__":
    main()
