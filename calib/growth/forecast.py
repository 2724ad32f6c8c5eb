"""A survey's forecast for each main of a register."""

import numpy as np
import pandas as pd

from calib._words import some
from calib.data.columns.names import fold
from calib.errors import InputError
from calib.growth.register import Register
from calib.predict.ageing import AgeingFit, Roughness

BEYOND_AGES = "beyond the tested ages"
_RELAID, _NO_BORE = "not the main that was tested", "C is for the tested mains' median bore"
_FAR = 1 / 3  # of the greatest tested age: how far outside the tested ages a line is still trusted
_YEARS = 1800, 2199


def forecast(fit: AgeingFit, register: Register, year: float) -> pd.DataFrame:
    """Return the table that `Ageing.forecast` describes."""
    if not _YEARS[0] <= year <= _YEARS[1]:
        raise InputError(f"--year is a calendar year, such as 2040, not {year:g}.")
    names, ages = np.array(register.mains, object), year - register.laid
    materials = _materials(fit, register)
    if (ages < 0).any():
        raise InputError(f"{some(names[ages < 0].tolist())} will not have been laid in {year:g}.")
    values, diameter = np.empty((3, len(names))), register.diameter.copy()
    is_far, is_tested, is_relaid = np.zeros((3, len(names)), bool)
    for material, growth in fit.materials.items():
        own, (youngest, oldest) = materials == material, growth.ages
        found = fit.of_material(material, ages[own])
        values[:, own] = found.k_e, found.low, found.high
        is_far[own] = np.maximum(youngest - ages[own], ages[own] - oldest) > _FAR * oldest
        diameter[own & np.isnan(diameter)] = growth.diameter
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
            found, is_tested[row] = fit.of_main(key, year), True
            values[:, row] = found.k_e, found.low, found.high
            diameter[row], has_bore[row] = diameter[row] if has_bore[row] else tested.diameter, True
    c = Roughness(*values).hazen_williams_c(diameter)
    marks = np.transpose([is_far, is_relaid, ~has_bore]).tolist()
    notes = (BEYOND_AGES, _RELAID, _NO_BORE)
    results = pd.DataFrame(
        {
            "forecast_year": year,
            "age": ages,
            **dict(zip(("k_e", "k_e_low", "k_e_high"), values, strict=True)),
            "k_e_unit": "m",
            **{
                f"hazen_williams_c{end}": x for end, x in zip(("", "_low", "_high"), c, strict=True)
            },
            "tested": is_tested,
            "kind": fit._record.data.kind,
            "flag": ["; ".join(n for n, on in zip(notes, row, strict=True) if on) for row in marks],
        }
    )
    records = register.records
    given = pd.DataFrame(records.cells.astype(object), columns=records.headers)
    given = given.loc[:, given.columns != ""]
    given.columns = [f"{name} (register)" if name in results else name for name in given]
    return pd.concat([given, results], axis=1)


def _materials(fit: AgeingFit, register: Register) -> np.ndarray:
    """Return each main's material, as the tests spell it."""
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
