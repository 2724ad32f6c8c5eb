"""Fit pipe-friction formulas to measurements, with honest uncertainties."""

from importlib import import_module
from typing import TYPE_CHECKING

from calib._version import __version__
from calib.errors import InputError, RangeWarning

if TYPE_CHECKING:
    from calib.comparison import compare
    from calib.data.columns.shown import show_in
    from calib.fitting import fit, fit_by
    from calib.growth import ageing

__all__ = [
    "InputError",
    "RangeWarning",
    "__version__",
    "ageing",
    "compare",
    "fit",
    "fit_by",
    "show_in",
]
_DEFINING_MODULES = {
    "ageing": "growth",
    "compare": "comparison",
    "fit": "fitting",
    "fit_by": "fitting",
    "show_in": "data.columns.shown",
}


def __getattr__(name: str) -> object:
    """Import a public function on first use, so that `import calib.predict` needs numpy alone."""
    if name in _DEFINING_MODULES:
        return getattr(import_module(f"calib.{_DEFINING_MODULES[name]}"), name)
    raise AttributeError(f"module 'calib' has no attribute {name!r}")
