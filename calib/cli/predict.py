"""The command `calib predict`, which gives a fit's λ and head loss at one flow."""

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
    """  # noqa: DOC501
    from calib.data.columns.amounts import parse_quantity
    from calib.data.columns.shown import in_units, units_of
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
    stated_si: dict[str, Any] = {name: float(value.si) for name, value in rig.stated.items()}
    section, is_tested = rig.section, "diameter" not in stated_si
    if is_tested:
        if "length" in stated_si or not pipe._has_tested_pipe:
            raise InputError("Give the --diameter, or a duct's --section.")
        bore, stated_si["length"] = pipe._tested_sizes()
        section = pipe.section
        stated_si["diameter"] = section.hydraulic_diameter if section else bore
    fluid_state = {
        role: value for role, value in rig.stated.items() if ROLES[role].describes == "fluid"
    }
    fluid = fluid_to_predict(pipe.fluid, options["fluid"], fluid_state)
    flow_per_reynolds = math.pi / 4 * stated_si["diameter"] * fluid.viscosity * area_factor(section)
    flow_rate = (
        reynolds * flow_per_reynolds
        if reynolds
        else parse_quantity("--flow", flow or "", "flow")[0]
    )
    result: dict[str, Any] = {
        **basis_record([pipe], fluid),
        "diameter": stated_si["diameter"],
        "length": stated_si.get("length"),
        "is_tested_pipe": is_tested,
        "viscosity": fluid.viscosity,
        "flow": flow_rate,
        "reynolds": reynolds or abs(flow_rate) / flow_per_reynolds,
    }
    with range_warnings() as messages:
        result |= _predictions(
            pipe, result, section or stated_si["diameter"], stated_si.get("k_r"), is_tested
        )
    result["warnings"] = messages
    if json:
        show_json(result)
    else:
        with in_units(units_of({"flow": flow, **options}), fluid.density):
            say(*verdict_lines([pipe]), *basis_lines([pipe], fluid))
            _print(result)


def _predictions(
    pipe: Fit,
    conditions: dict[str, Any],
    bore: float | CrossSection,
    k_r: float | None,
    is_tested: bool,
) -> dict[str, Any]:
    """Predict λ (or a fitting's K), the hydraulic gradient and the head loss, with their intervals.

    Args:
        pipe: The fit.
        conditions: The "reynolds", "flow" (m³/s), "length" (m, or None) and kinematic "viscosity"
            (m²/s) at which to predict.
        bore: The bore (m), or the cross-section of a duct.
        k_r: The geometric height of the roughness (m), for a fit that needs it.
        is_tested: Whether the prediction is for the tested pipe itself.

    Returns:
        Each quantity in SI units, and its 95% intervals under the keys NAME_confidence_interval and
        NAME_prediction_interval. A value is None if it does not apply or the fit cannot give it.
    """
    factor_key = "loss_coefficient" if pipe.is_fitting else "friction_factor"
    quantities: dict[str, Any] = {
        factor_key: ("friction_factor", (conditions["reynolds"], bore), conditions["reynolds"] > 0),
        "gradient": ("head_loss", (conditions["flow"], bore, 1.0), not pipe.is_fitting),
        "head_loss": (
            "head_loss",
            (conditions["flow"], bore, conditions["length"]),
            conditions["length"] or pipe.is_fitting,
        ),
    }
    # The errors of the bore and the length cancel only in the tested pipe's head loss. λ and the
    # gradient would include those errors, so they are not predicted.
    if is_tested:
        quantities = {key: (*x[:2], False) for key, x in quantities.items()} | {
            "head_loss": ("head_loss", (conditions["flow"],), True)
        }
    has_scatter = pipe._uncertainty.scatter_margin is not None
    kinds = {"confidence": pipe.has_intervals, "prediction": pipe.has_intervals and has_scatter}
    predictions: dict[str, Any] = {}
    for key, (method, arguments, applies) in quantities.items():
        keywords = {"k_r": k_r, "viscosity": conditions["viscosity"]}
        predictions[key] = float(getattr(pipe, method)(*arguments, **keywords)) if applies else None
        for kind, possible in kinds.items():
            predictions[f"{key}_{kind}_interval"] = None
            if applies and possible:
                ends = getattr(pipe, f"{method}_interval")(*arguments, kind=kind, **keywords)
                predictions[f"{key}_{kind}_interval"] = [float(end) for end in ends]
    return predictions


def _print(result: dict[str, Any]) -> None:
    """Print the predictions as text, from the content that --json would print."""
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
        intervals = [
            f"{words} {rounded(factor * ends[0])} to {rounded(factor * ends[1])}"
            for kind, words in (("confidence", "95% interval"), ("prediction", "of a new reading"))
            if (ends := result[f"{key}_{kind}_interval"])
        ]
        say(
            f"{label} = {rounded(factor * result[key])}{unit}"
            + (f" ({'; '.join(intervals)})" if intervals else "")
        )
    warn(result["warnings"])
