"""Whether Jones's Reynolds number brings ducts onto the round pipe's curve."""

from collections.abc import Sequence
from dataclasses import replace

from calib.data.catalogue import load_dataset
from calib.predict.sections import shape_factor
from calib.studies.names import NAMES
from calib.studies.study import Case, Study, run

DUCTS = ("huebscher-square", "huebscher-rectangular", "cornish")


def ducts(names: Sequence[str]) -> Study:
    cases, sentences = [], []
    for name in names:
        data = load_dataset(name)
        table = data.table.assign(reynolds=data["reynolds"] * shape_factor(data.section))
        plain = run(replace(data, table=table, section=None), "colebrook")
        jones = Case(NAMES[name], None, run(data, "colebrook"))
        cases += [jones, other := Case(f"{NAMES[name]}, on D alone", None, plain, drawn=False)]
        sentences.append(
            f"On {NAMES[name]}, Colebrook's law has an RMS error of {jones.rms} with Jones's Re, "
            f"and {other.rms} on the hydraulic diameter alone."
        )
        if data.section and (check := jones.calibration.record.laminar):
            sentences.append(
                f"Its {check.rows} laminar rows give λ·Re = {check.product:.1f}, against "
                f"{data.section.laminar_constant:.1f} in theory."
            )
    return Study(
        "ducts",
        "Ducts that are not round",
        " ".join(sentences),
        "λ and k_e/D are on the hydraulic diameter. Jones's Re is that on the hydraulic diameter "
        "times 64/C, where laminar flow in the section has λ·Re = C. The figure is against it.",
        cases,
    )
