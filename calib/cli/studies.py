"""The commands that check the published sources: `calib reproduce` and `calib audit`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from calib._files import check_ending, check_outputs, write_files
from calib.cli.flags import takes
from calib.cli.output import Json, complain, say, show, show_json, write_outputs
from calib.cli.progress import announce
from calib.report.page import vector_files


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write.")] = Path("calib-out"),
    figures: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Save the figures here too, as PDF and SVG."),
    ] = None,
    json: Json = False,
) -> None:
    """Re-derive the published coefficients, and write the fits and a report.

    Works offline. Datasets that have been downloaded add their studies.

    Example: calib reproduce --out results
    """
    from calib.report.studies.coefficients import coefficient_table, coefficients
    from calib.report.studies.reproduction import missing_line, report_files, report_page
    from calib.studies import reproduce as studies

    announce("Fitting and comparing the laws")
    result = studies.reproduce()
    announce("Drawing the report")
    page = report_page(result)
    figure_files = {figures / name: x for name, x in vector_files(page).items()} if figures else {}
    report = report_files(result, page)
    files: dict[Path, str | bytes] = {
        out / "fits" / f"{name}.json": fit.to_json() for name, fit in result.fits.items()
    }
    files |= {out / "reports" / name: content for name, content in report.items()}
    write_files(files | figure_files)
    if result.missing:
        (complain if json else say)(missing_line(result))
    if json:
        show_json(
            [
                {
                    "parameter": name,
                    "case": case.label,
                    "fit": case.name and f"rederived/{case.name}",
                    **case.fit.to_dict()["parameters"][name],
                    "published": list(case.published[name].values()),
                    "dataset": case.fit.data.name,
                    "kind": case.fit.data.kind,
                    "verdict": asdict(case.fit.verdict),
                }
                for case, name in result.headlines()
            ]
        )
        return
    say(
        f"Wrote {len(result.fits)} fits to {out / 'fits'} and the report to "
        f"{out / 'reports' / 'index.html'}.",
        "It gives the reasons for each verdict.",
    )
    show(coefficient_table(coefficients(result, measured=True)))
    say("", "From generated data, whose intervals are not experimental uncertainty:")
    show(coefficient_table(coefficients(result, measured=False)))


@takes("audit")
def audit(all: bool, tables: str | None, out: Path | None, report: Path | None, json: bool) -> None:
    """Recompute each figure that the sources print, and test their claims.

    Example: calib audit --out audit.xlsx
    """
    from calib.report import sheets
    from calib.report.studies import audit as words
    from calib.studies import audit as study
    from calib.studies.audit.checks import TABLES

    user_tables = [Path(tables, f"{name}.csv") for name in TABLES] if tables else []
    check_outputs(filter(None, (out, report)), user_tables)
    ending = check_ending("--out", out, ".csv", ".xlsx")
    result = study.audit(Path(tables) if tables else None)

    wrote = write_outputs(
        {
            out: lambda: sheets.sheet_file(ending, words.as_frame(result), "Audit"),
            report: lambda: words.audit_page(result),
        }
    )
    if json:
        return show_json(
            {
                "figures": [asdict(c) for c in result.checks],
                "claims": [asdict(c) for c in result.claims],
            }
        )
    table, copied_figure_lines = (
        (words.check_table(result.checks), []) if all else words.differing(result)
    )
    say("Every figure:" if all else "The figures that differ:")
    show(table)
    say(*copied_figure_lines)
    for heading, text, _ in words.claims(result).items:
        say("", f"{heading}. {text}")
    show(words.count_table(result))
    return say("", *words.legend(), "", words.summary(result), *wrote)
