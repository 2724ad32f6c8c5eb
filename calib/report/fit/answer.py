"""What a fit comes to, what its uncertainty is made of, and what would improve it."""

from collections.abc import Iterator, Sequence

from calib._words import counted
from calib.predict import Estimate, Fit
from calib.predict.display import (
    amount,
    assumptions_text,
    display_unit,
    hypothesis_text,
    interval_text,
    repeatability_text,
    rounded,
    unit_for,
    value_text,
)
from calib.predict.joint import base_name
from calib.predict.records import Budget
from calib.report.fit.wording import TextTable, advice
from calib.report.opening import Opening

_SUBJECTS = {
    "efficiency": "Efficiency E",
    "k_e": "Roughness k_e",
    "delta": "Roughness Δ",
    "K": "Loss coefficient K",
    "K1": "Its laminar term K1",
    "diameter": "Bore",
    "viscosity": "Viscosity",
    "head_offset": "Zero of the gauges",
    "minor_loss": "Fittings, Σζ",
    "entrance_loss": "Entrance loss",
    "re_c": "Critical Re",
}
# Each source of uncertainty: its name, and how it is lessened.
_SOURCES = {
    "scatter": ("Scatter of the readings", "Take more readings, each at a new setting of the flow"),
    "series": ("Differences between series", "Measure more of them, or fit each alone"),
    "level": ("Level of each series", "Calibrate each rig, or add readings at lower flows"),
    "shape": ("Shape of the wall", "Widen the range of flows"),
    "zero": ("Zero of the gauges", "Add readings at rest, or widen the range of flows"),
    "gauge": ("Span of the gauges", "Calibrate them, or use one differential gauge"),
    "meter": ("Flow meter", "Calibrate it"),
    "meter_noise": ("Noise of the flow meter", "Average its readings for longer"),
    "bore": ("Bore", "Measure it more closely"),
    "length": ("Length", "Measure it between the tappings"),
    "temperature": ("Temperature", "Measure it more closely, at both ends of the pipe"),
    "nozzle": ("Nozzle's coefficient", "Calibrate the outlet, or use a flow meter"),
    "pipe": ("Straight pipe", "Measure its friction better, or bring the taps closer"),
    "taps": ("Errors of the taps", "Deburr them, add more, or spread them over a longer pipe"),
}
_FLAGS = {"meter": "--meter-accuracy", "bore": "--diameter-error", "length": "--length-error"}
# The flag that replaces each assumed error.
_STATED_BY = {
    **_FLAGS,
    "meter": "--flow-error",
    "gauge": "--head-error",
    "temperature": "--temperature-error",
}
_USUAL_ERROR = 0.5  # per cent: a bore, a meter or a length is seldom known better
_MOST_LINES = 3  # of parameters; a table has them all


def opening(fit: Fit) -> Opening:
    """It needs only the fit file."""
    free = [(name, e) for name, e in fit.parameters.items() if e.status != "fixed"]
    count = 1 if fit._law.penalty else _MOST_LINES  # a spline's coefficients mean nothing alone
    common = [(name, estimate) for name, estimate in free if name == base_name(name)]
    lines = [*(_parameter(name, estimate) for name, estimate in common[:count]), *_by_group(fit)]
    if not free:
        is_laminar = fit.law == "laminar"
        lines = ["Laminar flow shows no roughness." if is_laminar else "No coefficient was fitted."]
    if test := fit.record.test:
        lines.append(hypothesis_text(test, fit.parameters))
    assumed = assumptions_text(fit.errors.assumed, fit.parameters.values())
    lines += [*_hazen_williams(fit), *_of_fitting(fit), assumed, _taken_as_exact(fit)]
    step = budget_advice(fit) or "".join(advice(fit))
    return Opening.of(lines, fit.verdict, fit.warnings, step)


def _by_group(fit: Fit) -> Iterator[str]:
    """Yield a line for each parameter that a joint fit gives to each group."""
    for base, column in (fit.record.per or {}).items():
        own = [e for name, e in fit.parameters.items() if base_name(name) == base]
        known = sorted((e for e in own if e.status != "unidentified"), key=lambda e: e.value)
        each = f'{counted(len(own), "value")} of "{column}"'
        if not known:
            yield f"{subject(base)} is not determined for any of the {each}"
            continue
        low, high = value_text(base, known[0]), value_text(base, known[-1])
        rest = f"; it is undetermined for {len(own) - len(known)}" if len(known) < len(own) else ""
        span = low if len(known) == 1 else f"from {low} to {high}"
        yield f"{subject(base)} is {span} over {each}{rest}"


def subject(name: str) -> str:
    return _SUBJECTS.get(name, f"Coefficient {name}")


def _parameter(name: str, estimate: Estimate) -> str:
    what, ends = subject(name), interval_text(name, estimate)
    if estimate.status == "unidentified":
        return f"{what} is not determined" + (f": it is {ends}." if ends else ".")
    ends = ends and f"95% interval {ends} {display_unit(name, estimate.unit)[1]}".strip()
    repeated = repeatability_text(name, estimate)
    ends += (
        repeated and f"; repeatability {repeated} {display_unit(name, estimate.unit)[1]}".rstrip()
    )
    return f"{what} = {value_text(name, estimate)} ({ends or 'too few rows for an interval'})"


def spanned(values: Sequence[float | None], factor: float = 1.0, unit: str = "") -> str:
    """A value and the ends of its interval, to the digits that these allow."""
    value, low, high = (x if x is None else factor * x for x in values)
    if value is None or low is None or high is None:
        return f"{'unbounded' if value is None else rounded(value)} {unit}".strip()
    shown = [rounded(x, (high - low) / 4) for x in (value, low, high)]
    return f"{shown[0]} {unit}".strip() + f" ({shown[1]} to {shown[2]})"


def _hazen_williams(fit: Fit) -> Iterator[str]:
    flows = fit.record.practice.flows if fit.record.practice else ()
    if flows and (at := flows[len(flows) // 2]).hazen_williams_c is not None:
        ends = at.hazen_williams_c_interval or (None, None)
        where = "" if at.flow is None else f" at {amount('flow', at.flow)}"
        yield f"Hazen-Williams C = {spanned([at.hazen_williams_c, *ends])}{where}"


def _of_fitting(fit: Fit) -> Iterator[str]:
    if not (found := fit.record.fitting):
        return
    yield f"Kv = {spanned(found.kv)}, Cv = {spanned(found.cv)}"
    whose = "the pipe's own" if found.straight_pipe else "clean steel's"
    length = spanned(found.equivalent_length, *unit_for("length"))
    yield f"Equivalent length = {length}, at {whose} λ of {found.friction_factor:.4f}"
    if book := found.handbook:
        yield f"The handbook has K = {book['value']:.3g} for {book['name']} ({book['source']})."


def _taken_as_exact(fit: Fit) -> str:
    """Name the meter or the bore if it has no error. An exact length is usual, and harmless."""
    if not (budget := fit.errors.budget):
        return ""
    effects = {part.source: part.effect_of_one_percent for part in budget.parts}
    if not (effects.get("meter") or effects.get("bore")):
        return ""
    names = [_SOURCES[source][0].lower() for source, effect in effects.items() if effect]
    text = f"Taken as exact: the {', the '.join(names)}."
    if bore := effects.get("bore"):
        text += f" An error of 1% in the bore would move {budget.parameter} by "
        text += f"{_size(fit, budget, bore)}."
    return text


def budget_table(fit: Fit) -> TextTable | None:
    if not (budget := fit.errors.budget):
        return None
    rows = []
    for part in budget.parts:
        sizes = [_size(fit, budget, part.stderr), f"{100 * part.share:.0f}%"]
        effect = part.effect_of_one_percent
        note = f"taken as exact; 1% off would give {_size(fit, budget, effect)}" if effect else ""
        if part.stderr:
            note = "assumed" if part.source in (fit.errors.assumed or ()) else ""
            rows.append([_SOURCES[part.source][0], *sizes, note])
        elif note:
            rows.append([_SOURCES[part.source][0], "", "", note])
    headers = [f"Uncertainty of {budget.parameter} from", "Std. error", "Share", ""]
    return TextTable(headers, rows, (1, 2))


def budget_advice(fit: Fit) -> str:
    """An error that is left out but probably outweighs the rest, or else the largest included."""
    if not (budget := fit.errors.budget):
        return ""
    unstated = {part.source: part.effect_of_one_percent or 0 for part in budget.parts}
    source = max(unstated, key=unstated.__getitem__)
    if unstated[source] * _USUAL_ERROR > budget.stderr:
        return (
            f"Check the {_SOURCES[source][0].lower()}: an error of "
            f"{budget.stderr / unstated[source]:.2g}% in it matters as much as all that the "
            f"interval includes. To count it, add {_FLAGS[source]}."
        )
    source = max(budget.parts, key=lambda part: part.share).source
    name, remedy = _SOURCES[source]
    if source in (fit.errors.assumed or ()):
        return (
            f"The largest error is that of the {name.lower()}, whose size is assumed. If you know "
            f"it, state it with {_STATED_BY[source]}."
        )
    return f"The largest error included is the {name.lower()}. {remedy}."


def _size(fit: Fit, budget: Budget, stderr: float) -> str:
    """As a share of the parameter, unless that is near zero."""
    estimate = fit.parameters[budget.parameter]
    if abs(estimate.value) > budget.stderr:
        percent = 100 * stderr / abs(estimate.value)
        return f"{percent:.0f}%" if percent >= 10 else f"{percent:.2g}%"
    factor, unit = display_unit(budget.parameter, estimate.unit)
    return f"{factor * stderr:.2g} {unit}".strip()
