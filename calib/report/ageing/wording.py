"""The words and tables of a fit of roughness over time."""

import math
from collections.abc import Iterator

from calib._words import counted, join
from calib.growth.result import Ageing, Forecast
from calib.predict import FitWarning
from calib.predict.ageing_records import Bounded, Fouling, Limit
from calib.predict.display import amount, brief, rounded, unit_for
from calib.predict.estimate import Z_95, judge
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening
from calib.report.page import Block, Page, Section, listed

# The opening states the rates of at most this many materials.
_MOST_OPENING = 8
# The forecast's table lists at most this many mains.
_MOST_LISTED = 12
# One kilowatt-hour is this many joules.
_KILOWATT_HOUR = 3.6e6


def ageing_words(fit: Ageing, forecast: Forecast | None = None, model: str = "") -> Page:
    """Build the result of a survey or of a log without figures, in the user's units.

    Args:
        fit: The fit of roughness over time.
        forecast: The forecast for a register of mains, if one was made.
        model: A sentence on what was written into an EPANET model, shown with the forecast.

    Returns:
        The page, with its opening, its tables and the notes on how the file was read.
    """
    data, warnings = fit._record.data, list(fit.warnings)
    if forecast and forecast.beyond:
        warnings.append(FitWarning("beyond_ages", forecast.caution))
    with fit._in_user_units():
        if fouling := fit.fouling:
            title, answer, result = "Fouling", [*_log_answer(fouling)], _log_result(fouling)
            extent = f"{counted(len(fouling.days), 'day')} with readings"
            next_step = (
                "" if fouling.limits else 'Give a limit to get its date, as in --limit "C=100".'
            )
        else:
            title, answer, result = "Roughness with age", [*_survey_answer(fit)], _materials(fit)
            tests = sum(each.tests for each in fit.materials.values())
            extent = f"{counted(tests, 'test')} of {counted(len(fit.mains), 'main')}"
            next_step = (
                "" if forecast else "For a register, use --forecast MAINS --year YEAR --out FILE."
            )
        sections = [Section("result", "Result", result)]
        if forecast:
            blocks = [*_forecast(forecast), *filter(None, [model])]
            sections.append(Section("forecast", f"Forecast for {forecast.year:g}", blocks))
    sections.append(Section("reading", "How the file was read", listed(data.notes), folded=True))
    opening = Opening.of(answer, judge(each.code for each in warnings), warnings, next_step)
    introduction = f"Colebrook-White's k_e, from {extent} in {data.name} ({data.kind} data)."
    return Page(f"{title}: {data.name}", introduction, sections, opening)


def _numbers(bounded: Bounded, factor: float) -> tuple[str, str]:
    """Return a value and its interval, times `factor`, to the digits that the interval allows."""
    error = factor * (bounded.high - bounded.low) / 4
    value, low, high = (
        rounded(factor * x, error) for x in (bounded.value, bounded.low, bounded.high)
    )
    return value, f"{low} to {high}"


def _per_year(unit: str) -> str:
    """Return the words for a rate's unit. "0.1 in a year" would be misread."""
    return f"{'inches' if unit == 'in' else unit} a year"


def _rate_text(rate: Bounded) -> str:
    """Return a phrase with a growth rate of k_e and its interval, given in metres a year."""
    factor, unit = unit_for("roughness")
    value, interval = _numbers(rate, factor)
    no_change = ", which includes no change" * (rate.low <= 0 <= rate.high)
    return f"by {value} {_per_year(unit)} (95% interval {interval}{no_change})"


def _survey_answer(fit: Ageing) -> Iterator[str]:
    """Yield a sentence on the growth rate of each of a survey's first few materials."""
    for name, material in list(fit.materials.items())[:_MOST_OPENING]:
        yield f"{name}: k_e grows {_rate_text(material.rate)}."


def _materials(fit: Ageing) -> list[Block]:
    """Return the table of a survey's materials, and a paragraph that explains it."""
    factor, unit = unit_for("roughness")
    headers = ["Material", "Mains", "Ages", f"Rate ({unit}/year)", "95% interval"]
    headers += [f"k_e when new ({unit})", "Mains differ by"]
    rows = [
        [
            name,
            str(growth.mains),
            "{:.0f} to {:.0f}".format(*growth.ages),
            *_numbers(growth.rate, factor),
            "{} ({})".format(*_numbers(growth.new, factor)),
            f"× {math.exp(Z_95 * growth.spread.value):.1f}",
        ]
        for name, growth in fit.materials.items()
    ]
    return [
        TextTable(headers, rows, (1, 3)),
        "The rate and the new roughness are those of a material's median main. The last column is "
        "the factor, either way, within which 95% of the mains of one age lie.",
    ]


def _forecast(forecast: Forecast) -> list[Block]:
    """Return a paragraph on a forecast, and a table of the mains that will be roughest."""
    table, (factor, unit) = forecast.table, unit_for("roughness")
    roughest = table["k_e"].nlargest(_MOST_LISTED).index
    rows = [
        [
            forecast.mains[row],
            f"{main['age']:.0f}",
            brief(factor * main["k_e"], 2),
            f"{brief(factor * main['k_e_low'], 2)} to {brief(factor * main['k_e_high'], 2)}",
            f"{main['hazen_williams_c']:.0f}",
            f"{main['hazen_williams_c_low']:.0f} to {main['hazen_williams_c_high']:.0f}",
            "yes" if main["tested"] else "no",
        ]
        for row, main in table.loc[roughest].iterrows()
    ]
    tested = table["tested"].sum() or "none"
    headers = ["Main", "Age", f"k_e ({unit})", "95% interval", "C", "95% interval", "Tested"]
    return [
        f"{forecast.name} has {counted(len(table), 'main')}, {tested} of them tested. The table "
        "has those that will be roughest. C is for water at 1 m/s.",
        TextTable(headers, rows, (1, 2, 4)),
    ]


def _log_answer(fouling: Fouling) -> Iterator[str]:
    """Yield the opening lines for a log: its cleanings, its growth rate and its limits."""
    cleanings = [each.start for each in fouling.spells if each.begins_with == "cleaning"]
    yield f"The main was cleaned on {join(cleanings)}." if cleanings else "The log has no cleaning."
    between = "Between cleanings, k_e" if cleanings else "k_e"
    yield f"{between} {'grows' if fouling.rate.low > 0 else 'changes'} {_rate_text(fouling.rate)}."
    yield (
        "That interval shows the scatter of the readings. The calibration of the instruments may "
        f"also put every k_e and rate out by {Z_95 * fouling.calibration_error:.0%}."
    )
    yield from (_limit_text(each, fouling) for each in fouling.limits)


def limit_name(limit: Limit) -> str:
    """Put a limit into words.

    Args:
        limit: A limit on a main's Hazen-Williams C, head or capacity.

    Returns:
        A phrase such as "C = 100" or "a head of 40 m", in the display units.
    """
    if limit.name == "C":
        return f"C = {limit.value:g}"
    return f"a {limit.name} of {amount('head' if limit.name == 'head' else 'flow', limit.value)}"


def _limit_text(limit: Limit, fouling: Fouling) -> str:
    """Return a sentence on when a limit was or will be reached, with the date's interval."""
    last_spell, name = fouling.spells[-1], f"The limit of {limit_name(limit)}"
    if limit.date is None:
        soonest = f", and not before {limit.earliest}" if limit.earliest else ""
        return f"{name} is not expected to be reached within a century{soonest}."
    interval = f"95% interval {limit.earliest} to {limit.latest or 'never'}"
    if limit.date == last_spell.start:
        return f"{name} has been passed ever since {last_spell.start}."
    verb = "was" if limit.date <= last_spell.end else "will be"
    return f"{name} {verb} reached on {limit.date} ({interval})."


def _log_result(fouling: Fouling) -> list[Block]:
    """Return the table of a log's spells, the energy cost of fouling, and the limits' basis."""
    (factor, unit), energy = unit_for("roughness"), fouling.energy
    total_kwh = float(f"{energy.total / _KILOWATT_HOUR:.3g}")
    causes = {"log": "the log", "cleaning": "a cleaning", "rise": "a sudden rise"}
    rows = [
        [
            spell.start,
            spell.end,
            causes.get(spell.begins_with, spell.begins_with),
            f"{brief(factor * spell.k_e_start)} to {brief(factor * spell.k_e_end)}",
            *(_numbers(spell.rate, factor) if spell.rate else ("", "")),
        ]
        for spell in fouling.spells
    ]
    headers = ["From", "To", "Starts with", f"k_e ({unit})", f"Rate ({unit}/year)", "95% interval"]
    blocks: list[Block] = [
        TextTable(headers, rows, (4,)),
        f"Fouling now takes {brief(24 * energy.power / 1000)} kWh a day more than the main did at "
        f"its cleanest, and took {total_kwh:,.10g} kWh more over the log. That "
        f"is for the logged flows, and a pump efficiency of {energy.efficiency:.0%}.",
    ]
    if fouling.limits:
        blocks.append(
            f"The limits are for a flow of {amount('flow', fouling.flow)}, and a head includes "
            f"the static {amount('head', fouling.static_head)}. The capacity is what passes with "
            "the loss that this flow had in the cleanest main. The dates assume no further "
            f"cleaning, and that k_e goes on changing by {brief(factor * fouling.rate_now)} "
            f"{_per_year(unit)}."
        )
    return blocks
