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
from calib.inference.arrays import Indices, Mask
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
    if not rows.data.fitting or K1.name in plan.model.named:
        yield from _fit_alike(rows, plan, settings, with_draws, seek_outliers)
        return
    is_shown = _shows_two_k(rows, plan, settings)
    for marked, own in ((~is_shown, plan), (is_shown, _with_free(plan, K1.name))):
        if (pipes := np.flatnonzero(marked)).size:
            for result in _fit_alike(rows.pick(pipes), own, settings, with_draws, seek_outliers):
                yield replace(result, places=np.where(result.places >= 0, pipes[result.places], -1))


def _fit_alike(
    rows: Batch, plan: FitPlan, settings: FitSettings, with_draws: bool, seek_outliers: bool
) -> Iterator[BatchResult]:
    """Fit pipes that all have this plan."""
    robust = settings.method.robust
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


def _with_free(plan: FitPlan, *names: str) -> FitPlan:
    return replace(plan, model=replace(plan.model, free=(*plan.model.free, *names)))


def _shows_two_k(rows: Batch, plan: FitPlan, settings: FitSettings) -> Mask:
    """Mark the fittings whose readings clearly need the second coefficient, K₁."""
    trial = replace(settings, method=Method(robust=True, interval="wald"))
    zero = () if "head_offset" in plan.model.named else ("head_offset",)  # which can imitate K₁
    is_shown = np.zeros(rows.count, bool)
    for result in fit_pipes(rows, _with_free(plan, K1.name, *zero), trial, with_draws=False):
        model, analysis = result.fitted.model, result.fitted.analysis
        j, noise = model.names.index(K1.name), analysis.noise.without_calibration()
        value, error = analysis.theta[:, j], np.sqrt(noise.covariance[:, j, j])
        share = value[:, None] / model.points.reynolds / np.exp(model.predict(analysis.theta))
        is_clear = np.isfinite(noise.scatter) & (
            value > student(noise.dof[:, j], 1 - FALSE_ALARM) * error
        )
        is_clear &= share.max(axis=-1) > _LEAST_LAMINAR_SHARE
        is_shown[result.places[result.places >= 0]] = is_clear[result.places >= 0]
    return is_shown


def _alike_without(rows: Batch, outliers: Mask, wanted: Mask) -> list[Indices]:
    """The wanted pipes, in sets that still make a batch once their outliers are gone."""
    pipes = np.flatnonzero(wanted)
    kinds = outliers[pipes].sum(axis=1) if rows.sampling.series is None else pipes
    return [pipes[kinds == kind] for kind in np.unique(kinds)]
