"""Estimates as a DataFrame. It is loaded only on request, since it alone here needs pandas."""

from collections.abc import Mapping

import pandas as pd

from calib.laws.law import Floats
from calib.predict.estimate import Estimate


def estimate_frame(estimates: Mapping[str, Estimate], index: str) -> pd.DataFrame:
    numbers = ["value", "stderr", "low", "high"]
    repeated = ["repeatability_low", "repeatability_high"]
    rows = [
        (
            None if e.status == "unidentified" else e.value,
            e.stderr,
            *e.interval,
            e.unit,
            e.status,
            *e.repeatability,
        )
        for e in estimates.values()
    ]
    frame = pd.DataFrame(
        rows, pd.Index(list(estimates), name=index), [*numbers, "unit", "status", *repeated]
    )
    return frame.astype(dict.fromkeys(numbers + repeated, float))


def square_frame(names: list[str], matrix: Floats) -> pd.DataFrame:
    """Return a matrix whose rows and columns both have these names."""
    return pd.DataFrame(matrix, names, names)
