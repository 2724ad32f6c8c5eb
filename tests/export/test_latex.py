"""The LaTeX says what the fit says, and compiles."""

import math
import re
import subprocess

import pytest

import calib
from calib.export import to_latex
from calib.predict import Fit, from_law, load
from tests.export.fits import every_law, program
from tests.support import PIPE, readings


def test_a_published_law_has_its_printed_numbers():
    assert r"\lambda &= 0.3164\,\mathrm{Re}^{-0.25}" in to_latex(from_law("blasius"))
    text = to_latex(from_law("haaland", k_e=4.5e-5))
    assert (
        r"\frac{1}{\sqrt{\lambda}} &= -1.8\,\log_{10}\left(\left(\frac{k_{e}}{3.7\,D}\right)^{1.11}"
        r" + \frac{6.9}{\mathrm{Re}}\right)"
    ) in text
    assert r"k_{e} &= 0.045\,\mathrm{mm}" in text


def test_a_negative_coefficient_turns_the_sign_before_it():
    assert r"\left(\mathrm{Re}\right) + 1.5" in to_latex(from_law("konakov", b=-1.5))
    assert r"\mathrm{Re}^{0.1}" in to_latex(from_law("blasius", n=-0.1))


@pytest.mark.parametrize(
    ("text", "values", "expected"),
    [
        ("f = a - b*Re^-n", {"a": 1, "b": -2, "n": -3}, r"1 + 2\,\mathrm{Re}^{3}"),
        ("f = a - (b + 1/Re)", {"a": 1, "b": -2}, r"1 - \left(-2 + \frac{1}{\mathrm{Re}}\right)"),
        ("f = a^2 * (1/Re)", {"a": -3}, r"\left(-3\right)^{2} \cdot \frac{1}{\mathrm{Re}}"),
        ("f = -(a + Re)/b", {"a": 1, "b": -2}, r"\frac{1 + \mathrm{Re}}{2}"),
        ("f = a^2", {"a": 2e-7}, r"\left(2 \times 10^{-7}\right)^{2}"),
        ("f = ε_1/D", {"ε_1": 1e-3}, r"\frac{\varepsilon_{\mathrm{1}}}{D}"),
    ],
)
def test_signs_and_brackets_of_a_typed_formula(text, values, expected):
    assert f"\\lambda &= {expected}" in to_latex(from_law(text, **values))


def test_an_undetermined_coefficient_gets_no_number():
    text = to_latex(calib.fit(readings(), formula="f = a*b*Re^-n", kind="synthetic", **PIPE))
    assert r"\lambda &= a\,b\,\mathrm{Re}^{-0.048" in text
    assert r"\lambda &= a\,b\,\mathrm{Re}^{-n}" in text  # the key to the table
    assert "$a$ & undetermined" in text
    assert "16 rows of synthetic data" in text


def test_correlated_coefficients_get_the_digits_that_keep_the_curve():
    values = {"a": 38.1234567, "b": -3.456789e-5, "c": 0.8555555}
    document = from_law("f = a + b * (100 + ln Re)^3 + c*ln(Re)", **values).to_dict()
    for entry in document["parameters"].values():
        entry["status"] = "fitted"
    fit = Fit(document)
    a, b, c = (
        float(re.sub(r" \\times 10\^\{(.*)\}", r"e\1", number).replace(" ", ""))
        for number in re.search(r"&= (.*?) ([+-] .*?)\\,.*\^\{3\} (.*?)\\,", to_latex(fit)).groups()
    )
    printed = a + b * (100 + math.log(1e5)) ** 3 + c * math.log(1e5)
    assert printed == pytest.approx(fit.friction_factor(1e5, 0.2), rel=5e-4)


def test_words_from_a_fit_file_stay_in_comments():
    document = from_law("blasius").to_dict()
    document["data"] |= {"name": "a\n\\input{b}", "kind": "\\input{c}", "rows_used": 3}
    document["warnings"] = [{"code": "x", "message": "d\r\\input{e}"}]
    lines = to_latex(Fit(document)).splitlines()
    assert [line[0] for line in lines if "\\input" in line] == ["%", "%"]


def test_every_law_compiles(tmp_path):
    fits = [*every_law().values(), load("rederived/nikuradse-mikhailov-sigma")]
    fits.append(calib.fit(readings(), formula="f = α_1 * Re_c * (Δ/D + 68/Re)^ξ", **PIPE))
    body = "\n".join(map(to_latex, fits))
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    flags = ["-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run([program("pdflatex"), *flags], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1000:]
