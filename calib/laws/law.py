"""The description of a law as data, and the checks of numerical arguments.

A `Law` holds a function for λ together with its parameters, its range and its citation. Fitting,
prediction and the listings all work from that record.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calib.errors import InputError

# The unit of each argument of the laws and the predictor, by name. Any other argument is a pure
# number.
SI_UNITS = {
    "density": "kg/m**3",
    "diameter": "m",
    "flow": "m**3/s",
    "head": "m",
    "k_r": "m",
    "length": "m",
    "speed": "m/s",
    "viscosity": "m**2/s",
}
_PLAIN_NUMBERS = frozenset((float, int, np.float64))

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

GRAVITY = 9.80665  # m/s²
DEFAULT_VISCOSITY = 1.3e-6  # The kinematic viscosity (m²/s) of water near 10 °C.
# Laminar flow ends at the first of these Reynolds numbers, and turbulent flow starts at the second.
LAMINAR_TO, TURBULENT_FROM = CRITICAL_ZONE = 2000.0, 4000.0
WATER_VISCOSITY = (0.28e-6, 1.8e-6)  # Water's viscosity (m²/s), from boiling to freezing.


def in_si(name: str, value: Any, unit: str | None = None) -> Any:
    """Convert any quantities with units in a value to plain numbers in SI.

    numpy drops a quantity's unit when it makes an array of it, so 50 L/s would become 50 m³/s
    without this step. The quantities of pint, pint-pandas, astropy and unyt are understood.

    Args:
        name: The argument's name, for an error's message and for the default unit.
        value: A quantity, a list, a tuple or an array of quantities, or any other value.
        unit: The unit to convert to, with "1" for a pure number. The default comes from `SI_UNITS`.

    Returns:
        The magnitudes in that unit. A value without a unit keeps its numbers.

    Raises:
        InputError: If a quantity cannot be converted to the unit.
    """
    if isinstance(value, list | tuple):
        is_plain = _PLAIN_NUMBERS.issuperset(map(type, value))
        return value if is_plain else [in_si(name, item, unit) for item in value]
    dtype = getattr(value, "dtype", None)
    if hasattr(dtype, "units"):  # The value is a column of pint-pandas.
        value = value.array.quantity
    elif getattr(dtype, "kind", None) == "O" and not hasattr(value, "m_as"):
        return in_si(name, value.tolist(), unit)
    # The method is looked up on the type, since a pandas Series also has its index's labels as
    # attributes. `m_as` is pint's method, and `to_value` is astropy's and unyt's.
    convert = getattr(type(value), "m_as", None) or getattr(type(value), "to_value", None)
    if convert is None:
        return value
    unit = unit or SI_UNITS.get(name, "1")
    try:
        return convert(value, "" if unit == "1" else unit)
    except Exception:  # Each library raises a different class of error.
        given_unit = getattr(value, "units", None) or getattr(value, "unit", "another unit")
        needed = "be a pure number" if unit == "1" else f"have a unit that converts to {unit}"
        message = f"{name} must {needed}, but it is in {given_unit}."
        if unit == SI_UNITS["viscosity"]:
            message += " Divide a dynamic viscosity by the density."
        raise InputError(message) from None


def as_floats(name: str, value: ArrayLike, unit: str | None = None) -> Floats:
    """Convert an argument to an array of floats in SI.

    A plain number becomes a numpy scalar, which acts as an array without dimensions and is ten
    times as fast in arithmetic.

    Args:
        name: The argument's name, for an error's message and for the default unit.
        value: A number, an array of numbers, or a quantity with a unit.
        unit: The unit to which a quantity is converted, as for `in_si`.

    Returns:
        The floats. An array that already holds float64 is not copied.

    Raises:
        InputError: If the value is not numerical, or its unit cannot be converted.
    """  # noqa: DOC501
    if type(value) in _PLAIN_NUMBERS:
        return np.float64(value)  # type: ignore[arg-type, return-value]
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    value = in_si(name, value, unit)
    try:
        # numpy would silently turn None into NaN, and "0.2" or 1j into a real number.
        if value is None or np.asarray(value).dtype.kind not in "fiuO":
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of them, not {value!r}.") from None


def extremes(array: Floats) -> tuple[float, float]:
    """Return the minimum and the maximum of an array.

    Args:
        array: An array of any shape, or a numpy scalar.

    Returns:
        The minimum and the maximum. Both are NaN if the array holds a NaN or is empty.
    """
    if not array.ndim:
        return (value := float(array)), value
    if not array.size:
        return np.nan, np.nan
    return float(np.minimum.reduce(array, None)), float(np.maximum.reduce(array, None))


def within(name: str, value: ArrayLike, lower: float = -np.inf, upper: float = np.inf) -> Floats:
    """Convert an argument to floats in SI, and check that they are finite and within bounds.

    Args:
        name: The argument's name, as for `as_floats`.
        value: A number, an array or a quantity. NaN is accepted.
        lower: The lowest allowed value.
        upper: The highest allowed value.

    Returns:
        The value as an array of floats.

    Raises:
        InputError: If the value is not numerical, or an element is infinite or out of bounds.
    """
    array = as_floats(name, value)
    minimum, maximum = extremes(array)
    if lower <= minimum and maximum <= upper and maximum - minimum < np.inf:
        return array
    bad = (array < lower) | (array > upper) | np.isinf(array)
    if bad.any():
        if upper < np.inf:
            rule = f"between {lower:g} and {upper:g}"
        else:
            rule = "finite" if lower == -np.inf else f"finite and at least {lower:g}"
        raise InputError(f"{name} must be {rule}, not {array[bad].flat[0]:g}.")
    return array


def positive(name: str, value: ArrayLike) -> Floats:
    """Convert an argument to floats in SI, and check that they are finite and above zero.

    Args:
        name: The argument's name, as for `as_floats`.
        value: A number, an array or a quantity. NaN is accepted.

    Returns:
        The value as an array of floats.

    Raises:
        InputError: If the value is not numerical, or an element is infinite, zero or negative.
    """
    array = as_floats(name, value)
    minimum, maximum = extremes(array)
    if minimum > 0 and maximum < np.inf:
        return array
    bad = (array <= 0) | np.isinf(array)
    if bad.any():
        raise InputError(f"{name} must be positive and finite, not {array[bad].flat[0]:g}.")
    return array


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """One coefficient of a law.

    Attributes:
        name: The name that `fix`, `free` and the fit file use.
        symbol: The symbol that the law's source uses.
        description: A few words on the parameter's meaning.
        lower: The lowest allowed value.
        upper: The highest allowed value.
        starts: The starting values of a fit, or a function that makes them from the measured λ and
            the diameters.
        unit: The SI unit, or "1" for a pure number.
        relative: Whether the parameter is a length that the law's function takes divided by the
            diameter. `lower` and `upper` then bound that ratio, while `starts` are lengths.
        published: The source's value, if the source gives one for general use.
        held: Whether a fit holds the parameter at `published` unless it is told to free it.
        is_auxiliary: Whether the parameter only places a change of zone, and is seldom wanted for
            itself. Data that leave only such parameters undetermined still give the other
            parameters, with their intervals.
        of_pipe: Whether the parameter describes the particular pipe, as a roughness does, so that
            no source can give a general value.

    Examples:
        >>> from calib.laws import get_law
        >>> [(each.name, each.published) for each in get_law("blasius").parameters]
        [('c', 0.3164), ('n', 0.25)]
    """

    name: str
    symbol: str
    description: str
    lower: float
    upper: float
    starts: Sequence[float] | Callable[[Floats, Floats], Sequence[float]]
    unit: str = "1"
    relative: bool = False
    published: float | None = None
    held: bool = False
    is_auxiliary: bool = False
    of_pipe: bool = False

    def check(self, value: ArrayLike) -> Floats:
        """Convert a value of the parameter to floats, and check it against the allowed range.

        Args:
            value: The value as the law's function takes it. For a `relative` parameter that is the
                ratio to the diameter. NaN is accepted.

        Returns:
            The value as an array of floats.

        Raises:
            InputError: If the value is not numerical, is infinite or is out of range.

        Examples:
            >>> from calib.laws import Parameter
            >>> exponent = Parameter(
            ...     name="n", symbol="n", description="exponent", lower=0, upper=1, starts=[0.25]
            ... )
            >>> exponent.check([0.2, 0.25]).tolist()
            [0.2, 0.25]
            >>> exponent.check(2)
            Traceback (most recent call last):
            calib.errors.InputError: n must be between 0 and 1, not 2.
        """
        name = f"relative roughness {self.name}/D" if self.relative else self.name
        unit = "1" if self.relative else self.unit
        return within(name, as_floats(name, value, unit), self.lower, self.upper)


def printed(
    name: str, description: str, value: float, lower: float, upper: float, held: bool = False
) -> Parameter:
    """Describe a dimensionless constant whose value is printed in a formula's source.

    Args:
        name: The parameter's name, which is also its symbol.
        description: A few words on its meaning.
        value: The published value, which is also a fit's starting value.
        lower: The lowest allowed value.
        upper: The highest allowed value.
        held: Whether a fit holds the parameter at `value` unless it is told to free it.

    Returns:
        The parameter.
    """
    return Parameter(
        name=name,
        symbol=name,
        description=description,
        lower=lower,
        upper=upper,
        starts=(value,),
        published=value,
        held=held,
    )


@dataclass(frozen=True)
class Rows:
    """Measured friction factors, with the quantities on which a law may depend. All broadcast.

    Attributes:
        reynolds: The Reynolds number of each row.
        size: The diameter, in the unit of the roughness.
        viscosity: The kinematic viscosity (m²/s).
        friction: The measured λ.
    """

    reynolds: Floats
    size: Floats
    viscosity: Floats
    friction: Floats


Search = Callable[
    [Rows, Mapping[str, float], Mapping[str, tuple[float, float]], Mapping[str, float]],
    tuple[Floats, Floats],
]


@dataclass(frozen=True, kw_only=True)
class Law:
    """A law of pipe friction: its function, its parameters, its range and its source.

    Attributes:
        name: The name that `--law` and the fit file use.
        function: The function that returns Darcy's λ. It takes `inputs` and then `parameters`, by
            position, and must broadcast over all of them.
        inputs: Which of Re, the speed (m/s) and the diameter (m) the function takes. A law of the
            speed holds for water alone.
        parameters: The law's coefficients.
        formula: The equation as text, for listings and reports.
        citation: The law's source, for listings and reports.
        validity: The law's range in words, for listings and reports.
        title: The law's name for a reader, if that is not `name` with capitals.
        reynolds_range: The lowest and the highest Re at which the source says that the law holds.
        turbulent_from: The Re from which the law is used in place of the bridge to laminar flow.
        outside: A function for a limit that a range of Re cannot state. It takes the arguments of
            `function`, and returns True at the points beyond the limit.
        roughness_ratio: The name of a roughness, and the name of the parameter that is defined as
            its ratio to the geometric height k_r. Data that give k_r tie the two together.
        freed_by_k_r: The held parameters that this tie makes identifiable, and that a fit then
            frees.
        constants: The held parameters that a comparison refits.
        material: The only pipe material for which the law was made, if there is one.
        for_water: Whether the law was made for water alone.
        for_gas: Whether the law is a formula of gas lines, which is not fitted to a liquid.
        smooth: Whether the law is for hydraulically smooth pipes.
        transition: For a law that covers laminar flow itself, the Re at which laminar flow ends and
            the Re at which turbulent flow starts. The predictor then adds no bridge.
        jumps: A function that returns each Re at which λ is discontinuous. It takes the arguments
            of `function` that follow Re and the speed.
        penalty: For a flexible law, a function that returns a square matrix R over the last
            parameters c. A fit adds a multiple of |Rc|² to the sum of squares, and chooses the
            multiple from the data.
        search: A function that finds starting values, in place of the parameters' `starts`. It
            takes the rows and, by name, the fixed values, the bounds of the free parameters and the
            user's starts. It returns a row of values for each start, with the best first, and each
            parameter's scale.
        verify: A check for a `function` that may have no value or several. It takes the same
            arguments, and raises an `InputError` that names the point at fault.

    Examples:
        >>> from calib.laws import get_law
        >>> law = get_law("blasius")
        >>> law.formula, law.reynolds_range
        ('λ = c·Re^−n', (3000.0, 100000.0))
    """

    name: str
    function: Callable[..., Floats]
    inputs: tuple[Literal["reynolds", "speed", "diameter"], ...]
    parameters: tuple[Parameter, ...]
    formula: str
    citation: str
    validity: str = "turbulent flow"
    title: str = ""
    reynolds_range: tuple[float, float] = (TURBULENT_FROM, np.inf)
    turbulent_from: float = TURBULENT_FROM
    outside: Callable[..., Mask] | None = None
    roughness_ratio: tuple[str, str] | None = None
    freed_by_k_r: tuple[str, ...] = ()
    constants: tuple[str, ...] = ()
    material: str = ""
    for_water: bool = False
    for_gas: bool = False
    smooth: bool = False
    transition: tuple[float, float] | None = None
    jumps: Callable[..., Sequence[float | Floats]] | None = None
    penalty: Callable[[], Floats] | None = None
    search: Search | None = None
    verify: Callable[..., None] | None = None

    @property
    def quadratic(self) -> bool:
        """Whether λ is the same at every flow, as it is in the quadratic zone."""
        return not {"reynolds", "speed"} & set(self.inputs)

    @property
    def label(self) -> str:
        """The law's name for a reader, such as "Colebrook-White"."""
        return self.title or self.name.title()

    def arguments(
        self,
        reynolds: Floats,
        diameter: Floats,
        values: Mapping[str, float | Floats],
        viscosity: float | Floats = DEFAULT_VISCOSITY,
    ) -> list[float | Floats]:
        """Assemble the positional arguments of the law's function.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore (m). For a law with relative parameters it may be in any unit that
                those parameters share.
            values: The value of every parameter, by name.
            viscosity: The kinematic viscosity (m²/s), which turns Re into a speed.

        Returns:
            The `inputs`, and then the parameters. Relative parameters are divided by the diameter.

        Examples:
            >>> from calib.laws import get_law
            >>> get_law("colebrook").arguments(1e5, 0.5, {"k_e": 1e-3})
            [100000.0, 0.002]
        """
        given = {"reynolds": reynolds, "diameter": diameter}
        if "speed" in self.inputs:
            given["speed"] = reynolds * viscosity / diameter
        return [given[name] for name in self.inputs] + [
            values[p.name] / diameter if p.relative else values[p.name] for p in self.parameters
        ]

    def evaluate(
        self,
        reynolds: Floats,
        diameter: Floats,
        values: Mapping[str, float | Floats],
        viscosity: float | Floats = DEFAULT_VISCOSITY,
    ) -> Floats:
        """Evaluate the law's function with parameters that are given by name.

        No bridge to laminar flow is added, and the law's range is not checked.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore, as for `arguments`.
            values: The value of every parameter, by name.
            viscosity: The kinematic viscosity (m²/s). It matters only to a law of the speed.

        Returns:
            λ, broadcast against Re, the diameter and the viscosity even if the law ignores them.

        Raises:
            InputError: If the law's function refuses an argument.

        Examples:
            >>> from calib.laws import get_law
            >>> print(f"{get_law('colebrook').evaluate(1e5, 0.1, {'k_e': 1e-4}):.5f}")
            0.02217
        """
        friction = self.function(*self.arguments(reynolds, diameter, values, viscosity))
        broadcast = np.broadcast(friction, reynolds, diameter, viscosity)
        return (
            friction
            if np.shape(friction) == broadcast.shape
            else friction + np.zeros(broadcast.shape)
        )

    def jumps_at(
        self, diameter: Floats, values: Mapping[str, float | Floats]
    ) -> list[float | Floats]:
        """Return each Re at which λ is discontinuous.

        Args:
            diameter: The bore, as for `arguments`.
            values: The value of every parameter, by name.

        Returns:
            A number or an array for each jump. Most laws have none.

        Examples:
            The textbook rule changes its formula at Re 2320, and at Re·k_e/D of 10 and 500.

            >>> from calib.laws import get_law
            >>> [round(each) for each in get_law("zones").jumps_at(0.1, {"k_e": 1e-4})]
            [2320, 10000, 500000]
        """
        if self.jumps is None:
            return []
        arguments = self.arguments(np.ones(()), diameter, values)
        return list(self.jumps(*arguments[len({"reynolds", "speed"} & set(self.inputs)) :]))

    def check_at(
        self,
        reynolds: Floats,
        diameter: Floats,
        values: Mapping[str, float | Floats],
        viscosity: float | Floats = DEFAULT_VISCOSITY,
    ) -> None:
        """Check that the law gives exactly one λ at each point.

        Only a law with `verify`, such as a typed formula, is checked. For a law of turbulent flow,
        any slower flow is checked at Re 4000, since the bridge to laminar flow starts from the
        law's value there.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore, as for `arguments`.
            values: The value of every parameter, by name.
            viscosity: The kinematic viscosity (m²/s). It matters only to a law of the speed.

        Raises:
            InputError: If the law gives no λ, or several, at some point.

        Examples:
            This formula gives no positive λ above Re 20,000.

            >>> from calib.laws.typed import typed_law
            >>> law = typed_law("f = a - Re/1e6")
            >>> law.check_at(1e4, 0.1, {"a": 0.02})
            >>> law.check_at(1e5, 0.1, {"a": 0.02})
            Traceback (most recent call last):
            calib.errors.InputError: ... this equation has no root at Re = 1e+05, a = 0.02: ...
        """
        if self.verify:
            reynolds = np.maximum(reynolds, 1e-300 if self.transition else TURBULENT_FROM)
            self.verify(*self.arguments(reynolds, diameter, values, viscosity))

    def beyond(
        self,
        reynolds: Floats,
        diameter: Floats,
        values: Mapping[str, float | Floats],
        viscosity: float | Floats = DEFAULT_VISCOSITY,
    ) -> Mask:
        """Mark the points that break a limit of the law other than `reynolds_range`.

        Args:
            reynolds: The Reynolds number.
            diameter: The bore, as for `arguments`.
            values: The value of every parameter, by name.
            viscosity: The kinematic viscosity (m²/s). A law of the speed needs it to be water's.

        Returns:
            True at each such point, in the shape to which the arguments broadcast.

        Examples:
            Haaland's formula holds for k_e/D up to 0.05.

            >>> import numpy as np
            >>> from calib.laws import get_law
            >>> values = {"k_e": 1e-3, "a": 1.8, "b": 6.9, "n": 1.11}
            >>> get_law("haaland").beyond(1e5, np.array([0.1, 0.01]), values).tolist()
            [False, True]
        """
        is_beyond = np.zeros(np.broadcast(reynolds, diameter, viscosity).shape, bool)
        if self.outside:
            is_beyond = is_beyond | self.outside(
                *self.arguments(reynolds, diameter, values, viscosity)
            )
        if "speed" in self.inputs:
            is_beyond = (
                is_beyond | (viscosity < WATER_VISCOSITY[0]) | (viscosity > WATER_VISCOSITY[1])
            )
        return is_beyond
