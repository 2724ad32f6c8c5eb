"""A fit or a law where it is used: in a workbook, in a paper, or in lmfit."""

from typing import Any

from calib._files import PathLike, write_file
from calib.data.named import find_fit
from calib.data.settings import section_of
from calib.laws import Law, get_law
from calib.laws.typed import typed_law
from calib.predict import CrossSection, Fit

__all__ = ["lmfit_model", "to_excel", "to_latex"]


def to_excel(
    fit: Fit | PathLike, path: PathLike, section: str | CrossSection | None = None
) -> None:
    """Write a workbook with the coefficients, and live cell formulas for λ and head loss.

    Args:
        fit: A fit, a fit file, or the name of a shipped fit.
        section: A duct to write it for; by default the one that was measured, if any.
        path: Where to write. It must end in .xlsx.

    Raises:
        InputError: If the law is one that was registered from Python, and so has no formula;
            or if the fit is a joint one, and not one of its groups.
    """
    from calib.export.workbook import workbook

    found = find_fit(fit)
    found._refuse_joint()
    write_file(path, workbook(found, section_of(section) or found.section), ".xlsx")


def to_latex(fit: Fit | PathLike, section: str | CrossSection | None = None) -> str:
    """The formula with its numbers, its range and a table of intervals, as LaTeX with amsmath.

    Args:
        fit: A fit, a fit file, or the name of a shipped fit.
        section: A duct to write it for; by default the one that was measured, if any.

    Raises:
        InputError: If the law is one that was registered from Python, and so has no formula.
    """
    from calib.export.latex import latex

    return latex(found := find_fit(fit), section_of(section) or found.section)


def lmfit_model(law: str | Law | Fit, **options: Any) -> Any:
    """A law as an `lmfit.Model` of Darcy's λ, with bounds, starting values and `guess`.

    The model's variables are `reynolds`, `diameter` in metres and the kinematic `viscosity` in
    m²/s. Give those that the law needs. A roughness is in metres, or a multiple of the diameter
    if none is given. The independent variable, against which a result is plotted, is `reynolds`,
    or `diameter` for a law of the quadratic zone. Parameters that the law holds have `vary=False`.

        model = lmfit_model("colebrook")
        start = model.guess(friction, reynolds=reynolds, diameter=0.2)
        model.fit(friction, start, reynolds=reynolds, diameter=0.2, weights=1 / friction)

    Args:
        law: A law's name, a formula such as "f = c * Re^(-n)", a `Law`, or a fit. A fit's
            coefficients become the starting values.
        **options: For `lmfit.Model`, such as `prefix`.
    """
    from calib.export.lmfit_models import LawModel

    if isinstance(law, Fit):
        return LawModel(law._law, law._values, **options)
    if isinstance(law, str):
        law = typed_law(law) if "=" in law else get_law(law)
    return LawModel(law, {}, **options)
