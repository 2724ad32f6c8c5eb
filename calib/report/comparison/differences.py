"""Law against law, in words and as tables."""

from typing import Any

import numpy as np
import pandas as pd

from calib.comparison import Difference
from calib.predict import Fit
from calib.predict.display import brief, rounded
from calib.report.fit.wording import Table


def summary(result: Difference) -> str:
    low, high = (
        f"{end['percent']:+.3g}% (Re {brief(end['reynolds'], 2)}, "
        f"k_e/D {brief(end['relative_roughness'], 2)})"
        for end in result.extremes()
    )
    outside = 1 - result.inside.mean()
    beyond = f" {outside:.0%} of the map is beyond a law's stated range." * bool(outside)
    return f"λ of {result.first} differs from that of {result.second} by {low} to {high}.{beyond}"


def coarse_table(result: Difference) -> Table:
    """Every twentieth row and column of the map."""
    headers = ["k_e/D", *(f"Re {brief(reynolds, 2)}" for reynolds in result.reynolds[::20])]
    rows = [
        [brief(roughness, 2), *(f"{value:+z.2f}%" for value in values)]
        for roughness, values in zip(
            result.relative_roughness[::-20], result.percent[::-20, ::20], strict=True
        )
    ]
    return Table(headers, rows, range(len(headers)))


def as_frame(result: Difference) -> pd.DataFrame:
    reynolds, roughness = np.meshgrid(result.reynolds, result.relative_roughness)
    return pd.DataFrame(
        {
            "reynolds": reynolds.ravel(),
            "relative_roughness": roughness.ravel(),
            "difference_percent": result.percent.ravel(),
            "within_range": result.inside.ravel(),
        }
    )


def as_json(result: Difference) -> dict[str, Any]:
    least, greatest = result.extremes()
    return {
        "first": result.first,
        "second": result.second,
        "least": least,
        "greatest": greatest,
        "reynolds": result.reynolds.tolist(),
        "relative_roughness": result.relative_roughness.tolist(),
        "percent": result.percent.tolist(),
    }


def conversion(fit: Fit) -> str:
    spans = fit.to_dict()["range"]
    bores = " to ".join(dict.fromkeys(rounded(1000 * end) for end in spans["diameter"]))
    return (
        f"{fit.data['name']} as {fit.law}, over Re {brief(spans['reynolds'][0])} to "
        f"{brief(spans['reynolds'][1])} and D {bores} mm. The error left in λ is "
        f"{fit.metrics['rms_percent']:.2f}% RMS, and {fit.metrics['max_percent']:.2f}% at most. "
        "It is the gap between two formulas, not an experimental uncertainty."
    )
