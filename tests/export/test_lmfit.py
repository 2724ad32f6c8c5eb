"""Every law is an lmfit model that fits from its own guess."""

import pickle

import lmfit
import numpy as np
import pytest
from fluids.friction import Colebrook

from benchmarks.formulas import generated
from calib.errors import InputError
from calib.export import lmfit_model
from calib.laws import all_laws
from calib.predict import from_law
from tests.laws.test_every_law import planted

REYNOLDS = np.geomspace(1e4, 1e6, 12)
FRICTION = np.array([Colebrook(float(reynolds), 2e-3) for reynolds in REYNOLDS])


@pytest.mark.parametrize("law", all_laws(), ids=lambda law: law.name)
def test_every_law_fits_its_own_curve(law):
    reynolds, diameter, friction = generated(law, planted(law.name), noise=0).to_numpy().T
    model, at = lmfit_model(law.name), {"reynolds": reynolds, "diameter": diameter}
    assert isinstance(model, lmfit.Model)
    assert model.eval(model.make_params(**planted(law.name)), **at) == pytest.approx(friction)
    start = model.guess(friction, **at)
    assert [name for name in start if not start[name].vary] == [
        p.name for p in law.parameters if p.held
    ]
    if law.parameters and not law.penalty:
        result = model.fit(friction, start, weights=1 / friction, **at)
        assert np.median(np.abs(result.best_fit / friction - 1)) < 1e-4  # a row may be past a jump


@pytest.mark.parametrize("law", ["colebrook", "1/√f = -2 lg(k_e/(3.7D) + b/(Re√f))"])
@pytest.mark.parametrize(("at", "k_e"), [({"diameter": 0.2}, 4e-4), ({}, 2e-3)])
def test_a_roughness_is_in_metres_or_else_relative(law, at, k_e):
    model = pickle.loads(pickle.dumps(lmfit_model(law, prefix="wall_")))
    for start in (model.guess(FRICTION, reynolds=REYNOLDS, **at), None):
        result = model.fit(FRICTION, start, reynolds=REYNOLDS, **at)
        assert result.params["wall_k_e"].value == pytest.approx(k_e, rel=1e-5)


def test_a_fit_gives_the_starting_values_and_models_combine():
    wall = lmfit_model(from_law("colebrook", k_e=2e-3))
    both = wall + lmfit_model("f = c", prefix="extra_")
    found = both.eval(both.make_params(extra_c=0.01), reynolds=REYNOLDS)
    assert found == pytest.approx(FRICTION + 0.01)
    at = {"reynolds": REYNOLDS, "diameter": 1.0, "viscosity": 1e-6}
    result = both.fit(FRICTION + 0.01, both.make_params(extra_c=0.02), **at)
    assert result.params["extra_c"].value == pytest.approx(0.01, rel=1e-3)


def test_what_is_missing_is_named():
    with pytest.raises(InputError, match="needs diameter="):
        lmfit_model("manning").fit(FRICTION, reynolds=REYNOLDS)
    with pytest.raises(InputError, match="parameter named weights"):
        lmfit_model("f = weights/Re")


def test_a_missing_reading_is_omitted_and_the_result_plots():
    from matplotlib.figure import Figure

    friction, bores = FRICTION.copy(), np.full(12, 0.1)
    friction[3] = np.nan
    model, at = lmfit_model("colebrook"), {"reynolds": REYNOLDS, "diameter": bores}
    start = model.guess(friction, **at)
    assert np.isfinite(start["k_e"].value)
    result = model.fit(friction, start, nan_policy="omit", **at)
    assert result.params["k_e"].value == pytest.approx(2e-4, rel=1e-5)
    for fitted in (result, model.fit(FRICTION, start, **at)):
        curve = fitted.plot_fit(ax=Figure().subplots()).lines[-1]
        assert curve.get_ydata()[-1] == pytest.approx(FRICTION[-1], rel=1e-5)
