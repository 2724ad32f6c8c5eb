"""Where a `Fit` comes from: a file, the fits that ship with the package, or stated coefficients."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

from calib._files import PathLike, shipped, split_group
from calib.errors import InputError, errors_about
from calib.laws import get_law
from calib.laws.law import as_floats
from calib.predict.document import (
    Source,
    fixed_entry,
    heading,
    is_ageing,
    name_of_source,
    read_json,
)
from calib.predict.fit import Fit
from calib.predict.network_file import check_network, group_document, is_network


def shipped_fits() -> list[str]:
    """List the fits that come with the package.

    Returns:
        Their names in alphabetical order. `load` takes each of them.

    Examples:
        >>> from calib.predict import shipped_fits
        >>> "tepaks-1958/used-steel" in shipped_fits()
        True
    """
    folder = shipped("fits")
    return sorted(p.relative_to(folder).with_suffix("").as_posix() for p in folder.rglob("*.json"))


def load(source: Source, group: str | None = None) -> Fit:
    """Read a fit file of any kind as the fit of one pipe.

    Args:
        source: A file's path, the name of a shipped fit, an open file, or a file's content as a
            dictionary. A path or a name may end in `#GROUP`.
        group: The part of the file to use, in place of `#GROUP`. For a joint fit or a network it is
            a group's name. For a survey that `calib ageing` fitted, "CI@50" is a main of the
            material CI at an age of 50 years, and "M1@2040" is the tested main M1 in that year.
            For a log, "2026-03-01" is its main on that date.

    Returns:
        The fit, which predicts.

    Raises:
        InputError: If there is no such file or fit, the file is damaged or is newer than this
            release, or it needs a group that was not named.

    Examples:
        >>> from calib.predict import load
        >>> steel = load("tepaks-1958/used-steel")
        >>> steel.law
        'tepaks'
        >>> load(steel.to_dict()).parameters == steel.parameters
        True
    """
    subject, name = name_of_source(source), None
    if isinstance(source, str | os.PathLike):
        source, name, in_path = _find(source)
        if group and in_path:
            raise InputError(f"{subject} already names a group, so do not give group= too.")
        group = group or in_path
    elif not isinstance(source, Mapping) and not hasattr(source, "read"):
        raise InputError(
            f"load takes a path, an open file or a dictionary, not {type(source).__name__}."
        )
    group = "" if group is None else str(group)
    with errors_about(subject):
        document = read_json(source)
        if is_network(document):
            document = group_document(check_network(document), group)
        elif is_ageing(document):
            from calib.predict.ageing import pipe_document

            document = pipe_document(document, group)
        elif group:
            return Fit(document, name).group(group)
        return Fit(document, f"{name}#{group}" if name and group else name)


def _find(source: PathLike) -> tuple[Path, str, str]:
    """Return the file that a path or a shipped name means, the fit's name, and any `#GROUP`."""
    path, group = split_group(source)
    if path.is_file():
        return path, path.name, group
    text, names = os.fspath(source), shipped_fits()
    name, _, group = text.partition("#")
    if name not in names:
        from difflib import get_close_matches

        near = get_close_matches(text, names, 3) or [each for each in names if text in each][:3]
        hint = f"Did you mean {' or '.join(near)}?" if near else "`calib fits` lists them."
        raise InputError(f"{text} is neither a file nor a shipped fit. {hint}")
    return shipped("fits") / f"{name}.json", name, group


def from_law(law: str, /, **coefficients: float) -> Fit:
    """A law with coefficients that you state, in SI, as in `from_law("colebrook", k_e=1e-4)`.

    The others take their published values. Such a fit has no intervals. `law` may also be a
    formula, as in `from_law("f = c * Re^(-0.25)", c=0.3164)`.
    """
    if "=" in law:
        from calib.laws.typed import formula_record, typed_law  # most fits do without the parser

        carried = {"formula": formula_record(found := typed_law(law))}
    else:
        found, carried = get_law(law), {}
    values = {parameter.name: parameter.published for parameter in found.parameters}
    for name in coefficients.keys() - values:
        own = ", ".join(values) or "none"
        raise InputError(f"The law {found.name} has no parameter {name!r}. It has {own}.")
    entries = {}
    for parameter in found.parameters:
        name = parameter.name
        if (value := coefficients.get(name, values[name])) is None:
            raise InputError(f"The law {found.name} needs {name} ({parameter.description}).")
        if (number := as_floats(name, value, parameter.unit)).ndim:
            raise InputError(f"{name} must be one number.")
        entries[name] = fixed_entry(float(number), parameter.unit)
    return Fit(
        {
            **heading(found.name),
            **carried,
            "parameters": entries,
            "range": {"reynolds": [None if math.isinf(x) else x for x in found.reynolds_range]},
            "data": {
                "name": found.name,
                "kind": "stated",
                "citation": found.citation,
            },
        },
        found.name,
    )
