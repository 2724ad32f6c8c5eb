"""The annexes that let a report stand alone: the rig, the readings, the method and the command."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from calib.data.advice import as_flags, spell
from calib.data.columns.vocabulary import ROLES
from calib.data.hydraulics import NO_FLOW
from calib.data.measurements import NO_MEASUREMENT, Measurements
from calib.laws import Law
from calib.options import options_of, sections_of
from calib.predict import Fit
from calib.predict.display import amount, brief, rounded, unit_for
from calib.predict.sections import shape_factor
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening
from calib.report.page import Block, Section, repeat_section
from calib.report.plain import symbols

# A report lists at most this many readings, which fill about forty pages.
MOST_READINGS = 2000
# The words for each method of finding intervals.
_INTERVALS = {
    "profile": "from the profile of the likelihood",
    "bootstrap": "from a bootstrap",
    "bayes": "from the posterior distribution",
    "wald": "from the curvature at the best fit",
    "averaged": "from an average over the shapes that a wall can have",
}


def rig_section(fit: Fit, errors: Sequence[Block]) -> Section:
    """Build the section on the rig and the instruments.

    Args:
        fit: The fit that the report is of.
        errors: The blocks that describe the fitted error model, which end the section.

    Returns:
        A section with a table of the rig's sizes and of the options that describe the fluid, the
        local losses and the instruments.
    """
    stated = dict((fit.data.reading or {}).get("stated", {}))
    # The stated viscosity may be a dynamic one, so only the rig's kinematic viscosity is shown.
    stated.pop("viscosity", None)
    rig_values, options, rows = {**stated, **(fit.record.rig or {})}, fit.record.options, []
    for name, role in ROLES.items():
        if rig_values.get(name) or (name in rig_values and role.least):
            value = amount(role.kind, rig_values[name]) if role.kind else brief(rig_values[name], 4)
            unit = " m²/s" if name == "viscosity" else ""
            is_duct = name == "diameter" and fit.section
            rows.append(
                ["Hydraulic diameter" if is_duct else role.description.capitalize(), value + unit]
            )
    rows += [["Section", str(fit.section)]] if fit.section else []
    instruments = next(group for group in sections_of("fit") if group.name == "instruments")
    for option in (
        options_of("fit")["fluid"],
        options_of("fit")["minor_loss"],
        *instruments.options,
    ):
        if given := options.get(option.keyword):
            values = given if isinstance(given, list) else ["yes" if given is True else given]
            rows.append([option.label, "; ".join(map(str, values))])
    blocks: list[Block] = [TextTable(["Given", "Value"], rows)] if rows else []
    return Section("rig", "The rig and the instruments", [*blocks, *errors])


def readings_section(data: Measurements, residuals: pd.DataFrame) -> Section:
    """Build the section that lists the readings.

    Args:
        data: All the rows, including those that were left out.
        residuals: The table of residuals, with a row for each row of `data`, in the same order.

    Returns:
        A section with the first `MOST_READINGS` readings in the display units. Each has its
        residual, and a remark if it is at rest, left out or an outlier.
    """
    is_reading = ~data.table["reason"].isin(NO_MEASUREMENT).to_numpy()
    shown = np.flatnonzero(is_reading)[:MOST_READINGS]
    listed, line_offset = residuals.iloc[shown], data.source.line_offset
    columns = {
        "Line" if line_offset else "Row": [str(row + (line_offset or 0)) for row in listed.index]
    }
    for name in ("group", "series", "time"):
        if name in listed:
            columns[name.capitalize()] = (
                listed[name].astype(str).replace(["nan", "NaT"], "").tolist()
            )
    label_count = len(columns)
    numbers = {
        f"{title} ({unit_for(kind)[1]})": unit_for(kind)[0] * data[name][shown]
        for name, title, kind in (
            ("flow", "Flow", "flow"),
            ("pressure_1", "Upstream", "head"),
            ("pressure_2", "Downstream", "head"),
            ("head_loss", "Loss", "head"),
        )
        if name in data
    }
    coefficient = "K" if data.fitting else "λ"
    for name, title in (("reynolds", "Re"), ("friction_factor", coefficient)):
        numbers |= {title: listed[name].to_numpy()} if name in listed else {}
    # Take the zero offset off λ or K, as the fit did.
    if "zero" in listed:
        numbers[coefficient] = (
            numbers[coefficient] * (1 - listed["zero"] / listed["head_loss"]).to_numpy()
        )
    columns |= {
        title: [rounded(x) if np.isfinite(x) else "" for x in values]
        for title, values in numbers.items()
    }
    columns["Residual"] = [
        f"{x:+z.1f}%" if np.isfinite(x) else "" for x in listed["residual_percent"]
    ]
    remarks = {"": "", NO_FLOW: "at rest"}
    columns["Remark"] = [
        remarks.get(reason, f"left out: {reason}")
        or ("an outlier, kept" if is_outlier is True else "")
        for reason, is_outlier in zip(listed["reason"], listed["outlier"].tolist(), strict=True)
    ]
    rows = [*zip(*columns.values(), strict=True)]
    blocks: list[Block] = [TextTable([*columns], rows, (0, *range(label_count, len(columns) - 1)))]
    if "zero" in listed and listed["zero"].any():
        blocks.append(f"The gauges' zero is taken off {coefficient}, but not off the loss.")
    if data.section and "reynolds" in listed:
        blocks.append(
            "Re is on the hydraulic diameter. The regimes, and so the remarks, go by Jones's Re, "
            f"which is {1 / shape_factor(data.section):.3g} times that."
        )
    if len(shown) < is_reading.sum():
        blocks.append(f"These are the first {len(shown):,} of {is_reading.sum():,} readings.")
    return Section("readings", "The readings", blocks)


def method_section(fit: Fit) -> Section:
    """Build the section on the method.

    Args:
        fit: The fit that the report is of.

    Returns:
        A section that states the formula, how it was fitted, how the intervals were found, and what
        the symbols mean.
    """
    law, uncertainty = fit._law, fit._uncertainty
    parts = [
        f"The formula is {law.formula} ({law.citation}), which holds for {law.validity}.",
        f"It was fitted by least squares in the logarithm of {'K' if fit.is_fitting else 'λ'}"
        + (
            ", with weights and a zero of the gauges that the readings show."
            if fit.errors.zeros
            else "."
        ),
    ]
    if fit.has_intervals:
        series = f", counting {uncertainty.series} series" if uncertainty.series else ""
        parts.append(
            f"The intervals are {_INTERVALS[uncertainty.method]}{series}. Calibration errors, "
            "stated or assumed, are shared by all readings, as in the GUM (JCGM 100:2008)."
        )
    if "temperature" in (fit.record.rig or {}):
        parts.append("Water's density and viscosity are from the formulations of the IAPWS.")
    if fit.section:
        parts.append("The duct is reduced to a round pipe by the method of O. C. Jones, 1976.")
    return Section("method", "Method", [" ".join(parts), symbols(fit.is_fitting)])


def closing_section(
    opening: Opening,
    data: Measurements,
    options: Mapping[str, Any],
    law: Law,
    by: Sequence[str] = (),
) -> Section:
    """Build the section that says how to repeat a fit.

    Args:
        opening: The report's opening, which supplies the warnings.
        data: The data that were fitted.
        options: The keywords of `calib.fit`, as the fit file records them.
        law: The law that was fitted.
        by: The columns by which the rows were split into separate fits, if they were.

    Returns:
        A section with the data's checksum, the command, and the codes of the warnings.
    """
    law_option = (
        {"formula": law.formula} if law.search else {} if data.fitting else {"law": law.name}
    )
    given = {**options, **law_option, "by": list(by)}
    name = data.source.name.removesuffix(f" and {options.get('second_log')}")
    command = spell(["calib", "fit", name, *as_flags(given)])
    return repeat_section(opening, f"The data have the SHA-256 {data.source.sha256}.", command)
