"""The cross-sections of ducts that are not round.

A duct has the λ of a round pipe of its hydraulic diameter at Jones's Reynolds number, which is
Re·64/C for a section whose laminar flow has λ·Re = C. That is Re on the "laminar-equivalent
diameter" of O. C. Jones 1976, J. Fluids Eng. 98, 173, and it makes 64/Re exact in laminar flow.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

from calib.errors import InputError
from calib.laws.law import Floats, positive

# These are λ·Re of laminar flow in a round pipe, and between parallel plates.
POISEUILLE, PLATES = 64.0, 96.0
# An annulus whose gap is under this share of its radius is taken as two parallel plates, since its
# formula then loses its digits to cancellation.
_NARROW_GAP = 1e-3
_ODD_TERMS = range(1, 200, 2)  # The terms of a rectangle's series fall as n⁻⁵.


@dataclass(frozen=True)
class CrossSection:
    """The cross-section of a duct. Make one with `rectangle` or `annulus`.

    Attributes:
        shape: "rectangle" or "annulus".
        sizes: The two sides or the two diameters (m), the larger first.
        hydraulic_diameter: Four times the area, divided by the wetted perimeter (m).
        area: The area of flow (m²).
        laminar_constant: λ·Re of developed laminar flow, with both on the hydraulic diameter.

    Examples:
        A prediction takes a section in place of the bore. In a square duct, laminar flow has λ·Re =
        56.9.

        >>> from calib.predict import CrossSection, from_law
        >>> square = CrossSection.rectangle(0.1, 0.1)
        >>> print(f"{from_law('blasius').friction_factor(1000, square):.4f}")
        0.0569
    """

    shape: str
    sizes: tuple[float, float]
    hydraulic_diameter: float
    area: float
    laminar_constant: float

    @classmethod
    def rectangle(cls, width: float, height: float) -> Self:
        """Return the section of a rectangular duct.

        Args:
            width: One inner side (m).
            height: The other inner side (m).

        Returns:
            The section.

        Raises:
            InputError: If a side is not positive and finite.

        Examples:
            >>> from calib.predict import CrossSection
            >>> duct = CrossSection.rectangle(0.3, 0.1)
            >>> round(duct.hydraulic_diameter, 3), round(duct.area, 3)
            (0.15, 0.03)
        """
        short, long = sorted(float(positive("a side", side)) for side in (width, height))
        ratio = short / long
        series = sum(math.tanh(n * math.pi / (2 * ratio)) / n**5 for n in _ODD_TERMS)
        constant = PLATES / ((1 + ratio) ** 2 * (1 - 192 * ratio / math.pi**5 * series))
        return cls("rectangle", (long, short), 2 * short / (1 + ratio), long * short, constant)

    @classmethod
    def annulus(cls, outer: float, inner: float) -> Self:
        """Return the section between a pipe and a concentric core.

        Args:
            outer: The bore of the outer pipe (m).
            inner: The outside diameter of the core (m).

        Returns:
            The section.

        Raises:
            InputError: If a diameter is not positive and finite, or the two are equal.

        Examples:
            >>> from calib.predict import CrossSection
            >>> gap = CrossSection.annulus(0.1, 0.05)
            >>> round(gap.hydraulic_diameter, 3), round(gap.laminar_constant, 2)
            (0.05, 95.25)
        """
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
        """Rebuild a section from the `shape` and the `sizes` that a fit file stores."""
        try:
            make = {"rectangle": cls.rectangle, "annulus": cls.annulus}[record["shape"]]
            return make(*record["sizes"])
        except (KeyError, TypeError):
            raise InputError("section must be a rectangle or an annulus with two sizes.") from None

    def __str__(self) -> str:
        first, second = (f"{1000 * size:.6g} mm" for size in self.sizes)
        return f"{self.shape} {first}{' x' if self.shape == 'rectangle' else ','} {second}"


def shape_factor(section: CrossSection | None) -> float:
    """Return Re on the hydraulic diameter, divided by Jones's Re.

    Args:
        section: The duct's section, or None for a round pipe.

    Returns:
        The section's laminar constant over 64, which is 1 for a round pipe.
    """
    return section.laminar_constant / POISEUILLE if section else 1.0


def area_factor(section: CrossSection | None) -> float:
    """Return a duct's area, divided by that of a round pipe of the same hydraulic diameter.

    Args:
        section: The duct's section, or None for a round pipe.

    Returns:
        The ratio, which is 1 for a round pipe.
    """
    return section.area / (math.pi / 4 * section.hydraulic_diameter**2) if section else 1.0


def flow_area(diameter: Floats, section: CrossSection | None = None) -> Floats:
    """Return the area of flow of a round pipe or a duct.

    Args:
        diameter: The bore, or the duct's hydraulic diameter (m).
        section: A section with the duct's proportions, or None for a round pipe.

    Returns:
        The area (m²), in the shape of `diameter`.
    """
    return math.pi / 4 * diameter**2 * area_factor(section)
