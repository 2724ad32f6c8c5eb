"""Where a lone fit's uncertainty comes from."""

import numpy as np

from calib.fitting.instruments.shared import SOURCES, sensitivity, sources
from calib.fitting.steps import Fitted
from calib.inference.arrays import member_of
from calib.inference.noise.covariance import decompose
from calib.predict.records import Budget, BudgetPart

_ALWAYS = ("scatter", "zero", "meter", "bore", "length")


def budget(fitted: Fitted) -> Budget | None:
    """The parts of the variance of the roughness, or else of the first parameter that has one."""
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    noise, names = analysis.noise, model.names
    known = [
        j
        for j in np.argsort(~model.unknowns.marks(model.unknowns.may_vanish), kind="stable")
        if noise.covariance[j, j] > 0 and not analysis.estimates.undetermined[j]
    ]
    if not known or model.penalty or "head_loss" not in fitted.rows:
        return None
    j = known[0]
    influence = noise.basis @ noise.to_parameters[j]  # of each weighted residual
    variances = dict.fromkeys(_ALWAYS, 0.0)
    labels, random = sources(fitted.rows, fitted.instruments), float(noise.random[j, j])
    if noise.sampling.series_count and random > 2 * noise.by_row[j, j]:
        variances["series"], random = random - noise.by_row[j, j], float(noise.by_row[j, j])
    if "head_offset" in names and (k := names.index("head_offset")) != j and noise.random[k, k] > 0:
        # What a fitted zero costs is the part of the variance that knowing it would remove.
        variances["zero"] = (
            random * noise.random[j, k] ** 2 / (noise.random[j, j] * noise.random[k, k])
        )
        random -= variances["zero"]
    stated, of_flow = set(labels), 0.0
    if weighing := fitted.weighing:
        labels += ["zero"] * weighing.zero_doubt.shape[1]
        labels += ["scatter"] * weighing.choice_doubt.shape[1]
        of_flow = float(influence**2 @ weighing.flow_share[0] / (influence @ influence))
        of_flow *= (
            of_flow > 0.5
        )  # less is only the average over patterns that are hardly told apart
    variances["scatter"], variances["meter"] = random * max(1 - of_flow, 0), random * of_flow
    for label, moved in zip(labels, influence @ noise.shared, strict=True):
        variances[label] = variances.get(label, 0.0) + float(moved**2)
    if analysis.interval == "averaged":  # what is left is the doubt about the wall's shape
        variances["shape"] = float(
            np.fmax(analysis.estimates.stderr[j] ** 2 - sum(variances.values()), 0)
        )

    # What an error that the user did not state would do, so that it can be judged.
    sample, theta, effects = model.sample(200), analysis.theta, {}
    basis, to_parameters = decompose(sample, theta)
    for quantity in ("flow", "diameter", "length"):
        if SOURCES[quantity] not in stated and quantity not in names:
            change = sensitivity(sample, theta, quantity) * sample.root_weight / 100
            effects[SOURCES[quantity]] = abs(float(to_parameters[j] @ (basis.T @ change)))
    total = sum(variances.values())
    if not np.isfinite(total + sum(effects.values())):  # a typed formula may have no value nearby
        return None
    parts = [
        BudgetPart(source, float(np.sqrt(variance)), float(variance / total), effects.get(source))
        for source, variance in variances.items()
    ]
    return Budget(names[j], float(np.sqrt(total)), parts)
