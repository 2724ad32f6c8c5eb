"""A fleet's short tests share their scatter. All readings are generated."""

import numpy as np
import pytest

import calib
from benchmarks import joint
from benchmarks.instruments import Pipe

RIG = Pipe().keywords | {"diameter": 0.3, "length": None}


@pytest.fixture(scope="module")
def table():
    return joint.short_tests(np.random.default_rng(0))


def test_tests_of_one_two_and_three_flows_cover_the_truth():
    covered = np.mean([joint.fleet_trial(joint.short_tests, seed) for seed in range(12)], axis=0)
    assert ((covered[:3] > 0.9) & (covered[:3] < 0.99)).all()


def test_a_test_that_clearly_scatters_more_keeps_its_own(table):
    fits = calib.fit_by(table, "Main", **RIG)
    assert "show together" in fits["M2"].errors["summary"]
    wild = max((f"M{n}" for n in range(60, 65)), key=lambda name: fits[name].metrics["rms_percent"])
    alone = calib.fit(table[table["Main"] == wild], **RIG)
    assert fits[wild].parameters == alone.parameters


def test_a_whole_fit_has_the_interval_of_its_row_with_that_of_c(table):
    fits = calib.fit_by(table, "Main", **RIG)
    for row in fits.to_frame().head(3).itertuples():
        fit = fits[row.Main]
        assert fit.parameters["k_e"].interval == pytest.approx((row.k_e_low, row.k_e_high), 1e-3)
        flows = fit.to_dict()["practice"]["flows"]
        ends = row.hazen_williams_c_low, row.hazen_williams_c_high
        assert flows[len(flows) // 2]["hazen_williams_c_interval"] == pytest.approx(ends, rel=1e-3)


def test_too_few_tests_or_a_plain_fit_share_nothing(table):
    few = table[table["Main"].isin(["M0", "M1", "M2"])]
    for fits in (calib.fit_by(few, "Main", **RIG), calib.fit_by(table, "Main", plain=True, **RIG)):
        assert fits["M0"].parameters["k_e"].interval == (None, None)


def test_the_table_keeps_the_columns_that_are_constant_in_each_group(table, write):
    number = table["Main"].str[1:].astype(int)
    table = table.assign(
        Material=np.where(number % 2, "iron", "=steel"),
        Laid=1900 + number,
        Reading=range(len(table)),
    )
    for data in (table, write(table.to_csv(index=False))):
        found = calib.fit_by(data, "Main", **RIG).to_frame()
        assert found.loc[1, ["Main", "Material"]].tolist() == ["M1", "iron"]
        assert (float(found.loc[1, "Laid"]), float(found.loc[1, "Length (m)"])) == (1901, 210)
        assert "Reading" not in found
