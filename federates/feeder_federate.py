"""The feeder federate: it holds the clock, publishes on HELICS, and takes setpoints from MQTT."""

import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from gridloop.controller import commands as cmd
from gridloop.federates import orders, telemetry
from gridloop.federates.child import Parent
from gridloop.federates.frames import Context, Journal, MeasurementCodec, Rejected
from gridloop.federates.gate import Gate
from gridloop.federates.hardware import Bench
from gridloop.federates.helics_adapter import HelicsError
from gridloop.federates.helics_keys import FeederKeys
from gridloop.federates.mqtt_thread import Arrival, MqttThread
from gridloop.federates.realtime import prepare_for_steps
from gridloop.federates.station import Station, StationSpec
from gridloop.federates.wiring import Wiring
from gridloop.feeders.errors import RunError
from gridloop.feeders.signals import Measurement

_ASK_AGAIN_S = 1.0  # in lockstep, an answer lost with a broker is asked for again
_PATIENCE = 12  # times the stall timeout, for an answer in lockstep: plans and restarts take time


def serve(spec: StationSpec, folder: Path, wiring: Wiring, parent: Parent) -> None:
    station = Station(spec, folder)
    federate = FeederFederate(station, spec, wiring, parent)
    with suppress(KeyboardInterrupt, RunError), station:  # the summary says what happened
        federate.connect()
        station.start_clock()
        federate.loop()
    parent.tell("summary", station.summary)
    federate.close(station.summary)


class FeederFederate:
    def __init__(self, station: Station, spec: StationSpec, wiring: Wiring, parent: Parent) -> None:
        self._station, self._wiring, self._parent = station, wiring, parent
        run, layout = spec.manifest.run, spec.manifest.layout
        self._step_s, self._topics = layout.step_s, wiring.topics
        self._setpoint_topic = self._topics.setpoints
        self._gate = Gate(run, layout, wiring.lifetime_s)
        self._bench = Bench(wiring.devices, layout, self._topics, run, wiring.device_timeout_s)
        self._codec, self._context = MeasurementCodec(), Context(run, station.pace.lockstep)
        self._broker = wiring.helics_broker
        self._mqtt: MqttThread | None = None
        self._keys: FeederKeys | None = None
        self._joining: Future[FeederKeys] | None = None
        self._source_pu: float | None = None
        self._next_beat = 0.0
        station.taping = bool(wiring.devices or wiring.helics.broker or wiring.substation)

    def connect(self) -> None:
        topics, devices = self._topics, ("report", "session") if self._wiring.devices else ()
        wanted = [topics.setpoints, topics.journal, topics.rejoin, *map(topics.any_device, devices)]
        self._mqtt = MqttThread(self._wiring.mqtt, "feeder", wanted)
        self._inbox = self._mqtt.inbox
        self._join()
        self._wait(lambda now: self._keys is not None, poll_s=0.005)
        prepare_for_steps()

    def loop(self) -> None:
        station, pace = self._station, self._station.pace
        while not station.done:
            self._wait_until_due()
            outside = station.incoming()
            outside.source_pu = self._read_source()
            if self._wiring.devices:
                outside.reports = self._bench.reports(time.monotonic())
                outside.announcements = self._bench.take_announcements()
            measurement = station.step(outside)
            self._publish(measurement)
            if self._wiring.devices:
                self._ask_devices()
            if pace.lockstep and measurement is not None:
                station.record.catch_up()
                self._wait_for_answer(measurement)
            if pace.lockstep and self._wiring.devices:
                self._wait(lambda now: not self._bench.awaited(now), poll_s=0.02)
        self._wait(lambda now: now >= pace.due(station.next_step), pace.due(station.next_step))

    def close(self, summary: dict[str, Any]) -> None:
        if self._mqtt is not None:
            self._publish_health(summary["status"], summary)
            self._mqtt.close()
        if self._keys is not None:
            self._keys.federate.leave(patience_s=2)

    def _wait_until_due(self) -> None:
        station, pace = self._station, self._station.pace
        while True:  # a command can change the pace meanwhile
            due = math.inf if pace.paused else pace.due(station.next_step)
            self._receive(min(due - time.monotonic(), telemetry.PERIOD_S))
            if not pace.paused and time.monotonic() >= pace.due(station.next_step):
                return

    def _wait_for_answer(self, measurement: Measurement) -> None:
        step, pace, began = measurement.step, self._station.pace, time.monotonic()

        def answered(now: float) -> bool:
            return self._gate.newest >= step or not pace.lockstep

        while not self._wait(answered, time.monotonic() + _ASK_AGAIN_S):
            waited_s = time.monotonic() - began
            # Among several feeders, the wait may be for another that an operator has paused.
            if waited_s > _PATIENCE * self._wiring.stall_s and self._wiring.substation is None:
                raise RunError(
                    f"The controller has not answered step {step} for {waited_s:.0f} s.\n"
                    "Check that it is running and can reach the MQTT broker."
                )
            self._publish(measurement)

    def _wait(
        self, over: Callable[[float], bool], until: float = math.inf, poll_s: float = 0.1
    ) -> bool:
        """Take in messages until `over` is true, or the time is up. Return whether it is."""
        while not over(now := time.monotonic()):
            if now >= until:
                return False
            self._receive(min(until - now, poll_s))
        return True

    def _receive(self, timeout_s: float) -> None:
        """Take in what has arrived, after waiting this long for something; keep house meanwhile."""
        if self._parent.stopping.is_set():
            raise KeyboardInterrupt
        if (now := time.monotonic()) >= self._next_beat:
            self._next_beat = now + telemetry.PERIOD_S
            self._parent.tell("step", self._station.next_step)
            self._publish_health("running", self._station.figures())
            timeout_s -= time.monotonic() - now
        if self._joining is not None and self._joining.done():
            self._keys, self._joining = self._joining.result(), None
        if timeout_s > 0:
            with suppress(queue.Empty):
                self._handle(self._inbox.get(timeout=timeout_s))
        for _ in range(self._inbox.qsize()):
            self._handle(self._inbox.get())

    def _handle(self, message: Arrival | bool) -> None:
        station = self._station
        if isinstance(message, bool):
            station.note("mqtt", f"The feeder {'regained' if message else 'lost'} the MQTT broker")
            return
        try:
            if message.retained:
                raise Rejected("retained")
            if message.topic == self._setpoint_topic:
                setpoints, journal = self._gate.admit(message.payload, station.next_step)
                station.answer(setpoints, message.at)
                if journal is not None:
                    self._record(journal)
            elif message.topic == self._topics.journal:
                self._record(self._decode(message.payload, Journal))
            elif message.topic == self._topics.rejoin:
                self._rejoin(self._decode(message.payload, telemetry.Rejoin).port)
            else:
                self._bench.receive(message.topic, message.payload, message.at)
        except Rejected as rejection:
            station.refused[rejection.reason] += 1

    def _decode(self, payload: bytes, kind: Any) -> Any:
        try:
            message = msgspec.json.decode(payload, type=kind)
        except (ValueError, RecursionError):
            raise Rejected("malformed") from None
        if message.run != self._context.run:
            raise Rejected("other_run")
        return message

    def _record(self, journal: Journal) -> None:
        """Log the controller's new events, and act on the commands among them."""
        station, context = self._station, self._context
        seen = context.journal[1] if context.journal[0] == journal.controller else 0
        standing = context.orders
        for event in journal.events[max(seen - journal.first, 0) :]:
            station.log(event)
            if (command := orders.command_of(event)) is not None:
                station.taping = True
                standing = orders.standing([*standing, event], event.time_s)
                self._set_clock(command)
        seen = max(seen, journal.first + len(journal.events))
        lockstep = station.pace.lockstep
        self._context = Context(context.run, lockstep, (journal.controller, seen), standing)

    def _set_clock(self, command: cmd.Command) -> None:
        pace, step = self._station.pace, self._station.next_step
        if isinstance(command, cmd.SetSpeed):
            pace.set_speed(command.speed, step, lead=1)
        elif isinstance(command, cmd.Pause):
            pace.paused = True
        elif isinstance(command, cmd.Resume) and pace.paused:
            pace.paused = False
            pace.set_speed(pace.speed, step)

    def _join(self) -> None:
        """Join the federation from another thread, so that a paced plant goes on meanwhile."""
        joining: Future[FeederKeys] = Future()
        self._joining, broker = joining, self._broker

        def join() -> None:
            try:
                joining.set_result(FeederKeys(self._wiring.helics, broker))
            except HelicsError as error:
                joining.set_exception(error)

        threading.Thread(target=join, name="helics-join", daemon=True).start()

    def _rejoin(self, port: int) -> None:
        broker = f"{self._broker.rpartition(':')[0]}:{port}"
        if broker != self._broker and self._wiring.helics.broker is None:
            self._station.note("controller_restarted", "The controller has been restarted")
            self._station.taping, self._broker = True, broker
            self._drop_keys()
            self._join()

    def _drop_keys(self) -> None:
        if self._keys is not None:
            self._keys.federate.leave(patience_s=0)
            self._keys = None

    def _publish(self, measurement: Measurement | None) -> None:
        station = self._station
        if self._keys is not None and station.reading is not None:
            frame = self._codec.pack(measurement, self._context) if measurement else None
            state = station.reading.state if station.reading.converged else None
            try:
                self._keys.publish(frame, state, station.next_step * self._step_s)
            except HelicsError as error:
                if self._wiring.helics.broker is not None:
                    raise
                station.note("helics", str(error).partition("\n")[0])
                self._drop_keys()

    def _read_source(self) -> float | None:
        try:
            self._source_pu = (self._keys and self._keys.source_pu()) or self._source_pu
        except Rejected as rejection:
            self._station.refused[rejection.reason] += 1
        return self._source_pu

    def _ask_devices(self) -> None:
        reading = self._station.reading
        if self._mqtt is not None and reading is not None and reading.converged:
            for message in self._bench.ask(reading.state, reading.sun_kw, time.monotonic()):
                self._mqtt.publish(*message)

    def _publish_health(self, status: str, summary: dict[str, Any]) -> None:
        station, reading = self._station, self._station.reading
        health = telemetry.Health(
            run=self._context.run,
            status=status,
            step=station.next_step - 1,
            paused=station.pace.paused,
            speed=station.pace.speed,
            converged=reading is None or reading.converged,
            fallback=reading is not None and reading.acting is None,
            latency_ms=station.stopwatch.last_latency_ms,
            summary=summary,
        )
        assert self._mqtt is not None
        self._mqtt.publish(self._topics.health, msgspec.json.encode(health))
