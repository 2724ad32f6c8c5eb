"""The conversion of a finished calibration into the records of its result."""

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
from calib.network.calibration.estimate import Standing, groups_to_keep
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

# The unit in which each kind of parameter is reported.
_UNITS = {"demand": "1", "valve": "1", "source": "m", "setting": "m", "leak": "m3/s"}
# The changes are ranked by their effect at about this many snapshots.
_TIMES_COMPARED = 24
_LARGEST_LOG_BIAS = 50  # keeps the exponential of a meaningless bias finite


@dataclass(frozen=True)
class Outcome:
    """The final fit, from which the result's entries and the written model are made.

    Attributes:
        problem: The problem that was fitted.
        fitted: The fit of that problem.
        standing: The assessment of the fit: its intervals, and which groups are determined.
        offsets_freed: Whether the user freed the gauges' offsets. They are then listed, and are
            allowed for in the reported errors.
    """

    problem: NetworkProblem
    fitted: Optimum
    standing: Standing
    offsets_freed: bool

    @cached_property
    def is_unchanged(self) -> Mask:
        """Marks the undetermined groups that keep their values, among `problem.parameters`."""
        is_undetermined = ~(self.standing.determined | self.standing.implausible)
        is_undetermined &= [p.kind == "roughness" for p in self.problem.parameters]
        return groups_to_keep(
            self.problem, self.fitted, is_undetermined & (not self.problem.departure)
        )

    @cached_property
    def adjustments(self) -> Adjustments:
        """The changes that are written into the model.

        The roughness is rounded as it will be written, so that the reported figures are those of
        the calibrated file.
        """
        problem, theta = self.problem.without(self.is_unchanged), self.fitted.theta
        theta = np.delete(theta, np.flatnonzero(self.is_unchanged))
        changes, links = problem.as_written(theta), problem.pipes[0]
        unit = problem.layout.roughness_unit
        changes.roughness[links] = [
            unit * float(f"{x:.6g}") for x in changes.roughness[links] / unit
        ]
        return changes

    @cached_property
    def offsets(self) -> Floats:
        """The metres by which each gauge reads high, if the offsets are freed. Others get zero."""
        errors, rows = self.fitted.errors, self.problem.rows
        is_gauge = rows.group_kind == HEADS
        return np.asarray(
            errors.offsets(self.fitted.point.residuals) * is_gauge * self.offsets_freed
        )

    def group_entries(self, groups: Sequence[Group], bias: Floats) -> dict[str, GroupEntry]:
        """Return the result's entries for the groups.

        Args:
            groups: The groups, which are the first parameters of the problem, in the same order.
            bias: The bias of each main parameter on the scale of θ, as in `DemandCheck.bias`.

        Returns:
            Each group's entry by its name. An undetermined group has no standard error or interval.
        """
        layout, standing, entries = self.problem.layout, self.standing, {}
        for j, group in enumerate(groups):
            is_determined, (low, high) = (
                standing.determined[j],
                np.exp(standing.posterior.ends[j]).tolist(),
            )
            value = group.present if self.is_unchanged[j] else float(np.exp(self.fitted.theta[j]))
            roughness = self.adjustments.roughness[group.links].tolist()
            entries[group.name] = GroupEntry(
                value=value,
                unit=layout.formula.unit,
                stderr=value * self._stderr(j) if is_determined else None,
                interval=(min(low, value), max(high, value)) if is_determined else (None, None),
                status="fitted" if is_determined else "unidentified",
                changed=not self.is_unchanged[j],
                present=group.present,
                prior=GroupPrior(group.centre, float(np.exp(group.prior_sd))),
                demand_bias_percent=float(100 * np.expm1(min(bias[j], _LARGEST_LOG_BIAS)))
                if is_determined
                else None,
                length=float(layout.length[group.links].sum()),
                material=group.material,
                pipes=dict(zip(layout.link_names(group.links), roughness, strict=True)),
            )
        return entries

    def _stderr(self, j: int) -> float:
        """Return the standard error of the element `j` of θ."""
        return float(np.sqrt(self.standing.posterior.covariance[j, j]))

    def is_written(self, parameter: NetworkParameter) -> bool:
        """Return whether a parameter's change goes into the written model.

        Args:
            parameter: One of the problem's parameters.

        Returns:
            False for a shift of a logged head or setting, which corrects the logger and not the
            model. False also for any other kind of parameter that is a nuisance parameter.
        """
        engine, place = self.problem.engine, parameter.places[0]
        if parameter.kind == "source":
            return not engine.is_logged(place, "head", in_cases=True)
        if parameter.kind == "setting":
            return not engine.is_logged(place, "setting", in_cases=True)
        return not parameter.is_nuisance

    def _reporting_factor(self, parameter: NetworkParameter, adjustments: Adjustments) -> float:
        """Return the factor from a parameter's physical value to the value that is reported.

        A leak is reported as its mean flow, and not as its emitter's coefficient.

        Args:
            parameter: The parameter to report.
            adjustments: The changes with which the model is run to find the pressure at a leak.

        Returns:
            For a leak, the mean over the snapshots of the pressure (m) raised to the emitters'
            exponent. For any other parameter, 1.
        """
        if parameter.kind != "leak":
            return 1.0
        engine, layout, node = self.problem.engine, self.problem.layout, parameter.places[0]
        steps = engine.steps(adjustments, self.problem.observations.snapshots)
        heads = np.array([engine.heads()[node] for step in steps if step.snapshots])
        return float(np.mean((heads - layout.elevation[node]).clip(0) ** layout.emitter_exponent))

    def unknown_entries(self, sensor_names: Sequence[str]) -> Iterator[Unknown]:
        """Yield the result's entries for everything fitted other than roughness.

        Args:
            sensor_names: The name of each sensor, by its number.

        Yields:
            An entry for each such parameter, apart from the demands' nuisance parameters. The shut
            links follow, and then the gauges' offsets if they are freed.
        """
        layout, ends, theta = self.problem.layout, self.standing.posterior.ends, self.fitted.theta
        for j, parameter in enumerate(self.problem.parameters):
            if parameter.kind == "roughness" or (
                parameter.kind == "demand" and parameter.is_nuisance
            ):
                continue
            factor = self._reporting_factor(parameter, self.problem.adjustments(theta))
            value, low, high = (factor * parameter.value(x) for x in (theta[j], *ends[j]))
            yield Unknown(
                kind=parameter.kind,
                id=parameter.name,
                value=value,
                unit=_UNITS[parameter.kind],
                stderr=factor * parameter.derivative(theta[j]) * self._stderr(j),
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
        """Yield each gauge's offset with its Wald interval, if the offsets are freed."""
        errors, linear, rows = self.fitted.errors, self.fitted.linear, self.problem.rows
        if not self.offsets_freed:
            return
        jacobian = errors.offsets(linear.design)
        variances = errors.offset_variances() + np.vecdot(
            jacobian @ errors.covariance(linear), jacobian
        )
        for sensor in np.unique(rows.sensor[rows.kind == HEADS]):
            value, stderr = float(self.offsets[sensor]), float(np.sqrt(variances[sensor]))
            half_width = float(student(np.inf)) * stderr
            yield Unknown(
                kind="offset",
                id=sensor_names[sensor],
                value=value,
                unit="m",
                stderr=stderr,
                interval=(value - half_width, value + half_width),
                present=0.0,
                changed=False,
            )

    def suspect_entries(
        self, findings: Sequence[FoundFault], unknowns: Sequence[Unknown]
    ) -> Iterator[Suspect]:
        """Yield the result's entries for the suspects.

        Args:
            findings: The suspects as the search found them.
            unknowns: The entries from `unknown_entries`.

        Yields:
            An entry for each suspect. A suspect that was applied has its value from the final fit.
            Only a leak, which has an area, gets an interval.
        """
        final = {(unknown.kind, unknown.id): unknown for unknown in unknowns}
        for finding in findings:
            kind, name = finding.parameter.kind, finding.parameter.name
            assert kind != "roughness"
            assert kind != "demand"
            factor = self._reporting_factor(finding.parameter, self.adjustments)
            value = factor * finding.value if np.isfinite(finding.value) else None
            half_width = factor * float(student(np.inf)) * finding.error
            interval = (max((value or 0) - half_width, 0), (value or 0) + half_width)
            final_entry = final.get((kind, name))
            yield Suspect(
                kind=kind,
                id=name,
                value=final_entry.value if final_entry else value,
                unit=_UNITS[kind],
                gain=finding.share,
                rivals=tuple(rival.name for rival in finding.rivals),
                applied=finding.applied,
                interval=(final_entry.interval if final_entry else interval)
                if finding.area
                else (None, None),
                area=tuple(self.problem.layout.node_names(np.array(finding.area, np.intp))),
            )

    def changes(
        self, groups: Mapping[str, GroupEntry], unknowns: Sequence[Unknown]
    ) -> list[Change]:
        """List the changes to the model with their effects at the sensors.

        Each change is undone in turn, and its effect is the RMS difference that this makes to the
        modelled heads, or to the flows if there are no heads.

        Args:
            groups: The entries from `group_entries`.
            unknowns: The entries from `unknown_entries`.

        Returns:
            The changes, the greatest effect first.
        """
        layout, observations = self.problem.layout, self.problem.observations
        is_head = observations.rows.kind != FLOWS
        problem = self.problem.take(
            observations.thinned(_TIMES_COMPARED) & (is_head | ~is_head.any())
        )
        after = problem.simulate(self.adjustments)
        places = {(p.kind, p.name): p.places for p in problem.parameters}
        places |= {("valve", list(layout.links)[j]): np.array([j]) for j in problem.shut}

        def change(kind: Any, name: str, present: float, value: float | None) -> Change:
            undone = problem.undone(self.adjustments, kind, places[kind, name])
            difference = problem.simulate(undone) - after
            effect = float(np.sqrt(np.mean(np.nan_to_num(difference) ** 2)))
            return Change(kind=kind, id=name, present=present, value=value, effect=effect)

        changes = [
            change("roughness", n, g.present, g.value) for n, g in groups.items() if g.changed
        ]
        changes += [change(u.kind, u.id, u.present, u.value) for u in unknowns if u.changed]
        return sorted(changes, key=lambda each: -each.effect)

    def revision(self) -> Revision:
        """Return all that is written into the model except the roughness, in the file's units."""
        layout, changes = self.problem.layout, self.adjustments
        minor_losses, settings, shifts, heads = (dict[str, float]() for _ in range(4))
        for parameter in filter(self.is_written, self.problem.parameters):
            name, place = parameter.name, parameter.places[0]
            if parameter.kind == "valve":
                losses = settings if layout.is_throttling[place] else minor_losses
                losses[name] = float(changes.loss[place])
            elif parameter.kind == "setting":
                shifts[name] = float(changes.setting[place] / layout.setting_unit)
            elif parameter.kind == "source":
                heads[name] = float(changes.head[place] / layout.length_unit)
        demands: dict[str, list[float]] = {}
        changed = np.flatnonzero(changes.demand != 1)
        for node, j in zip(layout.node_names(layout.demands.node[changed]), changed, strict=True):
            factors = demands.setdefault(node, [])
            factors += [1.0] * (layout.demands.number[j] - 1 - len(factors))
            factors.append(float(changes.demand[j]))
        shut = layout.link_names(np.array(self.problem.shut, np.intp))
        leaking = changes.leak > 0
        emitters = self.problem.engine.file_emitters + changes.leak / layout.emitter_unit
        return Revision(
            minor_losses=minor_losses,
            shut=shut,
            settings=settings,
            setting_shifts=shifts,
            head_shifts=heads,
            demand_factors=demands,
            emitters=dict(zip(layout.node_names(leaking), emitters[leaking].tolist(), strict=True)),
        )


def per_pipe_entry(layout: Layout, departures: Departures) -> PerPipe:
    """Return the result's entry for a fit by pipe.

    Args:
        layout: The model's nodes and links.
        departures: The fit by pipe.

    Returns:
        The entry, with each standard deviation of ln(roughness) given as a factor.
    """
    names = layout.link_names(departures.pipes)
    return PerPipe(
        factor=float(np.exp(departures.problem.departure)),
        trials=tuple((float(np.exp(departure_sd)), rms) for departure_sd, rms in departures.trials),
        informed=dict(zip(names, departures.informed.clip(0, 1).round(4).tolist(), strict=True)),
        influence=dict(zip(names, departures.influence.round(3).tolist(), strict=True)),
    )


def model_entry(inp: InpFile, layout: Layout) -> ModelEntry:
    """Return the result's entry for the model that was calibrated.

    Args:
        inp: The original model's file.
        layout: The model's nodes and links.

    Returns:
        The file's name, checksum and encoding, with its formula, its units and its number of pipes.
    """
    units, pipes = (layout.flow_unit, layout.roughness_unit), int(layout.is_pipe.sum())
    return ModelEntry(inp.name, inp.sha256, layout.formula.title, *units, pipes, inp.encoding)


def metrics_entry(validation: Validation) -> dict[str, Any]:
    """Return the result's entry for the errors of the fitted readings.

    Args:
        validation: The errors of the models in each period.

    Returns:
        For each quantity, the `count` of fitted readings and each model's RMS error (m or m³/s),
        under keys such as "rms_after".
    """
    return {
        score.quantity: {"count": score.count} | {f"rms_{m}": getattr(score, m) for m in SCORED}
        for score in validation.scores
        if score.period == "fitted"
    }


def data_entry(
    readings: Readings, used: pd.DataFrame, left_out: pd.DataFrame, kind: str
) -> DataEntry:
    """Return the result's entry for the data.

    Args:
        readings: All the readings.
        used: The table of the readings that were fitted.
        left_out: The table of the readings that count in no error, each with its `reason`.
        kind: The kind of data that the user declared, such as "measured" or "synthetic".

    Returns:
        The files, the counts, the rows that were left out, the notes and the summary of the logs.
    """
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
