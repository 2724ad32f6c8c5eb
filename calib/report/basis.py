"""What a prediction rests on: each fit with its verdict, and the fluid. Every output states it."""

from collections.abc import Sequence
from typing import Any

from calib.predict import Fit, Fluid
from calib.predict.document import as_json
from calib.report.fit.wording import origin


def verdict_lines(fits: Sequence[Fit]) -> list[str]:
    """Return a sentence for each fit that is not good, to stand before the answer."""
    doubtful = {fit.name: fit.verdict for fit in fits if fit.verdict.level != "good"}
    return [
        f"{name[0].upper() + name[1:] if name.startswith('the ') else name} has the verdict "
        f"“{verdict.level}” ({', '.join(verdict.reasons)}). "
        + ("Do not quote this result." if verdict.level == "unusable" else "See its warnings.")
        for name, verdict in doubtful.items()
    ]


def fit_label(fit: Fit) -> str:
    """Return the fit's name with its origin and, if it was fitted to data, its verdict."""
    kind = fit.data.kind
    verdict = "" if kind in ("published", "stated") else f", verdict {fit.verdict.level}"
    return f"{fit.name} ({origin(kind)}{verdict})"


def basis_lines(fits: Sequence[Fit], fluid: Fluid | str | None) -> list[str]:
    """Return a sentence for each fit, and one for the fluid."""
    lines = dict.fromkeys(
        f"Fitting: {fit_label(fit)}." if fit.is_fitting else f"Law {fit.law}: {fit_label(fit)}."
        for fit in fits
    )
    return [*lines, *([f"Fluid: {fluid}."] if fluid else [])]


def fit_record(fit: Fit) -> dict[str, Any]:
    """Return the keys by which JSON names a fit."""
    verdict = as_json(fit.verdict)
    return {"fit": fit.name, "law": fit.law, "kind": fit.data.kind, "verdict": verdict}


def basis_record(fits: Sequence[Fit], fluid: Fluid) -> dict[str, Any]:
    """Return the keys by which JSON names the first fit, the fittings after it, and the fluid."""
    fittings = [fit_record(fit) for fit in fits[1:]]
    return {**fit_record(fits[0]), "fittings": fittings, "fluid": as_json(fluid)}
