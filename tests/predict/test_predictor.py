import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import calib
from calib.predict import from_law, load, shipped_fits
from tests.support import FIELD, PIPE, ROOT, WATER, head_loss

EXAMPLES = pd.read_csv(ROOT / "datasets/published/tepaks_examples.csv").head(7)
unwarned = pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")


@pytest.fixture(scope="module")
def main():
    return calib.fit(FIELD / "clean.csv", **PIPE)


@pytest.mark.parametrize(
    "example", list(EXAMPLES.itertuples()), ids=EXAMPLES["example"].astype(str)
)
def test_tepaks_worked_examples(example):
    pipe, diameter = load(f"tepaks-1958/{example.material}"), example.design_mm / 1000
    if example.find == "slope":
        found = pipe.head_loss(example.flow_m3_s, diameter, 1)
    else:
        found = brentq(lambda flow: pipe.head_loss(flow, diameter, 1) - example.slope, 0.002, 1)
    assert found == pytest.approx(float(example.answer), rel=0.005)


def test_snip_plastic_check_value():
    assert load("snip/plastic").head_loss(0.002, 0.057, 1000) == pytest.approx(14.90, rel=1e-3)


def test_head_loss_agrees_with_fluids(main):
    flows = np.array([0.02, 0.05])
    expected = head_loss(flows, main.parameters["k_e"].value)
    np.testing.assert_allclose(main.head_loss(flows, 0.2, 850, WATER.nu), expected, rtol=1e-10)


@unwarned
@pytest.mark.parametrize("name", shipped_fits())
@pytest.mark.parametrize("diameter", [0.01, 0.2, 1.5])
def test_every_regime(name, diameter):
    pipe = load(name)
    grain = {"k_r": diameter / 100} if "k_r" in {p.unit for p in pipe.parameters.values()} else {}

    def loss(reynolds):
        return pipe.head_loss(
            np.asarray(reynolds) * np.pi / 4 * diameter * 1.3e-6, diameter, 100, **grain
        )

    assert pipe.friction_factor([1, 2000], diameter, **grain) == pytest.approx([64, 0.032])
    reynolds = np.linspace(0, 4050, 2000)
    assert loss(0) == 0
    assert (np.diff(loss(reynolds)) > 0).all()
    np.testing.assert_array_equal(loss(-reynolds), -loss(reynolds))
    for joint in (2000, 4000):
        left, right = np.diff(np.log(loss(joint * np.exp([-1e-6, 0, 1e-6]))))
        assert left == pytest.approx(right, rel=1e-2)  # so no jump and no kink


def test_shapes_and_nan(main):
    assert isinstance(main.head_loss(0.03, 0.2, 850), float)
    assert main.head_loss([[0.02], [0.03]], 0.2, [1, 2, 3]).shape == (2, 3)
    assert main.head_loss_interval([[0.02], [0.03]], 0.2, [1, 2, 3])[0].shape == (2, 3)
    assert np.isnan(main.head_loss([np.nan, 0.03, 0], 0.2, 850)).tolist() == [True, False, False]
    assert np.isnan(main.friction_factor(100, np.nan))
    assert main.head_loss_interval(0, 0.2, 850, kind="prediction") == (0, 0)
    low, high = main.head_loss_interval([-0.03, 0.03], 0.2, 850)
    assert (low[0], high[0]) == (-high[1], -low[1])


@pytest.mark.parametrize(
    ("name", "reynolds", "diameter", "words"),
    [
        (None, 1e7, 0.2, "Re = 1e"),
        (None, 1e5, 0.3, "D = 0.3 m"),
        ("tepaks-1958/used-steel", 4200, 0.1, "from 4500"),
        ("snip/used-fast", 1e5, 0.5, "V/ν"),
        ("kyiv/steel", 5e3, 0.5, "Re/Re_q from 0.1"),
        ("rederived/shevelev-quadratic-rough-new-steel", 1e4, 0.1, "quadratic zone"),
        ("rederived/shevelev-quadratic-power-asbestos-cement", 3e3, 9, "does not rise"),
    ],
)
def test_warns_outside_the_range(main, name, reynolds, diameter, words):
    with pytest.warns(calib.RangeWarning, match=words) as caught:
        (load(name) if name else main).friction_factor(reynolds, diameter)
    assert caught[0].filename == __file__


@unwarned
def test_bad_input_is_named(main):
    for call, words in (
        (lambda: main.friction_factor(-1, 0.2), "reynolds"),
        (lambda: main.head_loss(0.02, 0, 1), "diameter"),
        (lambda: main.head_loss(0.02, "200 mm", 1), "diameter"),
        (lambda: main.head_loss(0.02, 0.2, -1), "length"),
        (lambda: main.head_loss(0.02, 0.2, 1, viscosity=0), "viscosity"),
        (lambda: main.friction_factor(1e5, 0.2, k_r=1e-3), "does not apply"),
        (lambda: main.friction_factor_interval(1e5, 0.2, kind="x"), "kind"),
        (lambda: load("mikhailov-2001/sand").friction_factor(1e5, 0.2), "k_r"),
        (lambda: load("snip/glass").friction_factor_interval(1e5, 0.2), "no uncertainty"),
    ):
        with pytest.raises(calib.InputError, match=words):
            call()


def test_relative_roughness_units():
    expected = [0.031562, 0.030323, 0.031218]  # an independent solution at Mikhailov's constants
    found = load("mikhailov-2001/tsagi").friction_factor([1e4, 1e5, 3e5], 0.37)
    assert found == pytest.approx(expected, abs=1e-6)
    sand = load("mikhailov-2001/sand").friction_factor(1e14, 0.1, k_r=1e-3)
    assert sand == pytest.approx(5.14**-2)


@pytest.mark.parametrize("name", ["clean.csv", "outliers.csv", "below-smooth.csv"])
def test_the_band_is_the_law_at_the_ends_of_a_skewed_or_bounded_interval(name):
    fit = calib.fit(FIELD / name, **PIPE)
    expected = [head_loss(0.07, end) for end in fit.parameters["k_e"].interval]
    band = fit.head_loss_interval(0.07, 0.2, 850, WATER.nu)
    assert band == pytest.approx(expected, rel=1e-3)
    low, high = fit.head_loss_interval(0.07, 0.2, 850, WATER.nu, kind="prediction")
    assert low < band[0] < band[1] < high


def test_needs_numpy_alone():
    script = """
import sys
before = set(sys.modules)
import calib.predict
calib.predict.load("rederived/tsagi-standin-mikhailov").head_loss_interval(0.01, 0.1, 1)
print(*sorted({m.split(".")[0] for m in set(sys.modules) - before} - sys.stdlib_module_names))
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"calib", b"numpy"]


def test_a_papers_formula_predicts_without_a_fit(tmp_path):
    from_law("f = c * Re^(-0.25)", c=0.3164).save(tmp_path / "blasius.json")
    assert load(tmp_path / "blasius.json").friction_factor(1e4, 0.1) == pytest.approx(0.03164)
