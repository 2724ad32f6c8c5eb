"""What `calib.compare` returns."""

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
    """One law in one `variant`, "published" or "refitted". Errors are in per cent of λ.

    Attributes:
        kind: The data's kind.
        parameters: The values of its fit to all the rows, in SI.
        fitted: The parameters that were fitted.
        printed_set: The shipped fit whose constants did best, where the source prints several.
        parameter_count: What the fit amounts to, for the AICc.
        cv_rms_percent: The RMS error of rows predicted from the other folds, each by its weight.
        gap_percent, gap_stderr: How far that is above the best law's.
        verdict: "best", "tie", "worse", "uneven" (over twice the best, but through so few folds
            that the gap is not significant), or "not ranked", with a `reason`.
        outside_share: The share of rows outside the law's range.
        made_for: The material or the fluid that it was made for, unless the data are known to be of
            that. Such a law is ranked, and is not recommended.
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
    """The `entries`, best first, with those not ranked last. `folds` says what was left out."""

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
        """Among the laws that tie with the best, the simplest that is within its range.

        Of equally simple ones it is Colebrook's, as the standard of practice, or else the best. A
        law is passed over if its fit is unusable, or if it was made for another material or fluid.
        If that leaves none of those that tie, it is the best of the rest; and None if none is left.
        """
        suited = [entry for entry in self.entries if entry.rank and not entry.made_for]
        tied = sorted(
            (entry for entry in suited if entry.verdict in ("best", "tie")),
            key=lambda e: (bool(e.outside_share), e.parameter_count or 0, e.law != "colebrook"),
        )
        return next(filter(self._is_usable, [*tied, *(e for e in suited if e not in tied)]), None)

    def _is_usable(self, entry: Entry) -> bool:
        try:
            return self.fit(entry).verdict.level != "unusable"
        except InputError:
            return False

    def fit(self, entry: Entry | None = None) -> Fit:
        """Return an entry's whole fit, with its intervals and its verdict.

        By default it is that of the recommended law, or of the best if none is recommended.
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
        shown = ["law", "variant", "kind", "cv_rms_percent", "gap_stderr", "verdict", "reason"]
        return str(self.to_frame()[shown].round(2).to_html(index=False, na_rep=""))

    def to_frame(self) -> pd.DataFrame:
        """A row for each entry."""
        rows = [asdict(entry) for entry in self.entries]
        for row in rows:
            del row["parameters"]
            row["fitted"] = " ".join(row["fitted"])
            by_zone = row.pop("zone_rms_percent")
            row |= {f"{zone}_rms_percent": by_zone.get(zone) for zone in ZONES}
        return pd.DataFrame(rows).astype({"rank": "Int64"})

    def residuals(self) -> pd.DataFrame:
        """Every row of the data by its number, with a column for each ranked law.

        That holds 100·ln(measured/predicted), where the prediction is from the other folds. `used`
        says whether the row took part, and `reason` why it did not.
        """
        table, used = self._data.table.set_index("row"), self._data.is_usable
        errors = {
            f"{entry.law} ({entry.variant})": 100 * trial.left_out
            for entry, trial in zip(self.entries, self._trials, strict=False)
        }
        shown = [name for name in ("series", "reynolds", "friction_factor") if name in table]
        rows = table[shown].assign(used=used, reason=table["reason"])
        return rows.join(pd.DataFrame(errors, table.index[used]))

    def plot(self, ax: "Axes | None" = None, *, most: int | None = None) -> "Axes":
        """Draw the left-out error of the `most` best laws, and return the matplotlib axes."""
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
        """Write the HTML report, as `calib compare --report` does."""
        from calib.report.views import report

        report(self, path, title, author, date)
