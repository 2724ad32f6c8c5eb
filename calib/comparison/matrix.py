"""Laws against several datasets: each dataset's ranking, and one ranking over them all."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.comparison.result import Comparison, Entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXACT = 0.01  # per cent: a smaller error is rounding, and would make every ratio to it huge


@dataclass(frozen=True)
class Standing:
    """One law in one variant, over all the datasets.

    Attributes:
        rank: Its place by `ratio`. A law that applies to under half of the datasets has none.
        ratio: The geometric mean, over its datasets, of its error over the best law's there.
        ties: The datasets on which it is the best, or ties with the best.
        errors: Its cross-validated RMS error on each dataset that it applies to, in per cent of λ.
    """

    law: str
    variant: str
    rank: int | None
    ratio: float
    ties: tuple[str, ...]
    errors: Mapping[str, float]


@dataclass(frozen=True, repr=False)
class ComparisonMatrix(Mapping[str, Comparison]):
    """What `calib.compare` returns for several datasets: each one's `Comparison`, by its name.

    Attributes:
        failures: The reason for each dataset on which no law could be ranked.
    """

    _comparisons: Mapping[str, Comparison]
    failures: Mapping[str, str]

    def __getitem__(self, name: str) -> Comparison:
        return self._comparisons[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._comparisons)

    def __len__(self) -> int:
        return len(self._comparisons)

    def __repr__(self) -> str:
        first = self.ranking[0]
        return f"<ComparisonMatrix: {len(self)} datasets, first {first.law} ({first.variant})>"

    def _repr_html_(self) -> str:
        return str(self.to_frame().round(2).to_html(index=False, na_rep=""))

    @cached_property
    def ranking(self) -> tuple[Standing, ...]:
        """Every law that applies to any dataset, the best overall first.

        Datasets differ in their scatter, so each error counts as a multiple of the best one there.
        """
        entries: dict[tuple[str, str], dict[str, Entry]] = {}
        for name, comparison in self.items():
            for entry in (entry for entry in comparison if entry.variant):
                entries.setdefault((entry.law, entry.variant or ""), {})[name] = entry
        # A dataset lists no refitted variant where that is the same fit as the published one.
        for law, variant in (key for key in entries if key[1] == "refitted"):
            entries[law, variant] = entries.get((law, "published"), {}) | entries[law, variant]
        errors = {
            key: {n: x for n in self if n in own and (x := own[n].cv_rms_percent) is not None}
            for key, own in entries.items()
        }
        errors = {key: own for key, own in errors.items() if own}
        ties = {
            key: tuple(name for name in own if entries[key][name].verdict in ("best", "tie"))
            for key, own in errors.items()
        }
        ratios = {
            key: float(np.exp(np.mean([np.log(self.ratio(*item)) for item in own.items()])))
            for key, own in errors.items()
        }
        is_general = {key: 2 * len(own) >= len(self) for key, own in errors.items()}
        order = sorted(errors, key=lambda key: (not is_general[key], round(ratios[key], 6)))
        return tuple(
            Standing(*key, place if is_general[key] else None, ratios[key], ties[key], errors[key])
            for place, key in enumerate(order, 1)
        )

    def ratio(self, dataset: str, error: float) -> float:
        """Return an error, in per cent, as a multiple of the best law's on that dataset."""
        return max(error, _EXACT) / max(self[dataset][0].cv_rms_percent or 0.0, _EXACT)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each law in the overall order, with a column of errors for each dataset.

        An error is the cross-validated RMS in per cent of λ, and NaN where the law does not apply.
        """
        own = pd.DataFrame(
            [(s.rank, s.law, s.variant, s.ratio, len(s.errors), len(s.ties)) for s in self.ranking],
            columns=["rank", "law", "variant", "ratio", "datasets", "ties"],
        ).astype({"rank": "Int64"})
        errors = pd.DataFrame([dict(each.errors) for each in self.ranking], columns=list(self))
        errors.columns = [f"{name} (data)" if name in own else name for name in errors]
        return pd.concat([own, errors], axis=1)

    def plot(self, ax: "Axes | None" = None, *, most: int | None = None) -> "Axes":
        """Draw the matrix of the `most` best laws as a heat map, and return the matplotlib axes."""
        from calib.report.views import plot_matrix

        return plot_matrix(self, ax, most)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        author: str | None = None,
        date: str | None = None,
    ) -> None:
        """Write the HTML report, as `calib compare --report` does."""
        from calib.report.views import report

        report(self, path, title, author, date)
