"""npm's `ocpp-rpc` in strict mode, as a charger or a central system that a test can script."""

import itertools
import json
import subprocess
import threading
import time
from collections import defaultdict
from concurrent.futures import Future
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from support.servers import wait_until

FOLDER = Path(__file__).parents[1] / "counterparts"
VERSIONS = ("1.6", "2.0.1")
SILENCE = object()  # as an answer: give none


class Refused(Exception):
    pass


def stamp(at_s):
    return datetime.fromtimestamp(at_s, UTC).isoformat(timespec="milliseconds")


class Node:
    """One process holds all the peers of a test file."""

    def __init__(self, node):
        pipe = subprocess.PIPE
        words = [node, FOLDER / "ocpp_peers.js"]
        self._process = subprocess.Popen(words, stdin=pipe, stdout=pipe, text=True, bufsize=1)
        self._numbers, self._results, self._lock = itertools.count(), {}, threading.Lock()
        self.peers = {}
        threading.Thread(target=self._read, daemon=True).start()

    def start(self, do, **arguments):
        with self._lock:
            number = next(self._numbers)
            self._results[number] = result = Future()
            self._process.stdin.write(json.dumps({"id": number, "do": do, **arguments}) + "\n")
        return result

    def finish_test(self):
        """Close the peers, and fail if any has seen a message that breaks OCPP's schemas."""
        peers = [peer for peer in self.peers.values() if not peer.closed]
        for peer in peers:
            peer.close()
        assert not [fault for peer in peers for fault in peer.faults]

    def close(self):
        self._process.kill()
        self._process.wait()

    def _read(self):
        for message in map(json.loads, self._process.stdout):
            if "done" not in message:
                self.peers[message["peer"]].hear(message)
            elif "error" in message:
                self._results.pop(message["done"]).set_exception(Refused(message["error"]))
            else:
                self._results.pop(message["done"]).set_result(message["result"])


class Peer:
    """A call is answered by `answers[method]`, or else by the method `on_METHOD`."""

    def __init__(self, node, version, clock):
        self._node, self._key, self.version, self.clock = node, len(node.peers), version, clock
        node.peers[self._key] = self
        self.old = version == "1.6"
        self.calls, self.answers = defaultdict(list), {}
        self.faults, self.joined, self.closed = [], [], False

    def call(self, method, **params):
        return self._do("call", method=method, params=params)

    def wait_for(self, method, wanted=lambda params: True):
        return wait_until(lambda: list(filter(wanted, self.calls[method])), method)[-1]

    def drop(self):
        self._do("drop")

    def close(self):
        self.closed = True
        self._do("close")

    def hear(self, message):
        if "fault" in message:
            self.faults.append(message["fault"])
        elif "joined" in message:
            self.joined.append((message["joined"], message["protocol"]))
        else:
            method, params = message["method"], message["params"]
            answer = self.answers.get(method) or getattr(self, f"on_{method}", None)
            result = answer(params) if answer else "NotImplemented"
            if result is not SILENCE:
                how = {"error" if isinstance(result, str) else "result": result}
                self._node.start("answer", call=message["call"], **how)
            self.calls[method].append(params)

    def _do(self, do, **arguments):
        return self._node.start(do, peer=self._key, **arguments).result(60)


class Charger(Peer):
    """A charge point with one connector. It reads its profiles by the rules of OCPP."""

    def __init__(self, node, version, clock=time, units="A", ahead_s=0, **keys):
        super().__init__(node, version, clock)
        self.ahead_s, self.transaction, self.began_s, self._events = ahead_s, None, None, 0
        names = {"A": "Current", "W": "Power"} if self.old else {"A": "A", "W": "W"}
        allowed = "ChargingScheduleAllowedChargingRateUnit" if self.old else "RateUnit"
        self.keys = {allowed: ",".join(map(names.get, units))} if units else {}
        self.keys |= keys
        self.accepts = lambda profile: True
        self.held, self.accepted = {}, []

    def now_s(self):
        return self.clock.time() + self.ahead_s

    def connect(self, url, name="bay-1", boot=True, **options):
        protocols = [f"ocpp{self.version}"]
        self._do("connect", endpoint=url, identity=name, protocols=protocols, **options)
        if boot:
            self.boot()
        return self

    def connect_when_up(self, url):
        """Try until the central system listens, as a real one does."""

        def connected():
            with suppress(Refused):
                return self.connect(url, boot=False)

        wait_until(connected, url).boot()
        return self

    def boot(self):
        about = {"chargePointVendor": "Acme", "chargePointModel": "Wallbox"}
        if not self.old:
            about = {"chargingStation": {"vendorName": "Acme", "model": "Wallbox"}}
            about["reason"] = "PowerUp"
        assert self.call("BootNotification", **about)["status"] == "Accepted"

    def status(self, status, error="NoError"):
        about = {"connectorId": 1, "timestamp": stamp(self.now_s())}
        if self.old:
            self.call("StatusNotification", status=status, errorCode=error, **about)
        elif status in ("Available", "Faulted"):
            self.call("StatusNotification", connectorStatus=status, evseId=1, **about)
        else:
            self.event("Updated", "ChargingStateChanged", {"chargingState": status})

    def event(self, kind, reason, info=None, at_s=None, **more):
        self._events += 1
        return self.call(
            "TransactionEvent",
            eventType=kind,
            timestamp=stamp(at_s or self.now_s()),
            triggerReason=reason,
            seqNo=self._events,
            transactionInfo={"transactionId": self.transaction, **(info or {})},
            **more,
        )

    def plug_in(self, connector=1):
        self.began_s = self.now_s()
        if self.old:
            about = {"connectorId": connector, "idTag": "card", "meterStart": 0}
            reply = self.call("StartTransaction", timestamp=stamp(self.began_s), **about)
            self.transaction = reply["transactionId"]
        else:
            self.transaction = f"stay-{self._events}"
            self.event("Started", "CablePluggedIn", evse={"id": connector, "connectorId": 1})

    def unplug(self):
        if self.old:
            about = {"transactionId": self.transaction, "meterStop": 0}
            self.call("StopTransaction", timestamp=stamp(self.now_s()), **about)
        else:
            self.event("Ended", "EVDeparted")
        self.held = {i: p for i, p in self.held.items() if p["purpose"] != "TxProfile"}

    def meter(self, kw=None, amps=(), volts=None, kwh=None, age_s=0):
        values = [("Power.Active.Import", kw, "kW", None), ("Voltage", volts, "V", "L1-N")]
        values += [("Energy.Active.Import.Register", kwh, "kWh", None)]
        values += [("Current.Import", each, "A", f"L{n}") for n, each in enumerate(amps, 1)]
        sampled = []
        for name, value, unit, phase in values:
            each = {"value": str(value), "unit": unit}
            each = each if self.old else {"value": value, "unitOfMeasure": {"unit": unit}}
            if value is not None:
                sampled.append(each | {"measurand": name} | ({"phase": phase} if phase else {}))
        at_s = self.now_s() - age_s
        readings = [{"timestamp": stamp(at_s), "sampledValue": sampled}]
        if self.old:
            during = {} if self.transaction is None else {"transactionId": self.transaction}
            self.call("MeterValues", connectorId=1, meterValue=readings, **during)
        else:
            self.event("Updated", "MeterValuePeriodic", at_s=at_s, meterValue=readings)

    def limit(self, after_s=0):
        """Return the limit that its profiles set, or None for the full rate."""
        found = []
        for p in list(self.held.values()):
            start_s = self.began_s
            if p["kind"] == "Absolute":
                start_s = datetime.fromisoformat(p["startSchedule"]).timestamp()
            into_s = self.now_s() + after_s - (start_s or self.now_s())
            limits = [limit for start, limit in p["periods"] if start <= into_s]
            if limits and into_s < p.get("duration", float("inf")):
                found.append((p["purpose"] == "TxProfile", p["level"], limits[-1]))
        return max(found)[2] if found else None

    def on_SetChargingProfile(self, params):
        given = params["csChargingProfiles" if self.old else "chargingProfile"]
        schedule = given["chargingSchedule"] if self.old else given["chargingSchedule"][0]
        profile = schedule | {
            "purpose": given["chargingProfilePurpose"],
            "kind": given["chargingProfileKind"],
            "level": given["stackLevel"],
            "unit": schedule["chargingRateUnit"],
            "periods": [(p["startPeriod"], p["limit"]) for p in schedule["chargingSchedulePeriod"]],
            "at_s": self.clock.time(),
        }
        ours = profile["purpose"] != "TxProfile" or given.get("transactionId") == self.transaction
        if not (ours and profile["periods"][0][0] == 0 and self.accepts(profile)):
            return {"status": "Rejected"}
        self.held[given["chargingProfileId" if self.old else "id"]] = profile
        self.accepted.append(profile)
        return {"status": "Accepted"}

    def on_GetConfiguration(self, params):
        entries = [{"key": k, "readonly": False, "value": v} for k, v in self.keys.items()]
        return {"configurationKey": entries}

    def on_ChangeConfiguration(self, params):
        self.keys[params["key"]] = params["value"]
        return {"status": "Accepted"}

    def on_GetVariables(self, params):
        results = []
        for asked in params["getVariableData"]:
            value = self.keys.get(asked["variable"]["name"])
            known = {"attributeStatus": "Accepted", "attributeValue": value}
            results.append(asked | (known if value else {"attributeStatus": "UnknownVariable"}))
        return {"getVariableResult": results}

    def on_SetVariables(self, params):
        (given,) = params["setVariableData"]
        self.keys[given["variable"]["name"]] = given["attributeValue"]
        named = {part: given[part] for part in ("component", "variable")}
        return {"setVariableResult": [named | {"attributeStatus": "Accepted"}]}


class Central(Peer):
    """A central system for one charge point."""

    def __init__(self, node, version, clock=time, password=None):
        super().__init__(node, version, clock)
        port = self._do("listen", port=0, protocols=[f"ocpp{version}"], password=password)
        self.url, self.transaction = f"ws://127.0.0.1:{port}", None
        for method in ("StatusNotification", "MeterValues", "StopTransaction", "NotifyReport"):
            self.answers[method] = lambda params: {}
        self.answers["ReportChargingProfiles"] = lambda params: {}
        self.answers["NotifyEVChargingNeeds"] = lambda params: {"status": "Processing"}

    def on_BootNotification(self, params):
        return {"status": "Accepted", "interval": 300, "currentTime": stamp(self.clock.time())}

    def on_Heartbeat(self, params):
        return {"currentTime": stamp(self.clock.time())}

    def on_StartTransaction(self, params):
        self.transaction = 41 + len(self.calls["StartTransaction"])
        return {"transactionId": self.transaction, "idTagInfo": {"status": "Accepted"}}

    def on_TransactionEvent(self, params):
        self.transaction = params["transactionInfo"]["transactionId"]
        return {}

    def readings(self, measurand="Power.Active.Import"):
        messages = self.calls["MeterValues"] + self.calls["TransactionEvent"]
        sampled = [s for m in messages for each in m["meterValue"] for s in each["sampledValue"]]
        return [float(each["value"]) for each in sampled if each["measurand"] == measurand]

    def stops(self):
        ended = [event for event in self.calls["TransactionEvent"] if event["eventType"] == "Ended"]
        return self.calls["StopTransaction"] + ended

    def set_profile(self, periods, unit="W", purpose="TxProfile", level=0, at=1, **more):
        """`more` has keys of the schedule or the profile, and `kind` or `transaction`."""
        kind, transaction = more.pop("kind", "Absolute"), more.pop("transaction", self.transaction)
        profile = {key: more.pop(key) for key in ("validTo", "recurrencyKind") if key in more}
        if purpose == "ChargePointMaxProfile" and not self.old:
            purpose = "ChargingStationMaxProfile"
        profile |= {
            "stackLevel": level,
            "chargingProfilePurpose": purpose,
            "chargingProfileKind": kind,
        }
        profile |= {"transactionId": transaction} if purpose == "TxProfile" else {}
        schedule = {"startSchedule": stamp(self.clock.time())} if kind != "Relative" else {}
        rates = [{"startPeriod": start, "limit": limit} for start, limit in periods]
        schedule |= {"chargingRateUnit": unit, "chargingSchedulePeriod": rates, **more}
        number = 100 * len(purpose) + level
        if self.old:
            profile |= {"chargingProfileId": number, "chargingSchedule": schedule}
            return self.call("SetChargingProfile", connectorId=at, csChargingProfiles=profile)[
                "status"
            ]
        profile |= {"id": number, "chargingSchedule": [{"id": 1, **schedule}]}
        return self.call("SetChargingProfile", evseId=at, chargingProfile=profile)["status"]
