"""Pipes in groups that share a roughness, and the range that each material allows."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from calib._files import PathLike
from calib._words import some
from calib.data.columns.units import fold, parameter_value
from calib.data.tables.records import read_records
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats
from calib.network.model.inp import InpFile
from calib.network.model.layout import Layout, RoughnessMeaning, check_spellings

Grouping = PathLike | Mapping[str, str]
MOST_GROUPS = 200
_MOST_EXACT = 15  # more combinations of diameter and roughness than this are put in classes
_CLASSES = np.array([0, 90, 125, 175, 275, 425, 700, np.inf])  # mm, between the usual sizes
_PIPE = r"((pipe|link)s?)?[ _]?(id|name)?|труба|ділянка|участок"
_GROUP = r"(roughness[ _])?(group|tag|class|material|zone)|группа|група"
_MATERIAL = r"(pipe[ _])?material|матер[иі]ал"
_NODE = r"((node|junction)s?)?[ _]?(id|name)?|узел|вузол"
_ZONE = r"(demand[ _])?(zone|district|dma|group|tag)|зона"
_MOST_USUAL_ZONES = 30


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
def material_named(text: str, formula: RoughnessMeaning) -> Material | None:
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


@dataclass(frozen=True)
class Group:
    """`present` is the length-weighted geometric mean of its pipes' roughness.

    The prior is normal in ln(roughness), about ln(`centre`) with the standard deviation `spread`.
    `materials` has each pipe's, where it is known.
    """

    name: str
    links: Indices
    present: float
    centre: float
    spread: float
    materials: tuple[Material | None, ...]

    @property
    def material(self) -> str | None:
        """What was assumed, in words."""
        names = dict.fromkeys(each.name if each else "unknown" for each in self.materials)
        return ", ".join(names) if any(self.materials) else None


def make_groups(
    layout: Layout, inp: InpFile, source: Grouping, priors: Mapping[str, str], factor: float | None
) -> list[Group]:
    tags, stated = inp.tags(), dict[str, str]()
    if isinstance(source, Mapping):
        members = {str(pipe): str(group) for pipe, group in source.items()}
        _check_pipes(layout, "groups", dict.fromkeys(members, ""))
    elif source == "tags" and not Path(source).is_file():
        pipes = set(layout.link_names(layout.is_pipe))
        members = {pipe: tag for pipe, tag in tags.items() if pipe in pipes}
    elif source == "diameter" and not Path(source).is_file():
        members = _by_diameter(layout)
    else:
        members, lines, stated = _read_members(Path(source), ("pipe", "group"), (_PIPE, _GROUP))
        _check_pipes(layout, Path(source).name, lines)
    links: dict[str, list[int]] = {}
    for pipe, name in members.items():
        links.setdefault(name, []).append(layout.links[pipe])
    check_spellings(links, "groups")
    if not 0 < len(links) <= MOST_GROUPS:
        hint = (
            "no pipe has a tag."
            if source == "tags" and not links
            else f"it must be 1 to {MOST_GROUPS}."
        )
        raise InputError(f"--groups gives {len(links)} groups: {hint}")
    for name in priors.keys() - links:
        raise InputError(
            f"--prior: there is no group {name!r}. There are: {some(list(links), 20)}."
        )
    groups, formula, ids = [], layout.formula, list(layout.links)
    for name, places in links.items():
        present = float(
            np.exp(np.average(np.log(layout.roughness[places]), weights=layout.length[places]))
        )
        materials = tuple(
            material_named(stated[pipe], formula)
            if pipe in stated
            else material_named(tags.get(pipe, ""), formula) or material_named(name, formula)
            for pipe in map(ids.__getitem__, places)
        )
        centre, spread = present, formula.spread
        if materials[0] and len(set(materials)) == 1:
            centre, spread = materials[0].prior(present, spread)
        spread = float(np.log(factor)) if factor else spread
        if name in priors:
            centre, spread = _prior(f"--prior {name}", str(priors[name]), layout, spread)
        groups.append(Group(name, np.array(places), present, centre, spread, materials))
    return groups


def _prior(flag: str, text: str, layout: Layout, spread: float) -> tuple[float, float]:
    centre, *margin = (
        parameter_value(flag, part, layout.formula.unit)
        for part in re.split(r"±|\+/?-", text, maxsplit=1)
    )
    low, high = layout.formula.bounds
    if not low <= centre <= high or min(margin, default=1) <= 0:
        raise InputError(
            f"{flag}: write a {layout.formula.title} roughness, and any margin above zero, as in "
            f'"0.5 mm +- 0.3 mm" or "110 +- 10", not {text!r}.'
        )
    return centre, float(np.log1p(margin[0] / centre)) if margin else spread


def _check_pipes(layout: Layout, source: str, places: Mapping[str, str]) -> None:
    for pipe, where in places.items():
        if pipe not in layout.links:
            raise InputError(f"{source}{where}: {layout.name} has no pipe {pipe!r}.")
        if not layout.is_pipe[layout.links[pipe]]:
            raise InputError(f"{source}{where}: {pipe!r} is a pump or a valve, with no roughness.")


def _read_members(
    path: Path, nouns: tuple[str, str], forms: tuple[str, str]
) -> tuple[dict[str, str], dict[str, str], dict[str, str]]:
    """Each pipe's group, or each node's zone; its line in the table; and any material."""
    member, kind = nouns

    def is_header(cells: list[str]) -> bool:
        return all(any(c and re.fullmatch(form, fold(c)) for c in cells) for form in forms)

    records = read_records(path, is_header)
    headers = [fold(header) for header in records.headers]
    found = [[j for j, h in enumerate(headers) if h and re.fullmatch(form, h)] for form in forms]
    made_of = [j for j, header in enumerate(headers) if re.fullmatch(_MATERIAL, header)]
    besides = [j for j in found[1] if j not in made_of]
    found[1] = [j for j in found[1] if kind in headers[j]] or besides or found[1]
    if not any(headers) and (records.cells != "").any(axis=0).sum() == 2:
        found = [[0], [1]]
    if [len(columns) for columns in found] != [1, 1]:
        raise InputError(
            f'{path.name}: it needs one column named "{member}" and one named "{kind}".'
        )
    members: dict[str, str] = {}
    places = {}
    for line, (name, group) in zip(
        records.lines, records.cells[:, found[0] + found[1]].tolist(), strict=True
    ):
        if group and not name:
            raise InputError(f"{path.name}, line {line}: the {kind} {group!r} has no {member}.")
        if group:
            places[name] = f", line {line}"
            if members.setdefault(name, group) != group:
                raise InputError(
                    f"{path.name}, line {line}: {member} {name!r} is in {members[name]!r} already."
                )
    materials = records.cells[:, found[0] + made_of[:1]].tolist() if made_of else []
    return members, places, {name: material for name, material in materials if material}


def _rounded(values: Floats) -> Floats:
    return np.array([float(f"{value:.3g}") for value in values * (1 + 1e-6)])


def _by_diameter(layout: Layout) -> dict[str, str]:
    pipes = np.flatnonzero(layout.is_pipe)
    unit = " mm" if layout.formula.unit == "m" else ""
    sizes = _rounded(1000 * layout.diameter[pipes])
    walls = _rounded(layout.roughness[pipes] * (1000 if unit else 1))
    keys = np.column_stack([sizes, walls])
    if len(np.unique(keys, axis=0)) > _MOST_EXACT:
        keys = np.column_stack(
            [np.digitize(sizes, _CLASSES), np.floor(2 * np.log(walls) / layout.formula.spread)]
        )

    def span(values: Floats) -> str:
        return "–".join(dict.fromkeys(f"{end:g}" for end in (values.min(), values.max())))

    members: dict[str, str] = {}
    symbol = {"c": "C", "k_e": "k"}.get(layout.formula.parameter, "n")
    for key in np.unique(keys, axis=0):
        own = (keys == key).all(axis=1)
        name = f"{span(sizes[own])} mm, {symbol} {span(walls[own])}{unit}"
        members |= dict.fromkeys(layout.link_names(pipes[own]), name)
    return members


def make_zones(layout: Layout, inp: InpFile, source: Grouping | None) -> dict[str, Indices]:
    """The demands that share a factor, by their places in `Layout.demands`.

    By default those of one pattern do; but all, in a model with a pattern for each junction.
    """
    demands = layout.demands
    if source is None or (source == "pattern" and not Path(source).is_file()):
        names = [layout.patterns.names[number] or "no pattern" for number in demands.pattern]
        if source is None and len(set(names)) > _MOST_USUAL_ZONES:
            names = ["all"] * len(names)
    else:
        members = _zone_members(layout, inp, source)
        names = [members.get(node, "") for node in layout.node_names(demands.node)]
    zones = dict.fromkeys(filter(None, names))
    if not zones:
        lack = "the model has no demands" if not names else "no junction with a demand is in a zone"
        raise InputError(f"--free demands: {lack}.")
    if len(zones) > MOST_GROUPS:
        raise InputError(f"--zones gives {len(zones)} zones: it must be 1 to {MOST_GROUPS}.")
    return {zone: np.flatnonzero(np.array(names) == zone) for zone in zones}


def _zone_members(layout: Layout, inp: InpFile, source: Grouping) -> dict[str, str]:
    if isinstance(source, Mapping):
        members = {str(node): str(zone) for node, zone in source.items()}
        name, places = "zones", dict.fromkeys(members, "")
    elif source == "tags" and not Path(source).is_file():
        members, name, places = inp.tags(b"NODE"), inp.name, {}
    else:
        name = Path(source).name
        members, places, _ = _read_members(Path(source), ("node", "zone"), (_NODE, _ZONE))
    for node, where in places.items():
        if node not in layout.nodes:
            raise InputError(f"{name}{where}: {layout.name} has no node {node!r}.")
    check_spellings(dict.fromkeys(members.values()), "zones")
    return members


def read_hydrant_list(layout: Layout, source: PathLike | Sequence[str]) -> Mask:
    """The junctions that have a hydrant, from their IDs or from a table with a column of them."""
    if isinstance(source, str | os.PathLike):

        def is_named(cell: str) -> bool:
            return bool(cell and re.fullmatch(f"{_NODE}|hydrants?", fold(cell)))

        records = read_records(source, lambda cells: any(map(is_named, cells)))
        named = [j for j, header in enumerate(records.headers) if is_named(header)]
        # Beside the hydrants' own numbers, it is the column of junctions that is wanted.
        column = max(
            named or [0], key=lambda j: sum(c in layout.nodes for c in records.cells[:, j])
        )
        source = list(filter(None, records.cells[:, column].tolist()))
    allowed = np.zeros(len(layout.nodes), bool)
    for name in map(str, source):
        if name not in layout.nodes or not layout.is_junction[layout.nodes[name]]:
            raise InputError(f"--hydrants: {layout.name} has no junction {name!r}.")
        allowed[layout.nodes[name]] = True
    return allowed
