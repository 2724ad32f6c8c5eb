"""The study of the laminar-turbulent transition in smooth pipes.

The law `transition` is fitted to each rig's data to find its critical Reynolds number. Its error in
the critical zone, from Re 2000 to 4000, is compared with the errors of the usual formulas.
"""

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
from calib.studies.study import cross_validated_residuals, run

# These are the rigs' datasets with their short titles, in the order in which they are studied.
TITLES = {"senecal": "Senecal", "oregon-smooth": "Oregon", "stanton-pannell": "Stanton and Pannell"}
# Each of these usual formulas gives the λ of a smooth pipe from Re, with nothing fitted.
FORMULAS: dict[str, Callable[[Floats], Floats]] = {
    "EPANET's cubic": lambda reynolds: laws.epanet(reynolds, 0.0),
    "our bridge": lambda reynolds: friction_factor(reynolds, lambda re: laws.colebrook(re, 0.0)),
    "Cheng": lambda reynolds: laws.cheng(reynolds, 0.0),
    "Churchill": lambda reynolds: laws.churchill(reynolds, 0.0),
}
_SMOOTH = {"k_e": 0.0}
_LEAST_ROWS = 6  # A pipe is fitted separately if it has this many rows in the critical zone.
_PLOTTED_REYNOLDS = (1000.0, 8000.0)  # The figure shows this range of Re.


@dataclass(frozen=True)
class PipeTransition:
    """The fit of the law `transition` to one pipe.

    Attributes:
        label: The rig's title, with the pipe's bore if the data give it.
        rows: The number of the pipe's rows in the critical zone.
        critical_reynolds: The Re at the middle of the transition.
        width: The width of the transition, on the scale of ln Re.
    """

    label: str
    rows: int
    critical_reynolds: Estimate
    width: Estimate


@dataclass(frozen=True)
class RigStudy:
    """The results for one rig. Every error is an RMS in per cent, over the critical zone's rows.

    Attributes:
        name: The dataset's name.
        rows: The number of rows in the critical zone.
        critical_reynolds: The Re at the middle of the transition, from the fit to all the rows.
        pipes: The separate fits of the rig's pipes.
        errors: The error of each of `FORMULAS`, by its label.
        fitted: The error of the law `transition` on the rows that it was fitted to.
        cv_error: The cross-validated error of that law. Each series is held out in turn, or each
            row if there are no series.
        cv_error_with_roughness: The cross-validated error if a roughness is fitted too.
        borrowed: The error of that law with the coefficients of the study's first rig.
        points: The measured Re and λ around the transition, for the figure.
        grid: The values of Re at which the curves are drawn.
        curves: The λ along `grid` of each formula and of the fitted law, by label.
    """

    name: str
    rows: int
    critical_reynolds: Estimate
    pipes: Sequence[PipeTransition]
    errors: Mapping[str, float]
    fitted: float
    cv_error: float
    cv_error_with_roughness: float
    borrowed: float
    points: tuple[Floats, Floats]
    grid: Floats
    curves: Mapping[str, Floats]


def transition_study(available: Sequence[str]) -> list[RigStudy]:
    """Study the transition in each rig whose dataset is available.

    Args:
        available: The names of the available datasets. Oregon's is always among them, since it
            comes with the `fluids` package.

    Returns:
        The results for each rig, in the order of `TITLES`.
    """
    fits = {
        name: run(load_dataset(name), "transition", fix=_SMOOTH)
        for name in TITLES
        if name in available
    }
    return [_study_rig(name, fit, next(iter(fits.values()))) for name, fit in fits.items()]


def _study_rig(name: str, fit: Calibration, first_rig_fit: Calibration) -> RigStudy:
    """Score one rig's fit, the usual formulas, and the first rig's fit on this rig's rows."""
    data = fit.data.usable()
    reynolds, friction, critical = (
        data["reynolds"],
        data["friction_factor"],
        _in_critical_zone(data),
    )

    def rms(residuals: Floats) -> float:
        return float(100 * np.sqrt(np.mean(residuals[critical] ** 2)))

    def error(curve: Callable[[Floats], Floats]) -> float:
        return rms(np.log(friction / curve(reynolds)))

    folds = data.table["series"] if "series" in data else data.table["row"]
    is_plotted, grid = (
        (reynolds > _PLOTTED_REYNOLDS[0]) & (reynolds < _PLOTTED_REYNOLDS[1]),
        np.geomspace(*_PLOTTED_REYNOLDS, 200),
    )
    curves = {**FORMULAS, "transition, fitted": _fitted_curve(fit)}
    return RigStudy(
        name=name,
        rows=int(critical.sum()),
        critical_reynolds=fit.record.parameters["re_c"],
        pipes=list(_pipe_transitions(name, fit)),
        errors={label: error(formula) for label, formula in FORMULAS.items()},
        fitted=error(_fitted_curve(fit)),
        cv_error=rms(cross_validated_residuals(fit, folds)),
        cv_error_with_roughness=rms(cross_validated_residuals(run(data, "transition"), folds)),
        borrowed=error(_fitted_curve(first_rig_fit)),
        points=(reynolds[is_plotted], friction[is_plotted]),
        grid=grid,
        curves={label: curve(grid) for label, curve in curves.items()},
    )


def _in_critical_zone(data: Measurements) -> Mask:
    """Mark the rows from Re 2000 to 4000."""
    return (data["reynolds"] >= LAMINAR_TO) & (data["reynolds"] <= TURBULENT_FROM)


def _fitted_curve(fit: Calibration) -> Callable[[Floats], Floats]:
    """Return the fitted law `transition` of a smooth pipe, as a function from Re to λ."""
    re_c, width = (fit.record.parameters[name].value for name in ("re_c", "width"))
    return lambda reynolds: laws.transition(reynolds, 0.0, re_c, width)


def _pipe_transitions(name: str, rig_fit: Calibration) -> Iterator[PipeTransition]:
    """Yield a fit for each bore with enough rows, or the rig's fit if the data give no bores."""
    data, fits = rig_fit.data.usable(), {TITLES[name]: rig_fit}
    if "diameter" in data:
        pipes = {bore: data.take(data["diameter"] == bore) for bore in np.unique(data["diameter"])}
        fits = {
            f"{TITLES[name]}, {1000 * bore:.3g} mm": run(rows, "transition", fix=_SMOOTH)
            for bore, rows in pipes.items()
            if _in_critical_zone(rows).sum() >= _LEAST_ROWS
        }
    for label, fit in fits.items():
        parameters, rows = fit.record.parameters, int(_in_critical_zone(fit.data.usable()).sum())
        yield PipeTransition(label, rows, parameters["re_c"], parameters["width"])
