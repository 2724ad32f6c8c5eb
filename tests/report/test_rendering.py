"""The quick rendering of a figure, against matplotlib's own."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import calib
from calib.fitting.curves import chart
from calib.predict.display import unit_for
from calib.report.fit.figures import draw_fits, draw_moody
from calib.report.page import Page, Section, to_html, vector_files
from calib.report.style import HEIGHT, WIDTH, house_style, on_one_axes, picture
from tests.support import PIPE, readings


def pixels(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"), int)


@pytest.mark.parametrize("kind", ["fit", "moody", "reversed"])
def test_a_picture_is_what_savefig_gives(kind):
    curves = chart(calib.fit(readings(), **PIPE)._calibration)
    draw = {
        "fit": lambda figure: draw_fits(figure, [("A title", curves)]),
        "moody": on_one_axes(draw_moody, curves, "A title"),
        # Both ends of this axis are ticks.
        "reversed": lambda figure: figure.add_subplot(xscale="log", xlim=(1e3, 1e-3)),
    }[kind]
    with house_style():
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained", dpi=200)
        draw(figure)
        figure.savefig(plain := io.BytesIO(), format="png")
    assert np.abs(pixels(picture(kind, "", draw).png) - pixels(plain.getvalue())).max() <= 1


def test_a_picture_is_drawn_once_and_in_the_units_of_its_making():
    units = []
    table = readings()
    table["Head loss (ft)"] = table.pop("Head loss (m)") / 0.3048
    with calib.fit(table, **PIPE)._calibration.data.in_user_units():
        draw = on_one_axes(lambda _: units.append(unit_for("head")[1]))
        pictures = [picture(name, "", draw) for name in "ab"]
    page = Page("", "", [Section("result", "Result", pictures)])
    assert list(vector_files(page)) == ["a.pdf", "a.svg", "b.pdf", "b.svg"]
    assert to_html(page).count("data:image/png") == 2
    assert units == ["ft", "ft"]
