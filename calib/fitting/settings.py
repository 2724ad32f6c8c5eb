"""The user's settings for a fit, parsed once and converted to SI."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from calib.data.columns.amounts import parse_quantity, parse_span
from calib.data.columns.units import Quantity
from calib.data.settings import FITTING_PARAMETERS, ReadSettings
from calib.errors import InputError
from calib.fitting.advice.handbook import find_handbook
from calib.fitting.instruments.settings import Instruments, KeywordLookup
from calib.inference.analysis import IntervalMethod
from calib.laws.law import GRAVITY
from calib.options import RANGE_MARK, range_ends
from calib.predict import Fit, load
from calib.predict.document import plain_options

# This gives a parameter's dimension by its unit. A parameter of any other unit is a bare number.
_DIMENSIONS = {"m": "length", "m/s": "speed", "m2/s": "kinematic viscosity"}
_EXAMPLE_UNITS = {"length": "mm", "speed": "m/s", "kinematic viscosity": "cSt"}


@dataclass(frozen=True)
class Stated:
    """A value that the user gave for a parameter.

    Attributes:
        value: The value in SI.
        dimension: Its dimension, such as "length" or "ratio". A Python number has None, and suits
            any parameter.
        source: The flag and the value as they were typed, for messages.
    """

    value: float
    dimension: str | None = None
    source: str = ""

    @classmethod
    def parse(cls, flag: str, given: Quantity) -> Self:
        """Parse a value that was given for a parameter.

        Args:
            flag: How messages name the option, such as "--fix k_e".
            given: Text with or without a unit, a pint Quantity, or a number in SI.

        Returns:
            The value in SI, with its dimension.

        Raises:
            InputError: If the value is not understood, or has a dimension that no parameter takes.
        """
        value, dimension = parse_quantity(flag, given, "ratio", *_DIMENSIONS.values(), "pressure")
        is_number = isinstance(given, int | float | np.number)
        return cls(value, None if is_number else dimension, f"{flag} {str(given).strip()}")

    def as_head(self, density: float | None) -> Self:
        """Convert a pressure to a head.

        Args:
            density: The fluid's density (kg/m³), if it is known.

        Returns:
            The pressure in metres of the fluid. A value of any other dimension is unchanged.

        Raises:
            InputError: If the value is a pressure and the density is unknown.
        """
        if self.dimension != "pressure":
            return self
        if density is None:
            raise InputError(f"{self.source}: a pressure needs the fluid's --density.")
        return replace(self, value=self.value / (GRAVITY * density), dimension="length")

    def in_unit(self, unit: str) -> float:
        """Check that the value suits a parameter's unit, and return it.

        This cannot be done when parsing, because the unit depends on the law and the data.

        Args:
            unit: The parameter's unit, such as "m". A roughness may also be in "D" or "k_r".

        Returns:
            The value in that unit.

        Raises:
            InputError: If the value has another dimension.
        """
        wanted = _DIMENSIONS.get(unit, "ratio")
        if self.dimension in (None, wanted):
            return self.value
        if unit in ("D", "k_r"):
            raise InputError(
                f"{self.source}: these data give the roughness only as a multiple of {unit}, so "
                "give that multiple as a bare number."
            )
        if self.dimension == "ratio":
            raise InputError(
                f"{self.source} has no unit. Give one, such as {_EXAMPLE_UNITS[wanted]}."
            )
        needed = "a bare number" if wanted == "ratio" else f"a {wanted}"
        raise InputError(f"{self.source}: this parameter is {needed}, not a {self.dimension}.")


@dataclass(frozen=True)
class ModelSettings:
    """Which parameters are fitted, with their starting values and bounds.

    Attributes:
        fix: The parameters that are held at a given value.
        free: The parameters that are fitted although they are not by default. They are parameters
            of the rig, or those that the law holds at their published values.
        starts: A starting value for the search, by parameter.
        bounds: The lower and the upper bound, by parameter. None leaves a bound as the law has it.
        per: The parameters that have a value for each group, with the column that names the groups.
        all_regimes: Whether laminar and transitional rows are fitted too.
    """

    fix: Mapping[str, Stated] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    starts: Mapping[str, Stated] = field(default_factory=dict)
    bounds: Mapping[str, tuple[Stated | None, Stated | None]] = field(default_factory=dict)
    per: Mapping[str, str] = field(default_factory=dict)
    all_regimes: bool = False

    @property
    def named(self) -> set[str]:
        """The parameters that the user has fixed, freed, or given a value for each group."""
        return {*self.fix, *self.free, *self.per}

    @classmethod
    def parse(cls, keyword: KeywordLookup) -> Self:
        """Parse the keywords of `calib.fit` that choose the parameters.

        Args:
            keyword: A function that returns the value given for a keyword of `calib.fit`, or None.

        Returns:
            The settings, with their values in SI.

        Raises:
            InputError: If a value is not understood, or if the minor loss is given twice.
        """
        fix, free, starts, bounds = map(keyword, ("fix", "free", "starts", "bounds"))
        # Any other fixed parameters belong to the straight pipe.
        if keyword("fitting"):
            fix = {name: value for name, value in (fix or {}).items() if name in FITTING_PARAMETERS}
        fixed = {name: Stated.parse(f"--fix {name}", value) for name, value in (fix or {}).items()}
        if (minor_loss := keyword("minor_loss")) is not None:
            if "minor_loss" in fixed:
                raise InputError("--minor-loss and --fix minor_loss say the same thing. Give one.")
            fixed["minor_loss"] = Stated.parse("--minor-loss", minor_loss)
        return cls(
            fix=fixed,
            free=(free,) if isinstance(free, str) else tuple(free or ()),
            starts={n: Stated.parse(f"--start {n}", value) for n, value in (starts or {}).items()},
            bounds={n: _bounds(f"--bounds {n}", ends) for n, ends in (bounds or {}).items()},
            per=_per(keyword("per")),
            all_regimes=bool(keyword("all_regimes")),
        )


def parse_tested(values: Mapping[str, Quantity]) -> dict[str, Stated]:
    """Parse the hypothesised values of a joint test.

    Args:
        values: The value of each parameter to test, by name.

    Returns:
        The same values in SI.

    Raises:
        InputError: If a value is not understood.
    """
    return {name: Stated.parse(f"--test {name}", value) for name, value in values.items()}


def _per(given: object) -> dict[str, str]:
    """Check that the keyword `per` maps parameters to columns, and return it as a dictionary."""
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(x, str) and x for x in given.values())
    ):
        raise InputError(f'per takes a dictionary such as {{"k_e": "Pipe"}}, not {given!r}.')
    return dict(given or {})


def _bounds(
    flag: str, given: str | Sequence[Quantity | None]
) -> tuple[Stated | None, Stated | None]:
    """Parse a parameter's lower and upper bound. An empty or infinite bound becomes None."""
    ends = range_ends(flag, given, "0 .. 2")
    low, high = (None if x in (None, "", np.inf, -np.inf) else Stated.parse(flag, x) for x in ends)
    return low, high


@dataclass(frozen=True)
class StatedPrior:
    """The user's prior on one parameter, which is either normal or uniform.

    Attributes:
        first: The mean of a normal prior, or the lower end of a uniform prior.
        second: The standard deviation of a normal prior, or the upper end of a uniform prior.
        is_range: Whether the prior is uniform.
    """

    first: Stated
    second: Stated
    is_range: bool

    @classmethod
    def parse(cls, flag: str, text: str) -> Self:
        """Parse a prior.

        Args:
            flag: How messages name the option, such as "--prior k_e".
            text: A mean and a standard deviation, as in "0.5 mm +- 0.2 mm", or a range, as in "0.1
                mm .. 2 mm".

        Returns:
            The prior, in SI.

        Raises:
            InputError: If the text has neither form, or if the standard deviation is not positive.
        """
        parts = re.split(rf"(±|\+/?-|{RANGE_MARK})", str(text))
        if len(parts) != 3:
            raise InputError(
                f'{flag}: write a mean and a standard deviation, as in "0.5 mm +- 0.2 mm", or a '
                f'range, as in "0.1 mm .. 2 mm", not {text!r}.'
            )
        is_range = bool(re.fullmatch(RANGE_MARK, parts[1]))
        prior = cls(Stated.parse(flag, parts[0]), Stated.parse(flag, parts[2]), is_range)
        if not prior.is_range and prior.second.value <= 0:
            raise InputError(f"{flag}: the standard deviation must be above zero.")
        return prior


@dataclass(frozen=True)
class Method:
    """How the intervals are found, what is done about outliers, and which extras are computed.

    Attributes:
        robust: Whether outliers are left out of the fit, and not only named.
        interval: The method of the intervals.
        priors: The priors that the user stated, by parameter.
        prior_fit: An earlier fit, whose uncertainty is the prior.
        flow_range: The lowest and highest flow (m³/s) at which a further reading could be taken.
        seed: The seed of the random numbers.
        jobs: The number of workers, or −1 for all cores. None leaves the choice to `run_tasks`.
        tested: The values of some parameters, which are to be tested jointly.
        like: The name of the handbook's fitting to compare with.
    """

    robust: bool = False
    interval: IntervalMethod = "profile"
    priors: Mapping[str, StatedPrior] = field(default_factory=dict)
    prior_fit: Fit | None = None
    flow_range: tuple[float, float] | None = None
    seed: int = 0
    jobs: int | None = None
    tested: Mapping[str, Stated] = field(default_factory=dict)
    like: str | None = None

    @classmethod
    def parse(cls, keyword: KeywordLookup) -> Self:
        """Parse the keywords of `calib.fit` that choose the method.

        Args:
            keyword: A function that returns the value given for a keyword of `calib.fit`, or None.

        Returns:
            The method, with any earlier fit loaded.

        Raises:
            InputError: If a value is invalid, or if a prior is given without the method "bayes".
        """
        interval, seed, jobs = keyword("interval"), keyword("seed"), keyword("jobs")
        priors, prior_from, flow_range = (
            keyword("priors"),
            keyword("prior_from"),
            keyword("flow_range"),
        )
        if interval not in (methods := get_args(IntervalMethod)):
            raise InputError(f"--interval is one of {', '.join(methods)}, not {interval!r}.")
        if interval != "bayes" and (priors or prior_from):
            raise InputError("A prior needs --interval bayes.")
        if jobs is not None and (type(jobs) is not int or jobs == 0 or jobs < -1):
            raise InputError(f"--jobs is a number of workers, or -1 for all cores, not {jobs!r}.")
        if not isinstance(seed, int) or not 0 <= seed < 2**32:
            raise InputError(f"--seed is a whole number from 0 to {2**32 - 1}, not {seed!r}.")
        return cls(
            robust=bool(keyword("robust")),
            interval=interval,
            priors={
                n: StatedPrior.parse(f"--prior {n}", text) for n, text in (priors or {}).items()
            },
            prior_fit=prior_from if isinstance(prior_from, Fit | None) else load(prior_from),
            flow_range=parse_span("--flow-range", flow_range, "flow") if flow_range else None,
            seed=seed,
            jobs=jobs,
            tested=parse_tested(keyword("test") or {}),
            like=keyword("like") and find_handbook(keyword("like")),
        )


@dataclass(frozen=True)
class FitSettings:
    """All the settings of a fit.

    Attributes:
        reading: How the data are read.
        model: Which parameters are fitted.
        instruments: What the user has stated about the instruments.
        method: How the intervals are found, and what is done about outliers.
        given: The keywords as they were typed, which the fit file records.
    """

    reading: ReadSettings = field(default_factory=ReadSettings)
    model: ModelSettings = ModelSettings()
    instruments: Instruments = field(default_factory=Instruments)
    method: Method = Method()
    given: Mapping[str, Any] = field(default_factory=dict)

    def with_heads(self, density: float | None) -> Self:
        """Convert any pressure that was given for `head_offset` to a head.

        Args:
            density: The fluid's density (kg/m³), if it is known.

        Returns:
            The settings with that parameter's fixed value, start, bounds and prior in metres.

        Raises:
            InputError: If a pressure was given and the density is unknown.
        """

        def converted(value: Any) -> Any:
            if isinstance(value, StatedPrior):
                return replace(value, first=converted(value.first), second=converted(value.second))
            if isinstance(value, tuple):
                return tuple(map(converted, value))
            return value and value.as_head(density)

        def each(given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: converted(x) if name == "head_offset" else x for name, x in given.items()}

        fix, starts, bounds = map(each, (self.model.fix, self.model.starts, self.model.bounds))
        return replace(
            self,
            model=replace(self.model, fix=fix, starts=starts, bounds=bounds),
            method=replace(self.method, priors=each(self.method.priors)),
        )

    def for_one_of(self, tasks: int) -> Self:
        """Return the settings for one of several tasks that share the workers.

        Args:
            tasks: The number of tasks.

        Returns:
            The settings. If there are several tasks, `jobs` is 1, so that no task starts further
            workers.
        """
        return replace(self, method=replace(self.method, jobs=1)) if tasks > 1 else self

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """Parse all the settings of a fit.

        Args:
            **keywords: The keywords of `calib.fit`.

        Returns:
            The settings, in SI.

        Raises:
            InputError: If a keyword is invalid, or if two keywords do not go together.
        """
        keywords = {"interval": "profile", "robust": False, "seed": 0, **keywords}
        reading = ReadSettings.parse(**keywords)
        keyword = keywords.get
        given = keywords | {"jobs": None}
        for name in ("like", "pipe_fit"):
            if keyword(name) is not None and not keyword("fitting"):
                raise InputError(f"--{name.replace('_', '-')} is of use only with --fitting.")
        # The fit file records the formula and the law elsewhere.
        given |= {"formula": None} | ({} if keyword("fitting") else {"law": None})
        # A file is recorded without its folder, as the data's file is.
        for name in ("second_log", "prior_from", "pipe_fit"):
            if isinstance(given.get(name), str | os.PathLike):
                given[name] = Path(keywords[name]).name
        model = ModelSettings.parse(keyword)
        instruments = Instruments.parse(keyword)
        method = Method.parse(keyword)
        given = {
            name: x for name, x in given.items() if x is not False or name in ("robust", "fanning")
        }
        return cls(
            reading, model, instruments, method, plain_options(given | {"free": sorted(model.free)})
        )
