"""The page "Use a fit", which shows a saved fit and solves for a head, a flow or a diameter."""

from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from calib import network, pipes
from calib._words import some
from calib.app.forms import NETWORK, PIPE, USE, file_argument
from calib.app.pages import fit as fit_page
from calib.app.pages import sources
from calib.app.results import Button, Shown
from calib.app.tab import Download, Offer, Tab, Values
from calib.data.columns.shown import in_units
from calib.data.columns.vocabulary import ROLES
from calib.errors import InputError
from calib.predict import Fit, load, shipped_fits
from calib.predict.checks import FORMAT
from calib.predict.display import amount
from calib.predict.document import AGEING_FORMAT
from calib.predict.network_file import NETWORK_FORMAT
from calib.report import views
from calib.report.basis import basis_lines, verdict_lines
from calib.report.fit import answer, wording
from calib.report.network.views import network_page
from calib.report.page import Page, Section
from calib.report.pipes.views import page_of
from calib.report.style import on_one_axes, picture

UNKNOWNS = ("head", "flow", "diameter")
# These options say where the rows are. Applying a saved fit's settings leaves them as they are.
_DATA_LOCATION_KEYWORDS = ("sheet", "second_log")
_KINDS = {name: role.kind for name, role in ROLES.items()}
# If the user types any option of one of these sets, no option of that set is taken from the pipe
# that the fit was made with.
_ALTERNATIVES = (
    {"diameter", "section"},
    {"length"},
    {"minor_loss", "allowance"},
)


def _has_format(path: Path, *formats: str) -> bool:
    """Return whether the first 300 bytes of a file have the key "format" and one of the formats."""
    with path.open("rb") as stream:
        start = stream.read(300)
    return any(f'"{each}"'.encode() in start for each in formats) and b'"format"' in start


def is_network_file(path: Path) -> bool:
    """Recognise a network's fit file from its first bytes.

    Args:
        path: An uploaded file.

    Returns:
        Whether the file declares the format of a network's fit.
    """
    return _has_format(path, NETWORK_FORMAT)


def is_fit_file(path: Path) -> bool:
    """Recognise any fit file from its first bytes.

    Args:
        path: An uploaded file.

    Returns:
        Whether the file declares the format of a pipe's fit, an ageing fit or a network's fit.
    """
    return _has_format(path, FORMAT, AGEING_FORMAT, NETWORK_FORMAT)


def show_saved(tab: Tab, values: Values) -> str:
    """Render the fit file that the user has opened.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML. It is empty if no file is open, or if the view "use" reports the file's error.

    Raises:
        InputError: If the tab does not have the file, or a network's fit file is invalid.
    """
    if not (key := values.get("use.file")):
        return ""
    return tab.remembered("saved", key, lambda: _render_saved_fit(tab.file(key)))


def _render_saved_fit(path: Path) -> str:
    """Render a network's report, or a pipe's fit with a button that applies its settings."""
    if is_network_file(path):
        return Shown(network_page(network.load(path), None), NETWORK).html("saved", {})
    try:
        fit = load(path)
    except InputError:
        return ""  # The view "use", above this view, reports the error.
    buttons = []
    if options := fit.record.options:
        blank = {
            f"pipe.{keyword}": ""
            for keyword in PIPE.fields
            if keyword not in _DATA_LOCATION_KEYWORDS
        }
        law = None if "formula" in options or fit.is_fitting else fit.law
        fields = blank | PIPE.filled(
            {"law": law, **{k: x for k, x in options.items() if k not in _DATA_LOCATION_KEYWORDS}},
            {},
        )
        undo = f"The settings of {path.name} replaced those on the first page."
        buttons.append(Button("Put its settings on the first page", fields, "pipe", undo))
    caption = "The fitted curve. A fit file does not hold the measured points."
    with _in_user_units(fit):
        curve = picture("curve", caption, on_one_axes(lambda axes: views.plot_curve(fit, axes)))
        section = Section("fit", "The saved fit", [wording.parameter_table(fit), curve])
        page = Page("", f"{path.name}: {wording.summary(fit)}", [section], answer.opening(fit))
    return Shown(page, PIPE, None, buttons).html("saved", {})


def _in_user_units(fit: Fit) -> AbstractContextManager[None]:
    """Return a context in which results are shown in the units that the fit file records."""
    return in_units(fit.record.shown_in or {})


def _tested_pipe_fields(fit: Fit) -> dict[str, str]:
    """Return the tested pipe's size and fitted minor loss by keyword, as they would be typed."""
    # The fit files of earlier releases have no record of the rig, only the values that were stated.
    rig = fit.record.rig or (fit.data.reading or {}).get("stated", {})
    known = {name: rig[name] for name in ("diameter", "length") if name in rig}
    for name in ("diameter", "minor_loss"):
        known |= {name: fit.parameters[name].value} if name in fit.parameters else {}
    with _in_user_units(fit):
        texts = {
            name: amount(kind, x, ".10g") if (kind := _KINDS.get(name)) else f"{x:.10g}"
            for name, x in known.items()
        }
    if fit.section:
        texts.pop("diameter", None)
        texts["section"] = fit.record.options["section"]
    return texts


def _chosen_fit(tab: Tab, values: Values) -> tuple[Fit, str, list[Download]]:
    """Return the fit to use: an opened file, or else a shipped fit, or else the first page's fit.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The fit, the argument that names it on a command line, and a list with the download of its
        fit file. The list is empty for a shipped fit.

    Raises:
        InputError: If there is no fit, or it cannot be loaded.
    """
    if key := values.get("use.file"):
        path = tab.file(key)
        return load(path), file_argument(path), [Download("Fit file", path.name, path.read_bytes)]
    if name := values.get("use.fit"):
        if name not in shipped_fits():
            raise InputError(f"There is no shipped fit {name!r}.")
        return load(name), name, []
    if not values.get("pipe.data"):
        raise InputError("Calibrate a pipe first, open a saved fit file, or choose a shipped fit.")
    fit, name = fit_page.one_fit(tab, values), f"{sources.chosen(tab, values).stem}.json"
    saved = Fit(fit.to_dict(), name)  # This is the fit as the command would load it from its file.
    return saved, name, [Download("Fit file", name, fit.to_json)]


def show(tab: Tab, values: Values) -> str:
    """Solve a pipe for its head, flow or diameter with the chosen fit, and render the result.

    A bore, a length or a minor loss that the user leaves empty is taken from the fit's test.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML. It is empty if the opened file is a network's fit.

    Raises:
        InputError: If there is no fit, a joint fit's group is not named, or a quantity is missing
            or invalid.
    """
    if values.get("use.file") and is_network_file(tab.file(values["use.file"])):
        return ""
    fit, argument, inputs = _chosen_fit(tab, values)
    if fit.groups:
        if (group := values.get("use.group", "").strip()) not in fit.groups:
            raise InputError(
                f"This is a joint fit. Name one of its groups: {some(fit.groups, 12)}."
            )
        fit, argument = fit.group(group), f"{argument}#{group}"
    if (unknown := values.get("use.unknown") or UNKNOWNS[0]) not in UNKNOWNS:
        raise InputError(f"Solve for one of {', '.join(UNKNOWNS)}.")
    hidden = {unknown, "section" if unknown == "diameter" else "sizes"}
    typed = {key: value for key, value in USE.typed(tab, values).items() if key not in hidden}
    overridden = {
        key for group in _ALTERNATIVES if group & (typed.keys() | hidden) for key in group
    }
    from_test = {
        key: text for key, text in _tested_pipe_fields(fit).items() if key not in overridden
    }
    typed |= from_test
    known = typed.keys() | hidden | ({"diameter"} if "section" in typed else set())
    missing = [key for key in (*UNKNOWNS, "length") if key not in known]
    if missing:
        fields = " and ".join(f"--{keyword}" for keyword in missing)
        raise InputError(f"To find the {unknown}, fill in {fields}, with a unit.")
    given = {key: value for key, value in typed.items() if key not in ("sizes", "units")}
    if "sizes" in typed:
        result = pipes.choose_size(fit, typed["sizes"], **given)
    else:
        result = getattr(pipes, unknown)(fit, **given)
    page = page_of(result)
    rig = "; ".join(f"{USE.fields[key].label} {text}" for key, text in from_test.items())
    basis = " ".join(basis_lines(result.fits, result.fluid))
    byline = f"From {argument}: {wording.summary(fit)} {basis}"
    byline += f" Taken from the tested pipe: {rig}." if rig else ""
    report = Download("Report", f"{unknown}.html", lambda: page)
    command = ["calib", "pipe", unknown, argument, *USE.arguments(typed)]
    offer = Offer([*command, "--report", report.name], [report], inputs)
    return Shown(replace(page, byline=byline), USE, offer).html(
        "use", values, " ".join(verdict_lines(result.fits))
    )
