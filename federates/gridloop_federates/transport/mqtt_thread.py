"""An MQTT client on a thread of its own, for a process whose main thread must block."""

import asyncio
import queue
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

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
        self._loop.call_soon_threadsafe(self._client.publish, topic, payload)

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(3)

    def _arrive(self, topic: str, payload: bytes, retained: bool) -> None:
        if self.inbox.qsize() < _MOST_WAITING:
            self.inbox.put(Arrival(time.monotonic(), topic, payload, retained))
