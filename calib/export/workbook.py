"""Write a fit as an Excel workbook, in which each row evaluates the law with live formulas.

An implicit law needs no circular reference. Its root is found by a fixed number of bisections and
secant steps, and each step has separate cells in the row.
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

ROW = "{row}"  # This placeholder stands for the row's number in a formula.
# This is the viscosity's key among the cells of a law's names. No coefficient can have this name.
VISCOSITY = "kinematic viscosity"
_FIRST_TRIAL = 0.03  # The search for the root of an implicit law starts from this λ.
_BISECTIONS, _SECANT_STEPS = 10, 5
_FIRST_STRIDE = 3.0  # With this first step in ln λ, the bisections reach from 0.0001 to 10.
_SLOPE_STEP = 1e-6  # This step in ln Re gives the slope at the bridge's end by a finite difference.
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 3}

COEFFICIENTS = "Coefficients"
HEADER_ROW = 4  # Every sheet has its headers in this row, below a title and a note.
_EXAMPLES = 8  # Each calculation sheet has this many rows of example inputs.
_LONGEST_FORMULA = 8192  # Excel allows this many characters in a formula.
_SCIENTIFIC_BELOW = 0.01  # A smaller magnitude is shown with an exponent, not to four decimals.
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
    """Write an expression in a spreadsheet's notation.

    A spreadsheet reads -x^2 as (-x)^2 and a^b^c as (a^b)^c, so brackets are added where those rules
    would change the meaning.

    Args:
        node: The expression's tree.
        cells: The cell address, or other formula text, that stands for each name.

    Returns:
        The formula, without a leading equals sign.
    """

    def operand(part: Node, min_precedence: int) -> str:
        binds_less_tightly = (
            isinstance(part, Operation) and _PRECEDENCE[part.operator] < min_precedence
        )
        text = cell_formula(part, cells)
        return f"({text})" if binds_less_tightly or isinstance(part, Negative) else text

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
    """The cells of one row that hold intermediate results.

    Attributes:
        first: The number of the first such column, counted from 1.
        columns: The heading and the formula of each column so far.
    """

    first: int
    columns: list[tuple[str, str]] = field(default_factory=list)

    def add(self, heading: str, formula: str) -> str:
        """Append a cell for an intermediate result.

        Args:
            heading: The heading of the cell's column.
            formula: The cell's formula, without a leading equals sign.

        Returns:
            The cell's address, with the placeholder `ROW` for the row's number.
        """
        self.columns.append((heading, formula))
        return f"{get_column_letter(self.first + len(self.columns) - 1)}{ROW}"


def friction_formula(equations: Equations, cells: Mapping[str, str], steps: Steps, law: Law) -> str:
    """Return the formula of λ at any Reynolds number, which matches the predictor's λ.

    λ is 64/Re in laminar flow, follows the law in turbulent flow, and is bridged smoothly in
    between. A law that covers every regime is used throughout.

    Args:
        equations: The law's equations.
        cells: The cell of each coefficient, and of the inputs "Re", "D" and `VISCOSITY`.
        steps: The row's intermediate cells, to which this function adds.
        law: The law, which says where turbulent flow starts.

    Returns:
        The formula, without a leading equals sign. It gives #N/A if the law has no positive λ.
    """
    reynolds = cells["Re"]

    def law_at(heading: str, formula: str) -> str:
        """Add the cells that evaluate the law at the Re in `formula`, and return λ's address."""
        known = {"g": repr(GRAVITY), **cells, "Re": steps.add(heading, formula)}
        if any("V" in names_in(cases) for cases in equations.values()):
            known["V"] = steps.add("V", f"{known['Re']}*{cells[VISCOSITY]}/{cells['D']}")
        friction = _cell_of("f", equations, known, steps)
        return steps.add("λ of the law", f"IF({friction}>0,{friction},NA())")

    if law.transition is not None:
        return law_at("Re", reynolds)
    low, high = f"{LAMINAR_TO:g}", f"{law.turbulent_from:g}"
    turbulent = law_at("Re, if turbulent", f"MAX({reynolds},{high})")
    just_above = law_at(f"Re just above {high}", f"{high}*EXP({_SLOPE_STEP:.6f})")
    # The bridge across the transition is the same as in calib.predict.regimes: a rational quadratic
    # for ln(head loss) against ln Re.
    span = f"LN({high}/{low})"
    t = steps.add("Bridge: share of the way", f"LN(MEDIAN({low},{reynolds},{high})/{low})/{span}")
    slope = steps.add(
        "Bridge: end slope", f"MAX(2+LN({just_above}/{turbulent})/{_SLOPE_STEP:.6f},0)"
    )
    rise = steps.add("Bridge: rise", f"LN({turbulent}/{least_bridgeable(law.turbulent_from)!r})")
    secant, mixed = f"({rise}/{span})", f"{t}*(1-{t})"
    curve = f"({secant}*{t}^2+{mixed})/({secant}+(1+{slope}-2*{secant})*{mixed})"
    share = steps.add("Bridge: share of the rise", f"IF({rise}>0,{curve},{t})")
    bridge = f"64*{low}*EXP({rise}*{share})/{reynolds}^2"
    return f"IF({reynolds}<={low},64/{reynolds},IF({reynolds}<{high},{bridge},{turbulent}))"


def _cell_of(name: str, equations: Equations, known: dict[str, str], steps: Steps) -> str:
    """Return the address of a name's value, after adding cells for it and for all that it needs.

    The name's equation is rearranged if that is possible, and is otherwise solved numerically.

    Args:
        name: A name that is known already, or that the equations define.
        equations: The law's equations.
        known: The cell of each name that has one. The new cells are entered here.
        steps: The row's intermediate cells, to which this function adds.

    Returns:
        The address.
    """
    if name in known:
        return known[name]
    others = [other for other in _dependencies(name, equations, known) if other != name]
    circular = [other for other in others if name in _dependencies(other, equations, known)]
    for other in others:
        if other not in circular:
            _cell_of(other, equations, known, steps)
    cases, sides = equations[name], equations[name][0].equation

    def excess(trial: str) -> str:
        """Add the cells for the left side minus the right at a trial, and return the last one."""
        cells_at_trial = {**known, name: trial}
        for other in circular:
            _cell_of(other, equations, cells_at_trial, steps)
        return steps.add(
            "Left − right", cell_formula(Operation("-", sides.left, sides.right), cells_at_trial)
        )

    if len(cases) > 1:
        formula = _piecewise_formula(cases, known)
    elif not circular and (solution := isolate(name, sides.left, sides.right)):
        formula = cell_formula(solution, known)
    else:
        formula = _root_formula(name, excess, steps)
    known[name] = steps.add(name, formula)
    return known[name]


def _dependencies(name: str, equations: Equations, known: Mapping[str, str]) -> list[str]:
    """List a name, and all the names on which it depends that have no cell in `known` yet."""
    needed = [name]
    for needed_name in needed:
        needed += [
            n for n in names_in(equations[needed_name]) if n not in known and n not in needed
        ]
    return needed


def _piecewise_formula(cases: tuple[Branch, ...], cells: Mapping[str, str]) -> str:
    """Return nested IF functions that select the first case whose condition is true."""
    value, test = cell_formula(cases[0].equation.right, cells), cases[0].condition
    if test is None:
        return value
    condition = cell_formula(test.left, cells) + test.sign + cell_formula(test.right, cells)
    return f"IF({condition},{value},{_piecewise_formula(cases[1:], cells)})"


def _root_formula(name: str, excess: Callable[[str], str], steps: Steps) -> str:
    """Add the cells that solve an implicit equation: bisection in the logarithm, then secant steps.

    Args:
        name: The unknown's name, for the headings.
        excess: Takes the address of a trial value, adds the cells that compute the equation's left
            side minus its right side there, and returns the address of that difference.
        steps: The row's intermediate cells, to which this function adds.

    Returns:
        The formula of the root. It gives #N/A if the last trial does not satisfy the equation.
    """

    def trial(formula: str) -> tuple[str, str]:
        """Add a trial value, and return its address and the address of its excess."""
        cell = steps.add(f"Trial {name}", formula)
        return cell, excess(cell)

    previous, current = trial(f"{_FIRST_TRIAL}*1.001"), trial(repr(_FIRST_TRIAL))
    rise = steps.add("Rise of left − right", f"{previous[1]}-{current[1]}")
    for bisection in range(_BISECTIONS):
        # If the equation has no value at a trial, the next step goes back towards the first trial.
        direction = f"IFERROR(-SIGN({rise}*{current[1]}),SIGN({_FIRST_TRIAL}-{current[0]}))"
        previous, current = (
            current,
            trial(f"{current[0]}*EXP({direction}*{_FIRST_STRIDE / 2**bisection!r})"),
        )
    for _ in range(_SECANT_STEPS):
        step = f"{current[1]}*({current[0]}-{previous[0]})/({current[1]}-{previous[1]})"
        # The step is 0/0 once the iteration has converged.
        previous, current = current, trial(f"{current[0]}-IFERROR({step},0)")
    return f"IF(ABS({current[1]})<=1E-6*ABS({rise}),{current[0]},NA())"


def workbook(fit: Fit, section: CrossSection | None = None) -> bytes:
    """Build the workbook of a fit, with the sheets Head loss, Friction factor and Coefficients.

    Args:
        fit: The fit of a pipe. It must not be a joint fit.
        section: The cross-section of a duct, or None for a round pipe.

    Returns:
        The content of the .xlsx file.

    Raises:
        InputError: If the law has no formula, or its formula is too long for a cell.
    """
    book = Workbook()
    book.active.title = "Head loss"
    examples = _examples(fit, section)
    extra = [name for name in ("k_r", "area", "laminar_constant") if name in examples]
    for sheet, inputs in (
        (book.active, ["flow", "diameter", "length", "viscosity", *extra]),
        (book.create_sheet("Friction factor"), ["reynolds", "diameter", "viscosity", *extra]),
    ):
        _write_calculation(sheet, fit, {name: examples[name] for name in inputs})
    _write_coefficients(book.create_sheet(COEFFICIENTS), fit)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _examples(fit: Fit, section: CrossSection | None) -> dict[str, list[float]]:
    """Return each input's column of example values (SI), a little inside the fitted range."""
    reynolds = example_values(fit, "reynolds", _EXAMPLES + 2)[1:-1] * shape_factor(section)
    diameter = float(f"{example_values(fit, 'diameter', 3)[1]:.4g}")
    diameter = section.hydraulic_diameter if section else diameter
    viscosity = float(fit._viscosity(None))
    flows = reynolds * math.pi / 4 * diameter * viscosity * area_factor(section)
    columns = {
        "reynolds": [float(f"{value:.3g}") for value in reynolds],
        "flow": [float(f"{value:.3g}") for value in flows],
    }
    constants = {"diameter": diameter, "length": 1000.0, "viscosity": viscosity}
    if fit._basis == "k_r":
        constants["k_r"] = float(f"{example_values(fit, 'relative_k_r', 3)[1] * diameter:.3g}")
    if section:
        constants |= {"area": section.area, "laminar_constant": section.laminar_constant}
    return columns | {name: [value] * _EXAMPLES for name, value in constants.items()}


def _write_calculation(sheet: Any, fit: Fit, inputs: Mapping[str, Sequence[float]]) -> None:
    """Fill in a sheet whose rows can be copied down: inputs, results, and then intermediate steps.

    Args:
        sheet: The openpyxl worksheet.
        fit: The fit.
        inputs: The example values of each input, by its key in `_INPUTS`. With "flow" among the
            inputs the sheet computes the head loss too, and otherwise only λ.

    Raises:
        InputError: If the law has no formula, or its formula is too long for a cell.
    """
    with_flow = "flow" in inputs
    results = ["Speed (m/s)", "Re", "λ", "Head loss (m)", "Note"] if with_flow else ["λ", "Note"]
    cells = {name: get_column_letter(j) + ROW for j, name in enumerate([*inputs, *results], 1)}
    cells.setdefault("reynolds", cells.get("Re", ""))
    steps = Steps(len(inputs) + len(results) + 2)
    viscosity, note = cells["viscosity"], ""
    # A duct uses Jones's Re. Scaling the viscosity inversely keeps the speed that Re implies.
    if "area" in cells:
        cells["reynolds"] = steps.add(
            "Jones's Re", f"{cells['reynolds']}*64/{cells['laminar_constant']}"
        )
        cells["viscosity"] = steps.add(
            "Its viscosity", f"{viscosity}*{cells['laminar_constant']}/64"
        )
        note = " The diameter is the duct's hydraulic one."
    friction = friction_formula(
        equations_of(fit._law), _law_cells(fit, cells, steps), steps, fit._law
    )
    formulas = {"λ": f'IF({cells["reynolds"]}=0,"",{friction})', "Note": _range_note(fit, cells)}
    if with_flow:
        speed, diameter = cells["Speed (m/s)"], cells["diameter"]
        loss = f"{cells['λ']}*{cells['length']}/{diameter}*{speed}*ABS({speed})/(2*{GRAVITY})"
        formulas["Speed (m/s)"] = f"{cells['flow']}/" + cells.get("area", f"(PI()/4*{diameter}^2)")
        formulas["Re"] = f"ABS({speed})*{diameter}/{viscosity}"
        formulas["Head loss (m)"] = f"IF({speed}=0,0,{loss})"
    if max(len(formula) for _, formula in steps.columns) > _LONGEST_FORMULA - 1000:
        raise InputError("This formula is longer than a cell of Excel can hold.")

    _write_heading(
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
    sheet.column_dimensions[cells["Note"].removesuffix(ROW)].width = 28
    ends = (get_column_letter(steps.first + j) for j in (0, len(steps.columns) - 1))
    sheet.column_dimensions.group(*ends, hidden=True)


def _law_cells(fit: Fit, input_cells: Mapping[str, str], steps: Steps) -> dict[str, str]:
    """Return the cell of each input and coefficient of the law.

    Args:
        fit: The fit.
        input_cells: The address of each input in the row, by its key in `_INPUTS`.
        steps: The row's intermediate cells. A cell is added that keeps each roughness above zero,
            since some formulas divide by the roughness.

    Returns:
        The address or the formula for each name. D is in the unit of the roughness, as the law
        takes it.
    """
    size = {
        "m": input_cells["diameter"],
        "D": "1",
        "k_r": f"({input_cells['diameter']}/{input_cells.get('k_r')})",
    }
    cells = {
        "Re": input_cells["reynolds"],
        "D": size[fit._basis],
        VISCOSITY: input_cells["viscosity"],
    }
    rows = {name: row for row, name in enumerate(fit.parameters, HEADER_ROW + 1)}
    for parameter in fit._law.parameters:
        name = parameter.name
        cells[name] = f"{COEFFICIENTS}!$B${rows[name]}"
        if parameter.relative or name == "k_e":
            smallest = f"{LEAST_ROUGHNESS:G}" + (f"*{cells['D']}" if parameter.relative else "")
            cells[name] = steps.add(f"{name}, above zero", f"MAX({cells[name]},{smallest})")
    return cells


def _range_note(fit: Fit, input_cells: Mapping[str, str]) -> str:
    """Return the formula of a note that marks laminar flow, or inputs beyond the fitted range."""
    quantities = {
        "reynolds": input_cells["reynolds"],
        "diameter": input_cells["diameter"],
        "reynolds_per_diameter": f"{input_cells['reynolds']}/{input_cells['diameter']}",
    }
    if "k_r" in input_cells:
        quantities["relative_k_r"] = f"{input_cells['k_r']}/{input_cells['diameter']}"
    tests = [
        f"{value}{sign}{end * slack:.6G}"
        for name, value in quantities.items()
        for end, sign, slack in zip(fitted_range(fit, name), "<>", (0.999, 1.001), strict=True)
        if end
    ]
    note = f'IF(OR({",".join(tests)}),"Outside the fitted range","")' if tests else '""'
    if fit._law.transition is not None:
        return note
    return f'IF({input_cells["reynolds"]}<=2000,"Laminar: 64/Re",{note})'


def _write_coefficients(sheet: Any, fit: Fit) -> None:
    """Fill in the sheet of coefficients, with notes on the law, the data and the verdict below."""
    law = fit._law
    headers = ["Name", "Value", "Unit", "Standard error", "95% from", "95% to", "Status", "Meaning"]
    _write_heading(sheet, fit._title, "The other sheets compute from the shaded values.", headers)
    meanings = {parameter.name: parameter.description for parameter in law.parameters}
    for row, (name, estimate) in enumerate(fit.parameters.items(), HEADER_ROW + 1):
        meaning = meanings.get(name, "belongs to the measured rig, and is not used here")
        if estimate.status == "unidentified":
            meaning = f"undetermined by the data: do not quote it ({meaning})"
        unit = _UNITS.get(estimate.unit, estimate.unit)
        cells = (
            name,
            estimate.value,
            unit,
            estimate.stderr,
            *estimate.interval,
            STATUS[estimate.status],
        )
        for column, value in enumerate((*cells, meaning), 1):
            _put(sheet, row, column, value)
        if name in meanings:
            sheet.cell(row, 2).fill = _INPUT_FILL
    bridge = (
        f"64/Re up to Re 2000, the law from Re {law.turbulent_from:g}, and a smooth curve between"
    )
    repeatabilities = [
        f"{name}: {ends} {display_unit(name, estimate.unit)[1]}".strip()
        for name, estimate in fit.parameters.items()
        if (ends := repeatability_text(name, estimate))
    ]
    notes = [
        ("Formula", law.formula),
        ("Regimes", bridge if law.transition is None else "the law itself at every Re"),
        ("Holds for", law.validity),
        ("Source", law.citation),
        ("Data", fit.data.citation),
        ("RMS error (%)", fit.metrics.rms_percent),
        ("Fluid", f"The examples are for {fit.fluid}."),
        *(("Repeatability", text) for text in repeatabilities),
        ("Assumed", assumptions_text(fit.errors.assumed, fit.parameters.values()) or None),
        ("Verdict", str(fit.verdict) if fit.metrics else None),
        *(("Warning", warning.message) for warning in fit.warnings),
    ]
    first = HEADER_ROW + len(fit.parameters) + 2
    for row, (label, text) in enumerate(((a, b) for a, b in notes if b is not None), first):
        _put(sheet, row, 1, label).font = _BOLD
        _put(sheet, row, 2, text)


def _write_heading(sheet: Any, title: str, note: str, headers: Sequence[str | None]) -> None:
    """Write a sheet's title, its note and its column headers, and freeze those rows."""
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
    """Write a number or a text to a cell, whose row and column are counted from 1.

    A text is marked as a string, since openpyxl takes any text that starts with = for a formula.

    Returns:
        The openpyxl cell, for further formatting.
    """
    if value is None or isinstance(value, int | float):
        cell = sheet.cell(row, column, value)
        cell.number_format = "0.000E+00" if value and abs(value) < _SCIENTIFIC_BELOW else "0.0000"
        cell.alignment = Alignment(horizontal="left")
        return cell
    cell = sheet.cell(row, column, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
    cell.data_type = "s"
    return cell
