"""A law as the formulas of one row of a spreadsheet.

An implicit law needs no circular reference: each step towards its root has cells of its own.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from openpyxl.utils import get_column_letter

from calib.export.equations import Case, Equations, names_in
from calib.laws.law import GRAVITY, TURBULENT_FROM
from calib.laws.parser.expression import Call, Name, Negative, Node, Number, Operation
from calib.laws.typed.algebra import isolate
from calib.predict.regimes import LAMINAR_TO, LEAST_BRIDGEABLE

ROW = "{row}"  # stands for the row's number in a formula
VISCOSITY = "kinematic viscosity"  # its key among the cells, which no coefficient can have
_FIRST_TRIAL = 0.03
_BISECTIONS, _SECANT_STEPS = 10, 5
_FIRST_STRIDE = 3.0  # in ln λ, so that the bisections reach from 0.0001 to 10
_SLOPE_STEP = 1e-6
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}


def cell_formula(node: Node, cells: Mapping[str, str]) -> str:
    """The tree in a spreadsheet's notation, where -x^2 is (-x)^2 and a^b^c is (a^b)^c."""

    def operand(part: Node, least: int) -> str:
        loose = isinstance(part, Operation) and _PRECEDENCE[part.operator] < least
        text = cell_formula(part, cells)
        return f"({text})" if loose or isinstance(part, Negative) else text

    match node:
        case Number(value):
            return repr(value).removesuffix(".0").upper()
        case Name(name):
            return cells[name]
        case Negative(part):
            return "-" + operand(part, 4)
        case Call(function, part):
            return f"{function.upper()}({cell_formula(part, cells)})"
        case Operation(operator, left, right):
            level = _PRECEDENCE[operator]
            return operand(left, level + (operator == "^")) + operator + operand(right, level + 1)


@dataclass
class Steps:
    """The cells of intermediate results, from the column numbered `first` on."""

    first: int
    columns: list[tuple[str, str]] = field(default_factory=list)

    def add(self, heading: str, formula: str) -> str:
        """Append a cell, and return its address."""
        self.columns.append((heading, formula))
        return f"{get_column_letter(self.first + len(self.columns) - 1)}{ROW}"


def friction_formula(
    equations: Equations, cells: Mapping[str, str], steps: Steps, bridged: bool
) -> str:
    """λ at any Re, as the predictor has it. `cells` has the inputs and the coefficients."""
    reynolds = cells["Re"]

    def law_at(heading: str, formula: str) -> str:
        known = {"g": repr(GRAVITY), **cells, "Re": steps.add(heading, formula)}
        if any("V" in names_in(cases) for cases in equations.values()):
            known["V"] = steps.add("V", f"{known['Re']}*{cells[VISCOSITY]}/{cells['D']}")
        friction = _cell_of("f", equations, known, steps)
        return steps.add("λ of the law", f"IF({friction}>0,{friction},NA())")

    if not bridged:
        return law_at("Re", reynolds)
    low, high = f"{LAMINAR_TO:g}", f"{TURBULENT_FROM:g}"
    turbulent = law_at("Re, if turbulent", f"MAX({reynolds},{high})")
    ahead = law_at(f"Re just above {high}", f"{high}*EXP({_SLOPE_STEP:.6f})")
    # The curve of calib.predict.regimes, of ln(head loss) against ln Re.
    span = f"LN({high}/{low})"
    t = steps.add("Bridge: share of the way", f"LN(MEDIAN({low},{reynolds},{high})/{low})/{span}")
    slope = steps.add("Bridge: end slope", f"MAX(2+LN({ahead}/{turbulent})/{_SLOPE_STEP:.6f},0)")
    rise = steps.add("Bridge: rise", f"LN({turbulent}/{LEAST_BRIDGEABLE!r})")
    mean, mixed = f"({rise}/{span})", f"{t}*(1-{t})"
    curve = f"({mean}*{t}^2+{mixed})/({mean}+(1+{slope}-2*{mean})*{mixed})"
    share = steps.add("Bridge: share of the rise", f"IF({rise}>0,{curve},{t})")
    bridge = f"64*{low}*EXP({rise}*{share})/{reynolds}^2"
    return f"IF({reynolds}<={low},64/{reynolds},IF({reynolds}<{high},{bridge},{turbulent}))"


def _cell_of(name: str, equations: Equations, known: dict[str, str], steps: Steps) -> str:
    """The address of a name's value. Cells are added for it, and for all that it needs."""
    if name in known:
        return known[name]
    others = [other for other in _needs(name, equations, known) if other != name]
    circular = [other for other in others if name in _needs(other, equations, known)]
    for other in others:
        if other not in circular:
            _cell_of(other, equations, known, steps)
    cases, sides = equations[name], equations[name][0].equation

    def excess(trial: str) -> str:
        at = {**known, name: trial}
        for other in circular:
            _cell_of(other, equations, at, steps)
        return steps.add("Left − right", cell_formula(Operation("-", sides.left, sides.right), at))

    if len(cases) > 1:
        formula = _choice(cases, known)
    elif not circular and (solution := isolate(name, sides.left, sides.right)):
        formula = cell_formula(solution, known)
    else:
        formula = _root(name, excess, steps)
    known[name] = steps.add(name, formula)
    return known[name]


def _needs(name: str, equations: Equations, known: Mapping[str, str]) -> list[str]:
    """The name, and every other without a cell that its value depends on."""
    found = [name]
    for each in found:
        found += [n for n in names_in(equations[each]) if n not in known and n not in found]
    return found


def _choice(cases: tuple[Case, ...], cells: Mapping[str, str]) -> str:
    value, test = cell_formula(cases[0].equation.right, cells), cases[0].condition
    if test is None:
        return value
    holds = cell_formula(test.left, cells) + test.sign + cell_formula(test.right, cells)
    return f"IF({holds},{value},{_choice(cases[1:], cells)})"


def _root(name: str, excess: Callable[[str], str], steps: Steps) -> str:
    """Bisection in the logarithm, then the secant method. #N/A where that ends on no root."""

    def trial(formula: str) -> tuple[str, str]:
        cell = steps.add(f"Trial {name}", formula)
        return cell, excess(cell)

    before, now = trial(f"{_FIRST_TRIAL}*1.001"), trial(repr(_FIRST_TRIAL))
    rise = steps.add("Rise of left − right", f"{before[1]}-{now[1]}")
    for turn in range(_BISECTIONS):
        # From a trial at which the equation has no value, the way leads back.
        way = f"IFERROR(-SIGN({rise}*{now[1]}),SIGN({_FIRST_TRIAL}-{now[0]}))"
        before, now = now, trial(f"{now[0]}*EXP({way}*{_FIRST_STRIDE / 2**turn!r})")
    for _ in range(_SECANT_STEPS):
        step = f"{now[1]}*({now[0]}-{before[0]})/({now[1]}-{before[1]})"
        before, now = now, trial(f"{now[0]}-IFERROR({step},0)")  # 0/0 once it has converged
    return f"IF(ABS({now[1]})<=1E-6*ABS({rise}),{now[0]},NA())"
