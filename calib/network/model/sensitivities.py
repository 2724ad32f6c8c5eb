"""The sensitivities of a network's heads and flows to its parameters.

They come from implicit differentiation of the hydraulic equations. Near a solution, small changes
of the heads and flows obey a sparse linear system: an energy equation for each link, a flow balance
for each junction, and one more equation for each metered district. The system is factorised once in
each time step. It is then solved for each parameter (the forward method) or, transposed, for each
requested head or flow (the adjoint method), whichever takes fewer solves. The sensitivities of the
tanks' levels are carried from step to step by the chain rule.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

from calib.inference.arrays import Indices
from calib.laws.law import Floats
from calib.network.model.drive import Adjustments, Directions
from calib.network.model.elements import Elements, Gradients
from calib.network.model.engine import Engine, Snapshot, Step
from calib.network.model.tanks import Tanks


@dataclass(frozen=True)
class Sensitivities:
    """The requested heads and flows of one snapshot, with their derivatives.

    Attributes:
        snapshot: The snapshot's index in the list that was given.
        values: The heads (m) and flows (m³/s), or their drops if the snapshot is a drop.
        jacobian: The derivatives of `values`, with the shape (values, parameters).
    """

    snapshot: int
    values: Floats
    jacobian: Floats


# The entries of a sparse matrix come in blocks, each of values, row indices and column indices.
_Entries: TypeAlias = list[tuple[Floats, Indices, Indices]]


class _Refillable:
    """A sparse matrix with a fixed sparsity pattern, whose values change from step to step.

    Attributes:
        order: The permutation of the columns. Column j is stored as column `order[j]`.
    """

    def __init__(self, entries: _Entries, shape: tuple[int, int], order: Indices) -> None:
        """Take the sparsity pattern from the rows and columns of `entries`."""
        _, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        keys = order[columns].astype(np.int64) * shape[0] + rows
        keys, self._slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // shape[0], np.arange(shape[1] + 1))
        structure = (keys % shape[0]).astype(np.intc), starts.astype(np.intc)
        self._matrix, self.order = csc_array((np.zeros(len(keys)), *structure), shape), order

    def filled(self, entries: _Entries) -> csc_array:
        """Overwrite the matrix's values.

        Args:
            entries: The new values, with the same rows and columns as at construction. Entries at
                the same position are added.

        Returns:
            The matrix with its columns permuted. The next call overwrites this same object.
        """
        self._matrix.data[:] = np.bincount(self._slots, np.concatenate([e[0] for e in entries]))
        return self._matrix


class Equations:
    """The network's equations, linearised about EPANET's solution at each time step.

    The unknowns are each node's head, then each link's flow, then the relative change of each
    district's demands. A "state" is a head or a flow, and is identified by its index in that order.

    Args:
        engine: The open model, with its boundaries already set.

    Attributes:
        engine: The open model.
        carries_tanks: Whether any tank's level is simulated, so that each step depends on the last.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self._elements, layout = engine, Elements(engine), engine.layout
        self._tanks = Tanks(engine)
        self.carries_tanks = bool(self._tanks.carried.size)
        nodes, links = len(layout.nodes), len(layout.links)
        self._size = nodes + links + len(engine.districts)
        self._nodes, self._links = np.arange(nodes), nodes + np.arange(links)
        signs, ends = np.tile([-1.0, 1.0], links), layout.ends.ravel()
        joined, balanced = np.repeat(self._links, 2), layout.is_junction[ends]
        self._balances = signs[balanced], ends[balanced], joined[balanced]
        inflows = csr_array((signs, (ends, joined)), (self._size, self._size))
        self._tank_inflows = inflows[self._tanks.carried]
        self._is_psv = layout.link_type == "PSV"
        self._matrix: _Refillable | None = None
        self._recent_factors: dict[bytes, SuperLU] = {}

    def sensitivities(
        self,
        adjustments: Adjustments,
        directions: Directions,
        snapshots: Sequence[Snapshot],
        wanted: Callable[[int], Indices],
    ) -> Iterator[Sensitivities]:
        """Run the model, and differentiate the requested states of each snapshot.

        Args:
            adjustments: The values at which the model is solved.
            directions: The derivatives of the adjustments with respect to the parameters.
            snapshots: The moments at which states are wanted.
            wanted: A function from a snapshot's index to the indices of the states wanted of it.

        Yields:
            The values and the Jacobian of each snapshot that has a solution, in the order of the
            run. The engine holds that solution until the next item is requested.

        Raises:
            NotSolved: If EPANET stops before the end of the run.
        """
        engine, count, tanks = self.engine, directions.count, self._tanks
        right_side, static = None, dict[int, Sensitivities]()
        for step in engine.steps(adjustments, snapshots):
            if not (step.snapshots or self.carries_tanks):
                continue
            states = np.concatenate([np.empty(0, np.intp), *map(wanted, step.snapshots)])
            gradients = self._elements.gradients(step)
            entries = self._right_hand_side(step, gradients, directions)
            right_side = right_side or _Refillable(entries, (self._size, count), np.arange(count))
            level_jacobian = (
                tanks.arrive(step, count) if self.carries_tanks else np.empty((0, count))
            )
            matrix = self._matrix_entries(step, gradients)
            jacobian = self._solve(matrix, right_side.filled(entries), level_jacobian, states)
            if self.carries_tanks:
                tanks.leave(step, jacobian[len(states) :])
            values, first = engine.states()[states], 0
            for index in () if step.failure else step.snapshots:
                rows = slice(first, first := first + len(wanted(index)))
                if not snapshots[index].is_drop:
                    yield Sensitivities(index, values[rows], jacobian[rows])
                elif not step.subtracts:
                    static[index] = Sensitivities(index, values[rows], jacobian[rows])
                elif static_part := static.pop(index, None):
                    yield Sensitivities(
                        index,
                        static_part.values - values[rows],
                        static_part.jacobian - jacobian[rows],
                    )

    def _solve(
        self, entries: _Entries, right_side: csc_array, level_jacobian: Floats, states: Indices
    ) -> Floats:
        """Solve the linearised network for the derivatives of states and of tanks' inflows.

        Args:
            entries: The entries of the system's matrix.
            right_side: The parameters' direct effects, with the shape (unknowns, parameters).
            level_jacobian: The derivatives of the tanks' levels, through which the parameters also
                act. The shape is (carried tanks, parameters).
            states: The indices of the states that are wanted.

        Returns:
            A column for each parameter, with a row for each state and then for each carried tank's
            inflow. All the values are zero if the matrix is singular.
        """
        shape, output_count = (self._size, self._size), len(states) + self._tank_inflows.shape[0]
        try:
            # The order of the columns that keeps the LU factors sparse is found only once.
            if self._matrix is None:
                unordered = _Refillable(entries, shape, np.arange(self._size))
                self._matrix = _Refillable(entries, shape, splu(unordered.filled(entries)).perm_c)
                self._tank_inflows = self._tank_inflows[:, np.argsort(self._matrix.order)]
            factors = self._factorise(self._matrix.filled(entries))
        except RuntimeError:
            return np.zeros((output_count, right_side.shape[1]))
        states = self._matrix.order[states]
        if right_side.shape[1] <= output_count:  # The forward method needs fewer solves.
            forcing = right_side.toarray("F")
            forcing[self._tanks.carried] = level_jacobian
            effects = factors.solve(forcing)
            return np.vstack([effects[states], self._tank_inflows @ effects])
        # The adjoint method solves the transposed system once for each output.
        selectors = np.zeros((output_count, self._size))
        selectors[np.arange(len(states)), states] = 1.0
        selectors[len(states) :] = self._tank_inflows.toarray()
        adjoints = factors.solve(selectors.T, "T")
        effects = (right_side.T @ adjoints).T
        return np.asarray(
            effects + adjoints[self._tanks.carried].T @ level_jacobian
            if level_jacobian.size
            else effects
        )

    def _factorise(self, matrix: csc_array) -> SuperLU:
        """Return the LU factors of a matrix, and cache those of the last two matrices.

        Hydrant tests at the same hour all start from the same static state, so the matrix of that
        state recurs at every second step.
        """
        key, recent = matrix.data.tobytes(), self._recent_factors
        recent[key] = recent.pop(key, None) or splu(matrix, "NATURAL", relax=1, panel_size=1)
        self._recent_factors = dict(list(recent.items())[-2:])
        return recent[key]

    def _matrix_entries(self, step: Step, gradients: Gradients) -> _Entries:
        """Return the entries of the system's matrix at one time step.

        A junction's row is its flow balance, and the row of a tank or a reservoir fixes its head. A
        link's row is its energy equation. A district's row keeps its net metered inflow constant.
        """
        layout, links = self.engine.layout, self._links
        # A PRV that is regulating fixes the head downstream, and a PSV fixes the head upstream.
        # The valve's equation then does not involve the head on its other side.
        upstream = np.where(gradients.holding, self._is_psv, -1.0)
        downstream = np.where(gradients.holding, ~self._is_psv, 1.0)
        scale = _equation_scale(gradients)
        entries = [
            self._balances,
            (np.where(layout.is_junction, -gradients.by_head, 1.0), self._nodes, self._nodes),
            (gradients.by_flow * scale, links, links),
            (upstream * scale, links, layout.ends[:, 0]),
            (downstream * scale, links, layout.ends[:, 1]),
        ]
        drawn = self._delivered_demands(step, gradients) if self.engine.districts else np.empty(0)
        for j, district in enumerate(self.engine.districts):
            scaled_demands, meters, row = (
                district.demands,
                links[list(district.meters)],
                links[-1] + 1 + j,
            )
            # The district's factor is constant if its meters have no reading, or if it has no
            # demand to scale.
            is_scaled = float(self.engine.is_metered[j] and drawn[scaled_demands].sum() > 0)
            entries += [
                (
                    -drawn[scaled_demands],
                    layout.demands.node[scaled_demands],
                    np.full(len(scaled_demands), row),
                ),
                (is_scaled * np.array(district.signs), np.full(len(meters), row), meters),
                (np.array([1 - is_scaled]), np.array([row]), np.array([row])),
            ]
        return entries

    def _delivered_demands(self, step: Step, gradients: Gradients) -> Floats:
        """Return the flow (m³/s) that each of `Layout.demands` actually draws at this step."""
        nodes = self.engine.layout.demands.node
        return np.asarray(self.engine.requested_demands(step.time) * gradients.delivered[nodes])

    def _right_hand_side(
        self, step: Step, gradients: Gradients, directions: Directions
    ) -> _Entries:
        """Return the entries of the system's right-hand side, which has a column per parameter."""
        layout, links, scale = self.engine.layout, self._links, _equation_scale(gradients)
        return [
            (effect[derivatives.row] * derivatives.data, rows[derivatives.row], derivatives.col)
            for derivatives, effect, rows in (
                (directions.roughness, -gradients.by_roughness * scale, links),
                (directions.loss, -gradients.by_loss * scale, links),
                (directions.setting, gradients.holding * scale, links),
                (directions.demand, self._delivered_demands(step, gradients), layout.demands.node),
                (directions.head, self.engine.head_shift_factors(step.time), self._nodes),
                (directions.leak, gradients.by_leak, self._nodes),
            )
        ]


def _equation_scale(gradients: Gradients) -> Floats:
    """Return a factor on each link's equation, so that closed links do not dominate pivoting."""
    return np.asarray(1 / np.maximum(gradients.by_flow, 1.0))
