"""What a report adds so that it stands alone: the rig, the readings, the method and the command."""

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

MOST_READINGS = 2000  # about forty pages
_INTERVALS = {
    "profile": "from the profile of the likelihood",
    "bootstrap": "from a bootstrap",
    "bayes": "from the posterior distribution",
    "wald": "from the curvature at the best fit",
    "averaged": "from an average over the shapes that a wall can have",
}


def rig_section(fit: Fit, errors: Sequence[Block]) -> Section:
    stated = dict((fit.data.reading or {}).get("stated", {}))
    stated.pop("viscosity", None)  # which may be a dynamic one
    known, options, rows = {**stated, **(fit.record.rig or {})}, fit.record.options, []
    for name, role in ROLES.items():
        if known.get(name) or (name in known and role.least):
            value = amount(role.kind, known[name]) if role.kind else brief(known[name], 4)
            unit = " m²/s" if name == "viscosity" else ""
            is_duct = name == "diameter" and fit.section
            rows.append(
                ["Hydraulic diameter" if is_duct else role.description.capitalize(), value + unit]
            )
    rows += [["Section", str(fit.section)]] if fit.section else []
    instruments = next(each for each in sections_of("fit") if each.name == "instruments")
    for option in (
        options_of("fit")["fluid"],
        options_of("fit")["minor_loss"],
        *instruments.options,
    ):
        if given := options.get(option.keyword):
            listed = given if isinstance(given, list) else ["yes" if given is True else given]
            rows.append([option.label, "; ".join(map(str, listed))])
    blocks: list[Block] = [TextTable(["Given", "Value"], rows)] if rows else []
    return Section("rig", "The rig and the instruments", [*blocks, *errors])


def readings_section(data: Measurements, residuals: pd.DataFrame) -> Section:
    """`residuals` has a row for each of the data's."""
    is_reading = ~data.table["reason"].isin(NO_MEASUREMENT).to_numpy()
    shown = np.flatnonzero(is_reading)[:MOST_READINGS]
    own, offset = residuals.iloc[shown], data.source.line_offset
    columns = {"Line" if offset else "Row": [str(row + (offset or 0)) for row in own.index]}
    for name in ("group", "series", "time"):
        if name in own:
            columns[name.capitalize()] = own[name].astype(str).replace(["nan", "NaT"], "").tolist()
    first = len(columns)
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
    factor = "K" if data.fitting else "λ"
    for name, title in (("reynolds", "Re"), ("friction_factor", factor)):
        numbers |= {title: own[name].to_numpy()} if name in own else {}
    if "zero" in own:  # as it was fitted
        numbers[factor] = numbers[factor] * (1 - own["zero"] / own["head_loss"]).to_numpy()
    columns |= {t: [rounded(x) if np.isfinite(x) else "" for x in xs] for t, xs in numbers.items()}
    columns["Miss"] = [f"{x:+z.1f}%" if np.isfinite(x) else "" for x in own["residual_percent"]]
    worded = {"": "", NO_FLOW: "at rest"}
    columns["Remark"] = [
        worded.get(reason, f"left out: {reason}")
        or ("an outlier, kept" if is_outlier is True else "")
        for reason, is_outlier in zip(own["reason"], own["outlier"].tolist(), strict=True)
    ]
    rows = [*zip(*columns.values(), strict=True)]
    blocks: list[Block] = [TextTable([*columns], rows, (0, *range(first, len(columns) - 1)))]
    if "zero" in own and own["zero"].any():
        blocks.append(f"The gauges' zero is taken off {factor}, but not off the loss.")
    if data.section and "reynolds" in own:
        blocks.append(
            "Re is on the hydraulic diameter. The regimes, and so the remarks, go by Jones's Re, "
            f"which is {1 / shape_factor(data.section):.3g} times that."
        )
    if len(shown) < is_reading.sum():
        blocks.append(f"These are the first {len(shown):,} of {is_reading.sum():,} readings.")
    return Section("readings", "The readings", blocks)


def method_section(fit: Fit) -> Section:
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
    """`options` are those in the fit file."""
    chosen = {"formula": law.formula} if law.search else {} if data.fitting else {"law": law.name}
    given = {**options, **chosen, "by": list(by)}
    name = data.source.name.removesuffix(f" and {options.get('second_log')}")
    command = spell(["calib", "fit", name, *as_flags(given)])
    return repeat_section(opening, f"The data have the SHA-256 {data.source.sha256}.", command)
