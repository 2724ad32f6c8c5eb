"""A fit's error model and the budget of its uncertainty, in words."""

from collections.abc import Mapping
from typing import Any

from calib.predict import Fit
from calib.report.fit.wording import Table

_NAMES = {
    "scatter": "Scatter of the readings",
    "series": "Differences between series",
    "shape": "Shape of the wall",
    "zero": "Zero of the gauges",
    "gauge": "Calibration of the gauges",
    "meter": "Flow meter",
    "bore": "Bore",
    "length": "Length",
}
_REMEDIES = {
    "scatter": "the scatter: take more readings, each at a new setting of the flow",
    "series": "the differences between series: measure more of them, or fit each with --by",
    "shape": "what is known of the wall's shape: widen the range of flows",
    "zero": "the zero: add readings at rest (a flow of 0), or widen the range of flows",
    "gauge": "the gauges: calibrate them, or use one differential gauge",
    "meter": "the flow meter: calibrate it, and average its readings for longer",
    "bore": "the bore: measure it, since the loss goes with its fifth power",
    "length": "the length: measure it between the tappings",
}
_FLAGS = {"meter": "--meter-accuracy", "bore": "--diameter-error", "length": "--length-error"}
_USUAL_ERROR = 0.5  # per cent: a bore, a meter or a length is seldom known better


def error_lines(fit: Fit) -> list[str]:
    """The line that says what was found or assumed of the errors, if there is one."""
    return [fit.errors["summary"]] if fit.errors else []


def budget_table(fit: Fit) -> Table | None:
    if not (budget := fit.errors.get("budget")):
        return None
    rows = []
    for part in budget["parts"]:
        counted = [_size(fit, budget, part["stderr"]), f"{100 * part['share']:.0f}%"]
        note = ""
        if (effect := part.get("effect_of_one_percent")) is not None:
            note = f"not stated; 1% off would give {_size(fit, budget, effect)}"
            note = "its noise; its calibration is " * bool(part["stderr"]) + note
            counted = counted if part["stderr"] else ["", ""]
        rows.append([_NAMES[part["source"]], *counted, note])
    headers = [f"Uncertainty of {budget['parameter']} from", "Std. error", "Share", ""]
    return Table(headers, rows, (1, 2))


def budget_advice(fit: Fit) -> list[str]:
    """What to improve first, and any error that is not counted but probably outweighs the rest."""
    if not (budget := fit.errors.get("budget")):
        return []
    largest = max(budget["parts"], key=lambda part: part["share"])
    advice = f"Of what is counted, improve first {_REMEDIES[largest['source']]}."
    unstated = {part["source"]: part.get("effect_of_one_percent") or 0 for part in budget["parts"]}
    source = max(unstated, key=unstated.__getitem__)
    if unstated[source] * _USUAL_ERROR > budget["stderr"]:
        advice += (
            f" But an error of only {budget['stderr'] / unstated[source]:.2g}% in the "
            f"{_NAMES[source].lower()} would matter as much as all of that. To count it, add "
            f"{_FLAGS[source]}."
        )
    return [advice]


def _size(fit: Fit, budget: Mapping[str, Any], stderr: float) -> str:
    """As a share of the parameter, unless that is near zero."""
    estimate = fit.parameters[budget["parameter"]]
    if abs(estimate.value) > budget["stderr"]:
        percent = 100 * stderr / abs(estimate.value)
        return f"{percent:.0f}%" if percent >= 10 else f"{percent:.2g}%"
    return f"{1000 * stderr:.2g} mm" if estimate.unit == "m" else f"{stderr:.2g}"
