"""calib pipe: from its flags to SI, and what it prints and writes."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from calib import pipes
from calib._files import check_outputs, write_files
from calib.cli.flags import pairs
from calib.cli.output import say, show, show_json
from calib.data.columns.units import (
    parse_quantity,
    parse_span,
    positive_quantity,
    refuse_absolute,
    refuse_gauge,
)
from calib.data.gas import gas_constant_of
from calib.data.hydraulics import stated_fluid
from calib.data.named import find_fit, name_of
from calib.errors import InputError, RangeWarning
from calib.laws.law import GRAVITY
from calib.pipes import aids
from calib.pipes.line import Line
from calib.pipes.sizing import MATERIALS
from calib.predict import Fit
from calib.report.fit.wording import origin
from calib.report.pipes import wording as pipelines

Given = Mapping[str, Any]
_SIGNED = {"flow": "flow", "lift": "length", "minor_loss": "ratio", "allowance": "ratio"}
_POSITIVE = {
    **dict.fromkeys(("diameter", "length", "k_r", "wall"), "length"),
    **dict.fromkeys(("inlet_pressure", "outlet_pressure"), "pressure"),
    "speed": "speed",
    "mass_flow": "mass flow",
    "compressibility": "ratio",
}


def _numbers(given: Given, *skipped: str) -> dict[str, Any]:
    """The quantities among the flags, in SI."""
    return {
        name: parse("--" + name.replace("_", "-"), given[name], dimension)[0]
        for parse, kinds in ((parse_quantity, _SIGNED), (positive_quantity, _POSITIVE))
        for name, dimension in kinds.items()
        if given.get(name) is not None and name not in skipped
    }


def _liquid(given: Given, *skipped: str) -> dict[str, Any]:
    fluid: Any = {name: given[name] for name in ("temperature", "density", "viscosity")}
    density, viscosity = stated_fluid(fluid)
    found = _numbers(given, *skipped) | {"viscosity": viscosity}
    if given.get("head") is not None:
        refuse_absolute("--head", given["head"])
        found["head"], dimension = parse_quantity("--head", given["head"], "length", "pressure")
        if dimension == "pressure":
            if density is None:
                raise InputError("--head as a pressure needs --density.")
            found["head"] /= GRAVITY * density
    return found | ({"outflow": given["outflow"]} if "outflow" in given else {})


def _fit(given: Given) -> Fit:
    return find_fit(given["fit"], pairs("--fix", given["fix"]))


def _heading(name: str, fit: Fit) -> str:
    return f"{name}: law {fit.law}, {origin(fit.data.get('kind'))}."


@contextmanager
def _collected() -> Iterator[list[str]]:
    """The range warnings of a block, each once."""
    said: list[str] = []
    with warnings.catch_warnings(record=True, action="always", category=RangeWarning) as caught:
        yield said
    said += dict.fromkeys(str(warning.message) for warning in caught or ())


def _warn(said: list[str] | tuple[str, ...]) -> None:
    say(*(f"Warning: {message}" for message in said))


def run_single(unknown: str, given: Given) -> None:
    fit, numbers, choice = _fit(given), _liquid(given), None
    if given.get("wall") and not given["sizes"]:
        raise InputError("--wall needs --sizes.")
    with _collected():
        if given.get("sizes"):
            choice = pipes.choose_size(fit, given["sizes"], **numbers)
        solved = choice.exact if choice else getattr(pipes, unknown)(fit, **numbers)
    record = pipelines.single_record(solved, choice)
    if given["json"]:
        return show_json(record)
    say(_heading(given["fit"], fit), *pipelines.single_lines(record))
    return _warn(record["warnings"])


def run_materials(given: Given) -> None:
    numbers, records = _liquid(given), []
    listed = [
        next(iter(pairs("--material", [item], "FIT=SIZES").items()))
        for item in given["material"] or ()
    ]
    for name, standard in listed or MATERIALS.items():
        with _collected():
            choice = pipes.choose_size(name, standard, **numbers)
        records.append({"fit": name_of(name), **pipelines.single_record(choice.exact, choice)})
    if given["json"]:
        return show_json(records)
    show(pipelines.materials_table(records))
    return _warn([f"{r['fit']}: {message}" for r in records for message in r["warnings"]])


def run_system(
    file: Path, flow: str | None, head: str | None, report: Path | None, json: bool
) -> None:
    with _collected():
        result = pipes.solve_system(
            file,
            flow=None if flow is None else parse_quantity("--flow", flow, "flow")[0],
            head=None if head is None else parse_quantity("--head", head, "length")[0],
        )
    if report:
        from calib.report.page import to_html
        from calib.report.pipes.pages import system_page

        check_outputs([report], result._system.files)
        write_files({report: to_html(system_page(result))})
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
    for table in pipelines.system_tables(result):
        show(table)
    say("", pipelines.system_summary(result))
    _warn(result.warnings)
    return say(*[f"Wrote {report}."] * bool(report))


def run_gas(given: Given) -> None:
    fit = _fit(given)
    for end in ("inlet", "outlet"):
        refuse_gauge(f"--{end}-pressure", given[f"{end}_pressure"] or "")
    with _collected():
        result = pipes.gas(
            fit,
            temperature=positive_quantity("--temperature", given["temperature"], "temperature")[0],
            gas_constant=gas_constant_of("--gas-constant", given["gas_constant"]),
            viscosity=positive_quantity("--viscosity", given["viscosity"], "dynamic viscosity")[0],
            **_numbers(given),
        )
    record = pipelines.gas_record(result)
    if given["json"]:
        return show_json(record)
    say(_heading(given["fit"], fit), *pipelines.gas_lines(record))
    return _warn(record["warnings"])


def run_table(given: Given) -> None:
    from calib.report import sheets

    fit, out = _fit(given), given["out"]
    check_outputs([out] if out else [], [given["fit"]])
    sheets.check_ending("--out", out, ".csv", ".xlsx")
    with _collected() as said:
        frame = pipes.design_table(fit, given["sizes"], **_liquid(given))
    if out:
        labelled = frame.assign(fit=name_of(given["fit"]), kind=fit.data.get("kind"))
        write_files({out: sheets.sheet_file(out.suffix, labelled, "K and A")})
    if given["json"]:
        return show_json(frame.to_dict("records"))
    say(_heading(given["fit"], fit), pipelines.reference_text(frame.get("speed_m_s", [None])[0]))
    show(pipelines.design_table(frame))
    _warn(said)
    return say(*[f"Wrote {out}."] * bool(out))


def run_charts(given: Given) -> None:
    from calib.report.page import to_html
    from calib.report.pipes.pages import charts_page

    check_outputs([given["report"]], given["fits"])
    numbers, span = (
        _liquid(given, "diameter"),
        parse_span("--diameter", given["diameter"], "length"),
    )
    if span[0] == span[1]:
        raise InputError('--diameter takes a range, such as "50 mm .. 1 m".')
    speed = numbers.pop("speed", None)
    drawn: dict[str, aids.Charts] = {}
    for name in given["fits"]:
        fit = _fit({**given, "fit": name})
        label = f"{name_of(name)} ({origin(fit.data.get('kind'))})"
        label += "′" * sum(key.startswith(label) for key in drawn)  # two files of one name
        drawn[label] = aids.charts(Line.build(fit, 1.0, numbers), span, speed)  # type: ignore[arg-type]
    write_files({given["report"]: to_html(charts_page(drawn))})
    if given["json"]:
        return show_json(
            [
                {"fit": name, **pipelines.curves_record(c)}
                for name, c in zip(given["fits"], drawn.values(), strict=False)
            ]
        )
    _warn([f"{name}: {message}" for name, each in drawn.items() for message in each.warnings])
    return say(f"Wrote {given['report']}.")
