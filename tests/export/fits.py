"""A fit of every law to export, and the programs that the exports are opened with."""

import os
import shutil

import pytest

from calib.laws import all_laws
from calib.predict import from_law
from tests.laws.test_every_law import planted


def every_law():
    return {law.name: from_law(law.name, **planted(law.name)) for law in all_laws()}


def program(name):
    if not (path := shutil.which(name)):
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_DATA") else pytest.skip
        stop(f"{name} is not installed")
    return path
