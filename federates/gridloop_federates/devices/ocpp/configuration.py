"""Asks a charge point what it can do, and for the readings that we need."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from gridloop_federates.devices.ocpp.meter import CURRENT, ENERGY, POWER, VOLTAGE
from gridloop_federates.devices.ocpp.payloads import Payload, integer, table, tables, text
from gridloop_federates.devices.ocpp.profiles import Capabilities
from gridloop_federates.devices.ocpp.rpc import Declined, Rpc
from gridloop_federates.devices.ocpp_settings import Unit

UNITS = "ChargingScheduleAllowedChargingRateUnit"
STACK_LEVEL = "ChargeProfileMaxStackLevel"
PERIODS = "ChargingScheduleMaxPeriods"
CONNECTORS = "NumberOfConnectors"
MEASURANDS = "MeterValuesSampledData"
INTERVAL = "MeterValueSampleInterval"
HEARTBEAT = "HeartbeatInterval"
SMART_CHARGING = "SmartChargingEnabled"
# The component and the variable that OCPP 2.0.1 has for a key of 1.6.
VARIABLES = {
    UNITS: ("SmartChargingCtrlr", "RateUnit"),
    STACK_LEVEL: ("SmartChargingCtrlr", "ProfileStackLevel"),
    PERIODS: ("SmartChargingCtrlr", "PeriodsPerSchedule"),
    MEASURANDS: ("SampledDataCtrlr", "TxUpdatedMeasurands"),
    INTERVAL: ("SampledDataCtrlr", "TxUpdatedInterval"),
    HEARTBEAT: ("OCPPCommCtrlr", "HeartbeatInterval"),
    SMART_CHARGING: ("SmartChargingCtrlr", "Enabled"),
}
_ASKED = (UNITS, STACK_LEVEL, PERIODS, MEASURANDS, INTERVAL)
# A charger refuses a whole list for one measurand that it lacks.
_MEASURAND_LISTS = (
    (POWER, ENERGY, CURRENT, VOLTAGE),
    (POWER, ENERGY, CURRENT),
    (POWER, ENERGY),
    (ENERGY, CURRENT),
    (ENERGY,),
)


def key_of(entry: Payload) -> str | None:
    """Return the key of OCPP 1.6 for an entry of 2.0.1 that names a component and a variable."""
    names = [text(table(entry.get(part)).get("name")).lower() for part in ("component", "variable")]
    return next((k for k, known in VARIABLES.items() if [n.lower() for n in known] == names), None)


async def read_keys(rpc: Rpc) -> dict[str, str]:
    """Return the values of the keys that matter here, as far as the charge point gives them."""
    if rpc.version == "1.6":
        wanted = {key.lower(): key for key in (*_ASKED, CONNECTORS)}
        for request in ({"key": list(wanted.values())}, {}):  # some limit the keys of a request
            with suppress(Declined):
                entries = tables(
                    (await rpc.call("GetConfiguration", request)).get("configurationKey")
                )
                found = [(wanted.get(text(e.get("key")).lower()), e.get("value")) for e in entries]
                return _given(found)
        return {}
    try:
        return await _get_variables(rpc, _ASKED)
    except Declined:
        values: dict[str, str] = {}
        with suppress(Declined):
            for key in _ASKED:
                values |= await _get_variables(rpc, [key])
        return values


def capabilities(values: dict[str, str]) -> Capabilities:
    """Watts come first, since they need no guess at the voltage and the phases."""
    words = {word.strip().lower() for word in values.get(UNITS, "").replace(";", ",").split(",")}
    names: dict[Unit, set[str]] = {"W": {"w", "power"}, "A": {"a", "current"}}
    return Capabilities(
        units=tuple(unit for unit, known in names.items() if known & words),
        most_stack_level=integer(values.get(STACK_LEVEL)),
        most_periods=integer(values.get(PERIODS)),
        connectors=integer(values.get(CONNECTORS)),
    )


async def ask_for_readings(
    rpc: Rpc, values: dict[str, str], interval_s: int
) -> AsyncIterator[None]:
    """Change only what falls short, since it is kept in flash. Yield after each call."""
    if not 0 < (integer(values.get(INTERVAL)) or 0) <= interval_s:
        await _set(rpc, INTERVAL, str(interval_s))
        yield
    present = [name for name in map(str.strip, values.get(MEASURANDS, "").split(",")) if name]
    for wanted in _MEASURAND_LISTS:
        missing = [name for name in wanted if name not in present]
        if not missing or await _set(rpc, MEASURANDS, ",".join(present + missing)[:500]):
            return
        yield


async def trigger(rpc: Rpc, message: str, connector: int) -> bool:
    """Ask for a message now, and return whether the charge point has agreed to send it."""
    request: Payload = {"requestedMessage": message}
    if rpc.version == "1.6":
        request["connectorId"] = connector
    else:
        request["evse"] = {"id": connector}
        if message == "StatusNotification":
            request["evse"]["connectorId"] = 1
    return await rpc.status_of("TriggerMessage", request) == "Accepted"


def named(key: str) -> Payload:
    component, variable = VARIABLES[key]
    return {"component": {"name": component}, "variable": {"name": variable}}


def _given(found: list[tuple[str | None, object]]) -> dict[str, str]:
    return {key: str(value)[:1000] for key, value in found if key and value is not None}


async def _get_variables(rpc: Rpc, keys: Sequence[str]) -> dict[str, str]:
    reply = await rpc.call("GetVariables", {"getVariableData": [named(key) for key in keys]})
    results = tables(reply.get("getVariableResult"))
    return _given([(key_of(result), result.get("attributeValue")) for result in results])


async def _set(rpc: Rpc, key: str, value: str) -> bool:
    """Return false if another value is worth trying."""
    if rpc.version == "1.6":
        return (
            await rpc.status_of("ChangeConfiguration", {"key": key, "value": value}) != "Rejected"
        )
    request = {"setVariableData": [named(key) | {"attributeValue": value}]}
    with suppress(Declined):
        results = tables((await rpc.call("SetVariables", request)).get("setVariableResult"))
        return all(result.get("attributeStatus") != "Rejected" for result in results)
    return True
