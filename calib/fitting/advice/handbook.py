"""Express a fitting's K as Kv, Cv and a length of pipe, and compare it with handbook values.

The conversions and the handbook values come from the library `fluids`.
"""

from typing import Any

import numpy as np

from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.laws.law import Floats
from calib.predict import Estimate, FitWarning
from calib.predict.records import FittingRecord

_INCH = 0.0254
# A K that differs from the handbook's by this factor gets a warning. Makes of one kind of fitting
# differ by a factor of up to about two.
_FAR_OFF = 3.0
# These are the keys in the table of Hooper's coefficients in `fluids`, which lists a tee's branch
# as an elbow.
_HOOPER = {
    "elbow-90": "Elbow, 90°, Standard (R/D = 1), Screwed",
    "elbow-90-flanged": "Elbow, 90°, Standard (R/D = 1), Flanged/welded",
    "elbow-90-long": "Elbow, 90°, Long-radius (R/D = 1.5), All types",
    "elbow-90-mitred": "Elbow, 90°, Mitered (R/D = 1.5), 1 weld (90° angle)",
    "elbow-45": "Elbow, 45°, Standard (R/D = 1), All types",
    "bend-180": "Elbow, 180°, Standard (R/D = 1), Flanged/welded",
    "tee-run": "Tee, Run, Screwed",
    "tee-branch": "Elbow, Used as, Standard, Screwed",
    "gate-valve": "Valve, Gate, Full line size, Beta = 1",
    "ball-valve": "Valve, Ball, Reduced trim, Beta = 0.9",
    "plug-valve": "Valve, Plug, Reduced trim, Beta = 0.8",
    "globe-valve": "Valve, Globe, Standard",
    "angle-valve": "Valve, Globe, Angle or Y-type",
    "diaphragm-valve": "Valve, Diaphragm, Dam type",
    "butterfly-valve": "Valve, Butterfly,",
    "swing-check-valve": "Valve, Check, Swing",
    "lift-check-valve": "Valve, Check, Lift",
}
FITTINGS = (*_HOOPER, "expansion", "contraction")


def find_handbook(name: str) -> str:
    """Find a handbook's fitting by name.

    Args:
        name: The name, in any case, with spaces, underscores or hyphens between its words.

    Returns:
        The name as it is in `FITTINGS`.

    Raises:
        InputError: If there is no such fitting.
    """
    if (key := "-".join(str(name).lower().replace("_", " ").split())) not in FITTINGS:
        raise InputError(f"--like is one of {', '.join(FITTINGS)}, not {name!r}.")
    return key


def flow_coefficients(
    k: Estimate, bores: Floats
) -> tuple[list[float | None], list[float | None]] | None:
    """Convert a fitting's K to the flow coefficients Kv and Cv.

    Args:
        k: The estimate of K.
        bores: The bore (m) of each row.

    Returns:
        Kv and Cv, each as its value and the low and high end of its interval. An entry is None
        where K is 0 or its interval is open. The result is None if K is undetermined or the bores
        differ.
    """
    from fluids import fittings

    if k.status == "unidentified" or np.ptp(bores) > 0:
        return None
    kv, cv = (
        [convert(x, float(bores[0])) if x else None for x in (k.value, *k.interval[::-1])]
        for convert in (fittings.K_to_Kv, fittings.K_to_Cv)
    )
    return kv, cv


def describe_fitting(k: Estimate, rows: Measurements, like: str | None) -> FittingRecord | None:
    """Express a fitting's K in the terms of practice, at the highest measured Re.

    Args:
        k: The estimate of K.
        rows: The rows that were fitted.
        like: The name of the handbook's fitting to compare with, if any.

    Returns:
        The record, or None if K is undetermined or the rows differ in their bore.

    Raises:
        InputError: If `like` is an expansion or a contraction that the outlet's bore contradicts.
    """
    from fluids import ft_Crane

    highest_row = rows.take([np.argmax(rows["reynolds"])])
    bore = highest_row["diameter"].item()
    handbook = _handbook(like, highest_row) if like else None
    if not (coefficients := flow_coefficients(k, rows["diameter"])):
        return None
    friction = (
        highest_row["pipe_friction"].item() if "pipe_friction" in highest_row else ft_Crane(bore)
    )
    return FittingRecord(
        kv=coefficients[0],
        cv=coefficients[1],
        equivalent_length=[x and x * bore / friction for x in (k.value, *k.interval)],
        friction_factor=friction,
        straight_pipe=highest_row["straight_pipe"].item(),
        handbook=handbook,
    )


def _handbook(name: str, row: Measurements) -> dict[str, Any]:
    """Return the name, the value and the source of a handbook's K at the conditions of one row."""
    from fluids import fittings

    bore, reynolds, recovery = (row[key].item() for key in ("diameter", "reynolds", "recovery"))
    if name in _HOOPER:
        value = fittings.Hooper2K(bore / _INCH, reynolds, _HOOPER[name])
        return {"name": name, "value": value, "source": "Hooper 1981"}
    if not (recovery > 0 if name == "expansion" else recovery < 0):
        wider = "wider" if name == "expansion" else "narrower"
        raise InputError(f"--like {name} needs an --outlet-diameter that is {wider} than the bore.")
    outlet = bore / (1 - recovery) ** 0.25
    if name == "expansion":
        value = fittings.diffuser_sharp(bore, outlet)
    # `fluids` bases this K on the outlet's speed, so it is converted to the inlet's.
    else:
        value = fittings.contraction_sharp(bore, outlet) * (1 - recovery)
    return {"name": name, "value": value, "source": "Rennels and Hudson 2012"}


def about_handbook(k: Estimate, record: FittingRecord | None) -> list[FitWarning]:
    """Warn if a fitting's K is far from the handbook's value.

    Args:
        k: The estimate of K.
        record: The fitting's record, with any handbook value.

    Returns:
        One warning or none.
    """
    if not (record and record.handbook):
        return []
    ratio, name = k.value / record.handbook["value"], record.handbook["name"]
    message = (
        f"K is {ratio:.2g} times the handbook's for {name}. Check the units, the bore, any "
        "straight pipe between the taps, and that a valve was fully open."
    )
    return [] if 1 / _FAR_OFF < ratio < _FAR_OFF else [FitWarning("unlike_handbook", message)]
