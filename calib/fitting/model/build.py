"""A model and its priors, from a law, the data and the user's choices, if those go together."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from calib.data.measurements import PER, Measurements
from calib.errors import InputError
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Conditions, Model, Tie
from calib.fitting.settings import Method, ModelSettings, StatedPrior
from calib.inference.bayes import PriorDensity, normal_prior, prior_from_draws, uniform_prior
from calib.inference.problem import Unknowns
from calib.laws import Law, get_law
from calib.laws.averaged import AUTO
from calib.laws.law import DEFAULT_VISCOSITY, GRAVITY, Floats, Rows, within
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import Fit
from calib.predict.joint import base_name
from calib.predict.sections import shape_factor

_NEEDS = {"reynolds": "Reynolds number", "diameter": "diameter", "viscosity": "speed"}

Span = tuple[float | Floats, float | Floats]  # in a batch, an end may have a line for each pipe
_BORE = (0.3, 1.5)  # how far a fitted bore may be from the stated one
_VISCOSITY = (1e-3, 1e3)  # likewise
_MARGIN = 0.999  # keeps a roughness at its limit valid while the bore is perturbed

_MOST_ROWS = 20_000
# A joint fit's algebra is dense, so its time goes as the rows times the square of its parameters.
MOST_JOINT_PARAMETERS, MOST_JOINT_CELLS = 1000, 20_000_000


def lacking(law: Law, data: Measurements) -> str | None:
    """What the law needs and the data lack, in words."""
    if "speed" in law.inputs and not data.is_water[data.is_usable].all():
        return "fluid to be water"
    if law.for_gas and not data.gas:
        return "fluid to be a gas"
    needs = {*law.inputs, *(("reynolds", "viscosity") if "speed" in law.inputs else ())}
    absent = (name for name in _NEEDS if name in needs and name not in data)
    return _NEEDS.get(next(absent, ""))


def check_columns(law: Law, data: Measurements) -> None:
    """Refuse a law that needs a column which the data lack."""
    if name := lacking(law, data):
        apt = [
            other for other in ("colebrook", "power", "rough") if not lacking(get_law(other), data)
        ]
        flag = {"diameter": "--diameter DIAMETER", "speed": "--temperature TEMPERATURE"}.get(name)
        hint = f"Add {flag}, or use" if flag else "Use"
        name += ", which the data lack" if name in _NEEDS.values() else ""
        raise InputError(
            f"the law {law.name} needs the {name}. "
            f"{hint} another law, such as --law {' or '.join(apt)}."
        )


def check_names(law: Law, rows: Batch, settings: ModelSettings) -> None:
    """Refuse a parameter that the law lacks, or that these data cannot have."""
    data, free, fixed = rows.data, settings.free, list(settings.fix)
    own = [parameter.name for parameter in law.parameters]
    for name in (*free, *fixed, *settings.starts, *settings.bounds, *settings.per):
        if name in (*free, *settings.per) and name in fixed:
            raise InputError(f"{name} cannot be both fixed and free.")
        if name not in own and name not in RIG_PARAMETERS:
            raise InputError(
                f"the law {law.name} has no parameter {name!r}. It has {', '.join(own) or 'none'}; "
                f"a rig adds {', '.join(RIG_PARAMETERS)}."
            )
        if name in RIG_PARAMETERS.keys() - {"head_offset"} and data.fitting:
            raise InputError(f"{name} cannot be told from a fitting's own K, so leave it out.")
        if name in RIG_PARAMETERS and "flow" not in data:
            raise InputError(f"{name} needs measured flows and losses, not friction factors.")
        if name == "head_offset" and data.gas:
            raise InputError("head_offset is for a liquid: a gas's head varies with its density.")
        if name in ("head_offset", "minor_loss", "entrance_loss") and "length" not in data:
            raise InputError(f"{name} needs the length. Use --length LENGTH.")
        if name in fixed and name in ("diameter", "viscosity"):
            raise InputError(f"give the {name} with --{name}, not with --fix.")
    if "diameter" in free and np.ptp(rows["diameter"], axis=-1).any():
        raise InputError("--free diameter needs one pipe at a time. Use --by and its column.")
    if settings.per:
        _check_per(law, data, settings)


def _check_per(law: Law, data: Measurements, settings: ModelSettings) -> None:
    """Refuse a joint fit that would have no meaning."""
    if data.fitting:
        raise InputError("fittings share no coefficient, so use --by in place of --per.")
    if law.name == AUTO.name:
        raise InputError(
            "the law auto averages over one pipe's shapes. For a joint fit of its formula, "
            "use --law mikhailov."
        )
    shape = [p.name for p in law.parameters[-len(law.penalty()) :]] if law.penalty else []
    for name in settings.per:
        if name in shape:
            raise InputError(f"--per {name}: a spline's coefficients are common to all the groups.")
        if name == "head_offset":
            raise InputError("--per head_offset is not needed: each group has a zero of its own.")
        if name in RIG_PARAMETERS and name != "minor_loss":
            raise InputError(f"--per {name}: fit it for one rig at a time, with --by and --free.")


def build_model(
    law: Law, rows: Batch, settings: ModelSettings, every_regime: bool = False
) -> Model:
    """The model of the rows, all of which are usable."""
    check_names(law, rows, settings)
    basis, size, k_r = roughness_basis(law, rows)
    units = {p.name: basis if p.relative else p.unit for p in law.parameters} | RIG_PARAMETERS
    fixed = {name: stated.in_unit(units[name]) for name, stated in settings.fix.items()}
    for name in {"minor_loss", "entrance_loss"} & fixed.keys():
        within(name, fixed[name], 0.0)
    freed, tie = [*settings.free, *settings.per], None
    if "rest_zero" in rows:  # readings at rest measure it, far better than a fit could
        freed = [name for name in freed if name != "head_offset"]
    if law.roughness_ratio and k_r:
        roughness, ratio = law.roughness_ratio
        # A roughness for each group is no longer k_r times α. Only a fixed α then frees σ.
        is_untied = roughness in settings.per
        freed += law.freed_by_k_r if ratio in fixed or not is_untied else ()
        if roughness in fixed and ratio not in settings.per:
            fixed.setdefault(ratio, fixed[roughness] / k_r)
        elif ratio in fixed and not is_untied:
            fixed[roughness] = fixed[ratio] * k_r
        elif not (is_untied or roughness in fixed):
            tie = Tie(roughness, ratio, k_r)
    for parameter in law.parameters:
        if (name := parameter.name) in fixed:
            parameter.check(fixed[name] / size if parameter.relative else fixed[name])
        elif parameter.held and name not in freed and parameter.published is not None:
            fixed[name] = parameter.published

    points, weight = points_of(rows, size), rows.get("weight", 1.0)
    viscosity = points.viscosity[..., :1]
    if "viscosity" in freed:
        viscosity = np.median(rows["viscosity"], axis=-1, keepdims=True)
    spans = _law_spans(law, size, "diameter" in freed, tie)
    spans = {name: span for name, span in spans.items() if name not in fixed}
    spans |= {name: _rig_span(name, points, viscosity) for name in RIG_PARAMETERS if name in freed}
    model = Model(
        unknowns=_bounded(law, spans, units, settings),
        observed=_first_observed(rows, points),
        root_weight=np.sqrt(weight / weight.mean(axis=-1, keepdims=True)),
        law=law,
        points=points,
        fixed=fixed,
        units=units,
        usual_viscosity=viscosity,
        tie=tie,
        by_speed=rows.data.by_speed,
        every_regime=every_regime,
    )
    if law.penalty and 0 < len(model.shape_names) < (count := len(law.penalty())):
        first, last = law.parameters[-count].name, law.parameters[-1].name
        raise InputError(f"{first} to {last} are fitted together: fix all of them or none.")
    starts = {name: stated.in_unit(units[name]) for name, stated in settings.starts.items()}
    model = with_starts(model, starts)
    return _by_group(model, rows.data, settings) if settings.per else model


def _by_group(model: Model, data: Measurements, settings: ModelSettings) -> Model:
    """Give each parameter in `settings.per` a value for each of its groups."""
    joint = model.by_group({name: data.table[PER + name].tolist() for name in settings.per})
    count = len(joint.unknowns)
    if count > MOST_JOINT_PARAMETERS or count * joint.row_count > MOST_JOINT_CELLS:
        raise InputError(
            f"--per would make {count:,} parameters for {joint.row_count:,} rows. The limit is "
            f" {MOST_JOINT_PARAMETERS:,}, and {MOST_JOINT_CELLS:,} parameters times rows. "
            "Fit the common coefficients to some of the pipes, and then use --by with --fix."
        )
    # A roughness may reach its share of its own group's least bore, and not only the narrowest's.
    upper, size = joint.unknowns.upper.copy(), np.broadcast_to(model.points.size, joint.row_count)
    for name in set(model.unknowns.may_vanish) & settings.per.keys() - settings.bounds.keys():
        positions, least = joint.index[name], np.full(count, np.inf)
        np.minimum.at(least, positions, size)
        upper[positions] = upper[positions] * least[positions] / size.min()
    units = {**model.units, **{name: model.units[base_name(name)] for name in joint.names}}
    return replace(joint, unknowns=replace(joint.unknowns, upper=upper), units=units)


def roughness_basis(law: Law, rows: Batch) -> tuple[str, Floats, float | None]:
    """The unit that a roughness comes out in, the diameter in that unit, and k_r in it."""
    basis, size = "m" if "diameter" in rows else "D", rows.get("diameter", 1.0)
    if "relative_k_r" not in rows or not any(p.relative for p in law.parameters):
        return basis, size, None
    k_r = rows["relative_k_r"] * size
    if np.allclose(k_r, k_r.flat[0], rtol=1e-9, atol=0):
        return basis, size, float(k_r.flat[0])
    return "k_r", 1 / rows["relative_k_r"], 1.0


def points_of(rows: Batch, size: Floats) -> Conditions:
    return Conditions(
        reynolds=rows.get("reynolds"),
        size=size,
        viscosity=_viscosity(rows),
        diameter=rows.get("diameter"),
        length=rows.get("length"),
        flow=rows.get("flow"),
        head_per_friction=head_per_friction(rows),
        straight_pipe=rows.get("straight_pipe", 0.0),
        recovery=rows.get("recovery", 0.0),
    )


def _viscosity(rows: Batch) -> Floats:
    """Jones's Re of a duct is that of a thicker fluid at the same speed."""
    stated = rows.get("viscosity", DEFAULT_VISCOSITY)
    return stated * shape_factor(rows.data.section) if rows.data.section else stated


def head_per_friction(rows: Batch) -> Floats:
    """The head that λ = 1 would lose, with the sign of the flow. A gradient is over one metre."""
    if "head_loss" not in rows:
        return rows.get("head_loss")
    speed = rows["flow"] / rows["area"]
    slenderness = 1.0 if rows.data.fitting else rows.get("length", 1.0) / rows["diameter"]
    return np.asarray(slenderness * speed * np.abs(speed) / (2 * GRAVITY))


def _first_observed(rows: Batch, points: Conditions) -> Floats:
    """Ln λ to start from. A loss that is not above zero has none, and borrows the median."""
    friction = rows["friction_factor"]
    if "rest_zero" in rows:
        friction = friction - rows.rest_zero / points.head_per_friction
    if (friction <= 0).any():
        usual = np.median(np.abs(friction), axis=-1, keepdims=True)
        friction = np.where(friction > 0, friction, usual)
    return np.log(friction)


def _law_spans(law: Law, size: Floats, bore_is_free: bool, tie: Tie | None) -> dict[str, Span]:
    """The range of each of the law's parameters but a tied one. A roughness must suit every row."""
    narrowest, widest = _BORE if bore_is_free else (1.0, 1.0)
    least = size.min(axis=-1, keepdims=True) * _MARGIN * narrowest
    most = size.max(axis=-1, keepdims=True) / _MARGIN * widest
    spans: dict[str, Span] = {
        p.name: (p.lower * most, p.upper * least) if p.relative else (p.lower, p.upper)
        for p in law.parameters
    }
    if tie:
        highest = np.minimum(spans[tie.to][1], spans.pop(tie.name)[1] / tie.factor)
        spans[tie.to] = spans[tie.to][0], highest
    return spans


def _rig_span(name: str, points: Conditions, viscosity: Floats) -> Span:
    if name == "diameter":
        return _BORE[0] * points.diameter[..., :1], _BORE[1] * points.diameter[..., :1]
    if name == "viscosity":
        return _VISCOSITY[0] * viscosity, _VISCOSITY[1] * viscosity
    return -np.inf if name == "head_offset" else 0.0, np.inf


def _side_by_side(columns: list[float | Floats]) -> Floats:
    """An array with a place for each parameter, from numbers or from columns of a batch."""
    return np.concatenate(np.broadcast_arrays(np.ones(1), *columns), axis=-1)[..., 1:]


def _bounded(
    law: Law, spans: dict[str, Span], units: Mapping[str, str], settings: ModelSettings
) -> Unknowns:
    """The unknowns within the user's bounds too, still without starts."""
    for name in (*settings.starts, *settings.bounds):
        if name not in spans:
            raise InputError(f"{name} is not fitted here, so it takes no start and no bounds.")
    for name, (low, high) in settings.bounds.items():
        least = np.maximum(spans[name][0], low.in_unit(units[name]) if low else -np.inf)
        most = np.minimum(spans[name][1], high.in_unit(units[name]) if high else np.inf)
        if np.any(least >= most):
            raise InputError(f"--bounds {name} leaves no room within the values that it can take.")
        spans[name] = least, most
    lower, upper = (_side_by_side([span[side] for span in spans.values()]) for side in (0, 1))
    lower, upper = np.broadcast_arrays(lower, upper)
    roughness = tuple(p.name for p in law.parameters if p.relative and p.name in spans)
    # In a smooth turbulent law λ rises steadily with the roughness. With several coefficients
    # beside it there may be kinks, and every start is needed.
    simple = len(spans.keys() - RIG_PARAMETERS.keys()) <= 2 and not (
        law.jumps or law.search or law.transition
    )
    unimodal = roughness[0] if simple and len(roughness) == 1 else None
    no_starts, ones = np.empty((0, len(spans))), np.ones(len(spans))
    typed = law.search is not None
    return Unknowns(tuple(spans), lower, upper, ones, no_starts, roughness, unimodal, typed)


def with_starts(model: Model, given: Mapping[str, float] | None = None) -> Model:
    """The model with trial values from its own rows, after any `given`. A batch pools its rows."""
    unknowns, given, at = model.unknowns, given or {}, model.points
    friction = np.exp(model.observed)
    pooled = np.broadcast_arrays(at.reynolds, at.size, at.viscosity, friction)
    spans = {
        name: (float(unknowns.lower[..., j].min()), float(unknowns.upper[..., j].max()))
        for j, name in enumerate(unknowns.names)
        if name not in RIG_PARAMETERS
    }
    search = model.law.search or partial(_combine_trial_values, model.law)
    of_law, law_scales = search(Rows(*(x.ravel() for x in pooled)), model.fixed, spans, given)
    trials, scales = [], list(law_scales)
    for name in unknowns.names[len(spans) :]:
        values, scale = _rig_starts(name, model, friction)
        trials.append([given[name], *values] if name in given else values)
        scales.append(scale)
    starts = np.array([[*line, *of_rig] for line in of_law for of_rig in product(*trials)])
    return replace(model, unknowns=replace(unknowns, starts=starts, scale=np.array(scales)))


def _combine_trial_values(
    law: Law,
    rows: Rows,
    fixed: Mapping[str, float],
    spans: Mapping[str, tuple[float, float]],
    given: Mapping[str, float],
) -> tuple[Floats, Floats]:
    """The usual `Law.search`: every combination of the parameters' own trial values."""
    trials, scales = [], []
    for parameter in (p for p in law.parameters if p.name in spans):
        own, name = parameter.starts, parameter.name
        values = np.clip(own(rows.friction, rows.size) if callable(own) else own, *spans[name])
        trials.append([given[name], *values] if name in given else values)
        scales.append(abs(values[0]) or 1.0)
    return np.array(list(product(*trials))), np.array(scales)


def _rig_starts(name: str, model: Model, friction: Floats) -> tuple[list[float], float]:
    """Trial values, and a size at which the parameter matters."""
    at = model.points
    if name == "head_offset":
        return [0.0], float(np.quantile(np.abs(at.head_per_friction) * friction, 0.1))
    if name == "minor_loss":
        whole = float(np.median(friction * at.length / at.diameter))
        return [0.1 * whole, 0.6 * whole], whole
    if name == "diameter":
        stated = float(np.median(at.diameter))
        return [stated, 0.8 * stated], stated
    usual = float(np.median(model.usual_viscosity)) if name == "viscosity" else 1.25
    return [usual], usual


def priors_for_bayes(model: Model, method: Method) -> list[PriorDensity]:
    """A flag takes precedence over the earlier fit. Other parameters are flat within bounds."""
    try:
        import emcee  # noqa: F401
    except ImportError:
        raise InputError(
            "--interval bayes needs emcee. Install it with: python -m pip install emcee"
        ) from None
    if model.row_count > _MOST_ROWS:
        raise InputError(f"--interval bayes takes at most {_MOST_ROWS:,} rows. Use profile.")
    priors = [_from_flag(model, name, stated) for name, stated in method.priors.items()]
    if method.prior_fit:
        priors.append(_from_fit(model, method.prior_fit, set(method.priors)))
    return priors


def _from_flag(model: Model, name: str, stated: StatedPrior) -> PriorDensity:
    if name not in model.names:
        raise InputError(f"--prior {name}: the free parameters are {', '.join(model.names)}.")
    first, second = (each.in_unit(model.units[name]) for each in (stated.first, stated.second))
    j = model.names.index(name)
    if not stated.is_range:
        return normal_prior([j], np.array([first]), np.array([[second**2]]))
    low, high = max(first, model.unknowns.lower[j]), min(second, model.unknowns.upper[j])
    if low >= high:
        raise InputError(f"--prior {name}: that range holds no allowed value.")
    return uniform_prior(j, low, high)


def _from_fit(model: Model, fit: Fit, stated: set[str]) -> PriorDensity:
    if fit.law != model.law.name:
        raise InputError(f"--prior-from is a fit of the law {fit.law}, not of {model.law.name}.")
    if fit._law.formula != model.law.formula:
        raise InputError(f"--prior-from is a fit of another formula: {fit._law.formula}")
    # The two tests may share their bore and their instruments, whose errors must then count once.
    tested = fit._uncertainty.tested_pipe
    drawn = (tested or fit._uncertainty).draws
    names = [
        name
        for name in model.names
        if name not in stated
        and np.ptp(drawn.get(name, [0])) > 0
        and fit.parameters[name].status != "unidentified"
    ]
    if not names:
        raise InputError("--prior-from has no uncertainty for any parameter that is free here.")
    for name in names:
        if (unit := fit.parameters[name].unit) != model.units[name]:
            raise InputError(f"--prior-from gives {name} in {unit}, not in {model.units[name]}.")
    draws = np.array([drawn[name] for name in names], float).T
    prior = prior_from_draws([model.names.index(name) for name in names], draws)
    return replace(prior, shares_calibration=tested is not None)
