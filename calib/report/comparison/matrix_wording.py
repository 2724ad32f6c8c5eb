"""Laws against several datasets, and approximations against a law, in words and tables."""

from dataclasses import asdict
from typing import Any

import numpy as np

from calib._words import counted
from calib.comparison import Approximations, ComparisonMatrix, Standing
from calib.predict.display import brief
from calib.report.comparison.wording import entry_verdict, law_title, percent
from calib.report.comparison.wording import label as entry_label
from calib.report.fit.wording import TextTable

LEGEND = (
    "Each figure is the cross-validated RMS error, in per cent of λ, and * marks the "
    'best law and those that tie with it. "Ratio" is the geometric mean of a law\'s errors over '
    "the best one's on each dataset. A law that applies to under half of the datasets has no rank."
)
# From each of these errors on, in per cent, two significant digits need one decimal fewer.
_ROUNDS_TO_ONE, _ROUNDS_TO_TEN = 0.995, 9.95
# An approximation's error of at least this many per cent is shown to three digits, and a smaller
# error to two.
_THREE_DIGITS_FROM = 1e-3


def label(standing: Standing) -> str:
    """Name a law in the overall ranking.

    Args:
        standing: The law's result over all the datasets.

    Returns:
        The law's title with its variant, published or refitted, in brackets.
    """
    return f"{law_title(standing.law)} ({standing.variant})"


def cell(error: float) -> str:
    """Format an error for a cell of the heat map.

    Args:
        error: The error, in per cent.

    Returns:
        The number with two decimals below 1, one decimal below 10, and otherwise none.
    """
    return f"{error:.{2 if error < _ROUNDS_TO_ONE else 1 if error < _ROUNDS_TO_TEN else 0}f}"


def finding(result: ComparisonMatrix) -> str:
    """State which law predicts best over all the datasets.

    Args:
        result: The comparison of laws on several datasets.

    Returns:
        Two sentences, with that law's typical ratio to the best error on a dataset, and the number
        of datasets on which it is the best or ties.
    """
    best = result.ranking[0]
    return (
        f"Over {counted(len(result), 'dataset')}, {label(best)} predicts best. Its error is "
        f"typically {best.ratio:.2f} times the best law's on a dataset, and it is the best or "
        f"ties on {len(best.ties)} of the {len(best.errors)} that it applies to."
    )


def matrix_table(result: ComparisonMatrix, most: int | None = None) -> TextTable:
    """Tabulate each law's cross-validated RMS error on each dataset.

    Args:
        result: The comparison of laws on several datasets.
        most: The number of the best laws to list, or None for all.

    Returns:
        A row for each law and a column for each dataset, as `LEGEND` explains.
    """
    rows = [
        [
            str(standing.rank or ""),
            standing.law,
            standing.variant,
            f"{standing.ratio:.2f}",
            *(
                percent(standing.errors.get(name)) + ("*" if name in standing.ties else "\u00a0")
                for name in result
            ),
        ]
        for standing in result.ranking[:most]
    ]
    return TextTable(
        ["", "Law", "Variant", "Ratio", *result], rows, (0, *range(3, 4 + len(result)))
    )


def dataset_table(result: ComparisonMatrix) -> TextTable:
    """Tabulate the best and the recommended law of each dataset.

    Args:
        result: The comparison of laws on several datasets.

    Returns:
        A row for each dataset, which ends with the verdict of the recommended law's fit.
    """
    rows = [
        [
            name,
            comparison[0].kind,
            f"{comparison._data.is_usable.sum():,}",
            entry_label(comparison[0]),
            entry_label(comparison.recommended) if comparison.recommended else "none",
            entry_verdict(comparison),
        ]
        for name, comparison in result.items()
    ]
    return TextTable(["Dataset", "Kind", "Rows", "Best", "Recommended", "Its fit"], rows, (2,))


def failures(result: ComparisonMatrix) -> list[str]:
    """List the datasets on which no law could be ranked.

    Args:
        result: The comparison of laws on several datasets.

    Returns:
        A line for each such dataset, with the reason.
    """
    return [f"Not compared: {name}: {reason}" for name, reason in result.failures.items()]


def as_json(result: ComparisonMatrix) -> dict[str, Any]:
    """Convert a comparison on several datasets to JSON.

    Args:
        result: The comparison of laws on several datasets.

    Returns:
        The overall ranking, each dataset's entries and recommended law, and the failures.
    """
    return {
        "ranking": [asdict(each) for each in result.ranking],
        "datasets": {name: [asdict(entry) for entry in each] for name, each in result.items()},
        "recommended": {
            name: each.recommended and asdict(each.recommended) for name, each in result.items()
        },
        "failures": dict(result.failures),
    }


def approximations_summary(result: Approximations) -> str:
    """Introduce the table of approximations.

    Args:
        result: The errors of explicit formulas against a reference law.

    Returns:
        A paragraph on the grid of Re and k_e/D, and on what the table's columns mean.
    """
    first = result.differences[0]
    reynolds_range, roughness_range = (
        " to ".join(brief(end, 2) for end in axis[[0, -1]])
        for axis in (first.reynolds, first.relative_roughness)
    )
    return (
        f"{counted(len(result), 'formula')} against {result.against}, on {first.percent.size:,} "
        f"points that are evenly spaced in the logarithms of Re ({reynolds_range}) and of k_e/D "
        f"({roughness_range}). "
        'Errors are in per cent of its λ. "In range" is the largest within the formula\'s stated '
        "range, and then the share of the points that this range takes in."
    )


def approximations_table(result: Approximations) -> TextTable:
    """Tabulate the errors of explicit formulas, in per cent of the reference law's λ.

    Args:
        result: The errors of the formulas against that law.

    Returns:
        A row for each formula, with its largest and RMS errors, where the largest occurs, the
        largest within its stated range, and the share of the grid in that range.
    """

    def error_text(error: float) -> str:
        return "" if np.isnan(error) else brief(error, 3 if error >= _THREE_DIGITS_FROM else 2)

    rows = [
        [
            row.law,
            error_text(row.max_percent),
            error_text(row.rms_percent),
            brief(row.reynolds, 2),
            brief(row.relative_roughness, 2),
            error_text(row.max_percent_within),
            f"{row.share_within:.0%}",
        ]
        for row in result.to_frame().itertuples()
    ]
    headers = ["Formula", "Largest", "RMS", "At Re", "At k_e/D", "In range", "Share"]
    return TextTable(headers, rows, range(1, len(headers)))
