"""Where a `Fit` comes from: a file, the fits that ship with the package, or stated coefficients."""

import math
import os

from calib._files import PathLike, shipped, split_group
from calib.errors import InputError, errors_about
from calib.laws import get_law
from calib.laws.law import as_floats
from calib.predict.document import fixed_entry, heading, is_ageing, read_json
from calib.predict.fit import Fit
from calib.predict.network_file import check_network, group_document, is_network


def shipped_fits() -> list[str]:
    """The names of the fits that come with the package, such as `tepaks-1958/used-steel`."""
    folder = shipped("fits")
    return sorted(p.relative_to(folder).with_suffix("").as_posix() for p in folder.rglob("*.json"))


def load(source: PathLike) -> Fit:
    """Read a fit file, or else the shipped fit of that name.

    "a.json#b" is the group b of a joint fit or of a network. Of a survey that `calib ageing`
    fitted, "a.json#CI@50" is a main of the material CI at an age of 50 years, and "a.json#M1@2040"
    the tested main M1 in that year. Of a log, "a.json#2026-03-01" is its main on that date.
    """
    name, (path, group) = os.fspath(source), split_group(source)
    if not (is_file := path.is_file()):
        names, (whole, _, group) = shipped_fits(), name.partition("#")
        if group and whole in names:
            return load(whole).group(group)
        if name not in names:
            from difflib import get_close_matches

            near = get_close_matches(name, names, 3) or [n for n in names if name in n][:3]
            hint = f"Did you mean {' or '.join(near)}?" if near else "`calib fits` lists them."
            raise InputError(f"{name} is neither a file nor a shipped fit. {hint}")
        path = shipped("fits") / f"{name}.json"
    with errors_about(name):
        document = read_json(path)
        if is_network(document):
            document = group_document(check_network(document), group)
        elif is_ageing(document):
            from calib.predict.ageing import pipe_document

            document = pipe_document(document, group)
        elif group:
            return Fit(document, path.name).group(group)
        file_name = f"{path.name}#{group}" if group else path.name
        return Fit(document, file_name if is_file else name)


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
