"""The MQTT adapter: a client that reconnects, loses no event, and sends nothing out of date.

It speaks MQTT 5, in which a broker says what it refuses, or else 3.1.1.
"""

import asyncio
import itertools
import logging
import os
import secrets
import socket
import ssl
import sys
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridloop_federates.messages.topics import carries_events
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport import mqtt_refusals as refusals
from gridloop_federates.transport.mqtt_connection import Connection, Handler, Message
from gridloop_federates.transport.mqtt_credentials import login_of
from gridloop_feeders.base.errors import InputError, LastingError, RunError, problem

T = TypeVar("T")

CONNECT_S = 6.0
_RETRY_S = (0.05, 1.0)
_KEEPALIVE_S = 5
_VERSION_5_S = 3.0  # some brokers of 3.1.1 never answer a CONNECT of MQTT 5
_SESSION_S = 3600  # for this long a broker keeps the events of a client that is cut off
_TRIAL_EXPIRY_S = 1  # the least that MQTT 5 can say: no current value is to wait in a broker
_MOST_CLOSINGS = 3  # a connection lost this often over one topic's trial is no accident
_MOST_WAITING = 10_000
_SILENT = logging.Logger("mqtt", logging.CRITICAL)


def run_async(main: Coroutine[Any, Any, T]) -> T:
    """Run on a loop that aiomqtt works with: Windows' default one lacks `add_reader`."""
    if sys.platform == "win32":
        factory: Callable[[], asyncio.AbstractEventLoop] = asyncio.SelectorEventLoop
    else:
        import uvloop

        factory = uvloop.new_event_loop
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(main)


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    if not (settings.url or "").startswith("mqtts:"):
        return None
    file = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=file)
        if (file := settings.cert_file) is not None:
            password = os.environ.get("GRIDLOOP_MQTT_KEY_PASSWORD", "")
            context.load_cert_chain(file, settings.key_file, password)
    except OSError as error:
        what = f"this cannot be used for TLS ({error.strerror or error})."
        remedy = "Give PEM files in mqtt.ca_file, mqtt.cert_file and mqtt.key_file."
        raise InputError(problem(file, None, what, remedy)) from None
    return context


class MqttClient:
    """Use as `async with`, which waits for the first connection. Call it on its own loop only.

    A broker drops a message of QoS 0 without a word. So the first on each topic, and any that is
    larger than all before, is a trial: it goes with QoS 1, and the broker's answer is read. Once
    the broker has refused something, `refusal` says what, and publishing raises it.
    """

    def __init__(
        self,
        settings: MqttSettings,
        role: str,
        subscriptions: Sequence[str] = (),
        on_message: Handler = lambda topic, payload, retained: None,
        on_change: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        self._settings, self._role = settings, role
        self._subscriptions = [(topic, int(carries_events(topic))) for topic in subscriptions]
        self._keeps_session = any(qos for _, qos in self._subscriptions)
        self._identifier = f"gridloop-{role}-{secrets.token_hex(4)}"
        self._on_message, self._on_change = on_message, on_change
        self._tls = tls_context(settings)
        self._version_5, self._version_known = True, False
        self._outbox: dict[str | int, Message] = {}  # current values by topic, events by number
        self._serial = itertools.count()
        self._taken_topics: set[str] = set()
        self._taken_bytes = 0
        self._on_trial: Message | None = None
        self._closings: Counter[str] = Counter()
        self._failure: Exception | None = None
        self._wake, self._idle, self._tried = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.connected = False
        self.refusal: LastingError | None = None

    async def __aenter__(self) -> "MqttClient":
        self._task = asyncio.create_task(self._stay_connected())
        with suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), CONNECT_S)
        if self.refusal is not None:
            await self._leave()
            raise self.refusal
        if not self.connected:
            self._task.cancel()
            raise RunError(
                f"The {self._role} cannot connect to the MQTT broker at {self._settings.url} "
                f"({self._failure or 'no answer'}).\nCheck mqtt.url and that the broker runs. "
                "For TLS with your own authority, set mqtt.ca_file. "
                "Credentials come from GRIDLOOP_MQTT_USERNAME and GRIDLOOP_MQTT_PASSWORD."
            )
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self.connected:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._idle.wait(), 1)
        await self._leave()

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send a current value. It replaces an unsent one, and is dropped while disconnected."""
        if self.refusal is not None:
            raise self.refusal
        if self.connected:
            message = Message(topic, payload, retain)
            prompt = self._idle.is_set() and not self._needs_trial(message)
            if not (prompt and self._connection.publish_now(message)):
                self._post(topic, message)

    def publish_each(self, topic: str, payload: bytes) -> None:
        """Send an event, such as an order. It is kept until the broker has acknowledged it."""
        if self.refusal is not None:
            raise self.refusal
        self._post(next(self._serial), Message(topic, payload))

    def _post(self, key: str | int, message: Message) -> None:
        if len(self._outbox) < _MOST_WAITING:
            self._outbox[key] = message
            self._idle.clear()
            self._wake.set()

    def _needs_trial(self, message: Message) -> bool:
        if message.retain or message.packet_bytes > self._taken_bytes:
            return True
        return self._version_5 and message.topic not in self._taken_topics

    def _refuse(self, what: str | None) -> None:
        if what is not None and self.refusal is None:
            text = f"The MQTT broker at {self._settings.url} {what}"
            self.refusal = LastingError(text)
            self._tried.set()

    async def _stay_connected(self) -> None:
        pause_s = _RETRY_S[0]
        while True:
            try:
                async with self._client(self._keeps_session) as client:
                    self._version_known = True
                    if wanted := self._subscriptions:
                        granted = await client.subscribe(wanted, timeout=_KEEPALIVE_S)
                        self._refuse(refusals.of_subscriptions(wanted, granted))
                    pause_s = _RETRY_S[0]
                    await self._serve(client)
            except (aiomqtt.MqttError, OSError) as error:
                self._failure, reason = error, str(error).lower()
                if self._version_5 and not self._version_known and _is_of_version(reason):
                    self._version_5 = False
                    continue
                # At the start, only a broker that is not yet up or cut us off is tried again.
                if "refused" not in reason and not self._version_known:
                    self._tried.set()
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])

    async def _serve(self, client: Connection) -> None:
        self._connection, self.connected = client, True
        self._taken_topics, self._taken_bytes, self._on_trial = set(), 0, None
        self._wake.set()
        # Messages go straight to the handler, so the iterator only ever reports the disconnection.
        tasks = [
            asyncio.ensure_future(work) for work in (anext(client.messages), self._send(client))
        ]
        try:
            with suppress(LastingError):  # the next publication raises it again
                self._on_change(True)
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        except aiomqtt.MqttError:
            self.connected = False
            if (suspect := self._on_trial) is not None:
                self._closings[suspect.topic] += 1
                if self._closings[suspect.topic] >= _MOST_CLOSINGS:
                    self._refuse(refusals.of_closing(suspect))
            self._on_change(False)
            raise
        finally:
            self.connected = False
            self._outbox = {key: m for key, m in self._outbox.items() if isinstance(key, int)}
            for task in tasks:
                task.cancel()

    async def _send(self, client: Connection) -> None:
        while await self._wake.wait():
            while self._outbox:
                key, message = next(iter(self._outbox.items()))
                await self._deliver(client, message, is_event=isinstance(key, int))
                if (newest := self._outbox.pop(key)) is not message:  # it has come meanwhile
                    self._outbox[key] = newest
            self._wake.clear()
            self._idle.set()
            self._tried.set()

    async def _deliver(self, client: Connection, message: Message, is_event: bool) -> None:
        if (refusal := refusals.of_limits(client.limits, message)) is not None:
            self._refuse(refusal)
            return
        trial = self._needs_trial(message)
        if trial and self._closings[message.topic] >= _MOST_CLOSINGS:
            return
        self._on_trial = message if trial else None
        fleeting = trial and self._version_5 and not (is_event or message.retain)
        qos = min(int(trial or is_event), client.limits.qos)
        denial = await client.deliver(message, qos, _TRIAL_EXPIRY_S if fleeting else None)
        self._on_trial = None
        if denial is not None:
            self._refuse(refusals.of_denial(message, denial))
        elif trial:
            self._taken_topics.add(message.topic)
            self._taken_bytes = max(self._taken_bytes, message.packet_bytes)
            del self._closings[message.topic]

    async def _leave(self) -> None:
        """Disconnect, and have the broker forget the session, which a clean one replaces."""
        reachable = self.connected
        self._task.cancel()
        await asyncio.wait([self._task], timeout=1)
        if reachable and self._keeps_session:
            with suppress(aiomqtt.MqttError, OSError):
                async with asyncio.timeout(1), self._client(keep_session=False):
                    pass

    def _client(self, keep_session: bool) -> Connection:
        url = urlsplit(self._settings.url or "")
        session: dict[str, Any] = {"clean_session": not keep_session}
        if self._version_5:
            properties = Properties(PacketTypes.CONNECT)
            properties.SessionExpiryInterval = _SESSION_S if keep_session else 0
            session = {"clean_start": not keep_session, "properties": properties}
        guessing = self._version_5 and not self._version_known
        login = login_of(self._settings, self._role)
        client = Connection(
            url.hostname or "",
            url.port or (8883 if self._tls else 1883),
            username=login.username,
            password=login.password,
            identifier=self._identifier,
            protocol=aiomqtt.ProtocolVersion.V5 if self._version_5 else None,
            tls_context=self._tls,
            keepalive=_KEEPALIVE_S,
            timeout=_VERSION_5_S if guessing else _KEEPALIVE_S,
            logger=_SILENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **session,
        )
        client.handle = self._on_message
        return client


def _is_of_version(reason: str) -> bool:
    """Return whether a connection failed as one of MQTT 5 does at a broker of 3.1.1."""
    return "unsupported protocol version" in reason or "operation timed out" in reason
