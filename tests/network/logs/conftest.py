import numpy as np
import pandas as pd
import pytest

from calib.network.model.inp import read_inp
from calib.network.model.project import read_layout
from calib.network.readings.collect import read_readings
from calib.network.settings import NetworkSettings
from tests.support import ROOT


@pytest.fixture(scope="session")
def town():
    return read_layout(read_inp(ROOT / "examples/scada/town.inp"))


@pytest.fixture
def read(town, write):
    """Read text, a DataFrame, a path or a list of them. `sensors` may be text too."""

    def as_file(given, name):
        return write(given, name) if isinstance(given, str) and "\n" in given else given

    def run(given, sensors=None, **keywords):
        many = given if isinstance(given, list) else [given]
        files = [as_file(each, f"log{j or ''}.csv") for j, each in enumerate(many)]
        settings = NetworkSettings.parse(sensors=as_file(sensors, "sensors.csv"), **keywords)
        return read_readings(files, town, settings)

    return run


@pytest.fixture
def log():
    """Pressures with a daily cycle and noise, a column for each node."""

    def make(hours=48, minutes=15, start="2026-05-01", nodes=("J12", "J24", "J35"), tz=None):
        random = np.random.default_rng(0)
        stamps = pd.date_range(start, periods=hours * 60 // minutes, freq=f"{minutes}min", tz=tz)
        cycle = 40 + 4 * np.cos(np.arange(len(stamps)) * minutes / 1440 * 2 * np.pi)
        values = {node: (cycle + random.normal(0, 0.2, len(cycle))).round(3) for node in nodes}
        return pd.DataFrame({"time": stamps.tz_localize(None), **values})

    return make
