"""The priors of a pipe's parameters, from the user's flags or from an earlier fit."""

import numpy as np

from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.fitting.settings import Method, StatedPrior
from calib.inference.intervals.bayes import Prior, normal_prior, prior_from_draws, uniform_prior
from calib.predict import Fit

_MOST_ROWS = 20_000


def priors_for_bayes(model: Model, method: Method) -> list[Prior]:
    """A flag takes precedence over the earlier fit. Other parameters are flat within bounds."""
    try:
        import emcee  # noqa: F401
    except ImportError:
        raise InputError(
            "--interval bayes needs emcee. Install it with: python -m pip install emcee"
        ) from None
    if model.row_count > _MOST_ROWS:
        raise InputError(f"--interval bayes takes at most {_MOST_ROWS:,} rows. Use profile.")
    priors = [_from_flag(model, name, stated) for name, stated in method.priors.items()]
    if method.prior_fit:
        priors.append(_from_fit(model, method.prior_fit, set(method.priors)))
    return priors


def _from_flag(model: Model, name: str, stated: StatedPrior) -> Prior:
    if name not in model.names:
        raise InputError(f"--prior {name}: the free parameters are {', '.join(model.names)}.")
    first, second = (each.in_unit(model.units[name]) for each in (stated.first, stated.second))
    j = model.names.index(name)
    if not stated.is_range:
        return normal_prior([j], np.array([first]), np.array([[second**2]]))
    low, high = max(first, model.unknowns.lower[j]), min(second, model.unknowns.upper[j])
    if low >= high:
        raise InputError(f"--prior {name}: that range holds no allowed value.")
    return uniform_prior(j, low, high)


def _from_fit(model: Model, fit: Fit, stated: set[str]) -> Prior:
    if fit.law != model.law.name:
        raise InputError(f"--prior-from is a fit of the law {fit.law}, not of {model.law.name}.")
    if fit._law.formula != model.law.formula:
        raise InputError(f"--prior-from is a fit of another formula: {fit._law.formula}")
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
    return prior_from_draws([model.names.index(name) for name in names], draws)
