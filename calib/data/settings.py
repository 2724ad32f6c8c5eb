"""The options that describe the data, parsed once and held in SI."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from calib._files import PathLike
from calib.data.advice import refuse_gaps
from calib.data.columns.amounts import parse_quantity, positive_quantity
from calib.data.columns.numbers import decimal_mark, split_number
from calib.data.columns.units import Quantity, is_gauge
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
# Atmospheric pressures (Pa) range from that on top of Everest to that in the deepest mines.
_ATMOSPHERE_RANGE = (30e3, 150e3)
# A hydrant's outlet is assigned a coefficient of 0.7, 0.8 or 0.9 by the feel of its edge. The true
# value may lie anywhere within 0.05 of that, which gives a standard uncertainty of 0.05/√3.
NOZZLE_ERROR = 0.03
# In a test of a fitting, these parameters belong to the fitting or the rig, not the straight pipe.
FITTING_PARAMETERS = {*(parameter.name for parameter in FITTING.parameters), *RIG_PARAMETERS}
KINDS = {
    "measured": "experimental points",
    "summary": "averages of experimental points",
    "curve": "points sampled from an author's formula, not measurements",
    "synthetic": "generated points, not measurements",
}


@dataclass(frozen=True)
class FileSettings:
    """The options that say where the table is in a file, and what its columns hold.

    Attributes:
        sheet: A workbook's sheet, by name or by number from 1.
        table: One of several tables on the sheet, by title or by number from 1, or "all".
        encoding: The encoding of a text file, or None to detect it.
        decimal: The decimal mark, "." or ",", or None to detect it.
        columns: The "ROLE:UNIT" that the user assigned to each header, column number or formula.
        fanning: Whether a column of friction factors is Fanning's, or None if the user did not say.
        kind: The kind of data, which is a key of `KINDS`. None stands for "measured".
        where: For each column of labels, the value of the rows to keep.
        skip_rows: The first and the last data row of each run of rows to leave out.
        second_log: A second part of the same log, such as pressures that were logged separately
            from the flow.
        time_tolerance: The longest time (s) between a flow and a pressure that may be paired.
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
    """A quantity in SI, from a column, a labelled cell or a flag.

    Attributes:
        si: One number for each row, or a single number for all rows.
        dimension: The physical dimension, such as "length" or "mass flow".
        datum: "absolute" or "gauge" for a pressure that is marked as such. For a flow of standard
            volumes it is the kind of volume, such as "Nm³". Otherwise it is empty.
        is_share: Whether the quantity was written in per cent, which makes an error relative to its
            reading.
    """

    si: Floats
    dimension: str = "ratio"
    datum: str = ""
    is_share: bool = False


@dataclass(frozen=True)
class FluidSettings:
    """The options that describe the fluid. Without a name or stated properties, it is water.

    Attributes:
        name: The fluid's key or a mixture's full name, or None if the options name no fluid.
        gas_constant: The gas constant R of a gas line, in J/(kg·K). It is None unless
            --gas-constant or --compressibility is given.
        compressibility: The compressibility factor Z of that gas line.
        base: The stated base conditions of a standard volume.
        in_manometer: The fluid in a manometer, by name or by its density (kg/m³).
    """

    name: str | None = None
    gas_constant: float | None = None
    compressibility: float = 1.0
    base: BaseConditions = field(default_factory=BaseConditions)
    in_manometer: str | float | None = None


@dataclass(frozen=True)
class Fitting:
    """The options for readings that were taken across a fitting.

    Attributes:
        pipe: The fit that gives the friction of any straight pipe between the taps.
        is_rise: True if a differential reading is the outlet's pressure minus the inlet's, False if
            it is the reverse, and None if the user did not say.
    """

    pipe: Fit | None = None
    is_rise: bool | None = None


@dataclass(frozen=True)
class ReadSettings:
    """Everything that `read` needs apart from the data.

    Attributes:
        file: The options about the file and its columns.
        fluid: The options about the fluid.
        stated: The quantities of the rig that were given as flags, by role.
        given: The keywords that the user gave, with their values as they were typed.
        section: The cross-section of a duct, or None for a round pipe.
        fitting: The options for a fitting, or None if the readings are of a pipe.
        taps: The positions (m) of the taps, in the order of their columns.
        nozzle_error: The standard uncertainty of a nozzle's coefficient.
        is_pumper: Whether a pitot reading is corrected for a pumper outlet, or None if the user did
            not say.
        assumed: The default temperature of water, by role. It is used if neither the sheet nor a
            flag gives a temperature, a density or a viscosity.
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
        """Parse those keywords of `calib.fit` that describe the data.

        Args:
            **keywords: The keywords. A quantity is text with a unit, or a number in SI. For a
                fitting, `law`, `fix` and `pipe_fit` describe the straight pipe between the taps.

        Returns:
            The settings.

        Raises:
            InputError: If a value is invalid or still contains a gap, or if two options conflict.
        """
        keyword = keywords.get
        given = {
            n: keyword(n)
            for n, option in options_of("read").items()
            if _is_given(option, keyword(n))
        }
        columns, fanning, kind = keyword("columns"), keyword("fanning"), keyword("kind")
        refuse_gaps(given | {"fix": keyword("fix")})
        if "darcy" in (str(meaning).strip().lower() for meaning in (columns or {}).values()):
            fanning = False
        if kind is not None and kind not in KINDS:
            raise InputError(f"--kind is one of {', '.join(KINDS)}, not {kind!r}.")
        file = FileSettings(
            sheet=None if keyword("sheet") is None else str(keyword("sheet")),
            table=None if keyword("table") is None else str(keyword("table")),
            encoding=keyword("encoding"),
            decimal=decimal_mark(keyword("decimal")),
            columns={str(name): str(meaning) for name, meaning in (columns or {}).items()},
            fanning=fanning,
            kind=kind,
            where={str(name): str(value) for name, value in (keyword("where") or {}).items()},
            skip_rows=_parse_rows(keyword("skip_rows")),
            second_log=keyword("second_log"),
            time_tolerance=_parse_tolerance(keyword("time_tolerance")),
            keep_faults=bool(keyword("keep_faults")),
        )
        nozzle_error, section = NOZZLE_ERROR, section_of(keyword("section"), keyword("diameter"))
        if len(parts := re.split(r"±|\+/?-", str(keyword("nozzle_coefficient")))) == 2:
            keywords["nozzle_coefficient"] = parts[0]
            nozzle_error = abs(parse_quantity("--nozzle-coefficient", parts[1], "ratio")[0])
            if "%" in parts[1]:  # The percentage is relative to the coefficient.
                nozzle_error *= _stated("nozzle_coefficient", keywords).si.item()
        if section:
            keywords["diameter"] = section.hydraulic_diameter
        name = stated_fluid(keyword("fluid"), keyword("relative_density"), keyword("viscosity"))
        if oil_of(keyword("viscosity")):  # The oil's name carries both viscosities.
            keywords["viscosity"] = None
        stated = {role: _stated(role, keywords) for role in RIG_ROLES if keyword(role) is not None}
        fluid = FluidSettings(
            name,
            *stated_gas(keyword("gas_constant"), keyword("compressibility"), name),
            base=BaseConditions.parse(keyword("base_temperature"), keyword("base_pressure")),
            in_manometer=_name_or_density(keyword("manometer_fluid")),
        )
        is_rise = _parse_choice("--differential", keyword("differential"), "rise", "drop")
        fitting = Fitting(_straight_pipe(keywords), is_rise) if keyword("fitting") else None
        is_pumper = _parse_choice("--pumper", keyword("pumper"), "yes", "no")
        taps = lengths_in("--taps", keyword("taps"))
        return cls(file, fluid, stated, given, section, fitting, taps, nozzle_error, is_pumper)


def _parse_choice(flag: str, given: object, true: str, false: str) -> bool | None:
    """Return True for the word `true`, False for the word `false`, and None for no value."""
    word = {"true": "yes", "false": "no"}.get(text := str(given).strip().lower(), text)
    if given is not None and word not in (true, false):
        raise InputError(f"{flag} is {true} or {false}, not {given!r}.")
    return None if given is None else word == true


def _straight_pipe(keywords: Mapping[str, Any]) -> Fit | None:
    """Return the fit for the straight pipe between a fitting's taps.

    Args:
        keywords: The keywords of `calib.fit`.

    Returns:
        The fit that `pipe_fit` names, or else a law (by default Colebrook-White) with those fixed
        coefficients that do not belong to the fitting. It is None if neither is given.

    Raises:
        InputError: If both `pipe_fit` and `law` are given, or the fit cannot be built.
    """
    law, fix = keywords.get("law"), keywords.get("fix") or {}
    fix = {name: value for name, value in fix.items() if name not in FITTING_PARAMETERS}
    if keywords.get("pipe_fit") is None:
        return find_fit(get_law(law or "colebrook").name, fix) if law or fix else None
    if law:
        raise InputError("--pipe-fit has a law of its own, so it takes no --law.")
    return find_fit(keywords["pipe_fit"], fix)


def lengths_in(flag: str, given: str | Iterable[Quantity] | None) -> tuple[float, ...]:
    """Parse a list of lengths.

    Args:
        flag: The name of the option, for error messages.
        given: Several quantities, or text such as "0 m, 1.5 m" or "60 x 10 mm", or None. In text, a
            number without a unit takes the unit of the last number.

    Returns:
        The lengths (m). There are none if `given` is None.

    Raises:
        InputError: If an item is not a length.
    """
    if isinstance(given, str):
        parts = re.split(r"\s*(?:;|[x×*]|\bby\b|\band\b|,(?=\s)|(?<=\D),)\s*", given.strip())
        parts = given.split(",") if len(parts) == 1 and given.count(",") > 1 else parts
        unit = split_number(parts[-1].strip())[1]
        given = [part if split_number(part.strip())[1] else f"{part} {unit}" for part in parts]
    return tuple(
        parse_quantity(flag, each, "length")[0] for each in (() if given is None else given)
    )


def section_of(given: str | CrossSection | None, diameter: object = None) -> CrossSection | None:
    """Parse the cross-section of a duct.

    Args:
        given: Text such as "rectangle 60 mm x 10 mm", "square 200 mm" or "annulus 50 mm, 30 mm". A
            `CrossSection` or None is returned unchanged.
        diameter: The value of --diameter, which must be None if a section is given.

    Returns:
        The cross-section, or None if none is given.

    Raises:
        InputError: If the text is invalid, or a diameter is given as well.
    """
    if given is not None and diameter is not None:
        raise InputError("--section stands in place of --diameter. Give one of them.")
    if given is None or isinstance(given, CrossSection):
        return given
    shape, _, rest = str(given).strip().lower().replace(":", " ").partition(" ")
    constructors = {"rectangle": CrossSection.rectangle, "annulus": CrossSection.annulus}
    constructors["square"] = constructors["rectangle"]
    sizes = lengths_in("--section", rest) if shape in constructors and rest else ()
    sizes *= 2 if shape == "square" and len(sizes) == 1 else 1
    if len(sizes) != 2 or min(sizes) <= 0:
        raise InputError(
            '--section takes "rectangle 60 mm x 10 mm", "square 200 mm", or "annulus 50 mm, 30 mm" '
            f"with the two diameters, not {given!r}."
        )
    return constructors[shape](*sizes)


def _is_given(option: Option, value: object) -> bool:
    """Return whether a keyword was given a value. Zero counts, and so does fanning=False."""
    if option.kind == "switch":
        return bool(value)
    return value is not None and not (isinstance(value, Mapping | list) and not value)


def _stated(role: str, keywords: Mapping[str, Any]) -> Value:
    """Parse and check the flag for one quantity of the rig. A gauge pressure is made absolute."""
    flag, given = "--" + role.replace("_", "-"), keywords[role]
    if role == "pressure" and is_gauge(str(given)):
        atmospheric = keywords.get("atmosphere")
        atmospheric = (
            STANDARD_ATMOSPHERE if atmospheric is None else _stated("atmosphere", keywords).si
        )
        value, dimension = parse_quantity(flag, given, "pressure")[0] + atmospheric, "pressure"
        if value <= 0:
            raise InputError(f"--pressure {given} is below a vacuum.")
    else:
        value, dimension = parse_quantity(flag, given, *ROLES[role].dimensions)
        is_bare_fitting = role == "length" and value == 0 and keywords.get("fitting")
        if not (ROLES[role].allows(value) or is_bare_fitting):
            raise InputError(f"{flag} must be above zero, not {given}.")
    if role == "atmosphere" and not _ATMOSPHERE_RANGE[0] < value < _ATMOSPHERE_RANGE[1]:
        raise InputError(
            f"--atmosphere is {value / 1000:.4g} kPa, which no place on Earth has. "
            'At sea level it is about "101.3 kPa".'
        )
    return Value(np.asarray(value), dimension, "absolute" if dimension == "pressure" else "")


def _parse_tolerance(given: Quantity | None) -> float | None:
    """Return --time-tolerance in seconds, or None if it is not given."""
    seconds = None if given is None else parse_quantity("--time-tolerance", given, "duration")[0]
    if seconds is not None and seconds < 0:
        raise InputError(f"--time-tolerance cannot be negative, as {given} is.")
    return seconds


def _name_or_density(given: Quantity | None) -> str | float | None:
    """Return --manometer-fluid as a fluid's key or as a density (kg/m³), or else None."""
    if isinstance(given, str) and given.strip()[:1].isalpha():
        return find_fluid(given.strip(), "--manometer-fluid")
    return None if given is None else positive_quantity("--manometer-fluid", given, "density")[0]


def _parse_rows(given: str | int | Iterable[int] | None) -> tuple[tuple[int, int], ...]:
    """Return the first and last row of each run in text such as "5,12-14", or in a list."""
    if given is None:
        return ()
    is_single = isinstance(given, str) or not isinstance(given, Iterable)
    text = str(given) if is_single else ",".join(map(str, given))  # type: ignore[arg-type]
    runs = []
    for part in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*[-–]\s*", "-", text))):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        if not match or not 0 < int(match[1]) <= int(match[2] or match[1]):
            raise InputError(
                f'--skip-rows takes data rows, counted from 1, as in "5,12-14", not {part!r}.'
            )
        runs.append((int(match[1]), int(match[2] or match[1])))
    return tuple(sorted(runs))
