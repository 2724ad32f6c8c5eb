"""The audit, in words and as tables."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from calib.report.fit.wording import TextTable
from calib.report.page import Block, Page, Points, Section, listed
from calib.studies.audit import Audit
from calib.studies.audit.checks import VERDICTS, Check


def summary(result: Audit) -> str:
    counts = Counter(each.verdict for each in result.checks)
    own = f" From your folder: {', '.join(result.own)}." if result.own else ""
    return (
        f"Of {len(result.checks) - counts['given']:,} figures that can be recomputed, "
        f"{counts['agrees']:,} agree, {counts['near']} are near and {counts['differs']} differ."
        f"{own}"
    )


def legend() -> list[str]:
    return [f"{verdict.capitalize()}: {meaning}." for verdict, meaning in VERDICTS.items()]


def count_table(result: Audit) -> TextTable:
    counts = Counter((each.table, each.verdict) for each in result.checks)
    rows = [
        [table, *(str(counts[table, verdict] or "") for verdict in VERDICTS)]
        for table in dict.fromkeys(each.table for each in result.checks)
    ]
    return TextTable(["Table", *map(str.capitalize, VERDICTS)], rows, (1, 2, 3, 4))


def check_table(checks: Sequence[Check], with_verdict: bool = True) -> TextTable:
    def number(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    rows = [
        [
            each.table.replace("_", " "),
            each.row + (f", {each.column}" if each.column != "printed" else ""),
            each.printed,
            number(each.recomputed, ".5g"),
            number(each.difference, "+z.2g"),
            number(each.tolerance, ".2g"),
            *([each.verdict] if with_verdict else []),
            each.note,
        ]
        for each in checks
    ]
    headers = ["Table", "Figure", "Printed", "Recomputed", "Difference", "Tolerance"]
    headers += ["Verdict", "Note"] if with_verdict else ["Note"]
    return TextTable(headers, rows, (2, 3, 4, 5))


def differing(result: Audit) -> tuple[TextTable, list[str]]:
    """Those with a recomputed value as a table, and the copied ones as a line for each table."""
    found = [each for each in result.checks if each.verdict == "differs"]
    copies = Counter((each.table, each.note) for each in found if each.recomputed is None)
    lines = [f"{table}, {count} rows: {note}" for (table, note), count in copies.items()]
    return check_table([each for each in found if each.recomputed is not None], False), lines


def claims(result: Audit) -> Points:
    return Points(
        [
            (f"{each.source}: {each.claim.rstrip('.')}", f"It {each.verdict}. {each.finding}", "")
            for each in result.claims
        ]
    )


def blocks(result: Audit) -> list[Block]:
    table, copies = differing(result)
    return [
        f"{summary(result)} Whether a misprint is the book's or our copy's is not known.",
        count_table(result),
        *listed(legend()),
        "The figures that differ:",
        table,
        *copies,
        "The claims:",
        claims(result),
    ]


def audit_page(result: Audit) -> Page:
    """Return the audit as a page of its own."""
    sections = [
        Section("findings", "Findings", blocks(result)),
        Section("figures", "Every figure", [check_table(result.checks)], folded=True),
    ]
    introduction = "Each figure is recomputed by its source's own method and constants."
    return Page("The printed figures, audited", introduction, sections)


def as_frame(result: Audit) -> pd.DataFrame:
    return pd.DataFrame(map(asdict, result.checks))
