"""Make the tables that datasets/ derives: `python -m calib.studies.derived FOLDER`."""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from calib._files import write_files
from calib.data.catalogue import load_dataset
from calib.errors import InputError
from calib.laws import mikhailov, shevelev
from calib.laws.power_laws import JOINTS, LAYING
from calib.laws.snip import VISCOSITY
from calib.studies.published import TSAGI, USED_FROM_SPEED, snip_rows


def shevelev_curves() -> pd.DataFrame:
    measured = load_dataset("shevelev-quadratic").table.groupby("material")["diameter"].agg(list)
    pipes = {  # with the field multipliers that the standard's coefficients include
        "new-steel": (measured["new-steel"], LAYING * JOINTS),
        "asbestos-cement": (measured["asbestos-cement"], LAYING),
        "new-cast-iron": ([0.05, 0.1, 0.15, 0.3], LAYING),
        "used": ([0.6, 0.8, 1.0, 1.2], 1.0),
    }
    coefficients, rows = snip_rows(), []
    for material, (diameters, multiplier) in pipes.items():
        for diameter in diameters:
            for speed in np.geomspace(0.3, 5, 12):
                reynolds, row = speed * diameter / VISCOSITY, material
                if material == "used":
                    row = "used-slow" if speed < USED_FROM_SPEED else "used-fast"
                friction = float(shevelev(reynolds, diameter, **coefficients[row][1])) / multiplier
                if reynolds > 4500:
                    series = f"{material} {1000 * diameter:g} mm"
                    rows.append((material, series, diameter, reynolds, friction))
    return pd.DataFrame(
        rows, columns=["material", "series", "diameter", "reynolds", "friction_factor"]
    )


def tsagi_standin() -> pd.DataFrame:
    reynolds = np.geomspace(5e3, 3e5, 40)
    exact = mikhailov(reynolds, TSAGI["k_e"], TSAGI["alpha"], TSAGI["sigma"])
    noise = np.random.RandomState(2001).normal(0, 0.01, len(reynolds))  # a stream numpy keeps fixed
    return pd.DataFrame(
        {"reynolds": reynolds, "friction_factor": exact * np.exp(noise), "relative_k_r": 4.65e-3}
    )


def nikuradse_summary() -> pd.DataFrame:
    data = load_dataset("nikuradse")
    rows = pd.DataFrame(
        {
            "r_over_k": data.table["series"].astype(float),
            "x": np.log10(data["reynolds"]),
            "y": np.log10(data["friction_factor"]),
        }
    )
    quarter = np.floor(4 * rows["x"] + 1e-9).rename("quarter")  # an edge belongs to the bin above
    summary = rows.groupby(["r_over_k", quarter]).agg(
        mean_lg_reynolds=("x", "mean"),
        mean_lg_friction_factor=("y", "mean"),
        spread_lg_friction_factor=("y", "std"),
        count=("y", "size"),
    )
    return summary.round(5).reset_index().drop(columns="quarter")


TABLES: dict[str, tuple[Callable[[], pd.DataFrame], str]] = {
    "shevelev-curves": (shevelev_curves, "Generated from Shevelev's formulas: not measurements."),
    "tsagi-standin": (
        tsagi_standin,
        "Generated from Mikhailov's law with noise: not measurements.",
    ),
    "nikuradse-summary": (nikuradse_summary, "Statistics of Nikuradse's points: not the points."),
}


def table_text(name: str) -> str:
    make, label = TABLES[name]
    text = make().to_csv(index=False, float_format="%.7g", lineterminator="\n")
    return f"# {label} See {name}.toml.\n{text}"


if __name__ == "__main__":
    try:
        write_files({Path(sys.argv[1]) / f"{name}.csv": table_text(name) for name in TABLES})
    except InputError as error:
        sys.exit(str(error))
