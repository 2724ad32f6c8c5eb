"""Joint fits. Truths are planted, or come from scipy, statsmodels and separate fits."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from statsmodels.regression.mixed_linear_model import MixedLM

import calib
from benchmarks import joint
from benchmarks.cases import EXACT, mikhailov
from calib.export import to_latex
from calib.predict import Fit, load
from tests.support import PIPE, ROOT, codes, head_loss, message, readings

SAND = joint.SAND


def made(case=joint.sand, seed=0, **sizes):
    return case(np.random.default_rng(seed), **sizes)


def log_friction(table, sigma, roughness):
    k_e = np.asarray(roughness)[pd.factorize(table["Pipe"])[0]]
    return np.log(mikhailov(10 ** table["lg Re"].to_numpy(), 0.05, k_e, 1.0, sigma))


def measured(table):
    return np.log(10 ** table["lg(100λ)"].to_numpy() / 100)


def two_mains(k_e=(3e-4, 1.2e-3)):
    parts = (readings(seed=n, k_e=k).assign(Pipe=f"P{n}") for n, k in enumerate(k_e, 1))
    return pd.concat(parts, ignore_index=True)


def test_a_plain_joint_fit_is_least_squares():
    table, keywords, truth = made()
    start = np.array(list(truth.values()))
    found = least_squares(
        lambda x: measured(table) - log_friction(table, x[0] * start[0], (x * start)[1:]),
        np.ones(len(start)),
    )
    variance = 2 * found.cost / (len(table) - len(start))
    errors = np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac))) * start
    fit = calib.fit(table, plain=True, **keywords)
    assert [fit.parameters[name].value for name in truth] == pytest.approx(found.x * start, 1e-3)
    assert [fit.parameters[name].stderr for name in truth] == pytest.approx(errors, rel=0.01)
    assert fit.to_dict()["diagnostics"]["solver"] == "lmfit"


def test_the_shared_coefficient_is_that_of_a_random_level_for_each_pipe():
    table, keywords, truth = made(level=0.015, seed=3)
    fit = calib.fit(table, **keywords | EXACT)
    at = np.array([fit.parameters[name].value for name in truth])
    centre = log_friction(table, at[0], at[1:])
    steps = at * (1 + 1e-6 * np.eye(len(at)))
    jacobian = np.array([log_friction(table, x[0], x[1:]) - centre for x in steps]).T / 1e-6
    theirs = MixedLM(measured(table) - centre, jacobian, table["Pipe"]).fit(method="powell")
    sigma = fit.parameters["sigma"]
    assert abs(theirs.fe_params[0] * at[0]) < 0.15 * sigma.stderr
    assert sigma.stderr == pytest.approx(theirs.bse_fe[0] * at[0], rel=0.1)
    assert "each series is off by a factor of its own" in fit.errors["summary"]


def test_nikuradses_pipes_give_the_reference_programs_results(downloaded):
    keywords = {"per": {"k_e": "series"}, "fix": {"alpha": 1}}
    ratios = {"15": 1.058, "30.6": 1.072, "60": 1.048, "126": 1.067, "252": 1.096, "507": 1.170}
    for plain, sigma, within in ((True, 13.47, 1e-3), (False, 13.64, 6e-3)):
        fit = calib.fit("nikuradse", "mikhailov", plain=plain, **keywords)
        assert fit.parameters["sigma"].value == pytest.approx(sigma, abs=0.01)
        assert fit.metrics["rms_percent"] == pytest.approx(1.46, abs=0.01)
        found = {name: fit.group(name).parameters["k_e"].value for name in ratios}
        assert found == pytest.approx(ratios, rel=within)


def test_parameters_may_vary_by_different_columns():
    table, keywords, truth = made(joint.materials)
    fit = calib.fit(table, **keywords)
    assert set(fit.parameters) == set(truth)
    assert [fit.parameters[name].value for name in truth] == pytest.approx([*truth.values()], 0.15)
    one = fit.group("iron 2")
    assert one.parameters["a"] == fit.parameters["a[iron]"]
    assert one.parameters["delta"] == fit.parameters["delta[iron 2]"]
    assert one.correlation.loc["a", "m"] == fit.correlation.loc["a[iron]", "m[iron]"]


def test_crossed_columns_name_their_groups_by_both():
    table = two_mains().assign(Valve=np.resize(["open", "shut"], 32))
    fit = calib.fit(table, per={"k_e": "Pipe", "minor_loss": "Valve"}, **PIPE)
    assert set(fit.groups) == {f"P{n} / {valve}" for n in (1, 2) for valve in ("open", "shut")}


def test_a_typed_formula_can_be_fitted_jointly():
    reynolds, random = np.geomspace(5e3, 1e5, 10), np.random.default_rng(0)
    table = pd.concat(
        pd.DataFrame({"Pipe": name, "Re": reynolds, "Darcy λ": c * reynolds**-0.25})
        for name, c in (("a", 0.3), ("b", 0.34), ("c", 0.4))
    )
    table["Darcy λ"] *= random.lognormal(0, 0.002, 30)
    found = calib.fit(table, formula="f = c * Re^(-n)", per={"c": "Pipe"}).parameters
    expected = {"c[a]": 0.3, "c[b]": 0.34, "c[c]": 0.4, "n": 0.25}
    assert {name: each.value for name, each in found.items()} == pytest.approx(expected, rel=0.015)


def test_a_spline_can_have_one_shape_and_a_roughness_for_each_pipe():
    fit = calib.fit(made(pipes=3)[0], "spline", per={"k_e": "Pipe"})
    assert fit.metrics["rms_percent"] < 1.3
    assert fit.group("P2").friction_factor(1e5, 0.05) == pytest.approx(
        mikhailov(np.array(1e5), 0.05, 2e-4, 1.0, 9.0), rel=0.02
    )


def test_a_tied_roughness_follows_its_groups_ratio():
    fit = calib.fit("nikuradse-summary", "mikhailov", per={"alpha": "series"})
    assert fit.parameters["k_e[15]"].value == fit.parameters["alpha[15]"].value
    assert fit.group("15").to_dict()["parameters"]["k_e"]["tie"]["to"] == "alpha"


def test_with_nothing_shared_each_group_is_its_own_fit():
    table = two_mains()
    fit, apart = calib.fit(table, per={"k_e": "Pipe"}, **PIPE), calib.fit_by(table, "Pipe", **PIPE)
    for name, alone in apart.items():
        ours, theirs = fit.group(name), alone.parameters["k_e"]
        assert ours.parameters["k_e"].value == pytest.approx(theirs.value, rel=0.01)
        assert ours.parameters["k_e"].interval == pytest.approx(theirs.interval, rel=0.02)
        assert ours.head_loss_interval(0.05) == pytest.approx(alone.head_loss_interval(0.05), 0.005)
    # The meter is common to both, and each has its own bore.
    assert 0.2 < fit.correlation.iloc[0, 1] < 0.6


def test_a_group_is_an_ordinary_fit_in_python_in_a_file_and_on_the_command_line(command):
    fit = calib.fit(two_mains(), per={"k_e": "Pipe"}, **PIPE)
    fit.save("joint.json")
    assert load("joint.json").to_dict() == fit.to_dict()
    one = load("joint.json#P2")
    assert one.to_dict() == fit.group("P2").to_dict() == Fit(one.to_dict()).to_dict()
    low, high = one.head_loss_interval(0.05, 0.2, 850)
    assert low < head_loss(0.05, 1.2e-3) < high
    printed = command("predict", "joint.json#P2", "--flow", "50 L/s", "--json").out
    assert "joint.json#P2" in printed
    refusal = command("predict", "joint.json", "--flow", "50 L/s", status=2).err
    assert "one group at a time" in refusal
    assert "P1, P2" in command("predict", "joint.json#P3", "--flow", "50 L/s", status=2).err


def test_a_groups_verdict_leaves_out_another_groups_faults():
    table = two_mains((0.0, 6e-4))
    table.loc[table["Pipe"] == "P1", "Head loss (m)"] *= 0.8
    fit = calib.fit(table, per={"k_e": "Pipe"}, **PIPE)
    assert "far_below_smooth" in codes(fit) & codes(fit.group("P1"))
    assert "far_below_smooth" not in codes(fit.group("P2"))


def test_pipes_that_disagree_on_a_shared_coefficient_widen_its_interval():
    agreeing, differing = (calib.fit(made(shape=x, seed=1)[0], **SAND) for x in (0.0, 0.2))
    widths = [np.ptp(fit.parameters["sigma"].repeatability) for fit in (agreeing, differing)]
    assert widths[1] > 3 * widths[0]
    assert "disagree on sigma" in message(differing, "series_effects")
    assert agreeing.verdict.level == "good"


def test_a_large_fit_has_walds_intervals_and_still_finds_what_is_undetermined():
    table, keywords, truth = made(pipes=50, rows=15)
    fit = calib.fit(table, **keywords)
    assert fit.to_dict()["uncertainty"]["method"] == "wald"
    ends = np.array([fit.parameters[name].repeatability for name in truth])
    assert np.mean((ends[:, 0] < [*truth.values()]) & (ends[:, 1] > [*truth.values()])) > 0.85
    both = calib.fit(table, "mikhailov", per={"k_e": "Pipe"}, free="sigma")
    assert "alpha and sigma are undetermined" in message(both, "unidentified")
    with pytest.raises(calib.InputError, match="too large for --interval bootstrap"):
        calib.fit(table, interval="bootstrap", **keywords)


def test_each_of_many_mains_has_its_own_zero():
    table, keywords, truth = made(joint.mains, pipes=40)
    fit = calib.fit(table, **keywords | {"free": None, "minor_loss": 20})
    assert len(fit.errors["zeros"]) == 40
    ends = np.array([fit.parameters[name].repeatability for name in list(truth)[1:]])
    planted = list(truth.values())[1:]
    assert np.mean((ends[:, 0] < planted) & (ends[:, 1] > planted)) > 0.85


@pytest.mark.parametrize("method", ["bootstrap", "bayes", "wald"])
def test_every_interval_method_serves_a_small_joint_fit(method):
    table = made(pipes=3)[0]
    usual, other = (
        calib.fit(table, interval=each, **SAND | EXACT).parameters["sigma"].interval
        for each in ("profile", method)
    )
    assert other == pytest.approx(usual, abs=0.12)


def test_repeats_outliers_and_rows_without_a_label_are_handled_as_in_any_fit():
    table = two_mains()
    table = table.loc[table.index.repeat(3)].reset_index(drop=True)
    table["Head loss (m)"] *= np.random.default_rng(0).lognormal(0, 0.002, len(table))
    table.loc[10, "Head loss (m)"] *= 1.5
    table.loc[20, "Pipe"] = None
    fit = calib.fit(table, per={"k_e": "Pipe"}, robust=True, **PIPE)
    rows = fit.residuals()
    assert rows.index[~rows["used"]].tolist() == [11, 21]
    assert '"Pipe" is empty' in rows.loc[21, "reason"]
    assert rows.loc[rows["used"], "residual_percent"].abs().max() < 5
    assert fit.parameters["k_e[P2]"].value == pytest.approx(1.2e-3, rel=0.05)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"per": {"roughness": "Pipe"}}, "no parameter 'roughness'"),
        ({"per": {"k_e": "Street"}}, "Street"),
        ({"per": "Pipe"}, "takes a dictionary"),
        ({"per": {"k_e": "Pipe"}, "fix": {"k_e": 1e-4}}, "both fixed and free"),
        ({"per": {"k_e": "Pipe"}, "law": "auto"}, "--law mikhailov"),
        ({"per": {"diameter": "Pipe"}}, "--by and --free"),
        ({"per": {"head_offset": "Pipe"}}, "a zero of its own"),
    ],
)
def test_a_joint_fit_that_has_no_meaning_is_refused(keywords, words):
    with pytest.raises(calib.InputError, match=words):
        calib.fit(two_mains(), **PIPE | keywords)


def test_too_many_parameters_are_refused():
    table = pd.DataFrame({"Pipe": np.arange(2400) // 2, "Re": 1e5, "Darcy λ": 0.03})
    with pytest.raises(calib.InputError, match="1,200 parameters"):
        calib.fit(table, per={"k_e": "Pipe"})


def test_the_command_writes_a_report_and_latex_in_which_a_groups_name_is_text(command):
    table = made(pipes=3)[0].replace({"P1": r"<b>50% & \x_1"})
    table.to_csv("points.csv", index=False)
    flags = "--law", "mikhailov", "--per", "k_e=Pipe", "--fix", "alpha=1", "--free", "sigma"
    printed = command("fit", "points.csv", *flags, "--out", "j.json", "--report", "j.html").out
    assert printed.startswith("Coefficient sigma = ")
    assert "<b>50%" not in Path("j.html").read_text("utf-8")
    assert r"(\textless{}b\textgreater{}50\% \& \textbackslash{}x\_1)" in to_latex("j.json")
    assert "one group at a time" in command("predict", "j.json", "--reynolds", 1e5, status=2).err
    excel = "--to", "excel", "--out", "j.xlsx"
    assert "one group at a time" in command("export", "j.json", *excel, status=2).err
    command("export", "j.json#P2", *excel)
    assert "one of them" in command("fit", "points.csv", *flags, "--by", "Pipe", status=2).err


@pytest.mark.parametrize(
    "damage",
    [{"parameters": {"k_e": "k_e[P9]"}}, {"parameters": {}}, {"warnings": [7]}, {"parameters": 1}],
)
def test_a_damaged_group_is_refused(damage):
    document = json.loads(calib.fit(two_mains(), per={"k_e": "Pipe"}, **PIPE).to_json())
    document["groups"]["P1"] |= damage
    with pytest.raises(calib.InputError, match=r"groups\.P1|k_e must be given"):
        Fit(document)


def test_the_latex_of_a_joint_fit_defines_gravity():
    rig = {"length": 850, "temperature": 283.15}
    fit = calib.fit(ROOT / "examples" / "survey.csv", "manning", per={"n": "Pipe"}, **rig)
    assert "g &= 9.80665" in to_latex(fit)
