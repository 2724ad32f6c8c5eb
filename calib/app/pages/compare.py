"""The page "Compare laws", which ranks the laws and typed formulas on the first page's rows."""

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

_MOST_BUTTONS = 4  # This many of the best laws get a button that fits them on the first page.


def show(tab: Tab, values: Values) -> str:
    """Render the comparison, after starting or cancelling it if the request asks for that.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML of the comparison's progress or result, or else an invitation to run it.

    Raises:
        InputError: If the first page has no data, or the comparison refuses its input.
    """
    sources.chosen(tab, values)
    return COMPARISON.show(tab, values) or render("invitation", page="compare")


def _comparison_job(tab: Tab, values: Values) -> runs.Job:
    """Return the comparison that the fields ask for, or raise InputError if they are not ready."""
    source = sources.chosen(tab, values)
    if sheet.shows_error(tab, values):
        raise InputError(sheet.UNFINISHED)
    # The first page's settings of the rows and the rig apply here. Its settings of one law do not.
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
        """Compare the laws, and return the report with its downloads and buttons."""

        def announced(steps: Sequence[Any]) -> Iterator[Any]:
            """Yield each law, or each named group, and report it as the run's progress."""
            for index, step in enumerate(steps):
                name = step.label if isinstance(step, Law) else step[0]
                progress(f"Fitting {name}", index / len(steps))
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
    """Return a button for each of the best laws, which fits that law on the first page."""
    label_and_keywords = {
        law.name: (law.label, {"law": law.name, "formula": None}) for law in all_laws()
    }
    for law, text in zip(typed_laws(formulas, False), formulas, strict=True):
        label_and_keywords[law.name] = law.label, {"law": None, "formula": text}
    if isinstance(result, ComparisonMatrix):
        ranked = [each.law for each in result.ranking]
    else:
        ranked = [each.law for each in (result.recommended or result[0], *result) if each.rank]
    best = [
        label_and_keywords[name] for name in dict.fromkeys(ranked) if name in label_and_keywords
    ][:_MOST_BUTTONS]
    return [Button(f"Fit {label}", PIPE.filled(keywords, {}), "pipe") for label, keywords in best]


COMPARISON = runs.LongJob("compare", _comparison_job, PIPE)
