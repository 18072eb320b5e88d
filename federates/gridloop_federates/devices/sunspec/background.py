"""An event loop on a thread of its own, for a class whose callers must not wait."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from gridloop_federates.transport.mqtt import run_async

T = TypeVar("T")


class Background:
    def __init__(self) -> None:
        started = threading.Event()

        async def serve() -> None:
            self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
            started.set()
            await self._closing.wait()

        self._thread = threading.Thread(target=run_async, args=(serve(),), daemon=True)
        self._thread.start()
        started.wait()

    def soon(self, function: Callable[..., object], *arguments: object) -> None:
        self._loop.call_soon_threadsafe(function, *arguments)

    def wait_for(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def close(self) -> None:
        self.soon(self._closing.set)
        self._thread.join(1)
