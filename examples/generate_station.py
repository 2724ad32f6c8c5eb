"""Make the example station log. It is generated from a planted roughness, not measured.

The main is 850 m of 200 mm with k_e 0.6 mm, and carries water at 10 °C. The flow meter is logged
every 5 minutes, and the gauges every 10, two minutes later, in a file of their own.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from calib.laws import colebrook

DIAMETER, LENGTH, VISCOSITY, METRES_PER_BAR = 0.2, 850.0, 1.3063e-6, 10.2002
ZEROS = (0.035, -0.02)  # bar: what the inlet and the outlet gauge read too high
random = np.random.RandomState(3)

minutes = np.arange(3 * 24 * 60)
pumps = np.repeat(random.randint(0, 3, len(minutes) // 180), 180)
flow = np.array([0, 130, 216])[pumps] * (1 + 0.03 * np.sin(minutes / 230))  # m³/h
speed = flow / 3600 / (np.pi / 4 * DIAMETER**2)
friction = colebrook(np.maximum(speed * DIAMETER / VISCOSITY, 4000), 6e-4 / DIAMETER)
outlet = 3.1 + 0.15 * np.sin(2 * np.pi * minutes / 1440)  # a tank that fills and empties
inlet = outlet + friction * LENGTH / DIAMETER * speed**2 / (2 * 9.80665) / METRES_PER_BAR
for switched in np.flatnonzero(np.diff(pumps)) + 1:
    inlet[switched : switched + 8] += random.normal(0, 0.7)

gauges = np.array([inlet, outlet])[:, 2::10].T + ZEROS
gauges += random.normal(0, 0.006, gauges.shape)
gauges[250:300, 1] = gauges[250, 1]  # the outlet gauge freezes for eight hours
gauges[[57, 58, 171, 390], 0] = 0.0  # the inlet gauge drops out
metered = flow[::5] * (1 + random.normal(0, 0.005, len(flow[::5])))

times = pd.date_range("2025-03-13", periods=len(minutes), freq="min").strftime("%Y-%m-%d %H:%M")
TITLE = "Generated example: planted k_e 0.6 mm and a zero of 0.055 bar"
files = {
    "station-flow.csv": ["Time,Flow (m3/h)"]
    + [f"{time},{q:.1f}" for time, q in zip(times[::5], metered, strict=True)],
    "station-pressure.csv": ["Time,p1 (bar),p2 (bar)"]
    + [f"{time},{a:.2f},{b:.2f}" for time, (a, b) in zip(times[2::10], gauges, strict=True)],
}
for name, lines in files.items():
    Path(__file__).with_name(name).write_text("\n".join([TITLE, "", *lines]) + "\n")
