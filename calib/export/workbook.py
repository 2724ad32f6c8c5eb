"""A fit as a workbook, whose rows hold the law as live formulas.

An implicit law needs no circular reference: each step towards its root has cells of its own.
"""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from openpyxl import Workbook
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from calib.errors import InputError
from calib.export.equations import (
    Branch,
    Equations,
    equations_of,
    example_values,
    fitted_range,
    names_in,
)
from calib.laws import Law
from calib.laws.law import GRAVITY, LAMINAR_TO
from calib.laws.typed.algebra import isolate
from calib.laws.typed.formula import LEAST_ROUGHNESS
from calib.laws.typed.parser import Call, Name, Negative, Node, Number, Operation
from calib.predict import CrossSection, Fit
from calib.predict.display import STATUS, assumptions_text, display_unit, repeatability_text
from calib.predict.regimes import least_bridgeable
from calib.predict.sections import area_factor, shape_factor

ROW = "{row}"  # stands for the row's number in a formula
VISCOSITY = "kinematic viscosity"  # its key among the cells, which no coefficient can have
_FIRST_TRIAL = 0.03
_BISECTIONS, _SECANT_STEPS = 10, 5
_FIRST_STRIDE = 3.0  # in ln λ, so that the bisections reach from 0.0001 to 10
_SLOPE_STEP = 1e-6
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}

COEFFICIENTS = "Coefficients"
HEADER_ROW = 4  # on every sheet, below a title and a note
_EXAMPLES = 8
_LONGEST_FORMULA = 8192  # Excel's limit
_UNITS = {"1": "", "D": "× D", "k_r": "× k_r"}
_INPUT_FILL = PatternFill("solid", fgColor="FFF7DC")
_BOLD = Font("Calibri", 11, bold=True)
_INPUTS = {
    "flow": "Flow (m³/s)",
    "reynolds": "Re",
    "diameter": "Diameter (m)",
    "length": "Length (m)",
    "viscosity": "Kinematic viscosity (m²/s)",
    "k_r": "Geometric roughness k_r (m)",
    "area": "Area (m²)",
    "laminar_constant": "Laminar λ·Re",
}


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


def friction_formula(equations: Equations, cells: Mapping[str, str], steps: Steps, law: Law) -> str:
    """λ at any Re, as the predictor has it. `cells` has the inputs and the coefficients."""
    reynolds = cells["Re"]

    def law_at(heading: str, formula: str) -> str:
        known = {"g": repr(GRAVITY), **cells, "Re": steps.add(heading, formula)}
        if any("V" in names_in(cases) for cases in equations.values()):
            known["V"] = steps.add("V", f"{known['Re']}*{cells[VISCOSITY]}/{cells['D']}")
        friction = _cell_of("f", equations, known, steps)
        return steps.add("λ of the law", f"IF({friction}>0,{friction},NA())")

    if law.transition is not None:
        return law_at("Re", reynolds)
    low, high = f"{LAMINAR_TO:g}", f"{law.turbulent_from:g}"
    turbulent = law_at("Re, if turbulent", f"MAX({reynolds},{high})")
    ahead = law_at(f"Re just above {high}", f"{high}*EXP({_SLOPE_STEP:.6f})")
    # The curve of calib.predict.regimes, of ln(head loss) against ln Re.
    span = f"LN({high}/{low})"
    t = steps.add("Bridge: share of the way", f"LN(MEDIAN({low},{reynolds},{high})/{low})/{span}")
    slope = steps.add("Bridge: end slope", f"MAX(2+LN({ahead}/{turbulent})/{_SLOPE_STEP:.6f},0)")
    rise = steps.add("Bridge: rise", f"LN({turbulent}/{least_bridgeable(law.turbulent_from)!r})")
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


def _choice(cases: tuple[Branch, ...], cells: Mapping[str, str]) -> str:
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


def workbook(fit: Fit, section: CrossSection | None = None) -> bytes:
    """The content of the .xlsx file."""
    book = Workbook()
    book.active.title = "Head loss"
    examples = _examples(fit, section)
    extra = [name for name in ("k_r", "area", "laminar_constant") if name in examples]
    for sheet, inputs in (
        (book.active, ["flow", "diameter", "length", "viscosity", *extra]),
        (book.create_sheet("Friction factor"), ["reynolds", "diameter", "viscosity", *extra]),
    ):
        _calculation(sheet, fit, {name: examples[name] for name in inputs})
    _coefficients(book.create_sheet(COEFFICIENTS), fit)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _examples(fit: Fit, section: CrossSection | None) -> dict[str, list[float]]:
    """Round inputs, a little inside the fitted range."""
    reynolds = example_values(fit, "reynolds", _EXAMPLES + 2)[1:-1] * shape_factor(section)
    diameter = float(f"{example_values(fit, 'diameter', 3)[1]:.4g}")
    diameter = section.hydraulic_diameter if section else diameter
    viscosity = float(fit._viscosity(None))
    flows = reynolds * math.pi / 4 * diameter * viscosity * area_factor(section)
    columns = {
        "reynolds": [float(f"{value:.3g}") for value in reynolds],
        "flow": [float(f"{value:.3g}") for value in flows],
    }
    same = {"diameter": diameter, "length": 1000.0, "viscosity": viscosity}
    if fit._basis == "k_r":
        same["k_r"] = float(f"{example_values(fit, 'relative_k_r', 3)[1] * diameter:.3g}")
    if section:
        same |= {"area": section.area, "laminar_constant": section.laminar_constant}
    return columns | {name: [value] * _EXAMPLES for name, value in same.items()}


def _calculation(sheet: Any, fit: Fit, inputs: Mapping[str, Sequence[float]]) -> None:
    """Inputs, then results, then the intermediate steps, all in one row that can be copied down."""
    with_flow = "flow" in inputs
    results = ["Speed (m/s)", "Re", "λ", "Head loss (m)", "Note"] if with_flow else ["λ", "Note"]
    at = {name: get_column_letter(j) + ROW for j, name in enumerate([*inputs, *results], 1)}
    at.setdefault("reynolds", at.get("Re", ""))
    steps = Steps(len(inputs) + len(results) + 2)
    viscosity, note = at["viscosity"], ""
    if "area" in at:  # Jones's Re is that of a thicker fluid at the same speed
        at["reynolds"] = steps.add("Jones's Re", f"{at['reynolds']}*64/{at['laminar_constant']}")
        at["viscosity"] = steps.add("Its viscosity", f"{viscosity}*{at['laminar_constant']}/64")
        note = " The diameter is the duct's hydraulic one."
    friction = friction_formula(equations_of(fit._law), _law_cells(fit, at, steps), steps, fit._law)
    formulas = {"λ": f'IF({at["reynolds"]}=0,"",{friction})', "Note": _range_note(fit, at)}
    if with_flow:
        speed, diameter = at["Speed (m/s)"], at["diameter"]
        loss = f"{at['λ']}*{at['length']}/{diameter}*{speed}*ABS({speed})/(2*{GRAVITY})"
        formulas["Speed (m/s)"] = f"{at['flow']}/" + at.get("area", f"(PI()/4*{diameter}^2)")
        formulas["Re"] = f"ABS({speed})*{diameter}/{viscosity}"
        formulas["Head loss (m)"] = f"IF({speed}=0,0,{loss})"
    if max(len(formula) for _, formula in steps.columns) > _LONGEST_FORMULA - 1000:
        raise InputError("This formula is longer than a cell of Excel can hold.")

    _heading(
        sheet,
        fit._title + (f". {fit.verdict}" if fit.verdict.reasons else ""),
        "Change the shaded cells, and copy a whole row down for more. λ is Darcy's. The loss is "
        "that of wall friction alone. The folded columns on the right hold the steps." + note,
        [*map(_INPUTS.get, inputs), *results, "", *(heading for heading, _ in steps.columns)],
    )
    formats = {"Speed (m/s)": "0.000", "Re": "#,##0", "λ": "0.00000", "Head loss (m)": "0.000"}
    for row, values in enumerate(zip(*inputs.values(), strict=True), HEADER_ROW + 1):
        for column, (name, value) in enumerate(zip(inputs, values, strict=True), 1):
            cell = sheet.cell(row, column, value)
            cell.fill = _INPUT_FILL
            cell.number_format = "0.00E+00" if name == "viscosity" else "General"
        for column, name in enumerate(results, len(inputs) + 1):
            cell = sheet.cell(row, column, "=" + formulas[name].replace(ROW, str(row)))
            cell.number_format = formats.get(name, "General")
        for column, (_, formula) in enumerate(steps.columns, steps.first):
            sheet.cell(row, column, "=" + formula.replace(ROW, str(row)))
    sheet.column_dimensions[at["Note"].removesuffix(ROW)].width = 28
    ends = (get_column_letter(steps.first + j) for j in (0, len(steps.columns) - 1))
    sheet.column_dimensions.group(*ends, hidden=True)


def _law_cells(fit: Fit, at: Mapping[str, str], steps: Steps) -> dict[str, str]:
    """The cell of each name in the law. D is in the unit of the roughness, as the law takes it."""
    size = {"m": at["diameter"], "D": "1", "k_r": f"({at['diameter']}/{at.get('k_r')})"}
    cells = {"Re": at["reynolds"], "D": size[fit._basis], VISCOSITY: at["viscosity"]}
    rows = {name: row for row, name in enumerate(fit.parameters, HEADER_ROW + 1)}
    for parameter in fit._law.parameters:
        name = parameter.name
        cells[name] = f"{COEFFICIENTS}!$B${rows[name]}"
        if parameter.relative or name == "k_e":
            least = f"{LEAST_ROUGHNESS:G}" + (f"*{cells['D']}" if parameter.relative else "")
            cells[name] = steps.add(f"{name}, above zero", f"MAX({cells[name]},{least})")
    return cells


def _range_note(fit: Fit, at: Mapping[str, str]) -> str:
    """A formula that says when a row is outside the fitted range."""
    quantities = {
        "reynolds": at["reynolds"],
        "diameter": at["diameter"],
        "reynolds_per_diameter": f"{at['reynolds']}/{at['diameter']}",
    }
    if "k_r" in at:
        quantities["relative_k_r"] = f"{at['k_r']}/{at['diameter']}"
    tests = [
        f"{value}{sign}{end * slack:.6G}"
        for name, value in quantities.items()
        for end, sign, slack in zip(fitted_range(fit, name), "<>", (0.999, 1.001), strict=True)
        if end
    ]
    note = f'IF(OR({",".join(tests)}),"Outside the fitted range","")' if tests else '""'
    if fit._law.transition is not None:
        return note
    return f'IF({at["reynolds"]}<=2000,"Laminar: 64/Re",{note})'


def _coefficients(sheet: Any, fit: Fit) -> None:
    law = fit._law
    headers = ["Name", "Value", "Unit", "Standard error", "95% from", "95% to", "Status", "Meaning"]
    _heading(sheet, fit._title, "The other sheets compute from the shaded values.", headers)
    meanings = {parameter.name: parameter.description for parameter in law.parameters}
    for row, (name, found) in enumerate(fit.parameters.items(), HEADER_ROW + 1):
        meaning = meanings.get(name, "belongs to the measured rig, and is not used here")
        if found.status == "unidentified":
            meaning = f"one of many values that fit alike: do not quote it ({meaning})"
        unit = _UNITS.get(found.unit, found.unit)
        cells = name, found.value, unit, found.stderr, *found.interval, STATUS[found.status]
        for column, value in enumerate((*cells, meaning), 1):
            _put(sheet, row, column, value)
        if name in meanings:
            sheet.cell(row, 2).fill = _INPUT_FILL
    bridge = (
        f"64/Re up to Re 2000, the law from Re {law.turbulent_from:g}, and a smooth curve between"
    )
    repeated = [
        f"{name}: {ends} {display_unit(name, found.unit)[1]}".strip()
        for name, found in fit.parameters.items()
        if (ends := repeatability_text(name, found))
    ]
    notes = [
        ("Formula", law.formula),
        ("Regimes", bridge if law.transition is None else "the law itself at every Re"),
        ("Holds for", law.validity),
        ("Source", law.citation),
        ("Data", fit.data.citation),
        ("RMS error (%)", fit.metrics.rms_percent),
        ("Fluid", f"The examples are for {fit.fluid}."),
        *(("Repeatability", text) for text in repeated),
        ("Assumed", assumptions_text(fit.errors.assumed, fit.parameters.values()) or None),
        ("Verdict", str(fit.verdict) if fit.metrics else None),
        *(("Warning", warning.message) for warning in fit.warnings),
    ]
    first = HEADER_ROW + len(fit.parameters) + 2
    for row, (label, text) in enumerate(((a, b) for a, b in notes if b is not None), first):
        _put(sheet, row, 1, label).font = _BOLD
        _put(sheet, row, 2, text)


def _heading(sheet: Any, title: str, note: str, headers: Sequence[str | None]) -> None:
    _put(sheet, 1, 1, title).font = Font("Calibri", 13, bold=True)
    _put(sheet, 2, 1, note)
    side = "left" if sheet.title == COEFFICIENTS else "right"
    for column, header in enumerate(headers, 1):
        cell = _put(sheet, HEADER_ROW, column, header)
        cell.font, cell.alignment = _BOLD, Alignment(wrap_text=True, horizontal=side)
        sheet.column_dimensions[cell.column_letter].width = 15
    sheet.row_dimensions[HEADER_ROW].height = 32
    sheet.freeze_panes = f"A{HEADER_ROW + 1}"


def _put(sheet: Any, row: int, column: int, value: object) -> Any:
    """Write a number or a text. openpyxl would take a text that starts with = for a formula."""
    if value is None or isinstance(value, int | float):
        cell = sheet.cell(row, column, value)
        cell.number_format = "0.000E+00" if value and abs(value) < 0.01 else "0.0000"
        cell.alignment = Alignment(horizontal="left")
        return cell
    cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    cell.data_type = "s"
    return cell
