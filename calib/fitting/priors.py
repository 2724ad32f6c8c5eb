"""Priors, from flags or from an earlier fit."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.data.columns.units import parameter_value
from calib.errors import InputError
from calib.fitting.model import Model
from calib.fitting.options import FitOptions
from calib.laws.law import Floats
from calib.predict import Fit, load


@dataclass(frozen=True)
class Prior:
    """A log density, up to a constant, over some of the free parameters, and a way to sample it."""

    members: list[int]
    log_density: Callable[[Floats], Floats]
    sample: Callable[[np.random.Generator, int], Floats]


def read_priors(model: Model, options: FitOptions) -> list[Prior]:
    """A flag takes precedence over the earlier fit. Other parameters are flat within bounds."""
    stated = options.get("priors") or {}
    priors = [_from_flag(model, name, text) for name, text in stated.items()]
    if (earlier := options.get("prior_from")) is not None:
        fit = earlier if isinstance(earlier, Fit) else load(earlier)
        priors.append(_from_fit(model, fit, set(stated)))
    return priors


def _normal(members: list[int], mean: Floats, covariance: Floats, in_logs: bool = False) -> Prior:
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)

    def log_density(values: Floats) -> Floats:
        x = np.log(np.maximum(values, 1e-300)) if in_logs else values
        return np.asarray(-0.5 * (((x - mean) @ inverse.T) ** 2).sum(-1) - in_logs * x.sum(-1))

    def sample(random: np.random.Generator, count: int) -> Floats:
        x = mean + random.normal(size=(count, len(mean))) @ root.T
        return np.asarray(np.exp(x) if in_logs else x)

    return Prior(members, log_density, sample)


def _from_flag(model: Model, name: str, text: str) -> Prior:
    flag = f"--prior {name}"
    if name not in model.names:
        raise InputError(f"{flag}: the free parameters are {', '.join(model.names)}.")
    parts = re.split(r"(±|\+/?-|\.\.)", str(text))
    if len(parts) != 3:
        raise InputError(
            f'{flag}: write a mean and a standard deviation, as in "0.5 mm +- 0.2 mm", or a '
            f'range, as in "0.1 mm .. 2 mm", not {text!r}.'
        )
    first, second = (parameter_value(flag, part, model.units[name]) for part in parts[::2])
    j = model.names.index(name)
    if parts[1] != "..":
        if second <= 0:
            raise InputError(f"{flag}: the standard deviation must be above zero.")
        return _normal([j], np.array([first]), np.array([[second**2]]))
    low, high = max(first, model.lower[j]), min(second, model.upper[j])
    if low >= high:
        raise InputError(f"{flag}: the range {text} holds no allowed value.")
    return Prior(
        [j],
        lambda values: np.where((values >= low) & (values <= high), 0.0, -np.inf)[..., 0],
        lambda random, count: random.uniform(low, high, (count, 1)),
    )


def _from_fit(model: Model, fit: Fit, stated: set[str]) -> Prior:
    """A normal distribution matched to the fit's draws, or to their logarithms if less skewed."""
    if fit.law != model.law.name:
        raise InputError(f"--prior-from is a fit of the law {fit.law}, not of {model.law.name}.")
    drawn = fit.to_dict().get("uncertainty", {}).get("draws", {})
    names = [
        name
        for name in model.names
        if name not in stated
        and np.ptp(drawn.get(name, [0])) > 0
        and fit.parameters[name].status != "unidentified"
    ]
    if not names:
        raise InputError("--prior-from has no uncertainty for any parameter that is free here.")
    for name in names:
        if (unit := fit.parameters[name].unit) != model.units[name]:
            raise InputError(f"--prior-from gives {name} in {unit}, not in {model.units[name]}.")
    draws = np.array([drawn[name] for name in names], float).T

    def skew(x: Floats) -> float:
        return float(np.abs((((x - x.mean(0)) / x.std(0)) ** 3).mean(0)).sum())

    in_logs = bool((draws > 0).all()) and skew(np.log(draws)) < skew(draws)
    x = np.log(draws) if in_logs else draws
    covariance = np.atleast_2d(np.cov(x.T)) + 1e-10 * np.diag(x.var(axis=0))
    return _normal([model.names.index(name) for name in names], x.mean(0), covariance, in_logs)
