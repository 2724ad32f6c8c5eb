"""The laws, and typed formulas, compared on the first page's rows."""

from collections.abc import Iterator, Sequence

import calib
from calib.app.forms import COMPARE, PIPE
from calib.app.pages import runs, sources
from calib.app.results import Shown, render
from calib.app.tab import Download, Offer, Tab, Values
from calib.laws import Law, all_laws
from calib.laws.registry import RIG_PARAMETERS
from calib.report.comparison.page import comparison_page
from calib.report.sheets import sheet_file

_MOST_BUTTONS = 4


def show(tab: Tab, values: Values) -> str:
    sources.chosen(tab, values)
    return runs.show("compare", tab, values, _asked, PIPE) or render("invitation", page="compare")


def _asked(tab: Tab, values: Values) -> runs.Job:
    source = sources.chosen(tab, values)
    # The first page says what the rows and the rig are. What it says of one law stays there.
    typed = {
        keyword: value
        for keyword, value in PIPE.typed(tab, values).items()
        if keyword in COMPARE.options and keyword not in {*COMPARE.fields, "starts", "bounds", "by"}
    }
    for keyword in typed.keys() & {"fix", "free"}:
        typed[keyword] = [
            x for x in typed[keyword] if x.partition("=")[0].strip() in RIG_PARAMETERS
        ]
    typed = {keyword: value for keyword, value in typed.items() if value != []}
    typed |= COMPARE.typed(tab, values)

    def work(progress: runs.Progress) -> Shown:
        def announced(laws: Sequence[Law]) -> Iterator[Law]:
            for place, law in enumerate(laws):
                progress(f"Fitting {law.label}", place / len(laws))
                yield law

        result = calib.compare(source.data, by=None, **COMPARE.keywords(typed), progress=announced)
        progress("Drawing")
        page = comparison_page(result)
        table = Download(
            "Table",
            f"{source.stem}-laws.csv",
            lambda: sheet_file(".csv", result.to_frame(), "Laws"),
        )
        report = Download("Report", f"{source.stem}-laws.html", lambda: page)
        command = ["calib", "compare", source.argument, *COMPARE.arguments(typed)]
        command += ["--out", table.name, "--report", report.name]
        known = {law.name: law.label for law in all_laws()}
        best = list(
            dict.fromkeys(
                e.law
                for e in (result.recommended or result[0], *result)
                if e.rank and e.law in known
            )
        )
        buttons = [
            (f"Fit {known[law]}", PIPE.filled({"law": law, "formula": None}, values), "pipe")
            for law in best
        ]
        offer = Offer(command, [table, report], source.downloads())
        return Shown(page, PIPE, offer, buttons[:_MOST_BUTTONS])

    return runs.Job((source, typed), work)
