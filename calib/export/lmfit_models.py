"""A law as a model of lmfit."""

import inspect
from collections.abc import Mapping
from copy import copy
from itertools import product
from keyword import iskeyword
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from calib.errors import InputError
from calib.laws import Law, Parameter
from calib.laws.law import DEFAULT_VISCOSITY, TURBULENT_FROM, Floats, Rows, positive, within
from calib.laws.typed.starts import descend
from calib.predict.regimes import of_law

_VARIABLES = ("reynolds", "diameter", "viscosity")
_TAKEN = (*_VARIABLES, "data", "weights", "params")
_USUAL_ROW = np.array([0.02]), np.array([1.0])  # λ and D, for a start that has no data


class _Function:
    """λ with the signature that lmfit reads: the variables, then the law's parameters."""

    def __init__(self, law: Law) -> None:
        self.law, self.__name__ = law, law.name
        names = [*_VARIABLES, *(parameter.name for parameter in law.parameters)]
        kind = inspect.Parameter.KEYWORD_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, /, **arguments: Any) -> Floats:
        reynolds, diameter, viscosity = self.points(*(arguments.get(name) for name in _VARIABLES))
        values: dict[str, float | Floats] = {}
        for parameter in self.law.parameters:
            values[parameter.name] = arguments[parameter.name]
            if parameter.relative:  # its limits depend on the diameter, which lmfit's cannot
                ends = parameter.lower * diameter * 1.000001, parameter.upper * diameter / 1.000001
                values[parameter.name] = np.clip(arguments[parameter.name], *ends)
        return of_law(self.law, values, reynolds, diameter, viscosity)

    def points(
        self, reynolds: ArrayLike | None, diameter: ArrayLike | None, viscosity: ArrayLike | None
    ) -> tuple[Floats, Floats, Floats]:
        """The variables as arrays, with a stand-in for one that the law can do without."""
        if reynolds is None and not self.law.quadratic:
            raise InputError(f"The law {self.law.name} needs reynolds=.")
        if diameter is None and "diameter" in self.law.inputs:
            raise InputError(f"The law {self.law.name} needs diameter=, in metres.")
        return (
            within("reynolds", TURBULENT_FROM if reynolds is None else reynolds, 0.0),
            positive("diameter", 1.0 if diameter is None else diameter),
            positive("viscosity", DEFAULT_VISCOSITY if viscosity is None else viscosity),
        )


class LawModel(lmfit.Model):  # type: ignore[misc]
    """Darcy's λ by one law. `calib.export.lmfit_model` makes one, and describes it."""

    def __init__(self, law: Law, values: Mapping[str, float], **options: Any) -> None:
        for parameter in law.parameters:
            if parameter.name in _TAKEN or iskeyword(parameter.name):
                raise InputError(f"lmfit cannot have a parameter named {parameter.name}.")
        # As an option, each variable has the default None, so lmfit does not insist on it.
        options = dict.fromkeys(_VARIABLES) | options
        names = [parameter.name for parameter in law.parameters]
        super().__init__(_Function(law), [*_VARIABLES], names, **options)
        for parameter in law.parameters:
            usual = _starts(parameter, *_USUAL_ROW)[0]
            self.set_param_hint(
                parameter.name,
                value=values.get(parameter.name, parameter.published or usual),
                min=0.0 if parameter.relative else parameter.lower,
                max=np.inf if parameter.relative else parameter.upper,
                vary=not parameter.held,
            )

    def fit(self, data: ArrayLike, *arguments: Any, **keywords: Any) -> Any:
        """As `lmfit.Model.fit`. The result keeps the other variables for its `eval` and `plot`."""
        # lmfit plots only a model with one independent variable, so the others become options.
        model, along = copy(self), "diameter" if self.func.law.quadratic else "reynolds"
        model.independent_vars = [along]
        if keywords.get(along) is None:
            raise InputError(f"The law {self.func.law.name} needs {along}=.")
        omits = (keywords.get("nan_policy") or self.nan_policy) == "omit"
        kept = ~np.isnan(np.asarray(data, float)) if omits else slice(None)
        given = {name: keywords.pop(name) for name in _VARIABLES if name in keywords}
        keywords[along] = np.broadcast_to(given.pop(along), np.shape(data))
        others = {name: np.asarray(x)[kept] if np.ndim(x) else x for name, x in given.items()}
        model.opts = {name: x for name, x in self.opts.items() if name != along} | others
        return lmfit.Model.fit(model, np.asarray(data, float), *arguments, **keywords)

    def __copy__(self) -> "LawModel":
        """Lmfit's own `copy` raises an error."""
        model = object.__new__(type(self))
        model.__dict__.update(self.__dict__)
        return model

    def guess(
        self,
        data: ArrayLike,
        reynolds: ArrayLike | None = None,
        diameter: ArrayLike | None = None,
        viscosity: ArrayLike | None = None,
    ) -> Any:
        """Parameters whose starting values come from the measured λ, `data`, without NaN."""
        law, parameters = self.func.law, self.make_params()
        points = self.func.points(reynolds, diameter, viscosity)
        columns = np.array([*map(np.ravel, np.broadcast_arrays(*points, positive("data", data)))])
        if not (is_whole := np.isfinite(columns).all(axis=0)).any():
            raise InputError("No row has all its values, so there is nothing to guess from.")
        rows = Rows(*columns[:, is_whole])
        own = {p.name: parameters[self.prefix + p.name] for p in law.parameters}
        free = [p for p in law.parameters if own[p.name].vary]
        fixed = {name: parameter.value for name, parameter in own.items() if not parameter.vary}
        spans = {p.name: (own[p.name].min, own[p.name].max) for p in free}

        def misfit(theta: Floats) -> Floats:
            at = {"reynolds": rows.reynolds, "diameter": rows.size, "viscosity": rows.viscosity}
            values = {name: theta[..., j, None] for j, name in enumerate(spans)}
            return np.asarray(np.log(self.func(**at, **fixed, **values) / rows.friction))

        if law.search:
            best = law.search(rows, fixed, spans, {})[0][0]
        else:
            trials = np.array(list(product(*(_starts(p, rows.friction, rows.size) for p in free))))
            if len(trials) > 1:  # which is best shows only downhill of each
                with np.errstate(all="ignore"):
                    bounds = np.array(list(spans.values())).T
                    trials = descend(misfit, trials, np.zeros(len(free), bool), bounds)
            best = min(trials, key=lambda theta: float(np.sum(misfit(theta) ** 2)))
        for name, value in zip(spans, best, strict=True):
            own[name].set(value=float(value))
        return parameters


def _starts(parameter: Parameter, friction: Floats, diameter: Floats) -> list[float]:
    starts = parameter.starts
    found = starts(friction, diameter) if callable(starts) else starts
    ends = (0.0, np.inf) if parameter.relative else (parameter.lower, parameter.upper)
    return [float(np.clip(start, *ends)) for start in found]
