"""How well does a fit predict beyond the flows that it saw? Prints the tables of validation.md.

A pipe is fitted below a cut in Re, and its points above the cut are set against the 95% prediction
interval. The score is the interval score of ln λ: the width, plus 40 times any miss. Lower is
better, and neither a narrow nor a wide interval can win by itself.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import calib
from benchmarks.cases import EXACT
from benchmarks.limits import finish, is_nominal
from calib.data.catalogue import load_dataset
from calib.fitting.shapes.average import WallPrior, average_fit, shape_draws
from calib.laws.law import Floats
from calib.predict import Fit

MOST_SCORE = 16.0
USUAL_CUTS = (0.3, 0.5, 0.7)
# The constants among which the other pipes choose, when one pipe is left out.
PRIORS = [
    WallPrior(commercial, most_alpha, departures, memory, drift)
    for commercial, most_alpha, departures, memory, drift in product(
        (0.0, 0.2, 0.5),
        (2.0, 2.5),
        ((0.01,), (0.001, 0.003, 0.01, 0.03), (0.01, 0.02, 0.04)),
        (0.5, 1.0, 2.0),
        (0.0, 0.02, 0.04),
    )
]
GRAVITY, VISCOSITY, BORE, LENGTH = 9.80665, 1.3e-6, 0.2, 850.0


@dataclass(frozen=True)
class Trial:
    """A fit of one pipe below a cut, and the Re and λ of the points that it must predict."""

    pipe: int
    fit: Fit
    reynolds: Floats
    friction: Floats


@cache
def measured_pipes() -> list[tuple[Floats, Floats]]:
    """Re and λ of Nikuradse's six pipes and the two rough Superpipes."""
    pipes = [rows for _, rows in load_dataset("nikuradse").groups(["series"])]
    pipes += [load_dataset(name).usable() for name in ("superpipe-honed", "superpipe-steel")]
    return [(rows["reynolds"], rows["friction_factor"]) for rows in pipes]


def trials(
    law: str, cuts: Sequence[float] = USUAL_CUTS, reach: tuple[float, float] = (1, 3)
) -> Iterator[Trial]:
    """`cuts` are quantiles of Re, and `reach` the multiples of a cut between which to predict."""
    for pipe, (reynolds, friction) in enumerate(measured_pipes()):
        for cut in np.quantile(reynolds, cuts):
            seen = reynolds <= cut
            ahead = (reynolds > reach[0] * cut) & (reynolds <= reach[1] * cut)
            # The later points have the same instruments, so their calibration errors cancel.
            table = pd.DataFrame({"Re": reynolds[seen], "λ": friction[seen]})
            fit = calib.fit(table, law, **EXACT)
            yield Trial(pipe, fit, reynolds[ahead], friction[ahead])


def scores(low: Floats, high: Floats, truth: Floats) -> Floats:
    """For each point, in per cent: whether it is covered, the width, and the score."""
    miss = np.maximum(np.log(low / truth), 0) + np.maximum(np.log(truth / high), 0)
    width = np.log(high / low)
    return 100 * np.column_stack([miss == 0, width, width + 40 * miss])


def judge(trial: Trial, fit: Fit | None = None) -> Floats:
    with warnings.catch_warnings(action="ignore", category=calib.RangeWarning):
        ends = (fit or trial.fit).friction_factor_interval(trial.reynolds, 1.0, kind="prediction")
    return scores(*ends, trial.friction)


def with_prior(fit: Fit, prior: WallPrior) -> Fit:
    """The same fit of `auto`, averaged under other constants."""
    average, document = average_fit(fit._calibration.fitted, prior), fit.to_dict()
    for name, value in average.values.items():
        no_ends = {"interval": [None, None], "repeatability": [None, None]}
        document["parameters"][name] |= {"value": value, **no_ends}
    document["uncertainty"]["shapes"] = shape_draws(average.draws, prior)
    return Fit(document)


def with_each_pipe_left_out() -> Floats:
    """Each pipe's points, under the constants that score best on the other seven pipes."""
    fitted = list(trials("auto"))
    pipe = np.concatenate([np.full(len(trial.reynolds), trial.pipe) for trial in fitted])
    results = np.array(
        [np.vstack([judge(t, with_prior(t.fit, prior)) for t in fitted]) for prior in PRIORS]
    )
    best = np.array([results[:, pipe != own, 2].mean(axis=1).argmin() for own in np.unique(pipe)])
    return results[best[pipe], np.arange(len(pipe))]


def measured_table() -> tuple[list[list[str]], bool]:
    """The rows, and whether the target is met."""

    def points(law: str, **how: Sequence[float]) -> Floats:
        return np.vstack([judge(trial) for trial in trials(law, **how)])

    results = {
        "`auto`": points("auto"),
        "`auto`, each pipe left out of the choice of constants": with_each_pipe_left_out(),
        "`auto`, cuts at 20, 40, 60 and 80%": points("auto", cuts=(0.2, 0.4, 0.6, 0.8)),
        "`auto`, 3 to 10 times the cut": points("auto", reach=(3, 10)),
        "`colebrook`": points("colebrook"),
        "`mikhailov`": points("mikhailov"),
    }
    rows = []
    for label, found in results.items():
        covered, width, score = found.mean(axis=0)
        rows.append([label, str(len(found)), f"{covered:.1f}%", f"{width:.1f}%", f"{score:.1f}"])
    covered, _, score = results["`auto`"].mean(axis=0)
    return rows, is_nominal(covered, may_exceed=True) and score <= MOST_SCORE


def mikhailov_wall(alpha: float) -> Callable[[Floats, float], Floats]:
    """His law by plain iteration, which shares no code with the product."""

    def friction(reynolds: Floats, relative: float) -> Floats:
        root = np.full(len(reynolds), 7.0)
        for _ in range(60):
            plus = relative * reynolds / root / np.sqrt(8)
            root = 1.14 - 2 * np.log10(relative * (np.exp(-7.5 * alpha / plus) + 3.3 / plus))
        return root**-2

    return friction


def cheng_wall(reynolds: Floats, relative: float) -> Floats:
    """Cheng's law of sand, which is not one of the shapes that `auto` averages over."""
    smooth = 1 / (1 + (reynolds * relative / 160) ** 2)
    root = (1.8 * np.log10(reynolds / 6.8)) ** smooth * (2 * np.log10(3.7 / relative)) ** (
        1 - smooth
    )
    return root**-2


WALLS = {
    "Commercial, α = 0": mikhailov_wall(0.0),
    "α = 0.5": mikhailov_wall(0.5),
    "α = 1.25": mikhailov_wall(1.25),
    "Cheng's sand": cheng_wall,
}


def generated_rig(
    wall: Callable[[Floats, float], Floats], random: np.random.Generator, gauge_zero: float = 0.0
) -> tuple[pd.DataFrame, float, Floats, Floats]:
    """16 flows and losses with 1.5% of scatter, k_e, and two new flows with their losses.

    k_e/D is drawn from 1e-4 to 1e-2, and the highest Re from 1e5 to 1e6. The new flows are two and
    three times the highest. `gauge_zero` is the zero's spread, as a share of the highest loss.
    """
    relative, top = 10 ** random.uniform(-4, -2), 10 ** random.uniform(5, 6)
    reynolds = np.append(np.linspace(top / 6, top, 16), [2 * top, 3 * top])
    speed = reynolds * VISCOSITY / BORE
    head = wall(reynolds, relative) * LENGTH / BORE * speed**2 / (2 * GRAVITY)
    head *= np.exp(random.normal(0, 0.015, len(head)))
    flow, zero = speed * np.pi / 4 * BORE**2, random.normal(0, gauge_zero * head[15])
    table = pd.DataFrame({"Flow (m3/s)": flow[:16], "Head loss (m)": head[:16] + zero})
    return table, relative * BORE, flow[16:], head[16:]


def generated_results(wall: str, count: int, gauge_zero: float = 0.0) -> Floats:
    """The means of `scores`, and the per cent of the intervals of k_e that hold the truth."""
    random, found = np.random.default_rng(0), []
    for _ in range(count):
        table, k_e, flow, head = generated_rig(WALLS[wall], random, gauge_zero)
        fit = calib.fit(table, "auto", diameter=BORE, length=LENGTH, viscosity=VISCOSITY, **EXACT)
        with warnings.catch_warnings(action="ignore", category=calib.RangeWarning):
            ends = fit.head_loss_interval(flow, BORE, LENGTH, VISCOSITY, kind="prediction")
        low, high = fit.parameters["k_e"].interval
        found.append([*scores(*ends, head).mean(axis=0), 100 * (low <= k_e <= high)])
    return np.mean(found, axis=0)


def generated_table(count: int) -> tuple[list[list[str]], list[str]]:
    """Return the table's rows, and the walls on which too few intervals cover the truth."""
    cases = {wall: (wall, 0.0) for wall in WALLS}
    cases["α = 1.25, with a gauge's zero"] = "α = 1.25", 0.005
    rows, missed = [], []
    for label, (wall, zero) in cases.items():
        covered, width, score, roughness = generated_results(wall, count, zero)
        rows.append(
            [label, f"{covered:.0f}%", f"{width:.0f}%", f"{score:.0f}", f"{roughness:.0f}%"]
        )
        if not is_nominal(min(covered, roughness), may_exceed=True):
            missed.append(label)
    return rows, missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, default=200, help="generated rigs for each wall")
    parser.add_argument("--into", type=Path, help="a page whose two tables are replaced")
    given = parser.parse_args()
    measured, met = measured_table()
    generated, missed = generated_table(given.rigs)
    tables = {
        "| Measured pipes | Points | Covered | Mean width | Score |": measured,
        "| Generated wall | Covered | Mean width | Score | k_e covered |": generated,
    }
    for header, rows in tables.items():
        lines = [header, "|---|--:|--:|--:|--:|", *(f"| {' | '.join(row)} |" for row in rows)]
        print(table := "\n".join(lines) + "\n")
        if given.into:
            page = given.into.read_text(encoding="utf-8")
            page = re.sub(rf"{re.escape(header)}\n(\|.*\n)*", table, page, count=1)
            given.into.write_text(page, encoding="utf-8")
    finish(missed if met else ["the measured pipes", *missed])


if __name__ == "__main__":
    main()
