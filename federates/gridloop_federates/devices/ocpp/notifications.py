"""What a real charge point tells us, in OCPP 1.6 and 2.0.1, and our answers."""

import time
from collections.abc import Callable, Mapping

from gridloop_federates.devices.ocpp.connector import Connector, Transaction
from gridloop_federates.devices.ocpp.meter import ChargerClock, Sample
from gridloop_federates.devices.ocpp.payloads import (
    Payload,
    epoch_s,
    integer,
    number,
    table,
    tables,
    text,
    timestamp,
)
from gridloop_federates.devices.ocpp.rpc import Handlers
from gridloop_federates.devices.ocpp_settings import Version

_HEARTBEAT_S = 60
_ACCEPTED = {"status": "Accepted"}  # who may charge is not ours to decide
_UNDER_WAY = ("charging", "suspendedev", "suspendedevse")
_PHASES = {"AC_single_phase": 1, "AC_two_phase": 2, "AC_three_phase": 3}
_MOST_UNLISTED = 16
# These only need their receipt confirmed.
_NOTED = {
    "1.6": "DiagnosticsStatusNotification SignedFirmwareStatusNotification",
    "2.0.1": "ClearedChargingLimit NotifyChargingLimit NotifyCustomerInformation NotifyEvent "
    "NotifyDisplayMessages NotifyMonitoringReport NotifyReport PublishFirmwareStatusNotification "
    "ReportChargingProfiles ReservationStatusUpdate",
}
_NOTED_IN_BOTH = "FirmwareStatusNotification LogStatusNotification SecurityEventNotification"


class TransactionIds:
    """OCPP 1.6 leaves them to us. They follow the clock, so a restart repeats none."""

    _EPOCH_S = 1_700_000_000  # they then fit 31 bits until 2091

    def __init__(self) -> None:
        self.last = 0

    def take(self) -> int:
        self.last = max(self.last + 1, int(time.time()) - self._EPOCH_S)
        return self.last


class Notifications:
    """Passes each message on to the connector that it is about."""

    def __init__(
        self, connectors: Mapping[int, Connector], ids: TransactionIds, booted: Callable[[], None]
    ) -> None:
        self._connectors, self._ids, self._booted = connectors, ids, booted
        self.clock = ChargerClock()
        self.identity: dict[str, str] = {}
        self.unlisted: set[int] = set()  # connectors that charge, and are not in the scenario
        self.has_one_connector = len(connectors) == 1
        self._meters_connectors = False

    def handlers(self, version: Version) -> Handlers:
        noted = f"{_NOTED[version]} {_NOTED_IN_BOTH}".split()
        both: dict[str, Callable[[Payload], Payload]] = {
            **dict.fromkeys(noted, lambda _: {}),
            "BootNotification": self._boot,
            "Heartbeat": lambda _: {"currentTime": timestamp()},
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "MeterValues": self._meter_values,
        }
        if version == "1.6":
            return both | {
                "Authorize": lambda _: {"idTagInfo": _ACCEPTED},
                "StatusNotification": self._status,
                "StartTransaction": self._start,
                "StopTransaction": self._stop,
            }
        return both | {
            "Authorize": lambda _: {"idTokenInfo": _ACCEPTED},
            "StatusNotification": self._connector_status,
            "TransactionEvent": self._event,
            "NotifyEVChargingNeeds": self._needs,
            "NotifyEVChargingSchedule": lambda _: _ACCEPTED,
        }

    def _boot(self, message: Payload) -> Payload:
        station = table(message.get("chargingStation"))
        told = {
            "vendor": station.get("vendorName") or message.get("chargePointVendor"),
            "model": station.get("model") or message.get("chargePointModel"),
            "serial": station.get("serialNumber") or message.get("chargePointSerialNumber"),
            "firmware": station.get("firmwareVersion") or message.get("firmwareVersion"),
        }
        self.identity = {name: text(value) for name, value in told.items() if value}
        if message.get("reason") != "Triggered":
            self.clock = ChargerClock()  # our reply sets it
            for connector in self._connectors.values():
                connector.reboot(time.perf_counter())
            self._booted()
        return {"currentTime": timestamp(), "interval": _HEARTBEAT_S, **_ACCEPTED}

    def _status(self, message: Payload) -> Payload:
        status, now = text(message.get("status")).lower(), time.perf_counter()
        at = integer(message.get("connectorId"))
        # A status bears the time of its last change, so an old one can still be true.
        self.clock.is_current(epoch_s(message.get("timestamp")), time.time())
        if status in (*_UNDER_WAY, "available", "finishing"):
            self._note_use(at, status in _UNDER_WAY)
        if (connector := self._connectors.get(at or 0)) is None:
            return {}
        if status in _UNDER_WAY:
            connector.confirm(None, now)
        elif status in ("available", "finishing"):
            connector.end(now)
        connector.see_status(status, now)
        connector.fault = _fault(status, text(message.get("errorCode")))
        return {}

    def _start(self, message: Payload) -> Payload:
        at = integer(message.get("connectorId"))
        self._note_use(at, True)
        self.clock.is_current(epoch_s(message.get("timestamp")), time.time())
        transaction: Transaction | None = None
        if (connector := self._connectors.get(at or 0)) is not None:
            opening = [text(message.get(name)) for name in ("timestamp", "meterStart", "idTag")]
            if connector.session is not None and connector.session.opening == opening:
                transaction = connector.session.transaction  # our reply was lost
            else:
                connector.begin(transaction := self._ids.take(), time.perf_counter(), opening)
        return {"transactionId": transaction or self._ids.take(), "idTagInfo": _ACCEPTED}

    def _stop(self, message: Payload) -> Payload:
        """A charger that never got an id for its transaction gives -1 or 0."""
        transaction = _usable_id(message.get("transactionId"))
        open_ = [(c, c.session) for c in self._connectors.values() if c.session is not None]
        ending = [connector for connector, s in open_ if s.transaction == transaction]
        if not ending and self.has_one_connector:
            current = self.clock.is_current(epoch_s(message.get("timestamp")), time.time())
            ending = [c for c, s in open_ if current and None in (s.transaction, transaction)]
        if len(ending) == 1:
            ending[0].end(time.perf_counter(), for_certain=True)
        return {"idTagInfo": _ACCEPTED} if message.get("idTag") else {}

    def _meter_values(self, message: Payload) -> Payload:
        at = integer(message.get("connectorId", message.get("evseId")))
        self._meters_connectors |= bool(at)
        if not at and self.has_one_connector and not self._meters_connectors:
            # The main meter may be all that it has. With no car, it may be reading the house.
            at = next((n for n, c in self._connectors.items() if c.session is not None), 0)
        connector, transaction = self._connectors.get(at or 0), message.get("transactionId")
        if connector is None or connector.has_ended(transaction := _usable_id(transaction)):
            return {}
        samples, now = self._current_samples(message), time.perf_counter()
        if samples and transaction is not None and connector.status != "finishing":
            connector.confirm(transaction, now)
        for sample in samples:
            connector.read(sample, now)
        return {}

    def _connector_status(self, message: Payload) -> Payload:
        status, now = text(message.get("connectorStatus")).lower(), time.perf_counter()
        self.clock.is_current(epoch_s(message.get("timestamp")), time.time())
        if (connector := self._connectors.get(integer(message.get("evseId")) or 0)) is not None:
            # In 2.0.1 a transaction can start before the cable is in.
            session = connector.session
            if status == "available" and not (session and session.heard and not session.doubted_s):
                connector.end(now)
            if connector.session is None or status == "faulted":
                connector.see_status(status, now)
            connector.fault = _fault(status, "") if status == "faulted" else ""
        return {}

    def _event(self, message: Payload) -> Payload:
        reply: Payload = {"idTokenInfo": _ACCEPTED} if message.get("idToken") else {}
        info, now = table(message.get("transactionInfo")), time.perf_counter()
        transaction = text(info.get("transactionId"))[:36] or None
        ended = text(message.get("eventType")).lower() == "ended"
        at = integer(table(message.get("evse")).get("id"))  # it need be named only once
        self._note_use(at, not ended)
        connector = self._connectors.get(at) if at else self._holder_of(transaction, message)
        if connector is None or connector.has_ended(transaction):
            return reply
        session = connector.session
        if ended:
            if session is not None and session.transaction in (transaction, None):
                connector.end(now, for_certain=True)
            return reply
        current = self.clock.is_current(epoch_s(message.get("timestamp")), time.time())
        other = session is not None and session.transaction not in (transaction, None)
        if other and (current or message.get("eventType") == "Started"):
            connector.begin(transaction, now)
        elif not other:
            connector.confirm(transaction, now)
        if current:
            if state := text(info.get("chargingState")).lower():
                connector.see_status(state if state in _UNDER_WAY else "suspendedevse", now)
            connector.meter.see_phases(integer(message.get("numberOfPhasesUsed")))
            for sample in self._current_samples(message):
                connector.read(sample, now)
        return reply

    def _needs(self, message: Payload) -> Payload:
        connector = self._connectors.get(integer(message.get("evseId")) or 0)
        if connector is None:
            return {"status": "Rejected"}
        needs, now = table(message.get("chargingNeeds")), time.perf_counter()
        ac, dc = (table(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc"))
        connector.confirm(None, now)
        connector.meter.see_phases(_PHASES.get(text(needs.get("requestedEnergyTransfer"))))
        wh = number((ac or dc).get("energyAmount"))
        held_wh, percent = number(dc.get("evEnergyCapacity")), number(dc.get("stateOfCharge"))
        if wh is None and held_wh and percent is not None:
            wh = held_wh * ((number(dc.get("fullSoC")) or 100) - percent) / 100
        amps = number(ac.get("evMaxCurrent")) or 0
        max_kw = amps * connector.meter.kw_per_amp or (number(dc.get("evMaxPower")) or 0) / 1000
        leaves_s = epoch_s(needs.get("departureTime"))
        connector.state_needs(
            energy_kwh=wh and wh / 1000,
            leaves_s=leaves_s and now + leaves_s - self.clock.ahead_s - time.time(),
            max_kw=max_kw if max_kw > 0 else None,
            now=now,
        )
        return {"status": "Processing"}  # the profile follows with the next plan

    def _holder_of(self, transaction: str | None, message: Payload) -> Connector | None:
        connectors = list(self._connectors.values())
        for connector in connectors:
            if connector.session is not None and connector.session.transaction == transaction:
                return connector
        before_cable = message.get("eventType") == "Started" and not message.get("meterValue")
        alone = self.has_one_connector and not (self.unlisted or before_cable)
        return connectors[0] if alone else None

    def _current_samples(self, message: Payload) -> list[Sample]:
        """Some chargers give each measurand of one moment an entry of its own."""
        samples: dict[float | None, Sample] = {}
        for entry in tables(message.get("meterValue")):
            stamp_s = epoch_s(entry.get("timestamp"))
            samples.setdefault(stamp_s, Sample(stamp_s)).add(entry)
        ordered = sorted(samples.values(), key=lambda sample: sample.stamp_s or 0)
        current = ordered and self.clock.is_current(ordered[-1].stamp_s, time.time())
        return ordered if current else []

    def _note_use(self, at: int | None, charging: bool) -> None:
        if at and at not in self._connectors:
            self.has_one_connector = False
            if not charging:
                self.unlisted.discard(at)
            elif len(self.unlisted) < _MOST_UNLISTED:
                self.unlisted.add(at)


def _usable_id(value: object) -> int | None:
    return found if (found := integer(value)) is not None and found > 0 else None


def _fault(status: str, code: str) -> str:
    if status == "faulted":
        return "reports a fault" + (f": {code}" if code not in ("", "NoError") else "")
    return "is out of service" if status == "unavailable" else ""
