"""Several datasets at once, what is recommended, and the errors of explicit approximations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fluids.friction import Clamond, Haaland, Moody, Serghides_1, Swamee_Jain_1976

import calib
from calib.comparison import approximations
from calib.errors import InputError
from tests.support import readings

LAWS = ["colebrook", "blasius", "prandtl-smooth"]
RIG = {"diameter": 0.2, "length": 850, "temperature": "10 degC"}


def generated(friction, seed=0, top=1e5):
    reynolds = np.geomspace(5e3, top, 24)
    noise = np.random.default_rng(seed).lognormal(0, 0.003, len(reynolds))
    return pd.DataFrame({"Re": reynolds, "Darcy f": [friction(x) for x in reynolds] * noise})


SMOOTH = generated(lambda reynolds: 0.3164 * reynolds**-0.25)
ROUGH = generated(lambda reynolds: Clamond(reynolds, 0.004), seed=1)


def test_each_cell_is_the_comparison_of_that_dataset_alone():
    matrix = calib.compare({"smooth": SMOOTH, "rough": ROUGH}, LAWS)
    cells = matrix.to_frame().set_index(["law", "variant"])
    for name, table in {"smooth": SMOOTH, "rough": ROUGH}.items():
        for entry in calib.compare(table, LAWS):
            assert cells.loc[(entry.law, entry.variant), name] == entry.cv_rms_percent
    assert [matrix[name][0].law for name in matrix] == ["blasius", "colebrook"]


def test_the_overall_ranking_is_by_the_geometric_mean_of_the_ratios_to_the_best():
    frame = calib.compare({"smooth": SMOOTH, "rough": ROUGH}, LAWS).to_frame()
    errors = frame[["smooth", "rough"]]
    assert frame["ratio"].to_numpy() == pytest.approx(np.sqrt((errors / errors.min()).prod(axis=1)))
    assert frame["ratio"].round(6).is_monotonic_increasing


def test_by_gives_the_same_matrix_as_separate_files_and_lists_a_group_that_fails(command):
    SMOOTH.to_csv("smooth.csv", index=False)
    ROUGH.to_csv("rough.csv", index=False)
    parts = {"smooth": SMOOTH, "rough": ROUGH, "<b>short": ROUGH[:1]}
    pd.concat(table.assign(Pipe=name) for name, table in parts.items()).to_csv(
        "all.csv", index=False
    )
    laws = [word for law in LAWS for word in ("--law", law)]
    command("compare", "smooth.csv", "rough.csv", *laws, "--out", "files.csv")
    shown = command(
        "compare", "all.csv", "--by", "Pipe", *laws, "--out", "by.csv", "--report", "by.html"
    )
    files, by = pd.read_csv("files.csv"), pd.read_csv("by.csv")
    assert by[["smooth", "rough"]].to_numpy() == pytest.approx(
        files[["smooth.csv", "rough.csv"]].to_numpy()
    )
    assert "<b>short" in shown.out
    page = Path("by.html").read_text("utf-8")
    assert "&lt;b&gt;short" in page
    assert "<b>short" not in page
    assert "rough.csv" in json.dumps(
        json.loads(command("compare", "smooth.csv", "rough.csv", *laws, "--json").out)
    )


def test_no_dataset_that_can_be_compared_is_an_error():
    with pytest.raises(InputError, match="No dataset could be compared"):
        calib.compare([ROUGH[:1], SMOOTH[:1]], LAWS)


def test_a_law_of_plastic_water_pipes_is_not_offered_for_cornishs_duct(downloaded):
    result = calib.compare("cornish")
    assert {entry.made_for for entry in result if entry.law == "iso-10501"} == {"plastic pipe"}
    assert result.recommended.made_for is None


@pytest.mark.parametrize(("material", "offered"), [(None, False), ("steel", False), ("HDPE", True)])
def test_a_law_of_one_material_is_recommended_only_for_that(material, offered):
    result = calib.compare(readings(k_e=0.0), "iso-10501", material=material, **RIG)
    assert result[0].rank == 1
    assert (result.recommended is not None) is offered


def test_a_law_whose_fit_is_unusable_is_not_recommended():
    # No roughness gives a λ that is a fifth under the smooth curve.
    table = generated(lambda reynolds: 0.25 * reynolds**-0.25)
    alone = calib.compare(table, "colebrook")
    assert alone.fit().verdict.level == "unusable"
    assert alone.recommended is None


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        ("haaland", Haaland),
        ("serghides", Serghides_1),
        ("fluids:Moody", Moody),
        ("fluids:Swamee_Jain_1976", Swamee_Jain_1976),
    ],
)
def test_the_errors_of_an_approximation_are_those_of_fluids_on_the_same_grid(law, peer):
    found = approximations("colebrook", law)
    (only,), row = found, found.to_frame().iloc[0]
    errors = np.array(
        [
            100 * (peer(reynolds, roughness) / Clamond(reynolds, roughness) - 1)
            for roughness in np.unique(only.relative_roughness)
            for reynolds in np.unique(only.reynolds)
        ]
    )
    assert abs(row["max_percent"]) == pytest.approx(np.abs(errors).max(), rel=1e-5)
    assert row["rms_percent"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)


def test_against_lists_our_laws_those_of_fluids_and_a_typed_formula(command):
    typed = "mine: f = 0.11 * (k_e/D + 68/Re)^0.25"
    shown = command("difference", "--against", "colebrook", "--formula", typed, "--json").out
    rows = {row["law"]: row["max_percent"] for row in json.loads(shown)}
    assert {"haaland", "swamee-jain", "fluids:Moody"} <= set(rows)
    assert rows["mine"] == pytest.approx(rows["altshul"])
    assert "--against" in command("difference", "haaland", status=2).err


@pytest.mark.parametrize(
    "words",
    [
        ["fit", "rough.csv"],
        ["compare", "rough.csv", "--law", "colebrook"],
        ["difference", "haaland", "--against", "colebrook"],
    ],
)
def test_figures_saves_vector_files_and_no_report(command, tmp_path, words):
    ROUGH.to_csv("rough.csv", index=False)
    command(*words, "--figures", "plots")
    assert {path.name for path in tmp_path.iterdir()} == {"rough.csv", "plots"}
    papers = list((tmp_path / "plots").glob("*.pdf"))
    assert papers
    for paper in papers:
        assert paper.read_bytes().startswith(b"%PDF")
        assert "<svg" in paper.with_suffix(".svg").read_text(encoding="utf-8")
