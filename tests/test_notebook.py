"""The example notebook runs, and what its text claims is true."""

import shutil

import matplotlib.pyplot as plt
import nbformat
import pytest

from tests.support import ROOT


def test_the_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    plt.switch_backend("agg")
    notebook, names = nbformat.read("calibrate.ipynb", as_version=4), {}
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            exec(cell.source, names)
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")

    for name, planted in (("k_e", 6e-4), ("head_offset", 0.3)):
        low, high = names["fit"].parameters[name].interval
        assert low < planted < high
    north = next(trend for trend in names["fits"].trends if trend.pipe == "North")
    assert north.slope == pytest.approx(5e-5, rel=0.2)
    assert "Roughness kₑ = " in (tmp_path / "examples/main.html").read_text(encoding="utf-8")
