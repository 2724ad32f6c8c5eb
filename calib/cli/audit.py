"""calib audit"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from calib._files import check_ending, check_outputs
from calib.cli import flags
from calib.cli.output import Json, say, show, show_json, write_outputs


def audit(
    every: Annotated[
        bool, Option("--all", help="List every figure, not only those that differ.")
    ] = False,
    tables: Annotated[
        Path | None, Option(metavar="DIR", help="Your own copies of any of the tables, as CSV.")
    ] = None,
    out: flags.TableFile = None,
    report: flags.Report = None,
    json: Json = False,
) -> None:
    """Recompute each figure that the sources print, and test their claims.

    Example: calib audit --out audit.xlsx
    """
    from calib.report import sheets
    from calib.report.page import Page, Section
    from calib.report.studies import audit as words
    from calib.studies import audit as study
    from calib.studies.audit.checks import TABLES

    own_tables = [tables / f"{name}.csv" for name in TABLES] if tables else []
    check_outputs(filter(None, (out, report)), own_tables)
    ending = check_ending("--out", out, ".csv", ".xlsx")
    result = study.audit(tables)

    def page() -> Page:
        sections = [
            Section("findings", "Findings", words.blocks(result)),
            Section("figures", "Every figure", [words.check_table(result.checks)], folded=True),
        ]
        lead = "Each figure is recomputed by its source's own method and constants."
        return Page("The printed figures, audited", lead, sections)

    wrote = write_outputs(
        {out: lambda: sheets.sheet_file(ending, words.as_frame(result), "Audit"), report: page}
    )
    if json:
        return show_json(
            {
                "figures": [asdict(c) for c in result.checks],
                "claims": [asdict(c) for c in result.claims],
            }
        )
    table, copies = (words.check_table(result.checks), []) if every else words.differing(result)
    say("Every figure:" if every else "The figures that differ:")
    show(table)
    say(*copies)
    for heading, text, _ in words.claims(result).items:
        say("", f"{heading}. {text}")
    show(words.count_table(result))
    return say("", *words.legend(), "", words.summary(result), *wrote)
