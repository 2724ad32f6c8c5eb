"""Make the examples of roughness over time. They are generated, not measured.

python -m examples.generate_ageing
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.ageing import force_main, survey

# Each material's k_e when new (m), its growth (m a year), and the spread of ln k_e between mains.
PLANTED = {"iron": (2.5e-4, 3e-5, 0.4), "steel": (1e-4, 6e-6, 0.4)}
# The metal pipes of village.inp, with invented years.
VILLAGE = [
    ("trunk", "steel", 1978, 250),
    ("high", "iron", 1962, 200),
    ("low", "iron", 1962, 150),
    ("market", "iron", 1955, 150),
    ("race", "iron", 1970, 100),
    ("cross", "iron", 1984, 100),
]
random = np.random.default_rng(1)
tests = survey(random, PLANTED, tested=30)[0]
register = pd.DataFrame(VILLAGE, columns=["Main", "Material", "Year laid", "Diameter (mm)"])
sheets = {
    "mains-tests": ("planted growth 0.03 mm a year (iron) and 0.006 (steel)", tests),
    "mains-register": ("the metal pipes of village.inp", register),
    "force-main": (
        "planted fouling 4 mm a year; cleaned on 10 July",
        force_main(random, every="8h"),
    ),
}
for name, (title, table) in sheets.items():
    text = f"Generated example: {title}\n\n{table.to_csv(index=False, lineterminator=chr(10))}"
    Path(__file__).with_name(f"{name}.csv").write_text(text)
