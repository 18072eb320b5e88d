"""A running loop as the console's source. All that passes between them goes through MQTT."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import unquote

import msgspec

from gridloop.console.watched import STALE_S, WatchedFeeder
from gridloop_controller.operator.commands import Command, SetMode
from gridloop_federates.messages.frames import Rejected
from gridloop_federates.messages.telemetry import Description, Health, Order, Reply, State
from gridloop_federates.messages.topics import Topics
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport.mqtt import MqttClient
from gridloop_feeders.base.errors import RunError

CONFIRM_S = 5.0
CONFIRM_MODE_S = 120.0  # the new method is built first, which takes a while on a large feeder
_REPEAT_S = 1.0
_MOST_FEEDERS = 256


class LiveLoop:
    """Connect with `async with loop.mqtt`."""

    live = True

    def __init__(self, settings: MqttSettings) -> None:
        self._prefix = settings.prefix
        loops = (Topics(settings.prefix), Topics(f"{settings.prefix}/+"))
        wanted = [topic for t in loops for topic in (t.layout, t.state, t.health, t.reply)]
        self.mqtt = MqttClient(settings, "console", wanted, self.hear)
        self._feeders: dict[str, WatchedFeeder] = {}
        self._topics: dict[str, Topics] = {}
        self._awaited: dict[str, asyncio.Future[Reply]] = {}
        self._in_control: set[str] = set()  # runs whose controller has lately sent its state

    def feeders(self) -> Mapping[str, WatchedFeeder]:
        """Return the lone feeder or the named ones, whichever spoke last.

        The broker keeps the layouts of earlier runs, which may have been of the other kind.
        """
        named = {name: self._feeders[name] for name in sorted(self._feeders) if name}
        if (lone := self._feeders.get("")) is None:
            return named
        if all(feeder.heard_at <= lone.heard_at + STALE_S for feeder in named.values()):
            return {"": lone}
        return named

    async def order(self, name: str, run: str, command: Command) -> Reply:
        """Send a command to one feeder's controller, and wait for its answer."""
        if not self.mqtt.connected:
            raise RunError("The MQTT broker is unreachable, so the command was not sent.")
        order = Order(run=run, id=secrets.token_hex(8), command=command)
        answer = self._awaited[order.id] = asyncio.get_running_loop().create_future()
        try:
            patience_s = CONFIRM_MODE_S if isinstance(command, SetMode) else CONFIRM_S
            async with asyncio.timeout(patience_s):
                await self._send_until_answered(name, order, answer)
            return answer.result()
        except TimeoutError:
            raise RunError("The controller has not confirmed the command.") from None
        finally:
            del self._awaited[order.id]

    async def _send_until_answered(
        self, name: str, order: Order, answer: asyncio.Future[Reply]
    ) -> None:
        """A broker or a controller that restarts forgets an order. A repeat does no harm."""
        repeat = True
        while not answer.done():
            if self.mqtt.refusal is not None:
                raise self.mqtt.refusal
            if repeat:
                self.mqtt.publish_each(self._topics[name].command, msgspec.json.encode(order))
            self._in_control.discard(order.run)
            await asyncio.wait([answer], timeout=_REPEAT_S)
            repeat = order.run in self._in_control

    def hear(self, topic: str, payload: bytes, retained: bool) -> None:
        prefix, _, what = topic.rpartition("/")
        name = unquote(prefix[len(self._prefix) + 1 :])
        feeder = self._feeders.get(name)
        # Anyone on the broker can write to these topics; what does not fit is dropped.
        with suppress(ValueError, IndexError, OverflowError, RecursionError, Rejected):
            if what == "layout":
                self._hear_layout(name, prefix, payload)
            elif feeder is not None and not retained:
                self._hear_news(feeder, what, payload)

    def _hear_layout(self, name: str, prefix: str, payload: bytes) -> None:
        known = self._feeders.get(name)
        if not payload:  # the retained message was cleared
            if known is not None and known.standing().status == "waiting":
                del self._feeders[name]
            return
        description = msgspec.json.decode(payload, type=Description)
        is_new = known.run != description.run if known else len(self._feeders) < _MOST_FEEDERS
        if is_new:
            self._feeders[name] = WatchedFeeder(description, lambda: self.mqtt.connected)
            self._topics[name] = Topics(prefix)

    def _hear_news(self, feeder: WatchedFeeder, what: str, payload: bytes) -> None:
        if what == "state":
            if (state := msgspec.msgpack.decode(payload, type=State)).run == feeder.run:
                feeder.hear_state(state)
                if self._awaited:
                    self._in_control.add(state.run)
        elif what == "health":
            if (health := msgspec.json.decode(payload, type=Health)).run == feeder.run:
                feeder.hear_health(health)
        elif (reply := msgspec.json.decode(payload, type=Reply)).run == feeder.run:
            feeder.hear_reply(reply)
            if (answer := self._awaited.get(reply.id)) is not None and not answer.done():
                answer.set_result(reply)
