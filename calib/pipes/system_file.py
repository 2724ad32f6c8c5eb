"""A system of pipes, from its TOML file. Each error names the pipe or node, and the field."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from calib._files import PathLike, split_group
from calib.data.columns.shown import units_of
from calib.data.columns.units import parse_quantity, positive_quantity, refuse_absolute
from calib.data.named import find_fit, named_law
from calib.data.settings import section_of
from calib.errors import InputError, errors_about
from calib.laws.law import GRAVITY
from calib.pipes.arguments import FLUID_KEYWORDS, choose_fluid
from calib.pipes.line import Line
from calib.predict import Fit, Fluid

_TOP = ("fit", "fix", *FLUID_KEYWORDS, "source", "nodes", "pipes")
_NODE = ("head", "pressure", "height", "inflow", "demand")
_KINDS = {"pressure": "head", "inflow": "flow", "demand": "flow"}  # for the units of the results
_PIPE = (
    "from",
    "to",
    "length",
    "diameter",
    "fit",
    "fix",
    "minor_loss",
    "allowance",
    "outflow",
    "k_r",
    "section",
    "fittings",
)


@dataclass(frozen=True)
class Node:
    """`head` is None where it is solved for. `inflow` is what enters from outside there."""

    height: float = 0.0
    head: float | None = None
    inflow: float = 0.0


@dataclass(frozen=True)
class Pipe:
    start: str
    end: str
    diameter: float
    line: Line


@dataclass(frozen=True)
class System:
    """`source` is the node whose head or flow may be replaced, and whose curve is drawn."""

    name: str
    nodes: Mapping[str, Node]
    pipes: Mapping[str, Pipe]
    source: str
    files: tuple[Path, ...]


def read_system(source: PathLike | Mapping[str, Any]) -> System:
    """From a file, or from its content as a dictionary, in which a bare number is SI."""
    if isinstance(source, Mapping):
        return _SystemReader(None).system(source)
    from calib.data.tables.files import decode, read_bytes  # which load pandas

    path = Path(source)
    with errors_about(path.name):
        try:
            content = tomllib.loads(decode(read_bytes(path))[0])
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f'not valid TOML: {error}. A quantity is quoted, as in "850 m".'
            ) from None
        return _SystemReader(path).system(content)


def _fields(table: Any, allowed: tuple[str, ...] | None = None) -> Mapping[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError("it must be a table, such as [pipes.main] or [nodes.tank].")
    for key in table:
        if allowed and key not in allowed:
            near = get_close_matches(str(key).lower(), allowed, 1)
            hint = f"Did you mean {near[0]}?" if near else f"There are: {', '.join(allowed)}."
            raise InputError(f"there is no field {key!r}. {hint}")
    return table


class _SystemReader:
    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.files = [path] if path else []
        self.fits: dict[tuple[object, str], Fit] = {}  # each is loaded, and then named, once

    def given(self, value: Any) -> Any:
        """In a file a bare number has no unit, and is refused where one is needed."""
        return str(value) if self.path and value is not None else value

    def system(self, content: Mapping[str, Any]) -> System:
        top = _fields(content, _TOP)
        pipes, nodes = {}, {}
        with errors_about("nodes"):
            tables = (
                each for each in _fields(top.get("nodes", {})).values() if isinstance(each, Mapping)
            )
            self.of_nodes: dict[Any, Any] = {
                _KINDS.get(key, key): x for each in tables for key, x in each.items()
            }
        with errors_about("pipes"):
            if not (listed := _fields(top.get("pipes", {}))):
                raise InputError("there are none. Each is a table, such as [pipes.main].")
        walls = {}
        for name, table in listed.items():
            with errors_about(f"pipe {name}"):
                walls[name] = self.wall(_fields(table, _PIPE), top)
        try:
            stated = {key: self.given(top.get(key)) for key in FLUID_KEYWORDS}
            fluid = choose_fluid([*walls.values()], **stated)
        except InputError as error:
            raise InputError(str(error).replace("--", "")) from None
        for name, table in listed.items():
            with errors_about(f"pipe {name}"):
                pipes[name] = self.pipe(table, walls[name], fluid)
        named = dict.fromkeys(end for pipe in pipes.values() for end in (pipe.start, pipe.end))
        with errors_about("nodes"):
            listed = _fields(top.get("nodes", {}))
        for name, table in listed.items():
            with errors_about(f"node {name}"):
                if name not in named:
                    raise InputError(f"no pipe runs from or to it. Pipes name {', '.join(named)}.")
                nodes[name] = self.node(_fields(table, _NODE), fluid.density)
        ends = [end for pipe in pipes.values() for end in (pipe.start, pipe.end)]
        for name, pipe in pipes.items():
            for field, end in (("from", pipe.start), ("to", pipe.end)):
                if end not in nodes and ends.count(end) == 1:
                    raise InputError(
                        f"pipe {name}: {field} = {end!r} leads nowhere. Check the name, or give "
                        f"[nodes.{end}] a head, a pressure or a demand."
                    )
        source = str(top.get("source", next((n for n in nodes if nodes[n].inflow > 0), ends[0])))
        if source not in named:
            raise InputError(f"source: there is no node {source!r}.")
        every = {name: nodes.get(name, Node()) for name in named}
        title = self.path.name if self.path else "the system"
        return System(title, every, pipes, source, tuple(self.files))

    def wall(self, table: Mapping[str, Any], top: Mapping[str, Any]) -> Fit:
        """Return a pipe's own fit, or else the one at the top of the file."""
        owner = table if "fit" in table else top
        if "fit" not in owner:
            raise InputError("fit is missing, here and at the top of the file.")
        with errors_about("fit"):
            fix = {**_fields(owner.get("fix", {})), **_fields(table.get("fix", {}))}
            return self.fit(owner["fit"], fix)

    def pipe(self, table: Mapping[str, Any], fit: Fit, fluid: Fluid) -> Pipe:
        section = section_of(table.get("section"), table.get("diameter"))
        for field in _PIPE[: 3 if section else 4]:
            if field not in table:
                raise InputError(f"{field} is missing.")
        start, end = str(table["from"]), str(table["to"])
        if start == end:
            raise InputError(f"from and to are both {start!r}.")
        options: Any = {"fluid": fluid, "outflow": table.get("outflow", "submerged")}
        for field in table.keys() & {"minor_loss", "allowance"}:
            options[field] = parse_quantity(field, self.given(table[field]), "ratio")[0]
        lengths = {
            field: positive_quantity(field, self.given(table[field]), "length")[0]
            for field in ("length", "diameter", "k_r")
            if field in table
        }
        if section:
            lengths["diameter"], options["section"] = section.hydraulic_diameter, section
        with errors_about("fittings"):
            listed = table.get("fittings", [])
            listed = listed if isinstance(listed, list | tuple) else [listed]
            options["fittings"] = [self.fit(each, {}) for each in listed]
        line = Line.build(fit, lengths["length"], k_r=lengths.get("k_r"), **options)
        line = replace(line, units=units_of({**self.of_nodes, **table}))
        with errors_about("diameter"):
            line.friction(np.asarray(1e5), np.asarray(lengths["diameter"]))
        return Pipe(start, end, lengths["diameter"], line)

    def fit(self, source: Any, fix: Mapping[str, Any]) -> Fit:
        if not isinstance(source, str | Path | Fit):
            raise InputError(f"it must be a file or a name in quotes, not {source!r}.")
        beside = self.path.parent / source if self.path and isinstance(source, str) else None
        if beside and split_group(beside)[0].is_file():
            self.files.append(source := beside)
        elif (
            self.path
            and isinstance(source, str)
            and not named_law(source)
            and split_group(source)[0].is_file()
        ):
            raise InputError(f"{source} is not in {self.path.parent}, where it is looked for.")
        stated = {name: self.given(value) for name, value in fix.items()}
        if (key := (source, repr(stated))) not in self.fits:
            self.fits[key] = find_fit(source, stated, "fix", or_fitting=True)
        return self.fits[key]

    def node(self, table: Mapping[str, Any], density: float | None) -> Node:
        def number(field: str, *dimensions: str) -> tuple[float, str]:
            return (
                parse_quantity(field, self.given(table[field]), *dimensions)
                if field in table
                else (0.0, "")
            )

        if len(stated := [field for field in table if field != "height"]) > 1:
            raise InputError(
                f"{' and '.join(stated)} are both given, and one follows from the other."
            )
        height, head = number("height", "length")[0], None
        if "head" in table:
            head = number("head", "length")[0]
        elif "pressure" in table:
            refuse_absolute("pressure", table["pressure"])
            pressure, dimension = number("pressure", "pressure", "length")
            if dimension == "pressure" and not density:
                raise InputError("pressure needs the density, at the top of the file.")
            head = height + (
                pressure / (GRAVITY * density) if density and dimension == "pressure" else pressure
            )
        return Node(height, head, number("inflow", "flow")[0] - number("demand", "flow")[0])
