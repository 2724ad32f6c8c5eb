"""Mikhailov's σ and α, Tepaks' Δ/k and Prandtl's law, from sand-roughened and single pipes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data.catalogue import load_dataset
from calib.data.measurements import Measurements
from calib.laws import colebrook, mikhailov
from calib.laws.law import Floats
from calib.laws.tepaks_1958 import DELTA_PER_K_E
from calib.predict import Fit, load
from calib.predict.regimes import ROUGH_FROM
from calib.studies.names import NAMES
from calib.studies.study import Case, Collapse, Study, left_out_rms_percent, run, sole, values_of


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
            run(data, "mikhailov", test={name: sand[name] for name in ("alpha", "sigma")}),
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
        cases = [replace(case, headline=False) for case in cases]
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
        f"{opening}The summary of Nikuradse's points gives σ = {held.span('sigma')}. The residuals "
        "are systematic, so this interval is too narrow.",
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
    by_row = held.fit.record.parameters["sigma"].stderr_by_row
    return Study(
        "sand",
        "Mikhailov's σ, from Nikuradse's points",
        f"Nikuradse's data give σ ≈ {held['sigma'].value:.1f}, not the published "
        f"{sand['sigma']:g}: the estimate is {held.span('sigma', digits=4)}, and it cuts the "
        f"RMS error from {printed.rms} to {held.rms} (Colebrook's law has {commercial.rms}). "
        "The residuals are systematic, so this interval is too narrow, and the case against the "
        "published value rests on the size of the gap and on its sign in every pipe. "
        f"The one series that Mikhailov plots gives {one.span('sigma', digits=2)}. "
        f"In fully rough flow Δ/k_r = {rough.span('delta')}, against Tepaks' {DELTA_PER_K_E:g}.",
        f"All {held.fit.data.rows_used} points are fitted. The standard error of σ is "
        f"{held['sigma'].stderr:.2f} by series and {by_row:.2f} by row. With α free as well, the "
        f"RMS is {both.rms}, and {left_out_rms_percent(both.calibration):.2f}% when each series "
        "is predicted from the other five.",
        [held, both, rough, one, printed, commercial],
        "r/k",
        _collapse(data, sand["sigma"], held["sigma"].value),
    )


def tsagi(published: Mapping[str, Fit]) -> Study:
    planted = values_of(published["mikhailov-2001/tsagi"])
    calibration = run(load_dataset("tsagi-standin"), "mikhailov")
    compared = sole(planted, "alpha", "sigma")
    case = Case("TsAGI stand-in", "tsagi-standin-mikhailov", calibration, compared, planted)
    return Study(
        "tsagi",
        "Recovery of α and σ from a synthetic stand-in for the TsAGI pipe",
        "The TsAGI set is a synthetic stand-in: the real points could not be found. The fit "
        f"gives α = {case.judged('alpha', source='planted')}, and "
        f"σ = {case.judged('sigma', source='planted')}. This tests the fitting and proves nothing "
        "about that pipe.",
        "The points are Mikhailov's own law at the constants that he gives, with 1% of seeded "
        "noise. k_r/D is known, so k_e = α·k_r and both α and σ can be fitted.",
        [case],
    )


def superpipe(names: Sequence[str]) -> Study:
    cases, yardsticks, sentences = [], [], []
    for name in names:
        data, label = load_dataset(name), NAMES[name]
        case = Case(label, f"{name}-mikhailov", run(data, "mikhailov"), {"alpha": {}})
        plain = Case(f"{label}, Colebrook", None, run(data, "colebrook"), drawn=False)
        cases.append(case)
        yardsticks.append(plain)
        sentences.append(
            f"The {label[0].lower()}{label[1:]} has α = {case.span('alpha')}, with an RMS error "
            f"of {case.rms} against {plain.rms} for Colebrook's law."
        )
    return Study(
        "superpipe",
        "Mikhailov's α for the rough Superpipes",
        " ".join(sentences),
        "k_r is not known for these pipes, so only the product σα can be found: σ is held at 7.5, "
        "and k_e and α are fitted. Colebrook's law has its own fitted k_e.",
        cases + yardsticks,
    )


def smooth(names: Sequence[str]) -> Study:
    cases = [Case(NAMES[name], None, run(load_dataset(name), "prandtl-smooth")) for name in names]
    results = "; ".join(
        f"{case.label} {case.rms}, with a bias of {case.fit.metrics.bias_percent:+.1f}%"
        for case in cases
    )
    return Study(
        "smooth",
        "Prandtl's smooth law",
        f"Prandtl's smooth law, the limit of the other logarithmic laws, has these RMS errors: "
        f"{results}.",
        "Nothing is fitted. Rows under Re 4000 are left out and counted.",
        cases,
        "pipe",
    )
