"""Turn a table of cells into measurements, by the first route that works."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from calib.data.advice import Question
from calib.data.columns.survey import Survey
from calib.data.columns.values import Column
from calib.data.measurements import Measurements, Source
from calib.data.plausibility import is_plausible, refuse_conventions
from calib.data.quantities.rig import about_unused, meant_for_water
from calib.data.settings import ReadSettings
from calib.data.sheet.measure import measure
from calib.data.sheet.questions import complete, missing_roles
from calib.data.sheet.routes import Route, plan
from calib.data.tables.table import Table
from calib.errors import InputError

_LIGHTEST_LIQUID = 70.0  # kg/m³, hydrogen
_FLUID_FLAGS = {"fluid", "temperature", "density", "viscosity", "gas_constant"}
_RIG_FLAGS = {"length", "manometer_fluid", *_FLUID_FLAGS}


def interpret(
    table: Table, source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """The table's measurements, with the text of the columns named in `labels`."""
    survey = Survey(table)
    columns, routes = list[Column](), list[Route]()
    try:
        columns, routes = plan(survey, settings)
        if not routes:
            raise missing_roles(survey, columns)
        data = _by_best_route(survey, columns, routes, source, settings, labels)
        if not labels:  # groups are checked one by one
            refuse_conventions(data)
    except Question as question:
        complete(question, survey, columns, next(iter(routes), None), settings)
        raise
    return data


def _by_best_route(
    survey: Survey,
    columns: Sequence[Column],
    routes: Sequence[Route],
    source: Source,
    settings: ReadSettings,
    labels: Sequence[str],
) -> Measurements:
    def by(route: Route) -> Measurements:
        """A cell that misstates water's density or viscosity does not stop the rest."""
        if cells := meant_for_water(survey.table, settings.file.decimal):
            with suppress(InputError):
                data = measure(survey, columns, route, source, settings, labels)
                is_vapour = "density" in data and np.nanmedian(data["density"]) < _LIGHTEST_LIQUID
                if is_plausible(data) and (data.gas or not is_vapour):
                    return data
            others = tuple(each for each in survey.table.statements if each not in cells)
            without = Survey(replace(survey.table, statements=others))
            with suppress(InputError):
                if is_plausible(data := measure(without, columns, route, source, settings, labels)):
                    return replace(data, warnings=(*data.warnings, about_unused(cells)))
        return measure(survey, columns, route, source, settings, labels)

    if len(routes) == 1:
        return by(routes[0])

    # The sheet has raw readings, and the λ that its author computed from them.
    readings, computed = routes
    try:
        raw = by(readings)
    except InputError as error:
        problem = error.problem if isinstance(error, Question) else str(error)
        lacks_a_flag = isinstance(error, Question) and error.column is None
        # One who describes the rig means the readings to be used.
        if not (lacks_a_flag and _RIG_FLAGS.intersection(settings.given)):
            with suppress(InputError):
                note = f"The sheet's own friction factors are used, not its readings: {problem}"
                return by(computed).with_note(note)
        raise
    try:
        own = by(computed)
    except InputError:
        return raw
    return _reconcile(raw, own, bool(_FLUID_FLAGS.intersection(settings.given)))


def _reconcile(raw: Measurements, own: Measurements, is_fluid_stated: bool) -> Measurements:
    """The raw readings, unless they only make sense with a fluid that the sheet does not name."""
    both = raw.is_usable & own.is_usable
    if not both.any() or "reynolds" not in own:
        return raw
    reynolds, friction = (
        float(np.median(raw[name][both] / own[name][both]))
        for name in ("reynolds", "friction_factor")
    )
    ratios = f"{reynolds:.3g} times the sheet's Re and {friction:.3g} times its λ"
    is_other_fluid = not 2 / 3 < reynolds < 1.5 and not is_fluid_stated
    if (is_other_fluid or not is_plausible(raw)) and is_plausible(own):
        advice = " If the fluid is not water, name it, as in --fluid air, to use the readings."
        advice *= not 2 / 3 < reynolds < 1.5
        note = f"The sheet's own Re and λ are used, since its readings give {ratios}.{advice}"
        return own.with_note(note)
    if min(abs(np.log(friction / factor)) for factor in (1, 4)) > 0.05:  # it may be Fanning's
        return raw.with_note(f"The readings are used. They give {ratios}.")
    return raw
