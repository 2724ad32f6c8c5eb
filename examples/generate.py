"""Make the example files. They are generated from a planted roughness, not measured."""

from pathlib import Path

import numpy as np
from CoolProp.CoolProp import PropsSI

from calib.laws import colebrook, mikhailov

DIAMETER, LENGTH, VISCOSITY = 0.2, 850.0, 1.3063e-6  # water at 10 °C
FLOWS = np.arange(40, 261, 20)  # m³/h
random = np.random.RandomState(1)


def head_loss(k_e: float, diameter: float = DIAMETER) -> np.ndarray:
    speed = FLOWS / 3600 / (np.pi / 4 * diameter**2)
    friction = colebrook(speed * diameter / VISCOSITY, k_e / diameter)
    noise = np.exp(random.normal(0, 0.012, len(FLOWS)))
    return friction * noise * LENGTH / diameter * speed**2 / (2 * 9.80665)


main = ["Generated example: planted k_e 0.6 mm; the gauge reads 0.3 m high", ""]
main += ["Flow (m3/h),Head loss (m)"]
main += [f"{q},{h + 0.3:.3f}" for q, h in zip(FLOWS, head_loss(6e-4), strict=True)]
main.insert(9, "150,-")

survey = ["Generated example: planted k_e 0.3 mm + 0.05 mm a year (North) and 1.2 mm (South)", ""]
survey += ["Pipe,Date,Diameter (mm),Flow (m3/h),Head loss (m)"]
for pipe, bore, start, growth in (("North", 200, 3e-4, 5e-5), ("South", 250, 1.2e-3, 0)):
    for age in range(5):
        losses = zip(FLOWS, head_loss(start + growth * age, bore / 1000), strict=True)
        survey += [f"{pipe},{2021 + age}-06-15,{bore},{q},{h:.3f}" for q, h in losses]

# An 8 in main, 1500 ft between gauges whose levels differ by 12 ft. The outlet is 2.5 in, with a
# coefficient of 0.9, and the water is at 68 °F.
PSI, FOOT, INCH = 6894.757, 0.3048, 0.0254
WEIGHT = 998.2 * 9.80665
hydrant = ["Generated example: planted k_e 0.06 in", ""]
hydrant += ["Pitot (psi),U/S pressure (psi),D/S pressure (psi)"]
for pitot in (0, 6, 12, 19, 26, 33, 40):
    speed = 0.9 * (2.5 / 8) ** 2 * np.sqrt(2 * pitot * PSI / 998.2)
    friction = colebrook(speed * 8 * INCH / 1.0034e-6, 0.06 / 8) if pitot else 0.0
    drop = (friction * 1500 * 12 / 8 * speed**2 / (2 * 9.80665) - 12 * FOOT) * WEIGHT / PSI
    upstream = 72 - 0.15 * pitot
    read = np.array([upstream, upstream - drop]) + random.normal(0, 0.08, 2)
    hydrant.append(f"{pitot},{read[0]:.1f},{read[1]:.1f}")

valve = ["Generated example: a 25 mm valve with a planted K of 24, 6, 1.8 and 0.9", ""]
valve += ["Opening (%),Flow (L/min),Pressure drop (kPa)"]
for opening, k in ((25, 24), (50, 6), (75, 1.8), (100, 0.9)):
    for flow in range(20, 100, 10):
        speed = flow / 60_000 / (np.pi / 4 * 0.025**2)
        valve.append(f"{opening},{flow},{k * 998.2 * speed**2 / 2000 * random.normal(1, 0.01):.3f}")

taps = ["Generated example: a 25 mm pipe with a planted k_e of 0.15 mm", ""]
taps += [",".join(["Flow (L/s)", *(f"Head at {place} m (mm)" for place in range(6))])]
for flow in np.arange(0.4, 1.7, 0.2):
    speed = flow / 1000 / (np.pi / 4 * 0.025**2)
    velocity_head = 1000 * speed**2 / (2 * 9.80665)
    heads = (
        5000 - colebrook(speed * 0.025 / 1.0034e-6, 0.006) * np.arange(6) / 0.025 * velocity_head
    )
    heads += 0.5 * velocity_head * (np.arange(6) == 3) + random.normal(0, 2, 6)  # one has a burr
    taps.append(",".join([f"{flow:.1f}", *(f"{head:.0f}" for head in heads)]))

# As a digitizer exports a figure of lg(100λ) against lg Re: five sand-like pipes with a σ of 9,
# whose k_e/D is 0.001, 0.002, 0.004, 0.008 and 0.016. Each point is read to about 1% of λ.
figure = [",".join(f"P{number}," for number in range(1, 6)), ",".join(["X,Y"] * 5)]
for place in np.linspace(3.8, 6, 14):
    x = place + random.normal(0, 0.03, 5)
    y = np.log10(100 * mikhailov(10**x, 0.001 * 2.0 ** np.arange(5), 1, 9))
    y += random.normal(0, 0.004, 5)
    figure.append(",".join(f"{across:.4f},{up:.4f}" for across, up in zip(x, y, strict=True)))
figure[:0] = ["Generated example: planted σ 9, and k_e/D doubling from 0.001", ""]

# 40 km of 300 mm, which climbs 350 m, with gas of relative density 0.6 at 10 °C.
# The pressures follow Panhandle A, and the gas's weight.
gas = ["Generated example: a gas line with a planted efficiency of 0.92 by Panhandle A", ""]
gas += ["Flow (Sm3/h),Inlet pressure (bara),Outlet pressure (bara)"]
for flow in range(60_000, 150_001, 10_000):
    capacity = 158.02053 * 0.92 * (288.15 / 101_325) ** 1.0788 * 0.3**2.6182
    outlet = 65e5
    for _ in range(8):
        z = PropsSI("Z", "T", 283.15, "P", (65e5 + outlet) / 2, "Methane[0.905]&Ethane[0.095]")
        squares = (flow / 3600 / capacity) ** (1 / 0.5394) * 40_000 * 0.6**0.8539 * 283.15 * z
        lift = 2 * 9.80665 * 350 / (z * 287.05 / 0.6 * 283.15)
        outlet = np.sqrt((65e5**2 - squares * np.expm1(lift) / lift) / np.exp(lift))
    read = np.array([65e5, outlet]) / 1e5 + random.normal(0, 0.02, 2)
    gas.append(f"{flow},{read[0]:.2f},{read[1]:.2f}")

# 60 m of 50 mm, with 30% propylene glycol at 5 °C: 1029.9 kg/m³ and 5.57 mPa·s (CoolProp).
glycol = ["Generated example: propylene glycol 30%, and a planted k_e of 0.2 mm", ""]
glycol += ["Flow (L/s),Pressure drop (kPa),Inlet temperature (°C),Outlet temperature (°C)"]
for flow in np.arange(1.5, 5.1, 0.5):
    speed = flow / 1000 / (np.pi / 4 * 0.05**2)
    friction = colebrook(speed * 0.05 * 1029.9 / 5.57e-3, 0.004) * random.normal(1, 0.005)
    glycol.append(f"{flow},{friction * 60 / 0.05 * 1029.9 * speed**2 / 2000:.2f},4.0,6.0")

sheets = {
    "gas-line": gas,
    "glycol": glycol,
    "figure": figure,
    "main": main,
    "survey": survey,
    "hydrant": hydrant,
    "valve": valve,
    "taps": taps,
}
for name, lines in sheets.items():
    Path(__file__).with_name(f"{name}.csv").write_text("\n".join(lines) + "\n")
