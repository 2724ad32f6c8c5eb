"""No text around a value is dropped in silence. The readings are generated."""

import numpy as np
import pytest

import calib
from tests.data.sheets import FLOW, LOSS, RIG, H, assert_is_the_pipe, save, table, understood

FOOT, INCH = 0.3048, 0.0254
BASE = table(FLOW, LOSS)
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": FOOT, "in": INCH}
REMARKS = ["between taps", "approx", "(copper)", "as built", "by tape", "see sketch", "xyzzy", "?"]


def written_length(random):
    """Pieces of text that give a length, its true value in metres, and any remark among them."""
    (big, size), (small, part) = (
        list(UNITS.items())[i] for i in random.choice(5, 2, replace=False)
    )
    a, b = int(random.integers(2, 9)), int(random.integers(1, 12))
    remark = str(random.choice(REMARKS))
    forms = [
        ([f"{a} ft", f"{b} in"], a * FOOT + b * INCH),
        ([f"{a} feet", f"{b} inches"], a * FOOT + b * INCH),
        ([f"{a} ft,", f"{b} in"], a * FOOT + b * INCH),
        ([f"{a}'-{b}\""], a * FOOT + b * INCH),
        ([f"{a}ft{b}in"], a * FOOT + b * INCH),
        ([f"{a} ft", f"{b} 1/2 in"], a * FOOT + (b + 0.5) * INCH),
        ([f"{a} ft", f"{b}"], a * FOOT + b * INCH),
        ([f"{a} {big}", f"{b} {small}"], a * size + b * part),
        ([f"{a}{big}{b}{small}"], a * size + b * part),
        ([f"{a} {big},", f"{b} {small}"], a * size + b * part),
        *(
            ([f"{a} {big}", join, f"{b} {small}"], a * size + b * part)
            for join in ("+", "and", "plus", "y")
        ),
        ([f"{a} {big}", "+", f"{a} {big}"], 2 * a * size),
        ([f"{a} {big}", "less", f"0.{b} {big}"], (a - float(f"0.{b}")) * size),
        ([f"{a} 1/2 {big}"], (a + 0.5) * size),
        ([f"{a}-1/2 {big}"], (a + 0.5) * size),
        ([f"{a}½ {big}"], (a + 0.5) * size),
        ([f"{a} {big}", "and a half"], (a + 0.5) * size),
        *(([f"3{x}{a} {big}"], 3 * a * size) for x in (" x ", "x", " × ", "*")),
        *(([f"{a} {big}", f"{x}3"], 3 * a * size) for x in ("x ", "x", "× ")),
        ([f"{a} {big}", "each side"], 2 * a * size),
        *(([f"{a}{x}{a + 2} {big}"], (a + 1) * size) for x in ("-", " to ", "–", "..")),
        ([f"{a} ± 0.1 {big}"], a * size),
        ([f"{a} {big}", f"± 1 {small}"], a * size),
        ([f"{a} {big}", f"({a * size / part:.5g} {small})"], a * size),
    ]
    if random.random() < 0.15:
        return [f"{a} {big}", remark], a * size, remark
    return *forms[random.integers(len(forms))], ""


def sheet_with(random, pieces):
    """The rows of a sheet that states the length in these pieces, in a cell or in several."""
    text = " ".join(pieces)
    above = [
        [[f"Length = {text}"]],
        [[f"L: {text}"]],
        [[f"Copper pipe, D = 25 mm, L = {text}; water"]],
        [[f"A pipe {text} long"]],
        [["Length", text]],
        [["Length", *pieces]],
        [["Length", "Operator"], [text, "A"], []],
    ]
    place = random.integers(len(above))
    return [*above[place], *BASE], place


def test_a_stated_length_is_read_whole_or_asked_for(tmp_path):
    read, asked = 0, []
    for seed in range(400):
        pieces, truth, remark = written_length(random := np.random.default_rng(seed))
        rows, place = sheet_with(random, pieces)
        try:
            data = understood(save(tmp_path, rows), **RIG | {"length": None})
        except calib.InputError as error:
            asked.append(str(error))
            continue
        said = " ".join(data.reading["notes"])
        # A bare number in a cell of its own is often the value in another unit, so it is quoted.
        is_quoted = place == 5 and pieces[-1].isdecimal() and pieces[-1] in said
        assert is_quoted or data["length"][0] == pytest.approx(truth, 1e-4), rows[:2]
        assert remark in said, rows[0]
        read += 1
    assert 60 < read < 200
    assert all("--length LENGTH" in message for message in asked)


def test_the_position_in_a_taps_header_is_read_whole_or_asked_for(tmp_path):
    read = 0
    for seed in range(200):
        pieces, truth, _ = written_length(np.random.default_rng(seed))
        positions = {"0 m": 0.0, " ".join(pieces): truth, "30 m": 30.0}
        taps = [(f"Head at {text} (m)", 99 - H * x / 4) for text, x in positions.items()]
        try:
            data = understood(save(tmp_path, table(FLOW, *taps)), **RIG | {"length": None})
        except calib.InputError:
            continue
        used = {tap.name: tap.position for tap in data.taps}
        name = f"Head at {' '.join(pieces)} (m)"
        if name in used:
            assert used[name] == pytest.approx(truth), name
            read += 1
        else:
            assert name in data.reading["unused_columns"]
            assert_is_the_pipe(data)
    assert read > 20


@pytest.mark.parametrize("text", ["13 ft 1.48 in", "13' 1.48\"", "13 feet and 1.48 inches"])
def test_feet_and_inches_in_a_flag(text, tmp_path):
    assert_is_the_pipe(understood(save(tmp_path, BASE), **RIG | {"length": text}))


@pytest.mark.parametrize(
    ("cells", "flag"),
    [
        (["Viscosity = 30-34 cSt"], "--viscosity"),
        (["Viscosity (cSt)", "32 at 40 °C"], "--viscosity"),
        (["Density: 2 x 435 kg/m3"], "--density"),
    ],
)
def test_a_cell_that_the_fit_could_do_without_is_not_passed_over(cells, flag, tmp_path):
    with pytest.raises(calib.InputError, match=flag):
        understood(save(tmp_path, [cells, *BASE]), **RIG)


def test_inches_in_the_next_column_are_asked_about(tmp_path):
    path = save(tmp_path, table(FLOW, LOSS, ("Length (ft)", 13), ("(in)", 1.48)))
    with pytest.raises(calib.InputError, match="could be length, and they disagree"):
        understood(path, **RIG | {"length": None})
