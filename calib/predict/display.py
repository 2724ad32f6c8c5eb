"""Format quantities and estimates as rounded text, for the terminal, the reports and notebooks."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace

from calib._words import join
from calib.predict.estimate import Estimate, JointTest
from calib.predict.joint import base_name

_SIGNIFICANCE = 0.05  # A joint test rejects its values at a p-value below this.
_MOST_CORRELATED = 8  # A table of correlations shows at most this many parameters.
# `rounded` uses scientific notation for a number whose power of ten is outside these limits.
_MIN_PLAIN_EXPONENT, _MAX_PLAIN_EXPONENT = -4, 5
# `brief` uses scientific notation for a magnitude outside this range.
_BRIEF_PLAIN_FROM, _BRIEF_PLAIN_BELOW = 1e-3, 1e4
HEADERS = ("Parameter", "Value", "Standard error", "95% interval", "Repeatability", "Status")
STATUS = {
    "fitted": "fitted",
    "fixed": "fixed",
    "at_bound": "at bound",
    "unidentified": "undetermined",
}


@dataclass(frozen=True)
class ShownUnit:
    """A unit in which to show a quantity. The number shown is (SI value − offset)·factor.

    Attributes:
        label: The unit's symbol, such as "mm".
        factor: The number of these units in one SI unit.
        offset: The SI value at the unit's zero, such as 273.15 for °C.
    """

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
# The display units that are in force. Like a style in matplotlib, they apply to everything that is
# worded or drawn within a block.
UNITS: ContextVar[Mapping[str, ShownUnit]] = ContextVar("units", default=METRIC)


def unit_for(kind: str) -> tuple[float, str]:
    """Return the display unit that is in force for a kind of quantity.

    Args:
        kind: A key of `METRIC`, such as "flow".

    Returns:
        The factor that converts from SI, and the unit's label. Any offset is not included.
    """
    return UNITS.get()[kind].factor, UNITS.get()[kind].label


def amount(kind: str, value: float, form: str = "") -> str:
    """Format a quantity in its display unit, as in "12.5 L/s".

    Args:
        kind: A key of `METRIC`, such as "flow".
        value: The quantity in SI.
        form: A format such as "+.2g". The default is four significant digits.

    Returns:
        The number and the unit's label.
    """
    unit = UNITS.get()[kind]
    number = (value - unit.offset) * unit.factor
    text = format(number, form) if form else rounded(number)
    if form and "e+" in text:  # "120" reads better than "1.2e+02".
        text = format(number, form.partition(".")[0] + ".0f")
    return f"{text} {unit.label}"


def decimals(kind: str, in_metric: int) -> str:
    """Return a fixed-point format that keeps about the same resolution in any display unit.

    Args:
        kind: A key of `METRIC`, such as "flow".
        in_metric: The number of decimals that suits the unit in `METRIC`.

    Returns:
        A format such as ".2f". It has one more decimal for each factor of ten by which the display
        unit is larger.
    """
    larger = METRIC[kind].factor / UNITS.get()[kind].factor
    return f".{max(in_metric + round(math.log10(larger)), 0)}f"


def display_unit(name: str, unit: str) -> tuple[float, str]:
    """Return the display unit of a parameter.

    Args:
        name: The parameter's name. A length is taken as a roughness unless it is "head_offset" or
            "diameter".
        unit: The parameter's unit in the fit, such as "m" or "1".

    Returns:
        The factor that converts from that unit, and the label, which is empty for a pure number.
    """
    if unit == "m":
        return unit_for({"head_offset": "head", "diameter": "diameter"}.get(name, "roughness"))
    if unit == "m2/s":
        return 1e6, "mm²/s"
    return 1.0, {"1": "", "D": "× D", "k_r": "× k_r"}.get(unit, unit)


def rounded(value: float, error: float | None = None) -> str:
    """Format a number to the precision that its error justifies.

    Args:
        value: The number.
        error: Its uncertainty, in the same unit, if it is known.

    Returns:
        The number to the error's second digit, with from two to eight significant digits. Without
        an error it has up to four significant digits.
    """
    if value == 0:
        return "0"
    exponent = math.floor(math.log10(abs(value)))
    digits = min(max(exponent - math.floor(math.log10(error)) + 2, 2), 8) if error else 4
    if exponent < _MIN_PLAIN_EXPONENT or exponent > _MAX_PLAIN_EXPONENT:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - exponent, 0)}f}" if error else f"{float(f'{value:.4g}'):g}"


def brief(value: float, digits: int = 3) -> str:
    """Format a number compactly, as in "4000", "1.4e5" or "7.6e-5".

    Args:
        value: The number.
        digits: The largest number of significant digits.

    Returns:
        The text.
    """
    text = (
        f"{float(f'{value:.{digits}g}'):g}"
        if _BRIEF_PLAIN_FROM <= abs(value) < _BRIEF_PLAIN_BELOW
        else f"{value:.{digits - 1}e}"
    )
    return re.sub(r"\.?0*e\+?(-?)0?", r"e\1", text) if value else "0"


def value_text(name: str, estimate: Estimate) -> str:
    """Format the value of an estimate, rounded to suit its standard error.

    Args:
        name: The parameter's name, which selects the display unit.
        estimate: The parameter's estimate.

    Returns:
        The value with its unit, or "undetermined".
    """
    factor, unit = display_unit(name, estimate.unit)
    if estimate.status == "unidentified":
        return "undetermined"
    error = estimate.stderr and factor * estimate.stderr
    return f"{rounded(factor * estimate.value, error)} {unit}".strip()


def error_text(name: str, stderr: float | None, unit: str) -> str:
    """Format a standard error to two significant digits, in the parameter's display unit.

    Args:
        name: The parameter's name, which selects the display unit.
        stderr: The standard error, or None.
        unit: The parameter's unit in the fit.

    Returns:
        The number without a label. The text is empty if the error is None or zero.
    """
    error = stderr and display_unit(name, unit)[0] * stderr
    return rounded(error, error) if error else ""


def interval_text(name: str, estimate: Estimate) -> str:
    """Format the interval of an estimate, in the parameter's display unit.

    Args:
        name: The parameter's name, which selects the display unit.
        estimate: The parameter's estimate.

    Returns:
        "LOW to HIGH", "at least LOW" or "at most HIGH", or empty text if both ends are open. The
        unit is added only for an undetermined parameter, whose value does not show it.
    """
    factor, unit = display_unit(name, estimate.unit)
    low, high = (None if end is None else factor * end for end in estimate.interval)
    error = factor * estimate.stderr if estimate.stderr else None
    unit_suffix = f" {unit}" if estimate.status == "unidentified" and unit else ""
    # A one-sided limit with no standard error gets three digits if the parameter is undetermined,
    # and otherwise two.
    finer = 10 if estimate.status == "unidentified" else 1
    if high is None:
        return (
            ""
            if low is None
            else f"at least {rounded(low, error or abs(low) / finer)}{unit_suffix}"
        )
    if not low and (low is None or estimate.value >= 0):
        return f"at most {rounded(high, error or abs(high) / finer)}{unit_suffix}"
    start = low or 0.0
    error = error or (high - start) / 4
    return f"{rounded(start, error)} to {rounded(high, error)}{unit_suffix}"


def repeatability_text(name: str, estimate: Estimate) -> str:
    """Format the repeatability of an estimate, as `interval_text` formats its interval.

    Args:
        name: The parameter's name, which selects the display unit.
        estimate: The parameter's estimate.

    Returns:
        The text. It is empty if the repeatability equals the interval, or the parameter is
        undetermined.
    """
    if estimate.repeatability == estimate.interval or estimate.status == "unidentified":
        return ""
    return interval_text(name, replace(estimate, interval=estimate.repeatability, stderr=None))


def assumptions_text(assumed: Mapping[str, float] | None, estimates: Iterable[Estimate]) -> str:
    """Describe the calibration errors that were assumed.

    Args:
        assumed: The standard uncertainty of each error, by its source. It is a share, or is in
            kelvin for the temperature.
        estimates: The fit's estimates.

    Returns:
        Two sentences, or empty text if nothing was assumed or no estimate has an interval.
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
    """Describe the outcome of a joint test.

    Args:
        test: The test.
        estimates: The fit's estimates by name, which give the units of the tested values.

    Returns:
        A sentence that says whether the data reject the values at the 5% level.
    """
    values = [
        f"{name} = {value_text(name, replace(estimates[name], value=value, stderr=None))}"
        for name, value in test.values.items()
    ]
    finding = "reject" if test.p_value < _SIGNIFICANCE else "do not reject"
    together = " together" if len(values) > 1 else ""
    return f"At the {_SIGNIFICANCE:.0%} level the data {finding} {join(values)}{together}: {test}."


def correlated_names(names: Sequence[str]) -> list[str]:
    """Select the few parameters whose correlations a table shows.

    Args:
        names: The parameters' names.

    Returns:
        At most eight names. In a joint fit, the parameters that the groups share come first.
    """
    counts = Counter(map(base_name, names))
    return sorted(names, key=lambda name: counts[base_name(name)])[:_MOST_CORRELATED]


def parameter_table(estimates: Mapping[str, Estimate]) -> tuple[list[str], list[list[str]]]:
    """Lay out estimates as a table of text.

    Args:
        estimates: The estimates, by name.

    Returns:
        The headers, and a row of cells for each parameter. The repeatability's column is omitted if
        all its cells are empty.
    """
    rows = [
        [
            name,
            value_text(name, estimate),
            error_text(name, estimate.stderr, estimate.unit),
            interval_text(name, estimate),
            repeatability_text(name, estimate),
            STATUS[estimate.status],
        ]
        for name, estimate in estimates.items()
    ]
    headers, column = list(HEADERS), HEADERS.index("Repeatability")
    for cells in () if any(row[column] for row in rows) else (headers, *rows):
        del cells[column]
    return headers, rows


def as_html(
    title: str, headers: Sequence[str], rows: Sequence[Sequence[str]], notes: Sequence[str]
) -> str:
    """Format a table as HTML, between a title and warnings. All the text is escaped.

    Args:
        title: The line above the table.
        headers: The columns' headers.
        rows: The cells of each row. With no rows, the table is omitted.
        notes: The warnings to list below the table.

    Returns:
        One `div` element.
    """
    from html import escape

    head = "".join(f"<th>{escape(cell)}</th>" for cell in headers)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if rows else ""
    below = "".join(f"<p>Warning: {escape(note)}</p>" for note in notes)
    return f"<div><p><b>{escape(title)}</b></p>{table}{below}</div>"
