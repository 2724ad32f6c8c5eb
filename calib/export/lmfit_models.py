"""Wrap a friction law as an `lmfit.Model`, with bounds and with starting values from the data."""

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
from calib.predict.regimes import friction_of_law

_VARIABLES = ("reynolds", "diameter", "viscosity")
_RESERVED_NAMES = (*_VARIABLES, "data", "weights", "params")
# This typical λ and diameter give the starting values until `guess` has seen some data.
_USUAL_ROW = np.array([0.02]), np.array([1.0])


class _Function:
    """A law's λ as a function with the signature that lmfit reads: variables, then parameters."""

    def __init__(self, law: Law) -> None:
        self.law, self.__name__ = law, law.name
        names = [*_VARIABLES, *(parameter.name for parameter in law.parameters)]
        kind = inspect.Parameter.KEYWORD_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(name, kind) for name in names])

    def __call__(self, /, **arguments: Any) -> Floats:
        """Return λ in any regime, with each roughness clipped to just inside its bounds."""
        reynolds, diameter, viscosity = self.points(*(arguments.get(name) for name in _VARIABLES))
        values: dict[str, float | Floats] = {}
        for parameter in self.law.parameters:
            values[parameter.name] = arguments[parameter.name]
            # The bounds of a roughness depend on the diameter, which lmfit's bounds cannot do.
            if parameter.relative:
                ends = parameter.lower * diameter * 1.000001, parameter.upper * diameter / 1.000001
                values[parameter.name] = np.clip(arguments[parameter.name], *ends)
        return friction_of_law(self.law, values, reynolds, diameter, viscosity)

    def points(
        self, reynolds: ArrayLike | None, diameter: ArrayLike | None, viscosity: ArrayLike | None
    ) -> tuple[Floats, Floats, Floats]:
        """Check the variables, and supply a default for each that the law does not need.

        Args:
            reynolds: The Reynolds number. A law of the quadratic zone does not need it.
            diameter: The bore (m). The default of 1 makes a roughness relative to the bore.
            viscosity: The kinematic viscosity (m²/s). The default is that of water near 10 °C.

        Returns:
            The Reynolds number, the diameter and the viscosity, as arrays.

        Raises:
            InputError: If a variable is impossible, or is missing and the law needs it.
        """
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
    """An lmfit model of Darcy's λ by one law. `calib.export.lmfit_model` makes and describes it.

    Args:
        law: The law.
        values: Starting values by name. Any other parameter starts from its published value, or
            else from a typical value.
        **options: Keywords for `lmfit.Model`.

    Raises:
        InputError: If a parameter's name is a Python keyword, or an argument of lmfit's methods.
    """

    def __init__(self, law: Law, values: Mapping[str, float], **options: Any) -> None:
        for parameter in law.parameters:
            if parameter.name in _RESERVED_NAMES or iskeyword(parameter.name):
                raise InputError(f"lmfit cannot have a parameter named {parameter.name}.")
        # Each variable is also an option with the default None, so that lmfit does not require it.
        options = dict.fromkeys(_VARIABLES) | options
        names = [parameter.name for parameter in law.parameters]
        super().__init__(_Function(law), [*_VARIABLES], names, **options)
        for parameter in law.parameters:
            typical_start = _starting_values(parameter, *_USUAL_ROW)[0]
            self.set_param_hint(
                parameter.name,
                value=values.get(parameter.name, parameter.published or typical_start),
                min=0.0 if parameter.relative else parameter.lower,
                max=np.inf if parameter.relative else parameter.upper,
                vary=not parameter.held,
            )

    def fit(self, data: ArrayLike, *arguments: Any, **keywords: Any) -> Any:
        """Fit the model, as `lmfit.Model.fit` does.

        Args:
            data: The measured λ.
            *arguments: The other positional arguments of `lmfit.Model.fit`, such as the parameters.
            **keywords: The variables `reynolds`, `diameter` (m) and `viscosity` (m²/s), and the
                other keywords of `lmfit.Model.fit`.

        Returns:
            An `lmfit.model.ModelResult`. It has one independent variable, and keeps the other
            variables for its `eval` and `plot`.

        Raises:
            InputError: If a variable that the law needs is missing or impossible.
        """
        # lmfit plots only a model with one independent variable, so the others become options.
        model, independent = copy(self), "diameter" if self.func.law.quadratic else "reynolds"
        model.independent_vars = [independent]
        if keywords.get(independent) is None:
            raise InputError(f"The law {self.func.law.name} needs {independent}=.")
        omits_nan = (keywords.get("nan_policy") or self.nan_policy) == "omit"
        used_rows = ~np.isnan(np.asarray(data, float)) if omits_nan else slice(None)
        given = {name: keywords.pop(name) for name in _VARIABLES if name in keywords}
        keywords[independent] = np.broadcast_to(given.pop(independent), np.shape(data))
        others = {name: np.asarray(x)[used_rows] if np.ndim(x) else x for name, x in given.items()}
        model.opts = {name: x for name, x in self.opts.items() if name != independent} | others
        return lmfit.Model.fit(model, np.asarray(data, float), *arguments, **keywords)

    def __copy__(self) -> "LawModel":
        """Return a shallow copy. The method `copy` of `lmfit.Model` raises an error instead."""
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
        """Estimate starting values from the data. Rows that contain NaN are ignored.

        A law that has a search for starting values uses it. Otherwise every combination of the free
        parameters' trial values is a candidate. If there are several candidates, each is improved
        by damped Gauss-Newton steps, and the best by least squares in ln λ is chosen.

        Args:
            data: The measured λ.
            reynolds: The Reynolds number of each row.
            diameter: The bore (m).
            viscosity: The kinematic viscosity (m²/s).

        Returns:
            The model's `lmfit.Parameters`, with the free parameters set to their starting values.

        Raises:
            InputError: If a value is impossible, a needed variable is missing, or no row is
                complete.
        """
        law, parameters = self.func.law, self.make_params()
        points = self.func.points(reynolds, diameter, viscosity)
        columns = np.array([*map(np.ravel, np.broadcast_arrays(*points, positive("data", data)))])
        if not (is_complete := np.isfinite(columns).all(axis=0)).any():
            raise InputError("No row has all its values, so there is nothing to guess from.")
        rows = Rows(*columns[:, is_complete])
        by_name = {p.name: parameters[self.prefix + p.name] for p in law.parameters}
        free = [p for p in law.parameters if by_name[p.name].vary]
        fixed = {name: parameter.value for name, parameter in by_name.items() if not parameter.vary}
        free_bounds = {p.name: (by_name[p.name].min, by_name[p.name].max) for p in free}

        def misfit(theta: Floats) -> Floats:
            """Return ln(predicted/measured), (..., rows), for free parameters (..., parameters)."""
            variables = {
                "reynolds": rows.reynolds,
                "diameter": rows.size,
                "viscosity": rows.viscosity,
            }
            values = {name: theta[..., j, None] for j, name in enumerate(free_bounds)}
            return np.asarray(np.log(self.func(**variables, **fixed, **values) / rows.friction))

        if law.search:
            best = law.search(rows, fixed, free_bounds, {})[0][0]
        else:
            trials = np.array(
                list(product(*(_starting_values(p, rows.friction, rows.size) for p in free)))
            )
            if len(trials) > 1:  # The best start is known only after a descent from each.
                with np.errstate(all="ignore"):
                    bounds = np.array(list(free_bounds.values())).T
                    trials = descend(misfit, trials, np.zeros(len(free), bool), bounds)
            best = min(trials, key=lambda theta: float(np.sum(misfit(theta) ** 2)))
        for name, value in zip(free_bounds, best, strict=True):
            by_name[name].set(value=float(value))
        return parameters


def _starting_values(parameter: Parameter, friction: Floats, diameter: Floats) -> list[float]:
    """Return a parameter's trial values for the measured λ and diameters, within its bounds."""
    starts = parameter.starts
    trials = starts(friction, diameter) if callable(starts) else starts
    bounds = (0.0, np.inf) if parameter.relative else (parameter.lower, parameter.upper)
    return [float(np.clip(start, *bounds)) for start in trials]
