"""Generated readings of the networks in the `epyt` package, at a planted roughness.

The truth is simulated with the toolkit directly, not through calib.
"""

import tempfile
import warnings
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd

from calib.network.model.toolkit import load_toolkit

en = load_toolkit()


@dataclass(frozen=True)
class Design:
    """`truths` are in the file's unit, for groups of equal count in order of diameter."""

    truths: tuple[float, ...]
    gauges: int
    error: float  # of a pressure, in the file's unit of length
    hours: int = 0
    hydrants: int = 0


DESIGNS = {
    "Balerma": Design((0.1, 0.02, 0.2, 0.05), gauges=30, error=0.1),
    "Net3": Design((95, 120, 105, 135), gauges=12, error=0.5, hours=24),
    "ky4": Design(
        (90, 130, 110, 125, 100, 135, 115, 105, 140, 120), gauges=30, error=0.5, hydrants=4
    ),
}


def network_path(name: str) -> Path:
    return Path(str(distribution("epyt").locate_file(f"epyt/networks/asce-tf-wdst/{name}.inp")))


def plant(
    path: Path, design: Design, demand_factor: float = 1.0
) -> tuple[dict[str, str], dict[str, float], pd.DataFrame]:
    """Each pipe's group, each group's roughness in SI, and exact readings."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        project = en.createproject()
        en.open(project, str(path), str(Path(folder, "report.txt")), "")
        us = en.getflowunits(project) < en.LPS
        links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
        pipes = [i for i in links if en.getlinktype(project, i) <= en.PIPE]
        pipes.sort(key=lambda i: en.getlinkvalue(project, i, en.DIAMETER))
        groups = {}
        for place, pipe in enumerate(pipes):
            group = place * len(design.truths) // len(pipes)
            groups[en.getlinkid(project, pipe)] = f"g{group}"
            en.setlinkvalue(project, pipe, en.ROUGHNESS, design.truths[group])
        in_metres = en.getoption(project, en.HEADLOSSFORM) == en.DW
        unit = (0.3048e-3 if us else 1e-3) if in_metres else 1.0
        junctions = en.getcount(project, en.NODECOUNT) - en.getcount(project, en.TANKCOUNT)
        chosen = np.random.default_rng(0).permutation(junctions)[: design.gauges] + 1
        multiplier = en.getoption(project, en.DEMANDMULT) * demand_factor
        en.setoption(project, en.DEMANDMULT, multiplier)
        en.setoption(project, en.ACCURACY, 1e-6)
        en.setoption(project, en.TRIALS, 200)
        en.settimeparam(project, en.DURATION, 3600 * design.hours)
        en.addpattern(project, "steady")
        rows = []
        for case, hydrant in enumerate([0, *chosen[: design.hydrants].tolist()]):
            if hydrant:
                flow = 300.0 if us else 20.0
                en.adddemand(project, hydrant, flow / multiplier, "steady", "")
                rows.append((case, 0, en.getnodeid(project, hydrant), "demand", flow))
            en.openH(project)
            en.initH(project, 10)
            while True:
                time = en.runH(project)
                for node in chosen.tolist() if time % 3600 == 0 else ():
                    head, level = (
                        en.getnodevalue(project, node, x) for x in (en.HEAD, en.ELEVATION)
                    )
                    rows.append(
                        (case, time / 3600, en.getnodeid(project, node), "pressure", head - level)
                    )
                if en.nextH(project) <= 0:
                    break
            en.closeH(project)
            if hydrant:
                en.deletedemand(project, hydrant, en.getnumdemands(project, hydrant))
        flow_unit = {en.GPM: "gpm", en.LPS: "L/s", en.CMH: "m3/h"}[en.getflowunits(project)]
        en.deleteproject(project)
    table = pd.DataFrame(rows, columns=["case", "time", "node", "type", "value"])
    table["unit"] = np.where(table["type"] == "demand", flow_unit, "ft" if us else "m")
    return groups, {f"g{j}": unit * value for j, value in enumerate(design.truths)}, table


def noisy(exact: pd.DataFrame, error: float, seed: int, stated: bool = False) -> pd.DataFrame:
    noise = np.random.default_rng(seed).normal(0, error, len(exact)) * (exact["type"] != "demand")
    table = exact.assign(value=exact["value"] + noise)
    return table.assign(error=error) if stated else table
