"""The LaTeX says what the fit says, and compiles."""

import subprocess

from calib.export import to_latex
from calib.predict import Fit, from_law, load
from tests.export.fits import every_law, program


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


def test_words_from_a_fit_file_stay_in_comments():
    document = from_law("blasius").to_dict()
    document["data"] |= {"name": "a\n\\input{b}", "kind": "\\input{c}", "rows_used": 3}
    document["warnings"] = [{"code": "x", "message": "d\r\\input{e}"}]
    lines = to_latex(Fit(document)).splitlines()
    assert [line[0] for line in lines if "\\input" in line] == ["%", "%"]


def test_every_law_compiles(tmp_path):
    fits = [*every_law().values(), load("rederived/nikuradse-mikhailov-sigma")]
    body = "\n".join(map(to_latex, fits))
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath}}\begin{{document}}{body}\end{{document}}",
        encoding="utf-8",
    )
    flags = ["-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    run = subprocess.run([program("pdflatex"), *flags], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1000:]
