"""Export a fit or a law to an Excel workbook, to LaTeX for a paper, or to lmfit."""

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
    """Write a workbook with a fit's coefficients, and live cell formulas for λ and head loss.

    The formulas need no macros and no circular references, even for an implicit law.

    Args:
        fit: A fit, a fit file, or the name of a shipped fit.
        path: Where to write the workbook. The name's ending must be .xlsx.
        section: The cross-section of a duct to write the formulas for, as a `CrossSection` or as
            the text that --section takes. The default is the duct that was measured, if any.

    Raises:
        InputError: If the law was registered from Python, and so has no formula; if the formula is
            too long for a cell; if the fit is of a valve or another fitting; if it is a joint fit,
            of which one group must be chosen; or if the file cannot be written.

    Examples:
        >>> from openpyxl import load_workbook
        >>> from calib.export import to_excel
        >>> from calib.predict import from_law
        >>> to_excel(from_law("haaland", k_e=0.4e-3), "pipe.xlsx")
        >>> book = load_workbook("pipe.xlsx")
        >>> book.sheetnames
        ['Head loss', 'Friction factor', 'Coefficients']
        >>> [cell.value for cell in book["Coefficients"][5][:3]]
        ['k_e', 0.0004, 'm']
    """
    from calib.export.workbook import workbook

    loaded_fit = find_fit(fit)
    loaded_fit._refuse_joint()
    write_file(path, workbook(loaded_fit, section_of(section) or loaded_fit.section), ".xlsx")


def to_latex(fit: Fit | PathLike, section: str | CrossSection | None = None) -> str:
    r"""Return a fit as LaTeX: the formula with its numbers, its range and a table of intervals.

    The numbers get as many digits as keep λ within 0.05% across the fitted range. An undetermined
    coefficient stays a symbol, and the fit's warnings become comments.

    Args:
        fit: A fit, a fit file, or the name of a shipped fit.
        section: The cross-section of a duct to write the formula for, as a `CrossSection` or as the
            text that --section takes. The default is the duct that was measured, if any.

    Returns:
        A fragment to paste into a document, which needs the package amsmath.

    Raises:
        InputError: If the law was registered from Python, and so has no formula; or if the fit is
            of a fitting.

    Examples:
        >>> from calib.export import to_latex
        >>> from calib.predict import from_law
        >>> print(to_latex(from_law("blasius")))
        % Law blasius, ...
        \begin{equation}
          \begin{aligned}
            \lambda &= 0.3164\,\mathrm{Re}^{-0.25}
          \end{aligned}
        \end{equation}
        Here $\lambda$ is the Darcy friction factor.
    """
    from calib.export.latex import latex

    return latex(loaded_fit := find_fit(fit), section_of(section) or loaded_fit.section)


def lmfit_model(law: str | Law | Fit, **options: Any) -> Any:
    """Return a law as an `lmfit.Model` of Darcy's λ, with bounds, starting values and `guess`.

    The model's variables are `reynolds`, `diameter` in metres and the kinematic `viscosity` in
    m²/s. Give the variables that the law needs. A roughness is in metres, or is a multiple of the
    diameter if no diameter is given. The independent variable, against which a result is plotted,
    is `reynolds`, or `diameter` for a law of the quadratic zone. Parameters that the law holds
    fixed by default have `vary=False`.

    Args:
        law: A law's name, a formula such as "f = c * Re^(-n)", a `Law`, or a fit. A fit's
            coefficients become the starting values.
        **options: Keywords for `lmfit.Model`, such as `prefix`.

    Returns:
        The model.

    Raises:
        InputError: If the law is unknown, the formula is invalid, or a parameter has a name that
            lmfit cannot take.

    Examples:
        The fit recovers the roughness of 0.4 mm from which these values of λ are generated.

        >>> import numpy as np
        >>> from calib.export import lmfit_model
        >>> from calib.laws import colebrook
        >>> reynolds = np.geomspace(1e4, 1e6, 6)
        >>> friction = colebrook(reynolds, 0.4e-3 / 0.2)
        >>> model = lmfit_model("colebrook")
        >>> start = model.guess(friction, reynolds=reynolds, diameter=0.2)
        >>> fit = model.fit(friction, start, reynolds=reynolds, diameter=0.2, weights=1 / friction)
        >>> print(f"{1000 * fit.params['k_e'].value:.3f} mm")
        0.400 mm
    """
    from calib.export.lmfit_models import LawModel

    if isinstance(law, Fit):
        return LawModel(law._law, law._values, **options)
    if isinstance(law, str):
        law = typed_law(law) if "=" in law else get_law(law)
    return LawModel(law, {}, **options)
