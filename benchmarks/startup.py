"""`calib fit` on 16 generated rows as a whole process, beside a script. Run with `make bench`.

The two run in turn in fresh interpreters, and the least time of each counts. `--cpu` compares
processor time in place of the clock, which is steadier on a busy machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from fluids.friction import Clamond

RUNS, AGREE = 7, 0.02
SCRIPT = """\
import sys
import numpy as np, pandas as pd, lmfit
from fluids.friction import Clamond
rows = pd.read_csv(sys.argv[1])
speed = rows["Flow (m3/h)"].to_numpy() / 3600 / (np.pi / 4 * 0.2**2)
def residuals(p):
    friction = np.array([Clamond(v * 0.2 / 1.3063e-6, p["k_e"].value / 0.2) for v in speed])
    return np.log(rows["Head loss (m)"].to_numpy() / (friction * 850 / 0.2 * speed**2 / 19.6133))
result = lmfit.minimize(residuals, lmfit.create_params(k_e={"value": 5e-4, "min": 0}))
print(result.params["k_e"].value)
"""
RIG = ["--diameter", "200 mm", "--length", "850 m", "--temperature", "10 degC"]


def write_rows(path: Path) -> None:
    flows = np.linspace(40, 260, 16)
    speeds = flows / 3600 / (np.pi / 4 * 0.2**2)
    friction = np.array([Clamond(speed * 0.2 / 1.3063e-6, 3e-3) for speed in speeds])
    losses = friction * 850 / 0.2 * speeds**2 / 19.6133
    losses *= np.exp(np.random.default_rng(0).normal(0, 0.005, len(flows)))
    header = "Flow (m3/h),Head loss (m)"
    np.savetxt(path, np.column_stack([flows, losses]), "%.4f", ",", header=header, comments="")


def run(arguments: list[str], cpu: bool) -> tuple[float, str]:
    def clock() -> float:
        return os.times().children_user + os.times().children_system if cpu else time.perf_counter()

    start = clock()
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    return clock() - start, done.stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cpu", action="store_true")
    cpu = parser.parse_args().cpu
    with tempfile.TemporaryDirectory() as folder:
        rows = Path(folder) / "rows.csv"
        write_rows(rows)
        command, script = ["-m", "calib", "fit", str(rows), *RIG], ["-c", SCRIPT, str(rows)]
        ours = json.loads(run([*command, "--json"], cpu)[1])["parameters"]["k_e"]["value"]
        if abs(ours / float(run(script, cpu)[1]) - 1) > AGREE:
            sys.exit("The two answers disagree.")
        times = [[run(each, cpu)[0] for each in (command, script)] for _ in range(RUNS)]
    mine, theirs = np.min(times, axis=0)
    print(f"calib fit: {mine:.2f} s. The script: {theirs:.2f} s. Ratio: {mine / theirs:.2f}.")
    sys.exit("Missed: the limit is a ratio of 1." if mine > theirs else 0)


if __name__ == "__main__":
    main()
