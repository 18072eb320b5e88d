"""Says what a charge point is. It only asks, and changes no setting or profile."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from gridloop_federates.devices.adapter import Device, Link
from gridloop_federates.devices.ocpp import configuration as keys
from gridloop_federates.devices.ocpp.connector import Connector
from gridloop_federates.devices.ocpp.notifications import TransactionIds
from gridloop_federates.devices.ocpp.payloads import Payload, integer, number, table, tables, text
from gridloop_federates.devices.ocpp.rpc import Declined, NoReply, Rpc
from gridloop_federates.devices.ocpp.server import Server
from gridloop_federates.devices.ocpp.station import Station
from gridloop_federates.devices.ocpp_settings import ChargerAddress, OcppSettings
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_feeders.base.errors import RunError, problem

_POLL_S = 0.02
_TRIGGERED_S = 2.0  # for a message that it has agreed to send
_FEATURES = "SupportedFeatureProfiles"


async def inspect_charge_point(
    address: ChargerAddress, settings: OcppSettings, wait_s: float, tell: Callable[[str], None]
) -> dict[str, Any]:
    """Listen until the charge point connects. Raise RunError if it does not, or stays mute."""
    name, at = address
    entry = EquipmentEntry(device=name, url=f"ocpp://{name}/{at}")
    link = Link(Device(name, "charger", 0, 0, rating=math.inf), entry, phases=3)
    connector = Connector(link, at, settings, run_time_s=float, announce=lambda _: None)
    station = Station(name, {at: connector}, settings, TransactionIds(), read_only=True)
    server = Server(settings, {name: station})
    async with server.listening():
        tell(f"Waiting up to {wait_s:g} s for it to connect to {settings.url}/{name}")
        if not await _wait(lambda: station.rpc is not None, wait_s):
            what, remedy = f"it did not connect within {wait_s:g} s.", _remedy(settings, name)
            if station.refusal:
                what = f"it was turned away: {station.refusal}."
            elif server.stranger:
                what, remedy = f"only {server.stranger!r} came.", "Give that name in the URL."
            raise RunError(problem(entry.url, None, what, remedy))
        try:
            return await _describe(station, connector, float(settings.reply_timeout))
        except NoReply:
            what = "it connected, but did not answer."
            raise RunError(problem(entry.url, None, what, "Restart it, and try again.")) from None


def _remedy(settings: OcppSettings, name: str) -> str:
    return (
        f"Set its central system to {settings.url}/{name}. For one on another host, give an "
        "address of this host in --listen, and a password in GRIDLOOP_OCPP_PASSWORD."
    )


async def _wait(condition: Callable[[], object], most_s: float) -> bool:
    end_s = time.perf_counter() + most_s
    while not condition() and time.perf_counter() < end_s:
        await asyncio.sleep(_POLL_S)
    return bool(condition())


async def _describe(station: Station, connector: Connector, reply_s: float) -> dict[str, Any]:
    await _wait(lambda: station.settled, reply_s + _TRIGGERED_S)
    if (rpc := station.rpc) is None:
        raise NoReply
    told, boot = station.told, {"requestedMessage": "BootNotification"}
    smart, ratings = await _abilities(rpc, connector.number)
    await _wait(lambda: connector.meter.read, _TRIGGERED_S)
    readings = _readings(connector) | await _present_limit(rpc, connector.number)
    values = station.keys or {}
    if not told.identity and await rpc.status_of("TriggerMessage", boot) == "Accepted":
        await _wait(lambda: told.identity, _TRIGGERED_S)  # it had only reconnected
    can = keys.capabilities(values)
    controls = {
        "kw": None if smart is False else "SetChargingProfile",
        "units": ", ".join(can.units) or None,
        "most_stack_level": can.most_stack_level,
        "most_periods": can.most_periods,
    }
    notes = [f"It {what}." for what in (connector.fault, connector.meter.fault) if what]
    if smart is False:
        notes.append("It says that it has no smart charging, so it can be read but not steered.")
    elif not can.units:
        notes.append("It does not say which unit its limits take, so a run finds that by trial.")
    if can.connectors is not None and connector.number > can.connectors:
        notes.append(f"It has no connector {connector.number}.")
    if "max_kw" not in ratings:
        notes.append("It gives no rating: take `max_kw` from its nameplate.")
    if "kw" not in readings:
        notes.append("It sent no reading of its power. Many send one only while a car charges.")
    if ahead_s := told.clock.ahead_s:
        notes.append(f"Its clock is {abs(ahead_s):.0f} s {'ahead' if ahead_s > 0 else 'behind'}.")
    return {
        "protocol": f"OCPP {rpc.version}",
        "kind": "charger",
        "manufacturer": told.identity.get("vendor", ""),
        "model": told.identity.get("model", ""),
        "version": told.identity.get("firmware", ""),
        "serial": told.identity.get("serial", ""),
        "ratings": _stated(ratings | {"connectors": can.connectors}),
        "readings": readings,
        "measurands": [each.strip() for each in values.get(keys.MEASURANDS, "").split(",") if each],
        "meter_interval_s": integer(values.get(keys.INTERVAL)),
        "controls": _stated(controls),
        "notes": notes,
    }


def _stated(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _readings(connector: Connector) -> dict[str, Any]:
    meter = connector.meter
    return _stated(
        {
            "status": connector.status or None,
            "in_transaction": connector.session is not None,
            "kw": meter.kw if meter.read else None,
            "to_neutral_v": None if math.isnan(meter.read_volts) else meter.read_volts,
            "phases_in_use": meter.phases if meter.phases_known else None,
            "energy_kwh": meter.register_kwh,
        }
    )


async def _ask(rpc: Rpc, action: str, request: Payload) -> Payload:
    with suppress(Declined):
        return await rpc.call(action, request)
    return {}


async def _abilities(rpc: Rpc, evse: int) -> tuple[bool | None, dict[str, Any]]:
    """Return whether it takes profiles, if it says, and its ratings. Only 2.0.1 has any."""
    if rpc.version == "1.6":
        reply = await _ask(rpc, "GetConfiguration", {"key": [_FEATURES]})
        found = [e for e in tables(reply.get("configurationKey")) if e.get("key") == _FEATURES]
        features = str(found[0].get("value") or "").lower() if found else ""
        return ("smartcharging" in features) if features else None, {}

    async def value_of(variable: Payload) -> str:
        reply = await _ask(rpc, "GetVariables", {"getVariableData": [variable]})
        return "".join(
            text(r.get("attributeValue")) for r in tables(reply.get("getVariableResult"))
        )

    component = {"component": {"name": "EVSE", "evse": {"id": evse}}}
    enabled = (await value_of(keys.named(keys.SMART_CHARGING))).lower()
    power = component | {"variable": {"name": "Power"}, "attributeType": "MaxSet"}
    watts = number(await value_of(power))
    phases = integer(await value_of(component | {"variable": {"name": "SupplyPhases"}}))
    ratings = _stated({"max_kw": watts and watts / 1000, "phases": phases})
    return (enabled != "false") if enabled else None, ratings


async def _present_limit(rpc: Rpc, connector: int) -> dict[str, float]:
    """Return the limit that its profiles and its own settings give now."""
    request = {"connectorId" if rpc.version == "1.6" else "evseId": connector, "duration": 60}
    reply = await _ask(rpc, "GetCompositeSchedule", request)
    schedule = table(reply.get("chargingSchedule") or reply.get("schedule"))
    periods = tables(schedule.get("chargingSchedulePeriod"))
    if not periods or (limit := number(periods[0].get("limit"))) is None:
        return {}
    in_watts = schedule.get("chargingRateUnit") == "W"
    return {"limit_kw": limit / 1000} if in_watts else {"limit_amps": limit}
