"""From a law, data and the user's choices to a model: what is free, fixed or tied."""

from dataclasses import replace

import numpy as np

from calib.data.columns.units import parameter_value
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.model import Free, Model, Points, Tie
from calib.fitting.options import FitOptions, freed
from calib.laws import Law, Parameter, get_law
from calib.laws.law import DEFAULT_VISCOSITY, Floats, within
from calib.laws.registry import RIG_PARAMETERS

_NEEDS = {"reynolds": "Reynolds number", "diameter": "diameter", "viscosity": "speed"}
_BORE = (0.3, 1.5)  # how far a fitted bore may be from the stated one
_MARGIN = 0.999  # keeps a roughness at its limit valid while the bore is perturbed


def lacking(law: Law, data: Measurements) -> str | None:
    """What the law needs and the data lack, in words."""
    if data.gas and "speed" in law.inputs:
        return "fluid to be water"
    needs = {*law.inputs, *(("reynolds", "viscosity") if "speed" in law.inputs else ())}
    absent = (name for name in _NEEDS if name in needs and name not in data)
    return _NEEDS.get(next(absent, ""))


def check_columns(law: Law, data: Measurements) -> None:
    """Refuse a law that needs a column which the data lack."""
    if name := lacking(law, data):
        apt = [
            other for other in ("colebrook", "power", "rough") if not lacking(get_law(other), data)
        ]
        flag = {"diameter": '--diameter "200 mm"', "speed": '--temperature "10 degC"'}.get(name)
        hint = f"Add {flag}, or use" if flag else "Use"
        name += ", which the data lack" * (name in _NEEDS.values())
        raise InputError(
            f"the law {law.name} needs the {name}. "
            f"{hint} another law, such as --law {' or '.join(apt)}."
        )


def build_model(law: Law, data: Measurements, options: FitOptions) -> Model:
    """The model of the data's rows, all of which are usable."""
    basis, size, k_r = roughness_basis(law, data)
    points = make_points(data, size)
    units = {p.name: basis if p.relative else p.unit for p in law.parameters} | RIG_PARAMETERS
    asked, to_fix = freed(options), dict(options.get("fix") or {})
    if (minor_loss := options.get("minor_loss")) is not None:
        to_fix["minor_loss"] = minor_loss
    _check_names(law, data, asked, list(to_fix))
    fixed = {n: parameter_value(f"--fix {n}", value, units[n]) for n, value in to_fix.items()}
    if "minor_loss" in fixed:
        within("minor_loss", fixed["minor_loss"], 0.0)

    tie = None
    if law.roughness_ratio and k_r:
        roughness, ratio = law.roughness_ratio
        asked += law.freed_by_k_r
        if roughness in fixed:
            fixed.setdefault(ratio, fixed[roughness] / k_r)
        elif ratio in fixed:
            fixed[roughness] = fixed[ratio] * k_r
        else:
            tie = Tie(roughness, ratio, k_r)

    least = size.min() * _MARGIN * (_BORE[0] if "diameter" in asked else 1)
    most = size.max() / _MARGIN * (_BORE[1] if "diameter" in asked else 1)
    spans = {
        p.name: (p.lower * most, p.upper * least) if p.relative else (p.lower, p.upper)
        for p in law.parameters
    }
    if tie:
        spans[tie.to] = spans[tie.to][0], min(spans[tie.to][1], spans[tie.name][1] / tie.factor)
    free = []
    for parameter in law.parameters:
        name = parameter.name
        if name in fixed:
            parameter.check(fixed[name] / size if parameter.relative else fixed[name])
        elif parameter.held and name not in asked and parameter.published is not None:
            fixed[name] = parameter.published
        elif not (tie and name == tie.name):
            free.append(_free(parameter, spans[name], points))
    free += [_rig_parameter(name, points) for name in RIG_PARAMETERS if name in asked]
    return Model(law, points, tuple(free), fixed, units, tie, data.by_speed)


def _check_names(law: Law, data: Measurements, free: list[str], fixed: list[str]) -> None:
    own = [parameter.name for parameter in law.parameters]
    for name in free + fixed:
        if name in free and name in fixed:
            raise InputError(f"{name} cannot be both fixed and free.")
        if name not in own and name not in RIG_PARAMETERS:
            raise InputError(
                f"the law {law.name} has no parameter {name!r}. It has {', '.join(own) or 'none'}; "
                f"a rig adds {', '.join(RIG_PARAMETERS)}."
            )
        if name in RIG_PARAMETERS and "flow" not in data:
            raise InputError(f"{name} needs measured flows and losses, not friction factors.")
        if name == "head_offset" and data.gas:
            raise InputError("head_offset is for a liquid: a gas's head varies with its density.")
        if name in ("head_offset", "minor_loss") and "length" not in data:
            raise InputError(f'{name} needs the length. Add it, as in --length "850 m".')
    if "diameter" in fixed:
        raise InputError("give the diameter with --diameter, not with --fix.")
    if "diameter" in free and np.ptp(data["diameter"]) > 0:
        raise InputError("--free diameter needs one pipe at a time. Add --by and its column.")


def roughness_basis(law: Law, data: Measurements) -> tuple[str, Floats, float | None]:
    """The unit that a roughness comes out in, the diameter in that unit, and k_r in it."""
    basis, size = ("m", data["diameter"]) if "diameter" in data else ("D", np.ones(len(data)))
    if "relative_k_r" not in data or not any(p.relative for p in law.parameters):
        return basis, size, None
    k_r = data["relative_k_r"] * size
    if np.allclose(k_r, k_r[0], rtol=1e-9, atol=0):
        return basis, size, float(k_r[0])
    return "k_r", 1 / data["relative_k_r"], 1.0


def make_points(data: Measurements, size: Floats) -> Points:
    def column(name: str, otherwise: float = np.nan) -> Floats:
        return data[name] if name in data else np.broadcast_to(otherwise, len(data))

    weight = column("weight", 1.0)
    return Points(
        reynolds=column("reynolds"),
        size=size,
        observed=np.log(data["friction_factor"]),
        root_weight=np.sqrt(weight / weight.mean()),
        viscosity=column("viscosity", DEFAULT_VISCOSITY),
        diameter=column("diameter"),
        length=column("length"),
        flow=column("flow"),
        head_per_friction=column("head_loss") / data["friction_factor"],
    )


def restarted(model: Model) -> Model:
    """The model with trial values that come from its own rows alone."""
    own = {parameter.name: parameter for parameter in model.law.parameters}
    free = tuple(
        _free(own[f.name], (f.lower, f.upper), model.points) if f.name in own else f
        for f in model.free
    )
    return replace(model, free=free)


def _free(parameter: Parameter, span: tuple[float, float], points: Points) -> Free:
    starts, (lower, upper) = parameter.starts, span
    if callable(starts):
        starts = starts(np.exp(points.observed), points.size)
    inside = tuple(float(start) for start in np.clip(starts, lower, upper))
    return Free(parameter.name, lower, upper, inside, abs(inside[0]) or 1.0, parameter.relative)


def _rig_parameter(name: str, points: Points) -> Free:
    friction = np.exp(points.observed)
    if name == "head_offset":
        smallest = float(np.quantile(np.abs(points.head_per_friction) * friction, 0.1))
        return Free(name, -np.inf, np.inf, (0.0,), smallest)
    if name == "minor_loss":
        whole = float(np.median(friction * points.length / points.diameter))
        return Free(name, 0.0, np.inf, (0.1 * whole, 0.6 * whole), whole)
    stated = float(points.diameter[0])
    return Free(name, _BORE[0] * stated, _BORE[1] * stated, (stated, 0.8 * stated), stated)
