"""The default fit on generated readings of real instruments, of which it is told nothing.

Each condition takes a random generator and a `Pipe`, and gives a table as a user would have it.
The losses come from `benchmarks.cases`, and so not from calib.
"""

import argparse
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

import calib
from benchmarks.cases import GRAVITY, Floats, colebrook
from benchmarks.limits import finish, is_nominal

DENSITY, VISCOSITY = 999.70, 1.3063e-6  # water at 10 °C
METRES_PER_BAR = 1e5 / (DENSITY * GRAVITY)
ALARMS = {"outliers", "systematic_residuals", "drift"}  # false here, since the law is the true one
LEVEL = {"height_1": 0.0, "height_2": 0.0}  # the two gauges are level, and the fit is told so
MOST_ALARMS = 5.0  # per cent of the tests


@dataclass(frozen=True)
class Pipe:
    """In SI. `rows` is the number of readings in a test."""

    diameter: float = 0.2
    length: float = 850.0
    roughness: float = 0.6e-3
    top_flow: float = 0.06
    rows: int = 16

    @property
    def keywords(self) -> dict[str, float | str]:
        return {"diameter": self.diameter, "length": self.length, "temperature": "10 degC"}

    def flows(self, turndown: float = 10.0, rows: int | None = None) -> Floats:
        return np.linspace(self.top_flow / turndown, self.top_flow, rows or self.rows)

    def head(self, flow: Floats) -> Floats:
        speed = flow / (np.pi / 4 * self.diameter**2)
        reynolds = np.maximum(np.abs(speed) * self.diameter / VISCOSITY, 2300)
        friction = colebrook(reynolds, self.diameter, self.roughness)
        return friction * self.length / self.diameter * speed * np.abs(speed) / (2 * GRAVITY)


def one_gauge(flow: Floats, head: Floats) -> pd.DataFrame:
    return pd.DataFrame({"Flow (L/s)": 1000 * flow, "Head loss (m)": head})


def class_gauges(random: Generator, flow: Floats, head: Floats) -> pd.DataFrame:
    """Two 10 bar gauges of class 0.5, whose zeros are each off by up to 0.05 bar."""
    inlet = 5.5 + 0.3 * random.standard_normal(len(flow))
    errors = random.uniform(-0.05, 0.05, (2, 1)) + random.normal(0, 0.005, (2, len(flow)))
    first, second = errors + np.array([inlet, inlet - head / METRES_PER_BAR])
    return pd.DataFrame({"Flow (L/s)": 1000 * flow, "p1 (bar)": first, "p2 (bar)": second})


def proportional(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Scatter of 1.5% of each reading."""
    flow = pipe.flows()
    return one_gauge(flow, pipe.head(flow) * np.exp(random.normal(0, 0.015, len(flow))))


def full_scale(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """One differential gauge, whose scatter is 0.3% of its range at every reading."""
    head = pipe.head(flow := pipe.flows())
    return one_gauge(flow, head + random.normal(0, 0.003 * head.max(), len(flow)))


def meter_noise(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """A good gauge, and 200 flows whose scatter is 0.7% of the meter's range."""
    flow = pipe.flows(rows=200)
    head = pipe.head(flow) * np.exp(random.normal(0, 0.002, len(flow)))
    return one_gauge(flow + random.normal(0, 0.007 * pipe.top_flow, len(flow)), head)


def two_gauges(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Flows over 10:1, so that the readings themselves show the zero."""
    return class_gauges(random, flow := pipe.flows(), pipe.head(flow))


def narrow_range(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Flows over 1.15:1, so that only the gauges' class limits the zero."""
    return class_gauges(random, flow := pipe.flows(1.15) / 2, pipe.head(flow))


def station_log(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """A week of 0, 1 or 2 pumps, with surges, steps of 0.01 bar, a frozen gauge and dropouts."""
    count = 7 * 288
    pumps = np.repeat(random.integers(0, 3, count // 36), 36)
    flow = pipe.top_flow * np.array([0, 0.6, 1])[pumps] * (1 + 0.03 * np.sin(np.arange(count) / 46))
    table = class_gauges(random, flow, pipe.head(flow))
    table["Flow (L/s)"] *= 1 + random.normal(0, 0.005, count)
    switched = np.flatnonzero(np.diff(pumps)) + 1
    table.loc[switched, "p1 (bar)"] += random.normal(0, 0.8, len(switched))
    start = random.integers(0, count - 150)
    table.loc[start : start + 144, "p2 (bar)"] = table.loc[start, "p2 (bar)"]
    table.loc[random.choice(count, 10), "p2 (bar)"] = 0.0
    return table.round(2).assign(Time=pd.date_range("2025-03-13", periods=count, freq="5min"))


def coarse_display(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Scatter of 0.3% of each reading, on a display with 100 steps."""
    flow = pipe.flows() * random.uniform(0.97, 1.03, pipe.rows)
    head = pipe.head(flow) * np.exp(random.normal(0, 0.003, len(flow)))
    step = head.max() / 100
    return one_gauge(flow, step * np.round(head / step))


def unset_zero(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """One gauge with both kinds of scatter, and a zero that is off by about 1% of its range."""
    head = pipe.head(flow := pipe.flows())
    errors = random.normal(0, 0.01) + random.normal(0, 0.001, len(flow))
    return one_gauge(flow, head * random.normal(1, 0.005, len(flow)) + head.max() * errors)


def two_flows(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Only two flows, the one half of the other, with scatter of 1.5% of each reading."""
    flow = pipe.flows(2, 2)
    return one_gauge(flow, pipe.head(flow) * np.exp(random.normal(0, 0.015, 2)))


def repeats(random: Generator, pipe: Pipe, shared: float = 0.02) -> pd.DataFrame:
    """Five valve settings, run through six times. Most of the error belongs to the setting."""
    flow = np.tile(pipe.flows(4, 5), 6)
    error = np.tile(random.normal(0, shared, 5), 6) + random.normal(0, 0.004, 30)
    return one_gauge(flow * (1 + random.normal(0, 0.001, 30)), pipe.head(flow) * np.exp(error))


def one_flow_reading(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Four settings. The flow is timed once at each, and the gauge is read five times."""
    flow = pipe.flows(3, 4)
    timed = np.repeat(flow * (1 + random.normal(0, 0.015, 4)), 5)
    return one_gauge(timed, np.repeat(pipe.head(flow), 5) * np.exp(random.normal(0, 0.005, 20)))


def slight_settings(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """As `repeats`, with an error of the setting that is hard to see beside the readings'."""
    return repeats(random, pipe, shared=0.003)


def independent_repeats(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """As `repeats`, with no error of the setting, and scatter that is 0.2% of the range."""
    head = pipe.head(flow := np.tile(pipe.flows(4, 5), 6))
    return one_gauge(flow, head + random.normal(0, 0.002 * head.max(), 30))


def shuffled_settings(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """Seven settings read 2 to 8 times in any order, by two gauges and a meter that wanders."""
    setting = random.permutation(np.repeat(np.arange(7), [2, 8, 3, 5, 2, 6, 4]))
    flow = pipe.flows(5, 7)[setting]
    head = pipe.head(flow) * np.exp(random.normal(0, 0.02, 7))[setting]
    table = class_gauges(random, flow, head)
    table["Flow (L/s)"] += random.normal(0, 3 * pipe.top_flow, len(flow))
    return table


def logged_settings(random: Generator, pipe: Pipe) -> pd.DataFrame:
    """A logger takes 40 readings a second apart at each of six settings."""
    flow = np.repeat(pipe.flows(4, 6), 40)
    error = np.repeat(random.normal(0, 0.01, 6), 40) + random.normal(0, 0.01, 240)
    table = one_gauge(flow * random.normal(1, 0.005, 240), pipe.head(flow) * np.exp(error))
    return table.assign(Time=pd.date_range("2025-03-13", periods=240, freq="s"))


Condition = Callable[[Generator, Pipe], pd.DataFrame]
CONDITIONS: tuple[Condition, ...] = (
    proportional,
    full_scale,
    meter_noise,
    two_gauges,
    narrow_range,
    station_log,
    coarse_display,
    unset_zero,
    repeats,
    one_flow_reading,
    slight_settings,
    independent_repeats,
    shuffled_settings,
    logged_settings,
    two_flows,
)
PIPES = {
    "main": Pipe(),
    "small": Pipe(diameter=0.08, length=300, roughness=0.15e-3, top_flow=0.011, rows=10),
    "trunk": Pipe(diameter=0.5, length=4000, roughness=2e-3, top_flow=0.35, rows=30),
}

# The median half-widths (%) on those pipes at release 09ec4c6, from the same 1,200 sets. A
# repeatability may be at most `MOST_WIDENING` times as wide.
MOST_WIDENING = 1.1
RELEASED_WIDTHS = {
    "proportional": (3.2, 5.7, 1.99),
    "full_scale": (1.28, 2.2, 0.83),
    "meter_noise": (1.24, 1.55, 1.13),
    "two_gauges": (2.2, 3.5, 0.84),
    "narrow_range": (35.5, 50.7, 14.3),
    "station_log": (0.33, 0.4, 0.25),
    "coarse_display": (1.32, 2.2, 0.9),
    "unset_zero": (1.63, 2.7, 1.05),
    "repeats": (9.6, 12.7, 8.5),
    "one_flow_reading": (17.1, 22.0, 15.4),
    "slight_settings": (1.71, 2.3, 1.52),
    "independent_repeats": (0.54, 0.68, 0.5),
    "shuffled_settings": (10.7, 13.4, 9.2),
    "logged_settings": (4.2, 5.5, 3.7),
    "two_flows": (12.9, 17.9, 11.3),
}


def study(
    condition: Condition, pipe: Pipe, seeds: Iterable[int], **keywords: object
) -> dict[str, float]:
    """Figures for the repeatability of k_e, in per cent. An open interval counts as a miss."""
    tables = [condition(np.random.default_rng(seed), pipe).assign(Set=f"s{seed}") for seed in seeds]
    levels = LEVEL if "p1 (bar)" in tables[0] else {}
    fits = calib.fit_by(pd.concat(tables), "Set", **pipe.keywords, **levels, **keywords).to_frame()
    value, low, high = (
        fits[name].to_numpy(float, na_value=0)
        for name in ("k_e", "k_e_repeatability_low", "k_e_repeatability_high")
    )
    low, high = (np.where(end > 0, end, np.nan) for end in (low, high))
    error, width = np.log(np.maximum(value, 1e-9) / pipe.roughness), np.log(high / low)
    held = (low <= pipe.roughness) & (pipe.roughness <= high)
    alarm = np.array([bool(ALARMS & set(codes.split())) for codes in fits["warnings"]])
    return {
        "RMS error": 100 * np.sqrt(np.mean(error**2)),
        "coverage": 100 * held.mean(),
        "open": 100 * np.isnan(width).mean(),
        "half-width": 100 * np.nanmedian(width) / 2,
        "alarms": 100 * alarm.mean(),
        "good": 100 * np.mean(fits["verdict"].to_numpy(object, na_value="") == "good"),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1200, help="a quarter as many of the log")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--pipes", nargs="*", default=list(PIPES), choices=list(PIPES))
    names = [condition.__name__ for condition in CONDITIONS]
    parser.add_argument("--conditions", nargs="*", default=names, choices=names)
    parser.add_argument("--plain", action="store_true", help="plain least squares, to compare")
    parser.add_argument("--into", type=Path, help="a page whose table is replaced")
    given = parser.parse_args()
    lines = [
        "| Condition | Pipe | RMS error | Coverage | Open | Half-width | Alarms | Good | Width |"
    ]
    lines.append("|---|---" + "|--:" * 7 + "|")
    missed = []
    for condition in (each for each in CONDITIONS if each.__name__ in given.conditions):
        for name in given.pipes:
            seeds = range(
                given.first_seed,
                given.first_seed + given.sets // (4 if condition is station_log else 1),
            )
            found = study(condition, PIPES[name], seeds, plain=given.plain)
            cells = [f"{x:.2f}" if 0 < x < 2 else f"{x:.1f}" for x in found.values()]
            widening = (
                found["half-width"] / RELEASED_WIDTHS[condition.__name__][list(PIPES).index(name)]
            )
            cells.append(f"{widening:.2f}")
            lines.append(f"| {condition.__name__} | {name} | {' | '.join(cells)} |")
            print(lines[-1], flush=True)
            if not is_nominal(found["coverage"]):
                missed.append(f"the coverage of {condition.__name__} on {name}")
            if round(widening, 2) > MOST_WIDENING:
                missed.append(f"the width of {condition.__name__} on {name}")
            if found["alarms"] > MOST_ALARMS:
                missed.append(f"the false alarms of {condition.__name__} on {name}")
    if given.into:
        page, table = given.into.read_text(encoding="utf-8"), "\n".join(lines) + "\n"
        page = re.sub(r"\| Condition \| Pipe \|.*\n(\|.*\n)*", lambda _: table, page, count=1)
        given.into.write_text(page, encoding="utf-8")
    finish(missed)


if __name__ == "__main__":
    main()
