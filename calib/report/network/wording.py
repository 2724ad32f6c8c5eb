"""The text that describes a network's calibration, and the page of a plan of hydrant tests."""

from calib._words import some
from calib.data.columns.times import DAY
from calib.data.measurements import name_rows
from calib.network import NetworkFit, Plan
from calib.network.calibration.demands import BIAS_CHANGE
from calib.network.plan_result import field_number, in_field_units, time_of_day
from calib.network.readings.logs.screening import REASONS, LogSummary
from calib.network.validation import NOUNS, Score, Validation, has_only_tests
from calib.predict.display import (
    amount,
    decimals,
    display_unit,
    interval_text,
    unit_for,
    value_text,
)
from calib.report.fit.wording import TextTable
from calib.report.network import tables
from calib.report.opening import Opening
from calib.report.page import Page, Section, listed

# These reasons for a lost stretch of a log have no warning, so the text states them.
_PLAIN_REASONS = ("gap", "not_number", "flagged", "clock", "early", "off")
# At most this many lines describe the rows that were left out.
_MOST_LINES = 25
# The opening states the roughness of at most this many groups.
_MOST_VALUES = 6
# A sensor is singled out only if its RMS error exceeds this multiple of the overall RMS error.
_WORST_ERROR_RATIO = 1.5
# A sensor's error is called steady if its mean exceeds this share of its RMS.
_STEADY_BIAS_SHARE = 0.9


def opening(fit: NetworkFit) -> Opening:
    """Build the opening of a network's result.

    Args:
        fit: The network's fit.

    Returns:
        An opening that says first whether the model meets its acceptance bands, and second which
        roughness values are determined. The errors and the suspects follow.
    """
    suspects, readings = "; ".join(map(tables.suspect_text, fit.suspects)), fit.readings()
    lines = [acceptance(fit), determination(fit), *improvement(fit)]
    lines.append(f"Suspects: {suspects or 'none'}.")
    next_step = "".join(next_gauge_lines(fit)[:1])
    is_of_tests = has_only_tests(readings)
    if fit.validation.period == "fitted" and readings["time"].max() > DAY and not is_of_tests:
        next_step = 'Test the model on readings that it has not seen, with --validate-from "24 h".'
    return Opening.of(lines, fit.verdict, fit.warnings, next_step, True, is_of_tests)


def acceptance(fit: NetworkFit) -> str:
    """Say whether the written model meets the acceptance bands.

    Args:
        fit: The network's fit.

    Returns:
        A statement that starts with "Accepted", "Not accepted" or "Not judged". If the model meets
        the bands only under the conditions of the fit, the statement names them.
    """
    validation = fit.validation
    if not (bands := validation.judged_bands):
        return "Not judged: no acceptance band applies to these readings. Set one with --bands."

    def meets(count: int) -> str:
        if len(bands) == 1:
            return "meets its band" if count else "misses its band"
        share = "all" if count == len(bands) else f"{count} of the" if count else "none of the"
        return f"meets {share} {len(bands)} acceptance bands"

    met_after, met_as_written = (
        sum(band.met for band in bands),
        sum(band.met_as_written for band in bands),
    )
    # An older fit file has no scores for the written model.
    if any(band.as_written is None for band in bands):
        return (
            f"{'Accepted' if validation.meets_bands else 'Not accepted'}: "
            f"the model {meets(met_after)}."
        )
    if validation.meets_bands_as_written or not validation.meets_bands:
        word = "Accepted" if validation.meets_bands_as_written else "Not accepted"
        return f"{word}: the written model {meets(met_as_written)}."
    return (
        f"Not accepted as written: on its own the model {meets(met_as_written)}. It meets them all "
        f"{_conditions(fit) or 'with the settings of the fit'}."
    )


def determination(fit: NetworkFit) -> str:
    """Say which groups' roughness the readings determine.

    Args:
        fit: The network's fit.

    Returns:
        A statement with the first few values and their 95% intervals, and the names of the
        undetermined groups.
    """
    determined = {name: e for name, e in fit.parameters.items() if e.status == "fitted"}
    values = [
        f"{name} {value_text('', e)} ({interval_text('', e)})" for name, e in determined.items()
    ]
    more = f"; and {len(determined) - _MOST_VALUES} more" if len(determined) > _MOST_VALUES else ""
    subject = {"k_e": "roughness k_e", "c": "Hazen-Williams C", "n": "Manning's n"}[
        fit._record.parameter
    ]
    if not determined:
        return f"Determined: no group's {subject}."
    undetermined = some([name for name in fit.parameters if name not in determined])
    return (
        f"Determined, as {subject} with 95% intervals: {'; '.join(values[:_MOST_VALUES])}{more}."
        + (f" Not determined: {undetermined}." if undetermined else "")
    )


def _is_driven(fit: NetworkFit) -> bool:
    """Return whether any logger's readings were imposed on the model as a boundary."""
    return bool(fit.log and any(logger.drives and logger.used for logger in fit.log.loggers))


def _conditions(fit: NetworkFit) -> str:
    """Return a phrase for the fit's boundaries and offsets, which the written model lacks."""
    parts = ["the logged boundaries imposed"] * _is_driven(fit)
    parts += ["the loggers' offsets taken off"] * any(u.kind == "offset" for u in fit.unknowns)
    return f"with {' and '.join(parts)}" if parts else ""


def network_sections(fit: NetworkFit) -> list[Section]:
    """Build the sections that follow the opening in the terminal, the report and the app.

    Args:
        fit: The network's fit.

    Returns:
        The sections without their figures. One is empty, and only reserves a place for figures.
    """
    result = [
        tables.group_table(fit),
        demand_text(fit),
        *tables.unless_empty(tables.suspect_table(fit)),
    ]
    changes = [
        *tables.unless_empty(tables.unknown_table(fit)),
        *tables.unless_empty(tables.change_table(fit), EFFECT),
    ]
    validation = [
        tables.error_table(fit),
        error_notes(fit),
        *tables.unless_empty(tables.band_table(fit)),
    ]
    return [
        Section("result", "What was found", result),
        Section("validation", "Did it work?", validation),
        Section("changes", "What else was fitted, and what is written", changes, folded=True),
        Section(
            "map", "Where", [*listed(next_gauge_lines(fit)), *per_pipe_lines(fit)], folded=True
        ),
        Section("agreement", "Each sensor", [], folded=True),
        Section("data", "How the data were read", listed(reading_lines(fit))),
    ]


def summary(fit: NetworkFit) -> str:
    """Say in a paragraph what was calibrated.

    Args:
        fit: The network's fit.

    Returns:
        The model's name, and the numbers of groups, readings and sensors. It also counts any
        readings kept for validation and any pipes that are in no group.
    """
    model, data = fit._record.model, fit._record.data
    entries = fit._record.parameters.values()
    determined = sum(entry.status == "fitted" for entry in entries)
    ungrouped = model.pipes - sum(len(entry.pipes) for entry in entries)
    later = sum(score.count for score in fit.validation.scores if score.period == "later")
    return (
        f"{model.name} ({model.formula}, {model.flow_unit}): {determined} of {len(entries)} "
        f"groups determined by {data.rows_used:,} readings from {data.sensors} sensors "
        f"({data.kind} data)."
        + (f" {later:,} later readings were kept out of the fit." if later else "")
        + (f" Pipes in no group, and unchanged: {ungrouped:,}." if ungrouped else "")
    )


def improvement(fit: NetworkFit) -> list[str]:
    """Say how calibration changed the RMS error of the pressures, or else of the flows.

    Args:
        fit: The network's fit.

    Returns:
        A statement of the errors before and after, or an empty list if there is no score. A second
        item may note a leak that is not written into the model, or else name the worst sensors if
        the bands are not met. That item may be an empty string.
    """
    validation = fit.validation
    if (
        score := validation.score("head") or validation.score("flow")
    ) is None or score.after is None:
        return []
    noun, (factor, unit) = NOUNS[score.quantity], unit_for(score.quantity)
    period = (
        "the later readings" if validation.period == "later" else "the readings that were fitted"
    )
    form = decimals(score.quantity, 2)
    before = "" if score.before is None else f"from {factor * score.before:{form}} {unit} "
    text = f"On {period}, the RMS {noun} error went {before}to {factor * score.after:{form}} {unit}"
    sentences = [f"{text} {conditions}." if (conditions := _conditions(fit)) else f"{text}."]
    if conditions and score.as_written is not None:
        written_error = f"{factor * score.as_written:{form}} {unit}"
        sentences[0] += f" On its own patterns and controls, the written model has {written_error}."
    elif score.as_written is not None:
        sentences[0] = f"{text}, as EPANET runs the written model."
    if any(unknown.kind == "leak" and not unknown.changed for unknown in fit.unknowns):
        sentences.append("That is without the leak. To write it into the model, use --free leaks.")
    elif not validation.meets_bands:
        sentences.append(_worst_sensors(validation, score, has_only_tests(fit.readings())))
    return sentences


def _worst_sensors(validation: Validation, total: Score, is_of_tests: bool) -> str:
    """Name up to three sensors whose errors stand out, and say what to check.

    Args:
        validation: The fit's scores.
        total: The score of all the sensors together, which sets the quantity and the period.
        is_of_tests: Whether the readings are all hydrant tests, which have no loggers to check.

    Returns:
        A sentence with those sensors' share of the squared error, or "" if none stands out.
    """
    scores = [
        s for s in validation.sensors if (s.quantity, s.period) == (total.quantity, total.period)
    ]
    scores.sort(key=lambda score: -(score.after or 0))
    worst = [
        s
        for s in scores[: min(3, len(scores) // 3)]
        if (s.after or 0) > _WORST_ERROR_RATIO * (total.after or 0)
    ]
    if not worst or not total.after:
        return ""
    share = sum(s.count * (s.after or 0) ** 2 for s in worst) / (total.count * total.after**2)
    factor, unit = unit_for(total.quantity)
    named = [
        f"{s.sensor} (a steady {factor * s.bias:+{decimals(s.quantity, 2)}} {unit})"
        if s.bias and not is_of_tests and abs(s.bias) > _STEADY_BIAS_SHARE * (s.after or 0)
        else f"{s.sensor} ({factor * (s.after or 0):{decimals(s.quantity, 2)}} {unit})"
        for s in worst
    ]
    loggers = "that logger" if len(worst) == 1 else "those loggers"
    advice = f"the ID, the height and the clock of {loggers}"
    advice = "the IDs and the flows of the tests that were read there" if is_of_tests else advice
    return f"Of the squared error, {share:.0%} is at {', '.join(named)}: check {advice}."


EFFECT = "Effect: how far the model would move at the sensors, as an RMS, without that one change."


def error_notes(fit: NetworkFit) -> str:
    """Explain the columns of the table of errors.

    Args:
        fit: The network's fit.

    Returns:
        A paragraph on what the columns mean, and on any boundaries and offsets that they include
        but the written model lacks.
    """
    notes = ["Held out: each sensor as the other sensors predict it, to first order."]
    if tables.shows_as_written(fit):
        notes.append("As written: the calibrated model's file, on its own patterns and controls.")
    if _is_driven(fit):
        notes.append("The other columns have the logged boundaries, which that file lacks.")
    if fit.has_replay:
        notes.append("The replay model has them, and After is its error in EPANET.")
    if any(unknown.kind == "offset" for unknown in fit.unknowns):
        notes.append("After includes the loggers' offsets, which are not written into the model.")
    return " ".join(notes)


def reading_lines(fit: NetworkFit) -> list[str]:
    """Describe how a network's readings were read.

    Args:
        fit: The network's fit.

    Returns:
        Lines with the notes made in reading the files, the logs that drive the model, the rows that
        were left out, and the lost stretches of the logs.
    """
    data = fit._record.data
    lines_by_reason: dict[tuple[str, str], set[int]] = {}
    for row in data.left_out:
        lines_by_reason.setdefault((row["file"], row["reason"]), set()).add(row["line"])
    left_out = [
        f"Left out of {file}, "
        f"{name_rows(sorted(line_numbers)).replace('data row', 'line')}: {reason}."
        for (file, reason), line_numbers in list(lines_by_reason.items())[:_MOST_LINES]
    ]
    log = fit.log or LogSummary()
    return [*data.notes, *_driving(log), *left_out, *_stretch_lines(log)]


def _driving(log: LogSummary) -> list[str]:
    """Return a line that names the boundaries that the logs impose, if there are any."""
    ids_by_kind: dict[str, list[str]] = {}
    for logger in log.loggers:
        if logger.drives and logger.used:
            ids_by_kind.setdefault(logger.drives, []).append(logger.id)
    parts = [f"the {kind} of {some(ids, 4)}" for kind, ids in ids_by_kind.items()]
    return [f"The logs drive the model: {'; '.join(parts)}."] if parts else []


def _stretch_lines(log: LogSummary) -> list[str]:
    """Return a line for each of `_PLAIN_REASONS` that occurs. A table lists the stretches."""
    descriptions = ((reason, log.describe(reason)) for reason in _PLAIN_REASONS)
    return [
        f"Gaps: {text}." if reason == "gap" else f"Left out, {REASONS[reason]}: {text}."
        for reason, text in descriptions
        if text
    ]


def demand_text(fit: NetworkFit) -> str:
    """Explain how the fit treated errors in the demands and in the gauges' heights.

    Fit files before the third format do not record the sizes of those errors.

    Args:
        fit: The network's fit.

    Returns:
        A paragraph on the errors that the intervals include. Unless the demands were fitted, it
        also says what the readings show about them.
    """
    diagnostics = fit._record.diagnostics
    height = amount("head", diagnostics.gauge_offset or 0, decimals("head", 2))
    allowed = {
        "demands that are off by {:.0%} by district and again by junction": (
            diagnostics.demand_error
        ),
        f"gauges' heights that are off by {height}": diagnostics.gauge_offset,
    }
    parts = [words.format(size) for words, size in allowed.items() if size]
    text = f"The intervals allow for {', and for '.join(parts)}." if parts else ""
    if any(unknown.kind == "demand" for unknown in fit.unknowns):
        return f"The demands were fitted too. {text}".strip()
    if not diagnostics.demand_error:
        text = f"{text} The model's demands are taken as true.".strip()
    if any(e.demand_bias_percent is not None for e in fit._record.parameters.values()):
        higher = f"{BIAS_CHANGE:.0%} higher"
        text += f" The demand column is each group's bias if the real ones are {higher}."
    if diagnostics.demand_change is None or diagnostics.demand_stderr is None:
        # A hydrant test depends mostly on its own flow, and little on the demands.
        if has_only_tests(fit.readings()):
            return text.strip()
        return f"{text} These readings cannot tell demand from roughness: meter the inflow."
    return (
        f"{text} The readings put all demands at {diagnostics.demand_change:+z.1%} ± "
        f"{diagnostics.demand_stderr:.1%} of the model's."
    )


def per_pipe_lines(fit: NetworkFit) -> list[str]:
    """Describe how far single pipes were allowed to depart from their groups.

    Args:
        fit: The network's fit.

    Returns:
        One paragraph, with the cross-validated standard deviation of the departures and the pipes
        that influence the readings most. The list is empty unless the fit was by pipe.
    """
    if (per_pipe := fit.per_pipe) is None:
        return []
    if per_pipe.factor == 1:
        return [
            "Letting each pipe depart from its group did not help at held-out sensors, so the "
            "pipes move only with their groups."
        ]
    pipes = per_pipe.mattering
    return [
        f"Each pipe may depart from its group by a factor of {per_pipe.factor:.3g} (one standard "
        "deviation), as chosen by cross-validation. "
        + (
            f"The readings matter for {len(pipes):,} of the {len(per_pipe.influence):,} pipes, "
            f"most for {', '.join(pipes[:5])}; the others follow their groups."
            if pipes
            else "The readings would not notice any one pipe alone."
        )
    ]


def next_gauge_lines(fit: NetworkFit) -> list[str]:
    """Advise where to put further gauges.

    Args:
        fit: The network's fit.

    Returns:
        A sentence for each proposed gauge in order, with the interval that it would narrow.
    """
    return [
        f"{'Then' if index else 'One more gauge would tell most'} at node {gauge.node}: it would "
        f'narrow the interval of "{gauge.group}" by {gauge.narrowing_percent:.0f}%.'
        for index, gauge in enumerate(fit._record.next_sensors)
    ]


def plan_page(plan: Plan) -> Page:
    """Build the page of a plan of hydrant tests, in the units that a field crew uses.

    Args:
        plan: The planned hydrant tests.

    Returns:
        A page with the tests, a caution about low pressures, and each group's expected interval.
    """
    with in_field_units(plan._layout):
        return _plan_page(plan)


def _plan_page(plan: Plan) -> Page:
    """Build the page of a plan of hydrant tests, in the display units that are in force."""
    layout, determined = plan._layout, sum(group.determined for group in plan.groups.values())
    flow, pressure = unit_for("flow")[1], unit_for("head")[1]
    tests = [
        [
            str(number),
            test.flow_hydrant,
            field_number("flow", test.flow),
            test.residual_hydrant,
            *(field_number("head", metres) for metres in (test.static, test.drop)),
            test.watch,
        ]
        for number, test in enumerate(plan.tests, 1)
    ]
    headers = ["Test", "Flow hydrant", f"Flow, {flow}", "Residual hydrant"]
    headers += [f"Static, {pressure}", f"Drop, {pressure}", "Watch"]
    scale, unit = display_unit("", layout.formula.unit)

    def span(value: float, factor: float) -> str:
        low, high = (float(f"{scale * end:.3g}") for end in (value / factor, value * factor))
        return f"{low:g} to {high:g} {unit}".strip()

    groups = [
        [
            name,
            span(group.present, group.factor_now),
            span(group.present, group.factor),
            "yes" if group.determined else "no",
        ]
        for name, group in plan.groups.items()
    ]
    when = f" at {time_of_day(plan)}" if layout.varies_in_time else ""
    caution = (
        f"The flows leave customers {amount('head', plan.min_pressure, '.3g')}{when} even "
        "if the pipes are a good deal rougher than the model's. The real network may be worse "
        'still: put a gauge at the junction under "Watch", and open the hydrant slowly.'
    )
    table = TextTable(["Group", "95% interval now", "After the tests", "Determined"], groups, ())
    note = "The intervals are drawn about the present values. The tests will move them."
    return Page(
        f"Hydrant tests for {layout.name}",
        f"{len(tests)} tests would determine {determined} of the {len(groups)} groups.",
        [
            Section("tests", "The tests", [TextTable(headers, tests, (0, 2, 4, 5)), caution]),
            Section("promise", "What they would show", [table, note]),
        ],
    )
