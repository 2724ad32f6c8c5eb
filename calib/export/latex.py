"""Write a fit as LaTeX for a paper: the formula with its numbers, and a table of coefficients."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calib._words import join
from calib.export.equations import (
    Branch,
    Equations,
    Relation,
    equations_of,
    fitted_range,
    friction_across_range,
    names_in,
)
from calib.laws.learned import COUNT
from calib.laws.typed.algebra import substitute
from calib.laws.typed.formula import Formula
from calib.laws.typed.parser import Call, Name, Negative, Node, Number, Operation
from calib.predict import CrossSection, Fit
from calib.predict.display import (
    assumptions_text,
    correlated_names,
    display_unit,
    interval_text,
    repeatability_text,
    value_text,
)
from calib.predict.joint import base_name

_ROUNDING_ERROR = 5e-4  # Rounding the coefficients may change λ by at most this fraction.
# A number whose magnitude is outside this range is written with a power of ten.
_DECIMAL_FROM, _DECIMAL_BELOW = 1e-4, 1e5
_SPLINE_SUM = (
    rf"S &= \sum_{{j=1}}^{{{COUNT}}} c_j B(t - j - 1), \quad B \text{{ the cubic B-spline}}"
)
_LENGTHS = ("m", "D", "k_r")  # A coefficient with one of these units is a length.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa mu nu xi rho sigma tau upsilon phi "
    "chi psi omega Gamma Delta Theta Lambda Xi Sigma Phi Psi Omega"
)
_SYMBOLS = {"f": r"\lambda", "Re": r"\mathrm{Re}"}
_BUILT_IN = {  # The laws' sources use these symbols for the names in calib.export.equations.
    "delta": r"\Delta",
    "k_plus": "k^{+}",
    "re_c": r"\mathrm{Re}_c",
    "f_q": r"\lambda_q",
    "f_t": r"\lambda_t",
    "f_4": r"\lambda_4",
}
_FUNCTIONS = {"ln": r"\ln", "log10": r"\log_{10}", "exp": r"\exp"}
_TEXT_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_SIGNS = {"<=": r"\le", ">=": r"\ge"}


def latex(fit: Fit, section: CrossSection | None = None) -> str:
    r"""Return a fit as a LaTeX fragment.

    Args:
        fit: The fit, which may be a joint fit.
        section: The cross-section of a duct, for which a note defines D and Re.

    Returns:
        A fragment to paste or to \input. It needs the package amsmath.

    Raises:
        InputError: If the law was registered from Python, and so has no formula.
    """
    notes = [
        f"Law {fit.law}, {fit.data.name} ({fit.data.kind}). Needs amsmath.",
        fit._law.citation,
        *([f"Measured with {fit.fluid}."] if fit._measured_fluid else []),
        *([str(fit.verdict)] if fit.metrics else []),
        *(f"Warning: {warning.message}" for warning in fit.warnings),
    ]
    comments = ["% " + " ".join("".join(filter(str.isprintable, n)).split()) for n in notes]
    symbols = _SYMBOLS | ({} if isinstance(fit._law.function, Formula) else _BUILT_IN)
    writer = _Writer(symbols)
    equation = _joint_equation(fit, writer) if fit.groups else _equation(fit, writer)
    parts = [*comments, equation, _scope(fit), _duct(section), *_tables(fit, writer)]
    return "\n".join(filter(None, parts)) + "\n"


def _equation(fit: Fit, writer: "_Writer") -> str:
    """Return the law's equations, with the fitted numbers in place of the coefficients.

    A length keeps its symbol, and its value follows on a separate line. A coefficient that the data
    leave undetermined keeps its symbol too, and gets no value.
    """
    values, estimates = _rounded_coefficients(fit), fit.parameters
    determined = [name for name in values if estimates[name].status != "unidentified"]
    lengths = [name for name in determined if estimates[name].unit in _LENGTHS]
    numbers = {name: values[name] for name in determined if name not in lengths}
    equations = equations_of(fit._law, guards=False)
    lines = []
    for name, cases in equations.items():
        if fit.law == "spline" and re.fullmatch(r"S|B\d+", name):
            lines += _spline(values) if name == "S" else []
        else:
            lines.append(writer.definition(cases, numbers))
    for name in lengths:
        factor, unit = display_unit(name, estimates[name].unit)
        shown = _number(float(f"{factor * values[name]:.12g}"))
        unit_symbol = {"D": "D", "k_r": "k_r"}.get(estimates[name].unit, rf"\mathrm{{{unit}}}")
        lines.append(rf"{writer.symbol(name)} &= {shown}\,{unit_symbol}")
    return _displayed(lines + _gravity(fit, equations), "equation")


def _gravity(fit: Fit, equations: Equations) -> list[str]:
    """Return the line that defines g, if the equations use it and it is not a coefficient."""
    is_used = any("g" in names_in(cases) for cases in equations.values())
    is_coefficient = any(parameter.name == "g" for parameter in fit._law.parameters)
    return [r"g &= 9.80665\,\mathrm{m/s^2}"] if is_used and not is_coefficient else []


def _displayed(lines: list[str], environment: str) -> str:
    """Return lines of mathematics, aligned inside a LaTeX environment such as "equation"."""
    body = " \\\\\n".join(f"    {line}" for line in lines)
    aligned = f"  \\begin{{aligned}}\n{body}\n  \\end{{aligned}}"
    return f"\\begin{{{environment}}}\n{aligned}\n\\end{{{environment}}}"


def _spline(values: Mapping[str, float]) -> list[str]:
    """Return the lines for the spline's sum S, and for its coefficients at six to a line.

    The sum is written with a summation sign, whereas a workbook has each of its terms.
    """
    lines = [_SPLINE_SUM]
    for first in range(1, COUNT + 1, 6):
        indices = range(first, min(first + 6, COUNT + 1))
        listed = ",\\ ".join(f"{values[f'c{j}']:.4f}" for j in indices)
        lines.append(rf"c_{{{indices[0]}}} \ldots c_{{{indices[-1]}}} &= {listed}")
    return lines


def _rounded_coefficients(fit: Fit) -> dict[str, float]:
    """Round the coefficients to the fewest digits that keep λ within `_ROUNDING_ERROR`.

    Correlated coefficients need more digits than their uncertainties suggest.

    Returns:
        The values by name. Each is rounded to at least four significant digits, or to at least six
        if the coefficient is fixed.
    """
    exact = friction_across_range(fit, fit._values)
    for digits in range(4, 16):
        values = {
            name: float(f"{value:.{max(digits, 6 * (fit.parameters[name].status == 'fixed'))}g}")
            for name, value in fit._values.items()
        }
        if not (np.abs(friction_across_range(fit, values) / exact - 1) > _ROUNDING_ERROR).any():
            break
    return values


def _duct(section: CrossSection | None) -> str:
    """Return the sentences that define D and Re for a duct, or "" for a round pipe."""
    if section is None:
        return ""
    return (
        f"The duct is a{'n' if section.shape == 'annulus' else ''} {section}. $D$ is its hydraulic "
        f"diameter, {1000 * section.hydraulic_diameter:.4g}~mm, and ${_SYMBOLS['Re']}$ is Jones's, "
        rf"$(64/{section.laminar_constant:.4g})\,VD/\nu$."
    )


def _scope(fit: Fit) -> str:
    """Return a sentence on the units and, if the fit has data, a sentence on their range."""
    units = {"diameter": "$D$ in m", "speed": "$V$ in m/s"}
    input_units = [units[name] for name in fit._law.inputs if name in units]
    text = r"Here $\lambda$ is the Darcy friction factor" + (", with " if input_units else "")
    text += " and ".join(input_units) + "."
    kind, rows = fit.data.kind, fit.data.rows_used
    if not isinstance(rows, int):
        return text
    spans = []
    for name, symbol, unit in (("reynolds", _SYMBOLS["Re"], ""), ("diameter", "D", "~m")):
        low, high = (end and _number(float(f"{end:.3g}")) for end in fitted_range(fit, name))
        if low and high:
            span = f"{symbol} = {low}" if low == high else rf"{low} \le {symbol} \le {high}"
            spans.append(f"${span}${unit}")
    text += f"\nIt was fitted to {rows} rows of {re.sub('[^a-z ]', '', str(kind))} data"
    text += (" at " if spans else "") + " and ".join(spans)
    if isinstance(rms := fit.metrics.rms_percent, float):
        text += f", with an RMS error of {rms:.2g}\\%"
    return text + "."


def _joint_equation(fit: Fit, writer: "_Writer") -> str:
    """Return a joint fit's law, with the fitted coefficients as symbols since groups may differ."""
    fixed_values = {
        name: float(f"{estimate.value:.12g}")
        for name, estimate in fit.parameters.items()
        if estimate.status == "fixed" and estimate.unit not in _LENGTHS
    }
    equations = equations_of(fit._law, guards=False)
    lines = [
        writer.definition(cases, fixed_values)
        for name, cases in equations.items()
        if not (fit.law == "spline" and re.fullmatch(r"S|B\d+", name))
    ]
    lines += [_SPLINE_SUM] if fit.law == "spline" else []
    return _displayed(lines + _gravity(fit, equations), "equation")


def _tables(fit: Fit, writer: "_Writer") -> list[str]:
    """Write the parts of the fragment that describe the fitted coefficients.

    Returns:
        Each of these parts that applies: the equations in symbols, the table of coefficients, the
        assumed calibration errors, the table of correlations, and the result of a hypothesis test.
        There are no parts if no coefficient was fitted.
    """
    law_names = {parameter.name for parameter in fit._law.parameters}
    fitted = {
        n: e for n, e in fit.parameters.items() if base_name(n) in law_names and e.status != "fixed"
    }
    if not fitted:
        return []
    replaced = {
        n for n, e in fitted.items() if e.status != "unidentified" and e.unit not in _LENGTHS
    }
    in_symbols = [
        writer.definition(cases, {})
        for cases in equations_of(fit._law, guards=False).values()
        if replaced & set(names_in(cases)) and fit.law != "spline" and not fit.groups
    ]
    parts = ["In symbols,", _displayed(in_symbols, "equation*")] if in_symbols else []

    def symbol(name: str) -> str:
        """Return a coefficient's symbol, followed in a joint fit by the name of its group."""
        label = name[len(base_name(name)) + 1 : -1]
        return f"${writer.symbol(base_name(name))}$" + (f" ({_escaped(label)})" if label else "")

    columns = {"Estimate": value_text, r"95\% interval": interval_text}
    if any(repeatability_text(name, estimate) for name, estimate in fitted.items()):
        columns["Repeatability"] = repeatability_text
    rows = [
        [symbol(name), *(_with_math(text(name, estimate)) for text in columns.values())]
        for name, estimate in fitted.items()
    ]
    parts.append(_tabular(["Coefficient", *columns], rows))
    parts.append(_escaped(assumptions_text(fit.errors.assumed, fitted.values())))
    matrix_names, matrix = fit._correlations()
    if (
        len(names := correlated_names([n for n in matrix_names if n in fitted])) > 1
        and not fit._law.penalty
    ):
        indices = [matrix_names.index(name) for name in names]
        rows = [
            [
                symbol(name),
                *(f"${matrix[indices[i], k]:.3f}$" * (j < i) for j, k in enumerate(indices[:-1])),
            ]
            for i, name in enumerate(names)
        ]
        parts.append(_tabular(["Correlation", *map(symbol, names[:-1])], rows[1:]))
    if test := fit.record.test:
        stated = {
            n: replace(fit.parameters[n], value=x, stderr=None) for n, x in test.values.items()
        }
        values = [
            f"{symbol(n)} = {_with_math(value_text(n, stated_estimate))}"
            for n, stated_estimate in stated.items()
        ]
        result = re.sub(r"\b([Fp] [=<] [-+.\de]*\d)", r"$\1$", str(test))
        parts.append(f"The test of {join(values)} gives {result}.")
    return parts


def _tabular(headers: list[str], rows: list[list[str]]) -> str:
    """Return a centred table, from headers and rows whose cells are LaTeX already."""
    lines = [r"\begin{center}", rf"  \begin{{tabular}}{{{'l' * len(headers)}}}", r"    \hline"]
    lines.append(rf"    {' & '.join(headers)} \\ \hline")
    lines += [rf"    {' & '.join(row)} \\" for row in rows]
    return "\n".join([*lines, r"    \hline", r"  \end{tabular}", r"\end{center}"])


def _escaped(text: str) -> str:
    """Escape a user's text, such as a group's name, so that LaTeX prints it literally."""
    printable = "".join(filter(str.isprintable, text))
    return re.sub(
        r"[\\~^<>|&%$#_{}]", lambda sign: _TEXT_COMMANDS.get(sign[0], "\\" + sign[0]), printable
    )


def _with_math(shown: str) -> str:
    """Return text from `calib.predict.display`, with its numbers set as mathematics."""
    shown = re.sub(r"-?\d[\d.]*(e[-+]?\d+)?", lambda number: f"${_scientific(number[0])}$", shown)
    return re.sub(r"× (\w+)", r"$\1$", shown)


def _scientific(digits: str) -> str:
    """Rewrite a number such as "2.5e-05" with a power of ten. Other numbers are unchanged."""
    mantissa, _, power = digits.partition("e")
    if not power:
        return mantissa
    return (rf"{mantissa} \times " if mantissa != "1" else "") + f"10^{{{int(power)}}}"


def _number(value: float) -> str:
    """Return a number as LaTeX mathematics, with all its digits. π is written as its symbol."""
    if value and not _DECIMAL_FROM <= abs(value) < _DECIMAL_BELOW:
        return _scientific(np.format_float_scientific(value, trim="-"))
    return r"\pi" if value == np.pi else np.format_float_positional(value, trim="-")


def _unsigned(node: Node) -> tuple[bool, Node]:
    """Return whether a term has a net minus sign, and the term without its factors' signs."""
    if isinstance(node, Negative):
        negative, rest = _unsigned(node.operand)
        return not negative, rest
    if isinstance(node, Operation) and node.operator in "*/":
        (left_negative, left), (right_negative, right) = _unsigned(node.left), _unsigned(node.right)
        return left_negative != right_negative, replace(node, left=left, right=right)
    return False, node


def _is_operation(node: Node, operators: str) -> bool:
    """Return whether a node is a binary operation whose operator is one of these characters."""
    return isinstance(node, Operation) and node.operator in operators


class _Writer:
    """A writer of expression trees as LaTeX, which uses no more brackets than are needed.

    Attributes:
        symbols: The LaTeX of the names that have a special symbol, such as λ for f.
    """

    def __init__(self, symbols: Mapping[str, str]) -> None:
        self.symbols = symbols

    def definition(self, cases: tuple[Branch, ...], numbers: Mapping[str, float]) -> str:
        """Return the definition of one name, as a line of an `aligned` environment.

        Args:
            cases: The cases of the definition. Several cases are set in a `cases` environment.
            numbers: The values to write in place of coefficients, by name.

        Returns:
            The line, with & before its equals sign.
        """

        def with_number(node: Node) -> Node | None:
            if not isinstance(node, Name) or node.name not in numbers:
                return None
            value = numbers[node.name]
            return Negative(Number(-value)) if value < 0 else Number(value)

        def side(node: Node) -> str:
            return self.term(substitute(node, with_number))

        def when(test: Relation | None) -> str:
            if test is None:
                return r"\text{otherwise}"
            return f"{side(test.left)} {_SIGNS.get(test.sign, test.sign)} {side(test.right)}"

        left = side(cases[0].equation.left)
        if len(cases) == 1:
            return f"{left} &= {side(cases[0].equation.right)}"
        rows = (f"{side(case.equation.right)} & {when(case.condition)}" for case in cases)
        return left + r" &= \begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def symbol(self, name: str) -> str:
        """Return the mathematical symbol for a name.

        Args:
            name: A name in an equation, such as "k_e", "c1" or "alpha".

        Returns:
            The symbol as LaTeX. An underscore or a digit starts a subscript, the name of a Greek
            letter becomes that letter, and any other word is set upright.
        """
        if name in self.symbols:
            return self.symbols[name]
        stem, index = re.findall(r"([^_\d]+)_*(.*)", name)[0]
        if index:
            subscript = self.symbol(index) if index.isalpha() else _upright(index)
            return f"{self.symbol(stem)}_{{{subscript}}}"
        greek = re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(name[0], ""))
        if greek and len(name) == 1:
            word = greek[2].lower().replace("lamda", "lambda").replace("epsilon", "varepsilon")
            name = word.title() if greek[1] == "CAPITAL" else word
        if name.removeprefix("var") in _GREEK.split():
            return "\\" + name
        return name if len(name) == 1 and name.isascii() else _upright(name)

    def term(self, node: Node) -> str:
        """Return an expression as LaTeX.

        Args:
            node: The expression's tree.

        Returns:
            The expression, without brackets around the whole of it.
        """
        negative, node = _unsigned(node)
        if negative:
            return "-" + self.factor(node)
        match node:
            case Number(value):
                return _number(value)
            case Name(name):
                return self.symbol(name)
            case Call("sqrt", operand):
                return rf"\sqrt{{{self.term(operand)}}}"
            case Call("abs", operand):
                return rf"\left|{self.term(operand)}\right|"
            case Call(function, operand):
                return _FUNCTIONS[function] + self.bracketed(operand)
            case Operation("/", left, right):
                return rf"\frac{{{self.term(left)}}}{{{self.term(right)}}}"
            case Operation("*", left, right):
                second = self.factor(right)
                between = r" \cdot " if re.match(r"\d|\\frac{\d", second) else r"\,"
                return self.factor(left) + between + second
            case Operation("^", base, exponent):
                plain = isinstance(base, Name | Number) and "^" not in self.term(base)
                shown = self.term(base) if plain else self.bracketed(base)
                return f"{shown}^{{{self.term(exponent)}}}"
        assert isinstance(node, Operation)
        negative, right = _unsigned(node.right)
        sign = "-" if negative != (node.operator == "-") else "+"
        return f"{self.term(node.left)} {sign} {self.factor(right)}"

    def factor(self, node: Node) -> str:
        """Return an expression as LaTeX that can be multiplied or negated.

        Args:
            node: The expression's tree.

        Returns:
            The expression, in brackets if it is a sum or a difference.
        """
        return self.bracketed(node) if _is_operation(node, "+-") else self.term(node)

    def bracketed(self, node: Node) -> str:
        """Return an expression as LaTeX in brackets.

        Args:
            node: The expression's tree.

        Returns:
            The expression, in round brackets that grow to its height.
        """
        return rf"\left({self.term(node)}\right)"


def _upright(word: str) -> str:
    """Set a word in upright letters. Letters outside ASCII need a document that supports them."""
    escaped = word.replace("_", r"\_")
    return rf"\mathrm{{{escaped}}}" if word.isascii() else rf"\text{{{escaped}}}"
