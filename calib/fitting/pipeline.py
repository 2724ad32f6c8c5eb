"""The steps of a fit in their order, for a single pipe, a fleet's batch and a comparison's law."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from calib.fitting.advice import Finding
from calib.fitting.advice.findings import about_outliers, findings
from calib.fitting.advice.next_reading import reynolds_within_reach
from calib.fitting.model.batch import Batch
from calib.fitting.settings import FitSettings, Method, ModelSettings
from calib.fitting.shapes.average import Average
from calib.fitting.shapes.fitting import about_shape, averaged_if_auto, colebrook_average
from calib.fitting.steps import Fitted, analyse_pipes, outlying_rows, solve_readings
from calib.inference.arrays import Indices, Mask, select
from calib.inference.covariance import FALSE_ALARM, student
from calib.laws import Law
from calib.laws.fittings import K1

_LEAST_LAMINAR_SHARE = 0.01  # of a fitting's loss: less is not worth a second coefficient


@dataclass(frozen=True)
class FitPlan:
    """How `choose_rows` says that a pipe is to be fitted."""

    law: Law
    model: ModelSettings
    every_regime: bool = False


@dataclass(frozen=True)
class BatchResult:
    """The fit of some of a batch's pipes.

    Attributes:
        places: Each fitted pipe's place in the batch; −1 if another result has its final fit.
        rows, outliers: Those pipes' rows, and a mark on each outlier.
        robust: The outliers were left out of the fit.
    """

    places: Indices
    rows: Batch
    outliers: Mask
    robust: bool
    fitted: Fitted

    @cached_property
    def average(self) -> Average | None:
        """A single fit of Colebrook's law, set beside all the shapes that a wall can have."""
        return colebrook_average(self.fitted) if self.rows.count == 1 else None

    def findings(self) -> Iterator[Finding]:
        warning = cache(lambda: about_outliers(self.rows.data, self.outliers[0], self.robust))
        yield Finding(
            "outliers",
            np.asarray(self.outliers.any(axis=1)),
            lambda: warning().finding,
            {} if self.robust else {"robust": True},
            hint=lambda: warning().hint or "",
        )
        yield from findings(self.fitted)
        yield from about_shape(self.fitted, lambda: self.average)


def fit_pipes(
    rows: Batch, plan: FitPlan, settings: FitSettings, with_draws: bool, seek_outliers: bool = True
) -> Iterator[BatchResult]:
    """Fit every pipe of the batch. Each has its final fit in exactly one of the results."""
    robust = settings.method.robust
    if rows.data.fitting and K1.name not in plan.model.named:
        plan = _two_k_if_shown(rows, plan, settings)
    parts = solve_readings(
        plan.law, rows, plan.model, plan.every_regime, settings.instruments, with_draws
    )
    for places, solved in parts:
        reynolds_within_reach(solved.model, settings.method.flow_range)
        own = solved.repeats.rows if solved.repeats else solved.rows
        outliers = np.zeros((own.count, own.shape[-1]), bool)
        outliers |= outlying_rows(solved) if seek_outliers else False
        again = outliers.any(axis=1) & (places >= 0) & robust
        if (final := np.where(again, -1, places)).max() >= 0:
            fitted = averaged_if_auto(analyse_pipes(solved, settings, with_draws), settings.method)
            yield BatchResult(final, own, outliers, robust, fitted)
        for pipes in _alike_without(own, outliers, again):
            kept = own.pick(pipes).only(~outliers[pipes])
            for result in fit_pipes(kept, plan, settings, with_draws, seek_outliers=False):
                within = pipes[result.places] if result.places.min() >= 0 else pipes
                final = np.where(result.places >= 0, places[within], -1)
                yield replace(
                    result, places=final, rows=own.pick(within), outliers=outliers[within]
                )


def _two_k_if_shown(rows: Batch, plan: FitPlan, settings: FitSettings) -> FitPlan:
    """The plan with a fitting's K₁ free, if the readings clearly need it; or else as it is."""
    freed = replace(plan, model=replace(plan.model, free=(*plan.model.free, K1.name)))
    trial = replace(settings, method=Method(robust=True, interval="wald"))
    zero = () if "head_offset" in plan.model.named else ("head_offset",)  # which can imitate K₁
    tried = replace(freed, model=replace(freed.model, free=(*freed.model.free, *zero)))
    fitted = list(fit_pipes(rows, tried, trial, with_draws=False))[-1].fitted
    j, analysis = fitted.model.names.index(K1.name), select(fitted.analysis, 0)
    value, noise = analysis.theta[j], analysis.noise.without_calibration()
    least = student(noise.dof[j], 1 - FALSE_ALARM) * np.sqrt(noise.covariance[j, j])
    share = value / fitted.model.points.reynolds / np.exp(fitted.model.predict(analysis.theta))
    is_shown = np.isfinite(noise.scatter) and value > least and share.max() > _LEAST_LAMINAR_SHARE
    return freed if is_shown else plan


def _alike_without(rows: Batch, outliers: Mask, wanted: Mask) -> list[Indices]:
    """The wanted pipes, in sets that still make a batch once their outliers are gone."""
    pipes = np.flatnonzero(wanted)
    kinds = outliers[pipes].sum(axis=1) if rows.sampling.series is None else pipes
    return [pipes[kinds == kind] for kind in np.unique(kinds)]
