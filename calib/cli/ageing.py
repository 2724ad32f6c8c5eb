"""calib ageing"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from calib._files import check_ending
from calib.cli import output
from calib.cli.flags import Text, takes
from calib.cli.progress import track
from calib.errors import InputError
from calib.report.page import Cover, Page

if TYPE_CHECKING:
    from calib.growth.result import Ageing, Forecast

Tests = Annotated[str, typer.Argument(help="A survey's tests, one main's log, or a fit of either.")]


@takes("ageing")
def ageing(
    tests: Tests,
    forecast: Text,
    year: int | None,
    model: Text,
    out: Path | None,
    fit_file: Path | None,
    report: Path | None,
    json: bool,
    verbose: bool,
    strict: bool,
    **keywords: Any,
) -> None:
    """Fit the growth of roughness in a survey of mains, or in one main's log.

    Example: calib ageing tests.xlsx --forecast register.xlsx --year 2040 --out forecast.xlsx
    """
    from calib import growth
    from calib.predict.document import dump
    from calib.report.ageing.wording import ageing_words
    from calib.report.sheets import sheet_file

    ending = check_ending("--out", out, ".csv", ".xlsx", ".inp", ".json")
    if (forecast is None) != (year is None):
        raise InputError("--forecast and --year go together.")
    if bool(model) != (ending == ".inp") or (model and not forecast):
        raise InputError("To write a model, give --forecast, --model MODEL.inp and --out NEW.inp.")
    cover = Cover.taken_from(keywords)
    if tests.lower().endswith(".json"):
        if keywords["limits"] or keywords["cleaned"] or keywords["flow"]:
            raise InputError("--limit, --cleaned and --flow need the log itself, not its fit file.")
        fit = growth.Ageing.load(tests)
    else:
        fit = growth.ageing(tests, progress=partial(track, stage="Fitting"), **keywords)
    found = (
        fit._forecast(forecast, year, keywords["columns"])
        if forecast and year is not None
        else None
    )
    written, changed = found.model(model, keywords["encoding"]) if found and model else (b"", "")

    def out_file() -> str | bytes:
        if ending == ".json":
            return dump(found.table.to_dict("records")) if found else fit.to_json()
        return written or sheet_file(ending, found.table if found else fit.to_frame(), "Ageing")

    whole = partial(_report, fit, found, changed)
    wrote = output.write_outputs({out: out_file, fit_file: fit.to_json, report: whole}, cover)
    words = ageing_words(fit, found, changed)
    if json:
        rows = {"forecast": found.table.to_dict("records")} if found else {}
        output.show_json(fit.to_dict() | rows)
    else:
        output.show_page(words, verbose)
        output.say(*wrote)
    output.exit_if_doubtful(strict, bool(words.opening and words.opening.verdict.level == "good"))


def _report(fit: "Ageing", forecast: "Forecast | None", model: str) -> Page:
    from calib.report.ageing.views import ageing_page  # matplotlib is slow to import

    return ageing_page(fit, forecast, model)
