"""The EPANET toolkit, in SI. Every solve starts cold, so that none depends on the one before."""

import codecs
import ctypes
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.formulas import (
    FLOW_UNITS,
    FOOT,
    FORMULAS,
    PASCALS_PER_METRE,
    PRESSURE_UNITS,
)
from calib.network.model.inp import InpFile
from calib.network.model.layout import LINK_TYPES, Layout
from calib.network.model.toolkit import address_of, load_toolkit

# A warm start at the usual accuracy of 0.001 stops after one step, which spoils a derivative.
COLD_START, ACCURACY, TRIALS = 10, 1e-6, 300
_UNBALANCED = 1e-4  # a solve that ends above this relative change of flow has failed
_CONSTANT = "calib-constant"  # a pattern: without one, an added demand follows the default


class NotSolved(InputError):
    """The engine found no solution."""


@dataclass(frozen=True)
class Snapshot:
    """A moment to be read: its time in seconds, and the demands added then, by node."""

    time: int
    extra: tuple[tuple[int, float], ...] = ()
    case: str = ""

    def __str__(self) -> str:
        clock = f"{self.time // 3600}:{self.time // 60 % 60:02}"
        return f"{clock} of case {self.case}" if self.case else clock


@contextmanager
def open_engine(inp: InpFile) -> Iterator["Engine"]:
    toolkit = load_toolkit()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "WARNING")  # all that the toolkit says of any of them
        model, report = Path(folder, "model.inp"), Path(folder, "report.txt")
        model.write_bytes(inp.content.removeprefix(codecs.BOM_UTF8))
        project = toolkit.createproject()
        try:
            try:
                inp.check_pipes()
                toolkit.open(project, str(model), str(report), "")
                engine = Engine(toolkit, project, inp)
            except InputError as error:
                raise InputError(f"{inp.name}: {error}") from None
            except Exception as error:
                if type(error) is not Exception:  # the toolkit raises only the base class
                    raise
                toolkit.close(project)
                said = " ".join(inp.text(report.read_bytes()).split()) if report.exists() else ""
                found = [e.strip() for e in re.findall(r"Error \d+:.*?(?=Error \d+:|$)", said)]
                raise InputError(f"{inp.name}: {' '.join(found[:3]) or error}") from None
            yield engine
        finally:
            toolkit.deleteproject(project)


class Engine:
    """Nodes and links are numbered from 0."""

    def __init__(self, toolkit: Any, project: Any, inp: InpFile) -> None:
        self._en, self._project = en, _ = toolkit, project
        units = list(FLOW_UNITS)[en.getflowunits(project)]
        us = units in list(FLOW_UNITS)[:5]
        self._length, self._flow = FOOT if us else 1.0, FLOW_UNITS[units]
        nodes, links = (
            range(1, en.getcount(project, kind) + 1) for kind in (en.NODECOUNT, en.LINKCOUNT)
        )
        self._buffer = en.doubleArray(size := max(len(nodes), len(links)))
        address = ctypes.cast(address_of(self._buffer), ctypes.POINTER(ctypes.c_double))
        self._values = np.ctypeslib.as_array(address, (size,))
        self._counts = len(nodes), len(links)

        def name(raw: str) -> str:
            return inp.text(raw.encode("utf-8", "surrogateescape"))

        formula = FORMULAS[int(en.getoption(project, en.HEADLOSSFORM))]
        # Darcy-Weisbach roughness is in thousandths of the length unit: millimetres or millifeet.
        roughness_unit = self._length / 1000 if formula.unit == "m" else 1.0
        self.layout = Layout(
            name=inp.name,
            formula=formula,
            flow_unit=units,
            length_unit=self._length,
            pressure_unit=PRESSURE_UNITS[int(en.getoption(project, en.PRESS_UNITS))],
            roughness_unit=roughness_unit,
            pascals_per_metre=PASCALS_PER_METRE * en.getoption(project, en.SP_GRAVITY),
            duration=en.gettimeparam(project, en.DURATION),
            clock=en.gettimeparam(project, en.STARTTIME),
            nodes={name(en.getnodeid(project, i)): i - 1 for i in nodes},
            links={name(en.getlinkid(project, i)): i - 1 for i in links},
            is_junction=np.array([en.getnodetype(project, i) == en.JUNCTION for i in nodes]),
            is_pipe=np.array([en.getlinktype(project, i) in (en.CVPIPE, en.PIPE) for i in links]),
            is_tank=np.array([en.getnodetype(project, i) == en.TANK for i in nodes]),
            link_type=np.array([LINK_TYPES[en.getlinktype(project, i)] for i in links]),
            ends=np.array([en.getlinknodes(project, i) for i in links]) - 1,
            elevation=self._of_nodes(en.ELEVATION) * self._length,
            length=self._of_links(en.LENGTH) * self._length,
            diameter=self._of_links(en.DIAMETER) * (FOOT / 12 if us else 1e-3),
            roughness=self._of_links(en.ROUGHNESS) * roughness_unit,
            places=np.array([self._place(i) for i in nodes]),
        )
        self.layout.check()
        self._roughness = self.layout.roughness.copy()
        self._multiplier = en.getoption(project, en.DEMANDMULT)
        self._step = en.gettimeparam(project, en.HYDSTEP)
        self._hydrants: dict[int, int] = {}
        en.setstatusreport(project, en.NO_REPORT)
        en.setreport(project, "MESSAGES NO")
        en.setoption(project, en.ACCURACY, ACCURACY)
        en.setoption(project, en.TRIALS, TRIALS)
        en.setoption(project, en.UNBALANCED, 0)
        en.addpattern(project, _CONSTANT)
        en.openH(project)

    def _place(self, node: int) -> Sequence[float]:
        try:
            return list(self._en.getcoord(self._project, node))
        except Exception:  # it has no coordinates
            return np.nan, np.nan

    def _of_nodes(self, code: int) -> Floats:
        self._en.getnodevalues(self._project, code, self._buffer)
        return np.array(self._values[: self._counts[0]])

    def _of_links(self, code: int) -> Floats:
        self._en.getlinkvalues(self._project, code, self._buffer)
        return np.array(self._values[: self._counts[1]])

    def heads(self) -> Floats:
        return self._of_nodes(self._en.HEAD) * self._length

    def flows(self) -> Floats:
        return self._of_links(self._en.FLOW) * self._flow

    def demands(self) -> Floats:
        return self._of_nodes(self._en.FULLDEMAND) * self._flow

    def open_links(self) -> np.typing.NDArray[np.bool_]:
        return self._of_links(self._en.STATUS) > 0

    def run(
        self,
        roughness: Floats,
        snapshots: Sequence[Snapshot],
        look: Callable[[int], None],
        demand_factor: float = 1.0,
    ) -> None:
        """Call `look` with each snapshot's place while the engine holds that solution.

        A snapshot with added demands takes its tank levels and controls from the plain run up to
        its time. `demand_factor` multiplies the model's own demands.
        """
        en, project = self._en, self._project
        changed = np.flatnonzero(roughness != self._roughness)
        values = roughness[changed] / self.layout.roughness_unit
        for link, value in zip((changed + 1).tolist(), values.tolist(), strict=True):
            en.setlinkvalue(project, link, en.ROUGHNESS, value)
        self._roughness = roughness.copy()
        multiplier = self._multiplier * demand_factor
        en.setoption(project, en.DEMANDMULT, multiplier)
        plain: dict[int, list[int]] = {}
        for place, snapshot in enumerate(snapshots):
            if not snapshot.extra:
                plain.setdefault(snapshot.time, []).append(place)
        for time in self._steps(sorted(plain)):
            self._solve(Snapshot(time))
            for place in plain[time]:
                look(place)
        for place, snapshot in enumerate(snapshots):
            for _ in self._steps([snapshot.time] if snapshot.extra else []):
                try:
                    self._add({node: flow / multiplier for node, flow in snapshot.extra})
                    self._solve(snapshot)
                    look(place)
                finally:
                    self._add({node: 0.0 for node, _ in snapshot.extra})

    def _steps(self, times: Sequence[int]) -> Iterator[int]:
        """Advance from a cold start, and stop at each time for the caller to solve it."""
        en, project, now = self._en, self._project, 0
        if times:
            en.settimeparam(project, en.DURATION, times[-1])
            en.initH(project, COLD_START)
        for place, time in enumerate(times):
            solved = place > 0
            while now < time:
                if not solved:
                    self._solve(Snapshot(now))
                en.settimeparam(project, en.HYDSTEP, min(self._step, time - now))
                if (step := en.nextH(project)) <= 0:
                    raise NotSolved(f"EPANET stopped at {Snapshot(now)}.")
                now, solved = now + step, False
            yield time

    def _add(self, flows: Mapping[int, float]) -> None:
        en, project = self._en, self._project
        for node, flow in flows.items():
            if node not in self._hydrants:
                en.adddemand(project, node + 1, 0.0, _CONSTANT, "")
                self._hydrants[node] = en.getnumdemands(project, node + 1)
            en.setbasedemand(project, node + 1, self._hydrants[node], flow / self._flow)

    def _solve(self, snapshot: Snapshot) -> None:
        try:
            self._en.runH(self._project)
        except Exception as error:
            raise NotSolved(f"EPANET cannot solve the network at {snapshot}: {error}.") from None
        change = self._en.getstatistic(self._project, self._en.RELATIVEERROR)
        if not change <= _UNBALANCED:
            raise NotSolved(
                f"the solve at {snapshot} did not converge: after {TRIALS} trials the flows still "
                f"change by {change:.1e}. Look for valves or pumps that switch back and forth."
            )
