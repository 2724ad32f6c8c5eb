"""The app's routes, which requests it answers, and how it starts and stops.

Listening on loopback keeps other machines out, but not other sites that the user has open. Such a
site can send requests here, which the browser marks with its Origin, or point a name of its own at
127.0.0.1, which shows in the Host.
"""

import json
import logging
import secrets
import signal
import socket
import sys
import tempfile
import threading
import warnings
import webbrowser
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import uvicorn
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from calib.app import pages, project
from calib.app.document import Document
from calib.app.pages.use import is_fit_file
from calib.app.results import render
from calib.app.tab import OFFERED, Tab, Values, discard
from calib.data.advice import Question
from calib.data.tables.grid import MOST_BYTES
from calib.errors import InputError, RangeWarning

LOOPBACK = "127.0.0.1"
_HEADERS = {
    # The browser may load nothing from elsewhere, and runs no script that is written into a page.
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

USUAL_PORT = 8350
MOST_TABS = 50
MOST_TAB_BYTES = 10 * MOST_BYTES
MOST_FORM_BYTES = 2**20
_STATIC = {path.name: path for path in (Path(__file__).parent / "static").iterdir()}
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_BYTES = "application/octet-stream"
_UNEXPECTED = "Something went wrong that should not have. The terminal shows the details."


class OwnPageOnly:
    """Refuses a request whose Host or Origin is another site's."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app = app
        ports = (f":{port}", "") if port == 80 else (f":{port}",)
        self.hosts = {name + suffix for name in (LOOPBACK, "localhost") for suffix in ports}

    def allows(self, headers: Headers) -> bool:
        hosts = [host.lower() for host in headers.getlist("host")]
        return (
            len(hosts) == 1
            and hosts[0] in self.hosts
            and all(origin == f"http://{hosts[0]}" for origin in headers.getlist("origin"))
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = PlainTextResponse("calib app answers only its own page.", 403)
        answer = self.app if self.allows(Headers(scope=scope)) else refusal
        await answer(scope, receive, send_with_headers)


class Site:
    """The tabs that are open, and the routes that serve them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tabs: dict[str, Tab] = {}

    def tab(self, request: Request) -> Tab:
        token = request.headers.get("x-tab", "")
        if token not in self.tabs:
            raise HTTPException(410, "The app no longer knows this tab. Reload the page.")
        self.tabs[token] = self.tabs.pop(token)  # the one used longest ago stays first
        return self.tabs[token]

    def index(self, request: Request) -> Response:
        return HTMLResponse(render("index", **pages.layout(), most_bytes=MOST_BYTES))

    def static(self, request: Request) -> Response:
        if (path := _STATIC.get(request.path_params["name"])) is None:
            raise HTTPException(404)
        return Response(path.read_bytes(), media_type=_MEDIA_TYPES.get(path.suffix))

    async def open(self, request: Request) -> Response:
        before = self.tabs.get(request.headers.get("x-tab", ""))
        return PlainTextResponse(self._add(Tab(self.folder, before)))

    def _add(self, tab: Tab) -> str:
        """Return the token of a new tab, for which the one unused for longest may have to go."""
        self.tabs[token := secrets.token_urlsafe(24)] = tab
        if len(self.tabs) > MOST_TABS:
            self.tabs.pop(next(iter(self.tabs))).close(list(self.tabs.values()))
        return token

    async def leave(self, request: Request) -> Response:
        """The page may come back, so its files stay. It is the first to go if room is needed."""
        (tab := self.tab(request)).leave()
        self.tabs = {request.headers["x-tab"]: tab, **self.tabs}
        return Response()

    async def upload(self, request: Request) -> Response:
        tab = self.tab(request)
        if tab.size() > MOST_TAB_BYTES:
            raise HTTPException(413, "This tab holds too many files. Go on in a new one.")
        path = tab.new_file(request.query_params.get("name", ""))
        try:
            with path.open("xb") as stream:
                async for chunk in _body(request, MOST_BYTES):
                    stream.write(chunk)
        except (HTTPException, ClientDisconnect, OSError) as error:
            discard(path)
            if isinstance(error, HTTPException):
                raise
            raise HTTPException(400, f"{path.name} could not be stored. {error}") from None
        if path.suffix.lower() == project.ENDING:
            try:
                document = await _unless_refused(tab, project.unpack, own := Tab(self.folder), path)
            except HTTPException:
                own.close()
                raise
            return JSONResponse({"document": asdict(document), "tab": self._add(own)})
        is_fit = is_fit_file(path)
        key = await run_in_threadpool(tab.keep, path)
        return JSONResponse({"key": key, "name": path.name, "isFit": is_fit})

    async def save(self, request: Request) -> Response:
        tab = self.tab(request)
        document = await _unless_refused(tab, Document.from_json, await _json(request))
        return Response(await _unless_refused(tab, project.pack, tab, document), media_type=_BYTES)

    async def view(self, request: Request) -> Response:
        tab, values = self.tab(request), await _values(request)
        if (name := request.path_params["name"]) not in pages.VIEWS:
            raise HTTPException(404)
        return HTMLResponse(await run_in_threadpool(_shown, name, tab, values))

    async def download(self, request: Request) -> Response:
        tab, name, number = self.tab(request), *map(request.path_params.get, ("name", "number"))
        if name not in pages.VIEWS:
            raise HTTPException(404)
        content = await _unless_refused(tab, _file, name, number, tab, await _values(request))
        return Response(content, media_type=_BYTES)

    def application(self, port: int) -> ASGIApp:
        routes = [
            Route("/", self.index),
            Route("/static/{name}", self.static),
            Route("/open", self.open, methods=["POST"]),
            Route("/leave", self.leave, methods=["POST"]),
            Route("/upload", self.upload, methods=["POST"]),
            Route("/view/{name}", self.view, methods=["POST"]),
            Route("/download/project", self.save, methods=["POST"]),
            Route("/download/{name}/{number:int}", self.download, methods=["POST"]),
        ]
        return OwnPageOnly(Starlette(routes=routes), port)


async def _unless_refused(tab: Tab, work: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return await run_in_threadpool(work, *arguments)
    except InputError as error:
        raise HTTPException(400, tab.without_folders(Question.of(error).problem)) from None


async def _body(request: Request, most: int) -> AsyncIterator[bytes]:
    """A request's content, refused as soon as it is known to be too long."""
    refusal = HTTPException(413, f"That is over the limit of {most // 2**20} MB.")
    if int(request.headers.get("content-length", 0)) > most:
        raise refusal
    size = 0
    async for chunk in request.stream():
        if (size := size + len(chunk)) > most:
            raise refusal
        yield chunk


async def _json(request: Request) -> Any:
    """Return the request's content, or None if that is not JSON."""
    content = b"".join([chunk async for chunk in _body(request, MOST_FORM_BYTES)])
    with suppress(ValueError, RecursionError):
        return json.loads(content)


async def _values(request: Request) -> Values:
    values = await _json(request)
    if isinstance(values, dict) and all(isinstance(text, str) for text in values.values()):
        return {name: text.encode(errors="replace").decode() for name, text in values.items()}
    raise HTTPException(400, "The request is not a form.")


def _file(name: str, number: int, tab: Tab, values: Values) -> bytes:
    """Return a view's file for the fields as they are now, though the page may lag behind."""
    OFFERED.set(None)
    pages.VIEWS[name][0](tab, {**values, "action": ""})
    if not (offer := OFFERED.get()) or number >= len(files := [*offer.outputs, *offer.inputs]):
        raise HTTPException(404, "There is no such file for the fields as they are now.")
    return offer.content(files[number])


def _shown(name: str, tab: Tab, values: Values) -> str:
    """One part of a page, or in its place the reason why it cannot be shown."""
    view, forms = pages.VIEWS[name]
    try:
        return view(tab, values)
    except InputError as error:
        message = tab.without_folders(Question.of(error).problem)
    except Exception:
        logging.exception("calib app could not show %s", name)
        message = _UNEXPECTED
    return render("error", message=message, forms=forms)


def _listen(port: int | None) -> socket.socket:
    if port is None:
        with suppress(OSError):
            return socket.create_server((LOOPBACK, USUAL_PORT))
    try:
        return socket.create_server((LOOPBACK, port or 0))
    except OSError:
        raise InputError(
            f"Port {port} is in use or not allowed. Leave out --port to get a free one."
        ) from None


def serve(port: int | None, browser: bool, announce: Callable[[str], None]) -> None:
    """Serve until stopped. `announce` is given the address."""
    warnings.simplefilter("ignore", RangeWarning)  # the results carry them, and the page shows them
    for name in ("SIGTERM", "SIGHUP"):
        # Leave through an exception, as Ctrl-C does, so that the uploads are removed.
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: sys.exit())
    with (
        _listen(port) as listener,
        tempfile.TemporaryDirectory(prefix="calib-app-", ignore_cleanup_errors=True) as folder,
        suppress(KeyboardInterrupt),
    ):
        port, site = listener.getsockname()[1], Site(Path(folder))
        config = uvicorn.Config(
            site.application(port),
            log_level="warning",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        announce(address := f"http://{LOOPBACK}:{port}/")
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        # Work is cancelled and waited for: a thread that is cut off inside compiled code aborts.
        threading.Thread(target=pages.warm_up).start()
        try:
            uvicorn.Server(config).run([listener])
        finally:
            for tab in site.tabs.values():
                tab.close()
