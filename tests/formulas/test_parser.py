"""The parser reads what people type and paste, or says where it cannot."""

import math
import random

import numpy as np
import pytest

from calib.errors import InputError
from calib.laws.typed.parser import evaluate, names, parse_columns, parse_equation

a, b, c, x, Re = 2.0, 3.0, 5.0, 7.0, 1e5
VALUES = {"a": a, "b": b, "c": c, "x": x, "Re": Re, "n": 0.2, "k_e": 0.1, "a1": 11.0, "λ": 0.02}


def value_of(text):
    return float(evaluate(parse_equation(f"f = {text}")[1], VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -49),
        ("−x²", -49),
        ("a^b^a", 512),
        ("a**-b*c", 5 / 8),
        ("a/b*c", 10 / 3),
        ("a/b/c", 2 / 15),
        ("a - b - c", -6),
        ("a - -b", 5),
        ("x^2/2", 24.5),
        ("1e-3", 0.001),
        ("1E−3x", 0.007),
        ("2Re", 2e5),
        ("a b/c", 1.2),
        ("2(a + b)(b + c)", 80),
        ("1.5×10⁻³", 0.0015),
        ("0.3164·Re⁻⁰·²⁵", 0.3164 * Re**-0.25),
        ("c Re⁻ⁿ", 0.5),
        ("x^2 b", 147),
        ("x²b", 147),
        ("Re^{-0.2}", 0.1),
        ("[1.8 lg Re – 1.5]^-2", 7.5**-2),
        ("−2 log₁₀(Re)", -10),
        ("ln(x)^2", math.log(7) ** 2),
        ("2.51/(Re√λ)", 2.51 / (Re * math.sqrt(0.02))),
        ("√a*b", 3 * math.sqrt(2)),
        ("LN(EXP(abs(-a)))", 2),
        ("𝑅𝑒 ÷ a₁ + kₑ", Re / 11 + 0.1),
        ("π/4", math.pi / 4),
    ],
)
def test_notation_is_read_as_a_mathematician_reads_it(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


# The mark ‸ stands before the character at which the error must point.
@pytest.mark.parametrize(
    ("marked", "words"),
    [
        ("f = a/b ‸c", "above or below"),
        ("f = k_e/3.7‸D", "above or below"),
        ("f = 2.51/Re‸√f", "above or below"),
        ("f = 2.51/Re‸·√f", "above or below"),
        ("f = ‸log(Re)", "log10 or ln"),
        ("f = ‸sqr(Re)", "Did you mean sqrt"),
        ("f = ‸a(Re + 1)", r"write a\*\("),
        ("f = ‸lg Re/7", "put brackets"),
        ("f = ‸√2g", "put brackets"),
        ("f = lg‸²(Re)", "power last"),
        ("f = Re^2‸a", "part of the exponent"),
        ("f = Re^-1‸/4", "a fraction"),
        ("f = ‸e^x", "exp"),
        ("f = 0‸,316", "with a point"),
        ("f = Re ‸0.25", "missing"),
        ("f = (a + b)‸2", "missing"),
        ("f = 1.2‸.3", "missing"),
        ("f = ‸(a + b", "never closed"),
        ("f = (a + b‸]", "no bracket to match"),
        ("f = a +‸", "is needed"),
        ("f = a ‸= b", "an = cannot"),
        ("‸c * Re", "put f = first"),
        ("f = ‸1e999", "too large"),
        ("f = ‸__import__('os')", "no meaning"),
        ("f = Re‸.real", "no meaning"),
        ("f = ‸\\frac{a}{b}", "LaTeX"),
    ],
)
def test_an_error_points_at_the_place(marked, words):
    at = marked.index("‸")
    with pytest.raises(InputError, match=words) as error:
        parse_equation(marked.replace("‸", ""))
    first, shown, mark = str(error.value).split("\n")
    assert f"character {at + 1}:" in first
    assert shown[: mark.index("^")] == "  " + marked[:at]


def test_columns_are_named_by_header_or_number():
    tree = parse_columns("({Pulses (Hz)} - { 3 }) * 2.5 / sqrt({Q_{in}, a=b})")
    assert list(names(tree)) == ["Pulses (Hz)", "3", "Q_{in}, a=b"]
    result = evaluate(tree, {"Pulses (Hz)": [5, 9, 1], "3": 1, "Q_{in}, a=b": [4, 0, -1]})
    np.testing.assert_array_equal(result, [5, np.inf, np.nan])


@pytest.mark.parametrize(
    ("text", "words"),
    [("Q * 2", "in braces"), ("{Q", "never closed"), ("{}", "between"), ("{1}{2}", "missing")],
)
def test_faults_of_a_column_formula(text, words):
    with pytest.raises(InputError, match=words):
        parse_columns(text)


@pytest.mark.parametrize(
    "text",
    ["1+" * 10**6, "1+" * 200 + "1", "(" * 31 + "1" + ")" * 31, "-" * 900 + "1", "2^" * 40 + "2"],
    ids=["length", "terms", "brackets", "signs", "powers"],
)
def test_limits_are_stated(text):
    with pytest.raises(InputError, match="limit"):
        parse_columns(text)


def test_formulas_at_the_limits_are_read():
    assert evaluate(parse_columns("(" * 30 + "1" + ")" * 30), {}) == 1
    assert evaluate(parse_columns("+".join("1" * 150)), {}) == 150
    assert evaluate(parse_columns("9^9^9^9"), {}) == np.inf


def test_random_arithmetic_agrees_with_python():
    rng = random.Random(1)

    def formula(depth):
        if not depth:
            return rng.choice(["a", "b", "x", "1.5", "2e-1"])
        left, right = formula(depth - 1), formula(rng.randrange(depth))
        pattern = rng.choice(["{} + {}", "{} - {}", "{}*{}", "{} / {}", "{}**{}", "-{}*-{}"])
        return rng.choice(["{}", "({})", "abs({})"]).format(pattern.format(left, right))

    compared = 0
    for _ in range(500):
        text = formula(3)
        try:
            expected = eval(text, dict(VALUES))
        except ArithmeticError:
            continue
        if isinstance(expected, float) and not math.isnan(found := value_of(text)):
            assert found == pytest.approx(expected, rel=1e-9), text
            compared += 1
    assert compared > 400


def test_random_text_is_read_or_refused():
    rng = random.Random(2)
    pieces = [
        *"+-*/^=()[]{}√·−²⁻ⁿ.,_ \n\0eπ₁流ﷺ٣½",
        "**",
        "1",
        "2.5",
        "1e9",
        "Re",
        "ln",
        "lg",
        "{a}",
    ]
    read = 0
    for _ in range(8000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 7)))
        if rng.random() < 0.1:
            text += chr(rng.randrange(0x11000))
        for parse in (parse_columns, lambda text: parse_equation("f=" + text)[1]):
            try:
                tree = parse(text)
            except InputError:
                continue
            assert evaluate(tree, dict.fromkeys(names(tree), 2.0)).shape == ()
            read += 1
    assert read > 300
