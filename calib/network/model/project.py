"""An open EPANET project: its handle, its units, and its values as arrays."""

import ctypes
import locale
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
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
)
from calib.network.model.inp import InpFile
from calib.network.model.toolkit import address_of, load_toolkit


class Project:
    """The toolkit's constants, and its functions with the handle filled in.

    `project.getcount(project.NODECOUNT)` is EN_getcount. The toolkit numbers things from 1, and
    works in the file's units, whose sizes in SI are the `*_unit` attributes.
    """

    def __init__(self, toolkit: Any, handle: Any, inp: InpFile, folder: Path) -> None:
        self._toolkit, self._handle, self._folder, self.inp = toolkit, handle, folder, inp
        self.flow_name = list(FLOW_UNITS)[self.getflowunits()]
        us = self.flow_name in list(FLOW_UNITS)[:5]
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
