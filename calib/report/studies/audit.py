"""The audit of the sources' printed figures, as text and tables.

The audit recomputes each number that a source prints, and tests the source's claims.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from calib.report.fit.wording import TextTable
from calib.report.page import Block, Page, Points, Section, listed
from calib.studies.audit import Audit
from calib.studies.audit.checks import VERDICTS, Check


def summary(result: Audit) -> str:
    """Summarise the audit.

    Args:
        result: The audit.

    Returns:
        A sentence that counts the figures that agree, are near and differ. A second sentence names
        any tables that the user supplied.
    """
    counts = Counter(check.verdict for check in result.checks)
    user_tables = (
        f" From your folder: {', '.join(result.supplied_tables)}." if result.supplied_tables else ""
    )
    return (
        f"Of {len(result.checks) - counts['given']:,} figures that can be recomputed, "
        f"{counts['agrees']:,} agree, {counts['near']} are near and {counts['differs']} differ."
        f"{user_tables}"
    )


def legend() -> list[str]:
    """Return a sentence that defines each verdict on a printed figure."""
    return [f"{verdict.capitalize()}: {meaning}." for verdict, meaning in VERDICTS.items()]


def count_table(result: Audit) -> TextTable:
    """Count the verdicts on the figures of each printed table.

    Args:
        result: The audit.

    Returns:
        A row for each printed table, with a column for each verdict.
    """
    counts = Counter((check.table, check.verdict) for check in result.checks)
    rows = [
        [table, *(str(counts[table, verdict] or "") for verdict in VERDICTS)]
        for table in dict.fromkeys(check.table for check in result.checks)
    ]
    return TextTable(["Table", *map(str.capitalize, VERDICTS)], rows, (1, 2, 3, 4))


def check_table(checks: Sequence[Check], with_verdict: bool = True) -> TextTable:
    """Tabulate printed figures beside their recomputed values.

    Args:
        checks: The figures to list.
        with_verdict: Whether to include a column of verdicts.

    Returns:
        A row for each figure, with the difference, the tolerance and any note.
    """

    def number(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    rows = [
        [
            check.table.replace("_", " "),
            check.row + (f", {check.column}" if check.column != "printed" else ""),
            check.printed,
            number(check.recomputed, ".5g"),
            number(check.difference, "+z.2g"),
            number(check.tolerance, ".2g"),
            *([check.verdict] if with_verdict else []),
            check.note,
        ]
        for check in checks
    ]
    headers = ["Table", "Figure", "Printed", "Recomputed", "Difference", "Tolerance"]
    headers += ["Verdict", "Note"] if with_verdict else ["Note"]
    return TextTable(headers, rows, (2, 3, 4, 5))


def differing(result: Audit) -> tuple[TextTable, list[str]]:
    """Collect the printed figures that have the verdict "differs".

    Args:
        result: The audit.

    Returns:
        A table of the figures that have a recomputed value, and lines that count the rest by table
        and note. The rest are figures that the source copied.
    """
    checks = [check for check in result.checks if check.verdict == "differs"]
    copies = Counter((check.table, check.note) for check in checks if check.recomputed is None)
    lines = [f"{table}, {count} rows: {note}" for (table, note), count in copies.items()]
    return check_table([check for check in checks if check.recomputed is not None], False), lines


def claims(result: Audit) -> Points:
    """List the sources' claims.

    Args:
        result: The audit.

    Returns:
        An item for each claim, with its verdict and what the calculation found.
    """
    return Points(
        [
            (
                f"{claim.source}: {claim.claim.rstrip('.')}",
                f"It {claim.verdict}. {claim.finding}",
                "",
            )
            for claim in result.claims
        ]
    )


def blocks(result: Audit) -> list[Block]:
    """Assemble the findings of the audit.

    Args:
        result: The audit.

    Returns:
        The summary, the counts with their legend, the figures that differ, and the claims.
    """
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
    """Build the report of the audit.

    Args:
        result: The audit.

    Returns:
        A page with the findings, and a folded table of every figure.
    """
    sections = [
        Section("findings", "Findings", blocks(result)),
        Section("figures", "Every figure", [check_table(result.checks)], folded=True),
    ]
    introduction = "Each figure is recomputed by its source's own method and constants."
    return Page("The printed figures, audited", introduction, sections)


def as_frame(result: Audit) -> pd.DataFrame:
    """Convert the audit to a DataFrame.

    Args:
        result: The audit.

    Returns:
        A row for each printed figure, with the fields of `Check` as columns.
    """
    return pd.DataFrame(map(asdict, result.checks))
