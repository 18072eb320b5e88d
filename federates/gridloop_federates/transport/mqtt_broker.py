"""The embedded MQTT broker, for runs that name no other. It listens on loopback only."""

import asyncio
import logging
import sys
from contextlib import suppress
from typing import Any

from gridloop_federates.processes.child import Parent
from gridloop_federates.transport.mqtt import run_async
from gridloop_federates.transport.mqtt_credentials import Login
from gridloop_federates.transport.ports import LOOPBACK, serve_on_free_port

_CONNECT_5 = b"\x00\x04MQTT\x05"  # the name and level of the protocol, after 2 to 5 bytes of header
_WRONG_VERSION = b"\x20\x02\x00\x01"  # the CONNACK that MQTT 3.1.1 prescribes in section 3.1.2.2
_ANYONE = "amqtt.plugins.authentication.AnonymousAuthPlugin"
_KNOWN_LOGINS = "gridloop_federates.transport.mqtt_login.KnownLogins"


class _Payload(bytes):
    """amqtt formats each payload for a log that is off, at a millisecond for 100 kB."""

    def __repr__(self) -> str:
        return "payload"


def serve(port: int | None, logins: list[Login], parent: Parent) -> None:
    """Serve on this port, or on a free one, and tell the parent which. With no logins, to all."""
    logging.disable(logging.CRITICAL)
    serve_on_free_port(lambda chosen: run_async(_serve(chosen, logins, parent)), "MQTT", port)


async def _serve(port: int, logins: list[Login], parent: Parent) -> None:
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    class QuietBroker(Broker):
        async def stream_connected(
            self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, listener_name: str
        ) -> None:
            """amqtt misreads a CONNECT of MQTT 5, and waits for ever for more of it."""
            first = b""
            with suppress(OSError):
                first = await reader.read(sys.maxsize)  # all that has come, so it can be put back
            if _CONNECT_5 in first[: 5 + len(_CONNECT_5)]:
                writer.write(_WRONG_VERSION)
            elif first and not reader.at_eof():
                reader.feed_data(first)
                await super().stream_connected(reader, writer, listener_name)
            writer.close()

        # The one private name of amqtt that we use. Its minor version is held, and a test looks.
        async def _broadcast_message(
            self, session: Any, topic: str | None, data: Any, force_qos: int | None = None
        ) -> None:
            await super()._broadcast_message(session, topic, _Payload(data or b""), force_qos)

    plugins: dict[str, Any] = {_ANYONE: {"allow_anonymous": True}}
    if logins:
        plugins = {_KNOWN_LOGINS: {"logins": [(each.username, each.password) for each in logins]}}
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": plugins,
    }
    try:
        await QuietBroker(config).start()
    except BrokerError as error:
        raise OSError(str(error)) from None
    parent.tell("port", port)
    await asyncio.to_thread(parent.stopping.wait)
    raise EOFError  # ends the process at once: clients need no farewell
