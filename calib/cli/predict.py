"""calib predict"""

import math
from collections.abc import Mapping
from typing import Any

from calib.cli import flags
from calib.cli.flags import Text, takes
from calib.cli.output import say, show_json, warn
from calib.errors import InputError, range_warnings
from calib.predict import CrossSection, Fit
from calib.predict.display import rounded, unit_for
from calib.predict.sections import area_factor
from calib.report.basis import basis_lines, basis_record, verdict_lines


@takes("predict")
def predict(
    fit: flags.FitName,
    flow: Text,
    reynolds: float | None,
    fix: Mapping[str, str] | None,
    json: bool,
    **options: Any,
) -> None:
    """Predict λ and head loss from a fit, with 95% intervals where it has them.

    Without --diameter and --length, the head loss is that of the tested pipe itself.

    Example: calib predict tepaks-1958/used-steel --diameter "105 mm" --flow "7 L/s" --length "1 km"
    """
    from calib.data.columns.shown import in_units, units_of
    from calib.data.columns.units import parse_quantity
    from calib.data.columns.vocabulary import ROLES
    from calib.data.named import find_fit
    from calib.data.settings import ReadSettings
    from calib.pipes.fluid import fluid_to_predict

    if (flow is None) == (reynolds is None):
        raise InputError("Give either --flow or --reynolds.")
    if reynolds is not None and not 0 < reynolds < math.inf:
        raise InputError(f"--reynolds must be above zero and finite, not {reynolds}.")
    pipe = find_fit(fit, fix, or_fitting=True)
    pipe._refuse_joint()
    rig = ReadSettings.parse(**options)
    known: dict[str, Any] = {name: float(value.si) for name, value in rig.stated.items()}
    section, is_tested = rig.section, "diameter" not in known
    if is_tested:
        if "length" in known or not pipe._has_tested_pipe:
            raise InputError("Give the --diameter, or a duct's --section.")
        bore, known["length"] = pipe._tested_sizes()
        section = pipe.section
        known["diameter"] = section.hydraulic_diameter if section else bore
    state = {role: value for role, value in rig.stated.items() if ROLES[role].describes == "fluid"}
    fluid = fluid_to_predict(pipe.fluid, options["fluid"], state)
    per_reynolds = math.pi / 4 * known["diameter"] * fluid.viscosity * area_factor(section)
    rate = reynolds * per_reynolds if reynolds else parse_quantity("--flow", flow or "", "flow")[0]
    result: dict[str, Any] = {
        **basis_record([pipe], fluid),
        "diameter": known["diameter"],
        "length": known.get("length"),
        "is_tested_pipe": is_tested,
        "viscosity": fluid.viscosity,
        "flow": rate,
        "reynolds": reynolds or abs(rate) / per_reynolds,
    }
    with range_warnings() as messages:
        result |= _predictions(
            pipe, result, section or known["diameter"], known.get("k_r"), is_tested
        )
    result["warnings"] = messages
    if json:
        show_json(result)
    else:
        with in_units(units_of({"flow": flow, **options}), fluid.density):
            say(*verdict_lines([pipe]), *basis_lines([pipe], fluid))
            _print(result)


def _predictions(
    pipe: Fit, at: dict[str, Any], bore: float | CrossSection, k_r: float | None, is_tested: bool
) -> dict[str, Any]:
    factor = "loss_coefficient" if pipe.is_fitting else "friction_factor"
    wanted: dict[str, Any] = {
        factor: ("friction_factor", (at["reynolds"], bore), at["reynolds"] > 0),
        "gradient": ("head_loss", (at["flow"], bore, 1.0), not pipe.is_fitting),
        "head_loss": (
            "head_loss",
            (at["flow"], bore, at["length"]),
            at["length"] or pipe.is_fitting,
        ),
    }
    if is_tested:  # λ and the gradient would bring the errors of the bore and the length back
        wanted = {key: (*x[:2], False) for key, x in wanted.items()} | {
            "head_loss": ("head_loss", (at["flow"],), True)
        }
    has_scatter = pipe._uncertainty.scatter_margin is not None
    kinds = {"confidence": pipe.has_intervals, "prediction": pipe.has_intervals and has_scatter}
    found: dict[str, Any] = {}
    for key, (method, arguments, applies) in wanted.items():
        given = {"k_r": k_r, "viscosity": at["viscosity"]}
        found[key] = float(getattr(pipe, method)(*arguments, **given)) if applies else None
        for kind, possible in kinds.items():
            found[f"{key}_{kind}_interval"] = None
            if applies and possible:
                ends = getattr(pipe, f"{method}_interval")(*arguments, kind=kind, **given)
                found[f"{key}_{kind}_interval"] = [float(end) for end in ends]
    return found


def _print(result: dict[str, Any]) -> None:
    if result["is_tested_pipe"]:
        say("For the tested pipe itself, where the errors of the bore and the length cancel:")
    say(f"Re = {result['reynolds']:.4g}")
    for key, label, factor, unit in (
        ("friction_factor", "λ", 1, ""),
        ("loss_coefficient", "K", 1, ""),
        ("gradient", "Gradient", 1000, " ft/1000 ft" if unit_for("length")[1] == "ft" else " m/km"),
        ("head_loss", "Head loss", unit_for("head")[0], f" {unit_for('head')[1]}"),
    ):
        if result.get(key) is None:
            continue
        spans = [
            f"{words} {rounded(factor * ends[0])} to {rounded(factor * ends[1])}"
            for kind, words in (("confidence", "95% interval"), ("prediction", "of a new reading"))
            if (ends := result[f"{key}_{kind}_interval"])
        ]
        say(
            f"{label} = {rounded(factor * result[key])}{unit}"
            + (f" ({'; '.join(spans)})" if spans else "")
        )
    warn(result["warnings"])
