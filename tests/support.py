"""What several test files share. Truths come from `fluids` and `iapws`, not from calib."""

from pathlib import Path

import numpy as np
import pandas as pd
from fluids.friction import Clamond
from iapws import IAPWS95

from benchmarks.cases import EXACT

ROOT = Path(__file__).parents[1]
FIELD = ROOT / "tests" / "files" / "field"
PIPE = {"diameter": "200 mm", "length": "850 m", "temperature": "10 degC"}
FLAGS = [word for name, value in PIPE.items() for word in (f"--{name}", value)]
EXACT_PIPE = PIPE | EXACT  # with no calibration errors, so that the interval is the repeatability
WATER = IAPWS95(T=283.15, P=0.101325)
GRAVITY = 9.80665


def head_loss(flow, k_e=6e-4, diameter=0.2, length=850.0, viscosity=WATER.nu, minor_loss=0.0):
    speed = np.asarray(flow) / (np.pi / 4 * diameter**2)
    friction = np.vectorize(Clamond)(np.abs(speed) * diameter / viscosity, k_e / diameter)
    return (friction * length / diameter + minor_loss) * speed * np.abs(speed) / (2 * GRAVITY)


def readings(rows=16, noise=0.015, seed=0, flows=(0.011, 0.072), **pipe):
    """Generated flows and losses of the pipe in PIPE."""
    flow = np.geomspace(*flows, rows)
    loss = head_loss(flow, **pipe) * np.exp(np.random.default_rng(seed).normal(0, noise, rows))
    return pd.DataFrame({"Flow (m3/s)": flow, "Head loss (m)": loss})


def codes(fit):
    return {warning.code for warning in fit.warnings}


def message(fit, code):
    return " ".join(warning.message for warning in fit.warnings if warning.code == code)


def in_fourth_format(document):
    """A network's fit file of the third format, with what its migration adds."""
    metrics = {name: {**each, "rms_as_written": None} for name, each in document["metrics"].items()}
    readings = {**document["readings"], "as_written": [None] * len(document["readings"]["id"])}
    return {
        **document,
        "format_version": 4,
        "replay": None,
        "metrics": metrics,
        "readings": readings,
    }
