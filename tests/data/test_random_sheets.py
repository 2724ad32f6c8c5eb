"""Seeded property tests: any layout gives the known table or a refusal, and no input a crash."""

import numpy as np

import calib
from calib.data.settings import ReadSettings
from calib.data.sheet.view import view
from tests.data.sheets import (
    RIG,
    ROW,
    WATER,
    H,
    P,
    Q,
    assert_is_the_pipe,
    beside,
    loss_of,
    save,
    table,
    understood,
    with_unit,
)
from tests.support import ROOT

SEEDS, DAMAGED = 100, 120
# In English, Russian, Spanish, Portuguese, German, French and Chinese.
WORDS = {
    "flow": "Flow rate|Расход|Caudal|Vazão|Volumenstrom|Débit|流量",
    "volume": "Volume|Объём|Volumen|Volume|Volumen|Volume|体积",
    "time": "Time|Время|Tiempo|Tempo|Zeit|Temps|时间",
    "loss": "Pressure drop|Потери напора|Pérdida de carga|Perda de carga"
    "|Druckverlust|Perte de charge|压降",
    "inlet": "Inlet pressure|Давление на входе|Presión de entrada|Pressão a montante"
    "|Druck am Eintritt|Pression amont|进口压力",
    "outlet": "Outlet pressure|Давление на выходе|Presión de salida|Pressão a jusante"
    "|Druck am Austritt|Pression aval|出口压力",
    "diameter": "Bore|Внутренний диаметр|Diámetro interior|Diâmetro interno"
    "|Innendurchmesser|Diamètre|内径",
    "length": "Pipe length|Длина|Longitud|Comprimento|Rohrlänge|Longueur|管长",
    "temperature": "Temperature|Температура воды|Temperatura|Temperatura da água"
    "|Wassertemperatur|Température|水温",
    "outer": "Outer diameter|Наружный диаметр|Diámetro exterior|Diâmetro externo"
    "|Außendurchmesser|Diamètre extérieur|外径",
    "index": "Run|№|Ensayo|Ensaio|Nr.|Essai|序号",
    "pipe": "Pipe|Труба|Tubería|Tubo|Rohr|Conduite|管道",
}
PAGES = ["cp1252", "cp1251", "cp1252", "cp1252", "cp1252", "cp1252", "gb18030"]
FLOWS = {
    "L/s": 1e-3,
    "m3/h": 1 / 3600,
    "l/min": 1e-3 / 60,
    "gpm": 6.309020e-5,
    "ML/d": 1 / 86.4,
    "kg/h": 1 / 3600 / WATER.rho,
}
LOSSES = {
    "kPa": 1e3,
    "mbar": 100,
    "psi": 6894.757,
    "inH2O": 249.0889,
    "m": P[0] / H[0],
    "ft": 0.3048 * P[0] / H[0],
}
PARTICULARS = {"diameter": (25, "mm"), "length": (4, "m"), "temperature": (20, "°C")}


def random_sheet(random, folder):
    def pick(options):
        return list(options)[random.integers(len(options))]

    def chance(share):
        return random.random() < share

    language, case = pick(range(7)), pick([str, str, str.upper, str.lower])
    word = {key: case(text.split("|")[language]) for key, text in WORDS.items()}
    form = pick(["{} ({})", "{} [{}]", "{}, {}", "{}/({})", "{} [{}] (rig 2)", "below", "cells"])

    def column(key, values, unit):
        if form == "below":
            return word[key], unit, values
        if form == "cells":
            return word[key], with_unit(np.broadcast_to(values, 8) * (1 + 1e-5 / 3), unit)
        return form.format(word[key], unit), values

    def measured(key, values, units):
        first, second = pick(units), pick(units)
        columns = [column(key, values / units[first], first)]
        if first != second and chance(0.3):  # twice, or by two instruments
            columns.append(column(key, values / units[second], second))
            if chance(0.5):
                for each, rows in zip(columns, (ROW <= 4, ROW > 4), strict=True):
                    cells = np.where(rows, np.array(each[-1], object), pick(["", "-"]))
                    columns[int(rows[-1])] = (*each[:-1], cells)
        return columns

    timed, gauged = chance(0.25), chance(0.25)
    places = {role: pick(["flag", "column", "cells", "title"]) for role in PARTICULARS}

    def block(pressure):
        if timed:
            columns = [column("volume", 20, "L"), column("time", 0.02 / Q, "s")]
        else:
            columns = measured("flow", Q, FLOWS)
        if gauged:
            columns += [column("inlet", 50, "kPa"), column("outlet", 0.5 - pressure / 1e5, "bar")]
        else:
            columns += measured("loss", pressure, LOSSES)
        columns += [column(role, *PARTICULARS[role]) for role in places if places[role] == "column"]
        columns += [column("outer", 32, "mm")] * chance(0.3)
        columns = [columns[i] for i in random.permutation(len(columns))]
        index = (word["index"], *[""] * (form == "below"), ROW)
        return table(*[index] * chance(0.4), *columns)

    above = [[word[role], *PARTICULARS[role]] for role in places if places[role] == "cells"]
    title = ["{} = {} {}".format(word[r], *PARTICULARS[r]) for r in places if places[r] == "title"]
    above += [["; ".join(title)]] * bool(title) + [[]] * pick([0, 1])
    keywords = {role: RIG[role] for role in places if places[role] == "flag"}
    rows = block(P)
    if chance(0.35):
        pair = [
            [[f"{word['pipe']} 1"], *block(loss_of(Q, k_e=6e-4) * P / H)],
            [[f"{word['pipe']} 2"], *rows],
        ]
        rows = pick([beside(*pair), [*pair[0], [], *pair[1]]])
        keywords["table"] = 2
    margin = [""] * pick([0, 0, 1])
    rows = [margin + row for row in above + rows]
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", PAGES[language]])
    kind = pick(["csv", "csv", "xlsx"] + ["semicolons"] * (form != "cells"))
    return save(folder, rows, kind, encoding=encoding), keywords


def test_any_layout_gives_the_same_table_or_a_refusal(tmp_path):
    refused = {}
    for seed in range(SEEDS):
        path, keywords = random_sheet(np.random.default_rng(seed), tmp_path)
        try:
            data = understood(path, **keywords)
        except calib.InputError as error:
            refused[seed] = str(error)
            continue
        try:
            assert_is_the_pipe(data)
        except AssertionError as error:
            raise AssertionError(f"seed {seed} is misread") from error
    assert len(refused) <= SEEDS / 50, refused


PIECES = [
    *(
        "",
        "",
        "-",
        "1",
        "2",
        "0",
        "-1",
        "1e999",
        "1e-320",
        "1,250",
        "3.5",
        "12 kPa",
        "4 m",
        "1/0 in",
        "½",
        "²",
    ),
    *(
        "Q",
        "h",
        "m",
        "L/s",
        "(",
        ")",
        "{",
        '"',
        "=",
        ":",
        "Total",
        "Flow (L/s)",
        "h (m)",
        "Re",
        "f",
        "t, с",
    ),
    *(
        "D = 25 mm",
        "D",
        "Diameter",
        "Fluid",
        "air",
        "Volume (L)",
        "Time (s)",
        "Time",
        "01/02/2024",
        "9:30",
    ),
    *(
        "p1 (bara)",
        "p2 (barg)",
        "h1 (m)",
        "z1 (m)",
        "z2 (m)",
        "Manometer (mm)",
        "±",
        "Unit",
        "Q (ml/d)",
        "流量",
    ),
]
SAMPLES = sorted((ROOT / "examples" / "sheets").glob("*.csv"))


def damaged(random):
    """A sample with cells, rows and columns changed at random."""
    text = SAMPLES[random.integers(len(SAMPLES))].read_text(encoding="utf-8")
    rows = [line.split(";" if ";" in text else ",") for line in text.splitlines()]
    for _ in range(random.integers(1, 6)):
        line, pieces = random.integers(len(rows)), random.choice(PIECES, 12).tolist()
        row, place = rows[line], random.integers(4)
        match random.integers(7):
            case 0 | 1:
                row[place : place + 1] = pieces[:1]
            case 2:
                rows.insert(line, pieces[: random.integers(5)])
            case 3:
                rows = rows[: line + 1]
            case 4:
                rows = [
                    [*each[:place], pieces[i > 0], *each[place:]] for i, each in enumerate(rows)
                ]
            case 5:
                rows = beside([each or [""] for each in rows], [[""]] * place + rows, gap=place % 2)
            case 6:
                rows[0][place : place + 1] = pieces[:1]
    return rows


def test_no_damaged_sheet_crashes_the_reader(tmp_path):
    for seed in range(DAMAGED):
        random = np.random.default_rng(seed)
        path = save(tmp_path, damaged(random), "semicolons" if seed % 3 else "csv")
        keywords = {name: value for name, value in RIG.items() if random.random() < 0.9}
        shown = view(path, ReadSettings.parse(**keywords), ["table"] * (seed % 5 == 0))
        assert (shown.data is None) != (shown.refusal is None), seed


def test_no_formula_crashes_the_reader(tmp_path):
    path, random = (
        save(tmp_path, table(("Q (L/s)", Q * 1e3), ("h (m)", H))),
        np.random.default_rng(0),
    )
    pieces = [*"()+-*/^02{}=:", "{1}", "{1}", "{2}", "{Q}", "{9}", "1e308", "sqrt(", "ln(", "exp("]
    read = 0
    for _ in range(200):
        formula = " ".join(random.choice(pieces, random.integers(1, 6)))
        try:
            read += len(understood(path, columns={formula: "flow:L/s"}, **RIG)) == 8
        except calib.InputError:
            continue
    assert read > 3
