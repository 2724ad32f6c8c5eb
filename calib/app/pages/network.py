"""A network: the map of its sensors, and its calibration."""

import json
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from calib import network
from calib.app.forms import NETWORK, PLAN, file_argument, lines
from calib.app.pages import runs
from calib.app.results import Shown, render
from calib.app.tab import Download, Offer, Tab, Values, result_stem
from calib.data.columns.numbers import split_number
from calib.data.columns.units import parse_quantity
from calib.errors import InputError
from calib.network.model.layout import Layout
from calib.network.model.project import read_layout
from calib.network.planning import blank_sheet
from calib.network.readings.matching import propose_sensors, read_model
from calib.network.readings.sensors import ALWAYS_DRIVE, SENSOR_KINDS, Sensor, sensors_csv
from calib.network.readings.targets import locate
from calib.network.settings import NetworkSettings
from calib.report.network.views import network_page
from calib.report.network.wording import plan_page

MAP_FILE = "confirmed-sensors.csv"
MOST_LISTED = 500  # loggers in the table; any others keep their proposal
_OF_THE_PROPOSAL = ("wide", "sensors", "sheet", "encoding", "decimal")
EXAMPLE = {
    "network.model": "example:scada/town.inp",
    "network.logs": "example:scada/export.csv",
    "network.sensors": "example:scada/sensors.csv",
    "network.groups": "tags",
    "network.validate_from": "24 h",
    "network.kind": "synthetic",
}
_ENGINE = threading.Lock()  # two calibrations at once would each take twice as long


@dataclass(frozen=True)
class Given:
    model: Path
    logs: list[Path]
    typed: Mapping[str, Any]


@contextmanager
def _engine(progress: runs.Progress) -> Iterator[None]:
    """Waits for any other calibration, in a way that can be cancelled."""
    while not _ENGINE.acquire(timeout=0.3):
        progress("Waiting for another calibration to end")
    try:
        yield
    finally:
        _ENGINE.release()


def _given(tab: Tab, values: Values) -> Given:
    model, logs = values.get("network.model"), lines(values.get("network.logs", ""))
    if not (model and logs):
        raise InputError(f"Add the {'readings' if model else 'EPANET model'}.")
    return Given(tab.file(model), [tab.file(key) for key in logs], NETWORK.typed(tab, values))


def _proposed(tab: Tab, given: Given) -> tuple[list[Sensor], Layout]:
    keywords = {key: given.typed[key] for key in _OF_THE_PROPOSAL if key in given.typed}

    def propose() -> tuple[list[Sensor], Layout]:
        settings = NetworkSettings.parse(**keywords).logs
        layout = read_layout(read_model(given.model, given.logs, settings))
        return propose_sensors(given.logs, layout, settings), layout

    return tab.remembered("sensors", (given.model, given.logs, keywords), propose)


def _key(sensor: Sensor) -> str:
    """A table may log two quantities under one ID."""
    return f"{sensor.kind}:{sensor.name}"


def _edits(values: Values) -> dict[str, dict[str, str]]:
    """What the user changed in the table, by the key of each logger."""
    try:
        listed = json.loads(values.get("network.map") or "[]")
        return {str(key): {str(k): str(v).strip() for k, v in edit.items()} for key, edit in listed}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError("The changes to the sensors cannot be read. Reload the page.") from None


def _edited(sensor: Sensor, edit: Mapping[str, str]) -> Sensor:
    changes: dict[str, Any] = {part: edit[part] for part in ("id", "kind", "unit") if part in edit}
    if "drives" in edit:
        changes["drives"] = edit["drives"] == "yes"
    elif changes and changes.get("kind", sensor.kind) in ALWAYS_DRIVE:
        changes["drives"] = True
    if "height" in edit:
        text = edit["height"] if split_number(edit["height"])[1] else f"{edit['height']} m"
        name = f"The height of {sensor.name}"
        height = parse_quantity(name, text, "length")[0] if edit["height"] else None
        changes |= {"height": height, "elevation": None}
    return replace(sensor, **changes)


@dataclass(frozen=True)
class SensorRow:
    """A line of the table. `height` is as it was typed, and `problem` says why it is not placed."""

    key: str
    sensor: Sensor
    height: str
    problem: str


def _row(proposed: Sensor, edit: Mapping[str, str], layout: Layout) -> SensorRow:
    height = edit.get("height", "" if proposed.height is None else f"{proposed.height:g}")
    sensor, problem = _edited(proposed, {k: x for k, x in edit.items() if k != "height"}), ""
    try:
        _edited(proposed, edit)
        if not sensor.id:
            problem = "It has no node or link, so it is not used."
        elif sensor.kind or sensor.id not in {*layout.nodes, *layout.links}:
            locate(sensor, layout)
    except InputError as error:
        problem = str(error)
    return SensorRow(_key(proposed), sensor, height, problem)


def show_sensors(tab: Tab, values: Values) -> str:
    if not (values.get("network.model") or values.get("network.logs")):
        return render("invitation", page="network")
    if not values.get("network.logs"):
        return render("invitation", page="plan")
    (proposed, layout), edits = _proposed(tab, _given(tab, values)), _edits(values)
    rows = [_row(each, edits.get(_key(each), {}), layout) for each in proposed[:MOST_LISTED]]
    return render("sensors", rows=rows, count=len(proposed), kinds=SENSOR_KINDS)


def result(tab: Tab, values: Values) -> bytes:
    """The fit file, for a project."""
    if not (CALIBRATION.is_answered(tab, values) and tab.runs["network"].outcome.done()):
        raise InputError("There is no result.")
    offer: Offer = tab.runs["network"].outcome.result().offer
    return offer.content(offer.outputs[1])


def restore(tab: Tab, values: Values, saved: Path) -> None:
    """Show a project's own result, since a calibration can take minutes."""
    replace(CALIBRATION, asked=partial(_asked, saved=saved)).start(tab, values)
    tab.runs["network"].outcome.exception()  # waits


def _asked(tab: Tab, values: Values, saved: Path | None = None) -> runs.Job:
    given, edits = _given(tab, values), _edits(values)
    proposed = _proposed(tab, given)[0]
    sensors = [_edited(sensor, edits.get(_key(sensor), {})) for sensor in proposed]
    # Readings that are named by the model's own IDs need no map.
    needs_map = sensors != proposed or "sensors" in given.typed or any(s.note for s in sensors)

    def work(progress: runs.Progress) -> Shown:
        typed = dict(given.typed)
        inputs = [path for path in (given.model, *given.logs) if tab.is_example(path)]
        if needs_map:
            typed["sensors"] = tab.new_file(MAP_FILE)
            typed["sensors"].write_text(sensors_csv(sensors), encoding="utf-8-sig")
            inputs.append(typed["sensors"])
        with nullcontext() if saved else _engine(progress):
            keywords = NETWORK.keywords(typed)
            keywords["progress"] = progress
            fit = network.load(saved) if saved else network.fit(given.model, given.logs, **keywords)
            layout = fit._layout_of(given.model if saved else None)
        progress("Drawing the map and the sensors")
        page, stem = network_page(fit, layout), f"{result_stem(given.model)}-calibrated"
        outputs = {
            "--out": Download(
                "Calibrated model",
                f"{stem}.inp",
                lambda: fit._calibrated(fit._read_model(given.model)),
            ),
            "--fit-file": Download("Fit file", f"{stem}.json", fit.to_json),
            "--report": Download("Report", f"{stem}.html", lambda: page),
        }
        command = ["calib", "network", "fit", *map(file_argument, (given.model, *given.logs))]
        command += NETWORK.arguments(typed)
        command += [word for flag, file in outputs.items() for word in (flag, file.name)]
        needed = [Download("Input", path.name, path.read_bytes) for path in inputs]
        replay = Download(
            "Replay model",
            f"{stem}-replay.inp",
            lambda: fit._replayed(fit._read_model(given.model)),
        )
        offer = Offer(command, [*outputs.values(), *[replay] * fit.has_replay], needed)
        return Shown(page, NETWORK, offer)

    return runs.Job((given, sensors), work)


def _asked_plan(tab: Tab, values: Values) -> runs.Job:
    if not values.get("network.model"):
        raise InputError("Add the EPANET model.")
    model, of_fit = tab.file(values["network.model"]), NETWORK.typed(tab, values)
    typed = {key: of_fit[key] for key in PLAN.options if key in of_fit}
    typed |= PLAN.typed(tab, values)

    def work(progress: runs.Progress) -> Shown:
        with _engine(progress):
            progress("Trying each hydrant")
            plan = network.plan(model, **PLAN.keywords(typed))
        content = blank_sheet(plan)  # now, while the page's units are in force
        sheet = Download("Blank sheet", f"{result_stem(model)}-tests.csv", lambda: content)
        command = ["calib", "network", "plan", file_argument(model), *PLAN.arguments(typed)]
        needed = [Download("Input", model.name, model.read_bytes)] if tab.is_example(model) else []
        return Shown(plan_page(plan), PLAN, Offer([*command, "--out", sheet.name], [sheet], needed))

    return runs.Job((model, typed), work)


CALIBRATION = runs.LongJob("network", _asked, NETWORK)
PLANNING = runs.LongJob("plan", _asked_plan, NETWORK, is_signed=False)
