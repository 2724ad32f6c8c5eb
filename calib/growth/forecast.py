"""Forecast the roughness of each main of a register, from the fit of a survey."""

import numpy as np
import pandas as pd

from calib._words import some
from calib.data.columns.names import fold
from calib.errors import InputError
from calib.growth.register import Register
from calib.predict.ageing import AgeingFit, Roughness

# These texts appear in the table's column "flag".
BEYOND_AGES = "beyond the tested ages"
_RELAID, _NO_BORE = "not the main that was tested", "C is for the tested mains' median bore"
# An age is flagged if it lies outside the tested ages by more than this share of the greatest.
_MOST_EXTRAPOLATION = 1 / 3
_YEARS = 1800, 2199  # A forecast may be for any calendar year in this range.


def forecast(fit: AgeingFit, register: Register, year: float) -> pd.DataFrame:
    """Forecast the roughness of each main of a register.

    A main's tests are used if the survey has a main of the same name, material and year of
    installation. Any other main gets the forecast for an untested main of its material.

    Args:
        fit: The fit of a survey.
        register: The mains to forecast for.
        year: The calendar year to forecast for.

    Returns:
        The table that `Ageing.forecast` describes. A column of the register whose header clashes
        with an added column gets " (register)" after its name.

    Raises:
        InputError: If the year is not a calendar year or is before some main was laid, or if no
            main of some material was tested.
    """
    if not _YEARS[0] <= year <= _YEARS[1]:
        raise InputError(f"--year is a calendar year, such as 2040, not {year:g}.")
    names, ages = np.array(register.mains, object), year - register.laid
    materials = _materials(fit, register)
    if (ages < 0).any():
        raise InputError(f"{some(names[ages < 0].tolist())} will not have been laid in {year:g}.")
    values, diameter = np.empty((3, len(names))), register.diameter.copy()
    is_far, is_tested, is_relaid = np.zeros((3, len(names)), bool)
    for material, growth in fit.materials.items():
        has_material, (youngest, oldest) = materials == material, growth.ages
        roughness = fit.of_material(material, ages[has_material])
        values[:, has_material] = roughness.k_e, roughness.low, roughness.high
        is_far[has_material] = (
            np.maximum(youngest - ages[has_material], ages[has_material] - oldest)
            > _MOST_EXTRAPOLATION * oldest
        )
        diameter[has_material & np.isnan(diameter)] = growth.diameter
    has_bore, tested_names = (
        np.isfinite(register.diameter),
        {fold(name): name for name in fit.mains},
    )
    for row, name in enumerate(names):
        if (key := name if name in fit.mains else tested_names.get(fold(name))) is None:
            continue
        tested = fit.mains[key]
        is_relaid[row] = (tested.material, tested.laid) != (materials[row], register.laid[row])
        if not is_relaid[row]:
            roughness, is_tested[row] = fit.of_main(key, year), True
            values[:, row] = roughness.k_e, roughness.low, roughness.high
            diameter[row], has_bore[row] = diameter[row] if has_bore[row] else tested.diameter, True
    hazen_williams = Roughness(*values).hazen_williams_c(diameter)
    flags = np.transpose([is_far, is_relaid, ~has_bore]).tolist()
    notes = (BEYOND_AGES, _RELAID, _NO_BORE)
    results = pd.DataFrame(
        {
            "forecast_year": year,
            "age": ages,
            **dict(zip(("k_e", "k_e_low", "k_e_high"), values, strict=True)),
            "k_e_unit": "m",
            **{
                f"hazen_williams_c{end}": x
                for end, x in zip(("", "_low", "_high"), hazen_williams, strict=True)
            },
            "tested": is_tested,
            "kind": fit._record.data.kind,
            "flag": [
                "; ".join(n for n, is_set in zip(notes, row, strict=True) if is_set)
                for row in flags
            ],
        }
    )
    records = register.records
    register_table = pd.DataFrame(records.cells.astype(object), columns=records.headers)
    register_table = register_table.loc[:, register_table.columns != ""]
    register_table.columns = [
        f"{name} (register)" if name in results else name for name in register_table
    ]
    return pd.concat([register_table, results], axis=1)


def _materials(fit: AgeingFit, register: Register) -> np.ndarray:
    """Return each main's material as the survey spells it, and refuse an untested material."""
    known = {fold(name): name for name in fit.materials}
    spelled = {text: known.get(fold(text)) for text in dict.fromkeys(register.materials)}
    unknown = [
        f"{repr(text) if text else 'a blank'} (as for "
        f"{register.mains[register.materials.index(text)]})"
        for text, name in spelled.items()
        if name is None
    ]
    if unknown:
        raise InputError(
            f"no main was tested whose material is {some(unknown)}. The tests have "
            f"{some(list(fit.materials), 20)}. Spell it as one of those, or leave such mains out."
        )
    return np.array([spelled[text] for text in register.materials], object)
