"""The result of `calib.ageing`: the thin fit, with its tables, models and reports."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from calib._files import PathLike, check_outputs, write_file
from calib._words import some
from calib.data.columns.numbers import decimal_mark
from calib.data.columns.shown import Units, in_units
from calib.data.tables.files import Data
from calib.errors import InputError, errors_about, warn_of_range
from calib.growth.forecast import BEYOND_AGES, forecast
from calib.growth.register import Register, read_register
from calib.predict.ageing import AgeingFit, load_ageing
from calib.predict.ageing_records import AgeingRecord, Bounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Forecast:
    """The roughness of a register's mains in one year.

    Attributes:
        table: What `Ageing.forecast` returns.
        beyond: The mains whose age is far outside those that were tested.
    """

    def __init__(self, fit: AgeingFit, register: Register, year: float) -> None:
        with errors_about(register.records.name):
            self.table = forecast(fit, register, year)
        self.name, self.year, self.mains = register.records.name, year, register.mains
        is_far = self.table["flag"].str.contains(BEYOND_AGES)
        self.beyond = [name for name, far in zip(self.mains, is_far, strict=True) if far]

    @property
    def caution(self) -> str:
        """What to say of the mains in `beyond`; nothing if there are none."""
        return (
            f"In {self.year:g}, the age of {some(self.beyond)} is far outside the ages that were "
            "tested. The interval assumes that the growth stays linear."
        ) * bool(self.beyond)

    def model(self, model: PathLike, encoding: str | None = None) -> tuple[bytes, str]:
        """Return an EPANET model with these values in it, and a sentence on what was changed."""
        from calib.network.forecasts import with_roughness  # EPANET is slow to import

        return with_roughness(
            model, list(zip(self.mains, self.table["k_e"], strict=True)), encoding
        )


class Ageing(AgeingFit):
    """The fit that `calib.ageing` returns. It has all that an `AgeingFit` has."""

    def __init__(self, record: AgeingRecord, units: Units | None = None) -> None:
        super().__init__(record)
        self._units = units or {}

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a fit file that `save` wrote."""
        return cls(load_ageing(path)._record)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each material of a survey, or for each spell of a log.

        A roughness is in m, and a rate in m a year.
        """

        def cells(name: str, bounded: Bounded | None) -> dict[str, float | None]:
            ends = {name: "value", f"{name}_low": "low", f"{name}_high": "high"}
            return {column: getattr(bounded, end, None) for column, end in ends.items()}

        if self.fouling:
            return pd.DataFrame([vars(s) | cells("rate", s.rate) for s in self.fouling.spells])
        return pd.DataFrame(
            {"material": name, "mains": each.mains, "tests": each.tests}
            | cells("rate", each.rate)
            | cells("k_e_new", each.new)
            | cells("spread", each.spread)
            for name, each in self.materials.items()
        )

    def forecast(
        self, mains: Data, year: float, *, columns: Mapping[str, str] | None = None
    ) -> pd.DataFrame:
        """Forecast the roughness of each main of a register. A tested main uses its own tests.

        Args:
            mains: The register, as a path or a DataFrame. It has each main's name, material and
                year of installation, and for C its bore.
            year: The calendar year to forecast for.
            columns: The roles of headers that are not recognised: main, material or laid.

        Returns:
            The register's rows in their order, with `k_e`, `k_e_low` and `k_e_high` in m; the same
            for `hazen_williams_c`, at 1 m/s; whether the main was `tested`; and any `flag`.

        Raises:
            InputError: If no main of some material was tested, or a main has no year.
        """
        return self._warned(self._forecast(mains, year, columns)).table

    def write_inp(self, path: PathLike, model: PathLike, mains: Data, year: float) -> None:
        """Write a copy of an EPANET model, with the forecast in its own formula and units.

        Args:
            path: The file to write.
            model: The model. A pipe whose ID is no main of the register stays as it is.
            mains, year: As for `forecast`.
        """
        check_outputs([Path(path)], [Path(model)])
        write_file(path, self._warned(self._forecast(mains, year)).model(model)[0], ".inp")

    def plot(self, ax: "Axes | None" = None, *, material: str | None = None) -> "Axes":
        """Draw k_e against age for a material, by default the first; or against time for a log."""
        from calib.report.ageing.views import plot

        return plot(self, ax, material)

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        author: str | None = None,
        date: str | None = None,
    ) -> None:
        """Write the HTML report, as `calib ageing --report` does."""
        from calib.report.ageing.views import report

        report(self, path, title, author, date)

    def _in_user_units(self) -> AbstractContextManager[None]:
        return in_units(self._units, None)

    def _forecast(
        self, mains: Data, year: float, columns: Mapping[str, str] | None = None
    ) -> Forecast:
        if self.fouling:
            raise InputError("--forecast needs a survey of many mains, and this is one main's log.")
        said = self._record.options
        named = {**said.get("columns", {}), **(columns or {})}
        register = read_register(
            mains, named, said.get("encoding"), decimal_mark(said.get("decimal"))
        )
        return Forecast(self, register, year)

    @staticmethod
    def _warned(found: Forecast) -> Forecast:
        warn_of_range([found.caution] if found.beyond else [], stacklevel=3)
        return found
