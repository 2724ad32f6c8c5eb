"""A typed friction formula as a function of arrays: what its names mean, and its roots.

In an implicit formula the unknown is y = 1/√λ, in which the usual formulas are nearly straight
lines. The secant method settles those in a few steps. Any point that it leaves is scanned for a
change of sign.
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
VARIABLES = {"Re": "reynolds", "V": "speed", "D": "diameter"}  # and each one's name in a Law
_LOSSES = ("hf", "h_f", "hL", "h_L", "h")
_IN_A_LOSS = {"L": "1", "Q": f"{np.pi / 4}*V*D^2", "g": str(GRAVITY)}
MAX_COEFFICIENTS = 10

_LOOK_ALIKES = {"re": "Re", "re_d": "Re", "ke": ROUGHNESS, "k_e": ROUGHNESS}
_CYRILLIC = str.maketrans("ек", "ek")  # as a Russian keyboard or scan has them

LEAST_FRICTION = 1e-4  # a smooth pipe has ten times this at Re 1e15
_FIRST, _SECOND = 7.0, 6.0  # λ of 0.020 and 0.028
_MOST_STEPS = 12
_TOLERANCE = 1e-9  # the step after one this small is below rounding
_CELLS_AT_ONCE = 50_000


# A smooth pipe's k_e is raised to this, since formulas such as Mikhailov's divide by it.
LEAST_ROUGHNESS = 1e-30
MOST_SCANNED = 1000  # points at which one call of `verify` looks for a second root
_SCAN_TRIALS = 300
_Y = "1/√λ"  # no typed name can be spelled so
_PRIMES = [p for p in range(2, 200) if all(p % q for q in range(2, min(p, 15)))]


def coefficient_names(text: str, places: Mapping[str, int]) -> list[str]:
    """The names to fit, with the roughness first. `places` has every name in the text."""
    if FRICTION not in places:
        raise fault(text, 0, "the friction factor, f or λ, does not appear, nor the head loss hf")
    own = [name for name in places if name not in (FRICTION, ROUGHNESS, *VARIABLES)]
    for name in own:
        if problem := _doubt(name, places):
            raise fault(text, places[name], problem)
    if len(own) > MAX_COEFFICIENTS:
        limit = f"the limit is {MAX_COEFFICIENTS} coefficients"
        raise fault(text, places[own[MAX_COEFFICIENTS]], limit)
    if ROUGHNESS in places and not {"D", "V"} & set(places):
        problem = "k_e is a length. Write k_e/D for the relative roughness, with a capital D"
        raise fault(text, places[ROUGHNESS], problem)
    return [ROUGHNESS, *own] if ROUGHNESS in places else own


def _for_friction(text: str, sides: Sequence[Node]) -> list[Node]:
    """The sides in terms of f. A formula for the head loss hf, in SI, may use Q, L and g too."""
    left, right = (rename(side, SYNONYMS) for side in sides)
    used = names(left, right)
    if FRICTION in used or not (isinstance(left, Name) and left.name in _LOSSES):
        return [left, right]
    trial = {name: 1 + 0.01 * place for place, name in enumerate(used)}
    short, long = (evaluate(right, trial | {"L": length}) for length in (1.0, 2.0))
    if np.isfinite(short) and not np.isclose(long, 2 * short, atol=0):
        raise fault(text, used.get("L", 0), "a head loss must be in proportion to the length L")
    known = {name: parse_equation(f"x = {form}")[1] for name, form in _IN_A_LOSS.items()}
    gradient = substitute(right, lambda n: known.get(n.name) if isinstance(n, Name) else None)
    return [Name(FRICTION), Operation("*", parse_equation(f"x = {2 * GRAVITY}*D/V^2")[1], gradient)]


def _doubt(name: str, places: Mapping[str, int]) -> str | None:
    """Why a name should not be fitted as a coefficient without asking."""
    otherwise = "If it is a coefficient, give it another name"
    meant = _LOOK_ALIKES.get(name.lower().translate(_CYRILLIC))
    if name in ("d", "v") and not set(VARIABLES) & set(places):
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


def solve(program: Program, arguments: Sequence[Floats], most_friction: float) -> Floats:
    """A λ at which the program's value is zero, or NaN where none is found."""
    y, settled = _secant(program.prepare(arguments), _FIRST, _SECOND)
    settled &= (y >= most_friction**-0.5) & (y <= LEAST_FRICTION**-0.5)
    if settled.all():
        return 1 / (y * y)
    friction, *spread = np.broadcast_arrays(np.where(settled, 1 / (y * y), np.nan), *arguments)
    friction, left = friction.copy(), np.isnan(friction)
    for argument in spread:
        left &= ~np.isnan(argument)
    points, roots = all_roots(program, [argument[left] for argument in spread], most_friction, 40)
    found = np.full(np.count_nonzero(left), np.nan)
    found[points] = roots
    friction[left] = found
    return np.asarray(friction)


def all_roots(
    program: Program, arguments: Sequence[Floats], most_friction: float, trials: int
) -> tuple[Indices, Floats]:
    """Each root that so many trial values of λ reveal, as the index of its point and its λ.

    The arguments have one dimension and one length.
    """
    grid = np.geomspace(most_friction, LEAST_FRICTION, trials) ** -0.5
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
    y, settled = _secant(excess, low, high)
    # The sign changes across a pole too, but there the secant method leaves the bracket.
    is_root = settled & (y > low - _TOLERANCE) & (y < high + _TOLERANCE)
    return points[is_root], y[is_root] ** -2


def _secant(
    excess: Callable[[Floats | float], Floats], first: Floats | float, second: Floats | float
) -> tuple[Floats, Mask]:
    """Where the secant method leads from two values of y, and whether that is a root."""
    before, now = excess(first), excess(second)
    slope = (now - before) / (second - first)
    step = now / slope
    y = second - step
    for turn in range(_MOST_STEPS):
        before, now = now, excess(y)
        moving = np.abs(step) > _TOLERANCE
        step = np.where(moving, step * now / (before - now), 0.0)
        y = y - step
        if turn > 1 and not (np.abs(step) > _TOLERANCE).any():
            break
    # A steep flank also gives a small step, so the value itself must be small as well.
    return y, np.asarray((np.abs(step) <= _TOLERANCE) & (np.abs(now) <= 1e-6 * np.abs(slope)))


def spread_evenly(count: int, dimensions: int) -> Floats:
    """Points that fill the unit cube, the same on every machine: a Kronecker sequence."""
    return np.asarray(np.arange(1, count + 1)[:, None] * np.sqrt(_PRIMES[:dimensions]) % 1)


class Formula:
    """Darcy's λ from an equation, or NaN where it gives none. It is a `Law`'s function.

    Attributes:
        left, right: The sides of the equation, with λ spelled f.
        solution: The equation solved for f, where that can be done.
        variables: Those of Re, V and D that it takes, in that order, before the coefficients.
        coefficients: The names to fit.
        length: The coefficient that appears only as a multiple of D, if there is one. The
            roughness is then taken divided by D, as the built-in laws take it.
    """

    def __init__(self, text: str, all_regimes: bool = False) -> None:
        self.text, self.all_regimes = text, all_regimes
        self.left, self.right = _for_friction(text, parse_equation(text))
        used = names(self.left, self.right)
        self.coefficients = coefficient_names(text, used)
        self.solution = isolate(FRICTION, self.left, self.right)
        self.length = self._find_length() if "D" in used and "V" not in used else None
        self.relative = self.length == ROUGHNESS
        taken = {*used, "D"} if "V" in used else set(used) - ({"D"} if self.relative else set())
        self.variables = [name for name in VARIABLES if name in taken]
        self.most_friction = 1e5 if all_regimes else 10.0
        self._names = [*self.variables, *self.coefficients]
        tree = self.solution or Operation("-", self.left, self.right)
        self._program = Program(substitute(tree, self._in_arguments), self._names, _Y)

    def __reduce__(self) -> tuple[type, tuple[str, bool]]:
        return Formula, (self.text, self.all_regimes)

    def __call__(self, *arguments: Any) -> Floats:
        with np.errstate(all="ignore"):
            return blockwise(self._friction)(*self._arrays(arguments))

    def misfit(self, friction: Floats, *arguments: Any) -> Floats:
        """Nearly ln(λ/`friction`), from one Newton step, which costs much less than a root."""
        value = self._program.prepare(self._arrays(arguments))
        if self.solution:
            return np.asarray(np.log(value(0.0) / friction))
        y = friction**-0.5
        excess = value(y)
        return np.asarray(-2 * np.log1p(1e-4 * excess / (excess - value(y * 1.0001))))

    def verify(self, *arguments: Any) -> None:
        """Raise an InputError that says where the formula gives no λ, or several."""
        found, *columns = (a.ravel() for a in np.broadcast_arrays(self(*arguments), *arguments))
        known = np.ones(len(found), bool)
        for column in columns:
            known &= ~np.isnan(column)
        if (missing := known & np.isnan(found)).any():
            raise self._no_root([column[missing][0] for column in columns])
        rows = np.flatnonzero(known)
        if len(rows) > MOST_SCANNED:
            ends = [end(column[rows]) for column in columns for end in (np.argmin, np.argmax)]
            rows = rows[[*ends, *(spread_evenly(MOST_SCANNED, 1)[:, 0] * len(rows)).astype(int)]]
        self._check_neighbours([column[rows] for column in columns])
        if self.solution or not rows.size:
            return
        with np.errstate(all="ignore"):
            sample = self._arrays([column[rows] for column in columns])
            points, others = all_roots(self._program, sample, self.most_friction, _SCAN_TRIALS)
        for second in np.flatnonzero(np.abs(others / found[rows[points]] - 1) > 1e-6)[:1]:
            row = rows[points[second]]
            low, high = sorted((found[row], others[second]))
            raise fault(
                self.text,
                self.text.index("="),
                f"this equation has several roots{self._describe([c[row] for c in columns])}, "
                f"such as f = {low:.4g} and f = {high:.4g}. Write it so that it has one",
            )

    def _check_neighbours(self, columns: Sequence[Floats]) -> None:
        """Slopes are needed too, so the formula must also have a value just beside each point."""
        moved = [j for j, name in enumerate(self._names) if name in (*VARIABLES, ROUGHNESS)]
        if not moved:
            return
        steps = 1 + 1e-3 * np.eye(len(columns))[moved].T
        factors = np.hstack([steps, 1 / steps])[..., None]
        beside = [column * factor for column, factor in zip(columns, factors, strict=True)]
        if (missing := np.isnan(self(*beside))).any():
            raise self._no_root([column[missing][0] for column in beside])

    def _friction(self, *arrays: Floats) -> Floats:
        if not self.solution:
            return solve(self._program, arrays, self.most_friction)
        friction = self._program.prepare(arrays)(0.0)
        return np.where((friction > 0) & (friction < np.inf), friction, np.nan)

    def _arrays(self, arguments: Sequence[Any]) -> list[Floats]:
        return [
            np.asarray(np.maximum(value, LEAST_ROUGHNESS) if name == ROUGHNESS else value, float)
            for name, value in zip(self._names, arguments, strict=True)
        ]

    def _in_arguments(self, node: Node) -> Node | None:
        """The rule that puts the equation in terms of the function's arguments and 1/√λ."""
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
        """The coefficient that can be scaled together with D and leave the equation as it is."""
        shares = spread_evenly(200, len(self.coefficients) + 3).T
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
            at = {**trial, name: trial[name] * trial["D"] / 300}
            before, after = sides(at), sides({**at, name: 4 * at[name], "D": 4 * at["D"]})
            defined = np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)
            before, after = before[:, defined], after[:, defined]
            change = np.abs(np.diff(after - before, axis=0))
            if defined.any() and (change <= 1e-9 * np.abs(before).sum(axis=0)).all():
                return name
        return None

    def _describe(self, point: Sequence[float]) -> str:
        shown = [
            f"{name}{'/D' if self.relative and name == ROUGHNESS else ''} = {value:.4g}"
            for name, value in zip(self._names, point, strict=True)
        ]
        return f" at {', '.join(shown)}" if shown else ""

    def _no_root(self, point: Sequence[float]) -> InputError:
        """The error points at the first part that has no value whatever f is, if there is one."""
        trial = np.geomspace(LEAST_FRICTION, self.most_friction, _SCAN_TRIALS)
        values = {"D": np.ones(()), FRICTION: trial}
        values |= zip(self._names, self._arrays(point), strict=True)
        where = self._describe(point)
        for node in (*walk(self.left), *walk(self.right)):
            if isinstance(node, Call | Operation) and not np.isfinite(evaluate(node, values)).any():
                what = node.function if isinstance(node, Call) else node.operator
                return fault(self.text, node.at, f"this {what} has no value{where}")
        if (evaluate(self.left, values) == evaluate(self.right, values)).all():
            return fault(self.text, self.text.index("="), f"every f is a root{where}")
        sought = f"from {trial[0]:g} to {trial[-1]:g}" if not self.solution else "above zero"
        problem = f"this equation has no root{where}: no f {sought} satisfies it"
        return fault(self.text, self.text.index("="), problem)
