"""A network's calibration, and a plan of tests, in sentences."""

from calib._words import some
from calib.data.columns.times import DAY
from calib.data.measurements import name_rows
from calib.network import NetworkFit, Plan
from calib.network.calibration.demands import BIAS_CHANGE
from calib.network.planning import field_number, in_field_units, time_of_day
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

_PLAIN_REASONS = ("gap", "not_number", "flagged", "clock", "early", "off")
_MOST_LINES, _MOST_VALUES = 25, 6


def opening(fit: NetworkFit) -> Opening:
    """Two statements, then the errors and the suspects: may the model be used, and its values?"""
    suspects, readings = "; ".join(map(tables.suspect_text, fit.suspects)), fit.readings()
    lines = [acceptance(fit), determination(fit), *improvement(fit)]
    lines.append(f"Suspects: {suspects or 'none'}.")
    step = "".join(next_gauge_lines(fit)[:1])
    is_of_tests = has_only_tests(readings)
    if fit.validation.period == "fitted" and readings["time"].max() > DAY and not is_of_tests:
        step = 'Test the model on readings that it has not seen, with --validate-from "24 h".'
    return Opening.of(lines, fit.verdict, fit.warnings, step, True, is_of_tests)


def acceptance(fit: NetworkFit) -> str:
    """Say whether the written model meets the acceptance bands."""
    found = fit.validation
    if not (bands := found.judged_bands):
        return "Not judged: no acceptance band applies to these readings. Set one with --bands."

    def meets(count: int) -> str:
        share = "all" if count == len(bands) else f"{count} of the" if count else "none of the"
        return f"meets {share} {len(bands)} acceptance bands".replace(
            "all 1 acceptance bands", "its band"
        )

    after, alone = sum(band.met for band in bands), sum(band.met_as_written for band in bands)
    if any(band.as_written is None for band in bands):  # an older fit file
        return f"{'Accepted' if found.meets_bands else 'Not accepted'}: the model {meets(after)}."
    if found.meets_bands_as_written or not found.meets_bands:
        word = "Accepted" if found.meets_bands_as_written else "Not accepted"
        return f"{word}: the written model {meets(alone)}."
    return (
        f"Not accepted as written: on its own the model {meets(alone)}. It meets them all "
        f"{_conditions(fit) or 'with the settings of the fit'}."
    )


def determination(fit: NetworkFit) -> str:
    """Say which groups' roughness the readings determine, with the values."""
    known = {name: e for name, e in fit.parameters.items() if e.status == "fitted"}
    values = [f"{name} {value_text('', e)} ({interval_text('', e)})" for name, e in known.items()]
    more = f"; and {len(known) - _MOST_VALUES} more" if len(known) > _MOST_VALUES else ""
    subject = {"k_e": "roughness k_e", "c": "Hazen-Williams C", "n": "Manning's n"}[
        fit._record.parameter
    ]
    if not known:
        return f"Determined: no group's {subject}."
    others = some([name for name in fit.parameters if name not in known])
    return (
        f"Determined, as {subject} with 95% intervals: {'; '.join(values[:_MOST_VALUES])}{more}."
        + (f" Not determined: {others}." if others else "")
    )


def _is_driven(fit: NetworkFit) -> bool:
    return bool(fit.log and any(logger.drives and logger.used for logger in fit.log.loggers))


def _conditions(fit: NetworkFit) -> str:
    """Return what the stated error has that the written model does not, as a phrase."""
    parts = ["the logged boundaries imposed"] * _is_driven(fit)
    parts += ["the loggers' offsets taken off"] * any(u.kind == "offset" for u in fit.unknowns)
    return f"with {' and '.join(parts)}" if parts else ""


def network_sections(fit: NetworkFit) -> list[Section]:
    """What follows the opening in the terminal, the report and the app."""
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
    model, data = fit._record.model, fit._record.data
    entries = fit._record.parameters.values()
    known = sum(entry.status == "fitted" for entry in entries)
    fixed = model.pipes - sum(len(entry.pipes) for entry in entries)
    later = sum(score.count for score in fit.validation.scores if score.period == "later")
    return (
        f"{model.name} ({model.formula}, {model.flow_unit}): {known} of {len(entries)} "
        f"groups determined by {data.rows_used:,} readings from {data.sensors} sensors "
        f"({data.kind} data)."
        + (f" {later:,} later readings were kept out of the fit." if later else "")
        + (f" Pipes in no group, and unchanged: {fixed:,}." if fixed else "")
    )


def improvement(fit: NetworkFit) -> list[str]:
    """Whether it worked, in a few sentences."""
    found = fit.validation
    if (score := found.score("head") or found.score("flow")) is None or score.after is None:
        return []
    words, (factor, unit) = NOUNS[score.quantity], unit_for(score.quantity)
    which = "the later readings" if found.period == "later" else "the readings that were fitted"
    form = decimals(score.quantity, 2)
    before = "" if score.before is None else f"from {factor * score.before:{form}} {unit} "
    text = f"On {which}, the RMS {words} error went {before}to {factor * score.after:{form}} {unit}"
    sentences = [f"{text} {conditions}." if (conditions := _conditions(fit)) else f"{text}."]
    if conditions and score.as_written is not None:
        own = f"{factor * score.as_written:{form}} {unit}"
        sentences[0] += f" On its own patterns and controls, the written model has {own}."
    elif score.as_written is not None:
        sentences[0] = f"{text}, as EPANET runs the written model."
    if any(unknown.kind == "leak" and not unknown.changed for unknown in fit.unknowns):
        sentences.append("That is without the leak. To write it into the model, use --free leaks.")
    elif not found.meets_bands:
        sentences.append(_worst_sensors(found, score, has_only_tests(fit.readings())))
    return sentences


def _worst_sensors(found: Validation, total: Score, is_of_tests: bool) -> str:
    """The few sensors that hold most of the squared error, if a few do."""
    own = [s for s in found.sensors if (s.quantity, s.period) == (total.quantity, total.period)]
    own.sort(key=lambda score: -(score.after or 0))
    worst = [s for s in own[: min(3, len(own) // 3)] if (s.after or 0) > 1.5 * (total.after or 0)]
    if not worst or not total.after:
        return ""
    share = sum(s.count * (s.after or 0) ** 2 for s in worst) / (total.count * total.after**2)
    factor, unit = unit_for(total.quantity)
    named = [
        f"{s.sensor} (a steady {factor * s.bias:+{decimals(s.quantity, 2)}} {unit})"
        if s.bias and not is_of_tests and abs(s.bias) > 0.9 * (s.after or 0)
        else f"{s.sensor} ({factor * (s.after or 0):{decimals(s.quantity, 2)}} {unit})"
        for s in worst
    ]
    loggers = "that logger" if len(worst) == 1 else "those loggers"
    advice = f"the ID, the height and the clock of {loggers}"
    advice = "the IDs and the flows of the tests that were read there" if is_of_tests else advice
    return f"Of the squared error, {share:.0%} is at {', '.join(named)}: check {advice}."


EFFECT = "Effect: how far the model would move at the sensors, as an RMS, without that one change."


def error_notes(fit: NetworkFit) -> str:
    """What the columns of the errors mean, and what they hold that the written model does not."""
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
    """How the files were read, what drives the model, and what was left out."""
    data = fit._record.data
    lines: dict[tuple[str, str], set[int]] = {}
    for row in data.left_out:
        lines.setdefault((row["file"], row["reason"]), set()).add(row["line"])
    left_out = [
        f"Left out of {file}, {name_rows(sorted(own)).replace('data row', 'line')}: {reason}."
        for (file, reason), own in list(lines.items())[:_MOST_LINES]
    ]
    log = fit.log or LogSummary()
    return [*data.notes, *_driving(log), *left_out, *_stretch_lines(log)]


def _driving(log: LogSummary) -> list[str]:
    kinds: dict[str, list[str]] = {}
    for logger in log.loggers:
        if logger.drives and logger.used:
            kinds.setdefault(logger.drives, []).append(logger.id)
    parts = [f"the {kind} of {some(ids, 4)}" for kind, ids in kinds.items()]
    return [f"The logs drive the model: {'; '.join(parts)}."] if parts else []


def _stretch_lines(log: LogSummary) -> list[str]:
    """A line for each reason that has no warning. The report's table has every stretch."""
    found = ((reason, log.describe(reason)) for reason in _PLAIN_REASONS)
    return [
        f"Gaps: {text}." if reason == "gap" else f"Left out, {REASONS[reason]}: {text}."
        for reason, text in found
        if text
    ]


def demand_text(fit: NetworkFit) -> str:
    """What the intervals allow for. Files before the third format have no allowances."""
    found = fit._record.diagnostics
    height = amount("head", found.gauge_offset or 0, decimals("head", 2))
    allowed = {
        "demands that are off by {:.0%} by district and again by junction": found.demand_error,
        f"gauges' heights that are off by {height}": found.gauge_offset,
    }
    parts = [words.format(size) for words, size in allowed.items() if size]
    bias = f"The intervals allow for {', and for '.join(parts)}." if parts else ""
    if any(unknown.kind == "demand" for unknown in fit.unknowns):
        return f"The demands were fitted too. {bias}".strip()
    if not found.demand_error:
        bias = f"{bias} The model's demands are taken as true.".strip()
    if any(e.demand_bias_percent is not None for e in fit._record.parameters.values()):
        higher = f"{BIAS_CHANGE:.0%} higher"
        bias += f" The demand column is each group's bias if the real ones are {higher}."
    if found.demand_change is None or found.demand_stderr is None:
        if has_only_tests(fit.readings()):  # a test's own flow is most of what it sees
            return bias.strip()
        return f"{bias} These readings cannot tell demand from roughness: meter the inflow."
    return (
        f"{bias} The readings put all demands at {found.demand_change:+z.1%} ± "
        f"{found.demand_stderr:.1%} of the model's."
    )


def per_pipe_lines(fit: NetworkFit) -> list[str]:
    if (found := fit.per_pipe) is None:
        return []
    if found.factor == 1:
        return [
            "Letting each pipe depart from its group did not help at sensors left out, so the "
            "pipes move only with their groups."
        ]
    pipes = found.mattering
    return [
        f"Each pipe may depart from its group by a factor of {found.factor:.3g} (one standard "
        "deviation), as chosen on sensors left out. "
        + (
            f"The readings matter for {len(pipes):,} of the {len(found.influence):,} pipes, most "
            f"for {', '.join(pipes[:5])}; the others follow their groups."
            if pipes
            else "The readings would not notice any one pipe alone."
        )
    ]


def next_gauge_lines(fit: NetworkFit) -> list[str]:
    return [
        f"{'Then' if place else 'One more gauge would tell most'} at node {step.node}: it would "
        f'narrow the interval of "{step.group}" by {step.narrowing_percent:.0f}%.'
        for place, step in enumerate(fit._record.next_sensors)
    ]


def plan_page(plan: Plan) -> Page:
    with in_field_units(plan._layout):
        return _plan_page(plan)


def _plan_page(plan: Plan) -> Page:
    layout, count = plan._layout, sum(group.determined for group in plan.groups.values())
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
            span(g.present, g.factor_now),
            span(g.present, g.factor),
            "yes" if g.determined else "no",
        ]
        for name, g in plan.groups.items()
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
        f"{len(tests)} tests would determine {count} of the {len(groups)} groups.",
        [
            Section("tests", "The tests", [TextTable(headers, tests, (0, 2, 4, 5)), caution]),
            Section("promise", "What they would show", [table, note]),
        ],
    )
