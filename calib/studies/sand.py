"""Studies of Mikhailov's σ and α, Tepaks' Δ/k_r and Prandtl's smooth law.

The data are Nikuradse's sand-roughened pipes, the Superpipes, other smooth pipes, and a synthetic
stand-in for the TsAGI pipe.
"""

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
from calib.studies.study import (
    Case,
    Collapse,
    Study,
    cross_validated_rms_percent,
    run,
    single_values,
    values_of,
)


def _wall_units(
    reynolds: Floats, friction: Floats, relative_k_r: Floats | float
) -> tuple[Floats, Floats]:
    """Return k⁺ and the roughness function 1/√λ − 2 lg(r/k_r), from Re, λ and k_r/D."""
    return relative_k_r * reynolds * np.sqrt(friction / 8), friction**-0.5 + 2 * np.log10(
        2 * relative_k_r
    )


def _measured_wall_units(data: Measurements) -> tuple[Floats, Floats]:
    """Return k⁺ and the roughness function of each row of the data."""
    return _wall_units(data["reynolds"], data["friction_factor"], data["relative_k_r"])


def _collapse(data: Measurements, published_sigma: float, fitted_sigma: float) -> Collapse:
    """Return the sand's points against k⁺, with Colebrook's curve and Mikhailov's at each σ."""
    # In these coordinates a law gives the same curve for every k_r/D, so the value is arbitrary.
    reynolds, relative_k_r = np.geomspace(4e3, 1e8, 300), 1e-3
    laws = {
        f"Mikhailov, σ = {fitted_sigma:.1f} (fitted)": mikhailov(
            reynolds, relative_k_r, 1, fitted_sigma
        ),
        f"Mikhailov, σ = {published_sigma:g} (published)": mikhailov(
            reynolds, relative_k_r, 1, published_sigma
        ),
        "Colebrook": colebrook(reynolds, relative_k_r),
    }
    series = sorted(data.groups(["series"]), key=lambda group: float(group[0][0]))
    return Collapse(
        {name: _measured_wall_units(part) for (name,), part in series},
        {name: _wall_units(reynolds, friction, relative_k_r) for name, friction in laws.items()},
    )


def _sand_cases(data: Measurements, published_values: Mapping[str, float]) -> list[Case]:
    """Make the three fits that both studies of Nikuradse's sand share.

    Args:
        data: Nikuradse's points, or their summary.
        published_values: Mikhailov's coefficients for sand.

    Returns:
        Mikhailov's law with α = 1, the same law with α free, and Tepaks' rough law on the fully
        rough rows, in that order.
    """
    name = data.source.name
    fully_rough = data.leave_out(_measured_wall_units(data)[0] <= ROUGH_FROM, "k⁺ is at most 70")
    return [
        Case(
            "Nikuradse, α = 1",
            f"{name}-mikhailov-sigma",
            run(data, "mikhailov", fix={"alpha": 1}),
            single_values(published_values, "sigma"),
            published_values,
        ),
        Case(
            "Nikuradse, α free",
            f"{name}-mikhailov",
            run(
                data,
                "mikhailov",
                test={name: published_values[name] for name in ("alpha", "sigma")},
            ),
            single_values(published_values, "alpha", "sigma"),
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


def from_summary(published: Mapping[str, Fit], points_study: Study | None) -> Study:
    """Estimate Mikhailov's σ from the shipped summary of Nikuradse's points.

    Args:
        published: The published fits, by their shipped names.
        points_study: The result of `from_points`, or None if the points are not available. If it is
            given, the summary's fits stay out of the headline table.

    Returns:
        The study. Its cases have α = 1, α free, and the fully rough rows alone, in that order.
    """
    data, published_values = (
        load_dataset("nikuradse-summary"),
        values_of(published["mikhailov-2001/sand"]),
    )
    alpha_fixed, *_ = cases = _sand_cases(data, published_values)
    if points_study:
        cases = [replace(case, headline=False) for case in cases]
        opening = ""
    else:
        sigma = load("rederived/nikuradse-mikhailov-sigma").parameters["sigma"].value
        opening = (
            f"Nikuradse's data give σ ≈ {sigma:.1f}, not the published "
            f"{published_values['sigma']:g}. That figure is the shipped fit to all of his points, "
            "which had not been downloaded for this run. "
        )
    return Study(
        "sand-summary",
        "Mikhailov's σ, from the summary of Nikuradse's pipes",
        f"{opening}The summary of Nikuradse's points gives σ = {alpha_fixed.span('sigma')}. The "
        "residuals are systematic, so this interval is too narrow.",
        "Each point is the mean of one series over a quarter-decade of Re, weighted by its count. "
        "The grain size k_r is known, so k_e = α·k_r, and α = 1 by Mikhailov's definition of sand. "
        "Errors are taken by series, since the points of one pipe share that pipe's errors.",
        cases,
        "r/k",
        _collapse(data, published_values["sigma"], alpha_fixed["sigma"].value),
    )


def from_points(published: Mapping[str, Fit]) -> Study:
    """Estimate Mikhailov's σ from all of Nikuradse's points.

    Args:
        published: The published fits, by their shipped names.

    Returns:
        The study. Its first three cases are as in `from_summary`. The others are the one series
        that Mikhailov plots, his law as published, and Colebrook's law with k_e = k_r.

    Raises:
        InputError: If the dataset `nikuradse` has not been downloaded.
    """
    data, published_values = load_dataset("nikuradse"), values_of(published["mikhailov-2001/sand"])
    alpha_fixed, alpha_free, fully_rough = _sand_cases(data, published_values)
    plotted = run(
        data.where("series", "507"), "mikhailov", fix={"alpha": 1}, where={"series": "507"}
    )
    one_series, as_published, by_colebrook = (
        Case(label, None, calibration, compared, drawn=False, headline=False)
        for label, calibration, compared in (
            ("r/k = 507 alone, α = 1", plotted, single_values(published_values, "sigma")),
            ("Mikhailov as published", run(data, "mikhailov", fix=published_values), {}),
            ("Colebrook, k_e = k_r", run(data, "colebrook", fix={"k_e": 1}), {}),
        )
    )
    stderr_by_row = alpha_fixed.fit.record.parameters["sigma"].stderr_by_row
    return Study(
        "sand",
        "Mikhailov's σ, from Nikuradse's points",
        f"Nikuradse's data give σ ≈ {alpha_fixed['sigma'].value:.1f}, not the published "
        f"{published_values['sigma']:g}: the estimate is {alpha_fixed.span('sigma', digits=4)}, "
        f"and it cuts the RMS error from {as_published.rms} to {alpha_fixed.rms} (Colebrook's law "
        f"has {by_colebrook.rms}). The residuals are systematic, so this interval is too narrow, "
        "and the case against the published value rests on the size of the gap and on its sign in "
        "every pipe. The one series that Mikhailov plots gives "
        f"{one_series.span('sigma', digits=2)}. In fully rough flow Δ/k_r = "
        f"{fully_rough.span('delta')}, against Tepaks' {DELTA_PER_K_E:g}.",
        f"All {alpha_fixed.fit.data.rows_used} points are fitted. The standard error of σ is "
        f"{alpha_fixed['sigma'].stderr:.2f} by series and {stderr_by_row:.2f} by row. With α free "
        f"as well, the RMS is {alpha_free.rms}, and "
        f"{cross_validated_rms_percent(alpha_free.calibration):.2f}% when each series is "
        "predicted from the other five.",
        [alpha_fixed, alpha_free, fully_rough, one_series, as_published, by_colebrook],
        "r/k",
        _collapse(data, published_values["sigma"], alpha_fixed["sigma"].value),
    )


def tsagi(published: Mapping[str, Fit]) -> Study:
    """Check that a fit recovers the α and σ that were planted in the stand-in for the TsAGI pipe.

    Args:
        published: The published fits, by their shipped names.

    Returns:
        The study, with one case.
    """
    planted = values_of(published["mikhailov-2001/tsagi"])
    calibration = run(load_dataset("tsagi-standin"), "mikhailov")
    compared = single_values(planted, "alpha", "sigma")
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
    """Estimate Mikhailov's α for the rough Superpipes, with σ held at its published value.

    Args:
        names: The datasets of the rough Superpipes that are available.

    Returns:
        The study, with a fit of Mikhailov's law to each pipe and then one of Colebrook's law.
    """
    cases, baselines, sentences = [], [], []
    for name in names:
        data, label = load_dataset(name), NAMES[name]
        case = Case(label, f"{name}-mikhailov", run(data, "mikhailov"), {"alpha": {}})
        by_colebrook = Case(f"{label}, Colebrook", None, run(data, "colebrook"), drawn=False)
        cases.append(case)
        baselines.append(by_colebrook)
        sentences.append(
            f"The {label[0].lower()}{label[1:]} has α = {case.span('alpha')}, with an RMS error "
            f"of {case.rms} against {by_colebrook.rms} for Colebrook's law."
        )
    return Study(
        "superpipe",
        "Mikhailov's α for the rough Superpipes",
        " ".join(sentences),
        "k_r is not known for these pipes, so only the product σα can be found: σ is held at 7.5, "
        "and k_e and α are fitted. Colebrook's law has its own fitted k_e.",
        cases + baselines,
    )


def smooth(names: Sequence[str]) -> Study:
    """Measure the error of Prandtl's smooth law, as published, on smooth pipes.

    Args:
        names: The datasets of smooth pipes that are available.

    Returns:
        The study, with one case for each dataset.
    """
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
