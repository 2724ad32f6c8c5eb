"""In words: what the laminar rows say of the rig, and where a fitted transition lies."""

from calib.fitting.regimes.laminar import POISEUILLE
from calib.laws.transition import TRANSITION, critical_zone
from calib.predict.display import brief, rounded
from calib.predict.records import FitRecord, LaminarCheck


def regime_lines(record: FitRecord) -> list[str]:
    lines = [_laminar_text(record.laminar, record)] if record.laminar else []
    if record.law == TRANSITION.name:
        estimates = {name: record.parameters[name] for name in ("re_c", "width")}
        if all(estimate.status != "unidentified" for estimate in estimates.values()):
            low, high = critical_zone(TRANSITION, {n: e.value for n, e in estimates.items()})
            lines.append(
                f"The flow is laminar up to about Re {brief(float(low), 2)}, and turbulent from "
                f"about {brief(float(high), 2)}. That belongs to this rig: another inlet moves it."
            )
    return lines


def _laminar_text(check: LaminarCheck, record: FitRecord) -> str:
    low, high = map(brief, check.reynolds)
    rows = f"The {check.rows:,} laminar rows (Re {low} to {high}) give"
    if check.rows == 1:
        rows = f"The one laminar row (Re {low}) gives"
    product = f"{check.product:.1f}"
    if check.interval:
        product += " ({:.1f} to {:.1f})".format(*check.interval)
    gap = 100 * (check.product / POISEUILLE - 1)
    text = f"{rows} λ·Re = {product}, against 64 in theory ({gap:+.1f}%)."
    if fitted := [name for name in ("diameter", "viscosity") if name in record.parameters]:
        return f"{text} That is at the stated {' and '.join(fitted)}."
    if check.verdict == "agrees":
        return f"{text} So they find no fault with the rig."
    if check.verdict == "differs":
        return text
    text += (
        " Scatter, a gauge's zero or a local loss could cause that, so they do not test the rig."
    )
    if check.diameter and check.viscosity and record.law == "laminar":
        text += (
            f" So could a bore of {rounded(1000 * check.diameter)} mm (--free diameter), or a "
            f"viscosity of {brief(check.viscosity)} m²/s (--free viscosity)."
        )
    return text
