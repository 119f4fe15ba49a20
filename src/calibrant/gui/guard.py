"""Token authentication for every page, route and socket, as the app can run any command."""

import secrets

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

HOST = "127.0.0.1"

_HEADERS = {
    # Vue compiles its templates in the page, hence unsafe-eval. No other host is allowed.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; "
    "frame-ancestors 'none'; form-action 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_NO_TOKEN = 401, "Open the whole address that calibrant gui printed, with its token."
_FOREIGN = 403, "Calibrant answers only its own pages, at the address that it printed."


class Guard:
    """Lets through what has the token, in its address or in the cookie that the address sets."""

    def __init__(self, app: ASGIApp, port: int) -> None:
        self.app, self._port = app, port
        self._token = secrets.token_urlsafe(32)
        self._tickets: list[str] = []
        self._cookie = f"calibrant-{port}"  # a browser shares cookies between ports
        ending = "" if port == 80 else f":{port}"
        self._hosts = (f"{HOST}{ending}", f"localhost{ending}")

    def address(self, *, once: bool = False) -> str:
        """Where to open the app. One that works `once` may stand in a list of processes."""
        if once:
            self._tickets.append(secrets.token_urlsafe(32))
        return f"http://{HOST}:{self._port}/?token={self._tickets[-1] if once else self._token}"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
            return
        request = HTTPConnection(scope)
        if refusal := self._rejection(request):
            if scope["type"] == "websocket":
                await send({"type": "websocket.close"})  # before the handshake, this is a 403
            else:
                await PlainTextResponse(refusal[1], refusal[0], _HEADERS)(scope, receive, send)
            return

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message.setdefault("headers", [])
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.append(name, value)
                if "token" in request.query_params:
                    cookie = f"{self._cookie}={self._token}; Path=/; HttpOnly; SameSite=Strict"
                    headers.append("Set-Cookie", cookie)
            await send(message)

        await self.app(scope, receive, with_headers)

    def _rejection(self, request: HTTPConnection) -> tuple[int, str] | None:
        host = request.headers.get("host", "").lower()
        own = f"http://{host}"
        if host not in self._hosts or request.headers.get("origin", own) != own:
            return _FOREIGN
        given = request.query_params.get("token", "")
        for ticket in self._tickets:
            if _same(given, ticket):
                self._tickets.remove(ticket)
                return None
        if _same(given, self._token):
            return None
        # A page on another port of this machine is the same site, so it sends the cookie too.
        if request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
            return _FOREIGN
        return None if _same(request.cookies.get(self._cookie, ""), self._token) else _NO_TOKEN


def _same(given: str, secret: str) -> bool:
    return secrets.compare_digest(given.encode(errors="replace"), secret.encode())
