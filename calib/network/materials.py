"""Pipe materials by their usual spellings, and the roughness that each can have."""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from calib.network.model.formulas import Formula


@dataclass(frozen=True)
class Material:
    """Under one head-loss formula, in SI. materials.toml says what the ranges rest on."""

    name: str
    listed: tuple[float, float]
    range: tuple[float, float]

    def prior(self, present: float, usual_spread: float) -> tuple[float, float]:
        """The centre, and the standard deviation of ln(roughness).

        The model's own value is believed if the material can have it. The farther end of the range
        is two standard deviations away, unless that is vaguer than with no material.
        """
        low, high = self.range
        centre = present if low <= present <= high else float(np.clip(present, *self.listed))
        return centre, min(float(np.log(max(high / centre, centre / low))) / 2, usual_spread)


@cache
def _table() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("materials.toml").read_text("utf-8"))


@cache
def material_named(text: str, formula: Formula) -> Material | None:
    """The material that a tag or a name such as "HPPE+FOIL" or "CI 1920" spells, if just one.

    A lining outranks the pipe that it is in, and "ductile" or "galvanised" the word "iron".
    """
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", text[:200].lower()))
    found = [
        name
        for name, entry in _table().items()
        if re.search(rf"(?<!\S)({'|'.join(entry['spellings'])})(?!\S)", words)
    ]
    is_mixed = len(found) > 1 and bool(re.search(r"[,&/+]| and | or ", text))
    if not found or is_mixed or re.search(r"\b(not|non|no)\b", words):
        return None
    own = _table()[found[0]].get(formula.parameter, {})
    listed, allowed = (tuple(own.get(key, formula.plausible)) for key in ("listed", "range"))
    return Material(found[0], listed, allowed)
