"""The generated parts of the manual: the page of laws and the list of warnings.

Run `python -m calib.report.reference DOCS` to rewrite laws.md and verdicts.md in the folder DOCS.
"""

import sys
from pathlib import Path

from calib._files import write_files
from calib.laws import Law, Parameter, all_laws
from calib.predict.estimate import warning_codes

_WARNINGS = "## The warnings\n"
_OPENING = """# The laws

Generated from the registry by `make refresh`; `calib laws` prints the same. λ is Darcy's, lg is
log₁₀, r = D/2, u\\* = V√(λ/8), and i = λV²/(2gD). Each law is a function of the same name in
`calib.laws`, with `_` for `-`.

A fit estimates each coefficient unless it is held; `--free NAME` releases that. A law of the speed
holds for water alone, and needs data with a flow or a temperature.
"""


def _row(parameter: Parameter) -> str:
    """Return the row of a Markdown table that describes one coefficient of a law."""
    published = "" if parameter.published is None else f"{parameter.published:.4g}"
    allowed = f"{parameter.lower:g} to {parameter.upper:g}"
    if parameter.unit != "1":
        allowed += " × D" if parameter.relative else f" {parameter.unit}"
    cells = (
        f"`{parameter.name}`",
        parameter.description,
        published + (", held" if parameter.held else ""),
        allowed,
    )
    return f"| {' | '.join(cells)} |"


def _section(law: Law) -> str:
    """Return a law's section in Markdown: its formula, range, source and coefficients."""
    lines = [f"## {law.name}", "", f"    {law.formula}", "", f"For {law.validity}. {law.citation}."]
    if law.parameters:
        lines += ["", "| Coefficient | Meaning | Published | Allowed |", "|---|---|---|---|"]
    return "\n".join([*lines, *map(_row, law.parameters), ""])


def laws_page() -> str:
    """Return the whole of laws.md, with a section for each registered law."""
    laws = sorted(all_laws(), key=lambda law: law.name)
    index = " · ".join(f"[{law.name}](#{law.name})" for law in laws) + "\n"
    return "\n".join([_OPENING, index, *map(_section, laws)])


def with_warnings(page: str) -> str:
    """Regenerate the list of warnings at the end of a page of the manual.

    Args:
        page: The present text of verdicts.md.

    Returns:
        The page, with tables of the warning codes in place of all that follows the heading "The
        warnings".
    """
    lines = [page.partition(_WARNINGS)[0] + _WARNINGS]
    for scope, title in (
        ("pipe", "Pipes"),
        ("both", "Pipes and networks"),
        ("network", "Networks"),
    ):
        lines += [f"### {title}", "", "| Code | Weight | Meaning | Remedy |", "|---|---|---|---|"]
        for code, entry in warning_codes().items():
            weight = "; in a network, ".join(filter(None, [entry.weight, entry.network_weight]))
            if entry.of == scope:
                lines.append(f"| `{code}` | {weight} | {entry.meaning} | {entry.remedy} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    laws, verdicts = (Path(sys.argv[1], name) for name in ("laws.md", "verdicts.md"))
    write_files({laws: laws_page(), verdicts: with_warnings(verdicts.read_text("utf-8"))})
