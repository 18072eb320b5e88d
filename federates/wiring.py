"""What the federates of one loop are told: how to find each other, and the controller's part."""

from dataclasses import dataclass

from gridloop.controller.engine import ControlSpec
from gridloop.federates.hardware import Device
from gridloop.federates.influx.settings import InfluxSettings
from gridloop.federates.layout import Layout
from gridloop.federates.settings import HelicsSettings, MqttSettings
from gridloop.federates.topics import Topics
from gridloop.feeders.arrays import Indices
from gridloop.feeders.events import LinkEvent


@dataclass(frozen=True)
class Wiring:
    mqtt: MqttSettings
    helics: HelicsSettings
    devices: list[Device]
    device_timeout_s: float
    lifetime_s: float
    stall_s: float
    helics_broker: str = ""  # host:port, once it is known
    substation: str | None = None  # host:port of the coordinator, if there is one

    @property
    def topics(self) -> Topics:
        return Topics(self.mqtt.prefix)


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
