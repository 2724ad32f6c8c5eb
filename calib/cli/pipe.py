"""calib pipe: its commands and flags."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calib.cli.flags import common as flags
from calib.cli.flags.groups import (
    REQUIRED,
    Flag,
    Group,
    GroupedHelp,
    Text,
    Texts,
    mapping,
    switch,
    takes,
)
from calib.cli.output import Json

app = typer.Typer(rich_markup_mode=None, no_args_is_help=True)
command = partial(app.command, cls=GroupedHelp)

_SIZES = "Such as gost-steel, gost5525-50, pe-sdr17 or asme-40."
DUTY = Group(
    "The pipe and its duty",
    Flag("flow", 'The flow, such as "150 m3/h".', str, default=REQUIRED),
    Flag("head", 'The head at hand, with the lift: "12 m", or "1.2 bar".', str, default=REQUIRED),
    Flag("diameter", 'The bore, such as "200 mm".', str, default=REQUIRED),
    Flag("length", 'The length, such as "850 m".', str, default=REQUIRED),
)
LIQUID = Group(
    "The liquid; by default water with ν = 1.3e-6 m²/s",
    Flag("temperature", 'The temperature of the water, such as "10 degC".'),
    Flag("density", 'The density of another liquid, such as "870 kg/m3".'),
    Flag("viscosity", 'The viscosity of another liquid: "32 cSt" or "28 mPa s".'),
)
LOSSES = Group(
    "Other losses",
    Flag("minor_loss", "The sum of the fittings' loss coefficients."),
    Flag("allowance", 'Instead of --minor-loss, a share of the friction: "10 %".'),
    Flag(
        "outflow",
        "submerged, or free, which adds the jet's velocity head.",
        str,
        default="submerged",
    ),
    Flag("lift", 'The static head to overcome, such as "8 m".'),
)
LAW = Group(
    "The fit",
    Flag("k_r", "The grain size, for a fit in units of it."),
    mapping("fix", 'The coefficients of a law given by name: "k_e=0.5 mm".'),
)
SIZES = Group(
    "Standard sizes",
    Flag("sizes", f"Pick a standard size. {_SIZES}"),
    Flag("wall", 'Only sizes with this wall, such as "10 mm".'),
)
OUTPUT = Group(
    "Output",
    Flag("report", "Write an HTML report.", Path | None),
    switch("json", "Print only JSON, in SI units."),
)
Speed = Annotated[Text, Option(help="State K at this speed, not in the quadratic zone.")]


@app.callback()
def _pipe() -> None:
    """Size pipes and solve pipelines with a fit, and carry its uncertainty.

    Example: calib pipe flow tepaks-1958/used-steel --head "13.6 m" --diameter "105 mm" --length 1km
    """


@command()
@takes(DUTY.without("head"), LIQUID, LOSSES, LAW, OUTPUT)
def head(fit: flags.FitName, **options: Any) -> None:
    """The head that a flow needs.

    Example: calib pipe head tepaks-1958/used-steel --flow "7 L/s" --diameter "105 mm" --length 1km
    """
    from calib.cli.pipe_run import run_single

    run_single("head", fit, **options)


@command()
@takes(DUTY.without("flow"), LIQUID, LOSSES, LAW, OUTPUT)
def flow(fit: flags.FitName, **options: Any) -> None:
    """The flow that a head drives.

    Example: calib pipe flow tepaks-1958/used-steel --head "13.6 m" --diameter "105 mm" --length 1km
    """
    from calib.cli.pipe_run import run_single

    run_single("flow", fit, **options)


@command()
@takes(DUTY.without("diameter"), SIZES, LIQUID, LOSSES, LAW, OUTPUT)
def diameter(fit: flags.FitName, **options: Any) -> None:
    """The bore that carries a flow with a head, and the smallest standard size that does.

    Example: calib pipe diameter tepaks-1958/used-steel --flow "15 L/s" --head "10 m" --length 1km
    --sizes gost3262-55
    """
    from calib.cli.pipe_run import run_single

    run_single("diameter", fit, **options)


@command()
@takes(DUTY.without("diameter"), LIQUID, LOSSES, OUTPUT.only("json"))
def materials(
    material: Annotated[
        Texts, Option(metavar="FIT=SIZES", help="Each to compare; else new and used steel, and PE.")
    ] = None,
    **options: Any,
) -> None:
    """The size that each material needs for one duty.

    Example: calib pipe materials --flow "400 m3/h" --head "40 m" --length 1km
    """
    from calib.cli.pipe_run import run_materials

    run_materials(material, **options)


@app.command()
def system(
    file: Annotated[Path, Argument(help="The nodes and pipes, as TOML.")],
    flow: Annotated[Text, Option(help="The total flow, in place of the source's own.")] = None,
    head: Annotated[Text, Option(help="The source's head, likewise.")] = None,
    report: flags.Report = None,
    json: Json = False,
) -> None:
    """The flows and heads of series, parallel and branched pipes.

    Example: calib pipe system examples/branches.toml --report branches.html
    """
    from calib.cli.pipe_run import run_system

    run_system(file, flow, head, report, json)


GAS = Group(
    "The gas",
    Flag("temperature", 'Its temperature, such as "10 degC".', str, default=REQUIRED),
    Flag("gas_constant", '"518 J/(kg K)", or the molar mass, "16 g/mol".', str, default=REQUIRED),
    Flag("viscosity", 'Its dynamic viscosity, such as "0.011 mPa s".', str, default=REQUIRED),
    Flag("compressibility", "Its compressibility factor Z; 1 if not given."),
)
ENDS = Group(
    "Give three of these",
    Flag("mass_flow", 'The mass flow, such as "0.5 kg/s".'),
    Flag("inlet_pressure", 'The absolute pressure at the inlet, such as "7 bar".'),
    Flag("outlet_pressure", "The absolute pressure at the outlet."),
    Flag("diameter", 'The bore, such as "200 mm".'),
)


@command()
@takes(DUTY.only("length"), ENDS, GAS, LOSSES.only("minor_loss"), LAW, OUTPUT)
def gas(fit: flags.FitName, **options: Any) -> None:
    """An isothermal gas line: give three of the mass flow, the two pressures and the diameter.

    Example: calib pipe gas reshetnikova/pe --mass-flow "0.5 kg/s" --inlet-pressure "7 bar"
    --diameter "100 mm" --length 5km --temperature 10degC --gas-constant 518 --viscosity 0.011cP
    """
    from calib.cli.pipe_run import run_gas

    run_gas(fit, **options)


@command()
@takes(SIZES.only("wall"), LIQUID, LAW, OUTPUT.only("json"))
def table(
    fit: flags.FitName,
    sizes: Annotated[str, Option(help=_SIZES)] = "gost-steel",
    speed: Speed = None,
    out: flags.TableFile = None,
    **options: Any,
) -> None:
    """Tepaks' table of K and A, with Q = K√i and i = AQ², for standard sizes.

    Example: calib pipe table tepaks-1958/used-cast-iron --sizes gost5525-50 --out table.xlsx
    """
    from calib.cli.pipe_run import run_table

    run_table(fit, sizes, out, speed=speed, **options)


@command()
@takes(LIQUID, LAW, OUTPUT.only("json"))
def charts(
    fits: Annotated[list[str], Argument(help="One or more fits.")],
    report: Annotated[Path, Option(help="The HTML page.")] = Path("charts.html"),
    diameter: Annotated[str, Option(help="The range of bores.")] = "15 mm .. 1400 mm",
    speed: Speed = None,
    **options: Any,
) -> None:
    """Tepaks' charts of φ over (i, D) and (V, D), and Kyiv's curves of W and K.

    Example: calib pipe charts tepaks-1958/used-steel tepaks-1958/used-cast-iron
    """
    from calib.cli.pipe_run import run_charts

    run_charts(fits, report, diameter, speed, **options)
