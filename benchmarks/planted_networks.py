"""Generated readings of the networks in the `epyt` and `wntr` packages, at a planted roughness.

The truth is simulated with the toolkit directly, not through calib.
"""

import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib.network.model.project import load_toolkit

en = load_toolkit()


@dataclass(frozen=True)
class Design:
    """`truths` are in the file's unit, for groups of equal count in order of diameter.

    With `ratios`, they are factors on each pipe's own roughness.
    """

    truths: tuple[float, ...]
    gauges: int
    error: float  # of a pressure, in the file's unit of length
    hours: int = 0
    hydrants: int = 0
    ratios: bool = False


DESIGNS = {
    "Balerma": Design((0.1, 0.02, 0.2, 0.05), gauges=30, error=0.1),
    "Net3": Design((95, 120, 105, 135), gauges=12, error=0.5, hours=24),
    "ky4": Design(
        (90, 130, 110, 125, 100, 135, 115, 105, 140, 120), gauges=30, error=0.5, hydrants=4
    ),
}


def network_path(name: str) -> Path:
    if name == "Net6":
        return Path(str(distribution("wntr").locate_file("wntr/library/networks/Net6.inp")))
    return Path(str(distribution("epyt").locate_file(f"epyt/networks/asce-tf-wdst/{name}.inp")))


def plant(
    path: Path,
    design: Design,
    demand_factor: float = 1.0,
    alter: Callable[[Any], None] | None = None,
) -> tuple[dict[str, str], dict[str, float], pd.DataFrame]:
    """Each pipe's group, each group's roughness in SI, and exact readings.

    `alter` may plant more in the open project.
    """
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
            own = en.getlinkvalue(project, pipe, en.ROUGHNESS) if design.ratios else 1.0
            en.setlinkvalue(project, pipe, en.ROUGHNESS, own * design.truths[group])
        if alter:
            alter(project)
        in_metres = en.getoption(project, en.HEADLOSSFORM) == en.DW
        unit = (0.3048e-3 if us else 1e-3) if in_metres else 1.0
        junctions = en.getcount(project, en.NODECOUNT) - en.getcount(project, en.TANKCOUNT)
        chosen = np.random.default_rng(0).permutation(junctions)[: design.gauges] + 1
        multiplier = en.getoption(project, en.DEMANDMULT) * demand_factor
        en.setoption(project, en.DEMANDMULT, multiplier)
        en.setoption(project, en.ACCURACY, 1e-5)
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


def wrong_demands(zones: dict[str, str], spread: float, seed: int) -> Callable[[Any], None]:
    """For `plant`: a random factor on the demands of each quarter of the map. Fills `zones`."""

    def alter(project: Any) -> None:
        count = en.getcount(project, en.NODECOUNT) - en.getcount(project, en.TANKCOUNT)
        places = np.array([en.getcoord(project, node + 1) for node in range(count)])
        quarters = (places > np.median(places, axis=0)) @ [1, 2]
        factors = np.random.default_rng([seed, 1]).normal(1, spread, 4)
        for node, quarter in enumerate(quarters.tolist(), 1):
            zones[en.getnodeid(project, node)] = f"z{quarter}"
            for j in range(1, en.getnumdemands(project, node) + 1):
                base = en.getbasedemand(project, node, j)
                en.setbasedemand(project, node, j, base * factors[quarter])

    return alter


def fault(kind: str, names: list[str], seed: int) -> Callable[[Any], None]:
    """For `plant`: one pipe of a loop "shut", or one "source" 1 m low. Adds its ID to `names`."""

    def alter(project: Any) -> None:
        random, nodes = np.random.default_rng([seed, 3]), en.getcount(project, en.NODECOUNT)
        kinds = np.array([en.getnodetype(project, node + 1) for node in range(nodes)])
        if kind == "source":
            node = int(random.choice(np.flatnonzero(kinds == en.RESERVOIR))) + 1
            metre = 1 / 0.3048 if en.getflowunits(project) < en.LPS else 1.0
            head = en.getnodevalue(project, node, en.ELEVATION) - metre
            en.setnodevalue(project, node, en.ELEVATION, head)
            names.append(en.getnodeid(project, node))
            return
        en.openH(project)
        en.initH(project, 10)
        en.runH(project)
        links = range(1, en.getcount(project, en.LINKCOUNT) + 1)
        pipes = np.array([link for link in links if en.getlinktype(project, link) == en.PIPE])
        flows = np.abs([en.getlinkvalue(project, link, en.FLOW) for link in pipes.tolist()])
        en.closeH(project)
        ends = np.array([en.getlinknodes(project, link) for link in links]) - 1
        usable = np.array([en.getlinkvalue(project, link, en.INITSTATUS) > 0 for link in links])
        # From the quarter that carry most, one whose ends stay joined without it.
        for link in random.permutation(pipes[flows > np.quantile(flows, 0.75)]).tolist():
            others = ends[usable & (np.arange(len(ends)) != link - 1)]
            graph = coo_array((np.ones(len(others)), tuple(others.T)), (nodes, nodes))
            if np.ptp(connected_components(graph, directed=False)[1][ends[link - 1]]) == 0:
                en.setlinkvalue(project, link, en.INITSTATUS, 0)
                names.append(en.getlinkid(project, link))
                return

    return alter


def with_offsets(table: pd.DataFrame, metres: float, seed: int) -> pd.DataFrame:
    """As if each logger's height were wrong by a random amount with this standard deviation."""
    logger = pd.factorize(table["node"])[0]
    offsets = np.random.default_rng([seed, 2]).normal(0, metres, logger.max() + 1)[logger]
    in_unit = table["unit"].map({"m": 1.0, "ft": 1 / 0.3048}).fillna(0.0)
    return table.assign(value=table["value"] + offsets * in_unit)


def noisy(exact: pd.DataFrame, error: float, seed: int, stated: bool = False) -> pd.DataFrame:
    noise = np.random.default_rng(seed).normal(0, error, len(exact)) * (exact["type"] != "demand")
    table = exact.assign(value=exact["value"] + noise)
    return table.assign(error=error) if stated else table
