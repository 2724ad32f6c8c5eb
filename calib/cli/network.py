"""calib network"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calib._files import check_outputs, write_files
from calib.cli import flags
from calib.cli.flags import Text, Texts
from calib.cli.output import Json, say, show, show_json, stages
from calib.errors import InputError

app = typer.Typer(rich_markup_mode=None, no_args_is_help=True)


@app.callback()
def _network() -> None:
    """Calibrate an EPANET network.

    Example: calib network fit model.inp readings.csv --groups groups.csv --out calibrated.inp
    """


@app.command()
def fit(
    model: Annotated[Path, Argument(help="The EPANET input file.")],
    readings: Annotated[
        list[str],
        Argument(help="Tables; or EPANET's calibration files, as pressure=FILE, head= or flow=."),
    ],
    groups: Annotated[
        str,
        Option(help="A table of pipe and group; tags; or diameter, with the present roughness."),
    ] = "diameter",
    out: Annotated[Path | None, Option(help="The calibrated INP.")] = None,
    fit_file: Annotated[
        Path | None, Option(help="The fit file; else beside --out, as .json.")
    ] = None,
    report: flags.Report = None,
    pressure_error: Annotated[
        Text, Option(help='A reading\'s standard error, such as "0.2 m".')
    ] = None,
    flow_error: Annotated[Text, Option(help='Likewise: "2 %" or "0.5 L/s".')] = None,
    prior_factor: Annotated[
        float | None,
        Option(help="One standard deviation of the prior: 10 for k_e, 1.4 for C and n."),
    ] = None,
    prior: Annotated[
        Texts, Option(metavar="GROUP=PRIOR", help='Such as "iron=1 mm +- 0.5 mm".')
    ] = None,
    keep_ratios: Annotated[
        bool, Option("--keep-ratios", help="Scale a group's pipes together, not set them equal.")
    ] = False,
    robust: Annotated[bool, Option("--robust", help="Leave out the outliers, by name.")] = False,
    model_units: Annotated[
        bool, Option("--model-units", help="Readings with no unit are in the model's.")
    ] = False,
    start: Annotated[Text, Option(help="For dated readings: the date and time of hour 0.")] = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
    kind: flags.Kind = None,
    json: Json = False,
) -> None:
    """Fit each group's roughness to measured pressures, heads and flows, with 95% intervals.

    Example: calib network fit model.inp readings.csv --groups groups.csv --out calibrated.inp
    --report net.html
    """
    given = locals()
    from calib.network.calibrate import calibrate_network
    from calib.network.options import NetworkOptions
    from calib.predict.network_file import NETWORK_FORMAT
    from calib.report.network import wording as network

    options: Any = {name: given[name] for name in NetworkOptions.__optional_keys__ - {"priors"}}
    options["priors"] = flags.pairs("--prior", prior, "GROUP=PRIOR")
    sources: list[Any] = []
    for text in readings:
        quantity, mark, path = text.partition("=")
        sources.append({quantity: path} if mark and not Path(text).exists() else text)
    if out and not fit_file:
        fit_file = out.with_suffix(".json")
        if fit_file.is_file() and NETWORK_FORMAT.encode() not in fit_file.read_bytes()[:200]:
            raise InputError(
                f"{fit_file} exists and is no network's fit. Name another with --fit-file."
            )
    outputs = [path for path in (out, fit_file, report) if path]
    check_outputs(
        outputs, [model, groups, *readings, *(text.partition("=")[2] or text for text in readings)]
    )
    with stages("Reading") as stage:
        found = calibrate_network(model, sources, groups, options, stage)
    files: dict[Path, str | bytes] = {}
    if out:
        files[out] = found.fit._calibrated(found.inp)
    if fit_file:
        files[fit_file] = found.fit.to_json()
    if report:
        from calib.report.network.page import network_page
        from calib.report.page import to_html

        files[report] = to_html(network_page(found))
    write_files(files)
    document = found.fit.to_dict()
    if json:
        return show_json(document)
    say(network.summary(document), *network.reading_lines(document))
    show(network.group_table(document))
    show(network.error_table(document))
    say("", network.demand_text(document), *network.sensor_lines(document)[:1])
    say(*(f"Warning ({warning.code}): {warning.message}" for warning in found.fit.warnings))
    return say(*(f"Wrote {path}." for path in outputs))
