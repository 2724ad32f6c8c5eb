"""The laws, and typed formulas, compared on the first page's rows."""

from collections.abc import Iterator, Sequence
from typing import Any

import calib
from calib.app.forms import COMPARE, PIPE
from calib.app.pages import runs, sheet, sources
from calib.app.results import Button, Shown, render
from calib.app.tab import Download, Offer, Tab, Values
from calib.comparison import Comparison, ComparisonMatrix
from calib.errors import InputError
from calib.laws import Law, all_laws
from calib.laws.registry import RIG_PARAMETERS
from calib.laws.typed import typed_laws
from calib.report.sheets import sheet_file
from calib.report.views import page_of

_MOST_BUTTONS = 4


def show(tab: Tab, values: Values) -> str:
    sources.chosen(tab, values)
    return COMPARISON.show(tab, values) or render("invitation", page="compare")


def _asked(tab: Tab, values: Values) -> runs.Job:
    source = sources.chosen(tab, values)
    if sheet.shows_error(tab, values):
        raise InputError(sheet.UNFINISHED)
    # The first page says what the rows and the rig are. What it says of one law stays there.
    typed = {
        keyword: value
        for keyword, value in PIPE.typed(tab, values).items()
        if keyword in COMPARE.options and keyword not in {*COMPARE.fields, "starts", "bounds"}
    }
    for keyword in typed.keys() & {"fix", "free"}:
        typed[keyword] = [
            x for x in typed[keyword] if x.partition("=")[0].strip() in RIG_PARAMETERS
        ]
    typed = {keyword: value for keyword, value in typed.items() if value != []}
    typed |= COMPARE.typed(tab, values)

    def work(progress: runs.Progress) -> Shown:
        def announced(steps: Sequence[Any]) -> Iterator[Any]:  # laws, or else named groups
            for place, step in enumerate(steps):
                name = step.label if isinstance(step, Law) else step[0]
                progress(f"Fitting {name}", place / len(steps))
                yield step

        result = calib.compare(source.data, **COMPARE.keywords(typed), progress=announced)
        progress("Drawing")
        page = page_of(result)
        table = Download(
            "Table",
            f"{source.stem}-laws.csv",
            lambda: sheet_file(".csv", result.to_frame(), "Laws"),
        )
        report = Download("Report", f"{source.stem}-laws.html", lambda: page)
        command = ["calib", "compare", source.argument, *COMPARE.arguments(typed)]
        command += ["--out", table.name, "--report", report.name]
        offer = Offer(command, [table, report], source.downloads())
        return Shown(page, PIPE, offer, _buttons(result, typed.get("formula", ())))

    return runs.Job((source, typed), work)


def _buttons(result: Comparison | ComparisonMatrix, formulas: Sequence[str]) -> list[Button]:
    """Return a button that fits each of the best laws on the first page."""
    ways = {law.name: (law.label, {"law": law.name, "formula": None}) for law in all_laws()}
    for law, text in zip(typed_laws(formulas, False), formulas, strict=True):
        ways[law.name] = law.label, {"law": None, "formula": text}
    if isinstance(result, ComparisonMatrix):
        ranked = [each.law for each in result.ranking]
    else:
        ranked = [each.law for each in (result.recommended or result[0], *result) if each.rank]
    best = [ways[name] for name in dict.fromkeys(ranked) if name in ways][:_MOST_BUTTONS]
    return [Button(f"Fit {label}", PIPE.filled(keywords, {}), "pipe") for label, keywords in best]


COMPARISON = runs.LongJob("compare", _asked, PIPE)
