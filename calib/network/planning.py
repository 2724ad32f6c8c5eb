"""`calib.network.plan`: which hydrant tests would determine most groups, and how well.

Each candidate hydrant gets the greatest flow that leaves every customer enough pressure, in a
network rougher than the model. The drops at the other hydrants are linearised in ln(roughness), and
tests are chosen one at a time by what they do to the groups' variances, then each is exchanged for
a better one until none is (Fedorov 1972, Theory of Optimal Experiments).
"""

import csv
import io
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace

import numpy as np

from calib._files import PathLike, write_file
from calib.data.columns.shown import in_units, units_of
from calib.data.columns.times import DAY
from calib.data.columns.units import Quantity
from calib.errors import InputError, errors_about
from calib.inference.arrays import Indices, Mask
from calib.inference.covariance import student
from calib.inference.simulation.model import Errors, SensorRows
from calib.inference.terms import RandomEffect
from calib.laws.law import GRAVITY, Floats
from calib.network.calibration.demands import demand_nuisance_parameters
from calib.network.calibration.estimate import DETERMINED
from calib.network.calibration.problem import DROPS, NetworkProblem, Observations
from calib.network.calibration.unknowns import group_parameters, roughness_limits
from calib.network.groups import Group, Grouping, make_groups, read_hydrant_list
from calib.network.model.drive import Adjustments
from calib.network.model.engine import Engine, Snapshot, clock, open_engine
from calib.network.model.inp import read_inp
from calib.network.model.layout import (
    FOOT,
    Layout,
)
from calib.network.model.sensitivities import Equations
from calib.network.readings.channels import quoted
from calib.network.readings.collect import drop_errors
from calib.network.result import NetworkFit, load
from calib.network.settings import PlanSettings
from calib.options import documented
from calib.predict.display import decimals, unit_for
from calib.predict.document import Document, as_json

_MOST_CANDIDATES, _GAUGES = 250, 40  # flow hydrants, and residual hydrants for each
_ROUGHER = 1.3  # standard deviations: one network in ten is rougher still
_LEAST_SPARE = 0.3  # m that a customer who is already short of pressure may lose
_LEAST_DROP = 0.5  # m: a smaller drop is lost in two readings of a hand-held gauge
_LEAST_FLOW = 1e-3  # m³/s: less is no hydrant test


@dataclass(frozen=True, kw_only=True)
class HydrantTest:
    """`static` and `drop` are what the model expects at the residual hydrant, in metres.

    `watch` is the customer who would be the first to run short of pressure.
    """

    flow_hydrant: str
    flow: float
    residual_hydrant: str
    static: float
    drop: float
    watch: str


@dataclass(frozen=True, kw_only=True)
class Promise:
    """A group's 95% interval is its value divided and multiplied by a factor: now, and after."""

    present: float
    factor_now: float
    factor: float
    determined: bool


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The `tests`, the most telling first, and what they promise for each of the `groups`.

    Get one from `calib.network.plan`. `time` is in seconds after the model's hour 0.
    """

    tests: tuple[HydrantTest, ...]
    groups: Mapping[str, Promise]
    min_pressure: float
    time: int
    _layout: Layout = field(repr=False)

    def to_dict(self) -> Document:
        document: Document = as_json({k: v for k, v in vars(self).items() if k != "_layout"})
        return document

    def write_sheet(self, path: PathLike) -> None:
        """The blank sheet as CSV. Filled in, it is readings for `calib.network.fit`."""
        write_file(path, blank_sheet(self), ".csv")


def time_of_day(plan: Plan) -> str:
    return clock((plan.time + plan._layout.clock) % DAY)


def in_field_units(layout: Layout) -> AbstractContextManager[None]:
    """Put a crew's units in force: those of --units, or else gpm and psi, or L/s and metres."""
    usual = {"flow": "gpm", "head": "psi", "length": "ft"} if layout.length_unit == FOOT else {}
    return in_units(units_of(usual), layout.pascals_per_metre / GRAVITY)


def field_number(kind: str, value: float) -> str:
    """Return a "flow" (m³/s) or a "head" (m) in the unit in force, to what a crew can read."""
    return format(unit_for(kind)[0] * value, decimals(kind, 1))


def blank_sheet(plan: Plan) -> bytes:
    """What is to be measured is left empty, so that no planned figure passes for a reading."""
    with in_field_units(plan._layout):
        return _blank_sheet(plan)


def _blank_sheet(plan: Plan) -> bytes:
    layout = plan._layout
    flow, pressure, length = (unit_for(kind)[1] for kind in ("flow", "head", "length"))
    boundaries = [
        *(f"{name} head ({length})" for name in layout.node_names(layout.is_reservoir)),
        *(f"{name} level ({length})" for name in layout.node_names(layout.is_tank)),
        *(f"{name} state" for name in layout.link_names(layout.is_pump)),
    ]
    rows = [
        {
            "Test": number,
            **({"Time": time_of_day(plan)} if layout.varies_in_time else {}),
            "Flow hydrant": quoted(test.flow_hydrant),
            f"Aim for ({flow})": field_number("flow", test.flow),
            f"Flow ({flow})": "",
            "Residual hydrant": quoted(test.residual_hydrant),
            f"Static ({pressure})": "",
            f"Residual ({pressure})": "",
            f"Expected drop ({pressure})": field_number("head", test.drop),
            "Watch": quoted(test.watch),
            **dict.fromkeys(map(quoted, boundaries), ""),
        }
        for number, test in enumerate(plan.tests, 1)
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


@documented("network plan")
def plan(
    model: PathLike,
    groups: Grouping = "diameter",
    *,
    tests: int = 10,
    min_pressure: Quantity = "14 m",
    max_flow: Quantity = "60 L/s",
    at: str | None = None,
    hydrants: PathLike | Sequence[str] | None = None,
    fit: PathLike | NetworkFit | None = None,
    pressure_error: Quantity | None = None,
    flow_error: Quantity | None = None,
    demand_error: Quantity | None = None,
    encoding: str | None = None,
) -> Plan:
    """Choose the hydrant tests that would determine most groups' roughness.

    The `hydrants` may be a list of IDs, and the earlier `fit` a `NetworkFit`.

    Args:
        model: The INP file.
        {keywords}

    Returns:
        The tests, and each group's interval after them. `write_sheet` writes the crew's sheet.

    Raises:
        InputError: The model or a keyword cannot be used, or no test keeps the pressure up.
    """
    errors = {"pressure_error": pressure_error, "flow_error": flow_error}
    settings = PlanSettings.parse(
        tests, min_pressure, max_flow, at, demand_error=demand_error, **errors
    )
    if fit is None:
        inp, known = read_inp(model, encoding), None
    else:
        fit = fit if isinstance(fit, NetworkFit) else load(fit)
        inp = fit._read_model(model)
        inp, pipes = replace(inp, content=fit._calibrated(inp)), fit.pipes()
        groups = dict(zip(pipes["pipe"], pipes["group"], strict=True))
        known = np.array(fit._record.uncertainty.log_covariance)
    with open_engine(inp) as engine:
        layout = engine.layout
        allowed = layout.is_junction if hydrants is None else read_hydrant_list(layout, hydrants)
        found = make_groups(layout, inp, groups, {}, None)
        with errors_about(inp.name):
            return plan_tests(engine, found, known, allowed, settings)


def plan_tests(
    engine: Engine,
    groups: Sequence[Group],
    known: Floats | None,
    hydrants: Mask,
    settings: PlanSettings,
) -> Plan:
    """`known` is the covariance of the groups' ln(roughness) from an earlier fit, if any."""
    layout, usual = engine.layout, engine.layout.formula.spread
    limits = roughness_limits(layout, groups, settings.method)
    parameters = tuple(group_parameters(layout, groups, limits))
    empty = _observations([], np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
    problem = NetworkProblem(Equations(engine), empty, parameters, limits, keep_ratios=True)
    theta = np.log([group.present for group in groups])
    before = usual**2 * np.eye(len(groups)) if known is None else known
    rougher = _ROUGHER * np.minimum(np.sqrt(np.diag(before)), problem.prior.sd)
    rough = theta + (-rougher if layout.formula.parameter == "c" else rougher)
    field = _Field(engine, problem.adjustments(theta), problem.adjustments(rough), settings)

    nodes = _candidates(problem, hydrants & (field.static > field.least))
    if not (tests := field.largest_tests(nodes)):
        raise InputError(
            f"no hydrant can be opened without taking a customer under {field.least:.3g} m. "
            "Lower --min-pressure, or choose a quieter hour with --at."
        )
    drops, flows = field.drops(field.usual, tests), np.array([test.extra[0][1] for test in tests])
    is_readable = hydrants & np.isfinite(field.static) & (drops >= _LEAST_DROP)
    if not is_readable.any():
        raise InputError(
            f"no safe test would lower the pressure by {_LEAST_DROP:g} m, so none could be read. "
            "Raise --max-flow, or lower --min-pressure."
        )
    test, gauge = _gauges(np.where(is_readable, drops, np.nan))
    errors = np.hypot(*drop_errors(drops[test, gauge], flows[test], layout, settings.logs))
    problem = replace(problem, observations=_observations(tests, test, gauge, errors))
    jacobian = problem.linearise(theta)[1] / errors[:, None]
    rows = _choose(jacobian, test, before, settings.tests, DETERMINED * usual)

    problem = problem.take(np.isin(np.arange(len(test)), rows))
    problem = problem.including(
        *demand_nuisance_parameters(problem, theta, settings.method.demand_error)
    )
    jacobian = Errors(problem.rows).whiten(
        problem.linearise(np.pad(theta, (0, len(problem.parameters) - len(theta))))[1]
    )
    precision = np.diag(problem.prior.sd**-2.0)
    precision[: len(groups), : len(groups)] = np.linalg.inv(before)
    after = np.diag(np.linalg.inv(precision + jacobian.T @ jacobian))[: len(groups)]
    names, reach = list(layout.nodes), float(student(np.inf))
    return Plan(
        tests=tuple(
            HydrantTest(
                flow_hydrant=names[tests[test[row]].extra[0][0]],
                flow=float(flows[test[row]]),
                residual_hydrant=names[gauge[row]],
                static=float(field.static[gauge[row]]),
                drop=float(drops[test[row], gauge[row]]),
                watch=names[int(np.nanargmax(drops[test[row]] / field.spare))],
            )
            for row in rows
        ),
        groups={
            group.name: Promise(
                present=group.present,
                factor_now=float(np.exp(reach * np.sqrt(now))),
                factor=float(np.exp(reach * np.sqrt(then))),
                determined=bool(np.sqrt(then) < DETERMINED * usual),
            )
            for group, now, then in zip(groups, np.diag(before), after, strict=True)
        },
        min_pressure=field.least,
        time=settings.time_in(layout),
        _layout=layout,
    )


class _Field:
    """The network at the hour of the tests, as the model has it and with rougher pipes.

    Attributes:
        static: Each junction's pressure, or NaN if it has no supply.
        spare: The metres that each customer may lose, and infinity at other nodes.
    """

    def __init__(
        self, engine: Engine, usual: Adjustments, rough: Adjustments, settings: PlanSettings
    ) -> None:
        layout = engine.layout
        self._engine, self._rough, self.usual, self._most = engine, rough, usual, settings.max_flow
        self.least, self._time = settings.least_head(layout), settings.time_in(layout)
        self.static, lower = self._pressures(usual), self._pressures(rough)
        # The system does run today, so rough pipes are let take only so much of what is to spare.
        spare = np.fmax(lower - self.least, (self.static - self.least) / 4)
        self._own_spare = np.fmax(spare, _LEAST_SPARE)
        is_customer = np.isin(np.arange(len(spare)), layout.demands.node) & np.isfinite(spare)
        self.spare = np.where(is_customer, self._own_spare, np.inf)

    def _pressures(self, adjustments: Adjustments) -> Floats:
        engine, layout = self._engine, self._engine.layout
        for step in engine.steps(adjustments, [Snapshot(self._time)]):
            if step.snapshots and step.failure and adjustments is self.usual:
                raise InputError(f"the solve {step.failure}.")
        supplied = layout.is_junction & ~layout.cut_off(engine.open_links())
        return np.where(supplied, engine.heads() - layout.elevation, np.nan)

    def drops(self, adjustments: Adjustments, tests: Sequence[Snapshot]) -> Floats:
        """At every node, with a row for each test; NaN if it has no solution."""
        found = np.full((len(tests), len(self.static)), np.nan)
        for step in self._engine.steps(adjustments, tests) if tests else ():
            for place in step.snapshots:
                heads = self._engine.heads()
                found[place] = np.nan if step.failure else step.reading(found[place], heads)
        return found

    def largest_tests(self, nodes: Indices) -> list[Snapshot]:
        """The greatest flow that is found safe. A drop grows as its first to second power."""
        flows, safe = np.full(len(nodes), self._most), np.zeros(len(nodes))
        drops, tried = np.empty((len(nodes), len(self.static))), np.zeros(len(nodes))
        for _ in range(5):
            is_new, tried = flows != tried, flows  # a hydrant that can give the most stays at that
            drops[is_new] = self.drops(self._rough, self._tests(nodes[is_new], flows[is_new]))
            at_hydrant = drops[np.arange(len(nodes)), nodes] / self._own_spare[nodes]
            used = np.nan_to_num(np.maximum((drops / self.spare).max(axis=1), at_hydrant), nan=4.0)
            safe = np.where(used <= 1, np.maximum(flows, safe), safe)
            used = used.clip(1e-6) / 0.98
            flows = np.minimum(flows / np.where(used > 1, used**0.75, used**0.5), self._most)
        return self._tests(nodes[safe >= _LEAST_FLOW], safe[safe >= _LEAST_FLOW])

    def _tests(self, nodes: Indices, flows: Floats) -> list[Snapshot]:
        pairs = zip(nodes.tolist(), flows.tolist(), strict=True)
        return [Snapshot(self._time, (pair,), is_drop=True) for pair in pairs]


def _candidates(problem: NetworkProblem, allowed: Mask) -> Indices:
    """Of many hydrants, some on the pipes of each group in turn, so that none is passed over."""
    random, turn = np.random.default_rng(0), np.full(len(allowed), len(allowed))
    for parameter in problem.parameters:
        ends = np.unique(problem.layout.ends[parameter.places])
        own = random.permutation(ends[allowed[ends]])
        turn[own] = np.minimum(turn[own], np.arange(len(own)))
    nodes = np.flatnonzero(allowed)
    return nodes[np.argsort(turn[nodes], kind="stable")[:_MOST_CANDIDATES]]


def _gauges(drops: Floats) -> tuple[Indices, Indices]:
    """Pairs of a test and a junction to read: those of its largest drops, and ever fewer after."""
    pairs = []
    for test, own in enumerate(drops):
        if (ranked := np.argsort(-own, kind="stable")[: np.isfinite(own).sum()]).size:
            picks = np.unique(np.geomspace(1, len(ranked), _GAUGES).round().astype(int)) - 1
            pairs += [(test, node) for node in ranked[picks]]
    tests, nodes = np.transpose(pairs)
    return tests, nodes


def _observations(
    tests: Sequence[Snapshot], test: Indices, gauge: Indices, errors: Floats
) -> Observations:
    zeros, numbers = np.zeros(len(test)), np.arange(len(test))
    rows = SensorRows(
        zeros,
        numbers,
        np.full(len(test), DROPS),
        test,
        zeros,
        errors,
        zeros == 0,
        RandomEffect(numbers, zeros),
    )
    return Observations(rows, tuple(tests), gauge, zeros, numbers)


def _choose(jacobian: Floats, test: Indices, before: Floats, count: int, goal: float) -> list[int]:
    """Rows of the whitened Jacobian, each of another test, the most telling first.

    The score counts the groups whose standard error is safely under the `goal`, softly so that it
    can be climbed, and adds the logarithm of each one's narrowing until that is well past the goal.
    """

    def best_beside(others: Sequence[int], among: Mask | bool = True) -> int:
        own = jacobian[list(others)]
        covariance = np.linalg.inv(np.linalg.inv(before) + own.T @ own)
        moved = jacobian @ covariance
        removed = moved**2 / (1 + np.vecdot(moved, jacobian))[:, None]
        ratios = (np.diag(covariance) - removed) / goal**2
        scores = np.sum(1 / (1 + (2 * ratios) ** 2) - np.log(ratios + 0.1) / 4, axis=1)
        return int(np.argmax(np.where(among & ~np.isin(test, test[list(others)]), scores, -np.inf)))

    def one_by_one(among: Mask | bool) -> list[int]:
        rows: list[int] = []
        for _ in range(min(count, len(np.unique(test)))):
            rows.append(best_beside(rows, among))
        return rows

    rows = one_by_one(True)
    for place in 3 * list(range(len(rows))):
        rows[place] = best_beside(rows[:place] + rows[place + 1 :])
    return one_by_one(np.isin(np.arange(len(test)), rows))
