"""Signs that a unit or a convention is wrong, found before anything is fitted."""

import numpy as np

from calib.data.columns.units import parse_unit
from calib.data.columns.vocabulary import FRICTIONS, LOSSES
from calib.data.hydraulics import NEGATIVE_LOSS
from calib.data.measurements import Measurements, name_rows
from calib.laws import prandtl_smooth
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM, Floats, Mask
from calib.predict import FitWarning
from calib.predict.regimes import friction_factor

_SLOWEST, _FASTEST = 0.002, 30.0  # m/s, for a liquid
_USUAL = (0.7, 8.0)  # λ over a smooth pipe's
_MOST_FRICTION = 0.5  # in turbulent flow it takes a roughness of most of the bore
_POWERS = {"flow": (1, -2), "loss": (0, 1), "bore": (-1, 5)}  # with which each enters Re and λ


# Slips of unit: what is multiplied, by how much either way, and the words for it.
_SLIPS = (
    ("flow", 1e9, "the flow's unit is off by 10⁹ (mL, ML)"),
    ("flow", 3600, "the flow's unit is off by 3600, and λ by 3600² (per hour, per second)"),
    ("flow", 1000, "the flow's unit is off by 1000 (litres, cubic metres)"),
    ("flow", 60, "the flow's unit is off by 60 (per minute)"),
    ("flow", 3.6, "the flow's unit is off by 3.6 (L/s, m³/h)"),
    ("loss", 1e9, "the loss's unit is off by 10⁹ (mPa, MPa)"),
    ("loss", 1000, "the unit of the loss or the length is off by 1000 (mm, m, km; Pa, kPa)"),
    ("loss", 100, "the loss's unit is off by 100 (cm, m; kPa, bar; per cent)"),
    ("loss", 10, "the loss's unit is off by about 10 (m, kPa; bar, m)"),
    ("loss", 4, "λ is off by 4 (Fanning's factor, Darcy's)"),
    ("bore", 1000, "the diameter's unit is off by 1000 (mm, m)"),
    ("bore", 25.4, "the diameter's unit is off by 25.4 (inches, mm)"),
    ("bore", 2, "the radius stands for the diameter"),
)
# Units of loss that are taken for each other, because one gauge often has both scales.
_MIXED_UP = (("psi", "inH2O"), ("psi", "kPa"), ("psi", "bar"), ("mmHg", "mmH2O"), ("ft", "in"))


def over_smooth(reynolds: Floats, friction: Floats) -> float:
    """The median of λ over a smooth pipe's, which no real pipe is below."""
    return float(np.median(friction / friction_factor(reynolds, prandtl_smooth)))


def _thinned(data: Measurements) -> Measurements:
    """Enough of the usable rows for medians."""
    rows = np.flatnonzero(data.is_usable)
    return data.take(rows[:: 1 + len(rows) // 20_000])


_CORRECT_A_UNIT = 'Correct a unit with --column "COLUMN=ROLE:UNIT".'


def _is_mended(data: Measurements, what: str, factor: float) -> bool:
    reynolds, friction = data["reynolds"], data["friction_factor"]
    re_power, power = _POWERS[what]
    return 0.9 < over_smooth(reynolds * factor**re_power, friction * factor**power) < 4


def _columns(data: Measurements, *roles: str) -> list[dict[str, str]]:
    return [column for column in data.reading.get("columns", ()) if column["role"] in roles]


def _slips_of_columns(data: Measurements) -> list[str]:
    """The slips that the file's own units invite. They are hints, and are never applied."""
    columns = _columns(data, "head_loss", "pressure_1", "pressure_2", "head_1", "head_2")
    dimensions, likely = ("length", "pressure"), []
    units = {parse_unit(column["unit"], dimensions) for column in columns}
    if len(units) != 1 or (unit := units.pop()) is None:
        return []
    for written, meant in (*_MIXED_UP, *(pair[::-1] for pair in _MIXED_UP)):
        own, other = (parse_unit(text, dimensions) for text in (written, meant))
        if not (own and other and np.isclose(own.factor, unit.factor)):
            continue
        if _is_mended(data, "loss", other.factor / own.factor):
            likely.append(f"the readings are in {meant}, not {written}")
    if unit.dimension == "length" and len(columns) == 1 and _is_mended(data, "loss", 12.6):
        likely.append("the loss is read from a mercury manometer (--manometer-fluid mercury)")
    # Against water, air has 1/830 of the density and 15 times the kinematic viscosity.
    as_air = over_smooth(data["reynolds"] / 15, data["friction_factor"] * 830)
    if 0.9 < as_air < 4 and unit.dimension == "pressure" and not data.gas:
        likely.append("the fluid is air (--fluid air)")
    return likely


def _slips(data: Measurements) -> str:
    is_rig = "flow" in data
    likely = _slips_of_columns(data)
    if not is_rig and _is_mended(data, "loss", 8):
        likely.append("the column holds λ/8, which is τ/ρV², and is off by a factor of 8")
    for what, size, words in _SLIPS:
        if (is_rig or what == "loss") and any(_is_mended(data, what, x) for x in (size, 1 / size)):
            likely.append(words if is_rig else f"λ is off by a factor of {size:g}")
    if not likely:
        return "Check the units."
    usual = ", or if ".join(likely)
    return f"It would be usual if {usual}. That is only a hint: check the instruments."


def doubtful_rows(rig: Measurements) -> Mask:
    """If no row of a liquid's rig is marked, `check_units` has no doubt of its size."""
    speed = np.abs(rig["flow"]) / rig["area"]
    ratio = rig["friction_factor"] / friction_factor(rig["reynolds"], prandtl_smooth)
    return np.asarray(
        (speed <= _SLOWEST) | (speed >= _FASTEST) | (ratio < _USUAL[0]) | (ratio > _USUAL[1])
    )


def check_units(data: Measurements, other_losses: bool) -> list[FitWarning]:
    """Warn of what is doubtful, and refuse what no pipe could give.

    With `other_losses`, fittings, an offset or a narrowed bore may account for a large loss.
    """
    against = ~data.is_usable
    against[against] = data.table["reason"].to_numpy()[against] == NEGATIVE_LOSS
    usable = data.usable()
    causes = "Gauges may be swapped, a height missing, or the flow's sign reversed."
    no_levels = "" if data.has_levels else " To state the levels, use --height-1 and --height-2."
    hint = no_levels
    if data.fitting:
        causes += " Or the outlet is wider, or the straight pipe smoother."
        hint += " For a wider outlet, give --outlet-diameter."
    if against.sum() > len(usable):
        problem = f"the loss is zero or negative in {against.sum()} rows. {causes}{hint}"
        raise data.refusal(problem, LOSSES, "ROLE:UNIT")
    found = []
    if against.any():
        rows = name_rows(data.table["row"][against], data.source.line_offset)
        found.append(
            FitWarning(
                "negative_loss", f"The loss is zero or negative in {rows}. {causes}"
            ).hinting(hint.strip())
        )
    if not len(usable):
        return found
    usable = _thinned(usable)
    friction = usable["friction_factor"]
    if "reynolds" not in usable:
        if not 0.003 < np.median(friction) < 0.5:
            raise data.refusal(f"λ is about {np.median(friction):.3g}, which no pipe gives.")
        return found

    rig, reynolds = "flow" in usable, usable["reynolds"]
    speeds = ""
    if rig and not data.gas:
        fastest = np.quantile(np.abs(usable["flow"]) / usable["area"], 0.9)
        if not _SLOWEST < fastest < _FASTEST:
            speeds = f"The speed reaches {fastest:.3g} m/s, which is implausible for a liquid. "
            message = f"{speeds}Check the units of the flow and the diameter."
            found.append(FitWarning("implausible_speed", message))
    elif not rig and np.median(reynolds) > 1e9:
        raise data.refusal(f"Re is about {np.median(reynolds):.3g}. Is it a natural logarithm?")
    if data.fitting:  # a valve may have any K
        return found
    refuse_conventions(usable)

    ratio = over_smooth(reynolds, friction)
    allowance = 100 if other_losses else 1
    if ratio < _USUAL[0] or ratio > _USUAL[1] * allowance:
        message = (
            f"λ is about {np.median(friction):.3g}, {ratio:.3g} times a smooth pipe's. "
            f"{_slips(usable)}"
        )
        is_too_rough = np.median(friction) > _MOST_FRICTION and np.median(reynolds) > TURBULENT_FROM
        is_mixed_up = is_too_rough and not other_losses and _slips_of_columns(usable)
        if ratio < 0.1 or ratio > 60 * allowance or is_mixed_up:
            raise data.refusal(
                f"no pipe gives these readings. {speeds}{message} {_CORRECT_A_UNIT}{no_levels}"
            )
        found.append(FitWarning("suspect_units", message).hinting(_CORRECT_A_UNIT))
    return found


def refuse_conventions(data: Measurements) -> None:
    """Fanning's factor, a quarter of λ, and τ/ρV², an eighth, lie far below a smooth pipe's λ."""
    if data.declared or "flow" in data or "reynolds" not in data:
        return
    data = _thinned(data)
    reynolds, friction = data["reynolds"], data["friction_factor"]
    for rows, most in ((reynolds <= LAMINAR_TO, 0.3), (reynolds >= TURBULENT_FROM, 0.75)):
        ratio = over_smooth(reynolds[rows], friction[rows]) if rows.any() else np.nan
        if not 0.105 < ratio < most:
            continue
        raise data.refusal(
            f"the friction factor is {ratio:.2f} of a smooth pipe's. Fanning's factor is a quarter "
            "of Darcy's λ, and τ/ρV² is off by a factor of 8. Say which it is: the role is darcy "
            "or fanning, which --darcy and --fanning also say; and τ/ρV² needs a formula, such as "
            '"8 * {COLUMN}=darcy".',
            FRICTIONS,
        )
