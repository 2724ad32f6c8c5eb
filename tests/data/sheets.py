"""One generated pipe, and ways to write its readings. Its truth is from `fluids` and `iapws`."""

import csv
import shlex

import numpy as np
import openpyxl
import pytest
from iapws import IAPWS95

import calib
from calib.data.read import read
from calib.data.settings import ReadSettings
from tests.support import GRAVITY, head_loss

RIG = {"diameter": "25 mm", "length": "4 m", "temperature": "20 degC"}
WATER = IAPWS95(T=293.15, P=0.101325)
AREA = np.pi / 4 * 0.025**2


def loss_of(flow, k_e=1.5e-4, diameter=0.025, length=4.0, viscosity=WATER.nu):
    return head_loss(flow, k_e, diameter, length, viscosity)


Q = np.array([0.31, 0.52, 0.68, 0.93, 1.12, 1.27, 1.49, 1.73]) / 1000  # m³/s
H = loss_of(Q)  # m
P = H * WATER.rho * GRAVITY  # Pa
V = Q / AREA
RE, LAMBDA = V * 0.025 / WATER.nu, H * 0.025 / 4 * 2 * GRAVITY / V**2
ROW = np.arange(1, 9)
FLOW, LOSS = ("Flow (L/s)", Q * 1e3), ("Head loss (m)", H)


def table(*columns):
    """Rows from columns, each of which is its header's lines and then its values."""
    cells = [
        [*header, *np.broadcast_to(np.array(values, object), 8)] for *header, values in columns
    ]
    return [list(row) for row in zip(*cells, strict=True)]


def beside(*blocks, gap=1):
    """Blocks of rows, side by side."""
    rows = [[] for _ in range(max(map(len, blocks)))]
    for block in blocks:
        width = max(map(len, block)) + gap
        for place, row in enumerate(rows):
            own = block[place] if place < len(block) else []
            row += [*own, *[""] * (width - len(own))]
    return rows


def with_unit(values, unit):
    return [f"{value:.6g} {unit}" for value in values]


def save(folder, rows, form="csv", merges=(), encoding="utf-8"):
    """As "csv", as "semicolons" with decimal commas, or as "xlsx"."""
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if cell == "" else cell for cell in row])
        for cells in merges:
            book.active.merge_cells(cells)
        book.save(folder / "sheet.xlsx")
        return folder / "sheet.xlsx"

    def spell(cell):
        text = cell if isinstance(cell, str) else f"{cell:.7g}"
        return (
            text.replace(".", ",") if form == "semicolons" and not isinstance(cell, str) else text
        )

    with (folder / "sheet.csv").open("w", newline="", encoding=encoding) as stream:
        writer = csv.writer(stream, delimiter=";" if form == "semicolons" else ",")
        writer.writerows([list(map(spell, row)) for row in rows])
    return folder / "sheet.csv"


def understood(path, by=(), **keywords):
    return read(path, ReadSettings.parse(**keywords), by)


def assert_is_the_pipe(data, tolerance=3e-3):
    usable = data.usable()
    order = np.argsort(usable["reynolds"])
    np.testing.assert_allclose(usable["reynolds"][order], RE, rtol=tolerance)
    np.testing.assert_allclose(usable["friction_factor"][order], LAMBDA, rtol=tolerance)


def refusal(path, **keywords):
    with pytest.raises(calib.InputError) as caught:
        understood(path, **keywords)
    return caught.value


def pasted(message):
    """The arguments of the command with which a message ends."""
    words = shlex.split(str(message).rpartition("and run: ")[2])
    assert words[0] == "calib", message
    return words[1:]
