"""How the data were understood, in words."""

from calib.data.measurements import Measurements, name_rows
from calib.predict.display import rounded
from calib.report.fit.wording import Table

_STATED = {
    "diameter": (1000, 0, "mm"),
    "length": (1, 0, "m"),
    "temperature": (1, -273.15, "°C"),
    "density": (1, 0, "kg/m³"),
    "k_r": (1000, 0, "mm"),
    "pressure": (1e-3, 0, "kPa"),
    "atmosphere": (1e-3, 0, "kPa"),
}
_MOST_REASONS = 25


def overview(data: Measurements) -> list[str]:
    """The file's form, the flags, and the notes on how it was read."""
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
    stated = [
        f"{role} {rounded(reading['stated'][role] * factor + offset)} {unit}"
        for role, (factor, offset, unit) in _STATED.items()
        if role in reading["stated"] and role not in {cell["role"] for cell in labelled}
    ]
    if stated:
        lines.append(f"Stated: {', '.join(stated)}.")
    if labelled:
        facts = (f"{c['role'].replace('_', ' ')} {c['text']} (cell {c['cell']})" for c in labelled)
        lines.append(f"From the sheet: {', '.join(facts)}.")
    if unused := reading["unused_columns"]:
        names = (f"column {name}" if name.isdecimal() else name for name in unused)
        lines.append(f"Columns not used: {'; '.join(names)}.")
    return [*lines, *reading["notes"]]


def column_table(data: Measurements) -> Table | None:
    rows = [
        [c["column"], c["role"].replace("_", " "), c["unit"], c.get("why", "")]
        for c in data.reading.get("columns", ())
    ]
    return Table(["Column", "Read as", "Unit", "Decided by"], rows) if rows else None


def row_lines(data: Measurements) -> list[str]:
    """The count of rows used, and each row left out with its reason."""
    parts = data.left_out()
    used = len(data) - sum(part["count"] for part in parts)
    lines = [f"Rows used: {used:,} of {len(data):,}."]
    for part in parts[:_MOST_REASONS]:
        lines.append(
            f"Left out {name_rows(part['rows'], data.source.line_offset)}: {part['reason']}."
        )
    if len(parts) > _MOST_REASONS:
        lines.append(f"The fit file lists {len(parts) - _MOST_REASONS:,} more reasons.")
    return lines
