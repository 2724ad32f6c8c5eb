"""A fit's answer in words, its uncertainty budget, and advice on what would improve it."""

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

# The words that name each parameter at the start of a sentence.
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
# The name of each source of uncertainty, and advice on how to reduce it.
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
# The flag that gives an error to each quantity that may have been taken as exact.
_FLAGS = {"meter": "--meter-accuracy", "bore": "--diameter-error", "length": "--length-error"}
# The flag that replaces each assumed error.
_STATED_BY = {
    **_FLAGS,
    "meter": "--flow-error",
    "gauge": "--head-error",
    "temperature": "--temperature-error",
}
# The error, in per cent, that a quantity taken as exact is likely to have. A bore, a meter or a
# length is seldom known better.
_USUAL_ERROR = 0.5
# The opening states at most this many parameters. A table has them all.
_MOST_LINES = 3
# A percentage of this size or more is shown as a whole number.
_WHOLE_PERCENT_FROM = 10


def opening(fit: Fit) -> Opening:
    """Build the opening of a fit's result.

    Args:
        fit: The fit. Its data are not needed, so it may have been loaded from a file.

    Returns:
        The main parameters with their intervals, the equivalent coefficients of practice, the
        assumptions about calibration errors, the verdict and the next step.
    """
    free = [
        (name, estimate) for name, estimate in fit.parameters.items() if estimate.status != "fixed"
    ]
    # A spline's coefficients mean nothing singly, so only the first parameter is stated.
    count = 1 if fit._law.penalty else _MOST_LINES
    shared = [(name, estimate) for name, estimate in free if name == base_name(name)]
    lines = [
        *(_parameter_line(name, estimate) for name, estimate in shared[:count]),
        *_by_group(fit),
    ]
    if not free:
        is_laminar = fit.law == "laminar"
        lines = ["Laminar flow shows no roughness." if is_laminar else "No coefficient was fitted."]
    if test := fit.record.test:
        lines.append(hypothesis_text(test, fit.parameters))
    assumed = assumptions_text(fit.errors.assumed, fit.parameters.values())
    lines += [*_hazen_williams(fit), *_fitting_lines(fit), assumed, _taken_as_exact(fit)]
    next_step = budget_advice(fit) or "".join(advice(fit))
    return Opening.of(lines, fit.verdict, fit.warnings, next_step)


def _by_group(fit: Fit) -> Iterator[str]:
    """Yield a line for each parameter that a joint fit gives to each group."""
    for base, column in (fit.record.per or {}).items():
        estimates = [e for name, e in fit.parameters.items() if base_name(name) == base]
        determined = sorted(
            (e for e in estimates if e.status != "unidentified"), key=lambda e: e.value
        )
        values_text = f'{counted(len(estimates), "value")} of "{column}"'
        if not determined:
            yield f"{subject(base)} is not determined for any of the {values_text}"
            continue
        low, high = value_text(base, determined[0]), value_text(base, determined[-1])
        rest = (
            f"; it is undetermined for {len(estimates) - len(determined)}"
            if len(determined) < len(estimates)
            else ""
        )
        span = low if len(determined) == 1 else f"from {low} to {high}"
        yield f"{subject(base)} is {span} over {values_text}{rest}"


def subject(name: str) -> str:
    """Name a parameter at the start of a sentence.

    Args:
        name: The parameter's keyword, such as "k_e".

    Returns:
        Words such as "Roughness k_e", or "Coefficient a" for a parameter with no special name.
    """
    return _SUBJECTS.get(name, f"Coefficient {name}")


def _parameter_line(name: str, estimate: Estimate) -> str:
    """Return a line with a parameter's value, 95% interval and repeatability, or its one limit."""
    title, ends = subject(name), interval_text(name, estimate)
    if estimate.status == "unidentified":
        return f"{title} is not determined" + (f": it is {ends}." if ends else ".")
    ends = ends and f"95% interval {ends} {display_unit(name, estimate.unit)[1]}".strip()
    repeatability = repeatability_text(name, estimate)
    ends += (
        repeatability
        and f"; repeatability {repeatability} {display_unit(name, estimate.unit)[1]}".rstrip()
    )
    return f"{title} = {value_text(name, estimate)} ({ends or 'too few rows for an interval'})"


def spanned(values: Sequence[float | None], factor: float = 1.0, unit: str = "") -> str:
    """Format a value with its interval, to the digits that the interval's width justifies.

    Args:
        values: The value, the low end and the high end. None stands for an unbounded number.
        factor: The factor that converts the numbers to the unit that is shown.
        unit: The label of that unit.

    Returns:
        Text such as "850 m (820 to 880)". The interval is omitted if any number is None.
    """
    value, low, high = (x if x is None else factor * x for x in values)
    if value is None or low is None or high is None:
        return f"{'unbounded' if value is None else rounded(value)} {unit}".strip()
    shown = [rounded(x, (high - low) / 4) for x in (value, low, high)]
    return f"{shown[0]} {unit}".strip() + f" ({shown[1]} to {shown[2]})"


def _hazen_williams(fit: Fit) -> Iterator[str]:
    """Yield a line with Hazen-Williams C at the middle tabulated flow, if the fit has a C."""
    flows = fit.record.practice.flows if fit.record.practice else ()
    if flows and (middle := flows[len(flows) // 2]).hazen_williams_c is not None:
        ends = middle.hazen_williams_c_interval or (None, None)
        where = "" if middle.flow is None else f" at {amount('flow', middle.flow)}"
        yield f"Hazen-Williams C = {spanned([middle.hazen_williams_c, *ends])}{where}"


def _fitting_lines(fit: Fit) -> Iterator[str]:
    """Yield the lines on a fitting's Kv, Cv, equivalent length and handbook value."""
    if not (fitting := fit.record.fitting):
        return
    yield f"Kv = {spanned(fitting.kv)}, Cv = {spanned(fitting.cv)}"
    whose = "the pipe's own" if fitting.straight_pipe else "clean steel's"
    length = spanned(fitting.equivalent_length, *unit_for("length"))
    yield f"Equivalent length = {length}, at {whose} λ of {fitting.friction_factor:.4f}"
    if handbook := fitting.handbook:
        yield (
            f"The handbook has K = {handbook['value']:.3g} for {handbook['name']} "
            f"({handbook['source']})."
        )


def _taken_as_exact(fit: Fit) -> str:
    """Return a sentence on the quantities that were taken as exact.

    The sentence is empty unless they include the flow meter or the bore. An exact length alone is
    usual, and harmless.

    Args:
        fit: The fit to describe.
    """
    if not (budget := fit.errors.budget):
        return ""
    effects = {part.source: part.effect_of_one_percent for part in budget.parts}
    if not (effects.get("meter") or effects.get("bore")):
        return ""
    names = [_SOURCES[source][0].lower() for source, effect in effects.items() if effect]
    text = f"Taken as exact: the {', the '.join(names)}."
    if bore := effects.get("bore"):
        text += f" An error of 1% in the bore would move {budget.parameter} by "
        text += f"{_error_size(fit, budget, bore)}."
    return text


def budget_table(fit: Fit) -> TextTable | None:
    """Tabulate the uncertainty budget of the fit's main parameter.

    Args:
        fit: The fit to describe.

    Returns:
        A row for each source, with its standard error and its share of the variance. A source that
        was taken as exact shows the effect of an error of 1% instead. The result is None if the fit
        has no budget.
    """
    if not (budget := fit.errors.budget):
        return None
    rows = []
    for part in budget.parts:
        sizes = [_error_size(fit, budget, part.stderr), f"{100 * part.share:.0f}%"]
        effect = part.effect_of_one_percent
        note = (
            f"taken as exact; 1% off would give {_error_size(fit, budget, effect)}"
            if effect
            else ""
        )
        if part.stderr:
            note = "assumed" if part.source in (fit.errors.assumed or ()) else ""
            rows.append([_SOURCES[part.source][0], *sizes, note])
        elif note:
            rows.append([_SOURCES[part.source][0], "", "", note])
    headers = [f"Uncertainty of {budget.parameter} from", "Std. error", "Share", ""]
    return TextTable(headers, rows, (1, 2))


def budget_advice(fit: Fit) -> str:
    """Advise on the source of error that matters most.

    That source is a quantity taken as exact, if a usual error in it would exceed the parameter's
    whole standard error. Otherwise it is the largest source in the budget.

    Args:
        fit: The fit to describe.

    Returns:
        The advice, or an empty string if the fit has no budget.
    """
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


def _error_size(fit: Fit, budget: Budget, stderr: float) -> str:
    """Format an error of the budget's parameter.

    Args:
        fit: The fit to describe.
        budget: The fit's uncertainty budget.
        stderr: The size of the error, in the parameter's SI unit.

    Returns:
        The error as a percentage of the parameter. If the parameter is within one standard error of
        zero, the error is given in the parameter's display unit instead.
    """
    estimate = fit.parameters[budget.parameter]
    if abs(estimate.value) > budget.stderr:
        percent = 100 * stderr / abs(estimate.value)
        return f"{percent:.0f}%" if percent >= _WHOLE_PERCENT_FROM else f"{percent:.2g}%"
    factor, unit = display_unit(budget.parameter, estimate.unit)
    return f"{factor * stderr:.2g} {unit}".strip()
