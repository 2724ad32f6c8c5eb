"""Draw the tutorial's pictures. With --app, the town's and the app's too, which need extras."""

import io
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import calib
from calib import network, pipes
from calib.report.style import house_style

HERE = Path(__file__).resolve().parent
EXAMPLES = HERE.parents[1] / "examples"
RIG = {"diameter": "200 mm", "length": "850 m", "temperature": "10 degC"}


def save(name: str, png: bytes) -> None:
    """With few colours, which makes the file a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(128, Image.Quantize.FASTOCTREE).save(HERE / f"{name}.png", optimize=True)


def draw(name: str, *panels: Callable[..., object]) -> None:
    with house_style():
        figure = Figure((7.2 if len(panels) > 1 else 4.6, 2.9), layout="constrained")
        for place, panel in enumerate(panels, 1):
            panel(figure.add_subplot(1, len(panels), place))
        figure.savefig(png := io.BytesIO(), dpi=130)
    save(name, png.getvalue())


def tutorial() -> None:
    def main(**more: object) -> calib.predict.Fit:
        return calib.fit(EXAMPLES / "main.csv", **RIG, kind="synthetic", **more)

    usual, plain = main(), main(plain=True)
    stated = main(diameter_error="0.5 mm", flow_error="0.5 %")
    draw("tutorial-fit", usual.plot, lambda ax: usual.plot(ax, kind="moody"))
    draw(
        "tutorial-residuals",
        lambda ax: usual.plot(ax, kind="residuals").set_title("The default fit"),
        lambda ax: plain.plot(ax, kind="residuals").set_title("With the zero error ignored"),
    )
    draw("tutorial-flow", pipes.flow(stated, head="12 m", **RIG).plot)


def town() -> None:
    folder = EXAMPLES / "scada"
    more = {"sensors": folder / "sensors.csv", "validate_from": "24 h", "kind": "synthetic"}
    fit = network.fit(folder / "town.inp", folder / "export.csv", "tags", **more)
    for name, what in (("map", "map"), ("sensor", "P_J24")):
        # In full colour, since `save` would lose the pale shading.
        fit.plot(what).figure.savefig(HERE / f"network-{name}.png", dpi=110)


def app() -> None:
    from playwright.sync_api import sync_playwright

    sys.path.insert(0, str(EXAMPLES.parent))
    from tests.app.support import User, running_app

    with (
        tempfile.TemporaryDirectory() as folder,
        running_app(Path(folder)) as running,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        user = User(browser.new_context(viewport={"width": 1240, "height": 1020}), running.address)
        user.find("#source").select_option("example:main.csv")
        user.fill("pipe", diameter_error="0.5 mm")
        save("app", user.page.screenshot())


if __name__ == "__main__":
    tutorial()
    if "--app" in sys.argv:
        town()
        app()
