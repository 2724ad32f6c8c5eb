"""A saved fit file, opened again."""

from pathlib import Path

from matplotlib.figure import Figure

from calib import network
from calib.app.forms import PIPE
from calib.app.pages.fit import headline
from calib.app.results import Shown
from calib.app.tab import Tab, Values
from calib.errors import InputError
from calib.predict import Fit, load
from calib.predict.document import FORMAT
from calib.predict.network_file import NETWORK_FORMAT
from calib.report import views
from calib.report.fit import wording
from calib.report.network.page import network_page
from calib.report.page import Block, Page, Section, listed
from calib.report.style import picture


def _announces(path: Path, form: str) -> bool:
    with path.open("rb") as stream:
        start = stream.read(300)
    return f'"{form}"'.encode() in start and b'"format"' in start


def is_network_file(path: Path) -> bool:
    return _announces(path, NETWORK_FORMAT)


def is_fit_file(path: Path) -> bool:
    return _announces(path, FORMAT) or is_network_file(path)


def show(tab: Tab, values: Values) -> str:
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
