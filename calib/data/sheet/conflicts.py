"""Where the flags, the columns and the labelled cells of a sheet contradict one another."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from calib.data.columns.roles import split_length, written_positions
from calib.data.columns.survey import sampled, unit_of
from calib.data.columns.vocabulary import ROLES
from calib.data.properties import fluid_key
from calib.data.quantities.rig import value_of
from calib.data.sheet.questions import signal_in
from calib.data.sheet.specification import Specification
from calib.laws.law import Floats
from calib.predict import FitWarning

_UNITS_OF_LENGTH = (1.0, 0.01, 0.001, 1000.0, 0.0254, 0.3048)  # m, which a bare number may be in
_OTHER_FLUID = 1.5  # a factor on Re that no guess at water's temperature explains
_OTHER_FRICTION = 0.05  # in ln λ: more than a sheet's rounding, or its choice of g, explains


def conflicts(spec: Specification) -> list[FitWarning]:
    """Return a warning for each statement of the sheet that is overruled by another."""
    table, settings = spec.survey.table, spec.settings
    found = [*_of_quantities(spec), *_of_positions(spec)]
    found += [
        f"The fluid given (--fluid) differs from {each.value} in cell {each.cell}"
        for each in table.statements
        if each.role == "fluid" and settings.fluid.name not in (None, fluid_key(each.value))
    ]
    found += [
        f'The unit given (--column) differs from that of the raw signal "{column.title(table)}"'
        for column in spec.columns
        if column.is_mapped and column.written and not column.formula
        if signal_in(spec.survey, column.index)
    ]
    return [FitWarning("contradicts_sheet", f"{x}. The former is used. Check both.") for x in found]


def _differs(role: str, value: Floats, used: Floats) -> bool:
    """Return whether any of the values lies outside the range of those that are used."""
    nearest = np.clip(value, np.nanmin(used), np.nanmax(used))
    return not np.allclose(value, nearest, ROLES[role].tolerance, 0)


def _of_quantities(spec: Specification) -> Iterator[str]:
    """Compare each flag with the columns and the cells, and a column of sizes with the cells."""
    survey, flags, fluid = spec.survey, spec.settings.stated, spec.settings.fluid.name or "water"
    for role in (role for role in spec.route.optional if ROLES[role].tolerance):
        used, name = spec.sample(role), role.replace("_", " ")
        is_size = ROLES[role].dimensions == ("length",)
        if not used or not (role in flags or (is_size and role not in spec.constants)):
            continue
        ours = f"The value given (--{name.replace(' ', '-')})" if role in flags else "The column"
        for each in survey.table.statements:
            if each.role == role and each.fluid in ("", fluid):
                value = value_of(each, spec.settings.file.decimal, survey.has_decimal_commas)
                if isinstance(value, str) or value.dimension != used.dimension:
                    continue
                if _differs(role, value.si, used.si):
                    yield f"{ours} differs from the {name} of {each} in cell {each.cell}"
        for column in spec.recognised if role in flags else ():
            if column.role != role or column.formula or column.name.fluid not in ("", fluid):
                continue
            # A column may wander a little, as a temperature does, or hold several pipes' sizes.
            ends = _quartiles(survey.numbers(column.index))
            if own := sampled(survey, column):
                options = [_quartiles(own.si)] if own.dimension == used.dimension else []
            else:
                options = [ends * factor for factor in _UNITS_OF_LENGTH if is_size and len(ends)]
            if options and all(_differs(role, each, used.si) for each in options):
                words = f"{' to '.join(f'{end:g}' for end in ends)} {unit_of(survey, column)}"
                place = f'in the column "{column.title(survey.table)}"'
                yield f"{ours} differs from the {name} of {words.strip()} {place}"


def _quartiles(numbers: Floats) -> Floats:
    known = numbers[np.isfinite(numbers)]
    return np.unique(np.quantile(known, [0.25, 0.75], method="nearest")) if len(known) else known


def _of_positions(spec: Specification) -> Iterator[str]:
    """Compare the length that is used with any that the headers of the losses give."""
    table, length = spec.survey.table, spec.sample("length")
    if length is None:
        return
    taps = sorted((c for c in spec.columns if c.position is not None), key=lambda c: c.index)
    if len(written := written_positions(table, taps)) > 1:
        shifts = np.array([tap.position for tap in taps]) - written
        if np.ptp(shifts) > ROLES["length"].tolerance * length.si:
            yield "The positions given (--taps) differ from those in the sheet"
    others = [sampled(spec.survey, c) for c in spec.recognised if c.role == "length"]
    for stated in filter(None, [spec.settings.stated.get("length"), *others] if taps else ()):
        if _differs("length", length.si, stated.si):
            span, given = f"{length.si:.4g} m", f"{np.nanmedian(stated.si):.4g} m"
            yield f"The taps' span of {span} differs from the stated length of {given}"
    for column in (column for column in spec.columns if column.role in ("head_loss", "manometer")):
        said = [np.asarray(x) for x in split_length(table.headers[column.index])[1].values()]
        sizes = [each.si for each in (length, spec.sample("diameter")) if each]
        if said and all(_differs("length", x, size) for x in said for size in sizes):
            yield f'The length differs from that in the header "{column.title(table)}"'


def against_own_results(spec: Specification, rows: pd.DataFrame) -> tuple[str, list[FitWarning]]:
    """Return a note or a warning, if the readings do not give the Re and λ that the sheet has."""

    def ratio(name: str, *roles: str) -> float:
        theirs = spec.worked_out(*roles)
        if theirs is None or name not in rows or set(roles) & set(spec.route.needed):
            return 1.0
        ratios = rows[name].to_numpy()[spec.survey.rows] / theirs
        return float(np.median(known)) if len(known := ratios[np.isfinite(ratios)]) else 1.0

    reynolds = ratio("reynolds", "reynolds")
    friction = ratio("friction_factor", "friction_factor", "fanning")
    words = (
        f"The readings are used. They give {reynolds:.3g} times the sheet's Re and "
        f"{friction:.3g} times its λ."
    )
    if not 1 / _OTHER_FLUID < reynolds < _OTHER_FLUID:
        return "", [FitWarning("contradicts_sheet", f"{words} Check the fluid and the bore.")]
    is_same = min(abs(np.log(friction / x)) for x in (1, 4)) < _OTHER_FRICTION  # or Fanning's
    return "" if is_same or spec.settings.fitting else words, []
