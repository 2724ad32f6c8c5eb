"""The public names have full docstrings, and every example in a docstring runs.

Ruff checks that a section which is present is complete. These tests check that it is present.
"""

import doctest
import importlib
import inspect
import re
import shutil

import pytest
from matplotlib import pyplot

from calib.laws import all_laws, registry
from tests.support import ROOT

PUBLIC = ["laws", "predict", "fitting", "comparison", "pipes", "growth", "network", "export"]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "calib").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


def public_names():
    """Yield the name and the object of every public function, class and method."""
    for module in map(importlib.import_module, ["calib", *(f"calib.{name}" for name in PUBLIC)]):
        for name in module.__all__:
            thing = getattr(module, name)
            if callable(thing):
                yield f"{module.__name__}.{name}", thing
            for member, method in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                is_ours = str(getattr(method, "__module__", "")).startswith("calib.")
                if inspect.isroutine(method) and is_ours and not member.startswith("_"):
                    yield f"{module.__name__}.{name}.{member}", method


def section(text, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", text, re.MULTILINE)
    return found[1] if found else ""


def lacks(thing):
    """Yield what the docstring of a public function, class or method is missing."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if inspect.isclass(thing):
        described = section(text, "Attributes") + section(text, "Args")
        names = [name for name in getattr(thing, "__dataclass_fields__", ()) if name[0] != "_"]
    else:
        signature = inspect.signature(thing)
        described, names = section(text, "Args"), set(signature.parameters) - {"self"}
        if signature.return_annotation not in (None, "None") and not section(text, "Returns"):
            yield "Returns"
    yield from (
        name for name in names if not re.search(rf"^    \**{name}:", described, re.MULTILINE)
    )
    if ">>> " not in section(text, "Examples"):
        yield "Examples"


def test_every_public_name_has_its_parameters_its_result_and_an_example():
    missing = {name: found for name, thing in public_names() if (found := sorted(lacks(thing)))}
    assert not missing, "\n".join(f"{name} lacks {', '.join(x)}" for name, x in missing.items())


def test_every_law_has_its_equation_its_range_and_its_reference():
    laws = importlib.import_module("calib.laws")
    functions = {getattr(laws, name) for name in laws.__all__} & {x.function for x in all_laws()}
    assert len(functions) > 30
    for function in functions:
        text = inspect.getdoc(function)
        assert "=" in section(text, "Equation"), function.__name__
        assert section(text, "Range"), function.__name__
        assert section(text, "References"), function.__name__


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_of_a_module_run(name, tmp_path, monkeypatch):
    """They run in a folder that holds `examples`, as after `calib examples examples`."""
    monkeypatch.setattr(registry, "_LAWS", dict(registry._LAWS))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(name), globs={}, optionflags=flags)
    pyplot.close("all")
    assert attempted
    assert not failed
