import numpy as np
import pandas as pd
import pytest

import calib
from calib.laws import Law, Parameter, mikhailov, register, registry
from calib.predict import load


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))


def blasius(name="c"):
    factor = Parameter(name=name, symbol="c", description="", lower=0.01, upper=10, starts=[1])
    return Law(
        name="my-blasius",
        function=lambda reynolds, c: c * reynolds**-0.25,
        inputs=("reynolds",),
        parameters=(factor,),
        formula="λ = c·Re^−0.25",
        citation="Blasius",
    )


def test_a_users_law_is_fitted_saved_and_predicted(own_registry, tmp_path):
    register(blasius())
    reynolds = np.geomspace(5e3, 1e5, 9)
    table = pd.DataFrame({"Re": reynolds, "f": 0.3164 * reynolds**-0.25})
    calib.fit(table, "my-blasius").save(tmp_path / "fit.json")
    assert load(tmp_path / "fit.json").friction_factor(1e4, 0.1) == pytest.approx(0.03164)


def test_names_cannot_be_taken_twice(own_registry):
    with pytest.raises(calib.InputError, match="name is taken"):
        register(blasius("diameter"))
    register(blasius())
    with pytest.raises(calib.InputError, match="already registered"):
        register(blasius())


def test_mikhailovs_minimum_is_where_he_says():
    reynolds = np.geomspace(5e3, 1e6, 20001)
    friction = mikhailov(reynolds, 5.8e-3, 1.25)
    k_plus = (5.8e-3 * reynolds * np.sqrt(friction / 8))[friction.argmin()]
    assert k_plus == pytest.approx(9.375 / np.log(9.375 / 3.3), rel=1e-3)
