"""A forecast of k_e in a network's model: written into it, or as the prior of its fit."""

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

_COLUMNS = ["k_e", "k_e_low", "k_e_high"]


def in_formula(layout: Layout, links: Indices, k_e: Floats) -> Floats:
    """Return each pipe's k_e (m) in the model's formula, in SI. C and n give its loss at 1 m/s."""
    if layout.formula.parameter == "k_e":
        return k_e
    friction = usual_friction(k_e, bore := layout.diameter[links])
    if layout.formula.parameter == "c":
        return equivalent_c(friction, USUAL_SPEED, bore)
    return manning_n(friction, bore)


def _pipes(layout: Layout, names: Sequence[str]) -> tuple[Indices, Indices]:
    """Return the places among `names` of those that are the model's pipes, and their links."""
    pipes = set(layout.link_names(layout.is_pipe))
    rows = [row for row, name in enumerate(names) if name in pipes]
    if not rows:
        raise InputError(
            f"No pipe of {layout.name} has the name of a main, such as {some(list(names), 3)}. Its "
            f"pipes are {some(layout.link_names(layout.is_pipe), 3)}."
        )
    if twice := [name for name, n in Counter(names[row] for row in rows).items() if n > 1]:
        raise InputError(f"The register lists {some(twice)} more than once.")
    return np.array(rows), np.array([layout.links[names[row]] for row in rows])


def with_roughness(
    model: PathLike, mains: Sequence[tuple[str, float]], encoding: str | None
) -> tuple[bytes, str]:
    """Return a model with the k_e (m) of these pipes in it, and a sentence on what was changed."""
    layout, names = read_layout(inp := read_inp(model, encoding)), [name for name, _ in mains]
    rows, links = _pipes(layout, names)
    values = in_formula(layout, links, np.array([mains[row][1] for row in rows]))
    roughness = dict(zip((names[row] for row in rows), values / layout.roughness_unit, strict=True))
    said = (
        f"{len(rows):,} of the {counted(int(layout.is_pipe.sum()), 'pipe')} of {layout.name} got "
        f"a forecast, for the {layout.formula.title} formula."
    )
    if absent := [name for name in names if name not in roughness]:
        said += f" The model has no pipe {some(absent)}."
    return rewrite(inp, Revision(roughness=roughness)), said


def with_forecast_priors(groups: Sequence[Group], layout: Layout, table: Data) -> list[Group]:
    """Return the groups with priors from a table that `calib ageing --forecast` wrote.

    A group's prior is centred on the geometric mean of its pipes' forecasts, weighted by length.
    It is as wide as one pipe's interval, since the readings may depend on only one of its pipes.
    A group with no pipe in the table keeps its prior.
    """
    records = read_records(table, lambda cells: set(_COLUMNS) <= set(cells))
    with errors_about(records.name):
        if not set(_COLUMNS) <= set(records.headers):
            raise InputError("--prior-from takes the table that `calib ageing --forecast` writes.")
        places = [records.headers.index(name) for name in _COLUMNS]
        k_e = np.array([*records.numbers(places, None)[0].values()])
        if not (k_e > 0).all() or (k_e[1] >= k_e[2]).any():
            raise InputError("each row needs a k_e above zero, and an interval.")
        # The register's own columns come first, and the one with the most IDs has the names.
        columns = (records.column(j).tolist() for j in range(max(min(places), 1)))
        rows, links = _pipes(layout, max(columns, key=lambda c: len(layout.links.keys() & set(c))))
    logs = np.full((3, len(layout.links)), np.nan)
    logs[:, links] = np.log(in_formula(layout, links, k_e[:, rows]))
    changed = []
    for group in groups:
        if (own := group.links[np.isfinite(logs[0, group.links])]).size:
            centre, low, high = np.average(logs[:, own], axis=1, weights=layout.length[own])
            spread = float(abs(high - low) / (2 * Z_95))
            group = replace(group, centre=float(np.exp(centre)), spread=spread)
        changed.append(group)
    return changed
