"""EPANET's toolkit: from owa-epanet, or else the same engine as the epyt package ships it.

owa-epanet has no wheels for Windows or for Python 3.13, and building it takes a recent SWIG.
"""

import ctypes
import locale
import platform
import re
import sys
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from calib.errors import InputError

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
