"""What the federates of one loop are told: how to find each other, and the controller's part."""

import math
import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from gridloop_controller.engine.engine import ControlSpec
from gridloop_federates.devices.adapter import Device
from gridloop_federates.devices.equipment import EquipmentSpec
from gridloop_federates.devices.mqtt_devices import MqttDevices
from gridloop_federates.influx.feed import InfluxLog, influx_log
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.messages.layout import Layout
from gridloop_federates.messages.topics import Topics
from gridloop_federates.settings import HelicsSettings, MqttSettings
from gridloop_federates.state.sessions import Announced
from gridloop_feeders.base.arrays import Indices
from gridloop_feeders.plant.events import LinkEvent


@dataclass(frozen=True)
class Connections:
    mqtt: MqttSettings
    helics: HelicsSettings
    devices: list[Device]
    device_timeout_s: float
    lifetime_s: float
    stall_s: float
    device_rows: list[int]  # of `devices` in the plant's table of reports
    helics_broker: str = ""  # host:port, once it is known
    substation: str | None = None  # host:port of the coordinator, if there is one
    state_folder: Path | None = None  # for what outlives a restart; None if nothing is to
    equipment: EquipmentSpec | None = None

    @property
    def has_outsiders(self) -> bool:
        """Whether devices or meters of the user's own must reach the MQTT broker."""
        return bool(self.devices or (self.equipment and self.equipment.topics))

    @property
    def topics(self) -> Topics:
        return Topics(self.mqtt.prefix)

    def mqtt_devices(
        self,
        layout: Layout,
        run: str,
        publish: Callable[[str, bytes], None],
        announced: Announced | None = None,
    ) -> MqttDevices:
        return MqttDevices(
            self.devices, layout, self.topics, run, self.device_timeout_s, publish, announced
        )


@dataclass(frozen=True, eq=False)
class ControllerSpec:
    control: ControlSpec
    layout: Layout
    charger_site: Indices
    link_events: list[LinkEvent]  # for the transport alone: the engine never sees them
    speed: float | str
    influxdb: InfluxSettings
    run: str
    restarted: bool = False

    def at_step(self, step_s: float) -> "ControllerSpec":
        """Return the controller of a new run, whose plant takes steps of this length."""
        control, timeline = self.control, self.control.grid.timeline
        steps = None if timeline.steps is None else math.ceil(timeline.end_s / step_s)
        grid = replace(control.grid, timeline=replace(timeline, step_s=step_s, steps=steps))
        delay = math.ceil(control.delay_steps * timeline.step_s / step_s)
        return replace(
            self,
            control=replace(control, grid=grid, delay_steps=delay),
            layout=msgspec.structs.replace(self.layout, step_s=step_s, steps=steps),
            run=secrets.token_hex(6),
        )

    def influx_log(
        self, folder: Path, tell: Callable[[str], None]
    ) -> AbstractContextManager[InfluxLog | None]:
        return influx_log(
            self.influxdb,
            self.layout,
            self.run,
            folder,
            tell,
            speed=self.speed,
            restarted=self.restarted,
        )
