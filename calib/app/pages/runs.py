"""Long work: started and cancelled by buttons, and shown as its report."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from calib.app.forms import Form
from calib.app.results import Shown, render
from calib.app.tab import Tab, Values
from calib.errors import InputError

Progress = Callable[..., None]
_STALE = "Out of date. The data or the settings have changed since this was run. Run it again."


@dataclass(frozen=True)
class Job:
    """What the fields ask for. `inputs` tells whether an earlier result still answers it."""

    inputs: object
    work: Callable[[Progress], Shown]


@dataclass(frozen=True)
class LongJob:
    """One kind of long work, of which a tab has at most one run.

    Attributes:
        name: That of its view, and of its run in the tab.
        asked: Gives the job that the fields ask for.
        form: It has the units and the title of the report.
        is_signed: Whether the job's command takes that title.
    """

    name: str
    asked: Callable[[Tab, Values], Job]
    form: Form
    is_signed: bool = True

    def start(self, tab: Tab, values: Values) -> None:
        tab.forget(self.name)
        with self.form.in_units(values):
            job = self.asked(tab, values)
            tab.start(self.name, job.work, job.inputs)

    def is_current(self, tab: Tab, values: Values) -> bool:
        """Whether the tab has a run, and it is of what the fields now ask for."""
        with suppress(InputError):
            run = tab.runs.get(self.name)
            return run is not None and self.asked(tab, values).inputs == run.inputs
        return False

    def is_answered(self, tab: Tab, values: Values) -> bool:
        """Whether that run has its result, or is on its way to it."""
        run = tab.runs.get(self.name)
        is_sound = (
            run and tab in run.holders and not (run.outcome.done() and run.outcome.exception())
        )
        return bool(is_sound and self.is_current(tab, values))

    def show(self, tab: Tab, values: Values) -> str:
        """Return the run's progress or result, after any action in the request."""
        if values.get("action") == "start":
            self.start(tab, values)
        elif values.get("action") == "cancel":
            tab.cancel(self.name)
        if (run := tab.runs.get(self.name)) is None:
            return ""
        if tab not in run.holders or not run.outcome.done():
            return render("progress", run=run, is_cancelled=tab not in run.holders)
        is_current = self.is_current(tab, values)
        if run.outcome.exception() and not is_current:  # its cause may have been corrected
            return ""
        finished: Shown = run.outcome.result()
        assert finished.offer
        offer = self.form.signed(finished.offer, values) if self.is_signed else finished.offer
        return replace(finished, offer=offer).html(self.name, values, "" if is_current else _STALE)
