"""The command `calib app`, which starts the browser app in `calib.app`."""

import sys
from importlib.util import find_spec
from typing import Annotated

from typer import Option

from calib.cli.output import Json, say, show_json
from calib.errors import InputError


def app(
    port: Annotated[
        int | None, Option(min=0, max=65535, help="By default 8350, or another if that is in use.")
    ] = None,
    no_browser: Annotated[
        bool, Option("--no-browser", help="Only print the address; do not open it.")
    ] = False,
    json: Json = False,
) -> None:
    """Calibrate in the browser. The page runs on this machine, and needs no internet.

    Example: calib app --port 8000
    """  # noqa: DOC501
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise InputError('The app needs its extra: in the clone, run pip install ".[app]".')
    from calib.app.server import serve

    def announce(address: str) -> None:
        if json:
            show_json({"address": address})
        else:
            say(f"calib app is at {address}", "Press Ctrl-C to stop it.")
        sys.stdout.flush()

    serve(port, not no_browser, announce)
