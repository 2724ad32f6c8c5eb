"""Warnings for contradictions among the flags, the columns and the labelled cells of a sheet."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.data.columns.roles import split_length, written_positions
from calib.data.columns.sample import sampled, unit_of
from calib.data.columns.vocabulary import ROLES
from calib.data.properties import fluid_key
from calib.data.quantities.rig import value_of
from calib.data.sheet.questions import signal_in
from calib.data.sheet.specification import Specification
from calib.laws.law import Floats
from calib.predict import FitWarning

# A length with no unit may be in m, cm, mm, km, inches or feet. These are their sizes in metres.
_UNITS_OF_LENGTH = (1.0, 0.01, 0.001, 1000.0, 0.0254, 0.3048)
# No guess at water's temperature explains why the sheet's Re should differ by a larger factor.
_MOST_REYNOLDS_FACTOR = 1.5
# Neither a sheet's rounding nor its choice of g explains a larger difference in ln λ.
_FRICTION_TOLERANCE = 0.05


def conflicts(spec: Specification) -> list[FitWarning]:
    """Find what the sheet states that is overruled by a flag or by another part of the sheet.

    Args:
        spec: The specification by which the table is read.

    Returns:
        A warning for each contradiction.
    """
    table, settings = spec.sample.table, spec.settings
    problems = [*_quantity_conflicts(spec), *_length_conflicts(spec)]
    problems += [
        f"The fluid given (--fluid) differs from {each.value} in cell {each.cell}"
        for each in table.statements
        if each.role == "fluid" and settings.fluid.name not in (None, fluid_key(each.value))
    ]
    problems += [
        f'The unit given (--column) differs from that of the raw signal "{column.title(table)}"'
        for column in spec.columns
        if column.is_mapped and column.written and not column.formula
        if signal_in(spec.sample, column.index)
    ]
    return [
        FitWarning("contradicts_sheet", f"{x}. The former is used. Check both.") for x in problems
    ]


def _differs(role: str, value: Floats, used: Floats) -> bool:
    """Return whether any value lies outside the range of `used`, beyond the role's tolerance."""
    nearest = np.clip(value, np.nanmin(used), np.nanmax(used))
    return not np.allclose(value, nearest, ROLES[role].tolerance, 0)


def _quantity_conflicts(spec: Specification) -> Iterator[str]:
    """Yield each conflict of a flag with a column or cell, or of a column of sizes with a cell."""
    sample, flags, fluid = spec.sample, spec.settings.stated, spec.settings.fluid.name or "water"
    for role in (role for role in spec.route.optional if ROLES[role].tolerance):
        used, name = spec.sampled_values(role), role.replace("_", " ")
        is_size = ROLES[role].dimensions == ("length",)
        if not used or not (role in flags or (is_size and role not in spec.constants)):
            continue
        subject = f"The value given (--{name.replace(' ', '-')})" if role in flags else "The column"
        for item in sample.table.statements:
            if item.role == role and item.fluid in ("", fluid):
                value = value_of(item, spec.settings.file.decimal, sample.has_decimal_commas)
                if isinstance(value, str) or value.dimension != used.dimension:
                    continue
                if _differs(role, value.si, used.si):
                    yield f"{subject} differs from the {name} of {item} in cell {item.cell}"
        for column in spec.recognised if role in flags else ():
            if column.role != role or column.formula or column.name.fluid not in ("", fluid):
                continue
            # A column may wander a little, as a temperature does, or hold several pipes' sizes.
            quartiles = _quartiles(sample.numbers(column.index))
            if in_si := sampled(sample, column):
                candidates = [_quartiles(in_si.si)] if in_si.dimension == used.dimension else []
            else:
                candidates = [
                    quartiles * factor for factor in _UNITS_OF_LENGTH if is_size and len(quartiles)
                ]
            if candidates and all(_differs(role, item, used.si) for item in candidates):
                words = f"{' to '.join(f'{end:g}' for end in quartiles)} {unit_of(sample, column)}"
                place = f'in the column "{column.title(sample.table)}"'
                yield f"{subject} differs from the {name} of {words.strip()} {place}"


def _quartiles(numbers: Floats) -> Floats:
    """Return the distinct lower and upper quartiles of the finite numbers, if there are any."""
    known = numbers[np.isfinite(numbers)]
    return np.unique(np.quantile(known, [0.25, 0.75], method="nearest")) if len(known) else known


def _length_conflicts(spec: Specification) -> Iterator[str]:
    """Yield each conflict among the length, the taps' positions and any length in a header."""
    table, length = spec.sample.table, spec.sampled_values("length")
    if length is None:
        return
    taps = sorted((c for c in spec.columns if c.position is not None), key=lambda c: c.index)
    if len(written := written_positions(table, taps)) > 1:
        shifts = np.array([tap.position for tap in taps]) - written
        if np.ptp(shifts) > ROLES["length"].tolerance * length.si:
            yield "The positions given (--taps) differ from those in the sheet"
    length_columns = [sampled(spec.sample, c) for c in spec.recognised if c.role == "length"]
    for stated in filter(
        None, [spec.settings.stated.get("length"), *length_columns] if taps else ()
    ):
        if _differs("length", length.si, stated.si):
            span, given = f"{length.si:.4g} m", f"{np.nanmedian(stated.si):.4g} m"
            yield f"The taps' span of {span} differs from the stated length of {given}"
    for column in (column for column in spec.columns if column.role in ("head_loss", "manometer")):
        in_header = [np.asarray(x) for x in split_length(table.headers[column.index])[1].values()]
        sizes = [each.si for each in (length, spec.sampled_values("diameter")) if each]
        if in_header and all(_differs("length", x, size) for x in in_header for size in sizes):
            yield f'The length differs from that in the header "{column.title(table)}"'


def check_computed_columns(spec: Specification, rows: pd.DataFrame) -> tuple[str, list[FitWarning]]:
    """Compare the Re and λ that the readings give with those that the sheet's author computed.

    Args:
        spec: The specification by which the table was read.
        rows: The table of measurements, with one row for each row of the sheet's table.

    Returns:
        A note and a list of warnings. A large difference in Re gives a warning, and a difference in
        a pipe's λ alone gives a note. Both are empty if there is no such difference.
    """

    def ratio(name: str, *roles: str) -> float:
        """Return the median ratio of the column `name` to the sheet's, or 1 if there is none."""
        computed = spec.computed_column(*roles)
        if computed is None or name not in rows or set(roles) & set(spec.route.needed):
            return 1.0
        ratios = rows[name].to_numpy()[spec.sample.rows] / computed
        return float(np.median(known)) if len(known := ratios[np.isfinite(ratios)]) else 1.0

    reynolds = ratio("reynolds", "reynolds")
    friction = ratio("friction_factor", "friction_factor", "fanning")
    words = (
        f"The readings are used. They give {reynolds:.3g} times the sheet's Re and "
        f"{friction:.3g} times its λ."
    )
    if not 1 / _MOST_REYNOLDS_FACTOR < reynolds < _MOST_REYNOLDS_FACTOR:
        return "", [FitWarning("contradicts_sheet", f"{words} Check the fluid and the bore.")]
    # A ratio of 4 also counts as agreement, since the sheet's factor may be Fanning's.
    is_same = min(abs(np.log(friction / x)) for x in (1, 4)) < _FRICTION_TOLERANCE
    return "" if is_same or spec.settings.fitting else words, []
