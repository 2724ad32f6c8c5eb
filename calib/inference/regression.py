"""Weighted linear regression with Student's intervals.

statsmodels gives the same results, and the tests compare the two. Importing statsmodels takes
about as long as a whole fit, so the few straight lines that the package needs are fitted here.
"""

from dataclasses import dataclass

import numpy as np

from calib.inference.arrays import Floats
from calib.inference.covariance import student


@dataclass(frozen=True)
class Regression:
    """A fitted linear model.

    Attributes:
        coefficients: One estimate for each column of the design matrix. Shape (coefficients,).
        covariance: The covariance of the estimates, scaled by the residual variance.
            Shape (coefficients, coefficients).
        dof: The residual degrees of freedom.
    """

    coefficients: Floats
    covariance: Floats
    dof: int

    def half_widths(self, design: Floats) -> Floats:
        """Return half the width of the 95% confidence interval of the fitted mean.

        Args:
            design: A row of regressors for each point. Shape (points, coefficients).

        Returns:
            The half-widths, in the unit of the response. Shape (points,).
        """
        variances = np.vecdot(design @ self.covariance, design)
        return np.asarray(student(self.dof) * np.sqrt(variances))

    @property
    def intervals(self) -> Floats:
        """The 95% interval of each coefficient, with the shape (coefficients, 2)."""
        half_widths = self.half_widths(np.eye(len(self.coefficients)))
        return self.coefficients[:, None] + np.outer(half_widths, [-1, 1])


def regress(design: Floats, response: Floats, weights: Floats | float = 1.0) -> Regression:
    """Fit a linear model by weighted least squares.

    Args:
        design: The design matrix, of full rank, with more rows than columns.
            Shape (rows, coefficients).
        response: The observations. Shape (rows,).
        weights: Numbers proportional to the reciprocals of the observations' variances. A number,
            or shape (rows,).

    Returns:
        The estimates and their covariance.
    """
    root_weight = np.sqrt(weights) * np.ones(len(response))
    inverse = np.linalg.pinv(design * root_weight[:, None])
    coefficients = inverse @ (response * root_weight)
    residuals, dof = (response - design @ coefficients) * root_weight, len(response) - len(inverse)
    return Regression(coefficients, inverse @ inverse.T * (residuals @ residuals / dof), dof)
