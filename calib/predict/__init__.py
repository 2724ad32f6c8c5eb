"""Predict friction factors, losses and flows from a fit file. This package needs numpy alone.

Examples:
    >>> from calib.predict import load
    >>> steel = load("tepaks-1958/used-steel")
    >>> print(f"{steel.head_loss(flow=0.007, diameter=0.105, length=1000):.1f} m")
    13.6 m
"""

from typing import TYPE_CHECKING

from calib.predict.estimate import Estimate, FitWarning, JointTest, Verdict
from calib.predict.fit import Fit
from calib.predict.fluid import Fluid
from calib.predict.loading import from_law, load, shipped_fits
from calib.predict.sections import CrossSection

if TYPE_CHECKING:
    from calib.predict.ageing import AgeingFit, load_ageing

__all__ = [
    "AgeingFit",
    "CrossSection",
    "Estimate",
    "Fit",
    "FitWarning",
    "Fluid",
    "JointTest",
    "Verdict",
    "from_law",
    "load",
    "load_ageing",
    "shipped_fits",
]


def __getattr__(name: str) -> object:
    """Import the ageing names on first use, since most programs predict with one pipe's fit."""
    if name in ("AgeingFit", "load_ageing"):
        from calib.predict import ageing

        return getattr(ageing, name)
    raise AttributeError(f"module 'calib.predict' has no attribute {name!r}")
