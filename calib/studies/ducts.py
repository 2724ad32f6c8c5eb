"""The study of whether Jones's Reynolds number brings ducts onto the curve of round pipes."""

from collections.abc import Sequence
from dataclasses import replace

from calib.data.catalogue import load_dataset
from calib.predict.sections import shape_factor
from calib.studies.names import NAMES
from calib.studies.study import Case, Study, run

DUCTS = ("huebscher-square", "huebscher-rectangular", "cornish")


def ducts(names: Sequence[str]) -> Study:
    """Fit Colebrook's law to each duct, with Jones's Re and with Re on the hydraulic diameter.

    Args:
        names: The datasets among `DUCTS` that are available.

    Returns:
        The study, with two cases for each duct. Where a duct has laminar rows, the finding also
        compares their λ·Re with the theory.
    """
    cases, sentences = [], []
    for name in names:
        data = load_dataset(name)
        # The data have Jones's Re. The shape factor turns it into Re on the hydraulic diameter.
        table = data.table.assign(reynolds=data["reynolds"] * shape_factor(data.section))
        uncorrected = run(replace(data, table=table, section=None), "colebrook")
        jones = Case(NAMES[name], None, run(data, "colebrook"))
        cases += [
            jones,
            uncorrected_case := Case(f"{NAMES[name]}, on D alone", None, uncorrected, drawn=False),
        ]
        sentences.append(
            f"On {NAMES[name]}, Colebrook's law has an RMS error of {jones.rms} with Jones's Re, "
            f"and {uncorrected_case.rms} on the hydraulic diameter alone."
        )
        if data.section and (laminar := jones.calibration.record.laminar):
            sentences.append(
                f"Its {laminar.rows} laminar rows give λ·Re = {laminar.product:.1f}, against "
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
