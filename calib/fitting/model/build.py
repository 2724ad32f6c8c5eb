"""Build the model of a fit, and its priors, from a law, the data and the user's settings.

This module also refuses any combination of those that has no meaning.
"""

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
from calib.inference.arrays import row_medians
from calib.inference.bayes import PriorDensity, normal_prior, prior_from_draws, uniform_prior
from calib.inference.problem import Unknowns
from calib.laws import Law, get_law
from calib.laws.averaged import AUTO
from calib.laws.law import DEFAULT_VISCOSITY, GRAVITY, Floats, Rows, within
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import Fit
from calib.predict.joint import base_name
from calib.predict.sections import shape_factor

# These are the words by which messages name each column that a law may need.
_NEEDS = {"reynolds": "Reynolds number", "diameter": "diameter", "viscosity": "speed"}

# A span is a lower and an upper bound. In a batch, each may have a row for each pipe.
Span = tuple[float | Floats, float | Floats]
# These are the bounds of a fitted bore, as multiples of the stated bore.
_BORE = (0.3, 1.5)
# These are the bounds of a fitted viscosity, as multiples of the stated viscosity.
_VISCOSITY = (1e-3, 1e3)
# This factor keeps a roughness at its bound valid while the bore is perturbed.
_MARGIN = 0.999

# The method "bayes" accepts at most this many rows.
_MOST_ROWS = 20_000
# A joint fit is limited in its parameters, and in its parameters times its rows. Its algebra is
# dense, so its time grows as the rows times the square of the parameters.
MOST_JOINT_PARAMETERS, MOST_JOINT_CELLS = 1000, 20_000_000
# With more free parameters of the law than this, the cost may have several minima in the roughness.
_MOST_UNIMODAL_PARAMETERS = 2


def lacking(law: Law, data: Measurements) -> str | None:
    """Say what a law needs that the data lack.

    Args:
        law: The friction law.
        data: The measurements, including any rows that are left out.

    Returns:
        Words that complete "the law needs the ...", such as "diameter", or None if nothing is
        lacking.
    """
    if "speed" in law.inputs and not data.is_water[data.is_usable].all():
        return "fluid to be water"
    if law.for_gas and not data.gas:
        return "fluid to be a gas"
    needs = {*law.inputs, *(("reynolds", "viscosity") if "speed" in law.inputs else ())}
    absent = (name for name in _NEEDS if name in needs and name not in data)
    return _NEEDS.get(next(absent, ""))


def check_columns(law: Law, data: Measurements) -> None:
    """Check that the data have everything that a law needs.

    Args:
        law: The friction law.
        data: The measurements, including any rows that are left out.

    Raises:
        InputError: If they do not. The message suggests laws that suit the data.
    """
    if name := lacking(law, data):
        usable_laws = [
            other for other in ("colebrook", "power", "rough") if not lacking(get_law(other), data)
        ]
        flag = {"diameter": "--diameter DIAMETER", "speed": "--temperature TEMPERATURE"}.get(name)
        hint = f"Add {flag}, or use" if flag else "Use"
        name += ", which the data lack" if name in _NEEDS.values() else ""
        raise InputError(
            f"the law {law.name} needs the {name}. "
            f"{hint} another law, such as --law {' or '.join(usable_laws)}."
        )


def check_names(law: Law, rows: Batch, settings: ModelSettings) -> None:
    """Check that the parameters which the user named suit the law and the data.

    Args:
        law: The friction law.
        rows: The usable rows of a batch of pipes.
        settings: The user's choice of the parameters to fit and to fix.

    Raises:
        InputError: If a parameter is unknown, is both fixed and free, or has no meaning for these
            data.
    """
    data, free, fixed = rows.data, settings.free, list(settings.fix)
    law_names = [parameter.name for parameter in law.parameters]
    for name in (*free, *fixed, *settings.starts, *settings.bounds, *settings.per):
        if name in (*free, *settings.per) and name in fixed:
            raise InputError(f"{name} cannot be both fixed and free.")
        if name not in law_names and name not in RIG_PARAMETERS:
            raise InputError(
                f"the law {law.name} has no parameter {name!r}. "
                f"It has {', '.join(law_names) or 'none'}; a rig adds {', '.join(RIG_PARAMETERS)}."
            )
        if name in RIG_PARAMETERS.keys() - {"head_offset"} and data.fitting:
            raise InputError(
                f"{name} cannot be estimated together with a fitting's K, so leave it out."
            )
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
    """Build the model of the rows, with its free parameters, bounds and starting values.

    Args:
        law: The friction law.
        rows: The usable rows of a batch of pipes.
        settings: The user's choice of the parameters to fit and to fix.
        every_regime: Whether some of the rows are not turbulent.

    Returns:
        The model. Its weights come only from a column of weights, if the data have one.

    Raises:
        InputError: If the settings do not suit the law and the rows.
    """
    check_names(law, rows, settings)
    basis, size, k_r = roughness_basis(law, rows)
    units = {p.name: basis if p.relative else p.unit for p in law.parameters} | RIG_PARAMETERS
    fixed = {name: stated.in_unit(units[name]) for name, stated in settings.fix.items()}
    for name in {"minor_loss", "entrance_loss"} & fixed.keys():
        within(name, fixed[name], 0.0)
    freed, tie = [*settings.free, *settings.per], None
    # Readings at rest measure the zero offset far better than a fit could.
    if "rest_zero" in rows:
        freed = [name for name in freed if name != "head_offset"]
    if law.roughness_ratio and k_r:
        roughness, ratio = law.roughness_ratio
        # A roughness that has a value for each group is not tied to k_r times α. Then σ is freed
        # only if α is fixed.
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
        viscosity = row_medians(rows["viscosity"])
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
            f"{MOST_JOINT_PARAMETERS:,}, and {MOST_JOINT_CELLS:,} parameters times rows. "
            "Fit the common coefficients to some of the pipes, and then use --by with --fix."
        )
    # The upper bound of a group's roughness follows that group's smallest bore, and not the
    # smallest bore of all the groups.
    upper, size = joint.unknowns.upper.copy(), np.broadcast_to(model.points.size, joint.row_count)
    for name in set(model.unknowns.may_vanish) & settings.per.keys() - settings.bounds.keys():
        positions, smallest_bore = joint.index[name], np.full(count, np.inf)
        np.minimum.at(smallest_bore, positions, size)
        upper[positions] = upper[positions] * smallest_bore[positions] / size.min()
    units = {**model.units, **{name: model.units[base_name(name)] for name in joint.names}}
    return replace(joint, unknowns=replace(joint.unknowns, upper=upper), units=units)


def roughness_basis(law: Law, rows: Batch) -> tuple[str, Floats, float | None]:
    """Choose the unit in which a roughness is fitted.

    The unit is "k_r" if the law has a roughness and the rows differ in the geometric roughness k_r.
    Otherwise it is "m" if the diameter is known, and "D" if it is not.

    Args:
        law: The friction law.
        rows: The usable rows of a batch of pipes.

    Returns:
        The unit, each row's diameter in that unit, and k_r in that unit. The last is None if the
        data lack k_r or the law has no roughness.
    """
    basis, size = "m" if "diameter" in rows else "D", rows.get("diameter", 1.0)
    if "relative_k_r" not in rows or not any(p.relative for p in law.parameters):
        return basis, size, None
    k_r = rows["relative_k_r"] * size
    if np.allclose(k_r, k_r.flat[0], rtol=1e-9, atol=0):
        return basis, size, float(k_r.flat[0])
    return "k_r", 1 / rows["relative_k_r"], 1.0


def points_of(rows: Batch, size: Floats) -> Conditions:
    """Collect the conditions at which the rows were measured.

    Args:
        rows: The rows of a batch of pipes.
        size: Each row's diameter, in the unit of the law's roughness.

    Returns:
        The conditions of every row.
    """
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
    """Return the kinematic viscosity (m²/s), scaled for a duct so that it gives Jones's Re."""
    stated = rows.get("viscosity", DEFAULT_VISCOSITY)
    return stated * shape_factor(rows.data.section) if rows.data.section else stated


def head_per_friction(rows: Batch) -> Floats:
    """Return the factor that converts each row's λ to its head loss.

    Args:
        rows: The rows of a batch of pipes.

    Returns:
        The head (m) that λ = 1 would lose, with the sign of the flow. Without a length it is the
        loss over one metre, and for a fitting it is the velocity head. It is NaN for a table of
        friction factors.
    """
    if "head_loss" not in rows:
        return rows.get("head_loss")
    speed = rows["flow"] / rows["area"]
    slenderness = 1.0 if rows.data.fitting else rows.get("length", 1.0) / rows["diameter"]
    return np.asarray(slenderness * speed * np.abs(speed) / (2 * GRAVITY))


def _first_observed(rows: Batch, points: Conditions) -> Floats:
    """Return ln λ for the first estimate. A λ that is not positive is replaced by the median."""
    friction = rows["friction_factor"]
    if "rest_zero" in rows:
        friction = friction - rows.rest_zero / points.head_per_friction
    if (friction <= 0).any():
        median = row_medians(np.abs(friction))
        friction = np.where(friction > 0, friction, median)
    return np.log(friction)


def _law_spans(law: Law, size: Floats, bore_is_free: bool, tie: Tie | None) -> dict[str, Span]:
    """Return the bounds of the law's parameters. Those of a roughness must suit every row.

    Args:
        law: The friction law.
        size: Each row's diameter, in the unit of the law's roughness.
        bore_is_free: Whether the bore is fitted, so that a roughness must suit every allowed bore.
        tie: A tie between two parameters, if there is one.

    Returns:
        The lower and upper bound of each parameter, except the one that is tied to another.
    """
    narrowest, widest = _BORE if bore_is_free else (1.0, 1.0)
    smallest_size = size.min(axis=-1, keepdims=True) * _MARGIN * narrowest
    largest_size = size.max(axis=-1, keepdims=True) / _MARGIN * widest
    spans: dict[str, Span] = {
        p.name: (p.lower * largest_size, p.upper * smallest_size)
        if p.relative
        else (p.lower, p.upper)
        for p in law.parameters
    }
    if tie:
        highest = np.minimum(spans[tie.to][1], spans.pop(tie.name)[1] / tie.factor)
        spans[tie.to] = spans[tie.to][0], highest
    return spans


def _rig_span(name: str, points: Conditions, viscosity: Floats) -> Span:
    """Return the lower and upper bound of a parameter of the rig."""
    if name == "diameter":
        return _BORE[0] * points.diameter[..., :1], _BORE[1] * points.diameter[..., :1]
    if name == "viscosity":
        return _VISCOSITY[0] * viscosity, _VISCOSITY[1] * viscosity
    return -np.inf if name == "head_offset" else 0.0, np.inf


def _side_by_side(columns: list[float | Floats]) -> Floats:
    """Join numbers, or columns of a batch, into an array whose last axis is the parameters."""
    return np.concatenate(np.broadcast_arrays(np.ones(1), *columns), axis=-1)[..., 1:]


def _bounded(
    law: Law, spans: dict[str, Span], units: Mapping[str, str], settings: ModelSettings
) -> Unknowns:
    """Return the unknowns, with their spans narrowed to the user's bounds, and with no starts."""
    for name in (*settings.starts, *settings.bounds):
        if name not in spans:
            raise InputError(f"{name} is not fitted here, so it takes no start and no bounds.")
    for name, (low, high) in settings.bounds.items():
        lower_bound = np.maximum(spans[name][0], low.in_unit(units[name]) if low else -np.inf)
        upper_bound = np.minimum(spans[name][1], high.in_unit(units[name]) if high else np.inf)
        if np.any(lower_bound >= upper_bound):
            raise InputError(f"--bounds {name} leaves no room within the values that it can take.")
        spans[name] = lower_bound, upper_bound
    lower, upper = (_side_by_side([span[side] for span in spans.values()]) for side in (0, 1))
    lower, upper = np.broadcast_arrays(lower, upper)
    roughness_names = tuple(p.name for p in law.parameters if p.relative and p.name in spans)
    # In a smooth turbulent law λ rises steadily with the roughness. With several coefficients
    # beside it there may be kinks, and every start is needed.
    is_simple = len(spans.keys() - RIG_PARAMETERS.keys()) <= _MOST_UNIMODAL_PARAMETERS and not (
        law.jumps or law.search or law.transition
    )
    unimodal = roughness_names[0] if is_simple and len(roughness_names) == 1 else None
    no_starts, ones = np.empty((0, len(spans))), np.ones(len(spans))
    is_typed = law.search is not None
    return Unknowns(
        tuple(spans), lower, upper, ones, no_starts, roughness_names, unimodal, is_typed
    )


def with_starts(model: Model, given: Mapping[str, float] | None = None) -> Model:
    """Give a model starting values that are derived from its rows. A batch pools its rows.

    Args:
        model: The model of the rows.
        given: The user's starting values by parameter, which are tried first.

    Returns:
        The model with the starting values and the scale of each unknown.
    """
    unknowns, given, points = model.unknowns, given or {}, model.points
    friction = np.exp(model.observed)
    pooled = np.broadcast_arrays(points.reynolds, points.size, points.viscosity, friction)
    spans = {
        name: (float(unknowns.lower[..., j].min()), float(unknowns.upper[..., j].max()))
        for j, name in enumerate(unknowns.names)
        if name not in RIG_PARAMETERS
    }
    search = model.law.search or partial(_combine_trial_values, model.law)
    law_starts, law_scales = search(Rows(*(x.ravel() for x in pooled)), model.fixed, spans, given)
    trials, scales = [], list(law_scales)
    for name in unknowns.names[len(spans) :]:
        values, scale = _rig_starts(name, model, friction)
        trials.append([given[name], *values] if name in given else values)
        scales.append(scale)
    starts = np.array(
        [[*law_start, *rig_start] for law_start in law_starts for rig_start in product(*trials)]
    )
    return replace(model, unknowns=replace(unknowns, starts=starts, scale=np.array(scales)))


def _combine_trial_values(
    law: Law,
    rows: Rows,
    fixed: Mapping[str, float],
    spans: Mapping[str, tuple[float, float]],
    given: Mapping[str, float],
) -> tuple[Floats, Floats]:
    """Return every combination of the parameters' trial values. This is the default `Law.search`.

    Args:
        law: The friction law.
        rows: The measured λ and its conditions.
        fixed: The values of the fixed parameters, which this search does not need.
        spans: The bounds of each free parameter of the law.
        given: The user's starting values.

    Returns:
        The starts, with the shape (starts, parameters), and each parameter's scale.
    """
    trials, scales = [], []
    for parameter in (p for p in law.parameters if p.name in spans):
        starts, name = parameter.starts, parameter.name
        values = np.clip(
            starts(rows.friction, rows.size) if callable(starts) else starts, *spans[name]
        )
        trials.append([given[name], *values] if name in given else values)
        scales.append(abs(values[0]) or 1.0)
    return np.array(list(product(*trials))), np.array(scales)


def _rig_starts(name: str, model: Model, friction: Floats) -> tuple[list[float], float]:
    """Return the trial values of a parameter of the rig, and a size at which it matters."""
    points = model.points
    if name == "head_offset":
        return [0.0], float(np.quantile(np.abs(points.head_per_friction) * friction, 0.1))
    if name == "minor_loss":
        total_loss = float(np.median(friction * points.length / points.diameter))
        return [0.1 * total_loss, 0.6 * total_loss], total_loss
    if name == "diameter":
        stated = float(np.median(points.diameter))
        return [stated, 0.8 * stated], stated
    usual = float(np.median(model.usual_viscosity)) if name == "viscosity" else 1.25
    return [usual], usual


def priors_for_bayes(model: Model, method: Method) -> list[PriorDensity]:
    """Build the priors for the method "bayes".

    A prior that is stated for a parameter takes precedence over the earlier fit. A parameter with
    neither has a uniform prior within its bounds.

    Args:
        model: The model of the rows.
        method: The method, with the stated priors and any earlier fit.

    Returns:
        The prior densities, each on one or more parameters.

    Raises:
        InputError: If emcee is not installed, if there are too many rows, or if a prior does not
            suit the model.
    """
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
    """Return the normal or uniform prior that the user stated for one parameter."""
    if name not in model.names:
        raise InputError(f"--prior {name}: the free parameters are {', '.join(model.names)}.")
    first, second = (each.in_unit(model.units[name]) for each in (stated.first, stated.second))
    j = model.names.index(name)
    if not stated.is_range:
        return normal_prior([j], np.array([first]), np.array([[second**2]]))
    low, high = max(first, model.unknowns.lower[j]), min(second, model.unknowns.upper[j])
    if low >= high:
        raise InputError(f"--prior {name}: that range contains no allowed value.")
    return uniform_prior(j, low, high)


def _from_fit(model: Model, fit: Fit, stated: set[str]) -> PriorDensity:
    """Return a prior from an earlier fit's draws, on the parameters that are not in `stated`."""
    if fit.law != model.law.name:
        raise InputError(f"--prior-from is a fit of the law {fit.law}, not of {model.law.name}.")
    if fit._law.formula != model.law.formula:
        raise InputError(f"--prior-from is a fit of another formula: {fit._law.formula}")
    # The two tests may share their bore and their instruments, whose errors must then count only
    # once. So the draws without the calibration errors are preferred.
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
