"""Laws compared, on data and with each other, in words and as tables."""

from typing import Any

import numpy as np
import pandas as pd

from calib._words import some
from calib.comparison import Comparison, Difference, Entry
from calib.comparison.folds import ZONES, largest_difference_percent
from calib.laws import all_laws
from calib.predict import Fit
from calib.predict.display import brief, rounded
from calib.predict.estimate import judge
from calib.report.basis import fit_record, verdict_lines
from calib.report.fit import answer
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening

# The header of each flow zone, which is its range of the roughness Reynolds number k⁺.
_ZONE_HEADS = dict(zip(ZONES, ("k⁺<5", "5–70", ">70"), strict=True))
# A sentence names at most this many laws.
_MOST_NAMED = 6
# The short ranking lists this many of the best laws.
_MOST_SHOWN = 10
# The short ranking has these columns of the full one.
_BRIEF = ("Law", "Variant", "CV error", "Gap", "Verdict", "Outside", "Fitted")
# A percentage below this size is shown with two decimals.
_ROUNDS_TO_TEN = 9.995
# A percentage of this size or more is shown as a whole number.
_WHOLE = 999


def label(entry: Entry) -> str:
    """Name an entry of a comparison.

    Args:
        entry: One law in one variant.

    Returns:
        The law's name, with "published" or "refitted" in brackets if the entry has a variant.
    """
    return f"{entry.law} ({entry.variant})" if entry.variant else entry.law


def law_title(name: str) -> str:
    """Look up a law's title for a reader.

    Args:
        name: The law's name.

    Returns:
        The label of a registered law. A typed formula, or a formula from the fluids package, keeps
        its name.
    """
    return next((law.label for law in all_laws() if law.name == name), name)


def percent(value: float | None, sign: str = "z") -> str:
    """Format a percentage, with fewer decimals the larger it is.

    Args:
        value: The number, in per cent, or None.
        sign: The sign options of the format: "z", or "+z" to show a plus sign too.

    Returns:
        The number without a per cent sign, or "" for None.
    """
    if value is None:
        return ""
    return (
        f"{value:{sign}.{2 if abs(value) < _ROUNDS_TO_TEN else 1 if abs(value) < _WHOLE else 0}f}"
    )


def ranking_table(result: Comparison) -> TextTable:
    """Tabulate the ranked laws, the best first.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        A row for each law, with its cross-validated error, its gap to the best law, its verdict,
        and the statistics of its fit to all the rows.
    """
    ranked = [entry for entry in result if entry.rank]
    best_aicc = min((entry.aicc for entry in ranked if entry.aicc is not None), default=0.0)
    zones = [zone for zone in ZONES if zone in ranked[0].zone_rms_percent]
    rows = [
        [
            entry.law,
            entry.variant or "",
            percent(entry.cv_rms_percent),
            ""
            if entry.verdict == "best"
            else f"{percent(entry.gap_percent)} ± {percent(entry.gap_stderr)}",
            entry.verdict,
            percent(entry.rms_percent),
            percent(entry.bias_percent, "+z"),
            percent(entry.max_percent),
            *(percent(entry.zone_rms_percent[zone]) for zone in zones),
            "" if entry.aicc is None else f"{entry.aicc - best_aicc:.0f}",
            f"{entry.outside_share:.0%}" if entry.outside_share else "",
            "; ".join(filter(None, [" ".join(entry.fitted), entry.printed_set])),
        ]
        for entry in ranked
    ]
    headers = ["Law", "Variant", "CV error", "Gap", "Verdict", "RMS", "Bias", "Max"]
    headers += [*(_ZONE_HEADS[zone] for zone in zones), "ΔAICc", "Outside", "Fitted"]
    return TextTable(headers, rows, (2, 3, *range(5, len(headers) - 1)))


def best_table(result: Comparison) -> TextTable:
    """Tabulate the best laws briefly.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        The main columns for the ten best laws, and for the recommended law if it is not among them.
    """
    full_table, recommended_rank = (
        ranking_table(result),
        result.recommended and result.recommended.rank,
    )
    columns = [full_table.headers.index(header) for header in _BRIEF]
    rows = [
        [str(place), *(row[column] for column in columns)]
        for place, row in enumerate(full_table.rows, 1)
        if place <= _MOST_SHOWN or place == recommended_rank
    ]
    return TextTable(["", *_BRIEF], rows, (0, 3, 4, 6))


def legend(result: Comparison, brief: bool = False) -> list[str]:
    """Explain the table of the ranking.

    Args:
        result: The comparison of laws on one dataset.
        brief: Whether the text is for `best_table`. It then says how to get the whole table.

    Returns:
        Paragraphs on the columns, and on any of the best laws that are not recommended because they
        were made for another material or fluid.
    """
    weighted = (
        " Rows count by their weights, which are the same for all laws, and the gauges' zero is "
        "estimated again each time."
    )
    lines = [
        f'Errors are in per cent of λ. "CV error" is the RMS when {result.folds} is predicted from '
        "the rest, and the gap to the best has its standard error. The other columns are of the "
        "fit to all rows; Outside is the share of them beyond the law's range."
        + (weighted if result._weighted else "")
    ]
    best = (entry for entry in result if entry.verdict in ("best", "tie"))
    if unsuited := [f"{label(each)}, for {each.made_for}" for each in best if each.made_for]:
        listed = "; ".join(unsuited[:_MOST_NAMED]) + "; and others" * (len(unsuited) > _MOST_NAMED)
        lines.append(f"Not recommended, unless --material says that it suits: {listed}.")
    if brief:
        ranked = len(result._trials)
        more = f"{ranked} are ranked, and {len(result) - ranked} could not be."
        return [*lines, f"{more} --all, --out or --report gives the whole table."]
    if any(entry.verdict == "uneven" for entry in result):
        lines.append('"Uneven" is far worse overall, but through too few folds to be significant.')
    return lines


def not_ranked(result: Comparison) -> list[str]:
    """List the laws that could not be ranked.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        A line for each reason, with the laws to which it applies.
    """
    laws: dict[str, list[str]] = {}
    for entry in result:
        if entry.reason:
            laws.setdefault(entry.reason, []).append(label(entry))
    return [f"Not ranked: {', '.join(names)}. Reason: {reason}" for reason, names in laws.items()]


def opening(result: Comparison) -> Opening:
    """Build the opening of a comparison.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        The recommendation, followed by the answer of the recommended law's fit, or of the best
        law's if none is recommended. The verdict counts the warnings of both the comparison and
        that fit.
    """
    fit = result.fit()
    with result._data.in_user_units():
        fit_opening = answer.opening(fit)
    warnings = [*result.warnings, *fit.warnings]
    verdict = judge(warning.code for warning in warnings)
    return Opening.of(
        [recommendation(result), *fit_opening.answer], verdict, warnings, fit_opening.next_step
    )


def recommendation(result: Comparison) -> str:
    """Say which law to use, and how much the choice matters.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        A paragraph with the recommended law and the reason. It also says how far the laws that tie,
        or else the second-ranked law, differ from that law at the measured flows and at twice the
        highest.
    """
    if (chosen := result.recommended) is None:
        return (
            f"No law is recommended for {result._data.source.name}: each one's fit is unusable, or "
            f"it was made for another material or fluid. This is the fit of {label(result[0])}."
        )
    tied = [entry for entry in result if entry.verdict in ("best", "tie") and entry is not chosen]
    why = "it predicts best, and no other law ties with it"
    if chosen.verdict not in ("best", "tie"):
        why = "those that predict better have unusable fits, or are for another material or fluid"
    elif tied:
        why = f"of the {len(tied) + 1} that predict equally well it is the simplest that suits"
        why += " this pipe" if chosen.outside_share else " this pipe and is within its range"
    if chosen.outside_share:
        why += f", though {chosen.outside_share:.0%} of the rows are outside its range"
    text = f"Use {label(chosen)} for {result._data.source.name} ({chosen.kind} data): {why}."

    rivals = tied or [entry for entry in result if entry.rank == 2]
    trial, *rival_trials = (result._trials[(entry.rank or 1) - 1] for entry in (chosen, *rivals))
    if not rival_trials:
        return text
    subject = "Those differ" if tied else "The next best differs"
    within = largest_difference_percent(trial, rival_trials)
    text += f" {subject} from it by up to {within:.1f}% at these flows"
    if "reynolds" not in result._data:
        return f"{text}."
    beyond = largest_difference_percent(trial, rival_trials, beyond=2)
    return f"{text}, and by {beyond:.1f}% at twice the highest."


def finding(result: Comparison, name: str = "") -> str:
    """State which law predicts best.

    Args:
        result: The comparison of laws on one dataset.
        name: The name by which to call the data. The default is that of their source.

    Returns:
        A paragraph with the best law, its cross-validated RMS error and the laws that tie with it.
    """
    best, tied = result[0], [entry for entry in result if entry.verdict == "tie"]
    text = (
        f"On {name or result._data.source.name} ({best.kind} data), {label(best)} predicts best, "
        f"with a cross-validated RMS of {percent(best.cv_rms_percent)}%."
    )
    if not tied:
        return f"{text} No other law ties with it."
    text += f" The data cannot tell it from {some([label(each) for each in tied], _MOST_NAMED)}."
    if (simplest := result.recommended) in tied and simplest:
        within = "" if simplest.outside_share else " and stay within their range"
        text += f" Of those that suit this pipe{within}, {label(simplest)} is the simplest."
    return text


def entry_verdict(result: Comparison) -> str:
    """State the verdict of the recommended law's fit, or of the best if none is recommended.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        The verdict's level, with the codes of any reasons in brackets.
    """
    verdict = result.fit().verdict
    return verdict.level + (f" ({', '.join(verdict.reasons)})" if verdict.reasons else "")


def summary(result: Difference) -> str:
    """Summarise the difference between two laws.

    Args:
        result: The difference in λ over a grid of Re and k_e/D.

    Returns:
        A paragraph with the least and the greatest difference and their places, the share of the
        grid outside a law's range, and the verdict of any fit that is not good.
    """
    low, high = (
        f"{end['percent']:+.3g}% (Re {brief(end['reynolds'], 2)}, "
        f"k_e/D {brief(end['relative_roughness'], 2)})"
        for end in result.extremes()
    )
    outside = 1 - result.inside.mean()
    beyond = f" {outside:.0%} of the map is beyond a law's stated range." if outside else ""
    text = f"λ of {result.first} differs from that of {result.second} by {low} to {high}.{beyond}"
    return " ".join([text, *verdict_lines(result.fits)])


def coarse_table(result: Difference) -> TextTable:
    """Tabulate the difference between two laws at every twentieth row and column of the grid.

    Args:
        result: The difference in λ over a grid of Re and k_e/D.

    Returns:
        A row for each k_e/D, the roughest first, and a column for each Re.
    """
    headers = ["k_e/D", *(f"Re {brief(reynolds, 2)}" for reynolds in result.reynolds[::20])]
    rows = [
        [brief(roughness, 2), *(f"{value:+z.2f}%" for value in values)]
        for roughness, values in zip(
            result.relative_roughness[::-20], result.percent[::-20, ::20], strict=True
        )
    ]
    return TextTable(headers, rows, range(len(headers)))


def as_frame(result: Difference) -> pd.DataFrame:
    """Convert the difference between two laws to a DataFrame.

    Args:
        result: The difference in λ over a grid of Re and k_e/D.

    Returns:
        A row for each point of the grid, with the difference in per cent and whether the point is
        within both laws' ranges.
    """
    reynolds, roughness = np.meshgrid(result.reynolds, result.relative_roughness)
    return pd.DataFrame(
        {
            "reynolds": reynolds.ravel(),
            "relative_roughness": roughness.ravel(),
            "difference_percent": result.percent.ravel(),
            "within_range": result.inside.ravel(),
        }
    )


def as_json(result: Difference) -> dict[str, Any]:
    """Convert the difference between two laws to JSON.

    Args:
        result: The difference in λ over a grid of Re and k_e/D.

    Returns:
        The two fits, the extremes, the axes of the grid, and the differences in per cent with a row
        for each k_e/D.
    """
    least, greatest = result.extremes()
    return {
        "first": result.first,
        "second": result.second,
        "fits": [fit_record(fit) for fit in result.fits],
        "least": least,
        "greatest": greatest,
        "reynolds": result.reynolds.tolist(),
        "relative_roughness": result.relative_roughness.tolist(),
        "percent": result.percent.tolist(),
    }


def conversion(fit: Fit) -> str:
    """Describe the conversion of one law's coefficients to another law's.

    Args:
        fit: The fit of one formula to the other, from `calib.comparison.convert`.

    Returns:
        A paragraph with the range of the conversion and the error that remains in λ.
    """
    spans = {name: [end or 0.0 for end in ends] for name, ends in fit.record.range.items()}
    bores = " to ".join(dict.fromkeys(rounded(1000 * end) for end in spans["diameter"]))
    return (
        f"{fit.data.name} as {fit.law}, over Re {brief(spans['reynolds'][0])} to "
        f"{brief(spans['reynolds'][1])} and D {bores} mm. The error left in λ is "
        f"{fit.metrics.rms_percent:.2f}% RMS, and {fit.metrics.max_percent:.2f}% at most. "
        "It is the gap between two formulas, not an experimental uncertainty."
    )
