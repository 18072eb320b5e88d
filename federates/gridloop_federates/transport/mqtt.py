"""The MQTT adapter: a client that reconnects, resubscribes, and never sends what is out of date."""

import asyncio
import itertools
import logging
import os
import secrets
import socket
import ssl
import sys
from collections.abc import Callable, Coroutine, Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiomqtt

from gridloop_federates.settings import MqttSettings
from gridloop_feeders.base.errors import InputError, RunError, problem

T = TypeVar("T")
Handler = Callable[[str, bytes, bool], None]  # topic, payload, and whether it was retained

CONNECT_S = 6.0
_RETRY_S = (0.05, 1.0)
_KEEPALIVE_S = 5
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


def _credential(role: str, what: str) -> str | None:
    for_role = os.environ.get(f"GRIDLOOP_MQTT_{role.upper()}_{what}")
    return for_role or os.environ.get(f"GRIDLOOP_MQTT_{what}")


class _Connection(aiomqtt.Client):
    """aiomqtt's client, without its three turns of the loop for each message of a step."""

    handle: Handler

    def _on_message(self, client: Any, userdata: Any, message: Any) -> None:
        with suppress(UnicodeDecodeError):  # of the topic
            self.handle(message.topic, message.payload, message.retain)

    def publish_now(self, topic: str, payload: bytes, retain: bool) -> bool:
        """Write to the socket at once, unless it is still busy. Return whether it was written."""
        paho = self._client
        if paho.want_write():
            return False
        on_write, on_publish = paho.on_socket_register_write, paho.on_publish
        paho.on_socket_register_write = paho.on_publish = None  # so paho writes by itself
        try:
            paho.publish(topic, payload, 0, retain)
        finally:
            paho.on_socket_register_write, paho.on_publish = on_write, on_publish
        if paho.want_write() and (sock := paho.socket()) is not None:  # the loop writes the rest
            self._on_socket_register_write(paho, None, sock)
        return True


class MqttClient:
    """Use as `async with`, which waits for the first connection. Call it on its own loop only."""

    def __init__(
        self,
        settings: MqttSettings,
        role: str,
        subscriptions: Sequence[str] = (),
        on_message: Handler = lambda topic, payload, retained: None,
        on_change: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        self._settings, self._role, self._subscriptions = settings, role, subscriptions
        self._on_message, self._on_change = on_message, on_change
        self._tls = tls_context(settings)
        self._outbox: dict[Hashable, tuple[str, bytes, int, bool]] = {}
        self._serial = itertools.count()
        self._failure: Exception | None = None
        self._wake, self._idle, self._tried = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self.connected = False

    async def __aenter__(self) -> "MqttClient":
        self._task = asyncio.create_task(self._stay_connected())
        with suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), CONNECT_S)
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
        self._task.cancel()
        await asyncio.wait([self._task], timeout=1)

    def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        """Send a current value. It replaces an unsent one, and is dropped while disconnected."""
        prompt = self.connected and self._idle.is_set()
        if not (prompt and self._connection.publish_now(topic, payload, retain)):
            self._post(topic, (topic, payload, 0, retain))

    def publish_each(self, topic: str, payload: bytes) -> None:
        """Send a message that no later one replaces, such as a command."""
        self._post(next(self._serial), (topic, payload, 1, False))

    def _post(self, key: Hashable, message: tuple[str, bytes, int, bool]) -> None:
        if self.connected and len(self._outbox) < _MOST_WAITING:
            self._outbox[key] = message
            self._idle.clear()
            self._wake.set()

    async def _stay_connected(self) -> None:
        pause_s = _RETRY_S[0]
        while True:
            try:
                async with self._client() as client:
                    if self._subscriptions:
                        await client.subscribe([(topic, 0) for topic in self._subscriptions])
                    pause_s = _RETRY_S[0]
                    await self._serve(client)
            except (aiomqtt.MqttError, OSError) as error:
                self._failure = error
                if (
                    "refused" not in str(error).lower()
                ):  # only a broker that is not yet up is retried
                    self._tried.set()
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])

    async def _serve(self, client: _Connection) -> None:
        self._connection = client
        # Messages go straight to the handler, so the iterator only ever reports the disconnection.
        tasks = [
            asyncio.ensure_future(work) for work in (anext(client.messages), self._send(client))
        ]
        self.connected = True
        self._idle.set()
        self._tried.set()
        self._on_change(True)
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        except aiomqtt.MqttError:
            self.connected = False
            self._on_change(False)
            raise
        finally:
            self.connected = False
            self._outbox.clear()
            for task in tasks:
                task.cancel()

    async def _send(self, client: aiomqtt.Client) -> None:
        while await self._wake.wait():
            while self._outbox:
                message = self._outbox.pop(next(iter(self._outbox)))
                await client.publish(*message, timeout=float("inf"))  # the keepalive bounds it
            self._wake.clear()
            self._idle.set()

    def _client(self) -> _Connection:
        url = urlsplit(self._settings.url or "")
        client = _Connection(
            url.hostname or "",
            url.port or (8883 if self._tls else 1883),
            username=_credential(self._role, "USERNAME"),
            password=_credential(self._role, "PASSWORD"),
            identifier=f"gridloop-{self._role}-{secrets.token_hex(4)}",
            tls_context=self._tls,
            keepalive=_KEEPALIVE_S,
            timeout=_KEEPALIVE_S,
            logger=_SILENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.handle = self._on_message
        return client
