"""Fits in words and rounded numbers, for the terminal and the pages alike."""

from collections.abc import Sequence
from dataclasses import dataclass

from calib._words import counted
from calib.laws import get_law
from calib.predict import Fit, display
from calib.predict.display import amount, brief
from calib.predict.joint import base_name

# A reading that narrows an interval by less than this, in per cent, is said to hardly narrow it.
_LEAST_NARROWING = 0.5


@dataclass(frozen=True)
class TextTable:
    """A table whose cells are already formatted as text.

    Attributes:
        headers: The heading of each column.
        rows: The cells of each row.
        numeric: The indices of the columns that are aligned to the right.
    """

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()


def origin(kind: str | None) -> str:
    """Say where a fit's coefficients come from.

    Args:
        kind: The kind of the fit's data, such as "measured" or "published", or None if unknown.

    Returns:
        A phrase such as "fitted to measured data" or "published coefficients".
    """
    if kind in ("published", "stated"):
        return f"{kind} coefficients"
    return f"fitted to {kind or 'unknown'} data"


def zone_text(zone: str) -> str:
    """Name a flow regime for a reader.

    Files call partly rough flow "transition", which a reader could take for the passage from
    laminar flow.

    Args:
        zone: The regime's name in files.

    Returns:
        "partly rough" for "transition", and any other name unchanged.
    """
    return "partly rough" if zone == "transition" else zone


def symbol(law: str, name: str) -> str:
    """Look up the symbol of a parameter.

    Args:
        law: The name of a registered law.
        name: The parameter's keyword.

    Returns:
        The law's symbol for the parameter. If the law has no such parameter, the result is the
        keyword with spaces for its underscores.
    """
    symbols = {parameter.name: parameter.symbol for parameter in get_law(law).parameters}
    return symbols.get(name, name.replace("_", " "))


def parameter_table(fit: Fit) -> TextTable:
    """Tabulate a fit's parameters.

    Args:
        fit: The fit to describe.

    Returns:
        A row for each parameter, with its value, standard error, intervals and status.
    """
    return TextTable(*display.parameter_table(fit.parameters), (1, 2))


def group_tables(fit: Fit) -> list[TextTable]:
    """Tabulate the parameters that a joint fit estimates separately for each group.

    Args:
        fit: The fit to describe.

    Returns:
        A table for each column of the data by which parameters vary, with a row for each value in
        that column. The list is empty unless the fit is a joint one.
    """
    per, estimates, tables = (fit.record.per or {}), fit.parameters, []
    for column in dict.fromkeys(per.values()):
        bases = [base for base in per if per[base] == column]
        labels = [n[len(bases[0]) + 1 : -1] for n in estimates if base_name(n) == bases[0]]
        formatters = display.value_text, display.interval_text
        rows = [
            [
                label,
                *(
                    formatter(base, estimates[f"{base}[{label}]"])
                    for base in bases
                    for formatter in formatters
                ),
            ]
            for label in labels
        ]
        headers = [column, *(header for base in bases for header in (base, "95% interval"))]
        tables.append(TextTable(headers, rows, range(1, len(headers), 2)))
    return tables


def correlation_blocks(fit: Fit) -> list[TextTable | str]:
    """Tabulate the correlations between a fit's parameters.

    Args:
        fit: The fit to describe.

    Returns:
        The lower triangle of the correlation matrix, followed by a note if only some parameters are
        shown. The list is empty for fewer than two parameters, and for a penalised law such as a
        spline.
    """
    all_names, matrix = fit._correlations()
    if len(all_names) < 2 or fit._law.penalty:
        return []
    names = display.correlated_names(all_names)
    indices = [all_names.index(name) for name in names]
    rows = [
        [
            name,
            *(f"{matrix[indices[i], k]:.3f}" if j < i else "" for j, k in enumerate(indices[:-1])),
        ]
        for i, name in enumerate(names)
    ]
    table = TextTable(["Correlation", *names[:-1]], rows[1:], range(1, len(names)))
    note = f"These are {len(names)} of {len(all_names):,} parameters. The fit file has them all."
    return [table, *[note] * (len(names) < len(all_names))]


def summary(fit: Fit) -> str:
    """Say in a line what was fitted.

    Args:
        fit: The fit to describe.

    Returns:
        The law and its origin, with the number of rows and the RMS error if they are known.
    """
    rows, rms = fit.data.rows_used, fit.metrics.rms_percent
    if rows is None or rms is None:
        return f"{fit._law.label}, {origin(fit.data.kind)}."
    return (
        f"{fit._law.label}, fitted to {counted(rows, 'row')} of {fit.data.name} "
        f"({fit.data.kind} data). RMS error {rms:.2f}%."
    )


def convergence(fit: Fit) -> list[str]:
    """Report the convergence of the sampler of a Bayesian fit.

    Args:
        fit: The fit to describe.

    Returns:
        One sentence, or an empty list if no sampler was used.
    """
    diagnostics = fit._uncertainty.convergence
    if not diagnostics:
        return []
    return [
        f"The sampler {'converged' if diagnostics['converged'] else 'did not converge'}: "
        f"{diagnostics['steps']:,} steps of {diagnostics['walkers']} walkers, autocorrelation time "
        f"{diagnostics['autocorrelation_time']:.0f}, about {diagnostics['effective_draws']:,.0f} "
        "independent draws."
    ]


def advice(fit: Fit) -> list[str]:
    """Advise on the further reading that would tell most.

    Args:
        fit: The fit to describe.

    Returns:
        One paragraph with that reading's flow and how much it would narrow the interval, or an
        empty list if the fit has no such advice.
    """
    reading = fit.record.next_measurement
    if not reading:
        return []
    where = f"Re {brief(reading.reynolds, 2)}"
    where = f"{amount('flow', reading.flow)} ({where})" if reading.flow else where
    if reading.narrowing_percent is None:
        return [f"The next reading that would tell most about {reading.parameter} is at {where}."]
    estimate = fit.parameters[reading.parameter]
    interval_name = "interval" if estimate.repeatability == estimate.interval else "repeatability"
    if reading.narrowing_percent < _LEAST_NARROWING:
        return [f"One more reading would hardly narrow the {interval_name} of {reading.parameter}."]
    is_low = reading.reynolds < (fit.record.range["reynolds"][0] or 0) and fit.errors.zeros
    why = " A low flow, like a reading at rest, shows the gauges' zero." if is_low else ""
    return [
        f"The best next reading is at {where}: it would narrow the {interval_name} of "
        f"{reading.parameter} by about {reading.narrowing_percent:.0f}%.{why}"
    ]


def _condition(name: str) -> str:
    """Turn a shipped fit's name, such as "tepaks-1958/used-steel", into words."""
    source, _, pipe = (part.replace("-", " ") for part in name.partition("/"))
    return f"{pipe} ({'SNiP' if source == 'snip' else source.title()})"


def practice(fit: Fit) -> tuple[TextTable, list[str]] | None:
    """Tabulate the equivalent Hazen-Williams C and Manning n at the measured flows.

    Args:
        fit: The fit to describe.

    Returns:
        The table, and a list with a sentence on the nearest published pipe condition if there is
        one. The result is None if the fit has no equivalent coefficients.
    """
    equivalents = fit.record.practice
    if not equivalents:
        return None

    def with_interval(value: float | None, ends: Sequence[float] | None, form: str) -> str:
        if value is None:
            return ""
        return f"{value:{form}}" + (f" ({ends[0]:{form}} to {ends[1]:{form}})" if ends else "")

    rows = [
        [
            amount("flow", row.flow) if row.flow is not None else "",
            brief(row.reynolds or 0),
            f"{row.friction_factor:.4f}",
            zone_text(row.regime),
            with_interval(row.hazen_williams_c, row.hazen_williams_c_interval, ".1f"),
            with_interval(row.manning_n, row.manning_n_interval, ".5f"),
        ]
        for row in equivalents.flows
    ]
    headers = ["Flow", "Re", "λ", "Regime", "Hazen-Williams C", "Manning n"]
    if equivalents.flows[0].hazen_williams_c is None:
        for cells in (headers, *rows):
            del cells[4]
    table = TextTable(headers, rows, (0, 1, 2))
    if not (nearest := equivalents.nearest_published):
        return table, []
    difference = nearest.difference_percent
    return table, [
        f"Nearest published condition: {_condition(nearest.name)}. This pipe loses "
        f"{abs(difference):.1f}% {'more' if difference > 0 else 'less'}."
    ]
