"""The commands of `calib network`, which calibrate an EPANET model and plan its field tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument

from calib._files import PathLike, check_outputs, write_files
from calib.cli.flags import GroupedHelp, takes
from calib.cli.output import (
    exit_if_doubtful,
    say,
    show,
    show_json,
    show_page,
    show_sections,
    write_outputs,
)
from calib.cli.progress import announce
from calib.data.advice import as_flags, spell
from calib.errors import InputError
from calib.report.page import Cover, Page

if TYPE_CHECKING:
    from calib.network import NetworkFit
    from calib.network.model.inp import InpFile
    from calib.network.model.layout import Layout
    from calib.network.readings.matching import UnmappedLoggers

app = typer.Typer(rich_markup_mode=None, no_args_is_help=True)

Model = Annotated[Path, Argument(help="The EPANET input file.")]
Readings = Annotated[
    list[str],
    Argument(
        help="Logs or hydrant tests; or EPANET's calibration files, as pressure=FILE or flow=FILE."
    ),
]


@app.callback()
def _network() -> None:
    """Calibrate an EPANET network.

    Example: calib network fit model.inp readings.csv --groups groups.csv --out calibrated.inp
    """


@app.command(cls=GroupedHelp)
@takes("network fit")
def fit(model: Model, readings: Readings, **options: Any) -> None:
    """Fit the pipes' roughness to measured pressures, heads and flows, and test the result.

    Example: calib network fit model.inp scada.csv --sensors sensors.csv --groups tags
    --validate-from "24 h" --out calibrated.inp --report net.html
    """  # noqa: DOC501
    from calib.network.calibrate import calibrate_network
    from calib.network.readings.matching import UnmappedLoggers
    from calib.network.settings import NetworkSettings

    keywords = dict(options)
    cover = Cover.taken_from(keywords)
    groups, out, fit_file, report, *_ = map(
        keywords.pop, ("groups", "out", "fit_file", "report", "json", "verbose", "strict")
    )
    settings, fit_file = NetworkSettings.parse(**keywords), fit_file or _fit_file_beside(out)
    calibration_files = (text.partition("=")[2] for text in readings)
    other_inputs = filter(None, (groups, options["sensors"], options["zones"], *calibration_files))
    inputs = [model, *readings, *other_inputs]
    check_outputs(filter(None, (out, fit_file, report)), inputs)
    try:
        calibration = calibrate_network(model, _sources(readings), groups, settings, announce)
    except UnmappedLoggers as error:
        raise _with_commands(error, [str(model), *readings], options) from None
    wrote = write_outputs(
        {
            **_model_makers(calibration.fit, out, lambda: calibration.inp, inputs),
            fit_file: calibration.fit.to_json,
            report: lambda: _page(calibration.fit, calibration.layout),
        },
        cover,
    )
    _finish(calibration.fit, wrote, options)


@app.command(cls=GroupedHelp)
@takes("network plan")
def plan(model: Model, out: Path | None, json: bool, **options: Any) -> None:
    """Choose the hydrant tests that would determine most groups, and write their blank sheet.

    Example: calib network plan model.inp --groups tags --tests 8 --out tests.csv
    """
    from calib import network
    from calib.network.plan_result import blank_sheet
    from calib.report.network.wording import plan_page

    announce("Trying each hydrant")
    test_plan = network.plan(model, **options)
    _write_form(out, blank_sheet(test_plan), "readings. Give another --out.")
    if json:
        return show_json(test_plan.to_dict())
    say((page := plan_page(test_plan)).introduction)
    show_sections(page.sections)
    return say(
        f"Wrote {out}. Filled in, it is the readings for `calib network fit`."
        if out
        else "For the crew's blank sheet, use --out tests.csv."
    )


def _write_form(out: Path | None, content: bytes, message_end: str) -> None:
    """Write a file that the user will fill in, without ever replacing a file that differs from it.

    Args:
        out: Where to write. With None, nothing is written.
        content: The content of the file.
        message_end: The end of the error message, after "may hold your".

    Raises:
        InputError: If the file exists with other content.
    """
    if out and out.is_file() and out.read_bytes() != content:
        raise InputError(f"{out} exists, and may hold your {message_end}")
    write_files({out: content} if out else {})


@app.command(cls=GroupedHelp)
@takes("network sensors")
def sensors(model: Model, readings: Readings, out: Path | None, json: bool, **options: Any) -> None:
    """Propose what each logger reads, and where in the model, from its name and its values.

    Example: calib network sensors model.inp scada.csv --out sensors.csv
    """
    from calib.network.model.project import read_layout
    from calib.network.readings.matching import propose_sensors, read_model
    from calib.network.readings.sensors import Sensor, sensors_csv
    from calib.network.settings import NetworkSettings
    from calib.report.network.tables import map_table

    settings = NetworkSettings.parse(**options).logs
    layout = read_layout(read_model(model, _sources(readings), settings))
    proposed = propose_sensors(_sources(readings), layout, settings)
    content = sensors_csv(proposed).encode()
    # Excel reads a CSV file as UTF-8 only if the file starts with a byte order mark.
    content = content if content.isascii() else b"\xef\xbb\xbf" + content
    _write_form(
        out, content, f"edits. Give another --out; with --sensors {out}, its rows are carried over."
    )
    if json:
        columns = [field.name for field in fields(Sensor) if field.compare]
        return show_json([{name: getattr(each, name) for name in columns} for each in proposed])
    placed = sum(bool(sensor.id) for sensor in proposed)
    say(f"{placed} of {len(proposed)} loggers are placed in {model.name}.")
    show(map_table(proposed))
    return say(
        "",
        "Check each ID, and whatever is marked as guessed. Add the height of any logger that is "
        "not at its node's elevation, and mark a district's inflow meters as driving the model.",
        f"Wrote {out}. Give it to `calib network fit` as --sensors {spell([str(out)])}."
        if out
        else "To edit the map, use --out sensors.csv. To use it as it is, give `calib network fit` "
        "--sensors proposed.",
    )


@app.command(cls=GroupedHelp)
@takes("network report")
def report(
    fit_file: Annotated[Path, Argument(help="A network's fit file.")],
    model: Annotated[
        Path | None, Argument(help="The INP that was calibrated, for the maps.")
    ] = None,
    **options: Any,
) -> None:
    """Show a saved calibration again, or write its report or its model.

    Example: calib network report calibrated.json model.inp --report net.html
    """  # noqa: DOC501
    from calib.network import load

    out, network_fit = options["out"], load(fit_file)
    if out and not model:
        raise InputError("--out needs the model that was calibrated: name it after the fit file.")
    makers: dict[Path | None, Callable[[], Any]] = {
        **_model_makers(
            network_fit, out, lambda: network_fit._read_model(model or ""), [model or ""]
        ),
        options["report"]: lambda: _page(network_fit, network_fit._layout_of(model)),
    }
    _finish(network_fit, write_outputs(makers, Cover.taken_from(options)), options)


def _model_makers(
    network_fit: "NetworkFit",
    out: Path | None,
    read_model: Callable[[], "InpFile"],
    inputs: Sequence[PathLike],
) -> dict[Path | None, Callable[[], Any]]:
    """Return the functions that make the calibrated model and, if logs drove the fit, its replay.

    Args:
        network_fit: The calibration.
        out: Where to write the calibrated model, if anywhere. The replay model goes beside it.
        read_model: Returns the EPANET model that was calibrated.
        inputs: The command's input files, which the replay model must not replace.

    Returns:
        A function that makes each file's content, by the file's path, for `write_outputs`.

    Raises:
        InputError: If the replay model would replace an input or a file of another kind.
    """
    from calib.network.model.replay import REPLAY_MARK

    makers: dict[Path | None, Callable[[], Any]] = {
        out: lambda: network_fit._calibrated(read_model())
    }
    if out and out.suffix and network_fit.has_replay:
        check_outputs([replay := out.with_stem(f"{out.stem}-replay")], inputs)
        if replay.is_file() and REPLAY_MARK not in replay.read_bytes():
            raise InputError(f"{replay} exists and is no replay model. Give another --out.")
        makers[replay] = lambda: network_fit._replayed(read_model())
    return makers


def _finish(network_fit: "NetworkFit", wrote: Sequence[str], options: Mapping[str, Any]) -> None:
    """Print a calibration and the `wrote` lines as the options ask, and then apply --strict."""
    if options["json"]:
        show_json(network_fit.to_dict())
    else:
        from calib.report.network import wording

        with network_fit._in_user_units():
            sections, opening = wording.network_sections(network_fit), wording.opening(network_fit)
        show_page(Page("", wording.summary(network_fit), sections, opening), options["verbose"])
        say(*wrote)
    exit_if_doubtful(options["strict"], network_fit.verdict.level == "good")


def _page(network_fit: "NetworkFit", layout: "Layout | None") -> "Page":
    """Return the full report of a calibration. The maps need the model's `layout`."""
    from calib.report.network.views import network_page

    return network_page(network_fit, layout)


def _sources(readings: Sequence[str]) -> list[Any]:
    """Convert the arguments that name readings to the form that `calib.network.fit` takes.

    Args:
        readings: File names. One of EPANET's calibration files is written as QUANTITY=FILE.

    Returns:
        For each argument, the file's name, or the mapping {QUANTITY: FILE}. An argument that names
        an existing file is a file's name even if it contains "=".
    """
    parts = [(text, *text.partition("=")) for text in readings]
    return [
        {kind: path} if equals_sign and not Path(text).exists() else text
        for text, kind, equals_sign, path in parts
    ]


def _fit_file_beside(out: Path | None) -> Path | None:
    """Choose the default path of the fit file, beside the calibrated model `out`.

    Returns:
        The model's path with the ending .json, or None if no model is written.

    Raises:
        InputError: If a file of that name exists and is not a network's fit file.
    """
    from calib.predict.network_file import NETWORK_FORMAT

    path = out.with_suffix(".json") if out else None
    if path and path.is_file() and NETWORK_FORMAT.encode() not in path.read_bytes()[:200]:
        raise InputError(f"{path} exists and is no network's fit. Name another with --fit-file.")
    return path


def _with_commands(
    error: "UnmappedLoggers", files: Sequence[str], options: Mapping[str, Any]
) -> InputError:
    """Return the error about unmapped loggers, with complete commands that the user can paste.

    Args:
        error: The error that the calibration raised.
        files: The command's arguments, which are the model and the readings.
        options: The command's options, which the suggested commands repeat.

    Returns:
        An error that suggests --wide if that option is enough. Otherwise it suggests one command
        that writes the map of the sensors, and one that fits with that map.
    """

    def command(name: str, **changes: Any) -> str:
        given = {key: x for key, x in {**options, **changes}.items() if x is not None}
        words = as_flags(given, f"network {name}")
        return "\n  " + spell(["calib", "network", name, *files, *words])

    if error.wide:
        return InputError(
            f"{error.summary} If it is {error.wide.replace(':', ' in ')}, run:"
            + command("fit", wide=error.wide)
        )
    names = (f"sensors{f'-{number}' if number > 1 else ''}.csv" for number in range(1, 1000))
    path = next((name for name in names if not Path(name).exists()), "sensors.csv")
    return InputError(
        f"{error.summary} The first command below writes the map. Check and edit it, and then run "
        "the second."
        + command("sensors", out=path, json=False, sensors=None)
        + command("fit", sensors=path)
    )
