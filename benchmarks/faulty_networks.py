"""A day's generated logs of public networks whose demands, gauges or pipes are not the model's.

The truth is simulated with the toolkit directly, not through calib. Pressures are in metres.
"""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.planted_networks import en
from calib import network

GAUGES, NOISE, LEVEL_NOISE, METER_NOISE = 20, 0.1, 0.01, 0.01  # m, m, and a share
HOURS = np.arange(24)
# For a steady model: low at night, with a peak in the morning and one in the evening.
DAY = 0.25 + 0.75 * np.exp(-(((HOURS - 8) / 3) ** 2)) + 0.7 * np.exp(-(((HOURS - 18) / 4) ** 2))


def public_models() -> dict[str, Path]:
    found = Path(str(distribution("epyt").locate_file("epyt/networks"))).rglob("*.inp")
    return {path.stem: path for path in sorted(found) if "temp" not in path.stem}


@dataclass
class Truth:
    """An open project that is the real network, and the `model` that its owner has."""

    project: Any
    model: Path
    random: np.random.Generator
    groups: dict[str, str]
    roughness: dict[str, float]

    @property
    def metre(self) -> float:
        return 0.3048 if en.getflowunits(self.project) < en.LPS else 1.0

    def nodes(self, kind: int) -> list[int]:
        every = range(1, en.getcount(self.project, en.NODECOUNT) + 1)
        return [node for node in every if en.getnodetype(self.project, node) == kind]

    def links(self) -> range:
        return range(1, en.getcount(self.project, en.LINKCOUNT) + 1)

    def pressures(self) -> dict[str, float]:
        project = self.project
        return {
            en.getnodeid(project, node): self.metre
            * (
                en.getnodevalue(project, node, en.HEAD)
                - en.getnodevalue(project, node, en.ELEVATION)
            )
            for node in range(1, en.getcount(project, en.NODECOUNT) + 1)
        }

    def day(self, meters: Sequence[int] = (), hours: int = 24) -> pd.DataFrame:
        """Each node's pressure and each meter's flow, a row for each hour."""
        project, rows = self.project, list[dict[str, float]]()
        en.openH(project)
        en.initH(project, 10)
        while len(rows) < hours:
            if en.runH(project) % 3600 == 0:
                flows = {f"Q{link}": en.getlinkvalue(project, link, en.FLOW) for link in meters}
                rows.append(self.pressures() | flows)
            if en.nextH(project) <= 0:
                break
        en.closeH(project)
        return pd.DataFrame(rows).rename_axis("time")

    def customers(self) -> list[str]:
        drawing = (n for n in self.nodes(en.JUNCTION) if en.getbasedemand(self.project, n, 1) > 0)
        return [en.getnodeid(self.project, node) for node in drawing]

    def gauges(self, day: pd.DataFrame, offset: float) -> pd.DataFrame:
        """Logs of some customers that always have pressure."""
        sound = [name for name in self.customers() if day[name].min() > 5]
        logs = day[self.random.permutation(sound)[:GAUGES]]
        errors = self.random.normal(0, offset, logs.shape[1])
        return logs + errors + self.random.normal(0, NOISE, logs.shape)

    def spoil_demands(self, error: float) -> None:
        """By a random factor for each quarter of the map, and by another for each junction."""
        project, junctions = self.project, self.nodes(en.JUNCTION)
        places = np.array([en.getcoord(project, node) for node in junctions])
        quarters = self.random.normal(0, error, 4)[(places > np.median(places, axis=0)) @ [1, 2]]
        for node, factor in zip(junctions, self.random.lognormal(quarters, error), strict=True):
            for j in range(1, en.getnumdemands(project, node) + 1):
                en.setbasedemand(project, node, j, factor * en.getbasedemand(project, node, j))

    def save(self) -> None:
        """Make the model true."""
        en.saveinpfile(self.project, str(self.model))

    def held(self, fit: network.NetworkFit) -> list[bool]:
        """For each determined group, whether its interval holds the truth."""
        ends = {g: e.interval for g, e in fit.parameters.items() if e.status == "fitted"}
        return [(low or 0) <= self.roughness[g] <= (high or 0) for g, (low, high) in ends.items()]


@contextmanager
def planted(name: str, seed: int, count: int = 4) -> Iterator[Truth]:
    """With `count` groups by bore, whose C is 65–100% of the model's, or whose k is 0.05–1.5 mm."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        project, random = en.createproject(), np.random.default_rng([seed, len(name)])
        en.open(project, str(public_models()[name]), str(Path(folder, "report.txt")), "")
        truth = Truth(project, Path(folder, "model.inp"), random, {}, {})
        _run_for_a_day(truth)
        truth.save()
        pipes = [link for link in truth.links() if en.getlinktype(project, link) <= en.PIPE]
        pipes.sort(key=lambda link: en.getlinkvalue(project, link, en.DIAMETER))
        is_darcy = en.getoption(project, en.HEADLOSSFORM) == en.DW
        for number, own in enumerate(np.array_split(pipes, count)):
            present = np.median([en.getlinkvalue(project, int(j), en.ROUGHNESS) for j in own])
            value = min(present, 150) * random.uniform(0.65, 1)
            value = 0.05 * 30 ** random.uniform() if is_darcy else value
            truth.roughness[f"g{number}"] = value * (truth.metre / 1000 if is_darcy else 1)
            for link in own.tolist():
                en.setlinkvalue(project, link, en.ROUGHNESS, value)
                truth.groups[en.getlinkid(project, link)] = f"g{number}"
        yield truth
        en.deleteproject(project)


def _run_for_a_day(truth: Truth) -> None:
    project = truth.project
    if not en.getcount(project, en.PATCOUNT):
        en.addpattern(project, "day")
        factors = en.doubleArray(len(DAY))
        for hour, factor in enumerate(DAY):
            factors[hour] = factor
        en.setpattern(project, 1, factors, len(DAY))
        en.settimeparam(project, en.PATTERNSTEP, 3600)
        for node in truth.nodes(en.JUNCTION):
            for j in range(1, en.getnumdemands(project, node) + 1):
                en.setdemandpattern(project, node, j, 1)
    en.settimeparam(project, en.DURATION, 23 * 3600)
    en.settimeparam(project, en.REPORTSTEP, 3600)
    en.settimeparam(project, en.REPORTSTART, 0)
    en.setqualtype(project, 0, "", "", "")
    en.setstatusreport(project, 0)


def _fit(truth: Truth, readings: Any, **options: Any) -> network.NetworkFit:
    return network.fit(truth.model, readings, truth.groups, kind="synthetic", **options)


def wrong_demands(name: str, error: float, seed: int) -> tuple[list[bool], int]:
    """As `Truth.held`, with the gauges off by 0.3 m too; and how many suspects were named."""
    with planted(name, seed) as truth:
        truth.spoil_demands(error)
        fit = _fit(truth, truth.gauges(truth.day(), 0.3).reset_index(), wide="pressure:m")
        return truth.held(fit), len(fit.suspects)


def driven_by_tanks(name: str, seed: int) -> tuple[float, int] | None:
    """The true model's RMS error against its own logs, and its suspects. None if it has no logs."""
    with planted(name, seed) as truth:
        truth.save()
        en.close(truth.project)  # so that the truth has the file's rounding
        en.open(truth.project, str(truth.model), str(truth.model.with_suffix(".txt")), "")
        tanks = [en.getnodeid(truth.project, node) for node in truth.nodes(en.TANK)]
        if not tanks or len(day := truth.day()) < 24 or (gauges := truth.gauges(day, 0)).empty:
            return None
        levels = day[tanks] + truth.random.normal(0, LEVEL_NOISE, day[tanks].shape)
        rows = [(x, x, "pressure", "m", "no") for x in gauges]
        rows += [(x, x, "level", "m", "yes") for x in tanks]
        sensors = pd.DataFrame(rows, columns=["name", "id", "kind", "unit", "drives"])
        fit = _fit(truth, gauges.join(levels).reset_index(), sensors=sensors)
        return fit.metrics["head"]["rms_before"], len(fit.suspects)


def replayed(name: str, seed: int) -> tuple[float, float, float, float] | None:
    """Fit logs of a network whose tanks start lower than in its model, driven by their levels.

    On odd seeds only every other tank is logged.

    Returns:
        The stated RMS error (m) and that of the replay model in the plain toolkit, then the same
        two of the main model on its own. None if the network has no such logs.
    """
    with planted(name, seed) as truth:
        project, tanks = truth.project, truth.nodes(en.TANK)[:: 1 + seed % 2]
        for tank in tanks:
            ends = [en.getnodevalue(project, tank, code) for code in (en.TANKLEVEL, en.MINLEVEL)]
            en.setnodevalue(project, tank, en.TANKLEVEL, min(sum(ends) / 2 + 0.01, ends[0]))
        names = [en.getnodeid(project, node) for node in tanks]
        if not tanks or len(day := truth.day()) < 24 or (gauges := truth.gauges(day, 0)).empty:
            return None
        rows = [(x, x, "pressure", "m", "no") for x in gauges]
        rows += [(x, x, "level", "m", "yes") for x in names]
        sensors = pd.DataFrame(rows, columns=["name", "id", "kind", "unit", "drives"])
        fit = _fit(truth, gauges.join(day[names]).reset_index(), sensors=sensors)
        used, errors = fit.readings(), []
        for replay, key in ((True, "rms_after"), (False, "rms_as_written")):
            fit.write_inp(truth.model, written := truth.model.with_name("written.inp"), replay)
            en.close(project)
            en.open(project, str(written), str(written.with_suffix(".txt")), "")
            run = truth.day().reindex(HOURS).stack(future_stack=True)
            misses = (
                used["value"]
                - run[list(zip(used["time"] // 3600, used["id"], strict=True))].to_numpy()
            )
            errors += [fit.metrics["head"][key], float(np.sqrt((misses**2).mean()))]
        return errors[0], errors[1], errors[2], errors[3]


def leaking(name: str, share: float, seed: int) -> tuple[bool, bool, bool, int]:
    """With a leak of this share of the demand and a metered inflow: whether one is named, whether
    its area holds the true node, whether a roughness is wrong, and the area's size."""
    with planted(name, seed) as truth:
        project, sources = truth.project, set(truth.nodes(en.RESERVOIR))
        truth.save()
        truth.spoil_demands(0.03)
        inlets = [link for link in truth.links() if sources & set(en.getlinknodes(project, link))]
        node, before = str(truth.random.choice(truth.customers())), truth.day(inlets)
        meters = [f"Q{link}" for link in inlets]
        pressure = before[node].mean() * (1.422 if truth.metre != 1 else 1)  # psi or m
        coefficient = share * before[meters].abs().sum(axis=1).mean() / pressure**0.5
        en.setnodevalue(project, en.getnodeindex(project, node), en.EMITTER, coefficient)
        day = truth.day(inlets)
        flows = day[meters] * truth.random.normal(1, METER_NOISE, day[meters].shape)
        gauges = truth.gauges(day, 0.05)
        rows = [(x, x, "pressure", "m") for x in gauges]
        rows += [(f"Q{link}", en.getlinkid(project, link), "flow", "") for link in inlets]
        sensors = pd.DataFrame(rows, columns=["name", "id", "kind", "unit"])
        fit = _fit(truth, gauges.join(flows).reset_index(), sensors=sensors, model_units=True)
        area = [name for suspect in fit.suspects for name in suspect.area]
        return bool(area), node in area, not all(truth.held(fit)), len(area)


def run_tests(
    truth: Truth, tests: Sequence[tuple[str, float, str]], noise: float = 1.0
) -> tuple[pd.DataFrame, float]:
    """Run tests of (flow hydrant, m³/s, residual hydrant) at hour 0.

    Returns:
        The crew's sheet, with `noise` times the errors that a plan assumes; and the lowest pressure
        of any customer that had 14 m before.
    """
    project, rows, lowest = truth.project, [], np.inf
    per_unit = {en.GPM: 6.30902e-5, en.LPS: 1e-3, en.CMH: 1 / 3600}[en.getflowunits(project)]
    per_unit *= en.getoption(project, en.DEMANDMULT)
    en.addpattern(project, steady := f"steady{en.getcount(project, en.PATCOUNT)}")
    static = truth.day(hours=1).iloc[0]
    served = [name for name in truth.customers() if static[name] > 14]
    for hydrant, flow, gauge in tests:
        en.adddemand(
            project, node := en.getnodeindex(project, hydrant), flow / per_unit, steady, ""
        )
        flowing = truth.day(hours=1).iloc[0]
        en.deletedemand(project, node, en.getnumdemands(project, node))
        read = truth.random.normal([static[gauge], flowing[gauge]], 0.2 * noise)
        read += truth.random.normal(0, 0.5 * noise)
        rows.append((hydrant, 1000 * flow * truth.random.normal(1, 0.03 * noise), gauge, *read))
        lowest = min(lowest, flowing[served].min())
    headers = ["Flow hydrant", "Flow (L/s)", "Residual hydrant", "Static (m)", "Residual (m)"]
    return pd.DataFrame(rows, columns=headers), float(lowest)


def planned(name: str, rivals: int, seed: int) -> dict[str, Any]:
    """A plan of ten tests for eight groups beside random sets of ten, all run and fitted.

    A random test has a random hydrant, the flow that a plan allows it, and the gauge beside it.
    """
    errors = {"pressure_error": "0.2 m", "flow_error": "3%"}
    with planted(name, seed, count=8) as truth:
        plan = network.plan(truth.model, truth.groups)
        sheet, lowest = run_tests(
            truth, [(t.flow_hydrant, t.flow, t.residual_hydrant) for t in plan.tests]
        )
        fit, counts = _fit(truth, sheet, **errors), []
        junctions = [en.getnodeid(truth.project, node) for node in truth.nodes(en.JUNCTION)]
        for _ in range(rivals):
            hydrants = truth.random.choice(junctions, 10, replace=False).tolist()
            flows = network.plan(truth.model, truth.groups, hydrants=hydrants).tests
            tests = [(t.flow_hydrant, t.flow, t.flow_hydrant) for t in flows]
            counts.append(len(truth.held(_fit(truth, run_tests(truth, tests)[0], **errors))))
        widths = [
            np.log(e.interval[1] / e.interval[0]) / (2 * np.log(plan.groups[g].factor))  # type: ignore[operator]
            for g, e in fit.parameters.items()
            if e.status == "fitted"
        ]
        promised = sum(group.determined for group in plan.groups.values())
        return {
            "promised": promised,
            "held": truth.held(fit),
            "random": max(counts, default=0),
            "widths": widths,
            "lowest": lowest,
        }


def closed_pipe(name: str, is_shut: bool, seed: int) -> tuple[str, bool, bool]:
    """Fit a plan's twelve tests of a network in which one pipe is shut, or none is.

    The pipe is a random one of those that cut nothing off, and that change some test's drop by at
    least 2 m and 40%. A smaller change is within a few times the errors of a test.

    Returns:
        "named" if it is a suspect or a rival, "another" if something else is, or "none"; whether an
        interval misses its true roughness; and whether the verdict is good. If no pipe of sixty
        matters so much, the first is "no trial".
    """
    with planted(name, seed) as truth:
        plan, project = network.plan(truth.model, truth.groups, tests=12), truth.project
        tests = [(t.flow_hydrant, t.flow, t.residual_hydrant) for t in plan.tests]

        def drops() -> tuple[Any, bool]:
            """Return the exact drops, and whether a crew could have read them."""
            sheet, lowest = run_tests(truth, tests, 0)
            static, residual = sheet["Static (m)"], sheet["Residual (m)"]
            is_possible = min(lowest, residual.min()) > 0 and static.max() < 300
            return (static - residual).to_numpy(), is_possible

        usual, served = drops()[0], truth.day(hours=1).iloc[0] > -100
        pipes = [link for link in truth.links() if en.getlinktype(project, link) == en.PIPE]
        for pipe in truth.random.permutation(pipes)[: 60 * is_shut].tolist():
            status = en.getlinkvalue(project, pipe, en.INITSTATUS)
            en.setlinkvalue(project, pipe, en.INITSTATUS, 0)
            if (truth.day(hours=1).iloc[0] > -100).equals(served):
                changed, is_possible = drops()
                if is_possible and (np.abs(changed - usual) > np.maximum(2, 0.4 * usual)).any():
                    break
            en.setlinkvalue(project, pipe, en.INITSTATUS, status)
        else:
            if is_shut:
                return "no trial", False, False
            pipe = pipes[0]
        fit, shut = _fit(truth, run_tests(truth, tests)[0]), en.getlinkid(project, pipe)
        is_named = is_shut and any(shut in (each.id, *each.rivals) for each in fit.suspects)
        found = "named" if is_named else "another" if fit.suspects else "none"
        return found, not all(truth.held(fit)), fit.verdict.level == "good"


VILLAGE = Path(__file__).parents[1] / "examples/village.inp"
_VILLAGE_PIPES = {  # each group's planted roughness (m), and its pipes
    "steel": (4e-4, ["trunk"]),
    "iron": (2e-3, ["high", "low", "market", "race", "cross"]),
    "plastic": (5e-5, ["lane", "river", "field", "meadow", "track"]),
}
_VILLAGE_FLOWS = {
    "square": 30,
    "dairy": 16,
    "school": 22,
    "church": 45,
    "farm": 20,
    "mill": 28,
    "bridge": 15,
    "gate": 70,
}


@cache
def _village_tests(gauges: int) -> pd.DataFrame:
    """Return exact tests at eight hydrants, each read there and at the next in the list."""
    project, names, rows = en.createproject(), list(_VILLAGE_FLOWS), []
    with tempfile.TemporaryDirectory() as folder:
        en.open(project, str(VILLAGE), f"{folder}/report", "")
        for roughness, pipes in _VILLAGE_PIPES.values():
            for pipe in pipes:
                en.setlinkvalue(
                    project, en.getlinkindex(project, pipe), en.ROUGHNESS, 1000 * roughness
                )

        def heads(hydrant: str, flow: float) -> list[float]:
            node = en.getnodeindex(project, hydrant)
            demand = en.getbasedemand(project, node, 1)
            en.setbasedemand(project, node, 1, demand + flow)
            en.openH(project), en.initH(project, 0), en.runH(project)
            found = [
                en.getnodevalue(project, en.getnodeindex(project, n), en.PRESSURE) for n in names
            ]
            en.closeH(project), en.setbasedemand(project, node, 1, demand)
            return found

        for test, (hydrant, flow) in enumerate(_VILLAGE_FLOWS.items()):
            static, residual = heads(hydrant, 0), heads(hydrant, flow)
            places = np.arange(test, test + gauges) % len(names)
            rows += [(test, hydrant, float(flow), names[j], static[j], residual[j]) for j in places]
        en.close(project)
    titles = [
        "Test",
        "Flow hydrant",
        "Flow (L/s)",
        "Residual hydrant",
        "Static (m)",
        "Residual (m)",
    ]
    return pd.DataFrame(rows, columns=titles)


def repeated_hydrants(repeats: int, gauges: int, seed: int) -> tuple[list[bool], bool]:
    """Fit the village's hydrant tests, each read several times at one or more gauges.

    Each test's flow is off by 2% and each gauge's drop by 0.2 m, and each reading by 5 cm more.

    Returns:
        For each determined group, whether its interval covers the truth; and whether an error of
        the demands was reported, which would be false.
    """
    random, sheet = np.random.default_rng(seed), _village_tests(gauges).copy()
    sheet["Flow (L/s)"] *= random.normal(1, 0.02, len(_VILLAGE_FLOWS))[sheet["Test"]]
    sheet["Residual (m)"] += random.normal(0, 0.2, len(sheet))
    sheet = sheet.loc[sheet.index.repeat(repeats)].reset_index(drop=True)
    sheet["Residual (m)"] += random.normal(0, 0.05, len(sheet))
    fit, covers = network.fit(VILLAGE, sheet, "tags", kind="synthetic"), []
    for name, (truth, _) in _VILLAGE_PIPES.items():
        if (found := fit.parameters[name]).status == "fitted":
            covers.append((found.interval[0] or 0) <= truth <= (found.interval[1] or np.inf))
    return covers, any(warning.code == "demand_error" for warning in fit.warnings)
