"""The command `calib export`, which writes a fit as an Excel workbook or as LaTeX."""

from collections.abc import Mapping
from pathlib import Path

from calib._files import check_ending, write_files
from calib.cli import flags
from calib.cli.flags import Text, takes
from calib.cli.output import say, show_json, show_text
from calib.errors import InputError
from calib.report.basis import fit_record, verdict_lines

_ENDINGS = {"excel": ".xlsx", "latex": ".tex"}


@takes("export")
def export(
    fit: flags.FitName,
    to: Text,
    out: Path | None,
    section: Text,
    fix: Mapping[str, str] | None,
    json: bool,
) -> None:
    """Write a fit as a workbook with live formulas for λ and head loss, or as LaTeX for a paper.

    Example: calib export tepaks-1958/used-steel --to excel --out steel.xlsx
    """  # noqa: DOC501
    from calib.data.named import find_fit
    from calib.export import to_excel, to_latex

    by_ending = {ending: kind for kind, ending in _ENDINGS.items()}
    kind = to.lower() if to else by_ending.get(out.suffix.lower() if out else "")
    if kind is None or kind not in _ENDINGS:
        raise InputError("Give --to excel or --to latex.")
    check_ending(f"With --to {kind}, --out", out, _ENDINGS[kind])
    loaded_fit = find_fit(fit, fix)
    if kind == "excel" and not out:
        out = Path(Path(fit).name.replace(".json", "").replace("#", "-") + ".xlsx")
        # The default name must not replace a file: main.json may have been fitted from main.xlsx.
        if out.exists():
            raise InputError(f'{out} exists. Give another name with --out, or --out "{out}".')
    text = to_latex(loaded_fit, section) if kind == "latex" else None
    if out and text:
        write_files({out: text})
    elif out:
        to_excel(loaded_fit, out, section)
    if json:
        show_json({**fit_record(loaded_fit), "to": kind, "out": out and str(out), "latex": text})
    elif out:
        say(f"Wrote {out}.", *verdict_lines([loaded_fit]))
        say(*(f"Warning: {warning.message}" for warning in loaded_fit.warnings))
    elif text:
        show_text(text)
