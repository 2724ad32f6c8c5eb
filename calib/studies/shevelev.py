"""Studies of Tepaks' and the Kyiv coefficients, which all go back to Shevelev's experiments."""

from collections.abc import Mapping

from calib.data.catalogue import load_dataset
from calib.predict import Fit
from calib.studies.names import NAMES
from calib.studies.study import Case, Study, run, single_values, values_of


def _quadratic_cases(law: str, sources: Mapping[str, Fit], *names: str) -> list[Case]:
    """Fit a law to Shevelev's quadratic-zone measurements, separately for each material.

    Args:
        law: The law's name.
        sources: The published fit for each material.
        *names: The parameters to compare with their published values.

    Returns:
        A case for each material, which includes a test of the published values.
    """
    data, cases = load_dataset("shevelev-quadratic"), []
    for material, source in sources.items():
        values = {name: values_of(source)[name] for name in names}
        calibration = run(
            data.where("material", material), law, where={"material": material}, test=values
        )
        name = f"shevelev-quadratic-{law}-{material}"
        cases.append(
            Case(
                NAMES[f"shevelev-quadratic-{material}"],
                name,
                calibration,
                single_values(values, *names),
                values,
            )
        )
    return cases


def roughness(published: Mapping[str, Fit]) -> Study:
    """Estimate Tepaks' roughness Δ of new steel and asbestos cement from Shevelev's measurements.

    Args:
        published: The published fits, by their shipped names.

    Returns:
        The study, with a case for each of the two materials.
    """
    sources = {name: published[f"tepaks-1958/{name}"] for name in ("new-steel", "asbestos-cement")}
    steel, cement = _quadratic_cases("rough", sources, "delta")
    return Study(
        "roughness",
        "Tepaks' roughness Δ",
        f"Shevelev's measurements give, for new steel, Δ = {steel.judged('delta', 1000, ' mm')}; "
        f"and for asbestos cement, Δ = {cement.judged('delta', 1000, ' mm')}.",
        "Tepaks' eq. 5 is fitted to the quadratic-zone λ of his table 1, one point for each pipe. "
        "The residuals rise with the diameter: as he notes, the larger pipes were rougher.",
        [steel, cement],
    )


def power_law(published: Mapping[str, Fit]) -> Study:
    """Estimate k and τ of the Kyiv power law, λ = k·D^−τ, from Shevelev's measurements.

    Args:
        published: The published fits, by their shipped names.

    Returns:
        The study, with a case for new steel and one for asbestos cement.
    """
    sources = {
        "new-steel": published["kyiv/steel"],
        "asbestos-cement": published["kyiv/asbestos-cement"],
    }
    steel, cement = _quadratic_cases("power", sources, "k", "tau")
    return Study(
        "power-law",
        "The Kyiv power law: k and τ",
        " ".join(
            f"For {words}, k = {case.span('k')} and τ = {case.span('tau')}. The two correlate at "
            f"{case.fit.correlation.loc['k', 'tau']:.2f}, so the published pair is tested as a "
            f"whole: {case.calibration.record.test}."
            for words, case in (("new steel", steel), ("asbestos cement", cement))
        ),
        "ln λ is regressed on ln D for the same ten pipes. The Kyiv paper does not list its "
        "points, which may not be these, so a small p shows only that it did not fit these ones. "
        "The asbestos-cement values lie so close to a power law that they may have been "
        "smoothed, which would make their intervals too narrow.",
        [steel, cement],
    )


def transition(published: Mapping[str, Fit]) -> Study:
    """Estimate Tepaks' a and m of the transition zone from Shevelev's design formulas.

    The points are sampled from formulas, so the result is no evidence about real pipes.

    Args:
        published: The published fits, by their shipped names.

    Returns:
        The study, with a case for each of four materials.
    """
    data, cases = load_dataset("shevelev-curves"), []
    for material, sources in {
        "new-steel": {"": "new-steel"},
        "asbestos-cement": {"": "asbestos-cement"},
        "new-cast-iron": {"": "new-cast-iron"},
        "used": {"cast iron": "used-cast-iron", "steel": "used-steel"},
    }.items():
        sets = {
            words: values_of(published[f"tepaks-1958/{set_name}"])
            for words, set_name in sources.items()
        }
        first_set = next(iter(sets.values()))
        calibration = run(
            data.where("material", material),
            "tepaks",
            fix={"delta": first_set["delta"]},
            where={"material": material},
        )
        compared = {
            name: {words: values[name] for words, values in sets.items()} for name in ("a", "m")
        }
        label = material.replace("-", " ").replace("used", "used pipes")
        cases.append(
            Case(label, f"shevelev-curves-tepaks-{material}", calibration, compared, first_set)
        )
    pairs = "; ".join(
        f"{case.label} {case['a'].value:#.3g}, {case['m'].value:.2f}" for case in cases
    )
    return Study(
        "transition",
        "Tepaks' a and m, from Shevelev's design formulas",
        "These values come from Shevelev's curves, and not from his points. The "
        f"curves give (a, m): {pairs}. Their intervals measure how two formulas differ, and are "
        "no evidence about real pipes.",
        "Tepaks' law is fitted to points sampled from Shevelev's design formulas, with Δ held as "
        "published, since the transition zone sees only a and the product mΔ. Shevelev has one "
        "formula for used steel and used cast iron, where Tepaks has two sets; the dashed curve "
        "is that of cast iron.",
        cases,
    )
