"""What a user can say about a fit, parsed once and held in SI."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from calib.data.columns.units import Quantity, parse_quantity, parse_span
from calib.data.settings import OF_A_FITTING, ReadSettings
from calib.errors import InputError
from calib.fitting.advice.handbook import find_handbook
from calib.fitting.instruments.settings import Instruments, Said
from calib.inference.analysis import IntervalMethod
from calib.laws.law import GRAVITY
from calib.options import RANGE_MARK, range_ends
from calib.predict import Fit, load
from calib.predict.document import plain_options

# By a parameter's unit. Any other is a bare number.
_DIMENSIONS = {"m": "length", "m/s": "speed", "m2/s": "kinematic viscosity"}
_EXAMPLE_UNITS = {"length": "mm", "speed": "m/s", "kinematic viscosity": "cSt"}


@dataclass(frozen=True)
class Stated:
    """A value given for a parameter, in SI. A Python number has no `dimension` and suits any."""

    value: float
    dimension: str | None = None
    source: str = ""

    @classmethod
    def parse(cls, flag: str, given: Quantity) -> Self:
        value, dimension = parse_quantity(flag, given, "ratio", *_DIMENSIONS.values(), "pressure")
        is_number = isinstance(given, int | float | np.number)
        return cls(value, None if is_number else dimension, f"{flag} {str(given).strip()}")

    def as_head(self, density: float | None) -> Self:
        """Return a pressure as metres of a fluid of this density (kg/m³); any other value as is."""
        if self.dimension != "pressure":
            return self
        if density is None:
            raise InputError(f"{self.source}: a pressure needs the fluid's --density.")
        return replace(self, value=self.value / (GRAVITY * density), dimension="length")

    def in_unit(self, unit: str) -> float:
        """The value, if it suits a parameter of this unit, which only the law and the data tell."""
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
    """Which parameters are fitted, and from where and within what they are sought.

    Attributes:
        free: Held parameters of the law, and parameters of the rig, that are fitted too.
        bounds: A parameter's least and greatest value; None leaves an end as the law has it.
        per: The parameters that have a value for each group, with the column that names the groups.
        all_regimes: Laminar and transitional rows are fitted too.
    """

    fix: Mapping[str, Stated] = field(default_factory=dict)
    free: tuple[str, ...] = ()
    starts: Mapping[str, Stated] = field(default_factory=dict)
    bounds: Mapping[str, tuple[Stated | None, Stated | None]] = field(default_factory=dict)
    per: Mapping[str, str] = field(default_factory=dict)
    all_regimes: bool = False

    @property
    def named(self) -> set[str]:
        return {*self.fix, *self.free, *self.per}

    @classmethod
    def parse(cls, said: Said) -> Self:
        fix, free, starts, bounds = map(said, ("fix", "free", "starts", "bounds"))
        if said("fitting"):  # the others are the straight pipe's
            fix = {name: value for name, value in (fix or {}).items() if name in OF_A_FITTING}
        fixed = {name: Stated.parse(f"--fix {name}", value) for name, value in (fix or {}).items()}
        if (minor_loss := said("minor_loss")) is not None:
            if "minor_loss" in fixed:
                raise InputError("--minor-loss and --fix minor_loss say the same thing. Give one.")
            fixed["minor_loss"] = Stated.parse("--minor-loss", minor_loss)
        return cls(
            fix=fixed,
            free=(free,) if isinstance(free, str) else tuple(free or ()),
            starts={n: Stated.parse(f"--start {n}", value) for n, value in (starts or {}).items()},
            bounds={n: _bounds(f"--bounds {n}", ends) for n, ends in (bounds or {}).items()},
            per=_per(said("per")),
            all_regimes=bool(said("all_regimes")),
        )


def parse_tested(values: Mapping[str, Quantity]) -> dict[str, Stated]:
    """Return the values of a joint test in SI."""
    return {name: Stated.parse(f"--test {name}", value) for name, value in values.items()}


def _per(given: object) -> dict[str, str]:
    if given is not None and not (
        isinstance(given, Mapping) and all(isinstance(x, str) and x for x in given.values())
    ):
        raise InputError(f'per takes a dictionary such as {{"k_e": "Pipe"}}, not {given!r}.')
    return dict(given or {})


def _bounds(
    flag: str, given: str | Sequence[Quantity | None]
) -> tuple[Stated | None, Stated | None]:
    ends = range_ends(flag, given, "0 .. 2")
    low, high = (None if x in (None, "", np.inf, -np.inf) else Stated.parse(flag, x) for x in ends)
    return low, high


@dataclass(frozen=True)
class StatedPrior:
    """A mean and a standard deviation; or, if `is_range`, the two ends of a flat prior."""

    first: Stated
    second: Stated
    is_range: bool

    @classmethod
    def parse(cls, flag: str, text: str) -> Self:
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
    """How the intervals are found, and what is done about outliers.

    Attributes:
        robust: Outliers are left out, and not only named.
        prior_fit: An earlier fit, whose uncertainty is the prior.
        flow_range: The least and greatest flow at which a next reading could be taken, in m³/s.
        tested: Values of some parameters, to test together.
        like: The handbook's fitting to compare with.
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
    def parse(cls, said: Said) -> Self:
        interval, seed, jobs = said("interval"), said("seed"), said("jobs")
        priors, prior_from, flow_range = said("priors"), said("prior_from"), said("flow_range")
        if interval not in (methods := get_args(IntervalMethod)):
            raise InputError(f"--interval is one of {', '.join(methods)}, not {interval!r}.")
        if interval != "bayes" and (priors or prior_from):
            raise InputError("A prior needs --interval bayes.")
        if jobs is not None and (type(jobs) is not int or jobs == 0 or jobs < -1):
            raise InputError(f"--jobs is a number of workers, or -1 for all cores, not {jobs!r}.")
        if not isinstance(seed, int) or not 0 <= seed < 2**32:
            raise InputError(f"--seed is a whole number from 0 to {2**32 - 1}, not {seed!r}.")
        return cls(
            robust=bool(said("robust")),
            interval=interval,
            priors={
                n: StatedPrior.parse(f"--prior {n}", text) for n, text in (priors or {}).items()
            },
            prior_fit=prior_from if isinstance(prior_from, Fit | None) else load(prior_from),
            flow_range=parse_span("--flow-range", flow_range, "flow") if flow_range else None,
            seed=seed,
            jobs=jobs,
            tested=parse_tested(said("test") or {}),
            like=said("like") and find_handbook(said("like")),
        )


@dataclass(frozen=True)
class FitSettings:
    """All the settings of a fit. `given` holds the keywords as they were typed, for its file."""

    reading: ReadSettings = field(default_factory=ReadSettings)
    model: ModelSettings = ModelSettings()
    instruments: Instruments = field(default_factory=Instruments)
    method: Method = Method()
    given: Mapping[str, Any] = field(default_factory=dict)

    def with_heads(self, density: float | None) -> Self:
        """Return the settings with any pressure that was given for `head_offset` as a head."""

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
        """For each of so many tasks. Several share the workers, so none starts more of its own."""
        return replace(self, method=replace(self.method, jobs=1)) if tasks > 1 else self

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """From the keywords of `calib.fit`."""
        keywords = {"interval": "profile", "robust": False, "seed": 0, **keywords}
        reading = ReadSettings.parse(**keywords)
        said = keywords.get
        given = keywords | {"jobs": None}
        for name in ("like", "pipe_fit"):
            if said(name) is not None and not said("fitting"):
                raise InputError(f"--{name.replace('_', '-')} is of use only with --fitting.")
        given |= {"formula": None} | ({} if said("fitting") else {"law": None})  # kept elsewhere
        # A file's folder is left off, as the data's is.
        for name in ("second_log", "prior_from", "pipe_fit"):
            if isinstance(given.get(name), str | os.PathLike):
                given[name] = Path(keywords[name]).name
        model = ModelSettings.parse(said)
        instruments = Instruments.parse(said)
        method = Method.parse(said)
        given = {
            name: x for name, x in given.items() if x is not False or name in ("robust", "fanning")
        }
        return cls(
            reading, model, instruments, method, plain_options(given | {"free": sorted(model.free)})
        )
