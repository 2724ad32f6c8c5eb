"""Many formulas against one law: the error of each explicit approximation over Re and k_e/D."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.comparison.between import Difference, MapGrid, Span
from calib.comparison.contenders import PREFIX, fluids_method
from calib.data.columns.units import Quantity
from calib.data.named import FitSource, name_of
from calib.errors import InputError
from calib.laws import Law
from calib.laws.law import TURBULENT_FROM
from calib.laws.typed import typed_laws

# Our laws that give λ of commercial pipe from Re and k_e/D without iteration.
EXPLICIT = (
    "serghides",
    "haaland",
    "swamee-jain",
    "churchill",
    "epanet",
    "frenkel",
    "altshul",
    "altshul-log",
    "sp-40-102",
    "zones",
)


@dataclass(frozen=True, repr=False)
class Approximations:
    """Each formula's `Difference` from the law `against`, the least largest error first."""

    against: str
    differences: tuple[Difference, ...]

    def __iter__(self) -> Iterator[Difference]:
        return iter(self.differences)

    def __len__(self) -> int:
        return len(self.differences)

    def __repr__(self) -> str:
        return f"<Approximations: {len(self)} formulas against {self.against}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each formula, with its errors in per cent of the reference's λ.

        `max_percent` is the largest in size, with the `reynolds` and `relative_roughness` at which
        it occurs, and `rms_percent` is over the whole grid. The columns that end in `_within` are
        over the `share_within` of the grid that is inside the formula's stated range.
        """
        rows = []
        for each in self:
            worst = max(each.extremes(), key=lambda end: abs(end["percent"]))
            (largest, rms), within = each.errors(), each.errors(each.inside)
            place = worst["reynolds"], worst["relative_roughness"]
            rows.append((each.first, largest, rms, *place, *within, float(each.inside.mean())))
        columns = ["law", "max_percent", "rms_percent", "reynolds", "relative_roughness"]
        columns += ["max_percent_within", "rms_percent_within", "share_within"]
        return pd.DataFrame(rows, columns=columns)


def approximations(
    against: FitSource = "colebrook",
    laws: FitSource | Sequence[FitSource] | None = None,
    *,
    formula: str | Sequence[str] | Mapping[str, str] | None = None,
    fluids: bool | None = None,
    reynolds: Span = (TURBULENT_FROM, 1e8),
    relative_roughness: Span = (1e-6, 0.05),
    diameter: Quantity | None = None,
    temperature: Quantity | None = None,
    fix: Mapping[str, Quantity] | None = None,
) -> Approximations:
    """Tabulate how far each of many formulas is from one law, on the grid of `difference`.

    Args:
        against: The reference: a law's name, a fit or a fit file.
        laws: The laws or fits to set against it, or "fluids:METHOD". By default they are all of our
            explicit approximations.
        formula: Formulas of your own, in Re and k_e/D, to add.
        fluids: Add every method of the fluids package. By default they are added unless `laws` are
            named.
        reynolds, relative_roughness: The grid's ranges.
        diameter, temperature: For a law that depends on the size (m), or on water's speed (K).
        fix: Other coefficients, for the laws and formulas that have them.

    Returns:
        A `Difference` for each formula, and their table from `to_frame()`.

    Raises:
        InputError: If a name is unknown, or a formula has a coefficient that is not given.
    """
    from fluids.friction import fmethods

    named = list(laws) if isinstance(laws, list | tuple) else [laws] if laws else []
    sources: list[FitSource | Law] = [*(named or (name for name in EXPLICIT if name != against))]
    if not named if fluids is None else fluids:
        sources += [PREFIX + method for method in fmethods if PREFIX + method not in named]
    sources = [
        fluids_method(each) if isinstance(each, str) and each.startswith(PREFIX) else each
        for each in (against, *sources)
    ]
    grid = MapGrid.of(reynolds, relative_roughness, diameter, temperature)
    reference, *others = grid.maps([*sources, *typed_laws(formula or ())], fix)
    found = [each.against(reference) for each in others]
    for each in found:
        if np.isnan(each.percent).all():
            raise InputError(f"{each.first} has no value anywhere in this range.")
    return Approximations(name_of(against), tuple(sorted(found, key=lambda each: each.errors()[0])))
