"""The warnings that name a suspect, and the wording of parameters within a sentence."""

from collections.abc import Iterator, Sequence

from calib._words import some
from calib.network.calibration.suspects import FREED_BY, FoundFault
from calib.network.calibration.unknowns import ALL_DEMANDS, ERROR_NAME, NetworkParameter
from calib.network.model.layout import Layout
from calib.network.records import Suspect
from calib.predict import FitWarning
from calib.predict.display import amount, unit_for

# The code of the warning for each kind of suspect.
_CODES = {"valve": "shut_valve", "source": "source_head", "setting": "source_head", "leak": "leak"}


def format_roughly(value: float) -> str:
    """Format a number to two significant figures.

    Args:
        value: The number.

    Returns:
        Text with commas between the thousands, such as "12,000".
    """
    return f"{float(f'{value:.2g}'):,.10g}"


def describe_parameter(layout: Layout, parameter: NetworkParameter) -> str:
    """Return the phrase by which a message refers to a parameter.

    Args:
        layout: The model's nodes and links.
        parameter: The parameter.

    Returns:
        A noun phrase such as "valve V2" or "a leak near J12".
    """
    name = parameter.name
    if parameter.kind == "valve":
        return f"{'pipe' if layout.is_pipe[parameter.places[0]] else 'valve'} {name}"
    if parameter.kind == "demand":
        return name if name in (ALL_DEMANDS, ERROR_NAME) else f'the demands of "{name}"'
    words = {
        "source": f"the head of {name}",
        "setting": f"the setting of {name}",
        "leak": f"a leak near {name}",
    }
    return words.get(parameter.kind, f'"{name}"')


def about_suspects(
    layout: Layout, suspects: Sequence[Suspect], findings: Sequence[FoundFault]
) -> Iterator[FitWarning]:
    """Describe the suspects to the user.

    Args:
        layout: The model's nodes and links.
        suspects: The suspects as the result records them.
        findings: The same suspects, in the same order, as the search found them.

    Yields:
        A warning for each suspect, with its rivals, what the fit did with it, and what to do next.
    """
    for suspect, finding in zip(suspects, findings, strict=True):
        rivals = "No other single valve, source or leak fits as well."
        if finding.rivals:
            names = some([describe_parameter(layout, rival) for rival in finding.rivals])
            rivals = f"The readings cannot tell it from {names}."
        code, freeing = _CODES[suspect.kind], FREED_BY[suspect.kind]
        if finding.rests_on_one_test:
            rivals += " One misread test or gauge would explain the readings too."
        is_written = suspect.applied and not finding.parameter.is_nuisance
        action, hint = "The roughness is fitted with that allowed for. Check it on site.", None
        if not suspect.applied and finding.rests_on_one_test:
            action = "The fit is without it. Check both on site."
        elif not suspect.applied:
            action = "Much is left unexplained, so the fit is without it."
            hint = f"Use --free {freeing} to include it."
        elif not is_written:
            hint = f"It is not written into the model without --free {freeing}."
        yield FitWarning(
            code,
            f"{_claim(layout, suspect)}. That explains {min(suspect.gain, 0.99):.0%} of the "
            f"remaining error. {rivals} {action}",
            {} if is_written else {"free": [freeing]},
        ).hinting(hint)


def _claim(layout: Layout, suspect: Suspect) -> str:
    """Return the sentence that says what seems to be wrong, without its full stop."""
    value, name = suspect.value or 0.0, suspect.id
    if suspect.kind == "leak":
        low, high = (f"{unit_for('flow')[0] * (end or 0):.3g}" for end in suspect.interval)
        others = f", or at {some([node for node in suspect.area if node != name], 5)}"
        return (
            f"There seems to be a leak of {amount('flow', value, '.3g')} ({low} to {high}) at "
            f"junction {name}{others if len(suspect.area) > 1 else ''}"
        )
    if suspect.kind != "valve":
        what = f"Reservoir {name}" if suspect.kind == "source" else f"The setting of valve {name}"
        side = "high" if value < 0 else "low"
        factor, unit = unit_for("head")
        return (
            f"{what} seems to be {format_roughly(factor * abs(value))} {unit} too {side} "
            "in the model"
        )
    link = layout.links[name]
    what = f"A valve in pipe {name}" if layout.is_pipe[link] else f"Valve {name}"
    if suspect.is_shut:
        return f"{what} seems to be shut"
    state = "throttled" if value > layout.loss[link] else "more open than in the model"
    return f"{what} seems to be {state}, with a loss coefficient of {format_roughly(value)}"
