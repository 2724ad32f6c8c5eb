"""Groups of pipes that share a roughness, with their materials and their priors.

The module also reads the other two selections that a user makes in a model: the zones of junctions
that share a demand factor, and the junctions that have a hydrant.
"""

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
from calib.data.columns.amounts import parameter_value
from calib.data.columns.units import fold
from calib.data.tables.records import read_records
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats
from calib.network.model.inp import InpFile
from calib.network.model.layout import HeadLossFormula, Layout, check_spellings

# A keyword such as "tags", the path of a table, or a mapping from each ID to its group or zone.
Grouping = PathLike | Mapping[str, str]
MAX_GROUPS = 200  # This limits the number of groups, and also the number of demand zones.
# Pipes are put into classes if they have more combinations of diameter and roughness than this.
_MAX_EXACT_GROUPS = 15
# The edges of the classes of diameter (mm) lie between the usual sizes of pipe.
_DIAMETER_EDGES = np.array([0, 90, 125, 175, 275, 425, 700, np.inf])
# These patterns match the headers of the columns in a table of groups, zones or hydrants.
_PIPE = r"((pipe|link)s?)?[ _]?(id|name)?|труба|ділянка|участок"
_GROUP = r"(roughness[ _])?(group|tag|class|material|zone)|группа|група"
_MATERIAL = r"(pipe[ _])?material|матер[иі]ал"
_NODE = r"((node|junction)s?)?[ _]?(id|name)?|узел|вузол"
_ZONE = r"(demand[ _])?(zone|district|dma|group|tag)|зона"
# If the demands have more patterns than this, they form a single zone by default.
_MAX_DEFAULT_ZONES = 30


@dataclass(frozen=True)
class Material:
    """The roughness that a pipe material can have under one head-loss formula.

    The values are k_e (m), Hazen-Williams C or Manning's n. materials.toml gives their sources.

    Attributes:
        name: The material's name in materials.toml.
        listed: The lowest and the highest roughness in the published tables.
        range: The wider range within which a calibration may place the roughness.
    """

    name: str
    listed: tuple[float, float]
    range: tuple[float, float]

    def prior(self, present: float, default_sd: float) -> tuple[float, float]:
        """Return the prior of ln(roughness) for a group of pipes of this material.

        The prior is centred on the model's roughness if that lies within `range`, and otherwise on
        the nearest `listed` value. The farther end of `range` is two standard deviations from the
        centre, unless the prior would then be wider than for an unknown material.

        Args:
            present: The group's roughness in the model, in SI.
            default_sd: The prior standard deviation of ln(roughness) for an unknown material.

        Returns:
            The centre as a roughness in SI, and the standard deviation of ln(roughness).
        """
        low, high = self.range
        centre = present if low <= present <= high else float(np.clip(present, *self.listed))
        return centre, min(float(np.log(max(high / centre, centre / low))) / 2, default_sd)


@cache
def _materials_table() -> dict[str, Any]:
    """Return the content of materials.toml, by the name of the material."""
    return tomllib.loads(files(__package__).joinpath("materials.toml").read_text("utf-8"))


@cache
def material_named(text: str, formula: HeadLossFormula) -> Material | None:
    """Recognise the material in a tag or a name, such as "HPPE+FOIL" or "CI 1920".

    Where several materials match, the first in materials.toml is taken. A lining therefore outranks
    the pipe that it is in, and "ductile" or "galvanised" outranks the word "iron".

    Args:
        text: A pipe's tag, a group's name, or a cell in a column of materials.
        formula: The model's head-loss formula, which selects the ranges.

    Returns:
        The material, or None if the text names no material, lists several (as "PVC/iron" does), or
        contains a negation.
    """
    words = " ".join(re.findall(r"[^\W\d_]+|\d+", text[:200].lower()))
    matches = [
        name
        for name, entry in _materials_table().items()
        if re.search(rf"(?<!\S)({'|'.join(entry['spellings'])})(?!\S)", words)
    ]
    is_mixed = len(matches) > 1 and bool(re.search(r"[,&/+]| and | or ", text))
    if not matches or is_mixed or re.search(r"\b(not|non|no)\b", words):
        return None
    ranges = _materials_table()[matches[0]].get(formula.parameter, {})
    listed, allowed = (tuple(ranges.get(key, formula.plausible)) for key in ("listed", "range"))
    return Material(matches[0], listed, allowed)


@dataclass(frozen=True)
class Group:
    """Pipes that share one roughness parameter, and the normal prior of its logarithm.

    A roughness is k_e (m), Hazen-Williams C or Manning's n, according to the model's formula.

    Attributes:
        name: The group's name.
        links: The link indices of its pipes.
        present: The length-weighted geometric mean of the pipes' roughness in the model.
        centre: The roughness whose logarithm is the prior's mean.
        prior_sd: The prior's standard deviation of ln(roughness).
        materials: The material of each pipe in `links`, or None where it is unknown.
    """

    name: str
    links: Indices
    present: float
    centre: float
    prior_sd: float
    materials: tuple[Material | None, ...]

    @property
    def material(self) -> str | None:
        """The names of the materials that were assumed, or None if no pipe's material is known."""
        names = dict.fromkeys(each.name if each else "unknown" for each in self.materials)
        return ", ".join(names) if any(self.materials) else None


def make_groups(
    layout: Layout, inp: InpFile, source: Grouping, priors: Mapping[str, str], factor: float | None
) -> list[Group]:
    """Put a model's pipes into groups, and give each group its prior.

    A pipe's material is read from the table of groups if it is stated there, or else from the
    pipe's tag, or else from its group's name. It sets the prior only if the whole group shares it.

    Args:
        layout: The model's nodes and links.
        inp: The model's file, which holds the tags.
        source: "tags", "diameter", the path of a table of pipes and groups, or a mapping from each
            pipe's ID to its group. An existing file takes precedence over a keyword of that name.
        priors: The user's priors by group, as text such as "0.5 mm +- 0.3 mm".
        factor: One prior standard deviation as a factor on the roughness, or None for the default.
            It applies to every group for which `priors` states no margin.

    Returns:
        The groups, in the order in which `source` first names them.

    Raises:
        InputError: If a pipe is unknown, there are no groups or too many, two names differ only in
            spelling, or a prior is invalid or names no group.
    """
    tags, stated_materials = inp.tags(), dict[str, str]()
    if isinstance(source, Mapping):
        group_of_pipe = {str(pipe): str(group) for pipe, group in source.items()}
        _check_pipes(layout, "groups", dict.fromkeys(group_of_pipe, ""))
    elif source == "tags" and not Path(source).is_file():
        pipes = set(layout.link_names(layout.is_pipe))
        group_of_pipe = {pipe: tag for pipe, tag in tags.items() if pipe in pipes}
    elif source == "diameter" and not Path(source).is_file():
        group_of_pipe = _group_by_diameter(layout)
    else:
        group_of_pipe, locations, stated_materials = _read_assignments(
            Path(source), ("pipe", "group"), (_PIPE, _GROUP)
        )
        _check_pipes(layout, Path(source).name, locations)
    links_by_group: dict[str, list[int]] = {}
    for pipe, name in group_of_pipe.items():
        links_by_group.setdefault(name, []).append(layout.links[pipe])
    check_spellings(links_by_group, "groups")
    if not 0 < len(links_by_group) <= MAX_GROUPS:
        hint = (
            "no pipe has a tag."
            if source == "tags" and not links_by_group
            else f"it must be 1 to {MAX_GROUPS}."
        )
        raise InputError(f"--groups gives {len(links_by_group)} groups: {hint}")
    for name in priors.keys() - links_by_group:
        raise InputError(
            f"--prior: there is no group {name!r}. There are: {some(list(links_by_group), 20)}."
        )
    groups, formula, link_ids = [], layout.formula, list(layout.links)
    for name, indices in links_by_group.items():
        present = float(
            np.exp(np.average(np.log(layout.roughness[indices]), weights=layout.length[indices]))
        )
        materials = tuple(
            material_named(stated_materials[pipe], formula)
            if pipe in stated_materials
            else material_named(tags.get(pipe, ""), formula) or material_named(name, formula)
            for pipe in map(link_ids.__getitem__, indices)
        )
        centre, prior_sd = present, formula.default_prior_sd
        if materials[0] and len(set(materials)) == 1:
            centre, prior_sd = materials[0].prior(present, prior_sd)
        prior_sd = float(np.log(factor)) if factor else prior_sd
        if name in priors:
            centre, prior_sd = _parse_prior(f"--prior {name}", str(priors[name]), layout, prior_sd)
        groups.append(Group(name, np.array(indices), present, centre, prior_sd, materials))
    return groups


def _parse_prior(flag: str, text: str, layout: Layout, default_sd: float) -> tuple[float, float]:
    """Parse a prior such as "110" or "0.5 mm +- 0.3 mm".

    Args:
        flag: The option to name in an error message.
        text: The centre, and optionally a margin of one standard deviation.
        layout: The model, whose formula gives the unit and the permitted range.
        default_sd: The standard deviation of ln(roughness) to return if there is no margin.

    Returns:
        The centre in SI, and the standard deviation of ln(roughness), ln(1 + margin/centre).

    Raises:
        InputError: If the centre is out of range, or the margin is not above zero.
    """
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
    return centre, float(np.log1p(margin[0] / centre)) if margin else default_sd


def _check_pipes(layout: Layout, source: str, locations: Mapping[str, str]) -> None:
    """Check that every ID in a grouping is a pipe of the model.

    Args:
        layout: The model.
        source: The name of the grouping, for the error message.
        locations: For each ID, the text that follows `source` in the message, such as ", line 3".

    Raises:
        InputError: If an ID is unknown, or belongs to a pump or a valve.
    """
    for pipe, where in locations.items():
        if pipe not in layout.links:
            raise InputError(f"{source}{where}: {layout.name} has no pipe {pipe!r}.")
        if not layout.is_pipe[layout.links[pipe]]:
            raise InputError(f"{source}{where}: {pipe!r} is a pump or a valve, with no roughness.")


def _read_assignments(
    path: Path, nouns: tuple[str, str], header_patterns: tuple[str, str]
) -> tuple[dict[str, str], dict[str, str], dict[str, str]]:
    """Read a table that assigns pipes to groups, or nodes to zones.

    A table of two columns needs no header. A row whose group is blank is skipped.

    Args:
        path: The table's file.
        nouns: What the two columns are called in messages, such as ("pipe", "group").
        header_patterns: The regular expressions that match the headers of those two columns.

    Returns:
        Three dictionaries by ID: the group or zone; the location for messages, such as ", line 3";
        and the material, for the rows that state one.

    Raises:
        InputError: If the columns cannot be identified, a row has no ID, or an ID is in two groups.
    """
    item, kind = nouns

    def is_header(cells: list[str]) -> bool:
        return all(
            any(c and re.fullmatch(pattern, fold(c)) for c in cells) for pattern in header_patterns
        )

    records = read_records(path, is_header)
    headers = [fold(header) for header in records.headers]
    matches = [
        [j for j, h in enumerate(headers) if h and re.fullmatch(pattern, h)]
        for pattern in header_patterns
    ]
    material_columns = [j for j, header in enumerate(headers) if re.fullmatch(_MATERIAL, header)]
    non_material = [j for j in matches[1] if j not in material_columns]
    matches[1] = [j for j in matches[1] if kind in headers[j]] or non_material or matches[1]
    if not any(headers) and (records.cells != "").any(axis=0).sum() == 2:
        matches = [[0], [1]]
    if [len(columns) for columns in matches] != [1, 1]:
        raise InputError(f'{path.name}: it needs one column named "{item}" and one named "{kind}".')
    assigned: dict[str, str] = {}
    locations = {}
    for line, (name, group) in zip(
        records.lines, records.cells[:, matches[0] + matches[1]].tolist(), strict=True
    ):
        if group and not name:
            raise InputError(f"{path.name}, line {line}: the {kind} {group!r} has no {item}.")
        if group:
            locations[name] = f", line {line}"
            if assigned.setdefault(name, group) != group:
                raise InputError(
                    f"{path.name}, line {line}: {item} {name!r} is in {assigned[name]!r} already."
                )
    materials = (
        records.cells[:, matches[0] + material_columns[:1]].tolist() if material_columns else []
    )
    return assigned, locations, {name: material for name, material in materials if material}


def _rounded(values: Floats) -> Floats:
    """Round to three significant figures, after a slight increase that makes ties round up."""
    return np.array([float(f"{value:.3g}") for value in values * (1 + 1e-6)])


def _group_by_diameter(layout: Layout) -> dict[str, str]:
    """Return each pipe's group by its ID, with a group for each pair of diameter and roughness.

    If there are too many pairs, the diameters are put into classes, and so is ln(roughness), in
    steps of half the default prior's standard deviation. A name reads like "150 mm, C 120".
    """
    pipes = np.flatnonzero(layout.is_pipe)
    unit = " mm" if layout.formula.unit == "m" else ""
    diameters = _rounded(1000 * layout.diameter[pipes])
    roughness = _rounded(layout.roughness[pipes] * (1000 if unit else 1))
    keys = np.column_stack([diameters, roughness])
    if len(np.unique(keys, axis=0)) > _MAX_EXACT_GROUPS:
        keys = np.column_stack(
            [
                np.digitize(diameters, _DIAMETER_EDGES),
                np.floor(2 * np.log(roughness) / layout.formula.default_prior_sd),
            ]
        )

    def span(values: Floats) -> str:
        return "–".join(dict.fromkeys(f"{end:g}" for end in (values.min(), values.max())))

    group_of_pipe: dict[str, str] = {}
    symbol = {"c": "C", "k_e": "k"}.get(layout.formula.parameter, "n")
    for key in np.unique(keys, axis=0):
        in_group = (keys == key).all(axis=1)
        name = f"{span(diameters[in_group])} mm, {symbol} {span(roughness[in_group])}{unit}"
        group_of_pipe |= dict.fromkeys(layout.link_names(pipes[in_group]), name)
    return group_of_pipe


def make_zones(layout: Layout, inp: InpFile, source: Grouping | None) -> dict[str, Indices]:
    """Put a model's demands into zones, each of which gets one fitted factor.

    Args:
        layout: The model's nodes, demands and patterns.
        inp: The model's file, which holds the tags.
        source: "pattern", "tags", the path of a table of nodes and zones, or a mapping from each
            node's ID to its zone. None is like "pattern", except that a model with very many
            patterns, such as one for each junction, gets a single zone.

    Returns:
        For each zone's name, the indices of its demands in `Layout.demands`.

    Raises:
        InputError: If a node is unknown, no demand is in a zone, or there are too many zones.
    """
    demands = layout.demands
    if source is None or (source == "pattern" and not Path(source).is_file()):
        names = [layout.patterns.names[number] or "no pattern" for number in demands.pattern]
        if source is None and len(set(names)) > _MAX_DEFAULT_ZONES:
            names = ["all"] * len(names)
    else:
        zone_of_node = _zone_of_each_node(layout, inp, source)
        names = [zone_of_node.get(node, "") for node in layout.node_names(demands.node)]
    zones = dict.fromkeys(filter(None, names))
    if not zones:
        reason = (
            "the model has no demands" if not names else "no junction with a demand is in a zone"
        )
        raise InputError(f"--free demands: {reason}.")
    if len(zones) > MAX_GROUPS:
        raise InputError(f"--zones gives {len(zones)} zones: it must be 1 to {MAX_GROUPS}.")
    return {zone: np.flatnonzero(np.array(names) == zone) for zone in zones}


def _zone_of_each_node(layout: Layout, inp: InpFile, source: Grouping) -> dict[str, str]:
    """Return each node's zone by its ID, from a mapping, from the model's tags or from a table."""
    if isinstance(source, Mapping):
        zone_of_node = {str(node): str(zone) for node, zone in source.items()}
        name, locations = "zones", dict.fromkeys(zone_of_node, "")
    elif source == "tags" and not Path(source).is_file():
        zone_of_node, name, locations = inp.tags(b"NODE"), inp.name, {}
    else:
        name = Path(source).name
        zone_of_node, locations, _ = _read_assignments(
            Path(source), ("node", "zone"), (_NODE, _ZONE)
        )
    for node, where in locations.items():
        if node not in layout.nodes:
            raise InputError(f"{name}{where}: {layout.name} has no node {node!r}.")
    check_spellings(dict.fromkeys(zone_of_node.values()), "zones")
    return zone_of_node


def read_hydrant_list(layout: Layout, source: PathLike | Sequence[str]) -> Mask:
    """Read which junctions have a hydrant.

    Args:
        layout: The model.
        source: The junctions' IDs, or the path of a table with a column of them.

    Returns:
        For each node, whether it has a hydrant.

    Raises:
        InputError: If an ID is not that of a junction.
    """
    if isinstance(source, str | os.PathLike):

        def is_named(cell: str) -> bool:
            return bool(cell and re.fullmatch(f"{_NODE}|hydrants?", fold(cell)))

        records = read_records(source, lambda cells: any(map(is_named, cells)))
        columns = [j for j, header in enumerate(records.headers) if is_named(header)]
        # A table may list the hydrants' asset numbers beside their junctions. The column that is
        # wanted is the one with the most IDs of the model's nodes.
        column = max(
            columns or [0], key=lambda j: sum(c in layout.nodes for c in records.cells[:, j])
        )
        source = list(filter(None, records.cells[:, column].tolist()))
    has_hydrant = np.zeros(len(layout.nodes), bool)
    for name in map(str, source):
        if name not in layout.nodes or not layout.is_junction[layout.nodes[name]]:
            raise InputError(f"--hydrants: {layout.name} has no junction {name!r}.")
        has_hydrant[layout.nodes[name]] = True
    return has_hydrant
