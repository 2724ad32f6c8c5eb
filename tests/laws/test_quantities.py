"""A pint quantity is converted to SI or refused, and never stripped of its unit."""

import numpy as np
import pandas as pd
import pint
import pytest

from calib import laws
from calib.errors import InputError
from calib.predict import from_law

Q = pint.Quantity
FIT = from_law("colebrook", k_e=1e-4)


@pytest.mark.parametrize(
    "flow",
    [
        Q(np.array([50.0, 20.0]), "L/s"),
        [Q(50, "L/s"), Q(72, "m**3/h")],
        pd.Series([Q(50, "L/s"), Q(20, "L/s")]),
        pd.Series([0.05, 0.02], index=["m_as", "to_value"]),
    ],
    ids=["array", "list", "series", "plain"],
)
def test_the_predictor_converts_every_argument(flow):
    given = flow, Q(8, "inch"), Q(1, "km"), Q(1, "cSt")
    expected = FIT.head_loss([0.05, 0.02], 0.2032, 1000, 1e-6)
    np.testing.assert_allclose(FIT.head_loss(*given), expected, rtol=1e-12)


def test_the_laws_convert_too():
    assert laws.colebrook(1e5, Q(0.1, "mm") / Q(1, "m")) == pytest.approx(laws.colebrook(1e5, 1e-4))
    assert laws.shevelev(1e5, Q(200, "mm"), 1, 0.0179, Q(86.7, "cm/s"), 0.3) == pytest.approx(
        laws.shevelev(1e5, 0.2, 1, 0.0179, 0.867, 0.3)
    )
    assert laws.hazen_williams(Q(1, "ft/s"), 0.2, 120) == pytest.approx(
        laws.hazen_williams(0.3048, 0.2, 120)
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FIT.head_loss(Q(50, "kg/s"), 0.2, 100), "flow must have a unit that converts"),
        (lambda: FIT.head_loss(0.05, 0.2, 100, Q(1, "cP")), "Divide a dynamic viscosity"),
        (lambda: laws.colebrook(1e5, Q(0.1, "mm")), "k_e/D must be a pure number"),
        (lambda: FIT.friction_factor(Q(1e5, "m"), 0.2), "reynolds must be a pure number"),
    ],
)
def test_a_wrong_dimension_is_refused(call, words):
    with pytest.raises(InputError, match=words):
        call()
