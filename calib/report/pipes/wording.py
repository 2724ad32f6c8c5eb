"""Pipeline calculations as records, words and tables.

A record is the dictionary, in SI, that --json prints. The text of a single pipe or a gas line is
made from its record.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from calib.data.fluids import BaseConditions
from calib.laws.law import TURBULENT_FROM
from calib.laws.registry import RIG_PARAMETERS
from calib.pipes import Choice, GasLine, Solution, SystemSolution
from calib.pipes.design_charts import Charts
from calib.pipes.line import Line
from calib.predict.display import amount, brief, rounded, unit_for
from calib.predict.document import as_json
from calib.report.basis import basis_record, fit_record
from calib.report.fit.wording import TextTable, zone_text

Record = Mapping[str, Any]
# These inputs apply only to a liquid, so a gas line's record omits them.
_OF_A_LIQUID_LINE = ("viscosity", "allowance", "lift")
# The title of each quantity, with either the kind of its display unit or a fixed factor from SI and
# a unit's label.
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
# One m³/s is this many million cubic feet a day.
_MMSCFD = 86400 / 0.3048**3 / 1e6
# A higher probability is shown as "over 99%". The draws are too few to resolve the last half per
# cent.
_HIGHEST_STATED_PROBABILITY = 0.99
# If a size carries the flow with a lower probability than this, the text advises on a safer size.
_SAFE_PROBABILITY = 0.95


def _number(value: Any) -> float | None:
    """Return a value as a float, or None if it is not finite, since JSON has no such numbers."""
    return float(value) if math.isfinite(value) else None


def _uses(line: Line, name: str) -> bool:
    """Return whether a pipeline was given the fitted value of a rig parameter, within 0.01%."""
    return bool(np.allclose(line.given.get(name, np.nan), line.fit.parameters[name].value, 1e-4, 0))


def _context(line: Line, messages: Sequence[str]) -> dict[str, Any]:
    """Return the part of a record that states the fits, the fluid, the inputs and the warnings.

    Args:
        line: The pipeline that was solved.
        messages: The result's warnings. A note is added if the fit has parameters of the measured
            rig that the calculation does not use.
    """
    fitted = (name for name in RIG_PARAMETERS if name in line.fit.parameters)
    unused = [name for name in fitted if name != "viscosity" and not _uses(line, name)]
    if unused:
        note = f"The fit's {', '.join(unused)} belongs to the measured rig, and is not used here."
        messages = [*messages, note]
    return {
        **basis_record(line.fits, line.fluid),
        **{name: float(value) for name, value in line.given.items()},
        **({"section": asdict(line.section)} if line.section else {}),
        "warnings": list(dict.fromkeys(messages)),
    }


def single_record(solved: Solution, choice: Choice | None) -> dict[str, Any]:
    """Convert the solution of a single pipe to a record.

    Args:
        solved: The solution of a single case.
        choice: The standard size that was chosen for that solution, or None.

    Returns:
        The head, flow, diameter and derived quantities in SI, the unknown's 95% interval, the
        inputs and the warnings. A chosen size is under the key "size".
    """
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
    """Format an SI value of a quantity in `_SHOWN`. None is a limit at which a gas line chokes."""
    kind = _SHOWN[name][1]
    factor, unit = unit_for(kind) if isinstance(kind, str) else kind
    return "choking" if value is None else f"{rounded(factor * value)} {unit}"


def _answer(record: Record) -> str:
    """Return a line with the quantity that was solved for, and its 95% interval if it has one."""
    name, ends = record["unknown"], record["interval"]
    text: str = f"{_SHOWN[name][0]} = {_amount(name, record[name])}"
    if ends:
        text += f" (95% interval {_amount(name, ends[0])} to {_amount(name, ends[1])})"
    return text


def given_table(record: Record) -> TextTable:
    """Tabulate the inputs of a calculation.

    Args:
        record: The result's record, from `single_record` or `gas_record`.

    Returns:
        A row for each given quantity that is not zero, in the display units.
    """
    names = [name for name in _SHOWN if name != record["unknown"] and record.get(name)]
    return TextTable(["Quantity", "Value"], [[_SHOWN[n][0], _amount(n, record[n])] for n in names])


def _probability_text(probability: float) -> str:
    """Format a probability as a whole percentage, or as "over 99%"."""
    return "over 99%" if probability > _HIGHEST_STATED_PROBABILITY else f"{probability:.0%}"


def details(record: Record) -> tuple[str, str]:
    """Format the conveyance K, the specific resistance A and the ratio φ of a flowing pipe.

    Args:
        record: The result's record, from `single_record`.

    Returns:
        The text for K and A, and a clause that adds φ to a sentence. The clause is empty unless the
        flow is turbulent and the law has a quadratic zone.
    """
    phi = (
        f", φ = {record['phi']:.3f}"
        if record["phi"] and record["reynolds"] >= TURBULENT_FROM
        else ""
    )
    return (
        f"K = {rounded(record['conveyance'])} m³/s, A = {rounded(record['resistance'])} s²/m⁶",
        phi,
    )


def single_lines(record: Record, with_details: bool = True) -> list[str]:
    """Put the solution of a single pipe into words.

    Args:
        record: The result's record, from `single_record`.
        with_details: Whether to include φ, K and A.

    Returns:
        The answer with any chosen size, followed by lines on a second solution, the state of the
        flow, the local losses and the size, where these apply. An empty line precedes the size.
    """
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
                f"The probability that it carries the flow is {_probability_text(probability)}."
                + safer * (probability < _SAFE_PROBABILITY)
            )
    return lines


def materials_table(records: Sequence[Record]) -> TextTable:
    """Tabulate the size that is chosen with each of several fits.

    Args:
        records: For each fit, a record from `single_record` that has a chosen size.

    Returns:
        A row for each fit. The last column is the probability that the size carries the flow, and
        is omitted if no fit gives one.
    """
    rows = [
        [
            record["fit"],
            amount("diameter", record["diameter"]),
            f"{record['size']['name']} ({record['size']['standard']})",
            amount("speed", record["size"]["speed"]),
            rounded(100 * (record["size"]["head"] - record["lift"]) / record["length"]),
            amount("flow", record["size"]["capacity"]),
            ""
            if record["size"]["probability"] is None
            else _probability_text(record["size"]["probability"]),
        ]
        for record in records
    ]
    headers = ["Fit", "Bore needed", "Size", "Speed", "Loss, % of length", "Capacity", "Passes"]
    width = 7 if any(row[6] for row in rows) else 6
    return TextTable(headers[:width], [row[:width] for row in rows], (1, 3, 4, 5, 6))


def gas_record(result: GasLine) -> dict[str, Any]:
    """Convert the solution of a gas line to a record.

    Args:
        result: The solution of a single case.

    Returns:
        The flow, the pressures, the diameter and derived quantities in SI, the unknown's 95%
        interval, the inputs and the warnings.
    """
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
    """Put the solution of a gas line into words.

    Args:
        record: The result's record, from `gas_record`.

    Returns:
        The answer, the flow at base conditions if it is known, and a line on Re, λ and how near the
        outlet is to choking.
    """
    standard_flow, base = record["standard_flow"], BaseConditions(**record["base"])
    volumes = standard_flow and (
        f"The flow is {brief(3600 * standard_flow, 4)} m³/h, or "
        f"{brief(standard_flow * _MMSCFD, 4)} million ft³/d, at {base}."
    )
    return [
        _answer(record),
        *filter(None, [volumes]),
        f"Re = {brief(record['reynolds'], 4)}, λ = {rounded(record['friction_factor'])}. At the "
        f"outlet the gas has {record['choking']:.0%} of the speed that chokes it.",
    ]


def _spanned(value: float, ends: tuple[float, float] | None, factor: float = 1.0) -> str:
    """Format a value times `factor`, followed by its interval if the rounded ends differ."""
    text = rounded(round(factor * value, 8))
    low, high = (rounded(round(factor * end, 8)) for end in ends or (value, value))
    return text if low == high else f"{text} ({low} to {high})"


def system_record(result: SystemSolution) -> dict[str, Any]:
    """Convert the solution of a system to a record.

    Args:
        result: The solved system.

    Returns:
        The source's head and flow, the fluid, the fits, each pipe, each node and the warnings.
    """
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
    """Tabulate the flows and the heads of a system, in the display units.

    Args:
        result: The solved system.

    Returns:
        The table of pipes and the table of nodes, with any 95% intervals in brackets.
    """
    (flow_factor, flow_unit), (head_factor, head_unit), (speed_factor, speed_unit) = map(
        unit_for, ("flow", "head", "speed")
    )
    pipes = [
        [
            name,
            f"{pipe.start} → {pipe.end}" + (", backwards" if pipe.flow < 0 else ""),
            _spanned(pipe.flow, pipe.flow_interval, flow_factor),
            _spanned(pipe.head_loss, pipe.head_loss_interval, head_factor),
            f"{speed_factor * pipe.speed:.2f}",
            f"{pipe.friction_factor:.4f}" if pipe.friction_factor else "",
            zone_text(pipe.zone) if pipe.friction_factor else "no flow",
        ]
        for name, pipe in result.pipes.items()
    ]
    nodes = [
        [
            name,
            _spanned(node.head, node.head_interval, head_factor),
            rounded(round(head_factor * node.pressure_head, 8)),
            _spanned(node.inflow, node.inflow_interval, flow_factor) if node.inflow else "",
        ]
        for name, node in result.nodes.items()
    ]
    return (
        TextTable(
            [
                "Pipe",
                "Runs",
                f"Flow, {flow_unit}",
                f"Loss, {head_unit}",
                f"V, {speed_unit}",
                "λ",
                "Zone",
            ],
            pipes,
            (2, 3, 4, 5),
        ),
        TextTable(
            [
                "Node",
                f"Head, {head_unit}",
                f"Above its height, {head_unit}",
                f"Inflow, {flow_unit}",
            ],
            nodes,
            (1, 2, 3),
        ),
    )


def system_summary(result: SystemSolution) -> str:
    """State the working point of a system.

    Args:
        result: The solved system.

    Returns:
        A sentence with the head and the flow at the source, and a note on any intervals.
    """
    head, flow = _amount("head", result.head), _amount("flow", result.flow)
    text = f"At {result.source}, a head of {head} goes with a flow of {flow}."
    if any(fit.has_intervals for fit in result.fits):
        text += " Ranges in brackets are 95% intervals."
    return text


def reference_text(speed: float | None) -> str:
    """Say at which flow K and A are stated, and how to correct them with φ.

    Args:
        speed: The reference speed (m/s), or None for the quadratic zone.

    Returns:
        Two sentences to go with a design table or chart.
    """
    where = "in the quadratic zone" if speed is None else f"at {speed:g} m/s"
    return f"K and A are stated {where}. At another flow, multiply A by φ and divide K by √φ."


def design_table(frame: Any) -> TextTable:
    """Format a design table.

    Args:
        frame: The DataFrame that `calib.pipes.design_table` returns.

    Returns:
        A row for each size, with its design bore, area, conveyance K and specific resistance A.
    """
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
    """Convert the curves of a design chart to a record.

    Args:
        charts: The design charts of one fit.

    Returns:
        The diameters (m) with W (m/s) and K (m³/s) at each, the reference speed, the fit, the fluid
        and the warnings.
    """
    return {
        **basis_record(charts.line.fits, charts.line.fluid),
        "speed": charts.speed,
        "diameter": charts.diameters.tolist(),
        "velocity_characteristic": charts.velocity_characteristic.tolist(),
        "conveyance": charts.conveyance.tolist(),
        "warnings": charts.warnings,
    }
