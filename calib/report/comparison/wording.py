"""A comparison of laws, in words and as a table."""

from calib.comparison import Comparison, Entry
from calib.comparison.scores import ZONES, spread_percent
from calib.report.fit.wording import Table

_ZONE_HEADS = dict(zip(ZONES, ("k⁺<5", "5–70", ">70"), strict=True))
_MOST_NAMED, _MOST_SHOWN = 6, 10
_BRIEF = ("Law", "As", "Left out", "Gap", "Verdict", "Outside", "Fitted")


def label(entry: Entry) -> str:
    return f"{entry.law} ({entry.variant})" if entry.variant else entry.law


def percent(value: float | None, sign: str = "z") -> str:
    if value is None:
        return ""
    return f"{value:{sign}.{2 if abs(value) < 9.995 else 1 if abs(value) < 999 else 0}f}"


def ranking_table(result: Comparison, most: int | None = None, brief: bool = False) -> Table:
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
    return Table(
        headers[:width], [row[:width] for row in rows], (2, 3, *range(5, len(headers) - 1))
    )


def best_table(result: Comparison) -> Table:
    """The ten best, and the recommended law if it is not among them, in a few columns."""
    whole, rank = ranking_table(result), result.recommended.rank
    columns = [whole.headers.index(header) for header in _BRIEF]
    rows = [
        [str(place), *(row[column] for column in columns)]
        for place, row in enumerate(whole.rows, 1)
        if place <= _MOST_SHOWN or place == rank
    ]
    return Table(["", *_BRIEF], rows, (0, 3, 4, 6))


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


def recommendation(result: Comparison) -> str:
    """The law to use, and how much the choice among those that tie matters."""
    chosen = result.recommended
    tied = [entry for entry in result if entry.verdict in ("best", "tie") and entry is not chosen]
    why = "it predicts best, and no other law ties with it"
    if tied:
        why = f"of the {len(tied) + 1} that predict equally well it is the simplest"
        why += "" if chosen.outside_share else " that is within its range"
    if chosen.outside_share:
        why += f", though {chosen.outside_share:.0%} of the rows are outside its range"
    text = f"Use {label(chosen)} for {result._data.source.name} ({chosen.kind} data): {why}."

    rivals = tied or [entry for entry in result if entry.rank == 2]
    own, *others = (result._trials[(entry.rank or 1) - 1] for entry in (chosen, *rivals))
    if not others:
        return text
    those = "Those that tie differ" if tied else "The next best differs"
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
    more = f" and {len(tied) - _MOST_NAMED} more" * (len(tied) > _MOST_NAMED)
    text += f" The data cannot tell it from {', '.join(map(label, tied[:_MOST_NAMED]))}{more}."
    simplest = min([best, *tied], key=lambda e: (bool(e.outside_share), e.parameter_count or 0))
    if simplest is not best:
        within = " that stay within their range" * (not simplest.outside_share)
        text += f" Of those{within}, {label(simplest)} fits the fewest parameters."
    return text
