"""The embedded MQTT broker, for runs that name no other. It listens on loopback only."""

import asyncio
import logging
from typing import Any

from gridloop_federates.processes.child import Parent
from gridloop_federates.transport.mqtt import run_async
from gridloop_federates.transport.ports import LOOPBACK, serve_on_free_port


class _Payload(bytes):
    """amqtt formats each payload for a log that is off, at a millisecond for 100 kB."""

    def __repr__(self) -> str:
        return "payload"


def serve(port: int | None, parent: Parent) -> None:
    """Serve on this port, or on a free one, and tell the parent which."""
    logging.disable(logging.CRITICAL)
    serve_on_free_port(lambda chosen: run_async(_serve(chosen, parent)), "MQTT", port)


async def _serve(port: int, parent: Parent) -> None:
    from amqtt.broker import Broker
    from amqtt.errors import BrokerError

    class QuietBroker(Broker):
        async def _broadcast_message(
            self, session: Any, topic: str | None, data: Any, force_qos: int | None = None
        ) -> None:
            await super()._broadcast_message(session, topic, _Payload(data or b""), force_qos)

    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    try:
        await QuietBroker(config).start()
    except BrokerError as error:
        raise OSError(str(error)) from None
    parent.tell("port", port)
    await asyncio.to_thread(parent.stopping.wait)
    raise EOFError  # ends the process at once: clients need no farewell
