"""A law as data: its function, parameters, range and citation, and its checked arguments."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calib.errors import InputError

# The unit of each argument of the laws and the predictor, by name. Any other is a pure number.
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
_PLAIN = frozenset((float, int, np.float64))

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

GRAVITY = 9.80665
DEFAULT_VISCOSITY = 1.3e-6  # m²/s: water near 10 °C
LAMINAR_TO, TURBULENT_FROM = CRITICAL_ZONE = 2000.0, 4000.0  # Re
WATER_VISCOSITY = (0.28e-6, 1.8e-6)  # m²/s, from boiling to freezing


def in_si(name: str, value: Any, unit: str | None = None) -> Any:
    """A quantity's magnitude in `unit`, which follows from `name` by default; else the value.

    numpy drops a quantity's unit when it makes an array of it, and 50 L/s would become 50 m³/s.
    """
    if isinstance(value, list | tuple):
        plain = _PLAIN.issuperset(map(type, value))
        return value if plain else [in_si(name, item, unit) for item in value]
    dtype = getattr(value, "dtype", None)
    if hasattr(dtype, "units"):  # a column of pint-pandas
        value = value.array.quantity
    elif getattr(dtype, "kind", None) == "O" and not hasattr(value, "m_as"):
        return in_si(name, value.tolist(), unit)
    # The type is asked, since a pandas Series answers to the labels of its index.
    convert = getattr(type(value), "m_as", None) or getattr(type(value), "to_value", None)
    if convert is None:  # the first is pint's method, and the second astropy's and unyt's
        return value
    unit = unit or SI_UNITS.get(name, "1")
    try:
        return convert(value, "" if unit == "1" else unit)
    except Exception:  # each library has an error class of its own
        own = getattr(value, "units", None) or getattr(value, "unit", "another unit")
        needed = "be a pure number" if unit == "1" else f"have a unit that converts to {unit}"
        message = f"{name} must {needed}, but it is in {own}."
        if unit == SI_UNITS["viscosity"]:
            message += " Divide a dynamic viscosity by the density."
        raise InputError(message) from None


def as_floats(name: str, value: ArrayLike, unit: str | None = None) -> Floats:
    """Return the value as a float array in SI, or raise an error that names it.

    A plain number becomes a numpy scalar, which acts as an array without dimensions and is ten
    times as fast in arithmetic.
    """
    if type(value) in _PLAIN:
        return np.float64(value)  # type: ignore[arg-type, return-value]
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    value = in_si(name, value, unit)
    try:
        # numpy would turn None into NaN, and "0.2" or 1j into a number, without a word.
        if value is None or np.asarray(value).dtype.kind not in "fiuO":
            raise TypeError
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of them, not {value!r}.") from None


def extremes(array: Floats) -> tuple[float, float]:
    """Return the least and the greatest value. Both are NaN if the array has one, or is empty."""
    if not array.ndim:
        return (value := float(array)), value
    return (float(array.min()), float(array.max())) if array.size else (np.nan, np.nan)


def within(name: str, value: ArrayLike, lower: float = -np.inf, upper: float = np.inf) -> Floats:
    """The value as a float array, finite and in [lower, upper]. NaN passes."""
    array = as_floats(name, value)
    least, most = extremes(array)
    if lower <= least and most <= upper and most - least < np.inf:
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
    """The value as a float array, finite and above zero. NaN passes."""
    array = as_floats(name, value)
    least, most = extremes(array)
    if least > 0 and most < np.inf:
        return array
    bad = (array <= 0) | np.isinf(array)
    if bad.any():
        raise InputError(f"{name} must be positive and finite, not {array[bad].flat[0]:g}.")
    return array


@dataclass(frozen=True, kw_only=True)
class Parameter:
    """One coefficient of a law.

    Attributes:
        name: What `fix`, `free` and the fit file call it.
        symbol: What the source calls it.
        description: A few words on its meaning.
        lower, upper: Its allowed range, ends included.
        starts: Trial values from which a fit sets out, or a function that makes them from the
            measured λ and the diameters.
        unit: SI unit; "1" for a pure number.
        relative: A length that the law's function takes divided by the diameter. `lower` and
            `upper` then bound that ratio, while `starts` are lengths.
        published: The source's value, where it gives one for general use.
        held: Whether a fit holds it at `published` unless told to free it.
        is_auxiliary: It only places a change of zone, and is seldom wanted for itself. Data that
            leave only such parameters undetermined still give the others, with their intervals.
        of_pipe: It describes the pipe, as a roughness does, so no source can give it in general.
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
        """The function's argument as a float array, or an error that names it."""
        name = f"relative roughness {self.name}/D" if self.relative else self.name
        unit = "1" if self.relative else self.unit
        return within(name, as_floats(name, value, unit), self.lower, self.upper)


def printed(
    name: str, description: str, value: float, lower: float, upper: float, held: bool = False
) -> Parameter:
    """A constant of a formula, which a fit sets out from."""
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
    """Measured λ, with what a law may depend on. `size` is D in the unit of the roughness."""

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
    """A law of pipe friction.

    Attributes:
        name: What `--law` and the fit file call it.
        function: Returns Darcy's λ. It takes `inputs`, then `parameters`, by position, and must
            broadcast over all of them.
        inputs: Which of Re, the speed in m/s and the diameter in metres the function takes. A law
            of the speed holds for water alone.
        parameters: Its coefficients.
        formula, validity, citation: Text for listings and reports.
        title: Its name for a reader, if that is not `name` with capitals.
        reynolds_range: Where the source says that it holds.
        turbulent_from: The Re from which it is used in place of the bridge to laminar flow.
        outside: For a limit that a range of Re cannot state: takes the function's arguments and
            marks the points beyond it.
        roughness_ratio: The names of a roughness and of the parameter that is defined as its
            ratio to the geometric height k_r. Data that give k_r tie the two, and free every
            held parameter that the tie makes identifiable (`freed_by_k_r`).
        constants: The held parameters that a comparison refits.
        material, for_water: It was made for pipes of this material alone, or for water alone.
        for_gas: It is a formula of gas lines, and is not fitted to a liquid.
        smooth: It is for hydraulically smooth pipes.
        transition: For a law that covers laminar flow itself, the Re at which that ends and at
            which turbulent flow starts. The predictor then adds no bridge of its own.
        jumps: Takes the function's arguments after Re and the speed, and gives each Re at which λ
            is discontinuous.
        penalty: For a flexible law, a square matrix R over its last parameters c. A fit adds a
            multiple of |Rc|² to the sum of squares, and chooses the multiple from the data.
        search: Finds starting values, in place of the parameters' own. It takes the rows and, by
            name, the fixed values, the bounds of the free parameters and the user's starts. It
            returns a row of values for each start, the best first, and each parameter's scale.
        verify: For a function that may have no value or several: takes its arguments, and raises
            an InputError that says where.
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
        return self.title or self.name.title()

    def arguments(
        self,
        reynolds: Floats,
        diameter: Floats,
        values: Mapping[str, float | Floats],
        viscosity: float | Floats = DEFAULT_VISCOSITY,
    ) -> list[float | Floats]:
        """The function's arguments. Relative parameters are in the unit of `diameter`."""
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
        """λ, broadcast against Re, the diameter and the viscosity even where it ignores one."""
        friction = self.function(*self.arguments(reynolds, diameter, values, viscosity))
        whole = np.broadcast(friction, reynolds, diameter, viscosity)
        return friction if np.shape(friction) == whole.shape else friction + np.zeros(whole.shape)

    def jumps_at(
        self, diameter: Floats, values: Mapping[str, float | Floats]
    ) -> list[float | Floats]:
        """Return each Re at which λ is discontinuous.

        Args:
            diameter: The bore, in the unit of the relative parameters.
            values: The parameters, by name.

        Returns:
            A number or an array for each jump. Most laws have none.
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
        """Raise an InputError unless the law gives exactly one λ at each point.

        A law of turbulent flow serves slower flows only through its value at Re 4000.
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
        """The points that break a limit of the law other than `reynolds_range`."""
        marks = np.zeros(np.broadcast(reynolds, diameter, viscosity).shape, bool)
        if self.outside:
            marks = marks | self.outside(*self.arguments(reynolds, diameter, values, viscosity))
        if "speed" in self.inputs:
            marks = marks | (viscosity < WATER_VISCOSITY[0]) | (viscosity > WATER_VISCOSITY[1])
        return marks
