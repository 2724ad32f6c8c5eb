"""The result of `calib.compare` on one dataset: a ranking with an entry for each law."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from calib._files import PathLike
from calib.comparison.folds import ZONES, Trial
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.calibrate import calibrate
from calib.fitting.settings import FitSettings
from calib.laws.law import Floats
from calib.predict import Fit, FitWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Entry:
    """The scores of one variant of one law. Errors are 100·ln(measured/predicted), in per cent.

    An entry that is not ranked has a `reason` and no scores.

    Attributes:
        law: The law's name.
        variant: "published" if the printed constants were fixed, or "refitted" if they were fitted.
            It is None if the law could not be set up for these data at all.
        kind: The kind of the data, such as "measured" or "synthetic".
        verdict: "best", "tie", "worse", "uneven" or "not ranked". An uneven law has over twice the
            best law's error, but so few folds have large errors that the gap is not significant.
            A law ties if its gap is within Student's 95% margin, or under 1% of the best error.
        reason: Why the law is not ranked.
        rank: The place in the ranking, from 1.
        cv_rms_percent: The weighted RMS error of rows that are predicted from the other folds.
        gap_percent: How far `cv_rms_percent` is above the best law's.
        gap_stderr: The standard error of that gap, from a paired jackknife of the folds.
        rms_percent: The RMS error of the fit to all the rows.
        bias_percent: The mean error of that fit.
        max_percent: The largest absolute error of that fit.
        zone_rms_percent: The RMS error of that fit in each flow zone that has rows: "smooth",
            "transition" or "rough".
        aicc: Akaike's information criterion with the correction for small samples. It is None if
            the rows are too few for that correction.
        parameter_count: The effective number of fitted parameters, plus one if a printed set was
            chosen from several. The AICc counts these and the variance.
        outside_share: The share of the rows that are outside the law's range, from 0 to 1. It is
            None if the data have no Re.
        fitted: The names of the parameters that were fitted.
        printed_set: Where the law's source publishes several sets of constants, the name of the
            shipped fit that holds the best set.
        made_for: The material or the fluid that the law was made for, unless the data are known to
            be of that. Such a law is ranked, but it is not recommended.
        parameters: The parameters of the fit to all the rows, in SI. A roughness is a multiple of D
            if the data have no diameter, and of k_r if that differs between the rows.

    Examples:
        >>> import calib
        >>> entry = calib.compare("oregon-smooth", ["blasius", "prandtl-smooth"])[0]
        >>> entry.law, entry.variant, entry.verdict, round(entry.cv_rms_percent, 1)
        ('prandtl-smooth', 'published', 'best', 2.4)
    """

    law: str
    variant: str | None
    kind: str
    verdict: str = "not ranked"
    reason: str | None = None
    rank: int | None = None
    cv_rms_percent: float | None = None
    gap_percent: float | None = None
    gap_stderr: float | None = None
    rms_percent: float | None = None
    bias_percent: float | None = None
    max_percent: float | None = None
    zone_rms_percent: Mapping[str, float] = field(default_factory=dict)
    aicc: float | None = None
    parameter_count: float | None = None
    outside_share: float | None = None
    fitted: tuple[str, ...] = ()
    printed_set: str | None = None
    made_for: str | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The ranking of laws on one dataset. It can be indexed and iterated like its `entries`.

    Attributes:
        entries: An entry for each variant of each law. The best is first, and the entries that are
            not ranked are last.
        folds: A phrase that says what was held out in turn, such as "each of 5 blocks of Re".
        warnings: The warnings about the data, which apply to every law.

    Examples:
        >>> import calib
        >>> ranking = calib.compare("oregon-smooth", ["blasius", "prandtl-smooth"])
        >>> for entry in ranking:
        ...     print(entry.rank, entry.law, entry.variant)
        1 prandtl-smooth published
        2 blasius refitted
        3 blasius published
        >>> ranking.folds
        'each of 5 blocks of Re'
    """

    entries: tuple[Entry, ...]
    folds: str
    warnings: tuple[FitWarning, ...]
    _data: Measurements
    _trials: Sequence[Trial]
    _k_plus: Floats | None
    _given: tuple[Measurements, FitSettings]
    _weighted: bool
    _fits: dict[int, Fit] = field(default_factory=dict, init=False)

    @cached_property
    def recommended(self) -> Entry | None:
        """The law to use: the simplest of the laws that tie with the best.

        A law whose range covers all the rows goes before any law whose range does not.
        Among equally simple laws, Colebrook's is preferred as the standard of practice, and
        otherwise the best ranked. A law is passed over if its fit is unusable, or if it was made
        for another material or fluid. If that leaves no law that ties, the best of the other laws
        is recommended.

        Returns:
            The law's entry, or None if every law is passed over.

        Examples:
            >>> import calib
            >>> calib.compare("oregon-smooth", ["blasius", "prandtl-smooth"]).recommended.law
            'prandtl-smooth'
        """
        suited = [entry for entry in self.entries if entry.rank and not entry.made_for]
        tied = sorted(
            (entry for entry in suited if entry.verdict in ("best", "tie")),
            key=lambda e: (bool(e.outside_share), e.parameter_count or 0, e.law != "colebrook"),
        )
        return next(filter(self._is_usable, [*tied, *(e for e in suited if e not in tied)]), None)

    def _is_usable(self, entry: Entry) -> bool:
        """Return whether the entry's full fit succeeds with a verdict other than "unusable"."""
        try:
            return self.fit(entry).verdict.level != "unusable"
        except InputError:
            return False

    def fit(self, entry: Entry | None = None) -> Fit:
        """Return an entry's full fit, with its intervals and its verdict.

        Args:
            entry: An entry of this comparison. The default is the recommended law, or the best law
                if none is recommended.

        Returns:
            The fit to all the rows. It is computed on the first call, and then reused.

        Raises:
            InputError: If the entry is not ranked, or its full fit fails.

        Examples:
            The interval covers the roughness of 0.6 mm with which the file was generated.

            >>> import calib
            >>> pipe = {"diameter": "200 mm", "length": "850 m", "temperature": "10 degC"}
            >>> ranking = calib.compare("examples/main.csv", ["colebrook", "manning"], **pipe)
            >>> colebrook = next(entry for entry in ranking if entry.law == "colebrook")
            >>> low, high = ranking.fit(colebrook).parameters["k_e"].interval
            >>> low < 0.6e-3 < high
            True
        """
        entry = entry or self.recommended or self.entries[0]
        if entry.rank is None:
            raise InputError(f"{entry.law} is not ranked: {entry.reason}")
        if entry.rank not in self._fits:
            choice, (data, settings) = self._trials[entry.rank - 1].choice, self._given
            settings = replace(settings, model=choice.settings)
            self._fits[entry.rank] = calibrate(data, choice.model.law, settings).fit
        return self._fits[entry.rank]

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, place: int) -> Entry:
        return self.entries[place]

    def __repr__(self) -> str:
        best = self.entries[0]
        return f"<Comparison: {len(self._trials)} ranked, best {best.law} ({best.variant})>"

    def _repr_html_(self) -> str:
        """Return the main columns of the ranking as a table for a notebook."""
        shown = ["law", "variant", "kind", "cv_rms_percent", "gap_stderr", "verdict", "reason"]
        return str(self.to_frame()[shown].round(2).to_html(index=False, na_rep=""))

    def to_frame(self) -> pd.DataFrame:
        """Return the ranking as a table.

        Returns:
            A row for each entry, and a column for each field of `Entry` except `parameters`. Each
            flow zone's error has a separate column, such as `smooth_rms_percent`.

        Examples:
            >>> import calib
            >>> table = calib.compare("oregon-smooth", ["blasius", "prandtl-smooth"]).to_frame()
            >>> table[["law", "variant", "cv_rms_percent"]].round(1)
                          law    variant  cv_rms_percent
            0  prandtl-smooth  published             2.4
            1         blasius   refitted             7.8
            2         blasius  published             8.0
        """
        rows = [asdict(entry) for entry in self.entries]
        for row in rows:
            del row["parameters"]
            row["fitted"] = " ".join(row["fitted"])
            by_zone = row.pop("zone_rms_percent")
            row |= {f"{zone}_rms_percent": by_zone.get(zone) for zone in ZONES}
        return pd.DataFrame(rows).astype({"rank": "Int64"})

    def residuals(self) -> pd.DataFrame:
        """Return the cross-validated residuals of every ranked law.

        Returns:
            A table with every row of the data, indexed by its number. Each ranked entry has a
            column of 100·ln(measured/predicted), where the prediction is from the other folds. The
            column `used` says whether the row took part, and `reason` says why it did not. The
            series, Re and λ are included if the data have them.

        Examples:
            >>> import calib
            >>> table = calib.compare("oregon-smooth", "prandtl-smooth").residuals()
            >>> print(f"{table['prandtl-smooth (published)'].abs().max():.1f}% at most")
            4.7% at most
        """
        table, used = self._data.table.set_index("row"), self._data.is_usable
        errors = {
            f"{entry.law} ({entry.variant})": 100 * trial.cv_residuals
            for entry, trial in zip(self.entries, self._trials, strict=False)
        }
        shown = [name for name in ("series", "reynolds", "friction_factor") if name in table]
        rows = table[shown].assign(used=used, reason=table["reason"])
        return rows.join(pd.DataFrame(errors, table.index[used]))

    def plot(self, ax: "Axes | None" = None, *, most: int | None = None) -> "Axes":
        """Draw each law's cross-validated error, with the best law first.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            most: How many of the best laws to draw. By default all the ranked laws are drawn.

        Returns:
            The axes.

        Examples:
            >>> import calib
            >>> axes = calib.compare("oregon-smooth", ["blasius", "prandtl-smooth"]).plot(most=2)
            >>> title = axes.set_title("Oregon smooth pipe")
        """
        from calib.report.views import plot_comparison

        return plot_comparison(self, ax, most)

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
            >>> ranking = calib.compare("oregon-smooth", "prandtl-smooth")
            >>> ranking.report("laws.html", title="Oregon smooth pipe")
        """
        from calib.report.views import report

        report(self, path, title, author, date)
