"""What to ask when a column or a unit is missing, and which answers the numbers suggest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from calib.data.advice import Answer, Question
from calib.data.columns import guesses
from calib.data.columns.roles import has_unit, list_columns
from calib.data.columns.survey import Survey, follows_as_a_loss, power_law
from calib.data.columns.units import fold, parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import ROLES
from calib.data.plausibility import over_smooth
from calib.data.sheet.routes import REYNOLDS
from calib.errors import InputError
from calib.laws.law import Floats

_CHECK_UNITS = "The units in the command are guesses that suit the numbers: check them."
_CHECK_ROLES = "The roles in the command are guesses from the numbers: check them."
_CHECK_FACTOR = "The number in the formula is only an example: put in your own."
# For each role, what its unit scales and the units to try, the most usual first.
_UNITS = {
    "flow": ("flow", ("m3/h", "L/s", "L/min", "m3/s", "L/h", "mL/s", "gpm", "mL/min")),
    "speed": ("flow", ("m/s", "ft/s", "cm/s", "ft/min")),
    "volume": ("flow", ("L", "mL", "m3")),
    "mass": ("flow", ("kg", "g")),
    "head_loss": ("loss", ("m", "kPa", "mm", "bar", "Pa", "mbar", "psi", "cm")),
    "gradient": ("loss", ("m/km", "m/m", "%")),
    "manometer": ("loss", ("mm", "cm", "m", "in")),
    "pressure": ("loss", ("kPa", "bar", "m", "Pa", "psi", "mbar", "mm")),
    "head": ("loss", ("m", "mm", "cm")),
    "diameter": ("bore", ("mm", "m", "in", "cm")),
    "length": ("length", ("m", "mm", "cm", "ft", "km")),
}
_FRICTION_FORMS: dict[str, Callable[[Floats], Floats]] = {
    "friction_factor": lambda x: x,
    "100_friction_factor": lambda x: x / 100,
    "lg_friction_factor": lambda x: 10**x,
    "lg_100_friction_factor": lambda x: 10**x / 100,
}
_MOST_SPARE = 8  # columns among which roles are sought


def _answers(meanings: dict[str, str], role: str, units: Sequence[str] = ()) -> list[Answer]:
    """An answer for each unit, in which that unit follows each of these roles."""
    scales, usual = _UNITS.get(role.rstrip("_12"), ("", (ROLES[role].usual_unit,)))
    answers = []
    for text in units or usual:
        if unit := parse_unit(text, ROLES[role].dimensions):
            columns = {title: f"{own}:{text}" for title, own in meanings.items()}
            is_pressure = unit.dimension == "pressure"
            answers.append(Answer({"columns": columns}, scales, unit.factor, is_pressure))
    return answers or [Answer({"columns": meanings})]


def _as_roles(survey: Survey, *roles: tuple[Column, str]) -> list[Answer]:
    """Answers that give these columns these roles, in their own unit if they have one."""
    (first, role), dimensions = roles[0], ROLES[roles[0][1]].dimensions
    own = [c.written if c.formula else guesses.unit_of(survey, c) for c, _ in roles]
    units = [unit for unit in own if parse_unit(unit, dimensions)]
    titles = [column.title(survey.table) for column, _ in roles]
    if survey.table.header(first.index).is_other:  # its header may hold a scale factor
        units = [*units[:1], *_UNITS.get(role.rstrip("_12"), ("", ()))[1]]
    elif len(units) == len(roles):
        columns = {t: f"{r}:{u}" for t, (_, r), u in zip(titles, roles, units, strict=True)}
        return [Answer({"columns": columns})]
    if role == "temperature" and len(values := survey.finite(first.index)):
        typical = np.median(values)
        units = ["K" if typical > 250 else "degF" if typical > 55 else "degC"]
    return _answers({t: r for t, (_, r) in zip(titles, roles, strict=True)}, role, units)


def check_unit(survey: Survey, column: Column, others: Sequence[Column]) -> None:
    """Ask about a column whose unit is missing, unknown or contradicted."""
    table, dimensions = survey.table, ROLES[column.role].dimensions
    title, below = column.title(table), table.units[column.index]
    if not has_unit(survey, column):
        problem = f'column "{title}" has no unit.'
        if unknown := column.written or next(iter(survey.units_in_cells(column.index)), ""):
            wanted = " or ".join(dimensions)
            problem = f'column "{title}": {unknown!r} is not a known unit of {wanted}.'
        pair = [c for c in others if c.role[:-1] == column.role[:-1] and c.role[-1] in "12"]
        choice = _as_roles(survey, *((each, each.role) for each in pair or [column]))
    elif column.is_mapped or not dimensions:
        return
    elif parse_unit(below, dimensions) not in (None, parse_unit(column.written, dimensions)):
        problem = f'column "{title}" has two units, {column.written} and {below}.'
        choice = _answers({title: column.role}, column.role, [column.written, below])
    elif "год" in fold(column.written) and "расход" in fold(title):
        problem = f'column "{title}": год is a year in Russian and an hour in Ukrainian.'
        choice = _answers({title: column.role}, column.role, [column.written.replace("год", "ч")])
    else:
        return
    raise Question(problem, choice, caution=_CHECK_UNITS, column=column.index + table.column_offset)


def missing_roles(survey: Survey, columns: Sequence[Column]) -> InputError:
    """The error for a table in which no set of columns makes a measurement."""
    table, has_reynolds = survey.table, any(column.role in REYNOLDS for column in columns)
    spare = [
        column
        for column in guesses.spare_columns(survey, columns, with_others=True)
        if column.written or (survey.varies(column.index) and not survey.counts_rows(column.index))
    ]
    spare = sorted(spare, key=lambda column: table.header(column.index).is_other)[:_MOST_SPARE]
    wanted = ["flow"] * (not guesses.has_any(columns, guesses.FLOWS))
    wanted += ["head_loss"] * (not guesses.has_any(columns, guesses.LOSSES))
    if table.headers[:2] == ["X", "Y"]:  # a digitized figure
        wanted = ["lg_reynolds", "lg_100_friction_factor"]
        choices = [[Answer({"columns": dict(zip("XY", wanted, strict=True))})]]
    elif (choices := _dimensionless(survey, columns, spare)) or (has_reynolds and len(wanted) > 1):
        wanted = ["reynolds"] * (not has_reynolds) + ["friction_factor"]
    else:
        choices = _rate_and_loss(survey, columns, spare)

    for index in range(min(len(table.headers), guesses.MOST_COLUMNS)):
        if table.header(index).role in wanted and not survey.has_numbers(index):
            cell = str(table.cells[0, index])[:30]
            what = f"{cell!r} is not a number" if cell else "the cell is empty"
            return table.fault(index, 0, f"{what}, and no cell below it is a number.")
    problem = f"no column is recognised as {' or '.join(wanted)} among {list_columns(table)}."
    if not choices:
        return InputError(
            f"{problem} A measurement is a flow, a speed, or a volume with its duration, beside a "
            "loss or two pressures; or else Re with λ. If the file has these under other names, "
            "say which is which with --column COLUMN=ROLE:UNIT."
        )
    cautions = [_CHECK_ROLES] + [_CHECK_UNITS] * any(len(choice) > 1 for choice in choices)
    cautions += [_CHECK_FACTOR] * any("{" in name for name in choices[0][0].keywords["columns"])
    return Question(problem, *choices, caution=" ".join(cautions))


def _dimensionless(
    survey: Survey, columns: Sequence[Column], spare: Sequence[Column]
) -> list[list[Answer]]:
    """The columns that, as Re and λ, lie nearest above the smooth pipe's curve."""
    named = [column for column in columns if column.role in REYNOLDS]
    unitless = [column for column in spare if not guesses.unit_of(survey, column)]
    if not named and guesses.has_any(columns, guesses.FLOWS + guesses.LOSSES):
        return []
    forms = list(_FRICTION_FORMS) if named else ["friction_factor"]
    least, best = np.log(4), list[tuple[Column, str]]()
    for first, second, role in product(named or unitless, unitless, forms):
        with np.errstate(all="ignore"):
            reynolds = guesses.numbers_of(survey, first)
            reynolds = 10**reynolds if first.role == "lg_reynolds" else reynolds
            friction = _FRICTION_FORMS[role](survey.numbers(second.index))
        known = (reynolds > 1) & (reynolds < 1e10) & (friction > 1e-5) & (friction < 100)
        if first is second or np.mean(known) < 0.5 or reynolds[known].max() < 300:
            continue
        ratio = over_smooth(reynolds[known], friction[known]) / 1.3
        misfit = min(abs(np.log(ratio)), abs(np.log(4 * ratio)) + 0.3)  # it may be Fanning's
        misfit += 0.5 * survey.table.header(second.index).is_other
        if misfit < least and not power_law(reynolds, friction, (-5, 5))[0] > 0.5:
            least, best = misfit, [(first, "reynolds")] * (not named) + [(second, role)]
    return [_as_roles(survey, pair) for pair in best]


@dataclass(frozen=True)
class _Candidate:
    """Numbers that could be the flow or the loss, how to say so, and the columns that it takes."""

    numbers: Floats
    choices: Sequence[list[Answer]] = ()
    columns: frozenset[int] = frozenset()


def _candidate(survey: Survey, numbers: Floats, *roles: tuple[Column, str]) -> _Candidate:
    is_pair = roles[0][1].endswith("_1")  # which shares one unit
    choices = [_as_roles(survey, *roles)] if is_pair else [_as_roles(survey, r) for r in roles]
    return _Candidate(numbers, choices, frozenset(column.index for column, _ in roles))


def _rate_and_loss(
    survey: Survey, columns: Sequence[Column], spare: Sequence[Column]
) -> list[list[Answer]]:
    """The columns among which a loss follows a flow most nearly as friction does."""

    def misfit(pair: tuple[_Candidate, _Candidate]) -> float:
        rate, loss = pair
        exponent, scatter = power_law(rate.numbers, loss.numbers, (-5, 5))
        used = rate.columns | loss.columns
        size = 0.15 * len(used) + sum(survey.table.header(index).is_other for index in used)
        if not np.isfinite(scatter):
            return size + (2 if np.isnan(scatter) else 20)
        is_wrong = not follows_as_a_loss(rate.numbers, loss.numbers)
        return size + abs(exponent - 1.85) + scatter + 5 * is_wrong

    with np.errstate(all="ignore"):
        rates, losses = _rates(survey, columns, spare), _losses(survey, columns, spare)
    pairs = [
        (rate, loss) for rate, loss in product(rates, losses) if not rate.columns & loss.columns
    ]
    return [choice for each in min(pairs, key=misfit, default=()) for choice in each.choices]


def _can_be(survey: Survey, column: Column, role: str) -> bool:
    unit = guesses.unit_of(survey, column)
    return not unit or parse_unit(unit, ROLES[role].dimensions) is not None


def _rates(survey: Survey, columns: Sequence[Column], spare: Sequence[Column]) -> list[_Candidate]:
    def scaled(formula: str, numbers: Floats, column: Column) -> _Candidate:
        choice = _answers({formula: "flow"}, "flow", ("L/s", "mL/s", "L/min", "m3/s"))
        return _Candidate(numbers, [choice], frozenset({column.index}))

    if (known := guesses.rate_of(survey, columns)) is not None:
        return [_Candidate(known)]
    amounts = [column for column in columns if column.role in ("volume", "mass")]
    times = [c for c in columns if c.role in ("time", "duration") and survey.has_numbers(c.index)]
    found = []
    for column in [*spare, *times] if amounts else spare:
        numbers, title = survey.numbers(column.index), column.title(survey.table)
        is_other = survey.table.header(column.index).is_other
        if amounts and _can_be(survey, column, "duration"):
            rate = guesses.numbers_of(survey, amounts[0]) / numbers
            found.append(_candidate(survey, rate, (column, "duration")))
        elif not column.written and title.endswith((")", "]")):  # a signal, such as pulses in Hz
            name = column.index + 1 if "{" in title or "}" in title else title
            found.append(scaled(f"{{{name}}} * 1", numbers, column))
        elif _can_be(survey, column, "flow") and (column.written or not is_other):
            found.append(_candidate(survey, numbers, (column, "flow")))
    for time in times if not amounts else ():
        seconds = survey.numbers(time.index)
        found += [
            _candidate(survey, survey.numbers(c.index) / seconds, (c, "volume"), (time, "duration"))
            for c in spare
            if _can_be(survey, c, "volume")
        ]
        loss = guesses.loss_of(survey, columns)
        if loss is not None and follows_as_a_loss(1 / seconds, loss):  # the vessel is not given
            found.append(scaled(f"10 / {{{time.index + 1}}}", 1 / seconds, time))
    return found


def _losses(survey: Survey, columns: Sequence[Column], spare: Sequence[Column]) -> list[_Candidate]:
    if (known := guesses.loss_of(survey, columns)) is not None:
        return [_Candidate(known)]
    # Another device's loss, such as a pump's or an orifice's, is never proposed for the pipe's.
    spare = [column for column in spare if not survey.table.header(column.index).is_other]
    heads = [column for column in spare if _can_be(survey, column, "head_loss")]
    heads += [c for c in columns if c.role in ("pressure_1", "pressure_2", "head_1", "head_2")]
    found = [_candidate(survey, survey.numbers(c.index), (c, "head_loss")) for c in heads]
    # One of two gauges may well stand still.
    heads += [
        column
        for column in guesses.spare_columns(survey, columns)[:_MOST_SPARE]
        if not survey.varies(column.index) and not column.written
    ]
    heights = sorted((c for c in columns if c.role.startswith("height")), key=lambda c: c.role)
    for high, low in permutations(heads, 2):
        upper, lower = survey.numbers(high.index), survey.numbers(low.index)
        level = (upper + lower)[np.isfinite(upper + lower)]
        length = parse_unit(guesses.unit_of(survey, high), ("length",))
        # What one leg of a U-tube gains, the other loses.
        is_tube = len(level) > 2 and np.ptp(level) < 0.05 * np.nanmax(np.abs(upper - lower))
        readings = {"manometer" if length and is_tube else "pressure": upper - lower}
        if length and not is_tube and len(heights) == 2:  # heads may include the elevations
            rise = survey.numbers(heights[0].index) - survey.numbers(heights[1].index)
            scale = parse_unit(heights[0].written, ("length",)) or length
            readings = {"head": upper - lower}
            readings["pressure"] = upper - lower + rise * scale.factor / length.factor
        for role, numbers in readings.items():
            found.append(_candidate(survey, numbers, (high, f"{role}_1"), (low, f"{role}_2")))
    return found
