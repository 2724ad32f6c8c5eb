"""The time and memory of everyday commands, on generated inputs. Run with `make bench`.

    python -m benchmarks.everyday [--only WORD] [--grow]

Each command runs as a whole process. The limits are for a machine on which `calib fit` of 12 rows
takes `REFERENCE` seconds, and are scaled to this one. `--grow` also runs each job that has a size
at ten times that size, where its time and its memory may be at most `MOST_GROWTH` times as much.
`benchmarks.app` times the app, and `benchmarks.peers` the fits in Python.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import calib
from benchmarks import ageing, joint
from benchmarks.limits import finish
from calib.laws import colebrook

REFERENCE, MOST_GROWTH = 0.9, 12.0
EXAMPLES = Path(__file__).parents[1] / "examples"
RIG = "--length '850 m' --temperature '10 degC'"
MAIN = f"{EXAMPLES}/main.csv --diameter '200 mm' {RIG}"


@dataclass(frozen=True)
class Job:
    """A command, or a function that writes inputs of a `size` and returns one.

    Attributes:
        seconds, megabytes: Its limits, where it has any.
        has_data: Whether the datasets that must be downloaded are at hand.
    """

    name: str
    command: str | Callable[[int], str]
    size: int = 0
    seconds: float = np.inf
    megabytes: float = np.inf
    has_data: bool = False


def branched_system(pipes: int) -> str:
    """A random tree of pipes, each of whose branches ends in a tank."""
    random = np.random.default_rng(pipes)
    calib.fit(EXAMPLES / "main.csv", diameter=0.2, length=850, temperature=283.15).save("main.json")
    lines = ['fit = "main.json"', "[nodes]", 'n0 = { head = "90 m" }']
    starts = random.integers(np.arange(1, pipes + 1))
    ends = sorted(set(range(1, pipes + 1)) - set(starts))
    lines += [f'n{j} = {{ head = "{random.uniform(20, 40):.2f} m" }}' for j in ends]
    for j, start in enumerate(starts, 1):
        lines += [f"[pipes.p{j}]", f'from = "n{start}"', f'to = "n{j}"']
        lines += ['length = "100 m"', f'diameter = "{random.integers(150, 300)} mm"']
    Path("system.toml").write_text("\n".join(lines))
    return "pipe system system.toml"


def valves(count: int) -> str:
    random, flow = np.random.default_rng(count), np.tile(np.linspace(20, 90, 8), count)
    speed, k = flow / 60_000 / (np.pi / 4 * 0.025**2), np.repeat(random.uniform(1, 20, count), 8)
    drop = k * 0.4991 * speed**2 * random.normal(1, 0.01, len(flow))
    table = {"Valve": np.repeat(np.arange(count), 8), "Flow (L/min)": flow, "dP (kPa)": drop}
    pd.DataFrame(table).to_csv("valves.csv", index=False)
    return "fit valves.csv --fitting --by Valve --diameter '25 mm' --temperature '20 degC'"


def joint_fit(pipes: int) -> str:
    joint.sand(np.random.default_rng(pipes), pipes, 20)[0].to_csv("sand.csv", index=False)
    return (
        "fit sand.csv --law mikhailov --per k_e=Pipe --fix alpha=1 --free sigma --diameter '50 mm'"
    )


def survey(mains: int) -> str:
    tests, register, _ = ageing.survey(np.random.default_rng(mains), tested=mains)
    tests.to_csv("tests.csv", index=False)
    register.to_csv("register.csv", index=False)
    return "ageing tests.csv --forecast register.csv --year 2040 --out forecast.csv"


def log(rows: int) -> str:
    every = f"{round(365 * 86400 / rows)}s"
    ageing.force_main(np.random.default_rng(rows), every=every).to_csv("log.csv", index=False)
    return "ageing log.csv --diameter '250 mm' --length '1800 m' --limit C=90"


def hydrant_tests(count: int) -> str:
    """The example's hydrants, tested over and over at other flows."""
    table, random = (
        pd.read_csv(EXAMPLES / "village-hydrants.csv", comment="#"),
        np.random.default_rng(1),
    )
    table = table.iloc[np.arange(count) % len(table)].assign(Test=np.arange(count))
    share = random.uniform(0.7, 1.1, count)
    drop = (table["Static (m)"] - table["Residual (m)"]) * share**1.8 + random.normal(0, 0.1, count)
    table["Flow (L/s)"], table["Residual (m)"] = (
        share * table["Flow (L/s)"],
        table["Static (m)"] - drop,
    )
    table.to_csv("hydrants.csv", index=False)
    return f"network fit {EXAMPLES}/village.inp hydrants.csv --groups tags"


def grid_plan(pipes: int) -> str:
    """A square grid of streets, in four sizes."""
    side, random = round(np.sqrt(pipes / 2)), np.random.default_rng(pipes)
    nodes = [(i, j) for i in range(side) for j in range(side)]
    lines = ["[JUNCTIONS]", *(f"n{i}_{j} 0 {150 / len(nodes):.4g}" for i, j in nodes)]
    lines += ["[RESERVOIRS]", "r 70", "[PIPES]", "feed r n0_0 100 600 120"]
    for i, j in nodes:
        for a, b in ((i + 1, j), (i, j + 1)):
            bore = 300 if i % 10 == 0 or j % 10 == 0 else random.choice([100, 150, 200])
            lines += [f"p{i}_{j}_{a}_{b} n{i}_{j} n{a}_{b} 100 {bore} 120"] * (max(a, b) < side)
    Path("grid.inp").write_text("\n".join([*lines, "[OPTIONS]", "Units LPS", "[END]"]))
    return "network plan grid.inp"


JOBS = [
    Job("`calib fit --report`", f"fit {MAIN} --report r.html", seconds=1.6),
    Job("`calib compare`", f"compare {MAIN}", seconds=1.6),
    Job(
        "`calib fit --by --report`, 10 groups",
        f"fit {EXAMPLES}/survey.csv {RIG} --by Pipe --by year --report r.html",
        seconds=3,
    ),
    Job("`calib pipe system`, 600 pipes", branched_system, 600, 2, 200),
    Job("`calib fit --fitting --by`, 400 groups", valves, 400, 2),
    Job("`calib fit --per`, 20 pipes", joint_fit, 20),
    Job("`calib ageing`, 300 mains", survey, 300),
    Job("`calib ageing`, a log of 50,000 rows", log, 50_000),
    Job("`calib network fit`, 400 hydrant tests", hydrant_tests, 400, 3),
    Job("`calib network plan`, 7,000 pipes", lambda _: grid_plan(7000), seconds=15),
    Job("`calib reproduce`, offline", "reproduce --out offline", seconds=6),
    Job("`calib reproduce`, with all data", "reproduce --out whole", seconds=11, has_data=True),
]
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


def measure(job: Job, scale: float, grow: bool) -> tuple[list[str], bool]:
    def at(size: int) -> tuple[float, float]:
        command = job.command if isinstance(job.command, str) else job.command(size)
        first = run(command, job.has_data)
        return min(first, run(command, job.has_data)) if first[0] < 3 else first

    (seconds, megabytes), growth = at(job.size), ""
    is_met = seconds <= scale * job.seconds and megabytes <= job.megabytes
    if grow and job.size:
        factors = np.divide(at(10 * job.size), (seconds, megabytes))
        growth, is_met = "{:.1f}×, {:.1f}×".format(*factors), is_met and max(factors) <= MOST_GROWTH
    limit = f"{scale * job.seconds:.1f} s" if np.isfinite(job.seconds) else ""
    return [job.name, f"{seconds:.1f} s", limit, f"{megabytes:.0f} MB", growth], is_met


def predictions(scale: float) -> Iterator[tuple[list[str], bool]]:
    fit = calib.fit(EXAMPLES / "main.csv", diameter=0.2, length=850, temperature=283.15)
    one = min(timeit.repeat(lambda: fit.head_loss(0.04, 0.2, 850), number=1000)) * 1000
    cells = ["`Fit.head_loss`, one flow", f"{one:.0f} µs", f"{25 * scale:.0f} µs", "", ""]
    yield cells, one <= 25 * scale
    flows = np.random.default_rng(0).uniform(0.02, 0.06, 10**6)
    reynolds = flows / (np.pi / 4 * 0.2 * 1.3e-6)
    whole, bare = (
        min(timeit.repeat(work, number=1, repeat=9))
        for work in (lambda: fit.head_loss(flows, 0.2, 850), lambda: colebrook(reynolds, 3e-3))
    )
    cells = ["The same, a million flows", f"{whole / bare:.1f} × the law", "2 ×", "", ""]
    yield cells, whole <= 2 * bare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the jobs whose names hold this")
    parser.add_argument("--grow", action="store_true")
    given, missed = parser.parse_args(), list[str]()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        usual = min(run(f"fit {MAIN}")[0] for _ in range(5))
        print(f"`calib fit` of 12 rows takes {usual:.2f} s.\n")
        print("| Job | Time | Limit | Memory | At ten times the size: time, memory |")
        print("|---|--:|--:|--:|---|")
        jobs = (job for job in JOBS if given.only in job.name)
        timed = (measure(job, usual / REFERENCE, given.grow) for job in jobs)
        for lines in (timed, predictions(usual / REFERENCE)):
            for cells, is_met in lines:
                cells[1] = cells[1] if is_met else f"**{cells[1]}**"
                print(f"| {' | '.join(cells)} |", flush=True)
                missed += [cells[0]] * (not is_met)
    finish(missed)


if __name__ == "__main__":
    main()
