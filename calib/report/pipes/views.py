"""`plot` and `report` of the results of `calib.pipes`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from calib._files import PathLike, check_outputs
from calib.errors import InputError
from calib.pipes import Choice, GasLine, Solution, SystemSolution
from calib.report.page import Page, write_page
from calib.report.pipes import pages
from calib.report.style import drawing_on

_VIEWS: dict[type, tuple[Callable[[Axes, Any], None], Callable[[Any], Page]]] = {
    Solution: (pages.draw_pipe, pages.pipe_page),
    Choice: (pages.draw_choice, pages.pipe_page),
    GasLine: (pages.draw_gas, pages.gas_page),
    SystemSolution: (pages.draw_system, pages.system_page),
}


def plot(result: object, ax: Axes | None) -> Axes:
    if isinstance(result, GasLine) and np.ndim(result.diameter):
        raise InputError("A gas line is drawn for one case: solve it with numbers, not arrays.")
    with drawing_on(ax) as axes:
        _VIEWS[type(result)][0](axes, result)
    return axes


def report(result: object, path: PathLike) -> None:
    if isinstance(result, Solution | GasLine) and np.ndim(result.diameter):
        raise InputError("A report is of one case: solve it with numbers, not arrays.")
    if isinstance(result, SystemSolution):
        check_outputs([path], result._system.files)
    write_page(_VIEWS[type(result)][1](result), path)
