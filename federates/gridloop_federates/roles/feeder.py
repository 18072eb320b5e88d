"""The feeder federate: it holds the clock, publishes on HELICS, and takes setpoints from MQTT."""

import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from gridloop_controller.operator import commands as cmd
from gridloop_federates.devices.adapter import DeviceAdapter
from gridloop_federates.loop.feeder_loop import FeederLoop, FeederSpec
from gridloop_federates.loop.specs import Connections
from gridloop_federates.loop.stepping import Driver, run_steps
from gridloop_federates.messages import command_log, telemetry
from gridloop_federates.messages.frames import Context, Journal, MeasurementCodec, Rejected
from gridloop_federates.messages.setpoint_filter import SetpointFilter
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.realtime import prepare_for_steps
from gridloop_federates.transport.helics_adapter import HelicsError
from gridloop_federates.transport.helics_keys import FeederKeys
from gridloop_federates.transport.mqtt_thread import Arrival, MqttThread
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant.interface import Outside

_ASK_AGAIN_S = 1.0  # in lockstep, an answer lost with a broker is asked for again
_PATIENCE = 12  # times the stall timeout, for an answer in lockstep: plans and restarts take time


def serve(spec: FeederSpec, folder: Path, connections: Connections, parent: Parent) -> None:
    feeder = FeederLoop(spec, folder)
    feeder.take_up_state(connections, partial(parent.tell, "news"))
    federate = FeederFederate(feeder, spec, connections, parent)
    with suppress(KeyboardInterrupt, RunError), feeder:  # the summary says what happened
        feeder.reach_equipment(connections)
        federate.connect()
        federate.run()
    parent.tell("summary", feeder.summary)
    federate.close(feeder.summary)


class FeederFederate(Driver):
    def __init__(
        self, feeder: FeederLoop, spec: FeederSpec, connections: Connections, parent: Parent
    ) -> None:
        self.feeder, self._connections, self._parent = feeder, connections, parent
        run, layout = spec.manifest.run, spec.manifest.layout
        self._step_s, self._topics = layout.step_s, connections.topics
        self._setpoint_topic = self._topics.setpoints
        self._filter = SetpointFilter(
            run, layout, connections.lifetime_s, len(spec.plant.grid.sites)
        )
        announced = feeder.kept.sessions.announced if feeder.kept else None
        self._mqtt_devices = connections.mqtt_devices(layout, run, self._send, announced)
        self._devices: DeviceAdapter | None = self._mqtt_devices if connections.devices else None
        standing = command_log.standing(feeder.kept.restored if feeder.kept else [], 0.0)
        self._codec = MeasurementCodec()
        self._context = Context(run, feeder.pace.lockstep, orders=standing)
        self._broker = connections.helics_broker
        self._mqtt: MqttThread | None = None
        self._keys: FeederKeys | None = None
        self._joining: Future[FeederKeys] | None = None
        self._source = spec.plant.grid.network.source
        self._source_pu: float | None = None
        self._next_beat = 0.0
        self._acknowledged = -1  # the last step that was answered with no new setpoints
        feeder.logging_inputs = bool(
            connections.devices or connections.helics.broker or connections.substation
        )

    def connect(self) -> None:
        topics, devices = self._topics, ("report", "session") if self._connections.devices else ()
        wanted = [topics.setpoints, topics.journal, topics.rejoin, *map(topics.any_device, devices)]
        wanted += self._connections.equipment.topics if self._connections.equipment else []
        self._mqtt = MqttThread(self._connections.mqtt, "feeder", wanted)
        self._inbox = self._mqtt.inbox
        self._join()
        self._wait(lambda now: self._keys is not None, poll_s=0.005)
        prepare_for_steps()

    def run(self) -> None:
        run_steps([self])
        end = self.feeder.pace.due(self.feeder.next_step)
        self._wait(lambda now: now >= end, end)

    def incoming(self) -> Outside:
        outside = self.feeder.incoming()
        outside.source_pu = self._read_source()
        if self._devices is not None:
            reports = self._devices.reports(time.perf_counter())
            if outside.reports is None:
                outside.reports = reports
            else:
                outside.reports[self._connections.device_rows] = reports
            outside.announcements = [*outside.announcements, *self._devices.take_announcements()]
        return outside

    def deliver(self, measurement: Measurement | None) -> None:
        pace, reading, devices = self.feeder.pace, self.feeder.reading, self._devices
        self._publish(measurement)
        if devices is not None and reading is not None and reading.converged:
            devices.ask(reading.state, reading.sun_kw, time.perf_counter())
        if pace.lockstep and measurement is not None:
            self.feeder.record.catch_up()
            self._wait_for_answer(measurement)
        if pace.lockstep and devices is not None:
            self._wait(lambda now: not devices.awaited(now), poll_s=0.02)

    def close(self, summary: dict[str, Any]) -> None:
        if self._mqtt is not None:
            self._publish_health(summary["status"], summary)
            self._mqtt.close()
        if self._keys is not None:
            self._keys.federate.leave(patience_s=2)

    def wait_until_due(self) -> None:
        feeder, pace = self.feeder, self.feeder.pace
        while True:  # a command can change the pace meanwhile
            due = math.inf if pace.paused else pace.due(feeder.next_step)
            self._receive(min(due - time.perf_counter(), telemetry.PERIOD_S))
            if not pace.paused and time.perf_counter() >= pace.due(feeder.next_step):
                return

    def _wait_for_answer(self, measurement: Measurement) -> None:
        step, pace, began = measurement.step, self.feeder.pace, time.perf_counter()

        def answered(now: float) -> bool:
            return max(self._filter.newest, self._acknowledged) >= step or not pace.lockstep

        while not self._wait(answered, time.perf_counter() + _ASK_AGAIN_S):
            waited_s = time.perf_counter() - began
            # Among several feeders, the wait may be for another that an operator has paused.
            if (
                waited_s > _PATIENCE * self._connections.stall_s
                and self._connections.substation is None
            ):
                raise RunError(
                    f"The controller has not answered step {step} for {waited_s:.0f} s.\n"
                    "Check that it is running and can reach the MQTT broker."
                )
            self._publish(measurement)

    def _wait(
        self, over: Callable[[float], bool], until: float = math.inf, poll_s: float = 0.1
    ) -> bool:
        """Take in messages until `over` is true, or the time is up. Return whether it is."""
        while not over(now := time.perf_counter()):
            if now >= until:
                return False
            self._receive(min(until - now, poll_s))
        return True

    def _receive(self, timeout_s: float) -> None:
        """Take in what has arrived, after waiting this long for something; keep house meanwhile."""
        if self._parent.stopping.is_set():
            raise KeyboardInterrupt
        if (now := time.perf_counter()) >= self._next_beat:
            self._next_beat = now + telemetry.PERIOD_S
            self._parent.tell("step", self.feeder.next_step)
            self._publish_health("running", self.feeder.figures())
            timeout_s -= time.perf_counter() - now
        if self._joining is not None and self._joining.done():
            self._keys, self._joining = self._joining.result(), None
        if timeout_s > 0:
            with suppress(queue.Empty):
                self._handle(self._inbox.get(timeout=timeout_s))
        for _ in range(self._inbox.qsize()):
            self._handle(self._inbox.get())

    def _handle(self, message: Arrival | bool) -> None:
        feeder = self.feeder
        if isinstance(message, bool):
            feeder.note("mqtt", f"The feeder {'regained' if message else 'lost'} the MQTT broker")
            return
        try:
            if feeder.equipment is not None and feeder.equipment.meters.hears(message.topic):
                at, topic, payload, retained = message
                feeder.equipment.meters.receive(topic, payload, at, retained)
                return
            if message.retained:
                raise Rejected("retained")
            if message.topic == self._setpoint_topic:
                setpoints, journal = self._filter.admit(message.payload, feeder.next_step)
                feeder.answer(setpoints.step, setpoints, message.at)
                if journal is not None:
                    self._record(journal)
            elif message.topic == self._topics.journal:
                self._record(journal := self._decode(message.payload, Journal))
                if journal.step is not None and journal.step < feeder.next_step:
                    self._acknowledged = max(self._acknowledged, journal.step)
                    feeder.answer(journal.step, None, message.at)
            elif message.topic == self._topics.rejoin:
                self._rejoin(self._decode(message.payload, telemetry.Rejoin).port)
            else:
                self._mqtt_devices.receive(message.topic, message.payload, message.at)
        except Rejected as rejection:
            feeder.refused[rejection.reason] += 1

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
        feeder, context = self.feeder, self._context
        seen = context.journal[1] if context.journal[0] == journal.controller else 0
        standing = context.orders
        for event in journal.events[max(seen - journal.first, 0) :]:
            feeder.log(event)
            if (command := command_log.command_of(event)) is not None:
                feeder.logging_inputs = True
                standing = command_log.standing([*standing, event], event.time_s)
                self._set_clock(command)
        if feeder.kept is not None and standing != context.orders:
            feeder.kept.orders.save(standing)
        seen = max(seen, journal.first + len(journal.events))
        lockstep = feeder.pace.lockstep
        self._context = Context(context.run, lockstep, (journal.controller, seen), standing)

    def _set_clock(self, command: cmd.Command) -> None:
        pace, step = self.feeder.pace, self.feeder.next_step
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
                joining.set_result(FeederKeys(self._connections.helics, broker, self._source))
            except RunError as error:
                joining.set_exception(error)

        threading.Thread(target=join, name="helics-join", daemon=True).start()

    def _rejoin(self, port: int) -> None:
        broker = f"{self._broker.rpartition(':')[0]}:{port}"
        if broker != self._broker and self._connections.helics.broker is None:
            self.feeder.note("controller_restarted", "The controller has been restarted")
            self.feeder.logging_inputs, self._broker = True, broker
            self._drop_keys()
            self._join()

    def _drop_keys(self) -> None:
        if self._keys is not None:
            self._keys.federate.leave(patience_s=0)
            self._keys = None

    def _publish(self, measurement: Measurement | None) -> None:
        feeder = self.feeder
        if self._keys is not None and feeder.reading is not None:
            context = self._context
            if feeder.equipment is not None:
                context = msgspec.structs.replace(context, alarms=feeder.equipment.alarms)
            frame = self._codec.pack(measurement, context) if measurement else None
            state = feeder.reading.state if feeder.reading.converged else None
            try:
                self._keys.publish(frame, state, feeder.next_step * self._step_s)
            except HelicsError as error:
                if self._connections.helics.broker is not None:
                    raise
                feeder.note("helics", str(error).partition("\n")[0])
                self._drop_keys()

    def _read_source(self) -> float | None:
        try:
            self._source_pu = (self._keys and self._keys.source_pu()) or self._source_pu
        except Rejected as rejection:
            self.feeder.refused[rejection.reason] += 1
        while self._keys is not None and self._keys.notes:
            self.feeder.note("helics", self._keys.notes.pop())
        return self._source_pu

    def _send(self, topic: str, payload: bytes) -> None:
        assert self._mqtt is not None
        self._mqtt.publish(topic, payload)

    def _publish_health(self, status: str, summary: dict[str, Any]) -> None:
        feeder, reading = self.feeder, self.feeder.reading
        health = telemetry.Health(
            run=self._context.run,
            status=status,
            step=feeder.next_step - 1,
            paused=feeder.pace.paused,
            speed=feeder.pace.speed,
            converged=reading is None or reading.converged,
            fallback=reading is not None and reading.acting is None,
            latency_ms=feeder.stopwatch.last_latency_ms,
            summary=summary,
        )
        self._send(self._topics.health, msgspec.json.encode(health))
