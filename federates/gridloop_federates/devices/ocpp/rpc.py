"""Calls and replies on one WebSocket, in either role.

The `ocpp` package gives the frames, the errors and the list of actions. Its `ChargePoint` class is
not used: it refuses a reading that breaks the schema, and checks each message in a thread.
"""

import asyncio
import itertools
import logging
import secrets
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from ocpp import exceptions as errors
from ocpp.messages import Call, CallError, CallResult, unpack
from ocpp.v16.enums import Action as Action16
from ocpp.v201.enums import Action as Action201
from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from gridloop_federates.devices.ocpp.payloads import Payload, table, text
from gridloop_federates.devices.ocpp_settings import Version
from gridloop_federates.transport.mqtt import run_async

Handlers = Mapping[str, Callable[[Payload], Payload]]

VERSIONS: dict[str, Version] = {"ocpp1.6": "1.6", "ocpp2.0.1": "2.0.1"}  # by subprotocol
_ACTIONS = {"1.6": {a.value for a in Action16}, "2.0.1": {a.value for a in Action201}}
_SILENT_LOG = logging.Logger("ocpp", logging.CRITICAL + 1)  # what matters becomes an alarm
SOCKET_OPTIONS: dict[str, Any] = {
    "compression": None,  # it would take 64 kB a connection, for messages of a few hundred bytes
    "max_size": 1 << 20,
    "ping_timeout": 60,
    "close_timeout": 0.5,
    "logger": _SILENT_LOG,
}
_CLOSING_S = 3.0


class NoReply(Exception):
    """The other side has not answered in time, or has gone."""


class Declined(Exception):
    """The other side has answered with an error."""


class Rpc:
    """OCPP allows one open call each way, so calls queue. Handlers must not wait."""

    def __init__(self, socket: Connection, timeout_s: float) -> None:
        self.socket, self._timeout_s = socket, timeout_s
        self.version: Version = VERSIONS.get((socket.subprotocol or "").lower(), "1.6")
        self.spoken = asyncio.Event()  # set once the other side's first call has been answered
        self.unanswered_since: float | None = None
        self.nonsense: tuple[float, str] | None = None  # when it last came, and what it was
        self._ids = (f"{run}-{n}" for run in [secrets.token_hex(4)] for n in itertools.count())
        self._turn = asyncio.Lock()
        self._open: tuple[str, asyncio.Future[CallResult | CallError]] | None = None

    async def call(self, action: str, payload: Payload) -> Payload:
        async with self._turn:
            reply: asyncio.Future[CallResult | CallError] = asyncio.Future()
            self._open = (identity := next(self._ids)), reply
            self.unanswered_since = self.unanswered_since or time.perf_counter()
            try:
                async with asyncio.timeout(self._timeout_s):
                    await self.socket.send(Call(identity, action, payload).to_json())
                    answer = await reply
            except (TimeoutError, ConnectionClosed):
                raise NoReply(action) from None
            finally:
                self._open = None
        self.unanswered_since = None
        if isinstance(answer, CallError):
            raise Declined(text(answer.error_code))
        return table(answer.payload)

    async def status_of(self, action: str, payload: Payload) -> str:
        """Call, and return the reply's status, or the code of its error."""
        try:
            return text((await self.call(action, payload)).get("status")) or "no status"
        except Declined as error:
            return str(error)

    async def serve(self, handlers: Handlers, work: Coroutine[Any, Any, None]) -> None:
        """Answer calls, and do `work` meanwhile, until that or the connection ends."""
        tasks = [asyncio.create_task(self._answer(handlers)), asyncio.create_task(work)]
        try:
            for done in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                done.result()
        finally:
            for task in tasks:
                task.cancel()

    async def _answer(self, handlers: Handlers) -> None:
        with suppress(ConnectionClosed):
            async for frame in self.socket:
                if (reply := self._take(frame, handlers)) is not None:
                    await self.socket.send(reply.to_json())
                    self.spoken.set()
                await asyncio.sleep(0)  # one that floods us must not keep the others waiting

    def _take(self, frame: str | bytes, handlers: Handlers) -> CallResult | CallError | None:
        try:
            message = unpack(frame)
        except (errors.OCPPError, ValueError, RecursionError):
            self.nonsense = time.perf_counter(), "a message that is not OCPP"
            return None
        if not isinstance(message, Call):
            if self._open and self._open[0] == message.unique_id and not self._open[1].done():
                self._open[1].set_result(message)
            return None
        action = text(message.action)
        try:
            if action in handlers:
                return message.create_call_result(handlers[action](table(message.payload)))
            known = action in _ACTIONS[self.version]
            raise errors.NotSupportedError() if known else errors.NotImplementedError()
        except errors.OCPPError as error:
            return message.create_call_error(error)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            self.nonsense = time.perf_counter(), f"a {action} that cannot be read ({error!r:.80})"
            return message.create_call_error(error)


class LoopThread:
    """Runs `main(started, closing)` on a thread, and waits until it has started or failed."""

    def __init__(
        self, main: Callable[[Callable[[], None], asyncio.Event], Coroutine[Any, Any, None]]
    ) -> None:
        started: Future[None] = Future()
        self._failure: Exception | None = None

        async def run() -> None:
            self._loop, self._closing = asyncio.get_running_loop(), asyncio.Event()
            try:
                await main(lambda: started.set_result(None), self._closing)
            except Exception as error:
                self._failure = error
                if not started.done():
                    started.set_exception(error)

        self._thread = threading.Thread(target=run_async, args=(run(),), name="ocpp", daemon=True)
        self._thread.start()
        started.result()

    def check(self) -> None:
        """Raise what has ended the thread, so that its last figures never pass for current."""
        if self._failure is not None:
            raise self._failure

    def close(self) -> None:
        with suppress(RuntimeError):  # it has ended already
            self._loop.call_soon_threadsafe(self._closing.set)
        self._thread.join(_CLOSING_S)
