"""Processor time to read generated logs of 100 loggers on ky4. Run with `make bench`."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.planted_networks import network_path
from calib.network.model.inp import read_inp
from calib.network.model.project import read_layout
from calib.network.readings.collect import read_readings
from calib.network.settings import NetworkSettings

LOGGERS, SECONDS_A_MILLION = 100, 10


def generate(nodes: list[str], steps: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    stamps = pd.date_range("2026-05-01", periods=steps, freq="min").strftime("%d/%m/%Y %H:%M")
    daily = 40 + 4 * np.cos(np.arange(steps) * 2 * np.pi / 1440)
    values = (daily[:, None] + random.normal(0, 0.2, (steps, len(nodes)))).round(3)
    return pd.DataFrame(values, columns=nodes).assign(time=stamps)[["time", *nodes]]


def main() -> None:
    layout, missed = read_layout(read_inp(network_path("ky4"))), False
    nodes = layout.node_names(layout.is_junction)[:LOGGERS]
    settings = NetworkSettings.parse(wide="pressure:m", step="all")
    for steps in (1_000, 10_000):
        wide = generate(nodes, steps)
        shapes = {
            "a column for each logger": wide,
            "a row for each reading": wide.melt("time", var_name="tag"),
        }
        for shape, table in shapes.items():
            with tempfile.TemporaryDirectory() as folder:
                table.to_csv(path := Path(folder, "log.csv"), index=False)
                start = time.process_time()
                readings = read_readings(path, layout, settings)
                seconds = time.process_time() - start
            print(f"{len(readings):,} readings, {shape}: {seconds:.1f} s")
            missed |= seconds > SECONDS_A_MILLION or len(readings) != steps * LOGGERS
    sys.exit(f"Missed: the limit is {SECONDS_A_MILLION} s, with nothing lost." if missed else 0)


if __name__ == "__main__":
    main()
