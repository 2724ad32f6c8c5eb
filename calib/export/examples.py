"""Points within a fit's range, for a workbook's first rows and for testing rounded numbers."""

import numpy as np

from calib.laws.law import DEFAULT_VISCOSITY, TURBULENT_FROM, Floats
from calib.predict import Fit
from calib.predict.regimes import of_law

_USUAL = {
    "reynolds": (TURBULENT_FROM, 1e7),
    "diameter": (0.1, 0.4),
    "relative_k_r": (1e-3, 1e-2),
}


def fitted_range(fit: Fit, name: str) -> tuple[float | None, float | None]:
    """The least and the most of a quantity in the fit's data. None for an open end."""
    low, high = fit._document.get("range", {}).get(name, (None, None))
    return low or None, high or None


def example_values(fit: Fit, name: str, count: int) -> Floats:
    """Values through the fitted range, or through a usual one where the fit has none."""
    (low, high), usual = fitted_range(fit, name), _USUAL[name]
    low = low or min(usual[0] if fit._law.transition is None else usual[0] / 4, high or np.inf)
    return np.geomspace(low, high or max(usual[1], low), count)


def friction_across_range(fit: Fit, values: dict[str, float]) -> Floats:
    """λ on a grid of the fitted flows and sizes, with other values of the coefficients."""
    sizes = {
        "m": example_values(fit, "diameter", 5),
        "D": np.ones(1),
        "k_r": 1 / example_values(fit, "relative_k_r", 5),
    }
    reynolds = example_values(fit, "reynolds", 30)[:, None]
    return of_law(fit._law, values, reynolds, sizes[fit._basis], DEFAULT_VISCOSITY)
