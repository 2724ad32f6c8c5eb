"""Transition in smooth pipes: where it lies in each rig, and how wrong the usual formulas are."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib import laws
from calib.data.catalogue import load_dataset
from calib.data.measurements import Measurements
from calib.fitting.calibrate import Calibration
from calib.inference.arrays import Floats, Mask
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM
from calib.predict import Estimate
from calib.predict.regimes import friction_factor
from calib.studies.study import left_out_residuals, run

TITLES = {"senecal": "Senecal", "oregon-smooth": "Oregon", "stanton-pannell": "Stanton and Pannell"}
FORMULAS: dict[str, Callable[[Floats], Floats]] = {
    "EPANET's cubic": lambda reynolds: laws.epanet(reynolds, 0.0),
    "our bridge": lambda reynolds: friction_factor(reynolds, lambda re: laws.colebrook(re, 0.0)),
    "Cheng": lambda reynolds: laws.cheng(reynolds, 0.0),
    "Churchill": lambda reynolds: laws.churchill(reynolds, 0.0),
}
_SMOOTH = {"k_e": 0.0}
_LEAST_ROWS = 6  # in the critical zone, for a pipe to get a fit of its own
_DRAWN = (1000.0, 8000.0)


@dataclass(frozen=True)
class PipeTransition:
    """The law `transition`, fitted to one pipe. `rows` counts those at Re 2000 to 4000."""

    label: str
    rows: int
    critical_reynolds: Estimate
    width: Estimate


@dataclass(frozen=True)
class RigStudy:
    """One dataset. Every error is an RMS in per cent, over its `rows` at Re 2000 to 4000.

    Attributes:
        errors: Of each of `FORMULAS`.
        fitted, left_out: Of the law `transition`, on the rows that it was fitted to, and with each
            series left out, or each row if there is no series.
        left_out_rough: As `left_out`, with a roughness fitted too.
        borrowed: Of that law with the coefficients of the study's first rig.
        points, grid, curves: Re and λ around the transition, and each curve's λ along `grid`.
    """

    name: str
    rows: int
    critical_reynolds: Estimate
    pipes: Sequence[PipeTransition]
    errors: Mapping[str, float]
    fitted: float
    left_out: float
    left_out_rough: float
    borrowed: float
    points: tuple[Floats, Floats]
    grid: Floats
    curves: Mapping[str, Floats]


def transition_study(at_hand: Sequence[str]) -> list[RigStudy]:
    """The rigs whose datasets are at hand. Oregon's always is."""
    fits = {
        name: run(load_dataset(name), "transition", fix=_SMOOTH)
        for name in TITLES
        if name in at_hand
    }
    return [_rig(name, fit, next(iter(fits.values()))) for name, fit in fits.items()]


def _rig(name: str, fit: Calibration, first: Calibration) -> RigStudy:
    data = fit.data.usable()
    reynolds, friction, critical = data["reynolds"], data["friction_factor"], _critical(data)

    def rms(residuals: Floats) -> float:
        return float(100 * np.sqrt(np.mean(residuals[critical] ** 2)))

    def error(curve: Callable[[Floats], Floats]) -> float:
        return rms(np.log(friction / curve(reynolds)))

    folds = data.table["series"] if "series" in data else data.table["row"]
    drawn, grid = (reynolds > _DRAWN[0]) & (reynolds < _DRAWN[1]), np.geomspace(*_DRAWN, 200)
    curves = {**FORMULAS, "transition, fitted": _curve(fit)}
    return RigStudy(
        name=name,
        rows=int(critical.sum()),
        critical_reynolds=fit.record.parameters["re_c"],
        pipes=list(_pipes(name, fit)),
        errors={label: error(formula) for label, formula in FORMULAS.items()},
        fitted=error(_curve(fit)),
        left_out=rms(left_out_residuals(fit, folds)),
        left_out_rough=rms(left_out_residuals(run(data, "transition"), folds)),
        borrowed=error(_curve(first)),
        points=(reynolds[drawn], friction[drawn]),
        grid=grid,
        curves={label: curve(grid) for label, curve in curves.items()},
    )


def _critical(data: Measurements) -> Mask:
    return (data["reynolds"] >= LAMINAR_TO) & (data["reynolds"] <= TURBULENT_FROM)


def _curve(fit: Calibration) -> Callable[[Floats], Floats]:
    re_c, width = (fit.record.parameters[name].value for name in ("re_c", "width"))
    return lambda reynolds: laws.transition(reynolds, 0.0, re_c, width)


def _pipes(name: str, whole: Calibration) -> Iterator[PipeTransition]:
    data, fits = whole.data.usable(), {TITLES[name]: whole}
    if "diameter" in data:
        pipes = {bore: data.take(data["diameter"] == bore) for bore in np.unique(data["diameter"])}
        fits = {
            f"{TITLES[name]}, {1000 * bore:.3g} mm": run(rows, "transition", fix=_SMOOTH)
            for bore, rows in pipes.items()
            if _critical(rows).sum() >= _LEAST_ROWS
        }
    for label, fit in fits.items():
        found, rows = fit.record.parameters, int(_critical(fit.data.usable()).sum())
        yield PipeTransition(label, rows, found["re_c"], found["width"])
