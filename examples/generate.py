"""Make the example files. They are generated from a planted roughness, not measured."""

from pathlib import Path

import numpy as np

from calib.laws import colebrook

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

for name, lines in (("main.csv", main), ("survey.csv", survey)):
    Path(__file__).with_name(name).write_text("\n".join(lines) + "\n")
