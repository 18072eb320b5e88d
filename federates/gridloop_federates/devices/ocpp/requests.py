"""What someone else's central system may ask of an emulated charge point, and the answers."""

import time
from collections import deque
from collections.abc import Callable, Mapping

from gridloop_federates.devices.ocpp import composite
from gridloop_federates.devices.ocpp import configuration as keys
from gridloop_federates.devices.ocpp.outlet import ID_TAG, MEASURANDS, Outlet
from gridloop_federates.devices.ocpp.payloads import (
    Payload,
    integer,
    table,
    tables,
    text,
    timestamp,
)
from gridloop_federates.devices.ocpp.rpc import Handlers
from gridloop_federates.devices.ocpp_settings import Version

_TRIGGERS = ("BootNotification", "Heartbeat", "MeterValues", "StatusNotification")
_LONGEST_COMPOSITE_S = 31 * 86400
_MOST_OWED = 256


def _status(accepted: object, otherwise: str = "Rejected") -> Payload:
    return {"status": "Accepted" if accepted else otherwise}


class Requests:
    """Holds the charge point's profiles and configuration. What it must send next is in `owed`."""

    def __init__(self, outlets: Mapping[int, Outlet], interval_s: int) -> None:
        self._outlets = outlets
        self.version: Version = "1.6"
        self.profiles = composite.Profiles(len(outlets))
        self.intervals_s = {keys.INTERVAL: interval_s, keys.HEARTBEAT: 300}
        self.measurands = list(MEASURANDS[:4])
        self.owed: deque[tuple[str, Outlet | Payload]] = deque(maxlen=_MOST_OWED)
        self.resetting = False

    def handlers(self, version: Version) -> Handlers:
        self.version = version
        both: dict[str, Callable[[Payload], Payload]] = {
            "SetChargingProfile": self._set_profile,
            "ClearChargingProfile": self._clear_profile,
            "GetCompositeSchedule": self._composite,
            "TriggerMessage": self._trigger,
            "ChangeAvailability": self._change_availability,
            "Reset": self._reset,
            "ClearCache": lambda _: _status(True),
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
        }
        if version == "1.6":
            return both | {
                "GetConfiguration": self._get_configuration,
                "ChangeConfiguration": lambda m: {
                    "status": self._change(m.get("key"), m.get("value"))
                },
                "RemoteStartTransaction": self._start,
                "RemoteStopTransaction": self._stop,
            }
        return both | {
            "GetVariables": self._get_variables,
            "SetVariables": self._set_variables,
            "GetChargingProfiles": self._report_profiles,
            "GetBaseReport": self._base_report,
            "RequestStartTransaction": self._start,
            "RequestStopTransaction": self._stop,
        }

    def _connector(self, message: Payload) -> int | None:
        named = (
            message.get("connectorId"),
            message.get("evseId"),
            table(message.get("evse")).get("id"),
        )
        return next((n for n in map(integer, named) if n is not None), None)

    def _chosen(self, message: Payload) -> list[Outlet]:
        at = self._connector(message)
        return [outlet for number, outlet in self._outlets.items() if not at or at == number]

    def _set_profile(self, message: Payload) -> Payload:
        at = self._connector(message) or 0
        given = table(message.get("csChargingProfiles") or message.get("chargingProfile"))
        profile, outlet = composite.read_profile(given, at, time.time()), self._outlets.get(at)
        if profile.purpose == "transaction":
            open_ = outlet.transaction if outlet else None
            fits = open_ is not None and profile.transaction in ("", str(open_.id))
        else:
            fits = at == 0 or (outlet is not None and profile.purpose == "default")
        return _status(fits and self.profiles.add(profile))

    def _clear_profile(self, message: Payload) -> Payload:
        criteria = table(message.get("chargingProfileCriteria")) or message
        if (wanted := integer(message.get("id", message.get("chargingProfileId")))) is not None:
            found = [profile for profile in self.profiles.held if profile.id == wanted]
        else:
            found = self.profiles.matching(criteria, self._connector(criteria))
        return _status(self.profiles.remove(found), "Unknown")

    def _composite(self, message: Payload) -> Payload:
        at, outlets, wall_s = self._connector(message) or 0, self._chosen(message), time.time()
        duration_s = min(integer(message.get("duration")) or 0, _LONGEST_COMPOSITE_S)
        if not outlets or duration_s <= 0:
            return _status(False)
        unit = "W" if message.get("chargingRateUnit") == "W" else "A"
        began_s = [outlet.began_s for outlet in outlets]
        changes_s = {s for b in began_s for s in self.profiles.changes_s(wall_s, duration_s, b)}
        periods: list[Payload] = []
        for after_s in sorted(changes_s)[: composite.MOST_PERIODS]:
            total_kw = 0.0
            for outlet, began in zip(outlets, began_s, strict=True):
                kw, whole_kw = self.profiles.limits_kw(
                    outlet.number, wall_s + after_s, began, outlet.to_kw
                )
                total_kw += min(kw, outlet.device.rating)
            limit = outlets[0].from_kw(min(total_kw, whole_kw), unit)
            if not periods or periods[-1]["limit"] != limit:
                periods.append({"startPeriod": after_s, "limit": limit})
        start = timestamp(wall_s)
        rates = {
            "duration": duration_s,
            "chargingRateUnit": unit,
            "chargingSchedulePeriod": periods,
        }
        if self.version == "1.6":
            schedule = rates | {"startSchedule": start}
            return _status(True) | {
                "connectorId": at,
                "scheduleStart": start,
                "chargingSchedule": schedule,
            }
        return _status(True) | {"schedule": rates | {"evseId": at, "scheduleStart": start}}

    def _report_profiles(self, message: Payload) -> Payload:
        criteria = table(message.get("chargingProfile"))
        ids = criteria.get("chargingProfileId")
        found = self.profiles.matching(criteria, self._connector(message))
        found = [profile for profile in found if not isinstance(ids, list) or profile.id in ids]
        places = sorted({profile.connector for profile in found})
        for at in places:
            report = {
                "requestId": integer(message.get("requestId")) or 0,
                "chargingLimitSource": "CSO",
                "evseId": at,
                "chargingProfile": [p.message for p in found if p.connector == at],
                "tbc": at != places[-1],
            }
            self.owed.append(("ReportChargingProfiles", report))
        return _status(found, "NoProfiles")

    def _trigger(self, message: Payload) -> Payload:
        wanted, outlets = text(message.get("requestedMessage")), self._chosen(message)
        if wanted == "TransactionEvent" and self.version != "1.6":
            outlets = [outlet for outlet in outlets if outlet.transaction is not None]
        elif wanted not in _TRIGGERS:
            return {"status": "NotImplemented"}
        whole = wanted in ("BootNotification", "Heartbeat")
        self.owed.extend((wanted, outlet) for outlet in outlets[: 1 if whole else None])
        return _status(outlets)

    def _change_availability(self, message: Payload) -> Payload:
        operative = (message.get("type") or message.get("operationalStatus")) == "Operative"
        for outlet in (outlets := self._chosen(message)):
            outlet.operative = operative
        if not operative and any(outlet.transaction for outlet in outlets):
            return {"status": "Scheduled"}
        return _status(outlets)

    def _reset(self, message: Payload) -> Payload:
        self.resetting = not self._connector(message)
        return _status(self.resetting)

    def _start(self, message: Payload) -> Payload:
        """A simulated car starts by itself, so this only resumes one that was stopped."""
        idle = [o for o in self._chosen(message) if o.car and o.operative and not o.transaction]
        if idle:
            tag = text(message.get("idTag") or table(message.get("idToken")).get("idToken"))
            request: Payload = {"idTag": tag[:20] or ID_TAG}
            if given := table(message.get("chargingProfile")):
                request["profile"] = composite.read_profile(given, idle[0].number, time.time())
            request["remoteStartId"] = integer(message.get("remoteStartId"))
            idle[0].barred, idle[0].remote_start = "", request
        return _status(idle)

    def _stop(self, message: Payload) -> Payload:
        wanted = text(message.get("transactionId"))
        for outlet in self._outlets.values():
            if outlet.transaction is not None and str(outlet.transaction.id) == wanted:
                outlet.barred = "Remote"
                return _status(True)
        return _status(False)

    def _values(self) -> dict[str, str]:
        return {
            keys.UNITS: "Current,Power" if self.version == "1.6" else "A,W",
            keys.STACK_LEVEL: str(composite.MOST_STACK_LEVEL),
            keys.PERIODS: str(composite.MOST_PERIODS),
            keys.CONNECTORS: str(len(self._outlets)),
            keys.MEASURANDS: ",".join(self.measurands),
            keys.SMART_CHARGING: "true",
            "MaxChargingProfilesInstalled": str(composite.MOST_PROFILES),
            "SupportedFeatureProfiles": "Core,SmartCharging,RemoteTrigger",
        } | {key: str(seconds) for key, seconds in self.intervals_s.items()}

    def _is_fixed(self, key: str) -> bool:
        return key != keys.MEASURANDS and key not in self.intervals_s

    def _change(self, key: object, value: object) -> str:
        name = next((k for k in self._values() if k.lower() == text(key).lower()), None)
        if name is None:
            return "NotSupported" if self.version == "1.6" else "UnknownVariable"
        if name in self.intervals_s and (seconds := integer(value)) is not None and seconds >= 0:
            self.intervals_s[name] = seconds
            return "Accepted"
        wanted = list(dict.fromkeys(each.strip() for each in str(value).split(",")))
        if name == keys.MEASURANDS and set(wanted) <= set(MEASURANDS):
            self.measurands = wanted
            return "Accepted"
        return "Rejected"

    def _get_configuration(self, message: Payload) -> Payload:
        values, asked = self._values(), message.get("key")
        names = (
            [text(key)[:50] for key in asked] if isinstance(asked, list) and asked else [*values]
        )
        known = [key for key in values if key.lower() in map(str.lower, names)]
        return {
            "configurationKey": [
                {"key": key, "readonly": self._is_fixed(key), "value": values[key]} for key in known
            ],
            "unknownKey": [name for name in names if name.lower() not in map(str.lower, known)],
        }

    def _get_variables(self, message: Payload) -> Payload:
        values, results = self._values(), []
        for entry in tables(message.get("getVariableData")):
            result = {"attributeStatus": "UnknownVariable"}
            if (key := keys.key_of(entry)) is not None:
                result = {"attributeStatus": "Accepted", "attributeValue": values[key]}
            results.append(_echo(entry) | result)
        return {"getVariableResult": results}

    def _set_variables(self, message: Payload) -> Payload:
        results = [
            _echo(e) | {"attributeStatus": self._change(keys.key_of(e), e.get("attributeValue"))}
            for e in tables(message.get("setVariableData"))
        ]
        return {"setVariableResult": results}

    def _base_report(self, message: Payload) -> Payload:
        values, data = self._values(), []
        for key in keys.VARIABLES:
            mutability = "ReadOnly" if self._is_fixed(key) else "ReadWrite"
            attribute = {"value": values[key], "mutability": mutability}
            data.append(keys.named(key) | {"variableAttribute": [attribute]})
        request = integer(message.get("requestId")) or 0
        report = {"requestId": request, "generatedAt": timestamp(), "seqNo": 0, "reportData": data}
        self.owed.append(("NotifyReport", report))
        return _status(True)


def _echo(entry: Payload) -> Payload:
    return {part: table(entry.get(part)) for part in ("component", "variable")}
