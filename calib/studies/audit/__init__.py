"""Recompute the figures that the sources print. Reached through `calib audit`."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

from calib._files import shipped
from calib.errors import InputError
from calib.predict import load
from calib.studies.audit import kyiv, mikhailov, reshetnikova, tepaks
from calib.studies.audit.checks import Check, Claim, Tables

# Coefficients that we refit: the row, the fit under rederived/, and its parameters by column.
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
    """Every number of the tables, and the claims. `own` names the tables that a user supplied."""

    checks: list[Check]
    claims: list[Claim]
    own: list[str]


def audit(folder: Path | None = None) -> Audit:
    """Audit the shipped tables, or those of the same names in `folder`."""
    packed = shipped("datasets") / "published"
    tables = Tables(*([folder] if folder else []), packed)
    own = [name for name in tables.rows if folder and (folder / f"{name}.csv").is_file()]
    if folder and not own:
        raise InputError(f"{folder} holds none of the tables: {'.csv, '.join(tables.rows)}.csv.")
    try:
        checks = [
            c for source in (tepaks, kyiv, reshetnikova, mikhailov) for c in source.checks(tables)
        ]
        checks += reshetnikova.gas_table(tables)
        claims = [*tepaks.claims(tables), *mikhailov.claims(), *reshetnikova.claims(tables)]
    except (ArithmeticError, RuntimeError, TypeError, ValueError) as error:
        if isinstance(error, InputError) or not own:
            raise
        raise InputError(
            f"{folder}: a figure is so far off that the formulas fail ({error})."
        ) from None
    checks += map(_refitted, tables.given({(c.table, c.row, c.column) for c in checks}))
    order = list(tables.rows)
    checks.sort(key=lambda each: order.index(each.table))
    with (packed / "explanations.csv").open(encoding="utf-8", newline="") as stream:
        known = {tuple(row[:4]): row[4] for row in csv.reader(stream)}
    return Audit([_explained(each, known) for each in checks], claims, own)


def _explained(each: Check, known: dict[tuple[str, ...], str]) -> Check:
    """The list of known misprints adds words to a verdict, and never makes one."""
    words = known.get((each.table, each.row, each.column, each.printed))
    return replace(each, note=words) if words and each.verdict == "differs" else each


def _refitted(each: Check) -> Check:
    for table, row, name, columns in _REFITS:
        if (table, row) == (each.table, each.row) and each.column in columns:
            fit = load(f"rederived/{name}")
            value = fit.parameters[columns[each.column]].value
            value *= 1000 if each.column.endswith("_mm") else 1
            note = f"Refitted to {fit.data.name} ({fit.data.kind} data)."
            return replace(
                each, recomputed=value, difference=float(each.printed) - value, note=note
            )
    return each
