"""A plain sheet of the generated pipe, with things on it that a fit does not need."""

import numpy as np

from tests.data.sheets import LAMBDA, RE, RIG, ROW, WATER, H, P, Q, V, beside, save, table

FLOWS = [("Flow (L/s)", Q * 1e3), ("Q, m3/h", Q * 3600), ("Расход, л/мин", Q * 6e4)]
LOSSES = [
    [("Head loss (m)", H)],
    [("dP (kPa)", P / 1e3)],
    [("Pressure drop [mbar]", P / 100)],
    [("p1 (kPa)", 300), ("p2 (kPa)", 300 - P / 1e3)],
]
# Each is one or more columns that stay together.
COLUMNS = {
    "blank": [("", "")],
    "two blanks": [("", ""), ("", "")],
    "index": [("Run", ROW)],
    "remark": [("Remarks", ["", "air bubbles", "", "", "ok", "", "valve 2 open", ""])],
    "operator": [("Operator", ["A", "B"] * 4)],
    "bucket": [("Mass (kg)", Q * WATER.rho * 10), ("Time (s)", 10)],
    "vessel": [("Volume (L)", 20), ("Duration (s)", 0.02 / Q)],
    "current": [("Sensor (mA)", 4 + P / 2500)],
    "voltage": [("Signal (V)", P / 5e3)],
    "pulses": [("Frequency (Hz)", Q * 4e5)],
    "δ(dP)": [("δ(dP) (kPa)", P * 4e-6)],
    "Δ(ΔP)": [("Δ(ΔP) (Pa)", 30)],
    "δ(Q)": [("δ(Q) (L/s)", Q * 5)],
    "σ": [("σ(dP) (kPa)", P * 4e-6)],
    "error": [("Flow error (%)", 1)],
    "worked out": [("Velocity (m/s)", V), ("Re", RE), ("f", LAMBDA)],
    "speed": [("V (m/s)", V)],
    "theory": [("Theoretical head loss (m)", H * 0.8)],
    "manometer": [("Manometer (mm)", H * 79.5)],
    "legs": [("Left leg (mm)", 300 + H * 40), ("Right leg (mm)", 300 - H * 40)],
    "line pressure": [("Pressure (bar)", 3 - ROW / 10)],
    "barometer": [("Barometer (mmHg)", 755)],
    "pump": [("Pump speed (rpm)", ROW * 300), ("Pump head (m)", 20 - ROW)],
    "valve": [("Valve (%)", ROW * 12)],
    "clock": [("Time", [f"10:{5 * row:02}" for row in ROW])],
    "date": [("Date", "03/04/2025")],
    "room": [("Air temperature (°C)", 27)],
    "material": [("Material", "steel")],
    "medium": [("Fluid", "water")],
    "gradient": [("Hydraulic gradient (m/m)", H / 4)],
    "another language": [("Druckverlust Ventil (mbar)", P / 300)],
    "another meter": [("Rotameter (L/min)", Q * 6e4 * 1.08)],
    "a numbered loss": [("Head loss 2 (m)", H * 0.3)],
    "a short symbol": [("hv (m)", V**2 / 19.6)],
    "one level": [("Water level (cm)", 80)],
    "weight": [("Weight", 1)],
}
CELLS = [
    ["Friction test, steel pipe"],
    ["Viscosity (Pa s): 1.002"],
    ["Viscosity (m2/s)", 1.004],
    ["Kinematic viscosity", 1.004e-3, "m2/s"],
    ["Dynamic viscosity (mPa s)", 0.001002],
    ["Density (kg/m3)", 0.998],
    ["Density", 998, "g/cm3"],
    ["Density (kg/m3)", 1000],
    ["g = 9.81 m/s2"],
    ["Diameter (m)", 25],
    ["Temperature (K)", 20],
    ["Atmospheric pressure (Pa)", 101.3],
    ["Grain size", 0.4],
    ["Manometer fluid", "mercury"],
    ["Volume collected: 20 L"],
    ["Date", "2025-03-04"],
    ["Fluid", "H2O (mains)"],
    ["Operator", "A. N."],
]


def sheet_with_extras(random, folder):
    """Its path and keywords, and the names of its extras."""

    def some(options, most):
        options = list(options)
        return [options[i] for i in random.permutation(len(options))[: random.integers(most + 1)]]

    names, cells = some(COLUMNS, 3), some(CELLS, 2)
    blocks = [[FLOWS[random.integers(3)]], LOSSES[random.integers(4)], *map(COLUMNS.get, names)]
    rows = table(*(column for i in random.permutation(len(blocks)) for column in blocks[i]))
    layout = random.choice(["plain", "plain", "sittings", "pages", "total", "side note"])
    if layout in ("sittings", "pages"):
        titles = [[["Morning"]], [[], ["Afternoon"]]] if layout == "sittings" else [[], [[]]]
        order = np.r_[1:9:2, 2:9:2] if random.random() < 0.5 else np.r_[1:9]
        first, second = ([rows[i] for i in half] for half in order.reshape(2, 4))
        rows = [*titles[0], rows[0], *first, *titles[1], rows[0], *second]
    elif layout == "total":
        rows += [[], ["Checked by the laboratory"]]
    elif layout == "side note":
        rows = beside(rows, [["Notes"], ["Gauge zeroed"], ["g", 9.81]])
    form = random.choice(["csv", "semicolons", "xlsx"])
    return save(folder, [*cells, *rows], form), RIG, [*names, *(c[0] for c in cells), str(layout)]
