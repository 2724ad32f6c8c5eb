"""A network's calibration, in words and as tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from calib.data.measurements import name_rows
from calib.network.checks import DEMAND_ERROR
from calib.predict import Estimate
from calib.predict.display import display_unit, interval_text, rounded, value_text
from calib.report.fit.wording import Table

Document = Mapping[str, Any]
KINDS = {"head": ("Pressure and head", 1.0, "m"), "flow": ("Flow", 1000.0, "L/s")}


def summary(document: Document) -> str:
    model, data, entries = document["model"], document["data"], document["parameters"].values()
    known = sum(entry["status"] == "fitted" for entry in entries)
    fixed = model["pipes"] - sum(len(entry["pipes"]) for entry in entries)
    return (
        f"{model['name']} ({model['formula']}, {model['flow_unit']}): {known} of {len(entries)} "
        f"groups determined by {data['rows_used']:,} readings from {data['sensors']} sensors "
        f"({data['kind']} data)." + f" Pipes in no group, and unchanged: {fixed:,}." * bool(fixed)
    )


def reading_lines(document: Document) -> list[str]:
    lines: dict[tuple[str, str], list[int]] = {}
    for row in document["data"]["left_out"]:
        lines.setdefault((row["file"], row["reason"]), []).append(row["line"])
    left_out = [
        f"Left out of {file}, {name_rows(numbers).replace('data row', 'line')}: {reason}."
        for (file, reason), numbers in list(lines.items())[:25]
    ]
    return [*document["data"]["notes"], *left_out]


def group_table(document: Document) -> Table:
    rows = []
    for name, entry in document["parameters"].items():
        low, high = entry["interval"]
        estimate = Estimate(
            entry["value"], entry["unit"], entry["stderr"], (low, high), entry["status"]
        )
        factor, unit = display_unit("", entry["unit"])
        bias = entry["demand_bias_percent"]
        rows.append(
            [
                name,
                str(len(entry["pipes"])),
                f"{rounded(factor * entry['present'])} {unit}".strip(),
                value_text("", estimate),
                interval_text("", estimate)
                or ("changed" if entry["changed"] else "kept as it was"),
                "" if bias is None else f"{bias:+z.0f}%" if bias < 1000 else "over +1000%",
            ]
        )
    headers = [
        "Group",
        "Pipes",
        "Present",
        "Calibrated",
        "95% interval",
        f"If demand is {DEMAND_ERROR:+.0%}",
    ]
    return Table(headers, rows, (1, 2, 3, 5))


def error_table(document: Document) -> Table:
    rows = []
    for kind, metrics in document["metrics"].items():
        label, factor, unit = KINDS[kind]
        errors = (metrics[f"rms_{when}"] for when in ("before", "after", "held_out"))
        rows.append(
            [
                f"{label}, {unit}",
                str(metrics["count"]),
                *("" if e is None else f"{factor * e:.3f}" for e in errors),
            ]
        )
    return Table(["RMS error", "Readings", "Before", "After", "Held out"], rows, (1, 2, 3, 4))


def sensor_table(readings: pd.DataFrame) -> Table:
    rows = []
    for (quantity, name), part in readings.groupby(["quantity", "id"], sort=False):
        _, factor, unit = KINDS["flow" if quantity == "flow" else "head"]
        misses = [factor * (part["value"] - part[when]) for when in ("before", "after", "held_out")]
        errors = [(miss**2).mean() ** 0.5 for miss in misses]
        cells = ["" if pd.isna(error) else f"{error:.3f}" for error in errors]
        rows.append(
            [name, f"{quantity}, {unit}", str(len(part)), *cells, f"{misses[1].mean():+z.3f}"]
        )
    headers = ["Sensor", "Reads", "Readings", "RMS before", "After", "Held out", "Mean after"]
    return Table(headers, rows, (2, 3, 4, 5, 6))


def demand_text(document: Document) -> str:
    found = document["diagnostics"]
    bias = (
        f"The intervals take the model's demands as true. The demand column is each group's bias "
        f"if the real ones are {DEMAND_ERROR:.0%} higher."
    )
    if found["demand_change"] is None:
        return f"{bias} These readings cannot tell demand from roughness: meter the inflow."
    return (
        f"{bias} The readings put all demands at {found['demand_change']:+z.1%} ± "
        f"{found['demand_stderr']:.1%} of the model's."
    )


def sensor_lines(document: Document) -> list[str]:
    return [
        f"{'Then' if place else 'One more gauge would tell most'} at node {step['node']}: it would "
        f'narrow the interval of "{step["group"]}" by {step["narrowing_percent"]:.0f}%.'
        for place, step in enumerate(document["next_sensors"])
    ]
