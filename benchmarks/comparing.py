"""How often a comparison puts the law that made the readings first, and how long one takes."""

import sys
import time
from collections import Counter
from collections.abc import Iterable

import numpy as np

import calib
from benchmarks.cases import Floats
from benchmarks.instruments import Condition, Pipe, full_scale, proportional, repeats, two_gauges

LAWS = ("colebrook", "hazen-williams", "manning", "blasius")
LEAST_SHARE = 0.7  # of sets from two gauges in which the true law must be first


class HazenWilliamsPipe(Pipe):
    def head(self, flow: Floats) -> Floats:
        return 10.667 * self.length * (flow / 115) ** 1.852 / self.diameter**4.871


def study(condition: Condition, pipe: Pipe, seeds: Iterable[int]) -> Counter[tuple[str, str]]:
    """How often each law is "first" among the published ones, and "recommended"."""
    found: Counter[tuple[str, str]] = Counter()
    for seed in seeds:
        table = condition(np.random.default_rng(seed), pipe)
        ranking = calib.compare(table, LAWS, **pipe.keywords)
        found["first", next(e.law for e in ranking if e.variant == "published")] += 1
        found["recommended", ranking.recommended and ranking.recommended.law] += 1
    return found


def main(sets: int = 300) -> None:
    print("| Readings by | Instruments | It is first | It is recommended |\n|---|---|--:|--:|")
    missed = False
    for law, pipe in (("colebrook", Pipe()), ("hazen-williams", HazenWilliamsPipe())):
        for condition in (two_gauges, proportional, full_scale, repeats):
            found = study(condition, pipe, range(sets))
            first, recommended = (found[how, law] / sets for how in ("first", "recommended"))
            print(f"| {law} | {condition.__name__} | {first:.0%} | {recommended:.0%} |", flush=True)
            missed |= condition is two_gauges and first < LEAST_SHARE
    table, start = two_gauges(np.random.default_rng(0), Pipe()), time.perf_counter()
    calib.compare(table, **Pipe().keywords)
    print(f"Every law on 16 rows: {time.perf_counter() - start:.2f} s")
    sys.exit(missed)


if __name__ == "__main__":
    main()
