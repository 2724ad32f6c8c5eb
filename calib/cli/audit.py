"""calib audit"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from calib._files import check_outputs, write_files
from calib.cli.flags import common as flags
from calib.cli.output import Json, say, show, show_json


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
    from calib.report.page import Page, Section, to_html
    from calib.report.studies import audit as words
    from calib.studies import audit as study
    from calib.studies.audit.checks import TABLES

    outputs = [path for path in (out, report) if path]
    check_outputs(outputs, [tables / f"{name}.csv" for name in TABLES] if tables else ())
    sheets.check_ending("--out", out, ".csv", ".xlsx")
    result = study.audit(tables)
    files: dict[Path, str | bytes] = {}
    if out:
        files[out] = sheets.sheet_file(out.suffix, words.as_frame(result), "Audit")
    if report:
        sections = [
            Section("findings", "Findings", words.blocks(result)),
            Section("figures", "Every figure", [words.check_table(result.checks)], folded=True),
        ]
        lead = "Each figure is recomputed by its source's own method and constants."
        files[report] = to_html(Page("The printed figures, audited", lead, sections))
    write_files(files)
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
    return say("", *words.legend(), "", words.summary(result), *(f"Wrote {p}." for p in outputs))
