"""A plan of hydrant tests, and the blank sheet on which a crew records them."""

import csv
import io
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from calib._files import PathLike, write_file
from calib.data.columns.shown import in_units, units_of
from calib.data.columns.times import DAY
from calib.laws.law import GRAVITY
from calib.network.model.engine import clock
from calib.network.model.layout import (
    FOOT,
    Layout,
)
from calib.network.readings.channels import quoted
from calib.predict.display import decimals, unit_for
from calib.predict.document import Document, as_json


@dataclass(frozen=True, kw_only=True)
class HydrantTest:
    """One planned test, with the readings that the model expects.

    Attributes:
        flow_hydrant: The ID of the junction at which water is drawn.
        flow: The flow to aim for (m³/s).
        residual_hydrant: The ID of the junction at which the pressure is read.
        static: The pressure at the residual hydrant before the test, in metres of head.
        drop: The fall of that pressure during the test (m).
        watch: The ID of the junction whose customers would be the first to run short of pressure.
    """

    flow_hydrant: str
    flow: float
    residual_hydrant: str
    static: float
    drop: float
    watch: str


@dataclass(frozen=True, kw_only=True)
class Promise:
    """How well a group's roughness is expected to be known, before and after the planned tests.

    A 95% interval runs from the roughness divided by a factor to the roughness multiplied by it.

    Attributes:
        present: The group's roughness in the model: k_e (m), Hazen-Williams C or Manning's n.
        factor_now: The factor before the tests, from the default prior or from an earlier fit.
        factor: The factor after the tests.
        determined: Whether the interval of ln(roughness) after the tests is under a third as wide
            as the default prior's.
    """

    present: float
    factor_now: float
    factor: float
    determined: bool


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A plan of hydrant tests, as `calib.network.plan` returns it.

    Attributes:
        tests: The tests, with the most informative first.
        groups: For each group's name, the expected interval before and after the tests.
        min_pressure: The pressure that customers are to keep, in metres of head.
        time: The time of the tests, in seconds after the model's hour 0.

    Examples:
        >>> from calib import network
        >>> first = network.plan("examples/village.inp", "tags", tests=5).tests[0]
        >>> print(f"Draw {1000 * first.flow:.0f} L/s at {first.flow_hydrant}.")
        Draw 60 L/s at gate.
    """

    tests: tuple[HydrantTest, ...]
    groups: Mapping[str, Promise]
    min_pressure: float
    time: int
    _layout: Layout = field(repr=False)

    def to_dict(self) -> Document:
        """Return the plan as plain data that JSON can hold.

        Returns:
            A dictionary of the plan's attributes, in SI.

        Examples:
            >>> from calib import network
            >>> list(network.plan("examples/village.inp", "tags", tests=2).to_dict())
            ['tests', 'groups', 'min_pressure', 'time']
        """
        document: Document = as_json({k: v for k, v in vars(self).items() if k != "_layout"})
        return document

    def write_sheet(self, path: PathLike) -> None:
        """Write the sheet that the crew fills in. `calib.network.fit` reads the completed sheet.

        Args:
            path: The CSV file to write.

        Raises:
            InputError: If the file cannot be written, or its name implies another format.

        Examples:
            >>> from pathlib import Path
            >>> from calib import network
            >>> network.plan("examples/village.inp", "tags", tests=2).write_sheet("tests.csv")
            >>> Path("tests.csv").read_text().split(",")[:4]
            ['Test', 'Flow hydrant', 'Aim for (L/s)', 'Flow (L/s)']
        """
        write_file(path, blank_sheet(self), ".csv")


def time_of_day(plan: Plan) -> str:
    """Return the time of day at which a plan's tests are to be made.

    Args:
        plan: The plan.

    Returns:
        The time on a 24-hour clock, such as "14:30".
    """
    return clock((plan.time + plan._layout.clock) % DAY)


def in_field_units(layout: Layout) -> AbstractContextManager[None]:
    """Return a context in which numbers are shown in the units of a field crew.

    Args:
        layout: The model, which gives the system of units and the fluid's density.

    Returns:
        A context manager. The units are those of --units, or else gpm and psi for a model in US
        units, and L/s and metres for any other.
    """
    default_units = (
        {"flow": "gpm", "head": "psi", "length": "ft"} if layout.length_unit == FOOT else {}
    )
    return in_units(units_of(default_units), layout.pascals_per_metre / GRAVITY)


def field_number(kind: str, value: float) -> str:
    """Format a flow or a head in the current display unit, as precisely as a crew can read it.

    Args:
        kind: "flow" or "head".
        value: The flow (m³/s) or the head (m).

    Returns:
        The number, without its unit.
    """
    return format(unit_for(kind)[0] * value, decimals(kind, 1))


def blank_sheet(plan: Plan) -> bytes:
    """Return the sheet that the crew fills in, with a row for each test.

    The cells to be measured are left empty, so that no planned figure can be taken for a reading.

    Args:
        plan: The plan.

    Returns:
        The content of a CSV file, in ASCII if possible and otherwise in UTF-8 with a byte-order
        mark.
    """
    with in_field_units(plan._layout):
        return _blank_sheet(plan)


def _blank_sheet(plan: Plan) -> bytes:
    """Return the content of `blank_sheet`, in the current display units."""
    layout = plan._layout
    flow, pressure, length = (unit_for(kind)[1] for kind in ("flow", "head", "length"))
    boundaries = [
        *(f"{name} head ({length})" for name in layout.node_names(layout.is_reservoir)),
        *(f"{name} level ({length})" for name in layout.node_names(layout.is_tank)),
        *(f"{name} state" for name in layout.link_names(layout.is_pump)),
    ]
    rows = [
        {
            "Test": number,
            **({"Time": time_of_day(plan)} if layout.varies_in_time else {}),
            "Flow hydrant": quoted(test.flow_hydrant),
            f"Aim for ({flow})": field_number("flow", test.flow),
            f"Flow ({flow})": "",
            "Residual hydrant": quoted(test.residual_hydrant),
            f"Static ({pressure})": "",
            f"Residual ({pressure})": "",
            f"Expected drop ({pressure})": field_number("head", test.drop),
            "Watch": quoted(test.watch),
            **dict.fromkeys(map(quoted, boundaries), ""),
        }
        for number, test in enumerate(plan.tests, 1)
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")
