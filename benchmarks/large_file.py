"""Time and memory of `calib fit` on a generated log of a million rows. Run with `make bench`."""

import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ROWS, SECONDS, MEGABYTES = 1_000_000, 10, 1000
FILES = {
    "flow and head": {},
    "with dates, semicolons and decimal commas": {"sep": ";", "decimal": ",", "index": True},
}


def generate(path: Path, form: dict[str, object]) -> None:
    import numpy as np
    import pandas as pd

    from calib.laws import colebrook

    random = np.random.default_rng(0)
    flow = random.uniform(40, 260, ROWS).round(2)
    speed = flow / 3600 / (np.pi * 0.01)
    loss = colebrook(speed * 0.2 / 1.3063e-6, 3e-3) * 850 / 0.2 * speed**2 / (2 * 9.80665)
    table = pd.DataFrame(
        {"Flow (m3/h)": flow, "Head loss (m)": (loss * random.lognormal(0, 0.015, ROWS)).round(4)},
        index=pd.date_range("2024-01-01", periods=ROWS, freq="min", name="Time"),
    )
    table.to_csv(path, **{"index": False, **form})


def main() -> None:
    missed = False
    for name, form in FILES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "log.csv"
            with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
                pool.submit(generate, path, form).result()
            command = [sys.executable, "-m", "calib", "fit", str(path), "--json"]
            command += ["--diameter", "200 mm", "--length", "850 m", "--temperature", "10 degC"]
            start = time.perf_counter()
            with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
                assert child.stdout
                fit, usage = json.load(child.stdout), os.wait4(child.pid, 0)[2]
            seconds = time.perf_counter() - start
        megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        k_e = 1000 * fit["parameters"]["k_e"]["value"]
        print(f"{name}: {seconds:.1f} s, {megabytes:.0f} MB, k_e {k_e:.4f} mm (planted 0.6)")
        missed |= seconds > SECONDS or megabytes > MEGABYTES or abs(k_e - 0.6) > 0.001
    sys.exit(f"Missed: the limits are {SECONDS} s and {MEGABYTES} MB." if missed else 0)


if __name__ == "__main__":
    main()
