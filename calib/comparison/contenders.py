"""The contenders of a comparison: each law as published and as refitted.

The module also wraps the friction formulas of the `fluids` package as laws, so that they can be
compared too.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from calib.errors import InputError
from calib.fitting.model.batch import Batch
from calib.fitting.model.build import build_model, roughness_basis
from calib.fitting.model.model import Model
from calib.fitting.regimes import Screened
from calib.fitting.settings import ModelSettings, Stated
from calib.inference.arrays import Mask
from calib.laws import Law
from calib.laws.law import TURBULENT_FROM, Floats
from calib.laws.logarithmic import K_E_ROUGH
from calib.laws.tepaks_1958 import PER_K_E
from calib.predict import load, shipped_fits

PREFIX = "fluids:"  # A law's name starts with this if it is a method of the `fluids` package.
# These methods of `fluids` are our laws under other names, so they are compared only when named.
_DUPLICATE_METHODS = (
    "Alshul_1952",
    "Churchill_1977",
    "Clamond",
    "Colebrook",
    "Haaland",
    "Serghides_1",
    "Swamee_Jain_1976",
)


@dataclass(frozen=True)
class Candidate:
    """A law that is ready to be fitted, with one set of its printed constants or with none.

    Attributes:
        settings: Which parameters are fixed and which are fitted, with any starts and bounds.
        model: The law's model of the scored rows under those settings.
    """

    settings: ModelSettings
    model: Model


@dataclass(frozen=True)
class Contender:
    """One variant of one law, which becomes one entry of the ranking.

    Attributes:
        variant: "published" if the printed constants are fixed, or "refitted" if they are fitted.
        choices: The candidates by the name of their printed set. Each fold takes the candidate that
            best fits its training rows. Unless the constants come from shipped fits, there is one
            candidate and its name is "".
    """

    variant: str
    choices: Mapping[str, Candidate]


def contenders(
    law: Law, rows: Batch, screened: Screened, roughness: Stated | None
) -> Iterator[Contender]:
    """Yield the variants in which a law takes part in a comparison.

    In the published variant every printed constant is fixed. The pipe's roughness is the stated
    one, or else the geometric height k_r, or else it is fitted. In the refitted variant the
    constants and the roughness are all fitted.

    Args:
        law: The law.
        rows: The rows that are scored, as a batch of one pipe.
        screened: The screened data, with the settings that apply to this law.
        roughness: The k_e that the user stated, or None.

    Yields:
        The published variant, if the law has printed constants or needs none. Then the refitted
        variant, unless it would fit the same parameters as the published one.

    Raises:
        InputError: If the roughness or the settings do not suit the law and the data.
    """
    common_settings, law_parameters = (
        screened.settings,
        {parameter.name for parameter in law.parameters},
    )

    def candidate_with(fixed: Mapping[str, float], freed: tuple[str, ...] = ()) -> Candidate:
        """Return the candidate with the `fixed` values, and the `freed` constants fitted."""
        fix = {name: Stated(value) for name, value in fixed.items()} | dict(common_settings.fix)
        held = {p.name for p in law.parameters if p.held and p.name not in freed}
        fitted = (law_parameters - held - set(fix)) | set(common_settings.free)
        settings = replace(
            common_settings,
            fix=fix,
            free=(*common_settings.free, *freed),
            starts={
                name: start for name, start in common_settings.starts.items() if name in fitted
            },
            bounds={name: ends for name, ends in common_settings.bounds.items() if name in fitted},
        )
        return Candidate(settings, build_model(law, rows, settings, screened.every_regime))

    refitted = candidate_with({}, law.constants)
    basis, _, k_e = roughness_basis(law, rows)
    k_e = roughness.in_unit(basis) if roughness else k_e
    known_roughness = (
        {} if k_e is None else {name: PER_K_E[name] * k_e for name in law_parameters & set(PER_K_E)}
    )
    published = {
        name: candidate_with(values | known_roughness)
        for name, values in _printed_sets(law).items()
    }
    if published:
        yield Contender("published", published)
    if all(each.model.names != refitted.model.names for each in published.values()):
        yield Contender("refitted", {"": refitted})


def _printed_sets(law: Law) -> dict[str, dict[str, float]]:
    """Return the sets of constants that the law's source prints.

    Returns:
        Each set's values, by the name of the set. If the law itself records a published value for
        every constant, they form the only set, named "". Otherwise the sets are the law's shipped
        fits, usually one for each material, and there may be none.
    """
    constants = [p for p in law.parameters if not (p.relative or p.of_pipe)]
    printed = {p.name: p.published for p in constants if p.published is not None}
    if len(printed) == len(constants):
        return {"": printed}
    return {
        name: {p.name: values[p.name] for p in constants}
        for name, values in _shipped_sets().get(law.name, {}).items()
    }


@cache
def _shipped_sets() -> dict[str, dict[str, dict[str, float]]]:
    """Return the values of the shipped published fits, by law, then by fit, then by parameter."""
    sets: dict[str, dict[str, dict[str, float]]] = {}
    for name in shipped_fits():
        if not name.startswith("rederived/"):
            fit = load(name)
            sets.setdefault(fit.law, {})[name] = {n: e.value for n, e in fit.parameters.items()}
    return sets


def other_methods() -> list[Law]:
    """Return as laws the methods of the `fluids` package that do not duplicate our laws."""
    from fluids.friction import fmethods

    return [fluids_method(PREFIX + name) for name in fmethods if name not in _DUPLICATE_METHODS]


def fluids_method(name: str) -> Law:
    """Wrap a friction formula of the `fluids` package as a law.

    The law is not registered, so a fit file cannot refer to it.

    Args:
        name: The method's name with its prefix, such as "fluids:Moody".

    Returns:
        A law whose only parameter is k_e, with the range of Re and k_e/D that `fluids` states.

    Raises:
        InputError: If `fluids` has no such method.
    """
    from fluids import friction

    method = name.removeprefix(PREFIX)
    if method not in friction.fmethods:
        raise InputError(f"fluids has no method {method!r}. It has {', '.join(friction.fmethods)}.")
    min_reynolds, max_reynolds, min_roughness, max_roughness = friction.fmethods[method]

    def outside(reynolds: Floats, roughness: Floats) -> Mask:
        return np.asarray(
            (roughness < (min_roughness or 0)) | (roughness > (max_roughness or np.inf))
        )

    return Law(
        name=name,
        function=_vectorised(getattr(friction, method)),
        inputs=("reynolds",),
        parameters=(K_E_ROUGH,),  # Several methods have no smooth limit.
        formula=f"fluids.friction.{method}",
        citation="The fluids package, by Caleb Bell and others",
        reynolds_range=(min_reynolds or TURBULENT_FROM, max_reynolds or np.inf),
        outside=outside,
    )


def _vectorised(method: Callable[[float, float], float]) -> Callable[..., Floats]:
    """Return a scalar function of Re and k_e/D as one of arrays, which gives NaN where it fails."""

    def at_point(reynolds: float, roughness: float) -> float:
        try:
            return float(method(reynolds, roughness))
        except (ArithmeticError, TypeError, ValueError):  # A complex result is a TypeError.
            return np.nan

    return np.errstate(all="ignore")(np.vectorize(at_point, otypes=[float]))
