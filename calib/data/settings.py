"""What a user can say about the data, parsed once and held in SI."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calib._files import PathLike
from calib.data.advice import refuse_gaps
from calib.data.columns.numbers import decimal_mark
from calib.data.columns.units import Quantity, is_gauge, parse_quantity, positive_quantity
from calib.data.columns.vocabulary import RIG_ROLES, ROLES
from calib.data.fluids import find_fluid
from calib.data.gas import stated_gas
from calib.errors import InputError
from calib.laws.law import Floats
from calib.options import Option, options_of

if TYPE_CHECKING:
    import pandas as pd

STANDARD_ATMOSPHERE = 101_325.0  # Pa
_ON_EARTH = (30e3, 150e3)  # Pa: from the top of Everest to the deepest mines
KINDS = {
    "measured": "experimental points",
    "summary": "averages of experimental points",
    "curve": "points sampled from an author's formula, not measurements",
    "synthetic": "generated points, not measurements",
}


@dataclass(frozen=True)
class FileSettings:
    """Where the table is in a file, and what its columns hold.

    Attributes:
        sheet: A workbook's sheet, by name or by number from 1.
        table: One of several tables on the sheet, by title or by number from 1.
        decimal: The decimal mark, "." or ",".
        columns: A column's header, number or formula, with its "ROLE:UNIT".
        fanning: Whether a column of friction factors is Fanning's; None if the user did not say.
        where: A label column, with the value of the rows to keep.
        skip_rows: The first and last data row of each run of rows to leave out.
        second_log: More of the same log, such as pressures that were logged apart from the flow.
        time_tolerance: The most seconds between a flow and a pressure that are paired.
        keep_faults: Whether a log's surges, frozen stretches and dropouts are kept.
    """

    sheet: str | None = None
    table: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    fanning: bool | None = None
    kind: str | None = None
    where: Mapping[str, str] = field(default_factory=dict)
    skip_rows: tuple[tuple[int, int], ...] = ()
    second_log: "PathLike | pd.DataFrame | None" = None
    time_tolerance: float | None = None
    keep_faults: bool = False


@dataclass(frozen=True)
class Value:
    """A column or a flag, in SI. A pressure's `datum` may be "absolute" or "gauge"."""

    si: Floats
    dimension: str = "ratio"
    datum: str = ""
    is_share: bool = False  # an error in per cent of its reading


@dataclass(frozen=True)
class Fluid:
    """What flows. Without a name or stated properties, it is water.

    Attributes:
        gas_constant: Z·R in J/(kg·K), for a gas line whose density changes along it.
        in_manometer: A manometer's own fluid, by name or by its density in kg/m³.
    """

    name: str | None = None
    gas_constant: float | None = None
    in_manometer: str | float | None = None


@dataclass(frozen=True)
class ReadSettings:
    """All that `read` needs beside the data.

    Attributes:
        stated: The quantities of the rig that came as flags, by role.
        given: The keywords as they were typed.
    """

    file: FileSettings = FileSettings()
    fluid: Fluid = Fluid()
    stated: Mapping[str, Value] = field(default_factory=dict)
    given: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """From those keywords of `calib.fit` that are about the data: text with a unit, or SI."""
        said = keywords.get
        given = {
            n: said(n) for n, option in options_of("read").items() if _is_given(option, said(n))
        }
        columns, fanning, kind = said("columns"), said("fanning"), said("kind")
        refuse_gaps(given)
        if "darcy" in (str(meaning).strip().lower() for meaning in (columns or {}).values()):
            fanning = False
        if kind is not None and kind not in KINDS:
            raise InputError(f"--kind is one of {', '.join(KINDS)}, not {kind!r}.")
        file = FileSettings(
            sheet=None if said("sheet") is None else str(said("sheet")),
            table=None if said("table") is None else str(said("table")),
            encoding=said("encoding"),
            decimal=decimal_mark(said("decimal")),
            columns={str(name): str(meaning) for name, meaning in (columns or {}).items()},
            fanning=fanning,
            kind=kind,
            where={str(name): str(value) for name, value in (said("where") or {}).items()},
            skip_rows=_parse_rows(said("skip_rows")),
            second_log=said("second_log"),
            time_tolerance=_parse_tolerance(said("time_tolerance")),
            keep_faults=bool(said("keep_faults")),
        )
        stated = {role: _stated(role, keywords) for role in RIG_ROLES if said(role) is not None}
        fluid = Fluid(
            name=None if said("fluid") is None else find_fluid(str(said("fluid"))),
            gas_constant=stated_gas(said("gas_constant"), said("compressibility")),
            in_manometer=_name_or_density(said("manometer_fluid")),
        )
        return cls(file, fluid, stated, given)


def _is_given(option: Option, value: object) -> bool:
    """Whether a keyword says anything. Zero does, and so does fanning=False."""
    if option.kind == "switch":
        return bool(value)
    return value is not None and not (isinstance(value, Mapping | list) and not value)


def _stated(role: str, keywords: Mapping[str, Any]) -> Value:
    """A pressure comes out as absolute."""
    flag, given = "--" + role.replace("_", "-"), keywords[role]
    if role == "pressure" and is_gauge(str(given)):
        air = keywords.get("atmosphere")
        air = STANDARD_ATMOSPHERE if air is None else _stated("atmosphere", keywords).si
        value, dimension = parse_quantity(flag, given, "pressure")[0] + air, "pressure"
        if value <= 0:
            raise InputError(f"--pressure {given} is below a vacuum.")
    else:
        value, dimension = positive_quantity(flag, given, *ROLES[role].dimensions)
    if role == "atmosphere" and not _ON_EARTH[0] < value < _ON_EARTH[1]:
        raise InputError(
            f"--atmosphere is {value / 1000:.4g} kPa, which no place on Earth has. "
            'At sea level it is about "101.3 kPa".'
        )
    return Value(np.asarray(value), dimension, "absolute" if dimension == "pressure" else "")


def _parse_tolerance(given: Quantity | None) -> float | None:
    seconds = None if given is None else parse_quantity("--time-tolerance", given, "duration")[0]
    if seconds is not None and seconds < 0:
        raise InputError(f"--time-tolerance cannot be negative, as {given} is.")
    return seconds


def _name_or_density(given: Quantity | None) -> str | float | None:
    if isinstance(given, str) and given.strip()[:1].isalpha():
        return find_fluid(given.strip(), "--manometer-fluid")
    return None if given is None else positive_quantity("--manometer-fluid", given, "density")[0]


def _parse_rows(given: str | int | Iterable[int] | None) -> tuple[tuple[int, int], ...]:
    """The runs of rows in "5,12-14", or in a list of numbers."""
    if given is None:
        return ()
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    text = str(given) if is_one else ",".join(map(str, given))  # type: ignore[arg-type]
    runs = []
    for part in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", text))):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
                f'--skip-rows takes data rows, counted from 1, as in "5,12-14", not {part!r}.'
            )
        runs.append((int(match[1]), int(match[2] or match[1])))
    return tuple(sorted(runs))
