"""A finished calibration, turned into the entries of its result."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from calib.inference.arrays import Mask
from calib.inference.covariance import student
from calib.inference.simulation.search import Optimum
from calib.laws.law import Floats
from calib.network.calibration.estimate import Standing, keepable
from calib.network.calibration.per_pipe import Departures
from calib.network.calibration.problem import FLOWS, HEADS, NetworkProblem
from calib.network.calibration.suspects import FoundFault
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.groups import Group
from calib.network.model.drive import Adjustments
from calib.network.model.inp import InpFile, Revision
from calib.network.model.layout import Layout
from calib.network.readings.collect import Readings
from calib.network.records import (
    Change,
    DataEntry,
    GroupEntry,
    GroupPrior,
    ModelEntry,
    PerPipe,
    Suspect,
    Unknown,
)
from calib.network.validation import SCORED, Validation

_UNITS = {"demand": "1", "valve": "1", "source": "m", "setting": "m", "leak": "m3/s"}
_TIMES_COMPARED = 24  # in ranking the changes


@dataclass(frozen=True)
class Outcome:
    """The fit that is written, and what can be said of it."""

    problem: NetworkProblem
    fitted: Optimum
    standing: Standing
    offsets_freed: bool

    @cached_property
    def kept(self) -> Mask:
        """The groups that are undetermined, and can keep the model's values."""
        unsettled = ~(self.standing.determined | self.standing.implausible)
        unsettled &= [p.kind == "roughness" for p in self.problem.parameters]
        return keepable(self.problem, self.fitted, unsettled & (not self.problem.departure))

    @cached_property
    def adjustments(self) -> Adjustments:
        """Rounded as they will be written, so that the figures are the calibrated file's."""
        problem, theta = self.problem.without(self.kept), self.fitted.theta
        theta = np.delete(theta, np.flatnonzero(self.kept))
        found, links = problem.as_written(theta), problem.pipes[0]
        unit = problem.layout.roughness_unit
        found.roughness[links] = [unit * float(f"{x:.6g}") for x in found.roughness[links] / unit]
        return found

    @cached_property
    def offsets(self) -> Floats:
        """By sensor, the metres by which it reads high; zeros unless the offsets are freed."""
        errors, rows = self.fitted.errors, self.problem.rows
        is_gauge = rows.group_kind == HEADS
        return np.asarray(
            errors.offsets(self.fitted.point.residuals) * is_gauge * self.offsets_freed
        )

    def group_entries(self, groups: Sequence[Group], bias: Floats) -> dict[str, GroupEntry]:
        """The groups come first among the parameters."""
        layout, standing, entries = self.problem.layout, self.standing, {}
        for j, group in enumerate(groups):
            known, (low, high) = standing.determined[j], np.exp(standing.posterior.ends[j]).tolist()
            value = group.present if self.kept[j] else float(np.exp(self.fitted.theta[j]))
            roughness = self.adjustments.roughness[group.links].tolist()
            entries[group.name] = GroupEntry(
                value=value,
                unit=layout.formula.unit,
                stderr=value * self._error(j) if known else None,
                interval=(min(low, value), max(high, value)) if known else (None, None),
                status="fitted" if known else "unidentified",
                changed=not self.kept[j],
                present=group.present,
                prior=GroupPrior(group.centre, float(np.exp(group.spread))),
                demand_bias_percent=float(100 * np.expm1(min(bias[j], 50))) if known else None,
                length=float(layout.length[group.links].sum()),
                material=group.material,
                pipes=dict(zip(layout.link_names(group.links), roughness, strict=True)),
            )
        return entries

    def _error(self, j: int) -> float:
        return float(np.sqrt(self.standing.posterior.covariance[j, j]))

    def is_written(self, parameter: NetworkParameter) -> bool:
        """A shift of a logged head or setting corrects its logger, and not the model."""
        engine, place = self.problem.engine, parameter.places[0]
        if parameter.kind == "source":
            return not engine.is_logged(place, "head", in_cases=True)
        if parameter.kind == "setting":
            return not engine.is_logged(place, "setting", in_cases=True)
        return not parameter.is_nuisance

    def _per_value(self, parameter: NetworkParameter, adjustments: Adjustments) -> float:
        """A leak is reported as its mean flow, and not as its emitter's coefficient."""
        if parameter.kind != "leak":
            return 1.0
        engine, layout, node = self.problem.engine, self.problem.layout, parameter.places[0]
        steps = engine.steps(adjustments, self.problem.observations.snapshots)
        heads = np.array([engine.heads()[node] for step in steps if step.snapshots])
        return float(np.mean((heads - layout.elevation[node]).clip(0) ** layout.emitter_exponent))

    def unknown_entries(self, sensor_names: Sequence[str]) -> Iterator[Unknown]:
        layout, ends, theta = self.problem.layout, self.standing.posterior.ends, self.fitted.theta
        for j, parameter in enumerate(self.problem.parameters):
            if parameter.kind == "roughness" or (
                parameter.kind == "demand" and parameter.is_nuisance
            ):
                continue
            per = self._per_value(parameter, self.problem.adjustments(theta))
            value, low, high = (per * parameter.value(x) for x in (theta[j], *ends[j]))
            yield Unknown(
                kind=parameter.kind,
                id=parameter.name,
                value=value,
                unit=_UNITS[parameter.kind],
                stderr=per * parameter.slope(theta[j]) * self._error(j),
                interval=(min(low, value), max(high, value)),
                present=parameter.value(parameter.centre),
                changed=self.is_written(parameter),
            )
        for link in self.problem.shut:
            yield Unknown(
                kind="valve",
                id=list(layout.links)[link],
                value=None,
                unit="1",
                stderr=None,
                interval=(None, None),
                present=float(layout.loss[link]),
                changed=True,
            )
        yield from self._offset_entries(sensor_names)

    def _offset_entries(self, sensor_names: Sequence[str]) -> Iterator[Unknown]:
        errors, linear, rows = self.fitted.errors, self.fitted.linear, self.problem.rows
        if not self.offsets_freed:
            return
        slopes = errors.offsets(linear.design)
        variances = errors.offset_variances() + np.vecdot(
            slopes @ errors.covariance(linear), slopes
        )
        for sensor in np.unique(rows.sensor[rows.kind == HEADS]):
            value, error = float(self.offsets[sensor]), float(np.sqrt(variances[sensor]))
            reach = float(student(np.inf)) * error
            yield Unknown(
                kind="offset",
                id=sensor_names[sensor],
                value=value,
                unit="m",
                stderr=error,
                interval=(value - reach, value + reach),
                present=0.0,
                changed=False,
            )

    def suspect_entries(
        self, findings: Sequence[FoundFault], unknowns: Sequence[Unknown]
    ) -> Iterator[Suspect]:
        """One that was applied has its value from the final fit."""
        final = {(unknown.kind, unknown.id): unknown for unknown in unknowns}
        for finding in findings:
            kind, name = finding.parameter.kind, finding.parameter.name
            assert kind != "roughness"
            assert kind != "demand"
            per = self._per_value(finding.parameter, self.adjustments)
            value = per * finding.value if np.isfinite(finding.value) else None
            reach = per * float(student(np.inf)) * finding.error
            interval = (max((value or 0) - reach, 0), (value or 0) + reach)
            known = final.get((kind, name))
            yield Suspect(
                kind=kind,
                id=name,
                value=known.value if known else value,
                unit=_UNITS[kind],
                gain=finding.share,
                rivals=tuple(rival.name for rival in finding.rivals),
                applied=finding.applied,
                interval=(known.interval if known else interval) if finding.area else (None, None),
                area=tuple(self.problem.layout.node_names(np.array(finding.area, np.intp))),
            )

    def changes(
        self, groups: Mapping[str, GroupEntry], unknowns: Sequence[Unknown]
    ) -> list[Change]:
        """Each is undone in turn, to see what it does."""
        layout, seen = self.problem.layout, self.problem.observations
        is_head = seen.rows.kind != FLOWS
        problem = self.problem.take(seen.thinned(_TIMES_COMPARED) & (is_head | ~is_head.any()))
        after = problem.simulate(self.adjustments)
        places = {(p.kind, p.name): p.places for p in problem.parameters}
        places |= {("valve", list(layout.links)[j]): np.array([j]) for j in problem.shut}

        def change(kind: Any, name: str, present: float, value: float | None) -> Change:
            undone = problem.undone(self.adjustments, kind, places[kind, name])
            moved = problem.simulate(undone) - after
            effect = float(np.sqrt(np.mean(np.nan_to_num(moved) ** 2)))
            return Change(kind=kind, id=name, present=present, value=value, effect=effect)

        every = [change("roughness", n, g.present, g.value) for n, g in groups.items() if g.changed]
        every += [change(u.kind, u.id, u.present, u.value) for u in unknowns if u.changed]
        return sorted(every, key=lambda each: -each.effect)

    def revision(self) -> Revision:
        """All that is written into the model but the roughness, in the file's units."""
        layout, found = self.problem.layout, self.adjustments
        minor, settings, shifts, heads = (dict[str, float]() for _ in range(4))
        for parameter in filter(self.is_written, self.problem.parameters):
            name, place = parameter.name, parameter.places[0]
            if parameter.kind == "valve":
                losses = settings if layout.is_throttling[place] else minor
                losses[name] = float(found.loss[place])
            elif parameter.kind == "setting":
                shifts[name] = float(found.setting[place] / layout.setting_unit)
            elif parameter.kind == "source":
                heads[name] = float(found.head[place] / layout.length_unit)
        demands: dict[str, list[float]] = {}
        changed = np.flatnonzero(found.demand != 1)
        for node, j in zip(layout.node_names(layout.demands.node[changed]), changed, strict=True):
            factors = demands.setdefault(node, [])
            factors += [1.0] * (layout.demands.number[j] - 1 - len(factors))
            factors.append(float(found.demand[j]))
        shut = layout.link_names(np.array(self.problem.shut, np.intp))
        leaking = found.leak > 0
        emitters = self.problem.engine.first_emitter + found.leak / layout.emitter_unit
        return Revision(
            minor_losses=minor,
            shut=shut,
            settings=settings,
            setting_shifts=shifts,
            head_shifts=heads,
            demand_factors=demands,
            emitters=dict(zip(layout.node_names(leaking), emitters[leaking].tolist(), strict=True)),
        )


def per_pipe_entry(layout: Layout, found: Departures) -> PerPipe:
    names = layout.link_names(found.pipes)
    return PerPipe(
        factor=float(np.exp(found.problem.departure)),
        trials=tuple((float(np.exp(amount)), rms) for amount, rms in found.trials),
        informed=dict(zip(names, found.informed.clip(0, 1).round(4).tolist(), strict=True)),
        influence=dict(zip(names, found.influence.round(3).tolist(), strict=True)),
    )


def model_entry(inp: InpFile, layout: Layout) -> ModelEntry:
    units, pipes = (layout.flow_unit, layout.roughness_unit), int(layout.is_pipe.sum())
    return ModelEntry(inp.name, inp.sha256, layout.formula.title, *units, pipes, inp.encoding)


def metrics_entry(validation: Validation) -> dict[str, Any]:
    return {
        score.quantity: {"count": score.count} | {f"rms_{m}": getattr(score, m) for m in SCORED}
        for score in validation.scores
        if score.period == "fitted"
    }


def data_entry(
    readings: Readings, used: pd.DataFrame, left_out: pd.DataFrame, kind: str
) -> DataEntry:
    sources = readings.sources
    unread = [{"file": source.name, **row} for source in sources for row in source.left_out]
    return DataEntry(
        kind=kind,
        files=[{"name": source.name, "sha256": source.sha256} for source in sources],
        rows_used=len(used),
        sensors=len(used.drop_duplicates(["name", "quantity", "id"])),
        snapshots=len(used.drop_duplicates(["case", "time"])),
        left_out=unread + left_out.to_dict("records"),
        notes=[note for source in sources for note in source.notes],
        log=readings.log,
    )
