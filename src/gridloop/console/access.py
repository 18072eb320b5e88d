"""Who may see the console, and who may command through it."""

import hmac
import ipaddress
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridloop.console.tls import Certificate

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


@dataclass(frozen=True)
class Access:
    listen: str
    token: str = field(repr=False)
    certificate: Certificate | None = None

    def has_token(self, headers: Headers) -> bool:
        given = headers.get("authorization", "").encode("latin-1")
        return hmac.compare_digest(given, f"Bearer {self.token}".encode())

    def refusal(self, method: str, path: str, headers: Headers) -> tuple[int, str] | None:
        host = headers.get("host", "")
        if not self._is_own(host):
            return 403, "The console does not answer to this host name. Use its address."
        if headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
            return 403, "Requests from other sites are refused."
        if not path.startswith("/api/"):
            return None  # the page's own files say nothing about the feeder
        if headers.get("sec-fetch-site") not in (None, "same-origin", "none"):
            return 403, "Requests from other sites are refused."
        needs_token = method not in ("GET", "HEAD") or not is_loopback(self.listen)
        if needs_token and not self.has_token(headers):
            return 401, "This needs the console's token."
        return None

    def _is_own(self, host: str) -> bool:
        """Refuse names that others control, and could point at this machine (DNS rebinding)."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        if is_loopback(name) or is_loopback(self.listen):
            return is_loopback(name)
        if self.certificate is not None:
            return True  # the browser has checked the name against it
        with suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in (self.listen.lower(), socket.gethostname().lower())


class Guard:
    """ASGI middleware that applies `Access` to every request."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._access.refusal(scope["method"], scope["path"], Headers(scope=scope))
        app = self._app if refusal is None else JSONResponse({"text": refusal[1]}, refusal[0])
        await app(scope, receive, send_with_headers)
