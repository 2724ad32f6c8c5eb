"""The jobs that `benchmarks.everyday` times, and the generators of their inputs.

Each generator writes its files into the working folder.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import calib
from benchmarks import ageing, joint, peers
from calib import comparison, export, network, pipes, predict

EXAMPLES = Path(__file__).parents[1] / "examples"
RIG = {"length": "850 m", "temperature": "10 degC"}
PIPE = {"diameter": "200 mm", **RIG}
RIG_FLAGS = "--length '850 m' --temperature '10 degC'"
PIPE_FLAGS = f"--diameter '200 mm' {RIG_FLAGS}"
MAIN, STEEL = EXAMPLES / "main.csv", "tepaks-1958/used-steel"
VILLAGE, TOWN = EXAMPLES / "village.inp", EXAMPLES / "scada"


@dataclass(frozen=True)
class Job:
    """One feature, as a command and as a call in Python.

    Attributes:
        name: The job's name in the table.
        command: The arguments of `calib`.
        call: The same work in Python, or None if only the command offers it.
        write: Writes the input of a given size, or is None for a job on the shipped examples.
        sizes: The small size and the large one.
        seconds: The command's limit at the last size, on the reference machine.
        megabytes: The limit of the command's peak memory at that size.
        has_data: Whether the datasets that must be downloaded are at hand.
    """

    name: str
    command: str
    call: Callable[[], object] | None = None
    write: Callable[[int], None] | None = None
    sizes: tuple[int, ...] = (0,)
    seconds: float = np.inf
    megabytes: float = np.inf
    has_data: bool = False


def one_pipe(rows: int) -> None:
    peers.readings(1, rows).to_csv("pipe.csv", index=False)


def fleet(count: int) -> None:
    peers.readings(count, 20).to_csv("fleet.csv", index=False)


def branched_system(count: int) -> None:
    """A random tree of pipes, each of whose branches ends in a tank."""
    random = np.random.default_rng(count)
    lines = ['fit = "main.json"', "[nodes]", 'n0 = { head = "90 m" }']
    starts = random.integers(np.arange(1, count + 1))
    ends = sorted(set(range(1, count + 1)) - set(starts))
    lines += [f'n{j} = {{ head = "{random.uniform(20, 40):.2f} m" }}' for j in ends]
    for j, start in enumerate(starts, 1):
        lines += [f"[pipes.p{j}]", f'from = "n{start}"', f'to = "n{j}"']
        lines += ['length = "100 m"', f'diameter = "{random.integers(150, 300)} mm"']
    Path("system.toml").write_text("\n".join(lines))


def valves(count: int) -> None:
    random, flow = np.random.default_rng(count), np.tile(np.linspace(20, 90, 8), count)
    speed, k = flow / 60_000 / (np.pi / 4 * 0.025**2), np.repeat(random.uniform(1, 20, count), 8)
    drop = k * 0.4991 * speed**2 * random.normal(1, 0.01, len(flow))
    table = {"Valve": np.repeat(np.arange(count), 8), "Flow (L/min)": flow, "dP (kPa)": drop}
    pd.DataFrame(table).to_csv("valves.csv", index=False)


def joint_fit(count: int) -> None:
    joint.sand(np.random.default_rng(count), count, 20)[0].to_csv("sand.csv", index=False)


def survey(mains: int) -> None:
    tests, register, _ = ageing.survey(np.random.default_rng(mains), tested=mains)
    tests.to_csv("tests.csv", index=False)
    register.to_csv("register.csv", index=False)


def log(rows: int) -> None:
    every = f"{round(365 * 86400 / rows)}s"
    ageing.force_main(np.random.default_rng(rows), every=every).to_csv("log.csv", index=False)


def hydrant_tests(count: int) -> None:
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


def grid_plan(count: int) -> None:
    """A square grid of streets, in four sizes."""
    side, random = round(np.sqrt(count / 2)), np.random.default_rng(count)
    nodes = [(i, j) for i in range(side) for j in range(side)]
    lines = ["[JUNCTIONS]", *(f"n{i}_{j} 0 {150 / len(nodes):.4g}" for i, j in nodes)]
    lines += ["[RESERVOIRS]", "r 70", "[PIPES]", "feed r n0_0 100 600 120"]
    for i, j in nodes:
        for a, b in ((i + 1, j), (i, j + 1)):
            bore = 300 if i % 10 == 0 or j % 10 == 0 else random.choice([100, 150, 200])
            lines += [f"p{i}_{j}_{a}_{b} n{i}_{j} n{a}_{b} 100 {bore} 120"] * (max(a, b) < side)
    Path("grid.inp").write_text("\n".join([*lines, "[OPTIONS]", "Units LPS", "[END]"]))


JOBS = [
    Job(
        "`fit`, rows",
        f"fit pipe.csv {PIPE_FLAGS}",
        lambda: calib.fit("pipe.csv", **PIPE),
        one_pipe,
        (30, 100_000),
    ),
    Job(
        "`fit --report`",
        f"fit {MAIN} {PIPE_FLAGS} --report r.html",
        lambda: calib.fit(MAIN, **PIPE).report("r.html"),
        seconds=1.6,
    ),
    Job(
        "`fit --by`, pipes",
        f"fit fleet.csv {PIPE_FLAGS} --by Pipe --out fleet-fits.csv",
        lambda: calib.fit_by("fleet.csv", "Pipe", **PIPE).to_frame(),
        fleet,
        (10, 3000),
    ),
    Job(
        "`fit --by --report`, 10 groups",
        f"fit {EXAMPLES}/survey.csv {RIG_FLAGS} --by Pipe --by year --report r.html",
        lambda: calib.fit_by(EXAMPLES / "survey.csv", ["Pipe", "year"], **RIG).report("r.html"),
        seconds=3,
    ),
    Job(
        "`fit --fitting --by`, valves",
        "fit valves.csv --fitting --by Valve --diameter '25 mm' --temperature '20 degC'",
        lambda: calib.fit_by(
            "valves.csv", "Valve", fitting=True, diameter="25 mm", temperature="20 degC"
        ),
        valves,
        (10, 400),
        seconds=2,
    ),
    Job(
        "`fit --per`, pipes",
        "fit sand.csv --law mikhailov --per k_e=Pipe --fix alpha=1 --free sigma --diameter '50 mm'",
        lambda: calib.fit(
            "sand.csv",
            "mikhailov",
            per={"k_e": "Pipe"},
            fix={"alpha": 1},
            free="sigma",
            diameter=0.05,
        ),
        joint_fit,
        (4, 20),
    ),
    Job(
        "`ageing`, mains",
        "ageing tests.csv --forecast register.csv --year 2040 --out forecast.csv",
        lambda: calib.ageing("tests.csv").forecast("register.csv", year=2040),
        survey,
        (30, 300),
    ),
    Job(
        "`ageing`, rows of a log",
        "ageing log.csv --diameter '250 mm' --length '1800 m' --limit C=90",
        lambda: calib.ageing("log.csv", diameter=0.25, length=1800),
        log,
        (2000, 50_000),
    ),
    Job(
        "`compare`",
        f"compare {MAIN} {PIPE_FLAGS}",
        lambda: calib.compare(MAIN, **PIPE),
        seconds=1.6,
    ),
    Job(
        "`compare`, rows",
        f"compare pipe.csv {PIPE_FLAGS}",
        lambda: calib.compare("pipe.csv", **PIPE),
        one_pipe,
        (100, 5000),
    ),
    Job(
        "`difference`",
        f"difference {STEEL} colebrook",
        lambda: comparison.difference(STEEL, "colebrook"),
    ),
    Job(
        "`convert`",
        f"convert {STEEL} hazen-williams --diameter '100 mm .. 500 mm' --speed '0.5 m/s .. 2 m/s'",
        lambda: comparison.convert(STEEL, "hazen-williams", diameter=(0.1, 0.5), speed=(0.5, 2)),
    ),
    Job(
        "`predict`",
        "predict main.json --diameter '200 mm' --flow '40 L/s' --length '1 km'",
        lambda: predict.load("main.json").head_loss_interval(0.04, 0.2, 1000),
    ),
    Job(
        "`export`",
        "export main.json --to excel --out main.xlsx",
        lambda: export.to_excel("main.json", "main.xlsx"),
    ),
    Job(
        "`pipe flow`",
        "pipe flow main.json --head '10 m' --diameter '200 mm' --length '1 km'",
        lambda: pipes.flow("main.json", head=10, diameter=0.2, length=1000),
    ),
    Job(
        "`pipe diameter --sizes`",
        "pipe diameter main.json --flow '40 L/s' --head '10 m' --length '1 km' --sizes gost-steel",
        lambda: pipes.choose_size("main.json", "gost-steel", flow=0.04, head=10, length=1000),
    ),
    Job(
        "`pipe gas`",
        "pipe gas reshetnikova/pe --mass-flow '0.5 kg/s' --inlet-pressure '7 bar' "
        "--diameter '100 mm' --length 5km --temperature 10degC --fluid methane",
        lambda: pipes.gas(
            "reshetnikova/pe",
            mass_flow=0.5,
            inlet_pressure=7e5,
            diameter=0.1,
            length=5000,
            temperature=283.15,
            fluid="methane",
        ),
    ),
    Job(
        "`pipe table`",
        f"pipe table {STEEL} --sizes gost3262-55",
        lambda: pipes.design_table(STEEL, "gost3262-55"),
    ),
    Job(
        "`pipe system`, pipes",
        "pipe system system.toml",
        lambda: pipes.solve_system("system.toml"),
        branched_system,
        (30, 600),
        seconds=2,
        megabytes=200,
    ),
    Job(
        "`network fit`, hydrant tests",
        f"network fit {VILLAGE} hydrants.csv --groups tags",
        lambda: network.fit(VILLAGE, "hydrants.csv", "tags"),
        hydrant_tests,
        (20, 400),
        seconds=3,
    ),
    Job(
        "`network fit`, a town's loggers",
        f"network fit {TOWN}/town.inp {TOWN}/export.csv --sensors {TOWN}/sensors.csv --groups tags",
        lambda: network.fit(
            TOWN / "town.inp", TOWN / "export.csv", "tags", sensors=TOWN / "sensors.csv"
        ),
    ),
    Job("`network sensors`", f"network sensors {TOWN}/town.inp {TOWN}/export.csv"),
    Job(
        "`network plan`, pipes",
        "network plan grid.inp",
        lambda: network.plan("grid.inp"),
        grid_plan,
        (200, 7000),
        seconds=15,
    ),
    Job("`audit`", "audit"),
    Job("`reproduce`, offline", "reproduce --out offline", seconds=6),
    Job("`reproduce`, with all data", "reproduce --out whole", seconds=11, has_data=True),
]
