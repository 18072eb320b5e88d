"""The central system: real chargers connect to it, and the plan reaches them as profiles."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.ocpp import saved
from gridloop_federates.devices.ocpp.connector import Connector
from gridloop_federates.devices.ocpp.meter import supply
from gridloop_federates.devices.ocpp.notifications import TransactionIds
from gridloop_federates.devices.ocpp.orders import Observed, Order, hand_out
from gridloop_federates.devices.ocpp.rpc import LoopThread
from gridloop_federates.devices.ocpp.server import Server
from gridloop_federates.devices.ocpp.station import Station
from gridloop_federates.devices.ocpp_settings import parse_charger_url
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_federates.devices.terms import Terms
from gridloop_federates.state.store import StateStore
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import KVAR, KW, REPORT_COLUMNS

# A charger writes each profile to flash and takes seconds to follow it, so by default it keeps one
# for longer than a simulated device does.
_USUAL_LIFETIME_S = 60.0
_LEAST_LIFETIME_S = 3.0  # OCPP counts whole seconds, and the renewal must come before the end
_REVIEW_S = (0.05, 0.5)  # twice a step, within these bounds
_SAVE_S = 10.0
_HANDING_BACK_S = 1.5


class CentralSystem:
    """A `ProtocolAdapter`. Its thread leaves what it finds in attributes that it replaces whole."""

    def __init__(self, links: list[Link[EquipmentEntry]], terms: Terms) -> None:
        self._links, self._terms = links, terms
        self._news: deque[Announcement] = deque()
        self._order: Order | None = None
        self._seen: Observed | None = None
        self._handed_out: tuple[Order | None, Observed | None] = (None, None)
        self._ids, self._store = TransactionIds(), StateStore(terms.state_folder)
        self._saved: tuple[float, object] = (-math.inf, None)
        self._state_problem = ""
        self._connectors: list[Connector] = []
        by_name: dict[str, dict[int, Connector]] = {}
        for link in links:
            name, number = parse_charger_url(link.entry.url)
            connector = Connector(link, number, terms.ocpp, self._run_time_s, self._news.append)
            by_name.setdefault(name, {})[number] = connector
            self._connectors.append(connector)
        self._stations = {
            name: Station(name, connectors, terms.ocpp, self._ids, read_only=terms.shadow)
            for name, connectors in by_name.items()
        }
        self._station_of = [self._stations[parse_charger_url(k.entry.url)[0]] for k in links]
        if (kept := self._store.read(saved.NAME, saved.Saved)) is not None:
            self._ids.last = kept.last_transaction
            saved.restore(self._connectors, kept, terms.layout, time.perf_counter())
        self._server = Server(terms.ocpp, self._stations)
        self._review(time.perf_counter())
        self._thread = LoopThread(self._serve)

    def send(self, setpoints: Setpoints, valid_for_s: float) -> None:
        self._order = Order(setpoints, time.perf_counter(), valid_for_s)

    def ask(self, state: Measurement, available_kw: Vector, now: float) -> None:
        self._seen = Observed(state, now, self._terms.speed)

    def awaited(self, now: float) -> bool:
        """A charge point connects when it pleases, so the run waits for none."""
        return False

    def reports(self, now: float) -> Matrix:
        self._thread.check()
        return self._reports

    def volts(self, now: float) -> Vector:
        return self._volts

    def ages_s(self, now: float) -> Vector:
        return now - self._read_s

    def troubles(self, now: float) -> list[Trouble]:
        return self._troubles

    def take_announcements(self) -> list[Announcement]:
        return [self._news.popleft() for _ in range(len(self._news))]

    def writes(self) -> dict[str, int]:
        return {c.device.id: c.steering.writes for c in self._connectors}

    def close(self) -> None:
        self._thread.close()
        self._store.close()

    async def _serve(self, started: Callable[[], None], closing: asyncio.Event) -> None:
        period_s = float(np.clip(self._terms.period_s / 2, *_REVIEW_S))
        async with self._server.listening():
            started()
            while not closing.is_set():
                self._review(time.perf_counter())
                with suppress(TimeoutError):
                    await asyncio.wait_for(closing.wait(), period_s)
            self._save(math.inf)
            await self._hand_back()

    async def _hand_back(self) -> None:
        """Put each car on its fallback now, which a long lifetime would otherwise put off."""
        if self._seen is not None and self._order is not None:
            hand_out(self._connectors, [0.0] * len(self._links), None, self._seen, 0.0)
        for connector in self._connectors:
            connector.steering.forget_plan()
        end_s = time.perf_counter() + _HANDING_BACK_S
        while (now := time.perf_counter()) < end_s:
            waiting = [s for s in self._stations.values() if s.rpc is not None and s.due(now)]
            if not waiting:
                break
            for station in waiting:
                station.review(now)
            await asyncio.sleep(_REVIEW_S[0])

    def _review(self, now: float) -> None:
        order, seen = self._order, self._seen
        if order is not None and seen is not None and (order, seen) != self._handed_out:
            self._handed_out = order, seen
            lifetimes_s = [self._lifetime_s(link.entry, order) for link in self._links]
            hand_out(self._connectors, lifetimes_s, order, seen, self._terms.layout.step_s)
        for station in self._stations.values():
            station.review(now)
        kw, volts = [], []
        for link, connector, station in zip(
            self._links, self._connectors, self._station_of, strict=True
        ):
            kw.append(connector.kw(now) if station.reachable(now) else math.nan)
            volts.append(_site_volts(link, connector.fresh_volts(now)))
            if math.isnan(kw[-1]):
                connector.lose_sight()
        reports = np.full((len(kw), REPORT_COLUMNS), np.nan)
        reports[:, KW], reports[:, KVAR] = kw, 0
        self._reports, self._volts = reports, np.where(np.isnan(kw), np.nan, volts)
        self._read_s = np.array([connector.read_s() for connector in self._connectors])
        self._save(now)
        self._troubles = self._find_troubles(now)

    def _find_troubles(self, now: float) -> list[Trouble]:
        troubles = [each for station in self._stations.values() for each in station.troubles(now)]
        if stranger := self._server.stranger:  # most often, a name that is mistyped on one side
            hint = f"; an unknown {stranger!r} was turned away"
            troubles = [replace(t, text=t.text + hint * (t.kind == "absent")) for t in troubles]
        self._state_problem = "; ".join(self._store.take_problems()) or self._state_problem
        if self._state_problem:
            text = f"and the other chargers may lose their sessions: {self._state_problem}"
            troubles.append(Trouble(self._links[0].device.id, "unsafe", text))
        return troubles

    def _lifetime_s(self, entry: EquipmentEntry, order: Order) -> float:
        least_s = _LEAST_LIFETIME_S if self._terms.lifetime_given else _USUAL_LIFETIME_S
        return max(entry.lifetime or max(order.valid_for_s, least_s), _LEAST_LIFETIME_S)

    def _run_time_s(self, monotonic_s: float) -> float:
        if self._seen is None:
            return (monotonic_s - time.perf_counter()) * self._terms.speed
        return self._seen.run_time_s(monotonic_s)

    def _save(self, now: float) -> None:
        """Save when a car has come or gone, and every few seconds for the energy."""
        if self._store.folder is None or (seen := self._seen) is None:
            return
        cars = seen.state.cars
        present = [c.session and c.session.transaction for c in self._connectors]
        content = (present, cars.departure_s.tobytes(), cars.energy_kwh.tobytes())
        if content != self._saved[1] or (len(cars) and now - self._saved[0] >= _SAVE_S):
            self._saved = now, content
            sessions = saved.save(self._connectors, seen.state, self._terms.layout)
            self._store.write(saved.NAME, saved.Saved(self._ids.last, sessions))


def _site_volts(link: Link[EquipmentEntry], volts: float) -> float:
    """Return a charger's reading as its site would have it, unless a transformer lies between."""
    share = link.nominal_v / supply(link.nominal_v, link.phases, link.delta)[0]
    return volts * share if share < 2 else math.nan
