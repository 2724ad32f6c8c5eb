"""Access to EPANET's toolkit: load the library, open a model, and read the model's layout.

The toolkit comes from the package owa-epanet, or else from epyt, which ships the same engine. The
second source is needed because owa-epanet has no wheels for Windows or for Python 3.13, and
building it takes a recent SWIG.
"""

import ctypes
import locale
import os
import platform
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from calib._parallel import is_only_thread
from calib.errors import InputError, errors_about
from calib.laws.law import Floats
from calib.network.model.inp import InpFile
from calib.network.model.layout import (
    FLOW_UNITS,
    FOOT,
    FORMULAS,
    LINK_TYPES,
    METRES_PER_PRESSURE_UNIT,
    PASCALS_PER_METRE,
    PRESSURE_UNITS,
    US_FLOW_UNITS,
    Demands,
    Layout,
    Patterns,
)

_LIBRARIES = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
_TYPES: dict[str, Any] = {"int": ctypes.c_int, "long": ctypes.c_long, "double": ctypes.c_double}
_TEXT_SIZE = 256  # A buffer of this many bytes receives an ID or a message.
_LAST_WARNING = 100  # EPANET's return codes up to this one are warnings, and higher are errors.

# These are EPANET's internal codes for a link's state. A link with a code up to CLOSED passes no
# flow, and an ACTIVE valve is regulating.
SHUT_BY_TANK, CLOSED, ACTIVE = 1, 2, 4
# A setting of this magnitude or more stands for OPEN if it is positive, and otherwise for CLOSED.
NO_SETTING = 1e9


def load_toolkit() -> Any:
    """Load EPANET's toolkit.

    Returns:
        The module `epanet.toolkit` of owa-epanet, or else a `Toolkit` with the same interface.

    Raises:
        InputError: If neither package is installed, or epyt's library does not load here.
    """
    try:
        from epanet import toolkit
    except ImportError:
        pass
    else:
        return toolkit
    try:
        return from_epyt()
    except OSError as error:
        raise InputError(
            f"epyt's EPANET does not load on {sys.platform} {platform.machine()} ({error}). It is "
            "built for Windows, for x86-64 Linux and for arm64 macOS. Elsewhere run `pip install "
            '"owa-epanet>=2.3.5"`, which needs SWIG and a C compiler if there is no wheel.'
        ) from None
    except ImportError:
        raise InputError(
            'Calibrating a network needs EPANET: run `pip install ".[network]"` in pipecalib\'s '
            'folder, or `pip install "owa-epanet>=2.3.5"`.'
        ) from None


@cache
def from_epyt() -> "Toolkit":
    """Load the EPANET library that the package epyt ships.

    Returns:
        The library, wrapped in the interface of owa-epanet.

    Raises:
        ImportError: If epyt is not installed.
        OSError: If its library does not load on this platform.
    """
    # The package is located but not imported, because importing it would load matplotlib.
    if not ((spec := find_spec("epyt")) and spec.origin):
        raise ImportError("epyt")
    return Toolkit(Path(spec.origin).with_name("libraries"))


class Toolkit:
    """A ctypes wrapper that gives EPANET's library the interface of owa-epanet.

    The constants and the functions' signatures are parsed from the C headers, and lose their prefix
    `EN_`. A function returns the values of its `out_` parameters, and raises a plain `Exception` if
    EPANET reports an error.

    Args:
        folder: epyt's folder of libraries, which also holds the headers.
    """

    def __init__(self, folder: Path) -> None:
        path = folder / _LIBRARIES.get(sys.platform, "glnx/libepanet2.so")
        self._library = ctypes.CDLL(str(path))
        constants, functions = (
            (folder / name).read_text("latin-1") for name in ("epanet2_enums.h", "epanet2_2.h")
        )
        for name, value in re.findall(r"(?m)^\s*EN_(\w+)\s*=\s*(\d+)", constants):
            setattr(self, name, int(value))
        self._declared = dict(
            re.findall(r"DLLEXPORT\s+EN_(\w+)\s*\(EN_Project ph([^)]*)", functions)
        )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """Build and cache the wrapper of the C function `EN_<name>`."""
        if name not in self._declared:
            raise AttributeError(name)
        parameters = re.findall(r"(\w+)[\s*]+(\w+)\s*(?:,|$)", self._declared[name])
        inputs = [kind for kind, label in parameters if not label.startswith("out_")]
        outputs = [kind for kind, label in parameters if label.startswith("out_")]
        if parameters and parameters[-1][1] == "out_values":
            # The caller supplies this output array.
            inputs, outputs = [*inputs, "array"], []
        function = self._library[f"EN_{name}"]

        def call(project: ctypes.c_void_p, *given: Any) -> Any:
            arguments = [_to_c(kind, value) for kind, value in zip(inputs, given, strict=True)]
            buffers = [
                _TYPES[kind]() if kind in _TYPES else ctypes.create_string_buffer(_TEXT_SIZE)
                for kind in outputs
            ]
            self._check(function(project, *arguments, *map(ctypes.byref, buffers)))
            results = [_from_c(buffer.value) for buffer in buffers]
            return results[0] if len(results) == 1 else results or None

        setattr(self, name, call)
        return call

    def createproject(self) -> ctypes.c_void_p:
        """Return the handle of a new, empty EPANET project."""
        self._check(self._library.EN_createproject(ctypes.byref(project := ctypes.c_void_p())))
        return project

    @staticmethod
    def doubleArray(size: int) -> ctypes.Array[ctypes.c_double]:
        """Allocate an array that the toolkit can fill, as owa-epanet's class of this name does.

        Args:
            size: The number of elements.

        Returns:
            A C array of doubles.
        """
        return (ctypes.c_double * size)()

    def _check(self, code: int) -> None:
        """Raise a plain `Exception` with EPANET's message if a return code is that of an error."""
        if code > _LAST_WARNING:
            message = ctypes.create_string_buffer(_TEXT_SIZE)
            self._library.EN_geterror(code, message, _TEXT_SIZE - 1)
            raise Exception(_from_c(message.value))


def _to_c(kind: str, value: Any) -> Any:
    """Convert a Python value to an argument of the C type that `kind` names."""
    if kind == "char":
        return value.encode(locale.getencoding(), "surrogateescape")
    return _TYPES[kind](value) if kind in _TYPES else value


def _from_c(value: Any) -> Any:
    """Decode an output of the library if it is text, keeping any bytes that are not UTF-8."""
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value


def address_of(array: Any) -> int:
    """Return the address in memory of an array's first element.

    Args:
        array: A `doubleArray` of either toolkit.

    Returns:
        The address, through which numpy can view the array without copying it.
    """
    return ctypes.addressof(array) if isinstance(array, ctypes.Array) else int(array.cast())


class Project:
    """An open EPANET model, with the toolkit's constants and functions as its attributes.

    The functions have the project's handle filled in, so that `project.getcount(project.NODECOUNT)`
    calls EN_getcount. The toolkit numbers nodes and links from 1, and works in the file's units.

    Args:
        toolkit: The toolkit, from `load_toolkit`.
        handle: The toolkit's handle of the open project.
        inp: The model's file.
        folder: A temporary folder for EPANET's reports.

    Attributes:
        inp: The model's file.
        flow_name: EPANET's name for the file's unit of flow, such as "LPS".
        flow_unit: The size of that unit (m³/s).
        length_unit: The size of the file's unit of length and of head (m).
        diameter_unit: The size of the file's unit of pipe diameter (m).
        pressure_name: The name of the file's unit of pressure, such as "psi".
        pressure_unit: The size of that unit, in metres of the model's fluid.
        node_count: The number of nodes.
        link_count: The number of links.
    """

    def __init__(self, toolkit: Any, handle: Any, inp: InpFile, folder: Path) -> None:
        self._toolkit, self._handle, self._folder, self.inp = toolkit, handle, folder, inp
        self.flow_name = list(FLOW_UNITS)[self.getflowunits()]
        is_us = self.flow_name in US_FLOW_UNITS
        self.flow_unit = FLOW_UNITS[self.flow_name]
        self.length_unit, self.diameter_unit = (FOOT, FOOT / 12) if is_us else (1.0, 1e-3)
        self.pressure_name = PRESSURE_UNITS[int(self.getoption(self.PRESS_UNITS))]
        self.pressure_unit = METRES_PER_PRESSURE_UNIT[self.pressure_name]
        if self.pressure_name not in ("m", "ft"):
            self.pressure_unit /= self.getoption(self.SP_GRAVITY)
        self.node_count, self.link_count = map(self.getcount, (self.NODECOUNT, self.LINKCOUNT))
        self._buffer = toolkit.doubleArray(size := max(self.node_count, self.link_count))
        address = ctypes.cast(address_of(self._buffer), ctypes.POINTER(ctypes.c_double))
        self._values = np.ctypeslib.as_array(address, (size,))

    def __getattr__(self, name: str) -> Any:
        """Return and cache a constant of the toolkit, or a function bound to this project."""
        attribute = getattr(self._toolkit, name)
        setattr(
            self,
            name,
            value := partial(attribute, self._handle) if callable(attribute) else attribute,
        )
        return value

    def node_values(self, code: int) -> Floats:
        """Read one property of every node.

        Args:
            code: The toolkit's code of the property, such as `project.HEAD`.

        Returns:
            A new array with each node's value, in the file's units.
        """
        self.getnodevalues(code, self._buffer)
        return np.array(self._values[: self.node_count])

    def link_values(self, code: int) -> Floats:
        """Read one property of every link.

        Args:
            code: The toolkit's code of the property, such as `project.FLOW`.

        Returns:
            A new array with each link's value, in the file's units.
        """
        self.getlinkvalues(code, self._buffer)
        return np.array(self._values[: self.link_count])

    def text(self, raw: str) -> str:
        """Decode an ID in the encoding of the model's file.

        Args:
            raw: The ID as the toolkit returns it, decoded as UTF-8 with surrogate escapes.

        Returns:
            The ID as the user spells it.
        """
        return self.inp.text(raw.encode("utf-8", "surrogateescape"))

    def curve(self, index: float) -> Floats:
        """Read the points of a curve.

        Args:
            index: The toolkit's number of the curve, from 1.

        Returns:
            The x and the y values in the file's units, with the shape (2, points).
        """
        points = range(1, self.getcurvelen(int(index)) + 1)
        return np.array([self.getcurvevalue(int(index), point) for point in points]).T

    def take_report(self) -> str:
        """Return the text of EPANET's report, and clear the report."""
        self.copyreport(str(copy := self._folder / "copy.txt"))
        self.clearreport()
        return self.inp.text(copy.read_bytes())


def is_toolkit_error(error: Exception) -> bool:
    """Return whether an exception came from EPANET's toolkit.

    Args:
        error: The exception.

    Returns:
        True if its type is `Exception` itself, which is the only type that the toolkit raises.
    """
    return type(error) is Exception


def _scratch_root() -> str:
    """Return a folder for temporary files whose name EPANET can open in the system's code page."""
    for folder in (tempfile.gettempdir(), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA")):
        with suppress(UnicodeError):
            if folder and folder.encode(locale.getencoding(), "surrogateescape"):
                return folder
    raise InputError(
        f"EPANET cannot open files in {tempfile.gettempdir()}, whose name is outside the system's "
        "code page. Set TEMP to a folder with a plain name."
    )


_READING = threading.Lock()  # EPANET's reader of INP files is not thread-safe.


@contextmanager
def open_project(inp: InpFile) -> Iterator[Project]:
    """Open a model in EPANET, with its hydraulic solver ready.

    Args:
        inp: The model's file. EPANET reads a cleaned copy of it in a temporary folder.

    Yields:
        The project, which is deleted when the context ends.

    Raises:
        InputError: If EPANET is not installed, or the model is invalid. The message quotes up to
            three of EPANET's errors.
    """
    toolkit = load_toolkit()
    with tempfile.TemporaryDirectory(dir=_scratch_root()) as folder, warnings.catch_warnings():
        # The toolkit reports each of EPANET's warnings as the bare word "WARNING".
        warnings.filterwarnings("ignore", "WARNING")
        model, report = Path(folder, "model.inp"), Path(folder, "report.txt")
        # EPANET makes its scratch files in the working folder, and deletes them at once.
        # All threads share the working folder, so it is changed only if no other thread is working.
        with chdir(folder) if is_only_thread() else nullcontext():
            handle = toolkit.createproject()
        try:
            try:
                inp.check_pipes()
                model.write_bytes(inp.for_engine())
                with _READING:
                    toolkit.open(handle, str(model), str(report), "")
                toolkit.openH(handle)  # Opening the solver checks the curves and the tanks.
            except InputError as error:
                raise InputError(f"{inp.name}: {error}") from None
            except Exception as error:
                if not is_toolkit_error(error):
                    raise
                toolkit.close(handle)
                report_text = (
                    " ".join(inp.text(report.read_bytes()).split()) if report.exists() else ""
                )
                messages = [
                    e.strip() for e in re.findall(r"Error \d+:.*?(?=Error \d+:|$)", report_text)
                ]
                raise InputError(f"{inp.name}: {' '.join(messages[:3]) or error}") from None
            yield Project(toolkit, handle, inp, Path(folder))
        finally:
            toolkit.deleteproject(handle)


@dataclass(frozen=True)
class Action:
    """What a simple control, or one clause of a rule, does to a link.

    Attributes:
        link: The link's index, from 0.
        setting: The new setting in the file's unit. `NO_SETTING` stands for open, and its negative
            for closed.
        clause: "control" for a simple control, or "then" or "else" for a clause of a rule.
        index: The toolkit's number of the control, or its numbers of the rule and of the action.
        watches_junction: Whether this is a simple control on a junction's pressure. EPANET applies
            such a control within its solver, and does so even if the control is disabled.
    """

    link: int
    setting: float
    clause: str
    index: tuple[int, ...]
    watches_junction: bool = False


def read_actions(project: Project) -> Iterator[Action]:
    """Read the actions that a model's controls and rules can take.

    Args:
        project: The open model.

    Yields:
        The actions of the simple controls, and then those of the rules. Any that are marked
        DISABLED are omitted, except for controls on a junction's pressure.
    """
    disabled = project.inp.disabled_controls()
    for index in range(1, project.getcount(project.CONTROLCOUNT) + 1):
        _, link, setting, node, _ = project.getcontrol(index)
        watches_junction = bool(node) and project.getnodetype(node) == project.JUNCTION
        if watches_junction and project.getlinktype(link) == project.GPV:
            # Such a control never acts. The solver compares the settings, and a GPV's setting is
            # always its curve.
            continue
        if watches_junction or index not in disabled:
            yield Action(link - 1, setting, "control", (index,), watches_junction)
    rules = set(range(1, project.getcount(project.RULECOUNT) + 1)) - project.inp.disabled_rules()
    for rule in sorted(rules):
        for clause, count in zip(("then", "else"), project.getrule(rule)[1:3], strict=True):
            for index in range(1, count + 1):
                link, status, setting = getattr(project, f"get{clause}action")(rule, index)
                if abs(setting) >= NO_SETTING:
                    setting = -NO_SETTING if status == project.R_IS_CLOSED else NO_SETTING
                yield Action(link - 1, setting, clause, (rule, index))


def read_layout(inp: InpFile) -> Layout:
    """Read the nodes and links of a model, without solving it.

    Args:
        inp: The model's file.

    Returns:
        The layout, in SI.

    Raises:
        InputError: If EPANET is not installed, or the model is invalid.
    """
    with open_project(inp) as project:
        return describe(project)


def describe(project: Project) -> Layout:
    """Read the nodes and links of an open model, and check them.

    Args:
        project: The open model, before any change has been made to it.

    Returns:
        The layout, in SI.

    Raises:
        InputError: If the layout fails `Layout.check`.
    """
    nodes, links = range(1, project.node_count + 1), range(1, project.link_count + 1)
    formula = FORMULAS[int(project.getoption(project.HEADLOSSFORM))]
    # Darcy-Weisbach roughness is in thousandths of the length unit: millimetres or millifeet.
    roughness_unit = project.length_unit / 1000 if formula.unit == "m" else 1.0
    node_type = np.array([project.getnodetype(i) for i in nodes])
    link_type = np.array([LINK_TYPES[project.getlinktype(i)] for i in links])
    status, setting = (
        project.link_values(project.INITSTATUS),
        project.link_values(project.INITSETTING),
    )
    throttling = (link_type == "TCV") & (status > project.OPEN)
    controlled = np.zeros(len(links), bool)
    controlled[[action.link for action in read_actions(project)]] = True
    patterns, exponent = _patterns(project), project.getoption(project.EMITEXPON)
    # Whatever the file's unit of pressure, emitters are in psi with US flows and else in metres.
    emitter_pressure = 1.0
    if project.length_unit != 1:
        emitter_pressure = METRES_PER_PRESSURE_UNIT["psi"] / project.getoption(project.SP_GRAVITY)
    layout = Layout(
        name=project.inp.name,
        formula=formula,
        flow_unit=project.flow_name,
        length_unit=project.length_unit,
        pressure_unit=project.pressure_name,
        roughness_unit=roughness_unit,
        setting_unit=project.pressure_unit,
        emitter_unit=project.flow_unit / emitter_pressure**exponent,
        emitter_exponent=exponent,
        pascals_per_metre=PASCALS_PER_METRE * project.getoption(project.SP_GRAVITY),
        duration=project.gettimeparam(project.DURATION),
        clock=project.gettimeparam(project.STARTTIME),
        nodes={project.text(project.getnodeid(i)): i - 1 for i in nodes},
        links={project.text(project.getlinkid(i)): i - 1 for i in links},
        is_junction=node_type == project.JUNCTION,
        is_tank=node_type == project.TANK,
        is_pipe=np.isin(link_type, ("CV", "PIPE")),
        link_type=link_type,
        is_closed=status == project.CLOSED,
        is_controlled=controlled,
        is_throttling=throttling,
        is_regulating=np.isin(link_type, ("PRV", "PSV")) & ((status > project.OPEN) | controlled),
        ends=np.array([project.getlinknodes(i) for i in links]) - 1,
        elevation=project.node_values(project.ELEVATION) * project.length_unit,
        length=project.link_values(project.LENGTH) * project.length_unit,
        diameter=project.link_values(project.DIAMETER) * project.diameter_unit,
        roughness=project.link_values(project.ROUGHNESS) * roughness_unit,
        tank_depth=np.where(
            node_type == project.TANK, project.node_values(project.MAXLEVEL), np.nan
        )
        * project.length_unit,
        loss=np.where(throttling, setting, project.link_values(project.MINORLOSS)),
        demands=_demands(project, np.flatnonzero(node_type == project.JUNCTION).tolist()),
        patterns=patterns,
        head_pattern=project.node_values(project.PATTERN).astype(np.intp),
        places=np.array([_coordinates(project, i) for i in nodes]),
        vertices={i - 1: bends for i in links if len(bends := _vertices(project, i))},
    )
    with errors_about(layout.name):
        layout.check()
    return layout


def _coordinates(project: Project, node: int) -> Sequence[float]:
    """Return the map coordinates of a node, numbered from 1, or two NaNs if it has none."""
    try:
        return list(project.getcoord(node))
    except Exception:  # The node has no coordinates.
        return np.nan, np.nan


def _vertices(project: Project, link: int) -> Floats:
    """Return the map coordinates of the bends in a link, numbered from 1, with a row for each."""
    return np.array([project.getvertex(link, j + 1) for j in range(project.getvertexcount(link))])


def _patterns(project: Project) -> Patterns:
    """Read the model's time patterns, and put a constant pattern before them as number 0."""
    numbers = range(1, project.getcount(project.PATCOUNT) + 1)
    lengths = [project.getpatternlen(i) for i in numbers]
    factors = [
        project.getpatternvalue(i, period + 1)
        for i, length in zip(numbers, lengths, strict=True)
        for period in range(length)
    ]
    return Patterns(
        names=("", *(project.text(project.getpatternid(i)) for i in numbers)),
        lengths=np.array([1, *lengths]),
        factors=np.array([1.0, *factors]),
        start=project.gettimeparam(project.PATTERNSTART),
        step=project.gettimeparam(project.PATTERNSTEP),
    )


def _demands(project: Project, junctions: Sequence[int]) -> Demands:
    """Read the non-zero demands of these junctions, which are given by their indices from 0."""
    default = int(project.getoption(project.DEMANDPATTERN))
    rows = [
        (node, number, base, project.getdemandpattern(node + 1, number) or default)
        for node in junctions
        for number in range(1, project.getnumdemands(node + 1) + 1)
        if (base := project.getbasedemand(node + 1, number))
    ]
    node, number, bases, pattern = np.array(rows).reshape(-1, 4).T
    return Demands(
        node=node.astype(np.intp),
        number=number.astype(np.intp),
        base=bases * project.flow_unit,
        pattern=pattern.astype(np.intp),
        multiplier=project.getoption(project.DEMANDMULT),
    )
