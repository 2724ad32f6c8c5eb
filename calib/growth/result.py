"""The result of `calib.ageing`, which adds tables, EPANET models and reports to an `AgeingFit`."""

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
    """The forecast roughness of a register's mains in one year.

    Args:
        fit: The fit of a survey.
        register: The mains to forecast for.
        year: The calendar year to forecast for.

    Attributes:
        table: The table that `Ageing.forecast` returns.
        name: The name of the register's file or table.
        year: The calendar year of the forecast.
        mains: The mains' names, in the order of the table's rows.
        beyond: The names of the mains whose age is far outside the ages that were tested.
    """

    def __init__(self, fit: AgeingFit, register: Register, year: float) -> None:
        with errors_about(register.records.name):
            self.table = forecast(fit, register, year)
        self.name, self.year, self.mains = register.records.name, year, register.mains
        is_far = self.table["flag"].str.contains(BEYOND_AGES)
        self.beyond = [name for name, far in zip(self.mains, is_far, strict=True) if far]

    @property
    def caution(self) -> str:
        """The warning about the mains in `beyond`. It is empty if there are none."""
        return (
            f"In {self.year:g}, the age of {some(self.beyond)} is far outside the ages that were "
            "tested. The interval assumes that the growth stays linear."
        ) * bool(self.beyond)

    def model(self, model: PathLike, encoding: str | None = None) -> tuple[bytes, str]:
        """Put the forecast roughness into a copy of an EPANET model.

        Args:
            model: The path of the model. A pipe gets a forecast if its ID is the name of a main.
            encoding: The model's text encoding, or None to detect it.

        Returns:
            The content of the new INP file, and a sentence that says what was changed.
        """
        from calib.network.forecasts import with_roughness  # EPANET is slow to import

        return with_roughness(
            model, list(zip(self.mains, self.table["k_e"], strict=True)), encoding
        )


class Ageing(AgeingFit):
    """The fit of roughness over time that `calib.ageing` returns.

    It predicts as an `AgeingFit` does. It also forecasts for a register of mains, writes EPANET
    models, and makes tables, figures and reports.

    Args:
        record: The content of the fit file.
        units: The units for figures and reports, by kind of quantity. The default is metric.

    Attributes:
        materials: For a survey, the growth of each material, by its name.
        mains: For a survey, each main that was tested, by its name.
        fouling: For a log, its spells between cleanings, its rate, its limits and its energy. It is
            None for a survey.
        warnings: What a user of the fit should know.

    Examples:
        The interval covers the rate of 0.03 mm a year that is planted in this generated survey.

        >>> import calib
        >>> rate = calib.ageing("examples/mains-tests.csv").materials["iron"].rate
        >>> print(f"{1000 * rate.low:.3f} to {1000 * rate.high:.3f} mm a year")
        0.009 to 0.035 mm a year
    """

    def __init__(self, record: AgeingRecord, units: Units | None = None) -> None:
        super().__init__(record)
        self._units = units or {}

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a fit file that `save` wrote.

        Args:
            path: The fit file.

        Returns:
            The fit. The file does not record the user's units, so figures and reports are metric.

        Raises:
            InputError: If the file cannot be read, is damaged, or is of another format.

        Examples:
            >>> import calib
            >>> from calib.growth import Ageing
            >>> calib.ageing("examples/mains-tests.csv").save("survey.json")
            >>> Ageing.load("survey.json")
            <Ageing: iron, steel>
        """
        return cls(load_ageing(path)._record)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the materials of a survey, or the spells between the cleanings of a log.

        Returns:
            For a survey, a row for each `material`. It has the numbers of `mains` and `tests`, the
            `rate` of growth, the roughness `k_e_new` of a new main, and `spread`, which is the
            standard deviation of ln k_e between mains. For a log, a row for each spell, with its
            `start`, `end`, `begins_with`, `k_e_start`, `k_e_end` and `rate`. Columns that end in
            `_low` and `_high` give 95% intervals. A roughness is in m, and a rate in m a year.

        Examples:
            >>> import calib
            >>> log = calib.ageing("examples/force-main.csv", diameter=0.25, length=1800)
            >>> log.to_frame()[["start", "begins_with", "rate"]].round(3)
                    start begins_with   rate
            0  2025-01-01         log  0.004
            1  2025-07-10    cleaning  0.004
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
        """Forecast the roughness of each main of a register.

        An untested main gets the forecast of its material. A tested main's tests refine that.

        Args:
            mains: The register, as a path or a DataFrame. It has each main's name, material and
                year of installation. A bore is needed only for the Hazen-Williams C.
            year: The calendar year to forecast for.
            columns: The role of each header that is not recognised: "main", "material" or "laid".

        Returns:
            The register's rows in their order, with columns added. `k_e`, `k_e_low` and `k_e_high`
            are the roughness (m) and its 95% prediction interval. `hazen_williams_c`, with `_low`
            and `_high`, is the same as a C for water at 1 m/s. `tested` says whether the main's
            tests were used, and `flag` gives any reason for caution.

        Raises:
            InputError: If the fit is of a log, no main of some material was tested, or a main has
                no year of installation or a later one than `year`.

        Warns:
            RangeWarning: If a main's age is far outside the ages that were tested.

        Examples:
            >>> import calib
            >>> survey = calib.ageing("examples/mains-tests.csv")
            >>> table = survey.forecast("examples/mains-register.csv", 2030)
            >>> table[["Main", "age", "k_e"]].head(2).round(4)
                Main   age     k_e
            0  trunk  52.0  0.0004
            1   high  68.0  0.0020
        """
        return self._warned(self._forecast(mains, year, columns)).table

    def write_inp(self, path: PathLike, model: PathLike, mains: Data, year: float) -> None:
        """Write a copy of an EPANET model, with the forecast in the model's formula and units.

        Args:
            path: The file to write. Its name must end in .inp.
            model: The path of the model. A pipe whose ID is not the name of a main in the register
                stays as it is.
            mains: The register, as for `forecast`.
            year: The calendar year to forecast for.

        Raises:
            InputError: If `forecast` would raise it, the model cannot be used, or `path` is the
                model itself.

        Warns:
            RangeWarning: If a main's age is far outside the ages that were tested.

        Examples:
            >>> import calib
            >>> survey = calib.ageing("examples/mains-tests.csv")
            >>> register = "examples/mains-register.csv"
            >>> survey.write_inp("village-2030.inp", "examples/village.inp", register, 2030)
        """
        check_outputs([Path(path)], [Path(model)])
        write_file(path, self._warned(self._forecast(mains, year)).model(model)[0], ".inp")

    def plot(self, ax: "Axes | None" = None, *, material: str | None = None) -> "Axes":
        """Draw k_e against age for one material of a survey, or against time for a log.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
            material: The material to draw. The default is the survey's first. A log ignores it.

        Returns:
            The axes that were drawn on.

        Raises:
            InputError: If no main of that material was tested.

        Examples:
            >>> import calib
            >>> calib.ageing("examples/mains-tests.csv").plot(material="steel").get_ylabel()
            'k_e (mm)'
        """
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
        """Write the HTML report, as `calib ageing --report` does.

        Args:
            path: The file to write. Its name must end in .html.
            title: The report's title, in place of the default one.
            author: The author's name, to show in the report.
            date: The date to show in the report, as text.

        Raises:
            InputError: If the file cannot be written.

        Examples:
            >>> import calib
            >>> iron = calib.ageing("examples/mains-tests.csv", where={"Material": "iron"})
            >>> iron.report("ageing.html", title="The iron mains")
        """
        from calib.report.ageing.views import report

        report(self, path, title, author, date)

    def _in_user_units(self) -> AbstractContextManager[None]:
        """Return a context in which quantities are shown in the units of the user's sheet."""
        return in_units(self._units, None)

    def _forecast(
        self, mains: Data, year: float, columns: Mapping[str, str] | None = None
    ) -> Forecast:
        """Read a register and forecast for it, without issuing a warning.

        The register is read with the column roles, the encoding and the decimal mark that were
        given for the survey.

        Args:
            mains: The register, as a path or a DataFrame.
            year: The calendar year to forecast for.
            columns: Further roles of headers, which take precedence over the survey's.

        Returns:
            The forecast, which lists the mains that are far outside the tested ages.

        Raises:
            InputError: If the fit is of a log, or the register cannot be used.
        """
        if self.fouling:
            raise InputError("--forecast needs a survey of many mains, and this is one main's log.")
        options = self._record.options
        stated_roles = {**options.get("columns", {}), **(columns or {})}
        register = read_register(
            mains, stated_roles, options.get("encoding"), decimal_mark(options.get("decimal"))
        )
        return Forecast(self, register, year)

    @staticmethod
    def _warned(result: Forecast) -> Forecast:
        """Warn the user's code of any main far outside the tested ages, and return the forecast."""
        warn_of_range([result.caution] if result.beyond else [], stacklevel=3)
        return result
