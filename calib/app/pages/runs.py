"""Slow work that the user starts and cancels with buttons, and whose result is a report."""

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
    """The work that the fields ask for, before it is started.

    Attributes:
        inputs: Everything that the result depends on. An earlier run with equal inputs is current.
        work: Does the work and returns its report. It receives a function with which to report its
            stage and, optionally, the fraction that is done.
    """

    inputs: object
    work: Callable[[Progress], Shown]


@dataclass(frozen=True)
class LongJob:
    """One kind of slow work, of which a tab has at most one run.

    Attributes:
        name: The name of the work's view, and of its run in the tab.
        make_job: Returns the job that the fields ask for.
        form: The form that has the report's units, title, author and date.
        is_signed: Whether the job's command takes that title, author and date.
    """

    name: str
    make_job: Callable[[Tab, Values], Job]
    form: Form
    is_signed: bool = True

    def start(self, tab: Tab, values: Values) -> None:
        """Start the job that the fields ask for, in place of any earlier run.

        Args:
            tab: The browser tab.
            values: The text of every field.

        Raises:
            InputError: If the fields are incomplete or invalid.
        """
        tab.forget(self.name)
        with self.form.in_units(values):
            job = self.make_job(tab, values)
            tab.start(self.name, job.work, job.inputs)

    def is_current(self, tab: Tab, values: Values) -> bool:
        """Check whether the tab's run is up to date.

        Args:
            tab: The browser tab.
            values: The text of every field.

        Returns:
            Whether the tab has a run, and the run's inputs are those that the fields ask for.
        """
        with suppress(InputError):
            run = tab.runs.get(self.name)
            return run is not None and self.make_job(tab, values).inputs == run.inputs
        return False

    def is_answered(self, tab: Tab, values: Values) -> bool:
        """Check whether the fields have a result, or will have one when the run ends.

        Args:
            tab: The browser tab.
            values: The text of every field.

        Returns:
            Whether the tab's run is up to date, and has neither failed nor been cancelled.
        """
        run = tab.runs.get(self.name)
        is_sound = (
            run and tab in run.holders and not (run.outcome.done() and run.outcome.exception())
        )
        return bool(is_sound and self.is_current(tab, values))

    def show(self, tab: Tab, values: Values) -> str:
        """Render the run, after starting or cancelling it if the request asks for that.

        Args:
            tab: The browser tab.
            values: The text of every field. The key "action" may be "start" or "cancel".

        Returns:
            The HTML of the run's progress, or of its report with a notice if that is out of date.
            It is empty if there is no run, or the run failed and the fields have changed since.

        Raises:
            InputError: If the job cannot start, or the current run refused its input.
        """
        if values.get("action") == "start":
            self.start(tab, values)
        elif values.get("action") == "cancel":
            tab.cancel(self.name)
        if (run := tab.runs.get(self.name)) is None:
            return ""
        if tab not in run.holders or not run.outcome.done():
            return render("progress", run=run, is_cancelled=tab not in run.holders)
        is_current = self.is_current(tab, values)
        if run.outcome.exception() and not is_current:  # The cause may have been corrected since.
            return ""
        finished: Shown = run.outcome.result()
        assert finished.offer
        offer = self.form.signed(finished.offer, values) if self.is_signed else finished.offer
        return replace(finished, offer=offer).html(self.name, values, "" if is_current else _STALE)
