"""Turn a friction formula that a user types into an ordinary `Law`.

Such a law is not registered. Its fit file carries the formula's text, from which the law is
rebuilt.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.laws.law import CRITICAL_ZONE, TURBULENT_FROM, Law, Parameter
from calib.laws.logarithmic import K_E
from calib.laws.registry import is_registered
from calib.laws.typed.formula import ROUGHNESS, VARIABLES, Formula
from calib.laws.typed.starts import find_starts

DEFAULT_NAME = "formula"
_NAME = r"\w[\w .+-]{0,39}"


def typed_law(text: str, name: str = DEFAULT_NAME, all_regimes: bool = False) -> Law:
    """Build the law of a typed formula.

    Args:
        text: An equation such as "f = c * Re^(-n)". It may begin with a name and a colon.
        name: The law's name, unless the text gives one.
        all_regimes: Whether the formula itself is used in laminar and transitional flow too.

    Returns:
        The law, whose parameters are the formula's coefficients.

    Raises:
        InputError: If the formula cannot be read, or the name is malformed or is a registered
            law's.
    """
    if not isinstance(text, str):
        raise InputError(f'A formula must be text such as "f = c * Re^(-n)", not {text!r}.')
    if named := re.match(r"([^:=()]*):", text):
        name, text = named[1].strip(), text[named.end() :]
    if not (isinstance(name, str) and re.fullmatch(_NAME, name)):
        raise InputError(f"A formula's name is up to 40 letters, digits and dashes, not {name!r}.")
    if is_registered(name):
        raise InputError(
            f"{name} is already a law. Give the formula another name, as in my-{name}."
        )
    return _law(name, " ".join(text.split()), all_regimes)


def typed_laws(
    formulas: str | Sequence[str] | Mapping[str, str], all_regimes: bool = False
) -> list[Law]:
    """Build a law for each of several typed formulas.

    Args:
        formulas: One formula, a list of formulas, or formulas by name. In a list of several, a
            formula without a name is named by its position, as in "formula-2".
        all_regimes: Whether the formulas themselves are used in laminar and transitional flow too.

    Returns:
        The laws, in the order given.

    Raises:
        InputError: If `typed_law` refuses a formula, or two formulas have the same name.
    """
    if isinstance(formulas, Mapping):
        named = list(formulas.items())
    else:
        texts: list[Any] = list(formulas) if isinstance(formulas, list | tuple) else [formulas]
        suffixes = [""] if len(texts) == 1 else [f"-{j + 1}" for j in range(len(texts))]
        named = [(DEFAULT_NAME + end, text) for end, text in zip(suffixes, texts, strict=True)]
    laws: dict[str, Law] = {}
    for name, text in named:
        law = typed_law(text, name, all_regimes)
        if law.name in laws:
            raise InputError(f"Two formulas are named {law.name}. Give each a name of its own.")
        laws[law.name] = law
    return list(laws.values())


def in_all_regimes(law: Law) -> Law:
    """Extend a typed law so that its formula is used at every Re.

    Args:
        law: Any law.

    Returns:
        The extended law. A law that is not typed is returned unchanged.
    """
    return _law(law.name, law.formula, True) if isinstance(law.function, Formula) else law


def formula_record(law: Law) -> dict[str, Any] | None:
    """Return what a fit file stores of a typed law, apart from its name.

    Args:
        law: Any law.

    Returns:
        The formula's `text` and its `all_regimes`, or None for a law that is not typed.
    """
    if not isinstance(law.function, Formula):
        return None
    return {"text": law.function.text, "all_regimes": law.function.all_regimes}


def law_from_record(name: str, record: Any) -> Law:
    """Rebuild a typed law from a fit file.

    Args:
        name: The law's name.
        record: The file's key `formula`, as `formula_record` made it.

    Returns:
        The law.

    Raises:
        InputError: If the record is malformed, or its formula cannot be read.
    """
    if not isinstance(record, dict) or not isinstance(record.get("text"), str):
        raise InputError('formula must be an object with the equation as its "text".')
    if not isinstance(all_regimes := record.get("all_regimes", False), bool):
        raise InputError("formula.all_regimes must be true or false.")
    return _law(name, record["text"], all_regimes)


@lru_cache(maxsize=64)
def _law(name: str, text: str, all_regimes: bool) -> Law:
    """Parse a formula and build its law. The text has no name in front of it."""
    formula = Formula(text, all_regimes)
    inputs: Any = tuple(VARIABLES[variable] for variable in formula.variables)
    flow = "every regime" if all_regimes else "turbulent flow"
    law = Law(
        name=name,
        title="A typed formula" if name == DEFAULT_NAME else name,
        function=formula,
        inputs=inputs,
        parameters=tuple(_parameter(coefficient, formula) for coefficient in formula.coefficients),
        formula=text,
        citation="A typed formula",
        validity=flow + (" of water" if "speed" in inputs else ""),
        reynolds_range=(0.0 if all_regimes else TURBULENT_FROM, np.inf),
        transition=CRITICAL_ZONE if all_regimes else None,
        verify=formula.verify,
    )
    return replace(law, search=partial(find_starts, law))


def _parameter(name: str, formula: Formula) -> Parameter:
    """Describe a coefficient of a formula. Every coefficient except the roughness is unbounded."""
    if name == ROUGHNESS:
        # If D also appears apart from k_e/D, the roughness is taken in metres, and is at most 1 m.
        return K_E if formula.relative else replace(K_E, relative=False, upper=1.0, of_pipe=True)
    return Parameter(
        name=name,
        symbol=name,
        description="coefficient of the formula",
        unit="m" if name == formula.length else "1",
        lower=-np.inf,
        upper=np.inf,
        starts=(1.0,),
    )
