"""The steps of a fit in their order, for a lone pipe, a fleet's stack and a comparison's law."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calib.fitting.advice.finding import Finding
from calib.fitting.advice.findings import about_outliers, findings
from calib.fitting.advice.next_reading import reynolds_within_reach
from calib.fitting.model.stack import Stack
from calib.fitting.settings import FitSettings, ModelSettings
from calib.fitting.shapes.average import Average
from calib.fitting.shapes.fitting import about_shape, averaged_if_auto, colebrook_average
from calib.fitting.steps import Fitted, analyse_pipes, outlying_rows, solve_readings
from calib.inference.arrays import Indices, Mask
from calib.laws import Law


@dataclass(frozen=True)
class FitPlan:
    """How `choose_rows` says that a pipe is to be fitted."""

    law: Law
    model: ModelSettings
    every_regime: bool = False


@dataclass(frozen=True)
class StackResult:
    """The fit of some of a stack's pipes.

    Attributes:
        places: Each fitted pipe's place in the stack; −1 if another result has its final fit.
        rows, outliers: Those pipes' rows, and a mark on each outlier.
        robust: The outliers were left out of the fit.
    """

    places: Indices
    rows: Stack
    outliers: Mask
    robust: bool
    fitted: Fitted

    @cached_property
    def average(self) -> Average | None:
        """A lone fit of Colebrook's law, set beside all the shapes that a wall can have."""
        return colebrook_average(self.fitted) if self.rows.count == 1 else None

    def findings(self) -> Iterator[Finding]:
        yield Finding(
            "outliers",
            np.asarray(self.outliers.any(axis=1)),
            lambda: about_outliers(self.rows.data, self.outliers[0], self.robust).message,
            {} if self.robust else {"robust": True},
        )
        yield from findings(self.fitted)
        yield from about_shape(self.fitted, lambda: self.average)


def fit_pipes(
    rows: Stack, plan: FitPlan, settings: FitSettings, with_draws: bool, seek_outliers: bool = True
) -> Iterator[StackResult]:
    """Fit every pipe of the stack. Each has its final fit in exactly one of the results."""
    robust = settings.method.robust
    parts = solve_readings(plan.law, rows, plan.model, plan.every_regime, settings.instruments)
    for places, solved in parts:
        reynolds_within_reach(solved.model, settings.method.flow_range)
        own = solved.repeats.rows if solved.repeats else solved.rows
        outliers = np.zeros((own.count, own.shape[-1]), bool)
        outliers |= outlying_rows(solved) if seek_outliers else False
        again = outliers.any(axis=1) & (places >= 0) & robust
        if (final := np.where(again, -1, places)).max() >= 0:
            fitted = averaged_if_auto(analyse_pipes(solved, settings, with_draws), settings.method)
            yield StackResult(final, own, outliers, robust, fitted)
        for pipes in _alike_without(own, outliers, again):
            kept = own.pick(pipes).only(~outliers[pipes])
            for result in fit_pipes(kept, plan, settings, with_draws, seek_outliers=False):
                within = pipes[result.places] if result.places.min() >= 0 else pipes
                final = np.where(result.places >= 0, places[within], -1)
                yield replace(
                    result, places=final, rows=own.pick(within), outliers=outliers[within]
                )


def _alike_without(rows: Stack, outliers: Mask, wanted: Mask) -> list[Indices]:
    """The wanted pipes, in sets that still make a stack once their outliers are gone."""
    pipes = np.flatnonzero(wanted)
    kinds = outliers[pipes].sum(axis=1) if rows.sampling.series is None else pipes
    return [pipes[kinds == kind] for kind in np.unique(kinds)]
