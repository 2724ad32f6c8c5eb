"""Tables of estimates as DataFrames.

This is the only module of the predictor that needs pandas, so it is imported only on request.
"""

from collections.abc import Mapping

import pandas as pd

from calib.laws.law import Floats
from calib.predict.estimate import Estimate


def estimate_frame(estimates: Mapping[str, Estimate], index: str) -> pd.DataFrame:
    """Return estimates as a table.

    Args:
        estimates: The estimates by name.
        index: The name of the table's index, such as "parameter".

    Returns:
        A row for each estimate, in SI. The columns are value, stderr, low, high, unit, status,
        repeatability_low and repeatability_high. An undetermined value or an open end is NaN.
    """
    numbers = ["value", "stderr", "low", "high"]
    repeatability = ["repeatability_low", "repeatability_high"]
    rows = [
        (
            None if estimate.status == "unidentified" else estimate.value,
            estimate.stderr,
            *estimate.interval,
            estimate.unit,
            estimate.status,
            *estimate.repeatability,
        )
        for estimate in estimates.values()
    ]
    frame = pd.DataFrame(
        rows, pd.Index(list(estimates), name=index), [*numbers, "unit", "status", *repeatability]
    )
    return frame.astype(dict.fromkeys(numbers + repeatability, float))


def square_frame(names: list[str], matrix: Floats) -> pd.DataFrame:
    """Return a square matrix as a table whose rows and columns have the same labels.

    Args:
        names: The labels.
        matrix: The values, with a row and a column for each label.

    Returns:
        The table.
    """
    return pd.DataFrame(matrix, names, names)
