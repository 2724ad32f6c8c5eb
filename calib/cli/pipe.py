"""The commands of `calib pipe`, which use a fit to size pipes and to solve pipelines."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from calib._files import check_ending
from calib.cli import flags
from calib.cli.flags import GroupedHelp, Text, Texts, takes
from calib.cli.output import say, show, show_json, warn, write_outputs
from calib.errors import InputError, range_warnings
from calib.options import pairs
from calib.report.basis import basis_lines, fit_label, verdict_lines

app = typer.Typer(rich_markup_mode=None, no_args_is_help=True)
command = partial(app.command, cls=GroupedHelp)
Fixed = Mapping[str, str] | None  # These are a law's coefficients by name, as typed after --fix.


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
    _solve_single_pipe("head", fit, **options)


@command()
@takes("pipe flow")
def flow(fit: flags.FitName, **options: Any) -> None:
    """The flow that a head drives.

    Example: calib pipe flow tepaks-1958/used-steel --head "13.6 m" --diameter "105 mm" --length 1km
    """
    _solve_single_pipe("flow", fit, **options)


@command()
@takes("pipe diameter")
def diameter(fit: flags.FitName, **options: Any) -> None:
    """The bore that carries a flow with a head, and the smallest standard size that does.

    Example: calib pipe diameter tepaks-1958/used-steel --flow "15 L/s" --head "10 m" --length 1km
    --sizes gost3262-55
    """
    _solve_single_pipe("diameter", fit, **options)


@command()
@takes("pipe materials")
def materials(
    material: Annotated[
        Texts,
        Option(
            metavar="FIT=SIZES",
            help="A material to compare. The default is new steel, used steel and PE.",
        ),
    ] = None,
    json: bool = False,
    **options: Any,
) -> None:
    """The size that each material needs for one duty.

    Example: calib pipe materials --flow "400 m3/h" --head "40 m" --length 1km
    """
    from calib import pipes
    from calib.data.named import find_fit
    from calib.pipes.arguments import FLUID_KEYWORDS, choose_fluid
    from calib.pipes.sizing import MATERIALS
    from calib.report.pipes import wording

    listed = [pairs("--material", [item], "FIT=SIZES").popitem() for item in material or ()]
    standards = {find_fit(name): standard for name, standard in listed or MATERIALS.items()}
    fluid = choose_fluid([*standards], **{key: options.pop(key) for key in FLUID_KEYWORDS})
    with range_warnings():
        choices = [
            pipes.choose_size(fit, standard, fluid=fluid, **_given(options))
            for fit, standard in standards.items()
        ]
    records = [wording.single_record(choice.exact, choice) for choice in choices]
    if json:
        return show_json(records)
    fits = [fit for choice in choices for fit in choice.fits]
    with choices[0]._in_user_units():
        say(*verdict_lines(fits), *basis_lines(fits, fluid))
        show(wording.materials_table(records))
    return warn(f"{r['fit']}: {message}" for r in records for message in r["warnings"])


@command()
@takes("pipe system")
def system(
    file: Annotated[Path, Argument(help="The nodes and pipes, as TOML.")],
    report: Path | None,
    json: bool,
    **at_source: Any,
) -> None:
    """The flows and heads of series, parallel and branched pipes.

    Example: calib pipe system examples/branches.toml --report branches.html
    """
    from calib import pipes
    from calib.report.pipes import wording

    with range_warnings():
        result = pipes.solve_system(file, **at_source)
    wrote = _report(result, report)
    if json:
        return show_json(wording.system_record(result))
    with result._in_user_units():
        say(*verdict_lines(result.fits), wording.system_summary(result))
        say(*basis_lines(result.fits, result.fluid))
        for table in wording.system_tables(result):
            show(table)
    warn(result.warnings)
    return say(*wrote)


@command()
@takes("pipe gas")
def gas(fit: flags.FitName, fix: Fixed, report: Path | None, json: bool, **options: Any) -> None:
    """An isothermal gas line: give three of the mass flow, the two pressures and the diameter.

    Example: calib pipe gas reshetnikova/pe --mass-flow "0.5 kg/s" --inlet-pressure "7 bar"
    --diameter "100 mm" --length 5km --temperature 10degC --gas-constant 518 --viscosity 0.011cP
    """
    from calib import pipes
    from calib.data.named import find_fit
    from calib.report.pipes import wording

    with range_warnings():
        result = pipes.gas(find_fit(fit, fix), **_given(options))
    _finish(result, wording.gas_record(result), wording.gas_lines, report, json)


@command()
@takes("pipe table")
def table(
    fit: flags.FitName, sizes: str, fix: Fixed, out: Path | None, json: bool, **options: Any
) -> None:
    """Tepaks' table of K and A, with Q = K√i and i = AQ², for standard sizes.

    Example: calib pipe table tepaks-1958/used-cast-iron --sizes gost5525-50 --out table.xlsx
    """
    from calib import pipes
    from calib.data.named import find_fit
    from calib.report.pipes import wording
    from calib.report.sheets import sheet_file

    loaded_fit, ending = find_fit(fit, fix), check_ending("--out", out, ".csv", ".xlsx")
    with range_warnings() as messages:
        frame = pipes.design_table(loaded_fit, sizes, **options)
    wrote = write_outputs({out: lambda: sheet_file(ending, frame, "K and A")})
    if json:
        return show_json(frame.to_dict("records"))
    say(*verdict_lines([loaded_fit]), *basis_lines([loaded_fit], frame["fluid"][0]))
    say(wording.reference_text(frame.get("speed_m_s", [None])[0]))
    show(wording.design_table(frame))
    warn(messages)
    return say(*wrote)


@command()
@takes("pipe charts")
def charts(
    fits: Annotated[list[str], Argument(help="One or more fits.")],
    report: Path,
    diameter: str,
    speed: Text,
    fix: Fixed,
    json: bool,
    **options: Any,
) -> None:
    """Tepaks' charts of φ over (i, D) and (V, D), and Kyiv's curves of W and K.

    Example: calib pipe charts tepaks-1958/used-steel tepaks-1958/used-cast-iron
    """  # noqa: DOC501
    from calib.data.columns.amounts import parse_span
    from calib.data.named import find_fit
    from calib.pipes import design_charts
    from calib.pipes.line import Line
    from calib.report.pipes import views, wording

    span = parse_span("--diameter", diameter, "length")
    if span[0] == span[1]:
        raise InputError('--diameter takes a range, such as "50 mm .. 1 m".')
    charts_by_label: dict[str, design_charts.Charts] = {}
    for name in fits:
        fit = find_fit(name, fix)
        label = fit_label(fit)
        # Primes distinguish two fit files that have the same name.
        label += "′" * sum(key.startswith(label) for key in charts_by_label)
        charts_by_label[label] = design_charts.charts(Line.build(fit, 1.0, **options), span, speed)
    wrote = write_outputs({report: lambda: views.charts_page(charts_by_label)})
    if json:
        return show_json([wording.curves_record(each) for each in charts_by_label.values()])
    for line in (each.line for each in charts_by_label.values()):
        say(*verdict_lines(line.fits), *basis_lines(line.fits, line.fluid))
    warn(
        f"{name}: {message}" for name, each in charts_by_label.items() for message in each.warnings
    )
    return say(*wrote)


def _solve_single_pipe(
    unknown: str, name: str, fix: Fixed, report: Path | None, json: bool, **options: Any
) -> None:
    """Solve one pipe for its unknown quantity, and print the result.

    Args:
        unknown: "head", "flow" or "diameter", which is also the function's name in `calib.pipes`.
        name: A fit file, the name of a shipped fit, or the name of a law.
        fix: The coefficients, if `name` is a law.
        report: Where to write the HTML report, if anywhere.
        json: Whether to print JSON in place of text.
        **options: The command's other options. With `sizes`, a standard size is chosen too.

    Raises:
        InputError: If --wall is given without --sizes, or the fit or an option is invalid.
    """
    from calib import pipes
    from calib.data.named import find_fit
    from calib.report.pipes import wording

    fit, sizes = find_fit(name, fix), options.pop("sizes", None)
    if options.get("wall") and not sizes:
        raise InputError("--wall needs --sizes.")
    with range_warnings():
        choice = pipes.choose_size(fit, sizes, **_given(options)) if sizes else None
        solved = choice.exact if choice else getattr(pipes, unknown)(fit, **_given(options))
    record = wording.single_record(solved, choice)
    _finish(choice or solved, record, wording.single_lines, report, json)


def _finish(
    result: Any,
    record: Mapping[str, Any],
    in_words: Callable[[Mapping[str, Any]], list[str]],
    report: Path | None,
    json: bool,
) -> None:
    """Write the report of a solved pipe or gas line, and print the result.

    Args:
        result: The result from `calib.pipes`.
        record: The same result as the content that --json prints.
        in_words: Turns the record into lines of text.
        report: Where to write the HTML report, if anywhere.
        json: Whether to print JSON in place of text.
    """
    wrote = _report(result, report)
    if json:
        return show_json(record)
    with result._in_user_units():
        say(*verdict_lines(result.fits), *in_words(record))
        say(*basis_lines(result.fits, result.fluid))
    warn(record["warnings"])
    return say(*wrote)


def _report(result: Any, path: Path | None) -> list[str]:
    """Write a result's HTML report if it has a path, and return the lines that name the files."""
    if not path:
        return []
    from calib.report.pipes.views import checked_page

    return write_outputs({path: lambda: checked_page(result, path)})


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options without those that are None, so that the library's defaults apply."""
    return {name: value for name, value in options.items() if value is not None}
