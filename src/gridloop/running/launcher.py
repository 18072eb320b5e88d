"""Runs loops through real brokers, and leaves no process behind however that ends."""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec

from gridloop.running.supervision import BOTH, BROKER_START_S, SupervisedLoop
from gridloop.scenario.project import Project
from gridloop.scenario.setup import Setup
from gridloop_federates.processes.parent import Process
from gridloop_federates.roles import entry_points
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport import mqtt_broker
from gridloop_federates.transport.mqtt import MqttClient, run_async
from gridloop_federates.transport.ports import LOOPBACK
from gridloop_feeders.base.errors import RunError

_POLL_S = 0.05


@dataclass(frozen=True)
class ConsoleOptions:
    port: int | None
    listen: str
    record: Path
    keep: ExitStack  # holds the console, which shows the record once the run has ended


class EmbeddedBroker:
    def __init__(self) -> None:
        self._process = Process("MQTT broker", partial(mqtt_broker.serve, None))
        self._port: int | None = None

    @property
    def url(self) -> str:
        self._port = self._port or self._process.take("port", BROKER_START_S)
        return f"mqtt://{LOOPBACK}:{self._port}"

    def keep_up(self, tell: Callable[[str], None]) -> None:
        if self._process.status is not None:
            tell(f"{self._process.obituary()} It is being restarted.")
            self._process = Process("MQTT broker", partial(mqtt_broker.serve, self._port))
            self._process.take("port", BROKER_START_S)

    def stop(self) -> None:
        self._process.stop(grace_s=0)


def check_broker(settings: MqttSettings, role: str) -> None:
    """Raise now if an outside MQTT broker cannot be reached, or refuses this role."""

    async def connect() -> None:
        async with MqttClient(settings, role):
            pass

    if settings.url is not None:
        run_async(connect())


def start_coordinator(project: Project) -> Process:
    scenario = project.scenario
    assert scenario.substation is not None
    speed = scenario.time.speed
    patience_s = float("inf") if speed == "max" else scenario.substation.interval / speed / 4
    waits_s = (patience_s, float(scenario.time.stall_timeout))
    work = (scenario.substation, project.names, waits_s, scenario.helics.substation)
    return Process("substation coordinator", partial(entry_points.coordinator, *work))


def launch(
    project: Project,
    folders: Mapping[Setup, Path],
    tell: Callable[[str], None],
    console: ConsoleOptions | None = None,
    parts: Collection[str] = BOTH,
) -> list[str]:
    """Run until every loop has ended or Ctrl-C is pressed. Return what failed."""
    loops: list[SupervisedLoop] = []
    mqtt, substation = project.mqtt, project.scenario.helics.substation
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        embedded = EmbeddedBroker() if mqtt.url is None else None
        if embedded is not None:
            stack.callback(embedded.stop)
        if project.coordinated and project.whole:
            coordinator = start_coordinator(project)
            stack.callback(coordinator.stop, grace_s=0)
            substation = coordinator.take("address", BROKER_START_S)
        with ExitStack() as running:  # inside the others, so that the loops stop first
            for setup, folder in folders.items():
                loops.append(SupervisedLoop(setup, folder, tell, parts))
                running.callback(loops[-1].stop)
            url = mqtt.url if embedded is None else embedded.url
            if console is not None:
                from gridloop.console.launch import serve_console

                where = (msgspec.structs.replace(mqtt, url=url), console.port, console.listen)
                address = console.keep.enter_context(serve_console(*where, console.record))
                tell(f"Console: {address}")
            for loop, setup in zip(loops, folders, strict=True):
                own = msgspec.structs.replace(setup.connections.mqtt, url=url)
                joined = substation if project.coordinated else None
                loop.start(replace(setup.connections, mqtt=own, substation=joined))
            _watch(loops, embedded, tell)
    return [loop.failure for loop in loops if loop.failure is not None]


def _watch(
    loops: list[SupervisedLoop], embedded: EmbeddedBroker | None, tell: Callable[[str], None]
) -> None:
    running = list(loops)
    while running:
        time.sleep(_POLL_S)
        for loop in [loop for loop in running if not loop.running()]:
            running.remove(loop)
            loop.stop()
            if loop.failure is not None and not loop.began:
                raise RunError(loop.failure)
        if embedded is not None:
            embedded.keep_up(tell)
