"""One connection to an MQTT broker, and all that we use of aiomqtt's inside.

aiomqtt hands on neither the broker's limits nor its reasons, and takes three turns of the loop for
each message. So the names in `PRIVATE_NAMES` are used here and nowhere else, aiomqtt is held to one
minor version, and a test compares them with the installed one.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

Handler = Callable[[str, bytes, bool], None]  # topic, payload, and whether it was retained

PRIVATE_NAMES = (
    "_client",
    "_on_connect",
    "_on_message",
    "_on_publish",
    "_on_socket_register_write",
)
# The most that a PUBLISH of ours adds to its topic and payload (MQTT 5.0, section 3.3).
_HEADER_BYTES = 15


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False

    @property
    def packet_bytes(self) -> int:
        return _HEADER_BYTES + len(self.topic) + len(self.payload)  # our topics are ASCII


@dataclass(frozen=True)
class BrokerLimits:
    """What an MQTT 5 broker declares in its CONNACK. One of 3.1.1 declares nothing."""

    packet_bytes: float = math.inf
    retains: bool = True
    qos: int = 2


class Connection(aiomqtt.Client):
    handle: Handler
    limits = BrokerLimits()
    _denial: str | None = None

    def publish_now(self, message: Message) -> bool:
        """Write to the socket at once, unless it is still busy. Return whether it was written."""
        paho = self._client
        if paho.want_write():
            return False
        on_write, on_publish = paho.on_socket_register_write, paho.on_publish
        paho.on_socket_register_write = paho.on_publish = None  # so paho writes by itself
        try:
            paho.publish(message.topic, message.payload, 0, message.retain)
        finally:
            paho.on_socket_register_write, paho.on_publish = on_write, on_publish
        if paho.want_write() and (sock := paho.socket()) is not None:  # the loop writes the rest
            self._on_socket_register_write(paho, None, sock)
        return True

    async def deliver(self, message: Message, qos: int, expiry_s: int | None = None) -> str | None:
        """Send one message at a time. Return the broker's reason if it declines this one."""
        properties, self._denial = None, None
        if expiry_s is not None:
            properties = Properties(PacketTypes.PUBLISH)
            properties.MessageExpiryInterval = expiry_s
        await self.publish(
            message.topic,
            message.payload,
            qos=qos,
            retain=message.retain,
            properties=properties,
            timeout=math.inf,  # the keepalive bounds it
        )
        return self._denial

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason_code: Any, properties: Any = None
    ) -> None:
        self.limits = BrokerLimits(
            packet_bytes=getattr(properties, "MaximumPacketSize", math.inf),
            retains=bool(getattr(properties, "RetainAvailable", True)),
            qos=getattr(properties, "MaximumQoS", 2),
        )
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: Any, properties: Any
    ) -> None:
        if reason_code.is_failure:
            self._denial = str(reason_code)
        super()._on_publish(client, userdata, mid, reason_code, properties)

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        with suppress(UnicodeDecodeError):  # of the topic
            self.handle(message.topic, message.payload, message.retain)
