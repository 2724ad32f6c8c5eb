"""What a fit has to warn of. Each rule is decided for a whole stack, and worded for one pipe."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtri

from calib.data.measurements import Measurements, name_rows
from calib.fitting.advice.undetermined import join, reason, remedy
from calib.fitting.model.stack import Stack
from calib.fitting.steps import Fitted
from calib.inference.arrays import Mask, diagonal, member_of, quotient
from calib.inference.diagnostics import Pattern
from calib.inference.noise.autocorrelation import variance_inflation
from calib.inference.noise.student import FALSE_ALARM
from calib.inference.penalised import effective_count
from calib.predict import FitWarning

NEGLIGIBLE = 0.002  # a pattern of under 0.2% is not worth a warning, however significant
NOT_MEASURED = {
    "curve": "These points are sampled from a formula. The errors describe how two formulas "
    "differ, not the uncertainty of an experiment.",
    "synthetic": "These points are generated. The errors describe the noise that was added, not "
    "the uncertainty of an experiment.",
}


@dataclass(frozen=True)
class Finding:
    """A warning's code, and the pipes that it `applies` to.

    `words` is its message, or gives that of a lone pipe. `advice` is as in `FitWarning`.
    """

    code: str
    applies: Mask
    words: str | Callable[[], str]
    advice: Mapping[str, Any] = field(default_factory=dict)

    def warning(self) -> FitWarning:
        return FitWarning(
            self.code, self.words if isinstance(self.words, str) else self.words(), self.advice
        )


def findings(fitted: Fitted) -> Iterator[Finding]:
    yield from about_data(fitted.rows)
    if fitted.model.names:
        yield from _about_parameters(fitted)
    yield from _about_residuals(fitted)
    if fitted.model.names:
        yield from _about_errors(fitted)


def about_outliers(data: Measurements, outliers: Mask, robust: bool) -> FitWarning:
    return outlier_warning(
        "rows", name_rows(data.table["row"][outliers], data.source.line_offset), robust
    )


def outlier_warning(others: str, named: str, robust: bool) -> FitWarning:
    action = "left out, as --robust asks" if robust else "kept. Check, or add --robust"
    message = f"Far from the other {others}: {named}; {action}."
    return FitWarning("outliers", message, {} if robust else {"robust": True})


def about_data(rows: Stack) -> Iterator[Finding]:
    table, kind = rows.data.table, rows.data.source.kind
    if kind in NOT_MEASURED:
        yield Finding("not_measured", np.ones(rows.count, bool), NOT_MEASURED[kind])
    if "material" in rows:
        material = table["material"].to_numpy().reshape(rows.count, -1)
        pooled = f"This fit pools {join(list(table['material'].unique()))}. Add --by material."
        yield Finding("mixed_materials", (material != material[:, :1]).any(axis=1), pooled)
    for flag in sorted(set(table["flag"]) - {""}) if "flag" in rows else ():
        flagged = (table["flag"] == flag).to_numpy()
        words = f"Kept, but in doubt: {name_rows(table['row'][flagged])}: {flag}."
        yield Finding("flagged_rows", flagged.reshape(rows.count, -1).any(axis=1), words)


def _about_parameters(fitted: Fitted) -> Iterator[Finding]:
    model, analysis, estimates = fitted.model, fitted.analysis, fitted.analysis.estimates
    every = np.ones(model.member_count, bool)
    if model.penalty:
        yield Finding(
            "penalised",
            every,
            f"The {len(model.names)} parameters amount to "
            f"{effective_count(model, analysis.theta):.1f} free ones. Where the data are silent "
            "the penalty sets the curve, and the roughness with it: use the fit to predict within "
            "its range, and do not quote single coefficients.",
        )
    for j in range(len(model.names)):  # each group is reported at its first parameter
        earlier = (
            analysis.identification.together[:, j, :j].any(axis=1)
            if analysis.identification
            else False
        )
        yield Finding(
            "unidentified",
            estimates.undetermined[:, j] & np.logical_not(earlier),
            partial(_undetermined, fitted, j),
        )
    for group in analysis.on_prior:
        names = join([model.names[j] for j in group.members])
        yield Finding(
            "rests_on_prior", every, f"The data leave {names} to the prior: {reason(model, group)}"
        )
    if analysis.convergence and not analysis.convergence.converged:
        yield Finding(
            "not_converged",
            every,
            "The sampler did not converge, so the intervals are unreliable. Give firmer priors, "
            "free fewer parameters, or use --interval profile.",
        )
    for j, name in enumerate(model.names):
        value, at_bound = estimates.value[:, j], estimates.at_bound[:, j]
        smooth = (value == 0) | (estimates.interval[:, j, 0] == 0)
        smooth &= ~estimates.undetermined[:, j] & (name in model.unknowns.may_vanish)
        if smooth.any():
            words = (
                f"The data allow a smooth pipe, so they give only an upper limit for {name}. "
                "Higher flows would lower it."
            )
            yield Finding("at_bound", smooth & at_bound, words)
            yield Finding("upper_limit_only", smooth & ~at_bound, words)
            yield _below_smooth(fitted, j, smooth)
        yield Finding(
            "at_bound",
            at_bound & ~smooth,
            f"{name} is at the bound of its allowed range ({value[0]:.4g}), so it has a "
            "one-sided limit and no standard error.",
        )


def _undetermined(fitted: Fitted, j: int) -> str:
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    group = next(group for group in analysis.undetermined_groups() if j in group.members)
    names, verb = (
        join([model.names[k] for k in group.members]),
        "are" if len(group.members) > 1 else "is",
    )
    why, cure = reason(model, group), remedy(model, group, analysis.noise)
    return f"{names} {verb} undetermined: {why} {cure}"


def _below_smooth(fitted: Fitted, roughness: int, may_be_smooth: Mask) -> Finding:
    theta = fitted.analysis.theta.copy()
    theta[:, roughness] = 0
    residuals = fitted.model.residuals(theta)
    mean = residuals.mean(axis=1)
    doubt = 2 * residuals.std(axis=1) / np.sqrt(max(residuals.shape[1] - 1, 1))
    return Finding(
        "below_smooth",
        may_be_smooth & (mean < -np.maximum(doubt, NEGLIGIBLE)),
        f"The loss is {-100 * np.expm1(mean[0]):.1f}% less than a perfectly smooth pipe's, so the "
        "upper limit cannot be trusted either. Likely causes: a bore larger than stated (1% gives "
        "5%), a meter that reads high, warmer water, a shorter length, or a gauge's zero.",
    )


def _is_clear(pattern: Pattern) -> Mask:
    return (pattern.p < FALSE_ALARM) & (pattern.size > NEGLIGIBLE)


def _about_residuals(fitted: Fitted) -> Iterator[Finding]:
    rows, tests = fitted.rows, fitted.tests
    along = "the flow" if "reynolds" in rows else "the diameter"
    causes, advice = "The law may not suit this pipe: try another --law.", {}
    if "flow" in rows:
        causes = (
            "Likely causes: a gauge's zero (try --free head_offset), fittings (--minor-loss), a "
            "wrong diameter, or a law that does not suit this pipe."
        )
        advice = {"free": ["head_offset"]}
    yield Finding(
        "systematic_residuals",
        _is_clear(tests.trend),
        f"The residuals follow {along} instead of scattering (by {100 * tests.trend.size[0]:.1f}% "
        f"RMS), so the intervals understate the error. {causes}",
        advice,
    )
    yield Finding(
        "changing_scatter",
        _is_clear(tests.changing_scatter) & ~_is_clear(tests.trend),
        f"The scatter changes with {along}, but all rows weigh the same. Prediction intervals are "
        "too wide where the readings are steady and too narrow elsewhere.",
    )
    yield Finding(
        "drift",
        _is_clear(tests.drift),
        "The residuals drift with time. To see how, add --by year, month or day.",
    )

    def influential() -> str:
        named = name_rows(
            rows.data.table["row"][tests.cooks_distance[0] > 1], rows.data.source.line_offset
        )
        return f"The result moves by more than its standard error without {named}."

    enough = fitted.model.row_count >= 8
    yield Finding("influential_rows", (tests.cooks_distance.max(axis=1) > 1) & enough, influential)


def _about_errors(fitted: Fitted) -> Iterator[Finding]:
    noise, rows = fitted.analysis.noise, fitted.model.row_count
    yield Finding(
        "no_scatter",
        np.isnan(noise.scatter),
        "There are no more rows than parameters, so the scatter is unknown and "
        + (
            "the intervals reflect the stated instrument errors alone."
            if noise.has_size[0]
            else "no error is given. Measure more flows, or state the instruments' errors."
        ),
    )
    worth = max(1, round(rows / variance_inflation(float(noise.rho[0]))))
    yield Finding(
        "autocorrelated",
        noise.rho > 2 / np.sqrt(rows),
        f"Neighbouring rows share their errors (correlation {noise.rho[0]:.2f}), so {rows:,} rows "
        f"are worth about {worth:,} independent ones. The intervals allow for it.",
    )
    if count := noise.sampling.series_count:
        with_error = (
            np.isfinite(fitted.analysis.estimates.stderr) & np.isfinite(noise.scatter)[:, None]
        )
        widening = (quotient(diagonal(noise.random), diagonal(noise.by_row)) * with_error).max(
            axis=1
        )
        yield Finding(
            "series_effects",
            widening > chdtri(count - 1, 0.01) / (count - 1),
            f"The {count} series disagree by more than their scatter. Standard errors are taken "
            f"by series, and are up to {np.sqrt(widening[0]):.1f} times those by row.",
        )
        yield Finding(
            "few_series",
            with_error.any(axis=1) & (count <= np.maximum(noise.rank, 2)),
            f"With only {count} series, little shows how much pipes differ. The intervals may not "
            "hold for another pipe.",
        )
