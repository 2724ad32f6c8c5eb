"""Using a fit: a saved file opened again, and a pipe's head, flow or diameter from it."""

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
from calib.predict.display import amount
from calib.predict.document import AGEING_FORMAT, FORMAT
from calib.predict.network_file import NETWORK_FORMAT
from calib.report import views
from calib.report.basis import basis_lines, verdict_lines
from calib.report.fit import answer, wording
from calib.report.network.views import network_page
from calib.report.page import Page, Section
from calib.report.pipes.views import page_of
from calib.report.style import on_one_axes, picture

UNKNOWNS = ("head", "flow", "diameter")
_WHERE_ROWS_ARE = ("sheet", "second_log")  # which stay as they are on the first page
_KINDS = {name: role.kind for name, role in ROLES.items()}
# If one of a set is typed, none of it is taken from the fit's test.
_ALTERNATIVES = (
    {"diameter", "section"},
    {"length"},
    {"minor_loss", "allowance"},
)


def _announces(path: Path, *formats: str) -> bool:
    with path.open("rb") as stream:
        start = stream.read(300)
    return any(f'"{each}"'.encode() in start for each in formats) and b'"format"' in start


def is_network_file(path: Path) -> bool:
    return _announces(path, NETWORK_FORMAT)


def is_fit_file(path: Path) -> bool:
    return _announces(path, FORMAT, AGEING_FORMAT, NETWORK_FORMAT)


def show_saved(tab: Tab, values: Values) -> str:
    if not (key := values.get("use.file")):
        return ""
    return tab.remembered("saved", key, lambda: _opened(tab.file(key)))


def _opened(path: Path) -> str:
    if is_network_file(path):
        return Shown(network_page(network.load(path), None), NETWORK).html("saved", {})
    try:
        fit = load(path)
    except InputError:
        return ""  # the view above says why
    buttons = []
    if options := fit.record.options:
        blank = {f"pipe.{keyword}": "" for keyword in PIPE.fields if keyword not in _WHERE_ROWS_ARE}
        law = None if "formula" in options or fit.is_fitting else fit.law
        fields = blank | PIPE.filled(
            {"law": law, **{k: x for k, x in options.items() if k not in _WHERE_ROWS_ARE}}, {}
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
    return in_units(fit.record.shown_in or {})


def _of_its_test(fit: Fit) -> dict[str, str]:
    """The pipe and the fittings that the fit was made with, as they would be typed."""
    # Files before the record of a rig have only what was stated.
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


def _chosen(tab: Tab, values: Values) -> tuple[Fit, str, list[Download]]:
    """The fit, what the command calls it, and its file unless it is a shipped one."""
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
    saved = Fit(fit.to_dict(), name)  # as the command will find it
    return saved, name, [Download("Fit file", name, fit.to_json)]


def show(tab: Tab, values: Values) -> str:
    if values.get("use.file") and is_network_file(tab.file(values["use.file"])):
        return ""
    fit, argument, inputs = _chosen(tab, values)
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
    said = {key for group in _ALTERNATIVES if group & (typed.keys() | hidden) for key in group}
    taken = {key: text for key, text in _of_its_test(fit).items() if key not in said}
    typed |= taken
    known = typed.keys() | hidden | ({"diameter"} if "section" in typed else set())
    needed = [key for key in (*UNKNOWNS, "length") if key not in known]
    if needed:
        fields = " and ".join(f"--{keyword}" for keyword in needed)
        raise InputError(f"To find the {unknown}, fill in {fields}, with a unit.")
    given = {key: value for key, value in typed.items() if key not in ("sizes", "units")}
    if "sizes" in typed:
        result = pipes.choose_size(fit, typed["sizes"], **given)
    else:
        result = getattr(pipes, unknown)(fit, **given)
    page = page_of(result)
    rig = "; ".join(f"{USE.fields[key].label} {text}" for key, text in taken.items())
    basis = " ".join(basis_lines(result.fits, result.fluid))
    byline = f"From {argument}: {wording.summary(fit)} {basis}"
    byline += f" Taken from its test: {rig}." if rig else ""
    report = Download("Report", f"{unknown}.html", lambda: page)
    command = ["calib", "pipe", unknown, argument, *USE.arguments(typed)]
    offer = Offer([*command, "--report", report.name], [report], inputs)
    return Shown(replace(page, byline=byline), USE, offer).html(
        "use", values, " ".join(verdict_lines(result.fits))
    )
