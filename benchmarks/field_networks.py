"""Three networks with field logs, and C-Town's simulated SCADA export, read in place.

A written model is scored with the toolkit directly, not through calib.
"""

import os
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import OptimizeResult, least_squares

from benchmarks.planted_networks import en
from calib import network
from calib.inference.simulation.model import Errors, point_at
from calib.inference.simulation.search import descend
from calib.network.calibrate import pose
from calib.network.groups import make_groups
from calib.network.model.engine import open_engine
from calib.network.model.inp import read_inp
from calib.network.readings.collect import read_readings
from calib.network.settings import NetworkSettings

Line = tuple[list[str], bool]
# For each: the seconds between readings, and the limits in metres and in seconds.
FIELD = {"stkl": (3600, 0.36, 10), "exning": (3600, 0.55, 10), "bristol": (900, 0.7, 120)}
ERROR = 0.3  # m: of a reading, in the searches that are set side by side
UNSEEN = {"stkl": 0.36, "exning": 0.6, "bristol": 0.8}  # m: the limits at sensors left out
BAD_OFFSET = 28  # m, as a real logger of Bristol's is in later weeks
BAD_LOGGERS = {"stkl": "node_1961", "exning": "node_0759", "bristol": "node_2238"}
BANDS = {0.5: 0.85, 0.75: 0.95, 2: 1.0}


def folder(name: str) -> Path:
    return Path(os.environ["CALIB_DATA_DIR"], "networks", name)


def logged(name: str) -> tuple[pd.DataFrame, int]:
    """The heads, and how many rows the first day has."""
    return pd.read_csv(folder(name) / "heads.csv", index_col=0), 86400 // FIELD[name][0]


@contextmanager
def opened(model: Path) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as place, warnings.catch_warnings(action="ignore"):
        en.open(project := en.createproject(), str(model), str(Path(place, "report.txt")), "")
        en.setstatusreport(project, 0)
        en.openH(project)
        yield project
        en.deleteproject(project)


def heads(project: Any, nodes: Sequence[str], step: int, count: int) -> Any:
    places, rows = [en.getnodeindex(project, node) for node in nodes], list[list[float]]()
    en.initH(project, 10)
    while len(rows) < count:
        if en.runH(project) % step == 0:
            rows.append([en.getnodevalue(project, place, en.HEAD) for place in places])
        en.nextH(project)
    return np.array(rows)


def errors(name: str, fit: network.NetworkFit | None) -> pd.DataFrame:
    """Of the written model, or of the model as it came, at every reading."""
    table, model = logged(name)[0], folder(name) / "model.inp"
    with tempfile.TemporaryDirectory() as place:
        if fit:
            fit.write_inp(model, model := Path(place, "calibrated.inp"))
        with opened(model) as project:
            return table - heads(project, list(table), FIELD[name][0], len(table))


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def fit_first_day(
    name: str, without: Sequence[str] = (), too_low: str | None = None, **options: Any
) -> tuple[network.NetworkFit, float]:
    (table, day), groups = logged(name), folder(name) / "groups.csv"
    if too_low:
        table[too_low] -= BAD_OFFSET
    start = time.process_time()
    fit = network.fit(
        folder(name) / "model.inp",
        table[:day].drop(columns=list(without)).reset_index(),
        groups if groups.exists() else "diameter",
        wide="head:m",
        per_pipe=True,
        **options,
    )
    return fit, time.process_time() - start


def later_days(_: int) -> Iterator[Line]:
    yield ["Network", "Before", "After (limit)", "Within 0.5, 0.75, 2 m", "C", "Time (limit)"], True
    for name, (_, metres, seconds) in FIELD.items():
        (fit, spent), day = fit_first_day(name, free="valves"), logged(name)[1]
        before, after = (errors(name, each).to_numpy()[day:] for each in (None, fit))
        shares = [np.mean(np.abs(after[np.isfinite(after)]) <= limit) for limit in BANDS]
        low, high = fit.pipes()["value"].agg(["min", "max"])
        plastic = fit.pipes().query("group.str.contains('PE|PVC')")["value"]
        in_bands = name != "stkl" or np.greater_equal(shares, list(BANDS.values())).all()
        cells = [
            name,
            f"{rms(before):.2f} m",
            f"{rms(after):.3f} m ({metres})",
            ", ".join(f"{share:.1%}" for share in shares),
            f"{low:.0f} to {high:.0f}"
            + (f"; plastic from {plastic.min():.0f}" if len(plastic) else ""),
            f"{spent:.1f} s ({seconds})",
        ]
        yield (
            cells,
            bool(
                rms(after) <= metres
                and spent < seconds
                and 30 <= low <= high <= 155
                and in_bands
                and (plastic >= 100).all()
            ),
        )
    for free in (None, "demands"):
        start, ctown = time.process_time(), folder("ctown")
        options: Any = {
            "sensors": "proposed",
            "dates": "dmy",
            "validate_from": "24 h",
            "free": free,
        }
        found = network.fit(ctown / "model.inp", ctown / "scada.csv", kind="synthetic", **options)
        head, spent = found.metrics["head"], time.process_time() - start
        label = "ctown, first day" + ", demands free" * bool(free)
        cells = [label, f"{head['rms_before']:.2f} m", f"{head['rms_after']:.3f} m (1.0)", "", ""]
        yield [*cells, f"{spent:.1f} s"], head["rms_after"] <= 1


def unseen_sensors(folds: int) -> Iterator[Line]:
    """Each fold is a whole calibration that never sees its sensors, scored on the later days."""
    yield ["Network", "Before", f"At sensors left out, in {folds} folds"], True
    for name in FIELD:
        table, day = logged(name)
        parts = [
            errors(name, fit_first_day(name, own, free="valves")[0])[own]
            for own in (list(table)[fold::folds] for fold in range(folds))
        ]
        before, after = rms(errors(name, None)[day:]), rms(pd.concat(parts, axis=1)[day:])
        yield [name, f"{before:.2f} m", f"{after:.3f} m"], after <= UNSEEN[name]


def bad_logger(_: int) -> Iterator[Line]:
    """The error at the other loggers on the later days, with one removed or made to read low."""
    yield ["Network", "Logger removed", f"Logger {BAD_OFFSET} m too low", "Named"], True
    for name, logger in BAD_LOGGERS.items():
        fits = [
            fit_first_day(name, [logger], free="valves")[0],
            fit_first_day(name, too_low=logger, free="valves")[0],
        ]
        day = logged(name)[1]
        without, spoilt = (rms(errors(name, fit).drop(columns=logger)[day:]) for fit in fits)
        is_named = any(w.code == "logger_offset" and logger in w.message for w in fits[1].warnings)
        cells = [name, f"{without:.3f} m", f"{spoilt:.3f} m", "yes" if is_named else "no"]
        yield cells, is_named and spoilt <= 1.1 * without


def our_search(departure: float) -> tuple[float, float]:
    """calib's fit of stkl by pipe, from the model as it came: its RMS error, and its time."""
    table, day = logged("stkl")
    settings = NetworkSettings.parse(wide="head:m", per_pipe=True, free="sources=3 m")
    with open_engine(inp := read_inp(folder("stkl") / "model.inp")) as engine:
        groups = make_groups(engine.layout, inp, "diameter", {}, None)
        readings = read_readings(table[:day].reset_index(), engine.layout, settings)
        start = time.process_time()
        problem = replace(pose(engine, groups, readings, settings.method), departure=departure)
        errors = Errors(problem.rows, scale=np.full(3, ERROR / problem.rows.error[0]))
        point = descend(problem, errors, point_at(problem, problem.prior.centre), 30).point
        return rms(point.residuals), time.process_time() - start


def scipys_search(pipes: pd.DataFrame, departure: float, goal: float) -> list[tuple[float, float]]:
    """The same by differences over EPANET: the RMS error and the time after each iteration.

    It has the same priors. It is spared the bounds, which slow it and which the fit does not reach.
    """
    (table, day), member = logged("stkl"), pd.get_dummies(pipes["group"]).to_numpy(float)
    prior = np.log(1.4) ** 2 * member @ member.T + departure**2 * np.eye(len(pipes))
    whiten, centre = np.linalg.inv(np.linalg.cholesky(prior)), np.log(pipes["present"].to_numpy())
    observed, reached = table[:day].to_numpy(), list[tuple[float, float]]()
    with opened(folder("stkl") / "model.inp") as project:
        links = [en.getlinkindex(project, pipe) for pipe in pipes["pipe"]]
        source, last = en.getnodeindex(project, "reservoir_1"), centre.copy()

        def residuals(x: Any) -> Any:
            """x has the reservoir's mean head, which is 88 m in the model, then each ln C."""
            for j in np.flatnonzero(x[1:] != last).tolist():
                en.setlinkvalue(project, links[j], en.ROUGHNESS, float(np.exp(x[1 + j])))
            last[:] = x[1:]
            en.setnodevalue(project, source, en.ELEVATION, x[0] / 88)
            misfit = observed - heads(project, list(table), 3600, day)
            return np.r_[misfit.ravel() / ERROR, (x[0] - 88) / 3, whiten @ (x[1:] - centre)]

        def watch(intermediate_result: OptimizeResult) -> None:
            error = ERROR * rms(intermediate_result.fun[: observed.size])
            reached.append((error, time.process_time() - start))
            if error < 1.02 * goal or len(reached) == 20:
                raise StopIteration

        start = time.process_time()
        least_squares(residuals, np.r_[88, centre], diff_step=1e-3, callback=watch)
    return reached


def beside_scipy(_: int) -> Iterator[Line]:
    """Least squares for each of stkl's pipes and for its source's head, to within 2% of one RMS."""
    whole, whole_time = fit_first_day("stkl")
    ours, our_time = our_search(departure := np.log(1.4))
    theirs, their_time = (reached := scipys_search(whole.pipes(), departure, ours))[-1]
    yield ["Method", "RMS on the first day", "Time", "Times as fast"], True
    yield [f"scipy, {len(reached)} iterations", f"{theirs:.3f} m", f"{their_time:.1f} s", "1"], True
    for label, error, spent in (
        ("calib, the same search", ours, our_time),
        ("calib, a whole calibration", whole.metrics["head"]["rms_after"], whole_time),
    ):
        ratio = their_time / spent
        yield [label, f"{error:.3f} m", f"{spent:.2f} s", f"{ratio:.0f}"], ratio >= 30
