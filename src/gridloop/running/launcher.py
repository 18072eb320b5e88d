"""Runs loops through real brokers, and leaves no process behind however that ends."""

import time
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec

from gridloop.console.tls import Certificate
from gridloop.running.supervision import BOTH, BROKER_START_S, SupervisedLoop
from gridloop.scenario.project import Project
from gridloop.scenario.setup import Setup
from gridloop_federates.processes.parent import Process
from gridloop_federates.roles import entry_points
from gridloop_federates.settings import MqttSettings
from gridloop_federates.transport import mqtt_broker
from gridloop_federates.transport.mqtt import MqttClient, run_async
from gridloop_federates.transport.mqtt_credentials import new_login, users_logins, with_login
from gridloop_federates.transport.ports import LOOPBACK
from gridloop_feeders.base.errors import RunError

_POLL_S = 0.05


@dataclass(frozen=True)
class ConsoleOptions:
    port: int | None
    listen: str
    record: Path
    keep: ExitStack  # holds the console, which shows the record once the run has ended
    certificate: Certificate | None = None


class EmbeddedBroker:
    """If `private`, it takes only a login made for it, and those in the user's environment."""

    def __init__(self, private: bool = False) -> None:
        self._logins = [new_login(), *users_logins()] if private else []
        self._process = Process("MQTT broker", partial(mqtt_broker.serve, None, self._logins))
        self._port: int | None = None

    @property
    def url(self) -> str:
        self._port = self._port or self._process.take("port", BROKER_START_S)
        return f"mqtt://{LOOPBACK}:{self._port}"

    def reached_by(self, settings: MqttSettings) -> MqttSettings:
        """Return these settings with this broker's address and login."""
        settings = msgspec.structs.replace(settings, url=self.url)
        return with_login(settings, self._logins[0]) if self._logins else settings

    def keep_up(self, tell: Callable[[str], None]) -> None:
        if self._process.status is not None:
            tell(f"{self._process.obituary()} It is being restarted.")
            work = partial(mqtt_broker.serve, self._port, self._logins)
            self._process = Process("MQTT broker", work)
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
        outsiders = any(setup.connections.has_outsiders for setup in folders)
        embedded = EmbeddedBroker(private=not outsiders) if mqtt.url is None else None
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
            if console is not None:
                from gridloop.console.launch import serve_console

                serving = serve_console(
                    embedded.reached_by(mqtt) if embedded else mqtt,
                    port=console.port,
                    listen=console.listen,
                    record=console.record,
                    certificate=console.certificate,
                )
                tell(f"Console: {console.keep.enter_context(serving)}")
            for loop, setup in zip(loops, folders, strict=True):
                own = setup.connections.mqtt
                own = embedded.reached_by(own) if embedded else own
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
