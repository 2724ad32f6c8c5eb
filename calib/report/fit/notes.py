"""The sections of a fit's result, in words: its errors, regimes, wall's shape and reading."""

from collections.abc import Mapping
from typing import Any

from calib.data.columns.units import parse_unit
from calib.data.columns.vocabulary import ROLES
from calib.data.measurements import Measurements, name_rows
from calib.fitting.calibrate import Calibration
from calib.fitting.regimes.screening import POISEUILLE
from calib.laws.transition import TRANSITION, critical_zone
from calib.predict import Fit
from calib.predict.display import brief, rounded
from calib.predict.records import FitRecord, LaminarCheck
from calib.report.fit import wording
from calib.report.fit.wording import TextTable, flow_text
from calib.report.page import Block, Section, listed

_MOST_REASONS = 25

_NAMES = {
    "scatter": "Scatter of the readings",
    "series": "Differences between series",
    "shape": "Shape of the wall",
    "zero": "Zero of the gauges",
    "gauge": "Calibration of the gauges",
    "meter": "Flow meter",
    "bore": "Bore",
    "length": "Length",
    "nozzle": "Nozzle's coefficient",
    "pipe": "Straight pipe",
    "taps": "Errors of the taps",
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
    "nozzle": "the nozzle's coefficient: calibrate the outlet, or use a flow meter",
    "pipe": "the straight pipe: measure its friction better, or bring the taps closer",
    "taps": "the taps: deburr them, add more, or spread them over a longer pipe",
}
_FLAGS = {"meter": "--meter-accuracy", "bore": "--diameter-error", "length": "--length-error"}
_USUAL_ERROR = 0.5  # per cent: a bore, a meter or a length is seldom known better


def fit_sections(calibration: Calibration) -> list[Section]:
    """What the terminal, the report and the app say of a fit. The last two add figures."""
    fit, record = calibration.fit, calibration.record
    result: list[Block] = [wording.parameter_table(fit)] if fit.parameters else []
    result += [fit.errors["summary"]] if fit.errors else []
    parts = budget_table(fit)
    budget: list[Block] = [parts, *budget_advice(fit)] if parts else []
    return [
        Section("result", "Result", [*result, *wording.convergence(fit)]),
        Section("practice", "At the measured flows", practice_blocks(fit)),
        Section("fit", "The data and the fit", []),
        Section("uncertainty", "Where the uncertainty comes from", [*budget, *wording.advice(fit)]),
        Section("regimes", "Laminar flow and transition", regime_lines(record)),
        Section("beyond", "Beyond the measured flows", shape_lines(record)),
        Section("log", "The log", []),
        data_section(calibration.data),
    ]


def practice_blocks(fit: Fit) -> list[Block]:
    return [found[0], *found[1]] if (found := wording.practice(fit)) else []


def data_section(data: Measurements) -> Section:
    columns = column_table(data)
    blocks: list[Block] = [*overview(data), *([columns] if columns else [])]
    return Section("data", "How the data were read", blocks + listed(row_lines(data)))


def overview(data: Measurements) -> list[str]:
    """The file's form, the flags, and the notes on how it was read."""
    reading = data.reading
    if not reading:
        return [f"{data.source.name}: {data.source.citation}."]
    parts = [reading["format"]]
    if "sheet" in reading:
        parts.append(f'sheet "{reading["sheet"]}"')
    if "encoding" in reading:
        parts += [reading["encoding"], f"separated by {reading['separator']}"]
    parts += [reading["layout"]] if "layout" in reading else []
    start = data.source.line_offset
    rows = "" if start is None else f"; the rows start at line {start + 1}"
    lines = [f"Read {data.source.name}: {', '.join(parts)}{rows}."]
    labelled = reading.get("labelled_cells", ())
    stated = [
        f"{name} {rounded((reading['stated'][name] - unit.offset) / unit.factor)} {role.shown_in}"
        for name, role in ROLES.items()
        if name in reading["stated"].keys() - {cell["role"] for cell in labelled}
        and (unit := parse_unit(role.shown_in, role.dimensions))
    ]
    if stated:
        lines.append(f"Stated: {', '.join(stated)}.")
    if labelled:
        facts = (f"{c['role'].replace('_', ' ')} {c['text']} (cell {c['cell']})" for c in labelled)
        lines.append(f"From the sheet: {', '.join(facts)}.")
    if unused := reading["unused_columns"]:
        names = (f"column {name}" if name.isdecimal() else name for name in unused)
        lines.append(f"Columns not used: {'; '.join(names)}.")
    return [*lines, *reading["notes"]]


def column_table(data: Measurements) -> TextTable | None:
    rows = [
        [c["column"], c["role"].replace("_", " "), c["unit"], c.get("why", "")]
        for c in data.reading.get("columns", ())
    ]
    return TextTable(["Column", "Read as", "Unit", "Decided by"], rows) if rows else None


def row_lines(data: Measurements) -> list[str]:
    """The count of rows used, and each row left out with its reason."""
    parts = data.left_out()
    used = len(data) - sum(part["count"] for part in parts)
    lines = [f"Rows used: {used:,} of {len(data):,}."]
    for part in parts[:_MOST_REASONS]:
        lines.append(
            f"Left out {name_rows(part['rows'], data.source.line_offset)}: {part['reason']}."
        )
    if len(parts) > _MOST_REASONS:
        lines.append(f"The fit file lists {len(parts) - _MOST_REASONS:,} more reasons.")
    return lines


def budget_table(fit: Fit) -> TextTable | None:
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
    return TextTable(headers, rows, (1, 2))


def budget_advice(fit: Fit) -> list[str]:
    """What to improve first, and any error that is not counted but probably outweighs the rest."""
    if not (budget := fit.errors.get("budget")):
        return []
    largest = max(budget["parts"], key=lambda part: part["share"])
    advice = f"Of the errors included, improve first {_REMEDIES[largest['source']]}."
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


def shape_lines(record: FitRecord) -> list[str]:
    if not (check := record.shape):
        return []
    where = f"Re {brief(check.reynolds, 2)}"
    where = flow_text(check.flow) if check.flow else where
    gap, (low, high) = check.difference_percent, check.interval_percent
    differs = f"{abs(gap):.1f}% {'more' if gap > 0 else 'less'}" if abs(gap) >= 0.05 else "the same"
    text = (
        f"At twice the highest flow ({where}), --law auto would give {differs} friction "
        f"({low:+.0f}% to {high:+.0f}%)."
    )
    if check.in_doubt:
        text += " The wall's shape is in doubt, so use --law auto to predict beyond these flows."
    if not check.law_fits:
        text += " Since Colebrook's law does not fit, predictions take their intervals from auto."
    return [text]
