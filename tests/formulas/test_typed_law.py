"""A typed formula as a law: its values, its roots, its names and its starting values."""

import pickle
import random

import numpy as np
import pytest
from fluids.friction import Colebrook

from benchmarks.formulas import FREE_FORMS, TYPED, generated, search_succeeds
from calib.errors import InputError
from calib.laws import all_laws, get_law
from calib.laws.law import Rows
from calib.laws.typed import formula_record, in_all_regimes, law_from_record, typed_law, typed_laws

COLEBROOK = TYPED["colebrook"][0]
ROWS = Rows(np.geomspace(1e4, 1e6, 9), np.full(9, 0.1), np.full(9, 1e-6), np.full(9, 0.02))


def friction(text, reynolds=1e5, **values):
    law, at = typed_law(text), (np.asarray(reynolds), np.asarray(0.1), values)
    law.check_at(*at)
    return law.evaluate(*at)


def test_every_law_is_typed_or_has_a_reason_not_to_be():
    in_pieces = {"zones", "epanet", "kyiv", "kyiv-field", "iso-10501", "spline"}
    fitted_otherwise = {"laminar", "transition", "auto", "panhandle-a", "panhandle-b", "weymouth"}
    assert {law.name for law in all_laws()} == {*TYPED, *in_pieces, *fitted_otherwise}


@pytest.mark.parametrize("name", TYPED)
def test_a_typed_law_has_the_values_of_the_built_in_one(name):
    text, planted = TYPED[name]
    reynolds, diameter, expected = generated(get_law(name), planted, noise=0).to_numpy().T
    law = typed_law(text)
    law.check_at(reynolds, diameter, planted)
    np.testing.assert_allclose(law.evaluate(reynolds, diameter, planted), expected, rtol=1e-13)


@pytest.mark.parametrize(
    "text",
    [
        COLEBROOK,
        "f = 0.25/log10(k_e/(3.7D) + 2.51/(Re√f))²",
        "10^(-1/(2√λ)) = k_e/D/3.7 + 2.51/Re/lambda^0.5",
        "0 = 1 + 2 sqrt(f) lg(k_e/(3.7D) + 2.51/(Re√f))",
    ],
)
def test_colebrook_in_any_arrangement_agrees_with_fluids(text):
    reynolds, roughness = np.geomspace(4e3, 1e10, 12)[:, None], np.r_[0, np.geomspace(1e-7, 0.4, 9)]
    expected = [[Colebrook(float(re), float(e)) for e in roughness] for re in reynolds[:, 0]]
    np.testing.assert_allclose(friction(text, reynolds, k_e=0.1 * roughness), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("text", "root"),
    [
        ("-ln(f) = 4", np.exp(-4)),
        ("1 - lg(f) = 3", 0.01),
        ("exp(2/f) = 7", 2 / np.log(7)),
        ("(f - 1)*2 + 1 = 0", 0.5),
        ("(4f + 1)^1.5 = 8", 0.75),
        ("2^f = 8", 3),
        ("f^-2 = 400", 0.05),
        ("f + 0*f = 0.0002", 0.0002),
        ("sqrt(f - 3) + f = 9", 7),  # no value where the secant method sets out
        ("f/(f - 0.025) = 2", 0.05),  # a pole, where the sign changes too
    ],
)
def test_roots_of_awkward_equations(text, root):
    assert friction(text) == pytest.approx(root, rel=1e-12)


@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("(f - 0.03)^2 ‸= 1e-4", "several roots, such as f = 0.02 and f = 0.04"),
        ("abs(f - 0.03) ‸= 1000/Re", r"several roots at Re = 1e\+05"),
        ("f ‸= f", "every f is a root"),
        ("f ‸= f + 1", "no root"),
        ("1/sqrt(f) ‸= -2 lg(Re)", "no root"),
        ("f^-0.5 ‸= -5", "no root"),
        ("f ‸= -64/Re", "no f above zero"),
        ("f = 1 + ‸ln(1 - Re)", "this ln has no value"),
        ("1/√f = f + 1‸/(Re - Re)", "this / has no value"),
        ("‸a = b*Re", "does not appear"),
        ("f = c*‸re^-n", "meant as Re"),
        ("f = c*‸Rе^-n", "meant as Re"),
        ("f = c*(‸ke/D)^n", "meant as k_e"),
        ("f = c*(k_e/‸d)^n", "meant as D"),
        ("f = c*(‸k_e + 68/Re)^n", "Write k_e/D"),
        ("f = c/‸v", "meant as V"),
        ("1/√f = a ‸lgRe", r"lg\(Re\)"),
        ("f = (k_e/‸aD)^n", r"\(a\*D\)"),
        ("f = c/‸diameter", "parameter of the rig"),
    ],
)
def test_an_error_points_at_the_place(marked, words):
    with pytest.raises(InputError, match=words) as error:
        friction(marked.replace("‸", ""))
    assert f"character {marked.index('‸') + 1}:" in str(error.value)


def test_a_second_root_is_found_among_many_points():
    reynolds = np.r_[np.full(30_000, 1e4), 1e5, np.full(9000, 1e4)]
    with pytest.raises(InputError, match=r"several roots at Re = 1e\+05"):
        friction("abs(f - 0.03) = 1000/Re", reynolds)


def test_nan_and_empty_arrays_pass_through():
    first, second = friction(COLEBROOK, [np.nan, 1e5], k_e=1e-4)
    assert np.isnan(first)
    assert second == pytest.approx(Colebrook(1e5, 1e-3))
    assert friction(COLEBROOK, [], k_e=1e-4).shape == (0,)


@pytest.mark.parametrize(
    ("text", "inputs", "relative"),
    [
        ("1/√f = a + 2 lg D - 2 lg k_e", (), True),
        ("f = a * k_e^n / D^n + b/Re", ("reynolds",), True),
        ("f = a * k_e^n / D^m", ("diameter",), False),
        ("f = a * (k_e/D + b/V)^n", ("speed", "diameter"), False),
    ],
)
def test_the_diameter_is_needed_only_where_it_stands_without_the_roughness(text, inputs, relative):
    law = typed_law(text)
    assert (law.inputs, law.parameters[0].name) == (inputs, "k_e")
    assert (law.parameters[0].relative, law.parameters[0].unit) == (relative, "m")


def test_a_coefficient_that_only_divides_the_diameter_is_a_length():
    units = {p.name: p.unit for p in typed_law("f = c*(ε/D + b/Re)^n").parameters}
    assert units == {"c": "1", "ε": "m", "b": "1", "n": "1"}


@pytest.mark.parametrize("text", FREE_FORMS)
def test_the_search_finds_the_best_fit_with_no_guess(text):
    assert search_succeeds(text, seed=0)


def test_the_search_keeps_to_starts_bounds_and_fixed_values():
    search, anywhere = typed_law("f = a^2 * b").search, {"a": (-np.inf, np.inf)}
    assert search(ROWS, {"b": 2}, anywhere, {})[0][0, 0] == pytest.approx(0.1, rel=0.01)
    assert search(ROWS, {"b": 2}, anywhere, {"a": -1})[0][0, 0] == pytest.approx(-0.1, rel=0.01)
    assert search(ROWS, {"b": 2}, {"a": (3, 4)}, {})[0][0, 0] == 3


def test_a_search_that_finds_no_value_says_what_to_try():
    with pytest.raises(InputError, match=r"(?s)--start a=VALUE.*this sqrt has no value"):
        typed_law("f = sqrt(-Re - a^2)").search(ROWS, {}, {"a": (-np.inf, np.inf)}, {})


def test_names():
    laws = typed_laws(["mine: f = c/Re^n", "f = c"])
    assert [(law.name, law.formula) for law in laws] == [
        ("mine", "f = c/Re^n"),
        ("formula-2", "f = c"),
    ]
    assert typed_laws({"mine": "f = c"})[0].name == "mine"
    assert typed_laws("f = c")[0].name == "formula"
    for formulas, words in [
        (["a: f = c", "a: f = 2c"], "Two formulas"),
        ("Colebrook: f = c", "already a law"),
        ("<b>: f = c", "name is up to"),
        (3, "must be text"),
    ]:
        with pytest.raises(InputError, match=words):
            typed_laws(formulas)


def test_a_law_survives_its_record_and_a_pickle():
    law = in_all_regimes(typed_law(COLEBROOK, "mine"))
    for copy in (law_from_record("mine", formula_record(law)), pickle.loads(pickle.dumps(law))):
        assert (copy.name, copy.transition) == ("mine", (2000, 4000))
        assert copy.function(1e5, 1e-3) == pytest.approx(Colebrook(1e5, 1e-3))
    assert formula_record(get_law("colebrook")) is None
    for record in (None, {"text": 1}, {"text": "f = 1", "all_regimes": 1}, {"text": "import os"}):
        with pytest.raises(InputError):
            law_from_record("mine", record)


def test_random_equations_are_solved_or_refused():
    rng = random.Random(3)

    def side(depth):
        if not depth:
            return rng.choice(["f", "f", "Re", "D", "V", "k_e/D", "a", "b", "0", "2", "1e300"])
        shapes = ["({}+{})", "({}-{})", "({}*{})", "({}/{})", "({})^({})", "ln({})", "exp({})"]
        return rng.choice([*shapes, "√({})"]).format(side(depth - 1), side(rng.randrange(depth)))

    solved = 0
    for _ in range(150):
        try:
            law = typed_law(f"{side(rng.randrange(3))} = {side(3)}")
            spans = {p.name: (p.lower, p.upper / 10) for p in law.parameters}
            starts, scales = law.search(ROWS, {}, spans, {})
        except InputError:
            continue
        values = dict(zip(spans, starts[0], strict=True))
        assert (law.evaluate(ROWS.reynolds, ROWS.size, values, ROWS.viscosity) > 0).all()
        assert (np.isfinite(scales) & (scales > 0)).all()
        solved += 1
    assert solved > 25
