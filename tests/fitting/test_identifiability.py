import numpy as np
import pandas as pd
import pytest

import calib
from calib.laws import colebrook, mikhailov, tepaks
from tests.support import EXACT_PIPE, FIELD, PIPE, codes, head_loss, message, readings

seeds = pytest.mark.parametrize(("seed", "noise"), [(0, 0), *((s, 0.01) for s in range(6))])


def fitted(law, function, span, seed, noise, **options):
    reynolds = np.geomspace(*span, 24)
    friction = function(reynolds) * np.exp(np.random.default_rng(seed).normal(0, noise, 24))
    return calib.fit(pd.DataFrame({"Re": reynolds, "f": friction}), law, diameter=0.2, **options)


def undetermined(fit):
    found = {name: e for name, e in fit.parameters.items() if e.status == "unidentified"}
    assert all(e.stderr is None for e in found.values())
    return set(found)


def cast_iron(reynolds):
    return tepaks(reynolds, 4.5e-4 / 0.2, 11, 0.51)  # quadratic from Re 1.5e5


@seeds
def test_sigma_and_alpha_without_k_r(seed, noise):
    fit = fitted(
        "mikhailov", lambda re: mikhailov(re, 4e-3, 1), (1e4, 1e6), seed, noise, free="sigma"
    )
    assert undetermined(fit) == {"alpha", "sigma"}
    assert "product alpha·sigma" in message(fit, "unidentified")
    assert "--k-r" in message(fit, "unidentified")
    assert fit.parameters["sigma"].interval == (None, None)


@seeds
def test_delta_and_m_from_transition_data(seed, noise):
    fit = fitted("tepaks", cast_iron, (1e4, 1e5), seed, noise)
    assert undetermined(fit) == {"delta", "m"}
    assert "product delta·m" in message(fit, "unidentified")
    assert "or more" in message(fit, "unidentified")
    assert fit.parameters["a"].value == pytest.approx(11, rel=0.1)


@seeds
def test_a_and_m_from_quadratic_data(seed, noise):
    fit = fitted("tepaks", cast_iron, (3e5, 3e6), seed, noise)
    assert undetermined(fit) == {"a", "m"}
    assert "need not depend on a or m" in message(fit, "unidentified")
    assert "or less" in message(fit, "unidentified")
    assert fit.parameters["delta"].value == pytest.approx(4.5e-4, rel=0.04)


@seeds
def test_all_zones_determine_all_three(seed, noise):
    assert undetermined(fitted("tepaks", cast_iron, (1e4, 1e6), seed, noise)) == set()


def test_k_and_tau_from_one_diameter():
    fit = calib.fit(FIELD / "clean.csv", "power", **PIPE)
    assert undetermined(fit) == {"k", "tau"}
    assert "another diameter" in message(fit, "unidentified")


def test_a_redundancy_that_no_rule_names():
    fit = calib.fit("shevelev-curves", "shevelev", free="a0", where={"material": "new-steel"})
    assert undetermined(fit) == {"a0", "a1", "c"}
    assert fit.parameters["m"].value == pytest.approx(0.226, rel=1e-4)


def test_fewer_rows_than_parameters():
    assert "3 parameters cannot come from 2" in message(
        calib.fit(readings(2), "tepaks", **PIPE), "unidentified"
    )


def test_near_smooth_gives_an_upper_limit():
    fit = fitted("colebrook", lambda re: colebrook(re, 1e-6), (1e4, 5e4), 1, 0.01)
    assert fit.parameters["k_e"].interval[0] == 0
    assert codes(fit) & {"upper_limit_only", "at_bound"}


def test_the_next_measurement_narrows_as_promised():
    table = readings(20, k_e=5e-5, flows=(0.005, 0.02))
    fit = calib.fit(table, flow_range=("10 L/s", "80 L/s"), **EXACT_PIPE)
    step, before = fit.to_dict()["next_measurement"], fit.parameters["k_e"]
    assert step["flow"] == pytest.approx(0.08)
    table.loc[20] = 0.08, head_loss(0.08, before.value)
    ratio = (
        calib.fit(table, **EXACT_PIPE).parameters["k_e"].stderr / before.stderr * np.sqrt(20 / 19)
    )
    assert 100 * (1 - ratio) == pytest.approx(step["narrowing_percent"], abs=0.5)
