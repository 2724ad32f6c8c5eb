"""Long work: started and cancelled by buttons, and shown as its report."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from calib.app.forms import Form
from calib.app.results import Shown, render
from calib.app.tab import Run, Tab, Values
from calib.errors import InputError

Progress = Callable[..., None]


@dataclass(frozen=True)
class Job:
    """What the fields ask for. `inputs` tells whether an earlier result still answers it."""

    inputs: object
    work: Callable[[Progress], Shown]


Asked = Callable[[Tab, Values], Job]
_STALE = "Out of date. The data or the settings have changed since this was run. Run it again."


def is_current(run: Run[Any], tab: Tab, values: Values, asked: Asked) -> bool:
    with suppress(InputError):
        return asked(tab, values).inputs == run.inputs
    return False


def show(name: str, tab: Tab, values: Values, asked: Asked, signer: Form | None = None) -> str:
    """The run of this name, after any action in the request. `signer` has its report's title."""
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
    offer = tab.offers[name] = signer.signed(finished.offer, values) if signer else finished.offer
    notice = "" if is_current(run, tab, values, asked) else _STALE
    return replace(finished, offer=offer).html(name, values, notice)
