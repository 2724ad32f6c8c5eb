"""calib pipe: its commands and flags."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calib.cli import flags
from calib.cli.flags import GroupedHelp, Text, Texts, takes

app = typer.Typer(rich_markup_mode=None, no_args_is_help=True)
command = partial(app.command, cls=GroupedHelp)


@app.callback()
def _pipe() -> None:
    """Size pipes and solve pipelines with a fit, and carry its uncertainty.

    Example: calib pipe flow tepaks-1958/used-steel --head "13.6 m" --diameter "105 mm" --length 1km
    """


@command()
@takes("pipe head")
def head(fit: flags.FitName, **options: Any) -> None:
    """The head that a flow needs.

    Example: calib pipe head tepaks-1958/used-steel --flow "7 L/s" --diameter "105 mm" --length 1km
    """
    from calib.cli.pipe_run import run_single

    run_single("head", fit, **options)


@command()
@takes("pipe flow")
def flow(fit: flags.FitName, **options: Any) -> None:
    """The flow that a head drives.

    Example: calib pipe flow tepaks-1958/used-steel --head "13.6 m" --diameter "105 mm" --length 1km
    """
    from calib.cli.pipe_run import run_single

    run_single("flow", fit, **options)


@command()
@takes("pipe diameter")
def diameter(fit: flags.FitName, **options: Any) -> None:
    """The bore that carries a flow with a head, and the smallest standard size that does.

    Example: calib pipe diameter tepaks-1958/used-steel --flow "15 L/s" --head "10 m" --length 1km
    --sizes gost3262-55
    """
    from calib.cli.pipe_run import run_single

    run_single("diameter", fit, **options)


@command()
@takes("pipe materials")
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


@command()
@takes("pipe system")
def system(
    file: Annotated[Path, Argument(help="The nodes and pipes, as TOML.")], **options: Any
) -> None:
    """The flows and heads of series, parallel and branched pipes.

    Example: calib pipe system examples/branches.toml --report branches.html
    """
    from calib.cli.pipe_run import run_system

    run_system(file, **options)


@command()
@takes("pipe gas")
def gas(fit: flags.FitName, **options: Any) -> None:
    """An isothermal gas line: give three of the mass flow, the two pressures and the diameter.

    Example: calib pipe gas reshetnikova/pe --mass-flow "0.5 kg/s" --inlet-pressure "7 bar"
    --diameter "100 mm" --length 5km --temperature 10degC --gas-constant 518 --viscosity 0.011cP
    """
    from calib.cli.pipe_run import run_gas

    run_gas(fit, **options)


@command()
@takes("pipe table")
def table(
    fit: flags.FitName,
    out: Path | None,
    **options: Any,
) -> None:
    """Tepaks' table of K and A, with Q = K√i and i = AQ², for standard sizes.

    Example: calib pipe table tepaks-1958/used-cast-iron --sizes gost5525-50 --out table.xlsx
    """
    from calib.cli.pipe_run import run_table

    run_table(fit, options.pop("sizes"), out, **options)


@command()
@takes("pipe charts")
def charts(
    fits: Annotated[list[str], Argument(help="One or more fits.")],
    report: Path,
    diameter: str,
    speed: Text,
    **options: Any,
) -> None:
    """Tepaks' charts of φ over (i, D) and (V, D), and Kyiv's curves of W and K.

    Example: calib pipe charts tepaks-1958/used-steel tepaks-1958/used-cast-iron
    """
    from calib.cli.pipe_run import run_charts

    run_charts(fits, report, diameter, speed, **options)
