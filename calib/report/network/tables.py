"""A network's calibration as tables, for the terminal, the report and the app."""

import math
from collections.abc import Iterable, Sequence

from calib._words import some
from calib.network import NetworkFit
from calib.network.calibration.demands import BIAS_CHANGE
from calib.network.readings.logs.screening import REASONS, LogSummary
from calib.network.readings.sensors import Sensor
from calib.network.records import Suspect, Unknown
from calib.network.validation import BandScore, Score
from calib.predict.display import (
    amount,
    decimals,
    display_unit,
    interval_text,
    rounded,
    unit_for,
    value_text,
)
from calib.report.fit.wording import TextTable
from calib.report.page import Block

QUANTITIES = {"head": "Pressure and head", "flow": "Flow"}
_UNKNOWNS = {
    "demand": "Demands of {}",
    "source": "Head of {}",
    "setting": "Setting of {}",
    "valve": "Valve {}",
    "leak": "Leak at {}",
    "offset": "Offset of {}",
    "roughness": "Roughness of {}",
}


def unless_empty(table: TextTable, *notes: str) -> list[Block]:
    return [table, *notes] if table.rows else []


def group_table(fit: NetworkFit) -> TextTable:
    rows, entries = [], fit._record.parameters
    for name, estimate in fit.parameters.items():
        entry = entries[name]
        bias = entry.demand_bias_percent
        written = _span(entry.pipes.values(), entry.unit)
        rows.append(
            [
                name,
                entry.material or "",
                f"{len(entry.pipes):,}",
                _span([entry.present], entry.unit),
                value_text("", estimate),
                interval_text("", estimate),
                written if entry.changed else "as it was",
                "" if bias is None else f"{bias:+z.0f}%" if bias < 1000 else "over +1000%",
            ]
        )
    headers = ["Group", "Taken as", "Pipes", "Present", "Calibrated", "95% interval", "Written"]
    headers.append(f"If demand is {BIAS_CHANGE:+.0%}")
    shown = [j for j in range(len(headers)) if any(row[j] for row in rows)]
    right = tuple(place for place, j in enumerate(shown) if j not in (0, 1, 5))
    return TextTable([headers[j] for j in shown], [[row[j] for j in shown] for row in rows], right)


def _span(roughness: Iterable[float], si_unit: str) -> str:
    """The least and the greatest, or the one value."""
    (factor, unit), values = display_unit("", si_unit), list(roughness)
    ends = dict.fromkeys(rounded(factor * end) for end in (min(values), max(values)))
    return f"{' to '.join(ends)} {unit}".strip()


def change_table(fit: NetworkFit) -> TextTable:
    """Everything that is written into the model, the largest effect first."""
    factor, unit = unit_for("head" if "head" in fit.metrics else "flow")
    rows = []
    for change in fit.changes:
        if change.kind == "roughness":
            entry = fit._record.parameters[change.id]
            before = [fit._record.present[pipe] for pipe in entry.pipes]
            old, new = (_span(each, entry.unit) for each in (before, entry.pipes.values()))
        else:
            old = _amount("valve", change.present) if change.kind == "valve" else ""
            new = _amount(change.kind, change.value)
        rows.append(
            [
                _UNKNOWNS[change.kind].format(change.id),
                old,
                new,
                format(factor * change.effect, decimals("head", 2)),
            ]
        )
    return TextTable(["Change to the model", "From", "To", f"Effect, {unit}"], rows, (1, 2, 3))


def unknown_table(fit: NetworkFit) -> TextTable:
    """What was fitted besides roughness."""
    rows = [
        [
            _UNKNOWNS[unknown.kind].format(unknown.id),
            "shut" if unknown.is_shut else _amount(unknown.kind, unknown.value),
            "" if unknown.is_shut else _interval(unknown),
            "yes" if unknown.changed else "no",
        ]
        for unknown in fit.unknowns
    ]
    return TextTable(["Also fitted", "Value", "95% interval", "Written to the model"], rows, (1,))


def _amount(kind: str, value: float | None) -> str:
    if value is None:
        return "shut" if kind == "valve" else "unbounded"
    if kind == "valve":
        return f"K = {float(f'{value:.3g}'):,.10g}"
    if kind == "leak":
        return amount("flow", value, ".3g")
    return (
        f"{value - 1:+z.1%}"
        if kind == "demand"
        else amount("head", value, "+z" + decimals("head", 2))
    )


def _interval(unknown: Unknown) -> str:
    if unknown.interval == (None, None):
        return ""
    low, high = (_amount(unknown.kind, end) for end in unknown.interval)
    return f"{low.removeprefix('K = ').split()[0]} to {high.removeprefix('K = ')}"


def suspect_label(suspect: Suspect) -> str:
    value = "shut" if suspect.is_shut else _amount(suspect.kind, suspect.value)
    return f"{suspect.id}: {value}"


def suspect_text(suspect: Suspect) -> str:
    named = _UNKNOWNS[suspect.kind].format(suspect_label(suspect))
    return named[0].lower() + named[1:]


def suspect_table(fit: NetworkFit) -> TextTable:
    rows = [
        [
            _UNKNOWNS[suspect.kind].format(suspect.id),
            "shut" if suspect.is_shut else _amount(suspect.kind, suspect.value),
            f"{min(suspect.gain, 0.99):.0%}",
            some(suspect.rivals, 8) or "none",
            "yes" if suspect.applied else "no",
        ]
        for suspect in fit.suspects
    ]
    return TextTable(["Suspect", "Seems", "Misfit removed", "Rivals", "In the fit"], rows, (1, 2))


def shows_as_written(fit: NetworkFit) -> bool:
    """Whether the written model's own errors differ from the stated ones, and so need a column."""
    return any(score.as_written not in (None, score.after) for score in fit.validation.scores)


def _errors(score: Score, with_written: bool = False) -> list[str]:
    factor = unit_for(score.quantity)[0]
    errors = (score.before, score.after, score.held_out, *[score.as_written] * with_written)
    return ["" if error is None else f"{factor * error:.3f}" for error in errors]


def error_table(fit: NetworkFit) -> TextTable:
    found, with_written = fit.validation, shows_as_written(fit)
    rows = [
        [
            f"{QUANTITIES[score.quantity]}, {unit_for(score.quantity)[1]}"
            + (f", {score.period}" if found.period == "later" else ""),
            f"{score.count:,}",
            *_errors(score, with_written),
        ]
        for score in found.scores
    ]
    headers = [
        "RMS error",
        "Readings",
        "Before",
        "After",
        "Held out",
        *["As written"] * with_written,
    ]
    return TextTable(headers, rows, tuple(range(1, len(headers))))


def band_limit(band: BandScore) -> str:
    if band.dimension == "ratio":
        return f"{100 * band.limit:.3g}% of the flow"
    return amount("head" if band.dimension == "length" else "flow", band.limit, ".3g")


def _share(share: float | None) -> str:
    """Rounded down, so that a band which is just missed does not look met."""
    return "" if share is None else f"{math.floor(1000 * share + 1e-6) / 10:.1f}%"


def band_table(fit: NetworkFit) -> TextTable:
    """The shares within each acceptance band, of the later readings if there are any."""
    found, with_written, rows = fit.validation, shows_as_written(fit), []
    for band in found.judged_bands:
        shares = band.before, band.after, band.held_out, *[band.as_written] * with_written
        state = "met" if band.met else "NOT met"
        if with_written and band.met != band.met_as_written:
            state += ", but not as written" if band.met else ", except as written"
        rows.append([band_limit(band), f"{100 * band.required:.4g}%", *map(_share, shares), state])
    headers = [f"{found.period.capitalize()} readings within", "Needed", "Before", "After"]
    headers += ["Held out", *["As written"] * with_written, "Band"]
    return TextTable(headers, rows, tuple(range(1, len(headers) - 1)))


def sensor_table(fit: NetworkFit) -> TextTable:
    """Each sensor's errors, on its later readings if it has any."""
    found = fit.validation
    scores = {(s.sensor, s.id, s.quantity): s for s in found.sensors if s.period == "fitted"}
    scores |= {(s.sensor, s.id, s.quantity): s for s in found.sensors if s.period == "later"}
    rows = []
    for score in scores.values():
        factor, unit = unit_for(score.quantity)
        count = f"{score.count:,}" + (f" {score.period}" if found.period == "later" else "")
        bias = f"{factor * (score.bias or 0):+z.3f}"
        rows.append([sensor_label(score.sensor, score.id), unit, count, *_errors(score), bias])
    headers = ["Sensor", "Unit", "Readings", "RMS before", "After", "Held out", "Mean after"]
    return TextTable(headers, rows, (2, 3, 4, 5, 6))


def sensor_label(name: str, element: str) -> str:
    return name if element in name else f"{name} ({element})"


def pipe_table(fit: NetworkFit, most: int = 25) -> TextTable:
    """After a fit by pipe, those for which the readings matter most."""
    factor, unit = display_unit("", next(iter(fit.parameters.values())).unit)
    pipes = fit.pipes().query("influence >= 1").nlargest(most, "influence")
    rows = [
        [
            pipe["pipe"],
            pipe["group"],
            *(f"{rounded(factor * pipe[key])} {unit}".strip() for key in ("present", "value")),
            f"{pipe['influence']:.1f}",
            f"{pipe['informed']:.0%}",
        ]
        for pipe in pipes.to_dict("records")
    ]
    headers = ["Pipe", "Group", "Present", "Calibrated", "Influence", "Settled"]
    return TextTable(headers, rows, (2, 3, 4, 5))


def logger_table(log: LogSummary) -> TextTable:
    rows = [
        [
            logger.name,
            logger.id,
            f"{logger.kind}, {logger.unit}".strip(", "),
            f"drives the {logger.drives}" if logger.drives else "compared",
            f"{logger.logged:,}",
            f"{logger.used:,}",
        ]
        for logger in log.loggers
    ]
    return TextTable(["Logger", "ID", "Reads", "Use", "Logged", "Used"], rows, (4, 5))


def stretch_table(log: LogSummary, most: int = 200) -> TextTable:
    """The longest stretches that are missing or left out, in order of time."""
    stretches = [stretch for stretch in log.stretches if stretch.reason != "off"]
    longest = set(sorted(stretches, key=lambda s: s.begins - s.ends)[:most])
    rows = [
        [
            s.name,
            log.when(s.begins),
            log.when(s.ends),
            f"{s.count:,}" if s.count else "",
            REASONS[s.reason],
        ]
        for s in stretches
        if s in longest
    ]
    if len(stretches) > most:
        rows.append([f"and {len(stretches) - most:,} shorter", "", "", "", "see the fit file"])
    return TextTable(["Logger", "From", "To", "Readings", "Why"], rows, (3,))


def map_table(sensors: Sequence[Sensor]) -> TextTable:
    """A sensors' map, to be checked."""
    rows = [
        [
            s.name,
            s.id or "not used",
            s.kind,
            s.unit,
            ("yes" if s.drives else "no") if s.id else "",
            s.note,
        ]
        for s in sensors
    ]
    return TextTable(["Logger", "ID", "Kind", "Unit", "Drives", "Note"], rows, ())
