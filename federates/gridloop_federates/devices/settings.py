"""The `[[equipment]]` and `[[emulate]]` entries of a scenario."""

from typing import Annotated

from gridloop_federates.devices.ocpp_settings import ChargerSettings, Version
from gridloop_feeders.base.sections import Duration, Section, doc


class DeviceEntry(Section, frozen=True, kw_only=True):
    device: Annotated[str, doc("Id of an inverter, a battery or a charger.")]
    url: str
    flip_kw: Annotated[
        bool, doc("The other side counts active power against its protocol's usual sign.")
    ] = False
    flip_kvar: Annotated[bool, doc("The same for reactive power.")] = False


class EquipmentEntry(DeviceEntry, frozen=True, kw_only=True):
    url: Annotated[str, doc("Such as `sunspec://host:502/1` or `ocpp://charge-point/1`.")]
    timeout: Annotated[
        Duration | None,
        doc("Wall time with no reading after which it is silent. The default suits the protocol."),
    ] = None
    lifetime: Annotated[
        Duration | None,
        doc("Wall time for which it keeps an order, instead of `control.setpoint_lifetime`."),
    ] = None
    ocpp: Annotated[ChargerSettings | None, doc("Keys of `[ocpp]`, for this charger alone.")] = None


class EmulateEntry(DeviceEntry, frozen=True, kw_only=True):
    url: Annotated[
        str,
        doc("Where to serve it, `sunspec://host:port/unit`, or a central system's `ws://` URL."),
    ]
    version: Annotated[
        Version | None, doc("Of OCPP. By default both are offered, and the central system chooses.")
    ] = None
