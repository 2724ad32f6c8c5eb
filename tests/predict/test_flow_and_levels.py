"""Pressure drops, flows, levels, typed records and the sources of `load`."""

import io
import json
import warnings

import fluids
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import calib
from calib.errors import InputError, RangeWarning
from calib.laws import all_laws
from calib.predict import CrossSection, from_law, load, load_ageing, shipped_fits
from calib.predict.records import FitRecord
from calib.predict.student import degrees_of_freedom, quantile
from tests.support import ROOT

FILES = ROOT / "tests" / "files"


@pytest.fixture(scope="module")
def main():
    return calib.fit(ROOT / "examples" / "main.csv", diameter=0.2, length=850, temperature=283.15)


def with_normal_draws(sd=0.05, count=512, **uncertainty):
    """A fit of λ = c whose ln c is normal, so that every interval is known in closed form."""
    content = from_law("f = c", c=0.02).to_dict()
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    content["uncertainty"] = {"draws": {"c": (0.02 * np.exp(sd * scores)).tolist()}, **uncertainty}
    return load(content)


def test_the_pressure_drop_is_that_of_fluids():
    drop = from_law("colebrook", k_e=1e-4).pressure_drop(0.02, 0.15, 300, 2e-6, density=850)
    assert drop == pytest.approx(fluids.one_phase_dP(0.02 * 850, 850, 2e-6 * 850, 0.15, 1e-4, 300))


def test_the_density_is_the_measured_fluids_and_is_never_guessed_for_another(main):
    assert main.pressure_drop(0.04) == pytest.approx(999.7 * 9.80665 * main.head_loss(0.04), 1e-4)
    with warnings.catch_warnings(action="ignore", category=RangeWarning):
        assert main.pressure_drop(0.04, 0.2, 850, 1e-6) > 0  # warmer water
        with pytest.raises(InputError, match="Give density="):
            main.pressure_drop(0.04, 0.2, 850, 1e-4)


def test_a_gas_that_loses_much_of_its_pressure_gets_a_warning():
    air = load(FILES / "format-2-air.json")
    rig = air.record.rig
    flow = np.mean(air.record.range["reynolds"]) * air.fluid.viscosity * np.pi / 4 * rig["diameter"]
    length = 0.2 * air.fluid.pressure / air.pressure_drop(flow, rig["diameter"], 1.0)
    with pytest.warns(RangeWarning, match="its density is not constant"):
        air.pressure_drop(flow, rig["diameter"], length)


def test_the_flow_is_colebrooks_explicit_one_and_poiseuilles():
    pipe, head = from_law("colebrook", k_e=2e-4), np.array([0.5, 5.0, 50.0])
    root = np.sqrt(2 * 9.80665 * 0.1 * head / 200)
    speed = -2 * root * np.log10(2e-3 / 3.7 + 2.51e-6 / (0.1 * root))
    np.testing.assert_allclose(pipe.flow(head, 0.1, 200, 1e-6), speed * np.pi / 400, rtol=1e-12)
    laminar = np.pi * 9.80665 * 0.1**4 * 0.5 / (128 * 1e-3 * 200)
    assert pipe.flow(0.5, 0.1, 200, 1e-3) == pytest.approx(laminar, rel=1e-12)


@pytest.mark.filterwarnings("ignore::calib.errors.RangeWarning")
def test_the_flow_inverts_the_loss_of_every_shipped_fit_in_every_regime():
    flows = np.array([0, -0.03, np.nan, *np.geomspace(1e-7, 3, 25)])
    duct = CrossSection.rectangle(0.1, 0.3)
    for fit in map(load, shipped_fits()):
        fit = fit.group(fit.groups[0]) if fit.groups else fit
        height = {"k_r": 2e-4} if fit._basis == "k_r" else {}
        for bore in (0.15, duct):
            heads = fit.head_loss(flows, bore, 100, **height)
            found = fit.flow(heads, bore, 100, **height)
            # The slope at the end of the bridge is a finite difference, good to about eight digits.
            np.testing.assert_allclose(fit.head_loss(found, bore, 100, **height), heads, rtol=1e-6)


def test_a_head_inside_a_laws_jump_gives_the_jumps_flow_with_a_warning():
    pipe = from_law("zones", k_e=1e-4)
    (law,) = (each for each in all_laws() if each.name == "zones")
    at_jump = float(law.jumps_at(np.array(0.1), {"k_e": 1e-4})[0]) * 1.3e-6 * np.pi * 0.1 / 4
    with warnings.catch_warnings(action="ignore"):
        between = pipe.head_loss(at_jump * np.array([0.999999, 1.000001]), 0.1, 100).mean()
    with pytest.warns(RangeWarning, match="jumps"):
        assert pipe.flow(between, 0.1, 100) == pytest.approx(at_jump, rel=1e-5)


@pytest.mark.parametrize("kind", ["confidence", "prediction"])
def test_a_flows_interval_holds_the_flows_whose_band_covers_the_head(main, kind):
    def end(side):
        return brentq(
            lambda q: main.head_loss_interval(q, kind=kind, level=0.8)[side] - 10, 0.03, 0.05
        )

    found = main.flow_interval(10, kind=kind, level=0.8)
    assert found == pytest.approx((end(1), end(0)))
    assert main.flow_interval(-10, kind=kind, level=0.8) == pytest.approx((-end(0), -end(1)))


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9, 0.95, 0.99, 0.9999])
def test_an_interval_has_its_level_also_beyond_the_draws(level):
    ends = with_normal_draws().friction_factor_interval(1e5, 0.1, level=level)
    expected = stats.norm.interval(level, scale=0.05)
    np.testing.assert_allclose(np.log(np.divide(ends, 0.02)), expected, rtol=0.01)


@pytest.mark.parametrize(("level", "dof"), [(0.5, 1), (0.8, 3.4), (0.99, 2), (0.999, 40)])
def test_a_new_readings_interval_follows_students_distribution(level, dof):
    fit = with_normal_draws(1e-9, scatter=0.01, scatter_margin=0.01 * stats.t.ppf(0.975, dof))
    high = fit.friction_factor_interval(1e5, 0.1, kind="prediction", level=level)[1]
    assert np.log(high / 0.02) == pytest.approx(0.01 * stats.t.ppf((1 + level) / 2, dof), rel=1e-3)


def test_students_quantiles_are_scipys():
    for dof in (1, 1.3, 2, 2.5, 7.7, 60, 5000, np.inf):
        for level in (0.01, 0.5, 0.95, 0.999):
            assert quantile(level, dof) == pytest.approx(stats.t.ppf((1 + level) / 2, dof), 1e-4)
    assert degrees_of_freedom(stats.t.ppf(0.975, 4.5), 0.95) == pytest.approx(4.5)


@pytest.mark.parametrize("level", [95, 0, 1.0, np.nan, "0.9", None])
def test_an_impossible_level_is_refused(main, level):
    with pytest.raises(InputError, match="level must be a number between 0 and 1"):
        main.head_loss_interval(0.04, level=level)


def test_a_dictionary_and_an_open_file_load_as_the_path_does():
    for name, group in (("format-2", None), ("network-4", "iron"), ("ageing-1", "iron@50")):
        path = FILES / f"{name}.json"
        expected, content = load(path, group).to_dict(), json.loads(path.read_bytes())
        with path.open("rb") as stream:
            sources = content, stream, io.StringIO("\ufeff" + path.read_text("utf-8"))
            assert [load(source, group).to_dict() for source in sources] == [expected] * 3
    assert load_ageing(content).materials == load_ageing(path).materials


def test_a_bad_source_is_named():
    content = from_law("colebrook", k_e=1e-4).to_dict()
    content["parameters"]["k_e"]["value"] = np.nan
    (closed := io.StringIO()).close()
    for source, words in (
        (content, "The dictionary: not valid JSON"),
        ({"format": {1, 2}}, "The dictionary: cannot read it"),
        (io.BytesIO(b"[]"), "The open file: not a fit file"),
        (closed, "The open file: cannot read it"),
        (3, "not int"),
    ):
        with pytest.raises(InputError, match=words):
            load(source)


def test_a_fit_holds_its_typed_record_and_keeps_its_subscripts(main):
    stored = main.to_dict()
    for fit in (main, load(stored)):
        assert isinstance(fit.record, FitRecord)
        assert (fit.metrics, fit.data, fit.errors) == tuple(
            map(stored.get, ("metrics", "data", "errors"))
        )
        assert fit.errors.budget.parts[0].share == fit.errors["budget"]["parts"][0]["share"]
        assert fit.data.rows_used == fit.data["rows_used"] == 12
    published = load("tepaks-1958/used-steel")
    assert (published.metrics, published.errors, published.metrics.rms_percent) == ({}, {}, None)
