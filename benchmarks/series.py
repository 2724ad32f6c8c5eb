"""Why the series' variance comes from the jackknife, and not from a random level alone.

    python -m benchmarks.series [--sets 400]

Six generated pipes differ in one way at a time, and all are fitted as one. Our repeatability is set
beside that of a model with one random level for each pipe, which statsmodels' MixedLM fits to the
problem linearised at the truth. That model is given the five degrees of freedom of the six pipes.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import t
from statsmodels.regression.mixed_linear_model import MixedLM

import calib
from benchmarks.cases import mikhailov
from benchmarks.limits import finish, is_nominal

TRUTH, SIGMA, NOISE = {"k_e": 8e-4, "alpha": 1.0}, 7.5, 0.01
DIAMETERS, ROWS = (0.1, 0.125, 0.15, 0.2, 0.25, 0.3), 20
# The standard deviations between the pipes: of ln λ, of ln k_e and of ln α.
DIFFERENCES = {"level, by 2%": (0.02, 0, 0), "k_e, by 10%": (0, 0.1, 0), "α, by 20%": (0, 0, 0.2)}


def trial(differences: tuple[float, float, float], seed: int) -> list[bool]:
    """Return whether k_e and α are covered: by our intervals, and then by the random level's."""
    random = np.random.default_rng(seed)
    pipe = np.repeat(np.arange(len(DIAMETERS)), ROWS)
    reynolds, diameter = (
        np.tile(np.geomspace(1e4, 1e6, ROWS), len(DIAMETERS)),
        np.take(DIAMETERS, pipe),
    )
    level, of_k_e, of_alpha = random.normal(0, differences, (len(DIAMETERS), 3))[pipe].T

    def log_friction(of_k_e: object = 0.0, of_alpha: object = 0.0) -> np.ndarray:
        k_e, alpha = TRUTH["k_e"] * np.exp(of_k_e), TRUTH["alpha"] * np.exp(of_alpha)
        return np.log(mikhailov(reynolds, diameter, k_e, alpha, SIGMA))

    measured = log_friction(of_k_e, of_alpha) + level + random.normal(0, NOISE, len(pipe))
    table = pd.DataFrame({"Re": reynolds, "Darcy λ": np.exp(measured), "Diameter (m)": diameter})
    ours = calib.fit(table, "mikhailov", fix={"sigma": SIGMA}, kind="synthetic").parameters
    ends = [ours[name].repeatability for name in TRUTH]
    covers = [
        None not in end and end[0] <= x <= end[1]
        for end, x in zip(ends, TRUTH.values(), strict=True)
    ]

    at_truth, step = log_friction(), 1e-6
    jacobian = (
        np.column_stack([log_friction(step), log_friction(0, step)]) - at_truth[:, None]
    ) / step
    with warnings.catch_warnings(action="ignore"):  # of a variance that is estimated as zero
        theirs = MixedLM(measured - at_truth, jacobian, pipe).fit(method="powell")
    return covers + list(
        np.abs(theirs.fe_params) <= t.ppf(0.975, len(DIAMETERS) - 1) * theirs.bse_fe
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=400)
    seeds, missed = range(parser.parse_args().sets), []
    print(
        "| The pipes differ in | Ours: k_e | α | A random level: k_e | α |\n|---|--:|--:|--:|--:|"
    )
    for name, differences in DIFFERENCES.items():
        found = 100 * np.mean(Parallel(-1)(delayed(trial)(differences, s) for s in seeds), axis=0)
        print(f"| {name} | {' | '.join(f'{x:.1f}' for x in found)} |", flush=True)
        if not all(is_nominal(x, may_exceed=True) for x in found[:2]):
            missed.append(name)
    finish(missed)


if __name__ == "__main__":
    main()
