"""Studies that fit Nikuradse's six sand pipes jointly, with some parameters for each pipe.

In Mikhailov's law, α is the ratio of the equivalent roughness to the grains' height, and with σ it
sets the depth of the dip in λ. One study shows how the estimates of the two depend on the model,
which here means on which parameters are fixed and which belong to each pipe. The other study
estimates Tepaks' a and m, which shape his law between smooth and fully rough flow.
"""

from collections.abc import Mapping

import numpy as np

from calib.data.catalogue import load_dataset
from calib.laws.tepaks_1958 import DELTA_PER_K_E
from calib.predict import Fit
from calib.predict.regimes import ROUGH_FROM
from calib.studies.study import Case, Study, run, single_values, values_of

_VISCOUS = 3.3  # This is the constant of the viscous term, 3.3/k⁺, in Mikhailov's law.


def sigma_by_model(published: Mapping[str, Fit], sand_study: Study) -> Study:
    """Compare the sand study's two estimates of σ with two joint fits of the same points.

    Args:
        published: The published fits, by their shipped names.
        sand_study: The result of `sand.from_points` or of `sand.from_summary`.

    Returns:
        The study. One case has a k_e for each pipe, and the other has a σ for each pipe.
    """
    alpha_fixed, alpha_free, fully_rough = sand_study.cases[:3]
    data, printed = alpha_fixed.calibration.data, values_of(published["mikhailov-2001/sand"])
    keywords = {"fix": {"alpha": 1}, "per": {"k_e": "series"}}
    roughness_per_pipe = Case(
        "Nikuradse, α = 1, a k_e for each pipe",
        None,
        run(data, "mikhailov", **keywords),
        single_values(printed, "sigma"),
    )
    plain_sigma = run(data, "mikhailov", plain=True, **keywords).fit.parameters["sigma"].value
    sigma_per_pipe = Case(
        "Nikuradse, α = 1, a σ for each pipe",
        None,
        run(data, "mikhailov", fix={"alpha": 1}, per={"sigma": "series"}),
        drawn=False,
    )
    sigmas = [
        each.value
        for name, each in sigma_per_pipe.fit.parameters.items()
        if name.startswith("sigma[")
    ]
    estimates = [case["sigma"] for case in (alpha_fixed, alpha_free, roughness_per_pipe)]
    values = [plain_sigma, *(each.value for each in estimates)]
    dependence = (
        "These differ by more than their standard errors, so σ is a fitted constant of one model, "
        "and no property of sand."
        if np.ptp(values) > max(each.stderr or 0.0 for each in estimates)
        else "These agree within their standard errors."
    )
    how_often = "every model" if min(values) > printed["sigma"] else "not every model"
    return Study(
        "models",
        "How σ and α depend on the model",
        f"σ is {alpha_fixed['sigma'].value:.1f} with α = 1, {alpha_free['sigma'].value:.1f} with "
        f"α free, and {plain_sigma:.1f} with a k_e for each pipe "
        f"({roughness_per_pipe['sigma'].value:.1f} if each pipe may also be off by a factor). "
        f"{dependence} It is above the published {printed['sigma']:g} in {how_often}, "
        f"and it is from {min(sigmas):.1f} to {max(sigmas):.1f} when each of the {len(sigmas)} "
        "pipes has its own.",
        "The two further models are joint fits, in which one parameter has a value for each pipe. "
        "A larger k_e lifts the whole rough branch, and a larger σ then deepens the dip to bring "
        "the curve back to the points there. A pipe's own σ is given as if its rows were "
        "independent, which their correlated residuals deny, so those intervals are the least "
        "certain.",
        [roughness_per_pipe, sigma_per_pipe],
        "r/k",
        remarks=[_about_alpha(alpha_free, fully_rough)],
    )


def _about_alpha(alpha_free: Case, fully_rough: Case) -> str:
    """Return a paragraph on why the free α exceeds the k_e/k_r that the fully rough rows imply."""
    alpha, sigma, rows = (
        alpha_free["alpha"].value,
        alpha_free["sigma"].value,
        fully_rough.calibration.data.usable(),
    )
    k_plus = alpha * rows["relative_k_r"] * rows["reynolds"] * np.sqrt(rows["friction_factor"] / 8)
    log_factors = np.log(np.exp(-sigma * alpha / k_plus) + _VISCOUS / k_plus)
    mean_factor = float(np.exp(np.average(log_factors, weights=rows.get("weight"))))
    return (
        f"With α free the fit gives α = {alpha:.2f}, although the points at k⁺ over "
        f"{ROUGH_FROM:g} imply k_e/k_r = {fully_rough['delta'].value / DELTA_PER_K_E:.2f}. The two "
        "measure different things. The measured λ is level from there on, while the law is still "
        "climbing: its effective roughness is k_e·(exp(−σα/k⁺) + 3.3/k⁺), and over those points "
        f"that factor averages {mean_factor:.2f}. The fit makes up for the shortfall with a larger "
        f"k_e, and {alpha:.2f} × {mean_factor:.2f} = {alpha * mean_factor:.2f}. So an α above 1 "
        "shows how slowly the law reaches its limit, and is no evidence that the sand was coarser "
        "than stated."
    )


def tepaks_on_points(published: Mapping[str, Fit], sand_study: Study, has_steel: bool) -> Study:
    """Fit Tepaks' a and m to the only available measured points that span the transition zone.

    Args:
        published: The published fits, by their shipped names.
        sand_study: The result of `sand.from_points` or of `sand.from_summary`, for its data.
        has_steel: Whether the dataset of the steel Superpipe is available.

    Returns:
        The study, with a case for the steel Superpipe if it is available, and one for the sand.
    """
    calibration = run(sand_study.cases[0].calibration.data, "tepaks", per={"delta": "series"})
    cases = [Case("Nikuradse, a Δ for each pipe", None, calibration, {"a": {}, "m": {}})]
    finding = (
        f"Nikuradse's sand {_describe_a_and_m(cases[0])}. The law cannot follow its dip in λ, and "
        f"has an RMS error of {cases[0].rms}."
    )
    if has_steel:
        steel = values_of(published["tepaks-1958/new-steel"])
        compared = {name: {"for new steel": steel[name]} for name in ("a", "m")}
        case = Case(
            "Steel Superpipe", None, run(load_dataset("superpipe-steel"), "tepaks"), compared
        )
        cases.insert(0, case)
        steel_finding = (
            f"The steel Superpipe {_describe_a_and_m(case)}, with an RMS error of {case.rms}."
        )
        finding = f"{steel_finding} {finding}"
    return Study(
        "tepaks",
        "Tepaks' a and m, from measured points",
        f"The points from which Tepaks took a and m could not be found. {finding}",
        "Tepaks gives Δ to a pipe, and a and m to a material. So Nikuradse's six pipes are fitted "
        "jointly, with one a and one m. The transition zone shows only a and the product mΔ, and m "
        "needs points in the quadratic zone too.",
        cases,
        "r/k",
    )


def _describe_a_and_m(case: Case) -> str:
    """Return the end of a sentence that gives the case's a and m, or says that it cannot."""
    if not case.is_quotable:
        return "does not determine them"
    return f"gives a = {case.span('a')} and m = {case.span('m')}"
