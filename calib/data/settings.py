"""What a user can say about the data, parsed once and held in SI."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calib._files import PathLike
from calib.data.advice import refuse_gaps
from calib.data.columns.numbers import decimal_mark, split_number
from calib.data.columns.units import Quantity, is_gauge, parse_quantity, positive_quantity
from calib.data.columns.vocabulary import RIG_ROLES, ROLES
from calib.data.fluids import BaseConditions, find_fluid, stated_fluid, stated_gas
from calib.data.mixtures import oil_of
from calib.data.named import find_fit
from calib.errors import InputError
from calib.laws import get_law
from calib.laws.fittings import FITTING
from calib.laws.law import Floats
from calib.laws.registry import RIG_PARAMETERS
from calib.options import Option, options_of
from calib.predict import CrossSection, Fit

if TYPE_CHECKING:
    import pandas as pd

STANDARD_ATMOSPHERE = 101_325.0  # Pa
_ON_EARTH = (30e3, 150e3)  # Pa: from the top of Everest to the deepest mines
# A hydrant's outlet is given 0.7, 0.8 or 0.9 by the feel of its edge, so the truth may lie anywhere
# within 0.05 of that: a standard uncertainty of 0.05/√3.
NOZZLE_ERROR = 0.03
OF_A_FITTING = {*(parameter.name for parameter in FITTING.parameters), *RIG_PARAMETERS}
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
class FluidSettings:
    """What flows. Without a name or stated properties, it is water.

    Attributes:
        gas_constant: R in J/(kg·K), for a gas line that is stated by that or by its Z.
        compressibility: That line's Z.
        base: What is stated of the conditions of a standard volume.
        in_manometer: A manometer's own fluid, by name or by its density in kg/m³.
    """

    name: str | None = None
    gas_constant: float | None = None
    compressibility: float = 1.0
    base: BaseConditions = field(default_factory=BaseConditions)
    in_manometer: str | float | None = None


@dataclass(frozen=True)
class Fitting:
    """The readings are of a fitting.

    Attributes:
        pipe: It gives the friction of any straight pipe beside the fitting.
        is_rise: Whether a differential reading is the outlet's pressure less the inlet's, and not
            the other way round. None if the user did not say.
    """

    pipe: Fit | None = None
    is_rise: bool | None = None


@dataclass(frozen=True)
class ReadSettings:
    """All that `read` needs beside the data.

    Attributes:
        stated: The quantities of the rig that came as flags, by role.
        given: The keywords as they were typed.
        taps: Their positions, in the order of their columns.
        nozzle_error: The standard uncertainty of a nozzle's coefficient.
        is_pumper: Whether a pitot reading is corrected for a pumper outlet; None if not said.
        assumed: What stands for water's temperature if neither the sheet nor a flag gives it.
    """

    file: FileSettings = FileSettings()
    fluid: FluidSettings = FluidSettings()
    stated: Mapping[str, Value] = field(default_factory=dict)
    given: Mapping[str, Any] = field(default_factory=dict)
    section: CrossSection | None = None
    fitting: Fitting | None = None
    taps: tuple[float, ...] = ()
    nozzle_error: float = NOZZLE_ERROR
    is_pumper: bool | None = None
    assumed: Mapping[str, Value] = field(default_factory=dict)

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """From those keywords of `calib.fit` that are about the data: text with a unit, or SI."""
        said = keywords.get
        given = {
            n: said(n) for n, option in options_of("read").items() if _is_given(option, said(n))
        }
        columns, fanning, kind = said("columns"), said("fanning"), said("kind")
        refuse_gaps(given | {"fix": said("fix")})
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
        nozzle_error, section = NOZZLE_ERROR, section_of(said("section"), said("diameter"))
        if len(parts := re.split(r"±|\+/?-", str(said("nozzle_coefficient")))) == 2:
            keywords["nozzle_coefficient"] = parts[0]
            nozzle_error = abs(parse_quantity("--nozzle-coefficient", parts[1], "ratio")[0])
            if "%" in parts[1]:  # of the coefficient
                nozzle_error *= _stated("nozzle_coefficient", keywords).si.item()
        if section:
            keywords["diameter"] = section.hydraulic_diameter
        name = stated_fluid(said("fluid"), said("relative_density"), said("viscosity"))
        if oil_of(said("viscosity")):  # its name now has the viscosity
            keywords["viscosity"] = None
        stated = {role: _stated(role, keywords) for role in RIG_ROLES if said(role) is not None}
        fluid = FluidSettings(
            name,
            *stated_gas(said("gas_constant"), said("compressibility"), name),
            base=BaseConditions.parse(said("base_temperature"), said("base_pressure")),
            in_manometer=_name_or_density(said("manometer_fluid")),
        )
        is_rise = _either("--differential", said("differential"), "rise", "drop")
        fitting = Fitting(_straight_pipe(keywords), is_rise) if said("fitting") else None
        is_pumper = _either("--pumper", said("pumper"), "yes", "no")
        taps = lengths_in("--taps", said("taps"))
        return cls(file, fluid, stated, given, section, fitting, taps, nozzle_error, is_pumper)


def _either(flag: str, given: object, true: str, false: str) -> bool | None:
    """Return which of two words was given, or None if neither was."""
    word = {"true": "yes", "false": "no"}.get(text := str(given).strip().lower(), text)
    if given is not None and word not in (true, false):
        raise InputError(f"{flag} is {true} or {false}, not {given!r}.")
    return None if given is None else word == true


def _straight_pipe(keywords: Mapping[str, Any]) -> Fit | None:
    """An earlier fit, or a law with those held coefficients that are not the fitting's own."""
    law, fix = keywords.get("law"), keywords.get("fix") or {}
    fix = {name: value for name, value in fix.items() if name not in OF_A_FITTING}
    if keywords.get("pipe_fit") is None:
        return find_fit(get_law(law or "colebrook").name, fix) if law or fix else None
    if law:
        raise InputError("--pipe-fit has a law of its own, so it takes no --law.")
    return find_fit(keywords["pipe_fit"], fix)


def lengths_in(flag: str, given: str | Iterable[Quantity] | None) -> tuple[float, ...]:
    """Of a list, or of text such as "0 m, 1.5 m" or "60 x 10 mm", whose last unit serves all."""
    if isinstance(given, str):
        parts = re.split(r"\s*(?:;|[x×*]|\bby\b|\band\b|,(?=\s)|(?<=\D),)\s*", given.strip())
        parts = given.split(",") if len(parts) == 1 and given.count(",") > 1 else parts
        unit = split_number(parts[-1].strip())[1]
        given = [part if split_number(part.strip())[1] else f"{part} {unit}" for part in parts]
    return tuple(
        parse_quantity(flag, each, "length")[0] for each in (() if given is None else given)
    )


def section_of(given: str | CrossSection | None, diameter: object = None) -> CrossSection | None:
    if given is not None and diameter is not None:
        raise InputError("--section stands in place of --diameter. Give one of them.")
    if given is None or isinstance(given, CrossSection):
        return given
    shape, _, rest = str(given).strip().lower().replace(":", " ").partition(" ")
    make = {"rectangle": CrossSection.rectangle, "annulus": CrossSection.annulus}
    make["square"] = make["rectangle"]
    sizes = lengths_in("--section", rest) if shape in make and rest else ()
    sizes *= 2 if shape == "square" and len(sizes) == 1 else 1
    if len(sizes) != 2 or min(sizes) <= 0:
        raise InputError(
            '--section takes "rectangle 60 mm x 10 mm", "square 200 mm", or "annulus 50 mm, 30 mm" '
            f"with the two diameters, not {given!r}."
        )
    return make[shape](*sizes)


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
        value, dimension = parse_quantity(flag, given, *ROLES[role].dimensions)
        no_pipe = role == "length" and value == 0 and keywords.get("fitting")
        if not (ROLES[role].allows(value) or no_pipe):
            raise InputError(f"{flag} must be above zero, not {given}.")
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
