"""Estimates as rounded text, for the terminal, the reports and a notebook."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace

from calib._words import join
from calib.predict.estimate import Estimate, JointTest
from calib.predict.joint import base_name

_SIGNIFICANCE, _MOST_CORRELATED = 0.05, 8
HEADERS = ("Parameter", "Value", "Standard error", "95% interval", "Repeatability", "Status")
STATUS = {
    "fitted": "fitted",
    "fixed": "fixed",
    "at_bound": "at bound",
    "unidentified": "undetermined",
}


@dataclass(frozen=True)
class ShownUnit:
    """A unit to show a quantity in. `factor` turns SI into it, once `offset` is taken off."""

    label: str
    factor: float = 1.0
    offset: float = 0.0


METRIC = {
    "flow": ShownUnit("L/s", 1000),
    "head": ShownUnit("m"),
    "diameter": ShownUnit("mm", 1000),
    "length": ShownUnit("m"),
    "roughness": ShownUnit("mm", 1000),
    "speed": ShownUnit("m/s"),
    "temperature": ShownUnit("°C", 1, 273.15),
    "pressure": ShownUnit("kPa", 1e-3),
    "mass_flow": ShownUnit("kg/s"),
    "density": ShownUnit("kg/m³"),
}
# Like matplotlib's style, the units in force hold for all that is worded or drawn in a block.
UNITS: ContextVar[Mapping[str, ShownUnit]] = ContextVar("units", default=METRIC)


def unit_for(kind: str) -> tuple[float, str]:
    """The factor from SI and the label of the unit in force, for a key of `METRIC`."""
    return UNITS.get()[kind].factor, UNITS.get()[kind].label


def amount(kind: str, value: float, form: str = "") -> str:
    """An SI value with its unit, to four digits or in this `form`, as in "+.2g"."""
    unit = UNITS.get()[kind]
    number = (value - unit.offset) * unit.factor
    text = format(number, form) if form else rounded(number)
    if form and "e+" in text:  # 120 reads better than 1.2e+02
        text = format(number, form.partition(".")[0] + ".0f")
    return f"{text} {unit.label}"


def decimals(kind: str, in_metric: int) -> str:
    """A format with that many decimals, and one more for each tenfold that the unit is larger."""
    larger = METRIC[kind].factor / UNITS.get()[kind].factor
    return f".{max(in_metric + round(math.log10(larger)), 0)}f"


def display_unit(name: str, unit: str) -> tuple[float, str]:
    """The factor from SI and the label, for a parameter of this name and unit."""
    if unit == "m":
        return unit_for({"head_offset": "head", "diameter": "diameter"}.get(name, "roughness"))
    if unit == "m2/s":
        return 1e6, "mm²/s"
    return 1.0, {"1": "", "D": "× D", "k_r": "× k_r"}.get(unit, unit)


def rounded(value: float, error: float | None = None) -> str:
    """To the second digit of the error, or else to four significant digits."""
    if value == 0:
        return "0"
    size = math.floor(math.log10(abs(value)))
    digits = min(max(size - math.floor(math.log10(error)) + 2, 2), 8) if error else 4
    if size < -4 or size > 5:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - size, 0)}f}" if error else f"{float(f'{value:.4g}'):g}"


def brief(value: float, digits: int = 3) -> str:
    """Such as 4000, 1.4e5 or 7.6e-5."""
    text = (
        f"{float(f'{value:.{digits}g}'):g}"
        if 1e-3 <= abs(value) < 1e4
        else f"{value:.{digits - 1}e}"
    )
    return re.sub(r"\.?0*e\+?(-?)0?", r"e\1", text) if value else "0"


def value_text(name: str, estimate: Estimate) -> str:
    factor, unit = display_unit(name, estimate.unit)
    if estimate.status == "unidentified":
        return "undetermined"
    error = estimate.stderr and factor * estimate.stderr
    return f"{rounded(factor * estimate.value, error)} {unit}".strip()


def error_text(name: str, stderr: float | None, unit: str) -> str:
    error = stderr and display_unit(name, unit)[0] * stderr
    return rounded(error, error) if error else ""


def interval_text(name: str, estimate: Estimate) -> str:
    factor, unit = display_unit(name, estimate.unit)
    low, high = (None if end is None else factor * end for end in estimate.interval)
    error = factor * estimate.stderr if estimate.stderr else None
    tail = f" {unit}" if estimate.status == "unidentified" and unit else ""
    finer = 10 if estimate.status == "unidentified" else 1  # a lone limit gets three digits or two
    if high is None:
        return "" if low is None else f"at least {rounded(low, error or abs(low) / finer)}{tail}"
    if not low and (low is None or estimate.value >= 0):
        return f"at most {rounded(high, error or abs(high) / finer)}{tail}"
    start = low or 0.0
    error = error or (high - start) / 4
    return f"{rounded(start, error)} to {rounded(high, error)}{tail}"


def repeatability_text(name: str, estimate: Estimate) -> str:
    """Return the ends of the repeatability, or nothing if it is the same as the interval."""
    if estimate.repeatability == estimate.interval or estimate.status == "unidentified":
        return ""
    return interval_text(name, replace(estimate, interval=estimate.repeatability, stderr=None))


def assumptions_text(assumed: Mapping[str, float] | None, estimates: Iterable[Estimate]) -> str:
    """Return a sentence on the calibration errors that were assumed, if any interval has them.

    Args:
        assumed: Each error's size by its source: a share, or kelvin for the temperature.
    """
    if not assumed or all(each.interval == (None, None) for each in estimates):
        return ""
    names = {"gauge": "gauge's span"}
    sizes = [
        f"{size:g} K for the {source}"
        if source == "temperature"
        else f"{100 * size:g}% for the {names.get(source, source)}"
        for source, size in assumed.items()
    ]
    return (
        f"The interval includes assumed standard uncertainties of {join(sizes)}. "
        "The repeatability leaves out all calibration errors."
    )


def hypothesis_text(test: JointTest, estimates: Mapping[str, Estimate]) -> str:
    """Return a sentence on a joint test."""
    values = [
        f"{name} = {value_text(name, replace(estimates[name], value=value, stderr=None))}"
        for name, value in test.values.items()
    ]
    finding = "reject" if test.p_value < _SIGNIFICANCE else "do not reject"
    together = " together" if len(values) > 1 else ""
    return f"At the {_SIGNIFICANCE:.0%} level the data {finding} {join(values)}{together}: {test}."


def correlated_names(names: Sequence[str]) -> list[str]:
    """Return the few parameters whose correlations a table shows: first those that groups share."""
    counts = Counter(map(base_name, names))
    return sorted(names, key=lambda name: counts[base_name(name)])[:_MOST_CORRELATED]


def parameter_table(estimates: Mapping[str, Estimate]) -> tuple[list[str], list[list[str]]]:
    """Return the headers and the rows. The repeatability has a column only if it says anything."""
    rows = [
        [
            name,
            value_text(name, e),
            error_text(name, e.stderr, e.unit),
            interval_text(name, e),
            repeatability_text(name, e),
            STATUS[e.status],
        ]
        for name, e in estimates.items()
    ]
    headers, place = list(HEADERS), HEADERS.index("Repeatability")
    for cells in () if any(row[place] for row in rows) else (headers, *rows):
        del cells[place]
    return headers, rows


def as_html(
    title: str, headers: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str]
) -> str:
    """A table between a title and notes, with all text escaped."""
    from html import escape

    head = "".join(f"<th>{escape(cell)}</th>" for cell in headers)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if rows else ""
    below = "".join(f"<p>Warning: {escape(note)}</p>" for note in notes)
    return f"<div><p><b>{escape(title)}</b></p>{table}{below}</div>"
