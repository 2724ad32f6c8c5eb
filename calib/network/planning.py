"""Plan the hydrant tests that would determine the most groups' roughness: `calib.network.plan`.

A test draws water at a flow hydrant, and reads the drop in pressure at a residual hydrant. Each
candidate flow hydrant gets the greatest flow that leaves every customer enough pressure, in a
network that is rougher than the model.

The drops are linearised in the groups' ln(roughness), which makes the choice a problem of Bayesian
optimal design. Tests are added greedily by their effect on the groups' posterior variances. In
three further passes, each test is exchanged for the best alternative given the others (Fedorov
1972, Theory of Optimal Experiments).
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from calib._files import PathLike
from calib._parallel import in_parallel
from calib.data.columns.units import Quantity
from calib.errors import InputError, errors_about
from calib.inference.arrays import Indices, Mask
from calib.inference.covariance import student
from calib.inference.simulation.model import Errors, SensorRows
from calib.inference.terms import RandomEffect
from calib.laws.law import Floats
from calib.network.calibration.demands import demand_nuisance_parameters
from calib.network.calibration.estimate import DETERMINED
from calib.network.calibration.problem import DROPS, NetworkProblem, Observations
from calib.network.calibration.unknowns import group_parameters, roughness_limits
from calib.network.groups import Group, Grouping, make_groups, read_hydrant_list
from calib.network.model.drive import Adjustments
from calib.network.model.engine import Engine, Snapshot, open_engine
from calib.network.model.inp import read_inp
from calib.network.model.sensitivities import Equations
from calib.network.plan_result import HydrantTest, Plan, Promise
from calib.network.readings.collect import drop_errors
from calib.network.result import NetworkFit, load
from calib.network.settings import PlanSettings
from calib.options import documented

# At most so many flow hydrants are tried, and so many residual hydrants for each of them.
_MAX_FLOW_HYDRANTS, _MAX_RESIDUAL_HYDRANTS = 250, 40
# A test must be safe with every group this many standard deviations rougher than in the model.
# One network in ten is rougher still.
_SAFETY_MARGIN_SDS = 1.3
_MIN_ALLOWED_DROP = 0.3  # A customer who is already short of pressure may lose this many metres.
_MIN_DROP = 0.5  # A smaller drop (m) is lost in the error of two readings of a hand-held gauge.
_MIN_TEST_FLOW = 1e-3  # A smaller flow (m³/s) does not count as a hydrant test.
# The tests are run in parts of about this much work, which is tests times links times time steps.
# Less work would not repay the start of a worker.
_WORK_PER_PART = 150_000


@documented("network plan")
def plan(  # noqa: D417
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
    """Choose the hydrant tests that would determine the most groups' roughness.

    The `hydrants` may be a list of IDs, and the earlier `fit` may be a `NetworkFit`. With an
    earlier fit, the plan uses that fit's groups and its calibrated model.

    Args:
        model: The path of the INP file.
        {keywords}

    Returns:
        The tests, and each group's expected interval after them. The method `write_sheet` writes
        the sheet for the crew.

    Raises:
        InputError: If the model or a keyword cannot be used, or if no test is both safe and large
            enough to be read.

    Examples:
        >>> from calib import network
        >>> plan = network.plan("examples/village.inp", groups="tags", tests=5)
        >>> [name for name, group in plan.groups.items() if group.determined]
        ['steel', 'iron', 'spur']
    """
    errors = {"pressure_error": pressure_error, "flow_error": flow_error}
    settings = PlanSettings.parse(
        tests, min_pressure, max_flow, at, demand_error=demand_error, **errors
    )
    if fit is None:
        inp, covariance = read_inp(model, encoding), None
    else:
        fit = fit if isinstance(fit, NetworkFit) else load(fit)
        inp = fit._read_model(model)
        inp, pipes = replace(inp, content=fit._calibrated(inp)), fit.pipes()
        groups = dict(zip(pipes["pipe"], pipes["group"], strict=True))
        covariance = np.array(fit._record.uncertainty.log_covariance)
    with open_engine(inp) as engine:
        layout = engine.layout
        has_hydrant = (
            layout.is_junction if hydrants is None else read_hydrant_list(layout, hydrants)
        )
        pipe_groups = make_groups(layout, inp, groups, {}, None)
        with errors_about(inp.name):
            return plan_tests(engine, pipe_groups, covariance, has_hydrant, settings)


def plan_tests(
    engine: Engine,
    groups: Sequence[Group],
    earlier_covariance: Floats | None,
    hydrants: Mask,
    settings: PlanSettings,
) -> Plan:
    """Choose the hydrant tests for an open model.

    Args:
        engine: The open model.
        groups: The groups of pipes whose roughness is to be determined.
        earlier_covariance: The covariance of the groups' ln(roughness) from an earlier fit, with
            the shape (groups, groups). If it is None, the groups have independent default priors.
        hydrants: For each node, whether it has a hydrant.
        settings: The number of tests, their limits, and the errors of their readings.

    Returns:
        The plan. It has fewer tests than were requested if too few hydrants give a readable drop.

    Raises:
        InputError: If the model has no solution, no hydrant can be opened safely, or no safe test
            gives a readable drop.
    """
    layout, default_sd = engine.layout, engine.layout.formula.default_prior_sd
    limits = roughness_limits(layout, groups, settings.method)
    parameters = tuple(group_parameters(layout, groups, limits))
    no_observations = _observations([], np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))
    problem = NetworkProblem(
        Equations(engine), no_observations, parameters, limits, keep_ratios=True
    )
    theta = np.log([group.present for group in groups])
    prior_covariance = (
        default_sd**2 * np.eye(len(groups)) if earlier_covariance is None else earlier_covariance
    )
    margin = _SAFETY_MARGIN_SDS * np.minimum(np.sqrt(np.diag(prior_covariance)), problem.prior.sd)
    rough_theta = theta + (-margin if layout.formula.parameter == "c" else margin)
    network = _TestConditions(
        engine, problem.adjustments(theta), problem.adjustments(rough_theta), settings
    )

    nodes = _candidate_hydrants(problem, hydrants & (network.static > network.min_head))
    if not (tests := network.largest_tests(nodes)):
        raise InputError(
            f"no hydrant can be opened without taking a customer under {network.min_head:.3g} m. "
            "Lower --min-pressure, or choose a quieter hour with --at."
        )
    drops, flows = (
        network.drops(network.nominal, tests),
        np.array([test.extra[0][1] for test in tests]),
    )
    is_readable = hydrants & np.isfinite(network.static) & (drops >= _MIN_DROP)
    if not is_readable.any():
        raise InputError(
            f"no safe test would lower the pressure by {_MIN_DROP:g} m, so none could be read. "
            "Raise --max-flow, or lower --min-pressure."
        )
    test_of_row, gauge_of_row = _candidate_gauges(np.where(is_readable, drops, np.nan))
    errors = np.hypot(
        *drop_errors(drops[test_of_row, gauge_of_row], flows[test_of_row], layout, settings.logs)
    )
    problem = replace(problem, observations=_observations(tests, test_of_row, gauge_of_row, errors))

    def differentiate(part: slice) -> Floats:
        rows = np.flatnonzero((part.start <= test_of_row) & (test_of_row < part.stop))
        return problem.take(rows).linearise(theta)[1] if rows.size else np.empty((0, len(theta)))

    jacobian = network.in_parts(differentiate, len(tests)) / errors[:, None]
    chosen_rows = _choose_tests(
        jacobian, test_of_row, prior_covariance, settings.tests, DETERMINED * default_sd
    )

    # The promised intervals are those of the chosen tests, with the demands' error included.
    problem = problem.take(np.isin(np.arange(len(test_of_row)), chosen_rows))
    problem = problem.including(
        *demand_nuisance_parameters(problem, theta, settings.method.demand_error)
    )
    jacobian = Errors(problem.rows).whiten(
        problem.linearise(np.pad(theta, (0, len(problem.parameters) - len(theta))))[1]
    )
    precision = np.diag(problem.prior.sd**-2.0)
    precision[: len(groups), : len(groups)] = np.linalg.inv(prior_covariance)
    posterior_variances = np.diag(np.linalg.inv(precision + jacobian.T @ jacobian))[: len(groups)]
    names, z_95 = list(layout.nodes), float(student(np.inf))
    return Plan(
        tests=tuple(
            HydrantTest(
                flow_hydrant=names[tests[test_of_row[row]].extra[0][0]],
                flow=float(flows[test_of_row[row]]),
                residual_hydrant=names[gauge_of_row[row]],
                static=float(network.static[gauge_of_row[row]]),
                drop=float(drops[test_of_row[row], gauge_of_row[row]]),
                watch=names[int(np.nanargmax(drops[test_of_row[row]] / network.allowed_drop))],
            )
            for row in chosen_rows
        ),
        groups={
            group.name: Promise(
                present=group.present,
                factor_now=float(np.exp(z_95 * np.sqrt(prior_variance))),
                factor=float(np.exp(z_95 * np.sqrt(posterior_variance))),
                determined=bool(np.sqrt(posterior_variance) < DETERMINED * default_sd),
            )
            for group, prior_variance, posterior_variance in zip(
                groups, np.diag(prior_covariance), posterior_variances, strict=True
            )
        },
        min_pressure=network.min_head,
        time=settings.time_in(layout),
        _layout=layout,
    )


class _TestConditions:
    """The network at the hour of the tests, both as modelled and with rougher pipes.

    Attributes:
        nominal: The adjustments that give the model's present roughness.
        min_head: The pressure that customers are to keep (m).
        static: Each node's pressure (m) with no hydrant open. It is NaN at a tank, at a reservoir,
            and at a junction with no supply.
        allowed_drop: The pressure (m) that each node may lose. It is infinite where there is no
            customer with a supply.
    """

    def __init__(
        self, engine: Engine, nominal: Adjustments, rough: Adjustments, settings: PlanSettings
    ) -> None:
        layout = engine.layout
        self._engine, self._rough, self.nominal, self._max_flow = (
            engine,
            rough,
            nominal,
            settings.max_flow,
        )
        self.min_head, self._time = settings.min_head(layout), settings.time_in(layout)
        self.static, rough_static = self._pressures(nominal), self._pressures(rough)
        # The real network does supply its customers, so the assumed extra roughness may use up no
        # more than three quarters of the pressure that the model has above the minimum.
        headroom = np.fmax(rough_static - self.min_head, (self.static - self.min_head) / 4)
        self._hydrant_allowed_drop = np.fmax(headroom, _MIN_ALLOWED_DROP)
        is_customer = np.isin(np.arange(len(headroom)), layout.demands.node) & np.isfinite(headroom)
        self.allowed_drop = np.where(is_customer, self._hydrant_allowed_drop, np.inf)

    def _pressures(self, adjustments: Adjustments) -> Floats:
        """Return each supplied junction's pressure (m) with no hydrant open; NaN at other nodes."""
        engine, layout = self._engine, self._engine.layout
        for step in engine.steps(adjustments, [Snapshot(self._time)]):
            if step.snapshots and step.failure and adjustments is self.nominal:
                raise InputError(f"the solve {step.failure}.")
        supplied = layout.is_junction & ~layout.cut_off(engine.open_links())
        return np.where(supplied, engine.heads() - layout.elevation, np.nan)

    def drops(self, adjustments: Adjustments, tests: Sequence[Snapshot]) -> Floats:
        """Simulate the drop in head that each test causes at every node.

        Args:
            adjustments: The state of the model, such as `nominal`.
            tests: The tests, each with its hydrant's flow.

        Returns:
            The drops (m), with the shape (tests, nodes). A test with no solution has a row of NaN.
        """

        def simulate(part: slice) -> Floats:
            drops = np.full((len(tests[part]), len(self.static)), np.nan)
            for step in self._engine.steps(adjustments, tests[part]) if tests else ():
                for index in step.snapshots:
                    heads = self._engine.heads()
                    drops[index] = np.nan if step.failure else step.reading(drops[index], heads)
            return drops

        return self.in_parts(simulate, len(tests))

    def in_parts(self, compute: Callable[[slice], Floats], test_count: int) -> Floats:
        """Divide the runs of a large model's tests into parts, which the cores can share.

        Args:
            compute: Runs the engine for a slice of the tests, and returns rows of results.
            test_count: The number of tests.

        Returns:
            The rows of all the parts, in order. They do not depend on the number of cores.
        """
        engine = self._engine
        work = len(engine.layout.links) * (1 + self._time // engine.hydraulic_step)
        if test_count <= (size := max(1, _WORK_PER_PART // work)):
            return compute(slice(0, test_count))

        def compute_part(first: int) -> Floats:
            with engine.forgetting_stalls():
                return compute(slice(first, first + size))

        with in_parallel(compute_part, range(0, test_count, size)) as parts:
            return np.concatenate(list(parts))

    def largest_tests(self, nodes: Indices) -> list[Snapshot]:
        """Find the greatest safe flow at each hydrant, in the network with rougher pipes.

        A flow is safe if neither a customer nor the hydrant itself loses more than its allowed
        drop. A drop grows as the first to the second power of the flow, so each of five rounds
        rescales the flow by a power of the greatest ratio of a drop to the allowed drop.

        Args:
            nodes: The node indices of the candidate hydrants.

        Returns:
            A test at the greatest flow that proved safe, for each hydrant that can give at least
            the minimum flow of a test.
        """
        flows, safe_flows = np.full(len(nodes), self._max_flow), np.zeros(len(nodes))
        drops, last_flows = np.empty((len(nodes), len(self.static))), np.zeros(len(nodes))
        for _ in range(5):
            # A hydrant that can give the maximum flow stays at it, and is not solved again.
            is_new, last_flows = flows != last_flows, flows
            drops[is_new] = self.drops(self._rough, self._tests(nodes[is_new], flows[is_new]))
            at_hydrant = drops[np.arange(len(nodes)), nodes] / self._hydrant_allowed_drop[nodes]
            utilisation = np.nan_to_num(
                np.maximum((drops / self.allowed_drop).max(axis=1), at_hydrant), nan=4.0
            )
            safe_flows = np.where(utilisation <= 1, np.maximum(flows, safe_flows), safe_flows)
            utilisation = utilisation.clip(1e-6) / 0.98
            flows = np.minimum(
                flows / np.where(utilisation > 1, utilisation**0.75, utilisation**0.5),
                self._max_flow,
            )
        return self._tests(
            nodes[safe_flows >= _MIN_TEST_FLOW], safe_flows[safe_flows >= _MIN_TEST_FLOW]
        )

    def _tests(self, nodes: Indices, flows: Floats) -> list[Snapshot]:
        """Return a test for each hydrant in `nodes`, at its flow (m³/s) in `flows`."""
        pairs = zip(nodes.tolist(), flows.tolist(), strict=True)
        return [Snapshot(self._time, (pair,), is_drop=True) for pair in pairs]


def _candidate_hydrants(problem: NetworkProblem, allowed: Mask) -> Indices:
    """Return the node indices of the flow hydrants to try, from those that `allowed` marks.

    The groups take turns to supply a random hydrant on one of their pipes, so that no group is
    passed over when there are more hydrants than can be tried.
    """
    generator, rank = np.random.default_rng(0), np.full(len(allowed), len(allowed))
    for parameter in problem.parameters:
        ends = np.unique(problem.layout.ends[parameter.places])
        group_nodes = generator.permutation(ends[allowed[ends]])
        rank[group_nodes] = np.minimum(rank[group_nodes], np.arange(len(group_nodes)))
    nodes = np.flatnonzero(allowed)
    return nodes[np.argsort(rank[nodes], kind="stable")[:_MAX_FLOW_HYDRANTS]]


def _candidate_gauges(drops: Floats) -> tuple[Indices, Indices]:
    """Choose the residual hydrants to consider for each test.

    The nodes are ranked by their drop and sampled at geometrically spaced ranks. The largest drops
    are therefore all included, and the smaller ones ever more sparsely.

    Args:
        drops: The drops (m), with the shape (tests, nodes). NaN marks a drop that cannot be read.

    Returns:
        The test's index and the node's index of each pair.
    """
    pairs = []
    for test, test_drops in enumerate(drops):
        if (ranked := np.argsort(-test_drops, kind="stable")[: np.isfinite(test_drops).sum()]).size:
            picks = (
                np.unique(np.geomspace(1, len(ranked), _MAX_RESIDUAL_HYDRANTS).round().astype(int))
                - 1
            )
            pairs += [(test, node) for node in ranked[picks]]
    tests, nodes = np.transpose(pairs)
    return tests, nodes


def _observations(
    tests: Sequence[Snapshot], test_of_row: Indices, gauge_of_row: Indices, errors: Floats
) -> Observations:
    """Describe planned readings, so that their sensitivities can be computed.

    Args:
        tests: The candidate tests.
        test_of_row: For each reading, its index in `tests`.
        gauge_of_row: For each reading, the node index of its residual hydrant.
        errors: The standard error of each reading's drop (m).

    Returns:
        Independent observations of drops, whose observed values are placeholders of zero.
    """
    zeros, row_numbers = np.zeros(len(test_of_row)), np.arange(len(test_of_row))
    rows = SensorRows(
        zeros,
        row_numbers,
        np.full(len(test_of_row), DROPS),
        test_of_row,
        zeros,
        errors,
        zeros == 0,
        RandomEffect(row_numbers, zeros),
    )
    return Observations(rows, tuple(tests), gauge_of_row, zeros, row_numbers)


def _choose_tests(
    jacobian: Floats, test_of_row: Indices, prior_covariance: Floats, count: int, target_sd: float
) -> list[int]:
    """Choose the most informative readings, by greedy selection followed by exchange.

    Let r be a group's posterior variance divided by the square of `target_sd`. A design's score is
    the sum over the groups of 1/(1 + 4r²) − ln(r + 0.1)/4. The first term is a smooth count of the
    groups that are safely under the target. The second rewards any narrowing, until the variance is
    well under the target.

    Args:
        jacobian: The derivatives of the candidate readings with respect to the groups'
            ln(roughness), divided by the readings' standard errors. The shape is (rows, groups).
        test_of_row: The test to which each row belongs. At most one row of a test is chosen.
        prior_covariance: The covariance of ln(roughness) before the tests.
        count: The greatest number of rows to choose.
        target_sd: The standard deviation of ln(roughness) under which a group is determined.

    Returns:
        The indices of the chosen rows, with the most informative first.
    """

    def best_addition(chosen_rows: Sequence[int], eligible: Mask | bool = True) -> int:
        """Return the eligible row of an unused test that scores best with the chosen rows."""
        chosen = jacobian[list(chosen_rows)]
        covariance = np.linalg.inv(np.linalg.inv(prior_covariance) + chosen.T @ chosen)
        cross_covariance = jacobian @ covariance
        variance_reduction = (
            cross_covariance**2 / (1 + np.vecdot(cross_covariance, jacobian))[:, None]
        )
        variance_ratios = (np.diag(covariance) - variance_reduction) / target_sd**2
        scores = np.sum(
            1 / (1 + (2 * variance_ratios) ** 2) - np.log(variance_ratios + 0.1) / 4, axis=1
        )
        return int(
            np.argmax(
                np.where(
                    eligible & ~np.isin(test_of_row, test_of_row[list(chosen_rows)]),
                    scores,
                    -np.inf,
                )
            )
        )

    def choose_greedily(eligible: Mask | bool) -> list[int]:
        """Return eligible rows in the order in which greedy selection adds them."""
        rows: list[int] = []
        for _ in range(min(count, len(np.unique(test_of_row)))):
            rows.append(best_addition(rows, eligible))
        return rows

    rows = choose_greedily(True)
    for position in 3 * list(range(len(rows))):
        rows[position] = best_addition(rows[:position] + rows[position + 1 :])
    return choose_greedily(np.isin(np.arange(len(test_of_row)), rows))
