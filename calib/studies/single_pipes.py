"""Mikhailov's α for single pipes, and Prandtl's law against smooth ones."""

from collections.abc import Mapping, Sequence

from calib.data.catalogue.readers import load_dataset
from calib.predict import Fit
from calib.studies.study import Case, Study, run, sole, values_of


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
        data, label = load_dataset(name), f"{name.removeprefix('superpipe-')} Superpipe"
        case = Case(label, f"{name}-mikhailov", run(data, "mikhailov"), {"alpha": {}})
        plain = Case(f"{label}, Colebrook", None, run(data, "colebrook"), drawn=False)
        cases.append(case)
        yardsticks.append(plain)
        sentences.append(
            f"The {label} has α = {case.span('alpha')}, with an RMS error of {case.rms} "
            f"against {plain.rms} for Colebrook's law."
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
    cases = [Case(name, None, run(load_dataset(name), "prandtl-smooth")) for name in names]
    results = "; ".join(
        f"{case.label} {case.rms}, with a bias of {case.fit.metrics['bias_percent']:+.1f}%"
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
