"""The same measurements, in any supported spelling and units, give the same plain fit."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import xlwt

import calib
from tests.support import GRAVITY, PIPE, WATER, readings

BASE = readings(12)
FLOW, LOSS = BASE.to_numpy().T
WEIGHT = WATER.rho * GRAVITY
# Names and units in English, Russian and Ukrainian, and the values in that unit.
RATES = [
    ("Flow|Расход|Витрата", "m3/h|м3/ч|м3/год", FLOW * 3600),
    ("Q|Q|Q", "L/min|л/мин|л/хв", FLOW * 6e4),
    ("Discharge|Подача|Витрата води", "gpm|gpm|gpm", FLOW * 60 / 0.003785411784),
    ("Mass flow|Массовый расход|Масова витрата", "kg/h|кг/ч|кг/год", FLOW * WATER.rho * 3600),
    ("Velocity|Скорость|Швидкість", "m/s|м/с|м/с", FLOW / (np.pi * 0.01)),
]
LOSSES = [
    [("Head loss|Потери напора|Втрати напору", "m|м|м", LOSS)],
    [("hf|h|h", "ft|ft|ft", LOSS / 0.3048)],
    [("Pressure drop|Перепад давления|Перепад тиску", "Pa|Па|Па", LOSS * WEIGHT)],
    [("Gradient|Гидравлический уклон|Гідравлічний ухил", "m/km|м/км|м/км", LOSS / 0.85)],
    [
        ("p1|Давление 1|Тиск 1", "bar|бар|бар", np.full(12, 6.5)),
        ("p2|Давление 2|Тиск 2", "kPa|кПа|кПа", 650 - (LOSS + 4) * WEIGHT / 1000),
        ("z1|Отметка 1|Позначка 1", "m|м|м", np.full(12, 100.5)),
        ("z2|Отметка 2|Позначка 2", "m|м|м", np.full(12, 104.5)),
    ],
]
RIG = {
    "diameter": ("Diameter|Диаметр|Діаметр", "mm|мм|мм", np.full(12, 200.0)),
    "length": ("Length|Длина|Довжина", "km|км|км", np.full(12, 0.85)),
    "temperature": ("Temperature|Температура|Температура", "°C|°C|°C", np.full(12, 10.0)),
}


@pytest.fixture(scope="module")
def expected():
    return calib.fit(BASE, plain=True, **PIPE).parameters["k_e"]


def spelled(random, folder):
    def pick(options):
        return options[random.integers(len(options))]

    language, case = pick([0, 1, 2]), pick([str, str.upper, str.lower])
    in_columns = [name for name in RIG if random.random() < 0.3]
    columns = [pick(RATES), *pick(LOSSES), *(RIG[name] for name in in_columns)]
    columns = [columns[i] for i in random.permutation(len(columns))]
    names, units = ([case(c[i].split("|")[language]) for c in columns] for i in (0, 1))
    form = pick(["{} ({})", "{} [{}]", "{}, {}", None])
    rows = [["Trial of main 7"], []] * pick([0, 1])
    rows += [list(map(form.format, names, units))] if form else [names, units]
    body = np.transpose([c[2] for c in columns])[random.permutation(12)].tolist()
    for extra in ([], ["-"] * len(columns), ["#DIV/0!"] * len(columns)):
        if random.random() < 0.3:
            body.insert(random.integers(1, 12), extra)
    rows += body

    path = folder / f"data.{pick(['csv', 'csv', 'csv', 'csv', 'xlsx', 'ods', 'xls'])}"
    if path.suffix == ".xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("Data")
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                sheet.write(r, c, value)
        book.save(str(path))
    elif path.suffix != ".csv":
        pd.DataFrame(dict(enumerate(row)) for row in rows).to_excel(path, header=False, index=False)
    else:
        mark, group = pick([(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0")])
        marks = str.maketrans({".": mark, ",": group})
        cells = [
            [c if isinstance(c, str) else f"{c:,.7f}".translate(marks) for c in r] for r in rows
        ]
        text = io.StringIO()
        ending = pick(["\n", "\r\n", "\r"])
        csv.writer(text, delimiter=pick(",;\t|"), lineterminator=ending).writerows(cells)
        pages = [["cp1252"], ["cp1251", "cp866"], ["cp1251"]][language]
        path.write_bytes(
            text.getvalue().encode(pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", *pages]))
        )
    return path, {name: value for name, value in PIPE.items() if name not in in_columns}


@pytest.mark.parametrize("seed", range(80))
def test_any_spelling_gives_the_same_fit(seed, tmp_path, expected):
    path, flags = spelled(np.random.default_rng(seed), tmp_path)
    fit = calib.fit(path, plain=True, **flags)
    found = fit.parameters["k_e"]
    assert fit.data["rows_used"] == 12
    assert [found.value, *found.interval] == pytest.approx(
        [expected.value, *expected.interval], rel=2e-5
    )


@pytest.mark.parametrize(
    "header",
    [
        "Flow (m3/s) Head loss (m)",
        "Flow rate, m3/s    Head loss, m",
        "# Q[m3/s] h[m]",
        "Q h\nm3/s m",
        '"Flow (m3/s)" "Head loss (m)"',
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_whitespace_text(header, mark, write, expected):
    body = "".join(f"  {q:.9f}   {h:.7e}\n" for q, h in zip(FLOW, LOSS, strict=True))
    fit = calib.fit(write(f"{header}\n{body.replace('.', mark)}"), plain=True, **PIPE)
    assert fit.parameters["k_e"].value == pytest.approx(expected.value, rel=1e-5)


@pytest.mark.parametrize("signed_loss", [True, False])
def test_reverse_flow(signed_loss, expected):
    sign = np.resize([1, -1, -1], 12)
    table = pd.DataFrame({"Q (m3/s)": FLOW * sign, "h (m)": LOSS * (sign if signed_loss else 1)})
    assert calib.fit(table, plain=True, **PIPE).parameters["k_e"].value == pytest.approx(
        expected.value
    )


def test_another_fluid():
    table = readings(noise=0, viscosity=4e-6)
    table["dp (Pa)"] = table.pop("Head loss (m)") * 850 * GRAVITY
    rig = {"diameter": 0.2, "length": 850}
    fit = calib.fit(table, density="0.85 g/cm3", viscosity="3.4 cP", **rig)
    assert fit.parameters["k_e"].value == pytest.approx(6e-4)
    with pytest.raises(calib.InputError, match="--density"):  # not water's, silently
        calib.fit(table, viscosity="4 cSt", temperature="10 degC", **rig)
