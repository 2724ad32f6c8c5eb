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

# The title of each kind of reading.
QUANTITIES = {"head": "Pressure and head", "flow": "Flow"}
# The title of each kind of fitted quantity, with a place for its ID.
_UNKNOWNS = {
    "demand": "Demands of {}",
    "source": "Head of {}",
    "setting": "Setting of {}",
    "valve": "Valve {}",
    "leak": "Leak at {}",
    "offset": "Offset of {}",
    "roughness": "Roughness of {}",
}
# A demand bias of this many per cent or more is shown only as "over +1000%".
_LARGEST_BIAS = 1000


def unless_empty(table: TextTable, *notes: str) -> list[Block]:
    """Include a table and its notes in a page only if the table has rows.

    Args:
        table: The table.
        *notes: The paragraphs that follow the table.

    Returns:
        The table and the notes as blocks, or an empty list.
    """
    return [table, *notes] if table.rows else []


def group_table(fit: NetworkFit) -> TextTable:
    """Tabulate the roughness of each group.

    Args:
        fit: The network's fit.

    Returns:
        A row for each group, with its present and calibrated roughness, the 95% interval, what is
        written into the model, and the bias that higher demands would cause. Columns that are empty
        throughout are omitted.
    """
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
                "" if bias is None else f"{bias:+z.0f}%" if bias < _LARGEST_BIAS else "over +1000%",
            ]
        )
    headers = ["Group", "Taken as", "Pipes", "Present", "Calibrated", "95% interval", "Written"]
    headers.append(f"If demand is {BIAS_CHANGE:+.0%}")
    used_columns = [j for j in range(len(headers)) if any(row[j] for row in rows)]
    right_aligned = tuple(index for index, j in enumerate(used_columns) if j not in (0, 1, 5))
    return TextTable(
        [headers[j] for j in used_columns],
        [[row[j] for j in used_columns] for row in rows],
        right_aligned,
    )


def _span(roughness: Iterable[float], si_unit: str) -> str:
    """Format the range of some roughness values, given in SI, or their one value if they agree."""
    (factor, unit), values = display_unit("", si_unit), list(roughness)
    ends = dict.fromkeys(rounded(factor * end) for end in (min(values), max(values)))
    return f"{' to '.join(ends)} {unit}".strip()


def change_table(fit: NetworkFit) -> TextTable:
    """Tabulate everything that is written into the model, the largest effect first.

    Args:
        fit: The network's fit.

    Returns:
        A row for each change, with the old and the new value and the RMS effect at the sensors.
    """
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
    """Tabulate the quantities other than roughness that were fitted.

    Args:
        fit: The network's fit.

    Returns:
        A row for each, with its value, its 95% interval and whether it is written into the model.
    """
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
    """Format the value of a fitted quantity other than roughness, in the display units.

    Args:
        kind: The kind of quantity, as in `Unknown`.
        value: A valve's K, a leak's flow (m³/s), a factor on demands, or else a head (m). None
            stands for a shut valve or for an open end of an interval.

    Returns:
        The value with its unit. A factor on demands is shown as a change in per cent.
    """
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
    """Format the 95% interval of a fitted quantity, or return "" if both ends are open."""
    if unknown.interval == (None, None):
        return ""
    low, high = (_amount(unknown.kind, end) for end in unknown.interval)
    return f"{low.removeprefix('K = ').split()[0]} to {high.removeprefix('K = ')}"


def suspect_label(suspect: Suspect) -> str:
    """Label a suspect on a map.

    Args:
        suspect: A candidate fault that the readings support.

    Returns:
        The suspect's ID and its estimated value, as in "V12: shut".
    """
    value = "shut" if suspect.is_shut else _amount(suspect.kind, suspect.value)
    return f"{suspect.id}: {value}"


def suspect_text(suspect: Suspect) -> str:
    """Name a suspect within a sentence.

    Args:
        suspect: A candidate fault that the readings support.

    Returns:
        The suspect's kind and label, as in "valve V12: shut".
    """
    title = _UNKNOWNS[suspect.kind].format(suspect_label(suspect))
    return title[0].lower() + title[1:]


def suspect_table(fit: NetworkFit) -> TextTable:
    """Tabulate the suspects.

    Args:
        fit: The network's fit.

    Returns:
        A row for each, with its value, the share of the misfit that it removes, the other faults
        that would explain the readings about as well, and whether the fit includes it. The share
        is shown as at most 99%, so that rounding never claims a perfect fit.
    """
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
    return TextTable(
        ["Suspect", "Estimate", "Misfit removed", "Rivals", "In the fit"], rows, (1, 2)
    )


def shows_as_written(fit: NetworkFit) -> bool:
    """Test whether the tables need a column for the written model.

    Args:
        fit: The network's fit.

    Returns:
        Whether any error of the written model, run on its own patterns and controls, differs from
        the error after calibration.
    """
    return any(score.as_written not in (None, score.after) for score in fit.validation.scores)


def _errors(score: Score, with_written: bool = False) -> list[str]:
    """Format a score's RMS errors: before, after, held out and, if asked, as written."""
    factor = unit_for(score.quantity)[0]
    errors = (score.before, score.after, score.held_out, *[score.as_written] * with_written)
    return ["" if error is None else f"{factor * error:.3f}" for error in errors]


def error_table(fit: NetworkFit) -> TextTable:
    """Tabulate the RMS errors of all the sensors together.

    Args:
        fit: The network's fit.

    Returns:
        A row for each kind of reading and each period, with the errors before and after calibration
        and the cross-validated error. The written model's error is added if it differs.
    """
    validation, with_written = fit.validation, shows_as_written(fit)
    rows = [
        [
            f"{QUANTITIES[score.quantity]}, {unit_for(score.quantity)[1]}"
            + (f", {score.period}" if validation.period == "later" else ""),
            f"{score.count:,}",
            *_errors(score, with_written),
        ]
        for score in validation.scores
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
    """Format the limit of an acceptance band.

    Args:
        band: The band.

    Returns:
        A head or a flow in the display units, or a percentage of the flow.
    """
    if band.dimension == "ratio":
        return f"{100 * band.limit:.3g}% of the flow"
    return amount("head" if band.dimension == "length" else "flow", band.limit, ".3g")


def _share(share: float | None) -> str:
    """Format a share as a percentage, rounded down so that a band just missed does not look met."""
    return "" if share is None else f"{math.floor(1000 * share + 1e-6) / 10:.1f}%"


def band_table(fit: NetworkFit) -> TextTable:
    """Tabulate the acceptance bands, on the later readings if there are any.

    Args:
        fit: The network's fit.

    Returns:
        A row for each band, with the share of readings that must lie within it, the shares that do,
        and whether it is met.
    """
    validation, with_written, rows = fit.validation, shows_as_written(fit), []
    for band in validation.judged_bands:
        shares = band.before, band.after, band.held_out, *[band.as_written] * with_written
        state = "met" if band.met else "NOT met"
        if with_written and band.met != band.met_as_written:
            state += ", but not as written" if band.met else ", except as written"
        rows.append([band_limit(band), f"{100 * band.required:.4g}%", *map(_share, shares), state])
    headers = [f"{validation.period.capitalize()} readings within", "Needed", "Before", "After"]
    headers += ["Held out", *["As written"] * with_written, "Band"]
    return TextTable(headers, rows, tuple(range(1, len(headers) - 1)))


def sensor_table(fit: NetworkFit) -> TextTable:
    """Tabulate each sensor's errors, on its later readings if it has any.

    Args:
        fit: The network's fit.

    Returns:
        A row for each sensor and kind of reading, with its RMS errors and its mean error after
        calibration.
    """
    validation = fit.validation
    scores = {(s.sensor, s.id, s.quantity): s for s in validation.sensors if s.period == "fitted"}
    scores |= {(s.sensor, s.id, s.quantity): s for s in validation.sensors if s.period == "later"}
    rows = []
    for score in scores.values():
        factor, unit = unit_for(score.quantity)
        count = f"{score.count:,}" + (f" {score.period}" if validation.period == "later" else "")
        bias = f"{factor * (score.bias or 0):+z.3f}"
        rows.append([sensor_label(score.sensor, score.id), unit, count, *_errors(score), bias])
    headers = ["Sensor", "Unit", "Readings", "RMS before", "After", "Held out", "Mean after"]
    return TextTable(headers, rows, (2, 3, 4, 5, 6))


def sensor_label(name: str, element: str) -> str:
    """Label a sensor.

    Args:
        name: The logger's name.
        element: The ID of the node or the link that it reads.

    Returns:
        The name, followed by the ID in brackets unless the name contains it.
    """
    return name if element in name else f"{name} ({element})"


def pipe_table(fit: NetworkFit, max_rows: int = 25) -> TextTable:
    """Tabulate the pipes that influence the readings most, after a fit by pipe.

    Args:
        fit: The network's fit.
        max_rows: The greatest number of pipes to list.

    Returns:
        A row for each pipe whose influence is at least one standard error, the greatest first.
        "Variance removed" is the share of the variance of its departure that the readings
        remove.
    """
    factor, unit = display_unit("", next(iter(fit.parameters.values())).unit)
    pipes = fit.pipes().query("influence >= 1").nlargest(max_rows, "influence")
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
    headers = ["Pipe", "Group", "Present", "Calibrated", "Influence", "Variance removed"]
    return TextTable(headers, rows, (2, 3, 4, 5))


def logger_table(log: LogSummary) -> TextTable:
    """Tabulate the loggers.

    Args:
        log: The summary of the network's logs.

    Returns:
        A row for each logger, with what it reads, whether it drives the model or is compared with
        it, and the numbers of readings that were logged and used.
    """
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


def stretch_table(log: LogSummary, max_rows: int = 200) -> TextTable:
    """Tabulate the stretches of the logs that are missing or left out.

    Stretches in which a link was logged as off are not listed.

    Args:
        log: The summary of the network's logs.
        max_rows: The greatest number of stretches to list. The longest are chosen, and a last row
            counts the rest.

    Returns:
        A row for each stretch in order of time, with its times and its reason.
    """
    stretches = [stretch for stretch in log.stretches if stretch.reason != "off"]
    longest = set(sorted(stretches, key=lambda s: s.begins - s.ends)[:max_rows])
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
    if len(stretches) > max_rows:
        rows.append([f"and {len(stretches) - max_rows:,} shorter", "", "", "", "see the fit file"])
    return TextTable(["Logger", "From", "To", "Readings", "Why"], rows, (3,))


def map_table(sensors: Sequence[Sensor]) -> TextTable:
    """Tabulate how the loggers are matched to the model, for the user to check.

    Args:
        sensors: The entries of the sensor map.

    Returns:
        A row for each logger, with its ID in the model, its kind, its unit, whether it drives the
        model, and any note.
    """
    rows = [
        [
            sensor.name,
            sensor.id or "not used",
            sensor.kind,
            sensor.unit,
            ("yes" if sensor.drives else "no") if sensor.id else "",
            sensor.note,
        ]
        for sensor in sensors
    ]
    return TextTable(["Logger", "ID", "Kind", "Unit", "Drives", "Note"], rows, ())
