"""A comparison of a rig's generated readings, and its agreement with single fits and fleets."""

import numpy as np
import pandas as pd
import pytest

import calib
from benchmarks import comparing, instruments
from benchmarks.instruments import Pipe
from tests.support import FLAGS, PIPE, ROOT, codes, readings

MAIN = ROOT / "examples/main.csv"
RIG = Pipe().keywords


def table_of(condition, seed=0):
    return condition(np.random.default_rng(seed), Pipe())


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("condition", instruments.CONDITIONS, ids=lambda each: each.__name__)
def test_a_fleets_row_a_lone_fit_and_a_comparisons_entry_agree(condition, robust):
    tables = [table_of(condition, seed) for seed in range(3)]
    tables[1].iloc[-2, 1] *= 1.4 if robust else 1
    fleet = pd.concat([table.assign(Set=f"s{j}") for j, table in enumerate(tables)])
    rows = calib.fit_by(fleet, "Set", robust=robust, **RIG).to_frame()
    for table, row in zip(tables, rows.itertuples(), strict=True):
        lone = calib.fit(table, robust=robust, **RIG)
        k_e, rms = lone.parameters["k_e"], lone.metrics["rms_percent"]
        own = row.k_e, row.k_e_high, row.rms_percent, row.rows_used
        expected = k_e.value, k_e.interval[1], rms, lone.data["rows_used"]
        assert own == pytest.approx(expected, rel=2e-3)
        assert (set(row.warnings.split()), row.verdict) == (codes(lone), lone.verdict.level)
    if condition is instruments.two_flows:
        return  # a comparison needs four rows
    ranking = calib.compare(table, "colebrook", robust=robust, **RIG)
    assert (ranking[0].parameters["k_e"], ranking[0].rms_percent) == pytest.approx((k_e.value, rms))
    assert (ranking.fit().warnings, ranking.fit().verdict) == (lone.warnings, lone.verdict)


def test_a_fleet_warns_of_the_walls_shape_as_each_series_alone_does():
    rows = calib.fit_by("nikuradse-summary", "series").to_frame()
    for row in rows.itertuples():
        alone = calib.fit("nikuradse-summary", where={"series": row.series})
        assert set(row.warnings.split()) == codes(alone)
    assert rows["warnings"].str.contains("wall_shape").any()


@pytest.mark.parametrize(
    ("pipe", "law"), [(Pipe(), "colebrook"), (comparing.HazenWilliamsPipe(), "hazen-williams")]
)
def test_the_law_that_made_the_readings_is_found_despite_the_gauges_zero(pipe, law):
    found = comparing.study(instruments.two_gauges, pipe, range(20))
    assert found["first", law] >= 13
    assert found["recommended", law] >= 16


def test_a_wrong_law_cannot_buy_its_place_with_a_zero():
    # Over so narrow a range a zero of some metres would mend Hazen-Williams' exponent.
    table = readings(noise=0.001, flows=(0.05, 0.072), k_e=2e-3)
    ranking = calib.compare(table, ["colebrook", "hazen-williams"], **PIPE)
    verdicts = {(entry.law, entry.variant): entry.verdict for entry in ranking}
    assert verdicts["hazen-williams", "published"] == "worse"


def test_a_real_difference_of_heights_is_allowed_to_every_law():
    table = readings(noise=0.003)
    table["Head loss (m)"] += 4.0
    ranking = calib.compare(table, ["colebrook", "hazen-williams"], **PIPE)
    (entry,) = (each for each in ranking if each.law == "colebrook")
    assert (entry.verdict in ("best", "tie"), entry.cv_rms_percent < 1) == (True, True)


def test_repeats_are_left_out_together():
    ranking = calib.compare(table_of(instruments.repeats), "colebrook", **RIG)
    assert ranking.folds == "each of 5 blocks of Re"
    assert len(ranking.residuals().dropna()) == 30


def test_plain_ignores_the_zero():
    ranking = calib.compare(MAIN, "colebrook", plain=True, **PIPE)
    plain = calib.fit(MAIN, plain=True, **PIPE).metrics["rms_percent"]
    assert ranking[0].rms_percent == pytest.approx(plain)
    assert plain > 5


def test_the_command_opens_with_one_answer(command):
    out = command("compare", MAIN, *FLAGS).out
    assert out.startswith("Use colebrook (published)")
    assert "at twice the highest" in out.splitlines()[0]
    assert sum(" published " in line or " refitted " in line for line in out.splitlines()) == 11
    assert "ΔAICc" in command("compare", MAIN, *FLAGS, "--law", "colebrook", "--all").out
