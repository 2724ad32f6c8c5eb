"""Write town.inp and export.csv: an invented town, and three days of its generated SCADA export.

The export comes from a copy of the model that differs from it as real towns do:
- the roughness is `PLANTED`, where the model has C 130 throughout;
- valve V2 has been left shut;
- the pump runs to a timetable that the model does not know;
- the estate draws a quarter more than the model says, and more again on Sunday.
Its loggers have noise and faults, and its clock goes forward for summer time on the third day.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from calib.network.model.project import load_toolkit

FOLDER = Path(__file__).parent
PLANTED = {"iron": 85, "lined": 115, "plastic": 140}
START, HOURS, STEP = "2026-03-27 00:00", 72, 1800
DAILY = (0.4, 0.3, 0.3, 0.3, 0.4, 0.7, 1.3, 1.8, 1.7, 1.4, 1.2, 1.1)
DAILY += (1.2, 1.1, 1.0, 1.0, 1.1, 1.3, 1.5, 1.5, 1.2, 1.0, 0.7, 0.5)
# Each pressure logger's node, and its height above that node in metres.
GAUGES = {
    "J12": 0,
    "J15": 0,
    "J24": 0,
    "J31": -1.2,
    "J35": 0,
    "J43": 0,
    "E13": 0,
    "E31": 0,
    "E33": 0,
}
VALVES = {("J13", "J23"): "V1", ("J33", "J34"): "V2", ("J41", "J42"): "V3"}
METRES_PER_BAR = 10.197


def _grid(prefix: str, rows: int, columns: int) -> list[tuple[str, str]]:
    """The pairs of neighbours in a grid of streets."""
    return [
        (f"{prefix}{row}{column}", f"{prefix}{row + down}{column + right}")
        for row in range(1, rows + 1)
        for column in range(1, columns + 1)
        for down, right in ((0, 1), (1, 0))
        if row + down <= rows and column + right <= columns
    ]


def model(is_true: bool = False) -> str:
    random = np.random.default_rng(1)
    places = {"works": (-700.0, -250.0), "outlet": (-550.0, -250.0), "T1": (2050.0, 250.0)}
    junctions = [" outlet 22 0"]
    for prefix, size, corner, ground, demand, pattern in (
        ("J", (4, 5), (0, 0), 30, 1.4, "town"),
        ("E", (3, 3), (400, -1550), 8, 1.2, "estate"),
    ):
        for name in sorted({node for pair in _grid(prefix, *size) for node in pair}):
            row, column = int(name[1]) - 1, int(name[2]) - 1
            x, y = random.normal((corner[0] + 400 * column, corner[1] - 350 * row), 45).round()
            places[name] = (x, y)
            junctions.append(f" {name} {ground + 3 * column - 2 * row} {demand} {pattern}")
    junctions += [" gate 20 0", " inlet 20 0"]
    places |= {"gate": (600.0, -1220.0), "inlet": (540.0, -1360.0)}
    streets = [("outlet", "J21", 250, "lined"), ("J15", "T1", 250, "lined")]
    streets += [("J43", "gate", 150, "lined"), ("inlet", "E11", 150, "plastic")]
    for ends in _grid("J", 4, 5):
        is_main = all(node[1] == "1" for node in ends) or ends == ("J11", "J21")
        streets.append((*ends, 200, "lined") if is_main else (*ends, 150, "iron"))
    streets += [(*ends, 100, "plastic") for ends in _grid("E", 3, 3)]
    pipes, tags, valves = [], [], [" PRV1 gate inlet 125 PRV 28 0"]
    for number, (first, second, bore, material) in enumerate(streets, 1):
        length = np.hypot(*np.subtract(places[first], places[second])).round()
        if valve := VALVES.get((first, second)):
            places[f"{valve}a"] = tuple(
                np.add(places[first], np.subtract(places[second], places[first]) / 4).round()
            )
            ground = next(line for line in junctions if line.startswith(f" {first} ")).split()[1]
            junctions.append(f" {valve}a {ground} 0")
            valves.append(f" {valve} {first} {valve}a {bore} TCV 0.2 0")
            first = f"{valve}a"
        roughness = PLANTED[material] if is_true else 130
        pipes.append(f" p{number} {first} {second} {length:.0f} {bore} {roughness} 0 Open")
        tags.append(f" LINK p{number} {material}")
    estate = np.array(DAILY)
    controls = [" LINK PU1 OPEN IF NODE T1 BELOW 2", " LINK PU1 CLOSED IF NODE T1 ABOVE 5"]
    if is_true:
        estate = np.concatenate(
            [estate * 1.25, np.roll(estate, 1) * 1.25, np.roll(estate, 1) * 1.4]
        )
        hours = {7: "CLOSED", 10: "OPEN", 16: "CLOSED", 20: "OPEN"}
        controls = [f" LINK PU1 {state} AT CLOCKTIME {hour}:00" for hour, state in hours.items()]
    sections = {
        "TITLE": ["An invented town, written by generate.py"],
        "JUNCTIONS": junctions,
        "RESERVOIRS": [" works 25"],
        "TANKS": [f" T1 76 {2.4 if is_true else 3.5} 0 6 26 0"],
        "PIPES": pipes,
        "PUMPS": [" PU1 works outlet HEAD pump"],
        "VALVES": valves,
        "TAGS": tags,
        "STATUS": [" V2 Closed"] * is_true,
        "PATTERNS": [
            f" {name} {' '.join(f'{factor:g}' for factor in half)}"
            for name, factors in (("town", DAILY), ("estate", estate))
            for half in np.reshape(factors, (-1, 12))
        ],
        "CURVES": [" pump 85 62"],
        "CONTROLS": controls,
        "TIMES": [f" Duration {HOURS}:00", " Hydraulic Timestep 0:30", " Report Timestep 0:30"],
        "OPTIONS": [" Units LPS", " Headloss H-W"],
        "COORDINATES": [f" {name} {x:.0f} {y:.0f}" for name, (x, y) in places.items()],
        "END": [],
    }
    return "\n".join("\n".join([f"[{name}]", *lines, ""]) for name, lines in sections.items())


def true_values() -> pd.DataFrame:
    """What perfect loggers would show every half hour, in m and L/s, by EPANET alone."""
    en, rows = load_toolkit(), {}
    project = en.createproject()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "true.inp").write_text(model(is_true=True))
        en.open(project, str(Path(folder, "true.inp")), os.devnull, "")
        en.setoption(project, en.ACCURACY, 1e-5)
        en.openH(project)
        en.initH(project, 0)

        def pressure(node: str) -> float:
            return float(en.getnodevalue(project, en.getnodeindex(project, node), en.PRESSURE))

        def flow(link: str) -> float:
            return float(en.getlinkvalue(project, en.getlinkindex(project, link), en.FLOW))

        while True:
            if (time := en.runH(project)) % STEP == 0 and time < HOURS * 3600:
                rows[time] = {f"P_{node}": pressure(node) - up for node, up in GAUGES.items()}
                rows[time] |= {"L_T1": pressure("T1"), "S_PU1": float(flow("PU1") > 0)}
                rows[time] |= {"F_PU1": flow("PU1"), "Estate meter": flow("PRV1")}
            if en.nextH(project) <= 0:
                break
        en.deleteproject(project)
    return pd.DataFrame.from_dict(rows, orient="index")


def export() -> str:
    random, true = np.random.default_rng(2), true_values()
    stamps = pd.Timestamp(START, tz="Europe/London") + pd.to_timedelta(true.index, "s")
    table = pd.DataFrame({"Timestamp": stamps.strftime("%d/%m/%Y %H:%M")})
    for name, values in true.reset_index(drop=True).items():
        noise = random.normal(size=len(values))
        if name == "S_PU1":
            table[name] = np.where(values, "ON", "OFF")
        elif name == "L_T1":
            table[f"{name} (m)"] = (values + 0.01 * noise).map("{:.2f}".format)
        elif name in ("F_PU1", "Estate meter"):
            table[f"{name} (m3/h)"] = (3.6 * values * (1 + 0.01 * noise)).map("{:z.1f}".format)
        else:
            table[f"{name} (bar)"] = ((values + 0.1 * noise) / METRES_PER_BAR).map("{:.3f}".format)
    table.loc[60:84, "P_J24 (bar)"] = table.loc[60, "P_J24 (bar)"]  # frozen
    table.loc[20:27, "P_E13 (bar)"] = ""  # out of signal
    table.loc[[33, 34, 101], "P_J35 (bar)"] = "-9999"
    table["P_J22 (bar)"] = "0.000"  # never connected
    return "# Generated by generate.py: not measurements.\n" + table.to_csv(
        index=False, lineterminator="\n"
    )


if __name__ == "__main__":
    (FOLDER / "town.inp").write_text(model())
    (FOLDER / "export.csv").write_text(export())
