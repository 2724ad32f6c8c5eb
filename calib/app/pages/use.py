"""Using a fit: a saved file opened again, and a pipe's head, flow or diameter from it."""

from pathlib import Path

from matplotlib.figure import Figure

from calib import network, pipes
from calib.app.forms import PIPE, USE, file_argument
from calib.app.pages import fit as fit_page
from calib.app.pages import sources
from calib.app.pages.fit import headline
from calib.app.results import Shown
from calib.app.tab import Download, Offer, Tab, Values
from calib.errors import InputError
from calib.predict import Fit, load, shipped_fits
from calib.predict.document import FORMAT
from calib.predict.network_file import NETWORK_FORMAT
from calib.report import views
from calib.report.fit import wording
from calib.report.network.views import network_page
from calib.report.page import Block, Page, Section, listed, to_html
from calib.report.pipes.views import pipe_page
from calib.report.style import picture

UNKNOWNS = ("head", "flow", "diameter")


def _announces(path: Path, form: str) -> bool:
    with path.open("rb") as stream:
        start = stream.read(300)
    return f'"{form}"'.encode() in start and b'"format"' in start


def is_network_file(path: Path) -> bool:
    return _announces(path, NETWORK_FORMAT)


def is_fit_file(path: Path) -> bool:
    return _announces(path, FORMAT) or is_network_file(path)


def show_saved(tab: Tab, values: Values) -> str:
    if not (key := values.get("use.file")):
        return ""
    return tab.remembered("saved", key, lambda: _opened(tab.file(key)))


def _opened(path: Path) -> str:
    if is_network_file(path):
        return Shown(network_page(network.load(path), None), None).html("saved")
    try:
        fit = load(path)
    except InputError:
        return ""  # the view above says why
    buttons = []
    if options := fit.to_dict().get("options"):
        blank = {f"pipe.{keyword}": "" for keyword in PIPE.fields}
        law = None if "formula" in options else fit.law
        fields = blank | PIPE.filled({"law": law, **options}, {})
        buttons.append(("Put its settings on the first page", fields, "pipe"))
    return Shown(_pipe_page(fit, path.name), None, buttons).html("saved")


def _pipe_page(fit: Fit, name: str) -> Page:
    origin = f"Law {fit.law}, {wording.origin(fit.data.get('kind'))}: {fit.data.get('name')}."

    def draw(figure: Figure) -> None:
        views.plot_curve(fit, figure.add_subplot())

    blocks: list[Block] = [
        origin,
        *listed([warning.message for warning in fit.warnings], warning=True),
        wording.parameter_table(fit),
        picture("curve", "The fitted curve. A fit file does not hold the measured points.", draw),
    ]
    return Page(name, f"{name}: {headline(fit)}", [Section("fit", "The saved fit", blocks)])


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
    return fit, name, [Download("Fit file", name, fit.to_json)]


def show(tab: Tab, values: Values) -> str:
    if values.get("use.file") and is_network_file(tab.file(values["use.file"])):
        return ""
    fit, argument, inputs = _chosen(tab, values)
    if (unknown := values.get("use.unknown", "")) not in UNKNOWNS:
        raise InputError(f"Solve for one of {', '.join(UNKNOWNS)}.")
    hidden = {unknown, "sizes"} if unknown != "diameter" else {unknown}
    typed = {key: value for key, value in USE.typed(tab, values).items() if key not in hidden}
    needed = [key for key in (*UNKNOWNS, "length") if key not in typed.keys() | hidden]
    if needed:
        fields = " and ".join(f"--{keyword}" for keyword in needed)
        raise InputError(f"To find the {unknown}, fill in {fields}, with a unit.")
    given = {key: value for key, value in typed.items() if key != "sizes"}
    if "sizes" in typed:
        result = pipes.choose_size(fit, typed["sizes"], **given)
    else:
        result = getattr(pipes, unknown)(fit, **given)
    page = pipe_page(result)
    report = Download("Report", f"{unknown}.html", lambda: to_html(page))
    command = ["calib", "pipe", unknown, argument, *USE.arguments(typed)]
    offer = tab.offers["use"] = Offer([*command, "--report", report.name], [report], inputs)
    return Shown(page, offer).html("use")
