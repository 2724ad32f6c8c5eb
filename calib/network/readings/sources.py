"""What all of a network's reading files share, and EPANET's own calibration files."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from calib._files import PathLike
from calib.data.columns.units import is_absolute, parse_unit
from calib.data.read import read_bytes
from calib.data.tables.text import decode
from calib.errors import InputError
from calib.network.model.formulas import FLOW_UNITS
from calib.network.model.layout import Layout
from calib.network.readings.times import clock_seconds


@dataclass
class Source:
    """A file's rows, each a dictionary, with those left out and notes on how it was read."""

    name: str
    sha256: str
    rows: list[dict[str, Any]] = field(default_factory=list)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def to_si(layout: Layout, quantity: str, unit: str | None) -> float | None:
    """The factor to metres of head or to m³/s. None as the unit stands for the model's own."""
    if quantity in ("flow", "demand"):
        if (unit or layout.flow_unit).upper() in FLOW_UNITS:
            return FLOW_UNITS[(unit or layout.flow_unit).upper()]
        return found.factor if (found := parse_unit(unit or "", ("flow",))) else None
    if unit is None and quantity == "head":
        return layout.length_unit
    # A column of water is a head, as the length itself is.
    unit = re.sub(r"(?i)\s*(h2o|w\.?c\.?|вод\.? ?ст\.?)$", "", unit or layout.pressure_unit)
    if not (found := parse_unit(unit, ("length", "pressure"))) or is_absolute(unit):
        return None
    return found.factor / (layout.pascals_per_metre if found.dimension == "pressure" else 1)


def read_epanet(path: PathLike, quantity: str, layout: Layout, encoding: str | None) -> Source:
    """Lines of a location, a time and a value, in the model's units; a location carries down."""
    name, place = Path(path).name, ""
    if quantity not in ("pressure", "head", "flow"):
        raise InputError(
            f"{name}: a calibration file holds pressure, head or flow, not {quantity!r}."
        )
    try:
        content = read_bytes(Path(path))
        text = decode(content, encoding)[0]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    source, factor = (
        Source(name, hashlib.sha256(content).hexdigest()),
        to_si(layout, quantity, None),
    )
    for line, whole in enumerate(text.splitlines(), 1):
        if not (words := whole.partition(";")[0].split()):
            continue
        try:
            # An ID with only one number after it is a damaged line, not a time and a value.
            doubtful = (
                len(words) == 2
                and whole[0].strip()
                and words[0] in {**layout.nodes, **layout.links}
            )
            if (
                len(words) not in (2, 3)
                or not (place := words[0] if len(words) == 3 else place)
                or doubtful
            ):
                raise ValueError
            time = clock_seconds(words[-2]) if ":" in words[-2] else 3600 * float(words[-2])
            value = float(words[-1]) * (factor or np.nan)
            if not np.isfinite(time + value):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{name}, line {line}: expected a location, a time and a value, or an indented "
                f"time and value, not {whole.strip()[:60]!r}."
            ) from None
        source.rows.append(
            {
                "line": line,
                "quantity": quantity,
                "id": place,
                "time": time,
                "case": "",
                "value": value,
                "error": np.nan,
            }
        )
    source.notes.append(f"{name}: {quantity}, in the model's units.")
    return source
