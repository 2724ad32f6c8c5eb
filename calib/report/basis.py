"""The basis of a prediction, which every output states: the fits, their verdicts and the fluid."""

from collections.abc import Sequence
from typing import Any

from calib.predict import Fit, Fluid
from calib.predict.document import as_json
from calib.report.fit.wording import origin


def verdict_lines(fits: Sequence[Fit]) -> list[str]:
    """Warn of the fits whose verdict is not good.

    Args:
        fits: The fits that a result rests on.

    Returns:
        A line for each such fit, with its verdict and the codes of the reasons.
    """
    not_good = {fit.name: fit.verdict for fit in fits if fit.verdict.level != "good"}
    return [
        f"{name[0].upper() + name[1:] if name.startswith('the ') else name} has the verdict "
        f"“{verdict.level}” ({', '.join(verdict.reasons)}). "
        + ("Do not quote this result." if verdict.level == "unusable" else "See its warnings.")
        for name, verdict in not_good.items()
    ]


def fit_label(fit: Fit) -> str:
    """Name a fit for a reader.

    Args:
        fit: The fit to describe.

    Returns:
        The fit's name with its origin and, if it was fitted to data, its verdict.
    """
    kind = fit.data.kind
    verdict = "" if kind in ("published", "stated") else f", verdict {fit.verdict.level}"
    return f"{fit.name} ({origin(kind)}{verdict})"


def basis_lines(fits: Sequence[Fit], fluid: Fluid | str | None) -> list[str]:
    """State the fits and the fluid that a result rests on.

    Args:
        fits: The fits of the pipes and the fittings.
        fluid: The fluid or its description, or None to omit it.

    Returns:
        A sentence for each distinct fit, and then a sentence for the fluid.
    """
    lines = dict.fromkeys(
        f"Fitting: {fit_label(fit)}." if fit.is_fitting else f"Law {fit.law}: {fit_label(fit)}."
        for fit in fits
    )
    return [*lines, *([f"Fluid: {fluid}."] if fluid else [])]


def fit_record(fit: Fit) -> dict[str, Any]:
    """Identify a fit in JSON output.

    Args:
        fit: The fit to describe.

    Returns:
        The fit's name, its law, the kind of its data and its verdict.
    """
    verdict = as_json(fit.verdict)
    return {"fit": fit.name, "law": fit.law, "kind": fit.data.kind, "verdict": verdict}


def basis_record(fits: Sequence[Fit], fluid: Fluid) -> dict[str, Any]:
    """State the basis of a result in JSON output.

    Args:
        fits: The main fit, followed by the fits of any fittings.
        fluid: The fluid that the result is for.

    Returns:
        The `fit_record` of the main fit, with the further keys "fittings" and "fluid".
    """
    fittings = [fit_record(fit) for fit in fits[1:]]
    return {**fit_record(fits[0]), "fittings": fittings, "fluid": as_json(fluid)}
