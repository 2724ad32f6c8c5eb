"""EPANET's toolkit, and an open project: its handle, its units, and its values as arrays.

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
from collections.abc import Callable, Iterator
from contextlib import chdir, contextmanager, nullcontext, suppress
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.formulas import (
    FLOW_UNITS,
    FOOT,
    METRES_PER_PRESSURE_UNIT,
    PRESSURE_UNITS,
    US_FLOW_UNITS,
)
from calib.network.model.inp import InpFile

_LIBRARIES = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
_TYPES: dict[str, Any] = {"int": ctypes.c_int, "long": ctypes.c_long, "double": ctypes.c_double}
_TEXT_SIZE = 256  # an ID or a message
_LAST_WARNING = 100  # higher codes are errors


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


@contextmanager
def open_project(inp: InpFile) -> Iterator[Project]:
    toolkit = load_toolkit()
    with tempfile.TemporaryDirectory(dir=_scratch_root()) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "WARNING")  # all that the toolkit says of any of them
        model, report = Path(folder, "model.inp"), Path(folder, "report.txt")
        # EPANET makes its scratch files in the working folder, and deletes them at once.
        # That folder is the whole process's, so it is left alone while other threads run.
        with chdir(folder) if threading.active_count() == 1 else nullcontext():
            handle = toolkit.createproject()
        try:
            try:
                inp.check_pipes()
                model.write_bytes(inp.for_engine())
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
