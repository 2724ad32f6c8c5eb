"""Generate the shipped datasets that are derived from formulas or from other data.

`python -m calib.studies.derived FOLDER` writes them as CSV files.
"""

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

# Shevelev's curves are sampled only above this Re, where the range of Tepaks' law starts.
_MIN_REYNOLDS = 4500


def shevelev_curves() -> pd.DataFrame:
    """Sample Shevelev's design formulas at twelve speeds from 0.3 to 5 m/s in each pipe.

    The multipliers for field conditions are divided out.

    Returns:
        A table of the material, the series, the diameter (m), Re and λ.
    """
    measured_diameters = (
        load_dataset("shevelev-quadratic").table.groupby("material")["diameter"].agg(list)
    )
    # Each material has its diameters (m), and the multiplier for field conditions that the
    # standard's coefficients include.
    pipes = {
        "new-steel": (measured_diameters["new-steel"], LAYING * JOINTS),
        "asbestos-cement": (measured_diameters["asbestos-cement"], LAYING),
        "new-cast-iron": ([0.05, 0.1, 0.15, 0.3], LAYING),
        "used": ([0.6, 0.8, 1.0, 1.2], 1.0),
    }
    coefficients, rows = snip_rows(), []
    for material, (diameters, multiplier) in pipes.items():
        for diameter in diameters:
            for speed in np.geomspace(0.3, 5, 12):
                reynolds, snip_name = speed * diameter / VISCOSITY, material
                if material == "used":
                    snip_name = "used-slow" if speed < USED_FROM_SPEED else "used-fast"
                friction = (
                    float(shevelev(reynolds, diameter, **coefficients[snip_name][1])) / multiplier
                )
                if reynolds > _MIN_REYNOLDS:
                    series = f"{material} {1000 * diameter:g} mm"
                    rows.append((material, series, diameter, reynolds, friction))
    return pd.DataFrame(
        rows, columns=["material", "series", "diameter", "reynolds", "friction_factor"]
    )


def tsagi_standin() -> pd.DataFrame:
    """Generate a stand-in for the TsAGI pipe, from Mikhailov's law with 1% of seeded noise.

    Returns:
        A table of Re, λ and k_r/D, with 40 rows.
    """
    reynolds = np.geomspace(5e3, 3e5, 40)
    exact = mikhailov(reynolds, TSAGI["k_e"], TSAGI["alpha"], TSAGI["sigma"])
    # RandomState is used because numpy keeps its stream the same from release to release.
    noise = np.random.RandomState(2001).normal(0, 0.01, len(reynolds))
    return pd.DataFrame(
        {"reynolds": reynolds, "friction_factor": exact * np.exp(noise), "relative_k_r": 4.65e-3}
    )


def nikuradse_summary() -> pd.DataFrame:
    """Summarise Nikuradse's points for each series and each quarter-decade of Re.

    Returns:
        A table of r/k, the means of lg Re and lg λ, the standard deviation of lg λ, and the count.

    Raises:
        InputError: If the dataset `nikuradse` has not been downloaded.
    """
    data = load_dataset("nikuradse")
    rows = pd.DataFrame(
        {
            "r_over_k": data.table["series"].astype(float),
            "x": np.log10(data["reynolds"]),
            "y": np.log10(data["friction_factor"]),
        }
    )
    # A point on the edge between two bins belongs to the upper bin.
    quarter = np.floor(4 * rows["x"] + 1e-9).rename("quarter")
    summary = rows.groupby(["r_over_k", quarter]).agg(
        mean_lg_reynolds=("x", "mean"),
        mean_lg_friction_factor=("y", "mean"),
        spread_lg_friction_factor=("y", "std"),
        count=("y", "size"),
    )
    return summary.round(5).reset_index().drop(columns="quarter")


# Each derived dataset has a function that makes its table, and a label for its file's first line.
TABLES: dict[str, tuple[Callable[[], pd.DataFrame], str]] = {
    "shevelev-curves": (shevelev_curves, "Generated from Shevelev's formulas: not measurements."),
    "tsagi-standin": (
        tsagi_standin,
        "Generated from Mikhailov's law with noise: not measurements.",
    ),
    "nikuradse-summary": (nikuradse_summary, "Statistics of Nikuradse's points: not the points."),
}


def table_text(name: str) -> str:
    """Return a derived dataset as the text of its CSV file.

    Args:
        name: The dataset's name, which is a key of `TABLES`.

    Returns:
        The table, after a comment line that says how it was derived.
    """
    make, label = TABLES[name]
    text = make().to_csv(index=False, float_format="%.7g", lineterminator="\n")
    return f"# {label} See {name}.toml.\n{text}"


if __name__ == "__main__":
    try:
        write_files({Path(sys.argv[1]) / f"{name}.csv": table_text(name) for name in TABLES})
    except InputError as error:
        sys.exit(str(error))
