"""calib fit: its flags."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from calib.cli.output import Json
from calib.errors import InputError

Text = str | None
Texts = list[str] | None


def _pairs(flag: str, items: Texts, form: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for item in items or []:
        name, mark, value = (part.strip() for part in item.rpartition("="))
        if not (name and mark and value):
            raise InputError(f"{flag} takes {form}, not {item!r}.")
        if pairs.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice.")
    return pairs


def fit(
    data: Annotated[str, typer.Argument(help="A file, or a name from `calib datasets`.")],
    law: Annotated[str, Option(help="A name from `calib laws`.")] = "colebrook",
    out: Annotated[
        Path | None, Option(help="The fit file; with --by, a table (.csv, .xlsx or .json).")
    ] = None,
    report: Annotated[Path | None, Option(help="An HTML report.")] = None,
    diameter: Annotated[Text, Option(help='The bore, such as "200 mm".')] = None,
    length: Annotated[Text, Option(help='Between the gauges, such as "850 m".')] = None,
    temperature: Annotated[Text, Option(help='Of water, such as "10 degC".')] = None,
    density: Annotated[Text, Option(help='Of another fluid, such as "870 kg/m3".')] = None,
    viscosity: Annotated[Text, Option(help='Of another fluid: "32 cSt" or "28 mPa s".')] = None,
    minor_loss: Annotated[Text, Option(help="The sum of the fittings' loss coefficients.")] = None,
    k_r: Annotated[Text, Option(help="The geometric roughness height, if measured.")] = None,
    fix: Annotated[Texts, Option(metavar="NAME=VALUE", help="Hold a parameter.")] = None,
    free: Annotated[
        Texts, Option(metavar="NAME", help="Fit a held one, head_offset, minor_loss or diameter.")
    ] = None,
    by: Annotated[
        Texts, Option(metavar="COLUMN", help="One fit for each value; or year, month, day.")
    ] = None,
    where: Annotated[Texts, Option(metavar="COLUMN=VALUE", help="Use only these rows.")] = None,
    robust: Annotated[bool, Option("--robust", help="Leave out the outliers, by name.")] = False,
    column: Annotated[
        Texts, Option(metavar="COLUMN=ROLE:UNIT", help='What a column is, as in "2=flow:L/s".')
    ] = None,
    sheet: Annotated[Text, Option(help="A workbook's sheet, by name or number.")] = None,
    encoding: Annotated[Text, Option(help="A text file's, if it is not detected.")] = None,
    decimal: Annotated[Text, Option(metavar="point|comma", help="The decimal mark.")] = None,
    fanning: Annotated[
        bool | None, Option("--fanning/--darcy", help="Whose friction factor the file holds.")
    ] = None,
    kind: Annotated[Text, Option(help="measured (default), summary, curve or synthetic.")] = None,
    flow_error: Annotated[
        Text, Option(help='The meter\'s standard uncertainty, shared by all rows: "1 %".')
    ] = None,
    head_error: Annotated[
        Text, Option(help='Likewise: "0.5 %", or a zero of "0.05 m" or "2 kPa".')
    ] = None,
    diameter_error: Annotated[Text, Option(help='Likewise: "1 mm".')] = None,
    length_error: Annotated[Text, Option(help='Likewise: "2 m".')] = None,
    interval: Annotated[str, Option(help="profile, bootstrap, bayes or wald.")] = "profile",
    prior: Annotated[
        Texts, Option(metavar="NAME=PRIOR", help='For bayes: "k_e=0.5 mm +- 0.2 mm".')
    ] = None,
    prior_from: Annotated[Text, Option(metavar="FIT", help="For bayes: an earlier fit.")] = None,
    flow_range: Annotated[
        Text, Option(help='Where the next reading could be: "20 m3/h .. 400 m3/h".')
    ] = None,
    seed: Annotated[int, Option(help="For the draws and resamples.")] = 0,
    json: Json = False,
) -> None:
    """Fit a law to a dataset or to your measurements.

    Example: calib fit main.xlsx --diameter "200 mm" --length "850 m" --temperature "10 degC"
    --report main.html
    """
    from calib.cli.fit_run import run

    if flow_range is not None and flow_range.count("..") != 1:
        raise InputError(
            f'--flow-range takes two flows, as in "20 m3/h .. 400 m3/h", not {flow_range!r}.'
        )
    options: Any = {
        "diameter": diameter,
        "length": length,
        "temperature": temperature,
        "density": density,
        "viscosity": viscosity,
        "minor_loss": minor_loss,
        "k_r": k_r,
        "fix": _pairs("--fix", fix, "NAME=VALUE"),
        "free": free,
        "where": _pairs("--where", where, "COLUMN=VALUE"),
        "robust": robust,
        "columns": _pairs("--column", column, "COLUMN=ROLE:UNIT"),
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "fanning": fanning,
        "kind": kind,
        "flow_error": flow_error,
        "head_error": head_error,
        "diameter_error": diameter_error,
        "length_error": length_error,
        "interval": interval,
        "priors": _pairs("--prior", prior, "NAME=PRIOR"),
        "prior_from": prior_from,
        "flow_range": flow_range and tuple(end.strip() for end in flow_range.split("..")),
        "seed": seed,
    }
    run(data, law, list(dict.fromkeys(by or [])), options, out, report, json)
