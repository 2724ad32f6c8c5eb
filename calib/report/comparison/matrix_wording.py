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


def label(standing: Standing) -> str:
    return f"{law_title(standing.law)} ({standing.variant})"


def cell(error: float) -> str:
    """Return an error in per cent, to two digits."""
    return f"{error:.{2 if error < 0.995 else 1 if error < 9.95 else 0}f}"


def finding(result: ComparisonMatrix) -> str:
    """Return the overall answer."""
    first = result.ranking[0]
    return (
        f"Over {counted(len(result), 'dataset')}, {label(first)} predicts best. Its error is "
        f"typically {first.ratio:.2f} times the best law's on a dataset, and it is the best or "
        f"ties on {len(first.ties)} of the {len(first.errors)} that it applies to."
    )


def matrix_table(result: ComparisonMatrix, most: int | None = None) -> TextTable:
    rows = [
        [
            str(each.rank or ""),
            each.law,
            each.variant,
            f"{each.ratio:.2f}",
            *(
                percent(each.errors.get(name)) + ("*" if name in each.ties else "\u00a0")
                for name in result
            ),
        ]
        for each in result.ranking[:most]
    ]
    return TextTable(["", "Law", "As", "Ratio", *result], rows, (0, *range(3, 4 + len(result))))


def dataset_table(result: ComparisonMatrix) -> TextTable:
    """Return each dataset's best and recommended laws, with the verdict of the latter's fit."""
    rows = [
        [
            name,
            each[0].kind,
            f"{each._data.is_usable.sum():,}",
            entry_label(each[0]),
            entry_label(each.recommended) if each.recommended else "none",
            entry_verdict(each),
        ]
        for name, each in result.items()
    ]
    return TextTable(["Dataset", "Kind", "Rows", "Best", "Recommended", "Its fit"], rows, (2,))


def failures(result: ComparisonMatrix) -> list[str]:
    return [f"Not compared: {name}: {reason}" for name, reason in result.failures.items()]


def as_json(result: ComparisonMatrix) -> dict[str, Any]:
    return {
        "ranking": [asdict(each) for each in result.ranking],
        "datasets": {name: [asdict(entry) for entry in each] for name, each in result.items()},
        "recommended": {
            name: each.recommended and asdict(each.recommended) for name, each in result.items()
        },
        "failures": dict(result.failures),
    }


def approximations_summary(result: Approximations) -> str:
    first = result.differences[0]
    across, down = (
        " to ".join(brief(end, 2) for end in axis[[0, -1]])
        for axis in (first.reynolds, first.relative_roughness)
    )
    return (
        f"{counted(len(result), 'formula')} against {result.against}, on {first.percent.size:,} "
        f"points that are evenly spaced in the logarithms of Re ({across}) and of k_e/D ({down}). "
        'Errors are in per cent of its λ. "In range" is the largest within the formula\'s stated '
        "range, and then the share of the points that this range takes in."
    )


def approximations_table(result: Approximations) -> TextTable:
    def size(error: float) -> str:
        return "" if np.isnan(error) else brief(error, 3 if error >= 1e-3 else 2)

    rows = [
        [
            row.law,
            size(row.max_percent),
            size(row.rms_percent),
            brief(row.reynolds, 2),
            brief(row.relative_roughness, 2),
            size(row.max_percent_within),
            f"{row.share_within:.0%}",
        ]
        for row in result.to_frame().itertuples()
    ]
    headers = ["Formula", "Largest", "RMS", "At Re", "At k_e/D", "In range", "Share"]
    return TextTable(headers, rows, range(1, len(headers)))
