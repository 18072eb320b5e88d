"""One connector of an emulated charge point, and the messages that tell of it."""

import math
import uuid
from dataclasses import dataclass
from typing import Any, NamedTuple

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.ocpp.meter import CURRENT, ENERGY, POWER, VOLTAGE, supply
from gridloop_federates.devices.ocpp.payloads import Payload, timestamp
from gridloop_federates.devices.ocpp_settings import LEAST_AMPS, Version

OFFERED = "Power.Offered"
MEASURANDS = (POWER, ENERGY, CURRENT, VOLTAGE, OFFERED)
ID_TAG = "gridloop"
_TRANSFER = {1: "AC_single_phase", 3: "AC_three_phase"}


class Car(NamedTuple):
    """The simulated car, as of the last step."""

    kw: float
    max_kw: float
    delivered_kwh: float
    remaining_kwh: float
    leaves_s: float  # on the wall clock


@dataclass
class Transaction:
    id: int | str
    began_s: float  # on the wall clock
    events: int = 0


class Outlet:
    def __init__(self, link: Link[Any], number: int) -> None:
        self.device, self.number = link.device, number
        self._nominal_v, self.phases = supply(link.nominal_v, link.phases, link.delta)
        self._sign = -1 if link.entry.flip_kw else 1
        self.voltage_pu = 1.0
        self.car: Car | None = None
        self.register_kwh = 0.0
        self.limit_kw = math.nan  # of the outside controller
        self.transaction: Transaction | None = None
        self.barred = ""  # why the car may not charge: a reason of StopTransaction
        self.operative = True
        self.remote_start: Payload = {}  # the request that the next transaction answers
        self.told_status = self.told_state = ""
        self.told_kw, self.told_s = math.nan, -math.inf

    @property
    def volts(self) -> float:
        return self._nominal_v * self.voltage_pu

    @property
    def began_s(self) -> float | None:
        return self.transaction.began_s if self.transaction else None

    @property
    def wants_transaction(self) -> bool:
        allowed = self.operative or self.transaction is not None
        return self.car is not None and allowed and not self.barred

    def to_kw(self, limit: float, unit: str, phases: int | None) -> float:
        if unit == "W":
            return limit / 1000
        phases = min(max(phases or self.phases, 1), self.phases)
        return limit * self.volts * phases / 1000 * (limit >= LEAST_AMPS)

    def from_kw(self, kw: float, unit: str) -> float:
        return round(kw * 1000 / (1 if unit == "W" else max(self.volts, 1) * self.phases), 1)

    def charging_state(self) -> str:
        if self.car is not None and self.car.kw > 0:
            return "Charging"
        full = self.car is None or self.car.remaining_kwh <= 0
        return "SuspendedEV" if full else "SuspendedEVSE"

    def status(self, version: Version) -> str:
        if self.transaction is None and not self.operative:
            return "Unavailable"
        if self.transaction is None and self.car is None:
            return "Available"
        if version != "1.6":
            return "Occupied"
        if self.transaction is None:
            return "Finishing" if self.barred else "Preparing"
        return self.charging_state()

    def status_notification(self, version: Version) -> Payload:
        status, now = self.status(version), timestamp()
        if version == "1.6":
            about = {"connectorId": self.number, "errorCode": "NoError", "status": status}
        else:
            about = {"evseId": self.number, "connectorId": 1, "connectorStatus": status}
        return about | {"timestamp": now}

    def meter_value(self, version: Version, measurands: list[str], context: str) -> list[Payload]:
        kw = self.car.kw if self.car else 0.0
        lines = [f"L{n + 1}" for n in range(self.phases)]
        offered_kw = self.device.rating if math.isnan(self.limit_kw) else self.limit_kw
        readings: dict[str, list[tuple[float, str, str | None]]] = {
            POWER: [(self._sign * kw * 1000, "W", None)],
            ENERGY: [(self.register_kwh * 1000, "Wh", None)],
            CURRENT: [(self.from_kw(kw, "A"), "A", line) for line in lines],
            VOLTAGE: [(self.volts, "V", f"{line}-N") for line in lines],
            OFFERED: [(min(offered_kw, self.device.rating) * 1000, "W", None)],
        }
        sampled = []
        for name in measurands:
            for value, unit, phase in readings[name]:
                each: Payload = {"measurand": name, "context": context}
                if version == "1.6":
                    each |= {"value": f"{value:.1f}", "unit": unit}
                else:
                    each |= {"value": round(value, 1), "unitOfMeasure": {"unit": unit}}
                sampled.append(each | {"phase": phase} if phase else each)
        return [{"timestamp": timestamp(), "sampledValue": sampled}]

    def start_transaction(self) -> Payload:
        return {
            "connectorId": self.number,
            "idTag": self.remote_start.get("idTag", ID_TAG),
            "meterStart": round(self.register_kwh * 1000),
            "timestamp": timestamp(),
        }

    def stop_transaction(self) -> Payload:
        assert self.transaction is not None
        return {
            "transactionId": self.transaction.id,
            "meterStop": round(self.register_kwh * 1000),
            "timestamp": timestamp(),
            "reason": self.barred or "EVDisconnected",
        }

    def new_transaction(self, wall_s: float) -> Transaction:
        return Transaction(str(uuid.uuid4()), wall_s)

    def event(self, kind: str, reason: str, meter_value: list[Payload]) -> Payload:
        """Return the next `TransactionEvent` of OCPP 2.0.1."""
        assert self.transaction is not None
        info: Payload = {"transactionId": self.transaction.id}
        event: Payload = {
            "eventType": kind,
            "timestamp": timestamp(),
            "triggerReason": reason,
            "seqNo": self.transaction.events,
            "transactionInfo": info,
            "evse": {"id": self.number, "connectorId": 1},
            "meterValue": meter_value,
        }
        self.transaction.events += 1
        if kind == "Ended":
            info["stoppedReason"] = self.barred or "EVDisconnected"
            return event
        info["chargingState"] = self.charging_state()
        if kind == "Started":
            event["idToken"] = {
                "idToken": self.remote_start.get("idTag", ID_TAG),
                "type": "Central",
            }
            if (request := self.remote_start.get("remoteStartId")) is not None:
                info["remoteStartId"] = request
        return event | {"numberOfPhasesUsed": self.phases}

    def charging_needs(self) -> Payload:
        """Return what the car would say by ISO 15118."""
        assert self.car is not None
        amps = math.ceil(self.car.max_kw * 1000 / (self._nominal_v * self.phases))
        parameters = {
            "energyAmount": math.ceil(self.car.remaining_kwh * 1000),
            "evMinCurrent": min(round(LEAST_AMPS), amps),
            "evMaxCurrent": amps,
            "evMaxVoltage": round(self._nominal_v * (math.sqrt(3) if self.phases == 3 else 1)),
        }
        needs = {
            "requestedEnergyTransfer": _TRANSFER[self.phases],
            "departureTime": timestamp(self.car.leaves_s),
            "acChargingParameters": parameters,
        }
        return {"evseId": self.number, "chargingNeeds": needs}
