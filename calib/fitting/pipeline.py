"""Run the steps of a fit in order, for a single pipe or for a batch of a fleet's pipes.

The steps themselves are in `steps`. This module repeats them without the outliers if the fit is
robust, and decides whether a fitting needs the second coefficient K₁.
"""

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

# A fitting gets the second coefficient K₁ only if the term K₁/Re exceeds this share of the loss in
# some row.
_LEAST_LAMINAR_SHARE = 0.01


@dataclass(frozen=True)
class FitPlan:
    """How a pipe is to be fitted, as `choose_rows` has decided.

    Attributes:
        law: The law to fit.
        model: The parameters to fit and to fix.
        every_regime: Whether some of the rows to fit are not turbulent.
    """

    law: Law
    model: ModelSettings
    every_regime: bool = False


@dataclass(frozen=True)
class BatchResult:
    """The fits of some of a batch's pipes.

    Attributes:
        positions: Each fitted pipe's position in the batch, or −1 if another result has its final
            fit.
        rows: The rows of those pipes, including the outliers.
        outliers: A mask of the outliers, with the shape (pipes, rows).
        robust: Whether outliers are left out of the final fits.
        fitted: The fits.
    """

    positions: Indices
    rows: Batch
    outliers: Mask
    robust: bool
    fitted: Fitted

    @cached_property
    def average(self) -> Average | None:
        """The average over wall shapes about a single fit of Colebrook's law, or else None."""
        return colebrook_average(self.fitted) if self.rows.count == 1 else None

    def findings(self) -> Iterator[Finding]:
        """Yield each possible warning about these fits, with the pipes to which it applies."""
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
    """Fit every pipe of a batch.

    Args:
        rows: The usable rows of a batch of pipes.
        plan: The law and the parameters to fit.
        settings: The settings of the fit.
        with_draws: Whether to make draws of the parameters, which needs a batch of one.
        seek_outliers: Whether to look for outliers.

    Yields:
        The results for subsets of the pipes. Each pipe has its final fit in exactly one result.

    Raises:
        InputError: If the law or the settings do not suit the rows.
    """
    if not rows.data.fitting or K1.name in plan.model.named:
        yield from _fit_alike(rows, plan, settings, with_draws, seek_outliers)
        return
    needs_k1 = _shows_two_k(rows, plan, settings)
    for marked, subset_plan in ((~needs_k1, plan), (needs_k1, _with_free(plan, K1.name))):
        if (pipes := np.flatnonzero(marked)).size:
            for result in _fit_alike(
                rows.pick(pipes), subset_plan, settings, with_draws, seek_outliers
            ):
                yield replace(
                    result, positions=np.where(result.positions >= 0, pipes[result.positions], -1)
                )


def _fit_alike(
    rows: Batch, plan: FitPlan, settings: FitSettings, with_draws: bool, seek_outliers: bool
) -> Iterator[BatchResult]:
    """Fit pipes that share a plan. If the fit is robust, refit each pipe without its outliers."""
    robust = settings.method.robust
    parts = solve_readings(
        plan.law, rows, plan.model, plan.every_regime, settings.instruments, with_draws
    )
    for positions, solved in parts:
        reynolds_within_reach(solved.model, settings.method.flow_range)
        readings = solved.repeats.rows if solved.repeats else solved.rows
        outliers = np.zeros((readings.count, readings.shape[-1]), bool)
        outliers |= outlying_rows(solved) if seek_outliers else False
        needs_refit = outliers.any(axis=1) & (positions >= 0) & robust
        if (final_positions := np.where(needs_refit, -1, positions)).max() >= 0:
            fitted = averaged_if_auto(analyse_pipes(solved, settings, with_draws), settings.method)
            yield BatchResult(final_positions, readings, outliers, robust, fitted)
        for pipes in _alike_without(readings, outliers, needs_refit):
            without_outliers = readings.pick(pipes).only(~outliers[pipes])
            for result in fit_pipes(
                without_outliers, plan, settings, with_draws, seek_outliers=False
            ):
                refitted = pipes[result.positions]  # at −1 any pipe serves: it is ignored
                final_positions = np.where(result.positions >= 0, positions[refitted], -1)
                yield replace(
                    result,
                    positions=final_positions,
                    rows=readings.pick(refitted),
                    outliers=outliers[refitted],
                )


def _with_free(plan: FitPlan, *names: str) -> FitPlan:
    """Return the plan with these parameters freed too."""
    return replace(plan, model=replace(plan.model, free=(*plan.model.free, *names)))


def _shows_two_k(rows: Batch, plan: FitPlan, settings: FitSettings) -> Mask:
    """Mark the fittings whose second coefficient K₁ is significant and large enough to matter."""
    trial = replace(settings, method=Method(robust=True, interval="wald"))
    # A zero offset can imitate K₁, so the trial fit frees the offset too.
    freed_offset = () if "head_offset" in plan.model.named else ("head_offset",)
    needs_k1 = np.zeros(rows.count, bool)
    for result in fit_pipes(
        rows, _with_free(plan, K1.name, *freed_offset), trial, with_draws=False
    ):
        model, analysis = result.fitted.model, result.fitted.analysis
        j, noise = model.names.index(K1.name), analysis.noise.without_calibration()
        value, error = analysis.theta[:, j], np.sqrt(noise.covariance[:, j, j])
        share = value[:, None] / model.points.reynolds / np.exp(model.predict(analysis.theta))
        is_clear = np.isfinite(noise.scatter) & (
            value > student(noise.dof[:, j], 1 - FALSE_ALARM) * error
        )
        is_clear &= share.max(axis=-1) > _LEAST_LAMINAR_SHARE
        needs_k1[result.positions[result.positions >= 0]] = is_clear[result.positions >= 0]
    return needs_k1


def _alike_without(rows: Batch, outliers: Mask, wanted: Mask) -> list[Indices]:
    """Split pipes into sets that still form a batch once their outliers are left out.

    Args:
        rows: The usable rows of a batch of pipes.
        outliers: A mask of the outliers, with the shape (pipes, rows).
        wanted: A mask of the pipes to split.

    Returns:
        The positions of each set's pipes, which have equally many outliers. If the rows have
        series, each pipe is a set by itself.
    """
    pipes = np.flatnonzero(wanted)
    batch_keys = outliers[pipes].sum(axis=1) if rows.sampling.series is None else pipes
    return [pipes[batch_keys == key] for key in np.unique(batch_keys)]
