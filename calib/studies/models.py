"""How the sand's coefficients depend on the model, by joint fits across Nikuradse's six pipes."""

from collections.abc import Mapping

import numpy as np

from calib.data.catalogue import load_dataset
from calib.laws.tepaks_1958 import DELTA_PER_K_E
from calib.predict import Fit
from calib.predict.regimes import ROUGH_FROM
from calib.studies.study import Case, Study, run, sole, values_of

_VISCOUS = 3.3  # the constant of the viscous term in Mikhailov's law


def sigma_by_model(published: Mapping[str, Fit], sand: Study) -> Study:
    """Set the study of sand's two fits of σ beside two joint fits of the same points."""
    held, both, rough = sand.cases[:3]
    data, printed = held.calibration.data, values_of(published["mikhailov-2001/sand"])
    keywords = {"fix": {"alpha": 1}, "per": {"k_e": "series"}}
    own_roughness = Case(
        "Nikuradse, α = 1, a k_e for each pipe",
        None,
        run(data, "mikhailov", **keywords),
        sole(printed, "sigma"),
    )
    by_least_squares = run(data, "mikhailov", plain=True, **keywords).fit.parameters["sigma"].value
    own_sigma = Case(
        "Nikuradse, α = 1, a σ for each pipe",
        None,
        run(data, "mikhailov", fix={"alpha": 1}, per={"sigma": "series"}),
        drawn=False,
    )
    sigmas = [
        each.value for name, each in own_sigma.fit.parameters.items() if name.startswith("sigma[")
    ]
    return Study(
        "models",
        "How σ and α depend on the model",
        f"σ is {held['sigma'].value:.1f} with α = 1, {both['sigma'].value:.1f} with α free, and "
        f"{by_least_squares:.1f} with a k_e for each pipe ({own_roughness['sigma'].value:.1f} if "
        "each pipe may also be off by a factor). These differ by more than their standard "
        "errors, so σ is a fitted constant of one model, and no property of sand. It is above "
        f"the published {printed['sigma']:g} in every model, and it is from {min(sigmas):.1f} to "
        f"{max(sigmas):.1f} when each of the {len(sigmas)} pipes has its own.",
        "The two further models are joint fits, in which one parameter has a value for each pipe. "
        "A larger k_e lifts the whole rough branch, and a larger σ then deepens the dip to bring "
        "the curve back to the points there. A pipe's own σ is given as if its rows were "
        "independent, which their smooth residuals deny, so those intervals are the least certain.",
        [own_roughness, own_sigma],
        "r/k",
        remarks=[_about_alpha(both, rough)],
    )


def _about_alpha(both: Case, rough: Case) -> str:
    """Explain why the free α is above the one that the fully rough points imply."""
    alpha, sigma, rows = both["alpha"].value, both["sigma"].value, rough.calibration.data.usable()
    k_plus = alpha * rows["relative_k_r"] * rows["reynolds"] * np.sqrt(rows["friction_factor"] / 8)
    logs = np.log(np.exp(-sigma * alpha / k_plus) + _VISCOUS / k_plus)
    reached = float(np.exp(np.average(logs, weights=rows.get("weight"))))
    return (
        f"With α free the fit gives α = {alpha:.2f}, although the points at k⁺ over "
        f"{ROUGH_FROM:g} imply k_e/k_r = {rough['delta'].value / DELTA_PER_K_E:.2f}. The two "
        "measure different things. The measured λ is level from there on, while the law is still "
        "climbing: its effective roughness is k_e·(exp(−σα/k⁺) + 3.3/k⁺), and over those points "
        f"that factor averages {reached:.2f}. The fit makes up for the shortfall with a larger "
        f"k_e, and {alpha:.2f} × {reached:.2f} = {alpha * reached:.2f}. So an α above 1 shows how "
        "slowly the law reaches its limit, and is no evidence that the sand was coarser than "
        "stated."
    )


def tepaks_on_points(published: Mapping[str, Fit], sand: Study, has_steel: bool) -> Study:
    """Fit Tepaks' a and m to the only measured points at hand that span the transition zone."""
    calibration = run(sand.cases[0].calibration.data, "tepaks", per={"delta": "series"})
    cases = [Case("Nikuradse, a Δ for each pipe", None, calibration, {"a": {}, "m": {}})]
    finding = (
        f"Nikuradse's sand {_gives(cases[0])}. The law cannot follow its dip in λ, and has an RMS "
        f"error of {cases[0].rms}."
    )
    if has_steel:
        steel = values_of(published["tepaks-1958/new-steel"])
        compared = {name: {"for new steel": steel[name]} for name in ("a", "m")}
        case = Case(
            "Steel Superpipe", None, run(load_dataset("superpipe-steel"), "tepaks"), compared
        )
        cases.insert(0, case)
        of_steel = f"The steel Superpipe {_gives(case)}, with an RMS error of {case.rms}."
        finding = f"{of_steel} {finding}"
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


def _gives(case: Case) -> str:
    if not case.is_quotable:
        return "does not determine them"
    return f"gives a = {case.span('a')} and m = {case.span('m')}"
