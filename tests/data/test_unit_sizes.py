"""Every spelling of a unit, against a table of seven-digit factors and against pint."""

import pint
import pytest

import calib
from calib.data.columns.amounts import parse_quantity
from calib.data.columns.names import phrases
from calib.data.columns.units import DIMENSIONS, SIZES, parse_unit

# Each unit's dimension, its size in SI to seven digits, and pint's name for it.
FACTORS = {
    "m": ("length", 1, "meter"),
    "mm": ("length", 1e-3, "millimeter"),
    "cm": ("length", 1e-2, "centimeter"),
    "dm": ("length", 0.1, "decimeter"),
    "km": ("length", 1e3, "kilometer"),
    "um": ("length", 1e-6, "micrometer"),
    "inch": ("length", 2.54e-2, "inch"),
    "foot": ("length", 3.048e-1, "foot"),
    "mile": ("length", 1.609344e3, "mile"),
    "L": ("volume", 1e-3, "liter"),
    "mL": ("volume", 1e-6, "milliliter"),
    "cm3": ("volume", 1e-6, "cm**3"),
    "kL": ("volume", 1, "kiloliter"),
    "ML": ("volume", 1e3, "megaliter"),
    "gallon": ("volume", 3.785412e-3, "gallon"),
    "imperial_gallon": ("volume", 4.54609e-3, "imperial_gallon"),
    "barrel": ("volume", 1.589873e-1, "oil_barrel"),
    "s": ("duration", 1, "second"),
    "min": ("duration", 60, "minute"),
    "h": ("duration", 3.6e3, "hour"),
    "day": ("duration", 8.64e4, "day"),
    "kg": ("mass", 1, "kilogram"),
    "g": ("mass", 1e-3, "gram"),
    "tonne": ("mass", 1e3, "tonne"),
    "pound": ("mass", 4.535924e-1, "pound"),
    "N": ("force", 1, "newton"),
    "kN": ("force", 1e3, "kilonewton"),
    "kgf": ("force", 9.80665, "force_kilogram"),
    "lbf": ("force", 4.448222, "force_pound"),
    "uPa": ("pressure", 1e-6, "micropascal"),
    "Pa": ("pressure", 1, "pascal"),
    "hPa": ("pressure", 1e2, "hectopascal"),
    "kPa": ("pressure", 1e3, "kilopascal"),
    "MPa": ("pressure", 1e6, "megapascal"),
    "bar": ("pressure", 1e5, "bar"),
    "mbar": ("pressure", 1e2, "millibar"),
    "psi": ("pressure", 6.894757e3, "psi"),
    "psf": ("pressure", 4.788026e1, "force_pound/foot**2"),
    "atm": ("pressure", 1.01325e5, "atmosphere"),
    "at": ("pressure", 9.80665e4, "technical_atmosphere"),
    "torr": ("pressure", 1.333224e2, "torr"),
    "cP": ("dynamic viscosity", 1e-3, "centipoise"),
    "cSt": ("kinematic viscosity", 1e-6, "centistokes"),
    "poise": ("dynamic viscosity", 0.1, "poise"),
    "stokes": ("kinematic viscosity", 1e-4, "stokes"),
    "mil": ("length", 2.54e-5, "thou"),
    "slug": ("mass", 14.59390, "slug"),
    "acre_foot": ("volume", 1233.482, "43560 * foot**3"),
    "afd": ("flow", 1.427641e-2, "43560 * foot**3/day"),
    "percent": ("ratio", 1e-2, "cm/m"),
    "permille": ("ratio", 1e-3, "mm/m"),
    "gpm": ("flow", 6.309020e-5, "gallon/minute"),
    "igpm": ("flow", 7.576817e-5, "imperial_gallon/minute"),
    "gph": ("flow", 1.051503e-6, "gallon/hour"),
    "mgd": ("flow", 4.381264e-2, "megagallon/day"),
    "cfs": ("flow", 2.831685e-2, "foot**3/second"),
    "cfm": ("flow", 4.719474e-4, "foot**3/minute"),
    "lps": ("flow", 1e-3, "liter/second"),
    "lpm": ("flow", 1.666667e-5, "liter/minute"),
    "lph": ("flow", 2.777778e-7, "liter/hour"),
    "mld": ("flow", 1.157407e-2, "megaliter/day"),
    "cmh": ("flow", 2.777778e-4, "m**3/hour"),
    "fps": ("speed", 3.048e-1, "foot/second"),
    "fpm": ("speed", 5.08e-3, "foot/minute"),
}
COLUMNS = {
    "water_column": {
        "m": 9806.65,
        "cm": 98.0665,
        "mm": 9.80665,
        "inch": 249.0889,
        "foot": 2989.067,
    },
    "mercury_column": {"cm": 1333.224, "mm": 133.3224, "inch": 3386.389},
}
SPELLINGS = phrases("units")


def size(text, dimension):
    """Among all dimensions, so that a spelling with two meanings would show."""
    unit = parse_unit(text, tuple(name for name in DIMENSIONS if name != "temperature"))
    assert unit is not None, text
    assert unit.dimension == dimension, text
    return unit.factor


def test_every_unit_has_a_factor_here():
    assert set(SIZES) == set(FACTORS) == set(SPELLINGS) - {"degC", "degF", "K"}


def test_every_spelling_in_every_language():
    for name, (dimension, factor, _) in FACTORS.items():
        for text in SPELLINGS[name]:
            found = (
                size(f"{text}/m2", "pressure") if dimension == "force" else size(text, dimension)
            )
            assert found == pytest.approx(factor, rel=5e-7), text


def test_every_unit_against_pint():
    registry = pint.UnitRegistry()
    for name, (_, _, expression) in FACTORS.items():
        theirs = registry.Quantity(f"1.0 * {expression}").to_base_units()
        powers = tuple(
            theirs.dimensionality.get(f"[{base}]", 0) for base in ("length", "mass", "time")
        )
        assert (SIZES[name].factor, SIZES[name].powers) == (pytest.approx(theirs.magnitude), powers)
    assert parse_quantity("--x", registry.Quantity(68, "degF"), "temperature")[0] == pytest.approx(
        293.15
    )
    with pytest.raises(calib.InputError, match="not a unit of length"):
        parse_quantity("--x", registry.Quantity(1, "kg"), "length")


@pytest.mark.parametrize("liquid", COLUMNS)
def test_every_column_of_liquid(liquid):
    for name, factor in COLUMNS[liquid].items():
        for height in SPELLINGS[name]:
            for word in phrases("unit_words")[liquid]:
                for text in (f"{height} {word}", height + word.replace(" ", "", 1)):
                    assert size(text, "pressure") == pytest.approx(factor, rel=5e-7), text


def test_every_volume_and_mass_per_time():
    amounts = {name: own for name, own in FACTORS.items() if own[0] in ("volume", "mass")}
    for name, (dimension, factor, _) in amounts.items():
        for time in ("s", "min", "h", "day"):
            for per in SPELLINGS[time]:
                text = f"{name if name in ('mL', 'ML') else SPELLINGS[name][0]}/{per}"
                found = size(text, "flow" if dimension == "volume" else "mass flow")
                assert found == pytest.approx(factor / FACTORS[time][1], rel=5e-7), text


def test_every_temperature():
    for name, kelvin in (("degC", 323.15), ("degF", 283.15), ("K", 50)):
        for text in SPELLINGS[name]:
            for degree in ("", *phrases("unit_words")["degree"]):
                found = parse_quantity("--x", f"50 {degree} {text}", "temperature")[0]
                assert found == pytest.approx(kelvin)


def test_every_mark_of_a_datum():
    for datum in ("absolute", "gauge"):
        for word in phrases("unit_words")[datum]:
            for text in (f"kPa({word})", f"kPa {word}", f"kPa, {word}"):
                unit = parse_unit(text, ("length", "pressure"))
                assert (unit.factor, unit.datum) == (1000, datum), text


@pytest.mark.parametrize(
    ("text", "dimension", "si"),
    [
        ("3.6 ML/h", "flow", 1),
        ("3.6 mL/h", "flow", 1e-9),
        ("60 ml/min", "flow", 1e-6),
        ("86.4 Ml/d", "flow", 1),
        ("8.64 ml/day", "flow", 0.1),
        ("5000 Ml/s", "flow", 5e-3),
        ("2 MPa", "pressure", 2e6),
        ("2 mPa", "pressure", 2e-3),
        ("2 mpa", "pressure", 2e6),
        ("2 MPa s", "dynamic viscosity", 2e-3),
        ("1 lb/in2", "pressure", 6894.757),
        ("1 cubic feet per second", "flow", 2.831685e-2),
        ("36 立方米每小时", "flow", 0.01),
        ("1 m/100 m", "ratio", 0.01),
        ("1 inH2O/ft", "pressure gradient", 249.0889 / 0.3048),
        ("1 lb/ft3", "density", 16.01846),
    ],
)
def test_prefixes_and_products(text, dimension, si):
    assert parse_quantity("--x", text, dimension)[0] == pytest.approx(si, rel=1e-6)
