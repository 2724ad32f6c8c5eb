"""A fit from what a user calls it: a file, a shipped name, or a law with stated coefficients."""

from collections.abc import Mapping
from pathlib import Path

from calib._files import PathLike
from calib.data.columns.units import Quantity, parameter_value
from calib.errors import InputError
from calib.laws import Law, get_law
from calib.predict import Fit, from_law, load

FitSource = Fit | PathLike


def named_law(source: FitSource) -> Law | None:
    """The law of that name, unless a file has it too."""
    if not isinstance(source, str) or Path(source).is_file():
        return None
    try:
        return get_law(source)
    except InputError:
        return None


def name_of(source: FitSource) -> str:
    """What to call it in a result. A file's folder is left off."""
    if isinstance(source, Fit):
        return source.name
    return Path(source).name if Path(source).is_file() else str(source)


def find_fit(
    source: FitSource,
    fix: Mapping[str, Quantity] | None = None,
    flag: str = "--fix",
    or_fitting: bool = False,
) -> Fit:
    """`fix` holds a law's coefficients, as text with units or as numbers in SI."""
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
