"""The default interval on rigs whose meter, gauge, bore and thermometer are off.

    python -m benchmarks.calibration [--sets 1000] [--first-seed 0]

The readings are generated, and each set draws every calibration error anew. The fit is told
nothing of the instruments. The losses come from `benchmarks.cases`, and so not from calib.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from numpy.random import Generator

import calib
from benchmarks.instruments import PIPES, VISCOSITY, Pipe, one_gauge
from benchmarks.limits import finish, is_nominal

PLASTIC = Pipe(diameter=0.025, length=4.0, roughness=0.0015e-3, top_flow=0.0012, rows=12)
TUBE = Pipe(diameter=0.003, length=0.5, top_flow=4e-6, rows=10)  # laminar throughout
MOST_UNUSABLE = 3.0  # per cent of the tests
_PER_KELVIN = 0.029  # of water's kinematic viscosity at 10 °C, by the IAPWS formulations

Row = tuple[str, float, float, bool]  # a name, two per cents, and whether coverage may exceed 98%


def ordinary_calibration(random: Generator, pipe: Pipe) -> tuple[pd.DataFrame, Pipe]:
    """Return readings with 1% of scatter, and the true pipe.

    For the whole test the meter is off by 1%, the gauge by 0.5% and the bore by 0.5%.
    """
    meter, gauge, bore = random.normal(1, [0.01, 0.005, 0.005])
    true = replace(pipe, diameter=pipe.diameter * bore)
    flow = true.flows(4)
    return one_gauge(
        flow * meter, true.head(flow) * gauge * np.exp(random.normal(0, 0.01, len(flow)))
    ), true


def roughness(pipe: Pipe, seeds: range, law: str = "colebrook") -> tuple[float, float]:
    """Return the per cent of intervals that cover k_e, and of the fits that are unusable."""
    tables = (
        ordinary_calibration(np.random.default_rng(s), pipe)[0].assign(Set=f"s{s}") for s in seeds
    )
    fits = calib.fit_by(pd.concat(tables), "Set", law, **pipe.keywords).to_frame()
    low, high = (fits[end].to_numpy(float, na_value=np.nan) for end in ("k_e_low", "k_e_high"))
    covers = (low <= pipe.roughness) & (pipe.roughness <= high)
    return 100 * covers.mean(), 100 * np.mean(fits["verdict"] == "unusable")


def predictions(pipe: Pipe, seed: int) -> tuple[bool, bool]:
    """Return whether the loss is covered: of the tested pipe, and of one with the stated bore."""
    table, true = ordinary_calibration(np.random.default_rng(seed), pipe)
    fit, flow = calib.fit(table, **pipe.keywords), 0.7 * pipe.top_flow
    with warnings.catch_warnings(action="ignore", category=calib.RangeWarning):
        tested = fit.head_loss_interval(flow)
        other = fit.head_loss_interval(flow, pipe.diameter, pipe.length)
    # A smooth pipe's lower end is the truth itself, but for the rounding of the viscosity.
    pairs = (tested, true), (other, pipe)
    first, second = (
        low * (1 - 1e-4) <= each.head(np.array(flow)) <= high for (low, high), each in pairs
    )
    return bool(first), bool(second)


def laminar(seed: int) -> tuple[bool, bool]:
    """Return whether the interval of λ·Re covers 64, and whether the rig is said to be at fault."""
    random = np.random.default_rng(seed)
    meter, gauge, bore, viscosity = random.normal(1, [0.01, 0.005, 0.005, _PER_KELVIN])
    flow = TUBE.flows(4)
    loss = (
        128
        * VISCOSITY
        * viscosity
        * TUBE.length
        * flow
        / (np.pi * 9.80665 * (TUBE.diameter * bore) ** 4)
    )
    table = one_gauge(flow * meter, loss * gauge * np.exp(random.normal(0, 0.01, len(flow))))
    check = calib.fit(table, **TUBE.keywords).to_dict()["laminar"]
    return check["interval"][0] <= 64 <= check["interval"][1], check["verdict"] == "differs"


def rows(seeds: range) -> Iterator[Row]:
    pipes, some = {**PIPES, "plastic": PLASTIC}, seeds[: len(seeds) // 2]
    for name, pipe in pipes.items():
        yield f"k_e, {name}", *roughness(pipe, seeds), pipe is PLASTIC
    yield "k_e by `auto`, main", *roughness(PIPES["main"], some, "auto"), True
    for name in ("main", "plastic"):
        tested, other = 100 * np.mean(
            Parallel(-1)(delayed(predictions)(pipes[name], s) for s in some), axis=0
        )
        yield f"The loss of the tested pipe, {name}", tested, np.nan, name == "plastic"
        yield f"The loss of another pipe, {name}", other, np.nan, name == "plastic"
    covers, faulted = 100 * np.mean(Parallel(-1)(delayed(laminar)(s) for s in some), axis=0)
    yield "λ·Re of a laminar tube", covers, faulted, False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000, help="half as many of the slower ones")
    parser.add_argument("--first-seed", type=int, default=0)
    given, missed = parser.parse_args(), []
    print("| Interval | Covers | Called unusable, or at fault |\n|---|--:|--:|")
    for name, covers, faulted, may_exceed in rows(
        range(given.first_seed, given.first_seed + given.sets)
    ):
        print(
            f"| {name} | {covers:.1f}% | {'' if np.isnan(faulted) else f'{faulted:.1f}%'} |",
            flush=True,
        )
        if not is_nominal(covers, may_exceed) or faulted > MOST_UNUSABLE:
            missed.append(name)
    finish(missed)


if __name__ == "__main__":
    main()
