"""Ducts that are not round.

A duct has the λ of a round pipe of its hydraulic diameter at Jones's Reynolds number, which is
Re·64/C for a section whose laminar flow has λ·Re = C. That is Re on the "laminar-equivalent
diameter" of O. C. Jones 1976, J. Fluids Eng. 98, 173, and it makes 64/Re exact in laminar flow.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

from calib.errors import InputError
from calib.laws.law import Floats, positive

POISEUILLE, PLATES = 64.0, 96.0  # λ·Re of laminar flow in a round pipe, and between parallel plates
_NARROW_GAP = 1e-3  # of an annulus's radius: it is then two plates, and its formula cancels out
_ODD_TERMS = range(1, 200, 2)  # the series of a rectangle falls as n⁻⁵


@dataclass(frozen=True)
class CrossSection:
    """A duct's section, in SI. Make one with `rectangle` or `annulus`.

    `laminar_constant` is λ·Re of developed laminar flow, with both on the hydraulic diameter.
    """

    shape: str
    sizes: tuple[float, float]
    hydraulic_diameter: float
    area: float
    laminar_constant: float

    @classmethod
    def rectangle(cls, width: float, height: float) -> Self:
        """From its inner sides."""
        short, long = sorted(float(positive("a side", side)) for side in (width, height))
        ratio = short / long
        series = sum(math.tanh(n * math.pi / (2 * ratio)) / n**5 for n in _ODD_TERMS)
        constant = PLATES / ((1 + ratio) ** 2 * (1 - 192 * ratio / math.pi**5 * series))
        return cls("rectangle", (long, short), 2 * short / (1 + ratio), long * short, constant)

    @classmethod
    def annulus(cls, outer: float, inner: float) -> Self:
        """From the bore of the outer pipe and the outside diameter of a concentric core."""
        inner, outer = sorted(float(positive("a diameter", size)) for size in (outer, inner))
        if (ratio := inner / outer) == 1:
            raise InputError("an annulus needs two different diameters.")
        constant = PLATES
        if 1 - ratio > _NARROW_GAP:
            constant = (
                POISEUILLE * (1 - ratio) ** 2 / (1 + ratio**2 + (1 - ratio**2) / math.log(ratio))
            )
        area = math.pi / 4 * (outer**2 - inner**2)
        return cls("annulus", (outer, inner), outer - inner, area, constant)

    @classmethod
    def _from_record(cls, record: Any) -> "CrossSection":
        try:
            make = {"rectangle": cls.rectangle, "annulus": cls.annulus}[record["shape"]]
            return make(*record["sizes"])
        except (KeyError, TypeError):
            raise InputError("section must be a rectangle or an annulus with two sizes.") from None

    def __str__(self) -> str:
        first, second = (f"{1000 * size:.6g} mm" for size in self.sizes)
        return f"{self.shape} {first}{' x' if self.shape == 'rectangle' else ','} {second}"


def shape_factor(section: CrossSection | None) -> float:
    """Re on the hydraulic diameter, over Jones's."""
    return section.laminar_constant / POISEUILLE if section else 1.0


def area_factor(section: CrossSection | None) -> float:
    """The area, over that of a round pipe of the same hydraulic diameter."""
    return section.area / (math.pi / 4 * section.hydraulic_diameter**2) if section else 1.0


def flow_area(diameter: Floats, section: CrossSection | None = None) -> Floats:
    """Of a round pipe, or of a duct with this shape and this hydraulic diameter."""
    return math.pi / 4 * diameter**2 * area_factor(section)
