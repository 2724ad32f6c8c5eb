"""The result of `calib.compare` on several datasets: a ranking on each, and one over them all."""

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

# An error (in per cent) is raised to at least this before a ratio is taken. A smaller error is
# only rounding, and would make every ratio to it huge.
_ERROR_FLOOR = 0.01


@dataclass(frozen=True)
class Standing:
    """The overall result of one variant of one law, across all the datasets.

    Attributes:
        law: The law's name.
        variant: "published" or "refitted".
        rank: The place in the order of `ratio`, from 1. It is None for a law that applies to under
            half of the datasets.
        ratio: The law's error divided by the best law's on the same dataset, as a geometric mean
            over the datasets that the law applies to.
        ties: The datasets on which the law is the best, or ties with the best.
        errors: The cross-validated RMS error on each dataset that the law applies to, in per cent
            of λ.

    Examples:
        >>> import calib
        >>> matrix = calib.compare("shevelev-quadratic", ["rough", "manning"], by="material")
        >>> first = matrix.ranking[0]
        >>> first.law, first.ratio, first.ties
        ('manning', 1.0, ('new-steel', 'asbestos-cement'))
    """

    law: str
    variant: str
    rank: int | None
    ratio: float
    ties: tuple[str, ...]
    errors: Mapping[str, float]


@dataclass(frozen=True, repr=False)
class ComparisonMatrix(Mapping[str, Comparison]):
    """The comparisons of several datasets, as a mapping from each name to its `Comparison`.

    Attributes:
        failures: The reason for each dataset on which no law could be ranked, by its name. These
            datasets are not in the mapping.

    Examples:
        >>> import calib
        >>> matrix = calib.compare("shevelev-quadratic", ["rough", "manning"], by="material")
        >>> list(matrix)
        ['new-steel', 'asbestos-cement']
        >>> matrix["new-steel"][0].law
        'manning'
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
        """Return the matrix as a table for a notebook."""
        return str(self.to_frame().round(2).to_html(index=False, na_rep=""))

    @cached_property
    def ranking(self) -> tuple[Standing, ...]:
        """The overall ranking of every law that applies to any dataset.

        Datasets differ in their scatter, so each error counts as a multiple of the best law's error
        on the same dataset.

        Returns:
            The standings with the best first. Those that have no rank are last.

        Examples:
            >>> import calib
            >>> matrix = calib.compare("shevelev-quadratic", ["rough", "manning"], by="material")
            >>> [(each.law, each.variant) for each in matrix.ranking]
            [('manning', 'refitted'), ('rough', 'published'), ('manning', 'published')]
        """
        entries: dict[tuple[str, str], dict[str, Entry]] = {}
        for name, comparison in self.items():
            for entry in (entry for entry in comparison if entry.variant):
                entries.setdefault((entry.law, entry.variant or ""), {})[name] = entry
        # A dataset lists no refitted variant if it is the same fit as the published one, so the
        # published entry stands in for it there.
        for law, variant in (key for key in entries if key[1] == "refitted"):
            entries[law, variant] = entries.get((law, "published"), {}) | entries[law, variant]
        errors = {
            key: {
                name: error
                for name in self
                if name in by_dataset and (error := by_dataset[name].cv_rms_percent) is not None
            }
            for key, by_dataset in entries.items()
        }
        errors = {key: by_dataset for key, by_dataset in errors.items() if by_dataset}
        ties = {
            key: tuple(name for name in by_dataset if entries[key][name].verdict in ("best", "tie"))
            for key, by_dataset in errors.items()
        }
        ratios = {
            key: float(np.exp(np.mean([np.log(self.ratio(*item)) for item in by_dataset.items()])))
            for key, by_dataset in errors.items()
        }
        is_general = {key: 2 * len(by_dataset) >= len(self) for key, by_dataset in errors.items()}
        order = sorted(errors, key=lambda key: (not is_general[key], round(ratios[key], 6)))
        return tuple(
            Standing(*key, rank if is_general[key] else None, ratios[key], ties[key], errors[key])
            for rank, key in enumerate(order, 1)
        )

    def ratio(self, dataset: str, error: float) -> float:
        """Express an error as a multiple of the best law's error on a dataset.

        Args:
            dataset: The dataset's name.
            error: A cross-validated RMS error, in per cent of λ.

        Returns:
            The ratio. Each of the two errors is first raised to at least 0.01%.

        Raises:
            KeyError: If the matrix has no dataset of that name.

        Examples:
            >>> import calib
            >>> matrix = calib.compare("shevelev-quadratic", "rough", by="material")
            >>> best = matrix["new-steel"][0]
            >>> matrix.ratio("new-steel", 2 * best.cv_rms_percent)
            2.0
        """
        return max(error, _ERROR_FLOOR) / max(self[dataset][0].cv_rms_percent or 0.0, _ERROR_FLOOR)

    def to_frame(self) -> pd.DataFrame:
        """Return the matrix of laws against datasets as a table.

        Returns:
            A row for each standing, in the overall order. The first columns are `rank`, `law`,
            `variant`, `ratio`, and the numbers of `datasets` and `ties`. Each dataset then has a
            column of cross-validated RMS errors in per cent of λ, with NaN where the law does not
            apply. A dataset that has the name of one of the first columns gets the suffix "
            (data)".

        Examples:
            >>> import calib
            >>> matrix = calib.compare("shevelev-quadratic", "rough", by="material")
            >>> matrix.to_frame()[["law", "new-steel", "asbestos-cement"]].round(1)
                 law  new-steel  asbestos-cement
            0  rough        4.6              2.0
        """
        overall = pd.DataFrame(
            [(s.rank, s.law, s.variant, s.ratio, len(s.errors), len(s.ties)) for s in self.ranking],
            columns=["rank", "law", "variant", "ratio", "datasets", "ties"],
        ).astype({"rank": "Int64"})
        errors = pd.DataFrame([dict(each.errors) for each in self.ranking], columns=list(self))
        errors.columns = [f"{name} (data)" if name in overall else name for name in errors]
        return pd.concat([overall, errors], axis=1)

    def plot(self, ax: "Axes | None" = None, *, most: int | None = None) -> "Axes":
        """Draw each law's error on each dataset as a heat map.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            most: How many of the best laws to draw. By default all are drawn.

        Returns:
            The axes.

        Examples:
            >>> import calib
            >>> matrix = calib.compare("shevelev-quadratic", ["rough", "manning"], by="material")
            >>> axes = matrix.plot(most=2)
        """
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
        """Write the HTML report, as `calib compare --report` does.

        Args:
            path: The file to write.
            title: A title to use in place of the default one.
            author: The author to name in the report.
            date: The date to show, as text.

        Raises:
            InputError: If the file cannot be written.

        Examples:
            >>> import calib
            >>> matrix = calib.compare({"Oregon": "oregon-smooth"}, "prandtl-smooth")
            >>> matrix.report("matrix.html", title="Smooth pipes")
        """
        from calib.report.views import report

        report(self, path, title, author, date)
