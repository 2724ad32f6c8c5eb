"""Apply a forecast of the roughness k_e to a network model.

The forecast comes from `calib ageing`. It is either written into the model's pipes, or used as the
prior of a calibration.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calib._files import PathLike
from calib._words import counted, some
from calib.data.tables.files import Data
from calib.data.tables.records import read_records
from calib.errors import InputError, errors_about
from calib.inference.arrays import Floats, Indices
from calib.laws.equivalents import equivalent_c, manning_n
from calib.network.groups import Group
from calib.network.model.inp import Revision, read_inp, rewrite
from calib.network.model.layout import Layout
from calib.network.model.project import read_layout
from calib.predict.ageing import USUAL_SPEED, usual_friction
from calib.predict.estimate import Z_95

# The columns of a forecast's table that hold k_e (m) and the ends of its 95% interval.
_FORECAST_COLUMNS = ["k_e", "k_e_low", "k_e_high"]


def in_formula(layout: Layout, links: Indices, k_e: Floats) -> Floats:
    """Convert each pipe's k_e to the roughness of the model's head-loss formula.

    Hazen-Williams C and Manning's n are chosen to give the same loss as k_e at a speed of 1 m/s.

    Args:
        layout: The model, which gives the formula and the bores.
        links: The pipes' link indices.
        k_e: The equivalent sand roughness (m). Its last axis runs over `links`.

    Returns:
        k_e (m), C or n, in the shape of `k_e`.
    """
    if layout.formula.parameter == "k_e":
        return k_e
    friction = usual_friction(k_e, bore := layout.diameter[links])
    if layout.formula.parameter == "c":
        return equivalent_c(friction, USUAL_SPEED, bore)
    return manning_n(friction, bore)


def _match_pipes(layout: Layout, names: Sequence[str]) -> tuple[Indices, Indices]:
    """Match the names of mains to the model's pipes.

    Args:
        layout: The model.
        names: The names of the mains in a register.

    Returns:
        The positions in `names` of the mains that are pipes of the model, and their link indices.

    Raises:
        InputError: If no name is a pipe's ID, or a pipe is listed more than once.
    """
    pipes = set(layout.link_names(layout.is_pipe))
    rows = [row for row, name in enumerate(names) if name in pipes]
    if not rows:
        raise InputError(
            f"No pipe of {layout.name} has the name of a main, such as {some(list(names), 3)}. Its "
            f"pipes are {some(layout.link_names(layout.is_pipe), 3)}."
        )
    if repeated := [name for name, n in Counter(names[row] for row in rows).items() if n > 1]:
        raise InputError(f"The register lists {some(repeated)} more than once.")
    return np.array(rows), np.array([layout.links[names[row]] for row in rows])


def with_roughness(
    model: PathLike, mains: Sequence[tuple[str, float]], encoding: str | None
) -> tuple[bytes, str]:
    """Write the forecast roughness of some mains into a copy of a model.

    Args:
        model: The path of the INP file.
        mains: Each main's name and its k_e (m). A main that is not a pipe of the model is skipped.
        encoding: The code page of the model's IDs, or None to detect it.

    Returns:
        The content of the new INP file, and a summary for the user of what was changed.

    Raises:
        InputError: If the model cannot be read, no main is a pipe of it, or a pipe is listed twice.
    """
    layout, names = read_layout(inp := read_inp(model, encoding)), [name for name, _ in mains]
    rows, links = _match_pipes(layout, names)
    values = in_formula(layout, links, np.array([mains[row][1] for row in rows]))
    roughness = dict(zip((names[row] for row in rows), values / layout.roughness_unit, strict=True))
    summary = (
        f"{len(rows):,} of the {counted(int(layout.is_pipe.sum()), 'pipe')} of {layout.name} got "
        f"a forecast, for the {layout.formula.title} formula."
    )
    if absent := [name for name in names if name not in roughness]:
        summary += f" The model has no pipe {some(absent)}."
    return rewrite(inp, Revision(roughness=roughness)), summary


def with_forecast_priors(groups: Sequence[Group], layout: Layout, table: Data) -> list[Group]:
    """Give the groups priors from a table that `calib ageing --forecast` wrote.

    A group's prior is centred on the geometric mean of its pipes' forecasts, weighted by length.
    Its width is the mean width of a single pipe's interval, and does not shrink with the number of
    pipes, since the readings may depend on only one of them.

    Args:
        groups: The groups, with their default priors.
        layout: The model.
        table: The forecast, with the mains' names and the columns k_e, k_e_low and k_e_high (m).

    Returns:
        The groups in the same order. A group with no pipe in the table keeps its prior.

    Raises:
        InputError: If the table is not such a forecast, or its mains do not match the pipes.
    """
    records = read_records(table, lambda cells: set(_FORECAST_COLUMNS) <= set(cells))
    with errors_about(records.name):
        if not set(_FORECAST_COLUMNS) <= set(records.headers):
            raise InputError("--prior-from takes the table that `calib ageing --forecast` writes.")
        positions = [records.headers.index(name) for name in _FORECAST_COLUMNS]
        k_e = np.array([*records.numbers(positions, None)[0].values()])
        if not (k_e > 0).all() or (k_e[1] >= k_e[2]).any():
            raise InputError("each row needs a k_e above zero, and an interval.")
        # The columns of the register of mains come before those of the forecast. The column that
        # contains the most IDs of the model's links is taken to hold the mains' names.
        columns = (records.column(j).tolist() for j in range(max(min(positions), 1)))
        rows, links = _match_pipes(
            layout, max(columns, key=lambda c: len(layout.links.keys() & set(c)))
        )
    log_roughness = np.full((3, len(layout.links)), np.nan)
    log_roughness[:, links] = np.log(in_formula(layout, links, k_e[:, rows]))
    updated_groups = []
    for group in groups:
        if (forecast_links := group.links[np.isfinite(log_roughness[0, group.links])]).size:
            centre, low, high = np.average(
                log_roughness[:, forecast_links], axis=1, weights=layout.length[forecast_links]
            )
            prior_sd = float(abs(high - low) / (2 * Z_95))
            group = replace(group, centre=float(np.exp(centre)), prior_sd=prior_sd)
        updated_groups.append(group)
    return updated_groups
