"""Gather all the questions about a file, by answering each in turn and reading again."""

import re
from collections.abc import Callable, Sequence
from itertools import islice, product

import numpy as np

from calib.data.advice import EXAMPLE, Answer, Question, merge
from calib.data.measurements import Measurements
from calib.data.plausibility import refuse_conventions
from calib.data.settings import ReadSettings
from calib.errors import InputError
from calib.laws import prandtl_smooth
from calib.laws.law import GRAVITY, TURBULENT_FROM
from calib.predict.regimes import friction_factor

_MOST_QUESTIONS, _MOST_COMBINATIONS = 20, 100_000
_USUAL_RATIO, _USUAL_SPEED = 1.4, 1.5  # λ over a smooth pipe's, and m/s


def gather(
    first: Question, settings: ReadSettings, read_again: Callable[[ReadSettings], Measurements]
) -> tuple[str, dict[str, object]]:
    """All that is in doubt, in words, and keywords with which the file can be read."""
    questions, data, refusal = [first], None, ""
    while data is None and len(questions) < _MOST_QUESTIONS:
        usual = [choice[0].keywords for question in questions for choice in question.choices]
        try:
            found = read_again(ReadSettings.parse(**merge(settings.given, *usual)))
            refuse_conventions(found)
            data = found
        except Question as question:
            if any(question.problem == each.problem for each in questions):
                break
            questions.append(question)
        except InputError as error:
            refusal = f"Even then: {error}"
            break
    choices = [choice for question in questions for choice in question.choices]
    answers = [choice[0] for choice in choices] if data is None else _likeliest(choices, data)
    later = [each.problem[0].upper() + each.problem[1:] for each in questions[1:]]
    words = " ".join(filter(None, [first.problem, *later, refusal, *_cautions(questions)]))
    return words, merge({}, *(each.keywords for each in answers))


def _cautions(questions: Sequence[Question]) -> list[str]:
    """Each sentence once, and one for all the values that are examples."""
    own = [each.caution for each in questions if each.caution != EXAMPLE]
    cautions = list(dict.fromkeys(p for text in own for p in re.split(r"(?<=\.) (?=The )", text)))
    examples = [each for each in questions if each.caution == EXAMPLE]
    if flags := [f"--{name}" for each in examples for name in each.choices[0][0].keywords]:
        cautions.append(f"Put in your own {' and '.join(flags)}: the command has only examples.")
    return cautions


def _likeliest(choices: Sequence[Sequence[Answer]], data: Measurements) -> list[Answer]:
    """The answers with which the readings are most like a pipe's. `data` has the first of each."""
    data = data.usable()
    if not len(data) or not all(name in data for name in ("diameter", "viscosity", "reynolds")):
        return [choice[0] for choice in choices]
    middle = np.argsort(data["reynolds"])[len(data) // 2]
    reynolds, friction = data["reynolds"][middle], data["friction_factor"][middle]
    speed = reynolds * data["viscosity"][middle] / data["diameter"][middle]
    weight = GRAVITY * (data["density"][middle] if "density" in data else 1000.0)

    combinations = product(*(range(len(choice)) for choice in choices))
    picks = np.array(list(islice(combinations, _MOST_COMBINATIONS)))
    # The logarithm of the factor by which each combination changes each quantity.
    change = dict.fromkeys(("flow", "loss", "bore", "length"), np.zeros(len(picks)))
    for choice, picked in zip(choices, picks.T, strict=True):
        if scales := choice[0].scales:
            sizes = np.log([each.size / (weight if each.is_pressure else 1) for each in choice])
            change[scales] = change[scales] + sizes[picked] - sizes[0]
    faster = change["flow"] - (0 if data.by_speed else 2) * change["bore"]
    rougher = change["loss"] + change["bore"] - change["length"] - 2 * faster
    moved = np.clip(reynolds * np.exp(faster + change["bore"]), 1e-3, 1e12)
    ratio = np.log(friction / friction_factor(moved, prandtl_smooth))
    ratio += rougher * ("head_loss" in data)
    cost = (
        (ratio - np.log(_USUAL_RATIO)) ** 2
        + 10 * np.minimum(ratio + 0.05, 0) ** 2  # no pipe is smoother than smooth
        + 0.05 * (np.log(speed / _USUAL_SPEED / (10 if data.gas else 1)) + faster) ** 2
        + 2 * (moved < TURBULENT_FROM)  # laminar flow says nothing of roughness
        + 0.06 * picks.sum(axis=1)
    )
    return [choice[i] for choice, i in zip(choices, picks[np.argmin(cost)], strict=True)]
