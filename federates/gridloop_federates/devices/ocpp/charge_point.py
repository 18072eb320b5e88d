"""An emulated charge point: it keeps a connection to a central system, and tells of its cars."""

import asyncio
import math
import random
import ssl
import time
from contextlib import suppress
from importlib.metadata import version as installed

from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from gridloop_federates.devices.adapter import TroubleKind
from gridloop_federates.devices.ocpp import configuration as keys
from gridloop_federates.devices.ocpp import security
from gridloop_federates.devices.ocpp.meter import ENERGY
from gridloop_federates.devices.ocpp.outlet import Outlet, Transaction
from gridloop_federates.devices.ocpp.payloads import Payload, integer, table, text, timestamp
from gridloop_federates.devices.ocpp.requests import Requests
from gridloop_federates.devices.ocpp.rpc import SOCKET_OPTIONS, VERSIONS, Declined, NoReply, Rpc
from gridloop_federates.devices.ocpp_settings import OcppSettings, Version

_RETRY_S = (0.25, 4.0)  # the first and the longest wait between tries at connecting
_GRACE_S = 5.0  # without a connection, before the alarm
_CHANGE = 0.05  # of the rating: a reading is sent early when the power has moved this much
_LEAST_GAP_S = 1.0  # between such readings
_BOOT_RETRY_S = 5  # where the central system names no interval
_HTTP_REMEDIES = {
    401: f"; set {security.THEIRS}",
    404: "; check the path, and that the central system knows this name",
}
_VERSION = installed("gridloop")


class ChargePoint:
    def __init__(
        self,
        url: str,
        name: str,
        outlets: dict[int, Outlet],
        version: Version | None,
        settings: OcppSettings,
        tls: ssl.SSLContext | None,
    ) -> None:
        """With no `version`, the central system chooses."""
        self._url, self._name, self.outlets, self._tls = url, name, outlets, tls
        self._offered = [Subprotocol(name) for name, v in VERSIONS.items() if version in (None, v)]
        self._timeout_s = float(settings.reply_timeout)
        self._requests = Requests(outlets, round(settings.meter_interval))
        self.rpc: Rpc | None = None
        self.wake = asyncio.Event()
        self._booted, self._called_s = False, 0.0
        self._gone_s, self._obstacle = time.perf_counter(), "no connection yet"
        self._refusal = ""

    async def run(self) -> None:
        wait_s = _RETRY_S[0]
        while True:
            began_s = time.perf_counter()
            try:
                await self._connect()
                self._obstacle = "it closed the connection"
            except InvalidStatus as error:
                code = error.response.status_code
                self._obstacle = f"HTTP {code}{_HTTP_REMEDIES.get(code, '')}"
            except (OSError, EOFError, ValueError, WebSocketException) as error:
                self._obstacle = text(getattr(error, "strerror", None) or str(error)) or "no answer"
            lasted = time.perf_counter() - began_s > _RETRY_S[1]
            wait_s = _RETRY_S[0] if lasted else min(2 * wait_s, _RETRY_S[1])
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))  # a fleet must not try in step

    def review(self, now: float) -> None:
        """Work out each outlet's limit. Those that charge share the whole one's equally."""
        wall_s, outlets, profiles = time.time(), self.outlets.values(), self._requests.profiles
        charging = sum(
            outlet.car is not None and outlet.car.remaining_kwh > 0 for outlet in outlets
        )
        for outlet in outlets:
            own_kw, whole_kw = profiles.limits_kw(
                outlet.number, wall_s, outlet.began_s, outlet.to_kw
            )
            kw = min(own_kw, whole_kw / max(charging, 1))
            if outlet.car is not None and not outlet.wants_transaction:
                kw = 0.0
            outlet.limit_kw = kw if kw < math.inf else math.nan
        if self.rpc is not None and self.has_news(now):
            self.wake.set()

    def has_news(self, now: float) -> bool:
        requests = self._requests
        if requests.owed or requests.resetting or self._heartbeat_due(now):
            return True
        return any(self._news_of(outlet, now) for outlet in self.outlets.values())

    def trouble(self, now: float) -> tuple[TroubleKind, str] | None:
        if (rpc := self.rpc) is None:
            if now - self._gone_s > _GRACE_S:
                return (
                    "absent",
                    f"cannot reach the central system at {self._url} ({self._obstacle})",
                )
        elif now - (rpc.unanswered_since or math.inf) > self._timeout_s / 2:
            return "slow", f"gets no answer from the central system at {self._url}"
        elif self._refusal:
            return "absent", f"is not accepted by the central system: {self._refusal}"
        return None

    async def _connect(self) -> None:
        password = security.password_of(security.THEIRS, self._name)
        login = {"Authorization": security.authorization(self._name, password)} if password else {}
        async with connect(
            self._url,
            subprotocols=self._offered,
            additional_headers=login,
            proxy=None,
            ssl=self._tls,
            **SOCKET_OPTIONS,
        ) as socket:
            self.rpc = rpc = Rpc(socket, self._timeout_s)
            try:
                if rpc.version != self._requests.version:
                    self._forget_transactions()
                await rpc.serve(self._requests.handlers(rpc.version), self._work(rpc))
            finally:
                self.rpc, self._gone_s = None, time.perf_counter()

    async def _work(self, rpc: Rpc) -> None:
        """Send what is new, until a reset calls for a new connection."""
        for outlet in self.outlets.values():
            outlet.told_status = outlet.told_state = ""
        while not self._requests.resetting:
            self.wake.clear()
            with suppress(NoReply):
                if not self._booted:
                    await self._boot(rpc)
                elif not await self._tell_next(rpc):
                    await self.wake.wait()
        self._requests.resetting = False
        for outlet in self.outlets.values():
            if outlet.transaction is not None:
                outlet.barred = "Reboot"
                with suppress(NoReply):
                    await self._stop(rpc, outlet)
            outlet.barred = ""
        self._forget_transactions()

    def _forget_transactions(self) -> None:
        self._booted = False
        for outlet in self.outlets.values():
            outlet.transaction = None
            self._requests.profiles.end_transaction(outlet.number)

    async def _call(self, rpc: Rpc, action: str, payload: Payload) -> Payload:
        """An error is an answer too: a central system need not know every message."""
        self._called_s = time.perf_counter()
        try:
            return await rpc.call(action, payload)
        except Declined as error:
            self._booted &= str(error) != "SecurityError"  # it has forgotten our boot
            return {"error": str(error)}

    async def _boot(self, rpc: Rpc, reason: str = "PowerUp") -> None:
        if rpc.version == "1.6":
            about: Payload = {"chargePointVendor": "gridloop", "chargePointModel": "emulated"}
            about["firmwareVersion"] = _VERSION
        else:
            station = {"vendorName": "gridloop", "model": "emulated", "firmwareVersion": _VERSION}
            about = {"chargingStation": station, "reason": reason}
        reply = await self._call(rpc, "BootNotification", about)
        interval_s = max(integer(reply.get("interval")) or 0, 0)
        self._booted = reply.get("status") == "Accepted"
        if not self._booted:
            self._refusal = f"its boot is {text(reply.get('status') or reply.get('error'))}"
            until_s, owed = time.perf_counter() + (interval_s or _BOOT_RETRY_S), self._requests.owed
            while time.perf_counter() < until_s and not any(
                a == "BootNotification" for a, _ in owed
            ):
                await asyncio.sleep(_RETRY_S[0])
            owed.clear()
            return
        self._refusal = ""
        if interval_s:
            self._requests.intervals_s[keys.HEARTBEAT] = interval_s
        if rpc.version == "1.6":
            whole = {"connectorId": 0, "errorCode": "NoError", "status": "Available"}
            await self._call(rpc, "StatusNotification", whole | {"timestamp": timestamp()})

    def _heartbeat_due(self, now: float) -> bool:
        return 0 < self._requests.intervals_s[keys.HEARTBEAT] <= now - self._called_s

    def _news_of(self, outlet: Outlet, now: float) -> str | None:
        version, open_ = self._requests.version, outlet.transaction is not None
        if open_ and not outlet.wants_transaction:
            return "stop"
        if outlet.status(version) != outlet.told_status:
            return "StatusNotification"
        if not open_:
            return "start" if outlet.wants_transaction else None
        assert outlet.car is not None
        if version != "1.6" and outlet.charging_state() != outlet.told_state:
            return "ChargingStateChanged"
        since_s, interval_s = now - outlet.told_s, self._requests.intervals_s[keys.INTERVAL]
        moved = not abs(outlet.car.kw - outlet.told_kw) <= _CHANGE * outlet.device.rating
        due = interval_s and since_s >= (_LEAST_GAP_S if moved else interval_s)
        return "MeterValuePeriodic" if due else None

    async def _tell_next(self, rpc: Rpc) -> bool:
        """Send one message, and return whether there was one."""
        now = time.perf_counter()
        if self._requests.owed:
            await self._tell(rpc, *self._requests.owed.popleft())
            return True
        for outlet in sorted(self.outlets.values(), key=lambda outlet: outlet.told_s):
            if (news := self._news_of(outlet, now)) is not None:
                await self._tell(rpc, news, outlet)
                return True
        if due := self._heartbeat_due(now):
            await self._call(rpc, "Heartbeat", {})
        return due

    async def _tell(self, rpc: Rpc, news: str, about: Outlet | Payload) -> None:
        if isinstance(about, dict) or news == "Heartbeat":
            await self._call(rpc, news, about if isinstance(about, dict) else {})
        elif news == "BootNotification":
            await self._boot(rpc, "Triggered")
        elif news == "StatusNotification":
            about.told_status = about.status(rpc.version)
            await self._call(rpc, news, about.status_notification(rpc.version))
        elif news == "start":
            await self._start(rpc, about)
        elif news == "stop":
            await self._stop(rpc, about)
        else:
            await self._send_reading(rpc, about, news)

    async def _send_reading(self, rpc: Rpc, outlet: Outlet, news: str) -> None:
        asked = news in ("MeterValues", "TransactionEvent")
        context = "Trigger" if asked else "Sample.Periodic"
        values = outlet.meter_value(rpc.version, self._requests.measurands, context)
        outlet.told_kw, outlet.told_s = outlet.car.kw if outlet.car else 0.0, time.perf_counter()
        if rpc.version == "1.6":
            message: Payload = {"connectorId": outlet.number, "meterValue": values}
            if outlet.transaction is not None:
                message["transactionId"] = outlet.transaction.id
            await self._call(rpc, "MeterValues", message)
        elif news == "MeterValues" or outlet.transaction is None:
            await self._call(rpc, "MeterValues", {"evseId": outlet.number, "meterValue": values})
        else:
            outlet.told_state = outlet.charging_state()
            event = outlet.event("Updated", "Trigger" if asked else news, values)
            await self._call(rpc, "TransactionEvent", event)

    async def _start(self, rpc: Rpc, outlet: Outlet) -> None:
        began_s = time.time()
        outlet.told_kw, outlet.told_s = math.nan, -math.inf
        if rpc.version == "1.6":
            reply = await self._call(rpc, "StartTransaction", outlet.start_transaction())
            if (given := integer(reply.get("transactionId"))) is None:
                self._refusal = f"StartTransaction gave {reply.get('error') or 'no transactionId'}"
                await asyncio.sleep(_BOOT_RETRY_S)
                return
            outlet.transaction = Transaction(given, began_s)
        else:
            outlet.transaction = outlet.new_transaction(began_s)
            outlet.told_state = outlet.charging_state()
            values = outlet.meter_value(rpc.version, [ENERGY], "Transaction.Begin")
            reason = "RemoteStart" if outlet.remote_start else "CablePluggedIn"
            reply = await self._call(
                rpc, "TransactionEvent", outlet.event("Started", reason, values)
            )
        if (profile := outlet.remote_start.get("profile")) is not None:
            self._requests.profiles.add(profile)
        outlet.remote_start, self._refusal = {}, ""
        verdict = text(table(reply.get("idTagInfo") or reply.get("idTokenInfo")).get("status"))
        if verdict not in ("", "Accepted"):
            outlet.barred, self._refusal = "DeAuthorized", f"its car's id tag is {verdict}"
        elif rpc.version != "1.6" and outlet.car is not None:
            await self._call(rpc, "NotifyEVChargingNeeds", outlet.charging_needs())

    async def _stop(self, rpc: Rpc, outlet: Outlet) -> None:
        if rpc.version == "1.6":
            await self._call(rpc, "StopTransaction", outlet.stop_transaction())
        else:
            reasons = {
                "Remote": "RemoteStop",
                "DeAuthorized": "Deauthorized",
                "Reboot": "ResetCommand",
            }
            values = outlet.meter_value(rpc.version, [ENERGY], "Transaction.End")
            event = outlet.event("Ended", reasons.get(outlet.barred, "EVDeparted"), values)
            await self._call(rpc, "TransactionEvent", event)
        outlet.transaction = None
        self._requests.profiles.end_transaction(outlet.number)
