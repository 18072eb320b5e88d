"""The top level of a scenario file. Each section is declared beside the code that it sets."""

from typing import Annotated, Any, Literal

import msgspec

from gridloop_controller.engine.settings import ControlSettings
from gridloop_controller.loads.settings import SubstationSettings
from gridloop_federates.devices.ocpp_settings import OcppSettings
from gridloop_federates.devices.settings import EmulateEntry, EquipmentEntry, FieldSettings
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.settings import (
    ExternalSettings,
    HelicsSettings,
    MqttSettings,
    RecordSettings,
    TimeSettings,
)
from gridloop_federates.state.settings import StateSettings
from gridloop_feeders.base.sections import Section, doc
from gridloop_feeders.inputs.settings import (
    BatterySettings,
    EvSettings,
    FeederSettings,
    LoadSettings,
    SolarSettings,
)
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.plant.events import ScriptedEvent

FORMAT = 1


class Scenario(Section, frozen=True, kw_only=True):
    format: Annotated[Literal[1], doc("Version of the scenario format.")] = 1
    name: Annotated[str | None, doc("Title for the console and the report.")] = None
    seed: Annotated[int, doc("Seed of everything random in the run.", ge=0)] = 0
    feeder: FeederSettings
    time: TimeSettings
    load: LoadSettings = LoadSettings()
    solar: SolarSettings = SolarSettings()
    ev: EvSettings = EvSettings()
    battery: BatterySettings = BatterySettings()
    control: ControlSettings = ControlSettings()
    meters: MeterSettings = MeterSettings()
    mqtt: MqttSettings = MqttSettings()
    influxdb: InfluxSettings = InfluxSettings()
    record: RecordSettings = RecordSettings()
    state: StateSettings = StateSettings()
    helics: HelicsSettings = HelicsSettings()
    external: ExternalSettings = ExternalSettings()
    equipment: Annotated[
        tuple[EquipmentEntry, ...], doc("Real devices that stand in for those with their ids.")
    ] = ()
    emulate: Annotated[
        tuple[EmulateEntry, ...], doc("Simulated devices offered to someone else's controller.")
    ] = ()
    ocpp: OcppSettings = OcppSettings()
    field: FieldSettings = FieldSettings()
    substation: SubstationSettings | None = None
    feeders: Annotated[
        tuple[dict[str, Any], ...],
        doc(
            "Several feeders: each has a `name`, and any sections that differ from the common ones."
        ),
    ] = ()
    events: Annotated[tuple[ScriptedEvent, ...], doc("Scripted disturbances.")] = ()
    expect: Annotated[
        dict[str, Any], doc("Bounds on summary figures, such as `tap_steps = { max = 200 }`.")
    ] = msgspec.field(default_factory=dict)
