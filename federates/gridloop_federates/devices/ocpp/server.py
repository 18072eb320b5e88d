"""The door of the central system: who may connect, and in which version."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from urllib.parse import unquote, urlsplit

from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from gridloop_federates.devices.ocpp import security
from gridloop_federates.devices.ocpp.payloads import text
from gridloop_federates.devices.ocpp.rpc import SOCKET_OPTIONS, VERSIONS
from gridloop_federates.devices.ocpp.station import Station
from gridloop_federates.devices.ocpp_settings import OcppSettings, is_loopback
from gridloop_feeders.base.errors import RunError

_BACKLOG = 1024  # after an outage, a whole fleet connects at once


class Server:
    def __init__(self, settings: OcppSettings, stations: Mapping[str, Station]) -> None:
        security.require_passwords(settings, stations, "The central system")
        self._settings, self._stations = settings, stations
        self._tls = security.server_tls(settings)
        self._passwords = {name: security.password_of(security.OURS, name) for name in stations}
        self.stranger = ""  # the last unknown name that was turned away

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        try:
            server = await serve(
                self._attend,
                *self._settings.address,
                ssl=self._tls,
                process_request=self._admit,
                select_subprotocol=_choose_version,
                server_header=None,
                backlog=_BACKLOG,
                **SOCKET_OPTIONS,
            )
        except OSError as error:
            raise RunError(
                f"The central system cannot listen on {self._settings.listen} "
                f"({error.strerror or error}).\n"
                "Stop what uses that port, or give another address in ocpp.listen."
            ) from None
        async with server:
            yield

    async def _attend(self, socket: ServerConnection) -> None:
        assert socket.request is not None
        await self._stations[_name_in(socket.request)].attend(socket)

    def _admit(self, socket: ServerConnection, request: Request) -> Response | None:
        name, headers = _name_in(request), request.headers
        if (station := self._stations.get(name)) is None:
            self.stranger = text(name) if "Upgrade" in headers else self.stranger
            return socket.respond(HTTPStatus.NOT_FOUND, "There is no such charge point.\n")
        password = self._passwords[name]
        given = headers.get_all("Authorization")
        if password and not any(security.admits(each, name, password) for each in given):
            station.refusal = "its password is wrong" if given else "it gave no password"
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "The password is wrong.\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
            return response
        if not password and any(map(_is_foreign_page, headers.get_all("Origin"))):
            station.refusal = "a page of another site needs a password"
            return socket.respond(HTTPStatus.FORBIDDEN, "A web page needs a password.\n")
        offered = ",".join(headers.get_all("Sec-WebSocket-Protocol")).replace(",", " ").split()
        if offered and not any(each.lower() in VERSIONS for each in offered):
            station.refusal = f"it speaks {text(', '.join(offered))}, not ocpp1.6 or ocpp2.0.1"
            return socket.respond(HTTPStatus.BAD_REQUEST, "Offer ocpp1.6 or ocpp2.0.1.\n")
        return None


def _name_in(request: Request) -> str:
    """A charge point adds its name to whatever path it was given."""
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _is_foreign_page(origin: str) -> bool:
    """Any web page that is open on this host could otherwise reach a loopback port."""
    try:
        parts = urlsplit(origin)
    except ValueError:
        return True
    return origin == "null" or (
        parts.scheme[:4] == "http" and not is_loopback(parts.hostname or "")
    )


def _choose_version(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """The charge point lists them by preference. One that lists none is taken to speak 1.6."""
    return next((each for each in offered if each.lower() in VERSIONS), None)
