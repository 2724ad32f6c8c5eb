"""Evaluate a typed friction formula over arrays: interpret its names, and solve it for λ.

An equation that can be rearranged for λ is evaluated directly. Otherwise the unknown is y = 1/√λ,
in which the usual formulas are nearly linear, so that the secant method converges in a few steps.
At any point where it fails, a grid of λ is scanned for a change of sign.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Indices, Mask
from calib.laws.logarithmic import blockwise
from calib.laws.registry import RIG_PARAMETERS
from calib.laws.typed.algebra import Program, isolate, rename, substitute
from calib.laws.typed.parser import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    evaluate,
    fault,
    names,
    parse_equation,
    walk,
)

FRICTION, ROUGHNESS = "f", "k_e"
SYNONYMS = {"λ": FRICTION, "lambda": FRICTION}
# The variables that a formula may use, each with its name in `Law.inputs`.
VARIABLES = {"Re": "reynolds", "V": "speed", "D": "diameter"}
_HEAD_LOSS_NAMES = ("hf", "h_f", "hL", "h_L", "h")
_HEAD_LOSS_SUBSTITUTIONS = {"L": "1", "Q": f"{np.pi / 4}*V*D^2", "g": str(GRAVITY)}
MAX_COEFFICIENTS = 10

_LOOK_ALIKES = {"re": "Re", "re_d": "Re", "ke": ROUGHNESS, "k_e": ROUGHNESS}
# A Russian keyboard or scan gives these Cyrillic letters in place of the Latin ones.
_CYRILLIC = str.maketrans("ек", "ek")

# This is the lowest λ that is sought. A smooth pipe has ten times as much at Re 1e15.
LEAST_FRICTION = 1e-4
# The secant method starts from these values of 1/√λ, which are λ = 0.020 and 0.028.
_FIRST_GUESS, _SECOND_GUESS = 7.0, 6.0
_MOST_STEPS = 12
_TOLERANCE = 1e-9  # After a step in 1/√λ this small, the next would be below rounding error.
_CELLS_AT_ONCE = 50_000  # A scan evaluates this many pairs of a point and a trial λ at a time.
_DISTINCT_ROOTS = 1e-6  # Two values of λ are different roots if they differ by over this share.


# A smooth pipe's k_e is raised to this, since formulas such as Mikhailov's divide by it.
LEAST_ROUGHNESS = 1e-30
# One call of `verify` looks for a second root at about this many points at most.
MOST_SCANNED = 1000
_SCAN_TRIALS = 300
_Y = "1/√λ"  # This is the unknown's name, which cannot clash with any typed name.
_PRIMES = [p for p in range(2, 200) if all(p % q for q in range(2, min(p, 15)))]


def coefficient_names(text: str, offsets: Mapping[str, int]) -> list[str]:
    """Return the names in a formula that are coefficients to fit.

    Args:
        text: The formula, for an error's message.
        offsets: Every name in the formula, with its position in the text.

    Returns:
        The roughness k_e if it appears, and then the other coefficients in order of appearance.

    Raises:
        InputError: If λ does not appear, a name is ambiguous or reserved, there are too many
            coefficients, or k_e appears with neither D nor V.
    """  # noqa: DOC501
    if FRICTION not in offsets:
        raise fault(text, 0, "the friction factor, f or λ, does not appear, nor the head loss hf")
    coefficients = [name for name in offsets if name not in (FRICTION, ROUGHNESS, *VARIABLES)]
    for name in coefficients:
        if problem := _ambiguity(name, offsets):
            raise fault(text, offsets[name], problem)
    if len(coefficients) > MAX_COEFFICIENTS:
        limit = f"the limit is {MAX_COEFFICIENTS} coefficients"
        raise fault(text, offsets[coefficients[MAX_COEFFICIENTS]], limit)
    if ROUGHNESS in offsets and not {"D", "V"} & set(offsets):
        problem = "k_e is a length. Write k_e/D for the relative roughness, with a capital D"
        raise fault(text, offsets[ROUGHNESS], problem)
    return [ROUGHNESS, *coefficients] if ROUGHNESS in offsets else coefficients


def _in_terms_of_friction(text: str, sides: Sequence[Node]) -> list[Node]:
    """Rewrite an equation so that it is in terms of the friction factor f.

    A formula for the head loss hf, in SI, may also use Q, L and g. It is converted by f =
    2g·D·hf/(L·V²).

    Args:
        text: The formula, for an error's message.
        sides: The trees of its left and right sides.

    Returns:
        The two new sides.

    Raises:
        InputError: If a head loss is not in proportion to the length L.
    """  # noqa: DOC501
    left, right = (rename(side, SYNONYMS) for side in sides)
    used = names(left, right)
    if FRICTION in used or not (isinstance(left, Name) and left.name in _HEAD_LOSS_NAMES):
        return [left, right]
    trial = {name: 1 + 0.01 * index for index, name in enumerate(used)}
    unit_length_loss, double_length_loss = (
        evaluate(right, trial | {"L": length}) for length in (1.0, 2.0)
    )
    if np.isfinite(unit_length_loss) and not np.isclose(
        double_length_loss, 2 * unit_length_loss, atol=0
    ):
        raise fault(text, used.get("L", 0), "a head loss must be in proportion to the length L")
    known = {
        name: parse_equation(f"x = {form}")[1] for name, form in _HEAD_LOSS_SUBSTITUTIONS.items()
    }
    gradient = substitute(right, lambda n: known.get(n.name) if isinstance(n, Name) else None)
    return [Name(FRICTION), Operation("*", parse_equation(f"x = {2 * GRAVITY}*D/V^2")[1], gradient)]


def _ambiguity(name: str, offsets: Mapping[str, int]) -> str | None:
    """Return why a name looks like a slip or is reserved, or None if it can be a coefficient."""
    otherwise = "If it is a coefficient, give it another name"
    meant = _LOOK_ALIKES.get(name.lower().translate(_CYRILLIC))
    if name in ("d", "v") and not set(VARIABLES) & set(offsets):
        meant = name.upper()
    if meant:
        return f"is {name} meant as {meant}? Write it so. {otherwise}"
    if match := re.fullmatch(r"(sqrt|ln|lg|log10|log|exp)(Re|D|V|f|λ|k_e)", name):
        return f"is {name} meant as {match[1]}({match[2]})? Write it so. {otherwise}"
    if match := re.fullmatch(r"([a-z])(Re|D|V|k_e)|(Re)(f|λ|k_e)", name):
        product = "*".join(filter(None, match.groups()))
        return f"is {name} meant as ({product})? Write it so. {otherwise}"
    if name in RIG_PARAMETERS:
        return f"{name} names a parameter of the rig. The known names are f, Re, D, V and k_e"
    return None


def solve(program: Program, arguments: Sequence[Floats], max_friction: float) -> Floats:
    """Solve an implicit formula for λ at each point.

    Args:
        program: The equation's left side minus its right side, whose unknown is 1/√λ.
        arguments: The program's arguments, as arrays that broadcast.
        max_friction: The highest λ that is accepted.

    Returns:
        A root λ at each point, or NaN where none is found.
    """
    y, converged = _secant(program.prepare(arguments), _FIRST_GUESS, _SECOND_GUESS)
    converged &= (y >= max_friction**-0.5) & (y <= LEAST_FRICTION**-0.5)
    if converged.all():
        return 1 / (y * y)
    friction, *broadcast = np.broadcast_arrays(np.where(converged, 1 / (y * y), np.nan), *arguments)
    friction, unsolved = friction.copy(), np.isnan(friction)
    for argument in broadcast:
        unsolved &= ~np.isnan(argument)
    points, roots = all_roots(
        program, [argument[unsolved] for argument in broadcast], max_friction, 40
    )
    scanned = np.full(np.count_nonzero(unsolved), np.nan)
    scanned[points] = roots
    friction[unsolved] = scanned
    return np.asarray(friction)


def all_roots(
    program: Program, arguments: Sequence[Floats], max_friction: float, trials: int
) -> tuple[Indices, Floats]:
    """Find all the roots that a scan over λ reveals.

    Each change of sign on a logarithmic grid of λ is narrowed by bisection, and then refined by the
    secant method.

    Args:
        program: The equation's left side minus its right side, whose unknown is 1/√λ.
        arguments: The program's arguments, each with the shape (points,).
        max_friction: The highest λ of the grid.
        trials: The number of values in the grid.

    Returns:
        For each root, the index of its point and its λ. A point may have several roots, or none.
    """
    grid = np.geomspace(max_friction, LEAST_FRICTION, trials) ** -0.5
    count, block = len(arguments[0]) if arguments else 1, _CELLS_AT_ONCE // trials
    crossed = np.zeros((count, trials - 1), bool)
    for first in range(0, count, block):
        part = slice(first, first + block)
        signs = np.sign(program.prepare([argument[part, None] for argument in arguments])(grid))
        crossed[part] = signs[..., :-1] * signs[..., 1:] <= 0
    points, cells = np.nonzero(crossed)
    if not points.size:
        return points, np.empty(0)
    excess = program.prepare([argument[points] for argument in arguments])
    low, high = grid[cells], grid[cells + 1]
    sign_at_low = np.sign(excess(low))
    for _ in range(10):
        middle = (low + high) / 2
        above = np.sign(excess(middle)) == sign_at_low
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    y, converged = _secant(excess, low, high)
    # The sign changes across a pole too, but there the secant method leaves the bracket.
    is_root = converged & (y > low - _TOLERANCE) & (y < high + _TOLERANCE)
    return points[is_root], y[is_root] ** -2


def _secant(
    excess: Callable[[Floats | float], Floats], first: Floats | float, second: Floats | float
) -> tuple[Floats, Mask]:
    """Run the secant method at every point at once.

    Args:
        excess: The function of y = 1/√λ whose root is sought.
        first: The first starting value of y.
        second: The second starting value of y.

    Returns:
        The last iterate of y, and a mask of the points at which it is a root.
    """
    previous, current = excess(first), excess(second)
    slope = (current - previous) / (second - first)
    step = current / slope
    y = second - step
    for iteration in range(_MOST_STEPS):
        previous, current = current, excess(y)
        moving = np.abs(step) > _TOLERANCE
        step = np.where(moving, step * current / (previous - current), 0.0)
        y = y - step
        if iteration > 1 and not (np.abs(step) > _TOLERANCE).any():
            break
    # A very steep function also gives a small step, so the function's value must be small as well.
    return y, np.asarray((np.abs(step) <= _TOLERANCE) & (np.abs(current) <= 1e-6 * np.abs(slope)))


def kronecker_sequence(count: int, dimensions: int) -> Floats:
    """Return quasi-random points that fill the unit cube evenly, the same on every machine.

    Args:
        count: The number of points.
        dimensions: The number of coordinates of each point.

    Returns:
        The points, with the shape (count, dimensions).
    """
    return np.asarray(np.arange(1, count + 1)[:, None] * np.sqrt(_PRIMES[:dimensions]) % 1)


class Formula:
    """A typed equation as the function of a `Law`.

    A call takes the `variables` and then the `coefficients`, by position. It returns Darcy's λ, or
    NaN where the equation gives none.

    Args:
        text: The equation.
        all_regimes: Whether the formula is also used in laminar and transitional flow.

    Attributes:
        text: The equation as it was given.
        all_regimes: The argument of that name.
        left: The equation's left side, with λ spelled f.
        right: The equation's right side, with λ spelled f.
        solution: The expression for f, or None if the equation cannot be rearranged for it.
        variables: Those of Re, V and D that a call takes, in that order.
        coefficients: The names to fit.
        length: The coefficient that appears only in a ratio to D and so is a length, if any does.
        relative: Whether that coefficient is the roughness. A call then takes k_e/D and no D, as
            the built-in laws do.
        max_friction: The highest λ that is sought as a root.

    Raises:
        InputError: If the equation is malformed or ambiguous.
    """

    def __init__(self, text: str, all_regimes: bool = False) -> None:
        self.text, self.all_regimes = text, all_regimes
        self.left, self.right = _in_terms_of_friction(text, parse_equation(text))
        used = names(self.left, self.right)
        self.coefficients = coefficient_names(text, used)
        self.solution = isolate(FRICTION, self.left, self.right)
        self.length = self._find_length() if "D" in used and "V" not in used else None
        self.relative = self.length == ROUGHNESS
        taken = {*used, "D"} if "V" in used else set(used) - ({"D"} if self.relative else set())
        self.variables = [name for name in VARIABLES if name in taken]
        self.max_friction = 1e5 if all_regimes else 10.0
        self._names = [*self.variables, *self.coefficients]
        tree = self.solution or Operation("-", self.left, self.right)
        self._program = Program(substitute(tree, self._in_arguments), self._names, _Y)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return Formula, (self.text, self.all_regimes)

    def __call__(self, *arguments: Any) -> Floats:
        """Return λ for the variables and then the coefficients, or NaN where there is no λ."""
        with np.errstate(all="ignore"):
            return blockwise(self._friction)(*self._arrays(arguments))

    def misfit(self, friction: Floats, *arguments: Any) -> Floats:
        """Return the log residuals ln(λ of the formula / measured λ), cheaply.

        For an implicit formula they are approximate. They come from one Newton step from the
        measured λ, which costs much less than finding the root.

        Args:
            friction: The measured λ.
            *arguments: The variables and then the coefficients, as for a call.

        Returns:
            The residuals, in the shape to which the arrays broadcast.
        """
        value = self._program.prepare(self._arrays(arguments))
        if self.solution:
            return np.asarray(np.log(value(0.0) / friction))
        y = friction**-0.5
        excess = value(y)
        return np.asarray(-2 * np.log1p(1e-4 * excess / (excess - value(y * 1.0001))))

    def verify(self, *arguments: Any) -> None:
        """Check that the formula gives exactly one λ at each point.

        Points with a NaN argument are skipped. Of very many points, only a sample is scanned for a
        second root. The sample includes the extremes of every argument.

        Args:
            *arguments: The variables and then the coefficients, as for a call.

        Raises:
            InputError: If the formula has no λ at or just beside a point, or has several. The
                message names the point.
        """  # noqa: DOC501
        friction, *columns = (a.ravel() for a in np.broadcast_arrays(self(*arguments), *arguments))
        known = np.ones(len(friction), bool)
        for column in columns:
            known &= ~np.isnan(column)
        if (missing := known & np.isnan(friction)).any():
            raise self._no_root([column[missing][0] for column in columns])
        rows = np.flatnonzero(known)
        if len(rows) > MOST_SCANNED:
            extremes = [end(column[rows]) for column in columns for end in (np.argmin, np.argmax)]
            rows = rows[
                [*extremes, *(kronecker_sequence(MOST_SCANNED, 1)[:, 0] * len(rows)).astype(int)]
            ]
        self._check_neighbours([column[rows] for column in columns])
        if self.solution or not rows.size:
            return
        with np.errstate(all="ignore"):
            sample = self._arrays([column[rows] for column in columns])
            points, roots = all_roots(self._program, sample, self.max_friction, _SCAN_TRIALS)
        for second in np.flatnonzero(np.abs(roots / friction[rows[points]] - 1) > _DISTINCT_ROOTS)[
            :1
        ]:
            row = rows[points[second]]
            low, high = sorted((friction[row], roots[second]))
            raise fault(
                self.text,
                self.text.index("="),
                f"this equation has several roots{self._describe([c[row] for c in columns])}, "
                f"such as f = {low:.4g} and f = {high:.4g}. Write it so that it has one",
            )

    def _check_neighbours(self, columns: Sequence[Floats]) -> None:
        """Check that the formula also has a value just beside each point, as derivatives need."""
        moved = [j for j, name in enumerate(self._names) if name in (*VARIABLES, ROUGHNESS)]
        if not moved:
            return
        steps = 1 + 1e-3 * np.eye(len(columns))[moved].T
        factors = np.hstack([steps, 1 / steps])[..., None]
        beside = [column * factor for column, factor in zip(columns, factors, strict=True)]
        if (missing := np.isnan(self(*beside))).any():
            raise self._no_root([column[missing][0] for column in beside])

    def _friction(self, *arrays: Floats) -> Floats:
        """Return λ for one block of arguments, or NaN where there is no positive, finite λ."""
        if not self.solution:
            return solve(self._program, arrays, self.max_friction)
        friction = self._program.prepare(arrays)(0.0)
        return np.where((friction > 0) & (friction < np.inf), friction, np.nan)

    def _arrays(self, arguments: Sequence[Any]) -> list[Floats]:
        """Return the arguments as arrays of floats, with k_e raised to `LEAST_ROUGHNESS`."""
        return [
            np.asarray(np.maximum(value, LEAST_ROUGHNESS) if name == ROUGHNESS else value, float)
            for name, value in zip(self._names, arguments, strict=True)
        ]

    def _in_arguments(self, node: Node) -> Node | None:
        """Return a node in terms of the arguments and 1/√λ, or None, as a rule for `substitute`."""
        root = Operation("/", Number(1.0), Name(_Y))
        match node:
            case Call("sqrt", Name("f")):
                return root
            case Name("f"):
                return Operation("*", root, root)
            case Name("D") if self.relative:
                return Number(1.0)
        return None

    def _find_length(self) -> str | None:
        """Return the coefficient that can be scaled with D and leave the equation unchanged.

        Such a coefficient is a length. The test is numerical, at quasi-random values of all the
        names. If the formula has k_e, only k_e is tested.

        Returns:
            The first such coefficient's name, or None.
        """
        shares = kronecker_sequence(200, len(self.coefficients) + 3).T
        trial = {
            FRICTION: 10 ** (-2.2 + 1.2 * shares[0]),
            "Re": 10 ** (3 + 5 * shares[1]),
            "D": 10 ** (-3 + 4 * shares[2]),
            **dict(zip(self.coefficients, 10 ** (2 * shares[3:] - 1), strict=True)),
        }

        def sides(values: dict[str, Floats]) -> Floats:
            both = evaluate(self.left, values), evaluate(self.right, values)
            return np.array(np.broadcast_arrays(*both, values["D"])[:2])

        for name in [ROUGHNESS] if ROUGHNESS in self.coefficients else self.coefficients:
            point = {**trial, name: trial[name] * trial["D"] / 300}
            before, after = (
                sides(point),
                sides({**point, name: 4 * point[name], "D": 4 * point["D"]}),
            )
            defined = np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)
            before, after = before[:, defined], after[:, defined]
            change = np.abs(np.diff(after - before, axis=0))
            if defined.any() and (change <= 1e-9 * np.abs(before).sum(axis=0)).all():
                return name
        return None

    def _describe(self, point: Sequence[float]) -> str:
        """Word the arguments of one point for a message, as in " at Re = 4000, c = 0.3"."""
        shown = [
            f"{name}{'/D' if self.relative and name == ROUGHNESS else ''} = {value:.4g}"
            for name, value in zip(self._names, point, strict=True)
        ]
        return f" at {', '.join(shown)}" if shown else ""

    def _no_root(self, point: Sequence[float]) -> InputError:
        """Build the error for a point with no λ. It marks any part that is undefined for all f."""
        trial = np.geomspace(LEAST_FRICTION, self.max_friction, _SCAN_TRIALS)
        values = {"D": np.ones(()), FRICTION: trial}
        values |= zip(self._names, self._arrays(point), strict=True)
        where = self._describe(point)
        for node in (*walk(self.left), *walk(self.right)):
            if isinstance(node, Call | Operation) and not np.isfinite(evaluate(node, values)).any():
                what = node.function if isinstance(node, Call) else node.operator
                return fault(self.text, node.offset, f"this {what} has no value{where}")
        if (evaluate(self.left, values) == evaluate(self.right, values)).all():
            return fault(self.text, self.text.index("="), f"every f is a root{where}")
        sought = f"from {trial[0]:g} to {trial[-1]:g}" if not self.solution else "above zero"
        problem = f"this equation has no root{where}: no f {sought} satisfies it"
        return fault(self.text, self.text.index("="), problem)
