"""Checks for a wrong unit or convention in the data, which run before anything is fitted.

The main statistic is the median ratio of λ to a smooth pipe's λ at the same Re. If that ratio is
implausible, each common mistake of unit is tried in turn, and those that would make it plausible
are offered as hints. The data are never corrected automatically.
"""

import numpy as np

from calib.data.columns.units import parse_unit
from calib.data.columns.vocabulary import FRICTIONS, LOSSES
from calib.data.hydraulics import NEGATIVE_LOSS
from calib.data.measurements import Measurements, name_rows
from calib.laws import prandtl_smooth
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM, Floats, Mask
from calib.predict import FitWarning
from calib.predict.regimes import friction_factor

_SLOWEST, _FASTEST = 0.002, 30.0  # A liquid's speed (m/s) is plausible between these limits.
# The next four sets of limits apply to the ratio of λ to a smooth pipe's λ.
# Outside this range, the data get a warning.
_USUAL_RATIOS = (0.7, 8.0)
# Outside this range, the data are refused.
_LEAST_POSSIBLE_RATIO, _MOST_POSSIBLE_RATIO = 0.1, 60
# A mistake of unit is suggested only if correcting it brings the ratio into this range.
_LEAST_CORRECTED_RATIO, _MOST_CORRECTED_RATIO = 0.9, 4
# The smallest ratio that another convention explains is 1/8, for τ/ρV². This lies a little below.
_LEAST_CONVENTION_RATIO = 0.105
_MOST_FRICTION = 0.5  # In turbulent flow, such a λ would need a roughness of most of the bore.
# A table without Re is refused unless its median λ lies between these limits.
_LEAST_FRICTION_WITHOUT_RE, _MOST_FRICTION_WITHOUT_RE = 0.003, 0.5
_MOST_REYNOLDS = 1e9  # A table of Re and λ is refused if its median Re is higher.
# These are the exponents with which each measured quantity enters Re and λ.
_POWERS = {"flow": (1, -2), "loss": (0, 1), "bore": (-1, 5)}


# Each common mistake of unit has the quantity that it affects, the factor by which that quantity is
# too large or too small, and the words of the hint.
_UNIT_MISTAKES = (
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
# These units of loss are mistaken for each other, because one gauge often has both scales.
_MIXED_UP = (("psi", "inH2O"), ("psi", "kPa"), ("psi", "bar"), ("mmHg", "mmH2O"), ("ft", "in"))


def ratio_to_smooth(reynolds: Floats, friction: Floats) -> float:
    """Return the median ratio of λ to a smooth pipe's λ at the same Re.

    Args:
        reynolds: The Reynolds number of each row.
        friction: Darcy's λ in each row.

    Returns:
        The ratio. No real pipe has a ratio below 1.
    """
    return float(np.median(friction / friction_factor(reynolds, prandtl_smooth)))


def _subsample(data: Measurements) -> Measurements:
    """Return an evenly spaced subsample of the usable rows, which is enough for medians."""
    rows = np.flatnonzero(data.is_usable)
    return data.take(rows[:: 1 + len(rows) // 20_000])


_CORRECT_A_UNIT = 'Correct a unit with --column "COLUMN=ROLE:UNIT".'


def _is_plausible_after(data: Measurements, quantity: str, factor: float) -> bool:
    """Return whether λ would be plausible if one measured quantity were rescaled.

    Args:
        data: The usable rows.
        quantity: "flow", "loss" or "bore".
        factor: The factor by which the quantity is multiplied.

    Returns:
        Whether the ratio of λ to a smooth pipe's would then be an ordinary one.
    """
    reynolds, friction = data["reynolds"], data["friction_factor"]
    re_power, friction_power = _POWERS[quantity]
    return (
        _LEAST_CORRECTED_RATIO
        < ratio_to_smooth(reynolds * factor**re_power, friction * factor**friction_power)
        < _MOST_CORRECTED_RATIO
    )


def _columns(data: Measurements, *roles: str) -> list[dict[str, str]]:
    """Return the records of the sheet's columns that have any of these roles."""
    return [column for column in data.reading.get("columns", ()) if column["role"] in roles]


def _mistakes_from_units(data: Measurements) -> list[str]:
    """Return hints at the mistakes that the unit of the sheet's loss makes likely."""
    columns = _columns(data, "head_loss", "pressure_1", "pressure_2", "head_1", "head_2")
    dimensions, likely = ("length", "pressure"), []
    units = {parse_unit(column["unit"], dimensions) for column in columns}
    if len(units) != 1 or (unit := units.pop()) is None:
        return []
    for written, meant in (*_MIXED_UP, *(pair[::-1] for pair in _MIXED_UP)):
        written_unit, meant_unit = (parse_unit(text, dimensions) for text in (written, meant))
        if not (written_unit and meant_unit and np.isclose(written_unit.factor, unit.factor)):
            continue
        if _is_plausible_after(data, "loss", meant_unit.factor / written_unit.factor):
            likely.append(f"the readings are in {meant}, not {written}")
    if unit.dimension == "length" and len(columns) == 1 and _is_plausible_after(data, "loss", 12.6):
        likely.append("the loss is read from a mercury manometer (--manometer-fluid mercury)")
    # Compared with water, air has 1/830 of the density and 15 times the kinematic viscosity.
    as_air = ratio_to_smooth(data["reynolds"] / 15, data["friction_factor"] * 830)
    if (
        _LEAST_CORRECTED_RATIO < as_air < _MOST_CORRECTED_RATIO
        and unit.dimension == "pressure"
        and not data.gas
    ):
        likely.append("the fluid is air (--fluid air)")
    return likely


def _unit_hint(data: Measurements) -> str:
    """Return the advice that lists each mistake of unit which would explain the data."""
    is_rig = "flow" in data
    likely = _mistakes_from_units(data)
    if not is_rig and _is_plausible_after(data, "loss", 8):
        likely.append("the column holds λ/8, which is τ/ρV², and is off by a factor of 8")
    for quantity, factor, words in _UNIT_MISTAKES:
        if (is_rig or quantity == "loss") and any(
            _is_plausible_after(data, quantity, x) for x in (factor, 1 / factor)
        ):
            likely.append(words if is_rig else f"λ is off by a factor of {factor:g}")
    if not likely:
        return "Check the units."
    conditions = ", or if ".join(likely)
    return f"It would be usual if {conditions}. That is only a hint: check the instruments."


def implausible_rows(rig: Measurements) -> Mask:
    """Mark the rows whose speed or λ is outside the usual range.

    This is a quick screen. If it marks no row, `check_units` has no warning about the size of the
    speed or of λ.

    Args:
        rig: Usable measurements of a liquid's flow and loss.

    Returns:
        A mask with one element for each row.
    """
    speed = np.abs(rig["flow"]) / rig["area"]
    ratio = rig["friction_factor"] / friction_factor(rig["reynolds"], prandtl_smooth)
    return np.asarray(
        (speed <= _SLOWEST)
        | (speed >= _FASTEST)
        | (ratio < _USUAL_RATIOS[0])
        | (ratio > _USUAL_RATIOS[1])
    )


def check_units(data: Measurements, other_losses: bool) -> list[FitWarning]:
    """Warn of implausible readings, and refuse readings that no pipe could give.

    Args:
        data: The measurements, including the rows that are left out.
        other_losses: Whether the fit includes fittings, a zero offset or a narrowed bore. These may
            account for a large loss, so the upper limits on λ are then 100 times higher.

    Returns:
        The warnings of negative losses, an implausible speed and suspect units.

    Raises:
        Question: If most losses are zero or negative, or if Re or λ is impossible.
    """
    is_negative = ~data.is_usable
    is_negative[is_negative] = data.table["reason"].to_numpy()[is_negative] == NEGATIVE_LOSS
    usable = data.usable()
    causes = "Gauges may be swapped, a height missing, or the flow's sign reversed."
    level_tip = "" if data.has_levels else " To state the levels, use --height-1 and --height-2."
    hint = level_tip
    if data.fitting:
        causes += " Or the outlet is wider, or the straight pipe smoother."
        hint += " For a wider outlet, give --outlet-diameter."
    if is_negative.sum() > len(usable):
        problem = f"the loss is zero or negative in {is_negative.sum()} rows. {causes}{hint}"
        raise data.refusal(problem, LOSSES, "ROLE:UNIT")
    warnings = []
    if is_negative.any():
        rows = name_rows(data.table["row"][is_negative], data.source.line_offset)
        warnings.append(
            FitWarning(
                "negative_loss", f"The loss is zero or negative in {rows}. {causes}"
            ).hinting(hint.strip())
        )
    if not len(usable):
        return warnings
    usable = _subsample(usable)
    friction = usable["friction_factor"]
    if "reynolds" not in usable:
        if not _LEAST_FRICTION_WITHOUT_RE < np.median(friction) < _MOST_FRICTION_WITHOUT_RE:
            raise data.refusal(f"λ is about {np.median(friction):.3g}, which no pipe gives.")
        return warnings

    is_rig, reynolds = "flow" in usable, usable["reynolds"]
    speed_note = ""
    if is_rig and not data.gas:
        fastest = np.quantile(np.abs(usable["flow"]) / usable["area"], 0.9)
        if not _SLOWEST < fastest < _FASTEST:
            speed_note = f"The speed reaches {fastest:.3g} m/s, which is implausible for a liquid. "
            message = f"{speed_note}Check the units of the flow and the diameter."
            warnings.append(FitWarning("implausible_speed", message))
    elif not is_rig and np.median(reynolds) > _MOST_REYNOLDS:
        raise data.refusal(f"Re is about {np.median(reynolds):.3g}. Is it a natural logarithm?")
    if data.fitting:  # A valve may have any K, so there is nothing to compare it with.
        return warnings
    refuse_conventions(usable)

    ratio = ratio_to_smooth(reynolds, friction)
    limit_factor = 100 if other_losses else 1
    if ratio < _USUAL_RATIOS[0] or ratio > _USUAL_RATIOS[1] * limit_factor:
        message = (
            f"λ is about {np.median(friction):.3g}, {ratio:.3g} times a smooth pipe's. "
            f"{_unit_hint(usable)}"
        )
        is_too_rough = np.median(friction) > _MOST_FRICTION and np.median(reynolds) > TURBULENT_FROM
        is_mixed_up = is_too_rough and not other_losses and _mistakes_from_units(usable)
        if (
            ratio < _LEAST_POSSIBLE_RATIO
            or ratio > _MOST_POSSIBLE_RATIO * limit_factor
            or is_mixed_up
        ):
            raise data.refusal(
                f"no pipe gives these readings. {speed_note}{message} {_CORRECT_A_UNIT}{level_tip}"
            )
        warnings.append(FitWarning("suspect_units", message).hinting(_CORRECT_A_UNIT))
    return warnings


def refuse_conventions(data: Measurements) -> None:
    """Refuse a column of friction factors that seems not to be Darcy's λ.

    Fanning's factor is a quarter of λ and τ/ρV² is an eighth, so both lie far below a smooth pipe's
    λ. The laminar and the turbulent rows are tested separately. Nothing is tested if the convention
    is declared, if λ was computed from flows and losses, or if there is no Re.

    Args:
        data: The measurements.

    Raises:
        Question: If the factors are low enough to follow another convention.
    """
    if data.declared or "flow" in data or "reynolds" not in data:
        return
    data = _subsample(data)
    reynolds, friction = data["reynolds"], data["friction_factor"]
    for rows, upper_limit in ((reynolds <= LAMINAR_TO, 0.3), (reynolds >= TURBULENT_FROM, 0.75)):
        ratio = ratio_to_smooth(reynolds[rows], friction[rows]) if rows.any() else np.nan
        if not _LEAST_CONVENTION_RATIO < ratio < upper_limit:
            continue
        raise data.refusal(
            f"the friction factor is {ratio:.2f} of a smooth pipe's. Fanning's factor is a quarter "
            "of Darcy's λ, and τ/ρV² is off by a factor of 8. Say which it is: the role is darcy "
            "or fanning, which --darcy and --fanning also say; and τ/ρV² needs a formula, such as "
            '"8 * {COLUMN}=darcy".',
            FRICTIONS,
        )
