"""The page "Calibrate a network": the map of the sensors, the calibration and the test plan."""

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
from calib.data.columns.amounts import parse_quantity
from calib.data.columns.numbers import split_number
from calib.errors import InputError
from calib.network.model.layout import Layout
from calib.network.model.project import read_layout
from calib.network.plan_result import blank_sheet
from calib.network.readings.matching import propose_sensors, read_model
from calib.network.readings.sensors import ALWAYS_DRIVE, SENSOR_KINDS, Sensor, sensors_csv
from calib.network.readings.targets import locate
from calib.network.settings import NetworkSettings
from calib.report.network.views import network_page
from calib.report.network.wording import plan_page

MAP_FILE = "confirmed-sensors.csv"
MOST_LISTED = 500  # The table lists this many loggers. Any others keep their proposed places.
# The proposed map of the sensors depends on these options alone.
_PROPOSAL_KEYWORDS = ("wide", "sensors", "sheet", "encoding", "decimal")
EXAMPLE = {
    "network.model": "example:scada/town.inp",
    "network.logs": "example:scada/export.csv",
    "network.sensors": "example:scada/sensors.csv",
    "network.groups": "tags",
    "network.validate_from": "24 h",
    "network.kind": "synthetic",
}
_ENGINE = threading.Lock()  # Two calibrations at once would each take twice as long.


@dataclass(frozen=True)
class NetworkInputs:
    """The files and settings of a network's calibration.

    Attributes:
        model: The EPANET input file.
        logs: The files of readings, which are logs or hydrant tests.
        typed: The typed values of the form's fields, by keyword.
    """

    model: Path
    logs: list[Path]
    typed: Mapping[str, Any]


@contextmanager
def _engine(progress: runs.Progress) -> Iterator[None]:
    """Hold the lock on network runs. The wait reports progress, so that it can be cancelled."""
    while not _ENGINE.acquire(timeout=0.3):
        progress("Waiting for another calibration to end")
    try:
        yield
    finally:
        _ENGINE.release()


def _network_inputs(tab: Tab, values: Values) -> NetworkInputs:
    """Return the files and the settings, or raise InputError if a file is missing."""
    model, logs = values.get("network.model"), lines(values.get("network.logs", ""))
    if not (model and logs):
        raise InputError(f"Add the {'readings' if model else 'EPANET model'}.")
    return NetworkInputs(
        tab.file(model), [tab.file(key) for key in logs], NETWORK.typed(tab, values)
    )


def _proposed(tab: Tab, given: NetworkInputs) -> tuple[list[Sensor], Layout]:
    """Return the proposed sensor for each logger, and the model's layout. Both are cached."""
    keywords = {key: given.typed[key] for key in _PROPOSAL_KEYWORDS if key in given.typed}

    def propose() -> tuple[list[Sensor], Layout]:
        settings = NetworkSettings.parse(**keywords).logs
        layout = read_layout(read_model(given.model, given.logs, settings))
        return propose_sensors(given.logs, layout, settings), layout

    return tab.remembered("sensors", (given.model, given.logs, keywords), propose)


def _key(sensor: Sensor) -> str:
    """Return a logger's key, which includes its quantity since one ID may log two quantities."""
    return f"{sensor.kind}:{sensor.name}"


def _edits(values: Values) -> dict[str, dict[str, str]]:
    """Return the user's changes to the table of sensors, by logger's key and then by column."""
    try:
        listed = json.loads(values.get("network.map") or "[]")
        return {str(key): {str(k): str(v).strip() for k, v in edit.items()} for key, edit in listed}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError("The changes to the sensors cannot be read. Reload the page.") from None


def _edited(sensor: Sensor, edit: Mapping[str, str]) -> Sensor:
    """Apply the user's changes to a proposed sensor.

    Args:
        sensor: The proposed sensor.
        edit: The new text of any of "id", "kind", "unit", "drives" and "height". A height without a
            unit is in metres.

    Returns:
        The changed sensor.

    Raises:
        InputError: If the height cannot be read as a length.
    """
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
    """One row of the table of sensors.

    Attributes:
        key: The logger's key, under which the page stores the user's changes.
        sensor: The sensor, with all the user's changes except that of the height.
        height: The height as the user typed it, or else the proposed height (m).
        problem: The reason why the logger is not placed in the model, or "" if it is placed.
    """

    key: str
    sensor: Sensor
    height: str
    problem: str


def _row(proposed: Sensor, edit: Mapping[str, str], layout: Layout) -> SensorRow:
    """Return a logger's row of the table, with the user's changes applied and checked."""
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
    """Render the table in which the user checks where each logger is and what it reads.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML of the table, or an invitation if there are no readings yet.

    Raises:
        InputError: If there are readings without a model, or a file or a field is invalid.
    """
    if not (values.get("network.model") or values.get("network.logs")):
        return render("invitation", page="network")
    if not values.get("network.logs"):
        return render("invitation", page="plan")
    (proposed, layout), edits = _proposed(tab, _network_inputs(tab, values)), _edits(values)
    rows = [_row(each, edits.get(_key(each), {}), layout) for each in proposed[:MOST_LISTED]]
    return render("sensors", rows=rows, count=len(proposed), kinds=SENSOR_KINDS)


def result(tab: Tab, values: Values) -> bytes:
    """Return the network's fit file, for a project.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The content of the fit file.

    Raises:
        InputError: If the tab has no finished calibration for these fields.
    """
    if not (CALIBRATION.is_answered(tab, values) and tab.runs["network"].outcome.done()):
        raise InputError("There is no result.")
    offer: Offer = tab.runs["network"].outcome.result().offer
    return offer.content(offer.outputs[1])


def restore(tab: Tab, values: Values, saved: Path) -> None:
    """Load a project's saved calibration as the tab's result, since a new run can take minutes.

    Args:
        tab: The project's tab.
        values: The text of every field in the project.
        saved: The network's fit file from the project.
    """
    replace(CALIBRATION, make_job=partial(_calibration_job, saved=saved)).start(tab, values)
    tab.runs["network"].outcome.exception()  # This call waits for the run to end.


def _calibration_job(tab: Tab, values: Values, saved: Path | None = None) -> runs.Job:
    """Return the calibration that the fields ask for, or a job that loads the fit file `saved`."""
    given, edits = _network_inputs(tab, values), _edits(values)
    proposed = _proposed(tab, given)[0]
    sensors = [_edited(sensor, edits.get(_key(sensor), {})) for sensor in proposed]
    # Readings that are named by the model's own IDs need no map.
    needs_map = sensors != proposed or "sensors" in given.typed or any(s.note for s in sensors)

    def work(progress: runs.Progress) -> Shown:
        """Calibrate the network or load its fit, and return the report with its downloads."""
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


def _planning_job(tab: Tab, values: Values) -> runs.Job:
    """Return the job that plans hydrant tests, or raise InputError if there is no model."""
    if not values.get("network.model"):
        raise InputError("Add the EPANET model.")
    model, fit_options = tab.file(values["network.model"]), NETWORK.typed(tab, values)
    typed = {key: fit_options[key] for key in PLAN.options if key in fit_options}
    typed |= PLAN.typed(tab, values)

    def work(progress: runs.Progress) -> Shown:
        """Plan the tests, and return the plan with its blank sheet as a download."""
        with _engine(progress):
            progress("Trying each hydrant")
            plan = network.plan(model, **PLAN.keywords(typed))
        content = blank_sheet(plan)  # The sheet is made here, while the page's units are in force.
        sheet = Download("Blank sheet", f"{result_stem(model)}-tests.csv", lambda: content)
        command = ["calib", "network", "plan", file_argument(model), *PLAN.arguments(typed)]
        needed = [Download("Input", model.name, model.read_bytes)] if tab.is_example(model) else []
        return Shown(plan_page(plan), PLAN, Offer([*command, "--out", sheet.name], [sheet], needed))

    return runs.Job((model, typed), work)


CALIBRATION = runs.LongJob("network", _calibration_job, NETWORK)
PLANNING = runs.LongJob("plan", _planning_job, NETWORK, is_signed=False)
