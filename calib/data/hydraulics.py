"""The conversion of measured quantities in SI to Re and λ, or to a fitting's loss coefficient.

For a pipe, λ comes from the Darcy-Weisbach equation, h = λ·(L/D)·V²/2g.

The taps on either side of a fitting measure more than the fitting's loss. In velocity heads of the
inlet:

    difference between the taps = fitting's loss + `straight_pipe` − `recovery`

`straight_pipe` is the friction of the straight pipe between the taps. `recovery` is 1 − (D/D₂)⁴,
the velocity head that becomes pressure in a wider outlet. Both speeds are taken as uniform across
the pipe, as they nearly are in turbulent flow. `pipe_error` and `pipe_calibration` are the standard
uncertainties of `straight_pipe`, from repeatability and from calibration errors. All rows share
these two errors.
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
_POSITIVE_ROLES = (
    "diameter",
    "length",
    "density",
    "viscosity",
    "k_r",
    "reynolds",
    "outlet_diameter",
)
# Each entry gives a role that a gas line needs, its dimension, and the words that ask for it.
_GAS_LINE_NEEDS = (
    ("flow", "mass flow", "a column of mass flow or of standard volumes, such as kg/s or Sm3/h"),
    ("pressure_1", "pressure", "columns of the absolute pressure at both ends"),
    ("pressure_2", "pressure", "columns of the absolute pressure at both ends"),
    ("temperature", "temperature", "its temperature, from --temperature or a column"),
    ("viscosity", "dynamic viscosity", 'its dynamic viscosity, as in --viscosity "0.011 mPa s"'),
)
# Through noise, a measured rise of pressure may exceed that of a lossless fitting by this factor.
_RISE_MARGIN = 1.2
# The user is asked for the sign if more than this fraction of the readings could be rises.
_MOST_AMBIGUOUS_FRACTION = 0.5
_SPAN_OF_INTERVAL = 3.92  # A normal 95% interval is this many standard deviations wide.
_LARGEST_VALUE = 1e100  # No real quantity in SI is this large, so such a row is left out.


@dataclass
class Converted:
    """The result of converting a table's quantities.

    Attributes:
        columns: The columns for `Measurements.table` by name. Each has one value for each row, or a
            single value for all rows.
        faults: Pairs of a mask of unusable rows and the reason for leaving those rows out.
        notes: Sentences that tell the user what was assumed.
    """

    columns: dict[str, Floats] = field(default_factory=dict)
    faults: list[tuple[Mask, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _describes_fluid(values: Mapping[str, Value]) -> bool:
    """Return whether the values determine a kinematic viscosity, which is optional beside Re."""
    if viscosity := values.get("viscosity"):
        return "density" in values or viscosity.dimension == "kinematic viscosity"
    is_liquid = "temperature" in values and np.isfinite(water(values["temperature"].si)[0]).all()
    return bool(is_liquid) and "density" not in values


def convert(values: Mapping[str, Value], settings: ReadSettings) -> Converted:
    """Convert a table's quantities to Re and λ.

    Args:
        values: The quantities by role, in SI.
        settings: The settings for reading the data.

    Returns:
        The columns, the unusable rows and the notes. If a flow and a loss were measured, the
        columns include the flow, the head loss and the dimensions of the rig.

    Raises:
        InputError: If a property of the fluid is missing, or the settings do not suit the columns.
    """
    converted = Converted()
    for role in _POSITIVE_ROLES:
        if role in values and not (settings.fitting and role == "length"):
            converted.faults.append((values[role].si <= 0, f"{role} is not above zero"))
    with np.errstate(all="ignore"):
        if "diameter" in values:
            converted.columns["diameter"] = values["diameter"].si
        if (pressure := values.get("pressure")) and pressure.datum == "absolute":
            converted.columns["pressure"] = pressure.si
        if "k_r" in values:
            converted.columns["relative_k_r"] = values["k_r"].si / values["diameter"].si
        friction = _stated_friction(values, bool(settings.file.fanning))
        if "reynolds" in values:
            converted.columns["reynolds"] = values["reynolds"].si
        elif "lg_reynolds" in values:
            converted.columns["reynolds"] = 10 ** values["lg_reynolds"].si
        elif "flow" in values or "speed" in values:
            _convert_rig(values, settings, converted, with_loss=friction is None)
        if settings.section and "reynolds" in converted.columns:
            converted.columns["reynolds"] = converted.columns["reynolds"] / shape_factor(
                settings.section
            )
        # A law of the speed, such as Hazen-Williams, needs the viscosity to recover V from Re.
        if "viscosity" not in converted.columns and _describes_fluid(values):
            density, converted.columns["viscosity"] = density_and_viscosity(values)
            converted.columns |= {} if density is None else {"density": density}
        if friction is not None:
            converted.columns["friction_factor"] = friction
            converted.faults.append((friction <= 0, "the friction factor is not above zero"))
            is_fanning = "fanning" in values or settings.file.fanning
            factors = {"friction_factor": 0.25 if is_fanning else 1.0}
            factors["reynolds"] = shape_factor(settings.section)
            for name in (name for name in factors if name in converted.columns):
                relative_error = _relative_error(
                    values, name, factors[name] * converted.columns[name]
                )
                if relative_error is not None:
                    converted.columns[f"{name}_error"] = _positive_or_nan(
                        relative_error * converted.columns[name]
                    )
    for name, column in converted.columns.items():
        if not name.endswith("_error"):
            converted.faults.append(
                (~(np.abs(column) < _LARGEST_VALUE), "a value is beyond any real one")
            )
    return converted


def convert_gas(
    values: Mapping[str, Value], settings: ReadSettings, rows: NDArray[np.int64]
) -> Converted:
    """Convert the readings of an isothermal gas line to Re and λ.

    The gas is treated as a liquid whose density is that at the mean of the two pressures. The head
    that accelerates the expanding gas, ln(p₁/p₂)·V²/g, is then subtracted from the loss.

    Args:
        values: The quantities by role, in SI. They must include a mass flow, both absolute
            pressures, the temperature and the dynamic viscosity.
        settings: The settings for reading the data, which give the gas constant and the
            compressibility factor.
        rows: The number of each data row, for error messages.

    Returns:
        The same as `convert`, with the mean absolute pressure (Pa) as a further column.

    Raises:
        InputError: If a quantity is missing, a density is given, or a row's flow would be choked.
    """
    for role, dimension, words in _GAS_LINE_NEEDS:
        if role not in values or values[role].dimension != dimension:
            raise InputError(f"a gas needs {words}.")
    if "density" in values:
        raise InputError("a gas's density follows from its pressure, so do not give one.")
    upstream, downstream = values["pressure_1"].si, values["pressure_2"].si
    zrt = (
        settings.fluid.compressibility
        * (settings.fluid.gas_constant or np.nan)
        * values["temperature"].si
    )
    with np.errstate(all="ignore"):
        converted = convert(
            {**values, "density": Value((upstream + downstream) / (2 * zrt))}, settings
        )
        lowest = np.minimum(upstream, downstream)
        converted.faults.insert(0, (lowest <= 0, "an absolute pressure is not above zero"))
        columns, area = converted.columns, converted.columns["area"]
        choking_pressure = np.abs(values["flow"].si) / area * np.sqrt(zrt)
        if (choked := (lowest > 0) & (lowest < choking_pressure)).any():
            index = int(np.argmax(choked))
            raise InputError(
                f"data row {rows[index]}. {CHOKED} its flow cannot leave at under "
                f"{choking_pressure[index] / 1000:.4g} kPa. Check that the pressures are absolute."
            )
        acceleration_head = np.log(upstream / downstream) * (columns["flow"] / area) ** 2 / GRAVITY
        friction_fraction = 1 - acceleration_head / columns["head_loss"]
        columns["pressure"] = (upstream + downstream) / 2
        for name in ("head_loss", "friction_factor"):
            columns[name] = columns[name] * friction_fraction
    converted.faults.append((friction_fraction <= 0, NEGATIVE_LOSS))
    converted.notes.append("An isothermal gas: the pressures are taken to be absolute.")
    return converted


def _relative_error(values: Mapping[str, Value], quantity: str, written: Floats) -> Floats | None:
    """Return the stated error of λ or of Re as a fraction of that quantity.

    The sheet may give the error of the quantity, of 100 times the quantity, or of its logarithm.

    Args:
        values: The quantities by role, in SI.
        quantity: "friction_factor" or "reynolds".
        written: The quantity in the sheet's convention, which for λ may be Fanning's.

    Returns:
        The relative error, or None if the sheet states no error.
    """
    if error := values.get(f"lg_{quantity}_error"):
        return np.asarray(np.log(10) * error.si)
    for role, size in ((quantity, written), (f"100_{quantity}", 100 * written)):
        if error := values.get(f"{role}_error"):
            return error.si if error.is_share else error.si / size
    return None


def _positive_or_nan(errors: Floats) -> Floats:
    """Return the errors with NaN in place of any that is not above zero."""
    return np.where(errors > 0, errors, np.nan)


def _stated_friction(values: Mapping[str, Value], fanning: bool) -> Floats | None:
    """Return Darcy's λ from a column of friction factors on any scale.

    Args:
        values: The quantities by role.
        fanning: Whether the user said that the column holds Fanning's factor.

    Returns:
        λ, or None if there is no such column.

    Raises:
        InputError: If `fanning` is true and there is no such column.
    """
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
    values: Mapping[str, Value], settings: ReadSettings, converted: Converted, with_loss: bool
) -> None:
    """Compute Re from a flow or a speed, and λ from the loss that was measured with it.

    Args:
        values: The quantities by role, in SI.
        settings: The settings for reading the data.
        converted: The result, to which the columns, the faults and the notes are added in place.
        with_loss: Whether to compute λ. It is false if the sheet has a column of λ.
    """
    diameter = values["diameter"].si
    area = flow_area(diameter, settings.section)
    density, viscosity = density_and_viscosity(values)
    if "viscosity" not in values:
        converted.faults.append((np.isnan(viscosity), "the temperature is outside 0–99.9 °C"))
        if viscosity.ndim == 0:
            converted.notes.append(
                f"Water: density {density:.5g} kg/m³, viscosity {viscosity:.4g} m²/s."
            )

    def per_density(value: Value) -> Floats:
        """Divide a value by the density, and ask for the density if it is not known."""
        if density is None:
            raise ask_for("density", f"a {value.dimension}")
        return value.si / density

    def head(role: str) -> Floats:
        """Return a role's pressure or head in metres of the fluid, or its gradient in m/m."""
        value = values[role]
        return per_density(value) / GRAVITY if "pressure" in value.dimension else value.si

    if "flow" in values:
        rate = values["flow"]
        flow = per_density(rate) if rate.dimension == "mass flow" else rate.si
    else:
        flow = values["speed"].si * area
    speed = flow / area
    converted.faults.append((flow == 0, NO_FLOW))
    converted.columns["reynolds"] = np.abs(speed) * diameter / viscosity
    converted.columns["viscosity"] = viscosity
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
        converted.columns |= {role: head(role) for role in ("pressure_1", "pressure_2")}
        if "height_1" in values and "height_2" in values:
            loss = loss + values["height_1"].si - values["height_2"].si
    elif (flow < 0).any() and not (loss < 0).any():
        converted.notes.append(
            "No loss is negative, so with reverse flow it is taken as a magnitude."
        )
        loss = np.where(flow < 0, -loss, loss)
    measured_loss, velocity_head = loss, speed * np.abs(speed) / (2 * GRAVITY)
    if settings.fitting:
        converted.columns |= beside_fitting(
            values, settings, converted.columns["reynolds"], viscosity
        )
        lossless_drop = (
            converted.columns["straight_pipe"] - converted.columns["recovery"]
        ) * velocity_head
        if "head_loss" in values:
            loss = _as_drop(loss, lossless_drop, settings.fitting.is_rise)
        loss = loss - lossless_drop
        if "outlet_diameter" in values:
            converted.faults.append((flow < 0, "the flow runs from the outlet to the inlet"))
    if "nozzle_coefficient" in values:
        converted.columns["nozzle_error"] = settings.nozzle_error / values["nozzle_coefficient"].si
    converted.faults.append((loss * np.sign(flow) <= 0, NEGATIVE_LOSS))
    converted.columns |= {"flow": flow, "head_loss": loss, "area": area}
    if error := values.get("flow_error"):
        scale = {"ratio": np.abs(flow), "speed": area}.get(error.dimension, 1.0)
        size = per_density(error) if error.dimension == "mass flow" else error.si * scale
        converted.columns["flow_error"] = _positive_or_nan(size)
    if error := values.get("head_loss_error"):
        size = (
            error.si * np.abs(measured_loss)
            if error.dimension == "ratio"
            else head("head_loss_error")
        )
        converted.columns["head_loss_error"] = _positive_or_nan(size)
    if density is not None:
        converted.columns["density"] = density
    if "length" in values or settings.fitting:
        converted.columns["length"] = length
    slenderness = 1.0 if settings.fitting else length / diameter
    converted.columns["friction_factor"] = loss / (slenderness * velocity_head)


def _as_drop(reading: Floats, lossless_drop: Floats, is_rise: bool | None) -> Floats:
    """Return a differential reading across a fitting as a drop of head.

    Args:
        reading: The differential reading (m).
        lossless_drop: The drop (m) that a fitting with no loss would show. It is negative where a
            wider outlet recovers more head than the straight pipe loses.
        is_rise: Whether the user said that the readings are rises, or None if nothing was said.

    Returns:
        The drop (m).

    Raises:
        Question: If `is_rise` is None and most readings could be either a drop or a rise.
    """
    if (
        is_rise is None
        and np.mean((reading > 0) & (reading < -lossless_drop * _RISE_MARGIN))
        > _MOST_AMBIGUOUS_FRACTION
    ):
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
    """Compute what the taps of a fitting measure apart from the fitting's loss.

    Args:
        values: The quantities by role, in SI.
        settings: The settings for reading the data, whose `fitting` must be set.
        reynolds: The Reynolds number at the inlet.
        viscosity: The kinematic viscosity (m²/s).

    Returns:
        The columns `recovery` and `straight_pipe`, in velocity heads of the inlet, as the module's
        docstring defines them. If the straight pipe has a fit, there are also `pipe_error`,
        `pipe_calibration`, and `pipe_friction`, which is that pipe's λ at the inlet.

    Raises:
        InputError: If the readings are gradients or come from a duct or a gas line, or if the
            lengths are inconsistent.
    """
    assert settings.fitting is not None
    if "gradient" in values or settings.section or settings.fluid.gas_constant:
        raise InputError("--fitting is for a loss between two taps in round pipe, at one density.")
    pipe, bore, zero = settings.fitting.pipe, values["diameter"].si, Value(np.zeros(()))
    length, outlet = values.get("length", zero).si, values.get("outlet_diameter")
    ratio = bore / outlet.si if outlet else np.ones(())
    columns = {"recovery": 1 - ratio**4, "straight_pipe": np.zeros(())}
    if pipe is None:
        return columns
    outlet_length = values.get("outlet_length", zero).si
    if np.any(outlet_length > length) or np.any(length < 0):
        raise InputError("--length is all the straight pipe, and --outlet-length a part of it.")
    inlet_friction = _pipe_friction(pipe, reynolds, bore, viscosity)
    inlet_side = (length - outlet_length) / bore * inlet_friction
    outlet_side = (
        outlet_length
        / bore
        * ratio**5
        * _pipe_friction(pipe, reynolds * ratio, bore / ratio, viscosity)
    )
    columns["straight_pipe"], columns["pipe_error"], columns["pipe_calibration"] = (
        inlet_side + outlet_side
    )
    columns["pipe_friction"] = inlet_friction[0]
    return columns


def _pipe_friction(pipe: Fit, reynolds: Floats, bore: Floats, viscosity: Floats) -> Floats:
    """Return a straight pipe's λ with its standard uncertainties.

    Args:
        pipe: The fit of the straight pipe.
        reynolds: The Reynolds number.
        bore: The bore (m).
        viscosity: The kinematic viscosity (m²/s).

    Returns:
        An array whose first axis holds λ, its standard uncertainty from repeatability, and its
        standard uncertainty from calibration errors. A row that has no flow or is unusable gets
        arbitrary values.
    """
    given = np.broadcast_arrays(reynolds, bore, viscosity)
    points = np.array([np.where((x > 0) & np.isfinite(x), x, 1.0) for x in given])
    points[1] = pipe._size(points[1], None)
    friction = pipe._friction(*points)
    if not pipe.has_intervals:
        return np.array([friction, 0 * friction, 0 * friction])
    # The relative uncertainty changes slowly, so it is computed once for each set of rows that are
    # within a few per cent of one another.
    _, first_rows, representative = np.unique(
        np.log(points).round(1), return_index=True, return_inverse=True, axis=1
    )
    tested = pipe._uncertainty.tested_pipe
    (reynolds, size, viscosity) = points[:, first_rows]
    sources = None, tested and replace(tested, calibration=0.0)
    ends = (pipe._interval(reynolds, size, viscosity, "confidence", each) for each in sources)
    total, repeatability = (
        np.log(high / low)[representative.ravel()] / _SPAN_OF_INTERVAL for low, high in ends
    )
    return np.array(
        [
            friction,
            friction * repeatability,
            friction * np.sqrt(np.maximum(total**2 - repeatability**2, 0)),
        ]
    )
