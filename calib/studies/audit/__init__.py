"""Recompute the figures that the sources print, as `calib audit` does.

Each source has a module that recomputes its figures by that source's formulas and constants. The
module `checks` reads the tables and judges each figure.
"""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

from calib._files import shipped
from calib.errors import InputError
from calib.predict import load
from calib.studies.audit import kyiv, mikhailov, reshetnikova, tepaks
from calib.studies.audit.checks import Check, Claim, Tables

# These printed coefficients are shown beside a re-derived value. Each item gives the table, the
# row, the fit under rederived/, and the fit's parameter for each column.
_REFITS = [
    *(
        ("tepaks_table2", name, f"shevelev-quadratic-rough-{name}", {"delta_mm": "delta"})
        for name in ("new-steel", "asbestos-cement")
    ),
    *(
        ("tepaks_table2", name, f"shevelev-curves-tepaks-{name}", {"a": "a", "m": "m"})
        for name in ("new-steel", "asbestos-cement", "new-cast-iron")
    ),
    *(
        ("kyiv_coefficients", row, f"shevelev-quadratic-power-{name}", {"k": "k", "tau": "tau"})
        for row, name in (("steel", "new-steel"), ("asbestos-cement", "asbestos-cement"))
    ),
]


@dataclass(frozen=True)
class Audit:
    """The result of an audit.

    Attributes:
        checks: The verdict on each printed figure, in the order of the tables.
        claims: The verdicts on the claims that the sources make in words.
        supplied_tables: The names of the tables that the user supplied in place of the shipped
            ones.
    """

    checks: list[Check]
    claims: list[Claim]
    supplied_tables: list[str]


def audit(folder: Path | None = None) -> Audit:
    """Audit the printed tables and the claims of the sources.

    Args:
        folder: A folder of CSV files. Each replaces the shipped table that has the same name. By
            default only the shipped tables are used.

    Returns:
        The verdicts.

    Raises:
        InputError: If the folder has none of the tables, a table cannot be read, or a supplied
            figure is so far off that the formulas fail.
    """  # noqa: DOC501
    shipped_folder = shipped("datasets") / "published"
    tables = Tables(*([folder] if folder else []), shipped_folder)
    supplied = [name for name in tables.rows if folder and (folder / f"{name}.csv").is_file()]
    if folder and not supplied:
        raise InputError(f"{folder} holds none of the tables: {'.csv, '.join(tables.rows)}.csv.")
    try:
        checks = [
            c for source in (tepaks, kyiv, reshetnikova, mikhailov) for c in source.checks(tables)
        ]
        checks += reshetnikova.gas_table(tables)
        claims = [*tepaks.claims(tables), *mikhailov.claims(), *reshetnikova.claims(tables)]
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, InputError) or not supplied:
            raise
        raise InputError(
            f"{folder}: a figure is so far off that the formulas fail ({error})."
        ) from None
    checks += map(_with_refitted_value, tables.given({(c.table, c.row, c.column) for c in checks}))
    order = list(tables.rows)
    checks.sort(key=lambda each: order.index(each.table))
    with (shipped_folder / "explanations.csv").open(encoding="utf-8", newline="") as stream:
        explanations = {tuple(row[:4]): row[4] for row in csv.reader(stream)}
    return Audit([_with_explanation(each, explanations) for each in checks], claims, supplied)


def _with_explanation(check: Check, explanations: dict[tuple[str, ...], str]) -> Check:
    """Add the known explanation to a figure that differs. The verdict is never changed.

    Args:
        check: The judged figure.
        explanations: The notes, by table, row, column and printed text.

    Returns:
        The check, with the explanation as its note if there is one.
    """
    explanation = explanations.get((check.table, check.row, check.column, check.printed))
    return replace(check, note=explanation) if explanation and check.verdict == "differs" else check


def _with_refitted_value(check: Check) -> Check:
    """Add the re-derived value to a coefficient that is not judged, if `_REFITS` lists one."""
    for table, row, name, columns in _REFITS:
        if (table, row) == (check.table, check.row) and check.column in columns:
            fit = load(f"rederived/{name}")
            value = fit.parameters[columns[check.column]].value
            value *= 1000 if check.column.endswith("_mm") else 1
            note = f"Refitted to {fit.data.name} ({fit.data.kind} data)."
            return replace(
                check, recomputed=value, difference=float(check.printed) - value, note=note
            )
    return check
