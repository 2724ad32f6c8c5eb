"""The warnings of a network's calibration. Each `about_` function checks one subject."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from calib._words import join, some
from calib.fitting.advice.findings import NOT_MEASURED, outlier_warning
from calib.inference.arrays import Mask
from calib.inference.covariance import FALSE_ALARM
from calib.inference.simulation.model import USUAL_OFFSETS
from calib.inference.simulation.search import Optimum
from calib.laws.law import Floats
from calib.network.calibration.demands import DemandCheck
from calib.network.calibration.estimate import gross_offsets, misfit_of_tests
from calib.network.calibration.problem import DROPS, HEADS
from calib.network.calibration.record import Outcome
from calib.network.calibration.suspect_warnings import describe_parameter, format_roughly
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.model.engine import Snapshot
from calib.network.model.layout import Layout
from calib.network.readings.collect import Readings
from calib.network.records import Unsolved
from calib.predict import FitWarning
from calib.predict.display import amount

_OTHER_CAUSES = "Look for a closed valve, a wrong diameter or a wrong demand."
# A tank's initial level is reported if it differs from the reading by over this many metres.
_WRONG_LEVEL = 0.3
# For each `ReadingKind`: its name in messages, its usual error, and the flags that state the error.
_KINDS = (
    ("pressures and heads", "0.5 m", "--pressure-error"),
    ("flows", "2%", "--flow-error"),
    ("drops", "0.2 m a reading and 3% of the flow", "--pressure-error and --flow-error"),
)
# Two parameters are said to trade against each other if their correlation exceeds this in size.
_TRADE_OFF_CORRELATION = 0.6
# An estimate is named if it is more than this many standard deviations from its prior's mean.
_FAR_FROM_PRIOR = 3.0
# Beyond this many, a change of a demand, a head or a setting is absurd unless it is confirmed.
_ABSURDLY_FAR = 6.0
# The gauges' offsets are reported if their standard deviation is over this many times the usual.
_LARGE_OFFSETS = 2.0
# A significant change of all the demands gets a warning only if it exceeds this share.
_MIN_DEMAND_CHANGE = 0.02
# A meter seems reversed if more than this share of its readings oppose the model's flow.
_REVERSED_SHARE = 0.9
# A single sensor's unit is checked only if the model's mean value there exceeds this, in SI.
_SIZEABLE_READING = 10
# A quantity's unit is questioned if its readings are at most this many times the model's values.
_MIN_UNIT_RATIO = 0.5
# The unit is also questioned if the readings are at least this many times the model's values.
_MAX_UNIT_RATIO = 2
# The correlation of different sensors' errors at one moment is reported from this size.
_NOTABLE_CORRELATION = 0.1


def about_kind(kind: str) -> Iterator[FitWarning]:
    """Warn if the readings are not measurements.

    Args:
        kind: The kind of data that the user declared, such as "measured" or "synthetic".

    Yields:
        The warning "not_measured", for generated readings or points from a curve.
    """
    if kind in NOT_MEASURED:
        yield FitWarning("not_measured", NOT_MEASURED[kind])


def about_tanks(layout: Layout, readings: Readings, before: Floats) -> Iterator[FitWarning]:
    """Warn of tanks whose initial level in the model differs from the readings at hour 0.

    A tank that starts at the wrong level shifts all the heads, and roughness cannot correct that.

    Args:
        layout: The model's nodes and links.
        readings: All the readings.
        before: The original model's value of each reading (m or m³/s), or NaN.

    Yields:
        The warning "tank_start" for each such tank.
    """
    table = readings.table.assign(off=before - readings["value"])
    table = table[~table["is_flow"] & (table["time"] == 0)]
    wrong = table[layout.is_tank[table["place"]] & (table["off"].abs() > _WRONG_LEVEL)]
    for row in wrong.drop_duplicates("id").to_dict("records"):
        side = "higher" if row["off"] > 0 else "lower"
        yield FitWarning(
            "tank_start",
            f"Tank {row['id']} starts {amount('head', abs(row['off']), '.2g')} {side} "
            "in the model than in the readings, which may cause the warnings below. Correct "
            "its initial level, or let its logger drive the model.",
        )


def about_engine(
    unsolved: Sequence[Unsolved],
    negative: Sequence[str],
    engine_warnings: Mapping[str, Sequence[str]],
) -> Iterator[FitWarning]:
    """Warn of unsolved times and negative pressures, and pass on EPANET's warnings.

    Args:
        unsolved: The snapshots with no usable solution.
        negative: The IDs of the junctions whose pressure goes below zero.
        engine_warnings: The text of each of EPANET's warnings, with the times at which it was
            given.

    Yields:
        The warnings that apply. Only eight of EPANET's are quoted, and the rest are counted.
    """
    if unsolved:
        times = some([str(Snapshot(each.time, case=each.case)) for each in unsolved])
        yield FitWarning(
            "unsolved_steps",
            f"The model has no solution at {times}, and the readings at those times are left out. "
            f"At the "
            f"first, {unsolved[0].reason}.",
        )
    if negative:
        yield FitWarning("negative_pressure", f"The pressure is negative at {some(negative)}.")
    messages = [
        f"{text} at {some(times, 4)}" if times else text for text, times in engine_warnings.items()
    ]
    for text in messages[:8]:
        yield FitWarning("engine_warning", f"EPANET warns: {text}.")
    if messages[8:]:
        yield FitWarning(
            "engine_warning",
            f"EPANET has {len(messages) - 8:,} more warnings: run the model there.",
        )


def about_outliers(readings: Readings, is_outlier: Mask, robust: bool) -> Iterator[FitWarning]:
    """Warn of readings that are outliers.

    Args:
        readings: All the readings.
        is_outlier: A mask over the readings.
        robust: Whether the outliers were left out of the fit.

    Yields:
        One warning that names the first few outliers, if there are any.
    """
    if is_outlier.any():
        first = [readings.describe(each) for each in np.flatnonzero(is_outlier)[:4].tolist()]
        yield outlier_warning("readings", some(first, len(first), int(is_outlier.sum())), robust)


def about_readings(layout: Layout, readings: Readings, before: Floats) -> Iterator[FitWarning]:
    """Warn of signs that the readings have the wrong unit, direction or time.

    Args:
        layout: The model's nodes and links.
        readings: All the readings.
        before: The original model's value of each reading (m or m³/s), or NaN.

    Yields:
        Warnings of reversed flows, of values far from the model's, of undated times in a model that
        does not start at midnight, and of times past the model's duration.
    """
    table = readings.table.assign(before=before).dropna(subset="before")
    # A drop may well be several times the model's, so drops say nothing of the unit.
    table = table[table["quantity"] != "drop"]
    flows = table[table["is_flow"]].assign(opposed=lambda t: t["value"] * t["before"] < 0)
    if opposed := [
        str(name)
        for name, share in flows.groupby("id")["opposed"].mean().items()
        if share > _REVERSED_SHARE
    ]:
        yield FitWarning(
            "reversed_flow",
            f"The flow in {some(opposed)} is measured against the model's. A flow is positive from "
            "the link's first node to its second.",
        )
    for quantity, part in table.groupby("quantity"):
        sizes = part[["value", "before"]].abs().groupby(part["name"], sort=False).mean()
        ratio = sizes["value"].sum() / max(sizes["before"].sum(), 1e-12)
        # A single flow or level may well be far from the model's, but a sizeable pressure is not.
        sensor_ratios = (sizes["value"] / sizes["before"])[sizes["before"] > _SIZEABLE_READING]
        odd_ratios = sensor_ratios[~sensor_ratios.between(0.4, 2.5)]
        if not _MIN_UNIT_RATIO < ratio < _MAX_UNIT_RATIO:
            yield FitWarning(
                "suspect_units",
                f"The {quantity} readings are {ratio:.3g} times the model's. Check their unit.",
            )
        elif len(odd_ratios):
            listing = some([f"{name} ({factor:.3g} times)" for name, factor in odd_ratios.items()])
            yield FitWarning(
                "suspect_units",
                f"The {quantity} is far from the model's at {listing}. Check the unit.",
            )
    if layout.clock and readings.log.start is None and table["time"].any():
        yield FitWarning(
            "clock_time",
            f"The model starts at {layout.clock // 3600}:{layout.clock // 60 % 60:02} by the "
            "clock, and the readings' times are taken to count from then.",
        )
    if (last := table["time"].max()) > layout.duration:
        yield FitWarning(
            "past_duration",
            f"Readings go on to {last / 3600:g} h, past the model's {layout.duration / 3600:g} h. "
            "It was run on, with its patterns repeating.",
        )


def about_groups(outcome: Outcome) -> Iterator[FitWarning]:
    """Warn of groups whose roughness is undetermined or implausible.

    Args:
        outcome: The final fit.

    Yields:
        Warnings of hydrant tests that no roughness explains, of undetermined groups and what was
        done with them, and of each group that is held at a bound.
    """
    problem, standing, theta = outcome.problem, outcome.standing, outcome.fitted.theta
    names, is_unchanged = [parameter.name for parameter in problem.parameters], outcome.is_unchanged
    is_group = np.array([parameter.kind == "roughness" for parameter in problem.parameters])
    is_undetermined = is_group & ~standing.determined & ~standing.implausible & ~is_unchanged
    hint = (
        "`calib network plan` chooses the tests that would determine more."
        if problem.has_only_tests
        else "Measure at higher flow through those pipes, as in a hydrant test."
    )
    if standing.is_unexplained:
        misfit = misfit_of_tests(outcome.fitted.errors)
        reason = "It would have to be beyond what pipes have"
        reason = (
            reason
            if standing.implausible.any()
            else f"They miss by {misfit:.1f} times their errors"
        )
        yield FitWarning(
            "unexplained_tests",
            f"Roughness cannot explain these tests, so no interval is given. {reason}. "
            f"{_OTHER_CAUSES}",
        )
        is_undetermined[:] = is_unchanged = np.zeros_like(is_unchanged)
    if (is_unchanged | ~is_group).all():
        yield FitWarning(
            "nothing_determined",
            f"The readings determine no group's roughness, and none is changed. {hint}",
        )
    if problem.departure and is_undetermined.any():
        quoted = [f'"{names[j]}"' for j in np.flatnonzero(is_undetermined)]
        yield FitWarning(
            "unidentified",
            f"The readings cannot determine {some(quoted, 10)}. Those pipes have the likeliest of "
            "many values that fit: good for predicting heads, but no measure of their condition.",
        )
        is_undetermined[:] = False
    if quoted := [f'"{names[j]}"' for j in np.flatnonzero(is_unchanged)]:
        yield FitWarning(
            "unidentified",
            f"The readings cannot determine {some(quoted, 3)}: the model's values are kept. {hint}",
        )
    stderrs = np.sqrt(np.diag(covariance := standing.posterior.covariance))
    correlation = np.abs(covariance / np.outer(stderrs, stderrs)) - np.eye(len(names))
    if quoted := [f'"{names[j]}"' for j in np.flatnonzero(is_undetermined)]:
        is_correlated = (correlation[is_undetermined] > _TRADE_OFF_CORRELATION).any(axis=0)
        others = (problem.parameters[k] for k in np.flatnonzero(is_correlated & ~is_undetermined))
        partners = [*dict.fromkeys(describe_parameter(problem.layout, other) for other in others)][
            :3
        ]
        partners += ["the rest of them"] if (is_correlated & is_undetermined).any() else []
        rivals = join(partners or ["the errors of demands and gauges"])
        yield FitWarning(
            "unidentified",
            f"The readings need {some(quoted, 3)} changed, but cannot say to what: one "
            f"trades against {rivals}. Merge the groups, or add a "
            f"{'test' if problem.has_only_tests else 'sensor'}.",
        )
    for j in np.flatnonzero(standing.implausible):
        yield FitWarning(
            "at_bound",
            f'The readings would take "{names[j]}" past '
            f"{_format_roughness(problem.layout, theta[j])}, "
            f"beyond what pipes have. That is a sign of something else, and not a calibration. "
            f"{_OTHER_CAUSES} The group is held at that limit.",
        ).hinting("--roughness-range sets the limit.")


def about_priors(
    outcome: Outcome, is_confirmed: Callable[[NetworkParameter], bool]
) -> Iterator[FitWarning]:
    """Warn of parameters that the fit took far from their priors.

    A valve's loss or a leak has no usual size, and is named as a suspect instead. A very large
    change is attributed to a faulty logger, unless other readings confirm it.

    Args:
        outcome: The final fit.
        is_confirmed: Tells whether other readings confirm the change of a parameter.

    Yields:
        A warning for each such parameter, the farthest from its prior first.
    """
    problem, theta, layout = outcome.problem, outcome.fitted.theta, outcome.problem.layout
    z_scores = np.abs(problem.prior.departures(theta) / problem.prior.sd)[: problem.prior.main]
    for j in np.argsort(-z_scores)[: np.sum(z_scores > _FAR_FROM_PRIOR)]:
        parameter, value = problem.parameters[j], problem.parameters[j].value(theta[j])
        is_unwritten = parameter.is_nuisance or outcome.is_unchanged[j]
        if is_unwritten or parameter.kind in ("valve", "leak"):
            continue
        cause = "Look for a logger there that is dead or has the wrong unit or height."
        if problem.has_only_tests:
            cause = "Check the units and the flows of the tests near it."
        move = f"moved by {amount('head', value, '+.3g')}"
        if parameter.kind == "demand":
            move, cause = f"changed by {value - 1:+.0%}", "Look for a burst or a wrong meter."
        elif parameter.kind == "roughness":
            move, cause = f"taken to {_format_roughness(layout, theta[j])}", _OTHER_CAUSES
        code = (
            "absurd_change" if z_scores[j] > _ABSURDLY_FAR and parameter.kind != "roughness" else ""
        )
        if parameter.kind != "roughness" and is_confirmed(parameter):
            code, cause = "confirmed_change", "Other readings bear that out. Check it on site."
        yield FitWarning(
            code or "far_from_prior",
            f"The fit has {describe_parameter(layout, parameter)} {move}, which is "
            f"{z_scores[j]:.0f} standard deviations from its prior. {cause}",
        )


def _format_roughness(layout: Layout, log_roughness: float) -> str:
    """Format a roughness with its symbol, such as "k = 0.5 mm" or "C = 110"."""
    if layout.formula.unit == "m":
        return f"k = {1000 * np.exp(log_roughness):.3g} mm"
    return f"{'C' if layout.formula.parameter == 'c' else 'n'} = {np.exp(log_roughness):.3g}"


def about_pipes(outcome: Outcome) -> Iterator[FitWarning]:
    """Warn of pipes that are held at their roughest limit, in groups that are not implausible.

    A pipe at its smoothest limit is no surprise, and is not reported.

    Args:
        outcome: The final fit.

    Yields:
        One warning "at_bound" that names the pipes, if there are any.
    """
    problem, layout = outcome.problem, outcome.problem.layout
    links, parents = problem.pipes
    roughness, is_c = outcome.adjustments.roughness[links], layout.formula.parameter == "c"
    roughest = problem.limits.low if is_c else problem.limits.high
    is_at_limit = np.isclose(roughness, roughest[links], rtol=1e-5, atol=0)
    is_at_limit &= (roughness != layout.roughness[links]) & ~outcome.standing.implausible[parents]
    if is_at_limit.any():
        yield FitWarning(
            "at_bound",
            f"The readings would make pipe {some(layout.link_names(links[is_at_limit]))} "
            f"rougher than pipes are, which is a sign of something else there. {_OTHER_CAUSES}",
        )


def about_errors(
    outcome: Outcome, fitted: Optimum, sensor_names: Sequence[str]
) -> Iterator[FitWarning]:
    """Warn of what the fitted error model shows about the readings.

    Args:
        outcome: The final fit.
        fitted: The fit from which the intervals come.
        sensor_names: The name of each sensor, by its number.

    Yields:
        Warnings of a misfit beyond the stated errors, of too few readings to estimate the scatter,
        of sensors' offsets, and of errors that are correlated in time or between sensors.
    """
    noise, rows = fitted.errors, fitted.errors.rows
    for kind in np.unique(rows.kind):
        is_of_kind = rows.kind == kind
        stated, (words, usual, flag) = rows.stated[is_of_kind].all(), _KINDS[kind]
        if stated and noise.scale[kind] > 1 and not outcome.standing.is_unexplained:
            yield FitWarning(
                "misfit",
                f"The {words} miss by {noise.scale[kind]:.1f} times their stated errors, "
                "and the intervals are widened to match. Roughness alone does not explain the "
                "readings.",
            )
        if not stated and not noise.estimated[kind]:
            yield FitWarning(
                "no_scatter",
                f"The {words} are too few to show their scatter, so an error of "
                f"{usual} is assumed. State it with {flag}.",
            )
        if kind != DROPS and noise.offset[kind] > (
            _LARGE_OFFSETS * USUAL_OFFSETS.size if kind == HEADS else 0
        ):
            shared = (
                noise.offset[kind] * np.broadcast_to(rows.shared.unit, is_of_kind.shape)[is_of_kind]
            )
            ratio = np.median(shared / rows.error[is_of_kind]) / noise.scale[kind]
            advice = "calibration" if kind else "zeros and elevations"
            yield FitWarning(
                "sensor_offsets",
                f"The {words} of each sensor share an error, "
                f"{format_roughly(ratio)} times their scatter. The fit allows for it. "
                f"Check the sensors' {advice}.",
                {} if kind or outcome.offsets_freed else {"free": ["offsets"]},
            )
    for sensor, offset in gross_offsets(fitted).items():
        yield FitWarning(
            "logger_offset",
            f"{_describe_offset(sensor_names[sensor], offset)} The fit allows for it. "
            "Check its height, its zero and its node.",
        )
    if noise.autocorrelation:
        yield FitWarning(
            "autocorrelated",
            f"A sensor's successive readings share their errors "
            f"(correlation {noise.autocorrelation:.2f}), "
            "and the intervals are widened for it. Demand patterns that are off have this effect.",
        )
    if (correlation := outcome.standing.posterior.simultaneous) >= _NOTABLE_CORRELATION:
        yield FitWarning(
            "simultaneous_errors",
            f"The sensors err together at each moment (correlation {correlation:.2f}), and the "
            "intervals are widened for it. The demands or a source's head vary in ways that the "
            "model lacks: log them, and let them drive it.",
        )


def about_set_aside(
    offsets: Mapping[int, float], sensor_names: Sequence[str]
) -> Iterator[FitWarning]:
    """Warn of loggers that were left out because their offsets are too large.

    Args:
        offsets: The metres by which each such sensor reads high, by the sensor's number.
        sensor_names: The name of each sensor, by its number.

    Yields:
        The warning "logger_offset" for each of these sensors.
    """
    for sensor, offset in offsets.items():
        yield FitWarning(
            "logger_offset",
            f"{_describe_offset(sensor_names[sensor], offset)} It is set aside: neither the fit "
            "nor the stated errors include it. Check its height, its zero and its node. If those "
            "are right, the model is wrong there.",
        )


def _describe_offset(name: str, offset: float) -> str:
    """Return the sentence that says how far a sensor reads high or low, from its offset (m)."""
    size, side = amount("head", abs(offset), ".2g"), "high" if offset > 0 else "low"
    return f"{name} reads {size} {side} throughout, unlike the other sensors."


def about_demands(demand: DemandCheck, is_allowed_for: bool) -> Iterator[FitWarning]:
    """Warn if the readings fit significantly better with another total demand.

    Args:
        demand: The test of the total demand.
        is_allowed_for: Whether the reported fit has the demands' error as random effects.

    Yields:
        The warning "demand_error", if the change is both significant and over 2%.
    """
    if demand.change is None or demand.error is None or demand.p is None:
        return
    if demand.p < FALSE_ALARM and abs(demand.change) > _MIN_DEMAND_CHANGE:
        effect = "The roughness makes up for that, and is biased."
        if is_allowed_for:
            effect = "The roughness is fitted with that allowed for, but the model keeps its own."
        yield FitWarning(
            "demand_error",
            f"The readings fit better if all demands are {abs(demand.change):.0%} "
            f"{'higher' if demand.change > 0 else 'lower'} (± {demand.error:.1%}). {effect}",
            {"free": ["demands"]},
        ).hinting("Correct the demands, or use --free demands.")
