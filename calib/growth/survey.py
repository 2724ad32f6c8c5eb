"""Fit the growth of each material from a sheet of tests of many mains.

Each test is first fitted alone, as `calib fit --by` does. Those results are the observations of the
mixed-effects model in `curves`, whose posterior is then turned into the fit file's records.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib._words import counted, some
from calib.data.columns.names import fold
from calib.data.logs.screening import robust_sd
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.fleet.table import FitTable
from calib.growth.curves import Growth, MaterialTests, fit_growth
from calib.growth.register import year_in
from calib.laws.law import Floats
from calib.predict import FitWarning
from calib.predict.ageing import YEAR
from calib.predict.ageing_records import (
    Bounded,
    GrowthDraws,
    MainTest,
    MaterialGrowth,
    SurveyedMain,
)

# With fewer tested mains than this, the priors say more than the tests do about a material's growth
# and about the variation between its mains.
_FEW_MAINS = 5
# A main is an outlier beyond this many standard deviations. The standard deviation between mains is
# estimated so roughly that a lower threshold gives false alarms.
_OUTLIER_SCORE = 4.5


@dataclass(frozen=True)
class Survey:
    """The parts of the fit file's record that a survey provides.

    Attributes:
        materials: The growth of each material, by its name.
        mains: Each main with a usable test, by its name.
        warnings: What a user of the fit should know.
    """

    materials: dict[str, MaterialGrowth]
    mains: dict[str, SurveyedMain]
    warnings: list[FitWarning]


def fit_survey(table: FitTable, columns: Mapping[str, str]) -> Survey:
    """Fit the growth of each material of a survey.

    Args:
        table: A fit for each test, labelled by its main and then by its day or year.
        columns: The header of each of the register's roles, by role.

    Returns:
        The records of the materials and of the tested mains, with the warnings.

    Raises:
        InputError: If no test gives a roughness, a test has no year or is dated before its main was
            laid, or a main lacks a single material and year of installation.
    """
    tests, left_out = _usable_tests(table)
    if tests.empty:
        raise InputError(f"no test gives a roughness. {some(left_out, 3)}")
    tests = tests.join(_mains(table._data, columns, tests["main"].unique()), on="main")
    tests["age"] = tests["year"] - tests["laid"]
    if len(early := tests[tests["age"] < 0]):
        descriptions = [f"{t.main} (laid {t.laid}, tested {t.when})" for t in early.itertuples()]
        raise InputError(f"a test is dated before its main was laid: {some(descriptions)}.")
    by_material = dict(list(tests.groupby("material", sort=False)))
    growths = fit_growth(
        [_material_tests(material_tests) for material_tests in by_material.values()]
    )
    materials, mains, outliers = {}, dict[str, SurveyedMain](), list[str]()
    for (name, material_tests), growth in zip(by_material.items(), growths, strict=True):
        material_mains = dict(_surveyed_mains(material_tests, growth))
        materials[name], mains = _material(material_tests, growth), mains | material_mains
        outliers += [
            main
            for main, is_outlier in zip(material_mains, _is_outlier(growth), strict=True)
            if is_outlier
        ]
    return Survey(materials, mains, list(_warnings(materials, left_out, outliers)))


def _usable_tests(table: FitTable) -> tuple[pd.DataFrame, list[str]]:
    """Collect the tests whose separate fits give a roughness with an upper limit.

    Args:
        table: A fit for each test, labelled by its main and then by its day or year.

    Returns:
        A table with a row for each usable test, and the reason why each other test is left out.
        `when` is the test's label of time and `year` its decimal year. `reynolds` is a geometric
        mean. `diameter`, `k_e` and the ends `low` and `high` of its interval are in m. `bore_error`
        is the relative standard uncertainty of the bore.
    """
    data, rows, left_out = table._data, [], []
    stated_bore_errors = [
        each for each in table._settings.instruments.errors if each.quantity == "diameter"
    ]
    for group in table._groups:
        main, when = group.labels
        if not (summary := group.summary):
            left_out.append(f"{group.name}: {(group.error or '').rstrip('.')}")
            continue
        estimate, used = summary.estimates["k_e"], summary.used
        low, high = estimate.interval
        if summary.verdict.level == "unusable" or estimate.status == "unidentified" or not high:
            left_out.append(f"{group.name}: {', '.join(summary.verdict.reasons) or 'no interval'}")
            continue
        reynolds_and_bore = (
            np.exp(np.log(data["reynolds"][used]).mean()),
            data["diameter"][used].mean(),
        )
        bore_error = summary.assumed.get("bore", 0.0)
        for each in stated_bore_errors:
            bore_error = each.size / (1 if each.dimension == "ratio" else reynolds_and_bore[1])
        rows.append(
            (
                main,
                when,
                _year_of(when),
                *reynolds_and_bore,
                estimate.value,
                low or 0.0,
                high,
                bore_error,
            )
        )
    names = ["main", "when", "year", "reynolds", "diameter", "k_e", "low", "high", "bore_error"]
    return pd.DataFrame(rows, columns=names), left_out


def _year_of(when: str) -> float:
    """Return a test's date as a decimal year. A test with only a year is put in its middle."""
    if (year := year_in(when)) is None:
        raise InputError(f"the date of a test is {when!r}, which has no year of four digits.")
    is_day = when.startswith(f"{year}-") and len(when) == len("YYYY-MM-DD")
    return year + (pd.Timestamp(when).day_of_year / YEAR if is_day else 0.5)


def _mains(data: Measurements, columns: Mapping[str, str], names: Floats) -> pd.DataFrame:
    """Look up each main's material and year of installation, which any of its rows may give.

    Args:
        data: All the rows of the survey.
        columns: The header of each of the register's roles, by role.
        names: The names of the mains to look up.

    Returns:
        A table with the columns "material" and "laid", indexed by main. Spellings of a material
        that differ only in case or spacing are replaced by the first one.

    Raises:
        InputError: If a main has no material or year, or more than one.
    """
    main, material = (
        data.label(columns["main"]),
        data.label(columns["material"]).fillna("").astype(str),
    )
    spellings = {fold(text): text for text in material.unique()[::-1] if text}
    cells = pd.DataFrame(
        {
            "material": material.map(lambda text: spellings.get(fold(text))),
            "laid": data.label(columns["laid"]).map(year_in),
        }
    )
    grouped = cells.groupby(main.to_numpy())
    for role, counts in grouped.nunique().loc[names].items():
        for is_wrong, problem in ((counts == 0, "is not given"), (counts > 1, "has two values")):
            if is_wrong.any():
                raise InputError(
                    f'"{columns[str(role)]}" {problem} for {some(list(counts.index[is_wrong]))}. '
                    "Each main has one material and one year of four digits; a main that was "
                    "relaid needs a new name."
                )
    return grouped.first().loc[names].astype({"laid": int})


def _material_tests(tests: pd.DataFrame) -> MaterialTests:
    """Convert one material's rows of the table of tests to the arrays that the model takes."""
    values = tests[["age", "reynolds", "diameter", "k_e", "high", "bore_error"]].to_numpy(float).T
    return MaterialTests(pd.factorize(tests["main"])[0], *values)


def _bounded(draws: Floats) -> Bounded:
    """Return the median of some draws, with their central 95% interval."""
    return Bounded(*np.quantile(draws, [0.5, 0.025, 0.975]).tolist())


def _material(tests: pd.DataFrame, growth: Growth) -> MaterialGrowth:
    """Build the record of one material from its tests and its posterior."""
    draws = growth.new, growth.rate, growth.effect_sd
    return MaterialGrowth(
        mains=len(growth.age),
        tests=len(tests),
        ages=(float(tests["age"].min()), float(tests["age"].max())),
        diameter=float(tests["diameter"].median()),
        new=_bounded(growth.new),
        rate=_bounded(growth.rate),
        spread=_bounded(growth.effect_sd),
        draws=GrowthDraws(*([float(f"{x:.5g}") for x in each] for each in draws)),
    )


def _surveyed_mains(
    material_tests: pd.DataFrame, growth: Growth
) -> Iterator[tuple[str, SurveyedMain]]:
    """Yield the name and the record of each tested main of one material."""
    rows_by_main: dict[str, list[dict[str, float]]] = {}
    for row in material_tests.to_dict("records"):
        rows_by_main.setdefault(row["main"], []).append(row)
    observed = np.transpose([growth.age, growth.log_roughness, growth.variance]).tolist()
    for (name, main_rows), (age, log_k, variance) in zip(
        rows_by_main.items(), observed, strict=True
    ):
        tests = [MainTest(t["age"], Bounded(t["k_e"], t["low"], t["high"])) for t in main_rows]
        material, laid, bore = (
            str(main_rows[0]["material"]),
            int(main_rows[0]["laid"]),
            main_rows[0]["diameter"],
        )
        yield name, SurveyedMain(material, laid, bore, age, log_k, variance, tests)


def _is_outlier(growth: Growth) -> Floats:
    """Mark the mains whose roughness is far from their material's line of growth.

    An outlier inflates the fitted standard deviation between mains. A robust estimate is therefore
    used, limited to between the 2.5% quantile and the median of the fitted one.

    Args:
        growth: The posterior of one material.

    Returns:
        For each of its mains, whether the main is an outlier.
    """
    departures = growth.departures - np.median(growth.departures)
    effect_sd = np.clip(robust_sd(departures), *np.quantile(growth.effect_sd, [0.025, 0.5]))
    return np.asarray(np.abs(departures) > _OUTLIER_SCORE * np.sqrt(effect_sd**2 + growth.variance))


def _warnings(
    materials: Mapping[str, MaterialGrowth], left_out: list[str], outliers: list[str]
) -> Iterator[FitWarning]:
    """Yield the warnings about tests left out, materials with few mains, and outlying mains."""
    if left_out:
        yield FitWarning(
            "tests_left_out",
            f"The fit is without {counted(len(left_out), 'test')} that gave no usable roughness: "
            f"{some(left_out, 4)}.",
        )
    if few := [name for name, each in materials.items() if each.mains < _FEW_MAINS]:
        yield FitWarning(
            "few_mains",
            f"Fewer than {_FEW_MAINS} mains of {some(few)} were tested, so that the forecast for "
            "such mains rests largely on the priors and on the variation between mains of the "
            "other materials.",
        )
    if outliers:
        yield FitWarning(
            "odd_main",
            f"The roughness of {some(outliers)} is far from that of mains of the same material "
            f"and age. It is in the fit, "
            "where it widens every interval of its material.",
        )
