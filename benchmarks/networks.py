"""The network calibration's targets. Name the studies to run; by default, only `speed` runs.

Each prints a table for docs/validation.md, and the exit status says whether a target is missed.
The studies of field networks read them from CALIB_DATA_DIR/networks. Times are processor times.
"""

import argparse
import os
import resource
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import faulty_networks as faulty
from benchmarks import field_networks as field
from benchmarks import planted_networks as planted
from benchmarks.limits import enough_cover, finish
from benchmarks.planted_networks import DESIGNS, Design, network_path, noisy, plant
from calib import network

Line = tuple[list[str], bool]  # the cells of a table's row, and whether its target is met
FIRST_SEED = 3000  # the method was developed on seeds below this
# The shares of the trials in which a planted fault must be found, and a false one may be named.
LEAST_FOUND, MOST_FALSE = 0.8, 0.05
KENTUCKY = ("ky3", "ky5", "ky7", "ky10")
# For each: the design, and the limits in seconds and in gigabytes.
LARGE = {
    "ky4": (DESIGNS["ky4"], 10, 2),
    "Net6": (Design((0.8, 0.95, 0.75, 0.9, 0.85, 1.0), 30, 0.328, 24, ratios=True), 60, 2),
    "BWSN_Network_2": (
        Design((0.8, 0.95, 0.75, 0.9, 0.85, 1.0), 30, 0.328, 24, ratios=True),
        300,
        2,
    ),
}


def in_parallel(function: Callable[[int], Any], trials: int) -> list[Any]:
    with ProcessPoolExecutor(int(os.environ.get("CALIB_JOBS", 0)) or None) as pool:
        return list(pool.map(function, range(FIRST_SEED, FIRST_SEED + trials)))


def time_large(name: str) -> Line:
    design, seconds, gigabytes = LARGE[name]
    groups, truths, exact = plant(network_path(name), design)
    start, table = time.process_time(), noisy(exact, design.error, FIRST_SEED)
    fit = network.fit(
        network_path(name), table, groups, keep_ratios=design.ratios, kind="synthetic"
    )
    spent = time.process_time() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    entries = fit.to_dict()["parameters"]
    misses = [
        abs(entry["value"] / (entry["present"] if design.ratios else 1) / truths[group] - 1)
        for group, entry in entries.items()
        if entry["status"] == "fitted"
    ]
    errors = fit.metrics["head"]
    cells = [
        name,
        f"{len(groups):,}",
        f"{len(misses)} of {len(entries)}, within {max(misses, default=np.nan):.1%}",
        f"{errors['rms_before']:.2f} to {errors['rms_after']:.2f} m",
        f"{spent:.0f} s ({seconds})",
        f"{memory:.2f} GB",
    ]
    return cells, spent < seconds and memory < gigabytes


def speed(_: int) -> Iterator[Line]:
    yield ["Network", "Pipes", "Groups determined", "RMS", "Time (limit)", "Memory"], True
    for name in LARGE:
        with ProcessPoolExecutor(1) as pool:  # a process for each, so that its memory is its own
            yield pool.submit(time_large, name).result()


def minimum_trial(groups: int, seed: int) -> bool:
    """Whether the fit comes down to the noise of 0.1 m, as it does only at the right minimum."""
    factors = np.random.default_rng(seed).uniform(0.55, 1.1, groups)
    design = Design(tuple(factors), gauges=15, error=0.328, hours=24, ratios=True)
    members, _, exact = plant(network_path("Net3"), design)
    table = noisy(exact, design.error, seed, stated=True)
    fit = network.fit(network_path("Net3"), table, members, keep_ratios=True, kind="synthetic")
    return bool(fit.metrics["head"]["rms_after"] < 0.115)


def minima(trials: int) -> Iterator[Line]:
    yield ["Groups in Net3", "Plantings at the right minimum"], True
    for groups in (2, 4):
        found = sum(in_parallel(partial(minimum_trial, groups), trials))
        yield [str(groups), f"{found} of {trials}"], found >= trials * 39 / 40


def coverage_trial(name: str, case: str, seed: int) -> tuple[list[tuple[bool, bool]], bool]:
    """By group, whether it is determined and whether its interval holds; and any false suspect."""
    design, options, zones = DESIGNS[name], dict[str, Any](), dict[str, str]()
    is_wrong = case.startswith("demands")
    alter = planted.wrong_demands(zones, 0.1, seed) if is_wrong else None
    groups, truths, exact = plant(network_path(name), design, alter=alter)
    table = noisy(exact, design.error, seed, stated=case == "errors stated")
    if is_wrong:
        table = planted.with_offsets(table, 0.2, seed)
        options = {"free": ["demands", "offsets"], "zones": zones}
    fit = network.fit(network_path(name), table, groups, kind="synthetic", **options)
    ends = {group: fit.parameters[group].interval for group in truths}
    held = [
        (low is not None, (low or 0) < truths[g] < (high or 0)) for g, (low, high) in ends.items()
    ]
    return held, bool(fit.suspects)


def coverage(trials: int, cases: tuple[str, ...]) -> Iterator[Line]:
    yield ["Network", "Case", "Groups determined", "Coverage", "By group", "False suspects"], True
    for name in DESIGNS:
        for case in cases:
            results, suspects = zip(
                *in_parallel(partial(coverage_trial, name, case), trials), strict=True
            )
            known, held = np.sum(results, axis=0).T
            share = held.sum() / max(known.sum(), 1)
            each = (held / np.maximum(known, 1))[known >= trials / 2]
            cells = [
                name,
                case,
                f"{known.sum() / trials:.1f} of {len(known)}",
                f"{share:.1%}",
                f"{each.min():.1%} to {each.max():.1%}" if each.size else "",
                f"{sum(suspects)} in {trials}",
            ]
            yield cells, enough_cover(held.sum(), known.sum())


def fault_trial(name: str, kind: str, seed: int) -> str:
    """What became of the fault: "named" (perhaps as a rival), "another" was, or "none"."""
    design, names = DESIGNS[name], list[str]()
    if kind in ("shut", "source"):
        alter = planted.fault(kind, names, seed)
    else:
        alter = planted.wrong_demands({}, 0.1, seed)
    groups, _, exact = plant(network_path(name), design, alter=alter)
    table = planted.with_offsets(noisy(exact, design.error, seed), 0.2 * (not names), seed)
    suspects = network.fit(network_path(name), table, groups, kind="synthetic").suspects
    if any({suspect.id, *suspect.rivals} & set(names) for suspect in suspects):
        return "named"
    return "another" if suspects else "none"


def faults(trials: int) -> Iterator[Line]:
    yield ["Network", "Planted", "Named", "Another named", "None named"], True
    cases = {"shut": "a pipe shut", "source": "a source 1 m low", "": "demands and heights wrong"}
    for name in DESIGNS:
        for kind, label in cases.items():
            found = in_parallel(partial(fault_trial, name, kind), trials)
            named, another, none = map(found.count, ("named", "another", "none"))
            met = named >= LEAST_FOUND * trials if kind else another <= MOST_FALSE * trials
            yield [name, label, str(named), str(another), str(none)], met


def demands(trials: int) -> Iterator[Line]:
    yield ["Network", "Demands off by", "Groups determined", "Truth inside", "False suspects"], True
    for name in ("BWSN_Network_1", "KL", "L-TOWN", "RuralNetwork", "ky3", "Balerma", "Net3"):
        for error in (0.15, 0.0):
            held, suspects = zip(
                *in_parallel(partial(faulty.wrong_demands, name, error), trials), strict=True
            )
            every = np.concatenate(held).astype(int)
            cells = f"{len(every)} of {4 * trials}", str(sum(every)), f"{sum(suspects)} in {trials}"
            yield [name, f"{error:.0%}", *cells], enough_cover(sum(every), len(every))


def hydrants(trials: int) -> Iterator[Line]:
    yield (
        ["Readings of each", "Gauges", "Groups determined", "Truth inside", "False `demand_error`"],
        True,
    )
    for repeats, gauges in ((1, 1), (2, 1), (5, 1), (1, 4), (3, 4)):
        trial = partial(faulty.repeated_hydrants, repeats, gauges)
        covers, alarms = zip(*in_parallel(trial, trials), strict=True)
        every = np.concatenate(covers).astype(int)
        cells = f"{len(every)} of {3 * trials}", str(sum(every)), f"{sum(alarms)} in {trials}"
        met = enough_cover(sum(every), len(every)) and sum(alarms) <= 0.05 * trials
        yield [str(repeats), str(gauges), *cells], met


def tanks(trials: int) -> Iterator[Line]:
    yield ["Network", "Largest RMS", "Suspects"], True
    for name in faulty.public_models():
        try:
            found = list(filter(None, in_parallel(partial(faulty.driven_by_tanks, name), trials)))
        except Exception as error:
            # Some of these files are broken on purpose, and EPANET's toolkit then raises a bare
            # Exception. Any other error comes from calib.
            yield [name, f"not run: {str(error)[:60]}", ""], type(error) is Exception
            continue
        if found:
            worst, suspects = max(rms for rms, _ in found), sum(count for _, count in found)
            yield [name, f"{worst:.2f} m", str(suspects)], worst < 0.2 and not suspects


def replays(trials: int) -> Iterator[Line]:
    yield ["Network", "Stated", "Its replay in EPANET", "Stated as written", "In EPANET"], True
    for name in (
        "Net1",
        "Net2",
        "Net3",
        "Anytown",
        "BWSN_Network_1",
        "Richmond_skeleton",
        *KENTUCKY,
    ):
        for found in filter(None, in_parallel(partial(faulty.replayed, name), trials)):
            stated, run = np.array(found[::2]), np.array(found[1::2])
            agrees = np.abs(stated - run) <= np.maximum(0.02, 0.05 * stated)
            yield [name, *(f"{error:.3f} m" for error in found)], bool(agrees.all())


def closures(trials: int) -> Iterator[Line]:
    headers = ["Named", "Another named", "None named", "An interval wrong", "And the verdict good"]
    yield ["Network", "Planted", *headers], True
    for is_shut in (True, False):
        every = []
        for name in ("Net2", "Net3", "Anytown", "foss_poly_1", "ky3", "KL"):
            trial = partial(faulty.closed_pipe, name, is_shut)
            every += (
                found := [each for each in in_parallel(trial, trials) if each[0] != "no trial"]
            )
            if is_shut:
                yield [name, "a pipe shut", *_closure_counts(found)], True
        named, another = map([each[0] for each in every].count, ("named", "another"))
        met = named >= 0.9 * len(every) if is_shut else another <= MOST_FALSE * len(every)
        yield ["All", "a pipe shut" if is_shut else "nothing", *_closure_counts(every)], met


def _closure_counts(found: list[tuple[str, bool, bool]]) -> list[str]:
    counts = [sum(each[0] == word for each in found) for word in ("named", "another", "none")]
    counts += [sum(each[1] for each in found), sum(each[1] and each[2] for each in found)]
    return list(map(str, counts))


def leaks(trials: int) -> Iterator[Line]:
    yield (
        ["Network", "Leak", "Named", "True node in its area", "A roughness wrong", "Median area"],
        True,
    )
    for name in ("KL", "ky3", "Net3"):
        for share in (0.12, 0.0):
            *marks, areas = np.transpose(in_parallel(partial(faulty.leaking, name, share), trials))
            named, inside, wrong = (int(each.sum()) for each in marks)
            area = f"{np.median(areas[areas > 0]):.0f} junctions" if named else ""
            cells = [name, f"{share:.0%}", f"{named} of {trials}", str(inside), str(wrong), area]
            yield cells, inside >= LEAST_FOUND * trials if share else named <= MOST_FALSE * trials


def plans(trials: int) -> Iterator[Line]:
    headers = ["Promised", "Determined", "Truth inside", "Best of 20 random", "Width over promised"]
    yield ["Network", *headers, "Lowest pressure"], True
    for name in ("KL", "ky4", "Net3", "L-TOWN"):
        found = pd.DataFrame(in_parallel(partial(faulty.planned, name, 20), trials))
        held, widths = np.concatenate(found["held"]).astype(int), np.concatenate(found["widths"])
        counts = found["promised"].sum(), len(held), sum(held), found["random"].sum()
        spread = f"{np.median(widths):.2f}, at most {max(widths):.2f}"
        cells = [name, *map(str, counts), spread, f"{found['lowest'].min():.1f} m"]
        is_useful = len(held) > found["random"].sum() and np.median(widths) < 1.1
        yield cells, is_useful and enough_cover(sum(held), len(held))


STUDIES: dict[str, tuple[Callable[[int], Iterator[Line]], int]] = {
    "speed": (speed, 1),
    "minima": (minima, 40),
    "coverage": (partial(coverage, cases=("errors stated", "errors estimated")), 200),
    "freed": (partial(coverage, cases=("demands and heights wrong, and freed",)), 200),
    "faults": (faults, 20),
    "demands": (demands, 20),
    "hydrants": (hydrants, 100),
    "closures": (closures, 20),
    "tanks": (tanks, 2),
    "replays": (replays, 2),
    "leaks": (leaks, 20),
    "plans": (plans, 4),
    "field": (field.later_days, 1),
    "unseen": (field.unseen_sensors, 4),
    "logger": (field.bad_logger, 1),
    "scipy": (field.beside_scipy, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--trials", type=int, help="In place of each study's usual number.")
    given, missed = parser.parse_args(), []
    for name in set(given.studies) - STUDIES.keys():
        parser.error(f"there is no study {name!r}")
    for name in given.studies or ["speed"]:
        study, trials = STUDIES[name]
        for place, (cells, met) in enumerate(study(given.trials or trials)):
            print("|", " | ".join(cells), "|", flush=True)
            if not place:
                print("|---" * len(cells) + "|")
            if not met:
                missed.append(f"{name}, {cells[0]}, {cells[1]}")
        print()
    finish(missed)


if __name__ == "__main__":
    main()
