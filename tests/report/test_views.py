"""The plots and reports that results offer in Python."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import calib
from calib.predict import from_law
from calib.report import views
from tests.support import PIPE, readings


def axes():
    return Figure().add_subplot()


def test_a_curve_needs_no_rows():
    ax = axes()
    assert views.plot_curve(from_law("colebrook", k_e=2e-3), ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(0.0379, rel=0.005)  # Moody's, at 0.01


def test_each_group_is_drawn_at_its_roughness():
    rows = pd.concat(readings(k_e=k_e, noise=0.002).assign(Pipe=f"{k_e}") for k_e in (2e-4, 2e-3))
    table = calib.fit_by(rows, "Pipe", **PIPE)
    ax = views.plot_groups(table, axes())
    np.testing.assert_allclose(ax.lines[0].get_xdata(), [0.2, 2], rtol=0.05)
    with pytest.raises(calib.InputError, match="k_e"):
        views.plot_groups(table, axes(), parameter="sigma")
