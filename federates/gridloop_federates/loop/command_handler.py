"""Takes the operator's orders at the controller: each is checked, carried out, logged, answered."""

import asyncio
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime

import msgspec

from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator.commands import Refused, SetMode
from gridloop_federates.messages.command_log import describe
from gridloop_federates.messages.telemetry import Order, Reply
from gridloop_feeders.base.errors import InputError, RunError

MOST_BYTES = 8192
_REMEMBERED = 1000
_MOST_UNDER_WAY = 16


class _Envelope(msgspec.Struct):
    run: str
    id: str


class CommandHandler:
    def __init__(self, engine: Engine, confirm: Callable[[Reply], None]) -> None:
        self._engine, self._confirm = engine, confirm
        self._seen: deque[str] = deque(maxlen=_REMEMBERED)
        self._under_way: set[asyncio.Task[None]] = set()
        self._one_switch_at_a_time = asyncio.Lock()

    def receive(self, payload: bytes, run: str) -> None:
        try:
            envelope = msgspec.json.decode(payload[:MOST_BYTES], type=_Envelope)
        except (ValueError, RecursionError):
            return  # with no id there is nobody to answer
        if envelope.run == run and envelope.id not in self._seen:
            self._seen.append(envelope.id)
            task = asyncio.create_task(self._answer(envelope, payload))
            self._under_way.add(task)
            task.add_done_callback(self._under_way.discard)

    async def _answer(self, envelope: _Envelope, payload: bytes) -> None:
        try:
            text, accepted = await self._carry_out(msgspec.json.decode(payload, type=Order)), True
        except (ValueError, InputError, RunError) as error:
            text, accepted = str(error), False
            self._engine.note("command_refused", text)
        step = self._engine.latest.step if self._engine.latest else 0
        self._confirm(
            Reply(run=envelope.run, id=envelope.id, accepted=accepted, text=text, step=step)
        )

    async def _carry_out(self, order: Order) -> str:
        engine, command = self._engine, order.command
        now_s = engine.latest.time_s if engine.latest else 0.0
        if isinstance(command, SetMode):  # slow to build, and no other order waits for it
            if len(self._under_way) > _MOST_UNDER_WAY:
                raise Refused("Earlier changes of mode are still under way.")
            async with self._one_switch_at_a_time:
                (await asyncio.to_thread(engine.prepare, command, now_s))()
        else:
            engine.prepare(command, now_s)()
        given = datetime.now(UTC).isoformat(timespec="milliseconds")
        text = describe(command)
        engine.note("command", text, command=msgspec.to_builtins(command), given=given)
        return text
