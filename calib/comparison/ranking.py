"""Rank laws on one set of rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Unpack

import numpy as np
import pandas as pd

from calib.comparison import scores
from calib.comparison.contenders import contenders
from calib.comparison.fluids_methods import PREFIX, fluids_method, other_methods
from calib.comparison.folds import Trial, cross_validate, make_folds
from calib.data.columns.units import Quantity, parameter_value
from calib.data.measurements import Measurements
from calib.data.options import DataOptions
from calib.data.read import Data, read
from calib.errors import InputError
from calib.fitting import findings
from calib.fitting.calibrate import OUTLIER, screen
from calib.fitting.model import Model
from calib.fitting.options import FitOptions, freed
from calib.fitting.outliers import find_outliers
from calib.fitting.penalised import shape_names
from calib.fitting.setup import build_model, lacking
from calib.fitting.solver import best_start
from calib.laws import Law, all_laws, get_law
from calib.laws.law import Floats
from calib.laws.logarithmic import K_E
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import FitWarning

MOST_ROWS = 2000
THINNED = f"a comparison takes {MOST_ROWS:,} rows, evenly through the flows"


class CompareOptions(DataOptions, total=False):
    """Keyword arguments of `calib.compare`; each is the flag of the same name."""

    roughness: Quantity | None
    minor_loss: Quantity | None
    fix: Mapping[str, Quantity] | None
    free: str | Sequence[str] | None
    robust: bool
    fluids: bool


@dataclass(frozen=True)
class Entry:
    """One law in one `variant`, "published" or "refitted". Errors are in per cent of λ.

    Attributes:
        kind: The data's kind.
        fitted: The parameters that were fitted.
        printed_set: The shipped fit whose constants did best, where the source prints several.
        parameter_count: What the fit amounts to, for the AICc.
        cv_rms_percent: The RMS error of rows predicted from the other folds.
        gap_percent, gap_stderr: How far that is above the best law's.
        verdict: "best", "tie", "worse", "uneven" (over twice the best, but through so few folds
            that the gap is not significant), or "not ranked", with a `reason`.
        outside_share: The share of rows outside the law's range.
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


@dataclass(frozen=True, repr=False)
class Comparison:
    """The `entries`, best first, with those not ranked last. `folds` says what was left out."""

    entries: tuple[Entry, ...]
    folds: str
    warnings: tuple[FitWarning, ...]
    _data: Measurements
    _trials: Sequence[Trial]
    _k_plus: Floats | None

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
            row["fitted"] = " ".join(row["fitted"])
            by_zone = row.pop("zone_rms_percent")
            row |= {f"{zone}_rms_percent": by_zone.get(zone) for zone in scores.ZONES}
        return pd.DataFrame(rows).astype({"rank": "Int64"})


def compare(
    data: Data, laws: str | Sequence[str] | None = None, **options: Unpack[CompareOptions]
) -> Comparison:
    """Rank laws on a dataset, a file or a DataFrame by how well they predict rows left out.

    `laws` defaults to all. Each option is the flag of the same name in `calib compare --help`.
    """
    for key in sorted(set(options) - CompareOptions.__optional_keys__):
        raise TypeError(f"unexpected keyword argument {key!r}")
    return rank_laws(read(data, options), choose_laws(laws, options.get("fluids", False)), options)


def choose_laws(names: str | Sequence[str] | None, fluids: bool = False) -> list[Law]:
    named = [names] if isinstance(names, str) else names or ()
    laws = [fluids_method(name) if name.startswith(PREFIX) else get_law(name) for name in named]
    laws = [*(laws or all_laws()), *(other_methods() if fluids else ())]
    return list({law.name: law for law in laws}.values())


def rank_laws(
    data: Measurements,
    laws: Sequence[Law],
    options: CompareOptions,
    progress: Callable[[Sequence[Law]], Iterable[Law]] = iter,
) -> Comparison:
    """An error names the data. A law that fails is listed with its reason and stops nothing."""
    try:
        return _rank(data, laws, options, progress)
    except InputError as error:
        raise InputError(f"{data.source.name}: {error}") from None


def _rank(
    data: Measurements,
    laws: Sequence[Law],
    options: CompareOptions,
    progress: Callable[[Sequence[Law]], Iterable[Law]],
) -> Comparison:
    rig: FitOptions = {
        "fix": options.get("fix"),
        "free": options.get("free"),
        "minor_loss": options.get("minor_loss"),
    }
    for name in {*freed(rig), *(rig["fix"] or {})} - set(RIG_PARAMETERS):
        raise InputError(
            f"{name} is not common to all laws. Here --fix and --free take "
            f"{', '.join(RIG_PARAMETERS)}; a known roughness goes in --roughness."
        )
    data, warnings = _common_rows(data, rig, options.get("robust", False))
    used, kind = data.usable(), data.source.kind
    folds, in_words = make_folds(used)
    yardstick = _yardstick(used, rig)
    if (roughness := options.get("roughness")) is not None:
        basis = yardstick.units[yardstick.law.parameters[0].name]
        K_E.check(parameter_value("--roughness", roughness, basis) / yardstick.points.size)
    k_plus = _wall_units(yardstick, used)
    zones = None if k_plus is None else scores.flow_zones(k_plus)

    done, failed = [], []
    for law in progress(laws):
        if needed := lacking(law, used):
            failed.append(Entry(law.name, None, kind, reason=f"it needs the {needed}."))
            continue
        try:
            variants = list(contenders(law, used, rig, roughness))
        except InputError as error:
            failed.append(Entry(law.name, None, kind, reason=str(error)))
            continue
        for contender in variants:
            try:
                done.append((contender.variant, cross_validate(contender, folds)))
            except (ArithmeticError, ValueError) as error:
                failed.append(Entry(law.name, contender.variant, kind, reason=str(error)))
    if not done:
        raise InputError(f"no law applies. {failed[0].law}: {failed[0].reason}")

    done.sort(key=lambda pair: round(scores.rms_percent(pair[1].left_out), 6))
    ranked = [
        Entry(
            trial.model.law.name,
            variant,
            kind,
            rank=place,
            fitted=_fitted(trial.model),
            printed_set=trial.choice or None,
            **scores.score(trial, zones),
            **scores.gap(trial, done[0][1], folds),
        )
        for place, (variant, trial) in enumerate(done, 1)
    ]
    trials = [trial for _, trial in done]
    return Comparison((*ranked, *failed), in_words, tuple(warnings), data, trials, k_plus)


def _fitted(model: Model) -> tuple[str, ...]:
    shape = shape_names(model)
    named = tuple(name for name in model.names if name not in shape)
    return (*named, f"{shape[0]}…{shape[-1]}") if shape else named


def _yardstick(used: Measurements, rig: FitOptions) -> Model:
    """The one law that judges outliers and flow zones, so that they are the same for all."""
    return build_model(get_law("colebrook" if "reynolds" in used else "prandtl-rough"), used, rig)


def _common_rows(
    data: Measurements, rig: FitOptions, robust: bool
) -> tuple[Measurements, list[FitWarning]]:
    data, warnings = screen(data, rig)
    model = _yardstick(data.usable(), rig)
    if len(model.points) > MOST_ROWS:
        dropped = data.is_usable.copy()
        dropped[np.flatnonzero(dropped)[model.points.spread(MOST_ROWS)]] = False
        data = data.leave_out(dropped, THINNED)
        model = _yardstick(data.usable(), rig)
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = find_outliers(model, best_start(model))
    # Where the yardstick itself does not suit the pipe, its outliers mean nothing.
    if outliers.any() and (robust or outliers.mean() < 0.2):
        warnings.append(findings.about_outliers(data, outliers, robust))
        data = data.leave_out(outliers & robust, OUTLIER)
    return data, [*warnings, *findings.about_data(data.usable())]


def _wall_units(yardstick: Model, used: Measurements) -> Floats | None:
    """Each row's k⁺: from k_r where it is known, else from the roughness of Colebrook's law."""
    if "reynolds" not in used:
        return None
    if "relative_k_r" in used:
        height = used["relative_k_r"]
    else:
        height = best_start(yardstick)[0] / yardstick.points.size
    return np.asarray(height * used["reynolds"] * np.sqrt(used["friction_factor"] / 8))
