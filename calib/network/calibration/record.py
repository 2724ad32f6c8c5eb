"""A finished calibration, turned into the entries of its result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calib.inference.large.search import Fitted
from calib.inference.noise.student import student
from calib.laws.law import Floats
from calib.network.calibration.estimate import Verdict, keeping
from calib.network.calibration.per_pipe import Departures
from calib.network.calibration.problem import Problem
from calib.network.calibration.suspects.inquiry import Finding
from calib.network.calibration.unknowns import Parameter
from calib.network.groups import Group
from calib.network.model.adjustments import Adjustments
from calib.network.model.layout import Layout
from calib.network.model.rewrite import Revision
from calib.network.results.entries import GroupEntry, GroupPrior, PerPipe, Suspect, Unknown

_UNITS = {"demand": "1", "valve": "1", "source": "m", "setting": "m"}


@dataclass(frozen=True)
class Outcome:
    """The final fit, and what can be said of it."""

    problem: Problem
    fitted: Fitted
    verdict: Verdict

    @cached_property
    def adjustments(self) -> Adjustments:
        """Rounded as they will be written, so that the figures are the calibrated file's."""
        problem, theta = keeping(self.problem, self.fitted.theta, self.verdict.kept)
        found, links = problem.adjustments(theta), problem.pipes[0]
        unit = problem.layout.roughness_unit
        found.roughness[links] = [unit * float(f"{x:.6g}") for x in found.roughness[links] / unit]
        return found

    @cached_property
    def offsets(self) -> Floats:
        """By sensor, the metres by which it reads high; zeros unless the offsets are freed."""
        errors, rows = self.fitted.errors, self.problem.rows
        is_gauge = np.bincount(rows.sensor, rows.kind == 0) > 0
        return np.asarray(
            errors.offsets(self.fitted.point.residuals) * is_gauge * bool(errors.belief)
        )

    def group_entries(self, groups: Sequence[Group], bias: Floats) -> dict[str, GroupEntry]:
        """The groups come first among the parameters."""
        layout, verdict, entries = self.problem.layout, self.verdict, {}
        for j, group in enumerate(groups):
            known, (low, high) = verdict.determined[j], np.exp(verdict.posterior.ends[j]).tolist()
            value = group.present if verdict.kept[j] else float(np.exp(self.fitted.theta[j]))
            roughness = self.adjustments.roughness[group.links].tolist()
            entries[group.name] = GroupEntry(
                value=value,
                unit=layout.formula.unit,
                stderr=value * self._error(j) if known else None,
                interval=(min(low, value), max(high, value)) if known else (None, None),
                status="fitted" if known else "unidentified",
                changed=not verdict.kept[j],
                present=group.present,
                prior=GroupPrior(group.centre, float(np.exp(group.spread))),
                demand_bias_percent=float(100 * np.expm1(min(bias[j], 50))) if known else None,
                length=float(layout.length[group.links].sum()),
                pipes=dict(zip(layout.link_names(group.links), roughness, strict=True)),
            )
        return entries

    def _error(self, j: int) -> float:
        return float(np.sqrt(self.verdict.posterior.covariance[j, j]))

    def _is_written(self, parameter: Parameter) -> bool:
        """A shift of a logged head or setting corrects its logger, and not the model."""
        engine, place = self.problem.engine, parameter.places[0]
        if parameter.kind == "source":
            return not engine.is_logged(place, "head")
        return parameter.kind != "setting" or not engine.is_logged(place, "setting")

    def unknown_entries(self, sensor_names: Sequence[str]) -> Iterator[Unknown]:
        layout, ends = self.problem.layout, self.verdict.posterior.ends
        for j, parameter in enumerate(self.problem.parameters):
            if parameter.kind != "roughness":
                yield Unknown(
                    kind=parameter.kind,
                    id=parameter.name,
                    value=parameter.value(self.fitted.theta[j]),
                    unit=_UNITS[parameter.kind],
                    stderr=parameter.slope(self.fitted.theta[j]) * self._error(j),
                    interval=(parameter.value(ends[j, 0]), parameter.value(ends[j, 1])),
                    present=parameter.value(parameter.centre),
                    changed=self._is_written(parameter),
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
        if not errors.belief:
            return
        slopes = errors.offsets(linear.slopes)
        variances = errors.offset_variances() + np.vecdot(
            slopes @ errors.covariance(linear), slopes
        )
        for sensor in np.unique(rows.sensor[rows.kind == 0]):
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

    def suspect_entries(self, findings: Sequence[Finding]) -> Iterator[Suspect]:
        """One that was applied has its value from the final fit."""
        final = {
            (p.kind, p.name): p.value(number)
            for p, number in zip(self.problem.parameters, self.fitted.theta, strict=False)
        }
        for finding in findings:
            kind, name = finding.parameter.kind, finding.parameter.name
            assert kind != "roughness"
            assert kind != "demand"
            value = final.get((kind, name), finding.value)
            yield Suspect(
                kind=kind,
                id=name,
                value=value if np.isfinite(value) else None,
                unit=_UNITS[kind],
                gain=finding.share,
                rivals=tuple(rival.name for rival in finding.rivals),
                applied=finding.applied,
            )

    def revision(self) -> Revision:
        """All that is written into the model but the roughness, in the file's units."""
        layout, found = self.problem.layout, self.adjustments
        minor, settings, shifts, heads = (dict[str, float]() for _ in range(4))
        for parameter in filter(self._is_written, self.problem.parameters):
            name, place = parameter.name, parameter.places[0]
            if parameter.kind == "valve":
                (settings if layout.is_throttling[place] else minor)[name] = float(
                    found.loss[place]
                )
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
        return Revision(
            minor_losses=minor,
            shut=shut,
            settings=settings,
            setting_shifts=shifts,
            head_shifts=heads,
            demand_factors=demands,
        )


def per_pipe_entry(layout: Layout, found: Departures) -> PerPipe:
    names = layout.link_names(found.pipes)
    return PerPipe(
        factor=float(np.exp(found.problem.departure)),
        trials=tuple((float(np.exp(amount)), rms) for amount, rms in found.trials),
        informed=dict(zip(names, found.informed.clip(0, 1).round(4).tolist(), strict=True)),
        influence=dict(zip(names, found.influence.round(3).tolist(), strict=True)),
    )
