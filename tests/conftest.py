import os
import sys
from types import SimpleNamespace

import pytest

pytest_plugins = ["tests.warning_coverage"]

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the workers fill the cores
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def downloaded():
    """Needs the datasets that are other people's."""
    from calib.data.catalogue import all_cards

    missing = [name for name, card in all_cards().items() if not card.is_available]
    if missing:
        stop = pytest.fail if os.environ.get("CALIB_REQUIRE_DATA") else pytest.skip
        stop(f"not at hand: {', '.join(missing)}")


@pytest.fixture
def offline(monkeypatch, tmp_path):
    """None of the downloaded datasets is at hand."""
    monkeypatch.delenv("CALIB_DATA_DIR", raising=False)
    monkeypatch.setenv("CALIB_CACHE_DIR", str(tmp_path / "cache"))


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run `calib` in an empty folder."""
    from calib.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        sys.stdout.flush()
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def write(tmp_path):
    def save(text, name="data.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save
