"""Test stated values of a fit's parameters jointly, such as the published coefficients."""

from collections.abc import Mapping

import numpy as np

from calib._words import some
from calib.errors import InputError
from calib.fitting.settings import Stated
from calib.fitting.steps import Fitted
from calib.inference.arrays import select
from calib.inference.hypothesis import joint_test
from calib.laws.averaged import AUTO
from calib.predict.estimate import JointTest


def check_values(fitted: Fitted, stated: Mapping[str, Stated]) -> JointTest:
    """Test stated values of some parameters, under all the errors that the intervals include.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        stated: The hypothesised value of each parameter to test, by name.

    Returns:
        The F test of all those values together.

    Raises:
        InputError: If no value is given, if the law rests on a prior, if a parameter is not fitted
            or has no interval, or if a value is outside its bounds.
    """
    model, analysis = fitted.model, select(fitted.analysis, 0)
    if not stated:
        raise InputError("A test needs the value of at least one parameter, as in k=0.053.")
    if model.prior or model.law.name == AUTO.name:
        raise InputError(
            f"The coefficients of the law {model.law.name} rest on a prior, so they have no test."
        )
    values = {}
    for name, given in stated.items():
        if name not in model.names:
            fitted_names = some(model.names, 12) or "none"
            raise InputError(f"--test {name}: only a fitted parameter has a test: {fitted_names}.")
        j, values[name] = model.names.index(name), given.in_unit(model.units[name])
        if analysis.estimates.undetermined[j] or not analysis.noise.covariance[j, j] > 0:
            raise InputError(f"--test {name}: these data give it no interval, and so no test.")
        low, high = model.unknowns.lower[j], model.unknowns.upper[j]
        if not low <= values[name] <= high:
            raise InputError(
                f"--test {name}: {values[name]:.4g} is outside the range that it can take, which "
                f"in SI is {low:.4g} to {high:.4g}."
            )
    # The test is of the rows alone, so it uses the least-squares estimate. A posterior's centre
    # leans toward its prior.
    theta = analysis.profile.estimate if analysis.profile else analysis.theta
    positions = np.array([model.names.index(name) for name in values])
    result = joint_test(model, theta, analysis.noise, positions, np.array(list(values.values())))
    return JointTest(values, min(result.statistic, 1e300), result.dof, result.p_value)
