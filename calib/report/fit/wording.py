"""Fits in words and rounded numbers, for the terminal and the pages alike."""

from collections.abc import Sequence
from dataclasses import dataclass

from calib._words import counted
from calib.laws import get_law
from calib.predict import Fit, display
from calib.predict.display import amount, brief
from calib.predict.joint import base_name


@dataclass(frozen=True)
class TextTable:
    """Text in rows. The columns at the places in `numeric` align right."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()


def origin(kind: str | None) -> str:
    """Where a fit's coefficients come from."""
    if kind in ("published", "stated"):
        return f"{kind} coefficients"
    return f"fitted to {kind or 'unknown'} data"


def zone_text(zone: str) -> str:
    """The files say "transition", which to a reader is also the passage from laminar flow."""
    return "partly rough" if zone == "transition" else zone


def symbol(law: str, name: str) -> str:
    known = {p.name: p.symbol for p in get_law(law).parameters}
    return known.get(name, name.replace("_", " "))


def parameter_table(fit: Fit) -> TextTable:
    return TextTable(*display.parameter_table(fit.parameters), (1, 2))


def group_tables(fit: Fit) -> list[TextTable]:
    """Return a table for each column by which a joint fit's parameters vary, with a row a value."""
    per, estimates, tables = (fit.record.per or {}), fit.parameters, []
    for column in dict.fromkeys(per.values()):
        bases = [base for base in per if per[base] == column]
        labels = [n[len(bases[0]) + 1 : -1] for n in estimates if base_name(n) == bases[0]]
        texts = display.value_text, display.interval_text
        rows = [
            [
                label,
                *(text(base, estimates[f"{base}[{label}]"]) for base in bases for text in texts),
            ]
            for label in labels
        ]
        headers = [column, *(header for base in bases for header in (base, "95% interval"))]
        tables.append(TextTable(headers, rows, range(1, len(headers), 2)))
    return tables


def correlation_blocks(fit: Fit) -> list[TextTable | str]:
    """Return the lower triangle of the correlations, if there are two parameters to correlate."""
    every, matrix = fit._correlations()
    if len(every) < 2 or fit._law.penalty:
        return []
    names = display.correlated_names(every)
    places = [every.index(name) for name in names]
    rows = [
        [name, *(f"{matrix[places[i], k]:.3f}" if j < i else "" for j, k in enumerate(places[:-1]))]
        for i, name in enumerate(names)
    ]
    table = TextTable(["Correlation", *names[:-1]], rows[1:], range(1, len(names)))
    rest = f"These are {len(names)} of {len(every):,} parameters. The fit file has them all."
    return [table, *[rest] * (len(names) < len(every))]


def summary(fit: Fit) -> str:
    rows, rms = fit.data.rows_used, fit.metrics.rms_percent
    if rows is None or rms is None:
        return f"{fit._law.label}, {origin(fit.data.kind)}."
    return (
        f"{fit._law.label}, fitted to {counted(rows, 'row')} of {fit.data.name} "
        f"({fit.data.kind} data). RMS error {rms:.2f}%."
    )


def convergence(fit: Fit) -> list[str]:
    record = fit._uncertainty.convergence
    if not record:
        return []
    return [
        f"The sampler {'converged' if record['converged'] else 'did not converge'}: "
        f"{record['steps']:,} steps of {record['walkers']} walkers, autocorrelation time "
        f"{record['autocorrelation_time']:.0f}, about {record['effective_draws']:,.0f} "
        "independent draws."
    ]


def advice(fit: Fit) -> list[str]:
    step = fit.record.next_measurement
    if not step:
        return []
    where = f"Re {brief(step.reynolds, 2)}"
    where = f"{amount('flow', step.flow)} ({where})" if step.flow else where
    if step.narrowing_percent is None:
        return [f"The next reading that would tell most about {step.parameter} is at {where}."]
    estimate = fit.parameters[step.parameter]
    what = "interval" if estimate.repeatability == estimate.interval else "repeatability"
    if step.narrowing_percent < 0.5:
        return [f"One more reading would hardly narrow the {what} of {step.parameter}."]
    is_low = step.reynolds < (fit.record.range["reynolds"][0] or 0) and fit.errors.zeros
    why = " A low flow, like a reading at rest, shows the gauges' zero." if is_low else ""
    return [
        f"The best next reading is at {where}: it would narrow the {what} of "
        f"{step.parameter} by about {step.narrowing_percent:.0f}%.{why}"
    ]


def _condition(name: str) -> str:
    source, _, pipe = (part.replace("-", " ") for part in name.partition("/"))
    return f"{pipe} ({'SNiP' if source == 'snip' else source.title()})"


def practice(fit: Fit) -> tuple[TextTable, list[str]] | None:
    """The equivalent coefficients at the measured flows, and the nearest published condition."""
    found = fit.record.practice
    if not found:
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
        for row in found.flows
    ]
    headers = ["Flow", "Re", "λ", "Regime", "Hazen-Williams C", "Manning n"]
    if found.flows[0].hazen_williams_c is None:
        for cells in (headers, *rows):
            del cells[4]
    table = TextTable(headers, rows, (0, 1, 2))
    if not (near := found.nearest_published):
        return table, []
    gap = near.difference_percent
    return table, [
        f"Nearest published condition: {_condition(near.name)}. This pipe loses {abs(gap):.1f}% "
        f"{'more' if gap > 0 else 'less'}."
    ]
