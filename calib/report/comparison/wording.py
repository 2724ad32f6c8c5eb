"""Laws compared, on data and with each other, in words and as tables."""

from typing import Any

import numpy as np
import pandas as pd

from calib._words import some
from calib.comparison import Comparison, Difference, Entry
from calib.comparison.folds import ZONES, spread_percent
from calib.laws import all_laws
from calib.predict import Fit
from calib.predict.display import brief, rounded
from calib.predict.estimate import judge
from calib.report.basis import fit_record, verdict_lines
from calib.report.fit import answer
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening

_ZONE_HEADS = dict(zip(ZONES, ("k⁺<5", "5–70", ">70"), strict=True))
_MOST_NAMED, _MOST_SHOWN = 6, 10
_BRIEF = ("Law", "As", "Left out", "Gap", "Verdict", "Outside", "Fitted")


def label(entry: Entry) -> str:
    return f"{entry.law} ({entry.variant})" if entry.variant else entry.law


def law_title(name: str) -> str:
    """Return a law's name for a reader. A typed formula, or one of fluids', has only its own."""
    return next((law.label for law in all_laws() if law.name == name), name)


def percent(value: float | None, sign: str = "z") -> str:
    if value is None:
        return ""
    return f"{value:{sign}.{2 if abs(value) < 9.995 else 1 if abs(value) < 999 else 0}f}"


def ranking_table(result: Comparison, most: int | None = None, brief: bool = False) -> TextTable:
    ranked = [entry for entry in result if entry.rank]
    least = min((entry.aicc for entry in ranked if entry.aicc is not None), default=0.0)
    zones = [zone for zone in ZONES if zone in ranked[0].zone_rms_percent]
    rows = [
        [
            e.law,
            e.variant or "",
            percent(e.cv_rms_percent),
            "" if e.verdict == "best" else f"{percent(e.gap_percent)} ± {percent(e.gap_stderr)}",
            e.verdict,
            percent(e.rms_percent),
            percent(e.bias_percent, "+z"),
            percent(e.max_percent),
            *(percent(e.zone_rms_percent[zone]) for zone in zones),
            "" if e.aicc is None else f"{e.aicc - least:.0f}",
            f"{e.outside_share:.0%}" if e.outside_share else "",
            "; ".join(filter(None, [" ".join(e.fitted), e.printed_set])),
        ]
        for e in ranked[:most]
    ]
    headers = ["Law", "As", "Left out", "Gap", "Verdict", "RMS", "Bias", "Max"]
    headers += [*(_ZONE_HEADS[zone] for zone in zones), "ΔAICc", "Outside", "Fitted"]
    width = 7 if brief else len(headers)
    return TextTable(
        headers[:width], [row[:width] for row in rows], (2, 3, *range(5, len(headers) - 1))
    )


def best_table(result: Comparison) -> TextTable:
    """The ten best, and the recommended law if it is not among them, in a few columns."""
    whole, rank = ranking_table(result), result.recommended and result.recommended.rank
    columns = [whole.headers.index(header) for header in _BRIEF]
    rows = [
        [str(place), *(row[column] for column in columns)]
        for place, row in enumerate(whole.rows, 1)
        if place <= _MOST_SHOWN or place == rank
    ]
    return TextTable(["", *_BRIEF], rows, (0, 3, 4, 6))


def legend(result: Comparison, brief: bool = False) -> list[str]:
    weighted = (
        " Rows count by their weights, which are the same for all laws, and the gauges' zero is "
        "learnt again each time."
    )
    lines = [
        f'Errors are in per cent of λ. "Left out" is the RMS when {result.folds} is predicted from '
        "the rest, and the gap to the best has its standard error. The other columns are of the "
        "fit to all rows; Outside is the share of them beyond the law's range."
        + (weighted if result._weighted else "")
    ]
    best = (entry for entry in result if entry.verdict in ("best", "tie"))
    if passed := [f"{label(each)}, for {each.made_for}" for each in best if each.made_for]:
        listed = "; ".join(passed[:_MOST_NAMED]) + "; and others" * (len(passed) > _MOST_NAMED)
        lines.append(f"Not recommended, unless --material says that it suits: {listed}.")
    if brief:
        ranked = len(result._trials)
        more = f"{ranked} are ranked, and {len(result) - ranked} could not be."
        return [*lines, f"{more} --all, --out or --report gives the whole table."]
    if any(entry.verdict == "uneven" for entry in result):
        lines.append('"Uneven" is far worse overall, but through too few folds to be significant.')
    return lines


def not_ranked(result: Comparison) -> list[str]:
    """Each reason once, with its laws."""
    laws: dict[str, list[str]] = {}
    for entry in result:
        if entry.reason:
            laws.setdefault(entry.reason, []).append(label(entry))
    return [f"Not ranked: {', '.join(names)}. Reason: {reason}" for reason, names in laws.items()]


def opening(result: Comparison) -> Opening:
    """The recommendation, and then the answer and the verdict of that law's own fit."""
    fit = result.fit()
    with result._data.in_user_units():
        own = answer.opening(fit)
    warnings = [*result.warnings, *fit.warnings]
    verdict = judge(warning.code for warning in warnings)
    return Opening.of([recommendation(result), *own.answer], verdict, warnings, own.next_step)


def recommendation(result: Comparison) -> str:
    """The law to use, and how much the choice among those that tie matters."""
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
    own, *others = (result._trials[(entry.rank or 1) - 1] for entry in (chosen, *rivals))
    if not others:
        return text
    those = "Those differ" if tied else "The next best differs"
    text += f" {those} from it by up to {spread_percent(own, others):.1f}% at these flows"
    if "reynolds" not in result._data:
        return f"{text}."
    return f"{text}, and by {spread_percent(own, others, beyond=2):.1f}% at twice the highest."


def finding(result: Comparison, name: str = "") -> str:
    best, tied = result[0], [entry for entry in result if entry.verdict == "tie"]
    text = (
        f"On {name or result._data.source.name} ({best.kind} data), {label(best)} predicts best, "
        f"with a left-out RMS of {percent(best.cv_rms_percent)}%."
    )
    if not tied:
        return f"{text} No other law ties with it."
    text += f" The data cannot tell it from {some([label(each) for each in tied], _MOST_NAMED)}."
    if (simplest := result.recommended) in tied and simplest:
        within = "" if simplest.outside_share else " and stay within their range"
        text += f" Of those that suit this pipe{within}, {label(simplest)} is the simplest."
    return text


def entry_verdict(result: Comparison) -> str:
    """Return the verdict of the recommended law's fit, with the codes of its reasons."""
    verdict = result.fit().verdict
    return verdict.level + (f" ({', '.join(verdict.reasons)})" if verdict.reasons else "")


def summary(result: Difference) -> str:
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
    """Every twentieth row and column of the map."""
    headers = ["k_e/D", *(f"Re {brief(reynolds, 2)}" for reynolds in result.reynolds[::20])]
    rows = [
        [brief(roughness, 2), *(f"{value:+z.2f}%" for value in values)]
        for roughness, values in zip(
            result.relative_roughness[::-20], result.percent[::-20, ::20], strict=True
        )
    ]
    return TextTable(headers, rows, range(len(headers)))


def as_frame(result: Difference) -> pd.DataFrame:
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
    spans = {name: [end or 0.0 for end in ends] for name, ends in fit.record.range.items()}
    bores = " to ".join(dict.fromkeys(rounded(1000 * end) for end in spans["diameter"]))
    return (
        f"{fit.data.name} as {fit.law}, over Re {brief(spans['reynolds'][0])} to "
        f"{brief(spans['reynolds'][1])} and D {bores} mm. The error left in λ is "
        f"{fit.metrics.rms_percent:.2f}% RMS, and {fit.metrics.max_percent:.2f}% at most. "
        "It is the gap between two formulas, not an experimental uncertainty."
    )
