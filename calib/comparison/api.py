"""`calib.compare`: keywords in, a ranking out."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

from calib.comparison.fluids_methods import PREFIX, fluids_method, other_methods
from calib.comparison.ranking import Progress, rank_laws
from calib.comparison.result import Comparison
from calib.data.columns.units import Quantity
from calib.data.read import Data, read
from calib.fitting.settings import FitSettings, Stated
from calib.laws import Law, all_laws, get_law
from calib.laws.typed import typed_laws
from calib.options import documented

_OWN_ARGUMENTS = ("data", "laws", "formula", "fluids", "roughness", "progress")


@documented("compare")
def compare(
    data: Data,
    laws: str | Sequence[str] | None = None,
    *,
    formula: str | Sequence[str] | Mapping[str, str] | None = None,
    fluids: bool = False,
    roughness: Quantity | None = None,
    diameter: Quantity | None = None,
    length: Quantity | None = None,
    k_r: Quantity | None = None,
    fluid: str | None = None,
    temperature: Quantity | None = None,
    pressure: Quantity | None = None,
    density: Quantity | None = None,
    viscosity: Quantity | None = None,
    gas_constant: Quantity | None = None,
    compressibility: Quantity | None = None,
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
    gauge_accuracy: str | Sequence[str] | None = None,
    meter_accuracy: str | None = None,
    plain: bool = False,
    progress: Progress = iter,
) -> Comparison:
    """Rank laws by how well they predict rows that they were not fitted to.

    A quantity is text with a unit, such as "200 mm", a pint Quantity, or a number in the SI unit
    named below. Each keyword is the flag of the same name in `calib compare`.

    Args:
        data: A file (CSV, text, xlsx, xls or ods), a DataFrame, or a name from `calib datasets`.
        {keywords}
        progress: Wraps the list of work to show progress, as `tqdm` does.

    Returns:
        The entries, best first, with the `recommended` one, each one's whole `fit()`, and
        `to_frame()`, `plot()`, `residuals()` and `report()`.

    Raises:
        InputError: If the data or a keyword cannot be used. A law that fails is only listed.
    """
    settings = FitSettings.parse(**{n: x for n, x in locals().items() if n not in _OWN_ARGUMENTS})
    chosen = [*choose_laws(laws, fluids), *typed_laws(formula or (), all_regimes)]
    stated = None if roughness is None else Stated.parse("--roughness", roughness)
    return rank_laws(read(data, settings.reading), chosen, settings, stated, progress)


def choose_laws(names: str | Sequence[str] | None, fluids: bool = False) -> list[Law]:
    named = [names] if isinstance(names, str) else names or ()
    laws = [fluids_method(name) if name.startswith(PREFIX) else get_law(name) for name in named]
    laws = [*(laws or all_laws()), *(other_methods() if fluids else ())]
    return list({law.name: law for law in laws}.values())
