"""The head, flow or diameter of a pipe, from a fit."""

from calib import pipes
from calib.app.forms import USE, file_argument
from calib.app.pages import fit as fit_page
from calib.app.pages import saved, sources
from calib.app.results import Shown
from calib.app.tab import Download, Offer, Tab, Values
from calib.errors import InputError
from calib.predict import Fit, load, shipped_fits
from calib.report.page import to_html
from calib.report.pipes.pages import pipe_page

UNKNOWNS = ("head", "flow", "diameter")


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
    if values.get("use.file") and saved.is_network_file(tab.file(values["use.file"])):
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
