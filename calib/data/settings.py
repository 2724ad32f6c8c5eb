"""What a user can say about the data, parsed once and held in SI."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

from calib._files import PathLike
from calib.data.advice import refuse_gaps
from calib.data.columns.numbers import decimal_mark
from calib.data.columns.units import Quantity, is_gauge, parse_quantity, positive_quantity
from calib.data.fluids import find_fluid
from calib.data.gas import stated_gas
from calib.errors import InputError
from calib.options import Option, options_of

if TYPE_CHECKING:
    import pandas as pd

STANDARD_ATMOSPHERE = 101_325.0  # Pa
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
class Rig:
    """The pipe and its gauges. Lengths are in metres.

    Attributes:
        atmosphere: Its pressure in Pa, which lies between absolute and gauge readings.
        manometer_fluid: A name, or a density in kg/m³.
    """

    diameter: float | None = None
    length: float | None = None
    k_r: float | None = None
    atmosphere: float | None = None
    manometer_fluid: str | float | None = None


@dataclass(frozen=True)
class Fluid:
    """What flows. Without a name or properties of its own, it is water.

    Attributes:
        temperature: In kelvin.
        pressure: Absolute, in Pa, at which a named fluid's properties are taken.
        viscosity: In Pa·s if `is_dynamic`, and otherwise in m²/s.
        gas_constant: Z·R in J/(kg·K), for a gas line whose density changes along it.
    """

    name: str | None = None
    temperature: float | None = None
    pressure: float | None = None
    density: float | None = None
    viscosity: float | None = None
    is_dynamic: bool = False
    gas_constant: float | None = None


@dataclass(frozen=True)
class ReadSettings:
    """All that `read` needs beside the data. `given` holds the keywords as they were typed."""

    file: FileSettings = FileSettings()
    rig: Rig = Rig()
    fluid: Fluid = Fluid()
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
        rig = Rig(
            diameter=_positive("--diameter", said("diameter"), "length"),
            length=_positive("--length", said("length"), "length"),
            k_r=_positive("--k-r", said("k_r"), "length"),
            atmosphere=_parse_atmosphere(said("atmosphere")),
            manometer_fluid=_name_or_density(said("manometer_fluid")),
        )
        amount, dimension = None, None
        if (viscosity := said("viscosity")) is not None:
            amount, dimension = positive_quantity(
                "--viscosity", viscosity, "kinematic viscosity", "dynamic viscosity"
            )
        flowing = Fluid(
            name=None if said("fluid") is None else find_fluid(str(said("fluid"))),
            temperature=_positive("--temperature", said("temperature"), "temperature"),
            pressure=_absolute_pressure(said("pressure"), rig.atmosphere or STANDARD_ATMOSPHERE),
            density=_positive("--density", said("density"), "density"),
            viscosity=amount,
            is_dynamic=dimension == "dynamic viscosity",
            gas_constant=stated_gas(said("gas_constant"), said("compressibility")),
        )
        return cls(file, rig, flowing, given)


def _is_given(option: Option, value: object) -> bool:
    """Whether a keyword says anything. Zero does, and so does fanning=False."""
    if option.kind == "switch":
        return bool(value)
    return value is not None and not (isinstance(value, Mapping | list) and not value)


def _positive(flag: str, given: Quantity | None, dimension: str) -> float | None:
    return None if given is None else positive_quantity(flag, given, dimension)[0]


def _parse_tolerance(given: Quantity | None) -> float | None:
    seconds = None if given is None else parse_quantity("--time-tolerance", given, "duration")[0]
    if seconds is not None and seconds < 0:
        raise InputError(f"--time-tolerance cannot be negative, as {given} is.")
    return seconds


def _parse_atmosphere(given: Quantity | None) -> float | None:
    value = _positive("--atmosphere", given, "pressure")
    if value is not None and not 30e3 < value < 150e3:
        raise InputError(
            f"--atmosphere is {value / 1000:.4g} kPa, which no place on Earth has. "
            'At sea level it is about "101.3 kPa".'
        )
    return value


def _absolute_pressure(given: Quantity | None, atmosphere: float) -> float | None:
    if given is None or not is_gauge(str(given)):
        return _positive("--pressure", given, "pressure")
    absolute = parse_quantity("--pressure", given, "pressure")[0] + atmosphere
    if absolute <= 0:
        raise InputError(f"--pressure {given} is below a vacuum.")
    return absolute


def _name_or_density(given: Quantity | None) -> str | float | None:
    if isinstance(given, str) and given.strip()[:1].isalpha():
        return find_fluid(given.strip(), "--manometer-fluid")
    return _positive("--manometer-fluid", given, "density")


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
