"""The text of a fit's sections: its errors, its regimes, the wall's shape, and its data."""

from calib.data.columns.vocabulary import ROLES
from calib.data.measurements import Measurements, name_rows
from calib.fitting.calibrate import Calibration
from calib.laws.transition import TRANSITION, critical_zone
from calib.predict import Fit
from calib.predict.display import amount, brief
from calib.predict.records import FitRecord, LaminarCheck
from calib.predict.sections import POISEUILLE, shape_factor
from calib.report.fit import wording
from calib.report.fit.answer import budget_table, opening
from calib.report.fit.wording import TextTable
from calib.report.page import Block, Page, Section, listed

# At most this many reasons for leaving rows out are listed.
_MOST_REASONS = 25
# A smaller difference in friction, in per cent, would be printed as 0.0%, and is called "the same".
_LEAST_DIFFERENCE = 0.05


def fit_words(calibration: Calibration) -> Page:
    """Build a fit's result for the terminal, in the user's units.

    Args:
        calibration: The fit together with its data.

    Returns:
        A page with no title and no figures.
    """
    fit = calibration.fit
    with calibration.data.in_user_units():
        return Page("", wording.summary(fit), fit_sections(calibration), opening(fit))


def fit_sections(calibration: Calibration) -> list[Section]:
    """Build the sections that follow the opening in the terminal, the report and the app.

    Args:
        calibration: The fit together with its data.

    Returns:
        The sections without their figures. Some are empty, and only reserve a place for figures.
    """
    fit, record = calibration.fit, calibration.record
    table: list[Block] = [wording.parameter_table(fit)] if fit.parameters else []
    budget: list[Block] = [*filter(None, [budget_table(fit)]), *wording.advice(fit)]
    return [
        Section("groups", "The groups", [*wording.group_tables(fit)]),
        Section("errors", "The instruments", [fit.errors.summary] if fit.errors.summary else []),
        Section("fit", "The readings and the fit", []),
        Section("taps", "The grade line", tap_blocks(record)),
        Section("regimes", "Laminar flow and transition", regime_lines(record)),
        Section("log", "The log", []),
        data_section(calibration.data),
        Section(
            "result",
            "The coefficients",
            [*table, *wording.correlation_blocks(fit), *wording.convergence(fit)],
            folded=True,
        ),
        Section("practice", "At the measured flows", practice_blocks(fit), folded=True),
        Section("uncertainty", "Where the uncertainty comes from", budget, folded=True),
        Section("beyond", "Beyond the measured flows", shape_lines(record), folded=True),
    ]


def tap_blocks(record: FitRecord) -> list[Block]:
    """Tabulate the pressure taps.

    Args:
        record: The fit's record.

    Returns:
        A table of each tap's position, mean residual from the grade line and any fault. The list is
        empty if the data have no row of taps.
    """
    rows = [
        [
            tap.name,
            amount("length", tap.position),
            "" if tap.miss is None else amount("head", tap.miss, "+.2g"),
            f"left out: {tap.fault.replace('_', ' ')}" if tap.fault else "",
        ]
        for tap in record.taps or ()
    ]
    return [TextTable(["Tap", "Position", "Mean residual", ""], rows, (1, 2))] if rows else []


def practice_blocks(fit: Fit) -> list[Block]:
    """Describe the pipe in terms of Hazen-Williams C and Manning n.

    Args:
        fit: The fit to describe.

    Returns:
        The table and the sentences of `wording.practice`, or an empty list if there are none.
    """
    return [parts[0], *parts[1]] if (parts := wording.practice(fit)) else []


def data_section(data: Measurements) -> Section:
    """Build the section "How the data were read".

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        A section with the overview of the file, the roles of its columns and the rows left out.
    """
    columns = column_table(data)
    blocks: list[Block] = [*overview(data), *([columns] if columns else [])]
    return Section("data", "How the data were read", blocks + listed(row_lines(data)))


def overview(data: Measurements) -> list[str]:
    """Describe where the data came from and how they were read.

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        Lines on the file's format, the values that options or labelled cells gave, any duct's
        section, the unused columns, and the notes made in reading. Data with no record of their
        reading get one line, with their citation.
    """
    reading = data.reading
    if not reading:
        return [f"{data.source.name}: {data.source.citation}."]
    parts = [reading["format"]]
    if "sheet" in reading:
        parts.append(f'sheet "{reading["sheet"]}"')
    if "encoding" in reading:
        parts += [reading["encoding"], f"separated by {reading['separator']}"]
    parts += [reading["layout"]] if "layout" in reading else []
    start = data.source.line_offset
    rows = "" if start is None else f"; the rows start at line {start + 1}"
    lines = [f"Read {data.source.name}: {', '.join(parts)}{rows}."]
    labelled = reading.get("labelled_cells", ())
    stated_roles = reading["stated"].keys() - {cell["role"] for cell in labelled}
    stated = [
        f"{name.replace('_', ' ')} {amount(role.kind, reading['stated'][name])}"
        for name, role in ROLES.items()
        if name in stated_roles and role.kind
    ]
    if stated:
        lines.append(f"Stated: {', '.join(stated)}.")
    if section := data.section:
        lines.append(
            f"The section is {section}. Its diameter is the hydraulic one, and laminar flow in it "
            f"has λ·Re = {section.laminar_constant:.1f}. Other values of Re here are Jones's."
        )
    if labelled:
        facts = (
            f"{cell['role'].replace('_', ' ')} {cell['text']} (cell {cell['cell']})"
            for cell in labelled
        )
        lines.append(f"From the sheet: {', '.join(facts)}.")
    if unused := reading["unused_columns"]:
        names = (f"column {name}" if name.isdecimal() else name for name in unused)
        lines.append(f"Columns not used: {'; '.join(names)}.")
    return [*lines, *reading["notes"]]


def column_table(data: Measurements) -> TextTable | None:
    """Tabulate how the columns were understood.

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        Each column's header, role and unit with what decided them, or None if none are recorded.
    """
    rows = [
        [entry["column"], entry["role"].replace("_", " "), entry["unit"], entry.get("why", "")]
        for entry in data.reading.get("columns", ())
    ]
    return TextTable(["Column", "Read as", "Unit", "Decided by"], rows) if rows else None


def row_lines(data: Measurements) -> list[str]:
    """Account for the rows of the data.

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        A line with the number of rows used, and then a line for each reason for leaving rows out,
        which names those rows.
    """
    by_reason = data.left_out()
    used = len(data) - sum(part["count"] for part in by_reason)
    lines = [f"Rows used: {used:,} of {len(data):,}."]
    for part in by_reason[:_MOST_REASONS]:
        lines.append(
            f"Left out {name_rows(part['rows'], data.source.line_offset)}: {part['reason']}."
        )
    if len(by_reason) > _MOST_REASONS:
        lines.append(f"The fit file lists {len(by_reason) - _MOST_REASONS:,} more reasons.")
    return lines


def regime_lines(record: FitRecord) -> list[str]:
    """Describe laminar flow and transition in the rig.

    Args:
        record: The fit's record.

    Returns:
        A paragraph on the check of the laminar rows, if there are any. If the law `transition` was
        fitted and is determined, a paragraph on the range of Re in which transition occurs follows.
    """
    lines = [_laminar_text(record.laminar, record)] if record.laminar else []
    if record.law == TRANSITION.name:
        estimates = {name: record.parameters[name] for name in ("re_c", "width")}
        if all(estimate.status != "unidentified" for estimate in estimates.values()):
            low, high = critical_zone(TRANSITION, {n: e.value for n, e in estimates.items()})
            lines.append(
                f"The flow is laminar up to about Re {brief(float(low), 2)}, and turbulent from "
                f"about {brief(float(high), 2)}. That belongs to this rig: another inlet moves it."
            )
    return lines


def _laminar_text(check: LaminarCheck, record: FitRecord) -> str:
    """Return a paragraph that compares the laminar rows' λ·Re with theory, and interprets it."""
    low, high = map(brief, check.reynolds)
    rows = f"The {check.rows:,} laminar rows (Re {low} to {high}) give"
    if check.rows == 1:
        rows = f"The one laminar row (Re {low}) gives"
    product = f"{check.product:.1f}"
    if check.interval:
        product += " ({:.1f} to {:.1f})".format(*check.interval)
    theory = POISEUILLE * shape_factor(record.section)
    difference = 100 * (check.product / theory - 1)
    text = f"{rows} λ·Re = {product}, against {theory:.3g} in theory ({difference:+.1f}%)."
    if fitted := [name for name in ("diameter", "viscosity") if name in record.parameters]:
        return f"{text} That is at the stated {' and '.join(fitted)}."
    if check.verdict == "agrees":
        return f"{text} So they find no fault with the rig."
    if check.verdict == "differs":
        return text
    text += (
        " Scatter, a gauge's zero or a local loss could cause that, so they do not test the rig."
    )
    if check.diameter and check.viscosity and record.law == "laminar":
        text += (
            f" So could a bore of {amount('diameter', check.diameter)} (--free diameter), or a "
            f"viscosity of {brief(check.viscosity)} m²/s (--free viscosity)."
        )
    return text


def shape_lines(record: FitRecord) -> list[str]:
    """Describe how the average over wall shapes differs from the fit at twice the highest flow.

    Args:
        record: The fit's record.

    Returns:
        One paragraph, or an empty list if the fit has no such check.
    """
    if not (check := record.shape):
        return []
    where = f"Re {brief(check.reynolds, 2)}"
    where = amount("flow", check.flow) if check.flow else where
    difference, (low, high) = check.difference_percent, check.interval_percent
    differs = (
        f"{abs(difference):.1f}% {'more' if difference > 0 else 'less'}"
        if abs(difference) >= _LEAST_DIFFERENCE
        else "the same"
    )
    text = (
        f"At twice the highest flow ({where}), an average over the shapes that a wall can have "
        f"gives {differs} friction ({low:+.0f}% to {high:+.0f}%)."
    )
    if check.in_doubt:
        text += " The wall's shape is in doubt. To predict beyond these flows, use --law auto."
    if not check.law_fits:
        text += (
            " Colebrook's law does not fit, so predictions take their intervals from that average."
        )
    return [text]
