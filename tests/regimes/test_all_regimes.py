"""Fits through transition, and the study of it."""

import numpy as np
import pandas as pd
import pytest
from fluids.friction import Churchill_1977, Clamond

import calib
from calib.report.studies.transition import section
from calib.studies.transition import TITLES, transition_study
from tests.support import codes

REYNOLDS = np.geomspace(400, 2e5, 80)


def table(friction):
    noise = np.random.default_rng(0).normal(0, 0.01, len(REYNOLDS))
    return pd.DataFrame({"Re": REYNOLDS, "lambda": friction * np.exp(noise)})


def blend(critical):
    """Generated λ: a logistic blend, which is near the law's own but not the same."""
    share = 1 / (1 + (critical / REYNOLDS) ** (1 / 0.07))
    turbulent = np.array([Clamond(max(re, 1000), 2e-3) for re in REYNOLDS])
    return table((1 - share) * 64 / REYNOLDS + share * turbulent)


@pytest.mark.parametrize("critical", [1800, 2900, 9000])
def test_transition_finds_the_critical_reynolds_number_from_all_rows(critical):
    fit = calib.fit(blend(critical), "transition")
    found = {name: estimate.value for name, estimate in fit.parameters.items()}
    assert fit.data["rows_used"] == len(REYNOLDS)
    assert found["re_c"] == pytest.approx(critical, rel=0.015)
    assert found == pytest.approx({"k_e": 2e-3, "re_c": critical, "width": 0.07}, rel=0.15)


def test_all_regimes_fits_every_row_with_a_law_that_spans_them():
    rows = table(np.array([Churchill_1977(re, 2e-3) for re in REYNOLDS]))
    assert calib.fit(rows, "churchill").data["rows_used"] == np.sum(REYNOLDS >= 4000)
    fit = calib.fit(rows, "churchill", all_regimes=True)
    assert fit.data["rows_used"] == len(REYNOLDS)
    assert fit.parameters["k_e"].value == pytest.approx(2e-3, rel=0.05)
    with pytest.raises(calib.InputError, match=r"turbulent flow alone.*churchill"):
        calib.fit(rows, all_regimes=True)


def test_a_comparison_of_all_regimes_bridges_the_turbulent_laws():
    rows, laws = blend(2300).assign(series=np.arange(80) % 4), ["colebrook", "epanet", "transition"]
    ranked = calib.compare(rows, laws, all_regimes=True)
    assert (ranked[0].law, ranked[1].verdict) == ("transition", "worse")
    assert codes(ranked) == {"bridged"}
    assert "--all-regimes" in calib.compare(rows, laws)[-1].reason


def test_the_study_reaches_the_reference_figures(downloaded):
    rigs = transition_study(list(TITLES))
    senecal = rigs[0]
    # From an independent fit, which gave 2366 with a plain logistic blend.
    expected = {"EPANET's cubic": 21, "our bridge": 18, "Cheng": 16, "Churchill": 9.6}
    assert senecal.rows == 54
    assert senecal.errors == pytest.approx(expected, rel=0.025)
    assert senecal.critical_reynolds.value == pytest.approx(2366, abs=10)
    assert senecal.fitted < senecal.cv_error < senecal.cv_error_with_roughness <= 3.2
    assert "Stanton and Pannell" in section(rigs).blocks[0]
