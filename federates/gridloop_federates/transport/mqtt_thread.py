"""An MQTT client on a thread of its own, for a process whose main thread must block."""

import asyncio
import queue
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

from gridloop_federates.messages.topics import carries_events
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.mqtt import MqttClient, run_async

_MOST_WAITING = 10_000


class Arrival(NamedTuple):
    at: float
    topic: str
    payload: bytes
    retained: bool


class MqttThread:
    """Messages come out of `inbox`, and so does each change of the connection, as a bool."""

    def __init__(self, settings: MqttSettings, role: str, subscriptions: Sequence[str]) -> None:
        self.inbox: queue.SimpleQueue[Arrival | bool] = queue.SimpleQueue()
        self._refused = False
        started: Future[None] = Future()

        def changed(connected: bool) -> None:
            if started.done():
                self.inbox.put(connected)

        async def serve() -> None:
            self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
            try:
                client = MqttClient(settings, role, subscriptions, self._arrive, changed)
                async with client as self._client:
                    started.set_result(None)
                    await self._closing.wait()
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=run_async, args=(serve(),), name="mqtt", daemon=True)
        self._thread.start()
        started.result()

    def publish(self, topic: str, payload: bytes) -> None:
        """Send a current value. The first call after the broker has refused something raises."""
        if self._client.refusal is not None and not self._refused:
            self._refused = True  # so that a run that is closing can go on to close
            raise self._client.refusal
        self._loop.call_soon_threadsafe(self._publish, topic, payload)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(3)

    def _publish(self, topic: str, payload: bytes) -> None:
        if self._client.refusal is None:
            self._client.publish(topic, payload)

    def _arrive(self, topic: str, payload: bytes, retained: bool) -> None:
        waiting = self.inbox.qsize()
        if waiting < _MOST_WAITING or (carries_events(topic) and waiting < 2 * _MOST_WAITING):
            self.inbox.put(Arrival(time.perf_counter(), topic, payload, retained))
