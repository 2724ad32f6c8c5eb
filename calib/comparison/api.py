"""The function `calib.compare`, which reads one dataset or several and ranks laws on each."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, overload

import pandas as pd

from calib._parallel import in_parallel
from calib.comparison.contenders import PREFIX, fluids_method, other_methods
from calib.comparison.matrix import ComparisonMatrix
from calib.comparison.ranking import Progress, rank_laws
from calib.comparison.result import Comparison
from calib.data.advice import Question
from calib.data.columns.units import Quantity
from calib.data.measurements import Measurements
from calib.data.read import Data, is_dataset
from calib.data.settings import ReadSettings
from calib.errors import InputError
from calib.fitting.api import read_for_fit
from calib.fitting.settings import FitSettings, Stated
from calib.laws import Law, all_laws, get_law
from calib.laws.typed import typed_laws
from calib.options import documented
from calib.predict import CrossSection

MOST_DATASETS = 200  # The limit for one call, since each dataset takes about a second.
# `compare` uses these arguments itself, and passes all the others to `FitSettings.parse`.
_NOT_FIT_SETTINGS = ("data", "laws", "by", "formula", "fluids", "roughness", "material", "progress")
Several = list[Data] | tuple[Data, ...] | dict[str, Data]


@overload
def compare(
    data: Data, laws: str | Sequence[str] | None = None, *, by: None = None, **keywords: Any
) -> Comparison: ...
@overload
def compare(
    data: Data | Several, laws: str | Sequence[str] | None = None, **keywords: Any
) -> Comparison | ComparisonMatrix: ...
@documented("compare")  # type: ignore[misc]
def compare(  # noqa: D417
    data: Data | Several,
    laws: str | Sequence[str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    formula: str | Sequence[str] | Mapping[str, str] | None = None,
    fluids: bool = False,
    roughness: Quantity | None = None,
    material: str | None = None,
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    section: str | CrossSection | None = None,
    height_1: Quantity | None = None,
    height_2: Quantity | None = None,
    nozzle: Quantity | None = None,
    nozzle_coefficient: Quantity | None = None,
    pumper: Literal["yes", "no"] | bool | None = None,
    taps: str | Sequence[Quantity] | None = None,
    k_r: Quantity | None = None,
    fluid: str | None = None,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    gas_constant: Quantity | None = None,
    compressibility: Quantity | None = None,
    relative_density: Quantity | None = None,
    base_temperature: Quantity | None = None,
    base_pressure: Quantity | None = None,
    atmosphere: Quantity | None = None,
    manometer_fluid: Quantity | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | int | None = None,
    table: str | int | None = None,
    where: Mapping[str, str] | None = None,
    skip_rows: str | int | Iterable[int] | None = None,
    second_log: Data | None = None,
    time_tolerance: Quantity | None = None,
    keep_faults: bool = False,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    fanning: bool | None = None,
    kind: str | None = None,
    fix: Mapping[str, Quantity] | None = None,
    free: str | Sequence[str] | None = None,
    minor_loss: Quantity | None = None,
    starts: Mapping[str, Quantity] | None = None,
    bounds: Mapping[str, str | Sequence[Quantity | None]] | None = None,
    all_regimes: bool = False,
    robust: bool = False,
    flow_error: Quantity | None = None,
    head_error: Quantity | None = None,
    diameter_error: Quantity | None = None,
    length_error: Quantity | None = None,
    temperature_error: Quantity | None = None,
    gauge_accuracy: str | Sequence[str] | None = None,
    meter_accuracy: str | None = None,
    plain: bool = False,
    progress: Progress = iter,
) -> Comparison | ComparisonMatrix:
    """Rank laws by how well they predict rows that they were not fitted to.

    A quantity is text with a unit, such as "200 mm", a pint Quantity, or a number in the SI unit
    named below. Each keyword is the flag of the same name in `calib compare`.

    Args:
        data: A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.
            With a list of such sources, or a dictionary that names them, the laws are compared on
            each source.
        {keywords}
        progress: A function that wraps the list of laws, or of datasets, to show progress, as
            `tqdm` does.

    Returns:
        A `Comparison`, which lists the laws with the best first and names the `recommended` law.
        For several datasets, or with `by`, the result is a `ComparisonMatrix`, which holds a
        `Comparison` for each dataset and an overall `ranking`.

    Raises:
        InputError: If the data or a keyword cannot be used, or no law can be ranked. A single law
            that fails raises nothing, and is listed with the reason.

    Examples:
        The example file was generated with a roughness of 0.6 mm, so Blasius's law of smooth
        pipes cannot follow it.

        >>> import calib
        >>> pipe = {"diameter": "200 mm", "length": "850 m", "temperature": "10 degC"}
        >>> ranking = calib.compare("examples/main.csv", ["blasius", "colebrook"], **pipe)
        >>> best = ranking[0]
        >>> print(f"{best.law}, k_e = {1000 * best.parameters['k_e']:.1f} mm")
        colebrook, k_e = 0.6 mm
    """
    settings = FitSettings.parse(
        **{n: x for n, x in locals().items() if n not in _NOT_FIT_SETTINGS}
    )
    chosen_laws = [*choose_laws(laws, fluids), *typed_laws(formula or (), all_regimes)]
    stated_roughness = None if roughness is None else Stated.parse("--roughness", roughness)
    group_columns = [by] if isinstance(by, str) else list(dict.fromkeys(by or ()))
    if not group_columns and not isinstance(data, list | tuple | dict):
        rows, settings = read_for_fit(data, settings)
        return rank_laws(rows, chosen_laws, settings, stated_roughness, progress, material or "")
    datasets = list(
        _datasets(
            data if isinstance(data, list | tuple | dict) else [data], settings, group_columns
        )
    )
    if not 0 < len(datasets) <= MOST_DATASETS:
        raise InputError(
            f"A comparison takes 1 to {MOST_DATASETS} datasets, not {len(datasets):,}."
        )

    def rank_or_explain(dataset: tuple[str, Measurements, FitSettings]) -> Comparison | str:
        _, rows, dataset_settings = dataset
        try:
            return rank_laws(
                rows, chosen_laws, dataset_settings, stated_roughness, material=material or ""
            )
        except InputError as error:
            return Question.of(error).problem.removeprefix(f"{rows.source.name}: ")

    comparisons, failures = dict[str, Comparison](), dict[str, str]()
    with in_parallel(rank_or_explain, datasets) as outcomes:
        for name, _, _ in progress(datasets):
            # Files in different folders may have the same name.
            while name in comparisons or name in failures:
                name += "′"
            if isinstance(outcome := next(outcomes), str):
                failures[name] = outcome
            else:
                comparisons[name] = outcome
    if not comparisons:
        raise InputError(
            "No dataset could be compared. {}: {}".format(*next(iter(failures.items())))
        )
    return ComparisonMatrix(comparisons, failures)


def _datasets(
    sources: Several, settings: FitSettings, by: Sequence[str]
) -> Iterator[tuple[str, Measurements, FitSettings]]:
    """Read each source, and split it into groups if `by` names any columns.

    Args:
        sources: The files, DataFrames or names of datasets. A dictionary gives each a name.
        settings: The options for reading and fitting.
        by: The columns whose labels define the groups. It is empty if the sources stay whole.

    Yields:
        The name, the rows and the settings of each source, or of each of its groups.
    """
    named = sources.items() if isinstance(sources, dict) else [(None, each) for each in sources]
    has_file = not all(is_dataset(source) for _, source in named)
    for number, (name, source) in enumerate(named, 1):
        # If files and named datasets are mixed, the options for reading apply to the files alone.
        source_settings = (
            replace(settings, reading=ReadSettings())
            if has_file and is_dataset(source)
            else settings
        )
        rows, source_settings = read_for_fit(source, source_settings, by)
        name = str(
            name
            or (f"DataFrame {number}" if isinstance(source, pd.DataFrame) else rows.source.name)
        )
        if not by:
            yield name, rows, source_settings
        for labels, group in rows.groups(by) if by else ():
            if all(labels):  # A row without a label is a blank, a heading or a total.
                yield " / ".join([name] * (len(sources) > 1) + list(labels)), group, source_settings


def choose_laws(names: str | Sequence[str] | None, fluids: bool = False) -> list[Law]:
    """Return the laws to compare, without duplicates.

    Args:
        names: The names of registered laws, or of methods such as "fluids:Moody". If there are no
            names, every registered law is taken.
        fluids: Whether to add the methods of the `fluids` package that are not among our laws.

    Returns:
        The laws in the order given, followed by any added methods.

    Raises:
        InputError: If a name is unknown.
    """
    named = [names] if isinstance(names, str) else names or ()
    laws = [fluids_method(name) if name.startswith(PREFIX) else get_law(name) for name in named]
    laws = [*(laws or all_laws()), *(other_methods() if fluids else ())]
    return list({law.name: law for law in laws}.values())
