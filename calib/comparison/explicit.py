"""The errors of many formulas, such as explicit approximations, against one reference law."""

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

# These built-in laws give the λ of commercial pipe from Re and k_e/D without iteration.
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
    """The differences of several formulas from one law. Iterating gives the `differences`.

    Attributes:
        against: The name of the reference law or fit.
        differences: Each formula's `Difference` from the reference, in rising order of its largest
            absolute error.

    Examples:
        >>> from calib.comparison import approximations
        >>> [each.first for each in approximations(laws=["haaland", "serghides"])]
        ['serghides', 'haaland']
    """

    against: str
    differences: tuple[Difference, ...]

    def __iter__(self) -> Iterator[Difference]:
        return iter(self.differences)

    def __len__(self) -> int:
        return len(self.differences)

    def __repr__(self) -> str:
        return f"<Approximations: {len(self)} formulas against {self.against}>"

    def to_frame(self) -> pd.DataFrame:
        """Return a table of each formula's errors, in per cent of the reference's λ.

        Returns:
            A row for each formula, which `law` names. `max_percent` is the largest absolute error,
            and `reynolds` and `relative_roughness` say where it occurs. `rms_percent` is over the
            whole grid. `max_percent_within` and `rms_percent_within` are over the points inside the
            stated ranges of both the formula and the reference, and `share_within` is the share of
            the grid that those points make up.

        Examples:
            >>> from calib.comparison import approximations
            >>> table = approximations(laws=["haaland", "swamee-jain"]).to_frame()
            >>> table[["law", "max_percent", "max_percent_within"]].round(1)
                       law  max_percent  max_percent_within
            0      haaland          1.4                 1.4
            1  swamee-jain          3.4                 2.9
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
        laws: The laws or fits to compare with the reference, or names such as "fluids:Moody". The
            default is all the built-in explicit approximations.
        formula: Typed formulas in Re and k_e/D to add. A dictionary gives each a name.
        fluids: Whether to add every method of the `fluids` package. By default they are added
            unless `laws` are named.
        reynolds: The range of Re, as a pair or as text such as "1e4 .. 1e6".
        relative_roughness: The range of k_e/D, in the same form.
        diameter: The bore, for a law that depends on it. A number is in m.
        temperature: The water's temperature, for a law of the speed. A number is in K, and the
            default is near 10 °C.
        fix: Coefficients other than the roughness, for the laws and formulas that have them.

    Returns:
        A `Difference` for each formula. `to_frame()` gives their table.

    Raises:
        InputError: If a name is unknown, a range is impossible, a coefficient or the diameter is
            needed and not given, or a formula has no value anywhere on the grid.

    Examples:
        >>> from calib.comparison import approximations
        >>> (haaland,) = approximations("colebrook", "haaland")
        >>> print(f"Haaland's formula is within {haaland.errors()[0]:.1f}%")
        Haaland's formula is within 1.4%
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
    differences = [each.against(reference) for each in others]
    for each in differences:
        if np.isnan(each.percent).all():
            raise InputError(f"{each.first} has no value anywhere in this range.")
    return Approximations(
        name_of(against), tuple(sorted(differences, key=lambda each: each.errors()[0]))
    )
