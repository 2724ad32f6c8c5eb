"""A plan of hydrant tests, in SI, and the blank sheet for its crew."""

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from calib._files import PathLike, write_files
from calib.network.model.engine import clock
from calib.network.model.formulas import (
    FLOW_UNITS,
    FOOT,
    METRES_PER_PRESSURE_UNIT,
    PASCALS_PER_METRE,
)
from calib.network.model.layout import Layout
from calib.network.readings.files.headers import quoted
from calib.predict.document import Document, as_json


@dataclass(frozen=True, kw_only=True)
class HydrantTest:
    """`static` and `drop` are what the model expects at the residual hydrant, in metres.

    `watch` is the customer who would be the first to run short of pressure.
    """

    flow_hydrant: str
    flow: float
    residual_hydrant: str
    static: float
    drop: float
    watch: str


@dataclass(frozen=True, kw_only=True)
class Promise:
    """A group's 95% interval is its value divided and multiplied by a factor: now, and after."""

    present: float
    factor_now: float
    factor: float
    determined: bool


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The `tests`, the most telling first, and what they promise for each of the `groups`.

    Get one from `calib.network.plan`. `time` is in seconds after the model's hour 0.
    """

    tests: tuple[HydrantTest, ...]
    groups: Mapping[str, Promise]
    min_pressure: float
    time: int
    _layout: Layout = field(repr=False)

    def to_dict(self) -> Document:
        document: Document = as_json({k: v for k, v in vars(self).items() if k != "_layout"})
        return document

    def write_sheet(self, path: PathLike) -> None:
        """The blank sheet as CSV. Filled in, it is readings for `calib.network.fit`."""
        write_files({Path(path): blank_sheet(self)})


def time_of_day(plan: Plan) -> str:
    return clock((plan.time + plan._layout.clock) % 86400)


def field_units(layout: Layout) -> tuple[tuple[str, float], tuple[str, float], str]:
    """The units of flow and of pressure with their sizes in SI, and the unit of length."""
    if layout.length_unit != FOOT:
        return ("L/s", 1e-3), ("m", 1.0), "m"
    psi = METRES_PER_PRESSURE_UNIT["psi"] * PASCALS_PER_METRE / layout.pascals_per_metre
    return ("gpm", FLOW_UNITS["GPM"]), ("psi", psi), "ft"


def blank_sheet(plan: Plan) -> bytes:
    """What is to be measured is left empty, so that no planned figure passes for a reading."""
    layout = plan._layout
    (flow, per_flow), (pressure, per_pressure), length = field_units(layout)
    boundaries = [
        *(f"{name} head ({length})" for name in layout.node_names(layout.is_reservoir)),
        *(f"{name} level ({length})" for name in layout.node_names(layout.is_tank)),
        *(f"{name} state" for name in layout.link_names(layout.is_pump)),
    ]
    rows = [
        {
            "Test": number,
            **({"Time": time_of_day(plan)} if layout.duration else {}),
            "Flow hydrant": quoted(test.flow_hydrant),
            f"Aim for ({flow})": f"{test.flow / per_flow:.1f}",
            f"Flow ({flow})": "",
            "Residual hydrant": quoted(test.residual_hydrant),
            f"Static ({pressure})": "",
            f"Residual ({pressure})": "",
            f"Expected drop ({pressure})": f"{test.drop / per_pressure:.1f}",
            "Watch": quoted(test.watch),
            **dict.fromkeys(map(quoted, boundaries), ""),
        }
        for number, test in enumerate(plan.tests, 1)
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
