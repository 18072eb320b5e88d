"""The controller federate: an asyncio loop between HELICS measurements and MQTT setpoints."""

import asyncio
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec

from gridloop_controller.base.events import Event
from gridloop_controller.engine.engine import Engine
from gridloop_federates.devices.adapter import DeviceAdapter
from gridloop_federates.influx.feed import InfluxLog
from gridloop_federates.loop.command_handler import CommandHandler
from gridloop_federates.loop.link_faults import FaultyLink
from gridloop_federates.loop.specs import Connections, ControllerSpec
from gridloop_federates.loop.user_controller import user_voltage_control
from gridloop_federates.messages import command_log, frames, telemetry
from gridloop_federates.messages.frames import Context, Journal
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.planner_process import ProcessWorker
from gridloop_federates.processes.realtime import prepare_for_steps
from gridloop_federates.roles.substation import SubstationLink
from gridloop_federates.state.forecasts import KeptForecasts
from gridloop_federates.transport.foreign_plant import ForeignPlantKeys
from gridloop_federates.transport.helics_keys import ControllerKeys
from gridloop_federates.transport.mqtt import MqttClient, run_async
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.signals import Measurement, Setpoints

_BACKLOG = 1000  # measurements kept for the log while the controller is busy
_UNCONFIRMED_EVENTS = 1000
_REPEAT_AFTER_S = 0.5
_FAST_S = 0.05  # with steps closer than this, housekeeping waits for the gap after one
_DELIVERY_S = 0.003  # and this much longer, for the broker to pass its setpoints on


class _Answer(NamedTuple):
    step: int
    setpoints: Setpoints | None  # None between the messages of `control.interval`
    sent_at: float


def serve(spec: ControllerSpec, folder: Path, connections: Connections, parent: Parent) -> None:
    if connections.helics.plant == "gridloop":
        _control(spec, folder, connections, parent, None)
        return
    plant = ForeignPlantKeys(connections.helics, spec.control.grid, spec.layout, spec.charger_site)
    while True:
        _control(spec, folder, connections, parent, plant)
        if parent.stopping.is_set() or plant.step_s == spec.layout.step_s:
            return
        before, now = Duration(spec.layout.step_s), Duration(plant.step_s)
        parent.tell("news", f"The plant's step is {now}, not {before}: the controller takes it up.")
        spec = spec.at_step(plant.step_s)


def _control(
    spec: ControllerSpec,
    folder: Path,
    connections: Connections,
    parent: Parent,
    plant: ForeignPlantKeys | None,
) -> None:
    """Control until the run ends, or another tool's plant shows that its step is not ours."""
    control, substation = spec.control, None
    workers = partial(ProcessWorker, background=spec.speed != "max")
    own = user_voltage_control(control.grid, control.settings)
    with ExitStack() as stack:
        if connections.substation is not None:
            where = (connections.substation, connections.helics.interface, connections.stall_s)
            substation = SubstationLink(connections.helics.name, *where)
        tell = partial(parent.tell, "news")
        kept = KeptForecasts(connections.state_folder, control, spec.run, folder, tell)
        stack.callback(kept.close)
        engine = stack.enter_context(closing(Engine(kept.control, workers, own, substation)))
        log = stack.enter_context(spec.influx_log(folder, partial(parent.tell, "note")))
        if substation is not None and not spec.restarted:
            substation.wait_for_all(parent.stopping)
        try:
            run_async(ControllerFederate(engine, spec, connections, parent, log, plant, kept).run())
        except RunError as error:  # said at once, as closing can take long enough to seem a stall
            parent.tell("error", str(error))
            raise
        parent.tell("finished")


class ControllerFederate:
    def __init__(
        self,
        engine: Engine,
        spec: ControllerSpec,
        connections: Connections,
        parent: Parent,
        log: InfluxLog | None,
        plant: ForeignPlantKeys | None,
        kept: KeptForecasts,
    ) -> None:
        self._log, self._plant, self._kept = log, plant, kept
        self._engine, self._spec, self._connections, self._parent = (
            engine,
            spec,
            connections,
            parent,
        )
        self._topics, self._run, self._name = connections.topics, spec.run, secrets.token_hex(4)
        self._setpoint_topic = self._topics.setpoints
        self._codec = frames.MeasurementCodec()
        self._arrivals: deque[tuple[Measurement, Context]] = deque(maxlen=_BACKLOG)
        self._unconfirmed: list[Event] = []
        self._confirmed = 0
        self._answer: _Answer | None = None
        self._answered, self._sent = threading.Event(), asyncio.Event()
        self._to_devices: FaultyLink[Setpoints] = FaultyLink(
            spec.link_events, spec.layout.step_s, spec.control.seed
        )
        self._speed, self._heard_at = spec.speed, time.perf_counter()
        self._ended: RunError | bool = False

    async def run(self) -> None:
        self._loop, self._wake = asyncio.get_running_loop(), asyncio.Event()
        self._commands = CommandHandler(self._engine, self._confirm)
        wanted = [self._topics.command, self._topics.health]
        self._mqtt = MqttClient(
            self._connections.mqtt, "controller", wanted, self._hear, self._linked
        )
        async with self._mqtt:
            prepare_for_steps()
            threading.Thread(target=self._listen, name="helics", daemon=True).start()
            housekeeping = asyncio.create_task(self._keep_house())
            housekeeping.add_done_callback(lambda _: self._wake.set())
            while self._arrivals or not self._ended:
                await self._wake.wait()
                self._wake.clear()
                if housekeeping.done():
                    housekeeping.result()
                    return
                if self._arrivals:
                    await self._answer_newest()
            housekeeping.cancel()
        if isinstance(self._ended, RunError):
            raise self._ended

    def _listen(self) -> None:
        """Wait on HELICS, in a thread of its own, and pass each measurement to the loop."""
        ended: RunError | bool = True
        try:
            if self._plant is None:
                self._listen_to_feeder()
            else:
                self._listen_to_foreign_plant(self._plant)
        except frames.Rejected as rejection:
            ended = RunError(f"The plant's measurement cannot be read: {rejection.reason}.")
        except RunError as error:
            ended = error
        self._ended = ended
        self._call_on_loop(self._wake.set)

    def _listen_to_feeder(self) -> None:
        keys = ControllerKeys(self._connections.helics, self._connections.helics_broker)
        while (frame := keys.next_frame()) is not None:
            self._arrivals.append(self._codec.unpack(frame))
            self._call_on_loop(self._wake.set)
        keys.federate.leave(patience_s=2)

    def _listen_to_foreign_plant(self, keys: ForeignPlantKeys) -> None:
        keys.join()
        while keys.wait_for_voltages():
            if keys.step_s != self._spec.layout.step_s:
                return
            self._answered.clear()
            context = Context(self._run, journal=(self._name, 1 << 60))
            self._arrivals.append((keys.measurement(), context))
            self._call_on_loop(self._wake.set)
            self._answered.wait()
            assert self._answer is not None
            if self._answer.setpoints is not None:
                keys.answer(self._answer.setpoints)
        keys.federate.leave(patience_s=2)

    def _call_on_loop(self, function: Callable[[], None]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(function)

    async def _answer_newest(self) -> None:
        engine = self._engine
        arrivals = [self._arrivals.popleft() for _ in range(len(self._arrivals))]
        measurement, context = arrivals[-1]
        self._heard_at = time.perf_counter()
        if context.journal[0] == self._name and self._unconfirmed:
            self._forget(context.journal[1] - self._confirmed)
        if self._answer is None:
            await self._begin(measurement, context)
        elif measurement.step <= self._answer.step:  # the feeder lacks our answer
            if self._heard_at - self._answer.sent_at > _REPEAT_AFTER_S:
                self._send(self._answer.step, self._answer.setpoints)
            self._answered.set()
            return
        if context.lockstep and (plans := engine.plans_due(measurement.step)):
            await asyncio.gather(*map(asyncio.wrap_future, plans), return_exceptions=True)
        engine.hear_alarms(context.alarms)
        self._send(measurement.step, setpoints := engine.step(measurement))
        if self._connections.devices and not self._spec.layout.shadow:
            self._send_to_devices(measurement.step, setpoints)
        if self._connections.helics.plant == "external":
            self._answered.set()
        if self._log is not None:
            self._log.use(self._run)
            for arrival, _ in arrivals:
                self._log.add(arrival)
        self._kept.follow(engine)

    async def _begin(self, measurement: Measurement, context: Context) -> None:
        self._run, self._engine.latest = context.run, measurement
        self._devices: DeviceAdapter = self._connections.mqtt_devices(
            self._spec.layout, self._run, self._mqtt.publish
        )
        self._linked(True)
        if context.orders:
            await asyncio.to_thread(command_log.obey_again, self._engine, context.orders)

    def _send(self, step: int, setpoints: Setpoints | None) -> None:
        if setpoints is None:
            journal = self._journal() or Journal(self._run, self._name, self._confirmed, [])
            answer = msgspec.structs.replace(journal, step=step)
            self._mqtt.publish(self._topics.journal, msgspec.json.encode(answer))
        else:
            frame = frames.setpoint_frame(setpoints, self._run, self._journal())
            self._mqtt.publish(self._setpoint_topic, frames.encode(frame))
        self._answer = _Answer(step, setpoints, time.perf_counter())
        self._sent.set()

    def _send_to_devices(self, step: int, setpoints: Setpoints | None) -> None:
        layout, connections = self._spec.layout, self._connections
        if setpoints is not None:
            self._to_devices.send(step, setpoints)
        if (due := self._to_devices.arrived(step + 1)) is not None:
            left_s = due.expires_s - step * layout.step_s
            speed = self._speed
            valid_s = connections.device_timeout_s if isinstance(speed, str) else left_s / speed
            if left_s > 0:
                self._devices.send(due, valid_s)

    def _journal(self) -> Journal | None:
        if self._engine.events:
            self._unconfirmed += self._engine.events
            self._engine.events.clear()
            self._forget(len(self._unconfirmed) - _UNCONFIRMED_EVENTS)
        if not self._unconfirmed:
            return None
        return Journal(self._run, self._name, self._confirmed, self._unconfirmed)

    def _forget(self, count: int) -> None:
        count = min(max(count, 0), len(self._unconfirmed))
        self._confirmed += count
        del self._unconfirmed[:count]

    def _confirm(self, reply: telemetry.Reply) -> None:
        self._publish_journal()
        self._mqtt.publish_each(self._topics.reply, msgspec.json.encode(reply))
        self._publish_state()

    def _publish_journal(self) -> None:
        if (journal := self._journal()) is not None:
            self._mqtt.publish(self._topics.journal, msgspec.json.encode(journal))

    def _publish_state(self) -> None:
        if self._answer is not None:
            influxdb = self._log.state if self._log else None
            state = telemetry.state_message(self._engine, self._run, influxdb)
            self._mqtt.publish(self._topics.state, state)

    def _hear(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained:
            return
        if topic == self._topics.command:
            self._commands.receive(payload, self._run)
            return
        with suppress(ValueError, RecursionError):
            health = msgspec.json.decode(payload, type=telemetry.Health)
            if health.run == self._run:
                self._speed, self._heard_at = health.speed, time.perf_counter()

    def _linked(self, connected: bool) -> None:
        if connected:
            description = telemetry.Description(run=self._run, layout=self._spec.layout)
            self._mqtt.publish(self._topics.layout, msgspec.json.encode(description), retain=True)

    async def _keep_house(self) -> None:
        """Four times a second: show signs of life, and look for the feeder's."""
        while not self._parent.stopping.is_set():
            self._parent.tell("alive")
            await self._between_steps()
            self._publish_state()
            if self._answer is None:
                self._heard_at = time.perf_counter()
                if self._spec.restarted:
                    port = int(self._connections.helics_broker.rpartition(":")[2])
                    rejoin = telemetry.Rejoin(run=self._run, port=port)
                    self._mqtt.publish(self._topics.rejoin, msgspec.json.encode(rejoin))
            elif time.perf_counter() - self._answer.sent_at > telemetry.PERIOD_S:
                self._publish_journal()  # no step carries it while the run is paused
                self._check_feeder()
            await asyncio.sleep(telemetry.PERIOD_S)

    async def _between_steps(self) -> None:
        """If steps come fast, wait until one is answered, so that no setpoint queues behind us."""
        if self._answer is not None and time.perf_counter() - self._answer.sent_at < _FAST_S:
            self._sent.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._sent.wait(), _FAST_S)
                await asyncio.sleep(_DELIVERY_S)

    def _check_feeder(self) -> None:
        """In a federation that others run, nobody else would notice that the feeder has gone."""
        helics, silent_s = self._connections.helics, time.perf_counter() - self._heard_at
        watching = helics.broker and helics.plant == "gridloop" and self._mqtt.connected
        if watching and silent_s > self._connections.stall_s:
            raise RunError(
                f"The feeder federate ({helics.name}_feeder) has been silent for {silent_s:.0f} s."
            )
