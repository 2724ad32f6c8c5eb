"""Finding the fit that a user names: a fit file, a shipped fit, or a law with coefficients."""

from collections.abc import Mapping
from pathlib import Path

from calib._files import PathLike
from calib.data.columns.amounts import parameter_value
from calib.data.columns.units import Quantity
from calib.errors import InputError
from calib.laws import Law, get_law
from calib.predict import Fit, from_law, load

FitSource = Fit | PathLike


def named_law(source: FitSource) -> Law | None:
    """Return the law that a source names, if it names one.

    Args:
        source: A fit, a path or a name.

    Returns:
        The law, or None if the source is not the name of a law. An existing file takes precedence
        over a law of the same name.
    """
    if not isinstance(source, str) or Path(source).is_file():
        return None
    try:
        return get_law(source)
    except InputError:
        return None


def name_of(source: FitSource) -> str:
    """Return the name under which a source appears in results.

    Args:
        source: A fit, a path or a name.

    Returns:
        The fit's name, the file's name without its folder, or the name as it was given.
    """
    if isinstance(source, Fit):
        return source.name
    return Path(source).name if Path(source).is_file() else str(source)


def find_fit(
    source: FitSource,
    fix: Mapping[str, Quantity] | None = None,
    flag: str = "--fix",
    or_fitting: bool = False,
) -> Fit:
    """Load the fit that a source names, or build one from a law and its coefficients.

    Args:
        source: A fit, the path of a fit file, the name of a shipped fit, or the name of a law.
        fix: The law's coefficients by name, as text with units or as numbers in SI.
        flag: The name of the option that supplied `fix`, for error messages.
        or_fitting: Whether to accept the fit of a fitting, such as a valve, as well as a pipe's.

    Returns:
        The fit.

    Raises:
        InputError: If the source cannot be loaded, if `fix` accompanies anything but a law's name,
            if a coefficient is missing or invalid, or if the fit is of a fitting and `or_fitting`
            is false.
    """
    if (law := named_law(source)) is None:
        if fix:
            raise InputError(f"{flag} goes with a law's name; a fit has its own coefficients.")
        fit = source if isinstance(source, Fit) else load(source)
        if fit.is_fitting and not or_fitting:
            raise InputError(
                f"{name_of(source)} is the fit of a fitting, and a pipe's is needed here. "
                "`calib predict` takes it, and `calib pipe` with --fitting."
            )
        return fit
    units = {parameter.name: parameter.unit for parameter in law.parameters}
    values = {
        name: parameter_value(f"{flag} {name}", value, units[name]) if name in units else 0.0
        for name, value in (fix or {}).items()
    }
    needed = [p for p in law.parameters if p.published is None and p.name not in values]
    if needed and values.keys() <= units.keys():
        example = '"0.5 mm"' if needed[0].relative else "VALUE"
        raise InputError(
            f"The law {law.name} needs {', '.join(p.name for p in needed)}. Use a fit, or add "
            f"{flag} {needed[0].name}={example}."
        )
    return from_law(law.name, **values)
