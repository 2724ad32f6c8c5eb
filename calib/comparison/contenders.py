"""What takes part in a comparison: each law as published, and as refitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache

from calib.fitting.model.build import build_model, roughness_basis
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.fitting.regimes.screening import Screened
from calib.fitting.settings import ModelSettings, Stated
from calib.laws import Law
from calib.laws.tepaks_1958 import PER_K_E
from calib.predict import load, shipped_fits


@dataclass(frozen=True)
class Choice:
    """A law with one set of printed constants, or none: how it is fitted, and its model."""

    settings: ModelSettings
    model: Model


@dataclass(frozen=True)
class Contender:
    """One law in one variant. Of several `choices`, by name, the training rows take one."""

    variant: str
    choices: Mapping[str, Choice]


def contenders(
    law: Law, rows: Stack, screened: Screened, roughness: Stated | None
) -> Iterator[Contender]:
    """The published variant, if the law has one, and the refitted one, if it differs.

    As published, each printed constant is held. What describes the pipe is the stated roughness,
    or else the geometric height k_r, or else is fitted.
    """
    rig, own = screened.settings, {parameter.name for parameter in law.parameters}

    def holding(fixed: Mapping[str, float], freed: tuple[str, ...] = ()) -> Choice:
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
        return Choice(settings, build_model(law, rows, settings, screened.every_regime))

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
