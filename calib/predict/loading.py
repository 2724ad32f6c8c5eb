"""Obtain a `Fit` from a file, from the fits that ship with the package, or from stated values."""

import math
import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from calib._files import PathLike, shipped, split_group
from calib.errors import InputError, errors_about
from calib.laws import get_law
from calib.laws.law import as_floats
from calib.predict.document import fixed_entry, heading, is_ageing
from calib.predict.fit import Fit
from calib.predict.json_text import Source, name_of_source, read_json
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
    return list(_shipped_names())


@cache  # Every fit loads a dozen shipped fits, and listing them takes longer than loading one.
def _shipped_names() -> list[str]:
    """Return the sorted names of the files in the folder of shipped fits."""
    names, root = [], shipped("fits")
    for folder, _, files in os.walk(root):
        parts = Path(folder).relative_to(root).parts
        stems = (file.removesuffix(".json") for file in files if file.endswith(".json"))
        names += ["/".join([*parts, stem]) for stem in stems]
    return sorted(names)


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

        similar = get_close_matches(text, names, 3) or [each for each in names if text in each][:3]
        hint = f"Did you mean {' or '.join(similar)}?" if similar else "`calib fits` lists them."
        raise InputError(f"{text} is neither a file nor a shipped fit. {hint}")
    return shipped("fits") / f"{name}.json", name, group


def from_law(law: str, /, **coefficients: float) -> Fit:
    """Make a fit from a law and coefficients that you state. Such a fit has no intervals.

    Args:
        law: A law's name, or a formula such as "f = c * Re^(-0.25)".
        **coefficients: The parameters by name, each a number in SI or a quantity with a unit. A
            roughness is a length, and is not divided by the bore. A parameter that is not given
            takes its published value.

    Returns:
        The fit, which predicts.

    Raises:
        InputError: If the law is unknown, the formula cannot be read, or a coefficient is unknown,
            missing or impossible.

    Examples:
        >>> from calib.predict import from_law
        >>> print(f"{from_law('colebrook', k_e=1e-4).friction_factor(1e5, 0.1):.5f}")
        0.02217
        >>> typed = from_law("f = c * Re^(-0.25)", c=0.3164)
        >>> print(f"{typed.friction_factor(1e4, 0.1):.5f}")
        0.03164
    """
    if "=" in law:
        from calib.laws.typed import formula_record, typed_law  # Most fits do not need the parser.

        formula_keys = {"formula": formula_record(resolved := typed_law(law))}
    else:
        resolved, formula_keys = get_law(law), {}
    values = {parameter.name: parameter.published for parameter in resolved.parameters}
    for name in coefficients.keys() - values:
        known_names = ", ".join(values) or "none"
        raise InputError(
            f"The law {resolved.name} has no parameter {name!r}. It has {known_names}."
        )
    entries = {}
    for parameter in resolved.parameters:
        name = parameter.name
        if (value := coefficients.get(name, values[name])) is None:
            raise InputError(f"The law {resolved.name} needs {name} ({parameter.description}).")
        if (number := as_floats(name, value, parameter.unit)).ndim:
            raise InputError(f"{name} must be one number.")
        entries[name] = fixed_entry(float(number), parameter.unit)
    return Fit(
        {
            **heading(resolved.name),
            **formula_keys,
            "parameters": entries,
            "range": {"reynolds": [None if math.isinf(x) else x for x in resolved.reynolds_range]},
            "data": {
                "name": resolved.name,
                "kind": "stated",
                "citation": resolved.citation,
            },
        },
        resolved.name,
    )
