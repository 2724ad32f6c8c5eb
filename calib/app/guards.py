"""Which requests are answered.

Listening on loopback keeps other machines out, but not other sites that the user has open. Such a
site can send requests here, which the browser marks with its Origin, or point a name of its own at
127.0.0.1, which shows in the Host.
"""

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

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
