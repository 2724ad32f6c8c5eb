"""Fits in words and rounded numbers, for the terminal and the pages alike."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calib.laws import get_law
from calib.predict import Fit, FitWarning
from calib.predict.display import HEADERS, brief, parameter_rows, rounded
from calib.predict.estimate import gravity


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


def symbol(law: str, name: str) -> str:
    known = {p.name: p.symbol for p in get_law(law).parameters}
    return known.get(name, name.replace("_", " "))


def parameter_table(fit: Fit) -> TextTable:
    return TextTable(HEADERS, parameter_rows(fit.parameters), (1, 2))


def summary(fit: Fit) -> str:
    uncertainty, rows = fit.to_dict()["uncertainty"], fit.data["rows_used"]
    how = f"; {uncertainty['method']} intervals"
    how += f", by {uncertainty['series']} series" if uncertainty["series"] else ""
    return (
        f"Law {fit.law}, fitted to {rows:,} row{'s' * (rows > 1)} of "
        f"{fit.data['name']} ({fit.data['kind']} data). RMS error {fit.metrics['rms_percent']:.2f}%"
        f"{how if fit.has_intervals else ''}."
    )


def by_gravity(warnings: Iterable[FitWarning], of_network: bool = False) -> list[FitWarning]:
    return sorted(warnings, key=lambda warning: -gravity(warning.code, of_network))


def warning_label(warning: FitWarning, of_network: bool = False) -> str:
    """One that leaves the verdict good is only a note."""
    return f"{'Warning' if gravity(warning.code, of_network) else 'Note'} ({warning.code}):"


def warning_lines(warnings: Iterable[FitWarning], of_network: bool = False) -> list[str]:
    return [f"{warning_label(w, of_network)} {w.message}" for w in by_gravity(warnings, of_network)]


def convergence(fit: Fit) -> list[str]:
    record = fit.to_dict()["uncertainty"]["convergence"]
    if not record:
        return []
    return [
        f"The sampler {'converged' if record['converged'] else 'did not converge'}: "
        f"{record['steps']:,} steps of {record['walkers']} walkers, autocorrelation time "
        f"{record['autocorrelation_time']:.0f}, about {record['effective_draws']:,.0f} "
        "independent draws."
    ]


def flow_text(flow: float) -> str:
    return f"{rounded(3600 * flow)} m³/h"


def advice(fit: Fit) -> list[str]:
    step = fit.to_dict()["next_measurement"]
    if not step:
        return []
    where = f"Re {brief(step['reynolds'], 2)}"
    where = f"{flow_text(step['flow'])} ({where})" if step["flow"] else where
    if step["narrowing_percent"] is None:
        return [f"The next reading that would tell most about {step['parameter']} is at {where}."]
    if step["narrowing_percent"] < 0.5:
        return [f"One more reading would hardly narrow the interval of {step['parameter']}."]
    is_low = step["reynolds"] < fit.to_dict()["range"]["reynolds"][0] and fit.errors.get("zeros")
    why = " A low flow, like a reading at rest, shows the gauges' zero." if is_low else ""
    return [
        f"The best next reading is at {where}: it would narrow the interval of "
        f"{step['parameter']} by about {step['narrowing_percent']:.0f}%.{why}"
    ]


def practice(fit: Fit) -> tuple[TextTable, list[str]] | None:
    """The equivalent coefficients at the measured flows, and the nearest published condition."""
    found = fit.to_dict()["practice"]
    if not found:
        return None

    def with_interval(row: Mapping[str, Any], key: str, form: str) -> str:
        if key not in row:
            return ""
        ends = row.get(f"{key}_interval")
        return f"{row[key]:{form}}" + (f" ({ends[0]:{form}} to {ends[1]:{form}})" if ends else "")

    rows = [
        [
            flow_text(row["flow"]) if "flow" in row else "",
            brief(row["reynolds"]),
            f"{row['friction_factor']:.4f}",
            row["regime"],
            with_interval(row, "hazen_williams_c", ".1f"),
            with_interval(row, "manning_n", ".5f"),
        ]
        for row in found["flows"]
    ]
    table = TextTable(
        ["Flow", "Re", "λ", "Regime", "Hazen-Williams C", "Manning n"], rows, (0, 1, 2)
    )
    if not (near := found["nearest_published"]):
        return table, []
    gap = near["difference_percent"]
    return table, [
        f"Nearest published condition: {near['name']}. This pipe loses {abs(gap):.1f}% "
        f"{'more' if gap > 0 else 'less'}."
    ]
