"""calib export"""

from pathlib import Path
from typing import Annotated

import typer

from calib._files import check_ending, check_outputs, write_files
from calib.cli import flags
from calib.cli.output import Json, say, show_json
from calib.errors import InputError
from calib.options import pairs

_ENDINGS = {"excel": ".xlsx", "latex": ".tex"}


def export(
    fit: flags.FitName,
    to: Annotated[
        str | None, typer.Option(help="excel or latex; else the ending of --out decides.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The file. By default a workbook is named for the fit; LaTeX is printed."
        ),
    ] = None,
    section: flags.Duct = None,
    fix: flags.Coefficients = None,
    json: Json = False,
) -> None:
    """Write a fit as a workbook with live formulas for λ and head loss, or as LaTeX for a paper.

    Example: calib export tepaks-1958/used-steel --to excel --out steel.xlsx
    """
    from calib.data.named import find_fit
    from calib.export import to_excel, to_latex

    by_ending = {ending: kind for kind, ending in _ENDINGS.items()}
    kind = to.lower() if to else by_ending.get(out.suffix.lower() if out else "")
    if kind is None or kind not in _ENDINGS:
        raise InputError("Give --to excel or --to latex.")
    check_ending(f"With --to {kind}, --out", out, _ENDINGS[kind])
    found = find_fit(fit, pairs("--fix", fix))
    if kind == "excel" and not out:
        out = Path(Path(fit).name.replace(".json", "").replace("#", "-") + ".xlsx")
        # main.json may well have been fitted from main.xlsx.
        if out.exists():
            raise InputError(f'{out} exists. Give another name with --out, or --out "{out}".')
    check_outputs([out] if out else [], [fit])
    text = to_latex(found, section) if kind == "latex" else None
    if out and text:
        write_files({out: text})
    elif out:
        to_excel(found, out, section)
    if json:
        show_json({"law": found.law, "to": kind, "out": out and str(out), "latex": text})
    elif out:
        say(f"Wrote {out}.", *(f"Warning: {warning.message}" for warning in found.warnings))
    else:
        print(text, end="")
