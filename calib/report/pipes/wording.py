"""Pipeline calculations as records, words and tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from calib.data.fluids import BaseConditions
from calib.laws.registry import RIG_PARAMETERS
from calib.pipes import Choice, GasLine, Solution, SystemSolution
from calib.pipes.design_charts import Charts
from calib.pipes.line import Line
from calib.predict.display import amount, brief, rounded, unit_for
from calib.predict.document import as_json
from calib.report.basis import basis_record, fit_record
from calib.report.fit.wording import TextTable, zone_text

Record = Mapping[str, Any]
_OF_A_LIQUID_LINE = ("viscosity", "allowance", "lift")
# Each quantity's name, and its kind or else its own factor from SI and its unit.
_SHOWN: dict[str, tuple[str, str | tuple[float, str]]] = {
    "head": ("Head", "head"),
    "flow": ("Flow", "flow"),
    "diameter": ("Diameter", "diameter"),
    "mass_flow": ("Mass flow", "mass_flow"),
    "inlet_pressure": ("Inlet pressure", "pressure"),
    "outlet_pressure": ("Outlet pressure", "pressure"),
    "length": ("Length", "length"),
    "minor_loss": ("Local losses, Σζ", (1, "")),
    "allowance": ("Allowance for local losses", (100, "%")),
    "K": ("Measured fittings, ΣK", (1, "")),
    "lift": ("Lift", "length"),
    "k_r": ("Grain size", "roughness"),
}
_MMSCFD = 86400 / 0.3048**3 / 1e6  # in one m³/s


def _number(value: Any) -> float | None:
    return float(value) if math.isfinite(value) else None


def _uses(line: Line, name: str) -> bool:
    """Whether the line was given that very value of the measured rig."""
    return bool(np.allclose(line.given.get(name, np.nan), line.fit.parameters[name].value, 1e-4, 0))


def _context(line: Line, messages: Sequence[str]) -> dict[str, Any]:
    fitted = (name for name in RIG_PARAMETERS if name in line.fit.parameters)
    rig = [name for name in fitted if name != "viscosity" and not _uses(line, name)]
    if rig:
        note = f"The fit's {', '.join(rig)} belongs to the measured rig, and is not used here."
        messages = [*messages, note]
    return {
        **basis_record(line.fits, line.fluid),
        **{name: float(value) for name, value in line.given.items()},
        **({"section": asdict(line.section)} if line.section else {}),
        "warnings": list(dict.fromkeys(messages)),
    }


def single_record(solved: Solution, choice: Choice | None) -> dict[str, Any]:
    line = solved._line
    names = "head flow diameter speed reynolds friction_factor phi conveyance resistance"
    record = {
        "unknown": solved.unknown,
        **{name: _number(getattr(solved, name)) for name in names.split()},
        "interval": [float(end) for end in solved.interval()] if line.has_intervals else None,
        "zone": str(solved.zone),
        "long_from_2_percent": _number(solved.long_from(0.02)),
        "long_from_5_percent": _number(solved.long_from(0.05)),
        "answers": int(solved.answers),
        "other": _number(solved.other),
        **_context(line, [*solved.warnings, *(choice.at_duty.warnings if choice else ())]),
    }
    if choice:
        record["size"] = {
            **asdict(choice.size),
            "head": float(choice.at_duty.head),
            "speed": float(choice.at_duty.speed),
            "phi": _number(choice.at_duty.phi),
            "capacity": choice.capacity,
            "probability": choice.probability,
            "safe": choice.safe and choice.safe.name,
        }
    return record


def _amount(name: str, value: float | None) -> str:
    kind = _SHOWN[name][1]
    factor, unit = unit_for(kind) if isinstance(kind, str) else kind
    return "choking" if value is None else f"{rounded(factor * value)} {unit}"


def _answer(record: Record) -> str:
    name, ends = record["unknown"], record["interval"]
    text: str = f"{_SHOWN[name][0]} = {_amount(name, record[name])}"
    if ends:
        text += f" (95% interval {_amount(name, ends[0])} to {_amount(name, ends[1])})"
    return text


def given_table(record: Record) -> TextTable:
    names = [name for name in _SHOWN if name != record["unknown"] and record.get(name)]
    return TextTable(["Quantity", "Value"], [[_SHOWN[n][0], _amount(n, record[n])] for n in names])


def _chance(probability: float) -> str:
    """The draws are too few to resolve the last half per cent."""
    return "over 99%" if probability > 0.99 else f"{probability:.0%}"


def details(record: Record) -> tuple[str, str]:
    """Return the words for a flowing pipe's K and A, and those that add its φ, if it has one."""
    phi = f", φ = {record['phi']:.3f}" if record["phi"] and record["reynolds"] >= 4000 else ""
    return (
        f"K = {rounded(record['conveyance'])} m³/s, A = {rounded(record['resistance'])} s²/m⁶",
        phi,
    )


def single_lines(record: Record, with_details: bool = True) -> list[str]:
    """Return the answer, with any size that was chosen, and then what goes with it."""
    lines, size = [_answer(record)], record.get("size")
    lines[0] += f". Take {size['name']} of {size['standard']}" if size else ""
    if record["other"] is not None:
        lines.append(f"The other answer is {_amount(record['unknown'], record['other'])}.")
    if record["flow"]:
        conveyance, phi = details(record)
        lines += [
            f"V = {amount('speed', record['speed'])}, Re = {brief(record['reynolds'], 4)}, "
            f"λ = {rounded(record['friction_factor'])}, {zone_text(record['zone'])} zone"
            + phi
            * with_details,
            *[conveyance] * with_details,
        ]
    if record["long_from_2_percent"]:
        lines.append(
            f"These local losses cut the flow by under 5% in a pipe over "
            f"{amount('length', record['long_from_5_percent'], ',.0f')} long, and by under 2% over "
            f"{amount('length', record['long_from_2_percent'], ',.0f')}."
        )
    if size:
        lines += [
            "",
            f"Size: {size['name']} of {size['standard']}, calculated at "
            f"{_amount('diameter', size['design'])}. It needs {_amount('head', size['head'])} at "
            f"{amount('speed', size['speed'])}, and can carry {_amount('flow', size['capacity'])}.",
        ]
        if (probability := size["probability"]) is None:
            lines.append("This fit has no uncertainty, so no probability can be given.")
        else:
            safer = f" For 95%, take {size['safe']}." if size["safe"] else " No size reaches 95%."
            lines.append(
                f"The probability that it carries the flow is {_chance(probability)}."
                + safer * (probability < 0.95)
            )
    return lines


def materials_table(records: Sequence[Record]) -> TextTable:
    rows = [
        [
            r["fit"],
            amount("diameter", r["diameter"]),
            f"{r['size']['name']} ({r['size']['standard']})",
            amount("speed", r["size"]["speed"]),
            rounded(100 * (r["size"]["head"] - r["lift"]) / r["length"]),
            amount("flow", r["size"]["capacity"]),
            "" if r["size"]["probability"] is None else _chance(r["size"]["probability"]),
        ]
        for r in records
    ]
    headers = ["Fit", "Bore needed", "Size", "Speed", "Loss, % of length", "Capacity", "Passes"]
    width = 7 if any(row[6] for row in rows) else 6
    return TextTable(headers[:width], [row[:width] for row in rows], (1, 3, 4, 5, 6))


def gas_record(result: GasLine) -> dict[str, Any]:
    names = "mass_flow inlet_pressure outlet_pressure diameter reynolds friction_factor choking"
    line = result._line
    context = _context(line, result.warnings)
    return {
        "unknown": result.unknown,
        **{name: float(getattr(result, name)) for name in names.split()},
        "standard_flow": _number(result.standard_flow),
        "base": asdict(result.base),
        "interval": [_number(end) for end in result.interval()] if line.has_intervals else None,
        **{name: x for name, x in context.items() if name not in _OF_A_LIQUID_LINE},
    }


def gas_lines(record: Record) -> list[str]:
    standard, base = record["standard_flow"], BaseConditions(**record["base"])
    volumes = standard and (
        f"The flow is {brief(3600 * standard, 4)} m³/h, or {brief(standard * _MMSCFD, 4)} million "
        f"ft³/d, at {base}."
    )
    return [
        _answer(record),
        *filter(None, [volumes]),
        f"Re = {brief(record['reynolds'], 4)}, λ = {rounded(record['friction_factor'])}. At the "
        f"outlet the gas has {record['choking']:.0%} of the speed that chokes it.",
    ]


def _spanned(value: float, ends: tuple[float, float] | None, factor: float = 1.0) -> str:
    text = rounded(round(factor * value, 8))
    low, high = (rounded(round(factor * end, 8)) for end in ends or (value, value))
    return text if low == high else f"{text} ({low} to {high})"


def system_record(result: SystemSolution) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in ("source", "head", "flow")},
        "fluid": as_json(result.fluid),
        "fits": [fit_record(fit) for fit in result.fits],
        "pipes": {
            name: asdict(pipe) | {"fit": result._system.pipes[name].line.fit.name}
            for name, pipe in result.pipes.items()
        },
        "nodes": {name: asdict(node) for name, node in result.nodes.items()},
        "warnings": result.warnings,
    }


def system_tables(result: SystemSolution) -> tuple[TextTable, TextTable]:
    (per_flow, flow), (per_head, head), (per_speed, speed) = map(
        unit_for, ("flow", "head", "speed")
    )
    pipes = [
        [
            name,
            f"{pipe.start} → {pipe.end}" + (", backwards" if pipe.flow < 0 else ""),
            _spanned(pipe.flow, pipe.flow_interval, per_flow),
            _spanned(pipe.head_loss, pipe.head_loss_interval, per_head),
            f"{per_speed * pipe.speed:.2f}",
            f"{pipe.friction_factor:.4f}" if pipe.friction_factor else "",
            zone_text(pipe.zone) if pipe.friction_factor else "no flow",
        ]
        for name, pipe in result.pipes.items()
    ]
    nodes = [
        [
            name,
            _spanned(node.head, node.head_interval, per_head),
            rounded(round(per_head * node.pressure_head, 8)),
            _spanned(node.inflow, node.inflow_interval, per_flow) if node.inflow else "",
        ]
        for name, node in result.nodes.items()
    ]
    return (
        TextTable(
            ["Pipe", "Runs", f"Flow, {flow}", f"Loss, {head}", f"V, {speed}", "λ", "Zone"],
            pipes,
            (2, 3, 4, 5),
        ),
        TextTable(
            ["Node", f"Head, {head}", f"Above its height, {head}", f"Inflow, {flow}"],
            nodes,
            (1, 2, 3),
        ),
    )


def system_summary(result: SystemSolution) -> str:
    head, flow = _amount("head", result.head), _amount("flow", result.flow)
    text = f"At {result.source}, a head of {head} goes with a flow of {flow}."
    if any(fit.has_intervals for fit in result.fits):
        text += " Ranges in brackets are 95% intervals."
    return text


def reference_text(speed: float | None) -> str:
    where = "in the quadratic zone" if speed is None else f"at {speed:g} m/s"
    return f"K and A are stated {where}. At another flow, multiply A by φ and divide K by √φ."


def design_table(frame: Any) -> TextTable:
    rows = [
        [
            row["size"],
            rounded(1000 * row["design_m"]),
            rounded(row["area_m2"]),
            _spanned(row["K_m3_s"], (row["K_low"], row["K_high"]) if "K_low" in row else None),
            _spanned(row["A_s2_m6"], (row["A_low"], row["A_high"]) if "A_low" in row else None),
        ]
        for row in frame.to_dict("records")
    ]
    return TextTable(["Size", "Design, mm", "Area, m²", "K, m³/s", "A, s²/m⁶"], rows, (1, 2, 3, 4))


def curves_record(charts: Charts) -> dict[str, Any]:
    return {
        **basis_record(charts.line.fits, charts.line.fluid),
        "speed": charts.speed,
        "diameter": charts.diameters.tolist(),
        "velocity_characteristic": charts.velocity_characteristic.tolist(),
        "conveyance": charts.conveyance.tolist(),
        "warnings": charts.warnings,
    }
