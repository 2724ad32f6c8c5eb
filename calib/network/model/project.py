"""EPANET's toolkit, an open project, and the layout that is read out of it.

The toolkit is owa-epanet's, or else the same engine as epyt ships it: owa-epanet has no wheels for
Windows or for Python 3.13, and building it takes a recent SWIG.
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

from calib._files import PROGRESS_THREAD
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
_TEXT_SIZE = 256  # an ID or a message
_LAST_WARNING = 100  # higher codes are errors

# A link's states within EPANET. Those up to CLOSED pass no flow, and an ACTIVE valve regulates.
SHUT_BY_TANK, CLOSED, ACTIVE = 1, 2, 4
NO_SETTING = 1e9  # a setting of this size or more stands for OPEN if positive, else for CLOSED


def load_toolkit() -> Any:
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
    if not ((found := find_spec("epyt")) and found.origin):  # importing it would load matplotlib
        raise ImportError("epyt")
    return Toolkit(Path(found.origin).with_name("libraries"))


class Toolkit:
    """The library under owa-epanet's names and manners, by the C headers beside it.

    A function returns what its `out_` parameters receive, and raises a bare `Exception`.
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
        if name not in self._declared:
            raise AttributeError(name)
        found = re.findall(r"(\w+)[\s*]+(\w+)\s*(?:,|$)", self._declared[name])
        inputs = [kind for kind, label in found if not label.startswith("out_")]
        outputs = [kind for kind, label in found if label.startswith("out_")]
        if found and found[-1][1] == "out_values":  # the caller's own array
            inputs, outputs = [*inputs, "array"], []
        function = self._library[f"EN_{name}"]

        def call(project: ctypes.c_void_p, *given: Any) -> Any:
            sent = [_to_c(kind, value) for kind, value in zip(inputs, given, strict=True)]
            places = [
                _TYPES[kind]() if kind in _TYPES else ctypes.create_string_buffer(_TEXT_SIZE)
                for kind in outputs
            ]
            self._check(function(project, *sent, *map(ctypes.byref, places)))
            results = [_from_c(place.value) for place in places]
            return results[0] if len(results) == 1 else results or None

        setattr(self, name, call)
        return call

    def createproject(self) -> ctypes.c_void_p:
        self._check(self._library.EN_createproject(ctypes.byref(project := ctypes.c_void_p())))
        return project

    @staticmethod
    def doubleArray(size: int) -> ctypes.Array[ctypes.c_double]:
        return (ctypes.c_double * size)()

    def _check(self, code: int) -> None:
        if code > _LAST_WARNING:
            message = ctypes.create_string_buffer(_TEXT_SIZE)
            self._library.EN_geterror(code, message, _TEXT_SIZE - 1)
            raise Exception(_from_c(message.value))


def _to_c(kind: str, value: Any) -> Any:
    if kind == "char":
        return value.encode(locale.getencoding(), "surrogateescape")
    return _TYPES[kind](value) if kind in _TYPES else value


def _from_c(value: Any) -> Any:
    return value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else value


def address_of(array: Any) -> int:
    """Where a `doubleArray` of either toolkit keeps its numbers."""
    return ctypes.addressof(array) if isinstance(array, ctypes.Array) else int(array.cast())


class Project:
    """The toolkit's constants, and its functions with the handle filled in.

    `project.getcount(project.NODECOUNT)` is EN_getcount. The toolkit numbers things from 1, and
    works in the file's units, whose sizes in SI are the `*_unit` attributes.
    """

    def __init__(self, toolkit: Any, handle: Any, inp: InpFile, folder: Path) -> None:
        self._toolkit, self._handle, self._folder, self.inp = toolkit, handle, folder, inp
        self.flow_name = list(FLOW_UNITS)[self.getflowunits()]
        us = self.flow_name in US_FLOW_UNITS
        self.flow_unit = FLOW_UNITS[self.flow_name]
        self.length_unit, self.diameter_unit = (FOOT, FOOT / 12) if us else (1.0, 1e-3)
        self.pressure_name = PRESSURE_UNITS[int(self.getoption(self.PRESS_UNITS))]
        self.pressure_unit = METRES_PER_PRESSURE_UNIT[self.pressure_name]
        if self.pressure_name not in ("m", "ft"):
            self.pressure_unit /= self.getoption(self.SP_GRAVITY)
        self.node_count, self.link_count = map(self.getcount, (self.NODECOUNT, self.LINKCOUNT))
        self._buffer = toolkit.doubleArray(size := max(self.node_count, self.link_count))
        address = ctypes.cast(address_of(self._buffer), ctypes.POINTER(ctypes.c_double))
        self._values = np.ctypeslib.as_array(address, (size,))

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._toolkit, name)
        setattr(self, name, value := partial(found, self._handle) if callable(found) else found)
        return value

    def of_nodes(self, code: int) -> Floats:
        self.getnodevalues(code, self._buffer)
        return np.array(self._values[: self.node_count])

    def of_links(self, code: int) -> Floats:
        self.getlinkvalues(code, self._buffer)
        return np.array(self._values[: self.link_count])

    def text(self, raw: str) -> str:
        """An ID as the toolkit gives it, decoded as the file is."""
        return self.inp.text(raw.encode("utf-8", "surrogateescape"))

    def curve(self, index: float) -> Floats:
        """Two rows, x and y, in the file's units."""
        points = range(1, self.getcurvelen(int(index)) + 1)
        return np.array([self.getcurvevalue(int(index), point) for point in points]).T

    def take_report(self) -> str:
        """What the engine has written to its report since this was last called."""
        self.copyreport(str(copy := self._folder / "copy.txt"))
        self.clearreport()
        return self.inp.text(copy.read_bytes())


def is_toolkit_error(error: Exception) -> bool:
    return type(error) is Exception  # the toolkit raises only the base class


def _scratch_root() -> str:
    """A temporary folder whose name is in the system's code page, as the engine needs."""
    for folder in (tempfile.gettempdir(), os.environ.get("PUBLIC"), os.environ.get("PROGRAMDATA")):
        with suppress(UnicodeError):
            if folder and folder.encode(locale.getencoding(), "surrogateescape"):
                return folder
    raise InputError(
        f"EPANET cannot open files in {tempfile.gettempdir()}, whose name is outside the system's "
        "code page. Set TEMP to a folder with a plain name."
    )


_READING = threading.Lock()  # EPANET's reader of INP files is not safe in two threads at once


@contextmanager
def open_project(inp: InpFile) -> Iterator[Project]:
    toolkit = load_toolkit()
    with tempfile.TemporaryDirectory(dir=_scratch_root()) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "WARNING")  # all that the toolkit says of any of them
        model, report = Path(folder, "model.inp"), Path(folder, "report.txt")
        # EPANET makes its scratch files in the working folder, and deletes them at once.
        # That folder is the whole process's, so it is left alone while other threads work.
        working = [each for each in threading.enumerate() if each.name != PROGRESS_THREAD]
        with chdir(folder) if len(working) == 1 else nullcontext():
            handle = toolkit.createproject()
        try:
            try:
                inp.check_pipes()
                model.write_bytes(inp.for_engine())
                with _READING:
                    toolkit.open(handle, str(model), str(report), "")
                toolkit.openH(handle)  # which checks the curves and the tanks
            except InputError as error:
                raise InputError(f"{inp.name}: {error}") from None
            except Exception as error:
                if not is_toolkit_error(error):
                    raise
                toolkit.close(handle)
                said = " ".join(inp.text(report.read_bytes()).split()) if report.exists() else ""
                found = [e.strip() for e in re.findall(r"Error \d+:.*?(?=Error \d+:|$)", said)]
                raise InputError(f"{inp.name}: {' '.join(found[:3]) or error}") from None
            yield Project(toolkit, handle, inp, Path(folder))
        finally:
            toolkit.deleteproject(handle)


@dataclass(frozen=True)
class Action:
    """What a simple control, or one clause of a rule, does to a link.

    Attributes:
        setting: In the file's unit; see `NO_SETTING`.
        clause: "control", "then" or "else".
        index: The toolkit's number of the control, or its numbers of the rule and of the action.
        watches_junction: It is a simple control on a junction's pressure. EPANET applies such a
            control within its solver, and does so even if the control is disabled.
    """

    link: int
    setting: float
    clause: str
    index: tuple[int, ...]
    watches_junction: bool = False


def read_actions(project: Project) -> Iterator[Action]:
    """Yield the actions that EPANET can take. Most that are marked DISABLED are not among them."""
    disabled = project.inp.disabled_controls()
    for index in range(1, project.getcount(project.CONTROLCOUNT) + 1):
        _, link, setting, node, _ = project.getcontrol(index)
        watches_junction = bool(node) and project.getnodetype(node) == project.JUNCTION
        if watches_junction and project.getlinktype(link) == project.GPV:
            continue  # the solver compares settings, and a GPV's setting is always its curve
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
    """Return the nodes and links of a model, without solving it."""
    with open_project(inp) as project:
        return describe(project)


def describe(project: Project) -> Layout:
    nodes, links = range(1, project.node_count + 1), range(1, project.link_count + 1)
    formula = FORMULAS[int(project.getoption(project.HEADLOSSFORM))]
    # Darcy-Weisbach roughness is in thousandths of the length unit: millimetres or millifeet.
    roughness_unit = project.length_unit / 1000 if formula.unit == "m" else 1.0
    node_type = np.array([project.getnodetype(i) for i in nodes])
    link_type = np.array([LINK_TYPES[project.getlinktype(i)] for i in links])
    status, setting = project.of_links(project.INITSTATUS), project.of_links(project.INITSETTING)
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
        elevation=project.of_nodes(project.ELEVATION) * project.length_unit,
        length=project.of_links(project.LENGTH) * project.length_unit,
        diameter=project.of_links(project.DIAMETER) * project.diameter_unit,
        roughness=project.of_links(project.ROUGHNESS) * roughness_unit,
        tank_depth=np.where(node_type == project.TANK, project.of_nodes(project.MAXLEVEL), np.nan)
        * project.length_unit,
        loss=np.where(throttling, setting, project.of_links(project.MINORLOSS)),
        demands=_demands(project, np.flatnonzero(node_type == project.JUNCTION).tolist()),
        patterns=patterns,
        head_pattern=project.of_nodes(project.PATTERN).astype(np.intp),
        places=np.array([_place(project, i) for i in nodes]),
        vertices={i - 1: bends for i in links if len(bends := _vertices(project, i))},
    )
    with errors_about(layout.name):
        layout.check()
    return layout


def _place(project: Project, node: int) -> Sequence[float]:
    try:
        return list(project.getcoord(node))
    except Exception:  # it has no coordinates
        return np.nan, np.nan


def _vertices(project: Project, link: int) -> Floats:
    return np.array([project.getvertex(link, j + 1) for j in range(project.getvertexcount(link))])


def _patterns(project: Project) -> Patterns:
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
