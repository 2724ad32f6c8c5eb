"""The time and memory of every feature, through each interface. Run with `make bench`.

    python -m benchmarks.everyday [--only WORD] [--grow]

Each job of `everyday_jobs` runs as a whole command, and as a call in a Python process that has
already imported what it needs. Then `benchmarks.app` times each page of the app. The limits are for
a machine on which `calib fit` of 12 rows takes `REFERENCE` seconds, and are scaled to this one.
`--grow` also runs each command that has a size at ten times its large size, where its time and its
memory may be at most `MOST_GROWTH` times as much.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

import calib
from benchmarks import app
from benchmarks.everyday_jobs import JOBS, MAIN, PIPE, PIPE_FLAGS, Job
from benchmarks.limits import finish
from calib.laws import colebrook

REFERENCE, MOST_GROWTH = 0.9, 12.0
_REPEATED_UNDER = 3.0  # s: a shorter run is made twice, and the lesser time is kept
Row = tuple[list[str], bool]  # the cells of the table, and whether the limits are met
# A child's peak memory starts at its parent's, so the command is a small process's child.
_MEASURE = """
import resource, subprocess, sys
command = [sys.executable, "-m", "calib", *sys.argv[1:]]
subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def run(command: str, has_data: bool = False) -> tuple[float, float]:
    """Return a command's seconds and peak megabytes."""
    environment = os.environ | ({} if has_data else {"CALIB_DATA_DIR": str(Path.cwd())})
    arguments, start = [sys.executable, "-c", _MEASURE, *shlex.split(command)], time.perf_counter()
    done = subprocess.run(arguments, capture_output=True, text=True, env=environment, check=False)
    if done.returncode:
        sys.exit(f"calib {command} failed: {done.stderr}")
    return time.perf_counter() - start, float(done.stdout)


def least(attempt: Callable[[], tuple[float, float]]) -> tuple[float, float]:
    """Return the seconds and megabytes of an attempt, which is repeated if it is short."""
    first = attempt()
    return min(first, attempt()) if first[0] < _REPEATED_UNDER else first


def time_call(call: Callable[[], object]) -> tuple[float, float]:
    """Return a call's seconds, and NaN for its memory, which is not measured."""
    return timeit.timeit(call, number=1), np.nan


def measure(job: Job, scale: float, grow: bool) -> Row:
    def command_at(size: int) -> tuple[float, float]:
        if job.write:
            job.write(size)
        return least(lambda: run(job.command, job.has_data))

    commands, calls = [], []
    for size in job.sizes:
        seconds, megabytes = command_at(size)
        commands.append(f"{seconds:.1f}")
        if job.call:
            calls.append(f"{least(partial(time_call, job.call))[0]:.2g}")
    is_met, growth = seconds <= scale * job.seconds and megabytes <= job.megabytes, ""
    if grow and job.write:
        factors = np.divide(command_at(10 * size), (seconds, megabytes))
        growth, is_met = "{:.1f}×, {:.1f}×".format(*factors), is_met and max(factors) <= MOST_GROWTH
    name = job.name + (": {:,}; {:,}".format(*job.sizes) if job.write else "")
    limit = f"{scale * job.seconds:.1f}" if np.isfinite(job.seconds) else ""
    return [name, "; ".join(commands), "; ".join(calls), limit, f"{megabytes:.0f}", growth], is_met


def predictions(scale: float) -> Iterator[Row]:
    fit = calib.fit(MAIN, **PIPE)
    one = min(timeit.repeat(lambda: fit.head_loss(0.04, 0.2, 850), number=1000)) * 1000
    cells = ["`Fit.head_loss`, one flow", "", f"{one:.0f} µs", f"{25 * scale:.0f} µs", "", ""]
    yield cells, one <= 25 * scale
    flows = np.random.default_rng(0).uniform(0.02, 0.06, 10**6)
    reynolds = flows / (np.pi / 4 * 0.2 * 1.3e-6)
    whole, bare = (
        min(timeit.repeat(work, number=1, repeat=9))
        for work in (lambda: fit.head_loss(flows, 0.2, 850), lambda: colebrook(reynolds, 3e-3))
    )
    cells = ["The same, a million flows", "", f"{whole / bare:.1f} × the law", "2 ×", "", ""]
    yield cells, whole <= 2 * bare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose names contain this word")
    parser.add_argument("--grow", action="store_true")
    given, missed = parser.parse_args(), list[str]()
    warnings.simplefilter("ignore", calib.RangeWarning)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        calib.fit(MAIN, **PIPE).save("main.json")
        usual = min(run(f"fit {MAIN} {PIPE_FLAGS}")[0] for _ in range(5))
        print(f"`calib fit` of 12 rows takes {usual:.2f} s.\n")
        print("| Job | Command (s) | Python (s) | Limit | MB | Ten times the size: time, memory |")
        print("|---|--:|--:|--:|--:|---|")
        jobs = (job for job in JOBS if given.only in job.name)
        timed = (measure(job, usual / REFERENCE, given.grow) for job in jobs)
        for cells, is_met in chain(predictions(usual / REFERENCE), timed):
            missed += [cells[0]] * (not is_met)
            cells[0] += "" if is_met else " (**misses**)"
            print(f"| {' | '.join(cells)} |", flush=True)
        if given.only in "the app":
            missed += app.measure(Path(folder))
    finish(missed)


if __name__ == "__main__":
    main()
