"""Read a system of pipes from its TOML file, or from the same content as a dictionary.

Each error names the pipe or the node, and the field, that it concerns.
"""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from calib._files import PathLike, split_group
from calib.data.columns.amounts import parse_quantity, positive_quantity
from calib.data.columns.shown import units_of
from calib.data.columns.units import refuse_absolute
from calib.data.named import find_fit, named_law
from calib.data.settings import section_of
from calib.errors import InputError, errors_about
from calib.laws.law import GRAVITY
from calib.pipes.arguments import FLUID_KEYWORDS, choose_fluid
from calib.pipes.line import Line
from calib.predict import Fit, Fluid

# These tuples list the fields that are allowed at the top of the file, in a node and in a pipe.
_TOP_FIELDS = ("fit", "fix", *FLUID_KEYWORDS, "source", "nodes", "pipes")
_NODE_FIELDS = ("head", "pressure", "height", "inflow", "demand")
# The unit of each of these fields of a node sets the unit in which this kind of result is shown.
_KINDS = {"pressure": "head", "inflow": "flow", "demand": "flow"}
# A pipe must have the first four fields, or only the first three if it has a section.
_PIPE_FIELDS = (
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
    """A point at which pipes meet or end.

    Attributes:
        height: The node's level above the datum (m).
        head: The stated piezometric head (m), or None if the head is to be solved for.
        inflow: The stated flow that enters from outside (m³/s). A demand is negative.
    """

    height: float = 0.0
    head: float | None = None
    inflow: float = 0.0


@dataclass(frozen=True)
class Pipe:
    """One pipe of a system. A positive flow runs from its start to its end.

    Attributes:
        start: The name of the node at which the pipe starts.
        end: The name of the node at which the pipe ends.
        diameter: The bore, or a duct's hydraulic diameter (m).
        line: The pipe's fit, length, local losses and fluid.
    """

    start: str
    end: str
    diameter: float
    line: Line


@dataclass(frozen=True)
class System:
    """A system of pipes as it was described, in SI.

    Attributes:
        name: The file's name, or "the system" for a dictionary.
        nodes: Every node that a pipe starts or ends at, by name.
        pipes: The pipes, by name.
        source: The name of the node whose head or inflow the user may replace, and at which the
            system's characteristic curve is drawn.
        files: The TOML file and the fit files beside it that were read. No output may replace them.
    """

    name: str
    nodes: Mapping[str, Node]
    pipes: Mapping[str, Pipe]
    source: str
    files: tuple[Path, ...]


def read_system(source: PathLike | Mapping[str, Any]) -> System:
    """Read and check the description of a system of pipes.

    Args:
        source: The path of a TOML file, or its content as a dictionary. In a dictionary a bare
            number is in SI. In a file, a quantity must have its unit.

    Returns:
        The system, with its fits loaded.

    Raises:
        InputError: If the file cannot be read or is not valid TOML, or a field is unknown, missing
            or impossible.
    """
    if isinstance(source, Mapping):
        return _SystemReader(None).system(source)
    from calib.data.tables.files import decode, read_bytes  # This import loads pandas.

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
    """Return a TOML table, after checking its type and any restriction on its keys."""
    if not isinstance(table, Mapping):
        raise InputError("it must be a table, such as [pipes.main] or [nodes.tank].")
    for key in table:
        if allowed and key not in allowed:
            similar = get_close_matches(str(key).lower(), allowed, 1)
            hint = f"Did you mean {similar[0]}?" if similar else f"There are: {', '.join(allowed)}."
            raise InputError(f"there is no field {key!r}. {hint}")
    return table


class _SystemReader:
    """A reader of one system's description.

    Attributes:
        path: The TOML file, or None if the description is a dictionary.
        files: The files that have been read.
        fits: The fits that have been loaded, by their source and their fixed values. Each fit is
            loaded only once, so that the result names it only once.
        node_quantities: The nodes' values as they were written, by kind of quantity. They set the
            units in which results are shown. The method `system` fills this in.
    """

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.files = [path] if path else []
        self.fits: dict[tuple[object, str], Fit] = {}

    def as_quantity(self, value: Any) -> Any:
        """Prepare a field's value to be parsed as a quantity.

        Args:
            value: The field's value, or None if the field is absent.

        Returns:
            A value from a file as text, so that a bare number is refused where a unit is needed. A
            value from a dictionary is unchanged, so that a bare number is taken to be in SI.
        """
        return str(value) if self.path and value is not None else value

    def system(self, content: Mapping[str, Any]) -> System:
        """Build the system from its description.

        Args:
            content: The whole description, as nested dictionaries.

        Returns:
            The system. A node that pipes name but the description does not list is a plain
            junction.

        Raises:
            InputError: If a pipe or a node is faulty, there are no pipes, a pipe leads nowhere, or
                a listed node or the source is on no pipe.
        """
        top = _fields(content, _TOP_FIELDS)
        pipes, nodes = {}, {}
        with errors_about("nodes"):
            tables = (
                each for each in _fields(top.get("nodes", {})).values() if isinstance(each, Mapping)
            )
            self.node_quantities: dict[Any, Any] = {
                _KINDS.get(key, key): x for each in tables for key, x in each.items()
            }
        with errors_about("pipes"):
            if not (listed := _fields(top.get("pipes", {}))):
                raise InputError("there are none. Each is a table, such as [pipes.main].")
        wall_fits = {}
        for name, table in listed.items():
            with errors_about(f"pipe {name}"):
                wall_fits[name] = self.wall(_fields(table, _PIPE_FIELDS), top)
        try:
            stated = {key: self.as_quantity(top.get(key)) for key in FLUID_KEYWORDS}
            fluid = choose_fluid([*wall_fits.values()], **stated)
        except InputError as error:
            raise InputError(str(error).replace("--", "")) from None
        for name, table in listed.items():
            with errors_about(f"pipe {name}"):
                pipes[name] = self.pipe(table, wall_fits[name], fluid)
        node_names = dict.fromkeys(end for pipe in pipes.values() for end in (pipe.start, pipe.end))
        with errors_about("nodes"):
            listed = _fields(top.get("nodes", {}))
        for name, table in listed.items():
            with errors_about(f"node {name}"):
                if name not in node_names:
                    raise InputError(
                        f"no pipe runs from or to it. Pipes name {', '.join(node_names)}."
                    )
                nodes[name] = self.node(_fields(table, _NODE_FIELDS), fluid.density)
        ends = [end for pipe in pipes.values() for end in (pipe.start, pipe.end)]
        for name, pipe in pipes.items():
            for field, end in (("from", pipe.start), ("to", pipe.end)):
                if end not in nodes and ends.count(end) == 1:
                    raise InputError(
                        f"pipe {name}: {field} = {end!r} leads nowhere. Check the name, or give "
                        f"[nodes.{end}] a head, a pressure or a demand."
                    )
        source = str(top.get("source", next((n for n in nodes if nodes[n].inflow > 0), ends[0])))
        if source not in node_names:
            raise InputError(f"source: there is no node {source!r}.")
        all_nodes = {name: nodes.get(name, Node()) for name in node_names}
        title = self.path.name if self.path else "the system"
        return System(title, all_nodes, pipes, source, tuple(self.files))

    def wall(self, table: Mapping[str, Any], top: Mapping[str, Any]) -> Fit:
        """Load the fit of a pipe's wall.

        Args:
            table: The pipe's fields.
            top: The fields at the top of the file.

        Returns:
            The fit that the pipe names, or else the fit that the top of the file names. The pipe's
            `fix` applies in either case.

        Raises:
            InputError: If neither names a fit, or the fit cannot be loaded.
        """
        owner = table if "fit" in table else top
        if "fit" not in owner:
            raise InputError("fit is missing, here and at the top of the file.")
        with errors_about("fit"):
            fix = {**_fields(owner.get("fix", {})), **_fields(table.get("fix", {}))}
            return self.fit(owner["fit"], fix)

    def pipe(self, table: Mapping[str, Any], fit: Fit, fluid: Fluid) -> Pipe:
        """Build a pipe from its table.

        Args:
            table: The pipe's fields.
            fit: The fit of its wall.
            fluid: The fluid of the whole system.

        Returns:
            The pipe, in SI.

        Raises:
            InputError: If a field is missing or impossible, or the pipe starts and ends at one
                node.
        """
        section = section_of(table.get("section"), table.get("diameter"))
        for field in _PIPE_FIELDS[: 3 if section else 4]:
            if field not in table:
                raise InputError(f"{field} is missing.")
        start, end = str(table["from"]), str(table["to"])
        if start == end:
            raise InputError(f"from and to are both {start!r}.")
        options: Any = {"fluid": fluid, "outflow": table.get("outflow", "submerged")}
        for field in table.keys() & {"minor_loss", "allowance"}:
            options[field] = parse_quantity(field, self.as_quantity(table[field]), "ratio")[0]
        lengths = {
            field: positive_quantity(field, self.as_quantity(table[field]), "length")[0]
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
        line = replace(line, units=units_of({**self.node_quantities, **table}))
        # Evaluating λ once refuses a bore that the law cannot take, while the pipe can be named.
        with errors_about("diameter"):
            line.friction(np.asarray(1e5), np.asarray(lengths["diameter"]))
        return Pipe(start, end, lengths["diameter"], line)

    def fit(self, source: Any, fix: Mapping[str, Any]) -> Fit:
        """Load the fit of a wall or of a fitting. A fit file is looked for beside the TOML file.

        Args:
            source: The value of the field, which should be a path, a name or a `Fit`.
            fix: The values of the coefficients, if `source` names a law.

        Returns:
            The fit. The same arguments always give the same object.

        Raises:
            InputError: If the fit cannot be found or loaded.
        """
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
        stated = {name: self.as_quantity(value) for name, value in fix.items()}
        if (key := (source, repr(stated))) not in self.fits:
            self.fits[key] = find_fit(source, stated, "fix", or_fitting=True)
        return self.fits[key]

    def node(self, table: Mapping[str, Any], density: float | None) -> Node:
        """Build a node from its table.

        Args:
            table: The node's fields.
            density: The fluid's density (kg/m³), or None if it is not known.

        Returns:
            The node. A pressure becomes a piezometric head, and a demand a negative inflow.

        Raises:
            InputError: If more than one of the head, the pressure, the inflow and the demand is
                given, or a pressure is absolute or needs a density that is not known.
        """

        def number(field: str, *dimensions: str) -> tuple[float, str]:
            return (
                parse_quantity(field, self.as_quantity(table[field]), *dimensions)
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
