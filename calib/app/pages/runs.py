"""Long work: started and cancelled by buttons, and shown as its report."""

from collections.abc import Callable
from dataclasses import dataclass

from calib.app.rendering import render
from calib.app.results import Shown
from calib.app.tab import Run, Tab, Values
from calib.errors import InputError

Progress = Callable[..., None]


@dataclass(frozen=True)
class Job:
    """What the fields ask for. `inputs` tells whether an earlier result still answers it."""

    inputs: object
    work: Callable[[Progress], Shown]


def show(name: str, tab: Tab, values: Values, asked: Callable[[Tab, Values], Job]) -> str:
    """The run of this name, after any action that the request names."""
    if values.get("action") in ("start", "cancel"):
        tab.cancel(name)
    if values.get("action") == "start":
        tab.runs.pop(name, None)
        job = asked(tab, values)
        tab.runs[name] = Run(job.work, job.inputs)
    if (run := tab.runs.get(name)) is None:
        return ""
    if run.cancelled or not run.outcome.done():
        return render("progress", run=run)
    finished: Shown = run.outcome.result()
    assert finished.offer
    tab.offers[name] = finished.offer
    try:
        stale = asked(tab, values).inputs != run.inputs
    except InputError:
        stale = True
    return finished.html(name, stale)
