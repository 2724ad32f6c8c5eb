"""calib pipe: what it prints and writes."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from calib import pipes
from calib._files import check_ending, check_outputs, write_files
from calib.cli.flags import Text, Texts
from calib.cli.output import say, show, show_json
from calib.data.columns.units import parse_span
from calib.data.named import find_fit, name_of
from calib.errors import InputError, RangeWarning
from calib.options import pairs
from calib.pipes import design_charts
from calib.pipes.line import Line
from calib.pipes.result import Result
from calib.pipes.sizing import MATERIALS
from calib.predict import Fit
from calib.report.fit.wording import doubt, origin
from calib.report.pipes import wording as pipelines

Coefficients = Mapping[str, str] | None


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _heading(name: str, fit: Fit) -> str:
    return f"{name}: law {fit.law}, {origin(fit.data.get('kind'))}."


@contextmanager
def _collected() -> Iterator[list[str]]:
    """The range warnings of a block, each once."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=RangeWarning) as caught:
        yield messages
    messages += dict.fromkeys(str(warning.message) for warning in caught or ())


def _warn(messages: list[str] | tuple[str, ...]) -> None:
    say(*(f"Warning: {message}" for message in messages))


def _report(result: Result, path: Path | None, fit: str) -> None:
    if path:
        check_outputs([path], [fit])
        result.report(path)


def run_single(
    unknown: str,
    name: str,
    fix: Coefficients,
    report: Path | None,
    json: bool,
    sizes: Text = None,
    **options: Any,
) -> None:
    fit, choice = find_fit(name, fix), None
    if options.get("wall") and not sizes:
        raise InputError("--wall needs --sizes.")
    with _collected():
        if sizes:
            choice = pipes.choose_size(fit, sizes, **_given(options))
        solved = choice.exact if choice else getattr(pipes, unknown)(fit, **_given(options))
    _report(choice or solved, report, name)
    record = pipelines.single_record(solved, choice)
    if json:
        return show_json(record)
    with solved._in_own_units():
        say(*doubt(fit), *pipelines.single_lines(record), _heading(name, fit))
    _warn(record["warnings"])
    return say(*[f"Wrote {report}."] * bool(report))


def run_materials(materials: Texts, json: bool, **options: Any) -> None:
    records = []
    listed = [
        next(iter(pairs("--material", [item], "FIT=SIZES").items())) for item in materials or ()
    ]
    for name, standard in listed or MATERIALS.items():
        with _collected():
            choice = pipes.choose_size(name, standard, **_given(options))
        records.append({"fit": name_of(name), **pipelines.single_record(choice.exact, choice)})
    if json:
        return show_json(records)
    with choice._in_own_units():
        show(pipelines.materials_table(records))
    return _warn([f"{r['fit']}: {message}" for r in records for message in r["warnings"]])


def run_system(
    file: Path, flow: str | None, head: str | None, report: Path | None, json: bool
) -> None:
    with _collected():
        result = pipes.solve_system(file, flow=flow, head=head)
    if report:
        result.report(report)
    if json:
        return show_json(
            {
                "source": result.source,
                "head": result.head,
                "flow": result.flow,
                "pipes": {name: asdict(pipe) for name, pipe in result.pipes.items()},
                "nodes": {name: asdict(node) for name, node in result.nodes.items()},
                "warnings": result.warnings,
            }
        )
    with result._in_own_units():
        say(pipelines.system_summary(result))
        for table in pipelines.system_tables(result):
            show(table)
    _warn(result.warnings)
    return say(*[f"Wrote {report}."] * bool(report))


def run_gas(name: str, fix: Coefficients, report: Path | None, json: bool, **options: Any) -> None:
    fit = find_fit(name, fix)
    with _collected():
        result = pipes.gas(fit, **_given(options))
    _report(result, report, name)
    record = pipelines.gas_record(result)
    if json:
        return show_json(record)
    with result._in_own_units():
        say(*doubt(fit), *pipelines.gas_lines(record), _heading(name, fit))
    _warn(record["warnings"])
    return say(*[f"Wrote {report}."] * bool(report))


def run_table(
    name: str, sizes: str, out: Path | None, fix: Coefficients, json: bool, **options: Any
) -> None:
    from calib.report import sheets

    fit = find_fit(name, fix)
    check_outputs([out] if out else [], [name])
    check_ending("--out", out, ".csv", ".xlsx")
    with _collected() as messages:
        frame = pipes.design_table(fit, sizes, **options)
    if out:
        labelled = frame.assign(fit=name_of(name), kind=fit.data.get("kind"))
        write_files({out: sheets.sheet_file(out.suffix, labelled, "K and A")})
    if json:
        return show_json(frame.to_dict("records"))
    say(_heading(name, fit), pipelines.reference_text(frame.get("speed_m_s", [None])[0]))
    show(pipelines.design_table(frame))
    _warn(messages)
    return say(*[f"Wrote {out}."] * bool(out))


def run_charts(
    names: list[str],
    report: Path,
    diameter: str,
    speed: Text,
    fix: Coefficients,
    json: bool,
    **options: Any,
) -> None:
    from calib.report.page import to_html
    from calib.report.pipes.views import charts_page

    check_outputs([report], names)
    span = parse_span("--diameter", diameter, "length")
    if span[0] == span[1]:
        raise InputError('--diameter takes a range, such as "50 mm .. 1 m".')
    drawn: dict[str, design_charts.Charts] = {}
    for name in names:
        fit = find_fit(name, fix)
        label = f"{name_of(name)} ({origin(fit.data.get('kind'))})"
        label += "′" * sum(key.startswith(label) for key in drawn)  # two files of one name
        drawn[label] = design_charts.charts(Line.build(fit, 1.0, **options), span, speed)
    write_files({report: to_html(charts_page(drawn))})
    if json:
        return show_json(
            [
                {"fit": name, **pipelines.curves_record(c)}
                for name, c in zip(names, drawn.values(), strict=False)
            ]
        )
    _warn([f"{name}: {message}" for name, each in drawn.items() for message in each.warnings])
    return say(f"Wrote {report}.")
