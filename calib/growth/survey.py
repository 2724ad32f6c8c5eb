"""From a sheet of tests of many mains to the growth of each material.

Each test is first fitted alone, as `calib fit --by` does it. Those results are the observations of
the model in `curves`.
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

_FEW_MAINS = 5  # fewer say less about a line and its spread than the priors do
_ODD = 4.5  # standard deviations; a spread is estimated so roughly that fewer give false alarms


@dataclass(frozen=True)
class Survey:
    """The parts of a survey's record."""

    materials: dict[str, MaterialGrowth]
    mains: dict[str, SurveyedMain]
    warnings: list[FitWarning]


def fit_survey(table: FitTable, columns: Mapping[str, str]) -> Survey:
    """Fit the growth of each material.

    Args:
        table: A fit for each test, labelled by its main and then by its day or year.
        columns: The header of each of the register's roles.
    """
    tests, left_out = _usable_tests(table)
    if tests.empty:
        raise InputError(f"no test gives a roughness. {some(left_out, 3)}")
    tests = tests.join(_mains(table._data, columns, tests["main"].unique()), on="main")
    tests["age"] = tests["year"] - tests["laid"]
    if len(early := tests[tests["age"] < 0]):
        said = [f"{t.main} (laid {t.laid}, tested {t.when})" for t in early.itertuples()]
        raise InputError(f"a test is dated before its main was laid: {some(said)}.")
    parts = dict(list(tests.groupby("material", sort=False)))
    growths = fit_growth([_material_tests(part) for part in parts.values()])
    materials, mains, odd = {}, dict[str, SurveyedMain](), list[str]()
    for (name, part), growth in zip(parts.items(), growths, strict=True):
        own = dict(_surveyed_mains(part, growth))
        materials[name], mains = _material(part, growth), mains | own
        odd += [main for main, is_odd in zip(own, _is_odd(growth), strict=True) if is_odd]
    return Survey(materials, mains, list(_warnings(materials, left_out, odd)))


def _usable_tests(table: FitTable) -> tuple[pd.DataFrame, list[str]]:
    """Return a row for each test that gives a roughness, and why each of the others does not."""
    data, rows, left_out = table._data, [], []
    stated = [each for each in table._settings.instruments.errors if each.quantity == "diameter"]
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
        state = np.exp(np.log(data["reynolds"][used]).mean()), data["diameter"][used].mean()
        bore_error = summary.assumed.get("bore", 0.0)
        for each in stated:
            bore_error = each.size / (1 if each.dimension == "ratio" else state[1])
        rows.append(
            (main, when, _year_of(when), *state, estimate.value, low or 0.0, high, bore_error)
        )
    names = ["main", "when", "year", "reynolds", "diameter", "k_e", "low", "high", "bore_error"]
    return pd.DataFrame(rows, columns=names), left_out


def _year_of(when: str) -> float:
    """Return a test's time in years. One that has only its year is put in the middle of it."""
    if (year := year_in(when)) is None:
        raise InputError(f"the date of a test is {when!r}, which has no year of four digits.")
    is_day = when.startswith(f"{year}-") and len(when) == len("YYYY-MM-DD")
    return year + (pd.Timestamp(when).day_of_year / YEAR if is_day else 0.5)


def _mains(data: Measurements, columns: Mapping[str, str], names: Floats) -> pd.DataFrame:
    """Return each main's material and year of installation, which one of its rows must give."""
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


def _material_tests(part: pd.DataFrame) -> MaterialTests:
    values = part[["age", "reynolds", "diameter", "k_e", "high", "bore_error"]].to_numpy(float).T
    return MaterialTests(pd.factorize(part["main"])[0], *values)


def _bounded(draws: Floats) -> Bounded:
    return Bounded(*np.quantile(draws, [0.5, 0.025, 0.975]).tolist())


def _material(part: pd.DataFrame, growth: Growth) -> MaterialGrowth:
    draws = growth.new, growth.rate, growth.spread
    return MaterialGrowth(
        mains=len(growth.age),
        tests=len(part),
        ages=(float(part["age"].min()), float(part["age"].max())),
        diameter=float(part["diameter"].median()),
        new=_bounded(growth.new),
        rate=_bounded(growth.rate),
        spread=_bounded(growth.spread),
        draws=GrowthDraws(*([float(f"{x:.5g}") for x in each] for each in draws)),
    )


def _surveyed_mains(part: pd.DataFrame, growth: Growth) -> Iterator[tuple[str, SurveyedMain]]:
    rows: dict[str, list[dict[str, float]]] = {}
    for row in part.to_dict("records"):
        rows.setdefault(row["main"], []).append(row)
    observed = np.transpose([growth.age, growth.log_roughness, growth.variance]).tolist()
    for (name, own), (age, log_k, variance) in zip(rows.items(), observed, strict=True):
        tests = [MainTest(t["age"], Bounded(t["k_e"], t["low"], t["high"])) for t in own]
        material, laid, bore = str(own[0]["material"]), int(own[0]["laid"]), own[0]["diameter"]
        yield name, SurveyedMain(material, laid, bore, age, log_k, variance, tests)


def _is_odd(growth: Growth) -> Floats:
    """Mark the mains that are far from their material's line.

    An odd main widens the fitted spread, so the spread that most of the mains show counts too.
    """
    departures = growth.departures - np.median(growth.departures)
    spread = np.clip(robust_sd(departures), *np.quantile(growth.spread, [0.025, 0.5]))
    return np.asarray(np.abs(departures) > _ODD * np.sqrt(spread**2 + growth.variance))


def _warnings(
    materials: Mapping[str, MaterialGrowth], left_out: list[str], odd: list[str]
) -> Iterator[FitWarning]:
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
            "such mains rests largely on the priors and on the other materials' spread.",
        )
    if odd:
        yield FitWarning(
            "odd_main",
            f"The roughness of {some(odd)} is far from that of like mains. It is in the fit, "
            "where it widens every interval of its material.",
        )
