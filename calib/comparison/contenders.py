"""What takes part in a comparison: each law as published and as fitted, and those of `fluids`."""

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

PREFIX = "fluids:"
# These are laws of ours under other names, and join only when named.
_OURS = (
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
    """A law with one set of printed constants, or none: how it is fitted, and its model."""

    settings: ModelSettings
    model: Model


@dataclass(frozen=True)
class Contender:
    """One law in one variant. Of several `choices`, by name, the training rows take one."""

    variant: str
    choices: Mapping[str, Candidate]


def contenders(
    law: Law, rows: Batch, screened: Screened, roughness: Stated | None
) -> Iterator[Contender]:
    """The published variant, if the law has one, and the refitted one, if it differs.

    As published, each printed constant is held. What describes the pipe is the stated roughness,
    or else the geometric height k_r, or else is fitted.
    """
    rig, own = screened.settings, {parameter.name for parameter in law.parameters}

    def holding(fixed: Mapping[str, float], freed: tuple[str, ...] = ()) -> Candidate:
        fix = {name: Stated(value) for name, value in fixed.items()} | dict(rig.fix)
        held = {p.name for p in law.parameters if p.held and p.name not in freed}
        fitted = (own - held - set(fix)) | set(rig.free)
        settings = replace(
            rig,
            fix=fix,
            free=(*rig.free, *freed),
            starts={name: start for name, start in rig.starts.items() if name in fitted},
            bounds={name: ends for name, ends in rig.bounds.items() if name in fitted},
        )
        return Candidate(settings, build_model(law, rows, settings, screened.every_regime))

    refitted = holding({}, law.constants)
    basis, _, k_e = roughness_basis(law, rows)
    k_e = roughness.in_unit(basis) if roughness else k_e
    of_pipe = {} if k_e is None else {name: PER_K_E[name] * k_e for name in own & set(PER_K_E)}
    published = {name: holding(values | of_pipe) for name, values in _printed_sets(law).items()}
    if published:
        yield Contender("published", published)
    if all(each.model.names != refitted.model.names for each in published.values()):
        yield Contender("refitted", {"": refitted})


def _printed_sets(law: Law) -> dict[str, dict[str, float]]:
    """The law's constants: one set, or one for each material, or none if none is printed."""
    constants = [p for p in law.parameters if not (p.relative or p.of_pipe)]
    printed = {p.name: p.published for p in constants if p.published is not None}
    if len(printed) == len(constants):
        return {"": printed}
    return {
        name: {p.name: values[p.name] for p in constants}
        for name, values in _shipped().get(law.name, {}).items()
    }


@cache
def _shipped() -> dict[str, dict[str, dict[str, float]]]:
    sets: dict[str, dict[str, dict[str, float]]] = {}
    for name in shipped_fits():
        if not name.startswith("rederived/"):
            fit = load(name)
            sets.setdefault(fit.law, {})[name] = {n: e.value for n, e in fit.parameters.items()}
    return sets


def other_methods() -> list[Law]:
    from fluids.friction import fmethods

    return [fluids_method(PREFIX + name) for name in fmethods if name not in _OURS]


def fluids_method(name: str) -> Law:
    """The method of a name such as "fluids:Moody". It is not registered, so it has no fit file."""
    from fluids import friction

    method = name.removeprefix(PREFIX)
    if method not in friction.fmethods:
        raise InputError(f"fluids has no method {method!r}. It has {', '.join(friction.fmethods)}.")
    least_re, most_re, least, most = friction.fmethods[method]

    def outside(reynolds: Floats, roughness: Floats) -> Mask:
        return np.asarray((roughness < (least or 0)) | (roughness > (most or np.inf)))

    return Law(
        name=name,
        function=_over_arrays(getattr(friction, method)),
        inputs=("reynolds",),
        parameters=(K_E_ROUGH,),  # several methods have no smooth limit
        formula=f"fluids.friction.{method}",
        citation="The fluids package, by Caleb Bell and others",
        reynolds_range=(least_re or TURBULENT_FROM, most_re or np.inf),
        outside=outside,
    )


def _over_arrays(method: Callable[[float, float], float]) -> Callable[..., Floats]:
    def one(reynolds: float, roughness: float) -> float:
        try:
            return float(method(reynolds, roughness))
        except (ArithmeticError, TypeError, ValueError):  # a complex result is a TypeError
            return np.nan

    return np.errstate(all="ignore")(np.vectorize(one, otypes=[float]))
