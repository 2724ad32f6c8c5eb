"""The command `calib ageing`, which fits the growth of roughness with age and forecasts it."""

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
    """  # noqa: DOC501
    from calib import growth
    from calib.predict.json_text import dump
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
    projection = (
        fit._forecast(forecast, year, keywords["columns"])
        if forecast and year is not None
        else None
    )
    aged_model, model_changes = (
        projection.model(model, keywords["encoding"]) if projection and model else (b"", "")
    )

    def out_file() -> str | bytes:
        """Return the content of the --out file, in the format that its ending names."""
        if ending == ".json":
            return dump(projection.table.to_dict("records")) if projection else fit.to_json()
        return aged_model or sheet_file(
            ending, projection.table if projection else fit.to_frame(), "Ageing"
        )

    make_report = partial(_report, fit, projection, model_changes)
    wrote = output.write_outputs({out: out_file, fit_file: fit.to_json, report: make_report}, cover)
    text_page = ageing_words(fit, projection, model_changes)
    if json:
        rows = {"forecast": projection.table.to_dict("records")} if projection else {}
        output.show_json(fit.to_dict() | rows)
    else:
        output.show_page(text_page, verbose)
        output.say(*wrote)
    output.exit_if_doubtful(
        strict, bool(text_page.opening and text_page.opening.verdict.level == "good")
    )


def _report(fit: "Ageing", forecast: "Forecast | None", model_changes: str) -> Page:
    """Return the full report of an ageing fit, with its figures.

    Args:
        fit: The fitted growth of roughness.
        forecast: The forecast, if the user asked for one.
        model_changes: A sentence on what was changed in the EPANET model, or "" if there is none.

    Returns:
        The report.
    """
    from calib.report.ageing.views import ageing_page  # Matplotlib is slow to import.

    return ageing_page(fit, forecast, model_changes)
