"""Write village.csv: generated hydrant tests of village.inp, at a planted roughness."""

import os
from pathlib import Path

import numpy as np

from calib.network.model.project import load_toolkit

en = load_toolkit()
FOLDER = Path(__file__).parent
PLANTED = {"steel": 0.4, "iron": 2.0, "plastic": 0.05, "spur": 3.0}  # mm
HYDRANTS = {"normal": ("gate", 0), "A": ("square", 30), "B": ("dairy", 18), "C": ("school", 20)}
GAUGES = ("gate", "square", "school", "bridge", "dairy")


def readings(demand_factor: float = 1.0) -> str:
    random = np.random.default_rng(0)
    lines = [
        "# Generated with 0.1 m of noise: not measurements.",
        "case,node,pressure (m),demand (L/s)",
    ]
    for case, (hydrant, flow) in HYDRANTS.items():
        project = en.createproject()
        en.open(project, str(FOLDER / "village.inp"), os.devnull, "")
        for line in (FOLDER / "village.inp").read_text().splitlines():
            if line.startswith(" LINK"):
                _, pipe, tag = line.split()
                en.setlinkvalue(project, en.getlinkindex(project, pipe), en.ROUGHNESS, PLANTED[tag])
        en.setoption(project, en.DEMANDMULT, demand_factor)
        en.adddemand(project, en.getnodeindex(project, hydrant), flow / demand_factor, "", "")
        en.openH(project)
        en.initH(project, 0)
        en.runH(project)
        for node in GAUGES:
            pressure = en.getnodevalue(project, en.getnodeindex(project, node), en.PRESSURE)
            drawn = flow if flow and node == hydrant else ""
            lines.append(f"{case},{node},{pressure + random.normal(0, 0.1):.2f},{drawn}")
        en.deleteproject(project)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (FOLDER / "village.csv").write_text(readings())
    (FOLDER / "village-leaking.csv").write_text(readings(1.25))
