"""What a network's calibration has to tell its user, in plain words."""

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
from calib.network.calibration.suspect_warnings import called, roughly
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.model.engine import Snapshot
from calib.network.model.layout import Layout
from calib.network.readings.collect import Readings
from calib.network.records import Unsolved
from calib.predict import FitWarning
from calib.predict.display import amount

_OTHER_CAUSES = "Look for a closed valve, a wrong diameter or a wrong demand."
_WRONG_LEVEL = 0.3  # m
# For each kind of reading: its name, its usual error, and the flag that states that.
_KINDS = (
    ("pressures and heads", "0.5 m", "--pressure-error"),
    ("flows", "2%", "--flow-error"),
    ("drops", "0.2 m a reading and 3% of the flow", "--pressure-error and --flow-error"),
)
_TRADES = 0.6  # the correlation from which two unknowns are said to trade
_FAR, _ABSURD = 3.0, 6.0  # standard deviations from a prior
_LARGE_OFFSETS = 2.0  # times the usual
_LEAST_DEMAND_CHANGE = 0.02  # of all demands, to be worth a warning


def about_kind(kind: str) -> Iterator[FitWarning]:
    if kind in NOT_MEASURED:
        yield FitWarning("not_measured", NOT_MEASURED[kind])


def about_tanks(layout: Layout, readings: Readings, before: Floats) -> Iterator[FitWarning]:
    """A tank that starts at the wrong level puts all heads off, and roughness cannot mend that."""
    table = readings.table.assign(off=before - readings["value"])
    table = table[~table["is_flow"] & (table["time"] == 0)]
    wrong = table[layout.is_tank[table["place"]] & (table["off"].abs() > _WRONG_LEVEL)]
    for row in wrong.drop_duplicates("id").to_dict("records"):
        side = "higher" if row["off"] > 0 else "lower"
        yield FitWarning(
            "tank_start",
            f"Tank {row['id']} starts {amount('head', abs(row['off']), '.2g')} {side} "
            "in the model than in the readings, which may be what the warnings below see. Correct "
            "its initial level, or let its logger drive the model.",
        )


def about_engine(
    unsolved: Sequence[Unsolved], negative: Sequence[str], heard: Mapping[str, Sequence[str]]
) -> Iterator[FitWarning]:
    if unsolved:
        times = some([str(Snapshot(each.time, case=each.case)) for each in unsolved])
        yield FitWarning(
            "unsolved_steps",
            f"The model has no solution at {times}, and the readings of then are left out. At the "
            f"first, {unsolved[0].reason}.",
        )
    if negative:
        yield FitWarning("negative_pressure", f"The pressure is negative at {some(negative)}.")
    said = [f"{words} at {some(times, 4)}" if times else words for words, times in heard.items()]
    for words in said[:8]:
        yield FitWarning("engine_warning", f"EPANET warns: {words}.")
    if said[8:]:
        yield FitWarning(
            "engine_warning", f"EPANET has {len(said) - 8:,} more warnings: run the model there."
        )


def about_outliers(readings: Readings, far: Mask, robust: bool) -> Iterator[FitWarning]:
    if far.any():
        first = [readings.describe(each) for each in np.flatnonzero(far)[:4].tolist()]
        yield outlier_warning("readings", some(first, len(first), int(far.sum())), robust)


def about_readings(layout: Layout, readings: Readings, before: Floats) -> Iterator[FitWarning]:
    """Signs of a wrong unit or direction, from the values of the model as it came, `before`."""
    table = readings.table.assign(before=before).dropna(subset="before")
    table = table[table["quantity"] != "drop"]  # which may well be several times the model's
    flows = table[table["is_flow"]].assign(opposed=lambda t: t["value"] * t["before"] < 0)
    if opposed := [
        str(name) for name, share in flows.groupby("id")["opposed"].mean().items() if share > 0.9
    ]:
        yield FitWarning(
            "reversed_flow",
            f"The flow in {some(opposed)} is measured against the model's. A flow is positive from "
            "the link's first node to its second.",
        )
    for quantity, part in table.groupby("quantity"):
        sizes = part[["value", "before"]].abs().groupby(part["name"], sort=False).mean()
        ratio = sizes["value"].sum() / max(sizes["before"].sum(), 1e-12)
        # One flow or level may well be far from the model's; a pressure of some size is not.
        each = (sizes["value"] / sizes["before"])[sizes["before"] > 10]
        odd = each[~each.between(0.4, 2.5)]
        if not 0.5 < ratio < 2:
            yield FitWarning(
                "suspect_units",
                f"The {quantity} readings are {ratio:.3g} times the model's. Check their unit.",
            )
        elif len(odd):
            said = some([f"{name} ({times:.3g} times)" for name, times in odd.items()])
            yield FitWarning(
                "suspect_units",
                f"The {quantity} is far from the model's at {said}. Check the unit.",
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
    problem, found, theta = outcome.problem, outcome.standing, outcome.fitted.theta
    names, kept = [parameter.name for parameter in problem.parameters], outcome.kept
    is_group = np.array([parameter.kind == "roughness" for parameter in problem.parameters])
    unsettled = is_group & ~found.determined & ~found.implausible & ~kept
    where = (
        "`calib network plan` chooses the tests that would settle more."
        if problem.has_only_tests
        else "Measure at higher flow through those pipes, as in a hydrant test."
    )
    if found.is_unexplained:
        times = misfit_of_tests(outcome.fitted.errors)
        why = "It would have to be beyond what pipes have"
        why = why if found.implausible.any() else f"They miss by {times:.1f} times their errors"
        yield FitWarning(
            "unexplained_tests",
            f"Roughness cannot explain these tests, so no interval is given. {why}. "
            f"{_OTHER_CAUSES}",
        )
        unsettled[:] = kept = np.zeros_like(kept)
    if (kept | ~is_group).all():
        yield FitWarning(
            "nothing_determined",
            f"The readings settle no group's roughness, and none is changed. {where}",
        )
    if problem.departure and unsettled.any():
        quoted = [f'"{names[j]}"' for j in np.flatnonzero(unsettled)]
        yield FitWarning(
            "unidentified",
            f"The readings cannot settle {some(quoted, 10)}. Those pipes have the likeliest of "
            "many values that fit: good for predicting heads, but no measure of their condition.",
        )
        unsettled[:] = False
    if quoted := [f'"{names[j]}"' for j in np.flatnonzero(kept)]:
        yield FitWarning(
            "unidentified",
            f"The readings cannot settle {some(quoted, 3)}: the model's values are kept. {where}",
        )
    errors = np.sqrt(np.diag(covariance := found.posterior.covariance))
    correlation = np.abs(covariance / np.outer(errors, errors)) - np.eye(len(names))
    if quoted := [f'"{names[j]}"' for j in np.flatnonzero(unsettled)]:
        tied = (correlation[unsettled] > _TRADES).any(axis=0)
        others = (problem.parameters[k] for k in np.flatnonzero(tied & ~unsettled))
        partners = [*dict.fromkeys(called(problem.layout, other) for other in others)][:3]
        partners += ["the rest of them"] if (tied & unsettled).any() else []
        rivals = join(partners or ["the errors of demands and gauges"])
        yield FitWarning(
            "unidentified",
            f"The readings need {some(quoted, 3)} changed, but cannot say to what: one "
            f"trades against {rivals}. Merge the groups, or add a "
            f"{'test' if problem.has_only_tests else 'sensor'}.",
        )
    for j in np.flatnonzero(found.implausible):
        yield FitWarning(
            "at_bound",
            f'The readings would take "{names[j]}" past {_roughness(problem.layout, theta[j])}, '
            f"beyond what pipes have. That is a sign of something else, and not a calibration. "
            f"{_OTHER_CAUSES} The group is held at that limit.",
        ).hinting("--roughness-range sets the limit.")


def about_priors(
    outcome: Outcome, is_confirmed: Callable[[NetworkParameter], bool]
) -> Iterator[FitWarning]:
    """Whatever the fit took far from what was believed of it, the farthest first.

    A valve or a leak has no usual size, and is named as a suspect. A very large change is taken
    for a faulty logger, unless other readings confirm it.
    """
    problem, theta, layout = outcome.problem, outcome.fitted.theta, outcome.problem.layout
    scores = np.abs(problem.prior.departures(theta) / problem.prior.sd)[: problem.prior.main]
    for j in np.argsort(-scores)[: np.sum(scores > _FAR)]:
        own, value = problem.parameters[j], problem.parameters[j].value(theta[j])
        is_left = own.is_nuisance or outcome.kept[j]
        if is_left or own.kind in ("valve", "leak"):
            continue
        cause = "Look for a logger there that is dead or has the wrong unit or height."
        if problem.has_only_tests:
            cause = "Check the units and the flows of the tests near it."
        move = f"moved by {amount('head', value, '+.3g')}"
        if own.kind == "demand":
            move, cause = f"changed by {value - 1:+.0%}", "Look for a burst or a wrong meter."
        elif own.kind == "roughness":
            move, cause = f"taken to {_roughness(layout, theta[j])}", _OTHER_CAUSES
        code = "absurd_change" if scores[j] > _ABSURD and own.kind != "roughness" else ""
        if own.kind != "roughness" and is_confirmed(own):
            code, cause = "confirmed_change", "Other readings bear that out. Check it on site."
        yield FitWarning(
            code or "far_from_prior",
            f"The fit has {called(layout, own)} {move}, which is {scores[j]:.0f} standard "
            f"deviations from its prior. {cause}",
        )


def _roughness(layout: Layout, number: float) -> str:
    if layout.formula.unit == "m":
        return f"k = {1000 * np.exp(number):.3g} mm"
    return f"{'C' if layout.formula.parameter == 'c' else 'n'} = {np.exp(number):.3g}"


def about_pipes(outcome: Outcome) -> Iterator[FitWarning]:
    """Pipes held at the rough limit, in groups that are not. The smooth limit is no surprise."""
    problem, layout = outcome.problem, outcome.problem.layout
    links, parents = problem.pipes
    roughness, is_c = outcome.adjustments.roughness[links], layout.formula.parameter == "c"
    roughest = problem.limits.low if is_c else problem.limits.high
    held = np.isclose(roughness, roughest[links], rtol=1e-5, atol=0)
    held &= (roughness != layout.roughness[links]) & ~outcome.standing.implausible[parents]
    if held.any():
        yield FitWarning(
            "at_bound",
            f"The readings would make pipe {some(layout.link_names(links[held]))} rougher than "
            f"pipes are, which is a sign of something else there. {_OTHER_CAUSES}",
        )


def about_errors(
    outcome: Outcome, fitted: Optimum, sensor_names: Sequence[str]
) -> Iterator[FitWarning]:
    """`fitted` is the fit from which the intervals come."""
    noise, rows = fitted.errors, fitted.errors.rows
    for kind in np.unique(rows.kind):
        own = rows.kind == kind
        stated, (words, usual, flag) = rows.stated[own].all(), _KINDS[kind]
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
            shared = noise.offset[kind] * np.broadcast_to(rows.shared.unit, own.shape)[own]
            ratio = np.median(shared / rows.error[own]) / noise.scale[kind]
            advice = "calibration" if kind else "zeros and elevations"
            yield FitWarning(
                "sensor_offsets",
                f"The {words} of each sensor share an error, "
                f"{roughly(ratio)} times their scatter. The fit allows for it. "
                f"Check the sensors' {advice}.",
                {} if kind or outcome.offsets_freed else {"free": ["offsets"]},
            )
    for sensor, offset in gross_offsets(fitted).items():
        yield FitWarning(
            "logger_offset",
            f"{_reads_off(sensor_names[sensor], offset)} The fit allows for it. Check its height, "
            "its zero and its node.",
        )
    if noise.autocorrelation:
        yield FitWarning(
            "autocorrelated",
            f"A sensor's successive readings share their errors "
            f"(correlation {noise.autocorrelation:.2f}), "
            "and the intervals are widened for it. Demand patterns that are off have this effect.",
        )
    if (correlation := outcome.standing.posterior.simultaneous) >= 0.1:
        yield FitWarning(
            "simultaneous_errors",
            f"The sensors err together at each moment (correlation {correlation:.2f}), and the "
            "intervals are widened for it. The demands or a source's head vary in ways that the "
            "model lacks: log them, and let them drive it.",
        )


def about_set_aside(
    offsets: Mapping[int, float], sensor_names: Sequence[str]
) -> Iterator[FitWarning]:
    """`offsets` are in metres, by sensor."""
    for sensor, offset in offsets.items():
        yield FitWarning(
            "logger_offset",
            f"{_reads_off(sensor_names[sensor], offset)} It is set aside: neither the fit nor the "
            "stated errors include it. Check its height, its zero and its node. If those are "
            "right, the model is wrong there.",
        )


def _reads_off(name: str, offset: float) -> str:
    size, side = amount("head", abs(offset), ".2g"), "high" if offset > 0 else "low"
    return f"{name} reads {size} {side} throughout, unlike the other sensors."


def about_demands(demand: DemandCheck, is_allowed_for: bool) -> Iterator[FitWarning]:
    if demand.change is None or demand.error is None or demand.p is None:
        return
    if demand.p < FALSE_ALARM and abs(demand.change) > _LEAST_DEMAND_CHANGE:
        effect = "The roughness makes up for that, and is biased."
        if is_allowed_for:
            effect = "The roughness is fitted with that allowed for, but the model keeps its own."
        yield FitWarning(
            "demand_error",
            f"The readings fit better if all demands are {abs(demand.change):.0%} "
            f"{'higher' if demand.change > 0 else 'lower'} (± {demand.error:.1%}). {effect}",
            {"free": ["demands"]},
        ).hinting("Correct the demands, or use --free demands.")
