"""Each kind of sheet, in other words, languages, units and layouts than its sample's."""

import numpy as np
import pytest

from tests.data.sheets import (
    FLOW,
    LAMBDA,
    LOSS,
    RE,
    RIG,
    ROW,
    WATER,
    H,
    P,
    Q,
    V,
    assert_is_the_pipe,
    beside,
    save,
    table,
    understood,
    with_unit,
)

PSI, INCH_OF_WATER, GPM = 6894.757, 249.0889, 6.309020e-5
MERCURY = H / (13546 / WATER.rho - 1)  # the difference of a manometer's legs
LOW = ROW <= 4
NO_RIG = dict.fromkeys(RIG)


def only(mask, values, otherwise=""):
    return [value if keep else otherwise for keep, value in zip(mask, values, strict=True)]


def by_row(first, second, units):
    return np.where(LOW, first, second), np.where(LOW, *units)


def case(name, rows, says="", **keywords):
    return pytest.param(rows, keywords, says, id=name)


UNITS = [
    case("in. w.c.", table(("Q [gpm]", Q / GPM), ("dP [in. w.c.]", P / INCH_OF_WATER))),
    case("inches of water", table(FLOW, ("Pressure drop, inches of water", P / INCH_OF_WATER))),
    case('"H2O', table(FLOW, ('Δp ("H₂O)', P / INCH_OF_WATER))),
    case("ftH2O", table(("Q (cfs)", Q / 0.3048**3), ("Loss (ft H2O)", P / 2989.067))),
    case("ML/d", table(("Flow (ML/d)", Q * 86.4), ("dp (MPa)", P / 1e6))),
    case("mL/s and mPa", table(("Flow (mL/s)", Q * 1e6), ("dp (mPa)", P * 1e3))),
    case("ml/day as mega", table(("flow (ml/day)", Q * 86.4), LOSS), "megalitres"),
    case("ml/day as milli", table(("flow (ml/day)", Q * 86.4e9), LOSS), "millilitres"),
    case("Ml/s as milli", table(("Flow (Ml/s)", Q * 1e6), LOSS), "millilitres"),
    case("ml/h as mega", table(("Flow (ml/h)", Q * 3.6), LOSS), "megalitres"),
    case("capitals", table(("FLOW (ML/MIN)", Q * 6e7), ("DP (MPA)", P / 1e6)), "megapascals"),
    case("a scale", table(("Q (10⁻³ m³/s)", Q * 1e3), ("h (10^-2 m)", H * 100))),
    case("a note", table(("Flow (L/s) - magmeter", Q * 1e3), ("dP, kPa (cell B)", P / 1e3))),
    case("a note inside", table(("Q (L/s, FM-2)", Q * 1e3), ("h (rig 2) [mm]", H * 1e3))),
    case("a bare note", table(("Расход, л/с (по счётчику)", Q * 1e3), ("Δp [Pa] sensor 7", P))),
    case("in cells", table(("Q", with_unit(Q * 6e4, "l/min")), ("h", with_unit(H * 100, "cm")))),
    case(
        "glued", table(("Caudal", [f"{q:.5e}m3/s" for q in Q]), ("dp", [f"{p:.1f}Pa" for p in P]))
    ),
    case(
        "heads and pressures in cells",
        table(FLOW, ("Loss", with_unit(H[:4] * 1e3, "mm") + with_unit(P[4:] / 1e5, "bar"))),
    ),
    case("a cell against its header", table(FLOW, ("h (m)", [f"{H[0] * 1e3:.2f} mm", *H[1:]]))),
    case(
        "unknown words, units in cells",
        table(("A", with_unit(Q * 1e3, "L/s")), ("B", with_unit(P, "Pa"))),
    ),
    case(
        "columns of units",
        table(
            *zip(("Flow", "Unit"), by_row(Q * 6e4, Q * 3600, ("L/min", "m3/h")), strict=True),
            *zip(("Pressure drop", ""), by_row(P / 100, P / PSI, ("mbar", "psi")), strict=True),
        ),
    ),
    case(
        "a unit only where it changes",
        table(
            FLOW,
            ("dP", np.where(LOW, P, P / 1e3)),
            ("units", ["Pa", "", "", "", "kPa", "", "", ""]),
        ),
    ),
    case(
        "a second row of units",
        [
            *table(("Q", "L/s", Q * 1e3), ("dp", "Pa", P))[:6],
            ["m3/h", "kPa"],
            *table((Q * 3600,), (P / 1e3,))[4:],
        ],
    ),
]
GAUGES = [
    case(
        "piezometric heads",
        table(
            FLOW,
            ("Piezometric head in (m)", 9 + H),
            ("HGL out (m)", 9),
            ("z1 (m)", 3),
            ("z2 (m)", 1),
        ),
        "piezometric",
    ),
    case(
        "heads uphill",
        table(FLOW, ("H1, м", 20), ("H2, м", 20 - H), ("Отметка 1, м", 2), ("Отметка 2, м", 2.6)),
        "not added",
    ),
    case(
        "pressure heads",
        table(
            FLOW, ("Pressure head 1 (m)", 5), ("p2 (m)", 5.01 - H), ("z1 (m)", 1.01), ("z2 (m)", 1)
        ),
    ),
    case(
        "piezometers", table(FLOW, ("Piezometer 1 (cm)", 30 + H * 100), ("Piezometer 2 (cm)", 30))
    ),
    case(
        "levels",
        table(FLOW, ("Upstream level (mm)", 400 + H * 1e3), ("Downstream level (mm)", 400)),
    ),
    case("tubes that both rise", table(FLOW, ("h1 (m)", 12 * H), ("h2 (m)", 11 * H))),
    case(
        "psia, psig",
        table(FLOW, ("P in (psia)", 44.696), ("P out (psig)", 30 - P / PSI)),
        "101.325",
    ),
    case("kPa(g), kPa abs", table(FLOW, ("p1 [kPa(g)]", 200), ("p2 [kPa abs]", 301.325 - P / 1e3))),
    case(
        "datums in words",
        table(
            FLOW,
            ("Absolute inlet pressure (kPa)", 395),
            ("Outlet gauge pressure (kPa)", 300 - P / 1e3),
        ),
        "95 kPa",
        atmosphere="950 hPa",
    ),
    case("ата, ати", table(FLOW, ("p1, ата", 4 + 101325 / 98066.5), ("p2, ати", 4 - P / 98066.5))),
    case("both absolute", table(FLOW, ("p1 (bara)", 3), ("p2 (bar)", 3 - P / 1e5))),
    case(
        "a barometer",
        table(FLOW, ("p1 (bara)", 2.9), ("p2 (barg)", 2 - P / 1e5), ("Barometer (hPa)", 900)),
        "90 kPa",
    ),
    case(
        "named ends",
        table(FLOW, ("Inlet transducer (kPa)", 300), ("PT outlet side (kPa)", 300 - P / 1e3)),
    ),
]
RAW = [
    case("mass", table(("Mass (kg)", 15), ("Time (s)", 15 / (Q * WATER.rho)), LOSS)),
    case("a fixed time", table(("V [mL]", Q * 3e7), ("t [min]", 0.5), LOSS)),
    case("t, с", table(("№", ROW), ("V, л", Q * 3e4), ("t, с", 30), ("h, м", H))),
    case("T, С beside a volume", table(("ОБЪЕМ, Л", 20), ("T, С", 0.02 / Q), LOSS)),
    case("t, С as degrees", table(FLOW, LOSS, ("t, С", 20)), temperature=None),
    case("t, c beside the flag", table(("t, c", ROW * 10), FLOW, LOSS)),
    case(
        "German", table(("Volumen in l", 10), ("Füllzeit in s", 0.01 / Q), ("Δp in mbar", P / 100))
    ),
    case("Chinese", table(("体积/L", 10), ("时间/s", 0.01 / Q), ("水头损失/cm", H * 100))),
    case("unknown words", table(("Drum (L)", 50), ("Watch (s)", 0.05 / Q), LOSS)),
    case("units below", table(("V", "L", 10), ("t", "s", 0.01 / Q), ("h", "m", H))),
    case(
        "a vessel in the title", [["Volume collected: 20 L"], *table(("Time (s)", 0.02 / Q), LOSS)]
    ),
    case(
        "a volume written once",
        table(("Volume (L)", [20] + [""] * 7), ("Time (s)", 0.02 / Q), LOSS),
    ),
    case(
        "minutes and seconds",
        table(
            ("Volume (L)", 100),
            ("Time (mm:ss)", [f"{t // 60:.0f}:{t % 60:05.2f}" for t in 0.1 / Q]),
            LOSS,
        ),
    ),
    case(
        "a meter read twice",
        table(
            ("Initial volume (L)", ROW * 90),
            ("Final volume (L)", ROW * 90 + Q * 4e4),
            ("t (s)", 40),
            LOSS,
        ),
    ),
    case("pulses", table(("f (Hz)", Q * 4e5), LOSS), columns={"{1} / 400": "flow:L/s"}),
    case(
        "an orifice",
        table(("Orifice (kPa)", (Q * 5e3) ** 2), ("mA", 4 + P / 2500)),
        columns={"0.2 * sqrt({Orifice})": "flow:L/s", "({mA} - 4) * 2.5": "pressure_drop:kPa"},
    ),
    case("mercury", table(FLOW, ("Manometer (cm)", MERCURY * 100)), "12.57", manometer_fluid="Hg"),
    case("mercury by name", table(FLOW, ("Mercury manometer reading (mm)", MERCURY * 1e3))),
    case("mm Hg", table(FLOW, ("U-tube (mm Hg)", MERCURY * 1e3))),
    case("Δh", table(FLOW, ("Δh (mm)", MERCURY * 1e3)), manometer_fluid="13546 kg/m3"),
    case("mmHg", table(FLOW, ("Перепад, мм рт. ст.", MERCURY * 1e3)), manometer_fluid="ртуть"),
    case(
        "inverted",
        table(FLOW, ("Manometer (m)", H / (1 - 1.204 / WATER.rho))),
        manometer_fluid="air",
    ),
    case(
        "a light oil",
        table(FLOW, ("Manometer (m)", H / (1 - 800 / WATER.rho))),
        manometer_fluid=800,
    ),
    case(
        "legs as they stand",
        table(FLOW, ("Left (mm)", 300 - MERCURY * 500), ("Right (mm)", 300 + MERCURY * 500)),
        manometer_fluid="mercury",
    ),
    case(
        "legs h1 and h2",
        [
            ["Manometer fluid", "mercury"],
            *table(FLOW, ("h1 (cm)", 30 + MERCURY * 50), ("h2 (cm)", 30 - MERCURY * 50)),
        ],
    ),
]
SEVERAL = [
    case(
        "twice",
        table(("Q (L/min)", Q * 6e4), ("Q (gpm)", Q / GPM), LOSS, ("dp (bar)", P / 1e5)),
        "agree",
    ),
    case("a rounded copy", table(("Q (m3/s)", Q.round(4)), FLOW, LOSS), '"Flow (L/s)" is used'),
    case("a copy without a unit", table(("Flow", Q * 7), FLOW, LOSS)),
    case(
        "each in its own pair",
        table(FLOW, LOSS, ("Flow (m3/h)", Q * 3600), ("Head loss (mm)", H * 1e3)),
    ),
    case(
        "two ranges, named",
        table(FLOW, ("h (mm)", only(LOW, H * 1e3, "n/a")), ("dP (bar)", only(~LOW, P / 1e5, "-"))),
    ),
    case(
        "two ranges that overlap",
        table(
            FLOW, ("h low range (mm)", only(ROW < 6, H * 1e3)), ("dP (kPa)", only(ROW > 3, P / 1e3))
        ),
    ),
    case(
        "two meters",
        table(("Q (L/h)", only(LOW, Q * 3.6e6)), ("Q (m3/h)", only(~LOW, Q * 3600)), LOSS),
    ),
    case(
        "two ranges under one header",
        table(
            ("Flow", "L/s", Q * 1e3),
            ("Pressure drop", "mmH2O", only(LOW, P / 9.80665)),
            ("", "kPa", only(~LOW, P / 1e3)),
        ),
    ),
    case(
        "repeats 1, 2, 3",
        table(
            ("Flow (L/s)", "", Q * 1e3),
            ("dP (kPa)", "1", P * 1.04e-3),
            ("", "2", P * 0.99e-3),
            ("", "3", P * 0.97e-3),
        ),
        "averaged",
    ),
    case(
        "repeats with their mean",
        table(
            ("Q", "", "L/s", Q * 1e3),
            ("Head loss", "a", "m", H * 1.05),
            ("", "b", "", H * 0.95),
            ("", "mean", "", H),
        ),
    ),
    case(
        "the flow's header on the lower line",
        table(
            ("", "Flow (L/s)", Q * 1e3),
            ("Head loss (m)", "Trial 1", H * 1.05),
            ("", "Trial 2", H * 0.95),
        ),
    ),
    case("numbered", table(FLOW, ("Head loss 1 (m)", H * 1.03), ("Head loss 2 (m)", H * 0.97))),
    case("one header twice", table(FLOW, ("h (m)", H * 1.03), ("h (m)", H * 0.97))),
    case(
        "no names under it",
        table(FLOW, ("Head loss (m)", H * 1.04), ("", H * 0.98), ("", H * 0.98)),
    ),
    case(
        "h1, h2, h3", table(FLOW, ("h1 (m)", H * 1.02), ("h2 (m)", H * 0.97), ("h3 (m)", H * 1.01))
    ),
    case(
        "h under 1, 2, 3",
        table(
            ("Q (L/s)", "", Q * 1e3),
            ("h (m)", "1", H * 1.04),
            ("", "2", H * 1.0),
            ("", "3", H * 0.96),
        ),
    ),
    case(
        "repeated times", table(("V (L)", 20), ("t1 (s)", 0.0204 / Q), ("t2 (s)", 0.0196 / Q), LOSS)
    ),
    case(
        "two vessels",
        table(("V1 (L)", 10), ("t1 (s)", 0.01 / Q), ("V2 (L)", 30), ("t2 (s)", 0.03 / Q), LOSS),
    ),
    case(
        "ends under one header",
        table(
            ("Flow (L/s)", "", Q * 1e3),
            ("Pressure (kPa)", "inlet", 300),
            ("", "outlet", 300 - P / 1e3),
        ),
    ),
    case(
        "measured and calculated",
        table(
            ("Flow (L/s)", "", Q * 1e3),
            ("Head loss (m)", "measured", H),
            ("", "calculated", H * 0.9),
        ),
    ),
]
BASE = table(FLOW, LOSS)
LABELLED = [
    case("a title", [["Copper pipe, D = 25 mm, L = 4 m, water at 20 °C"], *BASE], **NO_RIG),
    case("no commas", [["Run 7: d=25mm l=400cm t=68°F"], [], *BASE], **NO_RIG),
    case("prose", [["Test of a 25 mm bore pipe, 4 m long; 20 °C"], *BASE], **NO_RIG),
    case(
        "three cells",
        [["Inner diameter", 2.5, "cm"], ["Length:", "4 m"], ["Water temperature", "°C", 20], *BASE],
        **NO_RIG,
    ),
    case(
        "with symbols",
        [["Diameter", "D", 25, "mm"], ["Length", "L", 4, "m"], ["T =", 293.15, "K"], *BASE],
        **NO_RIG,
    ),
    case("in one line", [["D (mm)", 25, "L (m)", 4, "T (°C)", 20], *BASE], **NO_RIG),
    case(
        "with a header", [["Bore (mm)", "Length (m)", "Temp (C)"], [25, 4, 20], [], *BASE], **NO_RIG
    ),
    case(
        "beside",
        beside(BASE, [["Rig"], ["Diameter of Pipe [m]", 0.025], ["L [m]", 4], ["T [°C]", 20]]),
        **NO_RIG,
    ),
    case("to the left", beside([["D", 25, "mm"], ["L", 4, "m"], ["T", 20, "°C"]], BASE), **NO_RIG),
    case(
        "close beside",
        beside(BASE, [["D (mm)", 25], ["L (m)", 4], ["T (°C)", 20]], gap=0),
        **NO_RIG,
    ),
    case(
        "below",
        [*BASE, [], ["Diameter = 25 mm"], ["Length (m): 4"], ["Temperature", "20 °C"]],
        **NO_RIG,
    ),
    case(
        "comments",
        [["# diameter: 25 mm"], ["# length: 4 m"], ["# temperature: 20 C"], *BASE],
        **NO_RIG,
    ),
    case("Russian", [["Труба стальная, d = 25 мм; длина участка 4 м; t = 20 °С"], *BASE], **NO_RIG),
    case(
        "Spanish",
        [
            ["Diámetro interior (mm)", 25],
            ["Longitud (m)", 4],
            ["Temperatura del agua (ºC)", 20],
            *BASE,
        ],
        **NO_RIG,
    ),
    case("Chinese", [["管径：25mm，管长：4m，水温：20℃"], *BASE], **NO_RIG),
    case(
        "among other sizes",
        [
            ["Outer diameter (mm)", 32],
            ["Tank diameter = 500 mm"],
            ["ID = 25 mm, OD = 32 mm"],
            ["Air temperature (C)", 31],
            ["Room temperature: 27 °C"],
            ["Water temperature (C)", 20],
            *BASE,
        ],
        diameter=None,
        temperature=None,
    ),
    case("flags go first", [["D = 32 mm, L = 5 m"], *BASE], "replaces 32 mm in cell A1"),
    case("water's density", [["Density (kg/m3)", 998.2], ["g (m/s2)", 9.81], *BASE]),
    case(
        "a remark is no fact",
        table(FLOW, LOSS, ("Note", ["", "T = 45 °C"] + [""] * 6), ("T (C)", 20)),
        temperature=None,
    ),
]
WORDS = [
    case(
        "Portuguese",
        table(("Ensaio", ROW), ("Vazão (m³/h)", Q * 3600), ("Perda de carga (mca)", P / 9806.65)),
    ),
    case(
        "German",
        table(
            ("Nr.", ROW), ("Volumenstrom [l/min]", Q * 6e4), ("Druckverlust [mmWS]", P / 9.80665)
        ),
    ),
    case(
        "German gauges",
        table(
            ("Durchfluss in m³/h", Q * 3600),
            ("Eingangsdruck in bar", 3),
            ("Ausgangsdruck in bar", 3 - P / 1e5),
        ),
    ),
    case(
        "French",
        table(
            ("N°", ROW),
            ("Débit (L/s)", Q * 1e3),
            ("Perte de charge (mCE)", P / 9806.65),
            ("Diamètre intérieur (mm)", 25),
        ),
        diameter=None,
    ),
    case(
        "French gauges",
        table(
            ("Débit (m3/j)", Q * 86400),
            ("Pression amont (bar)", 3),
            ("Pression aval (bar)", 3 - P / 1e5),
        ),
    ),
    case("Spanish", table(("Gasto (lps)", Q * 1e3), ("Caída de presión (kg/cm²)", P / 98066.5))),
    case(
        "Chinese units",
        table(("编号", ROW), ("流量（立方米/小时）", Q * 3600), ("压降（毫米水柱）", P / 9.80665)),
    ),
    case(
        "Chinese gauges",
        table(("流速 m/s", V), ("进口压力/MPa", 0.3), ("出口压力/MPa", 0.3 - P / 1e6)),
    ),
    case("Chinese Re", table(("雷诺数", RE), ("摩擦系数", LAMBDA))),
    case(
        "tags",
        table(
            ("#", ROW), ("FT-101 [m3/h]", Q * 3600), ("PDT-7 [mbar]", P / 100), ("TT-3 [°C]", 20)
        ),
        temperature=None,
    ),
    case("beside a fitting's", table(FLOW, ("Elbow (kPa)", P / 4e3), ("Section A (psi)", P / PSI))),
    case("a head by its values", table(("Run", ROW), FLOW, ("Straight run (m)", H))),
    case(
        "the bore",
        table(FLOW, LOSS, ("Outer diameter (mm)", 32), ("Diameter of Pipe [m]", 0.025)),
        diameter=None,
    ),
    case(
        "idle columns",
        table(("Velocity", V), ("Re", RE), ("Temperature", 68), ("Darcy f", LAMBDA), ("dP", P)),
        **NO_RIG,
    ),
    case(
        "idle beside a flow",
        table(FLOW, ("Velocity", V), LOSS, ("Density", 998), ("Pressure", 3), ("T (K)", "n/a")),
    ),
    case(
        "an eighth", table(("Re", RE), ("τ/ρV²", LAMBDA / 8)), columns={"{2}*8": "friction_factor"}
    ),
]
MIXED = [
    case("kinds of water", [["Medium", "potable water"], *table(FLOW, LOSS, ("Gas", 0.2))]),
    case(
        "two manometers that share the range",
        table(
            ("Flow (L/s)", "", Q * 1e3),
            ("Water manometer (mm)", "h1", only(LOW, 100 + H * 1001.2)),
            ("", "h2", only(LOW, [100] * 8)),
            ("Mercury manometer (mm)", "h1", only(~LOW, 300 + MERCURY * 500)),
            ("", "h2", only(~LOW, 300 - MERCURY * 500)),
        ),
    ),
    case(
        "a gauge and a manometer",
        table(FLOW, ("dp (Pa)", only(LOW, P)), ("Mercury U-tube (m)", only(~LOW, MERCURY))),
    ),
    case(
        "a vessel and a meter",
        table(
            ("Q (L/s)", only(~LOW, Q * 1e3)), ("V (L)", 5), ("t (s)", only(LOW, 0.005 / Q)), LOSS
        ),
    ),
    case("lettered tappings", table(FLOW, ("Piezometer B (m)", 3), ("Piezometer A (m)", 3 + H))),
    case("later tappings", table(FLOW, ("h3 (m)", 40), ("h4 (m)", 40 - H))),
    case(
        "a clock too",
        table(("Time (s)", ROW * 100), ("V (L)", 20), ("Fill time (s)", 0.02 / Q), LOSS),
    ),
    case(
        "a totaliser",
        table(
            ("Initial reading (m3)", ROW),
            ("Final reading (m3)", ROW + Q * 60),
            ("Time (s)", 60),
            ("Run (kPa)", P / 1e3),
        ),
    ),
    case(
        "ok is no unit",
        table(FLOW, ("Straight (Pa)", P), ("", "ok"), ("T (C)", 20), ("", "ok")),
        temperature=None,
    ),
    case(
        "a title in brackets",
        [["Friction test (D = 0.025 m, L = 4 m, T = 20 °C)"], *BASE],
        **NO_RIG,
    ),
]
STOPWATCH = [f"{t // 60:02.0f}:{t % 60:05.2f}" for t in 0.1 / Q]
EXTRA = [
    case("T (c)", table(FLOW, LOSS, ("T (c)", 20)), temperature=None),
    case("t (c)", table(FLOW, LOSS, ("t (c)", 20)), temperature=None),
    case("a stopwatch in seconds", table(("Volume (L)", 100), ("Time (s)", STOPWATCH), LOSS)),
    case("a stopwatch with no unit", table(("Volume (L)", 100), ("Time", STOPWATCH), LOSS)),
    case("δp alone", table(FLOW, ("δp (Pa)", P))),
    case("δp beside Δp", table(FLOW, ("δp (Pa)", 20), ("Δp (Pa)", P))),
    case(
        "raw beside worked out",
        beside(table(("Volume (L)", 20), ("Time (s)", 0.02 / Q), ("dP (Pa)", P)), BASE),
    ),
    case("a meter's calibration below", [*BASE, [], *table(FLOW, ("Pulses", Q * 4e5))]),
    case("unreadable times", table(("Time", "13/03/2026 at noon"), FLOW, LOSS)),
]

CASES = EXTRA + MIXED + UNITS + GAUGES + RAW + SEVERAL + LABELLED + WORDS


@pytest.mark.parametrize(("rows", "keywords", "says"), CASES)
def test_a_sheet_is_understood(rows, keywords, says, tmp_path):
    for form in ("csv", ("semicolons", "xlsx")[len(str(rows)) % 2]):
        data = understood(save(tmp_path, rows, form), **RIG | keywords)
        assert_is_the_pipe(data)
        assert says in " ".join(data.reading["notes"])
