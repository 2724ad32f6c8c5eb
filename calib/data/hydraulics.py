"""From what was measured, in SI, to Re and λ, or to a fitting's loss coefficient.

The taps about a fitting show more than its own loss. In velocity heads of its inlet:

    difference of the taps = own loss + `straight_pipe` − `recovery`

`recovery` is 1 − (D/D₂)⁴, the velocity head that becomes pressure in a wider outlet. Both speeds
are taken as uniform across the pipe, as they nearly are in turbulent flow. `pipe_error` and
`pipe_calibration` are the standard uncertainties of `straight_pipe`, which all rows share.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from calib.data.advice import Question, ask_for, gaps_for
from calib.data.fluids import CHOKED
from calib.data.properties import density_and_viscosity
from calib.data.settings import ReadSettings, Value
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Mask
from calib.predict import Fit
from calib.predict.fluid import water
from calib.predict.sections import flow_area, shape_factor

NO_FLOW = "no flow"
NEGATIVE_LOSS = "the loss is zero or negative"
_POSITIVE = ("diameter", "length", "density", "viscosity", "k_r", "reynolds", "outlet_diameter")
_OF_GAS_LINE = (
    ("flow", "mass flow", "a column of mass flow or of standard volumes, such as kg/s or Sm3/h"),
    ("pressure_1", "pressure", "columns of the absolute pressure at both ends"),
    ("pressure_2", "pressure", "columns of the absolute pressure at both ends"),
    ("temperature", "temperature", "its temperature, from --temperature or a column"),
    ("viscosity", "dynamic viscosity", 'its dynamic viscosity, as in --viscosity "0.011 mPa s"'),
)
_NOISE = 1.2  # the factor by which a measured rise may pass that of a fitting with no loss
_SPAN_OF_INTERVAL = 3.92  # standard deviations


@dataclass
class Converted:
    """Columns for `Measurements`, the rows that they show to be unusable, and notes."""

    columns: dict[str, Floats] = field(default_factory=dict)
    faults: list[tuple[Mask, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _describes_fluid(values: Mapping[str, Value]) -> bool:
    """Return whether the values settle a kinematic viscosity, which Re and λ do not need."""
    if viscosity := values.get("viscosity"):
        return "density" in values or viscosity.dimension == "kinematic viscosity"
    is_liquid = "temperature" in values and np.isfinite(water(values["temperature"].si)[0]).all()
    return bool(is_liquid) and "density" not in values


def convert(values: Mapping[str, Value], settings: ReadSettings) -> Converted:
    """Re and λ, and the rig's own quantities where there is a rig."""
    out = Converted()
    for role in _POSITIVE:
        if role in values and not (settings.fitting and role == "length"):
            out.faults.append((values[role].si <= 0, f"{role} is not above zero"))
    with np.errstate(all="ignore"):
        if "diameter" in values:
            out.columns["diameter"] = values["diameter"].si
        if (pressure := values.get("pressure")) and pressure.datum == "absolute":
            out.columns["pressure"] = pressure.si
        if "k_r" in values:
            out.columns["relative_k_r"] = values["k_r"].si / values["diameter"].si
        friction = _stated_friction(values, bool(settings.file.fanning))
        if "reynolds" in values:
            out.columns["reynolds"] = values["reynolds"].si
        elif "lg_reynolds" in values:
            out.columns["reynolds"] = 10 ** values["lg_reynolds"].si
        elif "flow" in values or "speed" in values:
            _convert_rig(values, settings, out, with_loss=friction is None)
        if settings.section and "reynolds" in out.columns:
            out.columns["reynolds"] = out.columns["reynolds"] / shape_factor(settings.section)
        if "viscosity" not in out.columns and _describes_fluid(values):  # for a law of the speed
            density, out.columns["viscosity"] = density_and_viscosity(values)
            out.columns |= {} if density is None else {"density": density}
        if friction is not None:
            out.columns["friction_factor"] = friction
            out.faults.append((friction <= 0, "the friction factor is not above zero"))
            is_fanning = "fanning" in values or settings.file.fanning
            factors = {"friction_factor": 0.25 if is_fanning else 1.0}
            factors["reynolds"] = shape_factor(settings.section)
            for name in (name for name in factors if name in out.columns):
                share = _error_share(values, name, factors[name] * out.columns[name])
                if share is not None:
                    out.columns[f"{name}_error"] = _positive(share * out.columns[name])
    for name, column in out.columns.items():
        if not name.endswith("_error"):
            out.faults.append((~(np.abs(column) < 1e100), "a value is beyond any real one"))
    return out


def convert_gas(
    values: Mapping[str, Value], settings: ReadSettings, rows: NDArray[np.int64]
) -> Converted:
    """As `convert`, for a liquid of the mean density, less the loss that accelerates the gas."""
    for role, dimension, words in _OF_GAS_LINE:
        if role not in values or values[role].dimension != dimension:
            raise InputError(f"a gas needs {words}.")
    if "density" in values:
        raise InputError("a gas's density follows from its pressure, so do not give one.")
    first, second = values["pressure_1"].si, values["pressure_2"].si
    zrt = (
        settings.fluid.compressibility
        * (settings.fluid.gas_constant or np.nan)
        * values["temperature"].si
    )
    with np.errstate(all="ignore"):
        out = convert({**values, "density": Value((first + second) / (2 * zrt))}, settings)
        lowest = np.minimum(first, second)
        out.faults.insert(0, (lowest <= 0, "an absolute pressure is not above zero"))
        columns, area = out.columns, out.columns["area"]
        least = np.abs(values["flow"].si) / area * np.sqrt(zrt)
        if (choked := (lowest > 0) & (lowest < least)).any():
            place = int(np.argmax(choked))
            raise InputError(
                f"data row {rows[place]}. {CHOKED} its flow cannot leave at under "
                f"{least[place] / 1000:.4g} kPa. Check that the pressures are absolute."
            )
        speeding = np.log(first / second) * (columns["flow"] / area) ** 2 / GRAVITY
        share = 1 - speeding / columns["head_loss"]
        columns["pressure"] = (first + second) / 2
        for name in ("head_loss", "friction_factor"):
            columns[name] = columns[name] * share
    out.faults.append((share <= 0, NEGATIVE_LOSS))
    out.notes.append("An isothermal gas: the pressures are taken to be absolute.")
    return out


def _error_share(values: Mapping[str, Value], quantity: str, written: Floats) -> Floats | None:
    """Return the stated error of λ or of Re as a share of it, on whichever scale it is given.

    Args:
        written: The quantity by the sheet's own convention, which for λ may be Fanning's.
    """
    if error := values.get(f"lg_{quantity}_error"):
        return np.asarray(np.log(10) * error.si)
    for role, size in ((quantity, written), (f"100_{quantity}", 100 * written)):
        if error := values.get(f"{role}_error"):
            return error.si if error.is_share else error.si / size
    return None


def _positive(errors: Floats) -> Floats:
    return np.where(errors > 0, errors, np.nan)


def _stated_friction(values: Mapping[str, Value], fanning: bool) -> Floats | None:
    factor = 4 if fanning else 1
    if "fanning" in values:
        return 4 * values["fanning"].si
    for role, scale in (("friction_factor", factor), ("100_friction_factor", factor / 100)):
        if role in values:
            return scale * values[role].si
        if f"lg_{role}" in values:
            return scale * 10 ** values[f"lg_{role}"].si
    if fanning:
        raise InputError("--fanning is for a column of friction factors, and none is in use.")
    return None


def _convert_rig(
    values: Mapping[str, Value], settings: ReadSettings, out: Converted, with_loss: bool
) -> None:
    diameter = values["diameter"].si
    area = flow_area(diameter, settings.section)
    density, viscosity = density_and_viscosity(values)
    if "viscosity" not in values:
        out.faults.append((np.isnan(viscosity), "the temperature is outside 0–99.9 °C"))
        if viscosity.ndim == 0:
            out.notes.append(f"Water: density {density:.5g} kg/m³, viscosity {viscosity:.4g} m²/s.")

    def per_density(value: Value) -> Floats:
        if density is None:
            raise ask_for("density", f"a {value.dimension}")
        return value.si / density

    def head(role: str) -> Floats:
        value = values[role]
        return per_density(value) / GRAVITY if "pressure" in value.dimension else value.si

    if "flow" in values:
        rate = values["flow"]
        flow = per_density(rate) if rate.dimension == "mass flow" else rate.si
    else:
        flow = values["speed"].si * area
    speed = flow / area
    out.faults.append((flow == 0, NO_FLOW))
    out.columns["reynolds"] = np.abs(speed) * diameter / viscosity
    out.columns["viscosity"] = viscosity
    if not with_loss:
        return

    if "gradient" in values:
        length = values["length"].si if "length" in values else np.asarray(1.0)
        loss = head("gradient") * length
    else:
        length = values["length"].si if "length" in values else np.asarray(0.0)
        loss = (
            head("head_loss") if "head_loss" in values else head("pressure_1") - head("pressure_2")
        )
    if "pressure_1" in values:
        out.columns |= {role: head(role) for role in ("pressure_1", "pressure_2")}
        if "height_1" in values and "height_2" in values:
            loss = loss + values["height_1"].si - values["height_2"].si
    elif (flow < 0).any() and not (loss < 0).any():
        out.notes.append("No loss is negative, so with reverse flow it is taken as a magnitude.")
        loss = np.where(flow < 0, -loss, loss)
    read, velocity_head = loss, speed * np.abs(speed) / (2 * GRAVITY)
    if settings.fitting:
        out.columns |= beside_fitting(values, settings, out.columns["reynolds"], viscosity)
        without_loss = (out.columns["straight_pipe"] - out.columns["recovery"]) * velocity_head
        if "head_loss" in values:
            loss = _as_drop(loss, without_loss, settings.fitting.is_rise)
        loss = loss - without_loss
        if "outlet_diameter" in values:
            out.faults.append((flow < 0, "the flow runs from the outlet to the inlet"))
    if "nozzle_coefficient" in values:
        out.columns["nozzle_error"] = settings.nozzle_error / values["nozzle_coefficient"].si
    out.faults.append((loss * np.sign(flow) <= 0, NEGATIVE_LOSS))
    out.columns |= {"flow": flow, "head_loss": loss, "area": area}
    if error := values.get("flow_error"):
        scale = {"ratio": np.abs(flow), "speed": area}.get(error.dimension, 1.0)
        size = per_density(error) if error.dimension == "mass flow" else error.si * scale
        out.columns["flow_error"] = _positive(size)
    if error := values.get("head_loss_error"):
        size = error.si * np.abs(read) if error.dimension == "ratio" else head("head_loss_error")
        out.columns["head_loss_error"] = _positive(size)
    if density is not None:
        out.columns["density"] = density
    if "length" in values or settings.fitting:
        out.columns["length"] = length
    slenderness = 1.0 if settings.fitting else length / diameter
    out.columns["friction_factor"] = loss / (slenderness * velocity_head)


def _as_drop(reading: Floats, without_loss: Floats, is_rise: bool | None) -> Floats:
    """Return a differential reading as a drop of head, or ask if it could as well be a rise.

    Args:
        without_loss: The drop (m) that a fitting with no loss would show, negative if it widens.
    """
    if is_rise is None and np.mean((reading > 0) & (reading < -without_loss * _NOISE)) > 0.5:
        raise Question(
            "the outlet is wider, so the pressure may rise across the fitting, and these readings "
            "could be a drop or a rise. Say which. If they are losses that already allow for the "
            "change of speed, give no outlet.",
            gaps_for("differential"),
        )
    return -reading if is_rise else reading


def beside_fitting(
    values: Mapping[str, Value], settings: ReadSettings, reynolds: Floats, viscosity: Floats
) -> dict[str, Floats]:
    assert settings.fitting is not None
    if "gradient" in values or settings.section or settings.fluid.gas_constant:
        raise InputError("--fitting is for a loss between two taps in round pipe, at one density.")
    pipe, bore, nothing = settings.fitting.pipe, values["diameter"].si, Value(np.zeros(()))
    length, outlet = values.get("length", nothing).si, values.get("outlet_diameter")
    ratio = bore / outlet.si if outlet else np.ones(())
    found = {"recovery": 1 - ratio**4, "straight_pipe": np.zeros(())}
    if pipe is None:
        return found
    beyond = values.get("outlet_length", nothing).si
    if np.any(beyond > length) or np.any(length < 0):
        raise InputError("--length is all the straight pipe, and --outlet-length a part of it.")
    at_inlet = _friction(pipe, reynolds, bore, viscosity)
    inlet_side = (length - beyond) / bore * at_inlet
    outlet_side = (
        beyond / bore * ratio**5 * _friction(pipe, reynolds * ratio, bore / ratio, viscosity)
    )
    found["straight_pipe"], found["pipe_error"], found["pipe_calibration"] = (
        inlet_side + outlet_side
    )
    found["pipe_friction"] = at_inlet[0]
    return found


def _friction(pipe: Fit, reynolds: Floats, bore: Floats, viscosity: Floats) -> Floats:
    """Return λ, and its standard uncertainties from the repeatability and from calibration.

    A row that has no flow or is unusable gets some value.
    """
    given = np.broadcast_arrays(reynolds, bore, viscosity)
    at = np.array([np.where((x > 0) & np.isfinite(x), x, 1.0) for x in given])
    at[1] = pipe._size(at[1], None)
    friction = pipe._friction(*at)
    if not pipe.has_intervals:
        return np.array([friction, 0 * friction, 0 * friction])
    # As a share it changes slowly, so rows within a few per cent of each other take one value.
    _, first, alike = np.unique(np.log(at).round(1), return_index=True, return_inverse=True, axis=1)
    tested = pipe._uncertainty.tested_pipe
    (reynolds, size, viscosity) = at[:, first]
    sources = None, tested and replace(tested, calibration=0.0)
    ends = (pipe._interval(reynolds, size, viscosity, "confidence", each) for each in sources)
    whole, part = (np.log(high / low)[alike.ravel()] / _SPAN_OF_INTERVAL for low, high in ends)
    return np.array(
        [friction, friction * part, friction * np.sqrt(np.maximum(whole**2 - part**2, 0))]
    )
