"""Mikhailov's σ, and Tepaks' Δ/k, from Nikuradse's sand-roughened pipes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from calib.data.catalogue.readers import load_dataset
from calib.data.measurements import Measurements
from calib.fitting.validation import left_out_rms_percent
from calib.laws import colebrook, mikhailov
from calib.laws.law import Floats
from calib.laws.tepaks_1958 import DELTA_PER_K_E
from calib.predict import Fit, load
from calib.predict.regimes import ROUGH_FROM
from calib.studies.study import Case, Collapse, Study, run, sole, values_of


def _wall_units(
    reynolds: Floats, friction: Floats, height: Floats | float
) -> tuple[Floats, Floats]:
    """k⁺, and 1/√λ − 2 lg(r/k_r), where `height` is k_r/D."""
    return height * reynolds * np.sqrt(friction / 8), friction**-0.5 + 2 * np.log10(2 * height)


def _measured(data: Measurements) -> tuple[Floats, Floats]:
    return _wall_units(data["reynolds"], data["friction_factor"], data["relative_k_r"])


def _collapse(data: Measurements, published: float, fitted: float) -> Collapse:
    reynolds, height = np.geomspace(4e3, 1e8, 300), 1e-3  # in wall units any height gives one curve
    laws = {
        f"Mikhailov, σ = {fitted:.1f} (fitted)": mikhailov(reynolds, height, 1, fitted),
        f"Mikhailov, σ = {published:g} (published)": mikhailov(reynolds, height, 1, published),
        "Colebrook": colebrook(reynolds, height),
    }
    series = sorted(data.groups(["series"]), key=lambda group: float(group[0][0]))
    return Collapse(
        {name: _measured(part) for (name,), part in series},
        {name: _wall_units(reynolds, friction, height) for name, friction in laws.items()},
    )


def _cases(data: Measurements, sand: Mapping[str, float]) -> list[Case]:
    name = data.source.name
    fully_rough = data.leave_out(_measured(data)[0] <= ROUGH_FROM, "k⁺ is at most 70")
    return [
        Case(
            "Nikuradse, α = 1",
            f"{name}-mikhailov-sigma",
            run(data, "mikhailov", fix={"alpha": 1}),
            sole(sand, "sigma"),
            sand,
        ),
        Case(
            "Nikuradse, α free",
            f"{name}-mikhailov",
            run(data, "mikhailov"),
            sole(sand, "alpha", "sigma"),
            drawn=False,
        ),
        Case(
            "Nikuradse, k⁺ > 70",
            f"{name}-rough",
            run(fully_rough, "rough"),
            {"delta": {"": DELTA_PER_K_E}},
            drawn=False,
        ),
    ]


def from_summary(published: Mapping[str, Fit], whole: Study | None) -> Study:
    data, sand = load_dataset("nikuradse-summary"), values_of(published["mikhailov-2001/sand"])
    held, *_ = cases = _cases(data, sand)
    if whole:
        cases = [replace(case, headline=case is held) for case in cases]
        opening = ""
    else:
        sigma = load("rederived/nikuradse-mikhailov-sigma").parameters["sigma"].value
        opening = (
            f"Nikuradse's data give σ ≈ {sigma:.1f}, not the published {sand['sigma']:g}. That "
            "figure is the shipped fit to all of his points, which were not at hand for this run. "
        )
    return Study(
        "sand-summary",
        "Mikhailov's σ, from the summary of Nikuradse's pipes",
        f"{opening}The summary of Nikuradse's points gives σ = {held.judged('sigma')}.",
        "Each point is the mean of one series over a quarter-decade of Re, weighted by its count. "
        "The grain size k_r is known, so k_e = α·k_r, and α = 1 by Mikhailov's definition of sand. "
        "Errors are taken by series, since the points of one pipe share that pipe's errors.",
        cases,
        "r/k",
        _collapse(data, sand["sigma"], held["sigma"].value),
    )


def from_points(published: Mapping[str, Fit]) -> Study:
    data, sand = load_dataset("nikuradse"), values_of(published["mikhailov-2001/sand"])
    held, both, rough = _cases(data, sand)
    plotted = run(
        data.where("series", "507"), "mikhailov", fix={"alpha": 1}, where={"series": "507"}
    )
    one, printed, commercial = (
        Case(label, None, calibration, compared, drawn=False, headline=False)
        for label, calibration, compared in (
            ("r/k = 507 alone, α = 1", plotted, sole(sand, "sigma")),
            ("Mikhailov as published", run(data, "mikhailov", fix=sand), {}),
            ("Colebrook, k_e = k_r", run(data, "colebrook", fix={"k_e": 1}), {}),
        )
    )
    by_row = held.fit.to_dict()["parameters"]["sigma"]["stderr_by_row"]
    return Study(
        "sand",
        "Mikhailov's σ, from Nikuradse's points",
        f"Nikuradse's data give σ ≈ {held['sigma'].value:.1f}, not the published "
        f"{sand['sigma']:g}: the estimate is {held.span('sigma', digits=4)}, and it cuts the "
        f"RMS error from {printed.rms} to {held.rms} (Colebrook's law has {commercial.rms}). "
        f"The one series that Mikhailov plots gives {one.span('sigma', digits=2)}. "
        f"In fully rough flow Δ/k_r = {rough.span('delta')}, against Tepaks' {DELTA_PER_K_E:g}.",
        f"All {held.fit.data['rows_used']} points are fitted. The standard error of σ is "
        f"{held['sigma'].stderr:.2f} by series and {by_row:.2f} by row. With α free as well, the "
        f"RMS is {both.rms}, and {left_out_rms_percent(both.calibration):.2f}% when each series "
        "is predicted from the other five.",
        [held, both, rough, one, printed, commercial],
        "r/k",
        _collapse(data, sand["sigma"], held["sigma"].value),
    )
