"""One real charge point, across its connections: what we ask of it, and what is wrong with it."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress

from websockets.asyncio.connection import Connection

from gridloop_federates.devices.adapter import Trouble, TroubleKind
from gridloop_federates.devices.ocpp import configuration, profiles
from gridloop_federates.devices.ocpp.connector import Connector
from gridloop_federates.devices.ocpp.notifications import Notifications, TransactionIds
from gridloop_federates.devices.ocpp.payloads import wall_s
from gridloop_federates.devices.ocpp.rpc import NoReply, Rpc
from gridloop_federates.devices.ocpp.steering import Write
from gridloop_federates.devices.ocpp_settings import OcppSettings

RECONNECT_S = 5.0  # a connection may be down for this long before its last reading is dropped
_BOOT_S = 2.0  # one that has only reconnected sends no boot, and may say nothing at all
_NONSENSE_S = 30.0  # how long its alarm outlasts a message that could not be read


class Station:
    def __init__(
        self,
        name: str,
        connectors: dict[int, Connector],
        settings: OcppSettings,
        ids: TransactionIds,
        read_only: bool,
    ) -> None:
        self.name, self.connectors = name, connectors
        self._settings, self._read_only = settings, read_only
        self.told = Notifications(connectors, ids, self._start_afresh)
        self.rpc: Rpc | None = None
        self.keys: dict[str, str] | None = None  # its configuration, once read
        self.refusal = ""  # why it was last turned away
        self.settled = False  # whether it has been asked all that a new connection calls for
        self._takes_polls = True  # until it refuses to send a reading on request
        self._gone_s = time.perf_counter()
        self._ahead_s = 0.0  # its clock, as the profiles that it holds assume it
        self._wake = asyncio.Event()
        self._chores: AsyncIterator[None] | None = None

    async def attend(self, socket: Connection) -> None:
        """Serve a new connection. It takes over from an old one, which may be dead unnoticed."""
        if self.rpc is not None:
            self.rpc.socket.transport.abort()
        self.rpc = rpc = Rpc(socket, float(self._settings.reply_timeout))
        self.refusal, self._wake = "", asyncio.Event()
        self._start_afresh()
        for connector in self.connectors.values():
            if connector.session is not None:
                connector.session.heard = False
        try:
            await rpc.serve(self.told.handlers(rpc.version), self._work(rpc, self._wake))
        finally:
            if self.rpc is rpc:
                self.rpc, self._gone_s = None, time.perf_counter()

    def reachable(self, now: float) -> bool:
        return self.rpc is not None or now - self._gone_s < RECONNECT_S

    def review(self, now: float) -> None:
        if self.told.clock.ahead_s != self._ahead_s:
            self._ahead_s = self.told.clock.ahead_s
            for connector in self.connectors.values():
                connector.steering.forget_profiles()
        for connector in self.connectors.values():
            connector.review(now)
        if self.rpc is not None and (self.due(now) or self._overdue(now)):
            self._wake.set()

    def due(self, now: float) -> tuple[Connector, Write] | None:
        if self._read_only:
            return None
        writes = [(c, write) for c in self.connectors.values() if (write := c.due(now))]
        return min(writes, key=lambda each: each[1].standing, default=None)

    def troubles(self, now: float) -> Iterator[Trouble]:
        common = list(self._own_troubles(now))
        for connector in self.connectors.values():
            own = connector.troubles(now) if self.rpc is not None else ()
            for kind, text in dict([*own, *common]).items():
                yield Trouble(connector.device.id, kind, text)

    def _own_troubles(self, now: float) -> Iterator[tuple[TroubleKind, str]]:
        if (rpc := self.rpc) is None:
            if self.refusal:
                yield "absent", f"was turned away: {self.refusal}"
            elif not self.reachable(now):
                yield "absent", f"is not connected to {self._settings.url}/{self.name}"
            return
        if now - (rpc.unanswered_since or math.inf) > self._settings.reply_timeout / 2:
            yield "slow", "is connected, but does not answer"
        if rpc.nonsense is not None and now - rpc.nonsense[0] < _NONSENSE_S:
            yield "nonsense", f"sent {rpc.nonsense[1]}"
        if self.told.unlisted:
            at = f"ocpp://{self.name}/{min(self.told.unlisted)}"
            yield "unsafe", f"shares its charge point with a car at {at}, which no entry names"

    def _overdue(self, now: float) -> Connector | None:
        polled = self.connectors.values() if self._takes_polls else ()
        return next((connector for connector in polled if connector.wants_poll(now)), None)

    def _start_afresh(self) -> None:
        self.keys, self._chores, self.settled, self._takes_polls = None, None, False, True
        self._wake.set()

    async def _work(self, rpc: Rpc, wake: asyncio.Event) -> None:
        """Make one call after another: its capabilities first, then profiles before chores."""
        with suppress(TimeoutError):
            await asyncio.wait_for(rpc.spoken.wait(), _BOOT_S)
        while True:
            wake.clear()
            with suppress(NoReply):
                if self.keys is None:
                    await self._meet(rpc)
                elif (due := self.due(time.perf_counter())) is not None:
                    await self._write(rpc, *due)
                elif (chores := self._chores) is not None:
                    if await anext(chores, "done") == "done" and chores is self._chores:
                        self._chores, self.settled = None, True
                elif (unread := self._overdue(time.perf_counter())) is not None:
                    unread.polled_s = time.perf_counter()
                    self._takes_polls = await configuration.trigger(
                        rpc, "MeterValues", unread.number
                    )
                else:
                    await wake.wait()

    async def _meet(self, rpc: Rpc) -> None:
        self.keys, self._chores = {}, self._ask_for_news(rpc)
        keys = await configuration.read_keys(rpc)
        if self.keys is not None:  # else it has booted meanwhile
            self.keys, can = keys, configuration.capabilities(keys)
            self.told.has_one_connector &= (can.connectors or 1) == 1
            for connector in self.connectors.values():
                connector.steering.meet(can, alone=self.told.has_one_connector)

    async def _ask_for_news(self, rpc: Rpc) -> AsyncIterator[None]:
        if not self._read_only:
            interval_s = round(self._settings.meter_interval)
            with suppress(NoReply):
                async for _ in configuration.ask_for_readings(rpc, self.keys or {}, interval_s):
                    yield
        for number, connector in self.connectors.items():
            if connector.session is None or not connector.session.heard:
                await configuration.trigger(rpc, "StatusNotification", number)
                yield
                if rpc.version != "1.6":
                    await configuration.trigger(rpc, "TransactionEvent", number)
                    yield
            await configuration.trigger(rpc, "MeterValues", number)
            yield

    async def _write(self, rpc: Rpc, connector: Connector, write: Write) -> None:
        now, session = time.perf_counter(), connector.session
        if write.form.kind == "Relative":
            start_s, lead_s = None, math.floor(now - session.began_s) if session else 0
        else:
            lead_s = profiles.BACKDATE_S + math.ceil(max(self._ahead_s, 0))
            start_s = wall_s(now) + self._ahead_s - lead_s
        most_periods = connector.steering.most_periods
        transaction = session.transaction if session else None
        request = profiles.set_charging_profile(
            rpc.version,
            connector.number,
            profile_id=2 * connector.number - write.standing,
            form=write.form,
            schedule=profiles.schedule_of(write.limits, now, lead_s, start_s, most_periods),
            transaction=transaction,
        )
        if rpc.version != "1.6" and write.form.purpose == "TxProfile" and transaction is None:
            status: str | None = "it has named no transaction"
        else:
            try:
                status = await rpc.status_of("SetChargingProfile", request)
            except NoReply:
                status = None
        same_car = connector.session is session and transaction == (session and session.transaction)
        if self.keys is not None and (write.standing or same_car):
            connector.steering.answered(write, status, sent_s=now, now=time.perf_counter())
