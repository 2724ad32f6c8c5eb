"""What takes part in a comparison: each law as published, and as refitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

from calib.data.columns.units import Quantity, parameter_value
from calib.data.measurements import Measurements
from calib.fitting.model import Model
from calib.fitting.options import FitOptions, freed
from calib.fitting.setup import build_model, roughness_basis
from calib.laws import Law
from calib.laws.tepaks_1958 import PER_K_E
from calib.predict import load, shipped_fits


@dataclass(frozen=True)
class Contender:
    """One law in one variant. Of several `models`, by name, the training rows choose one."""

    variant: str
    models: Mapping[str, Model]


def contenders(
    law: Law, data: Measurements, rig: FitOptions, roughness: Quantity | None
) -> Iterator[Contender]:
    """The published variant, if the law has one, and the refitted one, if it differs.

    As published, each printed constant is held. What describes the pipe is the stated roughness,
    or else the geometric height k_r, or else is fitted.
    """
    refitted = build_model(law, data, {**rig, "free": [*freed(rig), *law.constants]})
    basis, _, k_e = roughness_basis(law, data)
    if roughness is not None:
        k_e = parameter_value("--roughness", roughness, basis)
    known: dict[str, Quantity] = dict(rig.get("fix") or {})
    for parameter in law.parameters:
        if parameter.name in PER_K_E and k_e is not None:
            known[parameter.name] = PER_K_E[parameter.name] * k_e
    published = {
        name: build_model(law, data, {**rig, "fix": {**values, **known}})
        for name, values in _printed_sets(law).items()
    }
    if published:
        yield Contender("published", published)
    if all(model.names != refitted.names for model in published.values()):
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
