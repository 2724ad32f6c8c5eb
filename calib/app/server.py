"""The app's web server: its routes, which requests it answers, and how it starts and stops.

Listening on the loopback address keeps out other machines, but not other sites that are open in the
user's browser. Such a site can send requests here, which the browser marks with the site's Origin.
It can also point its own host name at 127.0.0.1 (DNS rebinding), which shows in the Host header.
`OwnPageOnly` refuses both kinds of request.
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

_HTTP_PORT = 80  # A browser omits this default port from the Host header.
USUAL_PORT = 8350
MOST_TABS = 50
MOST_TAB_BYTES = 10 * MOST_BYTES
MOST_FORM_BYTES = 2**20
_STATIC = {path.name: path for path in (Path(__file__).parent / "static").iterdir()}
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_BYTES = "application/octet-stream"
_UNEXPECTED = "Something went wrong that should not have. The terminal shows the details."


class OwnPageOnly:
    """ASGI middleware that refuses a request whose Host or Origin belongs to another site.

    It also adds the security headers to every response.

    Args:
        app: The application to protect.
        port: The port on which the server listens.
    """

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app = app
        ports = (f":{port}", "") if port == _HTTP_PORT else (f":{port}",)
        self.hosts = {name + suffix for name in (LOOPBACK, "localhost") for suffix in ports}

    def allows(self, headers: Headers) -> bool:
        """Check that a request is addressed to this server, and does not name another origin.

        Args:
            headers: The request's headers.

        Returns:
            Whether the request has one Host, which is this server, and any Origin matches it.
        """
        hosts = [host.lower() for host in headers.getlist("host")]
        return (
            len(hosts) == 1
            and hosts[0] in self.hosts
            and all(origin == f"http://{hosts[0]}" for origin in headers.getlist("origin"))
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass an allowed request to the application, and answer any other with the status 403."""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = PlainTextResponse("calib app answers only its own page.", 403)
        answer = self.app if self.allows(Headers(scope=scope)) else refusal
        await answer(scope, receive, send_with_headers)


class Site:
    """The open browser tabs, and the routes that serve them.

    A request identifies its tab by a secret token in the header X-Tab.

    Attributes:
        folder: The temporary folder that holds the uploads.
        tabs: The tabs by token, in the order in which they would be dropped to make room.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.tabs: dict[str, Tab] = {}

    def tab(self, request: Request) -> Tab:
        """Find the tab of a request, and mark it as the most recently used.

        Args:
            request: A request with the header X-Tab.

        Returns:
            The tab.

        Raises:
            HTTPException: With the status 410, if the token is unknown.
        """
        token = request.headers.get("x-tab", "")
        if token not in self.tabs:
            raise HTTPException(410, "The app no longer knows this tab. Reload the page.")
        self.tabs[token] = self.tabs.pop(token)  # The least recently used tab stays first.
        return self.tabs[token]

    def index(self, request: Request) -> Response:
        """Serve the app's single HTML document, which holds the forms of all its pages.

        Args:
            request: The request, which is not read.

        Returns:
            The HTML.
        """
        return HTMLResponse(render("index", **pages.layout(), most_bytes=MOST_BYTES))

    def static(self, request: Request) -> Response:
        """Serve a script, the style sheet or the icon.

        Args:
            request: A request whose path names the file.

        Returns:
            The file's content.

        Raises:
            HTTPException: With the status 404, if the folder `static` has no such file.
        """
        if (path := _STATIC.get(request.path_params["name"])) is None:
            raise HTTPException(404)
        return Response(path.read_bytes(), media_type=_MEDIA_TYPES.get(path.suffix))

    async def open(self, request: Request) -> Response:
        """Create a tab for a page that has just loaded.

        Args:
            request: The request. After a reload, or in a copy of a browser tab, it has the previous
                tab's token. The new tab then shares that tab's files and runs.

        Returns:
            The new tab's token, as plain text.
        """
        previous_tab = self.tabs.get(request.headers.get("x-tab", ""))
        return PlainTextResponse(self._add(Tab(self.folder, previous_tab)))

    def _add(self, tab: Tab) -> str:
        """Register a tab and return its token. With over `MOST_TABS`, the first tab is dropped."""
        self.tabs[token := secrets.token_urlsafe(24)] = tab
        if len(self.tabs) > MOST_TABS:
            self.tabs.pop(next(iter(self.tabs))).close(list(self.tabs.values()))
        return token

    async def leave(self, request: Request) -> Response:
        """Record that a page was closed or reloaded.

        The page may come back, so its files stay. Its tab is the first to go if room is needed.

        Args:
            request: The page's last request.

        Returns:
            An empty response.
        """
        (tab := self.tab(request)).leave()
        self.tabs = {request.headers["x-tab"]: tab, **self.tabs}
        return Response()

    async def upload(self, request: Request) -> Response:
        """Store an uploaded file, or open an uploaded project in a new tab.

        Args:
            request: A request whose body is the file, and whose query gives the file's `name`.

        Returns:
            JSON with the file's `key`, its `name`, and `isFit`, which says whether it is a fit
            file. For a project, the JSON has the `document` and the token of the new `tab`.

        Raises:
            HTTPException: With the status 413 if the file or the tab is over its limit, or 400 if
                the file cannot be stored or the project cannot be opened.
        """  # noqa: DOC501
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
                document = await _run_or_refuse(
                    tab, project.unpack, project_tab := Tab(self.folder), path
                )
            except HTTPException:
                project_tab.close()
                raise
            return JSONResponse({"document": asdict(document), "tab": self._add(project_tab)})
        is_fit = is_fit_file(path)
        key = await run_in_threadpool(tab.keep, path)
        return JSONResponse({"key": key, "name": path.name, "isFit": is_fit})

    async def save(self, request: Request) -> Response:
        """Serve a tab's work as a project.

        Args:
            request: A request whose body is the document, as JSON.

        Returns:
            The project's archive.

        Raises:
            HTTPException: With the status 400, if the document is invalid or cannot be saved.
        """
        tab = self.tab(request)
        document = await _run_or_refuse(tab, Document.from_json, await _json(request))
        return Response(await _run_or_refuse(tab, project.pack, tab, document), media_type=_BYTES)

    async def view(self, request: Request) -> Response:
        """Serve one view, which is one part of a page.

        Args:
            request: A request whose path names the view, and whose body is the fields' text.

        Returns:
            The view's HTML, or HTML that says why the view cannot be shown.

        Raises:
            HTTPException: With the status 404, if there is no such view.
        """
        tab, values = self.tab(request), await _values(request)
        if (name := request.path_params["name"]) not in pages.VIEWS:
            raise HTTPException(404)
        return HTMLResponse(await run_in_threadpool(_render_view, name, tab, values))

    async def download(self, request: Request) -> Response:
        """Serve one of the files that a view offers.

        Args:
            request: A request whose path gives the view's name and the file's number, and whose
                body is the fields' text.

        Returns:
            The file's content.

        Raises:
            HTTPException: With the status 404 if there is no such view or file, or 400 if the
                fields give no result.
        """
        tab, name, number = self.tab(request), *map(request.path_params.get, ("name", "number"))
        if name not in pages.VIEWS:
            raise HTTPException(404)
        content = await _run_or_refuse(
            tab, _download_content, name, number, tab, await _values(request)
        )
        return Response(content, media_type=_BYTES)

    def application(self, port: int) -> ASGIApp:
        """Build the web application.

        Args:
            port: The port on which the server listens.

        Returns:
            The routes, behind the check of `OwnPageOnly`.
        """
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


async def _run_or_refuse(tab: Tab, work: Callable[..., Any], *arguments: Any) -> Any:
    """Call `work(*arguments)` on a worker thread, and turn an InputError into the status 400."""
    try:
        return await run_in_threadpool(work, *arguments)
    except InputError as error:
        raise HTTPException(400, tab.without_folders(Question.of(error).problem)) from None


async def _body(request: Request, max_bytes: int) -> AsyncIterator[bytes]:
    """Yield a request's body in chunks, and refuse it as soon as it is known to be too long."""
    refusal = HTTPException(413, f"That is over the limit of {max_bytes // 2**20} MB.")
    if int(request.headers.get("content-length", 0)) > max_bytes:
        raise refusal
    size = 0
    async for chunk in request.stream():
        if (size := size + len(chunk)) > max_bytes:
            raise refusal
        yield chunk


async def _json(request: Request) -> Any:
    """Return the request's content, or None if that is not JSON."""
    content = b"".join([chunk async for chunk in _body(request, MOST_FORM_BYTES)])
    with suppress(ValueError, RecursionError):
        return json.loads(content)


async def _values(request: Request) -> Values:
    """Return the fields' text from a request's body, or refuse a body of any other shape."""
    values = await _json(request)
    if isinstance(values, dict) and all(isinstance(text, str) for text in values.values()):
        return {name: text.encode(errors="replace").decode() for name, text in values.items()}
    raise HTTPException(400, "The request is not a form.")


def _download_content(name: str, number: int, tab: Tab, values: Values) -> bytes:
    """Return a view's file for the fields in the request, even if the page shows an older result.

    Args:
        name: The view, which is rendered again to find the files that it offers.
        number: The file's index among the offer's outputs followed by its inputs.
        tab: The request's tab.
        values: The text of every field.

    Returns:
        The file's content.

    Raises:
        HTTPException: With the status 404, if the view offers no such file.
    """
    OFFERED.set(None)
    pages.VIEWS[name][0](tab, {**values, "action": ""})
    if not (offer := OFFERED.get()) or number >= len(files := [*offer.outputs, *offer.inputs]):
        raise HTTPException(404, "There is no such file for the fields as they are now.")
    return offer.content(files[number])


def _render_view(name: str, tab: Tab, values: Values) -> str:
    """Return the HTML of a view, or HTML that says why the view cannot be shown."""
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
    """Open a loopback socket on a port. With None, take `USUAL_PORT` or else any free port."""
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
    """Serve the app until it is stopped, and then remove the uploads.

    Args:
        port: The port to listen on, where 0 means any free port. None means `USUAL_PORT`, or any
            free port if that is in use.
        browser: Whether to open the app in the user's browser.
        announce: A function that is called with the app's address once the port is open.

    Raises:
        InputError: If the port is in use or is not allowed.
    """
    # The results carry their range warnings, and the page shows them.
    warnings.simplefilter("ignore", RangeWarning)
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
        # At exit, the runs are cancelled, and Python waits for their threads and for this thread.
        # A daemon thread that was cut off inside compiled code would abort the process.
        threading.Thread(target=pages.warm_up).start()
        try:
            uvicorn.Server(config).run([listener])
        finally:
            for tab in site.tabs.values():
                tab.close()
